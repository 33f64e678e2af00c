"""The tables of a result, and any table as a CSV file or as aligned plain text."""

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from rich.cells import cell_len

from bcdf.report.exhibits import Cell, Result, TableExhibit
from bcdf.report.text import printable, spreadsheet_text

MOST_COLUMNS = 13  # of a table in plain text
ELLIPSIS = "..."

_MOST_PRICES = 40  # each of 2,000 variables may have a bound of its own
_STEP_TIMES = ("w_step_seconds", "a_step_seconds", "joint_seconds")
_ITERATION_KEYS = ("start", "iteration", "objective", *_STEP_TIMES, "passes")


class Column(NamedTuple):
    """How a summary shows a column of a sheet."""

    heading: str
    text: Callable[[Any], str] = str


@dataclass(frozen=True)
class Sheet:
    """A table of the answer, for a CSV file, the terminal or an artifact. Its text may come from users."""

    header: Sequence[str]
    rows: Sequence[Sequence[str | float | int | None]]
    title: str = ""  # in a summary
    shown: Mapping[str, Column] = field(default_factory=dict)  # by header. If empty, a summary shows all


def summary_table(sheet: Sheet, title: str) -> TableExhibit:
    """The columns that are for people to read, less those that hold nothing."""
    places = {sheet.header.index(name): column for name, column in sheet.shown.items()}
    places = {at: column for at, column in places.items() if any(row[at] is not None for row in sheet.rows)}
    rows = [
        [None if row[at] is None else one.text(row[at]) for at, one in places.items()] for row in sheet.rows
    ]
    return TableExhibit([column.heading for column in places.values()], rows, title)


def shadow_price_table(result: Result) -> TableExhibit:
    prices = result.get("shadow_prices", [])
    shown, title = prices[:_MOST_PRICES], "Shadow prices"
    title += ", with the discrete choices fixed" if "relaxed_objective" in result else ""
    return TableExhibit(
        ("Constraint", "If it went", "The objective would"),
        [[price["constraint"], price["step"], price["effect"]] for price in shown],
        title + (f" (first {len(shown)} of {len(prices):,})" if len(shown) < len(prices) else ""),
        "One constraint at a time. Each is a slope at this answer, so a larger step tends to gain less than "
        "in proportion.",
        text_columns=3,
    )


def iteration_sheet(result: Result) -> Sheet:
    """The paper's Table 1: the objective and the step times of each iteration."""
    rows = [[entry.get(key) for key in _ITERATION_KEYS] for entry in result.get("iterations", [])]
    return Sheet(_ITERATION_KEYS, rows)


def slack_sheet(result: Result) -> Sheet:
    """The paper's Table 2: the slack of each limit after each step, in percent of the limit."""
    steps = [
        (entry["start"], entry["iteration"], step, slacks)
        for entry in result.get("iterations", [])
        for step, slacks in entry["slacks"].items()
        if slacks
    ]
    limits = list(dict.fromkeys(name for *_, slacks in steps for name in slacks))
    rows = [[*place, *(slacks.get(name) for name in limits)] for *place, slacks in steps]
    return Sheet(("start", "iteration", "step", *limits), rows)


def csv_bytes(sheet: Sheet) -> bytes:
    """UTF-8 with numbers in full, and text that stays text in a spreadsheet."""
    rows = [
        [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row]
        for row in (sheet.header, *sheet.rows)
    ]
    # Where the list separator is a semicolon, one inside bare text would begin a new cell.
    semicolons = any(isinstance(cell, str) and ";" in cell for row in rows for cell in row)
    buffer = io.StringIO()
    quoting = csv.QUOTE_NONNUMERIC if semicolons else csv.QUOTE_MINIMAL
    csv.writer(buffer, lineterminator="\n", quoting=quoting).writerows(rows)  # type: ignore[arg-type]
    text = buffer.getvalue()
    # Without a byte order mark, Excel reads accents in the system's code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def largest_first(sheet: Sheet) -> Sheet:
    """A sheet of weights in the order in which a reader wants it. Other sheets stay as they are."""
    if "weight" not in sheet.header:
        return sheet
    column = list(sheet.header).index("weight")
    return replace(sheet, rows=sorted(sheet.rows, key=lambda row: -abs(float(row[column] or 0))))


def cell_text(cell: str | float | None) -> str:
    if isinstance(cell, float):
        return f"{cell:.6g}"
    return "" if cell is None else str(cell)


def table_lines(sheet: Sheet, formats: Sequence[str | None] = ()) -> list[str]:
    """Numbers are set right, in their column's format if one is given. A wide table loses its middle."""
    columns = []
    for index, title in enumerate(sheet.header):
        cells = [row[index] for row in sheet.rows]
        numbers = [cell for cell in cells if isinstance(cell, float)]
        form = (formats[index] if index < len(formats) else None) or column_format(numbers)
        texts = [format(cell, form) if isinstance(cell, float) else cell_text(cell) for cell in cells]
        columns.append(_aligned([title, *texts], right=not any(isinstance(cell, str) for cell in cells)))
    if len(columns) > MOST_COLUMNS:
        columns[MOST_COLUMNS - 4 : -3] = [[ELLIPSIS] * (len(sheet.rows) + 1)]
    return [f"  {'  '.join(row)}".rstrip() for row in zip(*columns, strict=True)]


def exhibit_lines(table: TableExhibit) -> list[str]:
    """A table of the report under its title, without the notes of its cells."""
    rows = [
        [cell.text if isinstance(cell, Cell) else cell_text(cell) for cell in row]
        for row in (table.header, *table.rows)
    ]
    for column in range(table.text_columns, len(table.header)):
        width = max(len(row[column]) for row in rows)
        for row in rows:
            row[column] = row[column].rjust(width)
    return [printable(table.title), *table_lines(Sheet(rows[0], rows[1:]))]


def pair_lines(pairs: Sequence[Sequence[str]]) -> list[str]:
    labels = _aligned([label for label, _ in pairs], right=False)
    return [f"  {label}  {printable(text)}" for label, (_, text) in zip(labels, pairs, strict=True)]


def _aligned(texts: Sequence[str], right: bool) -> list[str]:
    shown = [printable(text) for text in texts]
    width = max(map(cell_len, shown), default=0)
    padded = ((text, " " * (width - cell_len(text))) for text in shown)
    return [padding + text if right else text + padding for text, padding in padded]


def column_format(numbers: Sequence[float]) -> str:
    """One count of decimals for a column, so that the points line up."""
    largest = max(map(abs, numbers), default=0.0)
    if largest >= 1e9 or 0 < largest < 1e-3:
        return "z.2e"
    if all(number.is_integer() for number in numbers) and largest > 1:
        return "z.0f"
    return "z.2f" if largest >= 10 else "z.4f" if largest >= 0.01 else "z.6f"
