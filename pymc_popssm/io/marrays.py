"""Ready-made m-arrays, in any of the layouts that books and programs use."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_popssm.io.grid import Grid
from pymc_popssm.io.header import take_names
from pymc_popssm.io.numbers import Numbers
from pymc_popssm.io.sources import Source, open_document
from pymc_popssm.io.years import YEAR_WORD, are_calendar, every_label, left_out, times_of

_NEVER = re.compile(r"never|not[ _.]|unseen", re.IGNORECASE)
_RELEASED = re.compile("released|releases|ringed|banded|marked|tagged", re.IGNORECASE)
_REMARKS = re.compile("(remark|comment|note)s?", re.IGNORECASE)
_TOTAL = re.compile(r"^r(_?i|\(i\))?$|releas|ringed|banded|marked|tagged|total", re.IGNORECASE)


def marray_frame(
    cells: NDArray[Any], releases: Sequence[Any], intervals: Sequence[Any]
) -> pd.DataFrame:
    return pd.DataFrame(
        cells.astype(np.int64), pd.Index(releases, name="released"), [*intervals, "never"]
    )


def read_marray(
    source: Source,
    *,
    releases_first: bool | None = None,
    never_seen_last: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read an m-array of recaptures or recoveries, into K rows and K + 1 columns.

    The file may have a header, and a column of years. An empty cell or a dash is a zero, and a
    year in which none were released may have no row.

    Parameters
    ----------
    source : path, open file or DataFrame
    releases_first, never_seen_last : bool, optional
        Whether the numbers released come before the recaptures, and whether the numbers never seen
        again come after them. One of the two must. By default the only layout that fits is taken.
    decimal, separator, header, encoding, sheet
        As for `read_table`.

    Examples
    --------
    >>> from io import StringIO
    >>> ps.read_marray(StringIO("year ringed 2002 2003\\n2001 50 9 4\\n2002 80 - 12"))
              2002  2003  never
    released
    2001         9     4     37
    2002         0    12     68
    """
    document = open_document(source, encoding, sheet)
    grid = Grid(document, separator)
    numbers = Numbers(grid, decimal)
    _find_header(grid, numbers, header)
    labelled = bool(numbers.is_text(grid.codes[:, 0]).all())
    if grid.codes.shape[1] < 2 + labelled:
        raise grid.error(0, "there are too few columns. Give the `separator=`.")
    cells = np.nan_to_num([numbers.column(i) for i in range(labelled, grid.codes.shape[1])]).T
    for row, column in np.argwhere((cells < 0) | (cells % 1 != 0))[:1]:
        raise grid.error(row, f"{cells[row, column]:g} is not a number of animals.")
    last_name = grid.names[-1] if grid.names else ""
    if _TOTAL.search(last_name) and not _NEVER.search(last_name):
        raise document.error(
            None,
            f"its last column is {last_name!r}. Put the numbers released before the recaptures, or "
            "end with the numbers never seen again.",
        )
    if never_seen_last is None and _NEVER.search(last_name):
        never_seen_last = True

    skips = [0] if labelled else _year_columns(grid, cells[:, 0])
    options: list[Any] = [
        [True, False] if v is None else [v] for v in (releases_first, never_seen_last)
    ]
    fits: list[_Layout] = []
    faults: list[tuple[int, str]] = []
    for skipped, released, never in itertools.product(skips, *options):
        labels = list(numbers.labels(0)) if labelled else cells[:, 0].astype(int).tolist()
        labels = labels if labelled or skipped else list(range(1, len(cells) + 1))
        names = grid.names[labelled + skipped + released : len(grid.names) - never]
        for releases in _cohorts(labels, names) if released or never else ():
            rows = [releases.index(v) for v in labels] if releases != labels else range(len(labels))
            array, fault = _arranged(cells[:, skipped:], list(rows), released, never)
            if fault is None:
                fits.append(_Layout(array, releases, names, never and not released))
                break
            faults.append(fault)
    array, releases, names, needs_last = _only(grid, fits, faults)
    for row in np.flatnonzero(needs_last & numbers.is_missing[grid.codes[:, -1]])[:1]:
        raise grid.error(row, "the number never seen again is missing. Write 0 if there were none.")
    if gaps := left_out(releases) or left_out(names):
        document.warn(
            f"it leaves out {gaps}, so an interval is longer than the others. Give such a year a "
            "row and a column of zeros, or allow for the interval's length in the model."
        )
    n_intervals = array.shape[1] - 1
    while len(releases) < n_intervals:  # recoveries went on after the last release
        releases.append(f"after {releases[-1]}" if labelled else releases[-1] + 1)
    intervals = [int(n) if n.isdecimal() else n for n in names]
    array = np.pad(array, [(0, n_intervals - len(array)), (0, 0)])
    return marray_frame(array, releases, intervals or range(1, n_intervals + 1))


class _Layout(NamedTuple):
    array: NDArray[np.float64]
    releases: list[Any]
    names: list[str]
    needs_last_column: bool


def _find_header(grid: Grid, numbers: Numbers, header: int | None) -> None:
    """Also bring a last column of years to the front."""
    # Rows of a triangle get shorter, so only a row with one cell is taken for a title.
    first_wide = int(((grid.codes > 0).sum(axis=1) > 1).argmax())
    grid.skip_title(grid.row_on(header) if header else first_wide, is_stated=bool(header))
    top = grid.codes[0]
    names = np.array([v for v in grid.text(top) if v.isdecimal()], float)
    counts_up = len(names) > 2 and ((np.diff(names) == 1).all() or _are_years(names))
    has_words = numbers.is_text(top[1:]).any()
    has_corner = numbers.is_text(top[:1]).sum() > numbers.is_text(grid.codes[-1, :1]).sum()
    if header is not False and (
        header or counts_up or has_words or has_corner or grid.document.is_named
    ):
        take_names(grid)
    else:
        grid.drop_leading_columns()
    _put_last_columns_in_place(grid, numbers)
    last, (n_rows, width) = times_of(grid.text(grid.codes[:, -1])), grid.codes.shape
    is_named = bool(grid.names) and bool(YEAR_WORD.search(grid.names[-1])) and are_calendar(last)
    if is_named or (not grid.names and _are_years(last) and width > n_rows + 1):
        grid.codes, grid.names = np.roll(grid.codes, 1, axis=1), grid.names[-1:] + grid.names[:-1]


def _put_last_columns_in_place(grid: Grid, numbers: Numbers) -> None:
    """Remarks are left out, and a last column of the numbers released goes before the years."""
    if len(grid.names) > 3 and _REMARKS.fullmatch(grid.names[-1]):
        grid.document.set_aside(f"the column {grid.names[-1]!r}, as remarks")
        grid.codes, grid.names = grid.codes[:, :-1], grid.names[:-1]
    dated = np.flatnonzero(~np.isnan(times_of(grid.names)))
    if len(dated) and _RELEASED.fullmatch(grid.names[-1]):
        order = np.insert(np.arange(len(grid.names) - 1), dated[0], len(grid.names) - 1)
        grid.codes, grid.names = grid.codes[:, order], [grid.names[i] for i in order]
    for i in (i for i, name in enumerate(grid.names) if i and _RELEASED.fullmatch(name)):
        has_animals = (
            (np.nan_to_num(numbers.column(i + 1)) > 0) if i + 1 < len(grid.names) else False
        )
        for row in np.flatnonzero(numbers.is_missing[grid.codes[:, i]] & has_animals)[:1]:
            raise grid.error(row, f"the number {grid.names[i]!r} is missing.")


def _are_years(values: NDArray[np.float64]) -> bool:
    steps = np.diff(values)
    return are_calendar(values) and len(steps) > 0 and bool(((steps > 0) & (steps < 4)).all())


def _year_columns(grid: Grid, first: NDArray[np.float64]) -> list[int]:
    """Whether the first column could be years, as a one, and whether it could be animals."""
    is_named = bool(grid.names) and bool(YEAR_WORD.search(grid.names[0])) and are_calendar(first)
    counts_up = (
        (np.diff(first) == 1).all() and first[0] < 2200 and (len(first) > 1 or first[0] > 1800)
    )
    if is_named or ((counts_up or _are_years(first)) and len(first) > 2):
        return [1]
    return [1, 0] if counts_up or _are_years(first) else [0]


def _cohorts(labels: list[Any], names: list[str]) -> list[list[Any]]:
    """The ways to list the releases: with the years that had none, unless the header lacks
    those too; and as they are, unless it has them."""
    times, columns = times_of(labels), times_of(names)
    every = every_label(labels) if are_calendar(times) and (np.diff(times) > 0).all() else None
    if every is None or len(every) == len(labels):
        return [labels]
    if len(columns) < 2 or np.isnan(columns).any():
        return [every, labels]
    return [every] if (np.diff(columns) == 1).all() else [labels]


def _only(grid: Grid, fits: list[_Layout], faults: list[tuple[int, str]]) -> _Layout:
    square = [fit for fit in fits if fit.array.shape[1] == len(fit.array) + 1] or fits
    if len(square) > 1:
        raise grid.error(
            0, "more than one layout fits. Say which with `releases_first=` and `never_seen_last=`."
        )
    if square:
        return square[0]
    if gaps := left_out([name for name in grid.names if name[:1].isdecimal()]):
        raise grid.document.error(
            grid.header_line, f"there is no column for {gaps}. Give each a column of zeros."
        )
    row, why = max(faults, default=(0, "no layout is allowed"))
    raise grid.error(
        max(row, 0),
        f"{why}. An m-array has the numbers released first or those never seen again last; say "
        "which with `releases_first=` and `never_seen_last=`.",
    )


def _arranged(
    cells: NDArray[np.float64], rows: list[int], released: bool, never: bool
) -> tuple[Any, Any]:
    """The m-array under one layout, with the cells in these rows of it; and its first fault as
    a row of the cells and a reason, if it has one."""
    met = cells[:, released : cells.shape[1] - never]
    if met.shape[1] <= rows[-1]:
        return None, (-1, f"there are too few columns for {rows[-1] + 1} releases")
    unseen = cells[:, 0] - met.sum(axis=1) if released else cells[:, -1]
    is_early = np.arange(met.shape[1]) < np.array(rows)[:, None]
    for bad, why in (
        ((met * is_early).any(axis=1), "there are animals below the diagonal"),
        (unseen < 0, "more animals were met again than were released"),
        (never & (unseen != cells[:, -1]), "the row does not add up to the number released"),
    ):
        for row in np.flatnonzero(bad)[:1]:
            return None, (int(row), why)
    array = np.zeros((rows[-1] + 1, met.shape[1] + 1))
    array[rows] = np.column_stack([met, unseen])
    return array, None
