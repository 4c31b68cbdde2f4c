"""Tell a model's time axis from a series that merely lies on a line.

Releases of 10, 20, 30 and 40 are as straight as the years are, so the values alone settle nothing.
A straight series is time if it is the calendar itself, or if its name says so. One with no name is
time if it is centred, as no amount can be; or if it counts the years from the first, and is
multiplied by a regression coefficient.
"""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.io.years import are_calendar

Array = NDArray[Any]

_TIME_WORDS = {"t", "time", "trend", "year", "years", "yr", "yrs"}
_SCALING_WORDS = {"c", "s", "z", "sc", "std", "scaled", "idx", "index", "sq", "squared"}
_SCALING_WORDS |= {"centred", "centered", "standardised", "standardized", "norm", "normalized"}
_SCALING_WORDS |= {"normalised", "cov", "covariate", "data", "num", "values"}
#: Two or three numbers lie on a line too easily.
_FEWEST_YEARS = 4
_ROUNDING = 1e-9


@dataclasses.dataclass(frozen=True)
class TimeAxis:
    """A population's ``years``, and the ``names`` of its dims of years and intervals."""

    years: Sequence[Any]
    names: Sequence[str]

    def includes(self, values: Array, name: str | None, has_coefficient: bool) -> bool:
        """Whether a vector by year or by interval is time, shifted or scaled, or its square."""
        values = values.astype(float)
        if len(values) < 2 or not np.isfinite(values).all():
            return False
        if self._is_calendar(values):
            return True
        lines = [x for x in (values, *_roots(values)) if _is_straight(x)]
        if name is not None:
            return bool(lines) and self._is_name(name)
        return any(self._counts_years(x, has_coefficient) for x in lines)

    def _calendar(self) -> Array | None:
        years = np.asarray(self.years)
        return years if years.dtype.kind in "iuf" and are_calendar(years) else None

    def _is_calendar(self, values: Array) -> bool:
        years = self._calendar()
        if years is None or not _is_straight(values):
            return False
        return any(np.array_equal(values, each) for each in (years, years[:-1], years[1:]))

    def _is_name(self, name: str) -> bool:
        parts = re.findall("^[zc](?=year|time)|[A-Z]?[a-z]+|[A-Z]+", name.rpartition("::")[2])
        words = {part.lower() for part in parts} - _SCALING_WORDS
        return bool(words) and words <= _TIME_WORDS | {dim.lower() for dim in self.names}

    def _counts_years(self, line: Array, has_coefficient: bool) -> bool:
        years = self._calendar()
        gap = 1 if years is None else years[1] - years[0]
        step = (line[-1] - line[0]) / (len(line) - 1)
        if len(line) < _FEWEST_YEARS or not 0 < step <= max(gap, 1) + _ROUNDING:
            return False  # years are divided to scale them, and never multiplied or reversed
        zero = -line[0] / step  # the row at which the line is zero
        if _ROUNDING < zero < len(line) - 1 - _ROUNDING:
            return True
        is_near = -2 - _ROUNDING <= zero <= len(line) + _ROUNDING
        origins = [] if years is None else (years[:2] + zero * gap) / 10
        is_decade = any(abs(origin - round(origin)) < 1e-6 for origin in origins)
        return has_coefficient and (is_near or is_decade)


def _is_straight(values: Array) -> bool:
    tolerance = _ROUNDING * abs(values).max()
    return abs(values[-1] - values[0]) > tolerance and (abs(np.diff(values, 2)) <= tolerance).all()


def _roots(values: Array) -> list[Array]:
    """The rising series whose squares these may be."""
    if len(values) <= _FEWEST_YEARS or (values < 0).any():
        return []
    rows, lowest = np.arange(len(values)), values.argmin()
    return [np.sqrt(values) * np.where(rows < turn, -1, 1) for turn in (lowest, lowest + 1)]


def carried_on(past: Array, ahead: int) -> Array:
    """A line or a parabola along the first axis, so many steps after its end."""
    past = past.astype(float)
    bend = np.diff(past[-3:], 2, axis=0).sum(axis=0)
    return past[-1] + ahead * (past[-1] - past[-2]) + ahead * (ahead + 1) / 2 * bend
