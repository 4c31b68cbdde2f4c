"""Survival of animals or nests whose fates are known."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.distributions.discrepancies import of_trials
from pymc_popssm.distributions.likelihood import Array, Likelihood
from pymc_popssm.distributions.rates import (
    are_chances,
    array_module,
    only_if,
    rate_by_cell,
    safe_log,
)
from pymc_popssm.distributions.resizing import NewRows, lengths_of
from pymc_popssm.distributions.tables import (
    aligned_columns,
    between,
    check_years,
    data_table,
    matched_rate,
)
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
        super().__init__(data.shape, data, "float64")
        self._trials, self._spans = ~np.isnan(data), spans

    def _chances(self, survival: Any) -> tuple[Any, Any]:
        """The rates that are used, and the chance of surviving each trial."""
        xp = array_module(survival)
        survival = xp.where(self._trials | self._spans, survival, 0.5)
        if not self._spans.any():
            return survival, survival
        logs = xp.where(self._spans, xp.log(xp.maximum(survival, 1e-150)), 0.0)
        return survival, xp.where(self._spans, xp.exp(logs.sum(1, keepdims=True)), survival)

    def simulate(self, rng: np.random.Generator, *params: Array) -> Array:
        lives = rng.random(self.data.shape) < self._chances(*params)[1]
        return np.where(self._trials, lives, np.nan)

    def terms(self, value: Variable, *params: Variable) -> Variable:
        survival, chances = self._chances(*params)
        chances = pt.switch(pt.eq(value, 1), chances, (1 - chances) * pt.eq(value, 0))
        chances = pt.switch(self._trials, chances, 1.0)
        return only_if((chances > 0).all(1) & are_chances(survival), safe_log(chances).sum(1))

    def discrepancies(self, data: Array, params: list[Array], rng: np.random.Generator) -> Any:
        """Deaths by interval, and by the time since entry. A nest's day of failure is drawn."""
        [survival], spans = params, self._spans
        lived = np.cumprod(np.where(spans, survival, 1.0), axis=1)
        has_failed = spans & (1 - lived >= rng.random((len(lived), 1)) * (1 - lived[:, -1:]))
        is_trial = np.where(spans, has_failed.cumsum(axis=1) <= 1, self._trials)
        died, risk = np.where(spans, has_failed, data == 0)[is_trial], 1 - survival[is_trial]
        animal, interval = np.nonzero(is_trial)
        groupings = [interval, interval - is_trial.argmax(axis=1)[animal]]
        return [of_trials(y, risk, groupings) for y in (died, rng.random(len(risk)) < risk)]


def _register(
    name: str, survival: Any, data: Any, spans: Any, axes: Any, dims: Any, model: Any
) -> Variable:
    rate = rate_by_cell("survival", survival, ~np.isnan(data) | spans, axes)
    given = matched_rate("survival", survival, axes), lengths_of(data.shape, dims, model)
    params, new = [pt.broadcast_to(rate, data.shape)], NewRows(_followed_to_death, given)
    return FatesRV(data, spans).register(name, params, dims, model, new)


def _followed_to_death(rng: np.random.Generator, survival: Array, shape: Array) -> Array:
    dies = rng.random(np.broadcast_shapes(survival.shape, shape)) >= survival
    return np.where(dies.cumsum(axis=1) > dies, np.nan, ~dies)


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
        layout = "a row for each animal, and a column for each interval"
        data, axes = data_table(name, observed, layout, dims, model)
        labels = range(data.shape[1]) if axes[1] is None else axes[1].labels
        check_years(repr(name), labels)
        is_dead = np.cumsum(data == 0, axis=1) - (data == 0) > 0
        for bad, why in (
            (~np.isin(data, (0, 1)) & ~np.isnan(data), "but a fate is 1, 0 or NaN"),
            (is_dead & ~np.isnan(data), "after its death; those intervals must be NaN"),
        ):
            if bad.any():
                row, t = np.argwhere(bad)[0]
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
        is_whole = (table % 1 == 0).all(axis=0)
        is_ordered = (start >= 1) & (start <= alive) & (alive <= end) & (end <= n_days)
        for bad, why in (
            (~(is_ordered & is_whole), f"whole days in order, from 1 to {n_days}"),
            (~np.isin(failed, (0, 1)), "a fate of 1 if it failed, and otherwise 0"),
            ((failed == 1) & (alive == end), "a check after it was last alive, as it failed"),
        ):
            if bad.any():
                row = bad.argmax()
                cells = f"[{', '.join(map(digits, table[:, row]))}]"
                raise ValueError(f"{name!r}: the nest in row {row}, {cells}, needs {why}.")
        day, (start, alive, end, failed) = np.arange(1, n_days), table[..., None]
        spans = (day >= alive) & (day < end) & (failed == 1)
        data = np.where((day >= start) & (day < alive), 1.0, np.nan)
        data[spans & (day == end - 1)] = 0.0
        axes = [nests, between(Dim("day", range(1, n_days + 1), borrowed=True))]
        return _register(name, survival, data, spans, axes, dims, model)
