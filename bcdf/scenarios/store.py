"""Reading a scenario store: a Zarr group whose every chunk is checked against the manifest."""

import json
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from bcdf import files
from bcdf.errors import DamagedDataError
from bcdf.events import Emit, Progress, ignore
from bcdf.scenarios.layout import ArrayLayout, Chunk, Layout, content_digest, fetch
from bcdf.scenarios.manifest import MANIFEST, read_manifest, store_digest

_FAULTS_SHOWN = 10
_REMEDY = " Restore the store, or delete it and write it again."


@dataclass(frozen=True)
class Store:
    """A finished store. It holds no scenarios, so it pickles small and any worker can read from it.

    Get one from `open` or `find`, or from whatever wrote it.

    Attributes
    ----------
    location : str
        Its absolute path, or its URL.
    digest : str
        Of the kind, the names, the values and the probabilities, wherever and however they were written.
    attributes : dict
        JSON data from the writer.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from bcdf.scenarios.layout import Chunk
    >>> from bcdf.scenarios.store import Store
    >>> from bcdf.scenarios.stream import write_stream
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = write_stream(folder, ["loss"], [Chunk(0, np.array([[1.0], [9.0]]), None)])
    ...     store = Store.open(folder)
    ...     chunk = store.read(0)
    >>> store.names, store.count, chunk.values.tolist()
    (('loss',), 2, [[1.0], [9.0]])
    """

    location: str
    layout: Layout
    digest: str
    attributes: dict[str, Any] = field(hash=False)
    _probability_total: float = field(repr=False)
    _file_records: bytes = field(repr=False)  # uint64 (arrays, chunks, 2): each file's size and checksum

    @classmethod
    def open(cls, location: files.Location) -> "Store":
        """Read and check the manifest. Chunks are checked as they are read.

        Parameters
        ----------
        location : str or path-like
            A local path or an ``s3://`` URL.

        Returns
        -------
        Store

        Raises
        ------
        InputError
            If there is no store there. It is a DamagedDataError if the store is damaged or half-written.
        """
        location = files.absolute(location)
        manifest = read_manifest(location)
        described = {item.name: manifest[item.name] for item in fields(Layout)}
        layout = Layout(**{**described, "names": tuple(manifest["names"])})
        chunks = [manifest["chunks"][array.name] for array in layout.arrays]
        records = [
            [(size, int(checksum, 16)) for size, checksum in zip(c["sizes"], c["checksums"], strict=True)]
            for c in chunks
        ]
        total, packed = manifest["probability_total"], np.array(records, "<u8").tobytes()
        return cls(location, layout, manifest["digest"], manifest["attributes"], total, packed)

    @classmethod
    def find(cls, location: files.Location) -> "Store | None":
        """Open a store if there is one.

        Parameters
        ----------
        location : str or path-like
            A local path or an ``s3://`` URL.

        Returns
        -------
        Store or None
            None where no store has been finished.
        """
        return cls.open(location) if is_store(location) else None

    @property
    def names(self) -> tuple[str, ...]:
        """The columns."""
        return self.layout.names

    @property
    def count(self) -> int:
        """The number of scenarios."""
        return self.layout.count

    @property
    def edges(self) -> tuple[int, ...]:
        """Chunk i holds rows edges[i] to edges[i + 1]."""
        return self.layout.edges

    @property
    def chunk_count(self) -> int:
        """The number of chunks."""
        return self.layout.chunk_count

    @property
    def kind(self) -> str:
        """Either "table", or "default_periods" for the scenarios of a CDO."""
        return self.layout.kind

    @property
    def dtype(self) -> np.dtype:
        """Of the values: uint8, float32 or float64."""
        return np.dtype(self.layout.dtype)

    @property
    def weighted(self) -> bool:
        """Whether the scenarios have probabilities of their own."""
        return self.layout.weighted

    @property
    def nbytes(self) -> int:
        """Of all chunks in memory."""
        return self.count * (len(self.names) * self.dtype.itemsize + 8 * self.weighted)

    def read(self, index: int) -> Chunk:
        """Read one chunk, and check it against the manifest.

        Parameters
        ----------
        index : int
            From 0 to ``chunk_count - 1``.

        Returns
        -------
        Chunk
            Its `first_row`, `values` and `probabilities`.

        Raises
        ------
        DamagedDataError
            If the chunk is missing, cut short, changed or swapped.
        """
        return Chunk(self.layout.rows(index).start, self.read_values(index), self.read_probabilities(index))

    def read_values(self, index: int) -> np.ndarray:
        """Read the values of one chunk.

        Parameters
        ----------
        index : int
            From 0 to ``chunk_count - 1``.

        Returns
        -------
        numpy.ndarray
            Of shape (rows, columns).
        """
        return self._block(self.layout.arrays[0], index)

    def read_probabilities(self, index: int) -> np.ndarray | None:
        """Read the probabilities of one chunk.

        Parameters
        ----------
        index : int
            From 0 to ``chunk_count - 1``.

        Returns
        -------
        numpy.ndarray or None
            They sum to 1 over the whole store. None if all scenarios are equally likely.
        """
        return self._block(self.layout.arrays[1], index) / self._probability_total if self.weighted else None

    def _block(self, array: ArrayLayout, index: int) -> np.ndarray:
        rows = self.layout.rows(index)
        records = np.frombuffer(self._file_records, "<u8").reshape(-1, self.chunk_count, 2)
        records = records[self.layout.arrays.index(array)]
        size, expected = records[index].tolist()
        try:
            stored, checksum = fetch(files.join(self.location, array.key(index)))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            fault = "is missing"
            if not is_store(self.location):
                fault += ", and so is the manifest: the store was removed, or this machine cannot see it"
        else:
            if (stored.size, checksum) == (size, expected):
                return array.decode(stored, len(rows))
            if checksum in (checksums := records[:, 1].tolist()):
                fault = f"is swapped: it holds the data of {array.key(checksums.index(checksum))}"
            elif stored.size < size:
                fault = f"is truncated: it has {stored.size:,} of {size:,} bytes"
            else:
                fault = "fails its checksum"
        raise DamagedDataError(
            f"{files.redact(self.location)}: chunk {array.key(index)} "
            f"(scenarios {rows.start + 1:,} to {rows.stop:,}) {fault}.{_REMEDY}"
        )


def is_store(location: files.Location) -> bool:
    """Whether there is a manifest, valid or not."""
    return files.exists(files.join(files.absolute(location), MANIFEST))


def verify_store(location: files.Location, emit: Emit = ignore) -> Store:
    """Check the manifest, the arrays' metadata, every chunk and the content digest.

    Parameters
    ----------
    location : str or path-like
        A local path or an ``s3://`` URL.
    emit : callable, optional
        Receives the progress.

    Returns
    -------
    Store

    Raises
    ------
    DamagedDataError
        It names each damaged file.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from bcdf.scenarios.layout import Chunk
    >>> from bcdf.scenarios.store import verify_store
    >>> from bcdf.scenarios.stream import write_stream
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = write_stream(folder, ["loss"], [Chunk(0, np.array([[1.0], [9.0]]), None)])
    ...     verify_store(folder).count
    2
    """
    store = Store.open(location)
    shown, arrays = files.redact(store.location), store.layout.arrays
    recorded = read_manifest(store.location)["chunks"]
    faults = [
        f"{shown}: the metadata {array.name}/zarr.json is missing or damaged."
        for array in arrays
        if _metadata_digest(store.location, array) != recorded[array.name]["metadata_digest"]
    ]
    digests: list[list[str]] = []
    for index in range(store.chunk_count):
        digests.append([])
        for array in arrays:
            try:
                digests[-1].append(content_digest(store._block(array, index)))
            except DamagedDataError as error:
                faults.append(str(error).removesuffix(_REMEDY))
        emit(Progress("verifying", index + 1, store.chunk_count))
    if not faults and store_digest(store.layout, digests) != store.digest:
        faults.append(f"{shown}: the scenarios do not have the digest that the manifest records.")
    if len(faults) > _FAULTS_SHOWN:
        faults[_FAULTS_SHOWN:] = [f"{len(faults) - _FAULTS_SHOWN:,} more files are damaged."]
    if faults:
        raise DamagedDataError("\n".join(faults) + _REMEDY)
    return store


def _metadata_digest(location: str, array: ArrayLayout) -> str | None:
    try:
        return files.json_digest(json.loads(files.read_bytes(files.join(location, array.name, "zarr.json"))))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
