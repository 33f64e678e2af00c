"""Passes on Dask's threads in this process."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from typing import Any, TypeVar

from bcdf.engine.base import Engine, Pass, chunk_graphs, pass_graphs
from bcdf.engine.cache import ChunkCache
from bcdf.engine.reduction import Subtree, shares
from bcdf.engine.sources import ArraySource, Source

T = TypeVar("T")


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _default_budget() -> int:
    import psutil

    return int(psutil.virtual_memory().available) // 2


class ThreadEngine(Engine):
    """One task for each thread. The kernels release the GIL, so they run side by side."""

    def __init__(self, threads: int | None = None, cache_bytes: int | None = None) -> None:
        self._threads = threads or _usable_cores()
        self._budget = _default_budget() if cache_bytes is None else cache_bytes
        self._pool = ThreadPoolExecutor(self._threads, thread_name_prefix="bcdf")
        self._cache = ChunkCache()
        self._graphs: dict[str, Sequence[Any]] = {}

    def map(
        self, function: Callable[[Any], T], items: Sequence[Any], on_done: Callable[[int], None] | None = None
    ) -> list[T]:
        return self._compute([partial(function, item) for item in items], on_done)

    def _run(self, source: Source, work: Pass[T]) -> list[Subtree[T]]:
        if isinstance(source, ArraySource) and source.lazy:
            return self._run_graph(source, work)
        tasks = [
            partial(work.on_share, source, share, self._cache, self._budget)
            for share in shares(source.chunk_count, self._threads)
        ]
        parts = [tasks[0]()] if len(tasks) == 1 else self._compute(tasks)
        return [subtree for part in parts for subtree in part]

    def _run_graph(self, source: ArraySource, work: Pass[T]) -> list[Subtree[T]]:
        """A user's Dask array runs on the user's own default scheduler, where its blocks may already be."""
        import dask

        if source.key not in self._graphs:
            chunks = chunk_graphs(source)
            self._graphs[source.key] = dask.persist(*chunks) if source.nbytes <= self._budget // 4 else chunks
        return list(dask.compute(*pass_graphs(self._graphs[source.key], work)))

    def _compute(
        self, tasks: Sequence[Callable[[], Any]], on_done: Callable[[int], None] | None = None
    ) -> list[Any]:
        from dask.threaded import get

        graph: dict[Any, Any] = {("task", number): (task,) for number, task in enumerate(tasks)}
        finished = count(1)
        # Dask's callbacks are (start, start_state, pretask, posttask, finish).
        callbacks = [(None, None, None, lambda *_: on_done(next(finished)), None)] if on_done else []
        return list(get(graph, list(graph), pool=self._pool, callbacks=callbacks))

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._cache = ChunkCache()
        self._graphs.clear()
