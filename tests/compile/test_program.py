"""Generated code against its slow twin: the same graph, run by PyTensor in Python."""

import concurrent.futures
import pickle
import re
import threading

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.special
from pytensor.compile.ops import wrap_py

from pymc_popssm.compile import program as programs
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.compile.program import Program
from pymc_popssm.compile.recurrence import recur
from pymc_popssm.compile.ties import stabilised
from pymc_popssm.dynamics.families.counts import log_gamma
from pymc_popssm.kernels import linalg
from pymc_popssm.kernels.jit import c_function

s, v, m = pt.dscalar("s"), pt.dvector("v"), pt.dmatrix("m")
i, picks = pt.lscalar("i"), pt.lvector("picks")
VALUES = {
    s: np.array(0.7),
    v: np.array([0.4, 1.5, 0.9]),
    m: np.array([[2.0, 0.3, -0.4], [0.1, 1.5, 0.6], [0.2, -0.7, 3.0]]),
    i: np.array(-1),
    picks: np.array([2, 0, 2, -2]),
}
cov = m @ m.T

GRAPHS = {
    "arithmetic": lambda: (v + s) * m - v[:, None] / s + v**2 + v**-1 + v**0.5 + v**s - abs(m),
    "powers": lambda: m ** np.array([[0, 1, 2], [-1, -6, 7], [19, 3, 0]]) / 1e9 + v ** np.arange(3),
    "functions": lambda: pt.exp(m) + pt.log(v) + pt.log1p(v) + pt.expm1(s) + pt.tanh(m) + pt.sin(v),
    "links": lambda: pt.sigmoid(m) + pt.softplus(40 * m) + pt.log1mexp(-v) + pm.math.invprobit(v),
    "special": lambda: pt.gammaln(v) + pt.erfcx(v) + pt.erfinv(v / 2) + pt.gammainc(2.0, v),
    "rounding": lambda: pt.round(m * 5) + pt.floor(m) + pt.ceil(m) + m // 0.3 + m % 0.7 + m,
    "casts": lambda: (m * 3).astype("int64") + (m > 0.25).astype("int8") * s + pt.sign(m),
    "logic": lambda: pt.switch((m > 0) & ~(m > 1) | pt.eq(m, 3) ^ pt.isnan(m), m, v),
    "bounds": lambda: pt.clip(m, 0, s) + pt.maximum(m, v) + pt.minimum(v, s),
    "reductions": lambda: m.sum(0) * m.prod(1) + m.max(1) - m.min() + m.mean() + (m > 0).all(0),
    "running": lambda: pt.cumsum(m, 1) + pt.cumprod(m, 0) + pt.cumsum(v[::-1])[::-1],
    "products": lambda: m @ v + v @ m + pt.dot(v, v) + pt.einsum("ij,ij->i", m, m),
    "slices": lambda: m[1:, ::2].T.reshape((4,)) + m[[0, 2, 2, 1], [1, 1, 0, 2]] + m[0, 1],
    "mask": lambda: m[np.eye(3, dtype=bool)] * v,
    "joins": lambda: pt.concatenate([v, m[0], pt.stack([s, 2 * s])]) * pt.tile(v[:2], 4),
    "moves": lambda: pt.roll(v, 1) + pt.diag(m) + pt.diag(v).sum(0) + pt.repeat(v, 2)[1:4],
    "set": lambda: (
        m[1:, 0].set(v[:2]) * m[[0, 0, 2], 1].inc(v) + pt.tril(m) + pt.zeros(3)[1].set(s)
    ),
    "gather": lambda: m[i] * v[i] + m[picks].sum(0) + m[:, picks].sum(1) + m[picks, picks].sum(),
    "scatter": lambda: v[picks].inc(s * v[picks]) + m[i].set(v) + m[:, i].inc(s),
    "softmax": lambda: pt.special.softmax(m, axis=1) * pt.special.log_softmax(v, axis=0),
    "logsumexp": lambda: pt.logsumexp(m, axis=0),
    "cholesky": lambda: pt.linalg.cholesky(cov) + pt.linalg.cholesky(cov, lower=False),
    "solve": lambda: (
        pt.linalg.solve_triangular(pt.triu(m), v)
        + pt.linalg.solve_triangular(pt.tril(m), m, lower=True)
    ),
    "empty": lambda: v[:0].sum() + pt.concatenate([v[3:], v]),
    "multivariate normal": lambda: stabilised([pm.logp(pm.MvNormal.dist(v, cov), m)])[0],
    "dirichlet": lambda: stabilised([pm.logp(pm.Dirichlet.dist(v * s), v / v.sum())])[0],
}


def native(outputs):
    shapes = [value.shape for value in VALUES.values()]
    return Program(list(VALUES), outputs, shapes)(*VALUES.values())


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients_match_pytensor(name):
    output = GRAPHS[name]()
    outputs = [output, *pt.grad(pt.sin(output).sum(), [s, v, m], disconnected_inputs="ignore")]
    for result, expected in zip(native(outputs), map(Evaluator(VALUES), outputs), strict=True):
        np.testing.assert_allclose(result, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    "name", ["arithmetic", "special", "logic", "products", "set", "gather", "scatter", "cholesky"]
)
def test_each_lane_gives_what_its_inputs_give_alone(name):
    output, shapes = GRAPHS[name](), [value.shape for value in VALUES.values()]
    program = Program(list(VALUES), [output], shapes, lanes=4)
    n_lanes = program.inputs.shapes[0][-1]
    assert n_lanes == (1 if name == "cholesky" else 4)
    lanes = [
        {k: x * (1 + 0.1 * j) if x.dtype == float else (x + j) % 3 for k, x in VALUES.items()}
        for j in range(n_lanes)
    ]
    [found] = program(*(np.stack([lane[k] for lane in lanes], axis=-1) for k in VALUES))
    for j, lane in enumerate(lanes):
        np.testing.assert_allclose(found[..., j], Evaluator(lane)(output), rtol=1e-11, atol=1e-12)


def test_a_branch_not_taken_does_not_spoil_the_gradient():
    [gradient] = native([pt.grad(pt.switch(v > 1, pt.sqrt(v - 1), 0).sum(), v)])
    np.testing.assert_allclose(gradient, [0, 0.5 / np.sqrt(0.5), 0])


def test_inline_functions_match_numpy_to_the_last_places():
    rng = np.random.default_rng(1)
    edges = [0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 1e-310, -745, -709.5, 709.7, 710, 1e308]
    x = np.concatenate([edges, rng.uniform(-700, 700, 3000), 10 ** rng.uniform(-300, 300, 3000)])
    x = np.concatenate([x, 1 + 10 ** rng.uniform(-15, 0, 3000) * rng.choice([-1, 1], 3000)])
    program = Program([v], [pt.exp(v), pt.log(v), pt.log1p(v)], [x.shape])
    assert "llvm.exp" not in program._text
    with np.errstate(all="ignore"):
        expected = [np.exp(x), np.log(x), np.log1p(x)]
    np.testing.assert_allclose(program(x), expected, rtol=5e-16, atol=1e-323)


def test_the_log_gamma_of_positive_numbers_and_its_slope_match_scipy():
    x = np.geomspace(1e-8, 1e12, 500)
    values, slopes = Program([v], [y := log_gamma(v), pt.grad(y.sum(), v)], [x.shape])(x)
    np.testing.assert_allclose(values, scipy.special.gammaln(x), rtol=1e-14, atol=2e-14)
    np.testing.assert_allclose(slopes, scipy.special.digamma(x), rtol=1e-14, atol=1e-14)


def test_a_nest_with_a_short_last_axis_reads_every_layout_rightly():
    rng, cube = np.random.default_rng(1), pt.dtensor3()
    x, rows, order = rng.random((20, 2, 3)), rng.random(20), rng.permutation(20)

    def formula(library, x, rows):
        return library.exp(x * rows[:, None, None] + x[0] - x[::-1, :, ::-1]) + x[order]

    program = Program([cube, v], [formula(pt, cube, v)], [x.shape, rows.shape])
    np.testing.assert_allclose(program(x, rows)[0], formula(np, x, rows), rtol=1e-14)


@pytest.mark.long
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("shape", [(2, 3), (9, 9), (5, 26), (31, 2), (1, 7), (13, 6), (27, 33)])
def test_sums_of_every_length_count_each_entry_once(shape, exact):
    rng = np.random.default_rng(1)
    x, groups = rng.uniform(0.5, 1.5, shape), rng.integers(3, size=shape[0])
    outputs = [m.sum(0), m.sum(1), m.sum(), m.prod(0), m.max(1), m.min(0), m @ m.T, m.T @ m]
    outputs += [pt.cumsum(m, 0), pt.cumprod(m, 1), pt.zeros((3, shape[1]))[groups].inc(m)]
    expected = list(map(Evaluator({m: x}), outputs))
    together = Program([m], outputs, [shape], exact)(x)
    for output, right, found in zip(outputs, expected, together, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-13)
        np.testing.assert_allclose(Program([m], [output], [shape], exact)(x)[0], right, rtol=1e-13)


@pytest.mark.parametrize("shape", [(3, 50), (50, 3), (9, 9)])
def test_an_exact_program_adds_in_order(shape):
    x = np.random.default_rng(1).standard_cauchy(shape)
    found = Program([m], [m.sum(0), m.sum(1), m.sum()], [shape])(x)
    for total, expected in zip(
        found, [x.cumsum(0)[-1], x.cumsum(1)[:, -1], x.cumsum()[-1]], strict=True
    ):
        np.testing.assert_array_equal(total, expected)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("length", [8, 11, 30])
def test_a_loop_that_is_split_gives_what_the_whole_loop_does(length, exact, monkeypatch):
    rng = np.random.default_rng(length)
    which = pt.constant(rng.integers(3, size=length))

    def year(carried, rows):
        (x, lagged, total), (row, pick) = carried, rows
        [inner], _ = recur(lambda c, r: ([pt.sin(c[0] + r[0])], []), [s], [row], 3)
        rate = pt.exp(row / 4) / (1 + v.sum())
        x = pt.tanh(x[::-1] * rate + lagged / rate + inner[-1]) + x[pick] / 3
        return [x, row * s, total + (x * x).sum()], [pt.log1p(x * x) * rate, rate.max(), row, v]

    histories, emitted = recur(
        year, [v, v * s, s], [pt.specify_shape(m, (length, 3)), which], length
    )
    outputs = histories + emitted
    outputs += pt.grad(sum(pt.sin(each).sum() for each in outputs), [s, v, m])
    values = 0.7, rng.random(3), rng.normal(size=(length, 3))
    arguments = [s, v, m], outputs, list(map(np.shape, values)), exact
    split = Program(*arguments)
    monkeypatch.setattr(programs, "split_loops", lambda *_: None)
    whole = Program(*arguments)
    assert split.size > whole.size
    for found, expected in zip(split(*values), whole(*values), strict=True):
        np.testing.assert_allclose(
            found, expected, rtol=1e-10 * (not exact), atol=1e-12 * (not exact)
        )


def test_an_index_out_of_range_gives_nan():
    [result] = native([v[picks + 1]])
    np.testing.assert_array_equal(result, [np.nan, 1.5, np.nan, 0.9])


def test_a_nested_recurrence_matches_its_unrolled_graph():
    def update(x, row):
        return pt.tanh(x * s + row * v[::-1])

    def outer(carried, rows):
        [inner], _ = recur(lambda c, r: ([pt.sin(c[0] + r[0])], []), [s], [carried[0]], 3)
        return [update(carried[0], rows[0])], [inner[-1] * rows[0]]

    [history], [emitted] = recur(outer, [v], [m], 3)
    x, total = v, (v**2).sum()
    for t in range(3):
        total += (pt.sin(pt.sin(pt.sin(s + x[0]) + x[1]) + x[2]) * m[t]).sum()
        x = update(x, m[t])
        total += (x**2).sum()
    looped = (history**2).sum() + emitted.sum()
    results = native([looped, *pt.grad(looped, [s, v, m])])
    for result, expected in zip(results, [total, *pt.grad(total, [s, v, m])], strict=True):
        np.testing.assert_allclose(result, Evaluator(VALUES)(expected), rtol=1e-12)


@pytest.mark.parametrize("width", [3, 4, 8])
def test_a_short_loop_inside_a_long_one_gives_the_slopes_of_finite_differences(width):
    """An inexact program writes the inner loop out, and lays out rows by their width."""
    table = pt.tensor(shape=(10, width))

    def inner(carried, rows):
        return [pt.sin(carried[0] + rows[0] * rows[1])], [carried[0] * rows[0]]

    def outer(carried, rows):
        weights = pt.constant(np.arange(width) / 5)
        [sums], [products] = recur(inner, [carried[0].sum()], [rows[0], weights], width)
        return [pt.tanh(carried[0] * rows[0] + products) + sums[-1]], []

    def by_hand(table):
        x, total = table[0], (table[0] ** 2).sum()
        for row in table:
            running, products = x.sum(), np.empty(width)
            for i in range(width):
                running, products[i] = np.sin(running + row[i] * i / 5), running * row[i]
            x = np.tanh(x * row + products) + running
            total += (x**2).sum()
        return total

    total = (recur(outer, [table[0]], [table], 10)[0][0] ** 2).sum()
    program = Program([table], [total, pt.grad(total, table)], [(10, width)], exact=False)
    at, direction = 0.3 * np.random.default_rng(1).normal(size=(2, 10, width))
    value, slopes = program(at)
    assert value == pytest.approx(by_hand(at), rel=1e-9)
    difference = (by_hand(at + 1e-7 * direction) - by_hand(at - 1e-7 * direction)) / 2e-7
    assert (slopes * direction).sum() == pytest.approx(difference, rel=1e-5)


def test_code_size_does_not_grow_with_the_tensors():
    output = pt.exp(m @ v).sum() * m.T
    small, large = (Program([m, v], [output], [(n, n), (n,)]) for n in (40, 496))
    assert len(small._text.splitlines()) == len(large._text.splitlines())


def test_a_program_unpickles_without_compiling(monkeypatch):
    stored = pickle.dumps(Program([v], [pt.gammaln(v + 2)], [(2,)]))
    monkeypatch.delattr(programs.linking, "machine_code")
    np.testing.assert_allclose(pickle.loads(stored)([1, 2])[0], np.log([2, 6]))


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: pt.sort(m @ v) * v, "Sort"),
        (lambda: pt.linalg.pinv(m * s) @ v, "Pinv"),
        (lambda: (v[v > s] ** 2).sum() * v, "mask"),
        (lambda: v[: i + 3].prod() + pt.arange(picks[0]).sum(), "slice|ARange"),
    ],
)
def test_what_has_no_compiled_form_is_called_back(build, reason):
    outputs = [output := build(), pt.grad(output.sum(), v)]
    program = Program(list(VALUES), outputs, [value.shape for value in VALUES.values()])
    assert any(re.search(reason, callback.reason) for callback in program.callbacks.values())
    results = pickle.loads(cloudpickle.dumps(program))(*VALUES.values())
    for result, expected in zip(results, map(Evaluator(VALUES), outputs), strict=True):
        np.testing.assert_allclose(result, expected, rtol=1e-12)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_in_a_callback_reaches_the_caller_and_is_then_forgotten(error):
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def fussy(x):
        if x < 0:
            raise error
        return x

    frame = programs.Workspace(Program([s], [2 * fussy(s)], [()]))
    frame.inputs[0][...] = -1
    with pytest.raises(error):
        frame.run()
    frame.inputs[0][...] = 4
    frame.run()
    assert frame.outputs[0] == 8


def test_threads_that_link_the_same_code_at_once_share_one_copy():
    signature = "void(CPointer(float64), CPointer(float64), int32, int32)"  # not yet compiled
    program, barrier = Program([s], [pt.exp(s) * 1.2345], [()]), threading.Barrier(4)

    def link(_):
        barrier.wait()
        return program.address, c_function(linalg.cholesky, signature).address

    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        assert len(set(threads.map(link, range(4)))) == 1


def test_a_long_running_sum_is_not_taken_for_a_parallel_loop():
    x = np.random.default_rng(1).random(300)
    [total] = Program([v], [pt.log(pt.cumsum(pt.exp(v)))], [x.shape], exact=False)(x)
    np.testing.assert_allclose(total, np.logaddexp.accumulate(x), rtol=1e-13)
