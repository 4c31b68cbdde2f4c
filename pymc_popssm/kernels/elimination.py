"""Gaussian elimination of a sparse matrix, in the order given and with no pivoting.

A ``layout`` is ``(starts, columns, diagonal)``: compressed rows with sorted columns, which have
room for every entry that elimination fills in, and the place of each row's diagonal entry. ``work``
has an entry for each row.
"""

from typing import Any

import numpy as np

from pymc_popssm.kernels.jit import allocating_kernel, kernel


@allocating_kernel
def lay_out(own_starts: Any, own_columns: Any) -> Any:
    """The layout for a matrix with these compressed rows, which include its diagonal."""
    n = len(own_starts) - 1
    starts, diagonal = np.zeros(n + 1, np.int64), np.zeros(n, np.int64)
    columns, last_row, p = np.empty(n, np.uint32), np.full(n, -1), 0
    for i in range(n):
        for q in range(own_starts[i], own_starts[i + 1]):
            last_row[own_columns[q]] = i
        if p + n > len(columns):
            columns = np.concatenate((columns, columns))
        for k in range(n):
            if last_row[k] != i:
                continue
            if k < i:
                for q in range(diagonal[k], starts[k + 1]):
                    last_row[columns[q]] = i
            elif k == i:
                diagonal[i] = p
            columns[p] = k
            p += 1
        starts[i + 1] = p
    return starts, columns[:p].copy(), diagonal


@kernel
def factorise(layout: Any, values: Any, work: Any) -> None:
    """Replace the matrix with L and U. The diagonal is that of U."""
    starts, columns, diagonal = layout
    for i in range(len(diagonal)):
        for p in range(starts[i], starts[i + 1]):
            work[columns[p]] = values[p]
        for p in range(starts[i], diagonal[i]):
            k = columns[p]
            work[k] = ratio = work[k] / values[diagonal[k]]
            for q in range(diagonal[k] + 1, starts[k + 1]):
                work[columns[q]] -= ratio * values[q]
        for p in range(starts[i], starts[i + 1]):
            values[p] = work[columns[p]]


@kernel
def selected_inverse(layout: Any, factors: Any, out: Any, work: Any) -> None:
    """The inverse's transpose, at the layout's entries. That is the gradient of the
    log-determinant, so this is `factorise` differentiated in reverse. ``out`` must be zeros."""
    starts, columns, diagonal = layout
    for i in range(len(diagonal) - 1, -1, -1):
        out[diagonal[i]] += 1 / factors[diagonal[i]]
        for p in range(starts[i], starts[i + 1]):
            work[columns[p]] = out[p]
        for p in range(diagonal[i] - 1, starts[i] - 1, -1):
            k, ratio = columns[p], factors[p]
            slope = work[k]
            for q in range(diagonal[k] + 1, starts[k + 1]):
                slope -= work[columns[q]] * factors[q]
                out[q] -= ratio * work[columns[q]]
            work[k] = slope / factors[diagonal[k]]
            out[diagonal[k]] -= work[k] * ratio
        for p in range(starts[i], starts[i + 1]):
            out[p] = work[columns[p]]


@kernel
def substitute(layout: Any, factors: Any, sides: Any, upper_only: bool) -> None:
    """Solve with LU, or with U alone, in place, for each row of ``sides``."""
    starts, columns, diagonal = layout
    for j in range(len(sides)):
        for i in range(0 if upper_only else len(diagonal)):
            rest = sides[j, i]
            for p in range(starts[i], diagonal[i]):
                rest -= factors[p] * sides[j, columns[p]]
            sides[j, i] = rest
        for i in range(len(diagonal) - 1, -1, -1):
            rest = sides[j, i]
            for p in range(diagonal[i] + 1, starts[i + 1]):
                rest -= factors[p] * sides[j, columns[p]]
            sides[j, i] = rest / factors[diagonal[i]]
