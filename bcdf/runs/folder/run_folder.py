"""A run's folder: where its parts are, which result it keeps, and how to open it again."""

import os
import posixpath
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from bcdf import files
from bcdf.errors import DamagedDataError, InputError
from bcdf.events import Emit, Notice, ignore
from bcdf.model import Model, ModelConfig
from bcdf.report.exhibits import Result, has_decision
from bcdf.report.page import report_file
from bcdf.report.sheets import Sheet, csv_bytes, iteration_sheet, slack_sheet
from bcdf.runs.config.loading import check_problem
from bcdf.runs.folder import results
from bcdf.runs.inputs import config_texts
from bcdf.runs.kinds import load_model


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
        results.finish_publishing(self.location)
        try:
            return results.read_document(files.join(self.location, results.RESULT))
        except DamagedDataError as error:
            emit(Notice(f"{error} It will be replaced.", warning=True))
            return None

    def is_whole(self, result: Result) -> bool:
        return set(result.get("files", ())) <= set(files.list_names(self.location))

    def publish(self, model: Model, result: Result, emit: Emit) -> tuple[str, Result]:
        """Write a result and its files. Return their folder, and the result as written. Hold the lock."""
        attempt = files.join(self.location, results.ATTEMPT)
        target = self.location if results.may_replace(result, self.earlier_result(ignore)) else attempt
        outputs = output_files(model, result, emit)
        inputs = set(config_texts(result["config"]))
        for name in outputs:
            location = files.join(target, name)
            if (location if files.is_remote(location) else str(Path(location).resolve())) in inputs:
                raise InputError(
                    f"{location} is an input, and the result would replace it. Use another --out."
                )
        written = results.publish(target, result, outputs)
        if target != attempt:
            results.withdraw(attempt)
        return target, written


class SavedRun(NamedTuple):
    config: ModelConfig
    model: Model  # loaded, and not yet prepared
    result: dict[str, Any]


def open_folder(location: files.Location) -> RunFolder:
    """The folder of an earlier run, with the place of the stores that it used."""
    folder = results.run_folder(location)
    relative = results.read_result(folder)["stores_folder"]
    if files.is_remote(folder):
        scheme, _, path = folder.partition("://")
        stores = f"{scheme}://{posixpath.normpath(posixpath.join(path, relative))}"
    else:
        stores = str(Path(folder, relative).resolve())
    return RunFolder(folder, files.join(folder, "checkpoints"), stores)


def open_run(location: files.Location, emit: Emit = ignore) -> SavedRun:
    """An earlier run's config, model and result. It is refused if its input files have changed since."""
    result = results.read_result(location)
    config = check_problem(result["config_as_given"], ".")
    model = load_model(config, emit)
    if model.fingerprint != result["fingerprint"]:
        changed = [key for key, digest in result["inputs"].items() if model.inputs.get(key) != digest]
        raise InputError(
            f"{' and '.join(changed) or 'The problem'} has changed since the run in "
            f"{files.redact(location)}, so its result is not of these data. Restore the input, or run again."
        )
    return SavedRun(config, model, result)


def result_sheets(model: Model, result: Result) -> dict[str, Sheet]:
    """The model's own tables, then the iteration and slack tables, by file stem. None is empty."""
    own = model.sheets(result) if has_decision(result) else {}
    sheets = {**own, "iterations": iteration_sheet(result), "slacks": slack_sheet(result)}
    return {stem: sheet for stem, sheet in sheets.items() if sheet.rows}


def output_files(model: Model, result: Result, emit: Emit) -> dict[str, bytes]:
    """The content of each file by its name. Every run publishes these together with its result."""
    tables = {f"{stem}.csv": csv_bytes(sheet) for stem, sheet in result_sheets(model, result).items()}
    return report_file(model, result, emit) | tables
