"""The forward algorithm, its gradient and backward sampling, for many sites at a time.

A site draws one count in each *step*. Before a step it is in one of several *states*, which list
the counts that later steps read. A *chain* is the states of one site, or of a *bundle* of `CHUNK`
sites that differ only in their data. Each site of a chain is a *lane*.

Vector instructions run across a bundle's lanes, so its masses lie by value and then by lane. For a
single site they run across the values, which are padded to whole chunks. The first chunk of masses
is ones, where each chain starts, and each chain ends with a step of one value.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_popssm.kernels import sums
from pymc_popssm.kernels.blocks import LANES
from pymc_popssm.kernels.jit import helper, inline_helper, kernel, run_program, view_helper
from pymc_popssm.kernels.special import exp
from pymc_popssm.kernels.variates import uniform
from pymc_popssm.kernels.vectors import (
    CHUNK,
    add_scaled,
    array_at,
    chunk,
    dot,
    entry,
    if_above,
    length,
    load,
    store,
    total,
    with_entry,
)

#: The columns of a state: where its mass lies; where the masses that it leads to begin; where
#: their chances begin; and its first lane's place among those of all the states.
SOURCE, TARGET, CHANCES, PLACE = range(4)
#: The columns of a step: its first and end state; where its masses begin and stop; its number of
#: values, and the least; and whether its states are weighted by data.
FIRST, END, BEGIN, STOP, WIDTH, LOW, IS_WEIGHED = range(7)
#: How far `advance` has gone at the present leaves. First comes what no varying leaf affects.
NOTHING, FIXED, FORWARD, BACKWARD, GRADIENT = range(5)

#: A smaller mass counts as zero, so that no product of two is subnormal.
_TINY = 1e-150

#: A factor's distinct inputs are the columns of a matrix of places in the source, and it has a
#: matrix of values. Those of a survey are log-densities. Those of a step, which has a first ``row``
#: of chances, are the parameters of `sums.fill_rows`. The first inputs may be ``wanted`` slopes.
TABLE = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("factor", "n_columns", "places", "n_inputs", "n_wanted"),
            *("values", "n_outputs", "row", "first_code", "second_code", "is_fixed"),
        )
    ]
)


class Layout(NamedTuple):
    """What windows and data decide. The bundles come first among the chains, as do the surveys
    among the tables."""

    states: Any
    #: By chain and step.
    steps: Any
    n_bundles: int
    #: For each lane, how many sites it stands for.
    copies: Any
    #: For each place of a state, its weight. That is the exponential of a sum of the surveys'
    #: values, less the greatest sum in its group. ``terms`` lists those values, end to end: each
    #: weight's fixed ones, and then each weight's others. ``term_ends`` has a row for each kind.
    weight_of: Any
    terms: Any
    term_ends: Any
    groups: Any
    group_sizes: Any
    tables: Any
    places: Any
    rows: Any


class Work(NamedTuple):
    """What a pass fills. Slopes are those of the log-likelihood."""

    #: By factor, for its program and its pullback: the addresses of the code and the memory, the
    #: memory's size, and the first input and output.
    programs: Any
    source: Any
    source_slopes: Any
    values: Any
    value_slopes: Any
    chances: Any
    chance_slopes: Any
    fixed_logs: Any
    weights: Any
    log_weight_slopes: Any
    group_tops: Any
    masses: Any
    #: The slope in each mass, which stays zero in the padding.
    future: Any
    #: By place: a state's mass, times its weight and its step's scale.
    weighted: Any
    #: By step and lane, with one more step: one over the total of the step before.
    scales: Any
    #: Each lane's log-likelihood, less its groups' tops.
    logs: Any
    scratch: Any


@inline_helper
def _first_lane(layout: Any, chain: int) -> int:
    return chain + (CHUNK - 1) * min(chain, layout.n_bundles)


@inline_helper
def _chain_of(layout: Any, lane: int) -> tuple[int, int, int]:
    """The chain, the lane's place in it, and the log2 of its number of lanes."""
    if lane < CHUNK * layout.n_bundles:
        return lane // CHUNK, lane % CHUNK, 3
    return lane - (CHUNK - 1) * layout.n_bundles, 0, 0


@inline_helper
def _state(layout: Any, s: int) -> tuple[Any, ...]:
    row = layout.states[np.uint64(s)]
    return (
        np.int64(row[SOURCE]),
        np.int64(row[TARGET]),
        np.int64(row[CHANCES]),
        np.int64(row[PLACE]),
    )


@inline_helper
def _weights(layout: Any, work: Any, place: int, like: Any) -> Any:
    for i in range(length(like)):
        like = with_entry(like, i, work.weights[layout.weight_of[np.uint64(place + i)]])
    return like


@inline_helper
def _forward(layout: Any, work: Any, chain: int, one: Any) -> None:
    """``one`` is a chunk for a bundle, and otherwise a float."""
    masses, lane, scale = work.masses, _first_lane(layout, chain), one
    store(work.scales, lane, one)
    for k in range(layout.steps.shape[1]):
        step, mass_of_step = layout.steps[chain, k], 0.0 * one
        width, is_weighed = step[WIDTH], step[IS_WEIGHED]
        for i in range(step[BEGIN], step[STOP], CHUNK):
            store(masses, i, chunk(0.0))
        for s in range(step[FIRST], step[END]):
            source, target, row, place = _state(layout, s)
            weight = _weights(layout, work, place, one) if is_weighed else one
            mass = load(masses, source, one) * weight * scale
            mass = if_above(mass, _TINY, mass, 0.0)
            store(work.weighted, place, mass)
            mass_of_step += mass
            if length(one) == 1:
                add_scaled(masses, target, work.chances, row, mass, (width + CHUNK - 1) // CHUNK)
                continue
            for j in range(width):
                at = target + CHUNK * j
                store(masses, at, load(masses, at, one) + mass * load(work.chances, row + j, 0.0))
        scale = if_above(mass_of_step, 0.0, one / mass_of_step, 0.0)
        store(work.scales, (k + 1) * len(work.logs) + lane, scale)


@inline_helper
def _backward(layout: Any, work: Any, chain: int, one: Any) -> None:
    future, slopes, lane = work.future, work.chance_slopes, _first_lane(layout, chain)
    last = layout.steps[chain, -1, BEGIN]
    mass = load(work.masses, last, one)
    store(future, last, if_above(mass, 0.0, load(layout.copies, lane, one) / mass, 0.0))
    for k in range(layout.steps.shape[1] - 1, -1, -1):
        step, scale = layout.steps[chain, k], load(work.scales, k * len(work.logs) + lane, one)
        width, is_weighed = step[WIDTH], step[IS_WEIGHED]
        for s in range(step[END] - 1, step[FIRST] - 1, -1):
            source, target, row, place = _state(layout, s)
            mass, ahead = load(work.weighted, place, one), 0.0 * one
            if length(one) == 1:
                ahead += dot(work.chances, row, future, target, (width + CHUNK - 1) // CHUNK)
                add_scaled(slopes, row, future, target, mass, (width + CHUNK - 1) // CHUNK)
            else:
                for j in range(width):
                    then = load(future, target + CHUNK * j, one)
                    ahead += then * load(work.chances, row + j, 0.0)
                    store(slopes, row + j, load(slopes, row + j, 0.0) + total(mass * then))
            slope = ahead * scale
            if is_weighed:
                slope, posterior = slope * _weights(layout, work, place, one), mass * ahead
                for i in range(length(one)):
                    weight = layout.weight_of[np.uint64(place + i)]
                    work.log_weight_slopes[weight] += entry(posterior, i)
            store(future, source, if_above(slope, 1 / _TINY, 1 / _TINY, slope))


@helper
def _log_likelihood(scales: Any, copies: Any, logs: Any) -> float:
    """A logarithm costs as much as a step of a bundle, so scales are multiplied while they can."""
    found = 0.0
    for lane in range(len(logs)):
        product, log = 1.0, 0.0
        for k in range(len(scales)):
            product *= scales[k, lane]
            if product > 1 / _TINY:
                product, log = 1.0, log + math.log(product)
        logs[lane] = -log - math.log(product) if product > 0 else -math.inf
        found += copies[lane] * logs[lane] if copies[lane] else 0.0
    return found


@inline_helper
def _add_fixed_terms(layout: Any, work: Any) -> None:
    start = np.uint32(0)
    for i in range(len(work.weights)):
        log = 0.0
        for k in range(start, layout.term_ends[0, i]):
            log += work.values[layout.terms[k]]
        work.fixed_logs[i], start = log, layout.term_ends[0, i]


@inline_helper
def _weigh(layout: Any, work: Any) -> float:
    """Returns what the groups' tops add to the log-likelihood."""
    weights, tops, groups = work.weights, work.group_tops, layout.groups
    start, ends = layout.term_ends[0, -1], layout.term_ends[1]
    tops[:] = -1e300
    for i in range(len(weights)):
        log = work.fixed_logs[i]
        for k in range(start, ends[i]):
            log += work.values[layout.terms[k]]
        weights[i] = log = log if log < math.inf else -math.inf
        tops[groups[i]], start = max(tops[groups[i]], log), ends[i]
    for i in range(len(weights)):
        weights[i] -= tops[groups[i]]
    for i in range(len(weights)):
        weights[i] = exp(weights[i])
    found = 0.0
    for i in range(len(tops)):
        found += tops[i] * layout.group_sizes[i]
    return found


@view_helper
def _matrix(flat: Any, start: int, n_rows: int, table: Any) -> Any:
    return flat[start : start + n_rows * table.n_columns].reshape((n_rows, table.n_columns))


@view_helper
def _rows(layout: Any, work: Any, table: Any) -> Any:
    """The arguments that the kernels of `sums` begin with."""
    codes = float(table.first_code), float(table.second_code)
    params = _matrix(work.values, table.values, table.n_outputs, table)
    return codes, params, layout.rows[table.row : table.row + table.n_columns], work.chances


@helper
def _run_factor(
    program: Any, source: Any, places: Any, n_wanted: int, values: Any, out: Any
) -> None:
    """Fill the values; or with a pullback, read their slopes, and add those of the wanted inputs to
    ``out``. A slope that is not finite belongs to a state that cannot occur."""
    memory = array_at(program[1], program[2])
    inputs, outputs = memory[program[3] :], memory[program[4] :]
    for start in range(0, values.shape[1], LANES):
        n = min(LANES, values.shape[1] - start)
        for c in range(len(places)):
            for i in range(n):
                inputs[np.uint64(c * LANES + i)] = source[places[c, np.uint64(start + i)]]
        for c in range(len(values) if n_wanted else 0):
            for i in range(n):
                inputs[np.uint64((len(places) + c) * LANES + i)] = values[c, np.uint64(start + i)]
        run_program(program[0], memory)
        for c in range(n_wanted or len(values)):
            for i in range(n):
                output = outputs[np.uint64(c * LANES + i)]
                if not n_wanted:
                    values[c, np.uint64(start + i)] = output
                elif abs(output) < math.inf:
                    out[places[c, np.uint64(start + i)]] += output


@kernel
def advance(layout: Any, work: Any, done: int, wanted: int, out: Any) -> None:
    """Go on from what is ``done``. ``out`` gets the log-likelihood, and then its slopes in the
    first entries of the source."""
    if done < FORWARD:
        for table in layout.tables:
            if table.is_fixed and done >= FIXED:
                continue
            places = _matrix(layout.places, table.places, table.n_inputs, table)
            values = _matrix(work.values, table.values, table.n_outputs, table)
            _run_factor(work.programs[table.factor, 0], work.source, places, 0, values, out)
            if table.row >= 0:
                sums.fill_rows(*_rows(layout, work, table), work.scratch)
        if done < FIXED:
            _add_fixed_terms(layout, work)
        tops = _weigh(layout, work)
        for chain in range(layout.n_bundles):
            _forward(layout, work, chain, chunk(1.0))
        for chain in range(layout.n_bundles, len(layout.steps)):
            _forward(layout, work, chain, 1.0)
        out[0] = _log_likelihood(work.scales, layout.copies, work.logs) + tops

    if done < BACKWARD <= wanted:
        work.chance_slopes[:] = work.log_weight_slopes[:] = 0.0
        # Backwards here too, as a prefetcher can follow one direction alone.
        for chain in range(len(layout.steps) - 1, layout.n_bundles - 1, -1):
            _backward(layout, work, chain, 1.0)
        for chain in range(layout.n_bundles - 1, -1, -1):
            _backward(layout, work, chain, chunk(1.0))

    if done < GRADIENT <= wanted:
        work.value_slopes[:] = work.source_slopes[: len(out) - 1] = 0.0
        start, ends = layout.term_ends[0, -1], layout.term_ends[1]
        for i in range(len(work.weights)):
            for k in range(start, ends[i]):
                work.value_slopes[layout.terms[k]] += work.log_weight_slopes[i]
            start = ends[i]
        for table in layout.tables:
            if table.n_wanted and out[0] > -math.inf:
                places = _matrix(layout.places, table.places, table.n_inputs, table)
                slopes = _matrix(work.value_slopes, table.values, table.n_outputs, table)
                if table.row >= 0:
                    rows = _rows(layout, work, table)
                    sums.row_slopes(*rows, work.chance_slopes, work.scratch, slopes)
                pullback, n_wanted = work.programs[table.factor, 1], table.n_wanted
                _run_factor(pullback, work.source, places, n_wanted, slopes, work.source_slopes)
        for i in range(len(out) - 1):
            out[1 + i] = work.source_slopes[i]


@inline_helper
def _leaks(layout: Any, work: Any, chain: int, tails: Any, out: Any, one: Any) -> None:
    for k in range(layout.steps.shape[1] - 1):
        step, below, above = layout.steps[chain, k], 0.0 * one, 0.0 * one
        top = step[WIDTH] - 1
        for s in range(step[FIRST], step[END]):
            _, target, row, place = _state(layout, s)
            mass = load(work.weighted, place, one)
            below += mass * tails[0, row] * load(work.future, target, one)
            above += mass * tails[1, row + top] * load(work.future, target + top * length(one), one)
        store(out[0, k], _first_lane(layout, chain), below)
        store(out[1, k], _first_lane(layout, chain), above)


@kernel
def leaks(layout: Any, work: Any, tails: Any, out: Any) -> None:
    """After the backward pass, by step and lane: the posterior mass that the window loses below
    and above, if the data favour what lies beyond an edge as they do the edge."""
    for table in layout.tables:
        if table.row >= 0:
            sums.fill_tails(*_rows(layout, work, table), tails)
    for chain in range(layout.n_bundles):
        _leaks(layout, work, chain, tails, out, chunk(1.0))
    for chain in range(layout.n_bundles, len(layout.steps)):
        _leaks(layout, work, chain, tails, out, 1.0)


@kernel
def spans(layout: Any, work: Any, least: float, out: Any) -> None:
    """After the backward pass, by step and lane: the first and last value that has this much."""
    for lane in range(out.shape[2]):
        chain, own, shift = _chain_of(layout, lane)
        for k in range(out.shape[1]):
            step = layout.steps[chain, k]
            width = step[WIDTH]
            stride, low, high = ((width << shift) + CHUNK - 1) // CHUNK * CHUNK, width, -1
            for j in range(width):
                mass = 0.0
                for i in range(step[BEGIN] + (j << shift) + own, step[STOP], stride):
                    mass += work.masses[i] * work.future[i]
                if mass > least:
                    low, high = min(low, j), j
            low, high = (low, high) if high >= 0 else (0, width - 1)
            out[0, k, lane], out[1, k, lane] = step[LOW] + low, step[LOW] + high


@kernel
def sample(layout: Any, work: Any, lanes: Any, cells: Any, stream: Any, nodes: Any) -> None:
    """After the forward pass: draw each site's steps, into these ``cells`` of the flat nodes.

    The sites go back together, which lets the processor overlap them. Until a site's value is
    drawn, its cell holds the place of that value's mass.
    """
    n_steps = layout.steps.shape[1]
    for k in range(n_steps - 1, -1, -1):
        for site in range(len(lanes)):
            chain, own, shift = _chain_of(layout, lanes[site])
            step = layout.steps[np.uint64(chain), k]
            at = step[BEGIN] if k == n_steps - 1 else np.int64(nodes[cells[k, site]])
            left, before, value = uniform(stream) * load(work.masses, at + own, 0.0), 0, 0
            for s in range(step[FIRST], step[END]):
                source, target, row, place = _state(layout, s)
                j = (at - target) >> shift
                if 0 <= j < step[WIDTH]:
                    mass = load(work.weighted, place + own, 0.0) * load(work.chances, row + j, 0.0)
                    if mass > 0:
                        before, value, left = source, j, left - mass
                        if left < 0:
                            break
            if k < n_steps - 1:
                nodes[cells[k, site]] = step[LOW] + value
            if k:
                nodes[cells[k - 1, site]] = before


@kernel
def put(bits: Any, source: Any, start: int, like: Any, n_checked: int) -> tuple[bool, bool]:
    """Put leaves in the source, as bits. Says whether any has changed, and whether the first
    ``n_checked`` still equal those that ``like`` points to."""
    changes = differences = 0
    for i in range(len(bits)):
        changes |= source[np.uint64(start + i)] ^ bits[i]
        source[np.uint64(start + i)] = bits[i]
    for i in range(n_checked if changes else 0):
        differences |= source[i] ^ source[like[i]]
    return changes != 0, differences == 0
