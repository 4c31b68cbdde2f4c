"""Write a scheduled tape as one LLVM function, ``void run(double *memory)``.

The text holds numbers and fixed keywords only: no name from a model reaches it.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pymc_popssm.compile.elementary import INLINE, MULTIPLY_ADD, literal
from pymc_popssm.compile.schedule import (
    FusedLoop,
    Phase,
    Schedule,
    SerialLoop,
    register_key,
    yields_register,
)
from pymc_popssm.compile.tape import CALLBACK_ADDRESS, Addresses, Call, Statement, Tape

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}


def symbol_name(operation: str) -> str:
    """The linker's name for the function that an operation such as ``@scipy:erf`` calls."""
    library, colon, name = operation[1:].rpartition(":")
    return f"popssm_{library}_{name}" if colon else name


def _strides(addresses: Addresses) -> list[int] | None:
    """The step along each axis, if the addresses form a regular grid."""
    steps = [np.diff(addresses, axis=axis) for axis in range(addresses.ndim)]
    if any(step.size and (step != step.flat[0]).any() for step in steps):
        return None
    return [int(step.flat[0]) if step.size else 0 for step in steps]


def _dense(shape: tuple[int, ...]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


class Emitter:
    """``text`` is the module; ``calls`` maps each operation that it calls to its arity,
    and ``callbacks`` holds the numbers of the callbacks that it makes.

    With ``exact`` false, LLVM may fuse multiplications with additions and reorder sums. With
    several ``lanes``, each address holds that many numbers, and one run serves as many sets of
    inputs. A tape that calls on whole arrays can have only one.
    """

    def __init__(self, tape: Tape, outputs: Addresses, exact: bool, lanes: int = 1) -> None:
        self.calls: dict[str, int] = {}
        self.callbacks: set[int] = set()
        self._tape, self._schedule = tape, Schedule(tape, outputs)
        self.lanes = 1 if any(isinstance(item, Call) for item in self._schedule.live) else lanes
        self._real, self._truth, self._whole = (
            kind if self.lanes == 1 else f"<{self.lanes} x {kind}>"
            for kind in ("double", "i1", "i64")
        )
        self._flags = "" if exact else "contract arcp nsz "
        self._lines: list[str] = []
        self._globals: list[str] = []
        self._declarations: dict[str, str] = {}
        self._tags: dict[int, int] = {}
        self._metadata, self._nodes = ['!0 = !{!"memory"}'], itertools.count(1)
        self._constants_read: set[int] = set()
        #: By the last index of a nest that is one loop: that loop's index, and each axis's step.
        self._flat: dict[str, tuple[str, list[int]]] = {}
        self._names = itertools.count()
        self._label = "start"
        self._passes = 1  # how often the line being written will run
        self._phases(self._schedule.phases, counter=None)
        self.text = self._module()

    def _module(self) -> str:
        body, self._lines = self._lines, []
        for block in sorted(self._constants_read):
            values = self._tape.constants[block].repeat(self.lanes)
            source = self._global("double", [literal(v) for v in values])
            self._lines.append(
                f"call void @llvm.memcpy.p0.p0.i64(ptr {self._pointer(str(block))}, ptr {source}, "
                f"i64 {8 * values.size}, i1 false)"
            )
        return "\n".join(
            [
                *self._globals,
                *self._declarations.values(),
                "declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)",
                f"define void @run(ptr {'' if self.callbacks else 'noalias '}%memory) nounwind {{",
                "%flag = load double, ptr %memory",
                "%loaded = fcmp one double %flag, 0.0",
                "br i1 %loaded, label %start, label %load",
                "load:",
                *self._lines,
                "store double 1.0, ptr %memory",
                "br label %start",
                "start:",
                *body,
                "ret void",
                "}",
                *self._metadata,
            ]
        )

    def _value(self, instruction: str) -> str:
        name = f"%v{next(self._names)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def _global(self, element: str, values: Sequence[object]) -> str:
        name = f"@table{len(self._globals)}"
        entries = ", ".join(f"{element} {v}" for v in values)
        self._globals.append(f"{name} = private constant [{len(values)} x {element}] [{entries}]")
        return name

    @contextlib.contextmanager
    def _loop(self, length: int, is_parallel: bool = False) -> Iterator[str]:
        """LLVM is told of a parallel loop, as it cannot see that through a table of addresses."""
        head, before = f"loop{next(self._names)}", self._label
        self._lines += [f"br label %{head}", f"{head}:"]
        self._lines.append(f"%{head}.i = phi i64 [0, %{before}], [%{head}.next, %{head}.latch]")
        self._label = head
        self._passes *= length
        first, hint = len(self._lines), ""
        yield f"%{head}.i"
        if is_parallel:
            group, loop, note = (f"!{next(self._nodes)}" for _ in range(3))
            self._metadata += [
                f"{group} = distinct !{{}}",
                f"{loop} = distinct !{{{loop}, {note}}}",
            ]
            self._metadata.append(f'{note} = !{{!"llvm.loop.parallel_accesses", {group}}}')
            for i, line in enumerate(self._lines[first:], first):
                if line.startswith("store ") or " = load " in line:
                    self._lines[i] += f", !llvm.access.group {group}"
            hint = f", !llvm.loop {loop}"
        self._passes //= length
        self._lines += [
            f"br label %{head}.latch",
            f"{head}.latch:",
            f"%{head}.next = add nuw nsw i64 %{head}.i, 1",
            f"%{head}.more = icmp ult i64 %{head}.next, {length}",
            f"br i1 %{head}.more, label %{head}, label %{head}.end{hint}",
            f"{head}.end:",
        ]
        self._label = f"{head}.end"

    @contextlib.contextmanager
    def _nest(self, fused: FusedLoop) -> Iterator[list[str]]:
        """A short inner loop cannot use vector instructions, so a dear nest becomes one loop."""
        shape = fused.shape
        is_parallel = (
            self.lanes == 1 and math.prod(shape) >= 8 and self._schedule.is_parallel(fused)
        )
        is_dear = math.prod(shape) >= 48 and any(s.operation in INLINE for s in fused.statements)
        with contextlib.ExitStack() as loops:
            if not (is_parallel and is_dear and len(shape) > 1 and shape[-1] < 16):
                hints = (is_parallel and i == len(shape) - 1 for i in range(len(shape)))
                yield list(map(loops.enter_context, map(self._loop, shape, hints)))
                return
            flat, indices = loops.enter_context(self._loop(math.prod(shape), True)), []
            narrow = self._value(f"trunc i64 {flat} to i32")
            for n, step in zip(shape, _dense(shape), strict=True):
                index = self._value(f"urem i32 {self._value(f'udiv i32 {narrow}, {step}')}, {n}")
                indices.append(self._value(f"zext i32 {index} to i64"))
            self._flat[indices[-1]] = flat, _dense(shape)
            yield indices

    def _phases(self, phases: Sequence[Phase], counter: str | None) -> None:
        for phase in phases:
            if isinstance(phase, SerialLoop):
                with self._loop(phase.length) as inner:
                    self._phases(phase.body, inner)
            elif isinstance(phase, FusedLoop):
                with self._nest(phase) as indices:
                    registers: dict[object, str] = {}
                    for statement in phase.statements:
                        self._statement(statement, phase.shape, indices, counter, registers)
            elif isinstance(phase.function, str):
                self._kernel_call(phase.function, phase)
            else:
                self.callbacks.add(phase.function)
                entry = self._value(f"load ptr, ptr {self._pointer(str(CALLBACK_ADDRESS))}")
                self._lines.append(f"call void {entry}(i64 {phase.function})")

    def _kernel_call(self, kernel: str, call: Call) -> None:
        name = symbol_name(kernel)
        self.calls[kernel] = len(call.args)
        arrays = "ptr, " * (1 + len(call.args))
        self._declarations[name] = f"declare void @{name}({arrays}i64, i64) nounwind"
        pointers = [f"ptr {self._pointer(str(a.flat[0]))}" for a in (call.out, *call.args)]
        rows, columns = call.out.shape
        self._lines.append(f"call void @{name}({', '.join(pointers)}, i64 {rows}, i64 {columns})")

    def _pointer(self, offset: str) -> str:
        return self._value(f"getelementptr inbounds {self._real}, ptr %memory, i64 {offset}")

    def _literal(self, value: float) -> str:
        entries = ", ".join([f"double {literal(value)}"] * self.lanes)
        return literal(value) if self.lanes == 1 else f"<{entries}>"

    def _select(self, holds: str, a: str, b: str) -> str:
        return self._value(f"select {self._truth} {holds}, {self._real} {a}, {self._real} {b}")

    def _by_lane(self, function: Callable[..., str], args: Sequence[str]) -> str:
        """Apply a function of a lane's number and its scalars."""
        if self.lanes == 1:
            return function(0, *args)
        out = "poison"
        for i in range(self.lanes):
            value = function(
                i, *(self._value(f"extractelement {self._real} {a}, i32 {i}") for a in args)
            )
            out = self._value(f"insertelement {self._real} {out}, double {value}, i32 {i}")
        return out

    def _linear(self, start: int, strides: Sequence[int], indices: Sequence[str]) -> str:
        offset = str(start)
        if indices and indices[-1] in self._flat:
            flat, dense = self._flat[indices[-1]]
            if list(strides[-len(dense) :]) == [strides[-1] * step for step in dense]:
                outer = slice(-len(dense))
                strides, indices = [*strides[outer], strides[-1]], [*indices[outer], flat]
        for stride, index in zip(strides, indices, strict=True):
            if stride:
                term = index if stride == 1 else self._value(f"mul nsw i64 {index}, {stride}")
                offset = self._value(f"add nsw i64 {term}, {offset}")
        return offset

    def _location(self, addresses: Addresses, indices: Sequence[str]) -> str:
        """The operand of a load or store of ``addresses[indices]``."""
        blocks, strides = self._tape.blocks(addresses), _strides(addresses)
        self._constants_read.update(b for b in blocks if b in self._tape.constants)
        if strides is not None:
            offset = self._linear(int(addresses.flat[0]), strides, indices)
        else:
            table = self._global("i64", addresses.ravel().tolist())
            position = self._linear(0, _dense(addresses.shape), indices)
            entry = self._value(f"getelementptr inbounds i64, ptr {table}, i64 {position}")
            offset = self._value(f"load i64, ptr {entry}")
        if len(blocks) > 1:
            return f"ptr {self._pointer(offset)}"
        # One alias class for each block tells LLVM that different tensors never overlap.
        if blocks[0] not in self._tags:
            tag, kind = next(self._nodes), next(self._nodes)
            self._tags[blocks[0]] = tag
            self._metadata.append(f'!{kind} = !{{!"{tag}", !0, i64 0}}')
            self._metadata.append(f"!{tag} = !{{!{kind}, !{kind}, i64 0}}")
        return f"ptr {self._pointer(offset)}, !tbaa !{self._tags[blocks[0]]}"

    def _statement(
        self,
        statement: Statement,
        shape: tuple[int, ...],
        indices: list[str],
        counter: str | None,
        registers: dict[object, str],
    ) -> None:
        def locate(addresses: Addresses, by_pass: bool = False) -> str:
            if by_pass:
                return self._location(addresses.reshape(-1, *shape), [str(counter), *indices])
            return self._location(addresses.reshape(shape), indices)

        def load(addresses: Addresses) -> str:
            key, first = register_key(addresses), int(addresses.flat[0])
            if key not in registers:
                scalar = first in self._tape.constants and (addresses == first).all()
                registers[key] = (
                    self._literal(self._tape.constants[first][0])
                    if scalar
                    else self._value(f"load {self._real}, {locate(addresses)}")
                )
            return registers[key]

        operation, out = statement.operation, statement.out
        if operation == "read":
            value = self._value(f"load {self._real}, {locate(statement.args[0], by_pass=True)}")
        elif statement.table is not None:
            indirect = functools.partial(self._indirect, operation, statement.table)
            value = self._by_lane(indirect, list(map(load, statement.args)))
            if operation != "gather":
                return
        elif statement.accumulate:
            total = self._value(f"load {self._real}, {locate(out)}")
            value = self._compute(operation, [total, load(statement.args[0])], reorder=True)
        else:
            value = self._compute(operation, [load(a) for a in statement.args])
        if yields_register(statement):
            registers[register_key(out)] = value
        if self._tape.blocks(out)[0] in self._schedule.stored:
            self._lines.append(f"store {self._real} {value}, {locate(out, operation == 'write')}")

    def _indirect(
        self, operation: str, table: Addresses, lane: int, position: str, update: str = ""
    ) -> str:
        """Read or update a table at a run-time position; a NaN position yields or leaves NaN."""
        valid = self._value(f"fcmp ord double {position}, 0.0")
        safe = self._value(f"select i1 {valid}, double {position}, double 0.0")
        whole = self._value(f"fptosi double {safe} to i64")
        pointer = self._pointer(self._value(f"add nsw i64 {whole}, {table.flat[0]}"))
        if lane:
            pointer = self._value(f"getelementptr inbounds double, ptr {pointer}, i64 {lane}")
        value = update if operation == "scatter_set" else self._value(f"load double, ptr {pointer}")
        if operation == "scatter_add":
            value = self._value(f"fadd {self._flags}double {value}, {update}")
        value = self._value(f"select i1 {valid}, double {value}, double {position}")
        if operation != "gather":
            self._lines.append(f"store double {value}, ptr {pointer}")
        return value

    def _compute(self, operation: str, args: list[str], reorder: bool = False) -> str:
        real, zero = self._real, self._literal(0.0)
        if operation in ("copy", "write"):
            return args[0]
        if operation in _ARITHMETIC:
            flags = self._flags + ("reassoc " if reorder and self._flags else "")
            return self._value(f"{_ARITHMETIC[operation]} {flags}{real} {args[0]}, {args[1]}")
        if operation == "neg":
            return self._value(f"fneg {real} {args[0]}")
        if operation in _COMPARISONS:
            holds = self._value(f"fcmp {_COMPARISONS[operation]} {real} {args[0]}, {args[1]}")
            return self._select(holds, self._literal(1.0), zero)
        if operation == "select":
            return self._select(self._value(f"fcmp une {real} {args[0]}, {zero}"), *args[1:])
        if operation in ("max", "min"):  # NaN wins, as in NumPy
            order = "ogt" if operation == "max" else "olt"
            second = self._value(f"fcmp {order} {real} {args[1]}, {args[0]}")
            missing = self._value(f"fcmp uno {real} {args[1]}, {zero}")
            return self._select(self._value(f"or {self._truth} {second}, {missing}"), *args[::-1])
        if operation in ("and", "or", "xor"):
            a, b = (self._value(f"fptosi {real} {arg} to {self._whole}") for arg in args)
            bits = self._value(f"{operation} {self._whole} {a}, {b}")
            return self._value(f"sitofp {self._whole} {bits} to {real}")
        if self.lanes > 1 and operation.startswith("@llvm."):
            return self._call(operation.replace(".f64", f".v{self.lanes}f64"), args, real)
        return self._by_lane(lambda _, *scalars: self._call(operation, scalars, "double"), args)

    def _call(self, operation: str, args: Sequence[str], real: str) -> str:
        name, types, args = symbol_name(operation), [real] * len(args), list(args)
        if operation in INLINE and self._passes >= 16:
            name, definitions = INLINE[operation]
            self._declarations |= {text: text for text in (MULTIPLY_ADD, *definitions)}
            return self._value(f"call double @{name}(double {args[0]})")
        self.calls[operation] = len(args)
        if operation.startswith("@scipy:"):
            types, args = [*types, "i32"], [*args, "0"]
        self._declarations[name] = (
            f"declare {real} @{name}({', '.join(types)}) nounwind willreturn memory(none)"
        )
        operands = ", ".join(map(" ".join, zip(types, args, strict=True)))
        return self._value(f"call {real} @{name}({operands})")
