"""A year as scalar nodes, each a function of earlier ones, and their slopes at a reference path.

A variable is measured by its *departure* from the reference r. That is x - r, or on a *curve*
either r log(x / r) or exp(x - r) - 1. All have the same slope at r, so which is used can change
without compiling again.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import (
    is_real,
    joined,
    nodes_between,
    placeholder,
    rebuild,
    split,
    used,
)
from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.compile.relax import relax
from pymc_popssm.compile.scalar_graph import ScalarGraph
from pymc_popssm.dynamics.families import Family, counts, reals
from pymc_popssm.dynamics.guide.prediction import roots_of
from pymc_popssm.dynamics.guide.readings import IS_SMOOTH, UNSEEN, readings_of
from pymc_popssm.dynamics.lookahead.elimination import Index, Nodes
from pymc_popssm.dynamics.scan import Symbols, for_each
from pymc_popssm.dynamics.structure import elementwise, kinks_of
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.dynamics.year import Draw, YearGraph
from pymc_popssm.kernels.information import FIXED, OBSERVED, RANDOM

#: A probe's step, as a share of its variable's size. A slope then has about that relative error,
#: and far less rounding noise than would upset a trajectory.
_STEP = 1e-4
#: A curve stops at this ratio to the reference, or its inverse, so that a departure is finite.
_LEAST_RATIO = 1e-8


@dataclasses.dataclass(frozen=True)
class Centre:
    """A tensor's reference value. If it has a ``curve``, "log" or "exp", then ``is_curved`` marks
    the entries that are measured on that."""

    value: Variable
    is_curved: Variable
    curve: str | None

    @classmethod
    def like(cls, symbol: Variable, curve: str | None) -> "Centre":
        value, is_curved = (placeholder("float64", symbol.type.shape) for _ in range(2))
        return cls(value, is_curved, curve)

    def within(self, symbols: Symbols) -> "Centre":
        return Centre(symbols[self.value], symbols[self.is_curved], self.curve)

    def departure(self, x: Variable) -> Variable:
        if self.curve is None:
            return x - self.value
        if self.curve == "exp":
            curved = pt.exp(pt.minimum(x - self.value, -math.log(_LEAST_RATIO))) - 1
        else:
            unit = pt.switch(self.is_curved, self.value, 1.0)
            curved = unit * pt.log(pt.maximum(x * (1 / unit), _LEAST_RATIO))
        return pt.switch(self.is_curved, curved, x - self.value)


def _curve_of(draw: Draw, year: YearGraph) -> str | None:
    """Data may be linear in the logarithm of a positive draw, or in the exponential of a normal."""
    law = draw.law()
    if law.log_moments() is not None:
        return "log"
    nodes = nodes_between((), year.graphs)
    powers = [node.inputs[0] for node in nodes if isinstance(elementwise(node), ps.Exp)]
    exponents = [v for v in powers if used([draw.value], [v]) and kinks_of(v, [draw.value]) == []]
    return "exp" if exponents and isinstance(law, reals.Normal) else None


def _of_draw(law: Family, x: Variable, centre: Variable) -> tuple[Variable, Variable]:
    """The mean and variance of each element's departure, given all before it."""
    law = law.defined()
    logs = law.log_moments()
    if logs is not None:
        return centre * (logs[0] - pt.log(centre)), pt.sqr(centre * logs[1])
    if isinstance(law, counts.Multinomial):
        first = pt.zeros((*law.shape[:-1], 1))
        left = law.params[0][..., None] - pt.concatenate([first, x[..., :-1].cumsum(-1)], axis=-1)
        hazards = pt.broadcast_to(law.hazards(), law.normal_shape(law.shape))
        law = counts.Binomial(law.shape, left, pt.concatenate([hazards, first + 1], axis=-1))
    mean, variance = law.moments() if law.discrete else law.near(centre)
    return mean - centre, counts.with_rare_tail(variance) if law.discrete else variance


def _end_to_end(nodes: Sequence[tuple[Any, ...]], column: int) -> Variable:
    """One column of the rows (values, weights, kinds, shape), as a vector."""
    vector = joined([pt.broadcast_to(node[column], node[3]) for node in nodes])
    return pt.specify_shape(vector, sum(math.prod(node[3]) for node in nodes))


class LinearisedYear:
    """``before``, ``drawn`` and ``after`` are the centres of last year's stages, the draws and this
    year's stages. ``examples`` has a plausible value for each symbol of the year and the surveys.
    Real stages can be in logarithms only if it ``has_logs``."""

    def __init__(
        self,
        year: YearGraph,
        state: Tensors,
        streams: Sequence[FilteredSurvey],
        examples: Mapping[Variable, Any],
        has_logs: bool,
    ) -> None:
        curves = ["log" if has_logs and is_real(v) else None for v in state]
        self.before, self.after = (list(map(Centre.like, state, curves)) for _ in range(2))
        self.drawn = [Centre.like(draw.value, _curve_of(draw, year)) for draw in year.draws]
        self._centres = self.before + self.drawn + self.after
        self._variables = [centre.value.type() for centre in self._centres]
        given = dict(zip([*state, *(d.value for d in year.draws)], self._variables, strict=False))
        now = dict(zip(state, self._variables[-len(state) :], strict=True))

        nodes: list[tuple[Variable, Any, Any, tuple[int, ...]]] = []
        for draw, centre in zip(year.draws, self.drawn, strict=True):
            law = draw.law(rebuild(draw.params, given, relax))
            kinds = np.full(draw.shape, FIXED)
            kinds[tuple(map(slice, draw.normal_shape))] = RANDOM
            nodes.append((*_of_draw(law, given[draw.value], centre.value), kinds, draw.shape))
        ends = [0, len(nodes), len(nodes) + len(state)]
        stages = rebuild(year.stages, given, relax)
        variables, computed = self._form_variables(stages, examples)
        for stage, centre, own in zip(stages, self.after, computed, strict=True):
            value, is_curved = (v.ravel()[own] for v in (centre.value, centre.is_curved))
            departure = Centre(value, is_curved, centre.curve).departure(stage.ravel()[own])
            nodes.append((departure, 0.0, FIXED, own.shape))
        for stream in streams:
            cells = readings_of(stream, straightened=False)
            if cells is not None:
                rows = {row: now[stage] for row, stage in stream.stages.items()}
                prediction, datum, variance = rebuild(cells[:3], rows, relax)
                precision = pt.switch(variance < UNSEEN, 1 / variance, 0.0)
                seen = stream.survey.binomial[3] if stream.survey.binomial else stream.survey.seen
                size = math.prod(stream.survey.shape[: seen.ndim])
                nodes.append((prediction - datum, precision, OBSERVED, (size,)))
        kinds = np.concatenate([np.broadcast_to(n[2], n[3]) for n in nodes], axis=None)
        # The draws, the stages and the surveys differ in how many variables a node reads.
        parts = [nodes[slice(*pair)] for pair in itertools.pairwise([*ends, None])]
        values = [_end_to_end(part, 0) for part in parts]
        self._values, self._weights = [v for v in values if v.type.shape[0]], _end_to_end(nodes, 1)
        graph, n = self._cells([joined(self._values)], examples), len(kinds)
        reads = graph.reads(graph.outputs, [np.arange(n)], n).toarray()
        n_states = sum(math.prod(v.type.shape) for v in state)
        groups = split(np.arange(n), [v.type.shape for v in self._values])
        reads = np.hstack([np.ones((n, 1), bool), reads])
        self.nodes = Nodes(reads, kinds, variables, n_states, groups)

    def _cells(self, graphs: Tensors, examples: Mapping[Variable, Any]) -> ScalarGraph:
        others = roots_of(graphs, self._variables)
        own = {v: np.ones(v.type.shape) for v in others + self._variables}
        return ScalarGraph(self._variables, graphs, {**own, **examples}, others)

    def _form_variables(
        self, stages: Tensors, examples: Mapping[Variable, Any]
    ) -> tuple[Index, list[Index]]:
        """`Nodes.variables`, and the entries of each stage that need a node. One that only copies
        another number, as a lag does, is that number's variable."""
        graph = self._cells(stages, examples)
        earlier = np.concatenate([[-1], *graph.sources[: -len(stages)]], axis=None).tolist()
        variable_of = {cell: i for i, cell in enumerate(earlier)}
        variables, computed = list(variable_of.values()), []
        for cells in graph.outputs:
            own = []
            for i, cell in enumerate(cells.ravel().tolist()):
                if cell not in variable_of:
                    variable_of[cell] = len(variable_of)
                    own.append(i)
                variables.append(variable_of[cell])
            computed.append(np.array(own, int))
        return np.array(variables), computed

    def probes(
        self, colours: list[Index], given: Symbols, n_years: int, trust: Variable, smooth: bool
    ) -> tuple[Variable, Variable]:
        """By year: the nodes' weights, and each group's values by colour; and the steps' inverses.

        ``given`` has the year's symbols and the centres, as `for_each` takes them. The surveys'
        precisions are multiplied by ``trust``.
        """
        sizes = []
        for centre in self._centres:
            size = abs(given[centre.value])
            # A number that is exactly zero is taken to be known, as a marker of no value is.
            typical = pt.switch(size > 0, size.mean(axis=0, keepdims=True), 0.0)
            if centre.curve == "log":
                typical = pt.switch(given[centre.is_curved], 0.0, typical)
            sizes.append((size + typical).reshape((n_years, math.prod(centre.value.type.shape))))
        steps = _STEP * pt.concatenate(sizes, axis=1)
        step = placeholder("float64", [sum(math.prod(v.type.shape) for v in self._variables)])

        def at(graph: Variable, values: Tensors) -> Variable:
            mapping = dict(zip(self._variables, values, strict=True))
            mapping[IS_SMOOTH] = pt.constant(np.float64(smooth))
            return pt.specify_shape(rebuild([graph], mapping)[0], graph.type.shape)

        def of_colour(graph: Variable, _: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            changes = split(step * rows[0], [v.type.shape for v in self._variables])
            pairs = zip(self._centres, changes, strict=True)
            return [], [at(graph, [centre.value + change for centre, change in pairs])]

        weights = at(self._weights, [centre.value for centre in self._centres])
        parts = [weights * pt.switch(self.nodes.kinds == OBSERVED, trust, 1.0)]
        for graph, own in zip(self._values, colours, strict=True):
            moved = (np.arange(own.max() + 1)[:, None] == own[1:]) & (own[1:] > 0)
            body = functools.partial(of_colour, graph)
            parts += recur(body, [], [pt.constant(moved.astype(float))], len(moved))[1]
        row = pt.specify_shape(joined(parts), sum(math.prod(v.type.shape) for v in parts))
        [probes] = for_each([row], given | {step: steps}, n_years)
        inverses = pt.switch(steps > 0, 1 / steps, 0.0)
        return probes, pt.specify_shape(inverses, (n_years, *step.type.shape))
