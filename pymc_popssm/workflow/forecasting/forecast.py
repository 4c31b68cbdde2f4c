"""Forecasts, scenarios and the risk of falling low."""

import functools
import logging
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.population.life_cycle import Process
from pymc_popssm.population.stages import UnknownStage
from pymc_popssm.samplers.shared.results import Quantity, labelled, total_of
from pymc_popssm.workflow.fitted import check_stages, fitted_draws, fitted_model, populations_of
from pymc_popssm.workflow.forecasting.ceiling import MAX_REAL, count_ceiling
from pymc_popssm.workflow.forecasting.future import Future
from pymc_popssm.workflow.forecasting.given import GivenReader, later_labels
from pymc_popssm.workflow.forecasting.recipes import Calendar
from pymc_popssm.workflow.forecasting.step import YearStep

_log = logging.getLogger("pymc.popssm")


class _Forecaster:
    """What the scenarios of one forecast share."""

    def __init__(self, model: pm.Model, idata: Any, n_years: int, seed: int) -> None:
        self._model, self._n_years, self._seed = model, n_years, seed
        self._populations = populations = populations_of(model)
        self._draws, self._leading = fitted_draws(model, idata)
        for each in populations:
            check_stages(each, self._draws)
        stages = [self._draws[name] for each in populations for name in each.stage_names]
        self._n, self.max_count = len(stages[0]), count_ceiling(stages)
        self._transitions = [YearStep.of_transition(each, self.max_count) for each in populations]
        self._calendar = functools.cache(
            functools.partial(Calendar, model, populations, self._draws)
        )
        self._reader = GivenReader(self._calendar(frozenset()), self._leading, n_years)
        #: The labels of the future, for each dim of years or intervals.
        self.times: dict[str, list[Any]] = {}
        for each in populations:
            years, interval = each.dynamics.years, each.dynamics.interval
            self.times[each.time] = later_labels(years, n_years)
            if interval is not None:
                labels = model.coords[interval] or range(len(years) - 1)
                self.times[interval] = later_labels(labels, n_years)
        #: The inputs whose trend went on, and the most draws that any scenario held at a ceiling.
        self.trends: dict[str, None] = {}
        self.n_held = 0

    def _actions(self, processes: list[Process]) -> list[YearStep | None]:
        """They act on each population that has their stages."""
        actions: list[YearStep | None] = [None] * len(self._populations)
        for i, each in enumerate(self._populations if processes else ()):
            try:
                actions[i] = YearStep.of_processes(
                    self._model, each, self._draws, processes, self.max_count
                )
            except UnknownStage:
                if i + 1 == len(actions) and not any(actions):
                    raise
        return actions

    def run(self, inputs: Mapping[str, Any], processes: list[Process]) -> xr.Dataset:
        given, actions = self._reader.read(inputs), self._actions(processes)
        replaced = frozenset(v for v, _ in given if v in self._model.deterministics)
        future = Future(self._calendar(replaced), self._draws, given, self._n, self._seed)
        for year in range(1, self._n_years + 1):
            for each, step, action in zip(
                self._populations, self._transitions, actions, strict=True
            ):
                future.advance(each, year, step, action)
        found = future.results(self._n_years)
        self.trends |= dict.fromkeys(future.trends)
        self.n_held = max(self.n_held, int(future.held.sum()))
        leading = {dim: self._leading[dim].values for dim in ("chain", "draw")}
        shape = tuple(map(len, leading.values()))
        arrays = {name: array.reshape(shape + array.shape[1:]) for name, array in found.items()}
        return labelled(self._model, arrays, list(leading), self.times | leading)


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
    for name, scenario in (scenarios or {"": None}).items():
        changes, processes = _parts(name, scenario)
        datasets.append(forecaster.run({**(inputs or {}), **changes}, processes))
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
    predictions.attrs["time_dims"] = list(forecaster.times)
    return _compat.inference_data(_compat.groups(idata) | {"predictions": predictions})


def predictions_of(idata: Any) -> xr.Dataset:
    groups = _compat.groups(idata)
    if "predictions" not in groups:
        raise ValueError("The result has no predictions. Pass it through `ps.forecast` first.")
    return groups["predictions"]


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
    predictions = predictions_of(idata)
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
