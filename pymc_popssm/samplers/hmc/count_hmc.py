"""Hamiltonian Monte Carlo for integer counts, with no approximation in the result."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning
from pytensor.graph.basic import Variable

from pymc_popssm.compile.fallback import SlowPathWarning, give_notice
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.kernels import nuts
from pymc_popssm.samplers.hmc import start
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.moves import ChainState
from pymc_popssm.samplers.hmc.pilot import run_pilot, settle
from pymc_popssm.samplers.hmc.target import GuidedTarget, Guides, Target
from pymc_popssm.samplers.hmc.tuning import Tuning
from pymc_popssm.samplers.shared.base import NoStart, PopulationStep, Trial, Values, check_updates
from pymc_popssm.samplers.shared.conditional import Point, Vector, compiled
from pymc_popssm.samplers.shared.progress import announce

#: Below this acceptance of the exact correction, each update begins with fresh scores for its
#: counts, which frees a chain from any corner of a cell where the stand-in is too low.
_POOR_CORRECTION = 0.75
#: Below this, it needs other steps beside it, and long trajectories would be wasted.
_FAILING_CORRECTION, _SHORT_DEPTH = 0.25, 5
#: Past this share of its pilot, the stand-in has walls that no step size avoids.
_MOSTLY_DIVERGENT = 0.5
_MAX_TRIES = 6
_CORRECTION_COST = 6  # in gradients
_FIRST_WINDOW = 100
_DEAR_METRIC = 1000  # parameters


class CountHMC(PopulationStep):
    """Sample populations' integer paths and the continuous parameters together, by gradients.

    Each draw of a path is written as the exact quantile of a normal score, which is aimed at that
    year's data. Hierarchical effects get coordinates that suit them, centred or not. NUTS moves
    the scores and the parameters under a smooth stand-in for the quantiles, and a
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
        Trajectories between stored draws. By default warm-up picks from 1 to 12.
    model : pymc.Model, optional
    rng : int or Generator, optional
    initial_point, compile_kwargs, blocked
        Passed by ``pm.sample``. The step compiles its own code, so it ignores ``compile_kwargs``.

    Examples
    --------
    >>> pups, truth = ps.models.simulate_grey_seal(random_seed=1)
    >>> with ps.models.grey_seal(pups):
    ...     step = ps.CountHMC(target_accept=0.9)
    """

    name = "count_hmc"
    advice = "Warm up for longer, or try `ps.PMMH` or `ps.ParticleGibbs` if the counts are small."
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (np.float64, []),
        "correction_rate": (np.float64, []),
        "diverging": (bool, []),
        "divergences": (int, []),
        "energy": (np.float64, []),
        "reached_max_treedepth": (bool, []),
        "n_steps": (np.float64, []),
        "n_updates": (int, []),
        "step_size": (np.float64, []),
        "warning": (SamplerWarning, None),
    }
    progress_columns: tuple[tuple[str, str, str], ...] = (
        ("divergences", "Divergences", "d"),
        ("acceptance_rate", "Accept", ".2f"),
        ("correction_rate", "Correction", ".2f"),
    )
    tuned: ClassVar[dict[str, str]] = {
        "centring": "_evaluator.centring",
        "metric": "_tuning.metric",
        "sd": "_tuning.sd",
        "log_step_size": "_tuning.step_size._log_average",
        "steps": "_tuning._steps",
        "corrections": "_tuning._corrections",
        "updates": "_n_updates",
    }

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        target_accept: float = 0.8,
        max_treedepth: int = 9,
        updates_per_draw: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        if not 0 < target_accept < 1:
            raise ValueError(f"`target_accept` must lie between 0 and 1, not {target_accept}.")
        if max_treedepth not in range(1, 16):
            raise ValueError(f"`max_treedepth` must be from 1 to 15, not {max_treedepth}.")
        check_updates(updates_per_draw)
        model, point = self._attach(vars, model, rng, initial_point)
        self._need_path(model)
        self._target_accept, self._fixed_updates = target_accept, updates_per_draw
        self._alone = True
        names = {
            rv.owner.op.dynamics.name: 0
            for rv in map(model.values_to_rvs.get, self.vars)
            if is_path(rv)
        }
        self._names = " and ".join(map(repr, names))

        # Found here, so that impossible data raise in the caller's process and not in a worker.
        self._find_start(model, point, int(max_treedepth))
        give_notice(workspace.program for workspace in self._evaluator.context.workspaces)
        if terms := self._evaluator.target.without_gradient:
            warnings.warn(
                f"There is no gradient for {', '.join(terms)}. The result is still exact, but "
                "CountHMC may mix slowly.",
                SlowPathWarning,
                stacklevel=2,
            )
        self.start_chain()

    def _find_start(self, model: pm.Model, point: Point, max_depth: int) -> None:
        """Guides are left out only if they would be weak, both here and where the pilot ends."""

        def with_target(kind: type[Target]) -> None:
            announce("Compiling the model" + " with guided scores" * kind.is_guided)
            self._evaluator = TargetEvaluator(compiled(kind, model, self.vars, point), point)
            self._chain = ChainState(self._evaluator, max_depth)
            announce("Finding a start, and running a pilot")
            self._pilot = run_pilot(self._chain, point, self._target_accept)

        guides = compiled(Guides, model, self.vars, point)
        if not guides.are_needed(point):
            try:
                with_target(Target)
                if not guides.are_needed(
                    {**point, **self._evaluator.values(self._pilot.starts[0])}
                ):
                    return
            except NoStart:
                if not any(year.is_guided for path in guides.paths for year in path.years):
                    raise
        with_target(GuidedTarget)

    def _take_turns(self) -> None:
        super()._take_turns()
        self._fixed_updates, self._alone = 1, False
        if self._is_failing:
            self._chain.max_depth = min(self._chain.max_depth, _SHORT_DEPTH)

    @property
    def _is_failing(self) -> bool:
        """A divergent trajectory counts against the correction, as it seldom goes far."""
        return self._pilot.correction_rate - self._pilot.divergent < _FAILING_CORRECTION

    def _trial(self) -> Trial:
        """The counts are too small if the correction often rejects."""
        correction, divergent = self._pilot.correction_rate, self._pilot.divergent
        finding = f"in a pilot the exact correction accepted {correction:.0%} of trajectories"
        finding += f" and {divergent:.0%} diverged" * bool(divergent > 0.005)
        point = {**self._default, **self._evaluator.values(self._pilot.starts[0])}
        # Rejections come in runs, so they cost more than in proportion.
        work = 2 * (self._pilot.n_steps + _CORRECTION_COST)
        moves = correction > 0.01 and divergent < _MOSTLY_DIVERGENT
        cost = work / correction**1.3 if moves else math.inf
        return Trial(moves and not self._is_failing, cost, finding, point)

    def _disperse(self, point: Point, rng: np.random.Generator) -> Values:
        self.set_rng(rng)
        self._context_changed(point)
        self._begin(point)
        return {**point, **self._evaluator.named(self._chain.reached)}

    def start_chain(self) -> None:
        super().start_chain()
        self._n_updates, self._n_divergent = int(self._fixed_updates or 1), 0
        self._start_tuning()

    def _start_tuning(self) -> None:
        """A window is not cut short for a metric that costs more than its trajectories did."""
        is_dear = self._evaluator.target.n_parameters > _DEAR_METRIC
        window = _FIRST_WINDOW * (4 if is_dear else 1)
        self._tuning = Tuning(self._pilot.geometry, self._target_accept, window)
        self._evaluator.centring = self._tuning.centring

    @property
    def _tuning_key(self) -> str:
        target = self._evaluator.target
        sizes = target.is_guided, target.n_parameters, target.n_smooth, len(target.effect_entries)
        return f"{super()._tuning_key} {sizes}"

    @property
    def _work(self) -> float:
        """A gradient's cost, in dimensions of an ordinary target."""
        return self._evaluator.target.n_smooth

    def stop_tuning(self) -> None:
        self.tune = False
        self._n_updates = int(self._fixed_updates or self._tuning.updates_per_draw(self._work))
        rate = self._tuning.correction_rate
        if self._alone and rate < 0.1:
            self._warn(
                f"CountHMC's exact correction accepted {rate:.0%} of proposals in warm-up, so this "
                f"chain will mix slowly. The counts of {self._names} are probably too small for "
                "their stand-ins. Check R-hat; `pm.sample(step=ps.ParticleGibbs())` needs none."
            )

    def _update(self) -> tuple[Values, Values]:
        chain, tuning, rng = self._chain, self._tuning, self.rng
        n_updates = 1 if self.tune else self._n_updates
        step_size = tuning.step_size.current if self.tune else tuning.step_size.average
        rate = min(self._pilot.correction_rate, tuning.correction_rate)
        rate = rate if self._evaluator.target.vectors else 1.0  # with no scores, nothing is rounded
        refreshes, n_tries = self._alone and rate < _POOR_CORRECTION, self._n_tries(rate)
        # A long trajectory is wasted if it is rejected. Nor can it help where other steps' moves
        # have widened the parameters' range.
        reach = tuning.metric.reach * self._alone * (rate if refreshes else 1.0)
        totals, correction = np.zeros_like(chain.report), 0.0
        if self._evaluator.target.vectors:
            chain.walk(tuning.sd, rng)
        for _ in range(n_updates):
            if refreshes:
                chain.refresh(rng)
            if self._evaluator.target.n_smooth:
                proposal = self._propose(step_size, reach)
                if n_tries > 1:
                    correction += chain.correct_among(n_tries, tuning.metric.warp, rng)
                else:
                    correction += chain.correct(proposal, rng)
                totals[nuts.ACCEPTANCE :] += chain.report[nuts.ACCEPTANCE :]
                parameters = chain.position[: self._evaluator.target.n_parameters]
                if self.tune and tuning.learn(proposal, parameters, chain.report, correction):
                    self._refit()
            chain.relabel(64 if self._alone else 16, rng)

        diverging = bool(totals[nuts.DIVERGED])
        self._n_divergent += diverging and not self.tune
        return self._evaluator.named(chain.reached), {
            "acceptance_rate": totals[nuts.ACCEPTANCE] / n_updates,
            "correction_rate": correction / n_updates,
            "diverging": diverging,
            "divergences": self._n_divergent,
            "energy": chain.report[nuts.START_ENERGY] + chain.report[nuts.END_ERROR],  # the last
            "reached_max_treedepth": bool(totals[nuts.HIT_MAX_DEPTH]),
            "n_steps": totals[nuts.N_STEPS],
            "n_updates": n_updates,
            "step_size": step_size,
        }

    def _propose(self, step_size: float, reach: float) -> Vector:
        chain, metric = self._chain, self._tuning.metric
        refines = not self.tune or self._tuning.step_size.needs_parts
        return chain.trajectory(chain.position, metric, step_size, self.rng, reach, refines)

    def _n_tries(self, correction_rate: float) -> int:
        """More of them pay, the longer the trajectory and the poorer the correction."""
        wanted = int(max(self._tuning.n_steps, 16) * (1 - correction_rate) ** 2 / 2.2)
        return min(wanted, _MAX_TRIES) if wanted > 1 and self._chain.keep_leaves() else 1

    def _refit(self) -> None:
        """A new centring gives the chain's values a new position."""
        values = self._evaluator.named(self._chain.reached)
        self._tuning.refit(self._evaluator, self.rng)
        self._move_to(values)

    def _context_changed(self, point: Point) -> bool:
        return self._evaluator.context.load(point)

    def _move_to(self, point: Point) -> None:
        self._chain.place(self._evaluator.position(point, self.rng))

    def _begin(self, point: Point) -> None:
        """Disperse a chain's start. A possible point that is given without warm-up is kept."""
        evaluator, chain, rng = self._evaluator, self._chain, self.rng
        if not self.tune and not self._matches(point, self._default):
            chain.place(evaluator.position(point, rng))
            if chain.logp > -math.inf:
                return
        jittered = start.jittered(evaluator, evaluator.parameters(point), rng, by=1.0)
        pilot = self._pilot
        chain.place(settle(chain, start.climb(evaluator, jittered)[1], pilot.geometry, rng)[0])
        lost = evaluator.smooth(chain.position)[0] < pilot.floor - start.MINOR_PEAK
        if lost or chain.logp == -math.inf:
            chain.place(pilot.starts[rng.integers(len(pilot.starts))])
        if chain.logp == -math.inf:  # the data or another step's variables have changed
            self._pilot = run_pilot(chain, point, self._target_accept)
            self._start_tuning()
            chain.place(self._pilot.starts[0])


class ParameterNUTS(CountHMC):
    """Compiled NUTS for the parameters with the paths held fixed, to take turns with other steps.

    With no path to stand in for, the smooth density is the exact one and the correction accepts.
    """

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        name: kind
        for name, kind in CountHMC.stats_dtypes_shapes.items()
        if name != "correction_rate"
    }
    progress_columns = CountHMC.progress_columns[:2]

    def _need_path(self, model: pm.Model) -> None:
        pass

    def _take_turns(self) -> None:
        """The path holds the parameters near where they are, however long a trajectory is."""
        super()._take_turns()
        self._chain.max_depth = min(self._chain.max_depth, _SHORT_DEPTH + 1)

    def _begin(self, point: Point) -> None:
        self._move_to(point)

    def _update(self) -> tuple[Values, Values]:
        values, stats = super()._update()
        del stats["correction_rate"]
        return values, stats
