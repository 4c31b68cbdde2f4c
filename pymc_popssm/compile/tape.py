"""The intermediate form between tensor graphs and machine code.

A program works in one flat array of doubles, and a tensor is a NumPy array of *addresses* in it.
Slicing, joining, transposing and broadcasting therefore cost nothing at run time: NumPy does them
to the addresses, once. What remains is a tape of statements, each one scalar operation over
arrays of addresses, whose length does not depend on the sizes of the tensors.
"""

import bisect
import contextlib
import dataclasses
import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_popssm.errors import Refusal

Addresses: TypeAlias = NDArray[np.int64]

#: The most doubles that one program may use (400 MB).
MAX_MEMORY = 50_000_000

#: Address 0 says whether the constants are loaded, and address 1 points to the code that makes
#: callbacks. Blocks start on the next cache line.
CALLBACK_ADDRESS, FIRST_ADDRESS = 1, 8


def check_memory(size: int) -> None:
    if size > MAX_MEMORY:
        raise Refusal(
            f"The model is too large: one evaluation needs more than {MAX_MEMORY:,} numbers "
            "of working memory. Use fewer years, stages or regions."
        )


@dataclasses.dataclass(eq=False)
class Statement:
    """``out[i] = operation(*args[i])`` for every index i, in row-major order.

    An ``accumulate`` statement is ``out[i] = operation(out[i], args[0][i])``, and its ``out`` may
    repeat addresses. ``gather`` and ``scatter_*`` take their first argument as a run-time position
    in the contiguous ``table``. ``read`` and ``write`` copy into and out of a loop's body: the
    outer side has a leading axis for the loop's counter. A sum that is not ``ordered`` may be taken
    in any order, even on an exact tape.
    """

    operation: str
    out: Addresses
    args: tuple[Addresses, ...]
    accumulate: bool = False
    table: Addresses | None = None
    ordered: bool = True

    @property
    def reads(self) -> tuple[Addresses, ...]:
        return self.args if self.table is None else (*self.args, self.table)


@dataclasses.dataclass(eq=False)
class Call:
    """A kernel by name, or a callback by number, applied to contiguous arrays. ``cost`` is its
    nanoseconds beyond a pass over the arguments, if that is not just a pass over the result."""

    function: str | int
    out: Addresses
    args: tuple[Addresses, ...]
    cost: float = 0.0

    @property
    def reads(self) -> tuple[Addresses, ...]:
        return self.args


@dataclasses.dataclass(eq=False)
class Loop:
    length: int
    body: list["Item"]


Item: TypeAlias = Statement | Call | Loop


class Tape:
    """Allocates memory and records statements, simplifying and sharing them as they arrive."""

    #: Whether `loop` may be used.
    has_loops = True

    def __init__(self) -> None:
        self.items: list[Item] = []
        #: Whether results must round as PyTensor's do, or may differ in the last bits for speed.
        self.is_exact = True
        self.size = FIRST_ADDRESS
        #: The number of loops that enclose what is being recorded.
        self.depth = 0
        #: Whether to prefer forms that suit vector instructions, though they take more statements.
        self.vectorises = True
        self.constants: dict[int, NDArray[np.float64]] = {}
        self._starts: list[int] = []
        self._pool: dict[bytes, Addresses] = {}
        self._shared: dict[tuple[Any, ...], Addresses] = {}
        self._selections: dict[int, Statement] = {}
        #: By the identity of an array, which is kept so that no other can take that identity.
        self._blocks: dict[int, tuple[Addresses, list[int]]] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def allocate(self, shape: Sequence[int]) -> Addresses:
        """A fresh block of contiguous memory."""
        start, count = self.size, int(math.prod(shape))
        check_memory(start + count)
        self.size += count
        addresses = np.arange(start, start + count, dtype=np.int64).reshape(shape)
        if count:
            self._starts.append(start)
            self._blocks[id(addresses)] = addresses, [start]
        return addresses

    def blocks(self, addresses: Addresses) -> list[int]:
        """The first address of each block that the addresses touch, in falling order."""
        if id(addresses) not in self._blocks:
            self._blocks[id(addresses)] = addresses, self._find_blocks(addresses)
        return self._blocks[id(addresses)][1]

    def _find_blocks(self, addresses: Addresses) -> list[int]:
        if 0 < addresses.size <= 64:  # most are, and Python is then quicker than NumPy
            listed = addresses.ravel().tolist()
            start = self._starts[bisect.bisect_right(self._starts, max(listed)) - 1]
            if start <= min(listed):
                return [start]
        remaining, found = without_broadcast(addresses).ravel(), []
        while remaining.size:
            found.append(self._starts[bisect.bisect_right(self._starts, int(remaining.max())) - 1])
            remaining = remaining[remaining < found[-1]]
        return found

    def block(self, start: int) -> Addresses:
        """All the addresses of the block that starts here."""
        following = bisect.bisect_right(self._starts, start)
        stop = self._starts[following] if following < len(self._starts) else self.size
        return np.arange(start, stop, dtype=np.int64)

    def constant(self, value: ArrayLike) -> Addresses:
        values = np.asarray(value, dtype=np.float64)
        key = values.tobytes()
        uniform = values.size > 0 and key == key[:8] * values.size
        key = key[:8] if uniform else key
        if key not in self._pool:
            self._pool[key] = block = self.allocate(() if uniform else (values.size,))
            if values.size:
                self.constants[block.item(0)] = np.frombuffer(key)
        if uniform:
            return spread(self._pool[key], values.shape)
        return self._pool[key].reshape(values.shape)

    def known(self, addresses: Addresses) -> NDArray[np.float64] | None:
        """The values at the addresses, if they are all constants."""
        blocks = self.blocks(addresses)
        if not all(block in self.constants for block in blocks):
            return None
        values = np.empty(addresses.shape)
        for block in blocks:
            stored = self.constants[block]
            inside = (addresses >= block) & (addresses < block + stored.size)
            values[inside] = stored[addresses[inside] - block]
        return values

    def apply(self, operation: str, *operands: Addresses | float) -> Addresses:
        """An elementwise operation, with NumPy's broadcasting."""
        arrays = [self.constant(a) if isinstance(a, float) else a for a in operands]
        shapes = {a.shape for a in arrays} - {()} or {()}
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop()
        args = tuple([spread(a, shape) for a in arrays])
        if 0 in shape:
            return self.allocate(shape)
        # Along an axis where every operand is broadcast, one result serves for all.
        varies = list(map(any, zip(*[a.strides for a in args], strict=True)))
        if not all(varies):
            args = tuple(a[tuple(slice(None if v else 1) for v in varies)] for a in args)
        out = self._simplify(operation, args)
        if out is None:
            out = self._apply_to_distinct(operation, args)
        if out is None:
            key = (operation, *(fingerprint(a.squeeze()) for a in args))
            if key not in self._shared:
                self._shared[key] = out = self.allocate(args[0].shape)
                statement = Statement(operation, out, args)
                self.items.append(statement)
                if operation == "select":
                    self._selections[out.item(0)] = statement
            out = self._shared[key]
            out = out if out.shape == args[0].shape else out.reshape(args[0].shape)
        return spread(out, shape)

    def copy(self, source: Addresses, out: Addresses | None = None) -> Addresses:
        out = self.allocate(source.shape) if out is None else out
        self.items.append(Statement("copy", out, (np.broadcast_to(source, out.shape),)))
        return out

    def call(
        self, kernel: str, shape: tuple[int, int], *args: Addresses, cost: float = 0.0
    ) -> Addresses:
        key = (kernel, shape, *map(fingerprint, args))
        if key not in self._shared:
            copies, self._shared[key] = tuple(map(self.copy, args)), self.allocate(shape)
            self.items.append(Call(kernel, self._shared[key], copies, cost))
        return self._shared[key]

    def reduce(
        self,
        operation: str,
        identity: float,
        x: Addresses,
        axes: Sequence[int],
        ordered: bool = True,
    ) -> Any:
        kept = tuple(n for axis, n in enumerate(x.shape) if axis not in axes)
        if x.size == np.prod(kept, dtype=np.int64):
            return x.reshape(kept)
        key = (operation, tuple(axes), fingerprint(x))
        if key not in self._shared:
            self._shared[key] = out = self.copy(self.constant(identity), self.allocate(kept))
            self.items.insert(0, self.items.pop())  # so that the total can join its terms' loop
            target = np.broadcast_to(np.expand_dims(out, tuple(axes)), x.shape)
            self.items.append(Statement(operation, target, (x,), True, ordered=ordered))
        return self._shared[key]

    def cumulate(self, operation: str, identity: float, x: Addresses, axis: int) -> Addresses:
        x = np.moveaxis(x, axis, 0)
        running = self.allocate((len(x) + 1, *x.shape[1:]))
        self.copy(self.constant(identity), running[0, ...])
        self.items.append(Statement(operation, running[1:], (running[:-1], x)))
        return np.moveaxis(running[1:], 0, axis)

    @contextlib.contextmanager
    def loop(self, length: int) -> Iterator[None]:
        """Record a loop's body. Its results live for one pass, so none is shared outside it."""
        outer, shared = self.items, dict(self._shared)
        self.items = []
        self.depth += 1
        yield
        self.depth -= 1
        outer.append(Loop(length, self.items))
        self.items, self._shared = outer, shared

    def row_of(self, rows: Addresses) -> Addresses:
        """In a loop's body, the row of the present pass."""
        row = self.allocate(rows.shape[1:])
        self.items.append(Statement("read", row, (rows,)))
        return row

    def _apply_to_distinct(self, operation: str, args: tuple[Addresses, ...]) -> Any:
        """Compute once for each distinct set of arguments, if indexing has repeated many."""
        size = args[0].size
        if size < 32 or any(2 * len(np.unique(a)) > size for a in args):
            return None
        distinct, places = np.unique(np.reshape(args, (-1, size)), axis=1, return_inverse=True)
        if 2 * distinct.shape[1] > size:
            return None
        return self.apply(operation, *distinct)[places.reshape(args[0].shape)]

    def _simplify(self, operation: str, args: tuple[Addresses, ...]) -> Addresses | None:
        if operation == "select":
            condition = self.known(args[0])
            return None if condition is None else np.where(condition != 0, args[1], args[2])
        if operation not in ("add", "sub", "mul", "div", "neg"):
            return None
        plain = self._without_identities(operation, args)
        return self._sink_into_selection(operation, args) if plain is None else plain

    def _without_identities(self, operation: str, args: tuple[Addresses, ...]) -> Addresses | None:
        if min([self.blocks(a)[-1] for a in args]) > self.one.item():  # no entry is 0 or 1
            return None
        zeros = [a == self.zero for a in args]
        if operation == "add" and (zeros[0] | zeros[1]).all():
            return np.where(zeros[0], args[1], args[0])
        if operation == "sub" and zeros[1].all():
            return args[0]
        if operation in ("mul", "div") and (args[1] == self.one).all():
            return args[0]
        if operation == "mul" and (args[0] == self.one).all():
            return args[1]
        if operation == "mul" and (zeros[0] | zeros[1]).all():
            return self.zero
        return None

    def _sink_into_selection(self, operation: str, args: tuple[Addresses, ...]) -> Any:
        """Rewrite ``select(c, x, 0) * y`` as ``select(c, x * y, 0)``, as PyTensor's rewriter does.

        The gradient of a branch not taken is such a product, and y may be NaN there.
        """
        for position in {"mul": (0, 1), "div": (0,), "neg": (0,)}.get(operation, ()):
            blocks = self.blocks(args[position])
            selection = self._selections.get(blocks[0]) if len(blocks) == 1 else None
            if selection is None:
                continue
            offsets = args[position] - blocks[0]
            condition, *branches = (np.asarray(a.ravel()[offsets]) for a in selection.args)
            for live in (0, 1):
                if (branches[1 - live] == self.zero).all():
                    operands = (*args[:position], branches[live], *args[position + 1 :])
                    branches[live] = self.apply(operation, *operands)
                    return self.apply("select", condition, *branches)
        return None


def spread(addresses: Addresses, shape: tuple[int, ...]) -> Addresses:
    """As `np.broadcast_to`, which is slow for the commonest cases."""
    addresses = np.asarray(addresses)
    if addresses.shape == shape:
        return addresses
    if addresses.size == 1:
        return np.ndarray(shape, np.int64, addresses.tobytes(), strides=(0,) * len(shape))
    return np.broadcast_to(addresses, shape)


def without_broadcast(addresses: Addresses) -> Addresses:
    if all(addresses.strides):
        return addresses
    return addresses[tuple(slice(None if stride else 1) for stride in addresses.strides)]


def fingerprint(addresses: Addresses) -> tuple[tuple[int, ...], bytes]:
    """Equal for equal arrays of addresses."""
    data = addresses.tobytes()
    return addresses.shape, data if len(data) < 256 else hashlib.sha256(data).digest()
