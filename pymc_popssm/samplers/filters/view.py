"""Find a population in a model: its dynamics, its inputs and its own observations."""

import math
from collections.abc import Collection, Iterator

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_popssm.compile.graphs import joined, used
from pymc_popssm.dynamics.arrays import take_rows
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.scan import Symbols
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.dynamics.variables import SurveyRV, stage_names, stage_source
from pymc_popssm.samplers.filters.blocks import BlockPrograms


class PopulationView:
    """One population of a model. ``inputs`` are the model's graphs for ``dynamics.inputs``.

    ``observed`` are the streams that a filter or a guide can weigh: those that use the path only
    through this year's stages, and use no path that is in ``later``. Any other term that uses the
    path is the sampler's to account for.
    """

    def __init__(self, model: pm.Model, node: Apply, later: Collection[Variable] = ()) -> None:
        self.dynamics: Dynamics = node.op.dynamics
        self.vectors: list[Variable] = node.outputs[1:]
        self.inputs: list[Variable] = node.inputs[1:]
        self.stage_names = stage_names(self.vectors[0])
        self.time: str = model.root.named_vars_to_dims[self.stage_names[0]][0]
        self.observed: list[Variable] = []
        #: The model's graph for each symbol that the surveys are given.
        self.surveyed: Symbols = {}
        streams = [self._stream(model, rv, [*self.vectors, *later]) for rv in model.observed_RVs]
        self.blocks = BlockPrograms(self.dynamics, list(filter(None, streams)))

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
        stream = FilteredSurvey(op.survey, stages)
        data = take_rows(model.rvs_to_values[rv], op.survey.gridded)
        self.surveyed.update(zip(stream.given, [*rows, *shared, data], strict=True))
        self.observed.append(rv)
        return stream

    def _columns(self) -> Iterator[tuple[Variable, Variable]]:
        """Each symbol of the table, and its graph. A year's row has the inputs that lead to that
        year, so the first row only repeats the second's."""
        n_series = len(self.dynamics.series)
        series = [pt.concatenate([v[:1], v]) for v in self.inputs[:n_series]]
        graphs = [*series, *self.inputs[n_series:], *self.surveyed.values()]
        return zip(self.blocks.given, graphs, strict=True)

    def table(self) -> Variable:
        """The values that the block programs are given, in a row for each year."""
        n_years, columns = len(self.dynamics.years), []
        for symbol, values in self._columns():
            values = pt.broadcast_to(values.astype("float64"), (n_years, *symbol.type.shape))
            columns.append(values.reshape((n_years, math.prod(symbol.type.shape))))
        return pt.concatenate([pt.zeros((n_years, 0)), *columns], axis=1)

    def row(self, t: Variable) -> Variable:
        """One row of the table, without the work of the others."""
        return joined([x[t] if x.ndim > symbol.ndim else x for symbol, x in self._columns()])
