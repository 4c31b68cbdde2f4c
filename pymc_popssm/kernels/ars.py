"""Adaptive rejection sampling (Gilks and Wild 1992), with the envelope made of secants (Gilks
1992).

The first points never depend on the site's present value, and that value is checked against the
envelope too. So every draw is one of adaptive rejection Metropolis sampling (Gilks, Best and Tan
1995), which is valid for any density. The strict form only refuses to need that correction.
"""

import math
from typing import Any

from pymc_popssm.kernels.circuit import Machine, Plan, allowed, current, evaluate
from pymc_popssm.kernels.jit import helper, kernel
from pymc_popssm.kernels.lattice import Line, adapt, climb, height, jump, lattice, pick_move, walk
from pymc_popssm.kernels.variates import uniform

DRAWN, NOT_CONCAVE, NOT_PROPER = range(3)

# The columns of a piece of the envelope: its ends, a point on its line, its slope and its mass.
_LOW, _HIGH, _X, _Y, _SLOPE, _MASS = range(6)


@helper
def _insert(points: Any, n: int, x: float, y: float) -> int:
    """Keep the rows (x, log-density) in order."""
    i = 0
    while i < n and points[i, 0] < x:
        i += 1
    if n == len(points) or (i < n and points[i, 0] == x):
        return n
    for j in range(n, i, -1):
        points[j, 0], points[j, 1] = points[j - 1, 0], points[j - 1, 1]
    points[i, 0], points[i, 1] = x, y
    return n + 1


@helper
def _slope(points: Any, i: int) -> float:
    return (points[i + 1, 1] - points[i, 1]) / (points[i + 1, 0] - points[i, 0])


@helper
def _slack(y: float) -> float:
    """What rounding may do to a log-density."""
    return 1e-6 + 1e-9 * abs(y)


@helper
def _is_concave(points: Any, n: int) -> bool:
    for i in range(1, n - 1):
        share = (points[i, 0] - points[i - 1, 0]) / (points[i + 1, 0] - points[i - 1, 0])
        chord = (1 - share) * points[i - 1, 1] + share * points[i + 1, 1]
        if points[i, 1] < chord - _slack(chord):
            return False
    return True


@helper
def _piece(row: Any, low: float, high: float, points: Any, chord: int) -> None:
    slope, width = _slope(points, chord), high - low
    near = chord if high <= points[chord, 0] else chord + 1
    row[_LOW], row[_HIGH], row[_X], row[_Y] = low, high, points[near, 0], points[near, 1]
    top = row[_Y] + slope * ((high if slope > 0 else low) - row[_X])
    span = -math.expm1(-abs(slope) * width) / abs(slope) if abs(slope) * width > 1e-12 else width
    row[_SLOPE], row[_MASS] = slope, top + math.log(span) if width > 0 else -math.inf


@helper
def _envelope(points: Any, n: int, low: float, high: float, pieces: Any) -> None:
    """Fill 2 n pieces. Between two points it is the lower of the neighbouring secants, or their own
    chord wherever that is higher."""
    _piece(pieces[0], low, points[0, 0], points, 0)
    _piece(pieces[2 * n - 1], points[n - 1, 0], high, points, n - 2)
    for i in range(n - 1):
        a, b, own = points[i, 0], points[i + 1, 0], _slope(points, i)
        left, right = max(i - 1, 0), min(i + 1, n - 2)
        falls_in, falls_out = _slope(points, left) - own, own - _slope(points, right)
        if min(falls_in, falls_out) < 0 or falls_in + falls_out == 0:
            cut, left, right = b, i, i
        elif i == 0 or i == n - 2:
            cut = a if i == 0 else b
        else:
            cut = a + (b - a) * falls_out / (falls_in + falls_out)
        _piece(pieces[2 * i + 1], a, cut, points, left)
        _piece(pieces[2 * i + 2], cut, b, points, right)


@helper
def _above(pieces: Any, n: int, x: float) -> float:
    for i in range(2 * n):
        if pieces[i, _LOW] <= x <= pieces[i, _HIGH] and pieces[i, _MASS] > -math.inf:
            return pieces[i, _Y] + pieces[i, _SLOPE] * (x - pieces[i, _X])
    return -math.inf


@helper
def _interval(points: Any, n: int, x: float) -> int:
    for i in range(n - 1):
        if points[i, 0] <= x <= points[i + 1, 0]:
            return i
    return -1


@helper
def _draw(pieces: Any, n: int, stream: Any) -> float:
    best, row = -math.inf, pieces[0]
    for i in range(2 * n):
        key = pieces[i, _MASS] - math.log(-math.log(uniform(stream)))
        if key > best:
            best, row = key, pieces[i]
    slope, width, u = row[_SLOPE], row[_HIGH] - row[_LOW], uniform(stream)
    if not abs(slope) * width > 1e-12:
        return row[_LOW] + u * width
    start = row[_HIGH] if slope > 0 else row[_LOW]
    return start + math.log1p(u * math.expm1(-abs(slope) * width)) / slope


@helper
def _spread_out(line: Line, k: float, widely: bool) -> float:
    """Evaluate each side of the mode until the density is falling and low. Returns about its sd,
    or infinity if it does not fall."""
    peak, sd = height(line, k), 0.0
    for side in (-1.0, 1.0):
        edge, reach, last, found = line.last if side > 0 else line.first, 1.0, peak, 0.0
        while True:
            at = edge if side * (k + side * reach) > side * edge else k + side * reach
            value = height(line, at)
            if not found and (peak - value > 1 or at == edge):
                found = (abs(at - k) + 1e-3) / math.sqrt(2 * min(max(peak - value, 0.5), 1e4))
            is_low = found and (value < last or value == -math.inf)
            if at == edge or (is_low and reach > (1000 if widely else 1)):
                break
            if reach > 1e15:
                return math.inf
            reach, last = 2 * reach, value
        sd = max(sd, found * line.spacing)
    return sd


@helper
def _sample(
    line: Line,
    low: float,
    high: float,
    x: float,
    before: float,
    strict: bool,
    work: Any,
    stream: Any,
) -> int:
    """Leave a draw in the machine. Returns the number of evaluations, or -1 if not log-concave."""
    plan, machine, move, (points, pieces) = line.plan, line.machine, line.move, work
    n, n_evaluations = 0, int(line.memo[0, 0])
    for i in range(1, n_evaluations + 1):
        if line.memo[i, 1] > -math.inf:
            n = _insert(points, n, line.memo[i, 0] * line.spacing, line.memo[i, 1])
    for i in range(1, n_evaluations + 1):
        if line.memo[i, 1] == -math.inf:
            at = line.memo[i, 0] * line.spacing
            if strict and points[0, 0] < at < points[n - 1, 0]:
                return -1
            low = max(low, at) if at < points[0, 0] else low
            high = min(high, at) if at > points[n - 1, 0] else high

    for _ in range(500):
        if strict and not _is_concave(points, n):
            return -1
        _envelope(points, n, low, high, pieces)
        y = _draw(pieces, n, stream)
        if not low < y < high:
            continue
        roof, i = _above(pieces, n, y), _interval(points, n, y)
        level = roof + math.log(uniform(stream))
        squeeze = points[i, 1] + _slope(points, i) * (y - points[i, 0]) if i >= 0 else -math.inf
        # The machine must hold the draw in any case, so a squeezed one is evaluated as a check.
        value, n_evaluations = evaluate(plan, machine, move, y), n_evaluations + 1
        if strict and not squeeze - _slack(squeeze) <= value <= roof + _slack(roof):
            return -1
        if level < value or (strict and level < squeeze):
            excess = max(before - _above(pieces, n, x), 0.0)
            if strict and excess > _slack(before):
                return -1
            if not max(value - roof, 0.0) - excess > math.log(uniform(stream)):
                evaluate(plan, machine, move, x)
            return n_evaluations
        if i >= 0 and roof - value > 10:  # draws would crowd into one corner of this interval
            y = 0.5 * (points[i, 0] + points[i + 1, 0])
            value, n_evaluations = evaluate(plan, machine, move, y), n_evaluations + 1
        if value > -math.inf:
            n = _insert(points, n, y, value)
        elif i < 0:
            low, high = (y, high) if y < points[0, 0] else (low, y)
    evaluate(plan, machine, move, x)
    return n_evaluations


@kernel
def ars_sweep(
    plan: Plan,
    machine: Machine,
    tuning: Any,
    tunes: bool,
    strict: bool,
    memo: Any,
    work: Any,
    tally: Any,
    stream: Any,
) -> tuple[int, int]:
    """Returns `DRAWN`, or what went wrong and at which site. ``tally`` counts evaluations."""
    choice = uniform(stream)
    for site in range(len(plan.sites)):
        move, x = pick_move(plan, machine, site, choice)
        before, (low, high) = current(plan, machine, move), allowed(plan, machine, move, False)
        if before == -math.inf or not low < high:
            continue
        widely, spacing = tunes or not strict or uniform(stream) < 0.05, tuning[site, 0]
        for _ in range(12):
            memo[0, 0], n_possible = 0, 0
            spacing, first, last = lattice(low, high, spacing, False)
            line = Line(plan, machine, move, memo, spacing, first, last)
            k, sd = climb(line, tuning[site, 1]), spacing
            if height(line, k) > -math.inf:
                sd = _spread_out(line, k, widely)
            for i in range(1, int(memo[0, 0]) + 1):
                n_possible += memo[i, 1] > -math.inf
            if n_possible >= 3:
                break
            spacing /= 8
        if sd == math.inf:
            return NOT_PROPER, site
        if n_possible < 3:  # the support has moved away from the site's usual value
            walk(plan, machine, move, x, before, jump(x, tuning[site, 0], False, stream), stream)
        else:
            n_evaluations = _sample(line, low, high, x, before, strict, work, stream)
            if n_evaluations < 0:
                return NOT_CONCAVE, site
            tally[0, 0], tally[0, 1] = tally[0, 0] + n_evaluations, tally[0, 1] + 1
            # A point of zero density cuts the envelope short, so a walk must reach past it.
            if not strict:
                move, y = pick_move(plan, machine, site, choice)
                now = current(plan, machine, move)
                walk(plan, machine, move, y, now, jump(y, spacing, False, stream), stream)
        if tunes:
            adapt(tuning, site, x, sd)
    return DRAWN, 0
