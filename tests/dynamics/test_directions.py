"""The directions of a network, against the terms that they are seen to change."""

import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.sparse

from pymc_popssm.compile.graphs import Evaluator, placeholder
from pymc_popssm.compile.program import Program
from pymc_popssm.dynamics.network.directions import directions
from pymc_popssm.samplers.filters.sites import SiteView
from tests import small_sites


def network_of(build):
    model = build().model
    return SiteView(model, [rv for rv in model.free_RVs if "_path_" in rv.name])


def directions_of(network):
    return directions([network], scipy.sparse.csr_array((0, network.n_years * network.size)))


def listed(starts, entries):
    return np.split(entries.astype(int), starts[1:-1].astype(int))


@pytest.mark.long
@pytest.mark.parametrize(
    "build",
    [
        small_sites.two_stages,
        small_sites.three_stages,
        small_sites.coupled_patches,
        small_sites.moving_by_origin,
    ],
)
def test_each_lists_all_the_terms_that_it_changes_and_shares_none_within_a_colour(build):
    view = network_of(build)
    network, found, example = view.network, directions_of(view.network), Evaluator()
    given = {v: np.asarray(example(graph)) for v, graph in view.given.items()}
    given = {v: pt.constant(x, dtype=v.dtype) for v, x in given.items()}
    symbol = placeholder("float64", (network.n_years, network.size))
    whole, wanted = network.completed(symbol, given), pt.ones(symbol.type.shape)
    graphs = [network.logp_by_year(whole, given, wanted), network.survey_logp(whole, given)]
    terms = Program([symbol], [pt.concatenate(graphs, axis=1)], [symbol.type.shape])
    touched, moved = listed(found.term_starts, found.terms), listed(found.node_starts, found.nodes)
    n_changed = 0
    for nodes in np.random.default_rng(1).integers(0, 3, (10, *symbol.type.shape)):
        for own, places, changes in zip(
            touched, moved, listed(found.node_starts, found.changes), strict=True
        ):
            shifted = nodes.copy()
            shifted.flat[places] += changes
            changed = np.flatnonzero(
                ~np.isclose(terms(nodes)[0], terms(shifted)[0], equal_nan=True)
            )
            assert set(changed) <= set(own)
            n_changed += len(changed)
    assert n_changed > 100
    for colour in listed(found.colours, np.arange(len(touched))):
        assert np.bincount(np.concatenate([touched[i] for i in colour])).max() == 1


@pytest.mark.long
@pytest.mark.parametrize(
    ("build", "pair", "count"),
    [
        (small_sites.two_stages, (1, 1), 3 * 2),  # those that stay young, with all the young
        (small_sites.three_stages, (-1, 1), 3 * 4),  # two stages that are counted together
    ],
)
def test_each_site_and_year_has_a_direction_for_two_nodes_that_are_tied(build, pair, count):
    found = directions_of(network_of(build).network)
    pairs = [
        tuple(sorted(each)) for each in listed(found.node_starts, found.changes) if len(each) > 1
    ]
    assert pairs == [pair] * count
