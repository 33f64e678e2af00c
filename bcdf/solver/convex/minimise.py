"""Minimise a convex program to a proved gap.

Any rule may choose the query points. A large problem that shows the edges of its tails takes the Newton
search. Otherwise quasi-Newton goes first. Either usually leaves the master nothing to ask. Stabilised cutting
planes are the fallback that always converges.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bcdf.errors import NumericalError
from bcdf.risk.aggregate import Floats
from bcdf.risk.domain import OutsideDomainError, step_back
from bcdf.solver.breakdown import handing_over
from bcdf.solver.convex.lp import TOLERANCE
from bcdf.solver.convex.master import Master
from bcdf.solver.convex.mixture import Incumbent, Mixture
from bcdf.solver.convex.program import ConvexProgram, Functions, Goal, least_gap
from bcdf.solver.convex.proof import Proof, prove
from bcdf.solver.convex.quadratic import Outline
from bcdf.solver.convex.quasi_newton import Search
from bcdf.solver.convex.samples import Samples
from bcdf.solver.cuts import Cuts
from bcdf.solver.newton.convex import ConvexSearch
from bcdf.solver.newton.pieces import suits_newton
from bcdf.solver.passes import Passes

_DEPTH = 1e-3  # how far inside the constraints a point must be, to pull other points in cheaply
_FIRST_STEP, _LEAST_STEP = 0.1, 0.02
_FALLBACK_QUERIES = 12  # before quasi-Newton gets another turn


@dataclass(frozen=True)
class Solution:
    """Where a search ended. Its status claims nothing: only `lower` has passed the check of its evidence.

    "optimal" means that the master sees nothing better, and "unbounded" that it does beyond its widest box.
    If "infeasible", `v` is the point of least violation that was found, `value` is that violation, and the
    bound is on the violation too.
    """

    status: Literal["optimal", "infeasible", "unbounded"]
    v: Floats
    value: float
    bound: Proof | None = None
    inside: Floats | None = None  # the first point that met the constraints

    @property
    def lower(self) -> float:
        return -np.inf if self.bound is None else min(self.bound.lower, self.value)

    @property
    def proof(self) -> tuple[tuple[int, float, Cuts], ...]:
        """The bound's cuts, each as (piece, multiplier, cut)."""
        return () if self.bound is None else self.bound.cuts


def minimise(program: ConvexProgram, passes: Passes, start: Floats, goal: Goal) -> Solution:
    """`start` must lie in the region, and need not meet the constraints."""
    samples, functions = Samples(program, passes), program.functions
    start = np.clip(start, program.region.lower, program.region.upper)
    newton = _by_newton(samples, passes, functions, goal, start)
    if isinstance(newton, Solution):
        return newton
    first = start = newton
    samples.visit(start)
    if functions.constraints:
        inward = Goal(lambda value: abs(value) / 2, enough=-_DEPTH, hopeless=TOLERANCE)
        inside = _by_newton(samples, passes, functions.violation(), inward, start)
        if not isinstance(inside, Solution):
            inside = _Minimisation(samples, functions.violation(), inward, inside).solve_or_stall()
        if inside.value > TOLERANCE:
            return Solution("infeasible", inside.v, inside.value, inside.bound)
        first = inside.v
    return replace(_Minimisation(samples, functions, goal, start).solve(), inside=first)


def _by_newton(
    samples: Samples, passes: Passes, functions: Functions, goal: Goal, start: Floats
) -> Solution | Floats:
    """The solution, if the Newton search finds it and the master proves it, or else a point to go on from."""
    variables = int((samples.program.region.lower < samples.program.region.upper).sum())
    if not variables or not suits_newton(passes, samples.program.terms, variables):
        return start

    def ask_master(best: Floats) -> Solution | None:
        return _Minimisation(samples, functions, goal, best).as_it_stands()

    search = ConvexSearch(samples, passes, functions, goal, ask_master)
    reached = search.run(start, variables)
    if search.solution is None and goal.rough and search.best is not None:
        return Solution("optimal", search.best.v, search.best.value)
    return search.solution or reached


def prove_from_cuts(program: ConvexProgram, passes: Passes, near: Floats) -> Proof | None:
    """The lower bound that the pool's cuts give as they are, with no pass. `near` is a good point."""
    samples = Samples(program, passes)
    master = Master(program, program.functions, samples.cuts, near)
    while (optimum := master.solve(near)) is not None:
        proof = prove(samples, program.functions, optimum, near)
        if not optimum.boxed or proof.lower >= optimum.value or not master.widen():
            return proof
    return None


class _Minimisation:
    def __init__(self, samples: Samples, functions: Functions, goal: Goal, start: Floats) -> None:
        self._samples, self._functions, self._goal, self._start = samples, functions, goal, start
        self.region = samples.program.region
        self._mixture = Mixture(functions.objectives, functions.constraints)
        self._master = Master(samples.program, functions, samples.cuts, start)
        self._mixed = 0
        self._lower = -np.inf

    def sample(self, v: Floats) -> tuple[Floats, Floats]:
        pieces, slopes = self._samples.visit(v)
        return self._functions.at(v, pieces), self._functions.linear + self._functions.weights @ slopes

    def outline(self, centre: Floats) -> Outline:
        cuts, pieces = self._samples.cuts, self._samples.visit(centre)[0]
        errors, depth = pieces[cuts.pieces] - cuts.at(centre), pieces - self._samples.program.floor
        return Outline(
            self.region, self._functions, cuts.rows[:, :-1], errors, cuts.pieces, depth, np.arange(cuts.count)
        )

    def solve(self) -> Solution:
        centre = self._start
        for _ in range(200 + 10 * len(centre)):
            if self._samples.program.terms and not self._interrupt():
                with handing_over("The quasi-Newton search"):
                    search = Search(self, self._functions.objectives, centre, self._goal.curvature)
                    search.run(self._goal.allowed, self._interrupt)
            solution = self._ask_master()
            if solution is not None:
                return solution
            centre = self._incumbent().v
        raise self._failure()

    def solve_or_stall(self) -> Solution:
        """After a breakdown, the best point with no bound. It may show the units in which to try again."""
        try:
            return self.solve()
        except NumericalError:
            if self._mixture.best is None:
                raise
            return Solution("optimal", self._mixture.best.v, self._mixture.best.value)

    def as_it_stands(self) -> Solution | None:
        """The solution, if the points and cuts so far prove it with no further pass."""
        best = self._incumbent()
        if best.value <= self._goal.enough:
            return Solution("optimal", best.v, best.value)
        optimum = self._master.solve(best.v)
        proof = optimum and prove(self._samples, self._functions, optimum, best.v)
        if proof and (
            best.value - proof.lower <= self._goal.allowed(best.value) or proof.lower > self._goal.hopeless
        ):
            return Solution("optimal", best.v, best.value, proof)
        return None

    def _ask_master(self) -> Solution | None:
        """Close the gap, or query a few times part of the way from the incumbent to the master's optimum.

        The cut there either cuts that optimum off, or the query improves on the incumbent by the same part of
        the gap. The part grows after an improvement and shrinks otherwise.
        """
        goal, master, step = self._goal, self._master, _FIRST_STEP
        last: tuple[Floats, float] | None = None
        for _ in range(_FALLBACK_QUERIES):
            best = self._incumbent()
            if best.value <= goal.enough:
                return Solution("optimal", best.v, best.value)
            optimum = master.solve(best.v)
            if optimum is None:
                raise NumericalError("The master problem has no feasible point, though one is known.")
            proof = prove(self._samples, self._functions, optimum, best.v)
            self._lower = max(self._lower, proof.lower)
            gap = best.value - optimum.value
            stuck = last is not None and np.array_equal(optimum.v, last[0]) and best.value >= last[1]
            # Once even a query at the master's optimum changes nothing, what is left is the LP's own noise.
            noise = 50 * least_gap(best.value) if stuck and step == 1 else 0.0
            allowed = max(self._goal.allowed(best.value), noise)
            if best.value - proof.lower <= allowed or proof.lower > goal.hopeless:
                return self._finish(proof)
            if optimum.boxed and (gap <= allowed or master.near_wall(best.v) or (stuck and step == 1)):
                if not master.widen():
                    return Solution("unbounded", best.v, best.value, proof)
                last = None
                continue
            if gap <= allowed or (not optimum.boxed and optimum.value > goal.hopeless + least_gap(0.0)):
                return self._finish(proof)  # the LP is satisfied and the check is not, which the caller sees
            if stuck and step == 1:
                if not master.tighten_cuts():
                    raise self._failure()
                continue
            step = 1.0 if stuck or not self._samples.program.terms else step
            last = (optimum.v, best.value)
            trial = np.clip(best.v + step * (optimum.v - best.v), self.region.lower, self.region.upper)
            step_back(self._samples.visit, best.v, trial)
            if not stuck:
                gained = best.value - self._incumbent().value >= 0.3 * step * gap
                step = min(1.0, 3 * step) if gained else max(_LEAST_STEP, min(0.5, 0.7 * step))
        return None

    def _incumbent(self) -> Incumbent:
        for v, pieces in self._samples.since(self._mixed):
            if self.region.holds(v):
                self._mixture.add(v, self._functions.at(v, pieces))
            self._mixed += 1
        if self._mixture.best is None:
            raise NumericalError("No starting point meets the linear constraints to working accuracy.")
        self._goal.report(self._mixture.best, self._lower)
        return self._mixture.best

    def _interrupt(self) -> bool:
        best = self._incumbent()
        return best.value <= self._goal.enough or self._master.near_wall(best.v)

    def _finish(self, proof: Proof) -> Solution:
        optimum = proof.optimum
        if self._incumbent().value > optimum.value + 1e-14 and not optimum.boxed:
            with suppress(OutsideDomainError):
                self._samples.visit(optimum.v)  # on a small sample this vertex is often the exact optimum
        best = self._incumbent()
        return Solution("optimal", best.v, best.value, proof)

    def _failure(self) -> NumericalError:
        gap = self._incumbent().value - self._lower
        return NumericalError(
            f"The master problem could not close its gap, which stays at {gap:.1e} of the objective's "
            "usual size. Raise the tolerance, or rescale or bound the variables."
        )
