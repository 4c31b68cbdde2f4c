"""A multivariate t distribution for proposals, and its fit to a sample."""

import math

import numpy as np

from pymc_popssm.samplers.shared.posterior import Vector


def _shrunk(variances: Vector, n: int) -> Vector:
    """The eigenvalues of a correlation matrix of n points, less their sampling noise.

    This is Ledoit and Wolf's (2022) quadratic-inverse shrinkage. Counts fix a growth rate very
    tightly, and unlike linear shrinkage it leaves such a ridge narrow.
    """
    size, ratio = len(variances), len(variances) / max(n - 1, 1)
    if not size or ratio > 0.7:  # too few points for that, so go half way to no correlation
        return 0.5 * (variances + 1)
    inverses, width = 1 / np.maximum(variances, 1e-12), (ratio**2 / size) ** 0.35
    shrinker = (inverses / (inverses * (1 - 1j * width) - inverses[:, None])).mean(axis=1)
    return 1 / (inverses * abs(1 - ratio + ratio * shrinker) ** 2)


class Student:
    """Its scale matrix is ``root @ root.T``. Points are rows."""

    def __init__(self, mean: Vector, root: Vector, degrees: float) -> None:
        self.mean, self.root, self.degrees, self.size = mean, root, degrees, len(mean)
        scales = np.linalg.norm(root, axis=1)  # taken out, as they may differ by many orders
        self.whitener = np.linalg.inv(root / scales[:, None]) / scales
        self.log_volume = float(np.linalg.slogdet(root)[1])

    @classmethod
    def fit(cls, points: Vector) -> "Student":
        """One with the points' mean and covariance, and tails at least as heavy as theirs."""
        (n, size), mean = points.shape, points.mean(axis=0)
        sd = np.maximum(points.std(axis=0), 1e-9 * (1 + abs(mean)))
        standard = (points - mean) / sd
        variances, axes = np.linalg.eigh(standard.T @ standard / n)
        widths = np.sqrt(_shrunk(variances, len(np.unique(points[:, :1]))))
        # A t distribution's kurtosis exceeds a normal's by the share 2 / (degrees - 4). The cap
        # keeps importance weights bounded, and rises with the size as heavy tails then cost more.
        radii = np.square(standard @ (axes / widths)).sum(axis=1)
        excess = np.mean(radii**2) / max(radii.mean() ** 2 * (1 + 2 / max(size, 1)), 1e-9) - 1
        degrees = min(4 + 2 / max(excess, 1e-9), 8 + size)
        return cls(mean, sd[:, None] * axes * widths * math.sqrt(1 - 2 / degrees), degrees)

    def squared_length(self, offsets: Vector) -> Vector:
        return np.square(offsets @ self.whitener.T).sum(axis=-1)

    def log_density(self, points: Vector) -> Vector:
        half = 0.5 * (self.degrees + self.size)
        constant = math.lgamma(half) - math.lgamma(0.5 * self.degrees)
        constant -= 0.5 * self.size * math.log(math.pi * self.degrees) + self.log_volume
        return constant - half * np.log1p(self.squared_length(points - self.mean) / self.degrees)

    def noise(self, n: int, rng: np.random.Generator) -> Vector:
        return rng.standard_normal((n, self.size)) @ self.root.T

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
