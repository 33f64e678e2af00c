"""A validation as tables and words, for the report, the terminal and a CSV file."""

from collections.abc import Iterator, Mapping
from typing import Any

from bcdf.cdo.config import BASE
from bcdf.cdo.deal import Structure
from bcdf.cdo.economics import summary_lines
from bcdf.cdo.given_structure import listed
from bcdf.cdo.model import CdoModel
from bcdf.cdo.report import mandate
from bcdf.cdo.report import structure as common
from bcdf.cdo.summary import RISK_NAMES
from bcdf.cdo.validation import LIMITED
from bcdf.engine.base import Engine
from bcdf.report.exhibits import (
    Bar,
    Bars,
    Exhibit,
    Exhibits,
    Facts,
    KeyFigure,
    TableExhibit,
    Text,
    Topic,
    percent,
)
from bcdf.report.sheets import Sheet
from bcdf.report.topics import moment
from bcdf.report.validation import (
    FIGURES,
    TONES,
    VALIDATION,
    figure_cells,
    figure_headings,
    level_text,
    status,
    verdict_cell,
    verdict_figure,
)

Validation = Mapping[str, Any]

_MEASURES = {
    "default_probability": ("Default probability", ""),
    "one_minus_rcdf": ("1 - rCDF", ""),
    "expected_loss": (
        "Expected loss",
        "Write-downs up to maturity, not discounted, over the tranche's mean width.",
    ),
    "fair_spread_bp": (
        "Fair spread",
        "The spread at which premiums, with any upfront, pay for write-downs under the scenarios' "
        "probabilities. Write-downs fall in mid-period, with accrued premium. A step is notional issued or "
        "repaid at par.",
    ),
    "fair_upfront": (
        "Fair upfront",
        "What the tranche's holder must be paid at the start, beside its running spread, as a part of its "
        "notional in the first period. If it is negative, the holder pays.",
    ),
}


def key_figure(validation: Validation) -> KeyFigure:
    verdicts = [row["verdict"] for row in validation["tranches"].values() if row["verdict"]]
    breaks_a_rule = any(rule["verdict"] == "broken" for rule in validation["rules"])
    more = ". A rule of the deal is broken" if breaks_a_rule else ""
    return verdict_figure(validation, _scenarios(validation), verdicts, more)


def conclusion(validation: Validation) -> str:
    """The verdict in a sentence or two."""
    named: dict[str, list[str]] = {"broken": [], "undecided": [], "holds": []}
    for name, row in reversed(validation["tranches"].items()):
        under = f" under model {row['model']}" if "model" in row and row["verdict"] != "holds" else ""
        named.get(row["verdict"], []).append(name + under)
    lead = f"On {_scenarios(validation)}, at {level_text(validation)} confidence"
    if named["broken"] or named["undecided"]:
        phrases = {"broken": "is broken", "undecided": "is too close to call", "holds": "holds"}
        parts = [f"{phrases[verdict]} for {listed(names)}" for verdict, names in named.items() if names]
        sentence = f"{lead}, the limit {'; it '.join(parts)}."
    elif named["holds"]:
        sentence = f"{lead}, every tranche's limit holds."
    else:
        sentence = f"The structure was priced on {_scenarios(validation)}. It has no limits to test."
    labels = [rule["rule"] for rule in validation["rules"] if rule["verdict"] == "broken"]
    broken = [label[0].lower() + label[1:] for label in labels]
    return sentence + (f" The structure breaks the deal's {' and '.join(broken)}." if broken else "")


def findings(validation: Validation) -> Iterator[TableExhibit]:
    limited, rows = LIMITED[validation["risk"]], dict(reversed(validation["tranches"].items()))
    columns = figure_headings(validation)
    judged = {name: row for name, row in rows.items() if row["verdict"]}
    if judged:
        yield TableExhibit(
            ["Tranche", "Verdict", "Limit", *columns],
            [
                [label, verdict_cell(row["verdict"]), percent(limit), *_figures(row[limited], limited)]
                for label, limit, row in _tests(validation)
            ],
            f"Limits on {RISK_NAMES[validation['risk']]}",
            "A limit holds if the whole interval is at or below it, and is broken if all of it is above.",
            text_columns=2,
        )
    has_own_rules = bool(validation["config"]["pool"].get("rules"))
    if (validation["subject"] != "result" or has_own_rules) and (rules := validation["rules"]):
        checks = [[rule["rule"], verdict_cell(rule["verdict"]), rule["finding"]] for rule in rules]
        title, all_hold = "The deal's other rules", all(rule["verdict"] == "holds" for rule in rules)
        folded = all_hold and validation["subject"] == "result"
        yield TableExhibit(["Rule", "Verdict", "Finding"], checks, title, text_columns=3, folded=folded)
    yield TableExhibit(["", *columns], [["Whole deal", *_figures(validation["cost_bp"], "cost_bp")]], "Cost")
    upfronts = any(row.get("upfront") for row in rows.values())
    paid = ["Spread paid", "Upfront paid"] if upfronts else ["Spread paid"]
    for measure, (title, caption) in _MEASURES.items():
        shown = {name: row for name, row in rows.items() if measure in row}
        if measure == limited and len(judged) < len(rows) - 1:  # a judged one may be of another model
            shown = {name: row for name, row in shown.items() if "by_model" not in row}
        if not shown or (measure == limited and len(judged) == len(rows) - 1):
            continue  # an earlier release did not measure it, or the table of limits has it
        terms = paid if measure.startswith("fair_") else []
        cells = [
            [name, *_paid(row)[: len(terms)], *_figures(row[measure], measure)] for name, row in shown.items()
        ]
        under = ", under the base model" if len(validation.get("models", ())) > 1 else ""
        yield TableExhibit(["Tranche", *terms, *columns], cells, title + under, caption)


def _tests(validation: Validation) -> Iterator[tuple[str, float, Mapping[str, Any]]]:
    """The label, the limit and the figures of each tranche that has a limit, under each of its models."""
    for name, row in reversed(validation["tranches"].items()):
        if "by_model" in row:
            yield from ((f"{name} ({model})", row["limit"], own) for model, own in row["by_model"].items())
        elif row["verdict"]:
            yield name, row["limit"], row


def measures(row: Mapping[str, Any]) -> dict[str, Any]:
    """The figures in a tranche's row."""
    return {key: value for key, value in row.items() if isinstance(value, Mapping) and key != "by_model"}


def _paid(row: Mapping[str, Any]) -> list[str]:
    return [f"{row['spread_bp']:,g} bp", f"{100 * row.get('upfront', 0.0):g}%"]


def economics_lines(validation: Validation) -> list[list[str]]:
    """The expected losses and the net cost out of sample, which an earlier release did not measure."""
    return summary_lines(validation["economics"]) if "economics" in validation else []


def validation_topic(validation: Validation) -> Topic:
    scenarios, created = validation["scenarios"], moment(validation["created"])
    if scenarios["file"] is None:
        seed = scenarios["seed"]
        origin = f"drawn from the deal's model with seed {seed}, independently of the optimiser's"
    else:
        origin = f"read from {scenarios['file']}"
    method = (
        f"Validated at {created} by bcdf {validation['versions']['bcdf']}, on scenarios {origin} (digest "
        f"{scenarios['digest']}). The sample is the deal's own {validation['in_sample_count']:,} scenarios. "
        "Each interval stands alone, and covers sampling error only, not an error in the model of defaults. "
    )
    if replicates := scenarios.get("replicates"):
        method += (
            f"It is Student's t interval among {replicates} independent replicates of tail scenarios. An "
            "event that some replicate never saw gets the wider interval of independent scenarios."
        )
    else:
        method += (
            "It is a beta interval with one worst-case scenario added at each end, which for a probability "
            "over equally likely scenarios is that of Clopper and Pearson."
        )
    exhibits: list[Exhibit] = [Text(conclusion(validation), status(validation).tone)]
    exhibits += [Text(warning, "warning") for warning in validation["warnings"]]
    tables: list[Exhibit] = [*findings(validation)]
    if (use := _use(validation)).bars:
        tables.insert(1, use)  # below the table of limits
    if lines := economics_lines(validation):
        tables.append(Facts(lines, "Losses and income out of sample"))
    return Topic(VALIDATION, [*exhibits, *tables, Text(method, "quiet")])


def _use(validation: Validation) -> Bars:
    bars = []
    for label, limit, row in _tests(validation):
        if figures := row[LIMITED[validation["risk"]]]:
            use, low, high = (figures[key] / limit for key in FIGURES[:3])
            tone = TONES[row["verdict"]]
            bars.append(Bar(label, use, f"{use:.1%}", mark=1.0, interval=(low, high), tone=tone))
    caption = "The vertical line is the limit, and the horizontal one is the interval."
    return Bars("Use of each limit out of sample", bars, caption)


def validation_sheet(validation: Validation) -> Sheet:
    """With several models a last column names one, and a tranche has rows under each of its own."""
    limited, rows = LIMITED[validation["risk"]], []
    for name, row in validation["tranches"].items():
        by_model = row.get("by_model", {BASE: row})
        for model, own in {BASE: {**row, limited: None}, **by_model}.items():
            for measure, figures in measures(own).items():
                judged = [row["limit"], own["verdict"]] if measure == limited else [None, None]
                rows.append([name, measure, *(figures[key] for key in FIGURES), *judged, model])
    rows.append([None, "cost_bp", *(validation["cost_bp"][key] for key in FIGURES), None, None, BASE])
    header, end = ["tranche", "measure", *FIGURES, "limit", "verdict", "model"], None
    if len(validation["models"]) == 1:
        end = -1
    return Sheet(header[:end], [row[:end] for row in rows])


def _scenarios(validation: Validation) -> str:
    scenarios = validation["scenarios"]
    kind = "other" if scenarios["file"] else "fresh tail" if scenarios.get("replicates") else "fresh"
    models = len(validation.get("models", ()))
    return f"{scenarios['count']:,} {kind} scenarios" + (f" of each of {models} models" if models > 1 else "")


def _figures(figures: Mapping[str, float | None] | None, measure: str) -> list[str]:
    if figures is None:
        return ["", "no notional", ""]
    return figure_cells(figures, 1, " bp") if measure.endswith("_bp") else figure_cells(figures, 100, "%")


def what_if_exhibits(
    model: CdoModel, structure: Structure, validation: Validation, engine: Engine
) -> Exhibits:
    """The page of a validation that is not of a run's own result: a typed structure, or other inputs."""
    deal, cost, run = model.deal, validation["cost_bp"], validation["run"]
    note = f"of pool notional in sample, and {cost['estimate']:,.2f} bp out of sample"
    figures = [KeyFigure("Cost", f"{cost['in_sample']:,.2f} bp", note)]
    if run and run["objective"] is not None:
        note = f"in sample. The run's result costs {run['cost_bp']:,.2f} bp"
        figures.append(KeyFigure("Against the run", f"{cost['in_sample'] - run['cost_bp']:+z,.2f} bp", note))
    figures += common.key_figures(validation["economics"])
    figures.append(KeyFigure("Pool income", f"{deal.pool.spread_bp @ structure.weights:,.2f} bp", "a year"))
    topics = [
        common.structure_topic(deal, structure, model.samples, engine),
        validation_topic(validation),
        common.economics_topic(validation["economics"]),
        common.weights_topic(deal, structure.weights),
        mandate.terms_topic(model.config, deal, model.samples),
    ]
    title = (
        "A typed-in CDO structure" if validation["typed"] or not run else "A CDO structure under other inputs"
    )
    if validation["market"]:
        title, figures = "A CDO structure at market prices", _fair_spreads(validation)
    return Exhibits(title, f"{common.deal_line(deal)}.", [*figures, key_figure(validation)], topics)


def _fair_spreads(validation: Validation) -> list[KeyFigure]:
    return [
        KeyFigure(
            name, f"{fair['estimate']:z,.1f} bp", f"is its fair spread, and it pays {row['spread_bp']:,g} bp"
        )
        for name, row in reversed(validation["tranches"].items())
        if (fair := row["fair_spread_bp"]) and fair["estimate"] is not None
    ]


def origin(validation: Mapping[str, Any]) -> str:
    """Where the structure comes from, and that nothing was optimised."""
    run, given = validation["run"], " and ".join(validation["typed"].values())
    source = f"is that of the run in {run['folder']}" if run else "is the one that the config states"
    source = f"was read from {given}" if given else source
    text = f"The structure {source}"
    if given and run and run["objective"] is not None:
        text += f", with whatever that leaves out from the run in {run['folder']}"
    if validation.get("market"):
        return (
            f"{text}. It was priced under the names' spreads and the mixture of the quotes in "
            f"{validation['market']['quotes_file']}, so its probabilities include a risk premium."
        )
    if run and run["fingerprint"] != validation["fingerprint"]:
        text += ", under other inputs or settings than the run's"
    return f"{text}. It was measured as it stands, and not optimised."
