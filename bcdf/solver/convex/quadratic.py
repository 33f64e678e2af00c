"""One quasi-Newton step: the least of the cuts plus a quadratic, as a least-distance problem."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular
from scipy.optimize import nnls

from bcdf.interruption import check_stop
from bcdf.risk.aggregate import Floats
from bcdf.solver.breakdown import require_finite
from bcdf.solver.convex.program import Functions, Region

# The variables above the pieces and the objective have no curvature of their own. They get 1 / _REACH ** 2.
_REACH = 10.0


@dataclass(frozen=True)
class Outline:
    """The cuts as seen from a centre: piece `pieces[i]` rises by at least `slopes[i] @ move - errors[i]`."""

    region: Region  # where the next query may lie
    functions: Functions  # only their slopes count
    slopes: Floats
    errors: Floats
    pieces: NDArray[np.intp]
    depth: Floats  # how far each piece can fall
    names: NDArray[np.intp]  # a number that identifies each cut from one outline to the next


@dataclass(frozen=True)
class QuadraticStep:
    move: Floats
    unit_move: Floats  # in the metric's coordinates
    fall: float  # of the objective, as the cuts promise it
    multipliers: Floats  # of the functions
    left: float  # the part of the constraints' violation that the step does not remove
    active: NDArray[np.intp]  # names the rows that hold it, for the next step to start from


def best_step(
    outline: Outline, centre: Floats, values: Floats, root: Floats, active: NDArray[np.intp]
) -> QuadraticStep | None:
    """`values` are the functions at the centre, and `root @ root.T` is the inverse of the quadratic.

    The variables are the move, the rise of each piece, and the rise of the largest objective.
    """
    region, functions, pieces = outline.region, outline.functions, len(outline.depth)
    objectives = np.arange(len(values)) < functions.objectives
    excess = values - objectives * values[objectives].max()
    rules, at = np.pad(region.matrix, ((0, 0), (0, pieces + 1))), region.matrix @ centre
    own = np.column_stack([functions.linear, functions.weights, -1.0 * objectives])
    rows = _Inequalities(np.vstack([own, rules, -rules]), outline, root)
    rooms = [region.row_upper - at, at - region.row_lower, region.upper - centre, np.full(pieces, np.inf)]
    rest = np.maximum(np.concatenate([*rooms, centre - region.lower, outline.depth, outline.errors]), 0.0)
    names = np.append(-1 - np.arange(len(values) + len(rest) - len(outline.names)), outline.names)
    for left in (0.0, 0.5, 0.9, 1.0) if (excess > 0).any() else (0.0,):
        room = np.append(left * np.maximum(excess, 0.0) - excess, rest)
        found = rows.solve(room, np.flatnonzero(np.isin(names, active)), len(values))
        if found is not None:
            unit_move, move, multipliers = found
            held = names[multipliers > 0]
            return QuadraticStep(
                move[: len(centre)], unit_move, -move[-1], multipliers[: len(values)], left, held
            )
    return None


class _Inequalities:
    """The program's inequalities: the dense rows, the upper bounds, the lower bounds and the cuts."""

    def __init__(self, dense: Floats, outline: Outline, root: Floats) -> None:
        self._dense, self._outline, self._root = dense, outline, root
        self._bounded = dense.shape[1] - 1

    def solve(
        self, room: Floats, active: NDArray[np.intp], first: int
    ) -> tuple[Floats, Floats, Floats] | None:
        """Rows come in as they are violated. Returns the move in both coordinates, and the multipliers."""
        root, reach = self._root, _REACH
        free = root.shape[1]
        # Without rows the objective would fall by reach ** 2. Distances are measured from there.
        shifted = room + self._at(np.eye(1, self._bounded + 1, self._bounded)[0] * reach**2)
        working = np.union1d(np.arange(first), active)
        rows, expected = self._in_metric(working), np.isin(working, active)
        for _ in range(100):
            check_stop()
            found = least_distance(rows, shifted[working] / reach, expected)
            if found is None:
                return None
            unit_move = found[0] * reach
            unit_move[-1] -= reach
            move = np.append(root @ unit_move[:free], unit_move[free:] * reach)
            excess = self._at(move) - room
            excess[working] = 0.0
            violated = np.flatnonzero(excess > 1e-11)
            if not len(violated):
                multipliers = np.zeros(len(room))
                multipliers[working] = found[1] * reach
                return unit_move[:free], move, multipliers
            added = violated[np.argsort(-excess[violated], kind="stable")[: 20 + free // 2]]
            working, rows = np.append(working, added), np.vstack([rows, self._in_metric(added)])
            expected = np.append(found[1] > 0, np.zeros(len(added), dtype=bool))
        return None

    def _at(self, move: Floats) -> Floats:
        outline, width = self._outline, len(self._root)
        cuts = outline.slopes @ move[:width] - move[width + outline.pieces]
        return np.concatenate([self._dense @ move, move[:-1], -move[:-1], cuts])

    def _in_metric(self, chosen: NDArray[np.intp]) -> Floats:
        width, bounded, outline = len(self._root), self._bounded, self._outline
        rows = np.zeros((len(chosen), bounded + 1))
        place = chosen - len(self._dense)
        rows[place < 0] = self._dense[chosen[place < 0]]
        bound = np.flatnonzero((place >= 0) & (place < 2 * bounded))
        rows[bound, place[bound] % bounded] = np.where(place[bound] < bounded, 1.0, -1.0)
        cut = np.flatnonzero(place >= 2 * bounded)
        rows[cut, :width] = outline.slopes[place[cut] - 2 * bounded]
        rows[cut, width + outline.pieces[place[cut] - 2 * bounded]] = -1.0
        return np.hstack([rows[:, :width] @ self._root, rows[:, width:] * _REACH])


_FARTHEST = 1e6  # beyond this the rows count as inconsistent
_MANY = 160  # rows, from which it pays to take the expected ones out first


def least_distance(rows: Floats, room: Floats, expected: NDArray[np.bool_]) -> tuple[Floats, Floats] | None:
    """The shortest x with `rows @ x <= room` and the rows' multipliers, or None if there is no such x.

    The answer should be of size 1. `expected` marks independent rows that will probably hold as equalities.
    """
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    system = -np.vstack([rows.T, room]) / norms
    require_finite("The model of a quasi-Newton step", system)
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
    """SciPy's nnls adds one column at a time, and cannot be stopped. One QR takes in the expected ones."""
    columns = system.shape[1]
    count = min(int(expected.sum()), columns - 1)  # nnls needs a column
    if not _MANY <= count < len(system):
        return nnls(system, target, maxiter=10 * columns + 100)[0]
    order = np.argsort(~expected, kind="stable")
    (triangle,) = qr(np.column_stack([system[:, order], target]), mode="r", check_finite=False)
    triangle = triangle[: columns + 1]
    while count:
        check_stop()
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
