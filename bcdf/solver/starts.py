"""Where descents start. With more than one component the optimum is local, so one start may not do."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.frame import Frame
from bcdf.solver.state import Candidate, Warm
from bcdf.solver.tails import locate_tails
from bcdf.solver.w_step import w_step

_MOST_CORNERS = 8
_RANDOM_STARTS = 3
_GRID = 24  # cells on the segment of a
_REFINEMENTS = 16
_SCAN_TOLERANCE = 5e-4
_SCAN_STARTS = 3


def first_point(frame: Frame, w: Floats, warm: Warm | None) -> Query:
    """The paper's a = 1, or an earlier answer's a."""
    z = np.array([-np.inf if term.measure == "mean" else np.nan for term in frame.terms])
    point = Query(w, 1 / frame.scales.components, z)
    for j in frame.buffered:
        term = frame.terms[j]
        a = None if warm is None else warm.a.get(term.name)
        usable = a is not None and a.shape == (term.size,) and (a.all() if term.form == "max" else a.any())
        if a is not None and usable and (j in frame.free or np.ptp(a) == 0):
            point = frame.with_a(point, j, a, -1.0)
        else:
            point = frame.with_a(point, j, np.ones(term.size), np.nan)
    return point


def with_tails(frame: Frame, point: Query) -> Query:
    """Fill in each z that is NaN."""
    missing = [j for j in frame.used if np.isnan(point.z[j])]
    levels = {j: 0.25 if j == frame.goal else frame.level(j) for j in missing}
    z = locate_tails(frame, Query(point.w, point.a, np.where(np.isnan(point.z), -1.0, point.z)), levels).z
    for j in set(missing) & set(frame.buffered):
        z[j] = z[j] if z[j] < frame.highest_z else -0.25
    return Query(point.w, point.a, z)


def _turned(frame: Frame, point: Query, shares: dict[int, Floats]) -> Query:
    for j, share in shares.items():
        point = frame.with_a(point, j, share / frame.units(j), np.nan)
    return point


def further_starts(frame: Frame, point: Query) -> tuple[Query, ...]:
    """Components of equal size, then the corners of the simplex, then seeded random points of it."""
    corners = min(max(frame.terms[j].size for j in frame.free), _MOST_CORNERS)

    def all_shares() -> Iterator[dict[int, Floats]]:
        yield {j: np.ones(frame.terms[j].size) for j in frame.free}
        for corner in range(corners):
            yield {j: _corner(frame, j, corner) for j in frame.free}
        random = np.random.default_rng(0)
        while True:
            yield {j: np.exp(1.5 * random.standard_normal(frame.terms[j].size)) for j in frame.free}

    count = frame.settings.starts or 2 + corners + _RANDOM_STARTS
    return tuple(_turned(frame, point, shares) for shares in islice(all_shares(), count - 1))


def _corner(frame: Frame, term: int, corner: int) -> Floats:
    size = frame.terms[term].size
    # The max form is 1 wherever an a_i is 0, so it starts near its corners.
    return np.eye(size)[corner % size] + (0.1 if frame.terms[term].form == "max" else 0.0)


def scan_segment(frame: Frame, point: Query) -> tuple[Query, ...]:
    """For one free term of two components: w-steps all along the segment of a, and their best valleys."""
    (term,) = frame.free
    edge = 1e-3 if frame.terms[term].form == "max" else 0.0
    found: dict[float, Candidate] = {}

    def visit(place: float, near: Query) -> None:
        shares = np.clip([place, 1 - place], edge, 1.0)
        start = Query(near.w, _turned(frame, near, {term: shares}).a, near.z)
        found[place] = w_step(frame, start, max(_SCAN_TOLERANCE, frame.settings.tolerance))

    # Closer together near the ends, where the ratio of the two a changes fastest.
    for place in np.sin(np.linspace(0, np.pi / 2, _GRID + 1)) ** 2:
        visit(float(place), point)
        if found[place].status in ("unbounded", "impossible"):
            return (found[place].point,)
        point = found[place].point if found[place].status == "feasible" else point
    for refinement in range(_REFINEMENTS):
        places = sorted(found)
        valleys = _valleys(found)
        at = places.index(valleys[refinement % min(len(valleys), _SCAN_STARTS)])
        other = max(places[max(at - 1, 0) : at + 2], key=lambda place: abs(place - places[at]))
        visit((places[at] + other) / 2, found[places[at]].point)
    return tuple(found[place].point for place in _valleys(found)[:_SCAN_STARTS])


def _valleys(found: dict[float, Candidate]) -> list[float]:
    places = sorted(found)
    ranks = [found[place].rank for place in places]
    lows = [place for at, place in enumerate(places) if ranks[at] == min(ranks[max(at - 1, 0) : at + 2])]
    return sorted(lows, key=lambda place: found[place].rank)
