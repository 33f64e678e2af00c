import errno
import json
import re

import pytest

from bcdf import files
from bcdf.engine.launch import ClusterLostError
from bcdf.engine.threads import ThreadEngine
from bcdf.errors import ClusterError, DamagedDataError
from bcdf.runs.folder import read_result
from tests.engine.processes import until
from tests.flows.api import SMALL_DEAL_COST
from tests.runs.deals import IMPOSSIBLE, QUICK, answer, edit_pool, result_in, simulated_deal
from tests.scenarios.s3_proxy import CUT

pytestmark = pytest.mark.slow

FLAGS = [flag for flag in QUICK if flag != "--no-prefect"]


def test_prefect_shows_each_step_and_the_answer_of_the_plain_loop(connected, bcdf_command, tmp_path):
    config, out = simulated_deal(tmp_path / "deal"), tmp_path / "out"
    edit_pool(config, "N002", "<img src=x>|[a](b)")
    assert bcdf_command("run", config, "--out", out, *FLAGS).code == 0
    bcdf_command("run", config, "--out", tmp_path / "plain", *QUICK)
    (run,), result = connected.runs(out), result_in(out)
    assert answer(result) == answer(result_in(tmp_path / "plain"))
    assert run["state_type"] == "COMPLETED"
    steps = ["scenarios", "set up", *(step["step"] for step in result["steps"]), "result"]
    assert connected.tasks(run, last="result") == [(step, "COMPLETED", 1) for step in steps]
    artifacts = connected.artifacts(run)
    assert [row["objective"] for row in artifacts["bcdf-iterations"]] == [
        entry["objective"] for entry in result["iterations"]
    ]
    assert f"| T5 | {result['attachments']['T5'][0]:.6g} |" in artifacts["bcdf-structure"]
    assert "| &#60;img src=x&#62;&#124;&#91;a&#93;(b) |" in artifacts["bcdf-structure"]
    assert "| Income floor | from 90 to 89 bp a year | fall by " in artifacts["bcdf-structure"]
    until(lambda: "optimising" in connected.log(run))


def test_a_run_with_no_answer_is_a_failed_flow_run(connected, bcdf_command, deal, tmp_path):
    assert bcdf_command("run", deal, "--out", tmp_path, *IMPOSSIBLE).code == 3
    (run,) = connected.runs(tmp_path)
    assert (run["state_type"], run["state_name"]) == ("FAILED", "Infeasible")


@pytest.mark.parametrize(
    ("error", "times", "tries", "code"),
    [
        (ClusterLostError("The scheduler is gone."), 1, 2, 0),
        (ConnectionError("The key made-up-secret got no answer."), 9, 3, 1),
        (ClusterError("Another version."), 1, 1, 1),
        (DamagedDataError("A chunk is damaged."), 1, 1, 2),
        (OSError(errno.ENOSPC, "No space left on device"), 1, 1, 1),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, Exception) else None,
)
def test_only_transient_faults_are_retried(
    connected, bcdf_command, deal, tmp_path, monkeypatch, error, times, tries, code
):
    from bcdf.cdo.model import CdoModel
    from bcdf.flows import retries

    faults, engines, step = [error] * times, set(), CdoModel.step

    def faulty_step(model, state, control):
        if state.next_step == "w-step" and faults:
            raise faults.pop()
        return step(model, state, control)

    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-secret")
    monkeypatch.setattr(retries, "RETRY_SECONDS", [0.01, 0.01])
    monkeypatch.setattr(CdoModel, "step", faulty_step)
    monkeypatch.setattr(ThreadEngine, "check", lambda engine, **places: engines.add(engine))
    done = bcdf_command("run", deal, "--out", tmp_path, "--set", "structure.risk=bpoe", *FLAGS)
    (run,) = connected.runs(tmp_path)
    recorded = connected.tasks(run, last="w-step" if code else "result")
    assert (done.code, recorded[3]) == (code, ("w-step", "FAILED" if code else "COMPLETED", tries))
    assert len(engines) == 1 + isinstance(error, ClusterLostError)
    until(lambda: "Finished in state" in connected.log(run))
    assert "made-up-secret" not in done.err + json.dumps(run) + connected.log(run)


@pytest.mark.parametrize("part", ["pool.csv", "values/c/0/0"])
def test_a_read_from_s3_that_is_cut_short_is_retried_inside_a_step_or_outside(
    connected, bcdf_command, deal, s3_bucket, failing_s3, monkeypatch, part
):
    monkeypatch.setattr("bcdf.flows.retries.RETRY_SECONDS", [0.01, 0.01])
    files.write_atomic(f"{s3_bucket}/pool.csv", (deal.parent / "pool.csv").read_bytes())
    settings = ["--set", f"pool.file={s3_bucket}/pool.csv", "--set", "structure.risk=bpoe"]
    tries_of_s3fs, failing_s3.only = 2, part
    failing_s3.faults[:] = [CUT] * 100
    lost = bcdf_command("run", deal, "--out", f"{s3_bucket}/out", *settings)
    assert (lost.code, 100 - len(failing_s3.faults)) == (1, 3 * tries_of_s3fs)
    assert re.search(f"\nError: {s3_bucket}/.*{part}: The connection to S3 was lost", lost.err)

    failing_s3.faults[:] = [CUT] * (2 * tries_of_s3fs)
    done = bcdf_command("run", deal, "--out", f"{s3_bucket}/out", *settings)
    assert (done.code, done.err.count("Trying again.")) == (0, 2)
    assert read_result(f"{s3_bucket}/out")["objective"] == pytest.approx(SMALL_DEAL_COST, rel=1e-6)


def test_the_sweep_flow_publishes_its_frontier(connected, deal, tmp_path):
    from bcdf.flows.deployments import sweep

    over = {"pool.min_income_bp": [90, 300]}
    assert sweep(str(deal), str(tmp_path), over, overrides={"structure.risk": "bpoe"}) == str(tmp_path)
    table = connected.artifacts(*connected.runs(tmp_path))["bcdf-frontier"]
    assert f"| 90 | solved | {SMALL_DEAL_COST:.2f}" in table
    assert "| 300 | infeasible |" in table
