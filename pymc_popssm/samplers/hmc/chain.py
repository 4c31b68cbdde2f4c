"""One chain's arrays, and the calls of `kernels.hmc` that move it."""

import math

import numpy as np

from pymc_popssm.kernels import hmc
from pymc_popssm.kernels.variates import new_stream
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.metric import Metric
from pymc_popssm.samplers.shared.posterior import Vector

#: The most numbers, 128 MB, that may be kept of a trajectory's points for a correction's tries.
_MAX_LEAF_ENTRIES = 16_000_000


def least_depth(reach: float, step_size: float, max_depth: int) -> int:
    """That of a trajectory which lasts about half an orbit of the slowest parameter. The
    many latent normals would otherwise turn it back sooner."""
    steps = 1.15 * math.pi * reach / step_size
    return max(min(round(math.log2(max(steps, 1.0))), max_depth - 2), 0)


class HamiltonianChain:
    """A position with its exact log-density."""

    def __init__(self, evaluator: TargetEvaluator, max_depth: int) -> None:
        self.evaluator, self.max_depth = evaluator, max_depth
        target = evaluator.target
        self.state = hmc.new_state(target.size, target.n_smooth, target.n_values, max_depth)
        # A group is one parameter, or one year's latent normals.
        groups = target.years[: target.n_smooth] + target.n_parameters
        groups[: target.n_parameters] = np.arange(target.n_parameters)
        self._entries = np.argsort(groups, kind="stable")
        self._group_starts = np.append(0, np.unique(groups, return_counts=True)[1].cumsum())

    @property
    def position(self) -> Vector:
        return self.state.position

    @property
    def logp(self) -> float:
        return self.state.outputs[0]

    @property
    def values(self) -> Vector:
        """The parameters and the paths, end to end."""
        return self.state.outputs[1:-1]

    def place(self, position: Vector) -> None:
        self.state.position[:] = position
        self.state.outputs[0] = self.evaluator.exact(position)
        self.state.outputs[1:] = self.evaluator.reached()

    def make_room_for_tries(self) -> bool:
        """Prepare for a correction with several tries, and say whether there is room."""
        state = self.state
        shape = 2**self.max_depth, state.leaves.shape[1]
        if not len(state.leaves) and math.prod(shape) <= _MAX_LEAF_ENTRIES:
            tries = np.zeros((2 * hmc.MAX_TRIES, len(state.outputs)))
            self.state = state._replace(leaves=np.zeros(shape), tries=tries)
        return bool(len(self.state.leaves))

    def run(
        self, metric: Metric, sd: Vector, recipe: hmc.Recipe, rng: np.random.Generator, n: int = 1
    ) -> tuple[Vector, Vector]:
        """The outputs and the statistics of n draws, as `hmc.run` gives them."""
        evaluator, target = self.evaluator, self.evaluator.target
        n_uniforms, groups = target.size - target.n_parameters, (self._entries, self._group_starts)
        draws, statistics = np.empty((n, len(self.state.outputs))), np.zeros((n, hmc.N_STATISTICS))
        hmc.run(
            hmc.Programs(*evaluator.handles, n_uniforms, *groups, target.levels),
            self.state,
            hmc.Scales(metric.warp.arrays, metric.arrays, sd),
            recipe,
            new_stream(rng),
            draws,
            statistics,
        )
        evaluator.raise_pending()
        return draws, statistics

    def explore(
        self,
        position: Vector,
        metric: Metric,
        step_size: float,
        max_depth: int,
        rng: np.random.Generator,
        refines: bool = False,
    ) -> Vector:
        """Where one uncorrected trajectory leads. The chain must be placed again afterwards."""
        self.state.position[:] = position
        depths = least_depth(metric.reach, step_size, max_depth), max_depth
        self.run(metric, metric.scale, hmc.Recipe(step_size, *depths, refines), rng)
        return self.state.position.copy()
