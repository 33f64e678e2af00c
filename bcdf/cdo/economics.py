"""What a structure's pool earns and loses, beside the spreads that its tranches are paid."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcdf.cdo.deal import NO_WIDTH, Deal, Structure
from bcdf.risk.aggregate import Floats


@dataclass(frozen=True)
class Economics:
    """Expected values. Those in bp are of pool notional, and discounted from the end of each period."""

    pool_expected_loss: float  # by the horizon, as a fraction of the pool
    equity_expected_loss: float | None  # of the first tranche, over its mean width. None if it has no width
    cost_bp: float  # the spreads that the tranches are paid
    cost_without_defaults_bp: float  # what they would be paid if no name defaulted
    discounted_losses_bp: float
    discounted_income_bp: float  # from the names that survive each period
    net_bp: float  # the cost, plus the losses, less the income


def economics(
    deal: Deal, structure: Structure, default_rates: Floats, cost_bp: float, equity_loss: float
) -> Economics:
    """`default_rates` are cumulative, (periods, names). `equity_loss` is a fraction of the pool."""
    weights, width = structure.weights, float(structure.attachments[0].mean())
    pool_loss = default_rates @ (weights * deal.loss_given_default)
    losses_bp = 1e4 * float(deal.discounts @ np.diff(pool_loss, prepend=0.0))
    income_bp = float(deal.annuities @ (1 - default_rates) @ (weights * deal.pool.spread_bp))
    return Economics(
        pool_expected_loss=float(pool_loss[-1]),
        equity_expected_loss=equity_loss / width if width > NO_WIDTH else None,
        cost_bp=cost_bp,
        cost_without_defaults_bp=deal.cost_without_defaults(structure.attachments),
        discounted_losses_bp=losses_bp,
        discounted_income_bp=income_bp,
        net_bp=cost_bp + losses_bp - income_bp,
    )


def net_per_weight(deal: Deal, default_rates: Floats) -> Floats:
    """(names,): each name's expected losses less its expected income, in bp for a weight of 1."""
    in_period = np.diff(default_rates, axis=0, prepend=0.0)
    return (in_period * deal.net_per_default).sum(axis=0) - deal.full_income


def summary_lines(figures: Mapping[str, Any]) -> list[list[str]]:
    """A label and a text for the terminal, from an `Economics` as JSON data."""
    equity = figures["equity_expected_loss"]
    loss = f"{figures['pool_expected_loss']:z.2%} of the pool"
    loss += "" if equity is None else f", and {equity:z.1%} of the equity"
    net = (
        f"{figures['net_bp']:z.2f} bp: spreads of {figures['cost_bp']:z.2f}, plus losses of "
        f"{figures['discounted_losses_bp']:z.2f}, less income of {figures['discounted_income_bp']:z.2f}"
    )
    return [["Expected loss", loss], ["Net cost", net]]
