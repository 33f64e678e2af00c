"""What each heuristic for speed is worth: a problem on which it matters, with it and without it."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import bcdf
from benchmarks import data, whole_units
from benchmarks.bench import CONFIG, EVERY_LIMIT_UNDER_EVERY_MODEL, LOANS, Bench, Row

_SAMPLES = 3
_TIME_LIMIT = 20  # seconds
_QUARTERS = {
    "scenarios.sampling": "tail",
    "scenarios.count": 32_768,
    "scenarios.periods": 20,
    "scenarios.periods_per_year": 4,
    "solver.time_limit": _TIME_LIMIT,
}


def _cvar(
    folder: Path,
    sample: int,
    rows: int,
    assets: int,
    floor: float = 0.0,
    tail: float = 0.05,
    own: bool = False,
) -> tuple[float, int]:
    losses, budget = -data.returns(rows, sample, assets), bcdf.Linear(np.ones(assets)) == 1
    began = time.perf_counter()
    loss = bcdf.Convex(lambda w, x: (x @ w, x), losses, variables=assets) if own else bcdf.Affine(losses)
    result = bcdf.minimize(bcdf.Superquantile(loss, 1 - tail), [budget], (floor, 1), time_limit=_TIME_LIMIT)
    return time.perf_counter() - began, result.passes


def _pool(
    folder: Path, sample: int, names: int, max_weight: float, keys: dict[str, Any] | None = None
) -> tuple[float, int]:
    pool = data.write_pool(folder / "pool.csv", names)
    return _deal(folder, sample, {"pool.file": str(pool), "pool.max_weight": max_weight} | (keys or {}))


def _deal(folder: Path, sample: int, keys: dict[str, Any], config: Path = CONFIG) -> tuple[float, int]:
    result = bcdf.run(config, overrides=keys | {"scenarios.seed": sample}, progress=False).result
    return result["timing"]["solve_seconds"], result["passes"]


def _generators(folder: Path, sample: int) -> tuple[float, int]:
    """Under a time limit, so that both variants go on to a proof."""
    grid, began = data.grid(20_000, 30, sample), time.perf_counter()
    passes = whole_units.choose_generators(grid, time_limit=120).passes
    return time.perf_counter() - began, passes


# Each solves one sample of a problem, with a scratch folder, and returns its seconds and passes.
_PROBLEMS: dict[str, Callable[[Path, int], tuple[float, int]]] = {
    "250 by 2,500": partial(_cvar, rows=250, assets=2500),
    "2,000 by 350": partial(_cvar, rows=2000, assets=350),
    "10,000 by 250, long and short": partial(_cvar, rows=10_000, assets=250, floor=-0.05),
    "1,000,000 by 50": partial(_cvar, rows=1_000_000, assets=50),
    "200,000 by 50, at 99.9%": partial(_cvar, rows=200_000, assets=50, tail=0.001),
    "3,000 by 60, own function": partial(_cvar, rows=3000, assets=60, own=True),
    "2,000 by 2,000, own function": partial(_cvar, rows=2000, assets=2000, own=True),
    "12 names": partial(_pool, names=12, max_weight=1.0),
    "40 names by quarter": partial(_pool, names=40, max_weight=0.125, keys=_QUARTERS),
    "20,000 by 500": partial(_cvar, rows=20_000, assets=500),
    "500 names": partial(_pool, names=500, max_weight=0.01),
    "53 names, bPOE limits": partial(_deal, keys={"structure.risk": "bpoe", "scenarios.count": 1_000_000}),
    "loans under three models": partial(_deal, keys=EVERY_LIMIT_UNDER_EVERY_MODEL, config=LOANS),
    "30 generators": _generators,
}


class _Heuristic(NamedTuple):
    name: str
    problem: str
    attribute: str  # under bcdf
    switched_off: Any


_HEURISTICS = [
    _Heuristic("The Newton search", "2,000 by 350", "solver.newton.expansion.MANY_VARIABLES", np.inf),
    _Heuristic(
        "The bundle method",
        "3,000 by 60, own function",
        "solver.convex.bundle.BundleMethod.run",
        lambda *_: None,
    ),
    _Heuristic(
        "Convex combinations",
        "53 names, bPOE limits",
        "solver.convex.incumbent.ConvexCombinations._combine",
        lambda *_: None,
    ),
    _Heuristic(
        "HiGHS for few rows", "250 by 2,500", "solver.newton.local_model._SIMPLEX_VARIABLES_PER_ROW", np.inf
    ),
    _Heuristic("Least-squares projection", "250 by 2,500", "solver.scaling.constraints._WIDE", np.inf),
    _Heuristic("Screening", "500 names", "solver.newton.expansion._LEAST_SCREENED_CELLS", np.inf),
    _Heuristic(
        "Averaged Hessians", "10,000 by 250, long and short", "solver.newton.expansion._MOST_MEMORY", 0.0
    ),
    _Heuristic(
        "Single precision",
        "10,000 by 250, long and short",
        "solver.newton.hinges._DOUBLE_PRECISION_WEIGHT",
        0.0,
    ),
    _Heuristic(
        "Exact steps from a vertex",
        "40 names by quarter",
        "solver.newton.expansion.Expansion.is_at_a_vertex",
        False,
    ),
    _Heuristic("A growing working set", "12 names", "solver.newton.requests._MOST_ENLARGEMENT", 1),
    _Heuristic("Widths set by the gain", "40 names by quarter", "solver.newton.requests._WIDEST", 0.0),
    _Heuristic("Outer samples", "12 names", "solver.newton.requests._OUTER_COUNT", 0),
    _Heuristic("Aggregated ties", "12 names", "solver.newton.hinges._LEAST_AGGREGATED_ROWS", np.inf),
    _Heuristic("Products in blocks", "40 names by quarter", "solver.newton.hinges._BLOCK_OVERHEAD", np.inf),
    _Heuristic(
        "Variables held at their bounds", "20,000 by 500", "solver.newton.expansion.LEAST_HELD", np.inf
    ),
    _Heuristic(
        "A start on a subsample", "1,000,000 by 50", "solver.steps.starts._SUBSAMPLE_PER_VARIABLE", np.inf
    ),
    _Heuristic(
        "A start at the quantile", "200,000 by 50, at 99.9%", "solver.steps.starts._QUANTILE_PASSES", 1
    ),
    _Heuristic(
        "Warm-started NNLS",
        "2,000 by 2,000, own function",
        "solver.convex.least_distance._LEAST_WARM_START",
        np.inf,
    ),
    _Heuristic(
        "Constraint generation", "loans under three models", "cdo.constraint_generation._NEARLY_HIGHEST", 0.0
    ),
    _Heuristic(
        "Several patterns from a master problem",
        "30 generators",
        "solver.integer.outer_approximation._MOST_PROPOSALS",
        1,
    ),
    _Heuristic("No restarts or heuristics in HiGHS", "30 generators", "solver.lp._SMALL_MILP_OPTIONS", {}),
]


def ablation(bench: Bench) -> Iterator[Row]:
    """Means over a few samples. The two variants take turns, so that a busy spell slows both."""
    _cvar(bench.folder, 0, rows=2000, assets=50)  # loads the kernels
    for heuristic in _HEURISTICS:
        solve, totals = partial(_PROBLEMS[heuristic.problem], bench.folder), np.zeros((2, 2))
        for sample in range(_SAMPLES):
            totals[0] += solve(sample)
            with patch(f"bcdf.{heuristic.attribute}", heuristic.switched_off):
                totals[1] += solve(sample)
        kept, removed = (f"{seconds:.2g} s, {passes:.0f} passes" for seconds, passes in totals / _SAMPLES)
        yield Row(f"{heuristic.name}: {heuristic.problem}", f"{kept}; without it {removed}")
