"""Ways to state a problem again without changing it."""

from dataclasses import dataclass, replace

import numpy as np

from tests.claims.plans import Plan


@dataclass(frozen=True)
class Restated:
    """A plan in other units. Its first rows and variables are those of the original."""

    plan: Plan
    variables: np.ndarray  # the original's w is (x - shift) / variables
    shift: np.ndarray
    rows: np.ndarray
    outcomes: np.ndarray
    objective: float
    changes: tuple[str, ...]  # for the message of a test that fails


def redundant_rows(plan, rng):
    """A multiple of a row, and a loosened sum of rows."""
    again = rng.integers(len(plan.matrix))
    plan = plan.with_rows(3 * plan.matrix[again], 3 * plan.row_lower[again], 3 * plan.row_upper[again])
    y = rng.uniform(0, 1, len(plan.matrix)) * np.isfinite(plan.row_upper)
    return plan.with_rows(y @ plan.matrix, -np.inf, y @ np.where(y > 0, plan.row_upper, 0.0) + 0.5)


def auxiliary_variables(plan, rng):
    """Two free variables, each equal to a sum of the others. The first carries the cost."""
    count = len(plan.cost)
    ties = np.hstack([[plan.cost, rng.normal(size=count) * (rng.random(count) < 0.5)], -np.eye(2)])
    wider = replace(
        plan,
        cost=np.r_[np.zeros(count), float(plan.cost.any()), 0.0],
        lower=np.append(plan.lower, [-np.inf] * 2),
        upper=np.append(plan.upper, [np.inf] * 2),
        matrix=np.pad(plan.matrix, ((0, 0), (0, 2))),
        risks=tuple(
            replace(risk, slopes=np.pad(risk.slopes, ((0, 0), (0, 0), (0, 2)))) for risk in plan.risks
        ),
    )
    return wider.with_rows(ties, np.zeros(2), np.zeros(2))


def far_bounds(plan, rng):
    """In place of most absent bounds and sides. Only for a problem that is not unbounded."""

    def far(ends):
        distance = 10 ** rng.uniform(6, 18, len(ends)) if rng.random() < 0.5 else 10 ** rng.uniform(6, 18)
        return np.where(np.isinf(ends) & (rng.random(len(ends)) < 0.8), np.sign(ends) * distance, ends)

    names = ("lower", "upper", "row_lower", "row_upper")
    return replace(plan, **{name: far(getattr(plan, name)) for name in names})


def noisy_sides(plan, rng):
    """1e-17 or 1e-12 in place of 0, in the sides, the bounds and the outcomes' constants."""
    size = rng.choice([1e-17, 1e-12])
    by_row, by_variable = (size * rng.integers(-1, 2, count) for count in plan.matrix.shape)
    return replace(
        plan,
        lower=np.where(plan.lower == 0, by_variable, plan.lower),
        row_lower=np.where(plan.row_lower == 0, by_row, plan.row_lower),
        row_upper=np.where(plan.row_upper == 0, by_row, plan.row_upper),
        risks=tuple(
            replace(risk, constants=np.where(risk.constants == 0, size, risk.constants))
            for risk in plan.risks
        ),
    )


def noisy_coefficients(plan, rng):
    """The same in a tenth of the rows' coefficients, the costs and the slopes.

    Only for a problem with an optimum. A problem with none can gain one 1e12 away. The costs and slopes stay
    at or above 0, so that no variable gains by growing without end.
    """
    size = rng.choice([1e-17, 1e-12])

    def noisy(values, shape, where=True):
        return np.where((values == 0) & (rng.random(shape) < 0.1) & where, size, values)

    floored = plan.lower > -1e3
    return replace(
        plan,
        cost=plan.cost if plan.goal else noisy(plan.cost, len(floored), floored),
        matrix=noisy(plan.matrix, plan.matrix.shape),
        risks=tuple(replace(risk, slopes=noisy(risk.slopes, len(floored), floored)) for risk in plan.risks),
    )


def repeated(plan, rows):
    """With each scenario as often as it takes to fill a table of that many rows."""
    times, p = rows // plan.risks[0].constants.shape[1], plan.probabilities
    risks = tuple(
        replace(
            risk, slopes=risk.slopes.repeat(times, axis=1), constants=risk.constants.repeat(times, axis=1)
        )
        for risk in plan.risks
    )
    return replace(plan, risks=risks, probabilities=None if p is None else p.repeat(times) / times)


def restate(plan, status, rng):
    """Some of the changes above, then a shift of some variables, then a unit for everything.

    Also returns the plan with only its new rows and variables, which the LP can still be trusted to solve.
    """
    changes = [redundant_rows, auxiliary_variables, noisy_sides]
    changes += {"solved": [far_bounds, noisy_coefficients], "infeasible": [far_bounds], "unbounded": []}[
        status
    ]
    chosen, plain = [change for change in changes if rng.random() < 0.4], plan
    for change in chosen:
        plan = change(plan, rng)
        plain = plan if change in (redundant_rows, auxiliary_variables) else plain

    def units(count):
        return 10 ** rng.uniform(-9, 9, count) if wild else np.full(count, 10 ** rng.uniform(-9, 9))

    wild, width = rng.random() < 0.7, len(plan.cost)
    shift = (
        rng.normal(size=width) * 10 ** rng.uniform(0, 5) * (rng.random(width) < 0.7) * (rng.random() < 0.3)
    )
    by_variable, by_row, by_risk = units(width), units(len(plan.matrix)), units(len(plan.risks))
    objective = 1.0 if plan.goal else units(1)[0]
    risks = tuple(
        replace(
            risk,
            slopes=risk.slopes * unit / by_variable,
            constants=(risk.constants - risk.slopes @ shift) * unit,
            weight=risk.weight if risk is plan.goal else risk.weight * objective / unit,
            limit=None if risk.limit is None else risk.limit * unit,
        )
        for risk, unit in zip(plan.risks, by_risk, strict=True)
    )
    restated = Plan(
        plan.cost * objective / by_variable,
        (plan.lower + shift) * by_variable,
        (plan.upper + shift) * by_variable,
        plan.matrix * by_row[:, None] / by_variable,
        (plan.row_lower + plan.matrix @ shift) * by_row,
        (plan.row_upper + plan.matrix @ shift) * by_row,
        risks,
        plan.probabilities,
        -plan.cost @ shift * objective,
    )
    names = [change.__name__ for change in chosen] + ["own units"] * wild
    names += [f"shift of {np.abs(shift).max():.0e}"] * bool(shift.any())
    return Restated(
        restated, by_variable, shift * by_variable, by_row, by_risk, objective, tuple(names)
    ), plain
