"""Whether a stored fit is of this model and these data."""

import functools
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.samplers.shared.ancestral import shape_of
from pymc_popssm.samplers.shared.identity import Groups, last_draws, objection, terms_at


def _refuse(why: str) -> NoReturn:
    raise ValueError(f"The result cannot be extended with this model: {why}.")


def check_provenance(model: pm.Model, groups: Groups, trust: bool) -> None:
    """With ``trust``, only a difference that can be seen is refused."""
    posterior = groups.get("posterior")
    if posterior is None or not posterior.sizes.get("draw"):
        _refuse("it has no posterior draws")
    if not {"chain", "draw"} <= set(posterior.dims):
        _refuse("it has no `chain` dim. Select chains with a list, as in `.sel(chain=[0])`")
    if posterior.attrs.get("inference_library") == "pymc_popssm":
        _refuse("it is from a sequential sampler, whose draws are not chains")
    for group, present in (("observed_data", find_observations), ("constant_data", find_constants)):
        stored, now = groups.get(group, xr.Dataset()), present(model)
        for name in sorted({*map(str, stored.data_vars), *now}) if group in groups else ():
            if name not in stored or name not in now or not agree(stored[name].values, now[name]):
                _refuse(f"it is of other data, as {name!r} differs")
    _check_variables(model, posterior)
    draws = last_draws(model, posterior)
    why = objection(model, groups, draws, functools.partial(terms_at, model), trust)
    if why:
        _refuse(why)
    evaluate = Evaluator({rv: draws[0][rv.name] for rv in model.free_RVs})
    evaluate.values |= {rv: evaluate(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    last = posterior.isel(chain=0, draw=-1)
    for v in model.deterministics:
        if v.name in last and not agree(last[v.name].values, evaluate(v), 1e-6):
            _refuse(f"it is of another model, as {v.name!r} does not follow from its draws")


def agree(stored: Any, now: Any, tolerance: float = 0.0) -> bool:
    stored, now = np.atleast_1d(stored, now)
    return stored.shape == now.shape and np.allclose(stored, now, tolerance, tolerance, True)


def _check_variables(model: pm.Model, posterior: xr.Dataset) -> None:
    example, known = Evaluator(), {v.name for v in [*model.unobserved_RVs, *model.value_vars]}
    for name in sorted(set(map(str, posterior.data_vars)) - known):
        _refuse(f"the model has no {name!r}. If you added that to the result, drop it first")
    for rv in model.free_RVs:
        if rv.name not in posterior:
            _refuse(
                f"it has no {rv.name!r}, so it is of another model, or `var_names` left that out"
            )
        if (found := posterior[rv.name].shape[2:]) != (shape := shape_of(rv, example)):
            _refuse(f"its {rv.name!r} has shape {found}, and the model's has shape {shape}")
    for dim, labels in model.coords.items():
        if dim in posterior.coords and labels is not None:
            now, stored = xr.Dataset(coords={dim: list(labels)}), posterior[dim]
            if np.ndim(labels) == 1 and not np.array_equal(now[dim], stored):
                _refuse(f"its labels of {dim!r} differ")
