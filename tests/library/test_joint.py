"""Problems with a vector outcome, against a grid over a on which each point is an exact linear program."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog

import bcdf
from tests.library.programs import least_bpoe_on_simplex, loss_pieces, superquantile_program

ROWS, COUNT = 40, 3
BUDGET = LinearConstraint(np.ones(COUNT), 1, 1)
KINDS = {"bcdf": "sum", "rcdf": "max"}
SEEDS = [*range(8), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(8, 30))]


def excesses(seed, form, size=2):
    """The slopes and constants of X, which is x - f for bCDF and h - x for rCDF. The units differ."""
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=(ROWS, size, COUNT)) * rng.uniform(0.5, 1.5, (size, COUNT))
    slopes += rng.normal(0, 0.5, (size, COUNT)) + rng.uniform(0, 0.8) * rng.normal(size=(ROWS, 1, 1))
    even = slopes.mean(axis=2)
    constants = -even.mean(axis=0) - even.std(axis=0) * (0.4 if form == "sum" else 1.5)
    units = np.exp(rng.normal(size=size))
    return slopes * units[:, None], np.tile(constants * units, (ROWS, 1))


def grid(slopes, form, points=21):
    shares = np.linspace(0, 1, points) if form == "sum" else np.linspace(0.05, 0.95, points)
    return np.column_stack([shares, 1 - shares]) / slopes.std(axis=(0, 2))


def risk(slopes, constants, form):
    """The bCDF, or 1 - rCDF."""
    if form == "sum":
        return bcdf.BufferedCDF(bcdf.Affine(-slopes), constants[0])
    return 1 - bcdf.ReducedCDF(bcdf.Affine(slopes), -constants[0])


def true_risk(slopes, constants, form, w):
    X = slopes @ w + constants
    return bcdf.buffered_cdf(-X, 0) if form == "sum" else 1 - bcdf.reduced_cdf(X, 0)


def cheapest(cost, pieces, limit):
    found = superquantile_program(cost, [(pieces, limit, 0, 0)], (0, 1), 1)
    return found.fun if found.success else np.inf


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_objective_matches_the_grid(kind, seed):
    form = KINDS[kind]
    slopes, constants = excesses(seed, form)
    result = bcdf.minimize(risk(slopes, constants, form), [BUDGET], (0, 1))
    best = min(least_bpoe_on_simplex(loss_pieces(slopes, constants, a, form)) for a in grid(slopes, form))
    assert result.success
    assert result.fun <= 1.005 * best + 1e-9
    assert result.fun == pytest.approx(true_risk(slopes, constants, form, result.x), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_limit_matches_the_grid(kind, seed):
    form = KINDS[kind]
    slopes, constants = excesses(100 + seed, form)
    cost = np.random.default_rng(seed).uniform(1, 3, COUNT)
    limit = true_risk(slopes, constants, form, np.full(COUNT, 1 / COUNT)) + 0.02
    result = bcdf.minimize(cost, [BUDGET, risk(slopes, constants, form) <= limit], (0, 1))
    best = min(cheapest(cost, loss_pieces(slopes, constants, a, form), limit) for a in grid(slopes, form))
    assert result.success
    assert result.fun <= 1.005 * best < np.inf
    assert result.constraints[1].value == pytest.approx(
        true_risk(slopes, constants, form, result.x), abs=1e-7
    )
    assert result.constraints[1].value <= limit * (1 + 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("starts", [1, None])
@pytest.mark.parametrize("form", ["sum", "max"])
def test_a_problem_that_is_infeasible_at_equal_a_is_solved(form, starts):
    slopes, constants = excesses(3, form)
    if form == "sum":
        constants[:, 1] += (
            2 * slopes[:, 1].std()
        )  # the second component is no help, and at a = 1 it drowns the first
    slopes[:, 1] *= 100
    constants[:, 1] *= 100
    cost, limit = np.array([1.0, 2, 3]), true_risk(slopes, constants, form, np.full(COUNT, 1 / COUNT)) + 0.02
    assert cheapest(cost, loss_pieces(slopes, constants, np.ones(2), form), limit) == np.inf
    result = bcdf.minimize(cost, [BUDGET, risk(slopes, constants, form) <= limit], (0, 1), starts=starts)
    best = min(cheapest(cost, loss_pieces(slopes, constants, a, form), limit) for a in grid(slopes, form))
    assert result.success
    assert result.fun <= 1.005 * best < np.inf


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_mix_of_limits_holds_and_beats_equal_a(accelerate):
    (first, c1), (second, c2), cost = excesses(1, "sum", 3), excesses(2, "max", 3), np.array([1.0, 2, 3])
    even, loss = np.full(COUNT, 1 / COUNT), second[:, 0]
    parts = [loss_pieces(first, c1, np.ones(3), "sum"), loss_pieces(second, c2, np.ones(3), "max")]
    levels = [bcdf.bpoe(np.max([A @ even + b for A, b in pieces], axis=0), 0) + 0.01 for pieces in parts]
    cap = bcdf.superquantile(loss @ even, 0.8) + 0.5
    limits = [risk(first, c1, "sum") <= levels[0], risk(second, c2, "max") <= levels[1]]
    limits += [bcdf.Superquantile(bcdf.Affine(loss), 0.8) <= cap, BUDGET]
    result = bcdf.minimize(cost, limits, (0, 1), accelerate=accelerate, starts=2)
    risks = [
        (parts[0], levels[0], 0, 0),
        (parts[1], levels[1], 0, 0),
        ([(loss, np.zeros(ROWS))], 0.2, 0, cap),
    ]
    assert (result.status, result.optimum) == ("solved", "local")
    assert result.fun <= superquantile_program(cost, risks, (0, 1), 1).fun
    assert true_risk(first, c1, "sum", result.x) <= levels[0] + 1e-8
    assert true_risk(second, c2, "max", result.x) <= levels[1] + 1e-8
    assert bcdf.superquantile(loss @ result.x, 0.8) <= cap + 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_components_with_their_own_variables_get_the_global_optimum(seed):
    returns = np.random.default_rng(seed).normal(0.4, 1, (ROWS * 2, 3, 2))
    funds = [bcdf.Affine(returns[:, i], variables=[f"{i}a", f"{i}b"]) for i in range(3)]
    budgets = LinearConstraint(np.kron(np.eye(3), [1, 1]), 1, 1)
    result = bcdf.minimize(bcdf.BufferedCDF(bcdf.stack(funds), 0), [budgets], (0, 1))
    # With v_i = a_i w_i the problem is one linear program.
    matrix = sparse.hstack([-returns.reshape(len(returns), 6), -sparse.eye(len(returns))])
    cost = np.append(np.zeros(6), np.full(len(returns), 1 / len(returns)))
    assert result.optimum == "global"
    assert result.fun == pytest.approx(linprog(cost, A_ub=matrix, b_ub=-np.ones(len(returns))).fun, rel=2e-6)


@pytest.mark.slow
def test_pieces_and_a_function_of_the_same_outcome_agree():
    slopes, constants = excesses(0, "sum")

    def capped(w, slopes):
        values = -slopes @ w
        return np.minimum(values, 1.0), -slopes * (values < 1)[:, :, None]

    outcomes = (
        bcdf.minimum(bcdf.Affine(-slopes), 1.0),
        bcdf.Concave(capped, slopes, variables=COUNT, components=2),
    )
    first, second = (bcdf.minimize(bcdf.BufferedCDF(f, constants[0]), [BUDGET], (0, 1)) for f in outcomes)
    assert 0 < first.fun == pytest.approx(second.fun, rel=1e-5)
    assert first.fun == pytest.approx(
        bcdf.buffered_cdf(np.minimum(-slopes @ first.x, 1), constants[0]), rel=1e-7
    )
