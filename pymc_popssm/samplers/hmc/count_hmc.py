"""Hamiltonian Monte Carlo for integer counts, with no approximation in the result."""

import contextlib
import functools
import warnings
from collections.abc import Callable

import pymc as pm

from pymc_popssm.compile.fallback import SlowPathWarning
from pymc_popssm.errors import Refusal
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.guides import Guides
from pymc_popssm.samplers.hmc.step import HamiltonianStep
from pymc_popssm.samplers.hmc.target import GuidedTarget, LookAheadTarget, Target
from pymc_popssm.samplers.shared import work
from pymc_popssm.samplers.shared.base import NoStart
from pymc_popssm.samplers.shared.posterior import Point, compiled
from pymc_popssm.samplers.shared.progress import stage
from pymc_popssm.samplers.shared.work import Budget

#: The steps of a trajectory when looking ahead works, and when it plainly does not.
_GOOD_STEPS, _POOR_STEPS = 10, 30
#: Nor does it work if this share of the pilot's trajectories diverge.
_DIVERGING = 0.1
#: A look-ahead that is no slower than this is used without trying a simpler map first.
_QUICK_GRADIENT = 2 * work.QUICK_DRAW / _GOOD_STEPS
#: The work of compiling one.
_COMPILING = 4 * work.SECOND
#: With a lower acceptance than this, the counts are too small for any map.
_HOPELESS = 0.1


def _looks_ahead_first(guides: Guides, point: Point) -> bool:
    """Real draws are wide enough to tie the years together, and lose nothing by a weak guide.

    Counts alone are narrow, and do better with the one-year guide, whose slopes follow the present
    stages. Only that one knows that a binomial survey sets a floor.
    """
    dynamics = [path.dynamics for path in guides.paths]
    if any(draw.family.discrete for each in dynamics for draw in each.draws):
        has_reals = any(not d.family.discrete for each in dynamics for d in each.transition.draws)
        if not has_reals or guides.has_binomial or not guides.are_needed(point):
            return False
    return guides.cost_ahead < _QUICK_GRADIENT


class CountHMC(HamiltonianStep):
    """Sample populations' integer paths and the continuous parameters together, by gradients.

    Each draw of a path is written as the exact quantile of a latent normal, which is guided by the
    later data. Hierarchical effects get coordinates that suit them, centred or not. NUTS moves
    the latent normals and the parameters under a smooth surrogate for the quantiles, and a
    Metropolis-Hastings test with the exact ones then accepts or rejects the move. The posterior is
    therefore exact.

    Parameters
    ----------
    vars : list of variables, optional
        Continuous variables, and paths; a stage such as ``birds["adult"]`` stands for its whole
        path. The default is every path and every continuous variable.
    target_accept : float, default 0.8
        The mean acceptance along a smooth trajectory, which sets the step size. Warm-up raises it
        if trajectories diverge.
    max_treedepth : int, default 9
        A trajectory has fewer than ``2**max_treedepth`` steps.
    updates_per_draw : int, optional
        Trajectories between stored draws. By default warm-up picks as many as their mixing needs.
    model : pymc.Model, optional
    rng : int or Generator, optional
    initial_point, compile_kwargs, blocked, budget
        Passed by ``pm.sample``. The step compiles its own code, so it ignores ``compile_kwargs``.

    Examples
    --------
    >>> pups, truth = ps.models.simulate_grey_seal(random_seed=1)
    >>> with ps.models.grey_seal(pups):
    ...     step = ps.CountHMC(target_accept=0.9)
    """

    advice = "Warm up for longer, or try `ps.PMMH` or `ps.ParticleGibbs` if the counts are small."

    def _prepare(self, model: pm.Model, point: Point, budget: Budget) -> None:
        self._need_path(model)
        with stage("Looking for effects, and for surveys that can guide the draws"):
            guides = compiled(Guides, model, self.vars, point)
            is_first = _looks_ahead_first(guides, point)
        self._names = " and ".join(repr(node.op.dynamics.name) for node in guides.nodes)
        ways: list[Callable[..., None]] = [
            self._look_ahead,
            functools.partial(self._look_at_year, guides),
        ]
        first, second = ways if is_first else ways[::-1]
        try:
            first(model, point, budget)
        except Refusal:
            if not is_first:
                raise
            second(model, point, budget)
        else:
            if self._looks_poor() if is_first else self._could_gain(guides):
                self._keep_better(functools.partial(second, model, point, budget))
        if self._evaluator.target.without_gradient:
            warnings.warn(
                f"There is no gradient for {', '.join(self._evaluator.target.without_gradient)}. "
                "The result is still exact, but CountHMC may mix slowly.",
                SlowPathWarning,
                stacklevel=4,
            )

    def _looks_poor(self) -> bool:
        pilot = self._pilot
        return not pilot.has_moved or pilot.n_steps > _POOR_STEPS or pilot.divergent > _DIVERGING

    def _could_gain(self, guides: Guides) -> bool:
        """Looking ahead shortens trajectories, but cannot save a correction that fails."""
        cost = self._pilot.n_steps * self._evaluator.gradient_cost
        if not work.repays(cost, _COMPILING) or self._pilot.correction_rate < _HOPELESS:
            return False
        saving = cost - _GOOD_STEPS * (guides.cost_ahead + self._evaluator.gradient_cost)
        return work.repays(saving, _COMPILING)

    def _keep_better(self, other_way: Callable[[], None]) -> None:
        kept, cost = (self._evaluator, self._chain, self._pilot), self._pilot_cost
        with contextlib.suppress(Refusal):
            other_way()
            if self._pilot_cost <= cost:
                return
        self._evaluator, self._chain, self._pilot = kept

    def _look_ahead(self, model: pm.Model, point: Point, budget: Budget) -> None:
        self._use(LookAheadTarget, model, point, budget)

    def _look_at_year(self, guides: Guides, model: pm.Model, point: Point, budget: Budget) -> None:
        """Use the one-year guides, or none."""
        is_guided = guides.are_needed(point)
        if is_guided or not self._does_without(guides, model, point, budget):
            self._use(GuidedTarget, model, point, budget)
            if is_guided and not self._pilot.has_moved:  # a guide's linearisation may be undefined
                self._use(Target, model, point, budget)

    def _does_without(self, guides: Guides, model: pm.Model, point: Point, budget: Budget) -> bool:
        """Guides that look weak at the first point are left out if they do so after a pilot too."""
        try:
            self._use(Target, model, point, budget)
        except NoStart:
            if any(year.is_guided for path in guides.paths for year in path.years):
                return False
            raise
        return not guides.are_needed({**point, **self._evaluator.values(self._pilot.starts[0])})

    def _use(self, kind: type[Target], model: pm.Model, point: Point, budget: Budget) -> None:
        with stage("Compiling the model" + " with guides" * kind.is_guided):
            evaluator = TargetEvaluator(compiled(kind, model, self.vars, point), point)
        self._run_pilot(evaluator, point, budget)

    def stop_tuning(self) -> None:
        super().stop_tuning()
        rate = self._tuning.correction_rate
        if self._alone and rate < 0.1:
            self._warn(
                f"CountHMC's exact correction accepted {rate:.0%} of proposals in warm-up, so this "
                f"chain will mix slowly. The counts of {self._names} are probably too small for "
                "their surrogates. Check R-hat; `pm.sample(step=ps.ParticleGibbs())` needs none."
            )
