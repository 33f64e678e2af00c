"""The bundle method's quadratic subproblem, by least-distance programming (Lawson and Hanson, 1974).

The variables are the move d, the rise t_j of each summand, and the rise u of the largest objective:

    minimise    u + |s|^2 / 2 + (|t|^2 + u^2) / (2 r^2),    where d = R s
    subject to  f_i + linear_i @ d + weights_i @ t <= max f + u    for each objective i
                f_i + linear_i @ d + weights_i @ t <= 0            for each constraint i
                t_j >= slope_k @ d - error_k                       for each cut k of summand j
                bounds on t,  and centre + d in the region

The term in r is a small regularisation that makes the quadratic definite. Completing the square then leaves
the point of a polyhedron that is nearest to 0, whose dual is a non-negative least-squares problem for SciPy.
Rows enter as they are violated, and the active set of the step before is the warm start.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular
from scipy.optimize import nnls

from bcdf.interruption import check_stop
from bcdf.risk.aggregate import Floats
from bcdf.solver.breakdown import require_finite
from bcdf.solver.convex.merit import Step
from bcdf.solver.convex.program import Functions, Region

_EPIGRAPH_SCALE = 10.0  # r. Functions are of size 1, so this hardly shortens a step
# If the linearised constraints conflict, the step may leave these parts of their violation (Powell, 1978).
_VIOLATION_LEFT = (0.0, 0.5, 0.9, 1.0)
_ROW_TOLERANCE = 1e-11  # well below that of a feasible point
_MOST_ROUNDS = 100  # of adding violated rows
_LEAST_BATCH = 20  # rows that enter in a round, besides one for every two variables
_LARGEST_DISTANCE = 1e6  # beyond this the rows count as inconsistent
_LEAST_WARM_START = 160  # active rows, from which one QR of them is faster than nnls finding them in turn
_RELEASED_QUANTILE = 0.1  # of a warm start's positive weights, which go back to nnls with the negative ones


@dataclass(frozen=True)
class CuttingPlaneModel:
    """The cuts as seen from a centre."""

    region: Region  # where the next point may lie
    functions: Functions  # only their slopes count
    slopes: Floats
    errors: Floats  # linearisation errors: how far each cut lies below its summand at the centre
    owners: NDArray[np.intp]  # the summand of each cut
    heights: Floats  # of each summand above its floor
    labels: NDArray[np.intp]  # a number that identifies each cut from one model to the next


@dataclass(frozen=True)
class ProximalStep(Step):
    move_in_metric: Floats  # s
    multipliers: Floats  # of the functions
    violation_left: float
    active: NDArray[np.intp]  # the labels of the active rows


def proximal_step(
    model: CuttingPlaneModel, centre: Floats, values: Floats, factor: Floats, active: NDArray[np.intp]
) -> ProximalStep | None:
    """`values` are the functions at the centre, and `factor` is R. It predicts the objective's fall alone."""
    region, functions, summands = model.region, model.functions, len(model.heights)
    is_objective = np.arange(len(values)) < functions.objectives
    excess = values - is_objective * values[is_objective].max()
    linear_rows, at = np.pad(region.matrix, ((0, 0), (0, summands + 1))), region.matrix @ centre
    function_rows = np.column_stack([functions.linear, functions.weights, -1.0 * is_objective])
    rows = _Inequalities(np.vstack([function_rows, linear_rows, -linear_rows]), model, factor)
    slacks = [region.row_upper - at, at - region.row_lower, region.upper - centre, np.full(summands, np.inf)]
    slack = np.maximum(np.concatenate([*slacks, centre - region.lower, model.heights, model.errors]), 0.0)
    labels = np.append(-1 - np.arange(len(values) + len(slack) - len(model.labels)), model.labels)
    for left in _VIOLATION_LEFT if (excess > 0).any() else (0.0,):
        right_hand_sides = np.append(left * np.maximum(excess, 0.0) - excess, slack)
        found = rows.solve(right_hand_sides, np.flatnonzero(np.isin(labels, active)), len(values))
        if found is not None:
            s, move, multipliers = found
            active = labels[multipliers > 0]
            return ProximalStep(move[: len(centre)], -move[-1], s, multipliers[: len(values)], left, active)
    return None


class _Inequalities:
    """The rows over (d, t, u), in this order: the dense ones, upper bounds, lower bounds and cuts."""

    def __init__(self, dense: Floats, model: CuttingPlaneModel, factor: Floats) -> None:
        self._dense, self._model, self._factor = dense, model, factor
        self._bounded = dense.shape[1] - 1

    def solve(
        self, right_hand_sides: Floats, active: NDArray[np.intp], functions: int
    ) -> tuple[Floats, Floats, Floats] | None:
        """Returns s, then (d, t, u), then the multipliers of all rows."""
        factor, r = self._factor, _EPIGRAPH_SCALE
        free = factor.shape[1]
        # With no rows the optimum is at u = -r^2. Distances are measured from there, in units of r.
        shifted = right_hand_sides + self._at(np.append(np.zeros(self._bounded), r**2))
        included = np.union1d(np.arange(functions), active)
        rows, expected = self._in_metric(included), np.isin(included, active)
        for _ in range(_MOST_ROUNDS):
            check_stop()
            found = least_distance(rows, shifted[included] / r, expected)
            if found is None:
                return None
            x = found[0] * r
            x[-1] -= r
            move = np.append(factor @ x[:free], x[free:] * r)
            violation = self._at(move) - right_hand_sides
            violation[included] = 0.0
            violated = np.flatnonzero(violation > _ROW_TOLERANCE)
            if not len(violated):
                multipliers = np.zeros(len(right_hand_sides))
                multipliers[included] = found[1] * r
                return x[:free], move, multipliers
            added = violated[np.argsort(-violation[violated], kind="stable")[: _LEAST_BATCH + free // 2]]
            included, rows = np.append(included, added), np.vstack([rows, self._in_metric(added)])
            expected = np.append(found[1] > 0, np.zeros(len(added), dtype=bool))
        return None

    def _at(self, move: Floats) -> Floats:
        model, width = self._model, len(self._factor)
        cuts = model.slopes @ move[:width] - move[width + model.owners]
        return np.concatenate([self._dense @ move, move[:-1], -move[:-1], cuts])

    def _in_metric(self, chosen: NDArray[np.intp]) -> Floats:
        """Some rows, over (s, t / r, u / r)."""
        width, bounded, model = len(self._factor), self._bounded, self._model
        rows = np.zeros((len(chosen), bounded + 1))
        place = chosen - len(self._dense)
        rows[place < 0] = self._dense[chosen[place < 0]]
        bound = np.flatnonzero((place >= 0) & (place < 2 * bounded))
        rows[bound, place[bound] % bounded] = np.where(place[bound] < bounded, 1.0, -1.0)
        cut = np.flatnonzero(place >= 2 * bounded)
        rows[cut, :width] = model.slopes[place[cut] - 2 * bounded]
        rows[cut, width + model.owners[place[cut] - 2 * bounded]] = -1.0
        return np.hstack([rows[:, :width] @ self._factor, rows[:, width:] * _EPIGRAPH_SCALE])


def least_distance(rows: Floats, limits: Floats, expected: NDArray[np.bool_]) -> tuple[Floats, Floats] | None:
    """The shortest x with `rows @ x <= limits` and the rows' multipliers, or None if there is no such x.

    The answer should be of size 1. `expected` marks independent rows that will probably be active.
    """
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    system = -np.vstack([rows.T, limits]) / norms
    require_finite("The model of a bundle step", system)
    target = np.append(np.zeros(len(system) - 1), 1.0)
    try:
        weights = _warm_nnls(system, target, expected)
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    residual = system @ weights - target
    squared = residual @ residual
    if not squared > _LARGEST_DISTANCE**-2:
        return None
    return residual[:-1] / squared, weights / norms / squared


def _warm_nnls(system: Floats, target: Floats, expected: NDArray[np.bool_]) -> Floats:
    """SciPy's nnls adds one column at a time, and cannot be stopped. One QR eliminates the expected ones."""
    columns = system.shape[1]
    solve = partial(nnls, maxiter=10 * columns + 100)
    count = min(int(expected.sum()), columns - 1)  # nnls needs a column
    if not _LEAST_WARM_START <= count < len(system):
        return solve(system, target)[0]
    order = np.argsort(~expected, kind="stable")
    (triangle,) = qr(np.column_stack([system[:, order], target]), mode="r", check_finite=False)
    triangle = triangle[: columns + 1]
    while count:
        check_stop()
        rest = solve(triangle[count:, count:-1], triangle[count:, -1])[0]
        known = triangle[:count, -1] - triangle[:count, count:-1] @ rest
        first = solve_triangular(triangle[:count, :count], known, check_finite=False)
        if (first >= 0).all():
            return np.append(first, rest)[np.argsort(order)]
        positive = first[first >= 0]
        keep = first > np.quantile(positive, _RELEASED_QUANTILE) if len(positive) else first >= 0
        reordered = np.concatenate([np.flatnonzero(keep), np.flatnonzero(~keep), np.arange(count, columns)])
        order, count = order[reordered], int(keep.sum())
        (triangle,) = qr(triangle[:, np.append(reordered, columns)], mode="r", check_finite=False)
    return solve(system, target)[0]
