"""Trace a scenario's processes. A rate that changes by future year becomes a symbol."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import is_real
from pymc_popssm.dynamics import labels
from pymc_popssm.dynamics.structure import is_whole
from pymc_popssm.dynamics.tracing import Closure, call_on_symbols
from pymc_popssm.dynamics.year import Taken, split_year
from pymc_popssm.io.years import are_calendar, times_of
from pymc_popssm.population.labelling import Labelling
from pymc_popssm.population.life_cycle import LifeCycle, Process
from pymc_popssm.population.processes import Birth, Immigration, Release
from pymc_popssm.population.rates import Rate, Rule, Year
from pymc_popssm.population.sharing import refuse_shared_counts
from pymc_popssm.population.stages import State, UnknownStage, detached, shape_of
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.ancestral import Draws
from pymc_popssm.workflow.forecasting.settings import Slot
from pymc_popssm.workflow.forecasting.step import YearStep
from pymc_popssm.workflow.forecasting.years import later_years

_ARRAYS = (list, tuple, range, np.ndarray, *labels.LABELLED)


def _fits(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], wanted[::-1], strict=False)
    return len(shape) <= len(wanted) and all(have in (1, want) for have, want in pairs)


def _is_array(rate: Any) -> bool:
    has_tensors = isinstance(rate, list | tuple) and any(isinstance(v, Variable) for v in rate)
    return isinstance(rate, _ARRAYS) and not has_tensors


class Action:
    """The processes of one scenario on one population, as a ``step``.

    ``named`` has the values of the names that rates may have, beside the population's inputs.
    ``rates`` gains the slot and the values of each symbol. ``faults`` has the place of each process
    that needs a stage which the population lacks; if all do, there is no ``step``.
    """

    def __init__(
        self,
        model: pm.Model,
        population: PopulationView,
        draws: Draws,
        processes: Sequence[Process],
        named: Mapping[str, list[Any]],
        n_years: int,
        max_count: float,
    ) -> None:
        dynamics, closure, owner = population.dynamics, Closure(model), f"The scenario {processes}"
        self.named, self._closure = named, closure
        self.rates: dict[Variable, tuple[Slot, list[Any]]] = {}
        self.faults: dict[int, UnknownStage] = {}
        self.step: YearStep | None = None
        self._years, self._interval = later_years(population, n_years), dynamics.interval
        self._state, self._dims = {}, {}
        symbols = dynamics.state + dynamics.rows + dynamics.shared
        # A count that is held in reals gets an integer symbol, so that processes draw from it.
        for i, (stage, name) in enumerate(
            zip(dynamics.stages, population.stage_names, strict=True)
        ):
            is_count = not is_real(dynamics.initial.stages[i]) and not (draws[name] % 1).any()
            is_count &= is_whole(dynamics.transition.stages[i], symbols)
            symbol = dynamics.state[i]
            dtype = "int64" if is_count else symbol.dtype
            self._state[stage] = closure.example_symbol(np.ones(symbol.type.shape), dtype)
            self._dims[stage] = model.named_vars_to_dims[name][1:]
        self._labelling = Labelling.of(model.coords, self._dims)
        histories = dict(zip(dynamics.lagged, dynamics.state[len(self._state) :], strict=True))
        rows = [*dynamics.rows, *histories.values()]
        closure.example.values |= {row: dynamics.examples[row] for row in rows}
        inputs = dict(zip(dynamics.input_names, dynamics.rows, strict=False))
        cycle = LifeCycle(dynamics.stages, [_InScenario(*v, self) for v in enumerate(processes)])
        before = State(dynamics.name, self._state, self._labelling, histories=histories)
        try:
            after = call_on_symbols(owner, functools.partial(cycle, before, **inputs))
        except ValueError as error:
            raise ValueError(f"{owner} does not fit {dynamics.name!r}: {error}") from error
        if len(self.faults) == len(processes):
            return
        after = dict(zip(after, detached([*after.values()], before.taken, closure), strict=True))
        for stage, value in after.items():
            shape, wanted = shape_of(owner, value, closure), self._state[stage].type.shape
            if shape != wanted:
                raise ValueError(
                    f"{owner} gives stage {stage!r} the shape {shape}, but the stage has shape "
                    f"{wanted}. A rate must fit its stage, or have a row for each future year."
                )
        year = split_year(owner, after, closure.example, before.taken)
        refuse_shared_counts(owner, year, closure.example)
        shared = {symbol: closure.arguments[symbol] for symbol in closure.shared}
        rows += self.rates
        self.step = YearStep(str(processes), year, self._state, rows, shared, max_count)

    def symbol(self, rate: Any, process: Process, stage: str | None, is_matrix: bool) -> Any:
        """For a rate that has a name, or that varies by year or by draw. None for any other."""
        is_named = isinstance(rate, str) and rate in self.named
        if not (is_named or isinstance(rate, Rule) or _is_array(rate)):
            return None
        values = self.named[rate] if is_named else [rate]
        dims, shape = self._layout(stage, is_matrix, values)
        for symbol, (slot, _) in self.rates.items():
            if is_named and (slot.name, slot.dims) == (rate, dims):
                return symbol
        if _is_array(rate) and not self._varies(rate, shape):
            return None
        values = [self._spread(v, shape) for v in values]
        symbol = self._closure.example_symbol(np.ones(shape), "float64")
        name = rate if is_named else repr(process)
        self.rates[symbol] = Slot(name, self._years.name, self._years, dims, shape), values
        return symbol

    def _layout(
        self, stage: str | None, is_matrix: bool, values: list[Any]
    ) -> tuple[list[str], tuple[int, ...]]:
        """The dims and the shape of one year's rate. With no stage, those of its numbers."""
        if stage is not None:
            dims, shape = list(self._dims[stage]), self._state[stage].type.shape
            return ([*dims, *dims[-1:]], (*shape, *shape[-1:])) if is_matrix else (dims, shape)
        arrays = [v for v in values if _is_array(v)]
        arrays = [
            v.isel(chain=0, draw=0, missing_dims="ignore") if isinstance(v, xr.DataArray) else v
            for v in arrays
        ]
        shape = np.shape(arrays[-1]) if arrays else ()
        wanted = [v.type.shape for v in self._state.values()]
        wanted += [(*each, *each[-1:]) for each in wanted]
        if shape[:1] == (len(self._years),) and not any(_fits(shape, each) for each in wanted):
            shape = shape[1:]
        alike = (self._dims[name] for name, v in self._state.items() if v.type.shape == shape)
        return list(next(alike, [f"rate_dim_{i}" for i in range(len(shape))])), shape

    def _varies(self, rate: Any, shape: tuple[int, ...]) -> bool:
        """Numbers that fit their stage are one year's, unless their labels are years or draws."""
        if isinstance(rate, labels.LABELLED):
            axes = labels.unpacked("A rate", rate, [self._years])[1]
            if any(axis.name == "draw" or self._are_years(axis) for axis in axes):
                return True
            if not all(map(labels.is_default, axes)):
                return False
        return not _fits(np.shape(rate), shape)

    def _are_years(self, axis: Any) -> bool:
        if axis.name is not None and axis.name in (self._years.name, self._interval):
            return True
        sites = (labels.places(axis, dim.labels) for dim in self._labelling.likely)
        if labels.is_default(axis) or any((found >= 0).all() for found in sites):
            return False
        is_future = labels.places(axis, self._years.labels) >= 0
        return bool(is_future.any() or are_calendar(times_of(axis)))

    def _spread(self, value: Any, shape: tuple[int, ...]) -> Any:
        """Plain numbers in the shape of a year, or with a row of that shape for each year."""
        if not _is_array(value) or isinstance(value, labels.LABELLED):
            return value
        value, n_years = np.asarray(value), len(self._years)
        if _fits(value.shape, shape):
            return np.broadcast_to(value, shape)
        if len(value) == n_years and _fits(value.shape[1:], shape):
            return np.stack([np.broadcast_to(row, shape) for row in value])
        if value.shape[2:] == (n_years, *shape):
            return value
        raise ValueError(
            f"a rate has shape {value.shape}, but the stage has shape {shape}. Give one year's "
            f"values, or a row for each of the {n_years} future years."
        )


@dataclasses.dataclass(frozen=True)
class _FutureYear(Year):
    _action: Any = None
    _process: Any = None

    def value(self, rate: Rate, stage: str | None = None, *, is_matrix: bool = False) -> Variable:
        if stage is not None:
            self.start[stage]  # names a stage that the population lacks
        if callable(rate) and not isinstance(rate, Variable):
            wanted = [
                key for key in inspect.signature(rate).parameters if key in self._action.named
            ]
            rate = functools.partial(rate, **{key: self.value(key, stage) for key in wanted})
        symbol = self._action.symbol(rate, self._process, stage, is_matrix)
        if symbol is None:
            return super().value(rate, stage)
        if isinstance(self._process, Release) and rate is self._process.number:
            self._action.rates[symbol][0].may_be_negative = False
        return symbol


class _InScenario(Process):
    """A process that may have a scenario's rates, and that records what it takes or adds."""

    def __init__(self, place: int, process: Process, action: Action) -> None:
        self._place, self._process, self._action = place, process, action

    def apply(self, n: Mapping[str, Variable], year: Year) -> Mapping[str, Any]:
        action, rates = self._action, dict(self._action.rates)
        own = _FutureYear(year.start, year.inputs, year._labelling, action, self._process)
        try:
            return self._process.apply(n, own)
        except UnknownStage as fault:  # it may be meant for another population
            action.faults[self._place], action.rates = fault, rates
            return {}

    def _taken(self, n: Mapping[str, Variable], after: Mapping[str, Variable]) -> list[Taken]:
        if not after:
            return []
        name = type(self._process).__name__.lower()
        sign = -1 if isinstance(self._process, Immigration | Birth) else 1
        changes = [Taken(name, stage, sign * (n[stage] - new)) for stage, new in after.items()]
        return self._process._taken(n, after) or changes

    def __repr__(self) -> str:
        return repr(self._process)
