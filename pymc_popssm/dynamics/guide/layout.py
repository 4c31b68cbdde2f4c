"""Index tables that keep a guide's cost in proportion to the cells and the draws that they read.

``reads[cell, element]`` says whether the prediction of a survey's cell depends on an element.
"""

import collections
import dataclasses
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

Index = NDArray[np.int64]
Pattern = NDArray[np.bool_]

_MAX_GROUP = 6
#: A slope of this share of another carries a sixteenth of its information.
_WEAK = 0.25


def colours(reads: Pattern) -> Index:
    """A colour for each cell. Cells of one colour share no element, so one gradient serves all."""
    found: list[int] = []
    taken: list[Pattern] = []
    for row in reads:
        colour = next((i for i, used in enumerate(taken) if not (used & row).any()), len(taken))
        if colour == len(taken):
            taken.append(np.zeros_like(row))
        taken[colour] |= row
        found.append(colour)
    return np.array(found)


def _tangles(reads: Pattern) -> tuple[Index, Pattern]:
    """A label for each cell, which those that are linked by elements share; and whether it is one
    of too many to weigh jointly."""
    matrix = scipy.sparse.csr_array(reads, dtype=float)
    labels = connected_components(matrix @ matrix.T)[1]
    return labels, np.bincount(labels)[labels] > _MAX_GROUP


def weak(slopes: NDArray[np.floating]) -> Pattern:
    """Those of a large tangle that say far less of an element than another cell does, as when a few
    animals move to each of many regions. To follow them all would cost the cube of the regions."""
    shares = abs(slopes) / (abs(slopes).max(axis=1, keepdims=True) + 1e-300)
    return (slopes != 0) & _tangles(slopes != 0)[1][:, None] & (shares < _WEAK * shares.max(axis=0))


def _groups(reads: Pattern) -> Iterator[list[int]]:
    """Cells that are weighed jointly. In a large tangle, only those that read the same elements
    are: the rest count as independent, which costs speed only."""
    (labels, is_large), groups = _tangles(reads), collections.defaultdict(list)
    for cell in np.flatnonzero(reads.any(axis=1)):
        groups[labels[cell], reads[cell].tobytes() if is_large[cell] else b""].append(int(cell))
    yield from groups.values()


def padded(rows: list[list[int]], filler: int) -> Index:
    table = np.full((len(rows), max(1, *map(len, rows))), filler)
    for i, row in enumerate(rows):
        table[i, : len(row)] = row
    return table


@dataclasses.dataclass
class Groups:
    """Groups of about one size: ``cells`` by group, and ``elements`` by turn and group.

    An element of -1 is padding.
    """

    cells: Index
    elements: Index


def grouped(reads: Pattern, order: Index) -> list[Groups]:
    """``order`` lists the elements as they are drawn."""
    alike = collections.defaultdict(list)
    for cells in _groups(reads):
        elements = order[reads[cells].any(axis=0)[order]].tolist()
        alike[len(cells), (len(elements) - 1).bit_length()].append((cells, elements))
    return [
        Groups(np.array([cells for cells, _ in each]), padded([e for _, e in each], -1).T)
        for each in alike.values()
    ]


@dataclasses.dataclass
class Rounds:
    """A draw's elements, by round and place in it. No two in a round share a cell.

    ``cells`` and ``totals`` are positions among the ``n_entries`` remainders of `GuidedDraw`.
    ``pairs`` are positions among the slopes and gains, or -1. ``places`` undoes ``elements``.
    """

    elements: Index
    cells: Index
    totals: Index
    pairs: Index
    places: Index
    n_entries: int


def in_rounds(
    order: Index, pairs: list[list[tuple[int, int]]], rows: Index | None, n_cells: int
) -> Rounds:
    """``pairs`` has each element's cells, with their positions. ``rows`` says which total each
    element of a multinomial is split from."""
    totals = np.full(len(order), n_cells) if rows is None else n_cells + 1 + rows
    rounds: list[list[int]] = [[]]
    last: dict[int, int] = {}
    for element in sorted(order.tolist(), key=lambda e: rows is None and not pairs[e]):
        needs = [cell for cell, _ in pairs[element]] + ([] if rows is None else [totals[element]])
        turn = 1 + max((last.get(entry, -1) for entry in needs), default=-1)
        if not needs:
            turn = int(np.argmin(list(map(len, rounds))))
        if turn == len(rounds):
            rounds.append([])
        rounds[turn].append(element)
        last |= dict.fromkeys(needs, turn)
    table = padded(rounds, -1)
    cells = padded([*([cell for cell, _ in each] for each in pairs), []], n_cells)[table]
    positions = padded([*([at for _, at in each] for each in pairs), []], -1)[table]
    places = np.argsort(table, axis=None, kind="stable")[(table < 0).sum() :]
    size = int(totals.max()) + 1
    return Rounds(table.clip(0), cells, np.append(totals, n_cells)[table], positions, places, size)
