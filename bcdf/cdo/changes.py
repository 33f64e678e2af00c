"""An earlier structure on today's deal: as what is held, as a warm start, and to compare with."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.oracle import ListSource
from bcdf.cdo.payoffs import ROUNDING, measure
from bcdf.cdo.problem import limit_name, pool_rule
from bcdf.engine.base import Engine
from bcdf.errors import InputError
from bcdf.files import json_digest
from bcdf.limits import check_size
from bcdf.risk.aggregate import Floats
from bcdf.solver.cuts import CutPool
from bcdf.solver.evaluate import evaluate_terms
from bcdf.solver.passes import Passes
from bcdf.solver.problem import Problem
from bcdf.solver.state import Warm

_MOVES_SHOWN = 3
_RULE_TOLERANCE = 1e-6  # relative. A smaller excess over a limit is the solver's rounding


def holding(deal: Deal, earlier: Mapping[str, Any]) -> Deal:
    """The deal, with the weights of an earlier result as those held now."""
    _check_structure(earlier)
    held = np.array([earlier["weights"].get(name, 0.0) for name in deal.pool.names], dtype=float)
    traded = replace(deal, held=np.where(held > ROUNDING, held, 0.0))
    check_size("variables", traded.variables, "pool.max_turnover adds a variable for each name that is held")
    return traded


def holdings_digest(deal: Deal) -> str | None:
    """None unless the problem depends on the weights held."""
    if deal.held is None or deal.pool.section.max_turnover is None:
        return None
    return json_digest(deal.held.tolist())


def _check_structure(earlier: Mapping[str, Any]) -> None:
    if not earlier.get("weights") or not earlier.get("attachments"):
        raise InputError("The warm start holds no CDO structure.")


def _earlier_weights(deal: Deal, earlier: Mapping[str, Any]) -> Floats | None:
    """By name. The weight of a name that has left goes to the others, in proportion."""
    weights = np.array([earlier["weights"].get(name, 0.0) for name in deal.pool.names])
    return weights / weights.sum() if weights.sum() > 0 else None


def warm_start(deal: Deal, problem: Problem, earlier: Mapping[str, Any]) -> Warm | None:
    """Whatever still applies of an earlier result. None if no name or no tranche does."""
    _check_structure(earlier)
    weights = _earlier_weights(deal, earlier)
    if weights is None or problem.guess is None:
        return None
    attachments, a = deal.structure(problem.guess).attachments, {}
    for index, tranche in enumerate(deal.rated):
        if len(points := earlier["attachments"].get(tranche.name, ())) == deal.periods:
            attachments[index] = points
            a[limit_name(tranche.name)] = np.array(earlier["limits"][tranche.name]["a"])
    return Warm(deal.decision(Structure(weights, attachments)), a) if a else None


def previous_structure(
    deal: Deal, problem: Problem, earlier: Mapping[str, Any], risk: str, source: ListSource, engine: Engine
) -> dict[str, Any] | None:
    """The earlier structure against today's limits, on today's scenarios. None if it no longer fits."""
    weights = _earlier_weights(deal, earlier)
    points = [earlier["attachments"].get(tranche.name, ()) for tranche in deal.rated]
    if weights is None or any(len(row) != deal.periods or (deal.flat and np.ptp(row) > 0) for row in points):
        return None
    structure = Structure(weights, np.array(points))
    if risk == "poe":
        values = measure(deal, structure, np.zeros(deal.columns.shape), source, engine).default_probability
    else:
        passes = Passes(problem.oracle, problem.terms, CutPool(problem.terms, deal.variables))
        # A loss that equals its attachment is in the tail, whichever way its sum is rounded.
        lowered = deal.decision(Structure(weights, structure.attachments - ROUNDING))
        terms = evaluate_terms(passes, lowered, dict.fromkeys(range(len(points))), 1e-7)
        values = np.array([terms[index].value for index in range(len(points))])
    limits = {
        tranche.name: {"value": value, "limit": limit, "broken": value > limit * (1 + _RULE_TOLERANCE)}
        for tranche, value, limit in zip(deal.rated, values.tolist(), deal.limits.tolist(), strict=True)
    }
    income, floor = float(deal.pool.spread_bp @ weights), deal.pool.section.min_income_bp
    too_low = floor is not None and income < floor * (1 - _RULE_TOLERANCE)
    found = {"limits": limits, "income_bp": income, "income_broken": too_low}
    if (most := deal.pool.section.max_expected_loss) is not None:
        row = problem.constraints.row_names.index(pool_rule(deal, "max_expected_loss"))
        loss = float(problem.constraints.matrix[row] @ deal.decision(structure))
        found |= {"expected_loss": loss, "expected_loss_broken": loss > most * (1 + _RULE_TOLERANCE)}
    return found


def compare(
    earlier: Mapping[str, Any], result: Mapping[str, Any], previous: Mapping[str, Any] | None
) -> dict[str, Any]:
    """`previous` is what `previous_structure` found."""
    before, after = earlier["weights"], result["weights"]
    moves = {name: after.get(name, 0.0) - before.get(name, 0.0) for name in {**after, **before}}
    changes: dict[str, Any] = {
        "objective": _objectives(earlier, result),
        "names_added": [name for name in after if name not in before],
        "names_removed": [name for name in before if name not in after],
        "weights": moves,
        "turnover": sum(map(abs, moves.values())) / 2,
        "attachments": {
            name: np.subtract(points, earlier["attachments"][name]).tolist()
            for name, points in result["attachments"].items()
            if len(earlier["attachments"].get(name, ())) == len(points)
        },
        "previous_structure": previous,
    }
    return changes | {"headline": _headline(changes)}


def _objectives(earlier: Mapping[str, Any], result: Mapping[str, Any]) -> dict[str, Any]:
    """Like with like: the net cost if it is today's objective and both results have it, and else the cost."""
    if result.get("objective_kind") == "net" and "economics" in earlier:
        return {"before": earlier["economics"]["net_bp"], "after": result["objective"], "kind": "net"}
    before, after = (one.get("cost_bp", one["objective"]) for one in (earlier, result))
    return {"before": before, "after": after, "kind": "spreads"}


def _headline(changes: Mapping[str, Any]) -> list[list[str]]:
    before, after = changes["objective"]["before"], changes["objective"]["after"]
    label = "Net cost" if changes["objective"]["kind"] == "net" else "Cost"
    lines = [[label, f"{after - before:+.2f} bp, from {before:.2f} to {after:.2f}"]]
    lines += [
        [label, ", ".join(changes[key])]
        for label, key in (("Names added", "names_added"), ("Names removed", "names_removed"))
        if changes[key]
    ]
    largest = sorted(changes["weights"].items(), key=lambda move: -abs(move[1]))[:_MOVES_SHOWN]
    moved = ", ".join(f"{name} {move:+.2%}" for name, move in largest)
    lines.append(["Weights", f"{changes['turnover']:.2%} of the pool moved; the most: {moved}"])
    shifts = [f"{name} {max(points, key=abs):+.2%}" for name, points in changes["attachments"].items()]
    if shifts:
        lines.append(["Attachments", f"the largest move of each: {', '.join(shifts)}"])
    previous = changes["previous_structure"]
    if previous is None:
        verdict = "does not fit today's names, tranches or periods, so it was not tested"
        return [*lines, ["Previous structure", verdict]]
    broken = [
        f"{name} ({row['value']:.4g} > {row['limit']:.4g})"
        for name, row in previous["limits"].items()
        if row["broken"]
    ]
    if previous["income_broken"]:
        broken.append(f"the income floor ({previous['income_bp']:.2f} bp)")
    if previous.get("expected_loss_broken"):
        broken.append(f"the limit on expected loss ({previous['expected_loss']:.2%})")
    verdict = f"breaks {', '.join(broken)}" if broken else "keeps every limit"
    return [*lines, ["Previous structure", f"{verdict} on today's scenarios"]]
