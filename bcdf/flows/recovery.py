"""Flow runs that died unseen, with the server or the worker that would have recorded their end.

Such a run stays Running, and keeps its deployment's one slot from every later run. The evidence of its death
is its folder's lock: a live run holds that, and the operating system frees it however the run ends.
"""

import datetime
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from uuid import UUID

import httpx
from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas import filters
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.objects import FlowRun, State, StateType
from prefect.states import Cancelled, Crashed

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.flows.server_process import LEASES_ON_DISK
from bcdf.runs.lock import is_locked

GRACE_SECONDS = 600  # a run may take this long to start and read its config, before it locks its folder
SECOND_LOOK_SECONDS = 10  # a run that has just freed its folder reports its end within this time

_FLOWS = filters.FlowFilter(name=filters.FlowFilterName(any_=["bcdf-solve", "bcdf-sweep", "bcdf-recompute"]))
_STATES = [StateType.PENDING, StateType.RUNNING, StateType.CANCELLING, StateType.PAUSED]
_UNFINISHED = filters.FlowRunFilter(
    state=filters.FlowRunFilterState(type=filters.FlowRunFilterStateType(any_=_STATES))
)


def recover(
    emit: Emit,
    deployments: Sequence[UUID] | None = None,
    grace_seconds: float = GRACE_SECONDS,
    repeat: bool = True,
) -> list[FlowRun]:
    """Mark the dead runs of some deployments, or of all bcdf's flows, as crashed, and free their slots.

    A grace of 0 is for the moment before the only worker starts, when no run can be on its way. With
    `repeat`, a recomputation that its schedule started is run once more, but that repetition is not.
    """
    ids = None if deployments is None else filters.DeploymentFilterId(any_=list(deployments))
    chosen = filters.DeploymentFilter(id=ids) if ids else None
    with get_client(sync_client=True) as client:

        def unfinished() -> list[FlowRun]:
            return client.read_flow_runs(
                flow_filter=_FLOWS, flow_run_filter=_UNFINISHED, deployment_filter=chosen
            )

        dead = [run for run in unfinished() if _is_dead(run, grace_seconds)]
        if dead and grace_seconds:
            time.sleep(SECOND_LOOK_SECONDS)
            suspects = {run.id for run in dead}
            dead = [run for run in unfinished() if run.id in suspects and _is_dead(run, grace_seconds)]
        for run in dead:
            end = Cancelled if run.state_type == StateType.CANCELLING else Crashed
            state: State[None] = end(message="Its process ended unseen, as in a kill or a power cut.")
            client.set_flow_run_state(run.id, state)
            out = files.redact(str(run.parameters.get("out")))
            emit(Notice(f"The run {run.name} into {out} had died, and is now {state.name}.", warning=True))
        _free_slots(client, chosen, unfinished)
        scheduled = [run for run in dead if run.auto_scheduled and run.state_type != StateType.CANCELLING]
        for deployment in {run.deployment_id for run in scheduled if repeat and run.deployment_id}:
            again = client.create_flow_run_from_deployment(deployment)
            emit(Notice(f"The run {again.name} will make up for it, from its checkpoint."))
    return dead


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


def _free_slots(
    client: SyncPrefectClient,
    chosen: filters.DeploymentFilter | None,
    unfinished: Callable[[], list[FlowRun]],
) -> None:
    """The server counts slots in its database and keeps their leases elsewhere, so a kill can lose one."""
    deployments = client.read_deployments(flow_filter=_FLOWS, deployment_filter=chosen)
    busy = {run.deployment_id for run in unfinished()}
    for deployment in deployments:
        slots = deployment.global_concurrency_limit
        if slots and slots.active_slots and deployment.id not in busy:
            client.update_global_concurrency_limit(
                str(slots.id), GlobalConcurrencyLimitUpdate(active_slots=0)
            )


def warn_of_leases_in_memory(emit: Emit) -> None:
    """A live run is ended when it next renews a lease that its server forgot in a restart."""
    try:
        with get_client(sync_client=True) as client:
            settings = client.request("GET", "/admin/settings").json()
        storage = settings["server"]["concurrency"]["lease_storage"]
    except (httpx.HTTPError, KeyError, ValueError):  # Prefect Cloud, or a server that does not tell
        return
    if storage.endswith(".memory"):
        text = (
            "This Prefect server keeps its leases in memory, so a restart of it would end the runs in "
            f"progress. Start it with PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE={LEASES_ON_DISK}"
        )
        emit(Notice(text, warning=True))
