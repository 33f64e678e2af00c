"""A command under Prefect, which is started only once there is work to do.

The server is the one that the user names, or else an embedded one. Prefect's own launcher would leave that in
the command's process group, where Ctrl-C ends it before the run is recorded, and would leave it running after
a SIGKILL.
"""

import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from typing import TYPE_CHECKING, TypeVar
from urllib.parse import urlsplit

from bcdf import files
from bcdf.events import Emit, Event, Notice, ignore
from bcdf.flows.retries import retried
from bcdf.flows.server_process import LEASES_ON_DISK, LOOPBACK, SHUTDOWN_SECONDS
from bcdf.report.text import redact
from bcdf.runs.failures import RunError
from bcdf.runs.launcher import FinishedRun, Launcher, StopRequest

if TYPE_CHECKING:
    from bcdf.flows.tasks import FlowRunLauncher
    from bcdf.runs.config import Config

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

    def job(self, work: Callable[[], FinishedRun]) -> FinishedRun:
        return retried(work, self)

    def task(self, name: str, work: Callable[[], T]) -> T:
        assert self._flow_run is not None
        return self._flow_run.task(name, work)

    def flow(self, name: str, config: "Config", work: Callable[[], FinishedRun]) -> FinishedRun:
        from bcdf.runs.warm_up import warm_up

        self._flow_run = None  # that of an earlier try
        self._listener(Notice("Starting Prefect. --no-prefect runs the same steps without it."))
        with prefect_server(meanwhile=lambda: warm_up(config)), ExitStack() as without_retries:
            from prefect import Flow, State
            from prefect.exceptions import TerminationSignal

            from bcdf.flows.tasks import FlowRunLauncher

            self.stop.check()  # Ctrl-C raises nothing if it lands in a callback from Numba's compiler

            def watched_work() -> FinishedRun:
                try:
                    return work()
                finally:
                    if server_is_lost():
                        self.prefect_lost = True
                        without_retries.enter_context(client_retries(0))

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
                    text = f"Prefect did not record the end of the run: {fault}"
                    self._listener(Notice(text, warning=True))
        if self._flow_run and self._flow_run.outcome:
            return self._flow_run.outcome
        if self._flow_run and self._flow_run.error:
            raise self._flow_run.error
        self.stop.check()
        raise RunError(f"Prefect did not run the flow: {fault}")


def silence_console() -> None:
    """Leave the terminal to the command. Prefect's server still gets the log. Call it before the import."""
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    os.environ.setdefault("PREFECT_LOGGING_INTERNAL_LEVEL", "CRITICAL")


@contextmanager
def prefect_server(
    port: int | None = None, emit: Emit = ignore, meanwhile: Callable[[], None] = lambda: None
) -> Iterator[str]:
    """Yield the API's URL. `meanwhile` is called while an embedded server starts.

    With a port, an embedded server also runs schedules and the web interface, and is restarted if it dies.
    """
    if os.environ.get("PREFECT_API_URL"):
        yield _reachable()
        return
    with closing(_EmbeddedServer()) as server:
        url = server.start(port, meanwhile)
        if not url:
            yield _reachable()
            return
        from prefect.settings import PREFECT_API_URL, temporary_settings

        if port is not None:
            threading.Thread(target=server.keep_alive, args=(urlsplit(url).port, emit), daemon=True).start()
        bypass = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
        os.environ["no_proxy"] = os.environ["NO_PROXY"] = ",".join(filter(None, [bypass, LOOPBACK]))
        with temporary_settings({PREFECT_API_URL: url}):
            try:
                yield url
            finally:
                if not server_is_lost():
                    send_pending()


def client_retries(count: int) -> AbstractContextManager[object]:
    from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    return temporary_settings({PREFECT_CLIENT_MAX_RETRIES: count})


def server_is_lost() -> bool:
    from prefect import get_client

    with client_retries(2), get_client(sync_client=True) as client:
        return client.api_healthcheck() is not None


def _reachable() -> str:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        url = str(client.api_url).rstrip("/")
        if fault := client.api_healthcheck():
            raise RunError(
                f"The Prefect server at {url} (PREFECT_API_URL) does not answer: {fault}. Start it, or unset "
                "PREFECT_API_URL to use an embedded one."
            )
    return url


class _EmbeddedServer:
    """A child process that ends by itself once its standard input is closed."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = threading.Event()

    def start(self, port: int | None, meanwhile: Callable[[], None] = lambda: None) -> str:
        """Return the API's URL, or nothing if Prefect's own settings name a server."""
        # -P: a file in the user's working folder must not shadow a library.
        command = [sys.executable, "-P", "-m", "bcdf.flows.server_process"]
        defaults = {
            "PREFECT_UI_API_URL": "/api",
            "PREFECT_API_BLOCKS_REGISTER_ON_START": str(port is not None),
            "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": LEASES_ON_DISK,
        }
        with tempfile.TemporaryFile() as errors:
            process = self._process = subprocess.Popen(
                command if port is None else [*command, f"--port={port}"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                env={**defaults, **os.environ},
                start_new_session=True,
            )
            assert process.stdout is not None
            with process.stdout:
                import prefect.flow_engine  # noqa: F401 (it takes seconds, and so does the server's start)

                meanwhile()
                line = process.stdout.readline()
            if not line:
                process.wait()
                errors.seek(0)
                raise _start_error(errors.read().decode(errors="replace"), port)
        return line.decode().strip()

    def keep_alive(self, port: int, emit: Emit) -> None:
        while not self._closed.wait(1):
            if self._process is not None and (code := self._process.poll()) is not None:
                emit(Notice(f"Prefect's server ended with code {code}. Starting it again.", warning=True))
                self._end_process()
                try:
                    self.start(port)
                except RunError as error:
                    emit(Notice(str(error), warning=True))
                    self._closed.wait(30)
        self._end_process()  # in case it was started while this was being closed

    def close(self) -> None:
        self._closed.set()
        self._end_process()

    def _end_process(self) -> None:
        if self._process is not None and self._process.stdin is not None:
            self._process.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(SHUTDOWN_SECONDS)


def _start_error(output: str, port: int | None) -> RunError:
    said = [text.strip() for text in output.splitlines() if text.strip()]
    cause = [text for text in said if "Error" in text] or said or ["it gave no reason."]
    advice = "\nPREFECT_HOME chooses its folder. --no-prefect runs without it." if port is None else ""
    return RunError(f"Prefect's embedded server did not start: {cause[-1]}{advice}")


def send_pending() -> None:
    """Task states and log lines go out in the background, and must arrive before the server ends."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    EventsWorker.drain_all(timeout=SHUTDOWN_SECONDS)
    APILogWorker.drain_all(timeout=SHUTDOWN_SECONDS)
