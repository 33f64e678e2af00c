"""cluster/slurm.py, with an sbatch that runs the job script on this machine."""

import os
import shlex
import subprocess
import sys

import psutil
import pytest
from distributed.cli import dask_worker

from tests.engine.processes import ended, until
from tests.runs.deals import QUICK, result_in
from tests.shared import ROOT

pytest.importorskip("dask_jobqueue")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs setsid and the interface lo")

SBATCH = """#!/bin/sh
cp "$1" job-$$.sh
setsid bash job-$$.sh > job-$$.log 2>&1 < /dev/null &
echo $! >> submitted
echo "Submitted batch job $!"
"""
SCANCEL = """#!/bin/bash
echo $1 >> cancelled
kill -KILL -- -$1
"""


def slurm(folder, *arguments, sbatch=SBATCH):
    for name, script in ("sbatch", sbatch), ("scancel", SCANCEL):
        (folder / name).write_text(script)
        (folder / name).chmod(0o755)
    return subprocess.run(
        [sys.executable, ROOT / "cluster" / "slurm.py", "--interface", "lo", *arguments],
        cwd=folder,
        env={**os.environ, "PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )


@pytest.mark.long
def test_a_deal_is_solved_by_the_generated_job_script_over_tls(tmp_path, deal):
    flags = ["--jobs=1", "--cores=2", "--memory=3GiB", "--wait=120"]
    finished = slurm(tmp_path, *flags, "--", "run", deal, "--out", "result", *QUICK)
    assert finished.returncode == 0, finished.stderr
    assert result_in(tmp_path / "result")["status"] == "solved"
    (script,) = (file.read_text() for file in tmp_path.glob("job-*.sh"))
    assert " tls://127.0.0.1:" in script
    assert not list((tmp_path / "out" / "slurm").iterdir())
    job = (tmp_path / "submitted").read_text()
    assert set((tmp_path / "cancelled").read_text().split()) == {job.strip()}
    until(lambda: not psutil.pid_exists(int(job)) or ended(psutil.Process(int(job))))


@pytest.mark.long
def test_a_worker_that_reaches_its_walltime_is_replaced(tmp_path, deal, monkeypatch):
    # The first job is killed as soon as it gets work, and no later one is.
    walltime = """
if [ ! -e expired ]; then
    touch expired
    (until grep -q 'Run out-of-band' job-$$.log; do sleep 0.05; done; bash -c "kill -KILL -- -$!") >&- 2>&- &
fi
"""
    monkeypatch.setenv("DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT", "1s")
    flags = ["--jobs=1", "--cores=1", "--memory=3GiB", "--wait=180"]
    finished = slurm(tmp_path, *flags, "--", "run", deal, "--out", "result", *QUICK, sbatch=SBATCH + walltime)
    assert finished.returncode == 0, finished.stderr
    assert len((tmp_path / "submitted").read_text().split()) == 2


@pytest.mark.slow
def test_a_dry_run_prints_the_job_script_and_submits_nothing(tmp_path):
    flags = ["--cores=2", "--memory=3GiB", "--partition=short", "--account=desk", "--dry-run"]
    script = slurm(tmp_path, *flags).stdout
    for directive in "-p short", "-A desk", "--cpus-per-task=2", "--mem=3G", "-t 01:00:00":
        assert f"#SBATCH {directive}\n" in script
    *_, command = script.strip().splitlines()
    _, _, _, *words = shlex.split(command)  # python -m distributed.cli.dask_worker
    worker = dask_worker.main.make_context("worker", words, resilient_parsing=True).params
    assert (worker["nthreads"], worker["memory_limit"], worker["interface"]) == (2, "3.00GiB", "lo")
    assert worker["scheduler"].startswith("tls://127.0.0.1:")
    assert "PRIVATE KEY" not in script
    assert not (tmp_path / "submitted").exists()


@pytest.mark.long
def test_a_refused_job_is_reported_at_once(tmp_path):
    finished = slurm(
        tmp_path, "--", "run", "deal.toml", sbatch="#!/bin/sh\necho invalid partition >&2; exit 1"
    )
    assert finished.returncode == 1
    assert "invalid partition" in finished.stderr
