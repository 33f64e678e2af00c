"""bcdf status"""

import argparse
import datetime
import json
import re
from dataclasses import asdict, dataclass

from bcdf.cli.session import Session
from bcdf.errors import InputError

SUMMARY = "Say how old a folder's latest result is. The exit code is 1 if it is missing or too old."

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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the --out of `bcdf serve`, `recompute` or `run`")
    parser.add_argument("--max-age", type=_duration, metavar="AGE", help="such as 90m, 26h or 3d2h")
    parser.add_argument(
        "--since",
        choices=("confirmed", "computed"),
        default="confirmed",
        help="count from the last recomputation that found nothing changed (the default), or from the solve",
    )
    parser.add_argument("--json", action="store_true", help="print the same as JSON")


def execute(arguments: argparse.Namespace, session: Session) -> int:
    found = _read(arguments.folder, arguments.since, arguments.max_age)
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


def _read(location: str, since: str, max_age: float | None) -> _Status:
    from bcdf import files
    from bcdf.runs.folder import RESULT, read_document, run_folder
    from bcdf.runs.history import History

    given = files.absolute(location)
    home = given.removesuffix("/latest")
    if not files.exists(home):
        raise InputError(f"There is no folder {files.redact(home)}. Give the --out folder of a run.")
    folder = run_folder(given)
    result = read_document(files.join(folder, RESULT))
    if result is None:
        return _Status(folder, max_age_seconds=max_age)
    times = {"computed": result["created"], "confirmed": History(home).confirmed() or result["created"]}
    age = (
        datetime.datetime.now(datetime.UTC) - datetime.datetime.fromisoformat(times[since])
    ).total_seconds()
    fresh = result["status"] == "solved" and (max_age is None or age <= max_age)
    return _Status(folder, fresh, result["status"], times["computed"], times["confirmed"], age, max_age)
