"""Mixtures of Kalman filters, one for each history of a few categorical draws.

Each year every filter has a child for each choice of those draws. The discrete particle filter
(Fearnhead and Clifford 2003) then thins the children without bias. Or those that made the same
choice are merged (Kim 1994), which is approximate, but cheap and not random.

A filter is a row: its mean, its covariance, the log-density of the data given its history, its
place among its parent's generation's children, and its weight.
"""

import math
from typing import Any

import numpy as np

from pymc_popssm.kernels.blocks import run
from pymc_popssm.kernels.jit import helper, inline_helper, kernel
from pymc_popssm.kernels.variates import uniform


@helper
def _thin(children: Any, count: int, parents: Any, stream: Any) -> int:
    """Keep each child at most once, so that its weight, the last column, is right on average."""
    level, n_sure = 0.0, -1  # children above the level are sure to be kept
    while count > len(parents):
        heavy, light = 0, 0.0
        for i in range(count):
            above = n_sure >= 0 and children[i, -1] >= level
            heavy, light = heavy + above, light + (0.0 if above else children[i, -1])
        if heavy <= n_sure or heavy >= len(parents):
            break
        level, n_sure = light / (len(parents) - heavy), heavy
    n_kept, point = 0, uniform(stream)
    for i in range(count):
        weight = children[i, -1]
        point -= 0.0 if weight == 0 else 1.0 if weight >= level else weight / level
        if point < 0 and n_kept < len(parents):
            for j in range(parents.shape[1]):
                parents[n_kept, j] = children[i, j]
            parents[n_kept, -1], point, n_kept = max(weight, level), point + 1.0, n_kept + 1
    return n_kept


@helper
def _merge(children: Any, count: int, n_choices: int, n: int, parents: Any) -> int:
    """Sums are of offsets from the first child, so that what all agree on stays exact."""
    n_kept = 0
    for k in range(n_choices):
        out, first, total = parents[n_kept], 0, 0.0
        for j in range(len(out)):
            out[j] = 0.0
        for i in range(count):
            weight = children[i, -1]
            if weight > 0 and int(children[i, -2]) % n_choices == k:
                first, total = first if total else i, total + weight
                for r in range(n):
                    gap = weight * (children[i, r] - children[first, r])
                    out[r] += gap
                    for c in range(n):
                        spread = gap * (children[i, c] - children[first, c])
                        out[n + r * n + c] += spread + weight * children[i, n + r * n + c]
        if total > 1e-200:
            for j in range(n + n * n):
                out[j] *= 1 / total
            for r in range(n):
                for c in range(n):
                    out[n + r * n + c] -= out[r] * out[c]
            for r in range(n):
                out[r] += children[first, r]
            parents[n_kept, -1] = total
            n_kept += 1
    return n_kept


@inline_helper
def _put(memory: Any, at: int, lanes: int, values: Any, count: int) -> int:
    for j in range(count):
        memory[np.uint64(at + j * lanes)] = values[j]
    return at + count * lanes


@helper
def _collect(program: Any, lanes: int, queue: Any, n: int, children: Any, counts: Any) -> None:
    """A child's weight is at first the log-density of its year."""
    run(program)
    memory, size = program[1], children.shape[2] - 2
    for lane in range(n):
        at, b = program[3] + lane, queue[lane, 0]
        if math.isfinite(memory[at + size * lanes]):
            child = children[b, counts[b]]
            for j in range(size):
                child[j] = memory[np.uint64(at + j * lanes)]
            child[size], child[size + 1] = queue[lane, 1], memory[at + size * lanes]
            counts[b] += 1


@helper
def _normalise(children: Any, count: int, parents: Any, n_choices: int) -> float:
    top, mass = -math.inf, 0.0
    for i in range(count):
        top = max(top, children[i, -1])
    for i in range(count):
        weight = parents[int(children[i, -2]) // n_choices, -1]
        children[i, -1] = weight * math.exp(children[i, -1] - top)
        mass += children[i, -1]
    for i in range(count):
        children[i, -1] /= mass
    return top + math.log(mass)


@kernel
def run_mixtures(
    tables: Any,
    steps: Any,
    lanes: Any,
    choices: Any,
    n_merged: int,
    work: Any,
    origins: Any,
    stream: Any,
    out: Any,
) -> None:
    """A log-likelihood for each table of years. ``n_merged`` is a mean's size, or zero to thin.

    ``steps``, their ``lanes`` and ``choices`` are as `KalmanPrograms` makes them. ``work`` has the
    parents and the children of each table, their two counts, and a row for each lane. ``origins``
    gets the place of each filter that the first table keeps, by year.
    """
    (parents, children, counts, queue), size = work, work[0].shape[2] - 2
    for b in range(len(tables)):
        counts[0, b], out[b] = 1, 0.0
        for j in range(size + 2):
            parents[b, 0, j] = j > size
    for t in range(tables.shape[1]):
        program, width, levels, n = steps[min(t, 1)], lanes[min(t, 1)], choices[min(t, 1)], 0
        for b in range(len(tables)):
            counts[1, b] = 0
            for i in range(counts[0, b]):
                for k in range(len(levels)):
                    at = _put(program[1], program[2] + n, width, parents[b, i], size)
                    at = _put(program[1], at, width, levels[k], levels.shape[1])
                    _put(program[1], at, width, tables[b, t], tables.shape[2])
                    queue[n, 0], queue[n, 1], n = b, i * len(levels) + k, n + 1
                    if n == width:
                        _collect(program, width, queue, n, children, counts[1])
                        n = 0
        if n:
            _collect(program, width, queue, n, children, counts[1])
        for b in range(len(tables)):
            out[b] += _normalise(children[b], counts[1, b], parents[b], len(levels))
            if n_merged and counts[0, b] > 1:
                counts[0, b] = _merge(children[b], counts[1, b], len(levels), n_merged, parents[b])
            else:
                counts[0, b] = _thin(children[b], counts[1, b], parents[b], stream)
        for i in range(counts[0, 0]):
            origins[t, i] = parents[0, i, -2]
