"""Find a population in a model: its dynamics, its inputs and its own observations."""

import copy
import dataclasses
import functools
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_popssm.compile.graphs import joined, used
from pymc_popssm.dynamics.arrays import at_times, by_interval, take_rows
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.scan import Symbols
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.dynamics.variables import SurveyRV, stage_names, stage_source
from pymc_popssm.samplers.filters.blocks import BlockPrograms
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas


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
        self.steps = self.dynamics.steps
        self.stage_names = stage_names(self.vectors[0])
        self.time: str = model.root.named_vars_to_dims[self.stage_names[0]][0]
        self.observed: list[Variable] = []
        #: The model's graph for each symbol that the surveys are given, with a row for each step.
        self.surveyed: Symbols = {}
        streams = [self._stream(model, rv, [*self.vectors, *later]) for rv in model.observed_RVs]
        self.blocks = BlockPrograms(self.dynamics, list(filter(None, streams)))

    def _stream(
        self, model: pm.Model, rv: Variable, hidden: list[Variable]
    ) -> FilteredSurvey | None:
        op = rv.owner.op
        if not isinstance(op, SurveyRV) or len(op.survey.years) != len(self.dynamics.times):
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
        if self.steps > 1:
            ends, left = np.divmod(np.arange(len(self.dynamics.years)), self.steps)
            gaps = np.where(left, np.nan, 0.0).reshape(-1, *[1] * len(op.survey.shape))
            rows = [take_rows(v, lambda x: x[ends]) for v in rows]
            data = take_rows(data, lambda x: x[ends] + gaps)
        self.surveyed.update(zip(stream.given, [*rows, *shared, data], strict=True))
        self.observed.append(rv)
        return stream

    @functools.cached_property
    def states(self) -> list[Variable]:
        """The graph of each of ``dynamics.state``, at every step."""
        node = self.vectors[0].owner
        return node.op.states(self.vectors, node.inputs[1:])

    def on_times(self) -> "PopulationView":
        """A copy whose years and inputs are the user's, for code that takes the ``steps`` of an
        interval by itself."""
        if self.dynamics.steps == 1:
            return self
        view, dynamics, n_series = copy.copy(self), self.dynamics, len(self.dynamics.series)
        view.dynamics = dataclasses.replace(dynamics, years=dynamics.times, steps=1)
        view.inputs = [by_interval(v, dynamics.steps) for v in self.inputs[:n_series]]
        view.inputs += self.inputs[n_series:]
        return view

    def histories(self, model: pm.Model, draws: Draws, start: int = 0) -> list[Any]:
        """Those of the lagged stages in some draws, at each time from this position on. What the
        stored stages do not hold is replayed from the path."""
        dynamics, n_stages = self.dynamics, len(self.stage_names)
        lengths = [v.type.shape[0] for v in dynamics.state[n_stages:]]
        if lengths and (self.steps > 1 or start < max(lengths)):
            graphs = [at_times(v, self.steps)[start:] for v in self.states[n_stages:]]
            return Formulas(model, graphs)(draws, len(draws[self.stage_names[0]]))
        name_of = dict(zip(dynamics.stages, self.stage_names, strict=True))
        times = np.arange(start, len(dynamics.times))[:, None]
        pairs = zip(dynamics.lagged, lengths, strict=True)
        return [draws[name_of[stage]][:, times + np.arange(-n, 0)] for stage, n in pairs]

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
