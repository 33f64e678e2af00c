"""Making up for deployed runs that were cut short, by a new run that resumes from the checkpoint.

A run was cut short if it crashed, if its runner cancelled it to shut down, or if the server refused it a
slot. Any other end is conclusive: it completed, it failed for a reason of its own, or a person cancelled it.
A folder is owed a run if one into it was cut short, and none has ended conclusively since. That follows from
the records alone, so it does not matter who saw a run end, or how often this is asked.
"""

import datetime
from contextlib import suppress
from operator import attrgetter

from prefect.client.schemas.objects import FlowRun, StateType
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.sorting import FlowRunSort

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.flows.records import Records
from bcdf.runs.folder import RESULT, read_document
from bcdf.runs.lock import is_locked

LOOK_BACK = datetime.timedelta(days=14)
MOST_CRASHES = 4  # in a row. By then the run itself is the likely cause, as when it exhausts the memory

_SUSPECT_ENDS = [StateType.CRASHED, StateType.CANCELLED]
_OWN_ENDS = [StateType.COMPLETED, StateType.FAILED]
# Only by how their messages begin does Prefect tell its own cancellations from a person's, and a run that was
# stopped in good order from one that crashed.
_SHUT_DOWN, _NO_SLOT = "Runner is shutting down", "Deployment concurrency"
_TERMINATED = "Execution was aborted by a termination signal"
# The labels by which a repetition carries on what is known of the runs before it.
_CRASHES, _SCHEDULED = "bcdf.crashes", "bcdf.scheduled"


def repeat_cut_short(records: Records, emit: Emit) -> None:
    """Create one run for each folder that is owed one, and has none on its way."""
    now = datetime.datetime.now(datetime.UTC)
    # In the order of a run's life, so that none slips between two of these questions.
    waiting = set(map(_folder, records.runs([StateType.SCHEDULED], expected_start_time={"before_": now})))
    busy = {run.deployment_id for run in records.unfinished()}
    owed = _owed(records, now - LOOK_BACK)
    deployments = {one.id: one for one in records.deployments() if not one.paused} if owed else {}
    for run in owed:
        deployment = deployments.get(run.deployment_id) if run.deployment_id else None
        if deployment is None or deployment.id in busy or _folder(run) in waiting:
            continue
        if not _is_taken_over(run):
            _repeat(records, run, deployment, emit)


def _owed(records: Records, horizon: datetime.datetime) -> list[FlowRun]:
    """For each folder that is owed a run, the one that was asked for last."""
    recent = {"after_": horizon}
    # The history may be long, so it is read from its end, and only while some folder is in doubt.
    in_doubt = {_folder(run) for run in records.runs(_SUSPECT_ENDS, end_time=recent)}
    ended = records.runs([*_SUSPECT_ENDS, *_OWN_ENDS], FlowRunSort.END_TIME_DESC, end_time=recent)
    cut_short: dict[str, list[FlowRun]] = {}
    while in_doubt and (run := next(ended, None)):
        if _folder(run) in in_doubt and _was_cut_short(records, run):
            cut_short.setdefault(_folder(run), []).append(run)
        else:
            in_doubt.discard(_folder(run))
    return [max(runs, key=attrgetter("expected_start_time")) for runs in cut_short.values()]


def _was_cut_short(records: Records, run: FlowRun) -> bool:
    cancelled = run.state_type == StateType.CANCELLED
    if cancelled and _message(run).startswith(_NO_SLOT):
        return True
    if run.state_type == StateType.CRASHED or (cancelled and _message(run).startswith(_SHUT_DOWN)):
        # A person may have asked to cancel it just before.
        return not any(state.is_cancelling() for state in records.client.read_flow_run_states(run.id))
    return False


def _is_taken_over(run: FlowRun) -> bool:
    """Whether its folder is in use, or has been solved without Prefect since.

    A repetition would fail in the first case, as while a dead run's lease on S3 lasts. In the second it could
    replace a later answer.
    """
    with suppress(OSError, InputError):
        if is_locked(files.absolute(_folder(run))):
            return True
        result = read_document(files.join(_folder(run), RESULT))
        if result and result["status"] == "solved" and run.start_time:
            return datetime.datetime.fromisoformat(result["created"]) > run.start_time
    return False


def _repeat(records: Records, run: FlowRun, deployment: DeploymentResponse, emit: Emit) -> None:
    crashed = run.state_type == StateType.CRASHED and not _message(run).startswith(_TERMINATED)
    crashes = int(run.labels.get(_CRASHES, 0)) + crashed
    which = f"The run {run.name} into {files.redact(_folder(run))}"
    if crashes >= MOST_CRASHES:
        emit(Notice(f"{which} is not repeated: it has crashed {crashes} times in a row.", warning=True))
        return
    scheduled = run.auto_scheduled or bool(run.labels.get(_SCHEDULED))
    # What a schedule starts takes the deployment's parameters of today, unless the schedule has its own.
    keeps_parameters = not scheduled or any(schedule.parameters for schedule in deployment.schedules)
    again = records.client.create_flow_run_from_deployment(
        deployment.id,
        parameters=run.parameters if keeps_parameters else None,
        job_variables=None if scheduled else run.job_variables,
        work_queue_name=None if scheduled else run.work_queue_name,
        tags=[tag for tag in run.tags if tag != "auto-scheduled"],
        labels={_CRASHES: crashes, _SCHEDULED: scheduled},
        idempotency_key=f"bcdf-after-{run.id}",
    )
    if again.state_type == StateType.SCHEDULED:
        emit(Notice(f"{which} did not finish. The run {again.name} will make up for it."))


def _folder(run: FlowRun) -> str:
    return str(run.parameters.get("out", "")).rstrip("/")


def _message(run: FlowRun) -> str:
    return (run.state and run.state.message) or ""
