"""Call a user's function on symbols, and cut the graph it builds free of the model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import (
    Evaluator,
    has_named_dims,
    is_array,
    is_random,
    nodes_between,
    placeholder,
    rebuild,
    without_named_dims,
)

#: See `_with_bounded_alpha`.
_POISSON_LIMIT = 1e7


def call_on_symbols(owner: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call the function, refusing any variable that it tries to add to the model."""
    with pm.Model(model=None) as scratch:
        result = function(*args, **kwargs)
    if scratch.named_vars:
        raise ValueError(
            f"{owner} creates the model variable {next(iter(scratch.named_vars))!r}. Write a draw "
            "with `.dist`, as in `pm.Poisson.dist(mu)`, and define parameters outside the function."
        )
    return result


def fixed_dim_lengths(model: pm.Model) -> dict[Variable, Variable]:
    """Each dimension's length as a constant, since compiled code has fixed shapes."""
    lengths = [v for v in model.dim_lengths.values() if isinstance(v, SharedVariable)]
    return {v: pt.constant(v.get_value(), dtype=v.dtype) for v in lengths}


class Closure:
    """The symbols that stand for a model's variables inside one of its functions of a year.

    ``arguments`` maps each symbol to the model's tensor. A *series* has one row for each year,
    which its symbol in ``rows`` stands for; a *shared* input is the same in all years.
    ``example`` evaluates any graph of these symbols, with the first row of each series.
    """

    def __init__(self, model: pm.Model) -> None:
        self.arguments: dict[Variable, Variable] = {}
        self.series: list[Variable] = []
        self.rows: list[Variable] = []
        self.shared: list[Variable] = []
        self.example = Evaluator()
        self._model_variables = set(model.root.named_vars.values())
        self._made: set[Variable] = set()
        self._symbols = fixed_dim_lengths(model.root)

    def add_series(self, value: Variable) -> Variable:
        """Add a series, and return the symbol for its row."""
        self.series.append(self._symbol(value))
        first = self.example(value)[0, ...]
        self.rows.append(self.example_symbol(first, value.dtype))
        return self.rows[-1]

    def add_shared(self, value: Variable) -> Variable:
        self.shared.append(self._symbol(value))
        return self.shared[-1]

    def example_symbol(self, example: Any, dtype: str) -> Variable:
        symbol = placeholder(dtype, np.shape(example))
        self._made.add(symbol)
        with np.errstate(invalid="ignore"):
            self.example.values[symbol] = np.asarray(example).astype(dtype)
        return symbol

    def detach(self, outputs: Sequence[Variable]) -> list[Variable]:
        """The outputs with every model variable in them replaced by a symbol."""
        for v in ancestors(outputs, blockers=self._model_variables):
            outside = v in self._model_variables or isinstance(v, SharedVariable)
            if outside and is_array(v) and v not in self._symbols:
                self._symbols[v] = self.add_shared(v.values if has_named_dims(v) else v)
        return _with_bounded_alpha(without_named_dims(rebuild(outputs, dict(self._symbols))))

    def examples(self) -> dict[Variable, Any]:
        """The example of each symbol."""
        return {v: x for v, x in self.example.values.items() if v in self._made}

    def is_data(self, symbol: Variable) -> bool:
        """Whether a symbol stands for something that no random variable affects."""
        if symbol in self.rows:
            symbol = self.series[self.rows.index(symbol)]
        return symbol in self.arguments and not any(
            map(is_random, ancestors([self.arguments[symbol]]))
        )

    def _symbol(self, value: Variable) -> Variable:
        symbol = self.example_symbol(self.example(value), value.dtype)
        self.arguments[symbol] = value
        return symbol


def _with_bounded_alpha(outputs: list[Variable]) -> list[Variable]:
    """PyMC holds a negative binomial's mean as p = alpha / (mu + alpha), which rounds to one as
    alpha grows. So alpha is stopped where the variance is within 1e-7 of the Poisson limit's."""
    mapping: dict[Variable, Variable] = {}
    for node in nodes_between((), outputs):
        if type(node.op) is pm.NegativeBinomial.rv_type:
            *others, n, p = rebuild(node.inputs, mapping)
            is_small = isinstance(n, Constant) and n.data.max() < _POISSON_LIMIT
            mu = None if is_small else _compat.negative_binomial_mean(n, p)
            if mu is not None:
                alpha = pt.minimum(n, _POISSON_LIMIT * (1 + abs(mu.astype("float64"))))
                bounded = node.op.make_node(*others, alpha, alpha / (mu + alpha))
                mapping.update(zip(node.outputs, bounded.outputs, strict=True))
    return rebuild(outputs, mapping)
