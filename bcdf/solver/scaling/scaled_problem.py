"""A problem as the steps see it: in the solver's units, with access to its scenarios."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.convex.program import Region
from bcdf.solver.lp import TOLERANCE
from bcdf.solver.passes import Passes
from bcdf.solver.problem import Problem, Settings, Term
from bcdf.solver.scaling.constraints import FEASIBLE, scaled_region
from bcdf.solver.scaling.scales import Scales

# In the max form no a_i is more than this times another, in the components' own units. It keeps the LP sound.
LARGEST_A_RATIO = 1e4
# An objective nearer to 0 than this part of its usual size has its gap measured against that part.
NEAR_ZERO = 1e-3
_WIDEST_GAP = 1e-4  # the LP's tolerance and the clearance can leave this much


@dataclass(frozen=True)
class ScaledProblem:
    """A point of the descent is a `Query`, with each term's a scaled so that its g is of size 1."""

    problem: Problem
    settings: Settings
    scales: Scales
    passes: Passes
    report: Callable[[Query, float, float | None], None] = lambda point, objective, gap: None
    # How far inside a limit on a probability the search aims, so that a point which is feasible within the
    # LP's tolerance is truly within that limit.
    margin: float = 2 * TOLERANCE

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The problem's terms, with the edge cases of tails and limits turned into ordinary ones."""
        return tuple(_ordinary(term, self.scales.least_probability) for term in self.problem.terms)

    @cached_property
    def region(self) -> Region:
        return scaled_region(self.problem.constraints, self.scales.variables)

    @cached_property
    def used(self) -> list[int]:
        return [j for j, term in enumerate(self.terms) if term.weight > 0 or term.limit is not None]

    @cached_property
    def buffered(self) -> list[int]:
        return [j for j in self.used if self.terms[j].measure == "buffered"]

    @cached_property
    def free(self) -> list[int]:
        """The terms whose a can change its direction. Without any, the problem is convex."""
        return [j for j in self.buffered if self.terms[j].size > 1 and not self.terms[j].equal_a]

    @cached_property
    def limited(self) -> list[int]:
        return [j for j in self.used if self.terms[j].limit is not None]

    @cached_property
    def buffered_objective(self) -> int | None:
        """The term that is the whole objective, if that is a buffered one."""
        return next((j for j in self.buffered if self.terms[j].limit is None), None)

    @cached_property
    def objective_unit(self) -> float:
        if self.scales.objective is not None:
            return self.scales.objective
        unit = np.abs(self.problem.cost * self.scales.variables).max(initial=0.0)
        return float(unit + sum(term.weight * self.units(j)[0] for j, term in enumerate(self.terms))) or 1.0

    def objective_size(self, value: float) -> float:
        """The smaller of the objective's size here, and with the constant that the user sees in it."""
        return min(abs(value), abs(value + self.problem.shown_offset))

    def gap_unit(self, value: float) -> float:
        """What a gap is relative to, at this value of the objective."""
        return max(self.objective_size(value), NEAR_ZERO * self.objective_unit)

    @property
    def widest_gap(self) -> float:
        """The widest proved gap that counts."""
        return max(2 * self.settings.tolerance, _WIDEST_GAP)

    def highest_z(self, term: int) -> float:
        return -self.problem.clearance if self.terms[term].measure == "buffered" else np.inf

    def part(self, term: int) -> slice:
        return self.passes.slices[term]

    def units(self, term: int) -> Floats:
        return self.scales.components[self.part(term)]

    def level(self, term: int) -> float:
        """The tail probability at which a term's constraint or superquantile is taken."""
        found = self.terms[term]
        return found.limit if found.measure == "buffered" and found.limit is not None else found.tail

    def breaks(self, term: int, value: float) -> bool:
        """Whether a term's value is beyond its limit by more than a reported decision may be."""
        limit = self.problem.terms[term].limit
        assert limit is not None
        return value > limit + FEASIBLE * (limit if term in self.buffered else self.units(term)[0])

    def slopes_seen(self) -> Floats:
        """(components, variables): the steepest slopes in the pool. A user's function has only its latest."""
        slopes = np.zeros((len(self.scales.components), len(self.scales.variables)))
        for term in range(len(self.terms)):
            seen = self.passes.pool.cuts(term).slope[0 if self.problem.known_convex else -1 :]
            slopes[self.part(term)] = 2 * np.abs(seen).max(axis=0, initial=0.0)
        return slopes

    def decision(self, v: Floats) -> Floats:
        constraints = self.problem.constraints
        scale = self.scales.variables
        return np.clip(v[: len(scale)] * scale, constraints.lower, constraints.upper)

    def with_a(self, point: Query, term: int, a: Floats, z: float) -> Query:
        """The point with one term's a and z replaced, both scaled to the solver's convention."""
        sizes = a * self.units(term)
        if term in self.free and self.terms[term].form == "max":
            a = np.minimum(a, LARGEST_A_RATIO * sizes.min() / self.units(term))
        size = sizes.sum() if self.terms[term].form == "sum" else sizes.min()
        new_a, new_z = point.a.copy(), point.z.copy()
        new_a[self.part(term)], new_z[term] = a / size, z / size
        return Query(point.w, new_a, new_z)

    def rescaled(self, point: Query) -> Query:
        """A point that may come from other units, in these."""
        for j in range(len(self.terms)):
            point = self.with_a(point, j, point.a[self.part(j)], point.z[j])
        return point


def _ordinary(term: Term, least_probability: float) -> Term:
    if term.measure == "superquantile":
        return replace(term, tail=max(term.tail, least_probability))
    if term.measure == "buffered" and term.limit is not None:
        # No buffered probability lies between 0 and that of the least likely scenario.
        return replace(term, limit=None if term.limit >= 1 else max(term.limit, least_probability / 2))
    return term
