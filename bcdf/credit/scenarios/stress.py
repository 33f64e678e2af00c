"""A stress that puts a given default rate into some of the scenarios."""

import math
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from bcdf.credit.scenarios.copula import Periods, random_stream
from bcdf.credit.scenarios.laws import Floats

_BATCH = 1024  # stressed scenarios that share a random stream, so that a chunk draws few that it does not use


@dataclass(frozen=True)
class Stress:
    """In evenly spaced rows, further obligors default until `default_rate` of them have.

    Its size is a number of `scenarios`, or else a `probability`.
    """

    names: tuple[str, ...]  # of the pool's rows
    scenarios: int | None
    default_rate: float
    by_period: int
    probability: float | None = None
    lead_rows: tuple[int, ...] | None = None  # the row that each follows, where some share an obligor

    @property
    def identity(self) -> dict[str, Any]:
        """For digests. It leaves out what is not used, as format version 1 did not have it."""
        return {key: value for key, value in asdict(self).items() if value is not None}

    @property
    def obligors(self) -> int:
        return len(set(self.lead_rows or self.names))

    @property
    def defaults(self) -> int:
        return _share_of(self.obligors, self.default_rate)

    def rows(self, count: int) -> int:
        """How many of `count` equally likely scenarios it takes."""
        return self.scenarios or _share_of(count, self.probability or 0.0)

    def scaled(self, count: int, new_count: int) -> "Stress":
        """The stress of the same share of `new_count` scenarios, rounded up."""
        return replace(self, scenarios=self.scenarios and -(-self.scenarios * new_count // count))

    def apply(self, periods: Periods, first_row: int, count: int, key: str) -> None:
        """Stress a chunk in place, given its `first_row` among `count`. `key` seeds the choice of names."""
        stressed = self.rows(count)
        leads, obligor_of = np.unique(self.lead_rows or range(len(self.names)), return_inverse=True)
        # Stressed scenario k is row k * count // stressed.
        first, end = (-(-row * stressed // count) for row in (first_row, first_row + len(periods)))
        for batch in range(first // _BATCH, -(-end // _BATCH)):
            numbers = range(max(first, batch * _BATCH), min(end, (batch + 1) * _BATCH))
            rows = [number * count // stressed - first_row for number in numbers]
            streams = (random_stream("stress", key, batch, self.names[lead]) for lead in leads)
            draws = np.transpose([stream.random(_BATCH) for stream in streams])[
                np.array(numbers, int) % _BATCH
            ]
            periods[rows] = self._top_up(periods[rows][:, leads], draws)[:, obligor_of]

    def _top_up(self, periods: Periods, draws: Floats) -> Periods:
        """Add the survivors with the lowest draws, dealing their defaults over the periods in turn."""
        defaulted = (periods > 0) & (periods <= self.by_period)
        places = np.where(defaulted, np.inf, draws).argsort(axis=1).argsort(axis=1)
        missing = self.defaults - defaulted.sum(axis=1, keepdims=True)
        return np.where(places < missing, places % self.by_period + 1, periods).astype(np.uint8)


def _share_of(count: int, share: float) -> int:
    """Rounded up, from the decimal, because 0.07 * 100 is a little over 7 in floating point."""
    return math.ceil(Fraction(str(share)) * count)
