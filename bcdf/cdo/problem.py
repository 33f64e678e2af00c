"""The structuring of a step-up CDO under rCDF constraints, stated for the general solver.

It is problem (46) of Grechuk, Zabarankin, Mafusalov and Uryasev (2023), "Buffered and reduced
multidimensional distribution functions and their application in optimization". The variables are the weights
y, the attachments x_mt of tranche m in period t, and the scalings a. L_t is the pool's cumulative loss, which
is linear in y. Tranche m has the spread s_m and the limit p_m, and above the last x is 1 and s is 0.

    minimise    sum_t annuity_t sum_m (s_m - s_{m+1}) E[x_{m+1,t} - L_t]+                   (46a)
    subject to  E[max_t a_mt (L_t - x_mt) + 1]+ <= p_m, with a >= 0, for each rated m       (46b, c)
                spread' y >= the income floor,  sum y = 1,  y >= 0                          (46d)
                0 <= x_mt <= x_{m+1,t} <= 1                                                 (46e)

The caps, the limits on expected loss and turnover, flat attachments and the net objective are our additions.
Each linear rule is named as the config has it, because the names appear in messages and key shadow prices.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bcdf.cdo import oracle
from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.oracle import CdoOracle, ListSource
from bcdf.engine.base import Engine
from bcdf.risk.aggregate import Floats
from bcdf.solver.problem import LinearConstraints, Problem, Term
from bcdf.solver.scaling.constraints import conflict, nearest
from bcdf.solver.state import Answer

_CLEARANCE = 1e-6  # an attachment at the largest loss stays clear of it when another program checks the deal
_ATTACHMENT_SCALE = 0.05  # about the width of a tranche
_TAIL_DEFAULT_MULTIPLE = 4  # about how much likelier a name's default is in a tail
_MAX_CURVATURE_RATIO = 100  # so that a name that hardly defaults does not get a huge scale
_MIN_START_ATTACHMENT = 1e-3  # a loss of 0 must lie below it


def build_problem(deal: Deal, source: ListSource, engine: Engine, equal_a: bool) -> Problem:
    """With `equal_a` each limit is on bPOE, as in (43), and otherwise on 1 - rCDF.

    With flat attachments the two are the same: the last period has the largest loss, so equal a are best.
    """
    equal_a = equal_a or deal.flat
    names, steps = len(deal.pool.names), deal.spread_steps
    # E[x - L]+ = x - E[L] + E[L - x]+, so that only the scenarios in a tail cost a pass anything.
    rates = engine.reduce(source, oracle.default_rates, names, deal.periods)
    cost = np.zeros(deal.variables)
    cost[:names] = -steps.sum() * (deal.annuities @ rates) * deal.loss_given_default
    if deal.net:  # add each name's expected losses, less its expected income
        in_period = np.diff(rates, axis=0, prepend=0.0)
        cost[:names] += (in_period * deal.net_per_default).sum(axis=0) - deal.full_income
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


def limit_name(tranche: str) -> str:
    return f"the limit of tranche {tranche}"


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


class _Row(NamedTuple):
    name: str
    coefficients: Floats  # of the first variables. The others have 0
    lower: float = -np.inf
    upper: float = np.inf


def deal_rules(deal: Deal, default_rates: Floats) -> LinearConstraints:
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
    return LinearConstraints(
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


def with_limits(problem: Problem, limits: Sequence[float]) -> Problem:
    changed = [replace(term, limit=limit) for term, limit in zip(problem.terms, limits, strict=False)]
    return replace(problem, terms=(*changed, *problem.terms[len(limits) :]))


def _scale(deal: Deal, default_rates: Floats) -> Floats:
    """A diagonal (Jacobi) scaling from the cost's rough curvature, which saves the bundle method many passes.

    Along a weight the curvature goes as the variance of the name's loss in a tail. Along an attachment it
    goes as the spread that is saved there.
    """

    def inverse_root(curvature: Floats) -> Floats:
        sizes = np.maximum(curvature, curvature.max() / _MAX_CURVATURE_RATIO or 1.0) ** -0.5
        return sizes / np.exp(np.log(sizes).mean())

    in_tail = np.minimum(_TAIL_DEFAULT_MULTIPLE * default_rates, 0.5)
    weights = inverse_root(deal.loss_given_default**2 * in_tail * (1 - in_tail)) * 0.5 / np.sqrt(len(in_tail))
    attachments = np.outer(inverse_root(deal.spread_steps[:-1]), np.full(deal.periods, _ATTACHMENT_SCALE))
    scale = deal.decision(Structure(weights, attachments))
    scale[deal.purchase_columns] = weights[deal.topped_up]
    return scale


def _guess(deal: Deal, rules: LinearConstraints, scale: Floats, source: ListSource, engine: Engine) -> Floats:
    """Weights as near to equal as the rules allow, and attachments that suit them."""
    names = len(deal.pool.names)
    weights = projected_weights(deal, rules, scale, np.full(names, 1 / names))
    return deal.decision(Structure(weights, cvar_attachments(deal, weights, source, engine)))


def projected_weights(deal: Deal, rules: LinearConstraints, scale: Floats | None, wanted: Floats) -> Floats:
    """The weights nearest to `wanted` that meet the linear rules, which must not conflict."""
    w = deal.decision(Structure(wanted, np.ones(deal.columns.shape)))
    return deal.structure(nearest(rules, np.ones(len(w)) if scale is None else scale, w)).weights


def cvar_attachments(deal: Deal, weights: Floats, source: ListSource, engine: Engine) -> Floats:
    """Attachments that about meet the limits in the first chunk: each is a CVaR of the loss."""
    loss, tails = weights * deal.loss_given_default, deal.limits / np.sqrt(deal.periods)
    found = engine.reduce(replace(source, most_chunks=1), oracle.cvars, loss, deal.periods, tails)
    attachments = np.clip(np.maximum.accumulate(found), _MIN_START_ATTACHMENT, 1.0)
    return deal.structure(deal.decision(Structure(weights, attachments))).attachments


def answer_a(deal: Deal, answer: Answer) -> Floats:
    """(rated tranches, periods): the a at which each limit's value is attained."""
    return np.array([answer.a[limit_name(tranche.name)] for tranche in deal.rated])
