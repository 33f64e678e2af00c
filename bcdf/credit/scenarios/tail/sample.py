"""A sample of tail scenarios: one or more replicates, drawn as their chunks are read."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bcdf.credit.scenarios.copula import Copula, Periods, random_stream
from bcdf.credit.scenarios.defaults import Defaults, DefaultsChunk
from bcdf.credit.scenarios.laws import Floats
from bcdf.credit.scenarios.stress import Stress
from bcdf.credit.scenarios.tail.lattice import MOST_ROWS
from bcdf.credit.scenarios.tail.replicates import draw_replicate
from bcdf.credit.scenarios.tail.tuning import Targets, Tuning, tune
from bcdf.files import json_digest
from bcdf.scenarios.layout import chunk_rows

REPLICATES = 16  # the fewest from whose spread an error is estimated

_SCHEME = 1  # part of every digest. Raise it when a change alters the scenarios of a seed
_MOST_CELLS = 1 << 25  # of a replicate, which is held whole
_LEAST_ROWS = 4
_STRESSED_ROWS = (1 / 16, 1 / 2)  # the least and the most that a stress takes of a replicate


@dataclass(frozen=True, eq=False)
class TailSampler:
    copula: Copula
    targets: Targets
    stress: Stress | None  # with a probability

    @property
    def digest(self) -> str:
        stress = self.stress and self.stress.identity
        return json_digest(["tail", _SCHEME, self.copula.digest, self.targets, stress])

    @cached_property
    def tuning(self) -> Tuning:
        return tune(self.copula, self.targets)

    def replicates_in(self, count: int) -> int:
        """Larger replicates are more exact for their size, so a sample has as few as will fit in memory."""
        return -(-count // min(MOST_ROWS, _MOST_CELLS // len(self.copula.obligor_of)))

    def sample(self, seed: int, count: int) -> Defaults:
        """The optimiser's scenarios, in the chunks of a store."""
        rows = chunk_rows(count, len(self.copula.obligor_of), 1)
        return self._scenarios(seed, None, range(0, count, rows), self.replicates_in(count))

    def fresh(self, seed: int, count: int, stream: int) -> Defaults:
        """At least REPLICATES equal replicates, one in each chunk. The count is rounded up to allow that."""
        replicates = max(self.replicates_in(count), REPLICATES)
        rows = max(-(-count // replicates), _LEAST_ROWS)
        return self._scenarios(seed, stream, range(0, rows * replicates, rows), replicates)

    def like_sample(self, seed: int, count: int, stream: int) -> Defaults:
        """REPLICATES fresh replicates, each the size of those in a sample of `count`."""
        return self.fresh(seed, REPLICATES * (count // self.replicates_in(count)), stream)

    def _scenarios(self, seed: int, stream: int | None, first_rows: range, replicates: int) -> Defaults:
        digest = json_digest([self.digest, seed, first_rows.stop, stream])
        return _TailScenarios(digest, first_rows, None, True, self, self.tuning, seed, stream, replicates)


@dataclass(frozen=True, eq=False)
class _TailScenarios(Defaults):
    sampler: TailSampler
    tuning: Tuning  # made once, so that every worker has the same bits
    seed: int
    stream: int | None
    replicates: int

    @property
    def chunks_are_replicates(self) -> bool:
        return self.stream is not None

    def read(self, index: int) -> DefaultsChunk:
        first = self.first_rows[index]
        end = min(first + self.first_rows.step, self.count)
        periods, probabilities = [], []
        # Replicate r starts at row r * count // replicates.
        for number in range(self._replicate_of(first), self._replicate_of(end - 1) + 1):
            start, stop = (edge * self.count // self.replicates for edge in (number, number + 1))
            drawn, masses = self._replicate(number, stop - start)
            wanted = slice(max(first - start, 0), end - start)
            periods.append(drawn[wanted])
            probabilities.append(masses[wanted] / self.replicates)
        return np.concatenate(periods), np.concatenate(probabilities)

    def _replicate_of(self, row: int) -> int:
        return ((row + 1) * self.replicates - 1) // self.count

    def _replicate(self, number: int, rows: int) -> tuple[Periods, Floats]:
        """A stress gets rows of its own, far more than its probability would give it, which share that."""
        copula, stress = self.sampler.copula, self.sampler.stress
        streams = partial(random_stream, "tail", self.seed, self.stream, number)
        stressed = (
            0 if stress is None else max(round(rows * np.clip(stress.probability or 0, *_STRESSED_ROWS)), 1)
        )
        periods, probabilities = draw_replicate(copula, self.tuning, rows - stressed, streams)
        periods = copula.for_pool(periods)
        if stress is None or stress.probability is None:
            return periods, probabilities
        extra, masses = draw_replicate(copula, self.tuning.neutral(), stressed, partial(streams, "stressed"))
        extra = copula.for_pool(extra)
        replace(stress, probability=1.0).apply(extra, 0, stressed, f"{self.seed} {self.stream} {number}")
        probabilities = np.append(probabilities * (1 - stress.probability), masses * stress.probability)
        order = streams("stressed rows").permutation(rows)
        return np.concatenate([periods, extra])[order], probabilities[order]
