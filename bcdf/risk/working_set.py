"""The edge of a tail: the scenarios that a small move would put into it, take out of it, or rearrange.

At a query each scenario has made a choice: it lies outside the tail, or inside it by one of its components
and pieces. A *switch* is another choice that it could make, and its *distance* is how much less g that choice
gives. An aggregate, plus any shares of switches that add up to at most 1 for each scenario, is again a cut.
"""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bcdf.risk.aggregate import Aggregate, Floats, Oracle, Query

Ints = NDArray[np.int64]


@dataclass(frozen=True)
class WorkingSetRequest:
    """Asks for each term's `count` nearest switches, of those within its `reach`.

    If more than that lie within its `width`, a random share of them stands for them all.
    """

    count: Ints  # (terms,)
    width: Floats  # (terms,), positive
    reach: Floats  # (terms,), which may be infinite


@dataclass(frozen=True)
class WorkingSet:
    """One term's switches. Each is the change in the aggregate that it makes, for a probability of 1.

    A switch is the sum of some `rows`, each the change (slope, intercept, mass) in one component.
    """

    scenario: Ints  # (switches,): counts up from 0, and is equal for switches that exclude each other
    probability: Floats  # (switches,)
    rows: Floats  # (rows, variables + 2)
    breakpoint: Ints  # (rows,)
    component: Ints  # (rows,)
    size: int  # the term's components
    radius: float  # these are all the switches within this distance, or a `share` of them
    share: float = 1.0
    # A smooth term has no switches, but slopes whose squares add up to its Hessian, and some more whose
    # squares keep a long step safe.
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
        """(switches, variables): the slopes of the components, weighted by `a`."""
        if len(self.rows) == len(self) and (self.breakpoint[1:] > self.breakpoint[:-1]).all():
            return self.rows[:, :-2] * a[self.component, np.newaxis]
        starts = np.arange(len(self.rows) + 1)
        mix = sparse.csc_array(
            (a[self.component], self.breakpoint, starts), shape=(len(self), len(self.rows))
        )
        return (mix @ self.rows)[:, :-2]

    def total(self, shares: Floats) -> Floats:
        """(components, variables + 2): the change in the aggregate if each switch is made by its share."""
        weights = (shares * self.probability)[self.breakpoint]
        return (self.component == np.arange(self.size)[:, np.newaxis]) * weights @ self.rows

    def _by_component(self, values: Floats) -> Floats:
        sums = np.bincount(self.breakpoint * self.size + self.component, values, len(self) * self.size)
        return sums.reshape(len(self), self.size).astype(np.float64, copy=False)


@runtime_checkable
class WorkingSetOracle(Oracle, Protocol):
    """An oracle of piecewise affine terms, which knows its scenarios well enough to show their edge."""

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
    """How many of the first chunks make a small part: about one in 32, or 0 if there are too few."""
    return 0 if chunks < 8 else min(max(chunks // 32, 1), 8)
