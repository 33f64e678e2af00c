"""A formula's values as the library's outcomes and expressions."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bcdf.errors import InputError
from bcdf.general.formula.values import (
    CurvedValue,
    Kink,
    Kinked,
    LinearTerms,
    Reader,
    Scalar,
    linear_sum,
    source_of,
)
from bcdf.library.expressions import Expression, as_expression
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.scenarios import scenarios_of
from bcdf.risk.outcomes.absolute import AbsoluteValues
from bcdf.risk.outcomes.functions import Convex
from bcdf.risk.outcomes.outcome import MOST_PIECES, Outcome, Variables, check_sum, maximum
from bcdf.risk.outcomes.pieces import Component, Piece, Product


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
