"""Small deals to run, and the command as a real process."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.engine.processes import until
from tests.shared import CASES, ROOT

QUICK = ("--no-prefect", "--set", "solver.tolerance=0.01")
IMPOSSIBLE = ("--set", "pool.min_income_bp=300")  # no weights under the cap earn this


class Finished(NamedTuple):
    code: int
    out: str
    err: str


def small_deal(folder):
    shutil.copytree(CASES / "small", folder)
    return folder / "deal.toml"


def simulated_deal(folder, count=2000):
    config = small_deal(folder)
    simulated = f"count = {count}\nseed = 1\ncorrelation = 0.3"
    config.write_text(config.read_text().replace('file = "default_times.csv"', simulated))
    return config


def edit_pool(config, old, new):
    pool = config.parent / "pool.csv"
    assert old in pool.read_text()
    pool.write_text(pool.read_text().replace(old, new), encoding="utf-8")


def result_in(folder):
    return json.loads(Path(folder, "result.json").read_text())


def published(folder):
    """The bytes of each file directly in a folder."""
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def answer(result):
    return {key: result[key] for key in ("status", "objective", "weights", "attachments", "passes")}


@contextmanager
def started(*arguments, fault=None, module="bcdf", **variables):
    """The command in a process group of its own. See `faulty` for `fault`."""
    program = [module] if fault is None else ["tests.runs.faulty", *fault]
    with subprocess.Popen(
        [sys.executable, "-m", *map(str, [*program, *arguments])],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=ROOT,
        env={**os.environ, **variables},
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(process):
    out, err = process.communicate(timeout=300)
    return Finished(process.returncode, out, err)


def run_process(*arguments, **options):
    with started(*arguments, **options) as process:
        return finish(process)


def wait_until_paused(process):
    def paused():
        assert process.poll() is None, finish(process)
        return psutil.Process(process.pid).status() == psutil.STATUS_STOPPED

    until(paused)
