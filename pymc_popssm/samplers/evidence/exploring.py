"""Look for mass that tempering has missed, by incremental mixtures (Raftery and Bao 2010).

A mode that rises only near the end of tempering holds no particle when it matters. But a wide
importance sample strays into it now and then, with a huge weight. Each round adds a component
around the heaviest draw, until no draw stands out.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

from pymc_popssm.samplers.shared.conditional import Vector
from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.shared.tempered_particles import systematic

#: The search ends when no draw has had this share of the weight for so many rounds.
_STANDS_OUT, _CALM_ROUNDS, _MOST_ROUNDS = 0.03, 24, 80
#: A component is fitted to the nearest of the heaviest draws, and leans on the first covariance.
_N_HEAVY, _N_NEAR, _PRIOR_DRAWS = 400, 60, 40


@dataclasses.dataclass
class Exploration:
    """``points`` cover all that was found, and favour what was hard to find. ``doubt`` is the
    largest share that one draw had in the last rounds, which is about what may still be missing."""

    points: Vector
    log_evidence: float
    doubt: float


class _Sample:
    """Draws from a growing mixture, in coordinates that make the first fit standard."""

    def __init__(self, log_density: Callable[[Vector], Vector], size: int) -> None:
        self._log_density = log_density
        self._components: list[tuple[int, Any]] = []
        self.points, self._target, self._mixture = np.empty((0, size)), np.empty(0), np.empty(0)

    def add(self, component: Any, n: int, rng: np.random.Generator) -> None:
        def log_count(points: Vector, count: int, each: Any) -> Vector:
            return math.log(count) + each.logpdf(points)

        new = component.rvs(n, random_state=rng).reshape(n, -1)
        self._components.append((n, component))
        if len(self.points):
            self._mixture = np.logaddexp(self._mixture, log_count(self.points, n, component))
        at_new = logsumexp([log_count(new, *pair) for pair in self._components], axis=0)
        self._mixture = np.append(self._mixture, at_new)
        self._target = np.append(self._target, self._log_density(new))
        self.points = np.concatenate([self.points, new])

    @property
    def log_weights(self) -> Vector:
        return np.where(self._target < math.inf, self._target - self._mixture, -math.inf)


def _around_heaviest(points: Vector, weights: Vector) -> Any:
    """In many dimensions all draws are far apart, so nearness is that of their directions."""
    heavy = np.argsort(-weights)[:_N_HEAVY]
    directions = points[heavy] / np.linalg.norm(points[heavy], axis=1, keepdims=True)
    near = heavy[np.argsort(-directions @ directions[0], kind="stable")[:_N_NEAR]]
    shares = np.minimum(weights[near], 3 * np.sort(weights[near])[-2] + 1e-300)
    shares /= shares.sum()
    offsets, n = points[near] - (mean := shares @ points[near]), 1 / (shares @ shares)
    spread = n * (shares * offsets.T) @ offsets + _PRIOR_DRAWS * np.eye(len(mean))
    return multivariate_t(mean, spread / (n + _PRIOR_DRAWS), df=12)


def explore(
    log_density: Callable[[Vector], Vector], start: Vector, n: int, rng: np.random.Generator
) -> Exploration:
    """From draws of the part that is known, with ``n`` new ones in each round."""
    fit, size = Student(start), start.shape[1]
    sample = _Sample(lambda z: log_density(fit.unstandardised(z)) + fit.log_volume, size)
    for variance, degrees in ((1.0, 12), (1.5, 5)):
        sample.add(multivariate_t(np.zeros(size), variance, df=degrees), 3 * n, rng)
    largest: list[float] = []
    while True:
        largest.append((weights := softmax(sample.log_weights)).max())
        doubt = max(largest[-_CALM_ROUNDS:])
        if len(largest) >= (_CALM_ROUNDS if doubt < _STANDS_OUT else _MOST_ROUNDS):
            break
        sample.add(_around_heaviest(sample.points, weights), n, rng)
    chosen = rng.permutation(systematic(0.75 * sample.log_weights, 8 * n, rng))
    points = fit.unstandardised(sample.points[chosen])
    return Exploration(points, float(logsumexp(sample.log_weights)), float(doubt))
