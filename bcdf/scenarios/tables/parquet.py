"""Parquet files."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bcdf.errors import InputError
from bcdf.scenarios.tables import source
from bcdf.scenarios.tables.cells import Row, cell_of, clean
from bcdf.scenarios.tables.options import Reading

_ROWS_AS_TEXT = 256  # a few more than are sampled to find the columns' roles


class Parquet(source.TableSource):
    def __init__(self, reading: Reading) -> None:
        self.reading = replace(reading, unit="row")
        with self._open() as file:
            self._names, self._types = file.schema_arrow.names, file.schema_arrow.types
        self.header = tuple(clean(name) for name in self._names)
        if not self.header:
            raise InputError(f"{reading.file} has no columns.")

    def numeric_type(self, column: int) -> bool:
        kind = self._types[column]
        return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind))

    def dtype(self, columns: Sequence[int]) -> np.dtype:
        single = all(self._types[column] in (pa.float16(), pa.float32()) for column in columns)
        return np.dtype(np.float32 if single else np.float64)

    def rows(self) -> Iterator[Row]:
        for line, batch in self._batches(_ROWS_AS_TEXT, None):
            columns = [map(cell_of, _values(column)) for column in batch.columns]
            for offset, cells in enumerate(zip(*columns, strict=True)):
                yield Row(line + offset, list(cells))

    def blocks(self, request: source.ColumnRequest) -> Iterator[source.Block]:
        if not all(map(self.numeric_type, request.columns)):
            yield from super().blocks(request)
            return
        names = [self._names[column] for column in request.columns]
        for line, batch in self._batches(max(1, source.BLOCK_CELLS // len(names)), names):
            columns = [pc.cast(batch[name], pa.float64(), safe=False) for name in names]
            values = np.stack([column.to_numpy(zero_copy_only=False) for column in columns])
            yield source.NumericBlock(np.arange(line, line + len(batch)), values.T)

    def _batches(self, rows: int, names: list[str] | None) -> Iterator[tuple[int, pa.RecordBatch]]:
        line = 1
        with self._open() as file:
            for group in range(file.num_row_groups):  # one at a time, or Arrow reads far ahead
                for batch in file.iter_batches(rows, [group], names):
                    yield line, batch
                    line += len(batch)

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        with source.open_bytes(self.reading) as file:
            try:
                yield pq.ParquetFile(
                    file, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
                )
            except (pa.ArrowException, OSError, UnicodeError) as error:
                reason = str(error).strip().partition("\n")[0]
                raise InputError(f"{self.reading.file} is not a sound Parquet file: {reason}") from None


def _values(column: pa.Array) -> list[object]:
    if pa.types.is_timestamp(column.type):  # Python's datetime has no nanoseconds
        column = pc.cast(column, pa.timestamp("us", column.type.tz), safe=False)
    elif pa.types.is_float32(column.type):  # 0.4, not 0.4000000059604645
        column = pc.cast(pc.cast(column, pa.string()), pa.float64())
    try:
        return column.to_pylist()
    except (OverflowError, ValueError):  # a date beyond Python's calendar, or text that is not UTF-8
        return ["(unreadable)"] * len(column)
