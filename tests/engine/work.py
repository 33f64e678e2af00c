"""Sources and chunk functions that workers can import."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from bcdf.errors import DamagedDataError


class Chunk(NamedTuple):
    index: int
    values: np.ndarray
    loaded: tuple  # the process and the moment, which tell a cached chunk from one that was read again

    @property
    def nbytes(self):
        return self.values.nbytes


@dataclass(frozen=True)
class IllConditioned:
    """Numbers of such different sizes that the bits of their sum depend on its order."""

    chunk_count: int = 23
    rows: int = 4
    damaged: tuple = ()

    @property
    def key(self):
        return repr(self)

    def load(self, index):
        if index in self.damaged:
            time.sleep(0.2 if index == min(self.damaged) else 0)  # so that the earliest is the last to fail
            raise DamagedDataError(f"chunk {index} is damaged")
        generator = np.random.default_rng(index)
        values = generator.normal(size=(self.rows, 16)) * 10.0 ** generator.integers(-3, 4, 16)
        return Chunk(index, values, (os.getpid(), time.monotonic_ns()))


@dataclass(frozen=True)
class Large:
    chunk_count: int
    key: str = "large"

    def load(self, index):
        return Chunk(index, np.full((125_000, 16), float(index)), (os.getpid(), time.monotonic_ns()))  # 16 MB


def sums(chunk):
    return chunk.values.sum(axis=0)


def tree_sum(values):
    """The fixed order, stated on its own: whole powers of two from the left, each summed by halves."""

    def halves(run):
        return run[0] if len(run) == 1 else halves(run[: len(run) // 2]) + halves(run[len(run) // 2 :])

    values, result = list(values), None
    while values:
        size = 1 << (len(values).bit_length() - 1)
        result = halves(values[:size]) if result is None else result + halves(values[:size])
        values = values[size:]
    return result


def expected(source):
    return tree_sum(sums(source.load(index)) for index in range(source.chunk_count)).tobytes()


def loads(chunk):
    return [chunk.loaded]


def loaders(engine, source):
    return {process for process, _ in engine.reduce(source, loads)}


def prepare(first_row, values, *_):
    if np.isnan(values).any():
        raise DamagedDataError(f"NaN at or after row {first_row}")
    return Chunk(first_row, values, (os.getpid(), time.monotonic_ns()))


def die_once(marker):
    """SIGKILL the first process that gets here."""
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


def sums_with_a_death(chunk, index, marker):
    if chunk.index == index:
        die_once(marker)
    return sums(chunk)


def square_with_a_death(marker, number):
    if number == 5:
        die_once(marker)
    return number**2


def kill(chunk, process_ids):
    """In mid-pass, SIGKILL the given processes. The pass itself would go on for a long time."""
    for process_id in sorted(process_ids, key=lambda process_id: process_id == os.getpid()):
        os.kill(process_id, signal.SIGKILL)
    time.sleep(600)


_held_memory = []


def fill_memory(fraction, dask_worker):
    """Hold memory that Dask cannot spill, until the worker uses this fraction of its limit. 0 lets it go."""
    lacking = fraction * dask_worker.memory_manager.memory_limit - psutil.Process().memory_info().rss
    _held_memory[:] = [np.ones(int(lacking), np.uint8)] if fraction else []
