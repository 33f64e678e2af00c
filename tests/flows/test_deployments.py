"""flows/prefect.yaml on a real Prefect server and worker, against a separate Dask scheduler."""

import doctest
import os
import re
import signal
import subprocess
import sys
import sysconfig
from contextlib import contextmanager
from pathlib import Path

import httpx
import psutil
import pytest

from bcdf.runs.lock import Holder, is_locked
from tests.conftest import prefect_service
from tests.engine.processes import Cluster, free_port, kill_whole, until
from tests.flows.api import SMALL_DEAL_COST
from tests.runs.deals import edit_pool, finish, result_in, run_process, simulated_deal, started
from tests.shared import ROOT

pytestmark = pytest.mark.slow

PREFECT = [sys.executable, "-m", "prefect", "--no-prompt"]


@contextmanager
def deployed(api, config, out, **variables):
    environment = {
        **os.environ,
        "PREFECT_API_URL": api.url,
        "PREFECT_WORKER_QUERY_SECONDS": "1",
        "PREFECT_WORKER_PREFETCH_SECONDS": "0",
        "BCDF_CONFIG": str(config),
        "BCDF_OUT": str(out),
        **variables,
    }
    start = ["worker", "start", "--pool", "bcdf", "--type", "process", "--install-policy", "never"]
    with (config.parent / "prefect.log").open("a") as log:
        options = {"env": environment, "cwd": config.parent, "stdout": log, "stderr": log}
        worker = subprocess.Popen([*PREFECT, *start], **options)
        try:
            until(lambda: httpx.get(f"{api.url}/work_pools/bcdf").is_success)
            deploy = ["deploy", "--all", "--prefect-file", ROOT / "flows" / "prefect.yaml"]
            subprocess.run([*PREFECT, *deploy], check=True, **options)
            yield worker
        finally:
            worker.terminate()
            worker.wait()
            for deployment in api.call("POST", "/deployments/filter", {}):
                api.call("DELETE", f"/deployments/{deployment['id']}")
            # The worker may have just taken a run. Later tests on this server would find it dead.
            for run in api.runs(out):
                if run["state_type"] in ("PENDING", "RUNNING", "CANCELLING"):
                    api.call("DELETE", f"/flow_runs/{run['id']}")


@pytest.mark.parametrize("name", ["solve", "sweep", "recompute"])
def test_the_example_in_a_flows_docstring_runs(name):
    from bcdf.flows import deployments

    example = doctest.DocTestParser().get_doctest(getattr(deployments, name).__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted >= 3) == (0, True)


def test_recomputation_by_hand_and_then_by_its_schedule(api, tmp_path):
    config, out = simulated_deal(tmp_path / "deal"), tmp_path / "out"
    with Cluster(tmp_path) as cluster, deployed(api, config, out, BCDF_SCHEDULER=cluster.address):
        cluster.add_workers(1)
        deployment = api.deployment("recompute")
        (schedule,) = deployment["schedules"]
        assert schedule["schedule"]["cron"] == "0 6 * * 1-5"
        assert not deployment["paused"]
        assert deployment["global_concurrency_limit"]["limit"] == 1
        assert deployment["concurrency_options"]["collision_strategy"] == "CANCEL_NEW"
        path = f"/deployments/{deployment['id']}/schedules/{schedule['id']}"
        api.call("PATCH", path, {"active": False})
        overrides = {"structure.risk": "bpoe"}
        assert api.ended(api.start("recompute", overrides=overrides))["name"] == "Completed"
        first = result_in(out / "latest")

        edit_pool(config, "N011,140.5", "NEW,250")
        often = {
            "active": True,
            "schedule": {"cron": "* * * * * */5"},
            "parameters": {"overrides": overrides},
        }
        api.call("PATCH", path, often)
        (scheduled,) = until(
            lambda: [
                run for run in api.runs(out) if run["auto_scheduled"] and run["state_name"] == "Completed"
            ],
            seconds=300,
        )
        api.call("PATCH", path, {"active": False})
        changes = api.artifacts(scheduled)["bcdf-changes"]
    second = result_in(out / "latest")
    assert first["cluster"]["scheduler"] == second["cluster"]["scheduler"] == cluster.address
    assert (first["warm_start"], second["warm_start"]) == (None, str(min((out / "runs").iterdir())))
    objective = second["changes"]["objective"]
    assert (objective["before"], objective["after"]) == (first["objective"], second["objective"])
    assert "| Names added | NEW |" in changes
    assert "| Names removed | N011 |" in changes


@pytest.mark.long
def test_the_manuals_steps_deploy_and_solve_however_slowly_the_worker_starts(deal, tmp_path):
    section = (ROOT / "docs" / "deployments.md").read_text().partition("## On a work pool")[2]
    steps, port = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1], free_port()
    steps = re.sub("export BCDF_SCHEDULER.*", "", steps).replace(":4200", f":{port}")
    steps = steps.replace("/data/deal/cdo.toml", str(deal)).replace("/data/deal", str(tmp_path))
    slow_worker = 'prefect() { if [ "$1" = worker ]; then sleep 20; fi; command prefect "$@"; }'
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    with prefect_service(port, tmp_path):
        script = f"{slow_worker}\n{steps}\nwait"
        shell = psutil.Popen(["bash", "-ec", script], cwd=ROOT, env={**os.environ, "PATH": path})
        try:
            results = [tmp_path / "out" / folder / "result.json" for folder in ("latest", "solve")]
            until(lambda: shell.poll() is not None or all(map(Path.exists, results)), seconds=600)
            assert [result_in(result.parent)["status"] for result in results] == ["solved"] * 2
        finally:
            kill_whole(shell)


@pytest.mark.long
@pytest.mark.parametrize(("name", "crashes"), [("SIGKILL", 1), ("SIGTERM", 0), ("SIGHUP", 0)])
def test_recovery_at_intervals_makes_up_for_a_run_that_ends_under_a_live_worker(api, tmp_path, name, crashes):
    config, out = simulated_deal(tmp_path / "deal", count=100_000), tmp_path / "out"
    with deployed(api, config, out), started("recover", "--every", 2, PREFECT_API_URL=api.url) as recovery:
        run = api.start("recompute", overrides={"solver.starts": 8})
        until(lambda: list(out.glob("checkpoints/*.ckpt")), seconds=300)
        os.kill(Holder.read(str(out / ".lock" / "holder.json")).process, signal.Signals[name])
        assert api.ended(run)["type"] == "CRASHED"
        until((out / "latest").exists, seconds=300)
        assert [run["labels"].get("bcdf.crashes") for run in api.runs(out)[:2]] == [None, crashes]
        recovery.send_signal(signal.SIGHUP)
        assert finish(recovery).code == 0
    assert result_in(out / "latest")["resumed"]


@pytest.mark.long
def test_solve_sweep_and_an_unchanged_recomputation_on_the_workers_own_threads(api, deal, tmp_path):
    out, overrides = tmp_path / "out", {"structure.risk": "bpoe"}
    with deployed(api, deal, out):
        names = ("solve", "sweep", "recompute", "recompute")
        states = [api.ended(api.start(name, overrides=overrides))["name"] for name in names]
        relative = api.ended(api.start("solve", out="out"))
    assert states == ["Completed", "Completed", "Completed", "Unchanged"]
    assert (relative["type"], "absolute path" in relative["message"]) == ("FAILED", True)
    assert result_in(out / "solve")["objective"] == pytest.approx(SMALL_DEAL_COST, rel=1e-6)
    assert len(list(out.glob("sweep/points/*/result.json"))) == 3


@pytest.mark.long
def test_a_run_that_its_workers_restart_cut_short_is_made_up_for(api, tmp_path, monkeypatch):
    config, out = simulated_deal(tmp_path / "deal", count=100_000), tmp_path / "out"
    monkeypatch.setenv("PREFECT_API_URL", api.url)
    with deployed(api, config, out) as first:
        api.start("solve", overrides={"solver.starts": 8})
        until(lambda: list(out.glob("solve/checkpoints/*.ckpt")), seconds=300)
        first.terminate()
        first.wait()
        until(lambda: not is_locked(str(out / "solve")))
        assert "will make up for it" in run_process("recover", "--grace", 0).err
        with deployed(api, config, out):
            stopped, again = api.runs(out / "solve")
            assert (stopped["state_type"], api.ended(again)["name"]) == ("CRASHED", "Completed")
    result = result_in(out / "solve")
    assert (result["status"], result["resumed"], result["config"]["solver"]["starts"]) == ("solved", True, 8)


@pytest.mark.long
def test_a_cancelled_flow_run_leaves_a_checkpoint_and_a_result(api, tmp_path):
    config, out = simulated_deal(tmp_path / "deal", count=2_000_000), tmp_path / "out"
    with deployed(api, config, out):
        run = api.start("solve", overrides={"solver.starts": 1000})
        until(lambda: list(out.glob("solve/checkpoints/*3.ckpt")), seconds=300)
        api.call("POST", f"/flow_runs/{run['id']}/set_state", {"state": {"type": "CANCELLING"}})
        assert api.ended(run)["type"] == "CANCELLED"
        assert run_process("recover", "--grace", 0, PREFECT_API_URL=api.url).code == 0
        assert len(api.runs(out / "solve")) == 1
    assert result_in(out / "solve")["status"] == "limit"
