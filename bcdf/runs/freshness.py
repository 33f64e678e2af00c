"""Whether a folder's result still stands: its age, how the last attempt ended, and its inputs of today.

Nothing here writes, so a monitor needs only the right to read.
"""

import datetime
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bcdf import files
from bcdf.engine.options import ClusterOptions
from bcdf.errors import InputError
from bcdf.events import ignore
from bcdf.report.exhibits import Result
from bcdf.runs.config import Config, ConfigSource, apply_overrides, check_problem, read_source
from bcdf.runs.failures import describe_error
from bcdf.runs.folder import RESULT, answers, changed_inputs, read_document, run_folder, saved_config
from bcdf.runs.inputs import config_texts, load_model
from bcdf.runs.lock import is_locked
from bcdf.runs.recompute import Attempt, History


@dataclass(frozen=True)
class Inputs:
    state: Literal["unchanged", "changed", "unusable", "unseen", "ignored"]
    message: str | None = None


@dataclass(frozen=True)
class Freshness:
    """The fields are the keys of `bcdf status --json`."""

    folder: str
    fresh: bool = False
    status: str | None = None
    computed: str | None = None
    confirmed: str | None = None  # when a recomputation last found it to be of the current inputs
    age_seconds: float | None = None
    max_age_seconds: float | None = None
    last_attempt: Attempt | None = None
    inputs: Inputs | None = None


def read_freshness(location: str, since: str, max_age: float | None, check_inputs: bool) -> Freshness:
    """`since` names the time that the age counts from: "computed" or "confirmed"."""
    given = files.absolute(location)
    history = History(given.removesuffix("/latest"))
    if not files.exists(history.home):
        raise InputError(f"There is no folder {files.redact(history.home)}. Give the --out folder of a run.")
    attempt = _last_attempt(history)
    folder = run_folder(given)
    result = read_document(files.join(folder, RESULT))
    if result is None:
        return Freshness(folder, max_age_seconds=max_age, last_attempt=attempt)
    confirmation = history.confirmation()
    times = {"computed": result["created"], "confirmed": confirmation.at or result["created"]}
    age = datetime.datetime.now(datetime.UTC) - datetime.datetime.fromisoformat(times[since])
    inputs = _compare_inputs(result, confirmation.source) if check_inputs else Inputs("ignored")
    fresh = (
        result["status"] == "solved"
        and (max_age is None or age.total_seconds() <= max_age)
        and (attempt is None or attempt.status in ("solved", "running"))
        and inputs.state not in ("changed", "unusable")
    )
    computed, confirmed = times["computed"], times["confirmed"]
    return Freshness(
        folder, fresh, result["status"], computed, confirmed, age.total_seconds(), max_age, attempt, inputs
    )


def _last_attempt(history: History) -> Attempt | None:
    """An attempt that is on record as running has died, unless it holds the lock."""
    attempt = history.last_attempt()
    if attempt is None or attempt.status != "running" or is_locked(history.home):
        return attempt
    again = history.last_attempt()  # it may have ended between the two looks
    return again if again != attempt else Attempt(attempt.started, "died", "Its process ended unseen.")


def _compare_inputs(result: Result, source: ConfigSource | None) -> Inputs:
    """Read the inputs as a recomputation would. With no config file to read, take the result's own config."""
    if source is not None and _access(source.file) != "readable":
        source = None
    locations = [
        text for text in config_texts(result["config"]) if files.is_remote(text) or Path(text).is_absolute()
    ]
    access = set(map(_access, locations))
    # A missing file is a fault on a machine that has the config, and otherwise the sign of another machine.
    if "denied" in access or (source is None and access != {"readable"}):
        return Inputs("unseen", "they cannot be read from here.")
    try:
        data, folder = (saved_config(result), ".") if source is None else read_source(source)
        data = apply_overrides(data, source.overrides if source else {})
        data.pop("cluster", None)
        problem = check_problem(data, folder)
        model = load_model(problem, ignore)
    except InputError as error:
        return Inputs("unusable", describe_error(error))
    if answers(result, Config(problem, ClusterOptions()), model):
        return Inputs("unchanged")
    changed = changed_inputs(result, model)
    return Inputs("changed", f"the answer is not of today's {' and '.join(changed) or 'config'}.")


def _access(location: str) -> Literal["readable", "missing", "denied"]:
    try:
        if not files.is_folder(location):
            files.open_binary(location).close()
    except (FileNotFoundError, NotADirectoryError):
        return "missing"
    except (PermissionError, InputError):  # another user's file, or a bucket with no credentials here
        return "denied"
    return "readable"
