"""NUTS on a compiled surrogate, with the exact correction: what every Hamiltonian step shares.

A subclass only says what its target is. What is done about rounding, about draws with a few levels
and about held counts all follows from that target.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning
from pytensor.graph.basic import Variable

from pymc_popssm.compile.fallback import give_notice
from pymc_popssm.compile.graphs import is_real
from pymc_popssm.kernels import hmc
from pymc_popssm.samplers.hmc import pilot
from pymc_popssm.samplers.hmc.chain import HamiltonianChain, least_depth
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.tuning import Tuning
from pymc_popssm.samplers.shared import work
from pymc_popssm.samplers.shared.base import PopulationStep, Trial, Values, check_updates
from pymc_popssm.samplers.shared.posterior import Point, Vector
from pymc_popssm.samplers.shared.progress import stage
from pymc_popssm.samplers.shared.work import Budget

#: Below this acceptance of the exact correction, each update begins with fresh latent normals for
#: its counts. That frees a chain from any corner of a cell where the surrogate is too low.
_POOR_CORRECTION = 0.75
#: Below this, rejections come in such long runs that the step cannot be trusted alone.
_FAILING_CORRECTION = 0.25
#: In turn with other steps, whose variables tether its own, longer trajectories gain nothing. One
#: that will most likely be rejected is kept shorter still.
_SHARED_DEPTH, _FAILING_DEPTH = 7, 5
#: Draws in the first window of warm-up; each later one is twice as long.
_FIRST_WINDOW = 100
#: Draws with a few levels that get a move after each trajectory, alone and in turn with others.
_LEVEL_MOVES, _SHARED_LEVEL_MOVES = 64, 16
#: The share of trajectories whose length is fixed, where that pays. The rest are NUTS's, which
#: keep that length tuned, and fit their own to places where it is wrong.
_FIXED_SHARE = 0.85
#: Beside local moves, which over-relax the counts, those mirror the parameters too. That pays only
#: while half an orbit is about 30 steps or fewer.
_SHORTEST_MIRROR_STEP = 0.1


class HamiltonianStep(PopulationStep):
    """A subclass defines `_prepare`, which calls `_run_pilot`. `CountHMC` describes the options."""

    name = "count_hmc"
    advice = "Warm up for longer."
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (np.float64, []),
        "diverging": (bool, []),
        "divergences": (int, []),
        "energy": (np.float64, []),
        "reached_max_treedepth": (bool, []),
        "n_steps": (np.float64, []),
        "n_updates": (int, []),
        "step_size": (np.float64, []),
        "warning": (SamplerWarning, None),
    }
    progress_columns: tuple[tuple[str, str, str], ...] = (
        ("divergences", "Divergences", "d"),
        ("acceptance_rate", "Accept", ".2f"),
    )
    tuned: ClassVar[dict[str, str]] = {
        "centring": "_evaluator.centring",
        "reference": "_evaluator.reference",
        "metric": "_tuning.metric",
        "sd": "_tuning.sd",
        "log_step_size": "_tuning.step_size._log_average",
        "steps": "_tuning._steps",
        "corrections": "_tuning._corrections",
        "updates": "_n_updates",
        "distances": "_tuning._distances",
        "end_chances": "_tuning._end_chances",
    }
    adapting: ClassVar[tuple[str, ...]] = ("_tuning",)
    running = "rng", "_position"
    _saved_position: Vector | None = None
    #: Whether the density is given counts that another step moves, and so has found a start for.
    _holds_paths = False

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        target_accept: float = 0.8,
        max_treedepth: int = 9,
        updates_per_draw: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
        budget: Budget | None = None,
    ) -> None:
        if not 0 < target_accept < 1:
            raise ValueError(f"`target_accept` must lie between 0 and 1, not {target_accept}.")
        if max_treedepth not in range(1, 16):
            raise ValueError(f"`max_treedepth` must be from 1 to 15, not {max_treedepth}.")
        check_updates(updates_per_draw)
        model, point = self._attach(vars, model, rng, initial_point)
        self._target_accept, self._max_depth = target_accept, int(max_treedepth)
        self._fixed_updates, self._alone = updates_per_draw, True
        # A start is found here, so that impossible data raise in the caller's process.
        self._prepare(model, point, budget or Budget())
        give_notice(workspace.program for workspace in self._evaluator.context.workspaces)
        if self._rounds:
            kinds: dict[str, Any] = self.stats_dtypes_shapes | {"correction_rate": (np.float64, [])}
            self.stats_dtypes_shapes = kinds  # type: ignore[misc]
            self.progress_columns += (("correction_rate", "Correction", ".2f"),)
        self.start_chain()

    def _prepare(self, model: pm.Model, point: Point, budget: Budget) -> None:
        raise NotImplementedError

    def _run_pilot(
        self, evaluator: TargetEvaluator, point: Point, budget: Budget, **options: Any
    ) -> None:
        self._evaluator, self._chain = evaluator, HamiltonianChain(evaluator, self._max_depth)
        with stage("Finding a start, and running a pilot"):
            self._pilot = pilot.run(self._chain, point, self._target_accept, budget, **options)

    @property
    def _rounds(self) -> bool:
        """Whether the surrogate stands for any path, and so may differ from the exact density."""
        return bool(self._evaluator.target.vectors)

    @property
    def _is_failing(self) -> bool:
        """A divergent trajectory counts against the correction, as it seldom goes far."""
        return self._pilot_rate - self._pilot.divergent < _FAILING_CORRECTION

    @property
    def rounds_poorly(self) -> bool:
        """Whether the pilot lost most of its trajectories to the exact correction."""
        return self._pilot_rate < 0.5

    @property
    def _pilot_rate(self) -> float:
        """The correction's acceptance. Where nothing is rounded, warm-up will take it near one."""
        return self._pilot.correction_rate if self._rounds else 1.0

    @property
    def cost(self) -> float:
        return self._cost_of(self._tuning.n_steps or self._pilot.n_steps)

    def _cost_of(self, n_steps: float) -> float:
        return (n_steps + 1) * self._evaluator.gradient_cost + self._evaluator.exact_cost

    @property
    def _pilot_cost(self) -> float:
        """The work of an effective draw, of which a trajectory is worth about half. Rejections come
        in runs, and warm-up shortens the steps for them, so the benchmarks' costs go as about the
        cube of the acceptance. Where most trajectories diverge, no step will do."""
        if self._pilot_rate <= 0.01 or self._pilot.divergent >= 0.5:
            return math.inf
        return 2 * self._cost_of(self._pilot.n_steps) / self._pilot_rate**3

    def trial(self) -> Trial:
        correction, divergent = self._pilot_rate, self._pilot.divergent
        finding = f"in a pilot the exact correction accepted {correction:.0%} of trajectories"
        finding += f" and {divergent:.0%} diverged" * bool(divergent > 0.005)
        cost = self._pilot_cost
        self._chain.place(self._pilot.starts[0])
        point = {**self._default, **self._values(np.random.default_rng(0))}
        return Trial(cost < math.inf and not self._is_failing, cost, finding, point)

    def take_turns(self) -> None:
        super().take_turns()
        self._fixed_updates, self._alone = 1, False
        if self._is_failing or self._holds_paths:
            depth = _FAILING_DEPTH if self._is_failing else _SHARED_DEPTH
            self._chain.max_depth = min(self._chain.max_depth, depth)

    def disperse(self, point: Point, rng: np.random.Generator) -> Values:
        self.set_rng(rng)
        self._context_changed(point)
        self._begin(point)
        return {**point, **self._values(self.rng)}

    def start_chain(self) -> None:
        super().start_chain()
        self._n_updates, self._n_divergent = int(self._fixed_updates or 1), 0
        self._start_tuning()

    def _start_tuning(self) -> None:
        self._tuning = Tuning(self._pilot.geometry, self._target_accept, _FIRST_WINDOW)
        self._evaluator.centring = self._tuning.centring
        self._evaluator.reference = self._tuning.reference

    @property
    def _tuning_key(self) -> str:
        target = self._evaluator.target
        sizes = target.is_guided, target.n_parameters, target.n_smooth, len(target.effect_entries)
        return f"{super()._tuning_key} {sizes}" + " looking ahead" * target.looks_ahead

    def stop_tuning(self) -> None:
        self.tune = False
        time, lasting = self._tuning.autocorrelation_time(), self._tuning.lasting_time
        wanted = work.updates_per_draw(time, self.cost, lasting)
        self._n_updates = int(self._fixed_updates or wanted)

    def _context_changed(self, point: Point) -> bool:
        return self._evaluator.context.load(point)

    @property
    def _position(self) -> Vector:
        return self._chain.position

    @_position.setter
    def _position(self, saved: Vector) -> None:
        self._saved_position = saved

    def _move_to(self, point: Point) -> None:
        """A saved run keeps its latent normals, if they still lead to the point."""
        if self._saved_position is not None:
            self._chain.place(self._saved_position)
            self._saved_position, reached = None, self._evaluator.named(self._chain.values)
            if all(np.array_equal(x, point.get(name, ())) for name, x in reached.items()):
                return
        self._chain.place(self._evaluator.position(point, self.rng))

    def _begin(self, point: Point) -> None:
        """Disperse a chain's start. A possible point that is given without warm-up is kept."""
        if self._holds_paths or not (self.tune or self._matches(point, self._default)):
            self._move_to(point)
            if self._holds_paths or self._chain.logp > -math.inf:
                return
        pilot.start_chain(self._chain, self._pilot, point, self.rng)
        self._tuning.reference = self._evaluator.reference
        if self._chain.logp == -math.inf:  # the data or another step's variables have changed
            self._pilot = pilot.run(self._chain, point, self._target_accept, Budget())
            self._start_tuning()
            self._chain.place(self._pilot.starts[0])

    def _recipe(self) -> hmc.Recipe:
        tuning, max_depth = self._tuning, self._chain.max_depth
        step_size = tuning.step_size.current if self.tune else tuning.step_size.average
        rate = min(self._pilot.correction_rate, tuning.correction_rate) if self._rounds else 1.0
        refreshes = self._alone and rate < _POOR_CORRECTION
        # A long trajectory is wasted if it is rejected. Nor can it help where other steps' moves
        # have widened the parameters' range.
        reach = tuning.metric.reach * self._alone * (rate if refreshes else 1.0)
        mirrors = self._evaluator.target.is_conditional and step_size > _SHORTEST_MIRROR_STEP
        n_tries = self._n_tries(rate)  # several need the points of a tree
        fixed_steps = 0.0 if mirrors or n_tries > 1 else tuning.fixed_steps
        return hmc.Recipe(
            step_size=step_size,
            min_depth=least_depth(reach, step_size, max_depth),
            max_depth=max_depth,
            refines=not self.tune or tuning.step_size.needs_parts,
            n_updates=1 if self.tune else self._n_updates,
            n_tries=n_tries,
            refreshes=refreshes,
            walks=not all(map(is_real, self._evaluator.target.vectors)),
            n_level_moves=_LEVEL_MOVES if self._alone else _SHARED_LEVEL_MOVES,
            fixed_share=_FIXED_SHARE if fixed_steps or (mirrors and n_tries == 1) else 0.0,
            fixed_steps=fixed_steps,
        )

    def _n_tries(self, correction_rate: float) -> int:
        """More of them pay, the longer the trajectory and the poorer the correction."""
        wanted = int(max(self._tuning.n_steps, 16) * (1 - correction_rate) ** 2 / 2.2)
        return min(wanted, hmc.MAX_TRIES) if wanted > 1 and self._chain.make_room_for_tries() else 1

    def _run_chain(self, recipe: hmc.Recipe, n: int) -> tuple[Vector, Vector]:
        return self._chain.run(self._tuning.metric, self._tuning.sd, recipe, self.rng, n)

    def _draw(self, n: int) -> tuple[Vector, Vector]:
        """The outputs and the statistics of n draws; in warm-up, of one, which is learnt from."""
        chain, tuning, recipe = self._chain, self._tuning, self._recipe()
        outputs, table = self._run_chain(recipe, n)
        self._step_size = recipe.step_size
        if self.tune and self._evaluator.target.n_smooth:
            state, correction = chain.state, table[0, hmc.CORRECTION]
            parameters = state.position[: self._evaluator.target.n_parameters]
            reached = self._evaluator.with_held(state.proposal)
            if tuning.learn(reached, parameters, state.report, correction):
                # A new centring gives the chain's values a new position.
                values = self._evaluator.named(chain.values)
                tuning.refit(self._evaluator, self.rng)
                self._move_to(values)
        return outputs, table

    def _values(self, rng: np.random.Generator) -> Values:
        """The value variables at the chain's position."""
        return self._evaluator.named(self._chain.values)

    def _statistics(self, outputs: Vector, table: Vector) -> Values:
        """Arrays, by draw."""
        diverging = table[:, hmc.DIVERGED] > 0
        divergences = self._n_divergent + np.cumsum(diverging) * (not self.tune)
        self._n_divergent = int(divergences[-1])
        found = {
            "acceptance_rate": table[:, hmc.ACCEPTANCE],
            "diverging": diverging,
            "divergences": divergences,
            "energy": table[:, hmc.ENERGY],
            "reached_max_treedepth": table[:, hmc.HIT_MAX_DEPTH] > 0,
            "n_steps": table[:, hmc.N_STEPS],
            "n_updates": np.full(len(table), 1 if self.tune else self._n_updates),
            "step_size": np.full(len(table), self._step_size),
        }
        return found | {"correction_rate": table[:, hmc.CORRECTION]} if self._rounds else found

    def _update(self) -> tuple[Values, Values]:
        stats = self._statistics(*self._draw(1))
        return self._values(self.rng), {name: x.item() for name, x in stats.items()}

    def _block(self, n: int) -> tuple[Values, Vector, Vector]:
        """The values, outputs and statistics of n draws after warm-up."""
        outputs, table = self._draw(n)
        return self._evaluator.named(outputs[:, 1:-1]), outputs, table

    def run(self, point: Point, n: int) -> tuple[Values, Values, Values]:
        self._take_point(point)
        values: Values = {}
        if self.tune:
            outputs, table = map(np.vstack, zip(*(self._draw(1) for _ in range(n)), strict=True))
            self._last = self._values(self.rng)
        else:
            values, outputs, table = self._block(n)
            self._last = {name: np.array(each[-1]) for name, each in values.items()}
        return {**point, **self._last}, values, self._statistics(outputs, table)
