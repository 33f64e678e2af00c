"""Price downloads: headers of two rows, and which column holds which price of which ticker."""

import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from bcdf.scenarios.tables.cells import UNIT, Row, header_key, is_number, is_text

# By `header_key`. Closing prices come in the order of preference: adjusted ones make dividends count.
_CLOSING = ("adjclose", "adjustedclose", "adjusted", "close", "closelast", "pxlast", "last", "price")
_OTHER_FIELDS = {"open", "high", "low", "volume", "vol", "pxopen", "pxhigh", "pxlow", "pxvolume"}
_FIELD_ROWS = {"price", "attributes", "field", "fields"}
_TICKER_ROWS = {"ticker", "tickers", "symbol", "symbols"}
_FIELD = r"adj(?:usted)?[ ._]?close|adjusted|close|open|high|low|volume"
_WITH_TICKER = (
    re.compile(rf"(?P<field>{_FIELD})(?:[ ._]+(?P<ticker>.+))?", re.IGNORECASE),
    re.compile(rf"(?P<ticker>.+?)[ ._]+(?P<field>{_FIELD})", re.IGNORECASE),
)


class PriceColumn(NamedTuple):
    field: str  # such as "Close" or "Volume"
    ticker: str  # empty if the file does not say


class Header(NamedTuple):
    names: tuple[str, ...]
    line: int  # the data comes after the row that starts on this line
    price_columns: Mapping[int, PriceColumn] = MappingProxyType({})  # if one of two rows names prices


def closing_prices(columns: Mapping[int, PriceColumn]) -> dict[int, PriceColumn]:
    """The best kind of closing price that every ticker has."""
    tickers = {price.ticker for price in columns.values()}
    for field in _CLOSING:
        found = {column: price for column, price in columns.items() if header_key(price.field) == field}
        if found and len(found) == len(tickers) and {price.ticker for price in found.values()} == tickers:
            return found
    return {}


def flat_price_columns(header: Sequence[str]) -> dict[int, PriceColumn]:
    """Of a header of one row, such as Open, High, Low, Close or ALBA.Open, ALBA.High; or else none."""
    found = {}
    for column, name in enumerate(header):
        if header_key(name) in {*_CLOSING, *_OTHER_FIELDS}:
            found[column] = PriceColumn(name, "")
        elif match := _WITH_TICKER[1].fullmatch(name) or _WITH_TICKER[0].fullmatch(name):
            found[column] = PriceColumn(match["field"], match["ticker"] or "")
    others = {header_key(price.field) for price in found.values()} & _OTHER_FIELDS
    is_download = len(others) > 1 or others == {"volume"}
    return found if is_download and closing_prices(found) else {}


def stacked_header(rows: Sequence[Row], expect: Sequence[str]) -> Header | None:
    """The header that `rows` begin with, if it has two rows, as a data frame with two levels saves it.

    A third row may name the column of dates. A merged cell above is empty but for its first column.
    """
    if len(rows) < 3 or rows[1].line != rows[0].line + 1:
        return None
    (top_label, *top), (second_label, *lower) = _trimmed(rows[0]), _trimmed(rows[1])
    labels = {header_key(top_label), header_key(second_label)}
    labelled = bool(labels & _FIELD_ROWS and labels & _TICKER_ROWS)
    if labelled:  # a column that was added later has a name in the upper row only
        lower += [""] * (len(top) - len(lower))
    elif len(top) > len(lower) or not all(lower) or re.search(r"\d", second_label):
        return None
    if not top or not top[0]:
        return None
    upper = top + [""] * (len(lower) - len(top))
    for column in range(1, len(upper)):
        upper[column] = upper[column] or upper[column - 1]
    if len(set(zip(upper, lower, strict=True))) < len(lower):
        return None
    third = _trimmed(rows[2])
    has_third = len(third) == 1 and is_text(third[0]) and not re.search(r"\d", third[0])
    if not labelled and (all(map(UNIT.fullmatch, lower)) or not all(map(is_text, upper + lower))):
        return None
    prices = _price_columns(upper, lower, header_key(top_label), header_key(second_label))
    two_levels = has_third and len(set(upper)) < len(upper) and bool(top_label) == bool(second_label)
    if not (labelled or prices or two_levels) or not any(is_number(c) for row in rows[2:] for c in row.cells):
        return None
    row_names = _FIELD_ROWS | _TICKER_ROWS
    own = (label for label in (second_label, top_label) if header_key(label) not in row_names)
    first = third[0] if has_third else next(filter(None, own), "" if "Date" in upper else "Date")
    names = (first, *_names(upper, lower, prices, expect))
    padding = ("",) * (len(rows[1].cells) - len(names))
    return Header(names + padding, rows[1 + has_third].line, prices)


def _trimmed(row: Row) -> list[str]:
    cells = [" ".join(cell.split()) for cell in row.cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _price_columns(
    upper: Sequence[str], lower: Sequence[str], top_label: str, second_label: str
) -> dict[int, PriceColumn]:
    """Either row may hold the fields. A ticker may be called LOW or OPEN, so the labels count first."""

    def evidence(fields: Sequence[str], label: str, other_label: str) -> tuple[bool, int]:
        known = set(map(header_key, fields)) & set(_CLOSING)
        return label in _FIELD_ROWS and other_label in _TICKER_ROWS, len(known)

    above, below = evidence(upper, top_label, second_label), evidence(lower, second_label, top_label)
    if above == below:
        return {}
    fields, tickers = (upper, lower) if above > below else (lower, upper)
    pairs = enumerate(zip(fields, tickers, strict=True), start=1)
    found = {column: PriceColumn(field, ticker) for column, (field, ticker) in pairs if field and ticker}
    return found if max(above, below)[0] or closing_prices(found) else {}


def _names(
    upper: Sequence[str], lower: Sequence[str], prices: Mapping[int, PriceColumn], expect: Sequence[str]
) -> list[str]:
    """A column is called by the rows that vary, or by another of its names that the caller expects."""
    both = [f"{above} {below}".strip() for above, below in zip(upper, lower, strict=True)]
    usual = both
    if len(set(upper)) == 1:
        usual = list(lower)
    elif len(set(filter(None, lower))) == 1:
        usual = list(upper)
    keys = set(map(header_key, expect)) - set(map(header_key, usual))
    closing, names = closing_prices(prices), []
    for position, (name, above, below) in enumerate(zip(usual, upper, lower, strict=True)):
        others = [both[position], f"{below} {above}"]
        if position + 1 in closing:
            others.append(closing[position + 1].ticker)
        if len(upper) == 1:
            others.append(above)
        asked = (other for other in others if other in expect or header_key(other) in keys)
        names.append(name if name in expect else next(asked, name))
    return names
