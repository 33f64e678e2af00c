"""Exact tail statistics of one column, by selection in a few passes and no sort.

The distribution is held as *cells*: disjoint intervals with their weight and mean. Each pass splits the cells
in which an answer lies into equal ranges of floating-point numbers, until each of those holds a single value.
A cell that is wholly inside or outside a tail needs no splitting, since only its weight and mean matter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bcdf.engine.compiling import inlined, kernel
from bcdf.errors import NumericalError
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.data import Ints
from bcdf.risk.passes.chunks import DataChunk, Sample, SampleColumns

_BINS = 1 << 15  # in a pass, shared among the cells that it splits
_LEAST_BINS = 16
_LARGEST = np.finfo(np.float64).max
_EPSILON = np.finfo(np.float64).eps
_TIE = (
    1e-10  # a cumulative probability this close to a level, relative to the nearer end, is taken to equal it
)


@inlined
def _key(value: float) -> Any:
    """An unsigned integer that is ordered as the floats are, with -0 the same as 0."""
    bits = np.float64(value + 0.0).view(np.int64)
    return np.uint64(bits ^ ((bits >> 63) | (-1 << 63)))


@kernel
def _histogram(values: NDArray[Any], weights: Floats, lows: Floats, highs: Floats, bins: int) -> Floats:
    """The lowest value, highest value, weight and weighted sum in each of `bins` parts of each interval."""
    table = np.zeros((len(lows) * bins, 4))
    firsts, shifts = np.empty(len(lows), np.uint64), np.zeros(len(lows), np.uint64)
    for cell in range(len(lows)):
        firsts[cell] = _key(lows[cell])
        while (_key(highs[cell]) - firsts[cell]) >> shifts[cell] >= np.uint64(bins):
            shifts[cell] += np.uint64(1)
    for part in range(len(table)):
        table[part, 0], table[part, 1] = np.inf, -np.inf
    for row in range(len(values)):
        value, weight = np.float64(values[row, 0]), weights[row] if len(weights) else 1.0
        if (value < lows[0]) | (value > highs[-1]) | (weight == 0):
            continue
        cell, span = 0, len(lows)
        while span > 1:
            half = span // 2
            cell, span = cell + half * (lows[cell + half] <= value), span - half
        if value <= highs[cell]:
            at = cell * bins + np.int64((_key(value) - firsts[cell]) >> shifts[cell])
            table[at, 0], table[at, 1] = min(table[at, 0], value), max(table[at, 1], value)
            table[at, 2] += weight
            table[at, 3] += weight * value
    return table


def _on_chunk(chunk: DataChunk, columns: SampleColumns, lows: Floats, highs: Floats, bins: int) -> Floats:
    return _histogram(*columns.of(chunk), lows, highs, bins)


def _merge(left: Floats, right: Floats) -> Floats:
    table = left + right
    table[:, 0], table[:, 1] = np.minimum(left[:, 0], right[:, 0]), np.maximum(left[:, 1], right[:, 1])
    return table


def _from_top(values: Floats) -> Floats:
    """For each cell, the sum over the cells above it."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0.0)


@dataclass(frozen=True)
class Cells:
    """In rising order. Each `*_cell` method says which cell must be a single value for its measure."""

    low: Floats
    high: Floats
    weight: Floats
    mean: Floats

    def mirrored(self) -> "Cells":
        """The cells of -X."""
        return Cells(-self.high[::-1], -self.low[::-1], self.weight[::-1], -self.mean[::-1])

    @cached_property
    def total(self) -> float:
        return float(self.weight.sum())

    @cached_property
    def above(self) -> Floats:
        """P[X > high]."""
        return _from_top(self.weight) / self.total

    @cached_property
    def excess(self) -> Floats:
        """E[X - high]+, as a sum with no negative term."""
        gains = self.weight[1:] / self.total * (self.mean[1:] - self.high[:-1]) + self.above[1:] * np.diff(
            self.high
        )
        return _from_top(np.append(0.0, gains))

    def quantile_cell(self, alpha: Floats) -> Ints:
        """The first cell whose cumulative probability exceeds alpha, counting from the nearer end."""
        lower = np.searchsorted(np.cumsum(self.weight) / self.total, alpha * (1 + _TIE), side="right")
        upper = np.searchsorted(-self.above, -((1 - alpha) * (1 - _TIE) - _EPSILON), side="right")
        return np.minimum(np.where(alpha <= 0.5, lower, upper), len(self.low) - 1)

    def quantile(self, alpha: Floats) -> Floats:
        return self.high[self.quantile_cell(alpha)]

    def superquantile_cell(self, tail: Floats) -> Ints:
        return np.searchsorted(-self.above, -tail)

    def superquantile(self, tail: Floats) -> Floats:
        cell = self.superquantile_cell(tail)
        buffer = np.divide(self.excess[cell], tail, out=np.zeros(len(tail)), where=tail > 0)
        return np.minimum(self.high[cell] + buffer, self.high[-1])

    def bpoe_cell(self, threshold: Floats) -> Ints:
        """The highest cell from which the tail's mean is below the threshold, or an end."""
        share = self.weight / self.total
        means = self.high + (self.excess + share * (self.mean - self.high)) / (self.above + share)
        cell = np.searchsorted(np.maximum.accumulate(means), threshold) - 1
        return np.where(threshold >= self.high[-1], len(means) - 1, np.maximum(cell, 0))

    def bpoe(self, threshold: Floats) -> Floats:
        cell = self.bpoe_cell(threshold)
        room = threshold - self.high[cell]
        values = np.divide(self.excess[cell], room, out=np.ones(len(room)), where=room > self.excess[cell])
        return np.where(threshold == self.high[-1], self.weight[-1] / self.total, values)


def _split(sample: Sample, lows: Floats, highs: Floats) -> Floats:
    bins = max(min(_BINS, 16 * sample.rows) // len(lows), _LEAST_BINS)
    table = sample.engine.reduce(sample.source, _on_chunk, sample.columns, lows, highs, bins, combine=_merge)
    table = table[table[:, 2] > 0]
    if not np.isfinite(table).all():
        raise NumericalError("The sum of X overflows. Rescale it.")
    table[:, 3] = np.clip(table[:, 3] / table[:, 2], table[:, 0], table[:, 1])
    return table


def select(sample: Sample, needed: Callable[[Cells], Ints], mirrored: bool = False) -> Cells:
    """The cells of X, or of -X, split until each that is `needed` holds a single value."""
    table = _split(sample, np.array([-_LARGEST]), np.array([_LARGEST]))
    while True:
        cells = Cells(*table.T).mirrored() if mirrored else Cells(*table.T)
        chosen = np.unique(len(table) - 1 - needed(cells) if mirrored else needed(cells))
        chosen = chosen[table[chosen, 0] < table[chosen, 1]]
        if not len(chosen):
            return cells
        table = np.vstack(
            [np.delete(table, chosen, axis=0), _split(sample, table[chosen, 0], table[chosen, 1])]
        )
        table = table[np.argsort(table[:, 0])]
