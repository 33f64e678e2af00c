"""The convex program that every step comes down to, and the bundle of what is known about it.

    minimise    max of f_i(v) over the objectives i
    subject to  f_i(v) <= 0 for the other i,  and v in a polyhedron

    f_i(v) = linear_i @ v + offset_i + sum_j weights_ij h_j(v),    weights >= 0

Each *summand* h_j is one term's expected excess E[g - z]+, or its mean, times a positive constant. It is
convex, and is known only through an oracle: a pass over the scenarios returns its value and a subgradient,
and so a cut. The variables v are scaled to a size of about 1.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.cuts import Cuts
from bcdf.solver.lp import TOLERANCE
from bcdf.solver.passes import Passes

_ROW_ROUNDING = 1e-12  # the part of a row's terms that it may be missed by, besides the LP's tolerance


@dataclass(frozen=True)
class Region:
    """A polyhedron: `lower <= v <= upper` and `row_lower <= matrix @ v <= row_upper`."""

    lower: Floats
    upper: Floats
    matrix: Floats
    row_lower: Floats
    row_upper: Floats

    @classmethod
    def box(cls, lower: Floats, upper: Floats) -> "Region":
        return cls(lower, upper, np.zeros((0, len(lower))), np.zeros(0), np.zeros(0))

    def extended(self, lower: Floats, upper: Floats) -> "Region":
        """With more variables, which have bounds only."""
        return replace(
            self,
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            matrix=np.hstack([self.matrix, np.zeros((len(self.matrix), len(lower)))]),
        )

    def contains(self, v: Floats) -> bool:
        """Whether a point within the bounds meets the rows."""
        rows, slack = self.matrix @ v, TOLERANCE + _ROW_ROUNDING * np.abs(self.matrix) @ np.abs(v)
        return bool((rows >= self.row_lower - slack).all() and (rows <= self.row_upper + slack).all())

    def complementary(self, duals: Floats, v: Floats) -> Floats:
        """The rows' duals, less tiny ones of rows that are slack at v. Those would weaken a bound."""
        at = self.matrix @ v
        slack = np.where(duals > 0, at - self.row_lower, self.row_upper - at)
        return np.where((slack > 1) & (np.abs(duals) < TOLERANCE), 0.0, duals)


@dataclass(frozen=True)
class Functions:
    """The f_i. The first `objectives` of them are the objectives, and the others the constraints."""

    linear: Floats  # (functions, variables)
    offset: Floats
    weights: Floats  # (functions, summands)
    objectives: int = 1

    @property
    def constraints(self) -> int:
        return len(self.offset) - self.objectives

    def at(self, v: Floats, summands: Floats) -> Floats:
        return self.linear @ v + self.offset + self.weights @ summands

    def phase_one(self) -> "Functions":
        """The problem of making the largest constraint as small as possible."""
        rest = slice(self.objectives, None)
        return Functions(self.linear[rest], self.offset[rest], self.weights[rest], self.constraints)


@dataclass(frozen=True)
class ConvexProgram:
    region: Region
    functions: Functions
    terms: tuple[int, ...]  # the term behind each summand
    floor: Floats  # the least value of each summand: 0, or -inf for a mean
    query: Callable[[Floats], Query]  # the pass that evaluates a point
    linearise: Callable[[int, Cuts], Floats]  # a summand's aggregates as rows of (slope in v, constant)

    def tangents_at(self, v: Floats) -> Callable[[int, Cuts], tuple[Floats, Floats]]:
        """A function that gives the values at v, and the gradients, of some cuts of a summand."""

        def tangents(summand: int, cuts: Cuts) -> tuple[Floats, Floats]:
            rows = self.linearise(summand, cuts)
            return rows @ np.append(v, 1.0), rows[:, :-1]

        return tangents


@dataclass(frozen=True)
class Incumbent:
    """The best feasible point that is known. Its value is the upper bound, and its objective is no higher."""

    v: Floats
    value: float


@dataclass(frozen=True)
class Termination:
    """When a minimisation may end."""

    gap: Callable[[float], float]  # the absolute gap that is allowed below a given upper bound
    target: float = -np.inf  # a value that is low enough, and needs no lower bound
    cutoff: float = np.inf  # a lower bound that is high enough, whatever the gap
    rough: bool = False  # a Newton search may end where it predicts less than the gap, with no lower bound
    report: Callable[[Incumbent, float], None] = lambda incumbent, bound: None
    least_curvature: float = 0.0  # that is expected. It keeps the first steps short near the optimum

    def allowed_gap(self, value: float) -> float:
        return max(self.gap(value), least_gap(value))


def least_gap(value: float) -> float:
    """What the LP's tolerance leaves. A large value is mostly a constant, which costs only its last bits."""
    return 2 * TOLERANCE * (1 + min(abs(value), 10.0)) + 1e-14 * abs(value)


class Bundle:
    """The evaluated points of one program, and all its cuts: `h[owners[k]] >= rows[k] @ (v, 1)`.

    It starts with the cuts of the pool, which earlier steps found.
    """

    def __init__(self, program: ConvexProgram, passes: Passes) -> None:
        self.program, self.passes = program, passes
        self.points: list[tuple[Floats, Floats]] = []  # each with the values of its summands
        self.aggregates: list[Floats] = []  # the one behind each cut
        self._rows = np.empty((0, len(program.region.lower) + 1))
        self._owners = np.empty(0, dtype=np.intp)
        self._places: dict[bytes, tuple[int, int]] = {}  # of each point, and of its first cut
        for summand, term in enumerate(program.terms):
            self._add(summand, passes.pool.cuts(term))

    @property
    def rows(self) -> Floats:
        return self._rows[: len(self.aggregates)]

    @property
    def owners(self) -> NDArray[np.intp]:
        return self._owners[: len(self.aggregates)]

    def cuts_at(self, v: Floats) -> Floats:
        return self.rows @ np.append(v, 1.0)

    def evaluate(self, v: Floats) -> tuple[Floats, Floats]:
        """The summands at v, and their subgradients. A new point costs a pass."""
        program = self.program
        if v.tobytes() not in self._places:
            cuts, first = self.passes.cuts(program.query(v)) if program.terms else [], len(self.aggregates)
            for summand, term in enumerate(program.terms):
                self._add(summand, cuts[term])
            self._places[v.tobytes()] = len(self.points), first
            self.points.append((v, np.maximum(self.rows[first:] @ np.append(v, 1.0), program.floor)))
        place, first = self._places[v.tobytes()]
        return self.points[place][1], self.rows[first : first + len(program.terms), :-1]

    def cuts_of_pass(self, v: Floats) -> list[int]:
        """The number of each summand's cut at a point that has been evaluated."""
        first = self._places[v.tobytes()][1]
        return list(range(first, first + len(self.program.terms)))

    def add_cut(self, summand: int, cut: Cuts) -> None:
        """A cut that no single pass gave, such as that of a fractional tail."""
        self.passes.pool.add_one(self.program.terms[summand], cut)
        self._add(summand, cut)

    def _add(self, summand: int, cuts: Cuts) -> None:
        first, end = len(self.aggregates), len(self.aggregates) + len(cuts)
        if end > len(self._rows):
            self._rows = np.resize(self._rows, (2 * end, self._rows.shape[1]))
            self._owners = np.resize(self._owners, 2 * end)
        self._rows[first:end], self._owners[first:end] = self.program.linearise(summand, cuts), summand
        self.aggregates.extend(cuts.table)


class Restriction:
    """The one way to state a program: H(a, w, z) = E[g(a, w) - z]+ with only some of its arguments varying.

    An aggregate gives H >= sum_i a_i (slope_i @ w + intercept_i) - z mass. That is bilinear in a and w, so it
    is a cut in (w, z) when a is fixed, and in (a, z) when w is fixed. Summand j is H_j / level_j.
    """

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
