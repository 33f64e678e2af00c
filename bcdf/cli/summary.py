"""What a command says at the end of a run, and its exit code."""

from collections.abc import Iterator
from pathlib import Path

from bcdf.cli.session import Session
from bcdf.events import Notice
from bcdf.report.exhibits import Result, has_decision
from bcdf.report.sheets import Sheet, largest_first, pair_lines, table_lines
from bcdf.runs.folder import FRONTIER, RESULT
from bcdf.runs.launcher import FinishedRun

EXIT_CODES = {"solved": 0, "failed": 1, "infeasible": 3, "unbounded": 3, "limit": 4}
MOST_WEIGHTS = 10
MOST_ROWS = 24

_LEADS = {"failed": "Failed", "infeasible": "Infeasible", "unbounded": "Unbounded", "limit": "Stopped"}
_ITERATION_HEADER = ("start", "iteration", "objective", "w-step s", "a-step s", "joint s", "passes")


def conclude(outcome: FinishedRun, session: Session) -> int:
    """The answer goes to standard output, and the reason for any other exit code than 0 to standard error."""
    result = outcome.result
    for warning in result.get("warnings", []):
        if warning not in session.progress.warnings:
            session.emit(Notice(warning, warning=True))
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
    result, sheets = outcome.result, dict(outcome.sheets)
    if frontier := sheets.pop("frontier", None):
        formats = [*[".10g"] * len(result["keys"]), None, "#.8g", ".1e", None, ".2f"]
        yield [outcome.message, *table_lines(Sheet(frontier.header[:-1], frontier.rows), formats)]
    else:
        title = (
            f"Solved. {outcome.message}" if outcome.status == "solved" else "The best feasible answer so far"
        )
        yield [title, *pair_lines([*result.get("headline", []), ("Work", _work(result))])]
    if changes := result.get("changes"):
        yield [f"Changes since {shown_path(changes['since'])}", *pair_lines(changes.get("headline", []))]
    iterations, slacks = sheets.pop("iterations", None), sheets.pop("slacks", None)
    for stem, sheet in sheets.items():
        yield _model_table(stem, sheet)
    if iterations:
        renamed = Sheet(_ITERATION_HEADER, iterations.rows)
        yield _log_table("Iterations", renamed, [None, None, "#.8g", ".2f", ".2f", ".2f"])
    if slacks:
        yield _log_table("Slack of each limit, in % of the limit", slacks, ["z.2f"] * len(slacks.header))
    names = [FRONTIER if frontier else RESULT, *result["files"]]
    yield [f"In {shown_path(outcome.folder)}: {', '.join(names)}"]


def _work(result: Result) -> str:
    timing = result["timing"]
    return (
        f"{result['passes']:,} passes, {timing['solve_seconds']:.1f} s to solve, "
        f"{timing['total_seconds']:.1f} s in all"
    )


def _model_table(stem: str, sheet: Sheet) -> list[str]:
    title, count = stem.replace("_", " ").capitalize(), len(sheet.rows)
    most = MOST_WEIGHTS if "weight" in sheet.header else MOST_ROWS
    if count > most:
        title = f"{'Largest' if 'weight' in sheet.header else 'First'} {title.lower()} ({most} of {count:,})"
    return [title, *table_lines(Sheet(sheet.header, largest_first(sheet).rows[:most]))]


def _log_table(title: str, sheet: Sheet, formats: list[str | None]) -> list[str]:
    """A table whose first column is the start, which is left out if there was only one."""
    first = 1 if len({row[0] for row in sheet.rows}) == 1 else 0
    if len(sheet.rows) > MOST_ROWS:
        title += f" (last {MOST_ROWS} of {len(sheet.rows):,} rows)"
    rows = [row[first:] for row in sheet.rows[-MOST_ROWS:]]
    return [title, *table_lines(Sheet(sheet.header[first:], rows), formats[first:])]
