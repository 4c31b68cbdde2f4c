"""Draw the abundances that an N-mixture model summed out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import softmax

from pymc_popssm import _compat
from pymc_popssm.compile.program import RowProgram
from pymc_popssm.distributions.n_mixture import TOLERANCE, NMixtureRV
from pymc_popssm.samplers.shared.ancestral import Formulas
from pymc_popssm.samplers.shared.results import stored_draws
from pymc_popssm.workflow.fitted import fitted_model

_MOST_NUMBERS = 4_000_000


def _draws(op: NMixtureRV, params: list[Any], n: int, rng: np.random.Generator) -> Any:
    """The range of abundances doubles whenever a draw of the parameters needs it to."""
    data, n_more, program = np.nan_to_num(op.data), 8, None
    found: list[Any] = []
    while len(found) < n:
        program = program or RowProgram(op.symbols, [op.joint(pt.constant(data), n_more)])
        size = min(max(_MOST_NUMBERS // (len(data) * n_more), 1), n - len(found))
        rows = [v[len(found) :][:size] for v in params]
        chances = softmax(program(dict(zip(op.symbols, rows, strict=True)), size)[0], axis=-1)
        if chances[..., -1].max() > TOLERANCE:
            n_more, program = 2 * n_more, None
            continue
        missed = (chances.cumsum(-1) < rng.random((size, len(data), 1))).sum(-1)
        found += list(data.max(axis=1).astype(np.int64) + missed)
    return np.array(found)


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
    posterior, found = _compat.groups(idata)["posterior"], {}
    leading = posterior.sizes["chain"], posterior.sizes["draw"]
    coords = {dim: posterior[dim].values for dim in ("chain", "draw")}
    for rv in (v for v in model.observed_RVs if isinstance(v.owner.op, NMixtureRV)):
        n = leading[0] * leading[1]
        params = Formulas(model, rv.owner.inputs[1:])(stored_draws(idata)[0], n)
        dim = model.named_vars_to_dims.get(rv.name, [None])[0] or f"{rv.name}_dim_0"
        coords |= {dim: list(model.coords[dim])} if model.coords.get(dim) else {}
        draws = _draws(rv.owner.op, params, n, rng)
        found[rv.name] = ("chain", "draw", dim), draws.reshape(*leading, -1)
    if not found:
        raise ValueError("The model has no `NMixture`.")
    return xr.Dataset(found, coords)
