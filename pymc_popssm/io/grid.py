"""Find the table in a document: its separator, its header and its cells."""

import collections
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

_SEPARATORS = ("\t", ";", "|", ",", " ")  # " " stands for any run of white space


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
    return next((s for s, share in zip(_SEPARATORS, shares, strict=True) if share >= 0.5), ",")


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
        self._lengths = np.fromiter(map(len, rows), int, len(rows))
        cells = np.fromiter(itertools.chain([""], *rows), object, 1 + self._lengths.sum())
        codes, raw = pd.factorize(cells)
        trimmed = np.fromiter(
            (v.strip() if isinstance(v, str) else v for v in raw), object, len(raw)
        )
        merged, self.values = pd.factorize(trimmed)
        table = np.zeros((len(rows), self._lengths.max(initial=0)), np.int64)
        table[np.arange(table.shape[1]) < self._lengths[:, None]] = merged[codes[1:]]
        filled = table.any(axis=1)
        if not filled.any():
            raise document.error(None, "it is empty.")
        self.codes, self.lines = table[filled], np.array(lines)[filled]
        self._lengths = self._lengths[filled]
        self.names: list[str] = []
        self.title: list[str] = []

    def text(self, codes: NDArray[np.int64]) -> list[str]:
        return [
            str(int(v) if isinstance(v, float) and v.is_integer() else v)
            for v in self.values[codes]
        ]

    def error(self, row: int, message: str) -> ValueError:
        return self.document.error(int(self.lines[row]), message)

    def _keep_rows(self, start: int) -> None:
        self.codes, self.lines = self.codes[start:], self.lines[start:]
        self._lengths = self._lengths[start:]

    def skip_title(self, header: int | None) -> None:
        """Drop what comes before the line ``header``, or else the rows too short to be a header."""
        ends = self.codes.shape[1] - (self.codes[:, ::-1] > 0).argmax(axis=1)
        if header is None:
            filled = (self.codes > 0).sum(axis=1)
            usual = collections.Counter(filled[len(filled) // 3 :].tolist()).most_common(1)[0][0]
            first = (self.codes[-1] > 0).argmax()
            # A header may leave its first cell out. Words of a title can be any number of cells.
            fits = (filled >= usual - 1) & (
                (filled > 1) | (ends > first + 1) | (ends[-1] == 1 == usual)
            )
            fits &= (filled <= usual) | (self.separator != " ")
            fits &= [not str(v).startswith("# ") for v in self.values[self.codes[:, 0]]]
            full = np.flatnonzero(fits[:50] & (filled[:50] >= usual))[:1]
            start = int(fits.argmax())
            # Two rows of words: the shorter is part of the title.
            if len(full) and not re.search(r"\d", "".join(self.text(self.codes[full[0]]))):
                start = int(full[0])
        elif header not in self.lines:
            raise self.document.error(header, "`header=` must be the number of a line with text.")
        else:
            start = self.lines.tolist().index(header)
        self.title = [" ".join(self.text(row[row > 0])) for row in self.codes[:start]]
        self._keep_rows(start)

    def drop_leading_columns(self) -> None:
        """Those that are empty, and the same at the other end."""
        used = np.flatnonzero(self.codes.any(axis=0))
        self.codes = self.codes[:, used[0] : used[-1] + 1]

    def take_header(self) -> None:
        """Move the first row to ``names``, and check that every other row has the same cells."""
        if len(self.codes) < 2:
            raise self.error(0, "there is a header, but there are no data under it.")
        lengths, header = self._lengths, self.codes[0]
        if (lengths[1:] == lengths[0] + 1).all() and self.codes[1:, lengths[0]].any():
            header[:] = np.roll(header, 1)  # R writes no name for its column of row names
        used = self.codes.any(axis=0)
        named = len(header) - (header[::-1] > 0).argmax()
        for row in np.flatnonzero(self.codes[:, named:].any(axis=1))[:1]:
            raise self.error(
                row,
                f"there are more cells than the header on line {self.lines[0]} has names. If that "
                "is not the header, give its line as `header=`; or give the `separator=`.",
            )
        if self.document.text is not None:
            for row in np.flatnonzero(lengths[1:] < named)[:1] + 1:
                raise self.error(
                    row,
                    f"there are {lengths[row]} cells, but the header has {named}. Write NA in a "
                    "cell that has no value, and remove any notes.",
                )
        self.names, line = self.text(header[used]), int(self.lines[0])
        self.codes = self.codes[:, used]
        self._keep_rows(1)
        for name, count in collections.Counter(n.lower() for n in self.names).items():
            if count > 1 and name != "h:":
                raise self.document.error(
                    line, f"the header has {name or 'an empty name'!r} twice."
                )
        if self.document.guessed:
            kept = [*self.names, *self.text(np.unique(self.codes))]
            for word in [word for word in kept if re.search(r"[^\x00-\x7f\xa0\u2013\u2014]", word)][
                :1
            ]:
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
