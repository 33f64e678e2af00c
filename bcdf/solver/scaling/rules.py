"""The bounds and linear constraints: scaled for the solver, and asked for a point that meets them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bcdf.risk.aggregate import Floats
from bcdf.solver.convex.lp import TOLERANCE, LinearProgram
from bcdf.solver.convex.program import Region
from bcdf.solver.convex.proof import mend, unseen_moves
from bcdf.solver.convex.verify import Evidence, lower_bound, proves_infeasible
from bcdf.solver.problem import LinearConstraints
from bcdf.solver.scaling.balance import Balance

_ATTEMPTS = 5
_MISS = 10 * TOLERANCE  # the part of its terms by which a decision may miss a row
_OUT_OF_SIGHT = 1e12  # in the solver's units
_MANY = 100  # variables for each row


def stated_region(rules: LinearConstraints) -> Region:
    """The rules as the user gave them."""
    return Region(rules.lower, rules.upper, rules.matrix, rules.row_lower, rules.row_upper)


def row_sizes(rules: LinearConstraints, scale: Floats) -> Floats:
    sizes = np.abs(rules.matrix * scale).max(axis=1, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)


def scaled_region(rules: LinearConstraints, scale: Floats) -> Region:
    """The rules on `w / scale`, each row with a largest coefficient of 1."""
    sizes = row_sizes(rules, scale)
    return Region(
        rules.lower / scale,
        rules.upper / scale,
        rules.matrix * scale / sizes[:, np.newaxis],
        rules.row_lower / sizes,
        rules.row_upper / sizes,
    )


def rule_scale(rules: LinearConstraints) -> Floats:
    """The size of each variable, as far as the rules alone suggest one."""
    balance = Balance.of(rules)
    return np.minimum(balance.sizes(), balance.span)


def conflict(rules: LinearConstraints, scale: Floats) -> list[str]:
    """The names of rules that are proved not to hold together, or else an empty list."""
    return examine(rules, scale)[0]


def examine(rules: LinearConstraints, scale: Floats) -> tuple[list[str], Floats]:
    """The rules that conflict, and the scale in which that was settled.

    The LP finds the least violation, and its multipliers are the evidence. If the check refuses them, some
    variable's unit was too small for the LP to see what it can do, so that unit grows.
    """
    for variable in np.flatnonzero(rules.lower > rules.upper)[:1]:
        return [rules.lower_names[variable], rules.upper_names[variable]], scale
    for row in np.flatnonzero(rules.row_lower - rules.row_upper > TOLERANCE / 10 * row_sizes(rules, scale))[
        :1
    ]:
        return [rules.row_names[row]], scale
    origin = np.clip(0.0, rules.lower, rules.upper)
    for _ in range(_ATTEMPTS):
        region = scaled_region(rules, scale)
        multipliers = _least_violation(_around(region, origin / scale))
        if multipliers is None:
            break
        evidence = Evidence(np.zeros(len(scale)), region, multipliers, origin / scale)
        if lower_bound(evidence).value <= 0 and (mended := mend(evidence)) is not None:
            evidence = replace(evidence, multipliers=mended)
        checked = lower_bound(evidence)
        if proves_infeasible(stated_region(rules), evidence.multipliers / row_sizes(rules, scale), origin):
            names = [rules.row_names[row] for row in np.flatnonzero(np.abs(multipliers) > TOLERANCE / 1000)]
            names += [rules.upper_names[variable] for variable in np.flatnonzero(checked.leftover < 0)]
            names += [rules.lower_names[variable] for variable in np.flatnonzero(checked.leftover > 0)]
            return list(dict.fromkeys(names)), scale
        scale = scale * unseen_moves(checked)
    return [], scale


def _around(region: Region, v: Floats) -> Region:
    """The region of the moves from v. A row that v misses only in its last bits counts as met."""
    at, bits = region.matrix @ v, 1e-14 * (np.abs(region.matrix) @ np.abs(v))
    least, most = region.row_lower - at, region.row_upper - at
    least, most = (
        np.where(least < bits, np.minimum(least, 0), least),
        np.where(most > -bits, most.clip(0), most),
    )
    return Region(region.lower - v, region.upper - v, region.matrix, least, most)


def _least_violation(moves: Region) -> Floats | None:
    """The rows' multipliers at the least violation, or None if some move meets every row."""
    if (moves.row_lower <= 0).all() and (moves.row_upper >= 0).all():
        return None
    count, matrix, ones = len(moves.lower), sparse.csr_array(moves.matrix), np.ones((len(moves.matrix), 1))
    program = _moves_program(moves, np.zeros(2 * count))
    program.add_rows(sparse.hstack([matrix, -matrix, ones]), moves.row_lower, np.inf)
    program.add_rows(sparse.hstack([matrix, -matrix, -ones]), -np.inf, moves.row_upper)
    vertex = program.solve()
    assert vertex is not None  # the last column can meet any row
    if vertex.value <= TOLERANCE / 10:
        return None
    move = vertex.x[:count] - vertex.x[count:-1]
    return moves.on_near_sides(vertex.row_duals.reshape(2, -1).sum(axis=0), move)


def _moves_program(moves: Region, cost: Floats) -> LinearProgram:
    """Its columns are the moves up, the moves down, and one more that costs 1. Far bounds are left out."""
    most = np.concatenate([moves.upper, -moves.lower, [np.inf]])
    return LinearProgram(np.append(cost, 1.0), 0.0, np.where(most > _OUT_OF_SIGHT, np.inf, most))


def nearest(rules: LinearConstraints, scale: Floats, w: Floats) -> Floats:
    """A decision near `w` that meets the rules, which must not conflict."""
    region = scaled_region(rules, scale)
    if not region.holds(np.clip(w / scale, region.lower, region.upper)):
        w = nearest_in(region, w / scale) * scale
    return np.clip(w, rules.lower, rules.upper)


def nearest_in(region: Region, v: Floats) -> Floats:
    """A point of a scaled region near v. If the LP finds none, it keeps only the bounds."""
    v = np.clip(v, region.lower, region.upper)
    moves = _around(region, v)
    move = _even_move(moves) if len(v) >= _MANY * max(len(region.matrix), 1) else None
    move = _least_move(moves) if move is None else move
    return v if move is None else np.clip(v + move, region.lower, region.upper)


def _even_move(moves: Region) -> Floats | None:
    """By least squares, if that meets the rules in a few rounds. With many variables the LP is slow."""
    move, free = np.zeros(len(moves.lower)), np.ones(len(moves.lower), dtype=bool)
    for _ in range(10):
        at = moves.matrix @ move
        move += np.linalg.lstsq(moves.matrix * free, np.clip(at, moves.row_lower, moves.row_upper) - at)[0]
        free &= (move >= moves.lower) & (move <= moves.upper)
        move = np.clip(move, moves.lower, moves.upper)
        if moves.holds(move):
            return move
    return None


def _least_move(moves: Region) -> Floats | None:
    """Charging for the largest move, as well as for all of them, spreads the change out."""
    count, matrix, each = len(moves.lower), sparse.csr_array(moves.matrix), sparse.eye_array(len(moves.lower))
    program = _moves_program(moves, np.full(2 * count, 1 / count))
    program.add_rows(sparse.hstack([matrix, -matrix]), moves.row_lower, moves.row_upper)
    program.add_rows(sparse.hstack([each, each, -np.ones((count, 1))]), -np.inf, 0.0)
    vertex = program.solve(optional=True)
    return None if vertex is None else vertex.x[:count] - vertex.x[count:-1]


def polished(rules: LinearConstraints, scale: Floats, w: Floats, allowed: float = _MISS) -> Floats:
    """Mend a row that `w` misses by little beside the units, but by more than `allowed` of its terms.

    If no small move mends it, the rules conflict by a rounding error, and `w` stays as it is.
    """
    w = np.where(np.abs(w) < 1e-14 * scale, np.clip(0.0, rules.lower, rules.upper), w)
    size = (missed_rows(rules, w, allowed) / row_sizes(rules, scale)).max(initial=0.0)
    if size < 1e-30:
        return w
    small = scale * size
    moves = _around(scaled_region(rules, small), w / small)
    move = _least_move(replace(moves, lower=moves.lower.clip(-100), upper=moves.upper.clip(max=100)))
    return w if move is None else np.clip(w + move * small, rules.lower, rules.upper)


def missed_rows(rules: LinearConstraints, w: Floats, allowed: float = _MISS) -> Floats:
    """How far `w` misses each row, or 0 where that is within an `allowed` part of the row's terms at `w`."""
    at = rules.matrix @ w
    missed = np.maximum(rules.row_lower - at, at - rules.row_upper)
    return np.where(missed > allowed * (np.abs(rules.matrix) @ np.abs(w)), missed, 0.0)


def breaks_rows(rules: LinearConstraints, scale: Floats, w: Floats, doubted: int = 2) -> bool:
    """Whether `w` misses a row beside the usual size of its terms too, since at `w` they may all be 0.

    The usual size leaves out the `doubted` largest terms, whose units may be far too large.
    """
    missed = missed_rows(rules, w)
    for row in np.flatnonzero(missed):
        units = np.sort(np.abs(rules.matrix[row] * scale)[rules.matrix[row] != 0])
        usual = units[max(len(units) - 1 - doubted, (len(units) - 1) // 2)] if len(units) else 1.0
        if missed[row] > 20 * TOLERANCE * usual:
            return True
    return False


def best_reach(rules: LinearConstraints, row: Floats) -> float | None:
    """The highest `row @ w` under rules that bound it, or None if they conflict."""
    program = LinearProgram(-row, rules.lower, rules.upper)
    program.add_rows(rules.matrix, rules.row_lower, rules.row_upper)
    vertex = None if (rules.lower > rules.upper).any() else program.solve()
    return None if vertex is None else -vertex.value
