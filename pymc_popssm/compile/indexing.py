"""Indexing on a tape: free when the indices are constants, a gather or scatter otherwise."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pymc_popssm.compile.scalars import Unsupported
from pymc_popssm.compile.tape import Addresses, Statement, Tape


@dataclasses.dataclass
class RunTimeIndex:
    """Integer indices whose values are not known until the program runs."""

    addresses: Addresses


def _zeroed(index: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(np.zeros_like(i.addresses) if isinstance(i, RunTimeIndex) else i for i in index)


def _run_time_entries(shape: Sequence[int], index: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    """For each run-time index: its axis, and which of its values selects each element.

    NumPy's own indexing, applied to probes, says which that is.
    """
    zeroed, axis = _zeroed(index), 0
    for place, entry in enumerate(index):
        if isinstance(entry, RunTimeIndex):
            count = entry.addresses.size
            along = entry.addresses.reshape((count,) + (1,) * (len(shape) - axis - 1))
            probe = np.broadcast_to(along, (*shape[:axis], count, *shape[axis + 1 :]))
            order = np.arange(count).reshape(entry.addresses.shape)
            yield axis, np.asarray(probe[(*zeroed[:place], order, *zeroed[place + 1 :])])
        if entry is not None:
            axis += entry.ndim if getattr(entry, "dtype", None) == np.bool_ else 1


def _flat_positions(tape: Tape, shape: Sequence[int], index: Sequence[Any]) -> Addresses:
    """Record the row-major position that each selected element has; NaN if out of range."""
    positions = tape.constant(np.arange(int(np.prod(shape))).reshape(shape)[_zeroed(index)])
    for axis, value in _run_time_entries(shape, index):
        length, negative = float(shape[axis]), tape.apply("lt", value, 0.0)
        value = tape.apply("select", negative, tape.apply("add", value, length), value)
        inside = tape.apply("min", tape.apply("le", 0.0, value), tape.apply("lt", value, length))
        offset = tape.apply("mul", value, float(np.prod(shape[axis + 1 :])))
        positions = tape.apply("add", positions, tape.apply("select", inside, offset, np.nan))
    return positions


def options(x: Addresses, index: Sequence[Any]) -> list[Addresses]:
    """For an index with one run-time entry: that entry, and ``x[index]`` at each of its values."""
    _is_constant(index)
    [(axis, value)] = _run_time_entries(x.shape, index)
    zeroed = _zeroed(index)
    return [value, *(np.asarray(np.roll(x, -i, axis)[zeroed]) for i in range(x.shape[axis]))]


def _is_constant(index: Sequence[Any]) -> bool:
    for entry in index:
        if isinstance(entry, slice) and not _is_constant((entry.start, entry.stop, entry.step)):
            raise Unsupported("a slice whose bounds change at run time")
    return not any(isinstance(entry, RunTimeIndex) for entry in index)


def take(tape: Tape, x: Addresses, index: Sequence[Any]) -> Addresses:
    """``x[index]``."""
    if _is_constant(index):
        return np.asarray(x[tuple(index)])
    positions = _flat_positions(tape, x.shape, index)
    table, out = tape.copy(x), tape.allocate(positions.shape)
    tape.items.append(Statement("gather", out, (positions,), table=table))
    return out


def put(tape: Tape, x: Addresses, y: Addresses, index: Sequence[Any], add: bool) -> Addresses:
    """A copy of x with y stored in, or added to, ``x[index]``."""
    if not _is_constant(index):
        positions = _flat_positions(tape, x.shape, index)
        out, args = tape.copy(x), (positions, np.broadcast_to(y, positions.shape))
        tape.items.append(Statement("scatter_add" if add else "scatter_set", out, args, table=out))
        return out
    selected = np.arange(x.size).reshape(x.shape)[tuple(index)]
    if add and len(np.unique(selected)) < np.size(selected):
        out = tape.copy(x)
        target = out[tuple(index)]
        tape.items.append(
            Statement("add", target, (np.broadcast_to(y, target.shape),), accumulate=True)
        )
        return out
    out = x.copy()
    out[tuple(index)] = tape.apply("add", np.asarray(x[tuple(index)]), y) if add else y
    return out
