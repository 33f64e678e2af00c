"""A solved structure as the keys of result.json, and as tables."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any

import numpy as np

from bcdf.cdo.deal import NO_WIDTH, Deal, StructureSection
from bcdf.cdo.economics import summary_lines
from bcdf.cdo.limit_search import SearchNotes
from bcdf.cdo.payoffs import Figures
from bcdf.cdo.problem import limit_name, name_cap_rules, obligor_rule, pool_rule, sector_rule
from bcdf.report.exhibits import Result, percent, round_step, significant
from bcdf.report.sheets import Column, Sheet
from bcdf.solver.problem import Problem
from bcdf.solver.scaling.constraints import highest_value
from bcdf.solver.state import State

RISK_NAMES = {"rcdf": "1 - rCDF", "bpoe": "bPOE", "poe": "default probability"}
# For each key of [pool]: 1 for a floor or -1 for a cap, and the words for the best that can be reached.
_ATTAINABLE = {
    "min_income_bp": (1, "allow an income of at most {:.6g} bp"),
    "max_expected_loss": (-1, "need an expected loss of at least {:z.6g}"),
    "max_turnover": (-1, "need a turnover of at least {:z.6g}"),
}
HELD = 1e-6  # a smaller weight is the solver's rounding
_PERIODS = {1: "year", 2: "half-year", 4: "quarter", 12: "month"}
_CAP_STEP = 0.001  # over which the shadow price of a cap is quoted
_NEGLIGIBLE_SAVING_BP = 5e-5  # less is the rounding in the dual of a constraint that does not bind
_LEAST_SHOWN_BP = 0.005  # less would print as 0.00
_FULL_USE = 0.999  # of a limit


def period_name(deal: Deal) -> str:
    return _PERIODS[round(1 / deal.period_years)]


def name_slacks(result: dict[str, Any], deal: Deal) -> None:
    """Key the solver's slacks by tranche."""
    names = {limit_name(tranche.name): tranche.name for tranche in deal.rated}
    for step in result["steps"]:
        step["slacks"] = {names[name]: slack for name, slack in step["slacks"].items()}
    for row in result["iterations"]:
        row["slacks"] = {
            step: {names[name]: slack for name, slack in slacks.items()}
            for step, slacks in row["slacks"].items()
        }


def explain_no_answer(result: dict[str, Any], deal: Deal, problem: Problem) -> dict[str, Any]:
    """For each limit on the pool that is part of the conflict, say how far the other rules let it go."""
    rules, conflict = problem.constraints, result["message"]
    for key, (sign, words) in _ATTAINABLE.items():
        given = getattr(deal.pool.section, key) is not None
        if result["status"] != "infeasible" or not given or pool_rule(deal, key) not in conflict:
            continue
        row = rules.row_names.index(pool_rule(deal, key))
        lower, upper = rules.row_lower.copy(), rules.row_upper.copy()
        lower[row], upper[row] = -np.inf, np.inf
        reach = highest_value(replace(rules, row_lower=lower, row_upper=upper), sign * rules.matrix[row])
        if reach is not None:
            result["message"] += f" The other rules {words.format(sign * reach)}."
    return result


def describe(
    result: dict[str, Any], section: StructureSection, deal: Deal, state: State, figures: Figures, count: int
) -> dict[str, Any]:
    answer = state.answer
    assert answer is not None
    structure, names = deal.structure(answer.w), [tranche.name for tranche in deal.rated]
    limits = {}
    for index, tranche in enumerate(deal.rated):
        term, solver_limit = limit_name(tranche.name), float(SearchNotes.of(state).limits[index])
        probability = float(figures.default_probability[index])
        price = answer.prices.get(term)
        limits[tranche.name] = {
            "limit": tranche.limit,
            "value": probability if section.risk == "poe" else answer.values[term],
            "default_probability": probability,
            "rating": tranche.rating,
            "solver_limit": solver_limit,
            # The solver's limit moves in proportion to the deal's.
            "price": None if price is None else price * solver_limit / float(deal.limits[index]),
            "a": answer.a[term].tolist(),
        }
    own_names = {limit_name(name) for name in names}
    has_floor = deal.pool.section.min_income_bp is not None
    result |= {
        "objective": figures.objective,
        "objective_kind": section.objective,
        "cost_bp": figures.economics.cost_bp,
        "economics": asdict(figures.economics),
        "turnover": deal.turnover(structure.weights),
        "weights": dict(zip(deal.pool.names, structure.weights.tolist(), strict=True)),
        "attachments": dict(zip(names, structure.attachments.tolist(), strict=True)),
        "limits": limits,
        "tranche_costs": dict(zip([t.name for t in deal.tranches], figures.cost_bp.tolist(), strict=True)),
        "income_bp": float(deal.pool.spread_bp @ structure.weights),
        "income_price": answer.prices.get(pool_rule(deal, "min_income_bp")) if has_floor else None,
        "rule_prices": {name: price for name, price in answer.prices.items() if name not in own_names},
        "scenarios": {"count": count, "periods": deal.periods, "period_years": deal.period_years},
        **_comparisons(section, state),
    }
    if section.risk == "poe" and result["status"] == "solved":
        result["optimum"], result["proved"] = "heuristic", False
        result["message"] = (
            "A heuristic: the buffered limits were calibrated until each default probability met its limit. "
            "The structure keeps the limits, and a cheaper one may exist."
        )
    result["shadow_prices"] = shadow_prices(deal, result)
    result["headline"] = _headline(result, section, deal)
    result["warnings"] += _warnings(deal, structure.attachments)
    return result


def _comparisons(section: StructureSection, state: State) -> dict[str, Any]:
    """The first w-step of a cold start is at a = 1, so it is the bPOE structure."""
    assert state.answer is not None
    notes = SearchNotes.of(state)
    untightened = state.answer.objective if notes.first_objective is None else notes.first_objective
    first = next((step.objective for step in state.log if step.step == "w-step"), None)
    bpoe = first if section.risk == "rcdf" and not notes.warm else None
    found: dict[str, Any] = {
        "bpoe_objective": bpoe,
        "saving_bp": None if bpoe is None else max(bpoe - untightened, 0.0),
    }
    if section.confidence is not None:
        assert notes.kept is not None
        found["confidence"] = {
            "level": section.confidence,
            "cost_bp": None if section.risk == "poe" else state.answer.objective - untightened,
            "upper_use": notes.kept.use.tolist(),
        }
    return found


def rcdf_equals_bpoe(deal: Deal) -> bool:
    """Losses only grow, so under one attachment the last period alone counts."""
    return deal.flat or deal.periods == 1


def saves_over_bpoe(deal: Deal, result: Result) -> bool:
    return not rcdf_equals_bpoe(deal) and (result["saving_bp"] or 0.0) >= _LEAST_SHOWN_BP


def shadow_prices(deal: Deal, result: Result) -> list[dict[str, Any]]:
    """What a small relaxation of each binding constraint does to the objective, to first order."""
    if result["status"] != "solved":  # the duals of an unfinished search are of another point
        return []
    return [
        {
            "constraint": constraint,
            "step": step,
            "change": change,
            "effect": f"fall by {significant(-change)} bp of pool notional",
        }
        for constraint, step, change in _relaxations(deal, result)
        if -change >= _NEGLIGIBLE_SAVING_BP
    ]


def _relaxations(deal: Deal, result: Result) -> Iterator[tuple[str, str, float]]:
    """Each constraint, a step that relaxes it, and that step times its shadow price."""
    for name, row in reversed(result["limits"].items()):
        if row["price"] is not None:
            step = round_step(min(row["limit"], 1 - row["limit"]))
            yield f"Limit of {name}", _raised(row["limit"], step), row["price"] * step
    pool, prices = deal.pool, result["rule_prices"]
    if pool.fixed_weights is not None:
        return
    if result["income_price"] is not None and (floor := pool.section.min_income_bp):
        step = min(1.0, floor)
        yield "Income floor", f"from {floor:g} to {floor - step:g} bp a year", -result["income_price"] * step
    for key, label in (("max_expected_loss", "Limit on expected loss"), ("max_turnover", "Cap on turnover")):
        if (cap := getattr(pool.section, key)) is not None:
            step = min(_CAP_STEP, round_step(cap)) if cap else _CAP_STEP
            yield label, _raised(cap, step), prices.get(pool_rule(deal, key), 0.0) * step
    cap_rules = {*name_cap_rules(deal), *(obligor_rule(deal, obligor) for obligor in pool.obligor_caps)}
    on_names, caps = sum(prices.get(name, 0.0) for name in sorted(cap_rules)), set(pool.caps.tolist())
    every_cap = f"up by {100 * _CAP_STEP:g} percentage points"
    raised = _raised(caps.pop(), _CAP_STEP) if len(caps) == 1 else every_cap
    yield f"Cap on each {'obligor' if pool.obligors else 'name'}", raised, on_names * _CAP_STEP
    for sector, cap in pool.sector_caps.items():
        price = prices.get(sector_rule(deal, sector), 0.0)
        yield f"Cap on {sector}", _raised(cap, _CAP_STEP), price * _CAP_STEP


def _raised(share: float, step: float) -> str:
    return f"from {100 * share:.4g}% to {100 * (share + step):.4g}%"


def _binding(result: Result) -> str:
    """The constraints that have a shadow price, and the limits that are used in full."""
    priced = [price["constraint"] for price in result["shadow_prices"]]
    labels = {f"Limit of {name}": name for name in reversed(result["limits"])}
    tranches = [
        name
        for label, name in labels.items()
        if label in priced or result["limits"][name]["value"] >= _FULL_USE * result["limits"][name]["limit"]
    ]
    noun = "limit" if len(tranches) == 1 else "limits"
    parts = [f"the {noun} of {', '.join(tranches)}"] if tranches else []
    parts += [f"the {label[0].lower()}{label[1:]}" for label in priced if label not in labels]
    return "; ".join(parts) or "no limit or cap"


def _headline(result: Result, section: StructureSection, deal: Deal) -> list[list[str]]:
    """The figure that was minimised comes first."""
    spreads = ["Cost", f"{result['cost_bp']:.2f} bp of pool notional, in expected discounted spread payments"]
    expected_loss, net = summary_lines(result["economics"])
    lines = [net if deal.net else spreads]
    if saves_over_bpoe(deal, result):
        bpoe, when = result["bpoe_objective"], ", before tightening" if section.confidence else ""
        share = f"{result['saving_bp'] / bpoe:.2%} of" if bpoe > 0 else "from"
        lines.append(["Saving over bPOE", f"{result['saving_bp']:.2f} bp ({share} {bpoe:.2f}){when}"])
    if result["status"] == "solved":
        lines.append(["Binding", _binding(result)])
    if section.confidence is None:
        advice = "structure.confidence leaves one"
        lines.append(["Safety margin", f"none, so a binding limit may break on other scenarios. {advice}"])
    else:
        cost = result["confidence"]["cost_bp"]
        extra = "" if cost is None else f", for {cost:.2f} bp"
        text = f"{section.confidence:.4g} that all limits hold on fresh scenarios{extra}"
        lines.append(["Confidence", text])
    lines += [expected_loss, spreads if deal.net else net]
    held = sum(weight > HELD for weight in result["weights"].values())
    income = f"an income of {result['income_bp']:.2f} bp a year"
    lines.append(["Pool", f"{held} of {len(result['weights'])} names, with {income}"])
    if (turnover := result["turnover"]) is not None:
        cap = deal.pool.section.max_turnover
        under = "" if cap is None else f", under a cap of {cap:.2%}"
        lines.append(["Turnover", f"{turnover:.2%} of the pool{under}"])
    count = result["scenarios"]["count"]
    lines.append(["Limits", f"on {RISK_NAMES[section.risk]}, over {count:,} scenarios"])
    against = [
        f"{name} {row['default_probability']:.3%} against {row['rating']}'s "
        f"{row['limit'] / section.buffer:.3%}"
        for name, row in result["limits"].items()
        if row["rating"]
    ]
    if against:
        text = ", ".join(against)
        if section.buffer > 1:
            text += ". A rating's rate is a target. structure.rating_buffer = 1 makes it a bound"
        lines.append(["Default probability", text])
    return lines


def _warnings(deal: Deal, attachments: np.ndarray) -> list[str]:
    warnings = []
    if deal.pool.section.max_turnover is not None and deal.held is None:
        warnings.append(
            "pool.max_turnover was not applied, as there are no earlier weights to trade from. They come "
            "from --warm-start, or from the last recomputation."
        )
    widths = np.diff(attachments, axis=0, prepend=0.0, append=1.0)
    for tranche, width in zip(deal.tranches, widths, strict=True):
        if len(periods := np.flatnonzero(width < NO_WIDTH) + 1):
            when = "any period" if len(periods) == deal.periods else f"period {', '.join(map(str, periods))}"
            warnings.append(f"Tranche {tranche.name} has no width in {when}.")
    for (junior, senior), width in zip(pairwise(deal.rated), widths[1:], strict=False):
        assert junior.limit is not None
        assert senior.limit is not None
        if senior.limit >= junior.limit and (width < NO_WIDTH).any():
            warnings.append(
                f"The limit of tranche {senior.name}, {senior.limit:.4g}, is no tighter than the "
                f"{junior.limit:.4g} of tranche {junior.name} below it, so {junior.name} is left empty and "
                f"more scenarios will not help. Give {senior.name} a lower limit, or drop {junior.name}."
            )
    return warnings


def sheets(deal: Deal, result: Result) -> dict[str, Sheet]:
    pool = deal.pool
    quotes = np.column_stack([pool.spread_bp, pool.recovery]).tolist()
    terms = dict(zip(pool.names, quotes, strict=True))
    weights = [[name, weight, *terms.get(name, (None, None))] for name, weight in result["weights"].items()]
    periods = [f"period_{period}" for period in range(1, result["scenarios"]["periods"] + 1)]
    columns = ["limit", "value", "default_probability", "price", "standard_error"]
    attachments = [[name, *points] for name, points in result["attachments"].items()]
    limits = [[name, *(row.get(key) for key in columns)] for name, row in result["limits"].items()]

    tranche, share = {"tranche": Column("Tranche")}, "{:z.2%}".format
    period = period_name(deal)
    by_period = {key: Column(f"{period.capitalize()} {t}", share) for t, key in enumerate(periods, 1)}
    if deal.flat:
        by_period = {periods[0]: Column(f"Every {period}", share)}
    risks = {"limit": Column("Limit", percent)}
    if result["risk"] != "poe":
        risks["value"] = Column(RISK_NAMES[result["risk"]], percent)
    risks["default_probability"] = Column("Default probability", percent)
    holdings = {
        "name": Column("Name"),
        "weight": Column("Weight", share),
        "spread_bp": Column("Spread", "{:,.1f} bp".format),
        "recovery": Column("Recovery", "{:.1%}".format),
    }
    title = "Attachments, as a share of pool notional"
    return {
        "attachments": Sheet(["tranche", *periods], attachments, title, tranche | by_period),
        "limits": Sheet(["tranche", *columns], limits, shown=tranche | risks),
        "weights": Sheet(list(holdings), weights, shown=holdings),
    }
