"""The master problem: an LP over the cuts, whose multipliers are the evidence for a lower bound."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bcdf.risk.aggregate import Floats
from bcdf.solver.convex.lp import TOLERANCE, LinearProgram
from bcdf.solver.convex.program import ConvexProgram, Functions
from bcdf.solver.convex.samples import PricedCuts

_FIRST_RADIUS = 10.0
_WIDEST_RADIUS = 1e5
_FAR = 1e4  # a bound this far from the start lies outside the first box, like one that is absent
_OUT_OF_SIGHT = 1e12  # no point of the widest box comes near a row's side that is this far away
_SHIFTED = 100.0  # a variable that starts this far from 0 is measured from its start, to keep its digits
_IDLE_SOLVES = 8  # a row that stays slack for this long goes back to the pool


@dataclass(frozen=True)
class MasterOptimum:
    """The master's optimum. While `boxed`, the value bounds only the points within the artificial box."""

    v: Floats
    value: float
    boxed: bool
    function_prices: Floats  # not negative
    row_prices: Floats  # the change in value for a unit rise of the bound that holds
    cuts: NDArray[np.intp]  # those that are in the LP
    cut_prices: Floats  # not negative


class Master:
    """Its columns are v, a variable above each piece, and one above the objectives.

    The cuts stay outside the LP until its optimum violates them. Where v has no bounds, or only far ones, a
    box around the start keeps the LP bounded, and is widened on request.
    """

    def __init__(self, program: ConvexProgram, functions: Functions, cuts: PricedCuts, start: Floats) -> None:
        self._program, self._functions, self._cuts, self._start = program, functions, cuts, start
        self._radius, self._loosened, self._inset = _FIRST_RADIUS, False, 0.0
        self._origin = np.where(np.abs(start) > _SHIFTED, start, 0.0)
        region, pieces = program.region, len(program.terms)
        self._needed = functions.weights.sum(axis=0) > 0
        lower, upper = self._box()
        self._lp = LinearProgram(
            np.append(np.zeros(len(start) + pieces), 1.0),
            np.concatenate([lower - self._origin, program.floor, [-np.inf]]),
            np.concatenate([upper - self._origin, np.full(pieces + 1, np.inf)]),
        )
        objectives = np.arange(len(functions.offset)) < functions.objectives
        offset = functions.offset + functions.linear @ self._origin
        self._base = float(offset[objectives].max())  # the LP's value is measured from here
        self._offset = offset - self._base * objectives
        self._lp.add_rows(
            np.column_stack([functions.linear, functions.weights, -1.0 * objectives]), -np.inf, -self._offset
        )
        # The start meets the rows within the tolerance. Here it meets them exactly, so they cannot conflict.
        at, shift = region.matrix @ start, region.matrix @ self._origin
        least, most = np.minimum(region.row_lower, at) - shift, np.maximum(region.row_upper, at) - shift
        self._lp.add_rows(
            region.matrix,
            np.where(least < -_OUT_OF_SIGHT, -np.inf, least),
            np.where(most > _OUT_OF_SIGHT, np.inf, most),
        )
        self._function_rows = len(functions.offset)
        self._fixed_rows = self._function_rows + len(region.matrix)
        self._active = np.zeros(0, dtype=np.intp)
        self._norms = np.zeros(0)
        self._idle = np.zeros(0, dtype=int)

    def widen(self) -> bool:
        """Widen the box. Returns False if there is none, or it is already as wide as it gets."""
        if self._radius >= _WIDEST_RADIUS or not np.any(self._walls()):
            return False
        self._radius *= 10
        lower, upper = self._box()
        self._lp.bound_columns(lower - self._origin, upper - self._origin)
        return True

    def tighten_cuts(self) -> bool:
        """Raise each cut by the LP's tolerance. Returns False if that has been done.

        A steep cut is divided by its norm, so an optimum that meets it within the tolerance can miss it by
        far more. Many equal scenarios in a thin tail give such cuts. The check uses the cuts as they are, so
        its bound stays true.
        """
        if self._inset:
            return False
        self._inset = TOLERANCE
        self._drop(np.ones(len(self._active), dtype=bool))
        return True

    def near_wall(self, v: Floats) -> bool:
        (below, above), moved = self._walls(), (v - self._start) / self._reach()
        return bool(((moved > 0.5) & above | (moved < -0.5) & below).any())

    def solve(self, incumbent: Floats) -> MasterOptimum | None:
        """The optimum over all cuts, or None if they leave no feasible point."""
        cuts, variables = self._cuts, len(self._start)
        share = 2 + variables // (2 * max(len(self._program.terms), 1))
        if not len(self._active):  # the proof is made of the cuts that are nearly tight at the incumbent
            self._activate(self._best_of_each_piece(cuts.at(incumbent), self._needed[cuts.pieces], 3 * share))
        while True:
            vertex = self._lp.solve()
            if vertex is None:
                if self._loosen() or self.widen():
                    continue
                return None
            v, above = self._origin + vertex.x[:variables], vertex.x[variables:-1]
            excess = cuts.at(v) - above[cuts.pieces]
            violated = (excess > TOLERANCE / 2) & self._needed[cuts.pieces]
            violated[self._active] = False
            if not violated.any():
                break
            self._activate(self._best_of_each_piece(excess, violated, share))

        region, duals = self._program.region, vertex.row_duals
        reduced, cut_duals = vertex.column_duals[:variables], -duals[self._fixed_rows :]
        wall_below, wall_above = self._walls()
        optimum = MasterOptimum(
            np.clip(v, region.lower, region.upper),
            self._base + vertex.value,
            bool(((reduced > TOLERANCE) & wall_below | (reduced < -TOLERANCE) & wall_above).any()),
            np.maximum(-duals[: self._function_rows], 0.0),
            region.on_near_sides(duals[self._function_rows : self._fixed_rows], v),
            self._active,
            np.maximum(cut_duals, 0.0) / self._norms,
        )
        self._retire(excess[self._active] < -10 * TOLERANCE * self._norms)
        return optimum

    def _loosen(self) -> bool:
        """Allow the constraints the tolerance that a feasible point has, since only that may meet them.

        The multipliers are then checked against the true constraints, like any others.
        """
        if self._loosened or not self._functions.constraints:
            return False
        for row in range(self._functions.objectives, self._function_rows):
            self._lp.bound_row(row, -np.inf, TOLERANCE - self._offset[row])
        self._loosened = True
        return True

    def _reach(self) -> Floats:
        return self._radius * np.clip(np.abs(self._start), 1.0, _SHIFTED)

    def _walls(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Where the box, and not a bound, stops a variable from falling and from rising."""
        region, far = self._program.region, np.maximum(self._reach(), _FAR)
        return self._start - region.lower > far, region.upper - self._start > far

    def _box(self) -> tuple[Floats, Floats]:
        region, (below, above) = self._program.region, self._walls()
        return (
            np.where(below, self._start - self._reach(), region.lower),
            np.where(above, self._start + self._reach(), region.upper),
        )

    def _best_of_each_piece(self, score: Floats, among: NDArray[np.bool_], count: int) -> NDArray[np.intp]:
        candidates = np.flatnonzero(among)
        ranked = candidates[np.lexsort((-score[candidates], self._cuts.pieces[candidates]))]
        pieces = self._cuts.pieces[ranked]
        return ranked[np.arange(len(ranked)) - np.searchsorted(pieces, pieces) < count]

    def _activate(self, chosen: NDArray[np.intp]) -> None:
        rows = self._cuts.rows[chosen]
        above = np.zeros((len(chosen), len(self._program.terms) + 1))
        above[np.arange(len(chosen)), self._cuts.pieces[chosen]] = -1.0
        norms = np.maximum(1.0, np.abs(rows[:, :-1]).max(axis=1, initial=0.0) / 10)
        constants = rows @ np.append(self._origin, 1.0)
        sides = -constants / norms - self._inset
        self._lp.add_rows(np.hstack([rows[:, :-1], above]) / norms[:, None], -np.inf, sides)
        self._active = np.append(self._active, chosen)
        self._norms = np.append(self._norms, norms)
        self._idle = np.append(self._idle, np.zeros(len(chosen), dtype=int))

    def _retire(self, slack: NDArray[np.bool_]) -> None:
        self._idle = np.where(slack, self._idle + 1, 0)
        keep = self._idle < _IDLE_SOLVES
        if (~keep).sum() > 10 + len(keep) // 10:
            self._drop(~keep)

    def _drop(self, rows: NDArray[np.bool_]) -> None:
        self._lp.delete_rows(self._fixed_rows + np.flatnonzero(rows))
        self._active, self._norms, self._idle = self._active[~rows], self._norms[~rows], self._idle[~rows]
