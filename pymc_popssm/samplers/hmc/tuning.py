"""What CountHMC learns during warm-up. Any length works, as PyMC 5 does not announce it."""

import collections
import math

import numpy as np

from pymc_popssm.kernels import nuts
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.metric import Metric, estimate_metric
from pymc_popssm.samplers.shared.base import autocorrelation_time
from pymc_popssm.samplers.shared.conditional import Vector

_FIRST_WINDOW = 25
_N_ANCHORS = 6
_MAX_STORED = 8_000_000  # numbers, among the draws of one window


class StepSize:
    """Robbins-Monro adaptation of the log step size, averaged over its recent values."""

    def __init__(self, value: float, target: float) -> None:
        self.target = target
        self.restart(value)

    def restart(self, value: float) -> None:
        self._log = self._log_average = math.log(value)
        self._count = 0

    def update(self, acceptance: float) -> None:
        self._count += 1
        self._log += 2.0 * (acceptance - self.target) / (self._count + 1) ** 0.6
        self._log = min(max(self._log, -20.0), 1.0)
        self._log_average += (self._log - self._log_average) * 3 / (self._count + 2)

    @property
    def current(self) -> float:
        return math.exp(self._log)

    @property
    def average(self) -> float:
        return math.exp(self._log_average)


class Tuning:
    """One chain's metric, step size and amount of work for each draw."""

    def __init__(self, metric: Metric, step_size: float, target_accept: float) -> None:
        self.metric, self.sd = metric, metric.sd
        self.step_size = StepSize(step_size, target_accept)
        self._window_length, self._in_window = _FIRST_WINDOW, 0
        self._window: list[Vector] = []
        self._parameters: collections.deque[Vector] = collections.deque(maxlen=400)
        self._steps: collections.deque[float] = collections.deque(maxlen=100)
        self._corrections: collections.deque[float] = collections.deque(maxlen=400)

    def learn(
        self,
        evaluator: TargetEvaluator,
        proposal: Vector,
        position: Vector,
        report: Vector,
        correction: float,
        rng: np.random.Generator,
    ) -> None:
        """Take in one transition. Only the smooth energy sets the step size: the exact one has
        rounding noise that no step is small enough to remove."""
        self._corrections.append(correction)
        if not math.isfinite(report[nuts.START_LOGP]):
            return
        self.step_size.update(report[nuts.ACCEPTANCE])
        self._steps.append(report[nuts.N_STEPS])
        self._parameters.append(position[: evaluator.target.n_parameters].copy())

        self._in_window += 1
        if self._in_window % math.ceil(self._window_length * len(proposal) / _MAX_STORED) == 0:
            self._window.append(proposal)  # unlike the chain's own states, these seldom repeat
        if self._in_window == self._window_length:
            draws = np.array(self._window)
            anchors = draws[np.linspace(len(draws) // 3, len(draws) - 1, _N_ANCHORS, dtype=int)]
            self.metric = curvature_metric(evaluator, anchors, rng, draws)
            self.sd = self.metric.sd
            self.step_size.restart(self.step_size.average)
            self._window, self._in_window, self._window_length = [], 0, 2 * self._window_length

    @property
    def correction_rate(self) -> float:
        return sum(self._corrections) / len(self._corrections) if self._corrections else 1.0

    def updates_per_draw(self) -> int:
        """Enough updates to make draws nearly independent, within a budget.

        PyMC's cost for storing a draw rivals that of a short trajectory, so thinning here is cheap.
        """
        if len(self._parameters) < 100:
            return 1
        wanted = max(autocorrelation_time(self._parameters), 1 / max(self.correction_rate, 0.01))
        return int(np.clip(round(wanted), 1, np.clip(256 / np.mean(self._steps), 1, 12)))


def curvature_metric(
    evaluator: TargetEvaluator,
    anchors: Vector,
    rng: np.random.Generator,
    draws: Vector | None = None,
) -> Metric:
    def gradient(position: Vector) -> Vector:
        return evaluator.smooth(position)[1]

    if not evaluator.target.n_smooth:
        return Metric(np.empty(0), np.empty(0, np.uint64), np.empty((0, 0)), np.empty(0))
    with np.errstate(all="ignore"):
        return estimate_metric(gradient, anchors, evaluator.target.n_parameters, rng, draws)
