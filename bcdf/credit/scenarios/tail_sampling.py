"""Tail scenarios: stratified importance sampling with a randomly shifted rank-1 lattice rule.

A replicate is a whole weighted sample, independent of every other. Its row k is drawn in three steps.

1. The principal factor Z, which `tail_tuning` defines, has one stratum for each row, narrow where the limits
   are breached. Z is drawn from its true distribution within stratum k, whose true probability is m_k.
2. Each other common factor, and each name's idiosyncratic variable, takes the uniform variable
   frac(shift_j + k step_j). The random shift (Cranley and Patterson, 1976) makes every row exactly uniform,
   so the steps change the variance of an estimate and never its mean.
3. Given the factors, a name's probabilities of an early default, a late one and survival are tilted from
   p_i to q_i = p_i f_i / sum_i p_i f_i. The row's probability is m_k times the likelihood ratio, the product
   of p_i / q_i over the names' outcomes. The probabilities are then normalised to sum to 1.

Sampling the factors and then tilting the defaults follows Glasserman and Li (2005), "Importance sampling for
portfolio credit risk". The strata, the lattice's criterion, and the tilt by name and period are ours.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import ndtr, ndtri

from bcdf.credit.scenarios.copula import Copula, Floats, Laws, Periods, own_loadings, random_stream
from bcdf.credit.scenarios.defaults import Defaults, DefaultsChunk, Stress
from bcdf.credit.scenarios.tail_tuning import LATE_TILT, Z_GRID, Targets, Tuning, sector_numbers, tune
from bcdf.engine.compiling import inlined, kernel
from bcdf.files import json_digest
from bcdf.scenarios.layout import chunk_rows

REPLICATES = 16  # the fewest from whose spread an error is estimated

_SCHEME = 1  # part of every digest. Raise it when a change alters the scenarios of a seed
_MIN_ROWS, _MAX_ROWS, _MAX_CELLS = 4, 65_536, 1 << 25  # of a replicate, which is held whole
_STRESSED_ROWS = (1 / 16, 1 / 2)  # the least and the most that a stress takes of a replicate
_BLOCK_ROWS = 2048  # whose factors are held at once, as there may be as many sectors as names
_CDF_CELLS = 1 << 15  # of the table of the idiosyncratic variable's CDF
_HUGE = 1e12  # stands for an infinite threshold
_TINY = 1e-16  # keeps a uniform variable inside 0 to 1

_PRIME, _PRIMITIVE_ROOT = 65_537, 3  # every step of the lattice is a multiple of 1 / _PRIME
# The lattice minimises the variance of a product of default indicators. Windows are shares of the strata.
_PROBABILITIES = (0.01, 0.03, 0.1, 0.25)  # of those defaults
_NAMES_IN_A_PRODUCT = 2.5  # on average
_MIN_FACTORS, _MIN_NAMES = 2, 10  # so that no one variable has too much weight in the criterion
_WINDOW = 0.12  # over which a product's effect changes, as a Gaussian kernel
_CUSP_WEIGHT, _CUSP_DECAY = 0.3, 3  # of an exponential kernel that is added to it
_SINGLES_WINDOW = 0.02  # over which each name alone must also default evenly

Streams = Callable[..., np.random.Generator]  # by name
Strata = tuple[NDArray[np.intp], Periods, Floats]  # their numbers, default periods and probabilities


@dataclass(frozen=True, eq=False)
class Part:
    """The stressed rows of a replicate, or all the others. Each part has strata of its own."""

    copula: Copula
    tuning: Tuning
    rows: int
    streams: Streams
    probability: float = 1.0
    stress: Callable[[Periods, int, int], None] | None = None  # `Stress.apply`, with its key

    def in_order(self) -> Iterator[tuple[Periods, Floats]]:
        """In blocks. The probabilities are not normalised, which would tie every row to every other."""
        for strata, periods, masses in _draw_strata(self.copula, self.tuning, self.rows, self.streams):
            if self.stress is not None:
                self.stress(periods, int(strata[0]), self.rows)
            yield periods, masses * self.probability

    def shuffled(self) -> tuple[Periods, Floats]:
        """Any run of these rows is a fair sample of the whole."""
        places = self.streams("order").permutation(self.rows)
        periods = np.empty((self.rows, len(self.copula.obligor_of)), np.uint8)
        probabilities = np.empty(self.rows)
        for strata, drawn, masses in _draw_strata(self.copula, self.tuning, self.rows, self.streams):
            periods[places[strata]], probabilities[places[strata]] = drawn, masses
        if self.stress is not None:
            self.stress(periods, 0, self.rows)
        return periods, probabilities / probabilities[places].sum() * self.probability


@dataclass(frozen=True, eq=False)
class TailSampler:
    copula: Copula
    targets: Targets
    stress: Stress | None  # with a probability

    @property
    def digest(self) -> str:
        stress = self.stress and self.stress.identity
        return json_digest(["tail", _SCHEME, self.copula.digest, self.targets, stress])

    @cached_property
    def tuning(self) -> Tuning:
        return tune(self.copula, self.targets)

    def replicates_in(self, count: int) -> int:
        """Larger replicates are more exact for their size, so a sample has as few as will fit in memory."""
        return -(-count // min(_MAX_ROWS, _MAX_CELLS // len(self.copula.obligor_of)))

    def sample(self, seed: int, count: int) -> Defaults:
        """The optimiser's scenarios, in the chunks of a store."""
        rows = chunk_rows(count, len(self.copula.obligor_of), 1)
        return self._scenarios(seed, None, range(0, count, rows), self.replicates_in(count))

    def fresh(self, seed: int, count: int, stream: int) -> Defaults:
        """At least REPLICATES equal replicates, one in each chunk. The count is rounded up to allow that."""
        replicates = max(self.replicates_in(count), REPLICATES)
        rows = max(-(-count // replicates), _MIN_ROWS)
        return self._scenarios(seed, stream, range(0, rows * replicates, rows), replicates)

    def parts(self, seed: int, stream: int | None, number: int, rows: int) -> list[Part]:
        """Of one replicate. A stress gets rows of its own, far more than its probability would give it."""
        streams, stress = partial(random_stream, "tail", seed, stream, number), self.stress
        if stress is None or stress.probability is None:
            return [Part(self.copula, self.tuning, rows, streams)]
        stressed = max(round(rows * np.clip(stress.probability, *_STRESSED_ROWS)), 1)
        top_up = partial(replace(stress, probability=1.0).apply, key=f"{seed} {stream} {number}")
        untilted = self.tuning.untilted()
        return [
            Part(self.copula, self.tuning, rows - stressed, streams, 1 - stress.probability),
            Part(self.copula, untilted, stressed, partial(streams, "stressed"), stress.probability, top_up),
        ]

    def _scenarios(self, seed: int, stream: int | None, first_rows: range, replicates: int) -> Defaults:
        digest = json_digest([self.digest, seed, first_rows.stop, stream])
        _ = self.tuning  # made here and pickled with the sampler, so that every worker has the same bits
        return _TailScenarios(digest, first_rows, None, True, self, seed, stream, replicates)


@dataclass(frozen=True, eq=False)
class _TailScenarios(Defaults):
    sampler: TailSampler
    seed: int
    stream: int | None
    replicates: int

    @property
    def chunks_are_replicates(self) -> bool:
        return self.stream is not None

    def read(self, index: int) -> DefaultsChunk:
        first = self.first_rows[index]
        end = min(first + self.first_rows.step, self.count)
        periods, probabilities = [], []
        # Replicate r starts at row r * count // replicates.
        for number in range(self._replicate_of(first), self._replicate_of(end - 1) + 1):
            start, stop = (index * self.count // self.replicates for index in (number, number + 1))
            drawn, masses = self._replicate(number, stop - start)
            wanted = slice(max(first - start, 0), end - start)
            periods.append(drawn[wanted])
            probabilities.append(masses[wanted] / self.replicates)
        return np.concatenate(periods), np.concatenate(probabilities)

    def _replicate_of(self, row: int) -> int:
        return ((row + 1) * self.replicates - 1) // self.count

    def _replicate(self, number: int, rows: int) -> tuple[Periods, Floats]:
        parts = self.sampler.parts(self.seed, self.stream, number, rows)
        if len(parts) == 1:
            return parts[0].shuffled()
        periods, probabilities = zip(*(part.shuffled() for part in parts), strict=True)
        order = parts[0].streams("stressed rows").permutation(rows)
        return np.concatenate(periods)[order], np.concatenate(probabilities)[order]


def _draw_strata(copula: Copula, tuning: Tuning, rows: int, generator: Streams) -> Iterator[Strata]:
    """A replicate in the order of its strata, some at a time, before its probabilities are normalised."""
    z, probabilities = _strata(tuning, rows, generator("severity"))
    tilts = np.interp(z, Z_GRID, tuning.tilts)

    others, names = len(tuning.direction) - 1, len(copula.names)
    steps = _lattice_steps(1 << round(math.log2(rows)), others, names)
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

    for first in range(0, rows, _BLOCK_ROWS):
        block = np.arange(first, min(first + _BLOCK_ROWS, rows))
        uniforms = (shifts[:others] + np.outer(block, steps[:others])) % 1
        normals = _reflected(tuning.direction, np.column_stack([z[block], _normal(uniforms)]))
        factors = copula.laws.market_from_normal(normals)
        mixing = copula.laws.mixing_from_normal(normals[:, -1])
        periods = np.zeros((len(block), names), np.uint8)
        ratios = _draw_defaults(
            periods, first, shifts[own], steps[own], factors, mixing, tilts[block], *terms
        )
        yield block, copula.for_pool(periods), probabilities[block] * ratios


def _strata(tuning: Tuning, rows: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """A draw of Z within each stratum, the worst first, and each stratum's true probability."""
    inner = ndtr(np.interp(np.arange(1, rows) / rows, tuning.shares, Z_GRID))
    edges = np.concatenate([[0.0], inner, [1.0]])
    masses = np.diff(edges)
    return _normal(edges[:-1] + masses * generator.random(rows)), masses


@lru_cache(maxsize=8)
def _lattice_steps(rows: int, factors: int, names: int) -> Floats:
    """The steps of the common factors, and then those of the names, for about `rows` strata.

    Each in turn adds the least variance to those before it. That is the component-by-component construction,
    in the fast form of Nuyens and Cools (2006), as a circular convolution.
    """
    # Listed as powers of the primitive root, the product of a lag and a step is a shift along the list. Its
    # second half holds the negatives of the first, which give the same variance.
    powers = np.array([pow(_PRIMITIVE_ROOT, power, _PRIME) for power in range(_PRIME // 2)])
    lags = np.minimum(powers, _PRIME - powers)
    # The correlation of a name's default between two rows whose uniform variables lie lag / _PRIME apart.
    each = [(np.maximum(p - lags / _PRIME, 0) - p * p) / (p * (1 - p)) for p in _PROBABILITIES]
    correlation = np.mean(each, axis=0)
    spectrum = fft.rfft(correlation)
    distance = lags / rows
    cusp = _CUSP_WEIGHT * np.exp(-_CUSP_DECAY * distance / _WINDOW)
    products = np.exp(-((distance / _WINDOW) ** 2) / 2) + cusp
    singles = np.exp(-distance / _SINGLES_WINDOW)

    steps = []
    factor_weight, name_weight = 1 / max(factors, _MIN_FACTORS), _NAMES_IN_A_PRODUCT / max(names, _MIN_NAMES)
    for weight in [factor_weight] * factors + [name_weight] * names:
        variances = fft.irfft(spectrum * np.conj(fft.rfft(products + singles)))
        # The first of the best, so that rounding cannot make two machines choose differently.
        best = int(np.argmax(variances <= variances.min() + 1e-10 * np.ptp(variances)))
        steps.append(powers[best] / _PRIME)
        products *= 1 + weight * np.roll(correlation, -best)
    return np.array(steps)


def _normal(uniforms: Floats) -> Floats:
    return ndtri(np.clip(uniforms, _TINY, 1 - _TINY))


def _reflected(direction: Floats, normals: Floats) -> Floats:
    """The Householder reflection that puts each row's first entry along `direction`. It keeps rows normal."""
    axis = direction - np.eye(1, len(direction))[0]
    if (size := float((axis * axis).sum())) < 1e-24:
        return normals
    return normals - np.outer((normals * axis).sum(axis=1), 2 * axis / size)


@lru_cache(maxsize=4)
def _own_cdf_table(laws: Laws) -> Floats:
    """At even steps of x / (1 + |x|). Read linearly, it errs by under 1e-4 of any probability over 1e-6."""
    points = np.linspace(-1.0, 1.0, _CDF_CELLS + 1)[1:-1]
    return np.concatenate([[0.0], laws.own_cdf(points / (1 - np.abs(points))), [1.0, 1.0]])


@inlined
def _place(x: float) -> float:
    """In the table of the CDF. Unlike `/`, `np.divide` has no test for 0, so a loop over it vectorises."""
    return float((np.divide(x, 1 + abs(x)) + 1) * (_CDF_CELLS / 2))


@inlined
def _read_cdf(table: Floats, place: float) -> float:
    cell = np.uint32(place)
    return float(table[cell] + (place - cell) * (table[cell + np.uint32(1)] - table[cell]))


@inlined
def _tilt_factor(tilt: float) -> float:
    """exp(tilt) to second order, which is cheaper, and milder for a large tilt."""
    return 1 + tilt * (1 + tilt / 2)


@kernel
def _draw_defaults(
    periods: Periods,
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
    """Fill `periods`, which is all 0, and return its rows' likelihood ratios.

    Thresholds and loadings come divided by each name's idiosyncratic loading.
    """
    names, period_count = thresholds.shape
    early_thresholds, last_thresholds = thresholds[:, early_periods - 1].copy(), thresholds[:, -1].copy()
    common, levels, early = np.empty(names), np.empty(names), np.empty(names)
    early_factors, late_factors = np.empty(names), np.empty(names)
    early_places, last_places = np.empty(names), np.empty(names)
    defaulted, counts = np.empty(names + 1, np.uint32), np.empty(names, np.uint32)
    ratios = np.empty(len(periods))
    # The loops have no branches on the draws, which the processor could not predict.
    for row in range(len(periods)):
        scale, ratio, found = mixing[row], 1.0, np.uint32(0)
        for name in range(names):
            sector = factors[row, np.uint32(sectors[name])]
            common[name] = loadings[name] * factors[row, 0] + sector_loadings[name] * sector
        for name in range(names):
            uniform, tilt = shifts[name] + (first_stratum + row) * steps[name], tilts[row] * name_tilts[name]
            levels[name] = uniform - np.floor(uniform)
            early_factors[name], late_factors[name] = _tilt_factor(tilt), _tilt_factor(tilt * late_tilt)
        for name in range(names):
            early_places[name] = _place(early_thresholds[name] * scale - common[name])
            last_places[name] = _place(last_thresholds[name] * scale - common[name])
        for name in range(names):
            early[name], whole = _read_cdf(table, early_places[name]), _read_cdf(table, last_places[name])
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
                place = _place(threshold * scale - common[own])
                counts[entry] += half * (levels[own] >= _read_cdf(table, place))
            span -= half
        for entry in range(found):
            periods[row, defaulted[entry]] = counts[entry] + 1
    return ratios
