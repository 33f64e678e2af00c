"""A rounding error is no signal, and a limit that can just be met is met."""

from dataclasses import replace

import numpy as np
import pytest

import bcdf
from bcdf.errors import NumericalError
from bcdf.solver.steps import rescale
from tests.claims.discrete import bpoe_by_enumeration
from tests.library.programs import dual_buffered, least_bpoe_on_simplex


def with_cash(rate, seed=0, mean=0.005, scenarios=300, accounts=1):
    """The returns of four risky assets, and of some accounts that all pay the same rate."""
    risky = np.random.default_rng(seed).normal(mean, 0.02, (scenarios, 4))
    return np.column_stack([risky, np.full((scenarios, accounts), rate)])


def budget(returns):
    return bcdf.Linear(np.ones(returns.shape[1])) == 1


@pytest.mark.parametrize("noise", [0.0, 1e-18, 1e-16])
@pytest.mark.parametrize("scenarios", [300, 100_000])
@pytest.mark.parametrize("risk", ["deviation", "superquantile"])
def test_only_cash_has_no_risk(risk, scenarios, noise):
    """Returns that were worked out from prices carry such noise."""
    returns = with_cash(0.001, scenarios=scenarios)
    returns += noise * np.random.default_rng(1).normal(size=returns.shape)
    gain, shortfall = bcdf.Affine(returns), bcdf.Affine(0.001 - returns)
    limit = (bcdf.StandardDeviation(gain) if risk == "deviation" else bcdf.Superquantile(shortfall, 0.9)) <= 0
    result = bcdf.maximize(bcdf.Expectation(gain), [budget(returns), limit], (0, 1))
    assert (result.status, result.optimum) == ("solved", "global"), result.message
    assert result.fun == pytest.approx(0.001, rel=1e-6)


@pytest.mark.parametrize("rate", [0.001, 0.1, 1 / 3, 1e9 / 7])
def test_a_constant_column_has_a_deviation_of_exactly_zero(rate):
    gain = bcdf.Affine(with_cash(rate, scenarios=100_000))
    assert bcdf.minimize(bcdf.StandardDeviation(gain), bounds=[(0, 0)] * 4 + [(1, 1)]).fun == 0


def test_a_small_deviation_that_is_no_rounding_error_still_breaks_a_limit_of_zero():
    returns = with_cash(0.001)
    returns[:, -1] += 1e-7 * np.random.default_rng(1).normal(size=300)
    limit = bcdf.StandardDeviation(bcdf.Affine(returns)) <= 0
    result = bcdf.minimize(np.ones(5), [budget(returns), limit], (0, 1))
    assert (result.status, result.proved) == ("infeasible", True)


def test_a_feasible_decision_defeats_a_later_claim_that_there_is_none(monkeypatch):
    returns, attempt, attempts = with_cash(0.001), rescale._attempt, []

    def claim_infeasible_after_the_first(scaled, point):
        found, error = attempt(scaled, point)
        attempts.append(found)
        if len(attempts) > 1:
            found = replace(
                found, status="impossible", point=replace(point, w=np.full(5, 0.2)), verified=True
            )
        return found, error

    units = iter([True])
    monkeypatch.setattr(rescale, "_attempt", claim_infeasible_after_the_first)
    monkeypatch.setattr(rescale, "_better_scales", lambda scaled, *_: next(units, None) and scaled.scales)
    gain = bcdf.Affine(returns)
    result = bcdf.maximize(
        bcdf.Expectation(gain), [budget(returns), bcdf.StandardDeviation(gain) <= 0.001], (0, 1)
    )
    assert len(attempts) == 2
    assert result.status == "solved"
    assert (returns @ result.x).std() == pytest.approx(0.001)


@pytest.mark.slow
@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("accounts", [1, 2, 3])
@pytest.mark.parametrize("rate", [0.001, 0.007, 0.03])
@pytest.mark.parametrize("premium", [-0.01, 0.005])
def test_cash_does_not_beat_its_own_rate_by_the_rounding_of_its_weights(premium, rate, accounts, limited):
    """The bPOE of earning no more than cash is 1 for cash, and less only for assets that earn a premium."""
    returns = with_cash(rate, accounts, rate + premium, accounts=accounts)
    loss = -bcdf.Affine(returns)
    limits = [bcdf.Superquantile(loss, 0.9) <= 0.005 - rate] * limited
    result = bcdf.minimize(bcdf.BPOE(loss, -rate), [budget(returns), *limits], (0, 1))
    assert result.status == "solved", result.message
    assert result.fun == pytest.approx(least_bpoe_on_simplex([(rate - returns, np.zeros(300))]), rel=2e-6)


@pytest.mark.parametrize("room", [-0.003, 0.001, 0.002])
@pytest.mark.parametrize("principal", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(8))
def test_a_limit_on_earning_no_more_than_cash_is_not_met_by_missing_the_budget(seed, principal, room):
    """Cash is the cheapest, so the answer is cash with a trace of the others, whose mix sets the bPOE."""
    returns, rate = principal + with_cash(0.03, seed, 0.035, scenarios=40), principal + 0.03
    limit = (1 + room) * least_bpoe_on_simplex([(rate - returns, np.zeros(40))])
    risk = bcdf.BPOE(-bcdf.Affine(returns), -rate)
    result = bcdf.minimize([1.2, 1.4, 1.6, 1.8, 0.5], [budget(returns), risk <= limit], (0, 1))
    assert (result.status, result.proved) == ("solved" if room > 0 else "infeasible", True), result.message
    if room > 0:
        assert bpoe_by_enumeration((rate - returns) @ result.x, np.full(40, 1 / 40)) <= limit * (1 + 1e-6)


@pytest.mark.parametrize("scenarios", [50, 50_000])
def test_an_outcome_that_the_rules_hold_at_its_threshold_reaches_it(scenarios):
    returns = np.full((scenarios, 2), 3e5)
    limit = bcdf.BPOE(-bcdf.Affine(returns), -3e5) <= 0.95
    result = bcdf.minimize([1.8, 1.2], [budget(returns), limit], (0, 1))
    assert (result.status, result.proved) == ("infeasible", True)


@pytest.mark.parametrize(("seed", "scenarios"), [(0, 400), (1, 400), (2, 50), (3, 30_000)])
def test_the_first_point_of_a_frontier_is_the_same_under_a_limit_on_cvar_or_on_bpoe(seed, scenarios):
    returns = np.random.default_rng(seed).normal(0.005, 0.02, (scenarios, 6))
    gain, rules = bcdf.Affine(returns), [budget(returns)]
    cvar = bcdf.Superquantile(-gain, 0.95)
    least = bcdf.minimize(cvar, rules, (0, 1), tolerance=1e-9).fun
    by_cvar = bcdf.maximize(bcdf.Expectation(gain), [*rules, cvar <= least], (0, 1))
    by_bpoe = bcdf.maximize(bcdf.Expectation(gain), [*rules, bcdf.BPOE(-gain, least) <= 0.05], (0, 1))
    assert (by_cvar.optimum, by_bpoe.optimum) == ("global", "global"), by_bpoe.message
    assert by_bpoe.fun == pytest.approx(by_cvar.fun, rel=1e-5)
    assert bcdf.bpoe(-returns @ by_bpoe.x, least) <= 0.05 * (1 + 1e-8)

    beyond = bcdf.maximize(bcdf.Expectation(gain), [*rules, bcdf.BPOE(-gain, least) <= 0.0499], (0, 1))
    assert (beyond.status, beyond.proved) == ("infeasible", True)


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(80), range(140, 160)])
def test_a_multiplier_is_positive_only_where_its_threshold_binds(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        count = rng.integers(2, 6)
        shape = rng.choice([4, 10, 50, 2000]), count
        X = 1.0 * rng.integers(0, 10, shape) if seed % 2 else rng.normal(5, 3, shape)
        x = 1.0 * rng.integers(2, 8, count)
        found = bcdf.buffered_cdf(X, x, details=True)
        assert found.value == pytest.approx(dual_buffered(X, x), abs=1e-8)
        assert not ((found.a > 0) & ((found.a < 1e-7) | (found.tail_means < x - 1e-4))).any(), seed


def test_a_proof_in_units_that_hid_a_limit_does_not_outlive_a_failure_in_better_ones(monkeypatch):
    returns, attempt, first = with_cash(0.001), rescale._attempt, iter([True])

    def fail_after_the_first(scaled, point):
        return attempt(scaled, point) if next(first, False) else (None, NumericalError("It broke."))

    monkeypatch.setattr(rescale, "_attempt", fail_after_the_first)
    gain = bcdf.Affine(returns)
    limit = bcdf.StandardDeviation(gain) <= 1e-9
    result = bcdf.maximize(bcdf.Expectation(gain), [budget(returns), limit], (0, 1))
    assert (result.optimum, result.proved) == ("unproved", False)


def test_a_probability_that_falls_too_gently_for_the_master_to_see_is_followed():
    """At a = 1e11 only the last scenario is left in the tail, with 1 + 1e11 * 1e-13."""
    losses = [[-1.0, -1e-11], [-1e-11, -1.0], [1e-13, 1e-13]]
    assert 1 - bcdf.reduced_cdf(losses, [0, 0], [0.5, 0.45, 0.05]) == pytest.approx(0.05 * 1.01)


@pytest.mark.parametrize("seed", [25, 53, 187, 241, *range(301, 341, 2)])
def test_the_rounding_of_a_perfect_hedge_is_no_slope(seed):
    """The second column is -3 times the first, exactly but for rounding or in all but a few scenarios."""
    rng = np.random.default_rng(seed)
    count = rng.choice([6, 20, 200])
    X = rng.integers(-2, 3, (count, rng.integers(2, 4))) * rng.choice([0.1, 0.3, 0.07])
    X[:, 1] = -3 * X[:, 0] + rng.choice([0, 0.1]) * (rng.random(count) < 0.3)
    x = X[rng.integers(count)] if seed % 3 else np.zeros(X.shape[1])
    assert bcdf.buffered_cdf(X, x) == pytest.approx(dual_buffered(X, x, np.full(count, 1 / count)), abs=1e-6)
