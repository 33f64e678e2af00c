"""A trial of a pattern: the w-step's convex program within its bounds, ended as soon as it cannot win.

Against the best pattern so far, a trial minimises

    the objective                     if that pattern keeps the limits
    z + H / p, which is negative      if the objective is a buffered probability, and that pattern's is p
    only for a lower probability
    the largest violation of a limit  if neither pattern keeps the limits

Its duals weigh the cuts of each term into one. That one cut gives the same bound on this pattern as they all
do, and holds for every other pattern, so it is what the master problem keeps (Duran and Grossmann, 1986).
A trial claims nothing. A pattern that wins gets a whole descent.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bcdf.errors import NumericalError
from bcdf.risk.aggregate import Floats, OutsideDomainError, Query
from bcdf.solver.convex.certificate import Certificate
from bcdf.solver.convex.minimise import Solution, certify_from_pool, minimise
from bcdf.solver.convex.program import ConvexProgram, Termination
from bcdf.solver.cuts import CutPool, Cuts
from bcdf.solver.integer.patterns import Mask, restricted
from bcdf.solver.problem import Discrete
from bcdf.solver.scaling.constraints import conflict, nearest
from bcdf.solver.scaling.scaled_problem import ScaledProblem
from bcdf.solver.state import Candidate, IntegerSearch, Multipliers, Trial
from bcdf.solver.steps.buffered import least_risks
from bcdf.solver.steps.w_program import WProgram
from bcdf.solver.steps.w_step import LARGE_GAIN, w_step

_TOLERANCE = 1e-5  # of a trial, unless the problem's own is looser
_ROUGH_TOLERANCE = 1e-3  # of a stage of rounding, of a violation, and of the a at which a trial starts
_GAP_FOR_CUTOFF = 0.9  # of the tolerance. The rest is left for rounding


def cutoff(scaled: ScaledProblem, best: Candidate | None) -> float:
    """The objective below which a pattern is better by more than the tolerance."""
    if best is None or best.status != "feasible":
        return np.inf
    return best.value - _GAP_FOR_CUTOFF * scaled.settings.tolerance * gap_unit(scaled, best.value)


def gap_unit(scaled: ScaledProblem, value: float) -> float:
    return scaled.gap_unit(value) if scaled.buffered_objective is None else value


def program_at(scaled: ScaledProblem, point: Query, level: float) -> WProgram:
    """The w-step's program. An objective that is a probability is compared with `level`."""
    term, least = scaled.buffered_objective, scaled.scales.least_probability / 2
    levels = None if term is None else {term: float(np.clip(level, least, 1.0))}
    return WProgram(scaled, point, scaled.limited, levels)


def violation_program(program: WProgram) -> ConvexProgram:
    return replace(program.convex, functions=program.convex.functions.phase_one())


def tightened(program: ConvexProgram, margin: float) -> ConvexProgram:
    """With each limit lower by `margin`, in the units of a violation."""
    functions = program.functions
    offset = functions.offset + np.repeat([0.0, margin], [functions.objectives, functions.constraints])
    return replace(program, functions=replace(functions, offset=offset))


class Trials:
    """Those of one step. `scaled` is the relaxation."""

    def __init__(self, scaled: ScaledProblem, search: IntegerSearch) -> None:
        assert scaled.problem.discrete is not None
        self.scaled, self._search = scaled, search
        self.rules: Discrete = scaled.problem.discrete
        self.current, self.tried = search.current, list(search.tried)
        self.has_improved = False
        self.cuts = CutPool(scaled.terms, len(scaled.problem.cost), search.cuts)

    @property
    def search(self) -> IntegerSearch:
        """With all that the trials found."""
        cuts = tuple(self.cuts.cuts(term).table.copy() for term in range(len(self.scaled.terms)))
        return replace(self._search, current=self.current, tried=tuple(self.tried), cuts=cuts)

    @property
    def best(self) -> Candidate | None:
        return self.current.candidate if self.current else None

    def attempt(self, pattern: Floats, start: Query) -> Candidate | None:
        """A trial of a whole pattern, which replaces the current one if it beats it."""
        self.tried.append(pattern)
        best = self.best
        if (trial := self.solve(pattern, True, start, best, _TOLERANCE)) is None:
            return None
        if best is None or trial.candidate.rank < self._rank_to_beat(best):
            self.current, self.has_improved = trial, True
            if trial.candidate.status == "feasible":
                self.scaled.report(trial.candidate.point, trial.candidate.value, None)
        return trial.candidate

    def _rank_to_beat(self, best: Candidate) -> tuple[bool, float]:
        if best.status == "feasible":
            return False, cutoff(self.scaled, best)
        return True, best.value * (1 - _ROUGH_TOLERANCE)

    def solve(
        self,
        pattern: Floats,
        among: Mask | bool,
        start: Query,
        best: Candidate | None = None,
        tolerance: float = _ROUGH_TOLERANCE,
        margin: float = 0.0,
    ) -> Trial | None:
        """With the variables `among` held to the pattern. None if that gives no point at all."""
        problem, scale = restricted(self.scaled.problem, pattern, among), self.scaled.scales.variables
        scaled = ScaledProblem(problem, self.scaled.settings, self.scaled.scales, self.scaled.passes)
        try:
            if conflict(problem.constraints, scale):
                return None
            point = replace(start, w=nearest(problem.constraints, scale, start.w))
            if scaled.free:  # the a that suited another pattern may hide this one's worth
                point, _ = least_risks(scaled, point, scaled.free, 10 * _ROUGH_TOLERANCE, rough=True)
            tolerance = max(tolerance, scaled.settings.tolerance)
            candidate, solution = self._best_point(scaled, point, best, tolerance, margin)
        except (NumericalError, OutsideDomainError):  # if it matters, the master problem comes back to it
            return None
        if (certificate := solution.certificate) is None:
            return Trial(pattern, candidate)
        duals = certificate.optimum.function_duals, certificate.optimum.row_duals
        return Trial(pattern, candidate, Multipliers(*duals, certificate.checked.reduced_costs))

    def _best_point(
        self, scaled: ScaledProblem, point: Query, best: Candidate | None, tolerance: float, margin: float
    ) -> tuple[Candidate, Solution]:
        to_beat, unit = cutoff(scaled, best), scaled.objective_unit
        program, is_probability = program_at(scaled, point, to_beat), scaled.buffered_objective is not None
        if is_probability:
            termination = Termination(lambda value: abs(value) / 2, target=LARGE_GAIN, cutoff=0.0)
        else:
            termination = Termination(
                lambda value: tolerance * scaled.gap_unit(value * unit) / unit, cutoff=to_beat / unit
            )
        solution = self._minimise(tightened(program.convex, margin), program.start, termination)
        if solution.status == "infeasible":
            if np.isinf(to_beat):
                most = np.inf if best is None else best.value
                termination = Termination(lambda value: _ROUGH_TOLERANCE * abs(value), cutoff=most)
                solution = self._minimise(violation_program(program), solution.v, termination)
            return Candidate("infeasible", program.point(solution.v), solution.value), solution
        point = program.point(solution.v)
        if not is_probability:
            return Candidate("feasible", point, solution.value * unit), solution
        if solution.value >= 0 and np.isfinite(to_beat):
            return Candidate("feasible", point, np.inf), solution
        found = w_step(scaled, point, tolerance, prove=False)
        program = program_at(scaled, found.point, found.value * (1 - tolerance))
        termination = Termination(lambda _: tolerance / 100, target=LARGE_GAIN)
        return found, self._minimise(program.convex, program.start, termination)

    def _minimise(self, program: ConvexProgram, start: Floats, termination: Termination) -> Solution:
        solution = minimise(program, self.scaled.passes, start, termination)
        self._keep_cuts(program, solution.certificate)
        return solution

    def keep_cuts_of_relaxation(self, optimum: Candidate) -> None:
        """They start the master problem at the relaxation's bound. This makes no pass."""
        program = program_at(self.scaled, optimum.point, optimum.value)
        with suppress(NumericalError):
            self._keep_cuts(
                program.convex, certify_from_pool(program.convex, self.scaled.passes, program.start)
            )

    def _keep_cuts(self, program: ConvexProgram, certificate: Certificate | None) -> None:
        weighted = certificate.cuts if certificate else ()
        for summand, term in enumerate(program.terms):
            if own := [(dual, cut.table) for owner, dual, cut in weighted if owner == summand]:
                duals, tables = zip(*own, strict=True)
                self.cuts.add_one(term, Cuts(np.average(tables, axis=0, weights=duals)))
