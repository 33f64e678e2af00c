"""Radix selection: exact quantiles and tail means of one column, in a few passes and with no sort.

The distribution is held as *buckets*: disjoint intervals with their weight and mean. Each pass is a histogram
that splits the buckets in which an answer lies into equal ranges of floating-point numbers, until each of
those holds a single value. See Alabi, Blanchard, Gordon and Steinbach (2012), "Fast k-selection algorithms
for graphics processing units".

Ours are the weights and the means. With them a bucket that lies wholly above a value z needs no splitting:

    E[X - z]+ = sum over the buckets above z of probability * (mean - z)

That gives the superquantile and the bPOE, by the formulas in `measures`.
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

_BINS = 1 << 15  # in a pass, shared among the buckets that it splits
_LEAST_BINS = 16  # for each bucket, so that every pass settles a few more bits
_BINS_PER_ROW = 16  # more would cost a small sample more than they save
_LARGEST = np.finfo(np.float64).max
_EPSILON = np.finfo(np.float64).eps
# A cumulative probability this close to a level, relative to the nearer end, is taken to equal it.
_TIE = 1e-10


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
    for bucket in range(len(lows)):
        firsts[bucket] = _key(lows[bucket])
        while (_key(highs[bucket]) - firsts[bucket]) >> shifts[bucket] >= np.uint64(bins):
            shifts[bucket] += np.uint64(1)
    for part in range(len(table)):
        table[part, 0], table[part, 1] = np.inf, -np.inf
    for row in range(len(values)):
        value, weight = np.float64(values[row, 0]), weights[row] if len(weights) else 1.0
        if (value < lows[0]) | (value > highs[-1]) | (weight == 0):
            continue
        bucket, span = 0, len(lows)
        while span > 1:
            half = span // 2
            bucket, span = bucket + half * (lows[bucket + half] <= value), span - half
        if value <= highs[bucket]:
            at = bucket * bins + np.int64((_key(value) - firsts[bucket]) >> shifts[bucket])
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
    """For each bucket, the sum over the buckets above it."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0.0)


@dataclass(frozen=True)
class Buckets:
    """In rising order. Each `*_bucket` method says which bucket must be a single value for its measure."""

    low: Floats
    high: Floats
    weight: Floats
    mean: Floats

    def mirrored(self) -> "Buckets":
        """The buckets of -X."""
        return Buckets(-self.high[::-1], -self.low[::-1], self.weight[::-1], -self.mean[::-1])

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
        own = self.weight[1:] / self.total * (self.mean[1:] - self.high[:-1])
        increments = own + self.above[1:] * np.diff(self.high)
        return _from_top(np.append(0.0, increments))

    def quantile_bucket(self, alpha: Floats) -> Ints:
        """The first bucket whose cumulative probability exceeds alpha, counting from the nearer end."""
        lower = np.searchsorted(np.cumsum(self.weight) / self.total, alpha * (1 + _TIE), side="right")
        upper = np.searchsorted(-self.above, -((1 - alpha) * (1 - _TIE) - _EPSILON), side="right")
        return np.minimum(np.where(alpha <= 0.5, lower, upper), len(self.low) - 1)

    def quantile(self, alpha: Floats) -> Floats:
        return self.high[self.quantile_bucket(alpha)]

    def superquantile_bucket(self, tail: Floats) -> Ints:
        return np.searchsorted(-self.above, -tail)

    def superquantile(self, tail: Floats) -> Floats:
        bucket = self.superquantile_bucket(tail)
        buffer = np.divide(self.excess[bucket], tail, out=np.zeros(len(tail)), where=tail > 0)
        return np.minimum(self.high[bucket] + buffer, self.high[-1])

    def bpoe_bucket(self, threshold: Floats) -> Ints:
        """The highest bucket from which the tail's mean is below the threshold, or an end."""
        share = self.weight / self.total
        means = self.high + (self.excess + share * (self.mean - self.high)) / (self.above + share)
        bucket = np.searchsorted(np.maximum.accumulate(means), threshold) - 1
        return np.where(threshold >= self.high[-1], len(means) - 1, np.maximum(bucket, 0))

    def bpoe(self, threshold: Floats) -> Floats:
        bucket = self.bpoe_bucket(threshold)
        excess, distance = self.excess[bucket], threshold - self.high[bucket]
        values = np.divide(excess, distance, out=np.ones(len(distance)), where=distance > excess)
        return np.where(threshold == self.high[-1], self.weight[-1] / self.total, values)


def _split(sample: Sample, lows: Floats, highs: Floats) -> Floats:
    bins = max(min(_BINS, _BINS_PER_ROW * sample.rows) // len(lows), _LEAST_BINS)
    table = sample.engine.reduce(sample.source, _on_chunk, sample.columns, lows, highs, bins, combine=_merge)
    table = table[table[:, 2] > 0]
    if not np.isfinite(table).all():
        raise NumericalError("The sum of X overflows. Rescale it.")
    table[:, 3] = np.clip(table[:, 3] / table[:, 2], table[:, 0], table[:, 1])
    return table


def select(sample: Sample, needed: Callable[[Buckets], Ints], mirrored: bool = False) -> Buckets:
    """The buckets of X, or of -X, split until each that is `needed` holds a single value."""
    table = _split(sample, np.array([-_LARGEST]), np.array([_LARGEST]))
    while True:
        buckets = Buckets(*table.T).mirrored() if mirrored else Buckets(*table.T)
        chosen = np.unique(len(table) - 1 - needed(buckets) if mirrored else needed(buckets))
        chosen = chosen[table[chosen, 0] < table[chosen, 1]]
        if not len(chosen):
            return buckets
        finer = _split(sample, table[chosen, 0], table[chosen, 1])
        table = np.vstack([np.delete(table, chosen, axis=0), finer])
        table = table[np.argsort(table[:, 0])]
