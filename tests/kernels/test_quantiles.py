import math

import mpmath
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pymc_popssm.compile.linking import compiled_kernel
from pymc_popssm.kernels.quantiles import BINOMIAL, NEGATIVE_BINOMIAL, POISSON, expansion

ROUNDING = 1e-9  # relative, on a tail probability


def quantile(*args):
    return compiled_kernel("count_quantile").ctypes(*args)


def score(*args):
    return compiled_kernel("count_to_normal").ctypes(*args)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda e: 10.0**e)


scores = st.floats(-4, 4) | st.floats(-30, 30)
sizes = st.integers(1, 60) | powers_of_ten(0, 9).map(round)
probabilities = powers_of_ten(-12, -0.001) | powers_of_ten(-12, -0.3).map(lambda q: 1 - q)


def assert_brackets(x, z, cdf, sf):
    """F(x - 1) < u <= F(x), compared in whichever tail is small."""
    if z <= 0:
        u = special.ndtr(z)
        assert cdf(x - 1) < u * (1 + ROUNDING)
        assert u <= cdf(x) * (1 + ROUNDING)
    else:
        above = special.ndtr(-z)
        assert sf(x - 1) > above * (1 - ROUNDING)
        assert above >= sf(x) * (1 - ROUNDING)


@pytest.mark.long
@settings(max_examples=600)
@given(scores, sizes, probabilities)
@example(-30, 10**9, 0.5)
@example(30, 10**9, 1e-9)
@example(0, 1, 0.5)
def test_binomial_brackets_the_uniform(z, n, p):
    law = stats.binom(n, p)
    assert_brackets(quantile(BINOMIAL, z, n, p), z, law.cdf, law.sf)


@settings(max_examples=600)
@given(scores, powers_of_ten(-3, 9), powers_of_ten(-4, -1e-6))
@example(30, 0.01, 1e-4)
def test_negative_binomial_brackets_the_uniform(z, n, p):
    law = stats.nbinom(n, p)
    assert_brackets(quantile(NEGATIVE_BINOMIAL, z, n, p), z, law.cdf, law.sf)


@settings(max_examples=400)
@given(scores, powers_of_ten(-10, 5))
def test_poisson_brackets_the_uniform(z, mu):
    law = stats.poisson(mu)
    assert_brackets(quantile(POISSON, z, mu, 0), z, law.cdf, law.sf)


@settings(max_examples=60)
@given(scores, powers_of_ten(5, 9))
@example(5, 1e9)
@example(-30, 1e9)
def test_large_poisson_brackets_the_uniform(z, mu):
    # SciPy's Poisson tails lose digits at these means, so add the terms up.
    def tail(start, direction):
        counts = start + direction * np.arange(1, 10 * math.sqrt(mu))
        ratios = mu / counts if direction > 0 else (counts + 1) / mu
        with mpmath.workdps(40):
            first = mpmath.exp(start * mpmath.log(mu) - mu - mpmath.loggamma(start + 1))
        return float(first) * (1 + np.cumprod(ratios).sum())

    assert_brackets(quantile(POISSON, z, mu, 0), z, lambda k: tail(k, -1), lambda k: tail(k + 1, 1))


def test_the_expansion_keeps_within_half_its_error_bound():
    rng, checked = np.random.default_rng(1), 0
    for mean in 10 ** rng.uniform(0.3, 4, 300):
        p, odds = rng.uniform(0.01, 0.5), 10 ** rng.uniform(-1.5, 0)
        n = math.ceil(mean / p)
        for law in (stats.binom(n, p), stats.poisson(mean), stats.nbinom(mean, odds)):
            centre, variance = law.stats()
            counts = np.floor(
                centre + math.sqrt(variance) * rng.normal(size=20) * rng.choice([1, 6])
            )
            below, above = law.cdf(counts), law.sf(counts)
            edges = np.where(below < above, special.ndtri(below), -special.ndtri(above))
            for count, z in np.column_stack([counts, edges])[np.isfinite(edges)]:
                value, bound = expansion(z, centre, variance / centre)
                if bound < 0.5:
                    assert abs(value - count - 0.5) < bound / 2
                    checked += 1
    assert checked > 10_000


@settings(max_examples=500)
@given(
    st.sampled_from([BINOMIAL, POISSON, NEGATIVE_BINOMIAL]),
    scores | st.floats(-200, 200),
    sizes,
    st.floats(0.001, 0.999),
    st.sampled_from([1e-4, 0.5, 1 - 1e-4]),
)
def test_a_score_leads_back_to_its_count_even_at_the_edge_of_its_cell(family, z, n, p, uniform):
    count = quantile(family, z, n, p)
    assert quantile(family, score(family, uniform, count, n, p), n, p) == count


@pytest.mark.parametrize(
    ("family", "law"),
    [(BINOMIAL, stats.binom), (NEGATIVE_BINOMIAL, stats.nbinom)],
)
@pytest.mark.parametrize("count", [0, 3, 9, 12])
def test_a_score_divides_its_cell_in_proportion(family, law, count):
    expected = law.cdf(count - 1, 12, 0.6) + 0.3 * law.pmf(count, 12, 0.6)
    assert special.ndtr(score(family, 0.3, count, 12, 0.6)) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("family", "a", "b", "only"),
    [
        (BINOMIAL, 0, 0.3, 0),
        (BINOMIAL, 0, math.nan, 0),
        (BINOMIAL, 10**9, 0, 0),
        (BINOMIAL, 10**9, 1, 10**9),
        (POISSON, 0, 0, 0),
        (NEGATIVE_BINOMIAL, 0, 0.3, 0),
        (NEGATIVE_BINOMIAL, 7, 1, 0),
    ],
)
def test_degenerate_parameters_give_a_point_mass(family, a, b, only):
    assert {quantile(family, z, a, b) for z in (-50, -1, 0, 1, 50)} == {only}
    assert score(family, 0.2, only, a, b) == pytest.approx(special.ndtri(0.2))


@pytest.mark.parametrize(
    "arguments",
    [
        (BINOMIAL, 0, 10, 1.1),
        (BINOMIAL, 0, 2.5, 0.5),
        (BINOMIAL, 0, -1, 0.5),
        (BINOMIAL, math.nan, 10, 0.5),
        (POISSON, 0, -1, 0),
        (POISSON, 0, 1e16, 0),
        (NEGATIVE_BINOMIAL, 0, 3, 0),
        (NEGATIVE_BINOMIAL, 0, 1e9, 1e-9),
    ],
)
def test_invalid_parameters_and_counts_past_the_limit_give_nan(arguments):
    assert math.isnan(quantile(*arguments))
