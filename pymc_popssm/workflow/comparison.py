"""Compare models of the same data by their evidence."""

import concurrent.futures
import math
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import softmax

from pymc_popssm import _compat
from pymc_popssm.distributions.jolly_seber import JollySeberRV
from pymc_popssm.plots._evidence import plot_evidence
from pymc_popssm.samplers.shared.digests import data_digest
from pymc_popssm.samplers.shared.results import observed_data
from pymc_popssm.samplers.smc.fitting import fit_models
from pymc_popssm.samplers.smc.priors import Prior
from pymc_popssm.samplers.smc.stages import SMCOptions

_LEAVE_OUT = "To compare the others alone, use the comparison's `without_failures()`."


class Comparison:
    """What `compare_models` returns.

    Attributes
    ----------
    table : DataFrame
        A row for each model, best first: ``log_evidence``, its Monte Carlo ``error``, the
        ``bayes_factor`` against the best model, and the posterior ``probability``. A model that
        failed has NaN, and so has every probability, as that model might have been the best. With
        ``linear_gaussian`` there is also a column ``approximation``.
    results : dict
        What `sample_smc` would return, for each model that was fitted.
    failures : dict
        The exception, for each model that was not.
    """

    def __init__(self, outcomes: Mapping[str, Any], prior: Mapping[str, float]) -> None:
        self._prior = prior
        self.failures = {k: v for k, v in outcomes.items() if isinstance(v, Exception)}
        self.results = {k: v for k, v in outcomes.items() if k not in self.failures}
        rows = {name: result.sample_stats.attrs for name, result in self.results.items()}
        table = pd.DataFrame(rows).T.rename(columns={"log_evidence_error": "error"})
        table["bayes_factor"] = np.exp(table["log_evidence"] - table["log_evidence"].max())
        table["probability"] = softmax(table["log_evidence"] + np.log([prior[k] for k in rows]))
        if self.failures:
            table["probability"] = math.nan
        kind = next(iter(self.results.values())).posterior.attrs["approximation"]
        table = table.reindex(pd.Index(list(outcomes), name="model"))
        table = table if kind == "none" else table.assign(approximation=kind)
        self.table = table.sort_values("log_evidence", ascending=False, kind="stable")

    def __repr__(self) -> str:
        formats: Any = dict.fromkeys(["log_evidence", "error"], "{:.2f}".format)
        formats |= dict.fromkeys(["bayes_factor", "probability"], "{:.3g}".format)
        lines = [f"{name} failed: {error}" for name, error in self.failures.items()]
        return "\n".join([self.table.to_string(formatters=formats), *lines])

    def without_failures(self) -> "Comparison":
        """The comparison of the models that were fitted, with probabilities among those alone."""
        return Comparison(self.results, self._prior)

    def plot(self, ax: Any = None) -> Any:
        """Each model's log evidence, with two Monte Carlo errors each way. Returns the axes."""
        return plot_evidence(self.table, ax)

    def average(
        self,
        quantity: str | Callable[[xr.Dataset], xr.DataArray],
        draws: int = 4000,
        *,
        random_seed: int | np.random.Generator | None = None,
    ) -> xr.DataArray:
        """Draws of a quantity from the mixture of the models' posteriors.

        Parameters
        ----------
        quantity : str or callable
            The name of a variable that every model has, or a function of a posterior.
        draws : int, default 4000
        random_seed : int or Generator, optional

        Returns
        -------
        DataArray
            Its first dim is ``draw``, along which the coordinate ``model`` names each source.
        """
        if self.failures:
            raise ValueError(
                f"{list(self.failures)} failed, so no model's probability is known. {_LEAVE_OUT}"
            )
        rng, chances = np.random.default_rng(random_seed), self.table["probability"]
        parts: list[xr.DataArray] = []
        for name, count in zip(chances.index, rng.multinomial(draws, chances), strict=True):
            posterior = _compat.groups(self.results[name])["posterior"]
            if isinstance(quantity, str) and quantity not in posterior:
                raise ValueError(f"Model {name!r} has no variable {quantity!r} to average.")
            values = posterior[quantity] if isinstance(quantity, str) else quantity(posterior)
            total = values.sizes["chain"] * values.sizes["draw"]
            picks = np.divmod(np.resize(rng.permutation(total), count), values.sizes["draw"])
            chain, draw = (xr.DataArray(index, dims="pick") for index in picks)
            part = values.isel(chain=chain, draw=draw).drop_vars(["chain", "draw"], errors="ignore")
            parts.append(part.transpose("pick", ...).assign_coords(model=("pick", [name] * count)))
            if (parts[-1].dims, parts[-1].shape[1:]) != (parts[0].dims, parts[0].shape[1:]):
                raise ValueError(f"The quantity has other dims in {name!r} than in the best model.")
        mixed = xr.concat(parts, "pick", join="exact").isel(pick=rng.permutation(draws))
        return mixed.rename(pick="draw").assign_coords(draw=np.arange(draws))


def compare_models(
    models: Mapping[str, pm.Model],
    draws: int = 1000,
    *,
    prior: Mapping[str, float] | None = None,
    chains: int = 4,
    tempering: str = "refined",
    importance_stage: bool = True,
    n_particles: int | None = None,
    linear_gaussian: bool = False,
    cores: int | None = None,
    executor: concurrent.futures.Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Comparison:
    """Fit each model with `sample_smc`, and weigh them by their evidence.

    If a model fails, the others go on and are returned, but with no probabilities.

    Parameters
    ----------
    models : dict
        PyMC models by name. They must have proper priors and the same observed data.
    prior : dict, optional
        Each model's prior weight. The default is equal weights.
    draws, chains, tempering, importance_stage, n_particles, linear_gaussian
        As for `sample_smc`.
    cores, executor, checkpoint, random_seed, progressbar
        As for `sample_smc`.

    Returns
    -------
    Comparison
    """
    options = SMCOptions(
        draws, tempering, bool(importance_stage), n_particles, bool(linear_gaussian)
    )
    _check_comparable(models)
    prior = dict.fromkeys(models, 1.0) if prior is None else prior
    if set(prior.keys()) != set(models) or not all(0 < prior[k] < math.inf for k in models):
        raise ValueError(f"`prior` must give a positive weight to each of {list(models)}.")
    outcomes = fit_models(
        models, options, chains, cores, executor, checkpoint, random_seed, progressbar
    )
    failures = {name: error for name, error in outcomes.items() if isinstance(error, Exception)}
    for name, error in failures.items():
        if len(failures) == len(models):
            raise ValueError(f"Every model failed. The first, {name!r}: {error}") from error
        warnings.warn(
            f"Model {name!r} failed, so there are no probabilities: {error} {_LEAVE_OUT}",
            stacklevel=2,
        )
    return Comparison(outcomes, prior)


def _check_comparable(models: Mapping[str, pm.Model]) -> None:
    if not isinstance(models, Mapping) or not models:
        raise TypeError("`models` must be a dict of PyMC models by name.")
    for name, model in models.items():
        if not isinstance(name, str) or not isinstance(model, pm.Model):
            raise TypeError(f"`models` must map names to PyMC models, but {name!r} does not.")
        try:
            Prior(model)
        except ValueError as error:
            raise ValueError(f"Model {name!r} cannot be compared. {error}") from None
    (first, reference), *others = ((k, observed_data(model)) for k, model in models.items())
    for name, data in others:
        if why := _unmatched(first, reference, name, data) or _unmatched(
            name, data, first, reference
        ):
            raise ValueError(
                f"Models {first!r} and {name!r} are fitted to different data, so their evidence "
                f"cannot be compared: {why}."
            )
        if _n_conditioned(models[first]) != _n_conditioned(models[name]):
            raise ValueError(
                f"Models {first!r} and {name!r} cannot be compared: one takes the number of "
                "animals caught as given (`superpopulation=None`), and the other explains it."
            )


def _n_conditioned(model: pm.Model) -> int:
    ops = [rv.owner.op for rv in model.observed_RVs]
    return sum(isinstance(op, JollySeberRV) and not op.counts_the_unseen for op in ops)


def _unmatched(owner: str, data: Mapping[str, Any], other: str, theirs: Mapping[str, Any]) -> str:
    """Why some of one model's data are not among another's. Names need not agree."""
    remaining = [data_digest(values) for values in theirs.values()]
    for key, values in data.items():
        if data_digest(values) in remaining:
            remaining.remove(data_digest(values))
            continue
        if key in theirs and np.shape(theirs[key]) == np.shape(values):
            ours, yours = np.atleast_1d(values, theirs[key])
            for index in np.argwhere(~np.isclose(ours, yours, 0, 0, equal_nan=True)):
                a, b = ours[tuple(index)], yours[tuple(index)]
                return f"{key}{index.tolist()} is {a:g} in {owner!r} and {b:g} in {other!r}"
        return f"{other!r} has no observed variable with the values of {key!r} in {owner!r}"
    return ""
