"""What each step of the descent does to its state, and which step comes next."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bcdf.risk.aggregate import Query
from bcdf.solver import starts
from bcdf.solver.a_step import a_step, harden
from bcdf.solver.blocks import find_blocks, solve_blocks
from bcdf.solver.check import verdict
from bcdf.solver.frame import SMALL, Frame
from bcdf.solver.joint import joint_step
from bcdf.solver.passes import Passes
from bcdf.solver.problem import Problem, Settings
from bcdf.solver.refit import in_fitting_units
from bcdf.solver.risks import FLAT, values_at
from bcdf.solver.rules import conflict, nearest, rule_scale
from bcdf.solver.scales import measure_scales
from bcdf.solver.state import Candidate, State, Step
from bcdf.solver.w_step import w_step

Slacks = dict[str, float]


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
    frame = Frame(problem, settings, state.scales, passes, report)
    after = _STEPS[state.next_step](frame, state)
    if state.next_step not in ("w-step", "a-step") or after.current is None or after.done:
        return after, {}
    frame = replace(frame, scales=after.scales or state.scales)
    risks = values_at(frame, after.current.point, [j for j in frame.limited if j in frame.buffered])
    return after, {frame.terms[j].name: 100 * (1 - risk / frame.level(j)) for j, risk in risks.items()}


def after_failure(state: State, reason: str) -> State:
    """A numerical failure ends its own start. The run fails only if no start has a proved decision."""
    after = _next_start(replace(state, warnings=(*state.warnings, f"A {state.next_step} failed. {reason}")))
    hopeless = not state.queue and (after.best is None or after.best.status != "feasible")
    if state.next_step in ("start", "check") or hopeless:
        return replace(state, next_step="done", status="failed", message=reason)
    return after


def _start(problem: Problem, settings: Settings, state: State, passes: Passes) -> State:
    scale = rule_scale(problem.rules) if problem.scale is None else problem.scale
    if names := conflict(problem.rules, scale):
        message = f"These rules cannot hold together: {'; '.join(names)}."
        return replace(state, next_step="done", status="infeasible", message=message)
    guess = problem.guess if state.warm is None else state.warm.w
    w = nearest(problem.rules, scale, np.zeros(len(scale)) if guess is None else guess)
    frame = Frame(problem, settings, measure_scales(problem, passes, w), passes)
    point = starts.with_tails(frame, starts.first_point(frame, w, state.warm))
    state = replace(state, scales=frame.scales, start=state.start + 1, iteration=1, proposal=point)
    if state.warm is not None:
        return replace(state, next_step="joint" if frame.free and settings.accelerate else "w-step")
    if not frame.free or settings.starts == 1 or find_blocks(frame) is not None:
        return replace(state, next_step="w-step")
    if [frame.terms[j].size for j in frame.free] == [2]:
        return replace(state, next_step="scan")
    return replace(state, next_step="w-step", queue=starts.further_starts(frame, point))


def _scan(frame: Frame, state: State) -> State:
    assert state.proposal is not None
    further = starts.further_starts(frame, state.proposal) if frame.settings.starts else ()
    return replace(state, next_step="w-step", queue=(*starts.scan_segment(frame, state.proposal), *further))


def _w_step(frame: Frame, state: State) -> State:
    tolerance, before = frame.settings.tolerance, state.current if state.iteration > 1 else None
    if before is None:
        assert state.proposal is not None
        frame, found = in_fitting_units(frame, state.proposal)
    else:
        found = w_step(frame, state.proposal or before.point, tolerance)
        if state.proposal is not None and found.status != "unbounded" and found.rank > before.rank:
            found = w_step(frame, before.point, tolerance)  # the joint step did not help
    if found.status == "unbounded":
        message = "The objective improves without limit. Bound the variables, or add a constraint."
        return replace(state, next_step="done", status="unbounded", message=message)
    state = replace(state, scales=frame.scales, proposal=None, current=replace(found, start=state.start))
    if found.status == "impossible" or not frame.free:
        return _next_start(replace(state, queue=(), best=None))
    return replace(state, next_step="a-step")


def _a_step(frame: Frame, state: State) -> State:
    settings = frame.settings
    assert state.current is not None
    current = a_step(frame, state.current)
    harder = (
        harden(frame, current.point)
        if settings.accelerate and _follows_joint(state, state.iteration)
        else None
    )
    state = replace(state, current=replace(current, point=harder or current.point))
    if (harder is None or current.status != "feasible") and not _gained(frame, state.previous, current):
        return _after_start(frame, state)
    if state.iteration >= settings.max_iterations:
        warning = f"Start {state.start} was still improving after {state.iteration} iterations."
        state = replace(state, warnings=(*state.warnings, warning), exhausted=(*state.exhausted, state.start))
        return _after_start(frame, state)
    following: Step = "joint" if settings.accelerate and harder is None else "w-step"
    return replace(state, next_step=following, iteration=state.iteration + 1, previous=state.current)


def _gained(frame: Frame, before: Candidate | None, after: Candidate) -> bool:
    if after.status == "feasible" and frame.goal is not None and after.value == 0:
        return False
    if before is None or before.status != after.status:
        return before is None or after.status == "feasible"
    if after.status != "feasible":
        return after.value < before.value * (1 - 1e-4) or after.value < 1 <= before.value
    size = after.value if frame.goal is not None else max(abs(after.value), SMALL * frame.objective_unit)
    return before.value - after.value > frame.settings.tolerance * size


def _joint(frame: Frame, state: State) -> State:
    current = state.current if state.iteration > 1 else None
    if current is None:  # a warm start
        assert state.proposal is not None
        return replace(state, next_step="w-step", proposal=joint_step(frame, state.proposal, None))
    proposal = joint_step(frame, current.point, current)
    if proposal is None and _follows_joint(state, state.iteration - 1) and _a_step_was_idle(frame, state):
        return _after_start(frame, state)
    return replace(state, next_step="w-step", proposal=None if proposal is current.point else proposal)


def _a_step_was_idle(frame: Frame, state: State) -> bool:
    """Whether the last a-step, with the slack that it made valued at the master's prices, gained nothing."""
    assert state.current is not None
    (before, after), prices = state.log[-2:], state.current.prices
    if before.objective is None or (frame.goal is not None and before.objective >= FLAT):
        return False
    gain = before.objective - state.current.value
    for j in set(frame.limited) & set(frame.buffered):
        name = frame.terms[j].name
        gain += abs(prices.get(name, 0.0)) * frame.level(j) * (after.slacks[name] - before.slacks[name]) / 100
    return gain <= frame.settings.tolerance * abs(before.objective) / 2


def _follows_joint(state: State, iteration: int) -> bool:
    """Whether a joint step came before this iteration's w-step."""
    return iteration > 1 or state.warm is not None


def _after_start(frame: Frame, state: State) -> State:
    assert state.current is not None
    if frame.goal is not None and state.current.rank == (False, 0.0):
        return _next_start(replace(state, queue=()))
    after = _next_start(state)
    if state.proved is None and frame.settings.starts != 1 and find_blocks(frame) is not None:
        return replace(after, next_step="blocks")
    return after


def _next_start(state: State) -> State:
    candidates = [c for c in (state.best, state.previous, state.current) if c is not None]
    state = replace(state, best=min(candidates, key=lambda c: c.rank, default=None), previous=None)
    if not state.queue:
        return replace(state, next_step="check")
    proposal, *queue = state.queue
    return replace(
        state, next_step="w-step", start=state.start + 1, iteration=1, proposal=proposal, queue=tuple(queue)
    )


def _blocks(frame: Frame, state: State) -> State:
    owners, best = find_blocks(frame), state.best
    assert owners is not None
    assert best is not None
    point, value, unit = best.point, best.value, np.inf
    while (
        frame.scales.least_probability / 2 < value < unit / 10
    ):  # each round works in units of the last value
        unit = value
        point, value, lower = solve_blocks(frame, point, value, owners)
    state = replace(state, proved=lower)
    return _next_start(
        replace(state, queue=(point,) if lower < best.value * (1 - frame.settings.tolerance) else ())
    )


def _check(frame: Frame, state: State) -> State:
    assert state.best is not None
    after = verdict(frame, state, replace(state.best, point=frame.rescaled(state.best.point)))
    if after.status == "solved" and after.answer is not None and state.best.start in state.exhausted:
        message = "Stopped at the iteration limit. The decision is feasible, and may not be optimal."
        return replace(after, status="limit", message=message, answer=replace(after.answer, optimum=None))
    return after


_STEPS = {
    "scan": _scan,
    "w-step": _w_step,
    "a-step": _a_step,
    "joint": _joint,
    "blocks": _blocks,
    "check": _check,
}
