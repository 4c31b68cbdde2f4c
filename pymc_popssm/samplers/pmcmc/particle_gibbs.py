"""Particle Gibbs (Andrieu, Doucet and Holenstein 2010), with ancestor sampling (Lindsten, Jordan
and Schön 2014)."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning
from pytensor.graph.basic import Variable

from pymc_popssm.compile.fallback import give_notice
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.filters import filter_tuning
from pymc_popssm.samplers.filters.marginal import LikelihoodEstimator, SplitDensity
from pymc_popssm.samplers.filters.runner import METHODS, FilterSettings
from pymc_popssm.samplers.shared.base import NoStart, PopulationStep, Values
from pymc_popssm.samplers.shared.posterior import Point, compiled

_MAX_PARTICLES, _MAX_WITH_ANCESTOR_SAMPLING = 1024, 128


class ParticleGibbs(PopulationStep):
    """Draw each population's path given the parameters, by conditional SMC.

    ``pm.sample(step=ps.ParticleGibbs())`` pairs it with NUTS for the parameters. A term that uses a
    path outside ``observe`` enters through a Metropolis-Hastings test of the path drawn.

    Parameters
    ----------
    vars : list of variables, optional
        Paths, or stages that stand for them. The default is every path.
    n_particles : int, optional
        Two or more. By default warm-up picks from 64 to 1024, or to 128 with ancestor sampling.
    method : {"bootstrap", "guided", "auxiliary"}, optional
        See `ParticleFilter`. By default warm-up picks the most efficient.
    ancestor_sampling : bool, optional
        Whether to redraw the ancestors of the present path, which refreshes its early years. It
        needs each year's stages to follow from that year's draws alone, and no real draw whose
        spread depends on the stages. It is on wherever that holds.
    model, rng, initial_point, compile_kwargs, blocked
        As for `CountHMC`.
    """

    name = "particle_gibbs"
    advice = "Raise `n_particles`, or use `ps.CountHMC` if the counts are large."
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "path_update_rate": (np.float64, []),
        "warning": (SamplerWarning, None),
    }
    progress_columns = (("path_update_rate", "Path updated", ".2f"),)
    tuned: ClassVar[dict[str, str]] = {"filters": "_settings"}
    adapting = ("_n_tuned",)

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        n_particles: int | None = None,
        method: str | None = None,
        ancestor_sampling: bool | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        settings = FilterSettings(64 if n_particles is None else n_particles, method or METHODS[0])
        if settings.n_particles < 2:
            raise ValueError("Particle Gibbs needs `n_particles` of two or more.")
        model, point = self._attach(vars, model, rng, initial_point)
        self._need_path(model)
        self._tunes_size = n_particles is None
        self._estimators, self._methods, pilot = [], [], np.random.default_rng(0)
        self._all = LikelihoodEstimator(
            compiled(SplitDensity, model, self.vars, point), FilterSettings(128), point
        )
        point = self._start(point, pilot, disperse=False)
        # One population at a time: any that it drives is then among the terms outside its filter.
        for node in dict.fromkeys(model.values_to_rvs[v].owner for v in self.vars):
            vectors = [model.rvs_to_values[v] for v in node.outputs[1:]]
            marginal = compiled(SplitDensity, model, vectors, point)
            own, methods = _plan(marginal, settings, method, ancestor_sampling)
            estimator = LikelihoodEstimator(marginal, own, point)
            if methods != [METHODS[0]]:  # these two calls compile here, and not in a worker
                estimator.approximate(estimator.state(point))
            estimator.estimate(estimator.state(point), pilot, keep=True)
            self._estimators.append(estimator)
            self._methods.append((own, methods))
        give_notice(program for estimator in self._estimators for program in estimator.programs)
        self.start_chain()

    def _takes(self, rv: Variable) -> bool:
        return is_path(rv)

    def start_chain(self) -> None:
        super().start_chain()
        self._n_tuned = 0
        self._settings = [settings for settings, _ in self._methods]

    @property
    def cost(self) -> float:
        return sum(map(filter_tuning.cost, self._estimators))

    @property
    def _settings(self) -> list[FilterSettings]:
        return [estimator.settings for estimator in self._estimators]

    @_settings.setter
    def _settings(self, settings: list[FilterSettings]) -> None:
        for estimator, own in zip(self._estimators, settings, strict=True):
            estimator.settings = own

    def _context_changed(self, point: Point) -> bool:
        self._point = dict(point)
        return False

    def _start(self, point: Point, rng: np.random.Generator, disperse: bool) -> Values:
        """The point with possible paths, which are fresh ones if asked for and if any are found."""
        self._all.context.load(point)
        state = self._all.state(point)
        possible = self._all.is_possible(state, rng)
        try:
            if disperse or not possible:
                state = filter_tuning.find_paths(self._all, [state], point, rng)
        except NoStart:
            if not possible:
                raise
        return {**point, **self._all.values(state)}

    def _begin(self, point: Point) -> None:
        self._point = self._start(point, self.rng, disperse=self._matches(point, self._default))

    def _move_to(self, point: Point) -> None:
        """Nothing is kept between updates."""

    def _update(self) -> tuple[Values, Values]:
        changed, self._n_tuned = [], self._n_tuned + self.tune
        for estimator, (_, methods) in zip(self._estimators, self._methods, strict=True):
            estimator.context.load(self._point)
            state = estimator.state(self._point)
            if self.tune and self._n_tuned in (20, 100, 300):
                most = None
                if self._tunes_size:
                    is_costly = estimator.settings.sample_ancestors
                    most = _MAX_WITH_ANCESTOR_SAMPLING if is_costly else _MAX_PARTICLES
                filter_tuning.choose_filter(estimator, state, self.rng, methods, most)
            log_likelihood, drawn = estimator.estimate(state, self.rng, keep=True)
            log_ratio = estimator.rest(drawn) - estimator.rest(state)
            accepted = log_likelihood > -math.inf and log_ratio > -self.rng.exponential()
            self._point |= estimator.values(drawn if accepted else state)
            places = estimator.marginal.populations[0].dynamics.places
            is_new = ~np.isclose(drawn, state, 1e-12, 0)
            changed.append(accepted * is_new[places].any(axis=1).mean())
        values = {v.name: self._point[v.name] for v in self.vars}
        return values, {"path_update_rate": sum(changed) / len(changed)}


def _plan(
    marginal: SplitDensity,
    settings: FilterSettings,
    method: str | None,
    ancestor_sampling: bool | None,
) -> tuple[FilterSettings, Sequence[str]]:
    """A population's settings, and the methods that warm-up may choose among."""
    blocks = marginal.populations[0].blocks
    if ancestor_sampling and not blocks.allows_ancestor_sampling:
        raise ValueError(
            f"Ancestor sampling needs each stage of {blocks.dynamics.name!r} to follow from the "
            "year's draws alone, and no real draw whose spread depends on the stages."
        )
    # A Metropolis-Hastings test needs a reversible proposal. With ancestor sampling that is known
    # for the bootstrap filter alone (Chopin and Singh 2015).
    only_bootstrap = bool(marginal.rest_names)
    clash = only_bootstrap and settings.method != METHODS[0]
    if ancestor_sampling and clash:
        names = ", ".join(map(repr, marginal.rest_names))
        raise ValueError(
            f"With {names} in the model, ancestor sampling needs the bootstrap filter."
        )
    if ancestor_sampling is False or clash or not blocks.allows_ancestor_sampling:
        return settings, [method] if method else METHODS
    every_year = dataclasses.replace(
        settings, resampling="multinomial", ess_threshold=1.0, sample_ancestors=True
    )
    return every_year, [settings.method] if method or only_bootstrap else METHODS
