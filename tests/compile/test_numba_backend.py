import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_popssm.compile.graphs import placeholder
from pymc_popssm.compile.ops import Compiled


def test_strided_views_of_every_rank_pass_through():
    inner = [placeholder("float64", ()), placeholder("int64", (2,)), placeholder("float64", (3, 2))]
    op = Compiled(inner, [inner[0] + 1, inner[1] * 2, inner[2] * inner[0]])
    one, counts, matrix = pt.tensor(shape=(1,)), pt.lvector(), pt.dmatrix()
    outputs = op(one.squeeze(), counts[::-2], matrix.T)
    function = pytensor.function([one, counts, matrix], outputs, mode="NUMBA")
    values = np.arange(6.0).reshape(2, 3)
    scalar, doubled, scaled = function([3.0], [1, 2, 3], values)
    assert scalar == 4
    assert doubled.tolist() == [6, 2]
    np.testing.assert_array_equal(scaled, 3 * values.T)


def test_types_are_kept_and_another_shape_is_refused():
    inner = [placeholder("bool", (2,)), placeholder("float32", (2,))]
    outer = [pt.vector(dtype=v.dtype) for v in inner]
    op = Compiled(inner, [~inner[0], inner[1] * inner[0]])
    function = pytensor.function(outer, op(*outer), mode="NUMBA")
    flipped, kept = function([True, False], np.float32([0.1, 0.2]))
    np.testing.assert_array_equal(flipped, np.array([False, True]), strict=True)
    np.testing.assert_array_equal(kept, np.float32([0.1, 0]), strict=True)
    with pytest.raises(ValueError, match="has changed shape"):
        function([True], np.float32([0.1, 0.2]))


@pytest.mark.parametrize(
    "operation",
    [
        lambda x, module: x.sum(axis=1),
        lambda x, module: x.max(axis=0),
        lambda x, module: module.concatenate([x, np.ones((2, 1))], axis=1),
        lambda x, module: module.cumsum(x, axis=1),
    ],
)
def test_we_compile_what_numba_is_slow_at_but_only_beside_our_operations(operation):
    x, values = placeholder("float64", (2, 3)), np.array([[1.0, -2, 4], [7, 0, 3]])
    function = pytensor.function([x], operation(Compiled([x], [x * x])(x), pt), mode="NUMBA")
    assert all(isinstance(node.op, Compiled) for node in function.maker.fgraph.apply_nodes)
    np.testing.assert_array_equal(function(values), operation(values**2, np), strict=True)
    other = rewrite_graph(operation(x * x, pt), include=["popssm_compile_here"])
    assert not isinstance(other.owner.op, Compiled)
