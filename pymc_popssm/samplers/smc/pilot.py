"""How a run gets the counts' likelihood, and how its pilot pass chooses that.

The pilot changes its filter, and its windows for summing out, as it goes. Its evidence is never
used, so that biases nothing.
"""

import dataclasses
import math

import numpy as np

from pymc_popssm.errors import Refusal
from pymc_popssm.kernels.blocks import LANES
from pymc_popssm.samplers.filters import filter_tuning
from pymc_popssm.samplers.filters.forward.exact import ExactFilter
from pymc_popssm.samplers.filters.forward.factors import Places
from pymc_popssm.samplers.filters.runner import METHODS, FilterSettings
from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.smc.posterior import COUNTS, Density, PosteriorTarget
from pymc_popssm.samplers.smc.scoring import TermEvaluator
from pymc_popssm.samplers.smc.stages import SMCOptions
from pymc_popssm.samplers.smc.tempering import Particles, weighted

#: A run makes some 10,000 estimates, so a filter that is larger than this would take hours.
_MAX_PARTICLES = 8192
#: The Kalman filters of the linear-Gaussian approximation, unless the user says.
_N_KALMAN_FILTERS = 16
#: The variance of a tempered log-estimate at which most moves stick (Doucet et al. 2015), and the
#: share of first estimates that may be zero. Past either, the filter is enlarged.
_STICKING_VARIANCE, _MOST_DEAD = 2.0, 0.8
#: The states at which a filter's noise is measured, and those that the windows must cover.
_N_NOISE_PROBES, _N_WINDOW_PROBES = 12, 48


class PoorSurrogate(Refusal):
    """The Kalman filter's posterior is too far from the exact one to lead to it."""


class LikelihoodChoice:
    """The filter, the windows, and whether to use the surrogate. It travels between workers."""

    def __init__(self, options: SMCOptions, rng: np.random.Generator) -> None:
        self._options, self._rng = options, rng
        self._filter = FilterSettings(options.n_particles or LANES)
        #: For each population that is summed out. At first, all that can be are.
        self.windows: dict[int, Places] | None = None
        self.allows_surrogate = options.importance_stage and not options.linear_gaussian

    def load(self, evaluator: TermEvaluator, is_pilot: bool) -> None:
        """Set a worker up afresh, so that the result is the same on any of them."""
        programs, estimator = evaluator.model.exact, evaluator.estimator
        windows = dict.fromkeys(programs) if self.windows is None else self.windows
        estimator.exact = {i: ExactFilter(programs[i], each) for i, each in windows.items()}
        estimator.settings = self._filter
        evaluator.forgiving = estimator.is_rough = is_pilot
        evaluator.trust_kalman(self.uses_surrogate(evaluator))
        if self._options.linear_gaussian:
            evaluator.n_kalman_filters = int(self._options.n_particles or _N_KALMAN_FILTERS)

    def save(self, evaluator: TermEvaluator) -> None:
        self._filter = evaluator.estimator.settings
        self.windows = {i: exact.windows for i, exact in evaluator.estimator.exact.items()}

    def uses_surrogate(self, evaluator: TermEvaluator) -> bool:
        return (
            self.allows_surrogate
            and bool(evaluator.model.linearised)
            and not evaluator.estimator.exact
        )

    def first_estimates(self, target: PosteriorTarget, particles: Particles) -> None:
        """Make them, with a filter or windows under which enough of the particles survive."""
        evaluator, estimator = target.evaluator, target.evaluator.estimator
        if self.uses_surrogate(evaluator):  # so the particles are already near the posterior
            self._choose_filter(evaluator, particles.states, harm=1.0)
        for i, exact in estimator.exact.items():
            median = np.nanmedian(evaluator.rounded(particles.states), axis=0)
            exact.load(estimator.table(i, median))
            exact.make_possible()
        target.estimate(particles.states, particles.terms, self._rng)
        while (
            self._is_tunable(evaluator) and np.isinf(particles.terms[:, COUNTS]).mean() > _MOST_DEAD
        ):
            size = 4 * estimator.settings.n_particles
            if size > _MAX_PARTICLES:
                return
            estimator.settings = dataclasses.replace(estimator.settings, n_particles=size)
            target.estimate(particles.states, particles.terms, self._rng)

    def adapt(self, target: PosteriorTarget, particles: Particles, power: float) -> None:
        """Keep up with the particles, whose counts' likelihood has this power."""
        evaluator, estimator = target.evaluator, target.evaluator.estimator
        states, before = particles.states, estimator.settings
        best = weighted(particles.terms, np.array(Density.POSTERIOR.value)).argmax()
        widened = estimator.fit_windows(evaluator.rounded(states[[best]]), False, self._rng)
        if self._is_tunable(evaluator):
            probes = _spaced(evaluator, states, _N_NOISE_PROBES)
            noise = filter_tuning.noise(estimator, probes, self._rng)
            if power**2 * noise >= _STICKING_VARIANCE:
                # A pilot need not mix well, so noise does it half the harm.
                self._choose_filter(evaluator, states, harm=0.5 * power**2)
        if widened or estimator.settings != before:
            stale = particles.terms[:, COUNTS].copy()
            target.estimate(states, particles.terms, self._rng)
            fresh = particles.terms[:, COUNTS]
            np.copyto(fresh, stale, where=fresh == -math.inf)

    def settle(self, evaluator: TermEvaluator, states: Vector) -> None:
        """Choose for the next pass, from draws of the posterior."""
        probes = _spaced(evaluator, states, _N_WINDOW_PROBES)
        evaluator.estimator.fit_windows(probes, True, self._rng)
        if not self.uses_surrogate(evaluator):
            self._choose_filter(evaluator, states, harm=1.0)

    def _is_tunable(self, evaluator: TermEvaluator) -> bool:
        options = self._options
        return options.n_particles is None and not options.linear_gaussian and has_filter(evaluator)

    def _choose_filter(self, evaluator: TermEvaluator, states: Vector, harm: float) -> None:
        if self._is_tunable(evaluator):
            estimator, probes = evaluator.estimator, _spaced(evaluator, states, _N_NOISE_PROBES)
            methods = METHODS if estimator.runners else METHODS[:1]
            filter_tuning.choose_filter(estimator, probes, self._rng, methods, _MAX_PARTICLES, harm)


def has_filter(evaluator: TermEvaluator) -> bool:
    """Whether anything is left to a particle filter."""
    estimator = evaluator.estimator
    return len(estimator.runners) > len(estimator.exact) or bool(estimator.marginal.externals)


def _spaced(evaluator: TermEvaluator, states: Vector, n: int) -> Vector:
    """Rows from all along the sample, and so from different families."""
    return evaluator.rounded(states[np.arange(n) * len(states) // n])
