"""Showing progress: events as lines of a log, and a live line on a terminal."""

import os
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from bcdf.events import Event, Notice, PassDone, Progress, StepDone
from bcdf.report.text import log_text

if TYPE_CHECKING:
    import rich.progress

HEARTBEAT_SECONDS = 10.0

# What each step of the solver does, for those who have not read the paper.
_ACTIVITIES = {
    "start": "setting up",
    "scan": "choosing starts",
    "w-step": "optimising",
    "a-step": "measuring risks",
    "joint": "refining",
    "blocks": "solving globally",
    "check": "checking",
    "round": "rounding",
    "exchange": "exchanging",
    "bound": "bounding",
}


def event_line(event: Event) -> str:
    if isinstance(event, Notice):
        return log_text(event.text)
    if isinstance(event, Progress):
        total = "" if event.total is None else f" of {event.total:,}"
        return log_text(f"{event.activity}: {event.done:,}{total} chunks")
    figures = "" if event.objective is None else f"  objective {event.objective:#.8g}"
    figures += "" if event.bound is None else f"  bound {event.bound:#.8g}"
    figures += "" if event.gap is None else f"  gap {event.gap:.1e}"
    activity = _ACTIVITIES.get(event.step, event.step)
    if isinstance(event, PassDone):
        return f"{activity}: pass {event.passes:,}{figures}".rstrip()
    start = f"start {event.start}, " if event.start > 1 else ""
    cost = f"{event.passes:>5,} {'pass  ' if event.passes == 1 else 'passes'} {event.seconds:6.2f} s"
    return f"{start}iteration {event.iteration:<2} {activity:<16} {cost}{figures}".rstrip()


class Log:
    """Chooses the events that get a line: notices, ends of steps, and a heartbeat during long work."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def line(self, event: Event) -> str | None:
        ended = isinstance(event, Progress) and event.done == event.total
        if ended or isinstance(event, Notice | StepDone) or time.monotonic() - self._last > HEARTBEAT_SECONDS:
            self._last = time.monotonic()
            return event_line(event)
        return None


class ProgressDisplay:
    """Writes to standard error: a live line on a terminal, and plain lines anywhere else."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._log = Log()
        self._live: rich.progress.Progress | None = None
        self.warnings: set[str] = set()  # already shown

    def emit(self, event: Event) -> None:
        with suppress(OSError):  # a closed terminal or a full log must not end a run
            if isinstance(event, Notice) and event.warning:
                self.warnings.add(event.text)
                self._write(f"Warning: {event_line(event)}")
            elif not self._quiet:
                self._show(event)

    def _show(self, event: Event) -> None:
        more_chunks = isinstance(event, Progress) and event.done != event.total
        unfinished = more_chunks or isinstance(event, PassDone)
        if self._terminal:
            self._update(event if unfinished else None)
        if not (self._terminal and unfinished) and (line := self._log.line(event)):
            self._write(line)

    def _write(self, line: str) -> None:
        if self._live:
            self._live.console.out(line, highlight=False)
        else:
            print(line, file=sys.stderr, flush=True)

    def _update(self, event: Event | None) -> None:
        from rich import console, progress

        if self._live is None:
            self._live = progress.Progress(
                progress.SpinnerColumn("line"),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.description}", markup=False),
                console=console.Console(stderr=True),
                transient=True,
                refresh_per_second=5,
                redirect_stdout=False,
            )
            self._live.add_task("", total=None)
            self._live.start()
        self._live.update(self._live.task_ids[0], description=event_line(event) if event else "")

    def close(self) -> None:
        live, self._live = self._live, None
        if live:
            with suppress(OSError):
                live.stop()
