"""Draw from a distribution for all posterior draws at once, by quantiles where that is possible.

NumPy's generators use more or fewer random numbers as the parameters change, so two scenarios would
fall out of step. A quantile takes the same latent normal in both.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from pymc_popssm.compile.graphs import (
    Evaluator,
    inner_graph,
    is_array,
    is_random,
    nodes_between,
    placeholder,
    rebuild,
)
from pymc_popssm.dynamics.families import Family, counts, family_of, reals
from pymc_popssm.dynamics.year import drawn_as, writer_of
from pymc_popssm.kernels.quantiles import MAX_COUNT
from pymc_popssm.samplers.shared.ancestral import Formulas, Redraw, shape_of
from pymc_popssm.workflow.forecasting.series import inlined

_TRUNCATABLE = (counts.Poisson, counts.Binomial, counts.NegativeBinomial)


def _truncated_count(rv: Variable) -> Variable | None:
    """The count that it truncates, as in a hurdle. PyMC draws those one at a time, by rejection."""
    op = rv.owner.op
    if not isinstance(op, TruncatedRV):
        return None
    base = op.base_rv_op.make_node(*rv.owner.inputs[:-2]).default_output()
    return base if family_of(base) in _TRUNCATABLE else None


def _has_quantiles(rv: Variable) -> bool:
    """NumPy's multivariate normal is already a fixed map of standard normals."""
    is_written = writer_of(rv) is not None and not isinstance(rv.owner.op, pm.MvNormal.rv_type)
    return is_written or _truncated_count(rv) is not None


class _Quantile:
    """As `Redraw`, for a draw that a transition could make. It is real, and NaN if invalid."""

    def __init__(
        self, model: pm.Model, rv: Variable, leaves: Sequence[Variable], example: Evaluator
    ) -> None:
        self._normals: list[Variable] = []
        base = _truncated_count(rv)
        if base is None:
            write: Any = writer_of(rv)
            given = drawn_as(rv)[1] or rv.owner.op.dist_params(rv.owner)
            params = [pt.specify_shape(v, shape_of(v, example)) for v in given]
            value = write(self._new, example, rv, *params)
        else:
            lower, upper = rv.owner.inputs[-2:]
            value = self._between(base, lower, upper, example(rv))
        self._formulas = Formulas(model, [value], [*leaves, *self._normals])
        self.parents = [name for name in self._formulas.names if name not in self._normals]

    def _new(self, family: type[Family], params: list[Variable], plausible: Any) -> Variable:
        shape = np.shape(plausible)
        self._normals.append(placeholder("float64", family.normal_shape(shape)))
        value = family(shape, *params).quantile(self._normals[-1])
        if family is reals.LogNormal:  # an index of a population that has died out
            value = pt.switch(pt.eq(params[0], -np.inf), 0.0, value)
        return pt.broadcast_to(value, shape)

    def _between(
        self, base: Variable, lower: Variable, upper: Variable, plausible: Any
    ) -> Variable:
        """The count's quantile, at a normal that is kept to where it lies within the bounds."""
        family: Any = family_of(base)
        law = family(np.shape(plausible), *drawn_as(base)[1])
        low = pt.switch(lower > 0, law.edge(pt.maximum(lower - 1.0, 0)), -np.inf)
        high = pt.switch(upper < MAX_COUNT, law.edge(pt.minimum(upper, MAX_COUNT)), np.inf)
        normal = self._new(reals.TruncatedNormal, [pt.zeros(()), pt.ones(()), low, high], plausible)
        return law.quantile(normal)

    def __call__(self, given: Mapping[Any, Any], n: int, rng: np.random.Generator) -> NDArray[Any]:
        normals = {z: rng.standard_normal((n, *z.type.shape)) for z in self._normals}
        return self._formulas({**given, **normals}, n)[0]


def _draws_in(dist: Variable, leaves: Sequence[Variable]) -> list[Variable]:
    """In an order in which they can be made."""
    reached = set(ancestors([dist], blockers=leaves)) - set(leaves)
    outputs = (v for node in nodes_between(leaves, [dist]) for v in node.outputs)
    return [v for v in outputs if v in reached and is_random(v) and is_array(v)]


def _is_composite(rv: Variable) -> bool:
    """Whether it is arithmetic on other draws, as a mixture is, and has no loop."""
    inner = inner_graph(rv.owner)
    if inner is None or _has_quantiles(rv):
        return False
    return not any(isinstance(node.op, Scan) for node in nodes_between((), inner[1]))


class Sampler:
    """Draws ``dist``, a graph of one or more draws, given the ``leaves`` that ``names`` lists.

    ``example`` can evaluate the leaves. The result is real, and NaN where a parameter is invalid.
    """

    def __init__(
        self, model: pm.Model, dist: Variable, leaves: Sequence[Variable], example: Evaluator
    ) -> None:
        while composites := list(filter(_is_composite, _draws_in(dist, leaves))):
            [dist] = rebuild([dist], {composites[-1]: inlined(composites[-1])})
        symbols: dict[Variable, Variable] = {}
        self._draws: dict[Variable, _Quantile | Redraw] = {}
        for rv in _draws_in(dist, leaves):
            [own], shape = rebuild([rv], dict(symbols)), shape_of(rv, example)
            known = [*leaves, *symbols.values()]
            symbols[rv] = placeholder(rv.dtype, shape)
            example.values[symbols[rv]] = example(rv)
            self._draws[symbols[rv]] = (
                _Quantile(model, own, known, example)
                if _has_quantiles(own)
                else Redraw(model, own, known)
            )
        self._last = symbols.get(dist)
        [result] = rebuild([dist.astype("float64")], dict(symbols))
        self._result = Formulas(model, [result], [*leaves, *self._draws])
        needed = [name for draw in self._draws.values() for name in draw.parents]
        self.names = [v for v in dict.fromkeys(needed + self._result.names) if v not in self._draws]

    def __call__(self, given: Mapping[Any, Any], n: int, rng: np.random.Generator) -> NDArray[Any]:
        values, is_invalid = dict(given), np.zeros(n, bool)
        for symbol, own_rng in zip(self._draws, rng.spawn(len(self._draws)), strict=True):
            drawn = self._draws[symbol](values, n, own_rng).astype(float)
            if symbol is not self._last:
                is_invalid |= np.isnan(drawn).reshape(n, -1).any(axis=1)
                drawn = np.nan_to_num(drawn)
            values[symbol] = drawn
        result = self._result(values, n)[0] if self._last is None else values[self._last]
        return np.where(is_invalid, np.nan, result.T).T
