"""Run parts of a circuit: a log-density as a list of scalar operations.

A single-site update needs a different few hundred operations for every site. Interpreting those
costs a few nanoseconds each, and needs no compiling.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_popssm.kernels.jit import helper, inline_helper, kernel, run_program
from pymc_popssm.kernels.quantiles import count_quantile

INPUT, CONSTANT, ADD, SUB, MUL, DIV, NEG, COPY, SELECT, MIN, MAX, LT, LE, EQ, NE = range(15)
ABS, SQRT, EXP, LOG, LOG1P, FLOOR, RINT, GAMMALN = range(15, 23)
#: Zero if its argument holds, and else -inf.
REQUIRE = 23
#: A product that is zero if its first factor is.
TIMES = 24
#: These pass values to a callback, run it, and fetch its results.
STORE, CALL, LOAD = range(25, 28)
#: The first of one operation for each family of `count_quantile`.
QUANTILE = 28
#: From here on, an operation is a compiled function in `Machine.addresses`.
EXTERNAL = 32

#: Where such a function finds its three arguments and then leaves its result, and where a callback
#: finds its number.
ARGUMENTS, CALLBACK_NUMBER = 10, 2


class Machine(NamedTuple):
    """``addresses[0]`` serves callbacks, from ``spill``. The others work in ``scratch``."""

    values: Any
    addresses: Any
    scratch: Any
    spill: Any


class Plan(NamedTuple):
    """The updates of a step. Each site has one or more *moves*, and a sweep picks one of them."""

    code: Any  # rows: operation, result, three arguments
    sites: Any  # rows: first move, number of moves, whether it is a whole number
    moves: Any  # rows: the columns below
    terms: Any  # nodes of the log-density
    weights: Any  # of those terms
    bounds: Any  # rows: nodes a and b, where a <= b, and whether strictly
    slopes: Any  # of b - a, along the move


#: A move's node, and where its code, terms and bounds start; each ends at the next column. A move
#: that proposes from the transition also has code for the proposal, and for its log-density.
NODE, CODE, TERMS, BOUNDS, FRESH_NODE, FRESH_CODE, OWN_NODE, OWN_CODE = 0, 1, 3, 5, 7, 8, 10, 11
N_COLUMNS = 13


@inline_helper
def _gammaln(x: float) -> float:
    if not x > 15.0:
        return math.lgamma(x)
    r = 1.0 / (x * x)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x
    return (x - 0.5) * math.log(x) - x + 0.9189385332046727 + series


@helper
def _rare(op: int, a: float, b: float, c: float, machine: Machine) -> float:
    if op == STORE:
        machine.spill[int(c)] = b
    elif op == CALL:
        machine.spill[CALLBACK_NUMBER] = b
        run_program(machine.addresses[0], machine.spill)
    elif op == LOAD:
        return machine.spill[int(b)]
    elif op < EXTERNAL:
        return count_quantile(float(op - QUANTILE), a, b, c)
    else:
        scratch = machine.scratch
        scratch[ARGUMENTS], scratch[ARGUMENTS + 1], scratch[ARGUMENTS + 2] = a, b, c
        run_program(machine.addresses[1 + op - EXTERNAL], scratch)
        return scratch[ARGUMENTS + 3]
    return 0.0


@kernel
def execute(code: Any, start: int, stop: int, machine: Machine) -> None:
    values = machine.values
    for i in range(np.uint64(start), np.uint64(stop)):
        op, a, b = code[i, 0], values[code[i, 2]], values[code[i, 3]]
        if op == ADD:
            x = a + b
        elif op == SUB:
            x = a - b
        elif op == MUL:
            x = a * b
        elif op == DIV:
            x = a / b
        elif op == NEG:
            x = -a
        elif op == COPY:
            x = a
        elif op == SELECT:
            x = b if a != 0 else values[code[i, 4]]
        elif op == MIN:
            x = b if (b < a) | (b != b) else a
        elif op == MAX:
            x = b if (b > a) | (b != b) else a
        elif op == LT:
            x = 1.0 if a < b else 0.0
        elif op == LE:
            x = 1.0 if a <= b else 0.0
        elif op == EQ:
            x = 1.0 if a == b else 0.0
        elif op == NE:
            x = 1.0 if a != b else 0.0
        elif op == ABS:
            x = abs(a)
        elif op == SQRT:
            x = math.sqrt(a)
        elif op == EXP:
            x = math.exp(a)
        elif op == LOG:
            x = math.log(a)
        elif op == LOG1P:
            x = math.log1p(a)
        elif op == FLOOR:
            x = np.floor(a)
        elif op == RINT:
            x = np.rint(a)
        elif op == GAMMALN:
            x = _gammaln(a)
        elif op == REQUIRE:
            x = 0.0 if a != 0 else -math.inf
        elif op == TIMES:
            x = a * b if a != 0 else 0.0
        else:
            x = _rare(op, a, b, values[code[i, 4]], machine)
        values[code[i, 1]] = x


@helper
def current(plan: Plan, machine: Machine, move: int) -> float:
    """The sum of the terms that a move touches; -inf unless it is finite."""
    total = 0.0
    for i in range(plan.moves[move, TERMS], plan.moves[move, TERMS + 1]):
        total += plan.weights[i] * machine.values[plan.terms[i]]
    return total if abs(total) < math.inf else -math.inf


@helper
def evaluate(plan: Plan, machine: Machine, move: int, x: float) -> float:
    """Give a move's site this value, and return `current`."""
    machine.values[plan.moves[move, NODE]] = x
    execute(plan.code, plan.moves[move, CODE], plan.moves[move, CODE + 1], machine)
    return current(plan, machine, move)


@helper
def allowed(plan: Plan, machine: Machine, move: int, whole: bool) -> tuple[float, float]:
    """The range that the site's support and its neighbours allow. Parts may be impossible yet."""
    x, low, high = machine.values[plan.moves[move, NODE]], -math.inf, math.inf
    for i in range(plan.moves[move, BOUNDS], plan.moves[move, BOUNDS + 1]):
        room = machine.values[plan.bounds[i, 1]] - machine.values[plan.bounds[i, 0]]
        reach = room / abs(plan.slopes[i])
        if whole:
            reach = np.ceil(reach) - 1 if plan.bounds[i, 2] else np.floor(reach + 1e-9)
        if plan.slopes[i] > 0 and x - reach > low:
            low = x - reach
        elif plan.slopes[i] < 0 and x + reach < high:
            high = x + reach
    return low, high
