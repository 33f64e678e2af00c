"""Data on the same scenarios as one source for the engine, in which each array is read once."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from bcdf.engine.base import ArraySource, Engine, Source
from bcdf.errors import InputError
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.data import Data, Ints, Place
from bcdf.risk.inputs.scenarios import scenarios_of

CHUNK_BYTES = 16 << 20  # enough work for each task, and little enough to share among the workers
CHUNK_ROWS = 1 << 18
SUM_TOLERANCE = 1e-6  # probabilities rounded to float32, or to six decimals, still count as summing to 1


@dataclass(frozen=True)
class DataChunk:
    """Some rows of each array, as C-ordered matrices of finite float32 or float64."""

    first_row: int
    rows: int
    blocks: tuple[NDArray[np.floating], ...]

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for block in self.blocks)


@dataclass(frozen=True)
class Selection:
    """Where some data lies in a chunk."""

    block: int
    columns: Ints
    place: Place

    def of(self, chunk: DataChunk) -> NDArray[np.floating]:
        """Its (rows, columns): a view where the columns are adjacent."""
        block, first = chunk.blocks[self.block], int(self.columns[0])
        adjacent = (np.diff(self.columns) == 1).all()
        return block[:, first : first + len(self.columns)] if adjacent else block[:, self.columns]


@dataclass(frozen=True)
class Weights:
    """A scenario's probability is its weight over `total`. With no selection, every weight is 1."""

    selection: Selection | None
    total: float

    def of(self, chunk: DataChunk) -> Floats:
        """The chunk's weights for a kernel, which takes an empty array for equal ones."""
        if self.selection is None:
            return np.empty(0)
        return np.require(self.selection.of(chunk)[:, 0], np.float64, ["C", "W"])


@dataclass(frozen=True)
class _Prepare:
    """Turns the rows that were read into a checked chunk."""

    kept: tuple[Ints, ...]  # the columns in use, for each array
    selections: tuple[Selection, ...]

    def __call__(self, first_row: int, *blocks: Any) -> DataChunk:
        matrices = tuple(_matrix(block, kept) for block, kept in zip(blocks, self.kept, strict=True))
        chunk = DataChunk(first_row, len(matrices[0]), matrices)
        for selection in self.selections:
            selection.place.check_finite(selection.of(chunk), first_row)
        return chunk


def _matrix(block: Any, kept: Ints) -> NDArray[np.floating]:
    if np.ma.isMaskedArray(block):
        block = np.ma.filled(block.astype(float), np.nan)
    matrix = np.asarray(block).reshape(len(block), -1)
    if len(kept) < matrix.shape[1]:
        matrix = matrix[:, kept]
    narrow = matrix.dtype.itemsize <= (4 if matrix.dtype.kind == "f" else 2)  # exact in float32
    return np.require(matrix, np.float32 if narrow else np.float64, ["C", "A"])


def _stored_edges(array: Any, rows: int) -> Sequence[int]:
    """Where an array that is not in memory can be cut without reading anything twice."""
    lengths = array.chunks[0]
    return list(accumulate(lengths)) if isinstance(lengths, tuple) else [*range(lengths, rows, lengths), rows]


def _edges(arrays: Sequence[Any], rows: int, row_bytes: int) -> list[int]:
    """They depend on the data alone, never on the workers, so that every engine gives the same bits."""
    length = max(1, min(CHUNK_ROWS, CHUNK_BYTES // row_bytes))
    stored = [array for array in arrays if not isinstance(array, np.ndarray)]
    if not stored:
        count = math.ceil(rows / length)
        return [rows * part // count for part in range(count + 1)]
    edges = [0]
    for edge in _stored_edges(max(stored, key=lambda array: array.nbytes), rows):
        if edge - edges[-1] >= max(1, length // 2) or edges[-1] < edge == rows:
            edges.append(edge)
    return edges


class DataLayout:
    """A source over all of `parts`, which have the same number of rows, and where each lies in a chunk."""

    def __init__(self, parts: Iterable[Data]) -> None:
        parts = list(parts)
        distinct = {(data.origin, data.columns.tobytes()): data for data in parts}.values()
        arrays: dict[Hashable, Data] = {}
        for data in distinct:
            before = arrays.get(data.origin, data)
            arrays[data.origin] = replace(data, columns=np.union1d(before.columns, data.columns))
        self._blocks = {origin: (block, data.columns) for block, (origin, data) in enumerate(arrays.items())}
        self.kept = tuple(data.columns for data in arrays.values())
        self.rows = next((data.rows for data in distinct), 1)
        if not arrays:
            self.source = ArraySource([np.zeros(1)], [0, 1], _Prepare((np.arange(1),), ()))
            return
        held = [data.array for data in arrays.values()]
        row_bytes = sum(len(data.columns) * max(4, data.array.dtype.itemsize) for data in arrays.values())
        prepare = _Prepare(self.kept, tuple(map(self.select, distinct)))
        whole = any(data.in_one_chunk for data in parts)
        edges = [0, self.rows] if whole else _edges(held, self.rows, row_bytes)
        self.source = ArraySource(held, edges, prepare)

    def select(self, data: Data) -> Selection:
        block, kept = self._blocks[data.origin]
        return Selection(block, np.searchsorted(kept, data.columns), data.place)

    def weights(self, probabilities: Data | None, engine: Engine) -> Weights:
        """Check the probabilities, in one pass."""
        if probabilities is None:
            return Weights(None, float(self.rows))
        selection = self.select(probabilities)
        total = engine.reduce(self.source, _total_weight, selection)
        if abs(total - 1) > SUM_TOLERANCE * (1 + 1e-6):
            raise InputError(
                f"{selection.place.name} must sum to 1, but sum to {total:.10g}. "
                "Relative weights, such as counts, are divided by their sum. Importance-sampling weights "
                "must not be, since that rescales the tail: convert them with "
                "bcdf.importance_probabilities(weights, loss)."
            )
        return Weights(selection, total)


def _total_weight(chunk: DataChunk, selection: Selection) -> float:
    weights = Weights(selection, 1.0).of(chunk)
    row = int((weights < 0).argmax())
    if weights[row] < 0:
        raise InputError(
            f"{selection.place.name} has {weights[row]:g} at row {chunk.first_row + row}, "
            "but none may be negative. Rows count from 0."
        )
    return float(weights.sum())


class SampleColumns(Protocol):
    def of(self, chunk: DataChunk) -> tuple[Any, Floats]:
        """A chunk's values (rows, columns), and their weights, which are empty if all are 1."""


@dataclass(frozen=True)
class _DataColumns:
    values: Selection
    weights: Weights

    def of(self, chunk: DataChunk) -> tuple[Any, Floats]:
        values = np.ascontiguousarray(self.values.of(chunk)).view()
        # One type for the kernels, whether or not the user's array is writable.
        values.flags.writeable = False
        return values, self.weights.of(chunk)


@dataclass(frozen=True)
class Sample:
    """Values with weights, which passes read chunk by chunk."""

    engine: Engine
    source: Source
    rows: int
    columns: SampleColumns
    total_weight: float


def sample_of(data: Data, probabilities: Any, engine: Engine) -> Sample:
    given = scenarios_of([data], probabilities).probabilities
    aligned = given.aligned(data.index) if given else None
    layout = DataLayout([data, aligned] if aligned else [data])
    weights = layout.weights(aligned, engine)
    return Sample(engine, layout.source, data.rows, _DataColumns(layout.select(data), weights), weights.total)
