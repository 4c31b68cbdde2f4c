"""The step for a `MovementMultinomial` or an m-array that is a free variable of the model."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import used
from pymc_popssm.distributions.marray import MarrayRV
from pymc_popssm.distributions.movement import MovementRV


class TransferMetropolis(_compat.StepMethod):
    """Moves animals between two regions at a time.

    PyMC's Metropolis changes one count at a time, which a fixed total forbids, so it never moves.
    """

    name = "transfer_metropolis"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"transfer_rate": (np.float64, [])}

    def __init__(
        self, vars: Sequence[Variable], *, model: pm.Model, rng: Any = None, **kwargs: Any
    ) -> None:
        self.vars, self.rng = list(vars), get_random_generator(rng)
        for rv in (model.values_to_rvs[v] for v in vars):
            sources = used(model.free_RVs, rv.owner.op.dist_params(rv.owner)[:1])
            if sources:
                raise ValueError(
                    f"The total of {rv.name!r} is tied to {sources[0].name!r}, so neither could "
                    "change alone. Draw both inside a Population, which updates them together."
                )
        self._logp = model.compile_logp()

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        ours = isinstance(var.owner.op, MovementRV | MarrayRV)
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        point, rng, accepted = dict(point), self.rng, []
        logp = self._logp(point)
        for variable in self.vars:
            counts = point[variable.name] = point[variable.name].copy()
            n_regions = counts.shape[-1]
            if n_regions < 2:
                continue
            for *row, source in np.ndindex(counts.shape):
                pair = (*row, [source, (source + rng.integers(1, n_regions)) % n_regions])
                before = counts[pair]
                # The pair's sum does not change, so a jump whose size depends on it is symmetric.
                size = round(math.sqrt(4.0 * before.sum() + 1) ** rng.random())
                counts[pair] += size * rng.permutation([-1, 1])
                proposed = self._logp(point) if counts[pair].min() >= 0 else -math.inf
                accepted.append(proposed > logp - rng.exponential())
                if accepted[-1]:
                    logp = proposed
                else:
                    counts[pair] = before
        return point, [{"transfer_rate": sum(accepted) / max(len(accepted), 1)}]
