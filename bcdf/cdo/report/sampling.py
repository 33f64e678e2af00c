"""How exact a result is, in the report."""

from dataclasses import replace

from bcdf.cdo.results import RISK_NAMES
from bcdf.report.exhibits import (
    Exhibit,
    Exhibits,
    Result,
    TableExhibit,
    Text,
    Topic,
    percent,
    significant,
)

_METHODS = {
    "plain": "The scenarios are independent and equally likely, and the errors come from the spread among "
    'them. Setting scenarios.sampling = "tail" makes the errors far smaller for as many scenarios.',
    "tail": "The scenarios are spent where the limits break, and each has a probability that makes up for "
    "that. They are not independent, so the errors come from the spread among further samples, drawn "
    "independently in the same way.",
}


def with_sampling_errors(exhibits: Exhibits, result: Result) -> Exhibits:
    """Unchanged for a result with no errors: one from a file of scenarios, or from an earlier release."""
    if (error := result.get("objective_standard_error")) is None:
        return exhibits
    shown = f"{significant(error, 2)} bp"
    objective, *figures = exhibits.figures
    objective = replace(objective, note=f"{objective.note}. Its standard error is {shown}")
    topics = list(exhibits.topics)
    after_limits = 1 + [topic.title for topic in topics].index("Limits")
    topics.insert(after_limits, _topic(result, objective.label.lower(), shown))
    return replace(exhibits, figures=[objective, *figures], topics=topics)


def _topic(result: Result, objective: str, error: str) -> Topic:
    exhibits: list[Exhibit] = [
        Text(
            f"A standard error says how much a figure would vary with the seed. That of the {objective} is "
            f"{error}. It includes the errors in the limits, to which the optimiser fits the structure."
        )
    ]
    if accuracy := result.get("accuracy"):
        text = (
            f"With {result['scenarios']['count']:,} scenarios every limit is exact to "
            f"{percent(accuracy['reached'], 2)}, against the {100 * accuracy['wanted']:g}% asked for."
        )
        text += " The sample stopped at its cap." * accuracy["stopped_at_cap"]
        exhibits.append(Text(text, "good" if accuracy["met"] else "warning"))
    risk = RISK_NAMES[result["risk"]].replace("default", "Default")
    rows = [
        [
            name,
            percent(row["value"], 4),
            percent(row["standard_error"], 2),
            f"±{percent(row['half_width'] / row['limit'], 2)}",
            f"{row['tail_scenarios']:,.0f}",
        ]
        for name, row in reversed(result["limits"].items())
    ]
    header = [
        "Tranche",
        risk,
        "Standard error",
        "95% interval, as a part of the limit",
        "Scenarios in the tail",
    ]
    caption = f"{_METHODS[result['scenarios']['sampling']]} An error in the model of defaults is not counted."
    return Topic("Sampling error", [*exhibits, TableExhibit(header, rows, caption=caption)])
