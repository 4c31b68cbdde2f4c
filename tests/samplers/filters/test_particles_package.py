import numpy as np
import particles
import pymc as pm
import pytest
from particles import distributions, state_space_models
from scipy import stats

import pymc_popssm as ps
from tests.helpers import assert_matches, sample
from tests.small_populations import one_stage

DATA = [9, 12, 8, 5, 7]


class Herd(particles.FeynmanKac):
    """The model of `one_stage`, written by hand."""

    rng = np.random.default_rng(1)

    def M0(self, N):
        return self.rng.integers(0, 15, N)

    def M(self, t, xp):
        return self.rng.binomial(xp, 0.6) + self.rng.poisson(0.2 * xp + 1)

    def logG(self, t, xp, x):
        return stats.poisson.logpmf(DATA[t], x)


@pytest.mark.long
@pytest.mark.parametrize("resampling", ["systematic", "multinomial"])
def test_our_filter_and_our_export_match_particles_in_distribution(resampling):
    np.random.seed(1)  # noqa: NPY002  (the package resamples with the global generator)
    population = one_stage(DATA, pm.Poisson.dist)[1]
    ours = ps.ParticleFilter(population, 30, method="bootstrap", resampling=resampling)

    def estimates(fk):
        runs = [particles.SMC(fk=fk, N=30, resampling=resampling) for _ in range(1000)]
        return [run.run() or run.logLt for run in runs]

    theirs, exported = estimates(Herd(T=5)), ours.feynman_kac({"p": 0.6}, 1)
    assert isinstance(exported, particles.FeynmanKac)
    assert stats.ks_2samp(theirs, estimates(exported)).pvalue > 1e-3
    assert (
        stats.ks_2samp(theirs, [ours.log_likelihood({"p": 0.6}, s) for s in range(5000)]).pvalue
        > 1e-3
    )


class Level(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(self.mu)

    def PX(self, t, xp):
        return distributions.Normal(0.5 * xp)

    def PY(self, t, xp, x):
        return distributions.Normal(x)


@pytest.fixture
def external():
    with pm.Model() as model:
        ps.ParticlesLikelihood("series", Level, {"mu": pm.Normal("mu")}, [2.0, 1.5])
    return model


@pytest.mark.long
def test_a_model_of_the_users_own_is_sampled_exactly_and_leaves_the_global_generator_alone(
    external,
):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    step = ps.PMMH(model=external, n_particles=20, updates_per_draw=1)
    draws = sample(external, 25_000, 300, step=step).posterior["mu"]
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002
    loading = np.array([1, 0.5])
    weights = loading @ np.linalg.inv([[2, 0.5], [0.5, 2.25]])
    variance = 1 / (1 + weights @ loading)
    values = variance * weights @ [2.0, 1.5] + np.sqrt(variance) * np.array([-1, 1])
    assert_matches(draws, values, np.full(2, 0.5))


def test_plain_sampling_picks_pmmh_and_other_steps_refuse(external):
    first, second = (sample(external, 10, 10) for _ in range(2))
    assert "pmmh_acceptance" in first.sample_stats
    np.testing.assert_array_equal(first.posterior["mu"], second.posterior["mu"])
    with pytest.raises(ValueError, match="'series' can only be estimated"):
        sample(external, step=pm.Slice(model=external, compile_kwargs={"mode": "FAST_COMPILE"}))
