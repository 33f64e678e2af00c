"""Worker processes that the engine starts itself."""

import gc
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import partial

import dask.array
import numpy as np
import psutil
import pytest

from bcdf.engine.base import ArraySource
from bcdf.engine.launch import ClusterOptions, open_engine
from bcdf.errors import ClusterError
from tests.engine import work
from tests.engine.processes import beyond_loopback, ended, listeners, until
from tests.shared import ROOT

DRIVER = """
import signal, sys
from bcdf.engine.launch import ClusterOptions, open_engine
from bcdf.engine.waiting import Watcher
from bcdf.errors import InputError
from tests.engine import work

heard = []
for number in signal.SIGINT, signal.SIGTERM:
    signal.signal(number, lambda number, _: heard.append(number))
print("starting", flush=True)
with open_engine(ClusterOptions(workers=2), watcher=Watcher(emit=lambda event: None)) as engine:
    source = work.IllConditioned()
    loads = engine.reduce(source, work.loads)
    print("working", flush=True)
    while signal.SIGTERM not in heard:
        assert engine.reduce(source, work.sums).tobytes() == work.expected(source)
    for _ in range(50):
        assert engine.reduce(source, work.loads) == loads
    try:
        engine.reduce(work.IllConditioned(damaged=(4, 20)), work.sums)
    except InputError as error:
        print(error, signal.SIGINT in heard)
"""


@contextmanager
def driver():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", DRIVER], cwd=ROOT, start_new_session=True, **pipes
    ) as process:
        try:
            assert process.stdout.readline() == "starting\n"
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_a_pass_over_the_first_chunk_leaves_the_others_cached():
    whole, first = work.Large(6), work.Large(1)
    with open_engine(ClusterOptions(workers=2)) as engine:
        loads = engine.reduce(whole, work.loads)
        assert engine.reduce(first, work.loads) == loads[:1]
        assert engine.reduce(whole, work.loads) == loads


@pytest.mark.slow
def test_workers_listen_on_loopback_keep_their_shares_and_end_with_the_engine():
    environment, before = dict(os.environ), listeners([psutil.Process()])
    with open_engine(ClusterOptions(workers=2)) as engine:
        loads = engine.reduce(work.IllConditioned(), work.loads)
        assert all(engine.reduce(work.IllConditioned(), work.loads) == loads for _ in range(20))
        workers = [psutil.Process(process) for process in {process for process, _ in loads}]
        opened = listeners([psutil.Process(), *workers]) - before
        assert len(workers) == 2
        assert len(opened) >= 3
        assert not beyond_loopback(opened)
    assert all(map(ended, workers))
    assert listeners([psutil.Process()]) == before
    assert dict(os.environ) == environment


@pytest.mark.slow
def test_a_worker_killed_in_mid_pass_is_replaced_and_changes_nothing(tmp_path):
    source = work.IllConditioned()
    with open_engine(ClusterOptions(workers=2)) as engine:
        before = engine.reduce(source, work.loads)
        result = engine.reduce(source, work.sums_with_a_death, 17, tmp_path / "died")
        assert result.tobytes() == work.expected(source)
        until(lambda: len(work.loaders(engine, source) - {process for process, _ in before}) == 1)
        assert engine.reduce(source, work.sums).tobytes() == work.expected(source)
        assert (tmp_path / "died").exists()


@pytest.mark.long
def test_a_task_that_kills_every_worker_ends_with_an_error():
    with (
        open_engine(ClusterOptions(workers=1)) as engine,
        pytest.raises(ClusterError, match="short of memory"),
    ):
        engine.reduce(work.IllConditioned(1), lambda _: os.kill(os.getpid(), signal.SIGKILL))


@pytest.mark.slow
def test_four_times_the_workers_memory_streams_with_no_pause_or_restart():
    source = work.Large(2 * 4 * 800 // 16)
    with open_engine(ClusterOptions(workers=2, memory_limit="800 MB")) as engine:
        first, second = (engine.reduce(source, work.loads) for _ in range(2))
        events = engine.client.get_events()
    assert len({process for process, _ in first + second}) == 2
    assert len(set(first) & set(second)) == 2 * (180 // 16)  # the default cache: 60% of 800, less 300
    assert "paused" not in str(events)


@pytest.mark.long
@pytest.mark.parametrize(
    "ones", [np.ones, partial(dask.array.ones, chunks=(125_000, 16))], ids=["numpy", "dask"]
)
def test_an_array_larger_than_the_workers_memory_streams(ones):
    source = ArraySource([ones((10_000_000, 16))], range(0, 10_000_001, 125_000), work.prepare)
    with open_engine(ClusterOptions(workers=2, memory_limit="600 MB")) as engine:
        workers = engine.client.nthreads()
        assert [set(engine.reduce(source, work.sums)) for _ in range(2)] == [{10_000_000}] * 2
        assert engine.client.nthreads() == workers


@pytest.mark.slow
def test_a_pass_after_an_interrupted_one_gets_its_own_results(caplog):
    def interrupting(chunk, driver):
        os.kill(driver, signal.SIGINT)
        time.sleep(0.3)
        return -1

    resident = ArraySource([work.IllConditioned().load(0).values], [0, 4], work.prepare)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with open_engine(ClusterOptions(workers=1)) as engine:
            for source in work.IllConditioned(1), resident:
                with pytest.raises(KeyboardInterrupt):
                    engine.reduce(source, interrupting, os.getpid())
                assert engine.reduce(source, work.sums).tobytes() == work.expected(work.IllConditioned(1))
    finally:
        signal.signal(signal.SIGINT, before)
    gc.collect()
    assert "never retrieved" not in caplog.text


@pytest.mark.slow
def test_the_driver_keeps_its_workers_through_ctrl_c_and_sigterm_and_prints_no_noise():
    with driver() as process:
        # The first Ctrl-C comes while the workers are still starting.
        until(lambda: len(psutil.Process(process.pid).children()) >= 3)
        os.killpg(process.pid, signal.SIGINT)
        assert process.stdout.readline() == "working\n"
        os.killpg(process.pid, signal.SIGINT)
        os.killpg(process.pid, signal.SIGTERM)
        assert process.communicate(timeout=120) == ("chunk 4 is damaged True\n", "")
        assert process.returncode == 0


@pytest.mark.slow
def test_workers_do_not_outlive_a_killed_driver():
    with driver() as process:
        assert process.stdout.readline() == "working\n"
        children = psutil.Process(process.pid).children(recursive=True)
        assert len(children) >= 2
        process.kill()
        try:
            until(lambda: all(map(ended, children)), 30)
        finally:
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    child.kill()
