"""Weighted sums of risk functions, and limits on them."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, NoReturn

import numpy as np

from bcdf.errors import InputError
from bcdf.risk.aggregate import Floats, Form
from bcdf.risk.inputs.arguments import Labels, as_floats, as_number, split_labels
from bcdf.risk.outcomes.outcome import Outcome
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
        return " and ".join([risk.title for risk in self.risks] + ["a cost"] * bool(self.costs)) or "a number"

    def __add__(self, other: Any) -> Any:
        if _is_random(other) and (certain := self._certain_outcome()) is not None:
            return other + certain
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

    def _certain_outcome(self) -> Outcome | None:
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
