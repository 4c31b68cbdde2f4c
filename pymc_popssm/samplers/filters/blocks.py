"""A population's year as programs over a block of particles, as `kernels.blocks` lays them out."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import joined, placeholder, rebuild, same_operation, split, used
from pymc_popssm.compile.program import Program
from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.families import Family
from pymc_popssm.dynamics.guide import GuidedDraw, GuidedYear
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.dynamics.year import Draw, YearGraph
from pymc_popssm.kernels.blocks import FEW_LANES, LANES

Symbols = dict[Variable, Variable]


def _size(shapes: Sequence[tuple[int, ...]]) -> int:
    return sum(map(math.prod, shapes))


def _unpacked(vector: Variable, symbols: Tensors, smooth: bool = False) -> Symbols:
    pieces = split(vector, [v.type.shape for v in symbols])
    return {v: p if smooth else p.astype(v.dtype) for v, p in zip(symbols, pieces, strict=True)}


def over_lanes(function: Callable[..., Sequence[Variable]], *arrays: Variable) -> Tensors:
    return recur(lambda _, rows: ([], function(*rows)), [], arrays, arrays[0].type.shape[0])[1]


class BlockPrograms:
    """The programs are compiled when first asked for. Pairs are for the first year and later ones.

    Every program's last input is the year's values for the symbols in ``given``, end to end.
    """

    def __init__(self, dynamics: Dynamics, streams: Sequence[FilteredSurvey]) -> None:
        self.dynamics, self.streams = dynamics, streams
        self._years = dynamics.initial, dynamics.transition
        self.given = [*dynamics.rows, *dynamics.shared, *(v for s in streams for v in s.given)]
        self.n_states = _size([v.type.shape for v in dynamics.state])
        self.n_scores = [_size(self.score_shapes(year)) for year in self._years]
        self.n_values = dynamics.places.shape[1]
        self.year = placeholder("float64", [_size([v.type.shape for v in self.given])])
        self._states = placeholder("float64", [self.n_states, LANES])
        self._values = placeholder("float64", [self.n_values])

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
    def aimed(self) -> list[GuidedYear]:
        """The two years with their draws aimed at the counts that have no error, if there are any.

        A particle could meet those only by chance. Its scores are then the guided ones throughout.
        """
        return self.guided([s for s in self.streams if s.survey.counted is not None])

    def guided(self, streams: Sequence[FilteredSurvey]) -> list[GuidedYear]:
        """The two years with their draws aimed at these surveys, or none if no draw can be."""
        examples = dict(self.dynamics.examples)
        for stream in streams:
            examples |= stream.survey.examples
        state = self.dynamics.state
        years = [GuidedYear(year, state, streams, examples) for year in self._years if streams]
        return years if any(year.is_guided for year in years) else []

    def aimed_move(self, year: GuidedYear, state: Variable, scores: Variable) -> Tensors:
        """For one particle: its next state, its draws end to end, and their log-weight."""
        score_of = dict(zip(year.draws, split(scores, self.score_shapes(year)), strict=True))
        drawn, weights = {}, []

        def value_of(draw: Draw, law: Family | GuidedDraw) -> Variable:
            if isinstance(law, GuidedDraw):
                x, weight = law.from_score(score_of[draw])
                weights.append(weight)
            else:
                x = law.quantile(score_of[draw])
            drawn[draw] = x = pt.specify_shape(x, draw.shape)
            return pt.switch(pt.isnan(x), 0, x).astype(draw.value.dtype)

        state = self.next_state(year.unroll(self.symbols(state), value_of))
        weight = joined(weights).sum()
        weight = pt.switch(weight < np.inf, weight, -np.inf)
        return [state, joined([drawn[draw] for draw in year.draws]), weight]

    @staticmethod
    def score_shapes(year: YearGraph) -> list[tuple[int, ...]]:
        return [draw.family.score_shape(draw.shape) for draw in year.draws]

    def program(self, inputs: Tensors, outputs: Tensors, exact: bool = True) -> Program:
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

    def next_state(self, stages: Tensors, smooth: bool = False) -> Variable:
        typed = zip(stages, self.dynamics.state, strict=True)
        state = joined(stages if smooth else [value.astype(v.dtype) for value, v in typed])
        return pt.specify_shape(state, self.n_states)

    def move(
        self, year: YearGraph, states: Variable, scores: Variable, given: Variable | None = None
    ) -> tuple[Variable, Variable]:
        """The next states and the draws. Every array has a row for each particle of a block, and
        ``given`` is each one's own values for the year, if they do not share them.

        Each draw is made for the whole block at once, where its quantile is quickest.
        """
        drawn: Tensors = []
        leading = [states] if given is None else [states, given]

        def at(targets: Tensors, *rows: Variable) -> Tensors:
            symbols = self.symbols(rows[0])
            symbols |= {} if given is None else _unpacked(rows[1], self.given)
            for draw, x in zip(year.draws, rows[len(leading) :], strict=False):
                symbols[draw.value] = pt.switch(pt.isnan(x), 0, x).astype(draw.value.dtype)
            return rebuild(targets, symbols)

        def finish(*rows: Variable) -> Tensors:
            return [self.next_state(at(year.stages, *rows)), joined(rows[len(leading) :])]

        start = 0
        for draw, shape in zip(year.draws, self.score_shapes(year), strict=True):
            z = scores[:, start : (start := start + math.prod(shape))].reshape((LANES, *shape))
            params = over_lanes(functools.partial(at, draw.params), *leading, *drawn)
            value = draw.family((LANES, *draw.shape), *params).quantile(z)
            drawn.append(pt.specify_shape(value, (LANES, *draw.shape)))
        new, values = over_lanes(finish, *leading, *drawn)
        return new, values

    @functools.cached_property
    def advance(self) -> list[Program]:
        """States and scores -> next states and their log-weights."""

        def weigh(state: Variable, values: Variable) -> Tensors:
            return [pt.switch(pt.isnan(values.sum()), -np.inf, self.log_weight(state, False))]

        def build(year: YearGraph, n_scores: int) -> Program:
            scores = placeholder("float64", [n_scores, LANES])
            if isinstance(year, GuidedYear):
                move = functools.partial(self.aimed_move, year)
                states, values, aiming = over_lanes(move, self._states.T, scores.T)
            else:
                (states, values), aiming = self.move(year, self._states.T, scores.T), 0.0
            [weights] = over_lanes(weigh, states, values)
            return self.program([self._states, scores], [states.T, weights + aiming])

        return list(map(build, self.aimed or self._years, self.n_scores))

    @functools.cached_property
    def smooth(self) -> list[Program]:
        """Under the stand-in: `advance` without its weights; and third, states -> weights.

        These take `FEW_LANES` particles.
        """
        given = placeholder("float64", [self.n_states, FEW_LANES])

        def build(year: YearGraph, n_scores: int) -> Program:
            def one(state: Variable, z: Variable) -> Tensors:
                scores = iter(split(z, self.score_shapes(year)))

                def value_of(draw: Draw, law: Family) -> Variable:
                    return (
                        law.quantile(next(scores)) if draw.levels else law.smooth(next(scores))[0]
                    )

                stages = year.unroll(self.symbols(state, smooth=True), value_of, relax)
                return [self.next_state(stages, smooth=True)]

            scores = placeholder("float64", [n_scores, FEW_LANES])
            [states] = over_lanes(one, given.T, scores.T)
            return self.program([given, scores], [states.T], exact=False)

        weights = over_lanes(lambda state: [self.log_weight(state, True)], given.T)
        weigh = self.program([given], weights, exact=False)
        return [*map(build, self._years, self.n_scores), weigh]

    def _of_known_draws(
        self, year: YearGraph, state: Variable, function: Callable[[Draw, Any, Variable], Variable]
    ) -> Tensors:
        values, results = _unpacked(self._values, [d.value for d in year.draws]), {}

        def value_of(draw: Draw, law: Family) -> Variable:
            results[draw] = function(draw, law, values[draw.value])
            return values[draw.value]

        year.unroll(self.symbols(state), value_of, same_operation)
        return [results[draw] for draw in year.draws]

    @functools.cached_property
    def scores(self) -> list[Program]:
        """For one particle: its state, its draws and uniform noise -> scores for those draws."""

        def build(year: YearGraph, n_scores: int) -> Program:
            state, noise = (placeholder("float64", [n]) for n in (self.n_states, n_scores))
            uniforms = dict(zip(year.draws, split(noise, self.score_shapes(year)), strict=True))
            scores = self._of_known_draws(
                year, state, lambda draw, law, x: law.quantile_score(x, uniforms[draw])
            )
            return self.program([state, self._values, noise], [joined(scores)])

        return list(map(build, self.aimed or self._years, self.n_scores))

    @functools.cached_property
    def density(self) -> Program:
        """States, and one set of draws -> the log-density of those draws after each state."""

        def one(state: Variable) -> Tensors:
            terms = self._of_known_draws(
                self.dynamics.transition, state, lambda _, law, x: law.logp(x)
            )
            return [joined(terms).sum()]

        return self.program([self._states, self._values], over_lanes(one, self._states.T))
