"""Redraw a site's whole path given the others, from a small pool of states in each year.

A pool is a few evenly spaced points on a line through the present state, placed so that each of
them would give the same pool. Forward filtering and backward sampling then pick a path among them
(Neal 2003). If the pools hold all the states, that is the exact conditional distribution of the
site's path (Touloupou, Finkenstädt and Spencer 2020). Sites of one *colour* share no term of the
density, so they move together.

Most moves are over-relaxed: each year goes to the quantile opposite its present one. Counts and
parameters that hold each other in place then travel along their ridge, instead of diffusing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_popssm.kernels.blocks import run
from pymc_popssm.kernels.jit import allocating_helper, allocating_kernel, helper, inline_helper
from pymc_popssm.kernels.special import exp
from pymc_popssm.kernels.variates import uniform

#: What a term reads of its site: both years' nodes, last year's alone, or as a survey.
BOTH, BEFORE, SURVEY = range(3)
#: The most points in a pool.
MAX_SIZE = 5
#: The share of moves that are over-relaxed.
_RELAXING = 0.95


class Layout(NamedTuple):
    """Lists laid end to end, and where each begins. A first axis of two is the kind of year."""

    #: The first site of each colour.
    colours: Any
    #: Each site's free nodes, by kind of year.
    node_starts: Any
    nodes: Any
    #: Each colour's terms, by kind of year, as rows of (term, site, what it reads).
    term_starts: Any
    terms: Any
    is_real: Any
    #: The sites that some other term of the model reads.
    is_read: Any


@helper
def _choose_line(layout: Any, site: int, kind: int, noise: Any, line: Any) -> None:
    """The node that moves, another that moves with it or against it, and that sign."""
    first, n = layout.node_starts[kind, site], layout.node_starts[kind, site + 1]
    n -= first
    line[0], line[1], line[2] = layout.nodes[first + int(noise[0] * n)] if n else -1, 0, 0
    if n > 1 and noise[1] < 0.4:
        line[1] = layout.nodes[first + (int(noise[0] * n) + 1 + int(noise[2] * (n - 1))) % n]
        if layout.is_real[line[0]] == layout.is_real[line[1]]:
            line[2] = 1 if noise[1] < 0.2 else -1


@helper
def _choose_pools(
    layout: Any, first: int, x: Any, tuned: Any, size: int, pools: Any, stream: Any
) -> None:
    """Nothing but the present state's place in its pool depends on the state."""
    lines, gaps, places, noise = pools
    for b in range(len(lines)):
        is_alike, is_centred = uniform(stream) < 0.5, uniform(stream) < 0.9
        share = 1.0 if not layout.is_read[first + b] else 0.1 ** max(1.5 * uniform(stream) - 0.3, 0)
        for t in range(len(x)):
            for i in range(4 if t == 0 or not is_alike else 0):
                noise[i] = uniform(stream)
            _choose_line(layout, first + b, min(t, 1), noise, lines[b, t])
            node, gaps[b, t], places[b, t] = lines[b, t, 0], 0.0, 0
            if node >= 0 and uniform(stream) < share:
                centre, gap = tuned[0, t, node], tuned[1, t, node] * 5 / size
                gap *= 0.8 + 0.4 * noise[3] if is_centred else 0.2 + 2 * noise[3] * noise[3]
                low = centre - 0.5 * size * gap
                if not layout.is_real[node]:
                    gap = max(np.floor(gap + 0.5), 1.0) if size > 3 else 1.0
                    low = max(np.floor(centre - 0.5 * size * gap + 0.5 + uniform(stream)), 0.0)
                    low *= size > 3
                shift = 0 if is_centred else int(uniform(stream) * size)
                place = np.floor((x[t, node] - low) / gap) + shift
                gaps[b, t], places[b, t] = gap, int(place) % size


@inline_helper
def _put(x: Any, pools: Any, b: int, t: int, j: int, memory: Any, at: int) -> None:
    """Write a pool's j-th point into a copy of x that begins at ``at``."""
    lines, gaps, places, _ = pools
    node, other, shift = lines[b, t, 0], lines[b, t, 1], (j - places[b, t]) * gaps[b, t]
    if node >= 0:
        memory[at + t * x.shape[1] + node] = x[t, node] + shift
        if lines[b, t, 2]:
            memory[at + t * x.shape[1] + other] = x[t, other] + shift * lines[b, t, 2]


@helper
def _put_all(x: Any, pools: Any, j: int, memory: Any, at: int) -> None:
    for b in range(len(pools[0])):
        for t in range(len(x)):
            _put(x, pools, b, t, j, memory, at)


@helper
def _add_terms(
    layout: Any, colour: int, memory: Any, width: int, what: int, floor: float, out: Any
) -> None:
    first = layout.colours[colour]
    for kind in range(2):
        for k in range(layout.term_starts[kind, colour], layout.term_starts[kind, colour + 1]):
            if layout.terms[k, 2] == what:
                at, b = layout.terms[k, 0], layout.terms[k, 1] - first
                for t in range(kind, out.shape[1] if kind else 1):
                    term = memory[np.uint64(at + t * width)]
                    out[b, t] += term if floor < term < math.inf else floor


@helper
def _want_terms(layout: Any, colour: int, size: int, n: int, mask: Any) -> None:
    """A term that reads only last year's nodes is the same at each of this year's points."""
    for i in range(MAX_SIZE * n):
        mask[i] = 0.0
    for kind in range(2):
        for k in range(layout.term_starts[kind, colour], layout.term_starts[kind, colour + 1]):
            what = layout.terms[k, 2]
            for j in range(size if what == BOTH else 1 if what == BEFORE else 0):
                mask[j * n + layout.terms[k, 0]] = 1.0


@helper
def _opposite(weights: Any, present: int, stream: Any) -> float:
    """The share of the weights that lies above a random point within the present one."""
    total = above = 0.0
    for j in range(len(weights)):
        total += weights[j]
        above += weights[j] * (j > present)
    return (above + weights[present] * uniform(stream)) / total


@helper
def _pick(weights: Any, share: float) -> int:
    total = 0.0
    for weight in weights:
        total += weight
    left, chosen = share * total, -1
    for j in range(len(weights)):
        if weights[j] > 0 and not left < 0:
            chosen, left = j, left - weights[j]
    return chosen


@allocating_helper
def _choose_paths(scores: Any, places: Any, relaxing: Any, stream: Any) -> Any:
    """``scores`` is by last year's point, this year's point, site and year."""
    size, (n_sites, n_years) = len(scores), places.shape
    chosen, weights = places.copy(), np.empty(size)
    logs, terms = np.zeros((n_years + 1, size, n_sites)), np.empty((size, n_sites))
    tops, totals = np.empty(n_sites), np.empty(n_sites)
    for t in range(n_years):
        for j in range(size):
            tops[:], totals[:] = -1e300, 0.0
            for i in range(size):
                for b in range(n_sites):
                    terms[i, b] = logs[t, i, b] + scores[i, j, b, t]
                    tops[b] = max(tops[b], terms[i, b])
            for i in range(size):
                for b in range(n_sites):
                    scores[i, j, b, t] = share = exp(terms[i, b] - tops[b])
                    totals[b] += share
            for b in range(n_sites):
                logs[t + 1, j, b] = tops[b] + math.log(totals[b])
    for b in range(n_sites):
        top = logs[n_years, :, b].max()
        for j in range(size):
            weights[j] = exp(logs[n_years, j, b] - top)
        old = new = weights
        is_relaxed = uniform(stream) < relaxing[b]
        for t in range(n_years - 1 if top > -math.inf else -1, -1, -1):
            share = _opposite(old, places[b, t], stream) if is_relaxed else uniform(stream)
            chosen[b, t] = _pick(new, share)
            old, new = scores[:, places[b, t], b, t], scores[:, chosen[b, t], b, t]
    return chosen


@helper
def _rest(program: Any, floor: float) -> float:
    run(program)
    total = program[1][program[3]]
    return total if floor < total < math.inf else floor


@allocating_kernel
def sweep(
    layout: Any,
    programs: Any,
    n_cells: int,
    x: Any,
    tuned: Any,
    size: int,
    floor: float,
    n_sweeps: int,
    stream: Any,
) -> float:
    """Move the nodes x, with a row for each year, and return the share of pools that moved them.

    The programs give: from last year's nodes, `MAX_SIZE` versions of this year's, and a mask of
    those wanted, each version's log-densities; from the nodes, ``n_cells`` log-densities of each
    year's surveys; and from the nodes, the model's other terms. ``tuned`` has each node's typical
    value, and then its spread.
    No term counts as less than ``floor``, so a finite one lets an impossible path mend.
    """
    laws, surveys, rest = programs
    (n_years, n), flat = x.shape, x.ravel()
    before, now, mask = laws[2], laws[2] + x.size, laws[2] + (1 + MAX_SIZE) * x.size
    copies = ((laws[1], before), (surveys[1], surveys[2]), (rest[1], rest[2]))
    for memory, at in copies:
        for i in range(x.size):
            memory[at + i] = flat[i]
    level, n_moved, n_pools = _rest(rest, floor), 0, 0
    for turn in range(n_sweeps * (len(layout.colours) - 1)):
        colour = turn % (len(layout.colours) - 1)
        first = layout.colours[colour]
        shape = (layout.colours[colour + 1] - first, n_years)
        lines, gaps, places = (
            np.empty((*shape, 3), np.int64),
            np.empty(shape),
            np.empty(shape, np.int64),
        )
        pools = (lines, gaps, places, np.empty(4))
        _choose_pools(layout, first, x, tuned, size, pools, stream)

        scores, seen, others = (
            np.empty((size, size, *shape)),
            np.zeros((size, *shape)),
            np.empty(shape),
        )
        for j in range(size):
            _put_all(x, pools, j, surveys[1], surveys[2])
            run(surveys)
            _add_terms(layout, colour, surveys[1][surveys[3] :], n_cells, SURVEY, floor, seen[j])
            version = laws[1][now + j * x.size :]
            for i in range(x.size):
                version[i] = flat[i]
            _put_all(x, pools, j, version, 0)
        _want_terms(layout, colour, size, n, laws[1][mask:])
        for i in range(size):
            _put_all(x, pools, i, laws[1], before)
            run(laws)
            others[:] = 0.0
            _add_terms(layout, colour, laws[1][laws[3] :], n, BEFORE, floor, others)
            for j in range(size):
                for b in range(shape[0]):
                    for t in range(n_years):
                        scores[i, j, b, t] = seen[j, b, t] + others[b, t]
                terms = laws[1][laws[3] + j * x.size :]
                _add_terms(layout, colour, terms, n, BOTH, floor, scores[i, j])

        # The opposite path, by a density that lacks a term, would be refused again and again.
        is_whole = ~layout.is_read[first : first + shape[0]] & (floor == -math.inf)
        chosen = _choose_paths(scores, places, _RELAXING * is_whole, stream)
        for b in range(shape[0]):
            if layout.is_read[first + b]:
                for t in range(n_years):
                    _put(x, pools, b, t, chosen[b, t], rest[1], rest[2])
                proposed = _rest(rest, floor)
                if proposed >= level or math.log(uniform(stream)) < proposed - level:
                    level = proposed
                else:
                    for t in range(n_years):
                        chosen[b, t] = places[b, t]
            for t in range(n_years):
                for memory, at in copies:
                    _put(x, pools, b, t, chosen[b, t], memory, at)
                _put(x, pools, b, t, chosen[b, t], flat, 0)
                if gaps[b, t] > 0:
                    n_moved, n_pools = n_moved + (chosen[b, t] != places[b, t]), n_pools + 1
    return n_moved / max(n_pools, 1)
