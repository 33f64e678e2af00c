"""Which runs are made up for, on a real Prefect server. The tests report the states in place of a worker."""

import time

import pytest

from bcdf.runs.lock import locked
from tests.flows.api import advance, new_run
from tests.runs.deals import QUICK

pytestmark = pytest.mark.slow

STARTED = ("PENDING", "RUNNING")
# A real runner says the first in test_restart.py, and a real run the second in test_deployments.py.
SHUT_DOWN = "CANCELLED: Runner is shutting down."
TERMINATED = "CRASHED: Execution was aborted by a termination signal."


@pytest.fixture
def recovered(connected, deployment, tmp_path):
    """Recover, and return the runs into the folder that are then due."""
    from bcdf.flows.recovery import recover

    def call(out=tmp_path):
        call.said.clear()
        recover(call.said.append, [deployment["id"]], 0)
        return [run for run in connected.runs(out) if run["state_type"] == "SCHEDULED"]

    call.said = []
    return call


@pytest.mark.parametrize(
    ("states", "is_repeated"),
    [
        (STARTED, True),  # it died unseen
        ((*STARTED, "CRASHED"), True),
        ((*STARTED, SHUT_DOWN), True),
        (("PENDING", SHUT_DOWN), True),
        ((*STARTED, "FAILED"), False),
        (("CANCELLING",), False),  # by a person, as are the rest
        ((*STARTED, "CANCELLED"), False),
        ((*STARTED, "CANCELLING"), False),
        ((*STARTED, "CANCELLING", SHUT_DOWN), False),
    ],
)
def test_a_run_that_was_cut_short_is_repeated_once_with_its_parameters(
    connected, deployment, recovered, states, is_repeated
):
    run = new_run(connected, deployment, overrides={"pool.min_income_bp": 80})
    advance(connected, run, *states)
    due = recovered()
    assert [again["parameters"] for again in due] == [run["parameters"]] * is_repeated
    assert (len(recovered()), recovered.said) == (len(due), [])
    for again in due:
        advance(connected, again, *STARTED, "COMPLETED")
    assert recovered() == []


@pytest.mark.parametrize("end", [("COMPLETED",), ("CANCELLING", "CANCELLED")])
def test_a_later_run_settles_its_own_folder_and_no_other(connected, deployment, recovered, tmp_path, end):
    for out in tmp_path, tmp_path / "other":
        advance(connected, new_run(connected, deployment, out=str(out)), *STARTED, "CRASHED")
    advance(connected, new_run(connected, deployment), *STARTED, *end)
    assert (len(recovered()), len(recovered(tmp_path / "other"))) == (0, 1)


def test_a_due_run_that_was_refused_a_dead_runs_slot_is_made_up_for(connected, deployment, recovered):
    advance(connected, new_run(connected, deployment, overrides={"solver.starts": 2}), *STARTED)
    refused = new_run(connected, deployment)
    assert advance(connected, refused, "PENDING") == "CANCELLED"
    (again,) = recovered()
    assert (again["parameters"], advance(connected, again, "PENDING")) == (refused["parameters"], "PENDING")
    advance(connected, again, "RUNNING", "COMPLETED")


def test_so_is_one_that_was_refused_a_slot_that_no_run_held(connected, deployment, recovered):
    slots = connected.call("GET", f"/deployments/{deployment['id']}")["global_concurrency_limit"]
    connected.call("PATCH", f"/v2/concurrency_limits/{slots['id']}", {"active_slots": 1})
    assert advance(connected, new_run(connected, deployment), "PENDING") == "CANCELLED"
    assert len(recovered()) == 1


def test_one_that_was_refused_a_live_runs_slot_is_not(connected, deployment, recovered, tmp_path):
    live = new_run(connected, deployment)
    advance(connected, live, *STARTED)
    assert advance(connected, new_run(connected, deployment), "PENDING") == "CANCELLED"
    with locked(str(tmp_path)):
        assert recovered() == []
    advance(connected, live, "COMPLETED")
    assert recovered() == []


def test_orderly_stops_are_made_up_for_without_end_and_crashes_three_times(connected, deployment, recovered):
    due = [new_run(connected, deployment)]
    for end in [SHUT_DOWN, TERMINATED, "CRASHED"] * 3 + [SHUT_DOWN, "CRASHED"]:
        (run,) = due
        advance(connected, run, *STARTED, end)
        due = recovered()
    assert (due, "has crashed 4 times in a row" in recovered.said[0].text) == ([], True)


def test_a_scheduled_run_is_repeated_with_the_parameters_of_today(connected, deployment, recovered, tmp_path):
    path, yearly = f"/deployments/{deployment['id']}", {"schedule": {"cron": "0 0 29 2 *"}}
    connected.call("POST", f"{path}/schedules", [yearly])
    connected.call(
        "POST", f"{path}/schedule", {"start_time": "2024-01-01T00:00Z", "end_time": "2025-01-01T00:00Z"}
    )
    (run,) = connected.runs(tmp_path)
    for config in "/today.toml", "/tomorrow.toml":
        advance(connected, run, *STARTED, SHUT_DOWN)
        connected.call("PATCH", path, {"parameters": {"config": config, "out": str(tmp_path)}})
        (run,) = recovered()
        assert run["parameters"]["config"] == config


def test_nothing_is_repeated_while_its_deployment_is_paused(connected, deployment, recovered):
    advance(connected, new_run(connected, deployment), *STARTED, SHUT_DOWN)
    connected.call("POST", f"/deployments/{deployment['id']}/pause_deployment")
    assert recovered() == []
    connected.call("POST", f"/deployments/{deployment['id']}/resume_deployment")
    assert len(recovered()) == 1


def test_a_repetition_does_not_replace_a_later_answer(
    connected, deployment, recovered, bcdf_command, deal, tmp_path
):
    advance(connected, new_run(connected, deployment), *STARTED, "CRASHED")
    time.sleep(1)  # a result is dated to the second
    assert bcdf_command("run", deal, "--out", tmp_path, *QUICK).code == 0
    assert recovered() == []


def test_a_repetition_waits_until_the_folder_is_free(connected, deployment, recovered, tmp_path):
    advance(connected, new_run(connected, deployment), *STARTED, "CRASHED")
    with locked(str(tmp_path)):
        assert recovered() == []
    assert len(recovered()) == 1
