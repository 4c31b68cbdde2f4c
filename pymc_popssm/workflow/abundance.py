"""Draw the abundances that a likelihood summed out."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_popssm.compile.program import RowProgram
from pymc_popssm.distributions.n_mixture import NMixtureRV
from pymc_popssm.distributions.unmarked import UnmarkedRV
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas, Redraw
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


def _caught_and_missed(
    model: pm.Model, rv: Variable, posterior: Draws, n: int, rng: np.random.Generator
) -> Any:
    """For a likelihood that knows the distribution of the animals that it missed."""
    missed, sessions, caught = rv.owner.op.missed(*rv.owner.op.dist_params(rv.owner))
    totals = np.tile(caught[:, None], n)
    np.add.at(totals, sessions, Redraw(model, missed)(posterior, n, rng).T)
    return totals.T if np.isnan(caught).any() else totals.T.astype(np.int64)


def n_mixture_abundance(
    idata: Any,
    *,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> xr.Dataset:
    """The abundances that were summed out, given the data, for each draw of the posterior.

    Returns
    -------
    xarray.Dataset
        A variable for each `NMixture` and each capture study of the model, under its name: by
        chain, draw, and site or session. A study of one session has no third dim. One that was
        given no abundance has Horvitz and Thompson's, as under a prior of 1 / N.
    """
    model, rng = fitted_model(model), np.random.default_rng(random_seed)
    posterior, result = fitted_draws(model, idata)
    shape = result.sizes["chain"], result.sizes["draw"]
    for rv in model.observed_RVs:
        op, n = getattr(rv.owner.op, "totals", rv.owner.op), math.prod(shape)
        sessions = getattr(op, "sessions", None)
        if isinstance(op, NMixtureRV):
            params = op.dist_params(rv.owner)[: len(op.symbols)]
            draws = _draws(op, Formulas(model, params)(posterior, n), n, rng)
        elif isinstance(op, UnmarkedRV):
            params = op.dist_params(rv.owner)
            rates = Formulas(model, [op.expected(*params), *params[1:]])(posterior, n)
            draws = op.abundances(rng, *rates)
        elif sessions is not None:
            draws = _caught_and_missed(model, rv, posterior, n, rng)
        else:
            continue
        sites = model.named_vars_to_dims.get(rv.name, [None])[0] or f"{rv.name}_dim_0"
        by_site = rv.name, Dim(sites, model.coords.get(sites) or ()), False
        name, dim, is_single = sessions or by_site
        dim = Dim(f"{name}_session", ()) if dim is None else dim
        result[name] = ("chain", "draw", dim.name), draws.reshape(*shape, -1)
        if is_single:
            result[name] = result[name].squeeze(dim.name)
        elif len(dim):
            result.coords[dim.name] = pd.Index(list(dim.labels), tupleize_cols=False)
    if not result.data_vars:
        raise ValueError("The model has no `NMixture`, and no capture study with an abundance.")
    return result
