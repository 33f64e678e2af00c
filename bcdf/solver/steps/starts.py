"""Multistart: where descents begin. With several components an optimum is local, so one start may not do.

The first start is the paper's a = 1, with each z near its quantile, and w from a subsample if there is one.
One term of two components gets a grid search along its segment of a, refined by bisection around the local
minima. Any other problem gets the corners and some seeded random points of the simplex of a.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.breakdown import handing_over
from bcdf.solver.convex.minimise import minimise
from bcdf.solver.convex.program import Termination, only
from bcdf.solver.newton.expansion import is_one_lp
from bcdf.solver.scaling.scaled_problem import NEAR_ZERO, ScaledProblem
from bcdf.solver.state import Candidate, Warm
from bcdf.solver.steps.w_program import WProgram
from bcdf.solver.steps.w_step import w_step

_MOST_CORNERS, _RANDOM_STARTS = 8, 3  # few, since each start costs a whole descent
_RANDOM_SPREAD = 1.5  # the standard deviation of log a_i
_CORNER_OFFSET, _SEGMENT_OFFSET = 0.1, 1e-3  # from an a_i of 0, where the max form is always 1
_GRID_CELLS, _BISECTIONS = 24, 16  # of the scan, in which each point costs a w-step
_SCAN_STARTS = 3  # the scan's best local minima, from which descents begin
_SCAN_TOLERANCE = 5e-4  # enough to rank the points of the grid

_SUBSAMPLE_TOLERANCE = 1e-4  # below a subsample's own error
_SUBSAMPLE_PER_VARIABLE, _SUBSAMPLE_PER_TAIL = 200, 30  # with fewer scenarios its optimum fits only noise
_FARTHEST_START = 100.0  # in units. A subsample's optimum that is farther away shows that they do not fit

_FIRST_LEVEL = 0.25  # of a probability that is the objective, and so has no level yet
_FIRST_Z = -0.25  # of a buffered term whose quantile is not below 0
_QUANTILE_PASSES, _QUANTILE_RATIO = 8, 1.3  # a start needs a tail probability only within this factor
_LEAST_QUANTILE_PASSES = 2  # for the mean, and one move from there


def first_point(scaled: ScaledProblem, w: Floats, warm: Warm | None) -> Query:
    """The paper's a = 1, or an earlier answer's a."""
    z = np.array([-np.inf if term.measure == "mean" else np.nan for term in scaled.terms])
    point = Query(w, 1 / scaled.scales.components, z)
    for j in scaled.buffered:
        term = scaled.terms[j]
        a = None if warm is None else warm.a.get(term.name)
        usable = a is not None and a.shape == (term.size,) and term.admits(a)
        if a is not None and usable and (j in scaled.free or np.ptp(a) == 0):
            point = scaled.with_a(point, j, a, -1.0)
        # Where the probability was 1, its a may be 0 but for rounding, which puts z far beyond any outcome.
        if not -_FARTHEST_START < point.z[j] < 0:
            point = scaled.with_a(point, j, np.ones(term.size), np.nan)
    return point


def with_quantiles(scaled: ScaledProblem, point: Query) -> Query:
    """Fill in each z that is NaN."""
    missing = [j for j in scaled.used if np.isnan(point.z[j])]
    levels = {j: _FIRST_LEVEL if j == scaled.buffered_objective else scaled.level(j) for j in missing}
    z = _find_quantiles(scaled, Query(point.w, point.a, np.where(np.isnan(point.z), -1.0, point.z)), levels).z
    for j in set(missing) & set(scaled.buffered):
        z[j] = z[j] if z[j] < scaled.highest_z(j) else _FIRST_Z
    return Query(point.w, point.a, z)


def from_subsample(scaled: ScaledProblem, point: Query) -> Query:
    """The first w-step's answer on a subsample, or the point itself if there is none."""
    part = scaled.passes.on_subsample()
    thinnest = min((scaled.level(j) for j in scaled.used), default=1.0)
    fewest = max(_SUBSAMPLE_PER_VARIABLE * len(point.w), _SUBSAMPLE_PER_TAIL / thinnest)
    if part is None or part.scenario_count < fewest:
        return point
    on_subsample, found = replace(scaled, passes=part), None
    with handing_over("The search on a subsample"):
        found = _rough_optimum(on_subsample, with_quantiles(on_subsample, point))
    # They count as the whole passes that they add up to.
    scaled.passes.count += math.ceil(part.count * part.scenario_count / scaled.passes.scenario_count)
    return found or point


def _rough_optimum(scaled: ScaledProblem, point: Query) -> Query | None:
    """A w-step's answer with no proof, which would hold for this subsample only."""
    if scaled.buffered_objective is not None:
        found = w_step(scaled, point, _SCAN_TOLERANCE, prove=False)
        return found.point if found.status == "feasible" else None
    program = WProgram(scaled, point, scaled.limited)
    termination = Termination(lambda value: _SUBSAMPLE_TOLERANCE * max(abs(value), NEAR_ZERO), rough=True)
    solution = minimise(program.convex, scaled.passes, program.start, termination)
    near = np.abs(solution.v - program.start).max() < _FARTHEST_START
    return program.point(solution.v) if solution.status == "optimal" and near else None


def _with_directions(scaled: ScaledProblem, point: Query, shares: dict[int, Floats]) -> Query:
    for j, share in shares.items():
        point = scaled.with_a(point, j, share / scaled.units(j), np.nan)
    return point


def further_starts(scaled: ScaledProblem, point: Query) -> tuple[Query, ...]:
    """Components of equal size, then the corners of the simplex, then seeded random points of it."""
    corners = min(max(scaled.terms[j].size for j in scaled.free), _MOST_CORNERS)

    def all_shares() -> Iterator[dict[int, Floats]]:
        yield {j: np.ones(scaled.terms[j].size) for j in scaled.free}
        for corner in range(corners):
            yield {j: _corner(scaled, j, corner) for j in scaled.free}
        random = np.random.default_rng(0)
        while True:
            yield {
                j: np.exp(_RANDOM_SPREAD * random.standard_normal(scaled.terms[j].size)) for j in scaled.free
            }

    count = scaled.settings.starts or 2 + corners + _RANDOM_STARTS
    return tuple(_with_directions(scaled, point, shares) for shares in islice(all_shares(), count - 1))


def _corner(scaled: ScaledProblem, term: int, corner: int) -> Floats:
    size = scaled.terms[term].size
    return np.eye(size)[corner % size] + (_CORNER_OFFSET if scaled.terms[term].form == "max" else 0.0)


def scan_segment(scaled: ScaledProblem, point: Query) -> tuple[Query, ...]:
    """For one free term of two components: w-steps all along the segment of a, and the best local minima."""
    (term,) = scaled.free
    offset = _SEGMENT_OFFSET if scaled.terms[term].form == "max" else 0.0
    found: dict[float, Candidate] = {}

    def visit(place: float, near: Query) -> None:
        shares = np.clip([place, 1 - place], offset, 1.0)
        start = Query(near.w, _with_directions(scaled, near, {term: shares}).a, near.z)
        found[place] = w_step(scaled, start, max(_SCAN_TOLERANCE, scaled.settings.tolerance), prove=False)

    # Closer together near the ends, where the ratio of the two a changes fastest.
    for place in np.sin(np.linspace(0, np.pi / 2, _GRID_CELLS + 1)) ** 2:
        visit(float(place), point)
        if found[place].status in ("unbounded", "impossible"):
            return (found[place].point,)
        point = found[place].point if found[place].status == "feasible" else point
    for refinement in range(_BISECTIONS):
        places = sorted(found)
        minima = _local_minima(found)
        at = places.index(minima[refinement % min(len(minima), _SCAN_STARTS)])
        other = max(places[max(at - 1, 0) : at + 2], key=lambda place: abs(place - places[at]))
        visit((places[at] + other) / 2, found[places[at]].point)
    return tuple(found[place].point for place in _local_minima(found)[:_SCAN_STARTS])


def _local_minima(found: dict[float, Candidate]) -> list[float]:
    places = sorted(found)
    ranks = [found[place].rank for place in places]
    minima = [place for at, place in enumerate(places) if ranks[at] == min(ranks[max(at - 1, 0) : at + 2])]
    return sorted(minima, key=lambda place: found[place].rank)


def _find_quantiles(scaled: ScaledProblem, point: Query, levels: Mapping[int, float]) -> Query:
    """Move each z until P(g > z) is near its level. Each move would be exact for an exponential tail."""
    terms = list(levels)
    wanted = np.array(list(levels.values()))
    z = point.z.copy()
    z[terms] = -np.inf
    below, above = np.full(len(terms), -np.inf), np.full(len(terms), np.inf)
    is_small = is_one_lp(scaled.passes, scaled.used, len(point.w) + len(terms))
    for _ in range(0 if not terms else _LEAST_QUANTILE_PASSES if is_small else _QUANTILE_PASSES):
        cuts = scaled.passes.cuts(only(Query(point.w, point.a, z), terms))
        mass = np.array([cuts[j].tail_mass(scaled.terms[j])[0] for j in terms])
        moment = np.array([cuts[j].moments(point.w)[0] @ point.a[scaled.part(j)] for j in terms])
        if np.isinf(z[terms]).any():
            z[terms] = moment  # the mean
            continue
        settled = (mass < _QUANTILE_RATIO * wanted) & (mass > wanted / _QUANTILE_RATIO)
        if settled.all():
            break
        below = np.where(mass > wanted, z[terms], below)
        above = np.where(mass > wanted, above, z[terms])
        with np.errstate(divide="ignore", invalid="ignore"):
            guess = z[terms] + (moment / mass - z[terms]) * np.log(mass / wanted)
            middle = np.where(np.isinf(above), below, (below + above) / 2)
            middle = np.where(np.isinf(below), above - 1, middle)
        z[terms] = np.where(settled, z[terms], np.where((guess > below) & (guess < above), guess, middle))
    return Query(point.w, point.a, z)
