"""The change of variable of `samplers.hmc.warp`, in place. A ``warp`` is its ``arrays``."""

import math
from typing import Any

from pymc_popssm.kernels.jit import helper


@helper
def _shear(ridges: Any, x: Any, sign: float) -> None:
    for k in range(len(ridges)):
        moved, offset = int(ridges[k, 0]), x[int(ridges[k, 1])] - ridges[k, 2]
        width, slope, curve = ridges[k, 3], ridges[k, 4], ridges[k, 5]
        x[moved] += sign * (slope * offset + curve * (math.sqrt(offset**2 + width**2) - width))


@helper
def bend(warp: Any, x: Any) -> None:
    table, ridges = warp
    for i in range(len(table)):
        centre, width, skew = table[i, 0], table[i, 1], table[i, 2]
        x[i] += skew * (math.sqrt((x[i] - centre) ** 2 + width * width) - width)
    _shear(ridges, x, 1.0)


@helper
def straighten(warp: Any, x: Any) -> None:
    table, ridges = warp
    _shear(ridges, x, -1.0)
    for i in range(len(table)):
        centre, width, skew = table[i, 0], table[i, 1], table[i, 2]
        shifted, room = x[i] - centre + skew * width, 1 - skew * skew
        x[i] = centre + (shifted - skew * math.sqrt(shifted**2 + room * width * width)) / room


@helper
def pull_back(warp: Any, straight: Any, gradient: Any) -> float:
    """Returns the log Jacobian, whose gradient is included."""
    table, ridges = warp
    for k in range(len(ridges)):
        moved, i = int(ridges[k, 0]), int(ridges[k, 1])
        centre, width, skew = table[i, 0], table[i, 1], table[i, 2]
        bent = straight[i] + skew * (math.sqrt((straight[i] - centre) ** 2 + width**2) - width)
        offset, width, slope, curve = bent - ridges[k, 2], ridges[k, 3], ridges[k, 4], ridges[k, 5]
        gradient[i] += gradient[moved] * (slope + curve * offset / math.sqrt(offset**2 + width**2))
    log_jacobian, jacobian = 0.0, 1.0
    for i in range(len(table)):
        centre, width, skew = table[i, 0], table[i, 1], table[i, 2]
        offset = straight[i] - centre
        inverse = 1.0 / math.sqrt(offset * offset + width * width)
        slope = 1.0 + skew * offset * inverse
        gradient[i] = gradient[i] * slope + skew * width * width * inverse**3 / slope
        jacobian *= slope
        if i % 128 == 127:  # before the product can overflow
            log_jacobian, jacobian = log_jacobian + math.log(jacobian), 1.0
    return log_jacobian + math.log(jacobian)
