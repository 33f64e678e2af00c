"""The solver's answer without what was added for the solver: extra variables, and the parts of limits."""

from dataclasses import replace
from functools import partial

import numpy as np

from bcdf.interruption import optional
from bcdf.library.splitting import HIDDEN
from bcdf.library.statement import Statement
from bcdf.risk.aggregate import Floats
from bcdf.solver import descent
from bcdf.solver.problem import Problem, Settings
from bcdf.solver.state import Answer, State
from bcdf.solver.steps.check import ONLY_BOUNDS


def in_users_terms(statement: Statement, problem: Problem, settings: Settings, state: State) -> State:
    """A state that is done, ready for `make_result`. It cannot be resumed."""
    message = state.message.replace(f"; {HIDDEN}", "").replace(f"{HIDDEN}; ", "")
    if state.answer is None:
        return replace(state, message=message)
    answer, passes = state.answer, 0
    w = answer.w if statement.splitting is None else statement.splitting.decision(answer.w)
    if statement.splitting is not None:
        refill = partial(_filled_in_order, statement, problem, settings, answer, w)
        if filled := refill() if state.stopped is None else optional(refill):
            answer, passes = filled
        else:  # the solver's own values are no lower
            state = replace(state, warnings=tuple(dict.fromkeys([*state.warnings, ONLY_BOUNDS])))
            answer = replace(answer, w=statement.extended(w))
    answer = _users(statement, answer, w)
    if any(part in message for part in statement.parts):
        message = _unmet_sums(statement, answer, message)
    return replace(state, answer=answer, message=message, passes=state.passes + passes)


def measure(statement: Statement, problem: Problem, settings: Settings, w: Floats) -> tuple[Answer, int]:
    """Every term and limit at a decision within the bounds, and the passes that this took."""
    answer, passes = descent.measure(problem, settings, statement.extended(w))
    return _users(statement, answer, w), passes


def _filled_in_order(
    statement: Statement, problem: Problem, settings: Settings, answer: Answer, w: Floats
) -> tuple[Answer, int]:
    """Where a limit does not bind, the solver may leave segments that overstate an absolute value."""
    v = statement.extended(w)
    if not statement.has_split_terms:
        objective = answer.objective + float(problem.cost @ (v - answer.w))
        return replace(answer, w=v, objective=objective), 0
    fresh, passes = descent.measure(problem, settings, v)
    return replace(answer, w=v, objective=fresh.objective, values=fresh.values, a=fresh.a), passes


def _users(statement: Statement, answer: Answer, w: Floats) -> Answer:
    values = dict(answer.values)
    for part, (name, weight) in statement.parts.items():
        values[name] += weight * values.pop(part)  # the spare variable that ties the two cancels
    for name, (slope, constant) in statement.linear_limits.items():
        values[name] = float(slope @ answer.w + constant)
    prices = {name: price for name, price in answer.prices.items() if name != HIDDEN}
    return replace(answer, w=np.asarray(w), values=values, prices=prices)


def _unmet_sums(statement: Statement, answer: Answer, message: str) -> str:
    """The solver's message names the parts of a sum, with values that mean nothing to the user."""
    blamed = [term for term in statement.terms if term.limit is not None and term.name in message]
    opening = message[: min(message.index(term.name) for term in blamed)]
    limits = [
        f"{term.name} (the best value found is {term.shown(answer.values[term.name]):.6g})"
        for term in blamed
        if term.name not in statement.parts
    ]
    return f"{opening}{' and '.join(limits)}{' together' * (len(limits) > 1)}."
