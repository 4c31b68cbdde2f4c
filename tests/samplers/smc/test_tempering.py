"""The tempering loop and its moves on normal densities, and the stages of a run."""

import functools

import numpy as np
import pytest
from scipy import stats

from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.smc.moves import Moves
from pymc_popssm.samplers.smc.posterior import Density
from pymc_popssm.samplers.smc.stages import Pass, SMCOptions, plan
from pymc_popssm.samplers.smc.tempering import Particles, temper, weighted

DATA, ERROR = np.array([1.5, -0.5, 0.2]), 0.05


class NormalMeans:
    """Standard normal means, each of which is seen once."""

    columns, largest_step, fit = np.arange(3), 1.0, staticmethod(Student.fit)

    def terms(self, states):
        terms = stats.norm.logpdf(states), stats.norm.logpdf(DATA, states, ERROR)
        return np.sum(terms, axis=2).T

    def weigh(self, proposals, old_terms, powers, rng):
        terms = self.terms(proposals.states)
        log_ratio = proposals.log_hastings + weighted(terms - old_terms, powers)
        return terms, log_ratio, np.ones(len(terms))


def tempered(pause):
    rng, target = np.random.default_rng(1), NormalMeans()
    particles = Particles(rng.standard_normal((4000, 3)))
    particles.terms = target.terms(particles.states)
    move = functools.partial(Moves(rng).run, particles, target, tolerance=0.1, budget=50)
    temper(particles, (1, 0), (1, 1), move, rng, pause)
    while particles.temperature < 1:
        temper(particles, (1, 0), (1, 1), move, rng, pause)
    return particles


def test_tempering_gives_the_posterior_and_the_evidence_with_or_without_pauses():
    particles, variance = tempered(pause=False), 1 + ERROR**2
    evidence = stats.norm.logpdf(DATA, 0, np.sqrt(variance)).sum()
    assert abs(particles.log_evidence - evidence) < 4 * particles.log_evidence_error < 0.25
    standard = (particles.states - DATA / variance) * np.sqrt(variance) / ERROR
    assert stats.kstest(standard[::4].ravel(), "norm").pvalue > 0.001
    assert particles.n_temperatures > 3
    np.testing.assert_array_equal(tempered(pause=True).states, particles.states)


@pytest.mark.parametrize("spread", [3.0, 1e12])
def test_a_temperature_leaves_half_of_the_survivors_effective(spread):
    rng = np.random.default_rng(1)
    particles = Particles(np.zeros((1000, 1)))
    alive = -spread * rng.exponential(size=600)
    particles.terms = np.append(alive, [-np.inf, np.nan] * 200)[:, None]
    temper(particles, [0], [1], lambda powers: None, rng, pause=True)
    weights = np.exp(particles.temperature * alive)
    assert weights.sum() ** 2 / (weights @ weights) == pytest.approx(300, abs=1)
    assert particles.log_evidence == pytest.approx(np.log(weights.sum() / 1000))


@pytest.mark.parametrize(
    ("kind", "start", "options", "flags", "expected"),
    [
        ("PILOT", "PRIOR", {}, [], [("GIVEN_OTHER_DATA", 250), ("POSTERIOR", 250)]),
        ("MAIN", "PRIOR", {"tempering": "standard"}, [], [("POSTERIOR", 1000)]),
        ("MAIN", "REFERENCE", {"linear_gaussian": True}, [], [("SURROGATE", 1000)]),
        ("REFIT", "REFERENCE", {}, ["surrogate", "modes"], [("SURROGATE", 2000)]),
        (
            "MAIN",
            "REFERENCE",
            {},
            ["surrogate", "modes"],
            [("SURROGATE", 2000), ("POSTERIOR", 1000)],
        ),
    ],
)
def test_the_stages_of_a_pass(kind, start, options, flags, expected):
    stages = plan(
        Pass[kind], Density[start], SMCOptions(**options), 5, **dict.fromkeys(flags, True)
    )
    assert [(stage.end.name, stage.n_particles) for stage in stages] == expected
    assert [stage.start.name for stage in stages] == [start, *(end for end, _ in expected[:-1])]
