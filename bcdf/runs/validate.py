"""A structure or a decision tested on scenarios that the optimiser never saw: `bcdf validate`."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from bcdf import files
from bcdf.cdo.config import BASE
from bcdf.cdo.model import CdoModel
from bcdf.cdo.rating_checks import missed_rating_warnings
from bcdf.cdo.reader import about_model
from bcdf.cdo.report import validation as shown
from bcdf.cdo.sampling_error import VALIDATION_COUNT, VALIDATION_STREAM
from bcdf.cdo.validation import rating_findings, validate_structure
from bcdf.credit.scenarios.defaults import Defaults
from bcdf.engine.base import Engine
from bcdf.engine.launch import open_engine
from bcdf.engine.native import one_thread
from bcdf.errors import DamagedDataError, InputError, suggestion
from bcdf.events import Emit, Notice
from bcdf.model import Model
from bcdf.report import REPORT
from bcdf.report.exhibits import Exhibits, Result, Text
from bcdf.report.page import guarded, render, report_file
from bcdf.report.sheets import csv_bytes
from bcdf.report.text import log_text, without_credentials
from bcdf.report.validation import decision_sheet, status
from bcdf.runs import folder as folders
from bcdf.runs.config import Config, ConfigSource
from bcdf.runs.folder import FORMAT_VERSION, RESULT, VALIDATION, RunFolder, plain_data, provenance
from bcdf.runs.inputs import Listener
from bcdf.runs.lock import locked
from bcdf.runs.tested_structure import (
    StructureFiles,
    StructureToValidate,
    is_config,
    open_structure,
    read_calibration,
)
from bcdf.scenarios.tables import TableOptions

SHEET = "validation.csv"
WHAT_IF = "what-if"  # inside a run's folder, for a validation of anything but its result


@dataclass(frozen=True)
class ValidationRequest:
    source: ConfigSource  # its file is a run's folder or a config
    given: StructureFiles
    count: int | None = None
    seed: int | None = None
    scenarios: str | None = None
    zero_means_survival: bool | None = None
    level: float = 0.95
    allow_changed: bool = False
    out: str | None = None
    client: Any = None  # a Dask client, in place of the config's cluster
    model_scenarios: Mapping[str, str] = field(default_factory=dict)  # as `scenarios`, for the other models
    market: str | Result | None = None  # a calibration, or its location
    data: Mapping[str, str] = field(default_factory=dict)  # a second file for tables of a general problem


@dataclass(frozen=True)
class Validated:
    document: Mapping[str, Any]
    folder: str | None  # None if nothing was written


class Tested(Protocol):
    """A CDO's structure, or a general problem's decision."""

    @property
    def config(self) -> Config: ...

    @property
    def model(self) -> Model: ...

    @property
    def run(self) -> RunFolder | None: ...

    @property
    def result(self) -> Result | None: ...

    @property
    def is_result(self) -> bool:
        """Whether it is the run's own, on the run's own inputs."""


Findings = Callable[[str, Engine], Result]  # given the folder of the stores
Outputs = Callable[[Result, Engine, Emit], dict[str, bytes]]  # the files that go with validation.json


def validate(request: ValidationRequest, emit: Emit) -> Validated:
    listener = Listener(emit, list(request.source.assumptions))
    if not 0.5 <= request.level < 1:
        raise InputError(f"--level must be at least 0.5 and below 1, such as 0.95, not {request.level:g}.")
    tested, findings, outputs = (_of_decision if _is_general_run(request.source) else _of_structure)(
        request, listener
    )
    out = _out_folder(request.out, tested)
    with (
        _locked_output(out, tested) as (stores, check),
        open_engine(tested.config.cluster, request.client) as engine,
        one_thread(),
    ):
        document = _document(tested, findings(stores, engine), listener)
        if out is None:
            return Validated(document, None)
        contents = outputs(document, engine, emit)
        check()
        return Validated(folders.publish(out, document, contents, VALIDATION), out)


def _is_general_run(source: ConfigSource) -> bool:
    return (
        not is_config(source.file) and folders.read_result(folders.run_folder(source.file))["kind"] != "cdo"
    )


def _document(tested: Tested, findings: Result, listener: Listener) -> dict[str, Any]:
    of_run = None
    if tested.run is not None and tested.result is not None:
        of_run = {key: tested.result[key] for key in ("created", "fingerprint", "objective")}
        if tested.config.problem.kind == "cdo":
            of_run["cost_bp"] = tested.result.get("cost_bp", of_run["objective"])
        of_run["folder"] = without_credentials(tested.run.location)
    document = {
        "format_version": FORMAT_VERSION,
        "kind": tested.config.problem.kind,
        "subject": "result" if tested.is_result else WHAT_IF,
        **findings,
        "warnings": [*map(log_text, listener.warnings), *findings["warnings"]],
        "assumptions": listener.assumptions,
        "run": of_run,
        **provenance(tested.config, tested.model.fingerprint, tested.model.inputs),
    }
    return plain_data(document)


def _run_page(tested: Tested, validation: Result, own: Exhibits, emit: Emit) -> dict[str, bytes]:
    """The run's own page, with the findings in it."""
    assert tested.result is not None
    assumed = dict.fromkeys([*tested.result.get("assumptions", []), *validation["assumptions"]])
    return report_file(tested.model, {**tested.result, "assumptions": list(assumed)}, emit, own)


def _of_decision(request: ValidationRequest, listener: Listener) -> tuple[Tested, Findings, Outputs]:
    from bcdf.general.validation import validation_exhibits
    from bcdf.runs.tested_decision import open_decision

    of_deals = ("count", "seed", "scenarios", "zero_means_survival", "market")
    given = [name for name in of_deals if getattr(request, name) is not None]
    for name in [*given, *request.given.named, *(["model_scenarios"] if request.model_scenarios else [])]:
        flag = name.replace("_", "-")
        raise InputError(
            f"--{flag} is for a CDO. A general problem is tested on --data NAME=FILE, or on a holdout."
        )
    if request.given.options != TableOptions() and not request.data:
        raise InputError("The format of a file is used only with --data.")
    tested = open_decision(
        request.source, request.data, request.given.options, request.allow_changed, listener
    )

    def outputs(validation: Result, engine: Engine, emit: Emit) -> dict[str, bytes]:
        own, sheet = validation_exhibits(validation), {SHEET: csv_bytes(decision_sheet(validation))}
        if tested.is_result:
            return _run_page(tested, validation, own, emit) | sheet
        notes = [Text(f"The decision is that of the run in {validation['run']['folder']}.", "quiet")]
        return guarded(lambda: render(own, status(validation), notes, validation), emit) | sheet

    return tested, lambda stores, engine: tested.findings(request.level, stores, engine, listener), outputs


def _of_structure(request: ValidationRequest, listener: Listener) -> tuple[Tested, Findings, Outputs]:
    _check(request)
    calibration = None if request.market is None else read_calibration(request.market)
    tested = open_structure(request.source, request.given, request.allow_changed, listener, calibration)
    second_files = _second_files(request, tested.model)
    market = calibration and {key: calibration[key] for key in ("quotes_file", "created", "fingerprint")}

    def findings(stores: str, engine: Engine) -> Result:
        found = _structure_findings(request, tested, second_files, stores, engine, listener)
        return found | {"typed": without_credentials(request.given.named), "market": market}

    def outputs(validation: Result, engine: Engine, emit: Emit) -> dict[str, bytes]:
        return _structure_page(tested, validation, engine, emit) | {
            SHEET: csv_bytes(shown.validation_sheet(validation))
        }

    return tested, findings, outputs


def _check(request: ValidationRequest) -> None:
    if request.data:
        raise InputError("--data is for a general problem. A CDO takes a second file as --scenarios.")
    has_file = request.scenarios is not None or bool(request.model_scenarios)
    if has_file and request.market is not None:
        raise InputError("--market draws scenarios from its mixture, so it has no use with --scenarios.")
    if not has_file and request.zero_means_survival is not None:
        raise InputError("--zero-means-survival is used only with --scenarios.")
    given = request.given
    if given.options != TableOptions() and not (has_file or given.weights or given.attachments):
        raise InputError("The format of a file is used only with --scenarios, --weights or --attachments.")


def _second_files(request: ValidationRequest, model: CdoModel) -> dict[str, str]:
    """By model of defaults. The others draw fresh scenarios. One with the base's defaults has its file."""
    config, found = model.config, dict(request.model_scenarios)
    for name in found:
        if name not in config.models:
            hint = " --scenarios gives its file." if name == BASE else suggestion(name, config.models)
            raise InputError(f"--model-scenarios: the config has no models.{name}.{hint}")
    if request.scenarios is not None:
        alike = [BASE, *filter(config.shares_defaults, config.models)]
        found = dict.fromkeys(alike, request.scenarios) | found
    for name, plan in model.plans.items():
        if plan.copula is not None or name in found:
            continue
        whose, flag = f"scenarios of model {name}", f"--model-scenarios {name}=FILE"
        if name == BASE:
            whose, flag = "deal's scenarios", "--scenarios"
        raise InputError(
            f"The {whose} come from scenarios.file, so there is no model to draw fresh ones from. "
            f"Give a second file with {flag}."
        )
    if len(found) == len(model.plans) and (request.count is not None or request.seed is not None):
        raise InputError("--count and --seed draw fresh scenarios, so they have no use with --scenarios.")
    return {name: files.absolute(file) for name, file in found.items()}


def _out_folder(given: str | None, tested: Tested) -> str | None:
    run = tested.run.location if tested.run else None
    if given is None:
        return run if run is None or tested.is_result else files.join(run, WHAT_IF)
    out = folders.absolute_out(given)
    marks = {RESULT, folders.FRONTIER, folders.LATEST}.intersection(files.list_names(out))
    if marks and not (out == run and tested.is_result):
        raise InputError(f"{out} holds a {min(marks)} that this validation is not of. Use another --out.")
    return out


@contextmanager
def _locked_output(out: str | None, tested: Tested) -> Iterator[tuple[str, Callable[[], None]]]:
    """Lock `out`. Yield the folder of the scenario stores, and a check to call before writing."""
    with ExitStack() as stack:
        if out is None:
            yield stack.enter_context(tempfile.TemporaryDirectory(prefix="bcdf-")), lambda: None
            return
        check_lock = stack.enter_context(locked(out))

        def check() -> None:
            check_lock()
            folders.finish_publishing(out)
            if tested.run and folders.read_result(tested.run.location) != tested.result:
                raise InputError(
                    f"The result in {tested.run.location} has just been replaced. Validate again."
                )
            _refuse_foreign_files(out)

        check()
        yield tested.run.stores if tested.run else files.join(out, "stores"), check


def _refuse_foreign_files(out: str) -> None:
    ours: set[str] = set()
    for name in (RESULT, VALIDATION):
        with suppress(DamagedDataError):
            ours.update((folders.read_document(files.join(out, name)) or {}).get("files", ()))
    for name in sorted({SHEET, REPORT}.intersection(files.list_names(out)) - ours):
        raise InputError(f"{files.join(out, name)} is in the way. Move it, or use another --out.")


def _structure_findings(
    request: ValidationRequest,
    tested: StructureToValidate,
    second_files: Mapping[str, str],
    stores: str,
    engine: Engine,
    listener: Listener,
) -> dict[str, Any]:
    model = tested.model
    engine.check(folder=stores)
    count = (tested.result or {}).get("scenarios", {}).get("count")  # to which scenarios.accuracy grew
    locations = model.prepare(stores, engine, listener, count)
    engine.check(stores=locations)
    fresh, origins = {}, {}
    for name, plan in model.plans.items():
        seed, file = None, second_files.get(name)
        with about_model(name, listener) as emit_named:
            if file is None:
                seed = (plan.section.seed or 0) if request.seed is None else request.seed
                fresh_count = request.count or max(VALIDATION_COUNT, model.samples[name].count)
                fresh[name] = plan.fresh(seed, fresh_count, VALIDATION_STREAM)
            else:
                fresh[name] = _second_file(file, request, model, name, stores, engine, emit_named)
        with about_model(name, listener.forward) as show_progress:
            show_progress(Notice(f"Measuring the structure on {fresh[name].count:,} scenarios."))
        origins[name] = {"seed": seed, "file": without_credentials(file)}
    findings = validate_structure(model.deal, tested.structure, request.level, model.samples, fresh, engine)
    section = model.config.structure
    findings["warnings"] += missed_rating_warnings(model.deal, section, rating_findings(findings))
    findings["models"] = {name: scenarios | origins[name] for name, scenarios in findings["models"].items()}
    findings["scenarios"] = findings["models"][BASE]
    return findings


def _second_file(
    file: str, request: ValidationRequest, model: CdoModel, name: str, stores: str, engine: Engine, emit: Emit
) -> Defaults:
    plan, options, zero = model.plans[name], request.given.options, request.zero_means_survival
    second = plan.from_file(file, stores, engine, emit, options=options, zero_means_survival=zero)
    engine.check(stores=[second.location] if second.location else [])
    for used, defaults in model.seen.items():
        if _begin_alike(second, defaults):
            raise InputError(
                f"{files.redact(file)} begins with the scenarios that {used} used, so it is no "
                "independent test. Give other scenarios."
            )
    if plan.stress is not None:
        emit(Notice("scenarios.stress is not applied to the scenarios of a second file.", warning=True))
    return second


def _begin_alike(one: Defaults, other: Defaults) -> bool:
    """A copy in another format, or a longer draw from the same seed, has another digest."""
    first, second = one.read(0)[0], other.read(0)[0]
    rows = min(len(first), len(second))
    first, second = first[:rows], second[:rows]
    same_defaults = int(np.count_nonzero(first)) >= 10 and np.array_equal(first, second)
    return one.digest == other.digest or same_defaults


def _structure_page(
    tested: StructureToValidate, validation: Result, engine: Engine, emit: Emit
) -> dict[str, bytes]:
    model = tested.model
    if tested.is_result:
        own = Exhibits(
            "", figures=[shown.key_figure(validation)], topics=[shown.validation_topic(validation)]
        )
        return _run_page(tested, validation, own, emit)

    def page() -> bytes:
        exhibits = shown.what_if_exhibits(model, tested.structure, validation, engine)
        notes = [Text(shown.origin(validation), "quiet")]
        return render(exhibits, status(validation), notes, validation)

    return guarded(page, emit)
