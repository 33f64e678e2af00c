"""A flow run that a deployment started. Nobody watches it, so it must outlast an outage of its server."""

import asyncio
import signal
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TypeVar
from uuid import UUID

import httpx
from prefect import State, get_client
from prefect.runtime import deployment, flow_run
from prefect.states import Cancelled

from bcdf.errors import InputError
from bcdf.events import Notice
from bcdf.flows.command import client_retries, server_is_lost
from bcdf.flows.recovery import is_absolute, recover
from bcdf.flows.tasks import FlowRunLauncher
from bcdf.runs.launcher import FinishedRun

T = TypeVar("T")

# How long a run that has ended waits to report that. Afterwards it is left to `recover`, which repeats it.
LONGEST_WAIT_SECONDS = 3600


def conclude_deployed(
    launcher: FlowRunLauncher, job: Callable[[], FinishedRun], locations: Mapping[str, str | None]
) -> State:
    """Do the job, and return the run's final state. `locations` are its parameters that name a place."""

    def checked_job() -> FinishedRun:
        for name, location in locations.items():
            if location is not None and not is_absolute(location):
                raise InputError(
                    f"The parameter {name} is {location!r}. Give an absolute path or an s3:// URL: a "
                    "deployed run starts in a temporary folder."
                )
        with suppress(httpx.HTTPError):  # the record of other runs must not cost this one its answer
            recover(launcher.emit, [UUID(deployment.id)], repeat=False)
        return job()

    def work() -> FinishedRun:
        try:
            return _outlasting_the_lease(checked_job, launcher)
        finally:
            _outlasting_the_lease(lambda: _await_server(launcher), launcher)

    state = launcher.conclude(work)
    if not launcher.stop.received or state.is_completed():
        return state
    if _is_being_cancelled():
        return Cancelled(message=state.message)
    # The checkpoint is safe, so Prefect may now have the signal. `repetition` knows how it records that.
    signal.raise_signal(signal.SIGTERM)
    return state


def _outlasting_the_lease(work: Callable[[], T], launcher: FlowRunLauncher) -> T:
    """Prefect raises CancelledError, once and anywhere, in a run whose lease on its slot it cannot renew.

    It does so to keep runs from overlapping. The folder's lock already does that, so the work may go on.
    """
    try:
        return work()
    except asyncio.CancelledError:
        text = "Prefect could not renew this run's slot, as in an outage of its server. The run goes on."
        launcher.emit(Notice(text, warning=True))
    return work()


def _await_server(launcher: FlowRunLauncher) -> None:
    deadline = time.monotonic() + LONGEST_WAIT_SECONDS
    with launcher.stop.deferred():
        while not launcher.stop.reason and time.monotonic() < deadline and server_is_lost():
            time.sleep(2)


def _is_being_cancelled() -> bool:
    """Prefect cancels with SIGTERM, as a supervisor does. Only the run's state tells the two apart."""
    with suppress(httpx.HTTPError), client_retries(2), get_client(sync_client=True) as client:
        state = client.read_flow_run(UUID(flow_run.id)).state
        return state is not None and (state.is_cancelling() or state.is_cancelled())
    return False
