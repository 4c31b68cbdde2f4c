"""A Gaussian approximation of a population, for guiding particles and screening proposals.

The forward pass is a divided-difference Kalman filter (Nørgaard, Poulsen and Ravn 2000) on the
smooth stand-in, with each year's log-likelihood replaced by its quadratic at the filtered mean. It
is exact for a linear-Gaussian model. Nothing that is called exact relies on its accuracy.
"""

import math
from typing import Any

import numpy as np

from pymc_popssm.kernels.blocks import FEW_LANES, run, set_year
from pymc_popssm.kernels.filtering import Guide
from pymc_popssm.kernels.jit import allocating_helper, allocating_kernel

_REACH = math.sqrt(3.0)  # in sd; this spacing matches a normal's fourth moment
_CAUTION = 0.9  # a guide is this fraction as sure as the approximation, to keep its tails heavier


@allocating_helper
def _times(a: Any, b: Any) -> Any:
    out = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            for j in range(b.shape[1] if a[i, k] != 0 else 0):
                out[i, j] += a[i, k] * b[k, j]
    return out


@allocating_helper
def _turned(a: Any) -> Any:
    out = np.zeros((a.shape[1], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@allocating_helper
def _plus(a: Any, factor: float, b: Any) -> Any:
    out = np.zeros((a.shape[0], a.shape[1]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] = a[i, j] + factor * b[i, j]
    return out


@allocating_helper
def _root(a: Any, tolerance: float) -> Any:
    """A lower Cholesky factor, with a column of zeros wherever the curvature is not positive."""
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
    n = len(inner)
    for i in range(n):
        inner[i, i] += 1.0
    root, inverse = _root(inner, 0.0), np.zeros((n, n))
    for j in range(n):
        for i in range(j, n):
            rest = 1.0 if i == j else 0.0
            for k in range(j, i):
                rest -= root[i, k] * inverse[k, j]
            inverse[i, j] = rest / root[i, i]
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
def _linearise(program: Any, mean: Any, cov: Any, pins: Any) -> tuple[Any, Any, Any]:
    """The next state's mean, and its slopes in the state and in the free scores."""
    n_states, n_scores, n_inputs = len(mean), len(pins), len(mean) + len(pins)
    points, steps = np.zeros((n_inputs, 2 * n_inputs + 1)), np.zeros(n_inputs)
    for r in range(n_inputs):
        for i in range(points.shape[1] if r < n_states else 0):
            points[r, i] = mean[r, 0]
        # Stages are correlated, so each alone takes a short step, and leaves the mean as it is.
        steps[r] = 0.1 * math.sqrt(abs(cov[r, r])) + 1e-9 if r < n_states else _REACH
        points[r, 2 * r + 1] += steps[r]
        points[r, 2 * r + 2] -= steps[r]
        for i in range(
            points.shape[1] if r >= n_states and not math.isnan(pins[r - n_states]) else 0
        ):
            points[r, i] = pins[r - n_states]
    values = _evaluate(program, points, n_states)
    predicted = np.zeros((n_states, 1))
    by_state, by_score = np.zeros((n_states, n_states)), np.zeros((n_states, n_scores))
    for s in range(n_states):
        predicted[s, 0] = values[s, 0]
        for r in range(n_inputs):
            up, down = values[s, 2 * r + 1], values[s, 2 * r + 2]
            if not math.isfinite(up - down):
                continue
            if r < n_states:
                by_state[s, r] = (up - down) / (2 * steps[r])
            else:
                by_score[s, r - n_states] = (up - down) / (2 * _REACH)
                predicted[s, 0] += (up + down - 2 * values[s, 0]) / (2 * _REACH**2)
    return predicted, by_state, by_score


@allocating_helper
def _quadratic(program: Any, centre: Any, cov: Any, seen: Any) -> tuple[float, Any, Any]:
    """The data's log-density at a state, its gradient, and a root of its positive curvature."""
    n, m = len(centre), len(seen)
    points, steps = np.zeros((n, 1 + m * (m + 1))), np.zeros(m)
    for s in range(n):
        for i in range(points.shape[1]):
            points[s, i] = centre[s, 0]
    for a in range(m):
        steps[a] = 0.01 * math.sqrt(abs(cov[seen[a], seen[a]])) + 1e-4 * abs(centre[seen[a], 0])
        steps[a] += 1e-12
        for b in range(a + 1):
            at = 1 + a * (a + 1) + 2 * b
            for c in range(b, a + 1, max(a - b, 1)):  # b and a, or just one if they are the same
                points[seen[c], at] += steps[c]
                points[seen[c], at + 1] -= steps[c]
    values = _evaluate(program, points, 1)[0]
    gradient, curvature = np.zeros((n, 1)), np.zeros((n, n))
    for a in range(m):
        for b in range(a, -1, -1):
            at, i, j = 1 + a * (a + 1) + 2 * b, seen[a], seen[b]
            bend = 2 * values[0] - values[at] - values[at + 1]
            if a == b:
                gradient[i, 0] = (values[at] - values[at + 1]) / (2 * steps[a])
                curvature[i, i] = bend / steps[a] ** 2
            else:
                bend -= curvature[i, i] * steps[a] ** 2 + curvature[j, j] * steps[b] ** 2
                curvature[i, j] = bend / (2 * steps[a] * steps[b])
    return values[0], gradient, _root(curvature, 1e-3)


@allocating_helper
def _step_length(program: Any, start: Any, step: Any, value: float, slope: Any, bend: Any) -> float:
    """How much of a step to take before the log-density falls far below its quadratic."""
    linear = _times(_turned(step), slope)[0, 0]
    quadratic = _times(_turned(step), _times(bend, step))[0, 0]
    length = 1.0
    for _ in range(8):
        expected = length * linear - 0.5 * length**2 * quadratic
        actual = _evaluate(program, _plus(start, length, step), 1)[0, 0] - value
        if actual > expected - 0.5 * abs(expected) - 1.0:
            break
        length *= 0.5
    return length


@allocating_helper
def _update(program: Any, predicted: Any, spread: Any, seen: Any) -> Any:
    """Newton's method for the filtered mean. Returns the log-likelihood, the filtered mean and
    covariance, and the gradient there and the curvature of the data's quadratic."""
    mean, cov = predicted, spread
    log_likelihood, gradient, curvature = 0.0, _plus(mean, -1.0, mean), _plus(cov, -1.0, cov)
    for _ in range(10 if len(seen) else 0):
        value, gradient, root = _quadratic(program, mean, cov, seen)
        curvature, across = _times(root, _turned(root)), _times(_turned(root), spread)
        factor, inverse = _whitener(_times(across, root))
        across = _times(inverse, across)
        cov = _plus(spread, -1.0, _times(_turned(across), across))
        gap = _plus(predicted, -1.0, mean)
        pull = _plus(gradient, -1.0, _times(curvature, gap))
        move = _times(cov, pull)
        log_likelihood, change = value, 0.0
        step = _plus(gap, 1.0, move)
        for s in range(len(mean)):
            log_likelihood += 0.5 * (gap[s, 0] * (gradient[s, 0] + pull[s, 0]))
            log_likelihood += 0.5 * pull[s, 0] * move[s, 0] - math.log(factor[s, s])
            change = max(change, step[s, 0] ** 2 / (abs(cov[s, s]) + 1e-300))
        length = (
            1.0 if change < 1.0 else _step_length(program, mean, step, value, gradient, curvature)
        )
        mean = _plus(mean, length, step)
        gradient = _plus(gradient, -length, _times(curvature, step))
        if not change > 1.0:
            break
    return log_likelihood, mean, cov, gradient, curvature


@allocating_kernel
def approximate(
    first: Any,
    later: Any,
    survey: Any,
    n_scores: Any,
    seen: Any,
    years: Any,
    pins: Any,
    looks_ahead: bool,
    guide: Guide,
) -> float:
    """Fill the guide, and return the approximate log-likelihood; NaN if the approximation fails.

    ``seen`` lists the entries of the state that the data depend on.
    ``pins`` is as for `run_filter`.
    """
    n_years, n = guide.centre.shape
    mean, cov, total = np.zeros((n, 1)), np.zeros((n, n)), 0.0
    passes = []
    for t in range(n_years):
        program, size = (later, n_scores[1]) if t else (first, n_scores[0])
        set_year(program, (n + size) * FEW_LANES, years[t])
        set_year(survey, n * FEW_LANES, years[t])
        pinned = np.empty(size)
        for j in range(size):
            pinned[j] = pins[t, j] if len(pins) else math.nan
        predicted, by_state, by_score = _linearise(program, mean, cov, pinned)
        carried = _times(_times(by_state, cov), _turned(by_state))
        spread = _plus(carried, 1.0, _times(by_score, _turned(by_score)))
        increment, mean, cov, gradient, curvature = _update(survey, predicted, spread, seen)
        total += increment
        if not math.isfinite(total):
            return math.nan
        passes.append((mean, _plus(predicted, -1.0, mean), by_state, by_score, gradient, curvature))

    tilt, bend = np.zeros((n, 1)), np.zeros((n, n))  # what later years say of this year's state
    for t in range(n_years - 1, -1, -1):
        mean, offset, by_state, by_score, gradient, curvature = passes[t]
        root = _root(bend, 1e-9)
        for s in range(n):
            guide.centre[t, s], guide.tilt[t, s] = mean[s, 0], tilt[s, 0]
            for r in range(n):
                guide.bend[t, r, s] = root[s, r]
        curvature = _plus(bend, _CAUTION, curvature)
        pull = _plus(_plus(tilt, _CAUTION, gradient), -1.0, _times(curvature, offset))
        across = _times(_turned(by_score), curvature)
        factor, inverse = _whitener(_times(across, by_score))
        across, along = _times(inverse, across), _times(inverse, _times(_turned(by_score), pull))
        shift = _times(_turned(inverse), along)
        gain = _times(_turned(inverse), _times(across, by_state))
        for j in range(len(factor)):
            if not math.isfinite(shift[j, 0] + 1 / factor[j, j]):
                return math.nan
            guide.shift[t, j] = shift[j, 0]
            for s in range(n):
                guide.gain[t, j, s] = -gain[j, s]
            for k in range(len(factor)):
                guide.root[t, j, k] = factor[j, k]
        if looks_ahead:
            back, lost = _turned(by_state), _turned(across)
            tilt = _times(back, _plus(pull, -1.0, _times(lost, along)))
            bend = _times(_times(back, _plus(curvature, -1.0, _times(lost, across))), by_state)
    return total
