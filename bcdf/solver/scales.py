"""The units in which the solver works, so that the user's units change nothing."""

from dataclasses import dataclass

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.passes import Passes
from bcdf.solver.problem import Problem
from bcdf.solver.rules import nearest, rule_scale


@dataclass(frozen=True)
class Scales:
    variables: Floats
    components: Floats
    least_probability: float


def measure_scales(problem: Problem, passes: Passes, w: Floats) -> Scales:
    """A component's unit is its mean size at `w`. A variable's is the move that shifts a component by a unit."""
    by_rules = rule_scale(problem.rules) if problem.scale is None else problem.scale
    if not problem.terms:
        return Scales(by_rules, np.zeros(0), 1.0)
    summary = passes.summary(w)
    if not summary.magnitude.all():  # as at w = 0 with no constant, so look at an irregular point nearby
        w = nearest(problem.rules, by_rules, w + by_rules * (0.5 + 0.4 * np.cos(np.arange(len(w)))))
        summary = passes.summary(w)
    units = np.where(summary.magnitude > 0, summary.magnitude, summary.magnitude.max() or 1.0)
    if problem.scale is not None:
        return Scales(problem.scale, units, summary.least_probability)

    # The mean slope alone will not do: returns with mean zero have none. So look at the upper half too.
    speed = np.zeros(len(w))
    middle = [float((summary.mean / units)[part].mean()) for part in passes.slices]
    means = np.array([term.measure == "mean" for term in problem.terms])
    for z in (np.full(len(means), -np.inf), np.where(means, -np.inf, middle)):
        for cut, part in zip(passes.cuts(Query(w, 1 / units, z)), passes.slices, strict=True):
            speed = np.maximum(speed, 2 * np.abs(cut.slope[0] / units[part, np.newaxis]).max(axis=0))
    width = problem.rules.upper - problem.rules.lower
    moves = np.divide(1.0, speed, out=by_rules.copy(), where=speed > 0)
    # A variable that the outcomes barely feel must not dwarf the others in the rows that it shares with them.
    ruled = np.isfinite(width) | problem.rules.matrix.any(axis=0)
    return Scales(
        np.where(
            ruled,
            np.minimum(moves, np.maximum(by_rules, np.abs(w)) * np.where(np.isfinite(width), 1, 1e3)),
            moves,
        ),
        units,
        summary.least_probability,
    )
