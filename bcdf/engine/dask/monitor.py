"""Health checks of a cluster: which workers are usable, and calls to them that never wait for ever.

A worker is usable if it sends heartbeats and is not paused. Before it gets work, it is checked to run the
driver's version of bcdf, and to see the driver's files.
"""

import asyncio
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any, TypeVar

from distributed import Client, Future
from distributed.comm import CommClosedError

from bcdf import files
from bcdf.engine.waiting import POLL_SECONDS, ClusterLostError, Wait, Watcher, in_background
from bcdf.errors import ClusterError, InputError
from bcdf.events import Emit, Notice
from bcdf.scenarios.manifest import MANIFEST
from bcdf.version import __version__

Versions = dict[str, str]
OnWorkers = Callable[..., dict[str, Any]]  # calls a function on each worker, and gives the answers by address
T = TypeVar("T")

HEARTBEAT_TIMEOUT_SECONDS = 15.0  # Dask itself keeps a silent worker for five minutes
_PAUSE_TIMEOUT_SECONDS = 2.0  # a shorter pause is not worth moving a share for
_GRACE_FACTOR = 3  # after a stop, a call may take this many times as long as the longest so far
_REMEDY = (
    "Use a folder that every machine mounts at the same path, or an s3:// location that the workers have "
    "credentials for."
)


@dataclass(frozen=True)
class Worker:
    address: str
    threads: int
    memory_limit: int | None


@dataclass
class _ClusterStatus:
    """What the scheduler said of its workers. If none is usable, `problem` says why."""

    problem: str
    usable: dict[str, Worker] = field(default_factory=dict)
    tasks: dict[str, Sequence[Any]] = field(default_factory=dict)  # the keys that each worker has to run


class Monitor:
    def __init__(self, client: Client, timeout: float, watcher: Watcher) -> None:
        self.client, self._timeout, self._watcher = client, timeout, watcher
        self._scheduler = f"The Dask scheduler at {client.scheduler.address}"
        self.versions = WorkerVersions(watcher.emit)
        self._workers: list[Worker] = []
        self._valid_until = self._longest_wait = 0.0
        self._last_changes: dict[tuple[str, str], tuple[Any, float]] = {}
        self.keep_alive: Future | None = None  # a small task that keeps an adaptive cluster scaled up

    def workers(self, *, ask: bool = False) -> list[Worker]:
        """The usable workers, once there is one. Unless told to, it asks at most twice a second."""
        if ask or time.monotonic() > self._valid_until:
            self._valid_until = 0.0
            wait, polls = Wait(self._watcher, self._timeout), self._poll()
            while not (status := next(polls)).usable:
                wait.check(status.problem, stalled=True)
                time.sleep(POLL_SECONDS / 2)
            self._register(status.usable)
        return self._workers

    def wait(self, call: Callable[[], T], owners: Collection[str] = (), futures: Sequence[Future] = ()) -> T:
        """Make a blocking call, which waits for `futures` or for the workers at the addresses `owners`.

        Raises CancelledError if the work must be sent again. Dask leaves a task with a worker that is paused
        or silent, and it schedules a task in the no-worker state only when the task's own worker returns.
        """
        wait, polls = Wait(self._watcher, self._timeout, _GRACE_FACTOR * self._longest_wait), self._poll()
        running = in_background(call)
        while not wait.poll(running):
            status = next(polls)
            keys = {future.key for future in futures if not future.done()}
            holders = {address for address, tasks in status.tasks.items() if keys.intersection(tasks)}
            busy, lost = holders & status.usable.keys(), {*owners, *holders} - status.usable.keys()
            if status.usable and lost and not busy and not running.done():
                raise CancelledError
            if not owners:
                wait.check(f"{self._scheduler} has not answered", stalled=True)
            elif status.usable:
                wait.check(f"The worker at {min(busy or owners)} has been busy", stalled=False)
            else:
                wait.check(status.problem, stalled=True)
        self._longest_wait = max(self._longest_wait, time.monotonic() - wait.began)
        error = running.exception()
        if isinstance(error, CommClosedError) or (error and self.client.status != "running"):
            raise CancelledError from error
        return running.result()

    def run(self, function: Callable[..., Any], *arguments: Any, on: Sequence[str] = ()) -> dict[str, Any]:
        """Call a function on each usable worker, and return the answers of those that live to give one."""
        on = list(on) or [worker.address for worker in self.workers()]
        answers = self.wait(lambda: self.client.run(function, *arguments, workers=on, on_error="return"), on)
        for address, answer in answers.items():
            if isinstance(answer, Exception) and not isinstance(answer, OSError):
                raise _cannot_run(f"The worker at {address}", answer)
        return {address: answer for address, answer in answers.items() if not isinstance(answer, OSError)}

    def check_scheduler(self) -> None:
        try:
            versions = self.wait(lambda: self.client.run_on_scheduler(read_versions))
        except ClusterError:
            raise
        except (OSError, CancelledError) as error:
            raise ClusterLostError(f"{self._scheduler} closed the connection.") from error
        except Exception as error:
            raise _cannot_run(self._scheduler, error) from error
        require_same_bcdf(self._scheduler, versions)

    def _poll(self) -> Iterator[_ClusterStatus]:
        """The status at each `next`, within half a second. At most one request is in flight."""
        client, no_answer = self.client, _ClusterStatus(f"{self._scheduler} has not answered")
        if client.status == "closed":
            raise ClusterLostError(f"{self._scheduler} is no longer connected.")
        while True:
            request = in_background(lambda: (client.scheduler_info(-1)["workers"], client.processing()))
            while not Wait.poll(request):
                yield no_answer
            answered = not request.exception() and client.status == "running"
            yield self._status_of(*request.result()) if answered else no_answer

    def _status_of(self, workers: dict[str, Any], tasks: dict[str, Sequence[Any]]) -> _ClusterStatus:
        status = _ClusterStatus(f"{self._scheduler} has had no worker", tasks=tasks)
        if self.keep_alive is None or self.keep_alive.cancelled():
            # An adaptive cluster starts a worker only for a waiting task, and keeps one that holds a result.
            self.keep_alive = self.client.submit(bytes, 1, key=f"bcdf-demand-{uuid.uuid4().hex}")
        for address, about in workers.items():
            # A paused worker starts no task, but does finish those that it has begun.
            executing = about["metrics"].get("task_counts", {}).get("executing")
            halted = about["status"] != "running" and not executing
            halted_for = self._unchanged_for((address, "halted"), halted)
            if self._unchanged_for((address, "heartbeat"), about["last_seen"]) >= HEARTBEAT_TIMEOUT_SECONDS:
                status.problem = f"The worker at {address} has been silent"
            elif halted and halted_for >= _PAUSE_TIMEOUT_SECONDS:
                state = "paused for lack of memory" if about["status"] == "paused" else "out of service"
                status.problem = f"The worker at {address} has been {state}"
            else:
                status.usable[address] = Worker(address, about["nthreads"], about["memory_limit"])
        return status

    def _unchanged_for(self, name: tuple[str, str], value: Any) -> float:
        """The seconds since `name` was first seen with this value. The machines' clocks need not agree."""
        if name not in self._last_changes or self._last_changes[name][0] != value:
            self._last_changes[name] = value, time.monotonic()
        return time.monotonic() - self._last_changes[name][1]

    def _register(self, usable: dict[str, Worker]) -> None:
        """Check each new worker. It takes the place of a lost one, so that the others keep their shares."""
        new = sorted(usable.keys() - {worker.address for worker in self._workers})
        answers = self.run(read_versions, on=new) if new else {}
        for address, versions in answers.items():
            self.versions.register(address, versions)
        joining, workers = [usable[address] for address in answers], []
        for worker in self._workers:
            if worker.address in usable:
                workers.append(worker)
            elif joining:
                workers.append(joining.pop(0))
        self._workers = workers + joining
        if not self._workers:
            raise CancelledError
        self._valid_until = time.monotonic() + POLL_SECONDS


def _cannot_run(who: str, error: Exception) -> ClusterError:
    need = "It needs the same versions of Python, Dask and bcdf."
    return ClusterError(f"{who} cannot run this process's code ({error!r}). {need}")


# Versions


def _portable_probe() -> Callable[[], Versions]:
    # A nested function is pickled by value, so it also runs where bcdf is not installed.
    def probe() -> Versions:
        import platform
        from contextlib import suppress
        from importlib import import_module, metadata

        versions = {"python": platform.python_version()}
        with suppress(ImportError):
            versions["bcdf"] = import_module("bcdf.version").__version__
        for name in ("numpy", "scipy", "numba", "dask", "distributed", "zarr", "numcodecs"):
            with suppress(metadata.PackageNotFoundError):
                versions[name] = metadata.version(name)
        return versions

    return probe


read_versions = _portable_probe()


def require_same_bcdf(who: str, versions: Versions) -> None:
    if versions.get("bcdf") != __version__:
        has = f"runs bcdf {versions['bcdf']}" if "bcdf" in versions else "cannot import bcdf"
        raise ClusterError(
            f"{who} {has}, and this process runs bcdf {__version__}. Install that there, and restart it."
        )


class WorkerVersions:
    """Each distinct set of versions among the workers, and a warning for each that is not the driver's."""

    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self.seen: list[Versions] = []
        self.warnings: list[str] = []

    def register(self, address: str, versions: Versions) -> None:
        require_same_bcdf(f"The worker at {address}", versions)
        if versions in self.seen:
            return
        self.seen.append(versions)
        differences = [
            f"{name} {versions.get(name, 'missing')} (here {own})"
            for name, own in read_versions().items()
            if versions.get(name) != own
        ]
        if differences:
            self.warnings.append(
                f"The worker at {address} has {', '.join(differences)}. The last digits of a result, and "
                "simulated scenarios, may then depend on which worker computed them."
            )
            self._emit(Notice(self.warnings[-1], warning=True))


# Shared files


def check_files(run: OnWorkers, stores: Sequence[str], folder: str | None) -> None:
    for store in stores:
        manifest = files.join(files.absolute(store), MANIFEST)
        faults = run(_in_thread, _read, manifest, files.file_digest(manifest))
        _refuse(faults, f"cannot see the store {files.redact(store)}")
    if folder is None:
        return
    # A path of the same name proves nothing, so each worker looks for a file that the driver just wrote.
    marker = files.join(files.absolute(folder), f".bcdf-check.{uuid.uuid4().hex[:12]}.tmp")
    try:
        files.write_atomic(marker, marker)
    except (PermissionError, FileNotFoundError, FileExistsError, NotADirectoryError) as error:
        raise InputError(f"{files.redact(folder)}: nothing can be written there: {error.strerror}.") from None
    try:
        faults = run(_in_thread, _read_and_write, marker, files.file_digest(marker))
    finally:
        files.remove(marker)
    _refuse(faults, f"cannot use the folder {files.redact(folder)}, where the scenarios are to be written")


def _refuse(faults: dict[str, str | None], what: str) -> None:
    failed = sorted((address, fault) for address, fault in faults.items() if fault)
    if failed:
        address, fault = failed[0]
        raise ClusterError(f"{len(failed)} of {len(faults)} workers {what}. On {address}: {fault}. {_REMEDY}")


async def _in_thread(test: Callable[[str, str], str | None], file: str, digest: str) -> str | None:
    """A slow file system must not hold up the worker's heartbeat."""
    try:
        return await asyncio.to_thread(test, file, digest)
    except FileNotFoundError:
        return "this process's files are not there"
    except ConnectionError:
        return None  # an outage says nothing of the worker, and the step that meets it is tried again
    except OSError as error:
        return error.strerror or str(error).rstrip(".")
    except InputError as error:
        return str(error).removeprefix(f"{file}: ").rstrip(".")


def _read(file: str, digest: str) -> str | None:
    return None if files.file_digest(file) == digest else "other data is at that location"


def _read_and_write(marker: str, digest: str) -> str | None:
    if fault := _read(marker, digest):
        return fault
    own = f"{marker}.{uuid.uuid4().hex[:12]}.tmp"
    files.write_atomic(own, b"")
    files.remove(own)
    return None
