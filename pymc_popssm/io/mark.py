"""Input files of Program MARK (White and Burnham 1999)."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_popssm.io.cells import Cells, listed, parse
from pymc_popssm.io.header import read_cells, without_comments
from pymc_popssm.io.sources import Document, Source

Names = int | str | Sequence[Any] | None

_KIND = re.compile(r"(?im)^[ \t]*(recovery\s+matrix|nest\s+survival|known\s+fate)\b")
_LABEL = re.compile(r"(?i)\bglabel\s*\(\s*(\d+)\s*\)\s*=([^;\n]*);")
_ASIDE = re.compile(r"(?im)^[ \t]*((proc|title|comment|time\s+intervals?)\b.*;|(#|```).*)")
_FIELD = r"[-+.\deE]+"
_RECORD = rf"(?m)^[ \t]*([A-Z.]*\d[\w.]*(\s+{_FIELD})*|[A-Za-z.]{{2,}}([ \t]+{_FIELD})+)\s*;"


class MarkFile:
    """The statements of a document, without its comments or any title above them. ``is_mark``
    says whether it is such a file at all, and ``kind`` is the first word of any heading."""

    def __init__(self, document: Document) -> None:
        self._document, text = document, without_comments(document.text)
        self._labels = [v.strip() for _, v in sorted((int(n), v) for n, v in _LABEL.findall(text))]
        text = _ASIDE.sub("", _LABEL.sub("", text))
        top = text[:20_000].rpartition("\n")[0] if len(text) > 20_000 else text
        heading, lines = _KIND.search(top), [*filter(str.strip, top.split("\n"))]
        first = heading or re.search(_RECORD, top[: top.rfind(";") + 1])
        self.kind = heading[1].split()[0].lower() if heading else ""
        start, end = first.start() if first else 0, ";" if ";" in top else "\n"
        is_table = ";" in top[:start] or re.search(r"(?m);[^\s;]*(;\S|\w$)", top)
        is_bare = lines and all(re.fullmatch(rf"\s*[01.]{{2,}}(\s+{_FIELD})*\s*", v) for v in lines)
        is_stated = document.header or document.separator
        self.is_mark = bool(heading or (first and not is_table) or is_bare) and not is_stated
        statements = [*re.compile(rf"[^\s{end}][^{end}]*").finditer(text * self.is_mark, start)]
        breaks = [found.start() for found in re.finditer("\n", text * self.is_mark)]
        self._rows = [statement[0].split() for statement in statements]
        self._lines = np.searchsorted(breaks, [statement.start() for statement in statements]) + 1
        if self.is_mark and re.search(r"/\*|\*/", text):
            line = re.split(r"/\*|\*/", text)[0].count("\n") + 1
            raise document.error(line, "a comment is not closed, or was never opened.")

    def _refuse(self, bad: Any, row: Any, why: str) -> None:
        if bad:
            raise self._document.error(self._lines[row], why)

    def _numbers(self, row: int) -> np.ndarray:
        values = np.array([parse(word, ".") for word in self._rows[row]])
        self._refuse(np.isnan(values).any(), row, "this must hold only numbers.")
        return values

    def intervals(self, n: int) -> list[float] | None:
        """The ``n`` time intervals that a comment or a statement gives."""
        found = re.search(r"(?i)time\s+intervals?\s*[=:]?([\d.\s,]+)", self._document.text[:20_000])
        steps = [float(v) for v in re.findall(r"\d*\.?\d+", found[1])] if found else []
        if len(steps) == n and set(steps) - {0, 1}:
            why = f"`intervals={steps}`, or for 1 each, `intervals={[int(v > 0) for v in steps]}`"
            raise self._document.error(None, f"its time intervals are not 1. Pass {why}.")
        return steps if len(steps) == n else None

    def cells(self, groups: Names, covariates: Names) -> tuple[Cells, list[Any]]:
        """A table with a frequency for each group, and their names. Any other file's own table."""
        if not self.is_mark:
            return read_cells(self._document), []
        self._refuse(self.kind == "nest", 0, "these are nest survival data. Use `read_nests`.")
        if self.kind:
            (names, blocks), columns = self._blocks(groups), []
            read = self._triangle if self.kind == "recovery" else self._fates
            found = [(*cell, group) for group, body in blocks for cell in read(body)]
            table = [[word, *n * np.eye(len(names))[group]] for _, word, n, group in found]
            lines = self._lines[[row for row, *_ in found]]
        else:
            (names, columns, table), lines = self._histories(groups, covariates), self._lines
        cells = Cells(self._document, table, lines)
        cells.names = ["history", *(f"frequency:{name}" for name in names), *columns]
        return cells, names

    def _histories(self, groups: Names, covariates: Names) -> tuple[Any, ...]:
        lengths = np.fromiter(map(len, self._rows), int)
        is_odd = lengths != np.bincount(lengths).argmax()
        why = "this record has more or fewer fields than the others. Each ends with a semicolon."
        self._refuse(is_odd.any(), is_odd.argmax(), why)
        fields = np.array([row + ["1"] * (len(row) == 1) for row in self._rows], object)
        codes, words = pd.factorize(fields[:, 1:].ravel())
        values = np.array([parse(word, ".") for word in words])[codes].reshape(len(fields), -1)
        # Frequencies are whole numbers, and come before the covariates.
        width, whole = values.shape[1], np.cumprod((values % 1 == 0).all(axis=0)).sum()
        is_stated = groups is not None or covariates is not None
        why = f"give `groups=` and `covariates=`, as `groups={whole}, covariates={width - whole}`."
        self._refuse(whole > 1 and not (is_stated or self._labels), 0, why)
        columns = _names(covariates, "covariate{}".format)
        default = max(width - len(columns), 1) if is_stated else 1
        is_labelled = self._labels and listed(groups) in ([], [len(self._labels)])
        names = _names(self._labels if is_labelled else default if groups is None else groups, int)
        columns = columns if is_stated else _names(width - len(names), "covariate{}".format)
        why = f"{width} numbers follow each history, which `groups=` and `covariates=` do not fit."
        self._refuse(not names or len(names) + len(columns) != width, 0, why)
        return names, columns, fields.tolist()

    def _blocks(self, groups: Names) -> tuple[list[Any], list[tuple[int, range]]]:
        """The groups' names; and for each heading, its group's place and its statements."""
        heads = [i for i, row in enumerate(self._rows) if _KIND.match(" ".join(row))]
        names, blocks = _names(groups or self._labels or len(heads), int), []
        self._refuse(len(names) != len(heads), 0, f"`groups=` must name all {len(heads)} matrices.")
        for order, (head, stop) in enumerate(itertools.pairwise([*heads, len(self._rows)])):
            stated = re.search(r"(?i)group\s*=\s*(\d+)", " ".join(self._rows[head]))
            blocks.append((int(stated[1]) - 1 if stated else order, range(head + 1, stop)))
            is_wrong = stop == head + 1 or blocks[-1][0] not in range(len(names))
            self._refuse(is_wrong, head, "this matrix is empty, or its group is out of order.")
        return names, blocks

    def _triangle(self, body: range) -> Iterator[tuple[int, str, float]]:
        """For each cell: its statement, its history of live-dead pairs, and its count."""
        k, ringed = len(self._rows[body[0]]), self._numbers(body[-1])
        self._refuse(len(ringed) != len(body) - 1, body[-1], "this must be the numbers ringed.")
        for i, row in enumerate(body[:-1]):
            found = self._numbers(row)
            is_wrong = len(found) != k - i or found.min() < 0 or found.sum() > ringed[i]
            self._refuse(is_wrong, row, f"this must be {k - i} numbers, of {ringed[i]:g} ringed.")
            yield from ((row, _pairs(k, i, j), count) for j, count in enumerate(found, i))
            yield row, _pairs(k, i, -1), ringed[i] - found.sum()

    def _fates(self, body: range) -> Iterator[tuple[int, str, float]]:
        """As `_triangle`, from the numbers at risk and dead in each interval."""
        for i, row in enumerate(body):
            pair = self._numbers(row)
            is_wrong = len(pair) != 2 or not 0 <= pair[1] <= pair[0]
            self._refuse(is_wrong, row, "this must be the numbers at risk and dead.")
            yield row, _pairs(len(body), i, i), pair[1]
            yield row, _pairs(len(body), i, -1), pair[0] - pair[1]


def _pairs(k: int, marked: int, died: int) -> str:
    return "".join(f"{i == marked:d}{i == died:d}" for i in range(k))


def _names(given: Any, label: Any) -> list[Any]:
    if len(set(listed(given))) < len(listed(given)):
        raise ValueError(f"{given} has a name twice.")
    is_count = isinstance(given, int | np.integer)
    return [label(i + 1) for i in range(given)] if is_count else listed(given)


def read_nests(
    source: Source, groups: Names = None, *, covariates: Names = None, **options: Any
) -> pd.DataFrame:
    """Read a nest survival file of MARK for `NestSurvival`, with names as for capture histories.

    Each nest has a row: ``found``, ``last_alive``, ``last_checked``, ``failed`` and ``group``.
    """
    file = MarkFile(Document(source, **options))
    if file.kind != "nest":
        raise file._document.error(None, "it does not begin with 'Nest survival group=1;'.")
    (names, blocks), nests = file._blocks(groups), []
    given = len(file._rows[1]) - 5 if covariates is None else covariates
    columns = _names(given, "covariate{}".format)
    why = f"a nest has five whole numbers, and here {len(columns)} covariates."
    for group, i in ((group, i) for group, body in blocks for i in body):
        row = file._numbers(i)
        file._refuse(len(row) != 5 + len(columns) or any(row[:5] != abs(row[:5] // 1)), i, why)
        nests += [[*row[:4].astype(int), names[group], *row[5:]]] * int(row[4])
    own = ["found", "last_alive", "last_checked", "failed", "group"]
    return pd.DataFrame(nests, columns=own + columns)
