"""Minimise a convex program to a proved gap.

Any rule may choose the query points. Quasi-Newton goes first, because with many scenarios the functions are
nearly smooth. Stabilised cutting planes finish, and converge on small or lumpy samples too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bcdf.errors import NonConvexError, NumericalError
from bcdf.risk.aggregate import Floats
from bcdf.solver import quasi_newton
from bcdf.solver.lp import TOLERANCE
from bcdf.solver.master import Bound, Master, PricedCuts
from bcdf.solver.mixture import Incumbent, Mixture
from bcdf.solver.passes import Passes
from bcdf.solver.pool import Cuts
from bcdf.solver.program import Functions, Program

_DEPTH = 1e-3  # how far inside the constraints a point must be, to pull other points in cheaply
STEP0, SHRINK, LEAST, PAT = 0.15, 0.8, 0.02, 10
TRACE = False


@dataclass(frozen=True)
class Goal:
    gap: Callable[[float], float]  # the absolute gap that is allowed below a given value
    enough: float = -np.inf  # a value that ends the search with no proof
    hopeless: float = np.inf  # a lower bound that ends it
    near: bool = False  # the start is nearly optimal, so quasi-Newton has nothing to add
    report: Callable[[Incumbent, float], None] = lambda incumbent, bound: None


@dataclass(frozen=True)
class Solution:
    """If infeasible, `v` is the point of least violation that was found, and `value` that violation."""

    status: Literal["optimal", "infeasible", "unbounded"]
    v: Floats
    value: float
    bound: Bound | None = None
    proof: tuple[tuple[int, float, Cuts], ...] = ()  # the bound's cuts: (piece, multiplier, cut)

    @property
    def lower(self) -> float:
        return -np.inf if self.bound is None or self.bound.boxed else min(self.bound.value, self.value)


class _Samples:
    """The evaluated points of one program, and all its cuts."""

    def __init__(self, program: Program, passes: Passes) -> None:
        self.program, self._passes = program, passes
        self.cuts = PricedCuts(len(program.region.lower))
        self.origins: list[Floats] = []  # the aggregate behind each cut
        for piece, term in enumerate(program.terms):
            self.cuts.add(program.price(piece, passes.pool.cuts(term)), piece)
            self.origins.extend(passes.pool.cuts(term).table)
        self.points: list[Floats] = []
        self.pieces: list[Floats] = []
        self._slopes = np.zeros(0)

    def visit(self, v: Floats) -> tuple[Floats, Floats]:
        """The pieces at v, and their subgradients."""
        if self.points and np.array_equal(v, self.points[-1]):
            return self.pieces[-1], self._slopes
        program = self.program
        rows = np.zeros((len(program.terms), len(v) + 1))
        if program.terms:
            cuts = self._passes.cuts(program.query(v))
            for piece, term in enumerate(program.terms):
                rows[piece] = program.price(piece, cuts[term])[0]
                self.origins.append(cuts[term].table[0])
        pieces = np.maximum(rows @ np.append(v, 1.0), program.floor)
        if program.check_convexity:
            self._check(self.cuts.rows, self.cuts.pieces, v[np.newaxis], pieces[np.newaxis])
            if self.points:
                self._check(rows, np.arange(len(rows)), np.array(self.points), np.array(self.pieces))
        self.cuts.add(rows, np.arange(len(rows)))
        self.points.append(v)
        self.pieces.append(pieces)
        self._slopes = rows[:, :-1]
        return pieces, self._slopes

    def _check(self, rows: Floats, owners: np.ndarray, points: Floats, pieces: Floats) -> None:
        points = np.column_stack([points, np.ones(len(points))])
        excess = points @ rows.T - pieces[:, owners]
        wrong = excess > 1e-6 * (1 + np.abs(points) @ np.abs(rows.T) + np.abs(pieces[:, owners]))
        if wrong.any():
            point, cut = np.argwhere(wrong)[0]
            term = self._passes.terms[self.program.terms[owners[cut]]]
            where = np.array2string(self.program.query(points[point, :-1]).w, precision=6, threshold=12)
            raise NonConvexError(
                f"{term.name} is not convex in the decision: a cut made from its subgradients cuts off the "
                f"value found at {where}. Check the function's curvature and its subgradients."
            )


class _Search:
    """One minimisation over the samples of a program."""

    def __init__(self, samples: _Samples, functions: Functions, goal: Goal, start: Floats) -> None:
        self._samples, self._functions, self._goal, self._start = samples, functions, goal, start
        self._region = samples.program.region
        self._mixture = Mixture(functions.objectives, functions.constraints)
        self._master = Master(samples.program, functions, samples.cuts, start)
        self._mixed = 0
        self._lower = -np.inf

    @property
    def best(self) -> Incumbent | None:
        samples = self._samples
        for v, pieces in zip(samples.points[self._mixed :], samples.pieces[self._mixed :], strict=True):
            if self._region.holds(v):
                self._mixture.add(v, self._functions.at(v, pieces))
        self._mixed = len(samples.points)
        return self._mixture.best

    def _incumbent(self) -> Incumbent:
        best = self.best
        if best is None:
            raise NumericalError("No starting point meets the linear constraints to working accuracy.")
        self._goal.report(best, self._lower)
        return best

    def sample(self, v: Floats) -> quasi_newton.Sample:
        pieces, slopes = self._samples.visit(v)
        return self._functions.at(v, pieces), self._functions.linear + self._functions.weights @ slopes

    def glide(self) -> None:
        """Follow quasi-Newton until the upper bound stops falling."""
        stall = quasi_newton.Stall(PAT + len(self._start) // 20)

        def arrived() -> bool:
            value = self._incumbent().value
            if TRACE:
                print("  qn", len(self._samples.points), value)
            return value <= self._goal.enough or stall(value, self._goal.gap(value) / 2)

        quasi_newton.search(self.sample, self._functions.objectives, self._region, self._start, arrived)

    def _proved(self, bound: Bound) -> Solution:
        samples = self._samples
        if self._incumbent().value > bound.value + 1e-14:
            samples.visit(bound.v)  # on a small sample the master's vertex is often the exact optimum
        best = self._incumbent()
        proof = tuple(
            (int(samples.cuts.pieces[cut]), float(price), Cuts(samples.origins[cut][np.newaxis]))
            for cut, price in zip(bound.cuts, bound.cut_prices, strict=True)
        )
        return Solution("optimal", best.v, best.value, bound, proof)

    def close_gap(self) -> Solution:
        """Query part of the way from the incumbent to the master's optimum.

        The cut there either cuts that optimum off, or the query improves on the incumbent by the same part of
        the gap. The part grows after an improvement and shrinks otherwise.
        """
        goal, master, step = self._goal, self._master, STEP0
        last: tuple[Floats, float] | None = None
        for _ in range(5000 + 200 * len(self._start)):
            best = self._incumbent()
            if best.value <= goal.enough:
                return Solution("optimal", best.v, best.value)
            bound = master.solve()
            if bound is None:  # the incumbent is feasible only within the tolerance, so nothing else is
                return Solution("optimal", best.v, best.value)
            gap = best.value - bound.value
            if TRACE:
                print("  cp", len(self._samples.points), best.value, gap, step, len(master._active))
            if not bound.boxed:
                self._lower = bound.value
            stuck = last is not None and np.array_equal(bound.v, last[0]) and best.value >= last[1]
            noise = (100 if stuck and step == 1 else 2) * TOLERANCE * (1 + abs(best.value))
            closed = gap <= max(goal.gap(best.value), noise)
            if bound.boxed and (closed or master.near_wall(best.v)):
                if master.widen():
                    continue
                return Solution("unbounded", best.v, best.value)
            if closed or self._lower > goal.hopeless:
                return self._proved(bound)
            if stuck and step == 1:
                break
            step = 1.0 if stuck or not self._samples.program.terms else step
            last = (bound.v, best.value)
            self._samples.visit(
                np.clip(best.v + step * (bound.v - best.v), self._region.lower, self._region.upper)
            )
            if not stuck:
                gained = best.value - self._incumbent().value >= 0.3 * step * gap
                step = min(1.0, 2 * step) if gained else max(LEAST, min(0.5, SHRINK * step))
        raise NumericalError(
            f"The master problem could not close its gap, which stays at {gap:.1e} of the objective's usual "
            "size. Raise the tolerance, or rescale or bound the variables."
        )


def minimise(program: Program, passes: Passes, start: Floats, goal: Goal) -> Solution:
    """`start` must lie in the region, and need not meet the constraints."""
    samples, functions = _Samples(program, passes), program.functions
    start = np.clip(start, program.region.lower, program.region.upper)
    samples.visit(start)
    search = _Search(samples, functions, goal, start)
    if functions.constraints:
        inward = Goal(lambda value: abs(value) / 2, enough=-_DEPTH, hopeless=TOLERANCE)
        inside = _run(_Search(samples, functions.violation(), inward, start), inward, program)
        if inside.value > TOLERANCE:
            return Solution("infeasible", inside.v, inside.value, inside.bound)
    return _run(search, goal, program)


def _run(search: _Search, goal: Goal, program: Program) -> Solution:
    if not goal.near and program.terms and len(program.region.lower) > 2:
        search.glide()
    return search.close_gap()
