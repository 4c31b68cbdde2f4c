"""Find where a chain can start: near the bulk of the posterior, on a path that the data allow."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import scipy.optimize
from numpy.typing import NDArray

from pymc_popssm.kernels.threads import one_thread
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.shared.base import NoStart
from pymc_popssm.samplers.shared.posterior import Point, Vector
from pymc_popssm.samplers.shared.work import MILLISECOND, SECOND, SET_UP, Budget

Climbed = TypeVar("Climbed", bound=tuple[Any, ...])

#: A peak this far below another, in log units, is of no account.
MINOR_PEAK = 25
#: Climbs that must end at a finite height, and how far the start of each try is jittered.
_N_CLIMBS, _SPREADS = 3, (0.0, 1.0, 1.0, *np.linspace(1, 5, 50))
_PATIENCE = 4000  # tries without progress before the search for a possible path gives up
#: The work that Python and SciPy add to each try of a search: in all, and for each entry.
_TRY_COST, _ENTRY_COST = 0.1 * MILLISECOND, 100
_LONGEST_RIDGE = 100  # steps, for an improper prior's ridge has no end
_MOST_PROBES = 300  # parameters; the smallest arrays come first, and the largest are effects


def _random_levels(evaluator: TargetEvaluator, rng: np.random.Generator) -> Vector:
    lowest, count = evaluator.target.levels.T
    return lowest + np.floor(count * rng.random(len(count)))


def jittered(
    evaluator: TargetEvaluator, parameters: Vector, rng: np.random.Generator, by: float
) -> Vector:
    """A position with parameters moved by up to ``by``, small latent normals and random levels."""
    target = evaluator.target
    parameters = parameters + by * rng.uniform(-1, 1, len(parameters))
    parameters[target.effect_entries] = 0.1 * rng.standard_normal(len(target.effect_entries))
    return np.concatenate(
        [
            parameters,
            0.1 * rng.standard_normal(target.n_smooth - len(parameters)),
            _random_levels(evaluator, rng),
        ]
    )


def with_given_path(
    evaluator: TargetEvaluator, position: Vector, point: Point, rng: np.random.Generator
) -> Vector:
    """The position, or its parameters with the latent normals of the point's path if those fit the
    data better. So a path from ``initvals`` is used where it is any good."""
    given, n = np.nan_to_num(evaluator.position(point, rng)), evaluator.target.n_parameters
    given[:n] = position[:n]
    return max(position, given, key=lambda each: evaluator.smooth(each)[0])


def climb(
    evaluator: TargetEvaluator,
    position: Vector,
    budget: Budget | None = None,
    units: Vector | float = 1.0,
    fixed: int | NDArray[np.int64] | None = None,
) -> tuple[float, Vector]:
    """Go uphill on the smooth density until progress is slow or the budget is spent, and return
    the height reached. Some entries of the position may stay ``fixed``."""
    size, position = evaluator.target.n_smooth, position.copy()
    best, best_position = evaluator.smooth(position)[0], position.copy()
    if not size or best == -math.inf:
        return best, position
    heights: list[float] = []
    budget, cost = (
        budget or Budget(SECOND),
        evaluator.gradient_cost + _TRY_COST + _ENTRY_COST * size,
    )

    def objective(x: Vector) -> tuple[float, Vector]:
        nonlocal best, best_position
        position[:size] = x * units
        logp, gradient = evaluator.smooth(position)
        budget.spend(cost)
        if not math.isfinite(logp + gradient.sum()):
            return 1e4 * math.asinh(-best / 1e4) + 1e3, np.zeros(size)
        if fixed is not None:
            gradient[fixed] = 0.0
        if logp > best:
            best, best_position = logp, position.copy()
        # A population that grows at the wrong rate misses its data by many orders of magnitude.
        return 1e4 * math.asinh(-logp / 1e4), -gradient * units / math.hypot(1, logp / 1e4)

    def stop_when_slow(x: Vector) -> None:
        heights.append(best)
        if len(heights) > 30 and (best - heights[-30] < 1 or not budget.left):
            raise StopIteration

    with one_thread(), np.errstate(all="ignore"):
        for _ in range(5):  # a line search that fails ends a run early
            before = best
            start = best_position[:size] / units
            scipy.optimize.minimize(
                objective, start, jac=True, method="L-BFGS-B", callback=stop_when_slow
            )
            if best - before < 1 or len(heights) > 30:
                break
    return best, best_position


def best_climb(
    climb: Callable[[TargetEvaluator, Vector, Budget], Climbed],
    evaluator: TargetEvaluator,
    parameters: Vector,
    rng: np.random.Generator,
    budget: Budget,
) -> Climbed:
    """The best of three climbs, each of which gives its height first. If the budget is tight, one
    climb that ends is worth more than several that are cut short."""
    peaks: list[Climbed] = []
    for by in _SPREADS:
        n_found = sum(peak[0] > -math.inf for peak in peaks)
        if n_found == _N_CLIMBS or (n_found and not budget.left):
            break
        peaks.append(climb(evaluator, jittered(evaluator, parameters, rng, by), budget))
    return max(peaks, key=lambda peak: peak[0])


def highest_peak(
    evaluator: TargetEvaluator,
    parameters: Vector,
    rng: np.random.Generator,
    budget: Budget | None = None,
) -> tuple[float, Vector]:
    """The `best_climb`, unless one in `_even_units` ends far higher."""
    budget = budget or Budget(2 * SECOND)
    best = best_climb(climb, evaluator, parameters, rng, budget)
    budget.spend(min(len(parameters), _MOST_PROBES) * evaluator.gradient_cost)
    if not budget.left:
        return best
    centre = jittered(evaluator, parameters, rng.spawn(1)[0], 0.0)
    careful = climb(evaluator, centre, budget, _even_units(evaluator, centre, len(parameters)))
    return careful if careful[0] > best[0] + MINOR_PEAK else best


def ridge(
    evaluator: TargetEvaluator, peak: Vector, entry: int, step: float, floor: float, budget: Budget
) -> Iterator[Vector]:
    """The highest points as one entry leaves the peak in even steps, down to a floor. A ridge that
    has been found is followed to its end, by shorter climbs once the budget is spent."""
    position = peak
    for _ in range(_LONGEST_RIDGE):
        moved = position.copy()
        moved[entry] += step
        height, position = climb(evaluator, moved, budget, fixed=entry)
        if height < floor:
            return
        yield position


def _even_units(evaluator: TargetEvaluator, position: Vector, n_parameters: int) -> Vector:
    """Smaller units for the parameters that the density bends most sharply in.

    The slope of a large covariate otherwise leaps to where its rate saturates, and stays there.
    """
    n_parameters = min(n_parameters, _MOST_PROBES)
    units, gradient = np.ones(evaluator.target.n_smooth), evaluator.smooth(position)[1]
    for i in range(n_parameters):
        (moved := position.copy())[i] += 1e-5
        bend = abs(float(evaluator.smooth(moved)[1][i]) - float(gradient[i])) / 1e-5
        units[i] = bend**-0.5 if 1 < bend < math.inf else 1.0
    return np.minimum(units / np.median(units[:n_parameters] if n_parameters else 1.0), 1.0)


def repaired(
    evaluator: TargetEvaluator, position: Vector, point: Point, rng: np.random.Generator
) -> Vector:
    """The point's position if it is possible, or else one near this position. The data may have
    pulled the surrogate far from anything possible, so the prior's centre is tried too.

    Raises `NoStart`, which names the datum at fault.
    """
    prior = jittered(evaluator, evaluator.parameters(point), rng, by=0.0)
    given, ends = evaluator.position(point, rng), []
    if evaluator.exact(given) > -math.inf:
        return given
    for origin in (position, prior):
        ends.append(_make_possible(evaluator, origin, rng, Budget(SET_UP / 4)))
        if not ends[-1][0]:
            return ends[-1][1]
    position = min(ends, key=lambda end: end[0])[1]
    with np.errstate(invalid="ignore"):  # an impossible count may be NaN
        values = evaluator.values(position)
    nearest = {v.name: values[v.name] for v in evaluator.target.parameters}
    nearest = {name: x for name, x in nearest.items() if np.isfinite(x).all()}
    raise NoStart(evaluator.explain(position, point), {**point, **nearest})


def _make_possible(
    evaluator: TargetEvaluator, position: Vector, rng: np.random.Generator, budget: Budget
) -> tuple[int, Vector]:
    """Search for a position of positive exact density. Returns how many years are still
    impossible, which is zero on success, and the position that came closest.

    A random change is kept unless it brings the first impossible year of some term forward.
    """
    target = evaluator.target
    n_years = target.years.max(initial=0) + 1

    def distance(candidate: Vector) -> tuple[int, int]:
        if evaluator.exact(candidate) > -math.inf:
            return 0, 0
        failures = evaluator.failures()
        remaining = sum(entries - entry[0] for _, entry, entries in failures)
        # A survey has a row for each time, and there may be several steps between those.
        years = [at[0] * max((n_years - 1) // (n - 1), 1) for _, at, n in failures if n > 1]
        return max(remaining, 1), min(years, default=int(rng.integers(n_years)))

    (gap, year), idle, origin = distance(position), 0, position
    while gap and idle < _PATIENCE and budget.left:
        budget.spend(evaluator.exact_cost + _TRY_COST + _ENTRY_COST * target.size)
        window = (target.years <= year) & (target.years > year - rng.geometric(0.4))
        chosen = (target.years < 0) if rng.random() < 0.25 else window & (target.years >= 0)
        chosen &= rng.random(target.size) < rng.choice([0.3, 1.0])
        # Pulling towards the origin stops the search from drifting off to absurd values.
        spread, kept = 10 ** rng.uniform(-1.3, 0.6), rng.choice([0.0, 0.9, 1.0])
        noise = rng.standard_normal(target.size) + rng.standard_normal()
        changed = origin + kept * (position - origin) + spread * noise
        changed[target.n_smooth :] = _random_levels(evaluator, rng)
        candidate = np.where(chosen, changed, position)
        new_gap, new_year = distance(candidate)
        idle = 0 if new_gap < gap else idle + 1
        if new_gap < gap or (new_gap == gap and abs(candidate - origin).max() < 8):
            position, gap, year = candidate, new_gap, new_year
    return gap, position
