"""Start a sequential sampler from the posterior of the same model with fewer years."""

import dataclasses
import math
from typing import Any

import numpy as np
import pymc as pm

from pymc_popssm import _compat
from pymc_popssm.samplers.liu_west.particles import EarlierPosterior
from pymc_popssm.samplers.liu_west.propagation import SequentialModel
from pymc_popssm.samplers.shared.ancestral import Draws
from pymc_popssm.samplers.shared.results import observed_data, stored_draws


def earlier_posterior(
    idata: Any, model: pm.Model, sequential: SequentialModel, rng: np.random.Generator
) -> tuple[EarlierPosterior, tuple[float, float]]:
    """The start, and the log evidence of its data with its error, if those are known."""
    groups, marginal = _compat.groups(idata), sequential.marginal
    _check_data(groups, model, sequential)
    stored, _ = stored_draws(idata)
    stages, draws = {}, {}
    for i, population in enumerate(marginal.populations):
        dynamics, vectors = population.filtered.dynamics, population.filtered.vectors
        names = population.filtered.stage_names
        for name in {*names, *(v.name for v in vectors), *sequential.names} - stored.keys():
            raise ValueError(f"`start` has no variable {name!r}, so it is not of this model.")
        years = tuple(groups["posterior"][model.named_vars_to_dims[names[0]][0]].values.tolist())
        old = dataclasses.replace(dynamics, years=years)
        if years != dynamics.years[: len(years)]:
            raise ValueError(f"The years of `start` are not the first years of {dynamics.name!r}.")
        if [stored[v.name].shape[1] for v in vectors] != old.part_sizes:
            raise ValueError(f"`start` has other draws in {dynamics.name!r} than this model has.")
        path = np.concatenate([stored[v.name] for v in vectors], axis=1, dtype=float)
        for t, places in enumerate(old.places):
            stages[i, t] = np.concatenate(
                [stored[k][:, t].reshape(len(path), -1) for k in names], 1
            )
            year = dynamics.transition if t else dynamics.initial
            draws[i, t] = path[:, places[: sum(math.prod(draw.shape) for draw in year.draws)]]

    done = [step for step in sequential.steps if (step.population, step.t) in draws]
    if done != sequential.steps[: len(done)] or len(done) == len(sequential.steps):
        raise ValueError("The model must have the years of `start`, and then one or more new ones.")
    states = [np.zeros((len(path), sequential.n_states))]
    for step in done:
        states.append(states[-1].copy())
        states[-1][:, step.columns] = stages[step.population, step.t]
    natural = _lengthened(stored, sequential, len(path), rng)
    parameters = sequential.prior.unconstrained(marginal.parameters, natural, len(path))
    start = EarlierPosterior(parameters, states[1:], [draws[s.population, s.t] for s in done])
    attrs = groups["sample_stats"].attrs if "sample_stats" in groups else {}
    return start, (attrs.get("log_evidence", np.nan), attrs.get("log_evidence_error", np.nan))


def _lengthened(
    stored: Draws, sequential: SequentialModel, n: int, rng: np.random.Generator
) -> Draws:
    """The parameters, with the new years' effects drawn from their prior."""
    natural: Draws = {}
    for name, redraw in sequential.prior.redraws.items():
        natural[name] = old = stored[name]
        if old.shape[1:] != redraw.shape:
            joint = redraw.shape[redraw.n_independent :]
            if old.ndim != len(redraw.shape) + 1 or old.shape[1 + redraw.n_independent :] != joint:
                raise ValueError(
                    f"{name!r} has a joint prior, so it cannot be extended to new years."
                )
            natural[name] = redraw(natural, n, rng)
            natural[name][tuple(map(slice, old.shape))] = old
    return natural


def _check_data(groups: Any, model: pm.Model, sequential: SequentialModel) -> None:
    """All that is new must be the later rows of the populations' observations."""
    yearly = {
        rv.name
        for population in sequential.marginal.populations
        for rv in population.filtered.observed
    }
    old, new = groups.get("observed_data", {}), observed_data(model)
    for name in sequential.marginal.rest_names:
        raise ValueError(
            f"{name!r} uses the whole path, so the model cannot continue from `start`."
        )
    for name in {*old, *new}:
        if name in old and name in new:
            before, now = np.atleast_1d(old[name].values, new[name])
            if np.array_equal(
                before, now[: len(before)] if name in yearly else now, equal_nan=True
            ):
                continue
        raise ValueError(
            f"The data {name!r} are not those of `start`. Only new years of a population's "
            "observations can be added; for any other change, sample afresh."
        )
