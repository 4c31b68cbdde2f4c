"""Find a full conditional's mode among evenly spaced points, and remember what was evaluated.

Differences on a lattice need no derivatives, and no continuous version of a mass function. They
also see past the steps that rounding puts in a density.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_popssm.kernels.circuit import NODE, Machine, Plan, evaluate
from pymc_popssm.kernels.jit import helper, inline_helper
from pymc_popssm.kernels.variates import uniform

#: Rows of a memo. The first holds the number in use; the others a point and its log-density.
MEMO_SIZE = 400


class Line(NamedTuple):
    """One move's points ``k * spacing``, for k from ``first`` to ``last``."""

    plan: Plan
    machine: Machine
    move: int
    memo: Any
    spacing: float
    first: float
    last: float


@inline_helper
def lattice(low: float, high: float, spacing: float, whole: bool) -> tuple[float, float, float]:
    """A spacing that puts several points in the range, and the first and last of those."""
    spacing = min(spacing, (high - low) / 6)
    if whole:
        spacing = max(np.floor(spacing), 1.0)
        return spacing, np.ceil(low / spacing), np.floor(high / spacing)
    return spacing, np.floor(low / spacing + 0.01) + 1, np.ceil(high / spacing - 0.01) - 1


@helper
def height(line: Line, k: float) -> float:
    if not line.first <= k <= line.last:
        return -math.inf
    memo, count = line.memo, int(line.memo[0, 0])
    for i in range(1, count + 1):
        if memo[i, 0] == k:
            return memo[i, 1]
    value = evaluate(line.plan, line.machine, line.move, k * line.spacing)
    if count + 1 < len(memo):
        memo[0, 0], memo[count + 1, 0], memo[count + 1, 1] = count + 1, k, value
    return value


@helper
def climb(line: Line, start: float) -> float:
    """The local mode that a search from ``start`` reaches. If there is only one, any start will."""
    k = min(max(np.rint(start / line.spacing), line.first), line.last)
    best, step, direction, run = height(line, k), 1.0, 1.0, 0
    for _ in range(120):
        other = min(max(k + direction * step, line.first), line.last)
        value = height(line, other)
        if not value > best:
            direction = -direction
            other = min(max(k + direction * step, line.first), line.last)
            value = height(line, other)
        if value > best:
            k, best, run = other, value, run + 1
            step *= 2.0 if run > 1 else 1.0
        elif step > 1:
            step, run = step / 2, 0
        else:
            break
    return k


@helper
def jump(x: float, scale: float, whole: bool, stream: Any) -> float:
    """A symmetric proposal, with sizes that range widely."""
    size = scale * 10.0 ** (2.5 * uniform(stream) - 1.0)
    size = np.ceil(size) if whole else size
    return x + size if uniform(stream) < 0.5 else x - size


@helper
def walk(
    plan: Plan, machine: Machine, move: int, x: float, before: float, y: float, stream: Any
) -> None:
    """A Metropolis step from x, whose log-density is ``before``, to y."""
    if not evaluate(plan, machine, move, y) - before > math.log(uniform(stream)):
        evaluate(plan, machine, move, x)


@inline_helper
def pick_move(plan: Plan, machine: Machine, site: int, choice: float) -> tuple[int, float]:
    """The move that a sweep's uniform ``choice`` picks for a site, and the site's value."""
    move = plan.sites[site, 0] + int(choice * plan.sites[site, 1])
    return move, machine.values[plan.moves[move, NODE]]


@inline_helper
def adapt(tuning: Any, site: int, x: float, scale: float) -> None:
    """Follow a site's conditional scale, in column 0, and its usual value, in column 1."""
    tuning[site, 0] *= min(max(scale / tuning[site, 0], 0.01), 100.0) ** 0.25
    tuning[site, 1] += 0.1 * (x - tuning[site, 1])
