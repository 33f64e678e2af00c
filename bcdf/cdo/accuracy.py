"""The sampling errors of a result as its keys and lines, and the sample that scenarios.accuracy needs."""

import math
from collections.abc import Mapping
from typing import Any

from bcdf.cdo.config import BASE
from bcdf.cdo.deal import Deal
from bcdf.cdo.problem import pool_rule
from bcdf.cdo.sampling_error import SamplingError
from bcdf.cdo.summary import OBJECTIVE_NAMES, RISK_NAMES
from bcdf.credit.scenarios.plan import ScenarioPlan
from bcdf.report.exhibits import Result, percent, significant
from bcdf.risk.aggregate import Floats
from bcdf.risk.intervals import FEW_SCENARIOS

# An estimated error is itself rough, and another solve costs more than a few scenarios too many.
_SAFETY_FACTOR = 1.2
_MAX_GROWTH_FACTOR = 64  # an error that calls for more was estimated from too few scenarios to trust

Errors = Mapping[str, SamplingError]  # of each model that is simulated


def reached_accuracy(deal: Deal, errors: Errors) -> float:
    """The largest half-width of a limit's 95% interval, as a part of the limit."""
    terms = [term for term in deal.terms if term.model in errors]
    widths = [errors[term.model].half_widths()[term.rated] / deal.limits[term.rated] for term in terms]
    return float(max(widths, default=0.0))


def next_count(plan: ScenarioPlan, count: int, reached: float) -> int:
    """The size of the next sample, which is `count` if this one will do or the cap allows no more.

    Sizes are powers of 2, so that two days' runs seldom end on different samples.
    """
    if (wanted := plan.section.accuracy) is None or reached <= wanted:
        return count
    needed = count * min(_SAFETY_FACTOR * (reached / wanted) ** 2, _MAX_GROWTH_FACTOR)
    return max(min(2 ** math.ceil(math.log2(needed)), plan.max_count), count)


def add_errors(
    result: dict[str, Any], deal: Deal, plans: Mapping[str, ScenarioPlan], errors: Errors, tails: Floats
) -> None:
    """Complete a result that holds a structure.

    A model with imported scenarios has no error, and after a stop none has. `tails` has the number of
    scenarios in the tail of each of `deal.terms`.
    """
    rows, samplings = result["limits"], {model: _sampling(plan) for model, plan in plans.items()}
    result["scenarios"]["sampling"] = samplings[BASE]
    for term, tail in zip(deal.terms, tails.tolist(), strict=True):
        row, error = rows[deal.rated[term.rated].name], errors.get(term.model)
        figures = {
            "standard_error": error and float(error.of_limits[term.rated]),
            "half_width": error and float(error.half_widths()[term.rated]),
            "tail_scenarios": tail,
        }
        row["by_model"][term.model] |= figures
        row |= figures if row["model"] == term.model else {}
        if tail < FEW_SCENARIOS:
            remedy = ', or scenarios.sampling = "tail"' if samplings[term.model] == "plain" else ""
            result["warnings"].append(
                f"T{term.name[1:]} leaves about {tail:.3g} scenarios in the tail, so its "
                f"{RISK_NAMES[deal.risk]} on other scenarios may be far higher. Use more scenarios{remedy}."
            )
    is_known = errors.keys() == plans.keys()
    result["objective_standard_error"] = _of_objective(result, deal, errors) if is_known else None
    texts = []
    if is_known:
        bound = "at most " if len(plans) > 1 else ""
        texts.append(f"{bound}{significant(result['objective_standard_error'], 2)} bp")
        texts[0] += f" in the {OBJECTIVE_NAMES[deal.objective].lower()}"
    known = {name: row for name, row in rows.items() if row["standard_error"] is not None}
    if parts := [f"{name} {percent(row['standard_error'] / row['limit'], 2)}" for name, row in known.items()]:
        texts.append(f"as a part of each limit, {', '.join(parts)}")
        result["headline"].append(["Standard errors", "; ".join(texts)])
    if errors and (wanted := plans[BASE].section.accuracy) is not None:
        _add_accuracy(result, plans[BASE], wanted, reached_accuracy(deal, errors))


def _sampling(plan: ScenarioPlan) -> str | None:
    return None if plan.copula is None else "tail" if plan.section.tail else "plain"


def _of_objective(result: Result, deal: Deal, errors: Errors) -> float:
    """The models share their random numbers, so their errors are added: a bound for any correlation."""
    total, loss_price = 0.0, 0.0
    if deal.pool.section.max_expected_loss is not None:
        loss_price = result["rule_prices"].get(pool_rule(deal, "max_expected_loss"), 0.0)
    for model, error in errors.items():
        prices = [row["by_model"].get(model, {}).get("price") or 0.0 for row in result["limits"].values()]
        is_base = model == BASE
        total += error.of_optimum(loss_price * is_base, prices, is_base and deal.objective != "income")
    return total


def _add_accuracy(result: dict[str, Any], plan: ScenarioPlan, wanted: float, reached: float) -> None:
    count, met = result["scenarios"]["count"], reached <= wanted
    at_cap = not met and count >= plan.max_count
    result["accuracy"] = {
        "wanted": wanted,
        "reached": reached,
        "met": met,
        "max_count": plan.max_count,
        "stopped_at_cap": at_cap,
    }
    text = f"every limit is exact to {percent(reached, 2)} at 95% confidence, "
    text += f"against the {100 * wanted:g}% asked for"
    result["headline"].append(["Accuracy", text])
    if at_cap:
        result["warnings"].append(
            f"The sample stopped at its cap of {count:,} scenarios, where {text}. That would take about "
            f"{float(f'{count * (reached / wanted) ** 2:.2g}'):,.0f} scenarios: raise scenarios.max_count."
        )
