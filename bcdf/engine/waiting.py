"""Waiting for a cluster: progress notices, timeouts and cancellation."""

import concurrent.futures
import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from bcdf.errors import ClusterError
from bcdf.events import Emit, Event, Notice

T = TypeVar("T")

POLL_SECONDS = 0.5
NOTICE_SECONDS = 5.0  # before a wait is reported, and before a stop ends one that has stalled
_MAX_NOTICE_INTERVAL = 300  # seconds. Up to this, the interval between notices doubles


class ClusterLostError(ClusterError):
    """A scheduler or workers that are gone or out of reach. The same call may work later."""


class WaitStoppedError(ClusterError):
    """A wait that the caller's time limit or stop cut short."""


def _log(event: Event) -> None:
    if isinstance(event, Notice):
        logging.getLogger("bcdf").log(logging.WARNING if event.warning else logging.INFO, event.text)


@dataclass(frozen=True)
class Watcher:
    """The caller's callbacks: one receives the notices, and one may give a reason to stop."""

    emit: Emit = _log
    should_stop: Callable[[], str | None] = lambda: None


class Wait:
    """One wait. It has *stalled* while nothing works on it. Otherwise the workers are merely busy."""

    def __init__(self, watcher: Watcher, timeout: float, grace: float = 0.0) -> None:
        self._watcher, self._timeout = watcher, timeout
        # After a stop, busy workers get this long: the best answer so far still has to be checked.
        self._grace = max(grace, timeout)
        self.began = time.monotonic()
        self._next_notice = self.began + NOTICE_SECONDS
        self._stalled_at: float | None = None
        self._stopped_at: float | None = None

    @staticmethod
    def poll(call: concurrent.futures.Future[Any]) -> bool:
        """Whether the call ends within one polling interval."""
        return bool(concurrent.futures.wait([call], POLL_SECONDS).done)

    def check(self, cause: str, *, stalled: bool) -> None:
        """Raise unless the wait may go on. `cause` is a sentence that " for 5 s" can complete."""
        now, reason = time.monotonic(), self._watcher.should_stop()
        self._stalled_at = (self._stalled_at or now) if stalled else None
        self._stopped_at = (self._stopped_at or now) if reason else None
        stalled_for, stopped_for = now - (self._stalled_at or now), now - (self._stopped_at or now)
        text = f"{cause} for {stalled_for if stalled else now - self.began:.0f} s"
        if reason and (stalled_for >= NOTICE_SECONDS or stopped_for >= self._grace):
            raise WaitStoppedError(f"{reason}. {text}")
        if stalled_for >= self._timeout:
            raise ClusterLostError(f"{cause} for {self._timeout:g} s (cluster.timeout).")
        if now >= self._next_notice:
            self._next_notice = now + min(now - self.began, _MAX_NOTICE_INTERVAL)
            self._watcher.emit(Notice(f"{text}. Still waiting.", warning=stalled_for >= NOTICE_SECONDS / 2))


def in_background(call: Callable[[], T]) -> concurrent.futures.Future[T]:
    """Start a blocking call on a thread that can be abandoned. A pool's threads would hold up the exit."""
    future: concurrent.futures.Future[T] = concurrent.futures.Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="bcdf-wait", daemon=True).start()
    return future
