"""One replicate of tail scenarios: a whole weighted sample, independent of every other replicate.

1. Severity is cut into one stratum for each row, narrow where the limits break. A row's probability starts
   as the true mass of its stratum.
2. The other common factors, and each name's own variable, come from a randomly shifted lattice.
3. Each name's defaults are made likelier, which is called a tilt,
   and the row's probability is multiplied by the likelihood ratio.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from bcdf.credit.scenarios.copula import Copula, Periods
from bcdf.credit.scenarios.laws import Floats, Laws, own_loadings
from bcdf.credit.scenarios.tail.lattice import lattice_steps
from bcdf.credit.scenarios.tail.tuning import LATE_TILT, SEVERITIES, Tuning, sector_numbers
from bcdf.engine.compiling import inlined, kernel

_SLAB = 2048  # rows whose factors are held at once, as there may be as many sectors as names
_CELLS = 1 << 15  # of the table of a name's own CDF
_HUGE = 1e12  # stands for an infinite threshold
_TINY = 1e-16  # keeps a uniform variable inside 0 to 1


def draw_replicate(
    copula: Copula, tuning: Tuning, rows: int, generator: Callable[..., np.random.Generator]
) -> tuple[Periods, Floats]:
    """The obligors' default periods, and probabilities that sum to 1. `generator` gives named streams.

    The rows are shuffled, so that any run of them is a fair sample of the whole.
    """
    severities, probabilities = _strata(tuning, rows, generator("severity"))
    tilts = np.interp(severities, SEVERITIES, tuning.tilts)

    others, names = len(tuning.direction) - 1, len(copula.names)
    steps = lattice_steps(1 << round(math.log2(rows)), others, names)
    shifts = generator("shifts").random(len(steps))
    own = others + np.argsort(np.argsort(copula.names))  # by name, so the order of the file does not matter
    scales = 1 / own_loadings(copula.loadings, copula.sector_loadings)
    terms = (
        np.clip(copula.thresholds, -_HUGE, _HUGE) * scales[:, np.newaxis],
        copula.loadings * scales,
        copula.sector_loadings * scales,
        sector_numbers(copula)[0],
        tuning.name_tilts,
        tuning.early_periods,
        LATE_TILT,
        _own_cdf_table(copula.laws),
    )

    places = generator("order").permutation(rows)
    periods = np.zeros((rows, names), np.uint8)
    for first in range(0, rows, _SLAB):
        slab = np.arange(first, min(first + _SLAB, rows))
        uniforms = (shifts[:others] + np.outer(slab, steps[:others])) % 1
        normals = _rotated(tuning.direction, np.column_stack([severities[slab], _normal(uniforms)]))
        factors, mixing = (
            copula.laws.market_from_normal(normals),
            copula.laws.mixing_from_normal(normals[:, -1]),
        )
        probabilities[slab] *= _draw_defaults(
            periods, places[slab], first, shifts[own], steps[own], factors, mixing, tilts[slab], *terms
        )
    shuffled = np.empty(rows)
    shuffled[places] = probabilities / probabilities.sum()
    return periods, shuffled


def _strata(tuning: Tuning, rows: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """A severity from the true law within each stratum, the worst first, and each stratum's true mass."""
    inner = ndtr(np.interp(np.arange(1, rows) / rows, tuning.shares, SEVERITIES))
    edges = np.concatenate([[0.0], inner, [1.0]])
    masses = np.diff(edges)
    return _normal(edges[:-1] + masses * generator.random(rows)), masses


def _normal(uniforms: Floats) -> Floats:
    return ndtri(np.clip(uniforms, _TINY, 1 - _TINY))


def _rotated(direction: Floats, normals: Floats) -> Floats:
    """Reflect each row so that its first entry lies along `direction`. The rows stay standard normal."""
    mirror = direction - np.eye(1, len(direction))[0]
    if (size := float((mirror * mirror).sum())) < 1e-24:
        return normals
    return normals - np.outer((normals * mirror).sum(axis=1), 2 * mirror / size)


@lru_cache(maxsize=4)
def _own_cdf_table(laws: Laws) -> Floats:
    """At even steps of x / (1 + |x|). Read linearly, it errs by under 1e-4 of any probability over 1e-6."""
    squeezed = np.linspace(-1.0, 1.0, _CELLS + 1)[1:-1]
    return np.concatenate([[0.0], laws.own_cdf(squeezed / (1 - np.abs(squeezed))), [1.0, 1.0]])


@inlined
def _read_cdf(table: Floats, x: float) -> float:
    place = (x / (1 + abs(x)) + 1) * (_CELLS / 2)
    cell = np.uint32(place)
    return float(table[cell] + (place - cell) * (table[cell + np.uint32(1)] - table[cell]))


@inlined
def _factor(tilt: float) -> float:
    """Much like the exponential, but cheaper, and milder for a large tilt."""
    return 1 + tilt * (1 + tilt / 2)


@kernel
def _draw_defaults(
    periods: Periods,
    places: NDArray[np.int64],
    first_stratum: int,
    shifts: Floats,
    steps: Floats,
    factors: Floats,
    mixing: Floats,
    tilts: Floats,
    thresholds: Floats,
    loadings: Floats,
    sector_loadings: Floats,
    sectors: NDArray[np.intp],
    name_tilts: Floats,
    early_periods: int,
    late_tilt: float,
    table: Floats,
) -> Floats:
    """Fill the rows `places` of `periods`, and return their likelihood ratios.

    Thresholds and loadings come divided by each name's own loading. A tilt multiplies the probabilities of an
    early and of a late default by a factor each, and they are then scaled to sum to 1 with that of survival.
    """
    names, period_count = thresholds.shape
    early_thresholds, last_thresholds = thresholds[:, early_periods - 1].copy(), thresholds[:, -1].copy()
    common, levels, early = np.empty(names), np.empty(names), np.empty(names)
    early_factors, late_factors = np.empty(names), np.empty(names)
    defaulted, counts = np.empty(names + 1, np.uint32), np.empty(names, np.uint32)
    ratios = np.empty(len(places))
    # The loops have no branches on the draws, which the processor could not predict.
    for row in range(len(places)):
        scale, ratio, found = mixing[row], 1.0, np.uint32(0)
        for name in range(names):
            sector = factors[row, np.uint32(sectors[name])]
            common[name] = loadings[name] * factors[row, 0] + sector_loadings[name] * sector
        for name in range(names):
            uniform, tilt = shifts[name] + (first_stratum + row) * steps[name], tilts[row] * name_tilts[name]
            levels[name] = uniform - np.floor(uniform)
            early_factors[name], late_factors[name] = _factor(tilt), _factor(tilt * late_tilt)
        for name in range(names):
            early[name] = _read_cdf(table, early_thresholds[name] * scale - common[name])
            whole = _read_cdf(table, last_thresholds[name] * scale - common[name])
            tilted = early[name] * early_factors[name] + (whole - early[name]) * late_factors[name]
            total = tilted + (1 - whole)
            ratio *= total
            levels[name] *= total
            defaulted[found] = name
            found += np.uint32(levels[name] < tilted)
        for entry in range(found):  # take each default's level back to the scale of the true probabilities
            own = defaulted[entry]
            beyond = levels[own] - early[own] * early_factors[own]
            factor = early_factors[own] if beyond < 0 else late_factors[own]
            levels[own] = early[own] + beyond / factor
            ratio /= factor
        ratios[row] = ratio

        # Bisect, for all of the row's defaults at once, for the number of periods that each outlasted.
        counts[:found], span = 0, period_count
        while span > 1:
            half = span // 2
            for entry in range(found):
                own = defaulted[entry]
                threshold = thresholds[own, np.uint32(counts[entry] + half - 1)]
                counts[entry] += half * (levels[own] >= _read_cdf(table, threshold * scale - common[own]))
            span -= half
        for entry in range(found):
            periods[places[row], defaulted[entry]] = counts[entry] + 1
    return ratios
