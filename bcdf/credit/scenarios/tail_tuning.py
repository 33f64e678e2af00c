"""The importance distribution of tail sampling, tuned to a deal's limits. It affects the variance only.

Every common factor is a function of one standard normal variable U_j. Their order is the market, the sectors
by name, and the Student-t mixing variable. The principal factor is Z = d'U, which is low in bad states. The
unit vector d points away from the design point, the likeliest U at which a limit is breached, as in the
first-order reliability method of Hasofer and Lind (1974). Z is sampled from a mixture of normal
distributions around the limits. One of them is its true distribution, which bounds the likelihood ratio.

The tuning sees a homogeneous pool, with equal weights and one default probability. That and the limits are
rounded coarsely, so a small move in spreads seldom changes more than each name's own tilt. The mixture and
the tilts are ours. Their constants were chosen by measuring variances: `python -m benchmarks sampling`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit, ndtr, ndtri

from bcdf.credit.scenarios.copula import Copula, Floats, own_loadings

Z_GRID = np.linspace(-8.0, 8.0, 321)  # of the tuning's tables

_USUAL_LIMITS = (0.1, 0.001)  # for a structure that has none
_MAX_LIMIT, _MAX_PROBABILITY = 1 / 3, 0.99  # that it tunes for, so that a limit's normal score is negative
_NAMES_HELD = 60  # an optimiser concentrates a large pool, so idiosyncratic risk matters as in one this size
_DESIGN_POINT_ITERATIONS = 20
_DIFFERENCE_STEP = 0.5  # wide, so that it also sees a jump, as at a correlation of 1

# The mixture: the true distribution, around the junior, middle and senior limits, and beyond the senior.
_MIXTURE_WEIGHTS = (0.13, 0.43, 0.13, 0.27, 0.04)
_MIN_WIDTH = 0.3  # of a component around a limit, in standard deviations of Z
_JUNIOR_OFFSET = 0.2  # the junior limit's variance comes from milder states than its breaches do
_BEYOND_SENIOR = 0.7  # the offset of the last component

# The tilt's shift in the mean number of defaults: over that at the design point, and in standard deviations.
_SHIFT_MULTIPLE, _MAX_SHIFT = 1.3, 1.0
# The tilt fades in mild states, from a score that falls as the factors explain more, and in the worst ones.
_MILD_SCORE, _MILD_SLOPE, _MILD_FADE_WIDTH, _WORST_FADE_WIDTH = 2.1, 2, 0.4, 0.6
_EARLY_SHARE = 0.2  # of the periods
LATE_TILT = 0.35  # the part of the tilt that a later default takes
_EVEN_TILT = 0.15  # the part of a name's tilt that does not depend on its default probability
_MAX_TILTED_PROBABILITY = 0.3  # a name's tilt stops growing at this default probability


class Targets(NamedTuple):
    """All that the tuning knows of spreads and limits, rounded to whole powers of 2 in their odds."""

    mean_probability: float  # of default by the horizon
    typical_probability: float  # the root of the mean square
    risky_probability: float  # the mean, with each name weighted by its square
    limits: tuple[float, float]  # the most junior and the most senior

    @classmethod
    def of(cls, copula: Copula, limits: Sequence[float]) -> Self:
        limits, probabilities = limits or _USUAL_LIMITS, copula.default_probabilities
        squares = np.clip(probabilities, 1e-9, _MAX_TILTED_PROBABILITY) ** 2
        summary = probabilities.mean(), np.sqrt(squares.mean()), np.average(probabilities, weights=squares)
        mean, typical, risky = (_rounded(value, _MAX_PROBABILITY) for value in summary)
        junior, senior = _rounded(max(limits), _MAX_LIMIT), _rounded(min(limits), _MAX_LIMIT)
        return cls(mean, typical, risky, (junior, senior))


def _rounded(probability: float, most: float) -> float:
    odds = 2.0 ** round(logit(np.clip(probability, 1e-9, most)) / math.log(2))
    return odds / (1 + odds)


@dataclass(frozen=True, eq=False)
class Tuning:
    direction: Floats  # of Z among the factors' normal variables, with a length of 1
    shares: Floats  # of the scenarios that lie below each of Z_GRID
    tilts: Floats  # at each of Z_GRID
    name_tilts: Floats  # each obligor's multiple of those
    early_periods: int  # in which a default takes the whole tilt. A later one takes LATE_TILT of it

    def untilted(self) -> "Tuning":
        """The tuning of equally likely scenarios."""
        return replace(self, shares=ndtr(Z_GRID), tilts=np.zeros_like(self.tilts))


def sector_numbers(copula: Copula) -> tuple[NDArray[np.intp], int]:
    """Each obligor's column among the factors, and the number of sectors. With none, that is the market's."""
    if copula.sectors is None:
        return np.zeros(len(copula.names), np.intp), 0
    sectors, numbers = np.unique(copula.sectors, return_inverse=True)
    return numbers + 1, len(sectors)


def tune(copula: Copula, targets: Targets) -> Tuning:
    junior, senior = ndtri(targets.limits)
    middle = (junior + senior) / 2
    direction, slope, deviation = _HomogeneousPool(copula, targets.mean_probability).design_point(middle)

    # With a normal loss, `common` is its correlation with Z. Given a loss at the quantile of a limit,
    # Z is then normal, with a mean of `common` times the limit's score and a deviation of `own`.
    held = deviation * math.sqrt(max(len(copula.names) / _NAMES_HELD, 1.0))
    common, own = np.array([slope, held]) / math.hypot(slope, held)
    width = math.hypot(own, _MIN_WIDTH * common)
    means = common * np.array([0.0, junior + _JUNIOR_OFFSET, middle, senior, senior - _BEYOND_SENIOR])
    widths = np.array([1.0, width, width, width, 1.0])
    shares = ndtr((Z_GRID[:, np.newaxis] - means) / widths) @ _MIXTURE_WEIGHTS

    # The tilt shifts the number of defaults as far as its idiosyncratic part goes at the design point. It
    # fades where no breach is near, and where the factors bring one about alone.
    shift = min(_SHIFT_MULTIPLE * -middle * deviation / math.hypot(slope, deviation), _MAX_SHIFT)
    scores = common * Z_GRID
    not_mild = ndtr((_MILD_SCORE - _MILD_SLOPE * common - scores) / _MILD_FADE_WIDTH)
    shift *= not_mild * ndtr((scores - middle) / _WORST_FADE_WIDTH)

    # An optimiser earns its income from a few risky names, and early attachments are low. So the breaches
    # that the factors do not explain are mostly early defaults of risky names. Those are tilted the most.
    periods = copula.thresholds.shape[1]
    early_periods = max(round(_EARLY_SHARE * periods), 1)
    early_probability = 1 - (1 - targets.risky_probability) ** (early_periods / periods)
    normals = np.outer(Z_GRID, direction)
    pools = _HomogeneousPool(copula, early_probability), _HomogeneousPool(copula, targets.risky_probability)
    early, whole = (np.array([pool.probabilities(point) for point in normals]) for pool in pools)
    late = whole - early
    variances = (early + LATE_TILT**2 * late - (early + LATE_TILT * late) ** 2).sum(axis=1)
    risks = np.minimum(copula.default_probabilities, _MAX_TILTED_PROBABILITY) / targets.typical_probability
    name_tilts = _EVEN_TILT + (1 - _EVEN_TILT) * risks
    return Tuning(direction, shares, shift / np.sqrt(variances + 1.0), name_tilts, early_periods)


class _HomogeneousPool:
    """The number of defaults at the horizon, if every obligor had the same default probability."""

    def __init__(self, copula: Copula, probability: float) -> None:
        self.laws, order = copula.laws, np.argsort(copula.names)  # so that the file's order changes no bit
        self.loadings, self.sector_loadings = copula.loadings[order], copula.sector_loadings[order]
        columns, self.sectors = sector_numbers(copula)
        self.columns = columns[order]
        same = np.full((len(order), 1), probability)
        typical = [np.full(len(order), np.sqrt(np.mean(b**2))) for b in (self.loadings, self.sector_loadings)]
        self.threshold = self.laws.thresholds(same, *typical)[0, 0]
        self.factors = 1 + self.sectors + (self.laws.mixing is not None)

    def probabilities(self, normals: Floats) -> Floats:
        values, mixing = self.laws.market_from_normal(normals), self.laws.mixing_from_normal(normals[-1:])
        common = self.loadings * values[0] + self.sector_loadings * values[self.columns]
        own = own_loadings(self.loadings, self.sector_loadings)
        return self.laws.own_cdf((self.threshold * mixing - common) / own)

    def design_point(self, score: float) -> tuple[Floats, float, float]:
        """The most defaults at the distance of a normal `score`, by Hasofer and Lind's iteration.

        Returns the direction of Z there, the slope of the mean number of defaults along it, and the
        standard deviation of that number given the factors.
        """
        direction = np.eye(self.factors)[0] * (1.0 if self.loadings.sum() >= 0 else -1.0)
        point, slope, deviation = score * direction / 2, 0.0, 1.0
        for _ in range(_DESIGN_POINT_ITERATIONS):
            gradient, p = self._gradient(point), self.probabilities(point)
            slope, deviation = float(np.linalg.norm(gradient)), max(math.sqrt(p @ (1 - p)), 1e-6)
            if slope > 1e-9:
                direction = -gradient / slope
            point = (point + score * direction * slope / math.hypot(slope, deviation)) / 2
        return direction, slope, deviation

    def _gradient(self, normals: Floats) -> Floats:
        """Of the mean number of defaults, by central differences."""

        def change(moved: slice) -> Floats:
            step = np.zeros(self.factors)
            step[moved] = _DIFFERENCE_STEP
            return self.probabilities(normals + step) - self.probabilities(normals - step)

        # A sector moves only its own names, so all sectors can move at once.
        gradient = np.bincount(self.columns, change(slice(1, 1 + self.sectors)), self.factors).astype(float)
        gradient[0] = change(slice(0, 1)).sum()
        if self.laws.mixing is not None:
            gradient[-1] = change(slice(-1, None)).sum()
        return gradient
