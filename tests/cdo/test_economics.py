"""The net objective, the limits on expected loss and turnover, and the warning on gains from defaults."""

import shutil
import tomllib

import numpy as np
import pytest

from bcdf.cli.init import EXAMPLES
from tests.cdo.deals import decision, least_bpoe_cost, pool_net, random_case, solve, true_cost
from tests.runs.deals import edit_pool, result_in, simulated_deal
from tests.shared import CASES, shared_file

SEEDS = [1, 2, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(3, 40))]
POOLS = CASES / "pools"
GAINS = "gains from defaults"


@pytest.fixture
def either_search(seed, monkeypatch):
    """Odd seeds take the Newton search, which is otherwise kept for larger deals."""
    if seed % 2:
        monkeypatch.setattr("bcdf.solver.newton.expansion.MANY_VARIABLES", 0)


def config_in(path, **pool):
    config = tomllib.loads(path.read_text())
    config["pool"] |= pool
    config["pool"]["file"] = str(path.parent / config["pool"]["file"])
    return config


def gains(result):
    return [warning for warning in result["warnings"] if GAINS in warning]


def assert_matches(result, expected):
    if expected is None:
        assert result["status"] == "infeasible"
    else:
        assert (result["status"], result["objective"]) == ("solved", pytest.approx(expected, rel=1e-5))


@pytest.mark.usefixtures("either_search")
@pytest.mark.parametrize("seed", SEEDS)
def test_the_net_objective_matches_the_linear_program_and_the_definitions(seed, tmp_path):
    case = random_case(tmp_path, seed, per_year=1 + 3 * (seed % 4 == 2), risk="bpoe", objective="net")
    result = solve(case.config, tmp_path)
    assert_matches(result, least_bpoe_cost(case))
    if result["status"] == "solved":
        (y, x), found = decision(result), result["economics"]
        losses = case.theta @ y
        first_losses = np.minimum(losses, x[0]) - np.minimum(losses - np.diff(losses, prepend=0), x[0])
        assert result["cost_bp"] == pytest.approx(true_cost(case, y, x))
        assert found["net_bp"] == pytest.approx(true_cost(case, y, x) + case.p @ pool_net(case) @ y)
        assert found["pool_expected_loss"] == pytest.approx(case.p @ losses[:, -1])
        equity = pytest.approx(case.p @ first_losses.sum(axis=1) / x[0].mean()) if x[0].max() > 1e-6 else None
        assert found["equity_expected_loss"] == equity
        case.config["structure"]["risk"] = "rcdf"
        assert solve(case.config, tmp_path)["objective"] <= result["objective"] + 1e-5 * abs(
            result["objective"]
        )


@pytest.mark.usefixtures("either_search")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_limit_on_expected_loss_matches_the_linear_program(seed, tmp_path):
    case = random_case(tmp_path, seed, risk="bpoe")
    case.config["pool"]["min_income_bp"] = 0.0
    free = solve(case.config, tmp_path)
    limit = case.config["pool"]["max_expected_loss"] = 0.98 * free["economics"]["pool_expected_loss"]
    result = solve(case.config, tmp_path)
    assert_matches(result, least_bpoe_cost(case))
    if result["status"] == "solved":
        rounding = np.finfo(float).eps * len(case.spreads)  # of the weights. A limit may be exactly 0
        assert case.p @ case.theta[:, -1] @ decision(result)[0] <= limit * (1 + 1e-9) + rounding


@pytest.mark.usefixtures("either_search")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_cap_on_turnover_matches_the_linear_program(seed, tmp_path):
    """One name is new, and one has left with a weight of 5%."""
    case = random_case(tmp_path, seed, risk="bpoe", objective=["spreads", "net"][seed // 2 % 2])
    case.config["pool"] |= {"min_income_bp": 0.0, "max_turnover": 0.12}
    cold = solve(case.config, tmp_path)
    assert "pool.max_turnover was not applied" in " ".join(cold["warnings"])
    held = np.append(0, np.full(len(case.spreads) - 1, 0.95 / (len(case.spreads) - 1)))
    weights = {"gone": 0.05} | {f"N{k}": weight for k, weight in enumerate(held.tolist()) if k}
    result = solve(case.config, tmp_path, cold | {"weights": weights})
    assert_matches(result, least_bpoe_cost(case, held=held))
    if result["status"] == "solved":
        assert result["turnover"] == pytest.approx((np.abs(decision(result)[0] - held).sum() + 0.05) / 2)
        assert result["turnover"] <= 0.12 + 1e-9


def test_a_limit_that_cannot_be_met_is_answered_with_the_least_that_can(tmp_path):
    case = random_case(tmp_path, 2, risk="bpoe")
    case.config["pool"] |= {"min_income_bp": 0.0, "max_weight": 1.0}
    earlier = solve(case.config, tmp_path) | {"weights": {"gone": 0.3, "N0": 0.7}}
    capped = solve(case.config | {"pool": case.config["pool"] | {"max_turnover": 0.1}}, tmp_path, earlier)
    assert (capped["status"], "need a turnover of at least 0.3." in capped["message"]) == ("infeasible", True)
    least = (case.p @ case.theta[:, -1]).min()
    case.config["pool"]["max_expected_loss"] = least / 2
    assert f"need an expected loss of at least {least:.6g}." in solve(case.config, tmp_path)["message"]


@pytest.mark.slow
def test_recomputations_and_warm_starts_trade_from_their_own_earlier_weights(bcdf_command, tmp_path):
    config, home = simulated_deal(tmp_path / "deal", count=500), tmp_path / "home"
    flags = ("--no-prefect", "--set", "structure.risk=bpoe", "--set", "pool.max_turnover=0.02")
    assert bcdf_command("recompute", config, "--out", home, *flags).code == 0
    shutil.copytree(next(home.rglob("result.json")).parent, tmp_path / "first")
    edit_pool(config, "N002,15.94", "N002,100")
    done = bcdf_command("recompute", config, "--out", home, *flags)
    assert "2.00% of the pool, under a cap of 2.00%" in done.out
    assert "Nothing has changed" in bcdf_command("recompute", config, "--out", home, *flags).out

    out, first = tmp_path / "out", result_in(tmp_path / "first")["weights"]
    for start, moved in ((tmp_path / "first", 0.02), (home / "latest", 0.04)):
        assert bcdf_command("run", config, "--out", out, "--warm-start", start, *flags).code == 0
        changes = [weight - first[name] for name, weight in result_in(out)["weights"].items()]
        assert moved - 0.015 < np.abs(changes).sum() / 2 <= moved + 1e-9


def test_a_distressed_name_draws_the_warning_and_each_remedy_ends_it(tmp_path):
    config = config_in(POOLS / "deal.toml")
    config["scenarios"]["count"], config["structure"]["risk"] = 4000, "bpoe"
    result = solve(config, tmp_path)
    (warning,) = gains(result)
    assert result["weights"]["ZOMB"] == pytest.approx(1)
    assert all(word in warning for word in ("ZOMB", 'structure.objective = "net"', "pool.max_expected_loss"))
    # A hazard rate of 0.44 / 0.6 over five years, and a loss of 60%.
    assert result["economics"]["pool_expected_loss"] == pytest.approx(
        0.6 * -np.expm1(-0.44 / 0.6 * 5), abs=0.005
    )
    for table, key, value in (("structure", "objective", "net"), ("pool", "max_expected_loss", 0.08)):
        cured = solve(config | {table: config[table] | {key: value}}, tmp_path)
        assert (gains(cured), cured["economics"]["pool_expected_loss"] < 0.585 / 4) == ([], True)


@pytest.mark.slow
@pytest.mark.parametrize("floor", [True, False])
@pytest.mark.parametrize("deal", ["example", "index"])
def test_ordinary_deals_draw_no_warning(deal, floor, tmp_path):
    config = config_in(EXAMPLES / "cdo" / "cdo.toml" if deal == "example" else shared_file("cases/cdx.toml"))
    config["scenarios"] = {"count": 10_000, "periods": 5, "correlation": 0.3}
    config["solver"], config["structure"]["confidence"] = {"tolerance": 1e-2}, None
    if not floor:
        del config["pool"]["min_income_bp"]
    result = solve(config, tmp_path)
    assert (result["status"], gains(result)) == ("solved", [])


def test_the_summary_and_the_report_show_the_expected_losses(bcdf_command, deal, tmp_path):
    flags = ("--no-prefect", "--set", "structure.risk=bpoe", "--set", "structure.objective=net")
    done = bcdf_command("run", deal, "--out", tmp_path / "out", *flags)
    found = result_in(tmp_path / "out")["economics"]
    for text in (done.out, (tmp_path / "out" / "report.html").read_text()):
        assert f"{found['pool_expected_loss']:.2%}" in text
        assert f"{found['equity_expected_loss']:.1%} of the equity" in text
        assert f"{found['net_bp']:.2f} bp" in text


def test_facilities_give_the_structure_of_their_obligors(tmp_path):
    """Under bPOE limits. With rCDF limits, rounding decides in which local optimum each search ends."""
    keys = {
        "fixed": "column",
        "columns": {"name": "facility", "weight": "par"},
        "units": {"weight": "amount"},
    }
    configs = [
        config_in(POOLS / "deal.toml", file=file, **keys)
        for file in ("facilities.csv", "facilities_merged.csv")
    ]
    for config in configs:
        config["structure"]["risk"] = "bpoe"
    split, merged = (solve(config, tmp_path) for config in configs)
    np.testing.assert_allclose(decision(split)[1], decision(merged)[1], atol=1e-3)
    assert split["objective"] == pytest.approx(merged["objective"], rel=1e-6)


def test_an_obligors_names_share_its_cap(tmp_path):
    (tmp_path / "loans.csv").write_text("name,obligor,5Y\nA1,Alba,20\nA2,Alba,20\nB,Brix,300\nC,Corvo,300\n")
    config = config_in(POOLS / "deal.toml", file=str(tmp_path / "loans.csv"), max_weight=0.4)
    config["scenarios"]["count"] = 4000
    weights = solve(config, tmp_path)["weights"]
    assert weights["A1"] + weights["A2"] == pytest.approx(0.4)
