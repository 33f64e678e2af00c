"""A given structure against the deal's rules, other than the limits of its tranches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bcdf.cdo.deal import Deal, Structure
from bcdf.report.exhibits import percent
from bcdf.risk.aggregate import Floats

_ROUNDING = 1e-6
_NAMED = 5


@dataclass(frozen=True)
class RuleCheck:
    rule: str
    verdict: str  # "holds" or "broken"
    finding: str


def check_rules(deal: Deal, structure: Structure, expected_loss: float) -> list[RuleCheck]:
    """The pool's `expected_loss` is that on the deal's own scenarios, to which the optimiser held it."""
    return [
        RuleCheck(rule, "holds" if kept else "broken", finding)
        for rule, kept, finding in _checks(deal, structure, expected_loss)
    ]


def _checks(deal: Deal, structure: Structure, expected_loss: float) -> Iterator[tuple[str, bool, str]]:
    pool, weights = deal.pool, structure.weights
    if (floor := pool.section.min_income_bp) is not None:
        income = float(pool.spread_bp @ weights)
        yield "Income floor", income >= floor * (1 - _ROUNDING), f"{income:.6g} bp against {floor:g} bp"
    if (pool.caps < 1).any():
        yield "Caps on names", *_under(pool.names, weights, pool.caps)
    if caps := pool.sector_caps:
        totals = np.array([weights[np.array(pool.sectors) == sector].sum() for sector in caps])
        yield "Caps on sectors", *_under(list(caps), totals, np.array(list(caps.values())))
    if caps := pool.obligor_caps:
        totals = np.array([weights[np.array(pool.obligors) == obligor].sum() for obligor in caps])
        yield "Caps on obligors", *_under(list(caps), totals, np.array(list(caps.values())))
    if (most := pool.section.max_expected_loss) is not None:
        finding = f"{percent(expected_loss, 4)} in sample against {percent(most, 4)}"
        yield "Limit on expected loss", expected_loss <= most + _ROUNDING, finding
    if pool.fixed_weights is not None:
        moved = np.flatnonzero(np.abs(weights - pool.fixed_weights) > _ROUNDING)
        others = listed([pool.names[index] for index in moved])
        yield "Fixed weights", not others, f"other weights for {others}" if others else "as in the pool"
    if deal.flat:
        steps = np.flatnonzero(np.ptp(structure.attachments, axis=1) > _ROUNDING)
        stepped = listed([deal.rated[index].name for index in steps])
        yield (
            "Flat attachments",
            not stepped,
            f"steps in {stepped}" if stepped else "the same in every period",
        )


def _under(names: Sequence[str], values: Floats, caps: Floats) -> tuple[bool, str]:
    order = np.argsort(caps - values, kind="stable")
    over = order[values[order] > caps[order] + _ROUNDING]
    shown = over if len(over) else order[:1]
    text = listed([f"{names[i]} {percent(values[i], 4)} against {percent(caps[i], 4)}" for i in shown])
    return not len(over), text if len(over) else f"the nearest is {text}"


def listed(words: Sequence[str]) -> str:
    return ", ".join(words[:_NAMED]) + (f" and {len(words) - _NAMED:,} more" if len(words) > _NAMED else "")
