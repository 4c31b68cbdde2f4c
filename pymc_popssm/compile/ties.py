"""Stabilise a log-density with PyTensor's rewriter, and keep that from moving a tie.

It turns ``n / 10`` into ``0.1 * n``, which is harmless in a smooth density. But ``7 / 10 > 0.7`` is
false and ``0.1 * 7 > 0.7`` is true, and counts do land on such ties. So the arithmetic that leads
to a comparison or a rounding is hidden from it, unless that arithmetic needs stabilising.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import (
    BY_TYPES,
    Evaluator,
    copied,
    is_dense_constant,
    is_real,
    perform,
    same_operation,
    without_named_dims,
)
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


def _is_jump(node: Apply) -> bool:
    op = getattr(node.op, "scalar_op", None)
    return isinstance(op, _JUMPS) or (isinstance(op, ps.Cast) and not is_real(node.outputs[0]))


def _deciding_ties(outputs: Sequence[Variable]) -> set[Variable]:
    """The real results of elementwise arithmetic that must stay as it was written.

    An exponential or a logarithm of a real input is left out, with all that follows from it: it
    meets a tie with probability zero, and may overflow unless it is rewritten.
    """
    nodes = list(toposort(list(outputs)))
    leaves = (v for node in nodes for v in node.inputs if v.owner is None)
    of_reals = {v for v in leaves if is_real(v) and not isinstance(v, Constant)}
    transcendental: set[Variable] = set()
    for node in nodes:
        op, results = getattr(node.op, "scalar_op", None), list(filter(is_real, node.outputs))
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
    return {v for node in elementwise for v in node.outputs if v in deciding and is_real(v)}


def _conditions(check: Variable) -> list[Variable]:
    """Tensors that are all true just if this one is."""
    op = check.owner and check.owner.op
    if isinstance(op, All | MakeVector | ScalarFromTensor):
        return [each for v in check.owner.inputs for each in _conditions(v)]
    return [check]


def stabilised(outputs: Sequence[Variable], example: "Evaluator | None" = None) -> list[Variable]:
    """Log-densities rewritten as PyMC does before it differentiates them, but for their ties.

    With an ``example`` to find shapes, an invalid parameter makes only its own cells impossible.
    """

    def fits(condition: Variable, value: Variable) -> bool:
        if example is None or condition.ndim > value.ndim:
            return False
        shapes = (np.shape(example(v))[::-1] for v in (condition, value))
        return all(own in (1, other) for own, other in zip(*shapes, strict=False))

    def without_checks(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
        if isinstance(node.op, BY_TYPES) and all(map(is_dense_constant, inputs)):
            values = perform(node, [v.data for v in inputs])  # the rewriter is slower at this
            return [
                pt.constant(x, dtype=v.dtype) for x, v in zip(values, node.outputs, strict=True)
            ]
        if not isinstance(node.op, _compat.CheckParameterValue):
            return same_operation(node, inputs)
        value, *checks = inputs
        for check in [c for v in checks for c in _conditions(v)] if example else [pt.all(checks)]:
            value = pt.switch(check if fits(check, inputs[0]) else pt.all(check), value, -np.inf)
        return [value.astype(inputs[0].dtype)]

    def hide(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
        if node.outputs[0] not in deciding:
            return same_operation(node, inputs)
        return list(map(Hidden(), same_operation(node, list(map(Hidden(), inputs)))))

    def reveal(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
        return inputs if isinstance(node.op, Hidden) else same_operation(node, inputs)

    graphs = copied(without_named_dims(outputs), without_checks)
    deciding = _deciding_ties(graphs)
    if not deciding:
        return list(rewrite_pregrad(graphs))
    return copied(rewrite_pregrad(copied(graphs, hide)), reveal)
