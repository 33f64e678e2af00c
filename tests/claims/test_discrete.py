"""Outcomes that tie, on both sides of each size threshold, against LPs over the distinct scenarios."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import bcdf
from bcdf.risk.passes import chunks
from bcdf.solver.newton import expansion
from bcdf.solver.steps import sequence
from tests.claims.discrete import make_case

pytestmark = pytest.mark.slow

QUICK = range(140)
# Steep cuts, an outcome that vanishes, limits with no room, and two components that are extrapolated in turn.
HARD = (268, 548, 334, 379, 844, 1000, 1539, 1824)
# Margins of 1e-9 in many scenarios, nothing but cash, and limits that only a missed budget would meet.
HARD += (20242, 20448, 20744, 20959, 2364)
HARD += (30692,)  # the last bits of the weights put an atom below its threshold
# A joint step to a = 0, components that are 0 and never the largest, and an unproved start that ties.
HARD += (30410, 31166, 31119, 30839, 31115)
HARD += (40354, 40594, 42974)  # all but 1e-10 in cash, where the sums of a cut have too few digits
HARD += (41067, 41287, 41507, 46479)  # atoms within 1e-14 of their thresholds
HARD += (126_827,)  # an atom that is below its threshold only because the weights sum to 1 - 5e-13
# The correction for rounding must raise no outcome above 0, and must not start from the huge a that it mends.
HARD += (378_347, 504_182, 504_846)
HARD += (46334,)  # a margin of 1e-11 that counts
# The descent creeps unless the joint step moves an a_i of 100, or a z at its clearance.
HARD += (30771, 43598)
HARD += (45558,)  # and unless it passes over the points that it tried far beyond a limit
HARD += (252_879, 253_194)  # an inexact subproblem claims to meet a limit, so the damping overflows
HARD += (252_086,)  # the joint step's curved subproblem fails, and the descent creeps without the LP's step
# The known limits that docs/proofs.md describes. Whether each shows depends on the processor's rounding.
KNOWN_LIMITS = {
    378_382: "An evaluation breaks down where a unit of a is far too large. The answer is unproved.",
    630_446: "The same in an a-step, which ends one start with a warning.",
    378_735: "The least risk is reached only at an infinite a. The descent stops at its iteration limit.",
    630_774: "One start runs out of iterations, with a warning.",
    631_023: "At a huge a, rounding breaks the limit by 1e-6 of it. The run fails in its last evaluation.",
    379_174: "The best a spans many magnitudes and is missed. A bCDF of 0.844 is shown as 0.866.",
}
LONG = [
    pytest.param(seed, marks=pytest.mark.long)
    for seed in (*range(252_000, 253_260), *range(630_000, 631_260))
    if seed not in (*KNOWN_LIMITS, *HARD)
]
LONG += [
    pytest.param(seed, marks=[pytest.mark.long, pytest.mark.xfail(reason=reason, strict=False)])
    for seed, reason in KNOWN_LIMITS.items()
]


@pytest.mark.parametrize("seed", [*QUICK, *HARD, *LONG])
def test_every_claim_matches_the_linear_programs(seed, monkeypatch):
    if seed % 11 < 3:  # from 30,000 rows that makes eight chunks, and so a start on a subsample
        monkeypatch.setattr(chunks, "CHUNK_ROWS", 4096)
    check_case(make_case(seed))


def check_case(case):
    """The first start is at a = 1, so a local search must do as well as the LP at that a."""
    result = case.solve(time_limit=300)
    least = case.least_risk() if case.limit is None else case.least_cost()
    if result.status == "infeasible":
        assert least is None, result.message
        assert result.proved == case.is_convex
        return
    if result.optimum == "unproved":  # docs/proofs.md allows it at an atom, and only at the least risk
        assert case.is_at_an_atom, result.message
        reached = result.fun if case.limit is None else case.limit
        assert reached == pytest.approx(case.least_risk(), abs=1e-11), result.message
    else:
        assert result.status == "solved", result.message
    assert all("were fitted to" in text for text in result.warnings)  # these samples are small on purpose
    assert result.x.sum() == pytest.approx(1, abs=1e-8)
    assert np.array_equal(result.x, result.x.clip(*case.bounds))

    shown = result if case.limit is None else result.constraints["risk"]
    reported, a = result.fun if case.limit is None else shown.value, shown.a
    risk = case.risk_at(result.x, a)
    noise = 1e-8 * (np.abs(case.losses).max() or 1.0) if case.function == "cvar" else 1e-9
    # A probability is as sensitive to the rounding of a sum over the scenarios as its multipliers are large.
    rounding = 0.0 if a is None else 1e-13 * case.unit * np.abs(case.losses).max() * a.max()
    assert reported == pytest.approx(risk, rel=1e-6 + min(rounding, 1e-4), abs=noise)
    if case.limit is not None:
        assert risk <= case.limit + 1e-8 * abs(case.limit) + noise
    if result.optimum == "unproved":
        return
    if case.is_convex:
        assert (result.optimum, result.proved) == ("global", True)
        assert result.fun == pytest.approx(least, rel=max(2e-6, 1.01 * result.gap), abs=noise)
    elif least is not None:
        assert result.fun <= least + max(2e-6, 1.01 * result.gap) * abs(least) + noise


def least_bpoe(losses, threshold):
    budget = bcdf.Linear(np.ones(losses.shape[1])) == 1
    return bcdf.minimize(bcdf.BPOE(bcdf.Affine(losses), threshold), [budget], (0, 1))


@pytest.mark.parametrize("scenarios", [29_999, 30_000])
def test_the_least_bpoe_of_two_default_indicators(scenarios):
    """It is the mean loss over the threshold, with everything in the safer name."""
    defaults = 1.0 * (np.random.default_rng(0).random((scenarios, 2)) < 0.01)
    result = least_bpoe(defaults, 0.2)
    assert result.optimum == "global"
    assert result.fun == pytest.approx(defaults.mean(axis=0).min() / 0.2, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_skewed_losses_that_never_tie_have_the_same_least_bpoe_by_either_search(seed, monkeypatch):
    losses = np.random.default_rng(seed).lognormal(0, [2.0, 2.5, 3.0], (30_000, 3)) / [1, 3, 12]
    threshold = 1.5 * losses.mean()
    by_newton = least_bpoe(losses, threshold)
    monkeypatch.setattr(expansion, "MANY_SCENARIOS", np.inf)
    assert by_newton.fun == pytest.approx(least_bpoe(losses, threshold).fun, rel=2e-6)
    assert by_newton.fun == pytest.approx(bcdf.bpoe(losses @ by_newton.x, threshold), rel=1e-6)


def test_ties_that_stall_the_newton_search_do_not_cost_every_point_of_a_scan(monkeypatch):
    case = replace(make_case(35), starts=None)
    passes = case.solve().passes
    monkeypatch.setattr(expansion, "MANY_SCENARIOS", np.inf)
    assert passes < 3 * case.solve().passes


@pytest.mark.parametrize("seed", [630_810, 700_306])
def test_a_damped_joint_step_goes_on_until_no_nearby_multipliers_do_better(seed):
    """A failed step raises the damping so far that the next steps predict almost no gain."""
    case = make_case(seed)
    result = case.solve()
    assert result.status == "solved", result.message
    a = result.constraints["risk"].a
    for component, factor in product(range(len(a)), (0.98, 1.02)):
        nearby = a * np.where(np.arange(len(a)) == component, factor, 1.0)
        assert case.least_cost(nearby) > result.fun


@pytest.mark.parametrize("seed", [710_106, 710_690, 711_926, 711_950])
def test_no_decision_is_better_at_the_multipliers_of_a_limit_whose_rough_a_step_stalls(seed):
    """Unless the descent goes on from the check's a, that linear program is 1.6% to 19% better."""
    case = make_case(seed)
    result = case.solve()
    assert result.optimum == "local"
    assert result.fun == pytest.approx(case.least_cost(result.constraints["risk"].a), rel=2e-5)


def test_slack_that_brings_no_gain_is_tried_only_once(monkeypatch):
    objectives, final_state = [], sequence.final_state

    def with_false_slack(*arguments):
        state = final_state(*arguments)
        objectives.append(state.answer.objective)
        return replace(state, answer=replace(state.answer, values=dict.fromkeys(state.answer.values, 0.0)))

    monkeypatch.setattr(sequence, "final_state", with_false_slack)
    assert make_case(711_926).solve(time_limit=60).status == "solved"
    first, resumed, again = objectives
    assert first > resumed == pytest.approx(again)


def test_an_a_that_tends_to_infinity_is_followed_there():
    """Without the extrapolation of a, the descent stops at 0.4501."""
    case = make_case(1071)
    result = case.solve()
    assert result.fun == pytest.approx(case.risk_at(result.x, result.a), rel=1e-6)
    assert result.fun < 0.449
