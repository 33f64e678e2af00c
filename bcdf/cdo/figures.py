"""A given structure's figures, straight from their definitions and without the solver's kernel."""

from dataclasses import dataclass

import numpy as np

from bcdf.cdo import oracle
from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.economics import Economics, economics
from bcdf.cdo.kernel import DefaultLists
from bcdf.cdo.oracle import ListSource
from bcdf.engine.base import Engine
from bcdf.risk.aggregate import Floats

ROUNDING = 1e-12  # a loss that equals an attachment must not pass it by the order of a sum


@dataclass(frozen=True)
class Figures:
    cost_bp: Floats  # of each tranche: its expected discounted spread payments
    default_probability: Floats  # of each rated tranche: P[L_t > x_t in some period]
    buffered: Floats  # E[max_t a_t (L_t - x_t) + 1]+ at the given a, which is at least 1 - rCDF
    buffered_square: Floats  # its second moment
    default_rates: Floats  # (periods, names): the probability of default by the end of each period
    economics: Economics
    objective: float  # what the solver minimises: the cost, or the net cost


def measure(deal: Deal, structure: Structure, a: Floats, source: ListSource, engine: Engine) -> Figures:
    """`a` has the shape of the attachments."""
    loss = structure.weights * deal.loss_given_default
    sums = engine.reduce(source, _sums, loss, structure.attachments, a, deal.annuities)
    by_tranche, by_name = np.split(sums, [5 * len(deal.tranches)])
    outstanding, written_down, defaulted, buffered, square = by_tranche.reshape(5, -1)
    default_rates = by_name.reshape(deal.periods, -1)
    cost_bp = outstanding * [tranche.spread_bp for tranche in deal.tranches]
    found = economics(deal, structure, default_rates, float(cost_bp.sum()), float(written_down[0]))
    objective = found.net_bp if deal.net else found.cost_bp
    return Figures(cost_bp, defaulted[1:], buffered[1:], square[1:], default_rates, found, objective)


def pool_net_bp(chunk: DefaultLists, per_default: Floats) -> Floats:
    """For each scenario, the sum over its defaults of `per_default`, which is (periods, names)."""
    count = len(chunk.probabilities)
    scenarios = np.repeat(np.arange(count), np.diff(chunk.ends))
    return np.bincount(scenarios, per_default[chunk.periods, chunk.names], count).astype(float)


def _sums(chunk: DefaultLists, loss: Floats, attachments: Floats, a: Floats, annuities: Floats) -> Floats:
    """Five sums for each tranche, and then the default rates, as one flat array."""
    losses = oracle.losses(chunk, loss, len(annuities)).T.copy()
    edges = np.vstack([np.zeros(len(annuities)), attachments, np.ones(len(annuities))])[..., np.newaxis]
    sums = np.zeros((5, len(attachments) + 1))
    for tranche in range(len(attachments) + 1):
        outstanding = np.maximum(edges[tranche + 1] - np.maximum(edges[tranche], losses), 0.0)
        sums[0, tranche] = annuities @ outstanding @ chunk.probabilities
        if tranche:
            excess = losses - edges[tranche]
            buffered = np.maximum((a[tranche - 1, :, np.newaxis] * excess).max(axis=0) + 1, 0.0)
            sums[2:, tranche] = (
                np.array([(excess > ROUNDING).any(axis=0), buffered, buffered**2]) @ chunk.probabilities
            )
    # The equity takes the part of each period's new loss that lies below that period's detachment.
    before = np.vstack([np.zeros(losses.shape[1]), losses[:-1]])
    sums[1, 0] = (np.minimum(losses, edges[1]) - np.minimum(before, edges[1])).sum(
        axis=0
    ) @ chunk.probabilities
    return np.append(sums, oracle.default_rates(chunk, len(loss), len(annuities)))
