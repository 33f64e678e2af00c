"""The tables that a config names, opened far enough to know their columns."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit
from bcdf.general.config import DataSection, GeneralConfig
from bcdf.general.formula.syntax import Node, parse
from bcdf.scenarios.store import Store
from bcdf.scenarios.tables import Table, TableOptions, header_key, open_numbers, read_table, weights
from bcdf.scenarios.tables.cells import is_number, is_text
from bcdf.scenarios.tables.downloads import closing_prices
from bcdf.scenarios.tables.headers import (
    holds_dates,
    listing,
    refuse_duplicates,
    require_column,
    require_columns,
)

BENCHMARK = "scenario_benchmark"
_DATE_HEADERS = ("date", "datum", "datetime", "timestamp", "time", "day", "week", "month", "year", "period")

ColumnChoice = Sequence[str] | Mapping[str, str]  # headers, or headers by their names in formulas


@dataclass(frozen=True)
class DataTable:
    name: str
    section: DataSection
    digest: str
    headers: Mapping[str, str]  # the file's own name of each column, by its name in formulas
    whole: Table | None = None  # of a price history, or a table in a join
    key: int | None = None  # the column of `whole` that orders or matches its rows

    @property
    def place(self) -> str:
        return f"data.{self.name}"


def open_tables(config: GeneralConfig, emit: Emit) -> dict[str, DataTable]:
    selected: set[str] = set()
    for formula in config.formulas:
        with suppress(InputError):  # it is reported, with its key, when the formula is translated
            selected.update(_selected_labels(parse(formula)))
    return {
        name: _open_table(name, section, config.needs_key(name), emit, selected)
        for name, section in config.data.items()
    }


def _open_table(
    name: str, section: DataSection, needs_key: bool, emit: Emit, selected: Collection[str]
) -> DataTable:
    """`selected` are the labels that the formulas pick out, such as Open in `r.Open`."""
    place, file, options = f"data.{name}", section.file, section.format.options
    prefix = f"{place}.format."
    wanted = None if section.columns is None else _values(section.columns)
    if not files.exists(file):
        raise InputError(f"{place}.file: there is no file {files.redact(file)}.")
    if files.is_folder(file):
        if needs_key or options != TableOptions():
            raise InputError(f"{place}.file is a store, which has no key or format. Only a table has those.")
        store = Store.open(file)
        if store.kind != "table":
            raise InputError(f"{place}.file is a store of {store.kind}, not of a table of numbers.")
        return DataTable(name, section, store.digest, _headers(section, section.columns, store.names, place))
    digest = files.file_digest(file)
    if not needs_key:
        try:
            names = open_numbers(file, wanted, options=options, prefix=prefix, emit=emit).names
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if wanted:
            with suppress(InputError):  # most tables have none
                names = open_numbers(file, [*wanted, BENCHMARK], options=options).names
        return DataTable(name, section, digest, _headers(section, section.columns, names, place))
    expect = [section.key or "date", *(wanted or ())]
    table = read_table(file, expect=expect, options=options, prefix=prefix, emit=emit, weighted=True)
    key = _key_column(table, section, place)
    headers = _headers_beside_key(table, section, key, selected, place)
    return DataTable(name, section, digest, headers, table, key)


def with_dates(table: DataTable, emit: Emit) -> DataTable:
    """A table whose order matters. If it has a column of dates, it is read whole with that for its key."""
    section, prefix = table.section, f"{table.place}.format."
    file, options, wanted = section.file, section.format.options, list(table.headers.values())
    if table.whole is not None or files.is_folder(file) or options.periods_by:
        return table
    if (key := open_numbers(file, wanted, options=options, prefix=prefix).date_column) is None:
        return table
    whole = read_table(file, expect=wanted, options=options, prefix=prefix, emit=emit, weighted=True)
    with_units = {header.rpartition(" (")[0]: header for header in whole.header}  # as it joins a row of units
    headers = {name: one if one in whole.header else with_units[one] for name, one in table.headers.items()}
    return replace(table, headers=headers, whole=whole, key=key)


def _selected_labels(node: Node) -> Iterator[str]:
    if node.kind == "select":
        yield from node.words
    for part in node.parts:
        yield from _selected_labels(part)


def _headers_beside_key(
    table: Table, section: DataSection, key: int, selected: Collection[str], place: str
) -> dict[str, str]:
    """The columns in use, of a table that is read whole."""
    chosen: ColumnChoice | None = section.columns
    if chosen is None and section.prices:
        chosen = _closing_columns(table, selected, place)
    elif isinstance(chosen, list):
        chosen = _with_fields_expanded(table, chosen) or chosen
    probability = weights.probability_column(table.reading, table.header)
    columns = [column for column in range(len(table.header)) if column not in (key, probability)]
    shown = f"{place}.columns: {table.file}"
    asked = require_columns(table.header, _values(chosen or ()), shown)
    if chosen is None:
        columns = _numeric(table, columns)
        refuse_duplicates(table.reading, table.header, columns)
    if probability is None and (not section.prices or any(map(weights.is_named_like_weights, table.header))):
        cells = [[] if column == key else table.texts(column) for column in range(len(table.header))]
        unasked = [] if asked else columns
        weights.check_unnamed_weights(
            table.reading, table.header, cells, whole=True, read_unasked=unasked, asked_for=asked
        )
    return _headers(section, chosen, [table.header[column] for column in columns], place)


def _known_name(header: str) -> str:
    known = (BENCHMARK, weights.PROBABILITY)
    return next((name for name in known if header_key(name) == header_key(header)), header)


def _headers(
    section: DataSection, given: ColumnChoice | None, names: Sequence[str], place: str
) -> dict[str, str]:
    """A matrix keeps its benchmark, whichever columns are chosen."""
    names = [name for name in names if _known_name(name) != weights.PROBABILITY]
    shown, chosen = f"{place}.columns: {files.redact(section.file)}", given or names
    found = [names[column] for column in require_columns(names, _values(chosen), shown)]
    if not found or len(set(found)) < len(found):
        raise InputError(
            f"{shown} needs one or more columns of numbers, each named once: [{listing(found)}]."
        )
    in_formulas = chosen if isinstance(chosen, Mapping) else map(_known_name, found)
    headers = dict(zip(in_formulas, found, strict=True))
    for name in names:
        if _known_name(name) == BENCHMARK and name not in found:
            headers[BENCHMARK] = name
    return headers


def _values(chosen: ColumnChoice) -> list[str]:
    return list(chosen.values() if isinstance(chosen, Mapping) else chosen)


def _key_column(table: Table, section: DataSection, place: str) -> int:
    if section.key is not None:
        return require_column(table.header, section.key, f"{place}.key: {table.file}")
    if (found := table.find(*_DATE_HEADERS, "id")) is not None:
        return found
    if is_text(table.rows[0][0]):
        return 0
    raise InputError(
        f"{place}.key is missing: {table.file} has no column of dates to order or match its rows by. "
        f"Its columns are {listing(table.header)}."
    )


def _numeric(table: Table, columns: Sequence[int]) -> list[int]:
    """The named columns that hold a number, or nothing at all: a price that is never quoted is a gap."""
    numeric, labels = [], []
    counters = [[str(row + first) for row in range(len(table.rows))] for first in (0, 1)]
    filters = set(map(header_key, table.reading.options.conditions))
    for column in columns:
        header, cells = table.header[column], table.texts(column)
        is_label = header_key(header) in ("", "id", *_DATE_HEADERS, *filters) or holds_dates(header, cells)
        is_label = is_label or (cells in counters and header_key(header) in ("index", "row", "unnamed0"))
        if not is_label and (any(map(is_number, cells)) or not any(map(is_text, cells))):
            numeric.append(column)
        elif any(cells):
            labels.append(header or f"column {column + 1}")
    if labels:
        table.reading.notice(f"left out {listing(labels)}, taken for labels.")
    return numeric


def _closing_columns(table: Table, selected: Collection[str], place: str) -> dict[str, str] | None:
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
        whose = f" of {listing(list(chosen))}" if any(price.ticker for price in closing.values()) else ""
        table.reading.notice(
            f"took {field!r} for the prices{whose}, and left out every other column, such as "
            f"{listing(list(left_out))}. {place}.columns chooses others."
        )
    return chosen


def _with_fields_expanded(table: Table, wanted: Sequence[str]) -> dict[str, str] | None:
    """The headers by name, if `wanted` has a field such as "Close", of which each ticker has a column."""
    chosen, is_expanded = {}, False
    for name in wanted:
        prices = table.price_columns if table.find(name) is None else {}
        columns = [column for column, price in prices.items() if header_key(price.field) == header_key(name)]
        for column in columns:
            chosen[prices[column].ticker if len(wanted) == 1 else table.header[column]] = table.header[column]
            is_expanded = True
        if not columns:
            chosen[name] = name
    return chosen if is_expanded else None
