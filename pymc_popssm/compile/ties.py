"""Keep PyTensor's rewriter from moving a tie.

It turns ``n / 10`` into ``0.1 * n``, which is harmless in a smooth density. But ``7 / 10 > 0.7`` is
false and ``0.1 * 7 > 0.7`` is true, and counts do land on such ties. So the arithmetic that leads
to a comparison or a rounding is hidden from it, unless that arithmetic needs stabilising.
"""

from collections.abc import Sequence
from typing import Any

import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_popssm.compile.operations import COMPARISONS, OPERATIONS, ROUNDINGS

_JUMPS = (
    *(type(OPERATIONS[name].tensor.scalar_op) for name in COMPARISONS | ROUNDINGS),
    *(ps.GT, ps.GE, ps.Sign, ps.IntDiv, ps.Mod),
)
_ALGEBRAIC = (
    *(ps.Add, ps.Sub, ps.Mul, ps.TrueDiv, ps.Neg, ps.Reciprocal, ps.Sqr, ps.Sqrt, ps.Pow, ps.Abs),
    *(ps.Maximum, ps.Minimum, ps.Clip, ps.Switch, ps.Cast, ps.Second, ps.Identity, *_JUMPS),
)


class Hidden(Op):
    """Its input, which no rewrite can see through."""

    __props__ = ()

    def make_node(self, x: Variable) -> Apply:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = inputs[0].copy()

    def do_constant_folding(self, *arguments: Any) -> bool:
        return False


def _is_float(variable: Variable) -> bool:
    return getattr(variable.type, "dtype", "").startswith("float")


def _is_jump(node: Apply) -> bool:
    op = getattr(node.op, "scalar_op", None)
    return isinstance(op, _JUMPS) or (isinstance(op, ps.Cast) and not _is_float(node.outputs[0]))


def deciding_ties(outputs: Sequence[Variable]) -> set[Variable]:
    """The real results of elementwise arithmetic that must stay as it was written.

    An exponential or a logarithm of a real input is left out, with all that follows from it: it
    meets a tie with probability zero, and may overflow unless it is rewritten.
    """
    nodes = list(toposort(list(outputs)))
    leaves = (v for node in nodes for v in node.inputs if v.owner is None)
    of_reals = {v for v in leaves if _is_float(v) and not isinstance(v, Constant)}
    transcendental: set[Variable] = set()
    for node in nodes:
        op, results = getattr(node.op, "scalar_op", None), list(filter(_is_float, node.outputs))
        if of_reals.isdisjoint(node.inputs):
            continue
        of_reals.update(results)
        is_algebraic = op is None or isinstance(op, _ALGEBRAIC)
        if not is_algebraic or not transcendental.isdisjoint(node.inputs):
            transcendental.update(results)

    deciding: set[Variable] = set()
    for node in reversed(nodes):
        if _is_jump(node) or not deciding.isdisjoint(node.outputs):
            deciding.update(v for v in node.inputs if v not in transcendental)
    elementwise = (node for node in nodes if isinstance(node.op, Elemwise))
    return {v for node in elementwise for v in node.outputs if v in deciding and _is_float(v)}
