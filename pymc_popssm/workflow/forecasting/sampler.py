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
from pymc_popssm.dynamics.families import reals
from pymc_popssm.dynamics.year import drawn_as
from pymc_popssm.samplers.shared.ancestral import Formulas, Redraw, shape_of
from pymc_popssm.workflow.forecasting.series import inlined


class _Quantile:
    """As `Redraw`, for a draw that has a family. It is real, and NaN where it is invalid."""

    def __init__(
        self, model: pm.Model, rv: Variable, shape: tuple[int, ...], leaves: Sequence[Variable]
    ) -> None:
        family, params = drawn_as(rv)
        assert family is not None
        self._normal = placeholder("float64", family.normal_shape(shape))
        value = family(shape, *params).quantile(self._normal)
        if family is reals.LogNormal:  # an index of a population that has died out
            value = pt.switch(pt.eq(params[0], -np.inf), 0.0, value)
        self._formulas = Formulas(model, [pt.broadcast_to(value, shape)], [*leaves, self._normal])
        self.parents = [name for name in self._formulas.names if name is not self._normal]

    def __call__(self, given: Mapping[Any, Any], n: int, rng: np.random.Generator) -> NDArray[Any]:
        normals = rng.standard_normal((n, *self._normal.type.shape))
        return self._formulas({**given, self._normal: normals}, n)[0]


def _draws_in(dist: Variable, leaves: Sequence[Variable]) -> list[Variable]:
    """In an order in which they can be made."""
    reached = set(ancestors([dist], blockers=leaves)) - set(leaves)
    outputs = (v for node in nodes_between(leaves, [dist]) for v in node.outputs)
    return [v for v in outputs if v in reached and is_random(v) and is_array(v)]


def _is_composite(rv: Variable) -> bool:
    """Whether it is arithmetic on other draws, as a mixture is, and has no loop."""
    inner = inner_graph(rv.owner)
    if inner is None or drawn_as(rv)[0] is not None:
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
            self._draws[symbols[rv]] = (
                _Quantile(model, own, shape, known)
                if drawn_as(own)[0]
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
