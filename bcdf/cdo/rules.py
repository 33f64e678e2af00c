"""The linear rules of a deal: (46d) and (46e), the caps, and the limits on expected loss and turnover.

Each rule is named as the config has it, because the names appear in messages and key the prices.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bcdf.cdo.deal import Deal
from bcdf.risk.aggregate import Floats
from bcdf.solver.problem import Rules


class _Row(NamedTuple):
    name: str
    coefficients: Floats  # of the first variables. The others have 0
    lower: float = -np.inf
    upper: float = np.inf


def pool_rule(deal: Deal, key: str) -> str:
    """The name of the rule that a key of [pool] sets, such as "pool.min_income_bp = 120"."""
    return f"pool.{key} = {getattr(deal.pool.section, key):g}"


def sector_rule(deal: Deal, sector: str) -> str:
    return f"the cap of {deal.pool.sector_caps[sector]:g} on sector {sector}"


def obligor_rule(deal: Deal, obligor: str) -> str:
    return f"the cap of {deal.pool.obligor_caps[obligor]:g} on obligor {obligor}"


def name_cap_rules(deal: Deal) -> list[str]:
    """The name of the cap on each name's weight."""
    everyone, common = pool_rule(deal, "max_weight"), deal.pool.section.max_weight
    return [everyone if cap == common else "the caps on single names" for cap in deal.pool.caps]


def deal_rules(deal: Deal, default_rates: Floats) -> Rules:
    """`default_rates` has each name's probability of default by the horizon."""
    pool, names = deal.pool, len(deal.pool.names)
    rows = [*_on_weights(deal, default_rates), *_on_attachments(deal), *_on_purchases(deal)]
    matrix = np.zeros((len(rows), deal.variables))
    for target, row in zip(matrix, rows, strict=True):
        target[: len(row.coefficients)] = row.coefficients

    lower, upper = np.zeros(names), pool.caps.copy()
    lower_names, upper_names = ["no weight is negative"] * names, name_cap_rules(deal)
    if pool.fixed_weights is not None:
        fixed = f'the weights of pool.fixed = "{pool.section.fixed}"'
        within = pool.fixed_weights <= upper + 1e-12
        lower, upper = pool.fixed_weights, np.where(within, pool.fixed_weights, upper)
        lower_names = [fixed] * names
        upper_names = [fixed if fits else name for fits, name in zip(within, upper_names, strict=True)]
    purchases = len(deal.topped_up)
    others = ["attachment"] * (deal.variables - names - purchases) + ["purchase"] * purchases
    return Rules(
        np.append(lower, np.zeros(len(others))),
        np.append(upper, np.ones(len(others))),
        matrix,
        np.array([row.lower for row in rows]),
        np.array([row.upper for row in rows]),
        tuple(row.name for row in rows),
        (*lower_names, *(f"no {what} is negative" for what in others)),
        (*upper_names, *(f"no {what} is above 1" for what in others)),
    )


def _on_weights(deal: Deal, default_rates: Floats) -> Iterator[_Row]:
    pool, section = deal.pool, deal.pool.section
    yield _Row("the weights sum to 1", np.ones(len(pool.names)), 1.0, 1.0)
    if section.min_income_bp is not None:
        yield _Row(pool_rule(deal, "min_income_bp"), pool.spread_bp, lower=section.min_income_bp)
    if section.max_expected_loss is not None:
        losses = default_rates * deal.loss_given_default
        yield _Row(pool_rule(deal, "max_expected_loss"), losses, upper=section.max_expected_loss)
    for sector, cap in pool.sector_caps.items():
        yield _Row(sector_rule(deal, sector), np.array(pool.sectors) == sector, upper=cap)
    obligors = np.array(pool.obligors)
    for obligor, cap in pool.obligor_caps.items():
        yield _Row(obligor_rule(deal, obligor), obligors == obligor, upper=cap)


def _on_attachments(deal: Deal) -> Iterator[_Row]:
    for junior, senior, tranche in zip(deal.columns, deal.columns[1:], deal.rated[1:], strict=False):
        for below, above in dict.fromkeys(zip(junior, senior, strict=True)):
            row = np.zeros(deal.variables)
            row[above], row[below] = 1.0, -1.0
            yield _Row(f"tranche {tranche.name} attaches no lower than the one before", row, lower=0.0)


def _on_purchases(deal: Deal) -> Iterator[_Row]:
    """Old and new weights both sum to 1, so half the sum of the absolute changes is the sum of the rises.

    All of a new name's weight is a rise. Each name that can be topped up has a variable for its own.
    """
    if deal.held is None or (cap := deal.pool.section.max_turnover) is None:
        return
    total = np.zeros(deal.variables)
    total[: len(deal.held)] = deal.held == 0
    total[deal.purchase_columns] = 1.0
    yield _Row(pool_rule(deal, "max_turnover"), total, upper=cap)
    for name, purchase in zip(deal.topped_up, deal.purchase_columns, strict=True):
        row = np.zeros(deal.variables)
        row[name], row[purchase] = 1.0, -1.0
        yield _Row("the weights held at the start", row, upper=float(deal.held[name]))
