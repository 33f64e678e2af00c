"""The launcher of a command. It starts Prefect only once there is work to do."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, TypeVar

from bcdf import files
from bcdf.events import Emit, Event, Notice
from bcdf.flows.server import client_retries, prefect_server, server_is_lost
from bcdf.report.text import redact
from bcdf.runs.failures import RunError
from bcdf.runs.launcher import FinishedRun, Launcher
from bcdf.runs.stopping import StopRequest

if TYPE_CHECKING:
    from bcdf.flows.tasks import FlowRunLauncher

T = TypeVar("T")


class CommandLauncher(Launcher):
    def __init__(self, emit: Emit, stop: StopRequest, config: str, out: str) -> None:
        super().__init__(emit, stop)
        self._parameters = {"config": redact(config), "out": redact(files.absolute(out))}
        self._flow_run: FlowRunLauncher | None = None
        self._early: list[Event] = []
        self.prefect_lost = False  # then Prefect's exit handlers would try for minutes to reach it

    def emit(self, event: Event) -> None:
        super().emit(event)
        if self._flow_run:
            self._flow_run.log(event)
        else:
            self._early.append(event)

    def task(self, name: str, work: Callable[[], T]) -> T:
        assert self._flow_run is not None
        return self._flow_run.task(name, work)

    def flow(self, name: str, work: Callable[[], FinishedRun]) -> FinishedRun:
        self._listener(Notice("Starting Prefect. --no-prefect runs the same steps without it."))
        with prefect_server(), ExitStack() as impatience:
            from prefect import Flow, State
            from prefect.exceptions import TerminationSignal

            from bcdf.flows.tasks import FlowRunLauncher

            def watched_work() -> FinishedRun:
                try:
                    return work()
                finally:
                    if server_is_lost():
                        self.prefect_lost = True
                        impatience.enter_context(client_retries(0))

            def command(config: str, out: str) -> State:
                self._flow_run = FlowRunLauncher(self._listener, self.stop)
                for event in self._early:
                    self._flow_run.log(event)
                return self._flow_run.conclude(watched_work)

            try:
                flow = Flow(command, name=f"bcdf-{name}", persist_result=False)
                fault = flow(**self._parameters, return_state=True).message
            except (Exception, TerminationSignal) as error:
                fault = f"{type(error).__name__}: {error}"
                if self._flow_run and self._flow_run.outcome:
                    self._listener(
                        Notice(f"Prefect did not record the end of the run: {fault}", warning=True)
                    )
        if self._flow_run and self._flow_run.outcome:
            return self._flow_run.outcome
        if self._flow_run and self._flow_run.error:
            raise self._flow_run.error
        self.stop.check()
        raise RunError(f"Prefect did not run the flow: {fault}")
