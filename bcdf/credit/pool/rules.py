"""Rules on a pool's weights y, read from the columns of its file: `pool.rules`, and the caps on groups.

A rule has a set S of names, a floor, a cap, and perhaps a column c. It bounds one of

    the total weight      sum_{i in S} y_i
    the weighted average  sum_{i in S} y_i c_i / sum_{i in S} y_i

An average over the whole pool is linear, since the weights sum to 1. One over a part is multiplied out, so
that a cap b reads sum_{i in S} y_i (c_i - b) <= 0. It therefore holds where nothing of S is held.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bcdf.credit.pool.columns import PoolFile
from bcdf.credit.pool.config import RATING_FACTOR, RuleSection, WhereValue
from bcdf.credit.pool.obligors import is_blank
from bcdf.credit.pool.rating_scale import RATING_FACTORS, is_unrated, letter_grade, on_scale
from bcdf.errors import InputError, suggestion
from bcdf.events import Emit, Notice
from bcdf.risk.aggregate import Floats
from bcdf.scenarios.tables import header_key
from bcdf.scenarios.tables.cells import is_number
from bcdf.scenarios.tables.headers import listing
from bcdf.scenarios.tables.labels import label_key, one_spelling

_TOLERANCE = 1e-6  # of a constraint's largest coefficient. A smaller excess is the solver's rounding
_NOTHING_HELD = 1e-6  # a smaller weight is that too, and an average over it has no value

Mask = NDArray[np.bool_]


class Row(NamedTuple):
    """The linear constraint lower <= coefficients @ variables <= upper."""

    name: str
    coefficients: Floats  # of the first variables. The others have 0
    lower: float = -np.inf
    upper: float = np.inf


@dataclass(frozen=True, eq=False)
class Rule:
    key: str  # in a result, such as "warf" or "country.France"
    name: str  # in a message, and among the shadow prices
    members: Mask
    column: Floats | None  # None for a rule on the total weight
    min: float | None
    max: float | None

    @property
    def is_ratio(self) -> bool:
        return self.column is not None and not self.members.all()

    @cached_property
    def rows(self) -> list[Row]:
        values = np.where(self.members, 1.0 if self.column is None else self.column, 0.0)
        lower, upper = -np.inf if self.min is None else self.min, np.inf if self.max is None else self.max
        if not self.is_ratio:
            return [Row(self.name, values, lower, upper)]
        floor = [] if self.min is None else [Row(self.name, values - lower * self.members, lower=0.0)]
        cap = [] if self.max is None else [Row(self.name, values - upper * self.members, upper=0.0)]
        return floor + cap

    def value(self, weights: Floats) -> float | None:
        """None for an average over names of which none is held."""
        total = float(weights @ self.members)
        if self.column is None:
            return total
        return float(weights @ (self.members * self.column)) / total if total > _NOTHING_HELD else None

    def slack(self, weights: Floats) -> float | None:
        """The distance of the value from its nearer bound, which is negative if the rule is broken."""
        if (value := self.value(weights)) is None:
            return None
        above_floor = math.inf if self.min is None else value - self.min
        return min(above_floor, math.inf if self.max is None else self.max - value)

    def holds(self, weights: Floats) -> bool:
        for row in self.rows:
            at, rounding = row.coefficients @ weights, _TOLERANCE * np.abs(row.coefficients).max()
            if not row.lower - rounding <= at <= row.upper + rounding:
                return False
        return True

    def price(self, weights: Floats, row_price: float) -> float:
        """The shadow price of the bound that binds, from that of the right-hand side of its row."""
        return row_price * float(weights @ self.members) if self.is_ratio else row_price

    def shown(self, value: float) -> str:
        return f"{100 * value:z.4g}%" if self.column is None else f"{value:z,.6g}"

    @property
    def bounds_text(self) -> str:
        return bounds_text(self.min, self.max, self.shown)

    @property
    def identity(self) -> list[object]:
        column = None if self.column is None else self.column.tolist()
        return [self.key, self.members.tolist(), column, self.min, self.max]


def bounds_text(floor: float | None, cap: float | None, shown: Callable[[float], str] = "{:g}".format) -> str:
    if floor is not None and cap is not None:
        return f"from {shown(floor)} to {shown(cap)}"
    return f"at least {shown(floor or 0.0)}" if cap is None else f"at most {shown(cap)}"


def group_caps(noun: str, labels: Sequence[str] | None, caps: Mapping[str, float]) -> tuple[Rule, ...]:
    """A rule for each capped sector or obligor. `labels` has that of each name."""
    groups = np.array(labels)
    return tuple(
        Rule(group, f"the cap of {cap:g} on {noun} {group}", groups == group, None, None, cap)
        for group, cap in caps.items()
    )


def read_rules(
    file: PoolFile, rows: Sequence[int], converted: Mapping[str, Floats], emit: Emit
) -> tuple[Rule, ...]:
    """For the names on the file's `rows`. `converted` has the spreads and recoveries in the pool's units."""
    return tuple(
        rule
        for name, section in file.section.rules.items()
        for rule in _RuleReader(file, np.array(rows), converted, name, section, emit).rules()
    )


@dataclass(frozen=True)
class _RuleReader:
    file: PoolFile
    rows: NDArray[np.intp]
    converted: Mapping[str, Floats]
    name: str
    section: RuleSection
    emit: Emit

    @property
    def place(self) -> str:
        return f"pool.rules.{self.name}"

    def rules(self) -> Iterator[Rule]:
        section, members = self.section, np.ones(len(self.rows), dtype=bool)
        for header, wanted in section.where.items():
            members &= self._matches(header, wanted if isinstance(wanted, list) else [wanted])
        if not members.any():
            self.emit(Notice(f"{self.place}: no name in the pool meets its `where`.", warning=True))
        column = None if section.average is None else self._numbers(section.average, members)
        groups = {self.name: members} if section.each is None else self._groups(section.each, members)
        bounds = bounds_text(section.min, section.max)
        for key, group in groups.items():
            yield Rule(key, f"pool.rules.{key} ({bounds})", group, column, section.min, section.max)

    def _column(self, header: str, key: str) -> int:
        try:
            return self.file.by_header_or_role(header)
        except InputError as error:
            built_in = suggestion(header, [RATING_FACTOR]) if key == "average" else ""
            raise InputError(f"{self.place}.{key}: {error}{built_in}") from None

    def _texts(self, column: int, needed: Mask) -> list[str]:
        """The cells of the pool's names. Only those that are not `needed` may be gaps."""
        table = self.file.table
        every = table.texts(column)
        if gaps := [row for row in self.rows[needed] if is_blank(every[row])]:
            cell = table.place(gaps[0], column)
            raise InputError(f"{cell}: the cell has no value, and {self.place} reads it.")
        if doubtful := [row for row in self.rows[needed] if every[row] == "NA"]:
            cell = table.place(doubtful[0], column)
            text = f"{cell}: {self.place} takes 'NA' for a value, and not for a gap."
            self.emit(Notice(text, warning=True))
        return [every[row] for row in self.rows]

    def _labels(self, column: int, needed: Mask) -> list[str]:
        """With one spelling for each value: Caa1 and CCC+ are one rating, and 5 and 5.0 one number."""
        texts = self._texts(column, needed)
        if self.file.holds_ratings(column):
            return one_spelling(texts, lambda text: on_scale(text) or label_key(text))
        if not self._is_numeric(column):
            return one_spelling(texts)
        cells = self.file.table.numbers(column)
        numbers = {text: repr(cells[row].fraction) for text, row in zip(texts, self.rows, strict=True)}
        return one_spelling(texts, numbers.__getitem__)

    def _is_numeric(self, column: int) -> bool:
        return all(is_number(text) or is_blank(text) for text in self.file.table.texts(column))

    def _groups(self, header: str, members: Mask) -> dict[str, Mask]:
        labels = np.array(self._labels(self._column(header, "each"), members))
        return {f"{self.name}.{label}": members & (labels == label) for label in sorted(set(labels[members]))}

    def _matches(self, header: str, wanted: Sequence[WhereValue]) -> Mask:
        table, column = self.file.table, self._column(header, "where")
        labels = self._labels(column, np.ones(len(self.rows), dtype=bool))
        spelled = [str(value) for value in wanted]
        if self.file.holds_ratings(column) and all(map(on_scale, spelled)):
            return self._in_bucket(column, spelled)
        matches = np.zeros(len(labels), dtype=bool)
        for value, text in zip(wanted, spelled, strict=True):
            if self._is_numeric(column) and not isinstance(value, str | bool):
                found = np.array([cell.fraction == value for cell in table.numbers(column)])
            else:
                found = np.array([label_key(cell) == label_key(text) for cell in table.texts(column)])
            if not found.any():
                raise self._no_such_value(column, text)
            matches |= np.isin(labels, np.array(labels)[found[self.rows]])
        return matches

    def _in_bucket(self, column: int, ratings: Sequence[str]) -> Mask:
        """A bucket may list notches that no name has today, and so may a whole letter grade be empty."""
        table, bucket = self.file.table, {on_scale(rating) or rating for rating in ratings}
        notches = [on_scale(text) for text in table.texts(column)]
        if bucket.isdisjoint(notches) and not all(letter_grade(rating) <= bucket for rating in bucket):
            raise self._no_such_value(column, ratings[0])
        self._ratings(column, [row for row in self.rows if not is_unrated(table.rows[row][column])])
        return np.array([notches[row] in bucket for row in self.rows])

    def _no_such_value(self, column: int, value: str) -> InputError:
        table = self.file.table
        values = sorted({text for text in table.texts(column) if not is_blank(text)})
        return InputError(
            f"{self.place}.where: no row of {table.file} has {value!r} in the column "
            f"{table.header[column]!r}.{suggestion(value, values)} Its values are {listing(values)}."
        )

    def _ratings(self, column: int, rows: Sequence[int]) -> dict[int, str]:
        """By row, as S&P spells them. One that is not on the scale would escape its bucket in silence."""
        table, ratings = self.file.table, {}
        for row in rows:
            if (rating := on_scale(text := table.rows[row][column])) is None:
                raise InputError(
                    f"{table.place(row, column)}: {self.place} needs a rating such as BB- or Ba3, and the "
                    f"cell holds {text!r}."
                )
            ratings[row] = rating
        return ratings

    def _numbers(self, header: str, needed: Mask) -> Floats:
        """0 where they are not `needed`."""
        file, table = self.file, self.file.table
        if header_key(header) == header_key(RATING_FACTOR) and table.find(header) is None:
            ratings = self._ratings(file.require("rating"), self.rows[needed].tolist())
            return np.array([RATING_FACTORS[ratings[row]] if row in ratings else 0.0 for row in self.rows])
        if header in self.converted:
            return self.converted[header]
        column = self._column(header, "average")
        if (role := file.role_of(column) or "") in self.converted:
            return self.converted[role]
        if file.holds_ratings(column):
            raise InputError(f'{self.place}.average: ratings are not numbers. Use "{RATING_FACTOR}".')
        self._texts(column, needed)
        cells = table.numbers(column)
        signed = [cells[row] for row in self.rows[needed] if cells[row].unit]
        for row in self.rows[needed]:
            cell, place = cells[row], table.place(row, column)
            if not math.isfinite(cell.fraction):
                raise InputError(f"{place}: {self.place} needs a number, and the cell holds {cell.text!r}.")
            if signed and cell.value and not cell.unit:
                raise InputError(f"{place}: {cell.text} has no unit, beside {signed[0].text}.")
        if signed:
            text = f"{self.place} reads {signed[0].text} as {signed[0].fraction:g}, and its bounds likewise."
            self.emit(Notice(text))
        return np.where(needed, [cells[row].fraction for row in self.rows], 0.0)
