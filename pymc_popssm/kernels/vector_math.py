"""exp, log1p and sqrt of a chunk, without branches. Each is good to about 13 digits."""

import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_popssm.kernels.jit import inline_helper
from pymc_popssm.kernels.vectors import CHUNK, if_above

_WHOLE = ir.VectorType(ir.IntType(64), CHUNK)
_LOG_TWO = math.log(2)
#: Adding this leaves the nearest integer in a double's low bits. The second is its own bits.
_ROUNDER, _ROUNDER_BITS = 1.5 * 2**52, 0x4338000000000000
_MANTISSA, _BIAS = 52, 1023
#: exp of more than this would overflow.
_LARGEST_POWER = 700.0
_EXP = tuple(1 / math.factorial(i) for i in range(12))
_ATANH = tuple(2 / (2 * i + 1) for i in range(8))


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = ir.FunctionType(args[0].type, [args[0].type]), f"llvm.sqrt.v{CHUNK}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return value(value), generate


@intrinsic
def _power_of_two(_: Any, shifted: Any) -> Any:
    """2^k, given k plus `_ROUNDER`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        biased = builder.add(builder.bitcast(args[0], _WHOLE), _WHOLE(_BIAS))
        return builder.bitcast(builder.shl(biased, _WHOLE(_MANTISSA)), args[0].type)

    return shifted(shifted), generate


@intrinsic
def _exponent(_: Any, value: Any) -> Any:
    """The whole part of a positive number's log to base 2, plus `_ROUNDER`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        biased = builder.lshr(builder.bitcast(args[0], _WHOLE), _WHOLE(_MANTISSA))
        return builder.bitcast(builder.add(biased, _WHOLE(_ROUNDER_BITS - _BIAS)), args[0].type)

    return value(value), generate


@inline_helper
def _cubic(x: Any, square: Any, c: Any, i: int) -> Any:
    """Polynomials are summed in such parts, which do not wait for each other (Estrin 1960)."""
    return c[i] + c[i + 1] * x + square * (c[i + 2] + c[i + 3] * x)


@inline_helper
def exp(x: Any) -> Any:
    x = if_above(x, _LARGEST_POWER, _LARGEST_POWER, x)
    x = if_above(-_LARGEST_POWER, x, -_LARGEST_POWER, x)
    shifted = x * (1 / _LOG_TWO) + _ROUNDER
    r = x + (shifted + -_ROUNDER) * -_LOG_TWO
    r2 = r * r
    r4 = r2 * r2
    rest = _cubic(r, r2, _EXP, 4) + r4 * _cubic(r, r2, _EXP, 8)
    return (_cubic(r, r2, _EXP, 0) + r4 * rest) * _power_of_two(shifted)


@inline_helper
def log1p(x: Any) -> Any:
    """With 1 + x = 2^k (1 + f), it is k log 2 + 2 atanh(f / (2 + f))."""
    k = _exponent((1.0 + x) * math.sqrt(2)) + -_ROUNDER
    f = if_above(k * k, 0.5, (1.0 + x) * _power_of_two(_ROUNDER + -1.0 * k) + -1.0, x)
    s = f / (2.0 + f)
    z = s * s
    z2 = z * z
    return k * _LOG_TWO + s * (_cubic(z, z2, _ATANH, 0) + z2 * z2 * _cubic(z, z2, _ATANH, 4))
