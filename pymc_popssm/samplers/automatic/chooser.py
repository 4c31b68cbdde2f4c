"""The steps that plain ``pm.sample()`` finds for our variables."""

import logging
from collections.abc import Sequence
from typing import Any

import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import is_real
from pymc_popssm.distributions.external import external_node
from pymc_popssm.distributions.likelihood import Likelihood
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.errors import Refusal
from pymc_popssm.samplers.automatic.pilots import Pilots
from pymc_popssm.samplers.automatic.plans import choose
from pymc_popssm.samplers.hmc.guides import check_gradient_memory
from pymc_popssm.samplers.hmc.parameter_nuts import CompiledNUTS, check_compiles_whole
from pymc_popssm.samplers.hmc.step import HamiltonianStep
from pymc_popssm.samplers.pmcmc.pmmh import PMMH
from pymc_popssm.samplers.shared.accuracy import WatchedNUTS, checked_variables
from pymc_popssm.samplers.shared.posterior import Point, compiled
from pymc_popssm.samplers.shared.progress import stage
from pymc_popssm.samplers.single_site.transfer import TransferMetropolis

_log = logging.getLogger("pymc.popssm")

_GRADIENT_OPTIONS = {"target_accept", "max_treedepth", "updates_per_draw"}
_FROM_PYMC = {"initial_point", "compile_kwargs", "rng", "blocked"}


def steps_for(
    model: pm.Model, step: Any = None, initial_point: Point | None = None, **nuts_options: Any
) -> list[BlockedStep]:
    """The steps that ``pm.sample(step=step, nuts=nuts_options)`` would use."""
    return _compat.all_steps(model, step, initial_point, nuts_options)


def _compiles_whole(model: pm.Model, variables: Sequence[Variable]) -> bool:
    try:
        with stage("Compiling the model"):
            check_compiles_whole(model, variables, model.initial_point())
    except Refusal as refusal:
        _log.info("Not compiled NUTS: %s", refusal)
        return False
    return True


def _wants_compiled_nuts(model: pm.Model) -> bool:
    """For a model of our likelihoods that compiles whole, unless ``pm.sample`` was given anything
    for PyMC's NUTS. Any other is not claimed, as PyMC jitters the starts only of its own choice."""
    ops = [rv.owner.op for rv in model.observed_RVs]
    if _compat.asks_for_own_nuts(_GRADIENT_OPTIONS) or not all(map(is_real, model.value_vars)):
        return False
    if not any(isinstance(op, Likelihood) for op in ops):
        return False
    return compiled(_compiles_whole, model, model.value_vars)


def _check_options(options: dict[str, Any]) -> None:
    if unknown := sorted(options.keys() - _GRADIENT_OPTIONS - _FROM_PYMC):
        raise TypeError(
            f"The sampler for this model has no option {', '.join(map(repr, unknown))}. It tunes "
            f"itself, and takes only {sorted(_GRADIENT_OPTIONS)}."
        )


class AutomaticStep(BlockedStep):
    """Claims a population model's paths and continuous variables, and builds the step for them."""

    # Under this name, `pm.sample(target_accept=...)` and `nuts={...}` reach the step.
    name = "nuts"

    def __new__(cls, vars: Sequence[Variable], *, model: pm.Model, **kwargs: Any) -> Any:
        if any(map(external_node, model.potentials)):
            step, why = PMMH(vars, model=model, **kwargs), "a likelihood can only be estimated"
        elif any(is_path(model.values_to_rvs[v]) for v in vars):
            _check_options(kwargs)
            options = {name: kwargs[name] for name in kwargs.keys() & _GRADIENT_OPTIONS}
            point = kwargs.get("initial_point") or model.initial_point()
            choice = choose(Pilots(model, vars, point, **options))
            step, why = choice.step, choice.reason
        elif len(vars) == len(model.value_vars) and _wants_compiled_nuts(model):
            kwargs.setdefault("max_treedepth", 10)
            step = CompiledNUTS(vars, model=model, **kwargs)
            why = "the whole model compiles"
        else:
            kind = WatchedNUTS if checked_variables(model) else pm.NUTS
            return kind(vars, model=model, **kwargs)
        steps = step.steps or [step]
        _log.info("Chose %s, because %s.", " + ".join(type(s).__name__ for s in steps), why)
        unused = sorted(kwargs.keys() & {"target_accept", "max_treedepth"})
        if unused and not any(isinstance(each, HamiltonianStep) for each in steps):
            _log.warning("That takes no gradient steps, so it has no use for %s.", unused)
        return step

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        model = _compat.model_being_sampled()
        claimed = is_path(var)
        if model is not None and claimed:  # before PyMC spends time on a starting point
            check_gradient_memory(model, var.owner)
        if model is not None and is_real(var):
            is_watched = checked_variables(model) and not _compat.asks_for_own_nuts(
                _GRADIENT_OPTIONS
            )
            is_ours = any(map(is_path, model.free_RVs)) or bool(is_watched)
            claimed |= (
                has_grad
                and (is_ours or _wants_compiled_nuts(model))
                and not _compat.has_ideal_step(var, has_grad, AutomaticStep)
            )
            claimed |= any(map(external_node, model.potentials))
        return Competence.IDEAL if claimed else Competence.INCOMPATIBLE


_compat.register_step(TransferMetropolis)
_compat.register_step(AutomaticStep)
