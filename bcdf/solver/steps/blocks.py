"""The global minimum of a bCDF whose affine components each have their own block of the decision.

The substitution u_i = a_i w_i on block i is the perspective transformation of Charnes and Cooper (1962):

    minimise    E[sum_i (slope_i @ u_i + constant_i a_i) + 1]+
    subject to  a_i lower <= rows @ u_i <= a_i upper    for the bounds and rows of block i,    a >= 0

That is convex in (u, a), and the pool's cuts are linear in them, so `minimise` finds the optimum over all a.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.convex.minimise import minimise
from bcdf.solver.convex.program import Region, Restriction, Termination
from bcdf.solver.convex.verify import lower_bound
from bcdf.solver.scaling.constraints import nearest
from bcdf.solver.scaling.scaled_problem import ScaledProblem
from bcdf.solver.steps.buffered import FLAT

_LEAST_A = 1e-9  # since w = u / a


def find_blocks(scaled: ScaledProblem) -> NDArray[np.intp] | None:
    """The component that owns each variable, or None if the problem is not of this kind."""
    term, support = scaled.buffered_objective, scaled.problem.support
    if (
        term is None
        or support is None
        or scaled.limited
        or scaled.free != [term]
        or scaled.terms[term].form != "sum"
    ):
        return None
    uses = support[scaled.part(term)]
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
    term, count = scaled.buffered_objective, len(point.w)
    assert term is not None
    unit = max(min(value, 1.0), scaled.scales.least_probability)
    length = 1 / -point.z[term] if value < FLAT else 1.0
    components, z = scaled.terms[term].size, point.z.copy()
    z[term] = -1.0
    restriction = Restriction(scaled.passes, replace(point, z=z), {term: unit})
    everywhere = Region.box(np.full(count, -np.inf), np.full(count, np.inf))
    restriction.vary_w(
        everywhere, scaled.scales.variables, lambda v: scaled.decision(v[:count] / v[count:][owners])
    )
    shares = np.maximum(point.a[scaled.part(term)] * scaled.units(term), _LEAST_A)
    restriction.vary_a(term, np.diag(length / scaled.units(term)), shares, _LEAST_A, np.inf)
    restriction.start[:count] *= shares[owners]
    cone = _homogenised(scaled.region, np.eye(components)[owners])
    restriction.region = replace(
        restriction.region, matrix=cone, row_lower=np.zeros(len(cone)), row_upper=np.full(len(cone), np.inf)
    )
    termination = Termination(lambda value: scaled.settings.tolerance / 2 * value)
    solution = minimise(restriction.program(), scaled.passes, restriction.start, termination)
    found = restriction.point(solution.v)
    found = Query(nearest(scaled.problem.constraints, scaled.scales.variables, found.w), found.a, found.z)
    if solution.value * unit < FLAT:
        point = scaled.with_a(found, term, found.a[scaled.part(term)], -1.0)
    assert solution.certificate is not None
    # The search keeps each a_i above 0 so that it can divide by it. The bound must hold down to 0.
    evidence = solution.certificate.evidence
    down_to_zero = replace(evidence.region, lower=np.minimum(evidence.region.lower, 0.0))
    proved = lower_bound(replace(evidence, region=down_to_zero)).value
    return point, solution.value * unit, float(np.clip(proved, 0.0, solution.value)) * unit


def _homogenised(region: Region, owned: Floats) -> Floats:
    """Each finite side of a row or bound, as a row over (u, a) that must not be negative."""
    rows = np.vstack([region.matrix, np.eye(len(owned))])
    row_owners, cone = owned[np.abs(rows).argmax(axis=1)], []
    lower, upper = np.append(region.row_lower, region.lower), np.append(region.row_upper, region.upper)
    for sign, sides in ((1, lower), (-1, upper)):
        kept = np.isfinite(sides) & rows.any(axis=1)
        cone.append(sign * np.hstack([rows[kept], -sides[kept, np.newaxis] * row_owners[kept]]))
    return np.vstack(cone)
