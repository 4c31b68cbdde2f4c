"""Every exact form of a random expression equals PyTensor's own value, ties included."""

import math
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.compile.graphs import placeholder
from pymc_popssm.compile.program import Program
from pymc_popssm.compile.recurrence import recur
from pymc_popssm.compile.scalar_graph import ScalarGraph
from pymc_popssm.compile.scalars import Unsupported
from pymc_popssm.compile.ties import stabilised
from pymc_popssm.kernels.blocks import LANES
from pymc_popssm.samplers.single_site.circuit import Circuit, as_code
from pymc_popssm.samplers.single_site.unroll import unroll
from tests.helpers import logp_at, smooth_exactly, years

SIZE, N_ROWS = 4, 24
INPUTS = [placeholder(dtype, [SIZE]) for dtype in ("int64", "int64", "float64", "bool")]
#: PyTensor makes these int8, int16, float32 and float64.
LITERALS = [1, 2, 3, 7, 10, 100, 300, -3, 0.5, 2.5, 0.1, 0.3, 0.7, 0.9, 1.1, 1 / 3]
NEAR = ~np.eye(SIZE, dtype=bool)
PYTHON = pytensor.compile.mode.Mode("py", None)


def number(x):
    return x.astype("int8") if x.dtype == "bool" else x


def nonzero(x):
    return pt.switch(pt.eq(x, 0), 3, x)


def real(x):
    return x.astype("float64")


def small(x):
    return pt.clip(number(x), np.int8(-50), np.int8(50))


RULES = [
    lambda a, b, c: a + b,
    lambda a, b, c: a * b,
    lambda a, b, c: number(a) - b,
    lambda a, b, c: a * b + c,
    lambda a, b, c: number(a) / nonzero(b),
    lambda a, b, c: 1 - number(a) / 10,
    lambda a, b, c: number(a) // nonzero(b),
    lambda a, b, c: number(a) % nonzero(b),
    lambda a, b, c: a > b,
    lambda a, b, c: a <= b,
    lambda a, b, c: pt.eq(a, b),
    lambda a, b, c: (a > b) & ~(a < c) | pt.neq(b, c) ^ (c > 0),
    lambda a, b, c: pt.switch(a, b, c),
    lambda a, b, c: pt.maximum(a, b) + pt.minimum(b, c),
    lambda a, b, c: pt.clip(number(a), number(b), number(c)),
    lambda a, b, c: pt.floor(real(a) - 0.9 * a),
    lambda a, b, c: pt.ceil(real(a) * b),
    lambda a, b, c: pt.round(real(a) / 2),
    lambda a, b, c: pt.sign(number(a)) * abs(number(b)),
    lambda a, b, c: -number(a),
    lambda a, b, c: small(a) ** 2,
    lambda a, b, c: pt.sqrt(abs(real(a))),
    lambda a, b, c: (real(a) * 0.1 * 10).astype("int64"),
    lambda a, b, c: small(a).astype("int8") * np.int8(100),
    lambda a, b, c: a.astype("bool"),
    lambda a, b, c: a.astype("float32"),
    lambda a, b, c: abs(small(a)).astype("uint8") - np.uint8(3),
    lambda a, b, c: a.sum() / 10 + b,
    lambda a, b, c: a.any() * b + a.max(),
    lambda a, b, c: pt.cumsum(real(a)),
    lambda a, b, c: pt.dot(NEAR, a > b),
    lambda a, b, c: pt.dot(NEAR, (a > b) * np.int8(100)),
    lambda a, b, c: pt.set_subtensor(a[0], 0.5 * abs(small(b[1]))),
    lambda a, b, c: pt.set_subtensor(a[[0, 2]], abs(small(b[:2]))),
    lambda a, b, c: pt.inc_subtensor(a[1:], a[:-1]),
    lambda a, b, c: a[::-1] * b[(c > 1).astype("int64")],
]


def expression(rng, depth):
    """A vector. Its literals have the narrow types that `pt.as_tensor` gives them."""
    if not depth:
        return INPUTS[rng.integers(len(INPUTS))]
    literals = [pt.as_tensor(LITERALS[i]) for i in rng.integers(len(LITERALS), size=2)]
    others = [x if rng.random() < 0.6 else expression(rng, depth - 1) for x in literals]
    first, rule = expression(rng, depth - 1), RULES[rng.integers(len(RULES))]
    try:
        result = rule(first, *others)
    except IndexError:  # it needs a vector where it has a literal
        result = rule(first, *INPUTS[1:3])
    return pt.specify_shape(pt.broadcast_to(result, [SIZE]), SIZE)


def by_pytensor(outputs, rows):
    function = pytensor.function(INPUTS, outputs, PYTHON, on_unused_input="ignore")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of integers that wrap
        return np.array([function(*row) for row in zip(*rows, strict=True)], float)


def one_at_a_time(outputs, rows):
    program = Program(INPUTS, outputs, [(SIZE,)] * len(INPUTS))
    return np.array([program(*row) for row in zip(*rows, strict=True)])


def in_a_loop(outputs, rows):
    """As a path's years and a filter's particles are."""
    tables = [placeholder(v.dtype, [N_ROWS, SIZE]) for v in INPUTS]

    def body(_, given):
        return [], pytensor.graph.graph_replace(
            outputs, zip(INPUTS, given, strict=True), strict=False
        )

    program = Program(tables, recur(body, [], tables, N_ROWS)[1], [x.shape for x in rows])
    return np.stack(program(*rows), axis=1)


def in_lanes(outputs, rows):
    program = Program(INPUTS, outputs, [(SIZE,)] * len(INPUTS), lanes=4)
    parts = [program(*(x[i : i + 4].T for x in rows)) for i in range(0, N_ROWS, 4)]
    return np.concatenate(parts, axis=-1).transpose(2, 0, 1)


def as_a_circuit(outputs, rows):
    """As single-site steps run it."""
    circuit, found = Circuit(), []
    given = {
        v: np.array([circuit.input(v.dtype != "float64") for _ in range(SIZE)]) for v in INPUTS
    }
    nodes = np.array(unroll(circuit, given, outputs))
    memory, code = (
        circuit.memory(),
        as_code(circuit.code(circuit.ancestors(nodes.ravel().tolist()))),
    )
    for row in zip(*rows, strict=True):
        memory.values[np.array(list(given.values()))] = row
        memory.run(code)
        found.append(memory.values[nodes])
    return np.array(found)


def cell_by_cell(outputs, rows):
    """As the forward algorithm runs it; NaN for an expression that it refuses."""
    graph = ScalarGraph(INPUTS, outputs, {v: x[0] for v, x in zip(INPUTS, rows, strict=True)})
    memory, found = (
        np.zeros((graph.tape.size, LANES)),
        np.full((N_ROWS, len(outputs), SIZE), np.nan),
    )
    for start, values in graph.tape.constants.items():
        memory[start : start + len(values)] = values[:, None]
    for cells, x in zip(graph.sources, rows, strict=True):
        memory[cells, :N_ROWS] = x.T
    for i, cells in enumerate(graph.outputs):
        try:
            formula = graph.formula([cells[[i % SIZE]]])
        except Unsupported:
            continue
        inputs = formula.sources | formula.leaves
        program = Program(list(inputs), formula.outputs, [(LANES,)] * len(inputs))
        found[:, i, i % SIZE] = program(*(memory[at[0]] for at in inputs.values()))[0][:N_ROWS]
    return found


@pytest.mark.long
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(i, marks=pytest.mark.slow) for i in range(4, 60))]
)
def test_exact_programs_round_and_cast_as_pytensor_does(seed):
    rng = np.random.default_rng(seed)
    outputs = [expression(rng, 1 + i % 3) for i in range(24)]
    shape = N_ROWS, SIZE
    tenths = rng.integers(-10, 11, shape) / 10
    rows = [
        rng.integers(11, size=shape),
        rng.integers(-3, 50, shape),
        tenths,
        rng.random(shape) < 0.5,
    ]
    expected = by_pytensor(outputs, rows)
    for form in (one_at_a_time, in_a_loop, in_lanes, as_a_circuit):
        np.testing.assert_array_equal(form(outputs, rows), expected, form.__name__)
    found = cell_by_cell(outputs, rows)
    assert np.isfinite(found).any(axis=(0, 2)).mean() > 0.8
    np.testing.assert_array_equal(found, np.where(np.isnan(found), np.nan, expected))

    # A density is rewritten before it is compiled, which may change all but its ties.
    ties = [x >= x[0] for x in outputs] + [pt.floor(10 * real(x)) for x in outputs]
    np.testing.assert_array_equal(one_at_a_time(stabilised(ties), rows), by_pytensor(ties, rows))


@pytest.mark.parametrize("function", ["log", "log1p", "exp", "cube"])
def test_a_function_that_decides_a_tie_is_that_of_the_c_library(function):
    ours, theirs = (getattr(each, function, lambda x: x**3) for each in (pt, math))
    x, values = pt.dvector(), np.arange(1, 400) / 10
    expected = np.array([theirs(value) for value in values.tolist()])
    assert Program([x], [pt.eq(ours(x), expected)], [values.shape])(values)[0].all()


def test_hiding_the_ties_leaves_a_density_stable():
    x = pt.dscalar()
    share = x / 10
    program = Program([x], stabilised([pt.switch(share > 0.7, pt.log(1 + pt.exp(share)), 0)]), [()])
    assert [program(value)[0] for value in (7.0, 8000.0)] == [0, 800]


N, SEEN = np.arange(11), [5, 7, 8, 7, 8]
CHANCES = {
    "a share over a threshold": lambda xp, n: xp.where(n / 10 > 0.7, 0.9, 0.45),
    "the share left": lambda xp, n: 1 - n / 10,
    "a rounded loss": lambda xp, n: 0.9 / (1 + xp.floor(n - 0.9 * n)),
    "a threshold in the logarithm": lambda xp, n: xp.where(xp.log(n + 1) >= np.log(8), 0.9, 0.45),
}


@pytest.mark.parametrize("name", CHANCES)
def test_ties_in_a_transition_and_a_survey_are_summed_out_as_they_were_written(name):
    chance = CHANCES[name]
    with pm.Model(coords=years(5)) as model:
        boxes = ps.Population(
            "boxes",
            {"n": pm.Binomial.dist(10, 0.6)},
            lambda n: {"n": pm.Binomial.dist(10, chance(pt, n["n"]))},
            time="year",
        )
        boxes.observe("y", lambda n: pm.Binomial.dist(10, chance(pt, n["n"])), SEEN)
    rows = stats.binom.pmf(N, 10, chance(np, N)[:, None])
    expected = smooth_exactly(stats.binom.pmf(N, 10, 0.6), rows, rows.T[SEEN])[0]
    result = ps.ParticleFilter(boxes).run({}, random_seed=1)
    assert result.is_exact
    assert result.log_likelihood == pytest.approx(np.log(expected), abs=1e-7)
    path = np.array([7, 8, 6, 7, 9])
    found = logp_at(model, model["y"], {model.value_vars[0].name: path})
    np.testing.assert_allclose(found, np.log(rows[path, SEEN]), rtol=1e-12)
