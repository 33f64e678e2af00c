"""The decision of a general problem that a validation tests, and the data that it is tested on."""

import posixpath
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bcdf import files
from bcdf.engine.base import Engine
from bcdf.errors import InputError, suggestion
from bcdf.events import Emit, Notice
from bcdf.general.config import GeneralConfig
from bcdf.general.model import GeneralModel
from bcdf.general.validation import validate_model
from bcdf.report.exhibits import has_decision
from bcdf.runs import folder as folders
from bcdf.runs.config import Config, ConfigSource, check_config
from bcdf.runs.folder import RunFolder
from bcdf.scenarios.tables import TableOptions


@dataclass(frozen=True)
class DecisionToValidate:
    config: Config
    model: GeneralModel
    other: GeneralModel  # the same problem on the data of the test
    files: Mapping[str, str]  # of that data, by table
    run: RunFolder
    result: dict[str, Any]
    is_result: bool  # the run's own decision, on the run's own inputs

    def findings(self, level: float, stores: str, engine: Engine, emit: Emit) -> dict[str, Any]:
        engine.check(folder=stores)
        locations = self.model.prepare(stores, engine, emit)
        engine.check(stores=[*locations, *self.other.prepare(stores, engine, emit, held_out=True)])
        own = {posixpath.basename(location) for location in self.result["stores"]}
        for name, store in self.model.stores.items():
            if self.other.sources[name].holdout and posixpath.basename(store.location) not in own:
                text = f"data.{name} has changed since the run, so the optimiser may have seen held-out rows."
                emit(Notice(text, warning=True))
        return validate_model(self.model, self.other, self.files, self.result["weights"], level)


def open_decision(
    source: ConfigSource, data: Mapping[str, str], options: TableOptions, allow_changed: bool, emit: Emit
) -> DecisionToValidate:
    """`source` is a run's folder. `data` has a second file for some tables, and `options` their format."""
    run = folders.open_folder(source.file)
    result = folders.read_result(run.location)
    if not has_decision(result):
        raise InputError(f"The result in {run.location} is {result['status']}, with no decision to validate.")
    config = check_config(folders.saved_config(result), source, ".")
    assert isinstance(config.problem, GeneralConfig)
    model = GeneralModel(config.problem, emit)
    is_same = model.fingerprint == result["fingerprint"]
    if not is_same and not allow_changed:
        folders.refuse_changed_inputs(run, "decision")
    used = [table.name for one in model.sources.values() for table in one.tables]
    for name in data:
        if name not in used:
            hint = suggestion(name, used) or f" It uses {', '.join(used) or 'none'}."
            raise InputError(f"--data: the problem uses no table {name!r}.{hint}")
    if not data and not any(one.holdout for one in model.sources.values()):
        if not used:
            raise InputError("The problem uses no data, so there is nothing to validate.")
        raise InputError(
            f"There is no other data to test on. Give a second file with --data {used[0]}=FILE, or solve "
            f"again with --set data.{used[0]}.holdout=0.25."
        )
    if not is_same and any(one.holdout for one in model.sources.values()):
        _refuse_another_holdout(config.problem, result)
    second = {name: files.absolute(file) for name, file in data.items()}
    return DecisionToValidate(
        config, model, model.on_files(second, options, emit), second, run, result, is_same
    )


def _refuse_another_holdout(config: GeneralConfig, result: Mapping[str, Any]) -> None:
    for name, table in config.data.items():
        if table.holdout != result["config"]["data"].get(name, {}).get("holdout"):
            raise InputError(
                f"data.{name}.holdout is not that of the run, so the optimiser may have seen the rows that "
                "it holds out. Solve again with it."
            )
