"""The three deployments served from one process, with no work pool: `bcdf serve`."""

import contextvars
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.flows.command import prefect_server, server_is_lost
from bcdf.runs.config import ConfigSource, load_config
from bcdf.runs.inputs import load_model
from bcdf.runs.solve import out_folder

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
    """Check the input, call `ready` with the API's URL, and run flows until Ctrl-C or SIGTERM."""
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
        _refuse_takeover(f"bcdf-recompute/{schedule.name or 'recompute'}", home)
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
        with _recovering([deployment.apply() for deployment in served], emit):
            ready(url)
            _serve_through_outages(served, emit)


@contextmanager
def _recovering(deployments: Sequence[UUID], emit: Emit) -> Iterator[None]:
    """Clear up after an earlier `bcdf serve`, and then after any run whose end the server misses."""
    from bcdf.flows.recovery import GRACE_SECONDS, recover

    recover(emit, deployments, grace_seconds=0)
    began, ended = time.monotonic(), threading.Event()

    def repeat() -> None:
        while not ended.wait(RECOVERY_SECONDS):
            try:
                # A run from before this start needs no grace. On S3, its lease may have hidden its death.
                recover(emit, deployments, min(GRACE_SECONDS, time.monotonic() - began))
            except Exception as error:
                emit(Notice(f"Could not look for dead runs ({type(error).__name__}).", warning=True))

    # Prefect's settings, with the server's URL, are context variables.
    threading.Thread(target=contextvars.copy_context().run, args=(repeat,), daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def _serve_through_outages(deployments: Sequence[Any], emit: Emit) -> None:
    """Prefect's runner gives up on a server that stays away for some minutes."""
    import prefect

    on_sigterm = signal.getsignal(signal.SIGTERM)
    while True:
        try:
            prefect.serve(*deployments, print_starting_message=False)
            return
        except Exception:
            signal.signal(signal.SIGTERM, on_sigterm)  # the runner leaves its own handler behind
            if not server_is_lost():
                raise
        emit(Notice("The Prefect server does not answer. Serving goes on when it does.", warning=True))
        while server_is_lost():
            time.sleep(2)


def _refuse_takeover(name: str, home: str) -> None:
    """Prefect would update a deployment of the same name, and so end another deal's schedule unseen."""
    from prefect import get_client
    from prefect.exceptions import ObjectNotFound

    with get_client(sync_client=True) as client:
        try:
            existing = client.read_deployment_by_name(name)
        except ObjectNotFound:
            return
    if not existing.paused and (other := existing.parameters.get("out")) != home:
        raise InputError(
            f"The deployment {name} already recomputes into {other}. Give this one its own --name, or remove "
            f"that one with `prefect deployment delete {name}`."
        )
