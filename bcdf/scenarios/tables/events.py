"""Tables with a row for each event, such as a period loss table, whose scenarios are the periods."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from bcdf.errors import InputError
from bcdf.scenarios.layout import ROUNDING, Chunk
from bcdf.scenarios.tables.headers import header_key
from bcdf.scenarios.tables.options import Reading, quote
from bcdf.scenarios.tables.source import BLOCK_CELLS
from bcdf.scenarios.tables.weights import is_named_like_weights

# By `header_key`.
_NUMBERED = r"(id|no|nr|num|number|index)?"
_EVENT = re.compile(r"(event|occurrence|storm|claim)(id|no|nr|num|number|index)|event")
_PERIOD = re.compile(rf"(sim|simulation|simulated|loss)?(period|year|trial|iteration|simulation){_NUMBERED}")
_RATE = re.compile(r"(annual|event|occurrence)?(rate|frequency|freq|lambda)")


def event_column(header: Sequence[str]) -> int | None:
    return _first(_EVENT, header)


def check_events(reading: Reading, header: Sequence[str], sample: Sequence[Sequence[str]]) -> bool:
    """Warn if the rows look like events that are about to count as scenarios, and return whether they do."""
    options, event, period = reading.options, event_column(header), _first(_PERIOD, header)
    if options.probability is False:
        return False
    weights = options.probability or next(filter(is_named_like_weights, header), None)
    if period is not None and (event is not None or _repeats_over_losses(header, sample, period, weights)):
        numbers = sample[period]
        counted = (
            [str(int(numbers[0]) + step) for step in range(len(numbers))] if _is_whole(numbers) else None
        )
        if counted is None or list(numbers) == counted:
            return False  # one row for each period in turn
        rest = reading.setting("probability", weights) if weights else reading.key("period_count")
        reading.notice(
            f"the rows look like events by {quote(header[period])}, but each counts as a scenario, and a "
            "period with no event does not count. To add up each period's events, set "
            f"{reading.setting('sum_by', header[period])} and {rest}"
            f"{' to the number of periods' * (not weights)}.",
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


def check_repeated_events(
    reading: Reading, header: Sequence[str], sample: Sequence[Sequence[str]], period: int
) -> None:
    """A model's output may hold each event once for each sample or portfolio, and those must not be added."""
    for column, name in enumerate(header):
        if column != period and header_key(name) in ("sampleid", "sidx", "summaryid", "sampletype"):
            kinds = list(dict.fromkeys(sample[column]))
            if len(kinds) > 1:
                reading.notice(
                    f"rows with different {quote(name)} were added together. To keep one kind, set "
                    f"{reading.setting('where', {name: str(kinds[0])})}.",
                    warning=True,
                )


class PeriodSums:
    """Adds up events by period. It holds a row for each period that has an event."""

    def __init__(self, reading: Reading, width: int) -> None:
        self._reading, self._events = reading, 0
        self._periods, self._sums, self._weights = np.empty(0), np.empty((0, width)), np.empty(0)

    def add(
        self, lines: np.ndarray, periods: np.ndarray, values: np.ndarray, weights: np.ndarray | None
    ) -> None:
        reading, known = self._reading, len(self._periods)
        if not np.isfinite(periods).all():
            place = reading.place(lines[np.argmin(np.isfinite(periods))], reading.options.sum_by)
            raise InputError(f"{place}: the event has no period. Fill it in, or delete the row.")
        self._periods, first, slot = np.unique(
            np.r_[self._periods, periods], return_index=True, return_inverse=True
        )
        sums = np.zeros((len(self._periods), values.shape[1]))
        sums[slot[:known]] = self._sums
        np.add.at(sums, slot[known:], values)
        self._sums, self._events = sums, self._events + len(values)
        if weights is not None:
            self._weights = np.r_[self._weights, weights][first]
            if (differs := self._weights[slot[known:]] != weights).any():
                row = int(np.argmax(differs))
                raise InputError(
                    f"{reading.place(lines[row])}: period {periods[row]:.15g} has the weight "
                    f"{weights[row]:g} here and {self._weights[slot[known + row]]:g} above. "
                    f"With {reading.key('sum_by')}, the weight is that of the period."
                )

    def chunks(self) -> Iterator[Chunk]:
        """The periods with events, and then those without, whose every sum is 0."""
        reading, count, (found, width) = self._reading, self._reading.options.period_count, self._sums.shape
        summary = f"added up {self._events:,} events in {found:,} periods."
        if count is not None:
            if count < found:
                raise InputError(
                    f"{reading.key('period_count')} is {count:,}, but {reading.file} has events in "
                    f"{found:,} periods."
                )
            reading.notice(
                summary + f" The other {count - found:,} have no event, and count as 0." * (count > found)
            )
            yield Chunk(0, self._sums, None)
            step = max(1, BLOCK_CELLS // width)
            for first in range(found, count, step):
                yield Chunk(first, np.zeros((min(step, count - first), width)), None)
            return
        rest = 1 - float(self._weights.sum())
        if rest < -ROUNDING:
            raise InputError(
                f"{reading.file}: the weights of the periods sum to {1 - rest:.10g}, more than 1."
            )
        quiet = f" Those with no event have the other {rest:.6g} of the probability, as one scenario of 0."
        reading.notice(summary + quiet * (rest > 1e-9))
        yield Chunk(0, self._sums, self._weights)
        if rest > 1e-9:
            yield Chunk(found, np.zeros((1, width)), np.array([rest]))


def _repeats_over_losses(
    header: Sequence[str], sample: Sequence[Sequence[str]], period: int, weights: str | None
) -> bool:
    """With no column of events: whether the periods have weights, or recur with nothing but losses beside."""
    others = [header_key(name) for column, name in enumerate(header) if column != period and name != weights]
    recur = len(set(sample[period])) < len(sample[period])
    return header_key(weights or "") == "periodweight" or (recur and all("loss" in key for key in others))


def _first(pattern: re.Pattern[str], header: Sequence[str]) -> int | None:
    return next((column for column, name in enumerate(header) if pattern.fullmatch(header_key(name))), None)


def _is_whole(cells: Sequence[str]) -> bool:
    return bool(cells) and all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in cells)
