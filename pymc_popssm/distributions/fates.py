"""Survival of animals or nests whose fates are known."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_popssm.distributions.compiled import Likelihood, are_chances, only_if, safe_log
from pymc_popssm.distributions.rates import checked_rate
from pymc_popssm.distributions.tables import aligned_columns, between, check_years, labelled_table
from pymc_popssm.dynamics.arrays import digits
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.io.histories import CaptureHistories


class FatesRV(Likelihood):
    """Each cell of the data is 1 if its interval was survived, 0 if not, and NaN if it is no trial.

    A row's cells in ``spans`` are one trial together, whose outcome is in the last of them. Trials
    are independent given who was at risk, so a replicate keeps the data's own exposure.
    """

    title = "KnownFate"

    def __init__(self, data: Any, spans: Any) -> None:
        super().__init__(pt.TensorType("float64", data.shape), [data.shape], data)
        self._trials, self._spans = ~np.isnan(data), spans

    def _chances(self, survival: Any, xp: Any) -> tuple[Any, Any]:
        """The rates that are used, and the chance of surviving each trial."""
        survival = xp.where(self._trials | self._spans, survival, 0.5)
        if not self._spans.any():
            return survival, survival
        logs = xp.where(self._spans, xp.log(xp.maximum(survival, 1e-150)), 0.0)
        return survival, xp.where(self._spans, xp.exp(logs.sum(1, keepdims=True)), survival)

    def draw(self, rng: np.random.Generator, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        lives = rng.random(self.data.shape) < self._chances(inputs[0], np)[1]
        return [np.where(self._trials, lives, np.nan)]

    def terms(self, value: Variable, *params: Variable) -> Variable:
        survival, chances = self._chances(params[0], pt)
        chances = pt.switch(pt.eq(value, 1), chances, (1 - chances) * pt.eq(value, 0))
        chances = pt.switch(self._trials, chances, 1.0)
        return only_if((chances > 0).all(1) & are_chances(survival), safe_log(chances).sum(1))


def _register(
    name: str, survival: Any, data: Any, spans: Any, axes: Any, dims: Any, model: Any
) -> Variable:
    (n, k), unused = data.shape, np.isnan(data) & ~spans
    rate = checked_rate("survival", survival, [(), (k,), (n, 1), (n, k)], ignored=unused, dims=axes)
    [rv] = FatesRV(data, spans).variables([pt.broadcast_to(rate, (n, k))])
    # As a tensor, its gaps are not taken for values that PyMC should impute.
    return pm.modelcontext(model).register_rv(rv, name, observed=pt.constant(data), dims=dims)


class KnownFate:
    """Survival of animals that are always found, as with radio tags.

    The pointwise log-likelihood has one term for each animal, with no binomial coefficients.

    Parameters
    ----------
    name : str
    survival : tensor_like
        For n animals and k intervals: a scalar, or of shape (k,), (n, 1) or (n, k).
    observed : array_like of shape (n, k), or CaptureHistories of live-dead pairs
        1 if the animal survived the interval, and 0 if it died in it. NaN if it was not followed:
        before it was tagged, while its signal was lost, or after its death.
    dims : tuple of str, optional
    model : pymc.Model, optional

    Examples
    --------
    >>> with pm.Model() as model:
    ...     fates = ps.KnownFate("fates", 0.9, observed=[[1, 0, np.nan], [np.nan, 1, 1]])
    >>> np.exp(pm.logp(fates, model.rvs_to_values[fates]).eval())
    array([0.09, 0.81])
    """

    def __new__(  # type: ignore[misc]
        cls, name: str, survival: Any, *, observed: Any, dims: Any = None, model: Any = None
    ) -> Variable:
        observed = observed.fates() if isinstance(observed, CaptureHistories) else observed
        observed, axes = labelled_table(name, observed, dims, model)
        data, axes = np.array(observed, dtype=float), [*axes, None, None][:2]
        if data.ndim != 2 or not data.size:
            raise ValueError(
                f"{name!r} needs a row for each animal, and a column for each interval."
            )
        labels = range(data.shape[1]) if axes[1] is None else axes[1].labels
        check_years(repr(name), labels)
        is_dead = np.cumsum(data == 0, axis=1) - (data == 0) > 0
        for bad, why in (
            (~np.isin(data, (0, 1)), "but a fate is 1, 0 or NaN"),
            (is_dead, "after its death; those intervals must be NaN"),
        ):
            for row, t in np.argwhere(bad & ~np.isnan(data))[:1]:
                cell = f"{digits(data[row, t])} in interval {labels[t]}"
                raise ValueError(f"{name!r}: the animal in row {row} has {cell}, {why}.")
        return _register(name, survival, data, np.zeros(data.shape, bool), axes, dims, model)


class NestSurvival:
    """Daily survival of nests that are visited at irregular intervals (Dinsmore et al. 2002).

    The pointwise log-likelihood has one term for each nest. The variable is stored as for
    `KnownFate`, with a column for each day, and a failure on the day before it was found.

    Parameters
    ----------
    name : str
    survival : tensor_like
        For n nests in a season of d days: a scalar, or of shape (d - 1,), (n, 1) or (n, d - 1).
        Entry t, from zero, takes day t + 1 to day t + 2.
    found, last_alive, last_checked : array_like of int, shape (n,)
        Days of the season, from 1. A nest that succeeded is at risk until ``last_alive``.
    observed : array_like, shape (n,)
        1 if the nest failed and 0 if not, as in Program MARK.
    n_days : int, optional
        d. The default is the last day on which a nest was checked.
    dims : tuple of str, optional
    model : pymc.Model, optional

    Examples
    --------
    >>> with pm.Model() as model:
    ...     days = {"found": [1, 2], "last_alive": [2, 4], "last_checked": [4, 4]}
    ...     nests = ps.NestSurvival("nests", 0.9, **days, observed=[1, 0])
    >>> np.exp(pm.logp(nests, model.rvs_to_values[nests]).eval())
    array([0.171, 0.81 ])
    """

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        survival: Any,
        *,
        found: Any,
        last_alive: Any,
        last_checked: Any,
        observed: Any,
        n_days: int | None = None,
        dims: Any = None,
        model: pm.Model | None = None,
    ) -> Variable:
        days = {"found": found, "last_alive": last_alive, "last_checked": last_checked}
        given, nests = aligned_columns(name, days | {"observed": observed}, dims, model)
        columns = [np.asarray(v, float) for v in given]
        if len({v.shape for v in columns}) > 1 or columns[0].ndim != 1 or not len(columns[0]):
            raise ValueError(f"{name!r} needs three days and a fate for each nest.")
        start, alive, end, failed = table = np.array(columns)
        n_days = int(np.nan_to_num(end).max()) if n_days is None else n_days
        is_ordered = (start >= 1) & (start <= alive) & (alive <= end) & (end <= n_days)
        for bad, why in (
            (
                (table % 1 != 0).any(axis=0) | ~is_ordered,
                f"whole days in order, from 1 to {n_days}",
            ),
            (~np.isin(failed, (0, 1)), "a fate of 1 if it failed, and otherwise 0"),
            ((failed == 1) & (alive == end), "a check after it was last alive, as it failed"),
        ):
            for row in np.flatnonzero(bad)[:1]:
                cells = f"[{', '.join(map(digits, table[:, row]))}]"
                raise ValueError(f"{name!r}: the nest in row {row}, {cells}, needs {why}.")
        day, (start, alive, end, failed) = np.arange(1, n_days), table[..., None]
        spans = (day >= alive) & (day < end) & (failed == 1)
        data = np.where((day >= start) & (day < alive), 1.0, np.nan)
        data[spans & (day == end - 1)] = 0.0
        axes = [nests, between(Dim("day", range(1, n_days + 1), borrowed=True))]
        return _register(name, survival, data, spans, axes, dims, model)
