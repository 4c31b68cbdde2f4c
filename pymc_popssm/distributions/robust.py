"""The robust design, with temporary emigration (Pollock 1982; Kendall, Nichols and Hines 1997).

Its likelihood has two factors. The primary periods in which an animal was caught follow a model
with the states "present" and "away". Within each of those, its captures are a closed population's.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.distributions.caught import Sessions
from pymc_popssm.distributions.discrepancies import of_encounters
from pymc_popssm.distributions.encounters import Encounters
from pymc_popssm.distributions.hidden_states import StatesRV
from pymc_popssm.distributions.likelihood import Array, Likelihood
from pymc_popssm.distributions.rates import array_module, rate_by_cell, shape_of
from pymc_popssm.distributions.tables import are_counts
from pymc_popssm.distributions.trapping import (
    Trapping,
    captures_of,
    class_parameters,
    effort_of,
    refuse_own_effort,
    unless_numbered,
)
from pymc_popssm.distributions.unmarked import UnmarkedRV
from pymc_popssm.dynamics.labels import LABELLED, Dim, dims_of, is_distinctive
from pymc_popssm.dynamics.structure import is_constant
from pymc_popssm.io.histories import CaptureHistories


class Periods:
    """The occasions of a study, by primary period. ``primary`` has each period as one occasion."""

    def __init__(self, data: Encounters, sizes: Array, labels: list[Any]) -> None:
        self.data, self.size, within = data, len(sizes), np.arange(sizes.max())
        self.is_occasion = within < sizes[:, None]
        self.occasions = (np.cumsum(sizes) - sizes)[:, None] + within * self.is_occasion
        self.effort = self.split(effort_of(data))
        seen, sampled = self.split(data.seen).max(axis=2), self.effort.any(axis=2)
        self.primary = Encounters(
            seen, sampled, data.lost, data.rows, data.n_rows, labels, animals=data.animals
        )

    def split(self, table: Any) -> Any:
        """By row, period and secondary occasion, with zeros after the end of a short period."""
        return table[:, self.occasions] * self.is_occasion


class RobustRV(Likelihood):
    """Parameters: the transition, as for `StatesRV`, and then those of a `Trapping`. Its units are
    the periods; or, if animals have rates or efforts of their own, each animal's periods."""

    title = "RobustDesign"
    #: As `Sessions.description`, if the abundance is to be estimated from this variable.
    sessions: Any = None

    def __init__(self, periods: Periods, transition: Variable, *params: Variable) -> None:
        super().__init__(periods.data.seen.shape, periods.data.seen)
        self._periods, primary, effort = periods, periods.primary, periods.effort
        if params[1].type.shape[0] <= periods.size and (effort == effort[0]).all():
            effort = effort[:1]
        # The primary model leaves out a period with no effort, so any chance of capture will do.
        effort = effort | (~effort.any(axis=2, keepdims=True) & periods.is_occasion)
        self.trapping = Trapping(effort.reshape(-1, effort.shape[2]), params)
        units = np.arange(len(self.trapping.effort)).reshape(-1, periods.size)
        self._units = np.broadcast_to(units, primary.seen.shape)
        is_last = primary.lost[:, None] & (np.arange(periods.size) == primary.end[:, None])
        self._most = np.where(is_last, periods.split(self.data).sum(axis=2), np.inf)
        self._between = StatesRV(primary)
        n_states = transition.type.shape[-1]
        self._between.shapes = [transition.type.shape, (len(units), periods.size - 1, n_states)]

    def _primary_rates(self, transition: Any, *params: Any) -> tuple[Any, Any]:
        shape = self._between.shapes[1]
        seen = self.trapping.seen(*params).reshape((shape[0], -1))
        detection = seen[:, 1:, None] * (np.arange(shape[2]) == 0)
        is_tensor = array_module(detection) is pt
        return transition, pt.specify_shape(detection, shape) if is_tensor else detection

    def records(self, y: Array) -> tuple[Array, Array, Array]:
        """The histories within the periods in which an animal was caught, as `Trapping` takes."""
        within = self._periods.split(y)
        is_caught = within.any(axis=2)
        return within[is_caught], self._units[is_caught], self._most[is_caught]

    def simulate(self, rng: np.random.Generator, *params: Array) -> Array:
        is_caught = self._between.simulate(rng, *self._primary_rates(*params)) > 0
        y, records = np.zeros(self._periods.effort.shape, np.int64), (self._units, self._most)
        y[is_caught] = self.trapping.simulate(rng, *(v[is_caught] for v in records), *params[1:])
        return y[:, self._periods.is_occasion]

    def terms(self, value: Variable, *params: Variable) -> Variable:
        y, (n, n_periods) = self._periods.split(value), self._units.shape
        is_caught = pt.specify_shape(pt.neq(y, 0).any(axis=2), (n, n_periods))
        records = y.reshape((n * n_periods, -1)), self._units.ravel(), self._most.ravel()
        within = self.trapping.terms(*records, *params[1:]).reshape((n, n_periods))
        between = self._between.terms(is_caught * 1.0, *self._primary_rates(*params))
        return between + pt.switch(is_caught, within, 0.0).sum(axis=1)

    def data_terms(self, *params: Variable) -> Variable:
        terms, places, counts = self.trapping.distinct_terms(*self.records(self.data), *params[1:])
        table = np.full(self._units.shape, len(counts))
        table[self._between.data > 0] = places
        within = pt.concatenate([terms, pt.zeros(1)])[table].sum(axis=1)
        return self._between.data_terms(*self._primary_rates(*params)) + within

    def data_total(self, *params: Variable) -> Variable:
        terms, _, counts = self.trapping.distinct_terms(*self.records(self.data), *params[1:])
        return self._between.data_total(*self._primary_rates(*params)) + (counts * terms).sum()

    def discrepancies(self, data: Array, params: list[Array], rng: np.random.Generator) -> Any:
        """Between periods and within them, each scaled by about its number of groups."""
        between, found = self._between, []
        rates = between.followed, between.sought, *between.parts(*self._primary_rates(*params))
        for y in (data.astype(int), self.simulate(rng, *params)):
            records = self.records(y)
            primary = of_encounters(self._periods.split(y).max(axis=2), *rates)
            within = self.trapping.discrepancy(
                *records, records[1] % self._periods.size, *params[1:]
            )
            found.append(within + primary / np.sqrt(self._periods.size))
        return found

    def missed(self, transition: Variable, *params: Variable) -> tuple[Variable, Array, Array]:
        """As `CaughtRV.missed`."""
        missed, units = self.trapping.missed(self.records(self.data)[1], *params)
        primary = self._periods.primary
        caught = np.where(primary.sampled.any(axis=0), primary.seen.sum(axis=0), np.nan)
        return missed, units % self._periods.size, caught


class RobustDesign:
    """Captures on secondary occasions within primary periods, given each animal's first period.

    The population is closed within a period. Between periods animals die, and may leave the study
    area and come back. The pointwise log-likelihood has one term for each animal, and
    `n_mixture_abundance` draws the number present in each period after a fit.

    Parameters
    ----------
    name : str
    survival : tensor_like
        From each period to the next: a scalar, or of shape (periods - 1,), (animals, 1) or
        (animals, periods - 1).
    capture : tensor_like
        A scalar, or by period or by occasion; or with a row for each animal, and one column or one
        for each of those.
    observed : CaptureHistories, or array_like of shape (animals, occasions)
        NaN marks an occasion with no effort.
    sessions : list or dict of int, optional
        The number of occasions in each period; in a dict, under its label, such as its year. The
        default is that of histories that were read.
    leave : tensor_like, default 0
        Like ``survival``: the chance that a survivor that was present is away in the next period.
    stay_away : tensor_like, optional
        The same for one that was away. The default is ``leave``, which is random emigration.
    abundance : tensor_like or unnamed Poisson, optional
        The expected number present in each period, had none been lost on capture, such as a real
        stage of a population. It adds ``<name>_unmarked``, the numbers caught for the first time.
        A stage of counts is refused, as it does not say which of its animals are marked.
    recapture, mixture, heterogeneity : optional
        As for `ClosedCaptures`. They act within a period, and start afresh in the next.
    counts, lost, dims, model
        As for `MultistateRecapture`.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     y = ps.RobustDesign("y", 0.8, 0.5, observed=[[1, 0, 1, 1]], sessions=[2, 2], leave=0.25)
    >>> np.exp(pm.logp(y, [[1, 0, 1, 1]]).eval())  # 1/3 * 0.8 * 0.75 * 1/4
    array([0.05])
    """

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        survival: Any,
        capture: Any,
        *,
        observed: Any,
        sessions: Any = None,
        leave: Any = 0,
        stay_away: Any = None,
        abundance: Any = None,
        recapture: Any = None,
        mixture: Any = None,
        heterogeneity: Any = None,
        counts: Any = None,
        lost: Any = None,
        dims: Any = None,
        model: pm.Model | None = None,
    ) -> Variable:
        model = pm.modelcontext(model)
        data = captures_of(name, observed, counts, lost, dims, model)
        periods = Periods(data, *_checked_sessions(name, sessions, observed, data))
        periods.primary.check_steps(name)
        transition = _transition(periods.primary, survival, leave, stay_away)
        rates = {"capture": capture, "recapture": recapture}
        laid_out, k = functools.partial(_laid_out, periods), periods.occasions.shape[1]
        weights, *chances = class_parameters(rates, laid_out, mixture, heterogeneity, k)
        params = [weights, *(_by_unit(periods, each) for each in chances)]
        op = RobustRV(periods, transition, *params)
        rows = data.rows[np.nonzero(periods.primary.seen)[0]]
        op.trapping.refuse_impossible(name, rows, *op.records(data.seen)[:2], *params)
        labels = periods.primary.occasions
        dim = next((d for d in dims_of(model.coords) if list(d.labels) == labels), None)
        if dim is None or not is_distinctive(labels):
            dim = Dim(f"{name}_session", labels)
        if abundance is None:
            op.sessions = model.name_for(name), dim, False
            return op.register(name, [transition, *params], dims, model)
        refuse_own_effort(name, data)
        if len(op.trapping.effort) > periods.size or transition.type.shape[0] > 1:
            raise ValueError(
                f"{name!r}: rates for each animal say nothing of those that were never caught. "
                "Leave out the `abundance`, which `n_mixture_abundance` then estimates."
            )
        given = Sessions(name, abundance, unless_numbered(labels), model)
        moves = transition[0, np.arange(periods.size) % transition.type.shape[1]]
        by_period = _expected_abundance(given), op.trapping.seen(*params), moves
        rv = op.register(name, [transition, *params], dims, model)
        if given.dim and given.dim_name and given.places.tolist() == list(range(given.size)):
            dim = given.dim
        new, along = UnmarkedRV(periods.primary), dim.name if dim.name in model.coords else None
        new.sessions = model.name_for(name), dim, False
        new.register(f"{name}_unmarked", by_period, along, model)
        return rv


def _expected_abundance(given: Sessions) -> Variable:
    """By period."""
    node = given.distribution().owner
    if type(node.op) is not pm.Poisson.rv_type:
        raise ValueError(
            f"{given.name!r}: `abundance` must be the expected number present, such as a real "
            "stage or `pm.Poisson.dist(mean)`. A count, or any other distribution, does not say "
            "which of its animals are the marked ones, so those would be counted twice. Write the "
            "population in expected numbers, with `n * (survival + recruitment)` for its draws. Or "
            "give the counts to `ClosedCaptures`, with each period as a session, which leaves out "
            "the recaptures between periods."
        )
    [mean] = node.op.dist_params(node)
    return pt.broadcast_to(mean.astype("float64"), (given.size,))[given.places]


def _checked_sessions(
    name: str, sessions: Any, observed: Any, data: Encounters
) -> tuple[Array, list[Any]]:
    """The number of occasions in each period, and the periods' labels."""
    own = observed.primary().occasions if isinstance(observed, CaptureHistories) else None
    has_own, k = own is not None and max(observed.sessions) > 1, data.seen.shape[1]
    if sessions is None and not has_own:
        raise ValueError(f"{name!r} needs `sessions`, the number of occasions in each period.")
    sessions = observed.sessions if sessions is None else sessions
    is_labelled = isinstance(sessions, Mapping | pd.Series)
    sizes = np.array(list(dict(sessions).values()) if is_labelled else sessions, float, ndmin=1)
    if len(sizes) < 2 or not (are_counts(sizes) & (sizes > 0)).all() or sizes.sum() != k:
        raise ValueError(
            f"{name!r} has {k} occasions, so `sessions` must be two or more positive whole numbers "
            f"that add up to that, not {sessions}."
        )
    if has_own and sizes.tolist() != observed.sessions:
        raise ValueError(
            f"{name!r} was read with the sessions {observed.sessions}, not {sessions}."
        )
    labels = list(dict(sessions)) if is_labelled else own if has_own else range(len(sizes))
    return sizes.astype(int), list(labels)  # type: ignore[arg-type]


def _transition(primary: Encounters, survival: Any, leave: Any, stay_away: Any) -> Variable:
    """By animal and interval, or for all alike. If none can leave, there is only one state."""
    intervals = np.arange(primary.seen.shape[1] - 1)
    is_used = (intervals >= primary.first[:, None]) & (intervals < primary.end[:, None])
    checked = functools.partial(_by_animal, primary)
    survival, leave = checked("survival", survival, is_used), checked("leave", leave, is_used)
    if is_constant(leave) and not Evaluator()(leave).any():
        if stay_away is not None:
            raise ValueError("`stay_away` has no effect while `leave` is zero. Give `leave` too.")
        transition = survival[..., None, None]
    else:
        is_later = is_used & np.pad(is_used[:, :-1], [(0, 0), (1, 0)])
        stay_away = leave if stay_away is None else checked("stay_away", stay_away, is_later)
        away = pt.stack(pt.broadcast_arrays(leave, stay_away), axis=-1)
        transition = survival[..., None, None] * pt.stack([1 - away, away], axis=-1)
    return pt.specify_shape(transition, shape_of(transition))


def _laid_out(periods: Periods, what: str, rate: Any) -> Variable:
    """By animal, period and secondary occasion. Any of those may have a length of one."""
    data, k = periods.data, periods.data.seen.shape[1]
    is_used = (
        periods.effort & (np.arange(periods.size) >= periods.primary.first[:, None])[..., None]
    )
    is_used[..., 0] &= what == "capture"
    lengths = rate.shape if isinstance(rate, LABELLED) else shape_of(pt.as_tensor(rate))[-1:]
    is_by_period = periods.size in lengths and k not in lengths
    is_used = is_used.any(axis=2) if is_by_period else is_used[:, periods.is_occasion]
    rate = _by_animal(periods.primary if is_by_period else data, what, rate, is_used)
    return rate[:, periods.occasions] if shape_of(rate)[1] == k else rate[:, :, None]


def _by_animal(data: Encounters, what: str, rate: Any, is_used: Array) -> Variable:
    """A checked rate by occasion or by interval, with a row for each animal or one for all."""
    by_row = np.zeros((data.n_rows, is_used.shape[1]), bool)
    by_row[data.rows] = is_used
    dims = data.by_occasion if is_used.shape == data.seen.shape else data.by_interval
    rate = pt.atleast_2d(rate_by_cell(what, rate, by_row, dims))
    return rate[data.rows] if shape_of(rate)[0] > 1 else rate


def _by_unit(periods: Periods, rate: Variable) -> Variable:
    """With one axis for the animals and the periods, as a `Trapping` has."""
    n, n_periods, *rest = rate.type.shape
    if n == n_periods == 1:
        return rate[0]
    n = n if (periods.effort == periods.effort[0]).all() else len(periods.effort)
    rate = pt.broadcast_to(rate, (n, periods.size, *rest))
    return pt.specify_shape(rate.reshape((-1, *rest)), (n * periods.size, *rest))
