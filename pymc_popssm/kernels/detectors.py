"""The two sums of spatial capture-recapture, each over what is near at the present sigma.

``points`` are the possible activity centres, all x and then all y, in tiles of a chunk. ``boxes``
has each tile's left, right, bottom and top, from left to right. A *set* has one sigma, and a g0
for each trap. A trap's chance of detection is p = g0 exp(-z), where z is d / sigma or half its
square, and its hazard is h = -log(1 - p). Slopes are in the logs of g0 and of sigma.

Generated code calls the kernels with the addresses of doubles. ``settings`` begins with the numbers
of tiles, traps and sets; whether detection is exponential; and ``cutoff``, minus the log of what
may be left out.
"""

import math
from typing import Any

from pymc_popssm.kernels.jit import helper, inline_helper, view_helper
from pymc_popssm.kernels.vector_math import exp, log1p, sqrt
from pymc_popssm.kernels.vectors import (
    CHUNK,
    array_at,
    chunk,
    dot,
    entry,
    if_above,
    load,
    store,
    total,
)

#: The tiles whose terms are held at once.
BATCH = 16
#: Below this chance, five terms of a series give its hazard to 11 digits. Most pairs are so far.
_FAINT = 2.0**-7
#: A chance below exp of this equals its hazard, and a smaller one would underflow.
_LEAST_LOG = -40.0
#: Terms may be this much above the scale of their sum, in log units, with no risk of overflow.
_HEADROOM = 300.0
#: Each search doubles its radius or settles it, so only a NaN can use up this many.
_MOST_SEARCHES = 64


@view_helper
def _at(address: int, start: int = 0) -> Any:
    """Nothing checks bounds, so the length has no effect."""
    return array_at(address + 8 * start, 1)


@inline_helper
def _clear(array: Any, size: int) -> None:
    for i in range(size):
        array[i] = 0.0


@inline_helper
def _add(array: Any, start: int, value: Any) -> None:
    store(array, start, load(array, start, value) + value)


@helper
def _near(boxes: Any, n_tiles: int, x: float, y: float, radius: float, found: Any) -> int:
    """List the first point of each tile that comes within the radius, and return their number."""
    low, high, n = 0, n_tiles, 0
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if boxes[4 * middle + 1] < x - radius else (low, middle)
    for tile in range(low, n_tiles):
        if boxes[4 * tile] > x + radius:
            break
        dx = max(boxes[4 * tile] - x, x - boxes[4 * tile + 1], 0.0)
        dy = max(boxes[4 * tile + 2] - y, y - boxes[4 * tile + 3], 0.0)
        found[n] = CHUNK * tile
        n += dx * dx + dy * dy <= radius * radius
    return n


@inline_helper
def _decay(dx: Any, dy: Any, inverse_sigma: float, is_exponential: bool) -> Any:
    """The z of a tile, and minus its slope."""
    square = (dx * dx + dy * dy) * (inverse_sigma * inverse_sigma)
    if is_exponential:
        distance = sqrt(square)
        return distance, distance
    return 0.5 * square, square


@inline_helper
def _chance(log_p: Any) -> Any:
    return exp(if_above(log_p, _LEAST_LOG, log_p, _LEAST_LOG))


@inline_helper
def _hazard(p: Any) -> Any:
    """h / p and 1 / (1 - p)."""
    if total(p) < _FAINT:
        square = p * p
        ratio = 1.0 + 0.5 * p + square * (1 / 3 + 0.25 * p + 0.2 * square)
        return ratio, 1.0 + p + square * (1.0 + p + square)
    missed = 1.0 + -1.0 * p
    inverse = 1.0 / (p * missed)
    return -1.0 * log1p(-1.0 * p) * (missed * inverse), p * inverse


def trap_hazards(
    out: int,
    settings_at: int,
    points_at: int,
    boxes_at: int,
    traps_at: int,
    log_g0_at: int,
    sigma_at: int,
    sets_at: int,
    effort_at: int,
    cotangent_at: int,
    _: int,
    __: int,
) -> None:
    """For each row of effort by trap, the total hazard at every point. Rows are in order of set.

    ``settings`` ends with the number of rows, and whether there is a cotangent for the hazards.
    ``out`` gets the hazards; their slopes in the set's g0 and in its sigma; the cotangent's product
    with their slopes in each g0; and a scratch number for each tile.
    """
    settings, points, traps = _at(settings_at), _at(points_at), _at(traps_at)
    sets, effort, cotangent = _at(sets_at), _at(effort_at), _at(cotangent_at)
    n_tiles, n_traps, n_sets = int(settings[0]), int(settings[1]), int(settings[2])
    is_exponential, cutoff, n_rows = settings[3] > 0, settings[4], int(settings[5])
    has_cotangent, n_points, like = settings[6] > 0, CHUNK * n_tiles, chunk(0.0)
    size = n_rows * n_points
    hazards, by_trap, found = _at(out), _at(out, 3 * size), _at(out, 3 * size + n_sets * n_traps)
    _clear(hazards, 3 * size + n_sets * n_traps)
    stop = 0
    for each in range(n_sets):
        start, sigma = stop, _at(sigma_at)[each]
        while stop < n_rows and sets[stop] == each:
            stop += 1
        radius, inverse = sigma * (cutoff if is_exponential else math.sqrt(2 * cutoff)), 1 / sigma
        for k in range(n_traps):
            used = 0.0
            for row in range(start, stop):
                used += effort[row * n_traps + k]
            if not used:
                continue
            x, y, log_g0 = traps[2 * k], traps[2 * k + 1], _at(log_g0_at)[each * n_traps + k]
            product = like
            for j in range(_near(_at(boxes_at), n_tiles, x, y, radius, found)):
                m = int(found[j])
                dx, dy = load(points, m, like) + -x, load(points, n_points + m, like) + -y
                z, rise = _decay(dx, dy, inverse, is_exponential)
                p = _chance(log_g0 + -1.0 * z)
                ratio, odds = _hazard(p)
                for row in range(start, stop):
                    at, weighted = row * n_points + m, effort[row * n_traps + k] * p
                    _add(hazards, at, weighted * ratio)
                    _add(hazards, size + at, weighted * odds)
                    _add(hazards, 2 * size + at, weighted * odds * rise)
                    if has_cotangent:
                        product += weighted * odds * load(cotangent, at, like)
            by_trap[each * n_traps + k] = total(product)


@inline_helper
def _detection(p: Any, effort: float, is_proximity: bool) -> Any:
    """The log of h / p, or for a proximity detector of expm1(effort h) / (effort p); and the slope
    of that log plus log p."""
    if not is_proximity and total(p) < _FAINT:
        square = p * p
        term = 0.5 * p + square * (5 / 24 + 0.125 * p + 251 / 2880 * square)
        return term, 1.0 + 0.5 * p + square * (5 / 12 + 0.375 * p + 251 / 720 * square)
    ratio, odds = _hazard(p)
    if not is_proximity:
        return log1p(ratio + -1.0), odds / ratio
    x = effort * p * ratio
    if effort == 1.0:
        return x, odds
    series = 1.0 + x * (-0.5 + x * (1 / 6 + x * (-1 / 24 + x * (1 / 120))))
    saturation = if_above(x, _FAINT, (1.0 + -1.0 * exp(-1.0 * x)) / x, series)
    return x + log1p(ratio * saturation + -1.0), odds / (ratio * saturation)


@helper
def _add_record(
    logs: Any,
    slopes: Any,
    record: Any,
    tiles: Any,
    detectors: Any,
    is_exponential: bool,
    is_proximity: bool,
) -> None:
    """Add its term to the logs of a batch of tiles. ``slopes`` gets one for g0, then sigma."""
    (points, n_points, found, size), (traps, n_traps, log_g0, sigma) = tiles, detectors
    k, each, effort, count, like = int(record[0]), int(record[1]), record[2], record[3], chunk(0.0)
    x, y, height, inverse = (
        traps[2 * k],
        traps[2 * k + 1],
        log_g0[each * n_traps + k],
        1 / sigma[each],
    )
    for j in range(size):
        m = int(found[j])
        dx, dy = load(points, m, like) + -x, load(points, n_points + m, like) + -y
        z, rise = _decay(dx, dy, inverse, is_exponential)
        _add(logs, CHUNK * j, count * (height + -1.0 * z))
        store(slopes, CHUNK * j, _chance(height + -1.0 * z))
        store(slopes, CHUNK * (BATCH + j), rise)
    for j in range(size):
        term, slope = _detection(load(slopes, CHUNK * j, like), effort, is_proximity)
        _add(logs, CHUNK * j, count * term)
        store(slopes, CHUNK * j, slope)
        store(slopes, CHUNK * (BATCH + j), slope * load(slopes, CHUNK * (BATCH + j), like))


@helper
def _envelope(
    records: Any, first: int, stop: int, detectors: Any, is_exponential: bool, live: Any
) -> Any:
    """List an animal's detections in ``live``, and bound the product of their hazards.

    At a distance d from (x, y), its log is at most ``height - steepness d``, or with half of d
    squared. That is so because h is convex in p, and distance is convex in the centre.
    """
    traps, n_traps, log_g0, sigma = detectors
    n, x, y, height, steepness = 0, 0.0, 0.0, 0.0, 0.0
    for r in range(first, stop):
        k, each, count = int(records[4 * r]), int(records[4 * r + 1]), records[4 * r + 3]
        if count > 0:
            weight = count / sigma[each] if is_exponential else count / sigma[each] ** 2
            dx, dy, share = traps[2 * k] - x, traps[2 * k + 1] - y, weight / (steepness + weight)
            height += count * math.log(-math.log1p(-math.exp(log_g0[each * n_traps + k])))
            if not is_exponential:
                height -= 0.5 * steepness * share * (dx * dx + dy * dy)
            live[n] = r
            n, x, y, steepness = n + 1, x + share * dx, y + share * dy, steepness + weight
    return n, x, y, height, steepness


def centre_integrals(
    out: int,
    settings_at: int,
    points_at: int,
    boxes_at: int,
    traps_at: int,
    log_g0_at: int,
    sigma_at: int,
    fields_at: int,
    which_at: int,
    powers_at: int,
    starts_at: int,
    records_at: int,
    weights_at: int,
    _: int,
    __: int,
) -> None:
    """For each animal, the log of a sum over its centre, of its fields and its detections.

    An animal has the rows ``which`` of the log ``fields``, to some ``powers``. Their product is
    at most one, so that the detections bound a term. Terms under exp(-cutoff) of the largest may be
    left out. Its ``records`` are rows of trap, set, effort and
    count. ``settings`` ends with the numbers of animals, fields, fields of an animal and the most
    records of one; and whether detectors are of proximity.

    ``out`` gets the logs; the slopes of their sum with these ``weights``, in the fields, g0 and
    sigma; and scratch: 1 + CHUNK numbers a tile, and 3 + 2 BATCH CHUNK for each such record.
    """
    settings, points, traps = _at(settings_at), _at(points_at), _at(traps_at)
    log_g0, sigma, fields, records = _at(log_g0_at), _at(sigma_at), _at(fields_at), _at(records_at)
    n_tiles, n_traps, n_sets = int(settings[0]), int(settings[1]), int(settings[2])
    is_exponential, cutoff, n_animals = settings[3] > 0, settings[4], int(settings[5])
    n_fields, width, most = int(settings[6]), int(settings[7]), int(settings[8])
    is_proximity, n_points, like = settings[9] > 0, CHUNK * n_tiles, chunk(0.0)
    end = n_animals + n_fields * n_points
    in_fields, in_g0, in_sigma = (
        _at(out, n_animals),
        _at(out, end),
        _at(out, end + n_sets * n_traps),
    )
    end += n_sets * (n_traps + 1)
    _clear(_at(out), end)
    found_at, shares_at, slopes_at = end, end + n_tiles, end + n_tiles + n_points
    found, shares, slopes = _at(out, found_at), _at(out, shares_at), _at(out, slopes_at)
    end = slopes_at + 2 * BATCH * CHUNK * most
    sums, live = _at(out, end), _at(out, end + 2 * most)
    detectors = traps, n_traps, log_g0, sigma

    for i in range(n_animals):
        which, powers = _at(which_at, i * width), _at(powers_at, i * width)
        first, stop = int(_at(starts_at)[i]), int(_at(starts_at)[i + 1])
        n, x, y, height, steepness = _envelope(
            records, first, stop, detectors, is_exponential, live
        )
        # The nearest tiles give a scale, and the radius beyond which the rest cannot matter.
        radius, scale, mass, n_found = 0.0, -math.inf, 0.0, 0
        for _search in range(_MOST_SEARCHES if n else 0):
            n_found = _near(_at(boxes_at), n_tiles, x, y, radius, found)
            if not n_found:
                radius = 2 * radius + sigma[int(records[4 * int(live[0]) + 1])]
                continue
            _clear(sums, 2 * n)
            tops, masses = chunk(-math.inf), like
            # Short loops over a batch of tiles let the processor work on several at once.
            for batch in range(0, n_found, BATCH):
                size, logs = min(BATCH, n_found - batch), _at(out, shares_at + CHUNK * batch)
                tiles = points, n_points, _at(out, found_at + batch), size
                for j in range(size):
                    m, log = int(found[batch + j]), like
                    for f in range(width):
                        log += powers[f] * load(fields, int(which[f]) * n_points + m, like)
                    store(logs, CHUNK * j, log)
                for r in range(n):
                    record, own = (
                        _at(records_at, 4 * int(live[r])),
                        _at(out, slopes_at + 2 * r * BATCH * CHUNK),
                    )
                    _add_record(logs, own, record, tiles, detectors, is_exponential, is_proximity)
                for j in range(size):
                    log = load(logs, CHUNK * j, like)
                    share = exp(log + -scale)
                    tops, masses = if_above(log, tops, log, tops), masses + share
                    store(logs, CHUNK * j, share)
                for r in range(2 * n):
                    sums[r] += dot(logs, 0, slopes, r * BATCH * CHUNK, size)
            top, mass = entry(tops, 0), total(masses)
            for lane in range(1, CHUNK):
                top = max(top, entry(tops, lane))
            reach = max(height - top + cutoff, 0.0) / steepness
            needed = reach if is_exponential else math.sqrt(2 * reach)
            if not (needed > radius or top > scale + _HEADROOM):
                break
            radius, scale = max(needed, radius), top

        _at(out)[i] = scale + math.log(mass)
        weight = _at(weights_at)[i] / mass
        for f in range(width):
            for j in range(n_found):
                at = int(which[f]) * n_points + int(found[j])
                _add(in_fields, at, weight * powers[f] * load(shares, CHUNK * j, like))
        for r in range(n):
            record = _at(records_at, 4 * int(live[r]))
            k, each, factor = int(record[0]), int(record[1]), weight * record[3]
            in_g0[each * n_traps + k] += factor * sums[2 * r]
            in_sigma[each] += factor * sums[2 * r + 1]
