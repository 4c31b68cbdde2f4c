"""Checks and logarithms of the rates that mark-recapture distributions take."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.distributions.tables import matched_rate
from pymc_popssm.dynamics.arrays import digits
from pymc_popssm.dynamics.gaps import all_over, with_gaps_found
from pymc_popssm.dynamics.labels import Dim

#: The logarithm of zero, kept finite so that no sum or gradient is NaN. A log-probability is below
#: half of it only if the event is impossible.
LOG_ZERO = -1e30


def log(p: Any) -> Any:
    """Of an array or a tensor."""
    if isinstance(p, np.ndarray):
        return np.log(p, out=np.full(p.shape, LOG_ZERO), where=p > 0)
    return pt.switch(p > 0, pt.log(pt.switch(p > 0, p, 1.0)), LOG_ZERO)


def log_complement(p: Any) -> Any:
    if isinstance(p, np.ndarray):
        return np.log1p(-p, out=np.full(p.shape, LOG_ZERO), where=p < 1)
    return pt.switch(p < 1, pt.log1p(-pt.switch(p < 1, p, 0.0)), LOG_ZERO)


def can_evaluate(value: Variable) -> bool:
    """False if it depends on a bare symbolic input, as when a user builds a function by hand."""
    return all(v.owner or isinstance(v, Constant | SharedVariable) for v in ancestors([value]))


def shape_of(value: Variable) -> tuple[int, ...]:
    return value.type.shape if None not in value.type.shape else np.shape(Evaluator()(value))


def checked_rate(
    name: str,
    value: Any,
    shapes: Sequence[tuple[int, ...]],
    advice: str = "",
    ignored: Any = False,
    dims: Sequence[Dim | None] = (),
) -> Variable:
    """A rate with one of these shapes. It may be anything, or NaN, where it is only broadcast to
    entries that are ``ignored``. Its labels are matched to the ``dims`` of the data."""
    rate = pt.as_tensor_variable(matched_rate(name, value, dims)).astype("float64")
    if None in rate.type.shape and not can_evaluate(rate):
        rate = pt.specify_shape(rate, next((s for s in shapes if len(s) == rate.ndim), shapes[0]))
    if (shape := shape_of(rate)) not in shapes:
        wanted = advice or f"it must have shape {' or '.join(map(str, shapes))}"
        raise ValueError(f"`{name}` has shape {shape}, but {wanted}.")
    ignored = all_over(ignored, shape)
    if all(isinstance(v, Constant) for v in ancestors([rate]) if v.owner is None):
        values = np.asarray(Evaluator()(rate))
        if (outside := ~((values >= 0) & (values <= 1) | ignored)).any():
            raise ValueError(
                f"`{name}` must lie in [0, 1], but it is {digits(values[outside][0])}."
            )
    if can_evaluate(rate):
        rate, gaps = with_gaps_found(rate)
        if (needed := gaps & ~ignored).any():
            at = np.argwhere(needed)[0].tolist()
            raise ValueError(
                f"`{name}` is NaN at {at}, where the data need it. Check its covariates."
            )
    return pt.specify_shape(rate, shape) if rate.type.shape != shape else rate


def waiting(passes: Variable, lost: Variable, at_large: Any) -> tuple[Variable, Variable]:
    """By row: the log-probability of being alive and unseen at the start of each interval, and of
    never being seen again. Only the intervals in which the row is ``at_large`` count."""
    passes = pt.switch(at_large, passes, 0.0)
    waited = pt.cumsum(pt.concatenate([pt.zeros_like(passes[..., :1]), passes], axis=-1), axis=-1)
    # Adding up the ways to go unseen keeps the precision that one less the rest would lose.
    unseen = pt.switch(at_large, pt.exp(waited[..., :-1]) * lost, 0.0).sum(axis=-1)
    return waited[..., :-1], log(unseen + pt.exp(waited[..., -1]))
