"""Which column of a pool file holds what. A file whose names run across the header is transposed first."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields

from bcdf.credit.pool import headers
from bcdf.credit.pool.config import ColumnsSection, PoolSection
from bcdf.credit.pool.headers import PoolColumn
from bcdf.credit.pool.rating_scale import on_scale
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.scenarios.tables import Table, header_key, read_table
from bcdf.scenarios.tables.cells import is_missing, is_number, is_text
from bcdf.scenarios.tables.headers import listing

_TENOR_CORNER = re.compile(
    r"(?:tenor|maturity|term)s?(?:in)?(?P<unit>y|yrs|years|m|months)?|years|(?P<m>months)"
)
_CODE = re.compile(r"([A-Z])(?!\1)[A-Z]")  # of a country or state. AU, BE and CA would pass for ratings
_BENCHMARK_TENOR = 5.0
_ESSENTIAL = ("name", "spread_bp")
_EXAMPLES = {"spreads": ("3Y", "Spread5y"), "probabilities": ("PD1Y", "PD5Y")}


class PoolFile:
    """A pool's table. It finds each column by `pool.columns` or by a usual header, and keeps a record."""

    def __init__(self, section: PoolSection, emit: Emit) -> None:
        self.section = section
        self._named = [header for header in section.columns.model_dump().values() if isinstance(header, str)]
        usual = [word for role in ("name", "spread_bp", "recovery") for word in headers.USUAL[role].split()]
        table = read_table(
            section.file,
            expect=(*self._named, "spread_bp", *usual),
            options=section.format.options,
            prefix="pool.format.",
            emit=emit,
        )
        self.table = _with_a_row_per_name(table, section.columns.spread_bp, emit)
        self._refuse_missing_columns()
        self._roles: dict[int, str] = {}
        self._guesses: list[str] = []
        # The columns that are read with no role of their own.
        self.also_read = {self.table.find(header) for header in section.format.where or {}}

    def _refuse_missing_columns(self) -> None:
        """Where several are missing, so that they are not found one run at a time."""
        given = self.section.columns.model_dump().items()
        keys = {header: role for role, header in given if isinstance(header, str)}
        if len(missing := [header for header in keys if self.table.find(header) is None]) > 1:
            named = ", ".join(f"{header!r} (pool.columns.{keys[header]})" for header in missing)
            raise InputError(f"{self.table.file} has no columns {named}. {self._listing()}")

    def candidates(self, role: str) -> list[int]:
        """The columns whose headers are usual for a role, less those that `pool.columns` names."""
        taken = set(map(header_key, self._named))
        free = [header for header in self.table.header if header_key(header) not in taken]
        usual = headers.candidates(role, free)
        if role == "spread_bp":
            tenors = headers.tenors("spreads", free)
            benchmark = [header for years, header in tenors if years == _BENCHMARK_TENOR]
            usual = usual + benchmark or [header for _, header in tenors]
        if role == "name":
            usual = [header for header in usual if not headers.is_own("obligor", header)] or usual
        return [
            at for header in dict.fromkeys(usual) for at, own in enumerate(self.table.header) if own == header
        ]

    def find(self, role: str, *, needed: bool = True) -> int | None:
        """The column of a role, if there is one. Two candidates for a role that is not `needed` are none."""
        given = getattr(self.section.columns, role)
        if given is False:
            return None
        if given is not None:
            return self._claim(self.mapped(given, role), role)
        usual = [self.table.header[column] for column in self.candidates(role)]
        found = [header for header in usual if headers.is_own(role, header)] or usual
        if len(found) > 1 and needed:
            raise InputError(
                f"{self.table.file}: the columns {' and '.join(map(repr, found))} could each be {role}. "
                f"Name one in pool.columns.{role}."
            )
        if len(found) != 1:
            return None
        rivals = [other for other in usual if other != found[0]]
        return self.take(self.table.header.index(found[0]), role, rivals)

    def take(self, column: int, role: str, rivals: Sequence[str] = ()) -> int:
        """Use a column that the config did not name, and note that for `report`."""
        header = self.table.header[column]
        if self._roles.get(column) == role:
            return column
        if rivals:
            self._guesses.append(f"{header!r} for {role}, and not {' or '.join(map(repr, rivals))}")
        elif not headers.is_own(role, header):
            self._guesses.append(f"{header!r} for {role}")
        return self._claim(column, role)

    def require(self, role: str) -> int:
        column = self.find(role)
        if column is None:
            text = f"Name one in pool.columns.{role}."
            spreads = (
                self.section.columns.spread_bp or self.candidates("spread_bp") or self.candidates("coupon")
            )
            if role == "name" and not spreads:
                text += " None is headed spread_bp either: name one in pool.columns.spread_bp."
            text += self._other_layout() if role in _ESSENTIAL else ""
            raise InputError(
                f"{self.table.file}: no column is headed {role} or the like. {self._listing()} {text}"
            )
        return column

    def _other_layout(self) -> str:
        """Advice for a file whose header is further down, or whose names run across it."""
        table = self.table
        for line, row in zip(table.lines, table.rows, strict=True):
            if headers.heads_a_pool(row):
                header = listing([*filter(None, row)])
                return f" If the header is {header}, set pool.format.header_row = {line}."
        last = table.rows[-1]
        if len(last) > 2 and not self.candidates("spread_bp") and not any(map(is_text, last[1:])):
            return (
                " If the names run across the header, give the label of the row of spreads instead, as in "
                f'pool.columns.spread_bp = "{last[0]}".'
            )
        return " If the header is on another line, set pool.format.header_row."

    def by_header_or_role(self, name: str) -> int:
        """The column with this header, or else the one that has this role, such as "sector"."""
        column = self.table.find(name)
        if column is None and name in ColumnsSection.model_fields and name in headers.USUAL:
            column = next((column for column, role in self._roles.items() if role == name), None)
            column = self.find(name) if column is None else column
        column = self.table.column(name) if column is None else column
        self.also_read.add(column)
        return column

    def role_of(self, column: int) -> str | None:
        return self._roles.get(column)

    def holds_ratings(self, column: int) -> bool:
        """A file may have a column for each agency, under any header. So it goes by the cells."""
        texts = [text for text in self.table.texts(column) if not is_missing(text)]
        on_the_scale = [rating for text in texts if not _CODE.fullmatch(text) and (rating := on_scale(text))]
        # The grades A to D alone may be anything.
        by_cells = 2 * len(on_the_scale) > len(texts) and any(len(rating) > 1 for rating in on_the_scale)
        return by_cells or self.role_of(column) == "rating" or column in self.candidates("rating")

    @property
    def unread(self) -> tuple[str, ...]:
        """The headers of the columns that nothing has asked for."""
        read = {*self._roles, *self.also_read}
        return tuple(header for at, header in enumerate(self.table.header) if header and at not in read)

    def numbers(self, column: int, unit_key: str) -> PoolColumn:
        self.also_read.add(column)
        return PoolColumn(self.table, column, getattr(self.section.units, unit_key), f"pool.units.{unit_key}")

    def tenors(self, kind: str) -> dict[float, PoolColumn]:
        """The columns of "spreads" or "probabilities", by rising years."""
        mapped = getattr(self.section.columns, kind)
        if mapped is not None:
            columns = sorted((years, self.mapped(header, kind)) for header, years in mapped.items())
            return {years: self.numbers(column, kind) for years, column in columns}
        found = headers.tenors(kind, self.table.header)
        if not found or len(dict(found)) < len(found):
            raise InputError(
                f"{self.table.file}: expected one column of {kind} for each tenor, headed like "
                f"{' or '.join(_EXAMPLES[kind])}. {self._listing()} Give their years in pool.columns.{kind}."
            )
        self._refuse_side_table([header for _, header in found], kind)
        listed = ", ".join(f"{header!r} ({years:g} years)" for years, header in found)
        self._guesses.append(f"{listed} for {kind}")
        return {years: self.numbers(self.table.header.index(header), kind) for years, header in found}

    def _refuse_side_table(self, tenors: Sequence[str], kind: str) -> None:
        """A header such as 8M may belong to another table on the same sheet."""
        table, columns = self.table, sorted(map(self.table.header.index, tenors))
        for column in columns:
            fault = None
            if not all(table.header[columns[0] : column]):
                fault = "an unnamed column sets it apart from the others"
            elif words := [row for row, text in enumerate(table.texts(column)) if is_text(text)]:
                place = table.place(words[0], column).removeprefix(f"{table.file}, ")
                fault = f"it holds {table.rows[words[0]][column]!r} ({place}), which is not a number"
            if fault:
                others = [table.header[other] for other in columns if other < column] or _EXAMPLES[kind]
                kept = headers.tenors(kind, others)
                example = ", ".join(f'"{header}" = {years:g}' for years, header in kept)
                raise InputError(
                    f"{table.file}: the column {table.header[column]!r} was taken for a tenor, but {fault}. "
                    f"If it is no tenor, list those that are, as in pool.columns.{kind} = {{ {example} }}."
                )

    def place(self, row: int, role: str) -> str:
        """The file and line, and the column if one was found for `role`."""
        quoted = {"spread_bp": "spread", "lgd": "recovery"}
        columns = {quoted.get(claimed, claimed): column for column, claimed in self._roles.items()}
        return self.table.place(row, columns.get(role))

    def report(self, emit: Emit) -> None:
        if self._guesses:
            emit(Notice(f"{self.table.file}: took {'; '.join(self._guesses)}."))

    def mapped(self, header: str, role: str) -> int:
        """The column that `pool.columns` names for a role."""
        try:
            column = self.table.column(header)
        except InputError as error:
            raise InputError(f"pool.columns.{role}: {error}") from None
        self.also_read.add(column)
        return column

    def _claim(self, column: int, role: str) -> int:
        other = self._roles.setdefault(column, role)
        if other != role:
            raise InputError(
                f"{self.table.file}: the column {self.table.header[column]!r} cannot be both {other} and "
                f"{role}. Check pool.columns."
            )
        return column

    def _listing(self) -> str:
        return f"The headers are {listing(self.table.header)}."


@dataclass(frozen=True)
class _Transposed(Table):
    """Its messages name the place in the file as the user sees it."""

    original: Table | None = None
    name_columns: tuple[int, ...] = ()  # of the original

    def place(self, row: int, column: int | None = None) -> str:
        assert self.original is not None
        if not column:
            return f"{self.file}, column {self.rows[row][0]!r}"
        return self.original.place(column - 1, self.name_columns[row])


def _with_a_row_per_name(table: Table, spread_header: str | None, emit: Emit) -> Table:
    """Transpose the table if a column of labels, and not its header, says where the spreads are.

    That column is the one headed Tenor or the like, or else the first.
    """
    corners = [_TENOR_CORNER.fullmatch(header_key(header)) for header in table.header]
    first = next((column for column, corner in enumerate(corners) if corner), 0)
    labels = _row_labels(table.texts(first), corners[first])
    others = [column for column in range(len(table.header)) if column != first]
    if not _names_run_across(table, labels, [table.header[column] for column in others], spread_header):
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
    kept |= {"header": ("name", *labels), "rows": rows, "lines": (table.lines[0],) * len(rows)}
    return _Transposed(**kept, original=table, name_columns=tuple(columns))


def _names_run_across(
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
