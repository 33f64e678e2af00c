"""Weighted sums of risk functions and limits on them, and how their variables are matched by label."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, NoReturn

import numpy as np

from bcdf.errors import InputError
from bcdf.limits import check_size
from bcdf.risk.aggregate import Floats, Form
from bcdf.risk.inputs.arguments import Labels, as_floats, as_number, as_vector, positions, split_labels
from bcdf.risk.outcomes.functions import absolute_sums, counted
from bcdf.risk.outcomes.outcome import Outcome, Variables
from bcdf.solver.problem import Measure

Side = Literal["<=", ">=", "=="]


@dataclass(frozen=True, eq=False)
class Risk:
    """`weight` times the solver's `measure` of `sign * (outcome - threshold)`, or its standard deviation."""

    title: str
    measure: Measure | Literal["deviation"]
    outcome: Outcome
    sign: int = 1
    weight: float = 1.0
    form: Form = "max"
    threshold: Floats | float = 0.0
    tail: float = 1.0


@dataclass(frozen=True, eq=False)
class Cost:
    """A cost vector, before the variables are known."""

    values: Floats
    labels: Labels | None
    partial: bool = False  # a variable that the labels leave out counts as 0


class Expression:
    """A weighted sum of risk functions, cost vectors and a number. Comparing it gives a limit."""

    __array_ufunc__ = None  # so that NumPy and pandas leave `cost + expression` to this class
    __pandas_priority__ = 5001

    def __init__(
        self, risks: tuple[Risk, ...] = (), costs: tuple[Cost, ...] = (), constant: float = 0.0
    ) -> None:
        self.risks, self.costs, self.constant = risks, costs, constant

    def __repr__(self) -> str:
        titles = [risk.title for risk in self.risks]
        return " and ".join([*titles, "a cost"] if self.costs else titles) or "a number"

    def __add__(self, other: Any) -> Any:
        if _is_random(other) and (deterministic := self._deterministic_outcome()) is not None:
            return other + deterministic
        added = as_expression(other, "the cost")
        return Expression(self.risks + added.risks, self.costs + added.costs, self.constant + added.constant)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Expression":
        if isinstance(factor, Expression | Outcome):
            raise InputError(f"{self!r} can be multiplied by a number only.")
        factor = as_number(factor, f"the weight of {self!r}")
        risks = tuple(replace(risk, weight=factor * risk.weight) for risk in self.risks)
        costs = tuple(replace(cost, values=factor * cost.values) for cost in self.costs)
        return Expression(risks, costs, factor * self.constant)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Expression":
        return self * (1 / as_number(divisor, f"the divisor of {self!r}"))

    def __neg__(self) -> "Expression":
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -(other if _is_random(other) else as_expression(other, "the cost"))

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __le__(self, bound: Any) -> Any:
        return self._limit(bound, "<=")

    def __ge__(self, bound: Any) -> Any:
        return self._limit(bound, ">=")

    def __eq__(self, bound: Any) -> Any:
        return NotImplemented if bound is None or isinstance(bound, str) else self._limit(bound, "==")

    def __ne__(self, other: object) -> bool:
        return self is not other

    __hash__ = object.__hash__

    def __lt__(self, bound: Any) -> NoReturn:
        raise InputError(f"A limit on {self!r} is written with <= or >=, since an optimum may lie on it.")

    __gt__ = __lt__

    def _limit(self, bound: Any, side: Side) -> Any:
        if isinstance(bound, Expression | Outcome):
            difference = self + -as_expression(bound, f"The limit on {self!r}")
            return Limit(difference, 0.0, side != ">=", 0.0 if side == "==" else None, self is bound)
        end = as_number(bound, f"The limit on {self!r}")
        return Limit(self, end, side != ">=", end if side == "==" else None)

    def _deterministic_outcome(self) -> Outcome | None:
        """The same as an outcome, if no data is in it. So trading costs can be added to a loss."""
        if not self.risks or self.costs:
            return None
        if any(risk.measure != "mean" or risk.outcome.scenarios.count for risk in self.risks):
            return None
        first, *rest = (risk.outcome * risk.weight for risk in self.risks)
        return sum(rest, first + self.constant)


@dataclass(frozen=True, eq=False)
class Limit:
    """`expression <= bound`, or `>=` unless it is `upper`. With `lowest`, it is a range or an equality."""

    expression: Expression
    bound: float
    upper: bool
    lowest: float | None = None
    same_sides: bool = False  # an expression was compared with itself

    @property
    def ends(self) -> tuple[float, float]:
        if not self.upper:
            return self.bound, np.inf
        return -np.inf if self.lowest is None else self.lowest, self.bound

    def __repr__(self) -> str:
        if self.lowest == self.bound:
            return f"{self.expression!r} == {self.bound:.10g}"
        start = "" if self.lowest is None else f"{self.lowest:.10g} <= "
        return f"{start}{self.expression!r} {'<=' if self.upper else '>='} {self.bound:.10g}"

    def __bool__(self) -> bool:
        if self.lowest == self.bound:  # Python itself asks this of ==, as in `risk in risks`
            return self.same_sides
        raise InputError("A limit is neither true nor false. Write `low <= risk <= high` as two limits.")


def _is_random(value: Any) -> bool:
    return isinstance(value, Outcome) and (value.scenarios.count or 1) > 1


def as_expression(value: Any, name: str) -> Expression:
    """An expression, a number, a cost vector, or an outcome that is the same in every scenario."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, Outcome):
        if _is_random(value):
            raise InputError(
                f"{name} is random. Take its Expectation, Superquantile or another risk function."
            )
        if value.size > 1:
            raise InputError(f"{name} must be an outcome of one component, but this one has {value.size}.")
        return Expression((Risk("Expectation", "mean", value),))
    if isinstance(value, Limit):
        raise InputError(f"{name} is the limit {value!r}, which belongs in `constraints`.")
    if callable(value):
        raise InputError(f"{name} is a function. Declare it with bcdf.Convex(function, variables=...).")
    if isinstance(value, Real) or getattr(value, "shape", None) == ():
        return Expression(constant=as_number(value, name))
    values, labels = split_labels(value, name)
    cost = as_floats(values, name)
    if cost.ndim != 1 or not cost.size:
        raise InputError(f"{name} needs one number for each variable, but has shape {cost.shape}.")
    return Expression(costs=(Cost(cost, labels),))


def find_variables(expressions: Sequence[Expression], linear: Sequence[Variables], given: Any) -> Variables:
    """The user's, or else those of the first outcome or cost that has the most. Labelled ones come first.

    A `Linear` or an `AbsoluteSum` may name any of the variables in any order. So its labels count only if
    nothing else tells the variables, and are never lent to data that has none. `linear` are the variables of
    each linear constraint.
    """
    whole: list[Variables] = []
    partial: list[Variables] = []
    for outcome in (risk.outcome for expression in expressions for risk in expression.risks):
        names_some = outcome.variables.labels and outcome.scenarios.count is None and absolute_sums([outcome])
        (partial if names_some else whole).append(outcome.variables)
    for cost in (cost for expression in expressions for cost in expression.costs):
        own = Variables(cost.values.shape[-1], cost.labels)
        (partial if cost.partial and cost.labels else whole).append(own)
    for own in linear:
        (partial if own.labels else whole).append(own)

    widest = max(whole, key=lambda variables: variables.count if variables.labels else 0, default=Variables())
    if not widest.labels:
        widest = next((variables for variables in whole if variables.count), widest)
    if not widest.count:
        for variables in partial:
            widest = widest.join(variables, "Linear")
    if given is not None:
        count, labels = counted(given, "variables")
        widest = Variables(count, labels or (widest.labels if widest.count == count else None))
    if not widest.count:
        raise InputError(
            "The problem has no variables: no outcome, cost or constraint depends on a decision."
        )
    check_size("variables", widest.count, "objective")
    return widest


def matched(expression: Expression, variables: Variables, name: str) -> Expression:
    """The expression with each outcome a function of `variables`, and without the risks of weight 0."""
    weighted = [risk for risk in expression.risks if risk.weight]
    risks = tuple(replace(risk, outcome=risk.outcome.over(variables, name)) for risk in weighted)
    return Expression(risks, expression.costs, expression.constant)


def cost_of(expression: Expression, variables: Variables, name: str) -> Floats:
    """The sum of its cost vectors."""
    return sum((_vector(cost, variables, name) for cost in expression.costs), np.zeros(variables.count))


def _vector(cost: Cost, variables: Variables, name: str) -> Floats:
    if cost.values.ndim > 1:
        raise InputError(
            f"{name}: a Linear of {len(cost.values)} rows can only be compared with numbers. "
            "Do the arithmetic on its coefficients, or take one row."
        )
    if cost.partial:
        return in_order(cost.values[np.newaxis], cost.labels, variables, name)[0]
    values = cost.values if cost.labels is None else dict(zip(cost.labels, cost.values, strict=True))
    return as_vector(values, f"{name}: the cost", variables.count, variables.labels, "variable")


def in_order(matrix: Floats, labels: Labels | None, variables: Variables, name: str) -> Floats:
    """Labelled columns in the order of the variables, with 0 for those that are left out."""
    if labels is None or variables.labels is None:
        if labels is not None:
            positions(labels, None, name, "variable")  # refuses any but the labels 0, 1, 2 and so on
        if matrix.shape[1] != variables.count:
            raise InputError(
                f"{name} has {matrix.shape[1]} columns, but there are {variables.count} variables."
            )
        return matrix
    if len(matrix) > 1 and not set(labels) & set(variables.labels):
        name += " (its columns must be the variables, so a frame with a row for each needs `.T`)"
    ordered = np.zeros((len(matrix), variables.count))
    ordered[:, positions(labels, variables.labels, name, "variable")] = matrix
    return ordered
