"""A general problem's part of result.json, and its tables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bcdf.general import joint_event
from bcdf.general.contributions import contributions, contributions_sheet
from bcdf.general.joint_event import JointEvent
from bcdf.general.loaded_problem import LoadedProblem
from bcdf.interruption import optional
from bcdf.library.result import Result, make_result
from bcdf.model import descent_result
from bcdf.report.sheets import Sheet
from bcdf.risk.aggregate import Floats
from bcdf.solver.state import State

VERBS = {"minimize": "Minimum", "maximize": "Maximum", "evaluate": "Value"}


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
    result["bounds"] = {
        label: {"lower": _finite(low), "upper": _finite(high)}
        for label, low, high in zip(
            labels, translation.decision.lower, translation.decision.upper, strict=True
        )
    }
    result["bound_prices"] = _bound_prices(loaded, state)
    result["contributions"] = optional(lambda: contributions(loaded, w), "the contributions") or {}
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
    if result["scenarios"]:
        lines.append(
            ["Scenarios", ", ".join(f"{count:,} of {name}" for name, count in result["scenarios"].items())]
        )
    return lines


def sheets(result: Mapping[str, Any]) -> dict[str, Sheet]:
    keys = ("value", "lower", "upper", "price", "probability")
    limits = [[name, *map(limit.get, keys)] for name, limit in result["limits"].items()]
    tables = {
        "weights": Sheet(("name", "weight"), list(result["weights"].items())),
        "limits": Sheet(("name", *keys), limits),
    }
    if result.get("contributions"):
        tables["contributions"] = contributions_sheet(result["contributions"])
    return tables
