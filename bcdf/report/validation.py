"""A validation in words and tables: what both kinds of problem share, and the findings on a general one."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bcdf.errors import first_few
from bcdf.report.exhibits import Cell, KeyFigure, Result, TableExhibit, Text, Tone, limit_text, significant
from bcdf.report.sheets import Sheet, exhibit_lines
from bcdf.report.text import printable

VALIDATION = "Validation"  # the title of its key figure and its topic
FIGURES = ("estimate", "low", "high", "in_sample")
TONES: dict[str, Tone] = {"holds": "good", "undecided": "warning", "broken": "bad"}
INDEPENDENT_ROWS = (
    "Each interval stands alone, covers sampling error only, and takes the rows as independent. Returns that "
    "overlap, or whose volatility clusters, are not, so their true intervals are wider."
)
_VERDICTS = {"holds": "Holds", "undecided": "Too close to call", "broken": "Broken", None: "Not tested"}
_OVERALL = {"holds": "All limits hold", "undecided": "Undecided", "broken": "Not passed"}
_MOST_NAMED = 6


def status(validation: Result) -> Text:
    """With no limit to test, the verdict says what was done: "priced" or "measured"."""
    verdict = validation["verdict"]
    return Text(_OVERALL.get(verdict, verdict.capitalize()), TONES.get(verdict, "plain"))


def verdict_figure(validation: Result, scenarios: str, verdicts: Sequence[str], more: str = "") -> KeyFigure:
    words = {"broken": "broken", "undecided": "too close to call", "holds": "held"}
    counts = [f"{verdicts.count(verdict)} {word}" for verdict, word in words.items() if verdict in verdicts]
    note = f"on {scenarios}" + ("" if set(verdicts) <= {"holds"} else f": {', '.join(counts)}")
    return KeyFigure(VALIDATION, status(validation).text, note + more, status(validation).tone)


def level_text(validation: Result) -> str:
    return f"{100 * validation['level']:.6g}%"


def figure_headings(validation: Result) -> list[str]:
    return ["In sample", "Out of sample", f"{level_text(validation)} interval"]


def verdict_cell(verdict: str | None) -> Cell:
    return Cell(_VERDICTS[verdict], tone=TONES.get(verdict or "", "plain"))


def figure_cells(figures: Mapping[str, Any], factor: float = 1.0, unit: str = "") -> list[str]:
    """In sample, out of sample and the interval, with the decimals that the interval's width calls for."""
    estimate, low, high, in_sample = (
        None if figures[key] is None else factor * figures[key] for key in FIGURES
    )
    width = 0.0 if high is None or low is None else high - low
    decimals = min(max(1 - math.floor(math.log10(width)), 0), 12) if 0 < width < math.inf else None

    def shown(value: float | None, absent: str = "infinite") -> str:
        if value is None:
            return absent
        return significant(value) if decimals is None else f"{value:z,.{decimals}f}"

    return [shown(in_sample, "") + unit, shown(estimate) + unit, f"{shown(low)} to {shown(high)}{unit}"]


# A general problem, or a result of the library


def other_scenarios(validation: Result) -> str:
    parts = [
        f"{one['count']:,} {'held-out' if one['file'] is None else 'other'} scenarios of {name}"
        for name, one in validation.get("scenarios", {}).items()
    ]
    return " and ".join(parts) or "the other scenarios"


def conclusion(validation: Result) -> str:
    named: dict[str | None, list[str]] = {verdict: [] for verdict in _VERDICTS}
    for name, row in validation["limits"].items():
        if row["out_of_sample"] or row["verdict"] != "holds":
            named[row["verdict"]].append(str(name))
    lead = f"On {other_scenarios(validation)}"
    if named["broken"] or named["undecided"]:
        phrases = {"broken": "Broken", "undecided": "Too close to call", "holds": "Holding"}
        parts = [
            f"{words}: {first_few(named[key], _MOST_NAMED)}." for key, words in phrases.items() if named[key]
        ]
        text = f"{lead}, at {level_text(validation)} confidence, not every limit is shown to hold. "
        text += " ".join(parts)
    elif named["holds"]:
        text = f"{lead}, at {level_text(validation)} confidence, every limit that was tested holds."
    else:
        text = f"{lead}, the decision was measured. It has no limit to test on them."
    untested = first_few(named[None], _MOST_NAMED)
    return text + (f" Not tested, for want of other data: {untested}." if named[None] else "")


def findings(validation: Result) -> Iterator[TableExhibit]:
    def figures(row: Mapping[str, Any]) -> list[str]:
        return figure_cells(row) if row["out_of_sample"] else [significant(row["estimate"], 4), "", ""]

    headings = figure_headings(validation)
    if objective := validation["objective"]:
        yield TableExhibit(["Formula", *headings], [[objective["formula"], *figures(objective)]], "Objective")
    shown = {
        name: row
        for name, row in validation["limits"].items()
        if row["out_of_sample"] or row["verdict"] != "holds"
    }
    if shown:
        yield TableExhibit(
            ["Constraint", "Verdict", "Limit", *headings],
            [
                [
                    Cell(str(name), row["formula"]),
                    verdict_cell(row["verdict"]),
                    limit_text(row),
                    *figures(row),
                ]
                for name, row in shown.items()
            ],
            "Limits",
            "A limit holds if the whole interval keeps it, and is broken if none of it does.",
            text_columns=2,
        )


def decision_text(validation: Result) -> str:
    tables = ("\n".join(exhibit_lines(table)) for table in findings(validation))
    return "\n\n".join([printable(conclusion(validation)), *tables, INDEPENDENT_ROWS])


def decision_sheet(validation: Result) -> Sheet:
    keys = ("formula", *FIGURES, "lower", "upper", "verdict")
    rows = [("objective", validation["objective"]), *validation["limits"].items()]
    return Sheet(("name", *keys), [[name, *map(row.get, keys)] for name, row in rows])
