"""The chances that a marked animal goes unseen, for some intervals or for good.

In each interval an animal that is alive and unseen either ``passes`` through it so, or is seen, or
is ``lost``: it can never be seen again. Adding up the ways to go unseen keeps the precision that
one less the chances of being seen would lose.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.distributions.rates import array_module


def never_seen(
    passes: Variable, lost: Variable, onward: Callable[[Variable, Variable], Variable] = pt.mul
) -> Variable:
    """The chance of never being seen from the start of each interval on, and one after the last.

    The intervals are the first axis, and ``lost`` has a static shape. Where an animal changes class
    or state as it passes, ``onward(passes, later)`` is its chance of passing through one interval
    and then going unseen.
    """
    n_intervals, *shape = lost.type.shape

    def earlier(later: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
        return [pt.specify_shape(rows[1] + onward(rows[0], later[0]), shape)], []

    last = pt.constant(np.ones(shape))
    [chances], _ = recur(earlier, [last], [passes[::-1], lost[::-1]], n_intervals)
    return chances[::-1]


def log_waiting(log_passes: Any, at_large: Any) -> Any:
    """The log of the chance of being alive and unseen at the start of each interval, and at the end
    of the last, for arrays or tensors. The intervals are the last axis, and only those in which a
    row is ``at_large`` count."""
    xp = array_module(log_passes)
    steps = xp.where(at_large, log_passes, 0.0)
    return xp.cumsum(xp.concatenate([xp.zeros_like(steps[..., :1]), steps], axis=-1), axis=-1)


def never_after(waited: Any, lost: Any, at_large: Any) -> Any:
    """Each row's `never_seen` from its `log_waiting`. It needs no loop, so any backend runs it."""
    xp = array_module(waited)
    early = xp.where(at_large, xp.exp(waited[..., :-1]) * lost, 0.0)
    return early.sum(axis=-1) + xp.exp(waited[..., -1])
