"""A schedule that is stopped in good order and started again, and a server that is away for minutes."""

import datetime
import json
import os
import re
import signal
import time
from contextlib import ExitStack

import psutil
import pytest

from bcdf.flows.server_process import LEASES_ON_DISK
from bcdf.runs.lock import is_locked
from tests.conftest import prefect_service
from tests.engine.processes import Cluster, ended, until
from tests.flows.api import Api
from tests.flows.served import NEVER, Served
from tests.flows.test_deployments import deployed
from tests.runs.deals import result_in

pytestmark = pytest.mark.slow

LEASES = {"PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": LEASES_ON_DISK}
FOR_SECONDS = ("--set", "solver.accelerate=false")  # so that a signal finds the run at work


def to_all_processes(pid, number):
    """As systemd stops a service."""
    for process in [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]:
        process.send_signal(number)


def once_in(seconds):
    then = datetime.datetime.now(datetime.UTC) + datetime.timedelta(seconds=seconds)
    return f"{then.minute} {then.hour} {then.day} {then.month} * {then.second}"


@pytest.mark.parametrize(
    ("server", "send", "name"),
    [
        ("shared", os.kill, "SIGTERM"),
        pytest.param("own", os.kill, "SIGTERM", marks=pytest.mark.long),
        pytest.param("own", to_all_processes, "SIGTERM", marks=pytest.mark.long),
        pytest.param("own", os.killpg, "SIGHUP", marks=pytest.mark.long),
        pytest.param("own", os.killpg, "SIGINT", marks=pytest.mark.long),
    ],
)
def test_a_scheduled_run_that_a_signal_cut_short_is_made_up_for(
    bcdf_command, tmp_path, request, server, send, name
):
    # With a name of its own, a schedule that a failure leaves on the shared server is in no other test's way.
    served, named = Served(tmp_path, *FOR_SECONDS, "--name", "restart", count=200_000), {}
    if server == "shared":
        served.api = Api(request.getfixturevalue("prefect_server"))
        named["PREFECT_API_URL"] = served.api.url
    bcdf_command(
        "recompute", served.config, "--out", served.out, "--no-prefect", "--set=solver.tolerance=0.1"
    )
    old, checkpoints = result_in(served.out / "latest"), set(served.out.glob("checkpoints/*.ckpt"))
    served.change_the_pool()

    with served.running("* * * * * */10", **named):
        until(lambda: set(served.out.glob("checkpoints/*.ckpt")) - checkpoints, seconds=400)
        family = served.process.children(recursive=True)
        send(served.process.pid, signal.Signals[name])
        assert served.process.wait(120) == 0, served.log.read_text()
        until(lambda: all(map(ended, family)))
    assert "Traceback" not in served.log.read_text()
    stale = bcdf_command("status", served.out)
    assert (stale.code, result_in(served.out / "latest")) == (1, old)
    assert ("did not finish" in stale.out, "The inputs have changed" in stale.out) == (True, True)

    with served.running(NEVER, **named):
        # Prefect takes up a run 10 s before it is due. So the schedule's next run, which was refused the
        # slot, can be due later than the repetition, and only the name tells which is which.
        (announced,) = re.findall(r"The run (\S+) will make up for it", served.log.read_text())
        (again,) = [run for run in served.api.runs(served.out) if run["name"] == announced]
        assert served.api.ended(again)["name"] == "Completed"
        served.process.terminate()
        assert served.process.wait(120) == 0
    assert (bcdf_command("status", served.out).code, result_in(served.out / "latest")["resumed"]) == (0, True)


@pytest.mark.long
def test_a_run_that_fell_due_while_nothing_served_it_is_made_up_for(tmp_path):
    served = Served(tmp_path)

    def serve_until_polled(cron):
        """Return the runs that were due by then."""
        began = datetime.datetime.now(datetime.UTC)
        with served.running(cron):
            until(lambda: (polled() or began) > began)
            runs = [
                run for run in served.api.runs(served.out) if run["expected_start_time"] < began.isoformat()
            ]
            states = [served.api.ended(run)["name"] for run in runs]
            served.process.terminate()
            assert served.process.wait(120) == 0
        return states

    def polled():
        when = served.api.deployment("recompute")["last_polled"]
        return when and datetime.datetime.fromisoformat(when)

    assert serve_until_polled(NEVER) == []
    cron = once_in(1)
    time.sleep(2)
    assert serve_until_polled(cron) == ["Completed"]
    assert serve_until_polled(cron) == ["Completed"]  # and only once


@pytest.mark.long
@pytest.mark.parametrize("runner", ["work pool", "serve"])
def test_a_run_outlasts_or_resumes_after_an_outage_of_eight_minutes(bcdf_command, tmp_path, runner):
    """With Prefect's own patience. The run waits for a Dask worker, which joins at the end of the outage."""
    with Cluster(tmp_path) as cluster, ExitStack() as stack, ExitStack() as first_server:
        overrides = {"structure.risk": "bpoe", "cluster.timeout": 3000}
        served = Served(tmp_path, "--scheduler", cluster.address)
        served.home.mkdir()
        first_server.enter_context(prefect_service(served.port, served.home, **LEASES))
        later_server = stack.enter_context(ExitStack())
        if runner == "serve":
            stack.enter_context(
                served.running(NEVER, PREFECT_API_URL=served.api.url, PREFECT_RUNNER_POLL_FREQUENCY="10")
            )
        else:
            variables = {"BCDF_SCHEDULER": cluster.address, "PREFECT_WORKER_QUERY_SECONDS": "10"}
            stack.enter_context(deployed(served.api, served.config, served.out, **variables))
        run = served.api.start("recompute", overrides=overrides)
        until(lambda: is_locked(str(served.out)), seconds=300)
        first_server.close()
        time.sleep(8 * 60)
        cluster.add_workers(1)
        if runner == "work pool":
            until((served.out / "latest").exists, seconds=300)
            assert "could not renew this run's slot" in (served.config.parent / "prefect.log").read_text()
        later_server.enter_context(prefect_service(served.port, served.home, **LEASES))
        (completed,) = until(lambda: served.runs("COMPLETED"), seconds=600).values()
        assert completed["parameters"] == run["parameters"]
        assert completed["id"] == run["id"] or runner == "serve"
        assert served.api.ended(served.api.start("recompute", overrides=overrides))["name"] == "Unchanged"
    assert json.loads(bcdf_command("status", served.out, "--json").out)["fresh"]
