"""PyTensor's scalar operations in terms of the tape's."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps

from pymc_popssm import _compat
from pymc_popssm.compile.operations import Kind, name_of, of_kind
from pymc_popssm.compile.tape import Addresses, Tape, without_broadcast
from pymc_popssm.kernels.special import scipy_symbol


class Unsupported(Exception):
    """Part of a graph has no compiled form. The message names it."""


def _power(tape: Tape, x: Addresses, y: Addresses) -> Addresses:
    """An exact tape takes only those short cuts that round just once."""
    exponents = tape.known(y)
    x = np.broadcast_arrays(x, y)[0]
    if exponents is not None and len(np.unique(exponents)) == 1:
        exponent = exponents.flat[0]
        if exponent == 0.5:
            return tape.apply("sqrt", x)
        if exponent in (-1, 1, 2) or (exponent in (-3, -2, 3, 4) and not tape.is_exact):
            product = _fold("mul", tape, *[x] * int(abs(exponent)))
            return product if exponent > 0 else tape.apply("div", 1.0, product)
    elif exponents is not None and not tape.is_exact and np.isin(exponents, range(-63, 64)).all():
        # Repeated squaring, which unlike a call can use vector instructions.
        square = tape.apply("select", tape.apply("lt", y, 0.0), tape.apply("div", 1.0, x), x)
        sizes, product = abs(exponents).astype(int), tape.constant(np.ones(x.shape))
        for bit in range(int(sizes.max(initial=0)).bit_length()):
            wanted = tape.apply("lt", 0.0, tape.constant(sizes >> bit & 1))
            product = tape.apply("mul", product, tape.apply("select", wanted, square, 1.0))
            square = tape.apply("mul", square, square)
        return product
    return tape.apply("pow", x, y)


def _fold(operation: str, tape: Tape, *args: Addresses) -> Addresses:
    return functools.reduce(lambda x, y: tape.apply(operation, x, y), args)


def _sigmoid(tape: Tape, x: Addresses) -> Addresses:
    decay = tape.apply("exp", tape.apply("neg", x))
    return tape.apply("div", 1.0, tape.apply("add", 1.0, decay))


def _softplus(tape: Tape, x: Addresses) -> Addresses:
    decay = tape.apply("exp", tape.apply("neg", tape.apply("abs", x)))
    return tape.apply("add", tape.apply("max", x, 0.0), tape.apply("log1p", decay))


def _log1mexp(tape: Tape, x: Addresses) -> Addresses:
    far = tape.apply("log1p", tape.apply("neg", tape.apply("exp", x)))
    near = tape.apply("log", tape.apply("neg", tape.apply("expm1", x)))
    return tape.apply("select", tape.apply("lt", x, -math.log(2)), far, near)


class PositiveDigamma(ps.Psi):
    """The slope of `PositiveGammaLn`."""


class PositiveGammaLn(_compat.DifferentiableOp, ps.GammaLn):
    """The log of the gamma function, where only positive arguments matter."""

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * _compat.float_operation(PositiveDigamma)(*inputs)]


class TabledGammaLn(ps.GammaLn):
    """The log of the gamma function, where most arguments are small whole numbers."""


def _positive_gammaln(tape: Tape, x: Addresses) -> Addresses:
    """Stirling's series, eight steps up. Unlike a call to SciPy, it can use vector instructions."""
    rising = _fold("mul", tape, x, *(tape.apply("add", x, float(i)) for i in range(1, 8)))
    y = tape.apply("add", x, 8.0)
    inverse = tape.apply("div", 1.0, y)
    square, series = tape.apply("mul", inverse, inverse), tape.constant(1 / 156)
    for coefficient in (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = tape.apply("add", tape.apply("mul", series, square), coefficient)
    leading = tape.apply("mul", tape.apply("sub", y, 0.5), tape.apply("log", y))
    gained = _fold("add", tape, leading, tape.apply("mul", series, inverse))
    lost = _fold("add", tape, y, tape.apply("log", rising))
    return tape.apply("add", tape.apply("sub", gained, lost), 0.5 * math.log(2 * math.pi))


def _positive_digamma(tape: Tape, x: Addresses) -> Addresses:
    """The slope of `_positive_gammaln`, term by term."""
    rising, slope = x, tape.constant(1.0)
    for step in (tape.apply("add", x, float(i)) for i in range(1, 8)):
        slope = tape.apply("add", tape.apply("mul", slope, step), rising)
        rising = tape.apply("mul", rising, step)
    y = tape.apply("add", x, 8.0)
    inverse = tape.apply("div", 1.0, y)
    square, series = tape.apply("mul", inverse, inverse), tape.constant(1 / 12)
    for coefficient in (-691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = tape.apply("add", tape.apply("mul", series, square), coefficient)
    products = (tape.apply("mul", *pair) for pair in ((series, square), (inverse, 0.5)))
    lost = _fold("add", tape, *products, tape.apply("div", slope, rising))
    return tape.apply("sub", tape.apply("log", y), lost)


def _floor_divide(tape: Tape, x: Addresses, y: Addresses) -> Addresses:
    """Of whole numbers. As in NumPy, a divisor of zero gives zero."""
    return tape.apply("select", y, tape.apply("floor", tape.apply("div", x, y)), 0.0)


def _remainder(tape: Tape, x: Addresses, y: Addresses) -> Addresses:
    rest = tape.apply("sub", x, tape.apply("mul", y, _floor_divide(tape, x, y)))
    return tape.apply("select", y, rest, 0.0)


def _real_remainder(tape: Tape, x: Addresses, y: Addresses) -> Addresses:
    """It has the sign of y, where the C library's has that of x."""
    rest = tape.apply("@fmod", x, y)
    differs = tape.apply("lt", tape.apply("mul", _sign(tape, rest), _sign(tape, y)), 0.0)
    return tape.apply("select", differs, tape.apply("add", rest, y), rest)


def _real_floor_divide(tape: Tape, x: Addresses, y: Addresses) -> Addresses:
    """``1 // 0.1`` is 9, though ``1 / 0.1`` rounds to 10."""
    whole = tape.apply("div", tape.apply("sub", x, _real_remainder(tape, x, y)), y)
    rounded = tape.apply("rint", whole)
    return tape.apply("select", y, rounded, tape.apply("div", x, y))


def _sign(tape: Tape, x: Addresses) -> Addresses:
    otherwise = tape.apply("select", tape.apply("lt", x, 0.0), -1.0, x)
    return tape.apply("select", tape.apply("lt", 0.0, x), 1.0, otherwise)


def _clip(tape: Tape, x: Addresses, low: Addresses, high: Addresses) -> Addresses:
    below_high = tape.apply("select", tape.apply("lt", high, x), high, x)
    return tape.apply("select", tape.apply("lt", x, low), low, below_high)


_DERIVED: dict[str, Callable[..., Addresses]] = {
    "Pow": _power,
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "IntDiv": _floor_divide,
    "Invert": lambda t, x: t.apply("sub", -1.0, x),
    "GT": lambda t, x, y: t.apply("lt", y, x),
    "GE": lambda t, x, y: t.apply("le", y, x),
    "Identity": lambda t, x: x,
    "Second": lambda t, x, y: y if x.shape == y.shape else np.broadcast_arrays(x, y)[1],
    "Sqr": lambda t, x: t.apply("mul", x, x),
    "Reciprocal": lambda t, x: t.apply("div", 1.0, x),
    "Sign": _sign,
    "Clip": _clip,
    "Mod": _remainder,
    "IsNan": lambda t, x: t.apply("ne", x, x),
    "IsInf": lambda t, x: t.apply("eq", t.apply("abs", x), math.inf),
}
_OF_REALS = {"IntDiv": _real_floor_divide, "Mod": _real_remainder}
#: These give one of their arguments, or a truth, so the result already fits its type.
_CLOSED = {"GT", "GE", "Clip", "Second", "Identity", "IsNan", "IsInf", "Sign"}
_CLOSED |= of_kind(Kind.CHOICE, Kind.COMPARISON, Kind.BITWISE)


def narrowed(tape: Tape, x: Addresses, dtype: Any) -> Addresses:
    """The result of arithmetic in doubles, as an array of this type would hold it.

    Narrow types are common: a product of Booleans is a Boolean, and PyTensor may give a literal
    the smallest type that fits, so that ``(n > 0) * 0.5 / 3`` is in single precision.
    """
    dtype = np.dtype(dtype)
    if dtype.itemsize == 8:
        return x
    if dtype.kind == "b":
        return tape.apply("ne", x, 0.0)
    if dtype == np.float32:
        return tape.apply("single", x)
    if dtype.kind in "iu":
        period, lowest = 2.0 ** (8 * dtype.itemsize), float(np.iinfo(dtype).min)
        turns = tape.apply("mul", tape.apply("sub", x, lowest), 1 / period)
        return tape.apply("sub", x, tape.apply("mul", tape.apply("floor", turns), period))
    if dtype == np.float16:
        raise Unsupported("arithmetic in half precision")
    return x


def cast(tape: Tape, x: Addresses, source: Any, target: Any) -> Addresses:
    source, target = np.dtype(source), np.dtype(target)
    if np.can_cast(source, target):
        return x
    if target.kind in "iu" and source.kind == "f":
        x = tape.apply("trunc", x)
    return narrowed(tape, x, target)


def lower_scalar(tape: Tape, scalar_op: Any, node: Any, args: list[Addresses]) -> Addresses:
    """Record the scalar operation of an elementwise node."""
    name = type(scalar_op).__name__
    source, target = np.dtype(node.inputs[0].type.dtype), np.dtype(node.outputs[0].type.dtype)
    if isinstance(scalar_op, TabledGammaLn):
        x = without_broadcast(args[0])
        found = tape.call("@kernel:log_gammas", (1, x.size), x) if x.size else x
        return np.broadcast_to(found.reshape(x.shape), args[0].shape)
    if isinstance(scalar_op, PositiveGammaLn):
        if tape.vectorises:
            return _positive_gammaln(tape, args[0])
        return tape.apply("@scipy:gammaln", args[0])
    if isinstance(scalar_op, PositiveDigamma):
        return _positive_digamma(tape, args[0])
    # A user's own operation may share a name with one of PyTensor's.
    if not type(scalar_op).__module__.startswith("pytensor.") or "c" in (source.kind, target.kind):
        raise Unsupported(f"the operation {name}")
    if name == "Cast":
        return cast(tape, args[0], source, target)
    if target.kind == "b" and name in ("Add", "Mul", "AND", "OR"):
        return _fold("max" if name in ("Add", "OR") else "min", tape, *args)
    if target.kind == "b" and name == "Invert":
        return tape.apply("sub", 1.0, args[0])
    if name in ("Add", "Mul"):
        return functools.reduce(
            lambda x, y: narrowed(tape, tape.apply(name.lower(), x, y), target), args
        )
    result = _in_doubles(tape, scalar_op, target.kind == "f", args)
    is_closed = name in _CLOSED or name_of(scalar_op) in _CLOSED
    return result if is_closed else narrowed(tape, result, target)


def _in_doubles(tape: Tape, scalar_op: Any, is_real: bool, args: list[Addresses]) -> Addresses:
    name = type(scalar_op).__name__
    if is_real and name in _OF_REALS:
        return _OF_REALS[name](tape, *args)
    if name in _DERIVED:
        return _DERIVED[name](tape, *args)
    operation = name_of(scalar_op)
    if operation is not None:
        return tape.apply(operation, *args)
    module, _, function = (getattr(scalar_op, "nfunc_spec", None) or [""])[0].rpartition(".")
    if module == "scipy.special" and scipy_symbol(function, len(args)):
        return tape.apply(f"@scipy:{function}", *args)
    raise Unsupported(f"the operation {name}")
