"""The true default probability as a limit, and limits that hold out of sample."""

import math

import numpy as np
import pytest

from bcdf.errors import InputError
from bcdf.solver.descent import Control
from tests.cdo.deals import decision, prepared, random_case, solve, true_cost, true_risks
from tests.cdo.test_optimum import small


def simulated(seed=0, count=20_000, **structure):
    config = small(**structure)
    config["scenarios"] = {"count": count, "periods": 2, "seed": seed, "correlation": 0.3}
    config["tranches"] = config["tranches"][:3]
    return config


def fresh_losses(config, folder, weights, count=400_000):
    model = prepared(config, folder)
    fresh = model.plan.fresh(99, count, 7)
    periods = np.vstack([fresh.read(index)[0] for index in range(fresh.chunk_count)])
    return np.column_stack(
        [((periods > 0) & (periods <= t)) @ (weights * model.deal.loss_given_default) for t in (1, 2)]
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 7])
def test_poe_limits_hold_and_cost_less_than_the_same_rcdf_limits(seed, tmp_path):
    case = random_case(tmp_path, seed, rows=600, periods=2)
    reduced = solve(case.config, tmp_path)
    case.config["structure"]["risk"] = "poe"
    result = solve(case.config, tmp_path)
    y, x = decision(result)
    probabilities = true_risks(case, y, x, "poe")
    assert (result["status"], result["optimum"]) == ("solved", "heuristic")
    assert (probabilities <= case.limits + 1e-12).all()
    np.testing.assert_allclose([row["value"] for row in result["limits"].values()], probabilities, atol=1e-12)
    assert result["objective"] == pytest.approx(true_cost(case, y, x))
    assert result["objective"] < reduced["objective"]


@pytest.mark.slow
@pytest.mark.parametrize("risk", ["rcdf", "bpoe", "poe"])
def test_confidence_makes_the_limits_hold_on_other_scenarios(risk, tmp_path):
    config = simulated(risk=risk, confidence=0.99)
    result = solve(config, tmp_path)
    y, x = decision(result)
    losses = fresh_losses(config, tmp_path, y)
    for points, row in zip(x, result["limits"].values(), strict=True):
        bound = np.maximum((row["a"] * (losses - points)).max(axis=1) + 1, 0)
        assert ((losses > points).any(axis=1) if risk == "poe" else bound).mean() < row["limit"]
    if risk != "poe":  # whose search is a heuristic, so that either of two close costs may be the lower
        assert result["objective"] > solve(simulated(risk=risk), tmp_path)["objective"]
    assert max(result["confidence"]["upper_use"]) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 5])
def test_confidence_leaves_default_probabilities_a_margin_of_the_size_of_their_error(seed, tmp_path):
    """The margin aimed at is 2.9 standard errors, and is itself known to about half of one."""
    config = simulated(seed, count=2000, risk="poe", confidence=0.99)
    result = solve(config, tmp_path)
    y, x = decision(result)
    losses = fresh_losses(config, tmp_path, y)
    for points, row in zip(x, result["limits"].values(), strict=True):
        error = math.sqrt(row["limit"] * (1 - row["limit"]) / 2000)
        assert (losses > points).any(axis=1).mean() < row["limit"] - 1.5 * error


def test_confidence_that_the_sample_cannot_give_is_refused(tmp_path):
    config = simulated(count=200, confidence=0.99)
    config["tranches"][2]["limit"] = 0.005
    with pytest.raises(InputError, match=r"tranche T3.*times as many scenarios"):
        solve(config, tmp_path)


def test_a_stopped_calibration_never_reports_a_structure_that_breaks_its_limits(tmp_path):
    model = prepared(simulated(confidence=0.999), tmp_path)
    state = model.start()
    while state.notes.get("round", 1) == 1:
        state = model.step(state, Control())
    result = model.result(state)
    assert (result["status"], result["objective"]) == ("limit", None)


def test_a_rating_gives_its_default_rate_times_the_buffer(tmp_path):
    config = small()
    config["tranches"][2] = {"name": "T3", "spread_bp": 200, "rating": "BBB"}
    assert prepared(config, tmp_path).deal.limits[1] == pytest.approx(0.0193 * math.e)
    config["structure"]["rating_buffer"] = 2
    assert prepared(config, tmp_path).deal.limits[1] == pytest.approx(0.0386)
    config["structure"] = {"interest_rate": 0.05, "risk": "poe"}
    assert prepared(config, tmp_path).deal.limits[1] == pytest.approx(0.0193)
