"""The one converter of users' data: anything with a row for each scenario, a store's columns included."""

import math
import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bcdf.errors import InputError
from bcdf.files import redact
from bcdf.risk.inputs import arguments
from bcdf.risk.inputs.arguments import Labels, as_labels

if TYPE_CHECKING:  # whoever has a store has imported it, and other data should not pay for that
    from bcdf.scenarios.store import Store

Ints = NDArray[np.intp]
_CHECKED_AT_ONCE = 1 << 18  # cells: the flags of a larger piece would not stay in the processor's cache


@dataclass(frozen=True)
class StoredRows:
    """A store's values or its probabilities, with as much of an array's manner as a source needs."""

    store: "Store"
    probabilities: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.store.count, 1 if self.probabilities else len(self.store.names)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64) if self.probabilities else self.store.dtype

    @property
    def chunks(self) -> tuple[int, int]:
        return self.store.layout.chunk_rows, self.shape[1]

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        first, last = rows.start // self.chunks[0], (rows.stop - 1) // self.chunks[0]
        blocks = [self._read(index) for index in range(first, last + 1)]
        block = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        return block[rows.start - first * self.chunks[0] :][: rows.stop - rows.start]

    def _read(self, index: int) -> Any:
        return self.store.read_probabilities(index) if self.probabilities else self.store.read_values(index)


@dataclass(frozen=True)
class Place:
    """What an error says of some data. It travels to the workers."""

    name: str  # the argument
    cells: tuple[int, ...]  # the shape of one row
    labels: Labels | None = None  # of the columns of a table
    stored_as: Labels | None = None  # each cell's column in a store

    def locate(self, row: int, cell: int, row_label: Any = None) -> str:
        text = f" at row {row}" if row_label is None or row_label == row else f" at row {row} ({row_label})"
        if self.stored_as:
            return f"{text}, column {self.stored_as[cell]!r}"
        if len(self.cells) > 1:
            return f"{text}, entry {tuple(int(i) for i in np.unravel_index(cell, self.cells))}"
        return f"{text}, column {self.labels[cell] if self.labels else cell!r}" if self.cells else text

    def check_finite(self, block: NDArray[Any], first_row: int = 0, index: Any = None) -> None:
        """Refuse NaN and infinity in a block of rows."""
        step = max(1, _CHECKED_AT_ONCE // math.prod(self.cells))
        for start in range(0, len(block), step):
            part = block[start : start + step]
            if not np.isfinite(part).all():
                part = part.reshape(len(part), -1)
                row, cell = arguments.first_cell(~np.isfinite(part))
                label = None if index is None else index[start + row]
                raise InputError(
                    f"{self.name} has {part[row, cell]}{self.locate(first_row + start + row, cell, label)}. "
                    "Remove or fill in such values. Rows count from 0."
                )


@dataclass(frozen=True, eq=False)
class Data:
    """Numbers with a row for each scenario, wherever they are kept."""

    array: Any  # NumPy, Dask or Zarr, or the rows of a store
    place: Place
    origin: Hashable  # equal for the same array, so that a pass reads it once
    columns: Ints  # the cells of a flattened row of `array` that this data consists of
    index: Any = None  # the row labels of a pandas object
    probabilities: "Data | None" = None  # those that a store keeps beside its columns
    in_one_chunk: bool = False  # for a user's function that needs all the rows at once

    @property
    def rows(self) -> int:
        return int(self.array.shape[0])

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, *self.place.cells)

    @property
    def in_memory(self) -> bool:
        return isinstance(self.array, np.ndarray)

    def aligned(self, index: Any) -> "Data":
        """The same data with its labelled rows in the order of `index`."""
        if index is None or self.index is None or self.index.equals(index):
            return self
        unique = self.index.is_unique and index.is_unique
        found = self.index.get_indexer(index) if unique else np.full(len(index), -1)
        if (found < 0).any():
            cause = f"it has no row {index[found.argmin()]!r}" if unique else "some labels are repeated"
            raise InputError(
                f"{self.place.name}: its row labels do not match those of the other data: {cause}. "
                "Give them the same index, or pass `.to_numpy()` to match the rows by position."
            )
        return replace(self, array=self.array[found], origin=(self.origin, found.tobytes()), index=index)


def as_data(value: Any, name: str) -> Data:
    """Check `value`, and name it `name` in errors. Data that is not in memory is checked as it is read."""
    if isinstance(value, Data):
        return value
    if isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be data, not a path or text. To read a store, use bcdf.store_columns.")
    if hasattr(value, "digest") and hasattr(value, "layout"):
        return _stored_data(value, np.array(value.names, dtype=object), as_labels(value.names, name))
    if hasattr(value, "__dask_graph__"):
        array, labels = _dask_array(value, name)
        return _described(array, name, labels, ("dask", array.name))
    if hasattr(value, "store_path") and hasattr(value, "chunks"):
        return _described(value, name, None, ("zarr", id(value)))
    return _in_memory(value, name)


def _stored_data(store: Any, names: NDArray[Any], labels: Labels | None) -> Data:
    """The columns of a store that have these `names`, with each row in the shape of `names`."""
    name = redact(store.location)
    found = arguments.positions(tuple(names.flat), store.names, name, "column")
    probabilities = None
    if store.weighted:
        place = Place(f"{name}: the probabilities", ())
        probabilities = Data(StoredRows(store, True), place, ("probabilities", store.digest), np.arange(1))
    place = Place(name, names.shape, labels, tuple(names.flat))
    return Data(StoredRows(store), place, ("store", store.digest), found, None, probabilities)


def _described(array: Any, name: str, labels: Labels | None, origin: Hashable, index: Any = None) -> Data:
    if np.dtype(array.dtype).kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    if not array.shape:
        raise InputError(f"{name} must have a row for each scenario, but is a single number.")
    if 0 in array.shape:
        raise InputError(f"{name} is empty: its shape is {array.shape}.")
    place = Place(name, tuple(array.shape[1:]), labels)
    return Data(array, place, origin, np.arange(math.prod(place.cells)), index)


def _dask_array(value: Any, name: str) -> tuple[Any, Labels | None]:
    if not hasattr(value, "to_dask_array"):
        unknown = any(math.isnan(size) for size in value.shape)
        return value.copy().compute_chunk_sizes() if unknown else value, None
    for label, dtype in value.dtypes.items() if value.ndim == 2 else [(value.name, value.dtype)]:
        if dtype.kind not in "biuf":
            raise InputError(f"{name}: column {label!r} must hold real numbers, not {dtype}.")
    labels = as_labels(value.columns, name) if value.ndim == 2 else None
    return value.astype(float).to_dask_array(lengths=True), labels


def _in_memory(value: Any, name: str) -> Data:
    if getattr(getattr(value, "dtype", None), "names", None):
        value = {field: value[field] for field in value.dtype.names}
    elif hasattr(value, "column_names"):
        value = {column: value[column] for column in as_labels(value.column_names, name)}
    if isinstance(value, Mapping):
        return _from_columns(value, name)
    labels = as_labels(value.columns, name) if hasattr(value, "columns") else None
    index = arguments.series_index(value)

    def locate(cell: tuple[int, ...]) -> str:
        if len(cell) == 2:
            return Place(name, (1,), labels).locate(*cell)
        return Place(name, ()).locate(cell[0], 0) if cell else ""

    array = arguments.numeric_array(value, name, locate)
    origin = (array.__array_interface__["data"][0], array.shape, array.strides, array.dtype.str)
    data = _described(array, name, labels, origin, index)
    data.place.check_finite(array, index=index)
    return data


def _from_columns(columns: Mapping[Any, Any], name: str) -> Data:
    labels = as_labels(columns, name)
    parts = [_in_memory(column, f"{name}[{label!r}]") for label, column in columns.items()]
    if len({part.shape for part in parts}) != 1 or parts[0].place.cells:
        shapes = arguments.listing(tuple(part.shape for part in parts))
        raise InputError(f"{name}: expected columns of one length, but their shapes are [{shapes}].")
    index = next((part.index for part in parts if part.index is not None), None)
    array = np.column_stack([part.aligned(index).array for part in parts])
    return _described(array, name, labels, ("columns", id(array)), index)


def store_columns(store: "Store | str | os.PathLike[str]", columns: Any = None) -> Data:
    """Columns of a store, with its probabilities, to pass wherever an array is taken.

    Nothing is read yet. Each pass reads the store chunk by chunk, so it may be larger than memory.

    Parameters
    ----------
    store : str or os.PathLike
        The folder or ``s3://`` address of a store, such as ``bcdf import`` writes.
    columns : str, list of str, dict or list of lists of str, optional
        One name gives the shape (scenarios,), and a list of names (scenarios, columns). A dict from labels
        to names also labels them anew. A list of lists gives (scenarios, components, variables). The
        default is all columns.

    Returns
    -------
    Data
        A reference to the columns, for any argument that has a row for each scenario.

    Examples
    --------
    >>> import bcdf
    >>> import pathlib, subprocess, sys, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table, store = pathlib.Path(folder, "losses.csv"), pathlib.Path(folder, "losses.zarr")
    ...     _ = table.write_text("wind,flood\\n1,0\\n2,0\\n3,8\\n6,0\\n")
    ...     command = [sys.executable, "-m", "bcdf", "import", table, "--out", store]
    ...     _ = subprocess.run(command, check=True, capture_output=True)
    ...     bcdf.superquantile(bcdf.store_columns(store, "wind"), 0.5)
    4.5
    """
    from bcdf.scenarios.store import Store

    store = store if isinstance(store, Store) else Store.open(os.fspath(store))
    chosen = store.names if columns is None else columns
    names = np.array(list(chosen.values()) if isinstance(chosen, Mapping) else chosen, dtype=object)
    if not names.size or not all(isinstance(column, str) for column in names.flat):
        raise InputError(
            f"columns must be names of columns of {redact(store.location)}, in lists of equal length."
        )
    return _stored_data(store, names, as_labels(chosen, "columns") if names.ndim == 1 else None)
