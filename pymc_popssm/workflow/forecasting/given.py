"""Check the future values that a user gives, and match them to the forecast's years and sites."""

import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.subtensor import Subtensor

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.dynamics.labels import LABELLED, Dim, dims_of, is_default, matched, places
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.workflow.forecasting.recipes import Calendar, Input

_SELECTING = (Subtensor, TypeCastingOp)

#: What a scenario sets: the symbol of an input's row, or a model variable; and its axis of years.
Target = tuple[Variable, int | None]


class Unknown(ValueError):
    """Something has no known future. The message says what."""


@dataclasses.dataclass
class Given:
    """Future ``values`` by draw and year, and the labels of those ``years``."""

    name: str
    values: NDArray[np.float64]
    years: Sequence[Any]

    def at(self, year: int) -> NDArray[np.float64]:
        values = self.values[:, year - 1]
        if np.isnan(values).any():
            raise Unknown(f"the future of {self.name!r} has no number for {self.years[year - 1]}")
        return values


def later_labels(labels: Sequence[Any], n: int) -> list[Any]:
    """The next n numbers, dates, or texts such as "2019/20"."""
    index, ahead = pd.Index(list(labels)), range(1, n + 1)
    if isinstance(index, pd.DatetimeIndex) and len(index) > 1:
        months = np.unique(np.diff(12 * index.year + index.month))
        if len(months) == 1 and index.day.nunique() == 1:
            return [index[-1] + pd.DateOffset(months=int(months[0]) * i) for i in ahead]
        frequency = pd.infer_freq(index) if len(index) > 2 else None
        if frequency:
            return list(pd.date_range(index[-1], periods=n + 1, freq=frequency)[1:])
        if len(index) > 2 and (np.diff(index.year) == 1).all():  # a survey on any day of each year
            return [index[-1] + pd.DateOffset(years=i) for i in ahead]
    if isinstance(index[-1], str) and all(_raised(a, 1) == b for a, b in itertools.pairwise(index)):
        return [_raised(index[-1], i) for i in ahead]
    try:
        step = index[-1] - index[-2] if len(index) > 1 else 1
        return [index[-1] + step * i for i in ahead]
    except TypeError:
        return [f"{index[-1]} + {i}" for i in ahead]


def _raised(label: Any, by: int) -> str:
    """A text with every number in it raised. The second year of "1998/99" goes on to "00"."""

    def raised(found: re.Match[str]) -> str:
        digits = str(int(found[0]) + by).zfill(len(found[0]))
        is_short_year = len(found[0]) == 2 and re.search(r"\d{4}", found.string)
        return digits[-2:] if is_short_year else digits

    text, n_numbers = re.subn(r"\d+", raised, str(label))
    return text if n_numbers else f"{label} + {by}"


def later_intervals(
    model: pm.Model, population: PopulationView, n: int, by_end: bool | None = None
) -> Dim:
    """The forecast's intervals. They are labelled as the past ones were: ``by_end`` or by start, or
    else as the dim of intervals is. If nothing shows how, either way will do."""
    years, interval = population.dynamics.years, population.dynamics.interval
    later = later_labels(years, n)
    starts, ends = Dim(population.time, [years[-1], *later[:-1]]), Dim(population.time, later)
    readings = [starts, ends] if by_end is None else [ends if by_end else starts]
    labels = model.coords.get(interval)
    if interval is not None and labels is not None:
        own = Dim(interval, later_labels(labels, n))
        if (places(labels, years) < 0).all():
            readings.append(own)
        elif by_end is None:
            readings = [own]
    return Dim(readings[0].name, readings[0].labels, readings[1:])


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


class GivenReader:
    """Reads the ``inputs`` of a forecast. ``leading`` has its chains and draws."""

    def __init__(self, calendar: Calendar, leading: xr.Dataset, n_years: int) -> None:
        self._calendar, self._n_years = calendar, n_years
        self._model = model = calendar.model
        self._leading = [Dim(dim, leading[dim].values) for dim in ("chain", "draw")]
        self._dims = {dim.name: dim for dim in dims_of(model.coords)}
        names = [d for v in calendar.stages for d in model.named_vars_to_dims[v.name][1:]]
        self._sites = [self._dims[name] for name in dict.fromkeys(names) if name in self._dims]
        graphs = [graph for each in calendar.populations for graph in each.inputs]
        yearly = set(calendar.axes) - set(calendar.stages)
        #: The variables by year that the inputs are made of.
        self._yearly = {v.name: v for v in ancestors(graphs, calendar.stages) if v in yearly}

    def read(self, inputs: Mapping[str, Any]) -> dict[Target, Given]:
        calendar = self._calendar
        found: dict[Target, Given] = {}
        for name, value in inputs.items():
            matches = [entry for entry in calendar.inputs if entry.name == name]
            if name in calendar.data:
                for entry in matches:
                    self._check_same(calendar.data[name], entry)
                found |= self._of_variable(calendar.data[name], value)
            elif matches:
                found |= {(entry.symbol, 0): self._of_input(entry, value) for entry in matches}
            elif name in self._yearly:
                found |= self._of_variable(self._yearly[name], value)
            else:
                names = [entry.name for entry in calendar.inputs]
                known = list(dict.fromkeys([*names, *calendar.data, *self._yearly]))
                raise ValueError(f"`inputs` has {name!r}, but the inputs and data are {known}.")
        return found

    def _declared(self, variable: Variable) -> list[Dim | None]:
        is_named = self._model.named_vars.get(variable.name) is variable
        names = self._model.named_vars_to_dims.get(variable.name) if is_named else None
        return [self._dims.get(name) for name in names or [None] * variable.ndim]

    def _of_input(self, entry: Input, value: Any) -> Given:
        population, name, _, graph = entry
        by_end = population.dynamics.labelled_by_end.get(name)
        if graph.owner and isinstance(graph.owner.op, Subtensor) and by_end is None:
            by_end = self._is_by_end(population, graph)
        years = later_intervals(self._model, population, self._n_years, by_end)
        dims, shape = [years, *self._declared(graph)[1:]], self._calendar.shape(graph)[1:]
        return Given(name, self._array(name, value, dims, shape), years.labels)

    def _is_by_end(self, population: PopulationView, graph: Variable) -> bool | None:
        """For an input that is all but one year of a variable: whether it lacks the first."""
        whole = graph.owner.inputs[0]
        if self._calendar.shape(whole)[0] != len(population.dynamics.years):
            return None
        cells = np.indices(self._calendar.shape(whole))[0]
        rows = Evaluator({whole: cells})(graph)
        return bool(rows.min()) if len(np.unique(rows)) == len(rows) else None

    def _of_variable(self, variable: Variable, value: Any) -> dict[Target, Given]:
        axis, population = self._calendar.axis_of(variable), self._calendar.populations[0]
        dims, shape = self._declared(variable), list(self._calendar.shape(variable))
        years = later_intervals(self._model, population, self._n_years)
        if axis is not None:
            past, length = dims.pop(axis), shape.pop(axis)
            if past is None and length == len(population.dynamics.years):
                past = Dim(population.time, population.dynamics.years)
            is_interval = past is None or past.name == population.dynamics.interval
            if past is not None and not is_interval:
                years = Dim(past.name, later_labels(past.labels, self._n_years))
            if past is not None and variable.owner is None and not shape:
                value = _without_past(variable, value, past)
        array = self._array(variable.name, value, [years, *dims], tuple(shape))
        return {(variable, axis): Given(variable.name, array, years.labels)}

    def _array(
        self, name: str, value: Any, dims: list[Dim | None], shape: tuple[int, ...]
    ) -> NDArray[np.float64]:
        """By draw and year. ``shape`` is that of one year. A year that a table lacks is NaN."""
        what = f"The future of {name!r}"
        full = (*map(len, self._leading), self._n_years, *shape)
        is_labelled = isinstance(value, LABELLED)
        if isinstance(value, xr.DataArray) and ("draw" in value.dims or value.ndim == len(full)):
            dims = [*self._leading, *dims]
        n_axes, others = len(dims), list(self._dims.values())
        if isinstance(value, pd.DataFrame) and value.shape[1] == n_axes == 1:
            value = value.iloc[:, 0]
        value = matched(what, value, dims, likely=self._sites, others=others, gaps=True)
        try:
            array = np.ma.filled(np.ma.asarray(value, float), np.nan)
        except (TypeError, ValueError):
            raise ValueError(f"{what} must be numbers, not a {type(value).__name__}.") from None
        if np.isinf(array).any() or (np.isnan(array).any() and not is_labelled):
            raise ValueError(f"{what} holds NaN or infinity, but must be numbers.")
        lengths = zip(array.shape[::-1], full[::-1], strict=False)
        is_spread = is_labelled and array.ndim <= n_axes and all(n in (1, k) for n, k in lengths)
        if not is_spread and array.shape not in ((), shape, full[2:], full):
            raise ValueError(
                f"{what} must be one number, or one year's values, or have shape {full[2:]} or "
                f"{full}; it has shape {array.shape}."
            )
        return np.broadcast_to(array, full).reshape(-1, *full[2:])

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
