"""Opening a table: its format is told by its first bytes, and the options that filter rows are applied."""

import functools
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit
from bcdf.scenarios.tables.cells import GapCell, Row, parse
from bcdf.scenarios.tables.delimited import Delimited
from bcdf.scenarios.tables.headers import listing, require_columns
from bcdf.scenarios.tables.labels import spelling_key
from bcdf.scenarios.tables.non_data import Footer, holds_units
from bcdf.scenarios.tables.npy import Npy
from bcdf.scenarios.tables.options import Reading, TableOptions, quote
from bcdf.scenarios.tables.source import Block, ColumnRequest, NumericBlock, TableSource, open_bytes

_ROWS_SAMPLED = 200  # that are not empty, from which the columns' roles are inferred
_ROWS_BELOW_UNITS = 20  # which show the columns of numbers
_MAX_ROWS_SCANNED = 10_000  # for that sample, or for the values that a message lists
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected workbook. Save it as xlsx or CSV",
    b"%PDF-": "a PDF. Save the table as CSV or xlsx",
    b"ARROW1": "an Arrow file. Save it as Parquet",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it, or use gzip",
}


def reading_of(file: files.Location, options: TableOptions, prefix: str, emit: Emit) -> Reading:
    return Reading(os.fspath(file), files.redact(file), options, prefix, emit)


def open_source(reading: Reading, expect: Sequence[str], bytes_checked: int) -> "FilteredSource":
    """A text file's encoding is decided on its first `bytes_checked` bytes."""
    return FilteredSource(_open_format(reading, expect, bytes_checked))


def _open_format(reading: Reading, expect: Sequence[str], bytes_checked: int) -> TableSource:
    with open_bytes(reading) as file:
        start = file.read(8)
    for magic, what in _UNREADABLE.items():
        if start.startswith(magic):
            raise InputError(f"{reading.file} is {what}.")
    if start.startswith(b"PK\x03\x04"):
        from bcdf.scenarios.tables.workbook import Workbook

        return Workbook(reading, expect)
    if start.startswith(b"PAR1") and not start[4:5].isalnum() and start[4:5] not in b",;\t\r\n_ ":
        from bcdf.scenarios.tables.parquet import Parquet

        return Parquet(reading)
    if start.startswith(b"\x93NUMPY"):
        return Npy(reading)
    return Delimited(reading, expect, bytes_checked)


class FilteredSource(TableSource):
    """A source with the options `last_row`, `where` and `missing` applied, ending before a second section."""

    def __init__(self, source: TableSource) -> None:
        self._source, self.reading, self.header = source, source.reading, source.header
        self.comma_separated, self.keeps_empty_rows = source.comma_separated, source.keeps_empty_rows
        self.price_columns = source.price_columns
        self.footer = Footer(source, self._mark_missing)
        self._count_reported = False  # the rows are read more than once
        self._units_line: int | None = None
        self._markers = {marker.casefold() for marker in self.reading.options.markers}
        place, where = f"{self.reading.key('where')}: {self.reading.file}", self.reading.options.conditions
        self.conditions = list(
            zip(require_columns(self.header, list(where), place), where.values(), strict=True)
        )

    def leave_out_units(self, only_usual: bool = False) -> bool:
        """Whether the first row holds units. If so, no later reading gives it."""
        if any(map(self.numeric_type, range(len(self.header)))):  # such a column can hold no unit
            return False
        rows = [self._mark_missing(row) for row in itertools.islice(self._source.rows(), _ROWS_BELOW_UNITS)]
        if rows and holds_units(rows[0], rows[1:], only_usual):
            reading, self._units_line = self.reading, rows[0].line
            setting = reading.setting("header_row", rows[0].line)
            reading.notice(
                f"left out {reading.unit} {rows[0].line}, taken for units: {listing(rows[0].cells)}. No "
                f"number is scaled by them. If it is the header, set {setting}.",
                warning=True,
            )
        return self._units_line is not None

    def rows(self) -> Iterator[Row]:
        return self.kept(self.all_rows())

    def all_rows(self) -> Iterator[Row]:
        """Whether or not `where` keeps them."""
        for block in self._to_the_end([row] for row in self._source.rows()):
            assert isinstance(block, list)
            yield from map(self._mark_missing, block)

    def kept(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows that `where` keeps. Keeping none is an InputError."""
        if not self.conditions:
            yield from rows
            return
        count = kept = 0
        for row in (self.to_width(row) for row in rows if any(row.cells)):
            count += 1
            if all(_is_among(row.cells[column], values) for column, values in self.conditions):
                kept += 1
                yield row
        if not kept:
            raise self._nothing_kept()
        if not self._count_reported:
            self._count_reported = True
            self.reading.notice(f"{self.reading.key('where')} kept {kept:,} of {count:,} rows.")

    def rows_with_decimals(self) -> Iterator[Row]:
        return map(self._mark_missing, self._source.rows_with_decimals())

    def blocks(self, request: ColumnRequest) -> Iterator[Block]:
        if self.conditions:
            yield from super().blocks(request)
            return
        for block in self._to_the_end(self._source.blocks(request)):
            yield block if isinstance(block, NumericBlock) else list(map(self._mark_missing, block))

    def titles(self) -> list[str]:
        return self._source.titles()

    def dtype(self, columns: Sequence[int]) -> np.dtype:
        return self._source.dtype(columns)

    def numeric_type(self, column: int) -> bool:
        return self._source.numeric_type(column)

    @functools.cached_property
    def sample(self) -> list[list[str]]:
        """For each column, its cells in the first rows that are not blank."""
        padded = [row.cells + [""] * len(self.header) for row in self._first_rows if any(row.cells)]
        return [[row[column] for row in padded] for column in range(len(self.header))]

    @property
    def sample_is_whole(self) -> bool:
        return len(self.sample[0]) < _ROWS_SAMPLED and len(self._first_rows) < _MAX_ROWS_SCANNED

    @property
    def first_empty_row(self) -> int | None:
        """The line of a row of empty cells that lies among the sampled ones."""
        last = max((row.line for row in self._first_rows if any(row.cells)), default=0)
        empty = (row.line for row in self._first_rows if row.cells and not any(row.cells))
        return next((line for line in empty if line < last), None)

    @functools.cached_property
    def _first_rows(self) -> list[Row]:
        rows, filled = [], 0
        for row in itertools.islice(self.rows(), _MAX_ROWS_SCANNED):
            rows.append(row)
            filled += any(row.cells)
            if filled == _ROWS_SAMPLED:
                break
        return rows

    def _mark_missing(self, row: Row) -> Row:
        if not self._markers:
            return row
        return Row(row.line, [GapCell(c) if c and c.casefold() in self._markers else c for c in row.cells])

    def _to_the_end(self, blocks: Iterable[Block]) -> Iterator[Block]:
        last, units = self.reading.options.last_row, self._units_line
        if units is not None:
            blocks = (b if isinstance(b, NumericBlock) else [r for r in b if r.line != units] for b in blocks)
        return self.footer.blocks_above(blocks) if last is None else _to_line(blocks, last)

    def _nothing_kept(self) -> InputError:
        rows = [row.cells for row in itertools.islice(self.all_rows(), _MAX_ROWS_SCANNED)]
        found = []
        for column, values in self.conditions:
            held = list(dict.fromkeys(str(cells[column]) for cells in rows if column < len(cells)))
            name = quote(self.header[column])
            found.append(f"{name} is to be {listing(values)}, and holds {listing(held)}")
        reading = self.reading
        return InputError(f"{reading.key('where')} keeps no row of {reading.file}: {'; '.join(found)}.")


def _to_line(blocks: Iterable[Block], last: int) -> Iterator[Block]:
    for block in blocks:
        lines = block.lines if isinstance(block, NumericBlock) else np.array([row.line for row in block])
        count = int(np.count_nonzero(lines <= last))
        if isinstance(block, NumericBlock):
            empty_tail = max(0, block.empty_tail - (len(lines) - count))
            yield NumericBlock(lines[:count], block.values[:count], empty_tail)
        else:
            yield block[:count]
        if count < len(lines):
            return


def _normalized(text: str) -> str:
    """Without what typing changes. Other punctuation counts: BRK.A is not BRKA."""
    return spelling_key(text).removesuffix(".")


@functools.lru_cache(maxsize=4096)
def _is_among(cell: str, values: tuple[str, ...]) -> bool:
    """Text matches whatever its case, and a number by its value, so that 5 keeps 5.0."""
    if _normalized(cell) in map(_normalized, values):
        return True
    if len(cell) > 15 or re.match(r"0\d", cell):  # a code, whose every digit counts
        return False
    number = parse(str(cell), ".") or parse(str(cell), ",")
    wanted = (parse(value, ".") or parse(value, ",") for value in values)
    return number is not None and any(other and other.fraction == number.fraction for other in wanted)
