import numpy as np
import pytest

from tests.cdo.deals import decision, prepared, random_case, solve, true_risks


@pytest.mark.slow
@pytest.mark.parametrize("risk", ["rcdf", "bpoe", "poe"])
def test_the_previous_structure_is_measured_on_todays_scenarios(risk, tmp_path):
    case = random_case(tmp_path, 2, rows=400, risk=risk)
    earlier = solve(case.config, tmp_path)
    header = (tmp_path / "times.csv").read_text().split("\n")[0]
    times = np.loadtxt(tmp_path / "times.csv", delimiter=",", skiprows=1)
    np.savetxt(tmp_path / "times.csv", times / 2, delimiter=",", header=header, comments="")
    case.theta = (times[:, None] / 2 <= np.arange(1, 4)[:, None]) * case.theta.max(axis=(0, 1))

    today = solve(case.config, tmp_path, earlier)
    changes = prepared(case.config, tmp_path).changes(earlier, today)
    rows = changes["previous_structure"]["limits"].values()
    expected = true_risks(case, *decision(earlier), risk)
    np.testing.assert_allclose([row["value"] for row in rows], expected, atol=1e-6)
    assert [row["broken"] for row in rows] == list(expected > case.limits)
    assert any(row["broken"] for row in rows)
    assert changes["turnover"] == pytest.approx(np.abs(decision(today)[0] - decision(earlier)[0]).sum() / 2)
    assert today["bpoe_objective"] is None


def test_a_warm_start_matches_names_that_came_and_went(tmp_path):
    case = random_case(tmp_path, 2, rows=400, risk="bpoe")
    cold = solve(case.config, tmp_path)
    weights = {"gone": 0.5} | dict(reversed(list(cold["weights"].items())[1:]))
    earlier = cold | {"weights": weights}
    warm = solve(case.config, tmp_path, earlier)
    changes = prepared(case.config, tmp_path).changes(earlier, warm)
    assert warm["objective"] == pytest.approx(cold["objective"], rel=2e-6)
    assert (changes["names_added"], changes["names_removed"]) == (["N0"], ["gone"])


def test_the_previous_structure_is_held_to_a_new_limit_on_expected_loss(tmp_path):
    case = random_case(tmp_path, 2, risk="bpoe")
    earlier = solve(case.config, tmp_path)
    loss = case.p @ case.theta[:, -1] @ decision(earlier)[0]
    case.config["pool"]["max_expected_loss"] = 0.99 * loss
    changes = prepared(case.config, tmp_path).changes(earlier, earlier)
    assert changes["previous_structure"]["expected_loss"] == pytest.approx(loss)
    assert changes["headline"][-1][1].startswith("breaks the limit on expected loss")
