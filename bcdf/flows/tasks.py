"""The launcher inside a Prefect flow run: a task for each step, with retries, a log and artifacts."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from prefect import State, Task, get_run_logger
from prefect.artifacts import create_markdown_artifact, create_table_artifact
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed, Failed

from bcdf.events import Emit, Event, Notice, ignore
from bcdf.flows import retries
from bcdf.report.sheets import Sheet, cell_text, largest_first, shadow_price_table
from bcdf.report.text import log_text, markdown_text, redact
from bcdf.report.topics import plain_message
from bcdf.runs.failures import describe_error, is_transient
from bcdf.runs.folder import plain_data
from bcdf.runs.launcher import FinishedRun, Launcher, Stopped, StopRequest
from bcdf.runs.progress import Log

T = TypeVar("T")

MOST_ROWS = 200  # of a table in an artifact

_FAILED_NAMES = {"infeasible": "Infeasible", "unbounded": "Unbounded", "limit": "Stopped", "failed": "Failed"}


class StepError(Exception):
    """What Prefect records in place of an error, whose own text or traceback could hold a secret."""


class FlowRunLauncher(Launcher):
    def __init__(self, emit: Emit = ignore, stop: StopRequest | None = None) -> None:
        super().__init__(emit, stop)
        self._log = Log()
        self._logger = get_run_logger()
        self.outcome: FinishedRun | None = None
        self.error: BaseException | None = None

    def emit(self, event: Event) -> None:
        super().emit(event)
        self.log(event)

    def log(self, event: Event) -> None:
        if line := self._log.line(event):
            warning = isinstance(event, Notice) and event.warning
            self._logger.log(logging.WARNING if warning else logging.INFO, "%s", line)

    def task(self, name: str, work: Callable[[], T]) -> T:
        # States hold large arrays, so neither they nor anything else passes through Prefect.
        values: list[T] = []
        errors: list[BaseException] = []

        def attempt() -> None:
            if errors:
                self.emit(retries.trying_again(errors[-1]))
            try:
                values.append(work())
                return
            except (Exception, Stopped) as error:
                errors.append(error)
            raise StepError(describe_error(errors[-1]))

        def worth_retrying(task: Any, task_run: Any, state: Any) -> bool:
            return bool(errors) and is_transient(errors[-1]) and not self.stop.reason

        state = Task(
            attempt,
            name=name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(retries.RETRY_SECONDS),
            retry_delay_seconds=retries.RETRY_SECONDS,
            retry_condition_fn=worth_retrying,
        )(return_state=True)
        if not values:
            raise retries.given_up(errors[-1]) if errors else StepError(state.message)
        return values[0]

    def conclude(self, work: Callable[[], FinishedRun]) -> State:
        """Do the flow run's work, and return its final state. Sets `outcome` or `error`."""
        try:
            with self.stop.listening():
                outcome = self.outcome = work()
        except (Exception, Stopped) as error:
            self.error, message = error, describe_error(error)
            self._logger.error("%s", message)
            return Failed(name="Stopped" if isinstance(error, Stopped) else "Failed", message=message)
        result = outcome.result
        for label, text in [*result.get("headline", []), *result.get("changes", {}).get("headline", [])]:
            self.log(Notice(f"{label}: {text}"))
        if not outcome.reused:
            try:
                _publish_artifacts(outcome)
            except Exception as error:  # the result is already safe in its folder
                text = f"Prefect did not take the artifacts ({type(error).__name__})."
                self.emit(Notice(text, warning=True))
        message = log_text(f"{outcome.message} See {outcome.folder}.")
        if outcome.status != "solved":
            return Failed(name=_FAILED_NAMES[outcome.status], message=message)
        name = "Unchanged" if outcome.reused else "Completed"
        return Completed(name=name, message=message, data=outcome.folder)


def _publish_artifacts(outcome: FinishedRun) -> None:
    """Users' names go into Markdown alone, where they can be escaped."""
    sheets, result = dict(outcome.sheets), outcome.result
    if iterations := sheets.pop("iterations", None):
        rows = [dict(zip(iterations.header, plain_data(row), strict=True)) for row in iterations.rows]
        create_table_artifact(rows, key="bcdf-iterations", description="Objective and step times")
    facts = [("Status", outcome.status), *result.get("headline", []), ("Folder", outcome.folder)]
    message = outcome.message if "frontier" in sheets else plain_message(result)
    parts = [_text(message), _table(("", ""), facts)]
    parts += [f"Warning: {_text(warning)}" for warning in result.get("warnings", [])]
    if (prices := shadow_price_table(result)).rows:
        parts.append(f"## {prices.title}\n\n{_table(prices.header, prices.rows)}")
    parts += [f"## {_text(stem.capitalize())}\n\n{_sheet(sheet)}" for stem, sheet in sheets.items()]
    key = "bcdf-frontier" if "frontier" in sheets else "bcdf-structure"
    create_markdown_artifact("\n\n".join(parts), key=key, description="The answer")
    if changes := result.get("changes"):
        table = _table(("", ""), [("Since", changes["since"]), *changes.get("headline", [])])
        create_markdown_artifact(table, key="bcdf-changes", description="What changed")


def _sheet(sheet: Sheet) -> str:
    left_out = len(sheet.rows) - MOST_ROWS
    table = _table(sheet.header, largest_first(sheet).rows[:MOST_ROWS])
    return table + (f"\n\n{left_out:,} more rows are in the CSV file." if left_out > 0 else "")


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [[_text(cell_text(cell)) for cell in row] for row in (header, *rows)]
    lines.insert(1, ["---"] * len(header))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _text(text: str) -> str:
    return markdown_text(redact(text))
