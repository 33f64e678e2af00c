"""Local search over patterns: change one variable or two, in the order that a quadratic model suggests.

At the current optimum let r be the reduced costs, and H the smoothed Hessian of the Lagrangian plus a penalty
on leaving the active constraints. A move d then changes the objective by about

    r @ d + d @ H @ d / 2

The variables F that are off their bounds follow any move of the others, N, at their best. With

    P = inverse(H_FF),    U = -P @ H_FN,    S = H_NN + H_NF @ U    (the Schur complement)

a move of i by s and of j in N by t costs

    r_i s + r_j t + (S_ii s^2 + 2 S_ij s t + S_jj t^2) / 2      for i in N
    r_j t + S_jj t^2 / 2 + (s - U_ij t)^2 / (2 P_ii)            for i in F

The first variable goes to 0, to its other sign or to a neighbouring whole number, and t is the best that the
second allows. Either may be absent. These are the updates of stepwise regression (Efroymson, 1960).

The model ranks long moves only roughly. So each of the best gets a pass at its predicted point, which gives
the Lagrangian L there and its gradient g. Those with the least L - g @ P @ g / 2 then get a trial.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bcdf.risk.aggregate import Floats, OutsideDomainError
from bcdf.risk.working_set import Ints
from bcdf.solver.convex.program import Bundle, Region
from bcdf.solver.integer.patterns import Mask, bounds_of, occurrences
from bcdf.solver.integer.trials import Trials, program_at, violation_program
from bcdf.solver.lp import TOLERANCE
from bcdf.solver.newton.expansion import expand_summands
from bcdf.solver.problem import Discrete
from bcdf.solver.scaling.constraints import nearest_in
from bcdf.solver.state import Multipliers

_SHORTLIST, _MOST_TRIALS = 20, 3  # the moves that get a pass, and a trial. The first trial usually wins
_MOST_RANKED = 2000  # moves that are tested against the linear rules
_PENALTY, _RIDGE = 1e4, 1e-4  # times the mean curvature: on the active constraints, and on every variable
_ON_BOUND = 1e-6  # in units


@dataclass(frozen=True)
class _Moves:
    """Each takes one variable into a range of values. The first of them moves nothing."""

    variables: Ints
    lowest: Floats
    highest: Floats
    entries: Floats  # in the pattern, unless the variable is an integer


def exchange(trials: Trials) -> None:
    """Try the most promising neighbours of the current pattern, until one beats it."""
    scaled, current = trials.scaled, trials.current
    assert current is not None
    if (duals := current.multipliers) is None:
        return
    candidate, scale = current.candidate, scaled.scales.variables
    program = program_at(scaled, candidate.point, candidate.value)
    convex = program.convex if candidate.status == "feasible" else violation_program(program)
    v, region = program.start, _within(trials, convex.region, current.pattern)
    is_free = np.minimum(v - region.lower, region.upper - v) > _ON_BOUND
    if candidate.status == "feasible" and scaled.limited and not is_free[: len(scale)].any():
        return  # no variable can hold a limit where it is, so the model would not see the limits
    bundle, units = Bundle(convex, scaled.passes), np.append(scale, np.ones(len(v) - len(scale)))
    model = _QuadraticModel(_hessian(bundle, v, duals), duals.reduced_costs[: len(v)], is_free, units)

    shortlist: list[tuple[float, Floats, Floats]] = []
    for pattern, moved in _neighbours(trials.rules, current.pattern, candidate.point.w, model):
        region = _within(trials, convex.region, pattern)
        if not _may_hold(region) or occurrences(pattern, [*trials.tried, *(one[1] for one in shortlist)]):
            continue
        if region.contains(predicted := nearest_in(region, v + model.whole_move(moved))):
            with suppress(OutsideDomainError):
                value, gradient = _lagrangian(bundle, predicted, duals)
                correction = model.whole_move(dict.fromkeys(moved, 0.0), gradient)
                shortlist.append((value + float(gradient @ correction) / 2, pattern, predicted))
        if len(shortlist) == _SHORTLIST:
            break
    for _, pattern, predicted in sorted(shortlist, key=lambda one: one[0])[:_MOST_TRIALS]:
        trials.attempt(pattern, program.point(predicted))
        if trials.has_improved:
            return


def _lagrangian(bundle: Bundle, v: Floats, duals: Multipliers) -> tuple[float, Floats]:
    """Its value, less a constant, and its gradient. One pass."""
    (summands, slopes), functions = bundle.evaluate(v), bundle.program.functions
    of_rows = duals.rows @ bundle.program.region.matrix
    gradient = duals.functions @ (functions.linear + functions.weights @ slopes) - of_rows
    return float(duals.functions @ functions.at(v, summands) - of_rows @ v), gradient


def _within(trials: Trials, region: Region, pattern: Floats) -> Region:
    lower, upper, count = region.lower.copy(), region.upper.copy(), len(pattern)
    lowest, highest = (end / trials.scaled.scales.variables for end in bounds_of(trials.rules, pattern))
    lower[:count], upper[:count] = np.maximum(lower[:count], lowest), np.minimum(upper[:count], highest)
    return replace(region, lower=lower, upper=upper)


def _may_hold(region: Region) -> bool:
    """Whether each row by itself can be met within the bounds. That is far quicker to tell than for all."""
    matrix = region.matrix
    terms = np.array([matrix * np.where(matrix != 0, end, 0.0) for end in (region.lower, region.upper)])
    least, most = terms.min(axis=0).sum(axis=1) - _ON_BOUND, terms.max(axis=0).sum(axis=1) + _ON_BOUND
    return bool((least <= region.row_upper).all() and (most >= region.row_lower).all())


def _neighbours(
    rules: Discrete, pattern: Floats, w: Floats, model: "_QuadraticModel"
) -> Iterator[tuple[Floats, dict[int, float]]]:
    """The patterns that keep the counts, the cheapest first, each with the moves of its changed variables."""
    firsts, seconds = _first_moves(rules, pattern, w), _second_moves(rules, pattern, w)
    costs, targets = model.best_pairs(rules, w, firsts, seconds)
    for rule in rules.counts:
        held = rule.variables & (pattern != 0)
        leaves = held[firsts.variables] * 1 - rule.variables[firsts.variables] * (firsts.lowest != 0)
        enters = rule.variables[seconds.variables] * (targets != 0) * 1 - held[seconds.variables]
        leaves[0], enters[:, 0] = 0, 0
        costs[held.sum() - leaves[:, np.newaxis] + enters > rule.most] = np.inf
    for place in np.argsort(costs, axis=None, kind="stable")[:_MOST_RANKED].tolist():
        first, second = divmod(place, costs.shape[1])
        if np.isinf(costs[first, second]):
            return
        changed, moved = pattern.copy(), {}
        both = (firsts, first, firsts.lowest[first]), (seconds, second, targets[first, second])
        for moves, number, target in both:
            if number:
                j = int(moves.variables[number])
                changed[j], moved[j] = target if rules.integer[j] else moves.entries[number], target - w[j]
        yield changed, moved


def _first_moves(rules: Discrete, pattern: Floats, w: Floats) -> _Moves:
    """To one value: 0, the smallest position of the other sign, or a neighbouring whole number."""
    is_held, other_side = rules.switched & (pattern != 0), -np.sign(pattern) * rules.least
    return _moves(
        rules,
        (is_held, 0 * w, 0 * w),
        (is_held & (rules.least > 0), other_side, other_side),
        (rules.integer, w + 1, w + 1),
        (rules.integer, w - 1, w - 1),
    )


def _second_moves(rules: Discrete, pattern: Floats, w: Floats) -> _Moves:
    """Away from 0, or for an integer either way, by any distance."""
    is_off, least = rules.switched & (pattern == 0), rules.least
    above = np.where(is_off, np.maximum(least, rules.integer), w + 1)
    below = np.where(is_off, -above, w - 1)
    far, may_move = np.full(len(w), np.inf), is_off | rules.integer
    rises, falls = may_move & (rules.upper > w), may_move & (rules.lower < w)
    return _moves(rules, (rises, above, far), (falls, -far, below))


def _moves(rules: Discrete, *kinds: tuple[Mask, Floats, Floats]) -> _Moves:
    variables = np.concatenate([np.flatnonzero(among) for among, _, _ in kinds])
    lowest = np.maximum(np.concatenate([low[among] for among, low, _ in kinds]), rules.lower[variables])
    highest = np.minimum(np.concatenate([high[among] for among, _, high in kinds]), rules.upper[variables])
    signs, least = np.sign(lowest + highest), rules.least[variables]
    is_too_small = (signs != 0) & (np.maximum(np.abs(lowest), np.abs(highest)) < least)
    kept = (lowest <= highest) & ~is_too_small
    parts = variables, lowest, highest, np.where(least > 0, signs, np.abs(signs))
    return _Moves(*(np.pad(part[kept], (1, 0)) for part in parts))


def _hessian(bundle: Bundle, v: Floats, duals: Multipliers) -> Floats:
    """H, from one pass. A user's function shows no curvature, so for it the ridge alone is left."""
    program, hessian = bundle.program, np.zeros((len(v), len(v)))
    functions, tangents = program.functions, program.tangents_at(v)
    if bundle.passes.has_working_sets(program.terms):
        summands = expand_summands(bundle.passes, program.query(v), program.terms, tangents, len(v))
        for summand, weight in zip(summands, duals.functions @ functions.weights, strict=True):
            hessian += weight * summand.smooth_hessian(slice(None))
            if summand.hessian_root is not None:
                hessian += weight * summand.hessian_root.T @ summand.hessian_root
    gradients = functions.linear + functions.weights @ bundle.evaluate(v)[1]
    is_active = duals.functions > TOLERANCE
    tied = gradients[: functions.objectives][is_active[: functions.objectives]]  # these must move together
    region = program.region
    active = np.vstack(
        [
            tied[1:] - tied[:1],
            gradients[functions.objectives :][is_active[functions.objectives :]],
            region.matrix[(np.abs(duals.rows) > TOLERANCE) | (region.row_lower == region.row_upper)],
        ]
    )
    size = np.trace(hessian) / len(v) or 1.0
    return hessian + size * (_PENALTY * active.T @ active + _RIDGE * np.eye(len(v)))


class _QuadraticModel:
    """It takes and gives moves in the user's units. The matrices above are padded with zeros to one size."""

    def __init__(self, hessian: Floats, reduced_costs: Floats, is_free: Mask, units: Floats) -> None:
        self._is_free, self._units, free = is_free, units, np.flatnonzero(is_free)
        self._r = np.where(is_free, 0.0, reduced_costs)
        self._P = np.zeros_like(hessian)
        self._P[np.ix_(free, free)] = cho_solve(cho_factor(hessian[np.ix_(free, free)]), np.eye(len(free)))
        self._U = -self._P @ hessian * ~is_free
        self._S = (hessian + hessian @ self._U) * np.outer(~is_free, ~is_free)

    def best_pairs(
        self, rules: Discrete, w: Floats, firsts: _Moves, seconds: _Moves
    ) -> tuple[Floats, Floats]:
        """For each pair of moves, its cost and the best value of its second variable."""
        i, j, units = firsts.variables[:, np.newaxis], seconds.variables, self._units
        s = (firsts.lowest[:, np.newaxis] - w[i]) / units[i]
        stiffness = np.divide(1.0, self._P[i, i], out=np.zeros(i.shape), where=self._is_free[i])
        s[0], stiffness[0] = 0.0, 0.0
        slope = self._r[j] + (self._S[i, j] - stiffness * self._U[i, j]) * s
        curvature = self._S[j, j] + stiffness * self._U[i, j] ** 2
        targets = w[j] - units[j] * np.divide(slope, curvature, out=0 * slope, where=curvature > 0)
        targets = np.where(rules.integer[j], np.round(targets), targets).clip(seconds.lowest, seconds.highest)
        t = (targets - w[j]) / units[j]
        t[:, 0] = 0.0
        costs = self._r[i] * s + (self._S[i, i] + stiffness) * s**2 / 2 + slope * t + curvature * t**2 / 2
        is_too_small = (targets != 0) & (np.abs(targets) < rules.least[j])
        costs[1:, 1:][(i == j)[1:, 1:]] = np.inf
        costs[:, 1:][(is_too_small | (t == 0))[:, 1:]] = costs[0, 0] = np.inf
        return costs, targets

    def whole_move(self, moved: dict[int, float], gradient: Floats | None = None) -> Floats:
        """In the solver's units: the move of every variable that goes with these."""
        given = np.zeros(len(self._r))
        given[list(moved)] = np.array(list(moved.values())) / self._units[list(moved)]
        move = given * ~self._is_free + self._U @ given
        move -= 0.0 if gradient is None else self._P @ gradient
        for i in moved:
            if self._is_free[i]:
                move += self._P[:, i] * (given[i] - move[i]) / self._P[i, i]
        return move
