"""What the benchmarks share: a scratch folder, and commands that are timed in a process of their own."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

CONFIG = Path(__file__).parent.parent / "configs" / "cdo.toml"


@dataclass(frozen=True)
class Row:
    work: str
    target: str
    measured: str


@dataclass(frozen=True)
class Run:
    result: dict[str, Any]
    seconds: float  # of the whole command
    megabytes: float  # the peak resident memory of its largest process

    @property
    def solve_seconds(self) -> float:
        return self.result["timing"]["solve_seconds"]

    def __str__(self) -> str:
        return f"{self.solve_seconds:.1f} s, {self.result['passes']} passes, {self.megabytes:,.0f} MB"


def machine() -> str:
    name = platform.processor()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "highspy", "dask", "zarr"))
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{name}, {os.cpu_count()} cores, {memory:.0f} GiB; Python {platform.python_version()}, {libraries}"
    )


def watch(*arguments: object, seconds: float | None = None) -> tuple[float, float] | None:
    """Run Python with these arguments. Returns its seconds and peak megabytes, or None if it was stopped."""
    began, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        child = psutil.Popen([sys.executable, *map(str, arguments)], stdout=log, stderr=log)
        while True:
            with suppress(psutil.TimeoutExpired):
                code = child.wait(0.1)
                break
            with suppress(psutil.Error):
                peak = max(peak, *(process.memory_info().rss for process in (child, *child.children(True))))
            if seconds is not None and time.perf_counter() - began > seconds:
                child.kill()
                child.wait()
                return None
        if code:
            log.seek(0)
            raise subprocess.SubprocessError(f"{arguments} ended with code {code}:\n{log.read()[-2000:]}")
    return time.perf_counter() - began, peak / 1e6


@dataclass
class Bench:
    folder: Path
    index: Path
    peer_seconds: float
    # For the plot: by contestant, (scenarios, seconds, whether the answer was accurate).
    curves: dict[str, list[tuple[int, float, bool]]] = field(default_factory=dict)

    def run(
        self, config: Path, *flags: object, repeats: int = 1, prefect: bool = False, **keys: object
    ) -> Run:
        """The median of `bcdf run` in new folders. `pool__file=...` stands for `--set pool.file=...`."""
        settings = [f"--set={key.replace('__', '.')}={value}" for key, value in keys.items()]
        runs = []
        for _ in range(repeats):
            out = Path(tempfile.mkdtemp(dir=self.folder))
            used = watch(
                "-m",
                "bcdf",
                "run",
                config,
                "--out",
                out,
                *flags,
                *settings,
                *["--no-prefect"] * (not prefect),
            )
            assert used is not None
            runs.append(Run(json.loads((out / "result.json").read_text()) | {"folder": str(out)}, *used))
        return sorted(runs, key=lambda run: run.solve_seconds)[repeats // 2]

    def contest(self, contestant: str, data: Path, limited: bool = True) -> dict[str, Any] | None:
        """One of `benchmarks.contestants` on a saved problem. None if it ran out of time."""
        answer = self.folder / "answer.json"
        seconds = self.peer_seconds + 10 if limited else None  # with time to import and to read the data
        finished = watch("-m", "benchmarks.contestants", contestant, data, answer, seconds=seconds)
        return json.loads(answer.read_text()) if finished else None
