"""Convex problems against per-scenario linear programs, and the four kinds of answer."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.optimize import Bounds, LinearConstraint

import bcdf
from bcdf import BPOE, Affine, BufferedCDF, Expectation, ReducedCDF, Subquantile, Superquantile
from tests.library.programs import least_bpoe_on_simplex, superquantile_program
from tests.shared import shared_file


def budget(count):
    return LinearConstraint(np.ones(count), 1, 1)


def market(seed, rows=150, count=4):
    """Returns whose risk rises with their mean, and unequal probabilities for odd seeds."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_t(5, (rows, count)) + 0.5 * rng.normal(size=(rows, 1))
    returns = (noise - noise.mean(axis=0) + 0.3) * np.linspace(0.01, 0.04, count)
    return returns, rng.dirichlet(np.full(rows, 3.0)) if seed % 2 else None


def pieces(losses, threshold=0.0):
    return [(losses, np.full(len(losses), -threshold))]


@pytest.mark.parametrize("seed", range(6))
def test_least_superquantile(seed):
    returns, p = market(seed)
    result = bcdf.minimize(Superquantile(Affine(-returns, probabilities=p), 0.93), [budget(4)], (0, 1))
    expected = superquantile_program(np.zeros(4), [(pieces(-returns), 0.07, 1, None)], (0, 1), 1, p)
    assert (result.success, result.status, result.optimum) == (True, "solved", "global")
    assert result.fun == pytest.approx(expected.fun, rel=2e-6)
    assert result.fun == pytest.approx(bcdf.superquantile(-returns @ result.x, 0.93, p), rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_least_bpoe(seed):
    returns, p = market(seed)
    result = bcdf.minimize(BPOE(-Affine(returns, probabilities=p), 0.012), budget(4), (0, None))
    assert result.optimum == "global"
    assert result.fun == pytest.approx(least_bpoe_on_simplex(pieces(-returns, 0.012), p), rel=2e-6)
    assert result.fun == pytest.approx(bcdf.bpoe(-returns @ result.x, 0.012, p), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_mixed_limits_and_a_weighted_objective(seed):
    returns, p = market(seed)
    gain, index, fee = Affine(returns, probabilities=p), returns.mean(axis=1), np.linspace(0, 1e-3, 4)
    tracking = bcdf.maximum(gain - index, index - gain)
    start = np.array([0.3, 0.3, 0.2, 0.2])
    floor, cap = bcdf.subquantile(returns @ start, 0.05, p), bcdf.superquantile(-returns @ start, 0.8, p)
    objective = Expectation(gain) - 0.05 * Superquantile(tracking, 0.9) - fee + 1
    limits = [BPOE(-gain, cap) <= 0.2, Subquantile(gain, 0.05) >= floor, budget(4)]
    result = bcdf.maximize(objective, limits, Bounds(0, 1), tolerance=1e-7)
    risks = [
        ([(returns, -index), (-returns, index)], 0.1, 0.05, None),
        (pieces(-returns), 0.2, 0, cap),
        (pieces(-returns), 0.05, 0, -floor),
    ]
    expected = superquantile_program(fee - np.average(returns, axis=0, weights=p), risks, (0, 1), 1, p)
    assert result.fun - 1 == pytest.approx(-expected.fun, rel=1e-5)
    assert result.constraints[0].value == pytest.approx(bcdf.bpoe(-returns @ result.x, cap, p), rel=1e-7)
    assert result.constraints[1].value == pytest.approx(bcdf.subquantile(returns @ result.x, 0.05, p))
    assert result.constraints[2].value == pytest.approx(1)


def test_terms_may_have_different_scenarios():
    (first, _), (second, _) = market(0), market(2, rows=60)
    cost = -first.mean(axis=0)
    limits = [Superquantile(-Affine(first), 0.9) <= 0.02, Superquantile(-Affine(second), 0.8) + cost <= 0.005]
    risks = [(pieces(-first), 0.1, 0, 0.02), (pieces(cost - second), 0.2, 0, 0.005)]
    result = bcdf.minimize(cost, limits, (0, 1))
    assert result.fun == pytest.approx(superquantile_program(cost, risks, (0, 1)).fun, rel=2e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("optimum", [1.0, 1e6])
def test_free_variables(seed, optimum):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(120, 3))
    target = optimum * (factors @ [1, -2, 3] + rng.normal(size=120))
    error = Affine(factors, -target)
    result = bcdf.minimize(Superquantile(bcdf.maximum(error, -error), 0.8))
    risks = [([(factors, -target), (-factors, target)], 0.2, 1, None)]
    assert result.fun == pytest.approx(superquantile_program(np.zeros(3), risks, (None, None)).fun, rel=2e-6)


@pytest.mark.parametrize("alpha", [0, 1])
def test_the_ends_of_alpha_are_the_mean_and_the_worst_case(alpha):
    returns, _ = market(0)
    result = bcdf.minimize(Superquantile(-Affine(returns), alpha), [budget(4)], (0, 1))
    expected = superquantile_program(
        np.zeros(4), [(pieces(-returns), max(1 - alpha, 1e-3), 1, None)], (0, 1), 1
    )
    assert result.fun == pytest.approx(expected.fun, rel=2e-6)


def test_prices_are_the_slopes_of_the_optimum():
    returns, _ = market(0, rows=2000)
    gain = Affine(returns)

    def solve(total=1.0, level=0.9):
        limits = {
            "budget": LinearConstraint(np.ones(4), total, total),
            "safety": ReducedCDF(-gain, 0.03) >= level,
        }
        return bcdf.maximize(Expectation(gain), limits, (0, 1), tolerance=1e-9)

    found = solve().constraints
    assert found["budget"].price == pytest.approx((solve(1.001).fun - solve(0.999).fun) / 0.002, rel=0.02)
    assert found["safety"].price == pytest.approx(
        (solve(1, 0.901).fun - solve(1, 0.899).fun) / 0.002, rel=0.02
    )


def test_rockafellar_and_uryasev():
    """The example of Rockafellar and Uryasev (2000), "Optimization of conditional value-at-risk"."""
    mean = np.array([0.010111, 0.0043532, 0.0137058])
    covariance = [
        [0.00324625, 0.00022983, 0.00420395],
        [0.00022983, 0.00049937, 0.00019247],
        [0.00420395, 0.00019247, 0.00764097],
    ]
    loss = -Affine(stats.qmc.MultivariateNormalQMC(mean, covariance, rng=0).random(1 << 18))
    for alpha, published in ((0.9, 0.096975), (0.95, 0.115908), (0.99, 0.152977)):
        result = bcdf.minimize(Superquantile(loss, alpha), [budget(3), LinearConstraint(mean, 0.011)], (0, 1))
        assert result.fun == pytest.approx(published, rel=1e-3)
        np.testing.assert_allclose(result.x, [0.452013, 0.115573, 0.432414], atol=0.02)


def test_least_superquantile_of_twenty_stocks():
    """The value is that of one linear program with a row for each day."""
    returns = pd.read_csv(shared_file("data/sp500_dataset.csv.gz"), index_col=0).pct_change().dropna()
    result = bcdf.minimize(Superquantile(-Affine(returns), 0.95), [budget(20)], (0, 1))
    assert result.fun == pytest.approx(0.02253433, abs=3e-8)
    assert list(result.decision) == list(returns.columns)


def test_a_convex_objective_under_a_risk_limit():
    returns, _ = market(0)
    target = np.array([0, 0, 0.5, 0.5])
    distance = bcdf.Convex(lambda w: ((w - target) @ (w - target), 2 * (w - target)), variables=4)
    result = bcdf.minimize(distance, [Superquantile(-Affine(returns), 0.9) <= 0.025, budget(4)], (0, 1))
    # A convex function is least exactly where its tangent is.
    gradient = 2 * (result.x - target)
    tangent = superquantile_program(gradient, [(pieces(-returns), 0.1, 0, 0.025)], (0, 1), 1)
    assert result.fun == pytest.approx((result.x - target) @ (result.x - target))
    assert result.fun > 0.01
    assert gradient @ result.x == pytest.approx(tangent.fun, abs=1e-3)


def test_a_concave_function_of_the_scenarios():
    returns, _ = market(0)
    returns *= 10 / np.abs(returns).max() / 12

    def growth(w, returns):
        wealth = 1 + returns @ w
        return np.log(wealth), returns / wealth[:, None]

    result = bcdf.maximize(Expectation(bcdf.Concave(growth, returns, variables=4)), [budget(4)], (0, 1))
    expected = optimize.minimize(
        lambda w: -np.log1p(returns @ w).mean(),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints=budget(4),
        tol=1e-13,
    )
    assert result.fun == pytest.approx(-expected.fun, rel=2e-6)


def test_a_function_that_is_not_convex_is_reported():
    wave = bcdf.Convex(lambda w: (np.sin(5 * w[0]) + 0.1 * w[0], [5 * np.cos(5 * w[0]) + 0.1]), variables=1)
    with pytest.raises(bcdf.NonConvexError):
        bcdf.minimize(wave, bounds=(-3, 3))


def test_an_error_in_a_function_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        bcdf.minimize(bcdf.Convex(lambda w: 1 // 0, variables=1), bounds=(0, 1))


def risk_problem(kind, unit):
    returns, _ = market(4)
    loss, behind = -Affine(unit * returns), unit * returns.mean(axis=1) - Affine(unit * returns)
    both, x = bcdf.stack([loss, behind]), unit * np.array([0.025, 0.02])
    return {
        "superquantile": (Superquantile(loss, 0.9), []),
        "bpoe": (BPOE(loss, x[0] / 2), []),
        "bcdf": (BufferedCDF(-both, -x / 2), []),
        "rcdf": (-ReducedCDF(both, x), []),
        "rcdf limit": (Expectation(loss), [ReducedCDF(both, x) >= 0.8]),
    }[kind]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["superquantile", "bpoe", "bcdf", "rcdf", "rcdf limit"])
def test_units_change_nothing(kind):
    results = []
    for unit in (1, 1e-10, 1e9):
        objective, limits = risk_problem(kind, unit)
        results.append(bcdf.minimize(objective, [budget(4), *limits], (0, 1), starts=1))
        scale = unit if kind in ("superquantile", "rcdf limit") else 1
        assert results[-1].fun / scale == pytest.approx(results[0].fun, rel=1e-5)
        np.testing.assert_allclose(results[-1].x, results[0].x, atol=1e-3)


def test_a_linear_program_needs_no_scenarios():
    result = bcdf.maximize([1, 2], LinearConstraint([[1, 1], [0, 1]], ub=[4, 3]), (0, None))
    assert (result.fun, *result.x) == pytest.approx((7, 1, 3))
    assert result.constraints[0].price == pytest.approx([1, 1])


def test_conflicting_rules_are_both_named():
    result = bcdf.minimize(Superquantile(Affine(market(0)[0][:, :3]), 0.9), {"budget": budget(3)}, (0, 0.3))
    assert (result.success, result.status, result.x, result.fun) == (False, "infeasible", None, None)
    assert "budget" in result.message
    assert "the upper bound of 0.3" in result.message


@pytest.mark.parametrize("kind", ["superquantile", "bpoe", "rcdf"])
def test_a_limit_out_of_reach_is_named_with_the_best_value(kind):
    returns, _ = market(0)
    loss, least = -Affine(returns), least_bpoe_on_simplex(pieces(-returns, 0.01))
    limit, best = {
        "superquantile": (
            Superquantile(loss, 0.9) <= 0.001,
            superquantile_program(np.zeros(4), [(pieces(-returns), 0.1, 1, None)], (0, 1), 1).fun,
        ),
        "bpoe": (BPOE(loss, 0.01) <= 0.01, least),
        "rcdf": (ReducedCDF(loss, 0.01) >= 0.99, 1 - least),
    }[kind]
    result = bcdf.minimize(np.ones(4), [budget(4), limit], (0, 1))
    assert (result.status, result.x) == ("infeasible", None)
    assert result.constraints[1].value == pytest.approx(best, rel=1e-5)
    assert f"constraints[1]: {limit!r}" in result.message
    assert f"{result.constraints[1].value:.6g}" in result.message
    assert result.closest.sum() == pytest.approx(1)


def test_a_slack_limit_reports_the_risk_of_the_decision():
    returns, _ = market(0)
    loss = -Affine(returns)
    limits = [Superquantile(loss, 0.9) <= 5, BPOE(loss, 0.08) <= 0.9, budget(4)]
    result = bcdf.minimize(returns.mean(axis=0) * -1, limits, (0, 1))
    assert result.constraints[0].value == pytest.approx(bcdf.superquantile(-returns[:, 3], 0.9))
    assert result.constraints[1].value == pytest.approx(bcdf.bpoe(-returns[:, 3], 0.08))
    assert result.constraints[0].price == 0


@pytest.mark.parametrize("kind", ["cost", "mean", "superquantile", "limit"])
def test_unbounded(kind):
    gain = Affine(np.abs(market(0)[0]))
    objective, limits = {
        "cost": ([1, 0, 0, 0], []),
        "mean": (Expectation(gain), [budget(4)]),
        "superquantile": (Superquantile(gain, 0.9), []),
        "limit": (-np.ones(4), [BPOE(-gain, 1) <= 0.1]),
    }[kind]
    result = bcdf.minimize(objective, limits)
    assert (result.success, result.status, result.x) == (False, "unbounded", None)


def test_a_time_limit_is_a_status_of_its_own():
    objective, limits = risk_problem("rcdf limit", 1)
    result = bcdf.minimize(objective, [budget(4), *limits], (0, 1), time_limit=1e-9)
    assert (result.success, result.status, result.optimum) == (False, "limit", None)
    assert "time limit" in result.message


def test_overflow_is_a_numerical_failure():
    result = bcdf.minimize(Superquantile(Affine(np.full((9, 1), 1e308)), 0.5), bounds=(1, 2))
    assert (result.success, result.status) == (False, "failed")
