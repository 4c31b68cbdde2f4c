"""Rebuild a year's graphs with real numbers for counts, so that they have means and slopes."""

from collections.abc import Callable, Collection, Mapping, Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Builder, is_real, rebuild, same_operation
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics.structure import elementwise, is_rounding, is_whole


def in_reals(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    """Rebuild a node whose counts have become real numbers. Unlike `relax`, this keeps its value
    wherever they are whole."""
    if isinstance(node.op, OpFromGraph):
        symbols, outputs = _compat.inner_graph(node.op)
        return rebuild(outputs, dict(zip(symbols, inputs, strict=True)), in_reals)
    op = elementwise(node)
    if is_rounding(node) and is_whole(node.inputs[0]):
        return [inputs[0].astype("float64")]
    if is_rounding(node) and isinstance(op, ps.Cast):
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
        op, output = elementwise(node), node.outputs[0]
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
        elif is_rounding(node):
            change = inputs[0].astype("float64") - at_centre[0]
        else:
            return in_reals(node, inputs)
        return [whole(centre[output] + change)]

    return build
