"""The directions in which `kernels.zigzag` moves a network's nodes.

Each changes one node of one year, along with the totals that it is part of. Two more kinds leave
what a survey sees as it is: such a node alone, which trades it for the totals' other parts; and,
where a survey sees several nodes as one, each of them for the next.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.dynamics.network.laws import YearLaws
from pymc_popssm.dynamics.network.network import Network
from pymc_popssm.dynamics.network.reads import coloured, free_reads
from pymc_popssm.kernels.zigzag import Directions

#: The nodes that one term reads each need a colour, and a sweep computes all terms for each colour.
#: Own terms need tens of colours too, so this keeps a sweep's cost of the same order.
MOST_LINKED = 64


def _with_totals(network: Network, year: YearLaws) -> Any:
    """A column for each node: itself, and the free nodes that it is added to or taken from."""
    size, groups = network.size, [group.nodes for group in year.groups]
    offsets = [cells[0] for cells in year.cells]
    reads = year.graph.reads(offsets, groups, size)[:, size:].multiply(year.is_free[:, None])
    (totals, parts), colour_of = reads.nonzero(), coloured(scipy.sparse.csr_array(reads))

    def offsets_at(now: Any) -> Any:
        return Evaluator(network.examples | {network.now: now})(year.offsets)

    signs, low = np.zeros(len(totals)), offsets_at(np.ones(size)) if len(totals) else 0
    for colour in np.unique(colour_of[parts]):
        chosen = colour_of[parts] == colour
        rises = np.nan_to_num(offsets_at(1.0 + (colour_of == colour)) - low)
        signs[chosen] = np.sign(rises)[totals[chosen]]
    added = scipy.sparse.csc_array((signs, (totals, parts)), (size, size))
    return scipy.sparse.eye_array(size, format="csc") + added


def _of_year(network: Network, year: YearLaws, reads: Any) -> Any:
    """A sparse matrix of nodes by directions. ``reads`` are those of the year's own nodes."""
    singles, is_real = _with_totals(network, year), network.is_real
    cells = scipy.sparse.csr_array(reads[network.size :] > 0).sorted_indices()
    rows, nodes = cells.nonzero()
    is_pair = (rows[1:] == rows[:-1]) & (is_real[nodes[1:]] == is_real[nodes[:-1]])
    more, fewer = np.unique([nodes[1:][is_pair], nodes[:-1][is_pair]], axis=1)
    is_part = year.is_drawn & (abs(singles).sum(axis=0) > 1)
    alone = scipy.sparse.eye_array(network.size, format="csc")[:, is_part]
    pairs = singles[:, more] - singles[:, fewer]
    every = scipy.sparse.hstack([singles[:, year.is_drawn], alone, pairs])
    every = scipy.sparse.csc_array(every)
    return every[:, ~year.is_drawn @ abs(every) == 0]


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


def directions(networks: Sequence[Network], links: Any) -> Directions:
    """For the nodes of all networks and years, end to end.

    ``links`` is a sparse matrix of terms by nodes. Its rows are the networks' terms and then any
    others, and it marks where a term reads a network that is not its own. No direction
    moves a node that is linked to over `MOST_LINKED` others.
    """
    *matrices, colours = zip(*map(_of_network, networks), strict=True)
    changes, terms = (scipy.sparse.csc_array(scipy.sparse.block_diag(each)) for each in matrices)
    colour_of = np.concatenate(colours)
    if links.nnz:
        terms.resize(links.shape[0], terms.shape[1])
        terms = scipy.sparse.csc_array(terms + links @ abs(changes))
        is_held = ((links > 0).sum(axis=1) > MOST_LINKED) @ links
        kept = np.flatnonzero(is_held @ abs(changes) == 0)
        changes, terms = changes[:, kept], terms[:, kept]
        colour_of = coloured(terms)
    order = np.argsort(colour_of, kind="stable")
    changes, terms = changes[:, order], terms[:, order]
    for each in (changes, terms):
        each.eliminate_zeros()
    starts = np.append(0, np.unique(colour_of, return_counts=True)[1].cumsum())
    lists = starts, changes.indptr, changes.indices, terms.indptr, terms.indices
    is_count = np.concatenate([np.tile(~each.is_real, each.n_years) for each in networks])
    is_real = is_count @ abs(changes) == 0
    return Directions._make([*(v.astype(np.uint64) for v in lists), changes.data, is_real])
