"""Find what a particle filter can see of a population: its dynamics, and its own observations."""

import math
from collections.abc import Collection

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_popssm.compile.graphs import joined, placeholder, rebuild, split, used
from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.dynamics.arrays import take_rows
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.guide import GuidedYear
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.dynamics.variables import SurveyRV, stage_names, stage_source
from pymc_popssm.samplers.filters.blocks import BlockPrograms


class FilterView:
    """One population of a model, with the observations that its filter weighs.

    Those are the streams that use its path only through this year's stages, and use no path that
    is in ``later``. Any other term that uses the path is the sampler's to account for.
    """

    def __init__(self, model: pm.Model, node: Apply, later: Collection[Variable] = ()) -> None:
        self.dynamics: Dynamics = node.op.dynamics
        self.vectors: list[Variable] = node.outputs[1:]
        self.inputs: list[Variable] = node.inputs[1:]
        self.observed: list[Variable] = []
        #: The model's graph for each symbol that the surveys are given.
        self.surveyed: dict[Variable, Variable] = {}
        dynamics, n_series = self.dynamics, len(self.dynamics.series)
        # Year t's row holds what takes year t - 1 to year t.
        self._columns = [pt.concatenate([v[:1], v]) for v in self.inputs[:n_series]]
        self._columns += self.inputs[n_series:]
        streams = [self._stream(model, rv, [*self.vectors, *later]) for rv in model.observed_RVs]
        self.blocks = BlockPrograms(dynamics, [stream for stream in streams if stream is not None])

        self.scores = placeholder("float64", (len(dynamics.years), max(self.blocks.n_scores)))
        self.places = dynamics.places
        self.stage_names = stage_names(self.vectors[0])

    def _stream(
        self, model: pm.Model, rv: Variable, hidden: list[Variable]
    ) -> FilteredSurvey | None:
        op = rv.owner.op
        if not isinstance(op, SurveyRV) or len(op.survey.years) != len(self.dynamics.years):
            return None
        rows, stages = [], {}
        for row, value in zip(op.survey.rows, rv.owner.inputs[1:], strict=False):
            source = stage_source(value)
            if source is not None and source.owner.inputs[0] is self.vectors[0]:
                stages[row] = self.dynamics.state[source.index]
            else:
                rows.append(value)
        shared = rv.owner.inputs[1 + len(op.survey.rows) :]
        if not stages or used(hidden, rows + shared):
            return None
        stream, columns = (
            FilteredSurvey(op.survey, stages),
            [*rows, *shared, take_rows(model.rvs_to_values[rv], op.survey.gridded)],
        )
        self._columns += columns
        self.surveyed.update(zip(stream.given, columns, strict=True))
        self.observed.append(rv)
        return stream

    def table(self) -> Variable:
        """The values that the block programs are given, in a row for each year."""
        n_years, columns = len(self.dynamics.years), []
        for values, symbol in zip(self._columns, self.blocks.given, strict=True):
            values = pt.broadcast_to(values.astype("float64"), (n_years, *symbol.type.shape))
            columns.append(values.reshape((n_years, math.prod(symbol.type.shape))))
        return pt.concatenate([pt.zeros((n_years, 0)), *columns], axis=1)

    def row(self, t: Variable) -> Variable:
        """One row of the table, without the work of the others."""
        pairs = zip(self._columns, self.blocks.given, strict=True)
        return joined([values[t] if values.ndim > v.ndim else values for values, v in pairs])

    def path(self, inputs: list[Variable], table: Variable) -> list[Variable]:
        """The path's vectors at ``scores``, which has a row for each year."""
        dynamics = self.dynamics
        if self.blocks.aimed:
            return self._aimed_path(table)
        scores = split(self.scores[0], map(dynamics.score_shape, dynamics.initial.draws))
        start = 0
        for draw in dynamics.transition.draws:
            stop = start + math.prod(dynamics.score_shape(draw)[1:])
            scores.append(self.scores[1:, start:stop].reshape(dynamics.score_shape(draw)))
            start = stop
        return dynamics.pack(dynamics.quantiles(scores, inputs))

    def _aimed_path(self, table: Variable) -> list[Variable]:
        blocks, dynamics = self.blocks, self.dynamics
        table = pt.specify_shape(table, (len(dynamics.years), *blocks.year.type.shape))

        def move(year: GuidedYear, state: Variable, scores: Variable, row: Variable) -> Tensors:
            return rebuild(blocks.aimed_move(year, state, scores)[:2], {blocks.year: row})

        def later(state: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            moved = move(blocks.aimed[1], *state, *rows)
            return moved[:1], moved[1:]

        state, first = move(blocks.aimed[0], pt.zeros(blocks.n_states), self.scores[0], table[0])
        [rest] = recur(later, [state], [self.scores[1:], table[1:]], len(dynamics.years) - 1)[1]
        values = split(first, [draw.shape for draw in dynamics.initial.draws])
        start = 0
        for draw in dynamics.transition.draws:
            columns = rest[:, start : (start := start + math.prod(draw.shape))]
            values.append(columns.reshape(dynamics.value_shape(draw)))
        return dynamics.pack(values)
