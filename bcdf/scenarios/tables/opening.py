"""Opening a table by what it holds, whatever its name says."""

import os
from collections.abc import Sequence

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit
from bcdf.scenarios.tables.body import Body
from bcdf.scenarios.tables.formats.delimited import Delimited
from bcdf.scenarios.tables.formats.npy import Npy
from bcdf.scenarios.tables.options import Reading, TableOptions
from bcdf.scenarios.tables.source import TableSource, open_bytes

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected workbook. Save it as xlsx or CSV",
    b"%PDF-": "a PDF. Save the table as CSV or xlsx",
    b"ARROW1": "an Arrow file. Save it as Parquet",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it, or use gzip",
}


def reading_of(file: files.Location, options: TableOptions, prefix: str, emit: Emit) -> Reading:
    return Reading(os.fspath(file), files.redact(file), options, prefix, emit)


def open_source(reading: Reading, expect: Sequence[str], bytes_checked: int) -> Body:
    """A text file's encoding is decided on its first `bytes_checked` bytes."""
    return Body(_open_format(reading, expect, bytes_checked))


def _open_format(reading: Reading, expect: Sequence[str], bytes_checked: int) -> TableSource:
    with open_bytes(reading) as file:
        start = file.read(8)
    for magic, what in _UNREADABLE.items():
        if start.startswith(magic):
            raise InputError(f"{reading.file} is {what}.")
    if start.startswith(b"PK\x03\x04"):
        from bcdf.scenarios.tables.formats.workbook import Workbook

        return Workbook(reading, expect)
    if start.startswith(b"PAR1") and not start[4:5].isalnum() and start[4:5] not in b",;\t\r\n_ ":
        from bcdf.scenarios.tables.formats.parquet import Parquet

        return Parquet(reading)
    if start.startswith(b"\x93NUMPY"):
        return Npy(reading)
    return Delimited(reading, expect, bytes_checked)
