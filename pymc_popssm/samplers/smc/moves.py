"""Metropolis-Hastings moves that part the copies which resampling has made."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.smc.mixture import Mixture
from pymc_popssm.samplers.smc.tempering import Index, Particles, weighted

#: The kinds of proposal. The first five are autoregressive steps that keep a t distribution fitted
#: to the particles, from an independent draw down. The rest are random walks, for where that fits
#: badly; their sizes are shares of the optimal 2.4 / sqrt(dimension).
_SIZES = np.array([1.0, 0.75, 0.5, 0.3, 0.15, 1.2, 0.6, 0.2])
_IS_WALK = np.arange(len(_SIZES)) >= 5
#: A proposal that is fitted to a particle's own family favours it, which biases the evidence.
#: Resampling keeps families together, so each of these consecutive folds uses a fit to the others.
_N_FOLDS = 4
#: More points than this make a fit slower, and no better as a proposal.
_MOST_FITTED = 8000

_Fits = list[tuple[Index, Student | Mixture]]


class Proposals(NamedTuple):
    """Proposed states, with the log of each one's Hastings ratio."""

    states: Vector
    log_hastings: Vector
    is_walk: NDArray[np.bool_]


class TemperedTarget(Protocol):
    """What moves need of a model. They propose the ``columns`` of a state."""

    columns: Index
    #: It scales the autoregressive steps. At one, the largest is an independent draw.
    largest_step: float

    def fit(self, points: Vector) -> Student | Mixture:
        """The distribution for proposals, given these values of the columns."""

    def weigh(
        self, proposals: Proposals, old_terms: Vector, powers: Vector, rng: np.random.Generator
    ) -> tuple[Vector, Vector, Vector]:
        """Bring the rest of each proposed state up to date, in place. Returns its terms, the log
        of its acceptance ratio, and what it cost."""


class KernelChoice:
    """Picks kinds of proposal by their squared jump for their cost (Fearnhead and Taylor 2013)."""

    #: The record fades by this at each move, as the density is changing.
    _FADING = 0.6
    #: A kind that is half as good as the best is picked a sixteenth as often.
    _SHARPNESS = 4
    #: This share is spread evenly, so that a kind which has come to be good is noticed.
    _EVEN_SHARE = 0.15

    def __init__(self, n_kinds: int) -> None:
        self._jumps, self._costs = np.full((2, n_kinds), 1e-9)

    def pick(self, n: int, rng: np.random.Generator) -> Index:
        merit = self._jumps / self._costs + 1e-30
        merit = (merit / merit.max()) ** self._SHARPNESS
        chances = (1 - self._EVEN_SHARE) * merit / merit.sum() + self._EVEN_SHARE / len(merit)
        return rng.choice(len(merit), n, p=chances)

    def learn(self, kinds: Index, jumps: Vector, costs: Vector) -> None:
        self._jumps = self._FADING * self._jumps + np.bincount(kinds, jumps, len(self._jumps))
        self._costs = self._FADING * self._costs + np.bincount(kinds, costs, len(self._costs))


class Moves:
    """Moves that learn, from one temperature to the next, which proposals do well."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self._kernels = rng, KernelChoice(len(_SIZES))

    def run(
        self,
        particles: Particles,
        target: TemperedTarget,
        powers: Vector,
        tolerance: float,
        budget: float,
    ) -> None:
        """Move until the particles' excess variance is within ``tolerance``.

        Moves that leave a correlation r with where they began leave r squared of that excess. It
        is judged by the slowest of the columns and the log-density. Separate modes may never mix,
        so moves also end when they have cost ``budget`` for each particle.
        """

        def standardised() -> Vector:
            density = weighted(particles.terms, powers)
            values = np.column_stack([particles.states[:, target.columns], density])
            return (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)

        start, excess, spent, n_moves = standardised(), particles.excess_variance, 0.0, 0
        while particles.excess_variance > tolerance and spent < budget:
            if n_moves.bit_count() <= 1:  # at 0, 1, 2, 4, 8 and so on, as fits come to change less
                fits = _cross_fits(target, particles.states[:, target.columns])
            spent += self._move(particles, target, fits, powers)
            n_moves += 1
            # The largest of several correlations is too high by about its standard error.
            correlation = (start * standardised()).mean(axis=0).max() - len(particles) ** -0.5
            particles.excess_variance = excess * max(correlation, 0.0) ** 2

    def _move(
        self, particles: Particles, target: TemperedTarget, fits: _Fits, powers: Vector
    ) -> float:
        """One proposal for each particle. Returns their mean cost."""
        rng, n, size = self._rng, len(particles), len(target.columns)
        kinds, before = self._kernels.pick(n, rng), particles.states[:, target.columns]
        after, log_hastings, jumps = before.copy(), np.zeros(n), np.zeros(n)
        for fold, fit in fits:
            walks, steps = fold[_IS_WALK[kinds[fold]]], fold[~_IS_WALK[kinds[fold]]]
            scales = 2.4 / math.sqrt(max(size, 1)) * _SIZES[kinds[walks], None]
            after[walks] += scales * fit.noise(len(walks), rng)
            after[steps] = fit.step(before[steps], target.largest_step * _SIZES[kinds[steps]], rng)
            log_hastings[steps] = fit.log_density(before[steps]) - fit.log_density(after[steps])
            jumps[fold] = fit.squared_length(after[fold] - before[fold])

        proposals = Proposals(particles.states.copy(), log_hastings, _IS_WALK[kinds])
        proposals.states[:, target.columns] = after
        terms, log_ratio, costs = target.weigh(proposals, particles.terms, powers, rng)
        accepted = log_ratio > -rng.exponential(size=n)
        particles.states[accepted] = proposals.states[accepted]
        particles.terms[accepted] = terms[accepted]
        # An independent draw jumps 2 * size on average. One far longer is worth no more.
        self._kernels.learn(kinds, np.where(accepted, np.minimum(jumps, 4 * size), 0.0), costs)
        return float(costs.mean())


def _cross_fits(target: TemperedTarget, points: Vector) -> _Fits:
    fits = []
    for fold in np.array_split(np.arange(len(points)), _N_FOLDS):
        others = np.delete(np.arange(len(points)), fold)
        fits.append((fold, target.fit(points[others[:: 1 + len(others) // _MOST_FITTED]])))
    return fits
