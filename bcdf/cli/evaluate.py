"""bcdf evaluate"""

import argparse
import json
import re
import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

from bcdf.cli.session import Session, add_cluster, add_table_format, table_format
from bcdf.errors import InputError
from bcdf.events import Event, Progress

if TYPE_CHECKING:
    from bcdf.general.evaluation import Evaluation
    from bcdf.scenarios.store import Store


def evaluate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE_OR_STORE", help="scenarios in rows, and outcomes in columns")
    parser.add_argument(
        "--at",
        required=True,
        nargs="+",
        metavar="X",
        help="a threshold for each column, such as -1e-3 or 3%%",
    )
    parser.add_argument(
        "--columns", nargs="+", metavar="NAME", help="in the order of --at (default: all that hold numbers)"
    )
    parser.add_argument(
        "--upper", action="store_true", help="the event is X >= x in every column, not X <= x"
    )
    parser.add_argument("--drop-incomplete", action="store_true", help="leave out rows that have a gap")
    parser.add_argument("--json", action="store_true", help="print the answer as JSON")
    add_cluster(parser)
    add_table_format(parser)


def evaluate_command(arguments: argparse.Namespace, session: Session) -> int:
    """Give the rCDF, CDF and bCDF of a table or a store at one point."""
    from bcdf.engine.launch import ClusterOptions, open_engine
    from bcdf.general.data.scenario_sets import complete_rows
    from bcdf.general.evaluation import evaluate_point

    def emit(event: Event) -> None:
        if not (isinstance(event, Progress) and event.done == event.total == 1):
            session.emit(event)

    point = [_threshold(text) for text in arguments.at]
    if arguments.columns and len(arguments.columns) != len(point):
        raise _miscount(point, arguments.columns)
    cluster = ClusterOptions(workers=arguments.workers, scheduler=arguments.scheduler)
    with tempfile.TemporaryDirectory(prefix="bcdf-") as folder:
        store = complete_rows(
            arguments.file,
            folder,
            arguments.columns,
            drop=arguments.drop_incomplete,
            advice="--drop-incomplete leaves out such rows.",
            options=table_format(arguments),
            prefix="--",
            emit=emit,
        )
        columns = _columns(store, arguments)
        if len(columns) != len(point):
            raise _miscount(point, columns)
        with open_engine(cluster) as engine:
            engine.check(stores=[store.location])
            found = evaluate_point(store, columns, point, arguments.upper, engine)
    if arguments.json:
        about = {"tail": "upper" if arguments.upper else "lower", "scenarios": store.count}
        session.say(json.dumps(about | asdict(found), indent=2))
    else:
        session.say("\n".join(_lines(found, store.count, ">=" if arguments.upper else "<=")))
    return 0


def _threshold(text: str) -> float:
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?%?", text) is None:
        raise InputError(
            f"--at: {text!r} is not a finite number. Write them like -0.03 1e5 3%, with no commas."
        )
    from bcdf.general.formula.syntax import parse

    return parse(text.lstrip("+-")).number * (-1 if text.startswith("-") else 1)


def _columns(store: "Store", arguments: argparse.Namespace) -> list[str]:
    from bcdf.files import redact
    from bcdf.scenarios.tables.headers import require_columns

    shown = redact(arguments.file)
    if store.kind != "table":
        raise InputError(f"{shown} is a store of {store.kind}, not of a table of numbers.")
    wanted = arguments.columns or store.names
    names = [store.names[column] for column in require_columns(store.names, wanted, shown)]
    if len(set(names)) < len(names):
        raise InputError("--columns: choose each column once.")
    return names


def _miscount(point: Sequence[float], columns: Sequence[str]) -> InputError:
    from bcdf.scenarios.tables.headers import listing

    return InputError(
        f"--at needs one number for each of the columns {listing(columns)}, and has {len(point)}. "
        "--columns chooses them."
    )


def _lines(found: "Evaluation", count: int, relation: str) -> list[str]:
    from bcdf.report.exhibits import counted
    from bcdf.report.sheets import Sheet, pair_lines, table_lines
    from bcdf.report.text import printable

    values = [
        ("rCDF", f"{found.reduced_cdf:<14.8g}  a lower bound"),
        ("CDF", f"{found.cdf:<14.8g}  the plain probability"),
        ("bCDF", f"{found.buffered_cdf:<14.8g}  an upper bound"),
    ]
    header = ("column", f"{relation} x", "bCDF a", "share", "rCDF a", "share")
    sheet = Sheet(header, [list(asdict(column).values()) for column in found.columns])
    lines = [
        f"The probability that every column is {relation} its x, over {counted(count, 'scenario')}",
        *pair_lines(values),
        "",
        *table_lines(sheet, [None, ".10g", ".5g", ".1%", ".5g", ".1%"]),
    ]
    drivers = {"buffered_share": "bCDF leans most on", "reduced_share": "Most of 1 - rCDF comes from"}
    for share, words in drivers.items():
        if len(found.columns) > 1 and getattr(found.columns[0], share) is not None:
            lines += ["", f"{words} {printable(max(found.columns, key=lambda c: getattr(c, share)).name)}."]
    return lines
