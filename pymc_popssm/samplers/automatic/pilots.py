"""The steps that plans are made of. Each is built and tried once, however many plans use it."""

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.compile.fallback import SlowPathWarning
from pymc_popssm.errors import Refusal
from pymc_popssm.samplers.automatic.structure import SMALL, Structure
from pymc_popssm.samplers.filters.sites import SiteView
from pymc_popssm.samplers.hmc.collapsed import CollapsedHMC, ZigzagHMC
from pymc_popssm.samplers.hmc.collapsed_target import Collapse
from pymc_popssm.samplers.hmc.count_hmc import CountHMC
from pymc_popssm.samplers.hmc.count_terms import NothingToCarry
from pymc_popssm.samplers.local.local_moves import LocalMoves
from pymc_popssm.samplers.pmcmc.pmmh import PMMH
from pymc_popssm.samplers.shared.base import NoStart, PopulationStep, Trial, Values
from pymc_popssm.samplers.shared.cycle import Cycle
from pymc_popssm.samplers.shared.posterior import Point, Vector, compiled
from pymc_popssm.samplers.shared.progress import stage
from pymc_popssm.samplers.shared.work import Budget, autocorrelation_time

Built = TypeVar("Built")

#: Rounds in a pilot of local moves. The most can measure an autocorrelation time of a few dozen,
#: and the fewest only carry a repaired path towards the posterior.
_MOST_ROUNDS, _FEWEST_ROUNDS = 400, 8
#: A trace that spans fewer autocorrelation times than this misses its slowest swings, and so
#: understates that time about in proportion.
_TIMES_IN_TRACE = 25
#: But trajectories that carry the counts lengthen with the ridge, so tuned ones typically take this
#: many rounds, give or take a factor of four. Short pilots have missed their time tenfold.
_CARRIED_TIME = 10
_N_STARTS = 8


@dataclasses.dataclass(frozen=True)
class Tried:
    """A step, and what its pilot showed."""

    step: Any
    trial: Trial


@dataclasses.dataclass(frozen=True)
class _PilotStarts:
    points: list[Point]

    def disperse(self, point: Point, rng: np.random.Generator) -> Values:
        return {**point, **self.points[rng.integers(len(self.points))]}


class Pilots:
    """What is known of one model so far. ``options`` are the user's, for the gradient steps."""

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Variable],
        point: Point,
        updates_per_draw: int | None = None,
        **options: Any,
    ) -> None:
        self.model, self.variables, self.point = model, list(variables), point
        self.structure, self.budget = Structure(model, variables, point), Budget()
        self.updates, self.options = updates_per_draw, options
        #: The best point that any search has reached; possible, if one was found.
        self.nearest = point
        self.hamiltonian_trial: Trial | None = None
        #: Whether CountHMC lost so much to rounding that the small counts on its path were counted.
        self.has_counted = False
        self._known: dict[Any, Any] = {}

    def once(self, key: Any, build: Callable[[], Built]) -> Built:
        """The same result, or the same refusal, each time."""
        if key not in self._known:
            try:
                self._known[key] = build()
            except Refusal as refusal:
                self._known[key] = refusal
        if isinstance(self._known[key], Refusal):
            raise self._known[key]
        return self._known[key]

    def arguments(self, point: Point | None = None) -> dict[str, Any]:
        """Those that every step with a pilot takes."""
        given = {"model": self.model, "initial_point": point or self.point, "budget": self.budget}
        return given | {"updates_per_draw": self.updates}

    def _tried(self, step: PopulationStep) -> Tried:
        trial = step.trial()
        self.nearest = trial.point
        return Tried(step, trial)

    def count_hmc(self, with_thresholds: bool = False) -> Tried:
        left_out = [] if with_thresholds else self.structure.thresholds
        variables = [v for v in self.variables if v not in left_out]

        def build() -> Tried:
            try:
                tried = self._tried(CountHMC(variables, **self.arguments(), **self.options))
            except NoStart as failure:
                if self.nearest is self.point:
                    self.nearest = {**self.point, **failure.nearest}
                raise
            self.hamiltonian_trial = tried.trial
            if tried.trial.suits and tried.step.rounds_poorly:
                self.structure.count_small(tried.trial.point)
                self.has_counted = True
            return tried

        return self.once((CountHMC, *variables), build)

    def counts_are_small(self) -> bool:
        """Whether they are too small for CountHMC."""
        try:
            return self.structure.has_counts and not self.count_hmc().trial.suits
        except NoStart:
            return self.structure.has_counts

    def pmmh(self, parameters: Sequence[Variable]) -> Tried:
        def build() -> Tried:
            screen = False if self.counts_are_small() else None  # a Gaussian suits those poorly
            variables = [*self.structure.paths, *parameters]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SlowPathWarning)  # CountHMC has given it
                step = PMMH(variables, kalman_screen=screen, near=self.nearest, **self.arguments())
            return self._tried(step)

        return self.once((PMMH, *parameters), build)

    def site_views(self) -> list[SiteView]:
        """Those of the populations whose counts may be small. Any others get latent normals."""
        views, refusal = [], Refusal("The counts are large.")
        for facts in self.structure.populations:
            if facts.may_be_small:
                try:
                    with stage("Finding which counts depend on which"):
                        views.append(compiled(SiteView, self.model, facts.vectors))
                except Refusal as reason:
                    refusal = reason
        if not views:
            raise refusal
        return views

    def collapsed(self, collapses: list[Collapse], limit: float) -> Tried:
        """NUTS with these sites summed out, after local moves of any others."""
        point = self.point
        moves: list[LocalMoves] = []
        for collapse in collapses:
            if collapse.held.any():
                options = {"view": collapse.view, "held": collapse.held, "model": self.model}
                with stage("Repairing a path site by site"):
                    near = point if moves else self.nearest
                    moves.append(LocalMoves(collapse.view.vectors, initial_point=near, **options))
                    point = moves[-1].settled(near)
        options = self.arguments(point) | self.options | {"limit": limit}
        n_held = sum(collapse.held.all() for collapse in collapses)
        can_carry = n_held == len(self.structure.populations) and self.structure.n_parameters
        # Exact draws of a few values need no help.
        if can_carry and not all(step.lists_all_values for step in moves):
            carried = [dataclasses.replace(each, is_carried=True) for each in collapses]
            with contextlib.suppress(NothingToCarry):
                zigzag = ZigzagHMC(self.variables, collapses=carried, **options)
                # Beside trajectories that carry the counts, local moves are only for jumps.
                covered = itertools.compress(moves, zigzag.is_carried)
                once = [step for step in covered if not step.lists_all_values]
                return self._with_local_moves(moves, self._tried(zigzag), once)
        tried = self._tried(CollapsedHMC(self.variables, collapses=collapses, **options))
        return self._with_local_moves(moves, tried, []) if moves else tried

    def _with_local_moves(
        self, moves: list[LocalMoves], nuts: Tried, once: list[LocalMoves]
    ) -> Tried:
        starts, point = _PilotStarts([]), nuts.trial.point
        cycle = self.in_turn([*moves, nuts.step], starts, once=once)
        cycle.set_rng(np.random.default_rng(0))
        budget, points = self.budget.for_pilot(), []
        trace: list[Vector] = []
        with stage("Running a pilot of local moves"):
            while len(trace) < (_MOST_ROUNDS if budget.left else _FEWEST_ROUNDS):
                for step in cycle.steps:
                    point = step.advance(point)[0]
                budget.spend(cycle.cost + sum(step.cost for step in once))
                totals = [step.totals.sum(axis=1) for step in moves]  # by year
                trace.append(np.concatenate([cycle.parameters_at(point), *totals]))
                points.append({v.name: point[v.name] for v in self.variables})
        n_rounds = len(trace)
        starts.points.extend(points[n_rounds // 2 :: math.ceil(n_rounds / 2 / _N_STARTS)])
        for step in moves:
            step.keep_tuning()
        self.structure.n_small = sum(int((step.totals < SMALL).sum()) for step in moves)
        table = np.array(trace[n_rounds // 4 :])
        is_free = np.ptp(table, axis=0) > 0  # the data may fix a year's total
        is_free[: self.structure.n_parameters] = True
        time = autocorrelation_time(table[:, is_free])
        shortfall = time * _TIMES_IN_TRACE / len(table)
        if shortfall > 1:
            is_carried = isinstance(nuts.step, ZigzagHMC) and all(nuts.step.is_carried)
            time = _CARRIED_TIME if is_carried else max(time * shortfall, _CARRIED_TIME)
        finding = f"local moves should take about {time:.0f} rounds for an effective draw"
        return Tried(cycle, Trial(True, time * cycle.cost, finding, point))

    def in_turn(self, steps: Sequence[PopulationStep], starter: Any, **options: Any) -> Cycle:
        for step in steps:
            step.take_turns()
        options |= {"starter": starter, "rounds": self.updates, "model": self.model}
        return Cycle(self.variables, steps=steps, **options)
