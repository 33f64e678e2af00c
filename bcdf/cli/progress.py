"""Progress on standard error: a live line on a terminal, and plain lines anywhere else."""

import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Self

from bcdf.events import Event, Notice, PassDone, Progress
from bcdf.runs.log import Log, event_line

if TYPE_CHECKING:
    import rich.progress


class ProgressDisplay:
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
        passing = isinstance(event, PassDone) or (isinstance(event, Progress) and event.done != event.total)
        if self._terminal:
            self._update(event if passing else None)
        if not (self._terminal and passing) and (line := self._log.line(event)):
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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
