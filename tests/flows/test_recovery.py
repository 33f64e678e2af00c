"""A served schedule whose processes, or whose server, die."""

import random
import sqlite3
import time
from contextlib import ExitStack, closing, suppress

import pytest

from bcdf.events import ignore
from bcdf.runs.lock import locked
from tests.conftest import prefect_service
from tests.engine.processes import ended, until
from tests.flows.api import advance, new_run
from tests.flows.served import NEVER, Served
from tests.runs.deals import result_in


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
def test_every_dead_run_is_found_among_more_than_a_page_of_them(connected, deployment, tmp_path):
    from prefect import get_client
    from prefect.states import Pending

    from bcdf.flows.recovery import recover

    connected.call("PATCH", f"/deployments/{deployment['id']}", {"concurrency_limit": 1000})
    with get_client(sync_client=True) as client:
        made = {
            client.create_flow_run_from_deployment(deployment["id"], state=Pending()).id for _ in range(205)
        }
        assert {run.id for run in recover(ignore, [deployment["id"]], 0, repeat=False)} == made
        for run in made:  # later tests read all that this server has
            client.delete_flow_run(run)


@pytest.mark.slow
def test_a_server_with_its_leases_in_memory_is_pointed_out(connected, bcdf_command):
    assert "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE=" in bcdf_command("recover").err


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


@pytest.mark.long
def test_sigterm_ends_serving_while_its_server_is_away(tmp_path):
    served = Served(tmp_path)
    served.home.mkdir()
    with ExitStack() as server:
        server.enter_context(prefect_service(served.port, served.home))
        with served.running(NEVER, PREFECT_API_URL=served.api.url, PREFECT_CLIENT_MAX_RETRIES="1"):
            until(lambda: served.api.deployment("recompute")["status"] == "READY")
            server.close()
            served.process.terminate()
            assert served.process.wait(120) == 0
