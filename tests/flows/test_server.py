"""The embedded server, and `bcdf serve`, as real processes."""

import os
import re
import signal
import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from tests.engine.processes import beyond_loopback, ended, listeners, until
from tests.flows.api import SMALL_DEAL_COST, Api
from tests.runs.deals import finish, result_in, run_process, started, wait_until_paused
from tests.shared import ROOT

BPOE = ("--set", "structure.risk=bpoe")


@pytest.mark.slow
def test_ctrl_c_on_the_embedded_server_is_recorded_and_leaves_nothing_running(deal, tmp_path):
    with started("run", deal, "--out", tmp_path, *BPOE, fault=("SIGSTOP", "pass", 30)) as process:
        wait_until_paused(process)
        (server,) = psutil.Process(process.pid).children()
        assert listeners([server])
        assert not beyond_loopback(listeners([server, psutil.Process(process.pid)]))
        assert server.environ()["PREFECT_SERVER_ANALYTICS_ENABLED"] == "false"
        os.killpg(process.pid, signal.SIGINT)
        process.send_signal(signal.SIGCONT)
        done = finish(process)
    assert (done.code, result_in(tmp_path)["status"], ended(server)) == (4, "limit", True)
    assert not re.search("Traceback|INFO|ERROR", done.err)
    with closing(sqlite3.connect(Path(os.environ["PREFECT_HOME"], "prefect.db"))) as database:
        newest = "select id, state_name from flow_run order by created desc"
        run, state = database.execute(newest).fetchone()
        tasks = database.execute("select state_name from task_run where flow_run_id = ?", [run]).fetchall()
    assert (state, tasks) == ("Stopped", [("Completed",)] * 5)


@pytest.mark.slow
def test_a_first_run_compiles_every_kernel_while_the_server_starts(tmp_path):
    def kernels():
        return set((tmp_path / "cache").rglob("*.nbc"))

    config, keys = ROOT / "configs/cdo.toml", ("--set=scenarios.count=8192", "--set=structure.confidence=0.9")
    command = ("run", config, "--out", tmp_path / "out", *keys)
    with started(*command, fault=("SIGSTOP", "pass", 1), NUMBA_CACHE_DIR=str(tmp_path / "cache")) as process:
        wait_until_paused(process)
        before_the_first_pass = kernels()
        process.send_signal(signal.SIGCONT)
        assert finish(process).code == 0
    assert before_the_first_pass == kernels() != set()


@pytest.mark.slow
def test_ctrl_c_while_the_kernels_compile_leaves_nothing_behind(deal, tmp_path):
    cache, scratch, out = tmp_path / "cache", tmp_path / "scratch", tmp_path / "out"
    scratch.mkdir()
    with started("run", deal, "--out", out, NUMBA_CACHE_DIR=str(cache), TMPDIR=str(scratch)) as process:
        until(lambda: any(cache.rglob("*.nbc")), seconds=240)
        (server,) = psutil.Process(process.pid).children()
        os.killpg(process.pid, signal.SIGINT)
        done = finish(process)
    assert (done.code, "Traceback" in done.err, (out / "result.json").exists()) == (4, False, False)
    until(lambda: ended(server))
    assert not any(scratch.iterdir())


@pytest.mark.long
def test_the_embedded_server_does_not_outlive_a_killed_run(deal, tmp_path):
    with started("run", deal, "--out", tmp_path, *BPOE, fault=("SIGSTOP", "pass", 30)) as process:
        wait_until_paused(process)
        (server,) = psutil.Process(process.pid).children()
    until(lambda: ended(server))
    done = run_process("run", deal, "--out", tmp_path, *BPOE)
    assert (done.code, "Resuming" in done.err) == (0, True)


@pytest.mark.long
def test_a_server_that_dies_costs_only_its_record_of_the_run(deal, tmp_path):
    with started("run", deal, "--out", tmp_path, *BPOE, fault=("SIGSTOP", "pass", 30)) as process:
        wait_until_paused(process)
        (server,) = psutil.Process(process.pid).children()
        server.kill()
        process.send_signal(signal.SIGCONT)
        done = finish(process)
    assert (done.code, done.out.startswith("Solved")) == (0, True)
    assert "Warning: Prefect did not record the end of the run" in done.err


@pytest.mark.slow
def test_a_server_that_does_not_answer_is_named(deal, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/api"
        done = run_process("run", deal, "--out", tmp_path, PREFECT_API_URL=url)
    assert done.code == 1
    assert f"Error: The Prefect server at {url} (PREFECT_API_URL) does not answer" in done.err


@pytest.mark.slow
@pytest.mark.parametrize("server", ["shared", pytest.param("own", marks=pytest.mark.long)])
def test_one_command_serves_the_schedule(deal, tmp_path, request, server):
    out, cron = tmp_path / "out", "* * * * * */10"
    named = {"PREFECT_API_URL": request.getfixturevalue("prefect_server")} if server == "shared" else {}
    command = ("serve", deal, "--out", out, "--cron", cron, "--port", 0, *BPOE)
    with started(*command, PREFECT_RUNNER_POLL_FREQUENCY="1", **named) as process:
        assert cron in process.stdout.readline()
        api = Api(re.search(r"http://127.0.0.1:\d+", process.stdout.readline())[0] + "/api")
        until(lambda: (out / "latest").exists(), seconds=400)  # asking the server would slow it down
        until(lambda: any(run["state_name"] == "Completed" for run in api.runs(out)))
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        assert not beyond_loopback(listeners(family))
        assert api.deployment("recompute")["concurrency_options"]["collision_strategy"] == "CANCEL_NEW"
        process.terminate()
        assert finish(process).code == 0
    until(lambda: all(map(ended, family)))
    assert result_in(out / "latest")["objective"] == pytest.approx(SMALL_DEAL_COST, rel=1e-6)


@pytest.mark.parametrize(("flag", "value"), [("--cron", "daily"), ("--timezone", "Atlantis")])
def test_a_bad_schedule_is_refused(bcdf_command, deal, tmp_path, flag, value):
    done = bcdf_command("serve", deal, "--out", tmp_path, "--port", 0, flag, value)
    assert (done.code, done.err.startswith(f"Error: {flag}")) == (2, True)


@pytest.mark.slow
def test_another_deals_schedule_is_not_taken_over(connected, bcdf_command, deal, tmp_path):
    flow = connected.call("POST", "/flows/", {"name": "bcdf-recompute"})
    other = {"flow_id": flow["id"], "name": "desk", "parameters": {"out": "/other/deal"}}
    created = connected.call("POST", "/deployments/", {**other, "enforce_parameter_schema": False})
    done = bcdf_command("serve", deal, "--out", tmp_path, "--name", "desk")
    connected.call("DELETE", f"/deployments/{created['id']}")
    assert (done.code, "already recomputes into /other/deal" in done.err) == (2, True)
