"""Check encounter histories as a file gives them, and turn them into records."""

import dataclasses
import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_popssm.io.histories import CaptureHistories, Records
from pymc_popssm.io.sources import Document
from pymc_popssm.io.years import times_of

MISSED, CAUGHT, UNSAMPLED = 0, 1, 2
#: Any other state's event is the code of its character.
STATES = {symbol: ord(symbol) for symbol in string.digits[2:] + string.ascii_letters}


@dataclasses.dataclass
class Encounters:
    """``events`` has a row for each record. ``frequency`` is negative for animals not released.
    ``line`` gives a row's place in the document."""

    document: Document
    line: Callable[[int], int]
    events: NDArray[np.int8]
    frequency: NDArray[np.float64]
    group: NDArray[Any]
    groups: list[Any]
    covariates: pd.DataFrame
    occasions: Sequence[Any] | None = None

    def refuse(self, bad: NDArray[np.bool_], why: str) -> None:
        for row in np.flatnonzero(bad & (self.frequency != 0))[:1]:
            raise self.document.error(self.line(int(row)), why)

    def with_unsampled(self, unsampled: Sequence[Any], occasions: Any) -> "Encounters":
        """With no effort at these occasions. Any that it lacks are put in their place."""
        k = self.events.shape[1]
        given = self.occasions if occasions is None else occasions
        labels = list(range(1, k + 1) if given is None else given)
        own = labels if len(labels) == k else [v for v in labels if v not in unsampled]
        if len(own) != k:
            raise self.document.error(
                None, f"it has {k} occasions, but `occasions=` has {len(labels)}."
            )
        if added := [v for v in unsampled if v not in labels]:
            if np.isnan(times := times_of(labels + added)).any() or len(set(times)) < len(times):
                raise self.document.error(None, f"{added} have no place among {labels}.")
            labels = [(labels + added)[i] for i in np.argsort(times)]
        events = np.zeros((len(self.events), len(labels)), np.int8)
        events[:, [labels.index(v) for v in own]] = self.events
        idle = np.array([v in unsampled for v in labels])
        is_seen = (events != MISSED) & (events != UNSAMPLED)
        self.refuse(
            is_seen[:, idle].any(axis=1), "this animal was seen in an `unsampled=` occasion."
        )
        events[:, idle] = UNSAMPLED
        return dataclasses.replace(self, events=events, occasions=labels)

    def recoveries(self, occasions: Sequence[Any] | None) -> CaptureHistories:
        """From a mark in the year of ringing, and another in that in which it was found dead."""
        marks, (n, k) = (self.events != MISSED) & (self.events != UNSAMPLED), self.events.shape
        self.refuse(
            ~np.isin(marks.sum(axis=1), (1, 2)),
            "a ring recovery has one mark for the ringing, and at most one more for the death.",
        )
        labels = self.occasions if occasions is None else occasions
        first, last = marks.argmax(axis=1), k - 1 - marks[:, ::-1].argmax(axis=1)
        if n_late := abs(self.frequency[first == k - 1]).sum():
            what = f"{n_late:g} animals that were ringed in the last year, too late to be found"
            self.document.set_aside(what, may_be_data=True)
        events = np.full((n, 2 * k), UNSAMPLED, np.int8)
        events[np.arange(n), 2 * first] = CAUGHT
        events[last > first, 2 * last[last > first] - 1] = CAUGHT
        frequency = self.frequency * (first < k - 1)
        pairs = dataclasses.replace(self, events=events[:, :-2], frequency=frequency)
        return pairs.histories(True, None if labels is None else labels[:-1])

    def histories(
        self, live_dead: bool | None, occasions: Sequence[Any] | None
    ) -> CaptureHistories:
        self.refuse(~(self.frequency % 1 == 0), "the frequency must be a whole number of animals.")
        sampled, (seen, states), found = self.events != UNSAMPLED, self._states(), None
        caught = seen > 0
        if len(states) > 1:
            if live_dead:
                raise self.document.error(
                    None, "live-dead pairs with several states cannot be read. Make death a state."
                )
            live_dead = False
        self.refuse(
            ~caught.any(axis=1), "this animal was never caught. Remove it, or mend its history."
        )
        labels = self.occasions if occasions is None else occasions
        if self._is_live_dead(caught) if live_dead is None else live_dead:
            self.refuse(
                ~_fits_live_dead(caught),
                "this is not a history of live-dead pairs, in which a marked animal dies once. For "
                "live captures, pass `live_dead=False`; for a column for each year, with marks at "
                "ringing and at death, pass `dead_recoveries=True`.",
            )
            found = np.where(caught[:, 1::2].any(axis=1), caught[:, 1::2].argmax(axis=1), -1)
            caught, sampled = caught[:, ::2], sampled[:, ::2]
            labels = occasions
        k = caught.shape[1]
        if k < 2 and found is None:
            raise self.document.error(None, "the histories must have two or more occasions.")
        if labels is not None and len(labels) != k:
            raise self.document.error(
                None, f"it has {k} occasions, but `occasions=` has {len(labels)}."
            )
        count = abs(np.nan_to_num(self.frequency)).astype(np.int64)
        records = Records(
            caught, sampled, count, self.frequency < 0, self.group, self.covariates, found
        )
        records = dataclasses.replace(records, seen=seen if len(states) > 1 else None)
        return CaptureHistories(
            records[count > 0], range(1, k + 1) if labels is None else labels, self.groups, states
        )

    def _states(self) -> tuple[NDArray[np.int8], list[Any]]:
        """Each encounter's state, from one, and the states' labels. Digits keep their values."""
        codes = np.flatnonzero(np.bincount(self.events[self.frequency != 0].ravel(), minlength=3))
        codes = codes[(codes != MISSED) & (codes != UNSAMPLED)]
        labels: list[Any] = ["1" if code == CAUGHT else chr(code) for code in codes]
        numbers = np.zeros(128, np.int8)
        if all(label.isdigit() for label in labels):
            numbers[codes] = list(map(int, labels))
            return numbers[self.events], list(range(1, max(int(numbers.max()), 1) + 1))
        if len({label.upper() for label in labels}) < len(labels):
            raise self.document.error(None, f"its states {labels} differ only in their case.")
        numbers[codes] = np.arange(1, len(codes) + 1)
        return numbers[self.events], labels

    def _is_live_dead(self, caught: NDArray[np.bool_]) -> bool:
        """Among many live histories, some would start on an even occasion or go on after one."""
        caught = caught[self.frequency != 0]
        if self.occasions is not None or not _fits_live_dead(caught).all():
            return False
        n_deaths = len(np.unique(caught[caught[:, 1::2].any(axis=1)], axis=0))
        if 3 < n_deaths < 10:
            raise self.document.doubt(
                self.line(0),
                "the histories could be live captures or live-dead pairs",
                {"the first": "live_dead=False", "the second": "live_dead=True"},
            )
        return n_deaths >= 10


def _fits_live_dead(caught: NDArray[np.bool_]) -> NDArray[np.bool_]:
    if caught.shape[1] % 2:
        return np.zeros(len(caught), bool)
    later = np.maximum.accumulate(caught[:, ::-1], axis=1)[:, ::-1]
    return (caught.argmax(axis=1) % 2 == 0) & ~(caught[:, 1:-1:2] & later[:, 2::2]).any(axis=1)


def events_of(
    texts: Sequence[str], document: Document, line: Callable[[int], int]
) -> NDArray[np.int8]:
    """Histories that are written as one word each."""
    lengths = np.fromiter(map(len, texts), int, len(texts))
    for row in np.flatnonzero(lengths != (usual := np.bincount(lengths).argmax()))[:1]:
        raise document.error(
            line(int(row)),
            f"the history {texts[row]!r} has {lengths[row]} occasions, but others have {usual}. If "
            "a spreadsheet has dropped leading zeros, list the `occasions=` to restore them.",
        )
    symbols = np.frombuffer("".join(texts).encode("ascii", "replace"), np.uint8)
    table = np.full(256, -1, np.int8)
    table[list(b"01.")] = MISSED, CAUGHT, UNSAMPLED
    table[list(STATES.values())] = list(STATES.values())
    events = table[symbols].reshape(len(texts), -1)
    for row in np.flatnonzero((events < 0).any(axis=1))[:1]:
        raise document.error(line(int(row)), unknown_event(texts[row]))
    return events


def unknown_event(text: str) -> str:
    return f"{text!r} is not made of 0, dots, and one digit or letter for each state."
