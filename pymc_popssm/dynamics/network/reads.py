"""Which terms of a network's density each free node can change, and what can therefore move
together. The terms of a year are its nodes' laws, and then the cells of its surveys."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from pymc_popssm.dynamics.network.network import Network


def free_reads(network: Network) -> list[tuple[Any, Any]]:
    """By kind of year: which free nodes each term reads in the year before, and in its own."""
    size, found = network.size, []

    def through(kind: int) -> Any:
        year = network.years[kind]
        free, derived = (scipy.sparse.diags_array(v * 1.0) for v in (year.is_free, year.is_derived))
        return free + derived @ year.reads[:, size:]

    for kind, year in enumerate(network.years):
        free = scipy.sparse.diags_array(year.is_free * 1.0)
        own = free @ year.reads + scipy.sparse.hstack([0 * free, free])
        reads = scipy.sparse.vstack([own, network.survey_reads]).tocsr()
        found.append((reads[:, :size] @ (through(0) + through(1)), reads[:, size:] @ through(kind)))
    return found


def reach_outside(network: Network) -> NDArray[np.bool_]:
    """The nodes that can change a term of the model which is not the network's."""
    is_read, size = network.is_read_outside, network.size
    return is_read + sum(is_read @ y.reads[:, size:] * y.is_free for y in network.years) > 0


def coloured(touches: Any) -> NDArray[np.int64]:
    """A colour for each column of a sparse matrix, so that two of one colour share no row."""
    clashes, n = (touches.T @ touches).tocsr(), touches.shape[1]
    colour_of = np.full(n, -1)
    for i in range(n):
        taken = set(colour_of[clashes.indices[clashes.indptr[i] : clashes.indptr[i + 1]]])
        colour_of[i] = next(colour for colour in range(n) if colour not in taken)
    return colour_of
