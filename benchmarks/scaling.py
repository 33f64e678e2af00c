"""How a solve gains from more workers: as measured on this machine, and projected by Amdahl's law."""

import json
import sys
import time
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from pathlib import Path
from timeit import repeat
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.bench import CONFIG, Bench, Row, watch
from benchmarks.deals import stored_keys

_COUNT = 10_000_000
_FEW = 1000  # scenarios that take no time to load
_MANY_WORKERS, _MANY_SCENARIOS = 100, 1_000_000_000


def workers(bench: Bench) -> Iterator[Row]:
    stored = stored_keys(bench, _COUNT)
    pairs = [[bench.run(CONFIG, "--workers", count, **stored) for count in (1, 2)] for _ in range(3)]
    pairs.sort(key=lambda pair: pair[0].solve_seconds / pair[1].solve_seconds)
    least, middle, most = (one.solve_seconds / two.solve_seconds for one, two in pairs)
    one, two = pairs[1]
    seconds = f"{two.solve_seconds:.1f} s against {one.solve_seconds:.1f} s"
    measured = [f"{middle:.2f} times ({least:.2f} to {most:.2f}): {seconds}"]
    if bench.earlier:
        slow, fast = (
            bench.run(CONFIG, "--workers", n, package=bench.earlier, **stored).solve_seconds for n in (1, 2)
        )
        measured.append(f"{slow / fast:.2f} times: {fast:.1f} s against {slow:.1f} s")
    yield Row("2 workers against 1, 10 million scenarios", *measured)
    yield Row("A round trip through a scheduler to 2 workers", f"{1e3 * _round_trips()[0]:.0f} ms")


@dataclass(frozen=True)
class Division:
    """The seconds of one solve. They add up to its `solve_seconds`."""

    first_pass: float  # the mean task of the first pass, which loads the chunks
    later_passes: float  # the mean task of each other pass over all chunks
    imbalance: float  # from the mean task of each of those passes to its longest
    overhead: float  # the rest of them: the scheduler, the transfer of results and their merging
    subsample: float  # passes over the first few chunks, which few workers can share
    driver: float  # all that lies between passes
    passes: int  # over all chunks


def division(bench: Bench) -> Iterator[Row]:
    """The projection takes the passes, the driver's work and the size of a pass's result to stay the same."""
    keys = {key.replace("__", "."): value for key, value in stored_keys(bench, _COUNT).items()}
    turns = [[_divided(bench, count, keys) for count in (1, 2)] for _ in range(3)]
    one, two = (Division(*medians) for medians in np.median([list(map(astuple, t)) for t in turns], axis=0))
    few = bench.folder / "few.zarr"
    watch("-m", "bcdf", "simulate", CONFIG, "--out", few, "--set", f"scenarios.count={_FEW}")
    # A worker's first task also imports the libraries and loads the kernels, however few its scenarios.
    start_up = _divided(bench, 1, {"scenarios.count": _FEW, "scenarios.file": few}).first_pass
    parts = {
        "Shared: reading chunks and merging equal scenarios": [d.first_pass - start_up for d in (one, two)],
        f"Shared: the other {one.passes - 1:.0f} passes": [one.later_passes, two.later_passes],
        "Not shared: a worker's imports and loading of kernels": [start_up, start_up],
        "Not shared: waiting for the slower worker": [one.imbalance, two.imbalance],
        "Not shared: the scheduler, and sending and merging results": [one.overhead, two.overhead],
        "Not shared: passes over the subsample": [one.subsample, two.subsample],
        "Not shared: the driver's work between passes": [one.driver, two.driver],
    }
    for work, (alone, paired) in parts.items():
        yield Row(work, f"{alone:.2f} s on 1 worker, {paired:.2f} s on 2")

    shared = one.first_pass - start_up + one.later_passes
    serial = start_up + one.overhead + one.subsample + one.driver
    per_worker = one.passes * _round_trips()[1]
    yield Row("The part of a solve on 1 worker that is shared", f"{shared / (shared + serial):.0%}")
    for count, workers in (_COUNT, 2), (_COUNT, _MANY_WORKERS), (_MANY_SCENARIOS, _MANY_WORKERS):
        work = shared * count / _COUNT
        seconds = serial + per_worker * (workers - 1) + work / workers
        yield Row(
            f"Projected: {count:,} scenarios on {workers} workers, each with a core of its own",
            f"{seconds:.1f} s, {(serial + work) / seconds:.3g} times faster than on 1",
        )


def _divided(bench: Bench, workers: int, keys: dict[str, Any]) -> Division:
    """Of a solve in a new process, as a command's is."""
    answer = bench.folder / "division.json"
    watch("-m", "benchmarks.scaling", workers, json.dumps(keys, default=str), answer)
    return Division(*json.loads(answer.read_text()))


def _divide(workers: int, overrides: dict[str, Any], out: str) -> Division:
    """Solve, with a clock around each pass. Dask's task stream has the time of each task."""
    from distributed import get_task_stream

    from bcdf.engine.base import Engine
    from bcdf.engine.dask.connection import local_client
    from bcdf.engine.options import ClusterOptions
    from bcdf.runs.config import ConfigSource
    from bcdf.runs.launcher import Launcher
    from bcdf.runs.solve import solve

    spans, reduce = [], Engine.reduce

    def timed(engine: Engine, source: Any, *arguments: Any, **options: Any) -> Any:
        began = time.time()
        value = reduce(engine, source, *arguments, **options)
        spans.append((began, time.time(), source.chunk_count))
        return value

    with (
        local_client(ClusterOptions(workers=workers)) as client,
        get_task_stream(client) as stream,
        mock.patch.object(Engine, "reduce", timed),
        mock.patch("bcdf.runs.folder.report_file", return_value={}),  # its passes come after the solve
    ):
        run = solve(ConfigSource(str(CONFIG), overrides), out, Launcher(), fresh=True, client=client)
    tasks = [task["startstops"][-1] for task in stream.data if task["key"].startswith("bcdf-pass")]
    tasks.sort(key=lambda task: task["start"])
    durations = (task["stop"] - task["start"] for task in tasks)
    figures = []
    for began, ended, chunks in spans:
        own = [next(durations) for _ in range(min(chunks, workers))]
        figures.append((chunks, ended - began, max(own), np.mean(own)))
    chunks, seconds, longest, mean = np.transpose(figures)
    whole = chunks == chunks.max()
    return Division(
        first_pass=mean[whole][0],
        later_passes=mean[whole][1:].sum(),
        imbalance=(longest - mean)[whole].sum(),
        overhead=(seconds - longest)[whole].sum(),
        subsample=seconds[~whole].sum(),
        driver=run.result["timing"]["solve_seconds"] - seconds.sum(),
        passes=int(whole.sum()),
    )


def _round_trips() -> tuple[float, float]:
    """The seconds of a pass that does no work, and those that each further task adds to a round trip.

    It runs on a client's cluster: the way that `--scheduler` takes.
    """
    from distributed import Client

    from bcdf.engine.base import ArraySource
    from bcdf.engine.launch import open_engine

    source = ArraySource([np.zeros(2)], [0, 1, 2], np.add)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with Client(n_workers=2, threads_per_worker=1, **local) as client, open_engine(client=client) as engine:
        passes = repeat(lambda: engine.reduce(source, np.sum), number=1, repeat=100)
        tasks = repeat(lambda: client.gather(client.map(abs, range(_MANY_WORKERS), pure=False)), number=1)
    return float(np.median(passes)), float(np.median(tasks)) / _MANY_WORKERS


if __name__ == "__main__":
    count, overrides, answer = sys.argv[1:]
    found = _divide(int(count), json.loads(overrides), str(Path(answer).with_suffix("")))
    Path(answer).write_text(json.dumps(astuple(found)))
