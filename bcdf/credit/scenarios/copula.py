"""A factor copula on a pool's obligors, and plain draws of default periods from it.

A name has defaulted by the end of a period if its latent variable, which `laws` defines, lies below the
quantile of its default probability.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bcdf.credit.pool.default_probabilities import curve_inputs, default_probabilities
from bcdf.credit.pool.headers import label_key
from bcdf.credit.pool.pool import Pool
from bcdf.credit.pool.reader import by_label
from bcdf.credit.scenarios.config import CopulaSection
from bcdf.credit.scenarios.laws import Floats, Laws, draw_standard
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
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


# The copula that a pool and a config describe.


def build_copula(pool: Pool, section: CopulaSection, emit: Emit) -> Copula:
    loadings, sector_loadings = _loadings(pool, section), _sector_loadings(pool, section)
    explained = loadings**2 + sector_loadings**2
    if explained.max() > 1 + 1e-12:
        worst = int(explained.argmax())
        raise InputError(
            f"{pool.places[worst]}: the market and the sector explain {loadings[worst] ** 2:g} and "
            f"{sector_loadings[worst] ** 2:g} of the variance of {pool.names[worst]!r}, over 1 in all. "
            "Lower the loadings, scenarios.correlation or scenarios.extra_sector_correlation."
        )
    sectors = None
    if sector_loadings.any() and pool.sectors is not None:
        sectors = tuple(map(label_key, pool.sectors))
    if pool.loadings is not None or pool.sector_loadings is not None:
        emit(Notice("The copula takes its loadings from the pool file."))
    years = np.arange(1, section.periods + 1) / section.periods_per_year
    laws, probabilities = section.laws, default_probabilities(pool, years, emit)
    factors = [loadings.tolist(), sector_loadings.tolist(), sectors, laws.mixing]
    # What format version 1 lacked counts only where it is used, so that its stores are still found.
    if section.copula == "double_t":
        factors.append([laws.market, laws.own])
    if pool.obligors is not None:
        factors.append(pool.lead_rows.tolist())
    leads, obligor_of = np.unique(pool.lead_rows, return_inverse=True)
    return Copula(
        names=tuple(pool.names[row] for row in leads),
        thresholds=laws.thresholds(probabilities[leads], loadings[leads], sector_loadings[leads]),
        loadings=loadings[leads],
        sector_loadings=sector_loadings[leads],
        sectors=sectors and tuple(sectors[row] for row in leads),
        laws=laws,
        default_probabilities=probabilities[leads, -1],
        obligor_of=obligor_of,
        digest=json_digest([pool.names, years.tolist(), curve_inputs(pool), factors]),
    )


def _one_of(key: str, role: str) -> InputError:
    return InputError(
        f"scenarios.{key} and the pool's {role} column contradict each other. "
        f"Remove the key, or set pool.columns.{role} = false."
    )


def _loadings(pool: Pool, section: CopulaSection) -> NDArray[np.float64]:
    if pool.loadings is not None:
        if section.correlation is not None:
            raise _one_of("correlation", "loading")
        return pool.loadings
    if section.correlation is None:
        raise InputError("A simulation needs scenarios.correlation, or a loading column in the pool file.")
    return np.full(len(pool.names), np.sqrt(section.correlation))


def _sector_loadings(pool: Pool, section: CopulaSection) -> NDArray[np.float64]:
    extra = section.extra_sector_correlation
    if extra is None and pool.sector_loadings is None:
        return np.zeros(len(pool.names))
    if pool.sectors is None:
        raise InputError(
            "Sector factors need a sector for every name in the pool file. Name the column in "
            "pool.columns.sector."
        )
    if pool.sector_loadings is not None:
        if extra is not None:
            raise _one_of("extra_sector_correlation", "sector_loading")
        return pool.sector_loadings
    if isinstance(extra, dict):
        by_sector = by_label(extra, pool.sectors, "scenarios.extra_sector_correlation", "sector")
        return np.sqrt([by_sector.get(sector, 0.0) for sector in pool.sectors])
    return np.full(len(pool.names), np.sqrt(extra or 0.0))
