"""Linear functions of the decision, sums of their absolute values, linear constraints and bounds."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from bcdf.errors import InputError
from bcdf.library.expressions import Cost, Expression, Limit, Risk, Side, in_order
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs import arguments
from bcdf.risk.inputs.arguments import Labels, as_floats, split_labels
from bcdf.risk.outcomes.functions import Convex, counted
from bcdf.risk.outcomes.outcome import Outcome, Variables
from bcdf.risk.outcomes.pieces import AbsoluteValues
from bcdf.solver.problem import LinearConstraints


@dataclass(frozen=True, eq=False)
class Rows:
    """`lower <= matrix @ w <= upper`."""

    name: str
    matrix: Floats
    lower: Floats
    upper: Floats
    labels: Labels | None = None  # of the columns, which may be any of the variables
    row_labels: Labels | None = None
    lost_labels: bool = False  # it came through SciPy, which drops any that it is given

    @property
    def row_names(self) -> list[str]:
        if len(self.matrix) == 1:
            return [self.name]
        return [f"{self.name}, row {row!r}" for row in self.row_labels or range(len(self.matrix))]

    def over(self, variables: Variables) -> "Rows":
        """The same rows, with a column for each variable."""
        return replace(self, matrix=in_order(self.matrix, self.labels, variables, self.name), labels=None)

    def __bool__(self) -> NoReturn:
        raise InputError("A rule is neither true nor false. Write `low <= Linear(...) <= high` as two rules.")


def order_warnings(bounds: Any, blocks: Iterable[Rows]) -> tuple[str, ...]:
    """For labelled variables: SciPy's objects whose meaning depends on the order of their entries."""
    warnings = [
        f"{rows.name}: SciPy's LinearConstraint keeps no labels, so its columns were taken in the order of "
        "result.variables. Use bcdf.Linear to match them by label, or pass variables= to state the order."
        for rows in blocks
        if rows.lost_labels and (rows.matrix != rows.matrix[:, :1]).any()
    ]
    if hasattr(bounds, "lb") and any(len(set(np.ravel(end))) > 1 for end in (bounds.lb, bounds.ub)):
        warnings.append(
            "bounds: SciPy's Bounds keeps no labels, so they were taken in the order of result.variables. "
            "Pass (lower, upper) to match them by label, or pass variables= to state the order."
        )
    return tuple(warnings)


def as_rows(constraint: Any, name: str) -> Rows:
    if isinstance(constraint, Rows):
        _check_ends(constraint.lower, constraint.upper, name)
        return replace(constraint, name=name)
    matrix = np.atleast_2d(as_floats(constraint.A, f"{name}: A"))
    lower, upper = (
        np.broadcast_to(as_floats(end, f"{name}: {side}", infinite=True), len(matrix))
        for end, side in ((constraint.lb, "lb"), (constraint.ub, "ub"))
    )
    _check_ends(lower, upper, name)
    return Rows(name, matrix, lower, upper, lost_labels=True)


def _check_ends(lower: Floats, upper: Floats, name: str) -> None:
    if np.isposinf(lower).any() or np.isneginf(upper).any():
        raise InputError(f"{name}: a lower end is +inf, or an upper end is -inf.")


def _is_scalar(value: Any) -> bool:
    return value is None or (not isinstance(value, Mapping | list | tuple) and np.ndim(value) == 0)


def _end(value: Any, absent: float, variables: Variables, name: str) -> Floats:
    """The lower or the upper bounds: None, a number, or one of those for each variable."""
    values, labels = split_labels(value, name)
    cells = [values] if _is_scalar(values) else values
    end = as_floats([absent if cell is None else cell for cell in cells], name, infinite=True)
    if labels is not None:
        end = end[arguments.order(labels, variables.labels, name, "variable")]
    if end.shape != (variables.count,) and (end.shape != (1,) or labels is not None):
        raise InputError(f"{name}: there are {variables.count} variables, but {len(end)} bounds.")
    return np.broadcast_to(end, variables.count).copy()


def _lower_and_upper(bounds: Any, variables: Variables) -> tuple[Any, Any]:
    """The lower and the upper bounds, from any of the ways to write them."""
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
    if hasattr(bounds, "columns"):
        if set(bounds.columns) != {"lower", "upper"}:
            raise InputError("bounds: a data frame needs just the columns 'lower' and 'upper'.")
        return bounds["lower"], bounds["upper"]
    pairs, labels = split_labels(bounds, "bounds")
    if not _is_scalar(pairs) and len(pairs) == 2 and labels is None:
        # Two unlabelled pairs are the bounds of two variables, as in SciPy.
        in_pairs = all(
            not _is_scalar(p) and len(p) == 2 and split_labels(p, "bounds")[1] is None for p in pairs
        )
        if not (in_pairs and variables.count == 2):
            return pairs[0], pairs[1]
        if isinstance(pairs, tuple) and not all(isinstance(pair, tuple) for pair in pairs):
            raise InputError(
                "bounds: with two variables, this could be (lower, upper) or a pair for each variable. "
                "Write scipy.optimize.Bounds(lower, upper), or a list of pairs."
            )
    if _is_scalar(pairs) or any(_is_scalar(pair) or len(pair) != 2 for pair in pairs):
        raise InputError(
            "bounds must be (lower, upper), a pair for each variable, or a scipy.optimize.Bounds."
        )
    lower, upper = ([pair[side] for pair in pairs] for side in (0, 1))
    if labels is None:
        return lower, upper
    return dict(zip(labels, lower, strict=True)), dict(zip(labels, upper, strict=True))


def variable_names(variables: Variables) -> list[str]:
    """As messages give them."""
    return [repr(label) for label in variables.labels or ()] or [f"w[{j}]" for j in range(variables.count)]


def bound_names(ends: Floats, side: str, variables: Variables) -> tuple[str, ...]:
    if (ends == ends[0]).all():
        return (f"the {side} bound of {ends[0]:.10g}",) * len(ends)
    pairs = zip(ends, variable_names(variables), strict=True)
    return tuple(f"the {side} bound of {end:.10g} on {label}" for end, label in pairs)


def as_linear_constraints(bounds: Any, blocks: Sequence[Rows], variables: Variables) -> LinearConstraints:
    lowest, highest = _lower_and_upper(bounds, variables)
    lower = _end(lowest, -np.inf, variables, "bounds (lower)")
    upper = _end(highest, np.inf, variables, "bounds (upper)")
    _check_ends(lower, upper, "bounds")
    names = bound_names(lower, "lower", variables), bound_names(upper, "upper", variables)
    no_rows = np.zeros((0, variables.count)), np.zeros(0), np.zeros(0), ()
    return with_rows(LinearConstraints(lower, upper, *no_rows, *names), blocks)


def with_rows(constraints: LinearConstraints, blocks: Sequence[Rows]) -> LinearConstraints:
    return replace(
        constraints,
        matrix=np.vstack([constraints.matrix, *(rows.matrix for rows in blocks)]),
        row_lower=np.concatenate([constraints.row_lower, *(rows.lower for rows in blocks)]),
        row_upper=np.concatenate([constraints.row_upper, *(rows.upper for rows in blocks)]),
        row_names=(*constraints.row_names, *(name for rows in blocks for name in rows.row_names)),
    )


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
            values, index = coefficients, arguments.series_index(coefficients)
            self.labels: Labels | None = arguments.as_labels(coefficients.columns, name)
            self.row_labels = None if index is None else arguments.as_labels(index, name)
        else:
            (values, self.labels), self.row_labels = split_labels(coefficients, name), None
        array = arguments.numeric_array(values, name).astype(np.float64)
        allowed_dimensions = (1,) if isinstance(coefficients, Mapping) else (1, 2)
        if array.ndim not in allowed_dimensions or not array.size:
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
        elif isinstance(of, Mapping) or arguments.series_index(of) is not None:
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
    numbers = arguments.matched_floats(value, name, labels, what, infinite=infinite)
    if numbers.shape not in ((), (size,)):
        raise InputError(
            f"{name} needs one number, or one for each {what}, {size} in all, but has shape {numbers.shape}."
        )
    return np.broadcast_to(numbers, size).copy()
