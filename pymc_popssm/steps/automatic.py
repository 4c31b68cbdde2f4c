"""The steps that plain ``pm.sample()`` finds for our variables."""

import logging
import warnings
from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.scalar as ps
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import is_real, nodes_between, used
from pymc_popssm.distributions.external import external_node
from pymc_popssm.population.conditional import Point
from pymc_popssm.population.variables import PathRV, is_path
from pymc_popssm.steps.count_hmc import CountHMC, ParameterNUTS
from pymc_popssm.steps.cycle import Cycle
from pymc_popssm.steps.particle_gibbs import ParticleGibbs
from pymc_popssm.steps.pmmh import PMMH
from pymc_popssm.steps.transfer import TransferMetropolis

_log = logging.getLogger("pymc.popssm")


class AutomaticStep(BlockedStep):
    """Claims a population model's paths and continuous variables, and builds the step for them."""

    # Under this name, `pm.sample(target_accept=...)` and `nuts={...}` reach the step.
    name = "nuts"

    def __new__(cls, vars: Sequence[Variable], *, model: pm.Model, **kwargs: Any) -> Any:
        if any(map(external_node, model.potentials)):
            step, why = PMMH(vars, model=model, **kwargs), "a likelihood can only be estimated"
        elif any(is_path(model.values_to_rvs[v]) for v in vars):
            step, why = _choose(vars, model, **kwargs)
        else:
            return pm.NUTS(vars, model=model, **kwargs)
        names = [type(each).__name__ for each in getattr(step, "steps", [step])]
        _log.info("Chose %s, because %s.", " + ".join(names), why)
        return step

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        model = _compat.model_being_sampled()
        claimed = is_path(var)
        if model is not None and is_real(var):
            claimed |= has_grad and any(map(is_path, model.free_RVs))
            claimed |= any(map(external_node, model.potentials))
        return Competence.IDEAL if claimed else Competence.INCOMPATIBLE


def _choose(
    vars: Sequence[Variable],
    model: pm.Model,
    initial_point: Point | None = None,
    compile_kwargs: Any = None,
    updates_per_draw: int | None = None,
    **options: Any,
) -> tuple[BlockedStep, str]:
    """The step for a model, and the reason. Every choice is exact; they differ in speed."""
    shared = {"model": model, "initial_point": initial_point}
    paths = [v for v in vars if is_path(model.values_to_rvs[v])]
    parameters = [v for v in vars if v not in paths]
    ops = [model.values_to_rvs[v].owner.op for v in paths]
    jumpy = [model.rvs_to_values[rv] for rv in _causing_jumps(model)]
    jumpy = [v for v in parameters if v in jumpy]
    has_regimes = any(draw.levels for op in ops for draw in op.dynamics.transition.draws)

    hmc = CountHMC([v for v in vars if v not in jumpy], updates_per_draw=updates_per_draw, **shared, **options)
    correction, divergent = hmc.trial(shared["initial_point"] or model.initial_point())
    pilot = f"in a pilot the exact correction accepted {correction:.0%}"
    pilot += f" and {divergent:.0%} of trajectories diverged" * (divergent > 0)
    struggles = correction < 0.45 or divergent > 0.03
    if not (jumpy or has_regimes or struggles):
        return hmc, f"the model is smooth, and {pilot}"

    steps: list[Any] = [hmc] if correction > 0.1 and divergent < 0.2 else []
    try:
        with warnings.catch_warnings():  # any notice has been given
            warnings.simplefilter("ignore", UserWarning)
            if jumpy or has_regimes:
                steps.append(PMMH(vars, **shared))
            if has_regimes or struggles:
                steps.append(ParticleGibbs(paths, **shared))
            if struggles and parameters:
                steps.append(ParameterNUTS(parameters, **shared, **options))
    except ValueError as error:
        return CountHMC(vars, **shared, **options), f"particle methods failed ({error})"
    for step in steps:
        step.take_turns()
    why = pilot
    if jumpy:
        why = f"the counts jump with {', '.join(model.values_to_rvs[v].name for v in jumpy)}"
    elif has_regimes:
        why = "a category is drawn each year, which gradients cannot move"
    return Cycle(vars, steps=steps, rounds=updates_per_draw, model=model), why


def _causing_jumps(model: pm.Model) -> list[Variable]:
    """The variables that reach a population through a comparison, as a threshold does."""
    found = []
    for node in {rv.owner: None for rv in model.free_RVs if isinstance(rv.owner.op, PathRV)}:
        dynamics = node.op.dynamics
        outer = dict(zip(dynamics.rows + dynamics.shared, node.inputs[1:], strict=True))
        inner = [*dynamics.transition.stages, *(p for d in dynamics.transition.draws for p in d.params)]
        compared = [outer[v] for v in used(list(outer), _compared(inner, []))]
        found += used(model.free_RVs, compared + _compared(node.inputs[1:], model.free_RVs))
    return found


def _compared(outputs: Sequence[Variable], leaves: Sequence[Variable]) -> list[Variable]:
    """The operands of the inequalities that affect the outputs' values."""
    operands, needed = [], set(outputs)
    for node in reversed(nodes_between(leaves, outputs)):
        if not needed.isdisjoint(node.outputs):
            needed.update(node.inputs[:1] if isinstance(node.op, CheckAndRaise) else node.inputs)
            if isinstance(getattr(node.op, "scalar_op", None), ps.LT | ps.LE | ps.GT | ps.GE):
                operands += node.inputs
    return operands


_compat.register_step(TransferMetropolis)
_compat.register_step(AutomaticStep)
