"""What each heuristic for speed is worth: a problem on which it matters, with it and without it."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import bcdf
from benchmarks import data
from benchmarks.bench import CONFIG, Bench, Row

_SAMPLES = 2


def _cvar(
    sample: int, rows: int, assets: int, floor: float = 0.0, limit: float | None = None, own: bool = False
) -> int:
    losses, budget = -data.returns(rows, sample, assets), bcdf.Linear(np.ones(assets)) == 1
    loss = bcdf.Convex(lambda w, x: (x @ w, x), losses, variables=assets) if own else bcdf.Affine(losses)
    cvar = bcdf.Superquantile(loss, 0.95)
    objective, limits = (cvar, []) if limit is None else (losses.mean(axis=0), [cvar <= limit])
    return bcdf.minimize(objective, [budget, *limits], (floor, 1), time_limit=10).passes


def _deal(sample: int) -> int:
    return bcdf.run(CONFIG, overrides={"scenarios.seed": sample}, progress=False).result["passes"]


_PROBLEMS: dict[str, Callable[[int], int]] = {
    "250 by 2,500": partial(_cvar, rows=250, assets=2500),
    "2,000 by 350": partial(_cvar, rows=2000, assets=350),
    "10,000 by 250, long and short": partial(_cvar, rows=10_000, assets=250, floor=-0.05),
    "1,000,000 by 50": partial(_cvar, rows=1_000_000, assets=50),
    "5,000 by 200, under a limit": partial(_cvar, rows=5000, assets=200, limit=0.02),
    "3,000 by 60, own function": partial(_cvar, rows=3000, assets=60, own=True),
    "3,000 by 250, own function, long and short": partial(_cvar, rows=3000, assets=250, floor=-1, own=True),
    "`configs/paper.toml`": _deal,
}


class _Heuristic(NamedTuple):
    name: str
    problem: str
    attribute: str  # under bcdf.solver
    switched_off: Any


_HEURISTICS = [
    _Heuristic("The Newton search", "2,000 by 350", "newton.expansion.MANY_VARIABLES", np.inf),
    _Heuristic(
        "The bundle method", "3,000 by 60, own function", "convex.bundle.BundleMethod.run", lambda *_: None
    ),
    _Heuristic("HiGHS for few rows", "250 by 2,500", "newton.local_model._SIMPLEX_VARIABLES_PER_ROW", np.inf),
    _Heuristic("Least-squares projection", "250 by 2,500", "scaling.constraints._WIDE", np.inf),
    _Heuristic(
        "Screening", "10,000 by 250, long and short", "newton.expansion._LEAST_SCREENED_CELLS", np.inf
    ),
    _Heuristic("Averaged Hessians", "10,000 by 250, long and short", "newton.expansion._MOST_MEMORY", 0.0),
    _Heuristic(
        "Single precision",
        "10,000 by 250, long and short",
        "newton.local_model._DOUBLE_PRECISION_WEIGHT",
        0.0,
    ),
    _Heuristic("Aiming inside the limits", "`configs/paper.toml`", "newton.search._LARGEST_BACK_OFF", 0.0),
    _Heuristic("A growing working set", "`configs/paper.toml`", "newton.search._MOST_ENLARGEMENT", 1),
    _Heuristic("A start on a subsample", "1,000,000 by 50", "steps.starts._SUBSAMPLE_PER_VARIABLE", np.inf),
    _Heuristic("A start at the quantile", "5,000 by 200, under a limit", "steps.starts._QUANTILE_PASSES", 1),
    _Heuristic(
        "Warm-started NNLS",
        "3,000 by 250, own function, long and short",
        "convex.least_distance._LEAST_WARM_START",
        np.inf,
    ),
]


def ablation(bench: Bench) -> Iterator[Row]:
    """Means over a few samples. The two variants take turns, so that a busy spell slows both."""
    for heuristic in _HEURISTICS:
        solve, totals = _PROBLEMS[heuristic.problem], np.zeros((2, 2))
        for sample in range(_SAMPLES):
            totals[0] += _timed(solve, sample)
            with patch(f"bcdf.solver.{heuristic.attribute}", heuristic.switched_off):
                totals[1] += _timed(solve, sample)
        kept, removed = (f"{seconds:.2g} s, {passes:.0f} passes" for seconds, passes in totals / _SAMPLES)
        yield Row(f"{heuristic.name}: {heuristic.problem}", f"{kept}; without it {removed}")


def _timed(solve: Callable[[int], int], sample: int) -> tuple[float, int]:
    began, passes = time.perf_counter(), solve(sample)
    return time.perf_counter() - began, passes
