"""A multivariate t distribution fitted to particles, and proposals that leave it unchanged."""

import copy
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.samplers.shared.conditional import Vector


def _shrunk(variances: Vector, n: int) -> Vector:
    """The eigenvalues of a correlation matrix of n points, less their sampling noise.

    This is Ledoit and Wolf's (2022) quadratic-inverse shrinkage. Counts fix a growth rate very
    tightly, and unlike linear shrinkage it leaves such a ridge narrow.
    """
    size, ratio = len(variances), len(variances) / max(n - 1, 1)
    if not size or ratio > 0.7:
        return 0.5 * (variances + 1)
    inverses, width = 1 / np.maximum(variances, 1e-12), (ratio**2 / size) ** 0.35
    shrinker = (inverses / (inverses * (1 - 1j * width) - inverses[:, None])).mean(axis=1)
    return 1 / (inverses * abs(1 - ratio + ratio * shrinker) ** 2)


class Student:
    """It has the points' mean and covariance, and tails at least as heavy as theirs."""

    def __init__(self, points: Vector) -> None:
        n, self.size = points.shape
        self.mean, offsets = points.mean(axis=0), points - points.mean(axis=0)
        sd = np.maximum(offsets.std(axis=0), 1e-9 * (1 + abs(self.mean)))
        variances, axes = np.linalg.eigh((offsets / sd).T @ (offsets / sd) / n)
        widths = np.sqrt(_shrunk(variances, len(np.unique(points[:, :1]))))
        self._root, self._whitener = sd[:, None] * axes * widths, (axes / widths).T / sd
        self.log_volume = np.log(sd * widths).sum()

        radii = self.squared_length(offsets)
        excess = np.mean(radii**2) / max(radii.mean() ** 2 * (1 + 2 / max(self.size, 1)), 1e-9) - 1
        self.degrees = min(4 + 2 / max(excess, 1e-9), 8 + self.size)
        narrowing = math.sqrt(1 - 2 / self.degrees)
        self._root, self._whitener = self._root * narrowing, self._whitener / narrowing
        self.log_volume += self.size * math.log(narrowing)

    def squared_length(self, offsets: Vector) -> Vector:
        return np.square(offsets @ self._whitener.T).sum(axis=1)

    def log_density(self, points: Vector) -> Vector:
        half = 0.5 * (self.degrees + self.size)
        constant = math.lgamma(half) - math.lgamma(0.5 * self.degrees)
        constant -= 0.5 * self.size * math.log(math.pi * self.degrees) + self.log_volume
        return constant - half * np.log1p(self.squared_length(points - self.mean) / self.degrees)

    def unstandardised(self, scores: Vector) -> Vector:
        return self.mean + scores @ self._root.T

    def within(self, centre: Vector, axes: Vector, scales: Vector) -> "Student":
        """One with this centre, and these scales along these axes, in this one's standard units."""
        other = copy.copy(self)
        other.mean, other.log_volume = (
            self.unstandardised(centre),
            self.log_volume + np.log(scales).sum(),
        )
        other._root, other._whitener = (
            self._root @ axes * scales,
            (axes / scales).T @ self._whitener,
        )
        return other

    def noise(self, n: int, rng: np.random.Generator) -> Vector:
        return rng.standard_normal((n, self.size)) @ self._root.T

    def draw(self, n: int, rng: np.random.Generator) -> Vector:
        spread = np.sqrt(self.degrees / rng.chisquare(self.degrees, n))
        return self.mean + spread[:, None] * self.noise(n, rng)

    def step(self, points: Vector, sizes: Vector, rng: np.random.Generator) -> Vector:
        """A reversible autoregressive step from each point. A size of one forgets the point.

        Each point is normal given a latent scale, which is drawn first.
        """
        offsets = points - self.mean
        scale = self.degrees + self.squared_length(offsets)
        spread = sizes * np.sqrt(scale / rng.chisquare(self.degrees + self.size, len(points)))
        kept = np.sqrt(1 - sizes**2)
        return self.mean + kept[:, None] * offsets + spread[:, None] * self.noise(len(points), rng)


def folds(points: Vector) -> Iterator[tuple[NDArray[np.int64], Vector]]:
    """Consecutive folds of the points, each with the others as they then are.

    A proposal that is fitted to a particle's own family favours it, which biases the move.
    Resampling keeps families together, so a fit to the other folds is nearly free of it.
    """
    for fold in np.array_split(np.arange(len(points)), 4):
        others = np.delete(np.arange(len(points)), fold)
        yield fold, points[others[:: 1 + len(others) // 8000]]


def cross_fits(points: Vector) -> Iterator[tuple[NDArray[np.int64], Student]]:
    return ((fold, Student(others)) for fold, others in folds(points))
