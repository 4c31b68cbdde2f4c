"""Encounter histories as likelihoods take them, whether from a file or from an array."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.distributions.tables import (
    OR_PLAIN,
    are_counts,
    between,
    check_years,
    column,
    data_table,
)
from pymc_popssm.dynamics.arrays import digits
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.io.histories import CaptureHistories

_LAYOUT = "a row for each animal, and a column for each of two or more occasions"


@dataclasses.dataclass(frozen=True)
class Encounters:
    """The arrays have a row for each animal. ``rows`` says which of the user's each came from."""

    seen: NDArray[np.int64]
    sampled: NDArray[np.bool_]
    lost: NDArray[np.bool_]
    rows: NDArray[np.int64]
    n_rows: int
    occasions: list[Any]
    #: For live-dead pairs: when living animals were sought. The dead may be found at any time.
    live_effort: NDArray[np.bool_] | None = None
    #: The labels of the user's rows, if they have any.
    animals: Dim | None = None

    @classmethod
    def of(
        cls,
        name: str,
        observed: Any,
        counts: Any = None,
        lost: Any = None,
        dims: Any = None,
        model: Any = None,
    ) -> "Encounters":
        if not isinstance(observed, CaptureHistories):
            # With counts, the model's dims are those of the animals and not of the rows.
            table = data_table(name, observed, _LAYOUT, dims if counts is None else None, model)
            return cls._of_table(name, *table, counts, lost)
        if counts is not None or lost is not None:
            raise ValueError(
                f"{name!r}: histories that were read have their own counts and losses."
            )
        n, seen, sampled = len(observed), observed.seen, observed.sampled
        if seen.shape == sampled.shape:
            return cls(seen, sampled, observed.lost, np.arange(n), n, observed.occasions)
        arrays = seen, np.ones(seen.shape, bool), observed.lost, np.arange(n)
        return cls(*arrays, n, [*observed.occasions, "the end"], np.pad(sampled, [(0, 0), (0, 1)]))

    @classmethod
    def alive(cls, histories: CaptureHistories) -> "Encounters":
        """The live captures alone, of histories that have one state."""
        n, arrays = len(histories), (histories.caught, histories.sampled, histories.lost)
        return cls(*arrays, np.arange(n), n, histories.occasions)

    @classmethod
    def _of_table(
        cls, name: str, values: Any, axes: list[Dim | None], counts: Any, lost: Any
    ) -> "Encounters":
        (n, k), (animals, columns) = values.shape, axes
        if k < 2:
            raise ValueError(f"{name!r} has shape {values.shape}, but needs {_LAYOUT}.")
        seen = np.where(np.isnan(values), 0, values)
        occasions = list(range(k) if columns is None else columns.labels)
        if not are_counts(seen).all():
            row, t = np.argwhere(~are_counts(seen))[0]
            raise ValueError(
                f"{name!r}: the animal in row {row} has {digits(values[row, t])} at "
                f"occasion {occasions[t]}, which is not a whole number from zero up."
            )
        is_caught = seen.any(axis=1)
        if not is_caught.all():
            raise ValueError(f"{name!r}: the animal in row {is_caught.argmin()} was never caught.")
        counts = column(f"`counts` of {name!r}", counts, animals)
        counts = np.ones(n) if counts is None else np.asarray(counts, dtype=float)
        if counts.shape != (n,) or not are_counts(counts).all() or not counts.any():
            raise ValueError(
                f"{name!r}: `counts` must be a number of animals for each of {n} rows."
            )
        lost = column(f"`lost` of {name!r}", lost, animals)
        lost = np.zeros(n, bool) if lost is None else np.asarray(lost)
        if lost.shape != (n,) or not np.isin(lost, (0, 1)).all():
            raise ValueError(f"{name!r}: `lost` must be true or false for each of {n} rows.")
        rows = np.repeat(np.arange(n), counts.astype(int))
        arrays = seen.astype(np.int64)[rows], ~np.isnan(values)[rows], lost[rows] > 0, rows
        return cls(*arrays, n, occasions, animals=animals)

    def check_steps(self, name: str) -> None:
        remedy = "Give each year a column, with NaN if it had no effort, as `.reindex` does."
        check_years(repr(name), self.occasions, f"{remedy} {OR_PLAIN}")

    @property
    def by_occasion(self) -> list[Dim | None]:
        """The dims of a rate for each row and occasion."""
        is_labelled = self.occasions != list(range(len(self.occasions)))
        return [
            self.animals,
            Dim("occasion", self.occasions, borrowed=True) if is_labelled else None,
        ]

    @property
    def by_interval(self) -> list[Dim | None]:
        return [self.animals, between(self.by_occasion[1])]

    @property
    def is_repeated(self) -> bool:
        return not np.array_equal(self.rows, np.arange(self.n_rows))

    @property
    def first(self) -> NDArray[np.int64]:
        return (self.seen > 0).argmax(axis=1)

    @property
    def end(self) -> NDArray[np.int64]:
        """The last occasion at which each animal could have been seen."""
        return self.seen.shape[1] - 1 - self.lost * (self.seen[:, ::-1] > 0).argmax(axis=1)

    def describe(self, animal: int, occasion: int) -> str:
        return f"the animal in row {self.rows[animal]} at occasion {self.occasions[occasion]}"


def distinct(*arrays: NDArray[Any]) -> tuple[Any, Any, Any]:
    """Animals that stand for all with the same rows of these arrays; each animal's place among
    them; and how many each is."""
    table = np.column_stack(arrays).astype(np.int16)
    keys = np.ascontiguousarray(table).view(f"V{2 * table.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True, return_counts=True)[1:]
