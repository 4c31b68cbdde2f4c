import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.distributions.caught import Sessions
from pymc_popssm.samplers.shared.results import inference_data
from pymc_popssm.workflow.fitted import population_of
from tests.helpers import assert_matches, draw, years

N = np.arange(600)


def logp(model, given=None):
    rv = model["y_caught"]
    return Evaluator(given)(pm.logp(rv, model.rvs_to_values[rv], warn_rvs=False))


@pytest.mark.parametrize(
    ("abundance", "prior"),
    [
        (lambda: pm.Poisson.dist(30), stats.poisson.pmf(N, 30)),
        (lambda: 30.5, stats.poisson.pmf(N, 30.5)),
        (lambda: 30, N == 30),
        (lambda: pm.NegativeBinomial.dist(n=3, p=0.1), stats.nbinom.pmf(N, 3, 0.1)),
        (lambda: pm.DiscreteUniform.dist(15, 54), stats.randint.pmf(N, 15, 55)),
    ],
)
def test_the_number_caught_is_the_sum_over_abundances(abundance, prior):
    with pm.Model() as model:
        Sessions("y", abundance(), None, model).register(12, pm.Flat("p") + 0.4)
    joint = prior * stats.binom.pmf(12, N, 0.4)
    np.testing.assert_allclose(logp(model), [np.log(joint.sum())])
    idata = inference_data(model, {"p": np.zeros((2, 300))}, {})
    found = ps.n_mixture_abundance(idata, model=model, random_seed=1)["y"]
    assert found.dims == ("chain", "draw")
    assert abs(found.mean() - N @ joint / joint.sum()) < 4 * found.std() / 600**0.5 + 1e-9


def two_stages(model):
    first = {"young": pm.Poisson.dist(9), "adult": pm.Poisson.dist([20, 30])}
    return ps.Population(
        "herd",
        first,
        lambda n: {"young": pm.Poisson.dist(9), "adult": pm.Binomial.dist(n["adult"], 0.9)},
        time="year",
    )


YOUNG, ADULT = np.array([9, 8, 12]), np.array([[20, 30], [18, 28], [17, 25]])


@pytest.mark.parametrize(
    ("abundance", "is_weighed"),
    [
        (lambda young, adult: young, True),
        (lambda young, adult: young + adult.sum(axis=1), True),
        (lambda young, adult: adult[:, 1], True),
        (lambda young, adult: young.cumsum(), False),
    ],
)
def test_sessions_are_a_survey_of_their_own_years(abundance, is_weighed):
    with pm.Model(coords=years(3)) as model:
        herd = two_stages(model)
        sessions = Sessions("y", abundance(herd["young"], herd["adult"]), [2002, 2000], model)
        assert sessions.places.tolist() == [2, 0]
        rv = sessions.register([5, np.nan, 7], pm.math.as_tensor([0.5, 0.1, 0.6]))
    expected = stats.binom.logpmf([5, 0, 7], abundance(YOUNG, ADULT), [0.5, 0, 0.6])
    np.testing.assert_allclose(logp(model, {herd["young"]: YOUNG, herd["adult"]: ADULT}), expected)
    assert (rv in population_of(model, None).observed) == is_weighed
    assert model.named_vars_to_dims["y_caught"] == ("year",)


def test_one_session_surveys_one_year():
    with pm.Model(coords=years(3)) as model:
        herd = two_stages(model)
        rv = Sessions("y", herd["adult"][1].sum(), None, model).register(20, 0.5)
    expected = [0, stats.binom.logpmf(20, 46, 0.5), 0]
    np.testing.assert_allclose(logp(model, {herd["adult"]: ADULT}), expected)
    assert rv in population_of(model, None).observed


@pytest.mark.long
def test_the_animals_about_a_real_stage_are_recovered():
    with pm.Model(coords=years(2)) as model:
        herd = ps.Population(
            "herd",
            {"all": pm.Normal.dist(20, 1)},
            lambda n: {"all": pm.Normal.dist(n["all"], 1)},
            time="year",
        )
        Sessions("y", 2 * herd["all"], [2000], model).register([11, np.nan], 0.25)
    [path] = model.free_RVs
    idata = inference_data(model, {path.name: np.full((2, 4000, 2), 20.0)}, {})
    found = ps.n_mixture_abundance(idata, model=model, random_seed=1)["y"]
    assert_matches(found.sel(year=2000), N, stats.poisson.pmf(N - 11, 30))
    assert_matches(found.sel(year=2001), N, stats.poisson.pmf(N, 40))


@pytest.mark.long
def test_a_stage_of_counts_is_its_own_abundance():
    with pm.Model(coords=years(3)) as model:
        Sessions("y", two_stages(model)["young"], [2001], model).register([np.nan, 2, np.nan], 0.3)
    assert list(model.coords) == ["year", "herd_adult_dim_1"]
    [path] = model.free_RVs
    paths, young = draw([path, model["herd_young"]], 5)
    found = ps.n_mixture_abundance(inference_data(model, {path.name: paths[None]}, {}), model=model)
    np.testing.assert_array_equal(found["y"][0], young)


def test_sessions_that_do_not_fit_the_abundance_are_refused():
    with pm.Model(coords=years(3)) as model:
        herd = two_stages(model)
        with pytest.raises(ValueError, match="1999 among its labels"):
            Sessions("y", herd["young"], [1999, 2000], model)
        with pytest.raises(ValueError, match=r"2 session.*shape \(3,\)"):
            Sessions("y", herd["young"], range(2), model)
        with pytest.raises(ValueError, match="12 animals in session 0, but an abundance of 9"):
            Sessions("y", 9, None, model).register(12, 0.5)
