"""The structure that a validation tests, and the model that it is tested under."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from bcdf import files
from bcdf.cdo import given_structure
from bcdf.cdo.config import CdoConfig
from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.model import CdoModel, load_model
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.report.exhibits import Result, has_decision
from bcdf.report.sheets import csv_bytes
from bcdf.runs import folder as folders
from bcdf.runs.config import Config, ConfigSource, check_config, check_problem, load_config, read_toml
from bcdf.runs.folder import RESULT, RunFolder
from bcdf.scenarios.tables import TableOptions


@dataclass(frozen=True)
class StructureFiles:
    structure: str | None = None
    weights: str | None = None
    attachments: str | None = None
    options: TableOptions = field(default_factory=TableOptions)  # of every table on the command line

    @property
    def named(self) -> dict[str, str]:
        given = {"structure": self.structure, "weights": self.weights, "attachments": self.attachments}
        return {part: files.absolute(file) for part, file in given.items() if file is not None}


@dataclass(frozen=True)
class StructureToValidate:
    """A run's own structure, one that was typed in, or either under other inputs."""

    config: Config
    model: CdoModel
    structure: Structure
    run: RunFolder | None = None
    result: dict[str, Any] | None = None
    is_result: bool = False  # the run's own structure, on the run's own inputs


def is_config(location: str) -> bool:
    """Otherwise it names a run."""
    is_file = files.exists(location) and not files.is_folder(location)
    return location.lower().endswith(".toml") or (is_file and not location.endswith(RESULT))


def open_structure(
    source: ConfigSource,
    given: StructureFiles,
    allow_changed: bool,
    emit: Emit,
    calibration: Result | None = None,
) -> StructureToValidate:
    """With a `calibration`, the structure is to be priced under its mixture."""
    if is_config(source.file):
        return _from_config(source, given, allow_changed, emit, calibration)
    run = folders.open_folder(source.file)
    result = folders.read_result(run.location)
    if not has_decision(result) and not given.named:
        raise InputError(
            f"The result in {run.location} is {result['status']}, with no structure to validate."
        )
    config = _priced_under(calibration, check_config(folders.saved_config(result), source, "."), emit)
    model = _load(config, emit)
    pool = model.config.pool
    if folders.predates_notches(result) and pool.curves == "ratings" and pool.ratings.notches == "letter":
        text = (
            "This run read each name's rating as its letter grade, so it took B- to be as safe as B+, and so "
            "does this validation. --set pool.ratings.notches=interpolate tells the notches apart."
        )
        emit(Notice(text, warning=True))
    same = model.fingerprint == result["fingerprint"]
    if not same and not allow_changed:
        folders.refuse_changed_inputs(run, "structure")
    solved = result if has_decision(result) else None
    if same and solved and not given.named:
        _warn_of_edits(run, model, result, emit)
    structure = given_structure.complete(model.deal, _read(model.deal, given, emit), solved, emit)
    return StructureToValidate(config, model, structure, run, result, same and not given.named)


def _from_config(
    source: ConfigSource, given: StructureFiles, allow_changed: bool, emit: Emit, calibration: Result | None
) -> StructureToValidate:
    config = load_config(source)
    if not isinstance(config.problem, CdoConfig):
        raise InputError(
            f"{source.file} is a config, which holds no decision. Give the --out folder of its run."
        )
    if not given.named and not config.problem.states_a_structure:
        raise InputError(
            f"{source.file} is a config, which holds no structure. Give the --out folder of its run, or "
            "type a structure in with --structure."
        )
    if allow_changed:
        raise InputError("--allow-changed is used only with the folder of a run.")
    config = _priced_under(calibration, config, emit)
    model = _load(config, emit)
    structure = given_structure.complete(model.deal, _read(model.deal, given, emit), None, emit)
    return StructureToValidate(config, model, structure)


def read_calibration(given: str | Result) -> Result:
    """The document of a calibration that has a mixture. It may be given as its file or its folder."""
    command, document, name = "`bcdf calibrate --fit mixture --out DIR`", given, "the calibration"
    if isinstance(given, str):
        file = files.join(given, folders.CALIBRATION) if files.is_folder(given) else given
        name = files.redact(file)
        if (found := folders.read_document(file)) is None:
            raise InputError(f"--market: there is no {name}. {command} writes it.")
        document = found
    if not isinstance(document, Mapping) or "best_fit" not in document:
        raise InputError(f"--market takes a calibration, such as the folder that {command} writes.")
    if not document.get("fit"):
        why = "as its quotes contradict each other" if document.get("arbitrage") else f"which {command} fits"
        raise InputError(f"--market: {name} holds no mixture, {why}.")
    return document


def _priced_under(calibration: Result | None, config: Config, emit: Emit) -> Config:
    if calibration is None:
        return config
    deal = config.problem
    assert isinstance(deal, CdoConfig)
    fit, years = calibration["fit"], deal.scenarios.periods / deal.scenarios.periods_per_year
    text = (
        "For market prices, the default curves come from the names' spreads, and the deal's limits, ratings "
        "and stresses are left out. This pool borrows the mixture of the index whose quotes are in "
        f"{calibration['quotes_file']}. It misses those by up to {1e4 * fit['largest_miss']:,.1f} bp."
    )
    emit(Notice(text))
    for warning in calibration["warnings"]:
        emit(Notice(f"From the calibration: {warning}", warning=True))
    if years != calibration["years"]:
        text = f"The mixture is for tranches of {calibration['years']:g} years, and these run for {years:g}."
        emit(Notice(text, warning=True))
    return replace(config, problem=check_problem(deal.at_market_prices(fit["market"]), "."))


def _load(config: Config, emit: Emit) -> CdoModel:
    assert isinstance(config.problem, CdoConfig)
    return load_model(config.problem, emit, solving=False)


def _read(deal: Deal, given: StructureFiles, emit: Emit) -> given_structure.GivenStructure:
    found = given_structure.GivenStructure()
    if given.structure is not None:
        if given.structure.lower().endswith((".csv", ".tsv", ".xlsx")):
            raise InputError("--structure takes a TOML file. Give a table as --weights or --attachments.")
        if not files.exists(given.structure):
            raise InputError(f"{files.redact(given.structure)}: there is no such structure file.")
        found = given_structure.from_toml(deal, read_toml(given.structure), files.redact(given.structure))
    for part in ("weights", "attachments"):
        if getattr(given, part) is not None and getattr(found, part) is not None:
            raise InputError(f"--structure has {part} already. Leave them out there, or leave out --{part}.")
    if given.weights is not None:
        weights = given_structure.read_weights(given.weights, given.options, emit)
        found = replace(found, weights=weights, weights_file=files.redact(given.weights))
    if given.attachments is not None:
        attachments = given_structure.read_attachments(given.attachments, given.options, emit)
        found = replace(found, attachments=attachments)
    return found


def _warn_of_edits(run: RunFolder, model: CdoModel, result: dict[str, Any], emit: Emit) -> None:
    sheets = model.sheets(result)
    for part in ("weights", "attachments"):
        file = files.join(run.location, f"{part}.csv")
        if files.exists(file) and files.read_bytes(file) != csv_bytes(sheets[part]):
            text = f"{part}.csv has been edited. This tests result.json; --{part} tests the edited file."
            emit(Notice(text, warning=True))
