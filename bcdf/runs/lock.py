"""One run at a time in a folder: a lock of the operating system where there is one, and otherwise a lease."""

import errno
import json
import os
import random
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import psutil

from bcdf import files
from bcdf.errors import InputError
from bcdf.runs.failures import RunError

LEASE_SECONDS = 60.0
_LOCKS = ".lock"


class FolderInUseError(RunError):
    """A folder that another run is writing."""


def _process_space() -> str:
    """Equal for processes that see the same process ids. Containers can share a host name and not those."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    return f"{socket.gethostname()} {uuid.getnode()}"


@dataclass(frozen=True)
class Holder:
    host: str = field(default_factory=socket.gethostname)
    process: int = field(default_factory=os.getpid)
    space: str = field(default_factory=_process_space)
    expires: float = 0.0  # of a lease, in seconds since 1970

    @classmethod
    def read(cls, location: str) -> "Holder | None":
        try:
            data = json.loads(files.read_bytes(location))
            return cls(data["host"], data["process"], data["space"], data["expires"])
        except (FileNotFoundError, ValueError, KeyError):
            return None

    def write(self, location: str) -> None:
        files.write_atomic(location, json.dumps(asdict(self)))

    def holds_lease(self) -> bool:
        if self.space == _process_space():
            try:
                if psutil.Process(self.process).status() == psutil.STATUS_ZOMBIE:
                    return False
            except psutil.NoSuchProcess:
                return False
        return time.time() < self.expires


def _in_use(folder: str, holder: Holder | None, advice: str = "") -> FolderInUseError:
    who = f" (process {holder.process} on {holder.host})" if holder else ""
    return FolderInUseError(
        f"{folder} is in use by another run{who}. Wait for it, or use another folder.{advice}"
    )


@contextmanager
def locked(folder: str) -> Iterator[Callable[[], None]]:
    """Hold `folder`, creating it. Yields a check to call before each write, which raises if it was lost."""
    hold = _file_lock if not files.is_remote(folder) and _has_file_locks(folder) else _lease
    with hold(folder) as check:
        yield check


def is_locked(folder: str) -> bool:
    """Whether a live run holds `folder`. It needs only the right to read."""
    locks = files.join(folder, _LOCKS)
    names = files.list_names(locks)
    claims = (Holder.read(files.join(locks, name)) for name in names if name.endswith(".json"))
    if any(holder and holder.holds_lease() for holder in claims):
        return True
    return "lock" in names and not files.is_remote(folder) and _is_held(Path(locks, "lock"))


def _is_held(lock: Path) -> bool:
    try:
        with lock.open("rb") as file:
            if sys.platform == "win32":
                file.read(1)  # Windows refuses to read a byte that is locked
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EAGAIN, errno.EACCES)
    return False


def _has_file_locks(folder: str) -> bool:
    """Some network file systems have none. filelock would then use a marker file, which outlives a crash."""
    locks = Path(folder, _LOCKS)
    try:
        locks.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{folder} cannot be a run's folder: a file is in the way.") from None
    if sys.platform == "win32":
        return True
    import fcntl

    with (locks / "probe").open("a+") as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True


@contextmanager
def _file_lock(folder: str) -> Iterator[Callable[[], None]]:
    from filelock import FileLock, Timeout

    locks = Path(folder, _LOCKS)
    lock, note = FileLock(locks / "lock"), str(locks / "holder.json")
    try:
        lock.acquire(timeout=0.5)  # `is_locked` holds it for a moment
    except Timeout:
        raise _in_use(folder, Holder.read(note)) from None
    try:
        with suppress(OSError):  # it only serves the message, and a full disk can still show a finished run
            Holder().write(note)
        yield lambda: None
    finally:
        with suppress(OSError):
            files.remove(note)
        lock.release()


class _Lease:
    """Each run writes a claim of its own and then reads the others', so at least one of two backs off."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._claims = files.join(folder, _LOCKS)
        self._name = f"{uuid.uuid4().hex}.json"
        self._own = files.join(self._claims, self._name)
        self._holder = Holder()
        self._lost = False
        self._renewing = threading.Lock()

    def acquire(self) -> None:
        for _ in range(3):  # two runs that start together may both back off
            self._claim()
            other = self._other_holder()
            if other is None:
                return
            self.release()
            time.sleep(random.uniform(0, 0.3))
        advice = f" If that run has died, its lease ends within {LEASE_SECONDS:.0f} s."
        raise _in_use(self._folder, other, advice)

    def renew(self) -> None:
        with self._renewing:
            # A run that takes over removes this claim first.
            self._lost = self._lost or not files.exists(self._own)
            if not self._lost:
                self._claim()
                self._lost = time.time() > self._safe_until and self._other_holder() is not None
            if self._lost:
                raise FolderInUseError(f"Another run took over {self._folder} while this one was cut off.")

    def check(self) -> None:
        if self._lost or time.time() > self._holder.expires - LEASE_SECONDS / 2:
            self.renew()

    def release(self) -> None:
        with suppress(OSError):  # then it runs out
            files.remove(self._own)

    def _claim(self) -> None:
        holder = replace(self._holder, expires=time.time() + LEASE_SECONDS)
        holder.write(self._own)
        self._safe_until, self._holder = self._holder.expires - LEASE_SECONDS / 2, holder

    def _other_holder(self) -> Holder | None:
        for name in files.list_names(self._claims):
            location = files.join(self._claims, name)
            if name != self._name and (holder := Holder.read(location)):
                if holder.holds_lease():
                    return holder
                files.remove(location)
        return None


@contextmanager
def _lease(folder: str) -> Iterator[Callable[[], None]]:
    lease, released = _Lease(folder), threading.Event()

    def renew_periodically() -> None:
        while not released.wait(LEASE_SECONDS / 4):
            with suppress(OSError, FolderInUseError):  # the run's next check reports it
                lease.renew()

    lease.acquire()
    renewer = threading.Thread(target=renew_periodically, name="bcdf-lease", daemon=True)
    renewer.start()
    try:
        yield lease.check
    finally:
        released.set()
        renewer.join()
        lease.release()
