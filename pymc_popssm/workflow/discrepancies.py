"""Freeman-Tukey statistics for data whose deviance says nothing about their fit.

The deviance of single outcomes, such as captures or deaths, depends on them only through totals
that the parameters have been fitted to. So outcomes are first counted in groups.
Each function takes one draw of the parameters, and gives the statistic of the data and that of a
replicate.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.distributions import open_population
from pymc_popssm.distributions.encounters import Encounters
from pymc_popssm.distributions.fates import FatesRV
from pymc_popssm.distributions.hidden_states import EventsRV
from pymc_popssm.distributions.individuals import HistoriesRV
from pymc_popssm.distributions.jolly_seber import JollySeberRV

Array = NDArray[Any]

#: Animals that have been unseen for this many intervals or more are counted together.
_LONGEST_WAIT = 3


def _freeman_tukey(counts: Array, expected: Array) -> float:
    return float(np.square(np.sqrt(counts) - np.sqrt(np.maximum(expected, 0))).sum())


def _in_groups(group: Array, happened: Array, chances: Array) -> float:
    """For trials that each have one of some outcomes, along the last axis, or else none."""
    trials = np.bincount(group)
    counts, expected = (
        np.array([np.bincount(group, column) for column in v.T]) for v in (happened, chances)
    )
    none = _freeman_tukey(trials - counts.sum(axis=0), trials - expected.sum(axis=0))
    return _freeman_tukey(counts, expected) + none


def tenths(values: Array) -> Array:
    """Equal values stay together, so the order of the data has no effect."""
    return np.searchsorted(np.quantile(values, np.arange(1, 10) / 10), values)


def of_trials(happened: Array, chances: Array, groupings: Sequence[Array]) -> float:
    """Trials are grouped in each of these ways, and by their chance (Hosmer and Lemeshow 1980).

    Each way is scaled to about the same sd, so that one with many groups hides no other.
    """
    return sum(
        _in_groups(group, happened[:, None], chances[:, None])
        / np.sqrt(np.count_nonzero(np.bincount(group)))
        for group in [tenths(chances), *groupings]
    )


def of_fates(op: FatesRV, params: Sequence[Array], rng: np.random.Generator) -> list[float]:
    """Deaths by interval, and by the time since entry. A nest's day of failure is drawn first."""
    [survival], spans = params, op._spans
    lived = np.cumprod(np.where(spans, survival, 1.0), axis=1)
    has_failed = spans & (1 - lived >= rng.random((len(lived), 1)) * (1 - lived[:, -1:]))
    is_trial = np.where(spans, has_failed.cumsum(axis=1) <= 1, ~np.isnan(op.data))
    died, risk = np.where(spans, has_failed, op.data == 0)[is_trial], 1 - survival[is_trial]
    animal, interval = np.nonzero(is_trial)
    groupings = [interval, interval - is_trial.argmax(axis=1)[animal]]
    return [of_trials(y, risk, groupings) for y in (died, rng.random(len(risk)) < risk)]


def _of_encounters(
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
        total += _in_groups(group, event[:, None] == np.arange(1, n_events + 1), chances)

        is_met, each = event > 0, np.arange(len(i))
        moved *= np.where(is_met[:, None], shown[each, :, event - 1], 1 - shown.sum(axis=2))
        chance = np.where(is_met, chances[each, event - 1], 1 - chances.sum(axis=1))
        alive[i] = moved / np.maximum(chance, 1e-300)[:, None]
        waited[i] = np.where(is_met, 0, np.minimum(waited[i] + 1, _LONGEST_WAIT - 1))
        before[i[is_met]], last[i[is_met]] = last[i[is_met]], event[is_met]
    return total


def of_events(
    op: EventsRV, data: Array, params: Sequence[Array], rng: np.random.Generator
) -> list[float]:
    """First events by occasion, and the later ones."""
    [again], rates = op.draw(rng, None, list(params)), op.parts(*params)
    chances, found = rates[2].sum(axis=1), []
    for y in (data, again):
        first = np.eye(chances.shape[1])[y[np.arange(len(y)), op.first] - 1]
        later = _of_encounters(y, op.followed, op.sought, *rates)
        found.append(_in_groups(op.first, first, chances) + later)
    return found


def of_histories(
    op: HistoriesRV, data: Array, params: Sequence[Array], rng: np.random.Generator
) -> list[float]:
    [again], followed = op.draw(rng, None, list(params)), op.followed[op.rows]
    rates = [*(rate[op.rows, :, None, None] for rate in params), np.ones((len(data), 1, 1))]
    return [_of_encounters(y, followed, followed, *rates) for y in (data, again)]


def of_open_population(
    op: JollySeberRV,
    data: Array,
    animals: Encounters | None,
    params: Sequence[Array],
    rng: np.random.Generator,
) -> list[float]:
    """First captures by occasion; and the later ones, from the histories if there are any."""
    survival, capture, entry, _, size = params
    first, again, now = open_population.cell_chances(survival, capture, entry)
    expected = size * first / (1 if op.counts_the_unseen else first.sum())
    tables = data, op.draw(rng, None, list(params))[0]
    found = np.array([_freeman_tukey(table[:, 0], expected) for table in tables])
    if animals is not None:
        histories = HistoriesRV(animals.first, animals.end, op.k)
        rates = [np.broadcast_to(v, histories.followed.shape) for v in (survival, capture[1:])]
        return list(found + of_histories(histories, animals.seen, rates, rng))
    for i, (_, marked, released, recaptured) in enumerate(table.T for table in tables):
        due = open_population.due(marked, recaptured)
        for x, n, p in ((recaptured, released, again), (marked, due, now)):
            found[i] += _freeman_tukey(x, n * p) + _freeman_tukey(n - x, n * (1 - p))
    return list(found)
