"""A table that fits in memory, such as a pool or a price history, with its cells as text."""

import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from bcdf.errors import InputError
from bcdf.events import Emit, ignore
from bcdf.scenarios import files
from bcdf.scenarios.tables.cells import Number, Row, is_text, marks_of, not_a_number, parse, settle_mark
from bcdf.scenarios.tables.columns import is_summary
from bcdf.scenarios.tables.formats import open_source, reading_of
from bcdf.scenarios.tables.headers import match_column, require_column
from bcdf.scenarios.tables.options import DETECT, Reading, TableOptions, quote
from bcdf.scenarios.tables.source import Source

_MOST_CELLS = 10_000_000
_BYTES_CHECKED = 256 << 20
_NOTE = re.compile(r"(sources?|notes?|quelle)\s*:|copyright|©|\*", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Trimmed text cells under a header. Rows and columns count from 0; `lines` are as the user sees them."""

    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    lines: tuple[int, ...]
    _reading: Reading = field(repr=False, compare=False)
    _comma_separated: bool = field(repr=False, compare=False)

    @property
    def file(self) -> str:
        return self._reading.file

    def find(self, *names: str) -> int | None:
        """The column of the first name that matches a header, whatever its case, spacing and punctuation."""
        matches = (match_column(self.header, name, self.file) for name in names)
        return next((column for column in matches if column is not None), None)

    def column(self, name: str) -> int:
        """Like `find`, but the column must be there."""
        return require_column(self.header, name, self.file)

    def place(self, row: int, column: int | None = None) -> str:
        """Such as "pool.csv, line 3, column 'Spread'"."""
        return self._reading.place(self.lines[row], None if column is None else self.header[column])

    def texts(self, column: int) -> list[str]:
        return [str(row[column]) for row in self.rows]

    def numbers(self, column: int) -> list[Number]:
        """Each cell is a finite number or a missing one; anything else is an InputError."""
        mark, numbers = self._mark(column), []
        for position, row in enumerate(self.rows):
            number = parse(row[column], mark)
            if number is None or math.isinf(number.value):
                hint = f" If this is the header, set {self._reading.key('header_row')} to {self.lines[0]}."
                place = self.place(position, column)
                raise not_a_number(self._reading, place, row[column], mark, "" if position else hint)
            numbers.append(number)
        return numbers

    def _cells(self, column: int) -> Iterator[tuple[int, str, str]]:
        return (
            (line, self.header[column], row[column]) for line, row in zip(self.lines, self.rows, strict=True)
        )

    @functools.cached_property
    def _marks(self) -> set[str]:
        """Of the cells that allow only one decimal mark."""
        return {marks_of(cell) for cell in set(itertools.chain.from_iterable(self.rows))} - {"", ".,"}

    def _mark(self, column: int) -> str:
        """Other columns settle a doubt only if they all agree."""
        if not self._reading.options.decimal and len(self._marks) == 1:
            return next(iter(self._marks))
        return settle_mark(self._reading, self._cells(column), self._comma_separated)


def read_table(
    file: files.Location,
    *,
    expect: Sequence[str] = (),
    options: TableOptions = DETECT,
    prefix: str = "--",
    emit: Emit = ignore,
) -> Table:
    """Read a whole table, without its blank rows and footnotes.

    `expect` lists likely headers, which help to tell the header from titles. `prefix` is how messages
    name an option: "--" gives --decimal, and "pool.format." gives pool.format.decimal.
    """
    source = open_source(reading_of(file, options, prefix, emit), expect, _BYTES_CHECKED)
    reading, most = source.reading, _MOST_CELLS // len(source.header)
    rows = list(itertools.islice((row for row in source.rows() if any(row.cells)), most + 1))
    if len(rows) > most:
        raise InputError(
            f"{reading.file} has more than {_MOST_CELLS:,} cells, too many for this kind of table."
        )
    rows = [source.fitted(row) for row in _without_footnotes(source, rows)]
    if not rows:
        raise InputError(f"{reading.file} has a header but no rows.")
    if is_summary(label := next(filter(None, rows[-1].cells))):
        reading.notice(
            f"{reading.unit} {rows[-1].line}, {quote(label)}, was read like any other. "
            "If it sums up the others, delete it.",
            warning=True,
        )
    cells, lines = tuple(tuple(row.cells) for row in rows), tuple(row.line for row in rows)
    table = Table(source.header, cells, lines, reading, source.comma_separated)
    if not options.decimal and table._marks == {","}:
        reading.notice("numbers have a decimal comma.")
    return table


def _without_footnotes(source: Source, rows: list[Row]) -> list[Row]:
    """A footnote is a lone text at the end that reads like one, or is set apart by a blank row."""
    start = len(rows)
    while start > 1 and len(source.header) > 1 and _is_lone_text(rows[start - 1]):
        start -= 1
    for position in range(start, len(rows)):
        row, text = rows[position], next(filter(None, rows[position].cells))
        if _NOTE.match(text) or (row.line > rows[position - 1].line + 1 and len(text.split()) > 2):
            source.reading.notice(
                f"left out the notes from {source.reading.unit} {row.line} on: {quote(text)}.", warning=True
            )
            return rows[:position]
    return rows


def _is_lone_text(row: Row) -> bool:
    filled = list(filter(None, row.cells))
    return len(filled) == 1 and is_text(filled[0])
