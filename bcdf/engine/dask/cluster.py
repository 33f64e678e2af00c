"""Passes on a Dask cluster: one task for each worker, which keeps its share of the chunks."""

import concurrent.futures
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import partial
from itertools import islice, takewhile
from typing import Any, TypeVar

from dask.task_spec import TaskRef
from distributed import Client, Future, KilledWorker

from bcdf.engine.base import ArraySource, Engine, Source
from bcdf.engine.dask import preflight, tasks
from bcdf.engine.dask.blocks import SentBlocks, block_graphs, chunk_graphs, pass_graphs, submit_pinned
from bcdf.engine.dask.connection import CLOSE_SECONDS
from bcdf.engine.dask.monitor import Monitor
from bcdf.engine.options import ClusterOptions
from bcdf.engine.reduction import Failure, Part, Pass, shares
from bcdf.engine.waiting import ClusterLostError, Watcher, in_background
from bcdf.errors import ClusterError

T = TypeVar("T")

_ATTEMPTS = 6
_MEMORY_HINT = "They may be short of memory: lower cluster.cache, or give them more."


class ClusterEngine(Engine):
    def __init__(
        self, connection: AbstractContextManager[Client], options: ClusterOptions, watcher: Watcher
    ) -> None:
        self._budget = options.cache_bytes
        self._keys: set[str] = set()  # of the sources that workers have cached
        with ExitStack() as stack:
            self.client = stack.enter_context(connection)
            self._monitor = Monitor(self.client, options.timeout, watcher)
            self._blocks = SentBlocks(self._monitor)
            self.worker_versions, self.warnings = self._monitor.versions.seen, self._monitor.versions.warnings
            stack.callback(self._release)
            self._monitor.check_scheduler()
            self._cleanup = stack.pop_all()

    def check(self, *, stores: Sequence[str] = (), folder: str | None = None) -> None:
        self._persevere(partial(preflight.check_files, self._monitor.run, stores, folder), ask=True)

    def map(
        self, function: Callable[[Any], T], items: Sequence[Any], on_done: Callable[[int], None] | None = None
    ) -> list[T]:
        # Only a few items run ahead, so that a failure or an interrupt soon leaves nothing running.
        packed, results = tasks.pack(function), list[T]()
        running: deque[Future] = deque()  # the items that follow those in `results`
        owners: set[str] = set()

        def next_results() -> list[Any]:
            workers = self._monitor.workers()
            addresses, room = [worker.address for worker in workers], 2 * sum(w.threads for w in workers)
            owners.update(addresses)
            submit = partial(self.client.submit, workers=addresses, allow_other_workers=True)
            for number in range(len(results) + len(running), min(len(results) + room, len(items))):
                call = (tasks.run, tasks.map_item, packed, tasks.pack(items[number]))
                running.append(submit(*call, key=f"bcdf-item-{uuid.uuid4().hex}", priority=-number))
            try:
                return self._gather([running[0], *takewhile(Future.done, islice(running, 1, None))], owners)
            except BaseException:
                running.clear()
                owners.clear()
                raise

        while len(results) < len(items):
            for result in map(pickle.loads, self._persevere(next_results)):
                running.popleft()
                if isinstance(result, Failure):
                    with suppress(Exception):  # the caller may be about to remove what these write
                        self._gather(list(running), owners)
                    raise result.error
                results.append(result)
                if on_done:
                    on_done(len(results))
        return results

    def _run(self, source: Source, work: Pass[T]) -> list[Part[T]]:
        self._keys.add(source.key)
        return self._persevere(partial(self._pass, source, work))

    def _persevere(self, call: Callable[[], T], ask: bool = False) -> T:
        """Dask moves a dead worker's tasks. Work is sent again if it lost its data, scheduler or place."""
        for attempt in range(_ATTEMPTS):
            try:
                self._monitor.workers(ask=ask or attempt > 0)
                return call()
            except KilledWorker as error:
                raise ClusterError(f"Workers died again and again on one task. {_MEMORY_HINT}") from error
            except concurrent.futures.CancelledError:
                self._blocks.clear()
            except Exception as error:  # a client that has lost its scheduler refuses work in several ways
                if isinstance(error, ClusterError) or self.client.status == "running":
                    raise
        raise ClusterLostError(f"The workers lost the same work {_ATTEMPTS} times in a row. {_MEMORY_HINT}")

    def _pass(self, source: Source, work: Pass[T]) -> list[Part[T]]:
        workers = self._monitor.workers()
        runs = shares(range(source.chunk_count), [worker.threads for worker in workers])
        plan = {worker.address: share for worker, share in zip(workers, runs, strict=True) if share}
        sent: list[TaskRef] = []
        if isinstance(source, ArraySource) and (source.lazy or source.resident):
            source, to_send = source.split()
            budgets = [tasks.cache_budget(self._budget, worker.memory_limit) for worker in workers]
            needs = [to_send.nbytes * len(share) / source.chunk_count for share in runs]
            fits = all(need <= budget for need, budget in zip(needs, budgets, strict=True))
            recomputed = to_send.lazy and not fits
            blocks = block_graphs(to_send) if recomputed else self._blocks.on_workers(to_send, plan)
            if not fits:  # Dask computes each block again, or reads it back from where it spilled it
                graphs = pass_graphs(chunk_graphs(source, blocks), work)
                return self._gather(self.client.compute(graphs), plan)
            sent = [TaskRef(block.key) for block in blocks]
        call = (tasks.run, tasks.share_of_pass, tasks.pack((source, work, self._budget)))
        calls = [(*call, owner, share, *sent[share.start : share.stop]) for owner, share in plan.items()]
        replies = self._gather(submit_pinned(self.client, "bcdf-pass", plan, calls), plan)
        self._blocks.on_the_way = []
        return [pickle.loads(reply) for reply in replies]

    def _gather(self, futures: list[Future], owners: Collection[str]) -> list[Any]:
        try:
            return self._monitor.wait(partial(self.client.gather, futures), owners, futures)
        except BaseException:
            for future in futures:
                future.release()
            raise

    def _release(self) -> None:
        self._blocks.clear()
        self._monitor.demand = None
        if self._keys and self.client.status == "running":  # a cluster that has gone took its caches with it
            forget = partial(self.client.run, tasks.forget, list(self._keys), on_error="ignore")
            concurrent.futures.wait([in_background(forget)], CLOSE_SECONDS)

    def close(self) -> None:
        self._cleanup.close()
