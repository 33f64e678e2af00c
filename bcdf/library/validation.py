"""A decision's objective and limits on other scenarios, with intervals and verdicts."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bcdf.engine.base import Engine
from bcdf.engine.launch import open_engine
from bcdf.errors import InputError
from bcdf.library.estimates import estimate_risk
from bcdf.library.expressions import Expression, Limit, Risk, as_expression, cost_of, matched
from bcdf.library.result import Result
from bcdf.library.statement import named_constraints
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import as_number
from bcdf.risk.intervals import FEW_SCENARIOS, Interval, verdict_on, worst_verdict
from bcdf.risk.outcomes.drawdown import Drawdown
from bcdf.risk.outcomes.outcome import Variables
from bcdf.risk.passes.kernel_plan import tangents_of

MEASURED = "measured"  # the verdict where no limit was tested and none is broken
DRAWDOWN_WARNING = (
    "A drawdown lasts over many rows, so its interval is far too narrow, and a verdict on it may be wrong. "
    "It starts from 0 on the first row of the test."
)
_ROUNDING = 1e-6  # by which a value with no sampling error may miss its limit, relative to that or to 1


@dataclass(frozen=True)
class Quantity:
    """An objective, or what a constraint keeps between two ends."""

    formula: str
    expression: Expression  # on the other scenarios
    in_sample: float | None
    lower: float = -np.inf
    upper: float = np.inf


def validate_result(result: Any, objective: Any, constraints: Any, level: Any, client: Any) -> dict[str, Any]:
    """Check the arguments of `bcdf.validate`, and give its findings."""
    if not isinstance(result, Result):
        raise InputError(
            f"validate takes the result of minimize or maximize, not {type(result).__name__}. A run has its "
            "own `validate`."
        )
    if result.x is None:
        raise InputError(f"The result is {result.status}, with no decision to validate.")
    if not 0.5 <= (level := as_number(level, "level")) < 1:
        raise InputError(f"level must be at least 0.5 and below 1, such as 0.95, not {level:g}.")
    goal = None
    if objective is not None:
        expression = as_expression(objective, "objective")
        goal = Quantity(repr(expression), expression, result.fun)
    limits: dict[Any, Quantity] = {}
    for key, (_, limit) in named_constraints(constraints).items():
        if isinstance(limit, Limit):
            own = result.constraints.get(key)
            is_same = own is not None and own.name.endswith(repr(limit))
            in_sample = float(own.value) if own is not None and is_same else None
            limits[key] = Quantity(repr(limit), limit.expression, in_sample, *limit.ends)
    if goal is None and not limits:
        raise InputError("validate needs an objective or a limit, stated on the other scenarios.")
    with open_engine(client=client) as engine:
        found = validate_decision(
            goal, limits, Variables(len(result.x), result.variables), result.x, level, engine
        )
    quantities = [*limits.values(), *([goal] if goal else [])]
    outcomes = (risk.outcome for one in quantities for risk in one.expression.risks)
    if any(isinstance(tangent.of.function, Drawdown) for one in outcomes for tangent in tangents_of(one)):
        found["warnings"].append(DRAWDOWN_WARNING)
    return {"kind": "library", **found}


def validate_decision(
    objective: Quantity | None,
    limits: Mapping[str, Quantity],
    variables: Variables,
    w: Floats,
    level: float,
    engine: Engine,
    is_fresh: Callable[[Risk], bool] = lambda risk: True,
) -> dict[str, Any]:
    """The findings, as the keys of validation.json. A risk that is not fresh counts as exact."""
    warnings: list[str] = []

    def measured(quantity: Quantity, name: str) -> tuple[Interval, dict[str, Any]]:
        expression = matched(quantity.expression, variables, name)
        exact = float(cost_of(expression, variables, name) @ w + expression.constant)
        total, is_tested = Interval(exact, exact, exact), False
        for risk in (risk for risk in expression.risks if risk.weight):
            found = estimate_risk(risk, w, level, engine)
            if risk.outcome.scenarios.count is None or not is_fresh(risk):
                total += risk.weight * found.interval.estimate
                continue
            total, is_tested = total + found.interval * risk.weight, True
            if found.tail_scenarios is not None and found.tail_scenarios < FEW_SCENARIOS:
                warnings.append(
                    f"{name} leaves about {found.tail_scenarios:.3g} of the validation's scenarios in the "
                    "tail, too few for a sharp test."
                )
        figures = {"formula": quantity.formula, **asdict(total), "in_sample": quantity.in_sample}
        return total, figures | {"out_of_sample": is_tested}

    of_objective, rows = objective and measured(objective, "The objective")[1], {}
    for name, limit in limits.items():
        interval, figures = measured(limit, f"Limit {name}")
        ends = {"lower": limit.lower, "upper": limit.upper}
        verdict = verdict_on(interval, **ends) if figures["out_of_sample"] else _in_sample(interval, limit)
        rows[name] = figures | {side: end if np.isfinite(end) else None for side, end in ends.items()}
        rows[name]["verdict"] = verdict
    verdicts = {row["verdict"] for row in rows.values() if row["out_of_sample"] or row["verdict"] == "broken"}
    return {
        "verdict": worst_verdict(verdicts, MEASURED),
        "level": level,
        "objective": of_objective,
        "limits": rows,
        "warnings": list(dict.fromkeys(warnings)),
    }


def _in_sample(interval: Interval, limit: Quantity) -> str | None:
    """A rule with no data holds. A limit on the optimiser's own scenarios has not been tested."""
    lower, upper = (
        end + sign * _ROUNDING * (abs(end) or 1.0) for sign, end in ((-1, limit.lower), (1, limit.upper))
    )
    verdict = verdict_on(interval, lower, upper)
    has_data = any(risk.outcome.scenarios.count for risk in limit.expression.risks)
    return None if has_data and verdict == "holds" else verdict
