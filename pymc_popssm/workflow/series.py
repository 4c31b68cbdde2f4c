"""Yearly quantities whose next year follows from their past: trends, running sums, random walks
and autoregressions."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import ARange
from pytensor.tensor.extra_ops import CumOp

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, is_array

Array = NDArray[Any]

_HIGHEST_DEGREE = 2


def is_walk(variable: Variable) -> bool:
    return isinstance(getattr(variable.owner, "op", None), RandomWalkRV)


def is_autoregression(variable: Variable) -> bool:
    return isinstance(getattr(variable.owner, "op", None), AutoRegressiveRV)


def is_running(variable: Variable) -> bool:
    """Whether it is a running sum or product."""
    return isinstance(getattr(variable.owner, "op", None), CumOp)


def _degree(values: Array, axis: int) -> int | None:
    """That of the polynomial that the values lie on, if two or more of them confirm it."""
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return None
    values = values.astype(float)
    for degree in range(min(_HIGHEST_DEGREE + 1, values.shape[axis] - 2)):
        if (
            abs(np.diff(values, degree + 1, axis)) <= 1e-9 * abs(values).max(axis, keepdims=True)
        ).all():
            return degree
    return None


def next_on_trend(past: Array, axis: int) -> Array:
    """The next values of polynomials of the highest degree, or any lower."""
    a, b, c = (np.take(past, -lag, axis) for lag in (1, 2, 3))
    return 3 * a - 3 * b + c


def next_autoregressive(
    op: Any, past: Array, rho: Array, sd: Array, rng: np.random.Generator
) -> Array:
    """All have the draws first. ``past`` has the years last, and ``rho`` the lags."""
    rho = np.expand_dims(rho, tuple(range(1, 1 + past.ndim - rho.ndim)))
    sd = np.expand_dims(sd, tuple(range(1, past.ndim - sd.ndim)))
    mean = (rho[..., -op.ar_order :] * past[..., : -op.ar_order - 1 : -1]).sum(axis=-1)
    return rng.normal(mean + rho[..., 0] * op.constant_term, sd)


def find_series(graphs: Sequence[Variable], lengths: Collection[int]) -> dict[Variable, int]:
    """The trends and running sums among the graphs' ancestors, each with its axis of years."""
    variables, example, indices = list(ancestors(graphs)), Evaluator(), []
    for node in filter(None, (v.owner for v in variables)):
        if isinstance(node.op, _compat.TAKE_OPS + _compat.PUT_OPS):
            indices += node.inputs[1 + isinstance(node.op, _compat.PUT_OPS) :]
    found, excluded = {}, set(ancestors(indices))
    for v in (v for v in variables if is_array(v) and v.ndim and v not in excluded):
        if is_running(v):
            if np.shape(example(v))[axis := (v.owner.op.axis or 0) % v.ndim] in lengths:
                found[v] = axis
        elif isinstance(v, Constant | SharedVariable) or isinstance(v.owner and v.owner.op, ARange):
            values = example(v)
            axes = [i for i, n in enumerate(values.shape) if n in lengths and _degree(values, i)]
            found |= {v: axes[0]} if axes else {}
    return found
