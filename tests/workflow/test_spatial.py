import numpy as np
import pymc as pm
import pytest

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data
from tests.spatial_studies import as_captures, chance, grid, hazards, simulate, trapping

TRAPS, MASK, N_DRAWS = grid([0.0, 1.5, 3.0]), grid(np.arange(-4.25, 7.5, 0.5)), 600
DENSITY = np.exp(-1 + 0.2 * MASK["x"].to_numpy())


@pytest.fixture(scope="module")
def known():
    """A study whose parameters are known; and by cell, the caught and missed animals' means."""
    rng, hazard = np.random.default_rng(1), hazards(MASK, TRAPS, 0.3, 1.0, np.ones(3))
    counts = simulate(rng, hazard.repeat(rng.poisson(DENSITY / 4), axis=0), "multi")
    with pm.Model() as model:
        design = {"traps": TRAPS, "mask": MASK, "spacing": 0.5, "occasions": 3}
        ps.SpatialRecapture(
            "y", DENSITY, 0.3, pm.HalfFlat("s"), observed=as_captures(counts), **design
        )
    centres = np.array([DENSITY * chance(y, hazard, "multi") for y in counts])
    missed = DENSITY / 4 * np.exp(-hazard.sum(axis=(1, 2)))
    idata = inference_data(model, {"s": np.ones((1, N_DRAWS))}, {})
    return model, idata, centres / centres.sum(axis=1, keepdims=True), missed


@pytest.mark.parametrize("as_polygon", [True, False])
@pytest.mark.long
def test_a_region_has_its_caught_and_its_missed_animals(known, as_polygon):
    model, idata, centres, missed = known
    inside = (MASK["x"] > 1) & (MASK["y"] > 0) & (MASK["y"] < 3)
    region = [(1, 0), (50, 0), (50, 3), (1, 3)] if as_polygon else inside
    found = ps.spatial_abundance(idata, region, model=model, random_seed=1)
    np.testing.assert_allclose(found["expected"], DENSITY @ inside / 4)
    chances, realised = centres @ inside, found["realised"]
    variance = chances @ (1 - chances) + missed @ inside
    assert abs(realised.mean() - chances.sum() - missed @ inside) < 4 * np.sqrt(variance / N_DRAWS)
    assert abs(realised.var() / variance - 1) < 4 * np.sqrt(2 / N_DRAWS)


@pytest.mark.long
def test_the_map_has_the_density_of_centres_and_the_traps(known):
    model, idata, centres, missed = known
    found = ps.spatial_density(idata, model=model, random_seed=1).sortby(["x", "y"])
    np.testing.assert_allclose(found["expected"], DENSITY)
    error = 4 / np.sqrt(200 * missed.sum())
    np.testing.assert_allclose(found["realised"] / 4, centres.sum(axis=0) + missed, rtol=error)
    ax = ps.plots.density(found, "realised", per=100)
    np.testing.assert_allclose(ax.collections[0].get_array(), 100 * found["realised"])
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), TRAPS)


@pytest.mark.long
def test_a_polygon_may_reach_beyond_a_buffer():
    with pm.Model() as model:
        ps.SpatialRecapture("y", pm.HalfFlat("density"), 0.3, 1.0, buffer=4.5, **trapping())
        idata = inference_data(model, {"density": np.full((1, 50), 0.8)}, {})
        found = ps.spatial_abundance(idata, [(0, 0), (100, 0), (0, 100)], random_seed=1)
    np.testing.assert_allclose(found["expected"], 4000)
    assert abs(found["realised"].mean() - 4000) < 4 * np.sqrt(4000 / 50 + 0.8 * 50)


@pytest.mark.parametrize("region", [[(0, 0), (3, 3), (3, 0), (0, 3)], MASK[MASK["x"] > 1]])
@pytest.mark.long
def test_points_that_are_no_polygon_are_refused(known, region):
    with pytest.raises(ValueError, match="no polygon"):
        ps.spatial_abundance(known[1], region, model=known[0])
