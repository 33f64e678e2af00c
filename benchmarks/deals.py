"""Benchmarks of the CDO, each through the real command."""

import csv
import time
import tomllib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import zarr

from benchmarks import data, judge
from benchmarks.bench import CONFIG, Bench, Row, Run, watch
from benchmarks.contestants import CONTESTANTS

_ACCURATE = 1e-5  # in cost, and 1e-4 in each limit


def paper_size(bench: Bench) -> Iterator[Row]:
    bench.run(CONFIG)  # compiles the kernels
    runs = {income: bench.run(CONFIG, repeats=5, pool__min_income_bp=income) for income in (120, 80)}
    for income, run in runs.items():
        yield Row(f"`configs/cdo.toml`, η = {income}", "3 s, 1 GB", str(run))
    yield Row("The whole command with `--no-prefect`", "8 s", f"{runs[120].seconds:.1f} s")
    yield Row(
        "The whole command on Prefect's embedded server",
        "",
        f"{bench.run(CONFIG, prefect=True, repeats=3).seconds:.1f} s",
    )


def index(bench: Bench) -> Iterator[Row]:
    measured = str(bench.run(bench.index, repeats=5)) if bench.index.exists() else "skipped: give --index"
    yield Row("CDX.NA.IG Series 7: 125 names, 300,000 scenarios", "8 s", measured)


def many_names(bench: Bench) -> Iterator[Row]:
    run = bench.run(CONFIG, pool__file=data.write_pool(bench.folder / "pool.csv", 500), pool__max_weight=0.01)
    yield Row("500 names, 300,000 scenarios", "90 s", str(run))


def warm(bench: Bench) -> Iterator[Row]:
    """Over five seeds, because the passes of one run vary by a fifth with the scenarios."""
    pool, seeds = _pool(), range(1, 6)
    before = {seed: bench.run(CONFIG, scenarios__seed=seed).result["folder"] for seed in seeds}
    moves = {
        "all up": np.ones(len(pool)),
        "each up or down": np.random.default_rng(0).choice([-1, 1], len(pool)),
    }
    for name, signs in moves.items():
        rows = (
            f"{row['name']},{float(row['spread_bp']) * (1 + 0.02 * sign)},{row['recovery']}\n"
            for row, sign in zip(pool, signs, strict=True)
        )
        (file := bench.folder / "moved.csv").write_text("name,spread_bp,recovery\n" + "".join(rows))
        cold = [bench.run(CONFIG, pool__file=file, scenarios__seed=seed).result for seed in seeds]
        again = [
            bench.run(CONFIG, "--warm-start", before[seed], pool__file=file, scenarios__seed=seed).result
            for seed in seeds
        ]
        few, many = (np.mean([run["passes"] for run in runs]) for runs in (again, cold))
        apart = max(abs(a["objective"] / b["objective"] - 1) for a, b in zip(again, cold, strict=True))
        measured = f"{few / many:.0%}: {few:.0f} against {many:.0f} passes; costs within {apart:.0e}"
        yield Row(f"Warm start after spreads move 2%, {name}", "half the passes", measured)


def growth(bench: Bench) -> Iterator[Row]:
    runs = [
        bench.run(CONFIG, scenarios__count=count, repeats=repeats)
        for count, repeats in ((300_000, 3), (3_000_000, 3), (30_000_000, 1))
    ]
    for small, big, work in zip(runs, runs[1:], ("300,000 to 3 million", "3 to 30 million"), strict=False):
        longer, larger = big.solve_seconds / small.solve_seconds, big.megabytes / small.megabytes
        measured = f"{longer:.1f} times the time, {larger:.1f} times the memory ({big})"
        yield Row(f"From {work} scenarios", "8 and 3 times", measured)


def workers(bench: Bench) -> Iterator[Row]:
    store = bench.folder / "store.zarr"
    watch("-m", "bcdf", "simulate", CONFIG, "--out", store, "--set", "scenarios.count=10000000")
    run = partial(bench.run, CONFIG, "--workers", scenarios__count=10_000_000, scenarios__file=store)
    pairs = [(run(1), run(2)) for _ in range(3)]  # in turn, so that a busy spell slows both
    pairs.sort(key=lambda pair: pair[0].solve_seconds / pair[1].solve_seconds)
    least, middle, most = (one.solve_seconds / two.solve_seconds for one, two in pairs)
    one, two = pairs[1]
    seconds = f"{two.solve_seconds:.1f} s against {one.solve_seconds:.1f} s"
    measured = f"{middle:.2f} times ({least:.2f} to {most:.2f}): {seconds}"
    yield Row("2 workers against 1, 10 million scenarios", "1.7 times faster", measured)
    per_pass = sum(step["seconds"] for step in one.result["steps"]) / one.result["passes"]
    reading = one.solve_seconds - per_pass * one.result["passes"]
    yield Row(
        "One worker, 10 million scenarios",
        "",
        f"{1e3 * per_pass:.0f} ms a pass, {reading:.1f} s to read and check",
    )
    yield Row("A round trip through a scheduler to 2 workers", "", f"{1e3 * _round_trip():.0f} ms")


def large(bench: Bench) -> Iterator[Row]:
    run = bench.run(CONFIG, "--workers", 2, scenarios__count=30_000_000, cluster__memory_limit="2GB")
    yield Row(
        "30 million scenarios, 2 workers capped at 2 GB",
        "5 minutes",
        f"{run}; {run.seconds:.0f} s with the simulation",
    )


def against_cvxpy(bench: Bench) -> Iterator[Row]:
    peers = [name for name in CONTESTANTS if name.startswith("CVXPY")]
    for count in (1000, 2000, 5000, 10_000, 100_000, 1_000_000):
        run = bench.run(CONFIG, repeats=5, scenarios__count=count, structure__risk="bpoe")
        deal = _arrays(run)
        ours, breach = judge.deal_figures(
            deal, *(np.array(list(run.result[key].values())) for key in ("weights", "attachments"))
        )
        bench.curves.setdefault("bcdf", []).append((count, run.solve_seconds, breach <= 1e-9))
        found = [f"bcdf {run.solve_seconds:.2f} s (breach {max(breach, 0):.0e})"]
        np.savez(problem := bench.folder / "deal.npz", **deal)
        for peer in list(peers) if count <= 10_000 else []:
            if (answer := bench.contest(peer, problem)) is None:
                found.append(f"{peer} over {bench.peer_seconds:g} s")
                peers.remove(peer)
                continue
            cost, breach = judge.deal_figures(
                deal, np.array(answer["weights"]), np.array(answer["attachments"])
            )
            bench.curves.setdefault(peer, []).append(
                (count, answer["seconds"], cost / ours - 1 <= _ACCURATE and breach <= 1e-4)
            )
            times = answer["seconds"] / run.solve_seconds
            quality = f"cost {cost / ours - 1:+.0e}, breach {max(breach, 0):.0e}"
            found.append(f"{peer} {answer['seconds']:.1f} s ({times:.0f} times; {quality})")
        yield Row(
            f"bPOE structure, {count:,} scenarios", "200 times faster" * (count == 10_000), "; ".join(found)
        )


def _pool() -> list[dict[str, str]]:
    with (CONFIG.parent / "pool.csv").open() as file:
        return list(csv.DictReader(file))


def _arrays(run: Run) -> dict[str, np.ndarray]:
    """The deal as plain arrays, with the scenarios that the run stored."""
    config, pool = tomllib.loads(CONFIG.read_text()), _pool()
    store = next(Path(run.result["folder"]).rglob("*.zarr"))
    return {
        "periods": np.asarray(zarr.open_array(store / "values", mode="r")),
        "spreads": np.array([float(row["spread_bp"]) for row in pool]),
        "loss_given_default": np.array([1 - float(row["recovery"]) for row in pool]),
        "income": np.array(config["pool"]["min_income_bp"]),
        "discounts": (1 + config["structure"]["interest_rate"])
        ** -np.arange(1.0, config["scenarios"]["periods"] + 1),
        "tranche_spreads": np.array([tranche["spread_bp"] for tranche in config["tranches"]]),
        "limits": np.array([tranche["limit"] for tranche in config["tranches"][1:]]),
    }


def _round_trip() -> float:
    """A pass that does no work, on a client's cluster: the way that `--scheduler` takes."""
    from distributed import Client

    from bcdf.engine.launch import open_engine
    from bcdf.engine.sources import ArraySource

    source = ArraySource([np.zeros(2)], [0, 1, 2], np.add)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with Client(n_workers=2, threads_per_worker=1, **local) as client, open_engine(client=client) as engine:
        seconds = []
        for _ in range(100):
            began = time.perf_counter()
            engine.reduce(source, np.sum)
            seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))
