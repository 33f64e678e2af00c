import json
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
import pytest

from bcdf.errors import NumericalError
from bcdf.events import PassDone, StepDone
from bcdf.solver import descent
from bcdf.solver.convex import minimise
from bcdf.solver.descent import Control
from bcdf.solver.problem import Settings
from bcdf.solver.state import State, Warm
from bcdf.solver.steps import sequence
from tests.library.programs import dual_buffered, dual_reduced, loss_pieces, superquantile_program
from tests.solver.problems import ONE_START, finish, limited_problem


def through_json(state):
    data, arrays = state.pack()
    return State.unpack(json.loads(json.dumps(data, allow_nan=False)), arrays)


def true_risk(oracle, w):
    X = oracle.slopes @ w + oracle.constants
    return dual_buffered(-X, 0) if oracle.form == "sum" else 1 - dual_reduced(X, np.zeros(3))


def at_equal_a(problem):
    oracle = problem.oracle
    pieces = loss_pieces(oracle.slopes, oracle.constants, np.ones(3), oracle.form)
    return superquantile_program(problem.cost, [(pieces, problem.terms[0].limit, 0, 0)], (0, 1), 1).fun


@pytest.mark.parametrize("form", ["max", "sum"])
@pytest.mark.parametrize("search", ["quasi-Newton", "fallback alone"])
def test_the_first_w_step_brackets_the_linear_program(search, form, monkeypatch):
    if search != "quasi-Newton":
        monkeypatch.setattr(minimise.BundleMethod, "run", lambda *arguments: None)
    problem = limited_problem(form=form, limit=0.2 if form == "max" else 0.5)
    first, exact = finish(problem).log[1], at_equal_a(problem)
    assert first.step == "w-step"
    assert first.gap <= 1e-6
    assert first.objective * (1 - first.gap) - 1e-8 <= exact <= first.objective


@pytest.mark.parametrize("form", ["max", "sum"])
def test_the_answer_holds_the_true_value_of_the_limit(form):
    problem = limited_problem(form=form, limit=0.2 if form == "max" else 0.5)
    answer = finish(problem).answer
    assert answer.values["risk"] == pytest.approx(true_risk(problem.oracle, answer.w), rel=1e-7)
    assert answer.values["risk"] <= problem.terms[0].limit
    assert answer.objective < at_equal_a(problem)
    assert answer.optimum == "local"


def test_a_descent_that_is_stopped_again_and_again_gives_the_same_bits_and_repeats_no_pass():
    whole, problem, ticks = limited_problem(), limited_problem(), count(1)
    expected = finish(whole)
    control, state, stops = Control(should_stop=lambda: None if next(ticks) % 9 else "asked"), State(), 0
    while not state.done:
        state = through_json(descent.step(problem, ONE_START, state, control))
        stops += state.stopped == "asked"
    assert stops > 5
    assert state.answer.w.tobytes() == expected.answer.w.tobytes()
    assert (state.passes, problem.oracle.calls) == (expected.passes, whole.oracle.calls)


def test_a_state_saved_on_the_timer_resumes_to_the_same_bits():
    problem, saved = limited_problem(), []
    expected = finish(problem, control=Control(save=saved.append, save_seconds=0))
    inside = [state for state in saved if len(state.journal) == 12]
    assert {state.next_step for state in inside} >= {"w-step", "joint"}
    for state in inside:
        assert finish(problem, through_json(state)).answer.w.tobytes() == expected.answer.w.tobytes()


def test_the_driver_takes_a_step_that_raised_again_from_its_last_save():
    whole, problem = limited_problem(), limited_problem()
    expected, aggregate, calls = finish(whole), problem.oracle.aggregate, count()

    def lose_one_pass(query):
        if next(calls) == 15:
            raise ConnectionError
        return aggregate(query)

    def retry(name, work):
        try:
            return work()
        except ConnectionError:
            return work()

    problem.oracle.aggregate = lose_one_pass
    control = Control(save=lambda state: None, save_seconds=0)
    state = descent.drive(State(), partial(descent.step, problem, ONE_START), control, retry)
    assert state.answer.w.tobytes() == expected.answer.w.tobytes()
    assert problem.oracle.calls == whole.oracle.calls


def test_a_step_leaves_its_argument_unchanged():
    problem, state = limited_problem(), State()
    while not state.done:
        before, after = state.pack(), descent.step(problem, ONE_START, state)
        assert state.pack()[0] == before[0]
        assert state.pack()[1]["numbers"].tobytes() == before[1]["numbers"].tobytes()
        state = after


def test_a_stopped_w_step_has_a_feasible_answer():
    problem, ticks = limited_problem(), count()
    state = descent.step(problem, ONE_START, State())
    assert descent.conclude(problem, ONE_START, state).answer is None
    state = descent.step(
        problem, ONE_START, state, Control(should_stop=lambda: "time" if next(ticks) > 8 else None)
    )
    ended = descent.conclude(problem, ONE_START, state)
    assert (ended.status, ended.answer.optimum) == ("limit", None)
    assert true_risk(problem.oracle, ended.answer.w) <= 0.2
    assert ended.answer.objective > at_equal_a(problem)


def test_the_iteration_limit_is_not_called_solved():
    state = finish(limited_problem(), settings=Settings(starts=1, max_iterations=1))
    assert state.status == "limit"
    assert state.answer.feasible


def test_a_warm_start_from_the_answer_takes_under_half_the_passes():
    problem = limited_problem()
    cold = finish(problem)
    warm = finish(problem, descent.start(problem, ONE_START, Warm(cold.answer.w, cold.answer.a)))
    assert warm.answer.objective == pytest.approx(cold.answer.objective, rel=2e-6)
    assert warm.passes < cold.passes / 2


def test_events_account_for_every_step_and_pass():
    problem, events = limited_problem(), []
    state = finish(problem, control=Control(emit=events.append))
    assert tuple(event for event in events if isinstance(event, StepDone)) == state.log
    assert sum(isinstance(event, PassDone) for event in events) == problem.oracle.calls
    assert sum(step.passes for step in state.log) == state.passes


def test_a_pass_that_overflows_is_a_failure_and_no_answer():
    problem = limited_problem()
    aggregate = problem.oracle.aggregate
    problem.oracle.aggregate = lambda query: replace(aggregate(query), intercept=np.full(3, np.nan))
    state = finish(problem)
    assert (state.status, state.answer) == ("failed", None)


def test_a_later_failure_keeps_the_proved_decision_and_warns(monkeypatch):
    def fail(*arguments):
        raise NumericalError("It broke.")

    monkeypatch.setattr(sequence, "joint_step", fail)
    problem = limited_problem()
    state = finish(problem)  # it goes on from each check, since the a-step has made slack
    assert state.answer.objective < 0.99 * at_equal_a(problem)
    assert state.warnings == ("A search for the decision and the multipliers failed. It broke.",)

    monkeypatch.setattr(sequence, "w_step", fail)  # every w-step but the first
    state = finish(problem)
    assert state.answer.objective == pytest.approx(at_equal_a(problem), rel=2e-6)
    assert state.warnings[1:] == ("A search for the decision failed. It broke.",)
