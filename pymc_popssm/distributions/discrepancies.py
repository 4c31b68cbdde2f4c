"""Freeman-Tukey statistics for data whose deviance says nothing about their fit.

The deviance of single outcomes, such as captures or deaths, depends on them only through totals
that the parameters have been fitted to. So outcomes are first counted in groups.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_popssm.distributions.likelihood import Array

#: Animals that have been unseen for this many intervals or more are counted together.
_LONGEST_WAIT = 3
#: What to expect of counts in cells is found from this many simulations. Their noise adds a quarter
#: to the variance, for the data and the replicate alike.
_N_OTHERS = 4
#: Surveys are counted in classes of their total, which start at 1, 2, 3, 4, 6, 8, 11 and so on.
_TOTALS = np.unique(np.round(2 ** np.arange(0, 20, 0.5)))


def freeman_tukey(counts: Array, expected: Array) -> float:
    return float(np.square(np.sqrt(counts) - np.sqrt(np.maximum(expected, 0))).sum())


def in_groups(group: Array, happened: Array, chances: Array) -> float:
    """For trials that each have one of some outcomes, along the last axis, or else none."""
    trials = np.bincount(group)
    counts, expected = (
        np.array([np.bincount(group, column) for column in v.T]) for v in (happened, chances)
    )
    none = freeman_tukey(trials - counts.sum(axis=0), trials - expected.sum(axis=0))
    return freeman_tukey(counts, expected) + none


def tenths(values: Array) -> Array:
    """Equal values stay together, so the order of the data has no effect."""
    return np.searchsorted(np.quantile(values, np.arange(1, 10) / 10), values)


def of_trials(happened: Array, chances: Array, groupings: Sequence[Array]) -> float:
    """Trials are grouped in each of these ways, and by their chance (Hosmer and Lemeshow 1980).

    Each way is scaled to about the same sd, so that one with many groups hides no other.
    """
    return sum(
        in_groups(group, happened[:, None], chances[:, None])
        / np.sqrt(np.count_nonzero(np.bincount(group)))
        for group in [tenths(chances), *groupings]
    )


def of_cells(data: Array, simulate: Callable[[], Array]) -> list[float]:
    """For the data and a replicate, whose last axis is the cells. The shares of each cell show a
    wrong curve of detection. Those along each other axis, and the number of surveys that had each
    total, show a wrong mean or spread. Each part is scaled to about the same sd."""
    is_made = ~np.isnan(data)
    tables = [np.where(is_made, y, 0) for y in (data, *(simulate() for _ in range(1 + _N_OTHERS)))]
    size, found = np.mean([y.sum() for y in tables[2:]]), np.zeros(2)

    def summaries(y: Array) -> list[Array]:
        sums = [np.moveaxis(y, i, 0).reshape(n, -1).sum(axis=1) for i, n in enumerate(y.shape)]
        classes = np.searchsorted(_TOTALS, y.sum(axis=-1)[is_made.any(axis=-1)], side="right")
        surveys = np.bincount(classes, minlength=len(_TOTALS) + 1)
        return [surveys, *(each * size / max(y.sum(), 1) for each in sums)]

    for real, again, *others in zip(*map(summaries, tables), strict=True):
        expected = np.mean(others, axis=0)
        n_groups = max(int(np.count_nonzero(expected)), 1)
        # The square root of a Poisson count has a variance of a quarter.
        dispersion = max(4 * np.sqrt(others).var(axis=0, ddof=1).sum() / n_groups, 1)
        found += [freeman_tukey(y, expected) / dispersion / n_groups**0.5 for y in (real, again)]
    return list(found)


def of_encounters(
    seen: Array, followed: Array, sought: Array, transition: Array, events: Array, start: Array
) -> float:
    """The arguments are as in `EventsRV`. At each occasion, animals are grouped by their last
    encounter, the time since, and the encounter before it if any. That is the m-array, split so as
    to show transience and memory too. Chances are given each animal's past, so they hold whenever
    it was lost on capture."""
    (n, m), n_events, rows = followed.shape, events.shape[-1], np.arange(len(seen))
    transition, events = (np.broadcast_to(v, (n, m, *v.shape[2:])) for v in (transition, events))
    last = seen[rows, (seen > 0).argmax(axis=1)]
    before, waited, alive = 0 * last, 0 * last, start[rows, :, last - 1]
    alive, total = alive / alive.sum(axis=1, keepdims=True), 0.0
    for t in np.flatnonzero(followed.any(axis=0)):
        i = np.flatnonzero(followed[:, t])
        is_sought, event = sought[i, t], seen[i, t + 1]
        shown = np.where(is_sought[:, None, None], events[i, t], 0.0)
        moved = np.einsum("as,ast->at", alive[i], transition[i, t])
        chances = np.einsum("as,ase->ae", moved, shown)
        group = (before[i] * n_events + last[i] - 1) * _LONGEST_WAIT + waited[i]
        total += in_groups(group, event[:, None] == np.arange(1, n_events + 1), chances)

        is_met, each = event > 0, np.arange(len(i))
        moved *= np.where(is_met[:, None], shown[each, :, event - 1], 1 - shown.sum(axis=2))
        chance = np.where(is_met, chances[each, event - 1], 1 - chances.sum(axis=1))
        alive[i] = moved / np.maximum(chance, 1e-300)[:, None]
        waited[i] = np.where(is_met, 0, np.minimum(waited[i] + 1, _LONGEST_WAIT - 1))
        before[i[is_met]], last[i[is_met]] = last[i[is_met]], event[is_met]
    return total
