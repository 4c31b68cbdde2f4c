"""The chance that an animal is counted in each distance band, or on each removal pass.

Bands are computed as logarithms, which stay finite however small the scale of detection is.
"""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.distributions.likelihood import Array
from pymc_popssm.distributions.rates import log_complement, shape_of
from pymc_popssm.dynamics.structure import is_constant
from pymc_popssm.io.distances import checked_edges

#: The hazard-rate curve is 1 - exp(-exp(-v)), where v is the shape times log(distance / sigma).
#: It is one, to a double's precision, below the first of these; and nearly exp(-v) past the second.
_SHOULDER, _TAIL = -3.6, 3.0
#: Gauss-Legendre nodes on each of the two stretches that follow, for a relative error under 1e-5.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def _half_normal(near: Array, far: Array, sigma: Variable, power: int) -> Variable:
    a, b = (x / (math.sqrt(2) * sigma) for x in (near, far))
    gap = (far * far - near * near) / (2 * sigma * sigma)
    if power == 2:
        return 2 * pt.log(sigma) - a * a + pt.log(-pt.expm1(-gap))
    rest = pt.erfcx(a) - pt.erfcx(b) * pt.exp(-gap)
    return pt.log(math.sqrt(math.pi / 2) * sigma * rest) - a * a


def _exponential(near: Array, far: Array, sigma: Variable, power: int) -> Variable:
    width = (far - near) / sigma
    rest = -pt.expm1(-width)
    if power == 2:
        rest = near * rest + sigma * (rest - width * pt.exp(-width))
    return pt.log(sigma * rest) - near / sigma


def _hazard_rate(near: Array, far: Array, sigma: Variable, power: int, shape: Variable) -> Variable:
    """Each band is cut where the curve leaves its shoulder and where it enters its tail, so the
    rule follows the curve whatever its scale and shape. It runs over the log of the distance."""
    low, high, centre = np.log(np.maximum(near, 1e-12 * far)), np.log(far), pt.log(sigma)
    shoulder, tail = (pt.clip(centre + v / shape, low, high) for v in (_SHOULDER, _TAIL))
    total = pt.exp(power * low) * pt.expm1(power * (shoulder - low)) / power
    for start, end in ((shoulder, tail), (tail, high)):
        half = (end - start) / 2
        u = start[..., None] + half[..., None] * (1 + _NODES)
        hazard = pt.exp(pt.clip(shape[..., None] * (centre[..., None] - u), -300, 30))
        total += half * (_WEIGHTS * pt.exp(power * u) * -pt.expm1(-hazard)).sum(-1)
    return pt.log(total)


#: Each gives the log of the integral of its curve times distance^(power - 1), over each band.
_KEYS: dict[str, Any] = {
    "half-normal": _half_normal,
    "hazard-rate": _hazard_rate,
    "exponential": _exponential,
}
_POWERS = {"line": 1, "point": 2}


def _positive(what: str, value: Any) -> Variable:
    """With an axis for the bands."""
    tensor = pt.as_tensor_variable(value).astype("float64")
    if is_constant(tensor) and (Evaluator()(tensor) <= 0).any():
        raise ValueError(f"`{what}` must be positive.")
    return tensor[..., None]


def distance_cells(
    edges: Any, sigma: Any, transect: str, key: str = "half-normal", shape: Any = None
) -> Variable:
    """The chance that an animal is in each distance band and is detected (Buckland et al. 2001).

    Animals lie evenly over the area between the first edge and the last, so the abundance is that
    area's. Each curve is integrated over each band: the hazard rate by quadrature.

    Parameters
    ----------
    edges : array_like, shape (bands + 1,)
    sigma : tensor_like
        The scale of detection, in the units of the edges. It may be by site, or by site and visit.
    transect : {"line", "point"}
    key : {"half-normal", "hazard-rate", "exponential"}, default "half-normal"
        At distance x, detection is ``exp(-x**2 / (2 * sigma**2))``,
        ``1 - exp(-(x / sigma)**-shape)`` or ``exp(-x / sigma)``.
    shape : tensor_like, optional
        For the hazard rate.

    Returns
    -------
    TensorVariable
        With the axes of ``sigma``, and a last one for the bands.

    Examples
    --------
    >>> ps.distance_cells([0, 50, 100], 40.0, "point").eval().round(3)
    array([0.173, 0.132])
    """
    for what, given, known in (("transect", transect, _POWERS), ("key", key, _KEYS)):
        if given not in known:
            raise ValueError(f"`{what}` must be one of {list(known)}, not {given!r}.")
    if (shape is None) == (key == "hazard-rate"):
        raise ValueError("The key 'hazard-rate' needs a `shape`, and no other has one.")
    edges, power = checked_edges(edges), _POWERS[transect]
    others = [] if shape is None else [_positive("shape", shape)]
    logs = _KEYS[key](edges[:-1], edges[1:], _positive("sigma", sigma), power, *others)
    return pt.exp(logs - math.log((edges[-1] ** power - edges[0] ** power) / power))


def removal_cells(p: Any, passes: Any) -> Variable:
    """The chance that an animal is first caught, or first heard, on each pass.

    Parameters
    ----------
    p : tensor_like
        The chance on one pass, for an animal that is still there. Its axes are by site and visit,
        and may end with one by pass. If the counts fit both readings, as with three sites and
        three passes, it must have every axis that they have.
    passes : int, or array_like
        Their number; or their lengths, if ``p`` is for one unit of time or effort.

    Examples
    --------
    >>> ps.removal_cells(0.5, 3).eval()
    array([0.5  , 0.25 , 0.125])
    """
    lengths = np.asarray(passes, float)
    if not lengths.ndim and lengths >= 1 and not lengths % 1:
        lengths = np.ones(int(lengths))
    if lengths.ndim != 1 or not (lengths > 0).all():
        raise ValueError(f"`passes` must be their number, or their positive lengths, not {passes}.")
    p = pt.as_tensor_variable(p).astype("float64")
    if is_constant(p) and (abs(Evaluator()(p) - 0.5) > 0.5).any():
        raise ValueError("`p` must lie in [0, 1].")
    if shape_of(p)[-1:] not in ((1,), lengths.shape):
        return _first_caught(p[..., None], lengths)
    cells = _first_caught(p, lengths)
    if math.prod(shape_of(p)) > 1:  # only the counts can tell whether its last axis is the passes
        cells.tag.if_not_by_pass = _first_caught(p[..., None], lengths)
    return cells


def _first_caught(p: Variable, lengths: Array) -> Variable:
    missed = log_complement(p) * lengths
    earlier = (missed[..., None] * np.tri(len(lengths), k=-1).T).sum(-2)
    return pt.switch(p <= 1, pt.exp(earlier) * -pt.expm1(missed), -1.0)
