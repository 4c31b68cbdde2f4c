"""A trajectory that carries counts along with the parameters (Nishimura, Dunson and Lu 2020).

Each *direction* among the counts has an energy, and a stride with a sign. In a *sweep* each takes
its stride if its energy can pay for the fall in log-density, and otherwise turns round. That keeps
the total energy exactly, so no number of counts lowers the acceptance. Sweeps alternate with
leapfrog steps of the parameters. Both keep their momentum, so rates and counts that hold each other
in place travel along their ridge together, instead of diffusing.
"""

import math
from typing import Any, NamedTuple

from pymc_popssm.kernels import nuts
from pymc_popssm.kernels.blocks import run
from pymc_popssm.kernels.jit import helper, kernel
from pymc_popssm.kernels.nuts import copy


class Directions(NamedTuple):
    """Lists laid end to end, and where each begins. Directions of one colour share no term."""

    colours: Any
    node_starts: Any
    nodes: Any
    term_starts: Any
    terms: Any
    #: For each entry of ``nodes``, how it changes in a stride of one.
    changes: Any
    is_real: Any


class Terms(NamedTuple):
    """A program, with flat views of its inputs and of the log-densities that it gives. A term that
    is not ``wanted`` may be wrong."""

    program: Any
    nodes: Any
    wanted: Any
    leaves: Any
    logps: Any


class Momenta(NamedTuple):
    """The first three are by direction, and ``n_taken`` counts its strides. ``totals`` has a fresh
    draw of the sum of the energies for each sweep."""

    energies: Any
    strides: Any
    n_taken: Any
    totals: Any


@helper
def _shift(directions: Directions, i: int, stride: float, nodes: Any) -> None:
    for k in range(directions.node_starts[i], directions.node_starts[i + 1]):
        nodes[directions.nodes[k]] += stride * directions.changes[k]


@helper
def _sweep(
    directions: Directions, terms: Terms, momenta: Momenta, backwards: bool, present: Any
) -> None:
    """``present`` has each term at the nodes as they stand. No term is wanted, before or after."""
    (energies, strides, n_taken, _), n_colours = momenta, len(directions.colours) - 1
    starts, touched = directions.term_starts, directions.terms
    for turn in range(n_colours):
        colour = n_colours - 1 - turn if backwards else turn
        first, stop = int(directions.colours[colour]), int(directions.colours[colour + 1])
        for i in range(first, stop):
            _shift(directions, i, strides[i], terms.nodes)
        for k in range(starts[first], starts[stop]):
            terms.wanted[touched[k]] = 1.0
        run(terms.program)
        for i in range(first, stop):
            energy = energies[i]
            for k in range(starts[i], starts[i + 1]):
                energy += terms.logps[touched[k]] - present[touched[k]]
                terms.wanted[touched[k]] = 0.0
            if 0 < energy < math.inf:
                energies[i], n_taken[i] = energy, n_taken[i] + 1
                for k in range(starts[i], starts[i + 1]):
                    present[touched[k]] = terms.logps[touched[k]]
            else:
                _shift(directions, i, -strides[i], terms.nodes)
                strides[i] = -strides[i]


@helper
def _rescale(energies: Any, total: float) -> None:
    """A Gibbs move that keeps the momentum's direction (Bussi, Donadio and Parrinello 2007). Larger
    counts have more values, and so a lower density: without it, a climb would run out of energy."""
    factor = total / energies.sum()
    for i in range(len(energies)):
        energies[i] *= factor


def travel(
    program: Any,
    shared: Any,
    terms: Terms,
    directions: Directions,
    momenta: Momenta,
    position: Any,
    warp: Any,
    metric: Any,
    plan: tuple[float, int, bool, bool],
    stream: Any,
    work: Any,
    report: Any,
) -> float:
    """Move ``position`` and the nodes in place, and return what the steps and the sweeps added to
    the energy, apart from the log-density. At a wall the parameters turn round as counts do, and
    the report's acceptance is the share of steps that did not.

    ``program`` gives the parameters' log-density and gradient. ``shared`` are views of the nodes
    that it takes, and of the leaves and the terms that it gives. ``plan`` is the step size, the
    steps between two sweeps, whether rough ones are taken in parts, and whether the colours go
    backwards. The rest is as for `nuts.transition`.
    """
    (nodes, leaves, present), (step_size, n_between, refines, backwards) = shared, plan
    energy = nuts.start(program, position, warp, metric, stream, work, report)
    logp, report[nuts.START_ENERGY] = report[nuts.START_LOGP], energy
    gain, error, worst, n_steps, n_turns, diverged = -energy - logp, 0.0, 0.0, 0, 0, False
    copy(nodes, terms.nodes)
    for sweep in range(len(momenta.totals)):
        for _ in range(n_between if sweep else 0):
            logp, reached, failed = nuts.step_or_turn(
                program, warp, metric, step_size, work, energy, refines
            )
            n_steps, n_turns, diverged = n_steps + 1, n_turns + math.isnan(logp), diverged or failed
            if not math.isnan(logp):
                error, energy = error + reached - energy, reached
                worst = max(worst, error)
        if program[1][program[3]] != logp:  # it turned round, or checked the way back
            nuts.evaluate_edge(program, warp, metric, work)
        copy(leaves, terms.leaves)
        _rescale(momenta.energies, momenta.totals[sweep])
        _sweep(directions, terms, momenta, backwards, present)
        gain += momenta.energies.sum() - momenta.totals[sweep]
        copy(terms.nodes, nodes)
        logp, energy = nuts.evaluate_edge(program, warp, metric, work)
    report[nuts.N_STEPS], report[nuts.ACCEPTANCE] = n_steps, 1 - n_turns / n_steps
    report[nuts.WORST_ERROR], report[nuts.DIVERGED] = worst, diverged
    report[nuts.DEPTH], report[nuts.IDLE_SHARE] = 1.0, 0.0
    copy(work[nuts.BACK], position)
    return gain + energy + logp


travel = kernel(travel, nogil=True)
