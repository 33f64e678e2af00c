"""The copula that a pool and a config describe."""

import numpy as np
from numpy.typing import NDArray

from bcdf.credit.pool.caps import by_label
from bcdf.credit.pool.default_probabilities import curve_inputs, default_probabilities
from bcdf.credit.pool.headers import label_key
from bcdf.credit.pool.pool import Pool
from bcdf.credit.scenarios.config import CopulaSection
from bcdf.credit.scenarios.copula import Copula
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.files import json_digest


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
