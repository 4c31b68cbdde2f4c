"""Long tables, sites that join late, and first years with inputs."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data
from tests import small_sites
from tests.helpers import sample, years
from tests.small_sites import RECORDS

AT = {dim: RECORDS[dim] for dim in ("year", "site")}
CELLS = RECORDS["year"] - 2000, np.searchsorted(list("abc"), RECORDS["site"])


@pytest.fixture(scope="module")
def fitted():
    case = small_sites.long_table()
    return case, sample(case.model, 4000)


def sites(**options):
    with pm.Model(coords=years(4) | {"site": list("abc")}) as model:
        return model, small_sites._birds(pm.Beta("p", 3, 2), **options)


@pytest.mark.long
def test_plain_sampling_of_a_long_table_matches_enumeration(fitted):
    case, idata = fitted
    case.check(idata.posterior, min_ess=1000)
    np.testing.assert_array_equal(idata.observed_data["y"], RECORDS["count"])
    np.testing.assert_array_equal(idata.constant_data["y_site_index"], CELLS[1])


def means(posterior):
    return (
        posterior["a_n"].values[..., *CELLS]
        * 2
        * posterior["p"].values[..., None]
        * RECORDS["effort"]
    )


def test_each_record_has_its_log_likelihood_in_the_tables_order(fitted):
    case, idata = fitted
    found = ps.compute_log_likelihood(idata, model=case.model).log_likelihood["y"]
    seen = ~np.isnan(RECORDS["count"])
    expected = stats.poisson.logpmf(RECORDS["count"], means(idata.posterior))[..., seen]
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.long
def test_each_record_is_replicated(fitted):
    case, idata = fitted
    with case.model:
        again = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
        check = ps.predictive_check(idata, random_seed=1)
        residuals = ps.one_step_residuals(idata, random_seed=1)["y"]
    mean = means(idata.posterior)
    error = (again.posterior_predictive["y"].values - mean).mean(axis=(0, 1))
    assert (abs(error) < 4 * np.sqrt(mean.mean(axis=(0, 1)) / 4000)).all()
    deviance = -2 * np.nansum(stats.poisson.logpmf(RECORDS["count"], mean), axis=-1)
    assert check.loc["y", "observed"] == pytest.approx(deviance.mean(), abs=0.4)
    assert residuals.dims == ("y_record",)
    np.testing.assert_array_equal(np.isnan(residuals), np.isnan(RECORDS["count"]))
    assert residuals[4] > 0 > residuals[5]


def test_a_long_table_is_forecast_and_plotted(fitted):
    case, idata = fitted
    future = ps.forecast(idata, 2, model=case.model, random_seed=1)
    posterior, first = idata.posterior, future.predictions["a_n"].isel(year=0)
    error = first - posterior["a_n"].isel(year=-1) * posterior["p"] - 1.5
    assert abs(error.mean()) < 4 * error.std() / error.size**0.5
    axes = ps.plots.forecast(future, "a_n", observed="y").ravel()
    [points] = [line for line in axes[2].lines if line.get_marker() == "o"]
    assert points.get_xydata().tolist() == [[2000, 5], [2000, 7]]


@pytest.mark.long
@pytest.mark.parametrize("step", [ps.CountHMC, ps.PMMH])
def test_other_samplers_take_long_tables(step):
    case = small_sites.long_table()
    case.check(sample(case.model, 15_000, 500, step=step(model=case.model)).posterior, 600)


def test_an_effect_for_each_record_may_be_used_inside_the_function():
    model, birds = sites()
    with model:
        effort = 2 * model["p"] * RECORDS["effort"]
        birds.observe(
            "y", lambda n: pm.Poisson.dist(n["n"] * effort), RECORDS["count"], at=pd.DataFrame(AT)
        )
    expected = np.log(small_sites.long_table().at(0.6)[0])
    assert ps.ParticleFilter(birds).log_likelihood({"p": 0.6}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        (AT | {"year": AT["year"] + 1}, "the year 2004 in row 0, which is not in the model"),
        (AT | {"site": [*"aacacbaa", "B"]}, "the site 'B' in row 8"),
        (AT | {"year": [np.nan, *AT["year"][1:]]}, "the year nan in row 0"),
        ({"site": AT["site"]}, "needs 'year'"),
        (AT | {"plot": AT["site"]}, r"may have \['site'\]"),
        (AT | {"site": AT["site"][1:]}, "a label of each dim for each record"),
        ({dim: labels[1:] for dim, labels in AT.items()}, "one for each record"),
    ],
)
def test_labels_that_do_not_fit_are_named(at, message):
    model, birds = sites()
    before = set(model.named_vars)
    with pytest.raises(ValueError, match=message):
        birds.observe("y", lambda n: pm.Poisson.dist(n["n"]), RECORDS["count"], at=at)
    assert set(model.named_vars) == before


@pytest.mark.long
def test_a_site_is_empty_until_it_joins_and_then_carries_on():
    model = small_sites.joining_late().model
    prior = pm.draw(model["a_n"], 4000, random_seed=1, mode="FAST_COMPILE")
    assert not prior[:, [0, 0, 1], [1, 2, 2]].any()
    np.testing.assert_allclose(prior[:, range(3), range(3)].mean(0), [1.2, 2.4, 0.6], rtol=0.08)
    values = {"p": np.full((1, 4000), 0.5), "a_n": np.full((1, 4000, 4, 3), 8)}
    idata = inference_data(model, values, {})
    future = ps.forecast(idata, 1, model=model, inputs={"density": 2.0}, random_seed=1)
    np.testing.assert_allclose(future.predictions["a_n"].mean(["chain", "draw"]), 5, atol=0.11)


@pytest.mark.parametrize(
    ("first_year", "message"),
    [([2000, 1999, 2001], "the year 1999 in row 1"), ([2000, 2001], "a year for each label")],
)
def test_first_years_that_do_not_fit_are_refused(first_year, message):
    with pytest.raises(ValueError, match=message):
        sites(first_year=first_year)


def test_many_sites_are_plotted_as_their_total_and_a_few():
    with pm.Model(coords=years(4) | {"site": range(267)}) as model:
        small_sites._birds(0.5)
    idata = inference_data(model, {"a_n": np.zeros((1, 5, 4, 1), int) + np.arange(267)}, {})
    axes = ps.plots.trajectory(idata, "a_n").ravel()
    assert [ax.get_title() for ax in axes] == ["total of 267", "266", "239", "200", "133", "66"]
    assert axes[0].lines[0].get_ydata().tolist() == [267 * 133] * 4
    axes = ps.plots.trajectory(idata, "a_n", show=[7, 3]).ravel()
    assert [ax.get_title() for ax in axes] == ["total of 267", "7", "3"]
    with pytest.raises(ValueError, match="the site 300"):
        ps.plots.trajectory(idata, "a_n", show=[300])
