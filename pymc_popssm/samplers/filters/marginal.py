"""A model's density split for particle MCMC: what is cheap, what filters estimate, and the rest."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import is_real, used
from pymc_popssm.compile.program import Frame, Program
from pymc_popssm.distributions.external import external_node
from pymc_popssm.dynamics.faults import explain_invalid_path
from pymc_popssm.samplers.filters.filtered import Filtered
from pymc_popssm.samplers.filters.runner import Runner, Settings
from pymc_popssm.samplers.shared.conditional import Conditional, Context, Point, Vector


@dataclasses.dataclass
class Part:
    """One population's programs. ``span`` is where its path lies in a state."""

    filtered: Filtered
    span: slice
    table: Program
    path: Program
    inputs: list[Variable]
    is_driven: bool


class Marginal(Conditional):
    """Programs of a *state*: the parameters and then the paths' vectors, end to end.

    ``cheap`` sums the terms that use none of the paths, and then gives the priors and the data
    among them apart. Populations are filtered in the model's order, each given the paths drawn
    before it. ``rest`` sums the terms that use a path but that no filter sees; a sampler must
    weigh them at the paths it draws.
    """

    def __init__(self, model: pm.Model, variables: Sequence[Variable], point: Point) -> None:
        super().__init__(model, variables, point)
        leading, start = self.parameters + self.vectors, self.n_parameters
        self.parts = []
        for i, node in enumerate(self.nodes):
            filtered = Filtered(model, node, [v for n in self.nodes[i:] for v in n.outputs[1:]])
            table, *inputs = self.lift(
                model.replace_rvs_by_values([filtered.table(), *filtered.inputs])
            )
            span = slice(start, start := start + sum(filtered.dynamics.part_sizes))
            programs = (
                self.program(leading, [table]),
                self.program([*leading, filtered.scores], filtered.path(inputs)),
            )
            self.parts.append(
                Part(filtered, span, *programs, inputs, bool(used(self.vectors, [table])))
            )
        self.size = start
        #: Which entries of the parameters are whole numbers.
        self.whole = np.array(
            [not is_real(v) for v in self.parameters for _ in point[v.name].flat], bool
        )

        self.externals = []
        for node in filter(None, map(external_node, model.potentials)):
            inputs = self.lift(model.replace_rvs_by_values(node.inputs))
            self.externals.append((node.op, self.program(leading, inputs)))
        weighed = [rv for part in self.parts for rv in part.filtered.observed]
        sources = [v for v in self.sources if v not in weighed]
        #: The free variables that some term uses, other than the filters' own.
        self.used_elsewhere = used(model.free_RVs, [i for v in sources for i in v.owner.inputs])
        sources = [v for v in sources if v not in model.potentials or not external_node(v)]
        terms = self.lift(model.logp(vars=sources, sum=False)) if sources else []
        unseen = [bool(used(self.vectors, [term])) for term in terms]
        self.rest_names = [v.name for v, hidden in zip(sources, unseen, strict=True) if hidden]

        def total(among: Sequence[Variable], hidden: bool = False) -> Variable:
            chosen = zip(sources, terms, unseen, strict=True)
            sums = [term.sum() for v, term, kind in chosen if kind is hidden and v in among]
            return pt.add(pt.zeros(()), 0, *sums)

        self.has_other_data = any(
            v not in model.free_RVs and v.name not in self.rest_names for v in sources
        )
        prior, data = total(model.free_RVs), total(model.observed_RVs + model.potentials)
        self.cheap = self.program(leading, [prior + data, prior, data])
        self.rest = self.program(leading, [total(sources, hidden=True)])


class Estimator:
    """One sampler's working copy of a `Marginal`. ``settings`` apply to all of its filters."""

    def __init__(self, marginal: Marginal, settings: Settings, point: Point) -> None:
        self.marginal = marginal
        self.runners = [Runner(part.filtered.blocks, settings) for part in marginal.parts]
        self.cheap_frame, self._rest = Frame(marginal.cheap), Frame(marginal.rest)
        self.table_frames = [Frame(part.table) for part in marginal.parts]
        self._paths = [Frame(part.path) for part in marginal.parts]
        self._externals = [Frame(program) for _, program in marginal.externals]
        frames = [self.cheap_frame, self._rest, *self.table_frames, *self._paths, *self._externals]
        self.context = Context(marginal, frames)
        self.context.load(point)
        self.settings, self.failure = settings, ""

    @property
    def programs(self) -> list[Program]:
        filters = [program for runner in self.runners for program in runner.programs]
        return [frame.program for frame in self.context.frames] + filters

    def state(self, point: Point) -> Vector:
        return self.marginal.flatten(self.marginal.parameters + self.marginal.vectors, point)

    def values(self, state: Vector) -> dict[str, Any]:
        return self.marginal.unflatten(self.marginal.parameters + self.marginal.vectors, state)

    def cheap(self, state: Vector) -> float:
        # With no parameters to update, these terms are constant, and not this sampler's concern.
        return self.cheap_frame.log_density(state) if self.marginal.n_parameters else 0.0

    def rest(self, state: Vector) -> float:
        return self._rest.log_density(state) if self.marginal.rest_names else 0.0

    def _runner(self, index: int, state: Vector) -> Runner:
        frame, runner = self.table_frames[index], self.runners[index]
        frame.run_at(state)
        if frame.outputs[0].tobytes() != runner.table.tobytes() or not len(runner.table):
            runner.load(frame.outputs[0].copy())
        runner.settings = self.settings
        return runner

    def approximate(self, state: Vector) -> float:
        """The Gaussian log-likelihood of the populations that no other drives; NaN if it fails."""
        parts = enumerate(self.marginal.parts)
        return sum(self._runner(i, state).approximate() for i, part in parts if not part.is_driven)

    def estimate(
        self, state: Vector, rng: np.random.Generator, keep: bool = False, draw: bool = True
    ) -> tuple[float, Vector]:
        """A log-likelihood estimate, and the state with new paths if ``draw``.

        With ``keep`` the filters are conditional on the state's paths.
        """
        total, state = 0.0, state.copy()
        for i, part in enumerate(self.marginal.parts):
            runner = self._runner(i, state)
            reference = state[part.span][part.filtered.places] if keep else None
            total += runner.run(rng, reference, history=True)
            if total == -math.inf:
                self.failure = f"Every particle died {runner.describe_failure()}."
                return total, state
            if draw:
                frame = self._paths[i]
                frame.run_at(np.concatenate([state, runner.lineage(rng)], axis=None))
                state[part.span] = frame.memory[frame.program.outputs.span]
        for (op, _), frame in zip(self.marginal.externals, self._externals, strict=True):
            from pymc_popssm.samplers.filters.particles_package import estimate

            frame.run_at(state)
            parameters = {
                name: v.copy()[()] for name, v in zip(op.names, frame.outputs, strict=True)
            }
            total += estimate(op.build, parameters, op.data, self.settings, rng)
            self.failure = f"Every particle of {op.label!r} died."
        return total, state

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
        evaluate = self.marginal.evaluator({**point, **self.values(state)})
        for part, frame in zip(self.marginal.parts, self._paths, strict=True):
            frame.run_at(np.concatenate([state, np.zeros(part.filtered.scores.type.shape).ravel()]))
            if any(np.isnan(vector).any() for vector in frame.outputs):
                values = part.filtered.dynamics.unpack(frame.outputs)
                inputs = map(evaluate, part.inputs)
                return explain_invalid_path(part.filtered.dynamics, values, list(inputs))
        return f"The sampler cannot start. {self.failure}"
