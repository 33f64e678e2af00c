"""Run a Dask scheduler, its workers, a Prefect server and a Prefect worker on this machine.

They listen on loopback only. Ctrl-C, SIGTERM or SIGHUP ends them, and so does the death of any one of them.
"""

import argparse
import http.client
import importlib.util
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from bcdf.flows.server_process import LEASES_ON_DISK
from bcdf.runs.launcher import heeds_hangup

HOST = "127.0.0.1"
POOL = "bcdf"
START_SECONDS, STOP_SECONDS = 300, 20


class Stack:
    def __init__(self, folder: Path, environment: dict[str, str]) -> None:
        self._folder = folder
        self._environment = environment
        self._services: dict[str, psutil.Popen] = {}
        self.stopping = threading.Event()

    def start(self, name: str, command: str, *whole_words: str) -> None:
        with (self._folder / f"{name}.log").open("a") as log:
            # In a session of its own, a service does not get the terminal's Ctrl-C ahead of its turn.
            self._services[name] = psutil.Popen(
                [sys.executable, "-m", *command.split(), *whole_words],
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def run_once(self, name: str, command: str) -> None:
        self.start(name, command)
        if code := self._services[name].wait():
            sys.exit(f"{name} ended with code {code}. See {self._folder / name}.log.")
        del self._services[name]

    def watch(self, ready: Callable[[], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not ready():
            if self.stopping.wait(0.3):
                sys.exit(0)
            for name, service in self._services.items():
                if service.poll() is not None:
                    sys.exit(f"{name} ended with code {service.returncode}. See {self._folder / name}.log.")
            if time.monotonic() > deadline:
                sys.exit(f"The services did not start within {seconds} s. See the logs in {self._folder}.")

    def stop(self) -> None:
        """Last started, first stopped: a flow run gets SIGTERM while it still has its workers."""
        for service in reversed(self._services.values()):
            family = []
            with suppress(psutil.NoSuchProcess):
                family = [service, *service.children(recursive=True)]
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(service.pid, signal.SIGTERM)
            deadline = time.monotonic() + STOP_SECONDS
            while any(map(_running, family)) and time.monotonic() < deadline:
                time.sleep(0.1)
            for process in filter(_running, family):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            service.wait()


def _running(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def fetch(port: int, path: str) -> str:
    """The body of a successful answer, or nothing."""
    connection = http.client.HTTPConnection(HOST, port, timeout=10)
    try:
        connection.request("GET", path)
        answer = connection.getresponse()
        return answer.read().decode() if answer.status == http.client.OK else ""
    except (OSError, http.client.HTTPException):
        return ""
    finally:
        connection.close()


def worker_count(port: int) -> int:
    return json.loads(fetch(port, "/json/counts.json") or "{}").get("workers", 0)


def require_free(flag: str, port: int) -> None:
    """Otherwise another program's server would pass for ours."""
    try:
        socket.create_server((HOST, port)).close()
    except (OSError, OverflowError):
        sys.exit(f"Port {port} is in use, or is not allowed. Choose another with {flag}.")


def environment(folder: Path, api: str) -> dict[str, str]:
    # The caller's Prefect settings belong to some other server, and may hold its key.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    return inherited | {
        "PREFECT_HOME": str(folder / "prefect"),
        "PREFECT_API_URL": api,
        "PREFECT_UI_STATIC_DIRECTORY": str(folder / "prefect" / "ui"),
        "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": LEASES_ON_DISK,
        "DO_NOT_TRACK": "1",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        "no_proxy": ",".join(filter(None, [HOST, os.environ.get("no_proxy", os.environ.get("NO_PROXY"))])),
    }


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2, help="Dask workers of one thread each (2)")
    parser.add_argument("--memory-limit", default="auto", help='of each Dask worker, such as "2GB"')
    parser.add_argument("--folder", type=Path, default="out/stack", help="for logs and Prefect's database")
    parser.add_argument("--scheduler-port", type=int, default=8786)
    parser.add_argument("--dashboard-port", type=int, default=8787)
    parser.add_argument("--prefect-port", type=int, default=4200)
    arguments = parser.parse_args()
    if arguments.workers < 1:
        parser.error("--workers must be 1 or more")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    dask, dashboard, prefect = arguments.scheduler_port, arguments.dashboard_port, arguments.prefect_port
    for flag, port in (
        ("--scheduler-port", dask),
        ("--dashboard-port", dashboard),
        ("--prefect-port", prefect),
    ):
        require_free(flag, port)
    folder = arguments.folder.resolve()
    (folder / "prefect").mkdir(parents=True, exist_ok=True)
    scheduler, api = f"tcp://{HOST}:{dask}", f"http://{HOST}:{prefect}/api"

    stack = Stack(folder, environment(folder, api))
    for number in [signal.SIGINT, signal.SIGTERM, *([signal.SIGHUP] if heeds_hangup() else [])]:
        signal.signal(number, lambda *_: stack.stopping.set())
    try:
        stack.start(
            "dask-scheduler",
            f"distributed.cli.dask_scheduler --host {HOST} --port {dask}",
            f"--dashboard-address={HOST}:{dashboard}",
        )
        stack.start(
            "dask-workers",
            f"distributed.cli.dask_worker {scheduler} --host {HOST} --no-dashboard "
            f"--dashboard-address {HOST}:0 --nworkers {arguments.workers} --nthreads 1",
            f"--memory-limit={arguments.memory_limit}",
            f"--local-directory={folder}",
        )
        stack.start("prefect-server", f"prefect server start --host {HOST} --port {prefect}")
        stack.watch(lambda: bool(fetch(prefect, "/api/health")), START_SECONDS)
        # The worker below is the only one, so a run that is still unfinished died with an earlier stack.
        stack.run_once("recover", "bcdf recover --grace 0")
        # The worker creates its pool. `prefect work-pool create` would have the server call an outside host.
        stack.start(
            "prefect-worker", f"prefect worker start --pool {POOL} --type process --install-policy never"
        )
        stack.start("recover", "bcdf recover --every 60")
        stack.watch(lambda: '"READY"' in fetch(prefect, f"/api/work_pools/{POOL}"), START_SECONDS)
        stack.watch(lambda: worker_count(dashboard) >= arguments.workers, START_SECONDS)
        print(f"export PREFECT_API_URL={api} BCDF_SCHEDULER={scheduler}")
        if importlib.util.find_spec("bokeh"):
            print(f"# Dask's dashboard is at http://{HOST}:{dashboard}/status.")
        else:
            print("# For Dask's dashboard, install bcdf's extra `dashboard`.")
        print(f"# Ready. Prefect is at http://{HOST}:{prefect}. Ctrl-C stops everything.", flush=True)
        stack.watch(lambda: False, float("inf"))
    finally:
        stack.stop()


if __name__ == "__main__":
    main()
