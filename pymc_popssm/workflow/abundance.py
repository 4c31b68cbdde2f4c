"""Draw the abundances that an N-mixture model summed out."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_popssm.compile.program import RowProgram
from pymc_popssm.distributions.n_mixture import NMixtureRV
from pymc_popssm.samplers.shared.ancestral import Formulas
from pymc_popssm.workflow.fitted import fitted_draws, fitted_model


def _draws(op: NMixtureRV, params: list[Any], n: int, rng: np.random.Generator) -> Any:
    """A block's draw replaces that of the blocks before it by its share of their total."""
    y, drawn = np.nan_to_num(op.data), np.zeros((n, len(op.data)), np.int64)
    given = dict(zip(op.symbols, params, strict=True))
    for i, log_q in enumerate(RowProgram(op.symbols, [op.all_missed])(given, n)[0]):
        total = np.full(len(y), -np.inf)
        for values, stride, own, shares in op.sum.blocks(y, log_q, [v[i] for v in params]):
            total, ends = np.logaddexp(total, own), shares.cumsum(axis=1)
            within, replacing = rng.random((2, len(y)))
            chosen = values[(ends[:, :-1] < within[:, None]).sum(axis=1)]
            chosen += rng.integers(stride, size=len(y)) - stride // 2
            np.copyto(drawn[i], chosen, where=replacing < np.exp(own - total))
    return drawn


def n_mixture_abundance(
    idata: Any,
    *,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> xr.Dataset:
    """Each site's abundance given its counts, for each draw of the posterior.

    Returns
    -------
    xarray.Dataset
        A variable for each `NMixture` of the model, under its name, by chain, draw and site.
    """
    model, rng = fitted_model(model), np.random.default_rng(random_seed)
    posterior, result = fitted_draws(model, idata)
    n_chains, n_draws = result.sizes["chain"], result.sizes["draw"]
    for rv in (v for v in model.observed_RVs if isinstance(v.owner.op, NMixtureRV)):
        op, n = rv.owner.op, n_chains * n_draws
        draws = _draws(op, Formulas(model, op.dist_params(rv.owner))(posterior, n), n, rng)
        dim = model.named_vars_to_dims.get(rv.name, [None])[0] or f"{rv.name}_dim_0"
        result[rv.name] = ("chain", "draw", dim), draws.reshape(n_chains, n_draws, -1)
        if model.coords.get(dim):
            result.coords[dim] = list(model.coords[dim])
    if not result.data_vars:
        raise ValueError("The model has no `NMixture`.")
    return result
