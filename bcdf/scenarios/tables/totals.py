"""What the sums of a stream's columns give away: a row of totals with no label, or a column of weights."""

from collections.abc import Sequence

import numpy as np

from bcdf.scenarios.tables.options import Reading
from bcdf.scenarios.tables.weights import sums_to_one, warn_of_weights

_ROWS_KEPT = 100
_ROUNDING = 1e-3  # a total is often shown with fewer digits than it was computed with


class ColumnTotals:
    """Follows a stream block by block. It keeps each column's sum, the first row and the last rows."""

    def __init__(self, reading: Reading, names: Sequence[str]) -> None:
        self._reading, self._names = reading, names
        self._sums, self._counts = np.zeros(len(names)), np.zeros(len(names), int)
        self._first: tuple[int, np.ndarray] | None = None
        self._lines, self._last = np.empty(0, int), np.empty((0, len(names)))

    def see(self, lines: np.ndarray, values: np.ndarray) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            sums, counts = values.sum(axis=0, dtype=np.float64), np.full(len(self._names), len(values))
            if np.isnan(sums).any():
                filled = ~np.isnan(values)
                sums, counts = values.sum(axis=0, dtype=np.float64, where=filled), filled.sum(axis=0)
            self._sums += sums
        self._counts += counts
        self._first = self._first or (int(lines[0]), values[0].astype(np.float64))
        lines, values = lines[-_ROWS_KEPT:], values[-_ROWS_KEPT:]
        filled_rows = ~np.isnan(values).all(axis=1)
        self._lines = np.r_[self._lines, lines[filled_rows]][-_ROWS_KEPT:]
        self._last = np.r_[self._last, values[filled_rows]][-_ROWS_KEPT:]

    def check_summary_rows(self) -> None:
        """Warn if the first row, or one of the last two, is the sum or the mean of the others."""
        reading = self._reading
        if self._first is None or len(self._last) < 4 or not np.isfinite(self._sums).all():
            return
        for count in (2, 1) if reading.options.last_row is None else ():
            if kind := self._summary_kind(self._last[-count], self._last[-count:], self._last[:-count]):
                remedy = f"set {reading.setting('last_row', int(self._lines[-count]) - 1)}"
                self._warn(int(self._lines[-count]), f"the {kind} of those above it", remedy)
                return
        line, row = self._first
        if self._summary_kind(row, row[None], self._last[1:]) == "total":
            self._warn(line, "the total of those below it", "delete it")

    def check_weights(self, columns: Sequence[int]) -> None:
        """Warn if one of these columns sums to 1, as probabilities do."""
        for column in columns:
            last = self._last[:, column]
            if (
                len(last)
                and last.min() >= 0
                and sums_to_one(self._sums[column], self._counts[column], last.max())
            ):
                warn_of_weights(self._reading, self._names[column])
                return

    def _summary_kind(self, row: np.ndarray, left_out: np.ndarray, others: np.ndarray) -> str | None:
        """Whether `row` is the "total" or "mean" of all rows but `left_out`. `others` are some of those."""
        sums = self._sums - np.nansum(left_out, axis=0)
        counts = self._counts - np.count_nonzero(~np.isnan(left_out), axis=0)
        used = counts > 0
        row, sums, counts, others = np.nan_to_num(row[used]), sums[used], counts[used], others[:, used]
        if not used.any() or counts.max() < 3:
            return None
        # A row of zeros, or the one row that is not, would pass for the total of a sparse table.
        telling = (np.abs(row) > 0) & ((np.nan_to_num(others) != 0).sum(axis=0) > 1)
        if telling.any() and np.allclose(row, sums, rtol=_ROUNDING, atol=1e-9 * np.abs(row).max()):
            return "total"
        # One number is often near the mean by chance, and the mean of a symmetric grid is on the grid.
        spread = np.nan_to_num(np.fmax.reduce(others, axis=0) - np.fmin.reduce(others, axis=0))
        tolerance = _ROUNDING if np.count_nonzero(spread) > 1 else 1e-7
        uneven = (spread > 0) & (row != np.round(row, 1))
        near = np.abs(row - sums / counts) <= tolerance * spread + 1e-12 * np.abs(row)
        return "mean" if uneven.any() and near.all() else None

    def _warn(self, line: int, what: str, remedy: str) -> None:
        text = (
            f"{self._reading.unit} {line} is {what}, and counted as a scenario. If it is a summary, {remedy}."
        )
        self._reading.notice(text, warning=True)
