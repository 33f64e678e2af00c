"""A table of any size as a stream of numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, ignore
from bcdf.scenarios.layout import ROUNDING, Chunk, check_total, first_invalid, total_weight
from bcdf.scenarios.tables.cells import infer_decimal_mark, is_number
from bcdf.scenarios.tables.columns import Columns, choose_columns
from bcdf.scenarios.tables.dates import Calendars, begins_with_date
from bcdf.scenarios.tables.events import Periods
from bcdf.scenarios.tables.non_data import ColumnSums, warn_of_units
from bcdf.scenarios.tables.opening import FilteredSource, open_source, reading_of
from bcdf.scenarios.tables.options import DETECT, TableOptions, quote
from bcdf.scenarios.tables.rows import Empty, ScenarioRows
from bcdf.scenarios.tables.sentinels import SentinelDetector, sentinel_values
from bcdf.scenarios.tables.source import ColumnRequest
from bcdf.scenarios.tables.weights import sums_to_one, warn_of_weights

_BYTES_CHECKED = 1 << 20  # to detect the encoding
_NARROW_COLUMNS = 16  # NumPy is slow to reduce fewer columns than this if they are laid out by rows
_SILENT_RESCALING = 1e-6  # probabilities whose sum is this near 1 are rescaled with no warning


@dataclass(frozen=True, eq=False)
class NumberStream:
    """The scenarios of a table, as `open_numbers` gives them. Iterating reads the file, in bounded memory.

    Each chunk has `first_row`, `values` of shape (rows, columns), and `probabilities`, which is None
    where all scenarios are equally likely. That they sum to 1 is checked after the last chunk.

    Attributes
    ----------
    names : tuple of str
        The columns, as the file spells them.
    dtype : numpy.dtype
        The type of the values.
    weighted : bool
        Whether the scenarios have probabilities of their own.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from bcdf.scenarios.tables import open_numbers
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "losses.csv")
    ...     _ = file.write_text("loss,scenario_probability\\n1,0.75\\n9,0.25\\n")
    ...     stream = open_numbers(file)
    ...     mean = sum(chunk.probabilities @ chunk.values for chunk in stream)
    >>> stream.names, stream.weighted, mean.tolist()
    (('loss',), True, [3.0])
    """

    _source: FilteredSource
    _columns: Columns
    _rows: ScenarioRows

    @property
    def names(self) -> tuple[str, ...]:
        """The columns, as the file spells them."""
        return tuple(str(self._source.header[column]) for column in self._columns.values)

    @property
    def dtype(self) -> np.dtype:
        """float32 if the file holds all chosen columns so, and otherwise float64."""
        return np.dtype(np.float64) if self._columns.periods else self._source.dtype(self._columns.values)

    @property
    def weighted(self) -> bool:
        """Whether the scenarios have probabilities of their own."""
        return self._columns.probability is not None

    @property
    def date_column(self) -> int | None:
        """The place in the file of the first column that holds dates and is not read, if there is one."""
        source = self._source
        others = sorted(set(range(len(source.header))) - set(self._columns.values))
        return next((c for c in others if begins_with_date(source.header[c], source.sample[c])), None)

    @property
    def failed_lookups(self) -> dict[str, tuple[int, str]]:
        """For each column with a marker such as ``#N/A`` so far, the first one's line and text."""
        return self._rows.failed_lookups

    def __iter__(self) -> Iterator[Chunk]:
        self._check_dates()
        return self._periods() if self._columns.periods else self._scenarios()

    def _scenarios(self) -> Iterator[Chunk]:
        reading, count, sums = self._source.reading, 0, []
        kept = self._probability_kept()
        for _, values, _, probabilities in self._checked_rows():
            if probabilities is not None:
                with np.errstate(over="ignore"):  # the total is checked
                    probabilities = probabilities / kept
                    sums.append(float(probabilities.sum()))
            yield Chunk(count, values, probabilities)
            count += len(values)
        if self._columns.probability is not None:
            total = total_weight(sums)
            name = self._source.header[self._columns.probability]
            check_total(total, f"{reading.file}, column {quote(name)}")
            if abs(total - 1) > _SILENT_RESCALING:
                warning = f"the probabilities sum to {total:.8g}, and count in proportion."
                reading.notice(warning, warning=True)

    def _periods(self) -> Iterator[Chunk]:
        sums = Periods(self._source.reading, self.names)
        for lines, values, periods, weights in self._checked_rows():
            sums.add(lines, periods[:, : len(self._columns.periods)], values, weights)
        yield from sums.chunks()

    def _checked_rows(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]]:
        """Blocks of lines, values, periods and probabilities. Warnings on all rows come last."""
        source, names, default_times = self._source, self.names, self._rows.default_times
        sentinels = SentinelDetector(source.reading, names, source.titles(), only_negative=default_times)
        totals, any_rows = ColumnSums(len(names)), False
        for lines, block in self._rows:
            probabilities = np.array(block[:, -1], np.float64) if self.weighted else None
            values = block[:, : len(names)]
            by_column = np.asfortranarray(values) if len(names) < _NARROW_COLUMNS else values
            sentinels.update(lines, by_column)
            totals.update(lines, by_column)
            if probabilities is not None:
                self._check_probabilities(lines, probabilities)
            values = np.ascontiguousarray(values, self.dtype)
            if self._rows.empty == "refuse":
                self._rows.check_finite(lines, values)
            any_rows = True
            yield lines, values, block[:, len(names) :], probabilities
        if not any_rows:
            raise InputError(f"{source.reading.file} has a header but no scenarios.")
        sentinels.finish()
        totals.warn_of_total(source.reading)
        if self._columns.may_hide_weights and not default_times:
            self._warn_of_unnamed_weights(totals)

    def _warn_of_unnamed_weights(self, totals: ColumnSums) -> None:
        """Warn of the first column that sums to 1, as probabilities do."""
        columns = zip(self.names, totals.sums, totals.counts, totals.last_rows.T, strict=True)
        for name, total, count, last in columns:
            if len(last) and last.min() >= 0 and sums_to_one(total, count, last.max()):
                warn_of_weights(self._source.reading, name)
                return

    def _probability_kept(self) -> float:
        """The probability of the rows that `where` keeps, if they are a part of one whole. Otherwise 1."""
        source, column = self._source, self._columns.probability
        if column is None or not source.conditions:
            return 1.0
        kept, whole = (self._rows.total(rows, column) for rows in (source.rows(), source.all_rows()))
        if abs(kept - 1) <= ROUNDING or not abs(whole - 1) <= ROUNDING or not kept > 0:
            return 1.0
        source.reading.notice(
            f"{source.reading.key('where')} keeps {kept:.6g} of the probability, which was scaled to 1.",
            warning=True,
        )
        return kept

    def _check_dates(self) -> None:
        source = self._source
        calendars = Calendars(source.header, source.sample, self._columns.values, key=None)
        if (found := calendars.disagreement(source.reading, source.rows())) is None:
            return
        other, finding = found
        text = (
            f"{finding} The cells of a row are taken for one scenario. Choose the columns of one series, or "
            "match them by date in a config: make each a table with its own key and columns, and join them."
        )
        if calendars.have_same_stem(calendars.columns[0], other):
            raise InputError(f"{source.reading.file}: {text}")
        source.reading.notice(text, warning=True)

    def _check_probabilities(self, lines: np.ndarray, probabilities: np.ndarray) -> None:
        if (row := first_invalid(probabilities)) is not None:
            found = "missing" if np.isnan(probabilities[row]) else f"{probabilities[row]:g}"
            place = self._rows.place(lines[row], -1)
            raise InputError(f"{place}: a probability must be between 0 and 1, and this one is {found}.")


def open_numbers(
    file: files.Location,
    columns: Sequence[str] | None = None,
    *,
    empty: Empty = "refuse",
    options: TableOptions = DETECT,
    prefix: str = "--",
    emit: Emit = ignore,
    default_times: bool = False,
) -> NumberStream:
    """Open a table of scenarios, of any size, as a stream of numbers. 5% is 0.05 and 5 bp is 0.0005.

    Parameters
    ----------
    file : str or path-like
        A local path or an ``s3://`` URL.
    columns : sequence of str, optional
        The columns to read, in this order. By default, all but the labels and the weights.
    empty : {"refuse", "nan"}, default "refuse"
        Whether a missing value is an error or becomes NaN.
    options : TableOptions, optional
        What is known of the format. The rest is detected.
    prefix : str, default "--"
        How messages name an option: "--" gives ``--decimal``, and "scenarios.format." gives
        ``scenarios.format.decimal``.
    emit : callable, optional
        Receives a `Notice` of each thing that was detected or is in doubt.
    default_times : bool, default False
        Whether the cells are times of default, where an empty one means survival. A failed look-up
        such as ``#N/A`` is then refused, and a large time such as 999 draws no warning.

    Returns
    -------
    NumberStream
        Only the first rows have been read so far.

    Raises
    ------
    InputError
        If the file is no such table. A bad cell further down is found when the stream reaches it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from bcdf.scenarios.tables import TableOptions, open_numbers
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "returns.csv")
    ...     _ = file.write_text("month,Boats\\nJan,1.5%\\nFeb,-99.99\\n")
    ...     stream = open_numbers(file, empty="nan", options=TableOptions(missing=-99.99))
    ...     [chunk.values.tolist() for chunk in stream]
    [[[0.015], [nan]]]
    """
    reading = reading_of(file, options, prefix, emit)
    if default_times and options.periods_by:
        raise InputError(
            f"{reading.key(options.event_option)} joins events, and default times cannot be added."
        )
    source = open_source(reading, columns or (), _BYTES_CHECKED)
    source.leave_out_units(only_usual=default_times)
    chosen = choose_columns(source, columns)
    wanted = (*chosen.values, *chosen.periods, *(c for c in [chosen.probability] if c is not None))
    written = [column for column in wanted if not source.numeric_type(column)]
    cells = (
        (row.line, source.header[column], row.cells[column])
        for row in (source.rows_with_decimals() if written else ())
        for column in written
        if column < len(row.cells)
    )
    mark = infer_decimal_mark(source.reading, cells, source.comma_separated)
    if mark == "," and not options.decimal:
        source.reading.notice("numbers have a decimal comma.")
    if empty == "nan" and chosen.probability is None and written:
        warn_of_units(source, written)
    labels = tuple(dict.fromkeys(chosen.labels + chosen.skipped))
    words = tuple(marker for marker in options.markers if not is_number(marker))
    request = ColumnRequest(wanted, labels, mark, words, sentinel_values(options))
    return NumberStream(source, chosen, ScenarioRows(source, chosen, request, empty, default_times))
