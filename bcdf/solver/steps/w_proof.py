"""The evidence of a w-step, put back into the user's units and checked there.

The search has already checked it in the solver's units, to know when to stop. This check takes the rules and
the costs from the problem as it was stated, and the cuts from their aggregates, so it trusts no scale.
"""

from dataclasses import replace

import numpy as np

from bcdf.errors import NumericalError
from bcdf.risk.aggregate import Floats, Query
from bcdf.risk.domain import OutsideDomainError
from bcdf.solver.convex.lp import TOLERANCE
from bcdf.solver.convex.master import Master
from bcdf.solver.convex.minimise import minimise
from bcdf.solver.convex.program import ConvexProgram, Functions, Goal, Region
from bcdf.solver.convex.proof import Proof, relaxation
from bcdf.solver.convex.samples import Samples
from bcdf.solver.convex.verify import Evidence, lower_bound, proves_unbounded
from bcdf.solver.cuts import CutPool, Cuts
from bcdf.solver.passes import Passes
from bcdf.solver.scaling.rules import nearest_in, row_sizes
from bcdf.solver.scaling.scaled_problem import ScaledProblem
from bcdf.solver.steps.w_program import WProgram

# So far along a ray, every constant of an outcome is lost in rounding, and only its last slope is left.
_FAR_END = 2.0**100
_CLEAR_FALL = 0.01  # of the objective along a direction, after which no steeper one is sought


def proved_objective(scaled: ScaledProblem, program: WProgram, proof: Proof | None) -> float:
    """A lower bound on the program's objective. It lets each z reach 0, so it allows for the clearance."""
    region, functions = program.stated(clear=False)
    return -np.inf if proof is None else _checked(scaled, program, region, functions, proof)


def proved_violation(scaled: ScaledProblem, program: WProgram, proof: Proof | None) -> float:
    """A lower bound on the largest violation of the program's limits, from a proof of the least one."""
    region, functions = program.stated(clear=True)
    return -np.inf if proof is None else _checked(scaled, program, region, functions.violation(), proof)


def _checked(
    scaled: ScaledProblem, program: WProgram, region: Region, functions: Functions, proof: Proof
) -> float:
    scale, optimum, found = scaled.scales.variables, proof.optimum, proof.evidence
    cuts = [program.stated_cuts(piece, cut) for piece, _, cut in proof.cuts]
    rows = np.vstack([np.zeros((0, len(region.lower) + 1)), *cuts])
    pieces = np.array([piece for piece, _, _ in proof.cuts], dtype=np.intp)
    row_prices = optimum.row_prices / row_sizes(scaled.problem.constraints, scale)
    units = np.append(scale, np.ones(len(found.point) - len(scale)))
    evidence = Evidence(
        found.cost,
        relaxation(region, functions, program.program.floor, rows, pieces),
        np.concatenate([-optimum.function_prices, row_prices, -optimum.cut_prices]),
        found.point * units,
        found.inner_terms / units,
    )
    return lower_bound(evidence).value


def has_ray(scaled: ScaledProblem, program: WProgram, direction: Floats) -> bool:
    """Whether the objective falls without end from every feasible decision. `direction` is a first guess.

    Seen from far enough away the program has no constants left. A ray is a point of that program at which
    the objective is negative, so the same solver finds it.
    """
    # These cuts stay out of the pool: a user's function has no digits left for their constants.
    # The distances on an edge are made of such constants, so none is used.
    pool = CutPool(scaled.terms, len(scaled.problem.cost))
    passes = Passes(scaled.problem.oracle, scaled.terms, pool, use_edges=False)
    try:
        return _find_ray(scaled, program, passes, direction / np.abs(direction).max(initial=1.0))
    except (NumericalError, OutsideDomainError, OverflowError):  # a function has no value out there
        return False
    finally:
        scaled.passes.count += passes.count


def _find_ray(scaled: ScaledProblem, program: WProgram, passes: Passes, guess: Floats) -> bool:
    distant = _from_afar(scaled, program)
    start = nearest_in(distant.region, guess)
    if _is_ray(scaled, program, distant, passes, start):
        return True
    solution = minimise(distant, passes, start, Goal(lambda value: abs(value) / 2, enough=-_CLEAR_FALL))
    if solution.status != "optimal" or solution.value > -TOLERANCE:
        return False
    # The search's own point keeps the rules within a tolerance. A vertex of the master keeps them exactly.
    samples, ray = Samples(distant, passes), solution.v
    master = Master(distant, distant.functions, samples.cuts, 0 * ray)
    for _ in range(50 + 10 * len(ray)):
        for smallest in (1e-13, TOLERANCE):
            if _is_ray(scaled, program, distant, passes, np.where(np.abs(ray) > smallest, ray, 0.0)):
                return True
        samples.visit(ray)
        optimum = master.solve(ray)
        if optimum is None or optimum.value > -TOLERANCE or np.array_equal(optimum.v, ray):
            break
        ray = optimum.v
    return False


def _from_afar(scaled: ScaledProblem, program: WProgram) -> ConvexProgram:
    """The program over directions, within a box."""
    near, count = program.program, len(scaled.scales.variables)
    region = Region(
        np.where(np.isinf(near.region.lower), -1.0, 0.0),
        np.where(np.isinf(near.region.upper), 1.0, 0.0),
        near.region.matrix,
        np.where(np.isinf(near.region.row_lower), -np.inf, 0.0),
        np.where(np.isinf(near.region.row_upper), np.inf, 0.0),
    )

    def query(direction: Floats) -> Query:
        w = scaled.decision(program.start) + _FAR_END * direction[:count] * scaled.scales.variables
        return replace(near.query(_FAR_END * direction), w=w)

    def price(piece: int, cuts: Cuts) -> Floats:
        rows = near.price(piece, cuts)
        rows[:, -1] = 0.0
        return rows

    functions = replace(near.functions, offset=np.zeros(len(near.functions.offset)))
    return ConvexProgram(region, functions, near.terms, near.floor, query, price)


def _is_ray(
    scaled: ScaledProblem, program: WProgram, distant: ConvexProgram, passes: Passes, direction: Floats
) -> bool:
    region, functions = program.stated(clear=False)
    cuts = passes.cuts(distant.query(direction)) if distant.terms else []
    slopes = np.zeros((len(distant.terms), len(direction)))
    for piece, term in enumerate(distant.terms):
        slopes[piece] = program.stated_cuts(piece, cuts[term])[0, :-1]
    scale = scaled.scales.variables
    ray = direction * np.append(scale, np.ones(len(direction) - len(scale)))
    gradients = functions.linear + functions.weights @ slopes
    # A slope that has all but died away, like that of 1 / w, may be on its way to 0 and so shows nothing.
    return bool(gradients[0] @ ray < -TOLERANCE) and proves_unbounded(region, ray, gradients)
