"""The cells of a table, as text or as numbers in whichever way the file writes them."""

import contextlib
import itertools
import re
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from pymc_popssm.io.sources import Document

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "--", *".-\u2013\u2014\u2212"}
_DECIMAL = r"([-+]?)([1-9]\d{0,2}(?:GAP\d{2,3})*GAP\d{3}|\d*)(?:MARK(\d*))?([eE][-+]?\d+)?"
_NUMBER = {
    mark: re.compile(_DECIMAL.replace("MARK", f"[{mark}]").replace("GAP", rf"[{other}\s'\u2019]"))
    for mark, other in (".,", ",.")
}
#: Such as ?, 120*, (12), >50 and c. 200.
_DOUBTFUL = re.compile(r"[?*]+|(?:[<>~\u2248\u2264\u2265(\[]|ca?\.) ?[\d.,]+[)\]]?|[\d.,]+ ?[*?+]+")
_WHOLE = re.compile(r"^(0|-?[1-9]\d*)(\.0|(\.0*)?[eE]\+?0+)$")  # 12.0 is the label 12
_PLACEHOLDERS = (-1, -9, -99, -999, -9999, 999, 9999, 99999)
#: Full-width letters, digits and signs, as East Asian keyboards type them; and minus signs.
PLAIN_FORMS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013", "--"
)


def parse(value: Any, decimal: str) -> float:
    """NaN if the value is not a number that is written with this decimal mark."""
    if not isinstance(value, str) or value.isdecimal():
        return float(value) if isinstance(value, str | int | float | np.number) else np.nan
    match = _NUMBER[decimal].fullmatch(value.translate(PLAIN_FORMS))
    if match is None or not (match[2] or match[3]):
        return np.nan
    return float(match[1] + re.sub(r"\D", "", match[2]) + f".{match[3] or 0}{match[4] or ''}")


def listed(names: Any) -> list[Any]:
    return [] if names is None else [names] if np.isscalar(names) else list(names)


def _tidied(text: str) -> str:
    """With one spelling for what looks the same: an accent, and a space of any kind or length."""
    return normalize("NFC", " ".join(text.split()))


class Cells:
    """The rows that are not empty, as ``codes`` of the distinct values. Code 0 is an empty cell.

    ``words``, ``is_number``, ``is_missing`` and ``is_text`` have an entry for each value, and
    ``cells[name]`` is a column's codes.
    """

    def __init__(self, document: Document, rows: Any, lines: Any) -> None:
        self.document, self.lines, self.header_line = document, np.array(lines), 0
        self.names: list[str] = []
        self.title: list[str] = []
        self.lengths = np.fromiter(map(len, rows), int)
        codes, raw = pd.factorize(np.fromiter(itertools.chain([""], *rows), object))
        trimmed = (_tidied(v) if isinstance(v, str) else v for v in raw)
        merged, self.values = pd.factorize(np.fromiter(trimmed, object))
        self.codes = np.zeros((len(rows), self.lengths.max(initial=0)), np.int64)
        self.codes[np.arange(self.codes.shape[1]) < self.lengths[:, None]] = merged[codes[1:]]
        self.keep_rows(self.codes.any(axis=1))

        self.words = np.array([_WHOLE.sub(r"\1", str(value)) for value in self.values], object)
        marks = [_tidied(str(mark)).lower() for mark in listed(document.missing)]
        is_absent = pd.Index(self.words).str.lower().isin([*_MISSING, *marks])
        dot, comma = (np.array([parse(v, mark) for v in self.values]) for mark in ".,")
        self.is_missing = is_absent | np.isin(dot, [parse(mark, ".") for mark in marks])
        dot[self.is_missing] = comma[self.is_missing] = np.nan
        self._numbers, self.is_number = {".": dot, ",": comma}, ~np.isnan(np.fmax(dot, comma))
        self.is_text = ~self.is_number & ~self.is_missing

    def __getitem__(self, name: str) -> np.ndarray:
        return self.codes[:, self.names.index(name)]

    def keep_rows(self, rows: Any) -> None:
        self.refuse(not len(self.codes[rows]), "it is empty of data.")
        self.codes, self.lines = self.codes[rows], self.lines[rows]
        self.lengths = self.lengths[rows]

    def refuse(self, bad: Any, why: str, name: str | None = None) -> None:
        """An error at the first bad row, with its cell if a column is named; or if ``bad`` is one
        value, at the header."""
        if np.any(bad):
            row, line = np.argmax(bad), self.lines[np.argmax(bad)] if np.ndim(bad) else None
            cell = "" if name is None else f"{self.words[self[name][row]]!r}, in column {name!r}, "
            raise self.document.error(line or self.header_line, cell + why)

    def refuse_total(self, is_sum: bool = False) -> None:
        is_sum |= any(word.lower() in ("total", "sum") for word in self.words[self.codes[-1]])
        self.refuse(is_sum & (self.lines == self.lines[-1]), "remove this total of the others.")

    def distinct(self, name: str) -> list[str]:
        """A column's words, once each, but for those that are missing."""
        codes = pd.unique(self[name])
        return self.words[codes[~self.is_missing[codes]]].tolist()

    def repeats(self, *names: str) -> np.ndarray:
        """Whether each row has the same cells in these columns as an earlier one."""
        return pd.DataFrame({name: self[name] for name in names}).duplicated().to_numpy()

    def is_whole(self, name: str) -> bool:
        return bool((self._numbers["."][self[name]] % 1 == 0).all())

    def is_numeric(self, name: str) -> bool:
        return bool(self.is_number[self[name]].sum() >= self.is_text[self[name]].sum())

    def labels(self, *names: str) -> Any:
        """The text that these columns give every row, such as ``pup_spring``."""
        for name in names:
            self.refuse(self.is_missing[self[name]], f"there is no {name or 'label'}. Give it one.")
        return sum(("_" + self.words[self[name]] for name in names[1:]), self.words[self[names[0]]])

    def _decimal_mark(self, name: str) -> str:
        """The one that the column shows, or else that the whole file does."""
        dot, comma = self._numbers.values()
        matters = ((abs(dot - comma) > 0) | (np.isnan(dot) & self.is_number))[self[name]]
        self.refuse(self.document.decimal not in (None, ".", ","), "`decimal=` is '.' or ','.")
        if self.document.decimal or not matters.any():
            return self.document.decimal or "."
        needs = {".": self.is_number & np.isnan(comma), ",": self.is_number & np.isnan(dot)}
        for codes in (self[name], self.codes):
            shown = [mark for mark in needs if needs[mark][codes].any()]
            if len(shown) == 1:
                return shown[0]
        why = "could have decimals or thousands. Pass `decimal='.'` or `decimal=','`."
        self.refuse(matters & bool(shown or self.document.separator != ","), why, name)
        return "."

    def numbers(self, name: str) -> np.ndarray:
        """A column that must hold only numbers and missing values. Integers if it can be."""
        values = self._numbers[self._decimal_mark(name)][self[name]]
        why = "is not a number. If it means that there is no value, list it in `missing=`."
        self.refuse(~np.isfinite(values) & ~self.is_missing[self[name]], why, name)
        is_whole = ((values % 1 == 0) & (abs(values) < 2**53)).all()
        return values.astype(np.int64) if is_whole else values

    def covariate(self, name: str) -> np.ndarray:
        """Numbers if that loses nothing, not even a code's leading zeros. Otherwise text."""
        if not any(re.fullmatch(r"0\d{2,}", word) for word in self.distinct(name)):
            with contextlib.suppress(ValueError):
                return self.numbers(name)
        return np.where(self.is_missing, np.array(None), self.words)[self[name]]

    def measured(self, name: str, is_strict: bool = True) -> np.ndarray:
        """Numbers with no placeholder among them, or text. If strict, a stray word is an error."""
        texts = self.words[pd.unique(self[name][self.is_text[self[name]]])]
        is_meant = self.is_numeric(name) or all(map(_DOUBTFUL.fullmatch, texts))
        values = self.numbers(name) if is_strict and is_meant else self.covariate(name)
        if not len(texts):
            self._decimal_mark(name)  # it must be clear
        elif is_strict and self.is_number[self[name]].any():
            self.document.warn(f"{name!r} is kept as text. See `missing=` for any {texts[:3]}.")
        if values.dtype != object and self.document.missing is None:
            codes = [code for code in _PLACEHOLDERS if code in values]
            others = values[~np.isin(values, codes) & ~np.isnan(values)]
            why = f"is unlike the rest. For no value, pass `missing={codes}`; or `missing=[]`."
            for code in codes:
                is_far = abs(code) > max(3 * abs(others).max(initial=0), 9)
                is_common = abs(code) > 9 and (values == code).sum() > max(2, len(values) / 20)
                is_far |= code < 0 <= others.min(initial=0)
                self.refuse((values == code) & (is_far or is_common), why, name)
        return values
