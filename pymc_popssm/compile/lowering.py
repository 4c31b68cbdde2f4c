"""Walk a PyTensor graph and record it on a tape, for one set of input shapes."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.compile.ops import DeepCopyOp, TypeCastingOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp
from pytensor.tensor import basic, blockwise, elemwise, extra_ops, math, special
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_popssm import _compat
from pymc_popssm.compile import indexing, matrices
from pymc_popssm.compile.fallback import Callback, Deferred, HandlerCallback
from pymc_popssm.compile.graphs import (
    inner_graph,
    is_real,
    nodes_between,
    perform,
    placeholder,
    same_operation,
    used,
)
from pymc_popssm.compile.operations import IDENTITIES, name_of
from pymc_popssm.compile.scalars import Unsupported, cast, lower_scalar, narrowed
from pymc_popssm.compile.tape import Addresses, Call, Tape

#: BLAS too splits a product of this many terms among vector lanes, and so fixes no order for it.
_LONG_PRODUCT = 32


@dataclasses.dataclass
class Known:
    """A value fixed at compile time."""

    value: Any


Value = Addresses | Known | Deferred


class Lowering:
    """Translates graphs onto one tape."""

    def __init__(self) -> None:
        self.tape = Tape()
        self.callbacks: list[Callback | HandlerCallback] = []
        self._leaves: dict[Variable, Addresses] = {}  # the inputs of deferred graphs

    def graph(self, outputs: Sequence[Variable], given: Mapping[Variable, Value]) -> list[Value]:
        """Record what the outputs need, given the values of the graph's inputs."""
        values = dict(given)
        nodes = nodes_between(given, outputs)
        needed = {v for node in nodes for v in node.inputs} | set(outputs)

        def value_of(variable: Variable) -> Value:
            if variable not in values and not isinstance(variable, Constant):
                raise ValueError(f"{variable} is a symbolic input that has no value in the model.")
            return values[variable] if variable in values else Known(variable.data)

        for node in nodes:
            args = [value_of(v) for v in node.inputs]
            wanted = [v in needed for v in node.outputs]
            for variable, value in zip(node.outputs, self.node(node, args, wanted), strict=True):
                values.setdefault(variable, value)
        return [value_of(v) for v in outputs]

    def node(self, node: Any, args: list[Value], wanted: Sequence[bool]) -> Sequence[Any]:
        op = node.op
        if hasattr(op, "record"):  # this package's own operations
            return op.record(self, args, wanted)
        inner = inner_graph(node)
        if inner:
            inputs, outputs = inner
            return self.graph(outputs, dict(zip(inputs, args, strict=True)))
        if all(isinstance(a, Known) for a in args) and not isinstance(op, CheckAndRaise):
            return [Known(v) for v in perform(node, [self.fixed(a) for a in args])]
        for arg in args:
            if isinstance(arg, Deferred):
                return self._defer(node, args, arg.reason)
        if getattr(op, "runs_in_python", False):  # by design, so there is no reason to give
            return self._defer(node, args, "")
        try:
            is_sparse = any(scipy.sparse.issparse(a.value) for a in args if isinstance(a, Known))
            results = (_sparse_product if is_sparse else _rule)(op, self, node, args)
        except Unsupported as reason:
            return self._defer(node, args, str(reason))
        results = results if isinstance(results, list) else [results]
        return [self.settle(r, v) for r, v in zip(results, node.outputs, strict=True)]

    def addresses(self, value: Value) -> Addresses:
        if isinstance(value, Deferred):
            return self._call_back(value)
        return self.tape.constant(value.value) if isinstance(value, Known) else value

    def _defer(self, node: Any, args: list[Value], reason: str) -> list[Value]:
        inputs = []
        for variable, arg in zip(node.inputs, args, strict=True):
            if isinstance(arg, Deferred):
                inputs.append(arg.variable)
            elif isinstance(arg, Known) and type(variable.type) is pt.TensorType:
                inputs.append(pt.constant(np.asarray(arg.value, variable.dtype)))
            elif isinstance(arg, Known):
                inputs.append(variable.type.make_constant(arg.value))
            else:
                inputs.append(placeholder(variable.type.dtype, arg.shape))
                self._leaves[inputs[-1]] = arg
                if not isinstance(variable.type, pt.TensorType):
                    inputs[-1] = pt.scalar_from_tensor(inputs[-1])
        outputs = [Deferred(v, reason) for v in same_operation(node, inputs)]
        settled = [None not in getattr(d.variable.type, "shape", [None]) for d in outputs]
        if isinstance(node.op, Shape | Shape_i):  # whatever uses a changing shape is deferred too
            return [*outputs]
        return [self._call_back(d) if s else d for d, s in zip(outputs, settled, strict=True)]

    def _call_back(self, deferred: Deferred) -> Addresses:
        inputs = used(list(self._leaves), [deferred.variable])
        callback = Callback(deferred, inputs)
        args = tuple(self.tape.copy(self._leaves[v]) for v in inputs)
        callback.input_starts = [int(a.flat[0]) if a.size else 0 for a in args]
        callback.output_start = self.tape.size
        out = self.tape.allocate(callback.shape)
        self.tape.items.append(Call(len(self.callbacks), out, args))
        self.callbacks.append(callback)
        return out

    def fixed(self, value: Value) -> Any:
        if not isinstance(value, Known):
            raise Unsupported("a shape that changes at run time")
        return value.value

    def settle(self, value: Any, variable: Variable) -> Value:
        """The value as a known one, if all its addresses hold constants."""
        if isinstance(value, Known | Deferred):
            return value
        value = np.asarray(value)
        constant = self.tape.known(value)
        if constant is None or (np.isnan(constant).any() and "float" not in variable.type.dtype):
            return value
        return Known(constant.astype(variable.type.dtype))


@functools.singledispatch
def _rule(op: Op, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    raise Unsupported(f"the operation {type(op).__name__}")


def _register(*op_types: type) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register one rule for several operations."""

    def decorate(rule: Callable[..., Any]) -> Callable[..., Any]:
        for op_type in op_types:
            _rule.register(op_type, rule)
        return rule

    return decorate


@_register(elemwise.Elemwise, ScalarOp)
def _elementwise(op: Any, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    scalar_op = getattr(op, "scalar_op", op)
    return lower_scalar(lowering.tape, scalar_op, node, [lowering.addresses(a) for a in args])


@_register(TypeCastingOp, DeepCopyOp, SpecifyShape, basic.ScalarFromTensor, basic.TensorFromScalar)
def _identity(op: Op, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    return args[0]


@_register(CheckAndRaise)
def _check(op: Op, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    """Compiled code cannot raise: a failed check gives NaN, or -inf for a parameter check."""
    result, *conditions = map(lowering.addresses, args)
    failure = -np.inf if isinstance(op, _compat.CheckParameterValue) else np.nan
    for condition in conditions:
        result = lowering.tape.apply("select", condition, result, failure)
    return result


@_register(Shape, Shape_i)
def _shape(op: Any, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    lengths = np.array(lowering.addresses(args[0]).shape, dtype=np.int64)
    return Known(np.asarray(lengths[op.i]) if isinstance(op, Shape_i) else lengths)


@_register(elemwise.DimShuffle, Reshape, basic.Split, basic.ExtractDiag, extra_ops.Repeat)
def _rearrange(op: Op, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    settings = [lowering.fixed(a) for a in args[1:]]
    return perform(node, [lowering.addresses(args[0]), *settings])


@_register(basic.Alloc)
def _broadcast(op: Op, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    return np.broadcast_to(lowering.addresses(args[0]), [int(lowering.fixed(a)) for a in args[1:]])


@_register(basic.MakeVector)
def _make_vector(op: Op, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    return np.stack([lowering.addresses(a) for a in args])


@_register(basic.Join)
def _join(op: Op, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    axis, parts = _compat.join_arguments(op, args, lowering.fixed)
    return np.concatenate([lowering.addresses(part) for part in parts], axis=axis)


def numpy_index(op: Op, variables: Sequence[Variable], args: list[Any]) -> tuple[Any, ...]:
    entries = []
    for variable, arg in zip(variables, args, strict=True):
        if isinstance(arg, Known):
            entries.append(arg.value)
        elif variable.type.dtype == "bool":
            raise Unsupported("a mask that changes at run time")
        else:
            entries.append(indexing.RunTimeIndex(arg))
    return _compat.numpy_index(op, entries)


@_register(*_compat.TAKE_OPS)
def _take(op: Op, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    index = numpy_index(op, node.inputs[1:], args[1:])
    return indexing.take(lowering.tape, lowering.addresses(args[0]), index)


@_register(*_compat.PUT_OPS)
def _put(op: Any, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    if getattr(op, "ignore_duplicates", False) and not op.set_instead_of_inc:
        raise Unsupported("an increment that ignores duplicate indices")
    tape, (x, y) = lowering.tape, map(lowering.addresses, args[:2])
    index, (target, source) = numpy_index(op, node.inputs[2:], args[2:]), node.inputs[:2]
    if op.set_instead_of_inc:
        return indexing.put(tape, x, cast(tape, y, source.dtype, target.dtype), index, add=False)
    if not np.can_cast(source.dtype, target.dtype, "same_kind"):
        raise Unsupported(f"an increment of {target.dtype} by {source.dtype}")
    return narrowed(tape, indexing.put(tape, x, y, index, add=True), target.dtype)


@_register(elemwise.CAReduce)
def _reduce(op: Any, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    tape, x = lowering.tape, lowering.addresses(args[0])
    name = name_of(op.scalar_op)
    axes = range(x.ndim) if op.axis is None else [axis % x.ndim for axis in op.axis]
    if isinstance(op.scalar_op, math.MulWithoutZeros):
        name, x = "mul", tape.apply("select", x, x, 1.0)
    if name in ("and", "or") and node.out.dtype == "bool":
        x = x if node.inputs[0].dtype == "bool" else tape.apply("ne", x, 0.0)
        return tape.reduce("min" if name == "and" else "max", float(name == "and"), x, axes)
    if name not in IDENTITIES:
        raise Unsupported(f"a reduction by {type(op.scalar_op).__name__}")
    total = tape.reduce(name, IDENTITIES[name], x, axes)
    if name in ("max", "min"):
        return total
    return cast(tape, total, "float64" if is_real(node.inputs[0]) else "int64", node.out.dtype)


@_register(extra_ops.CumOp)
def _cumulate(op: Any, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    x = lowering.addresses(args[0])
    x, axis = (x.ravel(), 0) if op.axis is None else (x, op.axis)
    if node.out.dtype in ("float32", "bool"):
        raise Unsupported(f"a running total of {node.out.dtype}")
    totals = lowering.tape.cumulate(op.mode, IDENTITIES[op.mode], x, axis)
    return narrowed(lowering.tape, totals, node.out.dtype)


@_register(math.Dot)
def _dot(op: Op, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    a, b = map(lowering.addresses, args)
    products = lowering.tape.apply("mul", a[..., :, :, None], b[..., None, :, :])
    is_short = a.shape[-1] < _LONG_PRODUCT
    totals = lowering.tape.reduce("add", 0.0, products, (products.ndim - 2,), ordered=is_short)
    return narrowed(lowering.tape, totals, node.out.dtype)


def _sparse_product(op: Op, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    """A fixed sparse matrix times a dense one, at a cost of its stored entries."""
    if type(op).__name__ not in ("Dot", "StructuredDot"):
        raise Unsupported(f"the sparse operation {type(op).__name__}")
    tape, is_left = lowering.tape, isinstance(args[0], Known)
    sparse, dense = lowering.fixed(args[not is_left]), lowering.addresses(args[is_left])
    sparse, dense = (sparse.tocoo(), dense) if is_left else (sparse.T.tocoo(), dense.T)
    entries = tape.constant(sparse.data.reshape(-1, *[1] * (dense.ndim - 1)))
    zeros = tape.constant(np.zeros((sparse.shape[0], *dense.shape[1:])))
    terms = tape.apply("mul", entries, dense[sparse.col])
    totals = indexing.put(tape, zeros, terms, (sparse.row,), add=True)
    product = narrowed(tape, totals, node.out.dtype)
    return product if is_left else product.T


@_register(*_compat.SOFTMAX_OPS)
def _softmax(op: Any, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    inputs = [v.type() for v in node.inputs]
    if len(inputs) == 2:  # the gradient, from the cotangent and the softmax
        weighted = inputs[0] * inputs[1]
        result = weighted - inputs[1] * weighted.sum(op.axis, keepdims=True)
    else:
        shifted = inputs[0] - inputs[0].max(op.axis, keepdims=True)
        result = shifted - pt.log(pt.exp(shifted).sum(op.axis, keepdims=True))
        result = pt.exp(result) if isinstance(op, special.Softmax) else result
    return lowering.graph([result], dict(zip(inputs, args, strict=True)))


@_register(blockwise.Blockwise)
def _blockwise(op: Any, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    if isinstance(op.core_op, math.Dot):
        return _dot(op, lowering, node, args)
    if type(op.core_op) in matrices.RULES:
        return _of_matrices(op.core_op, lowering, node, args)
    arrays, n_batch = [lowering.addresses(a) for a in args], op.batch_ndim(node)
    batch = np.broadcast_shapes(*(a.shape[:n_batch] for a in arrays))
    if not 0 < np.prod(batch) <= 200:
        raise Unsupported(f"the operation {type(op.core_op).__name__} on a large batch")
    arrays = [np.broadcast_to(a, batch + a.shape[n_batch:]) for a in arrays]
    inputs = [
        placeholder(v.dtype, a.shape[n_batch:]) for v, a in zip(node.inputs, arrays, strict=True)
    ]
    outputs = op.core_op.make_node(*inputs).outputs
    parts = []
    for index in np.ndindex(*batch):
        given = {v: lowering.settle(a[index], v) for v, a in zip(inputs, arrays, strict=True)}
        parts.append([lowering.addresses(value) for value in lowering.graph(outputs, given)])
    return [np.reshape(each, batch + each[0].shape) for each in zip(*parts, strict=True)]


@_register(*matrices.RULES)
def _of_matrices(op: Op, lowering: Lowering, node: Any, args: list[Value]) -> Any:
    result = matrices.lower_matrices(lowering.tape, op, list(map(lowering.addresses, args)))
    return narrowed(lowering.tape, result, node.out.dtype)
