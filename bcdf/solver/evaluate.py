"""The true value of buffered terms at a decision: the least of G(a) = E[g(a, w) + 1]+ over a >= 0."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bcdf.errors import NumericalError
from bcdf.risk.aggregate import Floats, Oracle, Query, Summary
from bcdf.solver.breakdown import logged_arithmetic
from bcdf.solver.convex.minimise import Solution, minimise
from bcdf.solver.convex.program import ConvexProgram, Functions, Goal, Region
from bcdf.solver.cuts import CutPool, Cuts
from bcdf.solver.newton.pieces import first_request, suits_newton
from bcdf.solver.passes import Passes
from bcdf.solver.problem import Term

_ROUNDS = 40
_LAST_DIGITS = 1e-12  # the part of its terms that a sum over the scenarios may be wrong by
_ROUNDING = 1e-10  # the part of G, or of the sum of the a_i, that is within the error of the master LP


@dataclass(frozen=True)
class TailSet:
    """The sets B_i of the query (a, z), with their share in the dual weights W_i = sum of share * 1(B_i)."""

    share: float
    a: Floats
    z: float
    component: int | None = None  # if given, the set is every scenario, and belongs to this component alone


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

    It uses no edge, so that its dual is made of whole tail sets, from which any scenario's weight follows.
    """
    passes = Passes(oracle, [term], CutPool([term], len(w)), use_edges=False)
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
        if guess is None or not (guess.all() if term.form == "max" else guess.any()):
            guess = 1 / (np.full(term.size, units[part].mean()) if term.equal_a else units[part])
        plain = _plain_case(term, summary, part, guess, one_line)
        if plain is not None:
            found[j] = plain
        else:
            cones[j] = _cone(term, guess, units[part], summary.highest[part], one_line)
    if cones and any(guess is None for guess in guesses.values()):
        rays = {
            j: _Cone(cone.fixed, (cone.basis @ cone.v)[:, np.newaxis], np.ones(1))
            for j, cone in cones.items()
        }
        for j, ray in _descend(passes, w, rays, 0.1, summary, rough=True)[0].items():
            length = np.linalg.norm(ray.a - ray.fixed) / np.linalg.norm(cones[j].a - ray.fixed)
            cones[j] = replace(cones[j], basis=cones[j].basis * max(float(length), 0.1), value=ray.value)
    if cones:
        cones, duals = _descend(passes, w, cones, tolerance, summary, rough)
        cones |= _with_exact_zeros(passes, w, cones, duals, units, summary.least_probability / 2)
        for j, cone in cones.items():
            lower = sum(share * float(cut.tail_mass(passes.terms[j])[0]) for share, cut in duals[j])
            dual = tuple(TailSet(share, cut.a[0].copy(), float(cut.z[0])) for share, cut in duals[j])
            value = min(cone.value, 1.0)
            found[j] = BufferedValue(value, min(lower, value), cone.a, dual)
    return found


def _plain_case(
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


def _descend(
    passes: Passes, w: Floats, cones: dict[int, _Cone], tolerance: float, summary: Summary, rough: bool
) -> tuple[dict[int, _Cone], dict[int, list[tuple[float, Cuts]]]]:
    """Solve again in better units until they fit, since a and G can each be of any size."""
    floor = summary.least_probability / 2  # a value below this proves that the true one is 0
    variables = sum(len(cone.v) for cone in cones.values())
    if variables and suits_newton(passes, list(cones), variables):  # so that the search starts from this pass
        query = _query(passes, w, {j: cone.a for j, cone in cones.items()})
        passes.cuts_and_edges(query, first_request(passes, query, variables))
    first = _values(passes, w, cones)
    cones = {j: replace(cone, value=first[j]) for j, cone in cones.items()}
    for _ in range(_ROUNDS):
        units = {j: max(cone.value, floor) for j, cone in cones.items()}
        solution = _solve(passes, w, cones, units, tolerance, rough)
        ends = np.cumsum([len(cone.v) for cone in cones.values()])
        cones = {
            j: replace(cone, v=v)
            for (j, cone), v in zip(cones.items(), np.split(solution.v, ends), strict=False)
        }
        values = _values(passes, w, cones)
        duals: dict[int, list[tuple[float, Cuts]]] = {j: [] for j in cones}
        for piece, share, cut in solution.proof:
            duals[list(cones)[piece]].append((share, cut))
        settled = solution.status == "optimal"
        proved = solution.value - solution.lower <= max(tolerance, 1e-8) * solution.value
        for j, cone in cones.items():
            if values[j] < floor:
                cones[j], duals[j] = replace(cone, value=0.0), []
                continue
            stretch = _stretch(cone, [] if proved else duals[j], w, values[j], tolerance)
            if stretch.max() > max(cone.v.max() / _LAST_DIGITS, 1.0):
                # So gentle a slope may be the rounding error of a flat stretch. A pass far along it tells.
                farther = replace(cone, v=cone.v + tolerance * (stretch - 1))
                if _values(passes, w, {j: farther})[j] >= values[j]:
                    stretch = np.ones(len(stretch))
            settled &= values[j] > units[j] / 10 and bool((stretch == 1).all())
            sizes = np.maximum(stretch, cone.v)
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
            idle = (sizes > 0) & (sizes < np.maximum(reduced_costs, _ROUNDING) * max(sizes.sum(), 1.0))
            if idle.any():
                trials[j] = replace(cone, v=np.where(idle, 0.0, cone.v))
    values = _values(passes, w, trials) if trials else {}
    return {
        j: replace(trials[j], value=value if value >= floor else 0.0)
        for j, value in values.items()
        if value < max((1 + _ROUNDING) * cones[j].value, floor)
    }


def _stretch(
    cone: _Cone, dual: list[tuple[float, Cuts]], w: Floats, value: float, tolerance: float
) -> Floats:
    """How far to stretch each variable along which G still falls, too gently for the master to see."""
    slopes = np.array([share * cut.moments(w)[0] @ cone.basis for share, cut in dual]).reshape(
        -1, len(cone.v)
    )
    sizes = np.abs(slopes).sum(axis=0)
    unseen = (slopes.sum(axis=0) < -max(tolerance, 1e-6) * sizes) & (sizes < 1e-3 * value)
    return np.divide(value, sizes, out=np.ones(len(sizes)), where=unseen)


def _query(passes: Passes, w: Floats, a: Mapping[int, Floats]) -> Query:
    query = Query(w, np.ones(passes.slices[-1].stop), np.full(len(passes.terms), np.inf))
    for j, values in a.items():
        query.a[passes.slices[j]], query.z[j] = values, -1.0
    return query


def _values(passes: Passes, w: Floats, cones: Mapping[int, _Cone]) -> dict[int, float]:
    cuts = passes.cuts(_query(passes, w, {j: cone.a for j, cone in cones.items()}))
    return {
        j: max(float(cuts[j].moments(w)[0] @ cone.a + cuts[j].tail_mass(passes.terms[j])[0]), 0.0)
        for j, cone in cones.items()
    }


def _solve(
    passes: Passes,
    w: Floats,
    cones: Mapping[int, _Cone],
    units: Mapping[int, float],
    tolerance: float,
    rough: bool,
) -> Solution:
    terms = tuple(cones)
    ends = np.cumsum([0] + [len(cone.v) for cone in cones.values()])
    columns = {j: slice(ends[piece], ends[piece + 1]) for piece, j in enumerate(terms)}

    def query(v: Floats) -> Query:
        return _query(passes, w, {j: replace(cone, v=v[columns[j]]).a for j, cone in cones.items()})

    def price(piece: int, cuts: Cuts) -> Floats:
        j = terms[piece]
        moments = cuts.moments(w)
        rows = np.zeros((len(moments), ends[-1] + 1))
        rows[:, columns[j]] = moments @ cones[j].basis
        rows[:, -1] = moments @ cones[j].fixed + cuts.tail_mass(passes.terms[j])
        return rows / units[j]

    program = ConvexProgram(
        Region.box(np.zeros(ends[-1]), np.full(ends[-1], np.inf)),
        Functions(np.zeros((1, ends[-1])), np.zeros(1), np.ones((1, len(terms)))),
        terms,
        np.zeros(len(terms)),
        query,
        price,
    )
    start = np.concatenate([cone.v for cone in cones.values()])
    # In these units G has a curvature of 1 at its least, if the tail is exponential.
    goal = Goal(lambda value: tolerance * max(value / len(terms), 0.1), curvature=1.0, rough=rough)
    return minimise(program, passes, start, goal)
