"""The particles of the SMC sampler, and the Metropolis-Hastings moves that spread them out.

A target is a weighted sum of five log-terms, so it is given as five powers.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.samplers.filters.scoring import Scorer
from pymc_popssm.samplers.shared.conditional import Vector
from pymc_popssm.samplers.shared.student import Student, cross_fits

REFERENCE, PRIOR, OTHER_DATA, KALMAN, COUNTS = range(5)

# The kinds of move: autoregressive steps of these sizes, and then random walks of these scales.
_SIZES = np.array([1.0, 0.75, 0.5, 0.3, 0.15, 1.2, 0.6, 0.2])
_IS_WALK = np.arange(len(_SIZES)) >= 5
# In runs of a particle filter: the cost of a proposal, and of its Kalman filter. The budget is for
# one particle at one temperature.
_CHEAP_COST, _KALMAN_COST, _BUDGET = 0.05, 0.2, 10


def weighted(terms: Vector, powers: Vector) -> Vector:
    return terms[:, powers != 0] @ powers[powers != 0]


def systematic(log_weights: Vector, n: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """The particles that systematic resampling picks, in order."""
    running = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(
        running, (np.arange(n) + 1 - rng.random()) / n * running[-1] * (1 - 1e-15)
    )


class Cloud:
    """Equally weighted states. ``reference`` is the density that they were drawn from, unless
    that is the prior."""

    def __init__(self, scorer: Scorer, parameters: Vector, reference: Student | None) -> None:
        self.reference = reference
        self.states = scorer.with_paths(parameters)
        self.terms = self._cheap_terms(scorer, self.states)
        #: The first particle that each descends from.
        self.founders = np.arange(len(parameters))
        self.n_filters = 0
        #: Whether the Kalman terms are up to date, and so can screen proposals.
        self.screens = False
        self._record = np.full((2, len(_SIZES)), 1e-9)  # for each kind: distance moved, and cost

    def _cheap_terms(self, scorer: Scorer, states: Vector) -> Vector:
        terms = np.zeros((len(states), 5))
        terms[:, PRIOR:KALMAN] = scorer.cheap(states)
        if self.reference is not None:
            terms[:, REFERENCE] = self.reference.log_density(states[:, : scorer.n])
        return terms

    def estimate(self, scorer: Scorer, term: int, rng: np.random.Generator) -> None:
        """Run a Kalman filter or a particle filter for every particle that the prior allows."""
        live = self.terms[:, PRIOR] > -math.inf
        if term == KALMAN:
            self.terms[live, KALMAN] = scorer.kalman(self.states[live], rng)
            self.screens = True
        else:
            self.terms[live, COUNTS], self.states[live] = scorer.counts(self.states[live], rng)
            self.n_filters += int(live.sum())

    def keep(self, chosen: NDArray[np.int64]) -> None:
        self.states, self.terms = self.states[chosen], self.terms[chosen]
        self.founders = self.founders[chosen]

    def mutate(
        self, scorer: Scorer, powers: Vector, memory: float, rng: np.random.Generator
    ) -> None:
        """Move until no parameter, nor the density, has a correlation above ``memory`` with where
        it began. Separate modes may never get there, so there is also a budget."""

        def summaries() -> Vector:
            columns = np.column_stack([self.states[:, : scorer.n], weighted(self.terms, powers)])
            columns = columns - columns.mean(axis=0)
            return columns / (columns.std(axis=0) + 1e-300)

        start, n = summaries(), len(self.states)
        budget = n * (_BUDGET + scorer.n / 4)
        while budget > 0:
            self._record *= 0.6
            for fold, fit in cross_fits(self.states[:, : scorer.n]):
                budget -= self._move(scorer, fold, fit, powers, rng)
            if (start * summaries()).mean(axis=0).max() < memory + 1 / math.sqrt(n):
                return

    def _chances(self) -> Vector:
        """Kinds of move are used by how far they have moved particles for their cost."""
        merit = self._record[0] / self._record[1] + 1e-30
        merit = (merit / merit.max()) ** 4
        return 0.85 * merit / merit.sum() + 0.15 / len(merit)

    def _move(
        self,
        scorer: Scorer,
        fold: NDArray[np.int64],
        fit: Student,
        powers: Vector,
        rng: np.random.Generator,
    ) -> float:
        """One proposal for each particle of a fold. Returns the cost."""
        n, old, states = len(fold), self.terms[fold], self.states[fold]
        kinds = rng.choice(len(_SIZES), n, p=self._chances())
        walks, sizes, before = _IS_WALK[kinds], _SIZES[kinds], states[:, : scorer.n].copy()
        walked = before + 2.4 / math.sqrt(max(scorer.n, 1)) * sizes[:, None] * fit.noise(n, rng)
        after = np.where(walks[:, None], walked, fit.step(before, sizes * ~walks, rng))
        states[:, : scorer.n] = after

        new = self._cheap_terms(scorer, states)
        cost = np.full(n, _CHEAP_COST)
        if screened := bool(powers[KALMAN] or (powers[COUNTS] and self.screens)):
            live = new[:, PRIOR] > -math.inf
            new[live, KALMAN] = scorer.kalman(states[live], rng)
            cost += _KALMAN_COST * live
        log_ratio = weighted(new[:, :COUNTS] - old[:, :COUNTS], powers[:COUNTS])
        log_ratio += np.where(walks, 0.0, fit.log_density(before) - fit.log_density(after))
        if powers[COUNTS]:
            # Delayed acceptance. The autoregressive moves allow for the counts, so a first test
            # with no stand-in for those would mislead.
            guess = powers[COUNTS] * (new[:, KALMAN] - old[:, KALMAN]) if screened else 0.0
            tested = walks | screened
            passed = log_ratio + guess > np.where(tested, -rng.exponential(size=n), -math.inf)
            new[passed, COUNTS], states[passed] = scorer.counts(states[passed], rng)
            log_ratio = np.where(passed, np.where(tested, -guess, log_ratio), -math.inf)
            log_ratio += powers[COUNTS] * (new[:, COUNTS] - old[:, COUNTS])
            cost, self.n_filters = cost + passed, self.n_filters + int(passed.sum())
        accepted = log_ratio > -rng.exponential(size=n)
        self.states[fold[accepted]], self.terms[fold[accepted]] = states[accepted], new[accepted]

        moved = accepted * np.minimum(fit.squared_length(after - before), 4 * scorer.n)
        for row, amounts in zip(self._record, (moved, cost), strict=True):
            row += np.bincount(kinds, amounts, len(_SIZES))
        return float(cost.sum())
