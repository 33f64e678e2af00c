"""Problem (46) for the general solver."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bcdf.cdo import passes
from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.economics import net_per_weight
from bcdf.cdo.oracle import CdoOracle
from bcdf.cdo.passes import ListSource
from bcdf.cdo.rules import deal_rules
from bcdf.engine.base import Engine
from bcdf.risk.aggregate import Floats
from bcdf.solver.problem import Problem, Rules, Term
from bcdf.solver.scaling.rules import conflict, nearest
from bcdf.solver.state import Answer

_CLEARANCE = 1e-6  # an attachment at the largest loss stays clear of it when another program checks the deal
_ATTACHMENT_SCALE = 0.05  # about the width of a tranche


def limit_name(tranche: str) -> str:
    return f"the limit of tranche {tranche}"


def build_problem(deal: Deal, source: ListSource, engine: Engine, equal_a: bool) -> Problem:
    """With `equal_a` each limit is on bPOE, as in (43), and otherwise on 1 - rCDF.

    With flat attachments the two are the same: the last period has the largest loss, so equal a are best.
    """
    equal_a = equal_a or deal.flat
    names, steps = len(deal.pool.names), deal.spread_steps
    # E[x - L]+ = x - E[L] + E[L - x]+, so that only the scenarios in a tail cost a pass anything.
    rates = engine.reduce(source, passes.default_rates, names, deal.periods)
    cost = np.zeros(deal.variables)
    cost[:names] = -steps.sum() * (deal.annuities @ rates) * deal.loss_given_default
    if deal.net:
        cost[:names] += net_per_weight(deal, rates)
    np.add.at(cost, deal.columns, np.outer(steps[:-1], deal.annuities))
    limits = [
        Term(limit_name(tranche.name), "buffered", deal.periods, limit=tranche.limit, equal_a=equal_a)
        for tranche in deal.rated
    ]
    costs = [
        Term(f"the losses above tranche {tranche.name}", "mean", weight=float(step))
        for tranche, step in zip(deal.tranches[:-1], steps[:-1], strict=True)
    ]
    rules = deal_rules(deal, rates[-1])
    scale = _scale(deal, rates[-1])
    return Problem(
        rules,
        cost,
        (*limits, *costs),
        CdoOracle(deal, source, engine),
        constant=float(steps[-1] * deal.annuities.sum()),
        guess=None if conflict(rules, scale) else _guess(deal, rules, scale, source, engine),
        scale=scale,
        clearance=_CLEARANCE,
        known_convex=True,
    )


def with_limits(problem: Problem, limits: Sequence[float]) -> Problem:
    changed = [replace(term, limit=limit) for term, limit in zip(problem.terms, limits, strict=False)]
    return replace(problem, terms=(*changed, *problem.terms[len(limits) :]))


def _scale(deal: Deal, default_rates: Floats) -> Floats:
    """Units in which the cost curves about alike along every variable, which saves quasi-Newton many passes.

    Along a weight it curves as the variance of the name's loss in a tail, where defaults are several times as
    likely. Along an attachment it curves as the spread that is saved there.
    """

    def against(curvature: Floats) -> Floats:
        sizes = np.maximum(curvature, curvature.max() / 100 or 1.0) ** -0.5
        return sizes / np.exp(np.log(sizes).mean())

    in_tail = np.minimum(4 * default_rates, 0.5)
    weights = against(deal.loss_given_default**2 * in_tail * (1 - in_tail)) * 0.5 / np.sqrt(len(in_tail))
    attachments = np.outer(against(deal.spread_steps[:-1]), np.full(deal.periods, _ATTACHMENT_SCALE))
    scale = deal.decision(Structure(weights, attachments))
    scale[deal.purchase_columns] = weights[deal.topped_up]
    return scale


def _guess(deal: Deal, rules: Rules, scale: Floats, source: ListSource, engine: Engine) -> Floats:
    """Weights as near to equal as the rules allow, and attachments that suit them."""
    names = len(deal.pool.names)
    weights = allowed_weights(deal, rules, scale, np.full(names, 1 / names))
    return deal.decision(Structure(weights, rough_attachments(deal, weights, source, engine)))


def allowed_weights(deal: Deal, rules: Rules, scale: Floats | None, wanted: Floats) -> Floats:
    """Weights near `wanted` that meet the rules, which must not conflict."""
    w = deal.decision(Structure(wanted, np.ones(deal.columns.shape)))
    return deal.structure(nearest(rules, np.ones(len(w)) if scale is None else scale, w)).weights


def rough_attachments(deal: Deal, weights: Floats, source: ListSource, engine: Engine) -> Floats:
    """Attachments that about meet the limits in the first chunk: each is the mean of a tail of the loss."""
    loss, tails = weights * deal.loss_given_default, deal.limits / np.sqrt(deal.periods)
    found = engine.reduce(replace(source, most_chunks=1), passes.superquantiles, loss, deal.periods, tails)
    attachments = np.clip(np.maximum.accumulate(found), 1e-3, 1.0)
    return deal.structure(deal.decision(Structure(weights, attachments))).attachments


def answer_a(deal: Deal, answer: Answer) -> Floats:
    """(rated tranches, periods): the a at which each limit's value is attained."""
    return np.array([answer.a[limit_name(tranche.name)] for tranche in deal.rated])
