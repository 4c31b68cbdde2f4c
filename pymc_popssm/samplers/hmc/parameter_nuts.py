"""Compiled NUTS where no path moves: the surrogate is then the exact density, but for rounding."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.errors import Refusal
from pymc_popssm.kernels import hmc
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.step import HamiltonianStep
from pymc_popssm.samplers.hmc.target import Target
from pymc_popssm.samplers.shared.base import Values
from pymc_popssm.samplers.shared.posterior import Point, Vector, compiled
from pymc_popssm.samplers.shared.work import Budget


class ParameterNUTS(HamiltonianStep):
    """For the parameters, given paths that other steps move. Its first point must be possible."""

    def _prepare(self, model: pm.Model, point: Point, budget: Budget) -> None:
        self._holds_paths = True
        evaluator = TargetEvaluator(compiled(Target, model, self.vars, point), point)
        self._run_pilot(evaluator, point, budget, climbs=False)


class CompiledNUTS(HamiltonianStep):
    """For a model with no population.

    PyMC stores its two further statistics as ``lp`` and ``tree_depth``, which ArviZ plots.
    """

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = HamiltonianStep.stats_dtypes_shapes | {
        "model_logp": (np.float64, []),
        "depth": (np.int64, []),
    }

    def _prepare(self, model: pm.Model, point: Point, budget: Budget) -> None:
        evaluator = TargetEvaluator(compiled(Target, model, self.vars, point), point)
        self._run_pilot(evaluator, point, budget)

    def _statistics(self, outputs: Vector, table: Vector) -> Values:
        further = {"model_logp": outputs[:, -1], "depth": table[:, hmc.DEPTH].astype(int)}
        return super()._statistics(outputs, table) | further


def check_compiles_whole(model: pm.Model, variables: Sequence[Variable], point: Point) -> None:
    """Raises `Refusal` unless the whole model and its gradient have a compiled form."""
    target = compiled(Target, model, variables, point)
    if target.without_gradient:
        raise Refusal(f"There is no gradient for {', '.join(target.without_gradient)}.")
    for callback in target.smooth.callbacks.values():
        if callback.reason:
            raise Refusal(f"{callback.reason} has no compiled form.")
