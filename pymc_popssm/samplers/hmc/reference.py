"""Find and renew the reference paths of a target that looks ahead. Any give the exact posterior.

If the map is good, the log-density at any fixed latent normals is that of the parameters alone, up
to a constant: Laplace's approximation. Unlike the joint density it stays finite as an sd goes to
zero, so its peak is a safe start. The latent normals are fixed at a standard normal draw, not at
zero. Where the map is poor the height is then too low, and never a spike that would draw a climb.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_popssm.samplers.hmc import start
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.shared.work import Budget

#: Newton steps for one value of the parameters, and climbs between those. Both end sooner once
#: they gain less than a log unit.
_MOST_STEPS, _MOST_CLIMBS = 40, 20
#: The shares of a Newton step that are tried if the whole goes downhill.
_SHORT_STEPS = 0.5 ** np.arange(1, 8)
#: Two maps are compared by this many draws, which give the logarithm of an error to about this.
_N_COMPARED, _CLEAR_GAIN = 8, 0.2
#: An array with no more entries in a year has a curve chosen for each.
_FEW = 6
#: Paths whose median is the next reference, which gives it to about a tenth of an sd.
_N_AVERAGED = 150


class Peak(NamedTuple):
    height: float
    position: Vector
    reference: Vector


def amid(evaluator: TargetEvaluator, positions: Vector) -> Vector:
    """A reference in the middle of these positions' paths."""
    reference = evaluator.reference.copy()
    centres = np.median(evaluator.paths(positions[:: math.ceil(len(positions) / _N_AVERAGED)]), 0)
    reference[: len(centres)] = np.where(np.isfinite(centres), centres, reference[: len(centres)])
    reference[evaluator.target.trust_entries] = 1.0
    return reference


def _heights(evaluator: TargetEvaluator, positions: Vector, budget: Budget) -> Vector:
    budget.spend(len(positions) * evaluator.gradient_cost)
    heights = evaluator.heights(positions)
    return np.where(np.isfinite(heights), heights, -math.inf)


def _with_normals(evaluator: TargetEvaluator, position: Vector, scales: Vector) -> Vector:
    """A row for each scale, with latent normals of that sd. They are the same in every call."""
    entries = evaluator.target.informed_entries
    rows = np.broadcast_to(position, (len(scales), position.shape[-1])).copy()
    normals = np.random.default_rng(0).standard_normal((len(scales), len(entries)))
    rows[:, entries] = normals * scales[:, None]
    return rows


def settle(evaluator: TargetEvaluator, position: Vector, budget: Budget) -> Vector:
    """Gauss-Newton steps of the reference, from the position's path to the peak for its parameters.

    Each map's origin is a whole step from its reference. A zero would be taken for a constant, so
    the latent normals are kept a little away from it.
    """
    [origin], rng = _with_normals(evaluator, position, np.array([0.01])), np.random.default_rng(0)
    [height] = _heights(evaluator, position[None], budget)
    for _ in range(_MOST_STEPS):
        before, tries = evaluator.reference, origin[None]
        with np.errstate(invalid="ignore"):  # an impossible count may be NaN
            values = evaluator.values(position)
        evaluator.reference = amid(evaluator, position[None])
        budget.spend(2 * evaluator.gradient_cost)
        heights = _heights(evaluator, tries, budget)
        if heights[0] < height - 1:
            here = np.nan_to_num(evaluator.position(values, rng), posinf=0, neginf=0)
            tries = np.vstack([origin, here + _SHORT_STEPS[:, None] * (origin - here), here])
            heights = _heights(evaluator, tries, budget)
        if heights.max() == -math.inf:
            evaluator.reference = before
            break
        change, height, position = heights.max() - height, heights.max(), tries[heights.argmax()]
        if abs(change) < 1:
            break
    return position


def renew(
    evaluator: TargetEvaluator, reference: Vector, values: Vector, positions: Vector, budget: Budget
) -> Vector:
    """Take a new reference and choose its curves. Returns the positions that now lead to the rows
    of ``values`` which are possible, as these positions did before.

    Old latent normals will not do under a new map: if either is imperfect, a few lead to paths so
    unlikely that their gradients would ruin a metric. They serve only if few paths are possible.
    """
    evaluator.reference, values = reference, values[np.isfinite(values).all(axis=1)]
    rows = np.linspace(0, len(positions) - 1, _N_COMPARED, dtype=int)
    normals = _with_normals(evaluator, positions[rows], np.ones(_N_COMPARED))
    if 2 * len(values) < len(positions):
        choose_curves(evaluator, normals.copy, budget)
        return positions

    def leading_to(values: Vector) -> Vector:
        return evaluator.positions(values, np.random.default_rng(0))

    # The paths show how well a map fits the posterior, and standard normals any wall beside it.
    few = values[np.linspace(0, len(values) - 1, _N_COMPARED, dtype=int)]
    choose_curves(evaluator, lambda: np.vstack([leading_to(few), normals]), budget)
    found = leading_to(values)
    is_found = np.isfinite(found).all(axis=1)
    return found[is_found] if 2 * is_found.sum() >= len(positions) else positions


def choose_curves(
    evaluator: TargetEvaluator, typical: Callable[[], Vector], budget: Budget
) -> None:
    """Measure the positive arrays in logarithms and no others on a curve, unless another choice
    leaves the gradient clearly nearer to a standard normal's. That is judged at the positions which
    ``typical`` gives under each choice."""
    target = evaluator.target
    positive: list[set[int]] = []
    others: list[set[int]] = []
    for curve, centre, choices in target.curves:
        if curve != "log":  # a few entries are likely to be different effects
            others += map(set, np.array_split(choices, len(choices) if len(choices) <= _FEW else 1))
        elif evaluator.reference[centre].min() >= 0:
            positive.append(set(choices))
    logs, entries = set().union(*positive), [i for *_, choices in target.curves for i in choices]

    def use(chosen: set[int]) -> None:
        reference = evaluator.reference.copy()
        reference[entries] = [i in chosen for i in entries]
        evaluator.reference = reference

    def score(chosen: set[int]) -> tuple[int, float]:
        use(chosen)
        draws = typical()
        budget.spend(len(draws) * evaluator.gradient_cost)
        with np.errstate(all="ignore"):
            errors = (evaluator.gradients(draws) + draws)[:, target.informed_entries]
            sizes = np.log1p(np.square(errors).sum(axis=1))
        return int(np.isfinite(sizes).sum()), -sizes[np.isfinite(sizes)].sum() / len(draws)

    # A stage and the draw that it copies may do well only together, so all change at first.
    best, changes = logs, [logs] * (len(positive) > 1) + positive + others
    highest = score(best) if changes else (0, 0.0)
    for change in changes:
        n_finite, mean = score(best ^ change)
        if (n_finite, mean - _CLEAR_GAIN) > highest:
            best, highest = best ^ change, (n_finite, mean)
    use(best)


def climb(evaluator: TargetEvaluator, position: Vector, budget: Budget) -> Peak:
    """Settle the reference, and climb in the parameters, in turn, from a map with no data."""
    evaluator.reference = evaluator.first_reference
    best, origin = Peak(-math.inf, position, evaluator.reference), position
    for _ in range(_MOST_CLIMBS):
        origin = settle(evaluator, origin, budget)
        choose_curves(
            evaluator, _with_normals(evaluator, origin, np.ones(_N_COMPARED)).copy, budget
        )
        tries = np.vstack([_with_normals(evaluator, origin, np.ones(1)), origin])
        position = tries[np.argmax(np.isfinite(_heights(evaluator, tries, budget)))]
        fixed = evaluator.target.informed_entries
        height, position = start.climb(evaluator, position, budget.part(0.15), fixed=fixed)
        gain = height - best.height
        best = Peak(height, position, evaluator.reference) if gain > 0 else best
        if not gain > 1:
            break
        [origin] = _with_normals(evaluator, position, np.array([0.01]))
    evaluator.reference = best.reference
    return best
