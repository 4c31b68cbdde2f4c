"""PyTensor operations that run our machine code, so that any PyMC function can use it."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.null_type import NullType

from pymc_popssm import _compat
from pymc_popssm.compile.fallback import HandlerCallback
from pymc_popssm.compile.gradients import is_connected, pull_back
from pymc_popssm.compile.graphs import is_real, placeholder, rebuild
from pymc_popssm.compile.lowering import Lowering, Value
from pymc_popssm.compile.program import Program
from pymc_popssm.compile.tape import Call
from pymc_popssm.kernels.blocks import LANES
from pymc_popssm.kernels.variates import output_rows

#: The nanoseconds of each of a block of quantiles.
_QUANTILE_COST = 10


def check_shapes(
    outer: Sequence[Variable], inner: Sequence[Variable], values: Sequence[Any]
) -> None:
    """Refuse values whose shapes are not those that the inner graph was built for."""
    for variable, symbol, value in zip(outer, inner, values, strict=True):
        if np.shape(value) != symbol.type.shape:
            raise ValueError(
                f"{variable.name or 'An input'} has shape {np.shape(value)}, but had "
                f"{symbol.type.shape} when its population was built. To change the number of "
                "years or regions, build the model again."
            )


class OwnOp(_compat.DifferentiableOp):
    """An operation of this package. Reals alone carry gradients."""

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        """Compiles on each call, so it is for a rare look at a value."""
        symbols = [
            placeholder(v.dtype, np.shape(x)) for v, x in zip(node.inputs, inputs, strict=True)
        ]
        Compiled(symbols, self.make_node(*symbols).outputs).perform(node, inputs, output_storage)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        reals, none = list(map(is_real, node.outputs)), [False] * len(node.outputs)
        return [reals if is_real(v) else none for v in node.inputs]

    def _gradients(self, inputs: Sequence[Variable], found: dict[int, Variable]) -> list[Variable]:
        """A gradient for each input, where ``found`` lacks the real ones that are undefined."""
        undefined = NullType(f"{self} has no gradient in this input.")()
        return [
            found.get(i, undefined) if is_real(v) else DisconnectedType()()
            for i, v in enumerate(inputs)
        ]

    def __str__(self) -> str:
        return type(self).__name__


class Compiled(OwnOp):
    """A graph as one node, whose inputs have fixed shapes. It is compiled when it first runs."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self.outputs = list(outputs)
        self._describe(inputs, [v.type for v in outputs])

    def _describe(self, inputs: Sequence[Variable], output_types: Sequence[Any]) -> None:
        self.inputs, self._output_types = list(inputs), output_types
        self._pullbacks: dict[tuple[int, ...], Compiled] = {}

    def make_node(self, *inputs: Variable) -> Apply:
        tensors = [pt.as_tensor_variable(v) for v in inputs]
        return Apply(self, tensors, [kind() for kind in self._output_types])

    def infer_shape(self, *arguments: Any) -> list[tuple[int, ...]]:
        shapes = [kind.shape for kind in self._output_types]
        if any(None in shape for shape in shapes):
            raise NotImplementedError
        return shapes

    @functools.cached_property
    def program(self) -> Program:
        """Its outputs are doubles, so NaN can mark a count that could not be computed."""
        return Program(self.inputs, self.outputs, [v.type.shape for v in self.inputs])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        check_shapes(node.inputs, self.inputs, inputs)
        for cell, value, output in zip(
            output_storage, self.program(*inputs), node.outputs, strict=True
        ):
            cell[0] = (value if is_real(output) else np.nan_to_num(value)).astype(output.dtype)

    def record(self, lowering: Lowering, args: list[Value], wanted: Sequence[bool]) -> list[Any]:
        outputs = [v for v, keep in zip(self.outputs, wanted, strict=True) if keep]
        results = iter(lowering.graph(outputs, dict(zip(self.inputs, args, strict=True))))
        return [next(results) if keep else None for keep in wanted]

    def relaxed(self, inputs: Sequence[Variable], relax: Any) -> Sequence[Variable]:
        return rebuild(self.outputs, dict(zip(self.inputs, inputs, strict=True)), relax)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        active = tuple(
            i for i, c in enumerate(cotangents) if is_connected(c) and is_real(outputs[i])
        )
        if active not in self._pullbacks:
            self._pullbacks[active] = _Pullback(self, active)
        results = self._pullbacks[active](
            *inputs, *(cotangents[i] for i in active), return_list=True
        )
        reals = [i for i, v in enumerate(self.inputs) if is_real(v)]
        return self._gradients(inputs, dict(zip(reals, results, strict=True)))


class _Pullback(Compiled):
    """The gradient of a compiled graph; NaN for an input that has none.

    ``pm.sample`` asks for every gradient only to see that it exists, so the graph waits until used.
    """

    def __init__(self, forward: Compiled, active: Sequence[int]) -> None:
        self._active = [forward.outputs[i] for i in active]
        self._seeds = [v.type() for v in self._active]
        self._reals = [v for v in forward.inputs if is_real(v)]
        self._describe(forward.inputs + self._seeds, [v.type for v in self._reals])

    @functools.cached_property
    def outputs(self) -> list[Variable]:  # type: ignore[override]
        products = pull_back(self._active, self._seeds, self._reals)
        return [
            pt.full_like(v, np.nan) if isinstance(product.type, NullType) else product
            for v, product in zip(self._reals, products, strict=True)
        ]


def _summed_to(like: Variable, product: Variable) -> Variable:
    """The total over the axes along which ``like`` was broadcast."""
    if product.ndim > like.ndim:
        product = product.sum(tuple(range(product.ndim - like.ndim)))
    axes = [i for i, n in enumerate(like.type.shape) if n == 1 != product.type.shape[i]]
    return product.sum(axes, keepdims=True) if axes else product


class KernelCall(OwnOp):
    """A scalar kernel applied elementwise. ``slopes(result, *arguments)`` is its gradient."""

    __props__ = ("kernel",)
    library = "kernel"

    def __init__(self, kernel: str, slopes: Callable[..., list[Variable]] | None = None) -> None:
        self.kernel, self._slopes = kernel, slopes

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        if self._slopes is None:
            raise NotImplementedError(f"{self.kernel} has no gradient.")
        slopes = self._slopes(*outputs, *inputs)
        return [_summed_to(v, cotangents[0] * x) for v, x in zip(inputs, slopes, strict=True)]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(v).astype("float64") for v in inputs]
        return Apply(self, tensors, [functools.reduce(pt.add, tensors).type()])

    def record(self, lowering: Lowering, args: list[Value], wanted: Sequence[bool]) -> list[Any]:
        tape, arrays = lowering.tape, [lowering.addresses(arg) for arg in args]
        shape = np.broadcast_shapes(*(a.shape for a in arrays))
        size = math.prod(shape)
        if self.kernel == "count_quantile" and size >= LANES and tape.vectorises:
            family, *rows = arrays[0], *(np.broadcast_to(a, shape) for a in arrays[1:])
            room, cost = (output_rows(size), size), _QUANTILE_COST * size
            out = tape.call("@kernel:block_quantiles", room, *rows, family, cost=cost)
            return [out[0].reshape(shape)]
        return [tape.apply(f"@{self.library}:{self.kernel}", *arrays)]


class SciPyCall(KernelCall):
    """One of SciPy's special functions that PyTensor lacks."""

    library = "scipy"


class HandlerCall(OwnOp):
    """A function of one vector, and its slopes, from Python code that keeps a state of its own.

    Only a `Workspace` that has a handler under this key can run it.
    """

    def __init__(self, key: Any) -> None:
        self.key = key

    def make_node(self, vector: Variable) -> Apply:
        return Apply(self, [vector], [pt.dscalar(), vector.type()])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return [cotangents[0] * outputs[1]]

    def record(self, lowering: Lowering, args: list[Value], wanted: Sequence[bool]) -> list[Any]:
        tape, vector = lowering.tape, lowering.addresses(args[0])
        given, start = tape.allocate(vector.shape), tape.size - vector.size
        for run in _regular_runs(vector):
            tape.copy(vector[run], given[run])
        out = tape.allocate((1 + vector.size * wanted[1],))
        tape.items.append(Call(len(lowering.callbacks), out, (given,)))
        spans = slice(start, start + vector.size), slice(start + vector.size, tape.size)
        lowering.callbacks.append(HandlerCallback(self.key, *spans))
        return [out[0, ...], out[1:]]


def _regular_runs(addresses: Any) -> list[slice]:
    """Stretches of evenly spaced addresses, which need no table; or the whole, if many."""
    ends = [0, *(np.flatnonzero(np.diff(addresses, 2)) + 2), len(addresses)]
    ends = ends if len(ends) < 100 else [0, len(addresses)]
    return [slice(*pair) for pair in itertools.pairwise(ends)]
