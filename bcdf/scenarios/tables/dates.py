"""The forms in which dates are written, and tables whose series each have dates of their own."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, time

from bcdf.scenarios.tables.cells import Row, header_key, is_missing, is_number
from bcdf.scenarios.tables.headers import DATE_HEADER
from bcdf.scenarios.tables.options import Reading, quote

_ORDERS = (("%d", "%m"), ("%m", "%d"))
_DAYS = (
    *(f"%Y{mark}%m{mark}%d" for mark in "-/."),
    *(mark.join([*order, year]) for mark in "/.-" for order in _ORDERS for year in ("%Y", "%y")),
    *(mark.join(["%d", month, year]) for mark in " -" for month in ("%b", "%B") for year in ("%Y", "%y")),
    *(f"{month} %d{comma} %Y" for month in ("%b", "%B") for comma in (",", "")),
)
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_OTHER_FORMATS = ("%Y-%m", "%Y-%m-%d-%H", "%b %Y", "%B %Y", "%m/%Y")
FORMATS = (*(day + hour for day in _DAYS for hour in _TIMES), *_OTHER_FORMATS)

_MAY_BE_DATE = re.compile(r"\d+[-/. ]\w+[-/. ]\d+|[^\W\d]{3,9} \d[\d, ]{3,}|\d{4}-\d\d$|\d\d?/\d{4}$")
# A date of another kind is meant to differ from the row's own.
_OTHER_KIND = re.compile(
    r"settl|expir|matur|pay|start|begin|end(date)?$|^(from|to|until)|^ex(div|date)|updat|report|releas|"
    r"deliver|issue|effective|record|creat|next|prev|clos(ed|ing)|value?date"
)


def parse_date(text: str, form: str | None) -> datetime | None:
    """A date in this form, where None is ISO 8601. One with a time zone is put into UTC."""
    try:
        date = datetime.strptime(text, form) if form else datetime.fromisoformat(text)
    except (ValueError, re.error):
        return None
    return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date


def begins_with_date(name: str, cells: Sequence[str]) -> bool:
    """A number counts only under a header such as Date."""
    cell = next((cell for cell in cells if not is_missing(cell)), "")
    if is_number(cell):
        return DATE_HEADER.fullmatch(header_key(name)) is not None
    return any(parse_date(cell, form) for form in (None, *FORMATS))


class Calendars:
    """The columns of dates that must agree if the `used` columns are to be read side by side.

    `sample` holds the first cells of each column, and `key` is the column that dates the rows, if known.
    """

    def __init__(
        self, header: Sequence[str], sample: Sequence[Sequence[str]], used: Sequence[int], key: int | None
    ) -> None:
        self._header = header
        self._first_cells = [next((c for c in cells if not is_missing(c)), "") for cells in sample]
        unused = set(range(len(header))) - set(used)
        dates = [c for c in range(len(header)) if c == key or (c in unused and self._may_hold_dates(c))]
        self.columns: list[int] = []  # the one that dates the rows comes first
        if len(dates) < 2 or not used:
            return
        # Side by side, each series stands to the right of its own dates.
        side_by_side = dates[0] < min(used) and all(c + 1 not in (*dates, len(header)) for c in dates)
        dates = [c for c in dates if c == key or not _OTHER_KIND.search(header_key(header[c]))]
        if side_by_side:
            owners = {max((c for c in dates if c < column), default=None) for column in used}
            dates = [c for c in dates if c in owners or c == key]
        if not dates:
            return
        main = dates[0] if key is None else key
        names = {header_key(header[column]) for column in used}
        related = [c for c in dates if self.have_same_stem(main, c) or self._series_of(c) in names]
        candidates = [column for column in (dates if side_by_side else related) if column != main]
        self.columns = [main, *candidates] if candidates else []

    def have_same_stem(self, one: int, other: int) -> bool:
        """As Date and Date.1 are, or date_x and date_y."""
        stems = (re.sub(r"[ ._]?\d+$|_[xy]$", "", self._header[column].casefold()) for column in (one, other))
        return len(set(stems)) == 1

    def disagreement(self, reading: Reading, rows: Iterable[Row]) -> tuple[int, str] | None:
        """The first column whose dates are not those of the main one, and a sentence on where."""
        if not self.columns:
            return None
        main, *candidates = self.columns
        forms = {column: self._forms(column) for column in self.columns}
        candidates = [c for c in candidates if forms[c] or is_number(self._first_cells[c])]
        for line, cells in (row for row in rows if len(row.cells) > max(self.columns)):
            for candidate in candidates:
                if not _agree(cells[main], forms[main], cells[candidate], forms[candidate]):
                    one, other = (f"{quote(cells[c])} in {self._name(c)}" for c in (main, candidate))
                    return candidate, f"the dates on {reading.unit} {line} disagree: {one}, and {other}."
        return None

    def _may_hold_dates(self, column: int) -> bool:
        cell = self._first_cells[column]
        if is_number(cell):
            return DATE_HEADER.fullmatch(header_key(self._header[column])) is not None
        return _MAY_BE_DATE.match(cell) is not None

    def _forms(self, column: int) -> list[str | None]:
        cell = self._first_cells[column]
        return [None] if parse_date(cell, None) else [form for form in FORMATS if parse_date(cell, form)]

    def _series_of(self, column: int) -> str:
        """ALBA, for a column called "ALBA date"."""
        return re.sub(r"dates?|datum", "", header_key(self._header[column]))

    def _name(self, column: int) -> str:
        return quote(self._header[column]) if self._header[column] else f"column {column + 1}"


def _agree(one: str, its_forms: list[str | None], other: str, other_forms: list[str | None]) -> bool:
    if one == other or is_missing(one) or is_missing(other):
        return True
    shared = [(form, form) for form in its_forms if form in other_forms]
    for own_form, other_form in shared or [(a, b) for a in its_forms for b in other_forms]:
        first, second = parse_date(one, own_form), parse_date(other, other_form)
        if first and second and first.date() == second.date():
            times = {first.time(), second.time()}
            if len(times) == 1 or time() in times:  # a date alone agrees with any time on it
                return True
    return False
