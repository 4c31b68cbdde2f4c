"""A Gaussian approximation of a population, for guiding particles and screening proposals.

The forward pass is a divided-difference Kalman filter (Nørgaard, Poulsen and Ravn 2000) on the
smooth surrogate, with each year's log-likelihood replaced by its quadratic at the filtered mean.
So it takes any survey density. The backward pass is an information filter, which gives each year's
latent normals their distribution given the data. Both are exact for a linear-Gaussian model, and
nothing that is called exact relies on their accuracy.
"""

import math
from typing import Any

import numpy as np

from pymc_popssm.kernels import linalg
from pymc_popssm.kernels.blocks import FEW_LANES, run, set_year
from pymc_popssm.kernels.filtering import Guide
from pymc_popssm.kernels.jit import allocating_helper, allocating_kernel, helper

_SPACING = math.sqrt(3.0)  # of the differences, in sd; it matches a normal's fourth moment
_CAUTION = 0.9  # a guide is this fraction as sure as the approximation, to keep its tails heavier

_solve_lower = helper(linalg.solve_lower)


@allocating_helper
def _root(a: Any, tolerance: float) -> Any:
    """A lower Cholesky factor, with a column of zeros wherever the curvature is not positive.
    LAPACK would refuse such a matrix."""
    out = np.zeros((len(a), len(a)))
    for j in range(len(a)):
        for i in range(j, len(a)):
            rest = a[i, j]
            for k in range(j):
                rest -= out[i, k] * out[j, k]
            if i == j and not rest > tolerance * abs(a[j, j]):
                break
            out[i, j] = math.sqrt(rest) if i == j else rest / out[j, j]
    return out


@allocating_helper
def _whitener(inner: Any) -> tuple[Any, Any]:
    """The lower Cholesky factor of I + inner, and its inverse."""
    n, identity = len(inner), np.eye(len(inner))
    root, inverse = _root(identity + inner, 0.0), np.zeros((n, n))
    _solve_lower(inverse.flat, root.flat, identity.flat, n, n)
    return root, inverse


@allocating_helper
def _evaluate(program: Any, points: Any, n_outputs: int) -> Any:
    """A block program at each column of points."""
    count, memory = points.shape[1], program[1]
    out = np.zeros((n_outputs, count))
    for start in range(0, count, FEW_LANES):
        for r in range(len(points)):
            for i in range(FEW_LANES):
                memory[program[2] + r * FEW_LANES + i] = points[r, min(start + i, count - 1)]
        run(program)
        for r in range(n_outputs):
            for i in range(min(FEW_LANES, count - start)):
                out[r, start + i] = memory[program[3] + r * FEW_LANES + i]
    return out


@allocating_helper
def _copies(point: Any, count: int) -> Any:
    points = np.zeros((len(point), count))
    for r in range(len(point)):
        points[r] = point[r]
    return points


@allocating_helper
def _linearise(program: Any, mean: Any, cov: Any, pins: Any) -> tuple[Any, Any, Any]:
    """The next state's mean, and its slopes in the state and in the normals that are not pinned."""
    n, n_inputs = len(mean), len(mean) + len(pins)
    points, steps = np.zeros((n_inputs, 2 * n_inputs + 1)), np.zeros(n_inputs)
    for r in range(n_inputs):
        if r >= n and not math.isnan(pins[r - n]):
            points[r], steps[r] = pins[r - n], _SPACING
            continue
        points[r] = mean[r] if r < n else 0.0
        # Stages are correlated, so each alone takes a short step, and leaves the mean as it is.
        steps[r] = 0.1 * math.sqrt(abs(cov[r, r])) + 1e-9 if r < n else _SPACING
        points[r, 2 * r + 1] += steps[r]
        points[r, 2 * r + 2] -= steps[r]
    values = _evaluate(program, points, n)
    predicted, by_state, by_normal = np.zeros(n), np.zeros((n, n)), np.zeros((n, len(pins)))
    for s in range(n):
        predicted[s] = values[s, 0]
        for r in range(n_inputs):
            up, down = values[s, 2 * r + 1], values[s, 2 * r + 2]
            if not math.isfinite(up - down):
                continue
            if r < n:
                by_state[s, r] = (up - down) / (2 * steps[r])
            else:
                by_normal[s, r - n] = (up - down) / (2 * _SPACING)
                predicted[s] += (up + down - 2 * values[s, 0]) / (2 * _SPACING**2)
    return predicted, by_state, by_normal


@allocating_helper
def _quadratic(program: Any, centre: Any, cov: Any, seen: Any) -> tuple[float, Any, Any]:
    """The data's log-density at a state, its gradient, and a root of its positive curvature."""
    n, m = len(centre), len(seen)
    points, steps = _copies(centre, 1 + m * (m + 1)), np.zeros(m)
    for a in range(m):
        steps[a] = 0.01 * math.sqrt(abs(cov[seen[a], seen[a]])) + 1e-4 * abs(centre[seen[a]])
        steps[a] += 1e-12
        for b in range(a + 1):
            at = 1 + a * (a + 1) + 2 * b
            for c in range(b, a + 1, max(a - b, 1)):  # b and a, or just one if they are the same
                points[seen[c], at] += steps[c]
                points[seen[c], at + 1] -= steps[c]
    values = _evaluate(program, points, 1)[0]
    gradient, curvature = np.zeros(n), np.zeros((n, n))
    for a in range(m):
        for b in range(a, -1, -1):
            at, i, j = 1 + a * (a + 1) + 2 * b, seen[a], seen[b]
            bend = 2 * values[0] - values[at] - values[at + 1]
            if a == b:
                gradient[i] = (values[at] - values[at + 1]) / (2 * steps[a])
                curvature[i, i] = bend / steps[a] ** 2
            else:
                bend -= curvature[i, i] * steps[a] ** 2 + curvature[j, j] * steps[b] ** 2
                curvature[i, j] = bend / (2 * steps[a] * steps[b])
    return values[0], gradient, _root(curvature, 1e-3)


@allocating_helper
def _step_length(
    program: Any, start: Any, step: Any, value: float, gradient: Any, curvature: Any
) -> float:
    """How much of a step to take before the log-density falls far below its quadratic."""
    linear, quadratic, length = step @ gradient, step @ (curvature @ step), 1.0
    for _ in range(8):
        expected = length * linear - 0.5 * length**2 * quadratic
        actual = _evaluate(program, _copies(start + length * step, 1), 1)[0, 0] - value
        if actual > expected - 0.5 * abs(expected) - 1.0:
            break
        length *= 0.5
    return length


@allocating_helper
def _update(program: Any, predicted: Any, spread: Any, seen: Any) -> Any:
    """Newton's method for the filtered mean. Returns the log-likelihood, the filtered mean and
    covariance, and the gradient there and the curvature of the data's quadratic."""
    n, mean, cov = len(predicted), predicted, spread
    log_likelihood, gradient, curvature = 0.0, np.zeros(n), np.zeros((n, n))
    for _ in range(10 if len(seen) else 0):
        value, gradient, root = _quadratic(program, mean, cov, seen)
        curvature, across = root @ root.T, root.T @ spread
        factor, inverse = _whitener(across @ root)
        across = inverse @ across
        cov, gap = spread - across.T @ across, predicted - mean
        at_predicted = gradient - curvature @ gap
        move = cov @ at_predicted
        step, change = gap + move, 0.0
        log_likelihood = value + 0.5 * (gap @ gradient + step @ at_predicted)
        for s in range(n):
            log_likelihood -= math.log(factor[s, s])
            change = max(change, step[s] ** 2 / (abs(cov[s, s]) + 1e-300))
        length = 1.0
        if not change < 1.0:
            length = _step_length(program, mean, step, value, gradient, curvature)
        mean, gradient = mean + length * step, gradient - length * (curvature @ step)
        if not change > 1.0:
            break
    return log_likelihood, mean, cov, gradient, curvature


@allocating_helper
def _copy(source: Any, target: Any) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@allocating_kernel
def approximate(
    first: Any,
    later: Any,
    survey: Any,
    n_normals: Any,
    seen: Any,
    years: Any,
    pins: Any,
    looks_ahead: bool,
    guide: Guide,
) -> float:
    """Fill the guide, and return the approximate log-likelihood; NaN if the approximation fails.

    A guide with no years spares the backward pass. ``seen`` lists the entries of the state that
    the data depend on, and ``pins`` is as for `run_filter`.
    """
    n_years, n = len(years), guide.centre.shape[1]
    mean, cov, total = np.zeros(n), np.zeros((n, n)), 0.0
    passes = []
    for t in range(n_years):
        program, size = (later, n_normals[1]) if t else (first, n_normals[0])
        set_year(program, (n + size) * FEW_LANES, years[t])
        set_year(survey, n * FEW_LANES, years[t])
        pinned = np.zeros(size)
        for j in range(size):
            pinned[j] = pins[t, j] if len(pins) else math.nan
        predicted, by_state, by_normal = _linearise(program, mean, cov, pinned)
        spread = by_state @ cov @ by_state.T + by_normal @ by_normal.T
        increment, mean, cov, gradient, curvature = _update(survey, predicted, spread, seen)
        total += increment
        if not math.isfinite(total):
            return math.nan
        passes.append((mean, predicted - mean, by_state, by_normal, gradient, curvature))

    # The gradient and the curvature of the later years' log-likelihood, in this year's state.
    slope, bend = np.zeros(n), np.zeros((n, n))
    for t in range(len(guide.centre) - 1, -1, -1):
        mean, offset, by_state, by_normal, gradient, curvature = passes[t]
        for s in range(n):
            guide.centre[t, s], guide.slope[t, s] = mean[s], slope[s]
        _copy(_root(bend, 1e-9).T, guide.bend[t])
        curvature = bend + _CAUTION * curvature
        gradient = slope + _CAUTION * gradient - curvature @ offset
        across = by_normal.T @ curvature
        factor, inverse = _whitener(across @ by_normal)
        across, along = inverse @ across, inverse @ (by_normal.T @ gradient)
        shift = inverse.T @ along
        for j in range(len(shift)):
            if not math.isfinite(shift[j] + 1 / factor[j, j]):
                return math.nan
            guide.shift[t, j] = shift[j]
        _copy(-(inverse.T @ (across @ by_state)), guide.gain[t])
        _copy(factor, guide.root[t])
        if looks_ahead:
            slope = by_state.T @ (gradient - across.T @ along)
            bend = by_state.T @ (curvature - across.T @ across) @ by_state
    return total
