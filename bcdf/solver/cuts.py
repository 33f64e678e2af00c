"""The cut pool: the aggregates of the passes so far, term by term.

Each gives H(a, w, z) >= sum_i a_i (slope_i @ w + intercept_i) - z P(g > z) for every a >= 0, w and z. So a
cut that one step found holds in every later step and under every limit, and is linearised again with no pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bcdf.risk.aggregate import Aggregate, Floats, Query
from bcdf.risk.working_set import WorkingSet
from bcdf.solver.problem import Term

# A lower bound needs about one cut for each variable. A step hands on that many of its latest cuts, and this
# many more.
_SPARE_CUTS = 200


@dataclass(frozen=True)
class Cuts:
    """Some aggregates of one term, with the a and z at which each was taken."""

    table: Floats  # (aggregates, components, variables + 4)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def slope(self) -> Floats:
        return self.table[..., :-4]

    @property
    def intercept(self) -> Floats:
        return self.table[..., -4]

    @property
    def mass(self) -> Floats:
        return self.table[..., -3]

    @property
    def a(self) -> Floats:
        return self.table[..., -2]

    @property
    def z(self) -> Floats:
        return self.table[:, 0, -1]

    def tail_mass(self, term: Term) -> Floats:
        """P(g > z) of each aggregate."""
        return self.mass[:, 0] if term.form == "sum" else self.mass.sum(axis=1)

    def moments(self, w: Floats) -> Floats:
        """The under-estimates of E[X_i(w) 1(B_i)], as (aggregates, components)."""
        return self.slope @ w + self.intercept

    def slope_along(self, a: Floats) -> Floats:
        """(aggregates, variables): the slopes of the components, weighted by `a`."""
        return a @ self.slope

    def changed_by(self, change: Floats) -> "Cuts":
        """This one aggregate, with a change in each component's slope, intercept and mass."""
        table = self.table.copy()
        table[..., :-2] += change
        return Cuts(table)

    def unit(self) -> "Cuts":
        """The change in this one aggregate that raises its H = a @ moments - z * mass by 1.

        Where a is 0 no moment counts, and the mass serves. Only a search with z held at -1 goes there.
        """
        table, largest = np.zeros_like(self.table), self.a[0].argmax()
        if self.a[0, largest] > 0:
            table[0, largest, -4] = 1 / self.a[0, largest]
        else:
            table[0, 0, -3] = -1 / self.z[0]
        return Cuts(table)


@dataclass(frozen=True)
class Breakpoints(Cuts):
    """A working set as the changes that it can make in a cut. They are linearised just as cuts are."""

    working_set: WorkingSet

    @classmethod
    def of(cls, working_set: WorkingSet) -> "Breakpoints":
        return cls(np.zeros((0, 0, 0)), working_set)  # a whole table would be mostly zeros

    def __len__(self) -> int:
        return len(self.working_set)

    @property
    def intercept(self) -> Floats:
        return self.working_set.intercept

    @property
    def mass(self) -> Floats:
        return self.working_set.mass

    def moments(self, w: Floats) -> Floats:
        return self.working_set.moments(w)

    def slope_along(self, a: Floats) -> Floats:
        return self.working_set.slope_along(a)


def component_slices(terms: Sequence[Term]) -> list[slice]:
    """Where each term's components lie in the sequence of all components."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *(term.size for term in terms)]).tolist())]


def split(aggregate: Aggregate, query: Query, slices: Sequence[slice]) -> list[Cuts]:
    """One pass's aggregate as a cut for each term."""
    z = np.repeat(query.z, [part.stop - part.start for part in slices])
    table = np.column_stack([aggregate.slope, aggregate.intercept, aggregate.mass, query.a, z])
    return [Cuts(table[np.newaxis, part]) for part in slices]


class CutPool:
    def __init__(self, terms: Sequence[Term], variables: int, saved: Sequence[Floats] = ()) -> None:
        self._tables = list(saved) or [np.zeros((0, term.size, variables + 4)) for term in terms]
        self._counts = [len(table) for table in self._tables]
        self._carried = _SPARE_CUTS + variables

    def add(self, cuts: Sequence[Cuts]) -> None:
        for term, cut in enumerate(cuts):
            self.add_one(term, cut)

    def add_one(self, term: int, cut: Cuts) -> None:
        if not cut.mass.any():  # an empty tail says H >= 0, which the master knows
            return
        table, count = self._tables[term], self._counts[term]
        if count == len(table):  # so a saved table, which is full, is copied before it is written to
            table = self._tables[term] = np.concatenate([table, np.empty((count + 32, *table.shape[1:]))])
        table[count] = cut.table[0]
        self._counts[term] += 1

    def emptied(self) -> "CutPool":
        return CutPool((), self._tables[0].shape[2] - 4, [table[:0] for table in self._tables])

    def cuts(self, term: int) -> Cuts:
        return Cuts(self._tables[term][: self._counts[term]])

    def saved(self) -> tuple[Floats, ...]:
        """The latest cuts of each term, to carry to the next step."""
        return tuple(self.cuts(term).table[-self._carried :].copy() for term in range(len(self._tables)))
