"""Discrete rules, beside one MILP with a row for each scenario."""

import time
from collections.abc import Iterator

import highspy
import numpy as np
from scipy import sparse

import bcdf
from benchmarks import data, judge
from benchmarks.bench import Bench, Row
from benchmarks.judge import Floats

_SHORTFALL_TAIL, _LOSS_TAIL, _GAP = 0.01, 0.05, 1e-6


def choose_generators(grid: data.Grid, time_limit: float | None = None) -> bcdf.Result:
    """The cheapest generators for which the CVaR of the shortfall is at most 0."""
    risk = bcdf.Superquantile(bcdf.Affine(-grid.output, grid.demand), 1 - _SHORTFALL_TAIL)
    return bcdf.minimize(grid.cost, [risk <= 0], (0, 1), integrality=1, time_limit=time_limit)


def choose_assets(losses: Floats, most: int) -> bcdf.Result:
    rules = [bcdf.Linear(np.ones(losses.shape[1])) == 1, bcdf.Cardinality() <= most]
    return bcdf.minimize(bcdf.Superquantile(bcdf.Affine(losses), 1 - _LOSS_TAIL), rules, (0, 1))


def _one_milp(
    slopes: Floats, offsets: Floats, tail: float, cost: Floats | None, most: int, **options: float
) -> str:
    """The least `cost` of binaries under a CVaR of at most 0, or else the least CVaR of `most` weights.

    The columns are the decision, whether each entry is held, the quantile, and each scenario's excess.
    """
    began, (rows, count) = time.perf_counter(), slopes.shape
    columns = sparse.eye_array(2 * count + 1 + rows, format="csr")
    w, held, z, excess = columns[:count], columns[count : 2 * count], columns[[2 * count]], columns[-rows:]
    cvar = z.toarray()[0] + excess.mean(axis=0) / tail
    losses = sparse.csr_array(slopes) @ w - sparse.csr_array(np.ones((rows, 1))) @ z
    rules = [(losses - excess, -np.inf, -offsets)]
    if cost is None:
        rules += [(w - held, -np.inf, 0), ([w.sum(axis=0)], 1, 1), ([held.sum(axis=0)], 0, most)]
    else:
        rules.append(([cvar], -np.inf, 0))

    highs, places = highspy.Highs(), np.arange(len(cvar), dtype=np.int32)
    for name, value in {"output_flag": False, "mip_rel_gap": _GAP, **options}.items():
        highs.setOptionValue(name, value)
    highs.addVars(
        len(cvar), np.where(places == 2 * count, -np.inf, 0), np.where(places < 2 * count, 1, np.inf)
    )
    highs.changeColsCost(len(cvar), places, cvar if cost is None else cost @ w)
    highs.changeColsIntegrality(len(cvar), places, (held if cost is None else w).sum(axis=0).astype(np.uint8))
    for given, lower, upper in rules:
        matrix = sparse.csr_array(given)
        ends = (np.full(matrix.shape[0], end, dtype=float) for end in (lower, upper))
        highs.addRows(matrix.shape[0], *ends, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    highs.run()
    found, seconds = highs.getInfo(), time.perf_counter() - began
    if found.primal_solution_status != highspy.kSolutionStatusFeasible:
        return f"no decision in {seconds:.2g} s"
    return _claim(found.objective_function_value, found.mip_dual_bound, seconds)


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
            problem = -grid.output, grid.demand, _SHORTFALL_TAIL, grid.cost, units
            measured += f"; one MILP {_one_milp(*problem, time_limit=bench.peer_seconds)}"
        yield Row(f"Which of {units} generators, {rows:,} scenarios", measured)


def assets(bench: Bench) -> Iterator[Row]:
    """On many scenarios the MILP ends as soon as it matches bcdf's answer."""
    choose_assets(-data.returns(1000, assets=5), 2)
    for rows, count, most in ((250, 20, 4), (20_000, 40, 6), (20_000, 200, 15)):
        losses, began = -100 * data.returns(rows, assets=count), time.perf_counter()
        ours = choose_assets(losses, most)
        seconds, value = time.perf_counter() - began, judge.cvar(losses @ ours.x, _LOSS_TAIL)
        assert np.count_nonzero(ours.x) <= most
        target = value * (1 + _GAP) if rows > 250 else -np.inf
        problem = losses, np.zeros(rows), _LOSS_TAIL, None, most
        peer = _one_milp(*problem, time_limit=bench.peer_seconds, objective_target=target)
        measured = f"{_claim(value, ours.bound, seconds)}; one MILP {peer}"
        yield Row(f"{most} of {count} assets, {rows:,} scenarios", measured)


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
