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
        with self._lock:
            chunks = self._sources.setdefault(source.key, {})
            self._sources.move_to_end(source.key)
            if index in chunks:
                return chunks[index]
        chunk = source.load(index)
        with self._lock:
            for key in [key for key in self._sources if key != source.key]:
                if self.nbytes + chunk.nbytes > budget:
                    self._drop(key)
            chunks = self._sources.setdefault(source.key, {})
            if index not in chunks and self.nbytes + chunk.nbytes <= budget:
                chunks[index] = chunk
                self.nbytes += chunk.nbytes
        return chunk

    def forget(self, key: str) -> None:
        with self._lock:
            self._drop(key)

    def _drop(self, key: str) -> None:
        self.nbytes -= sum(chunk.nbytes for chunk in self._sources.pop(key, {}).values())
