"""Does the model fit each data stream, and what do the data leave to the prior?"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import placeholder
from pymc_popssm.distributions.marray import MarrayRV
from pymc_popssm.dynamics.variables import is_path, stage_source
from pymc_popssm.samplers.shared.ancestral import Formulas, Redraw
from pymc_popssm.samplers.shared.priors import prior_draws
from pymc_popssm.samplers.shared.results import entry_labels, observed_data, stored_draws, thinned
from pymc_popssm.workflow.fitted import fitted_model

_WEAKLY_INFORMED = 0.35  # Garrett and Zeger (2000)


def predictive_check(
    idata: Any,
    *,
    draws: int = 1000,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """A posterior predictive test of each observed variable.

    Each draw's discrepancy from the data is compared with its discrepancy from a replicate. That is
    the Freeman-Tukey statistic for an m-array, and the deviance for any other data. Unseen states
    bend to fit their counts, so also look at `one_step_residuals`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    draws : int, default 1000
        The most posterior draws to use.
    model : pymc.Model, optional
    random_seed : int or Generator, optional

    Returns
    -------
    DataFrame
        By variable: the ``discrepancy`` used, its ``observed`` and ``replicated`` means, the
        ``p_value`` that a replicate is the further, and ``flagged`` if that is within 0.025 of zero
        or one.
    """
    model, rng = fitted_model(model), np.random.default_rng(random_seed)
    (given, n), rows = thinned(stored_draws(idata)[0], draws), {}
    stages = [v for v in model.deterministics if stage_source(v) is not None]
    leaves = model.free_RVs + stages
    for rv in model.observed_RVs:
        data = np.asarray(observed_data(model)[rv.name], float)
        if np.isnan(data).all():
            continue
        replicates = np.where(np.isnan(data), np.nan, Redraw(model, rv, leaves)(given, n, rng))
        value = placeholder("float64", data.shape)
        value.name = "the data"
        if is_marray := isinstance(rv.owner.op, MarrayRV):
            released, log_p = rv.owner.op.dist_params(rv.owner)[:2]
            gap = pt.sqr(pt.sqrt(value) - pt.sqrt(released[..., None] * pt.exp(log_p))).sum()
        else:
            gap = -2 * pm.logp(rv, value.astype(rv.dtype), warn_rvs=False).sum()
        formulas = Formulas(model, [gap], [*leaves, value])
        real, again = (
            formulas(given | {value.name: np.broadcast_to(y, replicates.shape)}, n)[0]
            for y in (data, replicates)
        )
        chance = np.mean(again > real) + 0.5 * np.mean(again == real)
        kind = "Freeman-Tukey" if is_marray else "deviance"
        rows[rv.name] = kind, real.mean(), again.mean(), chance, abs(chance - 0.5) > 0.475
    columns = ["discrepancy", "observed", "replicated", "p_value", "flagged"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def compute_log_likelihood(idata: Any, *, model: pm.Model | None = None) -> Any:
    """Add a ``log_likelihood`` group that has no empty terms, for ArviZ's ``loo`` and ``compare``.

    ``pm.compute_log_likelihood`` gives a term of zero for a year with no survey or no releases.
    ArviZ counts those as observations, or from version 1 refuses them. Here a variable that has any
    gets one dim, ``<name>_term``, of the rest, labelled as in ``"2003, Orkney"``.

    Returns
    -------
    InferenceData or DataTree
        A new result, which shares the other groups with ``idata``.
    """
    groups = _compat.groups(idata)
    posterior = _compat.inference_data({"posterior": groups["posterior"]})
    terms = pm.compute_log_likelihood(posterior, model=fitted_model(model), progressbar=False)
    kept = {}
    for name, array in _compat.groups(terms)["log_likelihood"].items():
        informative = (array != 0).any(["chain", "draw"])
        if informative.all():
            kept[name] = array
        elif informative.any():
            cells = np.nonzero(informative.to_numpy())
            axes = [
                array[dim].to_numpy()[i] for dim, i in zip(informative.dims, cells, strict=True)
            ]
            labels = [", ".join(map(str, cell)) for cell in zip(*axes, strict=True)]
            coords = {"chain": array.chain, "draw": array.draw, f"{name}_term": labels}
            kept[name] = xr.DataArray(array.to_numpy()[:, :, *cells], coords, list(coords))
    return _compat.inference_data(groups | {"log_likelihood": xr.Dataset(kept)})


def prior_overlap(
    idata: Any,
    *,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """The share of its mass that each parameter's posterior has in common with its prior.

    Returns
    -------
    DataFrame
        By parameter: the ``overlap``, and ``flagged`` if that is over 35%, which suggests that the
        data say little about it. An improper prior has NaN.
    """
    model, rng = fitted_model(model), np.random.default_rng(random_seed)
    posterior, prior, rows = stored_draws(idata)[0], prior_draws(model, 20_000, rng), {}
    for name in (rv.name for rv in model.free_RVs if not is_path(rv) and rv.name in posterior):
        draws = posterior[name].reshape(len(posterior[name]), -1)
        n_bins = int(np.clip(len(draws) // 100, 8, 40))
        for i, label in enumerate(entry_labels(model, name, name, posterior[name].shape[1:])):
            if name not in prior:
                rows[label] = np.nan
                continue
            before = prior[name].reshape(20_000, -1)[:, i]
            edges = np.unique(np.quantile(before, np.arange(1, n_bins) / n_bins, method="lower"))
            shares = [
                np.bincount(np.searchsorted(edges, x), minlength=n_bins) / len(x)
                for x in (before, draws[:, i])
            ]
            rows[label] = np.minimum(*shares).sum()
    overlap = pd.Series(rows, dtype=float)
    return pd.DataFrame({"overlap": overlap, "flagged": overlap > _WEAKLY_INFORMED})
