"""What a formula stands for, and its arithmetic."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

from bcdf.errors import InputError
from bcdf.library.expressions import Expression
from bcdf.risk.inputs.data import Data
from bcdf.risk.inputs.labels import listing
from bcdf.risk.outcomes.outcome import Outcome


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
