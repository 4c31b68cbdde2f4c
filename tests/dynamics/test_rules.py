"""Each rule over a whole path, against the same years written out with SciPy."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.compile.graphs import placeholder
from pymc_popssm.compile.program import Program
from pymc_popssm.dynamics import rules
from pymc_popssm.samplers.filters.view import PopulationView
from tests.helpers import years

SURVIVAL = np.array([0.9, 0.6, 0.8])
NORMALS = [np.array(0.4), np.array([1.1, -0.7, 0.2]), np.array([-0.3, 1.6, -1.2])]


@pytest.fixture(scope="module")
def scan():
    def transition(n, survival):
        left = pm.Binomial.dist(n["n"], survival)
        return {"n": left + pm.Poisson.dist(left / 4)}

    with pm.Model(coords=years(4)) as model:
        first, inputs = {"n": pm.Poisson.dist(300)}, {"survival": SURVIVAL}
        ps.Population("a", first, transition, inputs=inputs, time="year")
    view = PopulationView(model, model.free_RVs[0].owner)

    def run(rule, *given):
        """The stage, and then each draw's value and results."""
        symbols = [[placeholder("float64", x.shape) for x in each] for each in given]
        stages, values, results = view.dynamics.scan(
            rule, view.inputs, *map(view.dynamics.by_draw, symbols)
        )
        inputs, arrays = ([x for each in group for x in each] for group in (symbols, given))
        outputs = [*stages, *values, *(v for each in results for v in each)]
        found = Program(inputs, outputs, [x.shape for x in arrays])(*arrays)
        return found[0], found[1:4], found[4:]

    return run


@pytest.fixture(scope="module")
def path():
    first, *levels = map(stats.norm.cdf, NORMALS)
    n, left, born = [stats.poisson.ppf(first, 300)], [], []
    for survival, u, v in zip(SURVIVAL, *levels, strict=True):
        left.append(stats.binom.ppf(u, n[-1], survival))
        born.append(stats.poisson.ppf(v, left[-1] / 4))
        n.append(left[-1] + born[-1])
    return np.array(n), [np.array(x) for x in (n[0], left, born)]


def test_quantiles_and_their_replay(scan, path):
    for rule, given in (rules.QUANTILE, NORMALS), (rules.REPLAY, path[1]):
        np.testing.assert_equal(scan(rule, given)[:2], path)


def test_the_density_of_each_draw_and_year(scan, path):
    n, (first, left, born) = path
    expected = [
        stats.poisson.logpmf(first, 300),
        stats.binom.logpmf(left, n[:-1], SURVIVAL),
        stats.poisson.logpmf(born, left / 4),
    ]
    np.testing.assert_allclose(np.hstack(scan(rules.DENSITY, path[1])[2]), np.hstack(expected))


def test_the_inverse_spans_the_normals_that_lead_to_a_count(scan, path):
    low, high = (
        np.hstack(scan(rules.INVERSE, path[1], [np.full(z.shape, u) for z in NORMALS])[2])
        for u in (1e-9, 1 - 1e-9)
    )
    assert (low < np.hstack(NORMALS)).all()
    assert (np.hstack(NORMALS) < high).all()
    masses = np.exp(np.hstack(scan(rules.DENSITY, path[1])[2]))
    np.testing.assert_allclose(stats.norm.cdf(high) - stats.norm.cdf(low), masses, rtol=1e-6)


def test_the_mean_is_the_deterministic_projection(scan):
    np.testing.assert_allclose(scan(rules.MEAN)[0], 300 * np.cumprod([1, *SURVIVAL * 1.25]))


def test_the_surrogate_is_within_half_an_animal_for_each_draw_so_far(scan, path):
    assert (abs(scan(rules.RELAXED, NORMALS)[0] - path[0]) < 0.5 * np.array([1, 3, 5, 7])).all()
