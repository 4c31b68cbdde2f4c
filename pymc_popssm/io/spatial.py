"""The lists of captures and of traps of spatial capture-recapture, such as secr's (Efford 2004)."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_popssm.io.cells import Cells
from pymc_popssm.io.encounters import animals_of, occasions_of
from pymc_popssm.io.header import read_cells
from pymc_popssm.io.roles import Reading, Roles, date_parts, describe, warn_of_stray_text
from pymc_popssm.io.sources import Document, Source

#: What follows a trap's coordinates in secr's format: several numbers, or one word of digits.
_USAGES = r"^([\d.]+(?: [\d.]+)+)(?=$| ?/)", r"^([01]+)(?=$|[ /])"


def read_traps(source: Source, *, columns: Any = None, **options: Any) -> pd.DataFrame:
    """Read a list of traps, into ``x``, ``y`` and any other columns, indexed by ``trap``.

    ``columns`` names these three. With no header they come first, in the order trap, x, y. A
    word of zeros and ones after them, or several numbers before any "/", are the ``usage`` on each
    occasion.
    """
    cells = read_cells(Document(source, **options))
    roles = Roles(cells, columns, "trap x y")
    x, y, trap = (roles.one(role) for role in ("x", "y", "trap"))
    if not cells.header_line and not columns and len(cells.names) > 2:
        trap, x, y = cells.names[:3]
    trap = trap or cells.names[0]
    cells.refuse(len({trap, x, y} - {None}) < 3, "name the 'trap', 'x' and 'y' in `columns=`.")
    cells.refuse_total()
    cells.labels(trap, x, y)  # none may be missing
    cells.refuse(cells.repeats(trap), "is there twice.", trap)
    table = {"x": cells.numbers(x) * 1.0, "y": cells.numbers(y) * 1.0}
    table |= {name: cells.covariate(name) for name in cells.names if name not in (trap, x, y)}
    traps = pd.DataFrame(table, pd.Index(cells.covariate(trap), name="trap"))
    if cells.header_line:  # otherwise they are secr's usage
        warn_of_stray_text(cells, [name for name in cells.names if name != trap])
    if not cells.header_line and not columns and len(cells.names) > 3:
        rest = traps[list(cells.names[3:])].map(str).agg(" ".join, axis=1)
        numbers, word = (rest.str.extract(pattern, expand=False) for pattern in _USAGES)
        usage = word if word.notna().all() and word.str.len().max() > 1 else numbers
        if usage.notna().all():
            is_its_column = (usage == traps[cells.names[3]].map(str)).all()
            traps = traps.drop(columns=[cells.names[3]] * int(is_its_column)).assign(usage=usage)
    traps.attrs["columns"] = describe({"trap": trap, "x": x, "y": y})
    return traps


def read_spatial_captures(
    source: Source,
    traps: pd.DataFrame,
    *,
    columns: Any = None,
    period: Any = None,
    dayfirst: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Read captures in the ``traps`` of `read_traps`, into ``animal``, ``occasion`` and ``trap``.

    ``columns`` names these, or the trap's ``"x"`` and ``"y"``, and any ``"session"``. With no
    header they are in secr's order. The other arguments are as for `read_capture_histories`.
    """
    cells = read_cells(Document(source, **options))
    roles = Roles(cells, columns, "session animal occasion trap x y")
    chosen = roles.only(_readings(roles, traps, bool(period)))
    sessions = pd.Index(cells.covariate(chosen["session"]) if chosen.get("session") else [])
    who, found = animals_of(cells, chosen["animal"]), _trap_of(cells, chosen, traps)
    cells.refuse(found < 0, "is not in the list of traps.", chosen.get("trap") or chosen["x"])
    time = chosen["occasion"]
    labels, when = occasions_of(cells, time, period, dayfirst)
    numbers = cells.numbers(time) if isinstance(labels[0], int) and not period else when + 1
    table = {"session": cells.covariate(chosen["session"])} if chosen.get("session") else {}
    emptied = sessions.dropna().difference(table.get("session", []), sort=False)
    if len(emptied):  # such as by secr's line for a session with no captures
        table["session"] = pd.Categorical(table["session"]).add_categories(emptied)
    table["animal"] = cells.covariate(chosen["animal"])[np.unique(who, return_index=True)[1][who]]
    table |= {"occasion": abs(numbers), "trap": traps.index[found]}
    table |= {"lost": numbers < 0} if (numbers < 0).any() else {}  # secr's mark of a death
    captures = pd.DataFrame(table | {v: cells.covariate(v) for v in roles.free() if v not in table})
    warn_of_stray_text(cells, roles.free())
    captures.attrs["columns"] = describe(chosen)
    return captures


def _trap_of(cells: Cells, roles: dict[str, Any], traps: pd.DataFrame) -> np.ndarray:
    """Each capture's place among the traps, or -1."""
    if "trap" in roles:
        words = cells.words[cells[roles["trap"]]]
        is_numbered = traps.index.dtype.kind in "if"  # and then 01 is trap 1
        return traps.index.get_indexer(pd.to_numeric(words, "coerce") if is_numbered else words)
    alone = np.flatnonzero(~traps.duplicated(["x", "y"], keep=False))
    wanted = pd.MultiIndex.from_arrays([cells.covariate(roles[axis]) for axis in "xy"])
    places = pd.MultiIndex.from_frame(traps.iloc[alone][["x", "y"]])
    return np.append(alone, -1)[places.get_indexer(wanted)]


def _readings(roles: Roles, traps: pd.DataFrame, is_dated: bool) -> list[Reading]:
    """A capture's place is a trap's name or its coordinates: whichever fits the most rows."""
    cells, names = roles.cells, roles.cells.names
    why = f"name the 'animal', 'occasion' and 'trap' in `columns=`, from {names}."
    if not cells.header_line and not roles.stated and len(names) > 2:
        known = dict(zip(["session", "animal", "occasion"][len(names) == 3 :], names, strict=False))
        places = [dict(zip(v, names[len(known) :], strict=False)) for v in (["trap"], "xy")]
    else:
        times = roles.stated.get("occasion") or roles.free("visit") or roles.free("day", "date")
        is_spread = is_dated and not roles.free("date")
        parts = date_parts(roles.stated.get("occasion") or roles.free()) if is_spread else []
        options = [parts] if parts else roles.unlike(times)
        known = roles.only([roles.reading(occasion=v) for v in options], why)
        known |= {"animal": roles.one("animal"), "session": roles.one("session", "session", "year")}
        trap = None if "x" in roles.stated else roles.one("trap") or roles.one("trap", "site")
        places = [{"trap": trap} if trap else {"x": roles.one("x"), "y": roles.one("y")}]
    places = [v for v in places if v.get("trap") or (v.get("x") and v.get("y"))]
    cells.refuse(not places or not known["animal"], why)
    fits = [np.mean(_trap_of(cells, place, traps) >= 0) for place in places]
    return [roles.reading(**known, **places[i]) for i in np.flatnonzero(fits == np.max(fits))]
