"""Blocks that tasks cannot read for themselves: those of Dask arrays, and of the driver's own arrays."""

import uuid
from collections.abc import Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
from dask.task_spec import Task, TaskRef

from bcdf.engine.base import ArraySource
from bcdf.engine.native import one_thread
from bcdf.engine.reduction import Pass, attempt

if TYPE_CHECKING:  # a run on threads uses the graphs, and should not wait for distributed to be imported
    from distributed import Client, Future

    from bcdf.engine.dask.monitor import Monitor


def block_graphs(source: ArraySource, indexes: Iterable[int] | None = None) -> list[Any]:
    """A task for each chunk, which gives the list of its blocks."""
    indexes = range(source.chunk_count) if indexes is None else indexes
    return [dask.delayed(list, pure=False)(source.blocks(index)) for index in indexes]


def chunk_graphs(readable: ArraySource, blocks: Sequence[Any]) -> list[Any]:
    """A task for each chunk, which prepares it from a task or future of its blocks."""
    prepare = dask.delayed(partial(_prepare, readable), name="bcdf-prepare", pure=False)
    return [prepare(index, own) for index, own in enumerate(blocks)]


def pass_graphs(chunks: Sequence[Any], work: Pass[Any]) -> list[Any]:
    on_chunk = dask.delayed(work.on_chunk, pure=False)
    return [on_chunk(chunk, index) for index, chunk in enumerate(chunks)]


def _prepare(readable: ArraySource, index: int, blocks: Sequence[Any]) -> Any:
    with one_thread():
        return attempt(readable.load, index, blocks)


def submit_pinned(client: "Client", name: str, owners: Iterable[str], calls: Sequence[Any]) -> list["Future"]:
    """Send each (function, *arguments) to its owner. A hard pin would wait for ever on a lost worker."""
    graph = {(key := f"{name}-{uuid.uuid4().hex}"): Task(key, *call) for call in calls}
    pins = {key: [owner] for key, owner in zip(graph, owners, strict=True)}
    with dask.annotate(workers=pins.get, allow_other_workers=True):
        return client.get(graph, list(graph), sync=False)


class SentBlocks:
    """Puts each chunk's blocks on its worker once, and again only if they were lost with it."""

    def __init__(self, monitor: "Monitor") -> None:
        self._monitor, self._client = monitor, monitor.client
        self._futures: dict[str, dict[int, Future]] = {}
        self.on_the_way: list[Future] = []  # computed blocks, held until a pass finds them on their workers

    def on_workers(self, source: ArraySource, plan: dict[str, range]) -> list["Future"]:
        futures = self._futures.setdefault(source.key, {})
        # Workers take turns, so that each has time to spill what it cannot hold.
        turns = [(index - share.start, index, owner) for owner, share in plan.items() for index in share]
        arrived = {index for index, future in futures.items() if future.status == "finished"}
        missing = {index: owner for _, index, owner in sorted(turns) if index not in arrived}
        if missing and source.lazy:
            # Only the move is pinned. A pin on the computation would spread to the user's own tasks.
            self.on_the_way = self._client.compute(block_graphs(source, missing))
            moves = [(list, TaskRef(future.key)) for future in self.on_the_way]
            moved = submit_pinned(self._client, "bcdf-blocks", missing.values(), moves)
            futures.update(zip(missing, moved, strict=True))
        else:
            for index, owner in missing.items():
                futures[index] = self._scatter(source.blocks(index), owner)
        return [futures[index] for index in range(source.chunk_count)]

    def clear(self) -> None:
        self._futures, self.on_the_way = {}, []

    def _scatter(self, blocks: list[Any], owner: str) -> "Future":
        usable = [worker.address for worker in self._monitor.workers()]
        # If the owner is gone, or paused while it spills, any worker will do.
        for targets, seconds in ([owner], 2), (usable, 60):
            if set(targets) <= set(usable):
                send = partial(self._client.scatter, [blocks], targets, hash=False, timeout=seconds)
                with suppress(OSError, KeyError):
                    return self._monitor.wait(send, targets)[0]
        raise CancelledError
