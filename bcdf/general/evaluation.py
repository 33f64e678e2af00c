"""rCDF, CDF and bCDF of a table or a store at one point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bcdf.engine.base import Engine
from bcdf.general import joint_event
from bcdf.library.distribution import Distribution
from bcdf.risk.inputs.data import store_columns
from bcdf.risk.outcomes.outcome import plain
from bcdf.risk.passes.oracle import OutcomeOracle, OutcomeTerm
from bcdf.scenarios.store import Store

_TOLERANCE = 1e-9  # the default of `buffered_cdf`
_NEGLIGIBLE_SHARE = 1e-7  # which the tolerance cannot tell from 0


@dataclass(frozen=True)
class ColumnRisk:
    name: str
    threshold: float
    buffered_a: float
    buffered_share: float | None  # of the change in bCDF, when each threshold moves by its mean distance
    reduced_a: float
    reduced_share: float | None  # of 1 - rCDF


@dataclass(frozen=True)
class Evaluation:
    reduced_cdf: float
    cdf: float
    buffered_cdf: float
    columns: Sequence[ColumnRisk]


def evaluate_point(
    store: Store, columns: Sequence[str], point: Sequence[float], upper: bool, engine: Engine
) -> Evaluation:
    """With `upper`, the event is X >= point, and the functions are those of -X at -point."""
    sign = -1.0 if upper else 1.0
    X, x = plain(store_columns(store, list(columns)), "X") * sign, sign * np.array(point)
    probability = joint_event.probability(X, x, np.zeros(0), engine)
    buffered = Distribution(X, "sum", engine, _TOLERANCE).details(x)
    reduced = Distribution(X, "max", engine, _TOLERANCE).details(x)
    distances = OutcomeOracle([OutcomeTerm(X, threshold=x)], engine).summarise(np.zeros(0)).magnitude
    sensitivities = _shares(buffered.a * distances, buffered.value)
    masses = _shares(reduced.masses, reduced.value)
    rows = zip(columns, point, buffered.a.tolist(), sensitivities, reduced.a.tolist(), masses, strict=True)
    return Evaluation(reduced.value, probability, buffered.value, [ColumnRisk(*row) for row in rows])


def _shares(parts: np.ndarray, probability: float) -> list[float | None]:
    """At a probability of 0 or 1 the multipliers are arbitrary, so they single out no column."""
    total = parts.sum()
    if not (0 < probability < 1 and total > 0):
        return [None] * len(parts)
    return [float(part / total) if part > _NEGLIGIBLE_SHARE * total else 0.0 for part in parts]
