"""A deal: the config that states it, its terms as numbers, and the reading of the one into the other.

A structure is the deal's weights and attachments. `Deal` also lays one out as the solver's decision.
"""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from bcdf.credit.pool.config import PoolSection
from bcdf.credit.pool.pool import Pool
from bcdf.credit.pool.reader import read_pool
from bcdf.credit.scenarios.config import ScenariosSection
from bcdf.credit.scenarios.plan import ScenarioPlan, plan_scenarios
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.limits import check_size
from bcdf.model import Location, ModelConfig, Section
from bcdf.risk.aggregate import Floats

NO_WIDTH = 1e-6  # a thinner tranche is the solver's rounding


class StructureSection(Section):
    interest_rate: float = Field(gt=-1, lt=1)
    risk: Literal["rcdf", "bpoe", "poe"] = "rcdf"
    objective: Literal["spreads", "net"] = "spreads"
    attachments: Literal["step_up", "flat"] = "step_up"
    rating_buffer: float | None = Field(default=None, gt=0)
    confidence: float | None = Field(default=None, ge=0.5, lt=1)
    confidence_scenarios: int | None = Field(default=None, ge=1)
    confidence_file: Location | None = None

    @property
    def buffer(self) -> float:
        """In an exponential tail a buffered probability is e times the plain one."""
        return self.rating_buffer or (1.0 if self.risk == "poe" else math.e)

    @model_validator(mode="after")
    def _every_key_is_used(self) -> Self:
        given = [key for key in ("confidence_scenarios", "confidence_file") if getattr(self, key) is not None]
        if given and self.confidence is None:
            raise InputError(f"structure.{given[0]} is used only with structure.confidence.")
        if len(given) == 2:
            raise InputError("give structure.confidence_scenarios or structure.confidence_file, not both.")
        return self


class TrancheSection(Section):
    name: str = Field(min_length=1)
    spread_bp: float = Field(ge=0)
    limit: float | None = Field(default=None, gt=0, lt=1)
    rating: str | None = None
    upfront: float = Field(default=0.0, ge=-1, le=1)


class CdoConfig(ModelConfig):
    pool: PoolSection
    scenarios: ScenariosSection
    structure: StructureSection
    tranches: list[TrancheSection]

    @model_validator(mode="after")
    def _tranches_make_a_deal(self) -> Self:
        tranches = self.tranches
        if len(tranches) < 2:
            raise InputError("tranches: a deal needs at least two, the junior one first.")
        check_size("tranches", len(tranches), "tranches")
        attachments = (len(tranches) - 1) * self.scenarios.periods
        check_size("attachments", attachments, "tranches and scenarios.periods")
        if tranches[0].limit is not None or tranches[0].rating is not None:
            key = "rating" if tranches[0].limit is None else "limit"
            raise InputError(f"tranches.0.{key}: the first tranche takes the first loss, so it has no {key}.")
        for index, tranche in enumerate(tranches):
            if tranche.name in [earlier.name for earlier in tranches[:index]]:
                raise InputError(f"tranches.{index}.name: {tranche.name!r} names an earlier tranche too.")
            if tranche.limit is not None and tranche.rating is not None:
                raise InputError(f"tranches.{index} ({tranche.name!r}) takes a limit or a rating, not both.")
        return self

    @model_validator(mode="after")
    def _every_key_is_used(self) -> Self:
        structure, rated = self.structure, any(tranche.rating for tranche in self.tranches)
        if structure.rating_buffer is not None and not rated:
            raise InputError("structure.rating_buffer is used only for tranches that have a rating.")
        if self.pool.ratings is not None and not rated and self.pool.curves != "ratings":
            raise InputError('pool.ratings is used only with pool.curves = "ratings", or for rated tranches.')
        if structure.confidence and not self.scenarios.simulated and structure.confidence_file is None:
            raise InputError(
                "structure.confidence needs independent scenarios, and those of scenarios.file cannot be "
                "drawn again. Give a second file as structure.confidence_file."
            )
        return self


@dataclass(frozen=True)
class Tranche:
    name: str
    spread_bp: float
    limit: float | None  # None for the first tranche, and for any of a structure that is only priced
    rating: str | None = None
    upfront: float = 0.0  # a fraction of its notional in the first period. Only pricing takes it


@dataclass(frozen=True)
class Structure:
    weights: Floats  # (names,)
    attachments: Floats  # (rated tranches, periods)


@dataclass(frozen=True, eq=False)
class Deal:
    """The decision holds the weights, then the attachments, then any purchases under a cap on turnover."""

    pool: Pool
    tranches: tuple[Tranche, ...]  # junior first
    periods: int
    period_years: float
    interest_rate: float
    flat: bool  # each attachment is the same in all periods
    net: bool = False  # the objective adds the pool's losses, and takes off its income
    held: Floats | None = None  # each name's weight before this solve. Names that have left held the rest

    @property
    def rated(self) -> tuple[Tranche, ...]:
        """The tranches that have an attachment and a limit: all but the first."""
        return self.tranches[1:]

    @property
    def limits(self) -> Floats:
        return np.array([tranche.limit for tranche in self.rated], dtype=float)

    @cached_property
    def loss_given_default(self) -> Floats:
        return 1 - self.pool.recovery

    @cached_property
    def discounts(self) -> Floats:
        """The factor for the end of each period."""
        return (1 + self.interest_rate) ** -(self.period_years * np.arange(1, self.periods + 1))

    @cached_property
    def annuities(self) -> Floats:
        """Today's value of each period's payment, for an annual spread of 1."""
        return self.period_years * self.discounts

    @cached_property
    def spread_steps(self) -> Floats:
        """s_m - s_{m+1} for each tranche, with 0 above the last.

        Tranche m pays s_m on [x_{m+1} - L]+ - [x_m - L]+. Summed by parts, the deal pays this step on each
        [x_{m+1} - L]+, which is convex as long as no step is negative.
        """
        return -np.diff([tranche.spread_bp for tranche in self.tranches], append=0.0)

    @cached_property
    def full_income(self) -> Floats:
        """(names,): today's value in bp of a name's spread if it never defaults, for a weight of 1."""
        return self.pool.spread_bp * self.annuities.sum()

    @cached_property
    def net_per_default(self) -> Floats:
        """(periods, names): what a default in a period costs in bp today, in losses and in lost income."""
        annuity_left = self.annuities[::-1].cumsum()[::-1]
        losses = np.outer(1e4 * self.discounts, self.loss_given_default)
        return losses + np.outer(annuity_left, self.pool.spread_bp)

    def cost_without_defaults(self, attachments: Floats) -> float:
        """Today's value in bp of the tranches' spreads, if none is ever written down."""
        detachments = np.vstack([attachments, np.ones(self.periods)])
        return float(self.spread_steps @ detachments @ self.annuities)

    @cached_property
    def columns(self) -> NDArray[np.intp]:
        """Where each attachment lies in the decision, after the weights: (rated tranches, periods)."""
        each = 1 if self.flat else self.periods
        first = len(self.pool.names) + each * np.arange(len(self.rated))
        return first[:, np.newaxis] + np.arange(self.periods) % each

    @cached_property
    def topped_up(self) -> NDArray[np.intp]:
        """The names whose purchases are variables: under a cap on turnover, those held below their caps."""
        if self.held is None or self.pool.section.max_turnover is None:
            return np.zeros(0, np.intp)
        return np.flatnonzero((self.held > 0) & (self.held < self.pool.caps))

    @property
    def purchase_columns(self) -> NDArray[np.intp]:
        return self.columns[-1, -1] + 1 + np.arange(len(self.topped_up))

    @property
    def variables(self) -> int:
        return int(self.columns[-1, -1]) + 1 + len(self.topped_up)

    def decision(self, structure: Structure) -> Floats:
        w = np.zeros(self.variables)
        w[: len(structure.weights)] = structure.weights
        np.maximum.at(w, self.columns, structure.attachments)
        if self.held is not None:
            w[self.purchase_columns] = np.maximum(structure.weights - self.held, 0.0)[self.topped_up]
        return w

    def turnover(self, weights: Floats) -> float | None:
        """Half the sum of the absolute changes from the weights held, which is the sum of the rises."""
        return None if self.held is None else float(np.maximum(weights - self.held, 0.0).sum())

    def structure(self, w: Floats) -> Structure:
        return Structure(w[: len(self.pool.names)], w[self.columns])


def read_deal(config: CdoConfig, emit: Emit, *, solving: bool = True) -> tuple[Deal, ScenarioPlan]:
    """Read the pool and plan the scenarios. A deal that is only priced may have any coupons and no limits."""
    if solving:
        _check_solvable(config.tranches)
    structure = config.structure
    pool = read_pool(config.pool, emit, structure.interest_rate)
    plan = plan_scenarios(pool, config.scenarios, emit)
    tranches = read_tranches(config.tranches, structure, pool, plan.periods * plan.period_years, emit)
    flat, net = structure.attachments == "flat", structure.objective == "net"
    return Deal(pool, tranches, plan.periods, plan.period_years, structure.interest_rate, flat, net), plan


def _check_solvable(tranches: list[TrancheSection]) -> None:
    for index, tranche in enumerate(tranches):
        if tranche.upfront:
            raise InputError(
                f"tranches.{index}.upfront: the optimiser's cost has running spreads only. Remove the key, "
                "or price a typed structure with `bcdf validate`."
            )
    for index, (junior, tranche) in enumerate(pairwise(tranches), start=1):
        if tranche.limit is None and tranche.rating is None:
            raise InputError(f"tranches.{index} ({tranche.name!r}) needs either a limit or a rating.")
        if tranche.spread_bp > junior.spread_bp:
            raise InputError(
                f"tranches.{index}.spread_bp: {tranche.name!r} pays {tranche.spread_bp:g} bp, more than "
                f"the {junior.spread_bp:g} bp of {junior.name!r} before it. List tranches junior first. "
                "The cost is convex only if spreads do not rise with seniority."
            )


def read_tranches(
    tranches: list[TrancheSection], structure: StructureSection, pool: Pool, years: float, emit: Emit
) -> tuple[Tranche, ...]:
    """With each rating turned into a limit."""
    found, buffer = [], structure.buffer
    for index, given in enumerate(tranches):
        limit, place = given.limit, f"tranches.{index}.rating"
        if given.rating is not None:
            rate = pool.rating_table.default_rate(given.rating, years, place=place, emit=emit)
            limit = rate * buffer
            how = f"{given.rating}'s {years:g}-year default rate of {rate:.4g} times a buffer of {buffer:.4g}"
            if not 0 < limit < 1:
                raise InputError(f"{place}: {how} is not between 0 and 1. Give the tranche a limit instead.")
            emit(Notice(f"Tranche {given.name} has the limit {limit:.4g}: {how}."))
        found.append(Tranche(given.name, given.spread_bp, limit, given.rating, given.upfront))
    return tuple(found)


def deal_identity(config: CdoConfig, deal: Deal) -> dict[str, Any]:
    """The deal's part of a fingerprint.

    Keys that format version 1 lacked count only where they are set, so that its checkpoints still match.
    """
    unset = set() if deal.net else {"objective"}
    tranches = [
        {key: value for key, value in asdict(tranche).items() if key != "upfront" or value}
        for tranche in deal.tranches
    ]
    return {
        "income": config.pool.min_income_bp,
        "tranches": tranches,
        "structure": config.structure.model_dump(exclude={"confidence_file", *unset}),
        **config.pool.model_dump(include={"max_expected_loss", "max_turnover"}, exclude_none=True),
    }
