"""A population's dynamics with its surveys, and its year effects, brought inside each year."""

import dataclasses
import functools
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import basic, elemwise, subtensor
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import (
    Evaluator,
    is_real,
    placeholder,
    rebuild,
    same_operation,
    split,
    used,
)
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.families import reals
from pymc_popssm.dynamics.guide import GuidedYear
from pymc_popssm.dynamics.lookahead import LookAhead
from pymc_popssm.dynamics.year import Draw, YearGraph
from pymc_popssm.errors import Refusal
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.hmc.effects import Effect
from pymc_popssm.samplers.shared.ancestral import shape_of

_log = logging.getLogger("pymc.popssm")

_MANY_SITES = 7


class _NotYearly(Exception):
    """A year's input depends on other years of these effects."""


class _OneYear:
    """Rewrites the graph of a whole series as that of one year, which keeps an axis of length one.

    ``series`` gains the tensor for each new symbol of a row, and ``places`` the axis and the first
    index of each effect's years.
    """

    def __init__(self, effects: Sequence[Effect], n_years: int, example: Evaluator) -> None:
        self._effects, self._n, self._example = {e.rv: e for e in effects}, n_years, example
        self.series: dict[Variable, Variable] = {}
        self.examples: dict[Variable, Any] = {}
        self.places: dict[Effect, tuple[int, int]] = {}
        self.rows: dict[Effect, Variable] = {}

    def _shape(self, v: Variable) -> tuple[int, ...]:
        return shape_of(v, self._example)

    def of(self, v: Variable, axis: int, first: int) -> Variable:
        shape, effects = self._shape(v), used(list(self._effects), [v])
        if not effects and shape[axis] == 1:
            v, first = pt.repeat(v, self._n, axis), 0
        if not effects:
            series = pt.moveaxis(v, axis, 0)[first : first + self._n]
            row = placeholder(v.dtype, np.delete(shape, axis).tolist())
            self.series[row], self.examples[row] = series, self._example(series)[0, ...]
            return pt.expand_dims(row, axis)
        if shape[axis] < self._n:
            raise _NotYearly(*effects)
        if v not in self._effects:
            if (result := self._through(v, axis, first)) is None:
                raise _NotYearly(*effects)
            return result
        effect = self._effects[v]
        is_across = effect.is_correlated and axis == v.ndim - 1
        if is_across or self.places.setdefault(effect, (axis, first)) != (axis, first):
            raise _NotYearly(v)
        row = self.rows.setdefault(effect, placeholder("float64", np.delete(shape, axis).tolist()))
        return pt.expand_dims(pt.exp(row) if effect.in_logs else row, axis)

    def _through(self, v: Variable, axis: int, first: int) -> Variable | None:
        node = v.owner
        op, inputs = node.op, node.inputs
        if isinstance(op, ViewOp | SpecifyShape):
            return self.of(inputs[0], axis, first)
        if isinstance(op, elemwise.Elemwise):
            return same_operation(node, [self.of(x, axis, first) for x in inputs])[v.index]
        if isinstance(op, elemwise.DimShuffle):
            return self.of(inputs[0], op.new_order[axis], first).dimshuffle(op.new_order)
        if isinstance(op, elemwise.CAReduce):
            kept = [i for i in range(inputs[0].ndim) if i not in op.axis]
            return op(self.of(inputs[0], kept[axis], first))
        if isinstance(op, basic.Join):
            along, parts = _compat.join_arguments(op, inputs, self._example)
            if along % v.ndim != axis:
                return pt.concatenate([self.of(x, axis, first) for x in parts], axis=along)
        is_product = isinstance(getattr(op, "core_op", op), Dot) and v.ndim == 2
        if is_product and not used(list(self._effects), [inputs[1 - axis]]):
            fixed = self.of(inputs[1 - axis][None], 0, 0)[0]
            moving = self.of(inputs[axis], axis, first)
            return fixed @ moving if axis else moving @ fixed
        if isinstance(op, subtensor.Subtensor) and all(isinstance(x, Constant) for x in inputs[1:]):
            index = list(_compat.numpy_index(op, [x.data for x in inputs[1:]]))
            index += [slice(None)] * (inputs[0].ndim - len(index))
            source = [i for i, entry in enumerate(index) if isinstance(entry, slice)][axis]
            start, _, step = index[source].indices(self._shape(inputs[0])[source])
            index[source] = slice(None)
            return self.of(inputs[0], source, first + start)[tuple(index)] if step == 1 else None
        return None


class GuidedPath:
    """``dynamics`` takes ``inputs``, which are graphs of the model's random variables. It is not
    guided itself: `one_year` and `look_ahead` are made from it.

    The transition's first draw, ``effect_draw``, is the ``effects`` end to end; or of a
    correlated one, its standard normals.
    ``places`` has the axis and the first index of each one's years.
    """

    def __init__(self, view: PopulationView, effects: Sequence[Effect]) -> None:
        plain, streams, example = view.dynamics, view.blocks.streams, Evaluator()
        n, n_series = len(plain.years) - 1, len(plain.series)
        self._n = n
        self._series = dict(zip(plain.rows, view.inputs, strict=False))
        self._shared = dict(zip(plain.shared, view.inputs[n_series:], strict=True))
        examples = dict(plain.examples)
        for stream in streams:
            examples |= stream.survey.examples
        for symbol, graph in view.surveyed.items():
            yearly = graph.ndim > symbol.ndim
            self._shared[symbol] = graph[0] if yearly else graph
            self._series |= {symbol: graph[1:]} if yearly else {}

        elsewhere = [*self._shared.values(), *(v for e in effects for v in e.graphs)]
        effects = [e for e in effects if not (e.is_serial or used([e.rv], elsewhere))]
        while True:
            one_year = _OneYear(effects, n, example)
            try:
                inside = {
                    row: pt.specify_shape(one_year.of(v, 0, 0)[0], row.type.shape)
                    for row, v in zip(plain.rows, view.inputs, strict=False)
                    if used([e.rv for e in effects], [v])
                }
            except _NotYearly as failure:
                effects = [e for e in effects if e.rv not in failure.args]
                continue
            # Beside effects of each site and year, a shared one only ties the sites' aims together.
            sizes = {e: math.prod(row.type.shape) for e, row in one_year.rows.items()}
            if max(sizes.values(), default=0) < _MANY_SITES or min(sizes.values()) > 1:
                break
            effects = [e for e in effects if sizes.get(e) != 1]
        self.places, self.effects = one_year.places, list(one_year.places)
        self._series = {k: v for k, v in self._series.items() if k not in inside} | one_year.series
        examples |= one_year.examples
        transition = self._with_effects(plain.transition, inside, one_year.rows, examples)

        self._streams, self._examples = streams, examples
        self.inputs = [*self._series.values(), *self._shared.values()]
        self.dynamics: Dynamics = dataclasses.replace(
            plain,
            transition=transition,
            series=[placeholder(v.dtype, (n, *v.type.shape)) for v in self._series],
            rows=list(self._series),
            shared=list(self._shared),
        )

    @functools.cached_property
    def years(self) -> list[GuidedYear]:
        years, state = (self.dynamics.initial, self.dynamics.transition), self.dynamics.state
        return [GuidedYear(year, state, self._streams, self._examples) for year in years]

    @property
    def one_year(self) -> Dynamics:
        return dataclasses.replace(self.dynamics, initial=self.years[0], transition=self.years[1])

    @functools.cached_property
    def look_ahead(self) -> LookAhead | None:
        try:
            return LookAhead(self.dynamics, self._streams, self._examples)
        except Refusal as reason:
            _log.debug("No look-ahead for %r: %s", self.dynamics.name, reason)
            return None

    def _with_effects(
        self,
        year: YearGraph,
        inside: Mapping[Variable, Variable],
        rows: Mapping[Effect, Variable],
        examples: dict[Variable, Any],
    ) -> YearGraph:
        shapes = [rows[effect].type.shape for effect in self.effects]
        value = placeholder("float64", [sum(map(math.prod, shapes))])
        self.effect_draw = Draw(reals.Normal, [value.type(), value.type()], value, "", None)
        if not self.effects:
            return year
        mapping, moments, typical = {}, {}, {}
        for effect, x in zip(self.effects, split(value, shapes), strict=True):
            shape, centre = x.type.shape, Evaluator()(effect.graphs[0]).mean()
            mapping[rows[effect]], moments[effect] = x, effect.affine(effect.graphs)
            typical[effect] = np.full(shape, centre), np.full(shape, 0.01)
            if effect.is_correlated:
                base, slope = (placeholder("float64", s) for s in (shape, (*shape, shape[-1])))
                mapping[rows[effect]] = base + (slope * x[..., None, :]).sum(-1)
                for symbol, graph in zip((base, slope), moments[effect], strict=True):
                    self._series[symbol] = self.by_year(effect, graph)
                examples |= {base: np.full(shape, centre), slope: np.full(slope.type.shape, 0.01)}
                moments[effect] = pt.zeros(effect.shape), pt.ones(effect.shape)
                typical[effect] = np.zeros(shape), np.ones(shape)
        for i, symbol in enumerate(self.effect_draw.params):
            self._series[symbol] = self.gather({e: each[i] for e, each in moments.items()})
            examples[symbol] = np.concatenate([each[i] for each in typical.values()], axis=None)
        mapping = dict(zip(inside, rebuild(inside.values(), mapping), strict=True))
        draws = [dataclasses.replace(d, params=rebuild(d.params, mapping)) for d in year.draws]
        return YearGraph([self.effect_draw, *draws], rebuild(year.stages, mapping))

    def _years_of(self, effect: Effect) -> tuple[slice, ...]:
        axis, first = self.places[effect]
        return (*[slice(None)] * axis, slice(first, first + self._n))

    def by_year(self, effect: Effect, array: Variable) -> Variable:
        """The part of an array, shaped like an effect, that the years read."""
        return pt.moveaxis(array[self._years_of(effect)], self.places[effect][0], 0)

    def gather(self, arrays: Mapping[Effect, Variable]) -> Variable:
        """From arrays shaped like the effects, one shaped like ``effect_draw``."""
        parts = [self.by_year(e, arrays[e]).reshape((self._n, -1)) for e in self.effects]
        return pt.specify_shape(pt.concatenate(parts, axis=1), (self._n, *self.effect_draw.shape))

    def effect_moments(self, inputs: Sequence[Variable]) -> list[Variable]:
        """Those of the inputs that are the mean and the sd of ``effect_draw``."""
        return [inputs[self.dynamics.rows.index(v)] for v in self.effect_draw.params]

    def scatter(self, drawn: Variable, arrays: Mapping[Effect, Variable]) -> dict[Effect, Variable]:
        """The arrays, with what `gather` takes from them replaced."""
        results, start = {}, 0
        for effect in self.effects:
            shape = np.delete(effect.shape, axis := self.places[effect][0]).tolist()
            part = drawn[:, start : (start := start + math.prod(shape))].reshape((self._n, *shape))
            target = arrays[effect][self._years_of(effect)]
            results[effect] = pt.set_subtensor(target, pt.moveaxis(part, 0, axis))
        return results

    def strength(self, inputs: Sequence[Any], stages: Sequence[Any]) -> float:
        """`GuidedYear.strength` at these values, at its greatest over a few years. A path that
        dies out at once, as it may at the centre of vague priors, has no year to judge by."""
        dynamics, n_rows = self.dynamics, len(self._series)
        counts = [x[2:] for v, x in zip(dynamics.state, stages, strict=True) if not is_real(v)]
        if self.years[1].is_guided and self._n > 2 and counts and not any(map(np.any, counts)):
            return math.inf
        shared = dict(zip(dynamics.shared, inputs[n_rows:], strict=True))
        found = []
        for t in np.unique(np.linspace(0, self._n - 1, 12).astype(int)):
            pairs = zip(dynamics.rows + dynamics.state, [*inputs[:n_rows], *stages], strict=True)
            found.append(self.years[1].strength(shared | {v: x[t] for v, x in pairs}))
        return max(found)
