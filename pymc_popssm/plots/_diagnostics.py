"""Plots of what the data taught, and of how a filter fared."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_popssm.plots._axes import label_years, panels, plain, returned, without_periods
from pymc_popssm.samplers.shared.results import entry_labels, stored_draws
from pymc_popssm.workflow.checks import allowed_prior_draws
from pymc_popssm.workflow.fitted import fitted_model


def prior_posterior(
    idata: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    model: pm.Model | None = None,
    ax: Any = None,
) -> Any:
    """Each parameter's posterior, filled, against its prior, dashed.

    Parameters
    ----------
    idata : InferenceData or DataTree
    var_names : str or list of str, optional
        The default is every scalar parameter that has a proper prior.
    model : pymc.Model, optional
    ax : Axes or array of Axes, optional
    """
    model, posterior = fitted_model(model), stored_draws(idata)[0]
    prior = allowed_prior_draws(model, 50_000, np.random.default_rng(0))
    names = [var_names] if isinstance(var_names, str) else var_names
    names = [name for name in prior if prior[name].ndim == 1] if names is None else names
    entries: list[tuple[Any, ...]] = []
    for name in names:
        if name not in prior or name not in posterior:
            raise ValueError(
                f"{name!r} is not among the parameters with a proper prior: {list(prior)}."
            )
        columns = (draws[name].reshape(len(draws[name]), -1).T for draws in (prior, posterior))
        entries += zip(
            entry_labels(model, name, name, prior[name].shape[1:]), *columns, strict=True
        )
    if not entries:
        raise ValueError("There is no scalar parameter. Name the ones to plot in `var_names`.")
    axes = panels(ax, len(entries), (3.2, 2.4))
    for panel, (label, before, after) in zip(axes, entries, strict=True):
        low, high = np.quantile(after, [0.002, 0.998])
        wide = np.quantile(before, [0.005, 0.995])
        low, high = np.clip(
            [min(low, wide[0]), max(high, wide[1])], 4 * low - 3 * high, 4 * high - 3 * low
        )
        whole = after.dtype.kind in "iu" and high - low < 200
        edges = (
            np.arange(np.floor(low) - 0.5, high + 1)
            if whole
            else np.linspace(low, high + 1e-300, 61)
        )
        heights = [np.histogram(x, edges)[0] / len(x) / np.diff(edges) for x in (before, after)]
        panel.stairs(heights[1], edges, fill=True, color="0.65", label="posterior")
        panel.plot((edges[1:] + edges[:-1]) / 2, heights[0], "k--", linewidth=1.2, label="prior")
        panel.set(xlabel=plain(label), ylabel="density")
    axes[0].legend(frameon=False, fontsize="small")
    return returned(axes)


def filter_health(result: Any, *, ax: Any = None) -> Any:
    """A `ParticleFilter` run by year: the effective number of particles, and the log-likelihood.

    A year that is low in both holds a datum that the model did not expect.
    """
    if not hasattr(result, "by_year"):
        raise TypeError("`filter_health` takes the result of running a `ps.ParticleFilter`.")
    axes, by_year = panels(ax, 2), without_periods(result.by_year)
    years = by_year[by_year["ess"].dims[0]]
    labels = {"ess": "effective particles", "log_increment": "log-likelihood of the year"}
    for panel, (name, label) in zip(axes, labels.items(), strict=True):
        panel.plot(years, by_year[name], "o-", color="black", markersize=3.5, linewidth=1)
        panel.set_ylabel(label)
        label_years(panel, years)
    axes[0].set_ylim(bottom=0)
    return axes
