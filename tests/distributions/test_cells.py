import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import integrate, stats

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.samplers.shared.results import inference_data
from tests.helpers import (
    assert_gradient,
    assert_matches,
    draw,
    enumerate_posterior,
    pointwise,
    sample,
    total_logp,
    years,
)

GAP = [np.nan] * 3
Y = np.array([[[2, 1, 0], [0, 3, 1]], [[0, 0, 0], GAP], [[4, 1, np.nan], [1, 0, 2]]])
CELLS = np.random.default_rng(1).uniform(0.05, 0.3, Y.shape)
N, ONE = np.arange(150), {"x": np.zeros(1)}
EDGES = np.array([0.0, 10, 50, 60, 300])
CURVES = {
    "half-normal": lambda x, sigma, shape: np.exp(-(x**2) / (2 * sigma**2)),
    "exponential": lambda x, sigma, shape: np.exp(-x / sigma),
    "hazard-rate": lambda x, sigma, shape: -np.expm1(-((x / sigma) ** -shape)),
}


def given_each_abundance(y, cells, abundances=N):
    """A multinomial whose last cell has the animals that were not counted."""
    y, cells = y[~np.isnan(y)], cells[~np.isnan(y)]
    rows = [[*y, n - y.sum()] for n in abundances]
    return np.nan_to_num(stats.multinomial.pmf(rows, abundances, [*cells, 1 - cells.sum()]))


def joint(y, cells):
    prior = stats.nbinom.pmf(N, 2, 0.2)
    sites = zip(y, np.broadcast_to(cells, y.shape), strict=True)
    return np.array([prior * np.prod(list(map(given_each_abundance, *v)), axis=0) for v in sites])


def build(observed, cells, *detection, **options):
    with pm.Model() as model:
        abundance = pm.NegativeBinomial.dist(n=2, p=0.2)
        cells = cells * (1 + pm.Flat("x", shape=1)[0])
        ps.NMixture("y", abundance, *detection, cells=cells, observed=observed, **options)
    return model


@pytest.mark.long
@pytest.mark.parametrize(
    ("y", "cells", "available"),
    [(Y, CELLS, 0.8), (Y[:2], CELLS[0, 0], 0.8), (Y[:2], CELLS[0], 1), (Y[:, 1], CELLS[:, 1], 1)],
)
def test_the_likelihood_is_the_sum_over_abundances(y, cells, available):
    model = build(y, cells, None if available == 1 else available)
    for value in (y // 2, y):
        visits = value.reshape(len(y), -1, 3)
        chances = np.broadcast_to(cells * available, y.shape).reshape(visits.shape)
        expected = np.log(joint(visits, chances).sum(axis=1))
        found = pointwise(model, ONE, None if value is y else value)
        np.testing.assert_allclose(found, expected, atol=1e-8)
    assert total_logp(model, ONE)[0] == pytest.approx(expected.sum())


@pytest.mark.long
@pytest.mark.parametrize("key", CURVES)
def test_the_gradient(key):
    with pm.Model() as model:
        x = pt.exp(pm.Flat("x", shape=2))
        shape = 2.5 * x[1] if key == "hazard-rate" else None
        cells = ps.distance_cells(
            [0, 1, 2, 4], x[0] * np.array([[1], [2], [3]]), "line", key, shape
        )
        ps.NMixture("y", pm.Poisson.dist(5), 0.7, cells=cells, observed=Y)
    assert_gradient(model, {"x": np.zeros(2)})


@pytest.mark.long
def test_abundances_are_recovered():
    model = build(Y, CELLS)
    idata = inference_data(model, {"x": np.zeros((2, 4000, 1))}, {})
    found = ps.n_mixture_abundance(idata, model=model, random_seed=1)["y"]
    for site, chances in enumerate(joint(Y, CELLS)):
        assert_matches(found[..., site], N, chances / chances.sum())


def test_draws_share_each_sites_abundance():
    cells, observed = (
        np.array([0.3, 0.1, 0.2]),
        np.tile([[1, 1, 1], [1, np.nan, 1]], (20_000, 1, 1)),
    )
    with pm.Model():
        y = draw(ps.NMixture("y", pm.Poisson.dist(6), cells=cells, observed=observed), 1)
    assert np.isnan(y[:, 1, 1]).all()
    expected = np.diag(6 * cells[[0, 2, 0]])
    expected[2, :2] = expected[:2, 2] = 6 * 0.3 * cells[[0, 2]]
    np.testing.assert_allclose(np.cov(y.reshape(-1, 6)[:, [0, 2, 3]].T), expected, atol=0.08)


@pytest.mark.parametrize("transect", ["line", "point"])
@pytest.mark.parametrize(
    ("key", "shape"),
    [("half-normal", None), ("exponential", None), *(("hazard-rate", b) for b in (0.5, 2, 20))],
)
def test_each_curve_is_integrated_over_each_band(transect, key, shape):
    sigmas, power = np.array([3.0, 55.0, 4000.0]), 1 + (transect == "point")
    found = Evaluator()(ps.distance_cells(EDGES, sigmas, transect, key, shape))

    def band(sigma, a, b):
        def weighted(x):
            return CURVES[key](x, sigma, shape) * power * x ** (power - 1) / 300**power

        return integrate.quad(weighted, a, b, epsabs=0, epsrel=1e-9, points=[np.clip(sigma, a, b)])

    expected = [[band(s, *EDGES[i : i + 2])[0] for i in range(4)] for s in sigmas]
    np.testing.assert_allclose(found, expected, rtol=1e-5 if shape else 1e-9)


@pytest.mark.parametrize("transect", ["line", "point"])
def test_a_tiny_scale_leaves_a_slope_to_follow(transect):
    with pm.Model() as model:
        cells = ps.distance_cells(EDGES, pt.exp(pm.Flat("x", shape=1)[0]), transect)
        ps.NMixture("y", pm.Poisson.dist(5), cells=cells, observed=[[0, 1, 2, 1]])
    value, [slope] = total_logp(model, ONE)
    assert np.isfinite(value)
    assert slope == pytest.approx(10**2 + 2 * 50**2 + 60**2, rel=0.01)


def test_removal_cells():
    for given, passes, expected in [
        ([0.5, 0.2, 1.0], 3, [0.5, 0.1, 0.4]),
        ([0.5, 1.0], 3, [[0.5, 0.25, 0.125], [1, 0, 0]]),
        (0.5, [2, 1], [0.75, 0.125]),
    ]:
        np.testing.assert_allclose(Evaluator()(ps.removal_cells(given, passes)), expected)


def test_labelled_counts_are_matched_to_the_sites():
    coords = {"site": list("abc"), "visit": [1, 2], "band": ["near", "middle", "far"]}
    dataset = xr.DataArray(Y, coords).to_dataset("band")
    expected = np.log(joint(Y, CELLS).sum(axis=1))
    for observed in (dataset, dataset.to_dataframe()):
        with pm.Model() as model:
            cells = xr.DataArray(CELLS, coords)[::-1]
            ps.NMixture("y", pm.NegativeBinomial.dist(n=2, p=0.2), cells=cells, observed=observed)
        np.testing.assert_allclose(pointwise(model, {}), expected)


@pytest.mark.long
@pytest.mark.parametrize("step", [None, ps.CountHMC])
def test_cells_survey_a_population(step):
    counts, states = np.array([[3, 1, 1], GAP, [2, 2, np.nan], [4, 0, 1]]), np.arange(45)
    with pm.Model(coords=years(4)) as model:
        p = pm.Beta("p", 4, 4)
        fish = ps.Population(
            "fish",
            {"all": pm.Poisson.dist(7)},
            lambda n: {"all": pm.Poisson.dist(2 + 0.7 * n["all"])},
            time="year",
        )
        fish.observe("y", lambda n: ps.CellCounts.dist(n["all"], ps.removal_cells(p, 3)), counts)

    def system(p):
        seen = [given_each_abundance(y, p * (1 - p) ** np.arange(3), states) for y in counts]
        moves = stats.poisson.pmf(states, 2 + 0.7 * states[:, None])
        return stats.poisson.pmf(states, 7), moves, seen

    nodes, weights, by_year = enumerate_posterior(stats.beta(4, 4).pdf, system, 20)
    idata = sample(model, 1500, step=step and step(model=model))
    assert_matches(idata.posterior["p"], nodes, weights, 400)
    assert_matches(idata.posterior["fish_all"][..., 2], states, by_year[2], 400)


def test_cell_counts_are_drawn_without_the_missed_animals():
    y = draw(ps.CellCounts.dist([10, 40], [0.3, 0.1], size=(5000, 2)), 1)
    assert (abs(y.mean(axis=0) - [[3, 1], [12, 4]]) < 4 * y.std(axis=0) / 5000**0.5).all()


DETECTIONS = pd.DataFrame(
    {"site": list("bbab"), "visit": [2, 2, 1, 1], "distance": [10, 0, 55, 300.0]}, range(11, 15)
)


def test_distances_are_counted_in_bands():
    surveys = pd.DataFrame({"site": list("bbac"), "visit": [2, 1, 1, 2]})
    found = ps.distance_bands(DETECTIONS, EDGES, surveys)
    assert found["site"].to_numpy().tolist() == ["b", "a", "c"]
    none = [np.nan] * 4
    expected = [[[0, 0, 0, 1], [2, 0, 0, 0]], [[0, 0, 1, 0], none], [none, [0, 0, 0, 0]]]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ps.distance_bands(DETECTIONS, [0, 100], DETECTIONS), "Row 14.* from 0 to 100"),
        (lambda: ps.distance_bands(DETECTIONS, EDGES, DETECTIONS[:2]), "Row 13.*no survey"),
        (lambda: ps.distance_bands(DETECTIONS, EDGES), "which surveys found nothing"),
        (lambda: build(Y[::-1], CELLS[0, 0, :2]), "Row 0 has a count beyond the last"),
        (
            lambda: ps.NMixture(
                "y", pm.Poisson.dist(1), cells=ps.removal_cells([0.5, 0.5, 0], 3), observed=Y[::-1]
            ),
            "count in row 0, cell 2, where the chance of detection is zero",
        ),
        (lambda: build(Y / 2, CELLS), "0.5 in row 0, column 0, 1"),
        (lambda: build(Y, CELLS[:, 0]), r"`cells` has shape \(3, 3\)"),
        (lambda: ps.CellCounts.dist(3, [[0.1, 0.2], [0.6, 0.6]]), "in row 1 the sum is 1.2"),
        (lambda: ps.NMixture("y", pm.Poisson.dist(1), observed=Y[0]), "`detection`, or `cells`"),
        (lambda: ps.distance_cells([0, 2, 1], 1, "line"), "rising distances"),
        (lambda: ps.distance_cells(EDGES, 1, "strip"), "`transect` must be one of"),
        (lambda: ps.distance_cells(EDGES, 1, "line", "hazard-rate"), "needs a `shape`"),
        (lambda: ps.distance_cells(EDGES, 0, "line"), "`sigma` must be positive"),
        (lambda: ps.removal_cells(0.5, 2.5), "`passes` must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("shape", "given", "meant"),
    [
        ((4, 2, 3), (4, 1), (4, 1, 1)),
        ((4, 3, 3), (4, 3), (4, 3, 1)),
        ((4, 2, 3), (3,), (1, 1, 3)),
        ((3, 3), (3, 1), (3, 1)),
        ((3, 3), (1, 3), (1, 3)),
    ],
)
def test_the_counts_settle_whether_a_removal_rate_is_by_pass(shape, given, meant):
    p, y = np.linspace(0.2, 0.6, np.prod(given)), np.arange(np.prod(shape)).reshape(shape) % 4
    whole, found = np.broadcast_to(p.reshape(meant), shape), []
    by_hand = whole * np.cumprod(1 - whole, axis=-1) / (1 - whole)
    for cells in (ps.removal_cells(p.reshape(given), 3), by_hand):
        with pm.Model() as model:
            ps.NMixture("y", pm.Poisson.dist(9), cells=cells, observed=y)
        found.append(pointwise(model, {}))
    np.testing.assert_allclose(*found)


def test_a_removal_rate_that_could_be_by_pass_or_by_site_is_refused():
    cells = ps.removal_cells([0.2, 0.3, 0.4], 3)
    for call in (
        lambda: build(Y[:, 0], cells),
        lambda: build(np.ones((5, 3, 3)), cells),
        lambda: ps.CellCounts.dist([5, 6, 7], cells),
    ):
        with pytest.raises(ValueError, match="could be the passes"):
            call()


def test_a_long_table_keeps_its_order_of_sites():
    index = pd.MultiIndex.from_product([["s9", "s10", "s1"], [1, 2]], names=["site", "visit"])
    model = build(pd.DataFrame(Y.reshape(6, 3), index), CELLS)
    np.testing.assert_allclose(pointwise(model, ONE), np.log(joint(Y, CELLS).sum(axis=1)))


def test_years_do_not_pass_for_sites():
    rows = DETECTIONS.rename(columns={"visit": "year"})
    bands = ps.distance_bands(rows, EDGES, rows)
    with pytest.raises(ValueError, match="each row must be a closed population"):
        build(bands, np.full(4, 0.1))
    with pm.Model(), pytest.raises(ValueError, match="each row must be a closed population"):
        ps.NMixture("y", pm.Poisson.dist(5), 0.5, observed=bands.sum("band"))
    stacked = bands.stack(row=["year", "site"]).transpose("row", ...)
    assert pointwise(build(stacked, np.full(4, 0.1)), ONE).shape == (4,)
