"""Captures of a closed population (Otis, Burnham, White and Anderson 1978)."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.distributions.abundance_sum import log_choose
from pymc_popssm.distributions.caught import Sessions
from pymc_popssm.distributions.encounters import Encounters
from pymc_popssm.distributions.likelihood import Array, Likelihood
from pymc_popssm.distributions.rates import only_if, rate_by_cell, shape_of
from pymc_popssm.distributions.tables import labelled_table, matched_rate
from pymc_popssm.distributions.trapping import (
    Trapping,
    captures_of,
    class_parameters,
    effort_of,
    refuse_own_effort,
    unless_numbered,
)
from pymc_popssm.dynamics.arrays import digits
from pymc_popssm.dynamics.labels import LABELLED, Dim
from pymc_popssm.io.histories import CaptureHistories


class ClosedRV(Likelihood):
    """Its parameters are the ``trapping``'s, and its rows the records. ``session`` is by unit, and
    ``caught`` by session."""

    title = "ClosedCaptures"
    #: As `Sessions.description`, if the abundance is to be estimated from this variable.
    sessions: Any = None

    def __init__(
        self,
        data: Array,
        trapping: Trapping,
        units: Array,
        most: Array,
        session: Array,
        caught: Any,
    ) -> None:
        super().__init__(data.shape, data)
        self._trapping, self._records = trapping, (units, most)
        self._session, self._caught = session, caught

    def simulate(self, rng: np.random.Generator, *params: Array) -> Array:
        return self._trapping.simulate(rng, *self._records, *params)

    def terms(self, value: Variable, *params: Variable) -> Variable:
        terms = self._trapping.terms(value, *self._records, *params)
        return only_if(value.sum(axis=1) > 0, terms)

    def _distinct_terms(self, *params: Variable) -> tuple[Variable, Array, Array]:
        return self._trapping.distinct_terms(self.data, *self._records, *params)

    def data_terms(self, *params: Variable) -> Variable:
        terms, places, _ = self._distinct_terms(*params)
        return terms[places]

    def data_total(self, *params: Variable) -> Variable:
        terms, _, counts = self._distinct_terms(*params)
        return (counts * terms).sum()

    def discrepancies(self, data: Array, params: list[Array], rng: np.random.Generator) -> Any:
        given = *self._records, self._session[self._records[0]], *params
        tables = data.astype(int), self._trapping.simulate(rng, *self._records, *params)
        return [self._trapping.discrepancy(y, *given) for y in tables]

    def missed(self, *params: Variable) -> tuple[Variable, Array, Array]:
        """As `CaughtRV.missed`."""
        missed, units = self._trapping.missed(self._records[0], *params)
        return missed, self._session[units], self._caught


class FrequenciesRV(ClosedRV):
    """Each animal's number of captures, on occasions that are all alike."""

    ndim_supp = 0

    def _in_a_row(self, captures: Any) -> Any:
        """One of the histories with that many captures, which all have the same chance."""
        return (captures[:, None] > np.arange(self._trapping.effort.shape[1])) * 1

    def simulate(self, rng: np.random.Generator, *params: Array) -> Array:
        return super().simulate(rng, *params).sum(axis=1)

    def terms(self, value: Variable, *params: Variable) -> Variable:
        y = self._in_a_row(value)
        ways = log_choose(np.float64(self._trapping.effort.shape[1]), y.sum(axis=1), pt.gammaln)
        return only_if(pt.eq(y.sum(axis=1), value), super().terms(y, *params) + ways)

    def _distinct_terms(self, *params: Variable) -> tuple[Variable, Array, Array]:
        y = self._in_a_row(self.data)
        terms, places, counts = self._trapping.distinct_terms(y, *self._records, *params)
        ways = np.bincount(places, log_choose(y.shape[1], self.data)) / counts
        return terms + ways, places, counts

    def discrepancies(self, data: Array, params: list[Array], rng: np.random.Generator) -> Any:
        return super().discrepancies(rng.permuted(self._in_a_row(data), axis=1), params, rng)


class ClosedCaptures:
    """Capture histories of a population that does not change while it is trapped.

    It adds two variables. ``name`` has each animal's history, given that it was caught, and
    ``<name>_caught`` the number that were. The animals that were never caught are summed out, and
    `n_mixture_abundance` draws the abundance after a fit.

    Parameters
    ----------
    name : str
    abundance : unnamed distribution of counts, tensor_like or None
        One for all sessions, or one for each. What is certain to be whole, such as a stage of
        counts, is the abundance itself; any other tensor is its Poisson mean. None conditions on
        the number caught (Huggins 1989), as covariates of single animals require.
    capture : tensor_like
        A scalar, or of shape (occasions,), (rows, 1) or (rows, occasions). The rows are the
        sessions; or, with no abundance, they may be the animals.
    observed : CaptureHistories, array_like of shape (animals, occasions), or a dict of those
        NaN marks an occasion with no effort. A dict has a session under each label, such as a year,
        and a list has them in order; one that caught nothing has no rows. Histories that were read
        are split by their primary periods, or by their groups if the abundance is a vector.
    recapture : tensor_like, optional
        Like ``capture``, for an animal that has been caught before. The default is no response.
    mixture : tensor_like, shape (classes,), optional
        The shares of hidden classes (Pledger 2000), or the first of two. The rates then have the
        classes along a first axis.
    heterogeneity : tensor_like, optional
        The sd of a normal effect of each animal on the logits of both rates (Coull and Agresti
        1999). It is integrated out by quadrature.
    occasions : int, optional
        With this, ``observed`` is each animal's number of captures on so many like occasions.
    counts, lost, dims, model
        As for `MultistateRecapture`, for a single session.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     y = ps.ClosedCaptures("y", pm.Poisson.dist(9), 0.5, observed=[[1, 0], [1, 1]])
    >>> np.exp(pm.logp(y, [[1, 0], [1, 1]]).eval()) * 3
    array([1., 1.])
    """

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        abundance: Any,
        capture: Any,
        *,
        observed: Any,
        recapture: Any = None,
        mixture: Any = None,
        heterogeneity: Any = None,
        occasions: int | None = None,
        counts: Any = None,
        lost: Any = None,
        dims: Any = None,
        model: pm.Model | None = None,
    ) -> Variable:
        model = pm.modelcontext(model)
        labels, tables = _by_session(observed, abundance)
        if labels is not None and not (counts is None and lost is None):
            raise ValueError(f"{name!r}: `counts` and `lost` are for a single session.")
        options = counts, lost, dims if labels is None else None, model
        names = [name] if labels is None else [f"{name}[{label}]" for label in labels]
        parts = [_session(*each, occasions, options) for each in zip(names, tables, strict=True)]
        sessions = Sessions(name, abundance, labels, model)
        data, session, effort = _joined(name, parts, sessions)
        caught = np.where(effort.any(axis=1), np.bincount(session, None, sessions.size), np.nan)
        if abundance is not None:
            for pair in zip(names, parts, strict=True):
                refuse_own_effort(*pair)

        rates = {"capture": capture, "recapture": recapture}
        laid_out = functools.partial(_laid_out, data, session, effort, sessions)
        params = class_parameters(rates, laid_out, mixture, heterogeneity, effort.shape[1])
        most = np.where(data.lost, data.seen.sum(axis=1), np.inf)
        is_own = params[1].type.shape[0] > 1 or (data.sampled != effort[session]).any()
        if abundance is None and is_own:
            trapping = Trapping(data.sampled, params)
            units, of_units = np.arange(len(most)), session
        else:  # a session with no effort is predicted as if it had all
            trapping = Trapping(effort | np.isnan(caught)[:, None], params)
            units, of_units = session, np.arange(sessions.size)
        trapping.refuse_impossible(name, data.rows, data.seen, units, *params)
        if occasions is None:
            op = ClosedRV(data.seen, trapping, units, most, of_units, caught)
        elif recapture is None and lost is None and trapping.shape[1] == 1:
            op = FrequenciesRV(data.seen.sum(axis=1), trapping, units, most, of_units, caught)
        else:
            raise ValueError(
                f"{name!r}: numbers of captures cannot show rates that change with the occasion, a "
                "`recapture` rate or losses. Give the histories."
            )
        rv = op.register(name, params, dims, model)
        if abundance is None:
            op.sessions = sessions.description
        else:
            sessions.register(caught, trapping.seen_in(of_units, *params))
        return rv


def _by_session(observed: Any, abundance: Any) -> tuple[Any, list[Any]]:
    """The labels of the sessions, or None for just one; and their data."""
    if isinstance(observed, Mapping) and observed:
        return list(observed), list(observed.values())
    if isinstance(observed, CaptureHistories):
        if max(observed.sessions) > 1 and len(observed.sessions) > 1:
            periods = observed.by_period()
            return unless_numbered(list(periods)), list(periods.values())
        if len(observed.groups) > 1 and np.ndim(abundance):
            return unless_numbered(observed.groups), list(map(observed.select, observed.groups))
    if isinstance(observed, list | tuple) and all(map(_is_table, observed)) and observed:
        return range(len(observed)), list(observed)
    return None, [observed]


def _is_table(observed: Any) -> bool:
    return isinstance(observed, CaptureHistories) or getattr(observed, "ndim", 0) == 2


def _session(name: str, observed: Any, occasions: int | None, options: Any) -> Encounters:
    if occasions is not None:
        counts, lost, dims, model = options
        captures, axes = labelled_table(name, observed, dims if counts is None else None, model)
        captures, animals = np.asarray(captures, float), [*axes, None][0]
        if captures.size != len(np.atleast_1d(captures)) or not occasions >= 2 or occasions % 1:
            raise ValueError(
                f"{name!r} needs one number for each animal, and 2 or more `occasions`."
            )
        captures = captures.ravel()
        is_wrong = ~np.isin(captures, np.arange(occasions + 1))
        if is_wrong.any():
            raise ValueError(
                f"{name!r}: the animal in row {is_wrong.argmax()} has "
                f"{digits(captures[is_wrong][0])} captures on {occasions} occasions."
            )
        observed, options = captures[:, None] > np.arange(occasions), (counts, lost)
        if animals is not None:
            observed = pd.DataFrame(observed, pd.Index(animals.labels, tupleize_cols=False))
    elif isinstance(observed, CaptureHistories) and not len(observed):
        observed = np.zeros((0, len(observed.occasions)))
    if isinstance(observed, np.ndarray | pd.DataFrame) and observed.shape[:1] == (0,):
        none = np.zeros((0, observed.shape[-1]), bool)
        return Encounters(none * 1, none, none.any(axis=1), np.arange(0), 0, [])
    return captures_of(name, observed, *options)


def _joined(name: str, parts: list[Encounters], sessions: Sessions) -> tuple[Any, Array, Array]:
    """All the animals, with each one's session; and the effort by session and occasion."""
    sizes, k = [len(part.seen) for part in parts], max(part.seen.shape[1] for part in parts)
    if not any(sizes):
        raise ValueError(f"{name!r} has no animals.")
    effort = np.zeros((sessions.size, k), bool)
    for place, part in zip(sessions.places, parts, strict=True):
        effort[place, : part.seen.shape[1]] = part.sampled.any(axis=0) | (not len(part.seen))

    def stacked(tables: Any) -> Array:
        return np.concatenate([np.pad(v, [(0, 0), (0, k - v.shape[1])]) for v in tables])

    data = dataclasses.replace(parts[0], sampled=stacked(map(effort_of, parts)))
    if not sessions.is_single:
        seen, lost = stacked(v.seen for v in parts), np.concatenate([v.lost for v in parts])
        given = [part for part in parts if len(part.seen)]
        is_alike = all(part.occasions == given[0].occasions for part in given)
        occasions = given[0].occasions if is_alike and given[0].seen.shape[1] == k else [*range(k)]
        names = [label for part in given if part.animals for label in part.animals.labels]
        animals = Dim(name, names, borrowed=True) if len(names) == len(seen) else None
        rows = np.arange(len(seen))
        data = Encounters(seen, data.sampled, lost, rows, len(rows), occasions, animals=animals)
    return data, np.repeat(sessions.places, sizes), effort


def _laid_out(
    data: Encounters, session: Array, effort: Array, sessions: Sessions, what: str, rate: Any
) -> Variable:
    """With a row for each session; or, if there is no abundance, for each animal."""
    (animals, occasions), is_conditional = data.by_occasion, sessions.abundance is None
    lengths = rate.shape if isinstance(rate, LABELLED) else shape_of(pt.as_tensor(rate))
    is_by_animal = sessions.is_single or (data.n_rows in lengths and data.n_rows != sessions.size)
    rate = matched_rate(what, rate, [animals if is_by_animal else sessions.dim, occasions])
    rate = pt.as_tensor_variable(rate)
    if sessions.is_by_session(what, rate, effort.shape[1]):
        rate = rate[:, None]
    elif shape_of(rate) == (1, effort.shape[1]):
        rate = rate[0]
    n, rows, is_used = shape_of(pt.atleast_2d(rate))[0], session, effort
    if n == data.n_rows > 1 and is_conditional:
        rows, is_used = data.rows, np.zeros((n, effort.shape[1]), bool)
        is_used[rows] = data.sampled
    elif n == data.n_rows and n not in (1, sessions.size):
        raise ValueError(
            f"`{what}` has a row for each animal, which says nothing of those that were never "
            "caught. Pass None as the abundance, for Huggins's conditional likelihood."
        )
    is_used = is_used & ((what == "capture") | (np.arange(effort.shape[1]) > 0))
    rate = pt.atleast_2d(rate_by_cell(what, rate, is_used))
    return rate[rows] if is_conditional and n > 1 else rate
