"""Capture histories, and the summaries that models take."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

STATISTICS = ["unmarked", "marked", "released", "recaptured"]


def marray_frame(cells: Any, releases: Any, intervals: Any, sampled: Any = True) -> pd.DataFrame:
    """An interval that ends in no effort has a column of NaN."""
    cells = cells.astype(np.int64) if np.all(sampled) else np.where([*sampled, 1], cells, np.nan)
    return pd.DataFrame(cells, pd.Index(releases, name="released"), [*intervals, "never"])


@dataclasses.dataclass(frozen=True)
class HistoryRows:
    """A row for each set of like animals. ``found`` is the interval in which they were found dead,
    or -1; it is None if the study did not record that."""

    seen: np.ndarray
    sampled: np.ndarray
    count: np.ndarray
    lost: np.ndarray
    group: np.ndarray
    covariates: pd.DataFrame
    found: np.ndarray | None = None

    def __getitem__(self, rows: Any) -> "HistoryRows":
        return HistoryRows(*(v if v is None else v[rows] for v in vars(self).values()))  # type: ignore[arg-type]

    @property
    def caught(self) -> np.ndarray:
        return self.seen > 0


@dataclasses.dataclass(eq=False, repr=False)
class CaptureHistories:
    """What `read_capture_histories` returns. ``len`` is the number of animals.

    ``occasions``, ``groups`` and ``states`` list their labels. The first of ``states`` is state 1.
    """

    _records: HistoryRows
    occasions: list[Any]
    groups: list[Any]
    states: list[Any]
    _periods: list[Any] | None = None
    _source: str = "from arrays"

    @classmethod
    def _of(cls, seen: Any, sampled: Any, lost: Any, occasions: Any) -> "CaptureHistories":
        """From arrays with a row for each animal."""
        ones, covariates = np.ones(len(seen), np.int64), pd.DataFrame(index=range(len(seen)))
        records = HistoryRows(seen.astype(np.int8), sampled, ones, lost, ones, covariates)
        return cls(records, list(occasions), [1], list(range(1, seen.max() + 1)))

    def __len__(self) -> int:
        return int(self._records.count.sum())

    def __repr__(self) -> str:
        kind = "live" if self._records.found is None else "live-dead"
        kind = kind if len(self.states) == 1 else f"{len(self.states)}-state"
        sizes = f"{len(self):,} animals, {len(self.occasions)} {kind} occasions"
        kept = f"groups: {self.groups}, covariates: {list(self._records.covariates)}"
        return f"CaptureHistories({sizes}, {kept}; {self._source})"

    def _each_animal(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, self._records.count, axis=0)

    @property
    def caught(self) -> np.ndarray:
        """One or zero, by animal and occasion."""
        self._need_one_state()
        return self._each_animal(self._records.caught).astype(np.int64)

    @property
    def seen(self) -> np.ndarray:
        """The number of the state, or zero, by animal and occasion. Live-dead pairs get one more
        occasion, and an animal that was found dead has a 2 at the end of that interval."""
        records, seen = self._records, self._records.seen.astype(np.int64)
        if records.found is not None:
            seen = np.pad(seen, [(0, 0), (0, 1)])
            seen[records.found >= 0, records.found[records.found >= 0] + 1] = 2
        return self._each_animal(seen)

    def fates(self) -> pd.DataFrame:
        """Live-dead pairs as `KnownFate` takes them: 10 is survival, 11 death and 00 censored."""
        if self._records.found is None:
            raise ValueError("Known fates are live-dead pairs. Read them with `live_dead=True`.")
        seen = self.seen
        is_unknown = ((seen[:, 1:] == 2) & (seen[:, :-1] != 1)).any(axis=1)
        if is_unknown.any():
            raise ValueError(f"The animal in row {is_unknown.argmax()} died while not followed.")
        fates = np.where(seen[:, :-1] == 1, seen[:, 1:] != 2, np.nan)
        return pd.DataFrame(fates, columns=self.occasions)

    def without_states(self) -> "CaptureHistories":
        """The same captures, with all states counted as one."""
        records = dataclasses.replace(self._records, seen=self._records.caught.astype(np.int8))
        return dataclasses.replace(self, _records=records, states=[1])

    @property
    def sessions(self) -> list[int]:
        """The number of secondary occasions in each primary period of a robust design."""
        return np.bincount(pd.factorize(pd.Series(self._periods or self.occasions))[0]).tolist()

    def primary(self) -> "CaptureHistories":
        """The same captures, with each primary period as one occasion."""
        self._need_one_state()
        starts, old = np.cumsum([0, *self.sessions[:-1]]), self._records
        seen, sampled = (np.maximum.reduceat(v, starts, axis=1) for v in (old.seen, old.sampled))
        records = dataclasses.replace(old, seen=seen, sampled=sampled)
        labels = [*dict.fromkeys(self._periods or self.occasions)]
        return dataclasses.replace(self, _records=records, occasions=labels, _periods=None)

    def by_period(self) -> dict[Any, "CaptureHistories"]:
        """Each primary period that had effort, with the animals that were caught in it."""
        found, old, ends = {}, self._records, np.cumsum(self.sessions)
        labels = dict.fromkeys(self._periods or self.occasions)
        for label, start, end in zip(labels, ends - self.sessions, ends, strict=True):
            seen, sampled = old.seen[:, start:end], old.sampled[:, start:end]
            lost = old.lost & ~old.caught[:, end:].any(axis=1)
            records = dataclasses.replace(old, seen=seen, sampled=sampled, lost=lost)
            if sampled.any():
                own = records[seen.any(axis=1)], self.occasions[start:end]
                found[label] = CaptureHistories(*own, self.groups, self.states, None, self._source)
        return found

    def _need_one_state(self) -> None:
        if len(self.states) > 1:
            remedy = "Use `MultistateRecapture`, or pool them with `.without_states()`."
            raise ValueError(f"These histories have the states {self.states}. {remedy}")

    @property
    def sampled(self) -> np.ndarray:
        """By animal and occasion; false where the file has a dot."""
        return self._each_animal(self._records.sampled)

    @property
    def lost(self) -> np.ndarray:
        """Whether each animal was not released after its last capture."""
        return self._each_animal(self._records.lost)

    @property
    def group(self) -> np.ndarray:
        """Each animal's group."""
        return self._each_animal(self._records.group)

    @property
    def covariates(self) -> pd.DataFrame:
        """A row for each animal."""
        rows = self._each_animal(np.arange(len(self._records.count)))
        return self._records.covariates.iloc[rows].reset_index(drop=True)

    def select(self, group: Any) -> "CaptureHistories":
        """The animals of one group, or of a list of groups."""
        kept = group if isinstance(group, list) else [group]
        if not set(kept) <= set(self.groups):
            raise ValueError(f"There is no group {group!r}, only {self.groups}.")
        records = self._records[pd.Series(self._records.group).isin(kept).to_numpy()]
        return dataclasses.replace(self, _records=records, groups=kept)

    def _poolable(self, group: Any) -> HistoryRows:
        self._need_one_state()
        records = self._records if group is None else self.select(group)._records
        if records.found is not None and (records.sampled == records.caught).all():
            raise ValueError("No living animal was sought after ringing. Use `.recoveries()`.")
        at_risk = np.maximum.accumulate(records.caught, axis=1) & ~records.caught
        mixed = (at_risk & ~records.sampled).any(axis=0) & records.sampled.any(axis=0)
        if mixed.any():
            why = "was sampled for some animals only. Take one `group`, or fit the histories."
            raise ValueError(f"Occasion {self.occasions[mixed.argmax()]} {why}")
        return records

    def _tally(self, records: HistoryRows, first_only: bool = False) -> pd.DataFrame:
        """The m-array of all releases, or of each animal's first."""
        k, (rows, when) = len(self.occasions), np.nonzero(records.caught)
        again = np.append(rows[1:] == rows[:-1], False)
        columns = np.where(again, np.roll(when, -1) - 1, k - 1)
        released = (again | ~records.lost[rows]) & ~(first_only & np.roll(again, 1))
        cells = np.bincount(when * k + columns, records.count[rows] * released, k * k)
        labels = self.occasions[:-1], self.occasions[1:]
        return marray_frame(cells.reshape(k, k)[:-1], *labels, records.sampled.any(axis=0)[1:])

    def marray(self, group: Any = None) -> pd.DataFrame:
        """Live recaptures of all, or of some groups, for `CormackJollySeber`. NaN is no effort."""
        return self._tally(self._poolable(group))

    def marrays_by_age(self, young: Any) -> dict[str, pd.DataFrame]:
        """The m-arrays ``"young"`` and ``"adult"``, given the group or groups marked as young.

        An animal is young at its first release only; its later releases count as an adult's.
        """
        every, first = self.marray(), self._tally(self._poolable(young), first_only=True)
        adult = every.sub(first.fillna(0)).astype(every.dtypes)
        return {"young": every - adult, "adult": adult}

    def recoveries(self, group: Any = None) -> pd.DataFrame:
        """Animals found dead, by occasion of marking, for `RingRecovery`."""
        records = self._records if group is None else self.select(group)._records
        k = len(self.occasions)
        if records.found is None:
            raise ValueError("Read recoveries with `live_dead=True` or `dead_recoveries=True`.")
        if records.lost.any():
            raise ValueError("Some animals were not released, which a recovery array cannot show.")
        places = records.caught.argmax(axis=1) * (k + 1) + records.found % (k + 1)
        cells = np.bincount(places, records.count, k * (k + 1)).reshape(k, k + 1)
        return marray_frame(cells, self.occasions, self.occasions)

    def jolly_seber_statistics(self, group: Any = None) -> pd.DataFrame:
        """By occasion: the ``unmarked`` and ``marked`` animals caught, those ``released``, and how
        many of those were ever ``recaptured``."""
        records = self._poolable(group)
        if not records.sampled.any(axis=0).all():
            raise ValueError("These cannot show an occasion with no effort. Pass the histories.")
        return self._statistics(records)

    def _statistics(self, records: HistoryRows) -> pd.DataFrame:
        k = len(self.occasions)
        first, last = records.caught.argmax(axis=1), k - 1 - records.caught[:, ::-1].argmax(axis=1)
        caught, unmarked = records.count @ records.caught, np.bincount(first, records.count, k)
        lost, ended = (np.bincount(last, records.count * w, k) for w in (records.lost, 1))
        columns = np.column_stack([unmarked, caught - unmarked, caught - lost, caught - ended])
        index = pd.Index(self.occasions, name="occasion")
        return pd.DataFrame(columns.astype(np.int64), index, STATISTICS)
