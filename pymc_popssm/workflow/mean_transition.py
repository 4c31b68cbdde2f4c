"""The expectation of next year's stages, however the transition's draws enter them.

The draws are taken from the last to the first. One in which the result is affine is put at its
mean, and a single one with few values is summed over; both are exact. The rest are integrated by
randomised quasi-Monte Carlo, which is unbiased, with the linear part of the result as a control
variate. Where that leaves nothing, as with a harvest that never runs out, their means are used.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from scipy.special import ndtri

from pymc_popssm.compile.graphs import (
    is_real,
    joined,
    nodes_between,
    placeholder,
    rebuild,
    split,
    used,
)
from pymc_popssm.compile.program import RowProgram
from pymc_popssm.dynamics.families import Family, counts
from pymc_popssm.dynamics.structure import are_affine
from pymc_popssm.dynamics.year import Draw, DrawRule, YearGraph, unpacked
from pymc_popssm.workflow.real_counts import in_reals, near

Array = NDArray[np.float64]
#: (the values of the fixed symbols, a centre, and two points near it) -> the expectation at each
#: of the two. The points are the varied symbols end to end, with a row for each posterior draw.
Expectations = Callable[[Mapping[Variable, Any], Array, Array, Array], Sequence[Array]]

_MOST_CASES = 64  # each is a copy of the graph
_N_REPEATS = 4  # independent integrations, whose spread gives the error
_MOST_POINTS = 2**16
_BATCH = 2**21  # numbers that are handed to the program at once
#: An error of this share of a posterior sd widens the posterior by 2%.
_SHARE_OF_SD = 0.2
_STEP = 1e-4  # of a draw's distance from its mean, for the slope in it


def _first_log_points(n: int) -> int:
    """Enough for n posterior draws to see a rare event between them."""
    return int(np.clip(15 - math.log2(n), 2, 13))


def _chances(draw: Draw, law: Family) -> list[Variable]:
    """Of each of a draw's ``levels``."""
    assert draw.levels is not None
    if draw.family is counts.Categorical:
        return [counts.normalised(law.params[0])[..., k] for k in draw.levels]
    if draw.family is counts.Binomial:
        return [1 - law.mean(), law.mean()]
    return [pt.exp(law.logp(pt.constant(k))) for k in draw.levels]


def _mean(draw: Draw, law: Family) -> Variable:
    if draw.family is counts.Categorical:
        chances = counts.normalised(law.params[0])
        mean = (chances * np.arange(draw.params[0].type.shape[-1])).sum(-1)
        return pt.specify_shape(pt.broadcast_to(mean, draw.shape), draw.shape)
    return pt.specify_shape(law.mean(), draw.shape)


def _reduced(draws: Sequence[Draw], stages: list[Variable]) -> YearGraph:
    """A year with the same expectation, and only the draws that cannot be taken out exactly."""
    kept: list[Draw] = []
    n_cases = 1
    for draw in reversed(draws):
        if used([draw.value], [param for later in kept for param in later.params]):
            kept.insert(0, draw)
        elif are_affine(stages, draw.value):
            stages = rebuild(stages, {draw.value: _mean(draw, draw.law())}, in_reals)
        elif draw.levels and not draw.shape and n_cases * len(draw.levels) <= _MOST_CASES:
            n_cases *= len(draw.levels)
            values = [pt.constant(k, dtype=draw.value.dtype) for k in draw.levels]
            cases = [rebuild(stages, {draw.value: value}) for value in values]
            chances = _chances(draw, draw.law())
            stages = [pt.add(*map(pt.mul, chances, each)) for each in zip(*cases, strict=True)]
        else:
            kept.insert(0, draw)
    return YearGraph(kept, stages)


class MeanTransition:
    """The expectation of ``stages``, end to end, over those ``draws`` that are not ``fixed``.

    ``cases`` are values of the fixed symbols, each with a point, that cover those to be asked for.
    ``integrated`` are the draws that need numerical integration there.
    """

    def __init__(
        self,
        draws: Sequence[Draw],
        stages: list[Variable],
        varied: Sequence[Variable],
        fixed: Sequence[Variable],
        cases: Iterable[tuple[Mapping[Variable, Any], Array]],
    ) -> None:
        self._year = _reduced([d for d in draws if d.value not in fixed], stages)
        self.integrated, self._varied = self._year.draws, varied
        size = sum(math.prod(v.type.shape) for v in varied)
        self._points = [placeholder("float64", [size]) for _ in range(3)]
        self._centre = self._symbols_at(self._points[0])
        self._year.apply(DrawRule(lambda draw, law: [_mean(draw, law)], in_reals), self._centre)
        #: A uniform with which to round counts at random, and then those draws' latent normals.
        self._noise = placeholder("float64", [1 + self._year.n_normals])
        symbols, ends = [*self._points, *fixed], self._points[1:]
        self._means = RowProgram(symbols, list(map(self._at_means, ends)))
        if self.integrated:
            self._samples = RowProgram([*symbols, self._noise], list(map(self._one_sample, ends)))
            rng = np.random.default_rng(0)
            if all(self._are_means_exact(*case, rng) for case in cases):
                self.integrated = []

    def _are_means_exact(
        self, fixed: Mapping[Variable, Any], point: Array, rng: np.random.Generator
    ) -> bool:
        net, points = self._net(_first_log_points(len(point))), [point] * 3
        found = self._averaged(net, rng, fixed, *points)[0]
        return np.allclose(found, self._exact(fixed, *points)[0], 1e-7, 1e-12, equal_nan=True)

    def _net(self, log_points: int) -> Array:
        sobol = scipy.stats.qmc.Sobol(self._noise.type.shape[0], scramble=False)
        return sobol.random_base2(log_points)

    def _symbols_at(self, point: Variable) -> dict[Variable, Variable]:
        shapes = [v.type.shape for v in self._varied]
        pieces = map(pt.specify_shape, split(point, shapes), shapes)
        return dict(zip(self._varied, pieces, strict=True))

    def _at_means(self, point: Variable, shifts: Mapping[Draw, Variable] | None = None) -> Variable:
        def value_of(draw: Draw, law: Family) -> list[Variable]:
            return [_mean(draw, law) + (shifts[draw] if shifts else 0.0)]

        return joined(
            self._year.apply(DrawRule(value_of, near(self._centre)), self._symbols_at(point)).stages
        )

    def _one_sample(self, point: Variable) -> Variable:
        """The stages at one value of the noise, less a term that has a mean of zero."""
        year, errors = self._year, {}
        normals = year.normals(self._noise[1:])
        random = {draw.value for draw in year.draws}
        for node in nodes_between((), year.graphs):
            if random.intersection(node.inputs):
                random.update(node.outputs)

        def whole(x: Variable) -> Variable:
            return pt.floor(x + self._noise[0])

        def value_of(draw: Draw, law: Family) -> list[Variable]:
            if draw.family in (counts.Binomial, counts.Multinomial):
                law = draw.law([whole(law.params[0]), law.params[1]])
            value = pt.specify_shape(law.quantile(normals[draw]), draw.shape)
            errors[draw] = value - _mean(draw, law)
            return [value]

        symbols = {v: x if is_real(v) else whole(x) for v, x in self._symbols_at(point).items()}
        stages = joined(
            year.apply(DrawRule(value_of, near(self._centre, random, whole)), symbols).stages
        )
        up, down = (
            self._at_means(point, {draw: step * error for draw, error in errors.items()})
            for step in (_STEP, -_STEP)
        )
        return stages - (up - down) / (2 * _STEP)

    def _exact(self, fixed: Mapping[Variable, Any], *points: Array) -> Sequence[Array]:
        return self._means(
            {**fixed, **dict(zip(self._points, points, strict=True))}, len(points[0])
        )

    def _averaged(
        self, net: Array, rng: np.random.Generator, fixed: Mapping[Variable, Any], *points: Array
    ) -> Sequence[Array]:
        """Each posterior draw shifts the ``net`` of uniforms at random, to have its own error."""
        given, n = {**fixed, **dict(zip(self._points, points, strict=True))}, len(points[0])
        width = sum(math.prod(v.type.shape) for v in self._samples.symbols)
        shift, step = rng.random((n, 1, net.shape[1])), max(_BATCH // (n * width), 1)
        totals: Any = 0.0
        for start in range(0, len(net), step):
            noise = ((net[start : start + step] + shift) % 1).clip(1e-12, 1 - 1e-12)
            noise[..., 1:] = ndtri(noise[..., 1:])
            m = noise.shape[1]
            rows = {v: np.repeat(x, m, axis=0) for v, x in given.items()} | {self._noise: noise}
            totals += np.reshape(self._samples(rows, n * m), (2, n, m, -1)).sum(axis=2)
        if not np.isfinite(totals[:, np.isfinite(points[0]).all(axis=1)]).all():
            raise self._refusal("some of their values make next year's stages invalid or infinite")
        return list(totals / len(net))

    def _refusal(self, why: str) -> ValueError:
        names = " and the ".join(dict.fromkeys(map(str, self.integrated)))
        return ValueError(
            f"Next year's expected stages cannot be found over the {names}: {why}. Make such a "
            "draw a year effect in the population's `inputs`, so that its fitted values are used."
        )

    def summarise(self, summary: Callable[[Expectations], Array], n: int, tolerance: Any) -> Array:
        """A summary that is linear in the expectations, with a row for each of n posterior draws.

        The standard error of integration in each entry is within the tolerance, or else small
        beside that entry's posterior sd.
        """
        if not self.integrated:
            return summary(self._exact)
        rng, log_points = np.random.default_rng(0), _first_log_points(n)
        while True:
            averaged = functools.partial(self._averaged, self._net(log_points), rng)
            repeats = np.array([summary(averaged) for _ in range(_N_REPEATS)])
            found = repeats.mean(axis=0)
            known = np.isfinite(found).reshape(n, -1).all(axis=1)
            if not known.any():
                return found
            error = np.sqrt(repeats.var(axis=0, ddof=1)[known].mean(axis=0) / _N_REPEATS)
            excess = np.max(error / np.maximum(tolerance, _SHARE_OF_SD * found[known].std(axis=0)))
            if excess <= 1:
                return found
            log_points += math.ceil(math.log2(2 * excess))  # at best, the error falls as 1 / points
            if 2**log_points > _MOST_POINTS:
                raise self._refusal("the result varies too much with them for its mean to settle")


def at_step(values: Mapping[Variable, Array], step: int) -> dict[Variable, Array]:
    """One step's values, where some have an axis of steps after that of the posterior draws."""
    return {v: x[:, step] if x.ndim > v.ndim + 1 else x for v, x in values.items()}


@dataclasses.dataclass
class MeanOfSteps:
    """Each step's expectation, taken from the one before. That is the expectation of the last only
    if a step's is affine in the stages, and otherwise the deterministic skeleton.

    ``one_step`` takes the ``held`` inputs and then the ``carried`` state to the next such state.
    This takes the ``varied`` among those symbols to the first ``n_results`` of the carried.
    """

    one_step: MeanTransition
    n_steps: int
    varied: Sequence[Variable]
    held: Sequence[Variable]
    carried: Sequence[Variable]
    n_results: int

    @property
    def integrated(self) -> list[Draw]:
        return self.one_step.integrated

    def summarise(self, summary: Callable[[Expectations], Array], n: int, tolerance: Any) -> Array:
        def of_steps(expectations: Expectations) -> Array:
            return summary(functools.partial(self._in_turn, expectations))

        return self.one_step.summarise(of_steps, n, tolerance)

    def _in_turn(
        self, expectations: Expectations, fixed: Mapping[Variable, Any], *points: Array
    ) -> Sequence[Array]:
        def side_by_side(point: Array, symbols: Sequence[Variable]) -> Array:
            values = at_step(fixed, 0) | unpacked(point, {v: v.type.shape for v in self.varied})
            return np.hstack([point[:, :0], *(values[v].reshape(len(point), -1) for v in symbols)])

        inputs = [side_by_side(point, self.held) for point in points]
        states = [side_by_side(point, self.carried) for point in points]
        for step in range(self.n_steps):
            centre, *ends = map(np.hstack, zip(inputs, states, strict=True))
            values = at_step(fixed, step)
            moved = expectations(values, centre, centre, centre)[0]
            states = [moved, *expectations(values, centre, *ends)]
        size = sum(math.prod(v.type.shape) for v in self.carried[: self.n_results])
        return [state[:, :size] for state in states[1:]]
