"""What a command says at the end of a run, and its exit code."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from bcdf.cli.session import Session
from bcdf.report import sheets
from bcdf.report.exhibits import Result, has_decision
from bcdf.report.sheets import Sheet, exhibit_lines, pair_lines, table_lines
from bcdf.report.topics import DETAILS, plain_message, solver_notes, solver_tables
from bcdf.runs.folder import FRONTIER, RESULT
from bcdf.runs.launcher import FinishedRun

EXIT_CODES = {"solved": 0, "failed": 1, "infeasible": 3, "unbounded": 3, "limit": 4}
MOST_WEIGHTS = 10
MOST_ROWS = 24

_LEADS = {"failed": "Failed", "infeasible": "Infeasible", "unbounded": "Unbounded", "limit": "Stopped"}


def conclude(outcome: FinishedRun, session: Session) -> int:
    """The answer goes to standard output, and the reason for any other exit code than 0 to standard error."""
    result = outcome.result
    session.warn(result.get("warnings", []))
    if has_decision(result) or "frontier" in outcome.sheets:
        session.say("\n\n".join("\n".join(lines) for lines in _sections(outcome)))
    if outcome.status != "solved":
        session.complain("\n".join(_reasons(outcome)))
    return EXIT_CODES[outcome.status]


def shown_path(location: str) -> str:
    path, here = Path(location), Path.cwd()
    return str(path.relative_to(here)) if path.is_relative_to(here) and path != here else location


def _reasons(outcome: FinishedRun) -> Iterator[str]:
    lead, message = _LEADS[outcome.status], outcome.message
    if outcome.result.get("optimum") == "unproved":
        lead = "Unproved"
    yield message if message.startswith(lead) else f"{lead}: {message}"
    if outcome.resumable:
        yield "Run the same command to go on from the checkpoint."
    if outcome.kept:
        kept, own = shown_path(outcome.kept), shown_path(outcome.folder)
        yield f"The earlier result in {kept} is untouched. This one is in {own}."


def _sections(outcome: FinishedRun) -> Iterator[list[str]]:
    result = outcome.result
    if frontier := outcome.sheets.get("frontier"):
        formats = [*[".10g"] * len(result["keys"]), None, "#.8g", ".1e", None, ".2f"]
        yield [outcome.message, *table_lines(Sheet(frontier.header[:-1], frontier.rows), formats)]
    else:
        yield from _answer(outcome)
        yield from _details(result)
    names = [FRONTIER if frontier else RESULT, *result["files"]]
    yield [f"In {shown_path(outcome.folder)}: {', '.join(names)}"]


def _answer(outcome: FinishedRun) -> Iterator[list[str]]:
    result, solved = outcome.result, outcome.status == "solved"
    title = f"Solved. {plain_message(result)}" if solved else "The best feasible answer so far"
    yield [title, *pair_lines(result.get("headline", []))]
    if changes := result.get("changes"):
        yield [f"Changes since {shown_path(changes['since'])}", *pair_lines(changes.get("headline", []))]
    for stem, sheet in outcome.sheets.items():
        if stem not in ("iterations", "slacks"):
            yield _model_table(stem, sheet)
        if stem == "limits" and result.get("shadow_prices"):
            yield exhibit_lines(sheets.shadow_price_table(result))


def _model_table(stem: str, sheet: Sheet) -> list[str]:
    title, count = sheet.title or stem.replace("_", " ").capitalize(), len(sheet.rows)
    most, which = (MOST_WEIGHTS, "largest") if "weight" in sheet.header else (MOST_ROWS, "first")
    if count > most:
        title += f" ({which} {most} of {count:,})"
    sheet = replace(sheet, rows=sheets.largest_first(sheet).rows[:most])
    return exhibit_lines(sheets.summary_table(sheet, title)) if sheet.shown else [title, *table_lines(sheet)]


def _details(result: Result) -> Iterator[list[str]]:
    yield [DETAILS, "-" * len(DETAILS), *solver_notes(result)]
    for table in solver_tables(result):
        if len(table.rows) > MOST_ROWS:
            title = f"{table.title} (last {MOST_ROWS} of {len(table.rows):,} rows)"
            yield exhibit_lines(replace(table, title=title, rows=table.rows[-MOST_ROWS:]))
        else:
            yield exhibit_lines(table)
