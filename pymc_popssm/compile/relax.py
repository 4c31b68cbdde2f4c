"""Turn integer arithmetic into real arithmetic, so that gradients can pass through it.

The result is a surrogate. It guides proposals, and its errors cost acceptance but never accuracy.
"""

from collections.abc import Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, blockwise, elemwise, extra_ops, math
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import is_real, rebuild, same_operation

#: What rounding adds on average to a positive number.
_ROUNDINGS = {
    ps.RoundHalfToEven: 0.0,
    ps.RoundHalfAwayFromZero: 0.0,
    ps.Floor: -0.5,
    ps.Trunc: -0.5,
    ps.Ceil: 0.5,
}

#: Operations whose first input may be a real number where it was a count.
_FLEXIBLE_FIRST = (
    *_compat.TAKE_OPS,
    TypeCastingOp,
    basic.Alloc,
    basic.ExtractDiag,
    basic.Split,
    elemwise.DimShuffle,
    extra_ops.CumOp,
    extra_ops.Repeat,
    Reshape,
    Shape,
    Shape_i,
    SpecifyShape,
)


def soft_floor(x: Variable) -> Variable:
    """A smooth, positive version of max(x, 0): 0.1 at zero, and within 0.01 of x above one."""
    return 0.5 * (x + pt.sqrt(x * x + 0.04))


def relax(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    """Rebuild one node whose inputs may have turned from counts into reals."""
    op = node.op
    if hasattr(op, "relaxed"):  # this package's own operations
        return op.relaxed(inputs, relax)
    if isinstance(op, OpFromGraph):
        inner_inputs, inner_outputs = _compat.inner_graph(op)
        return rebuild(inner_outputs, dict(zip(inner_inputs, inputs, strict=True)), relax)
    if isinstance(op, CheckAndRaise):  # the exact model makes the check
        return inputs[:1]
    if not any(map(is_real, inputs)):
        return same_operation(node, inputs)
    if isinstance(op, elemwise.Elemwise):
        return _elementwise(node, inputs)
    if isinstance(op, math.Sum | math.Prod):
        return [(pt.sum if isinstance(op, math.Sum) else pt.prod)(inputs[0], axis=op.axis)]
    if isinstance(op, basic.MakeVector):
        return [pt.stack([v.astype("float64") for v in inputs])]
    if isinstance(op, _compat.PUT_OPS):
        rest = _as_before(node, inputs, keep=2)[2:]
        return same_operation(node, [v.astype("float64") for v in inputs[:2]] + rest)
    if isinstance(op, basic.Join | math.Dot | blockwise.Blockwise | math.Max | math.Min):
        return same_operation(node, inputs)
    return same_operation(node, _as_before(node, inputs, int(isinstance(op, _FLEXIBLE_FIRST))))


def _as_before(node: Apply, inputs: list[Variable], keep: int) -> list[Variable]:
    """Round the inputs after the first ``keep`` back to integers, where they were integers."""
    return inputs[:keep] + [
        pt.round(new).astype(old.dtype) if is_real(new) and not is_real(old) else new
        for old, new in zip(node.inputs[keep:], inputs[keep:], strict=True)
    ]


def _elementwise(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    scalar_op, x = node.op.scalar_op, inputs[0]
    was_count = is_real(x) and not is_real(node.inputs[0])
    if type(scalar_op) in _ROUNDINGS:
        return [x if was_count else x + _ROUNDINGS[type(scalar_op)]]
    if isinstance(scalar_op, ps.Cast) and node.outputs[0].dtype != "bool":
        return [x]
    if isinstance(scalar_op, ps.IntDiv):
        return [(x + 0.5) / inputs[1] - 0.5]
    if isinstance(scalar_op, ps.BinaryBitOp | ps.UnaryBitOp):
        return same_operation(node, _as_before(node, inputs, keep=0))
    if was_count and isinstance(scalar_op, ps.Log | ps.Sqrt | ps.Pow):
        return same_operation(node, [soft_floor(x), *inputs[1:]])
    return same_operation(node, inputs)
