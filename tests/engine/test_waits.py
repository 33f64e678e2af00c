"""Workers that are short of memory, paused, silent, slow, unlike the driver, or not there yet."""

import signal
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

from bcdf.engine import cache, waiting
from bcdf.engine.dask import monitor
from bcdf.engine.launch import ClusterLostError, ClusterOptions, Watcher, open_engine
from bcdf.engine.waiting import WaitStoppedError
from tests.engine import work
from tests.engine.processes import free_port, until

SOURCE = work.IllConditioned()


def statuses(client):
    return {address: about["status"] for address, about in client.scheduler_info(-1)["workers"].items()}


def pause(client, address):
    client.run(work.fill_memory, 0.85, workers=[address])
    until(lambda: statuses(client)[address] == "paused")


@pytest.fixture
def quick_notices(monkeypatch):
    monkeypatch.setattr(waiting, "NOTICE_SECONDS", 1.0)


@pytest.mark.slow
def test_the_cache_shrinks_as_the_workers_other_memory_grows(cluster):
    cluster.add_workers(1, "--memory-limit", "600 MB")
    source = work.Large(36)  # 576 MB
    with open_engine(ClusterOptions(scheduler=cluster.address, cache="590 MB")) as engine:
        first, second = (engine.reduce(source, work.loads) for _ in range(2))
        assert 2 <= len(set(first) & set(second)) <= 0.7 * 600 / 16
        assert "paused" not in str(engine.client.get_events())
        (cached,) = engine.client.run(lambda: cache.WORKER_CACHE.nbytes).values()
        engine.client.run(work.fill_memory, 0.85)
        until(lambda: max(engine.client.run(lambda: cache.WORKER_CACHE.nbytes).values()) < cached)
        assert engine.reduce(source, work.sums)[0] == 125_000 * sum(range(36))


@pytest.mark.slow
def test_a_paused_worker_is_passed_over_and_a_wait_for_the_last_one_ends(cluster, quick_notices):
    cluster.add_workers(2, "--memory-limit", "450 MB")
    notices, reasons = [], []
    watcher = Watcher(notices.append, lambda: reasons[0] if reasons else None)
    with Client(cluster.address, set_as_default=False) as client:
        first, second = statuses(client)
        with open_engine(ClusterOptions(timeout=5), client, watcher) as engine:
            assert len(work.loaders(engine, SOURCE)) == 2
            pause(client, first)
            assert engine.reduce(SOURCE, work.sums).tobytes() == work.expected(SOURCE)
            pause(client, second)
            paused = f"The worker at ({first}|{second}) has been paused for lack of memory for"
            with pytest.raises(ClusterLostError, match=rf"{paused} 5 s \(cluster.timeout\)"):
                engine.reduce(SOURCE, work.sums)
            assert any(notice.warning and "has been paused" in notice.text for notice in notices)
            reasons.append("time is up")
            for call in lambda: engine.reduce(SOURCE, work.sums), lambda: engine.map(abs, [1]), engine.check:
                with pytest.raises(WaitStoppedError, match=f"time is up. {paused}"):
                    call()
            reasons.clear()
            client.run(work.fill_memory, 0)
            until(lambda: set(statuses(client).values()) == {"running"})
            assert engine.reduce(SOURCE, work.sums).tobytes() == work.expected(SOURCE)


@pytest.mark.long
def test_a_frozen_worker_loses_its_share_and_is_named_if_it_is_the_last(cluster, monkeypatch):
    first, second = cluster.add_workers(2)
    client = Client(cluster.address, set_as_default=False)
    with client, open_engine(ClusterOptions(timeout=5), client) as engine:
        assert work.loaders(engine, SOURCE) == {first.pid, second.pid}
        monkeypatch.setattr(monitor, "HEARTBEAT_TIMEOUT_SECONDS", 3.0)
        first.send_signal(signal.SIGSTOP)
        assert engine.reduce(SOURCE, work.sums).tobytes() == work.expected(SOURCE)
        assert engine.map(abs, range(-9, 0)) == list(range(9, 0, -1))
        second.send_signal(signal.SIGSTOP)
        with pytest.raises(ClusterLostError, match=r"The worker at tcp://\S+ has been silent for 5 s"):
            engine.reduce(SOURCE, work.sums)
        first.kill()
        second.kill()


@pytest.mark.long
def test_after_a_stop_a_short_pass_still_ends_and_an_endless_one_is_left(cluster, quick_notices):
    cluster.add_workers(1)
    notices, reasons = [], []
    watcher = Watcher(notices.append, lambda: reasons[0] if reasons else None)
    with Client(cluster.address, set_as_default=False) as client:
        (address,) = statuses(client)
        with open_engine(ClusterOptions(timeout=5), client, watcher) as engine:
            engine.reduce(SOURCE, work.sums)
            reasons.append("time is up")
            assert engine.reduce(work.IllConditioned(1), lambda _: time.sleep(1.2) or 7) == 7
            with pytest.raises(WaitStoppedError, match=f"time is up. The worker at {address} has been busy"):
                engine.reduce(work.IllConditioned(1), lambda _: time.sleep(600))
    assert any(f"The worker at {address} has been busy" in notice.text for notice in notices)


@pytest.mark.slow
def test_a_stop_ends_the_wait_for_a_scheduler(quick_notices):
    options = ClusterOptions(scheduler=f"127.0.0.1:{free_port()}", timeout=20)
    with pytest.raises(WaitStoppedError, match=r"enough\. The Dask scheduler at \S+ has not answered"):
        open_engine(options, watcher=Watcher(should_stop=lambda: "enough"))


@pytest.mark.slow
def test_a_cluster_scales_from_zero_and_keeps_its_worker_between_passes():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=0, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **loopback
    ) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=1)
        with Client(cluster, set_as_default=False) as client:
            with open_engine(ClusterOptions(timeout=120), client) as engine:
                engine.check()
                loads = engine.reduce(SOURCE, work.loads)
                time.sleep(1)  # ten chances to retire an idle worker
                assert engine.reduce(SOURCE, work.loads) == loads
            until(lambda: not client.nthreads())


@pytest.mark.slow
def test_a_worker_with_other_libraries_is_reported_once_and_recorded(cluster, tmp_path):
    installed = tmp_path / "older" / "numpy-1.0.dist-info"
    installed.mkdir(parents=True)
    (installed / "METADATA").write_text("Metadata-Version: 2.1\nName: numpy\nVersion: 1.0\n")
    cluster.add_workers(1)
    notices = []
    with open_engine(ClusterOptions(scheduler=cluster.address), watcher=Watcher(notices.append)) as engine:
        engine.check()
        assert not engine.warnings
        cluster.add_workers(1, first_on_path=installed.parent)
        for _ in range(2):
            engine.check()
    (warning,) = engine.warnings
    assert f" has numpy 1.0 (here {np.__version__}). " in warning
    assert [notice.warning for notice in notices if notice.text == warning] == [True]
    assert [versions["numpy"] for versions in engine.worker_versions] == [np.__version__, "1.0"]


@pytest.mark.long
def test_results_of_tens_of_megabytes_have_the_same_bits_and_are_not_kept(cluster):
    def large(chunk):
        return np.resize(chunk.values, 4_000_000)

    cluster.add_workers(1)
    source = work.IllConditioned(3)
    expected = work.tree_sum(large(source.load(index)) for index in range(3))
    with open_engine(ClusterOptions(scheduler=cluster.address)) as engine:
        assert engine.reduce(source, large).tobytes() == expected.tobytes()
        until(lambda: not any("bcdf-pass" in key for key in engine.client.who_has()))
