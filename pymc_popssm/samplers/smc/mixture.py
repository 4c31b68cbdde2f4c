"""A mixture of t distributions, for a posterior with several modes."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from pymc_popssm.samplers.shared.conditional import Vector
from pymc_popssm.samplers.shared.student import Student, folds

#: A part is fitted anew only from this many points for each dimension.
_LEAST_POINTS = 6
_WHOLE_MASS, _LEAST_MASS = 0.1, 0.002


class Mixture:
    """It serves wherever a `Student` does. ``whole`` spans the ``parts``, and sets the scale.

    Shares are evened out by a square root, as a part that is drawn too seldom does more harm than
    one that is drawn too often.
    """

    def __init__(self, whole: Student, parts: Sequence[Student], masses: Vector) -> None:
        self._parts, roots = [*parts, whole], np.sqrt(np.append(masses, _WHOLE_MASS))
        self._shares, self.noise, self.squared_length = (
            roots / roots.sum(),
            whole.noise,
            whole.squared_length,
        )

    def _by_part(self, points: Vector) -> Vector:
        return np.array([part.log_density(points) for part in self._parts]).T + np.log(self._shares)

    def log_density(self, points: Vector) -> Vector:
        return logsumexp(self._by_part(points), axis=1)

    def nearest(self, points: Vector) -> NDArray[np.int64]:
        """For each point, the likeliest part."""
        return self._by_part(points)[:, :-1].argmax(axis=1)

    def draw(self, n: int, rng: np.random.Generator) -> Vector:
        counts = rng.multinomial(n, self._shares)
        draws = [part.draw(count, rng) for part, count in zip(self._parts, counts, strict=True)]
        return rng.permutation(np.concatenate(draws))

    def step(self, points: Vector, sizes: Vector, rng: np.random.Generator) -> Vector:
        """Each point steps within a part that is drawn given it, or with a size of one, afresh."""
        logs = np.where(sizes[:, None] < 1, self._by_part(points), np.log(self._shares))
        chosen, moved = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1), points.copy()
        for i in np.unique(chosen):
            stays, jumps = (chosen == i) & (sizes < 1), (chosen == i) & (sizes >= 1)
            moved[stays] = self._parts[i].step(points[stays], sizes[stays], rng)
            moved[jumps] = self._parts[i].draw(int(jumps.sum()), rng)
        return moved

    def refitted(self, points: Vector) -> "Mixture":
        """Each part takes the points nearest to it, if they are enough."""
        nearest, least = self.nearest(points), _LEAST_POINTS * (points.shape[1] + 2)
        groups = [points[nearest == i] for i in range(len(self._parts) - 1)]
        parts = [
            Student(group) if len(np.unique(group[:, 0])) >= least else part
            for part, group in zip(self._parts, groups, strict=False)
        ]
        masses = np.array(list(map(len, groups))) / len(points)
        return Mixture(Student(points), parts, masses + _LEAST_MASS)

    def cross_fits(self, points: Vector) -> Iterator[tuple[NDArray[np.int64], "Mixture"]]:
        return ((fold, self.refitted(others)) for fold, others in folds(points))
