"""Plain `pm.sample()` against enumeration. `--random-models N` tries N models."""

import re

import arviz as az
import numpy as np
import pytest

from pymc_popssm.samplers.automatic import chooser
from pymc_popssm.samplers.automatic.plans import PLANS, choose
from tests.helpers import sample
from tests.random_models import NODES, RandomModel

#: A model has up to a hundred means, so this many errors give about one false alarm in 10,000.
ERRORS = 5
LEAST_ESS, MOST_DRAWS = 100, 10_000


def errors_of(draws, values, weights):
    """The gaps in the mean and in the variance, in Monte Carlo errors; and the mean's ESS."""
    mean = weights @ values
    squares = (values - mean) ** 2
    gaps = []
    for series, exact in ((draws, values), ((draws - mean) ** 2, squares)):
        gap, sd = series.mean() - weights @ exact, np.sqrt(weights @ (exact - weights @ exact) ** 2)
        ess = float(az.ess(series, method="mean")) if series.std() > 1e-9 else series.size
        # The exact sd holds where a rare value has made the sample's too small.
        gaps.append((abs(gap) / max(sd, series.std(), 1e-6) * np.sqrt(ess), ess))
    return max(gaps)[0], gaps[0][1]


def check(case, caplog, draws=1000):
    """Returns the steps that were chosen. Chains that mix slowly get one longer run."""
    weights, states = case.posterior()
    caplog.clear()
    posterior = sample(case.build(), draws, 400, random_seed=case.seed, quiet=False).posterior
    [chosen] = re.findall(r"Chose (.*?), because", caplog.text)
    found = {"p": errors_of(posterior["p"].values, NODES, weights)}
    for member, counts in enumerate(case.counts(posterior)):
        for t, unit in np.ndindex(counts.shape[2:]):
            own = counts[..., t, unit].astype(float)
            found[member, t, unit] = errors_of(own, case.states[member], states[unit, t])
    worst, least = max(found, key=found.get), min(ess for _, ess in found.values())
    print(f"{case}\n{chosen}: {found[worst][0]:.1f} errors at {worst}, least ESS {least:.0f}")
    if least <= LEAST_ESS and draws < MOST_DRAWS:
        return check(case, caplog, MOST_DRAWS)
    assert found[worst][0] < ERRORS
    assert least > LEAST_ESS
    return chosen


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(metafunc.config.getoption("--random-models")))


def test_a_random_model_has_its_exact_posterior(seed, caplog):
    check(RandomModel(seed), caplog)


BY_PLAN = [
    ("CountHMC", 10, "CountHMC"),
    ("summing out", 12, "CollapsedHMC"),
    ("local moves", 30, "LocalMoves + ZigzagHMC"),
    ("PMMH", 17, "PMMH"),
    ("particles and gradients in turn", 27, "CountHMC + ParticleGibbs"),
    ("particles and gradients in turn", 29, "CountHMC + PMMH + ParameterNUTS"),
    ("CountHMC regardless", 10, "CountHMC"),
]


def test_every_plan_is_checked():
    assert {name for name, *_ in BY_PLAN} == {plan.name for plan in PLANS}


@pytest.mark.long
@pytest.mark.parametrize(("name", "number", "steps"), BY_PLAN)
def test_a_plan_has_the_exact_posterior(name, number, steps, caplog, monkeypatch):
    only = [plan for plan in PLANS if plan.name == name]
    monkeypatch.setattr(chooser, "choose", lambda pilots: choose(pilots, only))
    if name == "local moves":  # whether or not CountHMC could move these few counts
        monkeypatch.setattr(chooser.Pilots, "counts_are_small", lambda self: True)
    assert check(RandomModel(number, carries_over=True, misses_few=False), caplog) == steps


PLAIN = {"survey": "binomial", "survival": "plain", "survivors": "binomial", "has_potential": False}


@pytest.mark.long
@pytest.mark.parametrize("pair", [False, "stages"])
def test_counts_with_no_carry_over_are_summed_as_stars(pair, caplog, monkeypatch):
    only = [plan for plan in PLANS if plan.name == "summing out"]
    monkeypatch.setattr(chooser, "choose", lambda pilots: choose(pilots, only))
    caplog.set_level("DEBUG", "pymc.popssm")
    check(RandomModel(1, pair, recruits="negative binomial", carries_over=False, **PLAIN), caplog)
    assert "Not summed as stars" not in caplog.text


@pytest.mark.long
def test_two_populations_are_carried_in_one_trajectory(caplog, monkeypatch):
    only = [plan for plan in PLANS if plan.name == "local moves"]
    monkeypatch.setattr(chooser, "choose", lambda pilots: choose(pilots, only))
    monkeypatch.setattr(chooser.Pilots, "counts_are_small", lambda self: True)
    case = RandomModel(3, "populations", size=2, n_units=2, recruits="Poisson", **PLAIN)
    assert check(case, caplog, 3000) == "LocalMoves + LocalMoves + ZigzagHMC"


@pytest.mark.long
@pytest.mark.parametrize(("name", "size"), [("CountHMC", 25), ("local moves", 6)])
def test_a_chance_near_one_has_the_exact_posterior(name, size, caplog, monkeypatch):
    only = [plan for plan in PLANS if plan.name == name]
    monkeypatch.setattr(chooser, "choose", lambda pilots: choose(pilots, only))
    if name == "local moves":
        monkeypatch.setattr(chooser.Pilots, "counts_are_small", lambda self: True)
    options = {"recruits": "Poisson", "carries_over": True, "misses_few": True} | PLAIN
    check(RandomModel(2, pair=False, size=size, n_units=1, n_years=12, **options), caplog)
