"""The bounds and linear constraints: scaled for the solver, tested for feasibility, and projected onto.

    feasibility   minimise e    subject to  row_lower - e <= rows @ v <= row_upper + e,  v within its bounds
    projection    minimise |move|_inf + |move|_1 / n    subject to  v + move meets the constraints

Both are LPs. If the first has e > 0, its duals are a Farkas certificate, whose support names the conflict.
"""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import sparse

from bcdf.risk.aggregate import Floats
from bcdf.solver.convex.certificate import refine_duals, unit_growth
from bcdf.solver.convex.program import Region
from bcdf.solver.convex.verify import Evidence, lower_bound, proves_infeasible
from bcdf.solver.lp import INFINITE_BOUND, TOLERANCE, LinearProgram
from bcdf.solver.problem import LinearConstraints
from bcdf.solver.scaling.equilibration import Equilibration

FEASIBLE = 10 * TOLERANCE  # the part of its size by which a reported decision may miss a row or a limit
_MOST_RESCALINGS = 5  # each makes a unit at least 1,000 times larger
LAST_BITS = 1e-14  # the part of a row's terms, or of a unit, that is rounding error
_LONGEST_REFINEMENT = 100.0  # in units of the miss. A longer move would be another decision
# With this many variables for each row the projection's LP is slow, so at most this many rounds of least
# squares are tried before it.
_WIDE, _MOST_PROJECTIONS = 100, 10


def stated_region(constraints: LinearConstraints) -> Region:
    """The constraints as the user gave them."""
    return Region(
        constraints.lower, constraints.upper, constraints.matrix, constraints.row_lower, constraints.row_upper
    )


def row_sizes(constraints: LinearConstraints, scale: Floats) -> Floats:
    sizes = np.abs(constraints.matrix * scale).max(axis=1, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)


def scaled_region(constraints: LinearConstraints, scale: Floats) -> Region:
    """The constraints on `w / scale`, each row with a largest coefficient of 1."""
    sizes = row_sizes(constraints, scale)
    return Region(
        constraints.lower / scale,
        constraints.upper / scale,
        constraints.matrix * scale / sizes[:, np.newaxis],
        constraints.row_lower / sizes,
        constraints.row_upper / sizes,
    )


def constraint_scale(constraints: LinearConstraints) -> Floats:
    """The size of each variable, as far as the constraints alone suggest one."""
    equilibration = Equilibration.of(constraints)
    return np.minimum(equilibration.sizes(), equilibration.ranges)


def conflict(constraints: LinearConstraints, scale: Floats) -> list[str]:
    """The names of constraints that are proved not to hold together, or else an empty list."""
    return find_conflict(constraints, scale)[0]


def find_conflict(constraints: LinearConstraints, scale: Floats) -> tuple[list[str], Floats]:
    """The constraints that conflict, and the scale in which that was settled.

    The LP finds the least violation, and its duals are the evidence. If the check refuses them, some
    variable's unit was too small for the LP to see what it can do, so that unit grows.
    """
    crossed_bounds = np.flatnonzero(constraints.lower > constraints.upper)
    if len(crossed_bounds):
        return [constraints.lower_names[crossed_bounds[0]], constraints.upper_names[crossed_bounds[0]]], scale
    overlap = constraints.row_lower - constraints.row_upper
    crossed_rows = np.flatnonzero(overlap > TOLERANCE / 10 * row_sizes(constraints, scale))
    if len(crossed_rows):
        return [constraints.row_names[crossed_rows[0]]], scale
    origin = np.clip(0.0, constraints.lower, constraints.upper)
    for _ in range(_MOST_RESCALINGS):
        region = scaled_region(constraints, scale)
        duals = _least_violation(_around(region, origin / scale))
        if duals is None:
            break
        evidence = Evidence(np.zeros(len(scale)), region, duals, origin / scale)
        if lower_bound(evidence).value <= 0 and (refined_duals := refine_duals(evidence)) is not None:
            evidence = replace(evidence, duals=refined_duals)
        checked = lower_bound(evidence)
        stated_duals = evidence.duals / row_sizes(constraints, scale)
        if proves_infeasible(stated_region(constraints), stated_duals, origin):
            names = [constraints.row_names[row] for row in np.flatnonzero(np.abs(duals) > TOLERANCE / 1000)]
            names += compress(constraints.upper_names, checked.reduced_costs < 0)
            names += compress(constraints.lower_names, checked.reduced_costs > 0)
            return list(dict.fromkeys(names)), scale
        scale = scale * unit_growth(checked)
    return [], scale


def _around(region: Region, v: Floats) -> Region:
    """The region of the moves from v. A row that v misses only in its last bits counts as met."""
    at, bits = region.matrix @ v, LAST_BITS * (np.abs(region.matrix) @ np.abs(v))
    least, most = region.row_lower - at, region.row_upper - at
    least = np.where(least < bits, np.minimum(least, 0), least)
    most = np.where(most > -bits, np.maximum(most, 0), most)
    return Region(region.lower - v, region.upper - v, region.matrix, least, most)


def _least_violation(moves: Region) -> Floats | None:
    """The rows' duals at the least violation, or None if some move meets every row."""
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
    return moves.complementary(vertex.row_duals.reshape(2, -1).sum(axis=0), move)


def _moves_program(moves: Region, cost: Floats) -> LinearProgram:
    """Its columns are the moves up, the moves down, and one more that costs 1. Far bounds are left out."""
    most = np.concatenate([moves.upper, -moves.lower, [np.inf]])
    return LinearProgram(np.append(cost, 1.0), 0.0, np.where(most > INFINITE_BOUND, np.inf, most))


def nearest(constraints: LinearConstraints, scale: Floats, w: Floats) -> Floats:
    """A decision near `w` that meets the constraints, which must not conflict."""
    region = scaled_region(constraints, scale)
    if not region.contains(np.clip(w / scale, region.lower, region.upper)):
        w = nearest_in(region, w / scale) * scale
    return np.clip(w, constraints.lower, constraints.upper)


def nearest_in(region: Region, v: Floats) -> Floats:
    """A point of a scaled region near v. If the LP finds none, it keeps only the bounds."""
    v = np.clip(v, region.lower, region.upper)
    moves, is_wide = _around(region, v), len(v) >= _WIDE * max(len(region.matrix), 1)
    move = _least_squares_move(moves) if is_wide else None
    if move is None:
        move = _least_move(moves)
    return v if move is None else np.clip(v + move, region.lower, region.upper)


def _least_squares_move(moves: Region) -> Floats | None:
    """Project onto the rows, fix the variables that pass a bound, and repeat. None if that is not enough."""
    move, free = np.zeros(len(moves.lower)), np.ones(len(moves.lower), dtype=bool)
    for _ in range(_MOST_PROJECTIONS):
        at = moves.matrix @ move
        move += np.linalg.lstsq(moves.matrix * free, np.clip(at, moves.row_lower, moves.row_upper) - at)[0]
        free &= (move >= moves.lower) & (move <= moves.upper)
        move = np.clip(move, moves.lower, moves.upper)
        if moves.contains(move):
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


def refined(constraints: LinearConstraints, scale: Floats, w: Floats, allowed: float = FEASIBLE) -> Floats:
    """One round of iterative refinement, for a row that `w` misses by more than `allowed` of its terms.

    If no small move meets it, the constraints conflict by a rounding error, and `w` stays as it is.
    """
    w = np.where(np.abs(w) < LAST_BITS * scale, np.clip(0.0, constraints.lower, constraints.upper), w)
    size = (missed_rows(constraints, w, allowed) / row_sizes(constraints, scale)).max(initial=0.0)
    if size < 1e-30:
        return w
    small = scale * size
    moves = _around(scaled_region(constraints, small), w / small)
    move = _least_move(
        replace(
            moves,
            lower=moves.lower.clip(-_LONGEST_REFINEMENT),
            upper=moves.upper.clip(max=_LONGEST_REFINEMENT),
        )
    )
    return w if move is None else np.clip(w + move * small, constraints.lower, constraints.upper)


def missed_rows(constraints: LinearConstraints, w: Floats, allowed: float = FEASIBLE) -> Floats:
    """How far `w` misses each row, or 0 where that is within an `allowed` part of the row's terms at `w`."""
    at = constraints.matrix @ w
    missed = np.maximum(constraints.row_lower - at, at - constraints.row_upper)
    return np.where(missed > allowed * (np.abs(constraints.matrix) @ np.abs(w)), missed, 0.0)


def breaks_rows(constraints: LinearConstraints, scale: Floats, w: Floats, left_out: int = 2) -> bool:
    """Whether `w` misses a row beside the usual size of its terms too, since at `w` they may all be 0.

    The usual size leaves out the `left_out` largest terms, whose units may be far too large.
    """
    missed = missed_rows(constraints, w)
    for row in np.flatnonzero(missed):
        units = np.sort(np.abs(constraints.matrix[row] * scale)[constraints.matrix[row] != 0])
        usual = units[max(len(units) - 1 - left_out, (len(units) - 1) // 2)] if len(units) else 1.0
        if missed[row] > 2 * FEASIBLE * usual:
            return True
    return False


def highest_value(constraints: LinearConstraints, row: Floats) -> float | None:
    """The highest `row @ w` under constraints that bound it, or None if they conflict."""
    program = LinearProgram(-row, constraints.lower, constraints.upper)
    program.add_rows(constraints.matrix, constraints.row_lower, constraints.row_upper)
    vertex = None if (constraints.lower > constraints.upper).any() else program.solve()
    return None if vertex is None else -vertex.value
