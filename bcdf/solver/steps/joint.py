"""The joint step: Newton or quasi-Newton in the decision and every a at once.

Coordinate descent creeps where a and w must move together. This problem is not convex, so the step only
proposes a point. The w-step that follows makes it feasible and proves its value.
"""

from dataclasses import dataclass, replace

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.risk.working_set import WorkingSetRequest
from bcdf.solver.breakdown import handing_over
from bcdf.solver.convex.program import Functions, Region
from bcdf.solver.convex.quadratic import Outline
from bcdf.solver.convex.quasi_newton import Search
from bcdf.solver.cuts import Cuts
from bcdf.solver.newton.neighbourhood import Neighbourhood
from bcdf.solver.newton.pieces import PieceView, look_around, suits_newton
from bcdf.solver.newton.search import NewtonSearch, Terrain
from bcdf.solver.scaling.scaled_problem import SMALL, ScaledProblem
from bcdf.solver.state import Candidate
from bcdf.solver.steps.risks import LOWEST_Z

_FARTHEST = 1e3  # of each variable for a, in units of its start
_NARROWEST = 100.0  # a width stays above this part of the widest. The a-step goes further where that pays
_WIDTH_UNIT = 1.5  # of a component's own. It makes log G curve about alike in the widths and the decision
_SHRINK = 3.0  # the most that one query may narrow a width
_QUASI_NEWTON_VARIABLES = (
    300  # up to here it goes on where Newton stopped short. Beyond, it would take too long
)
_CUSHION = 1e-4  # G can be 0, and its logarithm is taken


class _Joint:
    """Its variables are the scaled decision, then each term's own: its z, or its a with z at -1.

    A buffered term enters as log G, which is nearly linear in an exponential tail. The max form takes its a
    as the widths 1 / a_i: a component that must stay out of the tail then gives X_i + width <= 0, a straight
    edge where a_i itself would creep along a hyperbola. The sum form takes a as it is, since an a_i may be 0.
    """

    def __init__(self, scaled: ScaledProblem, point: Query, recovering: bool, goal_level: float) -> None:
        self._scaled, self._point = scaled, point
        buffered_limits = [j for j in scaled.limited if j in scaled.buffered]
        self._ratios = buffered_limits if recovering else [j for j in [scaled.goal] if j is not None]
        self._limited = [j for j in scaled.limited if j not in self._ratios]
        self.objectives = max(len(self._ratios), 1)
        self._levels = {j: goal_level if j == scaled.goal else scaled.level(j) for j in scaled.used}
        self._pieces: dict[bytes, Floats] = {}
        self.region, self.start = scaled.region, point.w / scaled.scales.variables
        self._columns: dict[int, slice] = {}
        self._sizes: dict[int, Floats] = {}  # the a of a buffered term where its variables are 1
        self._widths: list[int] = []
        for j in scaled.used:
            a, depth = point.a[scaled.part(j)], max(-point.z[j], -scaled.highest_z)
            if scaled.terms[j].measure == "superquantile":
                self._add(j, point.z[j : j + 1], -np.inf, np.inf)
            elif j in scaled.free and scaled.terms[j].form == "sum":
                self._sizes[j] = 1 / depth / scaled.units(j)
                self._add(j, a * scaled.units(j), 0.0, _FARTHEST)
            elif j in scaled.buffered:
                unit = _WIDTH_UNIT * max(depth, 0.1)
                self._sizes[j] = (1 / scaled.units(j) if j in scaled.free else a) / unit
                widths = (self._sizes[j] * depth / a)[: None if j in scaled.free else 1]
                self._widths.append(j)
                self._add(j, widths, min(widths.min(), widths.max() / _NARROWEST), _FARTHEST)

    def _add(self, term: int, start: Floats, lower: float, upper: float) -> None:
        self._columns[term] = slice(len(self.start), len(self.start) + len(start))
        self.start = np.append(self.start, start)
        self.region = self.region.extended(np.full(len(start), lower), np.full(len(start), upper))

    def query(self, v: Floats) -> Query:
        a, z = self._point.a.copy(), self._point.z.copy()
        for j, columns in self._columns.items():
            if j in self._sizes:
                a[self._scaled.part(j)] = self._sizes[j] * (
                    1 / v[columns] if j in self._widths else v[columns]
                )
            z[j] = -1.0 if j in self._sizes else v[columns][0]
        return Query(self._scaled.decision(v), a, z)

    def _trusted(self, centre: Floats) -> Region:
        lower = self.region.lower.copy()
        for columns in (self._columns[j] for j in self._widths):
            lower[columns] = np.maximum(lower[columns], centre[columns] / _SHRINK)
        return replace(self.region, lower=lower)

    def sample(self, v: Floats) -> tuple[Floats, Floats]:
        scaled, query = self._scaled, self.query(v)
        cuts = scaled.passes.cuts(scaled.only(query, scaled.used))
        found = [self._tangents(j, cuts[j], query) for j in scaled.used]
        pieces = self._pieces[v.tobytes()] = np.array([values[0] for values, _ in found])
        functions = self._functions(v, pieces)
        slopes = np.array([slopes[0] for _, slopes in found])
        return functions.at(v, pieces), functions.linear + functions.weights @ slopes

    def outline(self, centre: Floats) -> Outline:
        """A cut is bilinear in a and w, so each is replaced by its tangent at the centre."""
        scaled, query, pieces = self._scaled, self.query(centre), self._pieces[centre.tobytes()]
        found = [self._tangents(j, scaled.passes.pool.cuts(j), query) for j in scaled.used]
        counts = [len(values) for values, _ in found]
        owners = np.repeat(np.arange(len(found)), counts)
        functions = self._functions(centre, pieces)
        # The search wants pieces of size 1, and G / level is far from that while the limits are far away.
        sizes = np.where(np.isin(scaled.used, scaled.buffered), np.maximum(pieces, 1e-3), 1.0)
        return Outline(
            self._trusted(centre),
            replace(functions, weights=functions.weights * sizes),
            np.vstack([slopes for _, slopes in found]) / sizes[owners, np.newaxis],
            (pieces[owners] - np.concatenate([values for values, _ in found])) / sizes[owners],
            owners,
            np.where([j in self._columns for j in scaled.used], pieces / sizes, np.inf),
            np.concatenate([np.arange(count) for count in counts]) * len(found) + owners,
        )

    def look(self, v: Floats, wanted: WorkingSetRequest | int) -> Neighbourhood:
        scaled, query = self._scaled, self.query(v)

        def price(piece: int, cuts: Cuts) -> tuple[Floats, Floats]:
            return self._tangents(scaled.used[piece], cuts, query)

        pieces = look_around(scaled.passes, scaled.only(query, scaled.used), scaled.used, price, wanted)
        pieces = [
            replace(piece, guard=self._bend(j, piece, v))
            for j, piece in zip(scaled.used, pieces, strict=True)
        ]
        functions = self._functions(v, np.array([piece.value for piece in pieces]))
        return Neighbourhood(v, self._trusted(v), functions, pieces)

    def _bend(self, term: int, piece: PieceView, v: Floats) -> Floats | None:
        """The curvature of a cut, which is bilinear in a and w, with just enough added to make it convex."""
        if term not in self._sizes:
            return piece.guard
        cut = piece.cut
        scaled, query, columns = self._scaled, self.query(v), self._columns[term]
        a, own = query.a[scaled.part(term)], np.eye(columns.stop - columns.start, len(v), columns.start)
        slopes = np.pad(cut.slope[0] * scaled.scales.variables, ((0, 0), (0, len(v) - len(query.w))))
        if term in self._widths:
            # With r the relative change of a width, a component's share g of G curves as 2 r (g r - change).
            shares = np.eye(len(a)) if term in scaled.free else np.ones((1, len(a)))
            mass = shares @ cut.mass[0] if scaled.terms[term].form == "max" else cut.mass[0, :1]
            relative = own / v[columns, np.newaxis]
            change = shares * a @ slopes + mass[:, np.newaxis] * relative
            g = np.maximum(shares * a @ cut.moments(query.w)[0] + mass, mass / 2 + 1e-300)[:, np.newaxis]
            rows = np.sqrt(2 * g) * (relative - change / (2 * g))
        else:
            slopes *= self._sizes[term][:, np.newaxis]
            balance = np.sqrt(np.linalg.norm(slopes, axis=1, keepdims=True)) + 1e-150
            rows = balance * own + slopes / balance
        return rows.T @ rows / self._levels[term]

    def _tangents(self, term: int, cuts: Cuts, query: Query) -> tuple[Floats, Floats]:
        """The value and gradient of each cut on the term's piece, H / level."""
        scaled, a = self._scaled, query.a[self._scaled.part(term)]
        moments, mass = cuts.moments(query.w), cuts.tail_mass(scaled.terms[term])
        values, slopes = moments @ a, np.zeros((len(mass), len(self.start)))
        slopes[:, : len(query.w)] = cuts.slope_along(a) * scaled.scales.variables
        if term not in self._columns:
            return values, slopes
        if term in scaled.buffered:
            by_a = moments * (-(a**2) / self._sizes[term] if term in self._widths else self._sizes[term])
            slopes[:, self._columns[term]] = by_a if term in scaled.free else by_a.sum(axis=1, keepdims=True)
        else:
            slopes[:, self._columns[term]] = -mass[:, np.newaxis]
        level = self._levels[term]
        return (values - query.z[term] * mass) / level, slopes / level

    def _functions(self, v: Floats, pieces: Floats) -> Functions:
        """With each logarithm replaced by its tangent at `pieces`."""
        scaled, width = self._scaled, len(v)
        rows = {j: np.zeros(width + len(pieces) + 1) for j in scaled.used}  # over (v, pieces, 1)
        objective = np.zeros(width + len(pieces) + 1)
        objective[: len(scaled.problem.cost)] = scaled.problem.cost * scaled.scales.variables
        objective[-1] = scaled.problem.constant
        for piece, (j, row) in enumerate(rows.items()):
            term = scaled.terms[j]
            if j in scaled.buffered:
                risk = max(pieces[piece], 0.0) + _CUSHION
                row[width + piece], row[-1] = 1 / risk, np.log(risk / (1 + _CUSHION)) - pieces[piece] / risk
                continue
            row[width + piece], row[-1] = 1.0, -(term.limit or 0.0) / scaled.units(j)[0]
            row[self._columns.get(j, slice(0))] = 1.0
            objective += term.weight * scaled.units(j)[0] * row
        objectives = [rows[j] for j in self._ratios] or [objective / scaled.objective_unit]
        table = np.array(objectives + [rows[j] for j in self._limited])
        return Functions(table[:, :width], table[:, -1], table[:, width:-1], len(objectives))

    def allowed(self, value: float) -> float:
        return self._scaled.settings.tolerance * (1.0 if self._ratios else max(abs(value), SMALL))


@dataclass(frozen=True)
class _Found:
    v: Floats
    merit: float
    before: float  # the merit at the start
    arrived: bool  # no move promises a gain


def _by_newton(joint: _Joint, scenarios: int) -> _Found:
    search = NewtonSearch(Terrain(joint.look, joint.allowed, scenarios), joint.start, len(joint.start))
    search.run()
    merits = [search.merit(values) for _, values in search.visited]
    return _Found(search.visited[int(np.argmin(merits))][0], min(merits), merits[0], search.arrived)


def _by_quasi_newton(joint: _Joint, start: Floats, recovering: bool) -> _Found:
    search = Search(joint, joint.objectives, start)
    search.run(joint.allowed, lambda: recovering and search.merit(search.values) < -0.1)
    before = search.merit(joint.sample(joint.start)[0])
    return _Found(search.centre, search.merit(search.values), before, search.arrived)


def joint_step(scaled: ScaledProblem, point: Query, start: Candidate | None) -> Query | None:
    """A point that promises to be better, or `point` itself. None if no move in a and w promises a gain.

    From an infeasible `start`, better means nearer to the limits. A warm start has no candidate yet.
    """
    recovering = start is not None and start.status != "feasible"
    level = min(start.value, 1.0) if start is not None and not recovering else 1.0
    joint = _Joint(scaled, point, recovering, level)
    found = None
    if suits_newton(scaled.passes, scaled.used, len(point.w)) and not recovering:
        with handing_over("The joint step's Newton search"):
            found = _by_newton(joint, scaled.passes.scenario_count)
    if found is None or (not found.arrived and len(point.w) <= _QUASI_NEWTON_VARIABLES):
        with handing_over("The joint step's quasi-Newton search"):
            found = _by_quasi_newton(joint, joint.start if found is None else found.v, recovering)
    if found is None:
        return point
    if start is not None and found.merit > found.before - joint.allowed(found.merit) / 2:
        return None if found.arrived and not recovering else point
    proposal = joint.query(found.v)
    if not joint.region.holds(found.v) or not all(proposal.a[scaled.part(j)].any() for j in scaled.buffered):
        return point
    for j in scaled.buffered:
        proposal = scaled.with_a(proposal, j, proposal.a[scaled.part(j)], -1.0)
        proposal.z[j] = max(proposal.z[j], LOWEST_Z)  # an a near 0 stands for a z near -inf
    return proposal
