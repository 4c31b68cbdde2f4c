"""A backward information filter over a sparse linear-Gaussian model of each year, and its adjoint.

The negative log-density of the later data is a quadratic form in a year's variables, of which the
first is the constant one. Each *node* is ``y = c . parents + noise``. Going backwards, it is put
into the form and its noise is integrated out, which leaves a form in the earlier variables. Nothing
is divided by a variance, so one may be zero. `dynamics.lookahead.elimination` writes the ``plan``.

A row of ``probes`` has each node's weight and value at the reference, and its values with some of
its parents moved. A slope is a difference of those. A number that is not finite counts as zero.
"""

from typing import Any

from pymc_popssm.kernels.jit import inline_helper

#: A node's weight is nothing, its variance, or the precision with which it is seen to be zero.
FIXED, RANDOM, OBSERVED = range(3)
#: The plan's first entries. The places of the message follow, and then where each node's entry is.
N_NODES, N_PROBES, N_STEPS, N_MESSAGE, SIZE, WIDEST, HEADER = range(7)
#: A node's first entries. Each parent then has its place in the row, its probe and its step; and
#: last come the places in the form that the node changes.
KIND, VALUE, WEIGHT, ROW, LENGTH, N_PARENTS, NODE_HEADER = range(7)

_HUGE = 1e60


@inline_helper
def _usable(x: float) -> float:
    return x if abs(x) < _HUGE else 0.0


@inline_helper
def _coefficients(
    plan: Any, at: int, probes: Any, own: int, inverse_steps: Any, steps: int, out: Any, c: int
) -> None:
    """Put a node's offset and slopes at ``out[c:]``. Its probes start at ``own``."""
    out[c] = _usable(probes[own])
    for p in range(1, plan[at + N_PARENTS]):
        entry = at + NODE_HEADER + 3 * p
        change = probes[own + plan[entry + 1]] - probes[own]
        out[c + p] = _usable(change * inverse_steps[steps + plan[entry + 2]])


def filter_back(
    forms: Any, plan: Any, probes: Any, inverse_steps: Any, message: Any, n_rows: int, size: int
) -> None:
    """Fill ``forms`` with a row for each year, and use the last row as scratch space. A node's part
    of a row is its coefficients with the earlier variables, and then that of its square."""
    n_years, n_message = n_rows - 1, plan[N_MESSAGE]
    c = n_years * size
    w = c + plan[WIDEST]
    for t in range(n_years - 1, -1, -1):
        form = t * size
        for i in range(size):
            forms[form + i] = 0.0
        for i in range(n_message):
            later = message[i] if t == n_years - 1 else forms[form + size + i]
            forms[form + plan[HEADER + i]] += later
        for node in range(plan[N_NODES] - 1, -1, -1):
            at = plan[HEADER + n_message + node]
            row, length = form + plan[at + ROW], plan[at + LENGTH]
            n_parents, own = plan[at + N_PARENTS], t * plan[N_PROBES] + plan[at + VALUE]
            _coefficients(plan, at, probes, own, inverse_steps, t * plan[N_STEPS], forms, c)
            weight = max(_usable(probes[t * plan[N_PROBES] + plan[at + WEIGHT]]), 0.0)
            square = 0.5 * weight if plan[at + KIND] == OBSERVED else forms[row + length]
            forms[row + length] = square = max(square, 0.0)
            for i in range(length):
                forms[w + i] = forms[row + i]
            parents, places = at + NODE_HEADER, at + NODE_HEADER + 3 * n_parents
            for p in range(n_parents):
                forms[w + plan[parents + 3 * p]] += square * forms[c + p]
            for p in range(n_parents):
                slope = forms[c + p]
                for i in range(length):
                    forms[form + plan[places + i]] += slope * forms[w + i]
                places += length
            if plan[at + KIND] == RANDOM:
                for p in range(n_parents):
                    forms[w + plan[parents + 3 * p]] += square * forms[c + p]
                variance = weight / (1 + 2 * square * weight)
                for i in range(length):
                    factor = variance * forms[w + i]
                    for j in range(i):
                        forms[form + plan[places + j]] -= factor * forms[w + j]
                    forms[form + plan[places + i]] -= 0.5 * factor * forms[w + i]
                    places += i + 1


def filter_back_adjoint(
    out: Any,
    plan: Any,
    probes: Any,
    inverse_steps: Any,
    forms: Any,
    adjoints: Any,
    n_rows: int,
    width: int,
) -> None:
    """Fill ``out`` with the gradient in each year's probes. Its last row starts with the gradient
    in the message, and the rest is scratch space. ``adjoints``, that in the forms, is spoilt."""
    n_years, n_message = n_rows - 1, plan[N_MESSAGE]
    size, widest, n_probes = plan[SIZE], plan[WIDEST], plan[N_PROBES]
    c = n_years * width + n_message
    w, by_c, by_w, by_u = c + widest, c + 2 * widest, c + 3 * widest, c + 4 * widest
    for t in range(n_years):
        form, steps = t * size, t * plan[N_STEPS]
        for i in range(n_probes):
            out[t * width + i] = 0.0
        for i in range(n_message if t else 0):
            adjoints[form + i] += adjoints[form - size + plan[HEADER + i]]
        for node in range(plan[N_NODES]):
            at = plan[HEADER + n_message + node]
            row, length = form + plan[at + ROW], plan[at + LENGTH]
            n_parents, own = plan[at + N_PARENTS], t * n_probes + plan[at + VALUE]
            _coefficients(plan, at, probes, own, inverse_steps, steps, out, c)
            square, by_square = forms[row + length], 0.0
            for i in range(length):
                out[w + i], out[by_w + i], out[by_u + i] = forms[row + i], 0.0, 0.0
            parents, places = at + NODE_HEADER, at + NODE_HEADER + 3 * n_parents
            for p in range(n_parents):
                out[w + plan[parents + 3 * p]] += square * out[c + p]
            for p in range(n_parents):
                slope, total = out[c + p], 0.0
                for i in range(length):
                    adjoint = adjoints[form + plan[places + i]]
                    total += adjoint * out[w + i]
                    out[by_w + i] += adjoint * slope
                out[by_c + p] = total
                places += length
            result, by_weight = t * width + plan[at + VALUE], t * width + plan[at + WEIGHT]
            if plan[at + KIND] == RANDOM:
                for p in range(n_parents):
                    out[w + plan[parents + 3 * p]] += square * out[c + p]
                for i in range(length):
                    u = out[w + i]
                    total = adjoints[form + plan[places + i]] * u
                    for j in range(i):
                        adjoint = adjoints[form + plan[places + j]]
                        total += adjoint * out[w + j]
                        out[by_u + j] += adjoint * u
                    out[by_u + i] = total
                    places += i + 1
                weight = max(_usable(probes[t * n_probes + plan[at + WEIGHT]]), 0.0)
                shrinkage = 1 / (1 + 2 * square * weight)
                variance, by_variance = weight * shrinkage, 0.0
                for i in range(length):
                    by_variance -= 0.5 * out[w + i] * out[by_u + i]
                    out[by_u + i] *= -variance
                by_square -= 2 * variance * variance * by_variance
                out[by_weight] = by_variance * shrinkage * shrinkage
            for i in range(length):
                adjoints[row + i] += out[by_w + i] + out[by_u + i]
            for p in range(n_parents):
                entry = parents + 3 * p
                through = out[by_w + plan[entry]] + 2 * out[by_u + plan[entry]]
                by_square += through * out[c + p]
                by_slope = out[by_c + p] + square * through
                if p:
                    by_slope *= inverse_steps[steps + plan[entry + 2]]
                    out[result + plan[entry + 1]] = by_slope
                out[result] += -by_slope if p else by_slope
            adjoints[row + length] += by_square
            if plan[at + KIND] == OBSERVED:
                out[by_weight] = 0.5 * adjoints[row + length]
    for i in range(n_message):
        out[n_years * width + i] = adjoints[(n_years - 1) * size + plan[HEADER + i]]
