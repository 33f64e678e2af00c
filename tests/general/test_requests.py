"""Ordinary portfolio requests on 13 assets, one more than a sum of absolute values can have as pieces."""

import csv

import numpy as np
import pytest
from scipy.optimize import minimize

from tests.general.conftest import write_table
from tests.library.programs import line, market, mix, on_budget, tail_mean

COUNT = 13
R = market(200, COUNT)
NAMES = [f"s{j}" for j in range(COUNT)]
EYE, MEAN = np.eye(COUNT), R.mean(axis=0)
SHORT = ("minimize=cvar(loss, 0.95)", "variables.w.lower=-1")


@pytest.fixture(autouse=True)
def _returns(tmp_path):
    write_table(tmp_path / "returns.csv", NAMES, R.tolist())


def sums(program, *functions):
    return mix(*((1, program.above(*pair)) for pair in functions))


# Each rule with its left side as a part of a linear program, and as a function of the weights.
RULES = {
    "sum(abs(w)) <= 1.3": (lambda p: p.absolute_sum(EYE), lambda w: np.abs(w).sum()),
    "sum(abs(w - 0.075)) <= 0.2": (lambda p: p.absolute_sum(EYE, 0.075), lambda w: np.abs(w - 0.075).sum()),
    "sum(min(w, 0)) >= -0.1": (
        lambda p: mix((-1, sums(p, *(({}, line(-row)) for row in EYE)))),
        lambda w: np.minimum(w, 0).sum(),
    ),
    "sum(2 * max(w - 0.05, 0) + max(0.05 - w, 0)) <= 1": (
        lambda p: sums(p, *((line(2 * row, -0.1), line(-row, 0.05)) for row in EYE)),
        lambda w: np.maximum(2 * w - 0.1, 0.05 - w).sum(),
    ),
    "sum(abs(w - sum(w) / 13)) <= 0.3": (
        lambda p: p.absolute_sum(EYE - 1 / COUNT),
        lambda w: np.abs(w - w.mean()).sum(),
    ),
    "mean(gain) == 0.001": (lambda p: line(MEAN), lambda w: MEAN @ w),
    "-0.002 <= mean(gain) <= -0.001": (lambda p: line(MEAN), lambda w: MEAN @ w),
    "0.5 * cvar(-gain, 0.95) + 0.5 * mean(-gain) <= 0.004": (
        lambda p: mix((0.5, p.superquantile(-R, 0.95)), (-0.5, line(MEAN))),
        lambda w: 0.5 * tail_mean(-R @ w, 0.95) - 0.5 * MEAN @ w,
    ),
    "cvar(loss, 0.5) + cvar(gain, 0.9) <= 0.0147": (
        lambda p: mix((1, p.superquantile(-R, 0.5)), (1, p.superquantile(R, 0.9))),
        lambda w: tail_mean(-R @ w, 0.5) + tail_mean(R @ w, 0.9),
    ),
    "mean(gain - 0.001 * sum(abs(w))) >= 0": (
        lambda p: mix((1, line(MEAN)), (-0.001, p.absolute_sum(EYE))),
        lambda w: MEAN @ w - 0.001 * np.abs(w).sum(),
    ),
}


@pytest.mark.slow
@pytest.mark.usefixtures("no_charts")
@pytest.mark.parametrize("rule", RULES)
def test_a_rule_against_the_linear_program(solved, rule):
    result, (in_program, at_weights) = solved(*SHORT, f"constraints.rule={rule}"), RULES[rule]
    limit, program = result["limits"]["rule"], on_budget(COUNT)
    lower, upper = limit["lower"], limit["upper"]
    program.limit(
        in_program(program), -np.inf if lower is None else lower, np.inf if upper is None else upper
    )
    assert result["objective"] == pytest.approx(program.least(program.superquantile(-R, 0.95)), rel=2e-6)
    assert (list(result["weights"]), list(result["limits"])) == (NAMES, ["budget", "rule"])
    assert limit["value"] == pytest.approx(at_weights(np.array([*result["weights"].values()])), abs=1e-10)
    assert all(name.startswith("the lower bound of -1") for name in result["bound_prices"])


@pytest.mark.slow
@pytest.mark.usefixtures("no_charts")
@pytest.mark.parametrize(
    ("formula", "shift", "cap"),
    [("std(gain)", 0, 0.01), ("std(gain)", 0, 0.0059), ("std(gain - r.s0)", 1, 0.004)],
)
def test_volatility_and_tracking_error_against_a_smooth_program(solved, formula, shift, cap):
    """The variables are the weights, z, and each scenario's excess. Losses are in percent."""
    result = solved(*SHORT, f"constraints.rule={formula} <= {cap}")
    covariance, rows = np.cov(R.T, ddof=0) / cap**2, len(R)
    cost = np.concatenate([np.zeros(COUNT), [1], np.full(rows, 1 / (0.05 * rows))])
    excess, budget = np.hstack([100 * R, np.ones((rows, 1)), np.eye(rows)]), 1.0 * (cost == 0)

    def active(x):
        return x[:COUNT] - shift * EYE[0]

    rules = [
        {"type": "eq", "fun": lambda x: budget @ x - 1, "jac": lambda x: budget},
        {"type": "ineq", "fun": lambda x: excess @ x, "jac": lambda x: excess},
        {
            "type": "ineq",
            "fun": lambda x: 1 - active(x) @ covariance @ active(x),
            "jac": lambda x: np.append(-2 * covariance @ active(x), np.zeros(rows + 1)),
        },
    ]
    bounds = [(-1, None)] * COUNT + [(None, None)] + [(0, None)] * rows
    start = np.concatenate([np.full(COUNT, 1 / COUNT), [1], np.zeros(rows)])
    right = minimize(lambda x: (cost @ x, cost), start, jac=True, bounds=bounds, constraints=rules, tol=1e-11)
    assert right.success
    assert result["objective"] == pytest.approx(right.fun / 100, rel=2e-6)
    w = np.array([*result["weights"].values()])
    assert result["limits"]["rule"]["value"] == pytest.approx((R @ active(w)).std(), rel=1e-10)


@pytest.mark.usefixtures("no_charts")
def test_a_warm_start_values_an_earlier_decision_that_is_now_out_of_bounds(solved, tmp_path):
    earlier = solved(*SHORT, "constraints.gross=sum(abs(w)) <= 1.3", out="earlier")
    flags = ("--warm-start", tmp_path / "earlier")
    for out, lower in (("same", -1), ("long", 0)):
        settings = (SHORT[0], f"variables.w.lower={lower}", "constraints.gross=sum(abs(w)) <= 1.1")
        previous = solved(*settings, flags=flags, out=out)["changes"]["previous_decision"]
        assert previous["limits"]["gross"] == {"value": pytest.approx(1.3), "broken": True}
        assert previous["objective"] == pytest.approx(earlier["objective"])


def test_contributions_in_the_result_the_sheet_and_the_report(solved, tmp_path):
    result = solved(
        *SHORT, "constraints.gross=sum(abs(w)) <= 1.3", "constraints.tail=bpoe(loss >= 0.5%) <= 0.9"
    )
    values = {
        "cvar(loss, 0.95)": result["objective"],
        "bpoe(loss >= 0.5%)": result["limits"]["tail"]["value"],
    }
    with (tmp_path / "out" / "contributions.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    for formula, value in values.items():
        assert list(result["contributions"][formula]["parts"]) == NAMES
        parts = [float(row["contribution"]) for row in rows if row["risk"] == formula]
        assert (len(parts), sum(parts)) == (COUNT, pytest.approx(value, rel=1e-6))
    assert "The parts add up to" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("no_charts")
def test_contributions_at_a_given_decision_are_by_column(solved):
    config = """
    kind = "general"
    evaluate = "cvar(-sum(r[s0, s1] * held), 0.95) + std(r.s2) + cvar(0.01 - r.s3, 0)"
    parameters.held = { s1 = 0.7, s0 = 0.3 }
    data.r.file = "returns.csv"
    """
    tail, deviation, mean = solved(config=config)["contributions"].values()
    worst = np.argsort(R[:, :2] @ [0.3, 0.7])[:10]
    assert tail["parts"] == pytest.approx({"s0": -0.3 * R[worst, 0].mean(), "s1": -0.7 * R[worst, 1].mean()})
    assert deviation["parts"] == pytest.approx({"s2": R[:, 2].std()})
    assert (mean["parts"]["s3"], mean["rest"]) == pytest.approx((-MEAN[3], 0.01))


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("sum(abs(w)) >= 1.3", "cannot be limited from below"),
        ("sum(abs(w)) == 1.3", "not linear has one side"),
        ("sum(abs(w)) - abs(w.s0) <= 1", "neither convex nor concave"),
        ("std(max(gain, 0)) <= 1", "takes an affine outcome"),
    ],
)
def test_what_cannot_be_stated_is_named(refused, rule, message):
    error = refused(f"constraints.rule={rule}")
    assert error.startswith("Error: constraints.rule: ")
    assert message in error
