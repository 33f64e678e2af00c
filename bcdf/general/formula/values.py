"""The values of formulas: the library's outcomes and expressions, and two sparse forms that precede them.

Curvature, pieces, maxima and sums of risk functions are the library's `Outcome` and `Expression`, which
formulas use as they are. A value is kept symbolic only while an outcome could not hold it:

- `LinearTerms` is a sparse polynomial in columns and variables. A formula multiplies a column by a variable,
  which outcomes cannot do, and names columns before any is read. Besides, an outcome has a dense slope, so a
  vector of n of them would hold n * n numbers.
- `SumOfMaxima` puts off adding up terms such as abs(w.a). Each doubles the pieces of an outcome, so only the
  finished sum can tell whether to take them as pieces or as the library's sum of absolute values.

`OutcomeBuilder` converts both. Checkpoints depend on the pieces and variables that it makes, and their order.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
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
from bcdf.risk.outcomes.pieces import OPPOSITE, AbsoluteValues, Component, Curvature, Piece, Product


class DataColumn(NamedTuple):
    table: str
    name: str


Monomial = tuple[DataColumn | None, int | None]  # a column times a variable, where None stands for 1


@dataclass(frozen=True)
class LinearTerms:
    terms: Mapping[Monomial, float]  # the coefficient of each
    source: str | None = None  # the table whose scenarios it has, if it is random

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, self.terms.values())):
            raise InputError("a number overflows.")

    @property
    def constant(self) -> float:
        return self.terms.get((None, None), 0.0)

    def __mul__(self, factor: float) -> "LinearTerms":
        return LinearTerms({key: factor * weight for key, weight in self.terms.items()}, self.source)


@dataclass(frozen=True)
class SumOfMaxima:
    """`base` plus the sum of weight * max(first, second), or less that sum if it is concave."""

    base: LinearTerms | Outcome
    maxima: Sequence[tuple[float, LinearTerms, LinearTerms]]  # no weight is negative, and no data is in them
    curvature: Curvature = "convex"

    def __mul__(self, factor: float) -> "SumOfMaxima":
        maxima = [(weight * abs(factor), first, second) for weight, first, second in self.maxima]
        curvature = OPPOSITE[self.curvature] if factor < 0 else self.curvature
        return SumOfMaxima(self.base * factor, maxima, curvature)


Scalar = LinearTerms | SumOfMaxima | Outcome | Expression  # each can be multiplied by a number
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


def common_source(values: Iterable[Scalar]) -> str | None:
    """The table whose scenarios the values have, if any is random. Two such tables are refused."""
    sources = list(dict.fromkeys(filter(None, map(_source, values))))
    if len(sources) > 1:
        first, second = sources[:2]
        raise InputError(
            f"data.{first} and data.{second} are used in one outcome, and rows are never matched by "
            f'position. To match them on a key such as the date, set data.{second}.join = "{first}".'
        )
    return sources[0] if sources else None


def _source(value: Scalar) -> str | None:
    if isinstance(value, SumOfMaxima):
        value = value.base
    if isinstance(value, LinearTerms):
        return value.source
    return value.scenarios.source if isinstance(value, Outcome) else None


def product(left: Scalar, right: Scalar) -> Scalar:
    for one, other in ((left, right), (right, left)):
        if (factor := as_number(one)) is not None:
            return other * factor
    if not (isinstance(left, LinearTerms) and isinstance(right, LinearTerms)):
        raise InputError("a min, max, abs or risk function can be multiplied by a number only.")
    terms: dict[Monomial, float] = defaultdict(float)
    for (column, variable), weight in left.terms.items():
        for (other_column, other_variable), other_weight in right.terms.items():
            if variable is not None and other_variable is not None:
                raise InputError("a product of two variables is not linear.")
            if column and other_column:
                raise InputError("two columns cannot be multiplied. Add their product to the table.")
            key = column or other_column, other_variable if variable is None else variable
            terms[key] += weight * other_weight
    return LinearTerms(dict(terms), common_source([left, right]))


def quotient(left: Scalar, right: Scalar) -> Scalar:
    if not (divisor := as_number(right)):
        raise InputError("a divisor must be a number, and not 0.")
    if isinstance(left, LinearTerms):  # so that 3 / 10 is the very float that 0.3 is
        return LinearTerms({key: weight / divisor for key, weight in left.terms.items()}, left.source)
    return left * (1 / divisor)


def _linear_sum(values: Sequence[LinearTerms]) -> LinearTerms:
    terms: dict[Monomial, float] = defaultdict(float)
    for value in values:
        for key, weight in value.terms.items():
            terms[key] += weight
    return LinearTerms(dict(terms), common_source(values))


@dataclass(frozen=True)
class OutcomeBuilder:
    """Makes outcomes and expressions of values, given the problem's variables and a way to read its data."""

    variables: Variables
    read: Reader

    def total(self, *values: Scalar) -> Scalar:
        """Their sum, which stays symbolic as far as they are."""
        linear = _linear_sum([value for value in values if isinstance(value, LinearTerms)])
        rest = [value for value in values if not isinstance(value, LinearTerms)]
        if not rest:
            return linear
        if any(isinstance(value, Expression) for value in rest):
            return sum(map(self.expression, rest), self.expression(linear))
        common_source(values)
        sums = [value for value in rest if isinstance(value, SumOfMaxima)]
        if not sums:
            return sum(map(self.outcome, rest), self.outcome(linear))
        base = self.total(linear, *(v.base if isinstance(v, SumOfMaxima) else v for v in rest))
        assert isinstance(base, LinearTerms | Outcome)
        of_base = base.components[0].curvature if isinstance(base, Outcome) else "affine"
        check_sum({of_base, *(one.curvature for one in sums)})
        return SumOfMaxima(base, [term for one in sums for term in one.maxima], sums[0].curvature)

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
        if (source := _source(value)) is not None:
            raise InputError(
                f"this depends on data.{source}, so it is random. "
                "Take its mean, its cvar or another risk function."
            )
        if not isinstance(value, LinearTerms):
            return as_expression(self.outcome(value), "it")
        cost = self.cost(value)
        return as_expression(cost if cost.any() else 0.0, "it") + value.constant

    def outcome(self, value: Scalar) -> Outcome:
        if isinstance(value, Expression):
            raise InputError("a risk function cannot stand inside min, max, abs or another risk function.")
        if isinstance(value, SumOfMaxima):
            return self._added_up(value)
        return value if isinstance(value, Outcome) else self._affine(value)

    def _affine(self, value: LinearTerms) -> Outcome:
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
        scenarios = replace(scenarios_of(data), source=value.source)
        return Outcome([Component((piece,))], None, self.variables, scenarios)

    def _added_up(self, value: SumOfMaxima) -> Outcome:
        """A few maxima become pieces. Many become absolute values, for which the library adds variables."""
        total, sign = self.outcome(value.base), 1.0 if value.curvature == "convex" else -1.0
        if len(total.components[0].pieces) * 2 ** len(value.maxima) <= MOST_PIECES:
            for weight, first, second in value.maxima:
                total += maximum(self._affine(first), self._affine(second)) * (sign * weight)
            return total
        # max(a, b) = (a + b) / 2 + |a - b| / 2
        weights, firsts, seconds = zip(*value.maxima, strict=True)
        halves = [weight / 2 for weight in weights]
        middle = _linear_sum([side * half for side, half in zip(firsts + seconds, halves * 2, strict=True)])
        differences = [_linear_sum([first, second * -1]) for _, first, second in value.maxima]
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
        return total + (self._affine(middle) + absolute) * sign
