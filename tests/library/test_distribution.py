import dask.array as da
import numpy as np
import pandas as pd
import pytest

import bcdf
from bcdf.risk.passes import chunks
from tests.library.programs import dual_buffered, dual_reduced, probabilities_of
from tests.shared import shared_file

SEEDS = range(24)


def sample(seed):
    """Correlated columns, some with ties, some with unequal and zero probabilities, and two points."""
    rng = np.random.default_rng(seed)
    rows, size = int(rng.integers(4, 60)) * 2, seed % 4 + 1
    X = rng.normal(size=(rows, size)) + rng.uniform(0, 1.5) * rng.normal(size=(rows, 1))
    points = np.array(
        [np.quantile(X[:, i], [rng.uniform(0.1, 0.6), rng.uniform(0.8, 1)]) for i in range(size)]
    ).T
    if seed % 3 == 0:
        X, points = X.round(), points.round()
    p = rng.exponential(size=rows) * (rng.uniform(size=rows) > 0.1) if seed % 8 >= 4 else None
    return X, points, None if p is None else p / p.sum()


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_each_equals_its_dual_program_and_bounds_the_cdf(seed):
    X, points, p = sample(seed)
    upper, lower, cdf = (
        function(X, points, p) for function in (bcdf.buffered_cdf, bcdf.reduced_cdf, bcdf.cdf)
    )
    np.testing.assert_allclose(upper, [dual_buffered(X, x, p) for x in points], atol=1e-8)
    np.testing.assert_allclose(lower, [dual_reduced(X, x, p) for x in points], atol=1e-8)
    strictly_below = (points[:, None] > X).all(axis=2) @ probabilities_of(X, p)
    assert (np.diff([lower, strictly_below, cdf, upper], axis=0) >= -1e-12).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_details_prove_the_buffered_cdf(seed):
    X, (x, _), given = sample(seed)
    found, p = bcdf.buffered_cdf(X, x, given, details=True), probabilities_of(X, given)
    W = found.weights()
    assert (found.a >= 0).all()
    assert p @ np.maximum((x - X) @ found.a + 1, 0) == pytest.approx(found.upper, abs=1e-9)
    assert ((W >= 0) & (W <= 1)).all()
    assert ((p * W) @ (X - x) <= 1e-8).all()
    assert [p @ W, found.lower, *found.masses] == pytest.approx([found.value] * (2 + len(x)), abs=1e-8)
    np.testing.assert_allclose(np.nan_to_num(found.tail_means) * found.masses, (p * W) @ X, atol=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_details_prove_the_reduced_cdf(seed):
    X, (_, x), given = sample(seed)
    found, p = bcdf.reduced_cdf(X, x, given, details=True), probabilities_of(X, given)
    W = found.weights()
    assert p @ np.minimum(((x - X) * found.a).min(axis=1), 1) == pytest.approx(found.lower, abs=1e-9)
    assert ((W >= 0) & (W.sum(axis=1, keepdims=True) <= 1 + 1e-9)).all()
    assert (p @ (W * (X - x)) >= -1e-8).all()
    assert [1 - (p @ W).sum(), found.upper] == pytest.approx([found.value] * 2, abs=1e-8)
    np.testing.assert_allclose(found.masses, p @ W, atol=1e-12)
    np.testing.assert_allclose(np.nan_to_num(found.tail_means) * found.masses, p @ (W * X), atol=1e-10)


def test_weights_of_some_rows_read_only_their_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 50)
    X, read = np.random.default_rng(0).normal(size=(200, 2)), []
    lazy = da.from_array(X, (50, 2)).map_blocks(lambda block: read.append(len(block)) or block, meta=X)
    found = bcdf.reduced_cdf(lazy, [2, 2], details=True)
    everything = found.weights()
    read.clear()
    np.testing.assert_array_equal(found.weights(90, 110), everything[90:110])
    assert read == [50, 50]


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[:12])
def test_one_column_identities(seed):
    X, points, p = sample(seed)
    X, (low, high) = X[:, 0], points[:, 0]
    twice = np.column_stack([X, X])  # the same function, through the solver in place of the selection
    assert bcdf.buffered_cdf(twice, low, p) == pytest.approx(bcdf.bpoe(-X, -low, p), abs=1e-8)  # (5)
    assert bcdf.reduced_cdf(twice, high, p) == pytest.approx(1 - bcdf.bpoe(X, high, p), abs=1e-8)  # (7)
    assert bcdf.reduced_cdf(twice, high, p) == pytest.approx(
        1 - bcdf.buffered_cdf(-twice, -high, p), abs=1e-8
    )  # (8)
    alpha = np.linspace(0.013, 0.987, 15)
    for x in np.linspace(X.min(), X.max(), 9)[:-1] + 0.01:
        holds = bcdf.bpoe(X, x, p) <= 1 - alpha
        np.testing.assert_array_equal(holds, bcdf.superquantile(X, alpha, p) <= x)  # (2)


@pytest.mark.parametrize("seed", SEEDS)
def test_bpoe_of_the_maximum_is_the_weaker_bound(seed):
    X, (_, x), p = sample(seed)
    assert 1 - bcdf.reduced_cdf(X, x, p) <= bcdf.bpoe((X - x).max(axis=1), 0, p) + 1e-8  # (15d)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_averaging_scenarios_never_adds_risk(seed):
    X, (low, high), given = sample(seed)
    p = probabilities_of(X, given)
    merged = p[::2] + p[1::2]
    means = (p[::2, None] * X[::2] + p[1::2, None] * X[1::2])[merged > 0] / merged[merged > 0, None]
    low, high = low + 1e-3, high + 1e-3  # off the atoms, which rounding in the means would move
    assert bcdf.buffered_cdf(means, low, merged[merged > 0]) <= bcdf.buffered_cdf(X, low, given) + 1e-8
    assert bcdf.reduced_cdf(means, high, merged[merged > 0]) >= bcdf.reduced_cdf(X, high, given) - 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[:12])
def test_units_and_chunking_change_nothing(seed, monkeypatch):
    X, (low, high), p = sample(seed)
    expected = bcdf.buffered_cdf(X, low, p), bcdf.reduced_cdf(X, high, p)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 25)
    for unit in (1e-10, 1e9, np.array([1e9, 1e-10, 1, 1e4])[: len(low)]):
        found = bcdf.buffered_cdf(X * unit, low * unit, p), bcdf.reduced_cdf(X * unit, high * unit, p)
        assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_probabilities_near_one_in_a_million_keep_their_digits(seed):
    """A remote scenario of nearly all the probability scales the bCDF, and 1 - rCDF, of the rest."""
    rng = np.random.default_rng(seed)
    X, x = rng.normal(size=(80, 3)), np.full(3, 0.5)
    p = np.append(np.full(80, 1e-5 / 80), 1 - 1e-5)
    upper = bcdf.buffered_cdf(np.vstack([X, np.full(3, 50)]), -x, p)
    assert upper == pytest.approx(1e-5 * dual_buffered(X, -x), rel=1e-7, abs=0)
    lower = bcdf.reduced_cdf(np.vstack([X, np.full(3, -50)]), 3.6 * x, p)
    assert 1 - lower == pytest.approx(1e-5 * (1 - dual_reduced(X, 3.6 * x)), rel=1e-7, abs=0)


def test_the_example_of_section_2():
    X, p = [[-1, -1], [1, 1]], [1 / 3, 2 / 3]
    assert [bcdf.cdf(X, [0, 0], p), bcdf.buffered_cdf(X, [0, 0], p)] == pytest.approx([1 / 3, 2 / 3])


@pytest.mark.parametrize("size", [2, 4])
def test_proposition_2_4_the_buffered_cdf_is_not_quasi_convex(size):
    X = np.array([[1, -1, 0, 0][:size]])
    assert [bcdf.buffered_cdf(Y, np.zeros(size)) for Y in (X, -X, (X - X) / 2)] == [0, 0, 1]


def test_an_infinite_threshold_leaves_its_column_out():
    X = np.random.default_rng(0).normal(size=(50, 2))
    points = [[-1, np.inf], [np.inf, 1], [np.inf, np.inf], [-np.inf, 0]]
    for function in (bcdf.buffered_cdf, bcdf.reduced_cdf):
        assert function(X, points) == pytest.approx(
            [function(X[:, 0], -1), function(X[:, 1], 1), 1, 0], abs=1e-8
        )


def test_details_are_for_one_point():
    with pytest.raises(bcdf.InputError, match="single finite point"):
        bcdf.buffered_cdf([1, 2], [1, 2], details=True)


def three_functions(X, x):
    return [function(X, x) for function in (bcdf.reduced_cdf, bcdf.cdf, bcdf.buffered_cdf)]


def test_waves():
    """The values are those of the dual linear programs, Propositions 2.2 and 2.5, and of counting rows."""
    waves = pd.read_csv(shared_file("data/ec-benchmark_dataset_A_1year.txt"), sep=";").iloc[:, 1:]
    assert three_functions(waves, [0.4, 4]) == pytest.approx([0, 0.01578459, 0.09785880], abs=1e-8)
    assert three_functions(waves, [4, 10]) == pytest.approx([0.96085507, 0.98525998, 1], abs=1e-8)


def test_claims():
    """The values are those of the dual linear programs, Propositions 2.2 and 2.5, and of counting rows."""
    claims = pd.read_csv(shared_file("data/evd_lossalae.csv")).iloc[:, -2:]
    assert three_functions(claims, [2000, 1000])[1:] == pytest.approx([0.034, 0.11956235], abs=1e-8)
    assert three_functions(claims, [500_000, 100_000])[:2] == pytest.approx([0.93214439, 0.984], abs=1e-8)


def test_two_stocks_gain_together():
    """The values are those of the dual linear programs, Propositions 2.2 and 2.5, and of counting rows."""
    prices = pd.read_csv(shared_file("data/sp500_dataset.csv.gz"), index_col=0)
    losses = -prices[["AAPL", "MSFT"]].pct_change().dropna()
    assert three_functions(losses, [-0.03, -0.03])[1:] == pytest.approx([0.02201636, 0.14843972], abs=1e-8)
