"""Does the model fit each data stream, and what do the data leave to the prior?"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, placeholder
from pymc_popssm.distributions import discrepancies
from pymc_popssm.distributions.complete_data import CompleteDataRV
from pymc_popssm.distributions.likelihood import Array
from pymc_popssm.dynamics.thinning import CellCountsRV
from pymc_popssm.dynamics.variables import SurveyRV, is_path, stage_source
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas, Redraw
from pymc_popssm.samplers.shared.results import entry_labels, observed_data, stored_draws, thinned
from pymc_popssm.samplers.smc.priors import prior_draws
from pymc_popssm.workflow.fitted import fitted_draws, fitted_model

_WEAKLY_INFORMED = 0.35  # Garrett and Zeger (2000)
_MOST_BATCHES = 100  # enough for six parameters in order
_FREEMAN_TUKEY = "Freeman-Tukey"


class Replicates:
    """New data for each of ``n`` evenly spaced posterior draws, and how far those and the real data
    lie from what the draw expects."""

    def __init__(self, model: pm.Model, idata: Any, draws: int, rng: np.random.Generator) -> None:
        self._model, self._rng = model, rng
        self._given, self.n = thinned(fitted_draws(model, idata)[0], draws)
        stages = [v for v in model.deterministics if stage_source(v) is not None]
        self._leaves = model.basic_RVs + stages

    def of(self, rv: Variable, each: int = 1) -> Array:
        """With this many for each draw."""
        redraw = Redraw(self._model, rv, self._leaves)
        missing = [name for name in redraw.parents if name not in self._given]
        if missing:
            raise ValueError(f"The posterior has no {missing}, which {rv.name!r} depends on.")
        given = {name: np.repeat(self._given[name], each, axis=0) for name in redraw.parents}
        return redraw(given, self.n * each, self._rng)

    def _by_draw(self, rv: Variable, data: Array, statistics: Callable[..., Any]) -> Array:
        """One draw at a time, since the parameters may be as large as the data."""
        op = rv.owner.op
        formulas, found = Formulas(self._model, op.dist_params(rv.owner), self._leaves), []
        for i in range(self.n):
            params = formulas({name: v[i : i + 1] for name, v in self._given.items()}, 1)
            found.append(statistics(data, [v[0] for v in params], self._rng))
        return np.transpose(found)

    def _at(self, graph: Variable, value: Variable, values: Array) -> Array:
        formulas = Formulas(self._model, [graph], [*self._leaves, value])
        values = np.broadcast_to(values, (self.n, *value.type.shape))
        return formulas(self._given | {value: values}, self.n)[0]

    def _with_gaps_filled(
        self, data: Array, whole: Variable, mask: Variable, unobserved: Variable
    ) -> list[Array]:
        """The deviance of a multivariate distribution, with each draw's imputed values."""
        again, is_gap = self.of(whole).astype(float), Evaluator()(mask)
        real, value = np.empty_like(again), placeholder("float64", again.shape[1:])
        real[:, ~is_gap], real[:, is_gap] = data, self._given[unobserved.name]
        deviance = -2 * pm.logp(whole, value.astype(whole.dtype), warn_rvs=False).sum()
        return [self._at(deviance, value, y) for y in (real, again)]

    def discrepancies(self, rv: Variable, data: Array) -> tuple[str, Any]:
        """The name of the statistic; and by draw, its values for the data and for a replicate."""
        op = rv.owner.op
        if hasattr(op, "discrepancies"):
            return _FREEMAN_TUKEY, self._by_draw(rv, data, op.discrepancies)
        if isinstance(op, SurveyRV) and isinstance(op.survey.dist.owner.op, CellCountsRV):
            return _FREEMAN_TUKEY, self._by_draw(rv, data, functools.partial(_of_cells, rv))
        parts = _compat.partly_observed(rv)
        if parts is not None:
            return "deviance", self._with_gaps_filled(data, *parts)
        replicates = np.where(np.isnan(data), np.nan, self.of(rv))
        value = placeholder("float64", data.shape)
        logp = pm.logp(rv, value.astype(rv.dtype), warn_rvs=False)
        outcomes = _outcomes(rv, np.concatenate([data[None], replicates]), logp.ndim)
        if not outcomes:
            return "deviance", [self._at(-2 * logp.sum(), value, y) for y in (data, replicates)]

        cells = tuple(range(logp.ndim - data.ndim, 0))  # those of one trial
        is_trial, found = ~np.isnan(data).any(axis=cells), np.zeros((2, self.n))
        groupings = _groupings(op, is_trial)
        for outcome in outcomes:
            chances = np.exp(self._at(logp, value, outcome + 0 * data))[:, is_trial]
            real, again = (
                (y == outcome).all(axis=cells)[..., is_trial] for y in (data, replicates)
            )
            for i, p in enumerate(chances):
                found[:, i] += [discrepancies.of_trials(y, p, groupings) for y in (real, again[i])]
        return _FREEMAN_TUKEY, found


def _of_cells(rv: Variable, data: Array, params: list[Array], rng: np.random.Generator) -> Any:
    return discrepancies.of_cells(data, lambda: rv.owner.op.draw(rng, rv.owner, params)[0])


def _outcomes(rv: Variable, samples: Array, n_axes: int) -> list[Any]:
    """The values to count, if each term of the density, which has ``n_axes``, is a single trial."""
    dist = rv.owner.op.survey.dist if isinstance(rv.owner.op, SurveyRV) else rv
    is_binary = (np.isnan(samples) | (samples == 0) | (samples == 1)).all()
    if isinstance(dist.owner.op, pm.Categorical.rv_type):
        return list(range(int(np.nanmax(samples)) + 1))
    if isinstance(dist.owner.op, pm.Multinomial.rv_type):
        totals = samples.sum(axis=-1)
        is_single = (totals == 1) | np.isnan(samples).all(axis=-1)
        return list(np.eye(samples.shape[-1])) if is_single.all() else []
    return [1] if is_binary and n_axes == samples.ndim - 1 else []


def _groupings(op: Any, is_trial: Array) -> list[Array]:
    """Trials by their place along each axis. A single axis may have been sorted by the outcome, so
    it counts only if it is the years."""
    places = list(np.argwhere(is_trial).T)
    if not isinstance(op, SurveyRV):
        return places if len(places) > 1 else []
    records = op.survey.records
    if records is not None:
        by_record = [records.years, *(at[records.slots] for at in records.places.values())]
        places = [at[places[0]] for at in by_record] + places[1:]
    return [discrepancies.tenths(places[0]), *places]


def predictive_check(
    idata: Any,
    *,
    draws: int = 1000,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """A posterior predictive test of each observed variable.

    Each draw's discrepancy from the data is compared with its discrepancy from a replicate. That is
    the Freeman-Tukey statistic for an m-array, and for histories, fates, counts in cells and binary
    or categorical data, which are first counted in groups. For any other data it is the deviance.
    Unseen states bend to fit their counts, so also look at `one_step_residuals`.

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
    replicates, observed = Replicates(model, idata, draws, rng), observed_data(model)
    found, rows = {}, {}
    for rv in model.observed_RVs:
        data = np.asarray(observed[rv.name], float)
        if not np.isnan(data).all():
            found[rv.name] = replicates.discrepancies(rv, data)
    for op in (rv.owner.op for rv in model.free_RVs):
        if isinstance(op, CompleteDataRV):
            found[op.prefix] = replicates.discrepancies(op.summed_out(model), op.counts)
    for name, (kind, (real, again)) in found.items():
        chance = np.mean(np.where(np.isclose(again, real, 1e-12, 1e-12), 0.5, again > real))
        rows[name] = kind, real.mean(), again.mean(), chance, abs(chance - 0.5) > 0.475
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


def allowed_prior_draws(model: pm.Model, n: int, rng: np.random.Generator) -> Draws:
    """As `prior_draws`, less those that a transform, such as an order, rules out."""
    batches, n_kept = [prior_draws(model, n, rng)], 0
    rvs = [rv for rv in model.free_RVs if rv.name in batches[0] and model.rvs_to_transforms[rv]]
    forward = Formulas(model, [model.rvs_to_transforms[v].forward(v, *v.owner.inputs) for v in rvs])
    for _ in range(_MOST_BATCHES):
        is_allowed, ruled = np.ones(n, bool), []
        for rv, values in zip(rvs, forward(batches[-1], n), strict=True):
            is_allowed &= ~np.isnan(values).reshape(n, -1).any(axis=1)
            ruled += [rv.name] * bool(np.isnan(values).any())
        batches[-1] = {name: values[is_allowed] for name, values in batches[-1].items()}
        n_kept += is_allowed.sum()
        if n_kept >= n // 10:
            return {name: np.concatenate([b[name] for b in batches]) for name in batches[0]}
        batches.append(prior_draws(model, n, rng))
    raise ValueError(
        f"The transforms of {ruled} rule out nearly all draws from the prior, so it cannot be "
        "shown. Build the constraint into the prior; for an order, add up positive steps."
    )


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
    posterior, prior, rows = stored_draws(idata)[0], allowed_prior_draws(model, 20_000, rng), {}
    for name in (rv.name for rv in model.free_RVs if not is_path(rv) and rv.name in posterior):
        draws = posterior[name].reshape(len(posterior[name]), -1)
        n_bins = int(np.clip(len(draws) // 100, 8, 40))
        for i, label in enumerate(entry_labels(model, name, name, posterior[name].shape[1:])):
            if name not in prior:
                rows[label] = np.nan
                continue
            before = prior[name].reshape(len(prior[name]), -1)[:, i]
            # The posterior's own tails are edges too, or a narrow one would claim a whole bin.
            edges = np.union1d(
                np.quantile(before, np.arange(1, n_bins) / n_bins, method="lower"),
                np.quantile(draws[:, i], [0.002, 0.02, 0.1, 0.9, 0.98, 0.998], method="lower"),
            )
            shares = [
                np.bincount(np.searchsorted(edges, x), minlength=len(edges) + 1) / len(x)
                for x in (before, draws[:, i])
            ]
            rows[label] = np.minimum(*shares).sum()
    overlap = pd.Series(rows, dtype=float)
    return pd.DataFrame({"overlap": overlap, "flagged": overlap > _WEAKLY_INFORMED})
