"""One run of `sample_smc` (Finke et al. 2019, Algorithm 4), a temperature at a time."""

import dataclasses
import functools
import logging
import math
from typing import NoReturn

import numpy as np

from pymc_popssm.kernels.blocks import LANES
from pymc_popssm.samplers.filters import filter_tuning
from pymc_popssm.samplers.filters.forward.trellis import TooLarge
from pymc_popssm.samplers.filters.runner import METHODS, FilterSettings
from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.smc.mixture import Mixture
from pymc_popssm.samplers.smc.modes import Modes, find_modes
from pymc_popssm.samplers.smc.moves import Moves
from pymc_popssm.samplers.smc.pilot import LikelihoodChoice, PoorSurrogate, has_filter
from pymc_popssm.samplers.smc.posterior import COUNTS, PRIOR, Density, PosteriorTarget
from pymc_popssm.samplers.smc.scoring import TermEvaluator
from pymc_popssm.samplers.smc.stages import Pass, SMCOptions, Stage, plan
from pymc_popssm.samplers.smc.tempering import Particles, temper, weighted

_log = logging.getLogger("pymc.popssm")

#: A surrogate that is more temperatures than this from the posterior saves no filters.
_FURTHEST_SURROGATE = 4
#: A main pass that ends far from its reference is made again, but a run must end.
_MOST_MAIN_PASSES = 3


@dataclasses.dataclass
class FinishedRun:
    """A finished run. ``values`` are by value variable, and ``statistics`` are numbers."""

    values: dict[str, np.ndarray]
    statistics: dict[str, float]


class EvidenceRun:
    """All of a run's state, so that any worker can take its next step."""

    def __init__(self, options: SMCOptions, seed: np.random.SeedSequence) -> None:
        self._options, self._rng = options, np.random.default_rng(seed)
        self.outcome: FinishedRun | None = None
        #: The passes so far, and the stages that are left of the last.
        self._passes: list[Pass] = []
        self._stages: list[Stage] = []
        self._likelihood = LikelihoodChoice(options, self._rng)
        self._moves = Moves(self._rng)
        self._modes: Modes | None = None
        self._n_filters = 0

    @property
    def progress(self) -> tuple[float, str]:
        """Roughly the share that is done, and what the run is doing."""
        if not self._stages:
            return (0.0, "starting again") if self.outcome is None else (1.0, "finished")
        temperature = self._particles.temperature % 1
        has_counts = self._stages[0].end is not Density.GIVEN_OTHER_DATA
        # Temperatures rise geometrically, so a root of them is nearer to the time spent.
        share = 0.5 * (not self._is_pilot) + has_counts * (0.1 + 0.4 * temperature**0.25)
        data = "counts" if has_counts else "other data"
        return share, f"{self._passes[-1].value}, {data}, temperature {temperature:.2g}"

    @property
    def _is_pilot(self) -> bool:
        return not self._passes or self._passes[-1] is Pass.PILOT

    def step(self, evaluator: TermEvaluator) -> None:
        """Take one temperature. A run that must give up its sums or its surrogate starts again."""
        self._likelihood.load(evaluator, self._is_pilot)
        try:
            if not self._passes:
                self._begin(evaluator, Pass.PILOT, None)
            with np.errstate(over="ignore", invalid="ignore"):
                self._temper(evaluator)
            if not self._stages:
                self._end_pass(evaluator)
            self._likelihood.save(evaluator)
        except TooLarge as refusal:
            _log.debug("SMC starts again with a particle filter. %s", refusal)
            self._likelihood.windows, self._passes, self._stages = {}, [], []
        except PoorSurrogate as refusal:
            _log.debug("SMC starts again with no surrogate. %s", refusal)
            self._likelihood.allows_surrogate, self._passes, self._stages = False, [], []

    def _begin(
        self, evaluator: TermEvaluator, kind: Pass, reference: Student | Mixture | None
    ) -> None:
        # A prior that depends on a path has no density of its own, so a fit to it must serve.
        from_prior = reference is None and evaluator.model.prior.stands_alone
        self._passes.append(kind)
        self._stages = plan(
            kind,
            Density.PRIOR if from_prior else Density.REFERENCE,
            self._options,
            evaluator.n,
            surrogate=self._likelihood.uses_surrogate(evaluator),
            regimes=bool(evaluator.estimator.regimes),
            modes=isinstance(reference, Mixture),
        )
        n = self._stages[0].n_particles
        if reference is None:
            parameters = evaluator.from_prior(n, self._rng)
            if not from_prior:
                reference = Student.fit(parameters[np.isfinite(parameters).all(axis=1)])
        if reference is not None:
            parameters = reference.draw(n, self._rng)
        self._reference, self._particles = reference, Particles(evaluator.with_paths(parameters))
        self._n_temperatures, self._has_mixed = 0, True

    def _temper(self, evaluator: TermEvaluator) -> None:
        particles, stage = self._particles, self._stages[0]
        has_surrogate = Density.SURROGATE in (stage.start, stage.end)
        target = PosteriorTarget(evaluator, self._reference, has_surrogate)
        if particles.temperature == 1:
            self._enter(stage, target)
        move = functools.partial(self._move, stage, target)
        temper(particles, stage.start.value, stage.end.value, move, self._rng, pause=True)
        self._n_filters += target.n_filters
        self._n_temperatures += 1
        if particles.temperature == 1:
            del self._stages[0]
        if self._is_pilot and self._likelihood.uses_surrogate(evaluator):
            self._review_surrogate(stage, target)

    def _enter(self, stage: Stage, target: PosteriorTarget) -> None:
        """Give the particles this stage's terms, and check that some can take it."""
        particles, evaluator = self._particles, target.evaluator
        particles.keep(np.arange(0, len(particles), len(particles) // stage.n_particles))
        particles.terms = target.cheap_terms(particles.states, self._rng)
        if stage.end is Density.POSTERIOR and self._is_pilot:
            self._likelihood.first_estimates(target, particles)
        elif stage.end is Density.POSTERIOR:
            target.estimate(particles.states, particles.terms, self._rng)

        lost = np.isinf(particles.log_weights(stage.start.value, stage.end.value))
        # A Kalman filter that fails where the posterior has mass would hide that mass.
        is_failing = lost.all() or (stage.end is Density.SURROGATE and lost.mean() > 0.5)
        if is_failing and self._is_pilot and self._likelihood.uses_surrogate(evaluator):
            raise PoorSurrogate("A filter fails for most of the particles.")
        if lost.all() and evaluator.estimator.exact:
            raise TooLarge("The data are impossible within these windows.")
        if lost.all():
            self._explain(evaluator)

    def _move(self, stage: Stage, target: PosteriorTarget, powers: Vector) -> None:
        particles = self._particles
        if self._is_pilot and powers[COUNTS]:
            self._likelihood.adapt(target, particles, powers[COUNTS])
        tolerance = stage.final_tolerance if particles.temperature == 1 else stage.tolerance
        self._moves.run(particles, target, powers, tolerance, stage.effort * target.budget)
        self._has_mixed &= particles.excess_variance <= stage.tolerance

    def _review_surrogate(self, stage: Stage, target: PosteriorTarget) -> None:
        """Refuse one that is far off, and look for more modes on one that may hide them."""
        particles, evaluator = self._particles, target.evaluator
        if particles.temperature < 1:
            if stage.start is Density.SURROGATE and particles.n_temperatures == _FURTHEST_SURROGATE:
                raise PoorSurrogate("The Kalman filter is far from the particle filter.")
            return
        may_hide_modes = evaluator.n and (evaluator.estimator.regimes or not self._has_mixed)
        if stage.end is Density.SURROGATE and may_hide_modes:
            powers = np.array(Density.SURROGATE.value)
            self._modes = find_modes(
                lambda points: weighted(target.cheap_terms(points, self._rng), powers),
                particles.states[:, : evaluator.n],
                self._rng,
            )

    def _end_pass(self, evaluator: TermEvaluator) -> None:
        points = self._particles.states[:, : evaluator.n]
        if self._passes[-1] is Pass.MAIN and not self._must_repeat(points):
            self._finish(evaluator)
            return
        self._likelihood.settle(evaluator, self._particles.states)
        if not self._options.importance_stage:
            self._begin(evaluator, Pass.MAIN, None)
        elif self._modes is None or not self._likelihood.uses_surrogate(evaluator):
            self._begin(evaluator, Pass.MAIN, Student.fit(points))
        elif self._is_pilot:
            self._begin(evaluator, Pass.REFIT, self._modes.mixture)
        else:
            self._begin(evaluator, Pass.MAIN, self._modes.mixture.refitted(points))

    def _must_repeat(self, points: Vector) -> bool:
        """Whether the main pass ended over one scale from its t distribution. The pilot must then
        have lagged, and weights from a fit that misses the posterior are mostly too low."""
        if not isinstance(self._reference, Student) or not self._options.importance_stage:
            return False
        distance = self._reference.squared_length(points.mean(axis=0) - self._reference.mean)
        # What chance gives, if the pilot and this pass together are worth a tenth of the draws.
        noise = 10 * points.shape[1] / len(points)
        return bool(distance > 1 + noise) and self._passes.count(Pass.MAIN) < _MOST_MAIN_PASSES

    def _explain(self, evaluator: TermEvaluator) -> NoReturn:
        best = evaluator.rounded(self._particles.states)[self._particles.terms[:, PRIOR].argmax()]
        evaluator.forgiving = False
        if evaluator.counts(best[None], self._rng)[0] > -math.inf and self._options.linear_gaussian:
            raise ValueError("The linear-Gaussian approximation fails at every draw of the prior.")
        raise ValueError(evaluator.estimator.explain(best, evaluator.model.prior.point))

    def _finish(self, evaluator: TermEvaluator) -> None:
        estimator, particles, rng = evaluator.estimator, self._particles, self._rng
        states = evaluator.rounded(particles.states)
        n_particles = (
            estimator.settings.n_particles if has_filter(evaluator) or not estimator.exact else 0
        )
        if evaluator.n_kalman_filters and estimator.runners:
            n_particles, states = evaluator.n_kalman_filters, _with_paths(evaluator, states, rng)
        missed = self._modes.missed_share(states[:, : evaluator.n]) if self._modes else 0.0
        self.outcome = FinishedRun(
            estimator.values(rng.permutation(states)),
            {
                "log_marginal_likelihood": particles.log_evidence,
                "log_marginal_likelihood_error": math.hypot(particles.log_evidence_error, missed),
                "n_temperatures": self._n_temperatures,
                "n_particles": int(n_particles),
                "n_filter_runs": self._n_filters,
                "bridged": int(self._likelihood.uses_surrogate(evaluator)),
            },
        )
        del self._particles


def _with_paths(evaluator: TermEvaluator, states: Vector, rng: np.random.Generator) -> Vector:
    """Paths for the linear-Gaussian posterior. It is approximate, so a modest filter will do."""
    estimator, point = evaluator.estimator, evaluator.model.prior.point
    estimator.settings = FilterSettings(LANES)
    filter_tuning.choose_filter(estimator, states[0], rng, METHODS, most=1024)
    return np.array([filter_tuning.find_paths(estimator, [state], point, rng) for state in states])
