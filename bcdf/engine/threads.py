"""Passes on Dask's threads in this process."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from typing import Any, TypeVar

from bcdf.engine.base import ArraySource, Engine, Failure, Part, Pass, Source, attempt, shares, successes
from bcdf.engine.cache import ChunkCache, available_memory
from bcdf.engine.native import one_thread

T = TypeVar("T")


class ThreadEngine(Engine):
    """One task for each thread. The kernels release the GIL, so they run side by side."""

    def __init__(self, threads: int | None = None, cache_bytes: int | None = None) -> None:
        from dask.system import cpu_count  # it knows a container's or a batch job's share

        self._threads = threads or cpu_count()
        self._budget = available_memory() // 2 if cache_bytes is None else cache_bytes
        self._pool = ThreadPoolExecutor(self._threads, thread_name_prefix="bcdf")
        self._cache = ChunkCache()
        self._graphs: dict[str, Sequence[Any]] = {}

    def map(
        self, function: Callable[[Any], T], items: Sequence[Any], on_done: Callable[[int], None] | None = None
    ) -> list[T]:
        results: dict[int, T | Failure] = {}
        numbers, failed = count(), threading.Event()

        def run_next() -> None:
            # Items start in order, whichever task Dask picks, so none before a failed one is skipped.
            if not failed.is_set():
                number = next(numbers)
                with one_thread():
                    results[number] = attempt(function, items[number])
                if isinstance(results[number], Failure):
                    failed.set()

        finished = count(1)

        def report(*_: object) -> None:
            if on_done and not failed.is_set():
                on_done(next(finished))

        self._compute([run_next] * len(items), report)
        return successes(results[number] for number in sorted(results))

    def check(self, *, stores: Sequence[str] = (), folder: str | None = None) -> None:
        """Threads run this process's code and see its files."""

    def _run(self, source: Source, work: Pass[T]) -> list[Part[T]]:
        if isinstance(source, ArraySource) and source.lazy:
            return self._run_graph(source, work)
        load = partial(self._cache.get, source, budget=self._budget)
        runs = shares(range(source.chunk_count), [1] * self._threads)
        tasks = [partial(work.on_share, load, share) for share in runs if share]
        return [tasks[0]()] if len(tasks) == 1 else self._compute(tasks)

    def _run_graph(self, source: ArraySource, work: Pass[T]) -> list[Part[T]]:
        """A user's Dask array runs on the user's own default scheduler, where its blocks may already be."""
        import dask

        if source.key not in self._graphs:
            readable, to_send = source.split()
            chunks = readable.chunk_graphs(to_send.block_graphs())
            self._graphs[source.key] = dask.persist(*chunks) if source.nbytes <= self._budget // 4 else chunks
        return list(dask.compute(*work.graphs(self._graphs[source.key])))

    def _compute(
        self, tasks: Sequence[Callable[[], Any]], after: Callable[..., None] | None = None
    ) -> list[Any]:
        from dask.threaded import get

        graph: dict[Any, Any] = {("task", number): (task,) for number, task in enumerate(tasks)}
        # Dask's callbacks are (start, start_state, pretask, posttask, finish).
        return list(get(graph, list(graph), pool=self._pool, callbacks=[(None, None, None, after, None)]))

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._cache = ChunkCache()
        self._graphs.clear()
