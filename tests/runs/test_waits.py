"""A run whose only worker Dask pauses for memory."""

import signal

import pytest
from distributed import Client

from tests.engine import work
from tests.engine.processes import Cluster, until
from tests.runs.deals import QUICK, answer, finish, result_in, simulated_deal, started, wait_until_paused
from tests.shared import ROOT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "code", "cause"),
    [
        ("cluster.timeout=600", 4, "Stopped: interrupted by SIGTERM. "),
        pytest.param("solver.time_limit=20", 4, "time_limit of 20 s was reached. ", marks=pytest.mark.long),
        pytest.param("cluster.timeout=8", 1, "Error: ", marks=pytest.mark.long),
    ],
)
def test_the_run_ends_naming_the_worker_and_resumes_later(bcdf_command, tmp_path, setting, code, cause):
    run, out = ("run", simulated_deal(tmp_path / "deal"), *QUICK), tmp_path / "out"
    with Cluster(tmp_path) as cluster, Client(cluster.address, set_as_default=False) as client:
        cluster.add_workers(1, "--memory-limit", "800 MB")
        flags = ("--out", out, "--scheduler", cluster.address, "--set", setting)
        with started(*run, *flags, fault=("SIGSTOP", "pass", 3)) as process:
            wait_until_paused(process)
            (address,) = client.run(work.fill_memory, 0.9)
            until(lambda: client.scheduler_info()["workers"][address]["status"] == "paused")
            process.send_signal(signal.SIGCONT)
            paused = f"The worker at {address} has been paused for lack of memory"
            if "SIGTERM" in cause:
                assert any(paused in line for line in process.stderr)
                process.terminate()
            done = finish(process)
    assert (done.code, cause + paused in done.err) == (code, True), done.err
    assert "Resuming" in bcdf_command(*run, "--out", out).err
    bcdf_command(*run, "--out", tmp_path / "straight")
    assert answer(result_in(out)) == answer(result_in(tmp_path / "straight"))


@pytest.mark.long
def test_five_million_scenarios_on_a_worker_too_small_for_its_cache(bcdf_command, tmp_path):
    settings = (
        "scenarios.sampling=plain",
        "scenarios.count=5000000",
        "cluster.memory_limit=450MB",
        "cluster.cache=260MB",
    )
    flags = [word for setting in (*settings, "solver.time_limit=30") for word in ("--set", setting)]
    done = bcdf_command(
        "run", ROOT / "configs" / "cdo.toml", "--out", tmp_path, "--workers", 1, *QUICK, *flags
    )
    result = result_in(tmp_path)
    assert (result["status"] in ("solved", "limit"), "paused" in done.err) == (True, False)
    assert result["worker_versions"][0]["numpy"] == result["versions"]["numpy"]
