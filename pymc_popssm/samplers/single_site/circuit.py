"""A graph of scalar operations, in which it is known just which terms each number touches."""

import ctypes
import dataclasses
import functools
import heapq
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.compile.fallback import CallbackServer
from pymc_popssm.compile.operations import COMPARISONS, OPERATIONS, ROUNDINGS
from pymc_popssm.compile.program import Program
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels import circuit as ops
from pymc_popssm.kernels.special import scipy_symbol

#: A sum of nodes, as the weight of each.
Terms = dict[int, float]

MAX_NODES = 5_000_000

_OPCODES = {name: each.opcode for name, each in OPERATIONS.items() if each.opcode is not None}
_OPCODES["@scipy:gammaln"] = ops.GAMMALN
_COMPARISONS = {_OPCODES[name] for name in COMPARISONS}
_KEEPS_WHOLE = {ops.ADD, ops.SUB, ops.MUL, ops.NEG, ops.ABS, ops.MIN, ops.MAX, ops.SELECT}
_ALWAYS_WHOLE = {ops.FLOOR, ops.RINT, *_COMPARISONS, *range(ops.QUANTILE, ops.EXTERNAL)}
_HAS_EFFECTS = {ops.STORE, ops.CALL, ops.LOAD}


class Circuit:
    """Nodes are numbered as they are made, so each follows its arguments. Equal ones are shared."""

    def __init__(self) -> None:
        #: For each node, its operation and three arguments. Unused arguments are node 0.
        self.rows: list[tuple[int, int, int, int]] = []
        self.constants: dict[int, float] = {}
        self.whole: set[int] = set()
        self.functions: dict[tuple[str, int], Program] = {}
        #: By number. Each is called with the spill.
        self.callbacks: dict[int, Any] = {}
        self.spill_size = ops.ARGUMENTS
        self._truths: set[int] = set()
        self._known: dict[Any, int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def _add(self, row: tuple[int, int, int, int], whole: bool) -> int:
        if len(self.rows) >= MAX_NODES:
            raise Refusal(
                f"The model's density has more than {MAX_NODES:,} operations, too many for updates "
                "of one site at a time."
            )
        if whole:
            self.whole.add(len(self.rows))
        self.rows.append(row)
        return len(self.rows) - 1

    def input(self, whole: bool = False) -> int:
        return self._add((ops.INPUT, 0, 0, 0), whole)

    def constant(self, value: float) -> int:
        key = float(value).hex()
        if key not in self._known:
            self._known[key] = node = self._add((ops.CONSTANT, 0, 0, 0), float(value).is_integer())
            self.constants[node] = float(value)
            if value in (0, 1):
                self._truths.add(node)
        return self._known[key]

    def operate(self, operation: str, *args: int) -> int:
        """Apply one of the tape's operations. The interpreter calls on any that it lacks."""
        if operation in _OPCODES:
            return self.apply(_OPCODES[operation], *args)
        if operation == "@kernel:count_quantile":
            return self.apply(ops.QUANTILE + int(self.constants[args[0]]), *args[1:])
        if operation in ROUNDINGS and args[0] in self.whole:
            return args[0]
        if operation == "@kernel:given_sum":
            raise Refusal(
                "Single-site steps cannot take an observation that is a sum of two draws. Make one "
                "of the draws a stage of the population."
            )
        if len(args) > 3:
            raise Refusal(f"{operation[1:]} has too many arguments for single-site updates.")
        key = operation, len(args)
        if key not in self.functions:
            self.functions[key] = Program.of_operation(*key)
        node = self.apply(ops.EXTERNAL + list(self.functions).index(key), *args)
        if operation in ROUNDINGS:
            self.whole.add(node)
        return node

    def apply(self, op: int, a: int, b: int = 0, c: int = 0) -> int:
        row = op, a, b, c
        if row not in self._known:
            node = self._simplified(*row)
            self._known[row] = self._new(*row) if node is None else node
        return self._known[row]

    def _new(self, op: int, a: int, b: int, c: int) -> int:
        values = {b, c} if op == ops.SELECT else {a, b}
        whole = op in _ALWAYS_WHOLE or (op in _KEEPS_WHOLE and self.whole >= values)
        node = self._add((op, a, b, c), whole)
        logical = op in (ops.MIN, ops.MAX) or (op == ops.SUB and a == self.one)
        if op in _COMPARISONS or (logical and self._truths >= {a, b}):
            self._truths.add(node)
        return node

    def _simplified(self, op: int, a: int, b: int, c: int) -> int | None:
        known = self.constants
        if op == ops.SELECT and (a in known or b == c):
            return b if known.get(a, 1.0) != 0 else c
        if a in known and b in known and c in known and op not in _HAS_EFFECTS:
            return self.constant(self._fold(op, known[a], known[b], known[c]))
        if a in self.whole and (op in (ops.FLOOR, ops.RINT) or (a == b and op in _COMPARISONS)):
            return self.constant(op in (ops.LE, ops.EQ)) if op in _COMPARISONS else a
        if a in self._truths and b in self._truths and op in (ops.MIN, ops.MAX):
            for given, other in ((a, b), (b, a)):
                if given in known:
                    return other if known[given] == (op == ops.MIN) else given
        if op == ops.NE and b == self.zero and a in self._truths:
            return a
        if op == ops.TIMES and a == self.zero:
            return a
        neutral = {ops.ADD: self.zero, ops.SUB: self.zero, ops.MUL: self.one, ops.DIV: self.one}
        if b == neutral.get(op):
            return a
        return b if op in (ops.ADD, ops.MUL) and a == neutral[op] else None

    def _fold(self, op: int, *values: float) -> float:
        addresses = [0, *(f.address for f in self.functions.values() if op >= ops.EXTERNAL)]
        machine = ops.Machine(np.array(values), np.array(addresses), np.zeros(16), np.zeros(0))
        ops.execute(np.array([[op, 0, 0, 1, 2]], np.uint32), 0, 1, machine)
        return float(machine.values[0])

    def ancestors(self, roots: Iterable[int], known: Any = ()) -> list[int]:
        """The roots and all that they need, in order, apart from the known nodes."""
        found, pending = set(), list(roots)
        while pending:
            node = pending.pop()
            if node not in found and node not in known:
                found.add(node)
                pending += self.rows[node][1:]
        return sorted(found)

    def code(self, nodes: Iterable[int]) -> list[tuple[int, ...]]:
        """The instructions that compute these nodes."""
        rows = self.rows
        return interleaved(
            [(rows[n][0], n, *rows[n][1:]) for n in nodes if rows[n][0] > ops.CONSTANT]
        )

    def substitute(self, roots: Sequence[int], replaced: Mapping[int, int]) -> list[int]:
        new = dict(replaced)
        for node in self.ancestors(roots, replaced):
            op, a, b, c = self.rows[node]
            if a in new or b in new or c in new:
                if op in _HAS_EFFECTS:
                    raise Refusal("An operation that is not compiled cannot be integrated over.")
                new[node] = self.apply(op, new.get(a, a), new.get(b, b), new.get(c, c))
        return [new.get(root, root) for root in roots]

    def total(self, nodes: Sequence[int]) -> int:
        """A sum in pairs, so that a change in one node touches few others."""
        if len(nodes) < 2:
            return nodes[0] if len(nodes) else self.zero
        half = len(nodes) // 2
        return self.apply(ops.ADD, self.total(nodes[:half]), self.total(nodes[half:]))

    def split_sum(self, roots: Iterable[int]) -> Terms:
        """A log-density as its smallest terms. Each check of a value becomes a term of its own."""
        weights: Terms = {}
        terms: Terms = {}
        pending: list[int] = []

        def give(node: int, weight: float) -> None:
            if node not in weights:
                heapq.heappush(pending, -node)
            weights[node] = weights.get(node, 0.0) + weight

        for root in roots:
            give(root, 1.0)
        while pending:
            node = -heapq.heappop(pending)
            weight, (op, a, b, c) = weights[node], self.rows[node]
            fails = [self.constants.get(branch) == -math.inf for branch in (b, c)]
            if op in (ops.ADD, ops.SUB, ops.NEG):
                give(a, -weight if op == ops.NEG else weight)
                give(b, -weight if op == ops.SUB else weight)
            elif op == ops.SELECT and weight > 0 and any(fails):
                live = c if fails[0] else b
                give(live, weight)
                if self.rows[a] != (ops.NE, live, live, 0):  # NaN is impossible in any case
                    terms |= dict.fromkeys(self.requirements(a, not fails[0]), 1.0)
            elif weight and not math.isfinite(self.constants.get(node, math.nan)):
                terms[node] = 1.0 if op == ops.REQUIRE else weight
        return terms

    def requirements(self, condition: int, truth: bool = True) -> list[int]:
        """Terms that are all zero just if the condition has this truth."""
        found, pending = [], [(condition, truth)]
        while pending:
            node, truth = pending.pop()
            op, a, b, _ = self.rows[node]
            if node in self._truths and op == (ops.MIN if truth else ops.MAX):
                pending += [(a, truth), (b, truth)]
            elif node in self._truths and op == ops.SUB:
                pending.append((b, not truth))
            elif truth:
                found.append(self.apply(ops.REQUIRE, node))
            else:
                opposites = {ops.LT: (ops.LE, b, a), ops.LE: (ops.LT, b, a), ops.NE: (ops.EQ, a, b)}
                opposite = opposites.get(op, (ops.EQ, node, self.zero))
                found.append(self.apply(ops.REQUIRE, self.apply(*opposite)))
        return [node for node in found if node != self.zero]

    def memory(self) -> "Memory":
        values = np.zeros(len(self.rows))
        values[list(self.constants)] = list(self.constants.values())
        return Memory(values, list(self.functions.values()), self.callbacks, self.spill_size)


@dataclasses.dataclass
class Memory:
    """One sampler's values of a circuit's nodes, and what its code calls."""

    values: NDArray[np.float64]
    functions: list[Program]
    callbacks: dict[int, Any]
    spill_size: int

    @functools.cached_property
    def _loaded(self) -> tuple[ops.Machine, CallbackServer]:
        spill = np.zeros(self.spill_size)
        server = CallbackServer(
            ctypes.c_void_p, lambda _: self.callbacks[int(spill[ops.CALLBACK_NUMBER])](spill)
        )
        addresses = np.array([server.address, *(f.address for f in self.functions)])
        return ops.Machine(self.values, addresses, np.zeros(16), spill), server

    @property
    def machine(self) -> ops.Machine:
        return self._loaded[0]

    def run(self, code: NDArray[np.uint32]) -> None:
        """Run some code, and raise whatever a callback has raised since the last time."""
        ops.execute(code, 0, len(code), self.machine)
        self._loaded[1].raise_pending()

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, (self.values.copy(), self.functions, self.callbacks, self.spill_size)


def interleaved(code: Sequence[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The same code, with like operations together and each as far as can be from its arguments.

    The processor can then predict the interpreter's branches, and overlap its operations.
    """
    if any(row[0] in _HAS_EFFECTS for row in code):
        return list(code)
    depth: dict[int, int] = {}
    keys = []
    for op, out, a, b, c in code:
        depth[out] = 1 + max(depth.get(a, 0), depth.get(b, 0), depth.get(c, 0))
        keys.append((depth[out], op))
    return [code[i] for i in sorted(range(len(code)), key=keys.__getitem__)]


def as_code(instructions: Sequence[tuple[int, ...]]) -> NDArray[np.uint32]:
    return np.array(instructions, np.uint32).reshape(-1, 5)


@dataclasses.dataclass(frozen=True)
class Scalar:
    """A node that can be written into formulas, with `np.log` or the functions of SciPy too."""

    circuit: Circuit
    node: int

    def _node_of(self, other: "Scalar | float") -> int:
        return other.node if isinstance(other, Scalar) else self.circuit.constant(other)

    def apply(self, op: int, *others: "Scalar | float") -> "Scalar":
        return Scalar(self.circuit, self.circuit.apply(op, self.node, *map(self._node_of, others)))

    def __array_ufunc__(self, function: np.ufunc, method: str, *args: "Scalar | float") -> "Scalar":
        name = function.__name__
        if name not in OPERATIONS:
            if not scipy_symbol(name, len(args)):
                return NotImplemented
            name = f"@scipy:{name}"
        return Scalar(self.circuit, self.circuit.operate(name, *map(self._node_of, args)))

    def __add__(self, other: "Scalar | float") -> "Scalar":
        return self.apply(ops.ADD, other)

    def __sub__(self, other: "Scalar | float") -> "Scalar":
        return self.apply(ops.SUB, other)

    def __mul__(self, other: "Scalar | float") -> "Scalar":
        return self.apply(ops.MUL, other)

    def __truediv__(self, other: "Scalar | float") -> "Scalar":
        return self.apply(ops.DIV, other)

    def __rsub__(self, other: float) -> "Scalar":
        return Scalar(self.circuit, self._node_of(other)) - self

    __radd__, __rmul__ = __add__, __mul__
