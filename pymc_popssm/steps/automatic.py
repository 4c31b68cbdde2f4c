"""The steps that plain ``pm.sample()`` finds for our variables."""

import logging
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import is_real, nodes_between, used
from pymc_popssm.distributions.external import external_node
from pymc_popssm.population.conditional import Point
from pymc_popssm.population.variables import PathRV, SurveyRV, is_path
from pymc_popssm.steps.count_hmc import CountHMC, ParameterNUTS
from pymc_popssm.steps.cycle import Cycle
from pymc_popssm.steps.particle_gibbs import ParticleGibbs
from pymc_popssm.steps.pmmh import PMMH
from pymc_popssm.steps.transfer import TransferMetropolis

_log = logging.getLogger("pymc.popssm")

#: PMMH proposes all parameters at once, which works up to about this many.
_FEW_PARAMETERS = 24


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
    point = initial_point or model.initial_point()
    shared = {"model": model, "initial_point": point}
    paths = [v for v in vars if is_path(model.values_to_rvs[v])]
    parameters = [v for v in vars if v not in paths]
    ops = [model.values_to_rvs[v].owner.op for v in paths]
    jumpy = [model.rvs_to_values[rv] for rv in _causing_jumps(model)]
    jumpy = [v for v in parameters if v in jumpy]
    has_regimes = any(draw.levels for op in ops for draw in op.dynamics.transition.draws)

    hmc = CountHMC(
        [v for v in vars if v not in jumpy], updates_per_draw=updates_per_draw, **shared, **options
    )
    correction, divergent, hint = hmc._trial(point)
    why = f"in a pilot the exact correction accepted {correction:.0%} of trajectories"
    why += f" and {divergent:.0%} diverged" * (divergent > 0.005)
    struggles = correction < 0.5 or (correction < 0.8 and divergent > 0.03)
    if jumpy:
        why = f"the counts jump with {', '.join(model.values_to_rvs[v].name for v in jumpy)}"
    elif has_regimes:
        why = "a category is drawn each year, which gradients cannot move"
    elif not struggles:
        return hmc, why

    sizes = {v: point[v.name].size for v in parameters}
    few = sum(sizes.values()) <= _FEW_PARAMETERS and (struggles or not has_regimes)
    block = parameters if few else jumpy or _informed_by_counts_alone(model, sizes) * struggles
    steps: list[Any] = [] if struggles else [hmc]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fast path|There is no gradient")  # already given
        if block:
            try:
                screen = False if struggles else None  # a Gaussian suits small counts poorly
                pmmh = PMMH._near(
                    hint,
                    paths + block,
                    kalman_screen=screen,
                    updates_per_draw=updates_per_draw,
                    **shared,
                )
            except ValueError:  # every particle died
                pmmh = None
            if pmmh is None or pmmh._pilot_noise > 3:
                why += ", but a particle filter is too noisy for these data"
                return (CountHMC(vars, **shared, **options) if jumpy else hmc), why
            if few:
                return pmmh, f"{why}, and there are few parameters"
            steps.append(pmmh)
        if not block or has_regimes:
            steps.append(ParticleGibbs(paths, model=model, initial_point=hint))
        if struggles and (smooth := [v for v in parameters if v not in jumpy]):
            steps.append(ParameterNUTS(smooth, model=model, initial_point=hint, **options))
    for step in steps:
        step._take_turns()
    return Cycle(vars, steps=steps, starter=hmc, rounds=updates_per_draw, model=model), why


def _informed_by_counts_alone(model: pm.Model, sizes: dict[Variable, int]) -> list[Variable]:
    """A few parameters that no other data inform. They mix worst while the path is held fixed."""
    own = [rv for rv in model.basic_RVs if isinstance(rv.owner.op, PathRV | SurveyRV)]
    others = [rv for rv in model.observed_RVs if rv not in own]

    def parents(rvs: Sequence[Variable]) -> set[Variable]:
        inputs = [v for rv in rvs for v in rv.owner.inputs]
        return {model.rvs_to_values[rv] for rv in used(model.free_RVs, inputs)}

    alone = sorted((v for v in sizes if v in parents(own) - parents(others)), key=sizes.__getitem__)
    return [
        v
        for v, total in zip(alone, np.cumsum([sizes[v] for v in alone]), strict=True)
        if total <= 8
    ]


def _causing_jumps(model: pm.Model) -> list[Variable]:
    """The variables that reach a population through a comparison, as a threshold does."""
    found = []
    for node in {rv.owner: None for rv in model.free_RVs if isinstance(rv.owner.op, PathRV)}:
        dynamics = node.op.dynamics
        outer = dict(zip(dynamics.rows + dynamics.shared, node.inputs[1:], strict=True))
        inner = [
            *dynamics.transition.stages,
            *(p for d in dynamics.transition.draws for p in d.params),
        ]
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
