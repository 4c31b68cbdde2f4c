import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from pymc_popssm.kernels import sums

given_sum = numba.njit(sums.given_sum)
chances = st.sampled_from([0.0, 1e-6, 1.0, 1 - 1e-6]) | st.floats(0.01, 0.99)
means = st.sampled_from([0.0, 1e-7]) | st.floats(0.01, 300)
poissons = st.tuples(st.just(sums.POISSON), means, st.just(0.0))
binomials = st.tuples(st.just(sums.BINOMIAL), st.integers(0, 400).map(float), chances)
clumped = st.tuples(st.just(sums.NEGATIVE_BINOMIAL), st.floats(0.1, 30), st.floats(0.1, 0.99))
pairs = st.tuples(binomials | clumped, poissons | binomials)


def log_masses(code, a, b, k):
    if code == sums.POISSON:
        return stats.poisson.logpmf(k, a)
    return (stats.binom if code == sums.BINOMIAL else stats.nbinom).logpmf(k, a, b)


def terms(first, second, total):
    x = np.arange(max(total, 0) + 1)
    return log_masses(*first, x) + log_masses(*second, total - x)


@pytest.mark.long
@settings(max_examples=150)
@given(pairs, st.integers(0, 500), st.integers(1, 60), st.integers(-2, 2))
def test_rows_are_convolutions(pair, low, width, offset):
    (code, *first), (other, *second) = pair
    low, table = low // 3 if low % 2 else -1, np.zeros(width + 16)
    params = np.array([[offset, *second, *first]], float).T.copy()
    sums.fill_rows((code, other), params, np.array([[0, low, width]]), table, np.zeros((2, 5000)))
    expected = [np.exp(terms(*pair, k - offset)).sum() for k in range(low, low + width)]
    np.testing.assert_allclose(table, expected + [0] * 16, rtol=1e-8, atol=1e-140)


@pytest.mark.long
@settings(max_examples=100)
@given(pairs, st.integers(0, 300))
def test_the_first_count_given_the_sum(pair, total):
    def found(what):
        return given_sum(what, float(total), *pair[0], *pair[1])

    logs = terms(*pair, total)
    if logs.max() == -np.inf:
        assert found(sums.LOG_MASS) == -np.inf
        return
    shares = np.exp(logs - logsumexp(logs))
    assert found(sums.LOG_MASS) == pytest.approx(logsumexp(logs), rel=1e-9, abs=1e-8)
    assert found(sums.MEAN) == pytest.approx(shares @ np.arange(total + 1), abs=1e-7)
    draws = np.array([found(u) for u in (np.arange(200) + 0.5) / 200], int)
    np.testing.assert_allclose(np.bincount(draws, minlength=total + 1) / 200, shares, atol=0.0051)


@pytest.mark.long
@pytest.mark.parametrize(
    ("n", "a", "b", "low"), [(0, 1, 2, -1), (9, 0.3, 0.1, -1), (30, 4, 2, 9), (2000, 900, 30, 1920)]
)
def test_a_row_of_beta_binomial_masses_and_its_slopes(n, a, b, low):
    codes, rows, work = (
        (sums.BETA_BINOMIAL, sums.POISSON),
        np.array([[0, low, 16]]),
        np.zeros((2, 9000)),
    )
    params, table, out = (
        np.array([[0, 0, 0, n, a, b]], float).T.copy(),
        np.zeros(32),
        np.zeros((6, 1)),
    )
    sums.fill_rows(codes, params, rows, table, work)

    def masses(a, b):
        return stats.betabinom.pmf(np.arange(low, low + 16), n, a, b)

    np.testing.assert_allclose(table[:16], masses(a, b), rtol=1e-9)
    slopes = np.arange(32.0) * (np.arange(32) < 16)
    sums.row_slopes(codes, params, rows, table, slopes, work, out)
    for found, step in zip(out[4:, 0], 1e-5 * np.diag([a, b]), strict=True):
        change = slopes[:16] @ (masses(*np.add([a, b], step)) - masses(*np.subtract([a, b], step)))
        assert found == pytest.approx(change / (2 * step.sum()), rel=1e-4, abs=1e-9)
