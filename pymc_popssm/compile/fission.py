"""Take out of a loop whatever need not wait for its last pass, and do that for all passes at once.

A pass over a few numbers is a long chain of scalar operations, on which a processor mostly waits.
Yet little of it may be carried from pass to pass: in a gradient's backward loop, no slope is. The
other statements get a last axis for the passes, which suits vector instructions. They go before the
loop if they read nothing that is carried, and otherwise after it.
"""

import collections
import dataclasses
from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from pymc_popssm.compile.nests import VECTOR
from pymc_popssm.compile.schedule import find_live, leaves_of
from pymc_popssm.compile.tape import (
    MAX_MEMORY,
    Addresses,
    Call,
    Item,
    Loop,
    Statement,
    Tape,
    fingerprint,
    spread,
    without_broadcast,
)

#: A loop is left whole if it has fewer passes, or if most of its statements are longer.
_FEW_PASSES, _WIDE = 8, 6
_MOST_ENTRIES = 4_000_000


def split_loops(tape: Tape, outputs: Addresses) -> None:
    """No result changes, but that a division may become a multiplication on an inexact tape."""
    items, tape.items = _pruned(tape.items, find_live(tape, [outputs])), []
    for item in items:
        if isinstance(item, Loop) and item.length >= _FEW_PASSES:
            sizes = [leaf.out.size for leaf in leaves_of(item.body) if not _is(leaf, "write")]
            room = min(_MOST_ENTRIES, MAX_MEMORY / 2 - tape.size)
            if 0 < sum(sizes) < room / item.length and np.median(sizes) <= _WIDE:
                _Fission(tape, item.length).record(item.body)
                continue
        tape.items.append(item)


def _pruned(items: list[Item], live: set[Statement | Call]) -> list[Item]:
    kept = (item for item in items if not live.isdisjoint(leaves_of([item])))
    return [Loop(x.length, _pruned(x.body, live)) if isinstance(x, Loop) else x for x in kept]


def _is_serial(leaf: Statement | Call) -> bool:
    return isinstance(leaf, Call) or leaf.table is not None


def _is(item: Item, operation: str) -> bool:
    return isinstance(item, Statement) and item.operation == operation


def _reached(start: Iterable[Item], edges: Mapping[Item, list[Item]]) -> set[Item]:
    found, pending = set(start), list(start)
    while pending:
        new = [item for item in edges[pending.pop()] if item not in found]
        found.update(new)
        pending += new
    return found


class _Fission:
    """A block of the body has a *wide* twin, with a last axis for the passes, if it is used outside
    the loop that remains."""

    def __init__(self, tape: Tape, length: int) -> None:
        self._tape, self._length = tape, length
        self._wide: dict[int, Addresses] = {}
        self._writers: dict[int, list[Item]] = collections.defaultdict(list)
        self._loop: list[Item] = []
        self._found: dict[Hashable, Addresses] = {}

    def record(self, body: list[Item]) -> None:
        tape, reads = self._tape, {}
        for item in body:
            leaves = leaves_of([item])
            written = {tape.blocks(leaf.out)[0] for leaf in leaves}
            read = {b for leaf in leaves for a in leaf.reads for b in tape.blocks(a)}
            reads[item] = sorted(read | written)
            for block in written:
                self._writers[block].append(item)
        self._own = {b for b, writers in self._writers.items() if not _is(writers[0], "write")}
        sources = {item: [w for b in reads[item] for w in self._writers[b]] for item in body}
        users = collections.defaultdict(list)
        for item in body:
            for source in sources[item]:
                users[source].append(item)
        serial = [item for item in body if any(map(_is_serial, leaves_of([item])))]
        serial += [item for item in body if _is(item, "read") and len(sources[item]) > 1]
        waiting = _reached(serial, users)
        self._carried = waiting & _reached(serial, sources)

        for item in (each for each in body if each not in waiting):
            self._take_out(item)
        fetched: set[int] = set()
        for item in (each for each in body if each in self._carried):
            for block in (b for b in reads[item] if b in self._own and b not in fetched):
                fetched.add(block)
                self._fetch(block)
            self._loop += [item] if tape.is_exact else self._without_division(item)
        tape.items.append(Loop(self._length, self._loop))
        for item in (each for each in body if each in waiting and each not in self._carried):
            self._take_out(item)

    def _by_pass(self, wide: Addresses) -> Addresses:
        return np.moveaxis(wide, -1, 0)

    def _fetch(self, block: int) -> None:
        """Bring a block that was computed before the loop into it."""
        first = self._writers[block][0]
        if first in self._carried:
            return
        if _is(first, "read"):
            self._loop.append(first)
        else:
            narrow = self._tape.block(block)
            self._loop.append(Statement("read", narrow, (self._by_pass(self._twin(block)),)))

    def _without_division(self, item: Item) -> list[Item]:
        """A divisor that is known before the loop is inverted there."""
        if not isinstance(item, Statement) or item.operation != "div":
            return [item]
        tape, (dividend, divisor) = self._tape, item.args
        writers = [w for block in tape.blocks(divisor) for w in self._writers.get(block, ())]
        if not writers or not self._carried.isdisjoint(writers):
            return [item]
        inverses, inverse = tape.apply("div", 1.0, self._of(divisor)), tape.allocate(divisor.shape)
        return [
            Statement("read", inverse, (self._by_pass(inverses),)),
            Statement("mul", item.out, (dividend, inverse)),
        ]

    def _twin(self, block: int) -> Addresses:
        if block not in self._wide:
            tape, first = self._tape, self._writers[block][0]
            narrow = tape.block(block)
            if len(narrow) % VECTOR:
                wide = tape.allocate((len(narrow), self._length))
            else:  # each pass fills whole vectors, which the loop can then load at once
                wide = tape.allocate((self._length, len(narrow))).T
            self._wide[block] = wide
            if isinstance(first, Statement) and first.operation == "read":
                source = np.moveaxis(first.args[0], 0, -1).reshape(len(narrow), -1)
                tape.copy(source, wide)
            elif first in self._carried:
                self._loop.append(Statement("write", self._by_pass(wide), (narrow,)))
        return self._wide[block]

    def _of(self, addresses: Addresses) -> Addresses:
        """The same entries in every pass. What the loop does not write is the same in all."""
        key = fingerprint(addresses)
        if key not in self._found:
            self._found[key] = self._widen(addresses)
        return self._found[key]

    def _widen(self, addresses: Addresses) -> Addresses:
        shape, blocks = (*addresses.shape, self._length), self._tape.blocks(addresses)
        narrow = np.asarray(without_broadcast(addresses))
        wide = narrow[..., None]
        for block in (b for b in blocks if b in self._own):
            twin = self._twin(block)
            if len(blocks) == 1:
                wide = twin[narrow - block]
            else:
                inside = (narrow >= block) & (narrow < block + len(twin))
                wide = np.where(inside[..., None], twin[(narrow - block) * inside], wide)
        return spread(wide, shape)

    def _widened(self, item: Item) -> Item:
        if isinstance(item, Loop):
            return Loop(item.length, list(map(self._widened, item.body)))
        assert isinstance(item, Statement)
        out, *args = map(self._of, (item.out, *item.args))
        return dataclasses.replace(item, out=out, args=tuple(args))

    def _take_out(self, item: Item) -> None:
        if isinstance(item, Statement) and item.operation == "write":
            self._tape.copy(self._of(item.args[0]), np.moveaxis(item.out, 0, -1))
        elif not _is(item, "read"):
            self._tape.items.append(self._widened(item))
