"""Drop the statements that no output needs, and fuse the rest into as few loops as possible."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from pymc_popssm.compile.tape import Addresses, Call, Item, Loop, Statement, Tape, fingerprint


@dataclasses.dataclass
class FusedLoop:
    """Statements that share one loop nest, and pass values to each other in registers."""

    shape: tuple[int, ...]
    statements: list[Statement] = dataclasses.field(default_factory=list)


@dataclasses.dataclass
class SerialLoop:
    length: int
    body: list["Phase"]


Phase: TypeAlias = FusedLoop | SerialLoop | Call


def loop_shape(statement: Statement) -> tuple[int, ...]:
    """The statement's loop nest, without axes of length one."""
    sample = statement.out if statement.operation == "read" else statement.args[0]
    return tuple(n for n in sample.shape if n != 1)


def register_key(addresses: Addresses) -> tuple[Any, ...]:
    """Equal for two accesses that touch the same address in every pass of a nest."""
    return fingerprint(addresses.squeeze())


def yields_register(statement: Statement) -> bool:
    """Whether each pass leaves the final value of one element of the statement's result."""
    partial = statement.operation == "write" or statement.operation.startswith("scatter")
    return not (statement.accumulate or partial)


def _leaves(items: Sequence[Item]) -> Iterator[Statement | Call]:
    for item in items:
        if isinstance(item, Loop):
            yield from _leaves(item.body) if item.length else ()
        elif item.out.size and (isinstance(item, Call) or all(a.size for a in item.args)):
            yield item


class Schedule:
    """The live part of a tape, in stages.

    ``stored`` holds the blocks that must reach memory because a later stage reads them.
    """

    def __init__(self, tape: Tape, outputs: Addresses) -> None:
        self._tape = tape
        self.stored = set(tape.blocks(outputs))
        self.live = self._find_live()
        self.phases = self._arrange(tape.items)

    def is_parallel(self, fused: FusedLoop) -> bool:
        """Whether no pass of a nest reads or writes what another writes."""
        statements, blocks = fused.statements, self._tape.blocks
        if any(s.accumulate or s.table is not None for s in statements):
            return False
        written = {block for s in statements for block in blocks(s.out)}
        own = {register_key(s.out) for s in statements if yields_register(s)}
        return all(
            register_key(a) in own or written.isdisjoint(blocks(a))
            for s in statements
            for a in s.args
        )

    def _reads(self, leaf: Statement | Call) -> list[Addresses]:
        table = getattr(leaf, "table", None)
        return [*leaf.args, *([] if table is None else [table])]

    def _find_live(self) -> set[Statement | Call]:
        writers = defaultdict(list)
        for leaf in _leaves(self._tape.items):
            writers[self._tape.blocks(leaf.out)[0]].append(leaf)
        live, pending = set(), list(self.stored)
        while pending:
            for leaf in writers.pop(pending.pop(), ()):
                live.add(leaf)
                pending += [block for a in self._reads(leaf) for block in self._tape.blocks(a)]
        return live

    def _arrange(self, items: Sequence[Item]) -> list[Phase]:
        """Put each item in the earliest stage that follows all it depends on."""
        phases: list[Phase] = []
        written: dict[int, int] = {}  # block -> the last stage that writes it
        registers: dict[tuple[Any, ...], int] = {}  # access -> the stage that computes it
        for item in items:
            leaves = [leaf for leaf in _leaves([item]) if leaf in self.live]
            if not leaves:
                continue
            if isinstance(item, Statement):
                position = self._place(item, phases, written, registers)
            else:
                position = len(phases)
                if isinstance(item, Loop):
                    phases.append(SerialLoop(item.length, self._arrange(item.body)))
                else:
                    phases.append(item)
                    self.stored.update(b for a in item.args for b in self._tape.blocks(a))
            written.update((self._tape.blocks(leaf.out)[0], position) for leaf in leaves)
        return phases

    def _place(
        self,
        statement: Statement,
        phases: list[Phase],
        written: dict[int, int],
        registers: dict[tuple[Any, ...], int],
    ) -> int:
        own_block = self._tape.blocks(statement.out)[0]
        earliest = written.get(own_block, -1) + 1
        accesses = []
        for access in self._reads(statement):
            blocks = self._tape.blocks(access)
            last = max(written.get(block, -1) for block in blocks)
            elementwise = access is not statement.table and statement.operation != "read"
            in_register = elementwise and registers.get(register_key(access)) == last
            earliest = max(earliest, last if in_register else last + 1)
            accesses.append((blocks, last if in_register else None))

        shape = loop_shape(statement)
        for position in range(earliest, len(phases) + 1):
            if position == len(phases):
                phases.append(FusedLoop(shape))
            fused = phases[position]
            if isinstance(fused, FusedLoop) and fused.shape == shape:
                fused.statements.append(statement)
                break
        for blocks, source in accesses:
            if source != position:
                self.stored.update(blocks)
        if yields_register(statement):
            registers[register_key(statement.out)] = position
        else:
            self.stored.add(own_block)
        return position
