"""The hinge functions of a local model, and the products with their slopes on which a solve spends its time.

    t_s = max(0, slope_k @ d - distance_k over the breakpoints k of scenario s)

A summand often depends on only some of the variables, as a tranche's limit does on its own attachments. So
the slopes are multiplied in blocks, each with only the columns that its rows use.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bcdf.interruption import check_stop
from bcdf.risk.aggregate import Floats
from bcdf.risk.working_set import Ints

_DOUBLE_PRECISION_WEIGHT = 10.0  # a row with this many times the usual weight would swamp a float32 sum
_PRODUCTS_BETWEEN_STOPS = 16 * 10**9  # rows times the square of the variables: a few tenths of a second
_BLOCK_OVERHEAD = 5e6  # the time that one more block takes, in such products
_SCATTER_ROWS = 100  # adding its matrix to the whole takes as long as this many more rows

# Aggregation. Scenarios that differ by about this part count as equal.
_TIE_TOLERANCE = 0.01
_LEAST_AGGREGATED_ROWS, _MOST_UNAGGREGATED = 500, 0.7  # with fewer rows, or more groups, it saves no time
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class _Block:
    """Some rows of the slopes, in some of the columns."""

    rows: slice
    columns: slice | Ints
    slopes: Floats
    scenario: Ints

    @cached_property
    def square(self) -> tuple[Ints, ...]:
        assert not isinstance(self.columns, slice)
        return np.ix_(self.columns, self.columns)

    def scatter(self, own: Floats, left: Floats, right: Floats, is_heavy: NDArray[np.bool_]) -> Floats:
        """R'R, where R_k = own_k slope_k - left_k sum_l right_l slope_l over the others l of k's scenario."""
        heavy, largest = np.flatnonzero(is_heavy), own.max(where=~is_heavy, initial=0.0) or 1.0
        if self._pairs is None:
            light_rows = (
                self._single_precision * (own * ~is_heavy / largest).astype(np.float32)[:, np.newaxis]
            )
            heavy_rows = self.slopes[heavy] * own[heavy, np.newaxis]
        else:
            row, column, starts = self._pairs
            mix, shape = np.where(row == column, own[row], -left[row] * right[column]), (len(own), len(own))
            light = (mix * ~is_heavy[row] / largest).astype(np.float32)
            light_rows = sparse.csr_array((light, column, starts), shape) @ self._single_precision
            heavy_rows = sparse.csr_array((mix, column, starts), shape)[heavy] @ self.slopes
        matrix = np.multiply(_gram(light_rows), largest**2, dtype=np.float64)
        if len(heavy):
            matrix += _gram(heavy_rows)
        return matrix

    @cached_property
    def _single_precision(self) -> NDArray[np.float32]:
        return self.slopes.astype(np.float32)

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints, Ints] | None:
        """Every two breakpoints of one scenario, as a sparse matrix's rows, columns and row starts."""
        scenario = self.scenario - self.scenario[0]
        counts = np.bincount(scenario)
        if counts.max() == 1:
            return None
        starts, row = (
            np.append(0, np.cumsum(counts[scenario])),
            np.repeat(np.arange(len(scenario)), counts[scenario]),
        )
        first_of_scenario = (np.cumsum(counts) - counts)[scenario]
        return row, np.arange(len(row)) + (first_of_scenario - starts[:-1])[row], starts


@dataclass(frozen=True)
class Hinges:
    """Slopes and distances have the scenario's probability in them."""

    slopes: Floats  # (breakpoints, variables)
    distances: Floats
    scenario: Ints  # (breakpoints,), counting up from 0
    summand: Ints  # (scenarios,): the one to which each adds

    def __len__(self) -> int:
        return len(self.scenario)

    def total(self, values: Floats) -> Floats:
        """The sum over each scenario's breakpoints."""
        return np.bincount(self.scenario, values, len(self.summand)).astype(np.float64, copy=False)

    def shares(self, duals: Floats, zero_duals: Floats) -> Floats:
        """The duals of the breakpoints and of t >= 0 as shares, which add up to at most 1 in a scenario."""
        duals = np.maximum(duals, 0.0)
        whole = (self.total(duals) + np.maximum(zero_duals, 0.0))[self.scenario]
        return np.divide(duals, whole, out=np.zeros(len(duals)), where=whole > 0)

    def aggregated(self) -> tuple["Hinges", Ints]:
        """With each group of nearly equal scenarios summed to one, and the row there of each breakpoint here.

        Discrete outcomes give thousands of such ties. The maximum of a sum is at most the sum of the maxima,
        so however the groups are chosen, a relaxation stays one. They are found by rounding and hashing.
        """
        if len(self) < _LEAST_AGGREGATED_ROWS:
            return self, np.arange(len(self))
        firsts = np.flatnonzero(np.diff(self.scenario, prepend=-1))
        sizes = np.maximum.reduceat(np.sqrt(np.einsum("ij,ij->i", self.slopes, self.slopes)), firsts)
        sizes = np.maximum(sizes, np.finfo(float).tiny ** 0.5)[self.scenario]
        directions = np.random.default_rng(0).standard_normal((self.slopes.shape[1], 3))
        distances = self.distances / sizes
        logarithms = np.log(distances + _TIE_TOLERANCE * np.median(distances) + np.finfo(float).tiny)
        features = np.column_stack([self.slopes @ directions / sizes[:, np.newaxis], logarithms])
        codes = self.summand[self.scenario].astype(np.uint64) * _HASH_FACTOR
        for feature in np.rint(features.T / _TIE_TOLERANCE).astype(np.int64).view(np.uint64):
            codes = (codes + feature) * _HASH_FACTOR
            codes ^= codes >> np.uint64(32)
        _, leaders, group = np.unique(np.add.reduceat(codes, firsts), return_index=True, return_inverse=True)
        if len(leaders) > _MOST_UNAGGREGATED * len(firsts):
            return self, np.arange(len(self))
        # The k-th smallest code of a scenario goes to the k-th row of its group's first scenario.
        places = np.empty(len(self), np.int64)
        places[np.lexsort((codes, self.scenario))] = np.arange(len(self)) - firsts[self.scenario]
        kept, rows = np.unique(firsts[leaders[group]][self.scenario] + places, return_inverse=True)
        sums = sparse.csr_array((np.ones(len(self)), (rows, np.arange(len(self)))))
        scenarios, scenario = np.unique(self.scenario[kept], return_inverse=True)
        return Hinges(sums @ self.slopes, sums @ self.distances, scenario, self.summand[scenarios]), rows

    def rises(self, move: Floats) -> Floats:
        """`slopes @ move`."""
        return np.concatenate([block.slopes @ move[block.columns] for block in self._blocks])

    def weighted_slope(self, weights: Floats) -> Floats:
        """`weights @ slopes`."""
        slope = np.zeros(self.slopes.shape[1])
        for block in self._blocks:
            slope[block.columns] += weights[block.rows] @ block.slopes
        return slope

    def weighted_slopes(self, weights: Floats, summands: int) -> Floats:
        """(summands, variables): that product over each summand's own breakpoints."""
        slopes, owners = np.zeros((summands, self.slopes.shape[1])), self.summand[self.scenario]
        for block in self._blocks:
            own = owners[block.rows]
            if len(own) and own.min() < own.max():
                starts = np.arange(len(own) + 1)
                sums = sparse.csc_array((weights[block.rows], own, starts), (summands, len(own)))
                slopes[:, block.columns] += sums @ block.slopes
            elif len(own):
                slopes[own[0], block.columns] += weights[block.rows] @ block.slopes
        return slopes

    def scatter(self, weights: Floats, zero_weights: Floats, is_precise: bool = False) -> Floats:
        """The sum over scenarios of sum_k weight_k (slope_k - mean)(slope_k - mean)', by weighted means.

        The constant 0 in each maximum takes part with a slope of 0 and its `zero_weights`. This matrix is the
        Hessian of a smoothed maximum, and the Schur complement of the t_s in the interior point. With W the
        sum of a scenario's weights, it is R'R for the rows

            R_k = sqrt(weight_k) (slope_k - c sum_l weight_l slope_l),   c = (1 - sqrt(W_0 / (W_0 + W))) / W

        Single precision is twice as fast, and is enough but for rows that outweigh the usual ones by far. A
        matrix that `is_precise` is all in double precision.
        """
        others = self.total(weights)
        root = np.sqrt(zero_weights / (zero_weights + others))
        roots, shrinkage = np.sqrt(weights), (1 / ((zero_weights + others) * (1 + root)))[self.scenario]
        # The factor of slope_k in R_k, in a form that loses no digits where one weight is far the largest.
        own = roots * (root[self.scenario] + shrinkage * np.maximum(others[self.scenario] - weights, 0.0))
        usual = np.partition(own, 2 * len(self) // 3)[2 * len(self) // 3]
        is_heavy = own > (0.0 if is_precise else _DOUBLE_PRECISION_WEIGHT * usual)
        left = roots * shrinkage
        if len(self._blocks) == 1:
            return self._blocks[0].scatter(own, left, weights, is_heavy)
        matrix = np.zeros((self.slopes.shape[1],) * 2)
        for block in self._blocks:
            rows = block.rows
            matrix[block.square] += block.scatter(own[rows], left[rows], weights[rows], is_heavy[rows])
        return matrix

    @cached_property
    def _summand_rows(self) -> list[slice]:
        changes = np.flatnonzero(np.diff(self.summand[self.scenario], prepend=-1, append=-1))
        return [slice(*ends) for ends in pairwise(changes.tolist())]

    @cached_property
    def _blocks(self) -> list[_Block]:
        """One for each summand if that saves time, and otherwise one for all."""
        parts: list[tuple[slice, slice | Ints]] = [(slice(0, len(self)), slice(None))]
        as_one, runs = len(self) * self.slopes.shape[1] ** 2, self._summand_rows
        if len(runs) > 1 and as_one > len(runs) * _BLOCK_OVERHEAD:
            used = {run.start: np.flatnonzero(self.slopes[run].any(axis=0)) for run in runs}
            apart = sum((run.stop - run.start + _SCATTER_ROWS) * len(used[run.start]) ** 2 for run in runs)
            if apart + len(runs) * _BLOCK_OVERHEAD < as_one:
                parts = [(run, used[run.start]) for run in runs]
        return [
            _Block(rows, columns, np.ascontiguousarray(self.slopes[rows][:, columns]), self.scenario[rows])
            for rows, columns in parts
        ]


def _gram(rows: NDArray[np.floating]) -> NDArray[np.floating]:
    """`rows.T @ rows`, in blocks between which a stop is heeded."""
    block = _PRODUCTS_BETWEEN_STOPS // max(rows.shape[1], 1) ** 2
    matrix = rows[:block].T @ rows[:block]
    for first in range(block, len(rows), block):
        check_stop()
        matrix += rows[first : first + block].T @ rows[first : first + block]
    return matrix
