"""A problem that is stated again without being changed has the same status, value and prices."""

from dataclasses import replace

import numpy as np
import pytest

from bcdf.risk.passes import chunks
from bcdf.solver.newton import expansion
from tests.claims.families import make_plan
from tests.claims.plans import solve_with_bcdf, solve_with_scipy
from tests.claims.restate import repeated, restate

pytestmark = pytest.mark.slow

QUICK = range(70)
# These need, in turn: small units raised, HiGHS retried, slack rows' duals dropped, and a missed row shown.
HARD = (2142, 2592, 2863, 2908)
LONG = [pytest.param(seed, marks=pytest.mark.long) for seed in range(1000, 3000) if seed not in HARD]


@pytest.mark.parametrize("seed", [*QUICK, *HARD, *LONG])
def test_status_value_and_prices_match_the_linear_program(seed, monkeypatch, breakdowns):
    if seed % 3 == 0:  # these take the search that larger problems do
        monkeypatch.setattr(expansion, "MANY_VARIABLES", 0)
    plan, rng = make_plan(seed), np.random.default_rng([1, seed])
    status, value = solve_with_scipy(plan)
    again, plain = restate(plan, status, rng)
    result = solve_with_bcdf(again.plan, time_limit=60)
    # The first units may be so far off that a local model has numbers beyond what HiGHS takes.
    breakdowns[:] = [record for record in breakdowns if "HiGHS refused" not in record]
    assert (result.status, result.proved) == (status, True), (result.message, again.changes)
    if status != "solved":
        return
    assert result.optimum == "global"
    assert result.fun / again.objective == pytest.approx(value, rel=2e-6, abs=1e-8)
    at = plain.matrix @ ((result.x - again.shift) / again.variables)
    terms = np.abs(plain.matrix) @ np.abs(result.x / again.variables)  # these are large after a shift
    assert (np.maximum(plain.row_lower - at, at - plain.row_upper) < 1e-7 + 1e-10 * terms).all()
    check_prices(plain, value, again, result, rng)


@pytest.mark.parametrize("seed", [*QUICK, *LONG[:700]])
def test_repeating_every_row_changes_nothing(seed, monkeypatch):
    """The tables have just under 30,000 rows, or enough for the Newton search, or for a subsample."""
    plan, rows = make_plan(seed), (29_988, 30_000, 96_000)[seed % 3]
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 12_000)
    status, value = solve_with_scipy(plan)
    result = solve_with_bcdf(repeated(plan, rows), time_limit=60)
    assert (result.status, result.proved) == (status, True), result.message
    if status == "solved":
        assert result.fun == pytest.approx(value, rel=2e-6, abs=1e-8)


def check_prices(plan, value, again, result, rng):
    """Move the sides and the limit a little, both ways. The prices' slope lies between the two that result.

    Where the optimum is smooth that pins it. A bPOE makes the optimum curve, so it gets a shorter step, and
    an allowance for the second order.
    """
    prices = result.constraints["rows"].price * again.rows / again.objective
    # Rows that repeat each other must move together, so move the sides as a shift of the decision would.
    sides = plan.matrix @ rng.normal(size=len(plan.cost)) + rng.normal(size=len(prices)) * (
        plan.row_lower < plan.row_upper
    )
    slope, terms = prices @ sides, np.abs(prices) @ np.abs(sides)
    for risk, unit in zip(plan.risks, again.outcomes, strict=True):
        if risk.limit is not None:
            price = result.constraints[0].price * (1 if risk.kind == "bpoe" else unit) / again.objective
            slope, terms = slope + price, terms + abs(price)
    convex = all(risk.kind != "bpoe" for risk in plan.risks)
    length, slopes = 1e-3 if convex else 2e-4, []
    for step in (-length, length):
        moved = replace(
            plan,
            row_lower=plan.row_lower + step * sides,
            row_upper=plan.row_upper + step * sides,
            risks=tuple(_loosened(risk, step) for risk in plan.risks),
        )
        status, after = solve_with_scipy(moved)
        slopes.append((np.inf if status == "infeasible" else after - value) / step)
    allowed = (2e-6 * abs(value) + 1e-8) / length + (0.0 if convex else 0.01 * terms)
    assert min(slopes) - allowed <= slope <= max(slopes) + allowed


def _loosened(risk, step):
    if risk.limit is None:
        return risk
    return (
        replace(risk, tail=risk.tail + step)
        if risk.kind == "bpoe"
        else replace(risk, limit=risk.limit + step)
    )
