"""A table that fits in memory, such as a pool or a price history, with its cells as text."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from bcdf.errors import InputError
from bcdf.events import Emit, ignore
from bcdf.scenarios import files
from bcdf.scenarios.tables.cells import Number, is_text, marks_of, not_a_number, parse, settle_mark
from bcdf.scenarios.tables.formats import open_source, reading_of
from bcdf.scenarios.tables.headers import match_column, require_column
from bcdf.scenarios.tables.margins import with_units, without_footnotes, without_total
from bcdf.scenarios.tables.options import DETECT, Reading, TableOptions

_MOST_CELLS = 10_000_000
_BYTES_CHECKED = 256 << 20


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
                hint, line = "", self.lines[position]
                if all(map(is_text, row)):
                    hint = f" If this is the header, set {self._reading.key('header_row')} to {line}."
                place = self.place(position, column)
                raise not_a_number(self._reading, place, row[column], mark, hint)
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
    """Read a whole table, without its blank rows, total and footnotes.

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
    rows = [source.fitted(row) for row in without_footnotes(source, rows)]
    header, rows = with_units(source, without_total(source, rows))
    if not rows:
        raise InputError(f"{reading.file} has a header but no rows.")
    cells, lines = tuple(tuple(row.cells) for row in rows), tuple(row.line for row in rows)
    table = Table(header, cells, lines, reading, source.comma_separated)
    if not options.decimal and table._marks == {","}:
        reading.notice("numbers have a decimal comma.")
    return table
