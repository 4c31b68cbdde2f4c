"""Find what each name in a scenario stands for: an input, data, a variable or a parameter."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.subtensor import Subtensor

from pymc_popssm.compile.graphs import Evaluator, used
from pymc_popssm.dynamics.labels import Dim, is_default, places
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.workflow.forecasting.recipes import Calendar, Input
from pymc_popssm.workflow.forecasting.settings import Frame, Slot, Target, first
from pymc_popssm.workflow.forecasting.years import later_intervals, later_labels, later_years

_SELECTING = (Subtensor, TypeCastingOp)


def _without_past(data: Variable, value: Any, past: Dim) -> Any:
    """A Series may repeat years that the model has, but not change them."""
    if not isinstance(value, pd.Series) or is_default(value.index):
        return value
    at, fitted = places(value.index, past.labels), Evaluator()(data)
    for year, new, old in zip(
        value.index[at >= 0], value[at >= 0], fitted[at[at >= 0]], strict=True
    ):
        if not np.isclose(new, old):
            raise ValueError(
                f"The future of {data.name!r} has {new:g} for {year}, but the model has {old:g} "
                f"for that year. Its future starts in {later_labels(past.labels, 1)[0]}."
            )
    return value[at < 0]


class Names:
    """The names that a scenario may set. A slot has labels for one year more than the forecast, as
    the last year's results may need the input that follows them."""

    def __init__(self, calendar: Calendar, frame: Frame) -> None:
        self._calendar, self._frame, self._n = calendar, frame, frame.n_years + 1
        self._model = model = calendar.model
        graphs = [graph for each in calendar.populations for graph in each.inputs]
        graphs += [graph for rv in calendar.surveys for graph in rv.owner.inputs]
        causes = set(ancestors(graphs, calendar.behind_stages)) - set(calendar.stages)
        named = [v for v in model.free_RVs if not is_path(v)]
        named += [v for v in model.deterministics if v in causes]
        self._variables = {v.name: v for v in named}

    def targets(self, name: str) -> dict[Target, Slot]:
        """Those of a name, if it has any. Inputs may share one."""
        calendar = self._calendar
        entries = [entry for entry in calendar.inputs if name in entry.names]
        if name in calendar.data:
            for entry in entries:
                self._check_same(calendar.data[name], entry)
            return dict([self.of_variable(calendar.data[name])])
        if not entries and name in self._variables:
            return dict([self.of_variable(self._variables[name])])
        entries = entries or [entry for entry in calendar.covariates if name in entry.names]
        return dict(map(self.of_input, entries))

    def refuse(self, owner: str, name: str, rates: Collection[str]) -> None:
        calendar = self._calendar
        if any(name == v.name for v in calendar.stages):
            raise ValueError(
                f"{owner} has {name!r}, which is a stage. Change it by a process, such as "
                "`ps.Harvest` or `ps.Release`."
            )
        inputs = [entry.name for entry in calendar.inputs + calendar.covariates]
        known = list(dict.fromkeys([*inputs, *calendar.data, *rates]))
        raise ValueError(
            f"{owner} has {name!r}, but the inputs and data are {known}, and the variables that "
            f"may be set are {[key for key in self._variables if key not in known]}."
        )

    def dims(self, graph: Variable, axis: int | None, name: str) -> list[str]:
        """Those of one year: its own, or those of the stages of its shape, or else numbered."""
        model, shape = self._model, self._calendar.shape(graph)
        whole = self._calendar.years_of(graph)[0]
        is_named = model.named_vars.get(whole.name) is whole
        declared = model.named_vars_to_dims.get(whole.name) if is_named else None
        others = [i for i in range(len(shape)) if i != axis]
        alike = {
            tuple(model.named_vars_to_dims[v.name][1:])
            for v in self._calendar.stages
            if v.type.shape[1:] == tuple(shape[i] for i in others)
        }
        if declared is None and len(alike) == 1 and not is_named:
            return list(*alike)
        return [(declared and declared[i]) or f"{name}_dim_{i}" for i in others]

    def of_input(self, entry: Input) -> tuple[Target, Slot]:
        """An input that is a variable of its own name, or all but one of its years, is that
        variable, so the results that read the variable follow it. No other input may do so."""
        calendar, population, graph = self._calendar, entry.population, entry.graph
        years = later_years(population, self._n)
        dims, shape = self.dims(graph, 0, entry.name), calendar.shape(graph)[1:]
        if entry.stream is not None:
            return (entry.symbol, 0), Slot(entry.name, population.time, years, dims, shape)
        by_end = population.dynamics.labelled_by_end.get(entry.name)
        if graph.owner and isinstance(graph.owner.op, Subtensor) and by_end is None:
            by_end = self._is_by_end(population, graph)
        years = later_intervals(self._model, population, self._n, by_end)
        whole, lag = calendar.years_of(graph)
        others = [g for each in calendar.populations for g in each.inputs if g is not graph]
        is_alone = sum(each.graph is graph for each in calendar.inputs) == 1
        is_alone &= whole not in used([whole, *calendar.behind_stages], others)
        if self._variables.get(entry.name) is whole and is_alone:
            return (whole, 0), Slot(entry.name, population.time, years, dims, shape, lead=lag)
        return (entry.symbol, 0), Slot(entry.name, population.time, years, dims, shape)

    def _is_by_end(self, population: PopulationView, graph: Variable) -> bool | None:
        """For an input that is all but one year of a variable: whether it lacks the first."""
        whole = graph.owner.inputs[0]
        if self._calendar.shape(whole)[0] != len(population.dynamics.years):
            return None
        cells = np.indices(self._calendar.shape(whole))[0]
        rows = Evaluator({whole: cells})(graph)
        return bool(rows.min()) if len(np.unique(rows)) == len(rows) else None

    def of_variable(self, variable: Variable) -> tuple[Target, Slot]:
        calendar, name = self._calendar, variable.name
        axis, population = calendar.axis_of(variable), calendar.population_of(variable)
        dims, shape = self.dims(variable, axis, name), list(calendar.shape(variable))
        years = later_intervals(self._model, population, self._n)
        if axis is None:
            return (variable, None), Slot(name, population.time, years, dims, tuple(shape))
        past, lead = self._past_years(variable, axis), self._is_open(variable, axis)
        if past is not None and past.name != population.dynamics.interval:
            years = Dim(past.name, later_labels(past.labels, self._n))
        # Last year's catch, if the data have it, takes the fit to the first future year.
        n_beyond = shape.pop(axis) - lead - (len(population.dynamics.years) - 1)
        delay = max(min(n_beyond, calendar.lag_of(variable)), 0)
        return (variable, axis), Slot(name, population.time, years, dims, tuple(shape), lead, delay)

    def overhang(self, variable: Variable, axis: int) -> tuple[int, bool]:
        """How many of its entries lie beyond the fit, and whether it is by interval. One of an
        unusual length is placed by its labels, or else by the interval in which it is read."""
        years = self._calendar.population_of(variable).dynamics.years
        length = self._calendar.shape(variable)[axis]
        if length in (len(years), len(years) - 1):
            return 0, length < len(years)
        past = self._past_years(variable, axis)
        last = -1 if past is None else int(places(years[-1:], past.labels)[0])
        return (self._calendar.lag_of(variable), True) if last < 0 else (length - 1 - last, False)

    def _is_open(self, variable: Variable, axis: int) -> bool:
        """Whether it is data whose last year is NaN, and takes the fit to the first future year."""
        if variable.owner is not None or not self._calendar.lag_of(variable):
            return False
        return bool(np.isnan(np.take(Evaluator()(variable), -1, axis)).all())

    def _past_years(self, variable: Variable, axis: int) -> Dim | None:
        model, population = self._model, self._calendar.population_of(variable)
        is_named = model.named_vars.get(variable.name) is variable
        declared = model.named_vars_to_dims.get(variable.name) if is_named else None
        years = population.dynamics.years
        if declared and declared[axis] in self._frame.dims:
            past = self._frame.dims[declared[axis]]
        elif self._calendar.shape(variable)[axis] == len(years):
            past = Dim(population.time, years)
        else:
            return None
        return first(past, len(past) - self._is_open(variable, axis))

    def future_part(self, target: Target, value: Any) -> Any:
        """Of a value for this target."""
        variable, axis = target
        if variable.owner is not None or variable.ndim != 1 or axis is None or not variable.name:
            return value
        past = self._past_years(variable, axis)
        return value if past is None else _without_past(variable, value, past)

    def _check_same(self, data: Variable, entry: Input) -> None:
        """An input may share the name of a covariate only if it is that, or some of its years."""
        leaves, graph, population = (
            self._calendar.leaves,
            entry.graph,
            entry.population.dynamics.name,
        )
        while graph not in leaves and isinstance(graph.owner and graph.owner.op, _SELECTING):
            graph = graph.owner.inputs[0]
        if leaves.get(graph) is not data:
            raise ValueError(
                f"{data.name!r} names both a pm.Data and an input of {population!r} that differs "
                "from it. Rename the input; there is no need to fit again."
            )
