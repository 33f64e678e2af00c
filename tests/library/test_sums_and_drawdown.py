"""Long sums of maxima, and drawdowns, against LPs with a row for each term."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog

import bcdf
from bcdf.risk.passes import chunks
from tests.library.programs import tail_mean


def least_cost_of_capacity(cost, supply, load, tail, most):
    """`supply` is (scenarios, hours, variables). The columns are w, each hinge, z and each excess."""
    count, hours, width = supply.shape
    hinges = count * hours
    by_scenario = sparse.kron(sparse.eye(count), np.ones((1, hours)))
    rows = sparse.bmat(
        [
            [-supply.reshape(hinges, width), -sparse.eye(hinges), None, None],
            [None, by_scenario, -np.ones((count, 1)), -sparse.eye(count)],
            [None, None, np.ones((1, 1)), np.full((1, count), 1 / count / tail)],
        ]
    )
    bounds = [(0, None)] * (width + hinges) + [(None, None)] + [(0, None)] * count
    sides = np.r_[-load.ravel(), np.zeros(count), most]
    return linprog(np.pad(cost, (0, hinges + 1 + count)), rows, sides, bounds=bounds).fun


def least_cdar(returns, tail):
    """The columns are w, each running peak, z and each excess."""
    count, width = returns.shape
    sums, eye = returns.cumsum(axis=0), sparse.eye(count)
    rows = sparse.bmat(
        [
            [sums, -eye, None, None],
            [None, sparse.eye(count, k=-1) - eye, None, None],
            [-sums, eye, -np.ones((count, 1)), -eye],
        ]
    )
    cost = np.r_[np.zeros(width + count), 1, np.full(count, 1 / max(count * tail, 1))]
    budget = [np.pad(np.ones(width), (0, 2 * count + 1))]
    return linprog(cost, rows, np.zeros(3 * count), budget, [1]).fun


def drawdowns(gains):
    found, level, peak = [], 0.0, 0.0
    for gain in gains:
        level += gain
        peak = max(peak, level)
        found.append(peak - level)
    return np.array(found)


@pytest.mark.parametrize(("hours", "chunk_rows"), [(12, 1000), (13, 1000), (60, 7)])
def test_a_sum_of_hinges_on_both_sides_of_the_limit_on_pieces(hours, chunk_rows, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", chunk_rows)
    random, cost = np.random.default_rng(hours), np.array([1.0, 0.4, 0.5])
    supply = np.concatenate([np.ones((20, hours, 1)), random.random((20, hours, 2))], axis=2)
    load = random.normal(100, 15, (20, hours))
    unserved = sum(bcdf.maximum(load[:, h] - bcdf.Affine(supply[:, h]), 0) for h in range(hours))
    w = np.array([60.0, 30.0, 20.0])
    assert unserved(w) == pytest.approx(np.maximum(load - supply @ w, 0).sum(axis=1))
    best = least_cost_of_capacity(cost, supply, load, 0.2, 30)
    for limit in (bcdf.Superquantile(unserved, 0.8) <= 30, bcdf.Subquantile(5 - 2 * unserved, 0.2) >= -55):
        result = bcdf.minimize(cost, [limit], (0, None))
        assert (result.optimum, result.fun) == ("global", pytest.approx(best, rel=2e-6))


def test_a_long_sum_of_minima_with_labels_that_join_later():
    caps = np.random.default_rng(0).random((30, 20))
    sold = sum(0.9**h * bcdf.minimum(bcdf.Affine({f"x{h % 3}": np.ones(30)}), caps[:, h]) for h in range(20))
    w = {"x2": 0.2, "x0": 0.5, "x1": 0.7}
    expected = np.minimum([w[f"x{h % 3}"] for h in range(20)], caps) @ 0.9 ** np.arange(20)
    assert sold(w) == pytest.approx(expected)
    with pytest.raises(bcdf.InputError, match="neither convex nor concave"):
        sold - sold


def test_a_long_sum_with_no_variable_or_no_data():
    data = np.random.default_rng(0).normal(size=(9, 15))
    assert sum(bcdf.maximum(column, 0) for column in data.T)() == pytest.approx(data.clip(0).sum(axis=1))
    fixed = sum(bcdf.maximum(bcdf.Affine([[1.0]]) - k, 0) for k in range(15))
    assert fixed([3.5]) == pytest.approx([3.5 + 2.5 + 1.5 + 0.5])


@pytest.mark.parametrize("tail", [0.1, 0.0])
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_the_least_drawdown_and_a_limit_on_it(tail, unit, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 64)  # which must not split the path
    returns = np.random.default_rng(4).normal(0.001, 0.02, (300, 8))
    gain, budget = bcdf.Affine(returns * unit), bcdf.Linear(np.ones(8)) == 1
    risk, best = bcdf.Superquantile(bcdf.drawdown(gain), 1 - tail), least_cdar(returns, tail)
    least = bcdf.minimize(risk, [budget], (0, 1))
    assert (least.optimum, least.fun / unit) == ("global", pytest.approx(best, rel=2e-6))
    limited = bcdf.maximize(bcdf.Expectation(gain), [budget, risk <= 1.1 * best * unit], (0, 1))
    path = drawdowns(returns @ limited.x)
    assert (tail_mean(path, 1 - tail) if tail else path.max()) == pytest.approx(1.1 * best, rel=1e-4)


def test_the_drawdown_of_a_concave_gain_of_a_vector_and_of_data():
    returns = np.random.default_rng(1).normal(size=(40, 2))
    gain, w = bcdf.Affine(returns), np.array([0.3, 0.9])
    both = bcdf.drawdown(bcdf.stack([bcdf.minimum(gain, 0.5) - 0.1, gain]))(w)
    assert (
        pytest.approx(np.array([drawdowns(np.minimum(returns @ w, 0.5) - 0.1), drawdowns(returns @ w)]))
        == both.T
    )
    assert bcdf.drawdown(returns[:, 0])() == pytest.approx(drawdowns(returns[:, 0]))


@pytest.mark.parametrize(
    ("gain", "words"),
    [
        (lambda: bcdf.Affine([[1], [2]], probabilities=[0.3, 0.7]), "have probabilities"),
        (
            lambda: bcdf.Affine(pd.DataFrame({"a": [1, 2]}, pd.date_range("2020", periods=2)[::-1])),
            "sort_index",
        ),
        (lambda: bcdf.maximum(bcdf.Affine([[1], [2]]), 0), "this one is convex"),
        (lambda: bcdf.Affine([[1]]), "no data"),
        (lambda: -bcdf.drawdown(bcdf.Affine([[1], [2]])), "a function"),
    ],
)
def test_what_has_no_drawdown(gain, words):
    with pytest.raises(bcdf.InputError, match=words):
        bcdf.drawdown(gain())
