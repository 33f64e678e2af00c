"""Telling when an answer is cheap only because its pool defaults.

A tranche that losses have written down stops paying its spread, so objective (46a) counts every default as a
saving. Usually the thicker junior tranches that a riskier pool needs cost more than that saves. With
distressed names they may not, and the optimiser then buys the names that are likeliest to default.

The sign of that is a safer pool which the rules allow, and whose tranches would be cheaper if they were paid
in full. The optimiser can have preferred its own pool only for the payments that defaults cancel.
"""

from collections.abc import Iterator

import numpy as np

from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.figures import Figures
from bcdf.cdo.oracle import ListSource
from bcdf.cdo.problem import allowed_weights, rough_attachments
from bcdf.engine.base import Engine
from bcdf.risk.aggregate import Floats
from bcdf.solver.problem import Problem

_SAFER = 0.9  # of the answer's expected loss
_CHEAPER = 0.02  # of the spreads that the answer's tranches would be paid in full
_NAMED = 3


def warnings(
    deal: Deal, problem: Problem, structure: Structure, figures: Figures, source: ListSource, engine: Engine
) -> list[str]:
    """One warning if the answer gains from defaults, and none otherwise."""
    if deal.net:
        return []  # each default is charged its loss
    pool_loss, limit = figures.economics.pool_expected_loss, deal.pool.section.max_expected_loss
    if deal.pool.fixed_weights is not None or (limit is not None and pool_loss >= limit * (1 - 1e-4)):
        return []  # the user chose the pool, or how much it may lose
    name_losses = figures.default_rates[-1] * deal.loss_given_default

    def paid_in_full(weights: Floats) -> float:
        return deal.cost_without_defaults(rough_attachments(deal, weights, source, engine))

    own = None
    for weights in _safer_pools(deal, problem, structure.weights, figures.default_rates[-1]):
        if name_losses @ weights < _SAFER * pool_loss:
            own = paid_in_full(structure.weights) if own is None else own
            if own - paid_in_full(weights) > _CHEAPER * own:
                return [_message(deal, structure.weights, figures, float(name_losses @ weights))]
    return []


def _safer_pools(deal: Deal, problem: Problem, weights: Floats, default_rates: Floats) -> Iterator[Floats]:
    """The answer without its likeliest defaulters, and then equal weights without them."""
    tilt = np.maximum(1 - default_rates, 1e-3) ** 4
    for wanted in (weights * tilt, tilt):
        yield allowed_weights(deal, problem.constraints, problem.scale, wanted / wanted.sum())


def _message(deal: Deal, weights: Floats, figures: Figures, safer_loss: float) -> str:
    found, pool = figures.economics, deal.pool
    losses = weights * figures.default_rates[-1] * deal.loss_given_default
    worst = [row for row in np.argsort(-losses, kind="stable")[:_NAMED] if losses[row] > 0.02 * losses.sum()]
    names = ", ".join(
        f"{pool.names[row]} ({weights[row]:.1%} at {pool.spread_bp[row]:,.0f} bp)" for row in worst
    )
    culprits = f" The largest losses come from {names}." if names else ""
    cancelled = 1 - found.cost_bp / found.cost_without_defaults_bp
    remedy = 'Count the losses with structure.objective = "net", or limit them with pool.max_expected_loss'
    return (
        "This answer gains from defaults. A tranche that is wiped out stops paying its spread, so expected "
        f"defaults cancel {cancelled:.0%} of the spread payments, and the optimiser chose risky names for "
        f"that. The pool is expected to lose {found.pool_expected_loss:.1%}, where the rules allow one that "
        f"loses {safer_loss:.1%}.{culprits} {remedy}."
    )
