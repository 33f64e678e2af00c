"""Discrete rules, and the patterns that keep them.

A *pattern* has an entry for each variable, and fixes all that is discrete in a decision:

    an integer variable     its value
    another switched one    0 if it is 0, and else its sign. Without a smallest position either sign is 1
    any other variable      0

Within a pattern the discrete rules are only bounds, so the problem is again one for the descent.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bcdf.errors import InputError, first_few
from bcdf.risk.aggregate import Floats
from bcdf.solver.convex.program import Region
from bcdf.solver.lp import LinearProgram, without_far_bounds
from bcdf.solver.problem import Count, Discrete, LinearConstraints, Problem
from bcdf.solver.scaling.constraints import conflict, constraint_scale, scaled_region

Mask = NDArray[np.bool_]

FIXED = "a discrete choice"  # the name of a bound that a pattern sets, unless it is a smallest position

_ROUNDING = 1e-9  # a bound or a value that is this near to a whole number stands for it
_FAR_BOUND = 1e3  # in units. Such a bound would cost the MILP digits, so the rows are asked for a nearer one
_LP_ERROR = 1e-7  # in units. An implied bound is widened by this, so that it cuts nothing off


def discrete_rules(
    constraints: LinearConstraints,
    integer: Mask,
    least: Floats,
    least_names: Sequence[str],
    counts: Sequence[Count],
    labels: Sequence[str],
) -> Discrete | None:
    """None if there is no such rule. `labels` name the variables in the message on a missing bound."""
    counts = tuple(count for count in counts if count.most < count.variables.sum())
    least = np.where(integer, np.ceil(least - _ROUNDING), least)
    least = np.where(integer & (least == 1), 0.0, least)  # which every whole number keeps
    rules = Discrete(integer, least, tuple(least_names), counts, constraints.lower, constraints.upper)
    if not (rules.switched | integer).any():
        return None
    scale = constraint_scale(constraints)
    if conflict(constraints, scale):  # the relaxation will name the rules
        return rules
    lower, upper = implied_bounds(scaled_region(constraints, scale), rules.switched)
    lower, upper = np.maximum(lower * scale, rules.lower), np.minimum(upper * scale, rules.upper)
    if unbounded := np.flatnonzero(rules.switched & np.isinf(upper - lower)).tolist():
        names = [f"{labels[j]} has no {'upper' if np.isinf(upper[j]) else 'lower'} bound" for j in unbounded]
        raise InputError(
            "A variable that is counted or has a smallest position needs finite bounds, stated or implied by "
            f"the linear rules. But {first_few(names, 4)}."
        )
    lower = np.where(integer, np.ceil(lower - _ROUNDING), lower)
    return replace(rules, lower=lower, upper=np.where(integer, np.floor(upper + _ROUNDING), upper))


def implied_bounds(region: Region, wanted: Mask) -> tuple[Floats, Floats]:
    """Where a `wanted` variable has a far bound, an LP finds how far it can go. The rest are infinite."""
    program = LinearProgram(np.zeros(len(wanted)), *without_far_bounds(region.lower, region.upper))
    program.add_rows(region.matrix, region.row_lower, region.row_upper)
    lower, upper = np.full(len(wanted), -np.inf), np.full(len(wanted), np.inf)
    for sign, stated, implied in ((-1.0, region.lower, lower), (1.0, region.upper, upper)):
        for j in np.flatnonzero(wanted & (sign * stated > _FAR_BOUND)).tolist():
            farthest = program.farthest(j, sign)
            implied[j] = farthest + sign * _LP_ERROR * (1 + abs(farthest))
    return lower, upper


def pattern_of(rules: Discrete, w: Floats) -> Floats | None:
    """The pattern of a decision that keeps the discrete rules, or else None."""
    whole = np.where(rules.integer, np.round(w), w) + 0.0
    is_too_small = (whole != 0) & (np.abs(whole) < rules.least * (1 - _ROUNDING))
    is_too_many = any(np.count_nonzero(whole[count.variables]) > count.most for count in rules.counts)
    if is_too_many or is_too_small.any() or (np.abs(w - whole) > _ROUNDING).any():
        return None
    signs = np.where(rules.least > 0, np.sign(whole), whole != 0) * rules.switched
    return np.where(rules.integer, whole, signs) + 0.0


def bounds_of(rules: Discrete, pattern: Floats) -> tuple[Floats, Floats]:
    """Those that the pattern adds to the problem's own."""
    is_fixed = rules.integer | (rules.switched & (pattern == 0))
    lower = np.where((rules.least > 0) & (pattern > 0), rules.least, -np.inf)
    upper = np.where((rules.least > 0) & (pattern < 0), -rules.least, np.inf)
    return np.where(is_fixed, pattern, lower), np.where(is_fixed, pattern, upper)


def restricted(problem: Problem, pattern: Floats, among: Mask | bool = True) -> Problem:
    """The continuous problem in which the variables `among` keep the pattern, and the others are relaxed."""
    rules, given = problem.discrete, problem.constraints
    assert rules is not None
    lower, upper = bounds_of(rules, pattern)
    is_fixed = among & (lower == upper)
    lower = np.where(among, np.maximum(lower, given.lower), given.lower)
    upper = np.where(among, np.minimum(upper, given.upper), given.upper)

    def names(is_new: Mask, stated: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(np.where(is_fixed, FIXED, np.where(is_new, rules.least_names, stated)).tolist())

    constraints = replace(
        given,
        lower=lower,
        upper=upper,
        lower_names=names(lower > given.lower, given.lower_names),
        upper_names=names(upper < given.upper, given.upper_names),
    )
    return replace(problem, constraints=constraints, discrete=None)


def occurrences(pattern: Floats, patterns: Sequence[Floats]) -> int:
    return sum(np.array_equal(pattern, other) for other in patterns)
