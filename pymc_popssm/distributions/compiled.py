"""Make a likelihood one compiled operation, which spares PyTensor from optimising its insides."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import building_quickly, placeholder
from pymc_popssm.compile.ops import Compiled
from pymc_popssm.dynamics.variables import Random


class Likelihood(Random):
    """Data with a row for each animal or site, whose log-density has a term for each row.

    ``shapes`` are those of the parameters. ``data`` is the observed value, if there is one: its
    density may have quicker forms than that of any other value.
    """

    ndim_supp = 1

    def __init__(self, kind: Any, shapes: Sequence[tuple[int, ...]], data: Any = None) -> None:
        self.output_types, self.shapes, self.data = [kind], list(shapes), data
        self._operations: dict[bool, Compiled] = {}

    def terms(self, value: Variable, *params: Variable) -> Variable:
        raise NotImplementedError

    def data_terms(self, *params: Variable) -> Variable:
        return self.terms(pt.constant(self.data), *params)

    def data_total(self, *params: Variable) -> Variable:
        return self.data_terms(*params).sum()

    def total_logp(self, node: Apply, value: Any) -> Variable | None:
        return (
            self._operation(node.inputs[1:], True).total(*node.inputs[1:])
            if self._is_data(value)
            else None
        )

    def _is_data(self, value: Any) -> bool:
        return self.data is not None and np.array_equal(value, self.data, equal_nan=True)

    def _operation(self, params: Sequence[Variable], of_data: bool) -> Any:
        if of_data not in self._operations:
            symbols = list(map(placeholder, (v.dtype for v in params), self.shapes))
            with building_quickly():
                if of_data:
                    terms = _Terms(symbols, [self.data_terms(*symbols)])
                    terms.total = Compiled(symbols, [self.data_total(*symbols)])
                    self._operations[True] = terms
                else:
                    value = placeholder("float64", self.output_types[0].shape)
                    outputs = [self.terms(value, *symbols)]
                    self._operations[False] = Compiled([value, *symbols], outputs)
        return self._operations[of_data]

    def logp(self, value: Variable, params: Sequence[Variable]) -> Variable:
        if isinstance(value, Constant) and self._is_data(value.data):
            return self._operation(params, True)(*params)
        return self._operation(params, False)(value.astype("float64"), *params)


class _Terms(Compiled):
    total: Callable[..., Variable]


@_compat.register_logp(Likelihood)
def _logp(op: Likelihood, values: Any, rng: Any, *params: Variable, **kwargs: Any) -> Variable:
    return op.logp(values[0], params)


@register_canonicalize
@node_rewriter([Sum])
def _sum_at_once(fgraph: Any, node: Apply) -> list[Variable] | None:
    """PyMC does this before it takes a gradient, whose cost then does not grow with the rows."""
    source = node.inputs[0].owner
    if source is not None and isinstance(source.op, _Terms) and not node.outputs[0].ndim:
        return [source.op.total(*source.inputs)]
    return None


def safe_log(p: Variable) -> Variable:
    """A log whose value and slope are finite. Callers rule out a p of zero themselves."""
    return pt.log(pt.maximum(p, 1e-150))


def only_if(possible: Variable, logp: Variable) -> Variable:
    return pt.switch(possible, logp, -np.inf)


def are_chances(*rates: Variable) -> Variable:
    return pt.all([((rate >= 0) & (rate <= 1)).all() for rate in rates])
