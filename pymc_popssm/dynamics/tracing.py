"""Call a user's function on symbols, cut the graph it builds free of the model, and say what is
certain of that graph from its operations alone: that it is whole, constant or affine."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, elemwise, extra_ops, math
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import (
    Evaluator,
    has_named_dims,
    is_array,
    is_random,
    is_real,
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


ROUNDINGS = (ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.Floor, ps.Ceil, ps.Trunc)
_SUMS = (ps.Add, ps.Sub, ps.Neg, ps.Identity, ps.Second)
_KEEPS_WHOLE = (ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Abs, ps.Maximum, ps.Minimum, ps.Clip, ps.Cast)
#: These only rearrange their first input.
_MOVES_FIRST = (*_compat.TAKE_OPS, basic.Alloc, elemwise.DimShuffle, Reshape, SpecifyShape)


def is_whole(variable: Variable, whole_symbols: Collection[Variable] = ()) -> bool:
    """Whether a tensor is certain to hold whole numbers, even though its dtype may be real."""
    pending, seen = [variable], set()
    while pending:
        v = pending.pop()
        if v in seen or v in whole_symbols or not is_real(v):
            continue
        seen.add(v)
        if isinstance(v, Constant):
            if (np.round(v.data) != v.data).any():
                return False
            continue
        op = v.owner and v.owner.op
        scalar_op = getattr(op, "scalar_op", None)
        if isinstance(scalar_op, ps.Switch | ps.Second):
            pending += v.owner.inputs[1:]
        elif isinstance(op, (*_MOVES_FIRST, extra_ops.CumOp)):
            pending += v.owner.inputs[:1]
        elif isinstance(scalar_op, _KEEPS_WHOLE) or isinstance(
            op, (basic.Join, basic.MakeVector, *_compat.PUT_OPS)
        ):
            pending += v.owner.inputs
        elif not isinstance(scalar_op, (*ROUNDINGS, ps.IntDiv)):
            return False
    return True


def is_constant(*variables: Variable) -> bool:
    return all(isinstance(v, Constant) for v in ancestors(variables) if v.owner is None)


def elementwise(node: Apply) -> ps.ScalarOp | None:
    return node.op.scalar_op if isinstance(node.op, elemwise.Elemwise) else None


def is_rounding(node: Apply) -> bool:
    op, dtype = elementwise(node), getattr(node.outputs[0].type, "dtype", "")
    return isinstance(op, ROUNDINGS) or (isinstance(op, ps.Cast) and "int" in dtype)


def _is_affine_in(node: Apply, varying: list[int]) -> bool:
    """Whether an operation is affine in the inputs at these positions, taken together."""
    op, scalar_op = node.op, elementwise(node)
    if is_rounding(node):
        return is_whole(node.inputs[0])
    if isinstance(scalar_op, ps.Cast):
        return is_real(node.outputs[0])
    if isinstance(scalar_op, ps.Switch):
        return 0 not in varying
    if isinstance(scalar_op, ps.Mul) or isinstance(getattr(op, "core_op", op), math.Dot):
        return len(varying) == 1
    if isinstance(op, (*_MOVES_FIRST, extra_ops.Repeat, TypeCastingOp, CheckAndRaise)):
        return varying == [0]
    if isinstance(scalar_op, ps.TrueDiv):
        return varying == [0]
    if isinstance(op, _compat.PUT_OPS):
        return max(varying) < 2
    if isinstance(op, extra_ops.CumOp):
        return op.mode == "add"
    return isinstance(scalar_op, _SUMS) or isinstance(op, basic.Join | basic.MakeVector | math.Sum)


def _choices(node: Apply) -> list[Variable]:
    """The inputs that choose which entries of the others an operation reads."""
    if isinstance(node.op, (*_compat.TAKE_OPS, extra_ops.Repeat)):
        return node.inputs[1:]
    if isinstance(node.op, _compat.PUT_OPS):
        return node.inputs[2:]
    return node.inputs[:1] if isinstance(elementwise(node), ps.Switch) else []


def _on_the_way(
    symbols: Sequence[Variable], graphs: Sequence[Variable]
) -> list[tuple[Apply, list[int]]]:
    """The nodes that take the symbols' values to the graphs', and which of their inputs vary."""
    varying, found = set(symbols), []
    for node in nodes_between(symbols, graphs):
        inputs = node.inputs[:1] if isinstance(node.op, CheckAndRaise) else node.inputs
        positions = [i for i, v in enumerate(inputs) if v in varying]
        if positions and not isinstance(node.op, Shape | Shape_i):
            varying.update(node.outputs)
            found.append((node, positions))
    needed, kept = set(graphs), []
    for node, positions in reversed(found):
        if not needed.isdisjoint(node.outputs):
            needed.update(node.inputs[i] for i in positions)
            kept.append((node, positions))
    return kept[::-1]


def are_affine(graphs: Sequence[Variable], symbol: Variable) -> bool:
    """Whether the graphs are certain to be affine in a symbol, whatever their other inputs are."""
    return all(_is_affine_in(*each) for each in _on_the_way([symbol], graphs))


def kinks_of(variable: Variable, symbols: Sequence[Variable]) -> list[Variable] | None:
    """For a tensor that is affine but for minima and maxima: how far each is from switching.

    None for any other, or if its other inputs decide which entries of the symbols it reads.
    """
    kinks = []
    for node, varying in _on_the_way(symbols, [variable]):
        if isinstance(elementwise(node), ps.Minimum | ps.Maximum):
            kinks.append(abs(node.inputs[0] - node.inputs[1]))
        elif not (_is_affine_in(node, varying) and is_constant(*_choices(node))):
            return None
    return kinks
