import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import bcdf
from bcdf import BPOE, Affine, BufferedCDF, Expectation, ReducedCDF, Superquantile
from bcdf.library.statement import state_problem

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=["a", "b", "c"])
F = Affine(FRAME)
CONVEX, CONCAVE, PAIR = bcdf.maximum(F, 0), bcdf.minimum(F, 0), bcdf.stack({"up": F, "down": -F})
INF = np.inf


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        (None, [-INF] * 3, [INF] * 3),
        ((0, None), [0] * 3, [INF] * 3),
        ((0, [1, 2, 3]), [0] * 3, [1, 2, 3]),
        ((0, pd.Series({"c": 3, "a": 1, "b": 2})), [0] * 3, [1, 2, 3]),
        ([(0, 1), (None, 2), (-1, None)], [0, -INF, -1], [1, 2, INF]),
        (np.array([[0, 1], [0, 2], [0, 3]]), [0] * 3, [1, 2, 3]),
        ({"c": (0, 3), "a": (0, 1), "b": (0, 2)}, [0] * 3, [1, 2, 3]),
        (pd.DataFrame({"upper": [3, 1, 2], "lower": 0}, index=["c", "a", "b"]), [0] * 3, [1, 2, 3]),
        (Bounds(0, [1, 2, 3]), [0] * 3, [1, 2, 3]),
    ],
)
def test_ways_to_write_bounds(bounds, lower, upper):
    rules = state_problem(Expectation(F), bounds=bounds).rules
    assert (rules.lower.tolist(), rules.upper.tolist()) == (lower, upper)


def test_two_pairs_are_the_bounds_of_two_variables():
    for bounds in ([(0, 1), (2, 3)], ((0, 1), (2, 3))):
        assert state_problem([1, 1], bounds=bounds).rules.upper.tolist() == [1, 3]
    with pytest.raises(bcdf.InputError, match="could be"):
        state_problem([1, 1], bounds=(np.zeros(2), np.ones(2)))


def test_costs_outcomes_and_thresholds_are_matched_by_label():
    cost, budget = (
        pd.Series({"a": 0.1, "b": 0.2, "c": 0.3}),
        LinearConstraint(sparse.csr_array([[1, 1, 1]]), 1, 1),
    )
    plain = bcdf.minimize(
        Superquantile(F, 0.9) + cost.to_numpy(), [budget, Superquantile(-F, 0.5) <= 0.5], (0, 1)
    )
    limit = Superquantile(-Affine(FRAME[["b", "c", "a"]]), 0.5) <= 0.5
    objective = cost[::-1] + Superquantile(F, 0.9)
    shuffled = bcdf.minimize(objective, [budget, limit], (0, 1), variables=["c", "a", "b"], x0=cost)
    assert shuffled.variables == ("c", "a", "b")
    assert shuffled.decision == pytest.approx(plain.decision, abs=1e-5)
    assert state_problem(BufferedCDF(PAIR, {"down": 2, "up": 1})).outcomes[0].threshold.tolist() == [1, 2]


def test_a_limit_can_be_written_from_either_side():
    limits = [2 * Superquantile(F, 0.9) + 1 <= 3, -Superquantile(F, 0.9) >= -1, Expectation(F) >= -1]
    assert [term.limit for term in state_problem(np.ones(3), limits).terms] == [1, 1, 1]


def test_a_deterministic_outcome_adds_to_a_risk_function_from_either_side():
    square = bcdf.Convex(lambda w: (w @ w, 2 * w), variables=3)
    for objective in (square - Expectation(F), -Expectation(F) + square):
        result = bcdf.maximize(1 - objective, bounds=(-1, 1))
        assert result.fun == result.log[-1].objective == pytest.approx(1 + (FRAME.mean() ** 2).sum() / 4)


def test_a_limit_between_two_means():
    other = Affine(FRAME.to_numpy() ** 2)
    result = bcdf.maximize([1, 0, 0], [Expectation(other) <= Expectation(F) + 2], (0, None))
    assert result.fun == pytest.approx(2 / (FRAME.a**2 - FRAME.a).mean(), rel=2e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: BufferedCDF(bcdf.stack([F, CONVEX]), 0),
            "takes a concave or affine outcome, but component 1 is convex",
        ),
        (lambda: ReducedCDF(CONCAVE, 0), "ReducedCDF takes a convex or affine outcome"),
        (lambda: BPOE(-CONVEX, 0), "BPOE takes a convex"),
        (lambda: Superquantile(bcdf.Concave(print, variables=1), 0.9), "Superquantile takes a convex"),
        (lambda: bcdf.Subquantile(CONVEX, 0.1), "Subquantile takes a concave"),
        (lambda: Superquantile(PAIR, 0.9), "one component, but this one has 2"),
        (lambda: Superquantile(FRAME, 0.9), "takes an outcome"),
        (lambda: Superquantile(F, 95), "alpha must lie between 0 and 1"),
        (lambda: BufferedCDF(PAIR, [0, 0, 0]), "x needs one number for each component"),
        (lambda: BPOE(F, np.nan), "threshold has nan"),
        (lambda: BPOE(F, 0) < 0.1, "written with <= or >="),
        (lambda: 0 <= BPOE(F, 0) <= 0.1, "two limits"),
        (lambda: bcdf.maximize(BufferedCDF(PAIR, 0)), "BufferedCDF cannot be maximised.*only be minimised"),
        (lambda: bcdf.minimize(ReducedCDF(PAIR, 0)), "ReducedCDF cannot be minimised.*only be maximised"),
        (lambda: bcdf.minimize(-Superquantile(F, 0.9)), "cannot be minimised"),
        (lambda: bcdf.minimize(Expectation(CONCAVE)), "the mean of a concave outcome cannot be minimised"),
        (lambda: bcdf.minimize(BPOE(F, 0) + np.ones(3)), "cannot be added up"),
        (lambda: bcdf.minimize(F), "objective is random"),
        (lambda: bcdf.minimize(np.sum), "bcdf.Convex"),
        (lambda: bcdf.minimize(0), "no variables"),
        (lambda: bcdf.minimize(0, [ReducedCDF(PAIR, 0) <= 0.9]), r"constraints\[0\].*limited from above"),
        (lambda: bcdf.minimize(0, [BPOE(F, 0) >= 0.1]), "cannot be limited from below"),
        (lambda: bcdf.minimize(0, [ReducedCDF(PAIR, 0) >= 90]), "between 0 and 1. For 90%, write 0.9"),
        (lambda: bcdf.minimize(0, [BPOE(F, 0) + BPOE(F, 1) <= 0.1]), "a limit takes one risk function"),
        (lambda: bcdf.minimize(Expectation(F), [BPOE(F, 0)]), r"constraints\[0\] must be"),
        (lambda: bcdf.minimize(Expectation(F), NonlinearConstraint(sum, 0, 1)), "not NonlinearConstraint"),
        (lambda: bcdf.minimize(Expectation(F), {"type": "eq", "fun": sum}), "LinearConstraint"),
        (
            lambda: bcdf.minimize(Expectation(F), LinearConstraint([1, 1], 1, 1)),
            "has 2 columns, but there are 3",
        ),
        (lambda: bcdf.minimize(Expectation(F), LinearConstraint([1, 1, np.nan], 1, 1)), r"\[0\]: A has nan"),
        (lambda: bcdf.minimize(Expectation(F), {"objective": LinearConstraint([1, 1, 1])}), "is taken"),
        (
            lambda: bcdf.minimize([1, 2], [BPOE(F, 0) <= 0.1]),
            "cost needs one number for each variable, 3 in all",
        ),
        (lambda: bcdf.minimize({"a": 1, "b": 2}, [BPOE(F, 0) <= 0.1]), "no value for the variable 'c'"),
        (
            lambda: bcdf.minimize(Expectation(F), [BPOE(Affine(FRAME.add_prefix("x")), 0) <= 0.1]),
            "no variable is named",
        ),
        (lambda: bcdf.minimize(Expectation(F), bounds=[(0, 1)] * 4), "3 variables, but 4 bounds"),
        (lambda: bcdf.minimize(Expectation(F), bounds=[(0, 1), (2, 3)]), "3 variables, but 2 bounds"),
        (lambda: bcdf.minimize(Expectation(F), bounds=(0, np.nan)), r"bounds \(upper\) has nan"),
        (lambda: bcdf.minimize(Expectation(F), bounds=1), "bounds must be"),
        (lambda: bcdf.minimize(Expectation(F), x0=[1]), "x0 needs one number for each variable"),
        (lambda: bcdf.minimize(Expectation(F), tolerance=0), "tolerance must lie between"),
        (lambda: bcdf.minimize(Expectation(F), checkpoint=__file__), "checkpoint must be a folder"),
        (lambda: bcdf.minimize(Expectation(F), starts=0), "starts must be"),
        (lambda: bcdf.minimize(Expectation(F), time_limit=-1), "time_limit must be"),
        (lambda: bcdf.minimize(Expectation(F), client="tcp://127.0.0.1:1"), "client"),
        (lambda: bcdf.minimize(Expectation(Affine(FRAME, None, np.ones(50)))), "probabilities must sum to 1"),
    ],
)
def test_bad_problems_are_refused_by_name(call, message):
    with pytest.raises(bcdf.InputError, match=message):
        call()


def test_a_misspelt_option_is_refused():
    with pytest.raises(TypeError, match="Did you mean 'tolerance'"):
        bcdf.minimize([1], tolerence=1e-3)
