"""Compiled NUTS for a model with no population, which reports just what PyMC's own does."""

import math
import time
from typing import Any, ClassVar

import pymc as pm

from pymc_popssm.kernels import nuts
from pymc_popssm.samplers.hmc.count_hmc import CountHMC, ParameterNUTS
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.moves import ChainState
from pymc_popssm.samplers.hmc.pilot import run_pilot
from pymc_popssm.samplers.hmc.target import Target
from pymc_popssm.samplers.shared.base import Values
from pymc_popssm.samplers.shared.conditional import Point, compiled
from pymc_popssm.samplers.shared.progress import announce


class CompiledNUTS(ParameterNUTS):
    """Where a draw has several trajectories, its energies and depth are those of the last."""

    advice = "Warm up for longer."
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = dict(pm.NUTS.stats_dtypes_shapes)
    progress_columns: tuple[tuple[str, str, str], ...] = (
        ("divergences", "Divergences", "d"),
        ("step_size", "Step size", ".3f"),
        ("tree_size", "Grad evals", ".0f"),
    )
    _begin = CountHMC._begin

    @staticmethod
    def can_compile(vars: Any, model: pm.Model, point: Point | None) -> bool:
        """Whether the whole model and its gradient have a compiled form."""
        announce("Compiling the model")
        try:
            target = compiled(Target, model, vars, point or model.initial_point())
        except (ValueError, TypeError, NotImplementedError):
            return False
        return not target.without_gradient and not any(
            callback.reason for callback in target.smooth.callbacks.values()
        )

    def _find_start(self, model: pm.Model, point: Point, max_depth: int) -> None:
        self._evaluator = TargetEvaluator(compiled(Target, model, self.vars, point), point)
        self._chain = ChainState(self._evaluator, max_depth)
        self._pilot = run_pilot(self._chain, point, self._target_accept, climbs=True)

    def _update(self) -> tuple[Values, Values]:
        began, cpu = time.perf_counter(), time.process_time()
        (values, stats), report = super()._update(), self._chain.report
        return values, {
            **{k: stats[k] for k in ("step_size", "diverging", "divergences")},
            "reached_max_treedepth": stats["reached_max_treedepth"],
            "mean_tree_accept": stats["acceptance_rate"],
            "tree_size": stats["n_steps"],
            "step_size_bar": self._tuning.step_size.average,
            "depth": int(report[nuts.DEPTH]),
            "energy": report[nuts.START_ENERGY] + report[nuts.END_ERROR],
            "energy_error": report[nuts.END_ERROR],
            "max_energy_error": report[nuts.LARGEST_ERROR],
            "index_in_trajectory": int(report[nuts.END_INDEX]),
            "model_logp": self._evaluator.model_logp(self._chain.position),
            "largest_eigval": math.nan,  # as PyMC reports for all but one of its metrics
            "smallest_eigval": math.nan,
            "perf_counter_start": began,
            "perf_counter_diff": time.perf_counter() - began,
            "process_time_diff": time.process_time() - cpu,
        }
