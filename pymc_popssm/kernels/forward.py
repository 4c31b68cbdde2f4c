"""The forward algorithm, its gradient and backward sampling, for many chains at a time.

A chain draws one count in each *step*. Before a step it is in one of several *states*, which list
the counts that later steps read. A trellis is two tables:

``states``
    a row for each state: where its mass lies; where the masses that it leads to begin, one for each
    value of the step's count; where the chances of those values begin; and which weight it has.
``steps``
    for each chain and step: its first state, its end state, where its masses begin, where they end,
    and the number of values. Masses lie in whole chunks. Mass 0 is a one, where each chain starts,
    and each chain ends with a step of one value.
"""

import math
from typing import Any

import numpy as np

from pymc_popssm.kernels.blocks import LANES, run
from pymc_popssm.kernels.jit import inline_helper, kernel
from pymc_popssm.kernels.special import exp
from pymc_popssm.kernels.variates import uniform
from pymc_popssm.kernels.vectors import CHUNK, add_scaled, dot

_SOURCE, _TARGET, _CHANCES, _WEIGHT = range(4)


@inline_helper
def _step(steps: Any, chain: int, k: int) -> tuple[Any, Any, Any, Any, int]:
    step = steps[chain, k]
    return np.uint64(step[0]), np.uint64(step[1]), np.uint64(step[2]), np.uint64(step[3]), step[4]


@kernel
def forward(trellis: Any, chances: Any, weights: Any, work: Any, logs: Any) -> None:
    """``logs`` gets each chain's log-likelihood. ``work`` is the masses, each state's weighted
    mass, and the factor by which each step scales its masses."""
    (states, steps), (masses, weighted, factors) = trellis, work
    for chain in range(len(steps)):
        factor, product, log = 1.0, 1.0, 0.0
        for k in range(steps.shape[1]):
            first, end, begin, stop, width = _step(steps, chain, k)
            n, total = (width + CHUNK - 1) // CHUNK, 0.0
            for i in range(begin, stop):
                masses[i] = 0.0
            for s in range(first, end):
                mass = masses[states[s, _SOURCE]] * weights[states[s, _WEIGHT]] * factor
                weighted[s] = mass = mass if mass > 1e-150 else 0.0
                add_scaled(masses, states[s, _TARGET], chances, states[s, _CHANCES], mass, n)
                total += mass
            factors[chain, k] = factor
            product /= factor
            if not 1e-100 < product < 1e100:
                product, log = 1.0, log + math.log(product)
            factor = 1 / total if total > 0 else 1.0
        logs[chain] = log + math.log(product) + math.log(total) if total > 0 else -math.inf


@kernel
def backward(
    trellis: Any, chances: Any, weights: Any, work: Any, future: Any, slopes: Any, shares: Any
) -> None:
    """After `forward`. ``future`` gets the log-likelihood's slope in each mass, and must be zero in
    the spare room. The slope in each chance and in each log-weight is added to the last two."""
    (states, steps), (masses, weighted, factors) = trellis, work
    for chain in range(len(steps) - 1, -1, -1):  # a prefetcher can follow one direction alone
        last = steps[chain, -1, 2]
        future[last] = 1 / masses[last] if masses[last] > 0 else 0.0
        for k in range(steps.shape[1] - 1, -1, -1):
            first, end, _, _, width = _step(steps, chain, k)
            n, factor = (width + CHUNK - 1) // CHUNK, factors[chain, k]
            for i in range(first, end):
                s = first + (end - np.uint64(1) - i)
                target, row, weight = states[s, _TARGET], states[s, _CHANCES], states[s, _WEIGHT]
                ahead = dot(chances, row, future, target, n)
                future[states[s, _SOURCE]] = min(ahead * weights[weight] * factor, 1e150)
                add_scaled(slopes, row, future, target, weighted[s], n)
                shares[weight] += weighted[s] * ahead


@kernel
def leaks(trellis: Any, tails: Any, weighted: Any, future: Any, out: Any) -> None:
    """After `backward`: the posterior mass that each step's window loses below and above, if the
    data favour what lies beyond an edge as they do the edge."""
    states, steps = trellis
    for chain in range(len(steps)):
        for k in range(steps.shape[1] - 1):
            first, end, _, _, width = _step(steps, chain, k)
            below = above = 0.0
            for s in range(first, end):
                target, row = np.int64(states[s, _TARGET]), np.int64(states[s, _CHANCES])
                below += weighted[s] * tails[0, row] * future[target]
                above += weighted[s] * tails[1, row + width - 1] * future[target + width - 1]
            out[0, chain, k], out[1, chain, k] = below, above


@kernel
def spans(steps: Any, masses: Any, future: Any, least: float, out: Any) -> None:
    """After `backward`: each step's first and last value that has this posterior mass."""
    for chain in range(len(steps)):
        for k in range(steps.shape[1] - 1):
            _, _, begin, stop, width = _step(steps, chain, k)
            stride, low, high = (width + CHUNK - 1) // CHUNK * CHUNK, width, -1
            for j in range(width):
                mass = 0.0
                for i in range(np.int64(begin) + j, np.int64(stop), stride):
                    mass += masses[i] * future[i]
                if mass > least:
                    low, high = min(low, j), j
            out[0, chain, k], out[1, chain, k] = (low, high) if high >= 0 else (0, width - 1)


@kernel
def sample(trellis: Any, chances: Any, work: Any, stream: Any, out: Any) -> None:
    """After `forward`: a draw of each step's value, as its place in the window."""
    (states, steps), (masses, weighted, _) = trellis, work
    for chain in range(len(steps) - 1, -1, -1):
        at = np.int64(steps[chain, -1, 2])
        for k in range(steps.shape[1] - 1, -1, -1):
            first, end, begin, _, width = _step(steps, chain, k)
            j = (at - np.int64(begin)) % ((width + CHUNK - 1) // CHUNK * CHUNK)
            if k < out.shape[1]:
                out[chain, k] = j
            left, chosen = uniform(stream) * masses[at], first
            for s in range(first, end):
                if states[s, _TARGET] == at - j:
                    mass = weighted[s] * chances[states[s, _CHANCES] + j]
                    chosen, left = s if mass > 0 else chosen, left - mass
                    if left < 0:
                        break
            at = np.int64(states[chosen, _SOURCE])


@kernel
def weigh(terms: Any, logs: Any, groups: Any, tops: Any, weights: Any) -> None:
    """Each weight is the exponential of a sum of logs, less the greatest in its group. ``terms``
    is where each weight's list ends, and the lists."""
    (ends, which), start = terms, np.uint64(0)
    tops[:] = -1e300
    for i in range(len(weights)):
        total = 0.0
        for k in range(start, np.uint64(ends[i])):
            total += logs[which[k]]
        weights[i] = total = total if total < math.inf else -math.inf
        tops[groups[i]], start = max(tops[groups[i]], total), np.uint64(ends[i])
    for i in range(len(weights)):
        weights[i] -= tops[groups[i]]
    for i in range(len(weights)):
        weights[i] = exp(weights[i])


@kernel
def spread(terms: Any, shares: Any, out: Any) -> None:
    """From slopes in the log-weights to slopes in the logs that they sum."""
    (ends, which), start = terms, np.uint64(0)
    out[:] = 0.0
    for i in range(len(shares)):
        for k in range(start, np.uint64(ends[i])):
            out[which[k]] += shares[i]
        start = np.uint64(ends[i])


@inline_helper
def _put_rows(memory: Any, at: int, rows: Any, start: int, n: int) -> int:
    for c in range(len(rows)):
        for i in range(n):
            memory[np.uint64(at + i)] = rows[c, np.uint64(start + i)]
        at += LANES
    return at


@inline_helper
def _load(program: Any, source: Any, places: Any, counts: Any, start: int, n: int) -> int:
    memory, at = program[1], program[2]
    for c in range(len(places)):
        for i in range(n):
            memory[np.uint64(at + i)] = source[places[c, np.uint64(start + i)]]
        at += LANES
    return _put_rows(memory, at, counts, start, n)


@kernel
def evaluate(program: Any, source: Any, places: Any, counts: Any, out: Any) -> None:
    """Run a block program for every column of its inputs: ``source[places]``, then ``counts``."""
    for start in range(0, out.shape[1], LANES):
        n = min(LANES, out.shape[1] - start)
        _load(program, source, places, counts, start, n)
        run(program)
        for c in range(len(out)):
            for i in range(n):
                out[c, np.uint64(start + i)] = program[1][np.uint64(program[3] + c * LANES + i)]


@kernel
def pull_back(
    program: Any, source: Any, places: Any, counts: Any, slopes: Any, wanted: Any, out: Any
) -> None:
    """As `evaluate`, for the program's pullback, which gives the slopes in the ``wanted`` rows of
    ``places``. They are added to ``out``, apart from those of states that cannot occur."""
    for start in range(0, slopes.shape[1], LANES):
        n = min(LANES, slopes.shape[1] - start)
        _put_rows(program[1], _load(program, source, places, counts, start, n), slopes, start, n)
        run(program)
        for c in range(len(wanted)):
            row = places[wanted[c]]
            for i in range(n):
                slope = program[1][np.uint64(program[3] + c * LANES + i)]
                out[row[np.uint64(start + i)]] += slope if abs(slope) < math.inf else 0.0


@kernel
def are_alike(bits: Any, like: Any) -> bool:
    """Whether each entry equals the one that ``like`` points to."""
    differences = 0
    for i in range(len(like)):
        differences |= bits[i] ^ bits[like[i]]
    return differences == 0
