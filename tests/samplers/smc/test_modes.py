"""The search for missed modes, on a density whose modes are known."""

import numpy as np
import pytest
from scipy import stats

from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.smc.mixture import Mixture
from pymc_popssm.samplers.smc.modes import Modes, find_modes

SIZE = 8


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("share", [1e-12, 0.7])
def test_a_mode_that_the_start_lacks_is_found(seed, share):
    centre, rng = np.append([6.0, 4.0], np.zeros(SIZE - 2)), np.random.default_rng(seed)

    def log_density(x):
        near, far = (stats.norm.logpdf(x, mean).sum(axis=1) for mean in (0, centre))
        return np.logaddexp(np.log1p(-share) + near, np.log(share) + far)

    found = find_modes(log_density, rng.standard_normal((250, SIZE)), rng)
    draws = found.mixture.draw(20_000, rng)
    weights = np.exp(log_density(draws) - found.mixture.log_density(draws))
    assert weights.mean() == pytest.approx(1, abs=0.05)
    assert weights @ (draws @ centre > 26) / weights.sum() == pytest.approx(share, abs=0.02)
    assert (found.n_found[found.mixture.nearest(draws)] == 1).mean() < 0.03


@pytest.mark.parametrize("size", [1.0, 0.5])
def test_a_mixture_has_the_density_of_its_draws_and_its_step_keeps_it(size):
    rng = np.random.default_rng(1)
    points = rng.standard_normal((400, 1))
    parts = [Student.fit(points - 2), Student.fit(points / 3 + 2)]
    mixture, grid = (
        Mixture(Student.fit(3 * points), parts, np.array([0.8, 0.2])),
        np.arange(-80, 80, 0.002),
    )
    cdf = np.exp(mixture.log_density(grid[:, None])).cumsum() * 0.002
    assert cdf[-1] == pytest.approx(1)
    draws = mixture.draw(20_000, rng)
    for each in (draws, mixture.step(draws, np.full(len(draws), size), rng)):
        assert stats.kstest(each[:, 0], lambda x: np.interp(x, grid, cdf)).pvalue > 0.001


def test_the_missed_share_is_large_when_much_of_the_posterior_was_found_by_luck():
    rng = np.random.default_rng(1)
    left, right = rng.normal(-9, 1, (600, 1)), rng.normal(9, 1, (400, 1))
    both = np.concatenate([left, right])
    mixture = Mixture(
        Student.fit(both), [Student.fit(left), Student.fit(right)], np.array([0.6, 0.4])
    )
    assert Modes(mixture, np.array([30, 30])).missed_share(both) < 1e-6
    assert Modes(mixture, np.array([30, 1])).missed_share(both) == pytest.approx(0.4 / np.e**0.5)


def test_countless_small_peaks_are_not_taken_for_modes():
    rng = np.random.default_rng(1)

    def log_density(x):
        return (np.cos(20 * x) - 0.5 * x**2).sum(axis=1)

    assert find_modes(log_density, rng.standard_normal((250, SIZE)), rng) is None
