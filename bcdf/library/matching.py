"""The variables of a problem, and its expressions in their order."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bcdf.errors import InputError
from bcdf.library.expressions import Cost, Expression
from bcdf.library.linear import Rows, in_order
from bcdf.library.splitting import absolute_sums
from bcdf.limits import check_size
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import as_vector
from bcdf.risk.outcomes.functions import counted
from bcdf.risk.outcomes.outcome import Variables


def find_variables(expressions: Sequence[Expression], rules: Sequence[Rows], given: Any) -> Variables:
    """The user's, or else those of the first outcome or cost that has the most. Labelled ones come first.

    A `Linear` or an `AbsoluteSum` may name any of the variables in any order. So its labels count only if
    nothing else tells the variables, and are never lent to data that has none.
    """
    whole: list[Variables] = []
    partial: list[Variables] = []
    for outcome in (risk.outcome for expression in expressions for risk in expression.risks):
        names_some = outcome.variables.labels and outcome.scenarios.count is None and absolute_sums([outcome])
        (partial if names_some else whole).append(outcome.variables)
    for cost in (cost for expression in expressions for cost in expression.costs):
        own = Variables(cost.values.shape[-1], cost.labels)
        (partial if cost.partial and cost.labels else whole).append(own)
    for rows in rules:
        (partial if rows.labels else whole).append(Variables(rows.matrix.shape[1], rows.labels))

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
    risks = (
        replace(risk, outcome=risk.outcome.over(variables, name)) for risk in expression.risks if risk.weight
    )
    return Expression(tuple(risks), expression.costs, expression.constant)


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
