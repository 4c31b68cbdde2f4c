"""One run of the SMC sampler (Finke et al. 2019, Algorithm 4), a temperature at a time.

A run makes two passes. The *scout* tempers from the prior with few particles, and enlarges its
filter as it goes; it only serves to fit a t distribution and to choose a filter. The second pass
tempers from that distribution with that filter, and gives the draws and the evidence. If it
ends far from where it began, it counts as more scouting and is made again.

Where the scout finds that a Kalman filter is close to the particle filter, both passes reach the
exact posterior by way of the approximate one. A scout that mixes poorly there, or meets regimes,
may have missed a mode, so it searches for more. The second pass then starts from a mixture over the
modes. It crosses to the bridge with a crowd of particles, after a rehearsal that refits that.

Small counts are summed out. The scout does so within windows that it widens as it would enlarge a
filter, and the second pass widens them for every particle.
"""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from pymc_popssm.kernels.blocks import LANES
from pymc_popssm.samplers.filters import filter_tuning
from pymc_popssm.samplers.filters.forward.exact import ExactFilter
from pymc_popssm.samplers.filters.forward.trellis import TooLarge
from pymc_popssm.samplers.filters.runner import METHODS, FilterSettings
from pymc_popssm.samplers.shared.conditional import Vector
from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.smc.exploring import Exploration, explore
from pymc_popssm.samplers.smc.mixture import Mixture
from pymc_popssm.samplers.smc.scoring import TermEvaluator
from pymc_popssm.samplers.smc.tempered_particles import (
    COUNTS,
    KALMAN,
    PRIOR,
    Density,
    TemperedParticles,
    weighted,
)

_MAX_PARTICLES, _MAX_STEPS = 8192, 2000
_N_KALMAN_FILTERS, _CROWD = 16, 2
_LONGEST_BRIDGE = 4  # steps
#: Shares of the usual budget for moves: up to a bridge that has regimes, and on from any bridge.
_ONTO_REGIMES, _OFF_BRIDGE = 0.2, 0.1
_FURTHEST_MISS = 1.0  # in squared scales of the t distribution, beyond Monte Carlo noise


@dataclasses.dataclass(frozen=True)
class SMCOptions:
    """The arguments of `sample_smc` that affect a run's result."""

    draws: int = 1000
    tempering: str = "refined"
    importance_stage: bool = True
    n_particles: int | None = None
    linear_gaussian: bool = False

    def __post_init__(self) -> None:
        if not self.draws >= 50 or self.draws % 1:
            raise ValueError(f"`draws` must be 50 or more, and whole, not {self.draws}.")
        if self.tempering not in ("refined", "standard"):
            raise ValueError(f"`tempering` is 'refined' or 'standard', not {self.tempering!r}.")
        FilterSettings(1 if self.n_particles is None else self.n_particles)


@dataclasses.dataclass
class FinishedRun:
    """A finished run. ``values`` are by value variable, and ``statistics`` are numbers."""

    values: dict[str, np.ndarray]
    statistics: dict[str, float]


class TemperingRun:
    """All of a run's state, so that any worker can take its next step."""

    def __init__(self, options: SMCOptions, seed: np.random.SeedSequence) -> None:
        self.options = options
        self.outcome: FinishedRun | None = None
        self._rng, self._scouting = np.random.default_rng(seed), True
        self._settings = FilterSettings(options.n_particles or LANES)
        self._bridges = options.importance_stage
        self._legs: list[tuple[Vector, Vector]] = []
        self._temperature, self._n_filters, self._n_fits = 0.0, 0, 0
        self._windows: dict[int, Any] | None = None
        self._explored: Exploration | None = None
        self._may_hide_modes = False

    @property
    def progress(self) -> tuple[float, str]:
        """Roughly the share that is done, and what the run is doing."""
        if self.outcome is not None:
            return 1.0, "finished"
        counts = bool(self._legs[0][1][KALMAN:].any())
        share = 0.5 * (not self._scouting) + counts * (0.1 + 0.4 * self._temperature**0.25)
        name = ("scouting the " if self._scouting else "") + ("counts" if counts else "other data")
        return share, f"{name}, temperature {self._temperature:.2g}"

    @property
    def _crowd(self) -> int:
        """The particles for each draw, on the way to the bridge."""
        from_modes = self._explored and self._bridges and self.options.importance_stage
        return _CROWD if from_modes and not self._scouting else 1

    def step(self, scorer: TermEvaluator) -> None:
        programs, estimator = scorer.model.exact, scorer.estimator
        windows = dict.fromkeys(programs) if self._windows is None else self._windows
        # Each step lays its windows out afresh, so that the result is the same on any worker.
        estimator.exact = {i: ExactFilter(programs[i], each) for i, each in windows.items()}
        try:
            self._step(scorer)
            self._windows = {i: exact.windows for i, exact in estimator.exact.items()}
        except TooLarge:
            self._windows, self._legs, self._scouting = {}, [], True
            self._bridges = self.options.importance_stage
            self.step(scorer)

    def _step(self, scorer: TermEvaluator) -> None:
        scorer.estimator.settings = self._settings
        scorer.forgiving = scorer.estimator.is_rough = self._scouting
        if self.options.linear_gaussian:
            scorer.n_kalman_filters = int(self.options.n_particles or _N_KALMAN_FILTERS)
        if not self._legs:
            self._begin(scorer, None)
        scorer.trust_kalman(self._bridges)
        with np.errstate(over="ignore", invalid="ignore"):
            if not self._temper(scorer):
                self._bridges = False
                self._begin(scorer, None)
        if self._temperature == 1:
            self._legs, self._temperature, self._n_in_leg = self._legs[1:], 0.0, 0
        is_rehearsal = self._crowd > 1 and self._n_fits == 1 and len(self._legs) == 1
        if is_rehearsal or (not self._legs and (self._scouting or self._missed(scorer))):
            self._end_scouting(scorer)
        elif not self._legs:
            self._finish(scorer)
        self._settings = scorer.estimator.settings

    def _begin(self, scorer: TermEvaluator, reference: Student | Mixture | None) -> None:
        options, rng = self.options, self._rng
        count = int(max(options.draws // 4, 10 * scorer.n, 50) if self._scouting else options.draws)
        count *= self._crowd
        if reference is None and not scorer.model.prior.stands_alone:
            draws = scorer.from_prior(count, rng)
            reference = Student(draws[np.isfinite(draws).all(axis=1)])
        if reference is None:
            parameters = scorer.from_prior(count, rng)
            route = (
                [Density.PRIOR, Density.GIVEN_OTHER_DATA]
                if options.tempering == "refined"
                else [Density.PRIOR]
            )
        else:
            parameters, route = reference.draw(count, rng), [Density.REFERENCE]
        self._bridges &= bool(scorer.model.linearised) and not options.linear_gaussian
        self._bridges &= not scorer.estimator.exact
        route += [Density.APPROXIMATE] if self._bridges or options.linear_gaussian else []
        route += [] if options.linear_gaussian else [Density.POSTERIOR]
        self._particles, self._legs = (
            TemperedParticles(scorer, parameters, reference),
            [*itertools.pairwise(route)],
        )
        self._temperature, self._n_steps, self._n_in_leg = 0.0, 0, 0

    def _temper(self, scorer: TermEvaluator) -> bool:
        """Reweight, resample and move. Returns False if the scout finds the bridge unsound."""
        particles, rng, (start, end) = self._particles, self._rng, self._legs[0]
        if self._temperature == 0 and end[KALMAN]:
            particles.estimate(scorer, KALMAN, rng)
        elif self._temperature == 0 and end[COUNTS]:
            particles.keep(np.arange(0, len(particles.states), self._crowd))
            self._first_estimates(scorer, bool(start[KALMAN]))
        gain = particles.gain(start, end)
        self._n_steps, self._n_in_leg = self._n_steps + 1, self._n_in_leg + 1
        if self._scouting and self._bridges:
            # A Kalman filter that fails where the posterior has mass would hide that mass.
            failing = end[KALMAN] and np.isinf(gain).mean() > 0.5
            if (
                failing
                or (end[COUNTS] and self._n_in_leg > _LONGEST_BRIDGE)
                or np.isinf(gain).all()
            ):
                return False
        if np.isinf(gain).all():
            if scorer.estimator.exact:
                raise TooLarge("The data are impossible within these windows.")
            self._explain(scorer)
        if self._n_steps > _MAX_STEPS:
            raise ValueError(f"Tempering has not ended after {_MAX_STEPS} steps. Check the priors.")

        self._temperature = particles.reweight(gain, self._temperature, rng)
        powers = start + self._temperature * (end - start)
        if (
            self._scouting
            and powers[COUNTS]
            and (self._widen_for_best(scorer) | self._tune_filter(scorer, powers[COUNTS] ** 2, 2))
        ):
            stale = particles.terms[:, COUNTS].copy()
            particles.estimate(scorer, COUNTS, rng)
            np.copyto(
                particles.terms[:, COUNTS], stale, where=particles.terms[:, COUNTS] == -math.inf
            )
        # A scout's last step off a bridge only shows that the bridge is sound.
        if not (self._scouting and start[KALMAN] and self._temperature == 1):
            has_mixed = particles.mutate(scorer, powers, self._memory(), rng, self._effort(scorer))
            if self._scouting and self._bridges and end[KALMAN] and scorer.n:
                self._may_hide_modes |= bool(scorer.estimator.regimes) or not has_mixed
                if self._temperature == 1 and self._may_hide_modes:
                    self._explore(scorer)
        return True

    def _explore(self, scorer: TermEvaluator) -> None:
        def log_density(parameters: Vector) -> Vector:
            total = scorer.cheap(parameters).sum(axis=1)
            live = total > -math.inf
            total[live] += scorer.kalman(parameters[live], self._rng)
            return total

        self._explored = explore(log_density, self._particles.states[:, : scorer.n], self._rng)

    def _effort(self, scorer: TermEvaluator) -> float:
        """Where a bridge is dear, modes are left to the search and the weights, not to moves."""
        end = self._legs[0][1]
        if not self._bridges or not end[KALMAN:].any():
            return 1.0
        if end[COUNTS]:
            return _OFF_BRIDGE
        return (_ONTO_REGIMES if scorer.estimator.regimes else 1.0) / self._crowd

    def _memory(self) -> float:
        """How strongly the particles may stay correlated with where they were."""
        start, end = self._legs[0]
        if not self._scouting and not self.options.importance_stage:
            return 0.2  # over many steps, any lag in the tails would add up
        is_last = self._temperature == 1 and len(self._legs) == 1
        # After a bridge the particles are already spread, and only their copies need to part.
        hurried = (self._scouting and end[COUNTS]) or start[KALMAN]
        return (0.3 if is_last else 0.5) + 0.2 * bool(hurried)

    def _explain(self, scorer: TermEvaluator) -> None:
        best = scorer.rounded(self._particles.states)[self._particles.terms[:, PRIOR].argmax()]
        scorer.forgiving = False
        if scorer.counts(best[None], self._rng)[0] > -math.inf and self.options.linear_gaussian:
            raise ValueError("The linear-Gaussian approximation fails at every draw of the prior.")
        raise ValueError(scorer.estimator.explain(best, scorer.model.prior.point))

    @property
    def _tunes_filter(self) -> bool:
        return self.options.n_particles is None and not self.options.linear_gaussian

    def _first_estimates(self, scorer: TermEvaluator, on_bridge: bool) -> None:
        particles, estimator = self._particles, scorer.estimator
        if self._scouting and on_bridge:
            self._tune_filter(scorer, 1.0, 0.0)
        for i, exact in estimator.exact.items() if self._scouting else ():
            exact.load(estimator.table(i, np.nanmedian(scorer.rounded(particles.states), axis=0)))
            exact.make_possible()
        particles.estimate(scorer, COUNTS, self._rng)
        while (
            self._scouting
            and self._tunes_filter
            and self._has_particles(scorer)
            and np.isinf(particles.terms[:, COUNTS]).mean() > 0.8
        ):
            if (size := 4 * estimator.settings.n_particles) > _MAX_PARTICLES:
                return
            estimator.settings = dataclasses.replace(estimator.settings, n_particles=size)
            particles.estimate(scorer, COUNTS, self._rng)

    @staticmethod
    def _has_particles(scorer: TermEvaluator) -> bool:
        estimator = scorer.estimator
        return len(estimator.runners) > len(estimator.exact) or bool(estimator.marginal.externals)

    def _fit_windows(self, scorer: TermEvaluator, states: Vector, trim: bool) -> bool:
        return scorer.estimator.fit_windows(scorer.rounded(states), trim, self._rng)

    def _widen_for_best(self, scorer: TermEvaluator) -> bool:
        best = weighted(self._particles.terms, Density.POSTERIOR).argmax()
        return self._fit_windows(scorer, self._particles.states[[best]], trim=False)

    def _tune_filter(self, scorer: TermEvaluator, weight: float, tolerated: float) -> bool:
        """Choose the filter afresh if the variance of its log-estimate, weighted, is too high."""
        estimator, states = scorer.estimator, self._particles.states
        if not self._tunes_filter or not self._has_particles(scorer):
            return False
        probes, before = scorer.rounded(states[:: len(states) // 12][:12]), estimator.settings
        if weight * filter_tuning.noise(estimator, probes, self._rng) < tolerated:
            return False
        methods = METHODS if estimator.runners else METHODS[:1]
        harm = weight * (0.5 if tolerated else 1.0)
        filter_tuning.choose_filter(estimator, probes, self._rng, methods, _MAX_PARTICLES, harm)
        return estimator.settings != before

    def _missed(self, scorer: TermEvaluator) -> bool:
        """Whether the second pass ended far from its t distribution. The scout must then have
        lagged behind its target, and weights from a fit that misses the posterior are too low."""
        particles = self._particles
        if not isinstance(particles.reference, Student) or not self.options.importance_stage:
            return False
        shift = particles.states[:, : scorer.n].mean(axis=0) - particles.reference.mean
        distance = float(particles.reference.squared_length(shift[None])[0])
        return (
            distance > _FURTHEST_MISS + 10 * scorer.n / len(particles.states) and self._n_fits < 3
        )

    def _end_scouting(self, scorer: TermEvaluator) -> None:
        states = self._particles.states
        self._fit_windows(scorer, states[:: len(states) // 48], trim=True)
        if not self._bridges:
            self._tune_filter(scorer, 1.0, 0.0)
        self._scouting, self._n_fits = False, self._n_fits + 1
        self._n_filters += self._particles.n_filters
        fit: Student | Mixture = Student(points := states[:, : scorer.n])
        if self._explored and self._crowd > 1:
            fit = self._explored.mixture
            fit = fit.refitted(points) if self._n_fits > 1 else fit
        self._begin(scorer, fit if self.options.importance_stage else None)

    def _finish(self, scorer: TermEvaluator) -> None:
        estimator, rng = scorer.estimator, self._rng
        states, n_particles = scorer.rounded(self._particles.states), estimator.settings.n_particles
        doubt = self._explored.doubt(states[:, : scorer.n]) if self._explored else 0.0
        if self.options.linear_gaussian and estimator.runners:
            n_particles = self.options.n_particles or _N_KALMAN_FILTERS
            estimator.settings = FilterSettings(LANES)
            filter_tuning.choose_filter(estimator, states[0], rng, METHODS, 1024)
            point = scorer.model.prior.point
            states = np.array(
                [filter_tuning.find_paths(estimator, [s], point, rng) for s in states]
            )
        self.outcome = FinishedRun(
            estimator.values(rng.permutation(states)),
            {
                "log_marginal_likelihood": self._particles.log_evidence,
                # Families are nearly independent, so their shares of the error add in square
                # (Chan and Lai 2013).
                "log_marginal_likelihood_error": math.hypot(*self._particles.influence, doubt),
                "n_temperatures": self._n_steps,
                "n_particles": int(n_particles)
                * (self._has_particles(scorer) or not estimator.exact),
                "n_filter_runs": self._n_filters + self._particles.n_filters,
                "bridged": int(self._bridges),
            },
        )
        del self._particles
