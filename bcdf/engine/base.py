"""Map-reduce: in a pass, an `Engine` maps a function over a `Source`'s chunks and combines the results.

The result, or the error, is the same however the chunks are shared among workers. Floating-point addition is
not associative, so results are combined by tree reduction, along one fixed binary tree over the chunk
numbers. A worker combines the whole subtrees inside its share, so it returns a number of results that is
logarithmic in its chunks.
"""

import operator
import pickle
import traceback
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import accumulate, pairwise
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from bcdf.engine.native import one_thread
from bcdf.errors import ClusterError, InputError
from bcdf.interruption import check_stop

T = TypeVar("T")


# Sources of chunks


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
    def in_memory(self) -> bool:
        """Whether it holds an array in this process's memory, too large to travel with every task."""
        return any(map(_is_in_memory, self.arrays))

    def blocks(self, index: int) -> list[Any]:
        rows = slice(self.edges[index], self.edges[index + 1])
        return [None if array is None else array[rows] for array in self.arrays]

    def load(self, index: int, received: Sequence[Any] = ()) -> Any:
        """Prepare a chunk. The blocks in `received` that are not None stand in for the source's own."""
        blocks = self.blocks(index)
        for position, block in enumerate(received):
            if block is not None:
                blocks[position] = block
        return self.prepare(self.edges[index], *map(_contiguous, blocks))

    def split(self) -> tuple["ArraySource", "ArraySource"]:
        """The arrays that any task can read for itself, and those whose blocks have to be sent to it."""
        here = [_is_lazy(array) or _is_in_memory(array) for array in self.arrays]
        readable = [None if held else array for array, held in zip(self.arrays, here, strict=True)]
        to_send = [array if held else None for array, held in zip(self.arrays, here, strict=True)]
        return replace(self, arrays=readable), replace(self, arrays=to_send)

    def block_graphs(self, indexes: Iterable[int] | None = None) -> list[Any]:
        """A task for each chunk, which gives the list of its blocks."""
        import dask

        indexes = range(self.chunk_count) if indexes is None else indexes
        return [dask.delayed(list, pure=False)(self.blocks(index)) for index in indexes]

    def chunk_graphs(self, blocks: Sequence[Any]) -> list[Any]:
        """A task for each chunk, which prepares it from a task or future of its blocks."""
        import dask

        prepare = dask.delayed(partial(ArraySource._try_load, self), name="bcdf-prepare", pure=False)
        return [prepare(index, own) for index, own in enumerate(blocks)]

    def _try_load(self, index: int, blocks: Sequence[Any]) -> Any:
        with one_thread():
            return attempt(self.load, index, blocks)


def _is_lazy(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


def _is_in_memory(array: Any) -> bool:
    return isinstance(array, np.ndarray) or type(getattr(array, "store", None)).__name__ == "MemoryStore"


def _contiguous(block: Any) -> Any:
    """Sending a block changes its strides and alignment, on which the order of NumPy's sums depends."""
    return np.require(block, requirements=["C", "A"]) if isinstance(block, np.ndarray) else block


# Passes, and the tree reduction of their results


class Subtree(NamedTuple, Generic[T]):
    """The combined result of `size` chunks from `first` on."""

    first: int
    size: int
    value: T


@dataclass(frozen=True)
class Failure:
    """An error as a task's result, so that the caller can raise the first in chunk order.

    Dask would log a raised error on the worker, and hand over whichever came first in time.
    """

    error: Exception

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        error = self.error
        try:
            copy = pickle.loads(cloudpickle.dumps(error))
        except Exception:
            copy = RuntimeError(f"{type(error).__name__}: {error}")
        if error.__traceback__ and not isinstance(error, InputError | ClusterError):
            copy.add_note("On a worker:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
        return Failure, (copy.with_traceback(None),)


Part = list[Subtree[T]] | Failure  # what a task returns for a run of chunks


@dataclass(frozen=True)
class Pass(Generic[T]):
    """The work of one pass, as it is sent to each worker."""

    function: Callable[..., T]
    arguments: tuple[Any, ...]
    combine: Callable[[T, T], T]

    def on_share(self, load: Callable[[int], Any], share: range) -> Part[T]:
        leaves = (Subtree(index, 1, self.function(load(index), *self.arguments)) for index in share)
        with one_thread():
            return attempt(merge, leaves, self.combine)

    def on_chunk(self, chunk: Any, index: int) -> Part[T]:
        """For a chunk that another task prepared, or failed to."""
        if isinstance(chunk, Failure):
            return chunk
        return self.on_share(lambda _: chunk, range(index, index + 1))

    def graphs(self, chunks: Sequence[Any]) -> list[Any]:
        import dask

        on_chunk = dask.delayed(self.on_chunk, pure=False)
        return [on_chunk(chunk, index) for index, chunk in enumerate(chunks)]


def attempt(function: Callable[..., T], *arguments: Any) -> T | Failure:
    """Call a function, and return its error instead of raising it."""
    try:
        return function(*arguments)
    except Exception as error:
        return Failure(error)


def successes(results: Iterable[T | Failure]) -> list[T]:
    """Return the results, or raise the error of the first that failed."""
    values = []
    for result in results:
        if isinstance(result, Failure):
            raise result.error
        values.append(result)
    return values


def all_subtrees(parts: Iterable[Part[T]]) -> list[Subtree[T]]:
    """The subtrees of consecutive parts. Raises the error of the earliest chunk that failed."""
    return [subtree for part in successes(parts) for subtree in part]


def shares(chunks: range, weights: Sequence[int]) -> list[range]:
    """Split `chunks` into one run for each weight, of proportional length. Some runs may be empty."""
    whole = sum(weights)
    ends = (-(-len(chunks) * weight // whole) for weight in accumulate(weights, initial=0))
    return [chunks[start:stop] for start, stop in pairwise(ends)]


def merge(subtrees: Iterable[Subtree[T]], combine: Callable[[T, T], T]) -> list[Subtree[T]]:
    """Join consecutive subtrees wherever they are siblings."""
    stack: list[Subtree[T]] = []
    for right in subtrees:
        while stack and stack[-1].size == right.size and stack[-1].first % (2 * right.size) == 0:
            left = stack.pop()
            right = Subtree(left.first, 2 * left.size, combine(left.value, right.value))
        stack.append(right)
    return stack


def combine_all(subtrees: Iterable[Subtree[T]], combine: Callable[[T, T], T]) -> T:
    """Combine the subtrees of all chunks, given in chunk order."""
    return reduce(combine, [subtree.value for subtree in merge(subtrees, combine)])


# Engines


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
            return combine_all(all_subtrees(self._run(source, Pass(function, arguments, combine))), combine)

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
