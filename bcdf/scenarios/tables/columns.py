"""The role of each column of a scenario table: values, labels, probabilities or periods."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from bcdf.errors import InputError
from bcdf.scenarios.tables.cells import header_key, is_number, is_text
from bcdf.scenarios.tables.events import event_column, period_columns, warn_of_events, warn_of_samples
from bcdf.scenarios.tables.headers import holds_dates, listing, refuse_duplicates, require_columns
from bcdf.scenarios.tables.opening import FilteredSource
from bcdf.scenarios.tables.weights import (
    PROBABILITY,
    check_unnamed_weights,
    is_named_like_weights,
    probability_column,
)

# By `header_key`.
_UNNAMED = re.compile(r"(unnamed\d+)?")  # as pandas writes the levels of an index, and then reads them
_COUNTERS = ("id", "index", "row", "scenario", "scenarioid", "path", "trial")


@dataclass(frozen=True)
class Columns:
    values: tuple[int, ...]
    probability: int | None
    periods: tuple[int, ...]  # which together say to which scenario an event belongs
    labels: tuple[int, ...]  # columns of text, where a row may call itself a total
    skipped: tuple[int, ...]  # left out for holding no number, so a number further down is an error
    rows_are_labelled: bool  # whether each of the first rows that holds anything has a label or a number
    may_hide_weights: bool  # whether a column of values could be the weights, with nothing said of it yet


def choose_columns(source: FilteredSource, names: Sequence[str] | None) -> Columns:
    """The named columns, or else all but the labels, judged by the first rows."""
    header, reading, cells = source.header, source.reading, source.sample
    probability = probability_column(reading, header)
    periods = period_columns(source, probability)
    if periods:
        warn_of_samples(source, periods)
    others = [column for column in range(len(header)) if column not in (probability, *periods)]
    text = [column for column in others if not source.numeric_type(column) and _is_label(cells[column])]
    indexes = [c for c in others if c not in text and _is_index(header, c, cells[c])]
    if names is None:
        unnamed = [c for c in others if not header[c] and c not in text and c not in indexes]
        labels = sorted({*text, *indexes, *_columns_about_rows(source)} - {probability, *periods})
        values = sorted(set(others) - {*labels, *unnamed})
        skipped = text + unnamed
        _check_unchosen(source, values, labels)
    else:
        roles: dict[int | None, str] = {probability: "the weights"}
        roles.update(dict.fromkeys(periods, "the periods"))
        values, skipped = _chosen(source, names, roles), []
    warned = not periods and warn_of_events(reading, header, cells)
    if probability is None and (names is None or not warned):
        unasked, asked = (values, []) if names is None else ([], values)
        warned |= check_unnamed_weights(
            reading, header, cells, whole=source.sample_is_whole, read_unasked=unasked, asked_for=asked
        )
    settled = warned or probability is not None or bool(periods) or reading.options.probability is False
    return Columns(
        tuple(values),
        probability,
        periods,
        labels=tuple(column for column in text if column not in values),
        skipped=tuple(skipped),
        rows_are_labelled=any(cells[c] and all(cells[c]) for c in text + indexes if c not in values),
        may_hide_weights=not settled and len(values) > 1,
    )


def _chosen(source: FilteredSource, names: Sequence[str], roles: dict[int | None, str]) -> list[int]:
    file = source.reading.file
    values = require_columns(source.header, names, file)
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


def _columns_about_rows(source: FilteredSource) -> list[int]:
    """Those that the options show to be no outcomes: they pick rows, number events, or are unused weights."""
    found = [column for column, _ in source.conditions]
    has_events, event = source.reading.options.periods_by, event_column(source.header)
    for column, name in enumerate(source.header):
        of_events = has_events and (is_named_like_weights(name) or column == event)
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
    if _UNNAMED.fullmatch(key):
        is_leading = all(_UNNAMED.fullmatch(header_key(name)) for name in header[:column])
        has_values = not header[column] or not _UNNAMED.fullmatch(header_key(header[-1]))
        return is_leading and has_values and any(cells) and all(cell.lstrip("-").isdigit() for cell in cells)
    counts = any(list(cells) == [str(n) for n in range(first, first + len(cells))] for first in (0, 1))
    return key in _COUNTERS and counts and len(header) > 1 and bool(cells)
