"""Monte Carlo error: the standard errors of a structure's figures, and confidence intervals for them.

Plain scenarios are independent, so a variance follows from the spread among them. Tail scenarios are not, so
it follows from the spread among independent replicates, and an interval is Student's. By the delta method the
optimal cost errs as cost - sum_m shadow_price_m risk_m does at the optimum: see Shapiro (1991), "Asymptotic
analysis of stochastic programs".

Among independent scenarios, the interval for the mean of an outcome between 0 and a known ceiling is our own.
Each end adds one more scenario, the worst for that end, and takes a quantile of the beta distribution with
the mean and variance of that sample's Bayesian bootstrap (Rubin, 1981). For an event under equal
probabilities that is exactly the interval of Clopper and Pearson (1934). With many hits it tends to the
normal interval.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.kernel import DefaultLists, default_lists
from bcdf.cdo.oracle import ListSource
from bcdf.cdo.payoffs import Payoffs
from bcdf.credit.scenarios.defaults import Defaults
from bcdf.credit.scenarios.plan import ScenarioPlan
from bcdf.engine.base import Engine
from bcdf.interruption import check_stop
from bcdf.risk.aggregate import Floats

# The streams of fresh scenarios. Each is independent of the others, and of the optimiser's sample.
CONFIDENCE_STREAM, VALIDATION_STREAM, ERROR_STREAM = 1, 2, 3
VALIDATION_COUNT = 1_000_000  # the fewest scenarios of a validation, unless the user says otherwise
FEW_SCENARIOS = 50  # in a limit's tail
RISKS = slice(2, None)  # of the outcomes
_AT_CEILING = 1e-14  # a mean this near to its ceiling is there but for rounding

Outcomes = Callable[[DefaultLists], Iterable[Floats]]  # each has a value for each scenario of the chunk
Sums = Callable[[DefaultLists], Floats]  # over a chunk, weighted by probability


@dataclass(frozen=True)
class ScenarioFigures:
    """The payoffs whose sampling errors move the optimum: the objective, and all that is limited."""

    payoffs: Payoffs
    a: Floats | None  # of each buffered limit. None where the limits are on the default probability
    net_per_default: Floats | None  # (periods, names), under the net objective

    @classmethod
    def of(cls, deal: Deal, structure: Structure, a: Floats | None) -> Self:
        net = deal.net_per_default * structure.weights if deal.net else None
        return cls(Payoffs.of(deal, structure), a, net)

    def outcomes(self, chunk: DefaultLists) -> Floats:
        """(outcomes, scenarios): the objective up to a constant, the pool's last loss, and each risk."""
        payoffs, pool = self.payoffs, self.payoffs.pool_losses(chunk)
        objective = payoffs.spreads_bp @ [payoffs.annuity(pool, tranche) for tranche in payoffs.tranches]
        if self.net_per_default is not None:
            scenarios = np.repeat(np.arange(len(objective)), np.diff(chunk.ends))
            costs = self.net_per_default[chunk.periods, chunk.names]
            objective += np.bincount(scenarios, costs, len(objective))
        if self.a is None:
            risks = [payoffs.default(pool, tranche) for tranche in payoffs.tranches[1:]]
        else:
            risks = [payoffs.buffered_default(pool, tranche, self.a) for tranche in payoffs.tranches[1:]]
        return np.vstack([objective, pool[-1], *risks])

    def sums(self, chunk: DefaultLists) -> Floats:
        return self.outcomes(chunk) @ chunk.probabilities


@dataclass(frozen=True)
class SamplingError:
    covariance: Floats  # of the estimates of the outcomes' means
    replicates: int | None  # from whose spread it was found. None for independent scenarios

    @property
    def of_limits(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.covariance)[RISKS], 0.0))

    def half_widths(self, level: float = 0.95) -> Floats:
        """Of each limit's two-sided interval."""
        return self.score((1 + level) / 2) * self.of_limits

    def score(self, probability: float) -> float:
        """The standard errors by which an estimate falls short with at most 1 - `probability`."""
        return float(stdtrit(self.replicates - 1, probability) if self.replicates else ndtri(probability))

    def of_optimum(self, loss_price: float, limit_prices: list[float]) -> float:
        """Of the least cost. An error in a limited figure moves that as a change in its limit would.

        A shadow price is the change in the objective for a unit rise of the limit.
        """
        slopes = np.array([1.0, -loss_price, *np.negative(limit_prices)])
        return float(np.sqrt(max(slopes @ self.covariance @ slopes, 0.0)))


def sample_error(
    figures: ScenarioFigures, plan: ScenarioPlan, sample: Defaults, engine: Engine
) -> SamplingError:
    """The error of the figures on `sample`, which `plan` simulated."""
    if plan.sampler is None:
        moments = engine.reduce(ListSource(sample), _moments, figures)
        means = moments[0]
        return SamplingError((moments[1:] - np.outer(means, means)) / max(sample.count - 1, 1), None)
    others = plan.sampler.like_sample(plan.section.seed or 0, sample.count, ERROR_STREAM)
    # They are read once, so they are kept out of the workers' caches.
    sums_at = partial(_sums_at, figures, ListSource(others))
    sums = engine.map(sums_at, range(others.chunk_count), lambda done: check_stop())
    covariance = np.cov(np.array(sums) * len(sums), rowvar=False)
    return SamplingError(covariance / plan.sampler.replicates_in(sample.count), len(sums))


def replicate_means(scenarios: Defaults, engine: Engine, sums: Sums) -> Floats:
    """(replicates, outcomes), for scenarios whose chunks are replicates."""
    return np.array(engine.reduce(ListSource(scenarios), _in_a_list, sums)) * scenarios.chunk_count


def tail_counts(figures: ScenarioFigures, limits: Floats, scenarios: Defaults, engine: Engine) -> Floats:
    """How many scenarios make up each limit's tail: the limit, over a typical probability in that tail.

    Where no scenario is in the tail, the typical probability is that of the whole sample.
    """
    if not scenarios.weighted:
        return limits * scenarios.count
    mass, squares, _ = _weighted_sums(scenarios, engine, partial(_tail_sums, figures=figures))
    typical = np.divide(squares[1:], mass[1:], out=np.full(len(limits), squares[0]), where=mass[1:] > 0)
    return limits / typical


def effective_count(defaults: Defaults, engine: Engine) -> float:
    """Kish's effective sample size: the number of equally likely scenarios that would be as informative."""
    if not defaults.weighted:
        return defaults.count
    return 1 / sum(engine.map(partial(_squared_probabilities, defaults), range(defaults.chunk_count)))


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


def sample_moments(
    scenarios: Defaults, engine: Engine, outcomes: Outcomes, ceilings: Sequence[float]
) -> list[Moments]:
    """What `mean_interval` needs of each outcome."""
    power_sums = partial(_power_sums, outcomes=outcomes)
    if scenarios.weighted:
        sums, squares, largest = _weighted_sums(scenarios, engine, power_sums)
    else:
        sums = engine.reduce(ListSource(scenarios), power_sums)
        squares, largest = sums / scenarios.count, 1 / scenarios.count
    return [
        Moments(float(plain[1]), ceiling, tuple(square.tolist()), largest)
        for ceiling, plain, square in zip(ceilings, sums, squares, strict=True)
    ]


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


def _moments(chunk: DefaultLists, figures: ScenarioFigures) -> Floats:
    values = figures.outcomes(chunk)
    weighted = values * chunk.probabilities
    return np.vstack([weighted.sum(axis=1), weighted @ values.T])


def _sums_at(figures: ScenarioFigures, source: ListSource, index: int) -> Floats:
    return figures.sums(source.load(index))


def _in_a_list(chunk: DefaultLists, sums: Sums) -> list[Floats]:
    return [sums(chunk)]


def _tail_sums(chunk: DefaultLists, figures: ScenarioFigures) -> Floats:
    """The probability of the chunk, and then that of each limit's tail."""
    return np.append(chunk.probabilities.sum(), (figures.outcomes(chunk)[RISKS] > 0) @ chunk.probabilities)


def _power_sums(chunk: DefaultLists, outcomes: Outcomes) -> Floats:
    """(outcomes, 3): the sums of p, p y and p y^2."""
    p, mass = chunk.probabilities, chunk.probabilities.sum()
    return np.array([[mass, y @ p, (y * y) @ p] for y in outcomes(chunk)])


def _weighted_sums(scenarios: Defaults, engine: Engine, sums: Sums) -> tuple[Floats, Floats, float]:
    """`sums` under the scenarios' probabilities, `sums` under their squares, and the largest of them."""
    task = partial(_weighted_sums_at, scenarios, sums)
    found = engine.map(task, range(scenarios.chunk_count), lambda done: check_stop())
    plain, squared, largest = zip(*found, strict=True)
    return np.sum(plain, axis=0), np.sum(squared, axis=0), max(largest)


def _weighted_sums_at(scenarios: Defaults, sums: Sums, index: int) -> tuple[Floats, Floats, float]:
    periods, probabilities = scenarios.read(index)
    assert probabilities is not None
    # Equal scenarios are merged in a list, so their probabilities are squared before that.
    plain, squared = (sums(default_lists(periods, probabilities**power)) for power in (1, 2))
    return plain, squared, float(probabilities.max())


def _squared_probabilities(defaults: Defaults, index: int) -> float:
    probabilities = defaults.read(index)[1]
    assert probabilities is not None
    return float(np.square(probabilities).sum())
