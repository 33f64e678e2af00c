"""A first pattern, by rounding the relaxation in stages. In integer programming this is called diving.

    1. Find the pattern that is nearest to the decision, of those that meet the linear rules.
    2. Of the variables that it would move, fix the half that it moves least. Fix too those that stay at 0.
    3. Solve again, so that the other variables make up for these, and go to 1.

Step 1 is a MILP with no scenario in it. So the rounding never breaks a linear rule, and if that MILP is
infeasible then so is the problem. Under a count it keeps the largest positions.

Large integers are rounded at once, after all else is settled, and to values nearby. If that breaks a limit,
they are solved for again with the limits tightened by twice the violation.
"""

import math
from dataclasses import replace

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.convex.program import Region
from bcdf.solver.integer.milp import LARGE_INTEGER, PatternProgram, Proposals
from bcdf.solver.integer.patterns import bounds_of, restricted
from bcdf.solver.integer.trials import Trials
from bcdf.solver.lp import TOLERANCE
from bcdf.solver.problem import Discrete, LinearConstraints
from bcdf.solver.scaling.constraints import scaled_region
from bcdf.solver.state import Trial

_MOST_STAGES = 8  # the share that a stage fixes grows, so that the last fixes all that is left
_GAP, _MOST_NODES = 0.05, 500  # of step 1, which needs only a near pattern
_MOST_TIGHTENINGS = 8  # each at least doubles the margin
_MOST_RULES_TESTED = 50  # for a conflict, since each takes a MILP


def dive(trials: Trials, point: Query) -> bool:
    """Try the pattern to which `point` is rounded. Returns False if no pattern meets the linear rules."""
    problem, rules, scale = trials.scaled.problem, trials.rules, trials.scaled.scales.variables
    pattern, fixed = np.zeros(len(scale)), np.zeros(len(scale), dtype=bool)
    for stage in range(1, _MOST_STAGES + 1):
        constraints = restricted(problem, pattern, fixed).constraints
        nearest = _nearest_patterns(rules, constraints, scale, point.w)
        if not nearest.found:
            if stage == 1:
                return nearest.bound < np.inf
            break
        pattern = np.where(fixed, pattern, nearest.found[0].pattern)
        moves = np.abs(np.clip(point.w, *bounds_of(rules, pattern)) - point.w) / scale
        moved = np.flatnonzero(moves > TOLERANCE)
        count = math.ceil(len(moved) * max(0.5, stage / _MOST_STAGES))
        if count == len(moved):
            break
        fixed |= rules.switched & (pattern == 0) & (moves <= TOLERANCE)
        fixed[moved[np.argsort(moves[moved], kind="stable")[:count]]] = True
        if (trial := trials.solve(pattern, fixed, point)) is None:
            break
        point = trial.candidate.point
    trials.attempt(pattern, point)
    return True


def round_large(trials: Trials, continuous: Trials, unrounded: Trial) -> None:
    """Try whole values near the `unrounded` ones. In the trials `continuous` these integers are relaxed."""
    rules, scale = trials.rules, trials.scaled.scales.variables
    constraints = restricted(continuous.scaled.problem, unrounded.pattern).constraints
    reach = np.where(rules.integer, LARGE_INTEGER, np.inf)  # HiGHS walks through a range one value at a time
    point, margin = unrounded.candidate.point, 0.0
    for _ in range(_MOST_TIGHTENINGS):
        lower = np.maximum(constraints.lower, point.w - reach)
        upper = np.minimum(constraints.upper, point.w + reach)
        nearest = _nearest_patterns(rules, replace(constraints, lower=lower, upper=upper), scale, point.w)
        if not nearest.found or (rounded := trials.solve(nearest.found[0].pattern, True, point)) is None:
            return
        trials.attempt(rounded.pattern, rounded.candidate.point)
        if rounded.candidate.status == "feasible":
            return
        margin = 2 * (margin + rounded.candidate.value)
        tolerance = trials.scaled.settings.tolerance
        inside = continuous.solve(unrounded.pattern, True, point, tolerance=tolerance, margin=margin)
        if inside is None or inside.candidate.status != "feasible":
            return
        point = inside.candidate.point


def _nearest_patterns(rules: Discrete, constraints: LinearConstraints, scale: Floats, w: Floats) -> Proposals:
    """By the sum of the distances from `w` to the pattern's bounds, in the solver's units.

    Each integer has a further column d above |x - w|, and above the chord between the whole numbers on
    either side of w. Without the chord a relaxation would always find the distance 0.
    """
    integers = np.flatnonzero(rules.integer)
    count, values = len(integers), w[integers]
    x, d = np.zeros((count, len(w))), np.eye(count)
    x[np.arange(count), integers] = scale[integers]
    fraction = values - np.floor(values)
    slopes = np.array([np.ones(count), -np.ones(count), 1 - 2 * fraction])
    constants = np.array([-values, values, fraction - (1 - 2 * fraction) * np.floor(values)])
    region = scaled_region(constraints, scale).extended(np.zeros(count), np.full(count, np.inf))
    region = Region(
        region.lower,
        region.upper,
        np.vstack([region.matrix, *(np.hstack([-slope[:, np.newaxis] * x, d]) for slope in slopes)]),
        np.append(region.row_lower, constants),
        np.append(region.row_upper, np.full(constants.size, np.inf)),
    )
    lower, upper = np.maximum(rules.lower, constraints.lower), np.minimum(rules.upper, constraints.upper)
    lower = np.where(rules.integer, np.maximum(rules.lower, np.floor(lower)), lower)
    upper = np.where(rules.integer, np.minimum(rules.upper, np.ceil(upper)), upper)
    program = PatternProgram(replace(rules, lower=lower, upper=upper), scale, region, w)
    own, to_zero = w[program.owners], np.abs(w) / scale * (rules.switched & ~rules.integer)
    to_interval = np.abs(np.clip(own, program.starts, program.ends) - own) / scale[program.owners]
    gains = np.where(rules.integer[program.owners], 0.0, to_interval - to_zero[program.owners])
    cost = np.append(np.zeros(len(w)), 1 / scale[integers])
    unit = max(cost.max(), np.abs(gains).max(initial=0.0)) or 1.0
    return program.solve(cost / unit, to_zero.sum() / unit, _GAP, _MOST_NODES, gains / unit)


def conflicting_rules(rules: Discrete, constraints: LinearConstraints, scale: Floats) -> list[str]:
    """The names of rules that no pattern meets together, by a deletion filter (Chinneck and Dravnieks, 1991).

    Each rule is left out in turn, and stays out if the others still conflict. The bounds always stay in,
    since the indicators need them.
    """
    whole = "the variables that must be whole numbers"
    discrete = [count.name for count in rules.counts] + [whole] * bool(rules.integer.any())
    discrete += dict.fromkeys(np.array(rules.least_names)[rules.least > 0].tolist())
    names = [*discrete, *dict.fromkeys(constraints.row_names)]

    def conflicts(kept: list[str]) -> bool:
        rows, integer = np.isin(constraints.row_names, kept), rules.integer & (whole in kept)
        least = rules.least * np.isin(rules.least_names, kept)
        counts = tuple(count for count in rules.counts if count.name in kept)
        fewer = replace(rules, integer=integer, least=least, counts=counts)
        if whole not in kept:  # undo the rounding of their bounds
            lower = np.where(rules.integer, np.maximum(constraints.lower, rules.lower - 1), rules.lower)
            upper = np.where(rules.integer, np.minimum(constraints.upper, rules.upper + 1), rules.upper)
            fewer = replace(fewer, lower=lower, upper=upper)
        region = scaled_region(constraints, scale)
        region = Region(
            region.lower, region.upper, region.matrix[rows], region.row_lower[rows], region.row_upper[rows]
        )
        program = PatternProgram(fewer, scale, region)
        return program.solve(np.zeros(len(scale)), 0.0, _GAP, _MOST_NODES).bound == np.inf

    for name in names[::-1][:_MOST_RULES_TESTED]:
        if conflicts(others := [other for other in names if other != name]):
            names = others
    return names
