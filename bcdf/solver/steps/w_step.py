"""The w-step: the best decision for the present a, with a proved gap. It is Steps 2 and 4 of the paper.

Under Algorithm 2 it is one solve of the program in `w_program`. Under Algorithm 1 the objective is a buffered
probability, which is a ratio of a convex to a linear function:

    minimise over w and z < 0   H(w, z) / -z

Dinkelbach's iteration (1967) solves that. Given the probability p of the present decision, it minimises
z + H / p, which is the superquantile at p. A negative value means that the new decision has a lower
probability, which becomes the next p. For several ratios it minimises the largest (Crouzeix, Ferland and
Schaible, 1985), which gives the decision that comes closest to limits that cannot be met.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bcdf.errors import NumericalError
from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.convex.certificate import Certificate, unit_growth
from bcdf.solver.convex.minimise import Solution, certify_from_pool, minimise
from bcdf.solver.convex.program import Incumbent, Termination
from bcdf.solver.convex.verify import ROUNDING
from bcdf.solver.lp import TOLERANCE
from bcdf.solver.scaling.constraints import refined, row_sizes
from bcdf.solver.scaling.scaled_problem import NEAR_ZERO, ScaledProblem
from bcdf.solver.state import Candidate
from bcdf.solver.steps.buffered import FLAT, least_risks, values_at
from bcdf.solver.steps.w_certificate import has_ray, proved_objective, proved_violation
from bcdf.solver.steps.w_program import WProgram

_SHALLOW = 1e-3  # a z this near to 0, in the outcome's units, magnifies the LP's tolerance to the usual gap
_LAST_BITS = 1e-15  # the part of its terms by which a decision may then miss a row
_CLOSEST_TOLERANCE = 1e-5  # of the decision that comes closest to the limits, which claims no optimum
_MOST_DINKELBACH_ROUNDS = 200  # convergence is superlinear, so this only guards against a cycle
_EARLY_ROUND_GAP = 0.05  # of a round's own gain. Only the last round must be solved closely
LARGE_GAIN = -10.0  # a superquantile this low ends a round, whose program may be unbounded
_LEAST_UNIT_GROWTH = 10  # less is not worth another attempt
_GAP_FOR_BOUND = 0.9  # of the tolerance. The rest is left for rounding


def w_step(scaled: ScaledProblem, point: Query, tolerance: float, prove: bool = True) -> Candidate:
    """If the limits cannot be met at this a, the candidate is the decision that comes closest.

    A step that only ranks values of a need not `prove` the gap of a probability.
    """
    found = _best_decision(scaled, point, tolerance, prove)
    narrowly = found.lower is not None and found.lower <= scaled.margin + TOLERANCE
    if found.status == "infeasible" and narrowly and set(scaled.limited) & set(scaled.buffered):
        found = _without_margin(scaled, found.point, tolerance, prove) or found
    if found.status != "infeasible":
        return found
    try:
        return _closest(scaled, found, tolerance)
    except NumericalError:
        if scaled.free:
            raise
        return found  # its claim stands or falls without the closest decision


def _best_decision(scaled: ScaledProblem, point: Query, tolerance: float, prove: bool) -> Candidate:
    if scaled.buffered_objective is None:
        return _least_objective(scaled, point, tolerance)
    return _least_ratio(scaled, point, {scaled.buffered_objective: 1.0}, scaled.limited, tolerance, prove)


def _without_margin(scaled: ScaledProblem, point: Query, tolerance: float, prove: bool) -> Candidate | None:
    """The step for a limit at the least risk that can be reached, such as the first point of a frontier.

    Such a limit leaves no room for the margin. Without one the program is that of the same limit on a
    superquantile. Nothing then ensures that its answer keeps the probability's limit, so that is tested.
    """
    unreported = replace(scaled, margin=0.0, report=lambda point, objective, gap: None)
    try:
        found = _best_decision(unreported, point, tolerance, prove)
    except NumericalError:  # the limits are met only within the LP's tolerance, so the first verdict stands
        return None
    if found.status == "infeasible":
        return None
    terms = [j for j in scaled.limited if j in scaled.buffered]
    if _is_shallow(found.point, terms):
        found = replace(found, point=_onto_the_constraints(scaled, found.point))
    risks = values_at(scaled, found.point, terms)
    return None if any(scaled.breaks(j, risk) for j, risk in risks.items()) else found


def _closest(scaled: ScaledProblem, found: Candidate, tolerance: float) -> Candidate:
    """First for the limits that do not depend on a, since no other a can help with those."""
    convex = [j for j in scaled.limited if j not in scaled.buffered]
    if convex:
        closest = _least_violation(scaled, found.point, convex, tolerance)
        if closest.verified:
            return closest
        if convex == scaled.limited:
            return replace(closest, verified=found.verified, moves=found.moves)
    limits = {j: scaled.level(j) for j in scaled.limited if j not in convex}
    tolerance = max(tolerance, _CLOSEST_TOLERANCE)
    closest = _least_ratio(scaled, found.point, limits, convex, tolerance, prove=False)
    return replace(closest, status="infeasible", verified=found.verified, moves=found.moves)


def _least_objective(scaled: ScaledProblem, point: Query, tolerance: float) -> Candidate:
    """Problem (37) with respect to w."""
    program, unit = WProgram(scaled, point, scaled.limited), scaled.objective_unit

    def gap(value: float, lower: float) -> float | None:
        return max(value - lower, 0.0) * unit / scaled.gap_unit(value * unit) if lower > -np.inf else None

    def report(best: Incumbent, lower: float) -> None:
        scaled.report(program.point(best.v), best.value * unit, gap(best.value, lower))

    termination = Termination(lambda value: tolerance * scaled.gap_unit(value * unit) / unit, report=report)
    solution = minimise(program.convex, scaled.passes, program.start, termination)
    if solution.status == "infeasible":
        return _infeasible(scaled, program, solution, solution.value)
    if solution.status == "unbounded" and has_ray(scaled, program, solution.v - program.start):
        assert solution.first_feasible is not None
        return Candidate("unbounded", program.point(solution.first_feasible), solution.value, verified=True)
    found, lower = program.point(solution.v), proved_objective(scaled, program, solution.certificate)
    proved = gap(solution.value, lower)
    verified = bool(proved is not None and proved <= max(scaled.widest_gap, 2 * tolerance))
    return Candidate(
        "feasible",
        found,
        solution.value * unit,
        proved,
        _shadow_prices(scaled, found, solution.certificate, scaled.limited, unit),
        verified=verified,
        lower=lower * unit,
        moves=None if verified else _larger_units(scaled, program, solution),
    )


def _infeasible(scaled: ScaledProblem, program: WProgram, solution: Solution, value: float) -> Candidate:
    """The candidate of a search that found no decision within the limits. Its bound is on their violation."""
    lower = proved_violation(scaled, program, solution.certificate)
    verified = lower > 0
    moves = None if verified else _larger_units(scaled, program, solution)
    point = program.point(solution.v)
    return Candidate("infeasible", point, value, verified=verified, lower=lower, moves=moves)


def _larger_units(scaled: ScaledProblem, program: WProgram, solution: Solution) -> Floats | None:
    """Larger units for the variables that moved far, or whose gains were too small for the master to see."""
    if solution.certificate is None:
        return None
    optimum, scale = solution.certificate.optimum, scaled.scales.variables
    moved = np.abs((optimum.v if optimum.boxed else solution.v) - program.start)
    if optimum.boxed:  # a variable that gains nothing on the artificial box only happens to lie there
        gains = solution.certificate.checked.reduced_costs[: len(moved)] != 0
        moved = np.maximum(np.abs(solution.v - program.start), moved * gains)
    growth = np.maximum(moved[: len(scale)], unit_growth(solution.certificate.checked)[: len(scale)])
    return scale * growth if growth.max() > _LEAST_UNIT_GROWTH else None


def _least_ratio(
    scaled: ScaledProblem,
    point: Query,
    limits: Mapping[int, float],
    limited: Sequence[int],
    tolerance: float,
    prove: bool,
) -> Candidate:
    """Minimise the largest buffered probability over its entry in `limits`, by Dinkelbach's iteration."""
    terms = list(limits)
    point, risks = _risks_at(scaled, point, terms, tolerance)
    best = None if limited else Candidate("feasible", point, max(risks[j] / limits[j] for j in terms))
    for _ in range(_MOST_DINKELBACH_ROUNDS):
        ratio = max(risks[j] / limits[j] for j in terms)
        least = scaled.scales.least_probability / 2
        levels = {j: float(np.clip(ratio * limits[j], least, 1.0)) for j in terms}
        # A superquantile falls by about this much for each relative fall in the probability.
        depth = float(np.clip(-point.z[terms].max(), _SHALLOW, 1.0))
        program = WProgram(scaled, point, limited, levels)
        termination = Termination(partial(_dinkelbach_gap, tolerance * depth / 2), target=LARGE_GAIN)
        solution = minimise(program.convex, scaled.passes, program.start, termination)
        if solution.status == "infeasible":
            return _infeasible(scaled, program, solution, np.inf)
        point, risks = _risks_at(scaled, program.point(solution.v), terms, tolerance)
        value = max(risks[j] / limits[j] for j in terms)
        stalled = best is not None and value >= best.value * (1 - tolerance / 100 - _rounding(point, terms))
        is_no_worse = value <= ratio * (1 + tolerance / 2) or max(risks.values()) >= FLAT
        converged = -solution.lower <= tolerance * depth and is_no_worse
        if best is None or value < best.value * (1 - _rounding(point, terms)):
            best = Candidate("feasible", point, value)
            if scaled.buffered_objective in limits:
                scaled.report(point, min(value, 1.0), None)
        if not (converged or stalled or value == 0):
            continue
        # At 0 and at 1 a probability stays where it is when a constraint moves a little, so every shadow
        # price is 0.
        slope = ratio / -float(best.point.z[terms].max()) if 0 < best.value < FLAT else 0.0
        prices = _shadow_prices(scaled, best.point, solution.certificate, limited, slope)
        blamed = _limits_in_certificate(scaled, solution, [*terms, *limited])
        best = replace(best, prices=prices, blamed=blamed)
        if best.value == 0:  # no probability is lower
            return replace(best, gap=0.0, verified=True, lower=0.0)
        if not prove:
            return best
        best, better = _prove_probability(scaled, best, tolerance)
        if better is None:
            return best
        point, risks = _risks_at(scaled, better, terms, tolerance)
        if risks[terms[0]] >= best.value * (1 - tolerance / 2 - _rounding(point, terms)):
            return best
    raise NumericalError(
        "Dinkelbach's iteration did not settle. Bound the variables, or raise the tolerance."
    )


def _risks_at(
    scaled: ScaledProblem, point: Query, terms: Sequence[int], tolerance: float
) -> tuple[Query, dict[int, float]]:
    """The terms' probabilities for this a, with the point that has their best z."""
    found, risks = least_risks(scaled, point, terms, tolerance / 10, keep_a=True)
    if not _is_shallow(found, terms):
        return found, risks
    projected = _onto_the_constraints(scaled, point)
    if np.array_equal(projected.w, point.w):
        return found, risks
    return least_risks(scaled, projected, terms, tolerance / 10, keep_a=True)


def _is_shallow(point: Query, terms: Sequence[int]) -> bool:
    """Whether a probability may owe its value to a row that is missed within the LP's tolerance.

    It changes by the change in the outcome over -z, so that happens where z is near 0.
    """
    return bool(-point.z[list(terms)].max() < _SHALLOW)


def _onto_the_constraints(scaled: ScaledProblem, point: Query) -> Query:
    w = refined(scaled.problem.constraints, scaled.scales.variables, point.w, _LAST_BITS)
    return replace(point, w=w)


def _rounding(point: Query, terms: Sequence[int]) -> float:
    """The part of a probability that may be rounding error, and so counts as no gain.

    Around a decision whose outcome is always 0, such as cash, a probability depends on the direction alone.
    The last round ends next to that decision, with z near 0, and must not displace the round before.
    """
    return ROUNDING / max(-float(point.z[terms].max()), 2 * ROUNDING)


def _dinkelbach_gap(last_gap: float, value: float) -> float:
    return max(last_gap, -_EARLY_ROUND_GAP * value)


def _prove_probability(
    scaled: ScaledProblem, best: Candidate, tolerance: float
) -> tuple[Candidate, Query | None]:
    """The candidate with its proved gap, and a better point if the attempt came upon one.

    If z + H / p is nowhere negative, then H / -z is nowhere below p, and so no bPOE is. That is proved for a
    p just below the candidate's value, and the cuts that are in the pool usually suffice.
    """
    assert scaled.buffered_objective is not None
    value, depth, better = min(best.value, 1.0), -float(best.point.z[scaled.buffered_objective]), None
    visible = 10 * TOLERANCE / float(np.clip(depth, _SHALLOW, 1.0))  # the closest gap that the master sees
    wanted = _GAP_FOR_BOUND * tolerance
    for gap in sorted({wanted, max(wanted, visible), _GAP_FOR_BOUND * scaled.widest_gap}):
        program = WProgram(scaled, best.point, scaled.limited, {scaled.buffered_objective: value * (1 - gap)})
        certificate = certify_from_pool(program.convex, scaled.passes, program.start)
        lower = proved_objective(scaled, program, certificate)
        if gap >= visible and not _is_not_negative(scaled, lower, gap):
            cutoff = gap * min(depth, 1.0) / 4
            termination = Termination(lambda value: abs(value) / 2, target=LARGE_GAIN, cutoff=cutoff)
            solution = minimise(program.convex, scaled.passes, program.start, termination)
            certificate = solution.certificate if solution.status != "infeasible" else None
            lower = proved_objective(scaled, program, certificate)
            best = replace(best, verified=False, moves=_larger_units(scaled, program, solution))
            better = better or (program.point(solution.v) if solution.value < 0 else None)
        if _is_not_negative(scaled, lower, gap):
            proved = gap + max(-lower, 0.0) / scaled.problem.clearance
            return replace(best, gap=proved, verified=True, lower=value * (1 - proved), moves=None), better
    return best, better


def _is_not_negative(scaled: ScaledProblem, lower: float, gap: float) -> bool:
    """Where an outcome can be 0 in every scenario, the bound is 0 less rounding, which widens the gap."""
    return -lower <= 0.1 * gap * scaled.problem.clearance


def _least_violation(
    scaled: ScaledProblem, point: Query, convex: Sequence[int], tolerance: float
) -> Candidate:
    program = WProgram(scaled, point, convex)
    violation = replace(program.convex, functions=program.convex.functions.phase_one())
    termination = Termination(lambda value: tolerance * max(abs(value), NEAR_ZERO), target=0.0)
    solution = minimise(violation, scaled.passes, program.start, termination)
    closest = _infeasible(scaled, program, solution, solution.value)
    return replace(closest, status="impossible", blamed=_limits_in_certificate(scaled, solution, convex))


def _limits_in_certificate(
    scaled: ScaledProblem, solution: Solution, terms: Sequence[int]
) -> tuple[str, ...]:
    """The limits that the certificate uses."""
    duals = solution.certificate.optimum.function_duals if solution.certificate else np.ones(len(terms))
    return tuple(scaled.terms[j].name for j, dual in zip(terms, duals, strict=True) if dual > TOLERANCE)


def _shadow_prices(
    scaled: ScaledProblem, point: Query, certificate: Certificate | None, limited: Sequence[int], unit: float
) -> dict[str, float]:
    """The change in the objective for a unit rise of each limit, row or bound: the certificate's duals.

    `unit` is the change in the user's objective for a unit rise in the program's.
    """
    constraints, scale = scaled.problem.constraints, scaled.scales.variables
    prices = dict.fromkeys([*(scaled.terms[j].name for j in limited), *constraints.row_names], 0.0)
    if certificate is None or unit == 0:
        return prices if unit == 0 else {}
    # The program's functions are its objectives, and after them one for each limit.
    objectives = len(certificate.optimum.function_duals) - len(limited)
    for j, price in zip(limited, certificate.optimum.function_duals[objectives:], strict=True):
        # z + H / p falls by H / p^2 for a unit rise in p, and at the limit that is -z / p.
        per_limit = -point.z[j] / scaled.level(j) if j in scaled.buffered else 1 / scaled.units(j)[0]
        prices[scaled.terms[j].name] -= float(unit * price * per_limit)
    row_duals = certificate.optimum.row_duals / row_sizes(constraints, scale)
    for name, price in zip(constraints.row_names, row_duals, strict=True):
        prices[name] += float(unit * price)
    for variable, price in enumerate(certificate.checked.reduced_costs[: len(scale)] / scale):
        if price and np.isfinite((constraints.lower if price > 0 else constraints.upper)[variable]):
            name = (constraints.lower_names if price > 0 else constraints.upper_names)[variable]
            prices[name] = prices.get(name, 0.0) + float(unit * price)
    return prices
