"""Linear functions of the decision that are matched by label, and sums of their absolute values."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bcdf.errors import InputError
from bcdf.library.expressions import Cost, Expression, Limit, Risk, Side
from bcdf.library.linear import Rows
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import (
    Labels,
    as_floats,
    as_labels,
    numeric_array,
    order,
    series_index,
    split_labels,
)
from bcdf.risk.outcomes.functions import Convex, counted
from bcdf.risk.outcomes.outcome import Outcome
from bcdf.risk.outcomes.pieces import AbsoluteValues


class Linear(Expression):
    """`coefficients @ w`, where the coefficients are matched with the variables by label.

    Comparing it with ``<=``, ``>=`` or ``==`` gives a linear rule, for the `constraints` of `minimize`.
    A single row is also a cost, which can be an objective or be added to a risk function.

    Parameters
    ----------
    coefficients : dict, pandas.Series, pandas.DataFrame or array_like
        A dict or a series is one row, with a number for each variable that it names. A variable that it
        leaves out counts as 0, and a name that is no variable is an error. A frame has a row for each rule
        and a column for each variable, and is compared with one number, or with one for each row.
        Coefficients with no labels are taken in the order of the variables.

    Examples
    --------
    >>> import bcdf
    >>> gain = bcdf.Affine({"oil": [0.02, 0.04], "gold": [0.01, 0.03], "bond": [0.01, 0.01]})
    >>> budget = bcdf.Linear({"bond": 1, "gold": 1, "oil": 1}) == 1
    >>> cap = bcdf.Linear({"oil": 1}) <= 0.1
    >>> result = bcdf.maximize(bcdf.Expectation(gain), [budget, cap], bounds=(0, 1))
    >>> {name: round(weight, 6) for name, weight in result.decision.items()}
    {'oil': 0.1, 'gold': 0.9, 'bond': 0.0}
    """

    def __init__(self, coefficients: Any) -> None:
        name = "Linear: coefficients"
        if hasattr(coefficients, "columns"):
            values, index = coefficients, series_index(coefficients)
            self.labels: Labels | None = as_labels(coefficients.columns, name)
            self.row_labels = None if index is None else as_labels(index, name)
        else:
            (values, self.labels), self.row_labels = split_labels(coefficients, name), None
        array = numeric_array(values, name).astype(np.float64)
        if (
            array.ndim not in (1, 2)
            or not array.size
            or (isinstance(coefficients, Mapping) and array.ndim > 1)
        ):
            raise InputError(
                f"{name} needs one number for each variable, or a frame or matrix with a row for each rule, "
                f"but has shape {array.shape}."
            )
        self.matrix: Floats = np.atleast_2d(array)
        for row, column in np.argwhere(~np.isfinite(self.matrix))[:1].tolist():
            which = f" in row {(self.row_labels or range(row + 1))[row]!r}" if array.ndim == 2 else ""
            raise InputError(
                f"{name} has {self.matrix[row, column]}{which} for the variable "
                f"{(self.labels or range(column + 1))[column]!r}. Write 0 where a variable does not count."
            )
        cost = self.matrix[0] if len(self.matrix) == 1 else self.matrix
        super().__init__(costs=(Cost(cost, self.labels, partial=True),))

    def __repr__(self) -> str:
        return "Linear"

    def _limit(self, bound: Any, side: Side) -> Limit | Rows:
        if isinstance(bound, Expression | Outcome):
            return super()._limit(bound, side)
        ends = _for_each(bound, "The limit on Linear", len(self.matrix), self.row_labels, "row", side != "==")
        absent = np.full(len(ends), np.inf)
        lower, upper = -absent if side == "<=" else ends, absent if side == ">=" else ends
        return Rows("", self.matrix, lower, upper, self.labels, self.row_labels)


class AbsoluteSum(Expression):
    """The sum of `weights * abs(w - around)`: gross exposure, turnover, or proportional trading costs.

    Minimise it, limit it with ``<=``, or add it to a risk function or to a loss. The extra variables that
    make it linear are added for you, and do not appear in the result.

    Parameters
    ----------
    of : iterable of labels, int or Linear
        The labels of the variables to sum over, or the number of all variables if they have no labels.
        With a `Linear`, the sum is over its rows, such as the net exposures to sectors.
    around : float, dict, pandas.Series or array_like, default 0
        Where each absolute value is 0. For turnover, the weights that are held now.
    weights : float, dict, pandas.Series or array_like, default 1
        What each absolute value is multiplied by. None may be negative.

    Examples
    --------
    Move at most 0.2 in all, counting purchases and sales:

    >>> import bcdf
    >>> gain = bcdf.Affine({"oil": [0.02, 0.04], "bond": [0.01, 0.01]})
    >>> turnover = bcdf.AbsoluteSum(["oil", "bond"], around={"bond": 0.7, "oil": 0.3})
    >>> budget = bcdf.Linear({"oil": 1, "bond": 1}) == 1
    >>> result = bcdf.maximize(bcdf.Expectation(gain), [budget, turnover <= 0.2], bounds=(0, 1))
    >>> result.x.round(6).tolist()
    [0.4, 0.6]
    """

    def __init__(self, of: Iterable[Any] | int | Linear, around: Any = 0.0, weights: Any = 1.0) -> None:
        if isinstance(of, Linear):
            (size, count), variables, labels, what = of.matrix.shape, of.labels, of.row_labels, "row"
            rows, columns = np.nonzero(of.matrix)
            coefficients = of.matrix[rows, columns]
        elif isinstance(of, Mapping) or series_index(of) is not None:
            raise InputError(
                "AbsoluteSum takes the labels of the variables first, and numbers as `around` or `weights`, "
                "as in AbsoluteSum(held.keys(), around=held)."
            )
        else:
            count, variables = counted(of, "variables")
            size, labels, what = count, variables, "variable"
            rows, columns, coefficients = np.arange(count), np.arange(count), np.ones(count)
        centres = _for_each(around, "AbsoluteSum: around", size, labels, what)
        factors = _for_each(weights, "AbsoluteSum: weights", size, labels, what)
        if (factors < 0).any():
            raise InputError(f"AbsoluteSum: weights has {factors.min():g}, which would not be convex.")
        function = AbsoluteValues(rows, columns, coefficients, centres, factors)
        super().__init__((Risk("AbsoluteSum", "mean", Convex(function, variables=variables or count)),))


def _for_each(
    value: Any, name: str, size: int, labels: Labels | None, what: str, infinite: bool = False
) -> Floats:
    """One number for all of `size` things called `what`, or one for each, matched by any labels."""
    values, given = split_labels(value, name)
    numbers = as_floats(values, name, infinite=infinite)
    if given is not None:
        numbers = numbers[order(given, labels, name, what)]
    if numbers.shape not in ((), (size,)):
        raise InputError(
            f"{name} needs one number, or one for each {what}, {size} in all, but has shape {numbers.shape}."
        )
    return np.broadcast_to(numbers, size).copy()
