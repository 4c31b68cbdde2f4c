"""Read a grid's cells as numbers, in whichever way the file writes them."""

import functools
import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.io.grid import Grid

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    ".",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "\u2212",
}
_SPACES = " '\u2019\u00a0\u2009\u202f"


@functools.cache
def _pattern(decimal: str) -> re.Pattern[str]:
    marks = re.escape(_SPACES + ",."[decimal == ","])
    grouped = rf"[1-9]\d{{0,2}}(?:[{marks}]\d{{2,3}})*[{marks}]\d{{3}}"
    fraction = rf"(?:{re.escape(decimal)}(\d*))?"
    return re.compile(rf"([-+]?)({grouped}|\d*){fraction}([eE][-+]?\d+)?", re.ASCII)


def parse(value: Any, decimal: str) -> float:
    """NaN if the value is not a number that is written with this decimal mark."""
    if not isinstance(value, str):
        return float(value) if isinstance(value, int | float | np.number | np.bool_) else math.nan
    if value.isascii() and value.isdigit():
        return float(value)
    match = _pattern(decimal).fullmatch(value.replace("\u2212", "-").replace("\u2013", "-"))
    if match is None or not (match[2] or match[3]):
        return math.nan
    return float(f"{match[1]}{re.sub('[^0-9]', '', match[2])}.{match[3] or 0}{match[4] or ''}")


class Numbers:
    """For each of a grid's values: ``number``, which is NaN for any other, and ``is_missing``."""

    def __init__(
        self, grid: Grid, decimal: str | None = None, missing: Collection[Any] = ()
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}.")
        self._grid, self._decimal = grid, decimal
        self._readings = {m: np.array([parse(v, m) for v in grid.values]) for m in ".,"}
        words = _MISSING | {str(mark).strip().lower() for mark in missing}
        self.is_missing = np.array([str(v).lower() in words for v in grid.values])
        for readings in self._readings.values():
            self.is_missing |= np.isin(readings, [parse(mark, ".") for mark in missing])
        dot, comma = (np.where(self.is_missing, np.nan, self._readings[mark]) for mark in ".,")
        self._readings = {".": dot, ",": comma}
        self.is_number = ~np.isnan(dot) | ~np.isnan(comma)
        self._only = {".": ~np.isnan(dot) & np.isnan(comma), ",": np.isnan(dot) & ~np.isnan(comma)}
        self._unclear = abs(dot - comma) > 0

    def is_text(self, codes: NDArray[np.int64]) -> NDArray[np.bool_]:
        return ~(self.is_number | self.is_missing)[codes]

    def _mark(self, codes: NDArray[np.int64]) -> str | None:
        """The decimal mark that a column shows, or else that the whole file does."""
        for cells in (codes, self._grid.codes):
            if len(shown := [mark for mark, only in self._only.items() if only[cells].any()]) == 1:
                return shown[0]
        return "." if self._grid.separator == "," and not shown else None

    def column(self, index: int, advice: str = "") -> NDArray[np.float64]:
        """A column that must hold only numbers and missing values."""
        grid, codes = self._grid, self._grid.codes[:, index]
        where = f"in column {grid.names[index]!r}" if grid.names else f"in column {index + 1}"
        mark = self._decimal or (self._mark(codes) if self._needs_mark(codes) else ".")
        if mark is None:
            row = int((self._unclear | self._only[","])[codes].argmax())
            raise grid.document.doubt(
                int(grid.lines[row]),
                f"the mark in {grid.values[codes[row]]!r}, {where}, could be for decimals or for "
                "thousands",
                {"a file of decimal points": "decimal='.'", "one of decimal commas": "decimal=','"},
            )
        values = self._readings[mark][codes]
        for row in np.flatnonzero(~np.isfinite(values) & ~self.is_missing[codes])[:1]:
            raise grid.error(row, f"{grid.values[codes[row]]!r}, {where}, is not a number.{advice}")
        return values

    def _needs_mark(self, codes: NDArray[np.int64]) -> bool:
        return bool((self._unclear | self._only[","])[codes].any())

    def typed(self, index: int, advice: str = "") -> NDArray[Any]:
        """Integers, reals or text, whichever the column holds. Text has None for a missing
        value."""
        codes = self._grid.codes[:, index]
        if self.is_text(codes).sum() > self.is_number[codes].sum():
            return self.labels(index)
        values = self.column(index, advice)
        return (
            values.astype(np.int64) if ((values % 1 == 0) & (abs(values) < 2**53)).all() else values
        )

    def identities(self, index: int, advice: str = "") -> NDArray[Any]:
        """As `typed`, but as text if a number would lose the leading zeros of a ring or a code."""
        words = self._grid.text(np.unique(self._grid.codes[:, index]))
        is_padded = any(re.fullmatch(r"0\d{2,}", word) for word in words)
        return self.labels(index) if is_padded else self.typed(index, advice)

    def labels(self, index: int) -> NDArray[np.object_]:
        present, places = np.unique(self._grid.codes[:, index], return_inverse=True)
        words = np.array(self._grid.text(present), object)
        words[self.is_missing[present]] = None
        return words[places]
