"""The one way to run a pass: map a function over a source's chunks, and combine the results."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

from bcdf.engine.failure import Failure, attempt, successes
from bcdf.engine.native import one_thread
from bcdf.engine.reduction import Subtree, merge, total
from bcdf.engine.sources import Source

T = TypeVar("T")

# What a task returns for a run of chunks.
Part = list[Subtree[T]] | Failure


@dataclass(frozen=True)
class Pass(Generic[T]):
    """The work of one pass, as it is sent to each worker."""

    function: Callable[..., T]
    arguments: tuple[Any, ...]
    combine: Callable[[T, T], T]

    def on_share(self, load: Callable[[int], Any], share: range) -> Part[T]:
        leaves = (Subtree(index, 1, self._on_chunk(load(index))) for index in share)
        with one_thread():
            return attempt(merge, leaves, self.combine)

    def on_chunk(self, chunk: Any, index: int) -> Part[T]:
        """For a chunk that another task prepared, or failed to."""
        return (
            chunk if isinstance(chunk, Failure) else self.on_share(lambda _: chunk, range(index, index + 1))
        )

    def _on_chunk(self, chunk: Any) -> T:
        return self.function(chunk, *self.arguments)


def joined(parts: Iterable[Part[T]]) -> list[Subtree[T]]:
    """The subtrees of consecutive parts. Raises the error of the earliest chunk that failed."""
    return [subtree for part in successes(parts) for subtree in part]


class Engine(ABC):
    """Runs passes somewhere. Every engine returns the same bits, or the same error, for the same source."""

    def reduce(
        self,
        source: Source,
        function: Callable[..., T],
        *arguments: Any,
        combine: Callable[[T, T], T] = operator.add,
    ) -> T:
        """Return `function(chunk, *arguments)` combined over all chunks, earlier chunks on the left."""
        with one_thread():
            return total(joined(self._run(source, Pass(function, arguments, combine))), combine)

    @abstractmethod
    def map(
        self, function: Callable[[Any], T], items: Sequence[Any], on_done: Callable[[int], None] | None = None
    ) -> list[T]:
        """Return `function(item)` for each item, in order, telling `on_done` how many have finished.

        The error of the earliest item that fails is raised. An item is run again if its worker dies.
        """

    @abstractmethod
    def check(self, *, stores: Sequence[str] = (), folder: str | None = None) -> None:
        """Raise ClusterError unless all workers run this bcdf, see `stores`, and can write in `folder`."""

    @abstractmethod
    def _run(self, source: Source, work: Pass[T]) -> list[Part[T]]:
        """Return the parts that cover all chunks, in chunk order."""

    @abstractmethod
    def close(self) -> None:
        """Release the cached chunks, and end whatever this engine started."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
