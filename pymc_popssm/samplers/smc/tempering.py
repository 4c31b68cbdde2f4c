"""The tempering loop: reweight, resample and move.

Each particle has a row of log-terms, such as its log-prior and its log-likelihood. A density is a
weighted sum of those terms, so it is given by their *powers*.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq
from scipy.special import logsumexp

from pymc_popssm.samplers.shared.posterior import Vector

Index = NDArray[np.int64]

#: The share of the particles that each reweighting leaves effective. A half is the usual balance of
#: the number of temperatures against the noise of each (Chopin and Papaspiliopoulos 2020, ch. 17).
_EFFECTIVE_SHARE = 0.5
#: Each temperature narrows the density by a fixed factor, so no proper posterior needs this many.
_MOST_TEMPERATURES = 2000


def weighted(terms: Vector, powers: Vector) -> Vector:
    """The log-density with these powers. A term with no power may be anything, even NaN."""
    return terms[:, powers != 0] @ powers[powers != 0]


def systematic(log_weights: Vector, n: int, rng: np.random.Generator) -> Index:
    """The particles that systematic resampling picks, in order."""
    running = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(
        running, (np.arange(n) + 1 - rng.random()) / n * running[-1] * (1 - 1e-15)
    )


class Particles:
    """Equally weighted rows of ``states``. Set their ``terms`` before each call of `temper`."""

    def __init__(self, states: Vector) -> None:
        self.states, self.terms = states, np.empty((len(states), 0))
        #: How far they are from one density to the next, and the steps that this has taken.
        self.temperature, self.n_temperatures = 1.0, 0
        self.log_evidence = 0.0
        #: By what share a mean over them is noisier than one over independent draws. Resampling
        #: adds to it, and moves take it away.
        self.excess_variance = 0.0
        # The first particle that each descends from, and each family's share in the error.
        self._ancestors, self._influence = np.arange(len(states)), np.zeros(len(states))

    def __len__(self) -> int:
        return len(self.states)

    @property
    def log_evidence_error(self) -> float:
        """Families are nearly independent, so their shares add in square (Chan and Lai 2013)."""
        return float(np.linalg.norm(self._influence))

    def log_weights(self, start: ArrayLike, end: ArrayLike) -> Vector:
        """For going the whole way between two densities. An undefined weight is zero."""
        log_weights = weighted(self.terms, np.subtract(end, start))
        return np.where(log_weights < math.inf, log_weights, -math.inf)

    def resample(self, log_weights: Vector, rng: np.random.Generator) -> None:
        n, total = len(self), float(logsumexp(log_weights))
        weights = np.exp(log_weights - total)
        self.log_evidence += total - math.log(n)
        self.excess_variance += n * float(weights @ weights) - 1
        self._influence += np.bincount(self._ancestors, weights - 1 / n, len(self._influence))
        self.keep(systematic(log_weights, n, rng))

    def keep(self, chosen: Index) -> None:
        self.states, self.terms = self.states[chosen], self.terms[chosen]
        self._ancestors = self._ancestors[chosen]


def temper(
    particles: Particles,
    start: ArrayLike,
    end: ArrayLike,
    move: Callable[[Vector], None],
    rng: np.random.Generator,
    pause: bool = False,
) -> None:
    """Take particles from one density to another, which some of them must be possible under.

    ``move`` is called after each resampling with the present powers, and must keep that density.
    With ``pause`` this returns after one temperature, and goes on when it is called again.
    """
    if particles.temperature == 1:
        particles.temperature, particles.n_temperatures = 0.0, 0
    while particles.temperature < 1:
        if particles.n_temperatures == _MOST_TEMPERATURES:
            raise ValueError(
                f"Tempering has not ended after {_MOST_TEMPERATURES} steps. Check the priors."
            )
        log_weights, left = particles.log_weights(start, end), 1 - particles.temperature
        rise = _next_rise(log_weights, left)
        particles.resample(rise * log_weights, rng)
        particles.temperature = 1.0 if rise == left else particles.temperature + rise
        particles.n_temperatures += 1
        move(np.add(start, particles.temperature * np.subtract(end, start)))
        if pause:
            return


def _next_rise(log_weights: Vector, most: float) -> float:
    """The rise in temperature that leaves the wanted ESS among the particles that survive."""
    alive = log_weights[log_weights > -math.inf] - log_weights.max()

    def surplus(log_rise: float) -> float:
        weights = np.exp(math.exp(log_rise) * alive)
        return float(weights.mean() ** 2 / np.square(weights).mean() - _EFFECTIVE_SHARE)

    if surplus(math.log(most)) >= 0:
        return most
    # At this rise no weight is under the root of the wanted share, so the ESS is above it.
    least = 0.5 * math.log(_EFFECTIVE_SHARE) / alive.min()
    return math.exp(brentq(surplus, math.log(least), math.log(most), xtol=1e-3))
