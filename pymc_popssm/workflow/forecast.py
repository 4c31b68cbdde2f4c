"""Forecasts, scenarios and the risk of falling low."""

import contextlib
import logging
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, used
from pymc_popssm.dynamics.arrays import aligned
from pymc_popssm.dynamics.faults import first_fault
from pymc_popssm.dynamics.tracing import Closure, call_on_symbols
from pymc_popssm.dynamics.year import split_year
from pymc_popssm.population.life_cycle import LifeCycle, Process
from pymc_popssm.population.stages import State, UnknownStage
from pymc_popssm.samplers.shared.ancestral import Draws
from pymc_popssm.samplers.shared.results import Quantity, labelled, stored_draws, total_of
from pymc_popssm.workflow.fitted import FittedPopulation, Simulator, fitted_model
from pymc_popssm.workflow.future import Calendar, Future, Unknown, checked_inputs
from pymc_popssm.workflow.series import is_running

_log = logging.getLogger("pymc.popssm")


class _Action:
    """Processes that act on a population at the end of each future year."""

    def __init__(
        self, model: pm.Model, population: FittedPopulation, processes: list[Process]
    ) -> None:
        dynamics, self.closure = population.dynamics, Closure(model)
        self.state = [
            self.closure.example_symbol(np.ones(v.type.shape), v.dtype) for v in dynamics.state
        ]
        stages = State(
            dynamics.name, dict(zip(dynamics.stages, self.state, strict=True)), model.coords
        )
        after = call_on_symbols("A scenario", LifeCycle(dynamics.stages, processes), stages)
        after = dict(zip(after, self.closure.detach(list(after.values())), strict=True))
        year = split_year("A scenario", after, self.closure.example)
        self.simulate = Simulator(year, self.state + self.closure.shared)


class _Forecaster:
    def __init__(self, model: pm.Model, idata: Any, n_years: int, seed: int) -> None:
        self._model, self._n_years, self._seed = model, n_years, seed
        self._populations = FittedPopulation.all_of(model)
        self._draws, self.leading = stored_draws(idata)
        self._shape = self.leading.sizes["chain"], self.leading.sizes["draw"], n_years
        self._calendar = Calendar(model, self._populations, carries_on=False)
        self._n = self._shape[0] * self._shape[1]
        self._simulators, self._input_shapes = [], {}
        for data in model.data_vars:
            shape, axis = data.get_value().shape, self._calendar.axes.get(data.name)
            self._input_shapes[data.name] = tuple(n for i, n in enumerate(shape) if i != axis)
        for each in self._populations:
            each.check(self._draws)
            dynamics = each.dynamics
            symbols = dynamics.state + dynamics.rows + dynamics.shared
            self._simulators.append(Simulator(dynamics.transition, symbols))
            shapes = (row.type.shape for row in dynamics.rows)
            self._input_shapes |= dict(zip(dynamics.input_names, shapes, strict=False))

    def coords(self) -> dict[str, Any]:
        found = {}
        for each in self._populations:
            found[each.time] = _carried_on(each.dynamics.years, self._n_years)
            if (interval := each.dynamics.interval) is not None:
                labels = self._model.coords[interval] or range(len(each.dynamics.years) - 1)
                found[interval] = _carried_on(labels, self._n_years)
        return found

    def _actions(self, processes: list[Process]) -> list[_Action | None]:
        """They act on each population that has their stages."""
        actions: list[_Action | None] = [None] * len(self._populations)
        for i, each in enumerate(self._populations if processes else ()):
            try:
                actions[i] = _Action(self._model, each, processes)
            except UnknownStage:
                if i + 1 == len(actions) and not any(actions):
                    raise
        return actions

    def _check_names(self, inputs: Mapping[str, Any]) -> None:
        data = {v.name: v for v in self._model.data_vars if v.name in inputs}
        for each in self._populations:
            for name, graph in zip(each.dynamics.input_names, each.inputs, strict=False):
                if name in data and (
                    self._calendar.formulas(graph).names != [name]
                    or not np.array_equal(Evaluator()(graph), data[name].get_value())
                ):
                    raise ValueError(
                        f"{name!r} names both a pm.Data and an input of {each.dynamics.name!r} "
                        "that differs from it. Rename the input; there is no need to fit again."
                    )

    def run(self, inputs: Mapping[str, Any], processes: list[Process]) -> Draws:
        self._check_names(inputs)
        try:
            return self._run(inputs, processes)
        except Unknown:
            if self._calendar.series:
                raise
        self._calendar = Calendar(self._model, self._populations, carries_on=True)
        found = self._run(inputs, processes)
        trends = [v for v in self._calendar.series.values() if not is_running(v)]
        for each in self._populations:
            for name, graph in zip(each.dynamics.input_names, each.inputs, strict=False):
                if name not in inputs and used(trends, [graph]):
                    _log.info("The input %r has a trend, which was carried on.", name)
        return found

    def _run(self, inputs: Mapping[str, Any], processes: list[Process]) -> Draws:
        coordinates = [*self.coords().values(), *self._model.coords.values()]
        inputs = {name: aligned(values, coordinates) for name, values in inputs.items()}
        given = checked_inputs(inputs, self._input_shapes, self._shape)
        actions = self._actions(processes)
        data = {v.name: given[v.name] for v in self._model.data_vars if v.name in given}
        future = Future(self._calendar, self._draws, data, self._n, self._seed)
        for year in range(1, self._n_years + 1):
            for each, simulate, action in zip(
                self._populations, self._simulators, actions, strict=True
            ):
                stages = self._next(
                    future, year, each, simulate, self._inputs(future, year, each, given)
                )
                if action is not None:
                    values = dict(zip(action.state, stages, strict=True))
                    for symbol in action.closure.shared:
                        values[symbol] = future.value(
                            action.closure.arguments[symbol], year, None, ""
                        )
                    *stages, invalid = action.simulate(
                        values, self._n, future.rng(f"scenario {each.stages[0]}", year)
                    )
                    if invalid.any():
                        raise ValueError(f"A rate of {processes} is invalid in future year {year}.")
                for name, values_ in zip(each.stages, stages, strict=True):
                    future.drawn[name].append(values_.astype(self._model[name].dtype))

        for variable in self._model.deterministics:
            axis = self._calendar.axes.get(variable.name)
            if axis is not None and not future.drawn.get(variable.name):
                with contextlib.suppress(Unknown):
                    years = range(1, self._n_years + 1)
                    future.drawn[variable.name] = [
                        future.value(variable, y, axis, "") for y in years
                    ]
        found = {
            name: np.stack(rows, 1 + self._calendar.axes[name])
            for name, rows in future.drawn.items()
            if len(rows) == self._n_years
            and name in self._model.named_vars
            and (name in self._calendar.stages or name not in given)
        }
        return {
            name: array.reshape(self._shape[:2] + array.shape[1:]) for name, array in found.items()
        }

    def _inputs(
        self, future: Future, year: int, population: FittedPopulation, given: Draws
    ) -> dict[Any, Any]:
        dynamics, faults = population.dynamics, []
        values = {v: np.full((self._n, *v.type.shape), x) for v, x in dynamics.lasting.items()}
        for name, row, graph in zip(
            dynamics.input_names, dynamics.rows, population.inputs, strict=False
        ):
            try:
                known = name in given
                values[row] = (
                    given[name][:, year - 1] if known else future.value(graph, year, 0, "it")
                )
            except Unknown as why:
                faults.append(f"{name!r} ({why})")
        if faults:
            hint = (
                ""
                if dynamics.interval
                else " If they have a dim of intervals, name it in `interval=`."
            )
            raise Unknown(
                f"The future is not known for these inputs of {dynamics.name!r}: "
                f"{', '.join(faults)}. Give it in `inputs`, under the name of the input or of "
                f"the data.{hint}"
            )
        for symbol, graph in zip(
            dynamics.shared, population.inputs[len(dynamics.rows) :], strict=True
        ):
            values[symbol] = future.value(graph, year, None, "")
        return values

    def _next(
        self,
        future: Future,
        year: int,
        population: FittedPopulation,
        simulate: Simulator,
        values: Any,
    ) -> list[Any]:
        dynamics = population.dynamics
        for name, symbol in zip(population.stages, dynamics.state, strict=True):
            values[symbol] = future.drawn[name][-1] if year > 1 else self._draws[name][:, -1]
        *stages, invalid = simulate(values, self._n, future.rng(population.stages[0], year))
        if invalid.any():
            example = Evaluator(
                {symbol: array[invalid.argmax()] for symbol, array in values.items()}
            )
            raise ValueError(
                f"In future year {year}, {invalid.sum()} draws of {dynamics.name!r} have invalid "
                f"parameters{first_fault(dynamics.transition, example)}."
            )
        return stages


def _carried_on(labels: Sequence[Any], n: int) -> list[Any]:
    index = pd.Index(list(labels))
    if (
        isinstance(index, pd.DatetimeIndex)
        and len(index) > 2
        and (frequency := pd.infer_freq(index))
    ):
        return list(pd.date_range(index[-1], periods=n + 1, freq=frequency)[1:])
    try:
        step = index[-1] - index[-2] if len(index) > 1 else 1
        return [index[-1] + step * i for i in range(1, n + 1)]
    except TypeError:
        return [f"{index[-1]} + {i}" for i in range(1, n + 1)]


def _parts(name: str, scenario: Any) -> tuple[dict[str, Any], list[Process]]:
    inputs: dict[str, Any] = {}
    processes = []
    for part in scenario if isinstance(scenario, list | tuple) else [scenario]:
        if isinstance(part, Process):
            processes.append(part)
        elif isinstance(part, Mapping):
            inputs.update(part)
        elif part is not None:
            raise TypeError(
                f"Scenario {name!r} must be a dict of inputs, a Process, or a list of those."
            )
    return inputs, processes


def forecast(
    idata: Any,
    years: int = 10,
    *,
    model: pm.Model | None = None,
    inputs: Mapping[str, Any] | None = None,
    scenarios: Mapping[str, Any] | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> Any:
    """Continue each posterior draw's own path, with its own parameters.

    A variable that carries the time or the interval dim is a year effect, and is drawn afresh from
    its prior, given that draw's other parameters. Random walks, autoregressions, running sums and
    trends go on from where they ended.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From any sampler. It is not changed.
    years : int, default 10
    model : pymc.Model, optional
    inputs : dict, optional
        Future values, by the name of a population's input or of a ``pm.Data``. Each is one number,
        or one year's values, or has shape (years, ...) or (chain, draw, years, ...).
    scenarios : dict, optional
        By name: a dict of inputs that replace some of ``inputs``, a `Process` that acts at the end
        of every future year, or a list of those. All scenarios share their random numbers.
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData or DataTree
        A copy, whose ``predictions`` group has the future stages, the year effects, and any yearly
        Deterministic that follows from them. With ``scenarios`` they have the dim ``scenario``.
    """
    if not isinstance(years, numbers.Real) or not 1 <= years <= 1000 or years % 1:
        raise ValueError(f"`years` is how many years to forecast, from 1 to 1,000, not {years!r}.")
    model, seed = fitted_model(model), int(np.random.default_rng(random_seed).integers(2**63))
    forecaster, datasets = _Forecaster(model, idata, int(years), seed), []
    coords = forecaster.coords() | {
        dim: forecaster.leading[dim].values for dim in ("chain", "draw")
    }
    for name, scenario in (scenarios or {"": None}).items():
        changes, processes = _parts(name, scenario)
        arrays = forecaster.run({**(inputs or {}), **changes}, processes)
        datasets.append(labelled(model, arrays, ("chain", "draw"), coords))
    predictions = datasets[0]
    if scenarios:
        common = [name for name in predictions.data_vars if all(name in each for each in datasets)]
        stacked = xr.concat(
            [each[common] for each in datasets], pd.Index(list(scenarios), object, name="scenario")
        )
        predictions = stacked.transpose("chain", "draw", "scenario", ...)
    predictions.attrs["time_dims"] = list(forecaster.coords())
    return _compat.inference_data(_compat.groups(idata) | {"predictions": predictions})


def quasi_extinction(idata: Any, quantity: Quantity, threshold: float) -> xr.DataArray:
    """The probability that a forecast has been at or below a threshold, by year and scenario.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `forecast` returned.
    quantity : str, list of str or callable
        Variables, which are added up over each other and over any regions; or a function of the
        ``predictions``, whose other dims are kept.
    threshold : float
    """
    if (predictions := _compat.groups(idata).get("predictions")) is None:
        raise ValueError("The result has no predictions. Pass it through `ps.forecast` first.")
    values = total_of(predictions, quantity)
    times = [dim for dim in values.dims if dim in np.atleast_1d(predictions.attrs["time_dims"])]
    if len(times) != 1:
        raise ValueError(f"The quantity must have one dim of years, but has dims {values.dims}.")
    [time] = times
    if not callable(quantity):
        values = values.sum(set(values.dims) - {"chain", "draw", "scenario", time})
    has_fallen = (values <= threshold).cumsum(time) > 0
    return (
        has_fallen.mean(["chain", "draw"]).assign_coords({time: values[time]}).rename("probability")
    )
