"""How long after its time limit a run ends."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np

import bcdf
from benchmarks import data
from benchmarks.bench import Bench, Row

_ASSETS = 2000
_STOPPED = 4  # the exit code


def overrun(bench: Bench) -> Iterator[Row]:
    """The longest delay over several limits, which fall in different parts of the work."""
    _least_cvar(50, 50, [60.0])  # loads the kernels
    for rows, limits in ((2000, [0.5, 1.0, 2.0, 3.0]), (20_000, [2.0, 5.0, 9.0])):
        delay = _least_cvar(rows, _ASSETS, limits)
        yield Row(f"Least CVaR, {rows:,} x {_ASSETS:,}, limits of {limits} s", f"{delay:.1f} s late")
    if bench.index.exists():
        limits = [3.0, 12.0, 60.0]
        delay = max(_monthly_deal(bench, limit) for limit in limits)
        yield Row(f"The index deal by month, limits of {limits} s", f"{delay:.1f} s late")


def _least_cvar(rows: int, assets: int, limits: list[float]) -> float:
    risk = bcdf.Superquantile(-bcdf.Affine(data.returns(rows, assets=assets)), 0.9)
    delays = []
    for limit in limits:
        began = time.perf_counter()
        bcdf.minimize(risk, [bcdf.Linear(np.ones(assets)) == 1], (0, 1), time_limit=limit)
        delays.append(time.perf_counter() - began - limit)
    return max(delays)


def _monthly_deal(bench: Bench, limit: float) -> float:
    """From the limit to the checked answer with its standard errors."""
    out = bench.folder / f"monthly-{limit:g}"
    keys = ["scenarios.periods=60", "scenarios.periods_per_year=12", f"solver.time_limit={limit}"]
    command = [sys.executable, "-m", "bcdf", "run", bench.index, "--out", out, "--no-prefect"]
    ended = subprocess.run([*command, *(f"--set={key}" for key in keys)], capture_output=True, text=True)
    if ended.returncode not in (0, _STOPPED):
        raise subprocess.SubprocessError(ended.stderr)
    return json.loads((out / "result.json").read_text())["timing"]["solve_seconds"] - limit
