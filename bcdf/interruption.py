"""Cooperative cancellation, through which a time limit or Ctrl-C reaches long work wherever it is.

The caller opens `interruptible`. Every loop that can run long calls `check_stop`: before a pass, in each
iteration of a local model, and while HiGHS works. The condition is kept in a context variable, as NumPy keeps
its error state, so that it need not be an argument of every function in between.

A run that has stopped still owes its result. Work that a result can do without goes through `optional`.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

T = TypeVar("T")
ShouldStop = Callable[[], str | None]  # gives the reason to stop, if there is one

# How long each optional part of a result may go on after a stop. Most take far less, and so are not lost.
GRACE_SECONDS = 1.0


class StopError(Exception):
    """Unwinds the work to whoever opened `interruptible`. Its text is the reason."""


def never() -> None:
    """The condition of work that does not stop."""


@dataclass
class Finish:
    """The work on a result. It lists the optional parts that a stop cut short."""

    should_stop: ShouldStop
    left_out: list[str] = field(default_factory=list)


_should_stop: ContextVar[ShouldStop] = ContextVar("should_stop", default=never)
_finish: ContextVar[Finish | None] = ContextVar("finish", default=None)


@contextmanager
def _holding(variable: ContextVar[T], value: T) -> Iterator[T]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


@contextmanager
def interruptible(should_stop: ShouldStop) -> Iterator[None]:
    """Within this block, `check_stop` raises as soon as `should_stop` gives a reason."""
    with _holding(_should_stop, should_stop):
        yield


def check_stop() -> None:
    if reason := _should_stop.get()():
        raise StopError(reason)


@contextmanager
def finishing(should_stop: ShouldStop) -> Iterator[Finish]:
    """Within this block, `should_stop` cuts short the work that is `optional`, and no other."""
    finish = Finish(should_stop)
    with _holding(_finish, finish):
        yield finish


def optional(work: Callable[[], T], name: str | None = None) -> T | None:
    """The result of `work`, or None if it outlasted a stop by the grace period.

    Its `name` then goes among those that were left out. Work with no name is the caller's to explain.
    """
    finish, stopped_at = _finish.get(), None
    if finish is None:
        return work()

    def after_grace() -> str | None:
        nonlocal stopped_at
        if (reason := finish.should_stop()) is None:
            return None
        stopped_at = stopped_at or time.monotonic()
        return reason if time.monotonic() - stopped_at >= GRACE_SECONDS else None

    try:
        with interruptible(after_grace):
            return work()
    except StopError:
        finish.left_out += [name] if name else []
        return None
