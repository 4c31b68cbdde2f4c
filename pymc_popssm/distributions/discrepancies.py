"""Freeman-Tukey statistics for data whose deviance says nothing about their fit.

The deviance of single outcomes, such as captures or deaths, depends on them only through totals
that the parameters have been fitted to. So outcomes are first counted in groups.
"""

from collections.abc import Sequence

import numpy as np

from pymc_popssm.distributions.likelihood import Array

#: Animals that have been unseen for this many intervals or more are counted together.
_LONGEST_WAIT = 3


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
