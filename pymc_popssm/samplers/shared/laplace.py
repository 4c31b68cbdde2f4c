"""The Laplace approximation of a density that has no gradient, by finite differences.

A ``log_density`` here takes a row for each point.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from pymc_popssm.kernels.threads import one_thread
from pymc_popssm.samplers.shared.posterior import Vector

LogDensity = Callable[[Vector], Vector]

#: The step for slopes: near the cube root of rounding error, as these densities are long sums.
_STEP = 1e-5
#: Depths beyond this are taken on a log scale, or one wild point would derail the line search.
_DEEP = 1e4
#: A peak is wanted only to a small part of an sd, and a rough density has none to converge to.
_CLIMB = {"gtol": 0.03, "maxfun": 100, "maxcor": 30}
#: A pass takes no curvature as less than this, so it widens an axis about threefold at most.
#: Three passes then follow a ridge that is thirty times as long as it is wide.
_LEAST_CURVATURE, _N_PASSES = 0.1, 3


def climb(
    log_density: LogDensity, start: Vector, is_done: Callable[[Vector], bool] = lambda x: False
) -> Vector:
    """A peak, or the first point on the way to one at which ``is_done``."""
    if not len(start):
        return start
    probes = _STEP * np.eye(len(start) + 1, len(start), -1)

    def objective(x: Vector) -> tuple[float, Vector]:
        depths = _DEEP * np.arcsinh(-log_density(x + probes) / _DEEP)
        if not np.isfinite(depths).all():
            return _DEEP * math.asinh(np.finfo(float).max), np.zeros(len(x))
        return depths[0], (depths[1:] - depths[0]) / _STEP

    def check(x: Vector) -> None:
        if is_done(x):
            raise StopIteration

    with one_thread(), np.errstate(all="ignore"):
        return scipy.optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", callback=check, options=_CLIMB
        ).x


def laplace(log_density: LogDensity, peak: Vector, diagonal: bool = False) -> Vector:
    """A square root of the covariance that the curvature at a peak implies.

    Steps are of about one sd, so they see past any roughness. Each pass measures along the axes
    that the last one found, where the errors are least, and takes 2 d^2 values in d dimensions.
    """
    size = len(peak)

    def bends(axes: Vector) -> Vector:
        return 2 * top - log_density(peak + axes) - log_density(peak - axes)

    with one_thread(), np.errstate(all="ignore"):
        top, widths = log_density(peak[None]), np.full(size, 0.02)
        for _ in range(2):  # a step that leaves the support is halved, and none grows over tenfold
            found = np.nan_to_num(bends(np.diag(widths)), nan=4, posinf=4)
            widths = np.minimum(widths / np.sqrt(np.maximum(abs(found), 0.01)), 1.0)
        axes, (i, j) = np.diag(widths), np.triu_indices(size, 1)
        for _ in range(0 if diagonal else _N_PASSES):
            curvature = np.diag(bends(axes))
            curvature[j, i] = (bends(axes[i] + axes[j]) - bends(axes[i] - axes[j])) / 4
            if not np.isfinite(curvature).all():
                break
            stiffness, rotation = np.linalg.eigh(curvature)
            axes = (rotation / np.sqrt(np.maximum(abs(stiffness), _LEAST_CURVATURE))).T @ axes
    return axes.T
