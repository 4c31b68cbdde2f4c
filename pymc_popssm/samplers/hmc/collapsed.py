"""NUTS for the parameters, with small counts summed out as far as they can be."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.kernels import hmc
from pymc_popssm.samplers.hmc.carrying import Carrier
from pymc_popssm.samplers.hmc.collapsed_target import Collapse
from pymc_popssm.samplers.hmc.step import HamiltonianStep
from pymc_popssm.samplers.hmc.summed import SummedCounts
from pymc_popssm.samplers.hmc.tuning import FORGETTING
from pymc_popssm.samplers.shared.base import Values
from pymc_popssm.samplers.shared.posterior import Point, Vector
from pymc_popssm.samplers.shared.progress import stage
from pymc_popssm.samplers.shared.state import stacked
from pymc_popssm.samplers.shared.work import Budget

#: The far end of a ridge may cost this many times the limit, as nothing else follows it as well.
_RIDGE_COST = 6
#: Assumed until warm-up has seen more, so that the first trajectories are long enough to see it.
_LEAST_REACH = 2.0


class CollapsedHMC(HamiltonianStep):
    """`SummedCounts` has the meaning of the arguments, and the refusals."""

    def __init__(
        self,
        vars: Sequence[Variable],
        *,
        collapses: Sequence[Collapse],
        limit: float,
        **options: Any,
    ) -> None:
        self._collapses, self._limit = list(collapses), limit
        super().__init__(vars, **options)
        del self._collapses  # they hold the model's graphs, which workers do not need

    def _prepare(self, model: pm.Model, point: Point, budget: Budget) -> None:
        with stage("Compiling the model with its small counts summed out"):
            limits = self._limit, _RIDGE_COST * self._limit
            self._summed = summed = SummedCounts(model, self.vars, self._collapses, point, *limits)
            point = summed.prepare(point)
        self._holds_paths, summed.evaluator.callback_cost = summed.is_held, summed.cost
        climbs = bool(summed.evaluator.target.vectors)  # the parameters are already at their peak
        self._run_pilot(summed.evaluator, point, budget, climbs=climbs, visit=summed.learn)
        with stage("Checking how far the counts range"):
            summed.after_pilot(self._pilot)
        summed.evaluator.callback_cost = summed.cost

    def start_chain(self) -> None:
        super().start_chain()
        self._summed.start_chain()

    def _context_changed(self, point: Point) -> bool:
        return self._summed.load(point)

    def _begin(self, point: Point) -> None:
        super()._begin(self._summed.with_nodes(point))

    def _draw(self, n: int) -> tuple[Vector, Vector]:
        self._summed.before_trajectory(self.rng)
        found = super()._draw(n)
        if self.tune and self.rng.random() < 0.5:
            self._summed.learn(self._chain.position)
        return found

    def _values(self, rng: np.random.Generator) -> Values:
        return self._summed.redraw(self._chain.position, super()._values(rng), rng)

    def _block(self, n: int) -> tuple[Values, Vector, Vector]:
        """Each draw's paths come from the sums that its correction has just made."""
        draws = [(*self._draw(1), self._values(self.rng)) for _ in range(n)]
        outputs, table, values = zip(*draws, strict=True)
        paths = [{v.name: each[v.name] for v in self.vars} for each in values]
        return stacked(paths), np.vstack(outputs), np.vstack(table)


class ZigzagHMC(CollapsedHMC):
    """For populations whose counts are all held. Its trajectories carry them too."""

    tuned: ClassVar[dict[str, str]] = CollapsedHMC.tuned | {"strides": "_carrier.strides"}
    adapting = (*CollapsedHMC.adapting, "_carrier.n_tuned")

    def _prepare(self, model: pm.Model, point: Point, budget: Budget) -> None:
        super()._prepare(model, point, budget)
        assert self._summed.count_terms is not None
        self._carrier = Carrier(self._summed.count_terms, self._chain)
        self.is_carried = self._summed.count_terms.is_carried

    def start_chain(self) -> None:
        super().start_chain()
        self._carrier.start_chain()

    @property
    def cost(self) -> float:
        recipe = self._recipe()
        return self._cost_of(recipe.fixed_steps) + self._carrier.cost(recipe)

    def _recipe(self) -> hmc.Recipe:
        """The metric is that of the parameters given the counts, and its reach is how much further
        they range as those move."""
        recipe, reach = super()._recipe(), max(self._tuning.metric.reach, _LEAST_REACH)
        n_steps = min(FORGETTING * reach / recipe.step_size, 2**self._chain.max_depth)
        return recipe._replace(fixed_steps=n_steps)

    def _run_chain(self, recipe: hmc.Recipe, n: int) -> tuple[Vector, Vector]:
        nodes, statistics = self._carrier.run(self._tuning.metric, recipe, self.rng, self.tune)
        self._summed.hold(nodes)
        return self._chain.state.outputs[None].copy(), statistics[None]
