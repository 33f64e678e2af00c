"""The rows of a scenario table as numbers, and which of its empty rows are scenarios."""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from bcdf.errors import InputError
from bcdf.scenarios.layout import total_weight
from bcdf.scenarios.tables.cells import GapCell, Row, is_number, is_vendor_marker, not_a_number, parse
from bcdf.scenarios.tables.columns import Columns
from bcdf.scenarios.tables.non_data import misplaced_words_hint, refuse_total
from bcdf.scenarios.tables.opening import FilteredSource
from bcdf.scenarios.tables.options import quote
from bcdf.scenarios.tables.sentinels import with_float32
from bcdf.scenarios.tables.source import ColumnRequest, NumericBlock

Empty = Literal["refuse", "nan"]

_PADDING_P_VALUE = 1e-4  # the chance of a run of empty scenarios, below which it is taken for padding


@dataclass
class _EmptyRows:
    """What is known of a table's empty rows, which is all known once the last block is read."""

    empty_tail: int = 0  # rows at the end with nothing in any column
    last_line: int = 0
    rows: int = 0
    empty_rows: int = 0  # with no number, those of the tail included


@dataclass(eq=False)
class ScenarioRows:
    """Iterating gives blocks of lines and of the requested columns, with NaN for each missing value."""

    source: FilteredSource
    columns: Columns
    request: ColumnRequest  # the values, and then the periods and the probabilities, if there are any
    empty: Empty
    default_times: bool
    failed_lookups: dict[str, tuple[int, str]] = field(default_factory=dict)  # as in `NumberStream`

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """An empty row is a scenario, unless it lacks a weight, a label or values that it must have."""
        seen = _EmptyRows()
        pending: list[tuple[np.ndarray, np.ndarray]] = []  # the empty rows since the last one that was not
        for block in self.source.blocks(self.request):
            parsed = self._mask_sentinels(block) if isinstance(block, NumericBlock) else self._parse(block)
            lines, values, full = parsed.lines, parsed.values, len(parsed.lines) - parsed.empty_tail
            if not len(lines):
                continue
            is_empty = np.isnan(values).all(axis=1)
            seen.empty_tail = parsed.empty_tail + (0 if full else seen.empty_tail)
            seen.last_line, seen.rows = int(lines[-1]), seen.rows + len(lines)
            seen.empty_rows += int(is_empty.sum())
            if self._needs_more_than_values:
                lines, values = (lines[~is_empty], values[~is_empty]) if is_empty.any() else (lines, values)
            elif self._drops_empty_tail:
                if full:
                    yield from pending
                    pending = []
                if parsed.empty_tail:
                    shape = (parsed.empty_tail, values.shape[1])
                    pending.append((lines[full:], np.broadcast_to(np.nan, shape)))
                lines, values = lines[:full], values[:full]
            if len(lines):
                yield lines, values
        if not self._needs_more_than_values:
            self._report(seen)

    def total(self, rows: Iterable[Row], column: int) -> float:
        """The sum of the numbers in a column."""
        numbers = (parse(row.cells[column], self.request.mark) for row in rows if column < len(row.cells))
        fractions = (number.fraction for number in numbers if number)
        return total_weight(filter(math.isfinite, fractions))

    def place(self, line: int, position: int) -> str:
        return self.source.reading.place(line, self.source.header[self.request.columns[position]])

    def check_finite(self, lines: np.ndarray, values: np.ndarray) -> None:
        finite = np.isfinite(values)
        if not finite.all():
            row, position = np.argwhere(~finite)[0]
            found = "empty or marked as missing" if np.isnan(values[row, position]) else "infinite"
            raise InputError(
                f"{self.place(lines[row], position)}: the cell is {found}. Fill it in, or delete the row."
            )

    @property
    def _needs_more_than_values(self) -> bool:
        """Whether a row must have a weight or a period."""
        return len(self.request.columns) > len(self.columns.values)

    @property
    def _drops_empty_tail(self) -> bool:
        return self.empty == "refuse" or self._every_row_has_label

    @functools.cached_property
    def _every_row_has_label(self) -> bool:
        """Where every scenario has a label, an empty row at the end is not a scenario."""
        return self.columns.rows_are_labelled and self.source.first_empty_row is None

    def _report(self, seen: _EmptyRows) -> None:
        """The number of scenarios sets every probability, so any doubt about it gets a warning."""
        reading, tail = self.source.reading, seen.empty_tail
        rows = f"the {tail:,} empty rows" if tail > 1 else "the empty row"
        if tail and self._drops_empty_tail:
            why = "" if self.empty == "refuse" else ", since every scenario above has a label"
            reading.notice(f"left out {rows} at the end{why}.", warning=bool(why))
            return
        if self.columns.rows_are_labelled and (line := self.source.first_empty_row) is not None:
            reading.notice(
                f"{reading.unit} {line} is empty and has no label, unlike the others. It counted as a "
                "scenario, as every such row did. Delete mere spacers, and give the rest a label.",
                warning=True,
            )
            return
        if reading.options.last_row == seen.last_line or self._every_row_has_label:
            return
        # An empty row above notes may be only a spacer.
        doubtful = not self.source.keeps_empty_rows or bool(self.source.footer.notes)
        empty_share = (seen.empty_rows - tail) / max(1, seen.rows - tail)
        end = f"{reading.unit} {seen.last_line}"
        if tail and (doubtful or empty_share**tail < _PADDING_P_VALUE):
            reading.notice(
                f"{rows} at the end, to {end}, counted among the scenarios. "
                f"{reading.key('last_row')} says where they really end.",
                warning=True,
            )
        elif doubtful and empty_share:
            reading.notice(
                f"the scenarios end at {end}. Such a file may not keep empty rows at its end: "
                "if there were more, add a column that numbers them.",
                warning=True,
            )

    def _mask_sentinels(self, block: NumericBlock) -> NumericBlock:
        if not self.request.sentinels:
            return block
        marked = np.isin(block.values, with_float32(self.request.sentinels))
        marked[:, len(self.columns.values) :] = False
        return NumericBlock(block.lines, np.where(marked, np.nan, block.values), block.empty_tail)

    def _parse(self, block: list[Row]) -> NumericBlock:
        rows = [self._to_width(row) for row in block if row.cells]
        wanted = [(column, i < len(self.columns.values)) for i, column in enumerate(self.request.columns)]
        values = np.empty((len(rows), len(wanted)))
        for position, row in enumerate(rows):
            self._check_labels(row)
            values[position] = [self._number(row, column, is_value) for column, is_value in wanted]
        filled = (position + 1 for position in reversed(range(len(rows))) if any(rows[position].cells))
        return NumericBlock(np.array([row.line for row in rows], int), values, len(rows) - next(filled, 0))

    def _to_width(self, row: Row) -> Row:
        """Too few empty cells matter only where the row could be a scenario that was cut short."""
        if not any(row.cells) and (self._drops_empty_tail or self._needs_more_than_values):
            return Row(row.line, [""] * len(self.source.header))
        return self.source.to_width(row)

    def _number(self, row: Row, column: int, is_value: bool) -> float:
        text, reading = row.cells[column], self.source.reading
        if not text or (is_value and isinstance(text, GapCell)):
            return math.nan
        if is_vendor_marker(text):
            return self._vendor_missing(row, column)
        number = parse(str(text) if isinstance(text, GapCell) else text, self.request.mark)
        if number is not None:
            markers = self.request.sentinels
            marked = is_value and markers and (number.value in markers or number.fraction in markers)
            return math.nan if marked else number.fraction
        hint = "" if text.startswith("#") else misplaced_words_hint(reading, row)
        place = reading.place(row.line, self.source.header[column])
        raise not_a_number(reading, place, text, self.request.mark, hint)

    def _vendor_missing(self, row: Row, column: int) -> float:
        reading, text = self.source.reading, row.cells[column]
        if self.default_times:  # a failed look-up must not pass for survival
            place = reading.place(row.line, self.source.header[column])
            hint = f" If it means that the name survives, set {reading.setting('missing', [text])}."
            raise not_a_number(reading, place, text, self.request.mark, hint)
        if self.empty == "nan" and not self.failed_lookups:
            reading.notice(
                f"took {quote(text)} on {reading.unit} {row.line}, and any such marker below, "
                "for an empty cell. Among default times, an empty cell means survival.",
                warning=True,
            )
        self.failed_lookups.setdefault(str(self.source.header[column]), (row.line, str(text)))
        return math.nan

    def _check_labels(self, row: Row) -> None:
        reading, header = self.source.reading, self.source.header
        refuse_total(reading, row, (*self.columns.labels, *self.columns.periods))
        for column in self.columns.skipped:
            if is_number(text := row.cells[column]):
                why = f"{quote(header[column])}, begins with text" if header[column] else "has no name"
                columns = reading.key("columns").replace(".format.", ".")
                raise InputError(
                    f"{reading.place(row.line)}: column {column + 1}{', ' if header[column] else ' '}{why} "
                    f"but holds the number {quote(text)}. Correct it, or choose the columns to read "
                    f"with {columns}."
                )
