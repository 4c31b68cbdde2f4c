"""The Cormack-Jolly-Seber model of each animal's own history."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Apply, Constant, Variable

from pymc_popssm import _compat
from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.distributions.encounters import Encounters, distinct
from pymc_popssm.distributions.rates import LOG_ZERO, checked_rate, log, log_complement, waiting
from pymc_popssm.distributions.tables import matched_rate
from pymc_popssm.dynamics.variables import Random
from pymc_popssm.io.histories import CaptureHistories


class HistoriesRV(Random):
    """Like animals share a row of the rates, and ``rows`` has each one's. By row, ``first`` is the
    occasion of marking, ``end`` the last at which it can be seen, and ``data`` any history."""

    title, ndim_supp = "IndividualCormackJollySeber", 1

    def __init__(self, first: Any, end: Any, k: int, rows: Any = None, data: Any = None) -> None:
        self.first, self.k, self.data = first[:, None], k, data
        self.rows = np.arange(len(first)) if rows is None else rows
        self.followed = (np.arange(k - 1) >= self.first) & (np.arange(k - 1) < end[:, None])
        self.output_types = [pt.TensorType("int64", (len(self.rows), k))]

    def draw(self, rng: np.random.Generator, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        followed = self.followed[self.rows]
        lives, met = (rng.random(followed.shape) < rate[self.rows] for rate in inputs)
        again = np.cumprod(lives | ~followed, axis=1) * (met & followed)
        return [np.pad(again, [(0, 0), (1, 0)]) + (np.arange(self.k) == self.first[self.rows])]

    def is_data(self, value: Any) -> bool:
        return self.data is not None and np.array_equal(value, self.data[self.rows])

    def total_logp(self, node: Apply, value: Any) -> Variable | None:
        if not self.is_data(value):
            return None
        survival, recapture = rates = node.inputs[1:]
        seen, animals = self.data[:, 1:] == 1, np.bincount(self.rows, minlength=len(self.data))
        alive = self.followed & (np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] > 0)
        fit = pt.zeros(())
        for cells, rate, function in (
            (alive, survival, log),
            (alive & seen, recapture, log),
            (alive & ~seen, recapture, log_complement),
        ):
            rows, intervals = np.nonzero(cells)
            fit += (animals[rows] * function(rate[rows, intervals])).sum() if len(rows) else 0.0

        def earlier(never: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            """The chance of never being seen from this interval on; it takes no logarithms."""
            lives, met, is_after = rows
            now = pt.switch(is_after, 1 - lives + lives * (1 - met) * never[0], never[0])
            return [pt.specify_shape(now, len(seen))], []

        series = [*rates, pt.constant(self.followed & ~alive)]
        series = [pt.specify_shape(v, seen.shape).T[::-1] for v in series]
        [never], _ = recur(earlier, [pt.constant(np.ones(len(seen)))], series, self.k - 1)
        fit += (animals * log(never[-1])).sum()
        inside = pt.all([(((rate >= 0) & (rate <= 1)) | ~self.followed).all() for rate in rates])
        return pt.switch(inside & (fit > LOG_ZERO / 2), fit, -np.inf)

    def terms(self, caught: Variable, rows: Any, *rates: Variable) -> Variable:
        survival, recapture = rates = tuple(rate[rows] for rate in rates)
        followed, seen = self.followed[rows], pt.eq(caught[:, 1:], 1)
        alive = followed & (pt.cumsum(caught[:, :0:-1], axis=1)[:, ::-1] > 0)
        passes = log(survival) + log_complement(recapture)
        steps = pt.switch(seen, log(survival) + log(recapture), passes)
        logp = pt.switch(alive, steps, 0.0).sum(axis=1)
        logp += waiting(passes, 1 - survival, followed & ~alive)[1]
        free, marked = np.pad(followed, [(0, 0), (1, 0)]), np.arange(self.k) == self.first[rows]
        possible = (pt.eq(caught, marked) | (free & pt.eq(caught, 1))).all(axis=1)
        inside = [(((rate >= 0) & (rate <= 1)) | ~followed).all() for rate in rates]
        logp = pt.switch(possible & (logp > LOG_ZERO / 2), logp, -np.inf)
        return check_parameters(logp, *inside, msg="rates in [0, 1]")


@_compat.register_logp(HistoriesRV)
def _logp(op: HistoriesRV, values: Any, rng: Any, *rates: Variable, **kwargs: Any) -> Variable:
    if np.array_equal(op.rows, np.arange(len(op.first))):
        return op.terms(values[0], slice(None), *rates)
    if isinstance(values[0], Constant) and op.is_data(values[0].data):
        return op.terms(pt.constant(op.data), slice(None), *rates)[op.rows]
    return op.terms(values[0], op.rows, *rates)


class IndividualCormackJollySeber:
    """Capture histories, given each animal's first capture, with rates that may be its own.

    The pointwise log-likelihood has one term for each animal.

    Parameters
    ----------
    name : str
    survival, recapture : tensor_like
        For n animals and k occasions: a scalar, or of shape (k - 1,), (n, 1) or (n, k - 1).
        ``recapture`` is for the end of each interval. Either may be NaN where it is not used, as
        before an animal's first capture.
    observed : CaptureHistories, or array_like of shape (n, k)
        Histories also bring their losses on capture, and the occasions that were not sampled. In
        an array, NaN marks those occasions.
    counts, lost : array_like, optional
        As for `MultistateRecapture`. The cost grows with the rows of an array, and not with their
        counts; or with the distinct histories, if all animals share their rates.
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
        counts: Any = None,
        lost: Any = None,
        model: pm.Model | None = None,
    ) -> Variable:
        data = Encounters.of(name, observed, counts, lost)
        data.check_steps(name)
        if isinstance(observed, CaptureHistories):
            data = dataclasses.replace(
                data, seen=observed.caught, sampled=observed.sampled, occasions=observed.occasions
            )
        if data.seen.max() > 1 or data.seen.shape[1] < 2:
            raise ValueError(
                f"{name!r} must be zeros and ones, by animal and two or more occasions."
            )
        k = data.seen.shape[1]
        survival = matched_rate("survival", survival, data.by_interval)
        recapture = matched_rate("recapture", recapture, data.by_interval)
        own = max(pt.as_tensor(survival).ndim, pt.as_tensor(recapture).ndim) > 1
        if own:
            _, animals, rows = np.unique(data.rows, return_index=True, return_inverse=True)
        else:
            animals, rows, _ = distinct(data.seen, data.sampled, data.lost)
        op = HistoriesRV(data.first[animals], data.end[animals], k, rows, data.seen[animals])
        places = data.rows[animals] if own else None
        rv = _variable(op, survival, recapture, data.sampled[animals, 1:], data.n_rows, places)
        return pm.modelcontext(model).register_rv(rv, name, observed=data.seen)

    @classmethod
    def dist(cls, survival: Any, recapture: Any, *, first: Any, n_occasions: int) -> Variable:
        """The distribution alone. ``first`` is each animal's occasion of marking, from zero."""
        first = np.asarray(first)
        if first.ndim != 1 or not np.isin(first, np.arange(n_occasions)).all():
            raise ValueError(
                f"`first` must be an occasion from 0 to {n_occasions - 1} for each animal."
            )
        op = HistoriesRV(first, np.full(len(first), n_occasions - 1), n_occasions)
        return _variable(op, survival, recapture, True, len(first), np.arange(len(first)))


def _variable(
    op: HistoriesRV, survival: Any, recapture: Any, sampled: Any, n: int, places: Any
) -> Variable:
    """``places`` has the row of the user's ``n`` for each of the operation's, unless the rates are
    shared."""
    (n_kinds, m), rates = op.followed.shape, []
    for name, given, used in (
        ("survival", survival, op.followed),
        ("recapture", recapture, op.followed & sampled),
    ):
        ignored = ~used
        if places is not None:
            ignored = np.ones((n, m), bool)
            ignored[places] = ~used
        rate = checked_rate(name, given, [(), (m,), (n, 1), (n, m)], ignored=ignored)
        rate = rate[places] if rate.ndim == 2 and n_kinds < n else rate
        rates.append(pt.broadcast_to(rate, (n_kinds, m)))
    return op.variables([rates[0], rates[1] if np.all(sampled) else rates[1] * sampled])[0]
