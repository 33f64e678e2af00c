"""The a-step of Algorithm 2, problems (38) and (39): the least superquantile of g over the simplex of a."""

from collections.abc import Mapping

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.convex import Goal, minimise
from bcdf.solver.frame import Frame
from bcdf.solver.pool import Cuts
from bcdf.solver.program import Functions, Program, Region

_LEAST_SHARE = 1e-3  # of its present value. An a_i of 0 would put an atom of the maximum at 0


def least_superquantiles(frame: Frame, point: Query, levels: Mapping[int, float], tolerance: float) -> Query:
    """Improve the a and z of the terms in `levels`. They do not interact, so they share the passes."""
    terms = tuple(levels)
    bases = {j: _basis(frame, point, j) for j in terms}
    ends = np.cumsum([0] + [basis.shape[1] + 1 for basis in bases.values()])
    columns = {j: slice(ends[piece], ends[piece + 1] - 1) for piece, j in enumerate(terms)}
    z_columns = ends[1:] - 1

    start, lower, upper = np.zeros(ends[-1]), np.full(ends[-1], -np.inf), np.full(ends[-1], np.inf)
    simplex, linear = np.zeros((len(terms), ends[-1])), np.zeros((1, ends[-1]))
    for piece, j in enumerate(terms):
        a, term = point.a[frame.part(j)], frame.terms[j]
        weights = (frame.units(j) if frame.settings.accelerate else np.ones(term.size)) @ bases[j]
        now = np.ones(1) if len(weights) == 1 else a / bases[j].diagonal()
        start[columns[j]], simplex[piece, columns[j]] = now, weights / (weights @ now)
        lower[columns[j]] = 1.0 if len(now) == 1 else _LEAST_SHARE * (term.form == "max")
        upper[columns[j]] = 1.0 if len(now) == 1 else np.minimum(weights @ now / weights, 1 / _LEAST_SHARE)
        start[z_columns[piece]], linear[0, z_columns[piece]] = point.z[j], 1.0
        upper[z_columns[piece]] = frame.highest_z if term.measure == "buffered" else np.inf

    def moved(v: Floats) -> Query:
        a, z = point.a.copy(), point.z.copy()
        for j in terms:
            a[frame.part(j)] = bases[j] @ v[columns[j]]
        z[list(terms)] = v[z_columns]
        return Query(point.w, a, z)

    def price(piece: int, cuts: Cuts) -> Floats:
        j = terms[piece]
        rows = np.zeros((len(cuts.table), ends[-1] + 1))
        rows[:, columns[j]] = cuts.moments(point.w) @ bases[j]
        rows[:, z_columns[piece]] = -cuts.tail_mass(frame.terms[j])
        return rows / levels[j]

    program = Program(
        Region(lower, upper, simplex, np.ones(len(terms)), np.ones(len(terms))),
        Functions(linear, np.zeros(1), np.ones((1, len(terms)))),
        terms,
        np.zeros(len(terms)),
        lambda v: frame.only(moved(v), terms),
        price,
    )
    gap = tolerance * float(np.clip(np.abs(point.z[list(terms)]).sum(), 0.01, len(terms)))
    best = moved(minimise(program, frame.passes, start, Goal(lambda value: gap)).v)
    for j in terms:
        best = frame.with_a(best, j, best.a[frame.part(j)], best.z[j])
    return best


def _basis(frame: Frame, point: Query, term: int) -> Floats:
    a = point.a[frame.part(term)]
    if term not in frame.free:
        return a[:, np.newaxis]
    return np.diag(a if frame.terms[term].form == "max" else 1 / frame.units(term))
