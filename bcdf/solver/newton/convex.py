"""The Newton search on a convex program. Its points and cuts go to the master, which alone proves them."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from bcdf.risk.aggregate import Floats
from bcdf.risk.working_set import WorkingSetRequest
from bcdf.solver.breakdown import handing_over
from bcdf.solver.convex.mixture import Incumbent, Mixture
from bcdf.solver.convex.program import Functions, Goal
from bcdf.solver.convex.samples import Samples
from bcdf.solver.cuts import Cuts
from bcdf.solver.newton.model import Move
from bcdf.solver.newton.neighbourhood import Neighbourhood
from bcdf.solver.newton.pieces import look_around
from bcdf.solver.newton.search import NewtonSearch, Terrain
from bcdf.solver.passes import Passes

_BROKEN = 1e-7  # a relaxation that must break a constraint by more than this has no feasible point
_ASTRAY = 1e3  # a point this many units from the start may be chasing an objective that has no least value

T = TypeVar("T")


class ConvexSearch(Generic[T]):
    """`ask_master` gets the best point when the gap seems closed, and returns a solution if it is."""

    def __init__(
        self,
        samples: Samples,
        passes: Passes,
        functions: Functions,
        goal: Goal,
        ask_master: Callable[[Floats], T | None],
    ) -> None:
        self._samples, self._passes, self._functions, self._goal = samples, passes, functions, goal
        self._ask_master = ask_master
        self._mixture = Mixture(functions.objectives, functions.constraints)
        self._lower = -np.inf  # as the last relaxation has it
        self._has_news = self._hopeless = False
        self.solution: T | None = None

    @property
    def best(self) -> Incumbent | None:
        return self._mixture.best

    def run(self, start: Floats, variables: int) -> Floats:
        """Returns the point from which another search should go on, if there is no solution."""
        self._start = start
        terrain = Terrain(
            self._look, self._goal.allowed, self._passes.scenario_count, self._is_done, self._take_bound
        )
        reached = start
        with handing_over("The Newton search"):
            search = NewtonSearch(terrain, start, variables)
            search.run(finish=not self._goal.rough)
            self._is_done()
            reached = search.here.centre
            if self.solution is None and not search.arrived:
                self._passes.stalled_on_ties |= not all(piece.is_whole for piece in search.here.pieces)
        reached = self.best.v if self.best else reached
        usable = np.abs(reached - start).max() < _ASTRAY / 30 and self._samples.program.region.holds(reached)
        return reached if usable else start

    def _look(self, v: Floats, wanted: WorkingSetRequest | int) -> Neighbourhood:
        program = self._samples.program

        def price(piece: int, cuts: Cuts) -> tuple[Floats, Floats]:
            rows = program.price(piece, cuts)
            return rows @ np.append(v, 1.0), rows[:, :-1]

        pieces = look_around(self._passes, program.query(v), program.terms, price, wanted)
        values = self._samples.visit(v)[0]  # which finds the pass that was just made
        if program.region.holds(v):
            self._mixture.add(v, self._functions.at(v, values))
        if self.best is not None:
            self._goal.report(self.best, -np.inf)
        self._has_news = True
        self._hopeless |= bool(np.abs(v - self._start).max() > _ASTRAY)
        return Neighbourhood(v, program.region, self._functions, pieces)

    def _take_bound(self, here: Neighbourhood, move: Move) -> None:
        ends = np.cumsum([len(piece) for piece in here.pieces])
        for number, (piece, shares) in enumerate(zip(here.pieces, np.split(move.shares, ends), strict=False)):
            if shares.any():
                self._samples.add_cut(number, piece.cut_with(shares))
        self._lower, self._has_news = move.value, True
        self._hopeless |= move.violation > _BROKEN

    def _is_done(self) -> bool:
        best, goal = self.best, self._goal
        if self.solution is None and self._has_news and best is not None:
            self._has_news = False
            closed = best.value - self._lower <= 0.9 * goal.allowed(best.value)
            if closed or best.value <= goal.enough or self._lower > goal.hopeless:
                self.solution = self._ask_master(best.v)
        return self.solution is not None or self._hopeless
