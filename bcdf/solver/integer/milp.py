"""A polyhedron with the discrete rules added, as a mixed-integer linear program.

A switched variable w_j is 0, or lies in one of its *intervals* [l_k, u_k]: one, or with a smallest position
one on each side of 0. Each interval has a binary indicator y_k, and over the intervals k of that variable

    sum_k l_k y_k <= w_j <= sum_k u_k y_k,    sum_k y_k <= 1

A count is a limit on a sum of indicators. A pattern is excluded by a no-good cut (Balas and Jeroslow, 1972),
which says that some indicator or some integer differs from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bcdf.risk.aggregate import Floats
from bcdf.risk.working_set import Ints
from bcdf.solver.convex.program import Region
from bcdf.solver.integer.patterns import implied_bounds
from bcdf.solver.lp import IntegerProgram, without_far_bounds
from bcdf.solver.problem import Discrete
from bcdf.solver.scaling.constraints import LAST_BITS

# An integer of a larger size has coefficients so small that HiGHS may overlook them. A row that has only such
# coefficients is scaled up.
LARGE_INTEGER = 1e3
# In units. With a longer interval, an indicator that is 0 within HiGHS's tolerance would not keep its
# variable near 0. So such an interval is cut short, and the program then proposes but proves nothing.
_FARTHEST_END = 1e5


@dataclass(frozen=True)
class Proposal:
    pattern: Floats
    v: Floats  # a point of the polyhedron


@dataclass(frozen=True)
class Proposals:
    found: tuple[Proposal, ...]  # the best first
    bound: float  # infinite if no pattern meets the rows
    hit_node_limit: bool


class PatternProgram:
    """Its columns are those of the polyhedron, which begin with `w / scale`, and then the indicators.

    HiGHS gets each integer variable in the user's units, since only there is it a whole number. It gets it
    less a whole number near `w`, since it cannot tell within its tolerance whether a large value is whole.
    """

    def __init__(self, rules: Discrete, scale: Floats, region: Region, w: Floats | float = 0.0) -> None:
        reach = np.where(rules.switched, np.maximum(_FARTHEST_END * scale, 2 * rules.least), np.inf)
        self._is_cut_short = bool((np.maximum(-rules.lower, rules.upper) > reach).any())
        reach = np.where(rules.integer, np.ceil(reach), reach)
        rules = replace(rules, lower=np.maximum(rules.lower, -reach), upper=np.minimum(rules.upper, reach))
        self._rules, self._region, self._width = rules, region, len(region.lower)
        self._origin = np.round(w) * rules.integer
        own, extra = np.where(rules.integer, 1.0, scale), self._width - len(scale)  # each column's unit in w
        self._units = np.append(own / scale, np.ones(extra))  # and in v
        self._lower, self._upper = region.lower / self._units, region.upper / self._units
        lower, upper = self._lower[: len(own)], self._upper[: len(own)]
        lower[:] = np.where(rules.integer, rules.lower, np.maximum(lower, rules.lower / own))
        upper[:] = np.where(rules.integer, rules.upper, np.minimum(upper, rules.upper / own))
        self._integer = np.pad(rules.integer, (0, extra))
        self._blocks: list[tuple[sparse.sparray, ArrayLike, ArrayLike]] = []
        matrix = region.matrix * self._units
        largest = np.abs(matrix).max(axis=1, initial=0.0)
        sizes = np.where(largest > 0, np.minimum(largest * LARGE_INTEGER, 1.0), 1.0)
        self.add_rows(matrix / sizes[:, np.newaxis], region.row_lower / sizes, region.row_upper / sizes)

        has_least = rules.least > 0
        above = rules.switched & (~has_least | (rules.upper >= rules.least))
        below = has_least & (rules.lower <= -rules.least)
        self.owners = np.append(np.flatnonzero(above), np.flatnonzero(below))
        self._signs = np.repeat([1.0, -1.0], [above.sum(), below.sum()])
        self.starts = np.append(np.where(has_least, rules.least, rules.lower)[above], rules.lower[below])
        self.ends = np.append(rules.upper[above], -rules.least[below])
        self._indicators = self._add_binaries(len(self.owners))
        self._link_indicators(own)

    def _link_indicators(self, own: Floats) -> None:
        rules, shape = self._rules, (len(own), len(self._lower))
        variables, switched = sparse.eye_array(*shape, format="csr"), np.flatnonzero(rules.switched)

        def of_indicators(coefficients: Floats) -> sparse.csr_array:
            return sparse.csr_array((coefficients, (self.owners, self._indicators)), shape=shape)

        self.add_rows((variables - of_indicators(self.starts / own[self.owners]))[switched], 0.0, np.inf)
        self.add_rows((variables - of_indicators(self.ends / own[self.owners]))[switched], -np.inf, 0.0)
        held = of_indicators(np.ones(len(self.owners)))
        self.add_rows(held[np.flatnonzero(np.bincount(self.owners) > 1)], -np.inf, 1.0)
        for count in rules.counts:
            self.add_rows(count.variables[np.newaxis].astype(float) @ held, -np.inf, count.most)

    def add_rows(self, rows: Floats | sparse.sparray, lower: ArrayLike, upper: ArrayLike) -> None:
        self._blocks.append((sparse.csr_array(rows), lower, upper))

    def _add_binaries(self, count: int) -> Ints:
        self._lower, self._upper = np.pad(self._lower, (0, count)), np.append(self._upper, np.ones(count))
        self._integer = np.append(self._integer, np.ones(count, dtype=bool))
        return np.arange(len(self._lower) - count, len(self._lower))

    def exclude(self, patterns: Sequence[Floats]) -> None:
        """That takes a finite range for each integer. If the rows give none, no pattern is excluded."""
        integers, units = np.flatnonzero(self._rules.integer), self._units
        if not patterns:
            return
        lower, upper = implied_bounds(self._region, self._integer[: self._width])
        lower = np.maximum(np.floor(lower / units), self._lower[: self._width])
        upper = np.minimum(np.ceil(upper / units), self._upper[: self._width])
        if np.isinf((upper - lower)[integers]).any():
            return
        for pattern in patterns:
            differences, constant = self._differences(pattern, lower, upper)
            self.add_rows(differences[np.newaxis], 1 - constant, np.inf)

    def _differences(self, pattern: Floats, lower: Floats, upper: Floats) -> tuple[Floats, float]:
        """A row and a constant, whose sum can be 1 or more exactly where a point differs from the pattern."""
        entries: dict[int, float] = {}
        constant = 0.0
        for column, owner, sign in zip(self._indicators, self.owners, self._signs, strict=True):
            if not self._rules.integer[owner]:
                is_on = pattern[owner] == sign
                entries[column], constant = -1.0 if is_on else 1.0, constant + is_on
        for j in np.flatnonzero(self._rules.integer).tolist():
            low, high = min(lower[j], pattern[j]), max(upper[j], pattern[j])
            if pattern[j] in (low, high):
                entries[j] = 1.0 if pattern[j] == low else -1.0
                constant -= entries[j] * pattern[j]
                continue
            # One new binary may be 1 only if the variable is above its value, and another only if below.
            for column, end, step in zip(self._add_binaries(2), (low, high), (1, -1), strict=True):
                row = np.zeros((1, len(self._lower)))
                row[0, [j, column]] = step, -step * (pattern[j] + step - end)
                self.add_rows(row, step * end, np.inf)
                entries[column] = 1.0
        differences = np.zeros(len(self._lower))
        differences[list(entries)] = list(entries.values())
        return differences, constant

    def solve(
        self, cost: Floats, offset: float, gap: float, most_nodes: int, indicator_cost: Floats | float = 0.0
    ) -> Proposals:
        """`cost` is on the columns of the polyhedron."""
        costs = np.pad(cost * self._units, (0, len(self._lower) - self._width))
        costs[self._indicators] = indicator_cost
        if (self._lower > self._upper).any():
            return Proposals((), -np.inf if self._is_cut_short else np.inf, False)
        origin = np.pad(self._origin, (0, len(costs) - len(self._origin)))
        bounds = without_far_bounds(self._lower - origin, self._upper - origin)
        program = IntegerProgram(costs, *bounds, self._integer)
        for rows, lower, upper in self._blocks:
            own = origin[: rows.shape[1]]
            at_origin, error = rows @ own, LAST_BITS * (abs(rows) @ abs(own))
            program.add_rows(rows, lower - at_origin - error, upper - at_origin + error)
        optimum = program.solve(offset + costs @ origin, gap, most_nodes)
        found = tuple(self._proposal(x + origin) for x in optimum.solutions)
        return Proposals(found, -np.inf if self._is_cut_short else optimum.bound, optimum.hit_node_limit)

    def _proposal(self, x: Floats) -> Proposal:
        count = len(self._rules.integer)
        signs = np.bincount(self.owners, self._signs * np.round(x[self._indicators]), count)
        pattern = np.where(self._rules.integer, np.round(x[:count]), signs) + 0.0
        return Proposal(pattern, x[: self._width] * self._units)
