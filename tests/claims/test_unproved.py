"""What the user gets when the evidence is refused, or when there is none."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import bcdf
from bcdf.model import descent_result
from bcdf.solver import descent
from bcdf.solver.lp import LinearProgram
from bcdf.solver.problem import Term
from bcdf.solver.scaling import scales
from bcdf.solver.state import State
from bcdf.solver.steps import check, w_certificate
from tests.claims.families import make_plan
from tests.claims.plans import solve_with_bcdf, solve_with_scipy
from tests.solver.problems import ONE_START, finish, limited_problem

RETURNS = np.random.default_rng(0).normal(0.01, [0.02, 0.03, 0.04], (40, 3))
LOSS, BUDGET = bcdf.Affine(-RETURNS), LinearConstraint(np.ones(3), 1, 1)


@pytest.fixture
def wrong_multipliers(monkeypatch):
    """Every LP gives its true optimum, and 0 for each multiplier."""
    solve = LinearProgram.solve

    def lose_them(*arguments, **options):
        vertex = solve(*arguments, **options)
        return vertex and replace(vertex, row_duals=0 * vertex.row_duals)

    monkeypatch.setattr(LinearProgram, "solve", lose_them)


@pytest.mark.usefixtures("wrong_multipliers")
@pytest.mark.parametrize(
    "objective", [bcdf.Superquantile(LOSS, 0.9), bcdf.BPOE(LOSS, 0.0)], ids=["tail", "bpoe"]
)
def test_an_optimum_without_evidence_is_returned_as_unproved(objective):
    result = bcdf.minimize(objective, [BUDGET])
    assert (result.status, result.optimum, result.success, result.proved) == (
        "limit",
        "unproved",
        False,
        False,
    )
    assert result.message.startswith("Unproved")
    assert result.x.sum() == pytest.approx(1)


@pytest.mark.usefixtures("wrong_multipliers")
@pytest.mark.parametrize(
    "constraint",
    [bcdf.Superquantile(LOSS, 0.9) <= -1, LinearConstraint(np.ones(3), 2)],
    ids=["limit", "rule"],
)
def test_infeasibility_without_evidence_is_not_claimed(constraint):
    result = bcdf.minimize(np.ones(3), [BUDGET, constraint], (0, 1))
    assert (result.status, result.proved, result.fun) == ("failed", False, None)


def test_unboundedness_without_a_ray_is_not_claimed(monkeypatch):
    assert bcdf.minimize(bcdf.Expectation(LOSS), [BUDGET]).status == "unbounded"
    monkeypatch.setattr(w_certificate, "proves_unbounded", lambda *evidence: False)
    result = bcdf.minimize([-1.0, 0.0], bounds=(0, None))
    assert (result.status, result.optimum) == ("limit", "unproved")


def test_a_function_that_falls_ever_more_slowly_has_no_ray():
    result = bcdf.minimize(bcdf.Convex(lambda w: (-np.log(w[0]), [-1 / w[0]]), variables=1), bounds=(1, None))
    assert (result.status, result.optimum, result.gap) == ("limit", "unproved", None)
    assert result.fun == pytest.approx(-np.log(result.x[0]))


def test_a_function_that_falls_for_ever_towards_a_floor_is_not_unbounded():
    fading = bcdf.Convex(lambda w: (1 + 1 / w[0], [-1 / w[0] ** 2]), variables=1)
    result = bcdf.minimize(fading, bounds=(1, None))
    assert result.status != "unbounded"
    assert result.fun == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_units_that_are_far_too_small_are_found_out_and_corrected(seed, monkeypatch):
    measure, first = scales.variable_scales, iter([True])

    def spoil_the_first(*arguments):
        sizes = measure(*arguments)
        return sizes * np.where(np.arange(len(sizes)) % 2, 1e-12 if next(first, False) else 1.0, 1.0)

    monkeypatch.setattr(scales, "variable_scales", spoil_the_first)
    plan = make_plan(seed)
    result = solve_with_bcdf(plan)
    assert result.optimum == "global"
    assert result.fun == pytest.approx(solve_with_scipy(plan)[1], rel=2e-6)


def convex_problem():
    return replace(limited_problem(), terms=(Term("risk", "buffered", 3, limit=0.2, equal_a=True),))


def test_a_failed_result_has_no_objective(monkeypatch):
    monkeypatch.setattr(check, "_meets_constraints", lambda *arguments: False)
    result = descent_result(finish(convex_problem()))
    assert (result["status"], result["objective"], result["proved"]) == ("failed", None, False)


def test_a_claim_in_a_checkpoint_that_was_never_checked_is_worked_out_again():
    problem, state = convex_problem(), State()
    while state.next_step != "check":
        state = descent.step(problem, ONE_START, state)
    expected = finish(problem, state)
    safest = replace(state.best.point, w=np.array([0.4, 0.3, 0.2, 0.1, 0, 0]))
    false_claim = replace(state.best, point=safest, gap=0.0, verified=None, lower=None)
    resumed = finish(problem, replace(state, best=false_claim))
    assert resumed.is_proved
    assert resumed.answer.objective == pytest.approx(expected.answer.objective, rel=2e-6)


def test_a_local_search_proves_nothing_for_other_a():
    assert not finish(limited_problem()).is_proved
    out_of_reach = finish(limited_problem(form="sum", limit=1e-3))
    assert (out_of_reach.status, out_of_reach.is_proved) == ("infeasible", False)
