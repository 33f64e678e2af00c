"""An earlier structure on today's deal: as what is held, as a warm start, and to compare with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bcdf.cdo.deal import HELD, Deal, Structure
from bcdf.cdo.oracle import Samples
from bcdf.cdo.problem import pool_rule
from bcdf.cdo.summary import OBJECTIVE_NAMES
from bcdf.cdo.tranche_risk import LIMIT_TOLERANCE, limited_risks
from bcdf.engine.base import Engine
from bcdf.errors import InputError
from bcdf.files import json_digest
from bcdf.risk.aggregate import Floats
from bcdf.solver.problem import Problem
from bcdf.solver.state import Warm

_MOVES_SHOWN = 3


def holding(deal: Deal, earlier: Mapping[str, Any]) -> Deal:
    """The deal, with the weights of an earlier result as those held now, unless its pool file has them."""
    _check_structure(earlier)
    return deal.holding(deal.pool.holdings or earlier["weights"])


def trades(deal: Deal, weights: Floats) -> dict[str, dict[str, float]] | None:
    """From the holdings to the weights, the largest first. A name that has left the pool is sold."""
    if deal.holdings is None:
        return None
    wanted, found = dict(zip(deal.pool.names, weights.tolist(), strict=True)), {}
    for name in {**wanted, **deal.holdings}:
        before, after = deal.holdings.get(name, 0.0), wanted.get(name, 0.0)
        if abs(after - before) > HELD:
            found[name] = {"before": before, "after": after, "change": after - before}
    return dict(sorted(found.items(), key=lambda trade: -abs(trade[1]["change"])))


def holdings_digest(deal: Deal) -> str | None:
    """None unless the problem depends on the weights of an earlier result."""
    if deal.held is None or deal.pool.section.max_turnover is None or deal.pool.holdings is not None:
        return None
    return json_digest(deal.held.tolist())


def _check_structure(earlier: Mapping[str, Any]) -> None:
    if not earlier.get("weights") or not earlier.get("attachments"):
        raise InputError("The warm start holds no CDO structure.")


def in_todays_pool(deal: Deal, earlier_weights: Mapping[str, float]) -> Floats | None:
    """The weight of a name that has left goes to the others, in proportion. None if all have left."""
    weights = np.array([earlier_weights.get(name, 0.0) for name in deal.pool.names])
    return weights / weights.sum() if weights.sum() > 0 else None


def warm_start(deal: Deal, problem: Problem, earlier: Mapping[str, Any]) -> Warm | None:
    """Whatever still applies of an earlier result. None if no name or no tranche does."""
    _check_structure(earlier)
    weights = in_todays_pool(deal, earlier["weights"])
    fitting = {name: x for name, x in earlier["attachments"].items() if len(x) == deal.periods}
    if weights is None or problem.guess is None or not any(one.name in fitting for one in deal.rated):
        return None
    guessed = deal.structure(problem.guess).attachments
    attachments = np.array([fitting.get(one.name, x) for one, x in zip(deal.rated, guessed, strict=True)])
    a = {}
    for term in deal.terms:
        if (tranche := deal.rated[term.rated].name) not in fitting:
            continue
        row = earlier["limits"][tranche]
        if (own := row.get("by_model", {}).get(term.model, row)["a"]) is not None:
            a[term.name] = np.array(own)
    return Warm(deal.decision(Structure(weights, deal.with_pins(attachments))), a)


def previous_structure(
    deal: Deal, problem: Problem, earlier: Mapping[str, Any], samples: Samples, engine: Engine
) -> dict[str, Any] | None:
    """The earlier structure against today's limits, on today's scenarios. None if it no longer fits.

    An attachment that is pinned today takes the place of the earlier one.
    """
    weights = in_todays_pool(deal, earlier["weights"])
    points = [earlier["attachments"].get(tranche.name, ()) for tranche in deal.rated]
    if weights is None or any(len(row) != deal.periods for row in points):
        return None
    structure = Structure(weights, deal.with_pins(np.array(points)))
    if deal.flat and np.ptp(structure.attachments, axis=1).any():
        return None
    values = deal.by_model(limited_risks(deal, structure, samples, engine), 0.0).max(axis=0)
    limits = {
        tranche.name: {"value": value, "limit": limit, "broken": value > limit * (1 + LIMIT_TOLERANCE)}
        for tranche, value, limit in zip(deal.rated, values.tolist(), deal.limits.tolist(), strict=True)
    }
    income, floor = float(deal.pool.spread_bp @ weights), deal.pool.section.min_income_bp
    too_low = floor is not None and income < floor * (1 - LIMIT_TOLERANCE)
    found = {"limits": limits, "income_bp": income, "income_broken": too_low}
    rules = [rule.key for rule in (*deal.pool.sector_rules, *deal.pool.rules) if not rule.holds(weights)]
    rules += ["the smallest position"] if deal.pool.too_small(weights) else []
    rules += ["the number of names"] if deal.pool.holds_too_many(weights) else []
    if rules:
        found["broken_rules"] = rules
    if (most := deal.pool.section.max_expected_loss) is not None:
        row = problem.constraints.row_names.index(pool_rule(deal, "max_expected_loss"))
        loss = float(problem.constraints.matrix[row] @ deal.decision(structure))
        found |= {"expected_loss": loss, "expected_loss_broken": loss > most * (1 + LIMIT_TOLERANCE)}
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
    """Like with like: today's objective if both results have it, and else the cost."""
    if result.get("objective_kind") == "income":
        return {"before": earlier["income_bp"], "after": result["income_bp"], "kind": "income"}
    if result.get("objective_kind") == "net" and "economics" in earlier:
        return {"before": earlier["economics"]["net_bp"], "after": result["objective"], "kind": "net"}
    before, after = (one.get("cost_bp", one["objective"]) for one in (earlier, result))
    return {"before": before, "after": after, "kind": "spreads"}


def _headline(changes: Mapping[str, Any]) -> list[list[str]]:
    before, after = changes["objective"]["before"], changes["objective"]["after"]
    label = OBJECTIVE_NAMES[changes["objective"]["kind"]]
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
    if any(map(any, changes["attachments"].values())):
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
    broken += [f"the rule on {key}" for key in previous.get("broken_rules", ())]
    verdict = f"breaks {', '.join(broken)}" if broken else "keeps every limit"
    return [*lines, ["Previous structure", f"{verdict} on today's scenarios"]]
