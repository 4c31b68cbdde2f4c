"""Find what a particle filter can see of a population: its dynamics, and its own observations."""

import math
from collections.abc import Collection

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_popssm.compile.graphs import joined, used
from pymc_popssm.dynamics.arrays import take_rows
from pymc_popssm.dynamics.dynamics import Dynamics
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
