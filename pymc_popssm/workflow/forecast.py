"""Forecasts, scenarios and the risk of falling low."""

import contextlib
import logging
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, is_real, used
from pymc_popssm.dynamics.faults import first_fault
from pymc_popssm.dynamics.tracing import Closure, call_on_symbols, is_whole
from pymc_popssm.dynamics.year import YearGraph, split_year
from pymc_popssm.population.life_cycle import LifeCycle, Process
from pymc_popssm.population.sharing import refuse_shared_counts
from pymc_popssm.population.stages import State, UnknownStage, shape_of
from pymc_popssm.samplers.shared.ancestral import Draws
from pymc_popssm.samplers.shared.results import Quantity, labelled, total_of
from pymc_popssm.workflow.ceiling import MAX_REAL, HeldSimulator, count_ceiling
from pymc_popssm.workflow.fitted import FittedPopulation, fitted_draws, fitted_model
from pymc_popssm.workflow.future import Calendar, Future, Given, Unknown
from pymc_popssm.workflow.given import GivenReader, later_labels
from pymc_popssm.workflow.rows import Source, Use

_log = logging.getLogger("pymc.popssm")


class _Step:
    """What takes a population's stages to new ones: its transition, or a scenario's processes.

    ``shared`` has the model's graph for each symbol that is the same in all years.
    """

    def __init__(
        self,
        title: str,
        year: YearGraph,
        state: Mapping[str, Variable],
        rows: list[Variable],
        shared: Mapping[Variable, Variable],
        max_count: float,
    ) -> None:
        # A real stage that nothing reads only keeps a record, such as a ratio, which may be 0 / 0.
        read = used(
            list(state.values()), [*year.stages, *(p for d in year.draws for p in d.params)]
        )
        self._may_be_nan = [name for name, v in state.items() if is_real(v) and v not in read]
        self._title, self._year, self._state, self._shared = title, year, state, shared
        self._simulate = HeldSimulator(year, list(state.values()), [*rows, *shared], max_count)

    @classmethod
    def of_transition(cls, population: FittedPopulation, max_count: float) -> "_Step":
        dynamics = population.dynamics
        state = dict(zip(dynamics.stages, dynamics.state, strict=True))
        shared = dict(zip(dynamics.shared, population.inputs[len(dynamics.rows) :], strict=True))
        return cls(
            repr(dynamics.name), dynamics.transition, state, dynamics.rows, shared, max_count
        )

    @classmethod
    def of_processes(
        cls,
        model: pm.Model,
        population: FittedPopulation,
        draws: Draws,
        processes: list[Process],
        max_count: float,
    ) -> "_Step":
        dynamics, closure, owner = population.dynamics, Closure(model), f"The scenario {processes}"
        state, dims, symbols = {}, {}, dynamics.state + dynamics.rows + dynamics.shared
        # A count that is held in reals gets an integer symbol, so that processes draw from it.
        for i, (stage, name) in enumerate(zip(dynamics.stages, population.stages, strict=True)):
            is_count = not is_real(dynamics.initial.stages[i]) and not (draws[name] % 1).any()
            is_count &= is_whole(dynamics.transition.stages[i], symbols)
            symbol = dynamics.state[i]
            dtype = "int64" if is_count else symbol.dtype
            state[stage] = closure.example_symbol(np.ones(symbol.type.shape), dtype)
            dims[stage] = model.named_vars_to_dims[name][1:]
        before = State(dynamics.name, state, model.coords, dims)
        try:
            after = call_on_symbols(owner, LifeCycle(dynamics.stages, processes), before)
        except UnknownStage:
            raise
        except ValueError as error:
            raise ValueError(f"{owner} does not fit {dynamics.name!r}: {error}") from error
        after = dict(zip(after, closure.detach(list(after.values())), strict=True))
        for stage, value in after.items():
            shape, wanted = shape_of(owner, value, closure), state[stage].type.shape
            if shape != wanted:
                raise ValueError(
                    f"{owner} gives stage {stage!r} the shape {shape}, but the stage has shape "
                    f"{wanted}. The rate of a process is that of one year, and must fit its stage."
                )
        year = split_year(owner, after, closure.example)
        refuse_shared_counts(owner, year, closure.example)
        shared = {symbol: closure.arguments[symbol] for symbol in closure.shared}
        return cls(str(processes), year, state, [], shared, max_count)

    def __call__(
        self, future: Future, year: int, before: list[Any], rows: Mapping[Variable, Any], rng: Any
    ) -> list[NDArray[Any]]:
        values = dict(zip(self._state.values(), before, strict=True)) | dict(rows)
        values |= {symbol: future.constant(graph, year) for symbol, graph in self._shared.items()}
        *after, is_held, invalid = self._simulate(values, len(future.held), rng)
        future.held |= is_held
        for (name, symbol), old, new in zip(self._state.items(), before, after, strict=True):
            is_lost = (np.isnan(new) & ~np.isnan(old)).reshape(len(new), -1).any(axis=1)
            invalid |= is_lost & (future.held | (name not in self._may_be_nan))
            kept = new[~invalid]
            if not is_real(symbol) and not (np.isfinite(kept) & (kept == kept.round())).all():
                raise ValueError(
                    f"In future year {year}, {self._title} leaves a fraction in the stage "
                    f"{name!r}, which is a count. Give whole numbers, or round them."
                )
        faulty = invalid & ~future.held
        if faulty.any():
            example = Evaluator(
                {v: np.asarray(x[faulty.argmax()], v.dtype) for v, x in values.items()}
            )
            raise ValueError(
                f"In future year {year}, {faulty.sum()} draws of {self._title} have invalid "
                f"parameters{first_fault(self._year, example)}."
            )
        for old, new in zip(before, after, strict=True):  # rates may fail far beyond the data
            new[invalid] = np.where(abs(new) > abs(old), new, old)[invalid]
        return after


class _Forecaster:
    def __init__(self, model: pm.Model, idata: Any, n_years: int, seed: int) -> None:
        self._model, self._n_years, self._seed = model, n_years, seed
        self._populations = FittedPopulation.all_of(model)
        self._draws, self.leading = fitted_draws(model, idata)
        self._n = self.leading.sizes["chain"] * self.leading.sizes["draw"]
        for each in self._populations:
            each.check(self._draws)
        stages = [self._draws[name] for each in self._populations for name in each.stages]
        self.max_count = count_ceiling(stages)
        self._transitions = [
            _Step.of_transition(each, self.max_count) for each in self._populations
        ]
        calendar = Calendar(model, self._populations, self._draws)
        self._calendars = {frozenset[Variable](): calendar}
        self._reader = GivenReader(calendar, self._populations, self.leading, n_years)
        #: The inputs whose trend went on, and the most draws that any scenario held at a ceiling.
        self.trends: dict[str, None] = {}
        self.n_held = 0

    def coords(self) -> dict[str, Any]:
        found = {}
        for each in self._populations:
            found[each.time] = later_labels(each.dynamics.years, self._n_years)
            if (interval := each.dynamics.interval) is not None:
                labels = self._model.coords[interval] or range(len(each.dynamics.years) - 1)
                found[interval] = later_labels(labels, self._n_years)
        return found

    def _actions(self, processes: list[Process]) -> list[_Step | None]:
        """They act on each population that has their stages."""
        actions: list[_Step | None] = [None] * len(self._populations)
        for i, each in enumerate(self._populations if processes else ()):
            try:
                actions[i] = _Step.of_processes(
                    self._model, each, self._draws, processes, self.max_count
                )
            except UnknownStage:
                if i + 1 == len(actions) and not any(actions):
                    raise
        return actions

    def run(self, inputs: Mapping[str, Any], processes: list[Process]) -> Draws:
        of_rows, of_variables = self._reader.read(inputs)
        replaced = frozenset(of_variables) & frozenset(self._model.deterministics)
        if replaced not in self._calendars:
            self._calendars[replaced] = Calendar(
                self._model, self._populations, self._draws, list(replaced)
            )
        calendar = self._calendars[replaced]
        future = Future(calendar, self._draws, of_variables, self._n, self._seed)
        steps = list(
            zip(self._populations, self._transitions, self._actions(processes), strict=True)
        )
        for year in range(1, self._n_years + 1):
            for each, transition, action in steps:
                variables, key = [self._model[name] for name in each.stages], each.stages[0]
                stages = [future.at(Source(v, 0, 1), year)[:, 0] for v in variables]
                rows = self._rows(calendar, future, year, each, of_rows)
                stages = transition(future, year, stages, rows, future.rng(key, year))
                if action is not None:
                    stages = action(future, year, stages, {}, future.rng(f"scenario {key}", year))
                for v, values in zip(variables, stages, strict=True):
                    future.drawn[v, 0].append(values[:, None].astype(v.dtype))

        found = self._results(calendar, future, of_rows, of_variables)
        self.n_held = max(self.n_held, int(future.held.sum()))
        shape = self.leading.sizes["chain"], self.leading.sizes["draw"]
        return {name: array.reshape(shape + array.shape[1:]) for name, array in found.items()}

    def _rows(
        self,
        calendar: Calendar,
        future: Future,
        year: int,
        population: FittedPopulation,
        given: Mapping[Variable, Given],
    ) -> dict[Variable, Any]:
        """This year's row of each of a population's inputs."""
        dynamics, faults = population.dynamics, []
        values = {v: np.full((self._n, *v.type.shape), x) for v, x in dynamics.lasting.items()}
        for name, row, graph in zip(
            dynamics.input_names, dynamics.rows, population.inputs, strict=False
        ):
            n_trends = future.n_trends
            try:
                if row in given:
                    values[row] = given[row].at(year)
                else:
                    values[row] = future.run(calendar.row(graph, 0, Use(name=name)), year)[0][:, 0]
            except Unknown as why:
                faults.append(f"{name!r} ({why})")
            if future.n_trends > n_trends:
                self.trends[name] = None
        if faults:
            raise Unknown(
                f"The future is not known for these inputs of {dynamics.name!r}: "
                f"{', '.join(faults)}. Give it in `inputs`, under the name of the input, or of the "
                "data or the yearly variable that it is made of. A trend goes on by itself if its "
                "years are a pm.Data named 'time'."
            )
        return values

    def _results(
        self,
        calendar: Calendar,
        future: Future,
        of_rows: Mapping[Variable, Given],
        of_variables: Mapping[Variable, Given],
    ) -> Draws:
        """The stages, the Deterministics whose future is known, and the year effects."""
        model, years, found = self._model, range(1, self._n_years + 1), {}
        # What an input would have been is not what happened in this scenario.
        bypassed = [
            v
            for each in self._populations
            for row, graph in zip(each.dynamics.rows, each.inputs, strict=False)
            if row in of_rows
            for v in (graph, model.named_vars.get(of_rows[row].name))
            if v is not None and v not in of_variables and v not in calendar.stages
        ]
        for v in model.deterministics:
            is_new = v in calendar.axes and v not in calendar.stages and v not in of_variables
            if is_new and not set(bypassed) & set(used([*bypassed, *calendar.stages], [v])):
                axis = calendar.axes[v]
                with contextlib.suppress(Unknown):
                    recipe = calendar.row(v, axis, Use(), is_result=True)
                    rows, are_held = zip(*(future.run(recipe, year) for year in years), strict=True)
                    found[v.name] = np.concatenate(rows, axis + 1).astype(v.dtype)
                    future.held |= np.any(are_held, axis=0)
        for v, axis in list(future.drawn):
            is_named = v in model.basic_RVs or v in calendar.stages
            has_other_dims = v.name in model.named_vars_to_dims and v not in calendar.axes
            if is_named and not has_other_dims and v not in bypassed:
                with contextlib.suppress(Unknown):
                    drawn = [future.at(Source(v, axis, 0), year) for year in years]
                    found[v.name] = np.concatenate(drawn, axis + 1)
        return {v.name: found.pop(v.name) for v in calendar.stages} | found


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

    Year effects and observed covariates are drawn afresh from their priors, given that draw's other
    parameters. Random walks, autoregressions, running sums and time itself go on from where they
    ended. Any other series must be given. A draw that grows without bound is held at a ceiling, and
    a warning says how many were.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From any sampler. It is not changed.
    years : int, default 10
    model : pymc.Model, optional
    inputs : dict, optional
        Future values, by the name of a population's input, a ``pm.Data`` or a yearly variable. Each
        is one number, or one year's values, or has shape (years, ...) or (chain, draw, years, ...).
        A pandas or xarray object is matched to the future years and the sites by its labels.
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
    for name in forecaster.trends:
        _log.info("The input %r has a trend in time, which was carried on.", name)
    if forecaster.n_held:
        warnings.warn(
            f"{forecaster.n_held} of the draws grew without bound, and were held at a ceiling: "
            f"{forecaster.max_count:.0e} for a count, and {MAX_REAL:.0e} for a real stage. "
            "They rule the forecast's means, so use its quantiles.",
            stacklevel=2,
        )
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
