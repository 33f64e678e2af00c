"""The joint step: quasi-Newton in the decision and every a at once.

Coordinate descent creeps where a and w must move together. This problem is not convex, so the step only
proposes a point. The w-step that follows makes it feasible and proves its value.
"""

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver import quasi_newton
from bcdf.solver.frame import HIGHEST_Z, Frame
from bcdf.solver.mixture import Mixture

_REACH = 7.0  # of each log a, from where it starts
PAT = 10
TRACE = False


class _Joint:
    """Its variables are the scaled decision, then each term's own: its z, or its a with z at -1.

    A buffered term enters as log G, which is nearly linear in an exponential tail. Its a is taken in logs
    too, except in the sum form, where an a_i of 0 is common.
    """

    def __init__(self, frame: Frame, point: Query, recovering: bool) -> None:
        self._frame, self._point = frame, point
        buffered_limits = [j for j in frame.limited if j in frame.buffered]
        self._ratios = buffered_limits if recovering else [j for j in [frame.goal] if j is not None]
        self._limited = [j for j in frame.limited if j not in self._ratios]
        self.objectives, self.constraints = max(len(self._ratios), 1), len(self._limited)
        self.region, self.start = frame.region, point.w / frame.scales.variables
        self._columns: dict[int, slice] = {}
        self._sizes: dict[int, Floats] = {}
        for j in frame.used:
            if j in frame.buffered:
                a = point.a[frame.part(j)] / max(-point.z[j], -HIGHEST_Z)
                if self._in_logs(j):
                    self._sizes[j] = a
                    self._add(j, np.zeros(len(a) if j in frame.free else 1), -_REACH, _REACH)
                else:
                    self._sizes[j] = (a * frame.units(j)).sum() / frame.units(j)
                    self._add(j, a / self._sizes[j], 0.0, np.exp(_REACH))
            elif frame.terms[j].measure == "superquantile":
                self._add(j, point.z[j : j + 1], -np.inf, np.inf)

    def _in_logs(self, term: int) -> bool:
        return term not in self._frame.free or self._frame.terms[term].form == "max"

    def _add(self, term: int, start: Floats, lower: float, upper: float) -> None:
        self._columns[term] = slice(len(self.start), len(self.start) + len(start))
        self.start = np.append(self.start, start)
        self.region = self.region.extended(np.full(len(start), lower), np.full(len(start), upper))

    def query(self, v: Floats) -> Query:
        a, z = self._point.a.copy(), self._point.z.copy()
        for j, columns in self._columns.items():
            if j in self._sizes:
                a[self._frame.part(j)] = self._sizes[j] * (
                    np.exp(v[columns]) if self._in_logs(j) else v[columns]
                )
            z[j] = -1.0 if j in self._sizes else v[columns][0]
        return Query(self._frame.decision(v), a, z)

    def sample(self, v: Floats) -> quasi_newton.Sample:
        frame, query = self._frame, self.query(v)
        cuts = frame.passes.cuts(frame.only(query, frame.used))
        count = len(query.w)
        rows: dict[int, Floats] = {}  # (gradient, value)
        for j in frame.used:
            term, a, row = frame.terms[j], query.a[frame.part(j)], np.zeros(len(v) + 1)
            moments, mass = cuts[j].moments(query.w)[0], cuts[j].tail_mass(term)[0]
            row[:count], row[-1] = a @ cuts[j].slope[0] * frame.scales.variables, a @ moments
            if j in frame.buffered:
                by_a = moments * (a if self._in_logs(j) else self._sizes[j])
                row[self._columns[j]] = by_a if j in frame.free else by_a.sum()
                limit = 1.0 if term.limit is None else term.limit
                cushion = frame.scales.least_probability / 10  # G can be 0
                risk = max(row[-1] + mass, 0.0) + cushion
                row /= risk
                row[-1] = np.log(risk / (limit + cushion))
            else:
                if term.measure == "superquantile":
                    row[self._columns[j]], row[-1] = (
                        term.tail - mass,
                        row[-1] + (term.tail - mass) * query.z[j],
                    )
                    row /= term.tail
                row[-1] -= (term.limit or 0.0) / frame.units(j)[0]
            rows[j] = row
        objectives = [rows[j] for j in self._ratios] or [self._objective(rows, query.w)]
        table = np.array(objectives + [rows[j] for j in self._limited])
        return table[:, -1], table[:, :-1]

    def _objective(self, rows: dict[int, Floats], w: Floats) -> Floats:
        frame, row = self._frame, np.zeros(len(self.start) + 1)
        row[: len(w)] = frame.problem.cost * frame.scales.variables
        row[-1] = frame.problem.cost @ w + frame.problem.constant
        for j in frame.used:
            row += frame.terms[j].weight * frame.units(j)[0] * rows[j]
        return row / frame.objective_unit

    def worthwhile(self, value: float) -> float:
        return self._frame.settings.tolerance * (1.0 if self._ratios else max(abs(value), 1e-3))


def joint_step(frame: Frame, point: Query, recovering: bool, to_beat: float | None) -> Query | None:
    """A point that promises to be better, or None. While `recovering`, better means nearer to the limits."""
    joint = _Joint(frame, point, recovering)
    mixture = Mixture(joint.objectives, joint.constraints)
    stall = quasi_newton.Stall(PAT + len(joint.start) // 20)
    first: list[float] = []

    def sample(v: Floats) -> quasi_newton.Sample:
        values, gradients = joint.sample(v)
        first[:] = first or [float(values[: joint.objectives].max())]
        if joint.region.holds(v):
            mixture.add(v, values)
        return values, gradients

    def arrived() -> bool:
        value = np.inf if mixture.best is None else mixture.best.value
        if TRACE:
            print("  jt", frame.passes.count, value)
        return (recovering and value < -0.1) or stall(value, joint.worthwhile(value) / 2)

    quasi_newton.search(sample, joint.objectives, joint.region, joint.start, arrived)
    best = mixture.best
    if best is None or (to_beat is not None and best.value > first[0] - joint.worthwhile(best.value)):
        return None
    proposal = joint.query(best.v)
    for j in frame.buffered:
        if not proposal.a[frame.part(j)].any():
            return None
        proposal = frame.with_a(proposal, j, proposal.a[frame.part(j)], -1.0)
    return proposal
