"""What a formula stands for, and its arithmetic."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

import numpy as np

from bcdf.errors import InputError
from bcdf.library.expressions import Expression, as_expression
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import listing
from bcdf.risk.inputs.data import Data
from bcdf.risk.inputs.scenarios import scenarios_of
from bcdf.risk.outcomes.functions import Convex
from bcdf.risk.outcomes.outcome import MOST_PIECES, Outcome, Variables, check_sum, maximum
from bcdf.risk.outcomes.pieces import AbsoluteValues, Component, Piece, Product


class DataColumn(NamedTuple):
    table: str
    name: str


@dataclass(frozen=True)
class LinearTerms:
    """A sum of number * column * variable, where None stands for 1."""

    terms: Mapping[tuple[DataColumn | None, int | None], float]
    source: str | None = None  # the table whose scenarios it has, if it is random

    @property
    def constant(self) -> float:
        return self.terms.get((None, None), 0.0)


@dataclass(frozen=True)
class CurvedValue:
    outcome: Outcome
    source: str | None


@dataclass(frozen=True)
class Kink:
    """`size * max(first, second)` if it is convex, and otherwise the negative. No data is in it."""

    first: LinearTerms
    second: LinearTerms
    size: float = 1.0  # not negative
    convex: bool = True


@dataclass(frozen=True)
class Kinked:
    """A value plus some kinks. They are kept apart, since as an outcome each doubles the number of pieces."""

    base: LinearTerms | CurvedValue
    kinks: tuple[Kink, ...]

    @property
    def source(self) -> str | None:
        return self.base.source


Scalar = LinearTerms | CurvedValue | Kinked | Expression
Vector = dict[str, Scalar]
Value = Scalar | Vector
Reader = Callable[[str, Sequence[DataColumn]], Data]  # some columns of a source


def number(value: float) -> LinearTerms:
    return LinearTerms({(None, None): value})


def as_number(value: Value) -> float | None:
    return value.constant if isinstance(value, LinearTerms) and value.terms.keys() <= {(None, None)} else None


def single(value: Value, text: str) -> Scalar:
    if not isinstance(value, dict):
        return value
    if len(value) > 1:
        raise InputError(
            f"`{text}` has a value for each of {listing(tuple(value), 4)}, where one is needed. "
            "Pick one, or take their sum, min or max."
        )
    return next(iter(value.values()))


def aligned(values: Sequence[Value]) -> dict[str | None, list[Scalar]]:
    """The entries that have the same name, or all under None if there is no vector. A scalar is repeated."""
    vectors = [value for value in values if isinstance(value, dict)]
    for other in vectors[1:]:
        if odd := [label for label in {**vectors[0], **other} if (label in other) != (label in vectors[0])]:
            raise InputError(
                f"vectors are matched by name, and {listing(tuple(odd), 4)} "
                f"{'is' if len(odd) == 1 else 'are'} in only one of them. One has "
                f"{listing(tuple(vectors[0]), 4)}, and the other {listing(tuple(other), 4)}."
            )
    return {
        label: [value[label or ""] if isinstance(value, dict) else value for value in values]
        for label in (list(vectors[0]) if vectors else [None])
    }


def each(function: Callable[..., Scalar], *values: Value) -> Value:
    found = {label: function(*entries) for label, entries in aligned(values).items()}
    return found[None] if None in found else {str(label): entry for label, entry in found.items()}


def source_of(values: Iterable[Scalar]) -> str | None:
    sources = list(dict.fromkeys(v.source for v in values if not isinstance(v, Expression) and v.source))
    if len(sources) > 1:
        first, second = sources[:2]
        raise InputError(
            f"data.{first} and data.{second} are used in one outcome, and rows are never matched by "
            f'position. To match them on a key such as the date, set data.{second}.join = "{first}".'
        )
    return sources[0] if sources else None


def scaled(value: Scalar, factor: float) -> Scalar:
    if isinstance(value, LinearTerms):
        return _checked({key: factor * weight for key, weight in value.terms.items()}, value.source)
    if isinstance(value, Kinked):
        base = scaled(value.base, factor)
        assert isinstance(base, LinearTerms | CurvedValue)
        kinks = (Kink(k.first, k.second, k.size * abs(factor), k.convex != (factor < 0)) for k in value.kinks)
        return Kinked(base, tuple(kinks))
    return (
        CurvedValue(value.outcome * factor, value.source)
        if isinstance(value, CurvedValue)
        else value * factor
    )


def product(left: Scalar, right: Scalar) -> Scalar:
    for one, other in ((left, right), (right, left)):
        if (factor := as_number(one)) is not None:
            return scaled(other, factor)
    if not (isinstance(left, LinearTerms) and isinstance(right, LinearTerms)):
        raise InputError("a min, max, abs or risk function can be multiplied by a number only.")
    terms: dict[tuple[DataColumn | None, int | None], float] = defaultdict(float)
    for (column, variable), weight in left.terms.items():
        for (other_column, other_variable), other_weight in right.terms.items():
            if variable is not None and other_variable is not None:
                raise InputError("a product of two variables is not linear.")
            if column and other_column:
                raise InputError("two columns cannot be multiplied. Add their product to the table.")
            key = column or other_column, other_variable if variable is None else variable
            terms[key] += weight * other_weight
    return _checked(terms, source_of([left, right]))


def quotient(left: Scalar, right: Scalar) -> Scalar:
    if not (divisor := as_number(right)):
        raise InputError("a divisor must be a number, and not 0.")
    if isinstance(left, LinearTerms):
        return _checked({key: weight / divisor for key, weight in left.terms.items()}, left.source)
    return scaled(left, 1 / divisor)


def linear_sum(values: Sequence[LinearTerms], factors: Iterable[float] | None = None) -> LinearTerms:
    terms: dict[tuple[DataColumn | None, int | None], float] = defaultdict(float)
    for value, factor in zip(values, factors or repeat(1.0), strict=False):
        for key, weight in value.terms.items():
            terms[key] += factor * weight
    return _checked(terms, source_of(values))


def kink(name: str, first: LinearTerms, second: LinearTerms) -> Kinked:
    """The `max` or the `min` of two values with no data. A minimum is minus the maximum of the negatives."""
    if name == "min":
        first, second = linear_sum([first], [-1.0]), linear_sum([second], [-1.0])
    return Kinked(number(0.0), (Kink(first, second, 1.0, name == "max"),))


def _checked(terms: Mapping[tuple[DataColumn | None, int | None], float], source: str | None) -> LinearTerms:
    if not all(map(math.isfinite, terms.values())):
        raise InputError("a number overflows.")
    return LinearTerms(dict(terms), source)


# A formula's values as the library's outcomes and expressions.


@dataclass(frozen=True)
class Space:
    """The variables and the data over which values become outcomes."""

    variables: Variables
    read: Reader

    def total(self, *values: Scalar) -> Scalar:
        first = linear_sum([value for value in values if isinstance(value, LinearTerms)])
        rest = [value for value in values if not isinstance(value, LinearTerms)]
        if any(isinstance(value, Expression) for value in rest):
            return sum(map(self.expression, rest), self.expression(first))
        if not rest:
            return first
        source = source_of(values)
        kinks = tuple(kink for value in rest if isinstance(value, Kinked) for kink in value.kinks)
        if not kinks:
            return CurvedValue(sum(map(self.outcome, rest), self.outcome(first)), source)
        base = self.total(first, *(value.base if isinstance(value, Kinked) else value for value in rest))
        assert isinstance(base, LinearTerms | CurvedValue)
        curvatures = {"convex" if kink.convex else "concave" for kink in kinks}
        check_sum(
            curvatures | ({base.outcome.components[0].curvature} if isinstance(base, CurvedValue) else set())
        )
        return Kinked(base, kinks)

    def cost(self, value: LinearTerms) -> Floats:
        """The coefficients that are the same in every scenario."""
        slope = np.zeros(self.variables.count)
        for (column, variable), weight in value.terms.items():
            if column is None and variable is not None:
                slope[variable] = weight
        return slope

    def expression(self, value: Scalar) -> Expression:
        if isinstance(value, Expression):
            return value
        if value.source is not None:
            raise InputError(
                f"this depends on data.{value.source}, so it is random. "
                "Take its mean, its cvar or another risk function."
            )
        if not isinstance(value, LinearTerms):
            return as_expression(self.outcome(value), "it")
        cost = self.cost(value)
        return as_expression(cost if cost.any() else 0.0, "it") + value.constant

    def outcome(self, value: Scalar) -> Outcome:
        if isinstance(value, Expression):
            raise InputError("a risk function cannot stand inside min, max, abs or another risk function.")
        if isinstance(value, CurvedValue):
            return value.outcome
        if isinstance(value, Kinked):
            return self._with_kinks(self.outcome(value.base), value.kinks)
        columns = {column: None for column, _ in value.terms if column}
        data = [self.read(value.source, list(columns))] if value.source else []
        where = {column: position for position, column in enumerate(columns)}
        products, by_weight = [], defaultdict(list)
        for (column, variable), weight in value.terms.items():
            if column and variable is None:
                products.append(Product(data[0], np.array([where[column]]), None, weight))
            elif column:
                by_weight[weight].append((where[column], variable))
        for weight, pairs in by_weight.items():
            positions, variables = np.array(pairs).T
            products.append(Product(data[0], positions, variables, weight))
        piece = Piece(tuple(products), self.cost(value), value.constant)
        return Outcome([Component((piece,))], None, self.variables, scenarios_of(data))

    def _with_kinks(self, base: Outcome, kinks: Sequence[Kink]) -> Outcome:
        """A few kinks become pieces. Many become absolute values, for which the library adds variables."""
        sign = 1.0 if kinks[0].convex else -1.0
        if len(base.components[0].pieces) * 2 ** len(kinks) <= MOST_PIECES:
            maxima = (maximum(self.outcome(k.first), self.outcome(k.second)) * (sign * k.size) for k in kinks)
            return sum(maxima, base)
        # max(a, b) = (a + b) / 2 + |a - b| / 2
        halves = [kink.size / 2 for kink in kinks]
        middle = linear_sum([*(k.first for k in kinks), *(k.second for k in kinks)], halves + halves)
        differences = [linear_sum([kink.first, kink.second], [1.0, -1.0]) for kink in kinks]
        entries = [
            (row, variable, coefficient)
            for row, difference in enumerate(differences)
            for (_, variable), coefficient in difference.terms.items()
            if variable is not None and coefficient
        ]
        rows, columns, coefficients = np.array(entries, dtype=np.float64).reshape(-1, 3).T
        centres = -np.array([difference.constant for difference in differences])
        function = AbsoluteValues(
            rows.astype(np.intp), columns.astype(np.intp), coefficients, centres, np.array(halves)
        )
        absolute = Convex(function, variables=self.variables.labels or self.variables.count)
        return base + (self.outcome(middle) + absolute) * sign
