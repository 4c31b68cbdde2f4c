"""Capture histories, and the summaries that models take."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_popssm.io.marrays import marray_frame

STATISTICS = ["unmarked", "marked", "released", "recaptured"]


@dataclasses.dataclass(frozen=True)
class Records:
    """A row for each set of like animals. ``found`` is the interval in which they were found dead,
    or -1; it is None if the study did not record that. ``seen`` has any states."""

    caught: NDArray[np.bool_]
    sampled: NDArray[np.bool_]
    count: NDArray[np.int64]
    lost: NDArray[np.bool_]
    group: NDArray[Any]
    covariates: pd.DataFrame
    found: NDArray[np.int64] | None = None
    seen: NDArray[np.int8] | None = None

    def __getitem__(self, rows: Any) -> "Records":
        arrays = (v[rows] for v in (self.caught, self.sampled, self.count, self.lost, self.group))
        found, seen = (None if v is None else v[rows] for v in (self.found, self.seen))
        covariates = self.covariates.iloc[rows].reset_index(drop=True)
        return Records(*arrays, covariates, found, seen)  # type: ignore[call-arg]


class CaptureHistories:
    """What `read_capture_histories` returns. ``len`` is the number of animals.

    Attributes
    ----------
    occasions : list
        Their labels.
    groups : list
        Their names, in the file's order.
    states : list
        Their digits or letters. The first is state 1.
    """

    def __init__(
        self,
        records: Records,
        occasions: Sequence[Any],
        groups: Sequence[Any],
        states: Sequence[Any] = (1,),
    ) -> None:
        self._records, self.occasions, self.groups = records, list(occasions), list(groups)
        self.states = list(states)

    @classmethod
    def _of(
        cls, seen: NDArray[np.int64], sampled: Any, lost: Any, occasions: Sequence[Any]
    ) -> "CaptureHistories":
        """From arrays with a row for each animal."""
        n, states = len(seen), list(range(1, int(seen.max()) + 1))
        arrays = seen > 0, sampled, np.ones(n, np.int64), lost, np.ones(n, object)
        records = Records(*arrays, pd.DataFrame(index=range(n)), None, seen.astype(np.int8))
        return cls(records, occasions, [1], states)

    def __len__(self) -> int:
        return int(self._records.count.sum())

    def __repr__(self) -> str:
        kind = "live" if self._records.found is None else "live-dead"
        kind = kind if len(self.states) == 1 else f"{len(self.states)}-state"
        return (
            f"CaptureHistories({len(self):,} animals, {len(self.occasions)} {kind} occasions, "
            f"groups: {self.groups}, covariates: {list(self._records.covariates)})"
        )

    def _each_animal(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(values, self._records.count, axis=0)

    @property
    def caught(self) -> NDArray[np.int64]:
        """One or zero, by animal and occasion."""
        self._need_one_state()
        return self._each_animal(self._records.caught).astype(np.int64)

    @property
    def seen(self) -> NDArray[np.int64]:
        """The number of the state, or zero, by animal and occasion.

        Live-dead pairs get one more occasion, and an animal that was found dead has a 2 at the end
        of that interval.
        """
        records = self._records
        seen = (records.caught if records.seen is None else records.seen).astype(np.int64)
        if records.found is not None:
            seen = np.pad(seen, [(0, 0), (0, 1)])
            seen[records.found >= 0, records.found[records.found >= 0] + 1] = 2
        return self._each_animal(seen)

    def fates(self) -> pd.DataFrame:
        """Live-dead pairs as `KnownFate` takes them: 10 is survival, 11 death and 00 censored."""
        if self._records.found is None:
            raise ValueError("Known fates are live-dead pairs. Read them with `live_dead=True`.")
        seen = self.seen
        for row, t in np.argwhere((seen[:, 1:] == 2) & (seen[:, :-1] != 1))[:1]:
            raise ValueError(
                f"The animal in row {row} died in interval {self.occasions[t]}, in which it was "
                "not followed. These are not known fates."
            )
        fates = np.where(seen[:, :-1] == 1, seen[:, 1:] != 2, np.nan)
        return pd.DataFrame(fates, columns=self.occasions)

    def without_states(self) -> "CaptureHistories":
        """The same captures, with all states counted as one."""
        records = dataclasses.replace(self._records, seen=None)
        return CaptureHistories(records, self.occasions, self.groups)

    def _need_one_state(self) -> None:
        if len(self.states) > 1:
            raise ValueError(
                f"These histories have the states {self.states}. Fit them with "
                "`MultistateRecapture`, or pool the states with `.without_states()`."
            )

    @property
    def sampled(self) -> NDArray[np.bool_]:
        """By animal and occasion; false where the file has a dot."""
        return self._each_animal(self._records.sampled)

    @property
    def lost(self) -> NDArray[np.bool_]:
        """Whether each animal was not released after its last capture."""
        return self._each_animal(self._records.lost)

    @property
    def group(self) -> NDArray[Any]:
        """Each animal's group."""
        return self._each_animal(self._records.group)

    @property
    def covariates(self) -> pd.DataFrame:
        """A row for each animal."""
        rows = self._each_animal(np.arange(len(self._records.count)))
        return self._records.covariates.iloc[rows].reset_index(drop=True)

    def _members(self, group: Any) -> NDArray[np.bool_]:
        wanted = group if isinstance(group, list) else [group]
        for name in wanted:
            if name not in self.groups:
                raise ValueError(f"There is no group {name!r}, only {self.groups}.")
        return pd.Series(self._records.group).isin(wanted).to_numpy()

    def select(self, group: Any) -> "CaptureHistories":
        """The animals of one group, or of a list of groups."""
        records = self._records[self._members(group)]
        return CaptureHistories(
            records, self.occasions, group if isinstance(group, list) else [group], self.states
        )

    def _poolable(self, group: Any, warn: bool = True) -> Records:
        self._need_one_state()
        records = self._records if group is None else self.select(group)._records
        if not records.sampled.all():
            if records.found is not None and (records.sampled == records.caught).all():
                raise ValueError("No living animal was sought after ringing. Use `.recoveries()`.")
            at_risk = np.maximum.accumulate(records.caught, axis=1) & ~records.caught
            mixed = (at_risk & ~records.sampled).any(axis=0) & records.sampled.any(axis=0)
            for j in np.flatnonzero(mixed)[:1]:
                raise ValueError(
                    f"Occasion {self.occasions[j]} was sampled for some of these animals and not "
                    "for others, so they cannot be pooled. Take a `group` at a time, or use "
                    "`IndividualCormackJollySeber`."
                )
            skipped = [self.occasions[j] for j in np.flatnonzero(~records.sampled.any(axis=0))]
            if skipped and warn:
                warnings.warn(
                    f"A summary cannot show that occasions {skipped} were not sampled. Give them a "
                    "capture probability of zero, or fit the histories themselves.",
                    stacklevel=3,
                )
        return records

    def _tally(self, records: Records, kept: Any = None) -> pd.DataFrame:
        """The m-array of all releases, or of those that ``kept(row, is_first)`` allows."""
        k, (rows, when) = len(self.occasions), np.nonzero(records.caught)
        again = np.append(rows[1:] == rows[:-1], False)
        columns = np.where(again, np.roll(when, -1) - 1, k - 1)
        released = again | ~records.lost[rows]
        released &= True if kept is None else kept(rows, ~np.roll(again, 1))
        cells = np.bincount(when * k + columns, records.count[rows] * released, k * k)
        return marray_frame(cells.reshape(k, k)[:-1], self.occasions[:-1], self.occasions[1:])

    def marray(self, group: Any = None) -> pd.DataFrame:
        """Live recaptures, for `CormackJollySeber`: of all animals, or of a group or list of
        them."""
        return self._tally(self._poolable(group))

    def marrays_by_age(self, young: Any) -> dict[str, pd.DataFrame]:
        """The m-arrays ``"young"`` and ``"adult"``, given the group or groups marked as young.

        An animal is young at its first release only; its later releases count as an adult's.
        """
        records, is_young = self._poolable(None), self._members(young)
        return {
            "young": self._tally(records, lambda rows, first: is_young[rows] & first),
            "adult": self._tally(records, lambda rows, first: ~(is_young[rows] & first)),
        }

    def recoveries(self, group: Any = None) -> pd.DataFrame:
        """Animals found dead, by occasion of marking, for `RingRecovery`."""
        records = self._records if group is None else self.select(group)._records
        k = len(self.occasions)
        if records.found is None:
            raise ValueError(
                "These were read as live captures. Read live-dead pairs with `live_dead=True`, and "
                "a column for each year, marked at ringing and at death, with "
                "`dead_recoveries=True`."
            )
        if records.lost.any():
            raise ValueError("Some animals were not released, which a recovery array cannot show.")
        places = records.caught.argmax(axis=1) * (k + 1) + records.found % (k + 1)
        cells = np.bincount(places, records.count, k * (k + 1)).reshape(k, k + 1)
        return marray_frame(cells, self.occasions, self.occasions)

    def jolly_seber_statistics(self, group: Any = None) -> pd.DataFrame:
        """By occasion: the ``unmarked`` and ``marked`` animals caught, those ``released``, and how
        many of those were ever ``recaptured``."""
        return self._statistics(self._poolable(group))

    def _statistics(self, records: Records) -> pd.DataFrame:
        k = len(self.occasions)
        first, last = records.caught.argmax(axis=1), k - 1 - records.caught[:, ::-1].argmax(axis=1)
        caught, unmarked = records.count @ records.caught, np.bincount(first, records.count, k)
        lost, ended = (np.bincount(last, records.count * w, k) for w in (records.lost, 1))
        columns = np.column_stack([unmarked, caught - unmarked, caught - lost, caught - ended])
        return pd.DataFrame(
            columns.astype(np.int64), pd.Index(self.occasions, name="occasion"), STATISTICS
        )
