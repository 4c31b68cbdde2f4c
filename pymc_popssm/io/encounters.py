"""Turn the columns of captures into events: a character's code for each animal and occasion."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_popssm.io.cells import Cells, listed
from pymc_popssm.io.roles import TRUTHS, date_parts, has_role, numbers_in
from pymc_popssm.io.years import are_calendar, every_label, times_of, with_centuries

UNSAMPLED, MISSED, CAUGHT = b".01"  # in rising order, and every state is higher
_SYMBOL = re.compile("[0-9A-Za-z]")
_NO_TAG = re.compile(r"-\d+|\W+|xx+|unk(nown)?|none|(un|not?[ _]?)(ring|mark|band|tag)\w*", re.I)
_DATE = re.compile(r"\d[-/. ]\w+[-/., ]+\d|^\d{4}-\d\d$|^(\d{8}|[34]\d{4})$|[a-z] \d\d?,? \d{4}")
_CLOCK = re.compile(r"[ T]\d+:.*")
_PERIODS = {"year": "Y", "month": "M", "week": "W", "day": "D"}
_BLANKS = "For a miss, pass `blank='missed'`; for no effort, `blank='unsampled'`."
_MOST_OCCASIONS = 1000


@dataclasses.dataclass
class Timing:
    """The arguments that concern the occasions; then their labels and their primary periods."""

    occasions: Any = None
    unsampled: Any = ()
    blank: str | None = None
    period: str | None = None
    dayfirst: bool | None = None
    labels: Any = None
    periods: Any = None


def events_of(cells: Cells, roles: dict[str, Any], timing: Timing) -> tuple[Any, ...]:
    """For each frequency but zero: the events, the number, if they were lost, and its column."""
    lost = _flags(cells, roles["lost"]) == CAUGHT
    if roles["history"]:
        is_mark = any(name.startswith("frequency:") for name in roles["frequency"])
        events = word_events(cells, roles["history"], 0 if is_mark else len(timing.occasions))
    elif "occasions" in roles:
        events = _wide_events(cells, roles["occasions"], timing)
    else:
        events, lost = _list_events(cells, roles, timing)
    if timing.occasions and timing.occasions != roles.get("occasions"):
        timing.labels = timing.occasions
    counts = np.column_stack([*map(cells.numbers, roles["frequency"])] or [np.ones(len(lost), int)])
    cells.refuse((counts % 1 != 0).any(axis=1), "the frequency must be a whole number of animals.")
    (rows, group), count = np.nonzero(counts), counts[counts != 0]
    cells.keep_rows(rows)
    return events[rows], abs(count), lost[rows] | (count < 0), group


def _flags(cells: Cells, name: str | None, default: int = MISSED) -> np.ndarray:
    """A column of yes and no, as events."""
    if name is None:
        return np.full(len(cells.codes), default, np.uint8)
    known = TRUTHS | {"": "0", "0": "0", "1": "1", "-1": "1", "na": "."}
    events = np.array([ord(known.get(v.lower(), "?")) for v in cells.words], np.uint8)[cells[name]]
    cells.refuse(events == ord("?"), "must be 1 or 0, or yes or no.", name)
    return events


def word_events(cells: Cells, name: str, n_occasions: int = 0) -> np.ndarray:
    """From a column of histories, whose leading zeros are restored if their number is given."""
    if has_role(cells.words[cells[name][-1]], "total"):
        cells.refuse_total()
    places, codes = pd.factorize(cells[name])
    values = cells.values[codes]  # as text, 1.0 is a history with a dot
    words = [v.lstrip("'") if isinstance(v, str) else format(v, ".15g") for v in values]
    words = [word.zfill(n_occasions) for word in words] if len({*map(len, words)}) > 1 else words
    is_bad = np.array([not re.fullmatch("[0-9A-Za-z.]+", word) for word in words])
    cells.refuse(is_bad[places], "is not 0, dots and one digit or letter a state, as text.", name)
    lengths = np.array(list(map(len, words)))[places]
    usual = lengths.max() - np.bincount(lengths)[::-1].argmax()
    why = f"does not have {usual} occasions. To restore lost leading zeros, list the `occasions=`."
    cells.refuse(lengths != usual, why, name)
    return np.frombuffer("".join(words).encode(), np.uint8).reshape(len(words), usual)[places]


def _wide_events(cells: Cells, names: list[str], timing: Timing) -> np.ndarray:
    """From a column for each occasion."""
    codes = np.column_stack([cells[name] for name in names])
    used = {word for name in names for word in cells.distinct(name)}
    has_letters = any(word.isalpha() and word.lower() not in TRUTHS for word in used)
    words = [str(v if has_letters else TRUTHS.get(v.lower(), v)) for v in cells.words]
    symbols = np.array([ord(v) if _SYMBOL.fullmatch(v) else 0 for v in words], np.uint8)
    symbols[cells.words == "9"] *= used != {"0", "1", "9"} or cells.document.missing is not None
    symbols[cells.is_missing] = UNSAMPLED
    events, is_absent = symbols[codes], cells.is_missing[codes]
    sums = (events[:-1] == CAUGHT).sum(axis=0)
    cells.refuse_total(sums.max() > 1 and (cells.words[codes[-1]] == sums.astype(str)).all())
    for name, column in zip(names, events.T, strict=True):
        why = "is not 0 or a state. If it means no effort, list it in `missing=`."
        cells.refuse(column == 0, why, name)
    # A dash or NA is no effort, unless the file has no other way to write a miss.
    in_doubt = (codes == 0) & codes.any(axis=0)
    if not in_doubt.any() and not (events == MISSED).any():
        in_doubt = is_absent & ~is_absent.all(axis=0)
    cells.refuse(in_doubt.any(axis=1) & (not timing.blank), f"an occasion has no value. {_BLANKS}")
    events[(in_doubt | (codes == 0)) & (timing.blank == "missed")] = MISSED
    is_labelled = cells.header_line and not any(re.fullmatch("(?i)h:(#1)?", v) for v in names)
    return events[:, _label_columns(names, timing)] if is_labelled else events


def _label_columns(names: list[str], timing: Timing) -> np.ndarray:
    """Find the labels and periods in a header. Returns the columns' order in time."""
    labels, numbers, times, periods = np.array(names), numbers_in(names), times_of(names), None
    if numbers.shape[1] == 1 and pd.Index(numbers[:, 0]).is_unique:
        labels = times = numbers[:, 0]
    elif np.isnan(times).any() and numbers.size:
        days = np.nan_to_num(pd.to_datetime(labels, format="mixed", errors="coerce").day_of_year)
        within = numbers[:, 1] if numbers.shape[1] == 2 and not days.all() else days
        periods = numbers[:, 0]
        times = periods + within / (within.max() + 1) if are_calendar(periods) else times
    is_kept = timing.occasions == names or np.isnan(times).any()
    order = np.arange(len(names)) if is_kept else np.argsort(times, kind="stable")
    timing.labels = labels[order].tolist()
    if periods is not None and (np.diff(periods[order]) >= 0).all():
        timing.periods = periods[order].tolist()
    return order


def animals_of(cells: Cells, name: str) -> np.ndarray:
    """Each row's animal, from zero. Rows whose tags the user has called missing are dropped."""
    tags, stated = cells.distinct(name), cells.document.missing
    odd = {*cells.words[cells[name][cells.is_missing[cells[name]]]]} - {*map(str, listed(stated))}
    if stated is None:
        plain = [tag for tag in tags if not re.search(r"\d", tag)]
        odd |= {*filter(_NO_TAG.fullmatch, tags), *plain * (len(plain) < min(3, len(tags) / 2))}
        odd |= {v for v in ("0", "999", "9999") if v in tags and str(abs(int(v) - 1)) not in tags}
    advice = f"To leave such rows out, pass `missing={listed(stated) + sorted(odd)}`"
    why = f"may mean an unmarked animal. {advice}; for a real tag, `missing=[]`."
    cells.refuse(np.isin(cells.words, list(odd))[cells[name]], why, name)
    cells.keep_rows(~cells.is_missing[cells[name]])
    who, rings = pd.factorize(pd.Series(cells.labels(name)).str.casefold())
    twins = rings.str.replace(r"(?<!\d)0+(?=\d)|\s", "", regex=True).duplicated()
    why = (
        "is another tag but for a zero or a space. Correct it, or if it is real, pass `missing=[]`."
    )
    cells.refuse(twins[who] & (stated is None), why, name)
    return who


def _dated(cells: Cells, names: Any, period: Any, dayfirst: Any) -> tuple[list[Any], np.ndarray]:
    """As `occasions_of`, for a column of dates or for their `date_parts`."""
    name, fault = listed(names)[0], "is not a date, or has its day and month in another order."
    if isinstance(names, str):
        texts = [_CLOCK.sub("", v) for v in cells.labels(name)]
    else:
        columns = (cells.numbers(v) if cells.is_whole(v) else cells.labels(v) for v in names)
        *day, month, year = (pd.Series(column, dtype=str) for column in columns)
        texts = (day[0] if day else "1") + "-" + month + "-" + year.str.zfill(2)
        dayfirst, fault = True, f"makes no date with {' and '.join(map(repr, names[1:]))}."
    places, words = pd.factorize(pd.Index(texts))
    parts = words.str.extract(r"^(\d\d?)[-/. ](\d\d?)[-/. ]\d\d").astype(float)
    if dayfirst is None and parts[0].notna().any():
        dayfirst, monthfirst = parts.max() > 12
        why = "could be day-first or month-first. Pass `dayfirst=True` or `dayfirst=False`."
        cells.refuse(dayfirst == monthfirst, f"the dates in {name!r} {why}")
    if words.str.fullmatch(r"\d{5}").all():  # a spreadsheet's count of days
        words = pd.to_datetime(words.astype(int), unit="D", origin="1899-12-30").astype(str)
    is_swapped = bool(dayfirst and parts[0].notna().any())
    dates = pd.to_datetime(words, format="mixed", errors="coerce", dayfirst=is_swapped)
    is_bad = ~(parts[1] <= 12) if is_swapped else parts[0] > 12
    is_bad = is_bad.to_numpy() | ~(dates.year > 1700) | words.str.fullmatch(r".{0,4}|\d{6}")
    is_early = (dates > pd.Timestamp.now()) & ~words.str.contains(r"\d{4}")  # 68 is not 2068
    dates = dates.where(~is_early, dates - pd.DateOffset(years=100))
    cells.refuse(is_bad[places], fault, name)
    why = "Group them with `period='year'`, or into seasons that end in June with `period='Y-JUN'`."
    cells.refuse(period is None, f"{name!r} holds dates. {why}")
    spans = dates.to_period(_PERIODS.get(period, period))
    every = pd.period_range(spans.min(), spans.max())
    labels = every.astype(str).tolist()
    if every.freqstr.startswith("Y"):
        labels = [y if every.freqstr == "Y-DEC" else f"{y - 1}-{y % 100:02d}" for y in every.year]
    return labels, every.get_indexer(spans)[places]


def occasions_of(cells: Cells, name: Any, period: Any, dayfirst: Any) -> tuple[list, np.ndarray]:
    """Every occasion from the first to the last, and each row's place among them. ``name`` is a
    column, or a list of `date_parts`."""
    if not isinstance(name, str):
        return _dated(cells, name, period, dayfirst)
    words, seasons = cells.labels(name), every_label(cells.distinct(name)[:_MOST_OCCASIONS])
    if seasons and not cells.is_numeric(name):
        return seasons, pd.Index(seasons).get_indexer(words)
    if period or _DATE.search(words[0]):
        return _dated(cells, name, period, dayfirst)
    why = f"{name!r} is not a run of whole numbers. List the `occasions=`, in order."
    cells.refuse(not cells.is_whole(name), why)
    times = with_centuries(cells.numbers(name))
    cells.refuse(abs(times - np.median(times)) > _MOST_OCCASIONS, why)
    return list(range(times.min(), times.max() + 1)), times - times.min()


def _times(cells: Cells, names: list[Any], timing: Timing) -> tuple[list[Any], np.ndarray]:
    """As `occasions_of`, for one column, or for a primary and a secondary."""
    if timing.occasions and not timing.period:
        given = pd.Index("_".join(map(str, listed(label))) for label in timing.occasions)
        return timing.occasions, given.get_indexer(cells.labels(*names))
    coarse, primary = occasions_of(cells, names[0], timing.period, timing.dayfirst)
    if len(names) == 1:
        return coarse, primary
    period = "D" if _DATE.search(cells.labels(names[1])[0]) else None
    fine, secondary = occasions_of(cells, names[1], period, timing.dayfirst)
    present = np.zeros((len(coarse), len(fine)), bool)
    present[primary, secondary] = True
    if fine[0] == 1 and present[:, 0].sum() > 1:  # they count from one, so none is skipped
        present = np.maximum.accumulate(present[:, ::-1], axis=1)[:, ::-1]
    present[~present.any(axis=1), 0] = True
    places = present.cumsum().reshape(present.shape) - 1
    return [(coarse[i], fine[j]) for i, j in np.argwhere(present)], places[primary, secondary]


def _list_events(cells: Cells, roles: dict[str, Any], timing: Timing) -> tuple[np.ndarray, Any]:
    """From a row for each capture. Also who was lost. Keeps each animal's first row of cells."""
    who, names = animals_of(cells, roles["animal"]), listed(roles["occasion"])
    is_date = timing.period and set(date_parts(names)) == set(names)
    levels = [date_parts(names)] if is_date else names
    labels, when = _times(cells, levels, timing)
    timing.labels, timing.periods = labels, [pair[0] for pair in labels] if levels[1:] else None
    cells.refuse(when < 0, "is not among the `occasions=`.", names[-1])
    is_empty = np.bincount(when, minlength=len(labels)) == 0
    gaps = [labels[i] for i in np.flatnonzero(is_empty) if labels[i] not in timing.unsampled]
    is_settled = not gaps or timing.occasions or timing.blank
    cells.refuse(not is_settled, f"nothing was caught in {gaps[:9]}. {_BLANKS}")
    events = np.full((who.max() + 1, len(labels)), MISSED, np.uint8)
    events[:, is_empty & (timing.blank == "unsampled")] = UNSAMPLED
    marks, is_lost = _flags(cells, roles["caught"], CAUGHT), _flags(cells, roles["lost"]) == CAUGHT
    seen, state = marks == CAUGHT, roles["state"]
    if state:
        symbols = [ord(v) if _SYMBOL.fullmatch(v) and v != "0" else 0 for v in cells.words]
        marks[seen] = np.array(symbols)[cells[state][seen]]
        cells.refuse(marks == 0, "is not a state, which is one digit or letter.", state)
    for rows in (~seen, seen):
        events[who[rows], when[rows]] = marks[rows]
    cells.refuse(seen & (events[who, when] != marks), "this animal has two states in one occasion.")
    last = pd.Series(when * seen).groupby(who).transform("max").to_numpy()
    cells.refuse(is_lost & (when < last), "this animal was not released, but is caught again.")
    order = np.lexsort((when, ~seen, who))
    first = order[np.flatnonzero(np.diff(who[order], prepend=-1))]
    used = [name for role in roles for name in listed(roles[role])]
    changes = (cells.codes != cells.codes[first[who]]).any(axis=0)
    changing = [v for v, does in zip(cells.names, changes, strict=True) if does and v not in used]
    if any(changing):
        cells.document.warn(f"{changing} change between captures. Each animal keeps the first.")
    cells.keep_rows(first)
    return events, np.bincount(who, is_lost) > 0
