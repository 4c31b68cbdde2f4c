"""Group a network's nodes into sites, and its sites into colours that can move together."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from pymc_popssm.dynamics.network.network import Network
from pymc_popssm.dynamics.network.reads import coloured, free_reads, reach_outside
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels import pools


def _sites(network: Network) -> Any:
    """A site is the nodes of one part that lie at one place along the stages' longest axis."""
    state = network.dynamics.state
    longest = max((n for v in state for n in v.type.shape), default=1)

    def along(shape: tuple[int, ...]) -> Any:
        axes = [i for i, n in enumerate(shape) if n == longest]
        return np.indices(shape)[axes[0]].ravel() if axes else np.full(int(np.prod(shape)), -1)

    place, is_read = np.full(network.size, -1), network.total_of >= 0
    place[network.total_of[is_read]] = np.concatenate([along(v.type.shape) for v in state])[is_read]
    for nodes, summands in (group for year in network.years for group in year.groups):
        if summands:
            others = nodes >= network.n_totals
            place[nodes[others]] = along(summands[0].draws[0].shape)[summands[0].cells[others, 0]]
    return pd.factorize(network.parts[0] * (longest + 1) + place)[0]


def lay_out(network: Network, is_held: Any) -> tuple[pools.Layout, Any]:
    """For the held nodes; and which streams have a cell that several sites share. Raises `Refusal`
    if an exact count ties several sites together."""
    site_of, size = np.full(network.size, -1), network.size
    site_of[is_held] = pd.factorize(_sites(network)[is_held])[0]
    n_sites, held = site_of.max() + 1, np.flatnonzero(is_held)
    members = scipy.sparse.csr_array((np.ones(len(held)), (held, site_of[held])), (size, n_sites))
    touches = [[(reads @ members) > 0 for reads in pair] for pair in free_reads(network)]

    is_tie = [(before + now).sum(axis=1) > 1 for before, now in touches]
    is_exact = np.array([stream.survey.counted is not None for stream in network.streams], bool)
    if is_tie[1][np.concatenate([network.is_rigid, is_exact[network.stream_of]])].any():
        raise Refusal(f"An exact count ties together the sites of {network.dynamics.name!r}.")

    is_shared = np.isin(range(len(is_exact)), network.stream_of[(is_tie[0] | is_tie[1])[size:]])
    in_shared = is_shared[network.stream_of]
    # Each term's place among the outputs of its program, and for a survey what it reads.
    place = np.append(
        range(size), np.where(in_shared, in_shared.cumsum(), (~in_shared).cumsum()) - 1
    )
    reads = np.append(
        [pools.BOTH] * size, np.where(in_shared, pools.SHARED_SURVEY, pools.OWN_SURVEY)
    )

    colour_of = coloured(scipy.sparse.vstack([before + now for before, now in touches]))
    order = np.argsort(colour_of, kind="stable")
    number, colours = np.argsort(order), np.arange(colour_of.max() + 2)

    nodes: list[Any] = []
    terms: list[Any] = []
    node_starts, term_starts = [], []
    for year, (before, now) in zip(network.years, touches, strict=True):
        free = np.flatnonzero(year.is_free & is_held)
        free = free[np.argsort(number[site_of[free]], kind="stable")]
        starts = np.searchsorted(number[site_of[free]], np.arange(n_sites + 1))
        node_starts.append(sum(map(len, nodes)) + starts)
        nodes.append(free)
        both = (2 * now.astype(int) + before).tocoo()
        term, site = both.coords
        what = np.where(both.data > 1, reads[term], pools.BEFORE)
        listed = np.argsort(number[site], kind="stable")
        term_starts.append(sum(map(len, terms)) + np.searchsorted(colour_of[site[listed]], colours))
        terms.append(np.column_stack([place[term], number[site], what])[listed])

    is_read = (reach_outside(network) @ members > 0)[order]
    return pools.Layout(
        np.searchsorted(colour_of[order], colours),
        np.array(node_starts),
        np.concatenate(nodes),
        np.array(term_starts),
        np.concatenate(terms).astype(np.int64),
        network.is_real,
        is_read,
    ), is_shared
