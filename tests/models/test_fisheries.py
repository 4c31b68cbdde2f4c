import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.samplers.shared.results import inference_data
from tests.helpers import assert_agrees, logp_at, sample

CATCH = pd.Series(np.interp(range(35), [0, 14, 19, 34], [20, 150, 20, 70]), range(1980, 2015))
DERISO = {"mortality": 0.3, "rho": 0.8, "weight_ratio": 0.5}
ALBACORE = {"K": (272.6, 60), "r": (0.302, 0.086), "q": (0.245, 0.057), "msy": (19.45, 2.3)}


@pytest.mark.parametrize("step", [None, pytest.param(ps.PMMH, marks=pytest.mark.slow)])
@pytest.mark.long
def test_albacore_agree_with_the_reference(real_data, step, caplog):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "fisheries.py"))
    model = example["albacore"](ps.read_table(real_data / "albacore.csv"))
    with caplog.at_level("INFO", "pymc.popssm"):
        posterior = sample(model, 2000, 1000, chains=2, step=step and step(model=model)).posterior
    assert step or "Chose CountHMC" in caplog.text
    for name, reference in ALBACORE.items():
        assert_agrees(posterior[name], *reference)


@pytest.mark.parametrize(
    ("build", "parameters", "options"),
    [
        (ps.models.ricker, {"a": 0.45, "K": 700}, {}),  # fished down far enough to reveal K
        (ps.models.deriso_schnute, {"recruitment": 0.15, "K": 750}, DERISO),
    ],
)
@pytest.mark.long
def test_simulated_truth_is_recovered(build, parameters, options):
    index, truth = ps.models.simulate_fishery(build, CATCH, parameters, random_seed=1, **options)
    model = build(CATCH, index, **options)
    posterior = sample(model, 500, 500).posterior
    for name in [*parameters, "msy", "biomass"]:
        draws = np.log(posterior[name].values[0])
        assert (abs(draws.mean(axis=0) - np.log(truth[name])) < 3.5 * draws.std(axis=0)).all()
        assert draws.std(axis=0).max() < 0.4
    point = {rv.name: truth[rv.name] for rv in model.free_RVs if rv.name in truth}
    assert np.isfinite(ps.ParticleFilter("stock", model=model).log_likelihood(point, 1))


def test_the_recursions_and_yields_are_the_textbook_ones():
    still = {"K": 1000, "process_variance": 0.0}
    truth = ps.models.simulate_fishery(ps.models.ricker, CATCH, still | {"a": 0.8})[1]
    escaped = (truth["biomass"] - CATCH.to_numpy())[:-1]
    np.testing.assert_allclose(truth["biomass"][1:], escaped * np.exp(0.8 - 0.0008 * escaped))
    best = optimize.minimize_scalar(lambda e: e - e * np.exp(0.8 - 0.0008 * e), (0, 1000))
    assert truth["msy"] == pytest.approx(-best.fun)

    given = still | {"recruitment": 0.15}
    truth = ps.models.simulate_fishery(ps.models.deriso_schnute, CATCH, given, **DERISO)[1]
    x, c = np.append([1000, 1000], truth["biomass"]), np.append([0, 0], CATCH)
    s = np.exp(-0.3) * (x - c) / x
    median = 1.8 * (s * x)[1:-1] - 0.8 * s[1:-1] * (s * x)[:-2] + 150 * (1 - 0.4 * s[1:-1])
    np.testing.assert_allclose(x[2:], median)


def test_a_forecast_takes_catches_in_the_unit_of_the_past_and_starts_with_the_last():
    def biomass(catch, future, n_years=3):
        model = ps.models.schaefer(catch, catch * np.nan)
        values = {"K": 1000, "r": 0.4, "process_variance": 0, "stock_depletion": [0.5] * len(catch)}
        idata = inference_data(model, {k: np.array([[v]], float) for k, v in values.items()}, {})
        return ps.forecast(idata, n_years, model=model, inputs=future).predictions["biomass"][0, 0]

    expected = [500.0]
    for catch in (70, 10, 200):
        expected.append(expected[-1] * (1.4 - 0.4 * expected[-1] / 1000) - catch)
    for catch, future in (
        (CATCH, [10, 200, 999]),
        (CATCH, pd.Series({2016: 200, 2015: 10})),
        (CATCH, pd.Series({2014: 70, 2015: 10, 2016: 200})),
        (CATCH.where(CATCH.index < 2014), [70, 10, 200]),
    ):
        np.testing.assert_allclose(biomass(catch, {"catch": future}), expected[1:])
    np.testing.assert_allclose(biomass(CATCH, None, 1), expected[1])
    with pytest.raises(ValueError, match="'catch' have no future"):
        biomass(CATCH * 0 + 10, None)
    with pytest.raises(ValueError, match="has 0 for 2014, but the model has 70"):
        biomass(CATCH, {"catch": pd.Series(0, [2014, 2015, 2016])})


def test_the_index_is_matched_to_the_years_of_the_catch():
    index = pd.Series([3.0, 1.0], pd.to_datetime(["1983-07-01", "1981-07-01"]))
    model = ps.models.schaefer(CATCH[:4].rename(str)[::-1], index)
    assert model.coords["year"] == (1980, 1981, 1982, 1983)
    np.testing.assert_array_equal(model.rvs_to_values[model["index"]].data, [np.nan, 1, np.nan, 3])
    with pytest.raises(ValueError, match="needs 'catch' in year 1982"):
        ps.models.schaefer(CATCH.drop(1982), index)


@pytest.mark.parametrize("shape", [0.5, 1, 1.188, 2, 3])
def test_the_pella_tomlinson_curve_and_its_peak(shape):
    def surplus(x):
        bend = -np.log(x / 1000) if shape == 1 else (1 - (x / 1000) ** (shape - 1)) / (shape - 1)
        return 0.9 * x * bend

    given = {"K": 1000, "r": 0.9, "process_variance": 0.0, "shape": shape}
    options = {"priors": {"initial_depletion": 0.8}}
    truth = ps.models.simulate_fishery(ps.models.pella_tomlinson, CATCH, given, **options)[1]
    x = truth["biomass"]
    np.testing.assert_allclose(x, [800, *(x + surplus(x) - CATCH.to_numpy())[:-1]], rtol=1e-7)
    best = optimize.minimize_scalar(lambda x: -surplus(x), bounds=(1, 1000))
    np.testing.assert_allclose([truth["b_msy"], truth["msy"]], [best.x, -best.fun], rtol=1e-6)
    np.testing.assert_allclose(truth["b_bmsy"], x / best.x, rtol=1e-6)
    np.testing.assert_allclose(truth["f_fmsy"], CATCH / x / (-best.fun / best.x), rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "parameters", "options"),
    [
        (ps.models.schaefer, {"r": 0.4}, {}),
        (ps.models.ricker, {"a": 0.45}, {}),
        (ps.models.deriso_schnute, {"recruitment": 0.015}, DERISO | {"mortality": 0.05}),
    ],
)
def test_a_stock_that_yields_almost_its_msy_settles_at_the_reference_points(
    build, parameters, options
):
    def truth(catch):
        given = parameters | {"K": 1000, "process_variance": 0.0}
        return ps.models.simulate_fishery(build, pd.Series([catch] * 2000), given, **options)[1]

    settled = truth(float(truth(1.0)["msy"]) * (1 - 1e-5))
    np.testing.assert_allclose([settled["b_bmsy"][-1], settled["f_fmsy"][-1]], 1, atol=0.03)


INDICES = pd.DataFrame(
    {"trawl": pd.Series({1980: 2.0, 1981: 1.5}), "line": pd.Series({1981: 30.0, 1983: 20.0})}
)


@pytest.mark.parametrize(
    ("se", "known"),
    [
        (None, 0),
        (0.2, 0.2),
        (pd.Series({"line": 0.1, "trawl": 0.3}), [0.3, 0.1]),
        (pd.DataFrame({"line": {"1983": 0.4, "1981": 0.1}}), [[0, 0], [0, 0.1], [0, 0], [0, 0.4]]),
    ],
    ids=["none", "one", "by series", "by year"],
)
def test_each_index_has_its_own_catchability_error_and_years(se, known):
    model = ps.models.schaefer(CATCH[:4], INDICES, se=se)
    point = {v.name: np.zeros(v.type.shape) for v in model.value_vars}
    depletion, log_q, variance = np.array([1, 0.9, 0.7, 0.6]), np.array([-6, -3]), [0.01, 0.04]
    point |= {"K_log__": np.log(800), "log_q": log_q, "index_variance_log__": np.log(variance)}
    found = logp_at(model, model["index"], point | {"stock_path_reals": depletion})
    median, sd = 800 * depletion[:, None] * np.exp(log_q), np.sqrt(variance + np.square(known))
    expected = stats.lognorm.logpdf(INDICES.reindex(CATCH.index[:4]), sd, scale=median)
    np.testing.assert_allclose(found, np.nan_to_num(expected))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"se": pd.DataFrame({"line": {1981: 0.1}})}, "no value for 'line' in year 1983"),
        ({"se": pd.Series({"lines": 0.1})}, "lines"),
        ({"se": [0.1, 0.2]}, "labelled as `index`"),
        ({"se": -0.1}, "not negative"),
        ({"shape": 0}, "'shape' cannot be fixed at 0"),
        ({"shape": 2, "priors": {"shape": 1}}, "cannot also be in `priors`"),
        ({"priors": {"K": "large"}}, "made with `.dist`"),
        (
            {"priors": {"log_q": pm.Normal.dist(pd.Series({"line": 0, "trawl": 1}))}},
            "in that order",
        ),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ps.models.pella_tomlinson(CATCH[:4], INDICES, **options)


def test_an_unknown_last_catch_leaves_only_its_harvest_rate_unknown():
    model = ps.models.schaefer(CATCH[:3], INDICES)
    np.testing.assert_array_equal(np.isnan(Evaluator()(model["f_fmsy"])), [0, 0, 0, 1])


@pytest.mark.long
def test_several_indices_and_an_estimated_shape_are_fitted_and_forecast():
    log_q = pd.Series({"trawl": -6.0, "line": -2.0})
    given = {"K": 900, "r": 0.5, "shape": 1.5, "log_q": log_q}
    build, se = ps.models.pella_tomlinson, pd.DataFrame(0.05, CATCH.index, log_q.index)
    index, truth = ps.models.simulate_fishery(build, CATCH, given, random_seed=1, se=se)
    index.loc[:1990, "line"] = index.loc[2005:, "trawl"] = np.nan
    model = build(CATCH, index, se=se)
    idata = sample(model, 400, 400)
    for name in ["q", "shape", "msy", "b_bmsy", "f_fmsy"]:
        draws = np.log(idata.posterior[name].values[0])
        assert (abs(draws.mean(axis=0) - np.log(truth[name])) < 3.5 * draws.std(axis=0)).all()
    inputs = {"catch": [50, 50], "se": pd.DataFrame(0.05, [2015, 2016], log_q.index)}
    future = ps.forecast(idata, 2, model=model, inputs=inputs, random_seed=1).predictions
    rates = 50 / future["biomass"] / idata.posterior["f_msy"]
    np.testing.assert_allclose(future["f_fmsy"], rates)
    assert future["index"].sizes["series"] == 2


@pytest.mark.slow
def test_swordfish_agree_with_the_reference(field_data, monkeypatch):
    monkeypatch.setenv("POPSSM_BENCHMARK_DATA", str(field_data))
    case = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/cases/swordfish/case.py"))
    posterior = sample(case["build"](), 1500, 1000, chains=2).posterior
    for name, reference in case["REFERENCE"].items():
        assert_agrees(posterior[name], *reference)
