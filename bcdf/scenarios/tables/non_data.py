"""Rows under the header that are not data: units, totals, notes, and a second table below the first.

Both readers find them here. What follows a finding depends on the reader. `read_table` holds every row, and
takes such rows out. `open_numbers` refuses them or warns, since dropping a scenario changes every
probability. It leaves out only a row of units, with a warning. Both stop at notes, or another table, that a
blank row sets apart.
"""

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from bcdf.errors import InputError
from bcdf.scenarios.tables.cells import UNIT, Row, header_key, is_missing, is_number, is_text, parse
from bcdf.scenarios.tables.options import Reading, quote
from bcdf.scenarios.tables.source import Block, NumericBlock, TableSource

SUMMARY = r"(?:grand total|totals?|sum|summe|gesamt|average|mean):?|(?:source|note)s?:.*"
_SUMMARY_LABEL = re.compile(SUMMARY, re.IGNORECASE)  # calls its row a total or a note
_NOTE = re.compile(r"(sources?|notes?|quelle)\s*:|copyright|©|\*", re.IGNORECASE)
_LONGEST_UNIT, _LONGEST_LONE_UNIT = 12, 3  # characters
_MAX_NOTE_ROWS = 200  # bounds the look-ahead; a longer run of text is passed on as data
_ROWS_FOR_TYPES = 20  # the first rows, which show which columns hold numbers
_ROWS_COMPARED = 100  # with a suspect row, to see whether it stands out
_TOTAL_TOLERANCE = 1e-3  # relative: a total is often shown with fewer digits than it was computed with
_LONE_MEAN_TOLERANCE = 1e-7  # of the range, where one column varies: it is often near its mean by chance


# Units


def merge_units(source: TableSource, rows: list[Row]) -> tuple[tuple[str, ...], list[Row]]:
    """A first row of units joins the header: "Spread" over "bp" becomes "Spread (bp)"."""
    found = [UNIT.fullmatch(cell) for cell in rows[0].cells] if len(rows) > 1 else [None]
    if not all(found):
        return source.header, rows
    source.reading.notice(f"took {source.reading.unit} {rows[0].line} for the units of the columns.")
    units = (match[1].strip("-") for match in found if match)
    header = (f"{name} ({unit})" if unit else name for name, unit in zip(source.header, units, strict=True))
    return tuple(header), rows[1:]


def holds_units(row: Row, below: Sequence[Row], only_usual: bool) -> bool:
    """Whether a first row has a short word over each column of numbers, and nothing that could be data.

    With only one such column, or if `only_usual`, each word must be a usual unit or stand in brackets.
    """
    numeric = {column for other in below for column, cell in enumerate(other.cells) if is_number(cell)}
    words = [cell for column, cell in enumerate(row.cells) if column in numeric and not is_missing(cell)]
    if not words or any(is_number(cell) or re.match(r"\d{2}", cell) for cell in row.cells):
        return False
    if all(UNIT.fullmatch(word) or re.fullmatch(r"[(\[].+[)\]]", word) for word in words):
        return True
    are_short = all(len(word) <= _LONGEST_UNIT and not re.match(r"#[A-Z#]|=", word) for word in words)
    return are_short and not only_usual and (len(words) > 1 or len(words[0]) <= _LONGEST_LONE_UNIT)


def warn_of_units(source: TableSource, columns: list[int]) -> None:
    """A first row of dashes is an empty scenario, but it is suspect if the other rows leave cells empty."""
    rows = [row for row in itertools.islice(source.rows(), _ROWS_COMPARED) if len(row.cells) > max(columns)]
    cells = [[row.cells[column] for column in columns] for row in rows]
    if cells and all(text and is_missing(text) for text in cells[0]) and not all(map(all, cells)):
        source.reading.notice(
            f"{source.reading.unit} {rows[0].line} has {quote(cells[0][0])} and no number, and counted as a "
            "scenario. Delete it if it is a row of units or a rule under the header.",
            warning=True,
        )


# Notes, and a second table


class Footer:
    """Finds where a table ends, and keeps the text that stands below it."""

    def __init__(self, source: TableSource, mark_missing: Callable[[Row], Row]) -> None:
        self._source, self._reading, self._mark_missing = source, source.reading, mark_missing
        self.notes: list[str] = []  # known once the rows have been read to their end
        self._warnings: set[str] = set()  # each is given once, though the rows are read several times

    def blocks_above(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Pass on the blocks of the table. Text after a blank row is buffered until it is clear what it is.

        It ends the table if a header is in it, or if it is notes that end the file. If data follows it,
        it is passed on, to be read or refused like any other row.
        """
        pending: list[Row] = []
        previous = self._source.header_line  # of the last row that was passed on and is not blank
        spaced = True  # whether that row was set apart too, as in a file with a blank line after each row
        for block in blocks:
            if isinstance(block, NumericBlock):
                if pending:
                    yield pending
                pending, filled = [], block.lines[: len(block.lines) - block.empty_tail]
                if len(filled):
                    spaced = len(filled) == 1 and 0 < previous < filled[0] - 1
                    previous = int(filled[-1])
                yield block
                continue
            passed: list[Row] = []
            for row in block:
                apart = 0 < previous < row.line - 1
                if not any(row.cells):
                    (pending or passed).append(row)
                elif (pending or (apart and not spaced)) and len(pending) < _MAX_NOTE_ROWS and _is_text(row):
                    if self._is_header(self._mark_missing(row), under_title=bool(pending)):
                        self._leave_out_section(previous, [*pending, row])
                        yield passed
                        return
                    pending.append(row)
                else:
                    passed += [*pending, row]
                    pending, previous, spaced = [], row.line, apart
            yield passed
        if pending and _is_note(pending[0], set_apart=True):
            self._leave_out_notes(pending)
        elif pending:
            yield pending

    def drop_footnotes(self, rows: list[Row]) -> list[Row]:
        """Where all rows are at hand, notes of one cell each need no blank row above them."""
        start = len(rows)
        while start > 1 and len(self._source.header) > 1 and _is_lone_text(rows[start - 1]):
            start -= 1
        for position in range(start, len(rows)):
            if _is_note(rows[position], set_apart=rows[position].line > rows[position - 1].line + 1):
                self._leave_out_notes(rows[position:])
                return rows[:position]
        return rows

    @functools.cached_property
    def _numeric_columns(self) -> list[int]:
        rows = [row.cells for row in itertools.islice(self._source.rows(), _ROWS_FOR_TYPES)]
        return sorted({column for cells in rows for column, cell in enumerate(cells) if is_number(cell)})

    def _is_header(self, row: Row, under_title: bool) -> bool:
        """More than a row with a bad cell: it repeats a name, has a title, or names several columns."""
        cells, header = row.cells, self._source.header
        if list(map(header_key, cells)) == list(map(header_key, header)):
            return True
        if _NOTE.match(cells[0]) or not any(cells[1:]):
            return False
        words = [cells[column] for column in self._numeric_columns if column < len(cells) and cells[column]]
        if not words or not all(map(is_text, words)):
            return False
        shared = set(map(header_key, cells)) & set(map(header_key, header)) - {""}
        return under_title or bool(shared) or len(set(words)) > 1 or len(cells) != len(header)

    def _leave_out_notes(self, rows: list[Row]) -> None:
        self._leave_out(rows, f"left out the notes from {self._start_of(rows)}.")

    def _leave_out_section(self, last: int, rows: list[Row]) -> None:
        reading = self._reading
        self._leave_out(
            rows,
            f"the table ends on {reading.unit} {last}. Left out another section, or notes, from "
            f"{self._start_of(rows)}. Set {reading.setting('last_row', last)} to confirm that, or "
            f"{reading.setting('header_row', rows[-1].line)} to read that section instead.",
        )

    def _leave_out(self, rows: list[Row], warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.add(warning)
            self._reading.notice(warning, warning=True)
            self.notes = [*(" ".join(row.cells) for row in rows), *self.notes]

    def _start_of(self, rows: list[Row]) -> str:
        return f"{self._reading.unit} {rows[0].line} on: {quote(', '.join(filter(None, rows[0].cells)))}"


def misplaced_words_hint(reading: Reading, row: Row) -> str:
    """For a row with no number where numbers belong: the options that may settle it."""
    if not all(map(is_text, filter(None, row.cells))):
        return ""
    return (
        f" If this {reading.unit} is the header, set {reading.key('header_row')} to {row.line}."
        f" If the table ends above it, set {reading.setting('last_row', row.line - 1)}."
        f" If the cell marks a gap, list it in {reading.key('missing')}."
    )


def _is_note(row: Row, set_apart: bool) -> bool:
    """Whether it starts as notes do, or is one cell of three words or more below a blank row."""
    text = _first_cell(row)
    return _NOTE.match(text) is not None or (set_apart and _is_lone_text(row) and len(text.split()) > 2)


def _is_text(row: Row) -> bool:
    """Whether it has words and no number, or is a note such as "Copyright, 2002"."""
    if _first_cell(row).lower().startswith(("copyright", "©")):
        return True
    return any(map(is_text, row.cells)) and not any(map(is_number, row.cells))


def _is_lone_text(row: Row) -> bool:
    return sum(map(bool, row.cells)) == 1 and is_text(_first_cell(row))


def _first_cell(row: Row) -> str:
    return next(filter(None, row.cells))


# Totals and means


def drop_total(reading: Reading, rows: list[Row]) -> list[Row]:
    """Total is also a company, so a last row of that name goes only if it sums or averages a column."""
    if len(rows) < 3 or not _SUMMARY_LABEL.fullmatch(label := _first_cell(rows[-1])):
        return rows
    columns = [cells for cells in zip(*(row.cells for row in rows), strict=True) if is_number(cells[-1])]
    # The decimal mark is not known yet, so each column is tried with both.
    parsed = ([parse(cell, mark) for cell in cells] for cells in columns for mark in ".,")
    numeric = [[number.fraction for number in numbers if number] for numbers in parsed if all(numbers)]
    values = np.array(numeric).reshape(-1, len(rows)).T
    row = f"{reading.unit} {rows[-1].line}, {quote(label)},"
    if _summary_kind(values[-1], *_sums_and_counts(values[:-1]), values[:-1], labelled=True):
        reading.notice(f"left out {row} which sums up the others.", warning=True)
        return rows[:-1]
    setting = reading.setting("last_row", rows[-2].line)
    reading.notice(f"{row} was read like any other. If it is a summary, set {setting}.", warning=True)
    return rows


def refuse_total(reading: Reading, row: Row, label_columns: Sequence[int]) -> None:
    """Refuse a scenario whose label calls it a total or a note."""
    for column in label_columns:
        if _SUMMARY_LABEL.fullmatch(row.cells[column]):
            raise InputError(
                f"{reading.place(row.line)}: {quote(row.cells[column])} looks like a summary or a note, "
                f"not a scenario. If the table ends above it, set "
                f"{reading.setting('last_row', row.line - 1)}. "
                "Otherwise delete the row, or give it another label."
            )


class ColumnSums:
    """The running sums of a stream's columns, with its first row and its last rows."""

    def __init__(self, width: int) -> None:
        self.sums, self.counts = np.zeros(width), np.zeros(width, int)
        self.last_rows, self._last_lines = np.empty((0, width)), np.empty(0, int)
        self._first: tuple[int, np.ndarray] | None = None

    def update(self, lines: np.ndarray, values: np.ndarray) -> None:
        sums, counts = _sums_and_counts(values)
        with np.errstate(invalid="ignore", over="ignore"):
            self.sums += sums
        self.counts += counts
        self._first = self._first or (int(lines[0]), values[0].astype(np.float64))
        lines, values = lines[-_ROWS_COMPARED:], values[-_ROWS_COMPARED:]
        filled = ~np.isnan(values).all(axis=1)
        self._last_lines = np.r_[self._last_lines, lines[filled]][-_ROWS_COMPARED:]
        self.last_rows = np.r_[self.last_rows, values[filled]][-_ROWS_COMPARED:]

    def warn_of_total(self, reading: Reading) -> None:
        """Warn if the first row, or one of the last two, is the sum or the mean of the others."""
        last = self.last_rows
        if self._first is None or len(last) < 4 or not np.isfinite(self.sums).all():
            return

        def warn(line: int, what: str, remedy: str) -> None:
            finding = f"{reading.unit} {line} is {what}, and counted as a scenario."
            reading.notice(f"{finding} If it is a summary, {remedy}.", warning=True)

        for count in (2, 1) if reading.options.last_row is None else ():
            if kind := self._kind_of_first(last[-count:], last[:-count]):
                line = int(self._last_lines[-count])
                warn(line, f"the {kind} of those above it", f"set {reading.setting('last_row', line - 1)}")
                return
        line, row = self._first
        if self._kind_of_first(row[None], last[1:]) == "total":
            warn(line, "the total of those below it", "delete it")

    @np.errstate(invalid="ignore", over="ignore")  # a difference that overflows is no agreement
    def _kind_of_first(self, suspects: np.ndarray, others: np.ndarray) -> str | None:
        """What the first of `suspects` is of the stream without them."""
        sums, counts = _sums_and_counts(suspects)
        return _summary_kind(suspects[0], self.sums - sums, self.counts - counts, others, labelled=False)


def _sums_and_counts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each column's values that are not missing."""
    with np.errstate(invalid="ignore", over="ignore"):
        sums = values.sum(axis=0, dtype=np.float64)
        if not np.isnan(sums).any():
            return sums, np.full(len(sums), len(values))
        filled = ~np.isnan(values)
        return values.sum(axis=0, dtype=np.float64, where=filled), filled.sum(axis=0)


def _summary_kind(
    row: np.ndarray, sums: np.ndarray, counts: np.ndarray, others: np.ndarray, labelled: bool
) -> str | None:
    """Whether `row` is the "total" or the "mean" of rows with these sums and counts, which include `others`.

    If its label says so, one column that agrees is evidence enough. With no label, all must agree.
    """
    used = counts >= (2 if labelled else 1)
    row, sums, counts, others = row[used], sums[used], counts[used], others[:, used]
    means, low, high = sums / counts, np.fmin.reduce(others, axis=0), np.fmax.reduce(others, axis=0)
    if labelled:
        for value, total, mean, varies in zip(row.tolist(), sums, means, low < high, strict=True):
            if value == 0 or not math.isfinite(value):
                continue
            if math.isclose(value, total, rel_tol=_TOTAL_TOLERANCE):
                return "total"
            if varies and math.isclose(value, mean, rel_tol=_TOTAL_TOLERANCE):
                return "mean"
        return None
    if counts.max(initial=0) < 3:
        return None
    # A row of zeros, or the one row that is not, would pass for the total of a sparse table.
    row, spread = np.nan_to_num(row), np.nan_to_num(high - low)
    informative = (row != 0) & (np.count_nonzero(np.nan_to_num(others), axis=0) > 1)
    if informative.any() and np.allclose(row, sums, rtol=_TOTAL_TOLERANCE, atol=1e-9 * np.abs(row).max()):
        return "total"
    # The mean of a symmetric grid is on the grid, so a round number is no evidence.
    informative = (spread > 0) & (row != np.round(row, 1))
    tolerance = _TOTAL_TOLERANCE if np.count_nonzero(spread) > 1 else _LONE_MEAN_TOLERANCE
    near = np.abs(row - means) <= tolerance * spread + 1e-12 * np.abs(row)
    return "mean" if informative.any() and near.all() else None
