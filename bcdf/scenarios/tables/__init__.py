"""The one table reader: delimited text, xlsx, Parquet and .npy, as people save them."""

from bcdf.scenarios.tables.cells import Number
from bcdf.scenarios.tables.headers import header_key, match_column
from bcdf.scenarios.tables.numeric import NumberStream, open_numbers
from bcdf.scenarios.tables.options import TableOptions
from bcdf.scenarios.tables.small import Table, read_table

__all__ = [
    "Number",
    "NumberStream",
    "Table",
    "TableOptions",
    "header_key",
    "match_column",
    "open_numbers",
    "read_table",
]
