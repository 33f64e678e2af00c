"""Rules on the pool, several models, pinned attachments and widths, against one LP."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from bcdf.cdo.constraint_generation import ConstraintGeneration
from bcdf.interruption import finishing
from bcdf.solver.descent import Control
from bcdf.solver.steps import starts
from tests.cdo.deals import decision, prepared, solve
from tests.cdo.mandates import FACTORS, best_under_bpoe, random_tape
from tests.cdo.test_optimum import small
from tests.library.programs import dual_reduced


def with_rules(tape):
    """One of each kind, with bounds near the values of equal weights, so that several bind."""
    columns, everyone = tape.columns, [np.ones(len(tape.columns["name"]))]
    factors, countries = np.array([FACTORS[one] for one in columns["rating"]]), columns["country"]
    each = [1.0 * (countries == one) for one in set(countries)]
    tape.rule("warf", everyone, factors, average="rating_factor", max=float(factors.mean() * 0.97))
    tape.rule("life", everyone, columns["maturity"], average="maturity", min=4.5, max=5.2)
    tape.rule("ccc", [1.0 * (factors > 4000)], where={"rating": ["CCC+", "CCC", "CCC-"]}, max=0.22)
    tape.rule("country", each, each="country", min=0.27, max=0.38)
    tape.rule("secured", each, columns["recovery"], each="country", average="recovery", min=0.38)
    uk = [1.0 * (countries == "UK")]
    tape.rule("uk", uk, columns["spread_bp"], where={"country": "uk"}, average="spread_bp", max=460)
    return tape


def pinned(tape, points):
    for tranche, point in zip(tape.config["tranches"][1:], points, strict=True):
        if point is not None:
            tranche["attachment"] = point
    return tape


def assert_is_the_optimum(tape, result, held=None):
    best = best_under_bpoe(tape, held)
    if best is None:
        assert (result["status"], result["proved"]) == ("infeasible", True)
        return
    assert (result["status"], result["optimum"]) == ("solved", "global")
    assert result["objective"] == pytest.approx(best, rel=1e-5)
    y = decision(result)[0]
    assert all(row @ y <= most + 1e-7 * np.abs(row).max() for row, most in tape.rows)


def bpoe(tape, model, y, x):
    worst = (tape.pool(y, model) - x).max(axis=1, keepdims=True)
    return 1 - dual_reduced(1e3 * worst, np.zeros(1), np.full(len(worst), 1 / len(worst)))


def test_the_small_deal_pinned_for_income_has_its_known_optimum(tmp_path):
    config = small(attachments="flat", objective="income")
    for tranche, point in zip(config["tranches"][1:], (0.13, 0.16, 0.19, 0.23), strict=True):
        tranche["attachment"] = point
    result = solve(config, tmp_path)
    assert result["objective"] == result["income_bp"] == pytest.approx(136.520858, rel=1e-6)
    assert result["iterations"][-1]["objective"] == pytest.approx(136.520858, rel=1e-6)
    del config["structure"]["attachments"]  # one pinned number is flat anyway
    assert solve(config, tmp_path)["optimum"] == "global"


@pytest.mark.parametrize("seed", range(6))
def test_rules_give_the_optimum_of_the_lp(seed, tmp_path):
    tape = with_rules(random_tape(tmp_path, seed, names=45 if seed == 5 else 16))
    assert_is_the_optimum(tape, solve(tape.config, tmp_path))


@pytest.mark.parametrize("seed", range(6))
def test_several_models_give_the_optimum_of_the_lp(seed, tmp_path):
    names, attachments = 45 if seed > 3 else 12, "flat" if seed % 2 else "step_up"
    tape = random_tape(tmp_path, seed, names=names, attachments=attachments)
    tape.add_model(tmp_path, "stress", seed, 0.5)
    if seed % 3:
        tape.add_model(tmp_path, "harsh", seed + 50, 0.2, recovery_multiplier=0.6, rows=120)
        tape.config["tranches"][1]["models"] = ["base"]
        tape.config["tranches"][2]["models"] = ["stress", "harsh"]
    result = solve(tape.config, tmp_path)
    assert_is_the_optimum(tape, result)
    (y, x), rows = decision(result), list(result["limits"].values())
    assert [(m, model) for m, row in enumerate(rows, 1) for model in row["by_model"]] == [
        (m, model) for m, model, _ in tape.limits()
    ]
    for m, model, _ in tape.limits():
        assert rows[m - 1]["by_model"][model]["value"] == pytest.approx(
            bpoe(tape, model, y, x[m - 1]), abs=1e-5
        )
    for row in rows:
        assert row["value"] == row["by_model"][row["model"]]["value"]
        assert row["value"] == max(own["value"] for own in row["by_model"].values())


@pytest.mark.parametrize("tiny", [1e-12, 1e-13, 1e-14])
def test_a_warm_start_from_an_a_that_is_0_but_for_rounding(tiny, monkeypatch, tmp_path):
    """A limit that was left out, and whose probability is 1, may get such an a for the next descent."""
    first_point = starts.first_point

    def with_tiny_a(scaled, w, warm):
        if warm is not None:
            term = scaled.terms[3]
            warm = replace(warm, a={**warm.a, term.name: np.full(term.size, tiny)})
        return first_point(scaled, w, warm)

    monkeypatch.setattr(starts, "first_point", with_tiny_a)
    monkeypatch.setattr(ConstraintGeneration, "first_inactive", lambda self, w: (3, 4, 5))
    tape = random_tape(tmp_path, 1, names=12)
    tape.add_model(tmp_path, "stress", 1, 0.5, recovery_multiplier=0.3)
    assert_is_the_optimum(tape, solve(tape.config, tmp_path))


@pytest.mark.parametrize("inactive", [(3, 4, 5), (0, 1, 2)])
def test_a_limit_that_was_left_out_is_kept_all_the_same(inactive, monkeypatch, tmp_path):
    """The stress binds, so leaving its limits out takes another descent, and spoils a stop before that."""
    monkeypatch.setattr(ConstraintGeneration, "first_inactive", lambda self, w: inactive)
    tape = random_tape(tmp_path, 1, names=12)
    tape.add_model(tmp_path, "stress", 1, 0.5, recovery_multiplier=0.3)
    assert_is_the_optimum(tape, solve(tape.config, tmp_path))
    model = prepared(tape.config, tmp_path)
    state = model.step(model.step(model.start(), Control()), Control())
    for reason in (None, "no time"):  # with no time, the limits that were left out only get bounds
        with finishing(lambda reason=reason: reason):
            stopped = model.result(state)
        assert (stopped["status"], stopped["objective"] is None) == ("limit", inactive[0] == 3)
        for m, row in enumerate(stopped.get("limits", {}).values()):
            y, x = decision(stopped)
            assert bpoe(tape, "base", y, x[m]) - 1e-6 <= row["by_model"]["base"]["value"] <= row["limit"]


def test_rcdf_keeps_its_limits_under_each_model_and_costs_no_more_than_bpoe(tmp_path):
    tape = random_tape(tmp_path, 1, names=10, risk="rcdf")
    tape.add_model(tmp_path, "stress", 1, 0.5, recovery_multiplier=0.8)
    result = solve(tape.config, tmp_path)
    assert (result["optimum"], result["objective"] < best_under_bpoe(tape)) == ("local", True)
    y, x = decision(result)
    for m, model, limit in tape.limits():
        excess = tape.pool(y, model) - x[m - 1]
        risk = 1 - dual_reduced(1e3 * excess, np.zeros(3), np.full(len(excess), 1 / len(excess)))
        assert risk <= limit * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_pins_and_widths_give_the_optimum_of_the_lp(seed, tmp_path):
    objective = "income" if seed % 2 else "spreads"
    tape = random_tape(tmp_path, seed, names=45 if seed > 5 else 14, objective=objective)
    points = [(0.2, 0.26, 0.33), ([0.12, 0.17, 0.21], 0.27, [0.25 + 0.03, 0.3, 0.34]), (None, 0.3, None)]
    pinned(tape, points[seed % 3])
    if seed % 3 == 2:
        tape.config["tranches"][1]["max_width"], tape.config["tranches"][2]["min_width"] = 0.06, 0.1
        tape.config["tranches"][3]["max_width"] = 0.58
    assert_is_the_optimum(tape, solve(tape.config, tmp_path))


def issued(folder, seed=2, **structure):
    """A deal that was structured, pinned a little above its attachments, and is now managed for income."""
    tape = random_tape(folder, seed, rows=400, attachments="flat", **structure)
    first = solve(tape.config, folder)
    pinned(tape, (decision(first)[1][:, 0] + 0.004).round(4).tolist())
    tape.config["structure"]["objective"] = "income"
    tape.config["pool"]["max_turnover"] = 0.03
    return tape, first


def test_the_days_trades_are_the_best_within_the_turnover(tmp_path):
    tape, first = issued(tmp_path)
    result, held = solve(tape.config, tmp_path, first), decision(first)[0]
    assert_is_the_optimum(tape, result, held)
    assert result["objective"] > first["income_bp"] + 1
    changes = [result["trades"].get(name, {"change": 0.0})["change"] for name in result["weights"]]
    np.testing.assert_allclose(held + changes, decision(result)[0], atol=1e-6)
    assert sum(map(abs, changes)) / 2 == pytest.approx(0.03, abs=1e-5)


def test_holdings_may_come_from_the_tape_and_a_name_that_left_is_sold(tmp_path):
    tape, first = issued(tmp_path)
    file, held = tmp_path / "tape.csv", decision(first)[0]
    cells = ["par", *(f"{1e8 * weight:.0f}" if weight > 1e-8 else "" for weight in held)]
    lines = [f"{line},{cell}" for line, cell in zip(file.read_text().splitlines(), cells, strict=True)]
    file.write_text("\n".join([*lines, "Gone,B2,DE,5,,0.4,1000000"]))
    keys = {"holdings": "column", "columns": {"weight": "par"}, "units": {"weight": "amount"}}
    tape.config["pool"] |= keys | {"drop_unquoted": True}
    result = solve(tape.config, tmp_path)
    assert_is_the_optimum(tape, result, held / 1.01)
    assert result["trades"]["Gone"] == pytest.approx({"before": 1 / 101, "after": 0, "change": -1 / 101})


@pytest.mark.parametrize("risk", ["bpoe", "poe", "expected_loss"])
def test_a_cushion_is_how_far_an_attachment_could_fall(risk, tmp_path):
    tape = random_tape(tmp_path, 3, rows=500, limits=(0.1, 0.05, 0.01), risk=risk, attachments="flat")
    tape.add_model(tmp_path, "stress", 3, 0.4, recovery_multiplier=0.9, rows=400)
    tape.config["pool"] = {"file": tape.config["pool"]["file"], "fixed": "equal"}
    result = solve(pinned(tape, (0.3, 0.4, 0.55)).config, tmp_path)
    (y, x), edges = decision(result), (0.3, 0.4, 0.55, 1.0)
    for m, model, limit in tape.limits():
        row, last = result["limits"][f"T{m}"], tape.pool(y, model)[:, -1]
        least, worst = x[m - 1, 0] - row["by_model"][model]["cushion"], np.sort(last)[::-1]
        if risk == "expected_loss":
            rate = np.clip(last - least, 0, edges[m] - least).mean() / (edges[m] - least)
            assert rate == pytest.approx(limit, rel=1e-4)
        else:
            count = round(limit * len(last))
            assert least == pytest.approx(worst[:count].mean() if risk == "bpoe" else worst[count], abs=1e-6)
        assert 0 < row["cushion"] == min(own["cushion"] for own in row["by_model"].values())


def test_a_step_up_cushion_brings_the_rcdf_to_its_limit(tmp_path):
    tape = random_tape(tmp_path, 3, rows=500, limits=(0.1,), risk="rcdf")
    tape.config["pool"] = {"file": tape.config["pool"]["file"], "fixed": "equal"}
    result = solve(pinned(tape, [[0.2, 0.27, 0.32]]).config, tmp_path)
    y, x = decision(result)
    excess = tape.pool(y) - x[0] + result["limits"]["T1"]["cushion"]
    assert 1 - dual_reduced(1e3 * excess, np.zeros(3), np.full(500, 1 / 500)) == pytest.approx(0.1, rel=1e-4)


def test_holdings_that_no_trade_can_cure_are_named_with_the_best_trades(tmp_path):
    tape, first = issued(tmp_path)
    tape.add_model(tmp_path, "stress", 9, 0.5, recovery_multiplier=0.5)
    for tranche in tape.config["tranches"][1:3]:
        tranche["models"] = ["base"]
    result, held = solve(tape.config, tmp_path, first), decision(first)[0]
    assert_is_the_optimum(tape, result, held)
    closest = result["closest"]
    row, (y, x) = closest["limits"][-1], decision(closest)
    assert (row["tranche"], row["model"]) == ("T3", "stress")
    assert row["held"] == pytest.approx(bpoe(tape, "stress", held, x[2]), rel=1e-4)
    assert row["limit"] < row["value"] == pytest.approx(bpoe(tape, "stress", y, x[2]), rel=1e-4)
    assert result["message"].startswith("Today's holdings break the limit of tranche T3 under model stress (")
    assert f"the best value found is {row['value']:.6g}" in result["message"]
    assert closest["turnover"] <= 0.03 + 1e-7
    # No trades come nearer: with every limit raised by a little less than that, the LP has no answer.
    for factor, is_feasible in ((0.999, False), (1.001, True)):
        looser = copy.deepcopy(tape)
        for tranche in looser.config["tranches"][1:]:
            tranche["limit"] *= factor * row["value"] / row["limit"]
        assert (best_under_bpoe(looser, held) is not None) == is_feasible


def test_rules_in_conflict_are_named_with_how_far_they_can_go(tmp_path):
    tape = random_tape(tmp_path, 0, names=14)
    del tape.config["pool"]["min_income_bp"]
    tape.config["pool"] |= {"max_weight": 0.25, "rules": {"warf": {"average": "rating_factor", "max": 1400}}}
    result = solve(tape.config, tmp_path)
    assert result["status"] == "infeasible"
    assert "pool.rules.warf (at most 1400)" in result["message"]
    assert result["message"].endswith("The other rules let warf go no lower than 1,558.")  # BB and Ba3
    tape.config["pool"]["rules"] = {"country": {"each": "country", "min": 0.34}}
    message = solve(tape.config, tmp_path)["message"]
    assert all(f"pool.rules.country.{one} (at least 0.34)" in message for one in ("DE", "FR", "UK"))


def test_a_rule_that_the_days_trades_cannot_cure_says_how_near_they_come(tmp_path):
    tape, first = issued(tmp_path)
    tape.config["pool"]["rules"] = {
        "uk": {"where": {"country": "UK"}, "max": 0.01},
        "de": {"where": {"country": "DE"}, "max": 0.01},
    }
    message, held = solve(tape.config, tmp_path, first)["message"], decision(first)[0]
    shares = {one.lower(): held @ (tape.columns["country"] == one) for one in ("UK", "DE")}
    said = [
        f"let {key} go no lower than {100 * (share - 0.03):.4g}%" in message
        and f"{key} at {100 * share:.4g}%" in message
        for key, share in shares.items()
    ]
    assert any(said), message


def test_a_pin_and_a_width_in_conflict_are_named(tmp_path):
    tape = pinned(random_tape(tmp_path, 0), (0.2, 0.22, None))
    tape.config["tranches"][1]["min_width"] = 0.05
    message = solve(tape.config, tmp_path)["message"]
    assert "the width of tranche T1 (at least 0.05); the attachment of tranche T2" in message


@pytest.mark.parametrize(("objective", "seed"), [("spreads", 0), ("spreads", 4), ("income", 4)])
def test_each_rule_has_its_value_its_slack_and_the_slope_of_the_optimum(objective, seed, tmp_path):
    tape = with_rules(random_tape(tmp_path, seed, objective=objective))
    pinned(tape, (0.21, 0.28, 0.35) if objective == "income" else (None, None, None))
    tape.config["solver"] = {"tolerance": 1e-9}
    result = solve(tape.config, tmp_path)
    y, rules, in_uk = decision(result)[0], result["pool_rules"], tape.columns["country"] == "UK"
    assert rules["country.UK"]["value"] == pytest.approx(y @ in_uk)
    assert rules["uk"]["value"] == pytest.approx(np.average(tape.columns["spread_bp"], weights=y * in_uk))
    life = y @ tape.columns["maturity"]
    assert rules["life"]["slack"] == pytest.approx(min(life - 4.5, 5.2 - life), abs=1e-9)
    binding = 0
    for name, rule in tape.config["pool"]["rules"].items():
        moved = copy.deepcopy(tape.config)
        step = 1e-5 * rule.get("max", rule.get("min"))
        moved["pool"]["rules"][name] |= {key: rule[key] + step for key in ("min", "max") if key in rule}
        price = sum(row["price"] for key, row in rules.items() if key.split(".")[0] == name)
        change = solve(moved, tmp_path)["objective"] - result["objective"]
        assert price * step == pytest.approx(change, rel=0.02, abs=2e-6)
        binding += abs(change) > 1e-5
    assert binding >= 1


@pytest.mark.parametrize("points", [(None, None, None), (None, 0.24, None)])
def test_default_probabilities_hold_under_each_model_with_pins_and_widths(points, tmp_path):
    tape = random_tape(tmp_path, 5, rows=600, risk="poe")
    tape.add_model(tmp_path, "stress", 5, 0.4, recovery_multiplier=0.8, rows=500)
    tape.config["tranches"][1] |= {"models": ["base"], "min_width": 0.1}
    result = solve(pinned(tape, points).config, tmp_path)
    y, x = decision(result)
    uses = [(tape.pool(y, model) > x[m - 1] + 1e-12).any(axis=1).mean() / p for m, model, p in tape.limits()]
    assert 0.95 < max(uses) <= 1
    assert (x[1] - x[0] >= 0.1 - 1e-7).all()
    assert points[1] is None or (x[1] == points[1]).all()


def test_the_excess_spread_is_income_less_coupons_and_warns_when_negative(tmp_path):
    tape = random_tape(tmp_path, 0)
    for tranche in tape.config["tranches"]:
        tranche["spread_bp"] += 100
    result = solve(tape.config, tmp_path)
    y, x = decision(result)
    before = tape.columns["spread_bp"] @ y - tape.coupons @ np.diff([0, *x[:, 0], 1])
    after, found = before - 1e4 * tape.pool(y)[:, 0].mean(), result["economics"]
    assert (found["excess_spread_bp"], found["excess_spread_after_losses_bp"]) == pytest.approx(
        (before, after)
    )
    assert after < 0 < before
    assert any("does not cover that year's expected losses" in text for text in result["warnings"])
    for tranche in tape.config["tranches"]:
        tranche["spread_bp"] += 400
    assert any("does not pay for itself" in text for text in solve(tape.config, tmp_path)["warnings"])
