"""A shortened fit's predictions of the surveys that it left out, with the inputs that happened."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, used
from pymc_popssm.dynamics.labels import places
from pymc_popssm.dynamics.variables import SurveyRV, is_path
from pymc_popssm.samplers.shared.ancestral import Formulas
from pymc_popssm.samplers.shared.results import entry_labels, observed_data
from pymc_popssm.workflow.checks import Replicates
from pymc_popssm.workflow.fitted import fitted_draws, populations_of
from pymc_popssm.workflow.forecasting.forecast import forecast
from pymc_popssm.workflow.forecasting.recipes import Calendar
from pymc_popssm.workflow.forecasting.series import imputed
from pymc_popssm.workflow.forecasting.settings import Array, Unknown

COLUMNS = ["stream", "last_year", "year", "horizon", "cell", "observed", "naive"]
COLUMNS += ["predicted", "lower", "upper", "in_logs"]


def _survey_of(rv: Variable | None) -> Any:
    return rv.owner.op.survey if rv is not None and isinstance(rv.owner.op, SurveyRV) else None


def _in_slots(values: Array, axis: int, rv: Any, whole: pm.Model) -> Array:
    """For a long table: from the slots of the whole model's grid, those of this stream's."""
    if getattr(_survey_of(rv), "records", None) is None:
        return values
    keys = []
    for each in (rv, whole[rv.name]):
        labels = pd.Series(_survey_of(each).records.labels)
        keys.append(pd.MultiIndex.from_arrays([labels, labels.groupby(labels).cumcount()]))
    return values.take(keys[1].get_indexer(keys[0]), axis)


def _later(name: str, own: Array, whole: Array, n: int) -> Array:
    """The n years that follow. Both arrays have draws and then years. A gap is filled, as it can
    only be in a year with no survey; and so are the years after a population has ended."""
    past, later = np.split(whole.astype(float), [own.shape[1]], axis=1)
    if past.shape != own.shape or not (np.isclose(own, past) | np.isnan(own)).all():
        raise Unknown(
            f"the early years of {name!r} differ from the whole model's. If it is standardised, do "
            "that by the same numbers in every model"
        )
    later = np.concatenate([later, np.full((len(later), n, *later.shape[2:]), np.nan)], axis=1)
    return np.where(np.isnan(later), np.nanmean(whole), later)[:, :n]


def _real_inputs(
    own: Calendar, whole: pm.Model, draws: Any, leading: tuple[int, ...], n: int
) -> dict[str, Array]:
    """The whole model's inputs for n later years, at the short fit's parameters. One that has year
    effects or stages in it is left to the forecast, which is given the data that it reads."""
    theirs, found, size = Calendar(whole, populations_of(whole), {}), {}, math.prod(leading)
    entries = {entry.names: entry for entry in theirs.inputs + theirs.covariates}
    for entry in own.inputs + own.covariates:
        graph = entries[entry.names].graph if entry.names in entries else None
        rvs = [] if graph is None else used(whole.basic_RVs, [graph])
        if graph is None or any(
            is_path(v) or np.shape(draws.get(v.name))[1:] != theirs.shape(v) for v in rvs
        ):
            continue
        [before], [after] = (
            Formulas(model, [v])(draws, size if rvs else 1)
            for model, v in ((own.model, entry.graph), (whole, graph))
        )
        later = _later(entry.name, before, _in_slots(after, 2, entry.stream, whole), n)
        found[entry.names[1]] = later.reshape(*leading, *later.shape[1:]) if rvs else later[0]
    for name, variable in own.data.items():
        axis = own.axis_of(variable)
        if axis is not None and name in whole.named_vars:
            before, after = (
                np.moveaxis(_evaluator(model)(model[name]), axis, 0)[None]
                for model in (own.model, whole)
            )
            if after.shape[1] >= before.shape[1] + n:
                found[name] = _later(name, before, after, n)[0]
    return found


def _evaluator(model: pm.Model) -> Evaluator:
    """With its data for each observed variable."""
    return Evaluator({model[name]: x for name, x in observed_data(model).items() if name in model})


def _by_year(rv: Variable, axis: int, values: Array) -> Array:
    survey, values = _survey_of(rv), values.astype(float)
    return survey.gridded(values) if survey else np.moveaxis(values, axis, 0)


def _spans(
    model: pm.Model, whole: pm.Model, last: Any, horizon: int
) -> dict[str, tuple[int, int, list[Any]]]:
    """By population: how many years it has; how many of those are up to the ``last``; and the
    years to predict."""
    times, found = {each.dynamics.name: each.dynamics.times for each in populations_of(whole)}, {}
    for dynamics in (each.dynamics for each in populations_of(model)):
        [at] = places([last], dynamics.times)
        n_seen = len(dynamics.times) if at < 0 else at + 1
        ahead = list(times.get(dynamics.name, ())[n_seen : n_seen + horizon])
        found[dynamics.name] = len(dynamics.times), n_seen, ahead
    return found


def hindcast(
    model: pm.Model, idata: Any, whole: pm.Model, last: Any, horizon: int, level: float, seed: int
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each datum of the whole model within the horizon of the ``last`` year; and why any
    streams have none. A model may stop at that year, or go on with no data."""
    if not any(map(is_path, model.free_RVs)):
        return pd.DataFrame(columns=COLUMNS), []
    (draws, leading), rng = fitted_draws(model, idata), np.random.default_rng(seed)
    calendar = Calendar(model, populations_of(model), draws)
    spans = _spans(model, whole, last, horizon)
    n_ahead = max(n_seen + len(ahead) - n_years for n_years, n_seen, ahead in spans.values())
    future, tables = xr.Dataset(attrs={"left_out": ""}), []
    faults = [
        f"{v.name!r}: PyMC imputes its gaps. Make it a survey, with `observe`."
        for v, gaps in imputed(model).items()
        if v in calendar.axes and any(map(is_path, used(model.free_RVs, gaps.owner.inputs)))
    ]
    if n_ahead > 0:
        shape = leading.sizes["chain"], leading.sizes["draw"]
        try:
            inputs = _real_inputs(calendar, whole, draws, shape, n_ahead)
            result = forecast(idata, n_ahead, model=model, inputs=inputs, random_seed=rng)
            future = _compat.groups(result)["predictions"]
        except Unknown as why:
            return pd.DataFrame(columns=COLUMNS), [f"There is no hindcast: {why}"]

    seen, everything = observed_data(model), observed_data(whole)
    for rv in (rv for rv in calendar.surveys if rv.name in everything):
        axis = calendar.axes.get(rv, 0)
        own = _by_year(rv, axis, seen[rv.name])
        n_years, n_seen, ahead = spans[calendar.population_of(rv).dynamics.name]
        start = n_seen - (n_years - len(own))  # data by interval have a row fewer
        if not np.isnan(own[start:]).all():
            raise ValueError(f"The model for {last} has data of {rv.name!r} after that year.")
        if not ahead:
            continue
        parts = []
        if start < len(own):
            again = Replicates(model, idata, len(draws[calendar.stages[0].name]), rng).of(rv)
            parts.append(np.array([_by_year(rv, axis, x)[start:] for x in again]))
        if n_ahead > 0 and rv.name not in future:
            faults += [x for x in future.left_out.splitlines() if x.startswith(repr(rv.name))]
            continue
        if n_ahead > 0:
            later = future[rv.name].to_numpy()
            parts.append(np.moveaxis(later.reshape(-1, *later.shape[2:]), axis + 1, 1))
        data = _by_year(whole[rv.name], axis, everything[rv.name])
        data = _in_slots(data, 1, rv, whole)[start : start + horizon]
        if data.shape[1:] != own.shape[1:]:
            faults.append(f"{rv.name!r}: the whole model has other columns of it.")
        elif parts:
            predicted = np.concatenate(parts, axis=1)[:, : len(data)]
            table = _table(model, rv, own[:start], data, predicted, level)
            table["year"] = [ahead[i - 1] for i in table["horizon"]]
            tables.append(table.assign(stream=rv.name, last_year=last)[COLUMNS])
    faults = [f"There is no hindcast of {fault}" for fault in faults]
    return pd.concat(tables or [pd.DataFrame(columns=COLUMNS)], ignore_index=True), faults


def _table(
    model: pm.Model, rv: Variable, past: Array, data: Array, draws: Array, level: float
) -> pd.DataFrame:
    """The naive forecast of a cell is its last datum."""
    survey, shape = _survey_of(rv), data.shape[1:]
    if getattr(survey, "records", None) is not None:
        cells = np.repeat(survey.records.labels, np.prod(shape[1:], dtype=int))
    elif survey or not shape:
        cells = np.array([x[1:-1] for x in entry_labels(model, rv.name, "", shape, 1)])
    else:
        cells = np.arange(np.prod(shape, dtype=int))
    lower, median, upper = np.quantile(draws, [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=0)
    columns = {"observed": data, "predicted": median, "lower": lower, "upper": upper}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table.assign(
        horizon=np.repeat(1 + np.arange(len(data)), len(cells)),
        cell=np.tile(cells, len(data)),
        naive=np.tile(pd.DataFrame(past.reshape(len(past), -1)).ffill().iloc[-1], len(data)),
        in_logs=isinstance((survey.dist if survey else rv).owner.op, pm.LogNormal.rv_type),
    ).dropna(subset="observed")
