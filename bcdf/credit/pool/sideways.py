"""A pool file whose names run across the header, turned so that it has a row for each name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from bcdf.credit.pool import headers
from bcdf.events import Emit, Notice
from bcdf.scenarios.tables import Table, header_key
from bcdf.scenarios.tables.cells import is_number, is_text
from bcdf.scenarios.tables.headers import listing

_TENOR_CORNER = re.compile(
    r"(?:tenor|maturity|term)s?(?:in)?(?P<unit>y|yrs|years|m|months)?|years|(?P<m>months)"
)


@dataclass(frozen=True)
class _Turned(Table):
    """Its messages name the place in the file as the user sees it."""

    original: Table | None = None
    name_columns: tuple[int, ...] = ()  # of the original

    def place(self, row: int, column: int | None = None) -> str:
        assert self.original is not None
        if not column:
            return f"{self.file}, column {self.rows[row][0]!r}"
        return self.original.place(column - 1, self.name_columns[row])


def upright(table: Table, spread_header: str | None, emit: Emit) -> Table:
    """Turn the table if a column of labels, and not its header, says where the spreads are.

    That column is the one headed Tenor or the like, or else the first.
    """
    corners = [_TENOR_CORNER.fullmatch(header_key(header)) for header in table.header]
    first = next((column for column, corner in enumerate(corners) if corner), 0)
    labels = _row_labels(table.texts(first), corners[first])
    others = [column for column in range(len(table.header)) if column != first]
    if not _is_sideways(table, labels, [table.header[column] for column in others], spread_header):
        return table
    columns = [k for k in others if table.header[k] or any(table.texts(k))]
    notes = [k for k in columns if _only_words(table.texts(k))]
    columns = [k for k in columns if k not in notes]
    text = f"{table.file}: the names run across the header, so each column was read as one name."
    if notes:
        text += f" Left out {listing([table.header[k] for k in notes])}, with words and no numbers."
    emit(Notice(text, warning=bool(notes)))
    rows = tuple((table.header[k], *(row[k] for row in table.rows)) for k in columns)
    kept = {field.name: getattr(table, field.name) for field in fields(table) if field.init}
    turned: dict[str, Any] = {
        "header": ("name", *labels),
        "rows": rows,
        "lines": (table.lines[0],) * len(rows),
    }
    return _Turned(**kept | turned, original=table, name_columns=tuple(columns))


def _is_sideways(
    table: Table, labels: Sequence[str], names: Sequence[str], spread_header: str | None
) -> bool:
    if not names or _has_spreads(names, spread_header) or not _has_spreads(labels, spread_header):
        return False
    if headers.candidates("name", names) or any(map(headers.heads_a_pool, table.rows)):
        return False
    # A block of an index's quotes by tenor has this shape too, and may stand above the real table.
    if any(headers.plain(name) in ("bid", "ask", "mid", "offer") for name in names):
        return False
    by_tenor = spread_header is None and headers.tenors("spreads", labels)
    return not by_tenor or all(map(headers.is_known, labels))


def _only_words(texts: Sequence[str]) -> bool:
    return any(map(is_text, texts)) and not any(map(is_number, texts))


def _row_labels(texts: list[str], corner: re.Match[str] | None) -> list[str]:
    """Under a corner such as "Tenor", a bare 5 stands for 5Y."""
    if corner is None:
        return texts
    unit = "M" if corner["m"] or (corner["unit"] or "").startswith("m") else "Y"
    return [f"{text}{unit}" if re.fullmatch(r"\d+([.,]\d+)?", text) else text for text in texts]


def _has_spreads(labels: Sequence[str], spread_header: str | None) -> bool:
    if spread_header is not None:
        return header_key(spread_header) in map(header_key, labels)
    found = headers.candidates("spread_bp", labels) + headers.candidates("coupon", labels)
    return bool(found or headers.tenors("spreads", labels))
