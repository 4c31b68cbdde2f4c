"""Check a study's captures, traps and effort, and turn them into arrays."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_popssm.distributions.caught import Sessions
from pymc_popssm.distributions.likelihood import Array
from pymc_popssm.distributions.spatial.mask import coordinates
from pymc_popssm.distributions.tables import are_counts
from pymc_popssm.dynamics import labels
from pymc_popssm.dynamics.arrays import fixed_data
from pymc_popssm.dynamics.labels import Dim, shown

DETECTORS = "multi", "proximity", "count"


@dataclasses.dataclass(frozen=True)
class Study:
    """``effort`` is by session, occasion and trap. Each animal has a ``session``, and the ``last``
    occasion on which it could be caught. ``detections`` has rows of animal, occasion, trap and
    count, in that order of sorting. All are numbered from zero."""

    detector: str
    traps: Array
    effort: Array
    session: Array
    last: Array
    detections: Array

    @property
    def caught(self) -> Array:
        """The number of animals in each session."""
        return np.bincount(self.session, minlength=len(self.effort))

    def value(self, detections: Array) -> Array:
        """Such detections as the variable holds them. Most of its entries are zero, and there may
        be many millions, so they are small integers."""
        (animal, occasion, trap, count), shape = detections.T, self.effort.shape[1:]
        if self.detector == "multi":
            value = np.zeros((len(self.session), shape[0]), "int64")
            value[animal, occasion] = trap + 1
        else:
            kind = "int32" if self.detector == "count" else "int8"
            value = np.zeros((len(self.session), *shape), kind)
            value[animal, occasion, trap] = count
        return value


class Captures:
    """A table of captures, with an error for any row that cannot be. ``animal``, ``occasion``,
    ``trap`` and ``count`` are by row, and ``sessions`` are labels, or None if there are none."""

    def __init__(self, name: str, table: Any, traps: Any, detector: str) -> None:
        if detector not in DETECTORS:
            raise ValueError(
                f"`detector` must be one of {DETECTORS}, not {detector!r}. Single-catch traps are "
                "close to 'multi' while few of them are full."
            )
        self.name, self.detector, self.traps = name, detector, coordinates("`traps`", traps)
        if not traps.index.is_unique:
            raise ValueError(
                f"`traps` has {shown(traps.index[traps.index.duplicated()][0])} twice."
            )
        if "trap" in traps and traps.index.name is None and (traps["trap"] != traps.index).any():
            raise ValueError("`traps` must be indexed by trap. Pass `traps.set_index('trap')`.")
        self.trap_dim, columns = Dim("trap", list(traps.index)), ["animal", "occasion", "trap"]
        if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table):
            raise ValueError(
                f"{name!r} must be a DataFrame with the columns {columns}, as "
                "`ps.read_spatial_captures` gives."
            )
        self._table, self._columns = table, ["session"] * ("session" in table) + columns
        self.refuse(table[self._columns].isna().any(axis=1), "which lacks a value")
        count = pd.to_numeric(table.get("count", np.ones(len(table))), errors="coerce")
        self.refuse(~are_counts(count), "whose 'count' is not a whole number")
        self.sessions = list(table["session"].unique()) if "session" in table else None
        #: Categories may name further sessions, with no word on whether they had traps.
        self.n_named = len(pd.Categorical(table.get("session", [])).categories)
        self._table, self.count = table[count > 0], np.asarray(count[count > 0], int)
        table = self._table
        if table.empty:
            raise ValueError(f"{name!r} has no captures, so nothing can be learnt of detection.")
        self.trap = labels.places(table["trap"], traps.index)
        self.refuse(self.trap < 0, f"but the index of `traps` has {labels.span(self.trap_dim)}")
        occasion = pd.to_numeric(table["occasion"], errors="coerce").to_numpy(float)
        self.refuse(~are_counts(occasion - 1), "but occasions are numbered from 1")
        self.occasion = occasion.astype(int) - 1
        who = pd.MultiIndex.from_frame(table[self._columns[:-2]])
        self.animal, animals = who.factorize()
        is_one = len(self.sessions or ()) < 2
        self.animal_labels = [v[-1] if is_one else ", ".join(map(str, v)) for v in animals]

    def refuse(self, is_bad: Any, why: str) -> None:
        if np.any(is_bad):
            row = int(np.argmax(is_bad))
            cells = ", ".join(f"{v} {shown(self._table[v].iloc[row])}" for v in self._columns)
            raise ValueError(
                f"Row {shown(self._table.index[row])} of {self.name!r} has {cells}, {why}."
            )

    def study(self, sessions: Sessions, given: list[Any] | None, effort: Array) -> Study:
        session = np.zeros(len(self.animal), int)
        if given is not None:
            session = sessions.places[labels.places(self._table["session"], given)]
        n_occasions = effort.shape[1]
        self.refuse(self.occasion >= n_occasions, f"but there are only {n_occasions} occasions")
        self.refuse(effort[session, self.occasion, self.trap] == 0, "when it had no effort")
        rows = pd.DataFrame({"animal": self.animal, "occasion": self.occasion, "trap": self.trap})
        if self.detector == "multi":
            why = "but a 'multi' trap holds an animal for the rest of the occasion. See `detector`"
            self.refuse(rows.duplicated(["animal", "occasion"]) | (self.count > 1), f"again, {why}")
        if self.detector == "proximity":
            why = "more than once. Drop the repeats, or use `detector='count'`"
            self.refuse(rows.duplicated() | (self.count > 1), why)
        n_animals = len(self.animal_labels)
        last, of_animal = np.full(n_animals, n_occasions - 1), np.zeros(n_animals, int)
        if "lost" in self._table:
            self.refuse(~self._table["lost"].isin([0, 1]), "whose 'lost' is neither true nor false")
            is_lost = self._table["lost"].to_numpy(bool)
            np.minimum.at(last, self.animal[is_lost], self.occasion[is_lost])
            self.refuse(self.occasion > last[self.animal], "after that animal was lost")
        of_animal[self.animal] = session
        detections = rows.assign(count=self.count).groupby(list(rows)).sum().reset_index()
        return Study(self.detector, self.traps, effort, of_animal, last, detections.to_numpy())


def is_by_session(occasions: Any, effort: Any) -> bool:
    """Whether either lists the sessions that had traps. A Series of effort is by trap."""
    return isinstance(occasions, Mapping | pd.Series) or isinstance(effort, Mapping)


def session_labels(captures: Captures, occasions: Any, effort: Any) -> list[Any] | None:
    """Those of the captures, and any that the other arguments list, where nothing was caught."""
    lists = {"occasions": occasions.keys()} if isinstance(occasions, Mapping | pd.Series) else {}
    lists |= {"effort": effort.keys()} if isinstance(effort, Mapping) else {}
    found = list(captures.sessions or ())
    for what, listed in lists.items():
        if captures.sessions is None:
            raise ValueError(f"`{what}` is by session, but the captures have no 'session'.")
        for needed in map(list, (captures.sessions, *lists.values())):
            missing = labels.places(needed, listed) < 0
            if missing.any():
                raise ValueError(f"`{what}` has nothing for session {needed[missing.argmax()]}.")
        found = list(listed)
    return sorted(found, key=lambda v: (isinstance(v, str), v)) or None


def effort_table(
    captures: Captures,
    sessions: Sessions,
    given: list[Any] | None,
    traps: pd.DataFrame,
    occasions: Any,
    effort: Any,
) -> Array:
    """By session, occasion and trap. It is zero in a session that was not surveyed."""
    if effort is None:
        effort = next((v for v in traps if str(v).lower() in ("effort", "usage")), None)
    effort = fixed_data("`effort`", effort)
    is_listed, n_sessions = is_by_session(occasions, effort), max(sessions.size, captures.n_named)
    if np.ndim(effort) == 3:
        by_session = _by_occasion(effort, [sessions.dim, captures.trap_dim])
        if len(by_session) != sessions.size:
            raise ValueError(f"`effort` has {len(by_session)} sessions, not {sessions.size}.")
    elif n_sessions > len(sessions.places) and not is_listed:
        raise ValueError(
            f"{captures.name!r} caught some in {len(sessions.places)} of {n_sessions} sessions. "
            "The others may have caught nothing, or had no traps. Give `occasions` as a dict that "
            "lists just the sessions that had traps."
        )

    def of_session(value: Any, place: int) -> Any:
        keys = list(value.keys())
        return value[keys[labels.places([(given or [])[place]], keys)[0]]]

    tables = {}
    for s in range(sessions.size):
        [places] = np.nonzero(sessions.places == s)
        if is_listed and not len(places):
            continue
        is_varied = isinstance(occasions, Mapping | pd.Series)
        n = of_session(occasions, places[0]) if is_varied else occasions
        own = of_session(effort, places[0]) if isinstance(effort, Mapping) else effort
        own = by_session[s] if np.ndim(effort) == 3 else own
        tables[s] = _session_effort(own, n, traps, captures.trap_dim, is_varied)
    table = np.zeros((sessions.size, max(map(len, tables.values())), len(traps)))
    for s, own in tables.items():
        table[s, : len(own)] = own
    return table


def _by_occasion(effort: Any, dims: list[Dim | None]) -> Any:
    """In the order of these dims, and then of the occasions."""
    width = np.shape(labels.matched("`effort`", effort, [*dims, None]))[-1]
    occasions = Dim("occasion", range(1, width + 1), borrowed=True)
    return labels.matched("`effort`", effort, [*dims, occasions])


def _session_effort(effort: Any, n: Any, traps: pd.DataFrame, dim: Dim, may_end: bool) -> Array:
    """By occasion and trap. If the session ``may_end`` early, the effort may have more columns."""
    if n is not None and not (isinstance(n, int | float | np.number) and are_counts(n)):
        raise ValueError(f"`occasions` must be a whole number, or a dict by session, not {n!r}.")
    if isinstance(effort, str):
        if effort not in traps:
            raise ValueError(f"`effort` is {effort!r}, but `traps` has only {list(traps)}.")
        effort = _usage(traps[effort], n)
    if isinstance(effort, labels.LABELLED) and effort.ndim == 2:
        effort = _by_occasion(effort, [dim])
    try:
        table = np.array(labels.matched("`effort`", 1 if effort is None else effort, [dim]), float)
    except TypeError:
        raise ValueError("`effort` must be numbers, by trap and occasion.") from None
    if n is None and table.ndim < 2:
        raise ValueError(
            "Give the number of `occasions`, as the last of them may have caught nothing."
        )
    n = table.shape[1] if n is None else int(n)
    table = table[:, :n] if table.ndim == 2 and may_end else table
    if table.shape not in ((), (len(dim),), (len(dim), n)):
        raise ValueError(
            f"`effort` has shape {table.shape}, but there are {len(dim)} traps and {n} occasions."
        )
    table = np.broadcast_to(table.T, (n, len(dim)))
    is_bad = ~(np.isfinite(table) & (table >= 0))
    if is_bad.any():
        t, k = np.argwhere(is_bad)[0]
        raise ValueError(
            f"`effort` is {table[t, k]} for trap {shown(dim.labels[k])} on occasion {t + 1}. It "
            "must be 0 or more, and is 0 when a trap was not set."
        )
    return table


def _usage(column: pd.Series, n: Any) -> Any:
    """A column of effort. One named "usage" has, as in secr, a digit for each occasion, or numbers
    with spaces between them."""
    words = column.astype(str)
    if str(column.name).lower() != "usage" or (words.str.len() == 1).all():
        return pd.to_numeric(column, errors="coerce")
    rows = [pd.to_numeric(v.split() if " " in v else list(v), "coerce") for v in map(str, words)]
    width = len(rows[0]) if n is None else int(n)
    is_bad = pd.Series([len(v) != width or np.isnan(v).any() for v in rows], column.index)
    if is_bad.any():
        raise ValueError(
            f"The usage of trap {shown(is_bad.idxmax())} is {words[is_bad].iloc[0]}, but needs a "
            f"digit, or a number and a space, for each of {width} occasions. Name the column "
            "'effort' if it is one number, or drop it if it is no effort."
        )
    return np.array(rows, float)
