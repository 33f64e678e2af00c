"""The shortest vector that meets linear inequalities, by non-negative least squares (Lawson and Hanson)."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular
from scipy.optimize import nnls

from bcdf.risk.aggregate import Floats

_FARTHEST = 1e6  # beyond this the rows count as inconsistent
_MANY = 160  # rows, from which it pays to take the expected ones out first


def least_distance(rows: Floats, room: Floats, expected: NDArray[np.bool_]) -> tuple[Floats, Floats] | None:
    """The shortest x with `rows @ x <= room` and the rows' multipliers, or None if there is no such x.

    The answer should be of size 1. `expected` marks independent rows that will probably hold as equalities.
    """
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    system = -np.vstack([rows.T, room]) / norms
    target = np.eye(1, len(system), len(system) - 1)[0]
    try:
        weights = _fit(system, target, expected)
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    residual = system @ weights - target
    squared = residual @ residual
    if not squared > _FARTHEST**-2:
        return None
    return residual[:-1] / squared, weights / norms / squared


def _fit(system: Floats, target: Floats, expected: NDArray[np.bool_]) -> Floats:
    """SciPy's nnls adds one column at a time. One QR takes in all the expected ones at once."""
    columns = system.shape[1]
    if not _MANY <= expected.sum() < min(len(system), columns):
        return nnls(system, target, maxiter=10 * columns + 100)[0]
    order = np.argsort(~expected, kind="stable")
    count = int(expected.sum())
    (triangle,) = qr(np.column_stack([system[:, order], target]), mode="r", check_finite=False)
    triangle = triangle[: columns + 1]
    while count:
        rest = nnls(triangle[count:, count:-1], triangle[count:, -1], maxiter=10 * columns + 100)[0]
        known = triangle[:count, -1] - triangle[:count, count:-1] @ rest
        first = solve_triangular(triangle[:count, :count], known, check_finite=False)
        if (first >= 0).all():
            return np.append(first, rest)[np.argsort(order)]
        # Those that turned negative, and those nearest to it, go back among the others.
        keep = first > np.quantile(first[first >= 0], 0.1) if (first >= 0).any() else first >= 0
        turn = np.concatenate([np.flatnonzero(keep), np.flatnonzero(~keep), np.arange(count, columns)])
        order, count = order[turn], int(keep.sum())
        (triangle,) = qr(triangle[:, np.append(turn, columns)], mode="r", check_finite=False)
    return nnls(system, target, maxiter=10 * columns + 100)[0]
