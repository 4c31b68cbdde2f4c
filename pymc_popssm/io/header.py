"""Split a document into cells, and tell its title, header and data apart."""

import csv
import io
import re

import numpy as np
import pandas as pd

from pymc_popssm.io.cells import Cells, listed
from pymc_popssm.io.roles import has_role
from pymc_popssm.io.sources import Document
from pymc_popssm.io.years import YEAR_WORD, are_calendar, times_of

_TOP = 200  # the rows that show a table's separator and header
_COMMENT = re.compile(r" *(#+( |$)|```)")
_MARKED = re.compile(r" *(#(?!N/A)|```)")  # but #12 could be a tag, and #ring a name
_WITH_COMMA = re.compile(r"[^,]*|[-+]?(\d{1,3}(,\d{3})+(\.\d+)?|[\d.]+,\d+)")
_WITH_SPACES = re.compile(r"(?<!\S)[1-9]\d{0,2}( \d{3})+(?!\d)")


def without_comments(text: str) -> str:
    """Without those between ``/*`` and ``*/``. Every line keeps its number."""
    return re.sub(r"/\*.*?\*/", lambda m: " " + "\n" * m[0].count("\n"), text, flags=re.DOTALL)


def _without_comment_lines(document: Document) -> tuple[Cells, dict[int, str], dict[int, str]]:
    """All other rows; and by line, the text of what has a comment's mark, and of what is one."""
    lines = without_comments(document.text).split("\n")
    marked = {i: v.strip(" #") for i, v in enumerate(lines, 1) if _MARKED.match(v)}
    comments = {i: marked[i] for i in marked if document.comments or _COMMENT.match(lines[i - 1])}
    for i, comment in comments.items():
        lines[i - 1] = comment if i in listed(document.header) else ""
    if document.rows is not None:
        return Cells(document, document.rows, range(1, len(document.rows) + 1)), marked, comments
    document.separator = document.separator or _separator([*filter(str.strip, lines)][:_TOP])
    return Cells(document, *_split("\n".join(lines), document.separator)), marked, comments


def read_cells(document: Document) -> Cells:
    """Columns with no header are named ``column1``, ``column2`` and so on."""
    (cells, marked, comments), header = _without_comment_lines(document), document.header
    if header:
        rows = np.flatnonzero(np.isin(cells.lines, header))
        cells.refuse(len(rows) != np.size(header), "`header=` must give lines with text, from one.")
        start, n_rows = int(rows[0]), len(rows)
    else:
        start, n_rows = _find_header(cells) if header is None else (_wide_rows(cells)[0], 0)
    above = [text for line, text in comments.items() if line < cells.lines[start] and text]
    cells.title = above + [" ".join(cells.words[row[row > 0]]) for row in cells.codes[:start]]
    cells.keep_rows(slice(start, None))
    in_doubt = np.isin(cells.lines, np.intersect1d([*marked], cells.lines[n_rows:]))
    why = "for a comment, pass `comments=True`; for data, `comments=False`."
    cells.refuse(in_doubt & (document.comments is None and not in_doubt[n_rows:].all()), why)
    if n_rows:
        _take_names(cells, n_rows)
        return cells
    used = np.flatnonzero(cells.codes.any(axis=0))
    cells.codes = cells.codes[:, used[0] : used[-1] + 1]
    cells.names = [f"column{i + 1}" for i in range(cells.codes.shape[1])]
    if above and header is None:  # the last comment may be the header
        names = _split(above[-1], document.separator or "")[0][0]
        if len(set(names)) == len(cells.names) and any(map(has_role, names)):
            cells.names, cells.header_line = names, cells.lines[0] - 1
    return cells


def _split(text: str, separator: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and the line on which each ends. A space stands for any run of white space."""
    if separator == " ":
        joined = _WITH_SPACES.sub(lambda m: m[0].replace(" ", "'"), text)
        if YEAR_WORD.match(text) and len({len(v.split()) for v in joined.split("\n")} - {0}) == 1:
            text = joined  # some spaces mark thousands, as only that fits the header
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(row, reader.line_num) for row in reader]
    except csv.Error as error:
        raise ValueError(f"A quote above line {reader.line_num} is not closed.") from error
    return [row for row, _ in rows], [line for _, line in rows]


def _separator(lines: list[str]) -> str:
    """The first that splits most lines. Decimal commas split lines too, so the comma comes late,
    and gives way to white space that splits the lines evenly into words and numbers."""
    header = max((i for i, v in enumerate(lines[:5]) if not re.search(r"\d", v)), default=0)
    words = [line.split() for line in lines[header:]]
    fits = [len(v) == len(words[-1]) > 1 and all(map(_WITH_COMMA.fullmatch, v)) for v in words]
    for separator in "\t;| ," if all(fits) else "\t;|, ":
        rows = _split("\n".join(lines), separator)[0]
        if 2 * sum(len(row) > 1 for row in rows) >= len(rows):
            return separator
    return ","


def _wide_rows(cells: Cells) -> list[int]:
    """The top rows that could be the table's: about as wide as the rest, or sparse numbers."""
    top = cells.codes[:_TOP]
    filled, texts = (top > 0).sum(axis=1), cells.is_text[top].sum(axis=1)
    lower = filled[len(top) // 3 :]
    usual = int(np.bincount(lower).argmax())
    is_wide = (filled >= usual - 1) & ((filled >= min(usual, 2)) | (top[:, 0] == 0))
    is_wide &= (filled <= lower.max()) | (cells.document.separator != " ")
    is_sparse = (cells.lengths[:_TOP] > 1) & (texts <= (filled > 2))
    return np.flatnonzero(is_wide | is_sparse).tolist()


def _has_names(cells: Cells, row: int, only_names: bool) -> bool:
    """Words over the numbers, a run of years or an empty corner. Words that recur are data."""
    own, below = cells.codes[row], cells.codes[row + 1 : row + _TOP]
    numeric = cells.is_number[below].sum(axis=0) > cells.is_text[below].sum(axis=0)
    is_new, words = cells.is_text[own] & ~(below == own).any(axis=0), cells.words[own]
    numbers = words[cells.is_number[own]]
    times, corner = times_of(numbers), below.any(axis=0).argmax()
    if max(map(len, words)) == 1 and "0" in words[1:]:
        return False
    if len(times) > 1 and are_calendar(times) and 0 < np.median(abs(np.diff(times))) < 10:
        under = times_of(cells.words[below[:3, cells.is_number[own].argmax()]])
        if min(map(len, numbers)) > 1 and not are_calendar(under):  # 98 and 0 are not years
            return True
    is_named = any(has_role(word) or YEAR_WORD.fullmatch(word) for word in words[is_new])
    if only_names:
        is_named |= any(re.search(r"[^\W\d]{2}", word) for word in words[is_new & numeric])
        return is_named and not len(times)
    if is_named or (is_new & numeric).any() or (not own[corner] and below[:, corner].all()):
        return True
    if len(times) > 1 and (np.diff(times) == 1).all() and 1 < times[-1] <= len(times):
        why = f"for a header, pass `header={cells.lines[row]}`; for data, `header=False`."
        is_within = (times_of(cells.words[below.ravel()]) >= times[-1]).any()
        cells.refuse(len(times) == len(own) < 5 and is_within, why)
        return True
    return not len(times) and bool((is_new == (own > 0)).all())


def _find_header(cells: Cells) -> tuple[int, int]:
    """The header's first row and its number of rows; or the first row of data, and zero."""
    (row, *others), filled = _wide_rows(cells), (cells.codes[:_TOP] > 0).sum(axis=1)
    for later in others:
        if not _has_names(cells, later, only_names=True):
            break
        first, second = cells.lines[[row, later]].tolist()
        if second == first + 1 and filled[later] <= filled[row] and _is_distinct(cells, row):
            advice = f"Pass `header={second}`, or for both lines, `header={[first, second]}`."
            raise cells.document.error(second, f"this line has names too. {advice}")
        row = later
    if not _has_names(cells, row, only_names=False):
        return row, 0
    # Two rows are one header if the lower repeats names that the upper tells apart.
    corner = cells.words[cells.codes[row + 1 : row + 2, 0]]
    for top in [row - 1] * (row > 0) + [row for word in corner if not word or has_role(word)]:
        is_next = cells.lines[top] + 1 == cells.lines[top + 1] and cells.document.separator != " "
        is_partial = not _is_distinct(cells, top) or filled[top] < filled[top + 1]
        if is_next and is_partial and _is_distinct(cells, top, 2) > _is_distinct(cells, top + 1):
            return top, 2
    return row, 1


def _joined(cells: Cells, start: int, n_rows: int) -> list[str]:
    """A name in an upper row goes on to the right, as a merged cell does."""
    rows = cells.codes[start : start + n_rows].copy()
    for i in range(1, rows.shape[1]):
        carried = (rows[:-1, i] == 0) & (rows[-1, i] > 0) & (rows[-1, i - 1] > 0)
        rows[:-1, i] = np.where(carried, rows[:-1, i - 1], rows[:-1, i])
    return ["_".join(cells.words[column[column > 0]]) for column in rows.T]


def _is_distinct(cells: Cells, start: int, n_rows: int = 1) -> bool:
    return pd.Index(filter(None, _joined(cells, start, n_rows))).is_unique


def _take_names(cells: Cells, n_rows: int) -> None:
    """Check that every row has the header's cells. Repeated names become ``a#1``, ``a#2``."""
    lengths, top, cells.header_line = cells.lengths, cells.codes[0], cells.lines[0]
    is_short = (lengths[1:] == lengths[0] + 1).all() and cells.codes[1:, -1].any()
    is_dated = are_calendar(times_of(cells.words[cells.codes[1:_TOP, 0]]))
    if is_short and not (is_dated and YEAR_WORD.fullmatch(cells.words[top[0]])):
        top[:] = np.roll(top, 1)  # R writes no name for its column of row names
    width = np.flatnonzero(cells.codes[:n_rows].any(axis=0))[-1] + 1
    advice = f"than the header on line {cells.header_line} has. Check `header=` and `separator=`."
    cells.refuse(cells.codes[:, width:].any(axis=1), f"there are more cells {advice}")
    is_cut = (lengths < width) & (np.arange(len(lengths)) >= n_rows)
    cells.refuse(is_cut, f"there are fewer cells {advice} Write NA for no value, and remove notes.")
    cells.codes = cells.codes[:, cells.codes.any(axis=0)]
    names = pd.Series(_joined(cells, 0, n_rows))
    same = names.groupby(names.str.lower())
    numbered = names + "#" + (same.cumcount() + 1).astype(str)
    cells.names = names.mask(same.transform("size") > 1, numbered).tolist()
    cells.keep_rows(slice(n_rows, None))
