"""The w-step: the best decision for the present a, with a proved gap.

This is Steps 2 and 4 of the paper's Algorithm 1 if the objective is a buffered probability, and of its
Algorithm 2 otherwise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bcdf.errors import NumericalError
from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.convex.lp import TOLERANCE
from bcdf.solver.convex.minimise import Solution, minimise, prove_from_cuts
from bcdf.solver.convex.mixture import Incumbent
from bcdf.solver.convex.program import Goal
from bcdf.solver.convex.proof import Proof, unseen_moves
from bcdf.solver.convex.verify import ROUNDING
from bcdf.solver.scaling.rules import polished, row_sizes
from bcdf.solver.scaling.scaled_problem import SMALL, ScaledProblem
from bcdf.solver.state import Candidate
from bcdf.solver.steps.risks import FLAT, least_risks, values_at
from bcdf.solver.steps.w_program import WProgram
from bcdf.solver.steps.w_proof import has_ray, proved_objective, proved_violation

_SHALLOW = 1e-3  # a z this near to 0, in the outcome's units, magnifies the LP's tolerance to the usual gap
_LAST_BITS = 1e-15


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
    if scaled.goal is None:
        return _least_objective(scaled, point, tolerance)
    return _least_ratio(scaled, point, {scaled.goal: 1.0}, scaled.limited, tolerance, prove)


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
        found = replace(found, point=_on_the_rules(scaled, found.point))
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
    closest = _least_ratio(scaled, found.point, limits, convex, max(tolerance, 1e-5), prove=False)
    return replace(closest, status="infeasible", verified=found.verified, moves=found.moves)


def _least_objective(scaled: ScaledProblem, point: Query, tolerance: float) -> Candidate:
    """Problem (37) with respect to w."""
    program, unit = WProgram(scaled, point, scaled.limited), scaled.objective_unit

    def gap(value: float, lower: float) -> float | None:
        return max(value - lower, 0.0) * unit / scaled.gap_unit(value * unit) if lower > -np.inf else None

    def report(best: Incumbent, lower: float) -> None:
        scaled.report(program.point(best.v), best.value * unit, gap(best.value, lower))

    goal = Goal(lambda value: tolerance * scaled.gap_unit(value * unit) / unit, report=report)
    solution = minimise(program.program, scaled.passes, program.start, goal)
    if solution.status == "infeasible":
        return _unmet(scaled, program, solution, solution.value)
    if solution.status == "unbounded" and has_ray(scaled, program, solution.v - program.start):
        assert solution.inside is not None
        return Candidate("unbounded", program.point(solution.inside), solution.value, verified=True)
    found, lower = program.point(solution.v), proved_objective(scaled, program, solution.bound)
    proved = gap(solution.value, lower)
    verified = bool(proved is not None and proved <= max(scaled.widest_gap, 2 * tolerance))
    return Candidate(
        "feasible",
        found,
        solution.value * unit,
        proved,
        _prices(scaled, found, solution.bound, scaled.limited, unit),
        verified=verified,
        lower=lower * unit,
        moves=None if verified else _moves(scaled, program, solution),
    )


def _unmet(scaled: ScaledProblem, program: WProgram, solution: Solution, value: float) -> Candidate:
    """The candidate of a search that found no decision within the limits. Its bound is on their violation."""
    lower = proved_violation(scaled, program, solution.bound)
    verified = lower > 0
    moves = None if verified else _moves(scaled, program, solution)
    return Candidate(
        "infeasible", program.point(solution.v), value, verified=verified, lower=lower, moves=moves
    )


def _moves(scaled: ScaledProblem, program: WProgram, solution: Solution) -> Floats | None:
    """Larger units for the variables that went far, or whose gains were too small for the master to see."""
    if solution.bound is None:
        return None
    optimum, scale = solution.bound.optimum, scaled.scales.variables
    went = np.abs((optimum.v if optimum.boxed else solution.v) - program.start)
    if optimum.boxed:  # a variable that gains nothing at a wall of the box only happens to lie there
        went = np.maximum(
            np.abs(solution.v - program.start), went * (solution.bound.checked.leftover[: len(went)] != 0)
        )
    growth = np.maximum(went[: len(scale)], unseen_moves(solution.bound.checked)[: len(scale)])
    return scale * growth if growth.max() > 10 else None


def _least_ratio(
    scaled: ScaledProblem,
    point: Query,
    limits: Mapping[int, float],
    limited: Sequence[int],
    tolerance: float,
    prove: bool,
) -> Candidate:
    """Minimise the largest bPOE / limit, by Dinkelbach's iteration.

    By (2), a decision with a lower ratio exists exactly when the superquantiles at the present ratio can all
    be made negative. So minimise them, take the ratio of that decision, and repeat.
    """
    terms = list(limits)
    point, risks = _risks_at(scaled, point, terms, tolerance)
    best = None if limited else Candidate("feasible", point, max(risks[j] / limits[j] for j in terms))
    for _ in range(200):
        ratio = max(risks[j] / limits[j] for j in terms)
        levels = {
            j: float(np.clip(ratio * limits[j], scaled.scales.least_probability / 2, 1.0)) for j in terms
        }
        # A superquantile falls by about this much for each relative fall in the probability.
        depth = float(np.clip(-point.z[terms].max(), 1e-3, 1.0))
        program = WProgram(scaled, point, limited, levels)
        goal = Goal(partial(_dinkelbach_gap, tolerance * depth / 2), enough=-10.0)
        solution = minimise(program.program, scaled.passes, program.start, goal)
        if solution.status == "infeasible":
            return _unmet(scaled, program, solution, np.inf)
        point, risks = _risks_at(scaled, program.point(solution.v), terms, tolerance)
        value = max(risks[j] / limits[j] for j in terms)
        stalled = best is not None and value >= best.value * (1 - tolerance / 100 - _rounding(point, terms))
        arrived = -solution.lower <= tolerance * depth and (
            value <= ratio * (1 + tolerance / 2) or max(risks.values()) >= FLAT
        )
        if best is None or value < best.value * (1 - _rounding(point, terms)):
            best = Candidate("feasible", point, value)
            if scaled.goal in limits:
                scaled.report(point, min(value, 1.0), None)
        if not (arrived or stalled or value == 0):
            continue
        # At 0 and at 1 a probability stays where it is when a rule moves a little, so every price is 0.
        slope = ratio / -float(best.point.z[terms].max()) if 0 < best.value < FLAT else 0.0
        prices = _prices(scaled, best.point, solution.bound, limited, slope)
        best = replace(best, prices=prices, blamed=_blamed(scaled, solution, [*terms, *limited]))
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
    return least_risks(scaled, _on_the_rules(scaled, point), terms, tolerance / 10, keep_a=True)


def _is_shallow(point: Query, terms: Sequence[int]) -> bool:
    """Whether a probability may owe its value to a rule that is missed within the LP's tolerance.

    It changes by the change in the outcome over -z, so that happens where z is near 0.
    """
    return bool(-point.z[list(terms)].max() < _SHALLOW)


def _on_the_rules(scaled: ScaledProblem, point: Query) -> Query:
    return replace(
        point, w=polished(scaled.problem.constraints, scaled.scales.variables, point.w, _LAST_BITS)
    )


def _rounding(point: Query, terms: Sequence[int]) -> float:
    """The part of a probability that may be rounding error, and so counts as no gain.

    Around a decision whose outcome is always 0, such as cash, a probability depends on the direction alone.
    The last round ends next to that decision, with z near 0, and must not displace the round before.
    """
    return ROUNDING / max(-float(point.z[terms].max()), 2 * ROUNDING)


def _dinkelbach_gap(proof: float, value: float) -> float:
    """A loose solve is enough while a much better decision exists. Only the last one is close."""
    return max(proof, -0.05 * value)


def _prove_probability(
    scaled: ScaledProblem, best: Candidate, tolerance: float
) -> tuple[Candidate, Query | None]:
    """The candidate with its proved gap, and a better point if the attempt came upon one.

    If z + H / p is nowhere negative, then H / -z is nowhere below p, and so no bPOE is. That is proved for a
    p just below the candidate's value, and the cuts that are in the pool usually suffice.
    """
    assert scaled.goal is not None
    value, depth, better = min(best.value, 1.0), -float(best.point.z[scaled.goal]), None
    visible = 10 * TOLERANCE / float(np.clip(depth, 1e-3, 1.0))  # the master cannot search for a closer gap
    for gap in sorted({0.9 * tolerance, max(0.9 * tolerance, visible), 0.9 * scaled.widest_gap}):
        program = WProgram(scaled, best.point, scaled.limited, {scaled.goal: value * (1 - gap)})
        lower = proved_objective(
            scaled, program, prove_from_cuts(program.program, scaled.passes, program.start)
        )
        if gap >= visible and not _is_not_negative(scaled, lower, gap):
            goal = Goal(lambda value: abs(value) / 2, enough=-10.0, hopeless=gap * min(depth, 1.0) / 4)
            solution = minimise(program.program, scaled.passes, program.start, goal)
            lower = proved_objective(
                scaled, program, solution.bound if solution.status != "infeasible" else None
            )
            best = replace(best, verified=False, moves=_moves(scaled, program, solution))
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
    violation = replace(program.program, functions=program.program.functions.violation())
    goal = Goal(lambda value: tolerance * max(abs(value), SMALL), enough=0.0)
    solution = minimise(violation, scaled.passes, program.start, goal)
    closest = _unmet(scaled, program, solution, solution.value)
    return replace(closest, status="impossible", blamed=_blamed(scaled, solution, convex))


def _blamed(scaled: ScaledProblem, solution: Solution, terms: Sequence[int]) -> tuple[str, ...]:
    """The limits that the master's proof rests on."""
    prices = np.ones(len(terms)) if solution.bound is None else solution.bound.optimum.function_prices
    return tuple(scaled.terms[j].name for j, price in zip(terms, prices, strict=True) if price > 1e-9)


def _prices(
    scaled: ScaledProblem, point: Query, proof: Proof | None, limited: Sequence[int], unit: float
) -> dict[str, float]:
    """The change in the objective for a unit rise of each limit, row or bound: the proof's multipliers.

    `unit` is the change in the user's objective for a unit rise in the program's.
    """
    rules, scale = scaled.problem.constraints, scaled.scales.variables
    prices = dict.fromkeys([*(scaled.terms[j].name for j in limited), *rules.row_names], 0.0)
    if proof is None or unit == 0:
        return prices if unit == 0 else {}
    # The program's functions are its objectives, and after them one for each limit.
    objectives = len(proof.optimum.function_prices) - len(limited)
    for j, price in zip(limited, proof.optimum.function_prices[objectives:], strict=True):
        # z + H / p falls by H / p^2 for a unit rise in p, and at the limit that is -z / p.
        per_limit = -point.z[j] / scaled.level(j) if j in scaled.buffered else 1 / scaled.units(j)[0]
        prices[scaled.terms[j].name] -= float(unit * price * per_limit)
    for name, price in zip(rules.row_names, proof.optimum.row_prices / row_sizes(rules, scale), strict=True):
        prices[name] += float(unit * price)
    for variable, price in enumerate(proof.checked.leftover[: len(scale)] / scale):
        if price and np.isfinite((rules.lower if price > 0 else rules.upper)[variable]):
            name = (rules.lower_names if price > 0 else rules.upper_names)[variable]
            prices[name] = prices.get(name, 0.0) + float(unit * price)
    return prices
