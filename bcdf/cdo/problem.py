"""The structuring of a step-up CDO under rCDF constraints, stated for the general solver.

It is problem (46) of Grechuk, Zabarankin, Mafusalov and Uryasev (2023), "Buffered and reduced
multidimensional distribution functions and their application in optimization". The variables are the weights
y, the attachments x_mt of tranche m in period t, and the scalings a. L_t is the pool's cumulative loss, which
is linear in y. Tranche m has the spread s_m and the limit p_m, and above the last x is 1 and s is 0.

    minimise    sum_t annuity_t sum_m (s_m - s_{m+1}) E[x_{m+1,t} - L_t]+                   (46a)
    subject to  E[max_t a_mt (L_t - x_mt) + 1]+ <= p_m, with a >= 0, for each rated m       (46b, c)
                spread' y >= the income floor,  sum y = 1,  y >= 0                          (46d)
                0 <= x_mt <= x_{m+1,t} <= 1                                                 (46e)

We add the other rules on the pool, pinned and flat attachments, bounds on widths, the net and income
objectives, and limits on expected loss. A limit may have to hold under several models of defaults, and then
has a constraint (46b) for each, on that model's scenarios and losses. The objective is the base model's.

Each linear rule is named as the config has it, because the names appear in messages and key shadow prices.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bcdf.cdo import oracle
from bcdf.cdo.config import BASE
from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.joined_oracle import JoinedOracle
from bcdf.cdo.oracle import CdoOracle, ListSource, Samples
from bcdf.credit.pool.rules import Row, bounds_text
from bcdf.engine.base import Engine
from bcdf.risk.aggregate import Floats
from bcdf.solver.integer.patterns import discrete_rules
from bcdf.solver.problem import Count, Discrete, LinearConstraints, Problem, Term
from bcdf.solver.scaling.constraints import conflict, nearest
from bcdf.solver.state import Answer

_CLEARANCE = 1e-6  # an attachment at the largest loss stays clear of it when another program checks the deal
_ATTACHMENT_SCALE = 0.05  # about the width of a tranche
_TAIL_DEFAULT_MULTIPLE = 4  # about how much likelier a name's default is in a tail
_MAX_CURVATURE_RATIO = 100  # so that a name that hardly defaults does not get a huge scale
_MIN_START_ATTACHMENT = 1e-3  # a loss of 0 must lie below it


def build_problem(deal: Deal, samples: Samples, engine: Engine) -> Problem:
    """Its terms are those of `deal.terms`, and then the parts of the cost.

    Under limits on expected loss the first are only the convex parts, which `expected_loss` completes.
    """
    rates = engine.reduce(ListSource(samples[BASE]), oracle.default_rates, len(deal.pool.names), deal.periods)
    rules, scale = deal_rules(deal, rates[-1]), _scale(deal, rates[-1])
    cost, constant, costs = _objective(deal, rates)
    # With flat attachments the last period has the largest loss, so equal a are best and rCDF is bPOE.
    equal_a = deal.risk == "bpoe" or deal.flat
    limits = [
        Term(term.name, "mean", limit=limit)
        if deal.risk == "expected_loss"
        else Term(term.name, "buffered", deal.periods, limit=limit, equal_a=equal_a)
        for term, limit in zip(deal.terms, deal.term_limits.tolist(), strict=True)
    ]
    return Problem(
        rules,
        cost,
        (*limits, *costs),
        _oracle(deal, samples, engine, len(costs)),
        constant=constant,
        guess=None if conflict(rules, scale) else _guess(deal, rules, scale, samples, engine),
        scale=scale,
        clearance=_CLEARANCE,
        known_convex=True,
        discrete=_discrete_rules(deal, rules),
    )


def _discrete_rules(deal: Deal, rules: LinearConstraints) -> Discrete | None:
    section, is_name = deal.pool.section, np.arange(deal.variables) < len(deal.pool.names)
    least_name = pool_rule(deal, "min_position") if section.min_position else ""
    counts = [Count(pool_rule(deal, "max_names"), is_name, section.max_names)] if section.max_names else []
    least, names = np.where(is_name, section.min_position or 0.0, 0.0), [least_name] * deal.variables
    return discrete_rules(rules, np.zeros_like(is_name), least, names, counts, deal.pool.names)


def _objective(deal: Deal, default_rates: Floats) -> tuple[Floats, float, list[Term]]:
    """Its linear part, its constant and its terms. `default_rates` are cumulative, (periods, names)."""
    names, steps, cost = len(deal.pool.names), deal.spread_steps, np.zeros(deal.variables)
    if deal.objective == "income":
        cost[:names] = -deal.pool.spread_bp
        return cost, 0.0, []
    # E[x - L]+ = x - E[L] + E[L - x]+, so that only the scenarios in a tail cost a pass anything.
    cost[:names] = -steps.sum() * (deal.annuities @ default_rates) * deal.loss_given_default
    if deal.net:  # add each name's expected losses, less its expected income
        in_period = np.diff(default_rates, axis=0, prepend=0.0)
        cost[:names] += (in_period * deal.net_per_default).sum(axis=0) - deal.full_income
    np.add.at(cost, deal.columns, np.outer(steps[:-1], deal.annuities))
    terms = [
        Term(f"the losses above tranche {tranche.name}", "mean", weight=float(step))
        for tranche, step in zip(deal.tranches[:-1], steps[:-1], strict=True)
    ]
    return cost, float(steps[-1] * deal.annuities.sum()), terms


def _oracle(deal: Deal, samples: Samples, engine: Engine, costs: int) -> JoinedOracle:
    """A `CdoOracle` has a buffered term for each rated tranche, and after those a mean for each."""
    first_mean, at_horizon = len(deal.rated), deal.risk == "expected_loss"
    wanted = [((term.model, at_horizon), term.rated + first_mean * at_horizon) for term in deal.terms]
    wanted += [((BASE, False), first_mean + rated) for rated in range(costs)]
    kinds = list(dict.fromkeys(kind for kind, _ in wanted))
    parts = [
        horizon_oracle(deal, model, samples, engine)
        if one_period
        else CdoOracle(deal.under(model), ListSource(samples[model]), engine)
        for model, one_period in kinds
    ]
    return JoinedOracle(tuple(parts), tuple((kinds.index(kind), term) for kind, term in wanted))


def horizon_oracle(deal: Deal, model: str, samples: Samples, engine: Engine) -> CdoOracle:
    """Of a flat deal. Each of its means is E[L - x]+ at the horizon."""
    return CdoOracle(deal.under(model).as_one_period, ListSource(samples[model], one_period=True), engine)


def pool_rule(deal: Deal, key: str) -> str:
    """The name of the rule that a key of [pool] sets, such as "pool.min_income_bp = 120"."""
    return f"pool.{key} = {getattr(deal.pool.section, key):g}"


def position_rules(deal: Deal) -> list[str]:
    """The names of the discrete rules that the deal has."""
    return [pool_rule(deal, key) for key in ("max_names", "min_position") if getattr(deal.pool.section, key)]


def pin_rule(deal: Deal, rated: int) -> str:
    return f"the attachment of tranche {deal.rated[rated].name}"


def width_rule(deal: Deal, index: int) -> str:
    """The name of the rule on a tranche's width. It is empty for a first or last one with no bounds."""
    tranche = deal.tranches[index]
    if tranche.min_width is not None or tranche.max_width is not None:
        return f"the width of tranche {tranche.name} ({bounds_text(tranche.min_width, tranche.max_width)})"
    if 0 < index < len(deal.rated):
        return f"tranche {deal.rated[index].name} attaches no lower than the one before"
    return ""


def name_cap_rules(deal: Deal) -> list[str]:
    """The name of the cap on each name's weight."""
    everyone, common = pool_rule(deal, "max_weight"), deal.pool.section.max_weight
    return [everyone if cap == common else "the caps on single names" for cap in deal.pool.caps]


def deal_rules(deal: Deal, default_rates: Floats) -> LinearConstraints:
    """`default_rates` has each name's probability of default by the horizon."""
    pool, names = deal.pool, len(deal.pool.names)
    rows = [*_on_weights(deal, default_rates), *_on_widths(deal), *_on_purchases(deal)]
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
    for rated, columns in enumerate(deal.columns):
        count, pinned = len(set(columns)), deal.is_pinned[rated]
        lower = np.append(lower, deal.pinned[rated, :count] if pinned else np.zeros(count))
        upper = np.append(upper, deal.pinned[rated, :count] if pinned else np.ones(count))
        lower_names += [pin_rule(deal, rated) if pinned else "no attachment is negative"] * count
        upper_names += [pin_rule(deal, rated) if pinned else "no attachment is above 1"] * count
    purchases = len(deal.topped_up)
    return LinearConstraints(
        np.append(lower, np.zeros(purchases)),
        np.append(upper, np.ones(purchases)),
        matrix,
        np.array([row.lower for row in rows]),
        np.array([row.upper for row in rows]),
        tuple(row.name for row in rows),
        (*lower_names, *["no purchase is negative"] * purchases),
        (*upper_names, *["no purchase is above 1"] * purchases),
    )


def _on_weights(deal: Deal, default_rates: Floats) -> Iterator[Row]:
    pool, section = deal.pool, deal.pool.section
    yield Row("the weights sum to 1", np.ones(len(pool.names)), 1.0, 1.0)
    if section.min_income_bp is not None:
        yield Row(pool_rule(deal, "min_income_bp"), pool.spread_bp, lower=section.min_income_bp)
    if section.max_expected_loss is not None:
        losses = default_rates * deal.loss_given_default
        yield Row(pool_rule(deal, "max_expected_loss"), losses, upper=section.max_expected_loss)
    for rule in (*pool.sector_rules, *pool.obligor_rules, *pool.rules):
        yield from rule.rows


def _on_widths(deal: Deal) -> Iterator[Row]:
    """A width is the attachment above it less its own. The first starts at 0, and the last ends at 1."""
    for index, tranche in enumerate(deal.tranches):
        if not (name := width_rule(deal, index)):
            continue
        is_last = index == len(deal.rated)
        most = np.inf if tranche.max_width is None else tranche.max_width
        for period in range(1 if deal.flat else deal.periods):
            row = np.zeros(deal.variables)
            if not is_last:
                row[deal.columns[index, period]] = 1.0
            if index > 0:
                row[deal.columns[index - 1, period]] = -1.0
            yield Row(name, row, (tranche.min_width or 0.0) - is_last, most - is_last)


def _on_purchases(deal: Deal) -> Iterator[Row]:
    """Old and new weights both sum to 1, so half the sum of the absolute changes is the sum of the rises.

    All of a new name's weight is a rise. Each name that can be topped up has a variable for its own.
    """
    if deal.held is None or (cap := deal.pool.section.max_turnover) is None:
        return
    total = np.zeros(deal.variables)
    total[: len(deal.held)] = deal.held == 0
    total[deal.purchase_columns] = 1.0
    yield Row(pool_rule(deal, "max_turnover"), total, upper=cap)
    for name, purchase in zip(deal.topped_up, deal.purchase_columns, strict=True):
        row = np.zeros(deal.variables)
        row[name], row[purchase] = 1.0, -1.0
        yield Row("the weights held at the start", row, upper=float(deal.held[name]))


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
    attachments = np.outer(
        inverse_root(np.abs(deal.spread_steps[:-1])), np.full(deal.periods, _ATTACHMENT_SCALE)
    )
    scale = deal.decision(Structure(weights, attachments))
    scale[deal.purchase_columns] = weights[deal.topped_up]
    return scale


def _guess(deal: Deal, rules: LinearConstraints, scale: Floats, samples: Samples, engine: Engine) -> Floats:
    """Weights as near to equal as the rules allow, and attachments that suit them."""
    names = len(deal.pool.names)
    weights = projected_weights(deal, rules, scale, np.full(names, 1 / names))
    return deal.decision(Structure(weights, cvar_attachments(deal, weights, samples, engine)))


def projected_weights(deal: Deal, rules: LinearConstraints, scale: Floats | None, wanted: Floats) -> Floats:
    """The weights nearest to `wanted` that meet the linear rules, which must not conflict."""
    w = deal.decision(Structure(wanted, deal.least_attachments(np.ones(deal.columns.shape))))
    return deal.structure(nearest(rules, np.ones(len(w)) if scale is None else scale, w)).weights


def model_cvars(deal: Deal, weights: Floats, samples: Samples, engine: Engine) -> Floats:
    """(models, rated tranches, periods): CVaRs of the loss in the first chunk, which about meet the limits.

    They are 0 where a limit does not apply.
    """
    tails, found = deal.limits / np.sqrt(deal.periods), []
    for model in deal.models:
        first_chunk, loss = ListSource(samples[model], most_chunks=1), weights * deal.losses[model]
        found.append(engine.reduce(first_chunk, oracle.cvars, loss, deal.periods, tails))
    return np.array(found) * deal.applies[..., np.newaxis]


def cvar_attachments(deal: Deal, weights: Floats, samples: Samples, engine: Engine) -> Floats:
    floors = np.clip(model_cvars(deal, weights, samples, engine).max(axis=0), _MIN_START_ATTACHMENT, 1.0)
    return deal.structure(deal.decision(Structure(weights, deal.least_attachments(floors)))).attachments


def limit_values(deal: Deal, answer: Answer) -> Floats:
    """The value of each of `deal.terms`."""
    return np.array([answer.values[term.name] for term in deal.terms])


def answer_a(deal: Deal, answer: Answer) -> Floats:
    """(rated tranches, periods): the a of each buffered limit under `deal.model`, and 1 where it has none."""
    a = np.ones(deal.columns.shape)
    for term in deal.terms:
        if term.model == deal.model and term.name in answer.a:
            a[term.rated] = answer.a[term.name]
    return a
