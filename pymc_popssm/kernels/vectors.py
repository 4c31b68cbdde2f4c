"""Chunks: `CHUNK` numbers that a kernel holds in vector registers, and treats as one.

Numba's own loops spend longer on their ends than on their middles when a run has a dozen numbers.
Chunks have ``+``, ``*`` and ``/``, with each other and with floats. A function that takes ``like``
gives a chunk or a float as that is one, so the same source serves both. Nothing checks bounds.
"""

import operator
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pymc_popssm.kernels.jit import inline_helper

CHUNK = 8

_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), CHUNK), ir.IntType(32)


class _ChunkType(numba.types.Type):
    pass


_CHUNK = _ChunkType("chunk")
register_model(_ChunkType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _widest(*kinds: Any) -> Any:
    return _CHUNK if _CHUNK in kinds else numba.float64


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, CHUNK)(order))


def _as(builder: Any, value: Any, kind: Any) -> Any:
    """A float, repeated if a chunk is wanted."""
    if kind != _CHUNK or value.type == _VECTOR:
        return value
    return _shuffled(builder, builder.insert_element(_VECTOR(None), value, _INDEX(0)), [0] * CHUNK)


def _define(operation: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = (_as(builder, value, _CHUNK) for value in args)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    type_callable(operation)(lambda context: lambda a, b: _CHUNK if _CHUNK in (a, b) else None)
    for kinds in ((_CHUNK, _CHUNK), (_CHUNK, numba.float64), (numba.float64, _CHUNK)):
        lower_builtin(operation, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _pointer(context: Any, builder: Any, kind: Any, args: Any, to: Any) -> Any:
    """The arguments begin with an array and an index."""
    pointer = builder.gep(context.make_array(kind)(context, builder, args[0]).data, [args[1]])
    return builder.bitcast(pointer, _VECTOR.as_pointer()) if to == _CHUNK else pointer


@intrinsic
def chunk(_: Any, value: Any) -> Any:
    """A float, repeated."""
    return _CHUNK(numba.float64), lambda _, builder, __, args: _as(builder, args[0], _CHUNK)


@intrinsic
def length(_: Any, like: Any) -> Any:
    return numba.int64(like), lambda *_: ir.IntType(64)(CHUNK if like == _CHUNK else 1)


@intrinsic
def load(_: Any, array: Any, start: Any, like: Any) -> Any:
    """From a contiguous array, as if it were flat."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args, like), align=8)

    return _widest(like)(array, numba.int64, like), generate


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, array, args, value), align=8)
        return context.get_dummy_value()

    return numba.void(array, numba.int64, _widest(value)), generate


@intrinsic
def entry(_: Any, value: Any, i: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args) if value == _CHUNK else args[0]

    return numba.float64(value, numba.int64), generate


@intrinsic
def with_entry(_: Any, value: Any, i: Any, new: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(args[0], args[2], args[1]) if value == _CHUNK else args[2]

    return _widest(value)(value, numba.int64, numba.float64), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        for gap in (4, 2, 1) if value == _CHUNK else ():
            order = [k ^ gap for k in range(CHUNK)]
            vector = builder.fadd(vector, _shuffled(builder, vector, order), flags=("contract",))
        return builder.extract_element(vector, _INDEX(0)) if value == _CHUNK else vector

    return numba.float64(value), generate


@intrinsic
def if_above(_: Any, value: Any, bound: Any, yes: Any, no: Any) -> Any:
    """``yes if value > bound else no``, entry by entry."""
    kind = _widest(value, bound, yes, no)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, *choices = (_as(builder, each, kind) for each in args)
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    return kind(*map(_widest, (value, bound, yes, no))), generate


@inline_helper
def add_scaled(target: Any, i: int, source: Any, j: int, factor: Any, n: int) -> None:
    """``target[i:] += factor * source[j:]``, for n chunks."""
    like = chunk(0.0)
    for k in range(n):
        at = CHUNK * k
        store(target, i + at, load(target, i + at, like) + factor * load(source, j + at, like))


@inline_helper
def dot(one: Any, i: int, other: Any, j: int, n: int) -> float:
    """``one[i:] @ other[j:]``, for n chunks."""
    products = chunk(0.0)
    for k in range(n):
        products += load(one, i + CHUNK * k, products) * load(other, j + CHUNK * k, products)
    return total(products)


@intrinsic
def array_at(_: Any, address: Any, size: Any) -> Any:
    """As `numba.carray`, which needs reference counting."""
    kind = numba.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, eight = context.make_array(kind)(context, builder), ir.IntType(64)(8)
        data = builder.inttoptr(args[0], ir.DoubleType().as_pointer())
        context.populate_array(
            array, data=data, shape=[args[1]], strides=[eight], itemsize=eight, meminfo=None
        )
        return array._getvalue()

    return kind(numba.int64, numba.int64), generate
