"""The one way to state a convex program: H(a, w, z) = E[g(a, w) - z]+ restricted to a block of its arguments.

An aggregate gives, for every a >= 0, w and z,

    H(a, w, z) >= sum_i a_i (slope_i @ w + intercept_i) - z mass

That is bilinear in a and w, so it is a cut in (w, z) when a is fixed, and in (a, z) when w is fixed. A step
says which arguments vary, and gets the program's variables, its passes and its cuts. Summand j is H_j /
level_j.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.convex.program import ConvexProgram, Functions, Region
from bcdf.solver.cuts import Cuts
from bcdf.solver.passes import Passes


class Restriction:
    def __init__(self, passes: Passes, point: Query, levels: Mapping[int, float]) -> None:
        """`levels` names the terms. Whatever is not made to vary keeps its value in `point`."""
        self._passes, self._point, self._levels, self.terms = passes, point, levels, tuple(levels)
        self.start, self.region = np.zeros(0), Region.box(np.zeros(0), np.zeros(0))
        self.a_columns: dict[int, slice] = {}
        self.z_columns: dict[int, int] = {}
        self._a_maps: dict[int, tuple[Floats, Floats]] = {}
        self._scale: Floats | None = None
        self._decision: Callable[[Floats], Floats] = lambda v: point.w

    def vary_w(self, region: Region, scale: Floats, decision: Callable[[Floats], Floats]) -> None:
        """The first variables are w / scale. `decision` turns a whole point back into w."""
        self.start, self.region, self._scale, self._decision = self._point.w / scale, region, scale, decision

    def vary_a(
        self,
        term: int,
        basis: Floats,
        start: Floats,
        lower: ArrayLike,
        upper: ArrayLike,
        fixed: ArrayLike = 0,
    ) -> None:
        """The term's a becomes `fixed + basis @ (some new variables)`.

        If w varies too, each of its variables must belong to one component, and then stands for that
        variable times the component's new one. The cut is linear in those products.
        """
        self._a_maps[term] = np.full(len(basis), fixed, dtype=float), basis
        self.a_columns[term] = self._extend(start, lower, upper)

    def vary_z(self, term: int, upper: float) -> None:
        self.z_columns[term] = self._extend(np.minimum(self._point.z[[term]], upper), -np.inf, upper).start

    def point(self, v: Floats) -> Query:
        a, z = self._point.a.copy(), self._point.z.copy()
        for term, (fixed, basis) in self._a_maps.items():
            a[self._passes.slices[term]] = fixed + basis @ v[self.a_columns[term]]
        z[list(self.z_columns)] = v[list(self.z_columns.values())]
        return Query(self._decision(v), a, z)

    def risk_row(self, term: int) -> Floats:
        """H / level, plus z if that varies, as a row over (variables, summands, 1).

        Its least value over z is the superquantile at that level (Rockafellar and Uryasev, 2000).
        """
        row = np.zeros(len(self.start) + len(self.terms) + 1)
        row[len(self.start) + self.terms.index(term)] = 1.0
        if term in self.z_columns:
            row[self.z_columns[term]] = 1.0
        return row

    def program(self, rows: Floats | None = None, objectives: int = 1) -> ConvexProgram:
        """`rows` are its functions, laid out as `risk_row`. By default it minimises the sum of all those."""
        if rows is None:
            rows = np.sum([self.risk_row(term) for term in self.terms], axis=0, keepdims=True)
        width = len(self.start)
        return ConvexProgram(
            self.region,
            Functions(rows[:, :width], rows[:, -1], rows[:, width:-1], objectives),
            self.terms,
            np.array([-np.inf if self._passes.terms[j].measure == "mean" else 0.0 for j in self.terms]),
            lambda v: only(self.point(v), self.terms),
            self.linearise,
        )

    def linearise(self, summand: int, cuts: Cuts, in_user_units: bool = False) -> Floats:
        """A summand's cuts as rows over (variables, 1)."""
        term, rows = self.terms[summand], np.zeros((len(cuts), len(self.start) + 1))
        a = constant_a = self._point.a[self._passes.slices[term]]
        moments = cuts.moments(self._point.w) if self._scale is None else cuts.intercept
        if term in self._a_maps:
            constant_a, basis = self._a_maps[term]
            a, rows[:, self.a_columns[term]] = basis.sum(axis=1), moments @ basis
        if self._scale is not None:
            rows[:, : len(self._scale)] = cuts.slope_along(a) * (1.0 if in_user_units else self._scale)
        rows[:, -1] = moments @ constant_a
        mass = cuts.tail_mass(self._passes.terms[term])
        if term in self.z_columns:
            rows[:, self.z_columns[term]] = -mass
        elif self._passes.terms[term].measure != "mean":
            rows[:, -1] -= self._point.z[term] * mass
        rows /= self._levels[term]
        return rows

    def _extend(self, start: Floats, lower: ArrayLike, upper: ArrayLike) -> slice:
        columns = slice(len(self.start), len(self.start) + len(start))
        self.start = np.append(self.start, start)
        self.region = self.region.extended(np.full(len(start), lower), np.full(len(start), upper))
        return columns


def only(point: Query, terms: Sequence[int]) -> Query:
    """The query that skips all other terms."""
    z = np.full(len(point.z), np.inf)
    z[list(terms)] = point.z[list(terms)]
    return replace(point, z=z)
