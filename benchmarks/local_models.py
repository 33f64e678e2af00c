"""bcdf's interior point beside kept libraries, on the two kinds of local model that a CVaR search solves."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bcdf.engine.native import one_thread
from bcdf.risk.aggregate import Floats
from bcdf.solver.convex.program import Region
from bcdf.solver.newton.hinges import Hinges
from bcdf.solver.newton.interior_point import interior_point
from bcdf.solver.newton.local_model import LocalModel
from benchmarks import data
from benchmarks.bench import Bench, Row

_GAP = 1e-8


@dataclass(frozen=True)
class _Plain:
    """Minimise `x @ square @ x / 2 + cost @ x`, with `budget @ x == 0`, `rows @ x <= sides` and bounds."""

    square: sparse.csc_matrix
    cost: Floats
    budget: sparse.csc_matrix
    rows: sparse.csc_matrix
    sides: Floats
    lower: Floats
    upper: Floats


def libraries(bench: Bench) -> Iterator[Row]:
    for assets in (150, 500):
        for kind, model in _models(assets).items():
            plain, found = _plain(model), []
            with one_thread():
                began = time.perf_counter()
                ours = interior_point(model, _GAP, 1e-2).value
                found.append(f"bcdf {time.perf_counter() - began:.3f} s")
                for name, solve in _PEERS.items():
                    if name == "DAQP" and model.hessians is None:  # it is dense, and meant for QPs
                        continue
                    began = time.perf_counter()
                    x = solve(plain)
                    seconds, value = time.perf_counter() - began, x @ (plain.square @ x / 2 + plain.cost)
                    found.append(f"{name} {seconds:.3f} s ({value - ours:+.0e})")
            yield Row(f"{kind}, {assets} assets", "; ".join(found))


def _models(assets: int) -> dict[str, LocalModel]:
    """At equal weights, with 6 breakpoints for each asset. The variables are the weights, then z."""
    losses = -100 * data.returns(40 * assets, assets=assets) / np.sqrt(assets)
    slopes, start = np.column_stack([losses, -np.ones(len(losses))]), assets**-0.5
    excess = losses.sum(axis=1) * start
    excess -= np.quantile(excess, 0.95)
    share, near = 20 / len(excess), np.argsort(np.abs(excess))[: 6 * assets]
    gradient = share * slopes[excess > 0].sum(axis=0) + np.eye(assets + 1)[-1]
    budget, bounds = np.append(np.ones(assets), 0), np.append(np.full(assets, start), 1.0)
    region = Region(-bounds, 2 * bounds, budget[np.newaxis], np.zeros(1), np.zeros(1))
    rows, distances = share * -np.sign(excess[near, np.newaxis]) * slopes[near], share * np.abs(excess[near])
    hinges = Hinges(rows, distances, np.arange(len(near)), 0 * near)
    none = Hinges(rows[:0], distances[:0], near[:0], near[:0])
    common = region, np.zeros(1), gradient[np.newaxis], 1, np.ones((1, 1))
    curvature = rows.T @ rows / (2 * distances.max())
    return {
        "A Newton step": LocalModel(*common, none, curvature[np.newaxis]),
        "An LP on the working set": LocalModel(*common, hinges),
    }


def _plain(model: LocalModel) -> _Plain:
    region, count = model.region, len(model.hinges)
    width = len(region.lower) + count
    return _Plain(
        sparse.csc_matrix((width, width) if model.hessians is None else model.hessians[0]),
        np.append(model.gradients[0], np.ones(count)),
        sparse.csc_matrix(np.pad(region.matrix, ((0, 0), (0, count)))),
        sparse.csc_matrix(np.hstack([model.hinges.slopes, -np.eye(count)])),
        model.hinges.distances,
        np.append(region.lower, np.zeros(count)),
        np.append(region.upper, np.full(count, np.inf)),
    )


def _highs(problem: _Plain) -> Floats:
    import highspy

    highs, rows = highspy.Highs(), sparse.vstack([problem.budget, problem.rows], format="csr")
    for option, value in {"output_flag": False, "time_limit": 30.0}.items():
        highs.setOptionValue(option, value)
    highs.addCols(len(problem.cost), problem.cost, problem.lower, problem.upper, 0, [], [], [])
    sides = np.append(0, np.full(len(problem.sides), -np.inf)), np.append(0, problem.sides)
    highs.addRows(rows.shape[0], *sides, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    if (half := sparse.tril(problem.square, format="csc")).nnz:
        highs.passHessian(len(problem.cost), half.nnz, 1, half.indptr, half.indices, half.data)
    highs.run()
    return np.array(highs.getSolution().col_value)


def _piqp(problem: _Plain) -> Floats:
    import piqp

    dense = not len(problem.sides)
    solver, form = (
        (piqp.DenseSolver(), lambda one: one.toarray("F"))
        if dense
        else (piqp.SparseSolver(), sparse.csc_matrix)
    )
    solver.settings.eps_duality_gap_abs = _GAP
    rows = (
        (None, None, None) if dense else (problem.rows, np.full(len(problem.sides), -np.inf), problem.sides)
    )
    solver.setup(
        form(problem.square),
        problem.cost,
        form(problem.budget),
        np.zeros(1),
        *rows,
        problem.lower,
        problem.upper,
    )
    solver.solve()
    return solver.result.x


def _clarabel(problem: _Plain) -> Floats:
    import clarabel

    each, capped = sparse.eye(len(problem.cost), format="csr"), np.isfinite(problem.upper)
    rows = sparse.vstack([problem.budget, problem.rows, -each, each[capped]], format="csc")
    sides = np.concatenate([[0], problem.sides, -problem.lower, problem.upper[capped]])
    cones, settings = (
        [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(sides) - 1)],
        clarabel.DefaultSettings(),
    )
    settings.verbose, settings.max_threads = False, 1
    square = sparse.triu(problem.square, format="csc")
    return np.array(clarabel.DefaultSolver(square, problem.cost, rows, sides, cones, settings).solve().x)


def _daqp(problem: _Plain) -> Floats:
    import daqp

    equal = np.append(np.zeros(len(problem.cost)), 5).astype(np.intc)  # DAQP's mark of an equality
    bounds = np.append(problem.upper, 0.0), np.append(problem.lower, 0.0)
    return daqp.solve(problem.square.toarray("C"), problem.cost, problem.budget.toarray("C"), *bounds, equal)[
        0
    ]


_PEERS: dict[str, Callable[[_Plain], Floats]] = {
    "HiGHS": _highs,
    "PIQP": _piqp,
    "Clarabel": _clarabel,
    "DAQP": _daqp,
}
