"""What all commands share: a session for their output and signals, and their common arguments."""

import argparse
import os
import re
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import TYPE_CHECKING

from bcdf.errors import InputError
from bcdf.events import Notice
from bcdf.report.text import log_text
from bcdf.runs.launcher import Launcher, StopRequest, leave_lost_terminal
from bcdf.runs.progress import ProgressDisplay

if TYPE_CHECKING:
    from bcdf.runs.config import ConfigSource
    from bcdf.scenarios.tables import TableOptions


class Session:
    def __init__(self, quiet: bool, debug: bool) -> None:
        self.started = time.monotonic()
        self.debug = debug
        self.stop = StopRequest()
        self.progress = ProgressDisplay(quiet)
        self.emit = self.progress.emit
        self.must_exit_at_once: Callable[[], bool] = lambda: False

    def say(self, text: str) -> None:
        """End the progress display, and write to standard output with no secret or control character."""
        self.progress.close()
        leave_lost_terminal()  # a job that its shell has disowned gets no SIGHUP
        encoding = sys.stdout.encoding or "utf-8"
        try:
            print(log_text(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)
        except BrokenPipeError:  # as after `| head`: the work is done, and the exit code must still tell how
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def warn(self, warnings: Iterable[str]) -> None:
        """Show those that have not been shown yet."""
        for warning in warnings:
            if warning not in self.progress.warnings:
                self.emit(Notice(warning, warning=True))

    def complain(self, text: str) -> None:
        self.progress.close()
        leave_lost_terminal()
        print(log_text(text), file=sys.stderr)


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number, 1 or more, not {text!r}")
    return int(text)


def add_config(parser: argparse.ArgumentParser, out: str, meaning: str) -> None:
    parser.add_argument("config", metavar="CONFIG", help="a TOML file; `bcdf init` writes examples")
    parser.add_argument("--out", required=True, metavar=out, help=f"{meaning}: a path or an s3:// URL")
    add_settings(parser)


def add_settings(parser: argparse.ArgumentParser) -> None:
    add_overrides(parser, "pool.min_income_bp=80 or tranches.1.limit=0.1")
    add_cluster(parser)


def add_overrides(parser: argparse.ArgumentParser, example: str) -> None:
    meaning = f"override a config key, such as {example}; repeatable"
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=meaning)


def add_cluster(parser: argparse.ArgumentParser) -> None:
    place = parser.add_mutually_exclusive_group()
    place.add_argument(
        "--workers", type=positive, metavar="N", help="start a Dask cluster of N local processes"
    )
    place.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")


def add_no_prefect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-prefect", action="store_true", help="run the same steps with no Prefect")


def add_keep_stores(parser: argparse.ArgumentParser) -> None:
    meaning = "keep the scenario stores of the last N solved runs (default: %(default)s)"
    parser.add_argument("--keep-stores", type=positive, default=3, metavar="N", help=meaning)


def add_table_format(parser: argparse.ArgumentParser) -> None:
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # argparse would take -1e30 for a flag
    group = parser.add_argument_group("format of the file", "Each is detected unless it is given.")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1252")
    group.add_argument("--separator", metavar="CHARACTER", help="between cells")
    group.add_argument("--decimal", metavar="MARK", help="a point or a comma")
    group.add_argument(
        "--header-row", type=int, metavar="LINE", help="the line of the header; 0 if there is none"
    )
    group.add_argument("--last-row", type=int, metavar="LINE", help="the line on which the table ends")
    group.add_argument("--sheet", metavar="NAME", help="of a workbook")
    group.add_argument(
        "--where",
        nargs="+",
        action="extend",
        metavar="COLUMN=VALUE",
        help="keep only such rows; name a column twice to keep either value",
    )
    group.add_argument(
        "--missing",
        nargs="*",
        action="extend",
        metavar="MARKER",
        help="what marks a gap, such as -99.99; with no marker, such numbers are data",
    )
    weights = group.add_mutually_exclusive_group()
    weights.add_argument("--probability", metavar="COLUMN", help="the column of the scenarios' weights")
    weights.add_argument(
        "--no-probability",
        dest="probability",
        action="store_const",
        const=False,
        help="the scenarios are equally likely, whatever the columns are called",
    )
    group.add_argument(
        "--sum-by",
        action="append",
        metavar="COLUMN",
        help="rows are events: add up those of each period in this column; repeat it for a year and a sample",
    )
    group.add_argument("--max-by", action="append", metavar="COLUMN", help="the same, for the largest event")
    group.add_argument(
        "--period-count", type=int, metavar="N", help="with either: all periods, with or without events"
    )


def table_format(arguments: argparse.Namespace) -> "TableOptions":
    from bcdf.scenarios.tables import TableOptions

    given = {option.name: getattr(arguments, option.name) for option in fields(TableOptions)}
    given["where"] = _conditions(arguments.where or [])
    return TableOptions(**given)


def _conditions(texts: list[str]) -> dict[str, list[str]] | None:
    conditions: dict[str, list[str]] = {}
    for text in texts:
        column, equals, value = text.partition("=")
        if not equals or not column.strip():
            raise InputError(f"--where {text}: expected COLUMN=VALUE, such as --where Tier=SNRFOR.")
        conditions.setdefault(column.strip(), []).append(value)
    return conditions or None


def config_source(arguments: argparse.Namespace) -> "ConfigSource":
    from bcdf.runs.config import ConfigSource, parse_settings

    overrides = parse_settings(arguments.set)
    return ConfigSource(arguments.config, overrides, arguments.workers, arguments.scheduler)


def launcher_for(arguments: argparse.Namespace, session: Session) -> Launcher:
    if arguments.no_prefect:
        launcher = Launcher(session.emit, session.stop)
    else:
        from bcdf.flows.command import CommandLauncher, silence_console

        if not session.debug:
            silence_console()
        launcher = flows = CommandLauncher(session.emit, session.stop, arguments.config, arguments.out)
        session.must_exit_at_once = lambda: flows.prefect_lost
    launcher.started = session.started
    return launcher
