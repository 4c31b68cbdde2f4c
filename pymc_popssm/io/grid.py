"""Split a document into cells."""

import csv
import io
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_popssm.io.sources import Document
from pymc_popssm.io.years import YEAR_WORD

_SEPARATORS = ("\t", ";", "|", ",", " ")  # " " stands for any run of white space
_WITH_COMMA = re.compile(r"[-+]?(\d{1,3}(,\d{3})+(\.\d+)?|[\d.]+,\d+)")
_LEADING, _GROUP = re.compile(r"[-+]?[1-9]\d{0,2}|\d{3}"), re.compile(r"\d{3}([.,]\d+)?")


def _split(document: Document, text: str, separator: str) -> tuple[list[list[Any]], list[int]]:
    """The rows, and the line on which each ends."""
    if separator == " ":
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, lines = [], []
    try:
        for row in reader:
            rows.append(row)
            lines.append(reader.line_num)
    except csv.Error as error:
        raise document.error(
            lines[-1] + 1 if lines else 1, f"a quote is not closed ({error})."
        ) from None
    return rows, lines


def _separator(document: Document, text: str) -> str:
    """The first that splits most lines, and nearly as evenly as any. Decimal commas can split
    lines evenly too, which is why the comma comes late."""
    sample = "\n".join([line for line in text[:200_000].split("\n") if line.strip()][:200])
    shares = []
    for separator in _SEPARATORS:
        lengths = [len(row) for row in _split(document, sample, separator)[0]]
        shares.append(np.mean(np.greater(lengths, 1)) if lengths else 0.0)
    found = next((s for s, share in zip(_SEPARATORS, shares, strict=True) if share >= 0.5), ",")
    return " " if found == "," and _commas_are_in_numbers(sample) else found


def _commas_are_in_numbers(sample: str) -> bool:
    """Whether white space splits a header and all that follows evenly, into words and numbers."""
    rows = [line.split() for line in sample.split("\n") if line]
    fits = [
        len(row) == len(rows[-1]) > 1 and all("," not in v or _WITH_COMMA.fullmatch(v) for v in row)
        for row in rows
    ]
    if all(fits):
        return bool(rows)
    body = rows[len(fits) - fits[::-1].index(False) :]
    return len(body) > 1 and not re.search(r"[,\d]", body[0][0]) and "," not in "".join(body[0])


def _with_thousands(rows: list[list[str]], lines: list[str]) -> list[list[str]] | None:
    """Rows that spaces split, with the groups of each number joined again; if some are too long,
    and there is just one way to make them all as long as the header."""

    def joints(row: list[str]) -> list[int]:
        pairs = enumerate(itertools.pairwise(row), 1)
        return [i for i, (a, b) in pairs if _GROUP.fullmatch(b) and _LEADING.fullmatch(a)]

    start = next((i for i, row in enumerate(rows) if joints(row)), 0)
    above = next((row for row in reversed(rows[:start]) if row), None)
    excess = {len(row) - len(above) for row in rows[start:] if row} if above else {0}
    if above is None or excess == {0} or (excess == {1} and not YEAR_WORD.search(above[0])):
        return None
    joined = rows[:start]
    for row, line in zip(rows[start:], lines[start:], strict=True):
        if row and len(row) != len(above):
            places, row = joints(row), row.copy()
            for i in reversed(places):
                row[i - 1 : i + 1] = [f"{row[i - 1]} {row[i]}"]
            row = row if len(row) == len(above) else re.split(r"\s{2,}", line.strip())
            if len(row) != len(above):
                return None
        joined.append(row)
    return joined


class Grid:
    """The cells that are not in an empty row or column, as ``codes`` into ``values``.

    A value is trimmed text, or whatever else a workbook or DataFrame held. Code 0 is an empty cell.
    """

    def __init__(self, document: Document, separator: str | None = None) -> None:
        self.document, self.separator = document, separator
        if document.text is None:
            rows, lines = document.rows, list(range(1, len(document.rows) + 1))
        else:
            text = document.text
            if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
                self.separator, text = separator or declared[1], text[declared.end() - 1 :]
            self.separator = self.separator or _separator(document, text)
            rows, lines = _split(document, text, self.separator)
            if self.separator == " " and len(raw_lines := text.split("\n")) >= max(
                lines, default=0
            ):
                rows = _with_thousands(rows, [raw_lines[i - 1] for i in lines]) or rows
        self.lengths = np.fromiter(map(len, rows), int, len(rows))
        cells = np.fromiter(itertools.chain([""], *rows), object, 1 + self.lengths.sum())
        codes, raw = pd.factorize(cells)
        trimmed = np.fromiter(
            (v.strip() if isinstance(v, str) else v for v in raw), object, len(raw)
        )
        merged, self.values = pd.factorize(trimmed)
        table = np.zeros((len(rows), self.lengths.max(initial=0)), np.int64)
        table[np.arange(table.shape[1]) < self.lengths[:, None]] = merged[codes[1:]]
        filled = table.any(axis=1)
        if not filled.any():
            raise document.error(None, "it is empty.")
        self.codes, self.lines = table[filled], np.array(lines)[filled]
        self.lengths = self.lengths[filled]
        self.names: list[str] = []
        self.title: list[str] = []
        self.header_line: int | None = None

    def text(self, codes: NDArray[np.int64]) -> list[str]:
        return [
            str(int(v) if isinstance(v, float) and v.is_integer() else v)
            for v in self.values[codes]
        ]

    def error(self, row: int, message: str) -> ValueError:
        return self.document.error(int(self.lines[row]), message)

    def row_on(self, line: int) -> int:
        if line not in self.lines:
            raise self.document.error(
                line, "`header=` must be the number of a line with text, from one, or False."
            )
        return self.lines.tolist().index(line)

    def keep_rows(self, rows: Any) -> None:
        self.codes, self.lines, self.lengths = (
            self.codes[rows],
            self.lines[rows],
            self.lengths[rows],
        )

    def skip_title(self, n_rows: int, is_stated: bool) -> None:
        self.title = [" ".join(self.text(row[row > 0])) for row in self.codes[:n_rows]]
        if not is_stated:
            self.document.set_title_aside(dict(zip(self.lines, self.title, strict=False)))
        self.keep_rows(slice(n_rows, None))

    def drop_leading_columns(self) -> None:
        """Those that are empty, and the same at the other end."""
        used = np.flatnonzero(self.codes.any(axis=0))
        self.codes = self.codes[:, used[0] : used[-1] + 1]

    def name_columns(self, names: list[str], n_rows: int) -> None:
        """The names take the place of this many rows."""
        self.names, self.header_line = names, int(self.lines[0]) if n_rows else None
        self.keep_rows(slice(n_rows, None))
        if self.document.guessed:
            kept = [*self.names, *self.text(np.unique(self.codes))]
            foreign = [word for word in kept if re.search(r"[^\x00-\x7f\xa0\u2013\u2014]", word)]
            for word in foreign[:1]:
                self.document.warn(
                    f"it is not UTF-8, so it was read as Windows-1252. If {word!r} is spelt "
                    "wrongly, give its `encoding=`."
                )

    def find(self, wanted: str | None, usual: Sequence[str] = ()) -> int | None:
        """The column with the name that the user gave, or else with one of the usual names."""
        keys = [re.sub(r"[\s._-]+", "_", name.lower()) for name in self.names]
        if wanted is None:
            return next((keys.index(name) for name in usual if name in keys), None)
        if (key := re.sub(r"[\s._-]+", "_", str(wanted).lower())) not in keys:
            raise self.document.error(None, f"it has no column {wanted!r}, only {self.names}.")
        return keys.index(key)
