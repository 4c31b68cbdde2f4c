"""One transition of the no-U-turn sampler, around a generated gradient function.

This is the multinomial form (Hoffman and Gelman 2014; Betancourt 2017). It is reversible, which
the exact correction that follows it requires. `samplers.hmc.metric` defines the mass matrix, and
`samplers.hmc.warp` the change of variable that positions have been through.

If the metric has a centre, it describes a normal distribution near the posterior. A step follows
that one's orbit exactly, and only the rest of the gradient kicks it (Shahbaba, Lan, Johnson and
Neal 2014). So latent normals that are still standard normal given the data add no energy error.
"""

import math
from typing import Any

from pymc_popssm.kernels.jit import helper, inline_helper, run_program, vector_helper
from pymc_popssm.kernels.variates import fill_normal, uniform
from pymc_popssm.kernels.warp import bend, pull_back

#: An energy error above this ends a trajectory as divergent.
_MAX_ENERGY_ERROR = 1000.0
#: A step over which the energy ranges further than this is cut into four, up to four times.
_ROUGH, _CUT, _FINEST = 4.0, 4, 256
#: A step that changes the energy by less than this is idle: it could have been much longer.
_IDLE = 1e-3

# A point on a trajectory is six rows of the workspace. The first two are all that a U-turn needs,
# and the last is the mass matrix times the distance from the centre.
_POSITION, _MOMENTUM, _VELOCITY, _GRADIENT, _ACCELERATION, _PULL, _POINT = range(7)
BACK, _FRONT, _SPARE, _CANDIDATE, _SCRATCH, _OLD_EDGE, _SAVED = 0, 6, 12, 18, 19, 20, 22

#: The entries of the report that `transition` fills.
START_LOGP, END_LOGP, ACCEPTANCE, N_STEPS, DEPTH, DIVERGED, HIT_MAX_DEPTH, WORST_ERROR = range(8)
#: These follow: the tree's ends, in steps from the start, and the share of idle steps.
EARLIEST, LATEST, IDLE_SHARE = range(8, 11)
#: And these, for diagnostics: the first energy, and its change at the point that was picked.
START_ENERGY, END_ERROR = range(11, 13)
#: The steps from the start to the point that NUTS picked; and for `glide`, which has none, the
#: chance of accepting its end.
DISTANCE, END_CHANCE, REPORT_SIZE = range(13, 16)


def workspace_rows(max_depth: int) -> int:
    return _SAVED + 4 * (max_depth + 1)


@vector_helper
def copy(source: Any, target: Any) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@vector_helper
def _dot(a: Any, b: Any) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@vector_helper
def _add(factor: float, source: Any, target: Any) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@vector_helper
def _stretch(x: Any, metric: Any, power: float, scratch: Any) -> None:
    """Multiply x in place along each basis vector by its variance to the power 1, -1/2 or -1."""
    _, support, basis, variances, _ = metric
    part = scratch[: len(support)]
    for i in range(len(support)):
        part[i] = x[support[i]]
    n_grouped = len(basis) // 4 * 4 if power > 0 else 0
    for k in range(0, n_grouped, 4):  # four at a time keep the memory busy
        a, b, c, d = basis[k], basis[k + 1], basis[k + 2], basis[k + 3]
        s = t = u = v = 0.0
        for i in range(len(part)):
            s, t, u, v = (
                s + a[i] * part[i],
                t + b[i] * part[i],
                u + c[i] * part[i],
                v + d[i] * part[i],
            )
        s, t = s * (variances[k] - 1), t * (variances[k + 1] - 1)
        u, v = u * (variances[k + 2] - 1), v * (variances[k + 3] - 1)
        for i in range(len(part)):
            part[i] += s * a[i] + t * b[i] + u * c[i] + v * d[i]
    for k in range(n_grouped, len(basis)):
        factor = variances[k] if power > 0 else 1.0 / variances[k]
        factor = math.sqrt(factor) if power == -0.5 else factor
        _add((factor - 1.0) * _dot(basis[k], part), basis[k], part)
    for i in range(len(support)):
        x[support[i]] = part[i]


@vector_helper
def _solve_mass(x: Any, out: Any, metric: Any, scratch: Any) -> None:
    scale = metric[0]
    for i in range(len(x)):
        out[i] = scale[i] * x[i]
    _stretch(out, metric, 1.0, scratch)
    for i in range(len(x)):
        out[i] *= scale[i]


@helper
def _evaluate(program: Any, warp: Any, position: Any, gradient: Any) -> tuple[float, float]:
    """The program's log-density, and the log Jacobian of the warp. The gradient is of their sum."""
    address, memory, inputs, outputs = program
    copy(position, memory[inputs : inputs + len(position)])
    bend(warp, memory[inputs : inputs + len(position)])
    run_program(address, memory)
    copy(memory[outputs + 1 :], gradient)
    return memory[outputs], pull_back(warp, position, gradient)


@vector_helper
def _turned(work: Any, early: int, late: int, direction: float) -> bool:
    """Whether either of two points would close the gap between them by going on."""
    first, last = work[early + _POSITION], work[late + _POSITION]
    p_first, p_last = work[early + _MOMENTUM], work[late + _MOMENTUM]
    along_first = along_last = 0.0
    for i in range(len(first)):
        gap = last[i] - first[i]
        along_first += gap * p_first[i]
        along_last += gap * p_last[i]
    return direction * along_first <= 0.0 or direction * along_last <= 0.0


@helper
def _joined_turn(work: Any, first: int, end: int, start: int, last: int, direction: float) -> bool:
    """The U-turn test on joining the stretch first..end to the stretch start..last.

    The two offset spans catch a turn that the whole span misses when it is nearly a full orbit.
    """
    return (
        _turned(work, first, last, direction)
        or _turned(work, first, start, direction)
        or _turned(work, end, last, direction)
    )


@helper
def _slot(leaf: int, depth: int) -> int:
    """Where a leaf is saved: by the largest subtree that it starts (even) or ends (odd)."""
    boundary, level = leaf + leaf % 2, 0
    while level < depth and boundary % (2 << level) == 0:
        level += 1
    return _SAVED + 4 * level + 2 * (leaf % 2)


@helper
def _save(work: Any, source: int, target: int) -> None:
    copy(work[source + _POSITION], work[target + _POSITION])
    copy(work[source + _MOMENTUM], work[target + _MOMENTUM])


@helper
def _clone(work: Any, source: int, target: int) -> None:
    for row in range(_POINT):
        copy(work[source + row], work[target + row])


@helper
def _record(leaves: Any, index: int, log_weight: float, logp: float, position: Any) -> None:
    if len(leaves):
        leaf = leaves[index + len(leaves) if index < 0 else index]
        leaf[0], leaf[1] = log_weight, logp
        copy(position, leaf[2:])


@helper
def start(
    program: Any, position: Any, warp: Any, metric: Any, stream: Any, work: Any, report: Any
) -> float:
    """Set up the back edge with a fresh momentum, and return its energy."""
    copy(position, work[BACK + _POSITION])
    logp, log_jacobian = _evaluate(program, warp, position, work[BACK + _GRADIENT])
    report[START_LOGP] = report[END_LOGP] = logp
    momentum = work[BACK + _MOMENTUM]
    fill_normal(stream, momentum)
    _stretch(momentum, metric, -0.5, work[_SCRATCH])
    scale, centre, pull = metric[0], metric[4], work[BACK + _PULL]
    for i in range(len(position)):
        momentum[i] /= scale[i]
    if len(centre):
        for i in range(len(position)):
            pull[i] = (position[i] - centre[i]) / scale[i]
        _stretch(pull, metric, -1.0, work[_SCRATCH])
        for i in range(len(position)):
            pull[i] /= scale[i]
    _solve_mass(momentum, work[BACK + _VELOCITY], metric, work[_SCRATCH])
    _solve_mass(work[BACK + _GRADIENT], work[BACK + _ACCELERATION], metric, work[_SCRATCH])
    return 0.5 * _dot(momentum, work[BACK + _VELOCITY]) - logp - log_jacobian


@helper
def evaluate_edge(program: Any, warp: Any, metric: Any, work: Any) -> tuple[float, float]:
    """Take the back edge's gradient again, and return its log-density and its energy."""
    gradient = work[BACK + _GRADIENT]
    logp, log_jacobian = _evaluate(program, warp, work[BACK + _POSITION], gradient)
    _solve_mass(gradient, work[BACK + _ACCELERATION], metric, work[_SCRATCH])
    return logp, 0.5 * _dot(work[BACK + _MOMENTUM], work[BACK + _VELOCITY]) - logp - log_jacobian


@vector_helper
def _kick(time: float, centre: Any, work: Any, edge: int) -> None:
    q, p, v = work[edge + _POSITION], work[edge + _MOMENTUM], work[edge + _VELOCITY]
    _add(time, work[edge + _GRADIENT], p)
    _add(time, work[edge + _ACCELERATION], v)
    _add(time, work[edge + _PULL], p[: len(centre)])
    for i in range(len(centre)):
        v[i] += time * (q[i] - centre[i])


@vector_helper
def _orbit(time: float, centre: Any, work: Any, edge: int) -> None:
    q, p, v = work[edge + _POSITION], work[edge + _MOMENTUM], work[edge + _VELOCITY]
    pull, cos, sin = work[edge + _PULL], math.cos(time), math.sin(time)
    for i in range(len(q)):
        offset = q[i] - centre[i]
        q[i], v[i] = centre[i] + cos * offset + sin * v[i], cos * v[i] - sin * offset
    for i in range(len(q)):
        pull[i], p[i] = cos * pull[i] + sin * p[i], cos * p[i] - sin * pull[i]


@inline_helper
def _leap(program: Any, warp: Any, metric: Any, step: float, work: Any, edge: int) -> Any:
    """One step of an edge: with no centre, a leapfrog step. Returns what `_evaluate` does."""
    q, gradient, centre = work[edge + _POSITION], work[edge + _GRADIENT], metric[4]
    _kick(0.5 * step, centre, work, edge)
    if len(centre):
        _orbit(step, centre, work, edge)
    else:
        _add(step, work[edge + _VELOCITY], q)
    logp, log_jacobian = _evaluate(program, warp, q, gradient)
    _solve_mass(gradient, work[edge + _ACCELERATION], metric, work[_SCRATCH])
    _kick(0.5 * step, centre, work, edge)
    return logp, log_jacobian


@helper
def _in_parts(
    program: Any, warp: Any, metric: Any, step: float, n: int, work: Any, edge: int, energy: float
) -> tuple[float, float, bool]:
    """A step in n parts: the log-density and the energy at its end, and whether it was smooth."""
    logp, low, high = 0.0, energy, energy
    for _ in range(n):
        logp, log_jacobian = _leap(program, warp, metric, step / n, work, edge)
        energy = 0.5 * _dot(work[edge + _MOMENTUM], work[edge + _VELOCITY]) - logp - log_jacobian
        if not math.isfinite(energy):
            return logp, energy, False
        low, high = min(low, energy), max(high, energy)
    return logp, energy, high - low <= _ROUGH


@helper
def _advance(
    program: Any,
    warp: Any,
    metric: Any,
    step: float,
    work: Any,
    edge: int,
    energy: float,
    refines: bool,
) -> tuple[float, float, bool]:
    """Step an edge in the fewest parts that are smooth (Bou-Rabee, Carpenter, Kleppe and Liu 2025).

    Returns the log-density, the energy, and whether the step back would have as many parts. If it
    would not, the trajectory must end before this step, to stay reversible.
    """
    if refines:
        _clone(work, edge, _SPARE)
    n = 1
    logp, reached, is_smooth = _in_parts(program, warp, metric, step, n, work, edge, energy)
    while refines and not is_smooth and n < _FINEST:
        _clone(work, _SPARE, edge)
        n *= _CUT
        logp, reached, is_smooth = _in_parts(program, warp, metric, step, n, work, edge, energy)
    while n > 1 and math.isfinite(reached):
        _clone(work, edge, _SPARE)
        n //= _CUT
        if _in_parts(program, warp, metric, -step, n, work, _SPARE, reached)[2]:
            return logp, reached, False
    return logp, reached, True


@helper
def step_or_turn(
    program: Any, warp: Any, metric: Any, step: float, work: Any, energy: float, refines: bool
) -> tuple[float, float, bool]:
    """Step the back edge. Returns its log-density and energy; or NaN, if the step diverged or could
    not be reversed, and the edge has turned round where it was. Last is whether it diverged."""
    _clone(work, BACK, _FRONT)
    logp, reached, reverses = _advance(program, warp, metric, step, work, BACK, energy, refines)
    diverged = not abs(reached - energy) < _MAX_ENERGY_ERROR
    if reverses and not diverged:
        return logp, reached, False
    _clone(work, _FRONT, BACK)
    _add(-2.0, work[_FRONT + _MOMENTUM], work[BACK + _MOMENTUM])
    _add(-2.0, work[_FRONT + _VELOCITY], work[BACK + _VELOCITY])
    return math.nan, math.nan, diverged


@helper
def transition(
    program: Any,
    position: Any,
    warp: Any,
    metric: Any,
    step_size: float,
    min_depth: int,
    max_depth: int,
    refines: bool,
    stream: Any,
    work: Any,
    leaves: Any,
    report: Any,
) -> None:
    """Move ``position`` in place, and describe the move in ``report``.

    ``program`` is (address, memory, first input, first output) of a function that gives the
    log-density and then its gradient. ``metric`` is (scale, support, basis, variances, centre).
    A tree ends once it has ``2**min_depth`` points and holds a U-turn anywhere.
    With ``refines``, a rough step is taken in parts.
    If ``leaves`` has ``2**max_depth`` rows, row i is left with the point that lies i steps from the
    start, where i may be negative: its log-weight in the tree, its log-density and its position.
    """
    start_energy = start(program, position, warp, metric, stream, work, report)
    _clone(work, BACK, _FRONT)
    energy = other_energy = start_energy  # of the edge that last grew, and of the other
    last_edge = _FRONT

    weight, acceptance, n_steps, n_idle, depth = 1.0, 0.0, 0, 0, 0
    stopped = turned = diverged = False
    report[WORST_ERROR] = report[EARLIEST] = report[LATEST] = 0.0
    report[START_ENERGY], report[END_ERROR] = start_energy, 0.0
    report[DISTANCE], report[END_CHANCE] = 0.0, math.nan
    _record(leaves, 0, 0.0, report[START_LOGP], position)
    log_unit = 0.0  # weights are in units of exp(log_unit), so that they cannot overflow
    while depth < max_depth and not stopped:
        direction = 1.0 if uniform(stream) < 0.5 else -1.0
        edge, far_edge = (_FRONT, BACK) if direction > 0 else (BACK, _FRONT)
        q = work[edge + _POSITION]
        end = LATEST if direction > 0 else EARLIEST
        _save(work, edge, _OLD_EDGE)
        if edge != last_edge:
            energy, other_energy, last_edge = other_energy, energy, edge
        new_weight = candidate_logp = candidate_error = candidate_index = 0.0
        for leaf in range(1 << depth):
            logp, reached, reverses = _advance(
                program, warp, metric, direction * step_size, work, edge, energy, refines
            )
            n_idle += abs(reached - energy) < _IDLE
            n_steps, energy, error = n_steps + 1, reached, reached - start_energy
            if not -math.inf < error < _MAX_ENERGY_ERROR:
                stopped = diverged = True
                report[WORST_ERROR] = _MAX_ENERGY_ERROR
                break
            if not reverses:
                stopped = True
                break
            report[WORST_ERROR] = max(report[WORST_ERROR], error)
            index = report[end] + direction * (leaf + 1)
            _record(leaves, int(index), -error, logp, q)
            acceptance += math.exp(min(-error, 0.0))
            if -error > log_unit:
                shrink, log_unit = math.exp(log_unit + error), -error
                weight, new_weight = weight * shrink, new_weight * shrink
            leaf_weight = math.exp(-error - log_unit)
            new_weight += leaf_weight
            if uniform(stream) * new_weight <= leaf_weight:
                copy(q, work[_CANDIDATE])
                candidate_logp, candidate_error, candidate_index = logp, error, index

            if not turned:
                _save(work, edge, _slot(leaf, depth))
            size = 2
            while (leaf + 1) % size == 0 and not turned:
                first, middle = leaf + 1 - size, leaf + 1 - size // 2
                turned = _joined_turn(
                    work,
                    _slot(first, depth),
                    _slot(middle - 1, depth),
                    _slot(middle, depth),
                    edge,
                    direction,
                )
                size *= 2
            if turned and depth >= min_depth:
                stopped = True
                break
        if not stopped:
            if uniform(stream) * weight < new_weight:
                copy(work[_CANDIDATE], position)
                report[END_LOGP], report[END_ERROR] = candidate_logp, candidate_error
                report[DISTANCE] = abs(candidate_index)
            weight += new_weight
            report[end] += direction * (1 << depth)
            if not turned:
                turned = _joined_turn(work, far_edge, _OLD_EDGE, _slot(0, depth), edge, direction)
            stopped = turned and depth + 1 >= min_depth
        depth += 1

    report[ACCEPTANCE], report[N_STEPS], report[DEPTH] = acceptance / n_steps, n_steps, depth
    report[DIVERGED], report[HIT_MAX_DEPTH] = diverged, not stopped
    report[IDLE_SHARE] = n_idle / n_steps


@helper
def glide(
    program: Any,
    position: Any,
    warp: Any,
    metric: Any,
    step_size: float,
    n_steps: int,
    refines: bool,
    stream: Any,
    work: Any,
    report: Any,
) -> None:
    """As `transition`, for a trajectory of fixed length whose end is accepted or rejected."""
    energy = start_energy = start(program, position, warp, metric, stream, work, report)
    logp = acceptance = worst = 0.0
    taken, n_idle, diverged, reverses = 0, 0, False, True
    while taken < n_steps and reverses and not diverged:
        logp, reached, reverses = _advance(
            program, warp, metric, step_size, work, BACK, energy, refines
        )
        n_idle += abs(reached - energy) < _IDLE
        taken, energy, error = taken + 1, reached, reached - start_energy
        diverged = not abs(error) < _MAX_ENERGY_ERROR
        worst = _MAX_ENERGY_ERROR if diverged else max(worst, error)
        acceptance += 0.0 if diverged else math.exp(min(-error, 0.0))
    chance = math.exp(min(start_energy - energy, 0.0)) if reverses and not diverged else 0.0
    report[ACCEPTANCE], report[N_STEPS], report[IDLE_SHARE] = (
        acceptance / taken,
        taken,
        n_idle / taken,
    )
    report[WORST_ERROR], report[DIVERGED], report[END_CHANCE] = worst, diverged, chance
    report[DEPTH] = math.ceil(math.log2(taken + 1))
    report[HIT_MAX_DEPTH] = report[EARLIEST] = report[LATEST] = report[DISTANCE] = 0.0
    report[START_ENERGY], report[END_ERROR] = start_energy, 0.0
    if uniform(stream) < chance:
        report[END_LOGP], report[END_ERROR] = logp, energy - start_energy
        copy(work[BACK + _POSITION], position)
