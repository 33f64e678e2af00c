"""The order of the steps of block coordinate descent, and what each does to the state.

    start -> [scan] -> w-step -> a-step -> [joint] -> w-step -> ... -> [next start] -> [blocks] -> check

In the paper's Algorithms 1 and 2, `_start` is Step 1, `_w_step` is Steps 2 and 4, `_a_step` is Steps 3 and 5,
and `_gained` is the test of Step 6. The steps in brackets and the check are ours. A check that finds
slack in the limits leads back to the w-step.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bcdf.risk.aggregate import Query
from bcdf.solver.passes import Passes
from bcdf.solver.problem import Problem, Settings
from bcdf.solver.scaling.scaled_problem import NEAR_ZERO, ScaledProblem
from bcdf.solver.scaling.scales import first_decision
from bcdf.solver.state import Answer, Candidate, State, Step
from bcdf.solver.steps import starts
from bcdf.solver.steps.a_step import a_step, extrapolate_a
from bcdf.solver.steps.blocks import find_blocks, solve_blocks
from bcdf.solver.steps.buffered import FLAT, values_at
from bcdf.solver.steps.check import final_state
from bcdf.solver.steps.joint import joint_step
from bcdf.solver.steps.rescale import w_step_with_rescaling
from bcdf.solver.steps.w_step import w_step

Slacks = dict[str, float]  # of each buffered limit, in percent of it

_LEAST_INFEASIBLE_GAIN = 1e-4  # relative. A descent that nears its limits more slowly will not reach them
_STEP_NAMES = {
    "start": "The start",
    "scan": "The search for starting points",
    "w-step": "A search for the decision",
    "a-step": "An update of the components' multipliers",
    "joint": "A search for the decision and the multipliers",
    "blocks": "The search for a global optimum",
    "check": "The last evaluation",
}


def take(
    problem: Problem,
    settings: Settings,
    state: State,
    passes: Passes,
    report: Callable[[Query, float, float | None], None],
) -> tuple[State, Slacks]:
    if state.next_step == "start":
        return _start(problem, settings, state, passes), {}
    assert state.scales is not None
    scaled = ScaledProblem(problem, settings, state.scales, passes, report)
    after = _STEPS[state.next_step](scaled, state)
    if state.next_step not in ("w-step", "a-step") or after.current is None or after.done:
        return after, {}
    scaled = replace(scaled, scales=after.scales or state.scales)
    risks = values_at(scaled, after.current.point, [j for j in scaled.limited if j in scaled.buffered])
    return after, {scaled.terms[j].name: 100 * (1 - risk / scaled.level(j)) for j, risk in risks.items()}


def after_failure(settings: Settings, state: State, reason: str, found: Candidate | None) -> State:
    """A numerical failure ends its own start. The run fails only if no start has a feasible decision.

    `found` is the best feasible point of the step that failed. It has no proof.
    """
    warning = f"{_STEP_NAMES[state.next_step]} failed. {reason}"
    warned = state if warning in state.warnings else replace(state, warnings=(*state.warnings, warning))
    is_scan = state.next_step == "scan"
    after = replace(warned, next_step="w-step") if is_scan else _next_start(settings, warned)
    if found is not None:
        unproved = replace(found, gap=None, verified=False, start=state.start)
        after = replace(after, best=_best_of(settings, after.best, unproved))
    is_feasible = after.best is not None and after.best.status == "feasible"
    if state.next_step in ("start", "check") or (after.next_step == "check" and not is_feasible):
        return replace(state, next_step="done", status="failed", message=reason)
    return after


def _start(problem: Problem, settings: Settings, state: State, passes: Passes) -> State:
    w, scales, names = first_decision(problem, passes, problem.guess if state.warm is None else state.warm.w)
    if scales is None:
        message = f"These rules cannot hold together: {'; '.join(names)}."
        return replace(state, next_step="done", status="infeasible", verified="infeasible", message=message)
    scaled = ScaledProblem(problem, settings, scales, passes)
    point = starts.first_point(scaled, w, state.warm)
    if state.warm is None:
        point = starts.from_subsample(scaled, point)
    point = starts.with_quantiles(scaled, point)
    iteration = max(state.iteration, 1)  # a further subproblem of one search goes on counting
    state = replace(state, scales=scaled.scales, start=state.start + 1, iteration=iteration, proposal=point)
    if state.warm is not None:
        return replace(state, next_step="joint" if scaled.free and settings.accelerate else "w-step")
    if not scaled.free or settings.starts == 1 or find_blocks(scaled) is not None:
        return replace(state, next_step="w-step")
    if [scaled.terms[j].size for j in scaled.free] == [2]:
        return replace(state, next_step="scan")
    return replace(state, next_step="w-step", queue=starts.further_starts(scaled, point))


def _scan(scaled: ScaledProblem, state: State) -> State:
    assert state.proposal is not None
    further = starts.further_starts(scaled, state.proposal) if scaled.settings.starts else ()
    return replace(state, next_step="w-step", queue=(*starts.scan_segment(scaled, state.proposal), *further))


def _w_step(scaled: ScaledProblem, state: State) -> State:
    tolerance, before = scaled.settings.tolerance, state.current if state.iteration > 1 else None
    if before is None:
        assert state.proposal is not None
        scaled, found = w_step_with_rescaling(scaled, state.proposal)
    else:
        found = w_step(scaled, state.proposal or before.point, tolerance)
        if state.proposal is not None and found.status != "unbounded" and found.rank > before.rank:
            found = w_step(scaled, before.point, tolerance)  # the joint step did not help
        if found.status == "feasible" and not found.verified:
            scaled, found = w_step_with_rescaling(scaled, found.point)
    state = replace(state, scales=scaled.scales, proposal=None, current=replace(found, start=state.start))
    if found.status == "unbounded":
        return replace(state, next_step="check", best=state.current, queue=())
    if found.status == "impossible" or not scaled.free:
        # No other start can help. But a feasible decision of an earlier one defeats the claim.
        feasible = state.best is not None and state.best.status == "feasible"
        return _next_start(scaled.settings, replace(state, queue=(), best=state.best if feasible else None))
    return replace(state, next_step="a-step")


def _a_step(scaled: ScaledProblem, state: State) -> State:
    settings = scaled.settings
    assert state.current is not None
    current = a_step(scaled, state.current, is_first=not _follows_joint(state, state.iteration))
    may_extrapolate = settings.accelerate and _follows_joint(state, state.iteration)
    extrapolated = extrapolate_a(scaled, current.point) if may_extrapolate else None
    state = replace(state, current=replace(current, point=extrapolated or current.point))
    # Components can take turns at being extrapolated for ever, so that earns one w-step in which to gain.
    was_extrapolated = len(state.log) > 1 and state.log[-2].step == "a-step" and state.iteration > 1
    promising = extrapolated is not None and current.status == "feasible" and not was_extrapolated
    if not promising and not _gained(scaled, state.previous, current):
        return _after_start(scaled, state)
    if state.iteration >= settings.max_iterations:
        warning = f"Start {state.start} was still improving at its last iteration, number {state.iteration}."
        state = replace(state, warnings=(*state.warnings, warning), exhausted=(*state.exhausted, state.start))
        return _after_start(scaled, state)
    following: Step = "joint" if settings.accelerate and extrapolated is None else "w-step"
    return replace(state, next_step=following, iteration=state.iteration + 1, previous=state.current)


def _gained(scaled: ScaledProblem, before: Candidate | None, after: Candidate) -> bool:
    if after.status == "feasible" and scaled.buffered_objective is not None and after.value == 0:
        return False
    if before is None or before.status != after.status:
        return before is None or after.status == "feasible"
    if after.status != "feasible":
        return after.value < before.value * (1 - _LEAST_INFEASIBLE_GAIN) or after.value < 1 <= before.value
    size = (
        after.value
        if scaled.buffered_objective is not None
        else max(abs(after.value), NEAR_ZERO * scaled.objective_unit)
    )
    return before.value - after.value > scaled.settings.tolerance * size


def _joint(scaled: ScaledProblem, state: State) -> State:
    current = state.current if state.iteration > 1 else None
    if current is None:  # a warm start
        assert state.proposal is not None
        return replace(state, next_step="w-step", proposal=joint_step(scaled, state.proposal, None))
    proposal = joint_step(scaled, current.point, current)
    if proposal is None and _follows_joint(state, state.iteration - 1) and _a_step_was_idle(scaled, state):
        return _after_start(scaled, state)
    return replace(state, next_step="w-step", proposal=None if proposal is current.point else proposal)


def _a_step_was_idle(scaled: ScaledProblem, state: State) -> bool:
    """Whether the last a-step, with the slack that it made valued at the shadow prices, gained nothing."""
    assert state.current is not None
    (before, after), prices = state.log[-2:], state.current.prices
    if before.objective is None or (scaled.buffered_objective is not None and before.objective >= FLAT):
        return False
    gain = before.objective - state.current.value
    for j in set(scaled.limited) & set(scaled.buffered):
        name = scaled.terms[j].name
        slack_made = scaled.level(j) * (after.slacks[name] - before.slacks[name]) / 100
        gain += abs(prices.get(name, 0.0)) * slack_made
    return gain <= scaled.settings.tolerance * abs(before.objective) / 2


def _follows_joint(state: State, iteration: int) -> bool:
    """Whether a joint step came before this iteration's w-step."""
    return iteration > 1 or state.warm is not None


def _after_start(scaled: ScaledProblem, state: State) -> State:
    assert state.current is not None
    if scaled.buffered_objective is not None and state.current.rank == (False, 0.0):
        return _next_start(scaled.settings, replace(state, queue=()))
    after = _next_start(scaled.settings, state)
    if state.proved is None and scaled.settings.starts != 1 and find_blocks(scaled) is not None:
        return replace(after, next_step="blocks")
    return after


def _best_of(settings: Settings, *candidates: Candidate | None) -> Candidate | None:
    """A decision without a proof displaces one that has one only if it is better by over the tolerance."""

    def rank(candidate: Candidate) -> tuple[bool, float]:
        is_infeasible, value = candidate.rank
        is_unproved = not is_infeasible and candidate.verified is False
        return is_infeasible, value + (settings.tolerance * abs(value) if is_unproved else 0.0)

    return min((one for one in candidates if one is not None), key=rank, default=None)


def _next_start(settings: Settings, state: State) -> State:
    state = replace(state, best=_best_of(settings, state.best, state.previous, state.current), previous=None)
    if not state.queue:
        return replace(state, next_step="check")
    proposal, *queue = state.queue
    return replace(
        state, next_step="w-step", start=state.start + 1, iteration=1, proposal=proposal, queue=tuple(queue)
    )


def _blocks(scaled: ScaledProblem, state: State) -> State:
    owners, best = find_blocks(scaled), state.best
    assert owners is not None
    assert best is not None
    point, value, unit = best.point, best.value, np.inf
    # Each round works in units of the last value.
    while scaled.scales.least_probability / 2 < value < unit / 10:
        unit = value
        point, value, lower = solve_blocks(scaled, point, value, owners)
    state = replace(state, proved=lower)
    can_improve = lower < best.value * (1 - scaled.settings.tolerance)
    return _next_start(scaled.settings, replace(state, queue=(point,) if can_improve else ()))


def _check(scaled: ScaledProblem, state: State) -> State:
    assert state.best is not None
    if state.best.verified is None and (state.best.status == "impossible" or not scaled.free):
        # A checkpoint of an earlier release holds a claim that nothing has checked.
        again = replace(state, queue=(state.best.point,), best=None, current=None)
        return _next_start(scaled.settings, again)
    best = replace(state.best, point=scaled.rescaled(state.best.point))
    after = final_state(scaled, state, best)
    if after.status == "solved" and after.answer is not None and best.start in state.exhausted:
        message = "Stopped at the iteration limit. The decision is feasible, and may not be optimal."
        return replace(after, status="limit", message=message, answer=replace(after.answer, optimum=None))
    if after.answer is not None and after.answer.optimum == "local" and scaled.settings.accelerate:
        return _resumed_for_slack(scaled, state, best, after.answer) or after
    return after


def _resumed_for_slack(scaled: ScaledProblem, state: State, best: Candidate, answer: Answer) -> State | None:
    """Go on from the check's own a, if that leaves slack in the limits which is worth a gain.

        worth = sum over the limits of |shadow price| (limit - value)

    The a-step of a limit is rough, and can stop at a kink where outcomes tie. The check's is exact.
    """
    point, worth = best.point, 0.0
    for j in set(scaled.limited) & set(scaled.free):
        name = scaled.terms[j].name
        if scaled.terms[j].admits(answer.a[name]):
            point = scaled.with_a(point, j, answer.a[name], -1.0)
            worth += abs(best.prices.get(name, 0.0)) * (scaled.level(j) - answer.values[name])
    if not _gained(scaled, best, replace(best, value=best.value - worth)):
        return None
    if not _gained(scaled, state.checked, best):  # it has gone on once from here, to no avail
        return None
    resumed = _next_start(scaled.settings, replace(state, queue=(point,), checked=best))
    # The count of iterations carries on, so that `max_iterations` ends this too.
    return replace(resumed, iteration=state.iteration + 1, current=best, previous=best)


_STEPS = {
    "scan": _scan,
    "w-step": _w_step,
    "a-step": _a_step,
    "joint": _joint,
    "blocks": _blocks,
    "check": _check,
}
