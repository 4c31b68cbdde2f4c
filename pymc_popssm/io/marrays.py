"""M-arrays: ready-made, in any layout that books and programs use, or added up from a list."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_popssm.io.cells import Cells
from pymc_popssm.io.header import read_cells
from pymc_popssm.io.histories import marray_frame
from pymc_popssm.io.roles import Reading, Roles, has_role
from pymc_popssm.io.sources import Document, Source
from pymc_popssm.io.years import YEAR_WORD, are_calendar, disorder, every_label, left_out, times_of


def read_marray(
    source: Source,
    *,
    releases_first: bool | None = None,
    never_seen_last: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Read an m-array of recaptures or recoveries, into K rows and K + 1 columns.

    ``releases_first`` and ``never_seen_last`` say whether the numbers released come before the
    recaptures, and those never seen again after. By default the only layout that fits is taken.
    A year that the header skips becomes a column of NaN, which means no effort. The other
    arguments are those of `read_table`.
    """
    cells = read_cells(Document(source, **options))
    fits, fault = [], cells.document.error(None, "there are too few columns.")
    for reading in _readings(cells, releases_first, never_seen_last):
        try:
            fits.append((reading, *_arranged(cells, **reading.roles)))
        except ValueError as error:
            fault = error
    if not fits:
        cells.refuse_total()
        raise ValueError(f"{fault} It needs the releases first, or those never seen again last.")
    # Fewer releases than intervals fit by chance, so a square comes first.
    readings, arrays, _ = zip(*([fit for fit in fits if fit[2]] or fits), strict=True)
    Roles(cells).only(readings, "more than one layout fits.")
    return arrays[0]


def _year_columns(cells: Cells, names: list[str]) -> list[str | None]:
    """Those that could label the releases. None is for a table with no such column."""
    for name in (names[0], names[-1]):
        years, is_first = times_of(cells.words[cells[name]]), name == names[0]
        steps, is_dated = np.diff(years), are_calendar(years)
        if (is_dated and YEAR_WORD.search(name)) or cells.is_text[cells[name]].all():
            return [name]
        is_run = len(steps) and ((steps > 0) & (steps <= (9 if is_dated else is_first))).all()
        if is_run or (is_dated and is_first and not len(steps)):
            return [name] if len(steps) > 1 and len(names) > len(years) + 1 else [name, None]
    return [None]


def _readings(cells: Cells, first: bool | None, last: bool | None) -> Iterator[Reading]:
    """Every way to take the columns at the ends for years, releases and those never seen again."""
    names = [v for v in cells.names if v == cells.names[0] or not has_role(v, "remarks")]
    for years in _year_columns(cells, names):
        rest = [name for name in names if name != years]
        if len(rest) > 1 and has_role(rest[-1], "released", "met"):  # a total met again is left out
            rest, first = rest[-1:] * has_role(rest[-1], "released") + rest[:-1], True
        last = True if last is None and rest and has_role(rest[-1], "never") else last
        options = ([True, False] if stated is None else [stated] for stated in (first, last))
        for released, never in itertools.product(*options):
            ends = {"years": years, "released": rest[:released], "never": rest[-1:] * never}
            met = rest[released : len(rest) - never]
            if met and (released or never):
                arguments = {"releases_first": released, "never_seen_last": never}
                yield Reading(ends | {"met": met}, arguments)


def _arranged(cells: Cells, years: Any, released: Any, met: Any, never: Any) -> tuple[Any, bool]:
    """The m-array under one reading, and whether the file has a release for every interval."""
    columns = {name: np.nan_to_num(cells.numbers(name)) for name in released + met + never}
    for name, values in columns.items():
        cells.refuse((values < 0) | (values % 1 != 0), "is not a number of animals.", name)
    array = np.column_stack([columns[name] for name in met])
    unseen = columns[released[0]] - array.sum(axis=1) if released else columns[never[0]]
    labels = [*range(1, len(array) + 1)] if years is None else cells.covariate(years).tolist()
    header = [int(v) if v.isdecimal() else v for v in met] if cells.header_line else []
    header = header or list(range(1, len(met) + 1))
    times = times_of(labels[:1] + header)  # years with no release or no effort are put in
    start = labels[:1] if are_calendar(times) and times[1] > times[0] else []
    releases, every = _every_year(labels), _every_year(start + header)[len(start) :]
    why = f"there are too few columns for {releases}. If they skip years, head each with its year."
    cells.refuse(len(every) < len(releases), why)
    cells.refuse(len(set(labels)) < len(labels), "a year of release is there twice.")
    rows, places = pd.Index(releases).get_indexer(labels), pd.Index(every).get_indexer(header)
    cells.refuse((array * (places < rows[:, None])).any(axis=1), "animals are below the diagonal.")
    cells.refuse(unseen < 0, "more animals were met again than were released.")
    for name in never:
        cells.refuse(unseen != columns[name], "the row does not add up to the number released.")
        cells.refuse(cells.is_missing[cells[name]] & (not released), "must be a number.", name)
    table, is_square = np.zeros((len(every), len(every) + 1)), len(releases) == len(every)
    table[np.ix_(rows, [*places, -1])] = np.column_stack([array, unseen])
    while len(releases) < len(every):  # recoveries went on after the last release
        last = releases[-1]
        releases.append(f"after {last}" if isinstance(last, str) else last + 1)
    return marray_frame(table, releases, every, np.isin(range(len(every)), places)), is_square


def _every_year(labels: list[Any]) -> list[Any]:
    return (every_label(labels) if are_calendar(times_of(labels)) else None) or labels


def tabulate_marray(
    released: ArrayLike,
    met_again: ArrayLike,
    counts: ArrayLike | None = None,
    *,
    years: Sequence[Any],
    by: Any = None,
    labels: Mapping[str, Sequence[Any]] | None = None,
) -> np.ndarray:
    """Add up the columns of a long table into m-arrays, of shape (..., K, K + 1).

    Parameters
    ----------
    released, met_again, counts : array_like
        Each row's year of release; the year that ends the interval in which its animals were next
        caught or found dead, or NaN for never; and their number, by default one.
    years : list
        The occasions, in order. A year that they skip becomes a column of NaN, for no effort.
    by, labels : DataFrame or dict, and dict, optional
        Columns, such as site and sex, that each become a leading dim; and each one's labels.
    """
    years, by, labels = list(years), dict({} if by is None else by), labels or {}
    every = _every_year(years) if left_out(years) and min(np.diff(times_of(years))) > 0 else years
    if disorder(every):
        raise ValueError(f"`years` must list every occasion once and in order, not {years}.")
    n = np.ones(len(np.asarray(released))) if counts is None else np.asarray(counts, float)
    if len({len(np.asarray(v)) for v in (released, met_again, n, *by.values())}) > 1:
        raise ValueError("The columns must be equally long.")
    groups = [_places(repr(name), column, labels.get(name, ())) for name, column in by.items()]
    steps, never = pd.Index(every).get_indexer(years), pd.isna(np.asarray(met_again))
    rows = steps[_places("`released`", released, years[:-1])]
    columns = steps[1:][_places("`met_again`", met_again, years[1:], never)] - 1 + never
    if (columns < rows).any():
        raise ValueError(f"Row {(columns < rows).argmax()} was met again no later than released.")
    is_odd = ~np.isfinite(n) | (n < 0) | (n.round() != n)
    if is_odd.any():
        raise ValueError(f"Row {is_odd.argmax()} of `counts` is not a number of animals.")
    table = np.zeros((*(len(labels[name]) for name in by), len(every) - 1, len(every)), np.int64)
    np.add.at(table, (*groups, rows, columns), n.astype(np.int64))
    return table if every is years else np.where([*np.isin(every[1:], years), 1], table, np.nan)


def _places(what: str, column: Any, labels: Sequence[Any], skipped: Any = False) -> np.ndarray:
    places, column = pd.Index(list(labels)).get_indexer(np.asarray(column)), np.asarray(column)
    odd = np.flatnonzero((places < 0) & ~np.asarray(skipped))
    if odd.size:
        raise ValueError(f"Row {odd[0]} of {what} is {column[odd[0]]}, not in `years` or `labels`.")
    return places
