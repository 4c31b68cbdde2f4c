"""A mixture of t distributions, for a posterior with several modes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.shared.student import Student

#: A component is fitted anew only from this many points for each dimension.
_LEAST_POINTS = 6
#: The masses of the defensive component, which bounds the weights between and beyond the modes
#: (Hesterberg 1995), and of a mode that has lost its particles, so that it can win them back.
_WHOLE_MASS, _LEAST_MASS = 0.1, 0.002


class Mixture:
    """It serves wherever a `Student` does. ``whole`` spans the ``components``, and sets the scale.

    Shares are evened out by a square root, as a component that is drawn too seldom does more harm
    than one that is drawn too often.
    """

    def __init__(self, whole: Student, components: Sequence[Student], masses: Vector) -> None:
        self._components, roots = [*components, whole], np.sqrt(np.append(masses, _WHOLE_MASS))
        self._shares = roots / roots.sum()
        self.noise, self.squared_length = whole.noise, whole.squared_length

    def _by_component(self, points: Vector) -> Vector:
        densities = np.array([component.log_density(points) for component in self._components])
        return densities.T + np.log(self._shares)

    def log_density(self, points: Vector) -> Vector:
        return logsumexp(self._by_component(points), axis=1)

    def nearest(self, points: Vector) -> NDArray[np.int64]:
        """For each point, the likeliest component."""
        return self._by_component(points)[:, :-1].argmax(axis=1)

    def draw(self, n: int, rng: np.random.Generator) -> Vector:
        counts = rng.multinomial(n, self._shares)
        draws = [
            component.draw(count, rng)
            for component, count in zip(self._components, counts, strict=True)
        ]
        return rng.permutation(np.concatenate(draws))

    def step(self, points: Vector, sizes: Vector, rng: np.random.Generator) -> Vector:
        """Each point steps within a component drawn given it; or with a size of one, afresh."""
        logs = np.where(sizes[:, None] < 1, self._by_component(points), np.log(self._shares))
        chosen, moved = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1), points.copy()
        for i in np.unique(chosen):
            stays, jumps = (chosen == i) & (sizes < 1), (chosen == i) & (sizes >= 1)
            moved[stays] = self._components[i].step(points[stays], sizes[stays], rng)
            moved[jumps] = self._components[i].draw(int(jumps.sum()), rng)
        return moved

    def refitted(self, points: Vector) -> "Mixture":
        """Each component takes the points nearest to it, if they are enough."""
        nearest, least = self.nearest(points), _LEAST_POINTS * (points.shape[1] + 2)
        groups = [points[nearest == i] for i in range(len(self._components) - 1)]
        components = [
            Student.fit(group) if len(np.unique(group[:, 0])) >= least else component
            for component, group in zip(self._components, groups, strict=False)
        ]
        masses = np.array(list(map(len, groups))) / len(points)
        return Mixture(Student.fit(points), components, masses + _LEAST_MASS)
