"""Tables of counts and covariates by year."""

import re
from collections.abc import Collection
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_popssm.io.grid import Grid
from pymc_popssm.io.header import Header, missing_header, take_header
from pymc_popssm.io.numbers import Numbers
from pymc_popssm.io.sources import Source, open_document
from pymc_popssm.io.totals import Totals
from pymc_popssm.io.years import YEAR_WORD, are_calendar, every_label, times_of, with_centuries

_CODES_FOR_MISSING = (-1, -9, -99, -999, -9999)
_LONGEST_GAP = 100  # years
_SITE = re.compile(r"(site|region|area|colony|plot|station)[\W_]?(id|no)?", re.I)
_ADVICE = " If it means that there was no survey, list it in `missing=`."
_AS_RECORDS = "To keep every row as it is, pass `records=True`."
#: Such as ?, 120*, (12), >50 and c. 200.
_DOUBTFUL = re.compile(r"[?*]+|(?:[<>~\u2248\u2264\u2265(\[]|ca?\.) ?[\d.,]+[)\]]?|[\d.,]+ ?[*?+]+")


def read_table(
    source: Source,
    *,
    by: str | None = None,
    year: str | None = None,
    records: bool = False,
    totals: Literal["drop", "keep"] | None = None,
    missing: Collection[Any] | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: Header = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read counts or covariates, with a row for every year and NaN where there was no survey.

    The years may be the first column, or the header. A long table, with a row for each year and
    region, becomes a column for each region. Whatever is ambiguous raises a ``ValueError`` that
    names the line, and the argument that settles it.

    Parameters
    ----------
    source : path, open file or DataFrame
        Delimited text, or an .xlsx workbook.
    by : str, optional
        The column of a long table that names the regions. By default it is the only column of text.
    year : str, optional
        The column of years. By default it is the one named so, or else the first.
    records : bool, default False
        Keep the rows as they are, such as one for each nest, and do not arrange them by year.
    totals : {"drop", "keep"}, optional
        What to do with a total or a mean among the regions or the years.
    missing : list, optional
        Values that mean no survey, besides an empty cell, NA and a dash. Giving any list, even an
        empty one, also says that a -1 or -999 among counts is a real number.
    decimal : {".", ","}, optional
        The decimal mark. The other is then for thousands.
    separator : str, optional
        By default a tab, semicolon, bar, comma or white space, whichever the file uses.
    header : int, list of int or False, optional
        The number of the header's line, from one, or those of its lines. Lines above it are in
        ``attrs["title"]``. With False, the columns are named ``column1``, ``column2`` and so on.
    encoding : str, optional
        By default UTF-8 or UTF-16, and failing those Windows-1252.
    sheet : str or int, optional
        Needed if a workbook has several.

    Examples
    --------
    >>> from io import StringIO
    >>> ps.read_table(StringIO("Nests\\n\\nyear;count;mass\\n2001;1.204;3,5\\n2003;-;4,25"))
           count  mass
    year
    2001  1204.0  3.50
    2002     NaN   NaN
    2003     NaN  4.25
    """
    grid = Grid(open_document(source, encoding, sheet), separator)
    marks = [missing] if isinstance(missing, str | int | float) else missing
    numbers, summaries = Numbers(grid, decimal, marks or ()), Totals(grid, totals)
    take_header(grid, numbers, header)
    if len(grid.names) < 2 and not records:
        raise grid.error(
            0, "there is only one column. Give the `separator=`, or the `header=` line."
        )
    if header is None:
        _check_header(grid, numbers)
    if records:
        if by or year:
            raise ValueError(
                "`records=True` keeps the rows as they are, so it takes no `by` or `year`."
            )
        table = pd.DataFrame(_columns(grid, numbers, marks, None, None))
    else:
        index, key = _year_column(grid, numbers, year), grid.find(by)
        if key is None and year is None and _has_years_across(grid, numbers, index, summaries):
            table = _turned(grid, numbers, marks, summaries)
        else:
            table = _by_year(grid, numbers, marks, summaries, index, key)
    table.attrs = {"title": grid.title} if grid.title else {}
    return table.rename_axis(columns=None)


def _check_header(grid: Grid, numbers: Numbers) -> None:
    line, first = grid.header_line or 0, times_of([grid.names[0], *grid.text(grid.codes[:9, 0])])
    if not np.isnan(first).any():
        raise missing_header(grid, line)
    top, below = grid.codes[0], grid.codes[1:]
    numeric = numbers.is_number[below].sum(axis=0) > numbers.is_text(below).sum(axis=0)
    words = grid.text(top[numeric & numbers.is_text(top)])
    if not numbers.is_number[top].any() and len(words) > 1 and all(map(str.isalpha, words)):
        second = int(grid.lines[0])
        readings = {"the header": f"header={second}", "its second row": f"header={[line, second]}"}
        raise grid.document.doubt(second, "this line has no numbers", readings)


def _holds_years(grid: Grid, column: int) -> bool:
    """Calendar years, seasons or dates, but for perhaps a total."""
    times = times_of(grid.text(np.unique(grid.codes[:5000, column])))
    return np.isnan(times).sum() <= min(len(times) // 3, 2) and are_calendar(
        times[~np.isnan(times)]
    )


def _year_column(grid: Grid, numbers: Numbers, stated: str | None) -> int:
    if not grid.names[0] and numbers.is_text(grid.codes[:, 0]).all():
        grid.names[0] = "label"
    if (found := grid.find(stated, ["year", "years", "yr"])) is not None:
        return found
    first = grid.codes[:, 0]
    are_names = numbers.is_text(first).all() and len(np.unique(first)) == len(first)
    if are_names or _holds_years(grid, 0) or re.fullmatch("t|time|occasion", grid.names[0], re.I):
        return 0
    for i, name in enumerate(grid.names):
        if not name.isdecimal() and _holds_years(grid, i):
            if YEAR_WORD.search(name):
                return i
            steps = np.diff(np.unique(times_of(grid.text(np.unique(grid.codes[:, i])))))
            if len(steps) > 1 and np.median(steps) == 1:
                readings = {"the years": f"year={name!r}", "data": f"year={grid.names[0]!r}"}
                raise grid.document.doubt(grid.header_line, f"{name!r} looks like years", readings)
    return 0


def _has_years_across(grid: Grid, numbers: Numbers, index: int, totals: Totals) -> bool:
    times = times_of(grid.names[1:])
    is_dated = are_calendar(times[~np.isnan(times)])
    are_names = bool(numbers.is_text(grid.codes[:, 0]).mean() > 0.5)
    if index or _holds_years(grid, 0) or (YEAR_WORD.search(grid.names[0]) and not are_names):
        return False
    if not is_dated:
        return are_names and all(name.isdecimal() for name in grid.names[1:])
    if np.isnan(times).any() and np.isfinite(times).sum() > 1:
        totals.among_columns(np.flatnonzero(np.isnan(times)) + 1)
        times = times_of(grid.names[1:])
        if others := [grid.names[i + 1] for i in np.flatnonzero(np.isnan(times))]:
            grid.document.warn(
                f"the header has {others} among its years, so the table was not turned to a row "
                "for each year. To read it as it is with no warning, pass `records=True`."
            )
    return not np.isnan(times).any()


def _columns(
    grid: Grid, numbers: Numbers, marks: Any, index: int | None, key: int | None
) -> dict[str, np.ndarray]:
    """All but the index. With no index they are records, which may have codes of any kind."""
    columns = {}
    for i, name in enumerate(grid.names):
        if i == index:
            continue
        codes = grid.codes[:, i]
        if not (name or i) and len(np.unique(codes[numbers.is_number[codes]])) == len(codes):
            grid.document.set_aside("the first column, which has no name, as row numbers")
        elif i == key:
            columns[name] = numbers.labels(i)
        else:
            values = numbers.identities(i, _ADVICE) if index is None else numbers.typed(i, _ADVICE)
            texts = np.unique(codes[numbers.is_text(codes)])
            if len(texts) and all(map(_DOUBTFUL.fullmatch, grid.text(texts))):
                numbers.column(i, _ADVICE)
            columns[name or "label"] = values
    if marks is None:
        _refuse_codes(grid, columns)
    return columns


def _warn_of_words(grid: Grid, numbers: Numbers, names: Collection[str]) -> None:
    for i in (i for i, name in enumerate(grid.names) if name in names):
        codes = grid.codes[:, i]
        if numbers.is_number[codes].any() and (is_text := numbers.is_text(codes)).any():
            grid.document.warn(
                f"{grid.names[i]!r} has numbers, but was read as text for words such as "
                f"{grid.values[codes[is_text][0]]!r}.{_ADVICE}"
            )


def _turned(grid: Grid, numbers: Numbers, marks: Any, totals: Totals) -> pd.DataFrame:
    table = pd.DataFrame(_columns(grid, numbers, marks, 0, None))
    _warn_of_words(grid, numbers, table.columns[table.dtypes.map(lambda kind: kind.kind == "O")])
    sites, times = pd.Index(numbers.labels(0)), times_of(table.columns)
    _refuse_unlabelled(grid, sites, grid.names[0] or "label")
    _refuse_repeats(grid, sites.rename(grid.names[0]))
    are_numbers = all(re.fullmatch(r"\D*\d+", name) for name in table.columns)
    table = table.set_axis(sites).T
    table.index = pd.Index(times.astype(np.int64)) if are_numbers else table.index
    for year in table.index[table.index.duplicated()]:
        raise grid.document.error(grid.header_line, f"the header has the year {year} twice.")
    table = table.drop(columns=totals.among_regions(table, lambda i: i))
    if all(re.fullmatch(r"0|[1-9]\d*", site) for site in table.columns):
        table.columns = pd.Index(map(int, table.columns))
    return _every_year(grid, table.rename_axis("year"), None)


def _by_year(
    grid: Grid, numbers: Numbers, marks: Any, totals: Totals, index: int, key: int | None
) -> pd.DataFrame:
    totals.among_years(index)
    key = _numbered_sites(grid, numbers, index) if key is None else key
    columns = _columns(grid, numbers, marks, index, key)
    labels = pd.Index(
        numbers.typed(index, " Remove any totals and notes."), name=grid.names[index] or None
    )
    _refuse_unlabelled(grid, labels, labels.name or "year")
    if labels.dtype.kind == "i":
        labels = pd.Index(with_centuries(labels.to_numpy()), name=labels.name)
    table = pd.DataFrame(columns, labels)
    texts = [name for name, values in columns.items() if values.dtype == object]
    if key is not None or (labels.has_duplicates and len(texts) == 1):
        table = _widened(grid, table, texts[0] if key is None else grid.names[key], totals)
    else:
        _refuse_repeats(grid, labels)
        _warn_of_words(grid, numbers, texts)
        table = table.drop(columns=totals.among_values(table))
    if _SITE.fullmatch(grid.names[index]):
        return table
    return _every_year(grid, table, labels)


def _numbered_sites(grid: Grid, numbers: Numbers, index: int) -> int | None:
    """The column of a long table that is named for its sites, if no column of words could be."""
    others = [i for i in range(len(grid.names)) if i != index]
    named = [i for i in others if _SITE.fullmatch(grid.names[i])]
    has_words = any(numbers.is_text(grid.codes[:, i]).all() for i in others)
    is_long = len(pd.unique(grid.codes[:, index])) < len(grid.codes)
    return named[0] if is_long and len(named) == 1 and not has_words else None


def _refuse_unlabelled(grid: Grid, labels: pd.Index, what: Any) -> None:
    for row in np.flatnonzero(labels.isna())[:1]:
        raise grid.error(row, f"there is no {what}. Give every row one.")


def _refuse_repeats(grid: Grid, labels: pd.Index) -> None:
    for row in np.flatnonzero(labels.duplicated())[:1]:
        raise grid.error(
            row,
            f"{labels.name or 'the label'} {labels[row]} is there twice. If another column tells "
            f"such rows apart, name it with `by=`. {_AS_RECORDS}",
        )


def _refuse_codes(grid: Grid, columns: dict[str, np.ndarray]) -> None:
    for name, values in columns.items():
        if values.dtype == object:
            continue
        coded = np.isin(values, _CODES_FOR_MISSING)
        if coded.any() and not (values[~coded] < 0).any():
            row = int(coded.argmax())
            raise grid.error(
                row,
                f"{name!r} is {values[row]:g}, and is otherwise never negative. If that means no "
                f"survey, pass `missing=[{values[row]:g}]`; if it is a real value, `missing=[]`.",
            )


def _widened(grid: Grid, table: pd.DataFrame, key: str, totals: Totals) -> pd.DataFrame:
    _refuse_unlabelled(grid, pd.Index(table[key]), repr(key))
    (rows, years), (places, regions) = table.index.factorize(), pd.factorize(table.pop(key))
    if not table.shape[1]:
        raise grid.error(0, f"there is no column of values beside {key!r}. {_AS_RECORDS}")
    for row in np.flatnonzero(pd.Index(rows * len(regions) + places).duplicated())[:1]:
        raise grid.error(
            row,
            f"{table.index[row]} is there twice for {regions[places[row]]!r}. Merge the two rows, "
            f"or name the column that tells them apart with `by=`. {_AS_RECORDS}",
        )
    first_rows = np.unique(places, return_index=True)[1]
    spellings: dict[str, str] = {}
    for row, region in zip(first_rows, regions, strict=True):
        if (usual := spellings.setdefault(region.casefold(), region)) != region:
            raise grid.error(row, f"{region!r} is also spelt {usual!r}. Use one spelling.")
    is_complete, blocks = np.bincount(places) == len(years), {}
    for name, values in table.items():
        cells = np.full(
            (len(years), len(regions)), np.nan, float if values.dtype.kind in "if" else object
        )
        cells[rows, places] = values.to_numpy()
        blocks[name] = pd.DataFrame(cells, years.rename(table.index.name), regions)
    dropped = totals.among_regions(next(iter(blocks.values())), first_rows.__getitem__)
    for name, block in blocks.items():
        if table[name].dtype.kind == "i":
            parts = block.loc[:, is_complete].astype(np.int64), block.loc[:, ~is_complete]
            block = pd.concat(parts, axis=1)[regions]
        blocks[name] = block.drop(columns=dropped).add_prefix(f"{name}_" * (len(blocks) > 1))
    return pd.concat(blocks.values(), axis=1)


def _every_year(grid: Grid, table: pd.DataFrame, labels: pd.Index | None) -> pd.DataFrame:
    """In order, and with no year or season left out. ``labels`` are those of the grid's rows."""
    times = times_of(table.index)
    if np.isnan(times).any() or table.index.dtype.kind == "f":
        return table.sort_index() if table.index.dtype.kind == "f" else table
    table, times = table.iloc[np.argsort(times, kind="stable")], np.sort(times)
    years = table.index
    for i in np.flatnonzero(np.diff(times) > _LONGEST_GAP)[:1]:
        odd = years[i] if i + 1 < len(years) / 2 else years[i + 1]
        raise grid.document.error(
            grid.header_line if labels is None else int(grid.lines[(labels == odd).argmax()]),
            f"the years jump from {years[i]} to {years[i + 1]}. Check {odd}; or if these are not "
            f"the years, name their column with `year=`. {_AS_RECORDS}",
        )
    every = every_label(list(years))
    return table if every is None else table.reindex(pd.Index(every, name=years.name))
