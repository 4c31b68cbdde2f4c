"""Mixtures of Kalman filters, one for each history of a few categorical draws.

Each year every filter has a child for each choice of those draws. The discrete particle filter
(Fearnhead and Clifford 2003) then thins the children without bias. Or those that made the same
choice are merged (Kim 1994), which is approximate, but cheap and not random.

A filter is a column that ends with the log-density of the data given its history, and its
log-weight. It is dead unless that is finite. A *block* has a column for each lane of the programs,
so blocks go in and out of them whole. ``steps`` are the programs of `KalmanPrograms`, and
``choices`` are their numbers of choices.
"""

import math
from typing import Any

import numpy as np

from pymc_popssm.kernels.blocks import run
from pymc_popssm.kernels.jit import helper, inline_helper, kernel
from pymc_popssm.kernels.variates import uniform


@inline_helper
def _copy(source: Any, start: int, target: Any, at: int, count: int) -> None:
    for j in range(count):
        target[np.uint64(at + j)] = source[np.uint64(start + j)]


@helper
def _breed(step: Any, n_choices: int, parents: Any, i: int, children: Any) -> None:
    """The children of the block ``parents[i]``, whose year the step already holds."""
    (_, n_fields, lanes), is_alive = parents.shape, False
    for lane in range(lanes):
        is_alive |= math.isfinite(parents[i, -1, lane])
    if is_alive:
        size = n_fields * lanes
        _copy(parents.flat, i * size, step[1], step[2], size)
        run(step)
        _copy(step[1], step[3], children.flat, i * n_choices * size, n_choices * size)
    else:
        children[i * n_choices : (i + 1) * n_choices, -1] = -math.inf


@helper
def _load_year(step: Any, parents: Any, tables: Any, t: int) -> None:
    """A table for each lane, into the step's last input. Spare lanes repeat the last one."""
    _, n_fields, lanes = parents.shape
    start = step[2] + n_fields * lanes
    for lane in range(lanes):
        year = tables[min(lane, len(tables) - 1), t]
        for j in range(len(year)):
            step[1][np.uint64(start + j * lanes + lane)] = year[j]


@kernel
def run_merged(
    tables: Any, steps: Any, choices: Any, merge: Any, parents: Any, children: Any, out: Any
) -> None:
    """The last log-weights, by table and choice. Each lane takes a table.

    ``children`` and ``parents`` are the input and the output of the program ``merge``.
    """
    lanes = parents.shape[2]
    for start in range(0, len(tables), lanes):
        parents[0], count = 0.0, 1
        for t in range(tables.shape[1]):
            step, n_choices = steps[min(t, 1)], choices[min(t, 1)]
            _load_year(step, parents, tables[start:], t)
            for i in range(len(parents) if count > 1 else 1):
                if i >= count:
                    parents[i, -1] = -math.inf
                _breed(step, n_choices, parents, i, children if count > 1 else parents)
            if count > 1:
                run(merge)
            count = n_choices
        for lane in range(min(lanes, len(tables) - start)):
            for k in range(out.shape[1]):
                out[start + lane, k] = parents[k, -1, lane] if k < count else -math.inf


@helper
def _thin(weights: Any, size: int, places: Any, stream: Any) -> tuple[int, float]:
    """Keep each child at most once, and fill ``places``. Returns their number, and the level to
    which a lighter one's weight must rise to be right on average."""
    level, n_sure, n_alive = 0.0, -1, 0  # children above the level are sure to be kept
    for weight in weights:
        n_alive += weight > 0
    while n_alive > size:
        heavy, light = 0, 0.0
        for weight in weights:
            above = n_sure >= 0 and weight >= level
            heavy, light = heavy + above, light + (0.0 if above else weight)
        if heavy <= n_sure or heavy >= size:
            break
        level, n_sure = light / (size - heavy), heavy
    n_kept, point = 0, uniform(stream)
    for i, weight in enumerate(weights):
        point -= 0.0 if weight == 0 else 1.0 if weight >= level else weight / level
        if point < 0 and n_kept < size:
            places[n_kept], point, n_kept = i, point + 1.0, n_kept + 1
    return n_kept, level


@helper
def _weigh(children: Any, count: int, n_choices: int, weights: Any) -> float:
    """The weights of ``count`` parents' children, over the largest. Returns its logarithm."""
    top, lanes = -math.inf, children.shape[2]
    for i in range(count):
        block, lane = divmod(np.uint64(i), np.uint64(lanes))
        for k in range(n_choices):
            value = children[np.int64(block) * n_choices + k, -1, lane]
            weights[i * n_choices + k] = value = value if value < math.inf else -math.inf
            top = max(top, value)
    for j in range(count * n_choices):
        weights[j] = math.exp(weights[j] - top) if top > -math.inf else 0.0
    return top


@kernel
def run_thinned(table: Any, steps: Any, choices: Any, work: Any, origins: Any, stream: Any) -> int:
    """The number of filters that are left. ``table`` has a first axis of length one.

    ``work`` has the blocks of parents and of children, and room for the children's weights.
    ``origins`` gets, by year, each kept filter's place among the children.
    """
    (parents, children, weights), count = work, 1
    _, n_fields, lanes = parents.shape
    parents[0] = 0.0
    for t in range(table.shape[1]):
        step, n_choices = steps[min(t, 1)], choices[min(t, 1)]
        _load_year(step, parents, table, t)
        for i in range(-(-count // lanes)):
            _breed(step, n_choices, parents, i, children)
        top = _weigh(children, count, n_choices, weights)
        count, level = _thin(weights[: count * n_choices], origins.shape[1], origins[t], stream)
        floor = top + math.log(level)
        for i in range(count):
            parent, k = divmod(origins[t, i], n_choices)
            (block, lane), (old_block, old_lane) = divmod(i, lanes), divmod(parent, lanes)
            for j in range(n_fields):
                parents[block, j, lane] = children[old_block * n_choices + k, j, old_lane]
            parents[block, -1, lane] = max(parents[block, -1, lane], floor)
    return count
