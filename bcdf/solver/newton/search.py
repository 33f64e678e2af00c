"""The search that chooses query points from local models: Newton steps first, then the exact edge.

Far from the optimum a step crosses many more scenarios than an edge holds, and the smoothed model fits. Once
a Newton step promises less than the smoothing adds, the kinks themselves matter, and the model takes them as
they are. With no curvature that model is an LP and a relaxation, whose multipliers give the cuts of a proof.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bcdf.risk.aggregate import Floats
from bcdf.risk.working_set import WorkingSetRequest
from bcdf.solver.breakdown import require_finite
from bcdf.solver.newton.interior_point import interior_point
from bcdf.solver.newton.model import PENALTY, LocalModel, Move
from bcdf.solver.newton.neighbourhood import Neighbourhood
from bcdf.solver.newton.pieces import MOST_CELLS, edge_budget
from bcdf.solver.newton.simplex import simplex, suits_simplex

_MOST_PASSES = 60
_MOST_ROUNDS = 16  # on the exact edge
# Steps that gain nothing, after which quasi-Newton takes over. With many variables that is a last resort.
_MOST_SETBACKS, _MOST_SETBACKS_IF_MANY, _MANY_VARIABLES = 5, 15, 200
_MOST_GROWTH = 8  # of the budget of switches
_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-7
_MOST_SIMPLEX_ROWS = 2500  # beyond this HiGHS takes longer than going on without the LP
_WITHIN = 0.8  # of the radius. A step that moves the switches less than this is well within the edge
_INSIDE = 0.2  # the part of the allowed gap that is spent on aiming inside the limits


@dataclass(frozen=True)
class Terrain:
    """What is searched."""

    look: Callable[
        [Floats, WorkingSetRequest | int], Neighbourhood
    ]  # makes a pass, as `pieces.look_around` does
    allowed: Callable[[float], float]  # the gap at a value of the objective
    scenarios: int
    is_done: Callable[[], bool] = lambda: False
    # Gets the answer of each relaxation. Without it the problem is not convex, and there are none.
    take_bound: Callable[[Neighbourhood, Move], None] | None = None


@dataclass(frozen=True)
class _Proposal:
    step: Floats  # in all the variables
    promised: float  # the fall in the merit
    move: Move


class NewtonSearch:
    """Its merit is the objective plus a penalty on the constraints."""

    def __init__(self, terrain: Terrain, start: Floats, variables: int) -> None:
        self._terrain = terrain
        self.here = terrain.look(start, variables)
        self.arrived = False  # no step from here promises a gain
        self.visited = [(start, self.here.values)]
        self._budget = edge_budget(variables, len(self.here.pieces), terrain.scenarios)
        self._largest_budget = min(_MOST_GROWTH * self._budget, int(MOST_CELLS / len(start)))
        self._setbacks_left = _MOST_SETBACKS if variables < _MANY_VARIABLES else _MOST_SETBACKS_IF_MANY
        self._all = np.ones(len(self.here.pieces), dtype=bool)
        self._penalties = np.zeros(self.here.functions.constraints)
        self._damping, self._guarded, self._expected_gain = _FIRST_DAMPING, 1.0, 1.0
        self._likely: Floats | None = None  # a step of about the size of the next

    def merit(self, values: Floats) -> float:
        count = self.here.functions.objectives
        return float(values[:count].max() + self._penalties @ np.maximum(values[count:], 0.0))

    def run(self, finish: bool = True) -> None:
        """Unless it is to `finish`, it stops where a Newton step promises less than the gap."""
        rounds = 0
        near = all(piece.radius > 4 * piece.excess for piece in self.here.pieces)  # nothing is left to smooth
        if not near and self.here.is_at_a_vertex:  # smoothing would only lead away from an earlier answer
            near, self._likely, self._expected_gain = True, np.zeros(len(self.here.centre)), 0.0
        while not self._terrain.is_done() and len(self.visited) < _MOST_PASSES and rounds < _MOST_ROUNDS:
            if not near:
                near = not self._newton_step()
                self.arrived = near and not finish and self._expected_gain <= self._gap()
            elif (proposal := self._on_the_edge()) is None:
                return
            elif (self._terrain.take_bound is None or not finish) and proposal.promised < self._gap() / 2:
                self.arrived = True
            else:
                rounds, near = rounds + 1, self._edge_step(proposal)
            if self.arrived or self._setbacks_left <= 0:
                return

    def _newton_step(self) -> bool:
        """Returns False where the smoothed problem is as good as solved."""
        here = self.here
        model = here.model(~self._all, 1.0 * self._all, self._damping)
        move = interior_point(model, self._gap() / 20, self._expected_gain, part_of_gain=0.01)
        bias = model.values - here.values
        if move is None or 1e-6 < move.violation < bias.max():  # the smoothing alone breaks a limit
            return False
        proposal = self._proposal(model, move)
        step, promised, length = proposal.step, proposal.promised, 1.0
        self._likely = 1.5 * step
        if promised <= self._gap() or (promised <= move.multipliers @ bias and here.crossing(step).max() < 1):
            return False
        while len(self.visited) < _MOST_PASSES:
            trial = self._look(length * step)
            pairs = zip(here.pieces, trial.pieces, strict=True)
            widths = [min(one.width, other.width) * (one.is_whole and other.is_whole) for one, other in pairs]
            gain = self.merit(here.smoothed_values(widths)) - self.merit(trial.smoothed_values(widths))
            kept = gain / (promised * length * (2 - length))
            if (
                length == 1 and kept < 0.7
            ):  # add a part of the curvature that the model lacked along this step
                self._damping += min(1 - kept, 2.0) * promised / float(step @ step)
            elif length == 1 and kept > 0.8:
                self._damping = max(self._damping / 5, _LEAST_DAMPING)
            if kept > 0.01:
                self._move_to(trial)
                return True
            self._setbacks_left -= length == 1
            if length < 1 and here.crossing(length * step).max() < 0.3:
                break
            length *= _shortening(kept)
        return False

    def _on_the_edge(self) -> _Proposal | None:
        """The next step with exact kinks, if there is one. On a convex terrain it gives a bound too."""
        take_bound, curved = self._terrain.take_bound, None
        near = self.here if self._likely is None else self.here.narrowed(self._likely)
        if self._likely is not None and not _is_within(near, self._likely):
            curved = self._with_curvature(near, self._likely)
            if curved is not None and (take_bound is None or curved.promised > self._gap()):
                return curved
        damping = 0.0 if take_bound else _LEAST_DAMPING
        flat = self._solve(near.model(self._all, 0.0 * self._all, damping, self._guarded))
        if flat is None:
            return curved
        if take_bound:
            take_bound(near, flat.move)
        if self._terrain.is_done():
            return None
        if _is_within(near, flat.step) or (take_bound is None and flat.promised < self._gap() / 2):
            return flat
        return curved or self._with_curvature(self.here.narrowed(flat.step / 2), flat.step / 2)

    def _with_curvature(self, near: Neighbourhood, likely: Floats) -> _Proposal | None:
        """Curvature stands in for the kinks beyond the edge, as far as the step would cross them."""
        beyond = 1 / np.maximum(near.crossing(likely), 1e-9)
        part = np.exp(-1.6 * beyond - 0.3 * beyond**2)  # E[(|t| - beyond)+ ^ 2] for a normal t, very nearly
        hinged = np.array([piece.is_whole for piece in near.pieces]) & (part < 0.7)
        return self._solve(near.model(hinged, np.where(hinged, part, 1.0), self._damping, self._guarded))

    def _edge_step(self, proposal: _Proposal) -> bool:
        """Returns False if the optimum proves to lie far beyond the edge."""
        step, trial = proposal.step, self._look(proposal.step)
        kept = (self.merit(self.here.values) - self.merit(trial.values)) / max(proposal.promised, 1e-300)
        # A convex function's guard is only a safeguard. A joint step's stands for its true curvature too.
        lighter = self._guarded / 30 if self._terrain.take_bound else max(self._guarded / 2, 1 / 16)
        self._guarded = (
            lighter if kept > 0.9 else min(30 * self._guarded, 1.0) if kept < 0.3 else self._guarded
        )
        if (kept < 0.5 or proposal.promised < self._gap()) and not self._terrain.is_done():
            self._budget = min(2 * self._budget, self._largest_budget)
            if kept < 0 and proposal.promised > self._gap():
                trial = self._look(step * _shortening(kept))
        if self._terrain.take_bound is None:  # each round leaves a small part of what it gained
            self.arrived = kept > 0.8 and proposal.promised < 3 * self._gap()
        self._setbacks_left -= kept < 0.1
        self._likely = step / 2 if kept > 0.8 else step
        self._move_to(trial)
        return trial.crossing(step).max() < 3

    def _solve(self, model: LocalModel) -> _Proposal | None:
        # A step may cross a scenario beyond the edge. Aiming a little inside the limits keeps it feasible.
        margins = np.zeros(len(model.values))
        if self._terrain.take_bound and self._penalties.any():
            margins[model.objectives :] = min(_INSIDE * self._gap() / self._penalties.sum(), 1e-5)
        aimed, move = replace(model, values=model.values + margins), None
        if not suits_simplex(model):
            part_of_gain = 0.01 if model.damping else 0.0  # a damped model proves nothing
            move = interior_point(aimed, self._gap() / 10, self._expected_gain, part_of_gain)
        if move is None and model.curvatures is None and len(model.hinges) <= _MOST_SIMPLEX_ROWS:
            move = simplex(aimed)
        if move is None:
            return None
        value, violation = (
            move.value - float(move.multipliers @ margins),
            max(move.violation - margins[-1], 0.0),
        )
        return self._proposal(model, replace(move, value=value, violation=violation))

    def _proposal(self, model: LocalModel, move: Move) -> _Proposal:
        """The penalties are first raised above the multipliers, so that the step lowers the merit."""
        wanted = np.minimum(1.5 * move.multipliers[model.objectives :], 2 * PENALTY)
        self._penalties = np.clip((self._penalties + wanted) / 2, wanted, 10 * wanted + 1)
        left = np.clip(model.values[model.objectives :], 0.0, move.violation)
        promised = self.merit(model.values) - move.value - float(self._penalties @ left)
        self._expected_gain, step = promised, np.zeros(len(self.here.centre))
        step[self.here.free] = move.step
        return _Proposal(step, promised, move)

    def _look(self, step: Floats) -> Neighbourhood:
        """The budget of switches is shared out by how many of each piece's such a step crosses."""
        here, pieces = self.here, self.here.pieces
        crossing = here.crossing(step)
        crossed = crossing * [len(piece) / piece.edge.share for piece in pieces] + 1e-9
        counts = self._budget * (0.35 / len(pieces) + 0.65 * crossed / crossed.sum())
        require_finite("A Newton step", step, counts)
        radius, share, found = np.array([(p.edge.radius, p.edge.share, len(p)) for p in pieces]).T
        counts = np.where(np.isinf(radius), np.maximum(counts, 2 * found), counts).astype(np.int64) + 1
        # A wide look stays wide only while the steps are long.
        width = np.where(
            share < 1, radius * np.clip(0.3 * crossing, 1e-6, 1.0), 1e-6 * np.minimum(radius, 1.0)
        )
        reach = radius * share * np.clip(2.5 * counts / np.maximum(found, 1), 2.5, 10.0)
        v = np.clip(here.centre + step, here.region.lower, here.region.upper)
        trial = self._terrain.look(v, WorkingSetRequest(counts, np.maximum(width, 1e-300), reach))
        self.visited.append((v, trial.values))
        return trial

    def _move_to(self, trial: Neighbourhood) -> None:
        trial.remember(self.here)
        self.here = trial

    def _gap(self) -> float:
        return self._terrain.allowed(self.here.values[: self.here.functions.objectives].max())


def _is_within(near: Neighbourhood, step: Floats) -> bool:
    """Whether a step stays within the edge, so that the hinges alone are a good model of it."""
    return all(piece.is_whole for piece in near.pieces) and near.crossing(step).max() < _WITHIN


def _shortening(kept: float) -> float:
    """Where a parabola through a failed step is lowest, as a part of that step."""
    return float(np.clip(1 / (2 - kept), 0.1, 0.5))
