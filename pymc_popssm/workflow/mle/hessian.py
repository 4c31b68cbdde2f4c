"""The Lagrangian's sparse Hessian in the latent entries of a position: where it is not zero, which
entries can be probed together, and its factors.

The latent entries are the random ones, the stages and their multipliers, in that order. The
*curvature* is minus the Hessian. Elimination goes back through the years, and takes a year's stages
with their multipliers before its latent normals. That substitutes the transition for each stage, so
the random entries' pivots are those of the Hessian in them alone, and every other pivot is one.
"""

from typing import Any

import numpy as np
import scipy.sparse

from pymc_popssm.kernels import elimination
from pymc_popssm.samplers.shared.posterior import Vector


def _coloured(pattern: Any, read: Any) -> Any:
    """Greedy colours, such that no column shares a row with an entry that is read from another of
    its colour (Curtis, Powell and Reid 1974)."""
    conflicts = (read.T @ pattern + pattern.T @ read).tocsr()
    colours = np.full(pattern.shape[1], -1)
    for j in np.argsort(-np.diff(conflicts.indptr), kind="stable"):
        taken = colours[conflicts.indices[conflicts.indptr[j] : conflicts.indptr[j + 1]]]
        is_taken = np.zeros(taken.max(initial=-1) + 3, bool)
        is_taken[taken] = True
        colours[j] = is_taken.argmin()
    return colours


class Sparsity:
    """``pattern`` has a row for each latent entry, and a column for each but the multipliers.

    Of two mirrored entries, only that in the fuller column is read, so an effect that all sites
    share costs one colour. Those entries are ``rows`` and ``columns``.
    """

    def __init__(self, pattern: Any, years: Any, n_random: int) -> None:
        (size, n), self.n_random = pattern.shape, n_random
        square = pattern[:n] + pattern[:n].T + scipy.sparse.eye_array(n, dtype=bool)
        ties = pattern[n:] + scipy.sparse.eye_array(size - n, n, k=n_random, dtype=bool)
        self.pattern = pattern = scipy.sparse.vstack([square, ties], format="csc")
        fullness = np.diff(pattern.indptr)
        rank = np.concatenate([fullness * n + np.arange(n), np.full(size - n, -1)])
        rows, columns = pattern.nonzero()
        is_read = rank[rows] <= rank[columns]
        self.rows, self.columns = rows, columns = rows[is_read], columns[is_read]
        read = scipy.sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), pattern.shape)
        self.colours = _coloured(pattern, read)

        # Of the effects, those that meet few others go first, as they fill in least.
        kind = np.repeat([2, 0, 1], [n_random, size - n, size - n])
        years = np.concatenate([years, years[n_random:]])
        self._column_order = np.lexsort([np.where(years < 0, rank, 0), kind, -years])
        partner = np.r_[:n_random, n:size, n_random:n]
        self._row_order = partner[self._column_order]
        row_of, column_of = np.argsort(self._row_order), np.argsort(self._column_order)
        at = row_of[np.r_[rows, columns]], column_of[np.r_[columns, rows]]
        matrix = scipy.sparse.csr_array((np.ones(len(at[0]), bool), at), (size, size))
        self.layout = elimination.lay_out(matrix.indptr.astype(int), matrix.indices.astype(int))
        starts, filled, diagonal = self.layout
        keys = np.repeat(np.arange(size), np.diff(starts)) * size + filled
        self._places = np.searchsorted(keys, at[0].astype(np.int64) * size + at[1]).reshape(2, -1)
        self._pivots, self._work = diagonal[column_of[:n_random]], np.empty(size)
        self._column_of, own = column_of, np.flatnonzero(rows == columns)
        #: Where each column's diagonal entry is among those that are read.
        self.diagonal = own[np.argsort(rows[own])]

    def factors(self, entries: Vector) -> Vector:
        """Of the curvature with these entries."""
        values = np.zeros(len(self.layout[1]))
        values[self._places] = entries
        elimination.factorise(self.layout, values, self._work)
        return values

    def pivots(self, factors: Vector) -> Vector:
        """By random entry. At a maximum all are positive, and their product is the determinant."""
        return factors[self._pivots]

    def inverse(self, factors: Vector) -> Vector:
        """The entries of the inverse at the places of those that are read."""
        out = np.zeros(len(factors))
        elimination.selected_inverse(self.layout, factors, out, self._work)
        return out[self._places[0]]

    def solve(self, factors: Vector, sides: Vector, upper_only: bool = False) -> Vector:
        """For a vector, or for each row. With the upper factor alone, a random entry's side is its
        pivot times its departure from its mean given earlier years, and a multiplier's is the gap
        that its stage is to close."""
        work = np.atleast_2d(sides).take(self._row_order, axis=1)
        elimination.substitute(self.layout, factors, work, upper_only)
        return work.take(self._column_of, axis=1).reshape(sides.shape)
