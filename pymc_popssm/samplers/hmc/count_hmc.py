"""Hamiltonian Monte Carlo for integer counts, with no approximation in the result."""

import warnings

import pymc as pm

from pymc_popssm.compile.fallback import SlowPathWarning
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.step import HamiltonianStep
from pymc_popssm.samplers.hmc.target import GuidedTarget, Guides, Target
from pymc_popssm.samplers.shared.base import NoStart
from pymc_popssm.samplers.shared.posterior import Point, compiled
from pymc_popssm.samplers.shared.progress import stage
from pymc_popssm.samplers.shared.work import Budget


class CountHMC(HamiltonianStep):
    """Sample populations' integer paths and the continuous parameters together, by gradients.

    Each draw of a path is written as the exact quantile of a latent normal, which is guided by that
    year's data. Hierarchical effects get coordinates that suit them, centred or not. NUTS moves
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
            is_guided = guides.are_needed(point)
        self._names = " and ".join(repr(node.op.dynamics.name) for node in guides.nodes)
        if is_guided or not self._does_without(guides, model, point, budget):
            self._use(GuidedTarget, model, point, budget)
            if is_guided and not self._pilot.has_moved:  # a guide's linearisation may be undefined
                self._use(Target, model, point, budget)
        if self._evaluator.target.without_gradient:
            warnings.warn(
                f"There is no gradient for {', '.join(self._evaluator.target.without_gradient)}. "
                "The result is still exact, but CountHMC may mix slowly.",
                SlowPathWarning,
                stacklevel=4,
            )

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
