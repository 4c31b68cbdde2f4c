"""Carry a model's year effects, covariates and inputs into the future.

Graphs have fixed shapes, so they are never lengthened. Instead every yearly variable slides on by
one year, and a graph's last row is then its next year. Its other rows must slide too; if they do
not, it depends on the year in some other way, and its future is unknown.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import used
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas, Redraw
from pymc_popssm.workflow.fitted import FittedPopulation


class Unknown(ValueError):
    """Something has no known future. The message says what."""


class Calendar:
    """What in a model changes by year, and the compiled graphs that every scenario shares."""

    def __init__(self, model: pm.Model, populations: Sequence[FittedPopulation]) -> None:
        self.model, self.stages = model, [name for each in populations for name in each.stages]
        self.dims = {d for each in populations for d in (each.time, each.dynamics.interval)} - {
            None
        }
        self.leaves = model.basic_RVs + model.data_vars + [model[name] for name in self.stages]
        #: The axis of the years, for each variable that has one.
        self.axes = {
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

    def formulas(self, graph: Variable) -> Formulas:
        if graph not in self._compiled:
            self._compiled[graph] = Formulas(self.model, [graph], self.leaves)
        return self._compiled[graph]

    def redraw(self, name: str) -> Redraw:
        if name not in self._compiled:
            self._compiled[name] = Redraw(self.model, self.model[name], self.leaves)
        return self._compiled[name]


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
        self.drawn: dict[str, list[NDArray[Any]]] = {name: [] for name in calendar.stages}

    def rng(self, name: str, year: int) -> np.random.Generator:
        """The same in every scenario."""
        return np.random.default_rng([self._seed, year, *name.encode()])

    def _window(self, name: str, year: int) -> NDArray[Any]:
        if name not in self._present:
            raise Unknown(f"{name!r} is not in the posterior")
        present, axis = self._present[name], self._calendar.axes.get(name)
        if not year or axis is None:
            return self._given[name][:, year - 1] if year and name in self._given else present
        later = [self._row(name, each) for each in range(1, year + 1)]
        joined = np.concatenate([present, np.stack(later, axis + 1)], axis + 1)
        return np.take(joined, np.arange(year, joined.shape[axis + 1]), axis + 1)

    def _row(self, name: str, year: int) -> NDArray[Any]:
        model = self._calendar.model
        if name in self._given:
            return self._given[name][:, year - 1]
        if len(rows := self.drawn.get(name, [])) >= year:
            return rows[year - 1]
        if model[name] in model.data_vars:
            raise Unknown(f"the data {name!r} have no future values")
        axis = self._calendar.axes[name]
        redraw = self._calendar.redraw(name) if model[name] in model.free_RVs else None
        if redraw is None or axis >= redraw.n_independent:
            raise Unknown(f"the years of {name!r} cannot be drawn one at a time")
        for param, n_core in zip(redraw.params, redraw.core_ndims, strict=True):
            own = param.ndim - n_core - redraw.n_independent + axis  # they line up from the right
            shape = self._values(self._calendar.formulas(param), 0).shape[1:]
            yearly = own >= 0 and shape[own] == redraw.shape[axis]
            self._check_slides(param, year, own if yearly else None, f"the prior of {name!r}")
        parents = {parent: self._window(parent, year) for parent in redraw.parents}
        drawn = np.take(redraw(parents, self._n, self.rng(name, year)), -1, axis + 1)
        self.drawn.setdefault(name, []).append(drawn)
        return drawn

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
