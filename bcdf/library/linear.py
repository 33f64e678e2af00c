"""Bounds and linear constraints as the solver's rules."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from bcdf.errors import InputError
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import Labels, as_floats, order, positions, split_labels
from bcdf.risk.outcomes.outcome import Variables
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


def order_warnings(bounds: Any, rules: Iterable[Rows]) -> tuple[str, ...]:
    """For labelled variables: SciPy's objects whose meaning depends on the order of their entries."""
    warnings = [
        f"{rows.name}: SciPy's LinearConstraint keeps no labels, so its columns were taken in the order of "
        "result.variables. Use bcdf.Linear to match them by label, or pass variables= to state the order."
        for rows in rules
        if rows.lost_labels and (rows.matrix != rows.matrix[:, :1]).any()
    ]
    if hasattr(bounds, "lb") and any(len(set(np.ravel(end))) > 1 for end in (bounds.lb, bounds.ub)):
        warnings.append(
            "bounds: SciPy's Bounds keeps no labels, so they were taken in the order of result.variables. "
            "Pass (lower, upper) to match them by label, or pass variables= to state the order."
        )
    return tuple(warnings)


def is_linear(constraint: Any) -> bool:
    return all(hasattr(constraint, attribute) for attribute in ("A", "lb", "ub"))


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
        end = end[order(labels, variables.labels, name, "variable")]
    if end.shape != (variables.count,) and (end.shape != (1,) or labels is not None):
        raise InputError(f"{name}: there are {variables.count} variables, but {len(end)} bounds.")
    return np.broadcast_to(end, variables.count).copy()


def _sides(bounds: Any, variables: Variables) -> tuple[Any, Any]:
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
    return (
        (lower, upper)
        if labels is None
        else (dict(zip(labels, lower, strict=True)), dict(zip(labels, upper, strict=True)))
    )


def _bound_names(ends: Floats, side: str, variables: Variables) -> tuple[str, ...]:
    if (ends == ends[0]).all():
        return (f"the {side} bound of {ends[0]:.10g}",) * len(ends)
    labels = [repr(label) for label in variables.labels or ()] or [f"w[{j}]" for j in range(len(ends))]
    return tuple(
        f"the {side} bound of {end:.10g} on {label}" for end, label in zip(ends, labels, strict=True)
    )


def as_rules(bounds: Any, blocks: Sequence[Rows], variables: Variables) -> LinearConstraints:
    lowest, highest = _sides(bounds, variables)
    lower, upper = (
        _end(lowest, -np.inf, variables, "bounds (lower)"),
        _end(highest, np.inf, variables, "bounds (upper)"),
    )
    _check_ends(lower, upper, "bounds")
    names = _bound_names(lower, "lower", variables), _bound_names(upper, "upper", variables)
    no_rows = np.zeros((0, variables.count)), np.zeros(0), np.zeros(0), ()
    return with_rows(LinearConstraints(lower, upper, *no_rows, *names), blocks)


def with_rows(rules: LinearConstraints, blocks: Sequence[Rows]) -> LinearConstraints:
    return replace(
        rules,
        matrix=np.vstack([rules.matrix, *(rows.matrix for rows in blocks)]),
        row_lower=np.concatenate([rules.row_lower, *(rows.lower for rows in blocks)]),
        row_upper=np.concatenate([rules.row_upper, *(rows.upper for rows in blocks)]),
        row_names=(*rules.row_names, *(name for rows in blocks for name in rows.row_names)),
    )
