"""pool.max_names and pool.min_position, against one MILP, and beside the rest of a mandate."""

import copy
import json

import numpy as np
import pytest

import bcdf
from tests.cdo.deals import decision, solve
from tests.cdo.mandates import best_under_bpoe, expected_losses, random_tape
from tests.cdo.test_mandate import pinned, with_rules
from tests.library.programs import dual_reduced

RULES = {"max_names": 6, "min_position": 0.1}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def small_tape(folder, seed, **structure):
    tape = random_tape(folder, seed, names=10, rows=100, periods=2, limits=(0.25, 0.1), **structure)
    tape.config["pool"] |= RULES
    return tape


def without_rules(config):
    config = copy.deepcopy(config)
    return config | {"pool": {key: value for key, value in config["pool"].items() if key not in RULES}}


def assert_keeps_the_rules(tape, result):
    y = decision(result)[0]
    assert np.count_nonzero(y) <= 6
    assert y[y != 0].min() >= 0.1
    assert all(row @ y <= most + 1e-7 * np.abs(row).max() for row, most in tape.rows)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_against_one_milp(tmp_path, seed):
    tape = small_tape(tmp_path, seed, **({"objective": "income"} if seed == 5 else {}))
    if seed in (1, 2):
        with_rules(tape)
    if seed == 3:
        tape.add_model(tmp_path, "stress", 7, 0.4, 0.8, rows=80)
    if seed == 5:
        pinned(tape, [0.12, 0.2])
    result, best = solve(tape.config, tmp_path), best_under_bpoe(tape)
    if best is None:
        assert (result["status"], result["proved"]) == ("infeasible", True)
        return
    assert_keeps_the_rules(tape, result)
    assert result["objective"] == pytest.approx(best, rel=1e-5 if result["optimum"] == "global" else 5e-3)
    sign = -1 if seed == 5 else 1
    assert sign * result["bound"] <= sign * best + 1e-6 * best
    tape.config = without_rules(tape.config)
    assert result["relaxed_objective"] == pytest.approx(best_under_bpoe(tape), rel=1e-5)


@pytest.mark.slow
def test_a_cap_on_turnover_from_an_earlier_answer(tmp_path):
    tape = small_tape(tmp_path, 0)
    earlier = solve(without_rules(tape.config), tmp_path)
    tape.config["pool"]["max_turnover"] = 0.4
    result = solve(tape.config, tmp_path, earlier)
    assert_keeps_the_rules(tape, result)
    assert result["objective"] == pytest.approx(best_under_bpoe(tape, decision(earlier)[0]), rel=1e-4)


@pytest.mark.slow
def test_the_report_says_what_the_rules_cost_under_rcdf(tmp_path):
    tape = small_tape(tmp_path, 4, risk="rcdf")
    run, relaxed = bcdf.run(tape.config, tmp_path / "out"), bcdf.run(without_rules(tape.config))
    assert (run.status, run.optimum, run.proved) == ("solved", "heuristic", False)
    assert_keeps_the_rules(tape, run.result)
    y, x = decision(run.result)
    for m, _, limit in tape.limits():
        assert 1 - dual_reduced(tape.pool(y), x[m - 1]) <= limit * (1 + 1e-6)
    cost = f"{run.objective - relaxed.objective:.2f} bp"
    assert dict(run.result["headline"])["Position rules"].startswith(cost)
    assert run.result["saving_bp"] is None
    page = (tmp_path / "out" / "report.html").read_text()
    for text in ("Cost of the position rules", cost, "Most names held", "with the discrete choices fixed"):
        assert text in page
    changed = bcdf.run(tape.config, warm_start=relaxed).result["changes"]
    assert "the number of names" in json.dumps(changed["headline"])


@pytest.mark.slow
def test_limits_on_expected_loss_have_no_bound(tmp_path):
    tape = small_tape(tmp_path, 1, risk="expected_loss", attachments="flat")
    tape.config["solver"] = {"starts": 1}
    result = solve(tape.config, tmp_path)
    assert [result[key] for key in ("status", "optimum", "bound", "gap")] == [
        "solved",
        "heuristic",
        None,
        None,
    ]
    assert_keeps_the_rules(tape, result)
    y, x = decision(result)
    losses, widths = expected_losses(tape, y, x[:, 0])
    assert (losses <= widths * [limit for *_, limit in tape.limits()] + 1e-7).all()


@pytest.mark.slow
@pytest.mark.parametrize("structure", [{"risk": "poe"}, {"risk": "rcdf", "confidence": 0.9}])
def test_rounds_of_tightening_keep_the_rules_and_do_not_wait_for_a_time_limit(tmp_path, structure):
    tape = small_tape(tmp_path, 0, **structure)
    tape.config |= {
        "scenarios": {"count": 4000, "periods": 2, "correlation": 0.2},
        "solver": {"time_limit": 500},
    }
    run = bcdf.run(tape.config, tmp_path / "out", progress=False)
    assert (run.status, run.optimum) == ("solved", "heuristic")
    assert "time limit" not in run.message
    assert_keeps_the_rules(tape, run.result)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"max_names": 3}, "max_names = 3 conflicts with pool.max_weight = 0.3: 3 names .* at most 90%"),
        ({"min_position": 0.28}, "min_position = 0.28 conflicts with pool.max_weight = 0.3: 3 names"),
        ({"min_position": 0.4}, "min_position = 0.4 is above pool.max_weight = 0.3"),
        ({"max_names": 0}, "pool.max_names"),
        ({"min_position": 1.5}, "pool.min_position"),
    ],
)
def test_plain_conflicts_are_refused(tmp_path, keys, words):
    tape = small_tape(tmp_path, 0)
    tape.config["pool"] |= keys
    with pytest.raises(bcdf.InputError, match=words):
        bcdf.run(tape.config)


def test_a_conflict_with_a_pool_rule_is_named(tmp_path):
    tape = small_tape(tmp_path, 0)
    tape.config["pool"]["rules"] = {"every": {"each": "rating", "min": 0.01}}
    result = solve(tape.config, tmp_path)
    assert (result["status"], result["proved"]) == ("infeasible", True)
    assert "pool.max_names = 6; pool.rules.every" in result["message"]
    assert "min_income_bp" not in result["message"]
