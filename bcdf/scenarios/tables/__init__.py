"""The one table reader: delimited text, xlsx, Parquet and .npy, as people save them.

`opening` picks the format's `TableSource`, which gives rows of cells under a header. `in_memory` makes a
`Table` of text from those rows, and `streaming` makes chunks of numbers.
"""

from bcdf.scenarios.tables.cells import Number, header_key
from bcdf.scenarios.tables.headers import match_column
from bcdf.scenarios.tables.in_memory import Table, read_table
from bcdf.scenarios.tables.options import TableOptions
from bcdf.scenarios.tables.streaming import NumberStream, open_numbers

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
