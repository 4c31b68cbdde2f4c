"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010)."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning
from pytensor.graph.basic import Variable

from pymc_popssm.compile.fallback import give_notice
from pymc_popssm.distributions.external import external_node
from pymc_popssm.samplers.filters import filter_tuning
from pymc_popssm.samplers.filters.marginal import LikelihoodEstimator, SplitDensity
from pymc_popssm.samplers.filters.runner import METHODS, FilterSettings
from pymc_popssm.samplers.pmcmc.proposals import Proposal
from pymc_popssm.samplers.shared import work
from pymc_popssm.samplers.shared.base import PopulationStep, Trial, Values, check_updates
from pymc_popssm.samplers.shared.laplace import climb, laplace
from pymc_popssm.samplers.shared.posterior import Point, Vector, compiled
from pymc_popssm.samplers.shared.progress import stage

_MAX_PARTICLES = 4096
_RECHOOSE_AT = 120  # warm-up draws, by when the chain has left the pilot's start
#: A chain sticks if the variance of its log-likelihood estimate is much above one.
_MOST_NOISE = 3


def proposals_per_effective_draw(n_parameters: int) -> int:
    """For a tuned random walk with no noise (Roberts, Gelman and Gilks 1997)."""
    return 3 * (n_parameters + 1)


@dataclasses.dataclass
class _Scored:
    """A state with the parts of its log-density. ``screen`` approximates ``estimate``."""

    state: Vector
    cheap: float
    screen: float = 0.0
    estimate: float = -math.inf
    rest: float = 0.0


class PMMH(PopulationStep):
    """Update the parameters with the paths summed out by a particle filter, and draw new paths.

    The filter's likelihood estimate is unbiased, so the posterior is exact for any number of
    particles. It stays exact beside other steps, and with terms that use a path directly.

    Parameters
    ----------
    vars : list of variables, optional
        As for `CountHMC`.
    n_particles : int, optional
        By default warm-up picks from 64 to 4096, to get the most mixing for the work.
    method : {"bootstrap", "guided", "auxiliary"}, optional
        See `ParticleFilter`. By default a pilot picks the most efficient.
    resampling, ess_threshold
        See `ParticleFilter`.
    delayed_acceptance : bool, default True
        Test a proposal on the priors and the other data before running the filter (Finke et al.
        2019, Algorithm 3).
    kalman_screen : bool, optional
        Add a Gaussian approximation of the counts' likelihood to that first test. By default it
        is added if a pilot finds it accurate.
    updates_per_draw : int, optional
        Proposals between stored draws. By default warm-up picks as many as their mixing needs.
    model, rng, initial_point, compile_kwargs, blocked, budget
        As for `CountHMC`.
    near : dict, optional
        A point that another sampler has found, where the search for a start begins.
    """

    name = "pmmh"
    advice = "Raise `n_particles`, try another `method`, or warm up for longer."
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "pmmh_acceptance": (np.float64, []),
        "filter_rate": (np.float64, []),
        "log_likelihood_estimate": (np.float64, []),
        "n_particles": (int, []),
        "n_proposals": (int, []),
        "n_failed_filters": (int, []),
        "warning": (SamplerWarning, None),
    }
    progress_columns = (("pmmh_acceptance", "Accept", ".2f"), ("n_particles", "Particles", "d"))

    tuned: ClassVar[dict[str, str]] = {
        "filter": "_estimator.settings",
        "updates": "_n_updates",
        **{k: f"_proposal._student.{k}" for k in ("mean", "root", "whitener")},
        **{k: f"_proposal._{k}" for k in ("covariance", "log_scale", "independent_share")},
    }
    adapting = "_proposal", "_n_tuned", "_next_refit", "_trace"

    _one_at_a_time, _harm = False, filter_tuning.STICKY

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        n_particles: int | None = None,
        method: str | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        delayed_acceptance: bool = True,
        kalman_screen: bool | None = None,
        updates_per_draw: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
        budget: work.Budget | None = None,
        near: Point | None = None,
    ) -> None:
        check_updates(updates_per_draw)
        size = 128 if n_particles is None else n_particles
        settings = FilterSettings(size, method or METHODS[0], resampling, ess_threshold)
        model, point = self._attach(vars, model, rng, initial_point)
        externals = list(filter(None, map(external_node, model.potentials)))
        if not externals:
            self._need_path(model)
        elif len(self.vars) < len(model.value_vars):
            externals[0].op.refuse()
        self._delayed, self._fixed_updates = delayed_acceptance, updates_per_draw
        self._most = _MAX_PARTICLES if n_particles is None else None
        with stage("Compiling a particle filter"):
            marginal = compiled(SplitDensity, model, self.vars, point)
            self._estimator = LikelihoodEstimator(marginal, settings, point)
        self._n = self._estimator.marginal.n_parameters
        methods = [method] if method else METHODS if self._estimator.runners else METHODS[:1]
        self._methods, self._near = methods, near or point
        with stage("Finding a start, and choosing a filter"):
            #: The variance of the log-likelihood estimate that the pilot found.
            self._pilot_noise = self._run_pilot(
                kalman_screen, (budget or work.Budget()).for_pilot()
            )
        give_notice(self._estimator.programs)
        self.start_chain()

    def _with(self, parameters: Vector) -> Vector:
        return np.concatenate([parameters, self._pilot_state[self._n :]])

    def _run_pilot(self, screen: bool | None, budget: work.Budget) -> float:
        """Find a start, a proposal and a filter. The seed is fixed, as in `CountHMC`."""
        estimator, point, rng = self._estimator, self._near, np.random.default_rng(0)
        self._estimator.context.load(point)
        self._pilot_state = default = estimator.state(point)

        climbing, cost = budget.part(0.3), filter_tuning.approximation_cost(estimator)

        def surrogate(points: Vector) -> Vector:
            climbing.spend(len(points) * cost)
            heights = np.array([estimator.cheap(self._with(x)) for x in points])
            for i in np.flatnonzero(heights > -math.inf):
                heights[i] += estimator.approximate(self._with(points[i]))
            return heights

        peak = climb(surrogate, default[: self._n], lambda x: not climbing.left)
        is_costly = 6 * self._n**2 * cost > budget.left / 2  # the values that a full matrix takes
        root = laplace(surrogate, peak, diagonal=is_costly)
        self._pilot_covariance = root @ root.T
        jitters = np.linspace(0, 3, 12)[:, None] * rng.uniform(-1, 1, (12, self._n))
        candidates = [self._with(x) for x in (peak, *(default[: self._n] + jitters))]
        # The approximation's peak may be a poor one, so let the filter judge.
        heights = [filter_tuning.height(estimator, state, rng) for state in candidates[:2]]
        if heights[1] > heights[0]:
            candidates = [candidates[1], candidates[0], *candidates[2:]]
        self._pilot_state = filter_tuning.find_paths(estimator, candidates, point, rng, budget)
        estimator.estimate(self._pilot_state, rng, keep=True)  # compiled here, and not in a worker
        variance = filter_tuning.choose_filter(
            estimator, self._pilot_state, rng, self._methods, self._most, budget=budget
        )
        self._pilot_settings = estimator.settings

        # The approximation costs as much as a small bootstrap filter; other filters make it anyway.
        worthwhile = estimator.settings.method != METHODS[0] or estimator.settings.n_particles > 256
        if screen is None and self._delayed and estimator.runners and worthwhile:
            proposal = Proposal(self._pilot_state[: self._n], self._pilot_covariance)
            states = [self._with(proposal.mean + proposal.spread(rng)) for _ in range(24)]
            errors = [estimator.estimate(s, rng)[0] - estimator.approximate(s) for s in states]
            screen = bool(np.isfinite(errors).all() and np.var(errors) < variance + 1)
        self._screens = bool(screen) and self._delayed
        return variance

    def start_chain(self) -> None:
        super().start_chain()
        self._estimator.settings = self._pilot_settings
        self._proposal = Proposal(self._pilot_state[: self._n], self._pilot_covariance)
        self._n_updates = int(self._fixed_updates or max(2, self._n // 3))
        self._n_tuned, self._next_refit = 0, _RECHOOSE_AT // 4
        self._trace: collections.deque[Vector] = collections.deque(maxlen=600)

    @property
    def cost(self) -> float:
        """Of a proposal; or beside other steps, of a turn, which first renews the estimate."""
        n_filters = self._n_updates + 1 if self._one_at_a_time else 1
        return n_filters * filter_tuning.cost(self._estimator)

    def trial(self) -> Trial:
        suits = self._pilot_noise <= _MOST_NOISE
        finding = f"a particle filter {'can follow' if suits else 'is too noisy for'} these data"
        n_proposals = proposals_per_effective_draw(self._n) * math.exp(min(self._pilot_noise, 50))
        point = {**self._near, **self._estimator.values(self._pilot_state)}
        return Trial(suits, n_proposals * self.cost, finding, point)

    def take_turns(self) -> None:
        super().take_turns()
        # Given the other steps' variables, these few are too constrained for a joint draw alone.
        self._fixed_updates, self._one_at_a_time = max(self._n, 2), True
        self._harm = filter_tuning.RENEWED

    def stop_tuning(self) -> None:
        self.tune = False
        if not self._fixed_updates and len(self._trace) >= 100:
            time = self._n_updates * work.autocorrelation_time(self._trace)
            lasting = self._n_updates * work.lasting_time(self._trace)
            self._n_updates = work.updates_per_draw(time, self.cost, lasting)

    def _context_changed(self, point: Point) -> bool:
        return self._estimator.context.load(point)

    def _begin(self, point: Point) -> None:
        """Keep a possible point that the user or another step gave; else disperse the pilot's."""
        given = self._estimator.state(point)
        if not self._matches(point, self._default) and self._estimator.is_possible(given, self.rng):
            self._refresh(given)
            return
        starts = [
            self._proposal.mean + by * self._proposal.spread(self.rng) for by in (1.5, 0.5, 0)
        ]
        candidates = [self._with(parameters) for parameters in starts]
        self._refresh(filter_tuning.find_paths(self._estimator, candidates, point, self.rng))

    def _move_to(self, point: Point) -> None:
        self._refresh(self._estimator.state(point))

    def _refresh(self, state: Vector) -> None:
        """Score a state anew. Only a filter that is conditional on its paths keeps PMMH exact."""
        estimator = self._estimator
        self._current = _Scored(state, estimator.cheap(state), rest=estimator.rest(state))
        self._current.screen = estimator.approximate(state) if self._screens else 0.0
        if self._current.cheap > -math.inf:
            # Where the filter sees every term, a path drawn from it is a Gibbs update for free.
            free = len(estimator.runners) == 1 and not estimator.marginal.rest_names
            self._current.estimate, self._current.state = estimator.estimate(
                state, self.rng, keep=True, draw=free
            )

    def _propose(self, turn: int, counts: dict[str, int]) -> None:
        estimator, rng, current = self._estimator, self.rng, self._current
        parameters = current.state[: self._n]
        if self._one_at_a_time and turn < self._n:
            parameters, independent, log_ratio = self._proposal.draw_one(parameters, turn, rng)
        else:
            parameters, independent, log_ratio = self._proposal.draw(parameters, rng)
        state = np.concatenate([parameters, current.state[self._n :]])
        new = _Scored(state, estimator.cheap(state))
        log_ratio += new.cheap - current.cheap
        passed = new.cheap > -math.inf
        # An independent proposal allows for the counts, so a first test without them would mislead.
        if passed and self._delayed and (self._screens or not independent):
            new.screen = estimator.approximate(state) if self._screens else 0.0
            screened = new.screen - current.screen
            screened = 0.0 if math.isnan(screened) else screened
            passed, log_ratio = log_ratio + screened > -rng.exponential(), -screened
        if passed:
            new.estimate, new.state = estimator.estimate(state, rng)
            counts["filters"] += 1
            counts["failed"] += new.estimate == -math.inf
            if new.estimate > -math.inf:
                new.rest = estimator.rest(new.state)
                log_ratio += new.estimate + new.rest - current.estimate - current.rest
                self._current = new if log_ratio > -rng.exponential() else current
        counts["accepted"] += self._current is new
        if self.tune:
            ends = current.state[: self._n], self._current.state[: self._n].copy()
            self._proposal.learn(*ends, independent, self._current is new)

    def _adapt(self) -> None:
        self._n_tuned += 1
        self._trace.append(self._current.state[: self._n].copy())
        if self._n_tuned == self._next_refit:
            self._next_refit += min(self._next_refit, 250)
            self._proposal.refit()
            estimator, state = self._estimator, self._current.state
            recent = list(self._trace)[: -len(self._trace) // 2 : -max(len(self._trace) // 16, 1)]
            probes = np.array([np.concatenate([x, state[self._n :]]) for x in recent[:8]])
            if self._n_tuned == _RECHOOSE_AT:
                choices = self._methods, self._most, self._harm
                filter_tuning.choose_filter(estimator, probes, self.rng, *choices)
            elif self._most:
                variance = filter_tuning.noise(estimator, probes, self.rng, self._one_at_a_time)
                filter_tuning.resize(estimator, variance, self._most, self._harm)
            self._refresh(state)

    def _update(self) -> tuple[Values, Values]:
        counts = {"accepted": 0, "filters": 0, "failed": 0}
        for turn in range(self._n_updates):
            self._propose(turn, counts)
        if self.tune:
            self._adapt()
        return self._estimator.values(self._current.state), {
            "pmmh_acceptance": counts["accepted"] / self._n_updates,
            "filter_rate": counts["filters"] / self._n_updates,
            "log_likelihood_estimate": self._current.estimate,
            "n_particles": int(self._estimator.settings.n_particles),
            "n_proposals": self._n_updates,
            "n_failed_filters": counts["failed"],
        }
