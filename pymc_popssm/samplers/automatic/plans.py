"""The ways to sample a population model. Every one is exact; they differ in speed.

A plan is two functions, and either may raise a `Refusal` that says why it does not apply. The first
reads only the model's structure, and gives the work of an effective draw if all goes well. The
second compiles the steps and runs their pilots. `choose` is the one rule that picks among them.
"""

import dataclasses
import logging
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from pymc_popssm.compile.fallback import SlowPathWarning
from pymc_popssm.errors import Refusal
from pymc_popssm.samplers.automatic.pilots import Pilots, Tried
from pymc_popssm.samplers.automatic.structure import Structure, informed_by_counts_alone
from pymc_popssm.samplers.filters import filter_tuning
from pymc_popssm.samplers.filters.forward.trellis import LARGE
from pymc_popssm.samplers.filters.sites import SiteView
from pymc_popssm.samplers.hmc.collapsed_target import Collapse
from pymc_popssm.samplers.hmc.parameter_nuts import ParameterNUTS
from pymc_popssm.samplers.hmc.summed import Unbounded
from pymc_popssm.samplers.pmcmc.particle_gibbs import ParticleGibbs
from pymc_popssm.samplers.pmcmc.pmmh import PMMH, proposals_per_effective_draw
from pymc_popssm.samplers.shared.base import NoStart, PopulationStep
from pymc_popssm.samplers.shared.progress import announce
from pymc_popssm.samplers.shared.work import MILLISECOND, SECOND, SET_UP, repays

_log = logging.getLogger("pymc.popssm")

#: The work of compiling one more plan.
_COMPILING = 2 * SECOND
#: PMMH proposes all parameters at once. A fitted t distribution serves for up to about this many,
#: and beside other steps, where they are also proposed one by one, for this many.
_FEW_PARAMETERS, _FEW_IN_TURN = 24, 8
#: The work of an effective draw when all goes well: for each latent normal, 30 leapfrog steps; for
#: each cell that is summed out, 5 passes; and for each cell that is moved locally, 4 sweeps.
_EACH_NORMAL, _EACH_SUMMED, _EACH_LOCAL = 1500, 500, 6000
#: Rounding errors add up. About this many small counts cut the correction's acceptance by e.
_MANY_SMALL = 20
#: A pilot of summing out takes about this many gradients.
_PILOT_GRADIENTS = 1000
#: Summing pays only if it leaves no more than this share of the sites to local moves.
_FEW_HELD = 0.2


@dataclasses.dataclass(frozen=True)
class Choice:
    step: PopulationStep
    #: The work of an effective draw.
    cost: float
    #: A clause that can follow "because".
    reason: str


@dataclasses.dataclass(frozen=True)
class Plan:
    name: str
    least_cost: Callable[[Structure], float]
    build: Callable[[Pilots], Choice]
    #: Its cost, where a pilot of one of its steps has already shown that.
    known_cost: Callable[[Pilots], float] = lambda pilots: math.inf


def _need_smooth(structure: Structure) -> None:
    if structure.thresholds:
        raise Refusal(f"The counts jump with {structure.threshold_names}.")


def _need_counts(structure: Structure) -> None:
    if not structure.has_counts:
        raise Refusal("The model has no counts.")


def _trusted(tried: Tried) -> Tried:
    if not tried.trial.suits:
        raise Refusal(f"{tried.trial.finding[0].upper()}{tried.trial.finding[1:]}.")
    return tried


def _least_hamiltonian(structure: Structure) -> float:
    _need_smooth(structure)
    if structure.has_regimes:
        raise Refusal("A category is drawn each year, which gradients cannot move.")
    return _EACH_NORMAL * structure.n_draws * math.exp(min(structure.n_small / _MANY_SMALL, 50))


def _hamiltonian(pilots: Pilots) -> Choice:
    tried = pilots.count_hmc()
    if pilots.structure.has_counts:  # with none, nothing is rounded, and it can always be trusted
        _trusted(tried)
    return Choice(tried.step, tried.trial.cost, tried.trial.finding)


def _known_hamiltonian(pilots: Pilots) -> float:
    trial = pilots.hamiltonian_trial
    return trial.cost if trial is not None and trial.suits else math.inf


def _small_cells(structure: Structure) -> list[tuple[int, float]]:
    """The number of cells and a low count, of each population whose counts may be small."""
    _need_smooth(structure)
    _need_counts(structure)
    small = [each for each in structure.populations if each.may_be_small]
    if not small:
        raise Refusal("The counts are large.")
    return [(each.n_cells, min(each.low_count, LARGE)) for each in small]


def _least_summed(structure: Structure) -> float:
    """A pass joins each of a cell's values to each of the next year's."""
    passes = sum(n * (_EACH_SUMMED + 2 * count**2) for n, count in _small_cells(structure))
    return 0.1 * MILLISECOND + passes


def _summable(view: SiteView) -> Collapse:
    """All the counts if they fall into stars, or else the sites whose data are small."""
    try:
        view.stars.check(view.data)
        _ = view.stars.programs
    except Refusal as reason:
        _log.debug("Not summed as stars: %s", reason)
    else:
        return Collapse(view, as_stars=True)
    parts, (part_of, of_cells), data = view.factors.parts, view.network.parts, view.data
    totals, counts = (
        np.bincount(of_cells, v.sum(axis=0), part_of.max() + 1)
        for v in (np.nan_to_num(data), ~np.isnan(data))
    )
    chosen = np.flatnonzero((totals <= LARGE * counts)[parts])
    if np.isin(part_of, parts[chosen]).mean() < 1 - _FEW_HELD:
        raise Refusal(f"Too many sites of {view.network.dynamics.name!r} are large or linked.")
    return Collapse(view, tuple(chosen.tolist()))


def _summed(pilots: Pilots) -> Choice:
    collapses, refusals = [], []
    for view in pilots.once(SiteView, pilots.site_views):
        try:
            collapses.append(_summable(view))
        except Refusal as refusal:
            collapses.append(Collapse(view))
            refusals.append(refusal)
    if len(refusals) == len(collapses):
        raise refusals[0]
    # A gradient must be within a pilot's means, or else six must cost no more than local moves.
    limit = max(SET_UP / 2 / _PILOT_GRADIENTS, _least_local(pilots.structure) / 6)
    tried = _trusted(pilots.collapsed(collapses, limit))
    reason = "the counts are small, and independent between sites"
    return Choice(tried.step, tried.trial.cost, reason + " but for a few" * bool(tried.step.steps))


def _least_local(structure: Structure) -> float:
    return MILLISECOND + _EACH_LOCAL * sum(n for n, _ in _small_cells(structure))


def _known_local(pilots: Pilots) -> float:
    """If CountHMC's pilot lost its trajectories to many small counts, it has shown a saving."""
    has_shown = pilots.has_counted and pilots.structure.n_small >= _MANY_SMALL
    return _least_local(pilots.structure) if has_shown else math.inf


def _local(pilots: Pilots) -> Choice:
    if pilots.structure.n_small < _MANY_SMALL and not pilots.counts_are_small():
        # That ran CountHMC's pilot, which may have found small counts that the data hid.
        saving = _known_hamiltonian(pilots) - _known_local(pilots)
        if not repays(saving, _COMPILING):
            raise Refusal("Few counts are small, and gradients move the others further.")
    views = pilots.once(SiteView, pilots.site_views)
    tried = pilots.collapsed(list(map(Collapse, views)), 0.0)
    return Choice(tried.step, tried.trial.cost, f"many counts are small, and {tried.trial.finding}")


def _obstacle(pilots: Pilots) -> str:
    """Why gradients alone will not do, as a clause."""
    if pilots.structure.thresholds:
        return f"the counts jump with {pilots.structure.threshold_names}"
    if pilots.structure.has_regimes:
        return "a category is drawn each year, which gradients cannot move"
    try:
        return pilots.count_hmc().trial.finding
    except NoStart:
        return "CountHMC found no path that the data allow"


def _least_marginal(structure: Structure) -> float:
    if structure.n_parameters > _FEW_PARAMETERS:
        raise Refusal(f"There are more than {_FEW_PARAMETERS} parameters.")
    filters = (
        filter_tuning.least_cost(each.n_draws, each.n_years, each.n_data / each.n_years)
        for each in structure.populations
    )
    return proposals_per_effective_draw(structure.n_parameters) * sum(filters)


def _marginal(pilots: Pilots) -> Choice:
    if pilots.structure.has_regimes and not pilots.counts_are_small():
        raise Refusal("Given the categories, gradients can move all the rest.")
    tried = _trusted(pilots.pmmh(pilots.structure.parameters))
    return Choice(
        tried.step, tried.trial.cost, f"{_obstacle(pilots)}, and there are few parameters"
    )


def _particles_in_turn(pilots: Pilots) -> Choice:
    """CountHMC for what it can move; particles for the rest of the path, and for the parameters
    that the path holds tightest; and, if the counts are small, NUTS given the path."""
    structure, is_small = pilots.structure, pilots.counts_are_small()
    if not (is_small or structure.thresholds or structure.has_regimes):
        raise Refusal("Gradients can move everything.")
    block = structure.thresholds
    if is_small and not block:
        block = informed_by_counts_alone(pilots.model, structure.sizes, _FEW_IN_TURN)
    steps: list[PopulationStep] = []
    starter = None
    try:
        hmc = pilots.count_hmc()
        steps, starter = [hmc.step] if hmc.trial.cost < math.inf else [], hmc.step
    except NoStart:
        if not block:
            raise
    try:
        steps += [_trusted(pilots.pmmh(block)).step] if block else []
    except Refusal as refusal:
        if structure.thresholds or starter is None:
            raise
        _log.debug("Not PMMH: %s", refusal)
    options = {"model": pilots.model, "initial_point": pilots.nearest}
    smooth = [v for v in structure.parameters if v not in structure.thresholds]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SlowPathWarning)  # CountHMC has given it
        if structure.has_regimes or not any(isinstance(step, PMMH) for step in steps):
            steps.append(ParticleGibbs(structure.paths, **options))
        if is_small and smooth:
            steps.append(ParameterNUTS(smooth, budget=pilots.budget, **options, **pilots.options))
    cycle = pilots.in_turn(steps, starter or steps[0], spare=starter if is_small else None)
    return Choice(cycle, _known_in_turn(pilots), _obstacle(pilots))


def _known_in_turn(pilots: Pilots) -> float:
    """A CountHMC that moves, but cannot be trusted alone, does as well with others beside it,
    which take about as long again."""
    trial = pilots.hamiltonian_trial
    return math.inf if trial is None or trial.suits else 2 * trial.cost


def _hamiltonian_regardless(pilots: Pilots) -> Choice:
    step = pilots.count_hmc(with_thresholds=True).step
    return Choice(step, math.inf, f"{_obstacle(pilots)}, but no other sampler applies")


def _last_resort(structure: Structure) -> float:
    """Nothing can be told of such a plan beforehand, so it comes after all others."""
    return math.inf


PLANS = (
    Plan("CountHMC", _least_hamiltonian, _hamiltonian, _known_hamiltonian),
    Plan("summing out", _least_summed, _summed),
    Plan("local moves", _least_local, _local, _known_local),
    Plan("PMMH", _least_marginal, _marginal),
    Plan("particles and gradients in turn", _last_resort, _particles_in_turn, _known_in_turn),
    Plan("CountHMC regardless", _last_resort, _hamiltonian_regardless),
)


def choose(pilots: Pilots, plans: Sequence[Plan] = PLANS) -> Choice:
    """Try the plans from the most promising, until no other could repay the work of trying it."""
    left, best, refusal = [], None, Refusal("There is no plan.")
    for plan in plans:
        try:
            plan.least_cost(pilots.structure)
        except Refusal as reason:
            _log.debug("Not %s: %s", plan.name, reason)
            refusal = reason
        else:
            left.append(plan)
    while left:
        plan = min(left, key=lambda plan: plan.least_cost(pilots.structure))
        left.remove(plan)
        if best is not None and not _could_repay(plan, best, pilots):
            continue
        try:
            choice = plan.build(pilots)
        except Unbounded as ridge:
            return _along_ridge(pilots, ridge)
        except Refusal as reason:
            announce(f"Not {plan.name}: {reason}")
            refusal = reason
            continue
        finally:
            pilots.budget.spend(_COMPILING)
        _log.debug(
            "With %s, an effective draw takes %.3g ms.", plan.name, choice.cost / MILLISECOND
        )
        if best is None or choice.cost < best.cost:
            best = choice
    if best is None:
        raise refusal  # the last resort's, which names the datum at fault
    return best


def _could_repay(plan: Plan, best: Choice, pilots: Pilots) -> bool:
    """Once the budget is spent, only a saving that has been measured is worth waiting for."""
    cost = plan.known_cost(pilots)
    if pilots.budget.left >= _COMPILING:
        cost = min(cost, plan.least_cost(pilots.structure))
    return repays(best.cost - cost, _COMPILING)


def _along_ridge(pilots: Pilots, ridge: Unbounded) -> Choice:
    """Of the other plans, only CountHMC moves the counts along a ridge with the parameters."""
    tried = pilots.count_hmc()
    if not tried.trial.suits:
        raise Refusal(
            f"No sampler can reach the whole posterior: {ridge}, and also counts too small for "
            "CountHMC. The data may not tell abundance from detection, so give one of them a "
            "firmer prior."
        )
    return Choice(tried.step, tried.trial.cost, str(ridge))
