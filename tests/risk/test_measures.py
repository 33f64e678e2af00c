from fractions import Fraction

import dask.array as da
import numpy as np
import pytest

import bcdf
from bcdf.engine.threads import ThreadEngine
from bcdf.risk.passes import chunks


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 32)


def exact_measures(values, counts, alpha, threshold):
    """The quantile, superquantile and bPOE from their definitions, in rational arithmetic."""
    pairs = [
        (Fraction(v), Fraction(int(c), int(sum(counts)))) for v, c in zip(values, counts, strict=True) if c
    ]
    atoms, threshold = sorted({v for v, _ in pairs}), Fraction(threshold)
    excess = {z: sum(p * max(v - z, 0) for v, p in pairs) for z in atoms}
    quantile = min((z for z in atoms if sum(p for v, p in pairs if v <= z) > alpha), default=atoms[-1])
    superquantile = min(z + excess[z] / (1 - alpha) for z in atoms) if alpha < 1 else atoms[-1]
    bpoe = min([1, *(excess[z] / (threshold - z) for z in atoms if z < threshold)])
    return float(quantile), float(superquantile), float(bpoe)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_measures_equal_their_definitions(seed):
    rng = np.random.default_rng(seed)
    values = [rng.integers(-4, 5, 40) / 4, rng.standard_cauchy(40), 1e9 + rng.integers(0, 9, 40)][seed % 3]
    counts = rng.multinomial(100, np.full(40, 1 / 40)) if seed % 2 else np.ones(40)
    p = counts / 100 if seed % 2 else None
    levels = [Fraction(int(n), 100) for n in (0, 100, 95, 50, 5, *rng.integers(100, size=3))]
    thresholds = [values[counts > 0].max(), values.min() - 1, values.max() + 1, *rng.choice(values, 5)]
    expected = np.array(
        [exact_measures(values, counts, *pair) for pair in zip(levels, thresholds, strict=True)]
    )
    alpha = np.array(levels, dtype=float)
    np.testing.assert_array_equal(bcdf.quantile(values, alpha, p), expected[:, 0])
    np.testing.assert_allclose(bcdf.superquantile(values, alpha, p), expected[:, 1], rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(
        bcdf.subquantile(-values, 1 - alpha, p), -expected[:, 1], rtol=1e-12, atol=1e-14
    )
    np.testing.assert_allclose(bcdf.bpoe(values, thresholds, p), expected[:, 2], rtol=1e-12)


def test_selection_takes_a_few_passes_and_matches_a_sort(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 50_000)
    passes, reduce = [], ThreadEngine.reduce
    monkeypatch.setattr(
        ThreadEngine, "reduce", lambda *args, **named: passes.append(1) or reduce(*args, **named)
    )
    values = np.random.default_rng(0).standard_t(3, 200_000)
    ordered, ranks = np.sort(values), np.arange(0, 200_000, 2000)
    assert bcdf.superquantile(values, 0.99) == pytest.approx(ordered[-2000:].mean(), rel=1e-13)
    assert len(passes) <= 4
    np.testing.assert_array_equal(bcdf.quantile(values, ranks / 200_000), ordered[ranks])
    tail_means = np.cumsum(ordered[::-1])[::-1][ranks[1:]] / (200_000 - ranks[1:])
    np.testing.assert_allclose(bcdf.bpoe(values, tail_means), 1 - ranks[1:] / 200_000, rtol=1e-10)


@pytest.mark.parametrize("points", [5, 300])
@pytest.mark.parametrize("weighted", [False, True])
def test_cdf_and_poe_count_ties(points, weighted):
    rng = np.random.default_rng(points)
    X, x = rng.integers(5, size=(90, 3)), rng.integers(-1, 6, size=(points, 3))
    p = rng.dirichlet(np.ones(90)) if weighted else np.full(90, 1 / 90)
    given = p if weighted else None
    np.testing.assert_allclose(bcdf.cdf(X, x, given), (x[:, None] >= X).all(axis=2) @ p)
    np.testing.assert_allclose(bcdf.cdf(X[:, 0], x[:, 0], given), (X[:, 0] <= x[:, :1]) @ p)
    np.testing.assert_allclose(bcdf.poe(X[:, 0], x[:, 0], given), (X[:, 0] >= x[:, :1]) @ p)


def test_portfolio_safeguard_example():
    """The example of bPOE in the manual of Portfolio Safeguard."""
    losses = [-27.7369, 21.8811, -11.2472, -11.2472]
    assert bcdf.bpoe(losses, -1.3, probabilities=[0.2, 0.2, 0.3, 0.3]) == pytest.approx(0.666083, abs=1e-6)


def test_bpoe_of_an_exponential_is_e_times_poe(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 100_000)
    values, thresholds = -np.log((np.arange(200_000) + 0.5) / 200_000), np.array([1.0, 2, 4, 6])
    np.testing.assert_allclose(bcdf.bpoe(values, thresholds), np.e * bcdf.poe(values, thresholds), rtol=2e-3)


def test_small_cases():
    assert bcdf.superquantile(range(10), [0.9, 0.95, 1]).tolist() == [9, 9, 9]
    assert bcdf.superquantile(range(5), 0.75) == pytest.approx(3.8, rel=1e-15)
    ties = np.zeros(100)
    ties[[3, 97]] = 1
    assert bcdf.superquantile(da.from_array(ties, chunks=20), 0.95) == pytest.approx(0.4, rel=1e-14)
    assert bcdf.superquantile([0, 1, 100], [0.95, 1], [0.9, 0.1, 0]).tolist() == [1, 1]
    assert bcdf.quantile(range(10), [0.3, 0.7], [0.1] * 10).tolist() == [3, 7]


def test_the_boundary_cases_of_bpoe():
    assert bcdf.bpoe([0, 1, 1, 2], [-np.inf, 1, 2, 2.0001, np.inf]).tolist() == [1, 1, 0.25, 0, 0]
    assert bcdf.bpoe([3, 3], [2, 3, 4]).tolist() == [1, 1, 0]
    assert bcdf.bpoe([-0.0, 0.0, -1, -1], 0) == 0.5


def test_a_tiny_tail_keeps_its_digits():
    p = [1 - 3e-13, 2e-13, 1e-13]
    assert bcdf.bpoe([0, 10, 20], 15, p) == pytest.approx(2e-13, rel=1e-12, abs=0)
    assert bcdf.poe([0, 10, 20], 10, p) == pytest.approx(3e-13, rel=1e-12, abs=0)
    assert bcdf.quantile([0, 10, 20], 1 - 2e-13, p) == 10


@pytest.mark.parametrize("name", ["cdf", "poe", "bpoe", "quantile", "superquantile", "subquantile"])
def test_the_answer_has_the_shape_of_the_question(name):
    function = getattr(bcdf, name)
    assert type(function([0.0, 1.0], 0.5)) is float
    assert function([0.0, 1.0], [0.5]).shape == (1,)
    assert function([0.0, 1.0], np.full((2, 3), 0.5)).shape == (2, 3)
    assert function([0.0, 1.0], []).shape == (0,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: bcdf.superquantile([1, 2], 95),
            "alpha must lie between 0 and 1, but is 95. For 95%, write 0.95",
        ),
        (lambda: bcdf.quantile([1, 2], -0.1), "alpha must lie between 0 and 1"),
        (lambda: bcdf.bpoe([1, 2], [0, np.nan]), "threshold has nan at position 1"),
        (lambda: bcdf.poe(np.ones((4, 2)), 0), r"X must have one number for each scenario.*\(4, 2\)"),
        (lambda: bcdf.cdf(np.ones((4, 2)), [0, 0, 0]), "x needs a number for each of the 2 columns"),
        (lambda: bcdf.cdf(bcdf.Affine(np.eye(2)), 0), r"outcome\(w\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(bcdf.InputError, match=message):
        call()
