import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data
from tests.helpers import assert_agrees, sample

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
