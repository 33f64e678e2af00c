"""An earlier decision on today's problem: as a warm start, and as something to compare with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bcdf.errors import InputError
from bcdf.general.problem import LoadedProblem
from bcdf.general.results import limit_values, slack
from bcdf.library.result import make_result
from bcdf.risk.aggregate import Floats
from bcdf.solver.state import State, Warm

_MOVES_SHOWN = 3
_ROUNDING = 1e-6  # the relative violation up to which a limit or a bound counts as kept


def _earlier_decision(loaded: LoadedProblem, earlier: Mapping[str, Any]) -> Floats | None:
    """By name, with 0 for a new variable. None if no name is the same."""
    if not isinstance(weights := earlier.get("weights"), dict):
        raise InputError("The warm start holds no weights.")
    labels = loaded.translation.decision.labels
    return np.array([weights.get(label, 0.0) for label in labels]) if weights.keys() & set(labels) else None


def warm_start(loaded: LoadedProblem, earlier: Mapping[str, Any]) -> Warm | None:
    if (w := _earlier_decision(loaded, earlier)) is None:
        return None
    translation, a = loaded.translation, {}
    risks = [("objective", translation.events, earlier)]
    for constraint in translation.constraints:
        if isinstance(stated := translation.statement.constraints[constraint.key], tuple):
            limit = earlier.get("limits", {}).get(constraint.name, {})
            risks.append((stated[1].name, constraint.events, limit))
    for term, events, before in risks:
        # A condition is the same one if only its threshold has moved.
        known = {text.rpartition(" ")[0]: one for text, one in before.get("a", {}).items()}
        texts = (condition.text for event in events for condition in event.conditions)
        own = [known.get(text.rpartition(" ")[0]) for text in texts]
        if None not in own and any(own):
            a[term] = np.array(own)
    return Warm(translation.statement.extended(w), a)


def compare(loaded: LoadedProblem, earlier: Mapping[str, Any], result: Mapping[str, Any]) -> dict[str, Any]:
    before, after = earlier["weights"], result["weights"]
    changes: dict[str, Any] = {
        "objective": {"before": earlier["objective"], "after": result["objective"]},
        "names_added": [name for name in after if name not in before],
        "names_removed": [name for name in before if name not in after],
        "weights": {name: after.get(name, 0.0) - before.get(name, 0.0) for name in {**after, **before}},
        "previous_decision": None,
    }
    if (w := _earlier_decision(loaded, earlier)) is not None:
        statement, decision = loaded.translation.statement, loaded.translation.decision
        answer, _ = loaded.measure(w)
        limits = limit_values(loaded, make_result(statement, State(status="limit", answer=answer)))
        outside = np.maximum(decision.lower - w, w - decision.upper) > _ROUNDING * np.abs(w).max()
        if (domains := decision.domains) is not None:
            outside |= domains.integer & (w != np.round(w)) | (w != 0) & (np.abs(w) < domains.least)
        changes["previous_decision"] = {
            "objective": statement.shown(answer.objective),
            "limits": {
                name: {"value": limit["value"], "broken": slack(limit) < -_ROUNDING}
                for name, limit in limits.items()
            },
            "out_of_bounds": [label for label, out in zip(decision.labels, outside, strict=True) if out],
        }
    return changes | {"headline": _headline(changes)}


def _headline(changes: Mapping[str, Any]) -> list[list[str]]:
    before, after = changes["objective"]["before"], changes["objective"]["after"]
    lines = [["Objective", f"{after - before:+.4g}, from {before:.6g} to {after:.6g}"]]
    for label, key in (("Variables added", "names_added"), ("Variables removed", "names_removed")):
        if changes[key]:
            lines.append([label, ", ".join(changes[key])])
    if moves := sorted(changes["weights"].items(), key=lambda move: -abs(move[1]))[:_MOVES_SHOWN]:
        lines.append(["Largest moves", ", ".join(f"{name} {move:+z.4g}" for name, move in moves)])
    if previous := changes["previous_decision"]:
        limits = previous["limits"].items()
        broken = [f"{name} (at {limit['value']:.6g})" for name, limit in limits if limit["broken"]]
        broken += [f"the bounds of {label}" for label in previous["out_of_bounds"]]
        verdict = f"breaks {', '.join(broken)}" if broken else "keeps every limit"
        text = f"{verdict} on today's scenarios, and gives {previous['objective']:.6g}"
        lines.append(["Previous decision", text])
    return lines
