"""A model's density split for particle MCMC: what is cheap, what filters estimate, and the rest."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import is_real, used
from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.distributions.external import external_node
from pymc_popssm.kernels.blocks import LANES
from pymc_popssm.samplers.filters.forward.exact import ExactFilter
from pymc_popssm.samplers.filters.forward.filter import TOLERANCE
from pymc_popssm.samplers.filters.forward.trellis import TooLarge
from pymc_popssm.samplers.filters.linearised import KalmanRunner
from pymc_popssm.samplers.filters.runner import FilterRunner, FilterSettings
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.posterior import ContextLoader, Point, Posterior, Vector

#: A rough likelihood may lose this share of any one count's posterior.
_ROUGH_LOSS = 0.1
#: Windows are fitted to lose 1e-12, so a point at which they lose more than this is far in a tail.
_JUST_OUTSIDE = 1e-3
#: A log-likelihood estimate with less variance than this costs a sampler little.
_QUIET = 0.3


class SplitDensity(Posterior):
    """Programs of a *state*: the parameters and then the paths' vectors, end to end.

    ``cheap`` sums the terms that use none of the paths, and then gives the priors and the data
    among them apart. Populations are filtered in the model's order, each given the paths drawn
    before it. ``rest`` sums the terms that use a path but that no filter sees; a sampler must
    weigh them at the paths it draws.
    """

    def __init__(self, model: pm.Model, variables: Sequence[Variable], point: Point) -> None:
        super().__init__(model, variables, point)
        leading, start = self.parameters + self.vectors, self.n_parameters
        self.populations: list[PopulationView] = []
        #: For each population: where its path lies in a state, the program of its table, and
        #: whether that depends on the path of an earlier one.
        self.spans: list[slice] = []
        self.tables: list[Program] = []
        self.is_driven: list[bool] = []
        for i, node in enumerate(self.nodes):
            view = PopulationView(model, node, [v for n in self.nodes[i:] for v in n.outputs[1:]])
            [table] = self.lift(model.replace_rvs_by_values([view.table()]))
            self.populations.append(view)
            self.spans.append(slice(start, start + sum(view.dynamics.part_sizes)))
            self.tables.append(self.program(leading, [table]))
            self.is_driven.append(bool(used(self.vectors, [table])))
            start = self.spans[-1].stop
        self.size = start
        #: Which entries of the parameters are whole numbers.
        self.whole = np.array(
            [not is_real(v) for v in self.parameters for _ in point[v.name].flat], bool
        )

        self.externals = []
        for node in filter(None, map(external_node, model.potentials)):
            inputs = self.lift(model.replace_rvs_by_values(node.inputs))
            self.externals.append((node.op, self.program(leading, inputs)))
        weighed = [rv for population in self.populations for rv in population.observed]
        sources = [v for v in self.sources if v not in weighed]
        #: The free variables that some term uses, other than the filters' own.
        self.used_elsewhere = used(model.free_RVs, [i for v in sources for i in v.owner.inputs])
        sources = [v for v in sources if v not in model.potentials or not external_node(v)]
        terms = self.lift(self.log_terms(model, sources))
        uses_path = [bool(used(self.vectors, [term])) for term in terms]
        self.rest_names = [v.name for v, hidden in zip(sources, uses_path, strict=True) if hidden]

        def total(among: Sequence[Variable], hidden: bool = False) -> Variable:
            chosen = zip(sources, terms, uses_path, strict=True)
            sums = [term.sum() for v, term, kind in chosen if kind is hidden and v in among]
            return pt.add(pt.zeros(()), 0, *sums)

        self.has_other_data = any(
            v not in model.free_RVs and v.name not in self.rest_names for v in sources
        )
        prior, data = total(model.free_RVs), total(model.observed_RVs + model.potentials)
        self.cheap = self.program(leading, [prior + data, prior, data])
        self.rest = self.program(leading, [total(sources, hidden=True)])


class LikelihoodEstimator:
    """One sampler's working copy of a `SplitDensity`. ``settings`` apply to all of its filters.

    The populations in ``exact``, by position, are summed out instead; ``is_rough`` is for those.
    Those in ``regimes`` are filtered given a history of their levels, which Kalman filters propose.
    """

    def __init__(self, marginal: SplitDensity, settings: FilterSettings, point: Point) -> None:
        self.marginal = marginal
        self.runners = [FilterRunner(each.blocks, settings) for each in marginal.populations]
        self.cheap_workspace, self._rest = Workspace(marginal.cheap), Workspace(marginal.rest)
        self.table_workspaces = list(map(Workspace, marginal.tables))
        self._externals = [Workspace(program) for _, program in marginal.externals]
        self.context = ContextLoader(
            marginal, [self.cheap_workspace, self._rest, *self.table_workspaces, *self._externals]
        )
        self.context.load(point)
        self.settings, self.failure = settings, ""
        self.exact: dict[int, ExactFilter] = {}
        self.regimes: dict[int, KalmanRunner] = {}
        self.is_rough = False

    @property
    def programs(self) -> list[Program]:
        filters = [program for runner in self.runners for program in runner.programs]
        return [workspace.program for workspace in self.context.workspaces] + filters

    def state(self, point: Point) -> Vector:
        return self.marginal.flatten(self.marginal.parameters + self.marginal.vectors, point)

    def values(self, state: Vector) -> dict[str, Any]:
        return self.marginal.unflatten(self.marginal.parameters + self.marginal.vectors, state)

    def cheap(self, state: Vector) -> float:
        # With no parameters to update, these terms are constant, and not this sampler's concern.
        return self.cheap_workspace.log_density(state) if self.marginal.n_parameters else 0.0

    def rest(self, state: Vector) -> float:
        return self._rest.log_density(state) if self.marginal.rest_names else 0.0

    def table(self, index: int, state: Vector) -> Vector:
        self.table_workspaces[index].run_at(state)
        return self.table_workspaces[index].outputs[0].copy()

    def _runner(self, index: int, state: Vector) -> FilterRunner:
        table, runner = self.table(index, state), self.runners[index]
        if table.tobytes() != runner.table.tobytes() or not len(runner.table) or len(runner.pins):
            runner.load(table)
        runner.settings = self.settings
        return runner

    def approximate(self, state: Vector) -> float:
        """The Gaussian log-likelihood of the populations that no other drives; NaN if it fails."""
        undriven = [i for i, is_driven in enumerate(self.marginal.is_driven) if not is_driven]
        return sum(self._runner(i, state).approximate() for i in undriven)

    def estimate(
        self, state: Vector, rng: np.random.Generator, keep: bool = False, draw: bool = True
    ) -> tuple[float, Vector]:
        """A log-likelihood estimate, and the state with new paths if ``draw``.

        With ``keep`` the filters are conditional on the state's paths.
        """
        total, state = 0.0, state.copy()
        for i in range(len(self.runners)):
            if i in self.exact:
                total += self._summed(i, state, rng)
            else:
                total += self._filtered(i, state, rng, keep, draw)
            if total == -math.inf:
                return total, state
        for (op, _), workspace in zip(self.marginal.externals, self._externals, strict=True):
            from pymc_popssm.samplers.filters.particles_package import estimate

            workspace.run_at(state)
            parameters = {
                name: v.copy()[()] for name, v in zip(op.names, workspace.outputs, strict=True)
            }
            total += estimate(op.build, parameters, op.data, self.settings, rng)
            self.failure = f"Every particle of {op.label!r} died."
        return total, state

    def _filtered(
        self, index: int, state: Vector, rng: np.random.Generator, keep: bool, draw: bool
    ) -> float:
        """A particle filter's estimate, with a path drawn into the state if asked for."""
        runner, path = self._runner(index, state), state[self.marginal.spans[index]]
        total = 0.0
        if index in self.regimes and not keep:
            size = max(self.settings.n_particles // 2, 1)
            pins, total = self.regimes[index].draw_regimes(runner.table, size, rng)
            if pins is None:
                self.failure = "Every Kalman filter failed."
                return -math.inf
            runner.load(runner.table, pins)
        total += runner.run(rng, path if keep else None, history=True)
        if total == -math.inf:
            self.failure = f"Every particle died {runner.describe_failure()}."
        elif draw:
            path[:] = runner.draw_path(rng)["vectors"]
        return total

    def _one_block(self, index: int, state: Vector, rng: np.random.Generator) -> float:
        """The estimate of a bootstrap filter with one block of particles."""
        runner = self._runner(index, state)
        runner.settings = FilterSettings(LANES)
        return runner.run(rng, history=True)

    def _block_suffices(self, index: int, state: Vector, rng: np.random.Generator) -> bool:
        """By a pilot run, as a choice that looked at the estimate itself would bias it."""
        if self._one_block(index, state, rng) == -math.inf:
            return False
        return (1 / self.runners[index].record.ess - 1 / LANES).sum() < _QUIET

    def _summed(self, index: int, state: Vector, rng: np.random.Generator) -> float:
        """The log-likelihood or an estimate of it, with a path drawn into the state.

        Just outside the windows, they are widened, unless a few particles are enough. Those are
        on a ridge of many animals that are seldom seen, which no windows could follow to its end.
        Far outside, particles always take over: `fit_windows` saw no need to sum there.
        """
        exact, span = self.exact[index], self.marginal.spans[index]
        exact.load(self.table(index, state))
        total, loss = exact.lower_bound(self.is_rough)
        needs_particles = loss > (_ROUGH_LOSS if self.is_rough else TOLERANCE)
        if needs_particles and not self.is_rough:
            total = -math.inf  # a mere bound is of no use
            if loss < _JUST_OUTSIDE and not self._block_suffices(index, state, rng):
                with contextlib.suppress(TooLarge):
                    total, needs_particles = exact.affordable(), False
        estimate = self._one_block(index, state, rng) if needs_particles else -math.inf
        if estimate > total:
            state[span] = self.runners[index].draw_path(rng)["vectors"]
        elif total > -math.inf:
            vectors = exact.path(rng)[: len(self.marginal.populations[index].vectors)]
            state[span] = np.concatenate(vectors)
        return max(estimate, total)

    def fit_windows(self, states: Vector, trim: bool, rng: np.random.Generator) -> bool:
        """Fit them to these states, or failing that to those that particles cannot take. Returns
        whether they changed, and raises `TooLarge` if summing does not pay."""
        changed = False
        for i, exact in self.exact.items():
            try:
                changed |= exact.fit([self.table(i, state) for state in states], trim)
            except TooLarge:
                hard = [self.table(i, s) for s in states if not self._block_suffices(i, s, rng)]
                if trim and not hard:
                    raise
                changed |= exact.fit(hard, trim)
        return changed

    def is_possible(self, state: Vector, rng: np.random.Generator) -> bool:
        """Whether the state has positive density: a filter of its paths alone then survives."""
        settings = self.settings
        self.settings = dataclasses.replace(settings, n_particles=1, sample_ancestors=False)
        try:
            alive = self.estimate(state, rng, keep=True, draw=False)[0] > -math.inf
        finally:
            self.settings = settings
        return alive and self.cheap(state) + self.rest(state) > -math.inf

    def explain(self, state: Vector, point: Point) -> str:
        """Why no start was found at these parameters."""
        if self.cheap(state) == -math.inf:
            return (
                "The priors and the other data have zero probability at every start that was tried."
            )
        for i in range(len(self.runners)):
            fault = self._runner(i, state).invalid_parameters()
            if fault:
                return fault
        return f"The sampler cannot start. {self.failure}"
