"""From the solver's last state to what the user asked about.

The answer loses what was added for the solver: auxiliary variables, and the further terms of limits.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bcdf.engine.base import Engine
from bcdf.events import StepDone, as_shown
from bcdf.interruption import optional
from bcdf.library.cautions import overfit_warnings
from bcdf.library.expressions import Limit
from bcdf.library.linear import Rows
from bcdf.library.splitting import AUXILIARY
from bcdf.library.statement import Statement
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import Labels
from bcdf.solver import descent
from bcdf.solver.problem import Count, Problem, Settings, Term
from bcdf.solver.state import Answer, Optimum, State, Status
from bcdf.solver.steps.check import ONLY_BOUNDS


@dataclass(frozen=True, eq=False)
class ConstraintValue:
    """A constraint at the decision. A linear constraint of several rows has an array for each number.

    Attributes
    ----------
    name : str
        The constraint as messages name it.
    value : float or numpy.ndarray
        Its left side, evaluated afresh at the decision, whether or not it binds.
    lower, upper : float or numpy.ndarray
        The ends between which `value` must lie. An end that is absent is infinite.
    price : float or numpy.ndarray or None
        The change in the result's `fun` for a unit rise of the end that binds, and 0 if none does.
        It is None for a count, or unless the problem was solved. Discrete choices are taken as fixed.
    a : numpy.ndarray or None
        For a bCDF, rCDF or bPOE, the weights of the components at which it takes its value.

    Examples
    --------
    >>> import bcdf
    >>> from scipy.optimize import LinearConstraint
    >>> result = bcdf.minimize([2, 3], {"demand": LinearConstraint([1, 1], lb=10)}, bounds=(0, None))
    >>> demand = result.constraints["demand"]
    >>> round(demand.value, 6), round(demand.price, 6)
    (10.0, 2.0)
    """

    name: str
    value: float | Floats
    lower: float | Floats
    upper: float | Floats
    price: float | Floats | None
    a: Floats | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """What `minimize` and `maximize` return.

    Attributes
    ----------
    status : {"solved", "infeasible", "unbounded", "limit", "failed"}
        "limit" is a search that ended with no proof: at a time or iteration limit, or as "unproved".
    message : str
        The status in words, with its reason.
    x : numpy.ndarray or None
        The best feasible decision, or None if there is none to report.
    fun : float or None
        The objective, evaluated afresh at `x`.
    optimum : {"global", "local", "heuristic", "unproved"} or None
        What is known of `x`. It is "heuristic" if discrete rules leave a gap, and "unproved" if no bound
        close to `fun` passed its check.
    gap : float or None
        No decision is better than `x` by more than this part of `fun`. For a local optimum that holds only
        at the multipliers with which `x` was found.
    a : numpy.ndarray or None
        For a bCDF, rCDF or bPOE objective, the weights of the components at which it takes its value.
    constraints : mapping of ConstraintValue
        Each constraint at `x`, or else at `closest`, under its key or its position.
    closest : numpy.ndarray or None
        The decision that came nearest to limits that could not be met.
    variables : tuple or None
        The variables' labels, if they have any.
    passes : int
        How many times the scenarios were read.
    warnings : tuple of str
        What else the user should know.
    log : tuple
        A record of each step of the search, with its objective, gap, time and passes.
    proved : bool
        Whether a "global" optimum, an "infeasible" or an "unbounded" passed the check of its evidence.
        Under discrete rules the proof is HiGHS's search, which is not checked again.
    bound : float or None
        Under discrete rules, the best bound on `fun`. With a bCDF or rCDF it may be only a local optimum.
    relaxed_fun : float or None
        Under discrete rules, the optimum without them.

    Examples
    --------
    Stock enough for the mean of the two highest of four demands:

    >>> import bcdf
    >>> shortfall = bcdf.Affine([[-1.0]] * 4, [10, 20, 30, 40])
    >>> result = bcdf.minimize([1.0], [bcdf.Superquantile(shortfall, 0.5) <= 0])
    >>> result.status, result.optimum, result.proved, round(result.fun, 4)
    ('solved', 'global', True, 35.0)
    """

    status: Status
    message: str
    x: Floats | None = None
    fun: float | None = None
    optimum: Optimum | None = None
    gap: float | None = None
    a: Floats | None = None
    constraints: Mapping[Hashable, ConstraintValue] = field(default_factory=dict)
    closest: Floats | None = None
    variables: Labels | None = None
    passes: int = 0
    warnings: tuple[str, ...] = ()
    log: tuple[StepDone, ...] = field(default=(), repr=False)
    proved: bool = False
    bound: float | None = None
    relaxed_fun: float | None = None

    @property
    def success(self) -> bool:
        """Whether the status is "solved"."""
        return self.status == "solved"

    @property
    def decision(self) -> dict[Hashable, float] | None:
        """`x` by the variables' labels, or by their positions."""
        if self.x is None:
            return None
        return dict(zip(self.variables or range(len(self.x)), self.x.tolist(), strict=True))

    def __str__(self) -> str:
        lines = [f"{self.status}: {self.message}"]
        if self.x is not None:
            lines.append(f"fun: {self.fun:.8g}")
            lines.append(f"x: {np.array2string(self.x, precision=6, suppress_small=True)}")
        for constraint in self.constraints.values():
            value = np.array2string(np.asarray(constraint.value), precision=8)
            lines.append(f"{constraint.name} is at {value}")
        return "\n".join([*lines, *self.warnings])


def make_result(statement: Statement, state: State) -> Result:
    """The result of a state that is done."""
    if state.status is None:
        raise ValueError("The state is not done. Conclude it first.")
    answer, labels = state.answer, statement.variables.labels
    log = tuple(as_shown(row, statement.shown) for row in state.log)
    bare = Result(
        state.status,
        state.message,
        variables=labels,
        passes=state.passes,
        warnings=state.warnings,
        log=log,
        proved=state.is_proved,
    )
    if answer is None:
        return bare
    scale = statement.scale if state.status == "solved" and answer.prices else None
    constraints = {key: _constraint(given, answer, scale) for key, given in statement.constraints.items()}
    if not answer.feasible or state.status == "failed":
        return replace(bare, constraints=constraints, closest=answer.w)
    relaxed, bound = (None if one is None else statement.shown(one) for one in (answer.relaxed, answer.bound))
    return replace(
        bare,
        x=answer.w,
        fun=statement.shown(answer.objective),
        optimum=answer.optimum,
        gap=answer.gap,
        a=answer.a.get("objective"),
        constraints=constraints,
        bound=bound,
        relaxed_fun=relaxed,
    )


def _constraint(
    given: Rows | Count | tuple[Limit, Term], answer: Answer, scale: float | None
) -> ConstraintValue:
    if isinstance(given, Count):
        held = np.count_nonzero(answer.w[given.variables])
        return ConstraintValue(given.name, float(held), -np.inf, float(given.most), None)
    return _linear(given, answer, scale) if isinstance(given, Rows) else _limit(*given, answer, scale)


def _linear(rows: Rows, answer: Answer, scale: float | None) -> ConstraintValue:
    def shaped(values: Floats) -> float | Floats:
        return float(values[0]) if len(values) == 1 else values

    prices = np.array([answer.prices.get(name, 0.0) for name in rows.row_names])
    price = None if scale is None else shaped(scale * prices + 0.0)
    value = shaped(rows.matrix @ answer.w)
    return ConstraintValue(rows.name, value, shaped(rows.lower), shaped(rows.upper), price)


def _limit(limit: Limit, term: Term, answer: Answer, scale: float | None) -> ConstraintValue:
    price = None if scale is None else scale * answer.prices.get(term.name, 0.0) / term.shown_as[1] + 0.0
    value = term.shown(answer.values[term.name])
    return ConstraintValue(term.name, value, *limit.ends, price, answer.a.get(term.name))


def in_original_variables(
    statement: Statement, problem: Problem, settings: Settings, state: State, engine: Engine
) -> State:
    """A state that is done, ready for `make_result`. It cannot be resumed."""
    message = state.message.replace(f"; {AUXILIARY}", "").replace(f"{AUXILIARY}; ", "")
    if state.answer is None:
        return replace(state, message=message)
    answer, passes = state.answer, 0
    if state.status == "solved":
        overfits = overfit_warnings(problem, statement.outcomes, answer, engine)
        state = replace(state, warnings=(*state.warnings, *overfits))
    w = answer.w if statement.splitting is None else statement.splitting.decision(answer.w)
    if statement.splitting is not None:
        refill = partial(_with_segments_in_order, statement, problem, settings, answer, w)
        if filled := refill() if state.stopped is None else optional(refill):
            answer, passes = filled
        else:  # the solver's own values are no lower
            state = replace(state, warnings=tuple(dict.fromkeys([*state.warnings, ONLY_BOUNDS])))
            answer = replace(answer, w=statement.extended(w))
    answer = _without_auxiliaries(statement, answer, w)
    if any(part in message for part in statement.parts):
        message = _unmet_sums(statement, answer, message)
    return replace(state, answer=answer, message=message, passes=state.passes + passes)


def measure(statement: Statement, problem: Problem, settings: Settings, w: Floats) -> tuple[Answer, int]:
    """Every term and limit at a decision within the bounds, and the passes that this took."""
    answer, passes = descent.measure(problem, settings, statement.extended(w))
    return _without_auxiliaries(statement, answer, w), passes


def _with_segments_in_order(
    statement: Statement, problem: Problem, settings: Settings, answer: Answer, w: Floats
) -> tuple[Answer, int]:
    """Where a limit does not bind, the solver may leave segments that overstate an absolute value."""
    v = statement.extended(w)
    if not statement.has_split_terms:
        objective = answer.objective + float(problem.cost @ (v - answer.w))
        return replace(answer, w=v, objective=objective), 0
    fresh, passes = descent.measure(problem, settings, v)
    return replace(answer, w=v, objective=fresh.objective, values=fresh.values, a=fresh.a), passes


def _without_auxiliaries(statement: Statement, answer: Answer, w: Floats) -> Answer:
    values = dict(answer.values)
    for part, (name, weight) in statement.parts.items():
        values[name] += weight * values.pop(part)  # the epigraph variable that ties the two cancels
    for name, (slope, constant) in statement.linear_limits.items():
        values[name] = float(slope @ answer.w + constant)
    prices = {name: price for name, price in answer.prices.items() if name != AUXILIARY}
    return replace(answer, w=np.asarray(w), values=values, prices=prices)


def _unmet_sums(statement: Statement, answer: Answer, message: str) -> str:
    """The solver's message names the parts of a sum, with values that mean nothing to the user."""
    named = [term for term in statement.terms if term.limit is not None and term.name in message]
    opening = message[: min(message.index(term.name) for term in named)]
    limits = [
        f"{term.name} (the best value found is {term.shown(answer.values[term.name]):.6g})"
        for term in named
        if term.name not in statement.parts
    ]
    return opening + " and ".join(limits) + (" together." if len(limits) > 1 else ".")
