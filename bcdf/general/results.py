"""A general problem's part of result.json, and its tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bcdf.general import joint_event
from bcdf.general.contributions import contributions, contributions_sheet
from bcdf.general.joint_event import JointEvent
from bcdf.general.problem import LoadedProblem
from bcdf.interruption import optional
from bcdf.library.result import Result, make_result
from bcdf.model import descent_result
from bcdf.report.exhibits import percent, round_step, significant
from bcdf.report.sheets import Column, Sheet, column_format
from bcdf.risk.aggregate import Floats
from bcdf.solver.state import State

VERBS = {"minimize": "Minimum", "maximize": "Maximum", "evaluate": "Value"}
_BINDING_SLACK = 1e-6  # relative to the limit
_NEGLIGIBLE_CHANGE = 1e-7  # of the objective. Less is the rounding in the dual of a slack constraint
_ROUNDING = 1e-12  # of the largest variable. A smaller value of a constraint is shown as 0
_MOST_NAMED = 8  # of the binding constraints in the headline


def describe(loaded: LoadedProblem, state: State) -> dict[str, Any]:
    """Of a state that is done. Where no decision keeps the limits, they are shown at the closest one."""
    config, translation = loaded.config, loaded.translation
    found, labels = make_result(translation.statement, state), translation.decision.labels
    names = {value.name: str(key).removeprefix("constraints.") for key, value in found.constraints.items()}
    log = [
        replace(row, slacks={names.get(n, n): slack for n, slack in row.slacks.items()}) for row in found.log
    ]
    result: dict[str, Any] = descent_result(replace(state, log=tuple(log))) | {
        "objective": found.fun,
        "goal": config.goal,
        "formula": config.objective,
        "scenarios": dict(loaded.counts),
    }
    w = found.closest if found.x is None else found.x
    if w is None:
        return result
    result["closest" if found.x is None else "weights"] = dict(zip(labels, w.tolist(), strict=False))
    result["limits"] = limit_values(loaded, found)
    for constraint in translation.constraints:
        a = found.constraints[constraint.key].a
        result["limits"][constraint.name] |= _event(loaded, constraint.events, w, a)
    if found.x is None:
        return result
    result |= _event(loaded, translation.events, w, found.a)
    if state.integer is not None:
        result |= {"relaxed_objective": found.relaxed_fun, "bound": found.bound}
    bounds = zip(labels, translation.decision.lower, translation.decision.upper, strict=True)
    result["bounds"] = {label: {"lower": _finite(low), "upper": _finite(high)} for label, low, high in bounds}
    result["bound_prices"] = _bound_prices(loaded, state)
    result["contributions"] = optional(lambda: contributions(loaded, w), "the contributions") or {}
    result["shadow_prices"] = shadow_prices(result)
    return result | {"headline": _headline(result, translation.events)}


def limit_values(loaded: LoadedProblem, found: Result) -> dict[str, dict[str, Any]]:
    return {
        constraint.name: {
            "formula": constraint.text,
            "value": float(found.constraints[constraint.key].value) + constraint.offset,
            "lower": _finite(constraint.lower),
            "upper": _finite(constraint.upper),
            "price": found.constraints[constraint.key].price,
        }
        for constraint in loaded.translation.constraints
    }


def slack(limit: Mapping[str, Any]) -> float:
    """The distance to the nearer end, negative beyond it, relative to that end or else to 1."""
    ends = [(sign, limit[end]) for sign, end in ((1, "lower"), (-1, "upper")) if limit[end] is not None]
    return float(min(sign * (limit["value"] - end) / (abs(end) or 1.0) for sign, end in ends))


def shadow_prices(result: Mapping[str, Any]) -> list[dict[str, Any]]:
    """What a small relaxation of each binding constraint or bound does to the objective, to first order."""
    if result["status"] != "solved":  # the duals of an unfinished search are of another point
        return []
    objective, prices = result["objective"], []
    for constraint, step, change in _relaxations(result):
        if abs(change) > _NEGLIGIBLE_CHANGE * abs(objective):
            size = significant(abs(change)) if abs(change) >= 1e-3 else f"{abs(change):.2e}"
            effect = f"{'rise' if change > 0 else 'fall'} by {size}"
            if abs(change) < abs(objective):
                effect += f", or {percent(abs(change / objective), 2)} of its value"
            prices.append({"constraint": constraint, "step": step, "change": change, "effect": effect})
    return prices


def _relaxations(result: Mapping[str, Any]) -> Iterator[tuple[str, str, float]]:
    """Each constraint, a step in the direction that improves the objective, and the step times its price."""
    largest_variable = max(map(abs, result["weights"].values()), default=0.0)

    def improving_step(price: float, size: float) -> float:
        if not size:  # a limit of 0 takes a step that is small for both the variables and the objective
            size = min(filter(None, (largest_variable, abs(result["objective"] / price))), default=1.0)
        step = round_step(size)
        return step if (price > 0) == (result["goal"] == "maximize") else -step

    for name, limit in result["limits"].items():
        if price := limit["price"]:
            ends = [end for end in (limit["lower"], limit["upper"]) if end is not None]
            end = min(ends, key=lambda end: abs(end - limit["value"]))
            is_probability = "probability" in limit and 0 < end < 1
            step = improving_step(price, min(end, 1 - end) if is_probability else abs(end))
            yield name, f"from {end:.10g} to {end + step:.10g}", price * step
    for name, price in result.get("bound_prices", {}).items():
        step = improving_step(price, largest_variable)
        yield name, f"{'up' if step > 0 else 'down'} by {abs(step):g}", price * step


def binding(result: Mapping[str, Any]) -> list[str]:
    """The constraints that have no slack or have a shadow price, and then the bounds that have one."""
    priced = [price["constraint"] for price in shadow_prices(result)]
    limits = result["limits"]
    names = [name for name, limit in limits.items() if name in priced or slack(limit) < _BINDING_SLACK]
    return [*names, *(name for name in priced if name not in limits)]


def discrete_cost(result: Mapping[str, Any]) -> tuple[str, str] | None:
    """What whole numbers, smallest positions and counts cost, and the words that go with that figure."""
    if (relaxed := result.get("relaxed_objective")) is None:
        return None
    cost = max((result["objective"] - relaxed) * (-1 if result["goal"] == "maximize" else 1), 0.0)
    cost = cost if cost > _BINDING_SLACK * abs(relaxed) else 0.0
    return f"{cost:.4g}", f"beside the {relaxed:.8g} that is reached without them"


def _finite(end: float) -> float | None:
    return float(end) if np.isfinite(end) else None


def _event(
    loaded: LoadedProblem, events: Sequence[JointEvent], w: Floats, a: Floats | None
) -> dict[str, Any]:
    """For a bCDF, rCDF or bPOE: the plain probability that it bounds, and each condition's multiplier."""
    if a is None:
        return {}
    (event,) = events
    return {
        "probability": joint_event.probability(event.outcome, event.thresholds, w, loaded.engine),
        "a": {condition.text: float(one) for condition, one in zip(event.conditions, a, strict=True)},
    }


def _bound_prices(loaded: LoadedProblem, state: State) -> dict[str, float]:
    statement = loaded.translation.statement
    prices = state.answer.prices if state.answer and state.status == "solved" else {}
    names = dict.fromkeys([*statement.rules.lower_names, *statement.rules.upper_names])
    return {name: statement.scale * prices[name] for name in names if prices.get(name)}


def _headline(result: Mapping[str, Any], events: Sequence[JointEvent]) -> list[list[str]]:
    verb = VERBS[result["goal"]] if result["status"] == "solved" else "Objective"
    lines = [[verb, f"{result['formula']} = {result['objective']:.8g}"]]
    if "probability" in result:
        event = " and ".join(condition.text for condition in events[0].conditions)
        lines.append(["Probability", f"{result['probability']:.8g} that {event}"])
    if cost := discrete_cost(result):
        lines.append(["Discrete rules", f"cost {' '.join(cost)}"])
    if result["status"] == "solved" and result["goal"] != "evaluate":
        names = binding(result)
        if len(names) > _MOST_NAMED:
            names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED:,} more"]
        lines.append(["Binding", "; ".join(names) or "no constraint"])
    if result["scenarios"]:
        counts = (f"{count:,} of {name}" for name, count in result["scenarios"].items())
        lines.append(["Scenarios", ", ".join(counts)])
    return lines


def sheets(result: Mapping[str, Any]) -> dict[str, Sheet]:
    keys = ("value", "lower", "upper", "price", "probability")
    limits = [[name, *map(limit.get, keys)] for name, limit in result["limits"].items()]
    number, rounding = "{:z.6g}".format, _ROUNDING * max(map(abs, result["weights"].values()), default=0.0)
    decimals = column_format(list(result["weights"].values()))
    variables = {"name": Column("Variable"), "weight": Column("Value", f"{{:{decimals}}}".format)}
    constraints = {
        "name": Column("Constraint"),
        "value": Column("Value", lambda value: number(value if abs(value) > rounding else 0.0)),
        "lower": Column("At least", number),
        "upper": Column("At most", number),
        "probability": Column("Plain probability", number),
    }
    tables = {
        "weights": Sheet(("name", "weight"), list(result["weights"].items()), "Decision", variables),
        "limits": Sheet(("name", *keys), limits, shown=constraints),
    }
    if result.get("contributions"):
        tables["contributions"] = contributions_sheet(result["contributions"])
    return tables
