import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import undefined_grad
from pytensor.graph.null_type import NullType

from pymc_popssm.compile.gradients import pull_back
from pymc_popssm.compile.graphs import Evaluator, nodes_between, placeholder, rebuild
from pymc_popssm.compile.recurrence import recur

GRAPHS = {
    "broadcasting": lambda x, y: pt.exp(x[:, None] * y) / y.sum(),
    "a repeated expression": lambda x, y: pt.log(1 + x * x) * pt.log(1 + x * x) + pt.log(2 + x * x),
    "one argument twice": lambda x, y: x * x * x - (y**y).prod(),
    "whole numbers": lambda x, y: x[(4 * y).astype("int64") % 3] * pt.floor(5 * y) * (y > 0.5),
    "indexing": lambda x, y: pt.inc_subtensor(x[[0, 0]], y).cumsum() * pt.concatenate([y, x]).max(),
    "single precision": lambda x, y: pt.sin(x.astype("float32")) * y[0],
    "an unused input": lambda x, y: pt.switch(x > 0.5, x, 0.0) + pt.zeros_like(y).sum(),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_products_are_those_of_pytensor(name):
    rng, inputs = np.random.default_rng(1), [placeholder("float64", [n]) for n in (3, 2)]
    evaluate = Evaluator({v: rng.random(v.type.shape) for v in inputs})
    output = GRAPHS[name](*inputs)
    weights = rng.normal(size=evaluate(output).shape)
    expected = pytensor.grad((output * weights).sum(), inputs, disconnected_inputs="ignore")
    for found, wanted in zip(pull_back([output], [weights], inputs), expected, strict=True):
        np.testing.assert_allclose(evaluate(found), evaluate(wanted), rtol=1e-12)


def test_only_an_input_behind_an_undefined_slope_is_null():
    x, y = pt.dscalars("x", "y")
    of_x, of_y = pull_back([pt.exp(undefined_grad(2 * x)) * y + x], [1.0], [x, y])
    assert isinstance(of_x.type, NullType)
    assert Evaluator({x: np.array(0.5), y: np.array(3.0)})(of_y) == pytest.approx(np.e)


def test_a_long_chain_needs_no_recursion():
    value = x = pt.dscalar()
    for _ in range(1500):
        value = pt.sin(value)
    [slope] = pull_back([value], [1.0], [x])
    assert len(nodes_between([x], [slope])) > 3000


def test_a_loop_holds_a_repeated_expression_once():
    rate = pt.dscalar()

    def body(carried, rows):
        return [sum(pt.sin(carried[0] * pt.exp(rate)) for _ in range(3))], []

    [history], _ = recur(body, [pt.constant(np.float64(1))], [], 2)
    loop = history.owner.op
    assert [n.op for n in nodes_between(loop.inputs, loop.outputs)].count(pt.sin) == 1
    expected = [1, 3 * np.sin(1), 3 * np.sin(3 * np.sin(1))]
    np.testing.assert_allclose(Evaluator({rate: np.array(0.0)})(history), expected)


def test_a_rebuilt_graph_takes_its_shapes_from_its_new_inputs():
    old, new = placeholder("float64", [3]), placeholder("float64", [5])
    [rebuilt] = rebuild([pt.exp(old) + pt.ones(old.shape[0])], {old: new})
    assert Evaluator({new: np.zeros(5)})(rebuilt).tolist() == [2] * 5
