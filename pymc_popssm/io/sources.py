"""Open whatever holds a user's data: text in any usual encoding, a workbook or a DataFrame."""

import codecs
import dataclasses
import io
import logging
import os
import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

Source: TypeAlias = str | os.PathLike[str] | IO[Any] | pd.DataFrame

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclasses.dataclass
class Document:
    """Either ``text``, or ``rows`` of cells. ``guessed`` says that the code page is a guess, and
    ``is_named`` that the first row is certainly a header.

    Every reader keeps one rule, through these methods. Whatever it does not put in its result, it
    names with `set_aside`. Where two readings fit, it raises a `doubt` that gives the argument for
    each.
    """

    name: str
    text: str | None = None
    rows: Any = None
    guessed: bool = False
    is_named: bool = False

    def error(self, line: int | None, message: str) -> ValueError:
        place = "" if line is None else f", {'row' if self.text is None else 'line'} {line}"
        return ValueError(f"{self.name}{place}: {message}")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.name}: {message}", stacklevel=4)

    def doubt(self, line: int | None, what: str, readings: Mapping[str, str]) -> ValueError:
        """``readings`` has the argument to pass for each thing that it could be."""
        ways = "; ".join(f"if it is {it}, pass `{argument}`" for it, argument in readings.items())
        return self.error(line, f"{what}. {ways[0].upper()}{ways[1:]}.")

    def set_aside(self, what: str, may_be_data: bool = False) -> None:
        """A warning if it may be data that the user wanted, and otherwise a line in the log."""
        if may_be_data:
            self.warn(f"left out {what}.")
        else:
            logging.getLogger("pymc.popssm").info("%s: left out %s.", self.name, what)

    def set_title_aside(self, lines: Mapping[int, str]) -> None:
        for line, text in lines.items():
            words = re.split(r"[\s;,]+", text.strip(" ;,"))
            is_numbers = len(words) > 1 and all(re.search(r"\d|^NA$|^-$", v) for v in words[1:])
            is_numbers &= len(words) > 3 or words[0].isdecimal()
            self.set_aside(f"line {line}, {text[:60]!r}, as a title", is_numbers)


def open_document(source: Source, encoding: str | None, sheet: str | int | None) -> Document:
    if isinstance(source, pd.DataFrame):
        table = source.reset_index() if any(source.index.names) else source
        cells = table.astype(object).where(table.notna(), "NA")
        names = ["_".join(filter(None, map(str, v))) if isinstance(v, tuple) else v for v in table]
        return Document("The DataFrame", rows=[names, *cells.to_numpy().tolist()], is_named=True)
    contents: str | bytes
    if isinstance(source, str | os.PathLike):
        name, contents = os.fspath(source), Path(source).expanduser().read_bytes()
    elif hasattr(source, "read"):
        name, contents = str(getattr(source, "name", "The text")), source.read()
    else:
        raise TypeError(f"Expected a path, an open file or a DataFrame, not {source!r}.")
    document = Document(name)
    if isinstance(contents, bytes):
        if contents.startswith(b"\xd0\xcf\x11\xe0"):
            raise document.error(None, "this is an old Excel file. Save it as .xlsx or CSV.")
        if contents.startswith(b"PK\x03\x04"):
            document.rows = _workbook_rows(document, contents, sheet)
            return document
        contents = _decoded(document, contents, encoding)
    document.text = re.sub(r"\r+\n?", "\n", contents).replace("\ufeff", "").rstrip("\x1a\x00")
    if found := re.search(r"[\x00-\x08]", document.text):
        line = document.text.count("\n", 0, found.start()) + 1
        raise document.error(line, "this is not text. If it should be, give its `encoding=`.")
    return document


def _decoded(document: Document, contents: bytes, encoding: str | None) -> str:
    known = encoding or next((v for k, v in _MARKS.items() if contents.startswith(k)), None)
    if known is None and 4 * contents.count(0) > len(contents):
        known = "utf-16-le" if contents[1::2].count(0) > contents[::2].count(0) else "utf-16-be"
    try:
        return contents.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known:
            line = contents.count(b"\n", 0, error.start) + 1
            raise document.error(line, f"this is not {known}. Give its `encoding=`.") from None
    document.guessed = True
    # Windows itself reads the five bytes that this code page lacks as control characters.
    return contents.decode("cp1252", "surrogateescape").translate(
        {0xDC00 + byte: byte for byte in range(128, 160)}
    )


def _workbook_rows(document: Document, contents: bytes, sheet: str | int | None) -> list[list[Any]]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(contents), read_only=True, data_only=True)
    except (KeyError, OSError, zipfile.BadZipFile):
        raise document.error(None, "this is not an .xlsx workbook, or it is damaged.") from None
    formulas = openpyxl.load_workbook(io.BytesIO(contents), read_only=True)
    for page in (*book.worksheets, *formulas.worksheets):
        page.reset_dimensions()  # some programs record them wrongly
    filled = [
        page.title
        for page in formulas.worksheets
        if any(cell is not None for row in page.iter_rows(values_only=True) for cell in row)
    ]
    if isinstance(sheet, int) and -len(book.sheetnames) <= sheet < len(book.sheetnames):
        sheet = book.sheetnames[sheet]
    if (sheet is None and len(filled) > 1) or (sheet is not None and sheet not in filled):
        raise document.error(None, f"its sheets with data are {filled}. Choose one with `sheet=`.")
    name = sheet or (filled or book.sheetnames)[0]
    rows, archive = list(book[name].iter_rows()), zipfile.ZipFile(io.BytesIO(contents))
    parts = (archive.read(part) for part in archive.namelist() if "worksheets/" in part)
    if any(re.search(rb"<(\w+:)?f[ >/]", part) for part in parts):
        pairs = zip(rows, formulas[name].iter_rows(), strict=True)
        computed = [a for pair in pairs for a, b in zip(*pair, strict=True) if b.data_type == "f"]
        _refuse_uncomputed(document, computed, archive)
    return [list(map(_shown, row)) for row in rows]


def _refuse_uncomputed(document: Document, cells: list[Any], archive: zipfile.ZipFile) -> None:
    """Programs that write formulas store no value with them, or a zero that is to be replaced."""
    books = (archive.read(part) for part in archive.namelist() if part.endswith("workbook.xml"))
    is_stale = any(b'fullCalcOnLoad="1"' in book for book in books)
    is_stale &= all(cell.value in (None, 0) for cell in cells)
    for cell in cells:
        if is_stale or (cell.value is None and cell.data_type == "n"):
            raise document.error(
                cell.row,
                f"cell {cell.coordinate} is a formula with no stored value. Open the workbook in a "
                "spreadsheet program and save it, which stores the values.",
            )


def _shown(cell: Any) -> Any:
    """A cell's value, with the leading zeros that its format shows."""
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return "" if cell.value is None else cell.value
