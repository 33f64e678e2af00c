"""Small problems of awkward shapes, on which a plain LP is hard to beat."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import bcdf
from bcdf.risk.aggregate import Floats
from benchmarks.bench import Bench, Row, watch

Tails = list[tuple[Floats, float]]  # losses, and the probability of the tail whose mean is limited

_REPEATS = 3


def hard_and_small(bench: Bench) -> Iterator[Row]:
    answer, found = bench.folder / "small.json", []
    for package in bench.packages:
        watch("-m", "benchmarks.small", answer, package=package)
        found.append(json.loads(answer.read_text()))
    for work in found[0]:
        yield Row(work, *(each[work] for each in found))


def _returns(seed: int, scenarios: int, assets: int) -> Floats:
    random = np.random.default_rng(seed)
    return 0.002 + 0.01 * (random.standard_t(4, (scenarios, assets)) + random.standard_t(4, (scenarios, 1)))


def _budget(assets: int) -> object:
    return bcdf.Linear(np.ones(assets)) == 1


def _timed(solve: Callable[[], bcdf.Result]) -> str:
    """The least processor time of a few runs, so that none counts the loading of kernels."""
    runs = []
    for _ in range(_REPEATS):
        began, result = time.process_time(), solve()
        runs.append(time.process_time() - began)
        if runs[-1] > 10:
            break
    return f"{min(runs):.2f} s, {result.passes} passes, {result.status} at {result.fun:.7g}"


def _under_limits(tails: Tails) -> str:
    """The best mean return under a CVaR limit for each tail, set a little above that of equal weights."""
    assets, cost = tails[0][0].shape[1], tails[0][0].mean(axis=0)
    limits = [bcdf.superquantile(losses.mean(axis=1), 1 - tail) + 0.001 for losses, tail in tails]
    rules = [
        bcdf.Superquantile(bcdf.Affine(losses), 1 - tail) <= limit
        for (losses, tail), limit in zip(tails, limits, strict=True)
    ]
    ours = _timed(lambda: bcdf.minimize(cost, [_budget(assets), *rules], (0, 1)))

    # Each limit has a threshold, an excess for each scenario, a row for each scenario, and then its own row.
    began, shared, own, sides, bounds = time.process_time(), [], [], [], [(0, 1)] * assets
    for (losses, tail), limit in zip(tails, limits, strict=True):
        count = len(losses)
        excesses = sparse.hstack([-np.ones((count, 1)), -sparse.eye(count)])
        own.append(sparse.vstack([excesses, np.append(1, np.full(count, 1 / count / tail))[np.newaxis]]))
        shared.append(np.vstack([losses, np.zeros(assets)]))
        sides += [0.0] * count + [limit]
        bounds += [(None, None)] + [(0, None)] * count
    extra, rows = (0, len(bounds) - assets), sparse.hstack([np.vstack(shared), sparse.block_diag(own)])
    plain = linprog(np.pad(cost, extra), rows, sides, [np.pad(np.ones(assets), extra)], [1], bounds)
    return f"{ours}; SciPy's LP {time.process_time() - began:.2f} s at {plain.fun:.7g}"


def _measure() -> dict[str, str]:
    tails = np.random.default_rng(0).uniform(0.05, 0.3, 100).tolist()
    gain = bcdf.Affine(_returns(1, 100, 150))
    blend = bcdf.Superquantile(-gain, 0.9) + 0.3 * bcdf.StandardDeviation(gain)
    turnover = bcdf.AbsoluteSum(150, around=1 / 150) <= 3
    gross = -(1 + _returns(1, 2000, 60)).astype(np.float32)
    threshold = bcdf.superquantile(gross.astype(float).mean(axis=1), 0.95) + 0.001
    on_gross = [_budget(60), bcdf.BPOE(bcdf.Affine(gross), threshold) <= 0.05]
    fading = 0.97 ** np.arange(3000)
    faded = bcdf.Affine(-_returns(8, 3000, 100), probabilities=fading / fading.sum())
    one_sample = -_returns(0, 120, 10)
    return {
        "100 CVaR limits, each on 40 scenarios of its own": _under_limits(
            [(-_returns(seed, 40, 10), tail) for seed, tail in enumerate(tails)]
        ),
        "100 CVaR limits on the same 120 scenarios": _under_limits([(one_sample, tail) for tail in tails]),
        "CVaR, a deviation and turnover, 100 by 150": _timed(
            lambda: bcdf.minimize(blend, [_budget(150), turnover], (-1, 1))
        ),
        "A bPOE limit on gross returns in float32, 2,000 by 60": _timed(
            lambda: bcdf.minimize(gross.astype(float).mean(axis=0), on_gross, (-1, 1))
        ),
        "A tail of 1e-7 under fading weights, 3,000 by 100": _timed(
            lambda: bcdf.minimize(bcdf.Superquantile(faded, 1 - 1e-7), [_budget(100)], (-1, 1), time_limit=20)
        ),
    }


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(_measure()))
