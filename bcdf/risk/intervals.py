"""Confidence intervals for a mean, and the verdict that an interval gives on a limit.

Among independent scenarios, the interval for the mean of an outcome between 0 and a known ceiling is our own.
Each end adds one more scenario, the worst for that end, and takes a quantile of the beta distribution with
the mean and variance of that sample's Bayesian bootstrap (Rubin, 1981). For an event under equal
probabilities that is exactly the interval of Clopper and Pearson (1934). With many hits it tends to the
normal interval.
"""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

VERDICTS = ("broken", "undecided", "holds")  # the worst first
FEW_SCENARIOS = 50  # in a limit's tail
_AT_CEILING = 1e-14  # a mean this near to its ceiling is there but for rounding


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
        return Interval(self.estimate * factor, *sorted((self.low * factor, self.high * factor)))

    def __add__(self, other: "Interval | float") -> "Interval":
        """From like ends, so it is wide enough however the two are correlated."""
        return self - other * -1.0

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
    low, high = _beta_bound(moments, 0.0, (1 - level) / 2), _beta_bound(moments, 1.0, (1 + level) / 2)
    return Interval(mean, min(ceiling * low, mean), max(ceiling * high, mean))


def _beta_bound(moments: Moments, added: float, quantile: float) -> float:
    """As a share of the ceiling. The added scenario is as likely as the likeliest."""
    share, weight = moments.mean / moments.ceiling, moments.largest
    if share == added == 0 or (added == 1 and share > 1 - _AT_CEILING):
        return added
    mass, first, second = (value / moments.ceiling**power for power, value in enumerate(moments.squares))
    mean = (share + weight * added) / (1 + weight)
    spread = max(second - 2 * mean * first + mean**2 * mass, 0.0) + (weight * (added - mean)) ** 2
    variance = spread / ((1 + weight) ** 2 + mass + weight**2)
    size = mean * (1 - mean) / variance - 1
    return float(betaincinv(mean * size, (1 - mean) * size, quantile))


def verdict_on(interval: Interval, lower: float = -np.inf, upper: float = np.inf) -> str:
    """A limit holds if the whole interval keeps it, and is broken if none of it does."""
    if lower <= interval.low and interval.high <= upper:
        return "holds"
    return "broken" if interval.low > upper or interval.high < lower else "undecided"


def worst_verdict(verdicts: Container[object], otherwise: str) -> str:
    return next((verdict for verdict in VERDICTS if verdict in verdicts), otherwise)
