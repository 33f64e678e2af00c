"""`bcdf serve` as a real process, to stop or kill and start again."""

import os
import sys
import time
from contextlib import contextmanager

import psutil

from tests.engine.processes import free_port, kill_whole, until
from tests.flows.api import Api
from tests.runs.deals import edit_pool, simulated_deal
from tests.shared import ROOT

NEVER = "0 0 29 2 *"


class Served:
    """`bcdf serve`, with a Prefect home of its own that lasts from one start to the next."""

    def __init__(self, folder, *flags, count=2000):
        self.config, self.out = simulated_deal(folder / "deal", count), folder / "out"
        self.home, self.log, self.port = folder / "prefect", folder / "serve.log", free_port()
        self.api = Api(f"http://127.0.0.1:{self.port}/api")
        self._flags, self._income = flags or ("--set", "structure.risk=bpoe"), "15.94"

    @contextmanager
    def running(self, cron, wait=True, **variables):
        """At the end of the block, it and all that it started are killed at once."""
        flags = ["--out", self.out, "--cron", cron, "--port", self.port, *self._flags]
        quick = {
            "PREFECT_HOME": str(self.home),
            "PREFECT_RUNNER_POLL_FREQUENCY": "1",
            "PREFECT_SERVER_SERVICES_SCHEDULER_MAX_RUNS": "3",
            "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "5",
            "PREFECT_SERVER_UI_ENABLED": "false",
            "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
        }
        with self.log.open("w") as log:
            self.process = psutil.Popen(
                [sys.executable, "-m", "bcdf", "serve", *map(str, [self.config, *flags])],
                cwd=ROOT,
                env={**os.environ, **quick, **variables},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            if wait:
                self.await_text("Ctrl-C stops serving")
            yield
        finally:
            kill_whole(self.process)

    def await_text(self, text):
        def written():
            assert self.process.poll() is None, self.log.read_text()
            return text in self.log.read_text()

        until(written, seconds=400)

    def change_the_pool(self):
        before, self._income = self._income, f"{float(self._income) + 1:.2f}"
        edit_pool(self.config, f"N002,{before}", f"N002,{self._income}")

    def runs(self, *states):
        time.sleep(0.2)  # every question costs the server processor time
        query = {"flow_runs": {"state": {"type": {"any_": states}}}, "sort": "ID_DESC"}
        return {run["id"]: run for run in self.api.call("POST", "/flow_runs/filter", query)}

    def server(self):
        (server,) = [child for child in self.process.children() if "server_process" in str(child.cmdline())]
        return server
