"""A solved deal in the report: the answer, its shadow prices and sampling errors, and its cost."""

from collections.abc import Iterator
from dataclasses import asdict, replace

from bcdf.cdo.config import BASE, CdoConfig
from bcdf.cdo.deal import HELD, Deal
from bcdf.cdo.oracle import ListSource, Samples
from bcdf.cdo.payoffs import measure
from bcdf.cdo.report import mandate
from bcdf.cdo.report import structure as common
from bcdf.cdo.shadow_prices import shadow_prices, structure_of
from bcdf.cdo.summary import (
    OBJECTIVE_NAMES,
    RISK_NAMES,
    period_name,
    position_cost,
    rcdf_equals_bpoe,
    risk_heading,
    saves_over_bpoe,
    scenario_counts,
)
from bcdf.engine.base import Engine
from bcdf.report.exhibits import (
    Bar,
    Bars,
    Exhibit,
    Exhibits,
    KeyFigure,
    Result,
    TableExhibit,
    Text,
    Topic,
    percent,
    significant,
)
from bcdf.report.sheets import shadow_price_table
from bcdf.report.validation import VALIDATION

_NEARLY_FULL_USE = 0.98  # of a limit: near enough for sampling error to break it
_BOUND = "is an upper bound on a tranche's default probability that also counts how deep its losses go."
_RISKS = {
    "rcdf": f"1 - rCDF {_BOUND}",
    "bpoe": f"bPOE {_BOUND}",
    "poe": "A tranche's default probability is that of a loss above its attachment in any period.",
    "expected_loss": "A tranche's expected loss is that by maturity, not discounted, over its width.",
}
_CUSHION = (
    " A cushion is the attachment less the least that the limit needs, as a share of pool notional. It is "
    "the same in every period."
)
_METHODS = {
    "plain": "The scenarios are independent and equally likely, and the errors come from the spread among "
    'them. Setting scenarios.sampling = "tail" makes the errors far smaller for as many scenarios.',
    "tail": "The scenarios are importance-sampled where the limits break, and each has a probability that "
    "makes up for that. They are not independent, so the errors come from the spread among further "
    "samples, drawn independently in the same way.",
}


def deal_exhibits(
    config: CdoConfig, deal: Deal, result: Result, samples: Samples, engine: Engine
) -> Exhibits:
    title, counts = "CDO structure", scenario_counts([sample.count for sample in samples.values()])
    subtitle = f"{common.deal_line(deal)}. Limits on {RISK_NAMES[deal.risk]} over {counts}."
    if not deal.flat and deal.periods > 1:
        title, period = "Step-up CDO structure", period_name(deal)
        subtitle += f" Step-up means that the attachments may change each {period}. The coupons do not."
    terms = mandate.terms_topic(config, deal, samples)
    if result["objective"] is None:
        return Exhibits(title, subtitle, topics=[*mandate.closest_topic(deal, result), terms])
    structure, economics = structure_of(deal, result), result.get("economics", {})
    if "excess_spread_bp" not in economics:  # the result is of an earlier release
        economics = asdict(measure(deal, structure, None, ListSource(samples[BASE]), engine).economics)
    figures, sampling = list(_key_figures(deal, result, economics)), []
    # A result from a file of scenarios, or from an earlier release, has no sampling errors.
    if (error := result.get("objective_standard_error")) is not None:
        objective, shown = figures[0], f"{'at most ' * bool(config.models)}{significant(error, 2)} bp"
        figures[0] = replace(objective, note=f"{objective.note}. Its standard error is {shown}")
        sampling.append(_sampling_topic(result, OBJECTIVE_NAMES[deal.objective].lower(), shown))
    topics = [
        common.structure_topic(deal, structure, samples, engine),
        *mandate.trades_topic(result),
        Topic("Limits", list(_limits(deal, result))),
        *mandate.rules_topic(deal, structure.weights, result),
        *sampling,
        Topic("Cost", list(_cost(deal, result))),
        common.economics_topic(economics),
        common.weights_topic(deal, structure.weights),
        terms,
    ]
    return Exhibits(title, subtitle, figures, topics)


def _key_figures(deal: Deal, result: Result, economics: Result) -> Iterator[KeyFigure]:
    meaning = "of pool notional, in expected discounted spread payments"
    cost = KeyFigure("Cost", f"{economics['cost_bp']:,.2f} bp", meaning)
    held, floor = sum(weight > HELD for weight in result["weights"].values()), deal.pool.section.min_income_bp
    note = f"a year, from {held:,} of {len(deal.pool.names):,} names"
    note += "" if floor is None else f". The floor is {floor:g} bp"
    income = KeyFigure("Pool income", f"{result['income_bp']:,.2f} bp", note)
    excess_spread, expected_loss, net = common.key_figures(economics)
    objective = {"spreads": cost, "net": net, "income": income}[deal.objective]
    yield objective
    if saves_over_bpoe(deal, result):
        bpoe = result["bpoe_objective"]
        share = f"{result['saving_bp'] / bpoe:.2%} less than" if bpoe > 0 else "from"
        note = f"{share} the bPOE structure's {bpoe:,.2f} bp"
        if confidence := result.get("confidence"):
            note = f"from {bpoe:,.2f} bp. A safety margin then adds {confidence['cost_bp']:,.2f} bp"
        yield KeyFigure("Saving over bPOE", f"{result['saving_bp']:,.2f} bp", note)
    if cost_of_rules := position_cost(deal, result):
        yield KeyFigure("Cost of the position rules", *cost_of_rules)
    yield from (figure for figure in (expected_loss, cost, net, income) if figure is not objective)
    yield excess_spread
    if (turnover := result.get("turnover")) is not None:
        cap = deal.pool.section.max_turnover
        note = "of the pool was traded" + ("" if cap is None else f". The cap is {cap:.2%}")
        yield KeyFigure("Turnover", f"{turnover:.2%}", note)
    yield KeyFigure(VALIDATION, "Not run", "bcdf validate tests the limits on fresh scenarios", "quiet")


def _limits(deal: Deal, result: Result) -> Iterator[Exhibit]:
    risk, limits = result["risk"], result["limits"]
    columns = {
        "Limit": lambda row: percent(row["limit"]),
        risk_heading(risk): lambda row: percent(row["value"]),
        "Use of the limit": lambda row: f"{row['value'] / row['limit']:.1%}",
        "Default probability": lambda row: percent(row["default_probability"]),
    }
    caption = f"On the scenarios that the optimiser saw. {_RISKS[risk]}"
    if deal.is_pinned.any():
        columns["Cushion"] = lambda row: "" if row["cushion"] is None else f"{row['cushion']:z.2%}"
        caption += _CUSHION
    if len(deal.models) > 1:
        columns["Worst model"] = lambda row: row["model"]
    rows = [[name, *(cell(row) for cell in columns.values())] for name, row in reversed(limits.items())]
    yield TableExhibit(["Tranche", *columns], rows, caption=caption)
    if len(deal.models) > 1:
        yield mandate.use_by_model(deal, result)
    if confidence := result.get("confidence"):
        price = "" if confidence["cost_bp"] is None else f" That costs {confidence['cost_bp']:,.2f} bp."
        level = f"{100 * confidence['level']:.4g}%"
        text = f"The limits were tightened until all held on independent scenarios with {level} confidence."
        yield Text(text + price)
    elif any(row["value"] > _NEARLY_FULL_USE * row["limit"] for row in limits.values()):
        yield Text(
            "A limit that is used in full here has about an even chance, or worse, of being broken on other "
            "scenarios. The setting structure.confidence leaves a margin."
        )
    if prices := shadow_prices(deal, result):  # a result of an earlier release does not hold them
        yield shadow_price_table({**result, "shadow_prices": prices})


def _cost(deal: Deal, result: Result) -> Iterator[Exhibit]:
    total = sum(result["tranche_costs"].values())
    bars = [
        Bar(name, cost, f"{cost:z,.2f} bp", f"{cost / (total or 1):z.1%} of the cost")
        for name, cost in reversed(result["tranche_costs"].items())
    ]
    caption = "Each tranche is paid its spread on what is left of it at the end of each period."
    yield Bars("Expected discounted spread payments", bars, caption)
    if result["risk"] == "rcdf" and rcdf_equals_bpoe(deal):
        yield Text("With one attachment for each tranche, 1 - rCDF equals bPOE, so it saves nothing over it.")
    elif (bpoe := result["bpoe_objective"]) is not None:
        costs = "has a net cost of" if deal.net else "costs"
        before = ", before tightening," if "confidence" in result else ""
        yield Text(
            f"The best structure under the same limits on bPOE{before} {costs} {bpoe:,.2f} bp. "
            "bPOE gives an excess loss the same weight in every period. rCDF chooses a weight for each, and "
            f"that saves {result['saving_bp']:,.2f} bp."
        )
    elif result["risk"] == "rcdf" and result["status"] == "solved" and result.get("warm_start"):
        yield Text("A warm start skips the bPOE structure, so the saving over it was not measured.", "quiet")


def _sampling_topic(result: Result, objective: str, error: str) -> Topic:
    meaning = (
        f"A standard error says how much a figure would vary with the seed. That of the {objective} is "
        f"{error}. It includes the errors in the limits, to which the optimiser fits the structure."
    )
    exhibits = [Text(meaning)]
    if accuracy := result.get("accuracy"):
        text = (
            f"With {result['scenarios']['count']:,} scenarios every limit is exact to "
            f"{percent(accuracy['reached'], 2)}, against the {100 * accuracy['wanted']:g}% asked for."
        )
        if accuracy["stopped_at_cap"]:
            text += " The sample stopped at its cap."
        exhibits.append(Text(text, "good" if accuracy["met"] else "warning"))
    rows = [
        [
            name + (f" ({row['model']})" if len(result.get("models", ())) > 1 else ""),
            percent(row["value"], 4),
            percent(row["standard_error"], 2),
            f"±{percent(row['half_width'] / row['limit'], 2)}",
            f"{row['tail_scenarios']:,.0f}",
        ]
        for name, row in reversed(result["limits"].items())
    ]
    interval = "95% interval, as a part of the limit"
    header = ["Tranche", risk_heading(result["risk"]), "Standard error", interval, "Scenarios in the tail"]
    caption = f"{_METHODS[result['scenarios']['sampling']]} An error in the model of defaults is not counted."
    return Topic("Sampling error", [*exhibits, TableExhibit(header, rows, caption=caption)])
