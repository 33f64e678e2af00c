"""The terms of a deal, and how a structure is laid out as the solver's decision."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bcdf.credit.pool.reader import Pool
from bcdf.risk.aggregate import Floats

NO_WIDTH = 1e-6  # a thinner tranche is the solver's rounding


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
