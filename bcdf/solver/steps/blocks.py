"""The exact solve of a bCDF whose affine components each have their own block of the decision.

With u = a_i w on block i, G is convex in (u, a), and the rules on each block stay linear. The pool's cuts are
linear in these variables too, so the same solver finds the optimum over all a.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.convex.minimise import minimise
from bcdf.solver.convex.program import ConvexProgram, Functions, Goal, Region
from bcdf.solver.convex.verify import lower_bound
from bcdf.solver.cuts import Cuts
from bcdf.solver.scaling.rules import nearest
from bcdf.solver.scaling.scaled_problem import ScaledProblem
from bcdf.solver.steps.risks import FLAT

_LEAST_A = 1e-9  # w = u / a


def find_blocks(scaled: ScaledProblem) -> NDArray[np.intp] | None:
    """The component that owns each variable, or None if the problem is not of this kind."""
    goal, support = scaled.goal, scaled.problem.support
    if (
        goal is None
        or support is None
        or scaled.limited
        or scaled.free != [goal]
        or scaled.terms[goal].form != "sum"
    ):
        return None
    uses = support[scaled.part(goal)]
    ties = np.vstack([uses, scaled.problem.constraints.matrix != 0]).astype(float)
    groups = connected_components(ties.T @ ties, directed=False)[1]
    owners = np.full(groups.max() + 1, -1)
    for component, used in enumerate(uses):
        if (owners[groups[used]] >= 0).any():
            return None
        owners[groups[used]] = component
    return np.maximum(owners, 0)[groups]


def solve_blocks(
    scaled: ScaledProblem, point: Query, value: float, owners: NDArray[np.intp]
) -> tuple[Query, float, float]:
    """From a point with G = `value`, return the best point, its value and a lower bound over all a."""
    goal, count = scaled.goal, len(point.w)
    assert goal is not None
    unit = max(min(value, 1.0), scaled.scales.least_probability)
    length = 1 / -point.z[goal] if value < FLAT else 1.0
    sizes = length / scaled.units(goal)
    owned = np.eye(len(sizes))[owners]  # (variables, components)

    def query(v: Floats) -> Query:
        a, z = point.a.copy(), point.z.copy()
        a[scaled.part(goal)], z[goal] = sizes * v[count:], -1.0
        return Query(scaled.decision(v[:count] / v[count:][owners]), a, z)

    def price(piece: int, cuts: Cuts) -> Floats:
        by_u = cuts.slope_along(sizes) * scaled.scales.variables
        return np.column_stack([by_u, cuts.intercept * sizes, cuts.mass[:, 0]]) / unit

    region = scaled.region
    rows = np.vstack([region.matrix, np.eye(count)])
    row_owners = owned[np.abs(rows).argmax(axis=1)]
    sides = [
        sign * np.hstack([rows[at], -ends[at, np.newaxis] * row_owners[at]])
        for sign, ends in (
            (1, np.append(region.row_lower, region.lower)),
            (-1, np.append(region.row_upper, region.upper)),
        )
        for at in [np.isfinite(ends) & rows.any(axis=1)]
    ]
    matrix, width = np.vstack(sides), count + len(sizes)
    lower = np.append(np.full(count, -np.inf), np.full(len(sizes), _LEAST_A))
    program = ConvexProgram(
        Region(lower, np.full(width, np.inf), matrix, np.zeros(len(matrix)), np.full(len(matrix), np.inf)),
        Functions(np.zeros((1, width)), np.zeros(1), np.ones((1, 1))),
        (goal,),
        np.zeros(1),
        lambda v: scaled.only(query(v), [goal]),
        price,
    )
    shares = np.maximum(point.a[scaled.part(goal)] * scaled.units(goal), _LEAST_A)
    start = np.append(point.w / scaled.scales.variables * shares[owners], shares)
    tolerance = scaled.settings.tolerance / 2
    solution = minimise(program, scaled.passes, start, Goal(lambda value: tolerance * value))
    found = query(solution.v)
    found = Query(nearest(scaled.problem.constraints, scaled.scales.variables, found.w), found.a, found.z)
    if solution.value * unit < FLAT:
        point = scaled.with_a(found, goal, found.a[scaled.part(goal)], -1.0)
    assert solution.bound is not None
    # The search keeps each a_i above 0 so that it can divide by it. The bound must hold down to 0.
    evidence = solution.bound.evidence
    down_to_zero = replace(evidence.region, lower=np.minimum(evidence.region.lower, 0.0))
    proved = lower_bound(replace(evidence, region=down_to_zero)).value
    return point, solution.value * unit, float(np.clip(proved, 0.0, solution.value)) * unit
