"""A run's folder: where its parts are, which result it keeps, and how to open it again.

result.json is published with its files so that an earlier result is never damaged. It records its provenance:
the config, the digests of the inputs, and the versions.
"""

import dataclasses
import datetime
import json
import math
import os
import platform
import posixpath
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from bcdf import files
from bcdf.engine.base import Engine
from bcdf.errors import DamagedDataError, InputError
from bcdf.events import Emit, Notice, ignore
from bcdf.model import Model, ModelConfig
from bcdf.report.exhibits import Result, has_decision
from bcdf.report.page import report_file
from bcdf.report.sheets import Sheet, csv_bytes, iteration_sheet, slack_sheet
from bcdf.report.text import without_credentials
from bcdf.runs.config import Config, apply_overrides, check_problem
from bcdf.runs.inputs import config_texts, load_model
from bcdf.version import __version__

FORMAT_VERSION = 1
CALIBRATION = "correlation.json"
RESULT = "result.json"
LATEST = "latest.json"
FRONTIER = "frontier.json"
VALIDATION = "validation.json"  # goes when the result that it tested does
ATTEMPT = "attempt"  # takes a result that must not replace a better one
_STAGE = ".publishing"
_LIBRARIES = ("numpy", "scipy", "numba", "highspy", "dask", "distributed", "zarr", "numcodecs", "prefect")
_TIMING_KEYS = ("time_limit", "checkpoint_seconds")  # solver keys that change no finished answer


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


def utc_now() -> str:
    return datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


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


def absolute_out(out: str) -> str:
    if not out.strip():
        raise InputError("--out is empty. Give a folder, or an s3:// URL.")
    return files.absolute(out)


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


@dataclass(frozen=True)
class RunFolder:
    location: str
    checkpoints: str
    stores: str  # the points of a sweep share theirs, and so do the runs of a recomputation

    @classmethod
    def at(cls, location: str) -> "RunFolder":
        return cls(location, files.join(location, "checkpoints"), files.join(location, "stores"))

    @property
    def relative_stores(self) -> str:
        """The stores' folder as seen from this one, which stays true if both are moved."""
        return Path(os.path.relpath(self.stores, self.location)).as_posix()

    def earlier_result(self, emit: Emit) -> Result | None:
        """The result that is there now. Only for the holder of the lock."""
        finish_publishing(self.location)
        try:
            return read_document(files.join(self.location, RESULT))
        except DamagedDataError as error:
            emit(Notice(f"{error} It will be replaced.", warning=True))
            return None

    def is_whole(self, result: Result) -> bool:
        return set(result.get("files", ())) <= set(files.list_names(self.location))

    def publish(self, model: Model, result: Result, emit: Emit) -> tuple[str, Result]:
        """Write a result and its files. Return their folder, and the result as written. Hold the lock."""
        attempt = files.join(self.location, ATTEMPT)
        target = self.location if may_replace(result, self.earlier_result(ignore)) else attempt
        outputs = output_files(model, result, emit)
        inputs = set(config_texts(result["config"]))
        for name in outputs:
            location = files.join(target, name)
            if (location if files.is_remote(location) else str(Path(location).resolve())) in inputs:
                raise InputError(
                    f"{location} is an input, and the result would replace it. Use another --out."
                )
        written = publish(target, result, outputs)
        if target != attempt:
            withdraw(attempt)
        return target, written


class SavedRun(NamedTuple):
    config: ModelConfig
    model: Model  # loaded, and not yet prepared
    result: dict[str, Any]


def open_folder(location: files.Location) -> RunFolder:
    """The folder of an earlier run, with the place of the stores that it used."""
    folder = run_folder(location)
    relative = read_result(folder)["stores_folder"]
    if files.is_remote(folder):
        scheme, _, path = folder.partition("://")
        stores = f"{scheme}://{posixpath.normpath(posixpath.join(path, relative))}"
    else:
        stores = str(Path(folder, relative).resolve())
    return RunFolder(folder, files.join(folder, "checkpoints"), stores)


def predates_notches(result: Result) -> bool:
    """Whether it has ratings, and is of a release that read every rating by its letter grade."""
    if result.get("kind") != "cdo" or "config" not in result:
        return False
    pool, tranches = result["config"]["pool"], result["config"]["tranches"]
    has_ratings = pool.get("curves") == "ratings" or any(tranche.get("rating") for tranche in tranches)
    return has_ratings and "notches" not in (pool.get("ratings") or {})


def saved_config(result: Result) -> dict[str, Any]:
    """The config that a result was solved for, with the keys that keep its meaning in this release."""
    kept = {"pool.ratings.notches": "letter"} if predates_notches(result) else {}
    return apply_overrides(result["config_as_given"], kept)


def changed_inputs(result: Result, model: Model) -> list[str]:
    """The config keys of the input files that differ from the result's, or that only one of the two has."""
    before, now = result["inputs"], model.inputs
    return [key for key in {**before, **now} if before.get(key) != now.get(key)]


def open_run(location: files.Location, emit: Emit = ignore) -> SavedRun:
    """An earlier run's config, model and result. It is refused if its input files have changed since."""
    result = read_result(location)
    config = check_problem(saved_config(result), ".")
    model = load_model(config, emit)
    if model.fingerprint != result["fingerprint"]:
        changed = changed_inputs(result, model)
        raise InputError(
            f"{' and '.join(changed) or 'The problem'} has changed since the run in "
            f"{files.redact(location)}, so its result is not of these data. Restore the input, or run again."
        )
    return SavedRun(config, model, result)


def refuse_changed_inputs(run: RunFolder, tested: str) -> None:
    """For a validation whose problem is not the run's. That is no fault if `--set` alone makes it so."""
    try:
        open_run(run.location)
    except InputError as error:
        raise InputError(f"{error} --allow-changed tests its {tested} on today's inputs.") from None


def result_sheets(model: Model, result: Result) -> dict[str, Sheet]:
    """The model's own tables, then the iteration and slack tables, by file stem. None is empty."""
    own = model.sheets(result) if has_decision(result) else {}
    sheets = {**own, "iterations": iteration_sheet(result), "slacks": slack_sheet(result)}
    return {stem: sheet for stem, sheet in sheets.items() if sheet.rows}


def output_files(model: Model, result: Result, emit: Emit) -> dict[str, bytes]:
    """The content of each file by its name. Every run publishes these together with its result."""
    tables = {f"{stem}.csv": csv_bytes(sheet) for stem, sheet in result_sheets(model, result).items()}
    return report_file(model, result, emit) | tables


def provenance(
    config: Config, fingerprint: str, inputs: Mapping[str, str], engine: Engine | None = None
) -> dict[str, Any]:
    cluster = {key: value for key, value in dataclasses.asdict(config.cluster).items() if "tls" not in key}
    return {
        "created": utc_now(),
        "fingerprint": fingerprint,
        "inputs": dict(inputs),
        "config": _config_data(config),
        "config_as_given": _config_data(config, exclude_unset=True),
        "cluster": {**cluster, "tls": config.cluster.tls_ca is not None},
        "versions": _versions(),
        "worker_versions": list(engine.worker_versions) if engine else [],
    }


def answers(result: Result, config: Config, model: Model) -> bool:
    """Whether `result` is of this config and these data."""

    def without_timing(data: dict[str, Any]) -> dict[str, Any]:
        solver = {key: value for key, value in data.get("solver", {}).items() if key not in _TIMING_KEYS}
        return {**data, "solver": solver}

    if result.get("fingerprint") != model.fingerprint:
        return False
    stored, current = without_timing(result.get("config", {})), without_timing(_config_data(config))
    return _same(stored, current, _config_data(config, exclude_unset=True))


def _same(stored: Any, current: Any, given: Any) -> bool:
    """Compare two configs. `given` holds what the user wrote of the `current` one, without its defaults.

    A key that the stored config's release did not have is a match, as long as the user leaves it unset. So is
    a table that had no default in that release.
    """
    if stored is None and isinstance(current, dict):
        stored = {}
    if isinstance(stored, dict) and isinstance(current, dict):
        given = given if isinstance(given, dict) else {}
        return stored.keys() <= current.keys() and all(
            _same(stored[key], current[key], given.get(key)) if key in stored else key not in given
            for key in current
        )
    if isinstance(stored, list) and isinstance(current, list) and isinstance(given, list):
        return len(stored) == len(current) and all(map(_same, stored, current, given))
    return bool(stored == current)


def _config_data(config: Config, exclude_unset: bool = False) -> dict[str, Any]:
    data = config.problem.model_dump(by_alias=True, exclude_unset=exclude_unset)
    return without_credentials(plain_data(data))


def _versions() -> dict[str, str]:
    versions = {"bcdf": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
