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

HEURISTIC = "A heuristic answer: it keeps every rule and limit, and a better one may exist."
PRICES = "Shadow prices are those with the discrete choices fixed."
_MORE_TIME = " With a time limit the search works longer."


def is_bound_proved(search: IntegerSearch) -> bool:
    return search.relaxation is not None and search.relaxation.is_proved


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
        return replace(state, status="limit", message=best.message, answer=with_gap(scaled, search, answer))
    gap = relative_gap(scaled, answer.objective, search.bound)
    widest = scaled.widest_gap if is_exhausted else scaled.settings.tolerance
    if gap > widest or not is_bound_proved(search):
        return heuristic(scaled, state, search, answer)
    message = f"A global optimum, proved to a relative gap of {gap:.1e}. {PRICES}"
    answer = replace(with_gap(scaled, search, answer), optimum="global", gap=gap)
    return replace(state, status="solved", verified="solved", message=message, answer=answer)


def heuristic(scaled: ScaledProblem, state: State, search: IntegerSearch, answer: Answer) -> State:
    answer = with_gap(scaled, search, answer)
    if answer.gap is None:
        claim = "No bound on the objective is known."
    elif is_bound_proved(search):
        claim = f"Its gap to the best bound is {answer.gap:.2%}."
    else:
        claim = f"Its gap to a local optimum without the discrete rules is {answer.gap:.2%}."
    message = f"{HEURISTIC} {claim}"
    message += _MORE_TIME if search.may_go_on else ""
    message += f" {PRICES}" if answer.prices else ""
    return replace(state, status="solved", message=message, answer=replace(answer, optimum="heuristic"))


def with_gap(scaled: ScaledProblem, search: IntegerSearch, answer: Answer) -> Answer:
    """An open gap is relative to the objective itself however small that is, so that it gives the bound."""
    value, relaxed = answer.objective, search.relaxation and search.relaxation.answer
    size, bound = scaled.objective_size(value), float(min(search.bound, value))
    return replace(
        answer,
        gap=(value - bound) / size if size and bound > -np.inf else None,
        prices={name: price for name, price in answer.prices.items() if name != FIXED},
        relaxed=relaxed.objective if relaxed else None,
        bound=bound if bound > -np.inf else None,
    )


def _without_decision(state: State, search: IntegerSearch) -> State:
    best = search.incumbent
    if best is not None and best.status == "failed" and search.bound < np.inf:
        return replace(state, status="failed", message=best.message)
    closest = best.answer if best else None
    if search.bound == np.inf:
        message = "No decision that keeps the discrete rules meets the limits, though a relaxed one does."
        return replace(state, status="infeasible", verified="infeasible", message=message, answer=closest)
    message = (
        "No decision was found that keeps the discrete rules and meets the limits, though a relaxed one "
        "does. That there is none is not proved."
    )
    message += _MORE_TIME if search.may_go_on else ""
    return replace(state, status="infeasible", message=message, answer=closest)
