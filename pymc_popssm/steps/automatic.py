"""The steps that plain ``pm.sample()`` finds for our variables."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.population.target import is_path
from pymc_popssm.steps.count_hmc import CountHMC
from pymc_popssm.steps.transfer import TransferMetropolis


class AutomaticStep(BlockedStep):
    """Claims a population model's paths and continuous variables, and builds the step for them."""

    # Under this name, `pm.sample(target_accept=...)` and `nuts={...}` reach the step.
    name = "nuts"

    def __new__(cls, vars: Sequence[Variable], *, model: pm.Model, **kwargs: Any) -> Any:
        has_path = any(is_path(model.values_to_rvs[v]) for v in vars)
        return (CountHMC if has_path else pm.NUTS)(vars, model=model, **kwargs)

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        model = _compat.model_being_sampled() if has_grad else None
        beside_path = model is not None and any(map(is_path, model.free_RVs))
        return Competence.IDEAL if is_path(var) or beside_path else Competence.INCOMPATIBLE


_compat.register_step(TransferMetropolis)
_compat.register_step(AutomaticStep)
