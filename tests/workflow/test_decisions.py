"""The decision table and its plots, on predictions whose answers are known."""

import runpy

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import pymc_popssm as ps
from pymc_popssm import _compat
from tests.helpers import sample

DIMS = ("chain", "draw", "scenario", "year")


def predicted(scenarios=("b", "a"), posterior=None, **arrays):
    variables = {name: ((*DIMS, "site")[: np.ndim(v)], v) for name, v in arrays.items()}
    predictions = xr.Dataset(variables, {"scenario": list(scenarios)}, {"time_dims": ["year"]})
    posterior = xr.Dataset(posterior)
    return _compat.inference_data({"posterior": posterior, "predictions": predictions})


def small():
    """The second of two sites has no catch, and one draw in four has half the stock."""
    catch = np.stack([[[10, 10, 10], [0, 20, 10]], np.zeros((2, 3))], axis=-1) * np.ones(
        (2, 8, 1, 1, 1)
    )
    stock = np.array([[9, 8, 7], [9, 3, 9]]) * np.tile([1, 1, 1, 0.5], (2, 2))[..., None, None]
    return predicted(catch=catch, stock=stock, posterior={"K": (DIMS[:2], np.full((2, 8), 10))})


TARGETS = {
    "safe": lambda future: future["stock"] > 0.4 * future["K"],
    "safe at last": lambda future: future["stock"].isel(year=-1) > 4,
    "safe years": lambda future: (future["stock"] > 4) * 1.0,
}


def test_the_measures_are_those_of_a_worked_example():
    table = ps.decision_table(small(), TARGETS, catch="catch", baseline="a")
    wide = table["estimate"].unstack()
    assert wide.index.tolist() == ["b", "a"]
    assert wide.columns.tolist() == [*TARGETS, "mean catch", "catch sd", "catch variation"]
    expected = np.array([[0.75, 0.75, 5 / 6, 10, 0, 0], [0, 1, 2 / 3, 10, np.sqrt(200 / 3), 1]])
    np.testing.assert_allclose(wide, expected)
    np.testing.assert_allclose(table["difference"].unstack(), expected - expected[1])
    assert not table.loc["a", "difference_error"].any()


def test_errors_allow_for_autocorrelation_and_for_pairing():
    """The scenarios share an AR(1) series with rho = 0.8, and differ by one with rho = 0.5."""
    noise = np.random.default_rng(1).normal(size=(2, 4, 10_000))
    shared, own = (
        signal.lfilter([1], [1, -rho], x) for rho, x in zip((0.8, 0.5), noise, strict=True)
    )
    idata = predicted(x=np.stack([shared, shared + 0.1 * own], axis=-1)[..., None])
    table = ps.decision_table(idata, {"x": lambda future: future["x"]})
    # An error from 4,400 effective draws has a relative error of about 3%.
    assert table.loc[("b", "x"), "error"] == pytest.approx(1 / 0.2 / 200, rel=0.12)
    assert table.loc[("a", "x"), "difference_error"] == pytest.approx(0.1 / 0.5 / 200, rel=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give `targets`"),
        ({"targets": {"t": 0.4}}, "'t' must be a function"),
        ({"targets": {"t": lambda f: f["stock"].mean("draw")}}, "keeps the dims"),
        ({"targets": {"t": lambda f: f["stock"][..., :0] > 1}}, "'t' is empty"),
        ({"targets": {"mean catch": TARGETS["safe"]}, "catch": "catch"}, "rename"),
        ({"catch": "landings"}, "no variable 'landings'"),
        ({"catch": lambda f: f["catch"].where(f["stock"] > 3)}, r"NaN or infinite.*\['a'\]"),
        ({"catch": "catch", "baseline": "c"}, r"one of the scenarios \['b', 'a'\]"),
    ],
)
def test_what_cannot_be_tabled_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ps.decision_table(small(), **options)


def test_a_target_does_not_pair_each_year_with_every_interval():
    """K is set, to the same in all years; r is set by year."""
    ones, by_interval = np.ones((2, 8, 1, 2)), (*DIMS[:3], "interval")
    variables = {"stock": (DIMS, ones * [4, 8]), "K": (by_interval, 20 * ones)}
    coords = {"scenario": ["a"], "year": [2001, 2002], "interval": [2000, 2001]}
    variables["r"] = (by_interval, ones * [1, 2])
    predictions = xr.Dataset(variables, coords, {"time_dims": ["year", "interval"]})
    posterior = xr.Dataset(dict.fromkeys("Kr", (DIMS[:2], np.ones((2, 8)))))
    idata = _compat.inference_data({"posterior": posterior, "predictions": predictions})
    targets = {
        "share": lambda future: future["stock"] / future["K"],
        "matched": lambda future: future["stock"] * future["r"].rename(interval="year"),
    }
    np.testing.assert_allclose(ps.decision_table(idata, targets)["estimate"], [0.3, 8])
    with pytest.raises(ValueError, match="pairs each year with every other"):
        ps.decision_table(idata, {"t": lambda future: future["stock"] * future["r"]})


def test_the_trade_off_has_a_point_for_each_scenario():
    table = ps.decision_table(small(), TARGETS, catch="catch").rename({"a": "$5^$"})
    ax = ps.plots.trade_off(table)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("mean catch", "safe")
    assert [tuple(text.xy) for text in ax.texts] == [(10, 0.75), (10, 0)]
    ax.figure.canvas.draw()
    with pytest.raises(ValueError, match="two of the table's measures"):
        ps.plots.trade_off(table, "yield")


def test_the_kobe_plot_has_the_last_known_years_chances_and_each_scenarios_track():
    biomass = np.stack([np.full(4, 2.0), [0.5, 0.5, 0.5, 1.5], np.ones(4)], axis=-1)[None]
    harvest = np.stack([np.zeros(4), [1.5, 1.5, 0.5, 0.5], np.full(4, np.nan)], axis=-1)[None]
    dims, later = ("chain", "draw", "year"), np.full((1, 4, 2, 1), 0.8)
    posterior = {"b_bmsy": (dims, biomass), "f_fmsy": (dims, harvest), "year": [2001, 2002, 2003]}
    ax = ps.plots.kobe(predicted(posterior=posterior, b_bmsy=later, f_fmsy=later))
    labels = [text.get_text() for text in ax.get_legend().texts]
    assert labels[:4] == ["draws of 2002", "medians by year", "b", "a"]
    assert labels[4:] == ["healthy: 25%", "overfishing: 0%", "overfished: 25%", "both: 50%"]
    assert ax.lines[1].get_xydata().tolist() == [[2, 0], [0.5, 1]]
    assert ax.lines[2].get_xydata().tolist() == [[0.5, 1], [0.8, 0.8]]


@pytest.mark.slow
def test_the_lynx_get_the_published_advice(case_data):
    """Its source ran the model twice, for 67 (58 to 78) with 37%, and 68 (58 to 76) with 38%."""
    model = runpy.run_path(case_data.parent / "field" / "lynx.py")["build"]()
    idata = sample(model, 2000, 1000, chains=2)
    future = ps.forecast(idata, 1, model=model, inputs={"shot": 28}, random_seed=1)
    quantiles = np.quantile(future.predictions["families"], [0.125, 0.5, 0.875])
    # Such a quantile of 4,000 draws has an error of about 0.25, and rounding adds up to 0.5.
    np.testing.assert_allclose(quantiles, [58, 67.5, 77], atol=4 * 0.25 + 0.5)
    [row] = ps.decision_table(future, {"low": lambda f: f["families"] < 65}).itertuples()
    assert abs(row.estimate - 0.375) < 4 * row.error + 0.005
