"""Flow runs that died unseen, with the server or the worker that would have recorded their end.

Such a run stays Running, and keeps its deployment's one slot from every later run. The evidence of its death
is its folder's lock: a live run holds that, and the operating system frees it however the run ends.
"""

import datetime
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from uuid import UUID

import httpx
from prefect import get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.objects import FlowRun, State, StateType
from prefect.states import Cancelled, Crashed

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, Event, Notice
from bcdf.flows.records import Records
from bcdf.flows.repetition import repeat_cut_short
from bcdf.flows.server_process import LEASES_ON_DISK
from bcdf.runs.lock import is_locked

GRACE_SECONDS = 600  # a run may take this long to start and read its config, before it locks its folder
SECOND_LOOK_SECONDS = 10  # a run that has just freed its folder reports its end within this time


def recover(
    emit: Emit,
    deployments: Sequence[UUID] | None = None,
    grace_seconds: float = GRACE_SECONDS,
    repeat: bool = True,
) -> list[FlowRun]:
    """Mark the dead runs of some deployments, or of all bcdf's flows, as crashed, and free their slots.

    A grace of 0 is for the moment before the only worker starts, when no run can be on its way. With
    `repeat`, runs that were cut short, in this way or another, are then made up for.
    """
    with get_client(sync_client=True) as client:
        records = Records(client, deployments)
        dead = [run for run in records.unfinished() if _is_dead(run, grace_seconds)]
        if dead and grace_seconds:
            time.sleep(SECOND_LOOK_SECONDS)
            suspects = {run.id for run in dead}
            dead = [
                run for run in records.unfinished() if run.id in suspects and _is_dead(run, grace_seconds)
            ]
        for run in dead:
            end = Cancelled if run.state_type == StateType.CANCELLING else Crashed
            state: State[None] = end(message="Its process ended unseen, as in a kill or a power cut.")
            client.set_flow_run_state(run.id, state)
            out = files.redact(str(run.parameters.get("out")))
            emit(Notice(f"The run {run.name} into {out} had died, and is now {state.name}.", warning=True))
        _free_slots(records)
        if repeat:  # last, so that it sees a run that was refused a slot a moment ago
            repeat_cut_short(records, emit)
    return dead


def keep_recovering(
    emit: Emit, deployments: Sequence[UUID] | None, seconds: float, ended: threading.Event, first_grace: float
) -> None:
    """Call `recover` at intervals, through any outage. `first_grace` is that of the call before this."""
    began, said_before = time.monotonic(), list[Event]()
    while not ended.wait(seconds):
        # A run from before the first call needs no more grace. On S3, its lease may have hidden its death.
        grace = min(first_grace + time.monotonic() - began, max(first_grace, GRACE_SECONDS))
        said: list[Event] = []
        try:
            recover(said.append, deployments, grace)
        except Exception as error:
            said.append(Notice(f"Could not look for dead runs ({type(error).__name__}).", warning=True))
        for event in said:
            if event not in said_before:
                emit(event)
        said_before = said


def _is_dead(run: FlowRun, grace_seconds: float) -> bool:
    if run.state is None or run.state.is_paused():
        return False
    age = datetime.datetime.now(datetime.UTC) - run.state.timestamp
    if grace_seconds and age.total_seconds() < grace_seconds:
        return False
    if run.state.is_pending():
        return True
    out, config = (str(run.parameters.get(name, "")) for name in ("out", "config"))
    try:
        # A machine that sees neither the folder nor the config cannot tell.
        seen = any(is_absolute(location) and files.exists(location) for location in (out, config))
        return seen and is_absolute(out) and not is_locked(files.absolute(out))
    except (OSError, InputError):  # another user's folder, or a bucket that this one may not read
        return False


def is_absolute(location: str) -> bool:
    return files.is_remote(location) or Path(location).expanduser().is_absolute()


def _free_slots(records: Records) -> None:
    """The server counts slots in its database and keeps their leases elsewhere, so a kill can lose one."""
    deployments = records.deployments()
    busy = {run.deployment_id for run in records.unfinished()}
    for deployment in deployments:
        slots = deployment.global_concurrency_limit
        if slots and slots.active_slots and deployment.id not in busy:
            records.client.update_global_concurrency_limit(
                str(slots.id), GlobalConcurrencyLimitUpdate(active_slots=0)
            )


def warn_of_leases_in_memory(emit: Emit) -> None:
    """Such a server forgets, when it restarts, which slots are held and when to free them."""
    try:
        with get_client(sync_client=True) as client:
            settings = client.request("GET", "/admin/settings").json()
        storage = settings["server"]["concurrency"]["lease_storage"]
    except (httpx.HTTPError, KeyError, ValueError):  # Prefect Cloud, or a server that does not tell
        return
    if storage.endswith(".memory"):
        text = (
            "This Prefect server keeps its leases in memory, so a restart of it would disturb the runs in "
            f"progress. Start it with PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE={LEASES_ON_DISK}"
        )
        emit(Notice(text, warning=True))
