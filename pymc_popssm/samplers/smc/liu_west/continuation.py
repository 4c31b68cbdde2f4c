"""Start a sequential sampler from the posterior of the same model with fewer years."""

import dataclasses
import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.backends.arviz import find_constants

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.samplers.shared import identity, provenance
from pymc_popssm.samplers.shared.ancestral import Draws
from pymc_popssm.samplers.shared.posterior import Point, data_of
from pymc_popssm.samplers.shared.results import observed_data, stored_draws
from pymc_popssm.samplers.smc.liu_west.particles import EarlierPosterior
from pymc_popssm.samplers.smc.liu_west.propagation import SequentialModel


def earlier_posterior(
    idata: Any, model: pm.Model, sequential: SequentialModel, trust: bool, rng: np.random.Generator
) -> tuple[EarlierPosterior, tuple[float, float]]:
    """The start, and the log evidence of its data with its error, if those are known."""
    groups, marginal = _compat.groups(idata), sequential.marginal
    _check_data(groups, model, sequential)
    stored, _ = stored_draws(idata)
    stages, draws, earlier = {}, {}, []
    paths: Draws = {}
    for i, population in enumerate(marginal.populations):
        dynamics, vectors = population.dynamics, population.vectors
        names = population.stage_names
        missing = {*names, *(v.name for v in vectors), *sequential.names} - stored.keys()
        if missing:
            name = min(missing)
            raise ValueError(f"`start` has no variable {name!r}, so it is not of this model.")
        years = tuple(groups["posterior"][model.named_vars_to_dims[names[0]][0]].values.tolist())
        n_steps = (len(years) - 1) * dynamics.steps + 1
        old = dataclasses.replace(dynamics, years=dynamics.years[:n_steps])
        earlier.append(old)
        if years != old.times:
            raise ValueError(f"The years of `start` are not the first years of {dynamics.name!r}.")
        if [stored[v.name].shape[1] for v in vectors] != old.part_sizes:
            raise ValueError(f"`start` has other draws in {dynamics.name!r} than this model has.")
        path = np.concatenate([stored[v.name] for v in vectors], axis=1, dtype=float)
        whole = np.zeros((len(path), sum(dynamics.part_sizes)))
        whole[:, dynamics.places[:n_steps]] = path[:, old.places]
        parts = np.split(whole, np.cumsum(dynamics.part_sizes)[:-1], axis=1)
        paths |= {v.name: part for v, part in zip(vectors, parts, strict=True)}
        for t, places in enumerate(old.places):
            year = dynamics.transition if t else dynamics.initial
            draws[i, t] = path[:, places[: sum(math.prod(draw.shape) for draw in year.draws)]]

    done = [step for step in sequential.steps if (step.population, step.t) in draws]
    if done != sequential.steps[: len(done)] or len(done) == len(sequential.steps):
        raise ValueError("The model must have the years of `start`, and then one or more new ones.")
    natural = _lengthened(stored, sequential, len(path), rng)
    for i, view in enumerate(marginal.populations):
        stages[i] = [stored[name] for name in view.stage_names]
        stages[i] += view.histories(model, stored | natural | paths)
    states = [np.zeros((len(path), sequential.n_states))]
    for step in done:  # a step between two times has no data, so its state is never read
        t = step.t // marginal.populations[step.population].steps
        states.append(states[-1].copy())
        states[-1][:, step.columns] = np.hstack(
            [x[:, t].reshape(len(path), -1) for x in stages[step.population]]
        )
    _EarlierYears(model, sequential, earlier, groups).check(natural, trust)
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


def _corner(shape: tuple[int, ...], ndim: int) -> tuple[slice, ...]:
    return tuple(map(slice, shape[:ndim]))


def _padded(old: Any, filler: Any) -> NDArray[Any]:
    whole = np.array(filler)
    whole[_corner(np.shape(old), whole.ndim)] = old
    return whole


class _EarlierYears:
    """The part of the model's density that the earlier model had, if it was the same model.

    ``earlier`` is each population's dynamics over the earlier years.
    """

    def __init__(
        self, model: pm.Model, sequential: SequentialModel, earlier: list[Dynamics], groups: Any
    ) -> None:
        self._model, self._groups, self._filler = model, groups, sequential.prior.point
        views = sequential.marginal.populations
        self._populations = list(zip(views, earlier, strict=True))
        posterior, data = groups["posterior"], groups.get("observed_data", {})
        #: The earlier shape of each variable that may have grown.
        self._shapes = {rv.name: data[rv.name].shape for view in views for rv in view.observed}
        for name, redraw in sequential.prior.redraws.items():
            if posterior[name].shape[2:] != redraw.shape:
                self._shapes[name] = posterior[name].shape[2:]

    def check(self, natural: Draws, trust: bool) -> None:
        """``natural`` has the stored parameters, lengthened, with the chains end to end."""
        posterior = self._groups["posterior"]
        draws = provenance.last_draws(self._model, posterior)
        for chain, draw in enumerate(draws):
            row = (chain + 1) * posterior.sizes["draw"] - 1
            draw |= {name: values[row] for name, values in natural.items()}
        why = provenance.density_objection(
            self._model, self._groups, draws, self._terms, trust, identity.POTENTIALS
        )
        if why:
            raise ValueError(f"This model cannot go on from `start`: it {why}.")

    def _terms(self, point: Point) -> identity.Terms:
        """The new years are filled with anything, and their terms are left out."""
        model = self._model
        fillers = {v.name: v.get_value() for v in data_of(model)} | dict(self._filler)
        values = {k: _padded(point[k], x) for k, x in fillers.items() if k in point}
        for view, old in self._populations:
            names = [model.rvs_to_values[rv].name for rv in view.vectors]
            arrays = zip(view.dynamics.draws, old.unpack([point[k] for k in names]), strict=True)
            padded = {d: _padded(x, np.zeros(view.dynamics.value_shape(d))) for d, x in arrays}
            for name, part in zip(names, view.dynamics.parts, strict=True):
                vector = np.concatenate([padded[d] for d in part], axis=None)
                values[name] = vector.astype(fillers[name].dtype)
        terms = identity.pointwise_terms(model, values)
        for name, shape in self._shapes.items():
            terms[name] = terms[name][_corner(shape, terms[name].ndim)]
        evaluate = Evaluator({v: values[v.name] for v in model.value_vars})
        evaluate.values |= {v: values[v.name] for v in data_of(model) if v.name in values}
        for view, old in self._populations:
            for rv, term in zip(view.vectors, self._path_terms(view, old), strict=True):
                terms[rv.name] = np.asarray(evaluate(term))
        return identity.totals(terms)

    def _path_terms(self, view: Any, old: Dynamics) -> list[Any]:
        """The log-density of each of a path's vectors, over the earlier years."""
        dynamics, n_vectors = view.dynamics, len(view.vectors)
        graphs = self._model.replace_rvs_by_values(view.vectors + view.inputs)
        values, inputs = dynamics.unpack(graphs[:n_vectors]), graphs[n_vectors:]
        terms = {
            draw: logp if draw in dynamics.initial.draws else logp[: len(old.years) - 1].sum()
            for draw, logp in dynamics.by_draw(dynamics.logp(values, inputs)).items()
        }
        return [pt.sum([terms[draw] for draw in part]) for part in dynamics.parts]


def _check_data(groups: Any, model: pm.Model, sequential: SequentialModel) -> None:
    """All that is new must be the later rows of the populations' observations."""
    marginal = sequential.marginal
    yearly = {rv.name for population in marginal.populations for rv in population.observed}
    if marginal.rest_names:
        name = marginal.rest_names[0]
        raise ValueError(
            f"{name!r} uses the whole path, so the model cannot continue from `start`."
        )
    before, now = groups.get("constant_data", {}), find_constants(model)
    common = [name for name in now if name in before]
    before, now = {k: before[k] for k in common}, {k: now[k] for k in common}
    name = provenance.changed_data(before, now, growing=common)
    if name:
        raise ValueError(f"The earlier values of {name!r} are not those of `start`.")
    name = provenance.changed_data(groups.get("observed_data", {}), observed_data(model), yearly)
    if name:
        raise ValueError(
            f"The data {name!r} are not those of `start`. Only new years of a population's "
            "observations can be added; for any other change, sample afresh."
        )
