"""The three deployments served from one process, with no work pool: `bcdf serve`."""

import asyncio
import contextvars
import datetime
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import TYPE_CHECKING, Any
from uuid import UUID

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.flows.command import prefect_server, server_is_lost
from bcdf.runs.config import ConfigSource, load_config
from bcdf.runs.inputs import load_model
from bcdf.runs.launcher import HANGUP, heeds_hangup, leave_lost_terminal
from bcdf.runs.solve import out_folder

if TYPE_CHECKING:
    from prefect.client.schemas.responses import DeploymentResponse

RECOVERY_SECONDS = 60  # between searches for dead runs


@dataclass(frozen=True)
class Schedule:
    cron: str
    timezone: str
    keep_stores: int
    name: str | None = None  # of all three deployments. By default each has the name of its job


def serve(
    source: ConfigSource, out: str, schedule: Schedule, port: int, emit: Emit, ready: Callable[[str], None]
) -> None:
    """Check the input, call `ready` with the API's URL, and run flows until a signal stops it."""
    from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
    from prefect.client.schemas.schedules import CronSchedule
    from prefect.types.entrypoint import EntrypointType
    from pydantic import ValidationError

    from bcdf.flows import deployments, recovery

    load_model(load_config(source).problem, emit)
    home = out_folder(out, "recompute")
    try:
        cron = CronSchedule(cron=schedule.cron, timezone=schedule.timezone)
    except ValidationError as error:
        if error.errors()[0]["loc"] == ("timezone",):
            raise InputError(f"--timezone {schedule.timezone} is not a zone such as Europe/London.") from None
        raise InputError(f'--cron "{schedule.cron}" is not a schedule such as "0 6 * * 1-5".') from None
    shared = {
        "config": files.absolute(source.file),
        "overrides": dict(source.overrides),
        "workers": source.workers,
        "scheduler": source.scheduler,
    }
    cancel_new, enqueue = ConcurrencyLimitStrategy.CANCEL_NEW, ConcurrencyLimitStrategy.ENQUEUE
    plans: list[tuple[str, dict[str, Any], ConcurrencyLimitStrategy]] = [
        ("recompute", {"out": home, "keep_stores": schedule.keep_stores}, cancel_new),
        ("solve", {"out": files.join(home, "solve")}, enqueue),
        ("sweep", {"out": files.join(home, "sweep")}, enqueue),
    ]
    if schedule.name is not None and not re.fullmatch(r"[\w.-]+", schedule.name):
        raise InputError(
            f"--name {schedule.name!r} may hold only letters, digits, dots, dashes and underscores."
        )
    with prefect_server(port, emit) as url:
        earlier = _earlier_deployment(f"bcdf-recompute/{schedule.name or 'recompute'}", home)
        served = [
            getattr(deployments, name).to_deployment(
                schedule.name or name,
                parameters={**shared, **parameters},
                schedules=[cron] if name == "recompute" else None,
                concurrency_limit=ConcurrencyLimitConfig(limit=1, collision_strategy=strategy),
                entrypoint_type=EntrypointType.MODULE_PATH,
                paused=False,  # an earlier `bcdf serve` paused them when it stopped
            )
            for name, parameters, strategy in plans
        ]
        recovery.warn_of_leases_in_memory(emit)
        ids = [deployment.apply() for deployment in served]
        if earlier and earlier.paused and earlier.last_polled:
            _schedule_missed_run(ids[0], earlier.last_polled)
        with _signals_as_sigterm():
            _serve_through_outages(served, ids, emit, lambda: ready(url))


def _serve_through_outages(
    deployments: Sequence[Any], ids: Sequence[UUID], emit: Emit, ready: Callable[[], None]
) -> None:
    """Prefect's runner gives up on a server that stays away for some minutes, and ends its runs."""
    from prefect.runner import Runner

    on_sigterm = signal.getsignal(signal.SIGTERM)
    for start in count():
        runner = Runner(limit=None, pause_on_shutdown=True)
        try:
            with _recovering(ids, emit):
                if start == 0:
                    ready()
                for deployment in deployments:
                    runner.add_deployment(deployment)
                asyncio.run(runner.start())
            return
        except Exception:
            signal.signal(signal.SIGTERM, on_sigterm)  # the runner leaves its own handler behind
            if not server_is_lost():
                raise
        if runner.stopping:  # it was told to stop, and could not reach the server to pause its schedule
            return
        emit(Notice("The Prefect server does not answer. Serving goes on when it does.", warning=True))
        while server_is_lost():
            time.sleep(2)


@contextmanager
def _recovering(deployments: Sequence[UUID], emit: Emit) -> Iterator[None]:
    """Clear up after the runner before this one, and then after any run that is cut short."""
    from bcdf.flows.recovery import keep_recovering, recover

    recover(emit, deployments, grace_seconds=0)
    ended = threading.Event()
    # Prefect's settings, with the server's URL, are context variables.
    arguments = (keep_recovering, emit, deployments, RECOVERY_SECONDS, ended, 0)
    threading.Thread(target=contextvars.copy_context().run, args=arguments, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


@contextmanager
def _signals_as_sigterm() -> Iterator[None]:
    """Only on SIGTERM does Prefect's runner let its runs save their work, and a second one would end that."""

    def stop(number: int, frame: object) -> None:
        leave_lost_terminal()
        signal.signal(signal.SIGINT, before[signal.SIGINT])  # a second Ctrl-C still ends all at once
        if HANGUP and HANGUP in before:
            signal.signal(HANGUP, lambda number, frame: leave_lost_terminal())
        signal.raise_signal(signal.SIGTERM)

    numbers = [signal.SIGINT, *([HANGUP] if HANGUP and heeds_hangup() else [])]
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _schedule_missed_run(deployment: UUID, last_served: datetime.datetime) -> None:
    """Pausing a schedule deletes its runs. Have the server plan one again, if one fell due meanwhile."""
    from prefect import get_client

    now = datetime.datetime.now(datetime.UTC)
    period = {
        "start_time": last_served.isoformat(),
        "end_time": now.isoformat(),
        "min_runs": 1,
        "max_runs": 1,
    }
    with get_client(sync_client=True) as client:
        client.request("POST", "/deployments/{id}/schedule", path_params={"id": deployment}, json=period)


def _earlier_deployment(name: str, home: str) -> "DeploymentResponse | None":
    """The deployment of this name that recomputes into `home`, if there is one."""
    from prefect import get_client
    from prefect.exceptions import ObjectNotFound

    with get_client(sync_client=True) as client:
        try:
            existing = client.read_deployment_by_name(name)
        except ObjectNotFound:
            return None
    if (other := existing.parameters.get("out")) == home:
        return existing
    if not existing.paused:  # Prefect would update it, and so end another deal's schedule unseen
        raise InputError(
            f"The deployment {name} already recomputes into {other}. Give this one its own --name, or remove "
            f"that one with `prefect deployment delete {name}`."
        )
    return None
