"""Forecasts, scenarios and the risk of falling low."""

import functools
import logging
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.population.life_cycle import Process
from pymc_popssm.samplers.shared.results import Quantity, total_of
from pymc_popssm.workflow.fitted import check_stages, fitted_draws, fitted_model, populations_of
from pymc_popssm.workflow.forecasting import series
from pymc_popssm.workflow.forecasting.ceiling import MAX_REAL, count_ceiling
from pymc_popssm.workflow.forecasting.recipes import Calendar
from pymc_popssm.workflow.forecasting.scenario import Outcome, Scenario
from pymc_popssm.workflow.forecasting.settings import Frame
from pymc_popssm.workflow.forecasting.step import YearStep
from pymc_popssm.workflow.forecasting.years import later_years, result_intervals

_log = logging.getLogger("pymc.popssm")
_LEFT_OUT = (
    "The forecast leaves these out. To have one, give its data in `inputs`; a plain array must "
    "first become a pm.Data, for which there is no need to fit again.\n%s"
)


class _Forecaster:
    """What the scenarios of one forecast share."""

    def __init__(self, model: pm.Model, idata: Any, n_years: int, seed: int) -> None:
        self._model, self._seed = model, seed
        populations = [each.on_times() for each in populations_of(model)]
        self._draws, leading = fitted_draws(model, idata)
        for each in populations:
            check_stages(each, self._draws)
        names = [name for each in populations for name in each.stage_names]
        self.max_count = count_ceiling([self._draws[name] for name in names])
        self._transitions = [YearStep.of_transition(each, self.max_count) for each in populations]
        self._calendar = functools.cache(
            functools.partial(Calendar, model, populations, self._draws)
        )
        self._replaceable = {v.name: v for v in model.deterministics if v.name not in names}
        for v in series.imputed(model):
            del self._replaceable[v.name]
        sites = [dim for name in names for dim in model.named_vars_to_dims[name][1:]]
        self.frame = Frame(model, leading, sites, n_years)
        times = [later_years(each, n_years) for each in populations]
        times += [result_intervals(model, each, n_years) for each in populations]
        #: The labels of the future, for each dim of years or intervals.
        self.times = {dim.name: dim.labels for dim in times}

    def scenario(self, name: str, inputs: Mapping[str, Any], scenario: Any) -> Scenario:
        changes, processes = _parts(name, scenario)
        values: dict[str, list[Any]] = {}
        for each in (inputs, *changes):
            for key, value in each.items():
                values.setdefault(key, []).append(value)
        replaced = frozenset(self._replaceable[key] for key in values if key in self._replaceable)
        found = Scenario(self._calendar(replaced), self.frame, self._draws, values, self._seed)
        found.prepare(self._transitions, processes, self.max_count)
        return found

    def run(self, inputs: Mapping[str, Any], scenarios: Mapping[str, Any]) -> list[Outcome]:
        """A name must serve its own scenario, or any if it is one of the ``inputs``."""
        waiting = [self.scenario(name, inputs, each) for name, each in scenarios.items()]
        names, rates = waiting[0].names, [key for each in waiting for key in each.rate_names]
        wanted = {key for each in waiting for key in each.values}
        for owner, key in _idle(inputs, scenarios, [each.strays for each in waiting]):
            names.refuse(owner, key, rates)
        outcomes = [waiting.pop(0).run(wanted) for _ in scenarios]
        for owner, key in _idle(inputs, scenarios, [each.unread for each in outcomes]):
            raise ValueError(
                f"{owner} has {key!r}, which changes nothing: no future year reads it. What has no "
                "years keeps its fitted draws, whatever its prior is made of, so set that instead."
            )
        return outcomes


def _idle(
    inputs: Mapping[str, Any], scenarios: Mapping[str, Any], unused: Sequence[set[str]]
) -> list[tuple[str, str]]:
    """Who gave each name that serves no purpose, and that name."""
    found = [("`inputs`", key) for key in inputs if all(key in each for each in unused)]
    for name, keys in zip(scenarios, unused, strict=True):
        own = [key for changes in _parts(name, scenarios[name])[0] for key in changes]
        found += [(f"Scenario {name!r}", key) for key in own if key in keys]
    return found


def _parts(name: str, scenario: Any) -> tuple[list[Mapping[str, Any]], list[Process]]:
    parts = scenario if isinstance(scenario, list | tuple) else [scenario]
    for part in parts:
        if not isinstance(part, Process | Mapping | None):
            raise TypeError(
                f"Scenario {name!r} must be a dict of inputs, a Process, or a list of those. A "
                'function or a rule goes under the name of what it sets, as in {"catch": rule}.'
            )
    return [v for v in parts if isinstance(v, Mapping)], [
        v for v in parts if isinstance(v, Process)
    ]


def _joined(outcomes: Sequence[Outcome], names: Sequence[str] | None) -> xr.Dataset:
    """The scenarios' results in one dataset, whose ``left_out`` says why any is missing."""
    left_out = {key: why for each in outcomes for key, why in each.left_out.items()}
    found: dict[str, xr.DataArray] = {}

    def join(key: str, arrays: list[Any]) -> None:
        given = [v for v in arrays if v is not None]
        if len(given) < len(arrays):
            if "absent" not in given[0].attrs:
                return
            filler = xr.full_like(given[0], given[0].attrs["absent"])
            arrays = [filler if v is None else v for v in arrays]
        index = pd.Index(names or [], object, name="scenario")
        found[key] = arrays[0] if names is None else xr.concat(arrays, index)
        found[key].attrs = {}

    for key in dict.fromkeys(key for each in outcomes for key in each.variables):
        join(key, [each.variables.get(key) for each in outcomes])
    # An input has its own name, unless another input or a result that differs from it has that.
    entries = list(dict.fromkeys(entry for each in outcomes for entry in each.inputs))
    for entry in entries:
        is_shared = sum(other.name == entry.name for other in entries) > 1
        if not (entry.is_variable and entry.name in found):
            key = entry.full_name if is_shared or entry.name in found else entry.name
            join(key, [each.inputs.get(entry) for each in outcomes])
    predictions = xr.Dataset(found).transpose("chain", "draw", *["scenario"] * bool(names), ...)
    lines = [f"{key!r}: {why}." for key, why in left_out.items() if key not in found]
    return predictions.assign_attrs(left_out="\n".join(lines))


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
        Future values, by the name of a population's or a survey's input, a ``pm.Data``, a yearly
        variable, a parameter, or a rate of a scenario's process. Each is one of these:

        - one number, one year's values, or shape (years, ...) or (chain, draw, years, ...). A
          pandas or xarray object is matched to the future years and the sites by its labels;
        - a function of what it would have been, which is a DataArray of shape
          (chain, draw, years, ...);
        - a `Rule`, which decides each year's value from what has been seen.
    scenarios : dict, optional
        By name: a dict like ``inputs``, which is applied after that; a `Process` that acts at the
        end of every future year, whose rates may be rules or have a row for each of those years; or
        a list of those. All scenarios share their random numbers.
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData or DataTree
        A copy, whose ``predictions`` group has the future stages, surveys, inputs, year effects and
        yearly Deterministics, and what each process took. With ``scenarios`` they have the dim
        ``scenario``. Any whose future is unknown is named in the log, and in the group's attribute
        ``left_out``.
    """
    if not isinstance(years, numbers.Real) or not 1 <= years <= 1000 or years % 1:
        raise ValueError(f"`years` is how many years to forecast, from 1 to 1,000, not {years!r}.")
    model, seed = fitted_model(model), int(np.random.default_rng(random_seed).integers(2**63))
    forecaster = _Forecaster(model, idata, int(years), seed)
    outcomes = forecaster.run(inputs or {}, scenarios or {"": None})
    for name in dict.fromkeys(name for each in outcomes for name in each.trends):
        _log.info("The input %r has a trend in time, which was carried on.", name)
    n_held = max(each.n_held for each in outcomes)
    if n_held:
        warnings.warn(
            f"{n_held} of the draws grew without bound, and were held at a ceiling: "
            f"{forecaster.max_count:.0e} for a count, and {MAX_REAL:.0e} for a real stage. "
            "They rule the forecast's means, so use its quantiles.",
            stacklevel=2,
        )
    predictions = _joined(outcomes, list(scenarios) if scenarios else None)
    if predictions.left_out:
        _log.warning(_LEFT_OUT, predictions.left_out)
    numbered = {
        d: np.arange(n) for d, n in predictions.sizes.items() if d not in predictions.coords
    }
    leading = {dim.name: dim.labels for dim in forecaster.frame.leading}
    predictions = predictions.assign_coords(numbered | leading)
    predictions.attrs["time_dims"] = list(forecaster.times)
    return _compat.inference_data(_compat.groups(idata) | {"predictions": predictions})


def predictions_of(idata: Any) -> xr.Dataset:
    groups = _compat.groups(idata)
    if "predictions" not in groups:
        raise ValueError("The result has no predictions. Pass it through `ps.forecast` first.")
    return groups["predictions"]


def total_by_year(predictions: xr.Dataset, quantity: Quantity) -> tuple[xr.DataArray, Any]:
    """The quantity, and its dim of years."""
    values = total_of(predictions, quantity)
    times = [dim for dim in values.dims if dim in np.atleast_1d(predictions.attrs["time_dims"])]
    if len(times) != 1:
        raise ValueError(f"The quantity must have one dim of years, but has dims {values.dims}.")
    return values, times[0]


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
    values, time = total_by_year(predictions_of(idata), quantity)
    if not callable(quantity):
        values = values.sum(set(values.dims) - {"chain", "draw", "scenario", time})
    has_fallen = (values <= threshold).cumsum(time) > 0
    return (
        has_fallen.mean(["chain", "draw"]).assign_coords({time: values[time]}).rename("probability")
    )
