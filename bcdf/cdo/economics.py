"""What a structure's pool earns and loses, whether that pays the coupons, and a warning on gains from losses.

The excess spread is the pool's income less the coupons of all the tranches, the equity's included, in the
first year and with no defaults. The same after losses also takes off the pool's expected loss in that year.

A tranche that losses have written down stops paying its spread, so objective (46a) counts every default as a
saving. Usually the thicker junior tranches that a riskier pool needs cost more than that saves. With
distressed names they may not, and the optimiser then buys the names that are likeliest to default.

The sign of that is a safer pool which the rules allow, and whose tranches would be cheaper if they were paid
in full. The optimiser can have preferred its own pool only for the payments that defaults cancel.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcdf.cdo.deal import NO_WIDTH, Deal, Structure
from bcdf.cdo.oracle import Samples
from bcdf.cdo.problem import cvar_attachments, projected_weights
from bcdf.engine.base import Engine
from bcdf.risk.aggregate import Floats
from bcdf.solver.integer.patterns import restricted
from bcdf.solver.problem import Problem

_SAFER_LOSS_RATIO = 0.9  # a safer pool has at most this part of the answer's expected loss
_MIN_SAVING = 0.02  # and saves this part of the spreads paid in full, as its attachments are only rough
_NAMES_SHOWN, _MIN_SHARE_SHOWN = 3, 0.02  # the warning names those with the largest shares of the loss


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
    # In the first year, not discounted. A deal that is shorter than a year has its figures scaled up to one.
    coupons_bp: float
    first_year_losses_bp: float
    excess_spread_bp: float
    excess_spread_after_losses_bp: float


def economics(
    deal: Deal, structure: Structure, default_rates: Floats, cost_bp: float, equity_loss: float
) -> Economics:
    """`default_rates` are cumulative, (periods, names). `equity_loss` is a fraction of the pool."""
    weights, width = structure.weights, float(structure.attachments[0].mean())
    pool_loss = default_rates @ (weights * deal.loss_given_default)
    losses_bp = 1e4 * float(deal.discounts @ np.diff(pool_loss, prepend=0.0))
    income_bp = float(deal.annuities @ (1 - default_rates) @ (weights * deal.pool.spread_bp))
    first_year = min(round(1 / deal.period_years), deal.periods)
    coupons = float([one.spread_bp for one in deal.tranches] @ structure.widths[:, :first_year].mean(axis=1))
    early_losses = 1e4 * float(pool_loss[first_year - 1]) / (first_year * deal.period_years)
    excess_spread = float(deal.pool.spread_bp @ weights) - coupons
    return Economics(
        pool_expected_loss=float(pool_loss[-1]),
        equity_expected_loss=equity_loss / width if width > NO_WIDTH else None,
        cost_bp=cost_bp,
        cost_without_defaults_bp=deal.cost_without_defaults(structure.attachments),
        discounted_losses_bp=losses_bp,
        discounted_income_bp=income_bp,
        net_bp=cost_bp + losses_bp - income_bp,
        coupons_bp=coupons,
        first_year_losses_bp=early_losses,
        excess_spread_bp=excess_spread,
        excess_spread_after_losses_bp=excess_spread - early_losses,
    )


def summary_lines(figures: Mapping[str, Any]) -> list[list[str]]:
    """A label and a text for the terminal, from an `Economics` as JSON data."""
    equity = figures["equity_expected_loss"]
    loss = f"{figures['pool_expected_loss']:z.2%} of the pool"
    loss += "" if equity is None else f", and {equity:z.1%} of the equity"
    net = (
        f"{figures['net_bp']:z.2f} bp: spreads of {figures['cost_bp']:z.2f}, plus losses of "
        f"{figures['discounted_losses_bp']:z.2f}, less income of {figures['discounted_income_bp']:z.2f}"
    )
    lines = [["Expected loss", loss], ["Net cost", net]]
    if "excess_spread_bp" in figures:  # an earlier release did not measure it
        before, after = figures["excess_spread_bp"], figures["excess_spread_after_losses_bp"]
        text = f"{before:z.2f} bp in the first year, and {after:z.2f} bp after expected losses"
        lines.append(["Excess spread", text])
    return lines


def excess_spread_warnings(found: Economics, from_spreads: bool) -> list[str]:
    """Default curves `from_spreads` make the expected loss about the whole income, whatever the deal."""
    before, after = found.excess_spread_bp, found.excess_spread_after_losses_bp
    if before < 0:
        return [
            f"The deal does not pay for itself: in the first year the tranches' coupons are "
            f"{found.coupons_bp:,.2f} bp, and the pool's income is {found.coupons_bp + before:,.2f} bp. "
            f"That is an excess spread of {before:,.2f} bp, before any loss."
        ]
    if after < 0 and not from_spreads:
        return [
            f"The first year's excess spread of {before:,.2f} bp does not cover that year's expected losses "
            f"of {found.first_year_losses_bp:,.2f} bp."
        ]
    return []


def default_reward_warnings(
    deal: Deal,
    problem: Problem,
    structure: Structure,
    found: Economics,
    default_rates: Floats,
    samples: Samples,
    engine: Engine,
) -> list[str]:
    """One warning if the answer gains from defaults, and none otherwise.

    `default_rates` has each name's probability of default by the horizon.
    """
    if deal.objective != "spreads":
        return []  # no other objective counts a default as a saving
    pool_loss, limit = found.pool_expected_loss, deal.pool.section.max_expected_loss
    if deal.pool.fixed_weights is not None or (limit is not None and pool_loss >= limit * (1 - 1e-4)):
        return []  # the user chose the pool, or how much it may lose
    name_losses = default_rates * deal.loss_given_default

    def paid_in_full(weights: Floats) -> float:
        return deal.cost_without_defaults(cvar_attachments(deal, weights, samples, engine))

    own = None
    for weights in _safer_pools(deal, problem, structure.weights, default_rates):
        if name_losses @ weights < _SAFER_LOSS_RATIO * pool_loss:
            own = paid_in_full(structure.weights) if own is None else own
            if own - paid_in_full(weights) > _MIN_SAVING * own:
                return [_message(deal, structure.weights, found, default_rates, float(name_losses @ weights))]
    return []


def _safer_pools(deal: Deal, problem: Problem, weights: Floats, default_rates: Floats) -> Iterator[Floats]:
    """The answer without its likeliest defaulters, and then equal weights without them."""
    tilt = np.maximum(1 - default_rates, 1e-3) ** 4
    if problem.discrete is not None:  # among the names held, since other pools may break the discrete rules
        problem = restricted(problem, np.pad(weights > 0, (0, deal.variables - len(weights))).astype(float))
    for wanted in (weights * tilt, tilt):
        yield projected_weights(deal, problem.constraints, problem.scale, wanted / wanted.sum())


def _message(deal: Deal, weights: Floats, found: Economics, default_rates: Floats, safer_loss: float) -> str:
    pool = deal.pool
    losses = weights * default_rates * deal.loss_given_default
    largest = np.argsort(-losses, kind="stable")[:_NAMES_SHOWN]
    worst = largest[losses[largest] > _MIN_SHARE_SHOWN * losses.sum()]
    names = [f"{pool.names[row]} ({weights[row]:.1%} at {pool.spread_bp[row]:,.0f} bp)" for row in worst]
    culprits = f" The largest losses come from {', '.join(names)}." if names else ""
    cancelled = 1 - found.cost_bp / found.cost_without_defaults_bp
    remedy = 'Count the losses with structure.objective = "net", or limit them with pool.max_expected_loss'
    return (
        "This answer gains from defaults. A tranche that is wiped out stops paying its spread, so expected "
        f"defaults cancel {cancelled:.0%} of the spread payments, and the optimiser chose risky names for "
        f"that. The pool is expected to lose {found.pool_expected_loss:.1%}, where the rules allow one that "
        f"loses {safer_loss:.1%}.{culprits} {remedy}."
    )
