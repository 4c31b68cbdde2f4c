"""Redraw a site's whole path given the others, from a small pool of states in each year.

A pool is a few evenly spaced points on a line through the present state, placed so that each of
them would give the same pool. Forward filtering and backward sampling then pick a path among them
(Neal 2003). If the pools hold all the states, that is the exact conditional distribution of the
site's path (Touloupou, Finkenstädt and Spencer 2020). Sites of one *colour* share no term of the
density, so they move together. The surveys that read one site alone are computed once for all the
colours.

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

#: What a term reads of its site: both years' nodes, last year's alone; or this year's, as a survey
#: of that site alone or of several.
BOTH, BEFORE, OWN_SURVEY, SHARED_SURVEY = range(4)
#: The most points in a pool. Smaller pools are for counts that have so few values, and those of
#: four points for sites with several counts of zero or one. They are mostly squares, not lines.
MAX_SIZE, SQUARE = 5, 4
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


class Terms(NamedTuple):
    """A program, with flat views of the nodes that it takes and of its log-densities by year."""

    program: Any
    nodes: Any
    logps: Any


@helper
def _choose_line(layout: Any, site: int, kind: int, noise: Any, is_square: bool, line: Any) -> None:
    """The node that moves, another that moves with it or against it, and that sign; or `SQUARE`,
    if the two move apart."""
    first, n = layout.node_starts[kind, site], layout.node_starts[kind, site + 1]
    n -= first
    line[0], line[1], line[2] = layout.nodes[first + int(noise[0] * n)] if n else -1, 0, 0
    if n > 1 and (is_square or noise[1] < 0.4):
        line[1] = layout.nodes[first + (int(noise[0] * n) + 1 + int(noise[2] * (n - 1))) % n]
        if layout.is_real[line[0]] == layout.is_real[line[1]]:
            line[2] = SQUARE if is_square else 1 if noise[1] < 0.2 else -1


@helper
def _choose_pools(layout: Any, x: Any, tuned: Any, size: int, pools: Any, stream: Any) -> None:
    """Nothing but the present state's place in its pool depends on the state."""
    lines, gaps, places, noise = pools
    for b in range(len(lines)):
        is_alike, is_centred = uniform(stream) < 0.5, uniform(stream) < 0.9
        share = 1.0 if not layout.is_read[b] else 0.1 ** max(1.5 * uniform(stream) - 0.3, 0)
        for t in range(len(x)):
            for i in range(4 if t == 0 or not is_alike else 0):
                noise[i] = uniform(stream)
            _choose_line(layout, b, min(t, 1), noise, size == SQUARE and is_centred, lines[b, t])
            node, gaps[b, t], places[b, t] = lines[b, t, 0], 0.0, 0
            if node >= 0 and uniform(stream) < share:
                centre, gap = tuned[0, t, node], tuned[1, t, node] * 5 / size
                gap *= 0.8 + 0.4 * noise[3] if is_centred else 0.2 + 2 * noise[3] * noise[3]
                low = centre - 0.5 * size * gap
                if not layout.is_real[node]:
                    gap = max(np.floor(gap + 0.5), 1.0) if size == MAX_SIZE else 1.0
                    low = max(np.floor(centre - 0.5 * size * gap + 0.5 + uniform(stream)), 0.0)
                    low *= size == MAX_SIZE
                shift = 0 if is_centred else int(uniform(stream) * size)
                place = np.floor((x[t, node] - low) / gap) + shift
                if lines[b, t, 2] == SQUARE:
                    place = x[t, node] % 2 + 2 * (x[t, lines[b, t, 1]] % 2)
                gaps[b, t], places[b, t] = gap, int(place) % size


@inline_helper
def _put(x: Any, pools: Any, b: int, t: int, j: int, copy: Any) -> None:
    """Write a pool's j-th point into a flat copy of x."""
    lines, gaps, places, _ = pools
    node, other, sign, place = lines[b, t, 0], lines[b, t, 1], lines[b, t, 2], places[b, t]
    if node >= 0:
        steps = (j & 1) - (place & 1) if sign == SQUARE else j - place
        copy[t * x.shape[1] + node] = x[t, node] + steps * gaps[b, t]
        if sign:
            steps = (j >> 1) - (place >> 1) if sign == SQUARE else steps * sign
            copy[t * x.shape[1] + other] = x[t, other] + steps * gaps[b, t]


@helper
def _put_all(x: Any, pools: Any, first: int, stop: int, j: int, copy: Any) -> None:
    for b in range(first, stop):
        for t in range(len(x)):
            _put(x, pools, b, t, j, copy)


@helper
def _copy(flat: Any, copy: Any) -> None:
    for i in range(len(flat)):
        copy[i] = flat[i]


@helper
def _add_terms(layout: Any, colour: int, logps: Any, what: int, floor: float, out: Any) -> None:
    """``out`` has a row for each site of the colour."""
    first, width = layout.colours[colour], len(logps) // out.shape[1]
    for kind in range(2):
        for k in range(layout.term_starts[kind, colour], layout.term_starts[kind, colour + 1]):
            if layout.terms[k, 2] == what:
                at, b = layout.terms[k, 0], layout.terms[k, 1] - first
                for t in range(kind, out.shape[1] if kind else 1):
                    term = logps[np.uint64(at + t * width)]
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
def _choose_paths(logps: Any, places: Any, relaxing: Any, stream: Any) -> Any:
    """``logps`` is by last year's point, this year's point, site and year."""
    size, (n_sites, n_years) = len(logps), places.shape
    chosen, weights = places.copy(), np.empty(size)
    logs, terms = np.zeros((n_years + 1, size, n_sites)), np.empty((size, n_sites))
    tops, totals = np.empty(n_sites), np.empty(n_sites)
    for t in range(n_years):
        for j in range(size):
            tops[:], totals[:] = -1e300, 0.0
            for i in range(size):
                for b in range(n_sites):
                    terms[i, b] = logs[t, i, b] + logps[i, j, b, t]
                    tops[b] = max(tops[b], terms[i, b])
            for i in range(size):
                for b in range(n_sites):
                    logps[i, j, b, t] = share = exp(terms[i, b] - tops[b])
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
            old, new = logps[:, places[b, t], b, t], logps[:, chosen[b, t], b, t]
    return chosen


@helper
def _total(terms: Any, floor: float) -> float:
    run(terms.program)
    return terms.logps[0] if floor < terms.logps[0] < math.inf else floor


@allocating_helper
def _pool_logps(
    layout: Any, programs: Any, colour: int, x: Any, pools: Any, seen: Any, floor: float
) -> Any:
    """As `_choose_paths` takes them. ``seen`` has those of the sites' own surveys, by point."""
    (laws, versions, wanted, _, shared, _), size = programs, len(seen)
    first, stop = layout.colours[colour], layout.colours[colour + 1]
    logps, others = np.empty((size, size, stop - first, len(x))), np.empty((stop - first, len(x)))
    for j in range(size):
        _put_all(x, pools, first, stop, j, shared.nodes)
        run(shared.program)
        _add_terms(layout, colour, shared.logps, SHARED_SURVEY, floor, seen[j, first:stop])
        _copy(x.ravel(), versions[j * x.size :])
        _put_all(x, pools, first, stop, j, versions[j * x.size :])
    _want_terms(layout, colour, size, x.shape[1], wanted)
    for i in range(size):
        _put_all(x, pools, first, stop, i, laws.nodes)
        run(laws.program)
        others[:] = 0.0
        _add_terms(layout, colour, laws.logps[: x.size], BEFORE, floor, others)
        for j in range(size):
            for b in range(stop - first):
                for t in range(len(x)):
                    logps[i, j, b, t] = seen[j, first + b, t] + others[b, t]
            version = laws.logps[j * x.size : (j + 1) * x.size]
            _add_terms(layout, colour, version, BOTH, floor, logps[i, j])
    return logps


@allocating_kernel
def sweep(
    layout: Any, programs: Any, x: Any, tuned: Any, size: int, floor: float, stream: Any
) -> float:
    """Move the nodes x, with a row for each year, and return the share of pools that moved them.

    ``programs`` are: the `Terms` of the nodes' laws, which take last year's nodes; their other
    inputs, which are `MAX_SIZE` versions of this year's nodes and a mask of the terms wanted; and
    the `Terms` of the sites' own surveys, of the shared ones, and of the rest of the model.
    ``tuned`` has each node's typical value, and then its spread. No term counts as less than
    ``floor``, so a finite one lets an impossible path be repaired.
    """
    (laws, _, _, own, shared, rest), flat = programs, x.ravel()
    for terms in (laws, own, shared, rest):
        _copy(flat, terms.nodes)
    shape = (layout.colours[-1], len(x))
    gaps, places = np.empty(shape), np.empty(shape, np.int64)
    pools = (np.empty((*shape, 3), np.int64), gaps, places, np.empty(4))
    _choose_pools(layout, x, tuned, size, pools, stream)
    seen = np.zeros((size, *shape))
    for j in range(size):
        _put_all(x, pools, 0, len(gaps), j, own.nodes)
        run(own.program)
        for colour in range(len(layout.colours) - 1):
            first, stop = layout.colours[colour], layout.colours[colour + 1]
            _add_terms(layout, colour, own.logps, OWN_SURVEY, floor, seen[j, first:stop])

    level, n_moved, n_pools = _total(rest, floor), 0, 0
    for colour in range(len(layout.colours) - 1):
        first, stop = layout.colours[colour], layout.colours[colour + 1]
        logps = _pool_logps(layout, programs, colour, x, pools, seen, floor)
        # The opposite path, by a density that lacks a term, would be refused again and again.
        is_whole = ~layout.is_read[first:stop] & (floor == -math.inf)
        paths = _choose_paths(logps, places[first:stop], _RELAXING * is_whole, stream)
        for b in range(first, stop):
            chosen = paths[b - first]
            if layout.is_read[b]:
                for t in range(len(x)):
                    _put(x, pools, b, t, chosen[t], rest.nodes)
                proposed = _total(rest, floor)
                if proposed >= level or math.log(uniform(stream)) < proposed - level:
                    level = proposed
                else:
                    chosen = places[b]
            for t in range(len(x)):
                for copy in (laws.nodes, shared.nodes, rest.nodes, flat):  # x itself comes last
                    _put(x, pools, b, t, chosen[t], copy)
                if gaps[b, t] > 0:
                    n_moved, n_pools = n_moved + (chosen[t] != places[b, t]), n_pools + 1
    return n_moved / max(n_pools, 1)
