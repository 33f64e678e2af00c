"""Configs against linear programs with a row for each scenario."""

import numpy as np
import pytest
from scipy.optimize import linprog

from tests.general.conftest import NAMES, PORTFOLIO, write_table
from tests.library.programs import (
    dual_buffered,
    dual_reduced,
    least_bpoe_on_simplex,
    loss_pieces,
    superquantile_program,
)
from tests.shared import CASES

pytestmark = pytest.mark.usefixtures("no_charts")
ZEROS = np.zeros(150)


def decision(result):
    return np.array([result["weights"][name] for name in NAMES])


def best_mean(returns, limit):
    risks = [([(-returns, ZEROS)], 0.1, 0, limit)]
    return -superquantile_program(-returns.mean(axis=0), risks, (0, None), 1).fun


def test_a_maximum_under_a_cvar_limit_with_its_shadow_price(run, returns):
    done, result = run("minimize=", "maximize=mean(gain)", "constraints.tail=4% >= cvar(loss, 90%)")
    best, tail = best_mean(returns, 0.04), result["limits"]["tail"]
    assert (done.code, result["optimum"]) == (0, "global")
    assert result["objective"] == pytest.approx(best, rel=1e-6)
    assert returns.mean(axis=0) @ decision(result) == pytest.approx(best, rel=1e-6)
    assert tail["price"] == pytest.approx((best_mean(returns, 0.040001) - best) / 1e-6, rel=1e-3)
    assert (tail["value"], tail["lower"], tail["upper"]) == (pytest.approx(0.04), None, 0.04)
    assert result["iterations"][-1]["objective"] == pytest.approx(best, rel=1e-6)
    assert "objective -" not in done.err


def test_a_weighted_sum_of_pieces_and_a_slack_limit(solved, returns):
    objective = "cvar(max(loss, abs(r.a - gain) / 2), 0.8) - 2 * mean(gain) + 0.001 * w.d + 1"
    result = solved(f"minimize={objective}", "constraints.floor=subquantile(gain, 0.1) >= -1")
    pieces = [(-returns, ZEROS), (-returns / 2, returns[:, 0] / 2), (returns / 2, -returns[:, 0] / 2)]
    cost = -2 * returns.mean(axis=0) + [0, 0, 0, 0.001]
    best = superquantile_program(cost, [(pieces, 0.2, 1, None)], (0, None), 1).fun
    assert result["objective"] - 1 == pytest.approx(best, rel=1e-5)
    floor = result["limits"]["floor"]
    assert floor["value"] == pytest.approx(np.sort(returns @ decision(result))[:15].mean())
    assert floor["price"] == 0


@pytest.mark.parametrize("formula", ["bpoe(loss >= 0.01)", "bpoe(gain <= -0.01)", "bcdf(0.01 <= loss)"])
def test_least_bpoe_with_probabilities(solved, returns, tmp_path, formula):
    p = np.random.default_rng(0).dirichlet(np.full(150, 3))
    write_table(tmp_path / "returns.csv", [*NAMES, "scenario_probability"], np.c_[returns, p].tolist())
    result = solved(f"minimize={formula}")
    assert result["objective"] == pytest.approx(least_bpoe_on_simplex([(-returns, ZEROS - 0.01)], p), 1e-5)
    assert result["probability"] == pytest.approx(p[returns @ decision(result) <= -0.01].sum())


@pytest.mark.slow
@pytest.mark.parametrize("form", ["sum", "max"])
def test_a_joint_objective_is_as_good_as_a_grid_over_a(solved, returns, form):
    x = np.array([0.005, 0.0] if form == "sum" else [0.02, 0.015])
    relation, sign = (">=", -1) if form == "sum" else ("<=", 1)
    conditions = f"(loss {relation} {x[0]}, r.c - gain {relation} {x[1]})"
    result = solved("minimize=", ("minimize=bcdf" if form == "sum" else "maximize=rcdf") + conditions)
    slopes, constants = np.stack([-returns] * 2, axis=1), np.c_[ZEROS, returns[:, 2]]
    X = slopes @ decision(result) + constants
    true = dual_buffered(-X, -x) if form == "sum" else dual_reduced(X, x)
    assert result["objective"] == pytest.approx(true, rel=1e-6)
    assert result["probability"] == pytest.approx((sign * X <= sign * x).all(axis=1).mean(), abs=1 / 149)
    shares = np.linspace(0.02, 0.98, 9)
    grid = min(least_bpoe_on_simplex(loss_pieces(slopes, constants - x, [t, 1 - t], form)) for t in shares)
    assert (true if form == "sum" else 1 - true) <= grid * (1 + 1e-5)


def test_linear_constraints_on_vectors_and_two_groups_of_variables(solved, returns):
    config = PORTFOLIO.replace("[outcomes]", '[variables.trade]\nper = "held"\n[variables.cash]\n[outcomes]')
    result = solved(
        "parameters.held={d = 0.1, c = 0.2, b = 0.3, a = 0.4}",
        'variables.w.upper={c = 0.22, "*" = 1}',
        "minimize=",
        "maximize=mean(gain) - 0.001 * sum(trade) + 0.003 * cash",
        "constraints.budget=sum(w) + cash == 1",
        "constraints.bought=trade >= w - held",
        "constraints.sold=held - w <= trade",
        "constraints.cash=0.15 >= cash + 0.1 >= 0.1",
        "constraints.risky=0.1 <= sum(w[c, 'D']) <= 0.5",
        config=config,
    )
    held, eye, cash = np.array([0.4, 0.3, 0.2, 0.1]), np.eye(4), np.zeros((8, 1))
    rows = np.r_[np.c_[np.block([[eye, -eye], [-eye, -eye]]), cash], [[0, 0, 1, 1, 0, 0, 0, 0, 0]]]
    found = linprog(
        np.r_[-returns.mean(axis=0), [0.001] * 4, -0.003],
        rows,
        np.r_[held, -held, 0.5],
        [[1, 1, 1, 1, 0, 0, 0, 0, 1]],
        [1],
        [(0, 1), (0, 1), (0, 0.22), (0, 1), *[(None, None)] * 4, (0, 0.05)],
    )
    assert result["objective"] == pytest.approx(-found.fun, rel=1e-6)
    assert [result["weights"][f"w.{name}"] for name in NAMES] == pytest.approx(found.x[:4], abs=1e-6)
    assert result["limits"]["cash"]["value"] == pytest.approx(found.x[-1] + 0.1)
    assert result["limits"]["sold.a"]["value"] <= 1e-9
    assert result["limits"]["budget"]["price"] == pytest.approx(-found.eqlin.marginals[0], rel=1e-4)


def test_limits_on_two_sets_of_scenarios(solved, returns, tmp_path):
    crisis = returns[:40] * [3, 1, 1, 1] - 0.01
    write_table(tmp_path / "crisis.csv", NAMES[::-1], crisis[:, ::-1].tolist())
    result = solved("data.crisis.file=crisis.csv", "constraints.stress=cvar(-sum(crisis * w), 0.75) <= 0.035")
    risks = [([(-returns, ZEROS)], 0.1, 1, None), ([(-crisis, np.zeros(40))], 0.25, 0, 0.035)]
    assert result["objective"] == pytest.approx(superquantile_program(np.zeros(4), risks, (0, None), 1).fun)
    assert result["scenarios"] == {"r": 150, "crisis": 40}
    assert result["limits"]["stress"]["price"] < 0


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("mean(safeguard(m, w))", 1.25),
        ("cvar(safeguard(m, w), 0.5)", 5.5),
        ("subquantile(m.scenario_benchmark - sum(m * w), 0.75)", -2 / 3),
        ("mean(min(safeguard(m, w), 0))", -1.5),
        ("1 - rcdf(safeguard(m, w) <= 5.5)", 0.5),
    ],
)
@pytest.mark.parametrize("columns", ["", 'columns = ["x2", "x1"]'])
def test_a_safeguard_matrix_at_a_fixed_decision(solved, formula, value, columns):
    config = f"""kind = "general"
        parameters.w = {{x2 = 1, x1 = 1}}
        [data.m]
        file = '{CASES / "inputs" / "matrix_losses.txt"}'
        {columns}"""
    assert solved(f"evaluate={formula}", config=config)["objective"] == pytest.approx(value)


def test_infeasible_problems_name_their_rules(run, returns):
    done, result = run("variables.w.upper=0.2")
    assert (done.code, result["status"], result["objective"]) == (3, "infeasible", None)
    assert "constraints.budget" in done.err
    assert "upper bound of 0.2" in done.err
    done, result = run("constraints.tail=cvar(loss, 0.9) <= 0.001")
    least = superquantile_program(np.zeros(4), [([(-returns, ZEROS)], 0.1, 1, None)], (0, None), 1).fun
    assert (done.code, "weights" in result, "constraints.tail" in done.err) == (3, False, True)
    assert result["limits"]["tail"]["value"] == pytest.approx(least, rel=1e-4)


def test_an_unbounded_problem(run, returns):
    done, result = run("minimize=mean(loss)", "variables.w.lower=")
    assert (done.code, result["status"]) == (3, "unbounded")


def test_a_problem_that_uses_no_data_is_solved_with_a_warning(solved, returns):
    result = solved("minimize=2 * w.a + 3 * w.b + 4 * sum(w[c, d])", "variables.w.upper=0.75")
    assert result["objective"] == pytest.approx(2.25)
    assert "data.r is not used" in result["warnings"][0]
    assert result["bound_prices"]["the upper bound of 0.75"] == pytest.approx(-1)
