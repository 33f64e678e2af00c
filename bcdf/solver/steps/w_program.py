"""The convex program in the decision and the z, with every a held fixed: (37) with respect to w.

Each limit on a buffered probability is the superquantile constraint (35) or (36), as z + H / limit <= 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.convex.program import ConvexProgram, Functions, Region
from bcdf.solver.cuts import Cuts
from bcdf.solver.scaling.rules import stated_region
from bcdf.solver.scaling.scaled_problem import ScaledProblem


class WProgram:
    """Its variables are the scaled decision, then a z for each term with a tail. Its pieces are H / level.

    With `levels`, the objective is the largest superquantile of those terms' g, and not the problem's own.
    """

    def __init__(
        self,
        scaled: ScaledProblem,
        point: Query,
        limited: Sequence[int],
        levels: Mapping[int, float] | None = None,
    ) -> None:
        self._scaled, self._point = scaled, point
        self._levels = {j: scaled.level(j) for j in scaled.used} | dict(levels or {})
        paid = [j for j in scaled.used if scaled.terms[j].limit is None]
        self.terms = sorted({*(levels or paid), *limited})
        tailed = [j for j in self.terms if scaled.terms[j].measure != "mean"]
        self.limited, self._has_costs = tuple(limited), not levels
        self._count = len(point.w)
        self._columns = {j: self._count + place for place, j in enumerate(tailed)}
        self._width = self._count + len(tailed)

        objectives = [self._risk(j) for j in levels] if levels else [self._objective(paid)]
        rows = np.array(objectives + [self._constraint(j) for j in limited])
        highest = np.array(
            [scaled.highest_z if scaled.terms[j].measure == "buffered" else np.inf for j in tailed]
        )
        self.program = ConvexProgram(
            scaled.region.extended(np.full(len(tailed), -np.inf), highest),
            Functions(rows[:, : self._width], rows[:, -1], rows[:, self._width : -1], len(objectives)),
            tuple(self.terms),
            np.array([0.0 if j in self._columns else -np.inf for j in self.terms]),
            lambda v: scaled.only(self.point(v), self.terms),
            self._price,
        )
        self.start = np.append(point.w / scaled.scales.variables, np.minimum(point.z[tailed], highest))

    def point(self, v: Floats) -> Query:
        z = self._point.z.copy()
        z[list(self._columns)] = v[self._count :]
        return Query(self._scaled.decision(v), self._point.a, z)

    def stated(self, clear: bool) -> tuple[Region, Functions]:
        """The program with w in the user's units. Unless `clear`, no z and no limit keeps its clearance."""
        scaled, region, functions = self._scaled, self.program.region, self.program.functions
        linear, offset = functions.linear.copy(), functions.offset.copy()
        if self._has_costs:
            linear[0, : self._count] = scaled.problem.cost / scaled.objective_unit
        highest = region.upper[self._count :]
        if not clear:
            highest = np.where(np.isinf(highest), np.inf, 0.0)
            offset[functions.objectives :][[j in scaled.buffered for j in self.limited]] = 0.0
        stated = stated_region(scaled.problem.constraints).extended(region.lower[self._count :], highest)
        return stated, replace(functions, linear=linear, offset=offset)

    def stated_cuts(self, piece: int, cuts: Cuts) -> Floats:
        """A piece's cuts as rows over (w in the user's units, the z, 1)."""
        scaled, term = self._scaled, self.terms[piece]
        a = self._point.a[scaled.part(term)] / self._levels[term]
        rows = np.zeros((len(cuts), self._width + 1))
        rows[:, : self._count] = cuts.slope_along(a)
        rows[:, -1] = cuts.intercept @ a
        if term in self._columns:
            rows[:, self._columns[term]] = -cuts.tail_mass(scaled.terms[term]) / self._levels[term]
        return rows

    def _risk(self, term: int) -> Floats:
        """z + H / level, as a row over (variables, pieces, 1)."""
        row = np.zeros(self._width + len(self.terms) + 1)
        row[self._width + self.terms.index(term)] = 1.0
        if term in self._columns:
            row[self._columns[term]] = 1.0
        return row

    def _objective(self, paid: Sequence[int]) -> Floats:
        scaled = self._scaled
        row = np.zeros(self._width + len(self.terms) + 1)
        row[: self._count], row[-1] = scaled.problem.cost * scaled.scales.variables, scaled.problem.constant
        for j in paid:
            row += scaled.terms[j].weight * scaled.units(j)[0] * self._risk(j)
        return row / scaled.objective_unit

    def _constraint(self, term: int) -> Floats:
        row, found = self._risk(term), self._scaled.terms[term]
        assert found.limit is not None
        row[-1] = (
            self._scaled.margin if found.measure == "buffered" else -found.limit / self._scaled.units(term)[0]
        )
        return row

    def _price(self, piece: int, cuts: Cuts) -> Floats:
        rows = self.stated_cuts(piece, cuts)
        rows[:, : self._count] *= self._scaled.scales.variables
        return rows
