"""The search over discrete decisions, as a state and a `step` like the descent's. `sequence` has its order.

It runs whole descents too, a step at a time, so that each can be stopped and resumed as any other. For a
problem with no discrete rule, `step` and `conclude` are those of the descent.
"""

import time
from dataclasses import replace

import numpy as np

from bcdf.engine.native import one_thread
from bcdf.events import Event, Figures, Notice, PassDone, StepDone
from bcdf.interruption import StopError, interruptible
from bcdf.solver import descent
from bcdf.solver.breakdown import logged_arithmetic
from bcdf.solver.cuts import CutPool
from bcdf.solver.descent import Control, StepMonitor
from bcdf.solver.integer import claims, sequence
from bcdf.solver.integer.patterns import restricted
from bcdf.solver.integer.trials import Trials
from bcdf.solver.passes import Passes
from bcdf.solver.problem import Problem, Settings
from bcdf.solver.scaling.scaled_problem import ScaledProblem
from bcdf.solver.state import IntegerSearch, State


def step(problem: Problem, settings: Settings, state: State, control: Control) -> State:
    """Take `state.next_step`, as `descent.step` does."""
    if problem.discrete is None:
        return descent.step(problem, settings, state, control)
    if (search := state.integer) is None:
        control.emit(Notice("First solving the relaxation, which leaves out the discrete rules."))
        search = IntegerSearch(descent=_unshared(state))
    problem = sequence.problem_in_force(problem, search)
    assert problem.discrete is not None
    search = replace(search, time_limit=control.time_limit if problem.discrete.may_use_time else None)
    take = _own_step if search.descent is None else _step_of_descent
    return take(problem, settings, replace(state, integer=search), search, control)


def with_more_time(state: State) -> State:
    """A search that ended on a stall, ready to go on under a time limit. Any other state as it is."""
    if not state.done or state.integer is None or not state.integer.may_go_on:
        return state
    search = replace(state.integer, may_go_on=False)
    return replace(state, next_step="bound", status=None, message="", answer=None, integer=search)


def conclude(problem: Problem, settings: Settings, state: State) -> State:
    """As `descent.conclude`, with the best decision that keeps the discrete rules."""
    search = state.integer
    if search is not None and search.descent is not None:
        state = replace(state, journal=search.descent.journal)  # whose passes count
    if state.done or search is None:
        return descent.conclude(problem, settings, state)
    if search.relaxation is None or search.relaxes_large:  # no point so far keeps the rules
        return descent.conclude(problem, settings, replace(state, found=None))
    scaled, answer = _scaled(problem, settings, search), search.answer
    trials = [one for one in (state.found, search.current and search.current.candidate) if one]
    newer = [one for one in trials if answer is None or one.rank < (False, answer.objective)]
    best = min(newer, key=lambda candidate: candidate.rank, default=None)
    after = descent.conclude(problem, settings, replace(state, scales=scaled.scales, best=best, found=None))
    if (found := after.answer or answer) is None:
        return after
    if answer is not None and search.time_limit is not None and state.stopped == search.time_limit:
        return claims.heuristic(scaled, after, search, found)
    found = replace(claims.with_gap(scaled, search, found), optimum=None)
    return replace(after, answer=found, message=descent.stop_message(state, is_feasible=True))


def _own_step(
    problem: Problem, settings: Settings, state: State, search: IntegerSearch, control: Control
) -> State:
    began, scaled = time.perf_counter(), _scaled(problem, settings, search)

    def emit(event: Event) -> None:
        control.emit(_with_bound(scaled, search, event) if isinstance(event, PassDone) else event)

    monitor = StepMonitor(problem, state, replace(control, emit=emit))
    trials = Trials(replace(scaled, passes=monitor.passes, report=monitor.report), search)
    try:
        with one_thread(), logged_arithmetic(), interruptible(monitor.should_stop):
            after = sequence.STEPS[state.next_step](trials, state)
    except StopError as stop:
        return monitor.unfinished(str(stop))
    assert after.integer is not None
    done = StepDone(1, 1, state.next_step, None, None, time.perf_counter() - began, monitor.passes.count, {})
    counted = replace(after.integer, iteration=search.iteration + 1)
    return monitor.finished(replace(after, integer=counted), _with_bound(scaled, after.integer, done))


def _step_of_descent(
    problem: Problem, settings: Settings, state: State, search: IntegerSearch, control: Control
) -> State:
    before, pattern, save = search.descent, search.fixed, control.save
    assert before is not None
    scaled = None if pattern is None else _scaled(problem, settings, search)

    def shown(event: Figures) -> Figures:
        return event if scaled is None else _with_bound(scaled, search, event)

    def outer(inner: State) -> State:
        return replace(
            state,
            next_step=inner.next_step,
            stopped=inner.stopped,
            log=(*state.log, *map(shown, inner.log[len(before.log) :])),
            passes=inner.passes,
            pool=inner.pool,
            witnesses=inner.witnesses,
            integer=replace(search, descent=replace(_unshared(inner), log=inner.log)),
        )

    def emit(event: Event) -> None:
        control.emit(shown(event) if isinstance(event, PassDone | StepDone) else event)

    inner = descent.step(
        problem if pattern is None else restricted(problem, pattern),
        settings,
        replace(
            before, stopped=state.stopped, passes=state.passes, pool=state.pool, witnesses=state.witnesses
        ),
        replace(control, emit=emit, save=save and (lambda reached: save(outer(reached)))),
    )
    if not inner.done:
        return outer(inner)
    last, ended = replace(_unshared(inner), current=None), replace(search, descent=None, fixed=None)
    if scaled is None or pattern is None:
        return sequence.after_relaxation(problem, outer(inner), ended, last)
    return sequence.after_pattern(scaled, outer(inner), ended, pattern, last)


def _unshared(state: State) -> State:
    """Without what the outer state holds, so that a checkpoint has it once."""
    return replace(state, log=(), passes=0, pool=(), witnesses=(), notes={})


def _scaled(problem: Problem, settings: Settings, search: IntegerSearch) -> ScaledProblem:
    assert search.relaxation is not None
    assert search.relaxation.scales is not None
    passes = Passes(problem.oracle, problem.terms, CutPool(problem.terms, len(problem.cost)))
    return ScaledProblem(problem, settings, search.relaxation.scales, passes)


def _with_bound(scaled: ScaledProblem, search: IntegerSearch, event: Figures) -> Figures:
    """After the relaxation, each event has the best value and the bound, and all steps count as one start."""
    values = [] if event.objective is None else [event.objective]
    if search.current is not None and search.current.candidate.status == "feasible":
        values.append(search.current.candidate.value)
    best = min(values, default=None)
    bound = min([search.bound, *values]) if np.isfinite(search.bound) else None
    gap = None if best is None or bound is None else claims.relative_gap(scaled, best, bound)
    event = replace(event, objective=best, gap=gap, bound=bound)
    if isinstance(event, StepDone) and search.relaxation is not None:
        return replace(event, start=search.relaxation.start + 1, iteration=search.iteration + event.iteration)
    return event
