"""Years as people write them: numbers, two digits, seasons and dates."""

import datetime
import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

YEAR_WORD = re.compile(
    r"(?<![a-z])(years?|yr|seasons?|winter|date|jahr|ann[eé]e|a[nñ]n?o|jaar|[aå]r)(?![a-z])", re.I
)
SUMMARY_WORD = re.compile(
    r"(?<![a-z])((sub)?total[es]?|sum|summe|mean|average|avg|median|all|overall|gesamt|totaal"
    r"|mittel(wert)?|moyenne|somme)(?![a-z])",
    re.I,
)
_SEASON = re.compile(r"(\D*)(\d{4}|\d\d)( ?[-/_.\u2013] ?)(\d{4}|\d\d)")


def _number(label: Any) -> float:
    if isinstance(label, str):
        return float(label) if label.isdecimal() else math.nan
    return float(label) if isinstance(label, int | float | np.number) else math.nan


def _season(label: Any) -> float:
    found = isinstance(label, str) and _SEASON.fullmatch(label)
    return float(found[2]) if found and (int(found[4]) - int(found[2])) % 100 == 1 else math.nan


def _prefixed(label: Any) -> float:
    """Such as R's X2001."""
    found = re.fullmatch(r"(?:x|y|yr|year)[ ._]?(\d{4})", str(label), re.I)
    return float(found[1]) if found else math.nan


def _date(label: Any) -> float:
    if isinstance(label, datetime.date | np.datetime64 | pd.Period):
        label = str(label.start_time if isinstance(label, pd.Period) else label)
    if found := re.fullmatch(r"(\d{4})[-/](\d\d)(?:[-/](\d\d)([ T]00:00.*)?)?", str(label)):
        return int(found[1]) + (int(found[2]) - 1 + (int(found[3] or 1) - 1) / 30.5) / 12
    return math.nan


def _year_of_date(label: Any) -> float:
    """Which of the other two parts is the month cannot be told."""
    found = re.fullmatch(r"\d\d?[-/.]\d\d?[-/.](\d{4})", str(label))
    return float(found[1]) if found else math.nan


_STYLES: tuple[Callable[[Any], float], ...] = _number, _season, _prefixed, _date, _year_of_date


def times_of(labels: Iterable[Any]) -> NDArray[np.float64]:
    """Each label in years, by the style that most of them have; NaN for one that lacks it."""
    labels = list(labels)
    style = max(_STYLES, key=lambda f: sum(not math.isnan(f(v)) for v in labels[:200]))
    times = np.array([style(label) for label in labels], float)
    if style is _year_of_date and len(set(times)) < len(set(labels)):
        return times * math.nan
    return with_centuries(times)


def with_centuries(times: NDArray[Any]) -> NDArray[Any]:
    """Two-digit years that run through 2000, in full. Any others as they are."""
    known = np.unique(times[~np.isnan(times)])
    if len(known) < 2 or known[0] < 0 or known[-1] > 99 or known[0] + 100 - known[-1] > 3:
        return times
    split = int(np.diff(known).argmax()) + 1
    if known[split] - known[split - 1] < 20 or (known[0] > 0 and split == len(known) - 1):
        return times
    return times + np.where(times >= known[split], 1900, 2000)


def are_calendar(times: NDArray[Any]) -> bool:
    return bool(len(times)) and bool(((times >= 1700) & (times <= 2200)).all())


def every_label(labels: Sequence[Any]) -> list[Any] | None:
    """Whole years or seasons from the first to the last, with none left out; None for others."""
    times = times_of(labels)
    if np.isnan(times).any() or (times % 1).any() or len(set(times)) < len(times):
        return None
    years = range(int(times.min()), int(times.max()) + 1)
    if not math.isnan(_number(labels[0])):
        return list(years)
    if not (style := _SEASON.fullmatch(str(labels[0]))) or math.isnan(_season(labels[0])):
        return None

    def written(year: int, like: str) -> str:
        return str(year).zfill(4)[-len(like) :]

    given = dict(zip(times.tolist(), labels, strict=True))
    return [
        given.get(y) or f"{style[1]}{written(y, style[2])}{style[3]}{written(y + 1, style[4])}"
        for y in years
    ]


def left_out(labels: Sequence[Any]) -> list[Any]:
    """The calendar years or seasons that are missing from among these, unless they are evenly
    spaced."""
    times = times_of(labels)
    if not are_calendar(times) or len(set(np.diff(np.sort(times)))) < 2:
        return []
    present = set(times.tolist())
    pairs = enumerate(every_label(labels) or [], int(times.min()))
    return [label for year, label in pairs if year not in present]


def disorder(labels: Sequence[Any]) -> tuple[str, bool] | None:
    """Why labels are not even steps forward in time, and whether that is surely a mistake."""
    times = times_of(labels)
    is_time = ~np.isnan(times)
    if is_time.sum() < 2 or is_time.mean() < 0.5 or abs(times[is_time]).max() > 3000:
        return None
    for i in np.flatnonzero(~is_time)[:1]:
        return f"{labels[i]!r} is not a year", bool(SUMMARY_WORD.search(str(labels[i])))
    steps, is_dated = np.diff(times), are_calendar(times)
    if not is_dated and (steps < 0).any() and set(steps[steps != 1]) == {-np.ptp(times)}:
        return None  # months or weeks that start again
    for i in np.flatnonzero(steps < 0)[:1]:
        if is_dated or (steps > 0).any():
            return f"{labels[i + 1]} comes after {labels[i]}", is_dated and bool((steps > 0).any())
        return None  # such as years before the present
    for i in np.flatnonzero(steps == 0)[:1]:
        return f"{labels[i]} is there twice", False
    for i in np.flatnonzero(steps > 1.6 * steps.min())[:1]:
        return f"there is a gap between {labels[i]} and {labels[i + 1]}", False
    return None
