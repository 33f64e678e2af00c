"""Stops, checkpoints, time limits and workers. The clock is the test's own."""

from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import bcdf
from bcdf import interruption
from bcdf.engine.threads import ThreadEngine
from bcdf.library import optimize
from bcdf.library.statement import build_problem, state_problem
from bcdf.solver import descent
from bcdf.solver.descent import Control
from bcdf.solver.integer import search, sequence
from bcdf.solver.problem import Settings
from bcdf.solver.state import State
from tests.library.programs import tail_mean

LOSSES = np.random.default_rng(2).normal(-0.1, np.linspace(0.9, 1.3, 8), (200, 8))
CVAR = bcdf.Superquantile(bcdf.Affine(LOSSES), 0.9)
RULES = [bcdf.Linear(np.ones(8)) == 1, bcdf.Cardinality() <= 3]


def least_cvar(**options):
    return bcdf.minimize(CVAR, RULES, (0, 1), **options)


@pytest.fixture
def impatient(monkeypatch):
    """The bound stalls after one round, as it does on a large problem."""
    monkeypatch.setattr(sequence, "_PATIENCE_BUDGET", 0)


@pytest.fixture
def slow_steps(monkeypatch):
    """Each step takes a second."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(optimize, "time", clock)
    monkeypatch.setattr(interruption, "time", clock)
    step = search.step

    def slow(*arguments):
        after = step(*arguments)
        clock.now += 1
        return after

    monkeypatch.setattr(search, "step", slow)


@pytest.mark.usefixtures("impatient")
def test_a_search_that_is_stopped_everywhere_gives_the_same_bits_and_no_false_answer():
    problem, settings = build_problem(state_problem(CVAR, RULES, (0, 1)), ThreadEngine(1)), Settings()
    state, stops = descent.start(problem, settings), []
    while not state.done:
        calls = count()
        control = Control(should_stop=lambda calls=calls: "stopped" if next(calls) >= 3 else None)
        state = State.unpack(*search.step(problem, settings, state, control).pack())
        if state.stopped and state.next_step not in stops[-2:]:
            stops.append(state.next_step)
            concluded = search.conclude(problem, settings, state)
            assert concluded.status == "limit"
            if answer := concluded.answer:
                assert (np.count_nonzero(answer.w), answer.optimum) == (3, None)
                assert answer.objective == pytest.approx(tail_mean(LOSSES @ answer.w, 0.9))
                assert answer.bound < answer.objective
    assert {"w-step", "round", "exchange", "bound"} <= set(stops)
    assert state.answer.w.tobytes() == least_cvar().x.tobytes()


@pytest.mark.usefixtures("impatient")
def test_a_time_limit_lets_a_stalled_search_go_on_also_from_its_checkpoint(tmp_path):
    stalled = least_cvar(checkpoint=tmp_path)
    assert (stalled.status, stalled.optimum, stalled.proved) == ("solved", "heuristic", False)
    assert "With a time limit" in stalled.message
    longer = least_cvar(checkpoint=tmp_path, time_limit=600)
    assert longer.optimum == "global"
    assert stalled.bound < longer.bound <= longer.fun <= stalled.fun
    assert longer.log[: len(stalled.log)] == stalled.log


@pytest.mark.usefixtures("impatient", "slow_steps")
def test_a_time_limit_gives_a_heuristic_answer_once_there_is_one():
    steps = [row.step for row in least_cvar().log]
    early = least_cvar(time_limit=steps.index("round") - 0.5)
    assert (early.status, early.x) == ("limit", None)
    rounded = least_cvar(time_limit=steps.index("round") + 0.5)
    assert (rounded.status, rounded.optimum, np.count_nonzero(rounded.x)) == ("limit", None, 3)
    late = least_cvar(time_limit=len(steps) + 1.5)
    assert (late.status, late.optimum, len(late.log)) == ("solved", "heuristic", len(steps) + 2)
    assert late.gap == pytest.approx(1 - late.bound / late.fun)


@pytest.mark.usefixtures("slow_steps")
def test_a_stop_gives_no_answer_in_which_large_integers_are_fractions():
    def shares(**options):
        rules = [bcdf.Linear(np.linspace(1.1, 2.3, 8)) >= 1e6, bcdf.Cardinality() <= 7]
        return bcdf.minimize(CVAR, rules, (0, 1e6), integrality=1, **options)

    stopped = [shares(time_limit=steps + 0.5).x for steps in range(len(shares().log))]
    assert stopped[-1] is not None
    assert all(x is None or (x == x.round()).all() for x in stopped)


def test_a_checkpoint_of_other_discrete_rules_is_not_resumed(tmp_path):
    relaxed = bcdf.minimize(CVAR, RULES[:1], (0, 1), checkpoint=tmp_path)
    single = bcdf.minimize(CVAR, [RULES[0], bcdf.Cardinality() <= 1], (0, 1), checkpoint=tmp_path)
    other = bcdf.minimize(CVAR, [RULES[0], bcdf.Cardinality() <= 2], (0, 1), checkpoint=tmp_path)
    assert [np.count_nonzero(result.x) for result in (relaxed, single, other)] == [8, 1, 2]


@pytest.mark.slow
@pytest.mark.usefixtures("impatient")
def test_workers_give_the_same_answer():
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        assert least_cvar(client=client).x == pytest.approx(least_cvar().x, abs=1e-6)
