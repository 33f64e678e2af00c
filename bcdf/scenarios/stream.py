"""Writing a store from batches of any size, in bounded memory."""

import itertools
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, Progress, ignore
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.store import Store
from bcdf.scenarios.writer import StoreWriter, check_free


def write_stream(
    location: files.Location,
    names: Sequence[str],
    batches: Iterable[Chunk],
    *,
    kind: str = "table",
    attributes: Mapping[str, Any] | None = None,
    emit: Emit = ignore,
) -> Store:
    """Write a store from batches of any size and number, in bounded memory.

    The chunks depend on the number of scenarios, so the batches first go to an unnamed temporary file.
    The store then equals one written in parallel, and a stream that fails leaves nothing behind.

    Parameters
    ----------
    location : str or path-like
        A new or empty folder, on disk or at an ``s3://`` URL.
    names : sequence of str
        The columns.
    batches : iterable of Chunk
        Consecutive scenarios of one dtype. All have probabilities, which sum to 1 together, or none has.
    kind : str, default "table"
        What the values mean.
    attributes : mapping, optional
        JSON data to keep with the store. It is read after the last batch.
    emit : callable, optional
        Receives the progress.

    Returns
    -------
    Store

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from bcdf.scenarios.layout import Chunk
    >>> from bcdf.scenarios.stream import write_stream
    >>> batches = (Chunk(first, np.ones((10, 2)), None) for first in (0, 10, 20))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_stream(folder, ["north", "south"], batches).count
    30
    """
    location = files.absolute(location)
    check_free(location)
    stream = iter(batches)
    first = next(stream, None)
    if first is None:
        raise InputError(f"{files.redact(location)}: there are no scenarios to store.")
    dtype, weighted = first.values.dtype, first.probabilities is not None
    with _spool(location) as values, _spool(location) as weights:
        count = 0
        for done, batch in enumerate(itertools.chain([first], stream), 1):
            form = (batch.values.dtype, batch.values.shape[1:], np.shape(batch.probabilities))  # type: ignore[arg-type]
            if form != (dtype, (len(names),), batch.values.shape[:1] if weighted else ()):
                raise InputError(f"{files.redact(location)}: batch {done} differs in type or shape.")
            values.write(np.ascontiguousarray(batch.values).data)
            if weighted:
                weights.write(np.ascontiguousarray(batch.probabilities, np.float64).data)
            count += len(batch.values)
            emit(Progress("reading", done, None))
        writer = StoreWriter.create(
            location,
            names,
            count,
            dtype,
            weighted=weighted,
            kind=kind,
            attributes=attributes,
            compressed=dtype == np.uint8 or _is_sparse(first.values),
        )
        blocks = _blocks(values, writer.edges, (len(names),), dtype)
        probabilities = _blocks(weights, writer.edges, (), np.dtype(np.float64))
        receipts = []
        for index, block in enumerate(blocks):
            receipts.append(writer.write(index, block, next(probabilities) if weighted else None))
            emit(Progress("storing", index + 1, writer.chunk_count))
    return writer.publish(receipts)


def _is_sparse(values: np.ndarray) -> bool:
    """Default times are, and compress well. Dense numbers do not, and read faster as they are."""
    return bool(2 * np.count_nonzero(np.isnan(values) | (values == 0)) > values.size)


def _spool(location: str) -> IO[bytes]:
    """Beside a local store, since the system's temporary folder may be small or held in memory."""
    folder = None
    if not files.is_remote(location):
        folder = next(path for path in (Path(location), *Path(location).parents) if path.exists())
    try:
        return tempfile.TemporaryFile(dir=folder)
    except (PermissionError, NotADirectoryError, FileNotFoundError) as error:
        shown = files.redact(location)
        raise InputError(f"{shown}: a store cannot be written there: {error.strerror}.") from None


def _blocks(
    spool: IO[bytes], edges: Sequence[int], row: tuple[int, ...], dtype: np.dtype
) -> Iterator[np.ndarray]:
    spool.seek(0)
    row_bytes = int(np.prod(row)) * dtype.itemsize
    for start, stop in itertools.pairwise(edges):
        yield np.frombuffer(spool.read((stop - start) * row_bytes), dtype).reshape(stop - start, *row)


def selected_rows(
    store: Store, columns: Sequence[int], is_kept: Callable[[Chunk], NDArray[np.bool_]], mass: float = 1.0
) -> Iterator[Chunk]:
    """Some rows and columns of a store, as batches to write. Their probabilities are divided by `mass`."""
    count = 0
    for chunk in map(store.read, range(store.chunk_count)):
        if (kept := is_kept(chunk)).any():
            probabilities = None if chunk.probabilities is None else chunk.probabilities[kept] / mass
            yield Chunk(count, chunk.values[:, columns][kept], probabilities)
            count += int(kept.sum())
