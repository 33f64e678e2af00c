"""The role of each column of a scenario table: values, labels, probabilities or periods.

A table of events, such as a period loss table, has a row for each event. Its scenarios are the periods.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from bcdf.errors import InputError
from bcdf.scenarios.tables.cells import header_key, is_number, is_text
from bcdf.scenarios.tables.headers import holds_dates, listing, refuse_duplicates, require_column
from bcdf.scenarios.tables.opening import FilteredSource
from bcdf.scenarios.tables.options import Reading, quote
from bcdf.scenarios.tables.weights import (
    PROBABILITY,
    check_unnamed_weights,
    is_named_like_weights,
    probability_column,
)

# By `header_key`.
_NUMBERED = r"(id|no|nr|num|number|index)?"
_EVENT = re.compile(r"(event|occurrence|storm|claim)(id|no|nr|num|number|index)|event")
_PERIOD = re.compile(rf"(sim|simulation|simulated|loss)?(period|year|trial|iteration|simulation){_NUMBERED}")
_RATE = re.compile(r"(annual|event|occurrence)?(rate|frequency|freq|lambda)")
_COUNTERS = ("id", "index", "row", "scenario", "scenarioid", "path", "trial")


@dataclass(frozen=True)
class Columns:
    values: tuple[int, ...]
    probability: int | None
    period: int | None  # by which events are added up
    labels: tuple[int, ...]  # columns of text, where a row may call itself a total
    skipped: tuple[int, ...]  # left out for holding no number, so a number further down is an error
    rows_are_labelled: bool  # whether each of the first rows that holds anything has a label or a number
    may_hide_weights: bool  # whether a column of values could be the weights, with nothing said of it yet


def choose_columns(source: FilteredSource, names: Sequence[str] | None) -> Columns:
    """The named columns, or else all but the labels, judged by the first rows."""
    header, reading, cells = source.header, source.reading, source.sample
    probability = probability_column(reading, header)
    period = _period_column(source, probability)
    others = [column for column in range(len(header)) if column not in (probability, period)]
    text = [column for column in others if not source.numeric_type(column) and _is_label(cells[column])]
    indexes = [c for c in others if c not in text and _is_index(header, c, cells[c])]
    if names is None:
        unnamed = [c for c in others if not header[c] and c not in text and c not in indexes]
        labels = sorted({*text, *indexes, *_columns_about_rows(source)} - {probability, period})
        values = sorted(set(others) - {*labels, *unnamed})
        skipped = text + unnamed
        _check_unchosen(source, values, labels)
    else:
        values, skipped = _chosen(source, names, {probability: "the weights", period: "the periods"}), []
    warned = period is None and _warn_of_events(reading, header, cells)
    if probability is None and (names is None or not warned):
        unasked, asked = (values, []) if names is None else ([], values)
        warned |= check_unnamed_weights(
            reading, header, cells, whole=source.sample_is_whole, read_unasked=unasked, asked_for=asked
        )
    settled = warned or probability is not None or period is not None or reading.options.probability is False
    return Columns(
        tuple(values),
        probability,
        period,
        labels=tuple(column for column in text if column not in values),
        skipped=tuple(skipped),
        rows_are_labelled=any(cells[c] and all(cells[c]) for c in text + indexes if c not in values),
        may_hide_weights=not settled and len(values) > 1,
    )


def _chosen(source: FilteredSource, names: Sequence[str], roles: dict[int | None, str]) -> list[int]:
    file = source.reading.file
    values = [require_column(source.header, name, file) for name in names]
    if not values or len(set(values)) < len(values):
        raise InputError(f"{file}: choose each column once, and at least one, not [{listing(names)}].")
    for column in values:
        if column in roles:
            raise InputError(
                f"{file}: {source.header[column]} holds {roles[column]}, and cannot be chosen as a column."
            )
    return values


def _check_unchosen(source: FilteredSource, values: Sequence[int], labels: Sequence[int]) -> None:
    header, reading = source.header, source.reading
    if not values:
        raise InputError(
            f"{reading.file} has no named column of numbers. Its columns are {listing(header)}. If that is "
            f"wrong, set {reading.key('separator')} or {reading.key('header_row')}."
        )
    refuse_duplicates(reading, header, values)
    if labels:
        shown = [header[column] or f"column {column + 1}" for column in labels]
        reading.notice(f"left out {listing(shown)}, which {'hold' if labels[1:] else 'holds'} labels.")


def _period_column(source: FilteredSource, probability: int | None) -> int | None:
    reading = source.reading
    if reading.options.sum_by is None:
        return None
    period = require_column(source.header, reading.options.sum_by, f"{reading.key('sum_by')}: {reading.file}")
    if period == probability or (probability is None and reading.options.period_count is None):
        raise InputError(
            f"{reading.key('sum_by')}: a period with no event has no row in {reading.file}, but must count. "
            f"Set {reading.key('period_count')} to the number of all periods, or "
            f"{reading.key('probability')} to the column of their weights."
        )
    _warn_of_repeated_events(reading, source.header, source.sample, period)
    return period


def _columns_about_rows(source: FilteredSource) -> list[int]:
    """Those that the options show to be no outcomes: they pick rows, number events, or are unused weights."""
    found = [column for column, _ in source.conditions]
    summed = source.reading.options.sum_by is not None
    for column, name in enumerate(source.header):
        of_events = summed and (is_named_like_weights(name) or column == _first(_EVENT, source.header))
        if of_events or header_key(name) == header_key(PROBABILITY):
            found.append(column)
    return found


def _is_label(cells: Sequence[str]) -> bool:
    """Mostly words and never a number. A column of default times is mostly empty, and a typo is no label."""
    words = (is_text(cell) and not cell.startswith(("#", "=")) for cell in cells)
    return not any(map(is_number, cells)) and 2 * sum(words) > len(cells)


def _is_index(header: Sequence[str], column: int, cells: Sequence[str]) -> bool:
    """Whether its numbers only label the rows."""
    key = header_key(header[column])
    if holds_dates(header[column], cells) or re.fullmatch(r"unnamed0|indexlevel\d", key):
        return True
    if key == "id" and {"scenariobenchmark", "scenarioprobability"} & set(map(header_key, header)):
        return True  # a Portfolio Safeguard matrix
    if not header[column]:
        return not any(header[:column]) and any(cells) and all(cell.isdigit() for cell in cells)
    counts = any(list(cells) == [str(n) for n in range(first, first + len(cells))] for first in (0, 1))
    return key in _COUNTERS and counts and len(header) > 1 and bool(cells)


# Tables of events


def _warn_of_events(reading: Reading, header: Sequence[str], sample: Sequence[Sequence[str]]) -> bool:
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


def _warn_of_repeated_events(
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


def _repeats_over_losses(
    header: Sequence[str], sample: Sequence[Sequence[str]], period: int, weights: str | None
) -> bool:
    """With no column of events: whether the periods have weights, or recur with nothing but losses beside."""
    others = [header_key(name) for column, name in enumerate(header) if column != period and name != weights]
    recur = len(set(sample[period])) < len(sample[period])
    return header_key(weights or "") == "periodweight" or (recur and all("loss" in key for key in others))


def _first(pattern: re.Pattern[str], header: Sequence[str]) -> int | None:
    return next((column for column, name in enumerate(header) if pattern.fullmatch(header_key(name))), None)
