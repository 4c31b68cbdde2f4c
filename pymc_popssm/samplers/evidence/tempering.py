"""One run of the SMC sampler (Finke et al. 2019, Algorithm 4), a temperature at a time.

A run makes two passes. The *scout* tempers from the prior with few particles, and enlarges its
filter as it goes; it only serves to fit a t distribution and to choose a filter. The second pass
tempers from that distribution with that filter, and gives the draws and the evidence. If it
ends far from where it began, it counts as more scouting and is made again.

Where the scout finds that a Kalman filter is close to the particle filter, both passes reach the
exact posterior by way of the approximate one.
"""

import dataclasses
import itertools
import math

import numpy as np
from scipy.special import logsumexp

from pymc_popssm.kernels.blocks import LANES
from pymc_popssm.samplers.filters import filter_tuning
from pymc_popssm.samplers.filters.runner import METHODS, Settings
from pymc_popssm.samplers.filters.scoring import Scorer
from pymc_popssm.samplers.shared.conditional import Vector
from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.shared.tempered_particles import (
    COUNTS,
    KALMAN,
    PRIOR,
    Cloud,
    systematic,
    weighted,
)

_REFERENCE, _PRIOR, _OTHER_DATA, _APPROXIMATE, _POSTERIOR = np.array(
    [[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 1, 1, 0, 0], [0, 1, 1, 1, 0], [0, 1, 1, 0, 1]], float
)
_CONDITIONAL_ESS = 0.5
_MAX_PARTICLES, _MAX_STEPS = 8192, 2000
_N_KALMAN_FILTERS = 16
_LONGEST_BRIDGE = 4  # steps
_FURTHEST_MISS = 1.0  # in squared scales of the t distribution, beyond Monte Carlo noise


@dataclasses.dataclass(frozen=True)
class Options:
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
        Settings(1 if self.n_particles is None else self.n_particles)


@dataclasses.dataclass
class Outcome:
    """A finished run. ``values`` are by value variable, and ``statistics`` are numbers."""

    values: dict[str, np.ndarray]
    statistics: dict[str, float]


class Run:
    """All of a run's state, so that any worker can take its next step."""

    def __init__(self, options: Options, seed: np.random.SeedSequence) -> None:
        self.options = options
        self.outcome: Outcome | None = None
        self._rng, self._scouting = np.random.default_rng(seed), True
        self._settings = Settings(options.n_particles or LANES)
        self._bridges = options.importance_stage
        self._legs: list[tuple[Vector, Vector]] = []
        self._temperature, self._n_filters, self._n_fits = 0.0, 0, 0

    @property
    def progress(self) -> tuple[float, str]:
        """Roughly the share that is done, and what the run is doing."""
        if self.outcome is not None:
            return 1.0, "finished"
        counts = bool(self._legs[0][1][KALMAN:].any())
        share = 0.5 * (not self._scouting) + counts * (0.1 + 0.4 * self._temperature**0.25)
        name = ("scouting the " if self._scouting else "") + ("counts" if counts else "other data")
        return share, f"{name}, temperature {self._temperature:.2g}"

    def step(self, scorer: Scorer) -> None:
        scorer.estimator.settings, scorer.forgiving = self._settings, self._scouting
        if self.options.linear_gaussian:
            scorer.n_kalman_filters = int(self.options.n_particles or _N_KALMAN_FILTERS)
        if not self._legs:
            self._begin(scorer, None)
        with np.errstate(over="ignore", invalid="ignore"):
            if not self._temper(scorer):
                self._bridges = False
                self._begin(scorer, None)
        if self._temperature == 1:
            self._legs, self._temperature, self._n_in_leg = self._legs[1:], 0.0, 0
        if not self._legs and (self._scouting or self._missed(scorer)):
            self._end_scouting(scorer)
        elif not self._legs:
            self._finish(scorer)
        self._settings = scorer.estimator.settings

    def _begin(self, scorer: Scorer, reference: Student | None) -> None:
        options, rng = self.options, self._rng
        count = int(max(options.draws // 4, 10 * scorer.n, 50) if self._scouting else options.draws)
        if reference is None and not scorer.model.prior.stands_alone:
            draws = scorer.from_prior(count, rng)
            reference = Student(draws[np.isfinite(draws).all(axis=1)])
        if reference is None:
            parameters = scorer.from_prior(count, rng)
            route = [_PRIOR, _OTHER_DATA] if options.tempering == "refined" else [_PRIOR]
        else:
            parameters, route = reference.draw(count, rng), [_REFERENCE]
        self._bridges &= bool(scorer.model.linearised) and not options.linear_gaussian
        route += [_APPROXIMATE] if self._bridges or options.linear_gaussian else []
        route += [] if options.linear_gaussian else [_POSTERIOR]
        self._cloud, self._legs = Cloud(scorer, parameters, reference), [*itertools.pairwise(route)]
        self._log_evidence, self._temperature, self._n_steps, self._n_in_leg = 0.0, 0.0, 0, 0
        self._influence = np.zeros(count)

    def _temper(self, scorer: Scorer) -> bool:
        """Reweight, resample and move. Returns False if the scout finds the bridge unsound."""
        cloud, rng, (start, end) = self._cloud, self._rng, self._legs[0]
        if self._temperature == 0 and end[KALMAN]:
            cloud.estimate(scorer, KALMAN, rng)
        elif self._temperature == 0 and end[COUNTS]:
            self._first_estimates(scorer, bool(start[KALMAN]))
        gain = weighted(cloud.terms, end - start)
        gain[~(gain < math.inf)] = -math.inf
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
            self._explain(scorer)
        if self._n_steps > _MAX_STEPS:
            raise ValueError(f"Tempering has not ended after {_MAX_STEPS} steps. Check the priors.")

        rise = _rise(gain, 1 - self._temperature)
        self._temperature = 1.0 if rise == 1 - self._temperature else self._temperature + rise
        n, total = len(gain), float(logsumexp(rise * gain))
        weights = np.exp(rise * gain - total)
        self._log_evidence += total - math.log(n)
        self._influence += np.bincount(cloud.founders, weights - 1 / n, n)
        cloud.keep(systematic(rise * gain, n, rng))

        powers = start + self._temperature * (end - start)
        if self._scouting and powers[COUNTS] and self._tune_filter(scorer, powers[COUNTS] ** 2, 2):
            stale = cloud.terms[:, COUNTS].copy()
            cloud.estimate(scorer, COUNTS, rng)
            np.copyto(cloud.terms[:, COUNTS], stale, where=cloud.terms[:, COUNTS] == -math.inf)
        cloud.mutate(scorer, powers, self._memory(), rng)
        return True

    def _memory(self) -> float:
        """How strongly the particles may stay correlated with where they were."""
        start, end = self._legs[0]
        if not self._scouting and not self.options.importance_stage:
            return 0.2  # over many steps, any lag in the tails would add up
        is_last = self._temperature == 1 and len(self._legs) == 1
        # After a bridge the particles are already spread, and only their copies need to part.
        hurried = (self._scouting and end[COUNTS]) or start[KALMAN]
        return (0.3 if is_last else 0.5) + 0.2 * bool(hurried)

    def _explain(self, scorer: Scorer) -> None:
        best = scorer.rounded(self._cloud.states)[self._cloud.terms[:, PRIOR].argmax()]
        scorer.forgiving = False
        if scorer.counts(best[None], self._rng)[0] > -math.inf and self.options.linear_gaussian:
            raise ValueError("The linear-Gaussian approximation fails at every draw of the prior.")
        raise ValueError(scorer.estimator.explain(best, scorer.model.prior.point))

    @property
    def _tunes_filter(self) -> bool:
        return self.options.n_particles is None and not self.options.linear_gaussian

    def _first_estimates(self, scorer: Scorer, on_bridge: bool) -> None:
        cloud, estimator = self._cloud, scorer.estimator
        if self._scouting and on_bridge:
            self._tune_filter(scorer, 1.0, 0.0)
        cloud.estimate(scorer, COUNTS, self._rng)
        while (
            self._scouting and self._tunes_filter and np.isinf(cloud.terms[:, COUNTS]).mean() > 0.8
        ):
            if (size := 4 * estimator.settings.n_particles) > _MAX_PARTICLES:
                return
            estimator.settings = dataclasses.replace(estimator.settings, n_particles=size)
            cloud.estimate(scorer, COUNTS, self._rng)

    def _tune_filter(self, scorer: Scorer, weight: float, tolerated: float) -> bool:
        """Choose the filter afresh if the variance of its log-estimate, weighted, is too high."""
        estimator, states = scorer.estimator, self._cloud.states
        if not self._tunes_filter or not (estimator.runners or estimator.marginal.externals):
            return False
        probes, before = scorer.rounded(states[:: len(states) // 12][:12]), estimator.settings
        if weight * filter_tuning.noise(estimator, probes, self._rng) < tolerated:
            return False
        methods = METHODS if estimator.runners else METHODS[:1]
        harm = weight * (0.5 if tolerated else 1.0)
        filter_tuning.choose_filter(estimator, probes, self._rng, methods, _MAX_PARTICLES, harm)
        return estimator.settings != before

    def _missed(self, scorer: Scorer) -> bool:
        """Whether the second pass ended far from its t distribution. The scout must then have
        lagged behind its target, and weights from a fit that misses the posterior are too low."""
        cloud = self._cloud
        if not self.options.importance_stage or cloud.reference is None:
            return False
        shift = cloud.states[:, : scorer.n].mean(axis=0) - cloud.reference.mean
        distance = float(cloud.reference.squared_length(shift[None])[0])
        return distance > _FURTHEST_MISS + 10 * scorer.n / len(cloud.states) and self._n_fits < 3

    def _end_scouting(self, scorer: Scorer) -> None:
        if not self._bridges:
            self._tune_filter(scorer, 1.0, 0.0)
        self._scouting, self._n_fits = False, self._n_fits + 1
        self._n_filters += self._cloud.n_filters
        fit = Student(self._cloud.states[:, : scorer.n])
        self._begin(scorer, fit if self.options.importance_stage else None)

    def _finish(self, scorer: Scorer) -> None:
        estimator, rng = scorer.estimator, self._rng
        states, n_particles = scorer.rounded(self._cloud.states), estimator.settings.n_particles
        if self.options.linear_gaussian and estimator.runners:
            n_particles = scorer.n_kalman_filters
            estimator.settings = Settings(LANES)
            filter_tuning.choose_filter(estimator, states[0], rng, METHODS, 1024)
            point = scorer.model.prior.point
            states = np.array(
                [filter_tuning.find_paths(estimator, [s], point, rng) for s in states]
            )
        self.outcome = Outcome(
            estimator.values(rng.permutation(states)),
            {
                "log_marginal_likelihood": self._log_evidence,
                # Families are nearly independent, so their shares of the error add in square
                # (Chan and Lai 2013).
                "log_marginal_likelihood_error": math.hypot(*self._influence),
                "n_temperatures": self._n_steps,
                "n_particles": int(n_particles),
                "n_filter_runs": self._n_filters + self._cloud.n_filters,
                "bridged": int(self._bridges),
            },
        )
        del self._cloud


def given_other_data(scorer: Scorer, rng: np.random.Generator) -> Vector:
    """Draws of the parameters, given only the data that need no filter."""
    cloud = Cloud(scorer, scorer.from_prior(max(2000, 40 * scorer.n), rng), None)
    left = 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        while left > 0:
            if np.isinf(gain := weighted(cloud.terms, _OTHER_DATA - _PRIOR)).all():
                raise ValueError("The other data have zero probability at every draw of the prior.")
            left -= (rise := _rise(gain, left))
            cloud.keep(systematic(rise * gain, len(gain), rng))
            cloud.mutate(scorer, _OTHER_DATA + left * (_PRIOR - _OTHER_DATA), 0.3, rng)
    return cloud.states[:, : scorer.n]


def _rise(gain: Vector, most: float) -> float:
    """The rise in temperature that leaves the wanted ESS among the particles that survive."""
    gain = gain[gain > -math.inf] - gain.max()

    def too_far(rise: float) -> bool:
        weights = np.exp(rise * gain)
        return bool(weights.sum() ** 2 < _CONDITIONAL_ESS * len(gain) * np.square(weights).sum())

    if not too_far(most):
        return most
    low, high = math.log(0.1 / -gain.min()), math.log(most)
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (low, middle) if too_far(math.exp(middle)) else (middle, high)
    return math.exp(low)
