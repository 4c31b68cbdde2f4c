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

    with pm.Model(coords=COORDS) as model:
        slope, steps = pm.Normal("slope"), pm.Normal("steps", dims="interval")
        inputs = {"trend": slope * np.arange(3), "walk": pt.cumsum(steps) - steps.mean()}
        inputs["sloping"] = pm.Normal("sloping", np.arange(3), dims="interval")

        def transition(n, **inputs):
            return {"x": pm.Normal.dist(sum(inputs.values()))}

        ps.Population("a", {"x": 0.0}, transition, inputs=inputs, time="year", interval="interval")
    idata = posterior(model, slope=1.0, steps=np.ones(3), sloping=np.ones(3), a_x=np.ones(4))
    with pytest.raises(ValueError, match=r"'trend' \(it changes.*'walk'.*the prior of 'sloping'"):
        ps.forecast(idata, model=model)


def driven_by(covariate, name, function):
    """Each year's state is its input."""
    coords = years(8) | {"interval": range(7)}
    with pm.Model(coords=coords) as model:
        inputs = {"r": function(pm.Data(name, np.array(covariate, float), dims="interval"))}

        def transition(n, r):
            return {"x": pm.Normal.dist(r, 1e-9)}

        ps.Population("a", {"x": 0.0}, transition, inputs=inputs, time="year", interval="interval")
    idata = inference_data(model, {"a_x": np.zeros((1, 2, 8)), "e": np.zeros((1, 2, 7))}, {})
    return lambda future: ps.forecast(idata, 8, model=model, inputs={name: future}).predictions


@pytest.mark.parametrize(
    ("covariate", "function", "future"),
    [
        ([2, 10, 3, 4, 1, 2, 3], lambda x: x / x.max(), 2),
        ([0, 0, 0, 1, 1, 1, 1], lambda x: x - x.mean(), 0),
        ([0, 0, 0, 1, 1, 1, 1], lambda x: pm.Normal("e", x.mean(), dims="interval"), 0),
    ],
)
def test_a_summary_of_the_years_is_refused_even_if_it_holds_at_first(covariate, function, future):
    with pytest.raises(ValueError, match="a sum, mean or maximum over the years"):
        driven_by(covariate, "x", function)(future)


def test_a_name_that_is_both_data_and_input_must_mean_one_thing():
    np.testing.assert_allclose(driven_by(range(7), "x", lambda x: x - 3)(5)["a_x"], 2)
    np.testing.assert_allclose(driven_by(range(7), "r", lambda x: x)(5)["a_x"], 5)
    with pytest.raises(ValueError, match=r"'r' names both a pm\.Data and an input"):
        driven_by(range(7), "r", lambda x: x - 3)(5)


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
    with pytest.warns(UserWarning, match="labelled 2001 to 2004, but is used for 2000 to 2003"):
        herd.observe("y", lambda n: pm.Poisson.dist(n["n"].sum()), pd.Series(9, range(2001, 2005)))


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


def carried_on(build, **values):
    """Three future years of a state that is its input, after nine."""
    with pm.Model(coords=years(10) | {"interval": range(9)}) as model:
        inputs, step = {"r": build()}, lambda n, r: {"x": pm.Normal.dist(r, 1e-9)}
        ps.Population("a", {"x": 0.0}, step, inputs=inputs, time="year", interval="interval")
    idata = posterior(model, a_x=np.zeros(10), **values)
    return (
        ps.forecast(idata, 3, model=model, random_seed=1).predictions["a_x"].values.reshape(N, 3).T
    )


T, PAST = (np.arange(12) - 4) / 2.7, np.array([0.3, 0.1, 0, 0.5, 0.2, 0.9, 0.4, 1.0, 2.0])
FIRST = {"init_dist": pm.Normal.dist()}


@pytest.mark.parametrize(
    ("build", "means", "variances"),
    [
        (lambda: pm.Normal("e") * T[:9] + T[:9] ** 2, 2 * T[9:] + T[9:] ** 2, [0, 0, 0]),
        (lambda: pm.Normal("e") * pm.Data("t", np.arange(9)), [18, 20, 22], [0, 0, 0]),
        (lambda: np.c_[T**0, T][:9] @ (pm.Normal("e") * np.ones(2)), 2 + 2 * T[9:], [0, 0, 0]),
        (lambda: pm.Normal("z", pm.Normal("e") * T[:9], 3, dims="interval"), 2 * T[9:], [9, 9, 9]),
        (
            lambda: pt.cumsum(pm.Normal("e") * pm.Normal("z", dims="interval")),
            [10.8] * 3,
            [4, 8, 12],
        ),
        (
            lambda: pm.GaussianRandomWalk("z", 1, pm.HalfNormal("e"), dims="interval", **FIRST),
            [3, 4, 5],
            [4, 8, 12],
        ),
        (lambda: pm.GaussianRandomWalk("z", 0, 1, shape=9, **FIRST), [2, 2, 2], [1, 2, 3]),
        (
            lambda: pm.AR("z", [0.5], pm.HalfNormal("e"), dims="interval", **FIRST),
            [1, 0.5, 0.25],
            [4, 5, 5.25],
        ),
        (
            lambda: pm.AR("z", [1, 0.5, -1], 1, constant=True, dims="interval", **FIRST),
            [1, -0.5, -0.25],
            [1, 1.25, 1.8125],
        ),
    ],
)
def test_trends_walks_and_autoregressions_go_on(build, means, variances):
    for draws, mean, variance in zip(
        carried_on(build, e=2.0, z=PAST), means, variances, strict=True
    ):
        if variance:
            assert_moments(draws, mean, variance)
        else:
            np.testing.assert_allclose(draws, mean, 1e-7)


def test_a_covariate_is_not_taken_for_a_trend():
    with pytest.raises(ValueError, match="future is not known"):
        carried_on(lambda: pm.Normal("e") * (T[:9] + PAST), e=2.0)


def test_each_site_walks_on_by_its_own_drift():
    def build():
        return pm.GaussianRandomWalk("z", np.array([1.0, 10]), 1, shape=(2, 9), **FIRST)[1]

    draws = carried_on(build, z=np.array([-PAST, PAST]))
    assert_moments(draws[2], 32, 3)
