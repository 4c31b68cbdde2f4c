"""The schemes of Newman et al. (2009), against the other samplers."""

import arviz as az
import numpy as np
import pytest
from scipy import stats

import pymc_popssm as ps
from tests.helpers import assert_agrees, sample

SALMON = ["alpha", "beta", "phi3", "phi4"]


@pytest.mark.long
def test_seal_chains_keep_the_distribution_of_count_hmc_draws():
    pups, _ = ps.models.simulate_grey_seal(years=range(1984, 1992), random_seed=1)
    model = ps.models.grey_seal(pups)
    step, n_draws = ps.models.grey_seal_steps(model, 5), 300
    idata = sample(model, 2 * n_draws, 400, idata_kwargs={"include_transformed": True})
    names = [v.name for v in model.value_vars]
    starts = [
        {name: idata.posterior[name].values[0, 2 * i] for name in names} for i in range(n_draws)
    ]
    step.set_rng(np.random.default_rng(1))
    for start in starts[:10]:
        step.step(start)
    step.stop_tuning()
    ends, statistics = zip(*map(step.step, starts), strict=True)
    assert np.mean([each["state_acceptance"] for [each] in statistics]) > 0.7

    # If the distribution is kept, no number drifts, and none changes its spread.
    before, after = (
        np.array([np.concatenate([point[name] for name in names], axis=None) for point in points])
        for points in (starts, ends)
    )
    moved = (before != after).mean(axis=0) > 0.5
    assert moved.mean() > 0.95
    before, after = ((x[:, moved] - before[:, moved].mean(axis=0)) for x in (before, after))
    for power in (1, 2):
        assert abs(stats.ttest_rel(before**power, after**power).statistic).max() < 4.6


@pytest.mark.long
def test_the_salmon_simulator_and_scheme_fit_together():
    *data, truth = ps.models.simulate_chinook_salmon(6, random_seed=1)
    assert data[0].shape == (6, 7)
    model = ps.models.chinook_salmon(*data, first_females=[300, 400, 350, 500])
    idata = sample(model, 200, 50, step=ps.models.chinook_salmon_steps(model, joint=False))
    assert idata.sample_stats["state_acceptance"].mean() > 0.95
    for name in ("salmon_ocean3", "salmon_spawners4", "phi2"):
        draws = idata.posterior[name].values[0]
        assert (abs(draws.mean(axis=0) - truth[name]) < 4 * draws.std(axis=0)).all()


@pytest.mark.long
def test_the_joint_move_crosses_the_salmons_ridge():
    model = ps.models.chinook_salmon(*ps.models.simulate_chinook_salmon(6, random_seed=1)[:3])
    plain = sample(model, 1000, 500, chains=2).posterior
    tailored = sample(model, 1250, 200, chains=2, step=ps.models.chinook_salmon_steps(model, 3))
    assert az.ess(tailored, var_names=["phi2_before"])["phi2_before"].min() > 500
    for name in SALMON:
        assert_agrees(tailored.posterior[name], float(plain[name].mean()), float(plain[name].std()))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The particles are depleted")
def test_three_samplers_agree_on_salmon():
    model = ps.models.chinook_salmon(*ps.models.simulate_chinook_salmon(10, random_seed=1)[:3])
    plain = sample(model, 2000, 1000, chains=2).posterior
    steps = ps.models.chinook_salmon_steps(model, 80, joint=False)
    tailored = sample(model, 2500, 100, chains=2, step=steps)
    # The model is the true one, so more smoothing does no harm, and it eases the depletion.
    options = {"shrinkage": 0.98, "random_seed": 1, "progressbar": False}
    filtered = ps.sample_liu_west(model=model, **options).posterior
    for name in SALMON:
        mean, sd = float(plain[name].mean()), float(plain[name].std())
        assert_agrees(tailored.posterior[name], mean, sd)
        assert abs(filtered[name].mean() - mean) < 0.5 * sd
