"""The one particle-filter loop.

Particles move by latent normals, which a block program turns into the next state and its
log-weight. The bootstrap filter draws standard normals. A `guide` instead gives, for each year, a
Gaussian for the normals that depends on the last state, and a Gaussian look-ahead weight for
resampling; the weights correct for both, so the likelihood estimate is unbiased for any guide.
"""

import math
from typing import Any, NamedTuple

from pymc_popssm.kernels.blocks import LANES, input_row, output_row, run, set_year
from pymc_popssm.kernels.jit import helper, kernel, vector_helper, view_helper
from pymc_popssm.kernels.resampling import invert, resample
from pymc_popssm.kernels.special import exp, log_add
from pymc_popssm.kernels.variates import fill_normal, uniform

#: A guide may be wrong. This share of moves and of resampling ignores it, which bounds the harm.
_UNGUIDED = 0.04


class Guide(NamedTuple):
    """By year t. With d the last state less ``centre[t - 1]``, the normals are
    ``shift + gain d + inv(root') noise``. The look-ahead of a state, d from ``centre[t]``, is
    ``slope d - |bend d|^2 / 2``. A guide with no years is the bootstrap filter's."""

    centre: Any
    shift: Any
    gain: Any
    root: Any
    slope: Any
    bend: Any


class Record(NamedTuple):
    """What a run leaves. Arrays with no years are not filled, which keeps memory constant."""

    increments: Any  # (T,)
    ess: Any  # (T,)
    moments: Any  # (T, 2, S)
    normals: Any  # (T, Z, N)
    ancestors: Any  # (T, N)


class Reference(NamedTuple):
    """The path that a conditional run keeps: its draws by year, or no years if there is none.

    ``first`` and ``later`` are programs from one particle's state, draws and uniform noise to its
    normals. ``density`` gives a block's log-density of the draws, if ancestors are to be sampled.
    """

    draws: Any
    first: Any
    later: Any
    density: Any
    sample_ancestors: bool


class FilterMemory(NamedTuple):
    """What a run works in, for N particles with S entries of state and at most Z normals a year."""

    states: Any  # (2, S, N), for even and odd years
    ancestors: Any  # (N,)
    weights: Any  # (N,), which sum to one
    logs: Any  # (N,), the log-weights
    ahead: Any  # (N,), the log-weights of the look-ahead
    scratch: Any  # (2, N)
    lanes: Any  # (2 + 2 Z, LANES)


@vector_helper
def _exponentiate(logs: Any, out: Any) -> tuple[float, float]:
    """Weights that sum to one. Returns the log of their old sum, and the effective sample size."""
    top = -math.inf
    for i in range(len(out)):
        top = max(top, logs[i])
    if top == -math.inf:
        return top, 0.0
    total = squares = 0.0
    for i in range(len(out)):
        out[i] = exp(logs[i] - top)
        total += out[i]
        squares += out[i] * out[i]
    for i in range(len(out)):
        out[i] *= 1.0 / total
    return top + math.log(total), total * total / squares


@vector_helper
def _look_ahead(guide: Guide, t: int, states: Any, out: Any, scratch: Any) -> None:
    centre, bend = guide.centre[t], guide.bend[t]
    for i in range(len(out)):
        out[i] = 0.0
    for r in range(len(states)):
        for i in range(len(out)):
            out[i] += guide.slope[t, r] * (states[r, i] - centre[r])
            scratch[i] = 0.0
        for s in range(len(states)):
            for i in range(len(out) if bend[r, s] != 0 else 0):
                scratch[i] += bend[r, s] * (states[s, i] - centre[s])
        for i in range(len(out)):
            out[i] -= 0.5 * scratch[i] * scratch[i]
    for i in range(len(out)):  # a dead particle's state may be NaN
        out[i] = out[i] if abs(out[i]) < math.inf else 0.0


@vector_helper
def _guide_normals(
    program: Any, guide: Guide, t: int, size: int, lane: int, kept: Any, work: Any, stream: Any
) -> None:
    """Turn a block's noise into guided normals, with the log of prior over proposal in ``work[0]``.

    The normals in ``lane``, unless it is outside the block, are set to ``kept``.
    """
    n_states, root = guide.centre.shape[1], guide.root[t]
    ratio, scratch, means, offsets = work[0], work[1], work[2 : 2 + size], work[2 + size :]
    # The first year's draws are the least like a Gaussian.
    unguided, log_det = _UNGUIDED if t else 0.5, 0.0
    for i in range(LANES):
        scratch[i] = uniform(stream)
    for j in range(size - 1, -1, -1):
        normals, log_det = input_row(program, n_states + j), log_det + math.log(root[j, j])
        for i in range(LANES):
            means[j, i], offsets[j, i] = guide.shift[t, j], normals[i]
        for s in range(n_states if t else 0):
            state, gain, centre = input_row(program, s), guide.gain[t, j, s], guide.centre[t - 1, s]
            for i in range(LANES):
                means[j, i] += gain * (state[i] - centre)
        for k in range(j + 1, size):
            for i in range(LANES):
                offsets[j, i] -= root[k, j] * offsets[k, i]
        for i in range(LANES):
            offsets[j, i] *= 1.0 / root[j, j]
            normals[i] = normals[i] if scratch[i] < unguided else means[j, i] + offsets[j, i]
        if 0 <= lane < LANES:
            normals[lane] = kept[j]

    for i in range(LANES):
        ratio[i] = log_det + math.log(1.0 - unguided)
    for j in range(size - 1, -1, -1):
        normals = input_row(program, n_states + j)
        for i in range(LANES):
            offsets[j, i], scratch[i] = normals[i] - means[j, i], 0.0
        for k in range(j, size):
            for i in range(LANES):
                scratch[i] += root[k, j] * offsets[k, i]
        for i in range(LANES):
            ratio[i] += 0.5 * (normals[i] * normals[i] - scratch[i] * scratch[i])
    for i in range(LANES):
        ratio[i] = -log_add(ratio[i], math.log(unguided))


@view_helper
def _reference_normals(program: Any, state: Any, draws: Any, year: Any, n: int, stream: Any) -> Any:
    memory, at = program[1], program[2]
    for i in range(len(state)):
        memory[at + i] = state[i]
    at += len(state)
    for i in range(len(draws)):
        memory[at + i] = draws[i]
    at += len(draws)
    for i in range(n):
        memory[at + i] = uniform(stream)
    for i in range(len(year)):
        memory[at + n + i] = year[i]
    run(program)
    return memory[program[3] : program[3] + n]


@helper
def _sample_ancestor(
    reference: Reference, t: int, year: Any, states: Any, logs: Any, work: Any, stream: Any
) -> int:
    """Redraw the reference's parent, by its weight and the density of the reference's draws."""
    program, n_states, n = reference.density, len(states), len(logs)
    set_year(program, n_states * LANES, reference.draws[t])
    at = program[2] + n_states * LANES + reference.draws.shape[1]
    for i in range(len(year)):
        program[1][at + i] = year[i]
    for start in range(0, n, LANES):
        count = min(LANES, n - start)
        for s in range(n_states):
            row = input_row(program, s)
            for i in range(count):
                row[i] = states[s, start + i]
        run(program)
        density = output_row(program, 0)
        for i in range(count):
            work[start + i] = logs[start + i] + density[i] if density[i] < math.inf else -math.inf
    _exponentiate(work, work)
    target, chosen = uniform(stream), -1
    for i in range(n):
        if work[i] > 0 and target >= 0:
            chosen, target = i, target - work[i]
    return chosen


@helper
def _favour_later_data(guide: Guide, t: int, states: Any, memory: FilterMemory) -> Any:
    """Multiply the weights, but not their logs, by the look-ahead. Returns as `_exponentiate`."""
    logs, ahead, tilted = memory.logs, memory.ahead, memory.scratch[0]
    _look_ahead(guide, t, states, ahead, memory.scratch[1])
    for i in range(len(logs)):
        tilted[i] = logs[i] + ahead[i]
    floor = _exponentiate(tilted, memory.weights)[0] + math.log(_UNGUIDED)
    for i in range(len(logs)):
        ahead[i] = log_add(ahead[i], floor)
        tilted[i] = logs[i] + ahead[i]
    return _exponentiate(tilted, memory.weights)


@helper
def _load_parents(program: Any, states: Any, ancestors: Any) -> None:
    """A block's states. Spare lanes repeat the last particle."""
    for s in range(len(states)):
        row = input_row(program, s)
        for i in range(LANES):
            row[i] = states[s, ancestors[min(i, len(ancestors) - 1)]]


@helper
def _draw_normals(
    program: Any, guide: Guide, t: int, size: int, lane: int, kept: Any, work: Any, stream: Any
) -> None:
    """A block's latent normals, with arguments and results as for `_guide_normals`."""
    n_states = guide.centre.shape[1]
    at = program[2] + n_states * LANES
    fill_normal(stream, program[1][at : at + size * LANES])
    if len(guide.root):
        _guide_normals(program, guide, t, size, lane, kept, work, stream)
        return
    if 0 <= lane < LANES:
        for j in range(size):
            input_row(program, n_states + j)[lane] = kept[j]
    for i in range(LANES):
        work[0, i] = 0.0


@helper
def _pin(program: Any, n_states: int, pins: Any) -> None:
    for j in range(len(pins)):
        if not math.isnan(pins[j]):
            row = input_row(program, n_states + j)
            for i in range(LANES):
                row[i] = pins[j]


@helper
def _store_children(
    program: Any, start: int, count: int, states: Any, memory: FilterMemory
) -> None:
    """Take a block's new states, and add to their log-weights."""
    for s in range(len(states)):
        row = output_row(program, s)
        for i in range(count):
            states[s, start + i] = row[i]
    row, logs, ratio = output_row(program, len(states)), memory.logs, memory.lanes[0]
    for i in range(count):
        dead = (row[i] == -math.inf) | (logs[start + i] == -math.inf)
        logs[start + i] = -math.inf if dead else logs[start + i] + row[i] + ratio[i]


@helper
def _store_normals(program: Any, n_states: int, start: int, count: int, normals: Any) -> None:
    for j in range(len(normals)):
        row = input_row(program, n_states + j)
        for i in range(count):
            normals[j, start + i] = row[i]


@helper
def _normalise(logs: Any, weights: Any) -> tuple[float, float]:
    """As `_exponentiate`, and the logs follow. The first result is NaN if a density was."""
    broken = False
    for i in range(len(logs)):
        broken |= not logs[i] < math.inf
    increment, ess = _exponentiate(logs, weights)
    for i in range(len(logs)):
        logs[i] -= increment
    return math.nan if broken else increment, ess


@helper
def _summarise(record: Record, t: int, states: Any, weights: Any, ancestors: Any) -> None:
    if len(record.ancestors):
        for i in range(len(weights)):
            record.ancestors[t, i] = ancestors[i]
    if not len(record.moments):
        return
    for s in range(len(states)):
        mean = spread = 0.0
        for i in range(len(weights)):
            mean += weights[i] * states[s, i] if weights[i] > 0 else 0.0
        for i in range(len(weights)):
            spread += weights[i] * (states[s, i] - mean) ** 2 if weights[i] > 0 else 0.0
        record.moments[t, 0, s], record.moments[t, 1, s] = mean, math.sqrt(spread)


@kernel
def run_filter(
    first: Any,
    later: Any,
    n_normals: Any,
    years: Any,
    pins: Any,
    guide: Guide,
    looks_ahead: bool,
    scheme: int,
    threshold: float,
    reference: Reference,
    record: Record,
    memory: FilterMemory,
    stream: Any,
) -> tuple[float, int]:
    """Returns the log-likelihood, and the year in which every particle died, or -1.

    ``pins``, if it has years, has latent normals that all particles must take; NaN leaves one free.
    """
    ancestors, weights, logs = memory.ancestors, memory.weights, memory.logs
    n, n_states = len(ancestors), memory.states.shape[1]
    # The place of the reference path among the particles.
    slot = min(int(n * uniform(stream)), n - 1) if len(reference.draws) else -1
    for i in range(n):
        logs[i], ancestors[i] = -math.log(n), i
    total = ess = 0.0

    for t in range(len(years)):
        program, size = (later, n_normals[1]) if t else (first, n_normals[0])
        old, new, log_mass = memory.states[t % 2], memory.states[1 - t % 2], 0.0
        if t and looks_ahead:
            log_mass, ess = _favour_later_data(guide, t - 1, old, memory)
        if t and (ess < threshold * n or threshold >= 1.0):
            if reference.sample_ancestors:
                slot = _sample_ancestor(
                    reference, t, years[t], old, logs, memory.scratch[0], stream
                )
            slot = resample(scheme, weights, slot, ancestors, memory.scratch[1], stream)
            for i in range(n):
                favour = memory.ahead[ancestors[i]] if looks_ahead else 0.0
                logs[i] = log_mass - math.log(n) - favour
        else:
            for i in range(n):
                ancestors[i] = i
        kept = weights[:0]
        if slot >= 0:
            inverse, parent = reference.later if t else reference.first, old[:, ancestors[slot]]
            kept = _reference_normals(inverse, parent, reference.draws[t], years[t], size, stream)

        set_year(program, (n_states + size) * LANES, years[t])
        for start in range(0, n, LANES):
            count = min(LANES, n - start)
            if t:
                _load_parents(program, old, ancestors[start : start + count])
            _draw_normals(program, guide, t, size, slot - start, kept, memory.lanes, stream)
            if len(pins):
                _pin(program, n_states, pins[t, :size])
            run(program)
            _store_children(program, start, count, new, memory)
            if len(record.normals):
                _store_normals(program, n_states, start, count, record.normals[t, :size])

        increment, ess = _normalise(logs, weights)
        record.increments[t], record.ess[t] = increment, ess
        if not increment > -math.inf:
            return increment, t
        total += increment
        _summarise(record, t, new, weights, ancestors)
    return total, -1


@kernel
def trace_back(record: Record, weights: Any, point: Any, chosen: Any, normals: Any) -> None:
    """The normals, by year, of the lineage that the uniform ``point`` picks."""
    invert(weights, point, chosen)
    particle = chosen[0]
    for t in range(len(normals) - 1, -1, -1):
        for j in range(normals.shape[1]):
            normals[t, j] = record.normals[t, j, particle]
        particle = record.ancestors[t, particle]
