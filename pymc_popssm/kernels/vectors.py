"""Arithmetic on short runs of numbers, in whole chunks.

Numba's own loops spend longer on their ends than on their middles when a run has a dozen numbers.
These read and write up to a chunk past the end, so callers leave room.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils

CHUNK = 8

_CHUNK_TYPE = ir.VectorType(ir.DoubleType(), CHUNK)
_FLAGS = ("contract", "reassoc")


def _chunks(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), _CHUNK_TYPE.as_pointer())


def _shuffled(builder: Any, chunk: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(chunk, chunk, ir.VectorType(ir.IntType(32), CHUNK)(order))


@numba.extending.intrinsic
def add_scaled(_: Any, target: Any, i: Any, source: Any, j: Any, factor: Any, n: Any) -> Any:
    """``target[i:] += factor * source[j:]``, for n chunks."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, given = (
            _chunks(context, builder, signature.args[k], *args[k : k + 2]) for k in (0, 2)
        )
        first = builder.insert_element(_CHUNK_TYPE(None), args[4], ir.IntType(32)(0))
        factors = _shuffled(builder, first, [0] * CHUNK)
        with cgutils.for_range(builder, args[5]) as loop:
            here, there = (builder.gep(start, [loop.index]) for start in (out, given))
            product = builder.fmul(factors, builder.load(there, align=8), flags=_FLAGS)
            total = builder.fadd(builder.load(here, align=8), product, flags=_FLAGS)
            builder.store(total, here, align=8)
        return context.get_dummy_value()

    whole = numba.int64
    return numba.void(target, whole, source, whole, numba.float64, whole), generate


@numba.extending.intrinsic
def dot(_: Any, one: Any, i: Any, other: Any, j: Any, n: Any) -> Any:
    """``one[i:] @ other[j:]``, for n chunks."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        starts = [_chunks(context, builder, signature.args[k], *args[k : k + 2]) for k in (0, 2)]
        running = cgutils.alloca_once_value(builder, _CHUNK_TYPE(None))
        with cgutils.for_range(builder, args[4]) as loop:
            pair = (builder.load(builder.gep(start, [loop.index]), align=8) for start in starts)
            product = builder.fmul(*pair, flags=_FLAGS)
            builder.store(builder.fadd(builder.load(running), product, flags=_FLAGS), running)
        total = builder.load(running)
        for gap in (4, 2, 1):
            total = builder.fadd(total, _shuffled(builder, total, [k ^ gap for k in range(CHUNK)]))
        return builder.extract_element(total, ir.IntType(32)(0))

    whole = numba.int64
    return numba.float64(one, whole, other, whole, whole), generate
