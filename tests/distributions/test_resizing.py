import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit

import pymc_popssm as ps
from pymc_popssm import _compat
from pymc_popssm.samplers.shared.results import inference_data

N, OLD, NEW = 600, np.array([-1.0, 0.0, 0.5, 1.0]), np.array([-2.0, 0.3, 2.0])
COUNTS = np.array([[0, 1], [2, np.nan], [1, 3], [4, 2]])
HISTORIES = np.array([[1, 0, 1], [0, 1, 1], [1, 1, 0], [1, 0, 0]])
MARRAY = [[3, 1, 6], [0, 4, 6]]


def one(p):
    return np.ones_like(p)


#: For a chance by site: the likelihood, and the mean of its cells if a gap counts as zero.
CASES = {
    "abundance": (
        lambda p: ps.NMixture(
            "y", pm.Poisson.dist(9 * p), 0.6, observed=COUNTS, dims=("site", "visit")
        ),
        lambda p: [5.4 * p, 5.4 * p],
    ),
    "detection": (
        lambda p: ps.NMixture("y", pm.Poisson.dist(5), p[:, None], observed=COUNTS),
        lambda p: [5 * p, 5 * p],
    ),
    "cells": (
        lambda p: ps.NMixture(
            "y", pm.Poisson.dist(8), cells=ps.removal_cells(p, 2), observed=COUNTS
        ),
        lambda p: [8 * p, 8 * p * (1 - p)],
    ),
    "fates": (
        lambda p: ps.KnownFate("y", p[:, None], observed=[[1, 0], [np.nan, 1], [1, 1], [1, 1]]),
        lambda p: [p, p * p],
    ),
    "histories": (
        lambda p: ps.IndividualCormackJollySeber("y", p[:, None], 0.5, observed=HISTORIES),
        lambda p: [one(p), p / 2, p * p / 2],
    ),
    "m-array": (
        lambda p: ps.CormackJollySeber(
            "y",
            p[:, None],
            0.5,
            released=(10 + 0 * pm.modelcontext(None)["x"][:, None] * [1, 1]).astype(int),
            observed=[MARRAY] * 4,
        ),
        lambda p: [5 * p, 2.5 * p * p, 10 - 5 * p - 2.5 * p * p, 0 * p, 5 * p, 10 - 5 * p],
    ),
}


def fitted(likelihood, x=None):
    """A model, and draws that all have a slope of one."""
    with pm.Model(coords={"site": range(4), "visit": range(2)}) as model:
        x = pm.Data("x", OLD, dims="site") if x is None else x
        likelihood(pm.Deterministic("p", pm.math.invlogit(pm.Normal("b") * x), dims="site"))
    return model, inference_data(model, {"b": np.ones((1, N))}, {})


def predicted(model, idata, x, **options):
    pm.set_data({"x": x}, model, coords={"site": range(len(x))})
    options |= {"predictions": True, "random_seed": 1, "progressbar": False}
    options["compile_kwargs"] = {"mode": "FAST_COMPILE"}
    return _compat.groups(pm.sample_posterior_predictive(idata, model, **options))["predictions"]


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_new_sites_or_animals_have_the_right_means(case):
    likelihood, means = CASES[case]
    model, idata = fitted(likelihood)
    draws = np.nan_to_num(predicted(model, idata, NEW)["y"].to_numpy()[0]).reshape(N, len(NEW), -1)
    expected = np.transpose(means(1 / (1 + np.exp(-NEW))))
    assert (abs(draws.mean(axis=0) - expected) <= 4 * np.sqrt(expected / N)).all()
    again = predicted(model, idata, 0.1 - OLD)["y"].to_numpy()[0]
    assert (np.isnan(again) == np.isnan(model.rvs_to_values[model["y"]].eval())).all()
    assert np.nanmean(again[:, 0, ..., -2]) != np.nanmean(again[:, -1, ..., -2])


@pytest.mark.long
@pytest.mark.parametrize("case", ["abundance", "cells", "histories"])
def test_the_density_is_that_of_a_plain_covariate(case):
    fits = [ps.find_mle(model=fitted(CASES[case][0], x)[0], starts=1) for x in (None, OLD)]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-7)


def closed_sites(p):
    ps.ClosedCaptures("y", 40 * p, 0.4, observed=[HISTORIES] * 4)


def spatial_sites(p):
    traps = pd.DataFrame({"x": [0, 30], "y": [0, 0]})
    captures = pd.DataFrame({"session": range(4), "animal": 7, "occasion": 1, "trap": 0})
    study = {"traps": traps, "buffer": 100, "occasions": 2, "observed": captures}
    ps.SpatialRecapture("y", p / 100, 0.3, 20.0, **study)


@pytest.mark.long
@pytest.mark.parametrize("likelihood", [closed_sites, spatial_sites])
def test_the_catch_at_new_sites_has_the_chance_of_capture_of_the_old(likelihood):
    model, idata = fitted(likelihood)
    old, new = (predicted(model, idata, x)["y_caught"].to_numpy()[0, ..., 0] for x in (OLD, NEW))
    expected = old.mean() / expit(OLD).mean() * expit(NEW)
    errors = expected * np.sqrt(1 / old.sum() + 1 / (N * expected))
    assert (abs(new.mean(axis=0) - expected) < 4 * errors).all()


@pytest.mark.long
def test_what_has_no_new_rows_says_what_to_do():
    def closed(p):
        ps.ClosedCaptures("y", None, p[:, None], observed=HISTORIES)

    def fixed(p):
        ps.NMixture("y", pm.Poisson.dist(9 * p), np.full((4, 1), 0.5), observed=COUNTS)

    with pytest.raises(ValueError, match="Make all that varies by row"):
        predicted(*fitted(fixed), NEW)
    model, idata = fitted(closed)
    with pytest.raises(ValueError, match="Predict a Deterministic"):
        predicted(model, idata, NEW)
    assert predicted(model, idata, NEW, var_names=["p"])["p"].shape == (1, N, 3)
