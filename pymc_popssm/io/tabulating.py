"""M-arrays from a long table, which has a row for each cell or each release of an animal."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_popssm.io.years import disorder


def tabulate_marray(
    released: ArrayLike,
    met_again: ArrayLike,
    counts: ArrayLike | None = None,
    *,
    years: Sequence[Any],
    by: Any = None,
    labels: Mapping[str, Sequence[Any]] | None = None,
) -> NDArray[np.int64]:
    """Add up the columns of a long table into m-arrays.

    Parameters
    ----------
    released, met_again : array_like
        Each row's year of release, and the year that ends the interval in which its animals were
        next caught or found dead; NaN for never.
    counts : array_like of int, optional
        The animals in each row. The default is one.
    years : list
        All K + 1 occasions, in order.
    by : DataFrame or dict, optional
        Columns, such as site and sex, that each become a leading dim.
    labels : dict, optional
        The labels of each of those dims, in order, such as a model's coordinates.

    Returns
    -------
    ndarray of int, shape (..., K, K + 1)

    Examples
    --------
    >>> ps.tabulate_marray([1, 1, 2], [3, np.nan, 3], [4, 9, 2], years=[1, 2, 3])
    array([[0, 4, 9],
           [0, 2, 0]])
    """
    years, by, labels = list(years), dict({} if by is None else by), labels or {}
    if fault := disorder(years):
        raise ValueError(f"In `years`, {fault[0]}. List every occasion once and in order.")
    for name in by.keys() - labels.keys():
        raise ValueError(f"`labels` must list the values of {name!r}, in the order wanted.")
    never = pd.isna(np.asarray(met_again))
    n = np.ones(len(never)) if counts is None else np.asarray(counts, float)
    if len(lengths := {len(np.asarray(v)) for v in (released, never, n, *by.values())}) > 1:
        raise ValueError(f"The columns must be equally long, but have lengths {sorted(lengths)}.")
    groups = [_places(repr(name), column, labels[name]) for name, column in by.items()]
    rows = _places("`released`", released, years[:-1])
    columns = np.where(never, len(years) - 1, _places("`met_again`", met_again, years[1:], never))
    for i in np.flatnonzero(columns < rows)[:1]:
        raise ValueError(f"Row {i} was met again no later than its release in {years[rows[i]]}.")
    for i in np.flatnonzero(~(n >= 0) | (np.round(n) != n) | np.isinf(n))[:1]:
        raise ValueError(f"Row {i} of `counts` is {n[i]:g}, which is not a number of animals.")
    shape = *(len(labels[name]) for name in by), len(years) - 1, len(years)
    table = np.zeros(shape, np.int64)
    np.add.at(table, (*groups, rows, columns), n.astype(np.int64))
    return table


def _places(what: str, column: Any, labels: Sequence[Any], skipped: Any = False) -> NDArray[Any]:
    places = pd.Index(list(labels)).get_indexer(column := np.asarray(column))
    for i in np.flatnonzero((places < 0) & ~np.asarray(skipped))[:1]:
        raise ValueError(f"Row {i} of {what} is {column[i]}, which is not in {list(labels)}.")
    return places
