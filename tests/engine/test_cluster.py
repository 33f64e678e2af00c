"""A running scheduler whose workers come and go."""

import signal
import threading
from functools import partial

import dask.array
import numpy as np
import pytest
from distributed import Client

from bcdf.engine import cache
from bcdf.engine.base import ArraySource
from bcdf.engine.launch import ClusterLostError, ClusterOptions, open_engine
from bcdf.errors import InputError
from tests.engine import work
from tests.engine.processes import free_port, until

SOURCE = work.IllConditioned()
VALUES = np.concatenate([SOURCE.load(index).values for index in range(SOURCE.chunk_count)])
EDGES = range(0, len(VALUES) + 1, SOURCE.rows)


def connect(cluster, **options):
    return open_engine(ClusterOptions(scheduler=cluster.address, **options))


@pytest.mark.slow
def test_workers_killed_in_mid_pass_and_a_late_one_change_nothing(cluster, tmp_path):
    resident = ArraySource([VALUES], EDGES, work.prepare)
    lazy = ArraySource([dask.array.from_array(VALUES, 10)], EDGES, work.prepare)
    sources, expected = [SOURCE, resident, lazy], work.expected(SOURCE)
    cluster.add_workers(4)
    with connect(cluster) as engine:
        assert [len(work.loaders(engine, source)) for source in sources] == [4, 4, 4]
        for source, chunk in zip(sources, (14, 56, 56), strict=True):
            marker = tmp_path / f"died-{id(source)}"
            assert engine.reduce(source, work.sums_with_a_death, chunk, marker).tobytes() == expected
            assert marker.exists()
        (late,) = cluster.add_workers(1)
        until(lambda: late.pid in work.loaders(engine, SOURCE))
        assert [engine.reduce(source, work.sums).tobytes() for source in sources] == [expected] * 3
        assert engine.map(partial(work.square_with_a_death, tmp_path / "died"), range(9))[5:] == [
            25,
            36,
            49,
            64,
        ]
        assert [engine.reduce(source, work.sums).tobytes() for source in sources] == [expected] * 3


@pytest.mark.slow
def test_a_callers_client_runs_one_task_for_each_worker_and_is_left_as_it_was(cluster):
    cluster.add_workers(2, "--nthreads", "2")
    with Client(cluster.address, set_as_default=False) as client:
        with open_engine(client=client) as engine:
            loads = engine.reduce(SOURCE, work.loads)
            assert all(engine.reduce(SOURCE, work.loads) == loads for _ in range(9))
            executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
            assert sum(executed.values()) == 2 * 10 + 1  # and the one that keeps an adaptive cluster awake

            def meet(chunk):
                barrier = vars(work).setdefault("barrier", threading.Barrier(2))
                return [barrier.wait(60)]  # which only two threads of one process can pass

            assert sorted(engine.reduce(work.IllConditioned(4), meet)) == [0, 0, 1, 1]

            resident = ArraySource([VALUES], EDGES, work.prepare)
            loads, held = engine.reduce(resident, work.loads), partial(blocks_held, client)
            before = held()
            assert engine.reduce(resident, work.loads) == loads
            assert held() == before
            assert len(before) == SOURCE.chunk_count
            with pytest.raises(InputError, match="one that pickle can send"):
                engine.reduce(SOURCE, work.sums, threading.Lock())
        assert set(client.run(lambda: cache.WORKER_CACHE.nbytes).values()) == {0}
        until(lambda: not any(client.has_what().values()))


def blocks_held(client):
    return {key: set(holders) for key, holders in client.who_has().items() if "bcdf-" not in str(key)}


@pytest.mark.slow
def test_with_every_worker_gone_a_pass_ends_and_works_again_once_one_is_back(cluster):
    workers = cluster.add_workers(1)
    with connect(cluster, timeout=2) as engine:
        with pytest.raises(ClusterLostError, match=r"has had no worker for 2 s \(cluster.timeout\)"):
            engine.reduce(SOURCE, work.kill, [worker.pid for worker in workers])
        until(lambda: not any("bcdf-pass" in key for key in engine.client.who_has()))
        cluster.add_workers(1)
        assert engine.reduce(SOURCE, work.sums).tobytes() == work.expected(SOURCE)


@pytest.mark.slow
@pytest.mark.parametrize("array", [None, dask.array.from_array(VALUES, 10)], ids=["store", "lazy"])
def test_a_pass_that_loses_its_only_worker_is_finished_by_the_next(cluster, tmp_path, array):
    source = SOURCE if array is None else ArraySource([array], EDGES, work.prepare)
    (worker,) = cluster.add_workers(1)
    replace = threading.Thread(target=lambda: (worker.wait(), cluster.add_workers(1)), daemon=True)
    replace.start()
    with connect(cluster) as engine:
        result = engine.reduce(source, work.sums_with_a_death, 0, tmp_path / "died")
    replace.join()
    assert result.tobytes() == work.expected(SOURCE)


@pytest.mark.slow
def test_with_the_scheduler_gone_a_pass_ends_quietly(cluster, capfd):
    cluster.add_workers(1)
    with connect(cluster, timeout=2) as engine:
        with pytest.raises(ClusterLostError, match=r"has not answered for 2 s \(cluster.timeout\)"):
            engine.reduce(SOURCE, work.kill, [cluster.scheduler.pid])
        with pytest.raises(ClusterLostError):
            engine.map(abs, [1])
    assert capfd.readouterr().err == ""


@pytest.mark.long
def test_with_the_scheduler_frozen_a_pass_ends(cluster):
    cluster.add_workers(1)
    with connect(cluster, timeout=2) as engine:
        engine.reduce(SOURCE, work.sums)
        cluster.scheduler.send_signal(signal.SIGSTOP)
        with pytest.raises(ClusterLostError, match="has not answered for 2 s"):
            engine.reduce(SOURCE, work.sums)


@pytest.mark.long
def test_a_pass_waits_for_a_scheduler_that_restarts_and_for_its_first_worker(cluster):
    resident = ArraySource([VALUES], EDGES, work.prepare)
    cluster.add_workers(1)
    with connect(cluster) as engine:
        engine.reduce(resident, work.sums)
        cluster.scheduler.kill()
        cluster.scheduler.wait()
        restart = threading.Thread(target=lambda: (cluster.start_scheduler(), cluster.add_workers(1)))
        restart.start()
        try:
            assert engine.reduce(resident, work.sums).tobytes() == work.expected(SOURCE)
        finally:
            restart.join()


@pytest.mark.slow
def test_an_address_with_no_scheduler():
    with pytest.raises(
        ClusterLostError, match=r"No Dask scheduler answered at tcp://127.0.0.1:\d+ within 0.3 s"
    ):
        open_engine(ClusterOptions(scheduler=f"127.0.0.1:{free_port()}", timeout=0.3))
