"""Sum counts out of a network that falls into stars: a *hub*, and the *tips* that read it alone.

A count is Poisson, binomial or negative binomial. Its law is a ``mean`` and an ``excess``, which is
its variance over its mean, less one. The m-th derivative of its generating function at q is then::

    prod(mean + excess i for i < m) base^(-mean / excess - m),  where base = 1 + excess (1 - q)

Its records have a likelihood that is q^N times a polynomial in N. In falling factorials, that
polynomial's m-th term stands for m animals having been seen at all. So a tip needs only a finite
sum of those derivatives, whatever its size (Haines 2016). A hub is summed value by value.
"""

import math
from typing import Any

import numpy as np

from pymc_popssm.kernels.blocks import run
from pymc_popssm.kernels.jit import helper, inline_helper, kernel
from pymc_popssm.kernels.special import log_add

#: The columns of a count: its place among the leaves; the least value that its records allow;
#: where its other roots begin and end; and, for a hub, the rows of its tips.
PLACE, LEAST, FIRST_ROOT, END_ROOT, FIRST_TIP, END_TIP = range(6)
#: The first three runs of the leaves.
MEAN, EXCESS, LOG_MISSED = range(3)
#: Products are kept within this factor of one.
_RANGE = 1e100


@kernel
def expand(counts: Any, roots: Any, ratios: Any, logs: Any) -> float:
    """A count's polynomial is the falling factorial of its least value, times ``N - root`` for each
    of its roots. Find the ratios of its successive coefficients, and return the sum of the logs of
    the first ones. ``logs`` is room for one count's."""
    found = 0.0
    for count in counts:
        least, first, n = count[LEAST], count[FIRST_ROOT], count[END_ROOT] - count[FIRST_ROOT]
        logs[0] = 0.0
        for j in range(n):
            logs[j + 1], gap = 0.0, least - roots[first + j]
            for i in range(j, 0, -1):
                logs[i] = log_add(logs[i] + math.log(gap + i), logs[i - 1])
            logs[0] += math.log(gap)
        for i in range(n):
            ratios[first + i] = math.exp(logs[i + 1] - logs[i])
        found += logs[0]
    return found


@inline_helper
def _chances(log_missed: float) -> tuple[float, float]:
    """Those of an animal being missed by all the records, and of being seen."""
    missed = math.exp(log_missed)
    return missed, 1 - missed if missed < 0.9 else -math.expm1(log_missed)


@inline_helper
def _base(mean: float, excess: float, missed: float, seen: float) -> tuple[float, ...]:
    """One over the base; the log of ``base^(-mean / excess)``; and its slopes in those two.

    A base of zero is that of a certain count that is certainly seen. It is returned as -1.
    """
    if excess == 0:
        return 1.0, -mean * seen, -seen, 0.5 * mean * seen * seen
    change = excess * seen
    base = 1 + change if change > -0.5 else 1 + excess - excess * missed
    if base < 1 / _RANGE:
        return -1.0, 0.0, 0.0, 0.0
    ratio = (math.log1p(change) if change > -0.5 else math.log(base)) / excess
    bend = (ratio - seen / base) / excess if abs(change) > 1e-7 else 0.5 * seen * seen
    return 1 / base, -mean * ratio, -ratio, mean * bend


@inline_helper
def _entry(matrix: Any, row: int, column: int) -> Any:
    return matrix[np.uint64(row), np.uint64(column)]


@inline_helper
def _tip(count: Any, ratios: Any, law: Any, noise: float) -> tuple[float, ...]:
    """The likelihood, as a log and a factor; its log's slopes in the mean, the excess and the log
    of ``missed``; and, for uniform ``noise`` that is not negative, a draw of the number seen."""
    mean, excess, missed, seen = law
    inverse, log, by_mean, by_excess = _base(mean, excess, missed, seen)
    least, is_certain, inverse = count[LEAST], inverse < 0, abs(inverse)
    if not log < math.inf or (is_certain and mean > least):
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    term = 1.0
    for m in range(least):
        factor = mean + excess * m
        if not factor > 0:
            return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        term, slope = term * factor * inverse, 1 / factor
        by_mean, by_excess = by_mean + slope, by_excess + slope * m
        if not 1 / _RANGE < term < _RANGE:
            term, log = 1.0, log + math.log(term)

    # Each term's slopes are those of the first, plus ``in_mean`` and ``in_excess``.
    total, more, drawn, n_roots = term, 0.0, least, count[END_ROOT] - count[FIRST_ROOT]
    in_mean = in_excess = sum_in_mean = sum_in_excess = 0.0
    for i in range(n_roots):
        factor = mean + excess * (least + i)
        if not factor > 0:
            break
        term *= factor * missed * inverse * ratios[np.uint64(count[FIRST_ROOT] + i)]
        in_mean, in_excess = in_mean + 1 / factor, in_excess + 1 / factor * (least + i)
        total, more = total + term, more + term * (i + 1)
        sum_in_mean, sum_in_excess = sum_in_mean + term * in_mean, sum_in_excess + term * in_excess
        if noise >= 0:  # each term replaces the draw with its share so far
            share = term / total
            drawn = least + i + 1 if noise < share else drawn
            noise = noise / share if noise < share else (noise - share) / (1 - share)
        if total > _RANGE:
            term, more, log = term / total, more / total, log + math.log(total)
            sum_in_mean, sum_in_excess, total = sum_in_mean / total, sum_in_excess / total, 1.0
    if n_roots:
        scale = 1 / total
        more, by_mean, by_excess = (
            more * scale,
            by_mean + sum_in_mean * scale,
            by_excess + sum_in_excess * scale,
        )
    by_excess -= (least + more) * seen * inverse
    by_missed = more + missed * inverse * (mean + excess * (least + more))
    return log, total, by_mean, by_excess, by_missed, float(drawn)


@inline_helper
def _law(leaves: Any, place: int) -> tuple[float, float, float, float]:
    missed, seen = _chances(_entry(leaves, LOG_MISSED, place))
    return _entry(leaves, MEAN, place), _entry(leaves, EXCESS, place), missed, seen


@inline_helper
def _tip_law(table: Any, value: int, column: int, n_tips: int) -> tuple[float, float]:
    excess = _entry(table, value, n_tips + column) if table.shape[1] > n_tips else 0.0
    return _entry(table, value, column), excess


@helper
def _fill(program: Any, table: Any, first: int, stop: int) -> None:
    for value in range(first, stop):
        program[1][program[2]] = value
        run(program)
        row, outputs = table[value], program[1][program[3] :]
        for i in range(len(row)):
            row[i] = outputs[i]


@helper
def _rescale(values: Any, first: int, stop: int, factor: float) -> None:
    for i in range(first, stop):
        values[i] *= factor


@inline_helper
def _hub(layout: Any, row: int, leaves: Any, work: Any, n_filled: int, tolerance: float) -> Any:
    """Returns a star's log-likelihood, and the value before which its sum ended; or one more than
    the table has, if it did not end. The table is filled as far as that.

    The sum ends when the hub's own terms fall, and would be below the tolerance even if the tips
    favoured them as much as any value so far. They fade out on the way, as slopes that jumped
    would spoil any curvature that is found from their differences.
    """
    (counts, roots, ratios, n_tips), (program, _, table, _, shares, by_tip) = layout, work
    hub, first_tip = counts[row], len(counts) - n_tips
    mean, excess, missed, _ = _law(leaves, hub[PLACE])
    inverse, log, _, _ = _base(mean, excess, 0.0, 1.0)
    least, is_certain, inverse = hub[LEAST], inverse < 0, abs(inverse)
    own, value = 1.0, least
    for i in range(least):
        own *= max(mean + excess * i, 0.0) * inverse
        if 0 < own < 1 / _RANGE or own > _RANGE:
            own, log = 1.0, log + math.log(own)
    if not (own > 0 and log < math.inf):
        return -math.inf, 0
    for j in range(hub[END_TIP] - hub[FIRST_TIP]):
        by_tip[j, -1, 0], by_tip[j, -1, 1] = _law(leaves, counts[hub[FIRST_TIP] + j, PLACE])[2:]

    total, best, level = 0.0, 0.0, -1e300
    while value < len(table):
        if value >= n_filled:
            _fill(program, table, n_filled, value + 1)
            n_filled = value + 1
        log_fit, fit = 0.0, 0.0 if is_certain and mean > value else 1.0
        for j in range(hub[END_TIP] - hub[FIRST_TIP]):
            tip, kept = hub[FIRST_TIP] + j, by_tip[np.uint64(j), np.uint64(value)]
            law = _tip_law(table, value, tip - first_tip, n_tips)
            chances = by_tip[j, -1, 0], by_tip[j, -1, 1]
            found = _tip(counts[np.uint64(tip)], ratios, law + chances, -1.0)
            log_fit, fit = log_fit + found[0], fit * found[1]
            kept[MEAN], kept[EXCESS], kept[LOG_MISSED] = found[2:5]
            if fit > _RANGE or 0 < fit < 1 / _RANGE:
                log_fit, fit = log_fit + math.log(fit), 1.0
        if fit > 0 and log_fit > level + math.log(_RANGE) / 2:
            shrink, level = math.exp(level - log_fit) if total else 0.0, log_fit
            _rescale(shares, least, value, shrink)
            total, best = total * shrink, best * shrink
        fit = fit * math.exp(log_fit - level) if fit > 0 else 0.0
        shares[np.uint64(value)] = own * fit
        total, best = total + own * fit, max(best, fit)

        rise = max(mean + excess * value, 0.0) * inverse * missed / (value + 1 - least)
        for i in range(hub[FIRST_ROOT], hub[END_ROOT]):
            rise *= 1 + 1 / (value - roots[np.uint64(i)])
        own, value = own * rise, value + 1
        negligible = tolerance * total * (1 - rise)
        if own * best < 2 * negligible:
            own *= max(own * best / negligible - 1, 0.0)
        if own == 0:
            break
        if own > _RANGE:
            _rescale(shares, least, value, 1 / own)
            own, total, log = 1.0, total / own, log + math.log(own)
    else:
        value = len(table) + 1
    if not total > 0:
        return -math.inf, value
    _rescale(shares, least, min(value, len(table)), 1 / total)
    return log + level + math.log(total), value


@inline_helper
def _hub_slopes(layout: Any, row: int, stop: int, leaves: Any, work: Any, slopes: Any) -> None:
    """Each is the mean, over the hub's values, of the slope at one value."""
    (counts, _, _, n_tips), (_, _, _, table_slopes, shares, by_tip) = layout, work
    hub, first_tip = counts[row], len(counts) - n_tips
    mean, excess = leaves[MEAN, hub[PLACE]], leaves[EXCESS, hub[PLACE]]
    inverse, _, by_mean, by_excess = _base(mean, excess, 0.0, 1.0)
    above = expected = 0.0
    for m in range(stop - 2, -1, -1):
        above += shares[np.uint64(m + 1)] if m + 1 >= hub[LEAST] else 0.0
        slope = above / (mean + excess * m) if above > 0 else 0.0
        by_mean, by_excess, expected = by_mean + slope, by_excess + slope * m, expected + above
    slopes[MEAN, hub[PLACE]] = by_mean
    slopes[EXCESS, hub[PLACE]] = by_excess - expected * abs(inverse)
    slopes[LOG_MISSED, hub[PLACE]] = expected - hub[LEAST]
    for j in range(hub[END_TIP] - hub[FIRST_TIP]):
        column, by_missed = np.uint64(hub[FIRST_TIP] + j - first_tip), 0.0
        for value in range(np.uint64(hub[LEAST]), np.uint64(stop)):
            share, kept = shares[value], by_tip[np.uint64(j), value]
            table_slopes[value, column] = share * kept[MEAN]
            if table_slopes.shape[1] > n_tips:
                table_slopes[value, np.uint64(n_tips) + column] = share * kept[EXCESS]
            by_missed += share * kept[LOG_MISSED]
        slopes[LOG_MISSED, counts[hub[FIRST_TIP] + j, PLACE]] = by_missed


@helper
def _pull_back(program: Any, table_slopes: Any, n_rows: int, out: Any) -> None:
    """Clears the table's slopes. One that is not finite belongs to a value that cannot occur."""
    seeds, outputs = program[1][program[2] + 1 :], program[1][program[3] :]
    for value in range(n_rows):
        row, program[1][program[2]] = table_slopes[value], value
        for i in range(len(row)):
            seeds[i], row[i] = row[i], 0.0
        run(program)
        for i in range(len(out)):
            out[i] += outputs[i] if abs(outputs[i]) < math.inf else 0.0


@kernel
def add_up(layout: Any, work: Any, leaves: Any, tolerance: float, out: Any) -> tuple[int, int]:
    """``out`` gets the log-likelihood; and, if it has room, its slopes in the ``leaves`` and then
    in the programs' inputs. Returns the greatest end of a hub's sum, and their number of terms.

    ``layout`` is the counts, the roots, the ratios, and the number of tips that have hubs, which
    are the last counts. ``work`` is the program that gives those tips' means at a value of the
    hubs, and then their excesses unless all are zero; its pullback; a table of its outputs by
    value, and one of their slopes, which is zero; and room for a hub's shares, and for its tips'
    slopes by value, with one more row.
    """
    (counts, _, ratios, n_tips), (_, pullback, table, table_slopes, _, _) = layout, work
    out[:] = 0.0
    found, n_rows, n_terms, slopes = 0.0, 0, 0, out[1 : 1 + leaves.size].reshape((3, -1))
    for row in range(len(counts) - n_tips):
        count = counts[row]
        if count[END_TIP] > count[FIRST_TIP]:
            log, stop = _hub(layout, row, leaves, work, min(n_rows, len(table)), tolerance)
            found, n_rows, n_terms = found + log, max(n_rows, stop), n_terms + stop - count[LEAST]
            if slopes.size and log > -math.inf:
                _hub_slopes(layout, row, min(stop, len(table)), leaves, work, slopes)
        else:
            place = count[PLACE]
            tip = _tip(count, ratios, _law(leaves, place), -1.0)
            found += tip[0] + math.log(tip[1])
            if slopes.size:
                slopes[MEAN, place], slopes[EXCESS, place], slopes[LOG_MISSED, place] = tip[2:5]
        if found == -math.inf:
            break
    if slopes.size:
        _pull_back(pullback, table_slopes, min(n_rows, len(table)), out[1 + leaves.size :])
    out[0] = found
    return n_rows, n_terms


@inline_helper
def _draw_tip(count: Any, ratios: Any, law: Any, noise: float, out: Any) -> None:
    """Given the number seen, the rest have a law of the same family: the thinning is reversed."""
    mean, excess, missed, seen = law
    out[0] = _tip(count, ratios, law, noise)[5]
    share = missed * max(_base(mean, excess, missed, seen)[0], 0.0)
    out[1], out[2] = max(mean + excess * out[0], 0.0) * share, excess * share


@kernel
def sample(layout: Any, work: Any, leaves: Any, tolerance: float, noise: Any, out: Any) -> None:
    """From uniform noise, for each count: a draw of part of it, and the law of the rest."""
    (counts, _, ratios, n_tips), (_, _, table, _, shares, _) = layout, work
    first_tip, n_rows = len(counts) - n_tips, 0
    for row in range(first_tip):
        count = counts[row]
        if count[END_TIP] == count[FIRST_TIP]:
            _draw_tip(count, ratios, _law(leaves, count[PLACE]), noise[row], out[row])
            continue
        stop = min(_hub(layout, row, leaves, work, n_rows, tolerance)[1], len(table))
        left, drawn, n_rows = noise[row], count[LEAST], max(n_rows, stop)
        for value in range(count[LEAST], stop):
            if shares[value] > 0 and left >= 0:
                left, drawn = left - shares[value], value
        out[row, 0], out[row, 1], out[row, 2] = drawn, 0.0, 0.0
        for tip in range(count[FIRST_TIP], count[END_TIP]):
            law = _tip_law(table, drawn, tip - first_tip, n_tips)
            chances = _law(leaves, counts[tip, PLACE])[2:]
            _draw_tip(counts[tip], ratios, law + chances, noise[tip], out[tip])
