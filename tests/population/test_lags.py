"""`lags` and `steps`, against the same models written out by hand."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from tests.helpers import draw, logp_at, years

SITES = years(4) | {"site": ["a", "b"]}


def stage_of(initial, transition, coords=None, **options):
    """The stage "x", beside one that only gives the population a draw."""
    with pm.Model(coords=coords or years(4)):
        if "dims" in options:
            options["dims"] = {"x": options["dims"]}

        def step(n, **inputs):
            return {"x": transition(n, **inputs), "noise": pm.Normal.dist()}

        population = ps.Population("a", {"x": initial, "noise": 0.0}, step, time="year", **options)
    return Evaluator()(population["x"])


def fibonacci(n):
    return n["x"] + n["x", -1]


@pytest.mark.parametrize(
    ("initial", "lags", "expected"),
    [
        ([1, 2], 2, [2, 3, 5, 8]),
        ([7, 1, 2], 3, [2, 3, 5, 8]),
        ([1, 2], 1, [2, 3, 5, 8]),
        (2, 2, [2, 4, 6, 10]),
        (2, 1, [2, 4, 6, 10]),
        (pd.Series([1, 2]), 2, [2, 3, 5, 8]),
        (pd.Series([2, 1], [2000, 1999]), 2, [2, 3, 5, 8]),
        (pd.Series([1, 2], [1999, 2000]), 1, [2, 3, 5, 8]),
    ],
)
def test_initial_values_run_from_the_oldest_to_the_first_year(initial, lags, expected):
    found = stage_of(initial, fibonacci, lags={"x": lags})
    assert found.tolist() == expected
    assert found.dtype == np.int64


@pytest.mark.parametrize(
    ("initial", "expected"),
    [
        ([[0, 0], [0, 0], [0, 0], [1, 5], [2, 6]], [[2, 6], [3, 11]]),
        ([0, 0, 0, 1, 2], [[2, 2], [3, 3]]),
        ([2, 6], [[2, 6], [4, 12]]),
        ([[2, 6]], [[2, 6], [4, 12]]),
        (pd.Series({"b": 6, "a": 2}), [[2, 6], [4, 12]]),
        (
            pd.DataFrame({"b": [6, 5, 0, 0, 0], "a": [2, 1, 0, 0, 0]}, range(2000, 1995, -1)),
            [[2, 6], [3, 11]],
        ),
    ],
)
def test_initial_values_by_site(initial, expected):
    found = stage_of(initial, fibonacci, SITES, dims="site", lags={"x": 5})
    assert found[:2].tolist() == expected


def test_a_list_of_lags_gives_an_axis_and_a_real_stage_has_a_real_history():
    found = stage_of([4, 8, 16], lambda n: n["x", [0, -2]] @ [0.5, 0.125], lags={"x": 3})
    assert found.tolist() == [16, 8.5, 5.25, 4.625]


@pytest.mark.parametrize(
    ("initial", "transition", "options", "message"),
    [
        ([1, 2], fibonacci, {"lags": {"x": 4}}, r"shape \(2,\).*needs \(4,\): 4 values, oldest"),
        ([1, 2], fibonacci, {"lags": {"x": 2}, "dims": "site"}, r"needs \(2, 2\)"),
        (pm.Poisson.dist(3) + 1, fibonacci, {"lags": {"x": 2}}, r"needs \(2,\)"),
        (pd.Series([1, 2], [1998, 1999]), fibonacci, {"lags": {"x": 2}}, "1998"),
        (1, fibonacci, {}, r"`lags=\{'x': 2\}`"),
        ([1, 2], lambda n: n["x", -2], {"lags": {"x": 2}}, r"`lags=\{'x': 3\}`"),
        (1, lambda n: n["x", -3], {"lags": {"x": 2}}, r"`lags=\{'x': 4\}`"),
        (1, lambda n: n["x", 1], {"lags": {"x": 2}}, "zero or a negative"),
        (1, lambda n: n["y", -1], {"lags": {"x": 2}}, "has no stage 'y'"),
        (1, fibonacci, {"lags": {"y": 2}}, "`lags` names no stage: 'y'"),
        (1, fibonacci, {"lags": 2}, "`lags` must be a dict"),
        (1, fibonacci, {"lags": {"x": -3}}, "`lags` must be a dict"),
        (1, fibonacci, {"lags": {"x": 10**9}}, "too large"),
        (1, lambda n: n["x"], {"steps": 0}, "`steps` must be a whole number"),
        (1, lambda n: n["x"], {"steps": 2.5}, "`steps` must be a whole number"),
        (1, lambda n: n["x"], {"steps": 10**9}, "too large"),
    ],
)
def test_errors_name_the_remedy(initial, transition, options, message):
    with pytest.raises(ValueError, match=message):
        stage_of(initial, transition, SITES, **options)


def test_each_step_gets_its_intervals_inputs_and_lags_count_steps():
    def transition(n, more):
        return n["x", -1] + more

    found = stage_of([0, 1], transition, inputs={"more": [1, 10, 100]}, lags={"x": 2}, steps=3)
    by_step = [0, 1]
    for more in np.repeat([1, 10, 100], 3):
        by_step.append(by_step[-2] + more)
    assert found.tolist() == by_step[1::3]
    assert found.dtype == np.int64


@pytest.mark.parametrize(
    ("labels", "options", "gain"),
    [
        ([2000, 2001, 2002], {"steps": 4}, 1),
        ([14, 16, 18], {"steps": 4}, 2),
        ([14, 16, 18], {}, 2),
        (["spring", "summer", "autumn"], {"steps": 4}, 1),
        ([0, 1, 2], {"steps": 4, "inputs": {"dt": [3, 3]}}, 12),
    ],
)
def test_dt_is_in_the_units_of_time(labels, options, gain):
    def transition(n, dt):
        return {"x": n["x"] + dt, "noise": pm.Normal.dist()}

    with pm.Model(coords={"t": labels}):
        population = ps.Population("a", {"x": 0, "noise": 0.0}, transition, time="t", **options)
    np.testing.assert_allclose(Evaluator()(population["x"]), gain * np.arange(3))


def test_a_default_of_the_transitions_own_stands_without_steps():
    def transition(n, dt=0.5, step=3):
        return {"x": n["x"] + dt * step, "noise": pm.Normal.dist()}

    with pm.Model(coords=years(2)):
        first = {"x": 0, "noise": 0.0}
        plain = ps.Population("a", first, transition, time="year")
        stepped = ps.Population("b", first, transition, time="year", steps=4)
    assert Evaluator()(plain["x"]).tolist() == [0, 1.5]
    assert Evaluator()(stepped["x"]).tolist() == [0, (0 + 1 + 2 + 3) / 4]


def test_a_lone_draw_is_drawn_for_each_year_and_site_and_results_have_no_lag_axis():
    with pm.Model(coords=SITES) as model:
        ps.Population(
            "a",
            {"x": pm.Poisson.dist(1e6)},
            lambda n: {"x": n["x", -2]},
            time="year",
            dims="site",
            lags={"x": 3},
        )
    assert [v.name for v in model.deterministics] == ["a_x"]
    assert model.named_vars_to_dims["a_x"] == ("year", "site")
    assert len(np.unique(draw(model["a_x"], 1))) == 6


def test_a_site_that_joins_late_brings_its_history():
    found = stage_of([[1, 1], [2, 2]], fibonacci, SITES, dims="site", lags={"x": 2})
    with pm.Model(coords=SITES):
        population = ps.Population(
            "a",
            {"x": [[1, 1], [2, 2]], "noise": 0.0},
            lambda n: {"x": fibonacci(n), "noise": pm.Normal.dist()},
            time="year",
            dims="site",
            first_year=[2000, 2002],
            lags={"x": 2},
            steps=2,
        )
    assert found[:, 0].tolist() == [2, 3, 5, 8]
    assert Evaluator()(population["x"]).T.tolist() == [[2, 5, 13, 34], [0, 0, 2, 5]]


def test_a_life_cycle_reads_lags_and_dt():
    cycle = ps.LifeCycle(
        ["x", "young"],
        [
            ps.Survival({"x": lambda n, dt: np.exp(-dt)}),
            ps.Release("x", lambda n: n["x", -1]),
            ps.Birth(("x", -1), into="young", rate=1e4),
        ],
    )
    with pm.Model(coords=years(3)):
        first = {"x": [0.5, 1.5], "young": 0}
        population = ps.Population("a", first, cycle, time="year", lags={"x": 2}, steps=2)
    x = [0.5, 1.5]
    for _ in range(4):
        x.append(x[-1] * np.exp(-0.5) + x[-2])
    np.testing.assert_allclose(Evaluator()(population["x"]), x[1::2])
    mean = 1e4 * sum(x[:4])
    assert abs(draw(population["young"], 1)[-1] - mean) < 4 * mean**0.5


def test_the_density_is_that_of_the_steps_and_surveys_may_read_lags():
    rates, data = np.array([0.5, 0.8]), np.array([[4, 2], [np.nan, 1], [3, 0]])
    at = {"year": [2002, 2000, 2002], "site": ["a", "b", "b"]}
    with pm.Model(coords=SITES | years(3)) as model:
        population = ps.Population(
            "a",
            {"x": [[3, 1], [5, 2]]},
            lambda n, rate: {"x": pm.Poisson.dist(rate * n["x", -1] + 1)},
            inputs={"rate": rates},
            time="year",
            dims="site",
            lags={"x": 2},
            steps=2,
        )
        y = population.observe("y", lambda n: pm.Poisson.dist(n["x"] + 2 * n["x", -1]), data)
        z = population.observe("z", lambda n: pm.Poisson.dist(n["x", -1]), [1, 2, 3], at=at)
    x = np.array([[3, 1], [5, 2], [2, 1], [4, 3], [1, 6], [7, 2]])
    point = {"a_path_counts": x[2:].ravel()}
    expected = stats.poisson.logpmf(x[2:], np.repeat(rates, 2)[:, None] * x[:4] + 1).sum()
    assert logp_at(model, model["a_path_counts"], point) == pytest.approx(expected)
    expected = np.nan_to_num(stats.poisson.logpmf(data, x[1::2] + 2 * x[::2]))
    np.testing.assert_allclose(logp_at(model, y, point), expected)
    np.testing.assert_allclose(logp_at(model, z, point), stats.poisson.logpmf([1, 2, 3], [1, 1, 6]))


def test_an_invalid_draw_is_named_by_its_step():
    with pm.Model(coords=years(3)), pytest.raises(ValueError, match=r"2001 to 2001 \+ 1/4"):
        ps.Population(
            "a",
            {"x": 5},
            lambda n, p: {"x": pm.Binomial.dist(n["x"], p)},
            inputs={"p": [0.5, 1.5]},
            time="year",
            steps=4,
        )


def test_the_graph_of_a_step_does_not_grow_with_the_steps():
    def n_draws(steps):
        with pm.Model(coords=years(3)) as model:
            ps.Population(
                "a", {"x": 5}, lambda n: {"x": pm.Poisson.dist(n["x"])}, time="year", steps=steps
            )
        return len(model["a_path_counts"].owner.op.dynamics.draws), model[
            "a_path_counts"
        ].type.shape

    assert n_draws(365) == (1, (730,))
