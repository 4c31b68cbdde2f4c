"""Sweeps of Metropolis-Hastings updates, one site at a time.

Each adds to ``tally``, whose rows are for real and for whole sites: accepted, proposed.
"""

import math
from typing import Any

import numpy as np

from pymc_popssm.kernels import circuit
from pymc_popssm.kernels.circuit import Machine, Plan, allowed, current, evaluate, execute
from pymc_popssm.kernels.jit import helper, kernel
from pymc_popssm.kernels.lattice import Line, adapt, climb, height, jump, lattice, pick_move, walk
from pymc_popssm.kernels.special import stdtr
from pymc_popssm.kernels.variates import fill_normal, uniform

#: The share of updates that are random walks, which reach what a fitted proposal all but misses.
_WALKS = 0.04
#: In sds. At this spacing, a search from anywhere in the bulk starts at or beside the mode.
_SPACING = 1.7
#: A range of up to this many whole numbers costs no more to draw from exactly than to fit.
_NARROW = 6


@helper
def _tail(degrees: float, t: float) -> float:
    """The mass of a t distribution above t, which is not negative."""
    if t == math.inf:
        return 0.0
    if degrees % 2 == 0 and degrees <= 100 and t < 6:
        share, term, total = degrees / (degrees + t * t), 1.0, 1.0
        for j in range(1, int(degrees) // 2):
            term *= share * (1 - 0.5 / j)
            total += term
        return 0.5 - 0.5 * total * t / math.sqrt(degrees + t * t)
    return stdtr(degrees, -t, 0)


@helper
def _mass(degrees: float, low: float, high: float) -> float:
    if low < 0 < high:
        return 1.0 - _tail(degrees, -low) - _tail(degrees, high)
    return abs(_tail(degrees, abs(low)) - _tail(degrees, abs(high)))


@helper
def _log_proposal(degrees: float, fit: Any, x: float, whole: bool) -> float:
    """Before truncation, and up to a constant."""
    t = (x - fit[0]) / fit[1]
    cell = _mass(degrees, t - 0.5 / fit[1], t + 0.5 / fit[1]) if whole else 0.0
    if cell > 0:
        return math.log(cell)
    return -0.5 * (degrees + 1) * math.log1p(t * t / degrees) - math.log(fit[1])


@helper
def _draw_t(degrees: float, stream: Any) -> float:
    """Bailey's (1994) polar method."""
    while True:
        u, v = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        w = u * u + v * v
        if w < 1:
            return u * math.sqrt(degrees * (w ** (-2 / degrees) - 1) / w)


@helper
def _fit(line: Line, start: float, low: float, high: float, degrees: float) -> tuple[float, float]:
    """The centre and scale of a t distribution with the conditional's mode and curvature."""
    k, spacing = climb(line, start), line.spacing
    peak, up, down = height(line, k), height(line, k + 1), height(line, k - 1)
    if max(up, down) == -math.inf:
        return k * spacing, 0.5 * spacing
    if min(up, down) > -math.inf:
        bend, slope = 2 * peak - up - down, 0.5 * (up - down)
    else:  # the mode is at an edge, so the differences are taken on the other side
        inward = 1.0 if up > down else -1.0
        bend = 2 * max(up, down) - peak - height(line, k + 2 * inward)
        bend = max(bend, 0.0) if bend < math.inf else 0.0
        slope = inward * (max(up, down) - peak + 0.5 * bend)
    bend = max(bend, 1e-12)
    centre = min(max((k + min(max(slope / bend, -1.0), 1.0)) * spacing, low), high)
    # Any slope that remains at the centre makes the density fall off like an exponential.
    falling = abs(slope - bend * (centre / spacing - k))
    sharpness = math.sqrt(bend * degrees / (degrees + 1)) + 0.55 * falling
    return centre, min(spacing / max(sharpness, 0.01), 3 * (high - low))


@helper
def _draw_exactly(
    plan: Plan, machine: Machine, move: int, low: float, high: float, stream: Any
) -> None:
    best, choice = -math.inf, low
    for i in range(int(high - low) + 1):
        key = evaluate(plan, machine, move, low + i) - math.log(-math.log(uniform(stream)))
        if key > best:
            best, choice = key, low + i
    if choice != high:
        evaluate(plan, machine, move, choice)


@helper
def _repair(plan: Plan, machine: Machine, move: int, x: float, whole: bool, stream: Any) -> None:
    """Try to leave a value of zero density. A count that its neighbours leave no room for may
    follow either of them, which hands the conflict on."""
    low, high = allowed(plan, machine, move, whole)
    if whole and (x < low or x > high):
        rises = x < low and (x <= high or uniform(stream) < 0.5)
        if low <= high or uniform(stream) < 0.7:
            evaluate(plan, machine, move, low if rises else high)
    else:
        y = jump(x, 1.0 if whole else 0.1 * (abs(x) + 0.01), whole, stream)
        walk(plan, machine, move, x, -math.inf, y, stream)


@kernel
def t_sweep(
    plan: Plan,
    machine: Machine,
    tuning: Any,
    tunes: bool,
    degrees: Any,
    memo: Any,
    tally: Any,
    stream: Any,
) -> None:
    """Independence proposals from fitted t distributions (Newman et al. 2009).

    The fit is made again from the proposed value. It differs only if the conditional has several
    modes, and then the ratio allows for that. ``degrees`` is for real and for whole sites.
    """
    choice = uniform(stream)
    for site in range(len(plan.sites)):
        move, x = pick_move(plan, machine, site, choice)
        kind, before = plan.sites[site, 2], current(plan, machine, move)
        whole, nu = kind == 1, degrees[kind]
        if before == -math.inf:
            _repair(plan, machine, move, x, whole, stream)
            continue
        low, high = allowed(plan, machine, move, whole)
        if not low < high:
            continue
        if whole and high - low < _NARROW:
            _draw_exactly(plan, machine, move, low, high, stream)
            tally[kind, 0], tally[kind, 1] = tally[kind, 0] + 1, tally[kind, 1] + 1
            continue
        if uniform(stream) < _WALKS:
            walk(plan, machine, move, x, before, jump(x, tuning[site, 0], whole, stream), stream)
            continue

        memo[0, 0] = 0
        spacing, first, last = lattice(low, high, _SPACING * tuning[site, 0], whole)
        line = Line(plan, machine, move, memo, spacing, first, last)
        low, high = low - 0.5 * whole, high + 0.5 * whole
        fit, y = _fit(line, x, low, high, nu), math.nan
        while not low < y < high:
            y = fit[0] + fit[1] * _draw_t(nu, stream)
        y = np.rint(y) if whole else y
        back = _fit(line, y, low, high, nu)
        log_ratio = _log_proposal(nu, back, x, whole) - _log_proposal(nu, fit, y, whole)
        if back != fit:
            log_ratio += math.log(_mass(nu, (low - fit[0]) / fit[1], (high - fit[0]) / fit[1]))
            log_ratio -= math.log(_mass(nu, (low - back[0]) / back[1], (high - back[0]) / back[1]))
        walk(plan, machine, move, x, before - log_ratio, y, stream)
        tally[kind, 0] += machine.values[plan.moves[move, circuit.NODE]] == y
        tally[kind, 1] += 1
        if tunes:
            adapt(tuning, site, x, fit[1])


@helper
def _result(plan: Plan, machine: Machine, move: int, node_column: int) -> float:
    start, stop = plan.moves[move, node_column + 1], plan.moves[move, node_column + 2]
    execute(plan.code, start, stop, machine)
    return machine.values[plan.moves[move, node_column]]


@kernel
def hybrid_sweep(plan: Plan, machine: Machine, noise: Any, tally: Any, stream: Any) -> None:
    """Proposals from each draw's own distribution. ``noise`` is a view of their latent normal."""
    choice = uniform(stream)
    for site in range(len(plan.sites)):
        move, x = pick_move(plan, machine, site, choice)
        kind, before = plan.sites[site, 2], current(plan, machine, move)
        if before == -math.inf:
            _repair(plan, machine, move, x, kind == 1, stream)
            continue
        fill_normal(stream, noise)
        y = _result(plan, machine, move, circuit.FRESH_NODE)
        before -= _result(plan, machine, move, circuit.OWN_NODE)
        after = evaluate(plan, machine, move, y) - _result(plan, machine, move, circuit.OWN_NODE)
        if after - before > math.log(uniform(stream)):
            tally[kind, 0] += 1
        else:
            evaluate(plan, machine, move, x)
        tally[kind, 1] += 1
