"""How far a posterior leans on its prior and on its data (Kallioinen et al. 2024)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import softmax, xlogy

from pymc_popssm import _compat
from pymc_popssm.distributions.likelihood import Array
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.shared.ancestral import Formulas
from pymc_popssm.samplers.shared.results import entry_labels
from pymc_popssm.workflow.densities import densities
from pymc_popssm.workflow.fitted import fitted_draws, fitted_model
from pymc_popssm.workflow.mle.roles import find_effects

#: The power to which a density is raised, and its inverse; and the sensitivity that counts. Both
#: are those of Kallioinen et al.
_POWER, _SENSITIVE = 1.01, 0.05
_DIAGNOSES = {(True, True): "prior-data conflict", (True, False): "strong prior, weak data"}


def _distance(draws: Array, weights: Array) -> float:
    """The cumulative Jensen-Shannon distance of the weighted draws from the plain ones."""
    order = np.argsort(draws)
    widths, n = np.diff(draws[order]), len(draws)
    plain, weighted = np.arange(1, n) / n, np.cumsum(weights[order])[:-1]
    middle = (plain + weighted) / 2
    divergence = widths @ (xlogy(plain, plain / middle) + xlogy(weighted, weighted / middle))
    return float(np.sqrt(max(divergence, 0) / np.log(2) / (widths @ (2 * middle) or 1)))


def _sensitivity(draws: Array, log_density: Array) -> float:
    """That distance, for each doubling of the power."""
    weights = [softmax((power - 1) * log_density) for power in (_POWER, 1 / _POWER)]
    distances = [max(_distance(draws, w), _distance(-draws, w)) for w in weights]
    return float(np.mean(distances) / np.log2(_POWER))


def prior_sensitivity(
    idata: Any, var_names: Sequence[str] | None = None, *, model: pm.Model | None = None
) -> pd.DataFrame:
    """How much each posterior would move if the priors, or the data, counted for a little more.

    Only the parameters' priors are scaled. The density of a path or of random effects is part of
    the model, and no prior that anyone chose. A ``pm.Potential`` counts as data.

    Parameters
    ----------
    idata : InferenceData or DataTree
    var_names : list of str, optional
        The variables to report, which may be stages or Deterministics. The default is the
        parameters.
    model : pymc.Model, optional

    Returns
    -------
    DataFrame
        By entry: its sensitivity to the ``prior`` and to the ``likelihood``, and a ``diagnosis`` if
        the first is over 0.05. That is a conflict between the two if the second is too.
    """
    model = fitted_model(model)
    (draws, leading), effects = fitted_draws(model, idata), find_effects(model)[0]
    parameters = [rv.name for rv in model.free_RVs if not is_path(rv) and rv not in effects]
    names = [var_names] if isinstance(var_names, str) else list(var_names or parameters)
    missing = [name for name in [*names, *(rv.name for rv in model.free_RVs)] if name not in draws]
    if missing:
        raise ValueError(f"The posterior has no {missing}, which this check needs.")
    posterior, n = (
        _compat.groups(idata)["posterior"],
        leading.sizes["chain"] * leading.sizes["draw"],
    )
    logs = []
    for group, own in (("prior", parameters), ("likelihood", [v.name for v in model.observed_RVs])):
        terms = densities(model, posterior, f"log_{group}", own).values() if own else ()
        logs.append(sum((x.to_numpy().reshape(n, -1).sum(axis=1) for x in terms), np.zeros(n)))
    logs[1] += sum(Formulas(model, [v.sum() for v in model.potentials])(draws, n))
    rows = {}
    for name in names:
        labels = entry_labels(model, name, name, draws[name].shape[1:])
        for label, values in zip(labels, draws[name].reshape(n, -1).T.astype(float), strict=True):
            prior, data = (_sensitivity(values, each) for each in logs)
            rows[label] = prior, data, _DIAGNOSES.get((prior > _SENSITIVE, data > _SENSITIVE), "")
    return pd.DataFrame.from_dict(rows, "index", columns=["prior", "likelihood", "diagnosis"])
