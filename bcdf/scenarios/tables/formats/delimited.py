"""CSV, TSV and their relatives.

The file is cut into blocks of whole lines. Arrow parses a block of plain numbers. Any other block goes
through the csv module, which knows each row's line, so only unusual blocks pay for good messages.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from bcdf.errors import InputError
from bcdf.scenarios.tables.cells import Row, clean
from bcdf.scenarios.tables.formats.encoding import detect_encoding
from bcdf.scenarios.tables.formats.separator import ONE_COLUMN, detect_separator, is_comment, split
from bcdf.scenarios.tables.heading import ROWS_SEARCHED, find_heading
from bcdf.scenarios.tables.options import SEPARATORS, Reading, quote
from bcdf.scenarios.tables.source import Block, ColumnRequest, Parsed, TableSource, open_bytes

BLOCK_CHARACTERS = 4 << 20
_LONGEST_LINE = 16 << 20
_LINES_IN_A_CELL = 1000


class Delimited(TableSource):
    def __init__(self, reading: Reading, expect: Sequence[str], bytes_checked: int) -> None:
        self.reading = reading
        with open_bytes(reading) as file:
            head = file.read(bytes_checked)
        self.encoding = detect_encoding(reading, head, whole=len(head) < bytes_checked)
        start = reading.options.header_row or 1
        lines = self._first_lines(start)
        declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None  # Excel's hint
        if declared:
            lines, start = lines[1:], start + 1
        if lines and re.match(r"\s*(<[!?a-zA-Z][^>]*>\s*(<|$)|\[?\s*\{\s*(\"|$)|\[\s*$)", lines[0]):
            raise InputError(f"{reading.file} is HTML, XML or JSON, not a table. Save it as CSV or xlsx.")
        given = reading.options.delimiter or (declared[1] if declared else None)
        self.separator = given or detect_separator(reading, lines)
        self.comma_separated = self.separator == ","
        first = list(itertools.islice(self._rows_from(start), ROWS_SEARCHED))
        heading = find_heading(reading, first, expect)
        self.header, self.price_columns = heading.names, heading.price_columns
        self.header_line = heading.line
        self.marks_blank_rows = len(self.header) > 1
        below = (row.line for row in first if row.line > heading.line)
        self._data_line = next(below, None)
        if not given and self.separator not in (",", "\t", ONE_COLUMN):
            reading.notice(
                f"cells are separated by {next(n for n, s in SEPARATORS.items() if s == self.separator)}s."
            )

    def rows(self) -> Iterator[Row]:
        for line, text in self._texts(self._data_line):
            yield from self._data(line, text)

    def titles(self) -> list[str]:
        return self._first_lines(1)[: self.header_line]

    def rows_with_decimals(self) -> Iterator[Row]:
        for line, text in self._texts(self._data_line):
            if "." in text or ('"' if self.comma_separated else ",") in text:
                yield from self._data(line, text)
            # Only quoted cells could have a decimal comma, and the first block tells.
            if self.comma_separated:
                return

    def blocks(self, request: ColumnRequest) -> Iterator[Block]:
        from bcdf.scenarios.tables.formats.plain import parse_plain

        for line, text in self._texts(self._data_line):
            if len(self.header) > 1 and text.endswith("\n\n"):
                text = text.rstrip("\n") + "\n"
            values = parse_plain(text, self.separator, len(self.header), request)
            if values is None:
                yield list(self._data(line, text))
                continue
            tail = text[len(text.rstrip(f'{self.separator}" \n')) :]
            blank_tail = len(values) if tail == text else tail.count("\n") - 1
            yield Parsed(np.arange(line, line + len(values)), values, blank_tail)

    def _first_lines(self, start: int) -> list[str]:
        lines = (line for _, text in self._texts(start) for line in io.StringIO(text))
        return list(itertools.islice(lines, ROWS_SEARCHED))

    def _rows_from(self, start: int) -> Iterator[Row]:
        for line, text in self._texts(start):
            yield from self._split(line, text)

    def _data(self, line: int, text: str) -> Iterator[Row]:
        for row in self._split(line, text):
            comment = row.cells and is_comment(row.cells[0]) and not any(row.cells[1:])
            if not comment or row.cells[0].strip("#") == "":  # ##### is a number too wide for its column
                yield row if row.cells or len(self.header) > 1 else Row(row.line, [""])

    def _texts(self, line: int | None) -> Iterator[tuple[int, str]]:
        """From a line on: blocks of whole rows that end in a line break, each with its first line."""
        last = self.reading.options.last_row
        if line is None or (last is not None and line > last):
            return
        # Past the bytes that were checked, a stray byte is in a label that is not read, or in a bad number.
        with open_bytes(self.reading) as raw, io.TextIOWrapper(raw, self.encoding, "replace") as file:
            for _ in itertools.islice(file, line - 1):
                pass
            while text := file.read(BLOCK_CHARACTERS):
                if not text.endswith("\n"):
                    text += file.readline(_LONGEST_LINE)
                if '"' in text and text.count('"') % 2:  # inside a quoted cell
                    for more in itertools.islice(file, _LINES_IN_A_CELL):
                        text += more
                        if more.count('"') % 2:
                            break
                if not text.endswith("\n"):
                    if file.read(1):
                        raise InputError(f"{self.reading.file} has a line too long to be a row of a table.")
                    text += "\n"
                count = text.count("\n")
                if last is not None and line + count > last:
                    yield line, "".join(itertools.islice(io.StringIO(text), last - line + 1))
                    return
                yield line, text
                line += count

    def _split(self, first_line: int, text: str) -> Iterator[Row]:
        lines = list(io.StringIO(text))
        reader, done = split(lines, self.separator), 0
        try:
            for cells in reader:
                end = reader.line_num  # type: ignore[attr-defined]
                if end > done + 1 or (cells and cells[-1].endswith("\n")):
                    # A quote that is never closed swallows the rows below it.
                    list(split(lines[done:end], self.separator, strict=True))
                cells = [clean(cell) for cell in cells]
                yield Row(first_line + done, cells if cells != [""] else [])
                done = end
        except csv.Error:
            raise InputError(
                f"{self.reading.place(first_line + done)} has a quotation mark that is not closed, "
                f"or a cell that is too long: {quote(lines[done].strip())}."
            ) from None
