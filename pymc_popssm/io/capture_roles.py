"""Which columns hold the captures: one of histories, one an occasion, or an animal and a time."""

import itertools
from typing import Any

import numpy as np

from pymc_popssm.io.cells import Cells
from pymc_popssm.io.roles import Reading, Roles, families, has_role

TRUTHS = dict.fromkeys(["true", "yes", "y"], "1") | dict.fromkeys(["false", "no", "n"], "0")
_BINARY = {"0", "1"}
_NONE_FOUND = (
    "no histories were found. Name their `columns=` (a 'history', or an 'animal' and an "
    "'occasion'), or list them as `occasions=`. See also `read_visits` and `read_spatial_captures`."
)


def capture_roles(roles: Roles, occasions: Any, covariates: list[Any]) -> dict[str, Any]:
    cells, is_long = roles.cells, "occasion" in roles.stated
    found = {role: roles.one(role) for role in ("frequency", "lost", "group")}
    found["history"] = None if "h:" in families(cells.names) else roles.one("history")
    is_listed = bool(occasions) and not is_long and roles.has(occasions)
    if not found["history"]:
        sets = [roles.find(occasions)] if is_listed else [] if is_long else _occasion_sets(roles)
        readings = [Reading({"occasions": names}, {"occasions": names}) for names in sets]
        readings += [] if is_listed else _list_readings(roles, needs_recaptures=bool(sets))
        readings = readings or [roles.reading(history=v) for v in roles.free() if is_word(cells, v)]
        found |= roles.only(readings, "" if readings else f"among {cells.names}, {_NONE_FOUND}")
    if "animal" in found:
        found |= {"caught": roles.one("caught"), "state": roles.stated.get("state", [None])[0]}
    for name in roles.free():
        if name and not has_role(name) and not has_role(name, "trait"):
            readings = _other_readings(roles, name, found, is_listed)
            readings.append(Reading({"a covariate": name}, {"covariates": [*covariates, name]}))
            roles.only(readings, f"{name!r} could be data, or only a covariate.")
    return found


def is_word(cells: Cells, name: str) -> bool:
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


def _list_readings(roles: Roles, needs_recaptures: bool) -> list[Reading]:
    """Two columns of time are a primary and a secondary. A date is the time if nothing else is."""
    cells, dated = roles.cells, roles.find(["month", "day"]) if roles.has(["month", "day"]) else []
    names = [name for name in roles.free("year", "session", "visit", "day") if name not in dated]
    names = roles.unlike(names or roles.free("date"))
    times: list[Any] = [*map(list, itertools.combinations(names, 2)), *names]
    if "occasion" in roles.stated or [v.lower()[:5] for v in names] == ["prima", "secon"]:
        times = [roles.stated.get("occasion", names)]
    animals = roles.stated.get("animal") or roles.unlike(roles.free("animal"))
    animals = sorted(animals, key=lambda name: not cells.repeats(name).any())
    if needs_recaptures:
        animals = [v for v in animals if cells.repeats(v).any()]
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
        readings.append(roles.reading(frequency=name))
    if "occasions" in found and symbols and not is_listed:
        places = list(map(cells.names.index, found["occasions"]))
        is_like = symbols <= _symbols(cells, *found["occasions"]) | _BINARY
        is_like |= not cells.header_line and _holds_events(cells, name) and "0" in symbols
        if is_like and min(places) - 1 <= place <= max(places) + 1:
            wider = [cells.names[i] for i in sorted([*places, place])]
            readings.append(Reading({"occasions": wider}, {"occasions": wider}))
    return readings
