from concurrent.futures import ThreadPoolExecutor

import pytest

from bcdf.engine.cache import ChunkCache, cache_budget, cgroup_memory_limits
from tests.engine.work import IllConditioned

CHUNK_BYTES = 4 * 16 * 8


def kept(cache, source, budget, share=None):
    """The chunks that a second pass does not load again."""
    share = share or range(source.chunk_count)
    first = {index: cache.get(source, index, budget) for index in share}
    return [index for index in share if cache.get(source, index, budget) is first[index]]


@pytest.mark.parametrize(("room", "count"), [(0, 0), (0.9, 0), (3, 3), (3.5, 3), (100, 10)])
def test_chunks_are_kept_up_to_the_budget_and_the_rest_stream(room, count):
    cache = ChunkCache()
    assert kept(cache, IllConditioned(10), room * CHUNK_BYTES) == list(range(count))
    assert cache.nbytes == count * CHUNK_BYTES


def test_the_least_recently_used_source_is_evicted():
    cache, budget = ChunkCache(), 8 * CHUNK_BYTES
    used, unused = cache.get(IllConditioned(1), 0, budget), cache.get(IllConditioned(2), 0, budget)
    cache.get(IllConditioned(1), 0, budget)
    assert kept(cache, IllConditioned(7), budget) == list(range(7))
    assert cache.get(IllConditioned(1), 0, budget) is used
    assert cache.get(IllConditioned(2), 0, budget) is not unused


def test_a_new_share_takes_the_room_of_the_old_one():
    cache, source, budget = ChunkCache(), IllConditioned(10), 4 * CHUNK_BYTES
    kept(cache, source, budget, range(4))
    common = cache.get(source, 3, budget)
    cache.retain(source, range(3, 7))
    assert kept(cache, source, budget, range(3, 7)) == [3, 4, 5, 6]
    assert cache.get(source, 3, budget) is common
    cache.evict(source.key)
    assert cache.nbytes == 0


def test_threads_together_stay_within_the_budget():
    cache, source = ChunkCache(), IllConditioned(50)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda number: cache.get(source, number // 8, 20 * CHUNK_BYTES), range(400)))
    assert cache.nbytes == 20 * CHUNK_BYTES


@pytest.mark.parametrize(("limit", "budget"), [(4e8, 0), (2e9, 9e8), (1e10, 5.7e9)])
def test_the_default_budget_of_a_worker(limit, budget):
    assert cache_budget(None, int(limit)) == budget


def test_the_memory_limits_of_a_container_or_batch_job_are_found(tmp_path):
    limits = {
        "job/memory.max": "2000",
        "job/step/memory.max": "max",
        "memory/old/memory.limit_in_bytes": "3000",
    }
    for name, limit in limits.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(limit + "\n")
    (tmp_path / "cgroup").write_text("5:cpu:/old\n4:memory:/old\n0::/job/step\n")
    assert cgroup_memory_limits(tmp_path / "cgroup", tmp_path) == [3000, 2000]
    assert cgroup_memory_limits(tmp_path / "absent", tmp_path) == []
