"""Buffered probabilities at a point of the descent, and their correction for rounding.

    G(a, w, z) = H(a, w, z) / -z,    and the buffered probability is its least value over z < 0 and a >= 0

`evaluate` does that minimisation. A huge a_i at the minimum shows that X_i is within about 1 / a_i of 0. The
value may then rest on rounding errors, and is found again from the outcomes X_i(w) themselves.
"""

from collections.abc import Sequence

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.convex.program import only
from bcdf.solver.evaluate import SUMMATION_ERROR, BufferedValue, evaluate_terms, query_at
from bcdf.solver.scaling.scaled_problem import ScaledProblem
from bcdf.solver.scaling.scales import ROW_ROUNDING

FLAT = 1 - 1e-9  # from here up, a buffered probability gives no direction to move in
# Where G is 1, any z below the least outcome is as good. It would drift until g - z had no digits of g.
LOWEST_Z = -100.0
# A negative outcome is raised by each of these fractions of its largest rounding error in turn, until it
# reaches 0. They start small, because the outcomes that are truly negative are raised too.
_LIFT_FRACTIONS = (0.01, 0.1, 1.0)


def values_at(scaled: ScaledProblem, point: Query, terms: Sequence[int]) -> dict[int, float]:
    """G at the point's own a and z, which is at least the true value. One pass."""
    cuts, values = scaled.passes.cuts(only(point, terms)) if terms else [], {}
    for j in terms:
        tail_moment = cuts[j].moments(point.w)[0] @ point.a[scaled.part(j)]
        values[j] = max(float(tail_moment / -point.z[j] + cuts[j].tail_mass(scaled.terms[j])[0]), 0.0)
    return values


def without_summation_error(
    scaled: ScaledProblem, w: Floats, term: int, found: BufferedValue, tolerance: float
) -> BufferedValue:
    """The value again from sums of each scenario's outcome, if the rounding of a cut could show in it.

    A cut sums each column over the tail apart, and G multiplies the rounding of those sums by a. That is huge
    next to a decision whose outcome is always 0, such as all in cash at a threshold of its own rate.
    """
    if not 0 < found.value < 1:  # those two come from the outcomes' maxima and means
        return found
    cut = scaled.passes.cuts(query_at(scaled.passes, w, {term: found.a}))[term]
    sizes = np.abs(cut.slope[0]) @ np.abs(w) + np.abs(cut.intercept[0])
    if SUMMATION_ERROR * found.a @ sizes <= tolerance * found.value:
        return found
    return _evaluate_lifted(scaled, w, term, np.zeros(len(found.a)), found.a, tolerance)


def without_rounding(
    scaled: ScaledProblem, w: Floats, term: int, found: BufferedValue, tolerance: float, keep_a: bool = False
) -> BufferedValue:
    """The value with each outcome that is below 0 only by a rounding error taken to reach 0.

    A probability jumps where an atom passes the threshold. Weights that sum to 1 + 1e-16 lift cash above its
    own rate, and that protects no one. Such a margin shows as an a_i that is as large as its inverse.
    """
    part, units = scaled.part(term), scaled.units(term)
    if (found.a * scaled.problem.clearance * units <= 1).all():
        return found
    rounding = ROW_ROUNDING * (10 * units + scaled.slopes_seen()[part] @ np.abs(w))
    guess = found.a / (found.a * units).max() if keep_a else None
    noisy = np.zeros(len(units), dtype=bool)
    for fraction in _LIFT_FRACTIONS:
        if not (found.a * rounding > 1).any():
            break
        noisy |= found.a * rounding > 1
        found = _evaluate_lifted(scaled, w, term, fraction * rounding * noisy, guess, tolerance, keep_a)
    return found


def _evaluate_lifted(
    scaled: ScaledProblem,
    w: Floats,
    term: int,
    lifts: Floats,
    guess: Floats | None,
    tolerance: float,
    keep_a: bool = False,
) -> BufferedValue:
    all_lifts = np.zeros(len(scaled.scales.components))
    all_lifts[scaled.part(term)] = lifts
    passes = scaled.passes.fixed_at(w, all_lifts)
    found = evaluate_terms(passes, w, {term: guess}, tolerance, along_guess=keep_a)[term]
    scaled.passes.count += passes.count
    return found


def least_risks(
    scaled: ScaledProblem,
    point: Query,
    terms: Sequence[int],
    tolerance: float,
    keep_a: bool = False,
    rough: bool = False,
) -> tuple[Query, dict[int, float]]:
    """Minimise each term's G over z, and over a unless `keep_a`.

    A probability of 1 is continued as 1 + E[g], so that a flat start still shows progress.
    """
    guesses = {j: point.a[scaled.part(j)] / max(-point.z[j], scaled.problem.clearance) for j in terms}
    found = evaluate_terms(scaled.passes, point.w, guesses, tolerance, along_guess=keep_a, rough=rough)
    if (objective := scaled.buffered_objective) in found:
        found[objective] = without_rounding(scaled, point.w, objective, found[objective], tolerance, keep_a)
    values = {j: found[j].value for j in terms}
    for j in terms:
        if values[j] < FLAT and scaled.terms[j].admits(found[j].a):
            point = scaled.with_a(point, j, found[j].a, -1.0)
    flat = [j for j in terms if values[j] >= FLAT]
    if flat:
        z = point.z.copy()
        z[flat] = -np.inf
        cuts = scaled.passes.cuts(only(Query(point.w, point.a, z), flat))
        for j in flat:
            values[j] = 1 + max(float(cuts[j].moments(point.w)[0] @ point.a[scaled.part(j)]), 0.0)
        z[flat] = np.maximum(point.z[flat], LOWEST_Z)
        point = Query(point.w, point.a, z)
    return point, values
