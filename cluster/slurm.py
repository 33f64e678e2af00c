"""Run a bcdf command on Dask workers that SLURM starts, and cancel their jobs when it ends.

    python cluster/slurm.py --interface ib0 --jobs 4 -- run /shared/deal/cdo.toml --out /shared/deal/out

The scheduler has to listen on a network that other users share, so every connection needs a certificate that
is made for this run alone.
"""

import argparse
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from dask.utils import parse_bytes
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Scheduler, SchedulerPlugin, Security

from bcdf.engine.dask.connection import security
from bcdf.engine.options import ClusterOptions
from bcdf.report.text import log_text
from bcdf.runs.launcher import Stopped, StopRequest

POLL_SECONDS = 5
SPARE_TRIES = 2  # more jobs than --jobs may end in a row with no worker, as on one faulty node
JOB_NAME = "bcdf"
ENDED_STATES = {
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
}


class SlurmError(Exception):
    """Why there will be no worker, in one line."""


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--interface", required=True, help="the network that joins the nodes, such as ib0")
    parser.add_argument("--jobs", type=int, default=2, help="SLURM jobs, each one worker (2)")
    parser.add_argument("--cores", type=int, default=8, help="threads of each worker (8)")
    parser.add_argument("--memory", default="16GiB", help="of each worker (16GiB)")
    parser.add_argument("--walltime", default="01:00:00", help="of each job (01:00:00)")
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("--wait", type=float, default=3600, help="seconds to wait for a first worker (3600)")
    parser.add_argument("--folder", type=Path, default="out/slurm", help="for logs; every node must see it")
    parser.add_argument("--dry-run", action="store_true", help="print the job script, and submit nothing")
    parser.add_argument("command", nargs="*", help="after --: the arguments of bcdf")
    arguments = parser.parse_args()
    if not arguments.command and not arguments.dry_run:
        parser.error("give the arguments of bcdf after --, as in: -- run CONFIG --out DIR")
    if min(arguments.jobs, arguments.cores) < 1:
        parser.error("--jobs and --cores must be 1 or more")
    if not arguments.dry_run and not shutil.which("sbatch"):
        parser.error("sbatch is not on the PATH. Run this on a machine that can submit SLURM jobs")
    if arguments.interface not in (interfaces := psutil.net_if_addrs()):
        parser.error(f"--interface must be one of this machine's: {', '.join(interfaces)}")
    try:
        parse_bytes(arguments.memory)
    except ValueError:
        parser.error(f"--memory must be a size such as 16GiB, not {arguments.memory!r}")
    arguments.folder = arguments.folder.resolve()
    if shlex.quote(str(arguments.folder)) != str(arguments.folder):  # dask-jobqueue does not quote it
        parser.error("--folder must have no space or shell character in its path")
    return arguments


def write_credentials(private: Path) -> dict[str, str]:
    made = Security.temporary()
    contents = {"tls_ca": made.tls_ca_file, "tls_cert": made.tls_client_cert, "tls_key": made.tls_client_key}
    for name, content in contents.items():
        (private / name).touch(mode=0o600)
        (private / name).write_text(content)
    return {name: str(private / name) for name in contents}


def job_options(arguments: argparse.Namespace, tls: dict[str, str]) -> dict[str, Any]:
    return {
        "job_name": JOB_NAME,
        "queue": arguments.partition,
        "account": arguments.account,
        "walltime": arguments.walltime,
        "cores": arguments.cores,
        "processes": 1,  # the kernels release the GIL, and fewer workers mean fewer messages in each pass
        "memory": arguments.memory,
        "interface": arguments.interface,
        "protocol": "tls://",
        "python": shlex.quote(sys.executable),
        "log_directory": str(arguments.folder),
        "security": security(ClusterOptions(**tls)),
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    }


def say(text: str) -> None:
    with suppress(OSError):  # the terminal may be gone
        print(log_text(text), file=sys.stderr, flush=True)


def call(*command: str, script: str = "") -> str:
    """The output of a SLURM command. Raises SLURM's own reason if it fails."""
    # Filters that a user has set for squeue would hide jobs.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    # In a session of its own, sbatch is not killed between submitting a job and telling its id.
    done = subprocess.run(
        command, input=script, env=environment, capture_output=True, text=True, start_new_session=True
    )
    if done.returncode:
        lines = [re.sub(r"^\w+: (error: )?", "", line).strip(" .") for line in done.stderr.splitlines()]
        raise SlurmError("; ".join(filter(None, lines)) or f"{command[0]} ended with code {done.returncode}")
    return done.stdout


class Workers(SchedulerPlugin):
    """The jobs whose workers have joined the scheduler. Each worker has its job's id for a name."""

    def __init__(self) -> None:
        self.ever_joined: set[str] = set()
        self.present: dict[str, str] = {}  # by the worker's address

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.present[worker] = job = str(scheduler.workers[worker].name)
        self.ever_joined.add(job)

    def remove_worker(self, scheduler: Scheduler, worker: str, **details: Any) -> None:
        self.present.pop(worker, None)


class JobStatus(NamedTuple):
    state: str
    node: str = ""
    reason: str = ""


class Jobs:
    """Keeps a number of jobs in SLURM's queue. Dask-jobqueue would miss one that ends before it connects."""

    def __init__(self, script: str, wanted: int, workers: Workers, folder: Path) -> None:
        self._script, self._wanted, self._workers, self._folder = script, wanted, workers, folder
        self._live: list[str] = []
        # Since a worker last joined or a worker's job last ended. Either shows that a new job could succeed.
        self._failures: list[str] = []
        self._joined_count = 0
        self._said: set[str] = set()

    def start(self) -> None:
        try:
            self._top_up()
        except SlurmError as error:
            if not self._live:
                raise SlurmError(f"SLURM refused the job: {error}.") from None
            self._say_once(f"Warning: SLURM refused a job: {error}.")

    def replace_ended(self) -> None:
        """Raises SlurmError if no job is left, and more would only fail as the last ones did."""
        if self._joined_count < len(self._workers.ever_joined):
            self._joined_count, self._failures = len(self._workers.ever_joined), []
        try:
            for job, status in self._without_worker().items():
                self._follow(job, status)
        except SlurmError as error:
            self._say_once(f"Warning: SLURM does not tell how the jobs fare: {error}.")
        if len(self._failures) < self._wanted + SPARE_TRIES:
            try:
                self._top_up()
            except SlurmError as error:
                self._say_once(f"Warning: SLURM refused a job: {error}.")
        elif self._live:
            self._say_once("Warning: Jobs keep ending with no worker, so the run goes on with those it has.")
        else:
            raise SlurmError(f"{len(self._failures)} jobs in a row brought no worker. {self._failures[-1]}")

    def close(self) -> None:
        try:
            if self._live:
                call("scancel", *self._live)
        except SlurmError as error:
            say(f"Warning: SLURM did not cancel the jobs ({error}). Run: scancel {' '.join(self._live)}")

    def _top_up(self) -> None:
        while len(self._live) < self._wanted:
            job = call("sbatch", "--parsable", script=self._script).split()[-1].partition(";")[0]
            self._live.append(job)
            say(f"Submitted SLURM job {job}. Its log is {self._log(job)}.")

    def _without_worker(self) -> dict[str, JobStatus]:
        """SLURM's controller is shared, so it is not asked about a job whose worker is there."""
        present = set(self._workers.present.copy().values())
        # SLURM forgets a job some minutes after its end.
        statuses = {job: JobStatus("gone") for job in self._live if job not in present}
        if not statuses:
            return {}
        flags = [
            "--noheader",
            "--all",
            "--states=all",
            "--format=%i|%T|%N|%r",
            f"--jobs={','.join(statuses)}",
        ]
        try:
            rows = [line.split("|", 3) for line in call("squeue", *flags).splitlines()]
        except SlurmError as error:
            if "Invalid job id" not in str(error):
                raise
            rows = []
        return statuses | {job: JobStatus(*fields) for job, *fields in rows if job in statuses}

    def _follow(self, job: str, status: JobStatus) -> None:
        if status.state == "PENDING" and status.reason != "None":
            self._say_once(f"SLURM job {job} is pending: {status.reason}.")
        if status.state != "gone" and status.state not in ENDED_STATES:
            return
        self._live.remove(job)
        end = f"SLURM job {job} ended ({status.state}{status.node and ' on '}{status.node})"
        if job in self._workers.ever_joined:
            self._failures = []
            say(f"{end}.")
        else:
            self._failures.append(f"{end} before its worker connected. {self._last_words(job)}")
            say(f"Warning: {self._failures[-1]}")

    def _log(self, job: str) -> Path:
        return self._folder / f"{JOB_NAME}-{job}.err"

    def _last_words(self, job: str) -> str:
        try:
            lines = self._log(job).read_text(errors="replace").strip().splitlines()
        except OSError:
            return f"It left no log at {self._log(job)}. Can every node write in --folder?"
        # A worker that cannot reach the scheduler logs the reason, and then its closing.
        telling = [line for line in lines if "error" in line.lower()] or lines or ["nothing"]
        return f"Its log, {self._log(job)}, says: {telling[-1].strip()}"

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            say(text)


def run_bcdf(command: list[str], settings: dict[str, str | float], jobs: Jobs, stop: StopRequest) -> int:
    """Return its exit code. The workers must stay until it has saved its checkpoint, so it ends first."""
    overrides = [
        f"--set=cluster.{key}={json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()
    ]
    with subprocess.Popen([sys.executable, "-m", "bcdf", *command, *overrides]) as run:
        # The run gets the terminal's Ctrl-C itself, and would take a second one as an order to end at once.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            for second in count(1):
                with suppress(subprocess.TimeoutExpired):
                    run.wait(1)
                if run.returncode is not None or stop.received:
                    break
                if second % POLL_SECONDS == 0:
                    jobs.replace_ended()
        except SlurmError:
            say("No job is left, so this script stops the run.")
            raise
        finally:
            run.terminate()
    return run.returncode


def run(arguments: argparse.Namespace, stop: StopRequest) -> int:
    arguments.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="tls-", dir=arguments.folder) as private:
        tls, workers = write_credentials(Path(private)), Workers()
        options = job_options(arguments, tls)
        # Dask's HTTP ports take no certificate.
        scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "plugins": [workers]}
        with SLURMCluster(scheduler_options=scheduler, **options) as cluster:
            script = SLURMJob(cluster.scheduler_address, name="$SLURM_JOB_ID", **options).job_script()
            if arguments.dry_run:
                print(script)
                return 0
            with closing(Jobs(script, arguments.jobs, workers, arguments.folder)) as jobs:
                jobs.start()
                stop.check()
                command = [*arguments.command, "--scheduler", cluster.scheduler_address]
                return run_bcdf(command, {**tls, "timeout": arguments.wait}, jobs, stop)


def main() -> int:
    arguments, stop = parse_arguments(), StopRequest()
    try:
        # A signal only sets a flag, so that it can never skip the cancelling of jobs or the key's removal.
        with stop.listening(), stop.deferred():
            code = run(arguments, stop)
    except SlurmError as error:
        say(f"Error: {error}")
        return 1
    except Stopped as reason:
        say(f"Stopped: {reason}.")
        return 4
    return code if code >= 0 else 4 if stop.received else 1  # below 0, a signal killed it


if __name__ == "__main__":
    sys.exit(main())
