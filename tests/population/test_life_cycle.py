import numpy as np
import pymc as pm
import pytest

import pymc_popssm as ps
from tests.helpers import draw, years

START = {"a": 100, "b": 40, "c": 10}
N_SITES = 20_000


class Doubling(ps.Process):
    def __init__(self, stage):
        self.stage = stage

    def apply(self, n, year):
        return {self.stage: 2 * n[self.stage]}


def after_one_year(*processes, start=START, **options):
    with pm.Model(coords=years(2)):
        initial = {stage: np.full((N_SITES, *np.shape(n)), n) for stage, n in start.items()}
        cycle = ps.LifeCycle(list(start), processes)
        population = ps.Population("p", initial, cycle, time="year", **options)
    assert all(population[stage].dtype == "int64" for stage in start)
    return np.array(draw([population[stage] for stage in start], 1))[:, 1]


def assert_moments(values, means, variances):
    assert (abs(values.mean(1) - means) <= 4 * np.sqrt(np.divide(variances, N_SITES))).all()
    np.testing.assert_allclose(values.var(1), variances, rtol=4 * np.sqrt(2.5 / N_SITES))


@pytest.mark.parametrize(
    ("processes", "means", "variances"),
    [
        ([ps.Survival({"a": 0.3, "b": "rate"})], [30, 20, 10], [21, 10, 0]),
        ([ps.Ageing(["a", "b", "c"])], [0, 100, 50], [0, 0, 0]),
        ([ps.Ageing(["a", "b", "c"], last_dies=True)], [0, 100, 40], [0, 0, 0]),
        ([ps.SexAssignment("a", "b", "c", female_share=0.3)], [0, 70, 80], [0, 21, 21]),
        ([ps.SexAssignment("a", females="a")], [50, 40, 10], [25, 0, 0]),
        ([ps.Maturation("a", "b", 0.3)], [70, 70, 10], [21, 21, 0]),
        ([ps.Birth(["b", "c"], "a", rate=2)], [200, 40, 10], [100, 0, 0]),
        ([ps.Birth("b", "a", probability=0.5)], [120, 40, 10], [10, 0, 0]),
        ([ps.Release("c", 7), ps.Release("a", 2.0)], [102, 40, 17], [0, 0, 0]),
        ([ps.Immigration("c", 5)], [100, 40, 15], [0, 0, 5]),
        ([Doubling("a"), ps.Immigration("c", 0.1, per="a")], [200, 40, 20], [0, 0, 10]),
        ([ps.Harvest("a", probability=0.3, record="c")], [70, 40, 30], [21, 0, 21]),
        ([ps.Harvest("a", number=30), ps.Harvest("b", number=70.0)], [70, 0, 10], [0, 0, 0]),
        ([ps.Survival({"a": ps.BevertonHolt(0.6, 0.02, ["b", "c"])})], [30, 40, 10], [21, 0, 0]),
        (
            [Doubling("c"), ps.Birth("b", "a", rate=ps.Ricker(np.e, 0.1, "c"))],
            [140, 40, 20],
            [40, 0, 0],
        ),
        ([ps.Survival({"a": lambda n, rate: rate * n["b"] / 100})], [20, 40, 10], [16, 0, 0]),
    ],
)
@pytest.mark.filterwarnings("ignore:Nothing in population")
def test_each_process_has_its_closed_form_moments(processes, means, variances):
    assert_moments(after_one_year(*processes, inputs={"rate": [0.5]}), means, variances)


@pytest.mark.parametrize(("per_origin", "variance"), [(False, 40 * 0.6 * 0.4), (True, 30 * 0.16)])
def test_the_two_forms_of_movement_share_a_mean_but_not_a_variance(per_origin, variance):
    movement = ps.Movement("a", [[0.8, 0.2], [0.0, 1.0]], per_origin=per_origin)
    [moved] = after_one_year(movement, start={"a": [30, 10]})
    assert (moved.sum(1) == 40).all()
    assert_moments(moved.T, [24, 16], [variance] * 2)


def test_a_life_cycle_prints_its_stages_and_processes():
    with pm.Model():
        rate = ps.BevertonHolt(pm.Beta("phi", 1, 1), 0.01, ["a", "<b>"])
    cycle = ps.LifeCycle(["a", "<b>"], [ps.Survival({"a": rate}), Doubling("a")])
    assert repr(cycle).splitlines() == [
        "LifeCycle of a, <b>",
        "  1. Survival(rates={a: phi / (1 + 0.01 * (a + <b>))})",
        "  2. Doubling(stage=a)",
    ]
    assert cycle._repr_html_().count("<tr>") == 2
    assert "a, &lt;b&gt;" in cycle._repr_html_()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ps.Birth("b", "a"), "exactly one of `rate` and `probability`"),
        (lambda: ps.Harvest("a", probability=0.1, number=3), "exactly one"),
        (lambda: ps.Maturation("a", "a", 0.5), "names a stage twice"),
        (lambda: ps.Ageing("adult"), "two or more stages"),
        (lambda: after_one_year(ps.Survival({"d": 0.5})), "no stage 'd'"),
        (lambda: after_one_year(ps.Survival({"a": "frost"})), "'frost' is not among"),
        (lambda: after_one_year(ps.Survival({"a": 1.5})), r"'a'.*\[0, 1\]"),
        (lambda: after_one_year(ps.Harvest("a", number=-3)), "number.*negative"),
        (
            lambda: after_one_year(ps.Harvest("a", number=3, record="d")),
            "'d', which is not a stage",
        ),
        (lambda: ps.LifeCycle(["a"], [])(START), "lacks the stage 'b'"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


class Growth(ps.Process):
    def apply(self, n, year):
        return {"a": n["a"] * pm.Uniform.dist(1.25, 1.25)}


@pytest.mark.parametrize("first", [10, 10.0, 10.5])
@pytest.mark.parametrize(
    ("process", "kept", "added"),
    [
        (ps.Harvest("a", probability=0.25), 0.75, 0),
        (ps.Harvest("a", number=0.25), 1, -0.25),
        (ps.Release("a", 0.25), 1, 0.25),
        (ps.Survival({"a": 0.5}), 0.5, 0),
        (ps.SexAssignment("a", "a"), 0.5, 0),
        (ps.Birth("a", "a", probability=0.5), 1.5, 0),
    ],
)
def test_a_real_stage_gains_and_loses_amounts_and_shares(first, process, kept, added):
    with pm.Model(coords=years(2)):
        stock = ps.Population(
            "p", {"a": first}, ps.LifeCycle(["a"], [process, Growth()]), time="year"
        )
    assert draw(stock["a"], 1)[1] == pytest.approx(1.25 * (first * kept + added))


def test_a_biomass_moves_by_its_shares_which_must_be_valid():
    def build(process):
        with pm.Model(coords=years(2)):
            cycle = ps.LifeCycle(["a"], [Growth(), process])
            return ps.Population("p", {"a": np.array([8, 0.8])}, cycle, time="year")["a"]

    np.testing.assert_allclose(draw(build(ps.Movement("a", [[0.8, 0.2], [0, 1]])), 1)[1], [8, 3])
    for process in (ps.Movement("a", [[0.8, 0.8], [0, 1]]), ps.Harvest("a", probability=1.5)):
        with pytest.raises(ValueError, match=r"shares must lie in \[0, 1\]"):
            build(process)


def test_a_count_that_is_held_in_reals_still_has_binomial_survival():
    class Cull(ps.Process):
        def apply(self, n, year):
            return {"a": n["a"] - year.value("cull")}

    with pm.Model(coords=years(2)):
        cycle = ps.LifeCycle(["a"], [ps.Survival({"a": 0.3}), Cull()])
        first, inputs = {"a": np.full(N_SITES, 100)}, {"cull": pm.Data("cull", [2.0])}
        herd = ps.Population("p", first, cycle, inputs=inputs, time="year")
    assert_moments(draw(herd["a"], 1)[1:], [28], [21])
