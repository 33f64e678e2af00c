"""The one way to run a pass: map a function over a source's chunks, and combine the results."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

from bcdf.engine.native import one_thread
from bcdf.engine.reduction import Part, Pass, joined, total
from bcdf.engine.sources import Source
from bcdf.interruption import check_stop

T = TypeVar("T")


class Engine(ABC):
    """Runs passes somewhere. Every engine returns the same bits, or the same error, for the same source."""

    worker_versions: Sequence[dict[str, str]] = ()  # each distinct set that a worker was seen to run
    warnings: Sequence[str] = ()  # about those that are not this process's

    def reduce(
        self,
        source: Source,
        function: Callable[..., T],
        *arguments: Any,
        combine: Callable[[T, T], T] = operator.add,
    ) -> T:
        """Return `function(chunk, *arguments)` combined over all chunks, earlier chunks on the left."""
        check_stop()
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
