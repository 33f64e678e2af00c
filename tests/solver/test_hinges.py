"""The products with a local model's hinges, against their definitions on dense arrays."""

import numpy as np
import pytest

from bcdf.solver.newton import hinges as module
from bcdf.solver.newton.hinges import Hinges


def random_hinges(rng, rows=300, variables=12, shared=True):
    """Three summands, each of which has the first three variables and three of its own."""
    scenario = np.unique(
        rng.integers(0, rows // 2, rows) if shared else np.arange(rows), return_inverse=True
    )[1]
    scenario = np.sort(scenario)
    summand = np.sort(rng.integers(0, 3, scenario[-1] + 1))
    owner = np.arange(variables) // 3 - 1
    slopes = rng.normal(size=(rows, variables)) * ((owner < 0) | (owner == summand[scenario, np.newaxis]))
    return Hinges(slopes, rng.uniform(0, 1, rows), scenario, summand)


def totals(hinges, move):
    """Each summand's sum of its scenarios' maxima."""
    largest = np.zeros(len(hinges.summand))
    np.maximum.at(largest, hinges.scenario, hinges.slopes @ move - hinges.distances)
    return np.bincount(hinges.summand, largest)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("overhead", "blocks"), [(1e9, 1), (0, 3)])
def test_products_in_blocks_are_those_of_the_whole_matrix(monkeypatch, overhead, blocks, shared):
    monkeypatch.setattr(module, "_BLOCK_OVERHEAD", overhead)
    rng = np.random.default_rng(0)
    hinges, move = random_hinges(rng, shared=shared), rng.normal(size=12)
    weights, zero_weights = np.exp(4 * rng.normal(size=300)), np.exp(4 * rng.normal(size=len(hinges.summand)))
    assert len(hinges._blocks) == blocks
    assert hinges.rises(move) == pytest.approx(hinges.slopes @ move)
    assert hinges.weighted_slope(weights) == pytest.approx(weights @ hinges.slopes)
    owns = hinges.summand[hinges.scenario] == np.arange(4)[:, np.newaxis]
    assert hinges.weighted_slopes(weights, 4) == pytest.approx(owns * weights @ hinges.slopes)

    right = np.zeros((12, 12))
    for scenario, zero_weight in enumerate(zero_weights):
        own = hinges.scenario == scenario
        slopes, each = np.vstack([hinges.slopes[own], np.zeros(12)]), np.append(weights[own], zero_weight)
        centred = slopes - each @ slopes / each.sum()
        right += centred.T * each @ centred
    size = np.abs(right).max()
    assert hinges.scatter(weights, zero_weights) == pytest.approx(right, abs=1e-6 * size)
    assert hinges.scatter(weights, zero_weights, is_precise=True) == pytest.approx(right, abs=1e-12 * size)


def copies(hinges, rng, count, noise):
    """Each scenario several times in a row, with other probabilities and its breakpoints in another order."""
    parts = [
        (rng.permutation(np.flatnonzero(hinges.scenario == scenario)), rng.uniform(0.1, 1))
        for scenario in np.repeat(np.arange(len(hinges.summand)), count)
    ]
    rows, sizes = np.concatenate([rows for rows, _ in parts]), [len(rows) for rows, _ in parts]
    factors = np.repeat([factor for _, factor in parts], sizes)
    slopes = hinges.slopes[rows] * (1 + noise * rng.normal(size=hinges.slopes[rows].shape))
    scenario = np.repeat(np.arange(len(parts)), sizes)
    summand = np.repeat(hinges.summand, count)
    return Hinges(slopes * factors[:, np.newaxis], hinges.distances[rows] * factors, scenario, summand)


@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_aggregated_ties_are_few_and_never_above_the_hinges(noise):
    rng = np.random.default_rng(1)
    hinges = copies(random_hinges(rng), rng, 20, noise)
    few, rows = hinges.aggregated()
    assert len(few) == 300 if noise == 0 else len(few) < len(hinges) / 2
    for move in rng.normal(size=(20, 12)):
        assert (totals(few, move) <= totals(hinges, move) + 1e-9).all()
        assert totals(few, move) == pytest.approx(totals(hinges, move), rel=1e-4)
    # Shares of the aggregated rows are shares of the given ones, with the same slope.
    shares = few.shares(rng.random(len(few)), rng.random(len(few.summand)))
    assert hinges.total(shares[rows]).max() <= 1
    assert shares[rows] @ hinges.slopes == pytest.approx(shares @ few.slopes)


def test_distinct_scenarios_are_left_as_they_are():
    hinges = random_hinges(np.random.default_rng(2), rows=2000)
    assert hinges.aggregated()[0] is hinges
