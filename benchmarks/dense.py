"""Benchmarks on dense scenarios."""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet

import bcdf
from bcdf.engine.native import one_thread
from bcdf.engine.threads import ThreadEngine
from bcdf.risk.aggregate import Floats, Query
from bcdf.risk.passes.oracle import OutcomeOracle, OutcomeTerm
from bcdf.scenarios.writer import StoreWriter
from benchmarks import data, judge
from benchmarks.bench import ROOT, Bench, Row, watch
from benchmarks.contestants import TAIL

_SHAPES = [
    (260, 900, 0.0),
    (600, 450, 0.0),
    (250, 2500, 0.0),
    (2000, 350, 0.0),
    (10_000, 250, -0.05),
    (20_000, 500, 0.0),
    (50_000, 2000, 0.0),
]
_LEAST_CVAR = """
kind = "general"
minimize = "cvar(-sum(returns * w), 0.95)"
data.returns.file = "returns.zarr"
variables.w = { per = "returns", lower = 0 }
constraints.budget = "sum(w) == 1"
"""


def _seconds(*works: Callable[[], object], repeats: int) -> list[float]:
    """Each one's median, after a call to warm up. They take turns, so that a busy spell slows all."""
    times = np.empty((repeats + 1, len(works)))
    for turn, index in np.ndindex(times.shape):
        began = time.perf_counter()
        works[index]()
        times[turn, index] = time.perf_counter() - began
    return np.median(times[1:], axis=0).tolist()


def _read(threads: ThreadPoolExecutor, parts: list[Floats]) -> None:
    """The fastest way found to read an array on every core. One stream, as in np.max, is slower."""
    list(threads.map(lambda part: np.dot(part[: len(part) // 2], part[-(len(part) // 2) :]), parts))


def least_cvar(bench: Bench) -> Iterator[Row]:
    for count in (10_000, 100_000, 1_000_000):
        yield _contest(bench, data.returns(count), 0.0, ["fortitudo.tech", "cvqp"])


def shapes(bench: Bench) -> Iterator[Row]:
    """From more assets than days to millions of returns. A peer that runs out of time is left out after."""
    peers = ["SciPy's LP", "cvqp, to 1e-6", "skfolio"]
    for rows, assets, floor in _SHAPES:
        row = _contest(bench, data.returns(rows, assets=assets), floor, peers)
        peers = [peer for peer in peers if rows < 10_000 or f"{peer} over" not in row.measured]
        yield row


def _contest(bench: Bench, returns: Floats, floor: float, peers: list[str]) -> Row:
    """Least CVaR with no weight below `floor`. Each answer is made feasible before it is judged."""
    np.savez(problem := bench.folder / "returns.npz", returns=returns, floor=floor)
    (rows, assets), ours = returns.shape, []

    def entry(name: str, package: Path = ROOT) -> str:
        if (answer := bench.contest(name, problem, package)) is None:
            return f"{name} over {bench.peer_seconds:g} s"
        above = np.maximum(np.array(answer["weights"]) - floor, 0)
        value = judge.cvar(-returns @ (floor + above * (1 - floor * assets) / above.sum()), TAIL)
        ours.append(value)
        if package == ROOT:
            bench.curves.setdefault(name, []).append((rows, answer["seconds"], value / ours[0] - 1 <= 1e-5))
        notes = [f"{answer['passes']} passes"] if "passes" in answer else []
        notes += [f"CVaR {(value - ours[0]) / abs(ours[0]):+.0e}"] if len(ours) > 1 else []
        return f"{name} {answer['seconds']:.3g} s ({', '.join(notes)})"

    measured = "; ".join(map(entry, ["bcdf", *peers]))
    work = f"Least 95% CVaR, {rows:,} scenarios of {assets:,} assets{', long and short' if floor else ''}"
    return Row(work, measured, entry("bcdf", bench.earlier) if bench.earlier else "")


def one_pass(bench: Bench) -> Iterator[Row]:
    weights, cores = np.full(data.ASSETS, 1 / data.ASSETS), os.cpu_count() or 1
    for kind in (np.float64, np.float32):
        returns = np.tile(data.returns(500_000).astype(kind), (8, 1))
        parts = np.array_split(returns.ravel(), cores)
        query = Query(weights, np.ones(1), np.quantile(-returns[:100_000] @ weights, [1 - TAIL]))
        with ThreadPoolExecutor(cores) as threads, ThreadEngine() as engine, one_thread():
            oracle = OutcomeOracle([OutcomeTerm(-bcdf.Affine(returns))], engine)
            works = partial(oracle.aggregate, query), partial(_read, threads, parts)
            passed, read = _seconds(*works, repeats=41)
        rates = f"{returns.nbytes / passed / 1e9:.1f} of {returns.nbytes / read / 1e9:.1f} GB/s"
        yield Row(
            f"One pass over 4 million by 50 in {returns.dtype}",
            f"{read / passed:.0%} of read bandwidth: {rates}",
        )


def evaluation(bench: Bench) -> Iterator[Row]:
    random = np.random.default_rng(0)
    outcomes = 0.6 * random.standard_normal((10**7, 1)) + 0.8 * random.standard_normal((10**7, 5))
    np.savez(problem := bench.folder / "outcomes.npz", outcomes=outcomes)
    for name in ("bcdf.buffered_cdf", "bcdf.reduced_cdf"):
        seconds = (bench.contest(name, problem, package)["seconds"] for package in bench.packages)
        yield Row(f"`{name}` of 10 million by 5", *(f"{one:.1f} s" for one in seconds))
    (seconds,) = _seconds(partial(watch, "-c", "import bcdf"), repeats=5)
    yield Row('`python -c "import bcdf"`', f"{seconds:.2f} s")


def streaming(bench: Bench) -> Iterator[Row]:
    names = [f"asset{k}" for k in range(data.ASSETS)]
    writer = StoreWriter.create(str(bench.folder / "returns.zarr"), names, 20_000_000, np.float32)
    blocks = enumerate(np.diff(writer.edges))
    store = writer.publish([writer.write(i, data.returns(rows, i).astype(np.float32)) for i, rows in blocks])
    (config := bench.folder / "cvar.toml").write_text(_LEAST_CVAR)
    run, *earlier = bench.medians(config, "--workers", 2, cluster__memory_limit="500MB")
    weights = np.array(list(run.result["weights"].values()))
    losses = np.concatenate([-(store.read(i).values @ weights) for i in range(store.chunk_count)])
    error = abs(run.result["objective"] / judge.cvar(losses, TAIL) - 1)
    measured = f"{run}; the CVaR agrees with a sort to {error:.0e}"
    yield Row("Least CVaR on a 4 GB store, 2 workers capped at 0.5 GB", measured, *map(str, earlier))


def hourly_shortfalls(bench: Bench) -> Iterator[Row]:
    """The least firm capacity under a limit on the CVaR of unserved energy, from a Parquet file."""
    config = bench.folder / "grid.toml"
    config.write_text(
        'kind = "general"\nminimize = "firm"\ndata.load.file = "load.parquet"\nvariables.firm.lower = 0\n'
        'parameters.most = 1\nconstraints.unserved = "cvar(sum(max(load - firm, 0)), 0.95) <= most"\n'
    )
    for hours in (24, 876, 8760):
        random = np.random.default_rng(hours)
        load = 100 + 10 * random.standard_normal((2000, hours)) + 5 * random.standard_normal((2000, 1))
        columns = {f"h{hour}": load[:, hour] for hour in range(hours)}
        pyarrow.parquet.write_table(pyarrow.table(columns), bench.folder / "load.parquet")
        (run,) = bench.medians(config, repeats=3, parameters__most=hours / 100)[:1]
        unserved = np.maximum(load - run.result["objective"], 0).sum(axis=1)
        assert abs(judge.cvar(unserved, 0.05) / (hours / 100) - 1) < 1e-4
        yield Row(f"{hours:,} hours on 2,000 scenarios", f"{run}; the whole command {run.seconds:.1f} s")
