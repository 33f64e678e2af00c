"""A table with a row for each event, such as a period loss table. Its scenarios are the periods."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from bcdf.errors import InputError
from bcdf.scenarios.layout import ROUNDING, Chunk
from bcdf.scenarios.tables.cells import header_key
from bcdf.scenarios.tables.headers import require_columns
from bcdf.scenarios.tables.opening import FilteredSource
from bcdf.scenarios.tables.options import Reading, quote
from bcdf.scenarios.tables.source import BLOCK_CELLS
from bcdf.scenarios.tables.weights import is_named_like_weights

# By `header_key`.
_NUMBERED = r"(id|no|nr|num|number|index)?"
_EVENT = re.compile(r"(event|occurrence|storm|claim)(id|no|nr|num|number|index)|event")
_PERIOD = re.compile(rf"(sim|simulation|simulated|loss)?(period|year|trial|iteration|simulation){_NUMBERED}")
_RATE = re.compile(r"(annual|event|occurrence)?(rate|frequency|freq|lambda)")
_SAMPLE = re.compile(
    rf"(sample|sim|simul|simulation|rlz|reali[sz]ation|replicat(e|ion)|run|trial){_NUMBERED}|sidx"
)
_KIND = re.compile("summaryid|sampletype")  # of rows that repeat the events, and are no further scenarios
_NEGLIGIBLE_PROBABILITY = 1e-9  # a remainder up to this is rounding, not a period with no event


def period_columns(source: FilteredSource, probability: int | None) -> tuple[int, ...]:
    reading, options = source.reading, source.reading.options
    key = reading.key(options.event_option)
    periods = tuple(require_columns(source.header, options.periods_by, f"{key}: {reading.file}"))
    if len(set(periods)) < len(periods):
        raise InputError(f"{key}: name each column once.")
    if periods and (probability in periods or (probability is None and options.period_count is None)):
        raise InputError(
            f"{key}: a period with no event has no row in {reading.file}, but must count. "
            f"Set {reading.key('period_count')} to the number of all periods, or "
            f"{reading.key('probability')} to the column of their weights."
        )
    return periods


def event_column(header: Sequence[str]) -> int | None:
    return _first(_EVENT, header)


def warn_of_events(reading: Reading, header: Sequence[str], sample: Sequence[Sequence[str]]) -> bool:
    """Warn if the rows look like events that are about to count as scenarios, and return whether they do."""
    options, event, period = reading.options, _first(_EVENT, header), _first(_PERIOD, header)
    if options.probability is False:
        return False
    weights = options.probability or next(filter(is_named_like_weights, header), None)
    if period is not None and (event is not None or _repeats_over_losses(header, sample, period, weights)):
        numbers = sample[period]
        if not numbers or not all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in numbers):
            return False
        if list(numbers) == [str(int(numbers[0]) + step) for step in range(len(numbers))]:
            return False  # one row for each period in turn
        count = f"{reading.key('period_count')} to the number of periods"
        rest = reading.setting("probability", weights) if weights else count
        reading.notice(
            f"the rows look like events by {quote(header[period])}, but each counts as a scenario, and a "
            "period with no event does not count. To add up each period's events, set "
            f"{reading.setting('sum_by', header[period])} and {rest}.",
            warning=True,
        )
        return True
    if event is not None and (rate := _first(_RATE, header)) is not None and not weights:
        reading.notice(
            f"the rows look like events with their rates in {quote(header[rate])}, but each counts as an "
            "equally likely scenario. Simulate periods from them, or set "
            f"{reading.setting('probability', False)} if that is meant.",
            warning=True,
        )
        return True
    return False


def warn_of_samples(source: FilteredSource, periods: Sequence[int]) -> None:
    """A model's output may hold each period once for each sample or portfolio. Those must not be added."""
    header, reading, options = source.header, source.reading, source.reading.options
    repeating = _column_that_repeats_events(source, periods)
    for column, name in enumerate(header):
        is_kind = _KIND.fullmatch(header_key(name))
        if column in periods or not (is_kind or _SAMPLE.fullmatch(header_key(name)) or column == repeating):
            continue
        cells = (
            row.cells[column] for row in source.rows() if row.cells[column : column + 1] not in ([], [""])
        )
        first = str(next(cells, ""))
        if all(cell == first for cell in cells):
            continue
        text = (
            f"rows with different {quote(name)} were {'added' if options.sum_by else 'taken'} together. To "
            f"keep one kind, set {reading.setting('where', {**options.conditions, name: first})}."
        )
        if first.isdigit() and not is_kind:
            setting = reading.setting(options.event_option, [*options.periods_by, name])
            text += (
                f" To make each a scenario of its own, set {setting}, and count them all among the periods."
            )
        reading.notice(text, warning=True)


def _column_that_repeats_events(source: FilteredSource, periods: Sequence[int]) -> int | None:
    """Where a period has the same event on several rows: the column that numbers or names those rows."""
    if (event := event_column(source.header)) is None:
        return None
    groups = defaultdict(list)
    for row in zip(*source.sample, strict=True):
        groups[tuple(row[column] for column in (*periods, event))].append(row)
    most = max(map(len, groups.values()), default=0)
    for column, cells in enumerate(source.sample):
        tells_apart = all(len({row[column] for row in rows}) == len(rows) for rows in groups.values())
        if most > 1 and tells_apart and len(set(cells)) == most:
            return column
    return None


def _repeats_over_losses(
    header: Sequence[str], sample: Sequence[Sequence[str]], period: int, weights: str | None
) -> bool:
    """With no column of events: whether the periods have weights, or recur with nothing but losses beside."""
    others = [header_key(name) for column, name in enumerate(header) if column != period and name != weights]
    recur = len(set(sample[period])) < len(sample[period])
    return header_key(weights or "") == "periodweight" or (recur and all("loss" in key for key in others))


def _first(pattern: re.Pattern[str], header: Sequence[str]) -> int | None:
    return next((column for column, name in enumerate(header) if pattern.fullmatch(header_key(name))), None)


class Periods:
    """Adds up each period's events, or keeps the largest. It holds a row for each period with an event."""

    def __init__(self, reading: Reading, names: Sequence[str]) -> None:
        self._reading, self._names, self._events = reading, names, 0
        self._periods = np.empty((0, len(reading.options.periods_by)))
        self._sums, self._weights = np.empty((0, len(names))), np.empty(0)

    def add(
        self, lines: np.ndarray, periods: np.ndarray, values: np.ndarray, weights: np.ndarray | None
    ) -> None:
        reading, known, options = self._reading, len(self._periods), self._reading.options
        for row, column in np.argwhere(~np.isfinite(periods))[:1]:
            place = reading.place(lines[row], options.periods_by[column])
            raise InputError(f"{place}: the event has no period. Fill it in, or delete the row.")
        every_period = np.r_[self._periods, periods]
        keys = np.zeros(len(every_period), np.intp)  # they sort the periods by one column after another
        for column in every_period.T:
            distinct, ranks = np.unique(column, return_inverse=True)
            _, first, keys = np.unique(keys * len(distinct) + ranks, return_index=True, return_inverse=True)
        self._periods, slot = every_period[first], keys
        sums = np.full((len(first), values.shape[1]), 0.0 if options.sum_by else -np.inf)
        sums[slot[:known]] = self._sums
        try:
            with np.errstate(over="raise", invalid="ignore"):
                (np.add if options.sum_by else np.maximum).at(sums, slot[known:], values)
        except FloatingPointError:
            sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
            row, column = np.argwhere(sizes == sizes.max())[0]
            raise InputError(
                f"{reading.place(lines[row], self._names[column])}: with cells as large as "
                f"{values[row, column]:g}, the sum of a period's events overflows. Use a larger unit."
            ) from None
        self._sums, self._events = sums, self._events + len(values)
        if weights is not None:
            self._weights = np.r_[self._weights, weights][first]
            if (differs := self._weights[slot[known:]] != weights).any():
                row = int(np.argmax(differs))
                period = ", ".join(f"{number:.15g}" for number in periods[row])
                raise InputError(
                    f"{reading.place(lines[row])}: period {period} has the weight "
                    f"{weights[row]:g} here and {self._weights[slot[known + row]]:g} above. "
                    f"With {reading.key(options.event_option)}, the weight is that of the period."
                )

    def chunks(self) -> Iterator[Chunk]:
        """The periods with events, and then those without, whose every value is 0."""
        reading, count, (found, width) = self._reading, self._reading.options.period_count, self._sums.shape
        verb = "added up" if reading.options.sum_by else "took each period's largest, of"
        summary = f"{verb} {self._events:,} events in {found:,} periods."
        if count is not None:
            if count < found:
                raise InputError(
                    f"{reading.key('period_count')} is {count:,}, but {reading.file} has events in "
                    f"{found:,} periods."
                )
            if count > found:
                summary += f" The other {count - found:,} have no event, and count as 0."
            reading.notice(summary)
            yield Chunk(0, self._sums, None)
            step = max(1, BLOCK_CELLS // width)
            for first in range(found, count, step):
                yield Chunk(first, np.zeros((min(step, count - first), width)), None)
            return
        with np.errstate(over="ignore"):  # the total is checked
            rest = 1 - float(self._weights.sum())
        if rest < -ROUNDING:
            raise InputError(
                f"{reading.file}: the weights of the periods sum to {1 - rest:.10g}, more than 1."
            )
        if rest > _NEGLIGIBLE_PROBABILITY:
            summary += (
                f" Those with no event have the other {rest:.6g} of the probability, as one scenario of 0."
            )
        reading.notice(summary)
        yield Chunk(0, self._sums, self._weights)
        if rest > _NEGLIGIBLE_PROBABILITY:
            yield Chunk(found, np.zeros((1, width)), np.array([rest]))
