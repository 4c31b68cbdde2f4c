import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data
from tests.helpers import years

SIZES = np.array([900, 1000, 1150, 1100, 950, 800])
CATCHABILITY = np.array([1 / 3, 20])
EFFORT = np.array([1, 2, 1, 3, 1, 0.5])


@pytest.fixture(scope="module")
def fitted():
    with pm.Model(coords=years(6) | {"fleet": ["$nets_^$", "lines"]}) as model:
        herd = ps.Population(
            "herd",
            {"n": pm.Poisson.dist(900)},
            lambda n: {"n": pm.Poisson.dist(n["n"])},
            time="year",
        )
        herd.observe("count", lambda n: pm.Poisson.dist(n["n"]), SIZES + 5)
        herd.observe(
            "index",
            lambda n: pm.Poisson.dist(n["n"] * CATCHABILITY),
            np.outer(SIZES, CATCHABILITY).round(),
            dims="fleet",
        )
        herd.observe(
            "bag",
            lambda n, effort: pm.Poisson.dist(n["n"] * effort / 10),
            [90, 200, np.nan, 330, 95, 40],
            inputs={"effort": EFFORT},
        )
    sizes = np.random.default_rng(1).poisson(SIZES, (1, 100, 6))
    yield inference_data(model, {"herd_n": sizes}, {}), model
    plt.close("all")


def line(ax, marker):
    [found] = [each for each in ax.lines if each.get_marker() == marker]
    return found


def heights(ax, marker):
    """Where the points appear, read off the stage's axis."""
    points = line(ax, marker)
    return (points.get_transform() - ax.transData).transform(points.get_xydata())[:, 1]


@pytest.mark.parametrize("has_model", [True, False])
def test_each_fleet_has_a_panel_and_an_axis_of_its_own(fitted, has_model):
    idata, model = fitted
    axes = ps.plots.trajectory(
        idata, "herd_n", observed="index", model=model if has_model else None
    )
    axes[0].figure.draw_without_rendering()  # the first fleet's name is not valid mathtext
    assert axes[1].get_title() == "lines"
    for ax, q in zip(axes, CATCHABILITY, strict=True):
        np.testing.assert_allclose(heights(ax, "o"), SIZES, 0.01)
        np.testing.assert_allclose(ax.child_axes[0].get_ylim(), q * np.array(ax.get_ylim()), 0.01)
        assert 500 < ax.get_ylim()[0] < ax.get_ylim()[1] < 1500


def test_a_count_of_the_stage_shares_its_axis(fitted):
    ax = ps.plots.trajectory(fitted[0], "herd_n", observed="count")
    assert not ax.child_axes
    np.testing.assert_allclose(heights(ax, "o"), SIZES + 5)


def test_fitted_values_follow_a_covariate_in_a_forecast_too(fitted):
    idata, model = fitted
    future = ps.forecast(idata, 2, model=model, random_seed=1)
    with model:
        ax = ps.plots.forecast(future, "herd_n", observed="bag")
    expected = np.delete(SIZES * EFFORT / 10, 2)
    assert (abs(line(ax, "_").get_ydata() - expected) < 4 * np.sqrt(expected / 100)).all()


@pytest.mark.parametrize("unit", ["Y", "M"])
def test_the_years_may_be_periods(unit):
    periods = pd.period_range("2001", periods=6, freq=unit)
    with pm.Model(coords={"year": periods}) as model:
        herd = ps.Population(
            "herd",
            {"n": pm.Poisson.dist(900)},
            lambda n: {"n": pm.Poisson.dist(n["n"])},
            time="year",
        )
        herd.observe("count", lambda n: pm.Poisson.dist(n["n"]), SIZES)
        sizes = np.random.default_rng(1).poisson(SIZES, (1, 20, 6))
        idata = ps.forecast(inference_data(model, {"herd_n": sizes}, {}), 2, random_seed=1)
        ax = ps.plots.forecast(idata, "herd_n", observed="count")
        changes = ps.plots.ltre(ps.ltre(idata))[1]
    expected = periods.year if unit == "Y" else periods.start_time
    np.testing.assert_array_equal(line(ax, "o").get_xdata(), expected)
    np.testing.assert_array_equal(line(changes, ".").get_xdata(), expected[1:-1])
    ax.figure.draw_without_rendering()
    plt.close("all")
