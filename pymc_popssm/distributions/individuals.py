"""The Cormack-Jolly-Seber model of each animal's own history."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Variable

from pymc_popssm.distributions.discrepancies import of_encounters
from pymc_popssm.distributions.encounters import Encounters, distinct
from pymc_popssm.distributions.likelihood import Array, Likelihood
from pymc_popssm.distributions.rates import log, log_complement, only_if, rate_by_cell
from pymc_popssm.distributions.resizing import NewRows
from pymc_popssm.distributions.tables import matched_rate
from pymc_popssm.distributions.unseen import log_waiting, never_after, never_seen
from pymc_popssm.io.histories import CaptureHistories


class HistoriesRV(Likelihood):
    """Parameters: survival and recapture, by kind of animal and interval.

    Animals of one kind have the same rates and the same data, and ``kinds`` has each one's. By
    kind, ``first`` is the occasion of marking, and ``end`` the last at which it can be seen.
    """

    title, is_opaque = "IndividualCormackJollySeber", False

    def __init__(self, first: Any, end: Any, k: int, kinds: Any = None, data: Any = None) -> None:
        self.kinds = np.arange(len(first)) if kinds is None else kinds
        super().__init__((len(self.kinds), k), data)
        self.marked = np.arange(k) == first[:, None]
        self.followed = (np.arange(k - 1) >= first[:, None]) & (np.arange(k - 1) < end[:, None])

    def simulate(self, rng: np.random.Generator, *params: Array) -> Array:
        followed = self.followed[self.kinds]
        lives, met = (rng.random(followed.shape) < rate[self.kinds] for rate in params)
        again = np.cumprod(lives | ~followed, axis=1) * (met & followed)
        return np.pad(again, [(0, 0), (1, 0)]) + self.marked[self.kinds]

    def terms(self, value: Variable, *params: Variable) -> Variable:
        return self._of_kinds(value, self._each_animal, *params)

    def data_terms(self, *params: Variable) -> Variable:
        caught = pt.constant(self._data_by_kind())
        return self._of_kinds(caught, slice(None), *params)[self._each_animal]

    def data_total(self, *params: Variable) -> Variable:
        """It takes logarithms only up to each animal's last capture."""
        survival, recapture = params
        seen, animals = self._data_by_kind()[:, 1:] == 1, np.bincount(self.kinds)
        alive = self.followed & (np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] > 0)
        fit = pt.zeros(())
        for cells, rate, function in (
            (alive, survival, log),
            (alive & seen, recapture, log),
            (alive & ~seen, recapture, log_complement),
        ):
            rows, intervals = np.nonzero(cells)
            fit += (animals[rows] * function(rate[rows, intervals])).sum() if len(rows) else 0.0
        is_after = self.followed & ~alive
        passes = pt.switch(is_after, survival * (1 - recapture), 1.0)
        lost = pt.switch(is_after, 1 - survival, 0.0)
        never = never_seen(*(pt.specify_shape(v, seen.shape).T for v in (passes, lost)))[0]
        return only_if(self._are_valid(*params), fit + (animals * log(never)).sum())

    def discrepancies(self, data: Array, params: list[Array], rng: np.random.Generator) -> Any:
        again, followed = self.simulate(rng, *params), self.followed[self.kinds]
        rates = [*(rate[self.kinds, :, None, None] for rate in params), np.ones((len(data), 1, 1))]
        return [of_encounters(y, followed, followed, *rates) for y in (data.astype(int), again)]

    @property
    def _each_animal(self) -> Any:
        """The index that gives a row for each animal."""
        is_plain = np.array_equal(self.kinds, np.arange(len(self.kinds)))
        return slice(None) if is_plain else self.kinds

    def _data_by_kind(self) -> Array:
        return self.data[np.unique(self.kinds, return_index=True)[1]]

    def _are_valid(self, *rates: Variable) -> Variable:
        return pt.all([(((rate >= 0) & (rate <= 1)) | ~self.followed).all() for rate in rates])

    def _of_kinds(self, caught: Variable, kinds: Any, *params: Variable) -> Variable:
        survival, recapture = (rate[kinds] for rate in params)
        followed, seen = self.followed[kinds], pt.eq(caught[:, 1:], 1)
        alive = followed & (pt.cumsum(caught[:, :0:-1], axis=1)[:, ::-1] > 0)
        passes, is_after = log(survival) + log_complement(recapture), followed & ~alive
        steps = pt.switch(seen, log(survival) + log(recapture), passes)
        logp = pt.switch(alive, steps, 0.0).sum(axis=1)
        logp += log(never_after(log_waiting(passes, is_after), 1 - survival, is_after))
        is_free = np.pad(followed, [(0, 0), (1, 0)])
        possible = (pt.eq(caught, self.marked[kinds]) | (is_free & pt.eq(caught, 1))).all(axis=1)
        is_valid = self._are_valid(*params)
        return check_parameters(only_if(possible, logp), is_valid, msg="rates in [0, 1]")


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
            data = Encounters.alive(observed)
        if data.seen.max() > 1 or data.seen.shape[1] < 2:
            raise ValueError(
                f"{name!r} must be zeros and ones, by animal and two or more occasions."
            )
        k = data.seen.shape[1]
        survival = matched_rate("survival", survival, data.by_interval)
        recapture = matched_rate("recapture", recapture, data.by_interval)
        own = max(pt.as_tensor(survival).ndim, pt.as_tensor(recapture).ndim) > 1
        if own:
            _, animals, kinds = np.unique(data.rows, return_index=True, return_inverse=True)
        else:
            animals, kinds, _ = distinct(data.seen, data.sampled, data.lost)
        op = HistoriesRV(data.first[animals], data.end[animals], k, kinds, data.seen)
        places = data.rows[animals] if own else None
        rates = _rates(op, survival, recapture, data.sampled[animals, 1:], data.n_rows, places)
        new = NewRows(_marked_at_once, [survival, recapture, k])
        return op.register(name, rates, None, model, new)

    @classmethod
    def dist(cls, survival: Any, recapture: Any, *, first: Any, n_occasions: int) -> Variable:
        """The distribution alone. ``first`` is each animal's occasion of marking, from zero."""
        first = np.asarray(first)
        if first.ndim != 1 or not np.isin(first, np.arange(n_occasions)).all():
            raise ValueError(
                f"`first` must be an occasion from 0 to {n_occasions - 1} for each animal."
            )
        op = HistoriesRV(first, np.full(len(first), n_occasions - 1), n_occasions)
        return op.variable(
            *_rates(op, survival, recapture, True, len(first), np.arange(len(first)))
        )


def _marked_at_once(rng: np.random.Generator, survival: Array, recapture: Array, k: Any) -> Array:
    *rates, _ = np.broadcast_arrays(survival, recapture, np.ones((1, k - 1)))
    first = np.zeros(len(rates[0]), int)
    return HistoriesRV(first, first + k - 1, int(k)).simulate(rng, *rates)


def _rates(
    op: HistoriesRV, survival: Any, recapture: Any, sampled: Any, n: int, places: Any
) -> list[Variable]:
    """``places`` has the row of the user's ``n`` for each kind, unless the rates are shared."""
    (n_kinds, m), rates = op.followed.shape, []
    for name, given, by_kind in (
        ("survival", survival, op.followed),
        ("recapture", recapture, op.followed & sampled),
    ):
        is_used = np.zeros((n, m), bool)
        if places is None:
            is_used[:] = by_kind.any(axis=0)
        else:
            is_used[places] = by_kind
        rate = rate_by_cell(name, given, is_used)
        rate = rate[places] if rate.ndim == 2 and n_kinds < n else rate
        rates.append(pt.broadcast_to(rate, (n_kinds, m)))
    return [rates[0], rates[1] if np.all(sampled) else rates[1] * sampled]
