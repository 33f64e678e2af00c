import math

import numpy as np
import pytest
from scipy import stats

from bcdf.credit.scenarios.copula import Laws
from bcdf.errors import InputError
from tests.credit.helpers import even_pool, plan_of, pool_of, sample

COPULAS = [{}, {"copula": "student_t", "degrees_of_freedom": 4}]


def assert_within_sampling_error(found, expected, count):
    expected = np.asarray(expected)
    assert np.all(np.abs(found - expected) <= 4 * np.sqrt(expected * (1 - expected) / count))


@pytest.mark.parametrize(
    ("correlation", "published"), [(0.1, [2279, 450, 89, 1]), (0.3, [1487, 472, 203, 7])]
)
def test_hull_and_white_tranche_spreads(tmp_path, correlation, published):
    count = 200_000
    periods = sample(even_pool(tmp_path, 100), count, correlation=correlation, periods=20, periods_per_year=4)
    rows, columns = np.nonzero(periods)
    defaults = np.bincount(rows * 21 + periods[rows, columns], minlength=count * 21).reshape(count, 21)
    loss = 0.006 * defaults.cumsum(axis=1)
    ends = np.arange(1, 21) / 4
    spreads = []
    for low, high in [(0, 0.03), (0.03, 0.06), (0.06, 0.1), (0.1, 1)]:
        lost = np.clip(loss - low, 0, high - low).mean(axis=0) / (high - low)
        protection = np.diff(lost) @ np.exp(-0.05 * (ends - 0.125))  # defaults come in mid-quarter
        annuity = 0.25 * (1 - lost[1:]) @ np.exp(-0.05 * ends) + 0.125 * protection
        spreads.append(1e4 * protection / annuity)
    assert spreads == pytest.approx(published, rel=0.04, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(("probability", "published"), [(0.001, 0.028), (0.01, 0.146), (0.02, 0.226)])
def test_vasicek_default_rate(tmp_path, probability, published):
    names, count = 250, 150_000
    text = "name,spread_bp,PD1\n" + "".join(f"N{i},50,{probability}\n" for i in range(names))
    periods = sample(pool_of(tmp_path, text, curves="probabilities"), count, correlation=0.2, periods=1)
    # A finite pool exceeds the large pool's 99.9% rate somewhat more often. The binomial says how often.
    factor = np.linspace(-8, 8, 4001)
    rate = stats.norm.cdf((stats.norm.ppf(probability) - math.sqrt(0.2) * factor) / math.sqrt(0.8))
    assert np.interp(stats.norm.ppf(0.001), factor, rate) == pytest.approx(published, abs=6e-4)
    most = math.floor(published * names)
    exceeded = np.trapezoid(stats.binom.sf(most, names, rate) * stats.norm.pdf(factor), factor)
    assert exceeded == pytest.approx(0.001, abs=4e-4)
    assert_within_sampling_error(np.mean(periods.sum(axis=1) > most), exceeded, count)


@pytest.mark.parametrize("copula", COPULAS)
@pytest.mark.parametrize("per_year", [1, 2, 4, 12])
def test_each_name_defaults_along_its_curve(tmp_path, copula, per_year):
    text = "name,spread_bp,recovery,sector,loading\nA,6,0.4,X,0.2\nB,150,0.25,X,-0.5\nC,3000,0.5,Y,0.9\n"
    keys = {"periods_per_year": per_year, "extra_sector_correlation": 0.15, **copula}
    periods = sample(pool_of(tmp_path, text), 200_000, **keys)
    for period in range(1, 6):
        expected = 1 - np.exp(-np.array([0.001, 0.02, 0.6]) * period / per_year)
        assert_within_sampling_error(((periods > 0) & (periods <= period)).mean(axis=0), expected, 200_000)


@pytest.mark.parametrize("copula", COPULAS)
@pytest.mark.parametrize("correlation", [0, 0.3, 1])
def test_probabilities_of_zero_nine_tenths_and_one(tmp_path, copula, correlation):
    text = "name,spread_bp,PD1,PD2\nA,50,0,0\nB,50,0.9,0.9\nC,50,1,1\nD,50,0,1\n"
    pool = pool_of(tmp_path, text, curves="probabilities")
    periods = sample(pool, 20_000, correlation=correlation, periods=2, **copula)
    assert [set(column) for column in periods.T] == [{0}, {0, 1}, {1}, {2}]
    assert_within_sampling_error(periods[:, 1].mean(), 0.9, 20_000)


@pytest.mark.parametrize("copula", COPULAS)
@pytest.mark.parametrize("by_column", [False, True])
def test_joint_defaults_follow_the_loadings_and_sectors(tmp_path, copula, by_column):
    text = (
        "name,5Y,PD1,sector,loading,sector loading\nA,50,.05,X,.5,.6\nB,50,.05,x,.7,.6\nC,50,.05,Y,-.3,.4\n"
    )
    pool = pool_of(
        tmp_path, text, curves="probabilities", columns={} if by_column else {"sector_loading": False}
    )
    keys = {} if by_column else {"extra_sector_correlation": {"X": 0.36, "Y": 0.16}}
    defaulted = sample(pool, 400_000, periods=1, **keys, **copula) > 0
    for pair, correlation in {(0, 1): 0.71, (0, 2): -0.15, (1, 2): -0.21}.items():
        shape = [[1, correlation], [correlation, 1]]
        if copula:
            corner = [stats.t.ppf(0.05, 4)] * 2
            expected = stats.multivariate_t(shape=shape, df=4, seed=1).cdf(corner, maxpts=50_000)
        else:
            expected = stats.multivariate_normal(cov=shape).cdf([stats.norm.ppf(0.05)] * 2)
        assert_within_sampling_error(defaulted[:, pair].all(axis=1).mean(), expected, 400_000)


@pytest.mark.parametrize("degrees", [None, 1, 3, 50])
def test_thresholds_are_accurate_for_small_probabilities(degrees):
    probabilities = np.array([1e-15, 1e-9, 1e-6])
    law = stats.norm if degrees is None else stats.t(degrees)
    (thresholds,) = Laws(mixing=degrees).thresholds(probabilities[np.newaxis], np.array([0.5]))
    assert law.cdf(thresholds) == pytest.approx(probabilities, rel=1e-7, abs=0)


@pytest.mark.parametrize("copula", COPULAS)
def test_a_names_draws_outlast_changes_to_the_pool(tmp_path, copula):
    keys = {"correlation": 0.3, "extra_sector_correlation": 0.1, **copula}
    before = sample(pool_of(tmp_path, "name,5Y,sector\nA,300,X\nB,200,Y\nC,100,Z\n"), 60_000, **keys)
    after = sample(pool_of(tmp_path, "name,5Y,sector\nC,100,Z\nD,50,W\nE,70,X\nA,306,X\n"), 110_001, **keys)
    assert np.array_equal(after[:60_000, 0], before[:, 2])
    wider, was = after[:60_000, 3], before[:, 0]
    assert np.all((wider[was > 0] > 0) & (wider[was > 0] <= was[was > 0]))
    assert 0 < np.mean(wider != was) < 0.02


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("name,5Y\nA,50", {}, r"needs scenarios\.correlation"),
        ("name,5Y,loading\nA,50,0.5", {"correlation": 0.3}, r"pool\.columns\.loading = false"),
        ("name,5Y\nA,50", {"correlation": 0.3, "extra_sector_correlation": 0.1}, r"pool\.columns\.sector"),
        ("name,5Y,sector\nA,50,X", {"correlation": 0.6, "extra_sector_correlation": 0.5}, "over 1"),
        (
            "name,5Y,sector\nA,50,X",
            {"correlation": 0, "extra_sector_correlation": {"Y": 0.5}},
            "no sector 'Y'",
        ),
    ],
)
def test_factors_that_do_not_fit_are_refused(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=message):
        plan_of(pool_of(tmp_path, text + "\n"), count=10, **keys)
