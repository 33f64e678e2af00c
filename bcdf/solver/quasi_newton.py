"""Query points from SciPy's SLSQP. It only proposes: the mixture and the master say how good they are."""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import Bounds, minimize

from bcdf.risk.aggregate import Floats
from bcdf.solver.program import Region

Sample = tuple[Floats, Floats]  # the functions' values, and their gradients as rows


class _Arrived(Exception):
    pass


def search(
    sample: Callable[[Floats], Sample],
    objectives: int,
    region: Region,
    start: Floats,
    arrived: Callable[[], bool],
) -> None:
    """Sample along a quasi-Newton path to the least of the largest objective, until `arrived`."""
    free = region.lower < region.upper
    count = int(free.sum())
    if count == 0:
        return
    extra = int(objectives > 1)  # a variable above the objectives
    first = sample(start)
    last = (start, first)
    factor = FACTOR / max(float(np.linalg.norm(first[1][:objectives, free], axis=1).max()), 1e-6)

    def at(x: Floats) -> Sample:
        nonlocal last
        v = start.copy()
        v[free] = np.clip(x[:count], region.lower[free], region.upper[free])
        if not np.array_equal(v, last[0]):
            if arrived() or not np.abs(v).max() < 1e7 * (1 + np.abs(start).max()):
                raise _Arrived
            last = (v, sample(v))
        values, gradients = last[1][0].copy(), np.pad(last[1][1][:, free], ((0, 0), (0, extra)))
        if extra:
            values[:objectives] -= x[-1]
            gradients[:objectives, -1] = -1.0
            return np.append(x[-1], values), np.vstack([np.eye(1, count + 1, count), gradients])
        return values, gradients

    moving = region.matrix[:, free].any(axis=1)
    rows = np.pad(region.matrix[moving][:, free], ((0, 0), (0, extra)))
    fixed = region.matrix[moving][:, ~free] @ start[~free]
    lower, upper = region.row_lower[moving] - fixed, region.row_upper[moving] - fixed
    equal = lower == upper
    below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    sides, sides_at = np.vstack([rows[below], -rows[above]]), np.concatenate([lower[below], -upper[above]])
    constraints = [
        {"type": "eq", "fun": lambda x: rows[equal] @ x - lower[equal], "jac": lambda x: rows[equal]},
        {
            "type": "ineq",
            "fun": lambda x: np.concatenate([-at(x)[0][1:], sides @ x - sides_at]),
            "jac": lambda x: np.vstack([-at(x)[1][1:], sides]),
        },
    ]
    with suppress(_Arrived), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        minimize(
            lambda x: factor * at(x)[0][0],
            np.append(start[free], [first[0][:objectives].max()] * extra),
            jac=lambda x: factor * at(x)[1][0],
            method="SLSQP",
            bounds=Bounds(
                np.append(region.lower[free], [-np.inf] * extra),
                np.append(region.upper[free], [np.inf] * extra),
            ),
            constraints=constraints,
            options={"ftol": 1e-14, "maxiter": 200 + 10 * count},
        )


FACTOR = 1.0


class Stall:
    """Says when an upper bound has stopped falling."""

    def __init__(self, patience: int) -> None:
        self._patience = patience
        self._history: list[float] = []

    def __call__(self, value: float, worthwhile: float) -> bool:
        self._history.append(value)
        if np.isinf(value):
            return len(self._history) > 5 * self._patience
        return (
            len(self._history) > self._patience and self._history[-1 - self._patience] - value <= worthwhile
        )
