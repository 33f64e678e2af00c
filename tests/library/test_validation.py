"""`bcdf.validate`, its intervals, and the warnings on a problem that may not be what was meant."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint

import bcdf
from tests.library.programs import dual_buffered, dual_reduced, tail_mean

BUDGET = bcdf.Linear(np.ones(3)) == 1
PAST, LATER = np.random.default_rng(0).normal(0, [1, 2, 3], (2, 3000, 3))


@pytest.fixture(scope="module")
def one():
    """A result whose decision is the number 1."""
    return bcdf.minimize([1.0], bounds=(1, 2))


def coverage(result, law, rows, seeds, weighted=False):
    """Of the 95% CVaR, the bPOE at that threshold, the mean and the standard deviation."""
    cvar = law.expect(lambda x: x, lb=law.ppf(0.95)) / 0.05
    truths, hits = [cvar, 0.05, law.mean(), law.std()], []
    for seed in seeds:
        random = np.random.default_rng(seed)
        p = random.uniform(0.2, 1, rows) if weighted else np.ones(rows)
        loss = bcdf.Affine(
            law.rvs((rows, 1), random_state=random), probabilities=p / p.sum() if weighted else None
        )
        risks = bcdf.Superquantile(loss, 0.95), bcdf.BPOE(loss, cvar), bcdf.Expectation(loss)
        found = bcdf.validate(result, None, [risk <= 1 for risk in (*risks, bcdf.StandardDeviation(loss))])
        hits.append(
            [
                row["low"] <= true <= row["high"]
                for row, true in zip(found.limits.values(), truths, strict=True)
            ]
        )
    return np.mean(hits, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "rows", "weighted"),
    [
        (stats.norm(), 1000, False),
        (stats.t(5), 250, False),
        (stats.expon(), 500, True),
        (stats.lognorm(1), 250, False),
    ],
)
def test_intervals_cover_the_truth_and_are_not_idle(one, law, rows, weighted):
    found = coverage(one, law, rows, range(5000, 5200), weighted)
    assert found.min() >= 0.92
    assert found.min() < 0.995


def test_each_estimate_is_that_of_the_other_data():
    def risks(data):
        loss = bcdf.Affine(data)
        pair = bcdf.stack([loss, bcdf.Affine(data[::-1])])
        return {
            "sum": 2 * bcdf.Superquantile(loss, 0.9) + bcdf.Linear([1, 0, 0]) + 1 <= 50,
            "low": bcdf.Subquantile(-loss, 0.1) >= -50,
            "concave": bcdf.Expectation(bcdf.minimum(loss, 0.2)) >= -50,
            "rcdf": bcdf.ReducedCDF(pair, 2.5) >= 0.1,
            "bcdf": bcdf.BufferedCDF(pair, -1) <= 0.9,
            "budget": BUDGET,
        }

    result = bcdf.minimize(bcdf.StandardDeviation(bcdf.Affine(PAST)), risks(PAST), (0, 1), starts=1)
    found = bcdf.validate(result, bcdf.StandardDeviation(bcdf.Affine(LATER)), risks(LATER))
    loss = LATER @ result.x
    pair, cvar = np.c_[loss, loss[::-1]], tail_mean(loss, 0.9)
    expected = [
        2 * cvar + result.x[0] + 1,
        -cvar,
        np.minimum(loss, 0.2).mean(),
        dual_reduced(pair, np.full(2, 2.5)),
        dual_buffered(pair, -1),
    ]
    assert [row["estimate"] for row in found.limits.values()] == pytest.approx(expected, rel=1e-5)
    for name, row in found.limits.items():
        assert row["low"] < row["estimate"] < row["high"]
        assert row["in_sample"] == result.constraints[name].value
    assert (found.objective["estimate"], found.objective["in_sample"]) == pytest.approx(
        (loss.std(), result.fun)
    )
    assert (found.verdict, found.holds) == ("holds", True)
    assert "takes the rows as independent" in repr(found)


@pytest.mark.parametrize(("limit", "verdict"), [(2.4, "holds"), (2.06, "undecided"), (1.7, "broken")])
def test_verdicts(one, limit, verdict):
    loss = bcdf.Affine(LATER[:, :1])
    assert bcdf.validate(one, None, [bcdf.Superquantile(loss, 0.95) <= limit]).verdict == verdict
    assert bcdf.validate(one, None, [bcdf.Subquantile(-loss, 0.05) >= -limit]).verdict == verdict


def test_a_sample_that_shows_no_tail_proves_no_limit(one):
    loss = bcdf.Affine(LATER[:30, :1])
    top = LATER[:30, 0].max()
    for limit in (
        bcdf.BPOE(loss, 9) <= 0.05,
        bcdf.Superquantile(loss, 0.99) <= top + 0.1,
        bcdf.Superquantile(loss, 1) <= 99,
    ):
        found = bcdf.validate(one, None, [limit])
        assert found.verdict == "undecided"
        assert "too few for a sharp test" in found.result["warnings"][0]


def test_the_rows_of_a_drawdown_are_not_independent(one):
    risk = bcdf.Superquantile(bcdf.drawdown(bcdf.Affine(LATER[:, :1])), 0.9)
    assert "its interval is far too narrow" in repr(bcdf.validate(one, risk))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "needs an objective or a limit"),
        ({"objective": bcdf.Expectation(bcdf.Affine(LATER))}, "3 variables"),
        ({"objective": [1.0], "level": 95}, "level must be"),
    ],
)
def test_bad_input(one, arguments, words):
    with pytest.raises(bcdf.InputError, match=words):
        bcdf.validate(one, **arguments)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("rows", "is_thin"), [(200, True), (5000, False)])
def test_a_tail_with_few_scenarios_for_its_variables(rows, is_thin, weighted):
    p = np.linspace(1, 2, rows) / (1.5 * rows) if weighted else None
    loss = bcdf.Affine(np.random.default_rng(0).normal(size=(rows, 20)), probabilities=p)
    budget, idle = bcdf.Linear(np.ones(20)) == 1, bcdf.Superquantile(loss, 0.999) <= 99
    result = bcdf.minimize(bcdf.Superquantile(loss, 0.95), [budget, idle], (0, 1))
    assert [text.startswith("objective: its tail has about") for text in result.warnings] == [True] * is_thin


def test_the_size_of_a_tail_in_place_of_a_level():
    loss = bcdf.Affine(PAST)
    with pytest.warns(UserWarning, match="highest 95%. For the highest 5%, write the level 0.95"):
        bcdf.minimize(bcdf.Superquantile(loss, 0.05), [BUDGET], (0, 1))
    with pytest.warns(UserWarning, match="lowest 99%. For the lowest 1%, write the level 0.01"):
        bcdf.minimize(0, [BUDGET, bcdf.Subquantile(loss, 0.99) >= -9], (0, 1))


def test_a_rule_of_scipy_on_labelled_variables_warns_the_script():
    gain = bcdf.Affine(pd.DataFrame({"oil": [0.02, 0.04], "gold": [0.01, 0.03]}))
    with pytest.warns(UserWarning, match="keeps no labels") as seen:
        bcdf.maximize(
            bcdf.Expectation(gain), [LinearConstraint(pd.Series({"gold": 0, "oil": 1}), ub=0.1)], (0, 1)
        )
    assert seen[0].filename == __file__


@pytest.mark.parametrize("terms", [1, 3, 20])
def test_a_maximum_that_always_reaches_its_threshold(terms):
    short = sum(bcdf.maximum(bcdf.Affine(-np.ones((50, 1)), PAST[k : k + 50, 0]), 0) for k in range(terms))
    with pytest.warns(UserWarning, match="is 1 at every decision. The cause is a max"):
        assert bcdf.minimize([1], [bcdf.BPOE(short, 0) <= 0.05], (0, 9)).status == "infeasible"
    with warnings.catch_warnings(action="error"):
        assert bcdf.minimize([1], [bcdf.BPOE(short, 0.01) <= 0.05], (0, 9)).success
