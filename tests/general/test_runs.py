"""What the runner offers every kind of config."""

import json
import re

import numpy as np
import pytest

import bcdf
from bcdf.engine.threads import ThreadEngine
from bcdf.general import joint_event
from bcdf.risk.outcomes.outcome import plain
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.stream import write_stream
from tests.general.conftest import NAMES, PORTFOLIO, write_table

JOINT = (
    "minimize=mean(loss)",
    "constraints.joint=rcdf(loss <= 0.04, r.c - gain <= 0.04) >= 0.8",
    "solver.starts=1",
)


@pytest.mark.parametrize(
    ("given", "binding"),
    [
        (
            ["minimize=mean(loss)", "variables.w.upper=0.35"],
            {
                "budget": ("from 1 to 1.01", "constraints.budget=sum(w) == 1.01"),
                "order": ("from 0 to -0.01", "constraints.order=w.a >= w.d - 0.01"),
                "the upper bound of 0.35": ("up by 0.01", "variables.w.upper=0.36"),
            },
        ),
        (
            ["minimize=", "maximize=mean(gain)", "constraints.tail=cvar(loss, 0.9) <= 0.019"],
            {
                "budget": ("from 1 to 0.99", "constraints.budget=sum(w) == 0.99"),
                "tail": ("from 0.019 to 0.0191", "constraints.tail=cvar(loss, 0.9) <= 0.0191"),
            },
        ),
    ],
)
def test_a_shadow_price_over_its_step_is_what_solving_again_gains(
    run, solved, returns, no_charts, given, binding
):
    base = [*given, "constraints.loose=w.a <= 0.9", "constraints.order=w.a >= w.d"]
    done, before = run(*base)
    prices = {price["constraint"]: price for price in before["shadow_prices"]}
    assert list(prices) == dict(before["headline"])["Binding"].split("; ") == list(binding)
    assert not re.search(r"order +\S+e-1", done.out)  # the rounding in a value of 0
    for name, (step, setting) in binding.items():
        gained = solved(*base, setting)["objective"] - before["objective"]
        assert (prices[name]["step"], prices[name]["change"]) == (step, pytest.approx(gained, rel=0.1))
        assert prices[name]["effect"].startswith("rise by" if gained > 0 else "fall by")
        assert prices[name]["effect"] in done.out


def test_a_stopped_run_resumes_to_the_same_answer(run, solved, returns, no_charts):
    whole = solved(*JOINT, out="whole")
    done, _ = run(*JOINT, "solver.time_limit=1e-6")
    assert done.code == 4
    resumed = solved(*JOINT)
    assert (resumed["resumed"], resumed["weights"]) == (True, whole["weights"])
    assert resumed["optimum"] == "local"
    assert list(resumed["iterations"][0]["slacks"]["w-step"]) == ["joint"]


def test_a_checkpoint_of_other_data_or_variables_in_another_order_is_not_resumed(
    solved, returns, tmp_path, no_charts
):
    first = solved()
    turned = solved(f"data.r.columns={json.dumps(NAMES[::-1])}")
    assert turned["weights"] == pytest.approx(first["weights"], abs=1e-5)
    write_table(tmp_path / "returns.csv", NAMES, (2 * returns).tolist())
    doubled = solved()
    assert doubled["objective"] == pytest.approx(2 * first["objective"])
    assert not turned["resumed"]
    assert not doubled["resumed"]


def test_recompute_starts_warm_and_tests_the_previous_decision(run, solved, returns, tmp_path, no_charts):
    def latest():
        done, _ = run(*JOINT, command="recompute", out="daily")
        assert done.code == 0, done.err
        return json.loads((tmp_path / "daily" / "latest" / "result.json").read_text())

    before, today = latest(), 1.1 * returns
    write_table(tmp_path / "returns.csv", [*NAMES, "e"], np.c_[today, np.full(150, -0.5)].tolist())
    after = latest()
    assert after["objective"] == pytest.approx(solved(*JOINT)["objective"], rel=1e-4)
    gain = today @ [before["weights"][name] for name in NAMES]
    previous, value = (
        after["changes"]["previous_decision"],
        bcdf.reduced_cdf(np.c_[-gain, today[:, 2] - gain], 0.04),
    )
    assert previous["limits"]["joint"] == {"value": pytest.approx(value), "broken": True}
    assert (previous["objective"], previous["limits"]["budget"]["broken"]) == (
        pytest.approx(-gain.mean()),
        False,
    )
    assert after["changes"]["names_added"] == ["e"]


def test_a_sweep_over_a_parameter_shares_one_store(run, returns, tmp_path, no_charts):
    over = ("--over", "parameters.level=0.5,0.9")
    done, _ = run("minimize=cvar(loss, level)", command="sweep", flags=over)
    low, high = json.loads((tmp_path / "out" / "frontier.json").read_text())["points"]
    assert (done.code, low["objective"] < high["objective"]) == (0, True)
    assert len(list((tmp_path / "out" / "stores").iterdir())) == 1


@pytest.mark.slow
def test_a_store_streams_on_workers_to_the_same_bits(solved, tmp_path, no_charts):
    values = np.random.default_rng(0).normal(0.001, [0.01, 0.02, 0.03, 0.04], (300_000, 4))
    store = write_stream(tmp_path / "big.zarr", NAMES, [Chunk(0, values, None)])
    settings = ("data.r.file=big.zarr", "minimize=bpoe(loss >= 0.02)", "solver.tolerance=1e-3")
    here = solved(*settings, "cluster.cache=1000")
    there = solved(*settings, out="there", flags=("--workers", 1))
    assert (here["weights"], here["probability"]) == (there["weights"], there["probability"])
    assert here["objective"] == pytest.approx(bcdf.bpoe(-values @ list(here["weights"].values()), 0.02))
    assert here["stores"] == [store.location]


def test_simulate_writes_the_scenarios(bcdf_command, returns, tmp_path):
    (tmp_path / "problem.toml").write_text(PORTFOLIO)
    assert bcdf_command("simulate", tmp_path / "problem.toml", "--out", tmp_path / "s.zarr").code == 0
    assert bcdf.quantile(bcdf.store_columns(tmp_path / "s.zarr", "d"), 1) == returns[:, 3].max()


def test_the_report_keeps_names_as_text_and_is_written_with_no_answer_too(run, returns, tmp_path):
    write_table(tmp_path / "returns.csv", ["<script>", *NAMES[1:]], returns.tolist())
    run("constraints.tail=bpoe(loss >= 0.05) <= 0.5")
    page = (tmp_path / "out" / "report.html").read_text()
    assert (page.count("The distribution of loss") >= 2, "&lt;script&gt;" in page) == (True, True)
    assert "<script" not in page
    run("constraints.tail=bpoe(loss >= 0.001) <= 0.01", out="none")
    assert "closest one" in (tmp_path / "none" / "report.html").read_text()


def test_the_sample_for_the_curves_has_the_distribution_of_all_scenarios():
    x = np.linspace(0, 1, 100_000)
    with ThreadEngine() as engine:
        values, p = joint_event.sample(plain(x, "x", x**3 / (x**3).sum()), np.zeros(0), engine, 5000)
    assert len(values) == pytest.approx(5000, rel=0.05)
    assert p @ values[:, 0] == pytest.approx(0.8, abs=0.01)
