"""Draws of a Hamiltonian chain, a block at a time. Each move leaves the exact posterior unchanged.

A trajectory follows the surrogate density, and the exact density then accepts or rejects its end.
`samplers.hmc.target` describes a position, and the three programs that are run here.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_popssm.kernels import nuts
from pymc_popssm.kernels.jit import helper, kernel, run_program, view_helper
from pymc_popssm.kernels.nuts import copy
from pymc_popssm.kernels.variates import fill_normal, uniform
from pymc_popssm.kernels.warp import bend, straighten

#: The columns of a draw's statistics. The first two are means over its updates, the next three are
#: totals, and the rest describe its last trajectory.
ACCEPTANCE, CORRECTION, N_STEPS, DIVERGED, HIT_MAX_DEPTH, ENERGY, DEPTH, N_STATISTICS = range(8)
#: The most points that a correction weighs on each side.
MAX_TRIES = 6


class Programs(NamedTuple):
    """Programs as `Workspace.handle` gives them, and how a position is laid out."""

    surrogate: Any
    exact: Any
    inverse: Any
    #: The number of uniform inputs that ``inverse`` takes after the values.
    n_uniforms: int
    #: The entries of each parameter and each year, end to end, and where each such group starts.
    entries: Any
    group_starts: Any
    #: The lowest value and the number of values of each entry that holds a level.
    levels: Any


class ChainArrays(NamedTuple):
    """A chain's arrays, which are changed in place."""

    position: Any
    #: The exact log-density, the parameters and the paths, and the model's own log-density.
    outputs: Any
    #: Where the last trajectory ended, accepted or not, and the report of `nuts.transition` on it.
    proposal: Any
    report: Any
    # The rest is scratch space. Without rows in `leaves` and `tries`, a correction has one try.
    spare: Any
    work: Any
    leaves: Any
    tries: Any
    try_notes: Any


def new_state(size: int, n_smooth: int, n_values: int, max_depth: int) -> ChainArrays:
    return ChainArrays(
        position=np.zeros(size),
        outputs=np.full(n_values + 2, -math.inf),
        proposal=np.zeros(size),
        report=np.zeros(nuts.REPORT_SIZE),
        spare=np.zeros(size),
        work=np.zeros((nuts.workspace_rows(max_depth), n_smooth)),
        leaves=np.empty((0, 2 + n_smooth)),
        tries=np.empty((0, n_values + 2)),
        try_notes=np.zeros((2, 2 * MAX_TRIES)),
    )


class Scales(NamedTuple):
    warp: Any
    metric: Any
    sd: Any


class Recipe(NamedTuple):
    """What to do for each draw."""

    step_size: float
    min_depth: int
    max_depth: int
    #: Whether rough leapfrog steps are taken in parts.
    refines: bool
    n_updates: int = 1
    #: The points of a trajectory that the correction weighs on each side. With none, the chain
    #: takes every proposal, and so explores the surrogate.
    n_tries: int = 0
    #: Whether each update first redraws the latent normals that lead to the present counts.
    refreshes: bool = False
    #: Whether each draw begins with a random-walk move.
    walks: bool = False
    n_level_moves: int = 0
    #: The share of trajectories that have a length fixed beforehand, and not by a U-turn; and their
    #: mean number of steps. With none, they last half an orbit, and so mirror their start.
    fixed_share: float = 0.0
    fixed_steps: float = 0.0


#: Numba optimises a helper again within each of its callers, so layers of them compile slowly.
_part = view_helper


@helper
def _exact(program: Any, position: Any, outputs: Any) -> float:
    """The exact log-density. The program's outputs are copied into as much room as is given."""
    address, memory, first_input, first_output = program
    copy(position, memory[first_input : first_input + len(position)])
    run_program(address, memory)
    if not memory[first_output] < math.inf:
        memory[first_output] = -math.inf
    copy(memory[first_output:], outputs)
    return memory[first_output]


@helper
def _consider(
    program: Any, position: Any, outputs: Any, proposal: Any, offset: float, stream: Any
) -> float:
    """A Metropolis-Hastings test, whose log ratio is lowered by the offset. Returns its chance."""
    logp = _exact(program, proposal, outputs[:0])
    chance = math.exp(min(logp - outputs[0] - offset, 0.0)) if logp > -math.inf else 0.0
    if uniform(stream) < chance:
        copy(proposal, position)
        copy(program[1][program[3] :], outputs)
    return chance


@helper
def _refresh(programs: Programs, state: ChainArrays, stream: Any) -> None:
    """Draw the latent normals again, given the values that they lead to."""
    address, memory, first_input, first_output = programs.inverse
    first_uniform = first_input + len(state.outputs) - 2
    copy(state.outputs[1:], memory[first_input:first_uniform])
    for i in range(programs.n_uniforms):
        memory[first_uniform + i] = uniform(stream)
    run_program(address, memory)
    copy(memory[first_output:], state.position)
    _exact(programs.exact, state.position, state.outputs)


@helper
def _walk(programs: Programs, state: ChainArrays, sd: Any, stream: Any) -> None:
    """A random-walk move of one parameter or one year's latent normals.

    It uses the exact density alone, so it reaches whatever the surrogate wrongly rules out. Its
    length is from a tenth of an sd to three, as nothing is known of such places.
    """
    starts, proposal = programs.group_starts, state.spare
    group = int((len(starts) - 1) * uniform(stream))
    entries = programs.entries[starts[group] : starts[group + 1]]
    length = 10.0 ** (1.5 * uniform(stream) - 1) / math.sqrt(len(entries))
    noise = state.work[0][: len(entries)]
    fill_normal(stream, noise)
    copy(state.position, proposal)
    for i in range(len(entries)):
        proposal[entries[i]] += length * sd[entries[i]] * noise[i]
    _consider(programs.exact, state.position, state.outputs, proposal, 0.0, stream)


@helper
def _move_levels(programs: Programs, state: ChainArrays, n_moves: int, stream: Any) -> None:
    """Metropolis moves of a run of the draws that have only a few levels, from a random place."""
    levels, proposal = programs.levels, state.spare
    first, start = len(proposal) - len(levels), int(len(levels) * uniform(stream))
    for i in range(min(n_moves, len(levels))):
        site = (start + i) % len(levels)
        # Proposing the present level too keeps a chain on two equal levels from alternating.
        level = levels[site, 0] + math.floor(levels[site, 1] * uniform(stream))
        if level != state.position[first + site]:
            copy(state.position, proposal)
            proposal[first + site] = level
            _consider(programs.exact, state.position, state.outputs, proposal, 0.0, stream)


@_part
def _propose(
    programs: Programs, state: ChainArrays, scales: Scales, recipe: Recipe, stream: Any
) -> None:
    """A trajectory on the surrogate, at the position's levels."""
    program, warp, metric = programs.surrogate, scales.warp, scales.metric
    copy(state.position, program[1][program[2] : program[2] + len(state.position)])
    copy(state.position, state.proposal)
    moving = state.proposal[: len(scales.sd)]
    straighten(warp, moving)
    if uniform(stream) < recipe.fixed_share:
        # Either length is jittered, so that no parameter always comes back to where it began.
        step_size = recipe.step_size
        n_steps = max(int(recipe.fixed_steps * (0.5 + uniform(stream)) + 0.5), 1)
        if not recipe.fixed_steps:  # these steps would take a normal target half way round
            n_steps = math.ceil(math.pi / step_size)
            step_size = 2 * math.sin(math.pi / n_steps / 2) * (1 - 0.07 * uniform(stream))
        work, report, refines = state.work, state.report, recipe.refines
        nuts.glide(program, moving, warp, metric, step_size, n_steps, refines, stream, work, report)
        if not recipe.fixed_steps:
            report[nuts.DEPTH] = 0  # its steps are not those that are being tuned
    else:
        nuts.transition(
            program,
            moving,
            warp,
            metric,
            recipe.step_size,
            recipe.min_depth,
            recipe.max_depth,
            recipe.refines,
            stream,
            state.work,
            state.leaves,
            state.report,
        )
    bend(warp, moving)


@_part
def _correct(programs: Programs, state: ChainArrays, stream: Any) -> float:
    """Accept or reject the end of the last trajectory, and return the chance of accepting.

    NUTS is reversible for the surrogate, so the Metropolis-Hastings ratio is the change in the
    exact log-density less the change in the surrogate's.
    """
    change = state.report[nuts.END_LOGP] - state.report[nuts.START_LOGP]
    if not math.isfinite(change):
        return 0.0
    return _consider(programs.exact, state.position, state.outputs, state.proposal, change, stream)


@helper
def _place_leaf(start: Any, leaf: Any, warp: Any, position: Any) -> None:
    """The position of a point of the last trajectory."""
    copy(start, position)
    copy(leaf[2:], position[: len(leaf) - 2])
    bend(warp, position)


@helper
def _lay_combs(leaves: Any, report: Any, n_tries: int, steps: Any, stream: Any) -> None:
    """Fill ``steps`` with the points of the last trajectory that two combs fall on.

    The points lie along [0, 2), each as long as its weight in the tree. Each half gets a comb of
    evenly spaced teeth, and the first tooth of the first comb falls in the present point.
    """
    first, last = int(report[nuts.EARLIEST]), int(report[nuts.LATEST])
    top, total, here = 0.0, 0.0, 0.0
    for step in range(first, last + 1):
        top = max(top, leaves[step, 0])
    for step in range(first, last + 1):
        weight = math.exp(leaves[step, 0] - top)
        if step == 0:
            here = total + uniform(stream) * weight
        total += weight
    here *= 2 / total
    half, offset = min(here // 1, 1.0), uniform(stream)
    steps[0] = 0
    for i in range(1, 2 * n_tries):
        if i < n_tries:
            tooth = half + (here + i / n_tries) % 1
        else:
            tooth = 1 - half + (offset + i / n_tries) % 1
        step, end = first, math.exp(leaves[first, 0] - top)
        while step < last and end < tooth * total / 2:
            step += 1
            end += math.exp(leaves[step, 0] - top)
        steps[i] = step


@helper
def _correct_among(
    programs: Programs, state: ChainArrays, warp: Any, n_tries: int, stream: Any
) -> float:
    """As `_correct`, with several points of the last trajectory, whose errors average out.

    The move is to the other comb by the ratio of the two combs' total corrections, and then to a
    tooth by its own correction.
    """
    report, tries = state.report, state.tries
    if report[nuts.EARLIEST] == report[nuts.LATEST] or not math.isfinite(report[nuts.START_LOGP]):
        return 0.0
    steps, weights = state.try_notes[0], state.try_notes[1]
    _lay_combs(state.leaves, report, n_tries, steps, stream)
    copy(state.outputs, tries[0])
    top = -math.inf
    for i in range(2 * n_tries):
        same = 0
        while steps[same] != steps[i]:
            same += 1
        if same < i:
            copy(tries[same], tries[i])
        elif i:
            _place_leaf(state.position, state.leaves[int(steps[i])], warp, state.spare)
            _exact(programs.exact, state.spare, tries[i])
        weights[i] = tries[i, 0] - state.leaves[int(steps[i]), 1]
        top = max(top, weights[i])
    if top == -math.inf:
        return 0.0
    own = other = 0.0
    for i in range(n_tries):
        weights[i] = math.exp(weights[i] - top)
        weights[n_tries + i] = math.exp(weights[n_tries + i] - top)
        own, other = own + weights[i], other + weights[n_tries + i]
    chance = other / max(own, other)
    first, total = (n_tries, other) if uniform(stream) < chance else (0, own)
    chosen, left = first, uniform(stream) * total - weights[first]
    while left > 0 and chosen < first + n_tries - 1:
        chosen += 1
        left -= weights[chosen]
    if steps[chosen] != 0 and weights[chosen] > 0:
        _place_leaf(state.position, state.leaves[int(steps[chosen])], warp, state.spare)
        copy(state.spare, state.position)
        copy(tries[chosen], state.outputs)
    return chance


@_part
def _update(
    programs: Programs, state: ChainArrays, scales: Scales, recipe: Recipe, stream: Any, totals: Any
) -> None:
    report = state.report
    _propose(programs, state, scales, recipe, stream)
    if recipe.n_tries > 1:
        totals[CORRECTION] += _correct_among(programs, state, scales.warp, recipe.n_tries, stream)
    elif recipe.n_tries:
        totals[CORRECTION] += _correct(programs, state, stream)
    else:
        copy(state.proposal, state.position)
    totals[ACCEPTANCE] += report[nuts.ACCEPTANCE]
    totals[N_STEPS] += report[nuts.N_STEPS]
    totals[DIVERGED] += report[nuts.DIVERGED]
    totals[HIT_MAX_DEPTH] += report[nuts.HIT_MAX_DEPTH]
    totals[ENERGY] = report[nuts.START_ENERGY] + report[nuts.END_ERROR]
    totals[DEPTH] = report[nuts.DEPTH]


def run(
    programs: Programs,
    state: ChainArrays,
    scales: Scales,
    recipe: Recipe,
    stream: Any,
    draws: Any,
    statistics: Any,
) -> None:
    """Fill each row of ``draws`` with the state's outputs, and of ``statistics``, which is zero."""
    for row in range(len(draws)):
        totals = statistics[row]
        if recipe.walks and len(programs.entries):
            _walk(programs, state, scales.sd, stream)
        for _ in range(recipe.n_updates):
            if recipe.refreshes:
                _refresh(programs, state, stream)
            if len(scales.sd):
                _update(programs, state, scales, recipe, stream, totals)
            _move_levels(programs, state, recipe.n_level_moves, stream)
        totals[ACCEPTANCE] /= recipe.n_updates
        totals[CORRECTION] /= recipe.n_updates
        copy(state.outputs, draws[row])


# Without the GIL, chains can share a process, and a progress line can be written meanwhile.
run = kernel(run, nogil=True)
