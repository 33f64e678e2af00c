"""Scenarios of defaults, read a chunk at a time in any process."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bcdf.credit.scenarios.copula import Copula, Periods
from bcdf.credit.scenarios.stress import Stress
from bcdf.files import json_digest
from bcdf.scenarios.layout import chunk_rows

DefaultsChunk = tuple[Periods, NDArray[np.float64] | None]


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

    def stressed(self, stress: Stress | None, key: str = "") -> "Defaults":
        """These scenarios under a stress. `key` varies which names it picks."""
        if stress is None:
            return self
        digest = json_digest([self.digest, stress.identity, key])
        return _Stressed(digest, self.first_rows, self.location, self.weighted, self, stress, key)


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
        return self.copula.draw(
            self.seed, self.stream, first, min(first + self.first_rows.step, self.count)
        ), None


def simulated(copula: Copula, seed: int, count: int, stream: int | None) -> Defaults:
    """Scenarios that are drawn as they are read. The stream None is that of the optimiser's own sample."""
    first_rows = range(0, count, chunk_rows(count, len(copula.names), 1))
    digest = json_digest([copula.digest, seed, count, stream])
    return _Simulated(digest, first_rows, None, False, copula, seed, stream)
