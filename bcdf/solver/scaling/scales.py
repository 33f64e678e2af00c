"""The units in which the solver works, so that the user's units change nothing.

They are a guess, made before the answer is known. Where the guess is in doubt it errs on the small side,
because the check of a proof finds a unit that is too small, and says by how much.
"""

from dataclasses import dataclass

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.risk.domain import step_back
from bcdf.solver.passes import Passes
from bcdf.solver.problem import LinearConstraints, Problem
from bcdf.solver.scaling.balance import Balance
from bcdf.solver.scaling.rules import nearest

_ROOM = 1e3  # how far one variable may outgrow the others in the rules that they share
_NOISE = 1e-9  # a side that is this small a part of what the outcomes call for stands for 0
CANCELLED = 1e-8  # an outcome that is this small a part of its terms is 0, as in a perfect hedge
_ROUNDING = 1e-13  # the part of a row's terms that rounding can put into any of its variables


@dataclass(frozen=True)
class Scales:
    variables: Floats
    components: Floats
    least_probability: float
    objective: float | None = None  # None: that of its largest cost, plus those of its terms


def measure_scales(problem: Problem, passes: Passes, w: Floats) -> Scales:
    """A component's unit is its mean size at `w`. A variable's is the move that shifts one by a unit."""
    if problem.scale is not None:
        if not problem.terms:
            return Scales(problem.scale, np.zeros(0), 1.0)
        summary = passes.summary(w)
        return Scales(problem.scale, _positive(summary.magnitude), summary.least_probability)
    balance = Balance.of(problem.constraints)
    if not problem.terms:
        return Scales(
            variable_scales(problem, balance, w, np.zeros((0, len(w))), np.zeros(0)), np.zeros(0), 1.0
        )

    # A component can vanish at w, as at 0 or in a perfect hedge. It does not at an odd point nearby.
    by_rules = np.minimum(balance.sizes(), balance.span)
    stride = 0.1 * np.abs((w - balance.origin) / by_rules).max()
    moved = w + (stride if stride > 1e-7 else 1.0) * by_rules * (0.5 + 0.4 * np.cos(np.arange(len(w))))
    summary = passes.summary(w)
    moved = step_back(passes.summary, w, nearest(problem.constraints, by_rules, moved))
    units, nearby = summary.magnitude, passes.summary(moved).magnitude
    vanishes = units <= 1e-7 * nearby
    if vanishes.any():
        slopes = measure_slopes(problem, passes, moved, _positive(np.maximum(nearby, units)))
        # The rules may give a few variables far too large a size, beside which any component seems to vanish.
        modest = np.array(
            [np.quantile(row[row > 0], 0.25) if row.any() else 0.0 for row in slopes * by_rules]
        )
        misled = vanishes & (units > 1e-4 * modest) & (units > 0)
        units = units if misled.any() else np.maximum(nearby, units)
        vanishes &= ~misled
        units = np.where(vanishes, nearby, units)
    else:
        slopes = measure_slopes(problem, passes, w, _positive(units))
    # Such a component has only the size that the rules gave it. Its limit, if far from that, knows better.
    limits = limit_sizes(problem)
    by_limit = vanishes & (limits > 0) & ((limits > _ROOM * units) | (limits < units / _ROOM))
    units = np.where(by_limit, limits, units)
    # The rules may hold a component at 0 everywhere. Its size is then only that of a rounding error.
    terms = outcome_terms(problem, passes, slopes, w)
    units = np.where(units <= _ROUNDING * terms, 0.0, units)
    variables = variable_scales(problem, balance, w, slopes, units)
    by_variables = np.where(slopes.any(axis=1), (slopes * variables).max(axis=1), terms)
    return Scales(variables, _positive(np.where(units > 0, units, by_variables)), summary.least_probability)


def outcome_terms(problem: Problem, passes: Passes, slopes: Floats, w: Floats) -> Floats:
    """For each component, the size of the terms that add up to it at `w`. Its rounding is relative to that.

    In the max form a component shows its slopes only where it is the largest. If it never is, its change from
    w to 2w stands in for them. A user's function is not asked, since it may have no value at 2w.
    """
    terms = slopes @ np.abs(w)
    in_a_maximum = [term.form == "max" and term.size > 1 for term in problem.terms]
    hidden = np.repeat(in_a_maximum, [term.size for term in problem.terms]).astype(bool) & ~slopes.any(axis=1)
    if problem.known_convex and hidden.any():
        change = np.abs(passes.summary(2 * w).magnitude - passes.summary(w).magnitude)
        terms[hidden] = change[hidden]
    return terms


def noise_levels(rules: LinearConstraints, scale: Floats, slopes: Floats, w: Floats) -> Floats:
    """For each component, the size at `w` below which it cannot be told from 0.

    Its terms may cancel. Or they are all 0, as in a portfolio of cash alone, and yet a variable that is 0 is
    no more exact than the rows that it shares with the others, nor than its own unit.
    """
    rows = np.abs(rules.matrix)
    by_rows = np.divide(
        (rows @ np.abs(w))[:, np.newaxis], rows, out=np.full(rows.shape, np.inf), where=rows > 0
    )
    least = by_rows.min(axis=0, initial=np.inf)
    blur = np.where(np.isinf(least), 0.0, np.minimum(least, scale))
    return slopes @ (CANCELLED * np.abs(w) + _ROUNDING * blur)


def limit_sizes(problem: Problem) -> Floats:
    """For each component, the size of its limit if that is in the component's own units, or else 0."""
    sizes = [0.0 if term.measure == "buffered" else abs(term.limit or 0.0) for term in problem.terms]
    return np.repeat(sizes, [term.size for term in problem.terms])


def measure_slopes(problem: Problem, passes: Passes, w: Floats, units: Floats) -> Floats:
    """(components, variables): how fast each variable moves each component at `w`.

    Returns with mean zero have no mean slope, so take the slope in their upper half too.
    """
    slopes, mean = np.zeros((len(units), len(w))), passes.summary(w).mean
    middle = [float((mean / units)[part].mean()) for part in passes.slices]
    means = np.array([term.measure == "mean" for term in problem.terms])
    for z in (np.full(len(means), -np.inf), np.where(means, -np.inf, middle)):
        for cut, part in zip(passes.cuts(Query(w, 1 / units, z)), passes.slices, strict=True):
            slopes[part] = np.maximum(slopes[part], 2 * np.abs(cut.slope[0]))
    return slopes


def variable_scales(problem: Problem, balance: Balance, w: Floats, slopes: Floats, units: Floats) -> Floats:
    """Each variable's unit: by the outcomes that it moves, or by its rows, or else by its cost.

    A component whose unit is 0 has no say. `w` meets the rules. Below, a size of infinity means "unknown".
    """
    speed = (slopes[units > 0] / units[units > 0, np.newaxis]).max(axis=0, initial=0.0)
    moves = np.divide(1.0, speed, out=np.full(len(w), np.inf), where=speed > 0)
    forced = np.maximum(balance.forced(), balance.at_least(np.abs(w - balance.origin)) * balance.in_rows)
    by_outcomes = balance.at_most(moves)
    by_cost = _sizes_by_cost(problem, balance, units, forced, by_outcomes)
    common = _sizes_of_groups(balance, forced, by_outcomes, balance.at_most(by_cost))

    # A variable that the outcomes barely feel must not dwarf the others in its rules, or in the objective.
    room = np.where(balance.in_rows, _ROOM * np.maximum(common, forced), np.inf)
    room = np.minimum(room, np.maximum(_ROOM**2 * by_cost, np.abs(w - balance.origin)))
    sizes = np.where(speed > 0, np.minimum(moves, room), common)
    sizes = balance.lifted(np.minimum(sizes, balance.span), np.minimum(moves, balance.span))
    return np.maximum(balance.evened(sizes, w), 1e-7 * np.abs(w))  # a smaller unit would be lost in rounding


def _sizes_by_cost(
    problem: Problem, balance: Balance, units: Floats, forced: Floats, by_outcomes: Floats
) -> Floats:
    """The move in each variable that costs as much as the objective's usual size."""
    costs = np.abs(problem.cost)
    is_forced = forced > np.where(np.isinf(by_outcomes), 0.0, _NOISE * by_outcomes)
    known = np.minimum(np.where(is_forced, np.minimum(forced, by_outcomes), by_outcomes), balance.span)
    priced = np.isfinite(known) & (costs > 0)
    weights = np.repeat([term.weight for term in problem.terms], [term.size for term in problem.terms])
    objective = weights @ units + (np.median(costs[priced] * known[priced]) if priced.any() else 0.0)
    return np.divide(objective, costs, out=np.full(len(costs), np.inf), where=(costs > 0) & (objective > 0))


def _sizes_of_groups(balance: Balance, forced: Floats, by_outcomes: Floats, by_cost: Floats) -> Floats:
    """One size for the variables that share rows, in the proportions of those rows.

    The rules cap it, unless their sides are mere noise beside what the outcomes or the costs call for.
    """
    is_forced, is_felt = forced > 0, np.isfinite(by_outcomes)
    by_rules = np.where(is_forced, forced, balance.allowed())
    wanted = np.where(is_felt, np.minimum(by_outcomes, _ROOM**2 * by_cost), by_cost)
    above_noise = np.where(np.isinf(wanted), is_forced, by_rules > _NOISE * wanted)
    capped = np.where(is_forced & ~is_felt, by_rules, np.minimum(by_rules, wanted))
    sizes = balance.completed(np.where(above_noise & (is_forced | ~is_felt), capped, wanted))
    return np.where(np.isinf(sizes), balance.sizes(), sizes)


def _positive(units: Floats) -> Floats:
    return np.where(units > 0, units, units.max() or 1.0)
