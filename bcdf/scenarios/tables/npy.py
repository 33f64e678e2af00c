"""NumPy's .npy files, read in blocks and never unpickled."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from bcdf.errors import InputError
from bcdf.scenarios.tables import source
from bcdf.scenarios.tables.cells import Row, cell_of, clean
from bcdf.scenarios.tables.headers import numbered
from bcdf.scenarios.tables.options import Reading

_MAX_COLUMNS = 1 << 20


class Npy(source.TableSource):
    """An array of (scenarios,) or (scenarios, columns), or a record array with named columns."""

    def __init__(self, reading: Reading) -> None:
        self.reading = replace(reading, unit="row")
        with source.open_bytes(reading) as file:
            try:
                old = npy_format.read_magic(file) == (1, 0)
                read_header = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
                shape, self._by_column, self._dtype = read_header(file)
            except (ValueError, SyntaxError, TokenError) as error:
                raise InputError(f"{reading.file} is not a sound .npy file: {error}.") from None
            self._start = file.tell()
        fields = self._dtype.names
        kinds = [self._dtype[name] for name in fields] if fields else [self._dtype]
        if any(kind.kind not in ("biufUSM" if fields else "biuf") for kind in kinds):
            raise InputError(f"{reading.file} holds {self._dtype}. Save an array of real numbers instead.")
        self._width = shape[1] if len(shape) == 2 else 1
        if len(shape) not in ((1,) if fields else (1, 2)) or not 0 < self._width <= _MAX_COLUMNS:
            raise InputError(f"{reading.file} has shape {shape}, not (scenarios,) or (scenarios, columns).")
        self._count = shape[0]
        self._kinds = kinds if fields else kinds * self._width
        self.header = tuple(map(clean, fields)) if fields else numbered(self._width)

    def numeric_type(self, column: int) -> bool:
        return self._kinds[column].kind in "biuf"

    def dtype(self, columns: Sequence[int]) -> np.dtype:
        kinds = [self._kinds[column] for column in columns]
        single = all(kind.kind == "f" and kind.itemsize <= 4 for kind in kinds)
        return np.dtype(np.float32 if single else np.float64)

    def rows(self) -> Iterator[Row]:
        for first, block in self._arrays():
            for line, row in enumerate(block, first):
                values = row[0].tolist() if self._dtype.names else row.tolist()
                yield Row(line, [cell_of(value) for value in values])

    def blocks(self, request: source.ColumnRequest) -> Iterator[source.Block]:
        if not all(map(self.numeric_type, request.columns)):
            yield from super().blocks(request)
            return
        for first, block in self._arrays():
            if fields := self._dtype.names:
                block = np.stack([block[fields[column]][:, 0] for column in request.columns], axis=1)
            elif request.columns != tuple(range(self._width)):
                block = block[:, request.columns]
            lines = np.arange(first, first + len(block))
            yield source.NumericBlock(lines, block.astype(self.dtype(request.columns)))

    def _arrays(self) -> Iterator[tuple[int, np.ndarray]]:
        step = max(1, source.BLOCK_CELLS // len(self.header))
        with source.open_bytes(self.reading) as file:
            for start in range(0, self._count, step):
                rows = min(step, self._count - start)
                if self._by_column:
                    starts = range(start, self._count * self._width, self._count)
                    yield start + 1, np.stack([self._read(file, item, rows) for item in starts], axis=1)
                else:
                    items = self._read(file, start * self._width, rows * self._width)
                    yield start + 1, items.reshape(rows, self._width)

    def _read(self, file: IO[bytes], first_item: int, items: int) -> np.ndarray:
        file.seek(self._start + first_item * self._dtype.itemsize)
        content = file.read(items * self._dtype.itemsize)
        if len(content) < items * self._dtype.itemsize:
            raise InputError(f"{self.reading.file} is cut short: its header promises {self._count:,} rows.")
        return np.frombuffer(content, self._dtype)
