"""One pass's view of each term: its value, slope and switches, in a program's variables."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bcdf.interruption import check_stop
from bcdf.risk.aggregate import Floats, Query
from bcdf.risk.working_set import Ints, WorkingSet, WorkingSetRequest
from bcdf.solver.cuts import Cuts, Switches
from bcdf.solver.newton.model import Hinges
from bcdf.solver.passes import Passes

# Below both of these, quasi-Newton's many cheap passes take less time than a few local models.
MANY_VARIABLES, MANY_SCENARIOS = 40, 30_000
MOST_CELLS = 4e7  # switches times variables, which is about 300 MB
_FEWEST_EACH, _MOST_EACH = 6, 20  # switches for each variable
_FEWEST, _MOST = 200, 3000  # switches of a term, as the scenarios grow, unless the variables ask for more
_WIDE = 0.2  # of a tail's mean excess. A look this wide sees through the lumps of outcomes on a lattice

Price = Callable[[int, Cuts], tuple[Floats, Floats]]  # the values and slopes of some cuts of a piece


@dataclass(frozen=True)
class PieceView:
    """One term's H at a point. All distances here are in the piece's own units."""

    value: float
    slope: Floats
    cut: Cuts
    edge: WorkingSet
    unit: float  # what a distance of 1 in the term's g is here
    excess: float  # roughly the mean of g - z in the tail, over which the curvature changes
    radius: float
    places: Ints  # of these switches in the edge
    scenario: Ints
    probability: Floats
    distances: Floats
    slopes: Floats  # (switches, variables), for a probability of 1
    bend: Floats | None = None  # the curvature that it has between its kinks, if any
    guard: Floats | None = None  # more curvature, of which a model keeps less as its steps succeed

    def __len__(self) -> int:
        return len(self.places)

    @property
    def is_whole(self) -> bool:
        """Whether no switch within the radius was left out."""
        return self.edge.share == 1

    @property
    def is_lumpy(self) -> bool:
        """Whether the edge is mostly one value of g, so that it says little of the density around it."""
        if np.isinf(self.radius) or len(self) < 30:
            return False
        low, high = np.sort(self.distances)[[len(self) // 4, 3 * len(self) // 4]]
        return not self.is_whole or high - low < 0.02 * self.radius

    @property
    def width(self) -> float:
        """Over which its kinks are rounded."""
        return min(self.radius, 2 * self.excess) if len(self) else 0.0

    def within(self, radius: float) -> "PieceView":
        """With only the nearer switches."""
        near = np.flatnonzero(self.distances < radius)
        if radius >= self.radius or len(near) > 0.8 * len(self):
            return self
        return replace(
            self,
            radius=radius,
            places=self.places[near],
            scenario=np.unique(self.scenario[near], return_inverse=True)[1],
            probability=self.probability[near],
            distances=self.distances[near],
            slopes=self.slopes[near],
        )

    def movement(self, step: Floats) -> float:
        """How far a step moves the switches, as a root mean square."""
        moved = self.slopes @ step
        return math.sqrt(moved @ moved / max(len(moved), 1))

    def rise(self, width: float) -> float:
        """How far rounding its kinks over `width` lifts the piece. A mere share of the edge cannot tell."""
        if not (width and self.is_whole):
            return 0.0
        shares = self._smooth_shares if width == self.width else self._shares(width)
        made = np.bincount(self.scenario, shares)[self.scenario]
        return float(self.probability * shares @ (width * (1 - (made + shares) / 2) - self.distances))

    @cached_property
    def smooth_slope(self) -> Floats:
        if not (self.width and self.is_whole):
            return self.slope
        return self.slope + (self._smooth_shares * self.probability) @ self.slopes

    def curvature(self) -> Floats:
        """Of the piece with its kinks rounded. The switches stand for the density at the tail's edge."""
        if not self.width:
            return np.zeros((len(self.slope),) * 2)
        weights, own = self.probability / (self.edge.share * self.width), np.zeros(self.scenario[-1] + 1)
        own[self.scenario] = weights
        hinges = Hinges(self.slopes, self.distances, self.scenario, np.zeros(len(own), np.int64))
        return hinges.scatter(weights * (self._smooth_shares > 0), np.maximum(own, 1e-300))

    def cut_with(self, shares: Floats) -> Cuts:
        """The cut of the fractional tail in which each of these switches is made by its share."""
        every = np.zeros(len(self.edge))
        every[self.places] = shares
        return self.cut.with_switches(self.edge, every)

    @cached_property
    def _smooth_shares(self) -> Floats:
        return self._shares(self.width)

    def _shares(self, width: float) -> Floats:
        """The sparsemax of each scenario's choices: a lone switch is half made at 0, and not at `width`."""
        scores = -self.distances / width
        active = scores > -1
        while True:
            total = np.bincount(self.scenario, np.where(active, scores, 0.0)) - 1
            level = (total / (np.bincount(self.scenario, active) + 1))[self.scenario]
            if (scores > level)[active].all():
                return np.where(active, scores - level, 0.0)
            active &= scores > level


def suits_newton(passes: Passes, terms: Sequence[int], variables: int) -> bool:
    """Scenarios that tie are as good as few, so their number counts only until they stall a search."""
    many_scenarios = passes.scenario_count >= MANY_SCENARIOS and not passes.stalled_on_ties
    return passes.has_edges(terms) and (variables >= MANY_VARIABLES or many_scenarios)


def edge_budget(variables: int, terms: int, scenarios: int) -> int:
    """How many switches to ask for, over all terms. Where passes are dear, more of them save some."""
    by_variables = max(
        _FEWEST_EACH * variables, min(scenarios / 15, _MOST_EACH * variables, 2000 + 6 * variables)
    )
    count = max(by_variables, terms * np.clip(scenarios / 3000, _FEWEST, _MOST))
    count = 2 * count if scenarios <= 2 * count / terms else count  # so few scenarios are all edge
    return int(min(count, MOST_CELLS / variables))


def first_request(passes: Passes, query: Query, variables: int) -> WorkingSetRequest:
    """The nearest switches of every term in the query, with nothing known yet of their density."""
    asked = query.z < np.inf
    count = int(edge_budget(variables, asked.sum(), passes.scenario_count) * min(1.0, 1.5 / asked.sum()))
    part, excess = count / passes.scenario_count, _likely_excess(passes, query)
    reach = excess * (np.inf if part > 0.01 else 600 * part)
    return WorkingSetRequest(max(count, 1) * asked, excess * min(part / 10, 1e-4), reach)


def look_around(
    passes: Passes, query: Query, terms: Sequence[int], price: Price, wanted: WorkingSetRequest | int
) -> list[PieceView]:
    """One pass. `wanted` has an entry for each piece. For a first look it is the number of variables."""
    places = list(terms)
    if isinstance(wanted, WorkingSetRequest):
        request = WorkingSetRequest(np.zeros(len(query.z), np.int64), *np.ones((2, len(query.z))))
        request.count[places], request.width[places] = wanted.count, wanted.width
        request.reach[places] = wanted.reach
    else:
        request = first_request(passes, query, wanted)
    (cuts, edges), likely = passes.cuts_and_edges(query, request), _likely_excess(passes, query)
    pieces = []
    for number, j in enumerate(terms):
        check_stop()
        cut, edge, mass = cuts[j], edges[j], float(cuts[j].tail_mass(passes.terms[j])[0])
        (value,), (slope,) = price(number, cut)
        (unit,), _ = price(number, cut.unit())
        falls, slopes = price(number, Switches.of(edge))
        excess = unit * likely[j]
        if passes.terms[j].measure == "superquantile" and mass > 0:
            excess = max(value / mass, excess / 10)
        roots = [price(number, Switches.of(root))[1] for root in edge.roots or ()]
        bends = [root.T @ root / (unit * cut.a[0, 0]) for root in roots]
        switches = np.arange(len(edge)), edge.scenario, edge.probability, np.maximum(-falls, 0.0), slopes
        pieces.append(PieceView(value, slope, cut, edge, unit, excess, unit * edge.radius, *switches, *bends))
    if isinstance(wanted, WorkingSetRequest) or not any(lumpy := [piece.is_lumpy for piece in pieces]):
        return pieces
    wide = _WIDE * likely[places]
    width, reach = np.where(lumpy, wide, request.width[places]), np.maximum(request.reach[places], wide)
    return look_around(passes, query, terms, price, WorkingSetRequest(request.count[places], width, reach))


def _likely_excess(passes: Passes, query: Query) -> Floats:
    """Roughly the mean of g - z in each term's tail. For a buffered term at its best z that is -z."""
    buffered = np.array([term.measure == "buffered" for term in passes.terms])
    return np.where(buffered, np.maximum(-query.z, 1e-2), 0.3)
