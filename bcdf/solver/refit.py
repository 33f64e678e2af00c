"""The first w-step of a start. Its units were measured before its answer was known, and may not fit it."""

from dataclasses import replace

import numpy as np

from bcdf.errors import NumericalError
from bcdf.risk.aggregate import Query
from bcdf.solver.frame import SMALL, Frame
from bcdf.solver.scales import measure_scales
from bcdf.solver.starts import with_tails
from bcdf.solver.state import Candidate
from bcdf.solver.w_step import w_step

_REFITS = 2


def in_fitting_units(frame: Frame, point: Query) -> tuple[Frame, Candidate]:
    """Take the step again in better units where needed. "Unbounded" thus means beyond 1e14 units."""
    found = _step(frame, point)
    for _ in range(_REFITS):
        if frame.problem.scale is not None or (found.status != "unbounded" and _fits(frame, found)):
            break
        w = found.point.w
        scales = measure_scales(frame.problem, frame.passes, w, frame.scales.components / 1000)
        if found.status == "unbounded":
            scales = replace(scales, variables=np.maximum(scales.variables, np.abs(w)))
        refit = replace(frame, scales=scales)
        try:
            again = _step(refit, found.point)
        except (
            NumericalError
        ):  # as when the outcome vanishes at the answer: no unit fits, so the first stands
            break
        if found.status in ("feasible", "unbounded") and again.status in ("infeasible", "impossible"):
            break
        frame, found = refit, again
    return frame, found


def _step(frame: Frame, point: Query) -> Candidate:
    return w_step(frame, with_tails(frame, frame.rescaled(point)), frame.settings.tolerance)


def _fits(frame: Frame, found: Candidate) -> bool:
    if not frame.terms:
        return True
    change = frame.passes.summary(found.point.w).magnitude / frame.scales.components
    # Too large a unit costs accuracy only in a buffered term, or in an objective that is small beside it.
    small = frame.goal is None and abs(found.value) < SMALL * frame.objective_unit
    delicate = [j for j in frame.used if j in frame.buffered or (small and frame.terms[j].weight)]
    return change.max() < 100 and all(change[frame.part(j)].min() > 0.01 for j in delicate)
