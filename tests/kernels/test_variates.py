import numpy as np
import pytest
from scipy import stats

from pymc_popssm.compile.linking import compiled_kernel
from pymc_popssm.kernels import variates
from pymc_popssm.kernels.jit import kernel
from pymc_popssm.kernels.quantiles import BINOMIAL, NEGATIVE_BINOMIAL, POISSON


def test_normals_have_the_right_distribution_out_to_the_tails():
    draws = np.empty(4_000_000)
    kernel(variates.fill_normal)(variates.new_stream(np.random.default_rng(1)), draws)
    edges = np.concatenate([[-np.inf], np.linspace(-4.4, 4.4, 89), [np.inf]])
    expected = len(draws) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 1e-3
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / np.sqrt(len(draws))


@pytest.mark.parametrize("family", [BINOMIAL, POISSON, NEGATIVE_BINOMIAL])
def test_a_block_gives_the_same_counts_as_one_at_a_time(family):
    rng, n = np.random.default_rng(1), 64
    block, single = (compiled_kernel(name).ctypes for name in ("block_quantiles", "count_quantile"))
    score = compiled_kernel("count_to_normal").ctypes
    out, code = np.zeros(variates.output_rows(n) * n), np.array([family])
    for trial in range(400):
        a = np.round(10 ** rng.uniform(0, rng.choice([1, 2, 6])) * rng.uniform(0, 2, n))
        b, z = rng.uniform(0.005, 1, n), rng.normal(size=n) * rng.choice([1, 3])
        if trial % 2:
            a[:], b[:] = a[0] + 1, b[0]
        else:
            a[:5], b[5:10] = [0, -1, 2.5, np.nan, 1e17], [0, 1, -0.1, 1.1, np.nan]
        for i in range(10, 20):  # just inside the edges of a cell
            edge = rng.choice([1e-6, 1 - 1e-6])
            z[i] = score(family, edge, single(family, z[i], a[i], b[i]), a[i], b[i])
        block(*map(np.ctypeslib.as_ctypes, (out, z, a, b, code)), 0, n)
        np.testing.assert_array_equal(
            out[:n], [single(family, *x) for x in zip(z, a, b, strict=True)]
        )
