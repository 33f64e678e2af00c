"""result.json: reading it, and publishing it with its files so that an earlier result is never damaged."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bcdf import files
from bcdf.errors import DamagedDataError, InputError
from bcdf.report.exhibits import Result, has_decision

FORMAT_VERSION = 1
RESULT = "result.json"
LATEST = "latest.json"
FRONTIER = "frontier.json"
VALIDATION = "validation.json"  # goes when the result that it tested does
ATTEMPT = "attempt"  # takes a result that must not replace a better one
_STAGE = ".publishing"


def plain_data(data: Any) -> Any:
    """The data in JSON's own types. JSON has no infinity or NaN, so they become null."""
    if isinstance(data, Mapping):
        return {str(key): plain_data(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [plain_data(value) for value in data]
    if isinstance(data, float):
        return float(data) if math.isfinite(data) else None
    return plain_data(data.tolist()) if hasattr(data, "tolist") else data


def json_bytes(data: Any) -> bytes:
    return json.dumps(plain_data(data), indent=2).encode() + b"\n"


def read_document(location: str) -> dict[str, Any] | None:
    """A JSON file that bcdf wrote, or None if there is no such file."""
    try:
        data = json.loads(files.read_bytes(location))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError:
        raise DamagedDataError(f"{location} is damaged: it is not JSON.") from None
    if not isinstance(data, dict) or not isinstance(data.get("format_version"), int):
        raise InputError(f"{location} was not written by bcdf: it has no format_version.")
    if data["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{location} has format version {data['format_version']}, and this bcdf reads up to "
            f"{FORMAT_VERSION}. Upgrade bcdf."
        )
    return data


def run_folder(location: files.Location) -> str:
    """The run folder that a user means by a folder, its result.json, or a recomputation's `latest`."""
    folder = files.absolute(location)
    if Path(folder).name == RESULT:
        folder = folder[: -len(RESULT) - 1]
    home = folder[: -len("/latest")] if Path(folder).name == "latest" else folder
    pointer = read_document(files.join(home, LATEST))
    return files.join(home, pointer["run"]) if pointer else folder


def read_result(location: files.Location) -> dict[str, Any]:
    folder = run_folder(location)
    result = read_document(files.join(folder, RESULT))
    if result is None:
        raise InputError(f"{folder} holds no {RESULT}. Give the --out folder of an earlier run.")
    return result


def may_replace(result: Result, earlier: Result | None) -> bool:
    """A solved result gives way only to another, and a feasible one only to a feasible one."""

    def rank(one: Result) -> int:
        return 2 if one.get("status") == "solved" else int(has_decision(one))

    return earlier is None or rank(result) >= rank(earlier)


def publish(folder: str, result: Result, outputs: Mapping[str, bytes], name: str = RESULT) -> Result:
    """Write a result and its other files, and return it with their names.

    All are staged first, so a full disk fails before any file is replaced.
    """
    result = {**result, "files": list(outputs)}
    finish_publishing(folder, name)
    stage = files.join(folder, _STAGE)
    try:
        for output, content in {**outputs, name: json_bytes(result)}.items():
            files.write_atomic(files.join(stage, output), content)
    except OSError:
        with suppress(OSError):
            files.remove_tree(stage)
        raise
    finish_publishing(folder, name)
    return result


def finish_publishing(folder: str, name: str = RESULT) -> None:
    """Put staged files in place, the result last, if it was staged too. Otherwise discard them."""
    stage = files.join(folder, _STAGE)
    if name == RESULT and files.exists(files.join(stage, VALIDATION)):
        finish_publishing(folder, VALIDATION)
    if staged := read_document(files.join(stage, name)):
        if name == RESULT:
            _withdraw_validation(folder)
        for output in _listed_files(folder, name) - set(staged["files"]):
            files.remove(files.join(folder, output))
        waiting = files.list_names(stage)
        for output in [*staged["files"], name]:
            if output in waiting:
                _move(files.join(stage, output), files.join(folder, output))
    files.remove_tree(stage)


def withdraw(folder: str, name: str = RESULT) -> None:
    """Remove a result with its files, and nothing else."""
    if files.exists(files.join(folder, name)):
        if name == RESULT:
            _withdraw_validation(folder)
        for output in [*_listed_files(folder, name), name]:
            files.remove(files.join(folder, output))
        if not files.list_names(folder):
            files.remove_tree(folder)


def _withdraw_validation(folder: str) -> None:
    with suppress(InputError):  # a user's own file of that name stays
        if read_document(files.join(folder, VALIDATION)):
            withdraw(folder, VALIDATION)


def _listed_files(folder: str, name: str) -> set[str]:
    with suppress(DamagedDataError):
        listed = (read_document(files.join(folder, name)) or {}).get("files", [])
        return set(listed) & set(files.list_names(folder))
    return set()


def _move(source: str, target: str) -> None:
    if files.is_remote(source):
        files.write_atomic(target, files.read_bytes(source))
        files.remove(source)
    else:
        Path(source).replace(target)
