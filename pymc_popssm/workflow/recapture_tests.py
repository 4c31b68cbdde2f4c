"""Contingency tests of the Cormack-Jolly-Seber model's assumptions."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_popssm.distributions.encounters import Encounters
from pymc_popssm.distributions.tables import check_years
from pymc_popssm.io.histories import CaptureHistories

#: A table with an expected count below this is sparse.
_SPARSE = 2
_TESTS = "3.SR", "3.Sm", "2.CT", "2.CL"


def _expected(table: Any) -> Any:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / max(table.sum(), 1)


def _pooled(table: Any) -> Any:
    """Merge the last two columns, and then those at whichever end is the thinner."""
    while table.shape[1] > 2 and (_expected(table) < _SPARSE).any():
        table = np.column_stack([table[:, :-2], table[:, -2:].sum(axis=1)])
        table = table[:, ::-1] if table[:, 0].sum() < table[:, -1].sum() else table
    return table


def _test(table: Any) -> tuple[float, int, float]:
    """For a table of two rows: a chi-squared statistic, its df, and its root with the sign of the
    first cell's excess."""
    table = _pooled(table)
    table = table[:, table.any(axis=0)]
    if table.shape[1] < 2 or not table.any(axis=1).all():
        return 0.0, 0, 0.0
    expected = _expected(table)
    if (expected < _SPARSE).any():
        statistic = float(scipy.stats.chi2.isf(min(scipy.stats.fisher_exact(table).pvalue, 1.0), 1))
    else:
        statistic = float((np.square(table - expected) / expected).sum())
    return statistic, table.shape[1] - 1, np.sign(table[0, 0] - expected[0, 0]) * statistic**0.5


def _components(data: Encounters, animals: Any) -> Any:
    """For each test, the sum of `_test` over the occasions at which any of these was caught."""
    occasions, sampled = np.arange(data.seen.shape[1]), data.sampled[animals]
    is_followed = (occasions > data.first[animals, None]) & (occasions <= data.end[animals, None])
    seen = data.seen[animals] > 0
    was_sought = (seen | (sampled & is_followed)).any(axis=0)
    if (was_sought & is_followed & ~sampled).any():
        raise ValueError(
            "Some occasions were sampled for only some animals. Test each group apart."
        )
    is_kept = ~(data.lost[animals, None] & (occasions >= data.end[animals, None]))
    is_kept, seen = is_kept[:, seen.any(axis=0)], seen[:, seen.any(axis=0)]
    first, k = seen.argmax(axis=1), seen.shape[1]
    following = np.full(seen.shape, k)  # the next occasion at which each animal is seen
    for t in reversed(range(k - 1)):
        following[:, t] = np.where(seen[:, t + 1], t + 1, following[:, t + 1])

    totals = np.zeros((len(_TESTS), 3))
    for t in range(1, k - 1):
        is_old, is_released = first < t, seen[:, t] & is_kept[:, t]
        old, new, missed = (
            np.bincount(following[chosen, t], minlength=k + 1)[t + 1 :]
            for chosen in (is_released & is_old, is_released & ~is_old, is_old & ~seen[:, t])
        )
        by_age, by_capture = np.array([old, new]), np.array([missed, old + new])[:, :-1]
        tables = [
            np.column_stack([by_age[:, :-1].sum(axis=1), by_age[:, -1]]),
            by_age[:, :-1],
            np.column_stack([by_capture[:, 0], by_capture[:, 1:].sum(axis=1)]),
            by_capture[:, 1:],
        ]
        totals += [_test(table) for table in tables]
    return totals


def recapture_tests(
    histories: Any, *, counts: Any = None, lost: Any = None, pooled: bool = False
) -> pd.DataFrame:
    """Test whether all marked animals survive alike and are caught alike, as U-CARE does.

    The tests are those of Pradel, Gimenez and Lebreton (2005). A sparse table is pooled, and if it
    is then still sparse, Fisher's exact test stands in (Choquet et al. 2009). Each group is
    tested apart, without the occasions at which none of it was caught, and the tests are added up.

    Parameters
    ----------
    histories : CaptureHistories, or array_like of shape (animals, occasions)
    counts, lost : array_like, optional
        As for `MultistateRecapture`.
    pooled : bool, default False
        Whether to test the groups as one, and so also whether they are alike.

    Returns
    -------
    DataFrame
        The rows are ``3.SR`` (are new and old animals as likely to be seen again?), ``3.Sm`` (and
        as soon?), ``2.CT`` (does a capture change the chance of the next?), ``2.CL`` (or of later
        ones?) and ``overall``. The columns are ``statistic``, ``df``, ``p_value``, ``c_hat``, which
        is the statistic for each df, and ``signed``. That is a standard normal, positive for
        transience in ``3.SR``, and for trap shyness in ``2.CT``.

    Examples
    --------
    >>> histories = [[1, 1, 1], [1, 1, 0], [0, 1, 1], [0, 1, 0]]
    >>> ps.recapture_tests(histories, counts=[30, 10, 10, 30]).loc["3.SR", "statistic"].item()
    20.0
    """
    check_years("'histories'", list(getattr(histories, "columns", ())))
    data = Encounters.of("histories", histories, counts, lost)
    if data.live_effort is not None or data.seen.max() > 1:
        raise ValueError(
            "These tests are for live captures in one state, but the histories have dead "
            "recoveries or several states. Pass zeros and ones, with 0 for an animal found dead: "
            "`histories.caught` of live-dead pairs, or `histories.without_states()` if every state "
            "is alive. To check a multistate model, use `predictive_check`."
        )
    is_grouped = isinstance(histories, CaptureHistories) and not pooled
    groups = pd.factorize(histories.group)[0] if is_grouped else np.zeros(len(data.seen))
    totals = np.sum([_components(data, groups == group) for group in np.unique(groups)], axis=0)
    table = pd.DataFrame(
        [*totals, sum(totals)], [*_TESTS, "overall"], ["statistic", "df", "signed"]
    )
    df = table["df"].where(table["df"] > 0)
    signed = (table.pop("signed") / np.sqrt(df)).where(table.index.isin(["3.SR", "2.CT"]))
    p_value = np.nan_to_num(scipy.stats.chi2.sf(table["statistic"], df), nan=1.0)
    table = table.astype({"df": int})
    return table.assign(p_value=p_value, c_hat=table["statistic"] / df, signed=signed)
