"""A table that fits in memory, such as a pool or a price history, with its cells as text."""

import functools
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, ignore
from bcdf.scenarios.tables import cells
from bcdf.scenarios.tables.cells import GapCell, Number, Row
from bcdf.scenarios.tables.downloads import PriceColumn, flat_price_columns
from bcdf.scenarios.tables.headers import match_column, require_column
from bcdf.scenarios.tables.labels import spelling_key
from bcdf.scenarios.tables.non_data import drop_total, merge_units, misplaced_words_hint
from bcdf.scenarios.tables.opening import open_source, reading_of
from bcdf.scenarios.tables.options import DETECT, Reading, TableOptions
from bcdf.scenarios.tables.sentinels import SentinelDetector, sentinel_values

_MAX_CELLS = 10_000_000
_BYTES_CHECKED = 256 << 20  # to detect the encoding


@dataclass(frozen=True)
class Table:
    """Trimmed text cells under a header, as `read_table` gives them. Rows and columns count from 0.

    Attributes
    ----------
    header : tuple of str
        The names of the columns.
    rows : tuple of tuple of str
        The cells, with one for each column in each row.
    lines : tuple of int
        Each row's line in the file, counted from 1 as an editor does.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from bcdf.scenarios.tables import read_table
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "pool.csv")
    ...     _ = file.write_text("Our pool\\n\\nTicker,Spread\\nAcme,0.85%\\nBolt,1.2%\\n")
    ...     table = read_table(file)
    >>> table.texts(table.column("ticker")), table.lines
    (['Acme', 'Bolt'], (4, 5))
    >>> [number.fraction for number in table.numbers(table.find("spread_bp", "spread"))]
    [0.0085, 0.012]
    """

    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    lines: tuple[int, ...]
    reading: Reading = field(repr=False, compare=False)
    _comma_separated: bool = field(repr=False, compare=False)
    _notes: Sequence[str] = field(default=(), repr=False, compare=False)  # above and below the table
    price_columns: Mapping[int, PriceColumn] = field(default_factory=dict, repr=False, compare=False)
    # The columns that have been searched for sentinels, so that each warns once.
    _searched_for_sentinels: set[int] = field(default_factory=set, init=False, repr=False, compare=False)

    @property
    def file(self) -> str:
        """The file, as messages show it."""
        return self.reading.file

    def find(self, *names: str) -> int | None:
        """Find a column, whatever its case, spacing and punctuation.

        Parameters
        ----------
        *names : str
            Its likely names, the best first.

        Returns
        -------
        int or None
            The column of the first name that matches, if any does.
        """
        matches = (match_column(self.header, name, self.file) for name in names)
        return next((column for column in matches if column is not None), None)

    def column(self, name: str) -> int:
        """Find a column that must be there.

        Parameters
        ----------
        name : str
            Matched as by `find`.

        Returns
        -------
        int
            The column. If there is none, an InputError lists those that there are.
        """
        return require_column(self.header, name, self.file)

    def place(self, row: int, column: int | None = None) -> str:
        """Name a row or a cell for a message.

        Parameters
        ----------
        row : int
        column : int, optional

        Returns
        -------
        str
            Such as "pool.csv, line 3, column 'Spread'".
        """
        return self.reading.place(self.lines[row], None if column is None else self.header[column])

    def texts(self, column: int) -> list[str]:
        """Give a column as text.

        Parameters
        ----------
        column : int

        Returns
        -------
        list of str
            A cell that `TableOptions.missing` lists is empty.
        """
        return ["" if isinstance(row[column], GapCell) else str(row[column]) for row in self.rows]

    def numbers(self, column: int) -> list[Number]:
        """Give a column as numbers.

        Parameters
        ----------
        column : int

        Returns
        -------
        list of Number
            Each is finite or missing. Any other cell is an InputError.
        """
        mark, markers, numbers = self._mark(column), sentinel_values(self.reading.options), []
        for position, row in enumerate(self.rows):
            number = cells.parse(row[column], mark)
            if number is None or math.isinf(number.value):
                hint = misplaced_words_hint(self.reading, Row(self.lines[position], list(row)))
                raise cells.not_a_number(self.reading, self.place(position, column), row[column], mark, hint)
            if number.value in markers or number.fraction in markers:
                number = Number(number.text, math.nan, "", math.nan)
            numbers.append(number)
        if column not in self._searched_for_sentinels:
            detector = SentinelDetector(self.reading, [self.header[column]], self._notes)
            detector.update(np.array(self.lines), np.array([[number.value] for number in numbers]))
            detector.finish()
            self._searched_for_sentinels.add(column)
        return numbers

    def key(self, option: str) -> str:
        """An option as the user writes it, such as "pool.format.header_row"."""
        return self.reading.key(option)

    def filter_advice(self, keys: Sequence[Hashable]) -> str:
        """A sentence with the `where` that leaves one row for each of the rows' keys, or else nothing.

        It takes as few columns of text as it can, each with the value that the most keys have.
        """
        rows, where = list(range(len(keys))), dict(self.reading.options.conditions)
        columns = [c for c, name in enumerate(self.header) if name and all(map(cells.is_text, self.texts(c)))]
        while (count := len({keys[row] for row in rows})) < len(rows):
            choices: dict[tuple[int, str], list[int]] = {}
            for column, row in itertools.product(columns, rows):
                choices.setdefault((column, spelling_key(self.rows[row][column])), []).append(row)
            sizes = {choice: len({keys[row] for row in kept}) for choice, kept in choices.items()}
            # A filter must remove repeats, and a few keys at most: no mere choice of one key will do.
            useful = [c for c, kept in choices.items() if len(kept) - sizes[c] < len(rows) - count]
            best = max(useful, key=lambda choice: (sizes[choice], -len(choices[choice])), default=None)
            if best is None or 2 * sizes[best] <= count:
                return ""
            rows = choices[best]
            where[str(self.header[best[0]])] = (str(self.rows[rows[0]][best[0]]),)
        lost = len(set(keys)) - count
        text = f" To keep one row of each, set {self.reading.setting('where', where)}."
        return f"{text} That leaves out {lost:,} with no such row." if lost else text

    @functools.cached_property
    def _marks(self) -> set[str]:
        """Of the cells that allow only one decimal mark."""
        return set(map(cells.decimal_marks, set(itertools.chain.from_iterable(self.rows)))) - {"", ".,"}

    def _mark(self, column: int) -> str:
        """Other columns resolve an ambiguous decimal mark only if they all agree."""
        if not self.reading.options.decimal and len(self._marks) == 1:
            return next(iter(self._marks))
        placed = zip(self.lines, itertools.repeat(self.header[column]), (row[column] for row in self.rows))
        return cells.infer_decimal_mark(self.reading, placed, self._comma_separated)


def read_table(
    file: files.Location,
    *,
    expect: Sequence[str] = (),
    options: TableOptions = DETECT,
    prefix: str = "--",
    emit: Emit = ignore,
    weighted: bool = False,
) -> Table:
    """Read a whole table, such as a pool or a price history, without its blank rows, total and footnotes.

    Parameters
    ----------
    file : str or path-like
        A local path or an ``s3://`` URL, of a table with up to 10 million cells.
    expect : sequence of str, optional
        Likely names of columns, which help to tell the header from titles.
    options : TableOptions, optional
        What is known of the format. The rest is detected. Those for weights and events are not applied.
    prefix : str, default "--"
        How messages name an option: "--" gives ``--decimal``, and "pool.format." gives
        ``pool.format.decimal``.
    emit : callable, optional
        Receives a `Notice` of each thing that was detected or is in doubt.
    weighted : bool, default False
        Whether the caller applies `options.probability` itself. If not, a config that gives it is refused.

    Returns
    -------
    Table

    Raises
    ------
    InputError
        If the file is no table, or can be read in two ways.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from bcdf.scenarios.tables import TableOptions, read_table
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "pool.csv")
    ...     _ = file.write_text("Ticker,Tier,Spread\\nAcme,SNRFOR,85\\nAcme,SUBLT2,140\\n")
    ...     read_table(file, options=TableOptions(where={"Tier": "SNRFOR"})).rows
    (('Acme', 'SNRFOR', '85'),)
    """
    reading = reading_of(file, options, prefix, emit)
    # A flag may be meant for another table on the same command line, but a key belongs to this one.
    for option in ("sum_by", "max_by") if weighted else ("sum_by", "max_by", "probability"):
        if getattr(options, option) is not None and not prefix.endswith("-"):
            raise InputError(f"{reading.key(option)} is used only for a plain table of scenarios.")
    source = open_source(reading, expect, _BYTES_CHECKED)
    reading, most = source.reading, _MAX_CELLS // len(source.header)
    rows = list(itertools.islice((row for row in source.all_rows() if any(row.cells)), most + 1))
    if len(rows) > most:
        raise InputError(
            f"{reading.file} has more than {_MAX_CELLS:,} cells, too many for this kind of table."
        )
    rows = [source.to_width(row) for row in source.footer.drop_footnotes(rows)]
    notes = [*source.titles(), *source.footer.notes]
    header, rows = merge_units(source, drop_total(reading, rows))
    if weighted and header == source.header and source.leave_out_units():  # as in any table of scenarios
        rows = rows[1:]
    if not rows:
        raise InputError(f"{reading.file} has a header but no rows.")
    rows = list(source.kept(rows))
    texts, lines = tuple(tuple(row.cells) for row in rows), tuple(row.line for row in rows)
    prices = source.price_columns or flat_price_columns(source.header)
    table = Table(header, texts, lines, reading, source.comma_separated, notes, prices)
    if not options.decimal and table._marks == {","}:
        reading.notice("numbers have a decimal comma.")
    return table
