"""The check of every claim from its evidence alone: a safe dual bound, a Farkas certificate or a ray.

The bound is that of Neumaier and Shcherbina (2004). For any duals y, let b hold the right-hand side of each
row on which its dual acts, and let d = cost - y @ rows be the reduced costs. Then each x in the region has

    cost @ x  >=  y @ b + d @ x  >=  y @ b + the least of d @ x within the variables' bounds

So wrong duals give a weak bound or a refusal, and never a false claim. Where they use directed rounding, this
compares each sum with the terms that make it up. Nothing here calls an LP solver or knows a scale, so a
change in the unit of a variable or of a row changes no verdict.
"""

from dataclasses import dataclass

import numpy as np

from bcdf.risk.aggregate import Floats
from bcdf.solver.convex.program import Region

# A sum counts as 0 when it is this small a part of the terms that it adds up.
ROUNDING = 1e-11
# The same for an unbounded variable, where any remainder at all would leave no bound.
_ROUNDING_IF_UNBOUNDED = 1e-8
_SUMMATION_ERROR = 4 * np.finfo(float).eps
_PROPAGATION_ROUNDS = 3  # a bound that one row implies can let the next row imply another


@dataclass(frozen=True)
class Evidence:
    """Duals on the rows of `region`, offered as a proof that `cost @ x` cannot be low in it."""

    cost: Floats
    region: Region
    duals: Floats  # positive on a row's lower side, and negative on its upper side
    point: Floats  # distances are measured from here. Any point will do, and a good one rounds least
    # A cut's slope is a sum over scenarios. For each variable, the size of the terms inside those sums.
    inner_terms: Floats | float = 0.0


@dataclass(frozen=True)
class ProvedBound:
    value: float  # no x in the region costs less. -inf if the evidence proves nothing
    reduced_costs: Floats  # 0 where they are rounding error
    terms: Floats  # the size of what was summed to give each
    ranges: Floats  # how far each variable can move in the direction that lowers the cost


def lower_bound(evidence: Evidence) -> ProvedBound:
    cost, region = evidence.cost, evidence.region
    b = np.where(evidence.duals > 0, region.row_lower, region.row_upper)
    used = (evidence.duals != 0) & np.isfinite(b)
    y, rows, b = evidence.duals[used], region.matrix[used], b[used]
    x = np.clip(evidence.point, region.lower, region.upper)

    d = cost - y @ rows
    summed = np.abs(cost) + np.abs(y) @ np.abs(rows)
    terms = summed + evidence.inner_terms
    d[np.abs(d) <= ROUNDING * terms] = 0.0
    ranges = np.where(d > 0, x - region.lower, region.upper - x)
    d[np.isinf(ranges) & (np.abs(d) <= _ROUNDING_IF_UNBOUNDED * terms)] = 0.0
    if np.isinf(ranges[d != 0]).any():
        ranges = np.where(d > 0, *_implied_ranges(region, x))

    lagrangian = cost @ x - y @ (rows @ x - b)
    largest_fall = np.abs(d[d != 0]) @ ranges[d != 0]
    value = lagrangian - largest_fall - _SUMMATION_ERROR * (summed @ np.abs(x) + np.abs(y) @ np.abs(b))
    return ProvedBound(float(value) if np.isfinite(value) else -np.inf, d, terms, ranges)


def proves_infeasible(region: Region, duals: Floats, point: Floats) -> bool:
    """Whether the duals are a Farkas certificate: they prove that 0 is positive in the region."""
    return lower_bound(Evidence(np.zeros(len(point)), region, duals, point)).value > 0


def proves_unbounded(region: Region, ray: Floats, gradients: Floats) -> bool:
    """Whether the ray is a direction of recession of every constraint, along which the objective falls.

    `gradients` has a row for the objective and then one for each limit, all taken at the far end of the ray.
    A convex function rises nowhere along a ray faster than it does there.
    """
    rates = np.append(region.matrix @ ray, ray)
    noise = ROUNDING * np.append(np.abs(region.matrix) @ np.abs(ray), np.abs(ray))
    floored = np.isfinite(np.append(region.row_lower, region.lower))
    capped = np.isfinite(np.append(region.row_upper, region.upper))
    stays = (rates >= -noise)[floored].all() and (rates <= noise)[capped].all()

    slopes, terms = gradients @ ray, np.abs(gradients) @ np.abs(ray)
    keeps_limits = (slopes[1:] <= ROUNDING * terms[1:]).all()
    return bool(stays and keeps_limits and slopes[0] < -_ROUNDING_IF_UNBOUNDED * terms[0])


def _implied_ranges(region: Region, x: Floats) -> tuple[Floats, Floats]:
    """How far each variable can move down and up from x, by bound propagation.

    A term of a row can rise by no more than the row's slack, plus all that the other terms can fall.
    """
    row, column = np.nonzero(region.matrix)
    entry, at = region.matrix[row, column], region.matrix @ x
    ranges = np.array([x - region.lower, region.upper - x])
    for _ in range(_PROPAGATION_ROUNDS):
        for slack, sign in ((region.row_upper - at, 1.0), (at - region.row_lower, -1.0)):
            towards = (sign * entry > 0).astype(int)  # the direction that uses up the slack: 1 is up
            fall = np.abs(entry) * ranges[1 - towards, column]
            unbounded = np.isinf(fall)
            room = np.maximum(slack, 0.0) + np.bincount(row, np.where(unbounded, 0.0, fall), len(at))
            held = np.bincount(row, unbounded, len(at))[row] == unbounded  # no other term is unbounded
            np.minimum.at(ranges, (towards[held], column[held]), (room[row] / np.abs(entry))[held])
    return ranges[0], ranges[1]
