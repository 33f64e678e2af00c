"""From a user's objective and constraints to the solver's problem."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bcdf.engine.base import Engine
from bcdf.engine.launch import open_engine
from bcdf.errors import InputError
from bcdf.library.cautions import statement_warnings
from bcdf.library.discrete import CountLimit, as_domains
from bcdf.library.expressions import Expression, Limit, Risk, as_expression, cost_of, find_variables, matched
from bcdf.library.linear import Rows, as_linear_constraints, as_rows, order_warnings, with_rows
from bcdf.library.splitting import Splitting
from bcdf.library.terms import ProblemBuilder, as_convex, limited_risks, with_covariance
from bcdf.risk.aggregate import Floats, Oracle, OutsideDomainError
from bcdf.risk.inputs.arguments import as_vector
from bcdf.risk.moments import Deviation
from bcdf.risk.outcomes.drawdown import Drawdown
from bcdf.risk.outcomes.functions import absolute_sums
from bcdf.risk.outcomes.outcome import Variables
from bcdf.risk.outcomes.sums import SumOfMaxima
from bcdf.risk.passes.kernel_plan import tangents_of
from bcdf.risk.passes.oracle import OutcomeOracle, OutcomeTerm
from bcdf.solver.problem import Count, Discrete, LinearConstraints, Problem, Term
from bcdf.solver.scaling.constraints import conflict, constraint_scale, nearest

# How far to look for a point in the domain of a user's function, as parts of the way to each target.
_DISTANCES = (1.0, 0.1, 10.0, 1e-2, 1e2, 1e-4, 1e4, 1e-6, 1e6)


@dataclass(frozen=True, eq=False)
class Statement:
    """A checked problem. With a `splitting`, its `rules`, cost, terms and guess have auxiliary variables."""

    variables: Variables  # the user's
    rules: LinearConstraints  # the bounds and the linear constraints
    cost: Floats
    terms: tuple[Term, ...]
    outcomes: tuple[OutcomeTerm, ...]  # of each term
    scale: float  # negative for a maximum
    offset: float
    constraints: Mapping[Hashable, Rows | Count | tuple[Limit, Term]]  # by the user's position or key
    guess: Floats | None
    constant: float = 0.0  # of what the solver minimises
    warnings: tuple[str, ...] = ()
    splitting: Splitting | None = None
    has_split_terms: bool = False  # whether a term's value depends on how the segments are filled
    # The limits that the solver takes as linear constraints, by name: the slope and constant of each.
    linear_limits: Mapping[str, tuple[Floats, float]] = field(default_factory=dict)
    # The terms that are further parts of a limit on a sum, by name: the limit's name, and their weight in it.
    parts: Mapping[str, tuple[str, float]] = field(default_factory=dict)
    discrete: Discrete | None = None

    def shown(self, objective: float) -> float:
        """The user's objective, given the value of what the solver minimises."""
        return self.offset + self.scale * objective

    def extended(self, w: Floats) -> Floats:
        """A decision of the user's, with its auxiliary variables."""
        return w if self.splitting is None else self.splitting.split(w)


def build_problem(statement: Statement, engine: Engine) -> Problem:
    """Put a statement on an engine. This checks the probabilities, and a first call of users' functions."""
    oracle = OutcomeOracle(statement.outcomes, engine)
    joint = any(term.form == "sum" and term.size > 1 for term in statement.terms)
    functions = [tangent.of.function for term in statement.outcomes for tangent in tangents_of(term.outcome)]
    known_convex = all(isinstance(function, Deviation | Drawdown | SumOfMaxima) for function in functions)
    return Problem(
        statement.rules,
        statement.cost,
        statement.terms,
        oracle,
        statement.constant,
        guess=statement.guess if known_convex else _within_domain(oracle, statement.rules, statement.guess),
        support=oracle.support(len(statement.cost)) if joint else None,
        known_convex=known_convex,
        shown_offset=statement.offset / statement.scale,
        discrete=statement.discrete,
    )


def state_problem(
    objective: Any,
    constraints: Any = (),
    bounds: Any = None,
    *,
    maximum: bool = False,
    x0: Any = None,
    variables: int | Iterable[Any] | None = None,
    integrality: Any = None,
    engine: Engine | None = None,
) -> Statement:
    """Check the arguments of `minimize`, or of `maximize`.

    Data is read only for a standard deviation, or for a mean that has to be known as a linear function.
    """
    if engine is None:
        with open_engine() as threads:
            options = {"x0": x0, "variables": variables, "integrality": integrality}
            return state_problem(objective, constraints, bounds, maximum=maximum, engine=threads, **options)
    goal, given = as_expression(objective, "objective"), named_constraints(constraints)
    limits = {key: (name, one) for key, (name, one) in given.items() if isinstance(one, Limit)}
    linear = {key: rows for key, (_, rows) in given.items() if isinstance(rows, Rows)}
    expressions = [goal, *(limit.expression for _, limit in limits.values())]
    of_rows = [Variables(rows.matrix.shape[1], rows.labels) for rows in linear.values()]
    known = find_variables(expressions, of_rows, variables)

    risks, cost, scale = _objective(goal, known, maximum)
    warnings = [*statement_warnings("objective", risks)]
    warnings += [
        text for name, one in limits.values() for text in statement_warnings(name, one.expression.risks)
    ]
    warnings += order_warnings(bounds, linear.values()) if known.labels and variables is None else ()
    risks = [with_covariance(risk, engine) for risk in risks]
    limited = {key: limited_risks(name, limit, known, engine) for key, (name, limit) in limits.items()}
    rows = {key: block.over(known) for key, block in linear.items()}
    counts = {key: one.over(known, name) for key, (name, one) in given.items() if isinstance(one, CountLimit)}
    domains, rules = as_domains(integrality, as_linear_constraints(bounds, list(rows.values()), known), known)

    all_risks = [*risks, *(risk for one in limited.values() for risk in one.risks)]
    sums = absolute_sums(risk.outcome for risk in all_risks)
    epigraph_count = sum(len(one.risks) - 1 for one in limited.values())
    is_discrete = np.any(
        [domains.integer, domains.least, *(one.variables for one in counts.values())], axis=0
    )
    splitting = Splitting(rules, sums, epigraph_count, is_discrete) if sums or epigraph_count else None
    builder = ProblemBuilder(rules, cost, splitting, engine)
    builder.add_objective(risks, scale)
    plain: dict[Hashable, Rows | Count] = {**rows, **counts}
    checked = {key: plain[key] if key in plain else builder.add_limit(limited[key]) for key in given}
    rules = with_rows(builder.constraints, builder.rows)
    _check_names([*(term.name for term in builder.terms), *(row.name for row in builder.rows)], rows.values())

    guess = None if x0 is None else as_vector(x0, "x0", known.count, known.labels, "variable")
    return Statement(
        known,
        rules,
        builder.cost,
        tuple(builder.terms),
        tuple(builder.outcomes),
        scale,
        goal.constant,
        checked,
        guess=splitting.split(guess) if splitting and guess is not None else guess,
        constant=builder.constant,
        warnings=tuple(dict.fromkeys(warnings)),
        splitting=splitting,
        has_split_terms=builder.has_split_terms,
        linear_limits=builder.linear_limits,
        parts=builder.parts,
        discrete=domains.with_counts(list(counts.values()), rules, known),
    )


def _objective(goal: Expression, variables: Variables, maximum: bool) -> tuple[list[Risk], Floats, float]:
    """Its risks, the cost to minimise, and the factor from the solver's objective to the user's."""
    sense, verb = (-1.0, "maximised") if maximum else (1.0, "minimised")
    goal = matched(goal, variables, "objective")
    risks = [as_convex(risk, sense, "objective", verb) for risk in goal.risks]
    cost = sense * cost_of(goal, variables, "objective")
    if not any(risk.measure == "buffered" for risk in risks):
        return risks, cost, sense
    if len(risks) > 1 or cost.any():
        raise InputError(
            f"objective: {goal!r} cannot be added up, since a bCDF, rCDF or bPOE is not convex. "
            "Optimise one of them, and put limits on the rest."
        )
    return risks, cost, risks[0].weight


def _check_names(names: Sequence[str], rules: Iterable[Rows]) -> None:
    for name, times in Counter([*names, *(name for rows in rules for name in rows.row_names)]).items():
        if times > 1:
            raise InputError(f"constraints: the name {name!r} is taken. Choose another.")


def named_constraints(constraints: Any) -> dict[Hashable, tuple[str, Rows | CountLimit | Limit]]:
    """Each constraint with its name in messages, by its position in a list or its key in a dict."""
    has_names = isinstance(constraints, Mapping)
    if not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    named: dict[Hashable, tuple[str, Rows | CountLimit | Limit]] = {}
    for key, constraint in constraints.items() if has_names else enumerate(constraints):
        name = str(key) if has_names else f"constraints[{key}]"
        from_scipy = all(hasattr(constraint, attribute) for attribute in ("A", "lb", "ub"))
        if isinstance(constraint, Limit):
            named[key] = (f"{name}: {constraint!r}", constraint)
        elif isinstance(constraint, Rows) or from_scipy:
            named[key] = (name, as_rows(constraint, name))
        elif isinstance(constraint, CountLimit):
            named[key] = (f"{name}: a count of at most {constraint.most}", constraint)
        else:
            raise InputError(
                f"constraints[{key!r}] must be a limit such as `Superquantile(loss, 0.95) <= 0.03` or "
                f"`Linear(row) == 1`, or a scipy.optimize.LinearConstraint, not {type(constraint).__name__}."
            )
    return named


def _within_domain(oracle: Oracle, constraints: LinearConstraints, guess: Floats | None) -> Floats | None:
    """`guess` if the solver can start from it, and otherwise a feasible decision in the functions' domain."""
    scale = constraint_scale(constraints)
    if conflict(constraints, scale):
        return guess  # the solver names those that conflict
    first = nearest(constraints, scale, np.zeros(len(scale)) if guess is None else guess)
    try:
        oracle.summarise(first)
    except OutsideDomainError as error:
        message, cause = str(error), error.__cause__
    else:
        return guess
    tried = {first.tobytes()}
    for candidate in _candidates(constraints, scale):
        w = nearest(constraints, scale, candidate)
        if w.tobytes() not in tried:
            tried.add(w.tobytes())
            with suppress(OutsideDomainError):
                oracle.summarise(w)
                return w
    if others := len(tried) - 1:
        message += f" That was the start, and none of {others} others that were tried has a value either."
    if isinstance(cause, ArithmeticError):  # the function may be at fault, so the caller gets its own error
        cause.add_note(message)
        raise cause
    raise OutsideDomainError(message)


def _candidates(constraints: LinearConstraints, scale: Floats) -> Iterator[Floats]:
    """Points at many distances from the one nearest 0: toward the middle of the bounds, and to each side."""
    origin = np.clip(0.0, constraints.lower, constraints.upper)
    lower = np.where(np.isfinite(constraints.lower), constraints.lower, origin - 2 * scale)
    upper = np.where(np.isfinite(constraints.upper), constraints.upper, origin + 2 * scale)
    for distance in _DISTANCES:
        for target in ((lower + upper) / 2, (origin + upper) / 2, (origin + lower) / 2):
            yield origin + distance * (target - origin)
