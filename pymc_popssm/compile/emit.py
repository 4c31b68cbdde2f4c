"""Write a scheduled tape as one LLVM function, ``void run(double *memory)``.

The text is fit to run as it stands, with no optimiser. It holds numbers and fixed keywords only: no
name from a model reaches it.
"""

import contextlib
import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from pymc_popssm.compile.elementary import literal
from pymc_popssm.compile.instructions import Instructions, symbol_name
from pymc_popssm.compile.nests import Nest, in_lanes, may_reorder, plan, step_along
from pymc_popssm.compile.operations import IDENTITIES
from pymc_popssm.compile.schedule import (
    FusedLoop,
    Phase,
    Schedule,
    SerialLoop,
    cost_of,
    find_deciding,
    register_key,
    yields_register,
)
from pymc_popssm.compile.tape import CALLBACK_ADDRESS, Addresses, Call, Statement, Tape

#: For the sums that stay in registers: the type and the value.
Totals = dict[Statement, tuple[str, str]]
Sums = Mapping[Statement, Addresses]

#: Adding -0.0 changes nothing, not even the sign of a zero.
_IDENTITIES = IDENTITIES | {"add": -0.0}
#: An exact program takes exp and log from the C library where it needs fewer than this, and
#: wherever they may decide a tie.
_MANY_PASSES = 16
#: A loop of sums is written out pass by pass if that takes no more statements than this.
_UNROLLED = 40


class Emitter:
    """``text`` is the module; ``calls`` maps each operation that it calls to its arity,
    and ``callbacks`` holds the numbers of the callbacks that it makes.

    On an inexact tape, multiplications may be fused with additions, and sums reordered. With
    several ``lanes``, each address holds that many numbers, and one run serves as many sets of
    inputs. A tape that calls on whole arrays can have only one.
    """

    def __init__(self, tape: Tape, outputs: Addresses, lanes: int = 1) -> None:
        self._tape, self._schedule, self._exact = tape, Schedule(tape, outputs), tape.is_exact
        self._deciding = find_deciding(tape, self._schedule.live) if self._exact else set()
        self.lanes = 1 if any(isinstance(item, Call) for item in self._schedule.live) else lanes
        self._code = Instructions(self._exact)
        self.calls = self._code.calls
        self.callbacks: set[int] = set()
        self._tables: dict[tuple[str, str], str] = {}
        self._constants_read: set[int] = set()
        self._label = "start"
        self._passes = 1  # how often the line being written will run
        self._known: dict[str, str] = {}  # the arithmetic of addresses in this basic block
        #: The index of each enclosing loop of the present nest, after that of a serial loop.
        self._indices: list[str] = []
        self._nest = Nest((1,), 0, 1)
        self._phases(self._schedule.phases, counter="0")
        self.text, self.cost = self._module(), cost_of(self._schedule.phases)

    def _module(self) -> str:
        code, self._known = self._code, {}
        body, code.lines = code.lines, []
        for block in sorted(self._constants_read):
            values = self._tape.constants[block].repeat(self.lanes)
            source = self._table("double", [literal(v) for v in values])
            code.lines.append(
                f"call void @llvm.memcpy.p0.p0.i64(ptr {self._pointer(block * self.lanes)}, "
                f"ptr {source}, i64 {8 * values.size}, i1 false)"
            )
        return "\n".join(
            [
                *(f"{name} = private constant {' '.join(x)}" for x, name in self._tables.items()),
                *code.declarations.values(),
                "declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)",
                "declare i64 @llvm.umin.i64(i64, i64)",
                'define void @run(ptr %memory) nounwind "tune-cpu"="generic" {',
                "%flag = load double, ptr %memory",
                "%loaded = fcmp one double %flag, 0.0",
                "br i1 %loaded, label %start, label %load",
                "load:",
                *code.lines,
                "store double 1.0, ptr %memory",
                "br label %start",
                "start:",
                *body,
                "ret void",
                "}",
            ]
        )

    def _table(self, element: str, values: Sequence[object]) -> str:
        entries = ", ".join(f"{element} {v}" for v in values)
        key = f"[{len(values)} x {element}]", f"[{entries}]"
        return self._tables.setdefault(key, f"@table{len(self._tables)}")

    @contextlib.contextmanager
    def _loop(self, length: int, step: int = 1, totals: Totals | None = None) -> Iterator[str]:
        """``totals`` holds first values. The body reads them there, and leaves the next ones."""
        lines, head, before = self._code.lines, self._code.name(), self._label
        lines += [f"br label %{head}", f"{head}:"]
        lines.append(f"%{head}.i = phi i64 [0, %{before}], [%{head}.next, %{head}.latch]")
        totals, at = totals or {}, len(lines)
        firsts = dict(totals)
        totals |= {s: (kind, f"%{head}.{i}") for i, (s, (kind, _)) in enumerate(firsts.items())}
        self._label, self._known = head, {}
        self._passes *= length
        yield f"%{head}.i"
        self._passes //= length
        lines[at:at] = (
            f"%{head}.{i} = phi {kind} [{first}, %{before}], [{totals[s][1]}, %{head}.latch]"
            for i, (s, (kind, first)) in enumerate(firsts.items())
        )
        lines += [
            f"br label %{head}.latch",
            f"{head}.latch:",
            f"%{head}.next = add nuw nsw i64 %{head}.i, {step}",
            f"%{head}.more = icmp ult i64 %{head}.next, {length}",
            f"br i1 %{head}.more, label %{head}, label %{head}.end",
            f"{head}.end:",
        ]
        self._label, self._known = f"{head}.end", {}

    def _phases(self, phases: Sequence[Phase], counter: str) -> None:
        for phase in phases:
            if isinstance(phase, SerialLoop):
                with self._loop(phase.length) as inner:
                    self._phases(phase.body, inner)
            elif isinstance(phase, FusedLoop):
                self._fused(phase, counter)
            elif isinstance(phase.function, str):
                self._kernel_call(phase.function, phase)
            else:
                self.callbacks.add(phase.function)
                entry = self._code.value(f"load ptr, ptr {self._pointer(CALLBACK_ADDRESS)}")
                self._code.lines.append(f"call void {entry}(i64 {phase.function})")

    def _kernel_call(self, kernel: str, call: Call) -> None:
        name = symbol_name(kernel)
        self.calls[kernel] = len(call.args)
        arrays = "ptr, " * (1 + len(call.args))
        self._code.declarations[name] = f"declare void @{name}({arrays}i64, i64) nounwind"
        pointers = [f"ptr {self._pointer(a.item(0))}" for a in (call.out, *call.args)]
        rows, columns = call.out.shape
        self._code.lines.append(
            f"call void @{name}({', '.join(pointers)}, i64 {rows}, i64 {columns})"
        )

    def _fused(self, fused: FusedLoop, counter: str) -> None:
        if self.lanes > 1:
            self._nest = nest = in_lanes(fused, self.lanes)
        else:
            self._nest = nest = plan(fused, self._tape, self._schedule.stored, self._exact)
        lengths = list(nest.shape)
        n, self._code.width = lengths.pop(nest.axis), nest.width
        sums = {s: self._arranged(s.out) for s in fused.statements if s.accumulate}
        with contextlib.ExitStack() as loops:
            outer = lengths[: len(lengths) - nest.sums_inside]
            self._indices = [counter, *map(loops.enter_context, map(self._loop, outer))]
            self._indices += ["0"] * (1 + nest.sums_inside)
            if nest.sums_inside:
                is_new = loops.enter_context(self._chunks(n, bool(sums)))
                self._sums_by_lane(fused.statements, sums, lengths[-1], is_new)
            else:
                along = {
                    s: out for s, out in sums.items() if n > nest.width and step_along(out) == 0
                }
                self._sums_of_lanes(fused.statements, along, n, bool(sums))

    @contextlib.contextmanager
    def _chunks(self, n: int, masks: bool, totals: Totals | None = None) -> Iterator[str | None]:
        """The loop over vectors. With ``masks``, it yields the lanes that no earlier pass had."""
        code, width, is_new = self._code, self._nest.width, None
        if n == width:
            self._passes *= n
            yield None
            self._passes //= n
            return
        with self._loop(n, width, totals) as index:
            self._indices[-1] = index
            if n % width:
                self._indices[-1] = code.value(
                    f"call i64 @llvm.umin.i64(i64 {index}, i64 {n - width})"
                )
            if n % width and masks:
                repeated = code.spread(code.value(f"sub i64 {index}, {self._indices[-1]}"), "i64")
                lanes = ", ".join(f"i64 {i}" for i in range(width))
                is_new = code.value(f"icmp sle {code.kind('i64')} {repeated}, <{lanes}>")
            yield is_new
        self._indices[-1] = "0"

    def _sums_by_lane(
        self, statements: Collection[Statement], sums: Sums, length: int, is_new: str | None
    ) -> None:
        """An inner loop, along which each lane's totals stay in registers."""
        values = {s: (self._code.kind(), self._load(out)) for s, out in sums.items()}
        if length * len(statements) <= _UNROLLED:
            for index in range(length):
                self._indices[-2] = str(index)
                self._statements(statements, values, is_new)
        else:
            with self._loop(length, 1, values) as counter:
                self._indices[-2] = counter
                self._statements(statements, values, is_new)
        for s, (_, value) in values.items():
            self._store(value, sums[s])

    def _sums_of_lanes(
        self, statements: Collection[Statement], sums: Sums, n: int, masks: bool
    ) -> None:
        """A total along the vectors stays in registers: one for each lane, if its order is free."""
        code, values = self._code, {}
        for s, out in sums.items():
            if may_reorder(s, self._exact):
                values[s] = code.kind(), code.literal(_IDENTITIES[s.operation])
            else:
                values[s] = "double", code.value(f"load double, ptr {self._place(out)}")
        with self._chunks(n, masks, values) as is_new:
            self._statements(statements, values, is_new)
        for s, (_, total) in values.items():
            place = self._place(sums[s])
            if may_reorder(s, self._exact):
                total = self._folded(s, code.value(f"load double, ptr {place}"), code.lanes(total))
            code.lines.append(f"store double {total}, ptr {place}")

    def _folded(self, statement: Statement, total: str, scalars: Sequence[str]) -> str:
        code, width = self._code, self._code.width
        code.width = 1
        for scalar in scalars:
            total = code.compute(statement.operation, [total, scalar])
        code.width = width
        return total

    def _statements(
        self, statements: Collection[Statement], totals: Totals, is_new: str | None
    ) -> None:
        """``is_new`` marks the lanes that no earlier pass has had."""
        code, registers = self._code, {}
        inline = self._passes >= _MANY_PASSES if self._exact else code.width > 1

        def load(addresses: Addresses) -> str:
            key, first = register_key(addresses), addresses.item(0)
            if key not in registers:
                is_constant = first in self._tape.constants
                if is_constant and (addresses.size == 1 or (addresses == first).all()):
                    registers[key] = code.literal(self._tape.constants[first][0])
                else:
                    registers[key] = self._load(self._arranged(addresses))
            return registers[key]

        for s in statements:
            if s.accumulate:
                value, identity = load(s.args[0]), code.literal(_IDENTITIES[s.operation])
                value = code.select(is_new, value, identity) if is_new else value
                self._accumulate(s, value, totals)
                continue
            if s.operation == "read":
                value = self._load(self._arranged(s.args[0], by_pass=True))
            elif s.table is not None:
                value = code.by_lane(functools.partial(self._indirect, s), list(map(load, s.args)))
                if s.operation != "gather":
                    continue
            else:
                args = list(map(load, s.args))
                value = code.compute(s.operation, args, inline and s not in self._deciding)
            if yields_register(s):
                registers[register_key(s.out)] = value
            if self._tape.blocks(s.out)[0] in self._schedule.stored:
                self._store(value, self._arranged(s.out, by_pass=s.operation == "write"))

    def _accumulate(self, statement: Statement, value: str, totals: Totals) -> None:
        code, out = self._code, self._arranged(statement.out)
        if statement in totals:
            kind, total = totals[statement]
            if kind == "double":
                totals[statement] = kind, self._folded(statement, total, code.lanes(value))
            else:
                totals[statement] = kind, code.compute(statement.operation, [total, value])
        elif step_along(out):
            self._store(code.compute(statement.operation, [self._load(out), value]), out)
        else:  # lanes may share an address
            for lane, scalar in enumerate(code.lanes(value)):
                place = self._place(out, lane)
                total = self._folded(statement, code.value(f"load double, ptr {place}"), [scalar])
                code.lines.append(f"store double {total}, ptr {place}")

    def _arranged(self, addresses: Addresses, by_pass: bool = False) -> Addresses:
        self._constants_read.update(
            b for b in self._tape.blocks(addresses) if b in self._tape.constants
        )
        if self.lanes > 1:
            addresses = addresses[..., None] * self.lanes + np.arange(self.lanes)
        return self._nest.arranged(addresses, by_pass)

    def _load(self, addresses: Addresses) -> str:
        code, step = self._code, step_along(addresses)

        def one(lane: int) -> str:
            return code.value(f"load double, ptr {self._place(addresses, lane)}")

        if step == 1:
            return code.value(f"load {code.kind()}, ptr {self._place(addresses)}, align 8")
        return code.spread(one(0)) if step == 0 else code.by_lane(one, [])

    def _store(self, value: str, addresses: Addresses) -> None:
        code = self._code
        if step_along(addresses) == 1:
            code.lines.append(f"store {code.kind()} {value}, ptr {self._place(addresses)}, align 8")
            return
        for lane, scalar in enumerate(code.lanes(value)):
            code.lines.append(f"store double {scalar}, ptr {self._place(addresses, lane)}")

    def _once(self, instruction: str) -> str:
        if instruction not in self._known:
            self._known[instruction] = self._code.value(instruction)
        return self._known[instruction]

    def _pointer(self, offset: int | str, base: str = "%memory", element: str = "double") -> str:
        return self._once(f"getelementptr inbounds {element}, ptr {base}, i64 {offset}")

    def _moved(self, base: str, element: str, steps: Sequence[int]) -> str:
        for step, index in zip(steps, self._indices[-len(steps) :], strict=True):
            if step and index != "0":
                base = self._pointer(self._once(f"mul nsw i64 {index}, {step}"), base, element)
        return base

    def _place(self, addresses: Addresses, lane: int = 0) -> str:
        """A pointer to one lane's entry. A table has the addresses along any irregular axes."""
        if addresses.shape[-1] == self._nest.width:
            addresses, lane = addresses[..., lane : lane + 1], 0
        steps = [step_along(addresses, axis) for axis in range(addresses.ndim)]
        base = self._moved("%memory", "double", [s or 0 for s in steps])
        offset = lane * (steps[-1] or 0)
        if None not in steps:
            return self._pointer(addresses.item(0) + offset, base)
        listed = addresses[tuple(slice(None if s is None else 1) for s in steps)]
        strides = [math.prod(listed.shape[i + 1 :]) * (s is None) for i, s in enumerate(steps)]
        row = self._moved(self._table("i32", listed.ravel().tolist()), "i32", strides)
        entry = self._once(f"load i32, ptr {self._pointer(lane * strides[-1], row, 'i32')}")
        return self._pointer(offset, self._pointer(self._once(f"zext i32 {entry} to i64"), base))

    def _indirect(self, statement: Statement, lane: int, position: str, update: str = "") -> str:
        """Read or update a table at a run-time position; a NaN position yields or leaves NaN."""
        code, operation = self._code, statement.operation
        assert statement.table is not None
        valid = code.value(f"fcmp ord double {position}, 0.0")
        whole = code.value(f"fptosi double {code.select(valid, position, '0.0')} to i64")
        first = self._pointer(statement.table.item(0) * self.lanes + lane * (self.lanes > 1))
        pointer = self._pointer(code.value(f"mul nsw i64 {whole}, {self.lanes}"), first)
        value = update if operation == "scatter_set" else code.value(f"load double, ptr {pointer}")
        if operation == "scatter_add":
            value = code.compute("add", [value, update])
        value = code.select(valid, value, position)
        if operation != "gather":
            code.lines.append(f"store double {value}, ptr {pointer}")
        return value
