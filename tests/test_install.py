"""Installed outside the checkout, as a user would have it."""

import json
import os
import subprocess
import sys
import tomllib
from itertools import chain

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from tests.shared import ROOT

# Between them, these use Prefect's server and schedules, Dask's workers, S3, the readers, Numba and HiGHS.
AT_THE_FLOORS = [
    "tests/flows/test_server.py::test_one_command_serves_the_schedule[own]",
    "tests/flows/test_recovery.py::test_a_dead_run_is_ended_and_its_slot_is_freed",
    "tests/engine/test_cluster.py::test_a_pass_that_loses_its_only_worker_is_finished_by_the_next",
    "tests/engine/test_waits.py::test_a_paused_worker_is_passed_over_and_a_wait_for_the_last_one_ends",
    "tests/cluster/test_solve.py::test_local_workers_give_the_same_bits_as_threads[1]",
    "tests/engine/test_compiling.py::test_a_damaged_cache_costs_one_compilation",
    "tests/engine/test_compiling.py::test_a_full_cache_costs_a_compilation_and_never_brings_back_older_code",
    "tests/runs/test_version_1.py",
    "tests/scenarios/test_files.py",
    "tests/scenarios/tables/test_formats.py",
]


@pytest.mark.long
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_init_and_run_work_when_installed(source, tmp_path):
    def call(*command):
        subprocess.run([str(part) for part in command], cwd=tmp_path, check=True)

    uv, package = (sys.executable, "-m", "uv"), f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(*uv, "build", "--wheel", "--out-dir", "dist", ROOT)
        package = next((tmp_path / "dist").glob("*.whl"))
    call(*uv, "venv", "--python", sys.executable, "env")
    call(*uv, "pip", "install", "--quiet", "--python", "env", package)
    call("env/bin/bcdf", "init", "cdo", "deal")
    call("env/bin/bcdf", "run", "deal/cdo.toml", "--out", "out")
    assert json.loads((tmp_path / "out" / "result.json").read_text())["status"] == "solved"
    assert "<svg" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.long
def test_the_lowest_versions_that_pyproject_allows_work_together(tmp_path, s3_server):
    """Each direct dependency is at its floor, and what those depend on is at its newest."""
    uv, python = [sys.executable, "-m", "uv"], tmp_path / "env" / "bin" / "python"
    subprocess.run([*uv, "venv", "--python", sys.executable, tmp_path / "env"], check=True)
    install = [*uv, "pip", "install", "--quiet", "--python", python]
    lowest = ["--resolution", "lowest-direct", "--all-extras", "-r", ROOT / "pyproject.toml"]
    subprocess.run([*install, *lowest], check=True)
    subprocess.run([*install, "pytest", "pytest-timeout"], check=True)

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = map(Requirement, chain(project["dependencies"], *project["optional-dependencies"].values()))
    floors = {
        one.name: Version(limit.version)
        for one in wanted
        for limit in one.specifier
        if limit.operator == ">="
    }
    listed = json.loads(subprocess.check_output([*uv, "pip", "list", "--format", "json", "--python", python]))
    assert {one["name"]: Version(one["version"]) for one in listed if one["name"] in floors} == floors

    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    environment |= {
        "PYTHONPATH": str(ROOT),
        "NUMBA_CACHE_DIR": str(tmp_path / "numba"),
        "BCDF_TEST_S3": s3_server,
    }
    pytest_there = [python, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", "-m", "long or not long"]
    subprocess.run([*pytest_there, *AT_THE_FLOORS], cwd=ROOT, env=environment, check=True)
