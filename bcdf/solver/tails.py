"""A quick estimate of each term's quantile, so that a step starts with z in the right place."""

from collections.abc import Mapping

import numpy as np

from bcdf.risk.aggregate import Query
from bcdf.solver.frame import Frame


def locate_tails(frame: Frame, point: Query, levels: Mapping[int, float]) -> Query:
    """Move each z until P(g > z) is near its level. Each move would be exact for an exponential tail."""
    terms = list(levels)
    wanted = np.array(list(levels.values()))
    z = point.z.copy()
    z[terms] = -np.inf
    below, above = np.full(len(terms), -np.inf), np.full(len(terms), np.inf)
    for _ in range(8 if terms else 0):
        cuts = frame.passes.cuts(frame.only(Query(point.w, point.a, z), terms))
        mass = np.array([cuts[j].tail_mass(frame.terms[j])[0] for j in terms])
        moment = np.array([cuts[j].moments(point.w)[0] @ point.a[frame.part(j)] for j in terms])
        if np.isinf(z[terms]).any():
            z[terms] = moment  # the mean
            continue
        settled = (mass < 1.3 * wanted) & (mass > wanted / 1.3)
        if settled.all():
            break
        below = np.where(mass > wanted, z[terms], below)
        above = np.where(mass > wanted, above, z[terms])
        with np.errstate(divide="ignore", invalid="ignore"):
            guess = z[terms] + (moment / mass - z[terms]) * np.log(mass / wanted)
            middle = np.where(
                np.isinf(below), above - 1, np.where(np.isinf(above), below, (below + above) / 2)
            )
        z[terms] = np.where(settled, z[terms], np.where((guess > below) & (guess < above), guess, middle))
    return Query(point.w, point.a, z)
