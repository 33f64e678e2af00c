"""`integrality` and `Cardinality`: their forms, their errors, and problems of unusual shapes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import bcdf
from tests.library.programs import tail_mean

NAMES = list("abcdef")
LOSSES = np.random.default_rng(1).normal(-0.2, np.linspace(0.8, 1.5, 6), (120, 6))
LOSS = bcdf.Affine(pd.DataFrame(LOSSES, columns=NAMES))
BUDGET = bcdf.Linear(dict.fromkeys(NAMES, 1)) == 1
CVAR = bcdf.Superquantile(LOSS, 0.9)


def best_of_subsets(objective, size, rules=(), bounds=(0, 1), **options):
    """By a continuous solve on each subset."""
    values = []
    for held in itertools.combinations(NAMES, size):
        ends = [{name: end * (name in held) for name in NAMES} for end in bounds]
        values.append(bcdf.minimize(objective, [BUDGET, *rules], tuple(ends), **options).fun)
    return min(value for value in values if value is not None)


def test_a_count_is_kept_and_reported():
    result = bcdf.minimize(CVAR, {"budget": BUDGET, "names": bcdf.Cardinality() <= 2}, (0, None))
    assert (result.optimum, result.proved, np.count_nonzero(result.x)) == ("global", True, 2)
    assert result.fun == pytest.approx(best_of_subsets(CVAR, 2))
    assert result.fun == pytest.approx(tail_mean(LOSSES @ result.x, 0.9))
    assert result.relaxed_fun == pytest.approx(bcdf.minimize(CVAR, [BUDGET], (0, 1)).fun)
    assert result.relaxed_fun < result.bound <= result.fun
    names = result.constraints["names"]
    assert (names.value, names.upper, names.price) == (2, 2, None)
    # CVaR is homogeneous, so with the names fixed the budget's price is the objective.
    assert result.constraints["budget"].price == pytest.approx(result.fun, rel=1e-4)
    assert "with the discrete choices fixed" in result.message
    assert (result.log[-1].objective, result.log[-1].bound) == pytest.approx((result.fun, result.bound))


def test_a_maximum_has_its_bound_above_it():
    result = bcdf.maximize(1 - CVAR, [BUDGET, bcdf.Cardinality() <= 2], (0, 1))
    assert result.fun == pytest.approx(1 - best_of_subsets(CVAR, 2))
    assert result.fun <= result.bound < result.relaxed_fun


def test_a_count_that_cannot_bind_is_no_discrete_rule():
    result = bcdf.minimize(CVAR, [BUDGET, bcdf.Cardinality(["a", "b"]) <= 2], integrality=0)
    assert (result.optimum, result.relaxed_fun) == ("global", None)


def test_a_count_of_0_leaves_its_variables_out():
    result = bcdf.minimize(CVAR, [BUDGET, np.int64(0) >= bcdf.Cardinality(["a", "c"])], (0, 1))
    without = bcdf.minimize(CVAR, [BUDGET], (0, {name: float(name not in "ac") for name in NAMES}))
    assert (result.x[0], result.x[2], result.fun) == (0, 0, pytest.approx(without.fun))


def user_variance(w):
    covariance = np.cov(LOSSES.T)
    return w @ covariance @ w, 2 * covariance @ w


@pytest.mark.parametrize(
    "objective",
    [
        bcdf.StandardDeviation(LOSS),
        bcdf.Convex(user_variance, variables=NAMES),
        bcdf.BPOE(LOSS, 1.0),
        CVAR + 0.3 * bcdf.AbsoluteSum(NAMES, around=1 / 6),
        bcdf.Superquantile(LOSS, 1.0),
    ],
    ids=["deviation", "function", "bpoe", "trading costs", "maximum"],
)
def test_a_count_under_each_kind_of_objective(objective):
    result = bcdf.minimize(objective, [BUDGET, bcdf.Cardinality() <= 3], (0, 1))
    assert result.success
    assert np.count_nonzero(result.x) <= 3
    assert result.fun == pytest.approx(best_of_subsets(objective, 3), rel=1e-5)


@pytest.mark.slow
def test_a_count_under_a_joint_risk_is_heuristic():
    risk = 1 - bcdf.ReducedCDF(
        bcdf.stack([LOSS, bcdf.Affine(pd.DataFrame(LOSSES[::-1], columns=NAMES))]), 0.2
    )
    result = bcdf.minimize(risk, [BUDGET, bcdf.Cardinality() <= 2], (0, 1))
    assert (result.status, result.optimum, result.proved) == ("solved", "heuristic", False)
    assert result.fun == pytest.approx(best_of_subsets(risk, 2, starts=1), rel=1e-4)
    assert result.bound == pytest.approx(result.relaxed_fun)
    assert result.gap == pytest.approx(1 - result.bound / result.fun)
    assert "local optimum without the discrete rules" in result.message


def test_a_limit_on_gross_exposure_implies_the_bounds_that_a_count_needs():
    gross = bcdf.AbsoluteSum(NAMES) <= 1.4
    objective = CVAR + bcdf.Linear({"a": -2, "f": 3})
    result = bcdf.minimize(objective, [BUDGET, gross, bcdf.Cardinality() <= 2])
    assert result.x.min() < 0
    assert result.fun == pytest.approx(best_of_subsets(objective, 2, [gross], (-2, 2)))


@pytest.mark.parametrize("width", [1e3, 1e6, 1e9, 1e30])
def test_bounds_that_are_far_too_wide_give_no_false_claim(width):
    result = bcdf.minimize(CVAR, [BUDGET, bcdf.Cardinality() <= 2], (-width, width))
    best = best_of_subsets(CVAR, 2, bounds=(-5, 5))
    assert np.count_nonzero(result.x) == 2
    assert result.fun == pytest.approx(best)
    assert result.bound <= best + 1e-6


PRICES = np.array([3.1, 7.7, 12.3, 5.9, 21.0, 9.4])


@pytest.mark.parametrize("wealth", [1e2, 3e3, 3e4, 1e6])
def test_shares_against_one_milp(wealth):
    risk = bcdf.Superquantile(bcdf.Affine(LOSSES * PRICES), 0.9)
    result = bcdf.minimize(risk, [bcdf.Linear(PRICES) >= wealth], (0, None), integrality=1)
    count = len(LOSSES)
    rows = [
        LinearConstraint(np.c_[LOSSES * PRICES, -np.ones(count), -np.eye(count)], ub=0),
        LinearConstraint(np.pad(PRICES, (0, count + 1)), wealth),
    ]
    cost, lower = (
        np.r_[np.zeros(6), 1, np.full(count, 10 / count)],
        np.r_[np.zeros(6), -np.inf, np.zeros(count)],
    )
    whole = np.arange(len(cost)) < 6
    best = milp(
        cost, constraints=rows, bounds=Bounds(lower), integrality=whole, options={"mip_rel_gap": 1e-7}
    )
    assert (result.x == result.x.round()).all()
    assert PRICES @ result.x >= wealth * (1 - 1e-8)
    assert result.bound <= best.fun * (1 + 1e-8)
    assert result.fun <= best.fun * (1 + (2e-6 if result.optimum == "global" else 1e-3))


def best_shares(form, prices, wealth, code):
    loss, spent = bcdf.Affine(LOSSES * prices), bcdf.Linear(prices)
    risk, few, most = bcdf.Superquantile(loss, 0.9), bcdf.Cardinality() <= 3, wealth / prices
    objective, rules, least = {
        "at least": (risk, [spent >= wealth], 0),
        "exactly": (risk, [spent == wealth], 0),
        "few": (risk, [spent >= wealth, few], 0),
        "positions": (risk, [spent >= wealth], 0.15 * most),
        "limit": (bcdf.Expectation(loss), [spent <= wealth, risk <= 0.4 * wealth], 0),
        "few under a limit": (bcdf.Expectation(loss), [spent <= wealth, risk <= 0.4 * wealth, few], 0),
    }[form]
    return bcdf.minimize(objective, rules, (least, most), integrality=code + 2 * (form == "positions"))


@pytest.mark.parametrize("wealth", [1e7, 1e9, 1e10])
@pytest.mark.parametrize("form", ["at least", "exactly", "few", "positions", "limit", "few under a limit"])
def test_millions_of_shares_are_as_good_as_fractions(form, wealth):
    prices = PRICES.round() if form == "exactly" else PRICES
    result, fractions = best_shares(form, prices, wealth, 1), best_shares(form, np.ones(6), 1.0, 0)
    assert (result.x == result.x.round()).all()
    assert np.count_nonzero(result.x) == np.count_nonzero(fractions.x)
    assert result.fun / wealth == pytest.approx(fractions.fun, rel=2e-5)
    assert result.bound / wealth == pytest.approx(fractions.fun, rel=2e-6)
    assert "limit" not in form or tail_mean(LOSSES * prices @ result.x, 0.9) <= 0.4 * wealth * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_with_no_risk_it_agrees_with_scipy_on_every_code(seed):
    random = np.random.default_rng(seed)
    cost, codes = random.normal(size=7), random.integers(0, 4, 7)
    lower = np.where(codes >= 2, random.uniform(1.2, 2.5, 7), random.uniform(-2, 0, 7))
    bounds, rows = Bounds(lower, lower + 3), LinearConstraint(random.normal(size=(3, 7)), -2, 2)
    # With presolve, SciPy misses the optimum where a semi-integer variable has fractional bounds.
    options = {"mip_rel_gap": 0, "presolve": False}
    best = milp(cost, constraints=rows, bounds=bounds, integrality=codes, options=options)
    result = bcdf.minimize(cost, [rows], bounds, integrality=codes)
    assert (result.optimum, result.fun) == ("global", pytest.approx(best.fun, abs=1e-5))


def test_a_short_position_that_is_0_or_within_its_bounds():
    result = bcdf.maximize([1.0, 1.0], [bcdf.Linear([2, 1]) <= -0.5], [(-3, -1), (-3, -2)], integrality=2)
    assert result.x.tolist() == [-1, 0]


def test_codes_by_label():
    rules = [bcdf.Linear({"a": 1, "b": 1}) <= 3.5, bcdf.Linear({"a": 1}) <= 2.7]
    for codes in ({"a": 1}, pd.Series({"b": 0, "a": 1}), [True, False]):
        result = bcdf.maximize({"a": 2, "b": 1}, rules, (0, None), integrality=codes)
        assert result.decision == {"a": 2, "b": pytest.approx(1.5)}


def test_a_demand_that_equals_the_stock_counts_as_reaching_it():
    """At a stock of 9 the CVaR is 0, so the master problem takes it, but the bPOE is 0.2."""
    shortfall = bcdf.Affine(-np.ones((10, 1)), [1, 2, 3, 4, 5, 6, 7, 8, 9, 9])
    result = bcdf.minimize([1.0], [bcdf.BPOE(shortfall, 0) <= 0.1], (0, None), integrality=1)
    assert (result.x.tolist(), result.optimum) == ([10], "global")


def test_a_limit_that_only_a_fractional_decision_meets():
    limit = (bcdf.minimize(CVAR, [BUDGET], (0, 1)).fun + best_of_subsets(CVAR, 2)) / 2
    result = bcdf.maximize(-bcdf.Expectation(LOSS), [BUDGET, limit >= CVAR, bcdf.Cardinality() <= 2], (0, 1))
    assert (result.status, result.proved, result.x) == ("infeasible", True, None)
    assert "though a relaxed one does" in result.message
    assert np.count_nonzero(result.closest) == 2
    assert result.constraints[1].value == pytest.approx(best_of_subsets(CVAR, 2), rel=1e-3)


def test_a_limit_that_is_barely_met_is_reached_by_exchanges():
    limit = best_of_subsets(CVAR, 2) * (1 + 1e-5)
    result = bcdf.maximize(-bcdf.Expectation(LOSS), [BUDGET, limit >= CVAR, bcdf.Cardinality() <= 2], (0, 1))
    assert result.optimum == "global"


def test_rules_that_conflict_are_named():
    rules = {"budget": BUDGET, "idle": bcdf.Linear({"a": 1}) <= 0.9, "few": bcdf.Cardinality() <= 3}
    result = bcdf.minimize(CVAR, rules, (0, 0.3))
    assert (result.status, result.proved) == ("infeasible", True)
    assert result.message.endswith("within the bounds: few: a count of at most 3; budget.")
    odd = bcdf.minimize([1, 1], {"odd": bcdf.Linear([2, 2]) == 3}, (0, 5), integrality=1)
    assert odd.message.endswith("the variables that must be whole numbers; odd.")
    assert bcdf.minimize([1], bounds=(0.2, 0.8), integrality=1).status == "infeasible"


def test_unbounded_problems():
    assert bcdf.maximize([1, 1], bounds=[(0, 3), (0, None)], integrality=[1, 0]).proved
    for codes in ([1, 0], [1, 1]):
        assert bcdf.maximize([1, 1], bounds=[(0, 3), (0, None)], integrality=codes).status == "unbounded"
    no_whole = bcdf.maximize([1, 1], bounds=[(0.2, 0.8), (0, None)], integrality=[1, 0])
    assert no_whole.status == "infeasible"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: bcdf.minimize(CVAR, [BUDGET, bcdf.Cardinality(["b"]) <= 0]), "'b' has no upper bound"),
        (lambda: bcdf.minimize([1, 1], bounds=(1, None), integrality=[0, 2]), r"w\[1\] has no upper bound"),
        (lambda: bcdf.minimize(CVAR, [bcdf.Cardinality(["z"]) <= 1]), "no variable is named 'z'"),
        (lambda: bcdf.minimize(CVAR, [bcdf.Cardinality()]), "must be a limit"),
        (lambda: bcdf.minimize(bcdf.Cardinality()), "objective"),
        (lambda: bcdf.minimize(CVAR, integrality={"z": 1}), "integrality: no variable is named 'z'"),
        (lambda: bcdf.minimize(CVAR, integrality=[1, 1]), "6 in all"),
        (lambda: bcdf.minimize(CVAR, integrality=4), "integrality has 4"),
        (lambda: bcdf.minimize(CVAR, integrality="all"), "integrality"),
        (lambda: bcdf.Cardinality() <= 2.5, "whole number"),
        (lambda: bcdf.Cardinality() <= -1, "whole number"),
        (lambda: bcdf.Cardinality() >= 2, "only be limited from above"),
        (lambda: bcdf.Cardinality() == 2, "only be limited from above"),
        (lambda: bcdf.Cardinality(5), r"Cardinality\(\) <= 5"),
        (lambda: bcdf.Cardinality("abc"), "Cardinality"),
        (lambda: bcdf.Cardinality([]), "empty"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(bcdf.InputError, match=words):
        call()
