"""Choose how a fused loop uses vector instructions: along which axis, and how many lanes at a time.

We do this ourselves because the addresses show at once what LLVM would take seconds to prove.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from pymc_popssm.compile.elementary import INLINE
from pymc_popssm.compile.operations import is_call
from pymc_popssm.compile.schedule import FusedLoop, register_key, yields_register
from pymc_popssm.compile.tape import Addresses, Statement, Tape

#: The doubles in a vector register. A long loop of few statements takes two registers at a time.
VECTOR = 4
_FEW_STATEMENTS, _LONG = 60, 24
# In instructions: a pass of a loop, a call, an inline function, and loading part of what was just
# stored.
_PASS_COST, _CALL_COST, _INLINE_COST, _STALL_COST = 4, 60, 25, 60


@dataclasses.dataclass(frozen=True)
class Nest:
    """The loops take ``shape`` with ``axis`` innermost, ``width`` entries of it in each pass. If
    that leaves a remainder, the last pass overlaps the one before. With ``sums_inside``, the last
    of the other axes goes further in still, as every sum of the nest is along it."""

    shape: tuple[int, ...]
    axis: int
    width: int
    sums_inside: bool = False

    def arranged(self, addresses: Addresses, by_pass: bool = False) -> Addresses:
        """With an axis for each loop. ``by_pass`` keeps a first one for an enclosing loop."""
        shaped = addresses.reshape((-1,) * by_pass + self.shape)
        is_last = self.axis == len(self.shape) - 1
        return shaped if is_last else np.moveaxis(shaped, self.axis + by_pass, -1)


def step_along(addresses: Addresses, axis: int = -1) -> int | None:
    """The step between neighbours, if it is the same everywhere."""
    if addresses.shape[axis] == 1 or not addresses.strides[axis]:
        return 0
    if addresses.size == addresses.shape[axis] <= 64:  # Python is then quicker than NumPy
        first, *rest = addresses.ravel().tolist()
        step = rest[0] - first
        return step if rest == [first + step * i for i in range(1, addresses.size)] else None
    along = addresses.swapaxes(axis, -1)
    steps = along[..., 1:] - along[..., :-1]
    return steps.item(0) if (steps == steps.item(0)).all() else None


def may_reorder(statement: Statement, exact: bool) -> bool:
    return not (exact and statement.ordered) or statement.operation in ("min", "max")


def _keeps_apart(arrays: list[Addresses]) -> bool:
    """Whether no address is touched at two places along the last axis."""
    low = min(a.min() for a in arrays)
    owners = np.empty(max(a.max() for a in arrays) - low + 1, int)
    places = np.arange(arrays[0].shape[-1])
    for addresses in arrays:
        owners[addresses - low] = places
    return all((owners[addresses - low] == places).all() for addresses in arrays)


def _arrangements(shape: tuple[int, ...]) -> Iterator[Nest]:
    for axis in reversed(range(len(shape))):
        yield Nest(shape, axis, 1)
    for axis in range(len(shape) - 1):
        yield Nest((*shape[:axis], math.prod(shape[axis:])), axis, 1)


def in_lanes(fused: FusedLoop, lanes: int) -> Nest:
    """For a program in which every address holds a vector."""
    sums = [s.out for s in fused.statements if s.accumulate]
    inside = bool(sums and fused.shape) and all(step_along(out) == 0 for out in sums)
    return Nest((*fused.shape, lanes), len(fused.shape), lanes, inside)


def plan(fused: FusedLoop, tape: Tape, stored: set[int], exact: bool) -> Nest:
    statements, shape = fused.statements, fused.shape or (1,)
    plain = Nest(shape, len(shape) - 1, 1)
    if shape == (1,) or any(s.operation.startswith("scatter") for s in statements):
        return plain
    known, accesses, chains = set(), [], []
    for s in statements:
        block, is_read = tape.blocks(s.out)[0], s.operation == "read"
        for addresses in s.args:
            key = register_key(addresses)
            if key not in known:
                known.add(key)
                accesses.append((addresses, is_read))
                if block in tape.blocks(addresses):  # a running sum
                    chains.append([s.out, addresses])
        if yields_register(s):
            known.add(register_key(s.out))
        if block in stored:
            accesses.append((s.out, s.operation == "write"))
    n_inline = sum(s.operation in INLINE for s in statements)
    n_calls = sum(is_call(s.operation) or s.table is not None for s in statements)
    sums = [s.out for s in statements if s.accumulate and not may_reorder(s, exact)]

    def costs(nest: Nest) -> Iterator[tuple[float, Nest]]:
        is_in_order = nest.axis == len(nest.shape) - 1
        apart = chains + [[out] for out in sums if not is_in_order]
        if not all(_keeps_apart(list(map(nest.arranged, each))) for each in apart):
            return
        steps = [step_along(nest.arranged(*access)) for access in accesses]
        by_lane = sum(3 if s is None else 2 * (s not in (0, 1)) for s in steps)
        together = len(statements) + len(accesses) + _INLINE_COST * n_inline
        outs = [nest.arranged(s.out) for s in statements if s.accumulate]
        across = [step_along(out) for out in outs]
        inside = len(nest.shape) > 1 and bool(outs) and all(across) and not chains
        inside = inside and all(step_along(out, -2) == 0 for out in outs)
        n, n_in_memory = nest.shape[nest.axis], 0 if inside else sum(s != 0 for s in across)
        is_long = n >= _LONG and len(statements) <= _FEW_STATEMENTS
        for width in [*range(1, min(n, VECTOR) + 1), *[2 * VECTOR] * is_long]:
            each = together * math.ceil(width / VECTOR) + (width == 3) * len(accesses)
            each += _PASS_COST + width * (by_lane * (width > 1) + _CALL_COST * n_calls)
            total = each * math.ceil(n / width) + _STALL_COST * n_in_memory * bool(n % width)
            yield total / n, Nest(nest.shape, nest.axis, width, inside)

    options = [option for nest in _arrangements(shape) for option in costs(nest)]
    return min(options, key=lambda option: option[0], default=(0, plain))[1]
