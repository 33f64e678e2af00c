"""Passes on a Dask cluster: one task for each worker, which keeps its share of the chunks.

Work and results travel as pickled bytes. Dask then has nothing to traverse, and the scheduler never has to
import a user's function.
"""

import concurrent.futures
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import partial
from itertools import islice, takewhile
from typing import Any, TypeVar

import cloudpickle
import dask
from dask.task_spec import Task, TaskRef
from distributed import Client, Future, KilledWorker, get_worker

from bcdf.engine.base import ArraySource, Engine, Failure, Part, Pass, Source, all_subtrees, merge, shares
from bcdf.engine.cache import MEMORY_CEILING, WORKER_CACHE, cache_budget, evict_sources, watch_memory
from bcdf.engine.dask.connection import CLOSE_SECONDS
from bcdf.engine.dask.monitor import Monitor, check_files
from bcdf.engine.native import one_thread
from bcdf.engine.options import ClusterOptions
from bcdf.engine.waiting import ClusterLostError, Watcher, in_background
from bcdf.errors import ClusterError, InputError
from bcdf.version import __version__

_Payload = tuple[str, bytes]  # the sender's version of bcdf, and a pickle
T = TypeVar("T")
_MAX_ATTEMPTS = 6  # at one piece of work that the workers keep losing
_SCATTER_TO_OWNER_SECONDS = 2  # short, since another worker can take the block
_SCATTER_TO_ANY_SECONDS = 60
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
            self._blocks = _ScatteredBlocks(self._monitor)
            self.worker_versions, self.warnings = self._monitor.versions.seen, self._monitor.versions.warnings
            stack.callback(self._release)
            self._monitor.check_scheduler()
            self._cleanup = stack.pop_all()

    def check(self, *, stores: Sequence[str] = (), folder: str | None = None) -> None:
        self._with_retries(partial(check_files, self._monitor.run, stores, folder), ask=True)

    def map(
        self, function: Callable[[Any], T], items: Sequence[Any], on_done: Callable[[int], None] | None = None
    ) -> list[T]:
        # Only a few items run ahead, so that a failure or an interrupt soon leaves nothing running.
        payload, results = _serialize(function), list[T]()
        running: deque[Future] = deque()  # the items that follow those in `results`
        owners: set[str] = set()

        def next_results() -> list[Any]:
            workers = self._monitor.workers()
            addresses, window = [worker.address for worker in workers], 2 * sum(w.threads for w in workers)
            owners.update(addresses)
            submit = partial(self.client.submit, workers=addresses, allow_other_workers=True)
            for number in range(len(results) + len(running), min(len(results) + window, len(items))):
                call = (_run_task, _map_item, payload, _serialize(items[number]))
                running.append(submit(*call, key=f"bcdf-item-{uuid.uuid4().hex}", priority=-number))
            try:
                return self._gather([running[0], *takewhile(Future.done, islice(running, 1, None))], owners)
            except BaseException:
                running.clear()
                owners.clear()
                raise

        while len(results) < len(items):
            for result in map(pickle.loads, self._with_retries(next_results)):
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
        return self._with_retries(partial(self._pass, source, work))

    def _with_retries(self, call: Callable[[], T], ask: bool = False) -> T:
        """Dask moves a dead worker's tasks. Work is sent again if it lost its data, scheduler or place."""
        for attempt in range(_MAX_ATTEMPTS):
            try:
                self._monitor.workers(ask=ask or attempt > 0)
                return call()
            except KilledWorker as error:
                raise ClusterError(f"Workers died again and again on one task. {_MEMORY_HINT}") from error
            except CancelledError:
                self._blocks.clear()
            except Exception as error:  # a client that has lost its scheduler refuses work in several ways
                if isinstance(error, ClusterError) or self.client.status == "running":
                    raise
        raise ClusterLostError(
            f"The workers lost the same work {_MAX_ATTEMPTS} times in a row. {_MEMORY_HINT}"
        )

    def _pass(self, source: Source, work: Pass[T]) -> list[Part[T]]:
        workers = self._monitor.workers()
        runs = shares(range(source.chunk_count), [worker.threads for worker in workers])
        plan = {worker.address: share for worker, share in zip(workers, runs, strict=True) if share}
        sent: list[TaskRef] = []
        if isinstance(source, ArraySource) and (source.lazy or source.in_memory):
            source, to_send = source.split()
            budgets = [cache_budget(self._budget, worker.memory_limit) for worker in workers]
            needs = [to_send.nbytes * len(share) / source.chunk_count for share in runs]
            fits = all(need <= budget for need, budget in zip(needs, budgets, strict=True))
            recomputed = to_send.lazy and not fits
            blocks = to_send.block_graphs() if recomputed else self._blocks.on_workers(to_send, plan)
            if not fits:  # Dask computes each block again, or reads it back from where it spilled it
                graphs = work.graphs(source.chunk_graphs(blocks))
                return self._gather(self.client.compute(graphs), plan)
            sent = [TaskRef(block.key) for block in blocks]
        call = (_run_task, _reduce_share, _serialize((source, work, self._budget)))
        calls = [(*call, owner, share, *sent[share.start : share.stop]) for owner, share in plan.items()]
        replies = self._gather(_submit_to_owners(self.client, "bcdf-pass", plan, calls), plan)
        self._blocks.in_flight = []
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
        self._monitor.keep_alive = None
        if self._keys and self.client.status == "running":  # a cluster that has gone took its caches with it
            clear = partial(self.client.run, evict_sources, list(self._keys), on_error="ignore")
            concurrent.futures.wait([in_background(clear)], CLOSE_SECONDS)

    def close(self) -> None:
        self._cleanup.close()


# Sending tasks and data


class _ScatteredBlocks:
    """The blocks of Dask arrays, and of the driver's own arrays, which tasks cannot read for themselves.

    Each is put on its worker once, and again only if it was lost with that worker.
    """

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._client = monitor, monitor.client
        self._futures: dict[str, dict[int, Future]] = {}
        self.in_flight: list[Future] = []  # computed blocks, held until a pass finds them on their workers

    def on_workers(self, source: ArraySource, plan: dict[str, range]) -> list[Future]:
        futures = self._futures.setdefault(source.key, {})
        # Workers take turns, so that each has time to spill what it cannot hold.
        turns = [(index - share.start, index, owner) for owner, share in plan.items() for index in share]
        arrived = {index for index, future in futures.items() if future.status == "finished"}
        missing = {index: owner for _, index, owner in sorted(turns) if index not in arrived}
        if missing and source.lazy:
            # Only the move is restricted. On the computation, that would spread to the user's tasks.
            self.in_flight = self._client.compute(source.block_graphs(missing))
            moves = [(list, TaskRef(future.key)) for future in self.in_flight]
            moved = _submit_to_owners(self._client, "bcdf-blocks", missing.values(), moves)
            futures.update(zip(missing, moved, strict=True))
        else:
            for index, owner in missing.items():
                futures[index] = self._scatter(source.blocks(index), owner)
        return [futures[index] for index in range(source.chunk_count)]

    def clear(self) -> None:
        self._futures, self.in_flight = {}, []

    def _scatter(self, blocks: list[Any], owner: str) -> Future:
        usable = [worker.address for worker in self._monitor.workers()]
        # If the owner is gone, or paused while it spills, any worker will do.
        for targets, seconds in ([owner], _SCATTER_TO_OWNER_SECONDS), (usable, _SCATTER_TO_ANY_SECONDS):
            if set(targets) <= set(usable):
                send = partial(self._client.scatter, [blocks], targets, hash=False, timeout=seconds)
                with suppress(OSError, KeyError):
                    return self._monitor.wait(send, targets)[0]
        raise CancelledError


def _submit_to_owners(client: Client, name: str, owners: Iterable[str], calls: Sequence[Any]) -> list[Future]:
    """Submit each (function, *arguments). The restriction to its owner is loose, as a worker may be lost."""
    graph = {(key := f"{name}-{uuid.uuid4().hex}"): Task(key, *call) for call in calls}
    restrictions = {key: [owner] for key, owner in zip(graph, owners, strict=True)}
    with dask.annotate(workers=restrictions.get, allow_other_workers=True):
        return client.get(graph, list(graph), sync=False)


def _serialize(work: Any) -> _Payload:
    try:
        return __version__, cloudpickle.dumps(work)
    except Exception as error:
        raise InputError(
            f"A function that runs on a cluster must be one that pickle can send: {error}"
        ) from error


# What runs on a worker


def _deserialize(worker: Any, payload: _Payload) -> Any:
    version, work = payload
    where = f"The worker at {worker.address}"
    if version != __version__:
        raise ClusterError(f"{where} runs bcdf {__version__}, and this process runs {version}.")
    try:
        return pickle.loads(work)
    except (ImportError, AttributeError) as error:
        raise ClusterError(f"{where} cannot import the code that it was asked to run: {error}.") from None


def _run_task(task: Callable[..., Any], *arguments: Any) -> bytes:
    """What Dask calls. Returns the pickled result, or failure, of `_reduce_share` or `_map_item`."""
    worker = get_worker()
    try:
        return cloudpickle.dumps(task(worker, *arguments))
    except Exception as error:
        return cloudpickle.dumps(Failure(error))
    finally:
        if limit := worker.memory_manager.memory_limit:
            watch_memory(limit)


def _reduce_share(
    worker: Any, payload: _Payload, owner: str, share: range, *blocks: Sequence[Any]
) -> Part[Any]:
    """`blocks` are those of an array source that had to be sent here: a list for each chunk of the share."""
    source, work, asked_budget = _deserialize(worker, payload)
    limit = worker.memory_manager.memory_limit
    budget = cache_budget(asked_budget, limit)
    budget -= sum(block.nbytes for chunk in blocks for block in chunk if block is not None)
    if worker.address == owner:  # and not standing in for a lost worker, beside its own share
        WORKER_CACHE.retain(source, share)

    def load(index: int) -> Any:
        received = [blocks[index - share.start]] if blocks else []
        return WORKER_CACHE.get(source, index, budget, *received, ceiling=MEMORY_CEILING * (limit or 0))

    on_share = partial(work.on_share, load)
    runs = [run for run in shares(share, [1] * worker.state.nthreads) if run]
    if len(runs) == 1:
        return on_share(share)
    with ThreadPoolExecutor(len(runs), thread_name_prefix="bcdf") as pool, one_thread():
        return merge(all_subtrees(pool.map(on_share, runs)), work.combine)


def _map_item(worker: Any, function: _Payload, item: _Payload) -> Any:
    # Deserialising comes first, since it may import a library that has threads.
    call = partial(_deserialize(worker, function), _deserialize(worker, item))
    with one_thread():
        return call()
