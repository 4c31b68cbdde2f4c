"""A function of scalars as one operation on arrays, so that its graph is built only once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_popssm.compile.gradients import is_connected, pull_back
from pymc_popssm.compile.graphs import Evaluator, nodes_between
from pymc_popssm.compile.lowering import Lowering, Value
from pymc_popssm.compile.ops import OwnOp
from pymc_popssm.compile.scalars import lower_scalar
from pymc_popssm.compile.tape import spread


class Pointwise(OwnOp):
    """Its inputs and outputs are real arrays of one shape.

    PyTensor takes far longer to build and differentiate a graph than we take to compile it, and a
    guide applies the same long formula to every draw.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self.inputs, self.outputs = list(inputs), [v.astype("float64") for v in outputs]
        self._pullbacks: dict[tuple[int, ...], Pointwise] = {}

    @classmethod
    def of(cls, function: Callable[..., Sequence[Variable]], n_inputs: int) -> "Pointwise":
        inputs = [pt.dscalar() for _ in range(n_inputs)]
        return cls(inputs, function(*inputs))

    def make_node(self, *inputs: Variable) -> Apply:
        kind = inputs[-1].type.clone(dtype="float64")
        return Apply(self, list(inputs), [kind() for _ in self.outputs])

    @functools.cached_property
    def _steps(self) -> tuple[list[Apply], dict[Variable, Any]]:
        """The nodes that depend on the inputs, and the values of their other arguments."""
        varying, nodes, evaluate = set(self.inputs), [], Evaluator()
        for node in nodes_between(self.inputs, self.outputs):
            if not varying.isdisjoint(node.inputs):
                varying.update(node.outputs)
                nodes.append(node)
        arguments = [*self.outputs, *(v for node in nodes for v in node.inputs)]
        return nodes, {v: evaluate(v) for v in arguments if v not in varying}

    @property
    def n_operations(self) -> int:
        return len(self._steps[0])

    def record(self, lowering: Lowering, args: list[Value], wanted: Sequence[bool]) -> list[Any]:
        tape, (nodes, constants) = lowering.tape, self._steps
        values = dict(zip(self.inputs, map(lowering.addresses, args), strict=True))
        shape = np.broadcast_shapes(*(v.shape for v in values.values()))
        values |= {v: spread(tape.constant(x), shape) for v, x in constants.items()}
        for node in nodes:
            op, arrays = node.op, [values[v] for v in node.inputs]
            if isinstance(op, Elemwise):
                values[node.outputs[0]] = lower_scalar(tape, op.scalar_op, node, arrays)
            else:
                [values[node.outputs[0]]] = op.record(lowering, arrays, [True])
        return [spread(values[v], shape) for v in self.outputs]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        active = tuple(i for i, c in enumerate(cotangents) if is_connected(c))
        if active not in self._pullbacks:
            seeds = [pt.dscalar() for _ in active]
            products = pull_back([self.outputs[i] for i in active], seeds, self.inputs)
            self._pullbacks[active] = Pointwise(seeds + self.inputs, products)
        return self._pullbacks[active](*(cotangents[i] for i in active), *inputs, return_list=True)
