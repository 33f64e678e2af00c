"""Monte Carlo error: the standard errors of a structure's figures, and confidence intervals for them.

Plain scenarios are independent, so a variance follows from the spread among them. Tail scenarios are not, so
it follows from R fresh replicates. Strata that lie far apart are nearly independent, so a few replicates will
do. With p_rk and y_rk the probability and the outcome in stratum k of replicate r, and m the mean outcome,

    s_rj = sum_k w_jk p_rk (y_rk - m)      over a window j of neighbouring strata, where sum_j w_jk^2 = 1
    v_j = the sample variance of s_rj over r
    V = sum_j v_j                          the variance of one replicate's estimate
    degrees of freedom = (R + 1) V^2 / sum_j v_j^2 - 2

and an interval is Student's. These are overlapping, tapered batch means. The degrees of freedom are
Satterthwaite's, with Welch's correction for the bias of a squared variance. One window gives the plain
variance among the replicates, on R - 1 degrees of freedom. V is raised to that if it is less, because a
lattice may repeat one coincidence of rare defaults in all the strata, which no short window can see.

By the delta method the optimal cost errs as cost - sum_m shadow_price_m risk_m does at the optimum: see
Shapiro (1991), "Asymptotic analysis of stochastic programs".
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy.special import ndtri, stdtrit

from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.kernel import DefaultLists, default_lists
from bcdf.cdo.oracle import ListSource
from bcdf.cdo.payoffs import Payoffs
from bcdf.credit.scenarios.copula import Periods
from bcdf.credit.scenarios.defaults import Defaults
from bcdf.credit.scenarios.plan import ScenarioPlan
from bcdf.credit.scenarios.tail_sampling import REPLICATES, Part, TailSampler
from bcdf.engine.base import Engine
from bcdf.interruption import check_stop
from bcdf.risk.aggregate import Floats
from bcdf.risk.intervals import Interval, Moments

# The streams of fresh scenarios. Each is independent of the others, and of the optimiser's sample.
CONFIDENCE_STREAM, VALIDATION_STREAM, ERROR_STREAM = 1, 2, 3
VALIDATION_COUNT = 1_000_000  # the fewest scenarios of a validation, unless the user says otherwise
RISKS = slice(2, None)  # of the outcomes

# More replicates give a truer error than more windows, so more than the fewest are drawn where they cost
# little: up to this many scenarios, or half of the sample.
_FEWEST_REPLICATES, _CHEAP_SCENARIOS = 4, 65_536
_WINDOWS = 21  # over R - 1. Fewer give a noisier error, and more a biased one
_BINS = 256  # of strata, within which a window is constant

Outcomes = Callable[[DefaultLists], Iterable[Floats]]  # each has a value for each scenario of the chunk
Sums = Callable[[DefaultLists], Floats]  # over a chunk, weighted by probability


@dataclass(frozen=True)
class ScenarioFigures:
    """The payoffs whose sampling errors move the optimum: the objective, and all that is limited."""

    payoffs: Payoffs
    a: Floats | None  # of each buffered limit
    net_per_default: Floats | None  # (periods, names), under the net objective

    @classmethod
    def of(cls, deal: Deal, structure: Structure, a: Floats | None) -> Self:
        net = deal.net_per_default * structure.weights if deal.net else None
        return cls(Payoffs.of(deal, structure), a, net)

    def outcomes(self, chunk: DefaultLists) -> Floats:
        """(outcomes, scenarios): the objective up to a constant, the pool's last loss, and each risk."""
        found = self._of_losses(self.payoffs.pool_losses(chunk))
        if self.net_per_default is not None:
            scenarios = np.repeat(np.arange(found.shape[1]), np.diff(chunk.ends))
            costs = self.net_per_default[chunk.periods, chunk.names]
            found[0] += np.bincount(scenarios, costs, found.shape[1])
        return found

    def row_outcomes(self, periods: Periods) -> Floats:
        """`outcomes` of scenarios as they are stored."""
        found = self._of_losses(self.payoffs.row_losses(periods))
        if self.net_per_default is not None:
            costs = np.pad(self.net_per_default, [(1, 0), (0, 0)])  # survival costs nothing
            found[0] += np.take_along_axis(costs, periods, axis=0).sum(axis=1)
        return found

    def risks(self, pool: Floats) -> list[Floats]:
        return [self.payoffs.limited(pool, tranche, self.a) for tranche in self.payoffs.tranches[1:]]

    def sums(self, chunk: DefaultLists) -> Floats:
        return self.outcomes(chunk) @ chunk.probabilities

    def _of_losses(self, pool: Floats) -> Floats:
        payoffs = self.payoffs
        cost = payoffs.spreads_bp @ [payoffs.annuity(pool, tranche) for tranche in payoffs.tranches]
        return np.vstack([cost, pool[-1], *self.risks(pool)])


@dataclass(frozen=True)
class SamplingError:
    covariances: Sequence[Floats]  # estimates of that of the outcomes' means. A figure takes its largest
    degrees: Floats | int | None  # of freedom, of each limit's error. None for independent scenarios

    @property
    def of_limits(self) -> Floats:
        return np.sqrt(np.max([np.diag(one)[RISKS] for one in self.covariances], axis=0, initial=0.0))

    def half_widths(self, level: float = 0.95) -> Floats:
        """Of each limit's two-sided interval."""
        return self.score((1 + level) / 2) * self.of_limits

    def score(self, probability: float) -> Floats:
        """The standard errors by which an estimate falls short with at most 1 - `probability`."""
        return ndtri(probability) if self.degrees is None else stdtrit(self.degrees, probability)

    def of_optimum(self, loss_price: float, limit_prices: Iterable[float], with_cost: bool = True) -> float:
        """Of the best objective. An error in a limited figure moves that as a change in its limit would.

        A shadow price is the change in the objective for a unit rise of the limit. `with_cost` says whether
        the objective itself is taken over these scenarios.
        """
        slopes = np.array([with_cost, -loss_price, *(-price for price in limit_prices)])
        return math.sqrt(max(0.0, *(slopes @ one @ slopes for one in self.covariances)))


def sample_error(
    figures: ScenarioFigures, plan: ScenarioPlan, sample: Defaults, engine: Engine
) -> SamplingError:
    """The error of the figures on `sample`, which `plan` simulated."""
    if plan.sampler is None:
        moments = engine.reduce(ListSource(sample), _moments, figures)
        means = moments[0]
        return SamplingError([(moments[1:] - np.outer(means, means)) / max(sample.count - 1, 1)], None)
    return tail_error(figures, plan.sampler, plan.section.seed or 0, sample.count, engine)


def tail_error(
    figures: ScenarioFigures, sampler: TailSampler, seed: int, count: int, engine: Engine
) -> SamplingError:
    """The error on `count` tail scenarios, from fresh replicates of the same size as theirs."""
    in_sample = sampler.replicates_in(count)
    replicates = min(max(_CHEAP_SCENARIOS // count, in_sample // 2, _FEWEST_REPLICATES), REPLICATES)
    fresh = [sampler.parts(seed, ERROR_STREAM, number, count // in_sample) for number in range(replicates)]
    sums = np.array(engine.map(partial(_binned_sums, figures), fresh, lambda done: check_stop()))
    masses, weighted = sums[:, :, :1], sums[:, :, 1:]  # (replicates, parts, 1 or outcomes, bins)
    mass = masses.sum(axis=(0, 3), keepdims=True)  # 0 outside a stress that is certain
    means = weighted.sum(axis=(0, 3), keepdims=True) / np.where(mass > 0, mass, 1.0)
    residuals = weighted - masses * means
    residuals -= residuals.mean(axis=0)
    windowed = residuals @ _sine_windows(_WINDOWS // (replicates - 1))
    by_window = np.einsum("rpiw,rpjw->pwij", windowed, windowed) / (replicates - 1)
    variances = np.einsum("pwii->ipw", by_window)[RISKS]
    total, squares = variances.sum(axis=(1, 2)), (variances**2).sum(axis=(1, 2))
    effective_windows = np.divide(total**2, squares, out=np.ones_like(total), where=squares > 0)
    covariances = by_window.sum(axis=(0, 1)), np.cov(residuals.sum(axis=(1, 3)), rowvar=False)
    return SamplingError([one / in_sample for one in covariances], (replicates + 1) * effective_windows - 2)


def replicate_means(scenarios: Defaults, engine: Engine, sums: Sums) -> Floats:
    """(replicates, outcomes), for scenarios whose chunks are replicates."""
    return np.array(engine.reduce(ListSource(scenarios), _in_a_list, sums)) * scenarios.chunk_count


def tail_counts(figures: ScenarioFigures, limits: Floats, scenarios: Defaults, engine: Engine) -> Floats:
    """How many scenarios make up each limit's tail: the limit, over a typical probability in that tail.

    Where no scenario is in the tail, the typical probability is that of the whole sample.
    """
    if not scenarios.weighted:
        return limits * scenarios.count
    task = partial(_tail_sums_at, figures, scenarios)
    mass, squares = np.sum(engine.map(task, range(scenarios.chunk_count), lambda done: check_stop()), axis=0)
    typical = np.divide(squares[1:], mass[1:], out=np.full(len(limits), squares[0]), where=mass[1:] > 0)
    return limits / typical


def effective_count(defaults: Defaults, engine: Engine) -> float:
    """Kish's effective sample size: the number of equally likely scenarios that would be as informative."""
    if not defaults.weighted:
        return defaults.count
    return 1 / sum(engine.map(partial(_squared_probabilities, defaults), range(defaults.chunk_count)))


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


def _binned_sums(figures: ScenarioFigures, replicate: list[Part]) -> Floats:
    """(parts, 1 + outcomes, bins): the sums of p, and then of each p y, over runs of strata."""
    found = []
    for part in replicate:
        blocks = [np.vstack([p, p * figures.row_outcomes(periods)]) for periods, p in part.in_order()]
        bins = np.arange(part.rows) * _BINS // part.rows
        found.append([np.bincount(bins, row, _BINS) for row in np.hstack(blocks)])
    return np.array(found)


def _sine_windows(count: int) -> Floats:
    """(bins, windows). Each overlaps half of the next, and in every bin their squares sum to 1."""
    distances = np.linspace(0, count - 1, _BINS)[:, np.newaxis] - np.arange(count)
    return np.sin(np.pi / 2 * np.maximum(1 - np.abs(distances), 0))


def _in_a_list(chunk: DefaultLists, sums: Sums) -> list[Floats]:
    return [sums(chunk)]


def _tail_sums_at(figures: ScenarioFigures, scenarios: Defaults, index: int) -> Floats:
    """(2, 1 + limits): the sums of p and of p^2, over the chunk and then over each limit's tail."""
    periods, p = scenarios.read(index)
    assert p is not None
    inside = np.array([p, *figures.risks(figures.payoffs.row_losses(periods))]) > 0
    return np.array([inside @ p, inside @ p**2])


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
