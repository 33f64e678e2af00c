"""Discrete rules, beside one MILP with a row for each scenario."""

import time
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, milp

import bcdf
from benchmarks import data, judge
from benchmarks.bench import Bench, Row
from benchmarks.judge import Floats

_SHORTFALL_TAIL, _LOSS_TAIL, _GAP = 0.01, 0.05, 1e-6


def choose_generators(grid: data.Grid) -> bcdf.Result:
    """The cheapest generators for which the CVaR of the shortfall is at most 0."""
    risk = bcdf.Superquantile(bcdf.Affine(-grid.output, grid.demand), 1 - _SHORTFALL_TAIL)
    return bcdf.minimize(grid.cost, [risk <= 0], (0, 1), integrality=1)


def choose_assets(losses: Floats, most: int) -> bcdf.Result:
    rules = [bcdf.Linear(np.ones(losses.shape[1])) == 1, bcdf.Cardinality() <= most]
    return bcdf.minimize(bcdf.Superquantile(bcdf.Affine(losses), 1 - _LOSS_TAIL), rules, (0, 1))


def _one_milp(
    slopes: Floats, offsets: Floats, tail: float, cost: Floats | None, most: int | None, seconds: float
) -> OptimizeResult:
    """The least `cost` of binaries under a CVaR of at most 0, or else the least CVaR of `most` weights.

    The columns are the decision, whether each entry is held, the quantile, and each scenario's excess.
    """
    rows, count = slopes.shape
    columns = sparse.eye_array(2 * count + 1 + rows, format="csr")
    w, held, z, excess = columns[:count], columns[count : 2 * count], columns[[2 * count]], columns[-rows:]
    cvar = z.toarray()[0] + excess.mean(axis=0) / tail
    losses = sparse.csr_array(slopes) @ w - sparse.csr_array(np.ones((rows, 1))) @ z
    rules = [LinearConstraint(losses - excess, ub=-offsets)]
    if cost is None:
        rules += [LinearConstraint(w - held, ub=0), LinearConstraint(w.sum(axis=0), 1, 1)]
        rules.append(LinearConstraint(held.sum(axis=0), ub=most))
    else:
        rules.append(LinearConstraint(cvar, ub=0))
    lower = np.where(z.toarray()[0], -np.inf, 0.0)
    return milp(
        cvar if cost is None else cost @ w,
        constraints=rules,
        bounds=Bounds(lower, np.where(np.arange(len(lower)) < 2 * count, 1.0, np.inf)),
        integrality=(held if cost is None else w).sum(axis=0),
        options={"time_limit": seconds, "mip_rel_gap": _GAP},
    )


def _claim(value: float, bound: float, seconds: float) -> str:
    gap = 1 - bound / value
    return f"{value:.6g}, {'proved' if gap <= 2 * _GAP else f'gap {gap:.1%},'} in {seconds:.2g} s"


def generators(bench: Bench) -> Iterator[Row]:
    choose_generators(data.grid(1000, 5))  # loads the kernels
    for rows, units in ((5000, 30), (500_000, 30), (5000, 60)):
        grid, began = data.grid(rows, units), time.perf_counter()
        ours = choose_generators(grid)
        measured = _claim(grid.cost @ ours.x, ours.bound, time.perf_counter() - began)
        assert judge.cvar(grid.demand - grid.output @ ours.x, _SHORTFALL_TAIL) <= 1e-6
        if rows == 5000:
            began = time.perf_counter()
            peer = _one_milp(-grid.output, grid.demand, _SHORTFALL_TAIL, grid.cost, None, bench.peer_seconds)
            seconds = time.perf_counter() - began
            found = "no decision" if peer.x is None else _claim(peer.fun, peer.mip_dual_bound, seconds)
            measured += f"; one MILP {found}"
        yield Row(f"Which of {units} generators, {rows:,} scenarios", measured)


def assets(bench: Bench) -> Iterator[Row]:
    choose_assets(-data.returns(1000, assets=5), 2)
    for rows, count, most in ((250, 20, 4), (20_000, 40, 6), (20_000, 200, 15)):
        losses, began = -100 * data.returns(rows, assets=count), time.perf_counter()
        ours = choose_assets(losses, most)
        seconds = time.perf_counter() - began
        measured = _claim(judge.cvar(losses @ ours.x, _LOSS_TAIL), ours.bound, seconds)
        assert np.count_nonzero(ours.x) <= most
        began = time.perf_counter()
        peer = _one_milp(losses, np.zeros(rows), _LOSS_TAIL, None, most, bench.peer_seconds)
        seconds, found = time.perf_counter() - began, "no decision"
        if peer.x is not None:
            found = _claim(judge.cvar(losses @ peer.x[:count], _LOSS_TAIL), peer.mip_dual_bound, seconds)
        yield Row(f"{most} of {count} assets, {rows:,} scenarios", f"{measured}; one MILP {found}")


def positions(bench: Bench) -> Iterator[Row]:
    """The index deal, with and without at most 50 names of at least 1%."""
    if not bench.index.exists():
        yield Row("The index deal with position rules", "give --index")
        return
    for work, keys in (
        ("The index deal", {}),
        ("With at most 50 names of at least 1%", {"pool__max_names": 50, "pool__min_position": 0.01}),
        ("With at most 30 names", {"pool__max_names": 30}),
    ):
        run = sorted((bench.run(bench.index, **keys) for _ in range(3)), key=lambda run: run.solve_seconds)[1]
        held = np.count_nonzero(list(run.result["weights"].values()))
        yield Row(work, f"{run.result['objective']:.2f} bp with {held} names, {run}")
