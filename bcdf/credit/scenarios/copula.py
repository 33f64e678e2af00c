"""A factor copula on a pool's obligors, and plain draws of default periods from it.

A name has defaulted by the end of a period if its latent variable, which `laws` defines, lies below the
quantile of its default probability.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bcdf.credit.scenarios.laws import Floats, Laws, draw_standard
from bcdf.files import json_digest

Periods = NDArray[np.uint8]  # (rows, names): 0 for survival, and t for a default in period t

# Each block of this many rows has its own streams, so changing it changes the scenarios of every seed.
BLOCK_ROWS = 25_000


def random_stream(*key: str | int | None) -> np.random.Generator:
    """A stream that depends on `key` alone, and is independent of that of any other key."""
    return np.random.Generator(np.random.SFC64(int(json_digest(key), 16)))


@dataclass(frozen=True, eq=False)
class Copula:
    """It has one entry for each obligor, under the name of the pool's row that the others follow."""

    names: tuple[str, ...]
    thresholds: Floats  # (obligors, periods), rising along each row
    loadings: Floats  # on the market
    sector_loadings: Floats
    sectors: tuple[str, ...] | None
    laws: Laws
    default_probabilities: Floats  # by the horizon
    obligor_of: NDArray[np.intp]  # for each row of the pool
    digest: str  # of what it was made from, as the thresholds' last bits vary between machines

    def for_pool(self, periods: Periods) -> Periods:
        """Give each row of the pool the column of its obligor."""
        return periods if len(self.obligor_of) == len(self.names) else periods.take(self.obligor_of, axis=1)

    def draw(self, seed: int, stream: int | None, first_row: int, end_row: int) -> Periods:
        """Some rows of an endless sample of independent scenarios, with a column for each row of the pool."""
        periods = np.zeros((end_row - first_row, len(self.names)), np.uint8)
        for block in range(first_row // BLOCK_ROWS, -(-end_row // BLOCK_ROWS)):
            start = block * BLOCK_ROWS
            skipped = max(first_row - start, 0)
            rows = periods[start + skipped - first_row : start + BLOCK_ROWS - first_row]
            self._fill(rows, skipped, partial(random_stream, seed, stream, block))
        return self.for_pool(periods)

    def _fill(self, out: Periods, skipped: int, generator: Callable[..., np.random.Generator]) -> None:
        """Every variable has its own stream, so a name's draws do not depend on the rest of the pool."""
        drawn, laws = skipped + len(out), self.laws
        market = draw_standard(generator("market"), laws.market, drawn)[skipped:]
        factors = {
            sector: draw_standard(generator("sector", sector), laws.market, drawn)[skipped:]
            for sector in set(self.sectors or ())
        }
        scale = None
        if laws.mixing is not None:
            scale = np.sqrt(laws.mixing / generator("scale").chisquare(laws.mixing, drawn)[skipped:])
        own_loadings = np.sqrt(np.maximum(1 - self.loadings**2 - self.sector_loadings**2, 0))

        term = np.empty(len(out))
        for column, (name, thresholds) in enumerate(zip(self.names, self.thresholds, strict=True)):
            latent = draw_standard(generator("name", name), laws.own, drawn)[skipped:]
            latent *= own_loadings[column]
            latent += np.multiply(market, self.loadings[column], out=term)
            if self.sectors:
                latent += np.multiply(factors[self.sectors[column]], self.sector_loadings[column], out=term)
            if scale is not None:
                latent *= scale
            defaulted = np.flatnonzero(latent < thresholds[-1])
            out[defaulted, column] = np.searchsorted(thresholds, latent[defaulted], side="right") + 1
