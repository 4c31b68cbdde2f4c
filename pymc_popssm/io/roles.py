"""The names that give a column a role, and the choice among the readings of a table."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_popssm.io.cells import Cells, listed
from pymc_popssm.io.years import SUMMARY_WORD, are_calendar, with_centuries

_ID = "_?(id|no|nr|num|number|name|code)?"
#: Names are matched in lower case, with an underscore for any spaces, dots and dashes.
NAMES = {
    "history": "ch|h:|((capture|encounter|enc|detection)_?)?hist(ory|ories)?",
    "frequency": "freq|frequency|s:.*",
    "lost": "not_released|lost|removed|rc:.*",
    "group": "group:",
    "animal": f"(animal|individual|indiv|ind|ring|band|tag|bird){_ID}|id",
    "caught": "caught|captured|seen|detected",
    "year": "years?|yr",
    "session": f"(session|season|primary|period)(_period|_occasion|_session)?{_ID}",
    "visit": f"(occ|occasion|secondary|visit|survey|rep|replicate)(_occasion)?{_ID}",
    "day": f"(week|night|day){_ID}",
    "date": "(capture_|trap_)?date|month|time|t",
    "site": f"(site|region|area|colony|plot|station|route|transect|point|quadrat|grid){_ID}",
    "trap": f"(trap|detector|camera|station|net){_ID}",
    "x": "(utm_?)?(x|easting|east)(_?coord)?",
    "y": "(utm_?)?(y|northing|north)(_?coord)?",
    "count": "y|c|n|nb|counts?|det(ections?|ected)?|number|eff(ectif)?|(n_?)?(birds|animals)",
    "capture": "|y|x|t|c|ch|h:|occ|occasion|cap|capt|capture|session|year|yr|visit|night|week|day",
    "class": "sex|age|age_class|stage|species|group",
    "trait": r"\$?cov:.*|(.*_)?(sex|(fe)?male|age|adult|young|group|weight|mass|length|wing)(_.*)?",
    "released": "releases|released|ringed|banded|marked|tagged",
    "never": ".*(never|not_|unseen).*",
    "total": rf"(grand_)?{SUMMARY_WORD.pattern}(_(of_)?(all_)?(sites|regions|areas|years))?:?",
    "met": r"total|r|r_?i|r\(i\)",
    "remarks": "(remark|comment|note)s?",
}
_MONTH = re.compile(
    r"(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sept?(ember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?|spring|summer|autumn|fall|winter)(?![a-z])"
)


def _key(name: Any) -> str:
    return re.sub(r"[\s./#_-]+", "_", str(name).lower()).strip("_")


def has_role(name: str, *roles: str) -> bool:
    """Whether the name is usual for one of these roles; by default, for one that labels rows."""
    roles = roles or ("history", "animal", "year", "session", "visit", "day", "site", "trap")
    return any(re.fullmatch(NAMES[role], _key(name)) for role in roles)


def families(names: Sequence[str]) -> dict[str, list[str]]:
    """The sets of names that differ only in a number or a month, such as y.1, y.2, by stem."""
    found: dict[str, list[str]] = {}
    for name in names:
        stem = re.sub(r"(?<=^h:).*|\d+", "_", _MONTH.sub("0", _key(name)))
        if stem != _key(name):
            found.setdefault(_key(stem), []).append(name)
    return {stem: members for stem, members in found.items() if len(members) > 1}


def numbers_in(names: Sequence[str]) -> np.ndarray:
    """A row for each name, with its one or two numbers, or else none. A year comes first, or else
    the number that changes least often."""
    found = [re.findall(r"\d+", name) for name in names]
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


def describe(roles: Mapping[str, Any]) -> str:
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

    def unlike(self, names: Sequence[str]) -> list[str]:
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

    def only(self, readings: Sequence[Reading], why: str = "", rows: Any = True) -> dict[str, Any]:
        """The roles of the one reading. Otherwise an error, which shows every reading."""
        for roles, arguments, _ in readings:
            written = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
            why = f"{why or 'it has several readings.'}\n  For {describe(roles)}, pass `{written}`."
        self.cells.refuse(rows & (len(readings) != 1 or not readings[0].is_sure), why)
        self.taken.update(*map(listed, readings[0].roles.values()))
        return readings[0].roles
