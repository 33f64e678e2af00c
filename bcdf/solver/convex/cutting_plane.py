"""The master problem of Kelley's cutting-plane method (Kelley, 1960), with a cut set for each summand.

Each summand h_j is replaced by an epigraph variable t_j that lies above its cuts:

    minimise    u
    subject to  linear_i @ v + offset_i + weights_i @ t <= u    for each objective i
                linear_i @ v + offset_i + weights_i @ t <= 0    for each constraint i
                t_j >= slope_k @ v + constant_k                 for each cut k of summand j
                t >= floor,  and v in the region

Cuts underestimate, so this LP is a relaxation of the program, and its duals are the evidence for a lower
bound. HiGHS solves it by row generation: a cut enters only when an optimum violates it. Where v has no
bounds, or only far ones, an artificial box around the start keeps the LP bounded, and is widened on request.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bcdf.risk.aggregate import Floats
from bcdf.solver.convex.program import Bundle, Functions
from bcdf.solver.lp import TOLERANCE, LinearProgram, without_far_bounds

_FIRST_BOX_RADIUS, _LARGEST_BOX_RADIUS = 10.0, 1e5  # in units of each variable's start, or of 1
_BOX_GROWTH = 10.0  # so that four widenings reach the largest radius
_FAR_BOUND = 1e4  # a bound this far from the start is treated as absent, since it would cost the LP digits
_SHIFT_THRESHOLD = 100.0  # a variable that starts this far from 0 is measured from its start, to keep digits
_LARGEST_COEFFICIENT = 10.0  # a steeper cut is divided down to this, because HiGHS does no scaling here


@dataclass(frozen=True)
class MasterOptimum:
    """While `boxed`, the value bounds only the points within the artificial box."""

    v: Floats
    value: float
    boxed: bool
    function_duals: Floats  # not negative
    row_duals: Floats  # the change in value for a unit rise of the right-hand side that holds
    cuts: NDArray[np.intp]  # those that are in the LP
    cut_duals: Floats  # not negative


class Master:
    """Its columns are v less an origin, then t, then u less a base. Its rows are as written above."""

    def __init__(self, bundle: Bundle, functions: Functions, start: Floats) -> None:
        self._bundle, self._functions, self._start = bundle, functions, start
        self._region, self._summands = bundle.program.region, len(bundle.program.terms)
        self._radius, self._relaxed, self._cut_margin = _FIRST_BOX_RADIUS, False, 0.0
        self._origin = np.where(np.abs(start) > _SHIFT_THRESHOLD, start, 0.0)
        self._needed = functions.weights.sum(axis=0) > 0
        lower, upper = self._box()
        self._lp = LinearProgram(
            np.append(np.zeros(len(start) + self._summands), 1.0),
            np.concatenate([lower - self._origin, bundle.program.floor, [-np.inf]]),
            np.concatenate([upper - self._origin, np.full(self._summands + 1, np.inf)]),
        )
        is_objective = np.arange(len(functions.offset)) < functions.objectives
        offset = functions.offset + functions.linear @ self._origin
        self._base = float(offset[is_objective].max())
        self._offset = offset - self._base * is_objective
        rows = np.column_stack([functions.linear, functions.weights, -1.0 * is_objective])
        self._lp.add_rows(rows, -np.inf, -self._offset)
        # The start meets the rows within the tolerance. Here it meets them exactly, so they cannot conflict.
        region = self._region
        at, shift = region.matrix @ start, region.matrix @ self._origin
        least, most = np.minimum(region.row_lower, at) - shift, np.maximum(region.row_upper, at) - shift
        self._lp.add_rows(region.matrix, *without_far_bounds(least, most))
        self._function_rows = len(functions.offset)
        self._fixed_rows = self._function_rows + len(region.matrix)
        self._cuts, self._norms = np.zeros(0, dtype=np.intp), np.zeros(0)  # of the cuts in the LP

    def solve(self, incumbent: Floats, only: Sequence[int] | None = None) -> MasterOptimum | None:
        """The optimum over all cuts or over `only` some, or None if they leave no feasible point."""
        bundle, variables = self._bundle, len(self._start)
        # A vertex has about one cut for each variable, so half as many enter in each round.
        batch, needed = 2 + variables // (2 * max(self._summands, 1)), self._needed[bundle.owners]
        if only is not None:
            needed &= np.isin(np.arange(len(needed)), only)
        if not len(self._cuts):  # the cuts that are nearly tight at the incumbent usually make the bound
            self._add_cuts(self._highest_of_each_summand(bundle.cuts_at(incumbent), needed, 3 * batch))
        while True:
            vertex = self._lp.solve()
            if vertex is None:
                if self._relax_constraints() or self.widen_box():
                    continue
                return None
            v, epigraph = self._origin + vertex.x[:variables], vertex.x[variables:-1]
            violation = bundle.cuts_at(v) - epigraph[bundle.owners]
            violated = (violation > TOLERANCE / 2) & needed
            violated[self._cuts] = False
            if not violated.any():
                break
            self._add_cuts(self._highest_of_each_summand(violation, violated, batch))

        region, duals, reduced_costs = self._region, vertex.row_duals, vertex.column_duals[:variables]
        below, above = self._artificial_bounds()
        return MasterOptimum(
            np.clip(v, region.lower, region.upper),
            self._base + vertex.value,
            bool(((reduced_costs > TOLERANCE) & below | (reduced_costs < -TOLERANCE) & above).any()),
            np.maximum(-duals[: self._function_rows], 0.0),
            region.complementary(duals[self._function_rows : self._fixed_rows], v),
            self._cuts,
            np.maximum(-duals[self._fixed_rows :], 0.0) / self._norms,
        )

    def widen_box(self) -> bool:
        """Returns False if there is no box, or it is already as wide as it gets."""
        if self._radius >= _LARGEST_BOX_RADIUS or not np.any(self._artificial_bounds()):
            return False
        self._radius *= _BOX_GROWTH
        lower, upper = self._box()
        self._lp.bound_columns(lower - self._origin, upper - self._origin)
        return True

    def is_near_box(self, v: Floats) -> bool:
        """Whether v is more than half of the way to an artificial bound."""
        (below, above), moved = self._artificial_bounds(), (v - self._start) / self._half_widths()
        return bool(((moved > 0.5) & above | (moved < -0.5) & below).any())

    def tighten_cuts(self) -> bool:
        """Raise each cut by the LP's tolerance. Returns False if that has been done.

        A steep cut is divided by its norm, so an optimum that meets it within the tolerance can miss it by
        far more. Many equal scenarios in a thin tail give such cuts. The check uses the cuts as they are, so
        its bound stays true.
        """
        if self._cut_margin:
            return False
        self._lp.delete_rows(self._fixed_rows + np.arange(len(self._cuts)))
        self._cut_margin, self._cuts, self._norms = TOLERANCE, self._cuts[:0], self._norms[:0]
        return True

    def _relax_constraints(self) -> bool:
        """Allow the constraints the tolerance that a feasible point has, since only that may meet them.

        The duals are then checked against the true constraints, like any others.
        """
        if self._relaxed or not self._functions.constraints:
            return False
        for row in range(self._functions.objectives, self._function_rows):
            self._lp.bound_row(row, -np.inf, TOLERANCE - self._offset[row])
        self._relaxed = True
        return True

    def _half_widths(self) -> Floats:
        return self._radius * np.clip(np.abs(self._start), 1.0, _SHIFT_THRESHOLD)

    def _artificial_bounds(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Where the box, and not a true bound, stops a variable from falling and from rising."""
        far = np.maximum(self._half_widths(), _FAR_BOUND)
        return self._start - self._region.lower > far, self._region.upper - self._start > far

    def _box(self) -> tuple[Floats, Floats]:
        below, above = self._artificial_bounds()
        return (
            np.where(below, self._start - self._half_widths(), self._region.lower),
            np.where(above, self._start + self._half_widths(), self._region.upper),
        )

    def _highest_of_each_summand(
        self, score: Floats, among: NDArray[np.bool_], count: int
    ) -> NDArray[np.intp]:
        candidates = np.flatnonzero(among)
        ranked = candidates[np.lexsort((-score[candidates], self._bundle.owners[candidates]))]
        owners = self._bundle.owners[ranked]
        rank_within_summand = np.arange(len(ranked)) - np.searchsorted(owners, owners)
        return ranked[rank_within_summand < count]

    def _add_cuts(self, chosen: NDArray[np.intp]) -> None:
        rows = self._bundle.rows[chosen]
        epigraph = np.zeros((len(chosen), self._summands + 1))
        epigraph[np.arange(len(chosen)), self._bundle.owners[chosen]] = -1.0
        norms = np.maximum(1.0, np.abs(rows[:, :-1]).max(axis=1, initial=0.0) / _LARGEST_COEFFICIENT)
        right_hand_sides = -(rows @ np.append(self._origin, 1.0)) / norms - self._cut_margin
        self._lp.add_rows(np.hstack([rows[:, :-1], epigraph]) / norms[:, None], -np.inf, right_hand_sides)
        self._cuts, self._norms = np.append(self._cuts, chosen), np.append(self._norms, norms)
