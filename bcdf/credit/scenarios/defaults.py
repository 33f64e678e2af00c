"""Scenarios of defaults, read a chunk at a time in any process, with or without a stress."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from bcdf.credit.scenarios.copula import Copula, Floats, Periods, random_stream
from bcdf.files import json_digest
from bcdf.scenarios.layout import chunk_rows

DefaultsChunk = tuple[Periods, Floats | None]

_BATCH = 1024  # stressed scenarios that share a random stream, so that a chunk draws few that it does not use


@dataclass(frozen=True, eq=False)
class Defaults(ABC):
    """Holds no scenarios, so it pickles small."""

    digest: str  # equal only for equal scenarios in equal chunks
    first_rows: range  # of the chunks. It stops at the number of scenarios
    location: str | None  # of the store that is read
    weighted: bool  # whether scenarios have probabilities of their own

    @property
    def key(self) -> str:
        return f"defaults-{self.digest}"

    @property
    def count(self) -> int:
        return self.first_rows.stop

    @property
    def chunk_count(self) -> int:
        return len(self.first_rows)

    @property
    def chunks_are_replicates(self) -> bool:
        """Whether each chunk is a whole sample of its own, independent of the others and as likely.

        An error is then estimated from the spread among the chunks, and otherwise from that among the rows.
        """
        return False

    @abstractmethod
    def read(self, index: int) -> DefaultsChunk:
        """A new C-contiguous (rows, names) array in pool order, and the rows' probabilities.

        A cell is 0 for survival and t for a default in period t, from 1. The probabilities sum to 1 over
        all chunks, and are None if all are equal.
        """

    def stressed(self, stress: "Stress | None", key: str = "") -> "Defaults":
        """These scenarios under a stress. `key` varies which names it picks."""
        if stress is None:
            return self
        digest = json_digest([self.digest, stress.identity, key])
        return _Stressed(digest, self.first_rows, self.location, self.weighted, self, stress, key)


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
            draws = np.transpose([stream.random(_BATCH) for stream in streams])
            draws = draws[np.array(numbers, int) % _BATCH]
            periods[rows] = self._top_up(periods[rows][:, leads], draws)[:, obligor_of]

    def _top_up(self, periods: Periods, draws: Floats) -> Periods:
        """Add the survivors with the lowest draws, assigning their defaults to the periods in turn."""
        defaulted = (periods > 0) & (periods <= self.by_period)
        places = np.where(defaulted, np.inf, draws).argsort(axis=1).argsort(axis=1)
        missing = self.defaults - defaulted.sum(axis=1, keepdims=True)
        return np.where(places < missing, places % self.by_period + 1, periods).astype(np.uint8)


def _share_of(count: int, share: float) -> int:
    """Rounded up, from the decimal, because 0.07 * 100 is a little over 7 in floating point."""
    return math.ceil(Fraction(str(share)) * count)


@dataclass(frozen=True, eq=False)
class _Stressed(Defaults):
    plain: Defaults
    stress: Stress
    stress_key: str

    def read(self, index: int) -> DefaultsChunk:
        periods, probabilities = self.plain.read(index)
        self.stress.apply(periods, self.first_rows[index], self.count, self.stress_key)
        return periods, probabilities


@dataclass(frozen=True, eq=False)
class _Simulated(Defaults):
    copula: Copula
    seed: int
    stream: int | None

    def read(self, index: int) -> DefaultsChunk:
        first = self.first_rows[index]
        end = min(first + self.first_rows.step, self.count)
        return self.copula.draw(self.seed, self.stream, first, end), None


def simulated(copula: Copula, seed: int, count: int, stream: int | None) -> Defaults:
    """Scenarios that are drawn as they are read. The stream None is that of the optimiser's own sample."""
    first_rows = range(0, count, chunk_rows(count, len(copula.names), 1))
    digest = json_digest([copula.digest, seed, count, stream])
    return _Simulated(digest, first_rows, None, False, copula, seed, stream)
