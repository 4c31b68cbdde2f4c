"""The tape's scalar operations, and what each is to PyTensor, to LLVM and to the interpreter.

Any other operation is a function from outside, named as ``@scipy:erf`` or ``@kernel:given_sum``.
"""

import enum
import math
from typing import Any, NamedTuple

from pytensor.tensor import basic
from pytensor.tensor import math as tm
from pytensor.tensor.elemwise import Elemwise

from pymc_popssm.kernels import circuit


class Kind(enum.Enum):
    ARITHMETIC = "one instruction"
    COMPARISON = "gives one or zero"
    CHOICE = "gives one of its arguments"
    BITWISE = "of whole numbers"
    ROUNDING = "an intrinsic that gives a whole number"
    INTRINSIC = "a function that has vector instructions"
    LIBRARY = "a function of the C library"


class Operation(NamedTuple):
    """``llvm`` is an instruction, a comparison or a function. Without an ``opcode``, the
    interpreter of `kernels.circuit` calls compiled code."""

    tensor: Elemwise
    kind: Kind
    llvm: str = ""
    opcode: int | None = None


OPERATIONS = {
    "add": Operation(tm.add, Kind.ARITHMETIC, "fadd", circuit.ADD),
    "sub": Operation(tm.sub, Kind.ARITHMETIC, "fsub", circuit.SUB),
    "mul": Operation(tm.mul, Kind.ARITHMETIC, "fmul", circuit.MUL),
    "div": Operation(tm.true_div, Kind.ARITHMETIC, "fdiv", circuit.DIV),
    "neg": Operation(tm.neg, Kind.ARITHMETIC, "fneg", circuit.NEG),
    "lt": Operation(tm.lt, Kind.COMPARISON, "olt", circuit.LT),
    "le": Operation(tm.le, Kind.COMPARISON, "ole", circuit.LE),
    "eq": Operation(tm.eq, Kind.COMPARISON, "oeq", circuit.EQ),
    "ne": Operation(tm.neq, Kind.COMPARISON, "une", circuit.NE),
    "select": Operation(basic.switch, Kind.CHOICE, "", circuit.SELECT),
    "max": Operation(tm.maximum, Kind.CHOICE, "ogt", circuit.MAX),
    "min": Operation(tm.minimum, Kind.CHOICE, "olt", circuit.MIN),
    "and": Operation(tm.and_, Kind.BITWISE, "and"),
    "or": Operation(tm.or_, Kind.BITWISE, "or"),
    "xor": Operation(tm.xor, Kind.BITWISE, "xor"),
    "floor": Operation(tm.floor, Kind.ROUNDING, "llvm.floor", circuit.FLOOR),
    "ceil": Operation(tm.ceil, Kind.ROUNDING, "llvm.ceil"),
    "trunc": Operation(tm.trunc, Kind.ROUNDING, "llvm.trunc"),
    "rint": Operation(tm.round_half_to_even, Kind.ROUNDING, "llvm.rint", circuit.RINT),
    "round": Operation(tm.round_half_away_from_zero, Kind.ROUNDING, "llvm.round"),
    "abs": Operation(tm.abs, Kind.INTRINSIC, "llvm.fabs", circuit.ABS),
    "sqrt": Operation(tm.sqrt, Kind.INTRINSIC, "llvm.sqrt", circuit.SQRT),
    "exp": Operation(tm.exp, Kind.INTRINSIC, "llvm.exp", circuit.EXP),
    "log": Operation(tm.log, Kind.INTRINSIC, "llvm.log", circuit.LOG),
    "log1p": Operation(tm.log1p, Kind.INTRINSIC, "log1p", circuit.LOG1P),
    "pow": Operation(tm.pow, Kind.LIBRARY, "llvm.pow"),
}
#: PyTensor's name for each of the C library's other functions.
_LIBRARY = {name: name for name in ("exp2", "expm1", "log2", "log10")}
for _name in ("sin", "cos", "tan", "sinh", "cosh", "tanh"):
    _LIBRARY |= {_name: _name, f"a{_name}": f"arc{_name}"}
_LIBRARY["atan2"] = "arctan2"
OPERATIONS |= {k: Operation(getattr(tm, v), Kind.LIBRARY, k) for k, v in _LIBRARY.items()}

#: What a reduction starts from.
IDENTITIES = {"add": 0.0, "mul": 1.0, "max": -math.inf, "min": math.inf}

_NAMES = {type(each.tensor.scalar_op): name for name, each in OPERATIONS.items()}


def name_of(scalar_op: Any) -> str | None:
    """The tape's name for one of PyTensor's scalar operations."""
    return _NAMES.get(type(scalar_op))


def of_kind(*kinds: Kind) -> frozenset[str]:
    return frozenset(name for name, each in OPERATIONS.items() if each.kind in kinds)


COMPARISONS, ROUNDINGS = of_kind(Kind.COMPARISON), of_kind(Kind.ROUNDING)
_CALLS = of_kind(Kind.LIBRARY)


def is_call(operation: str) -> bool:
    """Whether an operation is a function that takes one number at a time."""
    return operation in _CALLS or operation[0] == "@"
