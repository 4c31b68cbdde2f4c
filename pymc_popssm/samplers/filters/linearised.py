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

from pymc_popssm.compile.graphs import joined, placeholder, rebuild, split
from pymc_popssm.compile.program import Program
from pymc_popssm.compile.recurrence import Body, Tensors, recur
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics.families import Family, counts, family_of
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.dynamics.year import Draw, YearGraph, distribution_name
from pymc_popssm.samplers.filters.blocks import BlockPrograms

_MAX_CHOICES = 64


class KalmanPrograms:
    """For the first year and for later ones, a program and the levels that it may be given.

    A program takes a mean, a covariance, one row of ``choices`` and the year's values. It gives
    the next mean and covariance, and the log-density of that choice and of the year's data.
    """

    def __init__(self, blocks: BlockPrograms) -> None:
        self._blocks = blocks
        years = blocks.dynamics.initial, blocks.dynamics.transition
        self.choices = [self._choices(year) for year in years]
        self.programs = [self._step(*pair) for pair in zip(years, self.choices, strict=True)]

    def _choices(self, year: YearGraph) -> np.ndarray:
        levels = [d.levels for d in year.draws if d.levels for _ in range(math.prod(d.shape))]
        if math.prod(map(len, levels)) > _MAX_CHOICES:
            raise ValueError(
                f"The categories of {self._blocks.dynamics.name!r} combine in more than "
                f"{_MAX_CHOICES} ways in a year, too many for the linear-Gaussian approximation."
            )
        return np.array(list(itertools.product(*levels)), float)

    def _step(self, year: YearGraph, choices: np.ndarray) -> Program:
        blocks, n = self._blocks, self._blocks.n_states
        mean, cov = placeholder("float64", [n]), placeholder("float64", [n, n])
        choice = placeholder("float64", choices.shape[1:])
        shapes = [d.family.score_shape(d.shape) for d in year.draws if not d.levels]
        n_scores = sum(map(math.prod, shapes))

        def advance(_: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            scores = iter(split(rows[0][n:], shapes))
            levels = iter(split(choice, [d.shape for d in year.draws if d.levels]))
            chances = []

            def value_of(draw: Draw, law: Family) -> Variable:
                if not draw.levels:
                    return law.gaussian(next(scores))
                chances.append(law.logp(level := next(levels)))
                return level

            stages = year.unroll(blocks.symbols(rows[0][:n], smooth=True), value_of, relax)
            return [], [blocks.next_state(stages, smooth=True), joined(chances).sum()]

        centre = pt.concatenate([mean, pt.zeros(n_scores)])
        steps = pt.concatenate([_steps(mean, cov), pt.full(n_scores, 1e-3)])
        (predicted, chance), slopes = linearise(advance, centre, steps, n + n_scores)
        spread = slopes[:, :n] @ cov @ slopes[:, :n].T
        spread += slopes[:, n:] @ slopes[:, n:].T if n_scores else 0.0
        for stream in blocks.streams:
            predicted, spread, logp = self._update(stream, predicted, spread)
            chance += logp
        return blocks.program([mean, cov, choice], [predicted, spread, chance], exact=False)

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
        total = slopes @ cov @ slopes.T + pt.switch(seen[:, None] & seen, noise, np.eye(size))
        root = pt.linalg.cholesky(total)
        gain = pt.linalg.solve_triangular(root, slopes @ cov, lower=True)
        gap = pt.switch(seen, datum - expected, 0.0)
        surprise = pt.linalg.solve_triangular(root, gap, lower=True, b_ndim=1)
        logp = -0.5 * (surprise @ surprise + math.log(2 * math.pi) * seen.sum())
        return [mean + surprise @ gain, cov - gain.T @ gain, logp - pt.log(pt.diag(root)).sum()]


def _steps(mean: Variable, cov: Variable) -> Variable:
    """For differences. A stage that is known, such as a regime, is not moved."""
    variance = pt.diag(cov)
    return pt.switch(variance > 0, 1e-4 * (abs(mean) + pt.sqrt(variance)), 0.0)


def linearise(body: Body, centre: Variable, steps: Variable, n: int) -> tuple[Tensors, Variable]:
    """What the body emits at the centre, and the slopes of the first by central differences."""
    signs = np.concatenate([np.zeros((1, n)), np.eye(n), -np.eye(n)])
    points = pt.specify_shape(centre + signs * steps, signs.shape)
    emitted = recur(body, [], [points], len(signs))[1]
    change = (emitted[0][1 : n + 1] - emitted[0][n + 1 :]).T
    return [v[0] for v in emitted], pt.switch(steps > 0, change / (2 * steps), 0.0)
