"""The files that go beside result.json."""

from bcdf.events import Emit
from bcdf.models.base import Model, Sheet
from bcdf.runs.report.page import report_file
from bcdf.runs.results import Result, has_decision
from bcdf.runs.sheets import csv_bytes, iteration_sheet, slack_sheet


def result_sheets(model: Model, result: Result) -> dict[str, Sheet]:
    """The model's own tables, then the iteration and slack tables, by file stem. None is empty."""
    own = model.sheets(result) if has_decision(result) else {}
    sheets = {**own, "iterations": iteration_sheet(result), "slacks": slack_sheet(result)}
    return {stem: sheet for stem, sheet in sheets.items() if sheet.rows}


def output_files(model: Model, result: Result, emit: Emit) -> dict[str, bytes]:
    """The content of each file by its name. Every run publishes these together with its result."""
    tables = {f"{stem}.csv": csv_bytes(sheet) for stem, sheet in result_sheets(model, result).items()}
    return report_file(model, result, emit) | tables
