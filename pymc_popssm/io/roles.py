"""The names that give a column a role, and the choice among the readings of a table."""

import itertools
import re
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_popssm.io.cells import Cells, listed
from pymc_popssm.io.years import SUMMARY_WORD, are_calendar, with_centuries

_ID = "_?(id|no|nr|num|number|name|code)?"
#: Names are matched in lower case, with an underscore for any spaces, dots and dashes.
NAMES = {
    "history": "ch|h:|((capture|encounter|enc|detection)_?)?hist(ory|ories)?",
    "frequency": "freq|frequency(:.*)?|s:.*",
    "lost": "not_released|lost|removed|rc:.*",
    "animal": f"(animal|individual|indiv|ind|ring|band|tag|bird){_ID}|id",
    "caught": "caught|captured|seen|detected",
    "year": "years?|yr",
    "session": f"(session|season|primary|period)(_period|_occasion|_session)?{_ID}",
    "visit": f"(occ|occasion|secondary|visit|survey|rep|replicate)(_occasion)?{_ID}",
    "day": f"(week|night|day){_ID}",
    "date": "(capture_|trap_|visit_)?date(_?time.*)?",
    "time": "month|time|t",
    "site": f"(site|region|area|colony|plot|station|route|transect|point|quadrat|grid){_ID}",
    "trap": f"(trap|detector|camera|station|net){_ID}",
    "x": "(utm_?)?(x|easting|east)(_?coord)?",
    "y": "(utm_?)?(y|northing|north)(_?coord)?",
    "count": "y|c|n|nb|counts?|det(ections?|ected)?|number|eff(ectif)?|(n_?)?(bird|animal|male)s",
    "capture": "|y|x|t|c|ch|h:|occ|occasion|cap|capt|capture|session|year|yr|visit|night|week|day",
    "class": "sex|age|age_class|stage|species|group",
    "trait": r"\$?cov:.*|(.*_)?(sex|(fe)?male|age|adult|young|group|weight|mass|length|wing)(_.*)?",
    "released": "releases|released|ringed|banded|marked|tagged",
    "never": ".*(never|not_|unseen).*",
    "total": rf"(grand_)?{SUMMARY_WORD.pattern}(_(of_)?(all_)?(sites|regions|areas|years))?:?",
    "met": r"total|r|r_?i|r\(i\)",
    "event": "(?=.*(year|date)).*(ring|band|mark|tag|releas|recap|recov|resight).*",
    "remarks": "(remark|comment|note)s?",
}
_MONTH = re.compile(
    r"(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sept?(ember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?|spring|summer|autumn|fall|winter)(?![a-z])"
)
TRUTHS = dict.fromkeys(["true", "yes", "y"], "1") | dict.fromkeys(["false", "no", "n"], "0")
_BINARY = {"0", "1"}
_NONE_FOUND = "no histories were found in {}. Give their roles in `columns=`, or the `occasions=`."


def _key(name: Any) -> str:
    return re.sub(r"[\s./#_-]+", "_", str(name).lower()).strip("_")


def has_role(name: str, *roles: str) -> bool:
    """Whether the name is usual for one of these roles; by default, for one that labels rows."""
    roles = roles or ("history", "animal", "year", "session", "visit", "day", "site", "trap")
    return any(re.fullmatch(NAMES[role], _key(name)) for role in roles)


def warn_of_stray_text(cells: Cells, names: Iterable[str]) -> None:
    """Name the cell that keeps a column of numbers as text. Tags and remarks may mix the two, and
    so may codes of one letter or digit."""
    for name in filter(cells.is_numeric, names):
        is_label = not name or has_role(name) or has_role(name, "remarks")
        if is_label or all(len(word) == 1 for word in cells.distinct(name)):
            continue
        try:
            cells.numbers(name)
        except ValueError as error:
            warnings.warn(f"{error} The column is kept as text.", stacklevel=3)


def date_parts(names: list[str]) -> list[str]:
    """The columns of any day, the month and the year, if a date is spread over such columns."""
    days, months = ([name for name in names if _key(name) == part] for part in ("day", "month"))
    years = [name for name in names if has_role(name, "year")]
    return days[:1] + months[:1] + years[:1] if months and years else []


def families(names: list[str]) -> dict[str, list[str]]:
    """The sets of names that differ only in a number or a month, such as y.1, y.2, by stem."""
    found: dict[str, list[str]] = {}
    for name in names:
        stem = re.sub(r"(?<=^h:).*|\d+", "_", _MONTH.sub("0", _key(name)))
        if stem != _key(name):
            found.setdefault(_key(stem), []).append(name)
    return {stem: members for stem, members in found.items() if len(members) > 1}


def numbers_in(names: list[str]) -> np.ndarray:
    """Each name's one or two numbers, if any. The year is first, or the one that changes least."""
    found = [re.findall(r"\d{4}" if _MONTH.search(_key(v)) else r"\d+", v) for v in names]
    if {len(numbers) for numbers in found} not in ({1}, {2}):
        return np.zeros((len(names), 0), np.int64)
    columns = [with_centuries(v) for v in np.array(found, float).astype(np.int64).T]
    columns.sort(key=lambda v: (not are_calendar(v), np.count_nonzero(np.diff(v))))
    return np.column_stack(columns)


class Reading(NamedTuple):
    """The columns of each role; the arguments that choose them; and if it may be taken unasked."""

    roles: dict[str, Any]
    arguments: dict[str, Any]
    is_sure: bool = True


def describe(roles: dict[str, Any]) -> str:
    columns = {role: list(map(repr, listed(names))) for role, names in roles.items() if names}
    brief = {k: ", ".join(v) if len(v) < 5 else f"{v[0]} to {v[-1]}" for k, v in columns.items()}
    return "; ".join(f"{role} in {names}" for role, names in brief.items())


class Roles:
    """``stated`` has the user's columns for some ``allowed`` roles. ``kept`` ones have no role."""

    def __init__(self, cells: Cells, stated: Any = None, allowed: str = "", kept: Any = ()) -> None:
        self.cells, self._given = cells, dict(stated or {})
        if not self._given.keys() <= set(allowed.split()):
            raise ValueError(f"The roles in `columns` are {allowed.split()}, not {[*self._given]}.")
        self._spelt = {re.sub(r"^\$?cov:", "", _key(name)): name for name in cells.names}
        self.stated = {role: self.find(names) for role, names in self._given.items()}
        self.taken = set(self.find(kept)).union(*self.stated.values())

    def has(self, wanted: Any) -> bool:
        return all(v in self.cells.names or _key(v) in self._spelt for v in listed(wanted))

    def find(self, wanted: Any) -> list[str]:
        """The table's own spelling of one name or several."""
        self.cells.refuse(not self.has(wanted), f"{wanted!r} is not among {self.cells.names}.")
        return [v if v in self.cells.names else self._spelt[_key(v)] for v in listed(wanted)]

    def free(self, *roles: str) -> list[str]:
        """The columns with no role yet: all, or those with usual names, in the roles' order."""
        names = [name for name in self.cells.names if name not in self.taken]
        return [*{v: 0 for role in roles for v in names if has_role(v, role)}] if roles else names

    def unlike(self, names: list[str]) -> list[str]:
        """Without those that group the rows as an earlier one does, or that never change."""
        kinds = {pd.factorize(self.cells[name])[0].tobytes(): name for name in names[::-1]}
        kept = [v for v in names if v in kinds.values() and len(self.cells.distinct(v)) > 1]
        return kept or list(names[:1])

    def reading(self, **roles: Any) -> Reading:
        return Reading(roles, {"columns": self._given | roles})

    def one(self, role: str, *usual: str) -> Any:
        """The role's column, or None. ``usual`` are rows of `NAMES`; by default its own."""
        names = self.stated.get(role, self.free(*usual or [role]))
        names = self.unlike(names) if role in ("site", "animal", "year", "session") else names
        return self.only([self.reading(**{role: v}) for v in names])[role] if names else None

    def only(self, readings: list[Reading], why: str = "", rows: Any = True) -> dict[str, Any]:
        """The roles of the one reading. Otherwise an error, which shows every reading."""
        for roles, arguments, _ in readings:
            written = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
            why = f"{why or 'it has several readings.'}\n  For {describe(roles)}, pass `{written}`."
        self.cells.refuse(rows & (len(readings) != 1 or not readings[0].is_sure), why)
        self.taken.update(*map(listed, readings[0].roles.values()))
        return readings[0].roles


def capture_roles(roles: Roles, occasions: Any, kept: list[Any], is_dated: bool) -> dict[str, Any]:
    """The columns by role. ``kept`` are the covariates, and ``is_dated`` asks for dates."""
    cells, is_long = roles.cells, "occasion" in roles.stated
    frequency = roles.stated.get("frequency", roles.free("frequency"))  # several are groups
    found = roles.only([roles.reading(frequency=frequency, lost=roles.one("lost"))])
    found["history"] = None if "h:" in families(cells.names) else roles.one("history")
    is_listed = bool(occasions) and not is_long and roles.has(occasions)
    if not found["history"]:
        sets = [roles.find(occasions)] if is_listed else [] if is_long else _occasion_sets(roles)
        readings = [Reading({"occasions": names}, {"occasions": names}) for names in sets]
        readings += [] if is_listed else _list_readings(roles, bool(sets), is_dated)
        if not readings:
            readings = [roles.reading(history=v) for v in roles.free() if _is_word(cells, v)]
        found |= roles.only(readings, "" if readings else _NONE_FOUND.format(cells.names))
    if "animal" in found:
        found |= {"caught": roles.one("caught"), "state": roles.stated.get("state", [None])[0]}
    for name in roles.free():
        if name and not has_role(name) and not has_role(name, "trait"):
            readings = _other_readings(roles, name, found, is_listed)
            is_event = has_role(name, "event") or "dead" in map(str.lower, cells.distinct(name))
            is_sure = "animal" not in found or not is_event
            readings.append(Reading({"a covariate": name}, {"covariates": [*kept, name]}, is_sure))
            why = "" if is_sure else " A list has a row for each live capture, and no other."
            roles.only(readings, f"{name!r} could be data, or only a covariate.{why}")
    return found


def _is_word(cells: Cells, name: str) -> bool:
    """Whether the column holds whole histories, such as 0101."""
    words = cells.distinct(name)
    return len({*map(len, words)}) == 1 and len(words[0]) > 2 and {*"".join(words)} <= {*"01."}


def _symbols(cells: Cells, *names: str) -> set[str]:
    return {TRUTHS.get(word.lower(), word) for name in names for word in cells.distinct(name)}


def _holds_events(cells: Cells, *names: str) -> bool:
    """Mostly single symbols. A stray cell does not hide the occasions, so an error can name it."""
    codes = np.array([cells[name][:1000] for name in names])
    words = cells.words[codes[~cells.is_missing[codes]]]
    return 4 * sum(len(TRUTHS.get(word.lower(), word)) > 1 for word in words) <= len(words)


def _occasion_sets(roles: Roles) -> list[list[str]]:
    """Each family of names over events, and all of them together. With no header, each run."""
    cells = roles.cells
    if not cells.header_line:
        runs = itertools.groupby(roles.free(), lambda name: _holds_events(cells, name))
        trimmed = [_trimmed(cells, list(names)) for fits, names in runs if fits]
        return [v for v in trimmed if len(v) > 1 and any(_has_miss(cells, name) for name in v)]
    found = {k: v for k, v in families(roles.free()).items() if _holds_events(cells, *v)}
    usual = [stem for stem in found if has_role(stem, "capture")] or list(found)
    # Beside a family that is named for captures, only zeros and ones could be captures too.
    sets = [v for stem, v in found.items() if stem in usual or _symbols(cells, *v) <= _BINARY]
    return sets + [[v for v in cells.names if any(v in names for names in sets)]] * (len(sets) > 1)


def _has_miss(cells: Cells, name: str) -> bool:
    return "0" in _symbols(cells, name) or bool(cells.is_missing[cells[name]].any())


def _trimmed(cells: Cells, names: list[str]) -> list[str]:
    """Without an end that has symbols of its own, or a last column that has no miss."""
    for end in (-1, 0):
        rest = _symbols(cells, *(name for name in names if name != names[end])) | _BINARY
        is_odd, is_full = not _symbols(cells, names[end]) <= rest, not _has_miss(cells, names[end])
        if len(names) > 2 and ((is_odd and rest == _BINARY) or (is_full and (is_odd or end == -1))):
            names.pop(end)
    return names


def _list_readings(roles: Roles, needs_recaptures: bool, is_dated: bool) -> list[Reading]:
    """Two columns of time are a primary and a secondary. A date is the time if nothing else is."""
    cells, dated = roles.cells, roles.find(["month", "day"]) if roles.has(["month", "day"]) else []
    names = [name for name in roles.free("year", "session", "visit", "day") if name not in dated]
    parts = date_parts(roles.free()) if is_dated and not roles.free("date") else []
    names = roles.unlike(
        names * (not is_dated) or roles.free("date") or roles.free("time") or names
    )
    times: list[Any] = [parts] if parts else [*map(list, itertools.combinations(names, 2)), *names]
    if "occasion" in roles.stated or [v.lower()[:5] for v in names] == ["prima", "secon"]:
        times = [roles.stated.get("occasion", names)]
    animals = roles.stated.get("animal") or roles.unlike(roles.free("animal"))
    animals = sorted(animals, key=lambda name: not cells.repeats(name).any())
    animals = [v for v in animals if cells.repeats(v).any() or not needs_recaptures]
    return [roles.reading(animal=a, occasion=t) for a, t in itertools.product(animals, times)]


def _other_readings(roles: Roles, name: str, found: dict, is_listed: bool) -> list[Reading]:
    """The roles that a column which is left over could have."""
    cells, symbols, readings = roles.cells, _symbols(roles.cells, name), []
    place, is_list = cells.names.index(name), "animal" in found
    could_count = has_role(name, "count") or bool(not cells.header_line and place and not is_list)
    if is_list:
        changes = (cells.repeats(found["animal"]) != cells.repeats(found["animal"], name)).any()
        if symbols == _BINARY and changes and not found["caught"]:
            readings.append(roles.reading(caught=name))
    elif "1" in symbols and symbols - _BINARY and cells.header_line and not roles.free("animal"):
        could_count |= not cells.repeats(*(v for v in cells.names if v != name)).any()  # a tally
    if could_count and cells.is_whole(name) and not found["frequency"]:
        several = [v for v in roles.free() if cells.is_whole(v) and cells.names.index(v) >= place]
        readings += [roles.reading(frequency=v) for v in [name] + [several] * (len(several) > 1)]
    if "occasions" in found and symbols and not is_listed:
        places = list(map(cells.names.index, found["occasions"]))
        is_like = symbols <= _symbols(cells, *found["occasions"]) | _BINARY
        is_like |= not cells.header_line and _holds_events(cells, name) and "0" in symbols
        if is_like and min(places) - 1 <= place <= max(places) + 1:
            wider = [cells.names[i] for i in sorted([*places, place])]
            readings.append(Reading({"occasions": wider}, {"occasions": wider}))
    return readings
