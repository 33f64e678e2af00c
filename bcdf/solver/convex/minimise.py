"""Minimise a convex program to a proved gap, by a stabilised cutting-plane method.

    upper bound   the value of the incumbent, the best feasible convex combination of the evaluated points
    lower bound   what the duals of Kelley's master problem prove, once they are checked

Neither bound depends on how the points were chosen, so three methods choose them in turn:

1. The Newton search, if the problem is large and its passes return working sets.
2. The bundle method, after a phase one that minimises the largest violation if no feasible point is known.
3. In-out separation (Ben-Ameur and Neto, 2007), which evaluates incumbent + step (master's optimum -
   incumbent). The cut there either cuts that optimum off, or the point gains the same part of the gap. This
   is slow but converges, and it alternates with the bundle method.

The first two usually leave cuts that close the gap at the first solve of the master.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bcdf.errors import NumericalError
from bcdf.risk.aggregate import Floats, OutsideDomainError, step_back
from bcdf.risk.working_set import WorkingSetRequest
from bcdf.solver.breakdown import handing_over
from bcdf.solver.convex.bundle import BundleMethod
from bcdf.solver.convex.certificate import Certificate, certify
from bcdf.solver.convex.cutting_plane import Master
from bcdf.solver.convex.incumbent import ConvexCombinations
from bcdf.solver.convex.least_distance import CuttingPlaneModel
from bcdf.solver.convex.program import Bundle, ConvexProgram, Functions, Incumbent, Termination, least_gap
from bcdf.solver.lp import TOLERANCE
from bcdf.solver.newton.expansion import Expansion, expand_summands, suits_newton
from bcdf.solver.newton.local_model import ModelSolution
from bcdf.solver.newton.search import NewtonSearch
from bcdf.solver.passes import Passes

_PHASE_ONE_SLACK = 1e-3  # a start this far inside the constraints keeps short steps from it feasible
_BASE_ROUNDS, _ROUNDS_PER_VARIABLE = 200, 10  # of the bundle method and in-out separation in turn

# In-out separation. A step is a fraction of the way from the incumbent to the master's optimum.
_SEPARATIONS_PER_ROUND = 12  # after which the bundle method has another turn
_FIRST_STEP, _LEAST_STEP = 0.1, 0.02  # short, since the master's optimum is usually far from the true one
_STEP_GROWTH, _STEP_SHRINKAGE = 3.0, 0.7  # after a step that gains enough, and after one that does not
_MOST_STEP_AFTER_FAILURE = 0.5
_SUFFICIENT_GAIN = 0.3  # the part of the gain that the master predicts, at which the step grows
_STALLED_GAP_FACTOR = 50  # times the least gap: what the LP's own noise can leave once no new cut is found

_RELAXATION_GAP_FRACTION = 0.9  # of the allowed gap. The master is asked once a relaxation is this close
_INFEASIBLE_RELAXATION = 1e-7  # a relaxation that must break a constraint by more has no feasible point
# A Newton search that goes this many units from its start may be chasing an unbounded objective. Its last
# point is the next method's start only within the second distance.
_DIVERGENCE_THRESHOLD, _FARTHEST_HANDOVER = 1e3, 33.0


@dataclass(frozen=True)
class Solution:
    """Where a minimisation ended. Its status claims nothing: only `lower` has passed a check.

    "optimal" means that the master sees nothing better, and "unbounded" that it does beyond its widest box.
    If "infeasible", `v` is the point of least violation that was found, `value` is that violation, and the
    certificate bounds the violation too.
    """

    status: Literal["optimal", "infeasible", "unbounded"]
    v: Floats
    value: float
    certificate: Certificate | None = None
    first_feasible: Floats | None = None

    @property
    def lower(self) -> float:
        return -np.inf if self.certificate is None else min(self.certificate.lower, self.value)


def minimise(program: ConvexProgram, passes: Passes, start: Floats, termination: Termination) -> Solution:
    """`start` must lie in the region, and need not meet the constraints."""
    bundle, functions = Bundle(program, passes), program.functions
    start = np.clip(start, program.region.lower, program.region.upper)
    main = _Minimisation(bundle, functions, termination, start)
    if solution := main.by_newton():
        return solution
    first_feasible = main.start
    bundle.evaluate(main.start)
    if functions.constraints:
        inside = Termination(lambda value: abs(value) / 2, target=-_PHASE_ONE_SLACK, cutoff=TOLERANCE)
        phase_one = _Minimisation(bundle, functions.phase_one(), inside, main.start)
        least_violation = phase_one.by_newton() or phase_one.by_cutting_planes()
        if least_violation.value > TOLERANCE:
            return replace(least_violation, status="infeasible")
        first_feasible = least_violation.v
    return replace(main.by_cutting_planes(), first_feasible=first_feasible)


def certify_from_pool(program: ConvexProgram, passes: Passes, near: Floats) -> Certificate | None:
    """The lower bound that the pool's cuts give as they are, with no pass. `near` is a good point."""
    bundle = Bundle(program, passes)
    master = Master(bundle, program.functions, near)
    while (optimum := master.solve(near)) is not None:
        certificate = certify(bundle, program.functions, optimum, near)
        if not optimum.boxed or certificate.lower >= optimum.value or not master.widen_box():
            return certificate
    return None


class _Minimisation:
    """One set of functions on a bundle. It keeps the two bounds, and is the oracle of each method."""

    def __init__(self, bundle: Bundle, functions: Functions, termination: Termination, start: Floats) -> None:
        self._bundle, self._functions, self._termination, self.start = bundle, functions, termination, start
        self.region, self.allowed_gap = bundle.program.region, termination.allowed_gap
        self._combinations, self._points_seen = ConvexCombinations(functions), 0
        self._best: Incumbent | None = None
        self._lower = -np.inf  # checked
        self._relaxed_lower = -np.inf  # unchecked: the value of the Newton search's last relaxation
        self._relaxation_cuts: list[int] = []  # one for each summand, which together have that value
        self._newton_solution: Solution | None = None
        self._bounds_may_have_moved = self._newton_is_futile = False

    def by_newton(self) -> Solution | None:
        """The solution, if the search finds it and the master proves it. Otherwise it may move `start`."""
        passes, variables = self._bundle.passes, int((self.region.lower < self.region.upper).sum())
        if not variables or not suits_newton(passes, self._bundle.program.terms, variables):
            return None
        reached = self.start
        with handing_over("The Newton search"):
            scenarios, rough = passes.scenario_count, self._termination.rough
            search = NewtonSearch(self, self.start, variables, scenarios, self._take_relaxation, rough)
            search.run(self._ends_newton_search)
            self._ends_newton_search()
            reached = search.here.centre
            if self._newton_solution is None and not search.converged:
                passes.stalled_on_ties |= not search.here.complete.all()
        if self._newton_solution is None and self._best is not None:
            if self._termination.rough:
                return Solution("optimal", self._best.v, self._best.value)
            reached = self._best.v
        if np.abs(reached - self.start).max() < _FARTHEST_HANDOVER and self.region.contains(reached):
            self.start = reached
        return self._newton_solution

    def by_cutting_planes(self) -> Solution:
        """The bundle must hold a feasible point."""
        master, centre = Master(self._bundle, self._functions, self.start), self.start

        def should_end() -> bool:
            best = self._incumbent()
            return best.value <= self._termination.target or master.is_near_box(best.v)

        for _ in range(_BASE_ROUNDS + _ROUNDS_PER_VARIABLE * len(centre)):
            if self._bundle.program.terms and not should_end():
                with handing_over("The bundle method"):
                    curvature = self._termination.least_curvature
                    BundleMethod(self, self._functions.objectives, centre, curvature).run(should_end)
            if solution := self._separate_in_out(master):
                return solution
            centre = self._incumbent().v
        raise self._failure()

    # The bundle method's oracle.

    def evaluate(self, v: Floats) -> tuple[Floats, Floats]:
        summands, slopes = self._bundle.evaluate(v)
        return self._functions.at(v, summands), self._functions.linear + self._functions.weights @ slopes

    def cutting_plane_model(self, centre: Floats) -> CuttingPlaneModel:
        bundle, summands = self._bundle, self._bundle.evaluate(centre)[0]
        errors, heights = summands[bundle.owners] - bundle.cuts_at(centre), summands - bundle.program.floor
        slopes, labels = bundle.rows[:, :-1], np.arange(len(errors))
        return CuttingPlaneModel(self.region, self._functions, slopes, errors, bundle.owners, heights, labels)

    # The Newton search's oracle.

    def expand(self, v: Floats, request: WorkingSetRequest | int) -> Expansion:
        bundle, program = self._bundle, self._bundle.program
        tangents = program.tangents_at(v)
        summands = expand_summands(bundle.passes, program.query(v), program.terms, tangents, request)
        bundle.evaluate(v)  # which finds the pass that was just made
        for number, summand in enumerate(summands):  # the shares of a smoothing are a fractional tail
            if (smoothing := summand.working_set.smoothing) and not summand.is_complete:
                bundle.add_cut(number, summand.cut.changed_by(smoothing.smooth))
        self._update_incumbent()
        self._bounds_may_have_moved = True
        self._newton_is_futile |= bool(np.abs(v - self.start).max() > _DIVERGENCE_THRESHOLD)
        return Expansion(v, self.region, self._functions, summands)

    def _take_relaxation(self, here: Expansion, solution: ModelSolution) -> bool:
        """Its duals give each summand one more cut. Returns whether that ends the search."""
        self._relaxation_cuts = self._bundle.cuts_of_pass(here.centre)
        for summand, cut in here.fractional_cuts(solution.shares):
            self._relaxation_cuts[summand] = len(self._bundle.aggregates)
            self._bundle.add_cut(summand, cut)
        v = here.moved(here.whole_move(solution.move))
        is_whole = all(np.isinf(one.radius) and one.hessian_root is None for one in here.summands)
        if is_whole and np.abs(v - self.start).max() < _FARTHEST_HANDOVER:
            # The LP is the whole problem, so a pass at its optimum should need no working set.
            self._bundle.evaluate(v)
            self._update_incumbent()
        self._relaxed_lower, self._bounds_may_have_moved = solution.value, True
        self._newton_is_futile |= solution.violation > _INFEASIBLE_RELAXATION
        return self._ends_newton_search()

    def _ends_newton_search(self) -> bool:
        """The master is solved only when a relaxation suggests that it will close the gap."""
        best, termination = self._best, self._termination
        if self._newton_solution is None and self._bounds_may_have_moved and best is not None:
            self._bounds_may_have_moved = False
            gap = best.value - self._relaxed_lower
            is_close = gap <= _RELAXATION_GAP_FRACTION * self.allowed_gap(best.value)
            if best.value <= termination.target:
                self._newton_solution = Solution("optimal", best.v, best.value)
            elif is_close or self._relaxed_lower > termination.cutoff:
                # Near the optimum the other cuts are nearly parallel, and HiGHS may fail on hundreds of them.
                self._newton_solution = self._proved(best, self._relaxation_cuts) or self._proved(best, None)
        return self._newton_solution is not None or self._newton_is_futile

    def _proved(self, best: Incumbent, cuts: list[int] | None) -> Solution | None:
        """The solution, if the master closes the gap with these cuts, or with all."""
        optimum = Master(self._bundle, self._functions, best.v).solve(best.v, cuts)
        certificate = optimum and certify(self._bundle, self._functions, optimum, best.v)
        if certificate and self._closes_gap(certificate, self.allowed_gap(best.value)):
            return Solution("optimal", best.v, best.value, certificate)
        return None

    # In-out separation, and the bounds.

    def _separate_in_out(self, master: Master) -> Solution | None:
        """Close the gap, or make a few passes and return None."""
        termination, step = self._termination, _FIRST_STEP
        last: tuple[Floats, float] | None = None  # the master's optimum and the upper bound
        for _ in range(_SEPARATIONS_PER_ROUND):
            best = self._incumbent()
            if best.value <= termination.target:
                return Solution("optimal", best.v, best.value)
            optimum = master.solve(best.v)
            if optimum is None:
                raise NumericalError("The master problem has no feasible point, though one is known.")
            certificate = certify(self._bundle, self._functions, optimum, best.v)
            self._lower = max(self._lower, certificate.lower)
            unchanged = last is not None and np.array_equal(optimum.v, last[0]) and best.value >= last[1]
            stalled = unchanged and step == 1  # even a pass at the master's optimum changed nothing
            gap, allowed = best.value - optimum.value, self.allowed_gap(best.value)
            if stalled:
                allowed = max(allowed, _STALLED_GAP_FACTOR * least_gap(best.value))
            if self._closes_gap(certificate, allowed):
                return self._finish(certificate)
            if optimum.boxed and (gap <= allowed or master.is_near_box(best.v) or stalled):
                if not master.widen_box():
                    return Solution("unbounded", best.v, best.value, certificate)
                last = None
                continue
            if gap <= allowed or (not optimum.boxed and optimum.value > termination.cutoff + least_gap(0.0)):
                return self._finish(certificate)  # the caller sees that the check is not satisfied
            if stalled:
                if not master.tighten_cuts():
                    raise self._failure()
                continue
            if unchanged or not self._bundle.program.terms:
                step = 1.0
            last = (optimum.v, best.value)
            trial = np.clip(best.v + step * (optimum.v - best.v), self.region.lower, self.region.upper)
            step_back(self._bundle.evaluate, best.v, trial)
            if unchanged:
                continue
            if best.value - self._incumbent().value >= _SUFFICIENT_GAIN * step * gap:
                step = min(1.0, _STEP_GROWTH * step)
            else:
                step = max(_LEAST_STEP, min(_MOST_STEP_AFTER_FAILURE, _STEP_SHRINKAGE * step))
        return None

    def _closes_gap(self, certificate: Certificate, allowed: float) -> bool:
        gap = self._incumbent().value - certificate.lower
        return gap <= allowed or certificate.lower > self._termination.cutoff

    def _update_incumbent(self) -> None:
        for v, summands in self._bundle.points[self._points_seen :]:
            if self.region.contains(v):
                self._combinations.add(v, self._functions.at(v, summands))
        self._best, self._points_seen = self._combinations.best, len(self._bundle.points)
        if self._best is not None:
            self._termination.report(self._best, self._lower)

    def _incumbent(self) -> Incumbent:
        self._update_incumbent()
        if self._best is None:
            raise NumericalError("No starting point meets the linear constraints to working accuracy.")
        return self._best

    def _finish(self, certificate: Certificate) -> Solution:
        optimum = certificate.optimum
        if self._incumbent().value > optimum.value + 1e-14 and not optimum.boxed:
            with suppress(OutsideDomainError):
                self._bundle.evaluate(optimum.v)  # on a small sample this vertex is often the exact optimum
        best = self._incumbent()
        return Solution("optimal", best.v, best.value, certificate)

    def _failure(self) -> NumericalError:
        gap = self._incumbent().value - self._lower
        return NumericalError(
            f"The search could not close its gap, which stays at {gap:.1e} of the objective's usual size. "
            "Raise the tolerance, or rescale or bound the variables."
        )
