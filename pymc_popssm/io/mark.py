"""Input files of Program MARK (White and Burnham 1999)."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_popssm.io.encounters import Encounters, events_of
from pymc_popssm.io.numbers import parse
from pymc_popssm.io.sources import Document

Names = int | str | Sequence[Any] | None

_KIND = re.compile(r"\s*(recovery\s+matrix|nest\s+survival|known\s+fate)\b", re.IGNORECASE)
# A history and its numbers, to the end of the line or to a semicolon that has nothing after it.
_RECORD = re.compile(
    r"\s*[0-9A-Z.]*[0-9][0-9A-Za-z.]*(\s+[-+.,\deE]+)*\s*(;\s*$|$|;\s*[0-9A-Z.]{2,}\s)"
    r"|\s*[0-9A-Za-z.]{2,}(\s+[-+.,\deE]+)+\s*;\s*($|[0-9A-Za-z.]{2,}\s+[-\d])"
)


def without_comments(text: str, filler: str = " ") -> str:
    """Every line keeps its number."""
    return re.sub(r"/\*.*?\*/", lambda m: filler + "\n" * m[0].count("\n"), text, flags=re.DOTALL)


class MarkFile:
    """The statements of a document, without its comments or any title above them."""

    def __init__(self, document: Document) -> None:
        self._document = document
        text = without_comments(document.text or "")
        lines = text[:20_000].split("\n")
        starts = (i for i, line in enumerate(lines) if _RECORD.match(line) or _KIND.match(line))
        start = next(starts, len(lines))
        above, sample = "\n".join(lines[:start]), [s for s in lines[start:] if s.strip()][:-1][:30]
        #: Whether it is such a file at all, and not a table.
        self.is_mark = start < len(lines) and (
            bool(_KIND.match(lines[start]))
            or (any(";" in line for line in lines[start:]) and above.count(";") == 0)
            or (not above.strip() and all(len(line.split()[0]) > 1 for line in sample))
        )
        if self.is_mark:
            document.set_title_aside({i: v for i, v in enumerate(lines[:start], 1) if v.strip()})
        self._text = "\n" * start + text[len(above) + bool(start) :]
        self._end = ";" if ";" in self._text else "\n"

    @functools.cached_property
    def _statements(self) -> list[list[str]]:
        return [piece.split() for piece in self._text.split(self._end)]

    def _line(self, statement: int) -> int:
        pieces = self._text.split(self._end)
        start = sum(map(len, pieces[: statement + 1])) + statement - len(pieces[statement].lstrip())
        return self._text.count("\n", 0, start) + 1

    def _error(self, statement: int, message: str) -> ValueError:
        return self._document.error(self._line(statement), message)

    def _numbers(self, places: Sequence[int], start: int) -> np.ndarray:
        """The fields of these statements from ``start`` on, end to end."""
        words = [word for i in places for word in self._statements[i][start:]]
        codes, distinct = pd.factorize(np.array(words, object))
        values = np.array([parse(word, ".") for word in distinct])[codes]
        for index in np.flatnonzero(np.isnan(values))[:1]:
            place = next(i for i in places if words[index] in self._statements[i][start:])
            raise self._error(place, f"{words[index]!r} is not a number.")
        return values

    def _contents(self) -> tuple[list[int], str]:
        """The statements that are not empty, and the first word of the file's kind, if any."""
        for found in re.finditer(r"/\*|\*/", self._text):
            line = self._text.count("\n", 0, found.start()) + 1
            raise self._document.error(line, "a comment is not closed, or was never opened.")
        places = [i for i, words in enumerate(self._statements) if words]
        kind = _KIND.match(" ".join(self._statements[places[0]])) if places else None
        return places, kind[1].split()[0].lower() if kind else ""

    def encounters(self, groups: Names, covariates: Names) -> tuple[Encounters, bool]:
        """The records, and whether they are certainly live-dead pairs."""
        places, kind = self._contents()
        if not kind:
            return self._histories(places, groups, covariates), False
        if kind == "nest":
            raise self._error(places[0], "these are nest survival data. Use `read_nests`.")
        return self._summaries(
            places, groups, self._triangle if kind == "recovery" else self._fates
        ), True

    def nests(self, groups: Names, covariates: Names) -> pd.DataFrame:
        places, kind = self._contents()
        if kind != "nest":
            raise self._document.error(None, "it does not begin with 'Nest survival group=1;'.")
        (names, blocks), tables = self._blocks(places, groups), []
        width = len(self._statements[blocks[0][1][0]])
        columns = _names(
            width - 5 if covariates is None else covariates, "covariates", "covariate{}".format
        )
        for number, body in blocks:
            for place in body:
                row = self._numbers([place], 0)
                if len(row) != 5 + len(columns) or (row[:5] % 1).any() or row[:5].min() < 0:
                    raise self._error(
                        place,
                        "a nest has five whole numbers (the days found, last alive and last "
                        f"checked, the fate and the frequency), and {len(columns)} covariates.",
                    )
                tables += [[*row[:4].astype(int), names[number], *row[5:]]] * int(row[4])
        own = ["found", "last_alive", "last_checked", "failed", "group"]
        return pd.DataFrame(tables, columns=own + columns)

    def _histories(self, places: list[int], groups: Names, covariates: Names) -> Encounters:
        lengths = np.array([len(self._statements[i]) for i in places])
        width = int(np.bincount(lengths).argmax()) - 1
        for row in np.flatnonzero(lengths != width + 1)[:1]:
            raise self._error(
                places[row],
                f"this record has {lengths[row]} fields, but others have {width + 1}. Each must "
                "end with a semicolon.",
            )
        texts = [self._statements[i][0] for i in places]
        events = events_of(texts, self._document, lambda row: self._line(places[row]))
        values = self._numbers(places, 1).reshape(len(places), width)
        values = values if width else np.ones((len(places), 1))

        columns = _names(covariates, "covariates", "covariate{}".format)
        if groups is None and covariates is None and width > 1:
            raise self._error(
                places[0],
                f"the {width} numbers after each history could be the frequencies of groups, or "
                "covariates. Say which with `groups=` and `covariates=`, such as "
                f"`groups={width}`.",
            )
        names = _names(
            max(values.shape[1] - len(columns), 1) if groups is None else groups, "groups", int
        )
        if not names or len(names) + len(columns) != values.shape[1]:
            raise self._error(
                places[0],
                f"there are {width} numbers after each history, but `groups=` and `covariates=` "
                f"account for {len(names)} and {len(columns)}.",
            )
        rows, group = np.nonzero(values[:, : len(names)])
        return Encounters(
            self._document,
            lambda row: self._line(places[rows[row]]),
            events[rows],
            values[rows, group],
            np.array(names, object)[group],
            names,
            pd.DataFrame(values[rows, len(names) :], columns=columns),
        )

    def _blocks(self, places: list[int], groups: Names) -> tuple[list[Any], list[Any]]:
        """The groups' names; and for each heading, its group's number and its statements."""
        heads = [n for n, i in enumerate(places) if _KIND.match(" ".join(self._statements[i]))]
        names = _names(len(heads) if groups is None else groups, "groups", int)
        if len(names) != len(heads):
            raise self._error(
                places[0], f"there are {len(heads)} matrices, but `groups=` has {len(names)}."
            )
        blocks = []
        for order, (head, stop) in enumerate(zip(heads, [*heads[1:], len(places)], strict=True)):
            stated = re.search(r"group\s*=\s*(\d+)", " ".join(self._statements[places[head]]), re.I)
            blocks.append((int(stated[1]) - 1 if stated else order, places[head + 1 : stop]))
            if stop == head + 1 or blocks[-1][0] not in range(len(names)):
                raise self._error(
                    places[head], "this matrix is empty, or its group is out of order."
                )
        return names, blocks

    def _triangle(self, body: list[int], k: int) -> tuple[list[Any], int]:
        """For each cell: its statement, the occasions of marking and of death, and its count. And
        the number of occasions, which must be ``k`` unless that is zero."""
        k, ringed, cells = k or len(self._statements[body[0]]), self._numbers(body[-1:], 0), []
        if len(ringed) != len(body) - 1:
            raise self._error(
                body[-1], "a matrix must end with the number ringed for each of its rows."
            )
        for i, place in enumerate(body[:-1]):
            if len(found := self._numbers([place], 0)) != k - i:
                raise self._error(place, f"this row of the triangle should have {k - i} numbers.")
            if found.min() < 0 or found.sum() > ringed[i]:
                raise self._error(place, f"these are not counts among the {ringed[i]:g} ringed.")
            fates = [*zip(range(i, k), found, strict=True), (-1, ringed[i] - found.sum())]
            cells += [(place, i, j, count) for j, count in fates]
        return cells, k

    def _fates(self, body: list[int], k: int) -> tuple[list[Any], int]:
        """As `_triangle`, from the numbers at risk and dead in each interval."""
        cells = []
        for i, place in enumerate(body):
            row = self._numbers([place], 0)
            if len(row) != 2 or not 0 <= row[1] <= row[0] or len(body) != (k or len(body)):
                raise self._error(
                    place, "each group needs the numbers at risk and dead by interval."
                )
            cells += [(place, i, i, row[1]), (place, i, -1, row[0] - row[1])]
        return cells, len(body)

    def _summaries(self, places: list[int], groups: Names, read: Any) -> Encounters:
        """Each cell of each group's table becomes one live-dead history."""
        (names, blocks), cells, k = self._blocks(places, groups), [], 0
        for number, body in blocks:
            found, k = read(body, k)
            cells += [(place, number, *rest) for place, *rest in found]
        sources, group, marked, died = np.array([cell[:4] for cell in cells]).T
        events = np.zeros((len(cells), 2 * k), np.int8)
        events[np.arange(len(cells)), 2 * marked] = 1
        events[died >= 0, 2 * died[died >= 0] + 1] = 1
        return Encounters(
            self._document,
            lambda row: self._line(sources[row]),
            events,
            np.array([cell[4] for cell in cells]),
            np.array(names, object)[group],
            names,
            pd.DataFrame(index=range(len(cells))),
        )


def _names(given: Names, argument: str, label: Any) -> list[Any]:
    if isinstance(given, int | np.integer):
        return [label(i + 1) for i in range(given)]
    names = [] if given is None else [given] if isinstance(given, str) else list(given)
    if len(set(names)) < len(names):
        raise ValueError(f"`{argument}` has a name twice: {names}.")
    return names
