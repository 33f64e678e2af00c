"""Ctrl-C and SIGTERM."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_REASONS = {signal.SIGINT: "interrupted by Ctrl-C", signal.SIGTERM: "interrupted by SIGTERM"}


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
        """Handle both signals. Only the main thread can."""
        main = threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, self._handle) for number in _REASONS if main}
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
        # Only a person insists. A supervisor may send SIGTERM to a process and again to its group.
        insists = self.received is not None and number == signal.SIGINT
        self.received = signal.Signals(number)
        if insists or not self._deferred:
            self.check()
