import numpy as np
import pytest
from scipy import stats

from bcdf.cdo.sampling_error import ratio_interval
from bcdf.risk.intervals import Interval, Moments, mean_interval


def interval(y, p=None, ceiling=1.0, level=0.95):
    p = np.full(len(y), 1 / len(y)) if p is None else p / p.sum()
    return mean_interval(Moments(p @ y, ceiling, (p @ p, p**2 @ y, p**2 @ y**2), p.max()), level)


@pytest.mark.parametrize("level", [0.8, 0.95, 0.999])
@pytest.mark.parametrize(
    ("hits", "count"), [(0, 1), (1, 1), (0, 10**9), (1, 10**6), (7, 50), (3300, 10**6), (50, 50)]
)
def test_an_event_gets_the_clopper_pearson_interval(hits, count, level):
    share = hits / count
    found = mean_interval(Moments(share, 1.0, (1 / count, share / count, share / count), 1 / count), level)
    exact = stats.binomtest(hits, count).proportion_ci(level, "exact")
    assert (found.low, found.high) == pytest.approx((exact.low, exact.high), rel=1e-7, abs=2e-12)


def test_many_hits_give_the_normal_interval():
    y = np.random.default_rng(1).uniform(200, 900, 1_000_000)
    found, half = interval(y, ceiling=1000.0), 1.959964 * y.std() / 1000
    assert (found.estimate - found.low, found.high - found.estimate) == pytest.approx((half, half), rel=0.01)


@pytest.mark.parametrize("hits", [0.5, 3, 30, 300])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_rare_skewed_loss_is_covered_at_each_end(hits, weighted):
    """The loss is u^2 with u uniform, in a share `hits / count` of scenarios. Weights favour losses."""
    generator, count, draws = np.random.default_rng(2), 2000, 1000
    chance = hits / count
    drawn_chance = 3 * chance if weighted else chance
    below = above = 0
    for _ in range(draws):
        hit = generator.random(count) < drawn_chance
        p = np.where(hit, chance / drawn_chance, (1 - chance) / (1 - drawn_chance))
        p *= generator.exponential(size=count) if weighted else 1
        found = interval(hit * generator.random(count) ** 2, p)
        below, above = below + (found.high < chance / 3), above + (found.low > chance / 3)
    assert max(below, above) <= stats.binom.ppf(0.99, draws, 0.025)
    assert hits < 300 or below + above >= 10  # nor is it needlessly wide


def test_an_outcome_that_cannot_be_positive_is_exactly_zero():
    assert interval(np.zeros(5), ceiling=0.0) == Interval(0.0, 0.0, 0.0)


def test_a_constant_outcome_leaves_room_for_what_was_not_drawn():
    found = interval(np.full(1000, 0.5))
    assert 0.497 < found.low < 0.499 < 0.501 < found.high < 0.503


def test_a_ratio_takes_opposite_ends():
    assert ratio_interval(Interval(2, 1, 4), Interval(4, 2, 5)) == Interval(0.5, 0.2, 2.0)
    assert ratio_interval(Interval(2, 1, 4), Interval(1, 0, 5)).high == np.inf
    assert ratio_interval(Interval(0, 0, 0), Interval(0, 0, 0)) is None
