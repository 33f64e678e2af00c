"""A stop is heeded inside long work. The clock is the test's own, so nothing here depends on speed."""

import signal
import threading
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import bcdf
from bcdf import interruption
from bcdf.interruption import StopError, check_stop, finishing, interruptible, optional
from bcdf.library import optimize
from bcdf.solver import descent, lp
from bcdf.solver.descent import Control
from bcdf.solver.newton import hinges
from bcdf.solver.newton.interior_point import _InteriorPoint
from bcdf.solver.state import State
from bcdf.solver.steps.check import ONLY_BOUNDS
from tests.library.programs import tail_mean
from tests.solver.problems import ONE_START, finish, limited_problem
from tests.solver.test_descent import true_risk
from tests.solver.test_newton import budget, returns


@pytest.fixture
def clock(monkeypatch):
    """The library's time, which stands still unless a test moves `now`."""
    clock = SimpleNamespace(now=1.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(optimize, "time", clock)
    monkeypatch.setattr(interruption, "time", clock)
    return clock


@pytest.fixture
def slow_models(monkeypatch, clock):
    """Each iteration of a local model takes a second."""
    factorise = _InteriorPoint._factorise

    def take_a_second(*arguments, **options):
        clock.now += 1
        return factorise(*arguments, **options)

    monkeypatch.setattr(_InteriorPoint, "_factorise", take_a_second)


LOSS = -returns(200, 200)


def least_cvar(**options):
    return bcdf.minimize(bcdf.Superquantile(bcdf.Affine(LOSS), 0.9), [budget(200)], (0, 1), **options)


@pytest.mark.usefixtures("slow_models")
@pytest.mark.parametrize("limit", [0.5, 1.5, 3.5])
def test_a_time_limit_ends_a_local_model_within_an_iteration(clock, limit):
    result = least_cvar(time_limit=limit)
    assert clock.now - 1 == limit + 0.5
    assert (result.status, result.warnings) == ("limit", ())
    assert result.fun == pytest.approx(tail_mean(LOSS @ result.x, 0.9))


@pytest.mark.usefixtures("slow_models")
def test_a_run_advances_under_a_limit_that_is_shorter_than_one_local_model(tmp_path):
    runs = [least_cvar(time_limit=0.5, checkpoint=tmp_path)]
    while runs[-1].status == "limit" and len(runs) < 30:
        runs.append(least_cvar(time_limit=0.5, checkpoint=tmp_path))
    assert len(runs) > 1
    assert runs[-1].x.tobytes() == least_cvar().x.tobytes()


def stopped_inside_the_w_step(problem):
    state, calls = descent.step(problem, ONE_START, State()), problem.oracle.calls
    control = Control(should_stop=lambda: "time" if problem.oracle.calls > calls + 12 else None)
    return descent.step(problem, ONE_START, state, control)


def test_ctrl_c_is_heeded_while_a_resumed_step_catches_up_and_loses_no_pass():
    problem = limited_problem()
    stopped = stopped_inside_the_w_step(problem)
    calls = problem.oracle.calls
    again = descent.step(problem, ONE_START, stopped, Control(interrupted=lambda: "Ctrl-C"))
    assert (again.stopped, len(again.journal), problem.oracle.calls) == ("Ctrl-C", 13, calls)
    assert finish(problem, again).answer.w.tobytes() == finish(limited_problem()).answer.w.tobytes()


def test_with_no_time_for_the_exact_values_a_stopped_run_shows_bounds_and_says_so(monkeypatch):
    problem = limited_problem()
    stopped = stopped_inside_the_w_step(problem)
    exact = descent.conclude(problem, ONE_START, stopped)
    assert exact.answer.values["risk"] == pytest.approx(true_risk(problem.oracle, exact.answer.w), rel=1e-6)

    monkeypatch.setattr(interruption, "GRACE_SECONDS", 0.0)
    monkeypatch.setattr(problem.oracle, "summarise", partial(checked, problem.oracle.summarise))
    with finishing(lambda: "time"):
        bounded = descent.conclude(problem, ONE_START, stopped)
    answer = bounded.answer
    assert (bounded.status, bounded.warnings, exact.warnings) == ("limit", (ONLY_BOUNDS,), ())
    assert replace(answer, values={}, a={}) == replace(exact.answer, values={}, a={})
    assert exact.answer.values["risk"] < answer.values["risk"] <= 0.2
    excess = problem.oracle.slopes @ answer.w + problem.oracle.constants
    assert np.maximum((answer.a["risk"] * excess).max(axis=1) + 1, 0).mean() == pytest.approx(
        answer.values["risk"]
    )


def checked(function, *arguments):
    """As an engine calls it."""
    check_stop()
    return function(*arguments)


def test_optional_work_gets_a_grace_period_and_other_work_is_not_stopped(clock):
    def work(seconds):
        for _ in range(round(10 * seconds)):
            check_stop()
            clock.now += 0.1
        return "done"

    with finishing(lambda: "time") as finish:
        assert optional(lambda: work(0.5), "quick") == "done"
        assert optional(lambda: work(5), "slow") is None
        assert work(5) == "done"
    assert finish.left_out == ["slow"]


def test_a_product_in_blocks_is_the_same_and_can_be_stopped(monkeypatch):
    monkeypatch.setattr(hinges, "_PRODUCTS_BETWEEN_STOPS", 30 * 200**2)
    assert hinges._gram(LOSS) == pytest.approx(LOSS.T @ LOSS)
    with interruptible(lambda: "time"), pytest.raises(StopError):
        hinges._gram(LOSS)


def dense_program(size):
    rng = np.random.default_rng(0)
    program = lp.LinearProgram(-rng.random(size), 0.0, 1.0)
    program.add_rows(rng.normal(size=(size, size)), -np.inf, rng.random(size))
    return program


def test_a_large_lp_has_the_same_bits_on_its_own_thread(monkeypatch):
    on_a_thread = dense_program(200).solve()
    monkeypatch.setattr(lp, "_INTERRUPTIBLE_SIZE", np.inf)
    assert on_a_thread.x.tobytes() == dense_program(200).solve().x.tobytes()


@pytest.mark.parametrize("how", [StopError, KeyboardInterrupt])
def test_a_stop_or_ctrl_c_ends_highs_before_it_is_done(how):
    """HiGHS is held in its first iteration until the stop has come. Its whole solve takes thousands."""
    program, running, stopped = dense_program(1200), threading.Event(), threading.Event()

    def hold(event):
        running.set()
        stopped.wait()

    def should_stop():
        if not running.is_set():
            return None
        stopped.set()
        return "time" if how is StopError else signal.default_int_handler(signal.SIGINT, None)

    program._highs.cbSimplexInterrupt.subscribe(hold)
    with interruptible(should_stop), pytest.raises(how):
        program.solve()
    assert program._highs.getModelStatus().name == "kInterrupt"
