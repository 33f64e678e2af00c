"""The value of buffered terms at one decision, by Propositions 2.2 and 2.5 of the paper.

    primal   the least, over a >= 0, of G(a) = E[g(a, w) + 1]+
    dual     the largest P(B) over fractional tail sets B_i on which each component has E[X_i 1(B_i)] >= 0

For one component this is bPOE (Mafusalov and Uryasev, 2018). G is convex, so `minimise` finds a, and the
duals of its cuts give the tail sets. Both a and G can be of any size, so it solves again in the units of each
answer until they fit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bcdf.errors import NumericalError
from bcdf.risk.aggregate import Floats, Oracle, Query, Summary, TailSet
from bcdf.solver.breakdown import logged_arithmetic
from bcdf.solver.convex.minimise import Solution, minimise
from bcdf.solver.convex.program import Restriction, Termination
from bcdf.solver.cuts import CutPool, Cuts
from bcdf.solver.newton.expansion import first_request, suits_newton
from bcdf.solver.passes import Passes
from bcdf.solver.problem import Term

_MOST_ROUNDS = 40  # of solving in new units. Each fits another factor of 10 at least
_FIRST_TOLERANCE = 0.1  # of a search along the guess, which only finds the length of a
_CLOSEST_GAP = 1e-8  # a relative gap that the master can always prove
SUMMATION_ERROR = 1e-12  # the part of its terms that a sum over the scenarios may be wrong by
_MASTER_ERROR = 1e-10  # the part of G, or of the sum of the a_i, that is within the error of the master LP
# G still falls along a variable if its slope is this part of the cuts' slopes there. The master cannot see
# that if those slopes are below the second part of G.
_CLEAR_SLOPE, _INVISIBLE_SLOPE = 1e-6, 1e-3


@dataclass(frozen=True)
class BufferedValue:
    value: float  # G(a), so never below the true value
    lower: float  # proved
    a: Floats
    dual: tuple[TailSet, ...] = ()


@dataclass(frozen=True)
class _Cone:
    """Where one term's a is sought: `fixed + basis @ v` for v >= 0. Its best point so far has v near 1."""

    fixed: Floats
    basis: Floats
    v: Floats
    value: float = 1.0

    @property
    def a(self) -> Floats:
        return self.fixed + self.basis @ self.v


def evaluate_buffered(oracle: Oracle, term: Term, w: Floats, tolerance: float = 1e-9) -> BufferedValue:
    """Evaluate an oracle's only term, to a relative `tolerance`.

    It uses no working set, so that its dual is made of whole tail sets, from which any scenario's weight
    follows.
    """
    passes = Passes(oracle, [term], CutPool([term], len(w)), use_working_sets=False)
    return evaluate_terms(passes, w, {0: None}, tolerance)[0]


@logged_arithmetic()
def evaluate_terms(
    passes: Passes,
    w: Floats,
    guesses: Mapping[int, Floats | None],
    tolerance: float,
    along_guess: bool = False,
    rough: bool = False,
) -> dict[int, BufferedValue]:
    """Evaluate several terms in the same passes. `along_guess` varies only the length of each a.

    A `rough` evaluation may come with no lower bound.
    """
    summary = passes.summary(w)
    found: dict[int, BufferedValue] = {}
    cones: dict[int, _Cone] = {}
    units = np.where(summary.magnitude > 0, summary.magnitude, 1.0)
    for j, guess in guesses.items():
        term, part = passes.terms[j], passes.slices[j]
        one_line = along_guess or term.equal_a or term.size == 1
        if guess is None or not term.admits(guess):
            guess = 1 / (np.full(term.size, units[part].mean()) if term.equal_a else units[part])
        if (known := _zero_or_one(term, summary, part, guess, one_line)) is not None:
            found[j] = known
        else:
            cones[j] = _cone(term, guess, units[part], summary.highest[part], one_line)
    if cones and any(guess is None for guess in guesses.values()):
        # The length of a is unknown, so a rough search along one ray of each cone finds it first.
        rays = {
            j: _Cone(cone.fixed, (cone.basis @ cone.v)[:, np.newaxis], np.ones(1))
            for j, cone in cones.items()
        }
        for j, ray in _minimise_rescaling(passes, w, rays, _FIRST_TOLERANCE, summary, rough=True)[0].items():
            length = np.linalg.norm(ray.a - ray.fixed) / np.linalg.norm(cones[j].a - ray.fixed)
            cones[j] = replace(cones[j], basis=cones[j].basis * max(float(length), 0.1), value=ray.value)
    if cones:
        cones, duals = _minimise_rescaling(passes, w, cones, tolerance, summary, rough)
        cones |= _with_exact_zeros(passes, w, cones, duals, units, summary.least_probability / 2)
        for j, cone in cones.items():
            lower = sum(share * float(cut.tail_mass(passes.terms[j])[0]) for share, cut in duals[j])
            dual = tuple(TailSet(share, cut.a[0].copy(), float(cut.z[0])) for share, cut in duals[j])
            value = min(cone.value, 1.0)
            found[j] = BufferedValue(value, min(lower, value), cone.a, dual)
    return found


def _zero_or_one(
    term: Term, summary: Summary, part: slice, guess: Floats, one_line: bool
) -> BufferedValue | None:
    """The values 0 and 1, where the components' means and maxima show them exactly."""
    mean, highest, zero = summary.mean[part], summary.highest[part], np.zeros(term.size)
    if term.form == "max":
        if (highest < 0).all():
            least = guess / -(guess * highest).max() if one_line else -1 / highest
            return BufferedValue(0.0, 0.0, np.maximum(least, guess))
        if (mean >= 0).any():
            return BufferedValue(1.0, 1.0, zero, (TailSet(1.0, zero, -np.inf, int(mean.argmax())),))
        return None
    if guess @ highest < 0:
        return BufferedValue(0.0, 0.0, guess / -(guess @ highest))
    if not one_line and (highest < 0).any():
        safest = int((highest / np.where(highest < 0, summary.magnitude[part], 1.0)).argmin())
        return BufferedValue(0.0, 0.0, np.eye(term.size)[safest] / -highest[safest])
    if guess @ mean >= 0 if one_line else (mean >= 0).all():
        return BufferedValue(1.0, 1.0, zero, (TailSet(1.0, zero, -np.inf),))
    return None


def _cone(term: Term, guess: Floats, units: Floats, highest: Floats, one_line: bool) -> _Cone:
    if one_line:
        return _Cone(np.zeros(term.size), guess[:, np.newaxis], np.ones(1))
    if term.form == "sum":
        sizes = (guess * units).max() / units
        return _Cone(np.zeros(term.size), np.diag(sizes), guess / sizes)
    # In the max form a component that is always negative is best left out, which a large a does.
    out = highest < 0
    fixed = np.maximum(np.divide(-1 - 1e-9, highest, out=np.zeros(term.size), where=out), guess * out)
    return _Cone(fixed, np.diag(guess)[:, ~out], np.ones(int((~out).sum())))


def _minimise_rescaling(
    passes: Passes, w: Floats, cones: dict[int, _Cone], tolerance: float, summary: Summary, rough: bool
) -> tuple[dict[int, _Cone], dict[int, list[tuple[float, Cuts]]]]:
    """Solve again in better units until they fit, since a and G can each be of any size."""
    floor = summary.least_probability / 2  # a value below this proves that the true one is 0
    variables = sum(len(cone.v) for cone in cones.values())
    if variables and suits_newton(passes, list(cones), variables):  # so that the search starts from this pass
        query = query_at(passes, w, {j: cone.a for j, cone in cones.items()})
        passes.cuts_and_working_sets(query, first_request(passes, query, variables))
    first = _values(passes, w, cones)
    cones = {j: replace(cone, value=first[j]) for j, cone in cones.items()}
    for _ in range(_MOST_ROUNDS):
        units = {j: max(cone.value, floor) for j, cone in cones.items()}
        solution = _minimise(passes, w, cones, units, tolerance, rough)
        ends = np.cumsum([len(cone.v) for cone in cones.values()])
        reached = {
            j: replace(cone, v=v)
            for (j, cone), v in zip(cones.items(), np.split(solution.v, ends), strict=False)
        }
        values = _values(passes, w, reached)
        # The search lowers only the sum of the terms. One that rose keeps its start, so its limit stays met.
        cones = {j: reached[j] if values[j] <= cone.value else cone for j, cone in cones.items()}
        values = {j: min(values[j], cone.value) for j, cone in cones.items()}
        duals: dict[int, list[tuple[float, Cuts]]] = {j: [] for j in cones}
        for summand, share, cut in solution.certificate.cuts if solution.certificate else ():
            duals[list(cones)[summand]].append((share, cut))
        settled = solution.status == "optimal"
        proved = solution.value - solution.lower <= max(tolerance, _CLOSEST_GAP) * solution.value
        for j, cone in cones.items():
            if values[j] < floor:
                cones[j], duals[j] = replace(cone, value=0.0), []
                continue
            growth = _unit_growth(cone, [] if proved else duals[j], w, values[j], tolerance)
            if growth.max() > max(cone.v.max() / SUMMATION_ERROR, 1.0):
                # So gentle a slope may be the rounding error of a flat stretch. A pass far along it tells.
                farther = replace(cone, v=cone.v + tolerance * (growth - 1))
                if _values(passes, w, {j: farther})[j] >= values[j]:
                    growth = np.ones(len(growth))
            settled &= values[j] > units[j] / 10 and bool((growth == 1).all())
            sizes = np.maximum(growth, cone.v)
            cones[j] = _Cone(cone.fixed, cone.basis * sizes, cone.v / sizes, values[j])
        if settled:
            return cones, duals
    raise NumericalError(
        "A buffered probability could not be evaluated: its outcomes span too many magnitudes."
    )


def _with_exact_zeros(
    passes: Passes,
    w: Floats,
    cones: Mapping[int, _Cone],
    duals: Mapping[int, list[tuple[float, Cuts]]],
    units: Floats,
    floor: float,
) -> dict[int, _Cone]:
    """The sum-form terms in which some a_i is positive only by the search's error, with that a_i at 0.

    Users read a_i > 0 as "this component matters". At the optimum each a_i or its reduced cost E[W X_i] is 0,
    by complementary slackness, so the smaller of the two is taken for 0. A pass then confirms that G stays,
    or stays below the `floor` that proves it 0.
    """
    trials = {}
    for j, cone in cones.items():
        if passes.terms[j].form == "sum" and len(cone.v) > 1:
            unit = units[passes.slices[j]]
            moments = sum(share * cut.moments(w)[0] for share, cut in duals[j])
            reduced_costs = moments / (unit * max(cone.value, floor))
            sizes = cone.a * unit
            idle = (sizes > 0) & (sizes < np.maximum(reduced_costs, _MASTER_ERROR) * max(sizes.sum(), 1.0))
            if idle.any():
                trials[j] = replace(cone, v=np.where(idle, 0.0, cone.v))
    values = _values(passes, w, trials) if trials else {}
    return {
        j: replace(trials[j], value=value if value >= floor else 0.0)
        for j, value in values.items()
        if value < max((1 + _MASTER_ERROR) * cones[j].value, floor)
    }


def _unit_growth(
    cone: _Cone, dual: list[tuple[float, Cuts]], w: Floats, value: float, tolerance: float
) -> Floats:
    """The growth of the unit of each variable along which G still falls, too gently for the master to see."""
    moments = np.array([share * cut.moments(w)[0] for share, cut in dual]).reshape(-1, len(cone.basis))
    slopes = moments @ cone.basis
    sizes = np.abs(slopes).sum(axis=0)
    # Along a perfect hedge the components' moments cancel, and leave a slope that is only their rounding.
    rounding = SUMMATION_ERROR * np.abs(moments).sum(axis=0) @ cone.basis
    falls = slopes.sum(axis=0) < -np.maximum(max(tolerance, _CLEAR_SLOPE) * sizes, rounding)
    unseen = falls & (sizes < _INVISIBLE_SLOPE * value)
    return np.divide(value, sizes, out=np.ones(len(sizes)), where=unseen)


def query_at(passes: Passes, w: Floats, a: Mapping[int, Floats]) -> Query:
    """The pass that gives G of some terms, and skips the others."""
    query = Query(w, np.ones(passes.slices[-1].stop), np.full(len(passes.terms), np.inf))
    for j, values in a.items():
        query.a[passes.slices[j]], query.z[j] = values, -1.0
    return query


def _values(passes: Passes, w: Floats, cones: Mapping[int, _Cone]) -> dict[int, float]:
    cuts = passes.cuts(query_at(passes, w, {j: cone.a for j, cone in cones.items()}))
    return {
        j: max(float(cuts[j].moments(w)[0] @ cone.a + cuts[j].tail_mass(passes.terms[j])[0]), 0.0)
        for j, cone in cones.items()
    }


def _minimise(
    passes: Passes,
    w: Floats,
    cones: Mapping[int, _Cone],
    units: Mapping[int, float],
    tolerance: float,
    rough: bool,
) -> Solution:
    restriction = Restriction(passes, query_at(passes, w, {j: cone.a for j, cone in cones.items()}), units)
    for j, cone in cones.items():
        restriction.vary_a(j, cone.basis, cone.v, 0.0, np.inf, cone.fixed)
    # In these units G has a curvature of 1 at its least, if the tail is exponential.
    termination = Termination(
        lambda value: tolerance * max(value / len(cones), 0.1), rough=rough, least_curvature=1.0
    )
    return minimise(restriction.program(), passes, restriction.start, termination)
