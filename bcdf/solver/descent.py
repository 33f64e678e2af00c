"""Block coordinate descent, which is Algorithms 1 and 2 of Grechuk, Zabarankin, Mafusalov and Uryasev (2023).

    w-step:  w <- the best decision for these multipliers a
    a-step:  a <- the best multipliers for this decision w

Each of the two is a convex problem. `steps.sequence` has their order and our additions. This file runs them
as a state and a `step` function, so that a caller can checkpoint between steps, and stop inside one.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bcdf.engine.native import one_thread
from bcdf.errors import NumericalError
from bcdf.events import Emit, PassDone, StepDone, ignore
from bcdf.interruption import ShouldStop, StopError, check_stop, interruptible, never, optional
from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.breakdown import handing_over, logged_arithmetic
from bcdf.solver.cuts import CutPool
from bcdf.solver.lp import reported
from bcdf.solver.passes import ConvexityCheck, Passes
from bcdf.solver.problem import Problem, Settings
from bcdf.solver.scaling.scaled_problem import ScaledProblem
from bcdf.solver.scaling.scales import measure_scales
from bcdf.solver.state import Answer, Candidate, State, Warm
from bcdf.solver.steps import sequence
from bcdf.solver.steps.check import ONLY_BOUNDS, bound_answer, evaluate_answer
from bcdf.solver.steps.starts import first_point, with_quantiles


@dataclass(frozen=True)
class Control:
    """A step asks `should_stop` as it works. On a reason it returns early, with `State.stopped` set.

    A step that was stopped before asks only `interrupted`, until it is one pass beyond where it was. So a run
    advances however short its time limit is, and Ctrl-C is still heeded at once.
    """

    emit: Emit = ignore
    should_stop: ShouldStop = never
    save: Callable[[State], None] | None = None  # gets a state to resume from, while a long step runs
    save_seconds: float = 60.0
    interrupted: ShouldStop = never  # those reasons of `should_stop` that cannot wait
    # The reason that `should_stop` gives at a time limit. With one, a search over discrete decisions goes on
    # when its bound stalls, and has solved its problem if this is what stops it.
    time_limit: str | None = None


def start(problem: Problem, settings: Settings, warm: Warm | None = None) -> State:
    """The state before the first step. A warm start is the only start."""
    if warm is not None and warm.w.shape != problem.cost.shape:
        raise ValueError(f"A warm start needs {len(problem.cost)} variables, not {warm.w.shape}.")
    return State(warm=warm)


def again(state: State, notes: Mapping[str, Any]) -> State:
    """Start over from a finished state's answer, for the same terms under other limits. The cuts hold."""
    assert state.answer is not None
    warm = Warm(state.answer.w, state.answer.a)
    return State(
        log=state.log, passes=state.passes, notes=notes, warm=warm, pool=state.pool, start=state.start
    )


def next_subproblem(state: State, w: Floats, notes: Mapping[str, Any]) -> State:
    """After a convex problem, start on another from `w`, as the next iteration of the same search."""
    return State(
        log=state.log,
        passes=state.passes,
        notes=notes,
        warm=Warm(w),
        start=state.start - 1,
        iteration=state.iteration + 1,
    )


class StepMonitor:
    """A step in progress: it reports passes, keeps the best feasible point, and saves or stops."""

    def __init__(self, problem: Problem, state: State, control: Control) -> None:
        self._state, self._control = state, control
        self.found, self._gap = state.found, None if state.current is None else state.current.gap
        self._saved_at = time.monotonic()
        pool = CutPool(problem.terms, len(problem.cost), state.pool)
        check = (
            None
            if problem.known_convex
            else ConvexityCheck(problem.terms, len(problem.cost), state.witnesses)
        )
        self.passes = Passes(problem.oracle, problem.terms, pool, state.journal, self._before_pass, check)

    def report(self, point: Query, objective: float, gap: float | None) -> None:
        self._gap = gap
        if self.found is None or objective <= self.found.value:
            self.found = Candidate("feasible", point, objective, gap)

    def unfinished(self, reason: str | None = None) -> State:
        journal = tuple(self.passes.journal) if self._has_advanced else self._state.journal
        return replace(self._state, stopped=reason, journal=journal, found=self.found)

    def finished(self, after: State, done: StepDone) -> State:
        """The step's outcome, with its row of the log and with what its passes found."""
        self._control.emit(done)
        check = self.passes.convexity_check
        return replace(
            after,
            stopped=None,
            log=(*self._state.log, done),
            passes=self._state.passes + self.passes.count,
            pool=self.passes.pool.saved(),
            witnesses=() if check is None else check.saved(),
            journal=(),
            found=None,
        )

    def should_stop(self) -> str | None:
        is_replaying = self._state.stopped is not None and not self._has_advanced
        return self._control.interrupted() if is_replaying else self._control.should_stop()

    @property
    def _has_advanced(self) -> bool:
        return len(self.passes.journal) > len(self._state.journal)

    def _before_pass(self) -> None:
        check_stop()
        state, control = self._state, self._control
        best = _best_feasible(state, self.found)
        objective = None if best is None else best.value
        control.emit(PassDone(state.next_step, state.passes + self.passes.count, objective, self._gap))
        if control.save is not None and time.monotonic() - self._saved_at >= control.save_seconds:
            control.save(self.unfinished())
            self._saved_at = time.monotonic()


def step(problem: Problem, settings: Settings, state: State, control: Control | None = None) -> State:
    """Take `state.next_step`. The same state and scenarios always give the same bits."""
    control = control or Control()
    began, monitor = time.perf_counter(), StepMonitor(problem, state, control)
    try:
        with one_thread(), logged_arithmetic(), interruptible(monitor.should_stop):
            after, slacks = sequence.take(problem, settings, state, monitor.passes, monitor.report)
    except StopError as stop:
        return monitor.unfinished(str(stop))
    except NumericalError as error:
        after, slacks = sequence.after_failure(settings, state, reported(error), monitor.found), {}

    shown = after.current if state.next_step in ("w-step", "a-step") else None
    feasible = shown is not None and shown.status == "feasible"
    objective = shown.value if shown is not None and feasible else None
    if after.answer is not None and after.answer.feasible:
        objective = after.answer.objective
    done = StepDone(
        max(state.start, 1) if state.next_step != "start" else state.start + 1,
        max(state.iteration, 1),
        state.next_step,
        objective,
        shown.gap if shown is not None and feasible and state.next_step == "w-step" else None,
        time.perf_counter() - began,
        monitor.passes.count,
        slacks,
    )
    return monitor.finished(after, done)


def drive(
    state: State,
    take_step: Callable[[State, Control], State],
    control: Control,
    launch: Callable[[str, Callable[[], State]], State] = lambda name, work: work(),
) -> State:
    """Take steps, and save after each, until the descent is done or `control` gives a reason to stop.

    The library and the runner both run this loop. `launch` gets each step's name and its work, and may run
    the work again after an error: it then goes on from the state that was saved last.
    """
    latest = state

    def save(reached: State) -> None:
        nonlocal latest
        if control.save is not None:
            control.save(reached)
        latest = reached

    def work() -> State:
        after = take_step(latest, control if control.save is None else replace(control, save=save))
        if not after.done and not after.stopped:
            after = replace(after, stopped=control.should_stop())
        save(after)
        return after

    while not latest.done:
        if launch(latest.next_step, work).stopped:
            break
    return latest


def conclude(problem: Problem, settings: Settings, state: State) -> State:
    """A finished state as it is. For an unfinished one, its best feasible decision, checked, as a "limit".

    The check is one pass. The exact values of the risk functions take a search, and so are optional.
    """
    if state.done:
        return state
    best, answer = _best_feasible(state, state.found), None
    passes = Passes(problem.oracle, problem.terms, CutPool(problem.terms, len(problem.cost), state.pool))
    if best is not None and state.scales is not None:
        scaled = ScaledProblem(problem, settings, state.scales, passes)
        with one_thread(), logged_arithmetic():
            with handing_over("The evaluation of a stopped run"):
                answer = optional(lambda: evaluate_answer(scaled, best))
            if answer is None:
                answer = bound_answer(scaled, best)
                state = replace(state, warnings=(*state.warnings, ONLY_BOUNDS))
    if answer is not None and not answer.feasible:
        answer = None
    count = state.passes + len(state.journal) + passes.count
    message = stop_message(state, answer is not None)
    return replace(state, next_step="done", status="limit", message=message, answer=answer, passes=count)


def stop_message(state: State, is_feasible: bool) -> str:
    reason = f"Stopped: {(state.stopped or 'unfinished').rstrip('.')}."
    if is_feasible:
        return f"{reason} The decision is feasible, and may not be optimal."
    return f"{reason} No feasible decision was found yet."


def measure(problem: Problem, settings: Settings, w: Floats) -> tuple[Answer, int]:
    """Every term at a given decision, as the last step would check it, and the passes that this took."""
    passes = Passes(problem.oracle, problem.terms, CutPool(problem.terms, len(w)))
    with one_thread(), logged_arithmetic():
        scaled = ScaledProblem(problem, settings, measure_scales(problem, passes, w), passes)
        point = with_quantiles(scaled, first_point(scaled, w, None))
        return evaluate_answer(scaled, Candidate("feasible", point, 0.0)), passes.count


def _best_feasible(state: State, found: Candidate | None) -> Candidate | None:
    candidates = [c for c in (state.best, state.current, found) if c is not None and c.status == "feasible"]
    return min(candidates, key=lambda candidate: candidate.value, default=None)
