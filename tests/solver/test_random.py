"""Seeded convex problems of every awkward shape, against one LP with a row for each scenario."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import bcdf
from tests.library.programs import superquantile_program

# The named seeds have a flat metric, a far wall, or an optimum at the edge of (2).
QUICK = [*range(40), 156, 165, 171, 484, 529, 614, 637]
LONG = [pytest.param(seed, marks=pytest.mark.long) for seed in range(700) if seed not in QUICK]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", QUICK + LONG)
def test_status_and_optimum_match_the_linear_program(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 9))
    shape = (int(rng.choice([3, 10, 60, 300])), count)
    p = rng.dirichlet(np.ones(shape[0])) if rng.random() < 0.4 else None
    bounds, budget = [(0, 1), (0, None), (None, None), (-5, 5)][rng.integers(4)], [1, None][rng.integers(2)]
    inside, cost = rng.dirichlet(np.ones(count)), rng.normal(size=count)
    objective, constraints, risks = cost, [LinearConstraint(np.ones(count), 1, 1)] * (budget or 0), []
    for _ in range(rng.integers(1, 4)):
        smooth, tied = rng.normal(size=shape), rng.integers(-2, 3, shape) * 1.0
        slopes = [smooth, tied, rng.standard_t(2, shape) * np.exp(2 * rng.normal(size=count))][seed % 3]
        constants = rng.normal(size=shape[0]) * rng.integers(2)
        loss, tail, kind = bcdf.Affine(slopes, constants, p), rng.choice([0.02, 0.1, 0.5]), rng.integers(3)
        cap = bcdf.superquantile(slopes @ inside + constants, 1 - tail, p) + rng.choice([-0.3, 0.01, 0.3])
        if kind == 0:
            objective = bcdf.Superquantile(loss, 1 - tail) + objective
        else:
            constraints.append(
                bcdf.Superquantile(loss, 1 - tail) <= cap if kind == 1 else bcdf.BPOE(loss, cap) <= tail
            )
        risks.append(([(slopes, constants)], tail, float(kind == 0), cap if kind else None))

    expected, result = (
        superquantile_program(cost, risks, bounds, budget, p),
        bcdf.minimize(objective, constraints, bounds),
    )
    assert result.status == {0: "solved", 2: "infeasible", 3: "unbounded"}[expected.status]
    if result.success:
        assert result.fun == pytest.approx(expected.fun, rel=1e-5, abs=1e-7)
        assert result.optimum == "global"


@pytest.mark.parametrize("far", [1e4, 1e9, 1e12])
def test_a_far_row_is_not_taken_for_no_limit(far):
    loss = bcdf.Affine(np.random.default_rng(0).normal(-3, 1, (50, 2)))
    result = bcdf.minimize(bcdf.Superquantile(loss + 1, 0.9), [LinearConstraint([1, 2], ub=far)], (0, None))
    near = bcdf.minimize(bcdf.Superquantile(loss, 0.9), [LinearConstraint([1, 2], ub=1)], (0, None))
    assert result.fun == pytest.approx(far * near.fun + 1, rel=1e-5)


@pytest.mark.parametrize("offset", [0, 1e3, 1e6])
def test_a_small_spread_around_a_large_offset(offset):
    demand = np.random.default_rng(0).normal(size=500)
    short = bcdf.Affine(-np.ones((500, 1)), offset + demand)
    result = bcdf.minimize(bcdf.Expectation(-short), [bcdf.BPOE(short, 0) <= 0.1], (0, 1e7))
    assert result.x[0] - offset == pytest.approx(np.sort(demand)[-50:].mean(), rel=1e-5)
