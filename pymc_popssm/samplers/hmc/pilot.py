"""A short warm-up on the stand-in alone, to find where chains can start and how they will do."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from pymc_popssm.kernels import nuts
from pymc_popssm.samplers.hmc import start
from pymc_popssm.samplers.hmc.effects import first_centring
from pymc_popssm.samplers.hmc.moves import ChainState
from pymc_popssm.samplers.hmc.tuning import Geometry, StepSize, Tuning, curvature_metric
from pymc_popssm.samplers.shared.base import NoStart
from pymc_popssm.samplers.shared.conditional import Point, Vector

_FIRST_WINDOW = 25


@dataclasses.dataclass(frozen=True)
class Pilot:
    """``starts`` are possible positions, drawn from the pilot's by their exact density. The smooth
    density of the typical set lies above ``floor``. The rest describes the pilot's last part."""

    geometry: Geometry
    starts: Vector
    floor: float
    correction_rate: float
    divergent: float
    n_steps: float


def settle(
    chain: ChainState, position: Vector, geometry: Geometry, rng: np.random.Generator
) -> tuple[Vector, Geometry]:
    """Spread from a peak into the bulk of the smooth density, and find a step size for it. The
    position returned is a possible one, if any was met."""
    step_size, possible = StepSize(geometry.step_size, 0.8), None
    for _ in range(20 if len(geometry.metric.scale) else 0):
        position = chain.trajectory(position, geometry.metric, step_size.current, rng)
        if not math.isfinite(chain.report[nuts.START_LOGP]):
            break
        step_size.update(chain.report[nuts.ACCEPTANCE])
        possible = position if chain.evaluator.exact(position) > -math.inf else possible
    geometry = dataclasses.replace(geometry, step_size=step_size.average)
    return position if possible is None else possible, geometry


def run_pilot(
    chain: ChainState,
    point: Point,
    target_accept: float,
    visit: Callable[[Vector], None] = lambda position: None,
    climbs: bool = False,
) -> Pilot:
    """Its seed is fixed, so it is a function of the model and the data. ``visit`` is shown every
    few positions. With no path to find, it begins at the point, unless it ``climbs``.

    Raises `NoStart` if a search finds nothing that the data allow.
    """
    evaluator, target, rng = chain.evaluator, chain.evaluator.target, np.random.default_rng(0)
    evaluator.centring = first_centring(target.effects_at(point))
    if target.vectors or climbs:
        position = start.highest_peak(evaluator, evaluator.parameters(point), rng)[1]
    else:  # another step has found the point
        position = evaluator.position(point, rng)
    metric = curvature_metric(evaluator, position[None], rng)
    geometry = Geometry(evaluator.centring, metric, 0.5 * max(target.size, 1) ** -0.25)
    position, geometry = settle(chain, position, geometry, rng)

    tuning, rows = Tuning(geometry, target_accept, _FIRST_WINDOW), []
    n_windows = 3 if len(target.effect_entries) else 2 if target.size < 2000 else 1
    n_warm = _FIRST_WINDOW * (2**n_windows - 1)
    for i in range(n_warm + 60 if target.n_smooth else 0):
        if i % 4 == 0:
            visit(position)
        step_size, refines = tuning.step_size.current, tuning.step_size.needs_parts
        position = chain.trajectory(position, tuning.metric, step_size, rng, refines=refines)
        if (
            tuning.learn(position, position[: target.n_parameters], chain.report, 1.0)
            and i < n_warm
        ):
            position = tuning.refit(evaluator, rng)
        if i >= n_warm + 10:
            report = chain.report[[nuts.END_LOGP, nuts.DIVERGED, nuts.N_STEPS]]
            rows.append([evaluator.exact(position), *report, *position])
    table = np.array(rows or [[evaluator.exact(position), 0, 0, 0, *position]])
    exact, smooth, diverged, n_steps = table[:, :4].T
    with np.errstate(invalid="ignore"):
        floor = float(np.nan_to_num(smooth.mean() - 4 * smooth.std(), nan=-math.inf))
        log_weights = np.where(np.isfinite(exact + smooth), exact - smooth, -math.inf)
    if (top := log_weights.max()) == -math.inf:
        starts, rate = _repaired(chain, table[::-10, 4:], point, rng)[None], 0.0
    else:
        weights = np.exp(log_weights - top)
        starts = table[rng.choice(len(table), 16, p=weights / weights.sum()), 4:]
        # The chance of accepting one of these from another, drawn by its weight.
        pairs = np.minimum.outer(weights, weights).sum() - weights.sum()
        rate = pairs / weights.sum() / (len(table) - 1) if len(table) > 1 else 1.0
    return Pilot(tuning.geometry, starts, floor, float(rate), diverged.mean(), n_steps.mean())


def _repaired(
    chain: ChainState, positions: Vector, point: Point, rng: np.random.Generator
) -> Vector:
    """The data may have pulled the stand-in far from anything possible, so try the prior too."""
    evaluator = chain.evaluator
    prior = start.jittered(evaluator, evaluator.parameters(point), rng, by=0.0)
    ends = []
    for position in (positions[0], prior):
        gap, position = start.make_possible(evaluator, position, rng)
        if not gap:
            return position
        ends.append((gap, position))
    position = min(ends, key=lambda end: end[0])[1]
    with np.errstate(invalid="ignore"):  # an impossible count may be NaN
        values = evaluator.values(position)
    nearest = {v.name: values[v.name] for v in evaluator.target.parameters}
    nearest = {name: x for name, x in nearest.items() if np.isfinite(x).all()}
    raise NoStart(evaluator.explain(position, point), {**point, **nearest})
