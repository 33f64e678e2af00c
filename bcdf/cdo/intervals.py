"""Confidence intervals for the mean of an outcome that lies between 0 and a known ceiling.

Among independent scenarios, each end adds one more scenario to the sample, the worst for that end, and takes
a quantile of the beta distribution with the mean and variance of the sample's Bayesian bootstrap. For an
event under equal probabilities that is the Clopper-Pearson interval exactly. With many hits it tends to the
normal interval. Among replicates of tail scenarios it is Student's t interval.
"""

import math
from dataclasses import dataclass

from scipy.special import betaincinv, stdtrit

from bcdf.risk.aggregate import Floats

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Moments:
    """Sums over scenarios of probability p and outcome y."""

    mean: float  # p y
    ceiling: float  # no scenario that could be drawn has a larger y
    squares: tuple[float, float, float]  # p^2, p^2 y and p^2 y^2
    largest: float  # p


@dataclass(frozen=True)
class Interval:
    estimate: float
    low: float
    high: float

    def __mul__(self, factor: float) -> "Interval":
        """For a factor of at least 0."""
        return Interval(self.estimate * factor, self.low * factor, self.high * factor)

    def __sub__(self, other: "Interval | float") -> "Interval":
        """From opposite ends, so it is wide enough however the two are correlated."""
        if not isinstance(other, Interval):
            other = Interval(other, other, other)
        return Interval(self.estimate - other.estimate, self.low - other.high, self.high - other.low)


def mean_interval(moments: Moments, level: float) -> Interval:
    """Two-sided: each end errs with a probability of about (1 - level) / 2 at most."""
    mean, ceiling = moments.mean, moments.ceiling
    if ceiling <= 0:
        return Interval(0.0, 0.0, 0.0)
    low, high = _end(moments, 0.0, (1 - level) / 2), _end(moments, 1.0, (1 + level) / 2)
    return Interval(mean, min(ceiling * low, mean), max(ceiling * high, mean))


def _end(moments: Moments, added: float, quantile: float) -> float:
    """As a share of the ceiling. The added scenario is as likely as the likeliest."""
    share, weight = moments.mean / moments.ceiling, moments.largest
    if share == added == 0 or (added == 1 and share > 1 - _ROUNDING):
        return added
    mass, first, second = (value / moments.ceiling**power for power, value in enumerate(moments.squares))
    mean = (share + weight * added) / (1 + weight)
    spread = max(second - 2 * mean * first + mean**2 * mass, 0.0) + (weight * (added - mean)) ** 2
    variance = spread / ((1 + weight) ** 2 + mass + weight**2)
    size = mean * (1 - mean) / variance - 1
    return float(betaincinv(mean * size, (1 - mean) * size, quantile))


def replicate_interval(means: Floats, ceiling: float, level: float) -> Interval | None:
    """None if some replicate saw nothing but one end of the range, so that their spread says too little."""
    if ceiling <= 0:
        return Interval(0.0, 0.0, 0.0)
    if means.min() <= 0 or means.max() >= ceiling * (1 - 1e-12):
        return None
    mean, error = float(means.mean()), float(means.std(ddof=1)) / math.sqrt(len(means))
    half_width = float(stdtrit(len(means) - 1, (1 + level) / 2)) * error
    return Interval(mean, max(mean - half_width, 0.0), min(mean + half_width, ceiling))


def ratio_interval(top: Interval, bottom: Interval) -> Interval | None:
    """From opposite ends, so it is wide enough however the two are correlated. None for a bottom of 0."""
    if bottom.estimate <= 0:
        return None
    most = 1 / bottom.low if bottom.low > 0 else math.inf
    low = top.low / bottom.high if top.low >= 0 else top.low * most
    high = top.high / bottom.high if top.high < 0 else top.high * most if bottom.low > 0 else math.inf
    return Interval(top.estimate / bottom.estimate, low, high)
