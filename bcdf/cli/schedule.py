"""The commands that start and monitor scheduled runs: bcdf serve, bcdf status and bcdf recover."""

import argparse
import json
import re
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime

from bcdf.cli.session import Session, add_config, add_keep_stores, config_source
from bcdf.errors import InputError

_SECONDS = {"d": 86_400, "h": 3_600, "m": 60, "s": 1}
_PART = re.compile(r"\s*(\d+(?:\.\d+)?)\s*([dhms])")


@dataclass(frozen=True)
class _Status:
    folder: str
    fresh: bool = False
    status: str | None = None
    computed: str | None = None
    confirmed: str | None = None  # when a recomputation last found it to be of the current inputs
    age_seconds: float | None = None
    max_age_seconds: float | None = None


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"expected a port from 0 to 65535, not {text!r}")
    return int(text)


def serve_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, "DIR", "the folder for the dated runs and `latest`")
    parser.add_argument("--cron", default="0 6 * * 1-5", help='the schedule (default: "%(default)s")')
    parser.add_argument("--timezone", default="UTC", metavar="ZONE", help="its time zone (default: UTC)")
    parser.add_argument(
        "--port",
        type=_port,
        default=4200,
        help="of the Prefect server on 127.0.0.1, if PREFECT_API_URL is unset (default: 4200; 0: any)",
    )
    parser.add_argument("--name", help="of the deployments, where one Prefect server has several deals")
    add_keep_stores(parser)


def serve_command(arguments: argparse.Namespace, session: Session) -> int:
    """Recompute on a schedule on this machine, under Prefect, until stopped."""
    from bcdf.flows.serve import Schedule, serve

    name = arguments.name or "recompute"

    def ready(url: str) -> None:
        session.say(
            f"Recomputing {arguments.config} into {arguments.out} "
            f'at "{arguments.cron}" ({arguments.timezone}).\n'
            f"Prefect is at {url.removesuffix('/api')}. Ctrl-C stops serving. To recompute now:\n\n"
            f"  PREFECT_API_URL={url} prefect deployment run bcdf-recompute/{name}\n"
        )

    schedule = Schedule(arguments.cron, arguments.timezone, arguments.keep_stores, arguments.name)
    with suppress(KeyboardInterrupt):  # the way to end it
        serve(config_source(arguments), arguments.out, schedule, arguments.port, session.emit, ready)
    return 0


def _duration(text: str) -> float:
    parts = _PART.findall(text.lower())
    if not parts or _PART.sub("", text.lower()).strip():
        raise argparse.ArgumentTypeError(
            f"expected a time with its unit, such as 90m, 26h or 3d2h, not {text!r}"
        )
    return sum(float(count) * _SECONDS[unit] for count, unit in parts)


def _in_words(seconds: float) -> str:
    unit = next((unit for unit, size in _SECONDS.items() if seconds >= 2 * size), "s")
    return f"{round(seconds / _SECONDS[unit], 1):g}{unit}"


def status_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the --out of `bcdf serve`, `recompute` or `run`")
    parser.add_argument("--max-age", type=_duration, metavar="AGE", help="such as 90m, 26h or 3d2h")
    parser.add_argument(
        "--since",
        choices=("confirmed", "computed"),
        default="confirmed",
        help="count from the last recomputation that found nothing changed (the default), or from the solve",
    )
    parser.add_argument("--json", action="store_true", help="print the same as JSON")


def status_command(arguments: argparse.Namespace, session: Session) -> int:
    """Say how old a folder's latest result is. The exit code is 1 if it is missing or too old."""
    found = _read_status(arguments.folder, arguments.since, arguments.max_age)
    if arguments.json:
        session.say(json.dumps(asdict(found), indent=2))
    elif found.age_seconds is None:
        session.say(f"Missing: {found.folder} holds no result yet.")
    elif found.status != "solved":
        session.say(f"Not solved: the result in {found.folder} has the status {found.status}.")
    else:
        limit = "" if arguments.max_age is None else f" The limit is {_in_words(arguments.max_age)}."
        session.say(
            f"{'OK' if found.fresh else 'Stale'}: the result in {found.folder} was {arguments.since} "
            f"{_in_words(found.age_seconds)} ago.{limit}\n"
            f"Computed {found.computed}, and last confirmed {found.confirmed}."
        )
    return 0 if found.fresh else 1


def _read_status(location: str, since: str, max_age: float | None) -> _Status:
    from bcdf import files
    from bcdf.runs.folder import RESULT, read_document, run_folder
    from bcdf.runs.recompute import History

    given = files.absolute(location)
    home = given.removesuffix("/latest")
    if not files.exists(home):
        raise InputError(f"There is no folder {files.redact(home)}. Give the --out folder of a run.")
    folder = run_folder(given)
    result = read_document(files.join(folder, RESULT))
    if result is None:
        return _Status(folder, max_age_seconds=max_age)
    times = {"computed": result["created"], "confirmed": History(home).confirmed() or result["created"]}
    age = (datetime.now(UTC) - datetime.fromisoformat(times[since])).total_seconds()
    fresh = result["status"] == "solved" and (max_age is None or age <= max_age)
    return _Status(folder, fresh, result["status"], times["computed"], times["confirmed"], age, max_age)


def _seconds(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number of seconds, not {text!r}")
    return int(text)


def recover_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--grace",
        type=_seconds,
        metavar="SECONDS",
        help="leave runs younger than this (default: 600). Give 0 just before the only worker starts",
    )


def recover_command(arguments: argparse.Namespace, session: Session) -> int:
    """Mark Prefect runs that died unseen as crashed, and free their deployments for the next run."""
    from bcdf.flows.command import prefect_server, silence_console

    if not session.debug:
        silence_console()
    with prefect_server():
        from bcdf.flows import recovery

        recovery.warn_of_leases_in_memory(session.emit)
        grace = recovery.GRACE_SECONDS if arguments.grace is None else arguments.grace
        dead = recovery.recover(session.emit, grace_seconds=grace)
    session.say(f"Dead runs found: {len(dead)}.")
    return 0
