"""Real processes that are killed, interrupted, paused, or left with no disk or scheduler."""

import random
import signal
from pathlib import Path
from typing import NamedTuple

import pytest

from bcdf.events import PassDone
from bcdf.runs.config import ConfigSource, parse_settings
from bcdf.runs.folder import read_result
from bcdf.runs.launcher import Launcher
from bcdf.runs.solve import solve
from bcdf.solver.checkpoints import read_checkpoint
from tests.engine.processes import Cluster
from tests.runs.deals import (
    QUICK,
    answer,
    finish,
    published,
    result_in,
    run_process,
    simulated_deal,
    started,
    wait_until_paused,
)

pytestmark = pytest.mark.slow


class Straight(NamedTuple):
    """A run that met no fault."""

    config: object
    result: dict
    store_files: int
    passes: list  # the step of each pass that it reported

    def command(self, out, *flags):
        return "run", self.config, "--out", out, *QUICK, *flags

    @property
    def late_in_first_w_step(self):
        return self.passes.index("a-step") - 3


@pytest.fixture(scope="module")
def straight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("straight")
    config = simulated_deal(folder / "deal", count=24_000)
    events = []
    solve(ConfigSource(str(config), parse_settings(QUICK[-1:])), str(folder / "out"), Launcher(events.append))
    passes = [event.step for event in events if isinstance(event, PassDone)]
    stored = [path for path in (folder / "out" / "stores").rglob("*") if path.is_file()]
    return Straight(config, result_in(folder / "out"), len(stored), passes)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.long) for n in range(4, 20))]
)
def test_a_driver_killed_at_any_moment_resumes_to_the_same_bits(straight, bcdf_command, tmp_path, seed):
    result = straight.result
    moments = {
        "store": straight.store_files,
        "checkpoint": len(result["steps"]) + 1,
        "pass": len(straight.passes),
        "result": 2 * (len(result["files"]) + 1),  # each is staged, and then moved
    }
    moment = list(moments)[seed % 4]
    fault = ("SIGKILL", moment, random.Random(seed).randint(1, moments[moment]))
    timer = ("--set", "solver.checkpoint_seconds=0.02") if moment == "pass" else ()
    assert run_process(*straight.command(tmp_path, *timer), fault=fault).code == -signal.SIGKILL
    assert bcdf_command(*straight.command(tmp_path)).code == 0
    assert answer(result_in(tmp_path)) == answer(result)
    assert sorted(published(tmp_path)) == sorted(["result.json", *result["files"]])
    assert not list((tmp_path / "checkpoints").glob(".*"))


def test_a_long_step_is_saved_on_a_timer(straight, bcdf_command, tmp_path):
    command = straight.command(tmp_path, "--set", "solver.checkpoint_seconds=1e-9")
    run_process(*command, fault=("SIGKILL", "pass", straight.late_in_first_w_step))
    state = read_checkpoint(max((tmp_path / "checkpoints").glob("*.ckpt"))).state
    assert state.next_step == "w-step"
    assert state.passes + len(state.journal) >= straight.late_in_first_w_step - 2
    bcdf_command(*straight.command(tmp_path))
    assert answer(result_in(tmp_path)) == answer(straight.result)


@pytest.mark.parametrize(
    ("name", "flags"), [("SIGINT", ("--workers", 1)), ("SIGTERM", ()), ("SIGHUP", ("--workers", 1))]
)
def test_a_signal_leaves_a_checkpoint_and_a_feasible_answer(straight, bcdf_command, tmp_path, name, flags):
    done = run_process(
        *straight.command(tmp_path, *flags), fault=(name, "pass", straight.late_in_first_w_step)
    )
    stopped = result_in(tmp_path)
    assert (done.code, stopped["status"]) == (4, "limit")
    assert "interrupted" in done.err
    assert "Traceback" not in done.err
    assert stopped["objective"] > straight.result["objective"]
    assert all(limit["value"] <= limit["limit"] * (1 + 1e-6) for limit in stopped["limits"].values())
    assert "Resuming" in bcdf_command(*straight.command(tmp_path)).err
    assert answer(result_in(tmp_path)) == answer(straight.result)


def test_ctrl_c_while_simulating_ends_the_run_at_once(straight, bcdf_command, tmp_path):
    done = run_process(*straight.command(tmp_path), fault=("SIGINT", "store", 3))
    assert (done.code, published(tmp_path)) == (4, {})
    assert done.err.endswith("Stopped: interrupted by Ctrl-C. Run the same command to go on.\n")
    bcdf_command(*straight.command(tmp_path))
    assert answer(result_in(tmp_path)) == answer(straight.result)


@pytest.mark.parametrize("place", ["disk", "s3"])
def test_a_folder_is_refused_while_its_run_lives_and_not_after(
    straight, bcdf_command, request, tmp_path, place
):
    out = tmp_path if place == "disk" else request.getfixturevalue("s3_bucket")
    with started(*straight.command(out), fault=("SIGSTOP", "pass", 20)) as first:
        wait_until_paused(first)
        second = bcdf_command(*straight.command(out))
        assert (second.code, f"in use by another run (process {first.pid}" in second.err) == (1, True)
    assert bcdf_command(*straight.command(out)).code == 0
    assert answer(read_result(out)) == answer(straight.result)


@pytest.mark.parametrize("moment", ["checkpoint", "result"])
def test_a_full_disk_leaves_the_earlier_result_whole(straight, bcdf_command, tmp_path, moment):
    bcdf_command(*straight.command(tmp_path, "--set", "structure.risk=bpoe"))
    before = published(tmp_path)
    done = run_process(*straight.command(tmp_path), fault=("FULL", moment, 2))
    assert (done.code, "Make room" in done.err, "Traceback" in done.err) == (1, True, False)
    assert published(tmp_path) == before
    assert "Resuming" in bcdf_command(*straight.command(tmp_path)).err
    assert answer(result_in(tmp_path)) == answer(straight.result)


def test_a_lost_scheduler_ends_the_run_clearly_and_it_resumes_later(straight, bcdf_command, tmp_path):
    out = tmp_path / "out"
    with Cluster(tmp_path) as cluster:
        cluster.add_workers(1)
        command = straight.command(out, "--scheduler", cluster.address, "--set", "cluster.timeout=4")
        with started(*command, fault=("SIGSTOP", "pass", 20)) as process:
            wait_until_paused(process)
            cluster.scheduler.kill()
            process.send_signal(signal.SIGCONT)
            done = finish(process)
    assert (done.code, published(out)) == (1, {})
    assert cluster.address in done.err.partition("Error: ")[2]
    assert "Traceback" not in done.err
    assert "Resuming" in bcdf_command(*straight.command(out)).err
    assert answer(result_in(out)) == answer(straight.result)


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs /proc")
def test_workers_need_the_run_folder_only_for_new_stores(straight, bcdf_command, deal, tmp_path, monkeypatch):
    (tmp_path / "driver").mkdir()
    monkeypatch.chdir(tmp_path / "driver")
    private = "/proc/self/cwd/out"  # another folder in each process, as on two machines
    with Cluster(tmp_path) as cluster:
        cluster.add_workers(1)
        flags = ("--out", private, *QUICK, "--scheduler", cluster.address, "--set", "structure.risk=bpoe")
        refused = bcdf_command("run", straight.config, *flags)
        shared = bcdf_command("run", deal, *flags, "--set", f"scenarios.file={straight.result['stores'][0]}")
    assert (refused.code, "cannot use the folder" in refused.err) == (1, True)
    assert shared.code == 0
