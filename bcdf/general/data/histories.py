"""Scenarios from tables with a key: returns from price histories, and rows matched between tables.

A key column is read as values that can be matched and, if they are dates or whole numbers, put in order.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np

from bcdf.errors import InputError, first_few
from bcdf.events import Emit, Notice
from bcdf.general.data.tables import DataTable
from bcdf.risk.aggregate import Floats
from bcdf.scenarios.layout import ROUNDING, Chunk, check_total, first_invalid
from bcdf.scenarios.tables import Table, read_table
from bcdf.scenarios.tables.cells import Row
from bcdf.scenarios.tables.dates import FORMATS, Calendars, parse_date
from bcdf.scenarios.tables.headers import require_columns
from bcdf.scenarios.tables.labels import matcher
from bcdf.scenarios.tables.options import quote
from bcdf.scenarios.tables.weights import probability_column

Key = datetime | int | str

_KEYS_SHOWN = 3
_LONGEST_STEP = 10  # times the usual one: more than any holiday


@dataclass(frozen=True)
class _Rows:
    table: DataTable
    values: Floats  # (rows, columns in use), with NaN for a gap
    probabilities: Floats | None
    keys: Mapping[Key, int]
    complete: Mapping[Key, int]  # the keys of the rows with no gap


@dataclass(frozen=True)
class Matched:
    scenarios: Chunk
    keys: Sequence[Any]  # of each scenario. They rise, if `is_sorted`
    is_sorted: bool
    horizon: int
    is_respelled: bool  # some keys were matched though they are spelled differently


def matched_scenarios(
    tables: Sequence[DataTable],
    used: Mapping[str, Sequence[str]],
    emit: Emit,
    sort: bool = False,
    in_time_order: bool = False,
) -> Matched:
    """The used columns of each table, side by side. The others are joined to the first.

    Prices are always sorted by their key, and others if `sort` is set and the key has an order. Rows
    `in_time_order` must also be consecutive.
    """
    may_repeat = len(tables) == 1 and not (tables[0].section.prices or in_time_order)
    read = [_read(table, used[table.name], emit, may_repeat) for table in tables]
    parts = [read[0], *(_spelled_as(read[0], part, emit) for part in read[1:])]
    is_respelled = any(part is not given for part, given in zip(parts, read, strict=True))
    histories = [part for part in parts if part.table.section.prices]
    horizon = _horizon(tables)
    for part in parts[1:]:
        _check_match(parts[0], part, horizon, emit)
    ends: list[Any] = list(parts[0].keys)
    is_sorted = bool(histories) or (sort and not isinstance(ends[0], str))
    starts = ends = sorted(ends) if is_sorted else ends
    if histories:
        # Every date that any history has counts, so no return spans more than the horizon.
        calendar: list[Any] = sorted({key for part in histories for key in part.keys})
        starts, ends = calendar[:-horizon], calendar[horizon:]
        _warn_of_holes(calendar, tables[0].place, emit)
    kept = [
        (start, end)
        for start, end in zip(starts, ends, strict=True)
        if all(end in part.complete for part in parts) and all(start in part.complete for part in histories)
    ]
    if not kept:
        why = "The horizon is too long, or too" if histories else "Too"
        raise InputError(f"{tables[0].place} gives no scenario. {why} few rows are complete and matched.")
    if in_time_order:
        _check_consecutive(parts, [end for _, end in kept], is_sorted)
    blocks, weights = [], []
    for part in parts:
        last = [part.complete[end] for _, end in kept]
        blocks.append(part.values[last])
        if part.table.section.prices:
            before = part.values[[part.complete[start] for start, _ in kept]]
            blocks[-1] = (blocks[-1] - before) / before
        if part.probabilities is not None:
            weights.append(part.probabilities[last])
    if histories:
        span = f"from {_shown_key(kept[0][0])} to {_shown_key(kept[-1][1])}"
        rows = "one row" if horizon == 1 else f"{horizon:,} rows, which overlap"
        emit(Notice(f"{tables[0].place}: {len(kept):,} returns over {rows}, {span}."))
    scenarios = Chunk(0, np.hstack(blocks), _probabilities(weights, tables[0].place))
    return Matched(
        scenarios, [end[0] if may_repeat else end for _, end in kept], is_sorted, horizon, is_respelled
    )


def _spelled_as(first: _Rows, other: _Rows, emit: Emit) -> _Rows:
    """The other table with its keys of text as the first spells them, if it has them just once."""
    match = matcher(key for key in first.keys if isinstance(key, str) and key not in other.keys)
    found = {key: match(key) for key in other.keys if isinstance(key, str) and key not in first.keys}
    counts = Counter(found.values())
    spellings: dict[Key, Key] = {key: label for key, label in found.items() if label and counts[label] == 1}
    if not spellings:
        return other
    taken = first_few([f"{key!r} for {label!r}" for key, label in spellings.items()], _KEYS_SHOWN)
    emit(Notice(f"{other.table.place}.join: took {taken}."))
    keys, complete = (
        {spellings.get(key, key): row for key, row in rows.items()} for rows in (other.keys, other.complete)
    )
    return replace(other, keys=keys, complete=complete)


def _check_consecutive(parts: Sequence[_Rows], kept: Sequence[Any], is_sorted: bool) -> None:
    """Rows may be left out before the first and after the last, but not between them."""
    every: list[Any] = list(parts[0].keys)
    if is_sorted:
        every = sorted({key for part in parts for key in (*part.keys, *_unfiltered_keys(part.table))})
    between, known = every[every.index(kept[0]) : every.index(kept[-1])], set(kept)
    if skipped := [key for key in between if key not in known]:
        raise InputError(
            f"{parts[0].table.place}: a drawdown needs every period in turn, but gaps, a join or a filter "
            f"leave out {len(skipped):,}, the first at {_shown_key(skipped[0])}. Fill them in, or use a "
            "span that has none."
        )


def _unfiltered_keys(table: DataTable) -> list[Key]:
    if not table.section.format.where:
        return []
    assert table.key is not None
    whole = _unfiltered(table)
    texts = [str(cells[table.key]) for cells in whole.rows]
    return _keys(whole, table.key, texts, table.section.date_format, table.place, ordered=True)


def _unfiltered(table: DataTable) -> Table:
    assert table.whole is not None
    options = replace(table.section.format.options, where=None)
    return read_table(table.section.file, expect=table.whole.header, options=options)


def _read(table: DataTable, used: Sequence[str], emit: Emit, may_repeat: bool) -> _Rows:
    """If keys `may_repeat`, each is paired with its row."""
    whole, section = table.whole, table.section
    assert whole is not None
    assert table.key is not None
    columns = require_columns(whole.header, [table.headers[name] for name in used], whole.file)
    _check_dates(table, whole, columns)
    keys: list[Any] = _read_keys(
        whole, table.key, section.date_format, table.place, section.prices or may_repeat
    )
    if may_repeat:
        keys = [(key, row) for row, key in enumerate(keys)]
    else:
        _refuse_repeats(whole, table.key, keys, table.place)
    values = np.empty((len(keys), len(columns)))
    for position, column in enumerate(columns):
        numbers = whole.numbers(column)
        values[:, position] = [number.fraction for number in numbers]
        odd = (row for row, number in enumerate(numbers) if number.fraction <= 0)
        if section.prices and (row := next(odd, None)) is not None:
            raise InputError(
                f"{whole.place(row, column)}: a price must be positive, not {numbers[row].text}. "
                f"If these are returns already, leave out {table.place}.prices. "
                f"If it marks a gap, set {whole.reading.setting('missing', [numbers[row].value])}."
            )
    incomplete = np.asarray(np.isnan(values).any(axis=1))
    if incomplete.any() and section.gaps == "refuse":
        row, position = np.argwhere(np.isnan(values))[0]
        raise InputError(
            f"{whole.place(row, columns[position])}: the cell is empty or marked as missing. Fill it in, or "
            f'set {table.place}.gaps = "drop" to leave out the {incomplete.sum():,} such rows.'
        )
    if incomplete.any():
        text = f"{whole.file}: left out {incomplete.sum():,} of {len(keys):,} rows for their gaps"
        text += ", with the returns that start or end there." if section.prices else "."
        emit(Notice(text, warning=True))
    rows = {key: row for row, key in enumerate(keys)}
    complete = {key: row for key, row in rows.items() if not incomplete[row]}
    return _Rows(table, values, _weights(table, whole), rows, complete)


def _check_dates(table: DataTable, whole: Table, used: Sequence[int]) -> None:
    """Series that stand side by side may each have their own dates, and must not be matched by position."""
    calendars = Calendars(whole.header, list(zip(*whole.rows, strict=True)), used, table.key)
    rows = (Row(line, list(cells)) for line, cells in zip(whole.lines, whole.rows, strict=True))
    if (found := calendars.disagreement(whole.reading, rows)) is None:
        return
    place, (_, finding) = table.place, found
    remedy = (
        f"To match the series by date, give each a table of its own on this file, with its own {place}.key "
        f"and {place}.columns, and join them."
    )
    if table.section.key is None:
        raise InputError(
            f"{whole.file}: {finding} {remedy} If one column dates them all, name it in {place}.key."
        )
    whole.reading.notice(f"{finding} Every row was dated by {place}.key. {remedy}", warning=True)


def _weights(table: DataTable, whole: Table) -> Floats | None:
    if (column := probability_column(whole.reading, whole.header)) is None:
        return None
    if table.section.prices:
        raise InputError(
            f"{table.place}.prices: a price history cannot have a {whole.header[column]} column."
        )
    weights = np.array([number.fraction for number in whole.numbers(column)])
    if (row := first_invalid(weights)) is not None:
        raise InputError(f"{whole.place(row, column)}: a probability must be between 0 and 1.")
    total, place = float(weights.sum()), f"{whole.file}, column {whole.header[column]!r}"
    if table.section.format.where and 0 < total < 1 - ROUNDING:
        check_total(
            float(np.nansum([number.fraction for number in _unfiltered(table).numbers(column)])), place
        )
        text = f"{whole.key('where')} keeps {total:.6g} of the probability, which was scaled to 1."
        whole.reading.notice(text, warning=True)
        return weights / total
    check_total(total, place)
    return weights


def _probabilities(weights: Sequence[Floats], place: str) -> Floats | None:
    if not weights:
        return None
    if not all(np.allclose(other, weights[0], rtol=1e-6, atol=0) for other in weights):
        raise InputError(
            f"{place}: the joined tables disagree in their probabilities. Keep them in one of them."
        )
    if not weights[0].any():
        raise InputError(f"{place}: the rows that are left have no probability.")
    return weights[0] / weights[0].sum()


def _horizon(tables: Sequence[DataTable]) -> int:
    """One table may state it for all that are joined."""
    given = {table.place: table.section.horizon for table in tables if table.section.horizon}
    if len(set(given.values())) > 1:
        stated = " and ".join(f"{place}.horizon is {horizon}" for place, horizon in given.items())
        raise InputError(f"{stated}, but joined histories share one. Give it only once.")
    return next(iter(given.values()), 1)


def _warn_of_holes(calendar: Sequence[Any], place: str, emit: Emit) -> None:
    steps = sorted((later - earlier, earlier, later) for earlier, later in pairwise(calendar))
    if steps and steps[-1][0] > _LONGEST_STEP * steps[len(steps) // 2][0]:
        hole = f"{_shown_key(steps[-1][1])} and {_shown_key(steps[-1][2])}"
        text = f"{place}: no row lies between {hole}, so a return there spans much more time than the others."
        emit(Notice(text, warning=True))


def _check_match(first: _Rows, other: _Rows, horizon: int, emit: Emit) -> None:
    findings = []
    for one, two in ((first, other), (other, first)):
        only_prices = one.table.section.prices and not two.table.section.prices
        needed = sorted(one.keys)[horizon:] if only_prices else one.keys  # no return ends on the first rows
        if alone := [key for key in needed if key not in two.keys]:
            some = ", ".join(map(_shown_key, alone[:_KEYS_SHOWN]))
            some += ", ..." if len(alone) > _KEYS_SHOWN else ""
            findings.append(f"{len(alone):,} of {len(one.keys):,} keys only in {one.table.place} ({some})")
    if not findings:
        return
    place, found = other.table.place, "; ".join(findings)
    if not first.keys.keys() & other.keys.keys():
        raise InputError(f"{place}.join: the tables have no key in common: {found}. Check {place}.key.")
    if other.table.section.unmatched == "refuse":
        raise InputError(f'{place}.join: {found}. To keep what both have, set {place}.unmatched = "drop".')
    emit(Notice(f"{place}.join: left out {found}.", warning=True))


def _read_keys(table: Table, column: int, date_format: str | None, place: str, ordered: bool) -> list[Key]:
    """One for each row. `ordered` asks for dates or whole numbers."""
    texts = [str(cells[column]) for cells in table.rows]  # a key is never a marker of a gap
    if "" in texts:
        row = texts.index("")
        ending = table.reading.setting("last_row", table.lines[row] - 1)
        raise InputError(
            f"{table.place(row, column)}: the key is empty. Fill it in, or delete the row. "
            f"If the table ends above it, set {ending}."
        )
    return _keys(table, column, texts, date_format, place, ordered)


def _refuse_repeats(table: Table, column: int, keys: Sequence[Key], place: str) -> None:
    first: dict[Key, int] = {}
    for row, key in enumerate(keys):
        if first.setdefault(key, row) != row:
            raise InputError(
                f"{table.place(row, column)}: {quote(table.rows[row][column])} is also the key of line "
                f"{table.lines[first[key]]}. If another column is the key, set {place}.key."
                + table.filter_advice(keys)
            )


def _shown_key(key: Key) -> str:
    return str(key).removesuffix(" 00:00:00") if not isinstance(key, str) else quote(key)


def _keys(
    table: Table, column: int, texts: Sequence[str], date_format: str | None, place: str, ordered: bool
) -> list[Key]:
    iso: list[Key] = []
    if date_format is None:
        whole = all(re.fullmatch(r"-?[0-9]{1,18}", text) for text in texts)
        iso = _dates(texts, None) if not whole or all(len(text) == 8 for text in texts) else []
        if len(iso) == len(texts):
            return iso
        if whole:
            return [int(text) for text in texts]
    readings = {form: _dates(texts, form) for form in ([date_format] if date_format else FORMATS)}
    full = {form: dates for form, dates in readings.items() if len(dates) == len(texts)}
    if not full:
        if not ordered and date_format is None:
            return list(texts)
        row = max(map(len, [iso, *readings.values()]))
        if date_format:
            like = f"of the form {date_format}"
        else:
            like = "like those above it" if row else "in a usual form"
        raise InputError(
            f"{table.place(row, column)}: {quote(texts[row])} is not a date {like}. "
            f'Correct it, or set {place}.key or {place}.date_format, such as "%d/%m/%Y".'
        )
    (form, dates), *others = full.items()
    for other, other_dates in others:
        if other_dates != dates:
            row = next(row for row, date in enumerate(dates) if date != other_dates[row])
            raise InputError(
                f"{table.place(row, column)}: {quote(texts[row])} may be {_shown_key(dates[row])} or "
                f'{_shown_key(other_dates[row])}. Set {place}.date_format to "{form}" or "{other}".'
            )
    return dates


def _dates(texts: Sequence[str], form: str | None) -> list[Key]:
    """As many of the first texts as have this form, where None is ISO 8601."""
    dates: list[Key] = []
    for text in texts:
        if (date := parse_date(text, form)) is None:
            break
        dates.append(date)
    return dates
