"""The a-step: the best multipliers a for the present decision. It is Steps 3 and 5 of the paper's algorithms.

    Algorithm 1   minimise G(a) = E[g(a, w) + 1]+ over a >= 0
    Algorithm 2   minimise z + E[g(a, w) - z]+ / limit over z < 0 and a in a simplex, which is (38) or (39)

The two agree once a limit is tight. The first does not depend on the components' units, so here it serves
the limits too when the descent is accelerated, or has yet to meet them.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.convex.minimise import minimise
from bcdf.solver.convex.program import Restriction, Termination
from bcdf.solver.scaling.scaled_problem import LARGEST_A_RATIO, ScaledProblem
from bcdf.solver.state import Candidate
from bcdf.solver.steps.buffered import FLAT, least_risks

_ROUGH_TOLERANCE = 1e-4  # before a joint step, a limit's a-step need only show whether there is a gain
_FIRST_TOLERANCE = 3e-3  # and the first of a descent only gives that step its start
_LEAST_SHARE = 1e-3  # of an a_i's value, in the max form, where 0 would put an atom of the maximum at 0
_EXTRAPOLATION = 100.0  # the factor by which an a_i that is on its way to infinity is raised at once
_TOUCHING = 1.5  # a component touches the tail if its largest a_i X_i is above this multiple of z


def a_step(scaled: ScaledProblem, current: Candidate, is_first: bool = False) -> Candidate:
    point, tolerance = current.point, scaled.settings.tolerance
    rough_tolerance = max(tolerance, _ROUGH_TOLERANCE)
    limit_tolerance = max(tolerance, _FIRST_TOLERANCE) if is_first else rough_tolerance
    limits = {j: scaled.level(j) for j in scaled.limited if j in scaled.buffered}
    if current.status != "feasible":
        ratios = limits
    else:
        ratios = {} if scaled.buffered_objective is None else {scaled.buffered_objective: 1.0}
        if free := {j: level for j, level in limits.items() if j in scaled.free}:
            if scaled.settings.accelerate:
                point, _ = least_risks(scaled, point, list(free), limit_tolerance, rough=True)
            else:
                point = least_superquantiles(scaled, point, free, tolerance)
    if not ratios:
        return replace(current, point=point)
    point, risks = least_risks(scaled, point, list(ratios), tolerance / 10)
    if flat := {j: 1.0 for j in scaled.free if risks.get(j, 0.0) >= FLAT}:
        point = least_superquantiles(scaled, point, flat, rough_tolerance)
        point, risks = least_risks(scaled, point, list(ratios), tolerance / 10)
    return replace(current, point=point, value=max(risks[j] / limit for j, limit in ratios.items()))


def extrapolate_a(scaled: ScaledProblem, point: Query) -> Query | None:
    """Raise the a_i of each max-form component that is always negative and just touches the tail.

    Such a component acts as the hard constraint max X_i <= z / a_i, and the descent would creep towards an
    infinite a_i. Raising it changes no value here, and gives the next w-step that room at once.
    """
    terms = [j for j in scaled.free if scaled.terms[j].form == "max"]
    highest = scaled.passes.summary(point.w).highest if terms else np.zeros(0)
    a = point.a.copy()
    for j in terms:
        part = scaled.part(j)
        touching = (highest[part] < 0) & (a[part] * highest[part] > _TOUCHING * point.z[j])
        cap = np.maximum(a[part], LARGEST_A_RATIO / scaled.units(j))
        if not touching.all():  # if all do, it is z that rises, and the w-step sees to that
            raised = np.minimum(_EXTRAPOLATION * a[part], cap)
            a[part] = np.where(touching & (cap > 2 * a[part]), raised, a[part])
    return None if np.array_equal(a, point.a) else Query(point.w, a, point.z)


def least_superquantiles(
    scaled: ScaledProblem, point: Query, levels: Mapping[int, float], tolerance: float
) -> Query:
    """Improve the a and z of the terms in `levels`. They do not interact, so they share the passes."""
    restriction, normals = Restriction(scaled.passes, point, levels), {}
    for j in levels:
        term, basis = scaled.terms[j], _basis(scaled, point, j)
        weights = (scaled.units(j) if scaled.settings.accelerate else np.ones(term.size)) @ basis
        if len(weights) == 1:
            now = lower = upper = np.ones(1)
        else:
            now = point.a[scaled.part(j)] / basis.diagonal()
            lower = np.full(term.size, _LEAST_SHARE if term.form == "max" else 0.0)
            upper = np.minimum(weights @ now / weights, 1 / _LEAST_SHARE)
        restriction.vary_a(j, basis, now, lower, upper)
        restriction.vary_z(j, scaled.highest_z(j))
        normals[j] = weights / (weights @ now)
    simplices, ones = np.zeros((len(levels), len(restriction.start))), np.ones(len(levels))
    for row, j in zip(simplices, levels, strict=True):
        row[restriction.a_columns[j]] = normals[j]
    restriction.region = replace(restriction.region, matrix=simplices, row_lower=ones, row_upper=ones)

    gap = tolerance * float(np.clip(np.abs(point.z[list(levels)]).sum(), 0.01, len(levels)))
    solution = minimise(restriction.program(), scaled.passes, restriction.start, Termination(lambda _: gap))
    best = restriction.point(solution.v)
    for j in levels:
        best = scaled.with_a(best, j, best.a[scaled.part(j)], best.z[j])
    return best


def _basis(scaled: ScaledProblem, point: Query, term: int) -> Floats:
    a = point.a[scaled.part(term)]
    if term not in scaled.free:
        return a[:, np.newaxis]
    return np.diag(a if scaled.terms[term].form == "max" else 1 / scaled.units(term))
