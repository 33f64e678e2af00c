"""The solver's small parts, each against another formulation."""

import numpy as np
import pytest
from scipy.optimize import nnls

from bcdf.solver.convex.least_distance import least_distance
from bcdf.solver.scaling.constraints import conflict, nearest
from tests.solver.problems import simplex


@pytest.mark.parametrize("guess", ["none", "right", "half wrong"])
def test_least_distance_meets_the_optimality_conditions(guess):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(520, 400))
    room = rows @ rng.normal(size=400) / 14 + rng.exponential(0.05, 520)
    held = nnls(-np.vstack([rows.T, room]), np.eye(401)[-1])[0] > 0
    expected = {"none": held & False, "right": held, "half wrong": held ^ (rng.random(520) < 0.2)}[guess]
    x, multipliers = least_distance(rows, room, expected)
    assert held.sum() > 200  # enough for the guess to be used
    assert (rows @ x - room).max() < 1e-10
    assert multipliers.min() >= 0
    np.testing.assert_allclose(x, -multipliers @ rows, atol=1e-10)
    np.testing.assert_allclose(multipliers * (rows @ x - room), 0, atol=1e-10)


def test_least_distance_sees_inconsistent_rows():
    assert least_distance(np.array([[1.0], [-1.0]]), np.array([-1.0, -1.0]), np.zeros(2, bool)) is None


def test_a_conflict_names_only_the_rules_in_it():
    assert conflict(simplex(3, cap=0.3), np.ones(3)) == ["budget", "cap"]
    assert conflict(simplex(3, cap=1 / 3), np.ones(3)) == []


def test_the_nearest_decision_spreads_the_move():
    np.testing.assert_allclose(nearest(simplex(4), np.ones(4), np.zeros(4)), 0.25)
