"""CountHMC as a citizen of ``pm.sample``."""

import io
import os
import signal
import threading

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from rich.console import Console
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.compile.program import Program
from pymc_popssm.samplers.automatic.chooser import AutomaticStep
from tests.helpers import assert_matches, herd, sample, years


@pytest.fixture(scope="module")
def model():
    return herd((20, 18, 23))[0]


def chosen(model, step=None):
    selected = assign_step_methods(model, step)[1]
    return {method: [v.name for v in variables] for method, variables in selected.items()}


def test_one_step_takes_the_path_and_every_continuous_variable_even_a_later_one():
    model, _ = herd()
    with model:
        pm.Normal("later")
        pm.Poisson("other", 3)
    for version in (model, model.copy()):
        steps = chosen(version)
        assert set(steps[AutomaticStep]) == {"survival_logodds__", "herd_path_counts", "later"}
        assert steps[pm.Metropolis] == ["other"]


def test_a_model_without_a_population_is_left_to_pymc():
    with pm.Model() as plain:
        pm.Poisson("k", pm.Exponential("rate"))
    assert chosen(plain) == {pm.NUTS: ["rate_log__"], pm.Metropolis: ["k"]}


@pytest.mark.long
def test_parameters_without_their_path_go_to_nuts():
    model, population = herd()
    idata = sample(model, step=ps.CountHMC(population["adult"], model=model))
    assert "tree_depth" in idata.sample_stats
    assert 0.55 < idata.posterior["survival"].mean() < 0.85


def test_statistics_reach_the_result_and_the_progress_bar(model, monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(
        "pymc.progress_bar.rich_progress.Console",
        lambda theme=None, **_: Console(file=screen, width=200, theme=theme),
    )
    found = sample(model, progressbar=True, quiet=False, target_accept=0.95).sample_stats
    assert found["acceptance_rate"].mean() > 0.9
    assert 0.5 < found["correction_rate"].mean() < 1
    assert found["diverging"].dtype == bool
    shown = screen.getvalue()
    assert all(heading in shown for heading in ("Divergences", "Accept", "Correction"))


@pytest.mark.long
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(model, method):
    serial = sample(model, 40, 120, chains=2).posterior
    parallel = sample(model, 40, 120, chains=2, cores=2, mp_ctx=method).posterior
    for name in ("survival", "herd_adult"):
        np.testing.assert_array_equal(serial[name], parallel[name])
        assert not np.array_equal(serial[name][0], serial[name][1])


def test_a_step_can_be_used_twice(model):
    step = ps.CountHMC(model=model)
    first, second = (sample(model, 20, 60, step=step).posterior["survival"] for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("tune", [0, 5])
def test_a_short_warm_up_runs(model, tune):
    assert sample(model, 30, tune).posterior["survival"].std() > 0.01


def test_a_second_step_compiles_nothing(model, monkeypatch):
    point = model.initial_point()
    first = ps.CountHMC(model=model, initial_point=point)
    monkeypatch.delattr(Program, "__init__")
    assert (
        ps.CountHMC(model=model, initial_point=point)._evaluator.target.exact
        == first._evaluator.target.exact
    )


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_returns_the_draws_so_far(model, cores, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupt_soon(trace, draw):
        if (draw.chain, draw.draw_idx) == (0, 80):
            threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()

    idata = sample(model, 200_000, 20, chains=cores, cores=cores, callback=interrupt_soon)
    assert 0 < idata.posterior.sizes["draw"] < 200_000
    assert (idata.posterior["survival"] > 0).all()


def test_new_data_take_effect_without_compiling_again():
    with pm.Model(coords=years(4)) as model:
        arrivals, counts = pm.Data("arrivals", [5.0, 5, 5]), pm.Data("counts", [5, 6, 4, 5])
        population = ps.Population(
            "a",
            {"n": pm.Poisson.dist(5)},
            lambda n, arrivals: {"n": pm.Poisson.dist(arrivals)},
            inputs={"arrivals": arrivals},
            time="year",
        )
        population.observe("y", lambda n: pm.Poisson.dist(n["n"]), observed=counts)
        step = ps.CountHMC()
        pm.set_data({"arrivals": [5.0, 500, 5], "counts": [5, 6, 700, 5]})
        assert ps.CountHMC()._evaluator.target.exact == step._evaluator.target.exact
        assert 570 < sample(model, step=step).posterior["a_n"][0, :, 2].mean() < 610
        pm.set_data({"arrivals": [5.0, 5]})
        with pytest.raises(ValueError, match=r"arrivals has shape \(2,\)"):
            sample(model)


@pytest.mark.long
def test_two_populations_share_a_parameter_and_one_drives_the_other():
    with pm.Model(coords=years(6)) as model:
        survival = pm.Beta("survival", 2, 2)

        def transition(n, food=500):
            return {"n": pm.Binomial.dist(n["n"], survival) + pm.Poisson.dist(0.4 * food)}

        prey = ps.Population("prey", {"n": pm.Poisson.dist(500)}, transition, time="year")
        foxes = ps.Population(
            "foxes",
            {"n": pm.Poisson.dist(500)},
            transition,
            inputs={"food": prey["n"][:-1]},
            time="year",
        )
        foxes.observe("y", lambda n: pm.Normal.dist(n["n"], 20), observed=[500] * 6)
    idata = sample(model)
    assert idata.posterior["survival"].mean() == pytest.approx(0.6, abs=0.01)
    assert idata.sample_stats["correction_rate"].mean() > 0.9


@pytest.mark.long
def test_a_start_is_found_far_from_the_prior_when_the_data_rule_most_paths_out():
    with pm.Model(coords=years(8)) as model:
        growth = pm.LogNormal("growth", -1, 1)
        population = ps.Population(
            "a",
            {"n": pm.DiscreteUniform.dist(1, 60)},
            lambda n: {"n": pm.Poisson.dist(growth * n["n"])},
            time="year",
        )
        counts = np.round(45 * 1.3 ** np.arange(8))
        population.observe("y", lambda n: pm.Binomial.dist(n["n"], 0.95), observed=counts)
    posterior = sample(model).posterior
    assert (posterior["a_n"] >= counts).all()
    assert posterior["growth"].mean() == pytest.approx(1.3, abs=0.03)


@pytest.mark.long
def test_a_complete_census_leaves_the_conjugate_posterior():
    with pm.Model(coords=years(6)) as model:
        survival = pm.Beta("survival", 2, 2)
        population = ps.Population(
            "a", {"n": 60}, lambda n: {"n": pm.Binomial.dist(n["n"], survival)}, time="year"
        )
        counts = [60, 51, 38, 33, 24, 21]
        population.observe("y", lambda n: pm.DiracDelta.dist(n["n"]), observed=counts)
    posterior = sample(model, 2000).posterior
    assert (posterior["a_n"] == counts).all()
    exact = stats.beta(2 + sum(counts[1:]), 2 + 60 - 21)
    nodes = exact.ppf((np.arange(2000) + 0.5) / 2000)
    assert_matches(posterior["survival"], nodes, np.full(2000, 1 / 2000), min_ess=1000)


@pytest.mark.long
def test_what_cannot_be_compiled_falls_back_with_one_notice():
    with pm.Model(coords=years(3)) as model:
        rate = pm.Gamma("rate", 20, 1)
        population = ps.Population(
            "a",
            {"n": [3, 1]},
            lambda n: {"n": pm.Poisson.dist(rate + pt.sort(n["n"]))},
            time="year",
        )
        population.observe("y", lambda n: pm.Normal.dist(n["n"].sum(), 5), observed=[4, 64, 124])
    with pytest.warns(UserWarning, match="Sort.*falls back") as notices:
        posterior = sample(model, 100, 100).posterior
    assert len(notices) == 1
    assert 24 < posterior["rate"].mean() < 31


def test_names_never_reach_generated_code():
    name = 'x"); quit() # é\n'
    with pm.Model(coords=years(3)) as model:
        rate = pm.Gamma(f"rate{name}", 20, 1)
        population = ps.Population(
            name, {name: 5}, lambda n: {name: pm.Poisson.dist(rate)}, time="year"
        )
        population.observe(f"y{name}", lambda n: pm.Poisson.dist(n[name]), observed=[5, 20, 22])
        step = ps.CountHMC()
    assert not any(
        "quit" in program._text
        for program in (step._evaluator.target.exact, step._evaluator.target.smooth)
    )
    assert sample(model, step=step).posterior[f"{name}_{name}"].shape == (1, 200, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_accept": 1.5}, "target_accept"),
        ({"max_treedepth": 0}, "max_treedepth"),
        ({"updates_per_draw": 0}, "updates_per_draw"),
    ],
)
def test_bad_options_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        ps.CountHMC(model=model, **options)


def test_the_step_needs_a_path(model):
    with pytest.raises(ValueError, match="needs the path"):
        ps.CountHMC([model["survival"]], model=model)


@pytest.mark.long
def test_chains_do_not_start_where_a_large_covariate_saturates_a_rate():
    rng = np.random.default_rng(1)
    snow, counts = rng.integers(6, 53, 19), [500]
    for days in snow:
        recruits = rng.binomial(counts[-1], 0.2 / (1 + np.exp(0.04 * days - 1.6)))
        counts.append(rng.binomial(counts[-1], 0.89) + recruits)
    with pm.Model(coords={"year": range(20)}) as model:
        adult, slope = pm.Beta("adult", 1, 1), pm.Normal("slope")
        young = pm.math.invlogit(pm.Normal("intercept", 0, 1.5) + slope * snow)

        def transition(n, young):
            return {"n": pm.Binomial.dist(n["n"], adult) + pm.Binomial.dist(n["n"], 0.2 * young)}

        first = {"n": pm.Poisson.dist(500)}
        deer = ps.Population("deer", first, transition, inputs={"young": young}, time="year")
        deer.observe("count", lambda n: pm.Poisson.dist(n["n"]), rng.poisson(counts))
        tagged = rng.binomial(60, 0.5 / (1 + np.exp(0.04 * snow - 1.6)))
        seen = pm.Beta("seen", 1, 1)
        pm.Binomial("calves", 60, young * seen, observed=tagged)
        pm.Binomial("hinds", 900, adult * seen, observed=400)
    idata = sample(model, 20, 30, chains=6, step=ps.CountHMC(model=model))
    assert (abs(idata.posterior["slope"].mean("draw") + 0.04) < 0.04).all()
