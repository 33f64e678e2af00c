"""The working set of a term: its near-active scenarios, whose breakpoints a short step could cross.

A scenario s adds p_s max(0, g_s - z) to H, and g_s is itself made of maxima of affine pieces. At a query one
of these alternatives is active: the scenario is outside the tail, or inside it by some component and piece.
A *breakpoint* b is where another alternative takes over. If d_b is what that one gives beyond the active one,
then -d_b at the query is the breakpoint's *distance*, and for any working set

    H >= the aggregate's cut + sum over its scenarios s of p_s max(0, max over the breakpoints b of s of d_b).

So an aggregate, plus any shares of breakpoints that add up to at most 1 for each scenario, is again a cut.
As in an active-set method, only what is nearly active is modelled exactly. Ours is to collect it in the pass
that makes the cut, at a size that does not grow with the number of scenarios.
"""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bcdf.risk.aggregate import Aggregate, Floats, Oracle, Query

Ints = NDArray[np.int64]

# A subsample has to be cheap beside a whole pass, and needs only enough scenarios to place a starting point.
_SUBSAMPLE_DIVISOR = 32
_MOST_SUBSAMPLE_CHUNKS = 8
_LEAST_CHUNKS_TO_SUBSAMPLE = 8


@dataclass(frozen=True)
class WorkingSetRequest:
    """Asks for each term's `count` nearest breakpoints, of those within the distance `reach`.

    If more than that lie within the distance `width`, a random sample of them stands for them all. An
    oracle may then also smooth the term over that width, in the pass itself.
    """

    count: Ints  # (terms,)
    width: Floats  # (terms,), positive
    reach: Floats  # (terms,), which may be infinite
    # An oracle may also return an *outer sample* of this count and reach. A breakpoint's chance to be in it
    # is even within its width, and beyond that falls as 1 / distance, so that it has as many at every scale.
    outer: "WorkingSetRequest | None" = None


@dataclass(frozen=True)
class Smoothing:
    """Sums over all scenarios, for a term that is smoothed over the requested width.

    A scenario's shares of its alternatives are then the sparsemax of their values over the width. The K of
    them that get a share are its *support*.
    """

    smooth: Floats  # (components, variables + 2): the change in the aggregate under those shares
    even: Floats  # the same under shares of 1 / K over the support
    spread: float  # the mean of 1 - 1 / K


@dataclass(frozen=True)
class WorkingSet:
    """One term's breakpoints. Each is the change in the aggregate on crossing it, for a probability of 1.

    A breakpoint is the sum of some `rows`, each the change (slope, intercept, mass) in one component.
    """

    scenario: Ints  # (breakpoints,): counts up from 0, and is equal for breakpoints that exclude each other
    probability: Floats  # (breakpoints,)
    rows: Floats  # (rows, variables + 2)
    breakpoint: Ints  # (rows,): the one that each row belongs to
    component: Ints  # (rows,)
    size: int  # the term's components
    radius: float  # these are all the breakpoints within this distance, or a random sample of them
    weights: Floats | None = None  # of a sample: the probability that each breakpoint stands for
    smoothing: Smoothing | None = None
    outer: "WorkingSet | None" = None  # a sample of the breakpoints beyond the radius
    # A smooth term has no breakpoints. It has rows R such that R'R is its Hessian, and further rows with
    # which the quadratic model majorises it.
    roots: "tuple[WorkingSet, WorkingSet] | None" = None

    @classmethod
    def empty(cls, size: int, variables: int, radius: float = np.inf) -> "WorkingSet":
        none = np.zeros(0, np.int64)
        return cls(none, np.zeros(0), np.zeros((0, variables + 2)), none, none, size, radius)

    def __len__(self) -> int:
        return len(self.scenario)

    @property
    def intercept(self) -> Floats:
        return self._by_component(self.rows[:, -2])

    @property
    def mass(self) -> Floats:
        return self._by_component(self.rows[:, -1])

    def moments(self, w: Floats) -> Floats:
        return self._by_component(self.rows @ np.append(w, [1.0, 0.0]))

    def slope_along(self, a: Floats) -> Floats:
        """(breakpoints, variables): the slopes of the components, weighted by `a`."""
        if len(self.rows) == len(self) and (self.breakpoint[1:] > self.breakpoint[:-1]).all():
            return self.rows[:, :-2] * a[self.component, np.newaxis]
        starts, shape = np.arange(len(self.rows) + 1), (len(self), len(self.rows))
        mix = sparse.csc_array((a[self.component], self.breakpoint, starts), shape=shape)
        return (mix @ self.rows)[:, :-2]

    def total(self, shares: Floats) -> Floats:
        """(components, variables + 2): the change in the aggregate, given each breakpoint's share."""
        weights = (shares * self.probability)[self.breakpoint]
        return (self.component == np.arange(self.size)[:, np.newaxis]) * weights @ self.rows

    def _by_component(self, values: Floats) -> Floats:
        sums = np.bincount(self.breakpoint * self.size + self.component, values, len(self) * self.size)
        return sums.reshape(len(self), self.size).astype(np.float64, copy=False)


@runtime_checkable
class WorkingSetOracle(Oracle, Protocol):
    """An oracle of piecewise affine terms, which can also return their working sets."""

    @property
    def scenario_count(self) -> int:
        """Of the term that has most."""

    def has_working_set(self, term: int) -> bool: ...

    def aggregate_with_working_sets(
        self, query: Query, request: WorkingSetRequest
    ) -> tuple[Aggregate, list[WorkingSet]]:
        """One pass. What it returns is bounded by the request, whatever the number of scenarios."""

    def subsample(self) -> "WorkingSetOracle | None":
        """The same terms on a few of the chunks, or None if there are too few for that to pay."""


def chunks_of_subsample(chunks: int) -> int:
    """How many of the first chunks make a subsample, or 0 if there are too few."""
    if chunks < _LEAST_CHUNKS_TO_SUBSAMPLE:
        return 0
    return min(max(chunks // _SUBSAMPLE_DIVISOR, 1), _MOST_SUBSAMPLE_CHUNKS)
