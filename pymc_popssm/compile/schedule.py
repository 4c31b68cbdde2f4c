"""Drop the statements that no output needs, and fuse the rest into as few loops as possible."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from pymc_popssm.compile.operations import COMPARISONS, ROUNDINGS, is_call
from pymc_popssm.compile.tape import Addresses, Call, Item, Loop, Statement, Tape, fingerprint

#: The nanoseconds of a call of a function; of one that inverts another by iteration; and of one
#: that is only a few divisions.
_CALL_COST, _INVERSE_COST, _SLOPE_COST = 40, 1500, 5
#: A comparison with a constant of this size guards against overflow, and meets no tie.
_VAST = 1e15


@dataclasses.dataclass
class FusedLoop:
    """Statements that share one loop nest, and pass values to each other in registers."""

    shape: tuple[int, ...]
    #: In order, as the keys of a dictionary.
    statements: dict[Statement, None] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass
class SerialLoop:
    length: int
    body: list["Phase"]


Phase: TypeAlias = FusedLoop | SerialLoop | Call


def cost_of(phases: Sequence[Phase]) -> float:
    """Roughly the nanoseconds of a run, from the numbers of statements and of passes."""
    total = 0.0
    for phase in phases:
        if isinstance(phase, SerialLoop):
            total += phase.length * cost_of(phase.body)
        elif isinstance(phase, Call):
            total += (phase.cost or 2 * phase.out.size) + 2 * sum(each.size for each in phase.args)
        else:
            n_passes = math.prod(phase.shape)
            for statement in phase.statements:
                total += 0.4 + n_passes * _cost_of_one(statement.operation)
    return total


def _cost_of_one(operation: str) -> float:
    if not is_call(operation):
        return 0.2
    if operation.endswith("slope"):
        return _SLOPE_COST
    return _INVERSE_COST if operation.endswith("inv") else _CALL_COST


def loop_shape(statement: Statement) -> tuple[int, ...]:
    """The statement's loop nest, without axes of length one."""
    sample = statement.out if statement.operation == "read" else statement.args[0]
    return sample.squeeze().shape


def register_key(addresses: Addresses) -> tuple[Any, ...]:
    """Equal for two accesses that touch the same address in every pass of a nest."""
    return fingerprint(addresses.squeeze())


def yields_register(statement: Statement) -> bool:
    """Whether each pass leaves the final value of one element of the statement's result."""
    partial = statement.operation == "write" or statement.operation.startswith("scatter")
    return not (statement.accumulate or partial)


def leaves_of(items: Iterable[Item]) -> list[Statement | Call]:
    """The statements and calls that have any work to do."""
    leaves: list[Statement | Call] = []
    for item in items:
        if isinstance(item, Loop):
            leaves += leaves_of(item.body) if item.length else ()
        elif item.out.size and (isinstance(item, Call) or item.args[0].size):
            leaves.append(item)
    return leaves


def find_live(tape: Tape, outputs: Iterable[Addresses]) -> set[Statement | Call]:
    writers = defaultdict(list)
    for leaf in leaves_of(tape.items):
        writers[tape.blocks(leaf.out)[0]].append(leaf)
    live, pending = set(), [block for a in outputs for block in tape.blocks(a)]
    while pending:
        for leaf in writers.pop(pending.pop(), ()):
            live.add(leaf)
            pending += [block for a in leaf.reads for block in tape.blocks(a)]
    return live


def find_deciding(tape: Tape, live: set[Statement | Call]) -> set[Statement | Call]:
    """The statements whose last bit may decide a comparison or a rounding."""

    def can_tie(a: Addresses, b: Addresses) -> bool:
        constants = [x for x in map(tape.known, (a, b)) if x is not None]
        return (a != b).any() and not any((abs(x) >= _VAST).all() for x in constants)

    statements = [s for s in live if isinstance(s, Statement)]
    jumps = [s for s in statements if s.operation in COMPARISONS and can_tie(*s.args)]
    jumps += [s for s in statements if s.operation in ROUNDINGS or s.operation == "@fmod"]
    return find_live(tape, [a for s in jumps for a in s.args])


class Schedule:
    """The live part of a tape, in phases.

    ``stored`` holds the blocks that must reach memory because a later phase reads them.
    """

    def __init__(self, tape: Tape, outputs: Addresses) -> None:
        self._tape = tape
        self.stored = set(tape.blocks(outputs))
        self.live = find_live(tape, [outputs])
        self.phases = self._arrange(tape.items)

    def _arrange(self, items: Sequence[Item]) -> list[Phase]:
        """Put each item in the earliest phase that follows all it depends on."""
        phases: list[Phase] = []
        written: dict[int, int] = {}  # block -> the last phase that writes it
        registers: dict[tuple[Any, ...], int] = {}  # access -> the phase that computes it
        rows: dict[int, Statement] = {}  # block -> a read that waits for its users
        for item in items:
            leaves = [leaf for leaf in leaves_of([item]) if leaf in self.live]
            if not leaves:
                continue
            if isinstance(item, Statement) and item.operation == "read":
                rows[item.out.item(0)] = item
                continue
            beside = []
            for access in (a for leaf in leaves if rows for a in leaf.reads):
                for block in (b for b in self._tape.blocks(access) if b in rows):
                    is_whole = register_key(access) == register_key(rows[block].out)
                    if is_whole and isinstance(item, Statement) and access is not item.table:
                        beside.append(rows[block])
                    else:
                        written[block] = self._place(rows.pop(block), phases, written, registers)
                        self.stored.add(block)
            if isinstance(item, Statement):
                position = self._place(item, phases, written, registers, beside)
            else:
                position = len(phases)
                if isinstance(item, Loop):
                    phases.append(SerialLoop(item.length, self._arrange(item.body)))
                else:
                    phases.append(item)
                    self.stored.update(b for a in item.args for b in self._tape.blocks(a))
            for leaf in leaves:
                written[self._tape.blocks(leaf.out)[0]] = position
        return phases

    def _place(
        self,
        statement: Statement,
        phases: list[Phase],
        written: dict[int, int],
        registers: dict[tuple[Any, ...], int],
        beside: Sequence[Statement] = (),
    ) -> int:
        """``beside`` are reads of its arguments, to be made in whatever phase it goes to."""
        own_block = self._tape.blocks(statement.out)[0]
        earliest = written.get(own_block, -1) + 1
        accesses = []
        for read in beside:
            self.stored.update(self._tape.blocks(read.args[0]))
        fetched = [register_key(read.out) for read in beside]
        for access in statement.reads:
            blocks, key = self._tape.blocks(access), register_key(access)
            if key in fetched:
                continue
            last = max([written.get(block, -1) for block in blocks])
            elementwise = access is not statement.table and statement.operation != "read"
            in_register = elementwise and registers.get(key) == last
            earliest = max(earliest, last if in_register else last + 1)
            accesses.append((blocks, last if in_register else None))

        shape = loop_shape(statement)
        for position in range(earliest, len(phases) + 1):
            if position == len(phases):
                phases.append(FusedLoop(shape))
            fused = phases[position]
            if isinstance(fused, FusedLoop) and fused.shape == shape:
                fused.statements |= dict.fromkeys([*beside, statement])
                break
        for blocks, source in accesses:
            if source != position:
                self.stored.update(blocks)
        if yields_register(statement):
            registers[register_key(statement.out)] = position
        else:
            self.stored.add(own_block)
        return position
