"""The terms of a model's log-density, for many parameter vectors at a time."""

import itertools
import logging
import math

import numpy as np
import pymc as pm

from pymc_popssm.compile.program import Program
from pymc_popssm.errors import Refusal
from pymc_popssm.samplers.filters.forward.exact import ExactPrograms
from pymc_popssm.samplers.filters.linearised import KalmanPrograms, KalmanRunner, has_regimes
from pymc_popssm.samplers.filters.marginal import LikelihoodEstimator, SplitDensity
from pymc_popssm.samplers.filters.runner import FilterSettings, UndefinedDensity
from pymc_popssm.samplers.shared.posterior import Vector, compiled
from pymc_popssm.samplers.shared.results import Recorder
from pymc_popssm.samplers.smc.priors import Prior

_log = logging.getLogger("pymc.popssm")

#: Tables are made for this many numbers at a time, which fit in a processor's cache.
_TABLE_ENTRIES = 100_000
#: A Kalman filter's work grows as the cube of the state, and passes a particle filter's near here.
_MOST_STATES = 48


class CompiledModel:
    """All that a worker needs of a model, with nothing left to compile."""

    def __init__(
        self, model: pm.Model, linear_gaussian: bool = False, filters: bool = True
    ) -> None:
        if not model.free_RVs:
            raise ValueError("The model has no free variable to sample.")
        for rv in model.free_RVs:
            if getattr(model.rvs_to_transforms[rv], "name", "") == "circular":
                raise ValueError(
                    f"The circular transform repeats the density of {rv.name!r} without end, so "
                    "it has no evidence. Give that variable `default_transform=None`."
                )
        self.prior = Prior(model)
        self.marginal = marginal = compiled(SplitDensity, model, model.value_vars, self.prior.point)
        self.recorder = compiled(Recorder, model, model.value_vars, self.prior.point)
        self.whole = marginal.whole
        self.programs: list[Program] = [marginal.cheap, marginal.rest, *marginal.tables]
        self.linearised: list[KalmanPrograms] = []
        #: The populations that can be summed out, by position.
        self.exact: dict[int, ExactPrograms] = {}
        for i, population in enumerate(marginal.populations if filters else ()):
            programs = None if linear_gaussian else ExactPrograms.of(population)
            if programs:
                self.exact[i] = programs
                self.programs += [programs.leaves, programs.path]
        if filters and not any(len(each.factors.nodes) > 2 for each in self.exact.values()):
            self._compile_filters(linear_gaussian)

    def _compile_filters(self, linear_gaussian: bool) -> None:
        for blocks in (population.blocks for population in self.marginal.populations):
            self.programs += [*blocks.advance, *blocks.smooth, blocks.path]
        try:
            self.linearised = self._linearised(is_required=linear_gaussian)
        except Refusal as reason:
            if linear_gaussian:
                raise
            _log.debug("No Kalman filter serves as a surrogate. %s", reason)

    def _linearised(self, is_required: bool) -> list[KalmanPrograms]:
        marginal = self.marginal
        every = [population.blocks for population in marginal.populations]
        others = marginal.rest_names + [op.label for op, _ in marginal.externals]
        others += [b.dynamics.name for b in itertools.compress(every, marginal.is_driven)]
        if others:
            raise Refusal(
                f"{others[0]!r} is not a population's yearly observation, yet it depends on unseen "
                "states. The linear-Gaussian approximation cannot include it."
            )
        has_other_levels = any(
            any(draw.levels for draw in b.dynamics.transition.draws) and not has_regimes(b)
            for b in every
        )
        is_slow = has_other_levels or sum(b.n_states for b in every) > _MOST_STATES
        if is_slow and not is_required:
            raise Refusal("It would be no cheaper than a particle filter.")
        return list(map(KalmanPrograms, every))


class TermEvaluator:
    """One worker's copy of a compiled model.

    A parameter that is a whole number is held as any real that rounds to it, which changes no
    integral.
    """

    def __init__(self, model: CompiledModel) -> None:
        self.model, self.n = model, model.marginal.n_parameters
        self.estimator = LikelihoodEstimator(model.marginal, FilterSettings(), model.prior.point)
        #: Whether a density of NaN counts as zero, as suits the overflows of a prior's far tail.
        self.forgiving = False
        #: How many the discrete particle filter keeps. A surrogate has none, and merges them.
        self.n_kalman_filters: int | None = None
        self.kalman_runners = list(map(KalmanRunner, model.linearised))

    def trust_kalman(self, is_trusted: bool) -> None:
        """Say whether Kalman filters are to propose the regimes for the particle filters."""
        pairs = enumerate(zip(self.model.linearised, self.kalman_runners, strict=True))
        self.estimator.regimes = {i: run for i, (each, run) in pairs if each.pins and is_trusted}

    def rounded(self, states: Vector) -> Vector:
        states = states.copy()
        states[:, : self.n][:, self.model.whole] = states[:, : self.n][:, self.model.whole].round()
        return states

    def with_paths(self, parameters: Vector) -> Vector:
        """States whose paths are yet to be drawn."""
        return np.pad(parameters, [(0, 0), (0, self.model.marginal.size - self.n)])

    def from_prior(self, count: int, rng: np.random.Generator) -> Vector:
        draws = self.model.prior.draw(self.model.marginal.parameters, count, rng)
        return draws + self.model.whole * rng.uniform(-0.5, 0.5, draws.shape)

    def cheap(self, states: Vector) -> Vector:
        """Two columns: the log-prior, and the log-likelihood of the data that need no filter."""
        rows = self.rounded(states[:, : self.n])
        terms = self.estimator.cheap_workspace.run_rows(rows)[:, 1:]
        terms[~np.isfinite(terms).all(axis=1) | ~np.isfinite(rows).all(axis=1)] = -math.inf
        return terms

    def counts(self, states: Vector, rng: np.random.Generator) -> tuple[Vector, Vector]:
        """Estimates of the rest of the log-likelihood, and the states with the paths drawn."""
        estimator, estimates, drawn = self.estimator, np.zeros(len(states)), self.rounded(states)
        for i, state in enumerate(drawn):
            try:
                estimates[i], drawn[i] = estimator.estimate(state, rng)
            except UndefinedDensity:
                if not self.forgiving:
                    raise
                estimates[i] = -math.inf
            estimates[i] += estimator.rest(drawn[i]) if estimates[i] > -math.inf else 0.0
        drawn[:, : self.n] = states[:, : self.n]
        return estimates, drawn

    def kalman(self, states: Vector, rng: np.random.Generator) -> Vector:
        """The linear-Gaussian approximation of what `counts` estimates."""
        total, rows = np.zeros(len(states)), self.rounded(states[:, : self.n])
        for runner, table in zip(
            self.kalman_runners, self.estimator.table_workspaces, strict=False
        ):
            step = max(_TABLE_ENTRIES // max(table.outputs[0].size, 1), 1)
            for some in (slice(i, i + step) for i in range(0, len(rows), step)):
                [tables] = table.run_each(rows[some])
                total[some] += runner.log_likelihoods(tables, self.n_kalman_filters, rng)
        return total
