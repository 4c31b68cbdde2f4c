"""Particles that are tempered from one density to another, and the moves that spread them out.

A target is a weighted sum of five log-terms, so it is given as five powers.
"""

import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from pymc_popssm.samplers.shared.conditional import Vector
from pymc_popssm.samplers.shared.student import Student, cross_fits
from pymc_popssm.samplers.smc.mixture import Mixture

REFERENCE, PRIOR, OTHER_DATA, KALMAN, COUNTS = range(5)

# The kinds of move: autoregressive steps of these sizes, and then random walks of these scales.
_SIZES = np.array([1.0, 0.75, 0.5, 0.3, 0.15, 1.2, 0.6, 0.2])
_IS_WALK = np.arange(len(_SIZES)) >= 5
# In runs of a particle filter: the cost of a proposal, and of its Kalman filter. The budget is for
# one particle at one temperature.
_CHEAP_COST, _KALMAN_COST, _BUDGET = 0.05, 0.2, 10


_CONDITIONAL_ESS = 0.5


class Density:
    """The powers of the densities that tempering passes through."""

    REFERENCE, PRIOR, GIVEN_OTHER_DATA, APPROXIMATE, POSTERIOR = np.array(
        [[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 1, 1, 0, 0], [0, 1, 1, 1, 0], [0, 1, 1, 0, 1]], float
    )


class Terms(Protocol):
    """A model's log-terms for rows of states, which begin with ``n`` parameters."""

    n: int

    def from_prior(self, count: int, rng: np.random.Generator) -> Vector: ...
    def with_paths(self, parameters: Vector) -> Vector: ...
    def cheap(self, states: Vector) -> Vector: ...
    def kalman(self, states: Vector, rng: np.random.Generator) -> Vector: ...
    def counts(self, states: Vector, rng: np.random.Generator) -> tuple[Vector, Vector]: ...


def weighted(terms: Vector, powers: Vector) -> Vector:
    return terms[:, powers != 0] @ powers[powers != 0]


def systematic(log_weights: Vector, n: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """The particles that systematic resampling picks, in order."""
    running = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(
        running, (np.arange(n) + 1 - rng.random()) / n * running[-1] * (1 - 1e-15)
    )


class TemperedParticles:
    """Equally weighted states. ``reference`` is the density that they were drawn from, unless
    that is the prior."""

    def __init__(
        self, scorer: Terms, parameters: Vector, reference: Student | Mixture | None
    ) -> None:
        self.reference = reference
        self.states = scorer.with_paths(parameters)
        self.terms = self._cheap_terms(scorer, self.states)
        #: The first particle that each descends from.
        self.founders = np.arange(len(parameters))
        #: Of the tempering so far, and each first particle's share in its error.
        self.log_evidence, self.influence = 0.0, np.zeros(len(parameters))
        self.n_filters = 0
        #: Whether the Kalman terms are up to date, and so can screen proposals.
        self.screens = False
        self._record = np.full((2, len(_SIZES)), 1e-9)  # for each kind: distance moved, and cost

    def _cheap_terms(self, scorer: Terms, states: Vector) -> Vector:
        terms = np.zeros((len(states), 5))
        terms[:, PRIOR:KALMAN] = scorer.cheap(states)
        if self.reference is not None:
            terms[:, REFERENCE] = self.reference.log_density(states[:, : scorer.n])
        return terms

    def estimate(self, scorer: Terms, term: int, rng: np.random.Generator) -> None:
        """Run a Kalman filter or a particle filter for every particle that the prior allows."""
        live = self.terms[:, PRIOR] > -math.inf
        if term == KALMAN:
            self.terms[live, KALMAN] = scorer.kalman(self.states[live], rng)
            self.screens = True
        else:
            self.terms[live, COUNTS], self.states[live] = scorer.counts(self.states[live], rng)
            self.n_filters += int(live.sum())

    def gain(self, start: Vector, end: Vector) -> Vector:
        """Each particle's log-weight for going the whole way between two densities."""
        gain = weighted(self.terms, end - start)
        return np.where(gain < math.inf, gain, -math.inf)

    def reweight(self, gain: Vector, temperature: float, rng: np.random.Generator) -> float:
        """Go as far as the weights allow, and resample. Returns the new temperature."""
        rise = next_rise(gain, 1 - temperature)
        n, total = len(gain), float(logsumexp(rise * gain))
        self.log_evidence += total - math.log(n)
        self.influence += np.bincount(
            self.founders, np.exp(rise * gain - total) - 1 / n, len(self.influence)
        )
        self.keep(systematic(rise * gain, n, rng))
        return 1.0 if rise == 1 - temperature else temperature + rise

    def keep(self, chosen: NDArray[np.int64]) -> None:
        self.states, self.terms = self.states[chosen], self.terms[chosen]
        self.founders = self.founders[chosen]

    def mutate(
        self,
        scorer: Terms,
        powers: Vector,
        memory: float,
        rng: np.random.Generator,
        effort: float = 1.0,
    ) -> bool:
        """Move until no parameter, nor the density, has a correlation above ``memory`` with where
        it began. Separate modes may never get there, so there is also a budget, which ``effort``
        scales. Returns whether that was enough."""

        def summaries() -> Vector:
            columns = np.column_stack([self.states[:, : scorer.n], weighted(self.terms, powers)])
            columns = columns - columns.mean(axis=0)
            return columns / (columns.std(axis=0) + 1e-300)

        start, n = summaries(), len(self.states)
        fits = self.reference.cross_fits if isinstance(self.reference, Mixture) else cross_fits
        budget = effort * n * (_BUDGET + scorer.n / 4)
        while budget > 0:
            self._record *= 0.6
            for fold, fit in fits(self.states[:, : scorer.n]):
                budget -= self._move(scorer, fold, fit, powers, rng)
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
        scorer: Terms,
        fold: NDArray[np.int64],
        fit: Student | Mixture,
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


def given_other_data(scorer: Terms, rng: np.random.Generator) -> Vector:
    """Draws of the parameters, given only the data that need no filter."""
    particles = TemperedParticles(scorer, scorer.from_prior(max(2000, 40 * scorer.n), rng), None)
    start, end, temperature = Density.PRIOR, Density.GIVEN_OTHER_DATA, 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        while temperature < 1:
            if np.isinf(gain := particles.gain(start, end)).all():
                raise ValueError("The other data have zero probability at every draw of the prior.")
            temperature = particles.reweight(gain, temperature, rng)
            particles.mutate(scorer, start + temperature * (end - start), 0.3, rng)
    return particles.states[:, : scorer.n]


def next_rise(gain: Vector, most: float) -> float:
    """The rise in temperature that leaves the wanted ESS among the particles that survive."""
    gain = gain[gain > -math.inf] - gain.max()

    def too_far(rise: float) -> bool:
        weights = np.exp(rise * gain)
        return bool(weights.sum() ** 2 < _CONDITIONAL_ESS * len(gain) * np.square(weights).sum())

    if not too_far(most):
        return most
    low, high = math.log(0.1 / -gain.min()), math.log(most)
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (low, middle) if too_far(math.exp(middle)) else (middle, high)
    return math.exp(low)
