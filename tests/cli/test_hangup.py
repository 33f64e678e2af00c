"""Each long command on a real terminal that goes away, as when an SSH connection drops."""

import os
import select
import signal
import sys

import psutil
import pytest

from bcdf.runs.launcher import Stopped, StopRequest
from tests.engine.processes import ended, until
from tests.runs.deals import QUICK, result_in, simulated_deal
from tests.shared import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's terminals")]


def hang_up(folder, moment, *arguments, heeds=True):
    """Close the terminal at a moment of `faulty`. Returns the exit code, once all its processes end."""
    terminal, its_end = os.openpty()
    (folder / "scratch").mkdir()
    ignoring = [] if heeds else ["sh", "-c", 'trap "" HUP; exec "$@"', "sh"]  # as nohup, less its redirection
    program = ["setsid", "--ctty", *ignoring, sys.executable, "-m", "tests.runs.faulty", "SIGSTOP", *moment]
    environment = {**os.environ, "TMPDIR": str(folder / "scratch"), "TERM": "xterm", "PYTHONPATH": str(ROOT)}
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), its_end)
    process, shown = (
        psutil.Popen([*map(str, [*program, *arguments])], cwd=folder, env=environment, **streams),
        [],
    )

    def paused():
        while select.select([terminal], [], [], 0)[0]:
            shown.append(os.read(terminal, 1 << 16))
        assert process.poll() is None, b"".join(shown).decode()
        return process.status() == psutil.STATUS_STOPPED

    try:
        until(paused)
        family = process.children(recursive=True)
        os.killpg(process.pid, signal.SIGHUP)  # as a shell does to each of its jobs
        os.close(terminal)  # the kernel sends SIGHUP, and then SIGCONT, to the session's leader
        code = process.wait(120)
    finally:
        os.close(its_end)
        if process.poll() is None:
            process.kill()
    until(lambda: all(map(ended, family)))
    return code


def leftovers(folder):
    """Temporary files and folders. Dask keeps one for all its runs."""
    return [path.name for path in (folder / "scratch").iterdir() if not path.name.startswith("dask-scratch")]


@pytest.mark.parametrize(
    ("command", "result"),
    [
        (["run", "--no-prefect"], "result.json"),
        pytest.param(["run", "--workers=2"], "result.json", marks=pytest.mark.long),
        (["recompute", "--no-prefect"], "runs/*/result.json"),
        (["sweep", "--no-prefect", "--over=pool.min_income_bp=80,90"], "points/*/result.json"),
    ],
    ids=["run", "run under Prefect with workers", "recompute", "sweep"],
)
def test_a_solve_saves_a_checkpoint_and_its_result(tmp_path, deal, command, result):
    assert hang_up(tmp_path, ("pass", 20), *command, deal, "--out", "out") == 4
    (file,) = (tmp_path / "out").glob(result)
    assert (result_in(file.parent)["status"], "SIGHUP" in result_in(file.parent)["message"]) == (
        "limit",
        True,
    )
    assert (any(tmp_path.rglob("*.ckpt")), leftovers(tmp_path)) == (True, [])


@pytest.mark.parametrize("name", ["simulate", "import", "verify", "evaluate", "validate", "calibrate"])
def test_any_other_command_stops_and_clears_up(bcdf_command, tmp_path, name):
    config, table = simulated_deal(tmp_path / "deal"), tmp_path / "deal" / "table.csv"
    table.write_text("a,b\n" + "1,2\n3,4\n" * 20_000)
    bcdf_command("init", "cdo", tmp_path / "example")
    before, moment, arguments = {
        "simulate": (None, "progress", [config, "--out", "store"]),
        "import": (None, "progress", [table, "--out", "store"]),
        "verify": (["import", table, "--out", tmp_path / "store"], "zarr.json", ["store"]),
        "evaluate": (None, "progress", [table, "--at", 2, 3]),
        "validate": (["run", config, "--out", tmp_path / "out", *QUICK], "pool.csv", ["out"]),
        "calibrate": (None, "quotes.csv", ["example/cdo.toml", "--quotes", "example/quotes.csv"]),
    }[name]
    assert before is None or bcdf_command(*before).code == 0
    assert (hang_up(tmp_path, (moment, 1), name, *arguments), leftovers(tmp_path)) == (4, [])


def test_a_run_that_ignores_hangups_finishes_with_no_terminal(tmp_path, deal):
    assert hang_up(tmp_path, ("pass", 20), "run", deal, "--out", "out", *QUICK, heeds=False) == 0
    assert result_in(tmp_path / "out")["status"] == "solved"


def test_a_second_hangup_does_not_cut_short_the_clearing_up():
    cleared = []

    def work():
        try:
            signal.raise_signal(signal.SIGHUP)
        finally:
            signal.raise_signal(signal.SIGHUP)
            cleared.append(True)

    with pytest.raises(Stopped, match="SIGHUP"), StopRequest().listening():
        work()
    assert cleared
