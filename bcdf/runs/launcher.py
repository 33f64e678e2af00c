"""What a run needs from whoever starts it, the signals that stop it, and what it hands back."""

import errno
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import FrameType
from typing import TYPE_CHECKING, Any, TypeVar

from bcdf.events import Emit, Event, ignore

if TYPE_CHECKING:  # they load NumPy, and every command imports this module
    from bcdf.report.sheets import Sheet
    from bcdf.runs.config import Config

T = TypeVar("T")

_REASONS = {signal.SIGINT: "interrupted by Ctrl-C", signal.SIGTERM: "interrupted by SIGTERM"}
HANGUP: signal.Signals | None = getattr(signal, "SIGHUP", None)  # Windows has none
if HANGUP:
    _REASONS[HANGUP] = "interrupted by SIGHUP"


class Stopped(KeyboardInterrupt):
    """A signal that ended the work where it was, because there was nothing to save or it came twice."""


class StopRequest:
    """A signal raises `Stopped` at once, except inside `deferred()`, where the work looks at `reason`."""

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        self._deferred = False

    @property
    def reason(self) -> str | None:
        return None if self.received is None else _REASONS[self.received]

    def check(self) -> None:
        """Raise `Stopped` if a signal has come."""
        if self.reason:
            raise Stopped(self.reason)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handle Ctrl-C, SIGTERM and, unless under `nohup`, SIGHUP. Only the main thread can."""
        main = threading.current_thread() is threading.main_thread()
        numbers = [number for number in _REASONS if main and (number != HANGUP or heeds_hangup())]
        before = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        before, self._deferred = self._deferred, True
        try:
            yield
        finally:
            self._deferred = before

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if number == HANGUP:
            leave_lost_terminal()
        # Only a second Ctrl-C counts. A supervisor may send SIGTERM to a process and again to its group, and
        # both a shell and the kernel send SIGHUP. Neither may cut short the clean-up that the first began.
        second_ctrl_c = self.received is not None and number == signal.SIGINT
        self.received = signal.Signals(number)
        if second_ctrl_c or not (self._deferred or isinstance(sys.exception(), Stopped)):
            self.check()


def heeds_hangup() -> bool:
    """Whether there is a SIGHUP, and `nohup` has not told this process to ignore it."""
    return HANGUP is not None and signal.getsignal(HANGUP) != signal.SIG_IGN


def leave_lost_terminal() -> None:
    """Every write to a terminal that has hung up fails, so send that output nowhere instead."""
    for descriptor in 1, 2:
        try:
            os.write(descriptor, b"")
        except OSError as error:
            if error.errno == errno.EIO:
                os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


@dataclass(frozen=True)
class FinishedRun:
    status: str  # solved, infeasible, unbounded, limit or failed
    message: str
    folder: str  # where `result` is
    result: Mapping[str, Any]
    sheets: Mapping[str, "Sheet"] = field(default_factory=dict)
    reused: bool = False  # the folder already held this answer
    resumable: bool = False  # the same command would go on with it
    kept: str | None = None  # the folder of an earlier, better result that was left in place


class Launcher:
    """Calls each piece of work directly. Those of `bcdf.flows` make Prefect flows and tasks of them."""

    def __init__(self, emit: Emit = ignore, stop: StopRequest | None = None) -> None:
        self._listener = emit
        self.stop = stop or StopRequest()
        self.started = time.monotonic()

    def emit(self, event: Event) -> None:
        self._listener(event)

    def job(self, work: Callable[[], FinishedRun]) -> FinishedRun:
        """Do a whole solve, sweep or recomputation, which may be called again if it fails."""
        return work()

    def flow(self, name: str, config: "Config", work: Callable[[], FinishedRun]) -> FinishedRun:
        """Do all of a command's work on `config`. Its input has been checked, and its folder is locked."""
        return work()

    def task(self, name: str, work: Callable[[], T]) -> T:
        """Take one step, which may be called again if it fails."""
        return work()
