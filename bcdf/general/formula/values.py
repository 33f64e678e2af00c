"""The values of formulas: the library's outcomes and expressions, and two sparse forms that precede them.

Curvature, pieces, maxima and sums of risk functions are the library's `Outcome` and `Expression`, which
formulas use as they are. A value is kept symbolic only while an outcome could not hold it:

- `LinearTerms` is a sparse polynomial in columns and variables. A formula multiplies a column by a variable,
  which outcomes cannot do, and names columns before any is read. Besides, an outcome has a dense slope, so a
  vector of n of them would hold n * n numbers.
- `PendingSum` puts off adding up terms such as abs(w.a) or max(load.h1 - firm, 0). Each multiplies the
  pieces of an outcome, so only the finished sum can tell whether to take them as pieces or as one function.

A formula of columns alone becomes a `derived` column, and so stays within `LinearTerms`.

`OutcomeBuilder` converts both. Checkpoints depend on the pieces and variables that it makes, and their order.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bcdf.errors import InputError
from bcdf.general.formula.derived import Column, Operation, derive
from bcdf.library.expressions import Expression, as_expression
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import listing
from bcdf.risk.inputs.data import Data
from bcdf.risk.inputs.scenarios import scenarios_of
from bcdf.risk.outcomes.functions import Convex
from bcdf.risk.outcomes.outcome import Outcome, Variables, check_sum, maximum
from bcdf.risk.outcomes.pieces import OPPOSITE, AbsoluteValues, Component, Curvature, Piece, Product
from bcdf.risk.outcomes.sums import MOST_PIECES, ONE, SumOfMaxima

_FEW_PIECES = 64  # a sum with data inside that has more is quicker as one function

Monomial = tuple[Column | None, int | None]  # a column times a variable, where None stands for 1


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


Maximum = tuple[float, Sequence[LinearTerms]]  # a weight that is not negative, and the pieces


@dataclass(frozen=True)
class PendingSum:
    """`base` plus the sum of weight * max(pieces), or less that sum if it is concave."""

    base: LinearTerms | Outcome  # it has the source of the whole sum
    maxima: Sequence[Maximum]
    curvature: Curvature = "convex"

    def __mul__(self, factor: float) -> "PendingSum":
        maxima = [(weight * abs(factor), pieces) for weight, pieces in self.maxima]
        curvature = OPPOSITE[self.curvature] if factor < 0 else self.curvature
        return PendingSum(self.base * factor, maxima, curvature)


Scalar = LinearTerms | PendingSum | Outcome | Expression  # each can be multiplied by a number
Vector = dict[str, Scalar]
Value = Scalar | Vector
Reader = Callable[[str, Sequence[Column]], Data]  # some columns of a source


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
    if isinstance(value, PendingSum):
        value = value.base
    if isinstance(value, LinearTerms):
        return value.source
    return value.scenarios.source if isinstance(value, Outcome) else None


def derived(operation: Operation, *values: Scalar) -> LinearTerms | None:
    """The operation as a column of its own, if no variable is in the values."""
    linear = [value for value in values if isinstance(value, LinearTerms)]
    if len(linear) < len(values) or any(variable is not None for one in linear for _, variable in one.terms):
        return None
    arguments = [[(column, weight) for (column, _), weight in one.terms.items()] for one in linear]
    return LinearTerms({(derive(operation, arguments), None): 1.0}, common_source(values))


def pending_maximum(values: Sequence[Scalar]) -> PendingSum | None:
    """Their maximum, if its pieces are linear. With no data, only that of two is kept for a long sum."""
    source, pieces = common_source(values), list[LinearTerms]()
    for value in values:
        match value:
            case LinearTerms():
                pieces.append(value)
            case PendingSum(LinearTerms() as base, [(weight, inner)], "convex") if source:
                pieces += [_linear_sum([base, piece * weight]) for piece in inner]
            case _:
                return None
    return PendingSum(LinearTerms({}, source), [(1.0, pieces)]) if source or len(pieces) == 2 else None


def product(left: Scalar, right: Scalar) -> Scalar:
    for one, other in ((left, right), (right, left)):
        if (factor := as_number(one)) is not None:
            return other * factor
    if not (isinstance(left, LinearTerms) and isinstance(right, LinearTerms)):
        raise InputError(
            "a risk function, or a min, max or abs of variables, can be multiplied by a number only."
        )
    if (column_product := derived("*", left, right)) is not None:
        return column_product
    terms: dict[Monomial, float] = defaultdict(float)
    for (column, variable), weight in left.terms.items():
        for (other_column, other_variable), other_weight in right.terms.items():
            if variable is not None and other_variable is not None:
                raise InputError("a product of two variables is not linear.")
            both = derive("*", [[(column, 1.0)], [(other_column, 1.0)]]) if column and other_column else None
            key = both or column or other_column, other_variable if variable is None else variable
            terms[key] += weight * other_weight
    return LinearTerms(dict(terms), common_source([left, right]))


def quotient(left: Scalar, right: Scalar) -> Scalar:
    divisor = as_number(right)
    if divisor is None and (inverse := derived("/", number(1.0), right)) is not None:
        return derived("/", left, right) or product(left, inverse)
    if not divisor:
        raise InputError("a divisor must be a number other than 0, or be made of columns alone.")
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
    multiplies_out: bool = False  # keeps every maximum as pieces, also one of columns alone

    def total(self, *values: Scalar) -> Scalar:
        """Their sum, which stays symbolic as far as they are."""
        linear = _linear_sum([value for value in values if isinstance(value, LinearTerms)])
        rest = [value for value in values if not isinstance(value, LinearTerms)]
        if not rest:
            return linear
        if any(isinstance(value, Expression) for value in rest):
            return sum(map(self.expression, rest), self.expression(linear))
        common_source(values)
        sums = [value for value in rest if isinstance(value, PendingSum)]
        if not sums:
            return sum(map(self.outcome, rest), self.outcome(linear))
        base = self.total(linear, *(v.base if isinstance(v, PendingSum) else v for v in rest))
        assert isinstance(base, LinearTerms | Outcome)
        of_base = base.components[0].curvature if isinstance(base, Outcome) else "affine"
        check_sum({of_base, *(one.curvature for one in sums)})
        return PendingSum(base, [term for one in sums for term in one.maxima], sums[0].curvature)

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
        if isinstance(value, PendingSum):
            return self._added_up(value)
        return value if isinstance(value, Outcome) else self._affine(value)

    def _affine(self, value: LinearTerms) -> Outcome:
        columns = {column: None for column, _ in value.terms if column}
        data = [self.read(value.source, list(columns))] if value.source and columns else []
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

    def _added_up(self, value: PendingSum) -> Outcome:
        """A few maxima become pieces. Many become one function, or with no data in them absolute values."""
        total, sign = self.outcome(value.base), 1.0 if value.curvature == "convex" else -1.0
        random = [maximum for maximum in value.maxima if common_source(maximum[1])]
        fixed = [maximum for maximum in value.maxima if not common_source(maximum[1])]
        random_pieces = math.prod(len(pieces) for _, pieces in random)
        is_long = len(random) > 1 and random_pieces > (MOST_PIECES if self.multiplies_out else _FEW_PIECES)
        has_many_fixed = len(total.components[0].pieces) * random_pieces * 2 ** len(fixed) > MOST_PIECES
        for weight, pieces in ([] if is_long else random) + ([] if has_many_fixed else fixed):
            total += maximum(*map(self._affine, pieces)) * (sign * weight)
        if is_long:
            total += self._function(random) * sign
        return total + self._absolute_values(fixed) * sign if fixed and has_many_fixed else total

    def _function(self, maxima: Sequence[Maximum]) -> Outcome:
        where: dict[Column, int] = {}

        def entries(piece: LinearTerms, weight: float) -> list[tuple[int, int, float]]:
            return [
                (
                    where.setdefault(column, len(where)) if column else ONE,
                    ONE if j is None else j,
                    weight * factor,
                )
                for (column, j), factor in piece.terms.items()
                if column or factor
            ]

        function = SumOfMaxima.of([[entries(piece, weight) for piece in pieces] for weight, pieces in maxima])
        source = common_source(piece for _, pieces in maxima for piece in pieces)
        assert source is not None
        outcome = Convex(function, self.read(source, list(where)), variables=self.variables.labels or ())
        return Outcome(outcome.components, None, self.variables, replace(outcome.scenarios, source=source))

    def _absolute_values(self, maxima: Sequence[Maximum]) -> Outcome:
        """The sum of maxima of two pieces with no data, for which the library adds variables."""
        # max(a, b) = (a + b) / 2 + |a - b| / 2
        weights, firsts, seconds = zip(*((weight, *pieces) for weight, pieces in maxima), strict=True)
        halves = [weight / 2 for weight in weights]
        middle = _linear_sum([side * half for side, half in zip(firsts + seconds, halves * 2, strict=True)])
        differences = [_linear_sum([first, second * -1]) for _, (first, second) in maxima]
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
        return self._affine(middle) + absolute
