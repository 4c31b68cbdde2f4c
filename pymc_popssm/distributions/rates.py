"""Checks and logarithms of the rates that likelihoods take."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.distributions.tables import matched_rate
from pymc_popssm.dynamics.arrays import digits
from pymc_popssm.dynamics.gaps import all_over, with_gaps_found
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.dynamics.structure import is_constant

#: The logarithm of zero, kept finite so that no sum or gradient is NaN. A log-probability is below
#: half of it only if the event is impossible.
LOG_ZERO = -1e30


def array_module(value: Any) -> Any:
    """NumPy or PyTensor, so that one formula serves a draw and a density."""
    return pt if isinstance(value, Variable) else np


def log(p: Any) -> Any:
    """Of an array or a tensor."""
    if isinstance(p, np.ndarray):
        return np.log(p, out=np.full(p.shape, LOG_ZERO), where=p > 0)
    return pt.switch(p > 0, pt.log(pt.switch(p > 0, p, 1.0)), LOG_ZERO)


def log_complement(p: Any) -> Any:
    if isinstance(p, np.ndarray):
        return np.log1p(-p, out=np.full(p.shape, LOG_ZERO), where=p < 1)
    return pt.switch(p < 1, pt.log1p(-pt.switch(p < 1, p, 0.0)), LOG_ZERO)


def safe_log(p: Variable) -> Variable:
    """A log whose value and slope are finite. Callers rule out a p of zero themselves."""
    return pt.log(pt.maximum(p, 1e-150))


def log_sum(logs: Variable) -> Variable:
    """Along the last axis, of logs that are all finite."""
    top = disconnected_grad(logs.max(-1))
    return top + pt.log(pt.exp(logs - top[..., None]).sum(-1))


def only_if(possible: Variable, logp: Variable) -> Variable:
    """Minus infinity where it is not possible, or where a `LOG_ZERO` has entered it."""
    return pt.switch(possible & (logp > LOG_ZERO / 2), logp, -np.inf)


def are_chances(*rates: Variable) -> Variable:
    return pt.all([((rate >= 0) & (rate <= 1)).all() for rate in rates])


def can_evaluate(*values: Variable) -> bool:
    """False if any depends on a bare symbolic input, as when a user builds a function by hand."""
    return all(v.owner or isinstance(v, Constant | SharedVariable) for v in ancestors(values))


def is_ruled_out(log_chances: Variable) -> Any:
    """Where a chance is zero at the centre of the priors and in draws from them, as it is when an
    effort of zero multiplies it."""
    if not can_evaluate(log_chances):
        return np.array(False)
    is_zero = Evaluator()(log_chances) < LOG_ZERO / 2
    if not is_zero.any() or is_constant(log_chances):
        return is_zero
    try:
        draws = pm.draw(log_chances, 20, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:  # an improper prior
        return np.array(False)
    return is_zero & (draws < LOG_ZERO / 2).all(axis=0)


def shape_of(value: Variable) -> tuple[int, ...]:
    return value.type.shape if None not in value.type.shape else np.shape(Evaluator()(value))


def checked_rate(
    name: str,
    value: Any,
    shapes: Sequence[tuple[int, ...]],
    ignored: Any = False,
    dims: Sequence[Dim | None] = (),
) -> Variable:
    """A rate with one of these shapes. It may be anything, or NaN, where it is only broadcast to
    entries that are ``ignored``. Its labels are matched to the ``dims`` of the data."""
    rate = pt.as_tensor_variable(matched_rate(name, value, dims)).astype("float64")
    if None in rate.type.shape and not can_evaluate(rate):
        rate = pt.specify_shape(rate, next((s for s in shapes if len(s) == rate.ndim), shapes[0]))
    shape = shape_of(rate)
    if shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"`{name}` has shape {shape}, but it must have shape {wanted}.")
    ignored = all_over(ignored, shape)
    if is_constant(rate):
        values = np.asarray(Evaluator()(rate))
        outside = values[~((values >= 0) & (values <= 1) | ignored)]
        if outside.size:
            raise ValueError(f"`{name}` must lie in [0, 1], but it is {digits(outside[0])}.")
    if can_evaluate(rate):
        rate, gaps = with_gaps_found(rate)
        if (gaps & ~ignored).any():
            at = np.argwhere(gaps & ~ignored)[0].tolist()
            raise ValueError(
                f"`{name}` is NaN at {at}, where the data need it. Check its covariates."
            )
    return pt.specify_shape(rate, shape) if rate.type.shape != shape else rate


def rate_by_cell(name: str, value: Any, is_used: Any, dims: Sequence[Dim | None] = ()) -> Variable:
    """A `checked_rate` for a table: a scalar, or by column, by row or by both."""
    n, k = is_used.shape
    return checked_rate(name, value, [(), (k,), (n, 1), (n, k)], ~is_used, dims)
