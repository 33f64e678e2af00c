"""A table's key column as values that can be matched and, if they are dates or numbers, put in order."""

import re
from collections.abc import Sequence
from datetime import datetime

from bcdf.errors import InputError
from bcdf.scenarios.tables import Table
from bcdf.scenarios.tables.dates import FORMATS, parse_date
from bcdf.scenarios.tables.options import quote

Key = datetime | int | str

USUAL = ("date", "datum", "datetime", "timestamp", "time", "day", "week", "month", "year", "period")


def read_keys(table: Table, column: int, date_format: str | None, place: str, ordered: bool) -> list[Key]:
    """One for each row, all different. `ordered` asks for dates or whole numbers."""
    texts = [str(cells[column]) for cells in table.rows]  # a key is never a marker of a gap
    if "" in texts:
        row = texts.index("")
        ending = table.reading.setting("last_row", table.lines[row] - 1)
        raise InputError(
            f"{table.place(row, column)}: the key is empty. Fill it in, or delete the row. "
            f"If the table ends above it, set {ending}."
        )
    keys = _keys(table, column, texts, date_format, place, ordered)
    first: dict[Key, int] = {}
    for row, key in enumerate(keys):
        if first.setdefault(key, row) != row:
            raise InputError(
                f"{table.place(row, column)}: {quote(texts[row])} is also the key of line "
                f"{table.lines[first[key]]}. If another column is the key, set {place}.key."
                + table.where_hint(first[key], row)
            )
    return keys


def shown_key(key: Key) -> str:
    return str(key).removesuffix(" 00:00:00") if not isinstance(key, str) else quote(key)


def _keys(
    table: Table, column: int, texts: Sequence[str], date_format: str | None, place: str, ordered: bool
) -> list[Key]:
    if date_format is None:
        whole = all(re.fullmatch(r"-?[0-9]{1,18}", text) for text in texts)
        iso = _dates(texts, None) if not whole or all(len(text) == 8 for text in texts) else []
        if len(iso) == len(texts):
            return iso
        if whole:
            return [int(text) for text in texts]
    else:
        iso = []
    readings = {form: _dates(texts, form) for form in ([date_format] if date_format else FORMATS)}
    full = {form: dates for form, dates in readings.items() if len(dates) == len(texts)}
    if not full:
        if not ordered and date_format is None:
            return list(texts)
        row = max(map(len, [iso, *readings.values()]))
        like = (
            f"of the form {date_format}"
            if date_format
            else "like those above it"
            if row
            else "in a usual form"
        )
        raise InputError(
            f"{table.place(row, column)}: {quote(texts[row])} is not a date {like}. "
            f'Correct it, or set {place}.key or {place}.date_format, such as "%d/%m/%Y".'
        )
    (form, dates), *others = full.items()
    for other, other_dates in others:
        if other_dates != dates:
            row = next(row for row, date in enumerate(dates) if date != other_dates[row])
            raise InputError(
                f"{table.place(row, column)}: {quote(texts[row])} may be {shown_key(dates[row])} or "
                f'{shown_key(other_dates[row])}. Set {place}.date_format to "{form}" or "{other}".'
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
