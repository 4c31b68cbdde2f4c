"""Compiled factors, solves and determinants, against NumPy and finite differences."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.stats

from pymc_popssm import _compat
from pymc_popssm.compile.gradients import pull_back
from pymc_popssm.compile.graphs import placeholder
from pymc_popssm.compile.program import Program
from pymc_popssm.compile.recurrence import recur
from pymc_popssm.compile.ties import stabilised

N = 4
la = pt.linalg


def flip(a):
    return a.swapaxes(-1, -2)


def square(a):
    return a @ flip(a) + np.eye(N)


def solve(a, b):
    return np.linalg.solve(a, b[..., None])[..., 0]


def by_precision(a, b):
    logp = np.vectorize(scipy.stats.multivariate_normal.logpdf, signature="(n),(n),(n,n)->()")
    return logp(b, np.zeros(N), np.linalg.inv(square(a)))


CASES = {
    "cholesky": (
        lambda a, b: la.cholesky(square(a)) + 2 * la.cholesky(square(a), lower=False),
        lambda a, b: np.linalg.cholesky(square(a)) + 2 * flip(np.linalg.cholesky(square(a))),
    ),
    "triangular": (
        lambda a, b: la.solve_triangular(square(a), b, lower=False, b_ndim=1),
        lambda a, b: solve(np.triu(square(a)), b),
    ),
    "general": (lambda a, b: la.solve(a, b, b_ndim=1), solve),
    "definite": (
        lambda a, b: la.solve(square(a), a, assume_a="pos"),
        lambda a, b: np.linalg.solve(square(a), a),
    ),
    "by a factor": (
        lambda a, b: la.cho_solve((la.cholesky(square(a)), True), b, b_ndim=1),
        lambda a, b: solve(square(a), b),
    ),
    "inverse": (lambda a, b: la.inv(a), lambda a, b: np.linalg.inv(a)),
    "determinant": (lambda a, b: la.det(a), lambda a, b: np.linalg.det(a)),
    "log-determinant": (lambda a, b: la.slogdet(a)[1], lambda a, b: np.linalg.slogdet(a)[1]),
    "precision": (
        lambda a, b: stabilised([pm.logp(pm.MvNormal.dist(np.zeros(N), tau=square(a)), b)])[0],
        by_precision,
    ),
}


def compiled(symbols, graphs):
    program = Program(symbols, graphs, [v.type.shape for v in symbols])
    assert not program.callbacks
    return program


@pytest.mark.parametrize("batches", [((), ()), ((3, 1), (70,))], ids=["one", "batch"])
@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients(name, batches):
    if name == "by a factor" and not _compat.PYMC_6:
        pytest.skip("PyTensor 2 has no gradient of cho_solve.")
    graph, twin = CASES[name]
    rng = np.random.default_rng(1)
    values = [rng.normal(size=(*batches[0], N, N)), rng.normal(size=(*batches[1], N))]
    values[0][..., 0, 0] = 0.0  # which takes an exchange of rows
    symbols = [placeholder("float64", x.shape) for x in values]
    expected, output = twin(*values), graph(*symbols)
    seed = rng.normal(size=np.shape(expected))
    gradients = pull_back([output], [pt.constant(seed)], symbols)
    found, *slopes = compiled(symbols, [output, *gradients])(*values)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)
    for i, slope in enumerate(slopes):
        step = 1e-6 * rng.normal(size=slope.shape)
        up, down = (twin(*values[:i], values[i] + s, *values[i + 1 :]) for s in (step, -step))
        assert (slope * step).sum() == pytest.approx((seed * (up - down)).sum() / 2, rel=1e-5)


def test_a_batch_inside_a_loop():
    rng = np.random.default_rng(2)
    matrices, x = square(rng.normal(size=(12, 3, N, N))), rng.normal(size=(3, N))
    symbols = [placeholder("float64", v.shape) for v in (matrices, x)]

    def year(carried, rows):
        return [la.solve(la.cholesky(rows[0]), carried[0], b_ndim=1)], []

    [history], _ = recur(year, symbols[1:], symbols[:1], len(matrices))
    [found] = compiled(symbols, [history[-1]])(matrices, x)
    for matrix in matrices:
        x = solve(np.linalg.cholesky(matrix), x)
    np.testing.assert_allclose(found, x, rtol=1e-10)


def test_a_singular_matrix_spoils_only_its_own_results():
    a, values = placeholder("float64", (2, 2, 2)), [np.ones((2, 2)), 4 * np.eye(2)]
    factor, inverse, determinant = compiled([a], [la.cholesky(a), la.inv(a), la.det(a)])(values)
    assert np.isnan(factor[0]).all()
    assert not np.isfinite(inverse[0]).any()
    np.testing.assert_array_equal([factor[1], 8 * inverse[1]], [2 * np.eye(2)] * 2)
    np.testing.assert_array_equal(determinant, [0, 16])
