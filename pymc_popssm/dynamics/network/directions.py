"""The directions in which `kernels.zigzag` moves a network's nodes.

Each changes one node of one year, along with the totals that it is part of. Where a survey sees
several nodes as one, there are also directions that trade each for the next, which it cannot see.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.dynamics.network.laws import YearLaws
from pymc_popssm.dynamics.network.network import Network
from pymc_popssm.dynamics.network.reads import coloured, free_reads, reach_outside
from pymc_popssm.kernels.zigzag import Directions


def _with_totals(network: Network, year: YearLaws) -> Any:
    """A column for each node: itself, and the free nodes that it is added to or taken from."""
    size, groups = network.size, [group.nodes for group in year.groups]
    offsets = [cells[0] for cells in year.cells]
    totals, parts = year.graph.reads(offsets, groups, size)[:, size:].nonzero()
    signs = np.zeros(len(totals))
    for nodes in groups:
        chosen = np.isin(parts, nodes) & year.is_free[totals]
        if chosen.any():
            low, high = (
                Evaluator(network.examples | {network.now: now})(year.offsets)
                for now in (np.ones(size), 1.0 + np.isin(np.arange(size), nodes))
            )
            signs[chosen] = np.sign(np.nan_to_num(high - low))[totals[chosen]]
    added = scipy.sparse.csc_array((signs, (totals, parts)), (size, size))
    return scipy.sparse.eye_array(size, format="csc") + added


def _of_year(network: Network, year: YearLaws, reads: Any) -> Any:
    """A sparse matrix of nodes by directions. ``reads`` are those of the year's own nodes."""
    singles, is_real = _with_totals(network, year), network.is_real
    cells = scipy.sparse.csr_array(reads[network.size :] > 0).sorted_indices()
    rows, nodes = cells.nonzero()
    is_pair = (rows[1:] == rows[:-1]) & (is_real[nodes[1:]] == is_real[nodes[:-1]])
    more, fewer = np.unique([nodes[1:][is_pair], nodes[:-1][is_pair]], axis=1)
    every = scipy.sparse.hstack([singles[:, year.is_drawn], singles[:, more] - singles[:, fewer]])
    every = scipy.sparse.csc_array(every)
    return every[:, (reach_outside(network) | ~year.is_drawn) @ abs(every) == 0]


def _of_network(network: Network) -> tuple[Any, Any, Any]:
    """Sparse matrices of nodes by directions, and of terms by directions; and those' colours."""
    n_years, reads = network.n_years, free_reads(network)
    by_kind = [
        _of_year(network, *pair) for pair in zip(network.years, (r[1] for r in reads), strict=True)
    ]
    own = [abs(reads[k][1]) @ abs(v) for k, v in enumerate(by_kind)]
    later = [abs(reads[1][0]) @ abs(v) for v in by_kind]
    # A term reads two years, so directions of alternate years share none.
    colours = [coloured(scipy.sparse.vstack(pair)) for pair in zip(own, later, strict=True)]
    kinds = np.minimum(np.arange(n_years), 1)
    colour_of = np.concatenate([2 * colours[kind] + t % 2 for t, kind in enumerate(kinds)])

    def over_years(blocks: list[Any]) -> Any:
        return scipy.sparse.block_diag([blocks[kind] for kind in kinds], format="csr")

    n_terms = own[0].shape[0]
    next_year = scipy.sparse.eye_array(n_years * n_terms, k=-n_terms)
    return over_years(by_kind), over_years(own) + next_year @ over_years(later), colour_of


def directions(networks: Sequence[Network]) -> Directions:
    """For the nodes and the terms of all networks and years, end to end. No direction changes a
    term of the model that is not its own network's."""
    *matrices, colours = zip(*map(_of_network, networks), strict=True)
    colour_of = np.concatenate(colours)
    order = np.argsort(colour_of, kind="stable")
    changes, terms = (
        scipy.sparse.csc_array(scipy.sparse.block_diag(blocks))[:, order] for blocks in matrices
    )
    for each in (changes, terms):
        each.eliminate_zeros()
    starts = np.append(0, np.unique(colour_of, return_counts=True)[1].cumsum())
    lists = starts, changes.indptr, changes.indices, terms.indptr, terms.indices
    is_count = np.concatenate([np.tile(~each.is_real, each.n_years) for each in networks])
    is_real = is_count @ abs(changes) == 0
    return Directions._make([*(v.astype(np.uint64) for v in lists), changes.data, is_real])
