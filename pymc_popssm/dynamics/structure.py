"""What is certain of a graph from its operations alone: that it is whole, constant or affine."""

from collections.abc import Collection, Sequence

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, elemwise, extra_ops, math
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import (
    is_real,
    nodes_between,
)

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
