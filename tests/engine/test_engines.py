"""What holds on every engine."""

import threading
from functools import partial

import dask.array
import numpy as np
import pytest
import threadpoolctl
import zarr

from bcdf.engine.base import ArraySource
from bcdf.engine.launch import ClusterOptions, open_engine
from bcdf.errors import DamagedDataError, InputError
from tests.engine import work
from tests.engine.processes import Cluster

pytestmark = pytest.mark.slow

VALUES = np.concatenate([work.IllConditioned(rows=40).load(index).values for index in range(11)])
EDGES = [*range(0, 440, 45), 440]

ENGINES = {
    "1 thread": ClusterOptions(threads=1),
    "3 threads, no cache": ClusterOptions(threads=3, cache=0),
    "1 worker, no cache": ClusterOptions(workers=1, cache=0),
    "3 workers": ClusterOptions(workers=3),
    "a scheduler": None,
}


@pytest.fixture(scope="module", params=ENGINES)
def engine(request, tmp_path_factory):
    if options := ENGINES[request.param]:
        with open_engine(options) as engine:
            yield engine
        return
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.add_workers(1, wait=False)
        cluster.add_workers(1, "--nthreads", "3")
        with open_engine(ClusterOptions(scheduler=cluster.address)) as engine:
            engine.client.wait_for_workers(2)
            yield engine
        assert "Compute Failed" not in cluster.log.read_text()


def stored(values, folder):
    return zarr.create_array(folder, data=values, chunks=(64, 16))


ARRAYS = {
    "numpy": lambda values, folder: [values, None],
    "by column": lambda values, folder: [np.asfortranarray(values)],
    "dask": lambda values, folder: [dask.array.from_array(values, (70, 5))],
    "dask and numpy": lambda values, folder: [dask.array.from_array(values, 100), np.ones(440)],
    "zarr": lambda values, folder: [stored(values, folder)],
    "zarr in memory": lambda values, folder: [stored(values, {})],
    "zarr and numpy": lambda values, folder: [stored(values, folder), np.ones(440)],
}


@pytest.mark.parametrize("chunk_count", [1, 2, 23, 64])
def test_a_sum_has_the_same_bits(engine, chunk_count):
    source = work.IllConditioned(chunk_count)
    assert {engine.reduce(source, work.sums).tobytes() for _ in range(3)} == {work.expected(source)}


def test_arguments_closures_and_a_combination_that_does_not_commute(engine):
    joined = engine.reduce(
        work.IllConditioned(12), lambda chunk, step: f"{chunk.index * step}", 2, combine="{} {}".format
    )
    assert joined == "0 2 4 6 8 10 12 14 16 18 20 22"


@pytest.mark.parametrize("kind", ARRAYS)
def test_arrays_of_any_kind_give_the_same_bits(engine, kind, tmp_path):
    source = ArraySource(ARRAYS[kind](VALUES, tmp_path), EDGES, work.prepare)
    expected = work.tree_sum(block.sum(axis=0) for block in np.split(VALUES, EDGES[1:-1]))
    assert {engine.reduce(source, work.sums).tobytes() for _ in range(2)} == {expected.tobytes()}


@pytest.mark.parametrize("kind", ["numpy", "dask"])
def test_the_earliest_bad_block_is_reported(engine, kind):
    values = VALUES.copy()
    values[[100, 200, 439], 3] = np.nan
    with pytest.raises(DamagedDataError, match=r"^NaN at or after row 90$"):
        engine.reduce(ArraySource(ARRAYS[kind](values, None), EDGES, work.prepare), work.sums)


def test_the_earliest_bad_chunk_is_reported_and_the_engine_works_on(engine):
    with pytest.raises(DamagedDataError, match=r"^chunk 3 is damaged$"):
        engine.reduce(work.IllConditioned(damaged=(3, 9, 22)), work.sums)
    assert engine.reduce(work.IllConditioned(), work.sums).tobytes() == work.expected(work.IllConditioned())


def test_a_fault_in_a_function_keeps_its_type_and_place(engine):
    def faulty(chunk):
        return 1 // chunk.index

    with pytest.raises(ZeroDivisionError) as caught:
        engine.reduce(work.IllConditioned(), faulty)
    assert "faulty" in str(
        [entry.name for entry in caught.traceback] + getattr(caught.value, "__notes__", [])
    )


def test_map_keeps_the_order_and_counts_on_the_calling_thread(engine):
    told = []
    items = [(number, [number]) for number in range(20)]
    results = engine.map(lambda item: item, items, lambda done: told.append((done, threading.get_ident())))
    assert results == items
    assert told == [(done, threading.get_ident()) for done in range(1, 21)]
    assert engine.map(abs, []) == []


def test_map_reports_the_earliest_failure_and_stops(engine, tmp_path):
    def run(folder, index):
        (folder / str(index)).touch()
        return work.IllConditioned(damaged=(2, 3)).load(index)

    with pytest.raises(InputError, match=r"^chunk 2 is damaged$"):
        engine.map(partial(run, tmp_path), range(500))
    assert len(list(tmp_path.iterdir())) < 500


def test_blas_runs_on_one_thread_in_a_task_and_is_restored(engine):
    def blas_threads(_):
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        return [pool["num_threads"] for pool in pools]

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads(None)
        assert set(engine.reduce(work.IllConditioned(4), blas_threads)) <= {1}
        assert set(engine.map(blas_threads, [0])[0]) <= {1}
        assert blas_threads(None) == before
