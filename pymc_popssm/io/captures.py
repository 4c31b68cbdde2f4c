"""Read capture histories, whichever program they were prepared for."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_popssm.io import encounters
from pymc_popssm.io.cells import PLAIN_FORMS, Cells, listed
from pymc_popssm.io.encounters import CAUGHT, MISSED, UNSAMPLED, Timing
from pymc_popssm.io.histories import CaptureHistories, HistoryRows
from pymc_popssm.io.mark import MarkFile, Names
from pymc_popssm.io.roles import Roles, capture_roles, describe, warn_of_stray_text
from pymc_popssm.io.sources import Document, Source
from pymc_popssm.io.years import left_out, times_of

#: So many distinct histories that all end as a death does are not live captures.
_SURE_DEATHS = 10
_MOSTLY = 0.95  # of histories that fit pairs: the others are then taken for faults
_EVERY_YEAR = "recoveries need every year. Add any that is left out, and give it no recovery."


def read_capture_histories(
    source: Source,
    groups: Names = None,
    *,
    covariates: Names = None,
    columns: Mapping[str, Any] | None = None,
    occasions: Sequence[Any] | None = None,
    unsampled: Sequence[Any] | None = None,
    intervals: Sequence[int] | None = None,
    period: str | None = None,
    dayfirst: bool | None = None,
    live_dead: bool | None = None,
    dead_recoveries: bool = False,
    blank: str | None = None,
    **options: Any,
) -> CaptureHistories:
    """Read a MARK input file or a table of captures. :doc:`reading_data` shows the layouts.

    Parameters
    ----------
    groups, covariates : int or list of str, optional
        How many of each follow a MARK history, or their names. In a table, their columns.
    columns : dict, optional
        The column of the ``"history"``, ``"frequency"``, ``"lost"``, ``"animal"``, ``"caught"``,
        ``"state"`` or ``"occasion"``. Two for the last are the primary and the secondary.
    occasions, unsampled : list, optional
        The labels of all the occasions in order, or their columns; and of those with no effort.
    intervals : list of int, optional
        The time from each occasion to the next, which is zero within a primary period.
    period, dayfirst : optional
        What dates are grouped by: ``"year"`` or a period of pandas. And whether 1/2 is February.
    live_dead, dead_recoveries : bool, optional
        Whether histories are live-dead pairs; or have a mark at ringing and another at death.
    blank : {"missed", "unsampled"}, optional
        What an empty cell means, or an occasion for which a list has no capture.
    source, **options
        As for `read_table`. A capture whose tag is ``missing`` is left out.
    """
    if blank not in (None, "missed", "unsampled"):
        raise ValueError(f"`blank` must be 'missed' or 'unsampled', not {blank!r}.")
    mark = MarkFile(Document(source, **options))
    cells, names = mark.cells(groups, covariates)
    kept = [name for name in listed(covariates) if isinstance(name, str)]
    marked = [name for name in cells.names if name.lower().startswith("$cov:")]  # E-SURGE's
    by = marked if names or groups is None or isinstance(groups, int) else listed(groups)
    roles = Roles(cells, columns, "history frequency lost animal occasion caught state", by + kept)
    timing = Timing(listed(occasions), listed(unsampled), blank, period, dayfirst)
    chosen = capture_roles(roles, timing.occasions, kept, bool(period))
    if "occasions" in chosen and roles.has(occasions):
        timing.occasions = roles.find(occasions)
    events, count, lost, column = encounters.events_of(cells, chosen, timing)
    if dead_recoveries and not mark.kind:
        events, count = _paired(cells, events, count, timing)
    pairs = bool(mark.kind or dead_recoveries) or _are_pairs(cells, events, timing, live_dead)
    if not pairs:
        steps = mark.intervals(events.shape[1] - 1) if intervals is None else intervals
        events = _spaced(cells, events, timing, steps)
    seen, sampled, found, states = _decoded(cells, events, pairs)
    labels = _labels(cells, timing, seen.shape[1])
    cells.refuse(pairs and bool(timing.unsampled or intervals or left_out(labels)), _EVERY_YEAR)
    names = names or (chosen["frequency"] if chosen["frequency"][1:] else [1])
    grouping = {name: _spelt_alike(cells, name) for name in roles.find(by)}
    group, names = _groups(list(grouping.values()), names, column)
    cells.refuse(isinstance(groups, int) and groups != len(names), "`groups=` must name columns.")
    warn_of_stray_text(cells, roles.free() + roles.find(kept))
    table = _covariates(cells, chosen, grouping)
    records = HistoryRows(seen, sampled, count, lost, group, table, found)
    used = describe(chosen | {"group": by})
    return CaptureHistories(records[count > 0], labels, names, states, timing.periods, used)


def _groups(parts: list[np.ndarray], names: list[Any], column: Any) -> tuple[Any, list[Any]]:
    """Each row's group, and the list of them. ``names`` are those of the columns of frequencies."""
    if not parts:
        return np.array(names, object)[column], names
    parts = [part.astype(object) for part in parts]
    group = np.fromiter(zip(*parts, strict=True), object) if parts[1:] else parts[0]
    return group, list(dict.fromkeys(group.tolist()))


def _spelt_alike(cells: Cells, name: str) -> np.ndarray:
    """A word takes its first spelling, whatever its case or full stop. But case may be all that
    tells two codes apart, as with the genotypes Aa and aa."""
    cells.labels(name)  # none may be missing
    values = cells.covariate(name)
    if values.dtype != object:
        return values
    first: dict[str, str] = {}
    spelling = {}
    for value in pd.unique(values):
        key = value.translate(PLAIN_FORMS).rstrip(".")
        spelling[value] = first.setdefault(key.casefold() if _is_word(key) else key, value)
    kept = pd.Index(list(first.values()), object)
    twins = kept[kept.str.casefold().str.rstrip(".").duplicated(keep=False)].tolist()
    if twins:
        cells.document.warn(f"{twins} in {name!r} are separate groups. Check their spelling.")
    return pd.Series(values).map(spelling).to_numpy(object)


def _is_word(value: str) -> bool:
    """Four different letters or more, in one case or with capitals only at the start of words."""
    is_plain = value in (value.lower(), value.upper(), value.title(), value.capitalize())
    return is_plain and len(set(filter(str.isalpha, value.casefold()))) >= 4


def _covariates(cells: Cells, chosen: dict[str, Any], grouping: dict[str, Any]) -> pd.DataFrame:
    used = [name for role in chosen.keys() - {"animal"} for name in listed(chosen[role])]
    table = {name: cells.covariate(name) for name in cells.names if name not in used}
    table |= {name: values for name, values in grouping.items() if name in table}
    table |= {name: cells.labels(name) for name in listed(chosen.get("animal"))}
    table = {re.sub(r"(?i)^\$?cov:(?=.)", "", name) or "label": v for name, v in table.items()}
    return pd.DataFrame(table, range(len(cells.codes)))


def _labels(cells: Cells, timing: Timing, k: int) -> list[Any]:
    labels = timing.labels or list(range(1, k + 1))
    labels = [v for v in labels if v not in timing.unsampled] if len(labels) > k else labels
    cells.refuse(len(labels) != k, f"it has {k} occasions, but `occasions=` has {len(labels)}.")
    return labels


def _spaced(cells: Cells, events: np.ndarray, timing: Timing, steps: Any) -> np.ndarray:
    """With the occasions of no effort: those named, and the years or periods that are skipped."""
    k, labels = events.shape[1], _labels(cells, timing, events.shape[1])
    cells.refuse(k < 2, "the histories must have two or more occasions.")
    gaps = left_out(list(dict.fromkeys(timing.periods or labels)))
    if steps is not None:
        why = f"`intervals=` needs {k - 1} whole numbers. Allow for any fraction in the model."
        cells.refuse(len(steps) != k - 1 or any(v < 0 or v % 1 for v in steps), why)
        start = labels[0] if isinstance(labels[0], int) else 1
        timing.periods = np.cumsum([start, *steps], dtype=int).tolist()
        gaps = sorted(set(range(start, timing.periods[-1])) - set(timing.periods))
    added = list(dict.fromkeys(gaps + [v for v in timing.unsampled if v not in labels]))
    times = (timing.periods or labels) + added
    places = times_of(times) if added else np.arange(k)
    cells.refuse(np.isnan(places).any(), f"{added} have no place among {labels}.")
    is_idle = np.array([label in timing.unsampled for label in labels])
    order = places.argsort(kind="stable")
    cells.refuse((events[:, is_idle] > MISSED).any(axis=1), "it was seen in an `unsampled=` time.")
    timing.labels = timing.labels and [(labels + added)[i] for i in order]
    timing.periods = timing.periods and [times[i] for i in order]
    events = np.where(is_idle, np.uint8(UNSAMPLED), events)
    return np.pad(events, [(0, 0), (0, len(added))], constant_values=UNSAMPLED)[:, order]


def _paired(cells: Cells, events: np.ndarray, count: Any, timing: Timing) -> tuple[Any, Any]:
    """Live-dead pairs, from a mark in the year of ringing and another in that of the recovery."""
    marks, (n, k) = events > MISSED, events.shape
    cells.refuse(~np.isin(marks.sum(axis=1), (1, 2)), "a ring recovery has one mark or two.")
    cells.refuse(bool(left_out(_labels(cells, timing, k))), _EVERY_YEAR)
    first, last = marks.argmax(axis=1), k - 1 - marks[:, ::-1].argmax(axis=1)
    if (first == k - 1).any():
        cells.document.warn("left out those ringed in the last year, too late to be found.")
    events = np.full((n, 2 * k - 2), UNSAMPLED, np.uint8)
    events[np.arange(n), 2 * np.minimum(first, k - 2)] = CAUGHT
    events[last > first, 2 * last[last > first] - 1] = CAUGHT
    timing.labels = _labels(cells, timing, k)[:-1]
    return events, count * (first < k - 1)


def _are_pairs(cells: Cells, events: np.ndarray, timing: Timing, stated: bool | None) -> bool:
    """Live-dead pairs start with a live capture, and have nothing after a death."""
    k, caught, dead = events.shape[1], events > MISSED, events[:, 1::2] == CAUGHT
    later = np.maximum.accumulate(caught[:, ::-1], axis=1)[:, ::-1][:, 2::2]
    fits = (caught.argmax(axis=1) % 2 == 0) & ~(dead[:, : later.shape[1]] & later).any(axis=1)
    fits &= (k % 2 == 0) & caught.any(axis=1)
    if stated is None and (timing.labels or fits.mean() < _MOSTLY):
        return 2 * len(timing.labels or ()) == k
    if stated is None:
        why = "these could be live captures (`live_dead=False`) or pairs (`live_dead=True`)."
        cells.refuse(len(np.unique(events[dead.any(axis=1)], axis=0)) < _SURE_DEATHS, why)
    why = "not live-dead pairs. Pass `live_dead=False`, or by year, `dead_recoveries=True`."
    cells.refuse(~fits & (stated is not False), why)
    timing.labels = None if stated and len(timing.labels or ()) == k else timing.labels
    return stated is not False


def _decoded(cells: Cells, events: np.ndarray, are_pairs: bool) -> tuple[Any, Any, Any, list[Any]]:
    """Each state from one, the effort, when each was found dead, and the states' labels."""
    caught, sampled = events > MISSED, events != UNSAMPLED
    why = "For sites, whose empty rows matter to occupancy and `NMixture`, use `read_visits`."
    cells.refuse(
        ~caught.any(axis=1), f"this animal was never caught. Remove any row of units. {why}"
    )
    codes, numbers = np.flatnonzero(np.bincount(events[caught])), np.zeros(128, np.int8)
    states: list[Any] = list(map(chr, codes))
    cells.refuse(len({v.upper() for v in states}) < len(states), f"its states {states} repeat.")
    are_digits = all(map(str.isdigit, states))  # and digits keep their values
    numbers[codes] = codes - MISSED if are_digits else np.arange(1, len(codes) + 1)
    states = list(range(1, numbers.max() + 1)) if are_digits else states
    if not are_pairs:
        return numbers[events], sampled, None, states
    cells.refuse(len(states) > 1, "pairs with several states cannot be read. Make death a state.")
    found = np.where(caught[:, 1::2].any(axis=1), caught[:, 1::2].argmax(axis=1), -1)
    return numbers[events[:, ::2]], sampled[:, ::2], found, states
