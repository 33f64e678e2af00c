"""Reading a deal from its config: the pool, a plan for each model's scenarios, and the tranches' limits."""

from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from itertools import compress, pairwise
from typing import Any

import numpy as np

from bcdf import files
from bcdf.cdo.config import BASE, CdoConfig, StructureSection, TrancheSection
from bcdf.cdo.deal import ROUNDING, Deal, Tranche
from bcdf.cdo.rating_checks import market_input_warning, order_warnings
from bcdf.credit.pool.pool import Pool
from bcdf.credit.pool.reader import read_pool
from bcdf.credit.scenarios.plan import ScenarioPlan, plan_scenarios
from bcdf.errors import InputError
from bcdf.events import Emit, Event, Notice
from bcdf.report.exhibits import counted
from bcdf.scenarios.tables.headers import listing


def read_deal(config: CdoConfig, emit: Emit, *, solving: bool = True) -> tuple[Deal, dict[str, ScenarioPlan]]:
    """Read the pool, and plan each model's scenarios.

    A deal that is only priced may have any coupons and no limits.
    """
    if solving:
        _check_solvable(config)
    structure, plans = config.structure, _plan_models(config, emit)
    base = plans[BASE]
    unread = [
        header for header in base.pool.unread if all(header in one.pool.unread for one in plans.values())
    ]
    if unread:
        emit(Notice(f"{files.redact(config.pool.file)}: these columns are not read: {listing(unread)}."))
    pool, years = replace(base.pool, unread=tuple(unread)), base.periods * base.period_years
    if solving:
        _check_positions(pool)
    deal = Deal(
        pool,
        {name: plan.pool.loss_given_default for name, plan in plans.items()},
        read_tranches(config.tranches, structure, pool, years, emit),
        base.periods,
        base.period_years,
        structure.interest_rate,
        config.is_flat,
        structure.risk,
        structure.objective,
    )
    for text in order_warnings(deal) if solving else ():
        emit(Notice(text, warning=True))
    for name in deal.models:
        if warning := market_input_warning(config, name):
            with about_model(name, emit) as emit_named:
                emit_named(Notice(warning, warning=True))
    for name, applies in zip(deal.models, deal.applies, strict=True):
        plans[name] = plans[name].tuned_for(one.limit for one in compress(deal.rated, applies))
    return deal if pool.holdings is None else deal.holding(pool.holdings), plans


def _plan_models(config: CdoConfig, emit: Emit) -> dict[str, ScenarioPlan]:
    """Each model reads the pool file with its own keys, and says only what the base did not."""
    rate, said = config.structure.interest_rate, set[Event]()

    def emit_for_base(event: Event) -> None:
        said.add(event)
        emit(event)

    def plan(own: CdoConfig, emit: Emit, only: Sequence[str] | None = None) -> ScenarioPlan:
        pool = read_pool(own.pool, emit, rate, only)
        if text := own.pool.other_curve_rate(rate):
            emit(Notice(text))
        return plan_scenarios(pool, own.scenarios, emit)

    plans = {BASE: plan(config, emit_for_base)}
    for name in config.models:
        own = config.under(name)
        with about_model(name, emit, said) as emit_for_model:
            plans[name] = plan(own, emit_for_model, plans[BASE].pool.names)
    return plans


@contextmanager
def about_model(model: str, emit: Emit, said: Container[Event] = ()) -> Iterator[Emit]:
    """Name the model in each notice and error, unless it is the base. Events in `said` are not repeated."""
    prefix = "" if model == BASE else f"models.{model}: "

    def emit_named(event: Event) -> None:
        if event not in said:
            emit(replace(event, text=prefix + event.text) if isinstance(event, Notice) else event)

    try:
        yield emit_named
    except InputError as error:
        if not prefix:
            raise
        raise type(error)(f"{prefix}{error}") from None


def _check_positions(pool: Pool) -> None:
    """Plain conflicts of pool.max_names and pool.min_position with the caps. The solver finds others."""
    least, most = pool.section.min_position or 0.0, pool.section.max_names
    caps = np.sort(pool.caps[pool.caps >= least])[::-1]
    common = pool.section.max_weight
    capped = f"pool.max_weight = {common:g}" if (pool.caps == common).all() else "the caps on names"
    if not len(caps):
        raise InputError(f"pool.min_position = {least:g} is above {capped}, so no name could be held.")
    fitting = int((1 + ROUNDING) / least) if least else len(caps)
    for rule, count in ((f"pool.max_names = {most}", most), (f"pool.min_position = {least:g}", fitting)):
        if count and (total := caps[:count].sum()) < 1 - ROUNDING <= pool.caps.sum():
            raise InputError(
                f"{rule} conflicts with {capped}: {counted(min(count, len(caps)), 'name')} can be held, and "
                f"together at most {100 * total:.4g}% of the pool."
            )


def _check_solvable(config: CdoConfig) -> None:
    tranches, for_income = config.tranches, config.structure.objective == "income"
    if for_income and not any(one.pinned for one in tranches[1:]):
        raise InputError(
            'structure.objective = "income" is for a deal whose attachments are pinned. Free ones would rise '
            "until the limits held for any pool. Give each tranche but the first its attachment."
        )
    for index, tranche in enumerate(tranches):
        if tranche.upfront:
            raise InputError(
                f"tranches.{index}.upfront: the optimiser's cost has running spreads only. Remove the key, "
                "or price a typed structure with `bcdf validate`."
            )
    for index, (junior, tranche) in enumerate(pairwise(tranches), start=1):
        if tranche.limit is None and tranche.rating is None:
            raise InputError(f"tranches.{index} ({tranche.name!r}) needs either a limit or a rating.")
        if tranche.spread_bp > junior.spread_bp and not for_income:
            raise InputError(
                f"tranches.{index}.spread_bp: {tranche.name!r} pays {tranche.spread_bp:g} bp, more than "
                f"the {junior.spread_bp:g} bp of {junior.name!r} before it. List tranches junior first. "
                "The cost is convex only if spreads do not rise with seniority."
            )


def read_tranches(
    tranches: list[TrancheSection], structure: StructureSection, pool: Pool, years: float, emit: Emit
) -> tuple[Tranche, ...]:
    """With each rating turned into a limit."""
    found, multiple = [], structure.rating_multiple
    for index, given in enumerate(tranches):
        limit, place = given.limit, f"tranches.{index}.rating"
        if given.rating is not None:
            rate = pool.rating_table.default_rate(given.rating, years, place=place, emit=emit)
            limit = rate * multiple
            how = f"{given.rating}'s {years:g}-year default rate of {rate:.4g}"
            how += f" times a {structure.rating_multiple_name} of {multiple:.4g}"
            if not 0 < limit < 1:
                raise InputError(f"{place}: {how} is not between 0 and 1. Give the tranche a limit instead.")
            emit(Notice(f"Tranche {given.name} has the limit {limit:.4g}: {how}."))
        tranche = Tranche(
            given.name,
            given.spread_bp,
            limit,
            given.rating,
            given.upfront,
            tuple(given.models or ()) or None,
            tuple(given.pinned) or None,
            given.min_width,
            given.max_width,
        )
        found.append(tranche)
    return tuple(found)


def deal_identity(config: CdoConfig, deal: Deal) -> dict[str, Any]:
    """The deal's part of a fingerprint.

    Keys that format version 1 lacked count only where they are set, so that its checkpoints still match.
    """
    unset = {"confidence_file", "rating_severity"} | ({"objective"} if deal.objective == "spreads" else set())
    always = ("name", "spread_bp", "limit", "rating")
    defaults = asdict(Tranche("", 0.0, None))
    tranches = [
        {key: value for key, value in asdict(tranche).items() if key in always or value != defaults[key]}
        for tranche in deal.tranches
    ]
    of_pool = {"max_expected_loss", "max_turnover", "min_position", "max_names"}
    identity = {
        "income": config.pool.min_income_bp,
        "tranches": tranches,
        "structure": config.structure.model_dump(exclude=unset),
        **config.pool.model_dump(include=of_pool, exclude_none=True),
    }
    if config.models or config.pool.recovery_multiplier != 1:
        identity["losses"] = [[model, losses.tolist()] for model, losses in deal.losses.items()]
    return identity
