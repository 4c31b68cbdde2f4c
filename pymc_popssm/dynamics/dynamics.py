"""A population's whole path as graphs, each derived from the same two years of draws."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import same_operation, split
from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics.families import Family
from pymc_popssm.dynamics.year import Draw, YearGraph

#: (draw, its distribution this year, its slice of each array given) -> (value, *what to emit)
Rule = Callable[..., Sequence[Any]]


@dataclasses.dataclass(eq=False)
class Dynamics:
    """The first year, the transition, and the symbols that they are written in.

    Methods take ``inputs``, the tensors for ``series + shared``, and one array for each of
    ``draws``. The array of a transition's draw has a leading axis of intervals.
    """

    name: str
    stages: tuple[str, ...]
    years: tuple[Any, ...]
    initial: YearGraph
    transition: YearGraph
    state: Tensors
    series: Tensors
    rows: Tensors
    shared: Tensors
    #: What users call the series, and the dim that their year effects carry.
    input_names: tuple[str, ...] = ()
    interval: str | None = None
    #: For each input that had years as labels: whether they were those in which intervals end.
    labelled_by_end: dict[str, bool] = dataclasses.field(default_factory=dict)
    #: The value that some rows, which users do not give, keep in all future years.
    lasting: dict[Variable, Any] = dataclasses.field(default_factory=dict)
    #: A plausible value for each symbol.
    examples: dict[Variable, Any] = dataclasses.field(default_factory=dict)

    @property
    def inputs(self) -> Tensors:
        return self.series + self.shared

    @property
    def draws(self) -> list[Draw]:
        return self.initial.draws + self.transition.draws

    def value_shape(self, draw: Draw) -> tuple[int, ...]:
        return (*self._intervals(draw), *draw.shape)

    def score_shape(self, draw: Draw) -> tuple[int, ...]:
        return (*self._intervals(draw), *draw.family.score_shape(draw.shape))

    def _intervals(self, draw: Draw) -> tuple[int, ...]:
        return () if draw in self.initial.draws else (len(self.years) - 1,)

    def score_years(self, draw: Draw) -> np.ndarray:
        """The position in ``years`` of the state that each of a draw's scores leads to."""
        shape = self.score_shape(draw)
        if draw in self.initial.draws:
            return np.zeros(shape, int)
        return 1 + np.indices(shape)[0]

    @property
    def parts(self) -> list[list[Draw]]:
        """The draws in each of the path's vectors: integers, then reals; no vector is empty."""
        parts = [[d for d in self.draws if d.family.discrete is kind] for kind in (True, False)]
        return [part for part in parts if part]

    def pack(self, values: Sequence[Variable]) -> Tensors:
        """Lay the draws end to end, as the vectors that PyMC stores."""
        value_of = dict(zip(self.draws, values, strict=True))
        return [
            pt.specify_shape(pt.concatenate([value_of[d].ravel() for d in part]), size)
            for part, size in zip(self.parts, self.part_sizes, strict=True)
        ]

    @functools.cached_property
    def part_sizes(self) -> list[int]:
        return [sum(math.prod(self.value_shape(d)) for d in part) for part in self.parts]

    def unpack(self, vectors: Sequence[Any]) -> list[Any]:
        """The draws in the stored vectors, which may be tensors or arrays."""
        values: dict[Draw, Any] = {}
        for part, vector in zip(self.parts, vectors, strict=True):
            values.update(zip(part, split(vector, map(self.value_shape, part)), strict=True))
        return [values[draw] for draw in self.draws]

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Where each year's draws lie among the vectors, laid end to end. Rows end in zeros if the
        first year and the later ones differ in their number of draws."""
        ends = np.cumsum([0, *self.part_sizes])
        arrays = self.unpack([np.arange(*pair) for pair in itertools.pairwise(ends)])
        n_first, n_years = len(self.initial.draws), len(self.years)
        first, later = (
            np.concatenate([np.empty((n, 0), int), *(a.reshape(n, -1) for a in group)], axis=1)
            for n, group in ((1, arrays[:n_first]), (n_years - 1, arrays[n_first:]))
        )
        table = np.zeros((n_years, max(first.shape[1], later.shape[1])), np.int64)
        table[:1, : first.shape[1]], table[1:, : later.shape[1]] = first, later
        return table

    def replay(self, values: Tensors, inputs: Tensors) -> Tensors:
        """The stages that the draws lead to."""
        return self.run(lambda draw, law, x: [x], [values], inputs)[0]

    def logp(self, values: Tensors, inputs: Tensors) -> Tensors:
        """The log-density of each draw."""
        _, emitted = self.run(lambda draw, law, x: [x, law.logp(x).sum()], [values], inputs)
        return [logp.sum() for [logp] in emitted]

    def quantiles(self, scores: Tensors, inputs: Tensors) -> Tensors:
        """The draws at these normal scores: a sample of the path if the scores are random."""
        _, emitted = self.run(lambda draw, law, z: [law.quantile(z)] * 2, [scores], inputs)
        return [value for [value] in emitted]

    def from_scores(
        self, scores: Tensors, inputs: Tensors, smooth: bool
    ) -> tuple[Tensors, Tensors, list[Tensors]]:
        """The stages, the draws, and for each draw the terms of its scores' log-density.

        A draw with ``levels`` has its value in place of a score.
        """

        def rule(draw: Draw, law: Family, z: Variable) -> Sequence[Variable]:
            if draw.levels is not None:
                value, weight = z, law.logp(z)
            else:
                value, weight = law.smooth(z) if smooth else law.from_score(z)
            return [value, value] + ([] if weight is None else [weight])

        stages, emitted = self.run(rule, [scores], inputs, smooth)
        terms = [
            weights + [-0.5 * pt.sqr(z)] * (draw.levels is None)
            for draw, z, (_, *weights) in zip(self.draws, scores, emitted, strict=True)
        ]
        return stages, [value for value, *_ in emitted], terms

    def by_year(self, arrays: Sequence[Tensors]) -> Variable:
        """Each year's total, given some arrays for each draw."""
        n_first, zeros = len(self.initial.draws), pt.zeros(len(self.years) - 1)
        first = sum((v.sum() for group in arrays[:n_first] for v in group), pt.zeros(()))
        later = (v.sum(axis=tuple(range(1, v.ndim))) for group in arrays[n_first:] for v in group)
        return pt.concatenate([first[None], sum(later, zeros)])

    def to_scores(self, values: Tensors, uniforms: Tensors, inputs: Tensors) -> Tensors:
        """A draw from the scores that `from_scores` maps to these values."""

        def rule(draw: Draw, law: Family, x: Variable, u: Variable) -> Sequence[Variable]:
            return [x, x if draw.levels is not None else law.to_score(x, u)]

        return [score for [score] in self.run(rule, [values, uniforms], inputs)[1]]

    def run(
        self, rule: Rule, arrays: list[Tensors], inputs: Tensors, smooth: bool = False
    ) -> tuple[Tensors, list[Tensors]]:
        """Apply a rule to every draw of every year. Returns the stages and what each emitted."""
        inputs = [
            pt.specify_shape(v, s.type.shape) for v, s in zip(inputs, self.inputs, strict=True)
        ]
        n_series, n_first = len(self.series), len(self.initial.draws)
        shared = dict(zip(self.shared, inputs[n_series:], strict=True))
        given = list(zip(*arrays, strict=True))
        emitted: dict[Draw, Tensors] = {}

        def one_year(year: YearGraph, mapping: dict[Variable, Variable], rows: Tensors) -> Tensors:
            remaining = iter(rows)
            own = {draw: [next(remaining) for _ in arrays] for draw in year.draws}

            def value_of(draw: Draw, law: Family) -> Variable:
                value, *emitted[draw] = rule(draw, law, *own[draw])
                if not smooth and value.dtype != draw.value.dtype:
                    # The emitted value keeps a NaN, which marks the whole path as invalid.
                    value = pt.switch(pt.isnan(value), 0, value).astype(draw.value.dtype)
                return pt.specify_shape(value, draw.shape)

            stages = year.unroll(shared | mapping, value_of, relax if smooth else same_operation)
            return [
                pt.specify_shape(v.astype("float64" if smooth else s.dtype), s.type.shape)
                for v, s in zip(stages, self.state, strict=True)
            ]

        def body(state: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            mapping = dict(zip(self.state + self.rows, state + rows[:n_series], strict=True))
            stages = one_year(self.transition, mapping, rows[n_series:])
            return stages, [v for draw in self.transition.draws for v in emitted[draw]]

        first = one_year(self.initial, {}, [v for group in given[:n_first] for v in group])
        sequences = inputs[:n_series] + [v for group in given[n_first:] for v in group]
        stages, histories = recur(body, first, sequences, len(self.years) - 1)
        by_year = iter(histories)
        for draw in self.transition.draws:
            emitted[draw] = [next(by_year) for _ in emitted[draw]]
        return stages, [emitted[draw] for draw in self.draws]
