"""Encounter histories as likelihoods take them, whether from a file or from an array."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.distributions.tables import OR_PLAIN, between, check_years, column, labelled_table
from pymc_popssm.dynamics.arrays import digits
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.io.histories import CaptureHistories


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
        if isinstance(observed, CaptureHistories):
            if counts is not None or lost is not None:
                raise ValueError(
                    f"{name!r}: histories that were read have their own counts and losses."
                )
            n, seen, sampled = len(observed), observed.seen, observed.sampled
            if seen.shape == sampled.shape:
                return cls(seen, sampled, observed.lost, np.arange(n), n, observed.occasions)
            arrays = seen, np.ones(seen.shape, bool), observed.lost, np.arange(n)
            return cls(
                *arrays, n, [*observed.occasions, "the end"], np.pad(sampled, [(0, 0), (0, 1)])
            )
        layout = "a row for each animal, and a column for each of two or more occasions"
        # With counts, the model's dims are those of the animals and not of the rows.
        observed, axes = labelled_table(name, observed, dims if counts is None else None, model)
        animals, columns = [*axes, None, None][:2]
        counts = column(f"`counts` of {name!r}", counts, animals)
        lost = column(f"`lost` of {name!r}", lost, animals)
        try:
            values = np.asarray(observed, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"{name!r} must be a table of numbers, with {layout}.") from None
        if values.ndim != 2 or values.shape[1] < 2 or not len(values):
            raise ValueError(f"{name!r} has shape {values.shape}, but needs {layout}.")
        n, seen = len(values), np.nan_to_num(values, posinf=-1)
        occasions = list(range(values.shape[1]) if columns is None else columns.labels)
        for row, t in np.argwhere((seen < 0) | (seen % 1 > 0))[:1]:
            raise ValueError(
                f"{name!r}: the animal in row {row} has {digits(values[row, t])} at "
                f"occasion {occasions[t]}, which is not a whole number from zero up."
            )
        for row in np.flatnonzero(~seen.any(axis=1))[:1]:
            raise ValueError(f"{name!r}: the animal in row {row} was never caught.")
        counts = np.ones(n) if counts is None else np.asarray(counts, dtype=float)
        if (
            counts.shape != (n,)
            or not ((counts >= 0) & (counts % 1 == 0)).all()
            or not counts.any()
        ):
            raise ValueError(
                f"{name!r}: `counts` must be a number of animals for each of {n} rows."
            )
        lost = np.zeros(n, bool) if lost is None else np.asarray(lost)
        if lost.shape != (n,) or not np.isin(lost, (0, 1)).all():
            raise ValueError(f"{name!r}: `lost` must be true or false for each of {n} rows.")
        rows = np.repeat(np.arange(n), counts.astype(int))
        sampled = ~np.isnan(values)[rows]
        arrays = seen.astype(np.int64)[rows], sampled, lost[rows] > 0, rows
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
