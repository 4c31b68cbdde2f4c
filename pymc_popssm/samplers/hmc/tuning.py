"""What CountHMC learns during warm-up. Any length works, as PyMC 5 does not announce it."""

import collections
import dataclasses
import functools
import math

import numpy as np

from pymc_popssm.kernels import nuts
from pymc_popssm.samplers.hmc import reference
from pymc_popssm.samplers.hmc.effects import learn_centring
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.metric import Metric, estimate_metric
from pymc_popssm.samplers.hmc.warp import fit_warp
from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.shared.work import (
    SECOND,
    Budget,
    autocorrelation_time,
    lasting_time,
    time_of_spread,
)

_N_ANCHORS = 6
#: The curvature has fewer anchors if their gradients would take more than this, and more than a
#: quarter as long as the window's did.
_CURVATURE_BUDGET = SECOND / 2
# The share of trajectories whose energy may stray this far. Most of those do not go on to diverge.
_WILD_SHARE, _WILD_ERROR, _MAX_CAUTION = 0.004, 30.0, 2.5
#: While more than this share of steps are idle, the log step size rises at least at this rate.
_MOSTLY_IDLE, _ESCAPE = 0.5, 0.1
#: Trajectories that a mean is taken over, which gives it to about a tenth.
_N_RECENT = 30
#: What an update costs beside its trajectory, in steps; and the gain worth giving up U-turns for.
_FIXED_STEPS, _LEAST_GAIN = 5, 1.25
#: A sixth of an orbit. Longer steps could be exact, but would leave NUTS too few points to choose.
_LONGEST_STEP = 1.0
#: A trajectory of this time, give or take half, forgets its start if the sd is one.
FORGETTING = 2.0
_MAX_STORED = 8_000_000  # numbers, among the draws of one window


class StepSize:
    """Robbins-Monro adaptation of the log step size, averaged over its recent values.

    A trajectory that diverges, or nearly does, raises the ``caution``, and each calm one lowers it
    a little. It scales the rate of rejection that is aimed at by exp(-caution).

    At a wall, such as the edge of a collapse, no step is short enough. So once most steps are idle,
    the step size grows again, and the few rough ones are to be taken in parts.
    """

    def __init__(self, value: float, target: float, caution: float = 0.0) -> None:
        self._rejection, self.caution, self._idle_share = 1 - target, caution, 0.0
        self.restart(value)

    def restart(self, value: float) -> None:
        self._log = self._log_average = math.log(value)
        self._count = 0

    def update(self, acceptance: float, worst_error: float = 0.0, idle_share: float = 0.0) -> None:
        self._count += 1
        self._idle_share += 0.2 * (idle_share - self._idle_share)
        if self._count > 10:  # until then, the step size is still being found
            self.caution += 0.2 * ((worst_error > _WILD_ERROR) - _WILD_SHARE)
            self.caution = min(max(self.caution, 0.0), _MAX_CAUTION)
        rejection = self._rejection * math.exp(-self.caution)
        gain = 2.0 * math.exp(0.5 * self.caution) / (self._count + 1) ** 0.6
        rise = rejection - (1 - acceptance)
        self._log += gain * (max(rise, _ESCAPE) if self._idle_share > _MOSTLY_IDLE else rise)
        self._log = min(max(self._log, -20.0), math.log(_LONGEST_STEP))
        self._log_average += (self._log - self._log_average) * 3 / (self._count + 2)

    @property
    def needs_parts(self) -> bool:
        """Otherwise warm-up takes rough steps whole, as it must see them to shorten the step."""
        return self._idle_share > _MOSTLY_IDLE / 2

    @property
    def current(self) -> float:
        return math.exp(self._log)

    @property
    def average(self) -> float:
        return math.exp(self._log_average)


@dataclasses.dataclass(frozen=True)
class Geometry:
    """What a trajectory needs to know of the posterior."""

    centring: Vector
    reference: Vector
    metric: Metric
    step_size: float
    #: How far the target acceptance has been raised to avoid divergences; see `StepSize`.
    caution: float = 0.0


class Tuning:
    """One chain's centring, metric, step size and amount of work for each draw."""

    def __init__(self, start: Geometry, target_accept: float, first_window: int) -> None:
        self.centring, self.metric, self.sd = start.centring, start.metric, start.metric.sd
        self.reference = start.reference
        self.step_size = StepSize(start.step_size, target_accept, start.caution)
        self._window_length, self._in_window = first_window, 0
        self._window: list[Vector] = []
        self._parameters: collections.deque[Vector] = collections.deque(maxlen=400)
        #: The autocorrelation time before a new centring last made that trace useless.
        self._earlier_time = 1.0
        self._steps: collections.deque[float] = collections.deque(maxlen=100)
        self._corrections: collections.deque[float] = collections.deque(maxlen=400)
        #: Since the last metric: how far NUTS went, and the acceptance of straight trajectories.
        self._distances: collections.deque[float] = collections.deque(maxlen=_N_RECENT)
        self._end_chances: collections.deque[float] = collections.deque(maxlen=4 * _N_RECENT)

    @property
    def geometry(self) -> Geometry:
        step_size, caution = self.step_size.average, self.step_size.caution
        return Geometry(self.centring, self.reference, self.metric, step_size, caution)

    def learn(
        self, proposal: Vector, parameters: Vector, report: Vector, correction: float
    ) -> bool:
        """Take in one transition, and say whether it is time to `refit`.

        Only the smooth energy sets the step size: the exact one has rounding noise that no step is
        small enough to remove.
        """
        self._corrections.append(correction)
        if not math.isfinite(report[nuts.START_LOGP]):
            return False
        if report[nuts.DEPTH]:  # a trajectory that mirrors its start has none
            self.step_size.update(*report[[nuts.ACCEPTANCE, nuts.WORST_ERROR, nuts.IDLE_SHARE]])
            if math.isnan(report[nuts.END_CHANCE]):
                self._distances.append(float(report[nuts.DISTANCE]))
            else:
                self._end_chances.append(float(report[nuts.END_CHANCE]))
        self._steps.append(float(report[nuts.N_STEPS]))
        self._parameters.append(parameters.copy())
        self._in_window += 1
        if self._in_window % math.ceil(self._window_length * len(proposal) / _MAX_STORED) == 0:
            self._window.append(
                proposal.copy()
            )  # unlike the chain's own states, these seldom repeat
        return self.is_due

    @property
    def is_due(self) -> bool:
        return self._in_window >= self._window_length

    def refit(
        self, evaluator: TargetEvaluator, rng: np.random.Generator, budget: Budget | None = None
    ) -> Vector:
        """End a window. Returns its last position, in the evaluator's new centring."""
        draws, target = np.array(self._window), evaluator.target
        if target.looks_ahead:
            renewed, values = reference.amid(evaluator, draws), evaluator.value_rows(draws)
        if len(target.effect_entries):
            with np.errstate(all="ignore"):
                gradients, effects, slopes = evaluator.effects(draws)
                residuals = gradients + draws[:, target.effect_entries]
                found = effects, slopes, residuals, target.effects
                self.centring = learn_centring(self.centring, *found)
                draws = evaluator.recentre(self.centring, draws, effects)
            self._earlier_time = self.autocorrelation_time()
            self._parameters.clear()
        if target.looks_ahead:
            draws = reference.renew(evaluator, renewed, values, draws, budget or Budget())
            self.reference = evaluator.reference
        # A map that looks ahead has left little curvature to find.
        least = 0 if target.looks_ahead else _CURVATURE_BUDGET / evaluator.gradient_cost
        affordable = max(least, self._window_length * self.n_steps / 4)
        if budget is not None:
            affordable = min(affordable, budget.left / 8 / evaluator.gradient_cost)
        n_anchors = int(np.clip(affordable / self.metric.n_probes, 2, _N_ANCHORS))
        anchors = draws[np.linspace(len(draws) // 3, len(draws) - 1, n_anchors, dtype=int)]
        self.metric = curvature_metric(evaluator, anchors, rng, draws)
        self.sd = self.metric.sd
        if budget is not None:
            budget.spend(self.metric.cost(evaluator.gradient_cost, n_anchors))
        self.step_size.restart(self.step_size.average)
        self._distances.clear()
        self._end_chances.clear()
        self._window, self._in_window, self._window_length = [], 0, 2 * self._window_length
        return draws[-1]

    @property
    def correction_rate(self) -> float:
        return sum(self._corrections) / len(self._corrections) if self._corrections else 1.0

    @property
    def n_steps(self) -> float:
        return sum(self._steps) / max(len(self._steps), 1)

    @property
    def fixed_steps(self) -> float:
        """The length of a trajectory that needs no search for a U-turn; or zero, if none pays.

        NUTS ends about half of its steps away from its start, so a trajectory that goes straight
        there does the same for half the work, unless it is rejected (Wu, Stoehr and Robert 2018).
        """
        if len(self._distances) < _N_RECENT // 2:
            return 0.0
        distance = sum(self._distances) / len(self._distances)
        # Until it has been measured, the chance is taken to be the usual target.
        chance = (sum(self._end_chances) + 0.8 * _N_RECENT) / (len(self._end_chances) + _N_RECENT)
        # One that went further would only mirror its start, and the next would undo that.
        steps = min(2 * distance, FORGETTING * max(self.metric.reach, 1) / self.step_size.average)
        gain = chance * (2 * distance + _FIXED_STEPS) / (min(steps, distance) + _FIXED_STEPS)
        return steps if gain > _LEAST_GAIN else 0.0

    @property
    def _time_of_rejections(self) -> float:
        """They come in runs, which a short trace may have missed."""
        return max(self.correction_rate, 0.01) ** -2

    @property
    def lasting_time(self) -> float:
        """The part of the `autocorrelation_time` that no single excursion explains."""
        if len(self._parameters) < 100:
            return 1.0
        return max(lasting_time(self._parameters), self._time_of_rejections)

    def autocorrelation_time(self) -> float:
        """In updates. If the trace is too short to tell, it is the last that was known, or one."""
        if len(self._parameters) < 100:
            return self._earlier_time
        time = max(autocorrelation_time(self._parameters), self._time_of_rejections)
        # Only short trajectories, of about half an orbit, keep their distance from the centre.
        return max(time, min(time_of_spread(self._parameters), 32 / self.n_steps))


def curvature_metric(
    evaluator: TargetEvaluator,
    anchors: Vector,
    rng: np.random.Generator,
    draws: Vector | None = None,
) -> Metric:
    if not evaluator.target.n_smooth:
        return Metric(np.empty(0), np.empty(0, np.uint64), np.empty((0, 0)), np.empty(0))
    target = evaluator.target
    # Given counts that another step moves, a density shows neither ridges nor tails.
    searched = np.arange(0 if target.is_conditional else target.n_parameters)
    columns = np.setdiff1d(searched, target.effect_entries)
    fit = functools.partial(fit_warp, heights=evaluator.heights, columns=columns)
    with np.errstate(all="ignore"):
        given = rng, draws, target.is_conditional, fit
        metric = estimate_metric(evaluator.gradients, anchors, target.n_parameters, *given)
    return dataclasses.replace(metric, centre=np.empty(0)) if target.is_tethered else metric
