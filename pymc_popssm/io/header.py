"""Tell a grid's title, header and data apart."""

import collections
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.io.grid import Grid
from pymc_popssm.io.numbers import Numbers
from pymc_popssm.io.years import YEAR_WORD, are_calendar, times_of

#: The line of a header, or the lines; False if there is none.
Header = int | Sequence[int] | None

_TOP = 50  # the rows in which a header is sought
_ROW_WORD = re.compile(
    r"^$|site|region|area|colony|plot|station|species|ring|band|tag|animal|bird|name|(?<![a-z])id",
    re.I,
)


def take_header(grid: Grid, numbers: Numbers, header: Header) -> None:
    """Set the title aside, and move the header to ``grid.names``."""
    if header is False:
        grid.drop_leading_columns()
        grid.name_columns([f"column{i + 1}" for i in range(grid.codes.shape[1])], 0)
        return
    if header is not None:
        rows = [grid.row_on(line) for line in np.ravel(header)]
        if not rows or rows != list(range(rows[0], rows[0] + len(rows))):
            raise ValueError(f"`header` must be lines that follow one another, not {header}.")
        start, n_rows = rows[0], len(rows)
    else:
        start, n_rows = _header_rows(grid, numbers)
    grid.skip_title(start, is_stated=header is not None)
    if header is None and n_rows == 1 and not grid.document.is_named:
        _refuse_data(grid, numbers)
    take_names(grid, n_rows)


def _numeric(grid: Grid, numbers: Numbers) -> NDArray[np.bool_]:
    body = grid.codes[len(grid.codes) // 2 :][:200]
    n_numbers = numbers.is_number[body].sum(axis=0)
    return (n_numbers > 0) & (n_numbers >= numbers.is_text(body).sum(axis=0))


def _first_full_row(grid: Grid) -> int:
    """The first that is not too short to be a header."""
    ends = grid.codes.shape[1] - (grid.codes[:, ::-1] > 0).argmax(axis=1)
    filled = (grid.codes > 0).sum(axis=1)
    usual = collections.Counter(filled[len(filled) // 3 :].tolist()).most_common(1)[0][0]
    first = (grid.codes[-1] > 0).argmax()
    # A header may leave its first cell out. Words of a title can be any number of cells.
    fits = (filled >= usual - 1) & ((filled > 1) | (ends > first + 1) | (ends[-1] == 1 == usual))
    fits &= (filled <= usual) | (grid.separator != " ")
    fits &= [not str(v).startswith("# ") for v in grid.values[grid.codes[:, 0]]]
    full = np.flatnonzero(fits[:_TOP] & (filled[:_TOP] >= usual))[:1]
    # Two rows of words: the shorter is part of the title.
    if len(full) and not re.search(r"\d", "".join(grid.text(grid.codes[full[0]]))):
        return int(full[0])
    return int(fits.argmax())


def _header_rows(grid: Grid, numbers: Numbers) -> tuple[int, int]:
    """The header's first row, and how many it has."""
    start, top, numeric = _first_full_row(grid), grid.codes[:_TOP], _numeric(grid, numbers)
    filled, cells = (top > 0).sum(axis=1), top[:, numeric]
    has_data = numbers.is_number[cells].any(axis=1) & ~numbers.is_text(cells).any(axis=1)
    # A title may be as wide as the table. The header is then what comes just before the data.
    for row in np.flatnonzero(has_data & (filled > 1) & (np.arange(len(top)) > start))[:1]:
        years = times_of(grid.text(top[row])[1:])
        is_years = len(years) > 1 and are_calendar(years) and np.median(abs(np.diff(years))) == 1
        last = int(row if is_years else row - 1)
        is_words = not numbers.is_number[top[last]].any() and any(
            re.search(r"[^\W\d]{2}", word)
            for word in grid.text(cells[last][numbers.is_text(cells[last])])
        )
        is_apart = grid.lines[last] - grid.lines[start] > last - start
        is_apart |= (filled[start:last] < filled[last]).any()
        if filled[last] >= filled[row] - 1 and (
            ((is_years or is_words) and is_apart) or (is_words and _has_two_rows(grid, last))
        ):
            start = last
    return (start - 1, 2) if _has_two_rows(grid, start) else (start, 1)


def _has_two_rows(grid: Grid, row: int) -> bool:
    """Whether this row repeats names that the row above it tells apart."""
    if not row or grid.separator == " " or grid.lines[row] - grid.lines[row - 1] > 1:
        return False
    own, both = (
        [name for name in _joined(grid, grid.codes[top : row + 1]) if name]
        for top in (row, row - 1)
    )
    return len(set(own)) < len(own) and len(set(both)) == len(both)


def _joined(grid: Grid, rows: NDArray[np.int64]) -> list[str]:
    """A name in an upper row goes on to the right, as a merged cell does."""
    rows = rows.copy()
    for i in range(1, rows.shape[1]):
        carried = (rows[:-1, i] == 0) & (rows[-1, i] > 0) & (rows[-1, i - 1] > 0)
        rows[:-1, i] = np.where(carried, rows[:-1, i - 1], rows[:-1, i])
    return ["_".join(grid.text(column[column > 0])) for column in rows.T]


def _refuse_data(grid: Grid, numbers: Numbers) -> None:
    """A header that has only numbers over the columns of numbers must look like years."""
    top = grid.codes[0]
    cells = top[_numeric(grid, numbers) & (top > 0)]
    if len(grid.codes) < 2 or numbers.is_text(cells).any() or not numbers.is_number[cells].any():
        return
    times, corner = times_of(grid.text(cells)), grid.text(top[grid.codes.any(axis=0)])[0]
    counts_up = len(times) > 1 and (np.diff(times) == 1).all() and times[-1] > 1
    is_named = _ROW_WORD.search(corner) and not re.search(r"\d", corner)
    if not (are_calendar(times) or counts_up or is_named or YEAR_WORD.search(corner)):
        raise missing_header(grid, int(grid.lines[0]))


def missing_header(grid: Grid, line: int) -> ValueError:
    readings = {"data": "header=False", "the header after all": f"header={line}"}
    return grid.document.doubt(line, "the header is missing, as this line has no names", readings)


def take_names(grid: Grid, n_rows: int = 1) -> None:
    """Move the first rows to ``grid.names``, and check that every other has the same cells."""
    if len(grid.codes) <= n_rows:
        raise grid.error(0, "there is a header, but there are no data under it.")
    lengths, header = grid.lengths, grid.codes[0]
    is_short = n_rows == 1 and grid.document.text is not None
    if is_short and (lengths[1:] == lengths[0] + 1).all() and grid.codes[1:, lengths[0]].any():
        first = grid.text(np.array([header[0], *grid.codes[1:_TOP, 0]]))
        if not (YEAR_WORD.fullmatch(first[0]) and are_calendar(times_of(first[1:]))):
            header[:] = np.roll(header, 1)  # R writes no name for its column of row names
    named = len(header) - (grid.codes[:n_rows, ::-1] > 0).any(axis=0).argmax()
    for row in np.flatnonzero(grid.codes[:, named:].any(axis=1))[:1]:
        spaces = " Spaces that mark thousands must be removed." * (grid.separator == " ")
        raise grid.error(
            row,
            f"there are more cells than the header on line {grid.lines[0]} has names. If that "
            f"is not the header, give its line as `header=`; or give the `separator=`.{spaces}",
        )
    if grid.document.text is not None:
        for row in np.flatnonzero(lengths[n_rows:] < named)[:1] + n_rows:
            raise grid.error(
                row,
                f"there are {lengths[row]} cells, but the header has {named}. Write NA in a "
                "cell that has no value, and remove any notes. If the header is not on line "
                f"{grid.lines[0]}, give its line as `header=`.",
            )
    grid.codes = grid.codes[:, grid.codes.any(axis=0)]
    names = _joined(grid, grid.codes[:n_rows])
    for name, count in collections.Counter(n.lower() for n in names).items():
        if count > 1 and name != "h:":
            raise grid.error(
                0,
                f"the header has {name or 'an empty name'!r} twice. Rename one; or if the header "
                "has two rows, list their lines as `header=`.",
            )
    grid.name_columns(names, n_rows)
