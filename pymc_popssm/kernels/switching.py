"""The discrete particle filter (Fearnhead and Clifford 2003): a mixture of Kalman filters."""

import math
from typing import Any

from pymc_popssm.kernels.blocks import run
from pymc_popssm.kernels.jit import helper, kernel
from pymc_popssm.kernels.variates import uniform


@helper
def _thin(children: Any, count: int, parents: Any, stream: Any) -> int:
    """Keep each child at most once, so that its weight, the last column, is right on average."""
    level, n_sure = 0.0, -1  # children above the level are sure to be kept
    while count > len(parents):
        heavy, light = 0, 0.0
        for i in range(count):
            above = n_sure >= 0 and children[i, -1] >= level
            heavy, light = heavy + above, light + (0.0 if above else children[i, -1])
        if heavy <= n_sure or heavy >= len(parents):
            break
        level, n_sure = light / (len(parents) - heavy), heavy
    n_kept, point = 0, uniform(stream)
    for i in range(count):
        weight = children[i, -1]
        point -= 1.0 if weight >= level else weight / level
        if point < 0 and n_kept < len(parents):
            for j in range(parents.shape[1]):
                parents[n_kept, j] = children[i, j]
            parents[n_kept, -1], point, n_kept = max(weight, level), point + 1.0, n_kept + 1
    return n_kept


@helper
def _run_mixture(
    programs: Any, choices: Any, years: Any, parents: Any, children: Any, stream: Any
) -> float:
    """The log of an unbiased estimate of the likelihood, which is exact if no child is dropped."""
    size, n_parents, total = parents.shape[1] - 1, 1, 0.0
    for j in range(size + 1):
        parents[0, j] = 1.0 if j == size else 0.0
    for t in range(len(years)):
        program, levels = programs[min(t, 1)], choices[min(t, 1)]
        memory, inputs, outputs = program[1], program[2], program[3]
        for j in range(years.shape[1]):
            memory[inputs + size + levels.shape[1] + j] = years[t, j]
        count, top = 0, -math.inf
        for i in range(n_parents):
            for j in range(size):
                memory[inputs + j] = parents[i, j]
            for k in range(len(levels)):
                for j in range(levels.shape[1]):
                    memory[inputs + size + j] = levels[k, j]
                run(program)
                if math.isfinite(memory[outputs + size]):
                    for j in range(size + 1):
                        children[count, j] = memory[outputs + j]
                    children[count, size] += math.log(parents[i, size])
                    count, top = count + 1, max(top, children[count, size])
        if top == -math.inf:
            return top
        mass = 0.0
        for i in range(count):
            children[i, size] = math.exp(children[i, size] - top)
            mass += children[i, size]
        for i in range(count):
            children[i, size] /= mass
        total, n_parents = total + top + math.log(mass), _thin(children, count, parents, stream)
    return total


@kernel
def add_likelihoods(
    states: Any, table: Any, years: Any, steps: Any, choices: Any, work: Any, stream: Any, out: Any
) -> None:
    """Add a log-likelihood for each state, from which the program ``table`` fills ``years``.

    ``steps`` and ``choices`` are as `KalmanPrograms` makes them. ``work`` is two arrays, for the
    parents and their children, whose rows are a mean, a covariance and a weight.
    """
    for i in range(len(states)):
        for j in range(states.shape[1]):
            table[1][table[2] + j] = states[i, j]
        run(table)
        out[i] += _run_mixture(steps, choices, years, work[0], work[1], stream)
