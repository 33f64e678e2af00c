"""The driver's view of a cluster: which workers it can use, and calls to it that never wait for ever."""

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

# What is checked before workers get work: that they run the driver's code, and see its files.

Versions = dict[str, str]
OnWorkers = Callable[..., dict[str, Any]]  # calls a function on each worker, and gives the answers by address

_REMEDY = (
    "Use a folder that every machine mounts at the same path, or an s3:// location that the workers have "
    "credentials for."
)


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

    def admit(self, address: str, versions: Versions) -> None:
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


def check_files(run: OnWorkers, stores: Sequence[str], folder: str | None) -> None:
    for store in stores:
        manifest = files.join(files.absolute(store), MANIFEST)
        faults = run(_off_loop, _read, manifest, files.file_digest(manifest))
        _refuse(faults, f"cannot see the store {files.redact(store)}")
    if folder is not None:
        _check_folder(run, folder)


def _check_folder(run: OnWorkers, folder: str) -> None:
    """A path of the same name proves nothing, so each worker looks for a file that the driver just wrote."""
    marker = files.join(files.absolute(folder), f".bcdf-check.{uuid.uuid4().hex[:12]}.tmp")
    try:
        files.write_atomic(marker, marker)
    except (PermissionError, FileNotFoundError, FileExistsError, NotADirectoryError) as error:
        raise InputError(f"{files.redact(folder)}: nothing can be written there: {error.strerror}.") from None
    try:
        faults = run(_off_loop, _read_and_write, marker, files.file_digest(marker))
    finally:
        files.remove(marker)
    _refuse(faults, f"cannot use the folder {files.redact(folder)}, where the scenarios are to be written")


def _refuse(faults: dict[str, str | None], what: str) -> None:
    failed = sorted((address, fault) for address, fault in faults.items() if fault)
    if failed:
        address, fault = failed[0]
        raise ClusterError(f"{len(failed)} of {len(faults)} workers {what}. On {address}: {fault}. {_REMEDY}")


async def _off_loop(test: Callable[[str, str], str | None], file: str, digest: str) -> str | None:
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


T = TypeVar("T")

SILENT_SECONDS = 15.0  # with no heartbeat. Dask itself keeps such a worker for five minutes
_PAUSED_SECONDS = 2.0  # a shorter pause is not worth moving a share for


@dataclass(frozen=True)
class Worker:
    address: str
    threads: int
    memory_limit: int | None


@dataclass
class _Survey:
    """What the scheduler said of its workers. If none is usable, `trouble` says why."""

    trouble: str
    usable: dict[str, Worker] = field(default_factory=dict)
    tasks: dict[str, Sequence[Any]] = field(default_factory=dict)  # the keys that each worker has to run


class Monitor:
    def __init__(self, client: Client, timeout: float, watcher: Watcher) -> None:
        self.client, self._timeout, self._watcher = client, timeout, watcher
        self._scheduler = f"The Dask scheduler at {client.scheduler.address}"
        self.versions = WorkerVersions(watcher.emit)
        self._workers: list[Worker] = []
        self._fresh_until = self._longest_wait = 0.0
        self._states: dict[tuple[str, str], tuple[Any, float]] = {}
        self.demand: Future | None = None  # a small task that tells an adaptive cluster of this run

    def workers(self, *, ask: bool = False) -> list[Worker]:
        """The usable workers, once there is one. Unless told to, it asks at most twice a second."""
        if ask or time.monotonic() > self._fresh_until:
            self._fresh_until, wait, surveys = 0.0, Wait(self._watcher, self._timeout), self._surveys()
            while not (survey := next(surveys)).usable:
                wait.check(survey.trouble, stalled=True)
                time.sleep(POLL_SECONDS / 2)
            self._admit(survey.usable)
        return self._workers

    def wait(self, call: Callable[[], T], owners: Collection[str] = (), futures: Sequence[Future] = ()) -> T:
        """Make a blocking call, which waits for `futures` or for the workers at the addresses `owners`.

        Raises CancelledError if the work must be sent again. Dask leaves a task with a worker that is paused
        or silent, and wakes one that it set aside while it had no worker only for the worker in its pin.
        """
        wait, surveys = Wait(self._watcher, self._timeout, 3 * self._longest_wait), self._surveys()
        running = in_background(call)
        while not wait.finds_done(running):
            survey = next(surveys)
            keys = {future.key for future in futures if not future.done()}
            holders = {address for address, tasks in survey.tasks.items() if keys.intersection(tasks)}
            busy, lost = holders & survey.usable.keys(), {*owners, *holders} - survey.usable.keys()
            if survey.usable and lost and not busy and not running.done():
                raise CancelledError
            if not owners:
                wait.check(f"{self._scheduler} has not answered", stalled=True)
            elif survey.usable:
                wait.check(f"The worker at {min(busy or owners)} has been busy", stalled=False)
            else:
                wait.check(survey.trouble, stalled=True)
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

    def _surveys(self) -> Iterator[_Survey]:
        """A survey at each `next`, within half a second. One question at a time is left open."""
        client, no_answer = self.client, _Survey(f"{self._scheduler} has not answered")
        if client.status == "closed":
            raise ClusterLostError(f"{self._scheduler} is no longer connected.")
        while True:
            asking = in_background(lambda: (client.scheduler_info(-1)["workers"], client.processing()))
            while not Wait.finds_done(asking):
                yield no_answer
            answered = not asking.exception() and client.status == "running"
            yield self._read(*asking.result()) if answered else no_answer

    def _read(self, workers: dict[str, Any], tasks: dict[str, Sequence[Any]]) -> _Survey:
        survey = _Survey(f"{self._scheduler} has had no worker", tasks=tasks)
        if self.demand is None or self.demand.cancelled():
            # An adaptive cluster starts a worker only for a waiting task, and keeps one that holds a result.
            self.demand = self.client.submit(bytes, 1, key=f"bcdf-demand-{uuid.uuid4().hex}")
        for address, about in workers.items():
            # A paused worker starts no task, but does finish those that it has begun.
            executing = about["metrics"].get("task_counts", {}).get("executing")
            halted = about["status"] != "running" and not executing
            halted_for = self._unchanged_for((address, "halted"), halted)
            if self._unchanged_for((address, "heartbeat"), about["last_seen"]) >= SILENT_SECONDS:
                survey.trouble = f"The worker at {address} has been silent"
            elif halted and halted_for >= _PAUSED_SECONDS:
                state = "paused for lack of memory" if about["status"] == "paused" else "out of service"
                survey.trouble = f"The worker at {address} has been {state}"
            else:
                survey.usable[address] = Worker(address, about["nthreads"], about["memory_limit"])
        return survey

    def _unchanged_for(self, name: tuple[str, str], value: Any) -> float:
        """The seconds since `name` was first seen with this value. The machines' clocks need not agree."""
        if name not in self._states or self._states[name][0] != value:
            self._states[name] = value, time.monotonic()
        return time.monotonic() - self._states[name][1]

    def _admit(self, usable: dict[str, Worker]) -> None:
        """Check each new worker. It takes the place of a lost one, so that the others keep their shares."""
        new = sorted(usable.keys() - {worker.address for worker in self._workers})
        answers = self.run(read_versions, on=new) if new else {}
        for address, versions in answers.items():
            self.versions.admit(address, versions)
        joining, workers = [usable[address] for address in answers], []
        for worker in self._workers:
            if worker.address in usable:
                workers.append(worker)
            elif joining:
                workers.append(joining.pop(0))
        self._workers = workers + joining
        if not self._workers:
            raise CancelledError
        self._fresh_until = time.monotonic() + POLL_SECONDS


def _cannot_run(who: str, error: Exception) -> ClusterError:
    need = "It needs the same versions of Python, Dask and bcdf."
    return ClusterError(f"{who} cannot run this process's code ({error!r}). {need}")
