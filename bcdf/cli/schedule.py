"""The commands that start and monitor scheduled runs: bcdf serve, bcdf status and bcdf recover."""

import argparse
import json
import re
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING

from bcdf.cli.session import Session, add_config, add_keep_stores, config_source, positive

if TYPE_CHECKING:
    from bcdf.runs.freshness import Freshness

_SECONDS = {"d": 86_400, "h": 3_600, "m": 60, "s": 1}
_PART = re.compile(r"\s*(\d+(?:\.\d+)?)\s*([dhms])")
_INPUT_LEADS = {
    "changed": "The inputs have changed:",
    "unusable": "The inputs can no longer be used:",
    "unseen": "The inputs were not checked:",
}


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
    parser.add_argument(
        "--ignore-inputs", action="store_true", help="do not check whether the inputs have changed since"
    )
    parser.add_argument("--json", action="store_true", help="print the same as JSON")


def status_command(arguments: argparse.Namespace, session: Session) -> int:
    """Say whether a folder's latest result still stands. The exit code is 1 if it does not."""
    from bcdf.runs.freshness import read_freshness

    found = read_freshness(arguments.folder, arguments.since, arguments.max_age, not arguments.ignore_inputs)
    if arguments.json:
        session.say(json.dumps(asdict(found), indent=2))
    else:
        session.say("\n".join(_status_lines(found, arguments.since)))
    return 0 if found.fresh else 1


def _status_lines(found: "Freshness", since: str) -> Iterator[str]:
    if found.age_seconds is None:
        yield f"Missing: {found.folder} holds no result yet."
    elif found.status != "solved":
        yield f"Not solved: the result in {found.folder} has the status {found.status}."
    else:
        limit = "" if found.max_age_seconds is None else f" The limit is {_in_words(found.max_age_seconds)}."
        lead, age = "OK" if found.fresh else "Stale", _in_words(found.age_seconds)
        yield f"{lead}: the result in {found.folder} was {since} {age} ago.{limit}"
        yield f"Computed {found.computed}, and last confirmed {found.confirmed}."
    if (attempt := found.last_attempt) and attempt.status == "running":
        yield f"A recomputation has been running since {attempt.started}."
    elif attempt and attempt.status != "solved":
        end = f"was {attempt.status}" if attempt.status in ("infeasible", "unbounded") else "did not finish"
        yield f"The last attempt, which began {attempt.started}, {end}. {attempt.message}"
    if (inputs := found.inputs) and inputs.state in _INPUT_LEADS:
        yield f"{_INPUT_LEADS[inputs.state]} {inputs.message}"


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
    parser.add_argument("--every", type=positive, metavar="SECONDS", help="go on doing so, until stopped")


def recover_command(arguments: argparse.Namespace, session: Session) -> int:
    """Mark Prefect runs that died unseen as crashed, and make up for those that were cut short."""
    from bcdf.flows.command import prefect_server, silence_console

    if not session.debug:
        silence_console()
    with prefect_server():
        from bcdf.flows import recovery

        recovery.warn_of_leases_in_memory(session.emit)
        grace = recovery.GRACE_SECONDS if arguments.grace is None else arguments.grace
        dead = recovery.recover(session.emit, grace_seconds=grace)
        session.say(f"Dead runs found: {len(dead)}.")
        if arguments.every:
            with suppress(KeyboardInterrupt):  # the way to end it
                recovery.keep_recovering(session.emit, None, arguments.every, threading.Event(), grace)
    return 0
