"""What a result holds of the model and the data that it is of, read for `identity` to judge."""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.shared import identity, stored_tuning
from pymc_popssm.samplers.shared.ancestral import shape_of
from pymc_popssm.samplers.shared.posterior import Point

Groups = Mapping[str, xr.Dataset]
#: Gives the terms of the log-density that a result should have at a point.
TermsOf = Callable[[Point], identity.Terms]

IF_SURE = ". If you are sure that this is the model that was fitted, pass `trust=True`"
_UNLIKE = math.nan, 0.0


def agree(stored: Any, now: Any, tolerance: float = 0.0) -> bool:
    stored, now = np.atleast_1d(stored, now)
    return stored.shape == now.shape and np.allclose(stored, now, tolerance, tolerance, True)


def changed_data(stored: Any, now: Mapping[str, Any], growing: Collection[str] = ()) -> str:
    """The name of a data set that differs, or "". Those that are ``growing`` may now be longer."""
    for name in sorted({*stored, *now}):
        if name not in stored or name not in now:
            return name
        before, after = np.atleast_1d(stored[name].values, now[name])
        if name in growing:
            after = after[tuple(map(slice, before.shape[: after.ndim]))]
        if not agree(before, after):
            return name
    return ""


def last_draws(model: pm.Model, posterior: xr.Dataset) -> list[dict[str, Any]]:
    last = posterior.isel(draw=-1).transpose("chain", ...)
    return [
        {rv.name: np.asarray(last[rv.name].values[chain], rv.dtype) for rv in model.free_RVs}
        for chain in range(posterior.sizes["chain"])
    ]


def unconstrained(model: pm.Model, draw: Point) -> dict[str, Any]:
    """The point that a draw is, on the scale that PyMC samples."""
    evaluate, point = Evaluator({rv: draw[rv.name] for rv in model.free_RVs}), {}
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        point[model.rvs_to_values[rv].name] = np.asarray(evaluate(value))
    return point


def reference_densities(
    model: pm.Model, reference: Mapping[str, Any], terms_of: TermsOf, may_be_longer: bool = False
) -> identity.Densities:
    """Each term at a stored `identity.ReferencePoint`. One that either side lacks is NaN there."""
    for v in model.value_vars:
        name = model.values_to_rvs[v].name
        if v.name not in reference["point"]:
            return {f"in which {name!r} is new, or has another support or transform": _UNLIKE}
        stored = np.shape(reference["point"][v.name])
        if len(stored) != v.ndim or not (
            may_be_longer or v.type.is_super(v.type.clone(shape=stored))
        ):
            return {f"in which {name!r} has another shape": _UNLIKE}
    then, now, densities = reference["terms"], terms_of(reference["point"]), {}
    for name in now | then:  # parents come first
        is_own = name in model.named_vars and is_path(model[name])
        parts = "initial state, transition or inputs" if is_own else "distribution or its arrays"
        difference = f"as the density of {name!r} differs. Check the {parts}"
        densities[difference] = then.get(name, math.nan), now.get(name, math.nan)
    return densities


def density_objection(
    model: pm.Model,
    groups: Groups,
    draws: Sequence[Point],
    terms_of: TermsOf,
    trust: bool,
    shared: str = identity.MODEL,
) -> str:
    """`identity.objection` to a result whose chains end at these ``draws``."""
    stats = stored_tuning.statistics_of(groups)
    found = {k: np.unique(stats[k]) for k in identity.STATISTICS if k in stats}
    hashes = {name: values.item() for name, values in found.items() if len(values) == 1}
    references = [each["model"] for each in stored_tuning.tuning_of(groups) if "model" in each]
    may_be_longer = shared != identity.MODEL  # as when years are added; ``terms_of`` pads those
    densities = dict(
        reference_densities(model, references[0], terms_of, may_be_longer) if references else {}
    )
    present = identity.ModelIdentity.of(model).statistics()
    if not references and hashes.get(identity.MODEL) != present[identity.MODEL]:
        # This is the last resort, as a draw near a bound loses digits in its transform.
        for chain, stored in _last_densities(stats, groups["posterior"]).items():
            now = sum(terms_of(unconstrained(model, draws[chain])).values())
            # Some samplers store the negative.
            densities[f"as chain {chain} ends at another density"] = abs(stored), abs(now)
    return identity.objection(model, hashes, densities, trust=trust, remedy=IF_SURE, shared=shared)


def _last_densities(stats: xr.Dataset, posterior: xr.Dataset) -> dict[int, float]:
    """By the position of a chain. Of several steps, PyMC leaves zero for all but the last."""
    stored = stats.get("lp", stats.get("logp"))  # the second is nutpie's name
    if stored is None or stored["draw"].values[-1] != posterior["draw"].values[-1]:
        return {}
    last = stored.isel(draw=-1).reindex(chain=posterior["chain"])
    values = last.values.reshape(posterior.sizes["chain"], -1)[:, -1]
    return {chain: float(x) for chain, x in enumerate(values) if np.isfinite(x) and x != 0}


def objection_to_chains(model: pm.Model, groups: Groups, trust: bool) -> str:
    """Why a result's chains cannot go on under this model, or ""."""
    posterior = groups.get("posterior")
    if posterior is None or not posterior.sizes.get("draw"):
        return "has no posterior draws"
    if not {"chain", "draw"} <= set(posterior.dims):
        return "has no `chain` dim. Select chains with a list, as in `.sel(chain=[0])`"
    if posterior.attrs.get("inference_library") == "pymc_popssm":
        return "is from a sequential sampler, whose draws are not chains"
    why = objection_to_layout(model, groups)
    if why:
        return why
    for rv in model.free_RVs:
        if rv.name not in posterior:
            return f"has no {rv.name!r}, so it is of another model, or `var_names` left that out"
    draws, terms_of = last_draws(model, posterior), functools.partial(identity.terms_at, model)
    why = density_objection(model, groups, draws, terms_of, trust)
    return why or objection_to_deterministics(model, posterior, unconstrained(model, draws[0]))


def objection_to_layout(model: pm.Model, groups: Groups) -> str:
    """How a result's data, variables, shapes or labels are not the model's, or ""."""
    for group, present in (("observed_data", find_observations), ("constant_data", find_constants)):
        name = changed_data(groups[group], present(model)) if group in groups else ""
        if name:
            return f"is of other data, as {name!r} differs"
    posterior, example = groups.get("posterior", xr.Dataset()), Evaluator()
    known = {v.name for v in [*model.unobserved_RVs, *model.value_vars]}
    unknown = sorted(set(map(str, posterior.data_vars)) - known)
    if unknown:
        return f"is of another model: this has no {unknown[0]!r}. If you added that, drop it first"
    for rv in (v for v in model.free_RVs if v.name in posterior):
        found, shape = posterior[rv.name].shape[2:], shape_of(rv, example)
        if found != shape:
            return f"has {rv.name!r} of shape {found}, and the model's has shape {shape}"
    for dim, labels in model.coords.items():
        if dim in posterior.coords and np.ndim(labels) == 1:
            now = xr.Dataset(coords={dim: list(labels)})
            if not np.array_equal(now[dim], posterior[dim]):
                return f"has other labels of {dim!r}"
    return ""


def objection_to_deterministics(model: pm.Model, posterior: xr.Dataset, point: Point) -> str:
    """No density would show such a change. ``point`` is where the first chain ended."""
    evaluate = Evaluator({v: point[v.name] for v in model.value_vars})
    stored = [v for v in model.deterministics if v.name in posterior]
    for v, graph in zip(stored, model.replace_rvs_by_values(stored), strict=True):
        if not agree(posterior[v.name].isel(chain=0, draw=-1).values, evaluate(graph), 1e-6):
            return f"is of another model, as {v.name!r} does not follow from its draws"
    return ""
