"""Rebuild a year's graphs with real numbers for counts, so that they have means and slopes."""

from collections.abc import Callable, Collection, Mapping, Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, elemwise, extra_ops, math
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Builder, is_real, nodes_between, rebuild, same_operation
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics.tracing import is_whole

_ROUNDINGS = (ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.Floor, ps.Ceil, ps.Trunc)
_SUMS = (ps.Add, ps.Sub, ps.Neg, ps.Identity, ps.Second)
_REARRANGEMENTS = (
    *_compat.TAKE_OPS,
    TypeCastingOp,
    basic.Alloc,
    elemwise.DimShuffle,
    extra_ops.Repeat,
    Reshape,
    SpecifyShape,
)


def _scalar_op(node: Apply) -> ps.ScalarOp | None:
    return node.op.scalar_op if isinstance(node.op, elemwise.Elemwise) else None


def _is_rounding(node: Apply) -> bool:
    op, dtype = _scalar_op(node), getattr(node.outputs[0].type, "dtype", "")
    return isinstance(op, _ROUNDINGS) or (isinstance(op, ps.Cast) and "int" in dtype)


def _is_affine_in(node: Apply, varying: list[int]) -> bool:
    """Whether an operation is affine in the inputs at these positions, taken together."""
    op, scalar_op = node.op, _scalar_op(node)
    if _is_rounding(node):
        return is_whole(node.inputs[0])
    if isinstance(scalar_op, ps.Cast):
        return is_real(node.outputs[0])
    if isinstance(scalar_op, ps.Switch):
        return 0 not in varying
    if isinstance(scalar_op, ps.Mul) or isinstance(getattr(op, "core_op", op), math.Dot):
        return len(varying) == 1
    if isinstance(scalar_op, ps.TrueDiv) or isinstance(op, _REARRANGEMENTS):
        return varying == [0]
    if isinstance(op, _compat.PUT_OPS):
        return max(varying) < 2
    if isinstance(op, extra_ops.CumOp):
        return op.mode == "add"
    return isinstance(scalar_op, _SUMS) or isinstance(op, basic.Join | basic.MakeVector | math.Sum)


def are_affine(graphs: Sequence[Variable], symbol: Variable) -> bool:
    """Whether the graphs are certain to be affine in a symbol, whatever their other inputs are."""
    is_affine = {symbol: True}  # for each variable that depends on the symbol
    for node in nodes_between([symbol], graphs):
        is_check = isinstance(node.op, CheckAndRaise)
        inputs = node.inputs[:1] if is_check else node.inputs
        varying = [i for i, v in enumerate(inputs) if v in is_affine]
        if varying and not isinstance(node.op, Shape | Shape_i):
            keeps = is_check or _is_affine_in(node, varying)
            is_affine |= dict.fromkeys(
                node.outputs, keeps and all(is_affine[inputs[i]] for i in varying)
            )
    return all(is_affine.get(v, True) for v in graphs)


def in_reals(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    """Rebuild a node whose counts have become real numbers. Unlike `relax`, this keeps its value
    wherever they are whole."""
    if isinstance(node.op, OpFromGraph):
        symbols, outputs = _compat.inner_graph(node.op)
        return rebuild(outputs, dict(zip(symbols, inputs, strict=True)), in_reals)
    op = _scalar_op(node)
    if _is_rounding(node) and is_whole(node.inputs[0]):
        return [inputs[0].astype("float64")]
    if _is_rounding(node) and isinstance(op, ps.Cast):
        return [pt.trunc(inputs[0])]
    if op is None or isinstance(op, ps.BinaryBitOp | ps.UnaryBitOp):
        return relax(node, inputs)
    return same_operation(node, inputs)


def near(
    centre: Mapping[Variable, Variable],
    exact: Collection[Variable] = (),
    whole: Callable[[Variable], Variable] = lambda x: x,
) -> Builder:
    """As `in_reals`, for values close to those in ``centre``, and with no jump between the two.

    A comparison, a branch or an index stays as it is at the centre. A rounded number moves from its
    value there as far as the unrounded one does, and ``whole`` is applied to the result. Neither
    rule applies to the ``exact`` variables.
    """

    def held(old: Variable, new: Variable) -> Variable:
        return new if old in exact else centre.get(old, old)

    def build(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
        op, output = _scalar_op(node), node.outputs[0]
        if isinstance(op, ps.Switch):
            condition = held(node.inputs[0], inputs[0])
            if is_real(condition) and not is_real(node.inputs[0]):
                condition = pt.round(condition)
            return [pt.switch(condition, *inputs[1:])]
        if isinstance(node.op, _compat.TAKE_OPS + _compat.PUT_OPS):
            n = 1 + isinstance(node.op, _compat.PUT_OPS)
            return in_reals(node, inputs[:n] + list(map(held, node.inputs[n:], inputs[n:])))
        if output in exact or op is None:
            return in_reals(node, inputs)
        if output.dtype == "bool" or isinstance(op, ps.Sign):
            return [centre[output]]
        at_centre = [centre.get(v, v) for v in node.inputs]
        if isinstance(op, ps.IntDiv):
            change = inputs[0] / inputs[1] - at_centre[0] / at_centre[1]
        elif isinstance(op, ps.Mod):  # as its quotient takes up the whole change
            return [centre[output]]
        elif _is_rounding(node):
            change = inputs[0].astype("float64") - at_centre[0]
        else:
            return in_reals(node, inputs)
        return [whole(centre[output] + change)]

    return build
