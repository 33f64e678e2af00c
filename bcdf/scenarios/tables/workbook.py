"""Excel workbooks (xlsx)."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import openpyxl

from bcdf.errors import InputError
from bcdf.scenarios.tables.cells import Row, cell_of, header_key, is_number
from bcdf.scenarios.tables.headers import ROWS_SEARCHED, find_header, listing
from bcdf.scenarios.tables.options import Reading, quote
from bcdf.scenarios.tables.source import TableSource, open_bytes

_LITERAL = re.compile(r'"[^"]*"|\\.')  # within a number format


class Workbook(TableSource):
    keeps_empty_rows = False  # formatting alone makes a row exist, and an empty one need not

    def __init__(self, reading: Reading, expect: Sequence[str]) -> None:
        self.reading = replace(reading, unit="row")
        self._has_formulas = self._look_for_formulas()
        self.sheet = self._choose_sheet()
        start = reading.options.header_row or 1
        first = list(itertools.islice(self._rows_of(self.sheet), start - 1, start - 1 + ROWS_SEARCHED))
        first = [row for row in first if row.line <= (reading.options.last_row or row.line)]
        header = find_header(self.reading, first, expect)
        width = max(len(row.cells) for row in first if row.line >= header.line)
        self.header = header.names + ("",) * (width - len(header.names))
        self.header_line, self.price_columns = header.line, header.price_columns

    def titles(self) -> list[str]:
        count = min(self.header_line - 1, ROWS_SEARCHED)
        rows = itertools.islice(self._rows_of(self.sheet), count) if count > 0 else ()
        return [" ".join(row.cells) for row in rows]

    def rows(self) -> Iterator[Row]:
        for line, cells in itertools.islice(self._rows_of(self.sheet), self.header_line, None):
            yield Row(line, cells + [""] * (len(self.header) - len(cells)))

    def _choose_sheet(self) -> str:
        with self._book(values=True) as book:
            names = [sheet.title for sheet in book.worksheets]
            shown = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        file, wanted, key = self.reading.file, self.reading.options.sheet, self.reading.key("sheet")
        if wanted is not None:
            found = [name for name in names if name == wanted]
            found = found or [name for name in names if header_key(name) == header_key(str(wanted))]
            if len(found) != 1:
                raise InputError(f"{key}: {file} has no sheet {wanted!r}, only {listing(names)}.")
            return found[0]
        if len(names) == 1:
            return names[0]
        tables = [name for name in shown if self._has_numbers(name)]
        if len(tables) != 1:
            raise InputError(f"{file} has the sheets {listing(tables or names)}. Set {key} to one.")
        self.reading.notice(f"read the sheet {quote(tables[0])}, the only visible one with numbers.")
        return tables[0]

    def _has_numbers(self, sheet: str) -> bool:
        rows = itertools.islice(self._rows_of(sheet), ROWS_SEARCHED)
        return any(is_number(cell) for row in rows for cell in row.cells)

    def _rows_of(self, sheet: str) -> Iterator[Row]:
        """Without the empty cells that end each row."""
        saved = self._cells_of(sheet, values=True)
        written = self._cells_of(sheet, values=False) if self._has_formulas else itertools.repeat(())
        for line, (cells, formulas) in enumerate(zip(saved, written, strict=False), 1):
            texts = [_text(cell) for cell in cells]
            for column, (formula, cell) in enumerate(zip(formulas, cells, strict=False)):
                # A program that writes formulas saves no values, and those must not pass for empty cells.
                if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                    texts[column] = formula.value if isinstance(formula.value, str) else "={...}"
            while texts and not texts[-1]:
                texts.pop()
            yield Row(line, texts)

    def _cells_of(self, sheet: str, values: bool) -> Iterator[Any]:
        with self._book(values) as book:
            book[sheet].reset_dimensions()  # some programs record a wrong size
            yield from book[sheet].iter_rows()

    @contextmanager
    def _book(self, values: bool) -> Iterator[Any]:
        with open_bytes(self.reading) as file, self._errors_translated():
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # on styles and extensions
                book = openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)
            with closing(book):
                yield book

    def _look_for_formulas(self) -> bool:
        with open_bytes(self.reading) as file, self._errors_translated(), zipfile.ZipFile(file) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                raise InputError(
                    f"{self.reading.file} is a zip, npz or OpenDocument file. "
                    "Unpack it, or save it as xlsx or CSV."
                )
            for name in archive.namelist():
                if name.startswith("xl/worksheets/"):
                    with archive.open(name) as part:
                        tail = b""
                        while block := part.read(1 << 20):
                            if re.search(rb"[<:]f[ >]", tail + block):
                                return True
                            tail = block[-2:]
        return False

    @contextmanager
    def _errors_translated(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
            raise InputError(f"{self.reading.file} is not a sound xlsx workbook: {error}.") from None


def _text(cell: Any) -> str:
    if cell.value is None:
        return ""
    form = cell.number_format or ""
    return cell_of(cell.value, percent="%" in form and "%" in _LITERAL.sub("", form))
