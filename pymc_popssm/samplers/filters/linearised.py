"""One year of a Kalman filter, made from a population's own means and variances.

Each draw becomes its mean plus its sd times a score, and the year is linearised at the filtered
mean (Besbeas et al. 2002). Draws with only a few levels are not approximated: a step is given them.
"""

import itertools
import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import joined, placeholder, rebuild, split, used
from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.compile.recurrence import Body, Tensors, recur
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics.families import Family, counts, family_of
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.dynamics.year import Draw, YearGraph, distribution_name
from pymc_popssm.kernels.switching import run_mixtures
from pymc_popssm.kernels.variates import new_stream
from pymc_popssm.samplers.filters.blocks import BlockPrograms

_MAX_CHOICES, _LANES, _BATCH = 64, 8, 8
#: Merging takes the square of this many Kalman filters.
_MAX_REGIMES = 8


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
    return 1 < most <= _MAX_REGIMES and not used(unknown, chances) and not blocks.aimed


def _levels(year: YearGraph) -> list[range]:
    return [d.levels for d in year.draws if d.levels for _ in range(math.prod(d.shape))]


class KalmanPrograms:
    """For the first year and for later ones, a program and the levels that it may be given.

    A program takes a mean, a covariance, the log-density of the data so far, one row of ``choices``
    and the year's values. It gives the first three anew, and the log-density of that choice and of
    the year's data.
    """

    def __init__(self, blocks: BlockPrograms) -> None:
        self._blocks, self.n_states = blocks, blocks.n_states
        years = blocks.dynamics.initial, blocks.dynamics.transition
        self.choices = [self._choices(year) for year in years]
        self.programs = [self._step(*pair) for pair in zip(years, self.choices, strict=True)]
        #: From each year's choice and the table, the scores that lead to those levels; else NaN.
        self.pins = self._pins() if has_regimes(blocks) else None

    def _choices(self, year: YearGraph) -> np.ndarray:
        if math.prod(map(len, levels := _levels(year))) > _MAX_CHOICES:
            raise ValueError(
                f"The categories of {self._blocks.dynamics.name!r} combine in more than "
                f"{_MAX_CHOICES} ways in a year, too many for the linear-Gaussian approximation."
            )
        return np.array(list(itertools.product(*levels)), float)

    def _advance(
        self, year: YearGraph, state: Variable, scores: Variable, choice: Variable
    ) -> tuple[Variable, dict[Draw, tuple[Family, Variable]]]:
        """The next state, and the law and the value of each draw with levels."""
        shapes = [d.family.score_shape(d.shape) for d in year.draws if not d.levels]
        each, chosen = iter(split(scores, shapes)), {}
        levels = iter(split(choice, [d.shape for d in year.draws if d.levels]))

        def value_of(draw: Draw, law: Family) -> Variable:
            if not draw.levels:
                return law.gaussian(next(each))
            chosen[draw] = law, next(levels)
            return chosen[draw][1]

        stages = year.unroll(self._blocks.symbols(state, smooth=True), value_of, relax)
        return self._blocks.next_state(stages, smooth=True), chosen

    def _step(self, year: YearGraph, choices: np.ndarray) -> Program:
        blocks, n = self._blocks, self.n_states
        shapes = (n,), (n, n), (), choices.shape[1:]
        mean, cov, so_far, choice = inputs = [placeholder("float64", shape) for shape in shapes]
        n_scores = sum(math.prod(d.family.score_shape(d.shape)) for d in year.draws if not d.levels)

        def advance(_: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            return [], [self._advance(year, rows[0][:n], rows[0][n:], choice)[0]]

        centre = pt.concatenate([mean, pt.zeros(n_scores)])
        steps = pt.concatenate([_steps(mean, cov), pt.full(n_scores, 1e-3)])
        [predicted], slopes = linearise(advance, centre, steps, n + n_scores)
        scaled = pt.concatenate([_inner(slopes[:, :n], cov), slopes[:, n:]], axis=1)
        spread, seen = _inner(scaled, slopes), pt.zeros(())
        for stream in blocks.streams:
            predicted, spread, logp = self._update(stream, predicted, spread)
            seen += logp
        chosen = self._advance(year, mean, pt.zeros(n_scores), choice)[1].values()
        chance = joined([law.logp(level) for law, level in chosen]).sum()
        outputs, inputs = [predicted, spread, so_far + seen, seen + chance], [*inputs, blocks.year]
        return Program(inputs, outputs, [v.type.shape for v in inputs], False, _LANES)

    def _pins(self) -> Program:
        blocks, dynamics = self._blocks, self._blocks.dynamics
        n_years, width = len(dynamics.years), max(blocks.n_scores)
        choices = placeholder("float64", (n_years, max(each.shape[1] for each in self.choices)))
        table = placeholder("float64", (n_years, *blocks.year.type.shape))

        def pin(year: YearGraph, state: Variable, choice: Variable, row: Variable) -> Tensors:
            state, chosen = self._advance(year, state, pt.zeros(width), choice)
            scores = [
                chosen[draw][0].quantile_score(chosen[draw][1], pt.full(shape, 0.5))
                if draw.levels
                else pt.full(shape, np.nan)
                for draw, shape in zip(year.draws, blocks.score_shapes(year), strict=True)
            ]
            padded = pt.specify_shape(joined([*scores, pt.full(width, np.nan)])[:width], width)
            return rebuild([state, padded], {blocks.year: row})

        def later(state: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            found = pin(dynamics.transition, *state, *rows)
            return found[:1], found[1:]

        state, first = pin(dynamics.initial, pt.zeros(self.n_states), choices[0], table[0])
        [rest] = recur(later, [state], [choices[1:], table[1:]], n_years - 1)[1]
        inputs = [choices, table]
        return Program(
            inputs, [pt.concatenate([first[None], rest])], [v.type.shape for v in inputs]
        )

    def _update(self, stream: FilteredSurvey, mean: Variable, cov: Variable) -> Tensors:
        blocks, survey = self._blocks, stream.survey
        size, family = math.prod(survey.shape), family_of(survey.dist)
        jointly = isinstance(survey.dist.owner.op, pm.MvNormal.rv_type) and len(survey.shape) == 1
        if not jointly and family in (None, counts.Multinomial, counts.Categorical):
            raise ValueError(
                f"Observation {survey.name!r} is {distribution_name(survey.dist)}, which has no "
                "linear-Gaussian approximation."
            )

        def expect(_: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            symbols = blocks.symbols(rows[0], smooth=True)
            given = {v: symbols[stream.stages.get(v, v)] for v in survey.rows + survey.shared}
            params = rebuild(survey.params, given, relax)
            if family is None:
                return [], [pt.broadcast_to(params[0], (size,)), params[1]]
            moments = family(survey.shape, *params).moments()
            expected, variance = (pt.broadcast_to(m, survey.shape).ravel() for m in moments)
            return [], [expected, pt.switch(np.eye(size), pt.maximum(variance, 0), 0.0)]

        (expected, noise), slopes = linearise(expect, mean, _steps(mean, cov), blocks.n_states)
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
        return [mean + surprise @ gain, cov - gain.T @ gain, logp - pt.log(pt.diag(root)).sum()]


class KalmanRunner:
    """One worker's copy of `KalmanPrograms`. A size is that of the discrete particle filter; with
    none, filters that made the same choice are merged."""

    def __init__(self, programs: KalmanPrograms) -> None:
        self._n, self._choices = programs.n_states, tuple(programs.choices)
        self._steps = list(map(Workspace, programs.programs))
        self._pins = programs.pins and Workspace(programs.pins)

    def _run(
        self, tables: np.ndarray, size: int | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-likelihoods; and of the first table, the last filters and each year's origins."""
        n_choices, width = max(map(len, self._choices)), self._n * (self._n + 1) + 3
        kept, batch, out = size or n_choices, min(len(tables), _BATCH), np.empty(len(tables))
        parents, children = (np.empty((batch, n, width)) for n in (kept, kept * n_choices))
        counts, origins = np.empty((2, batch), int), np.empty((tables.shape[1], kept), int)
        work = parents, children, counts, np.empty((_LANES, 2), int)
        steps = tuple(step.handle for step in self._steps)
        lanes = tuple(step.program.inputs.shapes[0][-1] for step in self._steps)
        given = steps, lanes, self._choices, 0 if size else self._n, work, origins, new_stream(rng)
        for i in range(0, len(tables), _BATCH):
            run_mixtures(tables[i : i + batch], *given, out[i : i + batch])
        for step in self._steps:
            step.raise_pending()
        return out, parents[0, : counts[0, 0]], origins

    def log_likelihoods(
        self, tables: np.ndarray, size: int | None, rng: np.random.Generator
    ) -> np.ndarray:
        return self._run(tables, size, rng)[0]

    def draw_regimes(
        self, table: np.ndarray, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray | None, float]:
        """The scores of a history of levels, and a log-weight. That weight, times an estimate of
        the likelihood given the history, is an unbiased estimate of the whole likelihood."""
        [log_likelihood], filters, origins = self._run(table[None], size, rng)
        if log_likelihood == -math.inf or not self._pins:
            return None, -math.inf
        totals = filters[:, -1].cumsum()
        i = int(np.searchsorted(totals, (1 - rng.random()) * totals[-1]))
        log_weight, history = log_likelihood - filters[i, -3], self._pins.inputs[0]
        for t in reversed(range(len(table))):
            choices = self._choices[bool(t)]
            i, k = divmod(origins[t, i], len(choices))
            history[t, : choices.shape[1]] = choices[k]
        self._pins.inputs[1][:] = table
        self._pins.run()
        return self._pins.outputs[0].copy(), log_weight


def _inner(a: Variable, b: Variable) -> Variable:
    """``a @ b.T``, as a sum along the last axis, which stays in registers."""
    return (a[:, None] * b).sum(axis=2)


def _steps(mean: Variable, cov: Variable) -> Variable:
    """For differences. A stage that is known, such as a regime, is not moved."""
    variance = pt.diag(cov)
    return pt.switch(variance > 0, 1e-6 * (abs(mean) + pt.sqrt(variance)), 0.0)


def linearise(body: Body, centre: Variable, steps: Variable, n: int) -> tuple[Tensors, Variable]:
    """What the body emits at the centre, and the slopes of the first by forward differences."""
    points = pt.specify_shape(centre + np.eye(n + 1, n, -1) * steps, (n + 1, n))
    emitted = recur(body, [], [points], n + 1)[1]
    change = (emitted[0][1:] - emitted[0][0]).T
    return [v[0] for v in emitted], change * (1 / pt.switch(pt.eq(steps, 0), 1.0, steps))
