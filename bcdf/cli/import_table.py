"""bcdf import"""

import argparse
from typing import TYPE_CHECKING

from bcdf.cli.session import Session

if TYPE_CHECKING:
    from bcdf.scenarios.tables import TableOptions

SUMMARY = "Convert a table of scenarios to a Zarr store, in bounded memory."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="CSV, TSV, xlsx, Parquet or .npy, with a row per scenario"
    )
    parser.add_argument("--out", required=True, metavar="STORE", help="the new store: a path or an s3:// URL")
    parser.add_argument("--columns", nargs="+", metavar="NAME", help="import only these columns")
    add_table_format(parser)


def add_table_format(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("format of the file", "Each is detected unless it is given.")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1252")
    group.add_argument("--separator", metavar="CHARACTER", help="between cells")
    group.add_argument("--decimal", metavar="MARK", help="a point or a comma")
    group.add_argument(
        "--header-row", type=int, metavar="LINE", help="the line of the header; 0 if there is none"
    )
    group.add_argument("--sheet", metavar="NAME", help="of a workbook")


def table_format(arguments: argparse.Namespace) -> "TableOptions":
    from bcdf.scenarios.tables import TableOptions

    keys = ("encoding", "separator", "decimal", "header_row", "sheet")
    return TableOptions(**{key: getattr(arguments, key) for key in keys})


def execute(arguments: argparse.Namespace, session: Session) -> int:
    from bcdf.cli.verify import describe_store
    from bcdf.scenarios.importing import import_table

    options = table_format(arguments)
    store = import_table(
        arguments.file, arguments.out, columns=arguments.columns, options=options, emit=session.emit
    )
    session.say(f"Wrote {arguments.out}: {describe_store(store)}")
    return 0
