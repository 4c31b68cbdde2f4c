"""Bad input names the variable, and the year where there is one."""

import numpy as np
import pymc as pm
import pytest

import pymc_popssm as ps
from tests.helpers import draw, sample, years


def survive(n, p=0.8):
    return {"adult": pm.Binomial.dist(n["adult"], p)}


def birds(transition=survive, **options):
    options = {"initial": {"adult": pm.DiscreteUniform.dist(0, 50)}, "time": "year"} | options
    return ps.Population("birds", transition=transition, **options)


def count(n):
    return pm.Poisson.dist(n["adult"])


@pytest.fixture(autouse=True)
def model():
    with pm.Model(coords=years(4) | {"region": list("ab"), "huge": range(300_000)}) as model:
        yield model


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": {"p": [0.5] * 4}}, "'p' of population 'birds' has 4 rows, but needs 3"),
        ({"inputs": {"p": 0.5}}, "'p' of population 'birds' has no rows"),
        ({"inputs": {"p": [0.5, np.nan, 0.5]}}, "'p' .* is nan in year 2001"),
        ({"inputs": {"p": [0.5, "high", 0.5]}}, "'p' .* must be an array of numbers"),
        ({"inputs": {"p": [0.5, 0.5, 1.2]}}, r"'adult' .* year 2002 to 2003.*\[0, 1\].* 1.2"),
        ({"transition": lambda n: survive(n, -0.1)}, r"'birds'.*'adult'.*\[0, 1\].* -0.1"),
        ({"initial": {"adult": pm.Poisson.dist(-1)}}, "'adult' is invalid in year 2000"),
        ({"initial": {"adult": 5, "chick": 3}}, "'birds' does not return the stage 'chick'"),
        ({"transition": lambda n: {**n, "egg": 1}}, "'egg', which `initial` lacks"),
        ({"transition": lambda n: {"adult": n["adlut"]}}, "no stage 'adlut'"),
        ({"transition": lambda n: n["adult"]}, "must give a dict"),
        ({"transition": lambda n: {"adult": pm.Weibull.dist(1, 2)}}, "'adult' uses a Weibull"),
        ({"initial": {"adult": pm.HalfNormal.dist()}}, "'adult' uses a HalfNormal"),
        ({"transition": lambda n: {"adult": pm.Poisson("oops", 3)}}, "model variable 'oops'"),
        ({"transition": lambda n: survive(n, [0.5] * 3)}, r"'adult' the shape \(3,\)"),
        ({"dims": "region", "initial": {"adult": [1, 2, 3]}}, r"has shape \(2,\)"),
        ({"dims": {"chick": "region"}}, "names no stage: 'chick'"),
        ({"time": "season"}, "no coordinate 'season'"),
        ({"interval": "year"}, "must have length 3"),
        ({"dims": "huge"}, "'birds' is too large.*1,000,000"),
    ],
)
def test_a_bad_population_is_refused_and_adds_nothing(model, options, message):
    with pytest.raises(ValueError, match=message):
        birds(**options)
    assert not model.named_vars


@pytest.mark.parametrize(
    ("distribution", "data", "message"),
    [
        (count, [5, 4, 3], "'seen' has 3 rows, but needs 4"),
        (count, [5, -1, 3, 2], "'seen' is -1 in year 2001"),
        (count, [5, 4, 2.5, np.nan], "'seen' is 2.5 in year 2002"),
        (count, [5, 4, 3, np.inf], "'seen' is inf in year 2003"),
        (count, [5, 4, 3, 1e16], "year 2003: the limit is 1e\\+15"),
        (lambda n: 4, [5, 4, 3, 2], "'seen'.* must return a distribution"),
        (lambda n: pm.Poisson.dist(n["adult"], shape=2), [5, 4, 3, 2], r"'seen'.*shape \(2,\)"),
        (lambda n: pm.Poisson.dist(count(n)), [5, 4, 3, 2], "'seen' chains several draws"),
        (lambda n: pm.Binomial.dist(n["adult"], 1.5), [5, 4, 3, 2], r"'seen'.*\[0, 1\].* 1.5"),
        (
            lambda n: pm.ZeroSumNormal.dist(n["adult"], shape=2),
            [[1, -1], [1, np.nan], [1, -1], [1, -1]],
            "'seen' is nan in year 2001: a row may be partly missing only",
        ),
    ],
)
def test_a_bad_observation_is_refused_and_can_be_tried_again(distribution, data, message):
    population = birds()
    with pytest.raises(ValueError, match=message):
        population.observe("seen", distribution, observed=data)
    assert population.observe("seen", count, observed=[5, 4, 3, 2]).name == "seen"


def test_a_covariate_is_needed_in_every_surveyed_year():
    with pytest.raises(ValueError, match=r"'sd' of observation 'seen' is nan in year 2002"):
        birds().observe(
            "seen",
            lambda n, sd: pm.Normal.dist(n["adult"], sd),
            observed=[5, np.nan, 3, 2],
            inputs={"sd": [1, np.nan, np.nan, 1]},
        )


def test_a_name_in_use_is_refused_before_anything_is_added(model):
    pm.Normal("birds_adult")
    with pytest.raises(ValueError, match="'birds_adult' is already in use"):
        birds()
    assert list(model.named_vars) == ["birds_adult"]


@pytest.mark.long
@pytest.mark.parametrize("cores", [1, 2])
def test_data_that_no_path_can_produce(model, cores):
    birds().observe("seen", lambda n: pm.Binomial.dist(n["adult"], 0.9), [30, 25, 70, 20])
    with pytest.raises(ValueError, match=r"No path .* 'seen' in year 2002"):
        sample(model, chains=2, cores=cores)


@pytest.mark.long
def test_a_probability_that_is_invalid_for_every_parameter_value(model):
    excess = pm.HalfNormal("excess", shape=3)
    population = birds(
        inputs={"p": 0.5 + np.array([0, 1, 0]) * (1 + excess)}, initial={"adult": 900}
    )
    message = r"'birds'.*'adult'.* year 2001 to 2002.*\[0, 1\]"
    with pytest.raises(ValueError, match=message):
        sample(model)
    with pytest.raises(ValueError, match=message):
        draw(population["adult"], 1)


def test_a_fractional_number_of_trials():
    population = birds(
        lambda n: {"adult": pm.Binomial.dist(n["adult"] / 2, 0.5)}, initial={"adult": 7}
    )
    with pytest.raises(ValueError, match=r"year 2000 to 2001: n must be a whole number.* 3.5"):
        draw(population["adult"], 1)


def test_a_population_that_outgrows_the_limit():
    population = birds(lambda n: {"adult": pm.Poisson.dist(1e6 * n["adult"])}, initial={"adult": 7})
    with pytest.raises(ValueError, match=r"year 2002 to 2003: mu must lie between 0 and 1e\+15"):
        draw(population["adult"], 1)
