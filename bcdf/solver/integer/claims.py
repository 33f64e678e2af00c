"""What a search over discrete decisions says at its end.

Its bound holds for every decision if the relaxation's optimum was global. Only then may it call a decision
global or a problem infeasible. With a bCDF or rCDF of several components the bound is the relaxation's local
optimum, and the message says so.
"""

from dataclasses import replace

import numpy as np

from bcdf.solver.integer.patterns import FIXED
from bcdf.solver.integer.trials import gap_unit
from bcdf.solver.scaling.scaled_problem import ScaledProblem
from bcdf.solver.state import Answer, IntegerSearch, State

PRICES = "Shadow prices are those with the discrete choices fixed."


def is_bound_proved(search: IntegerSearch) -> bool:
    return search.relaxation is not None and search.relaxation.is_proved


def relaxed_and_bound(state: State) -> tuple[float | None, float | None]:
    """The optimum without the discrete rules and the best bound with them, each where it is known."""
    search = state.integer
    if search is None or search.relaxation is None or search.relaxation.answer is None:
        return None, None
    bound = (
        min(search.bound, state.answer.objective) if state.answer and state.answer.feasible else search.bound
    )
    return search.relaxation.answer.objective, float(bound) if np.isfinite(bound) else None


def relative_gap(scaled: ScaledProblem, value: float, bound: float) -> float:
    unit = gap_unit(scaled, value)
    return max(value - bound, 0.0) / unit if unit else 0.0


def ended(scaled: ScaledProblem, state: State, search: IntegerSearch, is_exhausted: bool = False) -> State:
    """The last state. If the master problem `is_exhausted`, the gap is as narrow as the descents left it."""
    state, best = replace(state, next_step="done", integer=search), search.incumbent
    if best is None or (answer := search.answer) is None:
        return _without_decision(state, search)
    state = replace(state, warnings=tuple(dict.fromkeys([*state.warnings, *best.warnings])))
    assert search.relaxation is not None
    if search.relaxation.status == "unbounded":
        return replace(state, status="unbounded", verified=best.verified, message=search.relaxation.message)
    if best.status != "solved":
        return replace(state, status="limit", message=best.message, answer=replace(answer, gap=None))
    gap = relative_gap(scaled, answer.objective, search.bound)
    widest = scaled.widest_gap if is_exhausted else scaled.settings.tolerance
    if gap > widest or not (is_bound_proved(search) or gap == 0 == answer.objective == search.bound):
        return heuristic(scaled, state, search, answer)
    message = f"A global optimum, proved to a relative gap of {gap:.1e}. {PRICES}"
    answer = replace(_without_fixed_prices(answer), optimum="global", gap=gap)
    return replace(state, status="solved", verified="solved", message=message, answer=answer)


def heuristic(scaled: ScaledProblem, state: State, search: IntegerSearch, answer: Answer) -> State:
    answer = with_gap(scaled, search, answer)
    if answer.gap is None:
        claim = "No bound on the objective is known."
    elif is_bound_proved(search):
        claim = f"None is better by over a relative gap of {answer.gap:.2g}."
    else:
        claim = f"Its relative gap to a local optimum without the discrete rules is {answer.gap:.2g}."
    message = f"A heuristic answer: it keeps every rule and limit, and a better one may exist. {claim}"
    if search.stalled:
        message += " The bound had stalled. A time limit lets the search work longer."
    message += f" {PRICES}" if answer.prices else ""
    return replace(state, status="solved", message=message, answer=replace(answer, optimum="heuristic"))


def with_gap(scaled: ScaledProblem, search: IntegerSearch, answer: Answer) -> Answer:
    """An open gap is relative to the objective itself however small that is, so that it gives the bound."""
    value = answer.objective
    size = scaled.objective_size(value)
    gap = max(value - search.bound, 0.0) / size if size and np.isfinite(search.bound) else None
    return replace(_without_fixed_prices(answer), gap=gap)


def _without_fixed_prices(answer: Answer) -> Answer:
    return replace(answer, prices={name: price for name, price in answer.prices.items() if name != FIXED})


def _without_decision(state: State, search: IntegerSearch) -> State:
    best = search.incumbent
    if best is not None and best.status == "failed" and search.bound < np.inf:
        return replace(state, status="failed", message=best.message)
    closest = best and best.answer
    if search.bound == np.inf:
        message = "No decision that keeps the discrete rules meets the limits, though a relaxed one does."
        return replace(state, status="infeasible", verified="infeasible", message=message, answer=closest)
    message = (
        "No decision was found that keeps the discrete rules and meets the limits, though a relaxed one "
        "does. That there is none is not proved."
    )
    message += " A time limit lets the search work longer." if search.stalled else ""
    return replace(state, status="infeasible", message=message, answer=closest)
