"""Which columns of a price download are the assets."""

from collections.abc import Collection, Sequence

from bcdf.scenarios.tables import Table, header_key
from bcdf.scenarios.tables.downloads import closing_prices
from bcdf.scenarios.tables.headers import listing


def closing_columns(table: Table, selected: Collection[str], place: str) -> dict[str, str] | None:
    """The header of each ticker's closing price, by the ticker, if the table also holds other prices.

    `selected` are the labels that the formulas pick out. If one is another column, all are wanted.
    """
    closing = closing_prices(table.price_columns)
    chosen = {price.ticker or table.header[column]: table.header[column] for column, price in closing.items()}
    others = set(map(header_key, table.header)) - set(map(header_key, chosen))
    if not chosen or others & set(map(header_key, selected)):
        return None
    left_out = dict.fromkeys(price.field for c, price in table.price_columns.items() if c not in closing)
    if left_out:
        field = next(iter(closing.values())).field
        whose = f" of {listing(list(chosen))}" * any(price.ticker for price in closing.values())
        table.reading.notice(
            f"took {field!r} for the prices{whose}, and left out every other column, such as "
            f"{listing(list(left_out))}. {place}.columns chooses others."
        )
    return chosen


def with_fields_expanded(table: Table, wanted: Sequence[str]) -> dict[str, str] | None:
    """The headers by name, if `wanted` has a field such as "Close", of which each ticker has a column."""
    expanded = {
        name: [
            (column, price)
            for column, price in table.price_columns.items()
            if header_key(price.field) == header_key(name)
        ]
        for name in wanted
        if table.find(name) is None
    }
    if not any(expanded.values()):
        return None
    chosen = {}
    for name in wanted:
        for column, price in expanded.get(name, []):
            chosen[price.ticker if len(wanted) == 1 else table.header[column]] = table.header[column]
        if not expanded.get(name):
            chosen[name] = name
    return chosen
