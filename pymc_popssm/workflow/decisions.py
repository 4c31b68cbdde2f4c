"""Compare a forecast's scenarios by what managers care about."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.samplers.loop.diagnostics import errors_of_means
from pymc_popssm.samplers.shared.results import Quantity
from pymc_popssm.workflow.forecasting.forecast import predictions_of, total_by_year

_LEADING = ("chain", "draw", "scenario")


def with_parameters(idata: Any) -> xr.Dataset:
    """The predictions by scenario, and the variables of the posterior that have no years.

    One that the forecast set is still given no years, if it is the same in all of them.
    """
    predictions, posterior = predictions_of(idata), _compat.groups(idata).get("posterior")
    if "scenario" not in predictions.dims:
        predictions = predictions.expand_dims(scenario=["forecast"], axis=2)
    parameters = {}
    for name, fitted in ({} if posterior is None else posterior.data_vars).items():
        values = predictions.get(name, fitted)
        if not _times_in(fitted, predictions) and set(fitted.dims) <= set(values.dims):
            first = values.isel(dict.fromkeys(_times_in(values, predictions), 0), drop=True)
            parameters[name] = first if values is fitted or (values == first).all() else values
    return predictions.assign(parameters)


def _times_in(values: xr.DataArray, predictions: xr.Dataset) -> list[str]:
    return [dim for dim in values.dims if dim in np.atleast_1d(predictions.attrs["time_dims"])]


def _of_target(name: str, target: Any, predictions: xr.Dataset) -> xr.DataArray:
    values = target(predictions) if callable(target) else None
    if not isinstance(values, xr.DataArray) or not set(_LEADING) <= set(values.dims):
        raise ValueError(
            f"The target {name!r} must be a function of the predictions that keeps the dims "
            f'{_LEADING}, such as `lambda future: future["biomass"] > 100`.'
        )
    times = _times_in(values, predictions)
    if len(times) > 1:
        raise ValueError(
            f"The target {name!r} has the dims {times}, so it pairs each year with every other. "
            'Match them by label, as in `future["catch"].rename(interval="year")`, or reduce each '
            "over its own years first."
        )
    others = [dim for dim in values.dims if dim not in _LEADING]
    if not values.size:
        raise ValueError(f"The target {name!r} is empty: its sizes are {dict(values.sizes)}.")
    return values.all(others) if values.dtype == bool else values.mean(others, skipna=False)


def _of_catch(catch: Quantity, predictions: xr.Dataset) -> dict[str, xr.DataArray]:
    values, time = total_by_year(predictions, catch)
    values = values.sum([d for d in values.dims if d not in (*_LEADING, time)], skipna=False)
    total, changes = values.sum(time, skipna=False), abs(values.diff(time)).sum(time)
    return {
        "mean catch": total / values.sizes[time],
        "catch sd": values.std(time),
        "catch variation": changes / total.where(total != 0, 1),
    }


def decision_table(
    idata: Any,
    targets: Mapping[str, Callable[[xr.Dataset], xr.DataArray]] | None = None,
    *,
    catch: Quantity | None = None,
    baseline: str | None = None,
) -> pd.DataFrame:
    """Each scenario's chance of meeting each target, its catch, and how it differs from a baseline.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `forecast` returned.
    targets : dict, optional
        By name, functions of the ``predictions``, which here have the parameters too. A condition
        is met in a draw if it holds in every year and site that it has. Numbers are averaged.
    catch : str, list of str or callable, optional
        An input, what a process took, or a function of the predictions; its sites are added up. It
        gives the ``mean catch`` for a year, the ``catch sd`` between a draw's years, and the
        ``catch variation``: the sum of the changes from year to year, over the total catch.
    baseline : str, optional
        The scenario that the others are compared with. The default is the first.

    Returns
    -------
    DataFrame
        A row for each scenario and measure. ``estimate`` is the mean over the draws, and
        ``difference`` is that less the baseline's. ``error`` and ``difference_error`` are Monte
        Carlo standard errors, which allow for autocorrelated draws and for paired scenarios.

    Examples
    --------
    >>> targets = {"safe": lambda future: future["biomass"] > 0.2 * future["K"]}
    >>> table = ps.decision_table(idata, targets, catch="catch")  # doctest: +SKIP
    >>> table["estimate"].unstack()  # doctest: +SKIP
    """
    predictions = with_parameters(idata)
    scenarios = predictions["scenario"].values.tolist()
    if baseline is not None and baseline not in scenarios:
        raise ValueError(f"`baseline` must be one of the scenarios {scenarios}, not {baseline!r}.")
    if not isinstance(targets, Mapping | None) or not (targets or catch is not None):
        raise ValueError("Give `targets`, a dict of functions by name; or `catch`; or both.")
    measures = {k: _of_target(k, target, predictions) for k, target in (targets or {}).items()}
    for name, values in ({} if catch is None else _of_catch(catch, predictions)).items():
        if measures.setdefault(name, values) is not values:
            raise ValueError(f"`catch` gives the measure {name!r}, so rename that target.")
    for name, values in measures.items():
        is_lost = ~np.isfinite(values).all(["chain", "draw"])
        if is_lost.any():
            lost = values["scenario"][is_lost].values.tolist()
            raise ValueError(f"The measure {name!r} is NaN or infinite in some draws of {lost}.")
    by_measure = [v.sel(scenario=scenarios).transpose(*_LEADING) for v in measures.values()]
    draws = np.stack(by_measure, axis=-1, dtype=float)
    base = 0 if baseline is None else scenarios.index(baseline)
    columns: dict[str, Any] = {}
    for names, values in (
        (("estimate", "error"), draws),
        (("difference", "difference_error"), draws - draws[:, :, [base]]),
    ):
        values = values.reshape(*values.shape[:2], -1)
        columns |= zip(names, (values.mean(axis=(0, 1)), errors_of_means(values)), strict=True)
    # Levels in this order keep it when the table is unstacked.
    codes = np.indices(draws.shape[2:]).reshape(2, -1)
    index = pd.MultiIndex([scenarios, list(measures)], codes, names=["scenario", "measure"])
    return pd.DataFrame(columns, index)
