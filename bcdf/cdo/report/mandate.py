"""A deal's mandate in the report: its terms and models, its rules on the pool, and its trades."""

from collections.abc import Iterator

from bcdf.cdo.config import BASE, CdoConfig
from bcdf.cdo.deal import Deal
from bcdf.cdo.oracle import Samples
from bcdf.cdo.summary import FULL_USE, RISK_NAMES, trade_sheet
from bcdf.cdo.tranche_risk import LIMIT_TOLERANCE
from bcdf.credit.pool.config import RuleSection
from bcdf.credit.pool.rules import Rule, bounds_text
from bcdf.report.exhibits import Cell, Facts, Result, TableExhibit, Text, Topic, counted, percent, significant
from bcdf.report.sheets import summary_table
from bcdf.risk.aggregate import Floats

_CURVES = {
    "spread": "each name's spread and recovery",
    "term_structure": "each name's term structure of spreads",
    "probabilities": "the default probabilities in the pool file",
    "ratings": "each name's rating",
}
_OBJECTIVES = {
    "spreads": "The spreads paid to the tranches",
    "net": "The spreads paid to the tranches, plus the pool's losses, less its income",
    "income": "The pool's weighted spread, which is maximised",
}
_MOST_OPEN_ROWS = 60
_LEAST_PRICE = 0.01  # in bp for a whole unit of a limit. Less is the rounding in the dual of a slack one


def terms_topic(config: CdoConfig, deal: Deal, samples: Samples) -> Topic:
    facts = [*_model_facts(config, deal, samples), *_limit_facts(config, deal), *_pool_facts(deal)]
    facts.append(("Objective", _OBJECTIVES[deal.objective]))
    facts += _attachment_facts(deal)
    facts.append(("Interest rate", f"{100 * deal.interest_rate:.4g}% a year, compounded yearly"))
    return Topic("Terms and model", [Facts(facts)])


def _model_facts(config: CdoConfig, deal: Deal, samples: Samples) -> Iterator[tuple[str, str]]:
    for model, sample in samples.items():
        own, of_model = config.under(model), f", model {model}" if config.models else ""
        text = f"{sample.count:,}, {_source(own, deal)}"
        for what, factor in (
            ("Hazard rates", own.pool.default_multiplier),
            ("Recoveries", own.pool.recovery_multiplier),
        ):
            text = text if factor == 1 else f"{text.removesuffix('.')}. {what} are multiplied by {factor:g}."
        if model != BASE and own.pool.recovery != config.pool.recovery and own.pool.recovery is not None:
            text = f"{text.removesuffix('.')}. Every name's recovery is {percent(own.pool.recovery)}."
        yield f"Scenarios{of_model}", text
        if own.scenarios.stress is not None:
            yield f"Stress{of_model}", own.scenarios.stress.description


def _source(config: CdoConfig, deal: Deal) -> str:
    scenarios = config.scenarios
    if not scenarios.simulated:
        return f"read from {scenarios.file}"
    copula, links = scenarios.laws.description, "each name's own loading"
    if scenarios.correlation is not None:
        links = f"a correlation of {scenarios.correlation:g}"
    if scenarios.market is not None:
        parts = [f"{one.weight:.4g} of N({one.mean:.4g}, {one.std:.4g}²)" for one in scenarios.market]
        links = f"the components {', '.join(parts)}"
    from_file = deal.pool.sector_loadings is not None and config.pool.columns.sector_loading is not False
    if scenarios.extra_sector_correlation or config.pool.columns.sector_loading or from_file:
        links += " and sector factors"
    sampled = "concentrated on the tail and simulated" if scenarios.tail else "simulated"
    return (
        f"{sampled} with seed {scenarios.seed or 0} from {copula}, with {links}. "
        f"Default curves come from {_CURVES[config.pool.curves]}."
    )


def _limit_facts(config: CdoConfig, deal: Deal) -> Iterator[tuple[str, str]]:
    limits = [
        f"{tranche.name} {percent(tranche.limit)}"
        + (f" (rated {tranche.rating})" if tranche.rating else "")
        + (f" under {' and '.join(tranche.models)}" if tranche.models else "")
        for tranche in deal.rated
        if tranche.limit is not None
    ]
    if limits:
        yield f"Limits on {RISK_NAMES[deal.risk]}", ", ".join(limits)
    if any(tranche.rating for tranche in deal.rated):
        multiple = config.structure.rating_multiple
        rule = f"A rating's limit is {multiple:.4g} times its default rate at maturity"
        caveat = ", so a tranche may default more often than that rate" if multiple > 1 else ""
        yield f"Rating {config.structure.rating_multiple_name}", rule + caveat


def _pool_facts(deal: Deal) -> Iterator[tuple[str, str]]:
    pool, section = deal.pool, deal.pool.section
    if section.min_income_bp is not None:
        yield "Income floor", f"{section.min_income_bp:g} bp a year"
    if section.max_expected_loss is not None:
        yield "Limit on expected loss", f"{percent(section.max_expected_loss)} of the pool, by maturity"
    if section.max_turnover is not None:
        yield "Cap on turnover", f"{percent(section.max_turnover)} of the pool"
    if section.max_weight < 1:
        yield f"Cap on each {'obligor' if pool.obligors else 'name'}", percent(section.max_weight)
    if section.min_position:
        yield "Smallest position", f"{percent(section.min_position)}, unless a name is not held"
    if section.max_names:
        yield "Most names held", f"{section.max_names:,}"
    for name, rule in section.rules.items():
        yield f"Rule {name}", _rule_in_words(rule)
    if pool.obligors:
        yield "Obligors", f"{len(set(pool.obligors)):,}. The names of one obligor default together"
    if pool.quoted_upfront:
        yield "Quoted upfront", f"{counted(len(pool.quoted_upfront), 'name')}, converted to par spreads"
    if section.fixed:
        yield "Weights", "Fixed, and all equal" if section.fixed == "equal" else "Fixed, as in the pool file"
    if pool.dropped:
        yield "Left out, with no quote", ", ".join(pool.dropped)
    if pool.unread:
        yield "Columns that were not read", ", ".join(pool.unread)


def _rule_in_words(rule: RuleSection) -> str:
    text = "The total weight" if rule.average is None else f"The weighted average of {rule.average}"
    conditions = [
        f"{header} is {' or '.join(map(str, wanted if isinstance(wanted, list) else [wanted]))}"
        for header, wanted in rule.where.items()
    ]
    text += f" where {' and '.join(conditions)}," if conditions else ""
    text += "" if rule.each is None else f" for each {rule.each}"
    return f"{text} is {bounds_text(rule.min, rule.max, percent if rule.average is None else '{:,g}'.format)}"


def _attachment_facts(deal: Deal) -> Iterator[tuple[str, str]]:
    text = "The same in every period" if deal.flat else "Free in each period"
    pinned = [tranche.name for tranche in deal.rated if tranche.attachment]
    if pinned:
        text = "Pinned" if deal.is_pinned.all() else f"{text}, and pinned for {', '.join(pinned)}"
    yield "Attachments", text
    widths = [
        f"{one.name} {bounds_text(one.min_width, one.max_width, percent)}"
        for one in deal.tranches
        if one.min_width is not None or one.max_width is not None
    ]
    if widths:
        yield "Widths", ", ".join(widths)


def use_by_model(deal: Deal, result: Result) -> TableExhibit:
    def use(row: Result, model: str) -> Cell | None:
        if model not in row["by_model"]:
            return None
        own = row["by_model"][model]
        binds = own["value"] >= FULL_USE * own["solver_limit"] or abs(own["price"] or 0.0) > _LEAST_PRICE
        return Cell(f"{own['value'] / row['limit']:.1%}", "binds" if binds else "")

    rows = [
        [name, *(use(row, model) for model in deal.models)]
        for name, row in reversed(result["limits"].items())
    ]
    losses = [f"{result['models'][model]['pool_expected_loss']:.2%}" for model in deal.models]
    caption = "A cell is empty where the tranche's limit need not hold under that model."
    rows.append(["The pool's expected loss", *losses])
    return TableExhibit(["Tranche", *deal.models], rows, "Use of each limit under each model", caption)


def rules_topic(deal: Deal, weights: Floats, result: Result) -> Iterator[Topic]:
    """The sector caps of a result of an earlier release have no prices here, and are left out."""
    tables = [_rule_table(deal.pool.rules, weights, result["pool_rules"], "")] if deal.pool.rules else []
    if result.get("sector_caps"):
        tables.append(_rule_table(deal.pool.sector_rules, weights, result["sector_caps"], "Caps on sectors"))
    if tables:
        yield Topic("Rules on the pool", tables)


def _rule_table(rules: tuple[Rule, ...], weights: Floats, found: Result, title: str) -> TableExhibit:
    rows = []
    for rule in rules:
        row = found[rule.key]
        value, slack = (
            None if row[key] is None else rule.shown(round(row[key], 6)) for key in ("value", "slack")
        )
        per, unit = (0.01, "percentage point") if rule.column is None else (1.0, "unit")
        price = row["price"] and Cell(f"{significant(row['price'] * per)} bp", f"for each {unit}")
        rows.append([rule.key, rule.bounds_text, value or "nothing held", slack, price or None])
    caption = (
        "The slack is the distance to the nearer bound. A shadow price is the change in the objective if the "
        "bound that binds were higher."
    )
    header, folded = ["Rule", "Must be", "Value", "Slack", "Shadow price"], len(rows) > _MOST_OPEN_ROWS
    title = title or (f"All {len(rows)} rules" if folded else "")
    return TableExhibit(header, rows, title, caption, text_columns=2, folded=folded)


def trades_topic(result: Result) -> Iterator[Topic]:
    if result.get("trades") is not None:
        yield Topic("Trades", list(_trades(result)))


def _trades(found: Result) -> Iterator[Text | TableExhibit]:
    sheet, purchases = (
        trade_sheet(found["trades"]),
        sum(one["change"] > 0 for one in found["trades"].values()),
    )
    if not sheet.rows:
        yield Text("The holdings stay as they are.")
        return
    yield Text(
        f"{counted(purchases, 'purchase')} and {counted(len(sheet.rows) - purchases, 'sale')} turn over "
        f"{found['turnover']:.2%} of the pool."
    )
    table = summary_table(sheet, sheet.title)
    yield TableExhibit(table.header, table.rows, table.title, folded=len(table.rows) > _MOST_OPEN_ROWS)


def closest_topic(deal: Deal, result: Result) -> Iterator[Topic]:
    """Of an infeasible deal."""
    if not (closest := result.get("closest")):
        return

    def risk(value: float, limit: float) -> Cell:
        return Cell(percent(value, 4), tone="bad" if value > limit * (1 + LIMIT_TOLERANCE) else "plain")

    keys = {"held": "Today's holdings", "value": "Closest structure"}
    keys = {key: heading for key, heading in keys.items() if closest["limits"][0][key] is not None}
    rows: list[list[Cell | str]] = [
        [term.label, percent(row["limit"], 4), *(risk(row[key], row["limit"]) for key in keys)]
        for term, row in zip(deal.terms, closest["limits"], strict=True)
    ]
    caption = "It keeps every rule on the pool, and brings the worst breach of a limit as low as was found."
    table = TableExhibit(
        ["Tranche", "Limit", *keys.values()], rows, f"Limits on {RISK_NAMES[deal.risk]}", caption
    )
    yield Topic("The closest structure", [table, *([] if closest["trades"] is None else _trades(closest))])
