"""A served schedule whose processes, or whose server, die."""

import os
import random
import sqlite3
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress

import psutil
import pytest

from bcdf.runs.lock import locked
from tests.conftest import prefect_service
from tests.engine.processes import ended, free_port, until
from tests.flows.api import Api
from tests.runs.deals import edit_pool, result_in, simulated_deal
from tests.shared import ROOT

NEVER = "0 0 29 2 *"


@pytest.fixture
def deployment(connected, tmp_path):
    """A deployment with one slot, which nothing serves."""
    flow = connected.call("POST", "/flows/", {"name": "bcdf-recompute"})
    fields = {
        "flow_id": flow["id"],
        "name": tmp_path.name,
        "parameters": {"config": str(tmp_path / "deal.toml"), "out": str(tmp_path)},
        "enforce_parameter_schema": False,
        "concurrency_limit": 1,
        "concurrency_options": {"collision_strategy": "CANCEL_NEW"},
    }
    created = connected.call("POST", "/deployments/", fields)
    yield created
    connected.call("DELETE", f"/deployments/{created['id']}")


def advance(api, run, *states):
    """Report states as a worker would. Returns the type of the state that the server leaves the run in."""
    for state in states:
        api.call("POST", f"/flow_runs/{run['id']}/set_state", {"state": {"type": state}})
    return api.call("GET", f"/flow_runs/{run['id']}")["state_type"]


def new_run(api, deployment, **parameters):
    body = {"parameters": parameters, "state": {"type": "SCHEDULED"}}
    return api.call("POST", f"/deployments/{deployment['id']}/create_flow_run", body)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("states", "end"),
    [
        (["PENDING"], "CRASHED"),
        (["PENDING", "RUNNING"], "CRASHED"),
        (["PENDING", "RUNNING", "CANCELLING"], "CANCELLED"),
    ],
)
def test_a_dead_run_is_ended_and_its_slot_is_freed(connected, deployment, bcdf_command, states, end):
    dead = new_run(connected, deployment)
    advance(connected, dead, *states)
    assert advance(connected, new_run(connected, deployment), "PENDING") == "CANCELLED"
    assert bcdf_command("recover").code == 0
    assert advance(connected, dead) == states[-1]  # it is too young to judge
    done = bcdf_command("recover", "--grace", 0)
    assert (done.code, f"The run {dead['name']} into" in done.err) == (0, True)
    assert advance(connected, dead) == end
    assert (
        advance(connected, new_run(connected, deployment), "PENDING", "RUNNING", "COMPLETED") == "COMPLETED"
    )


@pytest.mark.slow
def test_a_live_run_and_one_on_another_machine_are_left(connected, deployment, tmp_path):
    from bcdf.flows.recovery import recover

    live, notices = new_run(connected, deployment), []
    advance(connected, live, "PENDING", "RUNNING")
    with locked(str(tmp_path)):
        assert recover(notices.append, [deployment["id"]], 0) == []
    assert advance(connected, new_run(connected, deployment), "PENDING") == "CANCELLED"
    advance(connected, live, "COMPLETED")
    elsewhere = new_run(connected, deployment, config=f"{tmp_path}/far/deal.toml", out=f"{tmp_path}/far/out")
    advance(connected, elsewhere, "PENDING", "RUNNING")
    assert recover(notices.append, [deployment["id"]], 0) == notices == []
    advance(connected, elsewhere, "COMPLETED")


@pytest.mark.slow
def test_a_slot_that_no_run_holds_is_freed(connected, deployment):
    from bcdf.flows.recovery import recover

    slots = connected.call("GET", f"/deployments/{deployment['id']}")["global_concurrency_limit"]
    connected.call("PATCH", f"/v2/concurrency_limits/{slots['id']}", {"active_slots": 1})
    assert advance(connected, new_run(connected, deployment), "PENDING") == "CANCELLED"
    recover(print, [deployment["id"]])
    assert (
        advance(connected, new_run(connected, deployment), "PENDING", "RUNNING", "COMPLETED") == "COMPLETED"
    )


@pytest.mark.slow
def test_a_server_with_its_leases_in_memory_is_pointed_out(connected, bcdf_command):
    assert "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE=" in bcdf_command("recover").err


class Served:
    """`bcdf serve`, with a Prefect home of its own that lasts from one start to the next."""

    def __init__(self, folder, count=2000):
        self.config, self.out = simulated_deal(folder / "deal", count), folder / "out"
        self.home, self.log, self.port = folder / "prefect", folder / "serve.log", free_port()
        self.api = Api(f"http://127.0.0.1:{self.port}/api")
        self._income = "15.94"

    @contextmanager
    def running(self, cron, wait=True, **variables):
        """At the end of the block, it and all that it started are killed at once."""
        flags = ["--out", self.out, "--cron", cron, "--port", self.port, "--set", "structure.risk=bpoe"]
        quick = {
            "PREFECT_HOME": str(self.home),
            "PREFECT_RUNNER_POLL_FREQUENCY": "1",
            "PREFECT_SERVER_SERVICES_SCHEDULER_MAX_RUNS": "3",
            "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "5",
            "PREFECT_SERVER_UI_ENABLED": "false",
            "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
        }
        with self.log.open("w") as log:
            self.process = psutil.Popen(
                [sys.executable, "-m", "bcdf", "serve", *map(str, [self.config, *flags])],
                cwd=ROOT,
                env={**os.environ, **quick, **variables},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            if wait:
                self.await_text("Ctrl-C stops serving")
            yield
        finally:
            kill_whole(self.process)

    def await_text(self, text):
        def written():
            assert self.process.poll() is None, self.log.read_text()
            return text in self.log.read_text()

        until(written, seconds=400)

    def change_the_pool(self):
        before, self._income = self._income, f"{float(self._income) + 1:.2f}"
        edit_pool(self.config, f"N002,{before}", f"N002,{self._income}")

    def runs(self, *states):
        time.sleep(0.2)  # every question costs the server processor time
        query = {"flow_runs": {"state": {"type": {"any_": states}}}, "sort": "ID_DESC"}
        return {run["id"]: run for run in self.api.call("POST", "/flow_runs/filter", query)}

    def server(self):
        (server,) = [child for child in self.process.children() if "server_process" in str(child.cmdline())]
        return server


def kill_whole(process):
    """As a power cut would: all are frozen first, so that none sees another die."""
    family = set()
    with suppress(psutil.NoSuchProcess):
        while new := {psutil.Process(process.pid), *process.children(recursive=True)} - family:
            family |= new
            for member in new:
                with suppress(psutil.NoSuchProcess):
                    member.suspend()
    for member in family:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()
    until(lambda: all(map(ended, family)))


@pytest.mark.long
def test_after_each_of_ten_kills_the_next_recomputation_completes(tmp_path):
    served, moments, killed = Served(tmp_path), random.Random(14), {}
    on_the_way, fingerprints, seconds_of_a_run = ("PENDING", "RUNNING"), set(), None
    for kills in range(11):
        with served.running("* * * * * */20"):
            assert not killed.keys() & served.runs(*on_the_way).keys()
            before = served.runs("COMPLETED").keys()
            until(lambda before=before: served.runs("COMPLETED").keys() - before, seconds=600)
            latest = result_in(served.out / "latest")
            assert (latest["status"], latest["fingerprint"] in fingerprints) == ("solved", False)
            fingerprints.add(latest["fingerprint"])
            assert not served.runs("FAILED")
            if kills == 10:
                crashed = served.runs("CRASHED")
                break
            seconds_of_a_run = max(run["total_run_time"] for run in served.runs("COMPLETED").values())
            until(lambda: not served.runs("RUNNING"), seconds=600)
            served.change_the_pool()
            state = moments.choice(["PENDING", "RUNNING", "RUNNING"])
            killed |= until(lambda state=state: served.runs(state), seconds=600)
            time.sleep(moments.uniform(0, min(seconds_of_a_run, 4)))
            print(f"kill {kills + 1}: {[run['state_type'] for run in served.runs(*on_the_way).values()]}")
    print(f"{len(crashed)} runs were marked as crashed")
    assert len(crashed) >= 3  # the other kills may have come just after a run's end


@pytest.mark.long
def test_a_kill_while_the_database_is_being_created_does_no_lasting_harm(tmp_path):
    def tables():
        with (
            suppress(sqlite3.Error),
            closing(sqlite3.connect(f"file:{database}?mode=ro", uri=True)) as reader,
        ):
            return reader.execute("select count(*) from sqlite_master").fetchone()[0] > 10

    served = Served(tmp_path)
    database = served.home / "prefect.db"
    with served.running(NEVER, wait=False):
        until(tables, seconds=400)
    with served.running(NEVER):
        assert served.api.ended(served.api.start("recompute"))["name"] == "Completed"
    assert (served.home / "unfinished-prefect.db").exists()


@pytest.mark.long
def test_the_embedded_server_is_restarted_and_keeps_the_lease_of_a_live_run(tmp_path):
    served = Served(tmp_path)
    with served.running(NEVER):
        run = served.api.start("recompute")
        state = until(lambda: served.runs("PENDING", "RUNNING"))[run["id"]]["state"]
        (engine,) = until(lambda: [c for c in served.process.children() if "prefect.engine" in c.cmdline()])
        engine.suspend()
        served.server().kill()
        served.await_text("Starting it again")
        until(served.api.is_up, seconds=400)
        # What the run does every 225 s. A server that had forgotten the lease would refuse, and end the run.
        lease = state["state_details"]["deployment_concurrency_lease_id"]
        served.api.call("POST", f"/v2/concurrency_limits/leases/{lease}/renew", {"lease_duration": 300})
        engine.resume()
        assert served.api.ended(run)["name"] == "Completed"
        server = served.server()
        served.process.terminate()
        assert served.process.wait(120) == 0
        until(lambda: ended(server))
    with served.running(NEVER):
        assert not served.api.deployment("recompute")["paused"]


@pytest.mark.long
def test_serving_outlasts_an_outage_of_an_existing_server(tmp_path):
    served = Served(tmp_path)
    impatient = {"PREFECT_API_URL": served.api.url, "PREFECT_CLIENT_MAX_RETRIES": "1"}
    served.home.mkdir()
    with ExitStack() as first_server:
        first_server.enter_context(prefect_service(served.port, served.home))
        with served.running(NEVER, **impatient):
            until(lambda: served.api.deployment("recompute")["status"] == "READY")
            first_server.close()
            served.await_text("Serving goes on when it does")
            with prefect_service(served.port, served.home):
                assert served.api.ended(served.api.start("recompute"))["name"] == "Completed"
                served.process.terminate()
                assert served.process.wait(120) == 0
