"""Choose a command, run it, and turn what happened into an exit code.

A command imports what does the work inside its function, so that --help and mistakes are quick.
"""

import argparse
import atexit
import gc
import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import NoReturn

from bcdf.cli import cdo, evaluate, init, schedule, solve, stores
from bcdf.cli.session import Session
from bcdf.errors import InputError, suggestion
from bcdf.report.text import log_text
from bcdf.runs.failures import describe_error
from bcdf.version import __version__

# The first function adds the command's arguments. The second runs it and returns the exit code, and its
# docstring is the command's line in --help.
COMMANDS = {
    "init": (init.init_arguments, init.init_command),
    "calibrate": (cdo.calibrate_arguments, cdo.calibrate_command),
    "run": (solve.run_arguments, solve.run_command),
    "validate": (cdo.validate_arguments, cdo.validate_command),
    "evaluate": (evaluate.evaluate_arguments, evaluate.evaluate_command),
    "sweep": (solve.sweep_arguments, solve.sweep_command),
    "recompute": (solve.recompute_arguments, solve.recompute_command),
    "serve": (schedule.serve_arguments, schedule.serve_command),
    "status": (schedule.status_arguments, schedule.status_command),
    "recover": (schedule.recover_arguments, schedule.recover_command),
    "simulate": (stores.simulate_arguments, stores.simulate_command),
    "import": (stores.import_arguments, stores.import_command),
    "verify": (stores.verify_arguments, stores.verify_command),
}

_EXIT_CODES = (
    "exit codes: 0 solved, 2 bad input or damaged data, 3 infeasible or unbounded, 4 stopped at a limit, "
    "1 anything else"
)
# Dask gives each core a task of its own, and NumPy reads these only when it is loaded.
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Imports and Numba make many objects that stay. At Python's 10, scanning them takes a tenth of a first run.
_FULL_COLLECTION_THRESHOLD = 1000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {log_text(message)}\nSee `{self.prog} --help`.\n")


def main(argv: Sequence[str] | None = None) -> int:
    for name in _BLAS_THREADS:
        os.environ.setdefault(name, "1")
    gc.set_threshold(*gc.get_threshold()[:2], _FULL_COLLECTION_THRESHOLD)
    atexit.register(gc.freeze)  # the interpreter's last collections would take a second
    arguments = _parse(sys.argv[1:] if argv is None else argv)
    session = Session(quiet=getattr(arguments, "quiet", False), debug=getattr(arguments, "debug", False))
    code = _execute(arguments, session)
    if session.must_exit_at_once():
        sys.stderr.flush()
        os._exit(code)
    return code


def _execute(arguments: argparse.Namespace, session: Session) -> int:
    try:
        with session.stop.listening(), closing(session.progress):
            return int(arguments.execute(arguments, session))
    except (Exception, KeyboardInterrupt) as error:
        stopped = isinstance(error, KeyboardInterrupt)
        with suppress(OSError):
            if session.debug:
                print(log_text(traceback.format_exc()), file=sys.stderr)
            print(f"{'' if stopped else 'Error: '}{describe_error(error)}", file=sys.stderr)
        return 4 if stopped else 2 if isinstance(error, InputError) else 1


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    shared = _Parser(add_help=False, argument_default=argparse.SUPPRESS)
    shared.add_argument(
        "--quiet", action="store_true", help="show no progress, only warnings and the outcome"
    )
    shared.add_argument(
        "--debug", action="store_true", help="show the traceback of an error, and Prefect's log"
    )
    parser = _Parser(
        prog="bcdf",
        description="Measure and optimise the risk of several things going wrong together. "
        "To begin: bcdf init cdo my-deal",
        epilog=_EXIT_CODES,
        parents=[shared],
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"bcdf {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, (add_arguments, execute) in COMMANDS.items():
        line = execute.__doc__
        own = commands.add_parser(name, help=line, description=line, parents=[shared], allow_abbrev=False)
        add_arguments(own)
        own.set_defaults(execute=execute, parser=own)
    word = next((argument for argument in argv if not argument.startswith("-")), None)
    if word is not None and word not in COMMANDS:
        parser.error(f"there is no command {word!r}.{suggestion(word, COMMANDS)}")
    arguments, unknown = parser.parse_known_args(argv)
    if word is None:
        parser.print_help(sys.stderr)
        parser.exit(2)
    if unknown:
        flags = arguments.parser._option_string_actions
        nearest = suggestion(unknown[0].partition("=")[0], flags) if unknown[0].startswith("-") else ""
        arguments.parser.error(f"unexpected {' '.join(unknown)}.{nearest}")
    return arguments
