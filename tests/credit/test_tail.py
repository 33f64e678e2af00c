"""Tail scenarios, and the double-t copula under both kinds of sampling, against exact figures."""

import tracemalloc

import numpy as np
import pytest
from scipy import integrate, stats

from bcdf.cdo.sampling_error import replicate_interval
from bcdf.credit.scenarios.copula import Laws
from bcdf.credit.scenarios.tail_sampling import _own_cdf_table, _place, _read_cdf
from bcdf.engine.launch import ClusterOptions, open_engine
from bcdf.engine.threads import ThreadEngine
from bcdf.errors import InputError
from tests.credit.exact import default_counts
from tests.credit.helpers import even_pool, everything, plan_of, pool_of

TAIL = {"sampling": "tail", "correlation": 0.3}
COPULAS = {
    "gaussian": {},
    "student_t": {"copula": "student_t", "degrees_of_freedom": 4},
    "double_t": {"copula": "double_t", "degrees_of_freedom": 4},
    "t_market": {"copula": "double_t", "market_degrees_of_freedom": 3},
    "t_names": {"copula": "double_t", "name_degrees_of_freedom": 5},
}
FIVE_YEARS = 1 - np.exp(-0.05)  # at a spread of 60 bp and a recovery of 40%
MIXED = "name,spread_bp,recovery,sector,loading\nA,6,0.4,X,0.2\nB,150,0.25,X,-0.5\nC,3000,0.5,Y,0.9\n"


def chunks(defaults):
    return [defaults.read(index) for index in range(defaults.chunk_count)]


def replicate_means(defaults, outcomes):
    return np.array([p @ outcomes(periods) for periods, p in chunks(defaults)]) * defaults.chunk_count


def assert_unbiased(means, exact, precision):
    """Within the 99.99% interval, which must itself be narrow enough to show a bias."""
    error = means.std(axis=0, ddof=1) / np.sqrt(len(means))
    assert np.all(np.abs(means.mean(axis=0) - exact) <= stats.t.ppf(0.99995, len(means) - 1) * error)
    assert np.all(error <= precision * np.asarray(exact))


def tail_events(names, correlation, keys):
    """The default counts whose tails come nearest to 1e-1, ..., 1e-6, and those tails."""
    tails = default_counts(names, FIVE_YEARS, correlation, keys)[::-1].cumsum()[::-1]
    counts = np.unique([np.abs(np.log(tails * 10**power)).argmin() for power in range(1, 7)])
    return (lambda periods: (periods > 0).sum(axis=1, keepdims=True) >= counts), tails[counts]


@pytest.mark.parametrize("copula", COPULAS)
def test_each_name_defaults_along_its_curve(tmp_path, copula):
    keys = {"sampling": "tail", "extra_sector_correlation": 0.15, **COPULAS[copula]}
    plan = plan_of(pool_of(tmp_path, MIXED), count=64, periods=7, periods_per_year=2, **keys)
    ends = np.arange(1, 8)
    means = replicate_means(
        plan.fresh(1, 65_536),
        lambda rows: ((rows[..., None] > 0) & (rows[..., None] <= ends)).reshape(-1, 21),
    )
    assert_unbiased(means, 1 - np.exp(-np.outer([0.001, 0.02, 0.6], ends / 2)).ravel(), 0.2)


@pytest.mark.parametrize(("copula", "correlation"), [*((name, 0.3) for name in COPULAS), ("gaussian", 0.05)])
def test_tail_probabilities_down_to_one_in_a_million(tmp_path, copula, correlation):
    keys = {**TAIL, "correlation": correlation, **COPULAS[copula]}
    plan = plan_of(even_pool(tmp_path, 50), count=64, **keys).tuned_for([0.076, 0.0033])
    events, exact = tail_events(50, correlation, keys)
    assert_unbiased(replicate_means(plan.fresh(1, 131_072), events), exact, 0.25)


@pytest.mark.parametrize("copula", ["double_t", "t_market", "t_names"])
def test_plain_double_t_matches_quadrature(tmp_path, copula):
    plan, count = plan_of(even_pool(tmp_path, 20), count=1, correlation=0.3, **COPULAS[copula]), 200_000
    found = np.bincount((everything(plan.fresh(1, count)) > 0).sum(axis=1), minlength=21)
    exact = default_counts(20, FIVE_YEARS, 0.3, COPULAS[copula])
    assert np.all(np.abs(found - count * exact) <= 4 * np.sqrt(count * exact) + 1)
    gaussian = default_counts(20, FIVE_YEARS, 0.3, {})
    assert np.any(np.abs(found - count * gaussian) > 10 * np.sqrt(count * gaussian))


@pytest.mark.parametrize("sampling", ["plain", "tail"])
@pytest.mark.parametrize(("market", "own"), [(4, 4), (2.5, None), (None, 3)])
def test_double_t_with_sectors_keeps_each_curve(tmp_path, sampling, market, own):
    keys = {"copula": "double_t", "market_degrees_of_freedom": market, "name_degrees_of_freedom": own}
    plan = plan_of(
        pool_of(tmp_path, MIXED), count=64, sampling=sampling, extra_sector_correlation=0.15, **keys
    )
    found = sum(
        (np.full(len(rows), 1 / 65_536) if p is None else p) @ (rows > 0)
        for rows, p in chunks(plan.fresh(1, 65_536))
    )
    exact = 1 - np.exp(-5 * np.array([0.001, 0.02, 0.6]))
    assert np.all(np.abs(found - exact) <= 4 * np.sqrt(exact * (1 - exact) / 65_536))


@pytest.mark.parametrize("loading", [0.05, 0.55, 0.99])
def test_double_t_thresholds_invert_the_convolution(loading):
    probabilities, law = np.array([1e-6, 1e-3, 0.2, 0.5, 0.9]), stats.t(4, scale=0.5**0.5)
    (thresholds,) = Laws(market=4, own=4).thresholds(probabilities[np.newaxis], np.array([loading]))
    scores = np.linspace(-17, 17, 200_001)
    market = np.sinh(scores)
    given = law.cdf((thresholds[:, np.newaxis] - loading * market) / np.sqrt(1 - loading**2))
    assert integrate.trapezoid(given * law.pdf(market) * np.cosh(scores), scores) == pytest.approx(
        probabilities, rel=1e-5
    )


@pytest.mark.parametrize("degrees", [None, 2.1, 4])
def test_the_tabulated_cdf_is_as_exact_as_it_says(degrees):
    law = stats.norm() if degrees is None else stats.t(degrees, scale=np.sqrt(1 - 2 / degrees))
    probabilities, table = np.geomspace(1e-6, 0.999, 400), _own_cdf_table(Laws(own=degrees))
    assert [_read_cdf.py_func(table, _place.py_func(x)) for x in law.ppf(probabilities)] == pytest.approx(
        probabilities, rel=1e-4
    )


@pytest.mark.parametrize("correlation", [0.1, 0.3])
def test_hull_and_white_tranche_spreads_match_quadrature(tmp_path, correlation):
    ends, edges = np.arange(1, 21) / 4, np.array([0, 0.03, 0.06, 0.1, 1])
    lost = np.clip(0.006 * np.arange(101)[:, np.newaxis] - edges[:-1], 0, np.diff(edges)) / np.diff(edges)

    def spreads(expected):  # from (periods, tranches). Defaults come in mid-quarter
        protection = np.exp(-0.05 * (ends - 0.125)) @ np.diff(expected, axis=0, prepend=0)
        return 1e4 * protection / (0.25 * np.exp(-0.05 * ends) @ (1 - expected) + 0.125 * protection)

    def losses(rows):
        return lost[np.column_stack([((rows > 0) & (rows <= t)).sum(axis=1) for t in range(1, 21)])].reshape(
            -1, 80
        )

    exact = spreads(
        np.array([default_counts(100, 1 - np.exp(-0.01 * end), correlation, {}) for end in ends]) @ lost
    )
    published = {0.1: [2279, 450, 89, 1], 0.3: [1487, 472, 203, 7]}[
        correlation
    ]  # Table 7 of their 2004 paper
    assert exact == pytest.approx(published, rel=0.04, abs=1)
    keys = {"sampling": "tail", "correlation": correlation, "periods": 20, "periods_per_year": 4}
    means = replicate_means(plan_of(even_pool(tmp_path, 100), count=64, **keys).fresh(1, 65_536), losses)
    assert_unbiased(np.array([spreads(row.reshape(20, 4)) for row in means]), exact, 0.01)


@pytest.mark.long
@pytest.mark.parametrize("copula", ["gaussian", "student_t", "double_t"])
def test_intervals_cover_over_200_seeds(tmp_path, copula):
    keys = TAIL | COPULAS[copula]
    plan = plan_of(even_pool(tmp_path, 50), count=64, **keys).tuned_for([0.076, 0.0033])
    events, tails = tail_events(50, 0.3, keys)
    exact, covered = np.append(tails, FIVE_YEARS), []
    for seed in range(200):
        means = replicate_means(
            plan.fresh(seed, 32_768), lambda rows: np.hstack([events(rows), rows[:, :1] > 0])
        )
        intervals = [replicate_interval(column, 1.0, 0.95) for column in means.T]
        # Where replicates are too thin for an interval, a validation gives a far wider one.
        covered.append(
            [
                np.nan if one is None else one.low <= value <= one.high
                for one, value in zip(intervals, exact, strict=True)
            ]
        )
    misses = np.sum(np.array(covered) == 0, axis=0)
    assert misses.sum() <= 0.08 * np.isfinite(covered).sum()
    assert misses.max() <= stats.binom.ppf(0.999, 200, 0.05)


@pytest.mark.parametrize("copula", ["gaussian", "student_t", "double_t"])
@pytest.mark.parametrize("correlation", [0, 1])
def test_probabilities_of_zero_and_one_at_extreme_correlations(tmp_path, copula, correlation):
    text = "name,spread_bp,PD1,PD2\nA,50,0,0\nB,50,0.9,0.9\nC,50,1,1\nD,50,0,1\n"
    keys = {**TAIL, "correlation": correlation, **COPULAS[copula]}
    fresh = plan_of(pool_of(tmp_path, text, curves="probabilities"), count=64, periods=2, **keys).fresh(
        1, 16_384
    )
    assert [set(column) for column in everything(fresh).T] == [{0}, {0, 1}, {1}, {2}]
    assert replicate_means(fresh, lambda rows: rows[:, 1]).mean() == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("count", [64, 1001, 140_001])
def test_a_sample_has_its_count_and_a_total_probability_of_one(tmp_path, count):
    defaults = plan_of(even_pool(tmp_path, 3), count=count, **TAIL).prepare(str(tmp_path), ThreadEngine(1))
    probabilities = np.concatenate([p for _, p in chunks(defaults)])
    assert len(np.unique(probabilities)) > 0.9 * count  # no replicate is drawn twice
    assert (len(probabilities), probabilities.min() > 0) == (count, True)
    assert probabilities.sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.slow
def test_workers_write_the_same_store_as_one_thread(tmp_path):
    plan = plan_of(pool_of(tmp_path, MIXED), count=70_000, sampling="tail", extra_sector_correlation=0.1)
    with open_engine(ClusterOptions(workers=2)) as engine:
        on_workers = plan.write(str(tmp_path / "workers.zarr"), engine)
    assert on_workers.digest == plan.write(str(tmp_path / "here.zarr"), ThreadEngine(1)).digest


def test_the_draws_stay_when_a_spread_moves_or_the_file_is_reordered(tmp_path):
    def drawn(rows):
        return everything(plan_of(pool_of(tmp_path, f"name,5Y\n{rows}"), count=64, **TAIL).fresh(1, 20_000))

    before, after = drawn("A,300\nB,200\nC,100\n"), drawn("C,100\nA,306\nB,200\n")[:, [1, 2, 0]]
    assert np.array_equal(after[:, 1:], before[:, 1:])
    assert 0 < np.mean(after[:, 0] != before[:, 0]) < 0.03


@pytest.mark.parametrize("size", [{"scenarios": 3}, {"probability": 0.003}])
def test_a_stress_has_exactly_its_probability(tmp_path, size):
    plan = plan_of(even_pool(tmp_path, 40, 1), count=1000, stress={"default_rate": 0.9, **size}, **TAIL)
    for defaults in (plan.prepare(str(tmp_path), ThreadEngine(1)), plan.fresh(1, 3000)):
        stressed = sum(p[(periods > 0).sum(axis=1) >= 36].sum() for periods, p in chunks(defaults))
        assert stressed == pytest.approx(0.003, rel=1e-6)


@pytest.mark.parametrize("sampling", ["plain", "tail"])
def test_an_obligors_rows_default_together_also_under_a_stress(tmp_path, sampling):
    pool = pool_of(tmp_path, "name,obligor,5Y\nA2,A,300\nB1,B,200\nA1,A,300\nC1,C,90\n")
    keys = {"sampling": sampling, "correlation": 0.3, "stress": {"probability": 0.2, "default_rate": 0.6}}
    periods = everything(plan_of(pool, count=64, **keys).fresh(1, 4000))
    assert np.array_equal(periods[:, 0], periods[:, 2])
    assert 0.1 < np.mean(periods[:, 0] != periods[:, 1]) < 0.9


def test_a_store_keeps_its_tuning_and_takes_no_later_stress(tmp_path):
    pool, store = even_pool(tmp_path, 4), tmp_path / "tail.zarr"
    plan = plan_of(pool, count=500, **TAIL).tuned_for([0.2, 0.01])
    plan.write(str(store), ThreadEngine(1))
    assert plan_of(pool, count=500, file=store, **TAIL).tuned_for([0.01, 1e-5]).recipe == plan.recipe
    with pytest.raises(InputError, match="stress cannot be added afterwards"):
        plan_of(pool, file=store, stress={"scenarios": 5, "default_rate": 0.5})


@pytest.mark.long
def test_two_thousand_names_in_sectors_of_two_need_bounded_memory(tmp_path):
    text = "name,5Y,sector\n" + "".join(f"N{i},{20 + i % 200},S{i // 2}\n" for i in range(2000))
    fresh = plan_of(pool_of(tmp_path, text), count=64, extra_sector_correlation=0.1, **TAIL).fresh(1, 10**7)
    tracemalloc.start()
    periods, p = fresh.read(5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 250e6
    exact = 1 - np.exp(-5e-4 * (20 + np.arange(2000) % 200) / 0.6)
    assert p @ np.count_nonzero(periods, axis=1) / p.sum() == pytest.approx(exact.sum(), rel=0.005)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"accuracy": 0.01, "count": 100}, r"remove scenarios\.count"),
        ({"accuracy": 0.01, "sampling": "plain"}, "needs tail sampling"),
        ({"accuracy": 0.01, "stress": {"scenarios": 1, "default_rate": 1}}, r"stress\.probability in place"),
        ({"count": 100, "max_count": 1000}, r"only with scenarios\.accuracy"),
        ({"count": 10, "sampling": "tail"}, "at least 64"),
        ({"count": 10, "stress": {"default_rate": 1}}, "give either"),
        ({"count": 10, "copula": "double_t"}, "needs either"),
        ({"count": 10, "copula": "double_t", "degrees_of_freedom": 2}, "must be over 2"),
        ({"count": 10, "name_degrees_of_freedom": 4}, 'only with scenarios.copula = "double_t"'),
    ],
)
def test_keys_that_do_not_fit_are_refused(tmp_path, keys, message):
    with pytest.raises(ValueError, match=message):
        plan_of(even_pool(tmp_path, 2), correlation=0.3, **keys)
