"""A result's groups of log-densities, which can be computed again for more draws."""

from collections.abc import Iterable
from typing import Any

import pymc as pm
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.samplers.loop.run import Groups
from pymc_popssm.samplers.shared.provenance import agree

_SAMPLE_DIMS = "chain", "draw"
_DENSITIES = {
    "log_likelihood": pm.stats.compute_log_likelihood,
    "log_prior": pm.stats.compute_log_prior,
}


def densities(
    model: pm.Model, posterior: xr.Dataset, group: str, like: Iterable[Any]
) -> xr.Dataset:
    """One of the groups of log-densities, with these variables, or those of an earlier one."""
    return _DENSITIES[group](
        _compat.inference_data({"posterior": posterior}),
        var_names=list(like),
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
