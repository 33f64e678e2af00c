"""The exact solve of a bCDF whose affine components each have their own block of the decision.

With u = a_i w on block i, G is convex in (u, a), and the rules on each block stay linear. The pool's cuts are
linear in these variables too, so the same solver finds the optimum over all a.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.convex import Goal, minimise
from bcdf.solver.frame import Frame
from bcdf.solver.pool import Cuts
from bcdf.solver.program import Functions, Program, Region
from bcdf.solver.risks import FLAT
from bcdf.solver.rules import nearest

_LEAST_A = 1e-9  # w = u / a


def find_blocks(frame: Frame) -> NDArray[np.intp] | None:
    """The component that owns each variable, or None if the problem is not of this kind."""
    goal, support = frame.goal, frame.problem.support
    if (
        goal is None
        or support is None
        or frame.limited
        or frame.free != [goal]
        or frame.terms[goal].form != "sum"
    ):
        return None
    uses = support[frame.part(goal)]
    ties = np.vstack([uses, frame.problem.rules.matrix != 0]).astype(float)
    groups = connected_components(ties.T @ ties, directed=False)[1]
    owners = np.full(groups.max() + 1, -1)
    for component, used in enumerate(uses):
        if (owners[groups[used]] >= 0).any():
            return None
        owners[groups[used]] = component
    return np.maximum(owners, 0)[groups]


def solve_blocks(
    frame: Frame, point: Query, value: float, owners: NDArray[np.intp]
) -> tuple[Query, float, float]:
    """From a point with G = `value`, return the best point, its value and a lower bound over all a."""
    goal, count = frame.goal, len(point.w)
    assert goal is not None
    unit = max(min(value, 1.0), frame.scales.least_probability)
    length = 1 / -point.z[goal] if value < FLAT else 1.0
    sizes = length / frame.units(goal)
    owned = np.eye(len(sizes))[owners]  # (variables, components)

    def query(v: Floats) -> Query:
        a, z = point.a.copy(), point.z.copy()
        a[frame.part(goal)], z[goal] = sizes * v[count:], -1.0
        return Query(frame.decision(v[:count] / v[count:][owners]), a, z)

    def price(piece: int, cuts: Cuts) -> Floats:
        by_u = np.einsum("qik,i->qk", cuts.slope, sizes) * frame.scales.variables
        return np.column_stack([by_u, cuts.intercept * sizes, cuts.mass[:, 0]]) / unit

    region = frame.region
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
    program = Program(
        Region(lower, np.full(width, np.inf), matrix, np.zeros(len(matrix)), np.full(len(matrix), np.inf)),
        Functions(np.zeros((1, width)), np.zeros(1), np.ones((1, 1))),
        (goal,),
        np.zeros(1),
        lambda v: frame.only(query(v), [goal]),
        price,
    )
    shares = np.maximum(point.a[frame.part(goal)] * frame.units(goal), _LEAST_A)
    start = np.append(point.w / frame.scales.variables * shares[owners], shares)
    tolerance = frame.settings.tolerance / 2
    solution = minimise(program, frame.passes, start, Goal(lambda value: tolerance * value))
    found = query(solution.v)
    found = Query(nearest(frame.problem.rules, frame.scales.variables, found.w), found.a, found.z)
    if solution.value * unit < FLAT:
        point = frame.with_a(found, goal, found.a[frame.part(goal)], -1.0)
    return point, solution.value * unit, max(solution.lower, 0.0) * unit
