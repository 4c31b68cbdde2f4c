"""The peak of a log-likelihood, its curvature, its flat directions, and its profiles.

A ``surface`` takes the unconstrained parameters, and gives a value and a gradient. The value is
-inf where there is none.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize

from pymc_popssm.samplers.shared.posterior import Vector

Surface = Callable[[Vector], tuple[float, Vector]]
#: A function of the parameters, with a row for each point.
Quantity = Callable[[Vector], Vector]

#: A change in log-likelihood under the first is none; that is 0.005 standard errors from a peak.
#: One over the second is clearly not rounding.
_FLAT, CLEAR = 1e-5, 1e-3
#: The step of a difference, in standard errors.
STEP = 1e-3
#: A direction is tested for flatness if its standard error is over about three `units`. Errors in
#: the curvature are far smaller than this.
_SUSPECT = 0.1
#: How far a ridge is followed, in units. It may end not much further on, at a boundary.
_ALONG_RIDGE = 0.3
#: Distances to look for the foot of a slope. A chance of 1e-14 is 32 from the middle of its scale.
_RUNGS = 2.0 ** np.arange(6)
_MOST_ROUNDS, _MOST_PROFILE_STEPS = 12, 60


class Peak(NamedTuple):
    """``curvature`` is minus the Hessian, or an estimate of it."""

    x: Vector
    value: float
    gradient: Vector
    curvature: Vector


class Shape(NamedTuple):
    """Directions from a peak, in rows: ``axes`` of one standard error, which are independent; those
    in which it lies at infinity, on a boundary; and ``ridges``, along which it is level."""

    axes: Vector
    boundaries: Vector
    ridges: Vector


def units(x: Vector) -> Vector:
    """A long move of each parameter: one on the scale of a link, or else its own size."""
    return np.maximum(abs(x), 1.0)


def _principal(peak: Peak) -> tuple[Vector, Vector]:
    """The curvature along each of its principal directions; and those, in rows one unit long."""
    unit = units(peak.x)
    stiffness, rotation = np.linalg.eigh(peak.curvature * np.outer(unit, unit))
    return stiffness, rotation.T * unit


def _trusted_step(peak: Peak, radius: float) -> tuple[Vector, float, float]:
    """Newton's step, damped to at most this many units; its length; and its expected gain."""
    stiffness, directions = _principal(peak)
    stiffness, slopes = abs(stiffness), directions @ peak.gradient
    damping = max((abs(slopes) / radius - stiffness).max(), 1e-14)
    while np.linalg.norm(slopes / (stiffness + damping)) > radius * 1.01:
        damping *= 2
    moves = slopes / (stiffness + damping)
    return (
        moves @ directions,
        float(np.linalg.norm(moves)),
        float(moves @ (slopes - stiffness * moves / 2)),
    )


def climb(surface: Surface, peak: Peak, tolerance: float) -> Peak:
    """BFGS in a trust region, until it expects to gain less than the tolerance."""
    if peak.value == -math.inf:
        return peak
    stiffness, directions = _principal(peak)
    directions /= np.square(units(peak.x))
    peak, radius = peak._replace(curvature=directions.T * abs(stiffness) @ directions), 1.0
    for _ in range(100 + 10 * len(peak.x)):
        step, length, expected = _trusted_step(peak, radius)
        if not expected > tolerance:
            break
        value, gradient = surface(peak.x + step)
        change, bend = peak.gradient - gradient, peak.curvature @ step
        if value > -math.inf and step @ bend > 0:
            # Powell's damping keeps the estimate positive definite.
            if step @ change < 0.2 * (step @ bend):
                change += (bend - change) * (0.2 * bend - change) @ step / ((bend - change) @ step)
            update = np.outer(change, change) / (step @ change) - np.outer(bend, bend) / (
                step @ bend
            )
            peak = peak._replace(curvature=peak.curvature + update)
        achieved = (value - peak.value) / expected
        if achieved > 0:
            peak = Peak(peak.x + step, value, gradient, peak.curvature)
        if achieved < 0.25:
            radius = length / 3
        elif achieved > 0.75:
            radius = min(max(radius, 2 * length), 1.0)
    return peak


def begin(surface: Surface, x: Vector) -> Peak:
    """A start for `climb`, whose first step is one unit long."""
    value, gradient = surface(x)
    steepness = np.linalg.norm(gradient * units(x)) if value > -math.inf else 1.0
    return Peak(x, value, gradient, np.diag(math.sqrt(1 + steepness) / np.square(units(x))))


def _measured(surface: Surface, peak: Peak) -> Peak:
    """With the curvature by central differences, along the axes that its estimate gives."""
    stiffness, directions = _principal(peak)
    axes, changes = directions / np.sqrt(np.maximum(abs(stiffness), 1))[:, None], []
    for axis in axes:
        ends = [surface(peak.x + sign * STEP * axis) for sign in (-1, 1)]
        gradients = [gradient if value > -math.inf else peak.gradient for value, gradient in ends]
        n_steps = max(sum(value > -math.inf for value, _ in ends), 1)
        changes.append((gradients[0] - gradients[1]) / (n_steps * STEP))
    curvature, inverse = axes @ np.transpose(changes), np.linalg.inv(axes)
    return peak._replace(curvature=inverse @ (curvature + curvature.T) / 2 @ inverse.T)


def maximise(surface: Surface, peak: Peak, tolerance: float) -> tuple[Peak, Shape, bool]:
    """A peak, its shape, and whether it is one. A climb is taken up again wherever the measured
    curvature, or a look along a flat direction, shows that it stopped short."""
    for _ in range(_MOST_ROUNDS):
        before = peak.value
        peak = _measured(surface, climb(surface, peak, tolerance))
        if _principal(peak)[0][0] < _SUSPECT:  # the first axes may have been far too short
            peak = _measured(surface, peak)
        is_level = _trusted_step(peak, 1.0)[2] < _FLAT
        if not is_level and peak.value > before + _FLAT:
            continue
        peak = climb(surface, peak, tolerance / 100)._replace(curvature=peak.curvature)
        shape, higher = _shape(surface, peak, tolerance)
        if higher is None:
            return peak, shape, _trusted_step(peak, 1.0)[2] < CLEAR
        peak = begin(surface, higher)
    return peak, _shape(surface, peak, tolerance)[0], False


def _shape(surface: Surface, peak: Peak, tolerance: float) -> tuple[Shape, Vector | None]:
    """Also a higher point, if one turns up. Single parameters are tried before combinations."""
    unit = units(peak.x)
    seen: list[tuple[float, Vector | None]] = [(peak.value + _FLAT, None)]

    def fall(x: Vector) -> float:
        seen.append((surface(x)[0], x))
        return peak.value - seen[-1][0]

    def falls(direction: Vector) -> list[float]:
        """On each side, at the first distance where either is clear. Far out, a rate may round to
        its bound and have no likelihood, which is no fall."""
        direction = direction / abs(direction / np.maximum(unit / _RUNGS[-1], 1)).max()
        found = [math.inf, math.inf]
        for rung in _RUNGS:
            new = [fall(peak.x + sign * rung * direction) for sign in (-1, 1)]
            found = [now if now < math.inf else old for now, old in zip(new, found, strict=True)]
            if max(map(abs, found)) > CLEAR:
                break
        return found

    curvature, is_free = peak.curvature * np.outer(unit, unit), np.ones(len(unit), bool)
    axes: list[Vector] = []
    boundaries: list[Vector] = []
    ridges: list[Vector] = []
    for i in np.flatnonzero(np.diag(curvature) < _SUSPECT):
        direction = unit * (np.arange(len(unit)) == i)
        least, most = sorted(falls(direction))
        if least < _FLAT:
            (boundaries if most > CLEAR else ridges).append(direction)
            is_free[i] = False
    stiffnesses, rotation = np.linalg.eigh(curvature[np.ix_(is_free, is_free)])
    for stiffness, direction in zip(stiffnesses, rotation.T @ np.diag(unit)[is_free], strict=True):
        if stiffness < _SUSPECT:
            least, most = sorted(falls(direction))
            if least < _FLAT and most > CLEAR:
                boundaries.append(direction)
                continue
            distance = functools.partial(np.inner, direction / np.square(unit))
            for sign in (1, -1):
                start = peak.x + sign * _ALONG_RIDGE * direction
                top = _held(surface, distance, direction, start, peak, tolerance)
                seen.append((top.value, top.x))
                least = min(least, peak.value - top.value)
            if least < _FLAT or not stiffness > 0:
                ridges.append(direction)
                continue
        axes.append(direction / math.sqrt(stiffness))
    shape = Shape(*(np.reshape(rows, (-1, len(unit))) for rows in (axes, boundaries, ridges)))
    return shape, max(seen, key=lambda entry: entry[0])[1]


def off_boundaries(surface: Surface, quantity: Quantity, peak: Peak, boundaries: Vector) -> Peak:
    """Go back from those that bear on a quantity, as far as the surface is level. A climb may have
    ended so near to a bound that rounding hides the quantity's slopes."""
    for direction in boundaries:
        inward = -direction * (direction @ peak.x) / (direction @ direction) / _RUNGS[-1]
        back = peak
        for _ in range(int(_RUNGS[-1])):
            value, gradient = surface(back.x + inward)
            if not value > peak.value - _FLAT / 10:
                break
            back = Peak(back.x + inward, value, gradient, peak.curvature)
        if quantity(back.x[None]) != quantity(peak.x[None]):
            peak = back
    return peak


def slopes_of(quantity: Quantity, x: Vector, directions: Vector, step: float = STEP) -> Vector:
    return (quantity(x + step * directions) - quantity(x - step * directions)) / (2 * step)


def _held(
    surface: Surface,
    quantity: Quantity,
    across: Vector,
    start: Vector,
    like: Peak,
    tolerance: float,
) -> Peak:
    """The highest point at which a quantity is as at the start. Any other is moved ``across`` until
    it is so."""
    [level] = quantity(start[None])

    def moved(x: Vector) -> Vector:
        def miss(t: float) -> float:
            return float(quantity((x + t * across)[None])[0] - level)

        if miss(0) == 0:
            return x
        found = scipy.optimize.root_scalar(miss, x0=0, x1=STEP, method="secant", xtol=1e-10)
        return x + across * (found.root if found.converged else math.nan)

    def on_level(x: Vector) -> tuple[float, Vector]:
        x = moved(x)
        normal = slopes_of(quantity, x, np.diag(units(x)), STEP**2) / units(x)
        if not abs(normal @ across) > 0:
            return -math.inf, np.zeros(len(x))
        value, gradient = surface(x)
        return value, gradient - normal * (gradient @ across) / (normal @ across)

    # The curvature's estimate must be level across, as this surface is.
    normal = slopes_of(quantity, start, np.diag(units(start)), STEP**2) / units(start)
    projection = np.eye(len(start)) - np.nan_to_num(np.outer(across, normal) / (normal @ across))
    peak = Peak(start, *on_level(start), projection.T @ like.curvature @ projection)
    peak = climb(on_level, peak, tolerance)
    return peak._replace(x=moved(peak.x), curvature=like.curvature)


def profile(
    surface: Surface, quantity: Quantity, peak: Peak, axes: Vector, sign: int, rise: float
) -> Iterator[Peak]:
    """The highest points as a quantity goes up or down from the peak. The signed root of the
    deviance gains about ``rise`` in each step, which doubles while it gains less."""
    unit = units(peak.x)
    across = unit * slopes_of(quantity, peak.x, np.diag(unit))
    across /= np.linalg.norm(across / unit)
    step = slopes_of(quantity, peak.x, axes) @ axes
    is_estimable = abs(step @ (across / unit**2)) > 0
    if is_estimable:
        step *= rise / np.linalg.norm(slopes_of(quantity, peak.x, axes))
    step = step if is_estimable and abs(step / unit).max() < 1 else across * rise / unit.max()
    step, last, root = sign * step, peak, 0.0
    for _ in range(_MOST_PROFILE_STEPS):
        found = _held(surface, quantity, across, last.x + step, last, _FLAT / 10)
        new_root = math.sqrt(2 * max(peak.value - found.value, 0))
        if new_root - root > 2 * rise:
            step = step / 2
            continue
        if not sign * (quantity(found.x[None]) - quantity(last.x[None])) > 0:
            return  # it has rounded to its bound
        yield found
        moved = found.x - last.x if abs((found.x - last.x) / units(last.x)).max() < 1 else step
        step = moved * np.clip(rise / max(new_root - root, _FLAT), 0.5, 2)
        last, root = found, new_root
        if abs(last.x / unit).max() > _RUNGS[-1]:
            return
