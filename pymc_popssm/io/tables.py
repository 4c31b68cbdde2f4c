"""Tables of counts and covariates by year."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from pymc_popssm.io.grid import Grid
from pymc_popssm.io.numbers import Numbers
from pymc_popssm.io.sources import Source, open_document

_CODES_FOR_MISSING = (-1, -9, -99, -999, -9999)
_LONGEST_GAP = 100  # years
_ADVICE = " If it means that there was no survey, list it in `missing=`."


def read_table(
    source: Source,
    *,
    by: str | None = None,
    missing: Collection[Any] | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: int | None = None,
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
    missing : list, optional
        Values that mean no survey, besides an empty cell, NA and a dash. Giving any list, even an
        empty one, also says that a -1 or -999 among counts is a real number.
    decimal : {".", ","}, optional
        The decimal mark. The other is then for thousands.
    separator : str, optional
        By default a tab, semicolon, bar, comma or white space, whichever the file uses.
    header : int, optional
        The number of the header's line, from one. Lines above it are in ``attrs["title"]``.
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
    grid.skip_title(header)
    grid.take_header()
    marks = [missing] if isinstance(missing, str | int | float) else missing
    numbers = Numbers(grid, decimal, marks or ())
    if len(grid.names) < 2:
        raise grid.error(
            0, "there is only one column. Give the `separator=`, or the `header=` line."
        )
    years_across = all(name.isdecimal() for name in grid.names[1:])
    if years_across and grid.names[0].isdecimal():
        raise grid.document.error(
            int(grid.lines[0]) - 1, "the header is missing: name each column."
        )

    index = _index_column(grid, numbers)
    key = grid.find(by)
    columns = {
        name: numbers.labels(i) if i == key else numbers.typed(i, _ADVICE)
        for i, name in enumerate(grid.names)
        if i != index and (name or i)
    }
    if marks is None:
        _refuse_codes(grid, columns)
    labels = pd.Index(
        numbers.typed(index, " Remove any totals and notes."), name=grid.names[index] or None
    )
    for row in np.flatnonzero(labels.isna())[:1]:
        raise grid.error(row, f"there is no {labels.name or 'year'}. Give every row one.")
    table = pd.DataFrame(columns, labels)

    texts = [name for name, values in columns.items() if values.dtype == object]
    if key is not None or (labels.has_duplicates and len(texts) == 1):
        table = _widened(grid, table, texts[0] if key is None else grid.names[key])
    for row in np.flatnonzero(table.index.duplicated())[:1]:
        raise grid.error(
            row,
            f"{labels.name or 'the label'} {labels[row]} is there twice. If another column tells "
            "such rows apart, name it with `by=`.",
        )
    if years_across and not pd.api.types.is_numeric_dtype(labels):
        table = table.T.set_axis(pd.Index(map(int, table.columns), name="year"))
    if pd.api.types.is_integer_dtype(table.index):
        table = _every_year(grid, table.sort_index(), labels)
    table.attrs = {"title": grid.title} if grid.title else {}
    return table.rename_axis(columns=None)


def _index_column(grid: Grid, numbers: Numbers) -> int:
    """The first, unless another is named for years. R's unnamed row numbers are then left out."""
    if not grid.names[0] and numbers.is_text(grid.codes[:, 0]).all():
        grid.names[0] = "label"
    return grid.find(None, ["year", "years", "yr"]) or 0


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


def _widened(grid: Grid, table: pd.DataFrame, key: str) -> pd.DataFrame:
    regions = pd.Index(table.pop(key))
    pairs = pd.MultiIndex.from_arrays([table.index, regions])
    for row in np.flatnonzero(regions.isna())[:1]:
        raise grid.error(row, f"there is no {key!r}. Give every row one.")
    for row in np.flatnonzero(pairs.duplicated())[:1]:
        raise grid.error(
            row,
            f"{table.index[row]} is there twice for {regions[row]!r}. Merge the two rows, or name "
            "the column that tells them apart with `by=`.",
        )
    spellings: dict[str, str] = {}
    for row, region in enumerate(regions):
        if (usual := spellings.setdefault(region.casefold(), region)) != region:
            raise grid.error(row, f"{region!r} is also spelt {usual!r}. Use one spelling.")
    return pd.DataFrame(
        {
            region if table.shape[1] == 1 else f"{name}_{region}": values[regions == region]
            for name, values in table.items()
            for region in regions.unique()
        }
    )


def _every_year(grid: Grid, table: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    years = table.index
    for i in np.flatnonzero(np.diff(years) > _LONGEST_GAP)[:1]:
        odd = years[i] if i + 1 < len(years) / 2 else years[i + 1]
        raise grid.error(
            int((labels == odd).argmax()),
            f"the years jump from {years[i]} to {years[i + 1]}. Check {odd}, and that the first "
            "column holds years.",
        )
    return table.reindex(pd.Index(np.arange(years[0], years[-1] + 1), name=years.name))
