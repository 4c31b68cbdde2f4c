"""Carry a model's year effects, covariates and inputs into the future.

Graphs have fixed shapes, so they are never lengthened. Instead every yearly variable slides on by
one year, and a graph's last row is then its next year. Its other rows must slide too; if they do
not, it depends on the year in some other way, and its future is unknown. If so, a second try lets
trends and running sums slide as variables of their own.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.graphs import Evaluator, used
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas, Redraw
from pymc_popssm.workflow import series
from pymc_popssm.workflow.fitted import FittedPopulation

_RUNNING = {"add": np.add, "mul": np.multiply}


class Unknown(ValueError):
    """Something has no known future. The message says what."""


class Calendar:
    """What in a model changes by year, and the compiled graphs that every scenario shares.

    ``series`` has the trends and running sums, if it ``carries_on`` any. One that has no name is
    known by its variable.
    """

    def __init__(
        self, model: pm.Model, populations: Sequence[FittedPopulation], carries_on: bool
    ) -> None:
        self.model, self.stages = model, [name for each in populations for name in each.stages]
        self.dims = {d for each in populations for d in (each.time, each.dynamics.interval)} - {
            None
        }
        self.leaves = model.basic_RVs + model.data_vars + [model[name] for name in self.stages]
        #: The axis of the years, for each variable that has one.
        self.axes: dict[Any, int] = {
            name: next(i for i, dim in enumerate(dims) if dim in self.dims)
            for name, dims in model.named_vars_to_dims.items()
            if self.dims.intersection(dims)
        }
        for each in populations:  # a covariate is often given no dims
            n_years = len(each.dynamics.years)
            for data in used(model.data_vars, each.inputs[: len(each.dynamics.series)]):
                undeclared = data.name not in model.named_vars_to_dims
                if undeclared and data.get_value().shape[:1] in ((n_years,), (n_years - 1,)):
                    self.axes[data.name] = 0
        self._compiled: dict[Any, Any] = {}
        self.series: dict[Any, Variable] = {}
        if carries_on:
            self._find_series(populations)

    def _find_series(self, populations: Sequence[FittedPopulation]) -> None:
        model, example = self.model, Evaluator()
        lengths = {len(each.dynamics.years) - lag for each in populations for lag in (0, 1)}
        graphs = [v for each in populations for v in each.inputs[: len(each.dynamics.series)]]
        for rv in (v for v in ancestors(graphs) if v in model.free_RVs):
            if series.is_walk(rv) or series.is_autoregression(rv):
                axis = rv.ndim - rv.owner.op.ndim_supp
                if rv.name not in self.axes and np.shape(example(rv))[axis] in lengths:
                    self.axes[rv.name] = axis
        for v, axis in series.find_series(graphs, lengths).items():
            if self.axes.setdefault(v.name or v, axis) == axis:
                self.series[v.name or v] = v
                self.leaves += [] if v in self.leaves else [v]

    def formulas(self, graph: Variable) -> Formulas:
        if graph not in self._compiled:
            self._compiled[graph] = Formulas(self.model, [graph], self.leaves)
        return self._compiled[graph]

    def redraw(self, rv: Variable) -> Redraw:
        if (rv, Redraw) not in self._compiled:
            self._compiled[rv, Redraw] = Redraw(self.model, rv, self.leaves)
        return self._compiled[rv, Redraw]


class Future:
    """One scenario. ``given`` holds its data, with the draws and then the future years leading.

    Year 0 is the present. ``drawn`` holds each future year of the stages and the year effects.
    """

    def __init__(self, calendar: Calendar, draws: Draws, given: Draws, n: int, seed: int) -> None:
        self._calendar, self._given, self._n, self._seed = calendar, given, n, seed
        self._present = dict(draws)
        for data in calendar.model.data_vars:
            self._present[data.name] = np.broadcast_to(
                data.get_value(), (n, *data.get_value().shape)
            )
        self.drawn: dict[Any, list[NDArray[Any]]] = {name: [] for name in calendar.stages}

    def rng(self, name: str, year: int) -> np.random.Generator:
        """The same in every scenario."""
        return np.random.default_rng([self._seed, year, *name.encode()])

    def _window(self, name: Any, year: int) -> NDArray[Any]:
        if name not in self._present and (v := self._calendar.series.get(name)) is not None:
            if series.is_running(v):
                terms = self._values(self._calendar.formulas(v.owner.inputs[0]), 0)
                self._present[name] = _RUNNING[v.owner.op.mode].accumulate(
                    terms, 1 + self._calendar.axes[name]
                )
            else:
                self._present[name] = np.broadcast_to(x := Evaluator()(v), (self._n, *x.shape))
        if name not in self._present:
            raise Unknown(f"{name!r} is not in the posterior")
        present, axis = self._present[name], self._calendar.axes.get(name)
        if not year or axis is None:
            return self._given[name][:, year - 1] if year and name in self._given else present
        later = [self._row(name, each) for each in range(1, year + 1)]
        joined = np.concatenate([present, np.stack(later, axis + 1)], axis + 1)
        return np.take(joined, np.arange(year, joined.shape[axis + 1]), axis + 1)

    def _row(self, name: Any, year: int) -> NDArray[Any]:
        if name in self._given:
            return self._given[name][:, year - 1]
        if len(rows := self.drawn.setdefault(name, [])) < year:
            rows.append(self._next_row(name, year))
        return rows[year - 1]

    def _next_row(self, name: Any, year: int) -> NDArray[Any]:
        calendar, axis = self._calendar, self._calendar.axes[name]
        v = calendar.series[name] if name in calendar.series else calendar.model[name]
        past = self._window(name, year - 1)
        last = np.take(past, -1, axis + 1)
        if series.is_running(v) and name in calendar.series:
            term = self.value(v.owner.inputs[0], year, axis, "a running sum")
            return _RUNNING[v.owner.op.mode](last, term)
        if name in calendar.series:
            return series.next_on_trend(past, axis + 1)
        if v in calendar.model.data_vars:
            raise Unknown(f"the data {name!r} have no future values")
        if v in calendar.model.free_RVs and axis == v.ndim - getattr(v.owner.op, "ndim_supp", 0):
            if series.is_walk(v):
                return last + self._drawn_afresh(v.owner.inputs[1], 0, name, year)
            if series.is_autoregression(v):
                for param in v.owner.inputs[:2]:
                    self._check_slides(param, year, None, f"the prior of {name!r}")
                rho, sd = (self.value(param, year, None, "") for param in v.owner.inputs[:2])
                return series.next_autoregressive(v.owner.op, past, rho, sd, self.rng(name, year))
        if v not in calendar.model.free_RVs:
            raise Unknown(f"the years of {name!r} cannot be drawn one at a time")
        return self._drawn_afresh(v, axis, name, year)

    def _drawn_afresh(self, rv: Variable, axis: int, name: str, year: int) -> NDArray[Any]:
        """The next year of a variable, or of its steps, given its parents."""
        redraw = self._calendar.redraw(rv)
        if axis >= redraw.n_independent:
            raise Unknown(f"the years of {name!r} cannot be drawn one at a time")
        for param, n_core in zip(redraw.params, redraw.core_ndims, strict=True):
            own = param.ndim - n_core - redraw.n_independent + axis  # they line up from the right
            shape = self._values(self._calendar.formulas(param), 0).shape[1:]
            yearly = own >= 0 and shape[own] == redraw.shape[axis]
            self._check_slides(param, year, own if yearly else None, f"the prior of {name!r}")
        parents = {parent: self._window(parent, year) for parent in redraw.parents}
        return np.take(redraw(parents, self._n, self.rng(name, year)), -1, axis + 1)

    def _values(self, formulas: Formulas, year: int) -> NDArray[Any]:
        return formulas({name: self._window(name, year) for name in formulas.names}, self._n)[0]

    def _check_slides(self, graph: Variable, year: int, axis: int | None, what: str) -> None:
        """From the year before to this one. A graph with no ``axis`` of years must not change."""
        formulas, axes = self._calendar.formulas(graph), self._calendar.axes
        before, after = (
            formulas({k: self._window(k, y * (k in axes)) for k in formulas.names}, self._n)[0]
            for y in (year - 1, year)
        )
        if axis is not None:
            before, after = (np.moveaxis(values, axis + 1, 0) for values in (before, after))
            # The first rows may hold the start of a lag.
            start = 2 if len(before) > 5 and axes.keys() & formulas.names else 0
            before, after = before[start + 1 :], after[start:-1]
        if not np.allclose(before, after, 1e-9, 1e-12, equal_nan=True):
            raise Unknown(
                f"{what} changes by year other than through year effects or a pm.Data, or uses a "
                "sum, mean or maximum over the years"
            )

    def value(self, graph: Variable, year: int, axis: int | None, what: str) -> NDArray[Any]:
        """A graph in a future year: its row for that year, if it has an ``axis`` of years."""
        formulas = self._calendar.formulas(graph)
        if axis is None:
            fixed = {
                name: self._window(name, 0 if name in self._calendar.axes else year)
                for name in formulas.names
            }
            return formulas(fixed, self._n)[0]
        if not formulas.names:
            raise Unknown(f"{what} was given for past years only")
        self._check_slides(graph, year, axis, what)
        return np.take(self._values(formulas, year), -1, axis + 1)


def checked_inputs(
    inputs: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]], leading: tuple[int, ...]
) -> Draws:
    """Future values as (draws, years, ...). ``leading`` is (chains, draws, years)."""
    given = {}
    for name, values in inputs.items():
        if name not in shapes:
            raise ValueError(f"`inputs` has {name!r}, but the inputs and data are {list(shapes)}.")
        array, shape = np.asarray(values, float), shapes[name]
        if np.isnan(array).any():
            raise ValueError(f"The future of {name!r} holds NaN, but must be numbers.")
        if array.shape not in ((), shape, leading[2:] + shape, leading + shape):
            raise ValueError(
                f"The future of {name!r} must be one number, or one year's values, or have shape "
                f"{leading[2:] + shape} or {leading + shape}; it has shape {array.shape}."
            )
        given[name] = np.broadcast_to(array, leading + shape).reshape(-1, leading[2], *shape)
    return given
