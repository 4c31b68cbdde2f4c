"""An animal's captures within one closed session, given that it was caught at all.

Animals fall in classes that differ in their chances of capture. A finite mixture has a few, and
a logit-normal one has a class at each node of a quadrature rule.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator, is_random
from pymc_popssm.distributions.discrepancies import of_trials
from pymc_popssm.distributions.encounters import Encounters
from pymc_popssm.distributions.hidden_states import SLACK, pick
from pymc_popssm.distributions.likelihood import Array
from pymc_popssm.distributions.rates import (
    are_chances,
    array_module,
    is_ruled_out,
    log,
    log_complement,
    log_sum,
    only_if,
    safe_log,
    shape_of,
)
from pymc_popssm.dynamics.structure import is_constant
from pymc_popssm.io.histories import CaptureHistories

#: The nodes reach this many sds, beyond which a normal has under 1e-15 of its mass.
_REACH = 8
#: Up to this sd of the logit, the nodes are close enough for a relative error under 1e-6.
_WIDEST = 5
#: In a predictive check, animals with this many earlier captures or more are counted together.
_MOST_EARLIER = 4


class Trapping:
    """Sets of animals, its *units*, that each have their own ``effort`` by occasion.

    The parameters are the classes' weights, the chance of a first capture, and perhaps that of a
    later one. Those chances have the ``shape`` (units or 1, occasions or 1, classes).

    A *record* is one animal's history in one unit. It was removed at capture number ``most``.
    """

    def __init__(self, effort: Array, params: Sequence[Variable]) -> None:
        self.effort, self.shape, self._n_rates = effort, params[1].type.shape, len(params) - 1

    def _pooled(self, counts: Any) -> Any:
        """Over the occasions, if those are alike."""
        return counts.sum(axis=-1, keepdims=True) if self.shape[1] == 1 else counts

    def _seen_by_class(self, capture: Any) -> Any:
        missed = self._pooled(self.effort * 1.0)[..., None] * log_complement(capture)
        return -array_module(capture).expm1(missed.sum(axis=1))

    def seen(self, weights: Any, capture: Any, *_: Any) -> Any:
        """By unit: the chance of being caught at all. Of arrays or of tensors."""
        seen = (weights * self._seen_by_class(capture)).sum(axis=1)
        return array_module(seen).minimum(seen, 1.0)

    def seen_in(self, units: Array, *params: Variable) -> Variable:
        """One chance if all units have the same, which a forecast can then carry on."""
        is_same = self.shape[0] == 1 and (self.effort == self.effort[0]).all()
        return self.seen(*params)[0 if is_same else units]

    def _sought(self, y: Any, units: Array, most: Array) -> tuple[Any, Any]:
        """By record and occasion: the earlier captures, and whether there could be another."""
        earlier = y.cumsum(axis=1) - y
        return earlier, (earlier < most[:, None]) & self.effort[units]

    def _tallies(self, y: Any, units: Array, most: Array) -> list[Any]:
        """The captures and the misses that happened under each rate."""
        earlier, sought = self._sought(y, units, most)
        under = [sought] if self._n_rates == 1 else [sought & (earlier < 1), sought & (earlier > 0)]
        return [self._pooled(outcome * each) for each in under for outcome in (y, 1 - y)]

    def _of_tallies(self, tallies: Sequence[Any], units: Array, *params: Variable) -> Variable:
        weights, *rates = params
        logs = [function(rate) for rate in rates for function in (log, log_complement)]
        logs = logs if self.shape[0] == 1 else [each[units] for each in logs]
        fit = pt.add(*(n[..., None] * each for n, each in zip(tallies, logs, strict=True)))
        fit = log_sum(log(weights) + fit.sum(axis=1)) - safe_log(self.seen(*params))[units]
        return only_if(are_chances(*params) & (abs(weights.sum() - 1) < 1e-6), fit)

    def terms(self, y: Variable, units: Array, most: Array, *params: Variable) -> Variable:
        """For any records. It means nothing for one with no capture."""
        possible = (pt.eq(y, 0) | (pt.eq(y, 1) & self._sought(y, units, most)[1])).all(axis=1)
        return only_if(possible, self._of_tallies(self._tallies(y, units, most), units, *params))

    def distinct_terms(
        self, y: Array, units: Array, most: Array, *params: Variable
    ) -> tuple[Variable, Array, Array]:
        """The terms of the records that differ; each record's place there; and their numbers."""
        tallies = self._tallies(y, units, most)
        _, chosen, places, counts = np.unique(
            np.column_stack([units, *tallies]), True, True, True, axis=0
        )
        tallies = [each[chosen] * 1.0 for each in tallies]
        return self._of_tallies(tallies, units[chosen], *params), places.ravel(), counts

    def refuse_impossible(
        self, name: str, rows: Array, y: Array, units: Array, *params: Variable
    ) -> None:
        """Name the row of any record that has a capture with no chance."""
        first, later = (
            np.broadcast_to(is_ruled_out(log(params[i].max(axis=2))), self.effort.shape)[units]
            for i in (1, -1)
        )
        is_wrong = (np.where(y.cumsum(axis=1) > 1, later, first) & (y > 0)).any(axis=1)
        if is_wrong.any():
            raise ValueError(
                f"{name!r}: the animal in row {rows[is_wrong.argmax()]} was caught when its chance "
                "of capture was zero. Check the rates, and any effort in them."
            )

    def simulate(
        self, rng: np.random.Generator, units: Array, most: Array, *params: Array
    ) -> Array:
        def one_of(weights: Array) -> Array:
            return pick(weights / weights.sum(axis=1, keepdims=True) * (1 + SLACK), rng)

        classes = one_of((params[0] * self._seen_by_class(params[1]))[units])
        capture, again = ((params[i] * self.effort[..., None])[units, :, classes] for i in (1, -1))
        waited = np.cumprod(np.column_stack([np.ones(len(units)), 1 - capture[:, :-1]]), axis=1)
        since = np.arange(capture.shape[1]) - one_of(waited * capture)[:, None]
        y = (since == 0) | ((since > 0) & (rng.random(again.shape) < again))
        return (y & (y.cumsum(axis=1) <= most[:, None])).astype(np.int64)

    def discrepancy(
        self, y: Array, units: Array, most: Array, sessions: Array, *params: Array
    ) -> float:
        """Each outcome has a chance given the animal's past. They are grouped by occasion, which
        shows time; by the last outcome, which shows behaviour; and by the number of earlier
        captures, which shows heterogeneity."""
        earlier, sought = self._sought(y, units, most)
        capture, again = (params[i] * self.effort[..., None] for i in (1, -1))
        ahead = -np.expm1(log_complement(capture)[:, ::-1].cumsum(axis=1)[:, ::-1])
        shares, chances = np.tile(params[0], (len(y), 1)), np.zeros(y.shape)
        for t in range(y.shape[1]):
            i = np.flatnonzero(sought[:, t])
            is_new, own, before = earlier[i, t, None] == 0, units[i], shares[i]
            caught = before * np.where(is_new, capture[own, t], again[own, t])
            chances[i, t] = caught.sum(1) / (before * np.where(is_new, ahead[own, t], 1)).sum(1)
            after = np.where(y[i, t, None], caught, before - caught)
            shares[i] = after / after.sum(axis=1, keepdims=True)
        records, occasions = np.nonzero(sought)
        last = np.where(earlier > 0, 1 + np.roll(y, 1, axis=1), 0)[sought]
        when = sessions[records] * y.shape[1] + occasions
        groupings = [when, last, np.minimum(earlier[sought], _MOST_EARLIER)]
        return of_trials(y[sought], chances[sought], groupings)

    def missed(self, units: Array, *params: Variable) -> tuple[Variable, Array]:
        """The animals that were never caught, in each of the units that these records are in; and
        those units. The mean is Horvitz and Thompson's, and the variance Huggins's (1989)."""
        present, counts = np.unique(units, return_counts=True)
        return pm.NegativeBinomial.dist(n=counts, p=self.seen(*params)[present]), present


def _nodes(n_occasions: int) -> tuple[Array, Array]:
    """The trapezoid rule for a standard normal. A history's chance is a peak in the logit whose sd
    is at least 2 / sqrt(occasions), and the rule's error falls exponentially with a smaller step.
    For few occasions the poles of the logistic curve set the limit instead."""
    step = min(2 / math.sqrt(n_occasions), 0.65) / _WIDEST
    z = step * np.arange(-math.ceil(_REACH / step), math.ceil(_REACH / step) + 1)
    return z, np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()


def _checked_weights(mixture: Any) -> Variable:
    weights = pt.as_tensor_variable(mixture).astype("float64")
    weights = weights if weights.ndim else pt.stack([weights, 1 - weights])
    values = Evaluator()(weights) if is_constant(weights) else np.ones(1)
    if weights.ndim > 1 or not ((values >= 0).all() and abs(values.sum() - 1) < 1e-6):
        raise ValueError(
            "`mixture` must have each class's share of the animals, and add up to one."
        )
    return pt.specify_shape(weights, shape_of(weights))


def _by_class(what: str, rate: Any, n_classes: int) -> list[Any]:
    if not isinstance(rate, list | tuple):
        rate = pt.as_tensor_variable(rate)
        rate = [rate[i] for i in range(shape_of(rate)[0])] if rate.ndim else [rate] * n_classes
    if len(rate) != n_classes:
        raise ValueError(
            f"With a `mixture` of {n_classes} classes, `{what}` must have that many entries along "
            f"its first axis, not {len(rate)}."
        )
    return list(rate)


def class_parameters(
    rates: dict[str, Any],
    laid_out: Callable[[str, Any], Variable],
    mixture: Any,
    heterogeneity: Any,
    n_occasions: int,
) -> list[Variable]:
    """The parameters of a `Trapping`, from those that a user gives. ``laid_out(name, rate)`` checks
    one class's rate, and gives it the axes that come before the classes'."""
    weights = pt.constant(np.ones(1)) if mixture is None else _checked_weights(mixture)
    [n_classes], tables = weights.type.shape, []
    for what, rate in rates.items():
        if isinstance(rate, Variable) and is_random(rate) and rate.name is None:
            raise ValueError(
                f"`{what}` is an unnamed distribution. Name it, to make it a parameter. For "
                "animals that differ, use `heterogeneity` or `mixture`."
            )
        if rate is not None:
            classes = [rate] if mixture is None else _by_class(what, rate, n_classes)
            tables.append([laid_out(what, each) for each in classes])
    shape = np.broadcast_shapes(*(shape_of(each) for table in tables for each in table))
    stacked = [pt.stack([pt.broadcast_to(v, shape) for v in table], axis=-1) for table in tables]
    if heterogeneity is not None:
        sd = pt.as_tensor_variable(heterogeneity).astype("float64")
        if sd.ndim or (is_constant(sd) and not Evaluator()(sd) >= 0):
            raise ValueError("`heterogeneity` must be one number: the sd of the logit of capture.")
        z, shares = _nodes(n_occasions)
        weights, n_classes = (weights[:, None] * shares).ravel(), n_classes * len(z)
        factor = pt.exp(pt.clip(sd * z, -300, 300))  # of the odds, whose square must be finite
        stacked = [v[..., None] for v in stacked]
        stacked = [(v * factor / (1 - v + v * factor)).reshape((*shape, -1)) for v in stacked]
    return [
        pt.specify_shape(weights, n_classes),
        *(pt.specify_shape(v, (*shape, n_classes)) for v in stacked),
    ]


def captures_of(name: str, observed: Any, *options: Any) -> Encounters:
    """As `Encounters.of`, for histories of zeros and ones."""
    data = Encounters.of(name, observed, *options)
    if isinstance(observed, CaptureHistories):
        return Encounters.alive(observed)
    if data.seen.max() > 1:
        where = data.describe(*np.argwhere(data.seen > 1)[0])
        raise ValueError(f"{name!r} must be zeros and ones, which it is not for {where}.")
    return data


def effort_of(data: Encounters) -> Array:
    """By animal and occasion. What follows a loss on capture is as for the others."""
    is_gone = np.arange(data.seen.shape[1]) > data.end[:, None]
    return np.where(is_gone, data.sampled.any(axis=0), data.sampled)


def refuse_own_effort(name: str, data: Encounters) -> None:
    """An abundance needs the chance of capture of the animals that were never caught."""
    is_odd = effort_of(data) != data.sampled.any(axis=0)
    if is_odd.any():
        raise ValueError(
            f"{name!r}: there was no effort for {data.describe(*np.argwhere(is_odd)[0])}, but "
            "there was for others. Fit each group apart, or pass None as the abundance."
        )


def unless_numbered(labels: list[Any]) -> Sequence[Any]:
    """A reader numbers the periods and groups that have no names. Those count by position."""
    return range(len(labels)) if labels == list(range(1, len(labels) + 1)) else labels
