"""A table's header: finding it among titles, notes and data, and finding a column in it by name."""

import itertools
import re
import statistics
import unicodedata
from collections import Counter
from collections.abc import Sequence

from bcdf.errors import InputError, first_few, suggestion
from bcdf.scenarios.tables.cells import Row, header_key, is_comment, is_comment_row, is_number, is_text
from bcdf.scenarios.tables.downloads import Header, closing_prices, stacked_header
from bcdf.scenarios.tables.options import Reading, quote

DATE_HEADER = re.compile(r"(dates?|datum)\d*")  # by `header_key`
_NAMES_LISTED = 12  # in a message
ROWS_SEARCHED = 120  # for the header, and for the separator


def match_column(header: Sequence[str], name: str, place: str = "The table") -> int | None:
    """Find the column with this very name, or else the one with the same `header_key`.

    Parameters
    ----------
    header : sequence of str
        The names of the columns.
    name : str
        The name to look for.
    place : str, optional
        How an error calls the table.

    Returns
    -------
    int or None
        The column, counted from 0, or None if there is no such column.

    Raises
    ------
    InputError
        If two columns match.

    Examples
    --------
    >>> from bcdf.scenarios.tables import match_column
    >>> match_column(["Ticker", "Spread (BP)"], "spread_bp")
    1
    """
    exact = unicodedata.normalize("NFC", name.strip())
    found = [column for column, text in enumerate(header) if text == exact]
    if not found and (key := header_key(name)):
        found = [column for column, text in enumerate(header) if header_key(text) == key]
    if len(found) > 1:
        first, second = (f"{column + 1} ({quote(header[column])})" for column in found[:2])
        raise InputError(f"{place}: columns {first} and {second} both match {quote(name)}. Rename one.")
    return found[0] if found else None


def require_columns(header: Sequence[str], names: Sequence[str], place: str) -> list[int]:
    """The column of each name. One error names all that are missing."""
    counts = Counter(header)
    exact = {text: column for column, text in enumerate(header) if counts[text] == 1}
    found = [exact[name] if name in exact else match_column(header, name, place) for name in names]
    if missing := [name for name, column in zip(names, found, strict=True) if column is None]:
        hint = "" if missing[1:] else suggestion(missing[0], header)
        raise InputError(
            f"{place} has no {'columns' if missing[1:] else 'column'} {listing(missing)}.{hint} "
            f"Its columns are {listing(header)}."
        )
    return [column for column in found if column is not None]


def require_column(header: Sequence[str], name: str, place: str) -> int:
    return require_columns(header, [name], place)[0]


def listing(names: Sequence[str]) -> str:
    return first_few([quote(name) for name in names], _NAMES_LISTED)


def numbered(width: int) -> tuple[str, ...]:
    """The names of columns that have none."""
    return tuple(f"x{column + 1}" for column in range(width))


def holds_dates(name: str, cells: Sequence[str]) -> bool:
    """Date does, and so does Date.1 with numbers such as 20240102 or a spreadsheet's count of days."""
    key = header_key(name)
    serial_numbers = all(re.fullmatch(r"[0-9]{5,8}", cell) for cell in cells if cell)
    return key == "date" or (bool(DATE_HEADER.fullmatch(key)) and serial_numbers)


def refuse_duplicates(reading: Reading, header: Sequence[str], columns: Sequence[int]) -> None:
    seen: dict[str, int] = {}
    for column in columns:
        name = header[column]
        if seen.setdefault(name, column) != column:
            raise InputError(
                f"{reading.file}: columns {seen[name] + 1} and {column + 1} are both named {quote(name)}. "
                f"Rename one, or set {reading.key('header_row')} if another {reading.unit} names them."
            )


# Finding the header


def find_header(reading: Reading, rows: Sequence[Row], expect: Sequence[str]) -> Header:
    """`rows` are the first of the file, or those from `options.header_row` on."""
    filled = [row for row in rows if any(row.cells)]
    wanted = reading.options.header_row
    if not filled and not wanted:
        raise InputError(f"{reading.file} is empty.")
    if wanted == 0:
        data = [row for row in filled if not is_comment(row.cells[0])] or filled
        return Header(numbered(max(len(row.cells) for row in data)), 0)
    if wanted:
        if not filled or filled[0].line != wanted:
            place = reading.place(wanted)
            raise InputError(f"{reading.key('header_row')} is {wanted}, but {place} is empty.")
        return _two_row_header(reading, filled, expect) or _single_row_header(filled[0])
    keys = {header_key(name) for name in expect} - {""}
    prose = _prose_rows(filled, keys)
    position = prose + _first_full_row(filled[prose:])
    position = _best_named(filled, position, keys)
    # The upper of two header rows may have passed for a title, and so may both if a third names the dates.
    for start in range(max(0, position - 2), position + 1):
        if header := _two_row_header(reading, filled[start:], expect):
            return header
    position = _header_of_later_table(filled, position, keys)
    row, later = filled[position], filled[position + 1 :]
    if not _matches(row, keys) and _looks_like_data(row, later):
        return _without_header(reading, filled[:position], row)
    if (skipped := _first_table(filled[:position])) is not None:
        reading.notice(
            f"took {reading.unit} {row.line} for the header, and left out the table that starts on "
            f"{reading.unit} {skipped.line}. {reading.key('header_row')} and {reading.key('last_row')} "
            "choose a table.",
            warning=True,
        )
    elif position:
        reading.notice(f"took {reading.unit} {row.line} for the header, and what is above it for titles.")
    return _single_row_header(row)


def _single_row_header(row: Row) -> Header:
    names = [" ".join(cell.split()) for cell in row.cells]
    names[0] = names[0].removeprefix("# ")  # as NumPy writes it
    seen: Counter[str] = Counter()
    for column, name in enumerate(names):
        if seen[name] and DATE_HEADER.fullmatch(header_key(name)):  # series side by side, each with its dates
            names[column] = f"{name}.{seen[name]}"
        seen[name] += 1
    return Header(tuple(names), row.line)


def _two_row_header(reading: Reading, rows: Sequence[Row], expect: Sequence[str]) -> Header | None:
    if (stacked := stacked_header(rows, expect)) is None:
        return None
    text = f"took {reading.unit}s {rows[0].line} to {stacked.line} for the header"
    closing = closing_prices(stacked.price_columns)
    if fields := [price.field for column, price in closing.items() if stacked.names[column] == price.ticker]:
        text += f", in which a ticker stands for its {fields[0]!r}"
    reading.notice(f"{text}. The columns are {listing(stacked.names)}.")
    return stacked


def _prose_rows(rows: Sequence[Row], keys: set[str]) -> int:
    """How many rows there are down to the last sentence above the header. Its commas cut it into cells."""
    count = 0
    for position, row in enumerate(rows[:-2]):
        below = (other for other in rows[position + 1 :] if not _is_sentence(other))
        data = next((other for other in below if any(map(is_number, other.cells))), None)
        if _is_sentence(row) and data is not None:
            ends = next(filter(None, reversed(row.cells))).endswith((".", ":", "!"))
            between = rows[position + 1 : rows.index(data)]
            over_header = any(_is_words(other) and _width(other) >= _width(data) for other in between)
            if (ends or _width(row) > max(_width(data), len(data.cells))) and over_header:
                count = count if _matches(row, keys) else position + 1
        elif any(map(is_number, row.cells)):
            break
    return count


def _is_sentence(row: Row) -> bool:
    """Whether it has the words of a sentence, and few numbers."""
    cells = list(filter(None, row.cells))
    words = sum(len(cell.split()) for cell in cells)
    return words >= max(5, 1.5 * len(cells)) and 2 * sum(map(is_number, cells)) < len(cells)


def _header_of_later_table(rows: Sequence[Row], position: int, keys: set[str]) -> int:
    """If the first header has none of the expected names, the one further down that has most of them."""
    if not keys or _matches(rows[position], keys):
        return position
    headers = (
        later
        for later in range(position + 1, len(rows) - 1)
        if _is_words(rows[later]) and _width(rows[later]) > 1 and any(map(is_number, rows[later + 1].cells))
    )
    return max([position, *headers], key=lambda other: _matches(rows[other], keys))


def _first_table(titles: Sequence[Row]) -> Row | None:
    """Among rows that were taken for titles, a header that stands over rows of numbers."""
    for header, *rows in zip(titles, titles[1:], titles[2:], strict=False):
        alike = all(_width(row) == _width(header) and any(map(is_number, row.cells)) for row in rows)
        if alike and _is_words(header) and _width(header) > 1:
            return header
    return None


def _width(row: Row) -> int:
    """Its filled cells. A header may leave the column of row labels unnamed."""
    return 1 + sum(map(bool, row.cells[1:]))


def _is_words(row: Row) -> bool:
    return not any(map(is_number, row.cells)) and any(map(is_text, row.cells[1:] or row.cells))


def _first_full_row(rows: Sequence[Row]) -> int:
    """The first row that is as wide as the data, and does not stand over a likelier header."""
    widths = [_width(row) for row in rows]
    for position, row in enumerate(rows[:-1]):
        narrow = widths[position] < statistics.median_low(widths[position + 1 :])
        if is_comment_row(row) or (narrow and not _names_the_numbers(row, rows[position + 1])):
            continue
        if not _has_header_below(rows[position:]):
            return position
    return len(rows) - 1


def _has_header_below(rows: Sequence[Row]) -> bool:
    """Titles go on until a row of words that is wider, or as wide and set apart by a blank line."""
    for position in range(1, len(rows) - (len(rows) > 2)):
        row, width = rows[position], _width(rows[position])
        apart = row.line > rows[position - 1].line + 1
        over_numbers = any(is_number(cell) for below in rows[position + 1 :][:1] for cell in below.cells)
        if width + (apart and over_numbers) > _width(rows[0]) and _is_words(row):
            return all(_may_be_title(above, width) for above in rows[1:position])
    return False


def _may_be_title(row: Row, width: int) -> bool:
    """Over a header of this width, "Names, 125" may be a title, and a bare 4.5 may not."""
    return is_text(next(filter(None, row.cells))) and (_width(row) < width or _is_words(row))


def _names_the_numbers(row: Row, below: Row) -> bool:
    """Whether a row of several words stands right over data, though it leaves a column unnamed."""
    over_data = _width(below) > 2 and any(map(is_number, below.cells))
    return sum(map(bool, row.cells)) > 1 and _is_words(row) and over_data


def _matches(row: Row, keys: set[str]) -> int:
    return len(keys & set(map(header_key, row.cells)))


def _best_named(rows: Sequence[Row], first: int, keys: set[str]) -> int:
    """Of several rows of words, the one with most of the expected names."""
    above = [position for position in range(first) if _matches(rows[position], keys) > 1]
    last = first
    while last + 1 < len(rows) and _is_words(rows[last + 1]):
        last += 1
    return max([*range(first, last + 1), *above], key=lambda position: _matches(rows[position], keys))


def _looks_like_data(row: Row, later: Sequence[Row]) -> bool:
    """Whether it has numbers, and no word above a column of numbers."""
    if not any(map(is_number, row.cells)):
        return False
    if not row.cells[0] and row.cells[1:] == [str(column) for column in range(len(row.cells) - 1)]:
        return False  # a data frame with its index and default names
    for column, cell in enumerate(row.cells):
        below = (other.cells[column] for other in later if column < len(other.cells))
        if is_text(cell) and any(map(is_number, below)):
            return False
    return True


def _without_header(reading: Reading, titles: Sequence[Row], row: Row) -> Header:
    key = reading.key("header_row")
    above = [title for title in titles if not is_comment(title.cells[0]) and any(map(is_text, title.cells))]
    named = list(itertools.dropwhile(lambda cell: not cell, above[-1].cells)) if above else []
    if named and all(named) and (above[-1].line + 1, len(above[-1].cells)) == (row.line, len(row.cells)):
        return _single_row_header(above[-1])  # a data frame whose index has several levels with no names
    if above:
        raise InputError(
            f"{reading.place(row.line)} has {len(row.cells)} cells and looks like data, but "
            f"{reading.unit} {above[-1].line} does not name them all: {listing(above[-1].cells)}. "
            f"Correct the header, or set {key} or {reading.key('separator')}."
        )
    first = next(other for other in (*titles, row) if not is_comment(other.cells[0]) or other is row)
    if titles and first is row and len(words := titles[-1].cells[0].split()[1:]) == len(row.cells):
        return Header(tuple(words), titles[-1].line)  # "# a b", as NumPy writes it
    whole = all(cell.isdigit() for cell in first.cells if is_number(cell))  # as codes and default names are
    if whole or any(is_text(cell) and not re.search(r"\d", cell) for cell in first.cells):
        raise InputError(
            f"{reading.place(first.line)} may be names or data: {listing(first.cells)}. "
            f"Set {key} to {first.line} if it is the header, or to 0 if there is none."
        )
    names = numbered(len(row.cells))
    reading.notice(
        f"{reading.unit} {first.line} holds numbers, so it was taken for data and the columns are called "
        f"{listing(names)}. If it is the header, set {key} to {first.line}."
    )
    return Header(names, max((title.line for title in titles if title.line < first.line), default=0))
