"""Standard errors, and samples that grow to an accuracy."""

import json

import numpy as np
import pytest

from bcdf.cdo.deal import Structure
from bcdf.cdo.oracle import ListSource
from bcdf.cdo.sampling_error import RISKS, ScenarioFigures, sample_error
from bcdf.engine.threads import ThreadEngine
from bcdf.solver.descent import Control
from bcdf.solver.state import State
from benchmarks.sampling import equal_pool_trials
from tests.cdo.deals import decision, prepared, solve
from tests.cdo.test_limit_search import fresh_losses, simulated
from tests.runs.deals import QUICK, result_in, simulated_deal


def deal(seed=0, structure=None, **scenarios):
    config = simulated(seed, **(structure or {}))
    config["scenarios"] = {"periods": 2, "seed": seed, "correlation": 0.3, **scenarios}
    config["solver"] = {"tolerance": 1e-4}
    return config


def test_plain_errors_are_those_of_independent_scenarios(tmp_path):
    config = deal(count=3000)
    result, model = solve(config, tmp_path), prepared(config, tmp_path)
    (weights, attachments), periods = decision(result), model.defaults.read(0)[0]
    loss = weights * model.deal.loss_given_default
    losses = np.column_stack([((periods > 0) & (periods <= t)) @ loss for t in (1, 2)])
    edges = np.vstack([[0, 0], attachments, [1, 1]])
    cost = sum(
        tranche["spread_bp"] * (upper - np.clip(losses, lower, upper)) @ model.deal.annuities
        for tranche, lower, upper in zip(config["tranches"], edges, edges[1:], strict=False)
    )
    for points, row in zip(attachments, result["limits"].values(), strict=True):
        risk = np.maximum((row["a"] * (losses - points)).max(axis=1) + 1, 0)
        assert row["standard_error"] == pytest.approx(risk.std(ddof=1) / 3000**0.5)
        assert row["tail_scenarios"] == pytest.approx(3000 * row["limit"])
        cost = cost - row["price"] * risk
    assert result["objective_standard_error"] == pytest.approx(cost.std(ddof=1) / 3000**0.5)


@pytest.mark.slow
def test_tail_errors_match_the_spread_over_seeds(tmp_path):
    result, engine, estimates, errors = (
        solve(deal(count=1024, sampling="tail"), tmp_path),
        ThreadEngine(1),
        [],
        [],
    )
    a = np.array([row["a"] for row in result["limits"].values()])
    for seed in range(1, 41):
        model = prepared(deal(seed, count=1024, sampling="tail"), tmp_path)
        figures = ScenarioFigures.of(model.deal, Structure(*decision(result)), a)
        estimates.append(engine.reduce(ListSource(model.defaults), figures.sums)[RISKS])
        if seed <= 5:
            errors.append(sample_error(figures, model.plan, model.defaults, engine).of_limits)
    assert np.mean(errors, axis=0) == pytest.approx(np.std(estimates, axis=0, ddof=1), rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"count": 512},  # 16 replicates and one window
        {"count": 16_384, "periods": 2},  # 4 replicates and 7 windows
        {"count": 16_384, "periods": 1, "stress": {"probability": 0.001, "default_rate": 0.5}},
    ],
)
def test_tail_intervals_cover_the_exact_figures(tmp_path, keys):
    deviations, errors, half_widths = equal_pool_trials(tmp_path, 30, keys, range(120))
    assert 0.92 <= np.mean(np.abs(deviations) <= half_widths) <= 0.99
    assert errors.mean(axis=0) == pytest.approx(np.sqrt(np.mean(deviations**2, axis=0)), rel=0.3)


@pytest.mark.parametrize("objective", ["spreads", "net"])
def test_stored_rows_have_the_outcomes_of_their_lists(tmp_path, objective):
    model = prepared(deal(structure={"objective": objective}, count=500, sampling="tail"), tmp_path)
    names, attachments = len(model.deal.pool.names), np.array([[0.03, 0.05], [0.08, 0.12]])
    structure = Structure(np.random.default_rng(0).dirichlet(np.ones(names)), attachments)
    figures = ScenarioFigures.of(model.deal, structure, 1 / attachments)
    periods, probabilities = model.defaults.read(0)
    expected = figures.sums(ListSource(model.defaults).load(0))
    assert figures.row_outcomes(periods) @ probabilities == pytest.approx(expected, rel=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("sampling", ["plain", "tail"])
def test_the_costs_error_matches_its_spread_over_solves(tmp_path, sampling):
    """A standard error is that of one optimum, and a single start ends in another on a tenth of the seeds."""
    solver = {"solver": {"tolerance": 1e-4, "starts": 4}}
    results = [solve(deal(seed, count=4096, sampling=sampling) | solver, tmp_path) for seed in range(30)]
    stated = np.mean([result["objective_standard_error"] for result in results])
    assert stated == pytest.approx(np.std([result["objective"] for result in results], ddof=1), rel=0.35)


def test_the_warning_counts_the_scenarios_in_the_tail(tmp_path):
    for sampling, thin in (("plain", True), ("tail", False)):
        config = deal(count=4000, sampling=sampling)
        config["tranches"][2]["limit"] = 0.003
        result = solve(config, tmp_path)
        assert any("scenarios in the tail" in warning for warning in result["warnings"]) == thin
        assert (result["limits"]["T3"]["tail_scenarios"] < 50) == thin


@pytest.mark.slow
def test_a_sample_grows_until_it_is_accurate_and_resumes_from_any_step(tmp_path, monkeypatch):
    monkeypatch.setattr("bcdf.credit.scenarios.plan.FIRST_COUNT", 256)
    config = deal(accuracy=0.03)
    state = prepared(config, tmp_path).start()
    while not state.done:  # a new model and a stored state at each step, as after a crash
        state = State.unpack(*prepared(config, tmp_path).step(state, Control()).pack())
    result = prepared(config, tmp_path).result(state)
    assert result["scenarios"]["count"] > 256
    assert result["accuracy"]["met"]
    assert max(row["half_width"] / row["limit"] for row in result["limits"].values()) <= 0.03
    direct = prepared(deal(count=result["scenarios"]["count"], sampling="tail"), tmp_path)
    assert result["stores"] == [direct.defaults.location]
    limits = result["limits"].values()
    figures = ScenarioFigures.of(
        direct.deal, Structure(*decision(result)), np.array([row["a"] for row in limits])
    )
    objective, _, *risks = ThreadEngine(1).reduce(ListSource(direct.defaults), figures.sums)
    assert [objective, *risks] == pytest.approx([result["objective"], *(row["value"] for row in limits)])
    assert prepared(config, tmp_path).start(result).notes["count"] == result["scenarios"]["count"]


@pytest.mark.slow
def test_a_run_says_when_it_stopped_at_the_cap_and_validates_on_that_sample(tmp_path, bcdf_command):
    config, out = simulated_deal(tmp_path / "deal"), tmp_path / "out"
    config.write_text(config.read_text().replace("count = 2000", "accuracy = 1e-4\nmax_count = 17_000"))
    done, result = bcdf_command("run", config, "--out", out, *QUICK), result_in(out)
    assert (done.code, result["scenarios"]["count"], result["accuracy"]["stopped_at_cap"]) == (
        0,
        17_000,
        True,
    )
    assert "stopped at its cap of 17,000" in done.err
    assert "Standard errors" in done.out
    assert bcdf_command("validate", out, "--count", 4000).code == 0
    found = json.loads((out / "validation.json").read_text())
    assert (found["in_sample_count"], found["scenarios"]["replicates"]) == (17_000, 16)
    assert found["cost_bp"]["in_sample"] == pytest.approx(result["objective"], rel=1e-9)
    assert "Sampling error" in (out / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("risk", ["rcdf", "poe"])
def test_confidence_on_tail_scenarios_holds_on_plain_ones(tmp_path, risk):
    result = solve(deal(structure={"risk": risk, "confidence": 0.99}, count=512, sampling="tail"), tmp_path)
    weights, attachments = decision(result)
    losses = fresh_losses(simulated(), tmp_path, weights)
    for points, row in zip(attachments, result["limits"].values(), strict=True):
        bound = np.maximum((row["a"] * (losses - points)).max(axis=1) + 1, 0)
        assert ((losses > points).any(axis=1) if risk == "poe" else bound).mean() < row["limit"]
