"""A solved structure as the keys of result.json, with its warnings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from bcdf.cdo import changes
from bcdf.cdo.config import BASE, CdoConfig, StructureSection
from bcdf.cdo.deal import NO_WIDTH, Deal, Structure
from bcdf.cdo.economics import excess_spread_warnings
from bcdf.cdo.limit_search import SearchNotes
from bcdf.cdo.payoffs import Figures
from bcdf.cdo.problem import pool_rule
from bcdf.cdo.rating_checks import Finding, missed_rating_warnings
from bcdf.cdo.shadow_prices import shadow_prices
from bcdf.cdo.summary import headline
from bcdf.credit.pool.rules import Rule
from bcdf.risk.aggregate import Floats
from bcdf.solver.integer.claims import HEURISTIC, PRICES
from bcdf.solver.state import Answer, State


def restate_steps(result: dict[str, Any], deal: Deal) -> None:
    """Key the solver's slacks by tranche, and give its objectives the sign that users see."""
    labels = {term.name: term.label for term in deal.terms}
    for step in result["steps"]:
        step["slacks"] = {labels[name]: slack for name, slack in step["slacks"].items()}
    for row in result["iterations"]:
        row["slacks"] = {
            step: {labels[name]: slack for name, slack in slacks.items()}
            for step, slacks in row["slacks"].items()
        }
    for row in (*result["steps"], *result["iterations"]):
        row["objective"] = None if row["objective"] is None else deal.sign * row["objective"]


def describe(
    result: dict[str, Any],
    config: CdoConfig,
    deal: Deal,
    state: State,
    figures: Mapping[str, Figures],
    counts: Mapping[str, int],
    cushions: Floats | None,
) -> dict[str, Any]:
    """`figures` and the `counts` of scenarios are by model. `cushions` has one for each of `deal.terms`."""
    answer, base, section = state.answer, figures[BASE], config.structure
    assert answer is not None
    structure, names = deal.structure(answer.w), [tranche.name for tranche in deal.rated]
    prices = {name: deal.sign * price + 0.0 for name, price in answer.prices.items()}
    of_limits, has_floor = {term.name for term in deal.terms}, deal.pool.section.min_income_bp is not None
    result |= {
        "objective": deal.sign * base.objective,
        "objective_kind": section.objective,
        "cost_bp": base.economics.cost_bp,
        "economics": asdict(base.economics),
        "turnover": deal.turnover(structure.weights),
        "trades": changes.trades(deal, structure.weights),
        "weights": dict(zip(deal.pool.names, structure.weights.tolist(), strict=True)),
        "attachments": dict(zip(names, structure.attachments.tolist(), strict=True)),
        "limits": _limits(deal, state, figures, prices, cushions),
        "pool_rules": _rules(deal.pool.rules, structure.weights, prices),
        "sector_caps": _rules(deal.pool.sector_rules, structure.weights, prices),
        "tranche_costs": dict(zip([t.name for t in deal.tranches], base.cost_bp.tolist(), strict=True)),
        "income_bp": float(deal.pool.spread_bp @ structure.weights),
        "income_price": prices.get(pool_rule(deal, "min_income_bp")) if has_floor else None,
        "rule_prices": {name: price for name, price in prices.items() if name not in of_limits},
        "scenarios": {"count": counts[BASE], "periods": deal.periods, "period_years": deal.period_years},
        "models": {
            model: {"count": counts[model], "pool_expected_loss": own.economics.pool_expected_loss}
            for model, own in figures.items()
        },
        "unread_columns": list(deal.pool.unread),
        **_comparisons(section, deal, state),
    }
    if state.integer is not None:
        result |= _under_position_rules(result, deal, answer)
    if section.risk == "poe" and result["status"] == "solved":
        result["optimum"], result["proved"] = "heuristic", False
        result["message"] = (
            "A heuristic: the buffered limits were calibrated until each default probability met its limit. "
            "The structure keeps the limits, and a cheaper one may exist."
        )
    result["shadow_prices"] = shadow_prices(deal, result)
    result["headline"] = headline(result, config, deal)
    result["warnings"] += _warnings(deal, structure)
    result["warnings"] += missed_rating_warnings(deal, section, _findings(result["limits"]))
    result["warnings"] += excess_spread_warnings(base.economics, config.defaults_follow_spreads)
    return result


def _under_position_rules(result: Mapping[str, Any], deal: Deal, answer: Answer) -> dict[str, Any]:
    """A bound on a convex approximation of limits on expected loss, or on a probability, bounds nothing."""
    relaxed, bound = (None if one is None else deal.sign * one for one in (answer.relaxed, answer.bound))
    if deal.risk == "poe":
        return {"relaxed_objective": None, "bound": None}
    found: dict[str, Any] = {"relaxed_objective": relaxed, "bound": bound}
    if deal.risk == "expected_loss" and result["optimum"] != "global":
        found |= {"bound": None, "gap": None}
        if result["status"] == "solved":
            found["optimum"], found["message"] = "heuristic", f"{HEURISTIC} {PRICES}"
    return found


def _limits(
    deal: Deal,
    state: State,
    figures: Mapping[str, Figures],
    prices: Mapping[str, float],
    cushions: Floats | None,
) -> dict[str, Any]:
    """A tranche's own figures are those of the model under which its risk is highest."""
    answer, by_model = state.answer, [dict[str, Any]() for _ in deal.rated]
    assert answer is not None
    for j, (term, solver_limit) in enumerate(
        zip(deal.terms, SearchNotes.of(state).limits.tolist(), strict=True)
    ):
        own, price = figures[term.model], prices.get(term.name)
        by_model[term.rated][term.model] = {
            "value": answer.values[term.name] if deal.is_buffered else float(own.risk[term.rated]),
            "default_probability": float(own.default_probability[term.rated]),
            "solver_limit": solver_limit,
            # The solver's limit moves in proportion to the deal's.
            "price": None if price is None else price * solver_limit / float(deal.limits[term.rated]),
            "a": answer.a[term.name].tolist() if term.name in answer.a else None,
            "cushion": None if cushions is None or np.isnan(cushions[j]) else float(cushions[j]),
        }
    limits = {}
    for tranche, rows in zip(deal.rated, by_model, strict=True):
        worst = max(rows, key=lambda model: rows[model]["value"])
        own_prices, own_cushions = ([row[key] for row in rows.values()] for key in ("price", "cushion"))
        limits[tranche.name] = {
            "limit": tranche.limit,
            **rows[worst],
            "rating": tranche.rating,
            "price": None if None in own_prices else sum(own_prices),
            "cushion": None if None in own_cushions else min(own_cushions),
            "model": worst,
            "by_model": rows,
        }
    return limits


def _findings(limits: Mapping[str, Any]) -> Iterator[Finding]:
    for name, limit in limits.items():
        for model, row in limit["by_model"].items():
            yield Finding(name, model, row["value"], row["default_probability"], row["default_probability"])


def _rules(rules: Sequence[Rule], weights: Floats, prices: Mapping[str, float]) -> dict[str, Any]:
    return {
        rule.key: {
            "value": rule.value(weights),
            "min": rule.min,
            "max": rule.max,
            "slack": rule.slack(weights),
            "price": rule.price(weights, prices[rule.name]) if rule.name in prices else None,
        }
        for rule in rules
    }


def _comparisons(section: StructureSection, deal: Deal, state: State) -> dict[str, Any]:
    """The first w-step of a cold start is at a = 1, so it is the bPOE structure if it had every rule."""
    assert state.answer is not None
    notes = SearchNotes.of(state)
    untightened = state.answer.objective if notes.first_objective is None else notes.first_objective
    first = next((step.objective for step in state.log if step.step == "w-step"), None)
    is_known = section.objective != "income" and not notes.warm and len(deal.terms) == len(deal.rated)
    bpoe = first if section.risk == "rcdf" and is_known and state.integer is None else None
    found: dict[str, Any] = {
        "bpoe_objective": bpoe,
        "saving_bp": None if bpoe is None else max(bpoe - untightened, 0.0),
    }
    if section.confidence is not None:
        assert notes.kept is not None
        found["confidence"] = {
            "level": section.confidence,
            "cost_bp": None if section.risk == "poe" else state.answer.objective - untightened,
            "upper_use": deal.by_model(notes.kept.use, 0.0).max(axis=0).tolist(),
        }
    return found


def _warnings(deal: Deal, structure: Structure) -> Iterator[str]:
    if deal.pool.section.max_turnover is not None and deal.held is None:
        yield (
            "pool.max_turnover was not applied, as there are no earlier weights to trade from. They come "
            "from pool.holdings, from --warm-start, or from the last recomputation."
        )
    if deal.objective == "income" and not deal.is_pinned.all():
        free = ", ".join(tranche.name for tranche in deal.rated if tranche.attachment is None)
        yield f"The income does not depend on the attachments of {free}, so they may be needlessly high."
    for tranche, width in zip(deal.tranches, structure.widths, strict=True):
        if len(periods := np.flatnonzero(width < NO_WIDTH) + 1):
            when = "any period" if len(periods) == deal.periods else f"period {', '.join(map(str, periods))}"
            why = ""
            if deal.risk == "expected_loss" and tranche.limit is not None:
                why = " It can lose nothing, so its limit does not apply. Its min_width keeps it in the deal."
            yield f"Tranche {tranche.name} has no width in {when}.{why}"
