"""Years as people write them: numbers, two digits, seasons and dates."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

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
    is_digits = isinstance(label, str) and label.isdecimal()
    return float(label) if is_digits or isinstance(label, int | float | np.number) else np.nan


def _season(label: Any) -> float:
    found = isinstance(label, str) and _SEASON.fullmatch(label)
    return float(found[2]) if found and (int(found[4]) - int(found[2])) % 100 == 1 else np.nan


def _date(label: Any) -> float:
    """Months are all equally long, so that monthly dates are even steps."""
    label = label.start_time if isinstance(label, pd.Period) else label
    if not re.fullmatch(r"\d{4}[-/]\d\d([-/]\d\d([ T]00:00.*)?)?", str(label)):
        return np.nan
    date = pd.to_datetime(str(label), format="ISO8601", errors="coerce")
    return date.year + (date.month - 1 + (date.day - 1) / date.days_in_month) / 12


def _written_year(label: Any) -> float:
    """R's X2001; or the year of a date in which the month could be either of the other parts."""
    before = r"(?:x|y|yr|year)[ ._]?|\d\d?[-/. ](?:\d\d?|[a-z]{3,9})[-/. ]"
    found = re.fullmatch(rf"(?:{before})(\d{{4}})", str(label), re.I)
    return float(found[1]) if found else np.nan


def times_of(labels: Iterable[Any]) -> np.ndarray:
    """Each label in years, by the style that most of them have; NaN for one that lacks it."""
    labels = list(labels)
    styles = _number, _season, _written_year, _date
    style = max(styles, key=lambda f: sum(not np.isnan(f(v)) for v in labels[:200]))
    times = np.array([style(label) for label in labels], float)
    if style is _written_year and len(set(times)) < len(set(labels)):
        return times * np.nan
    return with_centuries(times)


def with_centuries(times: np.ndarray) -> np.ndarray:
    """Two-digit years that run through 2000, in full. Any others as they are."""
    known = np.unique(times[~np.isnan(times)])
    if len(known) < 2 or known[0] < 0 or known[-1] > 99 or known[0] + 100 - known[-1] > 3:
        return times
    split = int(np.diff(known).argmax()) + 1
    if known[split] - known[split - 1] < 20 or (known[0] > 0 and split == len(known) - 1):
        return times
    return times + np.where(times >= known[split], 1900, 2000)


def are_calendar(times: np.ndarray) -> bool:
    return bool(len(times)) and bool(((times >= 1700) & (times <= 2200)).all())


def every_label(labels: Sequence[Any]) -> list[Any] | None:
    """Whole years or seasons from the first to the last, with none left out; None for others."""
    times = times_of(labels)
    if np.isnan(times).any() or (times % 1).any() or len(set(times)) < len(times):
        return None
    years = range(int(times.min()), int(times.max()) + 1)
    if not np.isnan(_number(labels[0])):
        return list(years)
    style, given = _SEASON.fullmatch(str(labels[0])), dict(zip(times, labels, strict=True))
    if style is None or np.isnan(_season(labels[0])):
        return None
    (prefix, first, dash, second), full = style.groups(), "{:04d}".format
    made = (prefix + full(y)[-len(first) :] + dash + full(y + 1)[-len(second) :] for y in years)
    return [given.get(year, label) for year, label in zip(years, made, strict=True)]


def left_out(labels: Sequence[Any]) -> list[Any]:
    """The calendar years or seasons that these skip."""
    times = times_of(labels)
    every = (every_label(labels) if are_calendar(times) else None) or []
    return [label for i, label in enumerate(every) if times.min() + i not in times]


def disorder(labels: Sequence[Any]) -> str | None:
    """Why labels are not even steps forward in time."""
    times = times_of(labels)
    is_time, steps = ~np.isnan(times), np.diff(times)
    if is_time.sum() < 2 or is_time.mean() < 0.5 or abs(times[is_time]).max() > 3000:
        return None
    if not is_time.all():
        return f"{labels[int(is_time.argmin())]!r} is not a year"
    # Months that start again are no fault, and nor are years before the present.
    if not are_calendar(times) and (set(steps[steps != 1]) == {-np.ptp(times)} or max(steps) < 0):
        return None
    i, j = int(steps.argmin()), int(steps.argmax())
    if steps[i] <= 0:
        fault = "is there twice" if steps[i] == 0 else f"comes after {labels[i]}"
        return f"{labels[i + 1]} {fault}"
    is_uneven = steps[j] > 1.6 * steps[i] or left_out(labels)
    return f"there is a gap between {labels[j]} and {labels[j + 1]}" if is_uneven else None
