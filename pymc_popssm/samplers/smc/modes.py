"""Look for modes that tempering has missed, by climbing from many starts.

A mode that rises only near the end of tempering holds no particle when it matters. But its slopes
reach far, so a climb finds it.
"""

import dataclasses

import numpy as np
from scipy.special import softmax

from pymc_popssm.samplers.shared.laplace import LogDensity, climb, laplace
from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.smc.mixture import Mixture

#: The search ends when so many climbs in a row have found no new mode with this share of the mass,
#: which is about the error of a run's evidence. A mode that draws a tenth of the climbs is then
#: missed one time in 200.
_PATIENCE, _MATTERS, _MOST_CLIMBS = 50, 0.03, 150
#: The range of the starts' spread, in the sds of what is known: beyond it, but not absurd.
_SPREADS = 1.5, 4.0
#: A peak this far below the highest, in log units, is not worth measuring; and a mode with less
#: than this share of the mass is not worth a component.
_MINOR_PEAK, _MINOR_MASS = 12.0, 1e-3
#: A climb that comes within this squared distance of a mode, in that mode's sds, will end there.
_SAME_MODE = 3.0
#: Unless this many climbs end at one mode, the density is too rough to climb, as at a threshold.
_RETURNS = 3
#: A mode's t distribution is this much wider than its curvature says, as most modes are skewed.
_WIDENING = 1.15


@dataclasses.dataclass
class Modes:
    """``n_found`` is the number of climbs that ended at each of the mixture's components."""

    mixture: Mixture
    n_found: np.ndarray

    def missed_share(self, points: Vector) -> float:
        """The error in the log evidence from modes that no climb found.

        Another search would miss a mode that was found n times with a chance of about exp(-n), and
        lose its share of the posterior. This one is taken to have lost as much (Good 1953).
        """
        shares = np.bincount(self.mixture.nearest(points), None, len(self.n_found)) / len(points)
        return float(np.sqrt(shares**2 @ np.exp(-self.n_found)))


@dataclasses.dataclass
class _Mode:
    shape: Student
    height: float
    n_found: int = 1

    def holds(self, point: Vector) -> bool:
        return bool(self.shape.squared_length(point - self.shape.mean) < _SAME_MODE)


def find_modes(log_density: LogDensity, known: Vector, rng: np.random.Generator) -> Modes | None:
    """From draws of the part that is known. Returns None if the climbs show nothing."""
    whole, n_idle = Student.fit(known), 0
    modes: list[_Mode] = []

    def point(z: Vector) -> Vector:
        """Climbs are in units in which the known draws are uncorrelated."""
        return whole.mean + z @ whole.root.T

    def density(z: Vector) -> Vector:
        return log_density(point(z))

    def mode_at(z: Vector) -> _Mode | None:
        return next((mode for mode in modes if mode.holds(point(z))), None)

    def masses() -> Vector:
        return softmax([mode.height + mode.shape.log_volume for mode in modes])

    for i in range(_MOST_CLIMBS):
        start = rng.normal(0, rng.uniform(*_SPREADS) if i else 0.0, [whole.size])
        peak = climb(density, start, lambda z: mode_at(z) is not None)
        height, same = density(peak[None])[0], mode_at(peak)
        n_idle += 1
        if same is not None:
            same.n_found += 1
        elif height > max((mode.height for mode in modes), default=-np.inf) - _MINOR_PEAK:
            root = whole.root @ laplace(density, peak)
            modes.append(_Mode(Student(point(peak), root, whole.degrees), height))
            if masses()[-1] >= _MATTERS:
                n_idle = 0
        if n_idle == _PATIENCE:
            break
    if all(mode.n_found < _RETURNS for mode in modes):
        return None
    shares = masses()
    modes = [mode for mode, share in zip(modes, shares, strict=True) if share > _MINOR_MASS]
    components = [Student(m.shape.mean, _WIDENING * m.shape.root, whole.degrees) for m in modes]
    mixture = Mixture(whole, components, shares[shares > _MINOR_MASS])
    return Modes(mixture, np.array([mode.n_found for mode in modes]))
