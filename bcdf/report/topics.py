"""What the report says of every kind of result: its status, the solver's details and its provenance."""

import json
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any

from bcdf.report.exhibits import Axis, Chart, Facts, Line, Result, TableExhibit, Text, Tone, Topic, counted
from bcdf.report.sheets import Sheet, iteration_sheet, slack_sheet

DETAILS = "Solver details"

_MOST_OPEN_ROWS = 25
_LOCAL = (
    "A local optimum: it keeps every limit in sample, but the problem is not convex, so a better answer may "
    "exist."
)
_STEPS = (
    "A w-step optimises the decision, an a-step the weights of each risk's components, and a joint step both."
)
_STATUS: dict[str, tuple[str, Tone]] = {
    "limit": ("Stopped early", "warning"),
    "infeasible": ("Infeasible", "bad"),
    "unbounded": ("Unbounded", "bad"),
    "failed": ("Failed", "bad"),
}
_OPTIMA = {
    "local": "Solved: local optimum",
    "global": "Solved: global optimum",
    "heuristic": "Solved: heuristic",
}


def status(result: Result) -> Text:
    if result["status"] == "solved":
        return Text(_OPTIMA.get(result.get("optimum") or "", "Solved"), "good")
    if result.get("optimum") == "unproved":
        return Text("Unproved", "warning")
    return Text(*_STATUS[result["status"]])


def plain_message(result: Result) -> str:
    """How far the answer can be trusted. What the solver proved of a local optimum is left to the details."""
    is_local = result["status"] == "solved" and result.get("optimum") == "local"
    return _LOCAL if is_local else result["message"]


def opening_notes(result: Result) -> list[Text]:
    """How far the answer can be trusted, each warning, and what binds."""
    tone = "quiet" if result["status"] == "solved" else status(result).tone
    notes = [Text(plain_message(result), tone)]
    notes += [Text(warning, "warning") for warning in result.get("warnings", [])]
    if binding := dict(result.get("headline", [])).get("Binding"):
        notes.append(Text(f"Binding: {binding}."))
    return notes


def sheet_topics(sheets: Mapping[str, Sheet]) -> list[Topic]:
    """For a model that has nothing better to show."""
    topics = []
    for stem, sheet in sheets.items():
        folded = len(sheet.rows) > _MOST_OPEN_ROWS
        title = counted(len(sheet.rows), "row") if folded else ""
        table = TableExhibit(sheet.header, sheet.rows, title, folded=folded)
        topics.append(Topic(stem.replace("_", " ").capitalize(), [table]))
    return topics


def changes(result: Result) -> list[Topic]:
    if not (found := result.get("changes")):
        return []
    since = Text(f"Since the run in {found['since']}, from which this one started.", "quiet")
    return [Topic("Changes", [since, Facts(found.get("headline", []))])]


def assumptions(document: Result) -> list[Topic]:
    """Of a result, a validation or a calibration. Those of earlier releases have none."""
    if not (texts := document.get("assumptions")):
        return []
    lead = Text("What was assumed or substituted as the inputs were read.", "quiet")
    return [Topic("Assumptions", [lead, *map(Text, texts)])]


def solver_notes(result: Result) -> list[str]:
    """The sentences that open the solver's details."""
    timing, work = result["timing"], f"{result['passes']:,} passes over the scenarios"
    if result["iterations"]:
        work = f"{counted(len(result['iterations']), 'iteration')} and {work}"
    notes = [f"{work}: {timing['solve_seconds']:.1f} s to solve, {timing['total_seconds']:.1f} s in all."]
    if plain_message(result) != result["message"]:
        notes.append(result["message"])
    return [*notes, _STEPS] if result["iterations"] else notes


def solver_details(result: Result) -> list[Topic]:
    if not result.get("iterations"):
        return []
    notes = Text(" ".join(solver_notes(result)))
    return [Topic(DETAILS, [notes, *_objective_chart(result), *solver_tables(result)])]


def _objective_chart(result: Result) -> Iterator[Chart]:
    steps = result.get("steps", [])
    starts: dict[int, list[tuple[int, float]]] = {}
    for passes, step in zip(accumulate(step["passes"] for step in steps), steps, strict=True):
        if step["objective"] is not None:
            starts.setdefault(step["start"], []).append((passes, step["objective"]))
    if sum(map(len, starts.values())) > 1:
        several = len(starts) > 1
        lines = [
            Line(f"Start {start}" if several else "", x, y, step=True, colour=start - 1, dots=True)
            for start, points in starts.items()
            for x, y in [zip(*points, strict=True)]
        ]
        caption = "Each start searches again, from another point or under adjusted limits." if several else ""
        if "relaxed_objective" in result:
            caption += " Each search under discrete rules begins without them, at better values."
        across = Axis("Passes over the scenarios", lowest=0, whole=True)
        yield Chart("Objective after each step", across, Axis("Objective"), lines, caption=caption)


def solver_tables(result: Result) -> Iterator[TableExhibit]:
    """The paper's Tables 1 and 2. The column of the start is left out if there was only one."""

    def shown(value: Any, form: str) -> Any:
        return format(value, form) if isinstance(value, float) else value

    iterations, slacks = iteration_sheet(result), slack_sheet(result)
    first = 0 if len({row[0] for row in iterations.rows}) > 1 else 1
    if iterations.rows:
        header = ("Start", "Iteration", "Objective", "w-step, s", "a-step, s", "Joint step, s", "Passes")
        rows = [
            [shown(cell, "#.8g" if column == 2 else ".2f") for column, cell in enumerate(row)][first:]
            for row in iterations.rows
        ]
        yield TableExhibit(header[first:], rows, "Iterations", folded=True)
    if slacks.rows:
        names = ["Start", "Iteration", "Step", *slacks.header[3:]][first:]
        rows = [[shown(cell, "z.2f") for cell in row][first:] for row in slacks.rows]
        title = "Slack of each limit, in % of the limit"
        yield TableExhibit(names, rows, title, text_columns=3 - first, folded=True)


def provenance_topic(document: Result) -> Topic:
    """Of a result or a validation: enough to tell which data gave these numbers, and to get them again."""
    config = dict(_keys(document["config"]))
    given = dict(_keys(document["config_as_given"]))
    facts = [["Created", moment(document["created"])], ["Fingerprint", document["fingerprint"]]]
    facts += [[key, f"{config.get(key, '')} (digest {digest})"] for key, digest in document["inputs"].items()]
    if document.get("warm_start"):
        facts.append(["Warm start", document["warm_start"]])
    versions = ", ".join(f"{name} {version}" for name, version in document["versions"].items())
    facts.append(["Versions", versions])
    settings = [[key, value if key in given else f"{value} (default)"] for key, value in config.items()]
    note = Text("The fingerprint is a digest of the problem and its data, so it changes if they do.", "quiet")
    return Topic("Inputs and versions", [Facts(facts), note, Facts(settings, "Every setting", folded=True)])


def moment(created: str) -> str:
    return created.replace("T", " ").replace("Z", " UTC")


def _keys(data: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """The values that are set, under the keys that --set takes."""
    if isinstance(data, Mapping):
        for name, value in data.items():
            yield from _keys(value, f"{key}.{name}" if key else name)
    elif isinstance(data, list) and any(isinstance(item, Mapping) for item in data):
        yield from _keys(dict(enumerate(data)), key)
    elif data is not None:
        yield key, data if isinstance(data, str) else json.dumps(data, ensure_ascii=False)
