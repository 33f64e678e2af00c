"""A deal's terms and its model of defaults, in words."""

from bcdf.cdo.config import CdoConfig
from bcdf.cdo.deal import Deal
from bcdf.cdo.results import RISK_NAMES
from bcdf.report.exhibits import Facts, Topic, counted, percent

_CURVES = {
    "spread": "each name's spread and recovery",
    "term_structure": "each name's term structure of spreads",
    "probabilities": "the default probabilities in the pool file",
    "ratings": "each name's rating",
}


def terms_topic(config: CdoConfig, deal: Deal, count: int) -> Topic:
    pool, stress, structure = config.pool, config.scenarios.stress, config.structure
    limits = [
        f"{tranche.name} {percent(limit)}" + (f" (rated {tranche.rating})" if tranche.rating else "")
        for tranche, limit in zip(deal.rated, deal.limits, strict=True)
        if tranche.limit is not None
    ]
    facts = {"Scenarios": f"{count:,}, {_source(config, deal)}"}
    if stress is not None:
        facts["Stress"] = stress.description
    if limits:
        facts[f"Limits on {RISK_NAMES[structure.risk]}"] = ", ".join(limits)
    if any(tranche.rating for tranche in deal.rated):
        facts["Rating buffer"] = (
            f"A rating's limit is {structure.buffer:.4g} times its default rate at maturity"
            + ", so a tranche may default more often than that rate" * (structure.buffer > 1)
        )
    if pool.min_income_bp is not None:
        facts["Income floor"] = f"{pool.min_income_bp:g} bp a year"
    if pool.max_expected_loss is not None:
        facts["Limit on expected loss"] = f"{percent(pool.max_expected_loss)} of the pool, by maturity"
    if pool.max_turnover is not None:
        facts["Cap on turnover"] = f"{percent(pool.max_turnover)} of the pool"
    if pool.max_weight < 1:
        facts[f"Cap on each {'obligor' if deal.pool.obligors else 'name'}"] = percent(pool.max_weight)
    if obligors := deal.pool.obligors:
        facts["Obligors"] = f"{len(set(obligors)):,}. The names of one obligor default together"
    if converted := deal.pool.quoted_upfront:
        facts["Quoted upfront"] = f"{counted(len(converted), 'name')}, converted to par spreads"
    facts["Objective"] = "The spreads paid to the tranches"
    if deal.net:
        facts["Objective"] += ", plus the pool's losses, less its income"
    if pool.fixed:
        facts["Weights"] = "Fixed, and all equal" if pool.fixed == "equal" else "Fixed, as in the pool file"
    facts["Attachments"] = "The same in every period" if deal.flat else "Free in each period"
    facts["Interest rate"] = f"{100 * deal.interest_rate:.4g}% a year, compounded yearly"
    if deal.pool.dropped:
        facts["Left out, with no quote"] = ", ".join(deal.pool.dropped)
    return Topic("Terms and model", [Facts(list(facts.items()))])


def _source(config: CdoConfig, deal: Deal) -> str:
    scenarios, pool = config.scenarios, deal.pool
    if not scenarios.simulated:
        return f"read from {scenarios.file}"
    copula, links = scenarios.laws.description, "each name's own loading"
    if pool.loadings is None:
        links = f"a correlation of {scenarios.correlation or 0:g}"
    if scenarios.extra_sector_correlation or pool.sector_loadings is not None:
        links += " and sector factors"
    return (
        f"{'concentrated on the tail and ' * scenarios.tail}simulated with seed {scenarios.seed or 0} from "
        f"{copula}, with {links}. Default curves come from {_CURVES[config.pool.curves]}."
    )
