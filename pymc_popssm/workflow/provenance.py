"""Whether a stored fit is of this model and these data, and where its chains stopped."""

from typing import Any, NoReturn

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.shared import stored_tuning
from pymc_popssm.samplers.shared.ancestral import shape_of

Groups = dict[str, xr.Dataset]


def last_draws(model: pm.Model, posterior: xr.Dataset) -> list[dict[str, Any]]:
    last = posterior.isel(draw=-1).transpose("chain", ...)
    return [
        {rv.name: np.asarray(last[rv.name].values[chain], rv.dtype) for rv in model.free_RVs}
        for chain in range(posterior.sizes["chain"])
    ]


def unconstrained(model: pm.Model, draw: dict[str, Any]) -> dict[str, Any]:
    """The point that a draw is, on the scale that PyMC samples."""
    evaluate, point = Evaluator({rv: draw[rv.name] for rv in model.free_RVs}), {}
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        point[model.rvs_to_values[rv].name] = np.asarray(evaluate(value))
    return point


def tuning_of(groups: Groups) -> list[dict[str, Any]]:
    """For each chain, whatever its steps stored."""
    texts = groups.get("sample_stats", xr.Dataset()).get(stored_tuning.STATISTIC)
    return [
        {}
        if texts is None
        else stored_tuning.read(stored_tuning.joined(texts.sel(chain=chain).values))
        for chain in groups["posterior"]["chain"].values
    ]


def _refuse(why: str) -> NoReturn:
    raise ValueError(f"The result cannot be extended with this model: {why}.")


def check_provenance(model: pm.Model, groups: Groups) -> None:
    """With no stored tuning, a changed prior or transition may go unseen."""
    if (posterior := groups.get("posterior")) is None or not posterior.sizes.get("draw"):
        _refuse("it has no posterior draws")
    if posterior.attrs.get("inference_library") == "pymc_popssm":
        _refuse("it is from a sequential sampler, whose draws are not chains")
    for group, present in (("observed_data", find_observations), ("constant_data", find_constants)):
        stored, now = groups.get(group, xr.Dataset()), present(model)
        for name in sorted({*map(str, stored.data_vars), *now}) if group in groups else ():
            if name not in stored or name not in now or not _agree(stored[name].values, now[name]):
                _refuse(f"it is of other data, as {name!r} differs")
    _check_variables(model, posterior)
    _check_densities(model, groups)


def _agree(stored: Any, now: Any, tolerance: float = 0.0) -> bool:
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


def _check_densities(model: pm.Model, groups: Groups) -> None:
    posterior, probe = groups["posterior"], tuning_of(groups)[0].get("model")
    if probe is not None and all(v.name in probe["point"] for v in model.value_vars):
        terms = stored_tuning.terms_at(model, probe["point"])
        for name in terms | probe["terms"]:  # parents come first
            if not _agree(probe["terms"].get(name, np.inf), terms.get(name, -np.inf), 1e-6):
                is_own = name in model.named_vars and is_path(model[name])
                parts = (
                    "initial state, transition or inputs"
                    if is_own
                    else "distribution or its arrays"
                )
                _refuse(
                    f"it is of another model, as the density of {name!r} differs. Check the {parts}"
                )
    start, last = last_draws(model, posterior)[0], posterior.isel(chain=0, draw=-1)
    evaluate = Evaluator({rv: start[rv.name] for rv in model.free_RVs})
    evaluate.values |= {rv: evaluate(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    for v in model.deterministics:
        if v.name in last and not _agree(last[v.name].values, evaluate(v), 1e-6):
            _refuse(f"it is of another model, as {v.name!r} does not follow from its draws")
    stats = groups.get("sample_stats", xr.Dataset())
    is_one_step = "lp" in stats and stats["lp"].ndim == 2 and probe is None
    if is_one_step and not model.discrete_value_vars:
        total = sum(stored_tuning.terms_at(model, unconstrained(model, start)).values())
        if np.isfinite(lp := stats["lp"].values[0, -1]) and not _agree(lp, total, 1e-5):
            _refuse("it is of another model, as its last draw has another density")
