"""Compiled NUTS for a model with no population."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.kernels import nuts
from pymc_popssm.samplers.hmc.count_hmc import CountHMC, ParameterNUTS
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.moves import ChainState
from pymc_popssm.samplers.hmc.pilot import run_pilot
from pymc_popssm.samplers.hmc.target import Target
from pymc_popssm.samplers.shared.base import Values
from pymc_popssm.samplers.shared.conditional import Point, compiled
from pymc_popssm.samplers.shared.progress import announce


def compiles_whole(model: pm.Model, variables: Sequence[Variable]) -> bool:
    """Whether the whole model and its gradient have a compiled form."""
    announce("Compiling the model")
    try:
        target = compiled(Target, model, variables, model.initial_point())
    except (ValueError, TypeError, NotImplementedError):
        return False
    reasons = (callback.reason for callback in target.smooth.callbacks.values())
    return not target.without_gradient and not any(reasons)


class CompiledNUTS(ParameterNUTS):
    """PyMC stores its two further statistics as ``lp`` and ``tree_depth``, which ArviZ plots."""

    advice = "Warm up for longer."
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = ParameterNUTS.stats_dtypes_shapes | {
        "model_logp": (np.float64, []),
        "depth": (np.int64, []),
    }
    _begin = CountHMC._begin

    def _find_start(self, model: pm.Model, point: Point, max_depth: int) -> None:
        self._evaluator = TargetEvaluator(compiled(Target, model, self.vars, point), point)
        self._chain = ChainState(self._evaluator, max_depth)
        self._pilot = run_pilot(self._chain, point, self._target_accept, climbs=True)

    def _update(self) -> tuple[Values, Values]:
        values, stats = super()._update()
        stats["model_logp"] = self._evaluator.model_logp(self._chain.position)
        stats["depth"] = int(self._chain.report[nuts.DEPTH])
        return values, stats
