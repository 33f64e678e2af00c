"""Warnings on a problem that is valid as it is stated, but is unlikely to be what was meant or to hold up."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bcdf.engine.base import Engine
from bcdf.interruption import optional
from bcdf.library.estimates import estimate_risk
from bcdf.library.expressions import Risk
from bcdf.risk.aggregate import Floats
from bcdf.risk.outcomes.outcome import Outcome
from bcdf.risk.outcomes.sums import floor_of
from bcdf.risk.passes.oracle import OutcomeTerm
from bcdf.solver.problem import LinearConstraints, Problem
from bcdf.solver.state import Answer

# With fewer in the tail for each fitted variable, a least CVaR is a tenth or more worse on other scenarios.
_SCENARIOS_PER_VARIABLE = 5
_ON_BOUND = 1e-7  # relative to the terms of a row, or to the largest variable


def statement_warnings(name: str, risks: Iterable[Risk]) -> Iterator[str]:
    for risk in risks:
        if risk.measure == "superquantile" and 0.5 < risk.tail < 1:
            side, meant = ("highest", risk.tail) if risk.sign > 0 else ("lowest", 1 - risk.tail)
            yield (
                f"{name}: this level gives the mean of the {side} {100 * risk.tail:.6g}%. For the {side} "
                f"{100 - 100 * risk.tail:.6g}%, write the level {meant:.6g}."
            )
        if risk.measure == "buffered" and _is_certain(risk):
            value = 0 if risk.title == "ReducedCDF" else 1
            yield (
                f"{name}: this probability is {value} at every decision. The cause is a max or min with a "
                "number, which reaches the threshold in every scenario: max(x, 0) >= 0 always holds. Leave "
                "out the max or min, or move the threshold beyond that number."
            )


def _is_certain(risk: Risk) -> bool:
    convex = OutcomeTerm(risk.outcome, risk.form, risk.sign, risk.threshold).convex()
    reached = [part.curvature == "convex" and floor_of(part) >= 0 for part in convex.components]
    return all(reached) if risk.form == "sum" else any(reached)


def overfit_warnings(
    problem: Problem, outcomes: Sequence[OutcomeTerm], answer: Answer, engine: Engine
) -> Iterator[str]:
    """For each tail that the decision was fitted to, if it has few scenarios. All is in the solver's form."""
    fitted = _degrees_of_freedom(problem.constraints, answer.w)
    for term, outcome in zip(problem.terms, outcomes, strict=True):
        is_binding = term.limit is None or problem.discrete is not None or answer.prices.get(term.name)
        scenarios = outcome.outcome.scenarios
        tail = answer.values[term.name] if term.measure == "buffered" else term.tail
        if not is_binding or term.measure == "mean" or tail == 1 or scenarios.count is None or fitted < 2:
            continue
        count: float | None = tail * scenarios.count
        if scenarios.probabilities is not None:
            assert isinstance(outcome.outcome, Outcome)
            risk = Risk(term.name, term.measure, outcome.outcome, outcome.sign, form=outcome.form)
            risk = replace(risk, threshold=outcome.threshold, tail=term.tail)
            found = optional(partial(estimate_risk, risk, answer.w, 0.95, engine))
            count = None if found is None else found.tail_scenarios
        if count is not None and count < _SCENARIOS_PER_VARIABLE * (fitted - 1):
            size = f"about {count:.3g} scenarios" if count > 1 else "one scenario at most"
            yield (
                f"{term.name}: its tail has {size}, and {fitted} variables were fitted to it. So the answer "
                "looks better on these scenarios than it is. Validate it on others, or use more scenarios or "
                "a wider tail."
            )


def _degrees_of_freedom(rules: LinearConstraints, w: Floats) -> int:
    """The variables that are off their bounds, less the linear rules that bind them."""
    is_free = np.minimum(w - rules.lower, rules.upper - w) > _ON_BOUND * np.abs(w).max()
    at, sizes = rules.matrix @ w, np.abs(rules.matrix) @ np.abs(w)
    binds = np.minimum(at - rules.row_lower, rules.row_upper - at) <= _ON_BOUND * sizes
    return int(is_free.sum() - (binds & rules.matrix[:, is_free].any(axis=1)).sum())
