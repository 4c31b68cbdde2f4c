"""What follows a fit, for populations with lags and sub-steps, against closed forms."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm import _compat
from pymc_popssm.samplers.shared.results import inference_data
from tests.helpers import draw, years

pytestmark = pytest.mark.long


def from_prior(model, n, seed=1):
    variables = model.unobserved_RVs
    arrays = {v.name: x[None] for v, x in zip(variables, draw(variables, n, seed), strict=True)}
    return inference_data(model, arrays, {})


def breeders(survival, n_years=4, initial=(400, 500, 600), coords=None, **options):
    """Adults survive, and are joined by the young of those that lived three steps before."""
    with pm.Model(coords=years(n_years) | (coords or {})) as model:
        ps.Population(
            "a",
            {"x": pm.Poisson.dist(initial)},
            lambda n, s: {"x": pm.Binomial.dist(n["x"], s) + pm.Poisson.dist(0.5 * n["x", -2])},
            inputs={"s": np.broadcast_to(survival, n_years - 1)},
            time="year",
            lags={"x": 3},
            **options,
        )
    return model


def companion(survival):
    """For x[-2], x[-1] and x."""
    return np.array([[0, 1, 0], [0, 0, 1], [0.5, 0, survival]])


@pytest.mark.parametrize(("steps", "n_years"), [(1, 2), (1, 4), (3, 4)])
def test_a_forecast_goes_on_from_each_draws_own_history(steps, n_years):
    with pm.Model(coords=years(n_years)) as model:
        population = ps.Population(
            "a",
            {"x": pm.Normal.dist()},
            lambda n, more, step: {"x": n["x"] - 0.5 * n["x", -2] + more * step + more},
            inputs={"more": np.arange(n_years - 1)},
            time="year",
            lags={"x": 3},
            steps=steps,
        )
        population.observe("y", lambda n: pm.Normal.dist(n["x", -2], 1e-9))
    idata, future = from_prior(model, 5), [7, 3, 9]
    scenarios = {"as is": None, "release": ps.Release("x", lambda n: 100 * n["x", -1])}
    found = ps.forecast(idata, 3, model=model, inputs={"more": future}, scenarios=scenarios)
    assert found.predictions["year"].values.tolist() == [2000 + n_years + i for i in range(3)]
    for name, released in (("as is", 0), ("release", 100)):
        x = list(idata.posterior["a_path_reals"].values[0].T)
        for t, more in enumerate([*range(n_years - 1), *future]):
            for step in range(steps):
                x.append(x[-1] - 0.5 * x[-3] + more * step + more)
            x[-1] = x[-1] + released * x[-2] * (t >= n_years - 1)
        expected = np.transpose(x[2::steps][-3:])
        np.testing.assert_allclose(found.predictions["a_x"].sel(scenario=name)[0], expected)
        expected = np.transpose(x[::steps][: n_years + 3][-3:])
        np.testing.assert_allclose(found.predictions["y"].sel(scenario=name)[0], expected, 1e-6)


def test_each_step_of_a_forecast_has_new_draws_and_its_years_effect():
    with pm.Model(coords=years(3) | {"interval": range(2)}) as model:
        ps.Population(
            "a",
            {"x": 0.0},
            lambda n, drift, dt: {"x": pm.Normal.dist(n["x"] + drift * dt, np.sqrt(dt))},
            inputs={"drift": pm.Normal("drift", 1, 2, dims="interval")},
            time="year",
            interval="interval",
            steps=12,
        )
    idata = from_prior(model, 4000)
    found = ps.forecast(idata, 2, model=model, random_seed=1).predictions
    noise = found["a_x"][..., -1] - idata.posterior["a_x"][..., -1] - found["drift"].sum("interval")
    assert stats.kstest(noise.values.ravel(), stats.norm(0, np.sqrt(2)).cdf).pvalue > 0.001
    assert stats.kstest(found["drift"].values.ravel(), stats.norm(1, 2).cdf).pvalue > 0.001


def test_a_forecast_needs_the_path_only_for_lags_that_the_stages_do_not_hold():
    def without_path(model):
        posterior = _compat.groups(from_prior(model, 3))["posterior"].drop_vars("a_path_counts")
        idata = _compat.inference_data({"posterior": posterior})
        return ps.forecast(idata, 2, model=model, inputs={"s": 0.6})

    assert without_path(breeders(0.6)).predictions["a_x"].shape == (1, 3, 2)
    with pytest.raises(ValueError, match="no 'a_path_counts'"):
        without_path(breeders(0.6, steps=2))


@pytest.mark.parametrize("steps", [1, 4])
def test_growth_is_the_root_of_the_characteristic_polynomial(steps):
    model = breeders(0.6, steps=steps)
    idata = from_prior(model, 3)
    result = ps.demography(idata, model=model)
    found, root = result.isel(chain=0, draw=0), max(np.roots([1, -0.6, 0, -0.5]).real)
    assert found["stage"].values.tolist() == ["x", "x, -2", "x, -1"]
    assert found["growth_rate"] == pytest.approx(root**steps)
    matrix = np.linalg.matrix_power(companion(0.6), steps)[[2, 0, 1]][:, [2, 0, 1]]
    np.testing.assert_allclose(found["projection"], matrix, atol=1e-6)
    np.testing.assert_allclose(found["stable_stages"], root ** -np.array([0, 2, 1]), 1e-6)
    assert found["elasticity"].sum() == pytest.approx(1)
    x = idata.posterior["a_x"].values[0, 0]
    np.testing.assert_allclose(found["realised_growth"], x[1:] / x[:-1])
    assert "x, -2" in [text.get_text() for text in ps.plots.life_cycle(result).texts]


def test_lags_are_labelled_by_site():
    model = breeders(0.6, initial=500, coords={"site": ["n", "s"]}, dims="site")
    found = ps.demography(from_prior(model, 2), model=model)
    assert found["stage"].values.tolist()[:4] == ["x[n]", "x[s]", "x[n], -2", "x[s], -2"]
    np.testing.assert_allclose(found["projection"].sel(to_stage="x[s]", stage="x[s], -2"), 0.5)


def test_steps_have_their_own_rates_and_fitted_regimes_and_other_stages_move_too():
    def transition(n, step):
        is_wet = pm.Categorical.dist([0.5, 0.5])
        growth = pt.as_tensor([0.5, 2.0])[is_wet] * (1 + step)
        return {"wet": is_wet, "x": growth * n["x"] + n["y"], "y": 0.25 * n["x"]}

    with pm.Model(coords=years(2)) as model:
        ps.Population("a", {"wet": 0, "x": 10.0, "y": 1.0}, transition, time="year", steps=2)
    idata = from_prior(model, 8)
    first, second = np.array([0.5, 2.0])[idata.posterior["a_path_counts"].values[0].T]
    found = ps.demography(idata, stages="x", model=model)["growth_rate"].values[0]
    np.testing.assert_allclose(found, first * 2 * second + 0.25, 1e-6)


def test_a_draw_with_no_closed_mean_is_integrated_at_each_step():
    with pm.Model(coords=years(2)) as model:
        ps.Population(
            "a",
            {"x": 10.0},
            lambda n, dt: {"x": n["x"] * pt.exp(pm.Normal.dist(0, 0.4 * np.sqrt(dt)))},
            time="year",
            steps=6,
        )
    found = ps.demography(from_prior(model, 2), model=model)["growth_rate"]
    np.testing.assert_allclose(found, np.exp(0.08), atol=0.006)


def test_ltre_with_steps_is_that_of_the_years_survival():
    survival = np.array([0.90, 0.92, 0.91, 0.89])
    with pm.Model(coords=years(5)) as model:
        ps.Population(
            "a",
            {"x": 10**6},
            lambda n, s: {"x": pm.Binomial.dist(n["x"], s)},
            inputs={"s": survival},
            time="year",
            steps=3,
        )
    found = ps.ltre(from_prior(model, 2), model=model)["contribution"].isel(chain=0, draw=0)
    expected = (3 * survival.mean() ** 2) ** 2 * survival.var(ddof=1)
    np.testing.assert_allclose(found[:3], [expected, 0, 0], 1e-5, 1e-12)


def test_ltre_counts_earlier_years_as_structure():
    with pm.Model(coords=years(6)) as model:
        ps.Population(
            "a",
            {"x": pm.Uniform.dist(10, 50)},
            lambda n: {"x": 0.5 * n["x"] + 0.7 * n["x", -1]},
            time="year",
            lags={"x": 2},
        )
    share = ps.ltre(from_prior(model, 3), model=model)["share"]
    np.testing.assert_allclose(share.sel(source="structure"), 1, 1e-5)
    np.testing.assert_allclose(share.sel(source="population size"), 0, atol=1e-5)


def test_residuals_and_checks_are_on_the_users_times():
    data = np.array([0.3, -1.0, np.nan, 2.5, 1.0])
    with pm.Model(coords=years(5)) as model:
        population = ps.Population(
            "a",
            {"x": pm.Normal.dist()},
            lambda n: {"x": pm.Normal.dist(0.8 * n["x", -1], 1)},
            time="year",
            lags={"x": 2},
            steps=2,
        )
        population.observe("y", lambda n: pm.Normal.dist(n["x"] + n["x", -1], 1), data)
    # Odd and even steps are two autoregressions, each of one step a year.
    decay = np.tril(0.8 ** np.subtract.outer(range(5), range(5)))
    is_seen = ~np.isnan(data)
    covariance = (2 * decay @ decay.T + np.eye(5))[is_seen][:, is_seen]
    expected = np.linalg.solve(np.linalg.cholesky(covariance), data[is_seen])
    idata = from_prior(model, 20)
    found = ps.one_step_residuals(idata, model=model, random_seed=1)["y"].values
    np.testing.assert_allclose(found[is_seen], expected, atol=0.04)
    assert np.isnan(found[2])
    assert list(ps.predictive_check(idata, model=model, random_seed=1).index) == ["y"]


def test_the_maximum_likelihood_is_that_of_gaussian_algebra():
    series, rains = [0.2, 0.6, 0.7, 0.1, 0.6, 1.4, 1.1, 1.9, 1.2, 0.4], np.sin(range(9)) / 3
    with pm.Model(coords=years(10)):
        slope, sd = pm.Uniform("slope", -1, 1), pm.HalfNormal("sd")
        population = ps.Population(
            "a",
            {"x": pm.Normal.dist()},
            lambda n, rain: {"x": pm.Normal.dist(0.5 * n["x"] + slope * n["x", -1] + rain, sd)},
            inputs={"rain": rains},
            time="year",
            lags={"x": 2},
            steps=3,
        )
        population.observe("y", lambda n: pm.Normal.dist(n["x"], 0.3), series)
        fit = ps.find_mle()
    slope, sd = fit.table["estimate"][["slope", "sd"]]
    constant, *sources = np.eye(30)
    x = sources[:2]
    for rain, noise in zip(np.repeat(rains, 3), sources[2:], strict=True):
        x.append(0.5 * x[-1] + slope * x[-2] + rain * constant + sd * noise)
    mean, factor = np.split(np.array(x[1::3]), [1], axis=1)
    law = stats.multivariate_normal(mean.ravel(), factor @ factor.T + 0.09 * np.eye(10))
    assert fit.log_likelihood == pytest.approx(law.logpdf(series))
    assert len(fit.derived("a_x")) == 10


def test_a_hindcast_goes_on_from_the_lags_with_the_real_inputs():
    rain, x = np.array([1.0, -2.0, 4.0, 8.0]), [3.0, 5.0]
    for each in np.repeat(rain, 3):
        x.append(x[-2] + each)

    def build(last):
        n_years = last - 1999
        with pm.Model(coords=years(n_years) | {"interval": range(2000, last)}) as model:
            population = ps.Population(
                "a",
                {"x": x[:2]},
                lambda n, rain: {"x": pm.Normal.dist(n["x", -1] + rain, 0.001)},
                inputs={"rain": pm.Data("rain", rain[: n_years - 1], dims="interval")},
                time="year",
                interval="interval",
                lags={"x": 2},
                steps=3,
            )
            sd = pm.Uniform("sd", 0.001, 0.002)
            population.observe("y", lambda n: pm.Normal.dist(n["x"], sd), x[1::3][:n_years])
        return model

    options = {"draws": 50, "tune": 100, "chains": 1, "cores": 1, "progressbar": False}
    found = ps.retrospective(build, years=[2003, 2004], var_names=["a_x"], random_seed=1, **options)
    np.testing.assert_allclose(found.hindcasts["predicted"], [x[-1]], atol=0.01)
