"""The groups of a result after more draws: which are joined, computed again, kept or left out."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.samplers.shared import identity, stored_tuning
from pymc_popssm.samplers.shared.provenance import agree
from pymc_popssm.samplers.shared.state import RestorableStep

Groups = dict[str, xr.Dataset]

_SAMPLE_DIMS = "chain", "draw"
#: The groups that owe nothing to the posterior's draws.
_INDEPENDENT = (
    "observed_data",
    "constant_data",
    "prior",
    "prior_predictive",
    "sample_stats_prior",
    "unconstrained_prior",
)
CARRIED_ON = ("posterior", "sample_stats", *_INDEPENDENT)
_DENSITIES = {
    "log_likelihood": pm.stats.compute_log_likelihood,
    "log_prior": pm.stats.compute_log_prior,
}


def densities(model: pm.Model, posterior: xr.Dataset, group: str, like: xr.Dataset) -> xr.Dataset:
    """One of the groups of log-densities, with the variables of an earlier one."""
    return _DENSITIES[group](
        _compat.inference_data({"posterior": posterior}),
        var_names=list(like.data_vars),
        extend_inferencedata=False,
        model=model,
        progressbar=False,
    )


def derivable(model: pm.Model, groups: Groups) -> Groups:
    """The groups that PyMC would compute just as they are, judged by their last draw."""
    found = {}
    for group, variables in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        stored, posterior = groups.get(group, xr.Dataset()), groups["posterior"]
        if not stored or not set(stored.data_vars) <= {v.name for v in variables}:
            continue
        if not all(d in stored.dims and stored[d].isin(posterior[d]).all() for d in _SAMPLE_DIMS):
            continue
        last = stored.isel(chain=[-1], draw=[-1])
        now = densities(model, posterior.sel(chain=last["chain"], draw=last["draw"]), group, last)
        if all(agree(last[name].values, now[name].values, 1e-6) for name in last.data_vars):
            found[group] = last
    return found


def joined(old: Groups, new: Groups, steps: Sequence[RestorableStep]) -> Groups:
    """The old draws and then the new, with the groups that are still true of them all."""
    posterior = _end_to_end(old["posterior"], new["posterior"][list(old["posterior"].data_vars)])
    before, after = stored_tuning.statistics_of(old), stored_tuning.statistics_of(new)
    before = before.reindex(chain=old["posterior"]["chain"], draw=old["posterior"]["draw"])
    stats = _end_to_end(_without_stored(before), _without_stored(after))
    for name in identity.STATISTICS:  # the old draws have been checked, or vouched for
        if name in after:
            each_draw = np.repeat(after[name].values[:, :1], stats.sizes["draw"], axis=1)
            stats[name] = after[name].dims, each_draw
    pairs = zip(stored_tuning.tuning_of(old), stored_tuning.tuning_of(new), strict=True)
    tunings = [earlier | later for earlier, later in pairs]
    for step in steps:
        rows, dim = step.tuning_rows(tunings, stats.sizes["draw"]), f"{step.tuning_statistic}_dim_0"
        stats[step.tuning_statistic] = ("chain", "draw", dim), rows
        stats.coords[dim] = np.arange(rows.shape[-1])
    kept = {name: group for name, group in old.items() if name in _INDEPENDENT}
    return {"posterior": posterior, "sample_stats": stats, **kept}


def _without_stored(stats: xr.Dataset) -> xr.Dataset:
    names = [k for k in stats.data_vars if stored_tuning.is_tuning(k) or k in identity.STATISTICS]
    return stats.drop_vars(names)


def _end_to_end(old: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    """A statistic that one side lacks is NaN there."""
    numbers = int(old["draw"].max()) + 1 + np.arange(new.sizes["draw"])
    coords: dict[Any, Any] = {"chain": old["chain"], "draw": np.concatenate([old["draw"], numbers])}
    whole = xr.Dataset(coords=coords, attrs=old.attrs)
    for name in {**old.data_vars, **new.data_vars}:
        like = (old[name] if name in old else new[name]).transpose("chain", "draw", ...)
        parts = []
        for side in (old, new):
            shape = old.sizes["chain"], side.sizes["draw"], *like.shape[2:]
            if name in side and (side[name].ndim, side[name].size) == (like.ndim, math.prod(shape)):
                parts.append(side[name].transpose("chain", "draw", ...).values)
            else:
                parts.append(np.full(shape, np.nan))
        if name == "divergences" and name in old:  # a running total
            parts[1] = parts[1] + parts[0][:, -1:]
        whole[name] = like.dims, np.concatenate(parts, axis=1), like.attrs
        labels = {k: v for k, v in like.coords.items() if not {"chain", "draw"} & set(v.dims)}
        whole = whole.assign_coords(labels)
    if "sampling_time" in old.attrs:
        whole.attrs["sampling_time"] = old.attrs["sampling_time"] + new.attrs["sampling_time"]
    return whole
