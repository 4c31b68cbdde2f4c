import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data
from tests.helpers import draw, years

N = 20_000
COORDS = years(4) | {"interval": [2000, 2001, 2002]}


def posterior(model, **values):
    """A result whose draws all have these values."""
    arrays = {name: np.broadcast_to(v, (2, N // 2, *np.shape(v))) for name, v in values.items()}
    return inference_data(model, arrays, {})


def linear():
    with pm.Model(coords=COORDS) as model:
        p, cold = pm.Beta("p", 2, 2), pm.Data("cold", np.zeros(3), dims="interval")

        def transition(n, survival, arrivals):
            return {"n": pm.Binomial.dist(n["n"], survival) + pm.Poisson.dist(arrivals)}

        inputs = {"survival": p - 0.1 * cold, "arrivals": [5.0, 5.0, 5.0]}
        herd = ps.Population(
            "a",
            {"n": pm.Poisson.dist(50)},
            transition,
            inputs=inputs,
            time="year",
            interval="interval",
        )
        pm.Deterministic("double", 2 * herd["n"], dims="year")
        herd.observe("y", lambda n: pm.Poisson.dist(n["n"]), [48, np.nan, 55, 61])
    return model, posterior(model, p=0.8, a_n=[50, 52, 57, 60])


def assert_moments(draws, mean, variance):
    draws = np.ravel(draws)
    assert abs(draws.mean() - mean) < 4 * stats.sem(draws)
    assert abs(draws.var() - variance) < 4 * stats.sem((draws - mean) ** 2)


def test_means_and_variances_are_the_closed_forms():
    model, idata = linear()
    cold, arrivals = [0, 2, 0, 1, 0, 0], 7.0
    result = ps.forecast(
        idata, 6, model=model, inputs={"cold": cold, "arrivals": arrivals}, random_seed=1
    )
    future, mean, variance = result.predictions, 60, 0
    assert future["year"].values.tolist() == list(range(2004, 2010))
    assert future["a_n"].dtype == np.int64
    assert future["double"].equals(2 * future["a_n"])
    assert not hasattr(idata, "predictions")
    for t, p in enumerate(0.8 - 0.1 * np.array(cold)):
        mean, variance = p * mean + arrivals, p * p * variance + p * (1 - p) * mean + arrivals
        assert_moments(future["a_n"][..., t], mean, variance)


def test_scenarios_share_their_random_numbers_and_give_the_risk():
    model, idata = linear()
    scenarios = {
        "none": {},
        "same": {"arrivals": 0},
        "winter": {"cold": 1},
        "cull": ps.Harvest("n", number=9),
    }
    result = ps.forecast(
        idata, 3, model=model, inputs={"cold": 0, "arrivals": 0}, scenarios=scenarios, random_seed=1
    )
    none, same, winter, cull = (result.predictions["a_n"].values[:, :, i] for i in range(4))
    assert (none == same).all()
    assert (winter <= none).all()
    assert (cull[..., 0] == none[..., 0] - 9).all()
    risk = ps.quasi_extinction(result, "a_n", 35)
    assert risk.dims == ("scenario", "year")
    np.testing.assert_allclose(
        risk.sel(scenario="none"), stats.binom.cdf(35, 60, 0.8 ** np.arange(1, 4)), atol=0.012
    )


def test_year_effects_are_drawn_afresh_and_a_driven_population_follows():
    with pm.Model(coords=COORDS) as model:
        mean, sd = pm.Normal("mean"), pm.HalfNormal("sd")
        effect = pm.Normal("effect", mean, sd, dims="year")
        options = {"time": "year", "interval": "interval"}
        walk = ps.Population(
            "a",
            {"x": pm.Normal.dist()},
            lambda n, shift: {"x": pm.Normal.dist(n["x"] + shift, 0.1)},
            inputs={"shift": effect[:-1]},
            **options,
        )
        ps.Population(
            "b",
            {"x": pm.Normal.dist()},
            lambda n, leader: {"x": pm.Normal.dist(leader, 0.2)},
            inputs={"leader": walk["x"][1:]},
            **options,
        )
    idata = posterior(
        model, mean=1.0, sd=0.5, effect=[0, 0, 0, 3.0], a_x=[1, 2, 3, 4.0], b_x=np.zeros(4)
    )
    future = ps.forecast(idata, 7, model=model, random_seed=1).predictions
    assert_moments(future["a_x"][..., 0], 7, 0.01)  # the last fitted effect leads to this year
    assert_moments(future["a_x"][..., 6], 13, 6 * 0.25 + 0.07)
    assert_moments(future["b_x"][..., 6], 13, 6 * 0.25 + 0.11)
    assert_moments(future["effect"][..., 2], 1, 0.25)


def test_a_future_that_is_not_known_is_named():
    model, idata = linear()
    for inputs, message in (
        ({}, r"'survival' \(the data 'cold' have no future.*'arrivals' \(it was given for past"),
        ({"survival": 0.5, "arrivals": [1, 2]}, r"'arrivals' must be one number, or .*\(3,\)"),
        ({"cold": np.nan}, "'cold' holds NaN"),
        ({"rain": 1}, "'rain', but the inputs and data are"),
        (
            {"survival": [0.5, 1.5, 0.5], "arrivals": 1},
            r"future year 2.*must lie in \[0, 1\], but it is 1.5",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            ps.forecast(idata, 3, model=model, inputs=inputs)
    for n_years in (range(2004, 2009), 2035, 0):
        with pytest.raises(ValueError, match="how many years"):
            ps.forecast(idata, n_years, model=model)
    with pytest.raises(TypeError, match="Pass `model=`"):
        ps.forecast(idata)


def test_populations_are_culled_independently_and_keep_their_own_years():
    with pm.Model(coords=years(4) | {"season": range(4)}) as model:
        for name, time in (("a", "year"), ("b", "season")):
            ps.Population(name, {"n": 9}, lambda n: {"n": pm.Binomial.dist(n["n"], 1.0)}, time=time)
    idata, cull = posterior(model, a_n=[99] * 4, b_n=[99] * 4), ps.Harvest("n", probability=0.3)
    result = ps.forecast(idata, 1, model=model, scenarios={"cull": cull}, random_seed=1)
    total = result.predictions["a_n"].values + result.predictions["b_n"].values
    assert_moments(total, 198 * 0.7, 198 * 0.7 * 0.3)
    assert ps.quasi_extinction(result, "b_n", 50).dims == ("scenario", "season")


def test_labelled_rates_and_inputs_reach_their_own_sites():
    cull = pd.Series({"east": 0, "north": 30})
    table = pd.DataFrame([cull] * 3, index=COORDS["interval"])
    processes = [ps.Harvest("n", number="cull"), ps.Harvest("n", number=cull // 10)]
    cycle = ps.LifeCycle(["n"], [ps.Survival({"n": 1}), *processes])
    first, options = {"n": 200 + cull}, {"time": "year", "dims": "site"}
    with pm.Model(coords=COORDS | {"site": ["north", "east"]}) as model:
        herd = ps.Population("a", first, cycle, inputs={"cull": table}, **options)
    path = draw(herd["n"], 1)
    assert path[-1].tolist() == [131, 200]
    scenarios = {
        "table": {"cull": table.set_axis([2003, 2004, 2005])},
        "series": {"cull": cull},
        "process": [{"cull": 0}, ps.Harvest("n", number=cull), ps.Harvest("n", probability=0)],
    }
    future = ps.forecast(posterior(model, a_n=path), 3, model=model, scenarios=scenarios)
    assert (future.predictions["a_n"].values[..., -1, :] == [32, 200]).all()
    for process, message in (
        (ps.Harvest("n", number=cull.set_axis(["west", "north"])), "'west'"),
        (ps.Release("n", np.ones((3, 2))), r"shape \(3, 2\), but the stage has shape \(2,\)"),
        (ps.Harvest("n", number=[1, 2, 3]), "The scenario"),
    ):
        with pytest.raises(ValueError, match=message):
            ps.forecast(
                posterior(model, a_n=path), model=model, inputs={"cull": 0}, scenarios={"": process}
            )


def test_correlated_year_effects_are_drawn_afresh():
    with pm.Model(coords=COORDS | {"rate": ["survival", "births"]}) as model:
        effect = pm.MvNormal("effect", [1, 2], [[1, 0.5], [0.5, 2]], dims=("interval", "rate"))

        def transition(n, effect):
            return {"x": pm.Normal.dist(effect.sum(), 1)}

        options = {"inputs": {"effect": effect}, "time": "year", "interval": "interval"}
        ps.Population("a", {"x": 0.0}, transition, **options)
    idata = posterior(model, effect=np.zeros((3, 2)), a_x=np.zeros(4))
    assert_moments(ps.forecast(idata, 2, model=model, random_seed=1).predictions["a_x"], 3, 5)


def test_a_disturbance_that_oscillates_grows_by_the_modulus():
    def transition(n):
        return {"x": pm.Normal.dist(n["x"] * pt.exp(1.2 - 0.012 * n["lag"]), 1), "lag": n["x"]}

    with pm.Model(coords=COORDS) as model:
        ps.Population("a", {"x": 100.0, "lag": 100.0}, transition, time="year")
    found = ps.demography(posterior(model, a_x=[100.0] * 4, a_lag=[100.0] * 4), model=model)
    np.testing.assert_allclose(found["growth_rate"], np.sqrt(1.2), 1e-4)
    assert found["elasticity"].isnull().all()
    assert {"1", "-1.2"} <= {text.get_text() for text in ps.plots.life_cycle(found).texts}


def forecast_and_plot(idata):
    result = ps.forecast(
        idata, 4, model=linear()[0], inputs={"cold": 1, "arrivals": 3}, random_seed=1
    )
    ax = ps.plots.forecast(result, "a_n", observed="y")
    return result, np.concatenate([line.get_xydata() for line in ax.lines])


@pytest.mark.long
def test_a_saved_result_forecasts_and_plots_the_same_in_a_new_process(tmp_path):
    _, idata = linear()
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    script = (
        "import sys, arviz, numpy; from tests.workflow.test_forecast import forecast_and_plot;"
        "result, lines = forecast_and_plot(arviz.from_netcdf(sys.argv[1] + '/fit.nc'));"
        "result.to_netcdf(sys.argv[1] + '/future.nc'); numpy.save(sys.argv[1] + '/lines', lines)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    result, lines = forecast_and_plot(idata)
    np.testing.assert_array_equal(np.load(tmp_path / "lines.npy"), lines)
    with xr.open_dataset(tmp_path / "future.nc", group="predictions") as saved:
        xr.testing.assert_equal(saved["a_n"], result.predictions["a_n"])


def test_demography_is_that_of_a_worked_leslie_matrix():
    """Its characteristic polynomial is x^3 - 0.5 x - 0.5, whose root is one."""

    def transition(n, fecundity):
        young = pm.Poisson.dist(fecundity * (n["two"] + 4 * n["three"]))
        return {
            "one": young,
            "two": pm.Binomial.dist(n["one"], p),
            "three": pm.Binomial.dist(n["two"], 0.25),
        }

    with pm.Model(coords=COORDS) as model:
        p, first = pm.Beta("p", 1, 1), {"one": 40, "two": 20, "three": 5}
        ps.Population("a", first, transition, inputs={"fecundity": [0.5, 1, 1.5]}, time="year")
    idata = posterior(
        model, p=0.5, a_one=[40, 20, 45, 60], a_two=[20, 20, 10, 22], a_three=[5, 0, 5, 2]
    )
    found = ps.demography(idata, model=model).isel(chain=0, draw=0)
    matrix, stable, value = (
        np.array([[0, 1, 4], [0.5, 0, 0], [0, 0.25, 0]]),
        np.array([8, 4, 1]),
        np.array([1, 2, 4]),
    )
    expected = {
        "projection": matrix,
        "growth_rate": 1,
        "stable_stages": stable / 13,
        "reproductive_value": value * 13 / 20,
        "sensitivity": np.outer(value, stable) / 20,
        "elasticity": [[0, 0.2, 0.2], [0.4, 0, 0], [0, 0.2, 0]],
        "realised_growth": [40 / 65, 1.5, 1.4],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, atol=1e-5, err_msg=name)
    last = ps.demography(idata, year=2002, model=model)
    np.testing.assert_allclose(last["projection"][0, 0, 0], [0, 1.5, 6], atol=1e-5)
    np.testing.assert_allclose(last["elasticity"].sum(["stage", "to_stage"]), 1)


def growing(draw, first, b, deterministic=None, n_years=12):
    """The forecast of 200 draws. The first five have this coefficient, and the rest none."""
    with pm.Model(coords=COORDS) as model:
        slope = pm.Normal("b")
        herd = ps.Population("a", {"n": first}, lambda n: {"n": draw(n["n"], slope)}, time="year")
        pm.Deterministic("d", (deterministic or pt.sqr)(herd["n"]), dims="year")
    arrays = {"a_n": np.full((1, 200, 4), 50), "b": np.where(np.arange(200) < 5, b, 0.0)[None]}
    idata = inference_data(model, arrays, {})
    return ps.forecast(idata, n_years, model=model, random_seed=1).predictions.isel(chain=0)


def ricker(n, b):
    return n * pt.exp(b * n)


@pytest.mark.parametrize(
    ("draw", "first", "ceiling"),
    [
        (lambda n, b: pm.Poisson.dist(ricker(n, b)), 50, 1e12),
        (lambda n, b: pm.NegativeBinomial.dist(mu=ricker(n, b), alpha=50), 50, 1e12),
        (lambda n, b: pm.Binomial.dist(n + pm.Poisson.dist(ricker(n, b)), 0.5), 50, 5e11),
        (lambda n, b: pm.Poisson.dist(n) + pt.round(ricker(n, b) - n), 50, 1e12),
        (lambda n, b: pm.LogNormal.dist(pt.log(n) + b * n, 0.1), 50.5, 1e30),
        (lambda n, b: pm.Gamma.dist(mu=ricker(n, b), sigma=0.1 * ricker(n, b)), 50.5, 1e30),
        (lambda n, b: ricker(n, b) * pm.Normal.dist(1, 0.1), 50.5, 1e30),
        (lambda n, b: pm.Normal.dist(n * pt.exp(b * abs(n)) * (1 - 40 * b * (n > 0))), 50.5, -1e30),
    ],
)
def test_draws_that_overflow_are_held_and_the_rest_are_untouched(draw, first, ceiling):
    with pytest.warns(UserWarning, match="5 of the draws grew without bound"):
        found = growing(draw, first, 0.05)
    np.testing.assert_allclose(found["a_n"][:5, -1], ceiling, 1e-5)
    assert (found["d"][:5, -1] > 1e18).all()
    assert np.isfinite(found["d"]).all()
    xr.testing.assert_equal(
        found.isel(draw=slice(5, None)), growing(draw, first, 0).isel(draw=slice(5, None))
    )


def test_a_deterministic_that_overflows_is_held_but_a_division_by_zero_is_not():
    def draw(n, b):
        return pm.Normal.dist(n * (1 + b), 0.0)

    with pytest.warns(UserWarning, match="5 of the draws"):
        assert np.isfinite(growing(draw, 50.5, 1.0, pt.exp)["d"]).all()
    assert np.isinf(growing(draw, 50.5, -1.0, lambda n: 1 / n)["d"][:5]).all()


@pytest.mark.parametrize(
    "draw",
    [
        lambda n, b: pm.Poisson.dist(n / (1 - b)),
        lambda n, b: pm.Poisson.dist(n * (2 - pt.exp(100 * b * n))),
        lambda n, b: pm.Binomial.dist(n, 0.5 + b),
    ],
)
def test_an_invalid_rate_is_still_an_error(draw):
    with pytest.raises(ValueError, match="future year 1, 5 draws of 'a' have invalid parameters"):
        growing(draw, 50, 1.0)


def test_processes_take_amounts_and_shares_of_a_real_stage():
    with pm.Model(coords=COORDS) as model:
        stock = ps.Population(
            "a", {"x": 1}, lambda n: {"x": pm.Normal.dist(n["x"], 0.0)}, time="year"
        )
        pm.Deterministic("relative", stock["x"] * (2 / stock["x"][0]), dims="year")
    idata = posterior(model, a_x=[1.0] * 4)
    scenarios = {
        "amount": ps.Harvest("x", number=0.4),
        "rule": ps.Harvest("x", number=lambda n: 0.25 * n["x"]),
        "share": ps.Harvest("x", probability=0.25),
        "stocking": ps.Release("x", 0.1),
    }
    found = ps.forecast(idata, 3, model=model, scenarios=scenarios).predictions
    expected = np.array([[0.6, 0.2, 0], *[0.75 ** np.arange(1, 4)] * 2, [1.1, 1.2, 1.3]])
    np.testing.assert_allclose(found["a_x"][0, 0], expected, 1e-6)
    np.testing.assert_allclose(found["relative"][0, 0], 2 * expected, 1e-6)
    too_much = ps.Harvest("x", probability=lambda n: 2 * n["x"])
    with pytest.raises(ValueError, match=r"Harvest.*invalid"):
        ps.forecast(idata, model=model, scenarios={"": too_much})


def test_integer_data_may_be_given_a_fraction():
    with pm.Model(coords=COORDS) as model:
        boost = pm.Data("boost", 1)
        ps.Population(
            "a", {"x": 0.5}, lambda n: {"x": pm.Normal.dist(boost * n["x"], 0.0)}, time="year"
        )
    found = ps.forecast(posterior(model, a_x=[2.0] * 4), 2, model=model, inputs={"boost": 1.5})
    np.testing.assert_allclose(found.predictions["a_x"][0, 0], [3, 4.5])


def test_a_count_is_never_cut_down_to_a_whole_number():
    with pm.Model(coords=COORDS) as model:

        def transition(n, added):
            return {"n": pm.Binomial.dist(n["n"], 0.5) + added}

        ps.Population("a", {"n": 9}, transition, inputs={"added": [1, 0, 2]}, time="year")
    with pytest.raises(ValueError, match="a fraction in the stage 'n', which is a count"):
        ps.forecast(posterior(model, a_n=[9] * 4), model=model, inputs={"added": 0.5})
