"""A population's whole path as graphs, each derived from the same two years of draws."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import split
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.dynamics import rules
from pymc_popssm.dynamics.scan import Symbols, over_years
from pymc_popssm.dynamics.year import ByDraw, Draw, DrawRule, Outcome, YearGraph


def history_name(stage: str) -> str:
    return f"{stage} (lags)"


@dataclasses.dataclass(eq=False)
class Dynamics:
    """The first year, the transition, and the symbols that they are written in.

    Methods take ``inputs``, the tensors for ``series + shared``, and one array for each of
    ``draws``. The array of a transition's draw has a leading axis of intervals.

    ``state`` has the ``stages``, and then the history of each that is ``lagged``: its earlier
    values, oldest first. With several ``steps`` between two of the user's ``times``, each step is
    one of the ``years``.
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
    lagged: tuple[str, ...] = ()
    steps: int = 1
    #: The row that numbers the steps of each interval from zero, if the transition takes it.
    clock: Variable | None = None
    #: What users call the series, and the dim that their year effects carry.
    input_names: tuple[str, ...] = ()
    interval: str | None = None
    #: For each input that had years as labels: whether they were those in which intervals end.
    labelled_by_end: dict[str, bool] = dataclasses.field(default_factory=dict)
    #: The value that some rows, which users do not give, keep in all future years.
    lasting: dict[Variable, Any] = dataclasses.field(default_factory=dict)
    #: The transition's vital rates that have names, as parts of its graphs.
    rates: dict[str, Variable] = dataclasses.field(default_factory=dict)
    #: A plausible value for each symbol.
    examples: dict[Variable, Any] = dataclasses.field(default_factory=dict)

    @property
    def times(self) -> tuple[Any, ...]:
        return self.years[:: self.steps]

    @property
    def state_names(self) -> tuple[str, ...]:
        return (*self.stages, *map(history_name, self.lagged))

    @property
    def inputs(self) -> Tensors:
        return self.series + self.shared

    @property
    def draws(self) -> list[Draw]:
        return self.initial.draws + self.transition.draws

    def value_shape(self, draw: Draw) -> tuple[int, ...]:
        return (*self._intervals(draw), *draw.shape)

    def normal_shape(self, draw: Draw) -> tuple[int, ...]:
        return (*self._intervals(draw), *draw.normal_shape)

    def _intervals(self, draw: Draw) -> tuple[int, ...]:
        return () if draw in self.initial.draws else (len(self.years) - 1,)

    def normal_years(self, draw: Draw) -> np.ndarray:
        """The position in ``years`` of the state that each of a draw's latent normals leads to."""
        shape = self.normal_shape(draw)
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

    def by_draw(self, arrays: Sequence[Variable]) -> ByDraw:
        return dict(zip(self.draws, arrays, strict=True))

    def replay(self, values: Tensors, inputs: Tensors) -> Tensors:
        """The stages that the draws lead to."""
        return self.scan(rules.REPLAY, inputs, self.by_draw(values)).stages

    def logp(self, values: Tensors, inputs: Tensors) -> Tensors:
        """The log-density of each draw, by year."""
        return [logp for [logp] in self.scan(rules.DENSITY, inputs, self.by_draw(values)).results]

    def from_normals(
        self, normals: Tensors, inputs: Tensors, smooth: bool
    ) -> tuple[Tensors, Tensors, list[Tensors]]:
        """The stages, the draws, and for each draw the terms of its latent normals' log-density.

        A draw with ``levels`` has its value in place of a latent normal.
        """
        rule = rules.RELAXED if smooth else rules.FROM_NORMAL
        stages, values, weights = self.scan(rule, inputs, self.by_draw(normals))
        terms = [
            own if draw.levels else [*own, -0.5 * pt.sqr(z)]
            for draw, z, own in zip(self.draws, normals, weights, strict=True)
        ]
        return stages, values, terms

    def to_normals(self, values: Tensors, uniforms: Tensors, inputs: Tensors) -> Tensors:
        """A draw from the latent normals that `from_normals` maps to these values."""
        outcome = self.scan(rules.INVERSE, inputs, self.by_draw(values), self.by_draw(uniforms))
        return [z for [z] in outcome.results]

    def by_year(self, arrays: Sequence[Tensors]) -> Variable:
        """Each year's total, given some arrays for each draw."""
        n_first, zeros = len(self.initial.draws), pt.zeros(len(self.years) - 1)
        first = sum((v.sum() for group in arrays[:n_first] for v in group), pt.zeros(()))
        later = (v.sum(axis=tuple(range(1, v.ndim))) for group in arrays[n_first:] for v in group)
        return pt.concatenate([first[None], sum(later, zeros)])

    def scan(
        self, rule: DrawRule, inputs: Tensors, *given: ByDraw, others: Symbols | None = None
    ) -> Outcome:
        """Apply a rule to every year in turn. The stages have a leading axis of years.

        ``others`` are any more symbols that the years read, as guided years read the data. Those
        that vary have a row for every year, including the first.
        """
        known = dict(zip(self.shared, inputs[len(self.rows) :], strict=True)) | (others or {})
        first = {v: x[0] if x.ndim > v.ndim else x for v, x in known.items()}
        later = {v: x[1:] if x.ndim > v.ndim else x for v, x in known.items()}
        later |= zip(self.rows, inputs, strict=False)
        # What the draws are given reaches a year as its inputs do: through symbols.
        given_as: list[dict[Draw, Variable]] = [{} for _ in given]
        for arrays, symbol_of in zip(given, given_as, strict=True):
            for draw, x in arrays.items():
                n_leading = len(self._intervals(draw))
                symbol_of[draw] = pt.tensor(dtype=x.dtype, shape=x.type.shape[n_leading:])
                (later if n_leading else first)[symbol_of[draw]] = x
        n_results: list[int] = []

        def step(year: YearGraph, symbols: Symbols) -> tuple[Tensors, Tensors]:
            own = [{d: symbols[each[d]] for d in year.draws if d in each} for each in given_as]
            stages, values, results = year.apply(rule, symbols, *own)
            n_results.extend(map(len, results))
            kept = [v for x, own in zip(values, results, strict=True) for v in (x, *own)]
            return self.as_state(stages, rule.is_exact), kept

        steps = [functools.partial(step, year) for year in (self.initial, self.transition)]
        stages, *kept = over_years(steps, self.state, [first, later], len(self.years))
        remaining = itertools.chain(*kept)
        groups = [list(itertools.islice(remaining, 1 + n)) for n in n_results]
        return Outcome(stages, [group[0] for group in groups], [group[1:] for group in groups])

    def as_state(self, stages: Tensors, is_exact: bool) -> Tensors:
        """A year's stages with the types of ``state``, or as reals if they are not exact."""
        return [
            pt.specify_shape(v.astype(s.dtype if is_exact else "float64"), s.type.shape)
            for v, s in zip(stages, self.state, strict=True)
        ]
