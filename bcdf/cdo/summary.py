"""A result for people to read: the lines that open its summary, and its tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bcdf.cdo.config import CdoConfig, StructureSection
from bcdf.cdo.deal import HELD, Deal
from bcdf.cdo.economics import summary_lines
from bcdf.cdo.problem import position_rules
from bcdf.report.exhibits import Result, counted, percent
from bcdf.report.sheets import Column, Sheet

RISK_NAMES = {
    "rcdf": "1 - rCDF",
    "bpoe": "bPOE",
    "poe": "default probability",
    "expected_loss": "expected loss",
}
OBJECTIVE_NAMES = {"spreads": "Cost", "net": "Net cost", "income": "Income"}
FULL_USE = 0.999  # of a limit

_PERIODS = {1: "year", 2: "half-year", 4: "quarter", 12: "month"}
_LEAST_SHOWN_BP = 0.005  # less would print as 0.00
_MOST_BINDING = 12  # of the rules that the headline names

_share = "{:z.2%}".format


def period_name(deal: Deal) -> str:
    return _PERIODS[round(1 / deal.period_years)]


def risk_heading(risk: str) -> str:
    name = RISK_NAMES[risk]
    return name if risk in ("rcdf", "bpoe") else name.capitalize()


def rcdf_equals_bpoe(deal: Deal) -> bool:
    """Losses only grow, so under one attachment the last period alone counts."""
    return deal.flat or deal.periods == 1


def saves_over_bpoe(deal: Deal, result: Result) -> bool:
    return not rcdf_equals_bpoe(deal) and (result["saving_bp"] or 0.0) >= _LEAST_SHOWN_BP


def position_cost(deal: Deal, result: Result) -> tuple[str, str] | None:
    """What the rules on the number and the size of positions cost, and the words that go with that figure."""
    if (relaxed := result.get("relaxed_objective")) is None:
        return None
    cost, rules = max(deal.sign * (result["objective"] - relaxed), 0.0), " and ".join(position_rules(deal))
    share = f" ({cost / abs(relaxed):.2%})" if relaxed else ""
    # Under limits on expected loss the relaxation is of a convex approximation, so a better one may exist.
    better = " or better" if deal.risk == "expected_loss" else ""
    name = OBJECTIVE_NAMES[deal.objective].lower()
    return f"{cost:,.2f} bp{share}", f"for {rules}. The {name} is otherwise {relaxed:,.2f} bp{better}"


def headline(result: Result, config: CdoConfig, deal: Deal) -> list[list[str]]:
    """The figure that was optimised comes first."""
    section = config.structure
    figures = {
        "Cost": f"{result['cost_bp']:.2f} bp of pool notional, in expected discounted spread payments",
        **{line[0]: line[1] for line in summary_lines(result["economics"])},
    }
    if config.defaults_follow_spreads:
        figures["Excess spread"] += ", which spreads imply to be about the whole income"
    if deal.objective == "income":
        figures["Income"] = f"{result['income_bp']:.2f} bp a year, the pool's weighted spread"
    lines = [[OBJECTIVE_NAMES[deal.objective], figures.pop(OBJECTIVE_NAMES[deal.objective])]]
    if saves_over_bpoe(deal, result):
        bpoe, when = result["bpoe_objective"], ", before tightening" if section.confidence else ""
        share = f"{result['saving_bp'] / bpoe:.2%} of" if bpoe > 0 else "from"
        lines.append(["Saving over bPOE", f"{result['saving_bp']:.2f} bp ({share} {bpoe:.2f}){when}"])
    if cost_of_rules := position_cost(deal, result):
        lines.append(["Position rules", " ".join(cost_of_rules)])
    if result["status"] == "solved":
        lines.append(["Binding", _binding(result, deal)])
    if section.confidence is None:
        advice = "structure.confidence leaves one"
        lines.append(["Safety margin", f"none, so a binding limit may break on other scenarios. {advice}"])
    else:
        cost = result["confidence"]["cost_bp"]
        extra = "" if cost is None else f", for {cost:.2f} bp"
        text = f"{section.confidence:.4g} that all limits hold on fresh scenarios{extra}"
        lines.append(["Confidence", text])
    lines += [[label, text] for label, text in figures.items()]
    held = sum(weight > HELD for weight in result["weights"].values())
    income = f"an income of {result['income_bp']:.2f} bp a year"
    lines.append(["Pool", f"{held} of {len(result['weights'])} names, with {income}"])
    if (turnover := result["turnover"]) is not None:
        cap = deal.pool.section.max_turnover
        under = "" if cap is None else f", under a cap of {cap:.2%}"
        lines.append(["Turnover", f"{turnover:.2%} of the pool{under}"])
    counts = scenario_counts([model["count"] for model in result["models"].values()])
    lines.append(["Limits", f"on {RISK_NAMES[section.risk]}, over {counts}"])
    return lines + _against_ratings(result, section)


def scenario_counts(counts: Sequence[int]) -> str:
    """From the count of each model."""
    if len(counts) == 1:
        return f"{counts[0]:,} scenarios"
    each = f"{min(counts):,}" + ("" if min(counts) == max(counts) else f" to {max(counts):,}")
    return f"{each} scenarios of each of {counted(len(counts), 'model')}"


def _against_ratings(result: Result, section: StructureSection) -> list[list[str]]:
    """A rating's limit on expected loss is the rating itself, and needs no comparison."""
    against = [
        f"{name} {max(one['default_probability'] for one in row['by_model'].values()):.3%} "
        f"against {row['rating']}'s {row['limit'] / section.rating_multiple:.3%}"
        for name, row in result["limits"].items()
        if row["rating"] and section.risk != "expected_loss"
    ]
    text = ", ".join(against)
    if section.rating_multiple > 1:
        text += ". A rating's rate is a target. structure.rating_buffer = 1 makes it a bound"
    return [["Default probability", text]] if against else []


def _binding(result: Result, deal: Deal) -> str:
    """The constraints that have a shadow price, and the limits that are used in full."""
    priced = [price["constraint"] for price in result["shadow_prices"]]
    labels = {f"Limit of {name}": name for name in reversed(result["limits"])}
    tranches = [
        name + (f" ({row['model']})" if len(deal.models) > 1 else "")
        for label, name in labels.items()
        for row in [result["limits"][name]]
        if label in priced or row["value"] >= FULL_USE * row["limit"]
    ]
    noun = "limit" if len(tranches) == 1 else "limits"
    parts = [f"the {noun} of {', '.join(tranches)}"] if tranches else []
    parts += [f"the {label[0].lower()}{label[1:]}" for label in priced if label not in labels]
    more = f"; and {len(parts) - _MOST_BINDING} more" if len(parts) > _MOST_BINDING else ""
    return "; ".join(parts[:_MOST_BINDING]) + more or "no limit or cap"


def sheets(deal: Deal, result: Result) -> dict[str, Sheet]:
    """Those that a deal has no use for have no rows."""
    return {
        "attachments": _attachment_sheet(deal, result),
        "limits": _limit_sheet(deal, result),
        "models": _model_sheet(deal, result),
        "rules": _rule_sheet(result),
        "trades": trade_sheet(result.get("trades")),
        "weights": _weight_sheet(deal, result),
    }


def _attachment_sheet(deal: Deal, result: Result) -> Sheet:
    periods = [f"period_{period}" for period in range(1, result["scenarios"]["periods"] + 1)]
    rows, period = [[name, *points] for name, points in result["attachments"].items()], period_name(deal)
    by_period = {key: Column(f"{period.capitalize()} {t}", _share) for t, key in enumerate(periods, 1)}
    if deal.flat:
        by_period = {periods[0]: Column(f"Every {period}", _share)}
    title = "Attachments, as a share of pool notional"
    return Sheet(["tranche", *periods], rows, title, {"tranche": Column("Tranche"), **by_period})


_LIMIT_KEYS = ("limit", "value", "default_probability", "price", "standard_error")


def _risk_columns(risk: str) -> dict[str, Column]:
    columns = {"limit": Column("Limit", percent)}
    if risk != "poe":
        columns["value"] = Column(risk_heading(risk), percent)
    return columns | {"default_probability": Column("Default probability", percent)}


def _limit_sheet(deal: Deal, result: Result) -> Sheet:
    more = {"cushion": Column("Cushion", _share)} if deal.is_pinned.any() else {}
    more |= {"model": Column("Worst model")} if len(deal.models) > 1 else {}
    keys = [*_LIMIT_KEYS, *more]
    rows = [[name, *(row.get(key) for key in keys)] for name, row in result["limits"].items()]
    return Sheet(
        ["tranche", *keys], rows, shown={"tranche": Column("Tranche"), **_risk_columns(deal.risk), **more}
    )


def _model_sheet(deal: Deal, result: Result) -> Sheet:
    rows = [
        [name, model, *({**row, **own}.get(key) for key in _LIMIT_KEYS)]
        for name, row in (result["limits"].items() if len(deal.models) > 1 else ())
        for model, own in row["by_model"].items()
    ]
    shown = {"tranche": Column("Tranche"), "model": Column("Model"), **_risk_columns(deal.risk)}
    return Sheet(["tranche", "model", *_LIMIT_KEYS], rows, "Limits under each model", shown)


def _rule_sheet(result: Result) -> Sheet:
    keys = ("value", "min", "max", "slack", "price")
    rows = [[name, *(row[key] for key in keys)] for name, row in result.get("pool_rules", {}).items()]
    shown = {key: Column(key.capitalize(), lambda value: f"{round(value, 4):z,.6g}") for key in keys[:-1]}
    return Sheet(["rule", *keys], rows, "Rules on the pool", {"rule": Column("Rule"), **shown})


def trade_sheet(trades: Result | None) -> Sheet:
    columns = {
        "name": Column("Name"),
        "before": Column("Held", "{:z.3%}".format),
        "after": Column("After", "{:z.3%}".format),
        "change": Column("Trade", "{:+.3%}".format),
    }
    rows = [
        [name, trade["before"], trade["after"], trade["change"]] for name, trade in (trades or {}).items()
    ]
    return Sheet(list(columns), rows, "Trades, as a share of pool notional", columns)


def _weight_sheet(deal: Deal, result: Result) -> Sheet:
    pool = deal.pool
    terms: dict[str, Any] = dict(
        zip(pool.names, np.column_stack([pool.spread_bp, pool.recovery]).tolist(), strict=True)
    )
    rows = [[name, weight, *terms.get(name, (None, None))] for name, weight in result["weights"].items()]
    columns = {
        "name": Column("Name"),
        "weight": Column("Weight", _share),
        "spread_bp": Column("Spread", "{:,.1f} bp".format),
        "recovery": Column("Recovery", "{:.1%}".format),
    }
    return Sheet(list(columns), rows, shown=columns)
