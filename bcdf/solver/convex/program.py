"""The convex program that every step comes down to, and the bundle of what is known about it.

    minimise    max of f_i(v) over the objectives i
    subject to  f_i(v) <= 0 for the other i,  and v in a polyhedron

    f_i(v) = linear_i @ v + offset_i + sum_j weights_ij h_j(v),    weights >= 0

Each *summand* h_j is one term's expected excess E[g - z]+, or its mean, times a positive constant. It is
convex, and is known only through an oracle: a pass over the scenarios returns its value and a subgradient,
and so a cut. The variables v are scaled to a size of about 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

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
            matrix=np.pad(self.matrix, ((0, 0), (0, len(lower)))),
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


@dataclass(frozen=True)
class Incumbent:
    """The best feasible point that has been evaluated. Its value is the upper bound."""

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
