"""The one way to run a pass: map a function over a source's chunks, and combine the results."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

from bcdf.engine.cache import ChunkCache
from bcdf.engine.reduction import Subtree, merge, total
from bcdf.engine.sources import ArraySource, Source

T = TypeVar("T")


@dataclass(frozen=True)
class Pass(Generic[T]):
    """The work of one pass, as it is sent to each worker."""

    function: Callable[..., T]
    arguments: tuple[Any, ...]
    combine: Callable[[T, T], T]

    def on_chunk(self, chunk: Any, index: int) -> Subtree[T]:
        return Subtree(index, 1, self.function(chunk, *self.arguments))

    def on_share(self, source: Source, share: range, cache: ChunkCache, budget: int) -> list[Subtree[T]]:
        return merge((self.on_chunk(cache.get(source, i, budget), i) for i in share), self.combine)


class Engine(ABC):
    """Runs passes somewhere. Every engine returns the same bits for the same source."""

    def reduce(
        self,
        source: Source,
        function: Callable[..., T],
        *arguments: Any,
        combine: Callable[[T, T], T] = operator.add,
    ) -> T:
        """Return `function(chunk, *arguments)` combined over all chunks, earlier chunks on the left."""
        return total(self._run(source, Pass(function, arguments, combine)), combine)

    @abstractmethod
    def map(
        self, function: Callable[[Any], T], items: Sequence[Any], on_done: Callable[[int], None] | None = None
    ) -> list[T]:
        """Return `function(item)` for each item, in order, telling `on_done` how many have finished."""

    @abstractmethod
    def _run(self, source: Source, work: Pass[T]) -> list[Subtree[T]]:
        """Return the subtrees that cover all chunks, in chunk order."""

    @abstractmethod
    def close(self) -> None:
        """Release the cached chunks, and end whatever this engine started."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def chunk_graphs(source: ArraySource) -> list[Any]:
    """Each chunk of `source` as a Dask task, for arrays that a task cannot load for itself."""
    from dask import delayed

    prepare = delayed(source.prepare, pure=False)
    return [prepare(source.edges[i], *source.blocks(i)) for i in range(source.chunk_count)]


def pass_graphs(chunks: Sequence[Any], work: Pass[T]) -> list[Any]:
    """The pass over chunks that are Dask tasks or futures, as a task for each."""
    from dask import delayed

    on_chunk = delayed(work.on_chunk, pure=False)
    return [on_chunk(chunk, index) for index, chunk in enumerate(chunks)]
