"""The Cormack-Jolly-Seber model of each animal's own history."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Apply, Variable

from pymc_popssm import _compat
from pymc_popssm.distributions.rates import LOG_ZERO, checked_rate, log, log_complement, waiting
from pymc_popssm.dynamics.variables import Random
from pymc_popssm.io.histories import CaptureHistories


class HistoriesRV(Random):
    """``first`` is each animal's occasion of marking, and ``end`` the last at which it can be
    seen."""

    title, ndim_supp = "IndividualCormackJollySeber", 1

    def __init__(self, first: np.ndarray, end: np.ndarray, k: int) -> None:
        self.first, self.k = first[:, None], k
        self.followed = (np.arange(k - 1) >= self.first) & (np.arange(k - 1) < end[:, None])
        self.output_types = [pt.TensorType("int64", (len(first), k))]

    def draw(self, rng: np.random.Generator, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        lives, met = (rng.random(self.followed.shape) < rate for rate in inputs)
        again = np.cumprod(lives | ~self.followed, axis=1) * (met & self.followed)
        return [np.pad(again, [(0, 0), (1, 0)]) + (np.arange(self.k) == self.first)]


@_compat.register_logp(HistoriesRV)
def _logp(op: HistoriesRV, values: Any, rng: Any, *rates: Variable, **kwargs: Any) -> Variable:
    [caught], (survival, recapture) = values, rates
    seen = pt.eq(caught[:, 1:], 1)
    alive = op.followed & (pt.cumsum(caught[:, :0:-1], axis=1)[:, ::-1] > 0)
    passes = log(survival) + log_complement(recapture)
    logp = pt.switch(alive, pt.switch(seen, log(survival) + log(recapture), passes), 0.0).sum(
        axis=1
    )
    logp += waiting(passes, 1 - survival, op.followed & ~alive)[1]
    free = np.pad(op.followed, [(0, 0), (1, 0)])
    possible = (pt.eq(caught, np.arange(op.k) == op.first) | (free & pt.eq(caught, 1))).all(axis=1)
    inside = [(((rate >= 0) & (rate <= 1)) | ~op.followed).all() for rate in rates]
    logp = pt.switch(possible & (logp > LOG_ZERO / 2), logp, -np.inf)
    return check_parameters(logp, *inside, msg="rates in [0, 1]")


class IndividualCormackJollySeber:
    """Capture histories, given each animal's first capture, with rates that may be its own.

    The pointwise log-likelihood has one term for each animal.

    Parameters
    ----------
    name : str
    survival, recapture : tensor_like
        For n animals and k occasions: a scalar, or of shape (k - 1,), (n, 1) or (n, k - 1).
        ``recapture`` is for the end of each interval.
    observed : CaptureHistories, or array_like of shape (n, k)
        Histories also bring their losses on capture, and the occasions that were not sampled.
    model : pymc.Model, optional

    Examples
    --------
    >>> own = [[0.5], [0.9]]
    >>> histories = ps.IndividualCormackJollySeber.dist(own, 1.0, first=[0, 1], n_occasions=3)
    >>> np.exp(pm.logp(histories, [[1, 1, 0], [0, 1, 1]]).eval())
    array([0.25, 0.9 ])
    """

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        survival: Any,
        recapture: Any,
        *,
        observed: Any,
        model: pm.Model | None = None,
    ) -> Variable:
        is_read = isinstance(observed, CaptureHistories)
        caught = observed.caught if is_read else np.asarray(observed)
        if caught.ndim != 2 or caught.shape[1] < 2 or not np.isin(caught, (0, 1)).all():
            raise ValueError(
                f"{name!r} must be zeros and ones, by animal and two or more occasions."
            )
        for row in np.flatnonzero(~caught.any(axis=1))[:1]:
            raise ValueError(f"{name!r}: the animal in row {row} was never caught.")
        k = caught.shape[1]
        end = (
            k
            - 1
            - (
                observed.lost * caught[:, ::-1].argmax(axis=1)
                if is_read
                else np.zeros(len(caught), int)
            )
        )
        op = HistoriesRV(caught.argmax(axis=1), end, k)
        rv = _variable(op, survival, recapture, observed.sampled[:, 1:] if is_read else True)
        return pm.modelcontext(model).register_rv(rv, name, observed=caught.astype(np.int64))

    @classmethod
    def dist(cls, survival: Any, recapture: Any, *, first: Any, n_occasions: int) -> Variable:
        """The distribution alone. ``first`` is each animal's occasion of marking, from zero."""
        first = np.asarray(first)
        if first.ndim != 1 or not np.isin(first, np.arange(n_occasions)).all():
            raise ValueError(
                f"`first` must be an occasion from 0 to {n_occasions - 1} for each animal."
            )
        op = HistoriesRV(first, np.full(len(first), n_occasions - 1), n_occasions)
        return _variable(op, survival, recapture, True)


def _variable(op: HistoriesRV, survival: Any, recapture: Any, sampled: Any) -> Variable:
    n, m = op.followed.shape
    rates = [
        pt.broadcast_to(checked_rate(name, rate, [(), (m,), (n, 1), (n, m)]), (n, m))
        for name, rate in (("survival", survival), ("recapture", recapture))
    ]
    return op.variables([rates[0], rates[1] if np.all(sampled) else rates[1] * sampled])[0]
