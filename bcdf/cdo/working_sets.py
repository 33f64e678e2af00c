"""The working sets of a CDO's terms, from the near-active scenarios that a pass kept.

A limit's alternatives are each period as the worst, and then staying outside the tail. A cost has a
breakpoint wherever a period's loss crosses its attachment.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bcdf.cdo.deal import Deal
from bcdf.cdo.kernel import KernelQuery, loss_rows, table_losses
from bcdf.risk.aggregate import Floats
from bcdf.risk.passes.breakpoint_choice import Candidates, Choice, nearest_breakpoints, outer_breakpoints
from bcdf.risk.passes.near_active import Nearest
from bcdf.risk.working_set import Ints, WorkingSet

_BREAKPOINTS_PER_SCENARIO = 1.5  # on average, of those that are asked for


@dataclass(frozen=True)
class TrancheSets:
    """Each `Nearest` has its scenarios' keys, marks, probabilities and default periods."""

    deal: Deal
    query: KernelQuery
    tranche: int
    probability: float  # of all the scenarios of the pass

    def of_limit(self, found: Nearest, count: int) -> WorkingSet:
        table, candidates = self._candidates(found)
        most = int(_BREAKPOINTS_PER_SCENARIO * count)
        chosen = nearest_breakpoints(candidates, self.query.width[self.tranche], most)
        return self._chosen(table, candidates, chosen)

    def outer_sample(self, found: Nearest, beyond: float, count: int) -> WorkingSet:
        table, candidates = self._candidates(found)
        place = 2 * len(self.deal.rated) + self.tranche
        chosen = outer_breakpoints(
            candidates, self.query.width[place], beyond, self.query.reach[place], count
        )
        return self._chosen(table, candidates, chosen)

    def of_cost(self, found: Nearest) -> WorkingSet:
        """Each breakpoint counts as a scenario of its own, since none excludes another."""
        found = found.trimmed()
        ((keys, marks, probabilities, table),) = found.parts
        period, numbers = marks // 2 % self.deal.periods, np.arange(len(keys))
        rows = self._rows(
            table, numbers, period, np.where(marks % 2, -1.0, 1.0) * self.deal.annuities[period]
        )
        radius = max(found.threshold, self.query.width[len(self.deal.rated) + self.tranche])
        own = probabilities / self.probability
        weights = np.maximum(own, -found.threshold / self.probability) if found.threshold < 0 else None
        return WorkingSet(numbers, own, rows, numbers, np.zeros_like(period), 1, radius, weights)

    def _candidates(self, found: Nearest) -> tuple[NDArray[np.uint8], Candidates]:
        found, query, periods = found.trimmed(), self.query, self.deal.periods
        ((keys, marks, probabilities, table),) = found.parts
        active = np.where(marks % 2, marks // 2 % periods, periods)
        excess = table_losses(table, query.loss, periods) - query.x[self.tranche]
        values = np.column_stack([query.a[self.tranche] * excess, np.full(len(keys), query.z[self.tranche])])
        distances = values[np.arange(len(keys)), active, np.newaxis] - values
        distances[np.arange(len(keys)), active] = np.inf
        if self.deal.flat:
            distances[:, :-2] = np.inf
        return table, Candidates(keys, found.threshold, probabilities, active, distances)

    def _chosen(self, table: NDArray[np.uint8], found: Candidates, chosen: Choice) -> WorkingSet:
        """A breakpoint adds the row of the period that takes over, and removes that of the active one."""
        periods, scenario, active = self.deal.periods, chosen.scenario, found.active[chosen.scenario]
        enters, leaves = np.flatnonzero(chosen.alternative < periods), np.flatnonzero(active < periods)
        breakpoint, period = np.append(enters, leaves), np.append(chosen.alternative[enters], active[leaves])
        signs = np.repeat([1.0, -1.0], [len(enters), len(leaves)])
        rows = self._rows(table, scenario[breakpoint], period, signs)
        rows[:, -1] = signs
        renumbered, own = (
            np.unique(scenario, return_inverse=True)[1],
            found.weights[scenario] / self.probability,
        )
        weights = None if chosen.weights is None else chosen.weights / self.probability
        return WorkingSet(renumbered, own, rows, breakpoint, period, periods, chosen.radius, weights)

    def _rows(self, table: NDArray[np.uint8], scenario: Ints, period: Ints, factors: Floats) -> Floats:
        """Of L - x in a period of a scenario, times a factor, and with no mass."""
        deal = self.deal
        rows = loss_rows(table, scenario, period, factors, deal.loss_given_default, deal.variables + 2)
        rows[np.arange(len(rows)), deal.columns[self.tranche, period]] = -factors
        return rows
