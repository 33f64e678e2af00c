"""The chunks that a process keeps between passes, within a memory budget."""

import ctypes
import threading
import time
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from bcdf.engine.base import Source

MEMORY_CEILING = 0.7  # of a worker's limit. Dask pauses the worker at 0.8, and cannot spill our cache
_DEFAULT_FRACTION = 0.6  # of that limit, which leaves room under the ceiling for the chunks in use
_RESERVED_BYTES = 300_000_000  # for the interpreter and its libraries
_MEMORY_CHECK_SECONDS = 0.2


class ChunkCache:
    """Keeps chunks until the budget is spent, and streams the rest.

    Other sources are evicted, the least recently used first, but never this one's chunks: a pass scans them
    in a cycle, so LRU would evict each chunk just before its next use.
    """

    def __init__(self) -> None:
        self._sources: OrderedDict[str, dict[int, Any]] = OrderedDict()
        self._lock = threading.RLock()
        self.nbytes = 0

    def get(self, source: Source, index: int, budget: int, *received: Any, ceiling: float = 0) -> Any:
        """A chunk. It is kept if the cache stays within `budget`, and the process within any `ceiling`."""
        key = source.key
        with self._lock:
            if key in self._sources:
                self._sources.move_to_end(key)
                if index in self._sources[key]:
                    return self._sources[key][index]
        chunk = source.load(index, *received)
        if ceiling:
            budget = min(budget, self.evict_to_fit(ceiling))
        with self._lock:
            for other in [other for other in self._sources if other != key]:
                if self.nbytes + chunk.nbytes > budget:
                    self.evict(other)
            if index not in self._sources.get(key, ()) and self.nbytes + chunk.nbytes <= budget:
                self._sources.setdefault(key, {})[index] = chunk
                self.nbytes += chunk.nbytes
        return chunk

    def retain(self, source: Source, share: range) -> None:
        """Make room for a share by evicting the source's other chunks, which other workers now have.

        A source may be the first chunks of another with its key. The later ones then stay.
        """
        count = source.chunk_count
        with self._lock:
            chunks = self._sources.get(source.key, {})
            for index in [index for index in chunks if index < count and index not in share]:
                self.nbytes -= chunks.pop(index).nbytes

    def evict_to_fit(self, ceiling: float) -> int:
        """Evict chunks until the whole process fits in `ceiling` bytes. Return what the cache may hold."""
        process = psutil.Process()
        if process.memory_info().rss > ceiling:
            _return_freed_memory()
            with self._lock:
                target = self.nbytes - (process.memory_info().rss - ceiling)
                for chunks in self._sources.values():  # the source unused for longest comes first
                    while chunks and self.nbytes > target:
                        self.nbytes -= chunks.popitem()[1].nbytes
            _return_freed_memory()
        return int(self.nbytes + ceiling - process.memory_info().rss)

    def evict(self, key: str) -> None:
        with self._lock:
            self.nbytes -= sum(chunk.nbytes for chunk in self._sources.pop(key, {}).values())


WORKER_CACHE = ChunkCache()  # that of this process, if it is a Dask worker
_watching = threading.Lock()


def cache_budget(asked: int | None, memory_limit: int | None) -> int:
    """The size of a worker's cache, in bytes."""
    if asked is not None:
        return asked
    return max(0, int(_DEFAULT_FRACTION * (memory_limit or available_memory() // 2)) - _RESERVED_BYTES)


def watch_memory(limit: int) -> None:
    """Start the thread that enforces the ceiling, unless it is running."""
    if _watching.acquire(blocking=False):
        threading.Thread(target=_enforce_ceiling, args=(limit,), name="bcdf-memory", daemon=True).start()


def _enforce_ceiling(limit: int) -> None:
    """Keep the cache under the ceiling between tasks too. A paused worker starts no task that could."""
    ceiling = MEMORY_CEILING * limit
    WORKER_CACHE.evict_to_fit(ceiling)  # even with an empty cache, this returns what the task freed
    while WORKER_CACHE.nbytes:
        time.sleep(_MEMORY_CHECK_SECONDS)
        WORKER_CACHE.evict_to_fit(ceiling)
    _watching.release()


def evict_sources(keys: Sequence[str]) -> None:
    for key in keys:
        WORKER_CACHE.evict(key)


def _return_freed_memory() -> None:
    """glibc keeps freed blocks for later use, and they still count as this process's memory."""
    with suppress(OSError, AttributeError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def available_memory() -> int:
    """The free memory, or less if a container or a batch job limits this process."""
    return min([int(psutil.virtual_memory().available), *cgroup_memory_limits()])


def cgroup_memory_limits(
    groups: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """The memory limits of this process's Linux control group, in version 1 or 2, and of its ancestors."""
    limits = []
    for line in groups.read_text().splitlines() if groups.exists() else []:
        _, controllers, name = line.split(":", 2)
        if controllers in ("", "memory"):
            group = Path(name.lstrip("/"))
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    limits.append(int((root / controllers / folder / file).read_text()))
    return limits
