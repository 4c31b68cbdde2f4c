"""The inverse of a family's smooth map, where that has no closed form."""

import math

from pymc_popssm.kernels.special import log_ndtr

#: Far more than are needed: a step at least halves a large error, and the last few square it.
_MOST_STEPS = 200


def log_gamma_normal(y: float, slope: float, shape: float) -> float:
    """The z at which ``slope z + log Phi(z) / shape`` is y. That function is concave and rises,
    so Newton's method converges from any start."""
    z = 0.0
    for _ in range(_MOST_STEPS):
        log_phi = log_ndtr(z, 0)
        hazard = math.exp(-0.5 * z * z - log_phi) / math.sqrt(2 * math.pi)
        step = (y - slope * z - log_phi / shape) / (slope + hazard / shape)
        z += step
        if not abs(step) > 1e-9 * (1.0 + abs(z)):
            break
    return z
