"""What works in PyMC works beside a population, or is refused with the reason."""

import copy
import warnings

import numpy as np
import pymc as pm
import pytest
import scipy.sparse
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence

import pymc_popssm as ps
from pymc_popssm.compile import linking
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.metric import estimate_metric
from pymc_popssm.samplers.hmc.target import Target
from tests.steps import COUNTS, STEPS, plain_model

QUICK = {"chains": 1, "cores": 1, "progressbar": False, "compute_convergence_checks": False}


def colonies(growth):
    first = {"n": pm.Poisson.dist(200, shape=3)}
    birds = ps.Population("pop", first, lambda n: {"n": pm.Poisson.dist(growth(n))}, time="year")
    birds.observe("c", lambda n: pm.Poisson.dist(n["n"]), np.outer(COUNTS, [1, 1, 1]))


def density_and_gradient(model):
    point = model.initial_point()
    target = Target(model, model.value_vars, point)
    assert not target.smooth.callbacks
    position = np.random.default_rng(1).normal(0, 0.3, target.size)
    evaluator = TargetEvaluator(target, point)
    return np.r_[evaluator.exact(position), *evaluator.smooth(position)]


def test_a_sparse_neighbourhood_gives_what_a_dense_one_does():
    def built(neighbours):
        with pm.Model(coords={"year": range(4)}) as model:
            effect = pm.CAR("e", np.zeros(3), neighbours, pm.Beta("a", 2, 2), 2.0)
            colonies(lambda n: n["n"] * pm.math.exp(effect / 10))
        return density_and_gradient(model)

    dense = np.array([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])
    np.testing.assert_allclose(built(scipy.sparse.csr_matrix(dense)), built(dense), rtol=1e-9)


@pytest.fixture
def pmd():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyMC 5 calls it experimental
        return pytest.importorskip("pymc.dims")


@pytest.mark.long
def test_variables_with_named_dims_have_the_posterior_of_plain_ones(pmd):
    def fit(module, plain):
        with pm.Model(coords={"year": range(4), "site": range(3)}):
            sd = module.HalfNormal("sd", 0.1)
            wet = module.Data("wet", np.array([0.0, 1, 2]), dims="site")
            r = module.Normal("r", 0.01 * wet, 0.05 + sd, dims="site")
            module.Normal("y", r, 0.1, observed=wet / 10, dims="site")
            module.Deterministic("growth", module.math.exp(r), dims="site")
            colonies(lambda n: n["n"] * plain(module.math.exp(r + sd / 10)))
            idata = pm.sample(600, tune=300, random_seed=1, **QUICK)
        posterior = idata.posterior
        assert posterior["growth"].dims == ("chain", "draw", "site")
        return np.c_[posterior["sd"].values[0], posterior["r"].values[0]]

    named, ordinary = fit(pmd, lambda x: x.values), fit(pm, lambda x: x)
    assert (abs(named.mean(0) - ordinary.mean(0)) < 4 * ordinary.std(0) * np.sqrt(2 / 250)).all()


def test_a_variable_with_an_ideal_step_keeps_it():
    class Special(pm.Metropolis):
        @staticmethod
        def competence(var, has_grad):
            return Competence.IDEAL if var.name == "tree" else Competence.INCOMPATIBLE

    with plain_model() as model:
        pm.Normal("tree")
    STEP_METHODS.append(Special)
    try:
        chosen = assign_step_methods(model)[1]
    finally:
        STEP_METHODS.remove(Special)
    assert [v.name for v in chosen[Special]] == ["tree"]


def test_data_that_only_a_deterministic_reads():
    with pm.Model():
        slope = pm.Normal("slope")
        pm.Normal("y", slope * np.arange(3), 1, observed=[0, 1, 2.0])
        pm.Deterministic("curve", slope * pm.Data("grid", np.array([0.0, 2.0])))
        posterior = ps.sample_smc(50, chains=1, cores=1, random_seed=1, progressbar=False).posterior
    np.testing.assert_allclose(posterior["curve"][..., 1], 2 * posterior["slope"])


@pytest.mark.filterwarnings("ignore:.find_MAP. will")
def test_what_cannot_be_honoured_is_refused():
    with plain_model():
        with pytest.raises(TypeError, match="no option 'step_scale'"):
            pm.sample(5, tune=5, nuts={"step_scale": 0.1}, **QUICK)
        with pytest.raises(ValueError, match="find_MAP"):
            pm.find_MAP(progressbar=False)


@pytest.mark.long
def test_predictions_from_a_result_without_its_path_are_refused():
    with plain_model():
        idata = pm.sample(5, tune=5, var_names=["s", "pop_n"], random_seed=1, **QUICK)
        options = {"progressbar": False, "random_seed": 1}
        with pytest.raises(ValueError, match="drawn afresh"):
            pm.sample_posterior_predictive(idata, **options)
        again = pm.sample_posterior_predictive(idata, var_names=["pop_path_counts"], **options)
        assert again.posterior_predictive["pop_path_counts"].std("draw").any()


@pytest.mark.filterwarnings("ignore:.find_MAP. will", "ignore:.start. is deprecated")
@pytest.mark.parametrize("start", [None, {"a_path_reals": np.ones(3)}])
def test_a_real_path_has_no_map_estimate(start):
    with pm.Model(coords={"year": range(3)}):
        sd = pm.HalfNormal("sd")
        ps.Population(
            "a", {"x": pm.Normal.dist()}, lambda n: {"x": pm.Normal.dist(n["x"], sd)}, time="year"
        )
        with pytest.raises(ValueError, match="cannot integrate out the path of 'a'"):
            pm.find_MAP(start=start, progressbar=False)


@pytest.mark.parametrize("name", STEPS)
def test_a_sampling_state_restores_its_step(name):
    build, make = STEPS[name]
    with build() as model:
        step = make(model)
    step.set_rng(np.random.default_rng(1))

    def run(point, n):
        points = [point := step.step(point)[0] for _ in range(n)]
        return point, np.concatenate([v for each in points for v in each.values()], axis=None)

    point = model.initial_point()
    for _ in range(2):  # before the chain has begun, and in its warm-up
        state = copy.deepcopy(step.sampling_state)
        _, first = run(point, 15)
        step.sampling_state = state
        point, again = run(point, 15)
        np.testing.assert_array_equal(again, first)
        assert len(np.unique(first)) > 10


def test_a_model_too_large_for_memory_is_refused_as_it_is_written():
    places = np.linspace(0, 1, 8000)

    def transition(n):
        pull = pm.math.exp(-abs(places[:, None] - n["a"][None]))
        return {"a": pm.Poisson.dist(pull.sum(0))}

    with pm.Model(coords={"year": range(3), "r": range(8000)}):  # noqa: SIM117
        with pytest.raises(ValueError, match="working memory"):
            ps.Population("p", {"a": pm.Poisson.dist(20)}, transition, time="year", dims="r")


def test_a_gradient_too_large_for_memory_is_refused_before_any_compiling(monkeypatch):
    places = np.linspace(0, 1, 1000)
    with pm.Model(coords={"year": range(60), "r": range(1000)}):
        near = pm.Beta("s", 8, 2)

        def transition(n):
            pull = pm.math.exp(-near * abs(places[:, None] - places) - 1e-4 * n["a"])
            return {"a": pm.Poisson.dist(pull.sum(0))}

        ps.Population("p", {"a": pm.Poisson.dist(20)}, transition, time="year", dims="r")
        monkeypatch.setattr(linking, "machine_code", None)
        with pytest.raises(ValueError, match="working memory"):
            pm.sample(5, tune=5, **QUICK)


@pytest.mark.parametrize("with_draws", [False, True])
def test_a_curvature_that_overflows_still_gives_a_metric(with_draws):
    rng = np.random.default_rng(1)
    draws = rng.normal(size=(40, 6))
    with np.errstate(all="ignore"):
        metric = estimate_metric(
            lambda x: -np.exp(800 * x) @ np.ones((6, 6)),
            draws[:3],
            3,
            rng,
            draws if with_draws else None,
        )
    assert np.isfinite(metric.sd).all()
