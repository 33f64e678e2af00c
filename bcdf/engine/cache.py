"""The chunks that a process keeps between passes, within a memory budget."""

import threading
from collections import OrderedDict
from typing import Any

from bcdf.engine.sources import Source


class ChunkCache:
    """Keeps chunks until the budget is spent, and streams the rest.

    Room is made by forgetting other sources, never this one's chunks: a pass reads them in a cycle, so
    dropping the oldest would drop each chunk just before its next use.
    """

    def __init__(self) -> None:
        self._sources: OrderedDict[str, dict[int, Any]] = OrderedDict()
        self._lock = threading.Lock()
        self.nbytes = 0

    def get(self, source: Source, index: int, budget: int) -> Any:
        key = source.key
        with self._lock:
            if key in self._sources:
                self._sources.move_to_end(key)
                if index in self._sources[key]:
                    return self._sources[key][index]
        chunk = source.load(index)
        with self._lock:
            for other in [other for other in self._sources if other != key]:
                if self.nbytes + chunk.nbytes > budget:
                    self._drop(other)
            if index not in self._sources.get(key, ()) and self.nbytes + chunk.nbytes <= budget:
                self._sources.setdefault(key, {})[index] = chunk
                self.nbytes += chunk.nbytes
        return chunk

    def keep(self, source: Source, share: range) -> None:
        """Make room for a share by forgetting the source's other chunks, which other workers now have.

        A source may be the first chunks of another with its key. The later ones then stay.
        """
        count = source.chunk_count
        with self._lock:
            chunks = self._sources.get(source.key, {})
            for index in [index for index in chunks if index < count and index not in share]:
                self.nbytes -= chunks.pop(index).nbytes

    def forget(self, key: str) -> None:
        with self._lock:
            self._drop(key)

    def _drop(self, key: str) -> None:
        self.nbytes -= sum(chunk.nbytes for chunk in self._sources.pop(key, {}).values())
