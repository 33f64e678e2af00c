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

_TOLERANCE = 1e-9
_NOTHING = 1e-7  # as a part of the whole


@dataclass(frozen=True)
class ColumnRisk:
    name: str
    threshold: float
    buffered_a: float
    buffered_share: float | None  # of the pull on bCDF, when each threshold moves by its mean distance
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
    # At 0 or 1 the multipliers are arbitrary, so they single out no column.
    pulls = _shares(buffered.a * distances * (0 < buffered.value < 1))
    masses = _shares(reduced.masses * (0 < reduced.value < 1))
    rows = zip(columns, point, buffered.a.tolist(), pulls, reduced.a.tolist(), masses, strict=True)
    return Evaluation(reduced.value, probability, buffered.value, [ColumnRisk(*row) for row in rows])


def _shares(parts: np.ndarray) -> list[float | None]:
    total = parts.sum()
    return [None if not total > 0 else float(part / total * (part > _NOTHING * total)) for part in parts]
