"""Look for modes that tempering has missed, by climbing from many starts.

A mode that rises only near the end of tempering holds no particle when it matters. But its slopes
reach far, so a climb finds it.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.optimize
from scipy.special import softmax

from pymc_popssm.kernels.threads import one_thread
from pymc_popssm.samplers.shared.conditional import Vector
from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.smc.mixture import Mixture

#: The search ends when so many climbs in a row have found no new mode with this share of the mass.
_PATIENCE, _MATTERS, _MOST_CLIMBS = 50, 0.03, 150
#: The range of the starts' spread, in the sds of what is known.
_SPREADS = 1.5, 4.0
#: A peak this far below the highest, in log units, is of no account.
_MINOR_PEAK = 12.0
#: A climb ends within this squared distance of a known mode, in that mode's sds.
_SAME_MODE = 3.0
#: Unless this many climbs end at one mode, the density is too rough to climb, as at a threshold.
_RETURNS = 3
#: A mode's t distribution is this much wider than its curvature says, as most modes are skewed.
_WIDENING = 1.15


@dataclasses.dataclass
class Exploration:
    """``n_found`` is the number of climbs that ended at each of the mixture's parts."""

    mixture: Mixture
    n_found: np.ndarray

    def doubt(self, points: Vector) -> float:
        """The error in the log evidence from modes that no climb found.

        Another search would miss a mode that was found n times with a chance of about exp(-n), and
        lose its share of the posterior. This one is taken to have lost as much (Good 1953).
        """
        shares = np.bincount(self.mixture.nearest(points), None, len(self.n_found)) / len(points)
        return float(np.sqrt(shares**2 @ np.exp(-self.n_found)))


@dataclasses.dataclass
class _Mode:
    peak: Vector
    height: float
    axes: Vector
    sds: Vector
    n_found: int = 1

    def holds(self, point: Vector) -> bool:
        return bool(np.square((point - self.peak) @ self.axes / self.sds).sum() < _SAME_MODE)


def _measured(log_density: Callable[[Vector], Vector], peak: Vector, step: float = 0.1) -> _Mode:
    size, steps = len(peak), step * np.eye(len(peak))
    i, j = np.triu_indices(size)
    heights = log_density(peak + np.concatenate([0 * steps[:1], steps, steps[i] + steps[j]]))
    top, ones, both = heights[0], heights[1 : 1 + size], heights[1 + size :]
    curvature = np.zeros((size, size))
    curvature[j, i] = np.nan_to_num((ones[i] + ones[j] - both - top) / step**2, posinf=0, neginf=0)
    values, axes = np.linalg.eigh(curvature)
    return _Mode(peak, top, axes, abs(values).clip(0.1, None) ** -0.5)


def _climb(
    log_density: Callable[[Vector], Vector], start: Vector, modes: list[_Mode]
) -> tuple[Vector, float]:
    probes = 1e-5 * np.eye(len(start) + 1, len(start), -1)

    def objective(x: Vector) -> tuple[float, Vector]:
        if not np.isfinite(heights := log_density(x + probes)).all():
            return 1e12, np.zeros(len(x))
        return -heights[0], (heights[0] - heights[1:]) / 1e-5

    def stop_at_known(x: Vector) -> None:
        if any(mode.holds(x) for mode in modes):
            raise StopIteration

    options = {"maxfun": 100, "gtol": 0.03, "maxcor": 30, "maxls": 8}
    end = scipy.optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", callback=stop_at_known, options=options
    )
    return end.x, -end.fun


def explore(
    log_density: Callable[[Vector], Vector], known: Vector, rng: np.random.Generator
) -> Exploration | None:
    """From draws of the part that is known. All lengths are in the scales of those draws. Returns
    None if the climbs show nothing."""
    fit, idle = Student(known), 0
    modes: list[_Mode] = []

    def standard(z: Vector) -> Vector:
        return log_density(fit.unstandardised(z))

    def masses() -> Vector:
        return softmax([mode.height + np.log(mode.sds).sum() for mode in modes])

    for i in range(_MOST_CLIMBS):
        spread = rng.uniform(*_SPREADS) if i else 0.0
        with one_thread():
            peak, height = _climb(standard, rng.normal(0, spread, [fit.size]), modes)
        idle += 1
        if same := [mode for mode in modes if mode.holds(peak)]:
            same[0].n_found += 1
        elif height > max((mode.height - _MINOR_PEAK for mode in modes), default=-1e12):
            modes.append(_measured(standard, peak))
            idle *= masses()[-1] < _MATTERS
        if idle == _PATIENCE:
            break
    if all(mode.n_found < _RETURNS for mode in modes):
        return None
    pairs = [(mode, mass) for mode, mass in zip(modes, masses(), strict=True) if mass > 1e-3]
    parts = [fit.within(mode.peak, mode.axes, _WIDENING * mode.sds) for mode, _ in pairs]
    return Exploration(
        Mixture(fit, parts, np.array([mass for _, mass in pairs])),
        np.array([mode.n_found for mode, _ in pairs]),
    )
