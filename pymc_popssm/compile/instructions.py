"""LLVM's instructions for the tape's operations, on scalars or on vectors of any width."""

import itertools
from collections.abc import Callable, Sequence

from pymc_popssm.compile.elementary import INLINE, inlined, literal
from pymc_popssm.compile.operations import OPERATIONS, Kind

#: What these operations do to truths.
_LOGIC = {"min": "and", "mul": "and", "max": "or", "and": "and", "or": "or", "xor": "xor"}


def symbol_name(operation: str) -> str:
    """The linker's name for the function that an operation such as ``@scipy:erf`` calls."""
    library, colon, name = operation.removeprefix("@").rpartition(":")
    return f"popssm_{library}_{name}" if colon else name


class Instructions:
    """Appends to ``lines``. Values have ``width`` lanes, which a caller may change at any time.

    ``calls`` maps each function that was called to its arity. With ``exact`` false, LLVM may fuse
    multiplications with additions, and multiply by reciprocals.
    """

    def __init__(self, exact: bool) -> None:
        self.lines: list[str] = []
        self.declarations: dict[str, str] = {}
        self.calls: dict[str, int] = {}
        self.width = 1
        self._flags = "" if exact else "contract arcp nsz "
        self._names = itertools.count()
        self._truths: dict[str, str] = {}  # for the values that are a one or a zero

    def kind(self, element: str = "double") -> str:
        return element if self.width == 1 else f"<{self.width} x {element}>"

    def name(self) -> str:
        return f"v{next(self._names)}"

    def value(self, instruction: str) -> str:
        name = f"%{self.name()}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def literal(self, value: float) -> str:
        return literal(value) if self.width == 1 else f"splat (double {literal(value)})"

    def spread(self, scalar: str, element: str = "double") -> str:
        if self.width == 1:
            return scalar
        kind = self.kind(element)
        first = self.value(f"insertelement {kind} poison, {element} {scalar}, i32 0")
        return self.value(
            f"shufflevector {kind} {first}, {kind} poison, {self.kind('i32')} zeroinitializer"
        )

    def lanes(self, vector: str) -> list[str]:
        if self.width == 1:
            return [vector]
        return [
            self.value(f"extractelement {self.kind()} {vector}, i32 {i}") for i in range(self.width)
        ]

    def by_lane(self, function: Callable[..., str], args: Sequence[str]) -> str:
        """Apply a function of a lane's number and its scalars."""
        scalars, width, self.width = list(map(self.lanes, args)), self.width, 1
        results = [function(i, *(each[i] for each in scalars)) for i in range(width)]
        self.width, out = width, "poison"
        if width == 1:
            return results[0]
        for i, result in enumerate(results):
            out = self.value(f"insertelement {self.kind()} {out}, double {result}, i32 {i}")
        return out

    def select(self, holds: str, a: str, b: str) -> str:
        return self.value(f"select {self.kind('i1')} {holds}, {self.kind()} {a}, {self.kind()} {b}")

    def _compare(self, test: str, a: str, b: str) -> str:
        return self.value(f"fcmp {test} {self.kind()} {a}, {b}")

    def _indicator(self, holds: str) -> str:
        value = self.select(holds, self.literal(1.0), self.literal(0.0))
        self._truths[value] = holds
        return value

    def compute(self, operation: str, args: Sequence[str], inline: bool = False) -> str:
        """With ``inline``, exp and log are our own and not the C library's."""
        real, truth, zero = self.kind(), self.kind("i1"), self.literal(0.0)
        if operation in ("copy", "write"):
            return args[0]
        if operation in _LOGIC and all(a in self._truths for a in args):
            a, b = map(self._truths.get, args)
            return self._indicator(self.value(f"{_LOGIC[operation]} {truth} {a}, {b}"))
        if operation == "single":
            rounded = self.value(f"fptrunc {real} {args[0]} to {self.kind('float')}")
            return self.value(f"fpext {self.kind('float')} {rounded} to {real}")
        if operation == "select":
            holds = self._truths.get(args[0]) or self._compare("une", args[0], zero)
            return self.select(holds, *args[1:])
        if inline and operation in INLINE:
            self._declare(self._intrinsic("llvm.fmuladd"), [real] * 3)
            name = self.name()
            self.lines += inlined(operation, args[0], name, self.width)
            return f"%{name}"
        _, kind, llvm, _ = OPERATIONS.get(operation, (None, Kind.LIBRARY, operation, None))
        if kind is Kind.ARITHMETIC:
            return self.value(f"{llvm} {self._flags}{real} {', '.join(args)}")
        if kind is Kind.COMPARISON:
            return self._indicator(self._compare(llvm, *args))
        if kind is Kind.CHOICE:  # NaN wins, as in NumPy
            chosen = self.select(self._compare(llvm, args[1], args[0]), args[1], args[0])
            return self.select(self._compare("uno", args[1], zero), args[1], chosen)
        if kind is Kind.BITWISE:
            whole = self.kind("i64")
            a, b = (self.value(f"fptosi {real} {arg} to {whole}") for arg in args)
            return self.value(f"sitofp {whole} {self.value(f'{llvm} {whole} {a}, {b}')} to {real}")
        if llvm.startswith("llvm."):
            return self._call(self._intrinsic(llvm), args)
        return self.by_lane(lambda _, *scalars: self._call(llvm, scalars), args)

    def _intrinsic(self, name: str) -> str:
        return f"{name}.f64" if self.width == 1 else f"{name}.v{self.width}f64"

    def _declare(self, name: str, types: Sequence[str]) -> None:
        self.declarations[name] = (
            f"declare {self.kind()} @{name}({', '.join(types)}) nounwind willreturn memory(none)"
        )

    def _call(self, operation: str, args: Sequence[str]) -> str:
        name, types = symbol_name(operation), [self.kind()] * len(args)
        self.calls[operation] = len(args)
        if operation.startswith("@scipy:"):
            types, args = [*types, "i32"], [*args, "0"]
        self._declare(name, types)
        operands = ", ".join(map(" ".join, zip(types, args, strict=True)))
        return self.value(f"call {self.kind()} @{name}({operands})")
