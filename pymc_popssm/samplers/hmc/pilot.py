"""A short warm-up on the surrogate alone, to find where chains can start and how they will do."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from pymc_popssm.kernels import nuts
from pymc_popssm.samplers.hmc import reference, start
from pymc_popssm.samplers.hmc.chain import HamiltonianChain
from pymc_popssm.samplers.hmc.effects import first_centring
from pymc_popssm.samplers.hmc.metric import Metric
from pymc_popssm.samplers.hmc.tuning import Geometry, StepSize, Tuning, curvature_metric
from pymc_popssm.samplers.shared.posterior import Point, Vector
from pymc_popssm.samplers.shared.work import SECOND, Budget

#: Trajectories: to leave a peak, in the first window of tuning, and to judge the correction by. The
#: last gives its acceptance to within about 0.07, and the fewest to within 0.1.
_SPREADING, _FIRST_WINDOW, _JUDGING, _FEWEST_JUDGING = 20, 25, 50, 25
#: Trajectories after a new metric, while the step size is found again.
_SETTLING = 10
#: However small the budget, a trajectory may take 15 steps, which is half an orbit if all is well.
_LEAST_DEPTH = 4
#: If rounding leaves an acceptance below this, no tuning will make it of use. One window can
#: understate it several times over.
_HOPELESS = 0.015
_N_STARTS = 16


@dataclasses.dataclass(frozen=True)
class Pilot:
    """``starts`` are possible positions, drawn from the pilot's by their exact density. The
    surrogate's typical set lies above ``floor``. The rest describes the pilot's last part."""

    geometry: Geometry
    starts: Vector
    floor: float
    correction_rate: float
    divergent: float
    n_steps: float

    @property
    def has_moved(self) -> bool:
        """Whether the surrogate was finite, so that trajectories could begin."""
        return self.floor > -math.inf


class _Explorer:
    """Takes about ``n_planned`` trajectories, and keeps them short enough to fit a budget."""

    def __init__(
        self, chain: HamiltonianChain, budget: Budget, n_planned: int, rng: np.random.Generator
    ) -> None:
        self.chain, self._budget, self._n_left, self._rng = chain, budget, n_planned, rng
        self.report = chain.state.report

    def move(self, position: Vector, metric: Metric, step_size: StepSize) -> Vector:
        cost = self.chain.evaluator.gradient_cost
        # Trajectories shorten as the tuning improves, so one may take a few times its share.
        affordable = 4 * self._budget.left / max(self._n_left, 4) / cost
        depth = min(max(int(math.log2(affordable + 1)), _LEAST_DEPTH), self.chain.max_depth)
        position = self.chain.explore(
            position, metric, step_size.current, depth, self._rng, step_size.needs_parts
        )
        self._budget.spend((self.report[nuts.N_STEPS] + 1) * cost)
        self._n_left -= 1
        #: The steps that it would have taken, had it not been cut short.
        self.n_steps = self.report[nuts.N_STEPS]
        if self.report[nuts.HIT_MAX_DEPTH]:
            self.n_steps = np.clip(
                math.pi / step_size.current, self.n_steps, 2**self.chain.max_depth
            )
        return position

    def spread(self, position: Vector, geometry: Geometry) -> tuple[Vector, Geometry]:
        """Go from a peak into the bulk of the surrogate, and find a step size for it. The position
        returned is a possible one, if any was met."""
        step_size, possible = StepSize(geometry.step_size, 0.8), None
        for _ in range(_SPREADING if len(geometry.metric.scale) else 0):
            position = self.move(position, geometry.metric, step_size)
            if not math.isfinite(self.report[nuts.START_LOGP]):
                break
            step_size.update(self.report[nuts.ACCEPTANCE])
            if self.chain.evaluator.exact(position) > -math.inf:
                possible = position
        geometry = dataclasses.replace(geometry, step_size=step_size.average)
        return position if possible is None else possible, geometry


def run(
    chain: HamiltonianChain,
    point: Point,
    target_accept: float,
    budget: Budget,
    climbs: bool = True,
    visit: Callable[[Vector], None] = lambda position: None,
) -> Pilot:
    """Its seed is fixed, so it is a function of the model and the data. ``visit`` is shown every
    few positions. Unless it ``climbs``, it begins at the point, which must be possible.

    Raises `NoStart` if a search finds nothing that the data allow.
    """
    evaluator, target, rng = chain.evaluator, chain.evaluator.target, np.random.default_rng(0)
    budget = budget.for_pilot()
    evaluator.centring = first_centring(target.effects_at(point))
    search = evaluator, evaluator.parameters(point), rng, budget.part(0.3)
    if target.looks_ahead:
        _, position, evaluator.reference = start.best_climb(reference.climb, *search)
    elif climbs:
        _, position = start.highest_peak(*search)
    else:
        position = evaluator.position(point, rng)
    visit(position)
    metric = curvature_metric(evaluator, position[None], rng)
    budget.spend(metric.cost(evaluator.gradient_cost, 1))

    # The centring of effects takes a window more, and the metric of very many entries is slow.
    n_windows = 3 if len(target.effect_entries) else 2 if target.size < 2000 else 1
    n_tuning = _FIRST_WINDOW * (2**n_windows - 1)
    explorer = _Explorer(chain, budget, _SPREADING + n_tuning + _SETTLING + _JUDGING, rng)
    step_size = 0.5 * max(target.size, 1) ** -0.25
    geometry = Geometry(evaluator.centring, evaluator.reference, metric, step_size)
    position, geometry = explorer.spread(position, geometry)
    tuning = Tuning(geometry, target_accept, _FIRST_WINDOW)

    def advance(position: Vector, n: int) -> Vector:
        """A row for each of n trajectories: both log-densities, its report, and where it ended."""
        rows = []
        for i in range(n):
            if i % 4 == 0:
                visit(position)
            position = explorer.move(position, tuning.metric, tuning.step_size)
            tuning.learn(position, position[: target.n_parameters], explorer.report, 1.0)
            report = explorer.report[[nuts.END_LOGP, nuts.DIVERGED]]
            rows.append([evaluator.exact(position), *report, explorer.n_steps, *position])
            budget.spend(evaluator.exact_cost)
        return np.array(rows or [[evaluator.exact(position), 0, 0, 0, *position]])

    if not target.n_smooth:
        return _judged(chain, geometry, advance(position, 0), point, rng)
    for window in range(n_windows):
        table = advance(position, _FIRST_WINDOW * 2**window)
        is_hopeless = target.vectors and 0 < _acceptance(_log_weights(table)) < _HOPELESS
        is_affordable = tuning.metric.cost(evaluator.gradient_cost, 2) <= budget.left
        if is_hopeless or not (tuning.is_due and is_affordable):
            return _judged(chain, tuning.geometry, table, point, rng)
        position = tuning.refit(evaluator, rng, budget)
        if not budget.left:
            break
    table = advance(position, _SETTLING + (_JUDGING if budget.left else _FEWEST_JUDGING))
    return _judged(chain, tuning.geometry, table[_SETTLING:], point, rng)


def _log_weights(table: Vector) -> Vector:
    """Those that would turn draws from the surrogate into draws from the exact density."""
    with np.errstate(invalid="ignore"):
        log_weights = table[:, 0] - table[:, 1]
    return np.where(np.isfinite(log_weights), log_weights, -math.inf)


def _acceptance(log_weights: Vector) -> float:
    """The chance of accepting one of these points from another, drawn by its weight."""
    if log_weights.max() == -math.inf or len(log_weights) == 1:
        return float(log_weights.max() > -math.inf)
    weights = np.exp(log_weights - log_weights.max())
    pairs = np.minimum.outer(weights, weights).sum() - weights.sum()
    return float(pairs / weights.sum() / (len(weights) - 1))


def _judged(
    chain: HamiltonianChain,
    geometry: Geometry,
    table: Vector,
    point: Point,
    rng: np.random.Generator,
) -> Pilot:
    (_, surrogate, diverged, n_steps), positions = table[:, :4].T, table[:, 4:]
    with np.errstate(invalid="ignore"):
        floor = float(np.nan_to_num(surrogate.mean() - 4 * surrogate.std(), nan=-math.inf))
    log_weights = _log_weights(table)
    if log_weights.max() == -math.inf:
        starts = start.repaired(chain.evaluator, positions[-1], point, rng)[None]
    else:
        starts = positions[rng.choice(len(table), _N_STARTS, p=softmax(log_weights))]
    return Pilot(geometry, starts, floor, _acceptance(log_weights), diverged.mean(), n_steps.mean())


def start_chain(
    chain: HamiltonianChain, pilot: Pilot, point: Point, rng: np.random.Generator
) -> None:
    """Climb and spread from a jittered start, so that R-hat can see a second mode. A chain that
    ends on an impossible path or a minor peak takes one of the pilot's starts instead."""
    evaluator, budget = chain.evaluator, Budget(SECOND)
    jittered = start.jittered(evaluator, evaluator.parameters(point), rng, by=1.0)
    origin = start.with_given_path(evaluator, jittered, point, rng)
    if evaluator.target.looks_ahead:  # another mode needs a reference of its own
        peak = reference.climb(evaluator, origin, budget.part(0.3)).position
    else:
        peak = start.climb(evaluator, origin, budget.part(0.5))[1]
    chain.place(_Explorer(chain, budget, _SPREADING, rng).spread(peak, pilot.geometry)[0])
    is_lost = evaluator.smooth(chain.position)[0] < pilot.floor - start.MINOR_PEAK
    if is_lost or chain.logp == -math.inf:
        evaluator.reference = pilot.geometry.reference
        chain.place(pilot.starts[rng.integers(len(pilot.starts))])
