"""The a-step: the best a for the present decision."""

from dataclasses import replace

import numpy as np

from bcdf.risk.aggregate import Query
from bcdf.solver.frame import STEEPEST, Frame
from bcdf.solver.risks import FLAT, least_risks
from bcdf.solver.simplex import least_superquantiles
from bcdf.solver.state import Candidate

_ROUGH = 1e-4  # with a joint step to follow, a limit's a-step need only show whether there is more to gain
_HARDER = 100.0


def a_step(frame: Frame, current: Candidate) -> Candidate:
    """Algorithm 1 minimises G over a. Algorithm 2 minimises each limit's superquantile over the simplex.

    The two agree once a limit is tight. The first does not depend on the components' units, so it serves the
    limits too when the descent is accelerated, or has yet to meet them.
    """
    point, tolerance = current.point, frame.settings.tolerance
    limits = {j: frame.level(j) for j in frame.limited if j in frame.buffered}
    if current.status != "feasible":
        ratios = limits
    else:
        ratios = {} if frame.goal is None else {frame.goal: 1.0}
        if free := {j: level for j, level in limits.items() if j in frame.free}:
            if frame.settings.accelerate:
                point = least_risks(frame, point, list(free), max(tolerance, _ROUGH))[0]
            else:
                point = least_superquantiles(frame, point, free, tolerance)
    if not ratios:
        return replace(current, point=point)
    point, risks = least_risks(frame, point, list(ratios), tolerance / 10)
    if flat := {j: 1.0 for j in frame.free if risks.get(j, 0.0) >= FLAT}:
        point = least_superquantiles(frame, point, flat, max(tolerance, _ROUGH))
        point, risks = least_risks(frame, point, list(ratios), tolerance / 10)
    return replace(current, point=point, value=max(risks[j] / limit for j, limit in ratios.items()))


def harden(frame: Frame, point: Query) -> Query | None:
    """Raise the a_i of each max-form component that is always negative and just touches the tail.

    Such a component acts as the hard constraint max X_i <= z / a_i, and the descent would creep towards an
    infinite a_i. Raising it changes no value here, and gives the next w-step that room at once.
    """
    terms = [j for j in frame.free if frame.terms[j].form == "max"]
    highest = frame.passes.summary(point.w).highest if terms else np.zeros(0)
    a = point.a.copy()
    for j in terms:
        part = frame.part(j)
        touching = (highest[part] < 0) & (a[part] * highest[part] > 1.5 * point.z[j])
        cap = np.maximum(a[part], STEEPEST / frame.units(j))
        if not touching.all():  # if all do, it is z that rises, and the w-step sees to that
            a[part] = np.where(touching & (cap > 2 * a[part]), np.minimum(_HARDER * a[part], cap), a[part])
    return None if np.array_equal(a, point.a) else Query(point.w, a, point.z)
