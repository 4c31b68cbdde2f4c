import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm import _compat
from pymc_popssm.samplers.shared.results import inference_data
from tests.helpers import draw, herd, sample, smc, years
from tests.workflow.test_forecast import posterior


def integrated(counts, marray):
    with pm.Model(coords=years(len(counts))) as model:
        p = pm.Beta("p", 1, 1)
        pm.Normal("idle")
        birds = ps.Population(
            "birds",
            {"adult": pm.Poisson.dist(500)},
            lambda n: {"adult": pm.Binomial.dist(n["adult"], p) + pm.Poisson.dist(200)},
            time="year",
        )
        birds.observe("count", lambda n: pm.Poisson.dist(n["adult"]), counts)
        ps.CormackJollySeber("ringed", p, pm.Beta("seen", 1, 1), observed=marray)
    return model


def simulated(first_survival, survey_sd):
    rng, sizes = np.random.default_rng(1), [500]
    for _ in range(39):
        sizes.append(rng.binomial(sizes[-1], 0.6) + rng.poisson(200))
    counts = rng.poisson(sizes * np.exp(survey_sd * rng.standard_normal(40))).astype(float)
    counts[5] = np.nan
    marray = ps.CormackJollySeber.dist(ps.by_age([first_survival, 0.6], 8), 0.5, released=[400] * 8)
    return integrated(counts, draw(marray, 1))


@pytest.fixture(scope="module")
def right():
    model = simulated(0.6, 0.0)
    return model, sample(model, 500, 300, chains=2)


@pytest.mark.long
def test_the_checks_pass_the_right_model_and_flag_a_wrong_one(right):
    model, idata = right
    table = ps.predictive_check(idata, model=model, random_seed=1)
    assert table["discrepancy"].to_dict() == {"count": "deviance", "ringed": "Freeman-Tukey"}
    assert not table["flagged"].any()
    residuals = ps.one_step_residuals(idata, model=model, random_seed=1)["count"]
    assert residuals.isnull().values.nonzero()[0].tolist() == [5]
    assert stats.kstest(residuals.dropna("year"), "norm").pvalue > 0.05
    overlap = ps.prior_overlap(idata, model=model, random_seed=1)
    assert overlap["flagged"].to_dict() == {"p": False, "idle": True, "seen": False}

    model = simulated(0.15, 0.15)
    idata = sample(model, 300, 300)
    assert ps.predictive_check(idata, model=model, random_seed=1)["flagged"].all()
    assert ps.one_step_residuals(idata, model=model, random_seed=1)["count"].std() > 1.8


def test_residuals_are_the_kalman_filters_innovations():
    series = np.array([0.4, 1.5, np.nan, 2.2])
    with pm.Model(coords=years(4)) as model:
        rho = pm.Normal("rho")
        walk = ps.Population(
            "a",
            {"x": pm.Normal.dist()},
            lambda n: {"x": pm.Normal.dist(rho * n["x"], 0.5)},
            time="year",
        )
        walk.observe(
            "y",
            lambda n, sd: pm.Normal.dist(n["x"], sd),
            series,
            inputs={"sd": [0.7, 0.7, np.nan, 0.7]},
        )
    mean, variance, expected = 0.0, 1.0, []
    for y in series:
        expected.append((y - mean) / np.sqrt(variance + 0.49))
        gain = 0 if np.isnan(y) else variance / (variance + 0.49)
        mean, variance = (
            0.8 * (mean + gain * np.nan_to_num(y - mean)),
            0.64 * variance * (1 - gain) + 0.25,
        )
    idata = posterior(model, rho=0.8)
    found = ps.one_step_residuals(idata, n_particles=20_000, model=model, random_seed=1)
    np.testing.assert_allclose(found["y"], expected, atol=0.03)


def test_the_overlap_of_two_normals():
    with pm.Model() as model:
        pm.Normal("x", shape=2)
        pm.Flat("unbounded")
    idata = posterior(model, x=np.zeros(2), unbounded=0.0)
    idata.posterior["x"].values = np.random.default_rng(1).normal(
        [0, 1], 1, idata.posterior["x"].shape
    )
    overlap = ps.prior_overlap(idata, model=model, random_seed=1)["overlap"]
    np.testing.assert_allclose(overlap, [1, 2 * stats.norm.cdf(-0.5), np.nan], atol=0.03)


def test_the_plots_have_labels_and_real_years(right):
    model, idata = right
    future = ps.forecast(
        idata, 5, model=model, scenarios={"none": {}, "cull": ps.Harvest("adult", number=50)}
    )
    _, given = plt.subplots()
    assert ps.plots.trajectory(idata, "birds_adult", observed="count", ax=given) is given
    assert ps.plots.trajectory(idata, ["birds_adult"] * 3).get_ylabel() == "sum of 3 stages"
    fan = ps.plots.forecast(future, "birds_adult")
    health = ps.plots.filter_health(ps.ParticleFilter("birds", model=model).run({"p": 0.6}, 1))
    for ax, last in ((given, 2039), (fan, 2044), (health[0], 2039)):
        assert ax.get_xlabel() == "year"
        assert ax.get_ylabel()
        assert max(np.max(line.get_xdata()) for line in ax.lines) == last
    assert [ax.get_xlabel() for ax in ps.plots.prior_posterior(idata, model=model)] == [
        "p",
        "idle",
        "seen",
    ]
    graph = ps.plots.life_cycle(ps.demography(idata, model=model))
    assert {text.get_text() for text in graph.texts} == {"adult", "0.6"}


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.long
def test_arviz_works_on_a_result_with_a_missing_year(right):
    model, idata = right
    for result in (idata.copy(), smc(model, 200, chains=2)):
        with model:
            result = ps.compute_log_likelihood(result)
            pm.sample_posterior_predictive(result, extend_inferencedata=True, progressbar=False)
        assert len(az.summary(result, ["p", "birds_adult"])) == 41
        az.plot_trace(result, var_names=["p"])
        (az.plot_ppc_dist if _compat.PYMC_6 else az.plot_ppc)(result, var_names=["count"])
        assert list(result.log_likelihood["count_term"][4:6]) == ["2004", "2006"]
        for name in ("count", "ringed"):
            loo = az.loo(result, var_name=name)
            assert np.isfinite(loo.elpd if _compat.PYMC_6 else loo.elpd_loo)


@pytest.mark.long
def test_calibration_passes_an_exact_sampler_and_fails_a_biased_one():
    model = herd([20, np.nan, 23, 19])[0]
    options = {
        "model": model,
        "cores": 1,
        "random_seed": 1,
        "progressbar": False,
        "draws": 120,
        "tune": 30,
    }

    def exact(model):
        return ps.DiscreteTMetropolis(
            integrate=[model["survival"]], updates_per_draw=10, model=model
        )

    def biased(model):
        step = exact(model)
        step._plan.weights[:] *= 2  # the square of the density
        return step

    calibration = ps.calibrate(200, step=exact, **options)
    assert calibration.passed
    assert list(calibration.ranks) == [
        "survival",
        *(f"herd_adult[{y}]" for y in (2000, 2002, 2003)),
    ]
    assert not ps.calibrate(200, step=biased, **options).passed


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("is_joint", [False, True])
def test_data_that_read_an_imputed_covariate_are_checked(is_joint):
    snow, depths = np.array([0.3, np.nan, -1]), np.array([0.5, 2.5, -2.0])
    with pm.Model() as model:
        if is_joint:
            covariate = pm.MvNormal("snow", np.zeros(3), np.eye(3), observed=snow)
        else:
            covariate = pm.Normal("snow", observed=snow)
        pm.Normal("y", 2 * covariate, observed=depths)
    idata = posterior(model, snow_unobserved=[1.0])
    table = ps.predictive_check(idata, draws=300, model=model, random_seed=1)
    terms = stats.norm.logpdf(depths, [0.6, 2, -2])
    assert table.loc["y", "observed"] == pytest.approx(-2 * terms.sum())
    assert table.loc["snow_observed", "p_value"] == pytest.approx(stats.chi2.sf(1.09, 2), abs=0.12)
    few = idata.isel(draw=[0, 1, 2])
    found = ps.compute_log_likelihood(few, model=model).log_likelihood["y"]
    np.testing.assert_allclose(found[0, 0], terms)


def test_the_overlap_heeds_an_order_and_a_narrow_posterior():
    with pm.Model() as model:
        pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered)
        pm.Normal("narrow")
    rng = np.random.default_rng(1)
    draws = {"x": np.sort(rng.normal(size=(1, 800, 2))), "narrow": rng.normal(0, 0.05, (1, 800))}
    overlap = ps.prior_overlap(inference_data(model, draws, {}), model=model, random_seed=1)
    grid = np.linspace(-1, 1, 2001)
    narrow = np.minimum(stats.norm.pdf(grid), stats.norm.pdf(grid, 0, 0.05)).sum() / 1000
    np.testing.assert_allclose(overlap["overlap"], [1, 1, narrow], atol=0.07)


def test_a_potential_cannot_be_calibrated():
    with pm.Model():
        pm.Potential("pull", -(pm.Normal("x") ** 2))
        with pytest.raises(ValueError, match=r"potentials \['pull'\]"):
            ps.calibrate(10)
