"""Keep a covariate's NaN out of the gradient, where the likelihood does not use it.

Masking the result is not enough: a slope of zero times NaN is NaN. So the gaps are filled before
any parameter meets them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import AllocEmpty

from pymc_popssm.compile.graphs import (
    Evaluator,
    is_random,
    is_real,
    nodes_between,
    rebuild,
    same_operation,
)


def filled(tensor: Variable, leaves: Sequence[Variable] | None = None) -> Variable:
    """With the mean of each covariate in place of its NaNs; the tensor itself if it has none.

    ``leaves`` are the model's variables, and by default anything random.
    """
    if leaves is None:
        leaves = [v for v in ancestors([tensor]) if is_random(v)]
    inputs = [v for v in ancestors([tensor], blockers=leaves) if v.owner is None]
    varying = {*leaves, *(v for v in inputs if not isinstance(v, Constant | SharedVariable))}
    mapping, covariates, example = {v: v for v in varying}, [tensor], Evaluator()
    for node in nodes_between(varying, [tensor]):
        if not varying.isdisjoint(node.inputs) or is_random(node.outputs[-1]):
            varying.update(node.outputs)
            covariates += node.inputs
    # An imputed covariate starts as empty memory, in which a NaN means nothing.
    covariates = [v for v in covariates if not isinstance(v.owner and v.owner.op, AllocEmpty)]
    for v in covariates:
        is_data = v not in varying and is_real(v) and isinstance(v.type, pt.TensorType)
        if is_data and np.isnan(example(v)).any():
            values = example(v)
            finite = values[np.isfinite(values)]
            mean = np.nan_to_num(finite.mean() if finite.size else 0.5)
            whole = np.where(np.isnan(values), mean, values).astype(v.dtype)
            is_fixed = isinstance(v, Constant)
            mapping[v] = pt.constant(whole) if is_fixed else pt.switch(pt.isnan(v), mean, v)

    def build(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
        """The user's own tests still see the gaps."""
        is_test = getattr(node.outputs[0].type, "dtype", "") == "bool"
        return node.outputs if is_test else same_operation(node, inputs)

    return rebuild([tensor], mapping, build)[0]


def with_gaps_found(tensor: Variable) -> tuple[Variable, NDArray[np.bool_]]:
    """`filled`, and where the tensor was NaN; a single False if nowhere."""
    whole = filled(tensor)
    return whole, np.array(False) if whole is tensor else np.isnan(Evaluator()(tensor))


def all_over(mask: Any, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """For an array of this shape: whether the mask holds wherever each entry is broadcast to."""
    mask = np.broadcast_to(mask, np.broadcast_shapes(np.shape(mask), shape))
    extra = mask.ndim - len(shape)
    axes = *range(extra), *(extra + i for i, n in enumerate(shape) if n == 1)
    return mask.all(axis=axes).reshape(shape)
