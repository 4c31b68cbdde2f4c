"""Counts or detections on repeated visits to sites."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_popssm.io.cells import Cells, listed
from pymc_popssm.io.encounters import CAUGHT, MISSED, UNSAMPLED, word_events
from pymc_popssm.io.mark import MarkFile, Names
from pymc_popssm.io.roles import Roles, describe, families, has_role, numbers_in, warn_of_stray_text
from pymc_popssm.io.sources import Document, Source
from pymc_popssm.io.years import are_calendar, every_label, times_of, with_centuries


def read_visits(
    source: Source,
    groups: Names = None,
    *,
    covariates: Names = None,
    columns: Any = None,
    **options: Any,
) -> xr.Dataset:
    """Read a table with a row for each site or each visit, or an occupancy file of MARK.

    Each column, or set of them such as ``y.1, y.2``, becomes a variable over those of ``year``,
    ``site`` and ``visit`` along which it changes. NaN is a visit that was not made. ``columns``
    names those of these dims, of the ``"count"``, or of a ``"history"`` and its ``"frequency"``.
    The other arguments are as for `read_capture_histories`.
    """
    cells, names = MarkFile(Document(source, **options)).cells(groups, covariates)
    roles = Roles(cells, columns, "site year visit count history frequency")
    history = roles.one("history")
    frequency = roles.stated.get("frequency", roles.free("frequency") if history else [])
    roles.taken.update(frequency)
    group = _repeat_rows(cells, frequency) if frequency else None
    keys = _keys(roles)
    cells.refuse_total()
    labels = {dim: cells.labels(*v) for dim, v in keys.items()}
    labels |= {dim: cells.covariate(v[0]) for dim, v in keys.items() if len(v) == 1}
    labels.setdefault("site", np.arange(1, len(cells.codes) + 1))
    index = pd.MultiIndex.from_frame(pd.DataFrame(labels))
    cells.refuse(index.duplicated(), "this row repeats. List the 'site' and 'visit' in `columns=`.")
    sets = {} if history or "visit" in keys else _sets(roles, "year" in keys)
    found = _by_visit(cells, sets, history, index)
    counts = roles.stated.get("count", roles.free("count")) * (not sets)
    for name in dict.fromkeys(counts + roles.free()):
        values = pd.Series(cells.measured(name, name in counts), index)
        key = f"{name}_covariate" if name in found else name or "label"
        found[key] = values if name in counts else _narrowed(values)
    warn_of_stray_text(cells, roles.free())
    if len(frequency) > 1:
        found["group"] = pd.Series(np.array(names or frequency)[group], index)
    data = _in_order(
        xr.Dataset({name: values.to_xarray() for name, values in found.items()}), labels
    )
    data.attrs["columns"] = describe(keys | {"y": history} | sets)
    return data


def _repeat_rows(cells: Cells, frequency: list[str]) -> np.ndarray:
    """Give each site a row. Returns the column of frequencies that counted it."""
    tally = np.column_stack([cells.numbers(name) for name in frequency])
    cells.refuse(((tally < 0) | (tally % 1 != 0)).any(axis=1), "this is no number of sites.")
    rows, group = np.divmod(np.repeat(range(tally.size), tally.ravel()), len(frequency))
    cells.keep_rows(rows)
    return group


def _by_visit(
    cells: Cells, sets: dict[str, list[str]], history: str | None, index: pd.MultiIndex
) -> dict[str, pd.Series]:
    """Each set of columns, or the histories, with an entry for each row and visit."""
    blocks, found = {}, {}
    for i, (stem, members) in enumerate(sets.items()):  # the first are the counts
        blocks[stem] = np.column_stack([cells.measured(name, i == 0) for name in members]), members
    if history:
        events = word_events(cells, history)
        cells.refuse((events > CAUGHT).any(axis=1), "is not made of 0, 1 and dots.", history)
        blocks["y"] = np.where(events == UNSAMPLED, np.nan, events - MISSED), [""] * len(events.T)
    for stem, (block, members) in blocks.items():
        places = _places(members, "year" in index.names)
        found[stem] = pd.DataFrame(block, index, places).stack(places.names, future_stack=True)
    return found


def _in_order(data: xr.Dataset, labels: dict[str, Any]) -> xr.Dataset:
    """Times are sorted, with no year left out. Sites and other names keep the file's order."""
    data = data.sortby([dim for dim in ("year", "visit") if dim in data.dims])
    named = [dim for dim in labels if dim == "site" or np.isnan(times_of(labels[dim][:1]))]
    data = data.reindex({dim: pd.unique(labels[dim]) for dim in named})
    if "year" in data.dims:
        data = data.reindex(year=every_label(data["year"].values.tolist()) or data["year"].values)
    return data.transpose("year", "site", ..., missing_dims="ignore")


def _keys(roles: Roles) -> dict[str, list[str]]:
    """The columns of each dim. There is one of visits only if sites have several rows a year."""
    cells, first = roles.cells, roles.cells.names[0]
    year = listed(roles.one("year") or roles.one("year", "session"))
    site = roles.stated.get("site") or listed(roles.one("site", "site", "trap", "animal"))
    is_numbered = cells.distinct(first) == [str(i + 1) for i in range(len(cells.codes))]
    is_label = not (first and cells.is_numeric(first)) or (is_numbered and not cells.header_line)
    site = site or [first] * (is_label and first in roles.free())
    is_long = bool(site) and cells.repeats(*site, *year).any()
    visit = roles.stated.get("visit") or (roles.free("visit") or roles.free("day")) * int(is_long)
    roles.taken.update(site, visit)
    return {dim: v for dim, v in {"year": year, "site": site, "visit": visit}.items() if v}


def _sets(roles: Roles, has_years: bool) -> dict[str, list[str]]:
    """The family of the counts, or else the longest; and those that have the same visits."""
    cells, stated = roles.cells, roles.stated.get("count", [])
    whole = [name for name in roles.free() if all(map(str.isdecimal, cells.distinct(name)))]
    found = families(roles.free() if cells.header_line else whole * (not stated))
    found |= {"y": stated} if stated[1:] else {}
    why = f"no visits were found among {cells.names}. Name the 'count' or 'visit' in `columns=`."
    cells.refuse(not found and not has_years, why)
    rank = {v: (found[v] == stated, has_role(v, "count"), has_role(v, "visit")) for v in found}
    stems = sorted(found, key=lambda v: (rank[v], len(found[v])), reverse=True)
    # Beside y.1 and y.2, y could be a visit. With no header, large numbers could be labels.
    table = pd.DataFrame({v: cells.numbers(v) for v in whole if not cells.header_line})
    is_large = table.min() > max(table.max().min(), 9)
    odd = [v for v in whole if v.lower() in stems[:1] or is_large.get(v)]
    why = f"{odd} could be counts or not. List the 'count', and any 'site', in `columns=`."
    cells.refuse(bool(odd) and not stated, why)
    places = {stem: set(_places(found[stem], has_years)) for stem in stems}
    unnamed = ("", "column", "y", "year", "site", "visit")
    alike = [v for v in stems[1:] if places[v] == places[stems[0]] and v not in unnamed]
    sets = {"y" if v in unnamed else v: found[v] for v in stems[:1] + alike}
    roles.taken.update(*sets.values())
    return sets


def _places(names: list[str], has_years: bool) -> pd.Index:
    """The visit, the year, or both, that each column stands for."""
    numbers = numbers_in(names)
    is_numbered = numbers.shape[1] == 1 and pd.Index(numbers[:, 0]).is_unique
    if is_numbered and are_calendar(numbers[:, 0]) and not has_years:
        return pd.Index(numbers[:, 0], name="year")
    if is_numbered and all(re.fullmatch(r"\D*\d{1,4}[1-9]", name) for name in names):
        years, visits = np.divmod(numbers[:, 0], 10)  # as in det991, if each year has a visit 1
        if 1 < len(set(years)) == (visits == 1).sum() < len(names):
            numbers = np.column_stack([with_centuries(years), visits])
    if numbers.shape[1] == 2 and not has_years:
        return pd.MultiIndex.from_arrays(numbers.T, names=["year", "visit"])
    order = numbers[:, 0].argsort().argsort() if is_numbered else np.arange(len(names))
    return pd.Index(order + 1, name="visit")


def _narrowed(values: pd.Series) -> pd.Series:
    """Over the fewest dims along which it changes."""
    for dims in (["site"], ["year"], ["year", "site"]):
        if set(dims) < set(values.index.names) and values.nunique() > 1:
            grouped = values.groupby(level=dims)
            if grouped.nunique(dropna=False).max() == 1:
                return grouped.first()
    return values
