"""What a command is, and what it gets: somewhere to show progress and results, and the signals' state."""

import argparse
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bcdf.report.text import log_text
from bcdf.runs.progress import ProgressDisplay
from bcdf.runs.stopping import StopRequest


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
        encoding = sys.stdout.encoding or "utf-8"
        try:
            print(log_text(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)
        except BrokenPipeError:  # as after `| head`: the work is done, and the exit code must still tell how
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def complain(self, text: str) -> None:
        self.progress.close()
        print(log_text(text), file=sys.stderr)


@dataclass(frozen=True)
class Command:
    summary: str  # its line in --help
    add_arguments: Callable[[argparse.ArgumentParser], None]
    execute: Callable[[argparse.Namespace, Session], int]  # returns the exit code


# The arguments that the commands on a config share, and what they stand for.

if TYPE_CHECKING:
    from bcdf.runs.config import ConfigSource
    from bcdf.runs.launcher import Launcher


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number, 1 or more, not {text!r}")
    return int(text)


def add_config(parser: argparse.ArgumentParser, out: str, meaning: str) -> None:
    parser.add_argument("config", metavar="CONFIG", help="a TOML file; `bcdf init` writes examples")
    parser.add_argument("--out", required=True, metavar=out, help=f"{meaning}: a path or an s3:// URL")
    add_settings(parser)


def add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a config key, such as pool.min_income_bp=80 or tranches.1.limit=0.1; repeatable",
    )
    place = parser.add_mutually_exclusive_group()
    place.add_argument(
        "--workers", type=positive, metavar="N", help="start a Dask cluster of N local processes"
    )
    place.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")


def add_no_prefect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-prefect", action="store_true", help="run the same steps with no Prefect")


def add_keep_stores(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--keep-stores",
        type=positive,
        default=3,
        metavar="N",
        help="keep the scenario stores of the last N solved runs (default: %(default)s)",
    )


def config_source(arguments: argparse.Namespace) -> "ConfigSource":
    from bcdf.runs.config import ConfigSource, parse_settings

    return ConfigSource(
        arguments.config, parse_settings(arguments.set), arguments.workers, arguments.scheduler
    )


def launcher_for(arguments: argparse.Namespace, session: Session) -> "Launcher":
    if arguments.no_prefect:
        from bcdf.runs.launcher import Launcher

        launcher = Launcher(session.emit, session.stop)
    else:
        from bcdf.flows.command import CommandLauncher
        from bcdf.flows.server import silence_console

        if not session.debug:
            silence_console()
        launcher = flows = CommandLauncher(session.emit, session.stop, arguments.config, arguments.out)
        session.must_exit_at_once = lambda: flows.prefect_lost
    launcher.started = session.started
    return launcher
