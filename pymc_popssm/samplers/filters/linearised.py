"""One year of a Kalman filter, made from a population's own means and variances.

Each draw becomes its mean plus its sd times its latent normal, and the year is linearised at the
filtered mean (Besbeas et al. 2002). Draws with only a few levels are not approximated: a step is
given a *choice* of their values. `kernels.switching` runs the years.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import joined, placeholder, rebuild, split, used
from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics import rules
from pymc_popssm.dynamics.families import Family, counts, family_of
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.dynamics.year import Draw, DrawRule, YearGraph, distribution_name, unpacked
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels.switching import run_merged, run_thinned
from pymc_popssm.kernels.variates import new_stream
from pymc_popssm.samplers.filters.blocks import BlockPrograms, over_lanes

_MAX_CHOICES, _LANES = 64, 8
#: Merging takes the square of this many Kalman filters.
_MAX_REGIMES = 8
#: Typed, since PyMC 5's PyTensor tries a plain float in single precision, and warns of overflow.
_LOWEST = np.float64(-1e300)


def has_regimes(blocks: BlockPrograms) -> bool:
    """Whether there are a few draws with levels, whose chances no other kind of draw affects."""
    dynamics = blocks.dynamics
    years = dynamics.initial, dynamics.transition
    unknown = [d.value for year in years for d in year.draws if not d.levels]
    for _ in dynamics.state:
        stages = zip(dynamics.state, *(year.stages for year in years), strict=True)
        unknown += [v for v, *values in stages if v not in unknown and used(unknown, values)]
    chances = [p for year in years for d in year.draws if d.levels for p in d.params]
    most = max(math.prod(map(len, _levels(year))) for year in years)
    return 1 < most <= _MAX_REGIMES and not used(unknown, chances) and not blocks.meeting_counts


def _levels(year: YearGraph) -> list[range]:
    return [d.levels for d in year.draws if d.levels for _ in range(math.prod(d.shape))]


def _chosen(year: YearGraph, choice: Variable) -> dict[Draw, Variable]:
    """The values of the draws with levels, which lie end to end along the last axis."""
    return unpacked(choice, {d: d.shape for d in year.draws if d.levels})


def _uncertain(blocks: BlockPrograms) -> np.ndarray:
    """The entries of the state, less those that the year's levels fix, such as a regime."""
    dynamics = blocks.dynamics
    years = dynamics.initial, dynamics.transition
    unknown = [*dynamics.state, *(d.value for year in years for d in year.draws if not d.levels)]
    varies = [bool(used(unknown, pair)) for pair in zip(*(y.stages for y in years), strict=True)]
    by_entry = np.repeat(varies, [math.prod(v.type.shape) for v in dynamics.state])
    return np.flatnonzero(by_entry | (not any(varies)))


class KalmanPrograms:
    """For the first year and for later ones, a program and the levels that it may be given.

    A filter is a vector: a mean, the covariance of its uncertain entries, the log-density of the
    data so far, and a log-weight. A program takes a filter and the year's values, and gives a
    filter for each row of ``choices``.
    """

    def __init__(self, blocks: BlockPrograms) -> None:
        self._blocks, self.n_states, self._free = blocks, blocks.n_states, _uncertain(blocks)
        self._fields = (self.n_states,), (len(self._free),) * 2, (), ()
        self.n_fields = sum(map(math.prod, self._fields))
        years = blocks.dynamics.initial, blocks.dynamics.transition
        self.choices = [self._choices(year) for year in years]
        graphs = [self._step(*pair) for pair in zip(years, self.choices, strict=True)]
        if has_regimes(blocks) or len(self.choices[1]) == 1:
            graphs.append(self._merge())
        for self.lanes in (_LANES, 1):  # blocks pass between the programs, so all must agree
            programs = [
                Program(inputs, [output], [v.type.shape for v in inputs], False, self.lanes)
                for inputs, output in graphs
            ]
            if all(program.inputs.shapes[0][-1] == self.lanes for program in programs):
                break
        #: The merge takes the children of all parents, and gives a filter for each choice.
        self.programs, self.merge = programs[:2], programs[2] if programs[2:] else None
        #: From each year's choice and the table: those levels' latent normals, and NaN for others.
        self.pins = self._pins() if has_regimes(blocks) else None

    def _choices(self, year: YearGraph) -> np.ndarray:
        levels = _levels(year)
        if math.prod(map(len, levels)) > _MAX_CHOICES:
            raise Refusal(
                f"The categories of {self._blocks.dynamics.name!r} combine in more than "
                f"{_MAX_CHOICES} ways in a year, too many for the linear-Gaussian approximation."
            )
        return np.array(list(itertools.product(*levels)), float)

    def _with(self, mean: Variable, uncertain: Variable) -> Variable:
        order = np.arange(self.n_states)
        order[self._free] = self.n_states + np.arange(len(self._free))
        return pt.specify_shape(pt.concatenate([mean, uncertain])[order], self.n_states)

    def _slopes(
        self, emit: Callable[[Variable], Tensors], mean: Variable, cov: Variable
    ) -> tuple[Tensors, Variable]:
        """What a function of the state emits at the mean, and the first result's slopes."""
        centre = mean[self._free]
        variance = pt.diag(cov)  # an entry that is known, as an index must be, is not moved
        steps = pt.switch(variance > 0, 1e-6 * (abs(centre) + pt.sqrt(variance)), 0.0)
        return _linearise(lambda x: emit(self._with(mean, x)), centre, steps, len(self._free))

    def _step(self, year: YearGraph, choices: np.ndarray) -> tuple[Tensors, Variable]:
        """In a loop, what the choice does not affect is computed once."""
        parent = placeholder("float64", [self.n_fields])
        [children] = over_lanes(lambda row: [self._child(year, parent, row)], pt.as_tensor(choices))
        return [parent, self._blocks.year], children

    def _child(self, year: YearGraph, parent: Variable, choice: Variable) -> Variable:
        (mean, cov, so_far, log_weight), free = split(parent, self._fields), self._free

        blocks, chosen = self._blocks, _chosen(year, choice)
        shapes = {d: d.normal_shape for d in year.draws if not d.levels}

        def at_state(state: Variable) -> Tensors:
            return [blocks.apply(year, rules.MEAN, state, chosen).stages[0][free]]

        def at_normals(z: Variable) -> Tensors:
            given = chosen | unpacked(z, shapes)
            return [blocks.apply(year, rules.GAUSSIAN, mean, given).stages[0][free]]

        slopes = self._slopes(at_state, mean, cov)[1]
        spread, seen = _inner(_inner(slopes, cov), slopes), pt.zeros(())
        n = sum(map(math.prod, shapes.values()))
        if n:
            slopes = _linearise(at_normals, pt.zeros(n), pt.as_tensor(np.full(n, 1e-3)), n)[1]
            spread += _inner(slopes, slopes)
        outcome = blocks.apply(year, rules.MEAN, mean, chosen)
        [predicted], chance = outcome.stages, outcome.total
        for stream in self._blocks.streams:
            predicted, spread, logp = self._update(stream, predicted, spread)
            seen += logp
        child = joined([predicted, spread, so_far + seen, log_weight + seen + chance])
        return pt.specify_shape(child, self.n_fields)

    def _merge(self) -> tuple[Tensors, Variable]:
        """Sums are of offsets from one child, so that what all agree on stays exact."""
        n, m, n_choices = self.n_states, len(self._free), len(self.choices[1])
        most = max(map(len, self.choices))
        given = placeholder("float64", (most * n_choices, self.n_fields))
        children = given.reshape((most, n_choices, self.n_fields)).transpose(1, 2, 0)
        logs = pt.switch(children[:, -1] < np.inf, children[:, -1], -np.inf)
        top = pt.maximum(logs.max(axis=1, keepdims=True), _LOWEST)
        weights = pt.exp(logs - top)
        total = weights.sum(axis=1, keepdims=True)
        shares, is_alive = (weights / pt.maximum(total, 1))[:, None], (weights > 0)[:, None]
        origin = pt.switch(is_alive, children[:, :n], _LOWEST).max(axis=2, keepdims=True)
        gaps = pt.switch(is_alive, children[:, :n] - origin, 0.0)
        shift = (shares * gaps).sum(axis=2, keepdims=True)
        gaps = (gaps - shift)[:, self._free]
        between = ((shares * gaps)[:, :, None] * gaps[:, None]).sum(axis=3)
        within = (shares * pt.switch(is_alive, children[:, n:-2], 0.0)).sum(axis=2)
        cov = within + between.reshape((n_choices, m * m))
        merged = [(origin + shift)[..., 0], cov, pt.zeros((n_choices, 1)), top + pt.log(total)]
        spare = np.full((most - n_choices, self.n_fields), -np.inf)
        return [given], pt.concatenate([pt.concatenate(merged, axis=1), spare])

    def _pins(self) -> Program:
        blocks, dynamics = self._blocks, self._blocks.dynamics
        n_years, first, later = len(dynamics.years), dynamics.initial, dynamics.transition
        choices = placeholder("float64", (n_years, max(each.shape[1] for each in self.choices)))

        def pinned(draw: Draw, law: Family, level: Variable) -> Tensors:
            return [level, law.inverse_quantile(level, pt.full(draw.shape, 0.5))]

        given = _chosen(first, choices[0]) | _chosen(later, choices[1:])
        rule = DrawRule(rules.MEAN.of_draw, relax, pinned)
        results = dynamics.scan(rule, blocks.inputs(blocks.table), given).results
        pins = pt.full((n_years, max(blocks.n_normals)), np.nan, "float64")
        columns = first.normals(np.arange(first.n_normals))
        columns |= later.normals(np.arange(later.n_normals))
        for draw, normals in zip(dynamics.draws, results, strict=True):
            if draw.levels:
                years = 0 if draw in first.draws else slice(1, None)
                pins = pt.set_subtensor(pins[years, pt.as_tensor(columns[draw])], normals[0])
        inputs = {"choices": [choices], "table": [blocks.table]}
        return Program(inputs, [pins], [choices.type.shape, blocks.table.type.shape])

    def _update(self, stream: FilteredSurvey, mean: Variable, cov: Variable) -> Tensors:
        blocks, survey = self._blocks, stream.survey
        size, family = math.prod(survey.shape), family_of(survey.dist)
        jointly = isinstance(survey.dist.owner.op, pm.MvNormal.rv_type) and len(survey.shape) == 1
        if not jointly and family in (None, counts.Multinomial, counts.Categorical):
            raise Refusal(
                f"Observation {survey.name!r} is {distribution_name(survey.dist)}, which has no "
                "linear-Gaussian approximation."
            )

        def expect(state: Variable) -> Tensors:
            symbols = blocks.symbols(state, smooth=True)
            given = {v: symbols[stream.stages.get(v, v)] for v in survey.rows + survey.shared}
            params = rebuild(survey.params, given, relax)
            if family is None:
                return [pt.broadcast_to(params[0], (size,)), params[1]]
            moments = family(survey.shape, *params).moments()
            expected, variance = (pt.broadcast_to(m, survey.shape).ravel() for m in moments)
            return [expected, pt.switch(np.eye(size), pt.maximum(variance, 0), 0.0)]

        (expected, noise), slopes = self._slopes(expect, mean, cov)
        datum = blocks.symbols(mean)[survey.datum].ravel()
        seen = ~pt.isnan(datum)
        slopes = pt.switch(seen[:, None], slopes, 0.0)
        across = _inner(slopes, cov)
        total = _inner(across, slopes) + pt.switch(seen[:, None] & seen, noise, np.eye(size))
        gap = pt.switch(seen, datum - expected, 0.0)
        if size == 1:  # which lets the program have lanes
            root = pt.sqrt(total)
            gain, surprise = across / root, gap / root[0]
        else:
            root = pt.linalg.cholesky(total)
            gain = pt.linalg.solve_triangular(root, across, lower=True)
            surprise = pt.linalg.solve_triangular(root, gap, lower=True, b_ndim=1)
        logp = -0.5 * (surprise @ surprise + math.log(2 * math.pi) * seen.sum())
        mean = self._with(mean, mean[self._free] + surprise @ gain)
        return [mean, cov - gain.T @ gain, logp - pt.log(pt.diag(root)).sum()]


class KalmanRunner:
    """One worker's copy of `KalmanPrograms`. A size is that of the discrete particle filter; with
    none, filters that made the same choice are merged."""

    def __init__(self, programs: KalmanPrograms) -> None:
        self._block, self._choices = (programs.n_fields, programs.lanes), tuple(programs.choices)
        self._steps = list(map(Workspace, programs.programs))
        self._merge = Workspace(programs.merge) if programs.merge else None
        self._pins = Workspace(programs.pins) if programs.pins else None

    def _run(self, kernel: Any, tables: np.ndarray, *arguments: Any) -> Any:
        steps = tuple(step.handle for step in self._steps)
        result = kernel(tables, steps, tuple(map(len, self._choices)), *arguments)
        for step in self._steps:
            step.raise_pending()
        return result

    def _thinned(
        self, table: np.ndarray, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last filters' log-densities of the data and log-weights, and each year's origins."""
        n_choices, n_blocks = max(map(len, self._choices)), math.ceil(size / self._block[1])
        parents, children = (np.zeros((n_blocks * n, *self._block)) for n in (1, n_choices))
        work = parents, children, np.empty(size * n_choices)
        origins = np.empty((len(table), size), int)
        count = self._run(run_thinned, table[None], work, origins, new_stream(rng))
        return parents[:, -2].ravel()[:count], parents[:, -1].ravel()[:count], origins

    def log_likelihoods(
        self, tables: np.ndarray, size: int | None, rng: np.random.Generator
    ) -> np.ndarray:
        logs = np.full((len(tables), max(size or 0, *map(len, self._choices))), -np.inf)
        if size and max(map(len, self._choices)) > 1:
            for table, row in zip(tables, logs, strict=True):
                found = self._thinned(table, size, rng)[1]
                row[: len(found)] = found
        else:
            assert self._merge is not None
            ends = self._merge.outputs[0], self._merge.inputs[0]
            self._run(run_merged, tables, self._merge.handle, *ends, logs)
        return np.logaddexp.reduce(np.where(logs < np.inf, logs, -np.inf), axis=1)

    def draw_regimes(
        self, table: np.ndarray, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray | None, float]:
        """The latent normals of a history of levels, and a log-weight. That weight, times an
        estimate of the likelihood given the history, is unbiased for the whole likelihood."""
        fits, logs, origins = self._thinned(table, size, rng)
        if not len(logs) or not self._pins:
            return None, -math.inf
        top = logs.max()
        totals = np.exp(logs - top).cumsum()
        i = int(np.searchsorted(totals, (1 - rng.random()) * totals[-1]))
        log_weight = top + math.log(totals[-1]) - fits[i]
        history = self._pins["choices"].reshape(len(table), -1)
        for t in reversed(range(len(table))):
            choices = self._choices[bool(t)]
            i, k = divmod(origins[t, i], len(choices))
            history[t, : choices.shape[1]] = choices[k]
        self._pins["table"][:] = table.ravel()
        self._pins.run()
        return self._pins.outputs[0].copy(), log_weight


def _inner(a: Variable, b: Variable) -> Variable:
    """``a @ b.T``, as a sum along the last axis, which stays in registers."""
    return (a[:, None] * b).sum(axis=2)


def _linearise(
    emit: Callable[[Variable], Tensors], centre: Variable, steps: Variable, n: int
) -> tuple[Tensors, Variable]:
    """What a function emits at the centre, and the slopes of the first by forward differences."""
    points = pt.specify_shape(centre + np.eye(n + 1, n, -1) * steps, (n + 1, n))
    emitted = over_lanes(emit, points)
    change = (emitted[0][1:] - emitted[0][0]).T
    return [v[0] for v in emitted], change * (1 / pt.switch(pt.eq(steps, 0), 1.0, steps))
