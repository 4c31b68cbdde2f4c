"""Tables of counts and covariates by year."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_popssm.io.cells import Cells
from pymc_popssm.io.header import read_cells
from pymc_popssm.io.roles import Reading, Roles, describe, has_role, warn_of_stray_text
from pymc_popssm.io.sources import Document, Source
from pymc_popssm.io.years import SUMMARY_WORD, YEAR_WORD, are_calendar, every_label, times_of

_LONGEST_GAP = 100  # years
_AS_RECORDS = "To keep the rows as they are, pass `records=True`."


def read_table(
    source: Source,
    *,
    by: str | Sequence[str] | None = None,
    year: str | None = None,
    records: bool = False,
    totals: Literal["drop", "keep"] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Read counts or covariates, with a row for every year and NaN where there was no survey.

    Parameters
    ----------
    source : path, open file or DataFrame
    by, year : str, optional
        The column, or list of them, that tells a year's rows apart; and the column of years.
    records : bool, default False
        Keep the rows as they are, such as one for each nest.
    totals : {"drop", "keep"}, optional
        What to do with a total or a mean among the regions or the years.
    missing : list, optional
        What means no value, besides NA and a dash. With any list, any other -1 or 999 is real.
    header : int, list of int or False, optional
        The line or lines of the header, from one. Those above it are in ``attrs["title"]``.
    decimal, separator, comments, encoding, sheet : optional
        By default those that the file shows.
    """
    if totals not in (None, "drop", "keep") or (records and (by or year)):
        raise ValueError("`totals` is 'drop' or 'keep', and `records` takes no `by` or `year`.")
    cells = read_cells(Document(source, **options))
    why = f"the header is missing. Pass `header=False`, or if it is not, `header={cells.lines[0]}`."
    cells.refuse([not cells.header_line and cells.document.header is None], why)
    twice = next((name[:-2] for name in cells.names if name.endswith("#1")), None)
    cells.refuse(twice is not None, f"the header has {twice!r} twice. See `header=`.")
    if records:
        table = pd.DataFrame({v or "label": cells.measured(v, False) for v in _data(cells, [])})
        warn_of_stray_text(cells, _data(cells, []))
    else:
        chosen = _roles(Roles(cells), year, by, totals)
        table = _without_sums(cells, _arranged(cells, *chosen.values()), totals, chosen["labels"])
        table.attrs["columns"] = describe(chosen)
    table.attrs |= {"title": cells.title} if cells.title else {}
    return table


def _data(cells: Cells, labels: list[str]) -> list[str]:
    """The other columns, but for a first one of row numbers, which has no name."""
    return [v for v in cells.names if v not in labels and (v or not cells.is_whole(v))]


def _holds_years(cells: Cells, name: str) -> bool:
    """Calendar years, seasons or dates, but for perhaps a total."""
    words = [word for word in cells.distinct(name)[:50] if not SUMMARY_WORD.search(word)]
    return are_calendar(times_of(words))


def _years_across(cells: Cells) -> list[str]:
    """The columns that are named by years, unless a column holds them."""
    across = [v for v, time in zip(cells.names, times_of(cells.names), strict=True) if time >= 0]
    others = [name for name in cells.names if name not in across]
    if not others or _holds_years(cells, others[0]):
        return []
    is_dated = are_calendar(times_of(across)) and not any(has_role(v, "year") for v in others)
    is_plain = len(others) == 1 and not cells.is_numeric(others[0])
    return across if is_plain or (is_dated and len(across) >= min(len(others), 2)) else []


def _year_columns(roles: Roles) -> list[str]:
    """The one that is named so; or the first, unless it is numbers beside a column of years."""
    cells, first = roles.cells, roles.cells.names[0]
    repeats, dated = cells.repeats(first).any(), [v for v in cells.names if _holds_years(cells, v)]
    is_label = not repeats and not cells.is_numeric(first)
    if first in dated or has_role(first, "date", "time") or is_label:
        return roles.free("year") or [first]
    timed = [v for v in roles.free("session", "time") if repeats and cells.is_whole(v)]
    worded = [v for v in dated if YEAR_WORD.search(v)] + timed
    return roles.free("year") or worded[:1] or [*dated, first]


def _key_readings(cells: Cells, year: list[str], by: list[str], names: list[str]) -> list[Reading]:
    """The fewest more columns that tell the rows apart: words and sites, classes, or numbers."""
    names = [v for v in names if v and v not in by and not cells.is_missing[cells[v]].any()]
    texts = [v for v in names if not cells.is_numeric(v) and not has_role(v, "remarks")]
    plain = [v for v in names if v in texts or has_role(v, "site", "trap")]
    named = [v for v in names if v in plain or has_role(v, "visit", "session", "class")]
    whole = [v for v in names if v in named or (cells.is_whole(v) and len(names) > 1)]
    for pool, size in [(plain, 1), *itertools.product((named, whole), (1, 2, 3))]:
        sets = [[*by, *more] for more in itertools.combinations(pool[:9], size)]
        sets = [keys for keys in sets if not cells.repeats(*year, *keys).any()]
        if sets:
            return [Reading({"labels": v}, {"by": v}, not by and pool is not whole) for v in sets]
    return []


def _roles(roles: Roles, stated: Any, keys: Any, totals: Any) -> dict[str, list[str]]:
    """The column of years, unless they are the header; the columns of labels; and the values."""
    cells, year, by = roles.cells, roles.find(stated), roles.find(keys)
    why = "there is only one column, and so no years beside values. If there should be more, give"
    cells.refuse(len(cells.names) < 2, f"{why} the `separator=`. {_AS_RECORDS}")
    across = [] if year else _years_across(cells)
    if across:
        summaries = [v for v in roles.free("total") if _drops(cells, totals, v, False)]
        others = [name for name in cells.names if name not in across + summaries]
        by = by or others * (len(others) == 1)
    else:
        readings = [Reading({"years": [v]}, {"year": v}) for v in year or _year_columns(roles)]
        year = roles.only(readings)["years"]
        others = _data(cells, year)
    is_long = bool(across) or cells.repeats(*year).any()
    for name in year + (by or others * int(is_long)):
        _drop_total_rows(cells, name, name in year and _holds_years(cells, name), totals)
    if year:
        cells.labels(*year)  # a row with none, such as one of units, would hide the labels
    twice = cells.repeats(*year, *by) if year + by else np.ones(1, bool)
    if twice.any():
        label = " ".join(f"{v} {cells.words[cells[v][twice.argmax()]]}" for v in year + by)
        why = f"{label or 'each year'} is there twice. Say which columns label it with `by=`."
        readings = _key_readings(cells, year, by, others)
        by = roles.only(readings, f"{why} {_AS_RECORDS}", twice)["labels"]
    values = [v for v in others if v not in by and (keys or not by or cells.is_numeric(v))]
    why = f"it has {values} beside the years. To leave them out, pass `by={by}`. {_AS_RECORDS}"
    cells.refuse(bool(across) and any(values) and not keys, why)
    cells.refuse(not across + values, f"there is no column of values beside {by}. {_AS_RECORDS}")
    return {"year": year, "labels": by, "values": across or values}


def _drop_total_rows(cells: Cells, name: str, is_dated: bool, totals: Any) -> None:
    for word in filter(SUMMARY_WORD.search, cells.distinct(name)):
        if is_dated or has_role(word, "total"):
            rows = cells.words[cells[name]] == word
            cells.keep_rows(~(rows & _drops(cells, totals, word, not is_dated, rows)))


def _drops(cells: Cells, totals: Any, label: Any, can_keep: bool, rows: Any = True) -> bool:
    why = "Pass `totals='drop'`" + ", or if it is not, `totals='keep'`" * can_keep
    is_settled = totals == "drop" or (totals == "keep" and can_keep)
    cells.refuse(rows & (not is_settled), f"{label!r} seems to be a total or a mean. {why}.")
    return totals == "drop"


def _arranged(cells: Cells, year: list[str], by: list[str], values: list[str]) -> pd.DataFrame:
    """A row for every year or season, in order."""
    table = pd.DataFrame({name or "label": cells.measured(name) for name in values})
    regions = pd.Index(cells.labels(*by) if by else [], dtype=str)
    is_twin = regions.str.casefold().duplicated() != regions.duplicated()
    cells.refuse(is_twin, "this label is also written in another case. Use one spelling.")
    if year:
        labels = cells.labels(*year)
        table.index = cells.numbers(*year) if cells.is_numeric(*year) else labels
        table = _widened(table, regions) if by else table
    else:
        is_numbered = regions.str.fullmatch(r"0|[1-9]\d*").all()
        table = table.set_axis(regions.astype(int) if is_numbered else regions).T
    unnamed, times = "label" if table.index.dtype.kind == "O" else None, times_of(table.index)
    table.index.name = (year[0] or unnamed) if year else "year"
    if np.isnan(times).any() or has_role(str(table.index.name), "site"):
        return table
    if table.index.astype(str).str.fullmatch(r"\D*\d+").all():
        table.index = pd.Index(times.astype(np.int64), name=table.index.name)
    table, times = table.iloc[np.argsort(times, kind="stable")], np.sort(times)
    after = times[np.diff(times, prepend=times[0]) > _LONGEST_GAP]
    why = "Correct them, or see `year=`. If they are a spreadsheet's days, format them as dates."
    cells.refuse(len(after), f"the years jump to {after}. {why} {_AS_RECORDS}")
    return table.reindex(every_label(list(table.index)) or table.index)


def _widened(table: pd.DataFrame, regions: pd.Index) -> pd.DataFrame:
    """A column for each value and region. Whole numbers stay so where no year lacks them."""
    years, order, blocks = table.index.unique(), regions.unique(), []
    for name, values in table.set_index(regions, append=True).items():
        block = values.unstack().reindex(years, columns=order)
        whole = block.loc[:, block.notna().all() & (values.dtype.kind == "i")].astype(np.int64)
        block = pd.concat([whole, block.drop(columns=whole.columns)], axis=1)[order]
        blocks.append(block.add_prefix(f"{name}_" * (table.shape[1] > 1)))
    return pd.concat(blocks, axis=1)


def _without_sums(cells: Cells, table: pd.DataFrame, totals: Any, by: list[str]) -> Any:
    """A first or last column may be the sum of the others. Small counts add up by chance."""
    numbers = table.select_dtypes("number")
    for name in numbers.columns[[0, -1]] if numbers.shape[1] > 2 else ():
        own, rest = numbers[name].fillna(0), numbers.drop(columns=name)
        is_sum, is_mean = np.allclose(own, rest.sum(axis=1)), (abs(own - rest.mean(axis=1)) < 0.51)
        is_large = by and np.log1p(abs(own[(rest > 0).sum(axis=1) > 1])).sum() > 9
        if (is_sum or is_mean.all()) if SUMMARY_WORD.search(str(name)) else is_sum and is_large:
            if not by and totals is None:
                cells.document.warn(f"{name!r} is the total of the others. See `totals=`.")
            elif _drops(cells, totals, name, True):
                table = table.drop(columns=name)
    return table
