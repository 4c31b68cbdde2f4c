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
from pymc_popssm.compile.fallback import SlowPathWarning
from pymc_popssm.compile.graphs import is_real, nodes_between, used
from pymc_popssm.distributions.external import external_node
from pymc_popssm.distributions.likelihood import Likelihood
from pymc_popssm.dynamics.variables import PathRV, SurveyRV, is_path
from pymc_popssm.samplers.automatic.small_counts import SmallCounts
from pymc_popssm.samplers.hmc.compiled_nuts import CompiledNUTS, compiles_whole
from pymc_popssm.samplers.hmc.count_hmc import CountHMC, ParameterNUTS
from pymc_popssm.samplers.hmc.summed import Unbounded
from pymc_popssm.samplers.hmc.target import check_gradient_memory
from pymc_popssm.samplers.pmcmc.particle_gibbs import ParticleGibbs
from pymc_popssm.samplers.pmcmc.pmmh import PMMH
from pymc_popssm.samplers.shared.base import NoStart, Trial
from pymc_popssm.samplers.shared.candidate import Candidate
from pymc_popssm.samplers.shared.conditional import Point, compiled
from pymc_popssm.samplers.shared.cycle import Cycle
from pymc_popssm.samplers.shared.progress import announce
from pymc_popssm.samplers.single_site.transfer import TransferMetropolis

_log = logging.getLogger("pymc.popssm")

#: PMMH proposes all parameters at once, which works up to about this many.
_FEW_PARAMETERS = 24
#: Past this many gradients for an effective draw, a filter is worth compiling for a trial.
_COSTLY = 600
#: Past this many, even local moves that mix slowly do better than CountHMC and particles in turn.
_HOPELESS = 8000
#: Summing out is tried sooner, as a pilot flatters CountHMC where a few counts have hard limits.
_WORTH_SUMMING = 250
_GRADIENT_OPTIONS = {"target_accept", "max_treedepth", "updates_per_draw"}
_FROM_PYMC = {"initial_point", "compile_kwargs", "rng", "blocked"}


def _wants_compiled_nuts(model: pm.Model) -> bool:
    """For a model of our likelihoods that compiles whole, unless ``pm.sample`` was given anything
    for PyMC's NUTS. Any other is not claimed, as PyMC jitters the starts only of its own choice."""
    ops = [rv.owner.op for rv in model.observed_RVs]
    if _compat.asks_for_own_nuts(_GRADIENT_OPTIONS) or not all(map(is_real, model.value_vars)):
        return False
    if not any(isinstance(op, Likelihood) for op in ops):
        return False
    return compiled(compiles_whole, model, model.value_vars)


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
            step, why = _Chooser(vars, model, **kwargs).choose()
        elif len(vars) == len(model.value_vars) and _wants_compiled_nuts(model):
            kwargs.setdefault("max_treedepth", 10)
            step = CompiledNUTS(vars, model=model, **kwargs)
            why = "the whole model compiles"
        else:
            return pm.NUTS(vars, model=model, **kwargs)
        steps = step.steps or [step]
        _log.info("Chose %s, because %s.", " + ".join(type(s).__name__ for s in steps), why)
        unused = sorted(kwargs.keys() & {"target_accept", "max_treedepth"})
        if unused and not any(isinstance(each, CountHMC) for each in steps):
            _log.warning("That takes no gradient steps, so it has no use for %s.", unused)
        return step

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        model = _compat.model_being_sampled()
        claimed = is_path(var)
        if model is not None and claimed:  # before PyMC spends time on a starting point
            check_gradient_memory(model, var.owner)
        if model is not None and is_real(var):
            claimed |= (
                has_grad
                and (any(map(is_path, model.free_RVs)) or _wants_compiled_nuts(model))
                and not _compat.has_ideal_step(var, has_grad, AutomaticStep)
            )
            claimed |= any(map(external_node, model.potentials))
        return Competence.IDEAL if claimed else Competence.INCOMPATIBLE


class _Chooser:
    """Picks the steps for a model. Every choice is exact; they differ in speed.

    The model's structure comes first: many small sites are summed out or moved locally, and a
    threshold or a regime needs particles. Otherwise CountHMC is taken if its pilot goes well. If
    not, the counts are summed out, or left to particles, or as a last resort moved locally.
    """

    def __init__(
        self,
        vars: Sequence[Variable],
        model: pm.Model,
        initial_point: Point | None = None,
        compile_kwargs: Any = None,
        updates_per_draw: int | None = None,
        **gradient_options: Any,
    ) -> None:
        self._vars, self._model, self._updates = vars, model, updates_per_draw
        self._point, self._options = initial_point or model.initial_point(), gradient_options
        self._paths = [v for v in vars if is_path(model.values_to_rvs[v])]
        self._sizes = {v: self._point[v.name].size for v in vars if v not in self._paths}
        self._has_few_parameters = sum(self._sizes.values()) <= _FEW_PARAMETERS
        jumpy = _causing_jumps(model)
        self._jumpy = [v for v in self._sizes if model.values_to_rvs[v] in jumpy]
        ops = [model.values_to_rvs[v].owner.op for v in self._paths]
        self._has_regimes = any(draw.levels for op in ops for draw in op.dynamics.transition.draws)

    def choose(self) -> tuple[BlockedStep, str]:
        """The step, and the reason."""
        announce("Choosing a sampler for the population")
        try:
            return self._best()
        except Unbounded as finding:
            return self._without_limit(str(finding)), str(finding)

    def _without_limit(self, finding: str) -> BlockedStep:
        """Of the other steps, only CountHMC moves the counts along a ridge with the parameters."""
        hmc = self._count_hmc(self._vars)
        if not hmc.trial().suits:
            raise ValueError(
                f"No sampler can reach the whole posterior: {finding}, and also counts too small "
                "for CountHMC. The data may not tell abundance from detection, so give one of them "
                "a firmer prior."
            )
        return hmc.step

    def _best(self) -> tuple[BlockedStep, str]:
        sites = None if self._jumpy else self._small_counts(only_sites=True)
        if sites and (choice := sites.by_structure()):
            return choice
        try:
            hmc = self._count_hmc([v for v in self._vars if v not in self._jumpy])
        except NoStart as failure:
            if choice := self._summed() or self._local():
                return choice
            return self._without_gradients(failure), "CountHMC found no path that the data allow"
        trial = hmc.trial()
        why = trial.finding
        if self._jumpy:
            names = [self._model.values_to_rvs[v].name for v in self._jumpy]
            why = f"the counts jump with {', '.join(names)}"
        elif self._has_regimes:
            why = "a category is drawn each year, which gradients cannot move"
        elif trial.suits and not (self._has_few_parameters and trial.cost > _COSTLY):
            is_doubtful = self._has_few_parameters and trial.cost > _WORTH_SUMMING
            return (self._summed() if is_doubtful else None) or (hmc.step, why)
        if choice := self._summed():
            return choice
        if not trial.suits and sites and (choice := sites.local()):
            return choice
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SlowPathWarning)  # already given
            return self._with_particles(hmc, trial, why)

    def _small_counts(self, only_sites: bool, near: Point | None = None) -> SmallCounts:
        options = self._shared() | {"initial_point": near or self._point}
        return SmallCounts(self._vars, only_sites, **options, **self._options)

    def _summed(self) -> tuple[BlockedStep, str] | None:
        return None if self._jumpy else self._small_counts(only_sites=False).summed()

    def _local(
        self, near: Point | None = None, even_if_slow: bool = True
    ) -> tuple[BlockedStep, str] | None:
        """``near`` is a possible point, which spares local moves from mending one."""
        if self._jumpy:
            return None
        return self._small_counts(only_sites=False, near=near).local(even_if_slow)

    def _with_particles(self, hmc: Candidate, trial: Trial, why: str) -> tuple[BlockedStep, str]:
        small = not trial.suits
        alone = self._has_few_parameters and (small or not self._has_regimes)
        block = list(self._sizes) if alone else self._jumpy
        if small and not block:
            block = _informed_by_counts_alone(self._model, self._sizes)

        pmmh = self._pmmh(block, trial.point, small) if block else None
        if pmmh is not None and not pmmh.trial().suits:
            pmmh = None
        # Local moves that cannot mend a path by themselves are only a last resort.
        near = None if trial.cost < np.inf else trial.point
        has_no_rival = alone or trial.cost > _HOPELESS
        if small and (pmmh is None or not alone) and (choice := self._local(near, has_no_rival)):
            return choice
        if pmmh is None and (self._jumpy or alone):
            hmc = self._count_hmc(self._vars) if self._jumpy else hmc
            return hmc.step, f"{why}, but a particle filter is too noisy for these data"
        if pmmh is not None and alone:
            if self._jumpy or self._has_regimes or pmmh.trial().cost < trial.cost:
                return pmmh.step, f"{why}, and there are few parameters"
            return hmc.step, f"{why}, but a particle filter would be slower still"
        candidates = ([hmc] if trial.cost < np.inf else []) + ([] if pmmh is None else [pmmh])
        return self._in_turn(candidates, hmc, trial.point, small), why

    def _in_turn(
        self, candidates: list[Candidate], starter: Candidate, near: Point, small: bool
    ) -> BlockedStep:
        """These steps, and whichever others the paths and the parameters then need."""
        options: dict[str, Any] = {"model": self._model, "initial_point": near}
        if self._has_regimes or not any(isinstance(c.step, PMMH) for c in candidates):
            candidates.append(Candidate(ParticleGibbs, self._paths, **options))
        if small and (smooth := [v for v in self._sizes if v not in self._jumpy]):
            candidates.append(Candidate(ParameterNUTS, smooth, **options, **self._options))
        steps = [candidate.taking_turns() for candidate in candidates]
        options = {"steps": steps, "starter": starter, "rounds": self._updates}
        return Cycle(
            self._vars, model=self._model, spare=starter.step if small else None, **options
        )

    def _without_gradients(self, failure: NoStart) -> BlockedStep:
        """A filter may find a path where CountHMC's search did not."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SlowPathWarning)
            block = list(self._sizes) if self._has_few_parameters else self._jumpy
            if (pmmh := self._pmmh(block, failure.nearest, small=True)) is None:
                raise failure
            if self._has_few_parameters:
                return pmmh.step
            return self._in_turn([pmmh], pmmh, pmmh.trial().point, small=True)

    def _shared(self) -> dict[str, Any]:
        return {
            "model": self._model,
            "initial_point": self._point,
            "updates_per_draw": self._updates,
        }

    def _count_hmc(self, vars: Sequence[Variable]) -> Candidate:
        return Candidate(CountHMC, vars, **self._shared(), **self._options)

    def _pmmh(self, block: list[Variable], near: Point, small: bool) -> Candidate | None:
        """PMMH for these parameters, unless every particle dies."""
        screen = False if small else None  # a Gaussian suits small counts poorly
        try:
            return Candidate(
                PMMH, self._paths + block, near, kalman_screen=screen, **self._shared()
            )
        except ValueError:
            return None


def _informed_by_counts_alone(model: pm.Model, sizes: dict[Variable, int]) -> list[Variable]:
    """A few parameters that no other data inform. They mix worst while the path is held fixed."""
    own = [rv for rv in model.basic_RVs if isinstance(rv.owner.op, PathRV | SurveyRV)]
    others = [rv for rv in model.observed_RVs if rv not in own]

    def parents(rvs: Sequence[Variable]) -> set[Variable]:
        inputs = [v for rv in rvs for v in rv.owner.inputs]
        return {model.rvs_to_values[rv] for rv in used(model.free_RVs, inputs)}

    uninformed = parents(own) - parents(others)
    alone = sorted((v for v in sizes if v in uninformed), key=sizes.__getitem__)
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


Candidate.starter = CountHMC
_compat.register_step(TransferMetropolis)
_compat.register_step(AutomaticStep)
