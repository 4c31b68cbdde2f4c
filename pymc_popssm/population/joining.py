"""Sites that join a population in different years.

A site's stages are zero until it joins, and then come from ``initial``. So every year holds the
draws of ``initial`` as well as those of the transition. Draws that no site needs in a year are
pinned to one value, which spares a sampler from moving them.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import split
from pymc_popssm.compile.scalar_graph import ScalarGraph
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.families import counts
from pymc_popssm.dynamics.tracing import Closure
from pymc_popssm.dynamics.year import Draw, YearGraph


def _sites_served(year: YearGraph, site_of: Sequence[Any], examples: Any) -> list[Any]:
    """For each cell of each draw: the one site whose stages it can affect, or else -1."""
    values = [draw.value for draw in year.draws]
    if not values:
        return []
    examples = {v: np.ones(v.type.shape, v.dtype) for v in values} | examples
    graph = ScalarGraph(values, year.graphs, examples)
    shapes, n_stages = [draw.shape for draw in year.draws], len(year.stages)
    low, high = np.full((2, sum(map(math.prod, shapes))), [[np.inf], [-np.inf]])

    def spread(cells: Any, lows: Any, highs: Any) -> None:
        rows, read = graph.reads([cells], [np.arange(cells.size)], cells.size).nonzero()
        np.minimum.at(low, read, lows.ravel()[rows])
        np.maximum.at(high, read, highs.ravel()[rows])

    for cells, sites in zip(graph.outputs, site_of, strict=False):
        spread(cells, sites, sites)
    outputs = graph.outputs[n_stages:]
    for draw, lows, highs in reversed(
        list(zip(year.draws, split(low, shapes), split(high, shapes), strict=True))
    ):
        if draw.family is counts.Multinomial:
            lows[...], highs[...] = lows.min(-1, keepdims=True), highs.max(-1, keepdims=True)
        for i in reversed(range(len(draw.params))):
            is_count = draw.family is counts.Multinomial and i == 0
            cells = outputs.pop()
            if draw.family is counts.Categorical:
                cells = np.moveaxis(cells, -1, 0)
                cells = cells.reshape(
                    len(cells), *[1] * (lows.ndim + 1 - cells.ndim), *cells.shape[1:]
                )
            spread(*np.broadcast_arrays(cells[..., None] if is_count else cells, lows, highs))
    return split(np.where(low == high, low, -1).astype(int), shapes)


def _pinned(draw: Draw, sites: Any, is_on: Variable) -> Draw:
    if not draw.family.discrete or draw.family is counts.Categorical:
        return draw
    sites = sites[..., 0] if draw.family is counts.Multinomial else sites
    is_needed = (sites < 0) | is_on[np.maximum(sites, 0)]
    params = list(draw.params)
    i, otherwise = (1, params[0]) if draw.family is counts.DiscreteUniform else (0, 0)
    params[i] = pt.specify_shape(pt.switch(is_needed, params[i], otherwise), sites.shape)
    return dataclasses.replace(draw, params=params)


def _only_at(year: YearGraph, is_on: Variable, site_of: Sequence[Any], examples: Any) -> YearGraph:
    served = _sites_served(year, site_of, examples)
    return YearGraph(
        [_pinned(draw, sites, is_on) for draw, sites in zip(year.draws, served, strict=True)],
        [pt.switch(is_on[sites], v, 0) for v, sites in zip(year.stages, site_of, strict=True)],
    )


def join(
    dynamics: Dynamics, arrivals: YearGraph, first: Any, site_of: Sequence[Any], closure: Closure
) -> None:
    """``first`` is the position of each site's first year, and ``site_of`` has the site of each
    cell of each stage. ``arrivals`` is the first year again, in the symbols of a later one."""
    histories = zip(dynamics.lagged, dynamics.state[len(site_of) :], strict=True)
    of_stage = dict(zip(dynamics.stages, site_of, strict=True))
    site_of = [*site_of, *(np.broadcast_to(of_stage[s], v.type.shape) for s, v in histories)]
    later = np.arange(1, len(dynamics.years))[:, None]
    has_joined, joins = (
        closure.add_series(pt.constant(v)) for v in (later > first, later == first)
    )
    # As a symbol, this leaves every site with the same formulas, so that all can be summed out.
    starts = closure.add_shared(pt.constant(first == 0))
    dynamics.lasting = {has_joined: True, joins: False}
    # An example in which every draw counts shows a guide all that it may have to aim.
    closure.example.values |= dict.fromkeys([has_joined, joins, starts], np.ones(len(first), bool))
    examples = closure.examples()
    dynamics.initial = _only_at(dynamics.initial, starts, site_of, examples)
    old = _only_at(dynamics.transition, has_joined, site_of, examples)
    new = _only_at(arrivals, joins, site_of, examples)
    stages = [a + b for a, b in zip(old.stages, new.stages, strict=True)]
    taken = [
        each._replace(amount=pt.switch(has_joined[of_stage[each.stage]], each.amount, 0))
        for each in dynamics.transition.taken
    ]
    dynamics.transition = YearGraph(old.draws + new.draws, stages, taken=taken)
