"""Find totals and means among a table's years, regions or columns."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_popssm.io.grid import Grid
from pymc_popssm.io.years import SUMMARY_WORD, times_of

_SUMMARY = re.compile(
    rf"(grand )?{SUMMARY_WORD.pattern}([ _](of )?(all )?(sites|regions|areas|years))?:?", re.I
)


class Totals:
    """``choice`` is what the user said to do with them, if anything."""

    def __init__(self, grid: Grid, choice: str | None) -> None:
        if choice not in (None, "drop", "keep"):
            raise ValueError(f"`totals` must be 'drop' or 'keep', not {choice!r}.")
        self._grid, self._choice = grid, choice

    def _drops(self, label: Any, line: int | None, kept_as: str | None) -> bool:
        document = self._grid.document
        if self._choice == "drop":
            document.set_aside(f"{label!r}, as a total")
        elif self._choice is None or kept_as is None:
            readings = {"one": "totals='drop'"} | ({kept_as: "totals='keep'"} if kept_as else {})
            raise document.doubt(line, f"{label!r} seems to be a total or a mean", readings)
        return self._choice == "drop"

    def among_years(self, column: int) -> None:
        """Drop or refuse such rows of the grid."""
        grid = self._grid
        present = np.unique(grid.codes[:, column])
        words = grid.text(present)
        is_other = np.isnan(times_of(words))
        for code, word in zip(present[is_other], np.array(words)[is_other].tolist(), strict=True):
            if _SUMMARY.fullmatch(word) or (is_other.mean() < 0.5 and SUMMARY_WORD.search(word)):
                rows = grid.codes[:, column] == code
                line, kept_as = int(grid.lines[rows.argmax()]), "data" if is_other.all() else None
                if not rows.all() and self._drops(word, line, kept_as):
                    grid.keep_rows(~rows)

    def among_columns(self, columns: NDArray[np.int64]) -> None:
        """The same for these columns, which stand among years."""
        grid = self._grid
        for i in columns[::-1]:
            if SUMMARY_WORD.search(grid.names[i]) and self._drops(
                grid.names[i], grid.header_line, None
            ):
                grid.codes = np.delete(grid.codes, i, axis=1)
                del grid.names[i]

    def among_regions(self, table: pd.DataFrame, row_of: Callable[[int], Any]) -> list[Any]:
        """The columns to drop. ``row_of`` gives the row of the grid that named each."""
        found = _adding_up(table, needs_word=False)
        found += [
            i for i, name in enumerate(table) if _SUMMARY.fullmatch(name) and table.shape[1] > 2
        ]
        return [
            table.columns[i]
            for i in sorted(set(found))
            if self._drops(table.columns[i], int(self._grid.lines[row_of(i)]), "a region")
        ]

    def among_values(self, table: pd.DataFrame) -> list[Any]:
        """As `among_regions`. A total beside its parts may well be wanted, so it only warns."""
        names = list(table.columns[_adding_up(table, needs_word=True)])
        if names and self._choice is None:
            self._grid.document.warn(
                f"{names} is the total or the mean of the other columns, and not a region of its "
                "own. Pass `totals='drop'` or `totals='keep'`."
            )
        return [name for name in names if self._choice and self._drops(name, None, "data")]


def _adding_up(table: pd.DataFrame, needs_word: bool) -> list[int]:
    """The columns that are the sum or the mean of two or more others."""
    numeric = np.flatnonzero([kind.kind in "if" for kind in table.dtypes])
    cells = table.iloc[:, numeric].to_numpy(float)
    is_named = np.array([bool(SUMMARY_WORD.search(str(v))) for v in table.columns[numeric]], bool)
    found, sums = [], np.nansum(cells[:, ~is_named], axis=1)
    n_parts = np.isfinite(cells[:, ~is_named]).sum(axis=1).clip(1)
    for i in np.flatnonzero(is_named) if (~is_named).sum() > 1 else ():
        gaps = abs(cells[:, i] - np.array([sums, sums / n_parts]))[:, ~np.isnan(cells[:, i])]
        rounding = 0.5 if (cells[:, i] % 1 == 0).all() else 0.05
        if gaps.size and (gaps.max(axis=1) <= [1e-6, rounding + 1e-6]).any():
            found.append(numeric[i])
    if not needs_word and (~is_named).sum() > 2:
        for i in np.flatnonzero(~is_named)[[0, -1]]:
            rest = sums - np.nan_to_num(cells[:, i])
            is_shared = (np.nan_to_num(cells[:, ~is_named]) > 0).sum(axis=1) > 2
            # Small counts add up by chance.
            if (rest == cells[:, i]).all() and np.log1p(abs(rest[is_shared])).sum() > 9:
                found.append(numeric[i])
    return found
