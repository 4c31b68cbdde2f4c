"""Functions, schedules, rules and future surveys, against closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data
from tests.workflow.test_forecast import assert_moments
from tests.workflow.test_future import BY_YEAR, FIRST, PAST, driven, e, future, z

YEARS = np.arange(2000, 2004)
COORDS = {"year": YEARS, "interval": YEARS[:-1], "site": ["north", "east"]}
TIME = {"time": "year", "interval": "interval"}


def result(model, n=4, **values):
    arrays = {name: np.broadcast_to(v, (2, n // 2, *np.shape(v))) for name, v in values.items()}
    return inference_data(model, arrays, {})


def forecaster(model, idata):
    def forecast(years=3, inputs=None, **scenarios):
        options = {"inputs": inputs, "scenarios": scenarios, "random_seed": 1}
        return ps.forecast(idata, years, model=model, **options).predictions

    return forecast


def stock(n=4):
    """x' = 1.1 x - catch + N(0, 2^2), from 100; the index is x / 2 + N(0, 3^2), and was last 52."""
    with pm.Model(coords=COORDS) as model:
        growth, sd = pm.Normal("growth"), pm.HalfNormal("sd")
        q = pm.Deterministic("q", pt.exp(pm.Normal("log_q", pm.Normal("hyper"))))

        def transition(n, catch):
            return {"x": pm.Normal.dist(growth * n["x"] - catch, sd)}

        fish = ps.Population("a", {"x": 90.5}, transition, inputs={"catch": [5, 6, 7]}, **TIME)
        fish.observe("index", lambda n: pm.Normal.dist(q * n["x"], 3), [45, np.nan, 49, 52])
        pm.Deterministic("tonnes", 10 * fish["x"], dims="year")
        pm.Deterministic("change", fish["x"][1:] - fish["x"][:-1])
        pm.Deterministic("rate", np.array([5, 6, 7, 9]) / fish["x"], dims="year")
    values = {"growth": 1.1, "sd": 2, "log_q": np.log(0.5), "a_x": [90.5, 93, 97, 100]}
    return forecaster(model, result(model, n, **values))


def last(past, name):
    return past[name].isel(year=-1)


def test_a_closed_loop_has_the_moments_of_its_linear_system():
    rule = ps.Rule(lambda past: 0.5 * last(past, "catch") + 0.2 * last(past, "index"))
    found = stock(20_000)(6, {"catch": rule})
    # The state is the stock, last year's catch and the index.
    step = np.array([[1.1, -0.5, -0.2], [0, 0.5, 0.2], [0.55, -0.25, -0.1]])
    noise = np.array([[2, 0], [0, 0], [1, 3]])
    mean, covariance = np.array([100, 7, 52]), np.zeros((3, 3))
    for t in range(6):
        mean, covariance = step @ mean, step @ covariance @ step.T + noise @ noise.T
        assert_moments(found["a_x"][..., t], mean[0], covariance[0, 0])
        assert_moments(found["index"][..., t], mean[2], covariance[2, 2])
    assert_moments(found["catch"][..., -1], mean[1], covariance[1, 1])
    np.testing.assert_allclose(found["catch"].sel(interval=2003), 0.5 * 7 + 0.2 * 52)


def test_a_rule_sees_the_years_so_far_and_cannot_write_into_them():
    kept = []

    def vandal(past):
        kept.append(past)
        quota = 0.1 * last(past, "index").to_numpy()
        for values in past.values():
            values.values[...] = -1
        return quota

    honest = ps.Rule(lambda past: 0.1 * last(past, "index"))
    found = stock()(3, vandal={"catch": ps.Rule(vandal)}, honest={"catch": honest})
    xr.testing.assert_equal(*(found.isel(scenario=i, drop=True) for i in range(2)))
    assert len(kept) == 3
    for t, past in enumerate(kept):  # even now that the later years are known
        for name in ("index", "a_x", "tonnes"):
            assert past[name]["year"].values.tolist() == list(range(2000, 2004 + t))
            np.testing.assert_array_equal(past[name][..., 4:], found[name][:, :, 0, :t])
        for name in ("catch", "change"):
            assert past[name]["year"].values.tolist() == list(range(2000, 2003 + t))
    np.testing.assert_array_equal(kept[0]["index"][0, 0], [45, np.nan, 49, 52])
    np.testing.assert_array_equal(kept[0]["growth"], np.full((2, 2), 1.1))
    assert {"a_path_reals", "rate"}.isdisjoint(kept[1])
    assert {"x", "q"} < set(kept[1])


def test_scenarios_change_inputs_and_parameters_and_share_their_random_numbers():
    found = stock()(
        3,
        {"catch": 8},
        now={},
        half={"catch": lambda catch: catch / 2},
        later={"catch": lambda catch: catch * [1, 0, 0]},
        labelled={"catch": lambda catch: catch.where(catch.year < 2004, 0)},
        rule={"catch": ps.Rule(lambda past: 8)},
        same={"growth": xr.DataArray(np.full((2, 2), 1.1), dims=["chain", "draw"])},
        calm={"sd": lambda sd: sd / 2},
        still={"sd": 0, "growth": [1.1, 1, 1]},
        blind={"q": 0},
        sharp={"log_q": lambda x: pm.math.log(2 * pm.math.exp(x))},
    )
    x = {name: found["a_x"].sel(scenario=name).values for name in found["scenario"].values}
    mean = np.array([102, 104.2, 106.62])
    np.testing.assert_allclose(x["half"] - x["now"], np.tile([4, 8.4, 13.24], (2, 2, 1)))
    np.testing.assert_allclose(x["later"] - x["now"], np.tile([0, 8, 16.8], (2, 2, 1)))
    np.testing.assert_array_equal(x["later"], x["labelled"])
    np.testing.assert_array_equal([x["rule"], x["same"]], [x["now"]] * 2)
    np.testing.assert_allclose(2 * (x["calm"] - mean), x["now"] - mean)
    np.testing.assert_allclose(x["still"][0, 0], [102, 94, 86])
    errors = found["index"] - found["q"] * found["a_x"]
    np.testing.assert_allclose(errors.std("scenario"), 0, atol=1e-12)
    np.testing.assert_allclose(
        found["q"].sel(scenario=["now", "blind", "sharp"])[0, 0, :, 0], [0.5, 0, 1]
    )
    assert found["sd"].sel(scenario="calm").dims == ("chain", "draw", "interval")


def test_a_result_has_what_can_be_carried_on_and_names_the_rest(caplog):
    found = stock()(3, {"catch": 1})
    assert set(found) == {"a_x", "index", "catch", "tonnes", "change"}
    np.testing.assert_allclose(found["change"].sum("interval"), found["a_x"][..., -1] - 100)
    assert found.attrs["left_out"] == "'rate': 'rate' uses an array of past years only."
    assert found.attrs["left_out"] in caplog.text


@pytest.mark.parametrize(
    ("scenario", "error", "message"),
    [
        ({"cath": 1}, ValueError, "Scenario 'a' has 'cath', but the inputs.*'growth'"),
        ({"tonnes": lambda x: x / 2}, ValueError, "'tonnes', but the inputs"),
        ({"a_x": 1}, ValueError, "a stage. Change it by a process"),
        ({"hyper": 1}, ValueError, "'hyper', which changes nothing"),
        ({"sd": [1, 2]}, ValueError, r"'sd' must be one number.*\(3,\)"),
        ({"sd": 2 * pm.Normal.dist()}, ValueError, "not a tensor.*lambda"),
        ({"catch": lambda n: n["x"]}, KeyError, "use a `ps.Rule`"),
        ({"catch": lambda c: c[..., :2].values}, ValueError, "function for 'catch' gives a value"),
        ({"catch": lambda c: c * np.nan}, ValueError, "function for 'catch' gives NaN"),
        ({"catch": lambda c: None}, ValueError, "function for 'catch' gives NaN"),
        ({"catch": ps.Rule(lambda p: p["cpue"])}, KeyError, "'cpue', but the past has.*'index'"),
        ({"catch": ps.Rule(lambda p: p["index"])}, ValueError, r"rule for 'catch'.*\(2, 2, 4\)"),
        ({"catch": ps.Rule(lambda p: p["index"][..., 1])}, ValueError, "NaN or infinity for 2003"),
        ({"catch": ps.Rule(lambda p: last(p, "rate"))}, ValueError, "a rule reads 'rate', whose"),
        (ps.Rule(lambda past: 1), TypeError, "goes under the name"),
        (ps.Release("x", [1, 2]), ValueError, r"shape \(2,\).*each of the 3 future years"),
        (ps.Release("x", pd.Series(1, [2003, 2004, 2005])), ValueError, "2003 among its labels"),
        (ps.Release("x", pd.Series(1, [2004, 2005])), ValueError, "no number for 2006"),
        (ps.Release("x", "stocked"), ValueError, "'stocked' is not among"),
        ([ps.Release("x", "n"), {"n": lambda n: n}], ValueError, "no value for it to change"),
        (ps.Release("y", [1, 2, 3]), ValueError, "no stage 'y'"),
    ],
)
def test_what_does_not_fit_is_named(scenario, error, message):
    with pytest.raises(error, match=message):
        stock()(3, {"catch": 1}, a=scenario)


def test_an_input_and_a_stream_may_share_a_name():
    def transition(n, catch):
        return {"x": pm.Normal.dist(n["x"] - catch, 0.0)}

    with pm.Model(coords=COORDS) as model:
        fish = ps.Population("a", {"x": 9.5}, transition, inputs={"catch": [1, 2, 3]}, **TIME)
        fish.observe("catch", lambda n: pm.Normal.dist(n["x"] / 2, 1e-9), [4, 3, 2, 1])
    rule = ps.Rule(lambda past: last(past, "catch") + last(past, "a_catch"))
    found = forecaster(model, result(model, a_x=[10.0] * 4))(2, {"catch": rule})
    np.testing.assert_allclose(found["a_catch"][0, 0], [4, 7], 1e-6)
    np.testing.assert_allclose(found["catch"][0, 0], [3, -0.5], 1e-6)


def test_a_rule_is_refused_in_a_fit():
    cycle = ps.LifeCycle(["n"], [ps.Harvest("n", number=ps.Rule(len))])
    with pm.Model(coords=COORDS), pytest.raises(ValueError, match="only in a forecast"):
        ps.Population("a", {"n": pm.Poisson.dist(5)}, cycle, time="year")


def test_a_change_to_a_walk_does_not_compound():
    def build():
        return pm.GaussianRandomWalk("z", 0, 1, **BY_YEAR, **FIRST)

    np.testing.assert_allclose(future(build, {"z": lambda z: z + 1}) - future(build), 1, 1e-6)


def test_year_effects_keep_their_ranks_when_their_prior_changes():
    model, idata = driven(lambda: pm.Gamma("z", e(), 1, **BY_YEAR), n=500)
    found = forecaster(model, idata)(2, now={}, less={"e": 0.3})["z"].values[0]
    np.testing.assert_allclose(stats.gamma.cdf(found[:, 0], 2), stats.gamma.cdf(found[:, 1], 0.3))


def test_a_function_may_be_of_an_input_that_reads_another_population():
    with pm.Model(coords=COORDS) as model:
        prey = ps.Population("a", {"x": 1.5}, lambda n: {"x": pm.Normal.dist(n["x"])}, **TIME)

        def transition(n, food):
            return {"x": pm.Normal.dist(food, 0.0)}

        ps.Population("b", {"x": 1.5}, transition, inputs={"food": prey["x"][1:]}, **TIME)
    forecast = forecaster(model, result(model, a_x=np.ones(4), b_x=np.ones(4)))
    found = forecast(3, {"food": lambda food: food * [1, 2, 3]})
    np.testing.assert_allclose(found["b_x"], found["a_x"] * [1, 2, 3])


def test_a_variable_by_year_follows_the_input_that_is_all_but_its_last():
    def build():
        rate = pm.Deterministic("r", pm.Normal("y", dims="year") + 5, dims="year")
        pm.Poisson("young", 0 * rate, observed=np.zeros(10), dims="year")
        return rate[:-1]

    forecast = forecaster(*driven(build))
    found = forecast(3, now={}, more={"r": lambda r: 2 * r})
    for name in ("a_x", "r"):
        np.testing.assert_allclose(found[name][:, :, 1], 2 * found[name][:, :, 0], 1e-6)
    assert found["r"].dims[-1] == found["young"].dims[-1] == "year"
    found = forecast(3, now={}, given={"r": [1, 2, 3]})
    np.testing.assert_array_equal(found["r"].sel(scenario="given", interval=2021), 3)
    assert "'young': the future of 'r' ends a year too soon" in found.attrs["left_out"]


def test_a_rule_for_data_starts_where_the_data_end():
    def rule(past):
        seen.append((int(past["a_x"].year[-1]), int(past["x"].year[-1])))
        return last(past, "x") + 1

    def build():
        return pm.Data("x", np.r_[PAST, 7], dims="year")[:-1]

    seen = []
    np.testing.assert_allclose(future(build, {"x": ps.Rule(rule)})[:, 0], [7, 8, 9], 1e-6)
    assert seen == [(2020, 2019), (2021, 2020), (2022, 2021)]
    doubling = {"x": ps.Rule(lambda past: 2 * last(past, "x"))}
    found = future(lambda: pm.Data("x", 1.5) * np.ones(9), doubling)
    np.testing.assert_allclose(found[:, 0], [3, 6, 12], 1e-6)


def test_data_whose_last_year_is_not_known_are_given_from_that_year():
    def build():
        data = pt.constant(np.r_[PAST, np.nan], name="r")
        pm.Deterministic("double", 2 * data, dims="year")
        return data[:-1]

    forecast = forecaster(*driven(build))
    found = forecast(
        2,
        rule={"r": ps.Rule(lambda past: last(past, "r") + 1)},
        array={"r": [3, 4, 5]},
        series={"r": pd.Series([2, 3, 4, 5], range(2018, 2022))},
    )
    np.testing.assert_allclose(found["a_x"][0, 0], [[3, 4]] * 3, 1e-6)
    np.testing.assert_allclose(found["double"][0, 0], [[8, 10]] * 3)
    assert "'double': the future of 'r' ends" in forecast(2, {"r": [3, 4]}).attrs["left_out"]


def test_an_input_that_another_input_reads_is_set_alone():
    with pm.Model(coords=COORDS) as model:
        rate = z()

        def transition(n, z, twice):
            return {"x": pm.Normal.dist(z + twice, 0.0)}

        ps.Population("a", {"x": 0.5}, transition, inputs={"z": rate, "twice": 2 * rate}, **TIME)
    found = forecaster(model, result(model, z=np.ones(3), a_x=np.ones(4)))(a={}, b={"z": 0})
    np.testing.assert_allclose(found["a_x"][:, :, 1], found["a_x"][:, :, 0] * 2 / 3)
    assert not found["z"].sel(scenario="b").any()


def flock(dims=None, surveys=lambda birds: None, n=4, **values):
    """A hundred birds at each site, of which none dies or breeds."""
    with pm.Model(coords=COORDS) as model:
        birds = ps.Population(
            "a", {"n": 100}, lambda n: {"n": pm.Binomial.dist(n["n"], 1.0)}, dims=dims, time="year"
        )
        surveys(birds)
    return forecaster(model, result(model, n, a_n=np.full(birds["n"].type.shape, 100), **values))


class Flood(ps.Process):
    def __init__(self, loss):
        self.loss = loss

    def apply(self, n, year):
        return {"n": n["n"] - year.value(self.loss)}


def test_processes_have_rates_by_future_year_and_report_what_they_took():
    def rising(past):
        return last(past, "a_n_harvest") + 40

    found = flock()(
        3,
        {"released": [3, 3, 0]},
        plain=ps.Release("n", np.array([3, 3, 0])),
        labelled=ps.Release("n", pd.Series({2006: 0, 2004: 3, 2005: 3})),
        named=ps.Release("n", "released"),
        doubled=[ps.Release("n", lambda n, released: released), {"released": lambda x: 2 * x}],
        own=Flood([1, 2, 3]),
        rule=ps.Harvest("n", number=ps.Rule(rising)),
        twice=[ps.Harvest("n", number=1), ps.Harvest("n", probability=[0, 1, 0])],
    ).isel(chain=0, draw=0)
    expected = [[103, 106, 106]] * 3 + [[106, 112, 112], [99, 97, 94], [60, 0, 0], [99, 0, 0]]
    assert found["a_n"].values.tolist() == expected
    assert found["a_n_release"].sum("year").values.tolist() == [6, 6, 6, 12, 0, 0, 0]
    assert found["a_n_flood"].sel(scenario="own").values.tolist() == [1, 2, 3]
    assert found["a_n_harvest"][-2:].values.tolist() == [[40, 60, 0], [1, 1, 0]]
    assert found["a_n_harvest_2"][-1].values.tolist() == [0, 98, 0]
    np.testing.assert_array_equal(found["released"][:, 0], [np.nan] * 2 + [3, 6] + [np.nan] * 3)


@pytest.mark.parametrize("options", [{}, {"steps": 2}, {"first_year": [2000, 2001]}])
def test_a_life_cycles_own_harvest_is_reported(options):
    """It is less than the quota once the birds run out."""
    cycle = ps.LifeCycle(["n"], [ps.Harvest("n", probability=0.1), ps.Harvest("n", number="quota")])
    with pm.Model(coords=COORDS) as model:
        inputs = {"quota": np.zeros(3)}
        ps.Population("a", {"n": 100}, cycle, inputs=inputs, dims="site", **TIME, **options)
    forecast = forecaster(model, result(model, a_n=np.full((4, 2), 100)))
    found = forecast(3, {"quota": ps.Rule(lambda past: last(past, "quota") + 30)})
    assert found["quota"][0, 0].values.tolist() == [30, 60, 90]
    assert (found["a_n_harvest_2"][:, :, 0] == 30 * options.get("steps", 1)).all()
    taken = (found["a_n_harvest"] + found["a_n_harvest_2"]).cumsum("year")
    np.testing.assert_array_equal(taken, 100 - found["a_n"])
    assert not found["a_n"][:, :, -1].any()


def test_rates_by_year_reach_their_own_sites():
    table = pd.DataFrame({"east": [1, 2, 3], "north": [0, 0, 9]}, [2004, 2005, 2006])
    swap, stay = np.eye(2)[::-1], np.eye(2)
    tenth = ps.Rule(lambda past: (last(past, "n") * [0.1, 0]).isel(site=[1, 0]).T)
    found = flock("site")(
        3,
        table=ps.Release("n", table),
        turned=ps.Release("n", xr.DataArray(table.T, dims=["site", "year"])),
        array=ps.Release("n", table[["north", "east"]].to_numpy()),
        everywhere=ps.Release("n", [1, 2, 3]),
        column=ps.Release("n", table["east"]),
        rule=ps.Harvest("n", number=tenth),
        moved=[ps.Release("n", [1, 0]), ps.Movement("n", [stay, swap, stay], per_origin=True)],
    )
    expected = [[109, 106]] * 3 + [[106, 106]] * 2 + [[73, 100], [101, 102]]
    assert found["a_n"][0, 0, :, -1].values.tolist() == expected
    # With as many sites as years, a vector is one year's values.
    assert flock("site")(2, a=ps.Release("n", [1, 0]))["a_n"][0, 0, 0, -1].values.tolist() == [
        102,
        100,
    ]


@pytest.mark.parametrize(
    ("survey", "mean", "variance"),
    [
        (lambda n: pm.Binomial.dist(n, 0.3) + pm.Poisson.dist(5), 35, 26),
        (lambda n: pm.BetaBinomial.dist(1, 1, n), 50, 850),
        (lambda n: pm.HurdlePoisson.dist(0.5, n / 100), 0.79099, 0.95631),
        (lambda n: pm.Truncated.dist(pm.Binomial.dist(n // 25, 0.5), 1, 2), 1.6, 0.24),
        (lambda n: pm.StudentT.dist(10, mu=n, sigma=2), 100, 5),
        (lambda n: pm.ZeroInflatedPoisson.dist(0.5, n / 10), 5, 30),
        (lambda n: pm.Censored.dist(pm.Normal.dist(n - 100), 0, None), 0.39894, 0.34085),
        (lambda n: pm.Truncated.dist(pm.Exponential.dist(1), lower=n / 10), 11, 1),
    ],
)
@pytest.mark.filterwarnings("ignore:Scan return signature:DeprecationWarning")  # in PyMC 5
def test_a_future_survey_has_its_distribution(survey, mean, variance):
    forecast = flock(surveys=lambda birds: birds.observe("y", lambda n: survey(n["n"])), n=4000)
    assert_moments(forecast(2)["y"], mean, variance)


@pytest.mark.parametrize(
    "survey",
    [lambda n: pm.BetaBinomial.dist(2, 3, n), lambda n: pm.ZeroInflatedPoisson.dist(0.5, n / 5)],
)
def test_a_smaller_population_never_has_a_larger_survey(survey):
    forecast = flock(surveys=lambda birds: birds.observe("y", lambda n: survey(n["n"])), n=200)
    found = forecast(2, now={}, less=ps.Harvest("n", number=30))["y"]
    assert (found.diff("scenario") <= 0).all()


def test_a_survey_that_cannot_be_drawn_is_named():
    def survey(n):
        return pm.CustomDist.dist(n["n"], logp=lambda y, n: -((y - n) ** 2))

    found = flock(surveys=lambda birds: birds.observe("y", survey))(2)
    assert "'y': the distribution of 'y' cannot be drawn from" in found.attrs["left_out"]


def test_every_kind_of_stream_goes_on():
    def surveys(birds):
        def counted(n, effort):
            return pm.Binomial.dist(n["n"], effort)

        birds.observe("census", lambda n: n["n"].sum())
        birds.observe("count", counted, inputs={"effort": [0.5, 0.2, 0.4, 0.1]})
        birds.observe("index", lambda n: pm.LogNormal.dist(pt.log(n["n"]), 0.1))
        at = {"year": [2000, 2001, 2001, 2002], "site": ["east", "east", "north", "east"]}
        birds.observe("visits", lambda n: pm.Binomial.dist(n["n"], 1.0), [1, 2, 3, 4], at=at)
        pm.Normal("plain", birds["n"], 1e-9, observed=np.ones((4, 2)), dims=("year", "site"))

    def rule(past):
        seen.append(past["visits"][0, 0].values)
        return [0, 100]

    forecast, seen = flock("site", surveys), []
    found = forecast(2, a=ps.Harvest("n", number=ps.Rule(rule))).isel(chain=0, draw=0, scenario=0)
    assert found["census"].values.tolist() == [100, 100]
    assert found["index"].sel(site="east").values.tolist() == [0, 0]
    np.testing.assert_allclose(found["plain"], found["a_n"], atol=1e-6)
    np.testing.assert_array_equal(
        seen[1], [[np.nan, 1], [3, 2], [np.nan, 4], [np.nan] * 2, [100, 0]]
    )
    assert "'count': its input 'effort', or 'count_effort', is unknown" in found.attrs["left_out"]
    assert forecast(2, {"effort": [0, 1]})["count"][0, 0].values.tolist() == [[0, 0], [100, 100]]


def test_a_rule_cannot_release_a_negative_number():
    top_up = ps.Rule(lambda past: 90 - last(past, "n"))
    with pytest.raises(ValueError, match="negative in 2004"):
        flock()(1, a=ps.Release("n", top_up))


def test_each_process_and_function_finds_its_own_population():
    def hares(n):
        return {"hare": pm.Binomial.dist(n["hare"], 1.0), "young": n["young"]}

    def lynx(n, shot):
        return {"lynx": pm.Normal.dist(n["lynx"] - shot, 0.0), "young": n["young"]}

    with pm.Model(coords=COORDS | {"season": [1, 2, 3, 4]}) as model:
        ps.Population("a", {"hare": 9, "young": 9}, hares, **TIME)
        inputs = {"shot": [1, 2, 3]}
        ps.Population("b", {"lynx": 9.5, "young": 9}, lynx, inputs=inputs, time="season")
    stages = dict.fromkeys(["a_hare", "a_young", "b_lynx", "b_young"], np.full(4, 50))
    forecast = forecaster(model, result(model, **stages))
    processes = [ps.Harvest("hare", number=1), ps.Release("lynx", [2, 3]), ps.Release("young", 4)]
    found = forecast(2, {"shot": 1}, a=[*processes, {"shot": lambda shot: shot * shot.season}])
    found = [found[name][0, 0, 0].values.tolist() for name in stages]
    assert found == [[49, 48], [54, 58], [48, 46], [54, 58]]
    with pytest.raises(ValueError, match="no stage 'fox'"):
        forecast(2, {"shot": 1}, a=[*processes, ps.Release("fox", 1)])


def test_a_survey_does_not_read_what_some_years_of_a_set_input_would_have_been():
    def transition(n, rate):
        return {"n": pm.Binomial.dist(n["n"], 1 - rate)}

    with pm.Model(coords=COORDS) as model:
        h = pm.Beta("h", 2, 8, dims="year")
        birds = ps.Population("a", {"n": 100}, transition, inputs={"rate": h[:-1]}, **TIME)
        birds.observe("bag", lambda n, h: pm.Binomial.dist(n["n"], h), inputs={"h": h})
    forecast = forecaster(model, result(model, h=[0.2] * 4, a_n=[100] * 4))
    assert "'bag': it reads what the input 'rate'" in forecast(2, {"rate": 0}).attrs["left_out"]
    assert not forecast(2, {"h": 0})["bag"].any()


@pytest.mark.parametrize(
    ("first", "stop", "is_labelled"),
    [(2010, 2024, False), (2007, 2019, False), (2010, 2024, True), (2007, 2020, True)],
)
def test_data_of_more_years_than_the_fit_are_in_their_own_years(first, stop, is_labelled):
    """Each value is its year's square. Only labels can say that one is seen before it acts."""

    def build():
        pm.modelcontext(None).add_coord("all", range(first, stop))
        data = pm.Data("x", np.arange(first, stop) ** 2.0, dims="all" if is_labelled else None)
        return data[2010 - first : 2019 - first]

    def rule(past):
        np.testing.assert_array_equal(past["x"][0, 0], past["x"].year ** 2)
        seen.append(int(past["x"].year[-1]))
        return 0

    seen, given = [], {"x": np.arange(stop, stop + 2) ** 2}
    found = forecaster(*driven(build))(2, given, a=ps.Release("x", ps.Rule(rule)))["x"]
    assert seen == ([2019, 2020] if is_labelled else [2018, 2019])
    np.testing.assert_array_equal(found[0, 0, 0], found[found.dims[-1]] ** 2)


@pytest.mark.long
def test_a_rule_sees_the_harvest_rate_of_a_last_catch_that_it_decided():
    def rule(past):
        seen.append(last(past, "f_fmsy")[0, 0])
        return 0.1 * last(past, "biomass")

    catch = pd.Series([40, 70, 80, np.nan], YEARS)
    model = ps.models.schaefer(catch, pd.Series(1.0, YEARS))
    values = {"K": 1000, "r": 0.4, "log_q": -6, "process_variance": 0.01, "index_variance": 0.01}
    idata, seen = result(model, stock_depletion=[1, 0.9, 0.5, 0.7], **values), []
    found = forecaster(model, idata)(2, {"catch": ps.Rule(rule)})
    assert [int(each.year) for each in seen] == [2002, 2003, 2004]
    np.testing.assert_allclose(seen, [0.8, 0.5, 0.5])
    np.testing.assert_allclose(found["f_fmsy"], 0.5)
