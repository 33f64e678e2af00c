"""What a small relaxation of each binding constraint does to a deal's objective, to first order."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bcdf.cdo.deal import NO_WIDTH, Deal, Structure
from bcdf.cdo.problem import name_cap_rules, pin_rule, pool_rule, width_rule
from bcdf.credit.pool.rules import Rule
from bcdf.report.exhibits import Result, round_step, significant
from bcdf.risk.aggregate import Floats

_CAP_STEP = 0.001  # over which the shadow price of a share of the pool is quoted
_NEGLIGIBLE_GAIN_BP = 5e-5  # less is the rounding in the dual of a constraint that does not bind

Relaxation = tuple[str, str, float]  # a constraint, a step in words, and that step times its shadow price


def structure_of(deal: Deal, result: Result) -> Structure:
    weights = np.array([result["weights"][name] for name in deal.pool.names])
    return Structure(weights, np.array([result["attachments"][tranche.name] for tranche in deal.rated]))


def shadow_prices(deal: Deal, result: Result) -> list[dict[str, Any]]:
    if result["status"] != "solved":  # the duals of an unfinished search are of another point
        return []
    effect = "rise by {} bp a year" if deal.objective == "income" else "fall by {} bp of pool notional"
    structure = structure_of(deal, result)
    every = [*_of_limits(result), *_of_attachments(deal, structure, result["rule_prices"])]
    if deal.pool.fixed_weights is None:
        every += _of_pool(deal, structure.weights, result["rule_prices"])
    return [
        {
            "constraint": label,
            "step": step,
            "change": change,
            "effect": effect.format(significant(abs(change))),
        }
        for label, step, change in every
        if -deal.sign * change >= _NEGLIGIBLE_GAIN_BP
    ]


def _of_limits(result: Result) -> Iterator[Relaxation]:
    for name, row in reversed(result["limits"].items()):
        if row["price"] is not None:
            step = round_step(min(row["limit"], 1 - row["limit"]))
            yield f"Limit of {name}", _moved(row["limit"], step), row["price"] * step


def _of_attachments(deal: Deal, structure: Structure, prices: Result) -> Iterator[Relaxation]:
    for rated in np.flatnonzero(deal.is_pinned)[::-1]:
        price, points = prices.get(pin_rule(deal, rated), 0.0), deal.pinned[rated]
        step = -np.sign(deal.sign * price) * _CAP_STEP
        text = _moved(points[0], step) if np.ptp(points) == 0 else _all_moved(step)
        yield f"Attachment of {deal.rated[rated].name}", text, float(price * step)
    for index, (tranche, widths) in reversed(
        list(enumerate(zip(deal.tranches, structure.widths, strict=True)))
    ):
        bounds = ("Least", tranche.min_width, -_CAP_STEP), ("Greatest", tranche.max_width, _CAP_STEP)
        for which, bound, step in bounds:
            if bound and np.abs(widths - bound).min() < NO_WIDTH:
                price = prices.get(width_rule(deal, index), 0.0)
                yield f"{which} width of {tranche.name}", _moved(bound, step), price * step


def _of_pool(deal: Deal, weights: Floats, prices: Result) -> Iterator[Relaxation]:
    pool = deal.pool
    if floor := pool.section.min_income_bp:
        step, price = min(1.0, floor), prices.get(pool_rule(deal, "min_income_bp"), 0.0)
        yield "Income floor", f"from {floor:g} to {floor - step:g} bp a year", -price * step
    for key, label in (("max_expected_loss", "Limit on expected loss"), ("max_turnover", "Cap on turnover")):
        if (cap := getattr(pool.section, key)) is not None:
            step = min(_CAP_STEP, round_step(cap)) if cap else _CAP_STEP
            yield label, _moved(cap, step), prices.get(pool_rule(deal, key), 0.0) * step
    if least := pool.section.min_position:
        step, price = min(_CAP_STEP, round_step(least)), prices.get(pool_rule(deal, "min_position"), 0.0)
        yield "Smallest position", _moved(least, -step), -price * step
    cap_rules = {*name_cap_rules(deal), *(rule.name for rule in pool.obligor_rules)}
    on_names, caps = sum(prices.get(name, 0.0) for name in sorted(cap_rules)), set(pool.caps.tolist())
    raised = _moved(caps.pop(), _CAP_STEP) if len(caps) == 1 else _all_moved(_CAP_STEP)
    yield f"Cap on each {'obligor' if pool.obligors else 'name'}", raised, on_names * _CAP_STEP
    for rule in (*pool.sector_rules, *pool.rules):
        yield from _of_rule(rule, rule.price(weights, prices.get(rule.name, 0.0)))


def _of_rule(rule: Rule, price: float) -> Iterator[Relaxation]:
    """Both of its bounds. The sign of the price says which of them binds."""
    for which, bound, sign in (("Floor", rule.min, -1), ("Cap", rule.max, 1)):
        if bound is not None:
            size = (
                _CAP_STEP if rule.column is None else round_step(abs(bound) or np.abs(rule.column).max() or 1)
            )
            text = f"from {rule.shown(bound)} to {rule.shown(bound + sign * size)}"
            yield f"{which} on {rule.key}", text, price * sign * size


def _moved(share: float, step: float) -> str:
    return f"from {100 * share:.4g}% to {100 * (share + step):.4g}%"


def _all_moved(step: float) -> str:
    return f"{'up' if step > 0 else 'down'} by {100 * abs(step):g} percentage points"
