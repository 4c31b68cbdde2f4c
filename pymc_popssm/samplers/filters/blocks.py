"""A population's year as programs over a block of particles, as `kernels.blocks` lays them out."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import joined, placeholder, rebuild, split, used
from pymc_popssm.compile.program import Program
from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.dynamics import rules
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.families import Family
from pymc_popssm.dynamics.guide import GuidedYear
from pymc_popssm.dynamics.scan import Symbols, for_each
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.dynamics.year import ByDraw, Draw, DrawRule, Outcome, YearGraph, unpacked
from pymc_popssm.kernels.blocks import FEW_LANES, LANES


def _size(symbols: Tensors) -> int:
    return sum(math.prod(v.type.shape) for v in symbols)


def _unpacked(packed: Any, symbols: Tensors, smooth: bool = False) -> Symbols:
    pieces = unpacked(packed, {v: v.type.shape for v in symbols})
    return pieces if smooth else {v: piece.astype(v.dtype) for v, piece in pieces.items()}


def _side_by_side(blocks: Tensors) -> Variable:
    columns = [v.astype("float64").reshape((LANES, math.prod(v.type.shape[1:]))) for v in blocks]
    return pt.concatenate([pt.zeros((LANES, 0)), *columns], axis=1)


def over_lanes(function: Callable[..., Sequence[Variable]], *arrays: Variable) -> Tensors:
    return recur(lambda _, rows: ([], function(*rows)), [], arrays, arrays[0].type.shape[0])[1]


class _BlockYear(YearGraph):
    """A year of `LANES` particles. Each draw is made for all at once, which is quickest."""

    def _law(self, draw: Draw, symbols: Symbols, rule: DrawRule) -> Family:
        return draw.family((LANES, *draw.shape), *self._evaluate(draw.params, symbols, rule))

    def _evaluate(self, graphs: Sequence[Variable], symbols: Symbols, rule: DrawRule) -> Tensors:
        return for_each(graphs, symbols, LANES, rule.build)


class BlockPrograms:
    """The programs are compiled when first asked for. Pairs are for the first year and later ones.

    ``year`` stands for a row of the ``table``: the values of the symbols in ``given``, end to end.
    It is the last input of every program of a single year.
    """

    def __init__(self, dynamics: Dynamics, streams: Sequence[FilteredSurvey]) -> None:
        self.dynamics, self.streams = dynamics, streams
        self._years = dynamics.initial, dynamics.transition
        self.given = [*dynamics.rows, *dynamics.shared, *(v for s in streams for v in s.given)]
        self.n_states = _size(dynamics.state)
        self.n_normals = [year.n_normals for year in self._years]
        self.n_values = dynamics.places.shape[1]
        self.year = placeholder("float64", [_size(self.given)])
        self._states = placeholder("float64", [self.n_states, LANES])
        self._values = placeholder("float64", [self.n_values])
        self.table = placeholder("float64", [len(dynamics.years), _size(self.given)])

        observed = {stage for stream in streams for stage in stream.stages.values()}
        entries = split(np.arange(self.n_states), [v.type.shape for v in dynamics.state])
        seen = [e.ravel() for v, e in zip(dynamics.state, entries, strict=True) if v in observed]
        #: The entries of the state that the data depend on.
        self.seen = np.concatenate([np.empty(0, np.int64), *seen])

    @property
    def allows_ancestor_sampling(self) -> bool:
        """Whether a year's draws alone fix its stages, and have comparable densities after any
        state. A real draw that some states shrink to a point has a mass there, not a density."""
        year = self.dynamics.transition
        spreads = [draw.params[i] for draw in year.draws for i in draw.family.collapsing]
        return not used(self.dynamics.state, year.stages + spreads)

    @functools.cached_property
    def meeting_counts(self) -> list[GuidedYear]:
        """The two years, guided by the counts that have no error, if there are any.

        An unguided particle could meet those only by chance, so all filters then use these years.
        """
        return self.guided([s for s in self.streams if s.survey.counted is not None])

    @property
    def proposals(self) -> Sequence[YearGraph]:
        """The two years that particles are drawn from."""
        return self.meeting_counts or self._years

    def guided(self, streams: Sequence[FilteredSurvey]) -> list[GuidedYear]:
        """The two years with their draws guided by these surveys, or none if no draw can be."""
        examples = dict(self.dynamics.examples)
        for stream in streams:
            examples |= stream.survey.examples
        state = self.dynamics.state
        years = [GuidedYear(year, state, streams, examples) for year in self._years if streams]
        return years if any(year.is_guided for year in years) else []

    def _program(self, inputs: Tensors, outputs: Tensors, exact: bool = True) -> Program:
        inputs = [*inputs, self.year]
        return Program(inputs, outputs, [v.type.shape for v in inputs], exact)

    def symbols(self, state: Variable, smooth: bool = False) -> Symbols:
        """The value of each symbol that a year is written in, given last year's state."""
        return _unpacked(self.year, self.given) | _unpacked(state, self.dynamics.state, smooth)

    def log_weight(self, state: Variable, smooth: bool) -> Variable:
        symbols, total = self.symbols(state, smooth), pt.constant(0.0, dtype="float64")
        for stream in self.streams:
            survey = stream.survey
            values = [symbols[stream.stages.get(v, v)] for v in survey.rows + survey.shared]
            total += survey.year_logp(symbols[survey.datum], values, smooth).sum()
        return total

    def apply(self, year: YearGraph, rule: DrawRule, state: Variable, *given: ByDraw) -> Outcome:
        """One particle's year. The only one of its stages is its next state, end to end."""
        outcome = year.apply(rule, self.symbols(state, not rule.is_exact), *given)
        state = joined(self.dynamics.as_state(outcome.stages, rule.is_exact))
        return outcome._replace(stages=[pt.specify_shape(state, self.n_states)])

    def move(
        self, year: YearGraph, states: Variable, normals: Variable, rows: Variable | None = None
    ) -> Tensors:
        """A block's next states, its draws and their log-weights, with a row for each particle.

        ``rows`` has each one's own values for the year, if they do not share them.
        """
        if not isinstance(year, GuidedYear):
            symbols = _unpacked(self.year if rows is None else rows, self.given)
            symbols |= _unpacked(states, self.dynamics.state)
            block = _BlockYear(year.draws, self.dynamics.as_state(year.stages, is_exact=True))
            stages, values, _ = block.apply(rules.QUANTILE, symbols, year.normals(normals))
            return [_side_by_side(stages), _side_by_side(values), pt.zeros(LANES)]

        def one(state: Variable, z: Variable, row: Variable = self.year) -> Tensors:
            outcome = self.apply(year, rules.QUANTILE, state, year.normals(z))
            weights = dict(zip(year.draws, outcome.results, strict=True))
            weight = joined([v for draw in year.order for v in weights[draw]]).sum()
            weight = pt.switch(weight < np.inf, weight, -np.inf)
            return rebuild([*outcome.stages, joined(outcome.values), weight], {self.year: row})

        return over_lanes(one, states, normals, *([] if rows is None else [rows]))

    @functools.cached_property
    def advance(self) -> list[Program]:
        """States and latent normals -> next states and their log-weights."""

        def weigh(state: Variable, values: Variable) -> Tensors:
            return [pt.switch(pt.isnan(values.sum()), -np.inf, self.log_weight(state, False))]

        def build(year: YearGraph) -> Program:
            normals = placeholder("float64", [year.n_normals, LANES])
            states, values, of_draws = self.move(year, self._states.T, normals.T)
            [of_data] = over_lanes(weigh, states, values)
            return self._program([self._states, normals], [states.T, of_data + of_draws])

        return list(map(build, self.proposals))

    @functools.cached_property
    def smooth(self) -> list[Program]:
        """Under the surrogate: `advance` without its weights; and third, states -> weights.

        These take `FEW_LANES` particles.
        """
        given = placeholder("float64", [self.n_states, FEW_LANES])
        rule = rules.drawing_levels(rules.RELAXED)

        def build(year: YearGraph) -> Program:
            def one(state: Variable, z: Variable) -> Tensors:
                return self.apply(year, rule, state, year.normals(z)).stages

            normals = placeholder("float64", [year.n_normals, FEW_LANES])
            [states] = over_lanes(one, given.T, normals.T)
            return self._program([given, normals], [states.T], exact=False)

        weights = over_lanes(lambda state: [self.log_weight(state, True)], given.T)
        return [*map(build, self._years), self._program([given], weights, exact=False)]

    @functools.cached_property
    def inverse(self) -> list[Program]:
        """For one particle: its state, its draws and uniform noise -> those draws' normals."""

        def build(year: YearGraph) -> Program:
            state, noise = (placeholder("float64", [n]) for n in (self.n_states, year.n_normals))
            given = year.values(self._values), year.normals(noise)
            results = self.apply(year, rules.INVERSE_QUANTILE, state, *given).results
            return self._program([state, self._values, noise], [joined([z for [z] in results])])

        return list(map(build, self.proposals))

    @functools.cached_property
    def density(self) -> Program:
        """States, and one set of draws -> the log-density of those draws after each state."""
        year = self.dynamics.transition

        def one(state: Variable) -> Tensors:
            return [self.apply(year, rules.DENSITY, state, year.values(self._values)).total]

        return self._program([self._states, self._values], over_lanes(one, self._states.T))

    def columns(self, table: Any) -> dict[Variable, Any]:
        """Each symbol's values in a table: by interval for the inputs of the transition, by year
        for the surveys' covariates and data, and just once for the rest."""
        columns = _unpacked(table, self.given)
        shared = self.dynamics.shared + [v for each in self.streams for v in each.survey.shared]
        series = {v: columns[v][1:] for v in self.dynamics.rows}
        return columns | series | {v: columns[v][0, ...] for v in shared}

    def inputs(self, table: Any) -> list[Any]:
        """The inputs of the dynamics in a table."""
        columns = self.columns(table)
        return [columns[v] for v in self.dynamics.rows + self.dynamics.shared]

    @functools.cached_property
    def path(self) -> Program:
        """A ``"table"``, and ``"normals"`` by year -> the path's ``"vectors"`` and ``"stages"``."""
        first, later = self.proposals
        dynamics = dataclasses.replace(self.dynamics, initial=first, transition=later)
        normals = placeholder("float64", (len(dynamics.years), max(self.n_normals)))
        inputs, columns = self.inputs(self.table), self.columns(self.table)
        surveyed = {v: columns[v] for stream in self.streams for v in stream.given}
        given = first.normals(normals[0]) | later.normals(normals[1:])
        stages, values, _ = dynamics.scan(rules.QUANTILE, inputs, given, others=surveyed)
        return Program(
            {"table": [self.table], "normals": [normals]},
            {"vectors": dynamics.pack(values), "stages": stages},
            [self.table.type.shape, normals.type.shape],
        )
