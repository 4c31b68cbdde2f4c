"""The particles of the SMC sampler, and the Metropolis-Hastings moves that spread them out.

A target is a weighted sum of four log-terms, so it is given as four powers.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.population.conditional import Vector
from pymc_popssm.smc.scoring import Scorer
from pymc_popssm.smc.student import Student

REFERENCE, PRIOR, OTHER_DATA, COUNTS = range(4)

# The kinds of move: autoregressive steps of these sizes, and then random walks of these scales.
_SIZES = np.array([1.0, 0.75, 0.5, 0.3, 0.15, 1.2, 0.6, 0.2])
_IS_WALK = np.arange(len(_SIZES)) >= 5
_N_FOLDS = 4
_CHEAP_COST = 0.05  # of a proposal that needs no filter, in filter runs


def weighted(terms: Vector, powers: Vector) -> Vector:
    return terms[:, powers != 0] @ powers[powers != 0]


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
        self._record = np.full((2, len(_SIZES)), 1e-9)  # for each kind: distance moved, and cost

    def _cheap_terms(self, scorer: Scorer, states: Vector) -> Vector:
        terms = np.zeros((len(states), 4))
        terms[:, PRIOR:COUNTS] = scorer.cheap(states)
        if self.reference is not None:
            terms[:, REFERENCE] = self.reference.log_density(states[:, : scorer.n])
        return terms

    def estimate(self, scorer: Scorer, rng: np.random.Generator) -> None:
        """Run a filter for every particle that the other terms allow."""
        live = self.terms[:, PRIOR] > -math.inf
        self.terms[live, COUNTS], self.states[live] = scorer.counts(self.states[live], rng)
        self.n_filters += int(live.sum())

    def keep(self, chosen: NDArray[np.int64]) -> None:
        self.states, self.terms = self.states[chosen], self.terms[chosen]
        self.founders = self.founders[chosen]

    def mutate(
        self, scorer: Scorer, powers: Vector, memory: float, rng: np.random.Generator
    ) -> bool:
        """Move until no parameter, nor the density, has a correlation above ``memory`` with where
        it began. Returns whether that was reached within the budget."""

        def summaries() -> Vector:
            columns = np.column_stack([self.states[:, : scorer.n], weighted(self.terms, powers)])
            columns = columns - columns.mean(axis=0)
            return columns / (columns.std(axis=0) + 1e-300)

        start, n = summaries(), len(self.states)
        for _ in range(40 if powers[COUNTS] else 300):
            self._record *= 0.6
            # A proposal fitted to a particle's own family would favour it, and bias the evidence.
            # Resampling keeps families together, so each fold is moved by a fit to the others.
            for fold in np.array_split(np.arange(n), _N_FOLDS):
                fit = Student(np.delete(self.states[:, : scorer.n], fold, axis=0))
                self._move(scorer, fold, fit, powers, rng)
            if (start * summaries()).mean(axis=0).max() < memory + 1 / math.sqrt(n):
                return True
        return False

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
    ) -> None:
        n, old, states = len(fold), self.terms[fold], self.states[fold]
        kinds = rng.choice(len(_SIZES), n, p=self._chances())
        walks, sizes, before = _IS_WALK[kinds], _SIZES[kinds], states[:, : scorer.n].copy()
        walked = before + 2.4 / math.sqrt(max(scorer.n, 1)) * sizes[:, None] * fit.noise(n, rng)
        after = np.where(walks[:, None], walked, fit.step(before, sizes * ~walks, rng))
        states[:, : scorer.n] = after

        new = self._cheap_terms(scorer, states)
        log_ratio = weighted(new[:, :COUNTS] - old[:, :COUNTS], powers[:COUNTS])
        log_ratio += np.where(walks, 0.0, fit.log_density(before) - fit.log_density(after))
        filtered = np.zeros(n, bool)
        if powers[COUNTS]:
            # Delayed acceptance. The other moves allow for the counts, so a test without them
            # would mislead.
            filtered = log_ratio > np.where(walks, -rng.exponential(size=n), -math.inf)
            new[filtered, COUNTS], states[filtered] = scorer.counts(states[filtered], rng)
            log_ratio = np.where(filtered, np.where(walks, 0.0, log_ratio), -math.inf)
            log_ratio += powers[COUNTS] * (new[:, COUNTS] - old[:, COUNTS])
        accepted = log_ratio > -rng.exponential(size=n)
        self.states[fold[accepted]], self.terms[fold[accepted]] = states[accepted], new[accepted]

        self.n_filters += int(filtered.sum())
        moved = accepted * np.minimum(fit.squared_length(after - before), 4 * scorer.n)
        for row, amounts in zip(self._record, (moved, filtered + _CHEAP_COST), strict=True):
            row += np.bincount(kinds, amounts, len(_SIZES))
