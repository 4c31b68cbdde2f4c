"""The diagnostics against ArviZ's, and the verdicts on draws whose mixing is known."""

import re

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import signal

from pymc_popssm.samplers.loop.diagnostics import rhat_and_ess
from pymc_popssm.samplers.loop.goal import Goal


def autoregression(n, correlation, seed=1, chains=4):
    noise = np.random.default_rng(seed).standard_normal((chains, n + 5000))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 5000:]


@pytest.mark.parametrize(("chains", "n"), [(2, 101), (4, 1000)])
def test_the_diagnostics_are_those_of_arviz(chains, n):
    columns = [autoregression(n, r, seed, chains) for seed, r in enumerate((-0.6, 0, 0.5, 0.97))]
    apart = np.arange(chains)[:, None]
    columns += [columns[1].round(), columns[2] > 1, columns[1] + apart, columns[1] * (1 + apart)]
    rhat, ess = rhat_and_ess(np.stack(columns * 20, axis=2))
    for found, theirs in ((rhat, az.rhat), (ess, az.ess)):
        expected = [float(theirs(x.astype(float))) for x in columns]
        np.testing.assert_allclose(found, expected * 20, rtol=1e-9)


def ending(goal, series):
    """The verdict that ends a run whose second site has these draws, and whose third is fixed."""
    with pm.Model(coords={"site": ["a", "b", "c"]}) as model:
        pm.Normal("mean")
        pm.Normal("effect", dims="site")
    good = autoregression(series.shape[1], 0, seed=2)
    effects = np.stack([good, series, np.ones_like(series)], axis=2)
    draws = xr.Dataset(
        {"mean": (("chain", "draw"), good), "effect": (("chain", "draw", "site"), effects)}
    )
    n = 0
    while (verdict := goal.judge(model, draws.isel(draw=slice(n)))).draws > n:
        n = verdict.draws
    return verdict


def test_a_run_is_as_long_as_its_mixing_needs_and_constants_do_not_count():
    easy, hard = (ending(Goal(None, 400), autoregression(20_000, r)) for r in (0, 0.95))
    assert (easy.draws, easy.complaint, hard.complaint) == (1000, "", "")
    # The autocorrelation time is 39, so an ESS of 400 takes 3,900 draws in each of four chains.
    assert 3000 < hard.draws < 4 * 3900
    capped = ending(Goal(1500, 400), autoregression(1500, 0.95))
    assert capped.draws == 1500
    assert "effect[b] (R-hat" in capped.complaint


def with_first_chain(change):
    series = autoregression(10_000, 0)
    series[0] = change(series[0])
    return series


@pytest.mark.parametrize(
    ("goal", "series", "why"),
    [
        (Goal(None, 400), with_first_chain(lambda x: x + 5), "disagree and are not closing"),
        (Goal(None, 400), with_first_chain(lambda x: 0.3), "disagree and are not closing"),
        (Goal(None, 40_000), autoregression(10_000, 0.9), "needs about [12].0,000 draws"),
    ],
)
def test_a_hopeless_run_ends_early_and_says_why(goal, series, why):
    verdict = ending(goal, series)
    assert verdict.draws <= 3000
    assert "these have not converged: effect[b]" in verdict.complaint
    assert re.search(why, verdict.complaint)


def test_chains_that_never_move_have_not_converged():
    with pm.Model() as model:
        pm.Normal("mean")
    draws = xr.Dataset({"mean": (("chain", "draw"), np.zeros((2, 2000)))})
    assert "Chains [0, 1] are stuck" in Goal(None, 400).judge(model, draws).complaint
    draws["mean"][0] = autoregression(2000, 0)[0]
    assert "Chains [1] are stuck" in Goal(None, 400).judge(model, draws).complaint
