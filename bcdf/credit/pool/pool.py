"""A pool of credits: the names that a deal may hold, with their quotes and caps."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bcdf.credit.pool.config import PoolSection
from bcdf.credit.pool.curves import Points
from bcdf.credit.pool.rating_table import RatingTable
from bcdf.credit.pool.rules import Rule, group_caps
from bcdf.files import json_digest

Vector = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Pool:
    """Each sequence has an entry for each name, in the file's order. The arrays are read-only.

    A name is one row of the file. An obligor is the borrower behind it, and may have several names.
    """

    section: PoolSection
    names: tuple[str, ...]
    places: tuple[str, ...]  # the file and line, for messages
    spread_bp: Vector  # par spreads, also of the names that were quoted upfront
    recovery: Vector  # as quoted, so default curves follow from it. Losses are `loss_given_default`
    sectors: tuple[str, ...] | None
    caps: Vector
    sector_caps: Mapping[str, float]
    fixed_weights: Vector | None
    loadings: Vector | None
    sector_loadings: Vector | None
    points: tuple[Points, ...] | None  # spreads or default probabilities by tenor, as `section.curves` says
    rating_table: RatingTable
    dropped: tuple[str, ...]  # the unquoted names that were left out
    obligors: tuple[str, ...] | None  # None unless some names share one
    obligor_caps: Mapping[str, float]  # on the total weight of each obligor that has several names and a cap
    quoted_upfront: tuple[str, ...]  # the names whose spreads were converted from points upfront
    rules: tuple[Rule, ...]  # of `pool.rules`
    holdings: Mapping[str, float] | None  # under `pool.holdings`: the weight of each row, dropped or not
    unread: tuple[str, ...]  # the headers of the file's other columns

    @cached_property
    def loss_given_default(self) -> Vector:
        return 1 - self.recovery * self.section.recovery_multiplier

    @cached_property
    def sector_rules(self) -> tuple[Rule, ...]:
        return group_caps("sector", self.sectors, self.sector_caps)

    @cached_property
    def obligor_rules(self) -> tuple[Rule, ...]:
        return group_caps("obligor", self.obligors, self.obligor_caps)

    @cached_property
    def lead_rows(self) -> NDArray[np.intp]:
        """For each name, the row whose default it follows: that of its obligor's alphabetically first name.

        So the choice does not depend on the order of the file.
        """
        obligors = self.obligors or self.names
        leads: dict[str, int] = {}
        for row in sorted(range(len(self.names)), key=self.names.__getitem__):
            leads.setdefault(obligors[row], row)
        return np.array([leads[obligor] for obligor in obligors], dtype=np.intp)

    def too_small(self, weights: Vector) -> list[str]:
        """The names that are held below `pool.min_position`."""
        least = (self.section.min_position or 0.0) * (1 - 1e-9)
        return [name for name, weight in zip(self.names, weights, strict=True) if 0 < weight < least]

    def holds_too_many(self, weights: Vector) -> bool:
        return int(np.count_nonzero(weights)) > (self.section.max_names or len(weights))

    def effective_obligors(self, weights: Vector) -> float:
        """The inverse Herfindahl index: how many obligors of equal weight would be as concentrated."""
        return float(1 / np.square(np.bincount(self.lead_rows, weights)).sum())

    @property
    def digest(self) -> str:
        """Of what was read, so it does not depend on how the file was saved."""
        loadings = self.loadings, self.sector_loadings
        arrays = self.spread_bp, self.recovery, self.caps, self.fixed_weights, *loadings
        numbers = [None if array is None else array.tolist() for array in arrays]
        content: list[object] = [self.names, numbers, self.sectors, dict(self.sector_caps), self.points]
        if self.obligors is not None:
            content += [self.obligors, dict(self.obligor_caps)]
        if self.rules or self.holdings:
            content += [[rule.identity for rule in self.rules], self.holdings]
        return json_digest(content)
