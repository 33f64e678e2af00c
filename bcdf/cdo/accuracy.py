"""The sampling errors of a result as its keys and lines, and the sample that scenarios.accuracy needs."""

import math
from typing import Any

from bcdf.cdo.deal import Deal
from bcdf.cdo.problem import pool_rule
from bcdf.cdo.results import RISK_NAMES
from bcdf.cdo.sampling_error import FEW_SCENARIOS, SamplingError
from bcdf.credit.scenarios.plan import ScenarioPlan
from bcdf.report.exhibits import percent, significant
from bcdf.risk.aggregate import Floats

# An estimated error is itself rough, and another solve costs more than a few scenarios too many.
_SAFETY_FACTOR = 1.2
_MAX_GROWTH_FACTOR = 64  # an error that calls for more was estimated from too few scenarios to trust


def reached_accuracy(deal: Deal, error: SamplingError) -> float:
    """The largest half-width of a limit's 95% interval, as a part of the limit."""
    return float((error.half_widths() / deal.limits).max())


def next_count(plan: ScenarioPlan, count: int, reached: float) -> int:
    """The size of the next sample, which is `count` if this one will do or the cap allows no more.

    Sizes are powers of 2, so that two days' runs seldom end on different samples.
    """
    if (wanted := plan.section.accuracy) is None or reached <= wanted:
        return count
    needed = count * min(_SAFETY_FACTOR * (reached / wanted) ** 2, _MAX_GROWTH_FACTOR)
    return max(min(2 ** math.ceil(math.log2(needed)), plan.max_count), count)


def add_errors(
    result: dict[str, Any], deal: Deal, plan: ScenarioPlan, error: SamplingError | None, tails: Floats
) -> None:
    """Complete a result that holds a structure. `error` is None for imported scenarios, or after a stop."""
    rows = result["limits"]
    sampling = None if plan.copula is None else "tail" if plan.section.tail else "plain"
    result["scenarios"]["sampling"] = sampling
    result["objective_standard_error"] = None
    for (name, row), tail in zip(rows.items(), tails.tolist(), strict=True):
        row |= {"standard_error": None, "half_width": None, "tail_scenarios": tail}
        if tail < FEW_SCENARIOS:
            remedy = ', or scenarios.sampling = "tail"' if sampling == "plain" else ""
            result["warnings"].append(
                f"The limit of tranche {name} leaves about {tail:.3g} scenarios in the tail, so its "
                f"{RISK_NAMES[result['risk']]} on other scenarios may be far higher. "
                f"Use more scenarios{remedy}."
            )
    if error is None:
        return
    for row, deviation, half_width in zip(rows.values(), error.of_limits, error.half_widths(), strict=True):
        row |= {"standard_error": float(deviation), "half_width": float(half_width)}
    loss_price = 0.0
    if deal.pool.section.max_expected_loss is not None:
        loss_price = result["rule_prices"].get(pool_rule(deal, "max_expected_loss"), 0.0)
    cost = error.of_optimum(loss_price, [row["price"] or 0.0 for row in rows.values()])
    result["objective_standard_error"] = cost
    parts = [f"{name} {percent(row['standard_error'] / row['limit'], 2)}" for name, row in rows.items()]
    objective = "net cost" if deal.net else "cost"
    text = f"{significant(cost, 2)} bp in the {objective}; as a part of each limit, {', '.join(parts)}"
    result["headline"].append(["Standard errors", text])
    if plan.section.accuracy is not None:
        _add_accuracy(result, plan, plan.section.accuracy, reached_accuracy(deal, error))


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
