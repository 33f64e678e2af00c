"""cluster/slurm.py, on a real SLURM."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest
from distributed.cli import dask_worker

from tests.cluster.slurm_node import slurm_node
from tests.engine.processes import beyond_loopback, listeners, until
from tests.runs.deals import QUICK, finish, result_in, simulated_deal
from tests.shared import ROOT

pytest.importorskip("dask_jobqueue")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs the interface lo")]

SCRIPT = [sys.executable, ROOT / "cluster" / "slurm.py", "--interface", "lo"]
SMALL = ["--jobs=1", "--cores=1", "--memory=3GiB", "--wait=300"]


@pytest.fixture(scope="module")
def node():
    with slurm_node() as slurm:
        yield slurm


@pytest.fixture
def slurm(node):
    yield node
    node.clear()


@pytest.fixture
def recipe(slurm, tmp_path, deal):
    """Start the script on a deal. Each job first runs the lines of `prologue`."""

    @contextmanager
    def start(*flags, prologue=(), config=deal, settings=(), **variables):
        with subprocess.Popen(
            [*SCRIPT, *SMALL, *flags, "--", "run", config, "--out", "result", *QUICK, *settings],
            cwd=tmp_path,
            env={
                **slurm.environment,
                "DASK_JOBQUEUE__SLURM__JOB_SCRIPT_PROLOGUE": repr([*prologue]),
                **variables,
            },
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as process:
            try:
                yield process
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    return start


def submitted(text):
    return re.findall(r"Submitted SLURM job (\d+)", text)


def assert_nothing_is_left(slurm, folder):
    assert set(slurm.jobs().values()) <= {"COMPLETING"}
    assert not list(folder.glob("out/slurm/tls-*"))


def test_a_job_that_ends_before_it_connects_is_replaced_and_the_deal_is_solved(slurm, recipe, tmp_path):
    once = "if mkdir failed; then echo 'No such module: python' >&2; exit 1; fi"
    with recipe(prologue=[once], SQUEUE_PARTITION="another") as process:
        until(lambda: list(tmp_path.glob("out/slurm/*.err")))
        assert not beyond_loopback(listeners(psutil.Process(p.pid) for p in [process, *slurm.daemons]))
        done = finish(process)
    assert (done.code, result_in(tmp_path / "result")["status"]) == (0, "solved"), done.err
    first, second = submitted(done.err)
    log = tmp_path / "out" / "slurm" / f"bcdf-{first}.err"
    assert (
        f"Warning: SLURM job {first} ended (FAILED on localhost) before its worker connected. "
        f"Its log, {log}, says: No such module: python\n"
    ) in done.err
    assert re.search(r"Registered to: +tls://127.0.0.1:", log.with_name(f"bcdf-{second}.err").read_text())
    assert_nothing_is_left(slurm, tmp_path)


def test_a_wrong_environment_on_the_nodes_ends_the_run_with_the_job_and_its_log(slurm, recipe, tmp_path):
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "distributed.py").write_text("raise ImportError('libssl is missing here')")
    with recipe(prologue=[f"export PYTHONPATH={tmp_path}/broken"]) as process:
        done = finish(process)
    jobs, last_line = submitted(done.err), done.err.splitlines()[-1]
    assert (done.code, len(jobs), "Traceback" in done.err) == (1, 3, False)
    assert last_line.startswith(f"Error: 3 jobs in a row brought no worker. SLURM job {jobs[-1]} ended")
    assert f"{tmp_path}/out/slurm/bcdf-{jobs[-1]}.err, says: " in last_line
    assert "libssl is missing here" in last_line
    assert_nothing_is_left(slurm, tmp_path)


@pytest.mark.parametrize(
    ("flag", "reason"),
    [
        ("--partition=nowhere", "invalid partition specified: nowhere"),
        ("--memory=900GiB", "Memory specification can not be satisfied"),
        pytest.param("--walltime=soon", "Invalid --time specification", marks=pytest.mark.long),
    ],
)
def test_a_refusal_is_slurms_own_reason_in_one_line(slurm, recipe, tmp_path, flag, reason):
    with recipe(flag) as process:
        done = finish(process)
    (line,) = done.err.splitlines()
    assert (done.code, line.startswith(f"Error: SLURM refused the job: {reason}")) == (1, True), line
    assert_nothing_is_left(slurm, tmp_path)


@pytest.mark.parametrize(
    ("name", "send"),
    [
        ("SIGHUP", os.killpg),
        pytest.param("SIGHUP", os.kill, marks=pytest.mark.long),
        pytest.param("SIGTERM", os.kill, marks=pytest.mark.long),
        pytest.param("SIGINT", os.killpg, marks=pytest.mark.long),
    ],
)
def test_a_signal_cancels_the_queued_jobs_and_removes_the_key(slurm, recipe, tmp_path, name, send):
    slurm.set_partition("DOWN")
    with recipe("--jobs=2") as process:
        while "is pending: PartitionDown" not in (line := process.stderr.readline()):
            assert line
        assert (list(slurm.jobs().values()), len(list(tmp_path.rglob("tls_key")))) == (["PENDING"] * 2, 1)
        send(process.pid, signal.Signals[name])
        done = finish(process)
    assert done.code == 4, done.err
    assert_nothing_is_left(slurm, tmp_path)


@pytest.mark.long
def test_a_worker_at_its_walltime_is_replaced_and_a_hangup_keeps_the_best_answer(slurm, recipe, tmp_path):
    config, logs = simulated_deal(tmp_path / "large", count=200_000), tmp_path / "out" / "slurm"

    def checkpoint():
        return max((tmp_path / "result").glob("checkpoints/*.ckpt"), default=None)

    with recipe(config=config, settings=["--set=solver.starts=1000"]) as process:
        until(checkpoint, seconds=300)
        (first,) = slurm.jobs()
        slurm.call("scontrol", "update", f"JobId={first}", "EndTime=now+2")
        (second,) = until(lambda: slurm.jobs().keys() - {first}, seconds=300)
        for _ in range(3):
            until(lambda before=checkpoint(): checkpoint() != before, seconds=300)  # noqa: B008
        os.killpg(process.pid, signal.SIGHUP)
        done = finish(process)
    assert f"SLURM job {first} ended (TIMEOUT on localhost).\n" in done.err
    assert (done.code, submitted(done.err)) == (4, [first, second])
    assert "Registered to:" in (logs / f"bcdf-{second}.err").read_text()
    assert result_in(tmp_path / "result")["weights"]
    assert_nothing_is_left(slurm, tmp_path)


@pytest.mark.long
def test_a_run_goes_on_with_the_worker_that_it_has_while_all_other_jobs_fail(slurm, recipe, tmp_path):
    config = simulated_deal(tmp_path / "large", count=200_000)
    options = {"config": config, "settings": ["--set=solver.starts=1000"]}
    with recipe("--jobs=2", prologue=["mkdir first || exit 1"], **options) as process:
        while "goes on with those it has" not in (line := process.stderr.readline()):
            assert line
        assert list(slurm.jobs().values()) == ["RUNNING"]
        process.terminate()
        assert finish(process).code == 4


def test_a_dry_run_prints_the_job_script_and_needs_no_slurm(tmp_path):
    flags = ["--cores=2", "--memory=3GiB", "--partition=short", "--account=desk", "--dry-run"]
    script = subprocess.check_output([*SCRIPT, *flags], cwd=tmp_path, env={"PATH": ""}, text=True)
    for directive in "-p short", "-A desk", "--cpus-per-task=2", "--mem=3G", "-t 01:00:00":
        assert f"#SBATCH {directive}\n" in script
    *_, command = script.strip().splitlines()
    _, _, _, *words = shlex.split(command)  # python -m distributed.cli.dask_worker
    worker = dask_worker.main.make_context("worker", words, resilient_parsing=True).params
    assert (worker["nthreads"], worker["memory_limit"], worker["interface"]) == (2, "3.00GiB", "lo")
    assert worker["scheduler"].startswith("tls://127.0.0.1:")
    assert "PRIVATE KEY" not in script


@pytest.mark.parametrize("flag", ["--interface=ib9", "--memory=plenty"])
def test_a_flag_that_dask_would_refuse_is_named(tmp_path, flag):
    done = subprocess.run([*SCRIPT, flag, "--dry-run"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, f"error: {flag.partition('=')[0]} must be" in done.stderr) == (2, True)
