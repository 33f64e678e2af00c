"""The one way to run a pass: map a function over a source's chunks, and combine the results."""

import operator
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from bcdf.engine.native import one_thread
from bcdf.engine.reduction import Part, Pass, joined, total
from bcdf.interruption import check_stop

# Where a pass gets its chunks.


class Source(Protocol):
    """Chunks that a task loads for itself, so that any worker can take over from one that died.

    A source travels with every task, so it must pickle small. What `load` returns needs an `nbytes`.
    """

    @property
    def key(self) -> str:
        """Names the loaded content in the workers' caches."""

    @property
    def chunk_count(self) -> int: ...

    def load(self, index: int) -> Any: ...


@dataclass(frozen=True, eq=False)
class ArraySource:
    """NumPy, Zarr or Dask arrays of one length, cut into chunks of rows.

    A chunk is `prepare(first_row, *blocks)`, where each block is a NumPy array, or None for a None array.
    """

    arrays: Sequence[Any]
    edges: Sequence[int]  # chunk i holds rows edges[i] to edges[i + 1]
    prepare: Callable[..., Any]
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def chunk_count(self) -> int:
        return len(self.edges) - 1

    @property
    def nbytes(self) -> int:
        return sum(int(array.nbytes) for array in self.arrays if array is not None)

    @property
    def lazy(self) -> bool:
        """Whether it holds a Dask array, whose blocks only a scheduler can compute."""
        return any(map(_is_lazy, self.arrays))

    @property
    def resident(self) -> bool:
        """Whether it holds an array in this process's memory, too large to travel with every task."""
        return any(map(_is_resident, self.arrays))

    def blocks(self, index: int) -> list[Any]:
        rows = slice(self.edges[index], self.edges[index + 1])
        return [None if array is None else array[rows] for array in self.arrays]

    def load(self, index: int, received: Sequence[Any] = ()) -> Any:
        """Prepare a chunk. The blocks in `received` that are not None stand in for the source's own."""
        blocks = self.blocks(index)
        for position, block in enumerate(received):
            if block is not None:
                blocks[position] = block
        return self.prepare(self.edges[index], *map(_packed, blocks))

    def split(self) -> tuple["ArraySource", "ArraySource"]:
        """The arrays that any task can read for itself, and those whose blocks have to be sent to it."""
        here = [_is_lazy(array) or _is_resident(array) for array in self.arrays]
        readable = [None if held else array for array, held in zip(self.arrays, here, strict=True)]
        to_send = [array if held else None for array, held in zip(self.arrays, here, strict=True)]
        return replace(self, arrays=readable), replace(self, arrays=to_send)


def _is_lazy(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


def _is_resident(array: Any) -> bool:
    return isinstance(array, np.ndarray) or type(getattr(array, "store", None)).__name__ == "MemoryStore"


def _packed(block: Any) -> Any:
    """Sending a block changes its strides and alignment, on which the order of NumPy's sums depends."""
    return np.require(block, requirements=["C", "A"]) if isinstance(block, np.ndarray) else block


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
