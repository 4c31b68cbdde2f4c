"""Open whatever holds a user's data: text, a workbook or a DataFrame."""

import dataclasses
import io
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any, TypeAlias

import chardet
import pandas as pd

Source: TypeAlias = str | os.PathLike[str] | IO[Any] | pd.DataFrame

_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


@dataclasses.dataclass
class Document:
    """A source's ``text`` or else its ``rows`` of cells, with the options of `read_table`."""

    source: Any
    missing: Any = None
    header: Any = None
    decimal: str | None = None
    separator: str | None = None
    comments: bool | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        source, self.name, self.text = self.source, "The DataFrame", ""
        self.rows: Any = None
        if isinstance(source, pd.DataFrame):
            table = source.reset_index() if any(source.index.names) else source
            names = ["_".join(filter(None, map(str, v))) if type(v) is tuple else v for v in table]
            self.rows = [names, *table.astype(object).where(table.notna(), "NA").values.tolist()]
            self.header = 1 if self.header is None else self.header
            return
        is_open = hasattr(source, "read")
        self.name = str(getattr(source, "name", "The text")) if is_open else os.fspath(source)
        contents: Any = source.read() if is_open else Path(source).expanduser().read_bytes()
        if contents[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            self.rows = self._workbook_rows(io.BytesIO(contents))
            return
        if isinstance(contents, bytes) and self.encoding:
            contents = contents.decode(self.encoding)
        elif isinstance(contents, bytes):
            found = chardet.detect(
                contents, include_encodings=_ENCODINGS, max_bytes=len(contents) + 1
            )
            contents = contents.decode(found["encoding"]) if found["encoding"] else None
        self.text = re.sub(r"\r+\n?", "\n", str(contents)).replace("\ufeff", "").rstrip("\x1a\x00")
        if contents is None or re.search(r"[\x00-\x08]", self.text):
            raise self.error(None, "this is not text. If it should be, give its `encoding=`.")

    def error(self, line: int | None, message: str) -> ValueError:
        place = f", {'line' if self.text else 'row'} {line}" if line else ""
        return ValueError(f"{self.name}{place}: {message}")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.name}: {message}", stacklevel=4)

    def _workbook_rows(self, file: io.BytesIO) -> list[list[Any]]:
        import openpyxl

        try:
            book, formulas = (openpyxl.load_workbook(file, data_only=v) for v in (True, False))
            is_stale = b'fullCalcOnLoad="1"' in zipfile.ZipFile(file).read("xl/workbook.xml")
        except (KeyError, OSError, zipfile.BadZipFile):
            raise self.error(None, "it is old or damaged. Save it as .xlsx or CSV.") from None
        filled = [page.title for page in formulas.worksheets if any(map(any, page.values))]
        name = dict(enumerate(book.sheetnames)).get(self.sheet, self.sheet)  # type: ignore[arg-type]
        if name not in filled and (name is not None or len(filled) != 1):
            raise self.error(None, f"its sheets with data are {filled}. Choose one with `sheet=`.")
        page, written = book[name or filled[0]], formulas[name or filled[0]]
        computed = [page[v.coordinate] for row in written for v in row if v.data_type == "f"]
        # Programs that write formulas store no value with them, or a zero that is to be replaced.
        is_stale &= not any(cell.value for cell in computed)
        for cell in computed:
            if is_stale or (cell.value is None and cell.data_type == "n"):
                raise self.error(cell.row, "a formula has no value. Open and save the workbook.")
        return [list(map(_shown, row)) for row in page]


def _shown(cell: Any) -> Any:
    """A cell's value, with the leading zeros that its format shows."""
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return "" if cell.value is None else cell.value
