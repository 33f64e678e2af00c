"""The interface that each file format implements, for the in-memory and the streaming reader."""

import bz2
import gzip
import itertools
import lzma
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import MappingProxyType
from typing import IO, Any

import numpy as np

from bcdf import files
from bcdf.errors import InputError
from bcdf.scenarios.tables.cells import Row
from bcdf.scenarios.tables.downloads import PriceColumn
from bcdf.scenarios.tables.options import Reading

BLOCK_CELLS = 1 << 20
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ\0": lzma.open}


@dataclass(frozen=True)
class ColumnRequest:
    """The columns that a stream of numbers needs from each block."""

    columns: tuple[int, ...]
    labels: tuple[int, ...]  # text columns, which must be looked at though they are not read
    mark: str  # the decimal mark
    missing_words: tuple[str, ...] = ()  # the user's markers of a missing value that are not numbers
    sentinels: tuple[float, ...] = ()  # and those that are


@dataclass(frozen=True, eq=False)
class NumericBlock:
    """Rows whose requested cells are numbers already."""

    lines: np.ndarray
    values: np.ndarray  # (rows, requested columns), NaN where empty
    empty_tail: int = 0  # how many of the last rows have nothing in any column


Block = NumericBlock | list[Row]


class TableSource(ABC):
    """An opened table. It holds no open file: each iteration opens its own."""

    reading: Reading
    header: tuple[str, ...]
    header_line = 0  # on which the header ends; 0 if it is not among the rows
    comma_separated = False
    keeps_empty_rows = True  # whether an empty row at the end was surely put there on purpose
    price_columns: Mapping[int, PriceColumn] = MappingProxyType({})  # under a header of two rows

    @abstractmethod
    def rows(self) -> Iterator[Row]:
        """The rows under the header, with clean cells. They may be of any width; a blank line has none."""

    def titles(self) -> list[str]:
        """The first lines above the header, which may say how missing values are marked."""
        return []

    def rows_with_decimals(self) -> Iterator[Row]:
        """At least the rows that can show which decimal mark is used."""
        return self.rows()

    def blocks(self, request: ColumnRequest) -> Iterator[Block]:
        """All rows in blocks of bounded size, parsed where the format can do that quickly."""
        rows = self.rows()
        while block := list(itertools.islice(rows, max(1, BLOCK_CELLS // 8 // len(self.header)))):
            yield block

    def dtype(self, columns: Sequence[int]) -> np.dtype:
        return np.dtype(np.float64)

    def numeric_type(self, column: int) -> bool:
        """Whether the format itself says that the column holds numbers."""
        return False

    def to_width(self, row: Row) -> Row:
        """The row with a cell for each column. A cell too many or too few may have shifted the others."""
        width, cells = len(self.header), row.cells
        if len(cells) == width:
            return row
        if not any(cells[width:]) and not any(self.header[len(cells) :]):
            return Row(row.line, (cells + [""] * width)[:width])
        ending = self.reading.setting("last_row", row.line - 1)
        hint = f"Is the line cut short, or a note? If the table ends above it, set {ending}."
        if len(cells) > width:
            hint = "A cell that holds the separator needs quotes around it."
        if self.reading.unit == "line":
            hint += f" If the layout was misread, set {self.reading.key('separator')}"
            hint += f" or {self.reading.key('header_row')}."
        count = "1 cell" if len(cells) == 1 else f"{len(cells)} cells"
        raise InputError(f"{self.reading.place(row.line)} has {count}, but the header has {width}. {hint}")


@contextmanager
def open_bytes(reading: Reading) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed if they are compressed, whatever its name says."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(files.open_binary(reading.location))
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{reading.file}: there is no such file.") from None
        except IsADirectoryError:
            raise InputError(f"{reading.file} is a folder, not a table.") from None
        except PermissionError:
            raise InputError(f"{reading.file}: no permission to read it.") from None
        if not file.seekable():
            raise InputError(f"{reading.file} is a pipe. A table is read more than once, so save it first.")
        start = file.read(8)
        file.seek(0)
        unpack = next((opener for magic, opener in _DECOMPRESSORS.items() if start.startswith(magic)), None)
        if unpack is None:
            yield file
            return
        try:
            yield stack.enter_context(unpack(file))
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            if getattr(error, "errno", None) is not None:  # a fault of the disk, not of the content
                raise
            raise InputError(
                f"{reading.file}: the compressed file is damaged or cut short: {error}."
            ) from None
