"""The certificates of a w-step in the user's units: of a lower bound, of infeasibility, or of unboundedness.

The search has already checked its bound in the solver's units, to know when to stop. This check takes the
constraints and the costs from the problem as it was stated, and the cuts from their aggregates, so it trusts
no scale.

A feasible convex program is unbounded if its recession problem (Rockafellar, 1970) has a negative value:

    minimise f_0^inf(d)    subject to  f_i^inf(d) <= 0,  d in the recession cone of the region,  |d| <= 1

where f^inf(d) is the limit of f(v + t d) / t. Its cuts are those of a pass far along d, less their constants.
"""

from dataclasses import replace

import numpy as np

from bcdf.errors import NumericalError
from bcdf.risk.aggregate import Floats, OutsideDomainError, Query
from bcdf.solver.convex.certificate import Certificate, relaxation
from bcdf.solver.convex.cutting_plane import Master
from bcdf.solver.convex.minimise import minimise
from bcdf.solver.convex.program import Bundle, ConvexProgram, Functions, Region, Termination
from bcdf.solver.convex.verify import Evidence, lower_bound, proves_unbounded
from bcdf.solver.cuts import CutPool, Cuts
from bcdf.solver.lp import TOLERANCE
from bcdf.solver.passes import Passes
from bcdf.solver.scaling.constraints import nearest_in, row_sizes
from bcdf.solver.scaling.scaled_problem import ScaledProblem
from bcdf.solver.steps.w_program import WProgram

# So far along a ray, every constant of an outcome is lost in rounding, and only its last slope is left.
_FAR_END = 2.0**100
_CLEAR_FALL = 0.01  # of the objective along a direction, after which no steeper one is sought
_BASE_ROUNDS, _ROUNDS_PER_VARIABLE = 50, 10  # of Kelley's method, to move a direction onto a vertex
_NEGLIGIBLE_ENTRIES = (1e-13, TOLERANCE)  # a direction is tried with its entries below each of these at 0


def proved_objective(scaled: ScaledProblem, program: WProgram, certificate: Certificate | None) -> float:
    """A lower bound on the program's objective. It lets each z reach 0, so it allows for the clearance."""
    region, functions = program.stated(with_clearance=False)
    return -np.inf if certificate is None else _checked(scaled, program, region, functions, certificate)


def proved_violation(scaled: ScaledProblem, program: WProgram, certificate: Certificate | None) -> float:
    """A lower bound on the largest violation of the program's limits, from phase one."""
    region, functions = program.stated(with_clearance=True)
    return (
        -np.inf
        if certificate is None
        else _checked(scaled, program, region, functions.phase_one(), certificate)
    )


def _checked(
    scaled: ScaledProblem, program: WProgram, region: Region, functions: Functions, certificate: Certificate
) -> float:
    scale, optimum, found = scaled.scales.variables, certificate.optimum, certificate.evidence
    cuts = [program.linearise(summand, cut, in_user_units=True) for summand, _, cut in certificate.cuts]
    rows = np.vstack([np.zeros((0, len(region.lower) + 1)), *cuts])
    owners = np.array([summand for summand, _, _ in certificate.cuts], dtype=np.intp)
    row_duals = optimum.row_duals / row_sizes(scaled.problem.constraints, scale)
    units = np.append(scale, np.ones(len(found.point) - len(scale)))
    evidence = Evidence(
        found.cost,
        relaxation(region, functions, program.convex.floor, rows, owners),
        np.concatenate([-optimum.function_duals, row_duals, -optimum.cut_duals]),
        found.point * units,
        found.inner_terms / units,
    )
    return lower_bound(evidence).value


def has_ray(scaled: ScaledProblem, program: WProgram, direction: Floats) -> bool:
    """Whether the objective falls without end from every feasible decision. `direction` is a first guess."""
    # These cuts stay out of the pool: a user's function has no digits left for their constants.
    # The distances of a working set are made of such constants, so none is used.
    pool = CutPool(scaled.terms, len(scaled.problem.cost))
    passes = Passes(scaled.problem.oracle, scaled.terms, pool, use_working_sets=False)
    try:
        return _find_ray(scaled, program, passes, direction / np.abs(direction).max(initial=1.0))
    except (NumericalError, OutsideDomainError, OverflowError):  # a function has no value out there
        return False
    finally:
        scaled.passes.count += passes.count


def _find_ray(scaled: ScaledProblem, program: WProgram, passes: Passes, guess: Floats) -> bool:
    recession = _recession_problem(scaled, program)
    start = nearest_in(recession.region, guess)
    if _is_ray(scaled, program, recession, passes, start):
        return True
    termination = Termination(lambda value: abs(value) / 2, target=-_CLEAR_FALL)
    solution = minimise(recession, passes, start, termination)
    if solution.status != "optimal" or solution.value > -TOLERANCE:
        return False
    # The search's own point meets the rows within a tolerance. A vertex of the master meets them exactly.
    bundle, ray = Bundle(recession, passes), solution.v
    master = Master(bundle, recession.functions, 0 * ray)
    for _ in range(_BASE_ROUNDS + _ROUNDS_PER_VARIABLE * len(ray)):
        for smallest in _NEGLIGIBLE_ENTRIES:
            if _is_ray(scaled, program, recession, passes, np.where(np.abs(ray) > smallest, ray, 0.0)):
                return True
        bundle.evaluate(ray)
        optimum = master.solve(ray)
        if optimum is None or optimum.value > -TOLERANCE or np.array_equal(optimum.v, ray):
            break
        ray = optimum.v
    return False


def _recession_problem(scaled: ScaledProblem, program: WProgram) -> ConvexProgram:
    original, count = program.convex, len(scaled.scales.variables)
    region = Region(
        np.where(np.isinf(original.region.lower), -1.0, 0.0),
        np.where(np.isinf(original.region.upper), 1.0, 0.0),
        original.region.matrix,
        np.where(np.isinf(original.region.row_lower), -np.inf, 0.0),
        np.where(np.isinf(original.region.row_upper), np.inf, 0.0),
    )

    def query(direction: Floats) -> Query:
        w = scaled.decision(program.start) + _FAR_END * direction[:count] * scaled.scales.variables
        return replace(original.query(_FAR_END * direction), w=w)

    def linearise(summand: int, cuts: Cuts) -> Floats:
        rows = original.linearise(summand, cuts)
        rows[:, -1] = 0.0
        return rows

    functions = replace(original.functions, offset=np.zeros(len(original.functions.offset)))
    return ConvexProgram(region, functions, original.terms, original.floor, query, linearise)


def _is_ray(
    scaled: ScaledProblem, program: WProgram, recession: ConvexProgram, passes: Passes, direction: Floats
) -> bool:
    region, functions = program.stated(with_clearance=False)
    cuts = passes.cuts(recession.query(direction)) if recession.terms else []
    slopes = np.zeros((len(recession.terms), len(direction)))
    for summand, term in enumerate(recession.terms):
        slopes[summand] = program.linearise(summand, cuts[term], in_user_units=True)[0, :-1]
    scale = scaled.scales.variables
    ray = direction * np.append(scale, np.ones(len(direction) - len(scale)))
    gradients = functions.linear + functions.weights @ slopes
    # A slope that has all but died away, like that of 1 / w, may be on its way to 0 and so shows nothing.
    return bool(gradients[0] @ ray < -TOLERANCE) and proves_unbounded(region, ray, gradients)
