"""The one particle-filter loop.

Particles move by normal scores, which a block program turns into the next state and its
log-weight. The bootstrap filter draws standard scores. A `guide` instead gives, for each year, a
Gaussian for the scores that depends on the last state, and a Gaussian look-ahead weight for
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
    """By year t. With d the last state less ``centre[t - 1]``, the scores are
    ``shift + gain d + inv(root') noise``. The look-ahead of a state, d from ``centre[t]``, is
    ``tilt d - |bend d|^2 / 2``. A guide with no years is the bootstrap filter's."""

    centre: Any
    shift: Any
    gain: Any
    root: Any
    tilt: Any
    bend: Any


class Record(NamedTuple):
    """What a run leaves. Arrays with no years are not filled, which keeps memory constant."""

    increments: Any  # (T,)
    ess: Any  # (T,)
    moments: Any  # (T, 2, S)
    scores: Any  # (T, Z, N)
    ancestors: Any  # (T, N)


class Reference(NamedTuple):
    """The path that a conditional run keeps: its draws by year, or no years if there is none.

    ``first`` and ``later`` are programs from one particle's state, draws and uniform noise to its
    scores. ``density`` gives a block's log-density of the draws, if ancestors are to be sampled.
    """

    draws: Any
    first: Any
    later: Any
    density: Any
    sample_ancestors: bool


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
            out[i] += guide.tilt[t, r] * (states[r, i] - centre[r])
            scratch[i] = 0.0
        for s in range(len(states)):
            for i in range(len(out) if bend[r, s] != 0 else 0):
                scratch[i] += bend[r, s] * (states[s, i] - centre[s])
        for i in range(len(out)):
            out[i] -= 0.5 * scratch[i] * scratch[i]
    for i in range(len(out)):  # a dead particle's state may be NaN
        out[i] = out[i] if abs(out[i]) < math.inf else 0.0


@vector_helper
def _lean(
    program: Any, guide: Guide, t: int, size: int, lane: int, kept: Any, work: Any, stream: Any
) -> None:
    """Turn a block's noise into guided scores, with the log of prior over proposal in ``work[0]``.

    The scores in ``lane``, unless it is outside the block, are set to ``kept``.
    """
    n_states, root = guide.centre.shape[1], guide.root[t]
    ratio, scratch, means, offsets = work[0], work[1], work[2 : 2 + size], work[2 + size :]
    # The first year's draws are the least like a Gaussian.
    unguided, log_det = _UNGUIDED if t else 0.5, 0.0
    for i in range(LANES):
        scratch[i] = uniform(stream)
    for j in range(size - 1, -1, -1):
        scores, log_det = input_row(program, n_states + j), log_det + math.log(root[j, j])
        for i in range(LANES):
            means[j, i], offsets[j, i] = guide.shift[t, j], scores[i]
        for s in range(n_states if t else 0):
            state, gain, centre = input_row(program, s), guide.gain[t, j, s], guide.centre[t - 1, s]
            for i in range(LANES):
                means[j, i] += gain * (state[i] - centre)
        for k in range(j + 1, size):
            for i in range(LANES):
                offsets[j, i] -= root[k, j] * offsets[k, i]
        for i in range(LANES):
            offsets[j, i] *= 1.0 / root[j, j]
            scores[i] = scores[i] if scratch[i] < unguided else means[j, i] + offsets[j, i]
        if 0 <= lane < LANES:
            scores[lane] = kept[j]

    for i in range(LANES):
        ratio[i] = log_det + math.log(1.0 - unguided)
    for j in range(size - 1, -1, -1):
        scores = input_row(program, n_states + j)
        for i in range(LANES):
            offsets[j, i], scratch[i] = scores[i] - means[j, i], 0.0
        for k in range(j, size):
            for i in range(LANES):
                scratch[i] += root[k, j] * offsets[k, i]
        for i in range(LANES):
            ratio[i] += 0.5 * (scores[i] * scores[i] - scratch[i] * scratch[i])
    for i in range(LANES):
        ratio[i] = -log_add(ratio[i], math.log(unguided))


@view_helper
def _reference_scores(program: Any, state: Any, draws: Any, year: Any, n: int, stream: Any) -> Any:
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


@kernel
def run_filter(
    first: Any,
    later: Any,
    n_scores: Any,
    years: Any,
    pins: Any,
    guide: Guide,
    looks_ahead: bool,
    scheme: int,
    threshold: float,
    reference: Reference,
    record: Record,
    states: Any,
    work: Any,
    lanes: Any,
    ancestors: Any,
    stream: Any,
) -> tuple[float, int]:
    """Returns the log-likelihood, and the year in which every particle died, or -1.

    ``states`` is (2, S, N), ``work`` (5, N) and ``lanes`` (2 + 2 Z, LANES). The final weights
    are left in ``work[0]``. ``pins``, if it has years, has scores that all particles must take.
    """
    n, n_states = len(ancestors), states.shape[1]
    weights, logs, ahead, tilted, points = work[0], work[1], work[2], work[3], work[4]
    old, new = states[0], states[1]
    slot = min(int(n * uniform(stream)), n - 1) if len(reference.draws) else -1
    for i in range(n):
        logs[i], ancestors[i] = -math.log(n), i
    total = ess = 0.0

    for t in range(len(years)):
        program, size = (later, n_scores[1]) if t else (first, n_scores[0])
        if t:
            log_mass = 0.0
            if looks_ahead:
                _look_ahead(guide, t - 1, old, ahead, points)
                for i in range(n):
                    tilted[i] = logs[i] + ahead[i]
                floor = _exponentiate(tilted, weights)[0] + math.log(_UNGUIDED)
                for i in range(n):
                    ahead[i] = log_add(ahead[i], floor)
                    tilted[i] = logs[i] + ahead[i]
                log_mass, ess = _exponentiate(tilted, weights)
            if ess < threshold * n or threshold >= 1.0:
                if reference.sample_ancestors:
                    slot = _sample_ancestor(reference, t, years[t], old, logs, tilted, stream)
                slot = resample(scheme, weights, slot, ancestors, points, stream)
                for i in range(n):
                    logs[i] = log_mass - math.log(n) - (ahead[ancestors[i]] if looks_ahead else 0.0)
            else:
                for i in range(n):
                    ancestors[i] = i
        kept = work[0, :0]
        if slot >= 0:
            finder = reference.later if t else reference.first
            parent = old[:, ancestors[slot]]
            kept = _reference_scores(finder, parent, reference.draws[t], years[t], size, stream)

        set_year(program, (n_states + size) * LANES, years[t])
        for start in range(0, n, LANES):
            count, lane, ratio = min(LANES, n - start), slot - start if slot >= 0 else -1, lanes[0]
            for s in range(n_states if t else 0):
                row = input_row(program, s)
                for i in range(LANES):  # spare lanes repeat the last particle
                    row[i] = old[s, ancestors[start + min(i, count - 1)]]
            at = program[2] + n_states * LANES
            fill_normal(stream, program[1][at : at + size * LANES])
            if len(guide.root):
                _lean(program, guide, t, size, lane, kept, lanes, stream)
            else:
                for j in range(size if 0 <= lane < LANES else 0):
                    input_row(program, n_states + j)[lane] = kept[j]
                for i in range(LANES):
                    ratio[i] = 0.0
            for j in range(size if len(pins) else 0):
                for i in range(0 if math.isnan(pins[t, j]) else LANES):
                    input_row(program, n_states + j)[i] = pins[t, j]
            run(program)
            for s in range(n_states):
                row = output_row(program, s)
                for i in range(count):
                    new[s, start + i] = row[i]
            row = output_row(program, n_states)
            for i in range(count):
                dead = (row[i] == -math.inf) | (logs[start + i] == -math.inf)
                logs[start + i] = -math.inf if dead else logs[start + i] + row[i] + ratio[i]
            for j in range(size if len(record.scores) else 0):
                row = input_row(program, n_states + j)
                for i in range(count):
                    record.scores[t, j, start + i] = row[i]

        broken = False
        for i in range(n):
            broken |= not logs[i] < math.inf
        increment, ess = _exponentiate(logs, weights)
        record.increments[t], record.ess[t] = increment, ess
        if broken or increment == -math.inf:
            return math.nan if broken else -math.inf, t
        total += increment
        for i in range(n):
            logs[i] -= increment
        for i in range(n if len(record.ancestors) else 0):
            record.ancestors[t, i] = ancestors[i]
        for s in range(n_states if len(record.moments) else 0):
            mean = spread = 0.0
            for i in range(n):
                mean += weights[i] * new[s, i] if weights[i] > 0 else 0.0
            for i in range(n):
                spread += weights[i] * (new[s, i] - mean) ** 2 if weights[i] > 0 else 0.0
            record.moments[t, 0, s], record.moments[t, 1, s] = mean, math.sqrt(spread)
        old, new = new, old
    return total, -1


@kernel
def trace_back(record: Record, weights: Any, point: Any, chosen: Any, scores: Any) -> None:
    """The scores, by year, of the lineage that the uniform ``point`` picks."""
    invert(weights, point, chosen)
    particle = chosen[0]
    for t in range(len(scores) - 1, -1, -1):
        for j in range(scores.shape[1]):
            scores[t, j] = record.scores[t, j, particle]
        particle = record.ancestors[t, particle]
