"""NUTS for the parameters, with small counts summed out as far as they can be."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.samplers.hmc.count_hmc import CountHMC
from pymc_popssm.samplers.hmc.moves import ChainState
from pymc_popssm.samplers.hmc.pilot import run_pilot
from pymc_popssm.samplers.hmc.summed import Collapse, SummedCounts
from pymc_popssm.samplers.shared.base import Trial, Values
from pymc_popssm.samplers.shared.conditional import Point, Vector
from pymc_popssm.samplers.shared.progress import announce


class CollapsedHMC(CountHMC):
    """`SummedCounts` has the meaning of the arguments, and the refusals."""

    advice = "Warm up for longer."

    def __init__(
        self,
        vars: Sequence[Variable],
        *,
        collapses: Sequence[Collapse],
        limit: float,
        ceiling: float,
        **options: Any,
    ) -> None:
        self._collapses, self._limit, self._ceiling = list(collapses), limit, ceiling
        super().__init__(vars, **options)
        del self._collapses

    def _find_start(self, model: pm.Model, point: Point, max_depth: int) -> None:
        announce("Compiling the model with its small counts summed out")
        self._summed = SummedCounts(
            model, self.vars, self._collapses, point, self._limit, self._ceiling
        )
        self._evaluator = self._summed.evaluator
        self._is_guided = bool(self._evaluator.target.vectors)
        self._chain = ChainState(self._evaluator, max_depth)
        if not self._is_guided:
            kinds = {k: v for k, v in self.stats_dtypes_shapes.items() if k != "correction_rate"}
            self.stats_dtypes_shapes = kinds  # type: ignore[misc]
            self.progress_columns = self.progress_columns[:2]
            self.stats_dtypes = [{name: kind for name, (kind, _) in kinds.items()}]

        announce("Finding a start, and running a pilot")
        point = self._summed.prepare(point)
        self._pilot = run_pilot(self._chain, point, self._target_accept, self._summed.learn)
        self._summed.after_pilot(self._pilot)

    @property
    def _work(self) -> float:
        return super()._work + self._summed.sum_cost / 200

    def _take_turns(self) -> None:
        super()._take_turns()
        self._chain.max_depth = min(self._chain.max_depth, 7)

    def _trial(self) -> Trial:
        """Its cost is the nanoseconds of one update."""
        trial = super()._trial()
        cost = 300e3 + (self._pilot.n_steps + 3) * self._summed.cost
        self._chain.place(self._pilot.starts[0])
        point = self._summed.redraw(self._chain.position, trial.point, np.random.default_rng(0))
        return dataclasses.replace(trial, cost=cost, point=point)

    def start_chain(self) -> None:
        super().start_chain()
        self._summed.start_chain()

    def _context_changed(self, point: Point) -> bool:
        return self._summed.load(point)

    def _begin(self, point: Point) -> None:
        if self._summed.is_held:
            self._move_to(point)
        else:
            super()._begin(self._summed.with_nodes(point))

    def _propose(self, step_size: float, reach: float) -> Vector:
        """Beside local moves, the parameters are mostly over-relaxed as the counts are."""
        is_short = step_size > 0.1 and self._evaluator.target.is_conditional
        if is_short and self.rng.random() < 0.85:
            return self._chain.mirror(self._tuning.metric, step_size, self.rng)
        self._summed.before_trajectory(self.rng)
        return super()._propose(step_size, reach)

    def _update(self) -> tuple[Values, Values]:
        values, stats = super()._update()
        if not self._is_guided:
            del stats["correction_rate"]
        if self.tune and self.rng.random() < 0.5:
            self._summed.learn(self._chain.position)
        return self._summed.redraw(self._chain.position, values, self.rng), stats
