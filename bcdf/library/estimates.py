"""A risk function at a fixed decision, with a confidence interval that takes the rows as independent.

Each is an increasing function of the mean of an excess y >= 0, where X is the outcome:

    superquantile          z + E[y] / tail     y = max(X - z, 0), at the quantile z
    bPOE, bCDF, 1 - rCDF   E[y]                y = max(g + 1, 0), where g joins the a_i X_i at the best a
    mean                   z + E[y]            y = X - z, for a z below every X
    standard deviation     sqrt(E[y])          y = (X - E[X])^2

To first order, the error in z or a does not move the value, since each is at its optimum. So the interval is
that of `risk.intervals` for E[y]. It needs a ceiling on y, and the data gives none. Twice the largest y of
the sample stands in for it, which leaves room for what a heavy tail has not shown yet.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bcdf.engine.base import Engine
from bcdf.library.attribution import Tails
from bcdf.library.expressions import Risk
from bcdf.library.terms import as_term
from bcdf.risk.aggregate import Floats
from bcdf.risk.intervals import Interval, Moments, mean_interval
from bcdf.risk.passes.kernels import Operands, component_values
from bcdf.risk.passes.oracle import OutcomeOracle, OutcomeTerm
from bcdf.solver.cuts import CutPool
from bcdf.solver.evaluate import evaluate_terms
from bcdf.solver.passes import Passes

_HEADROOM = 2.0
# A bPOE is about e times the plain probability. So a bad scenario that the sample lacks counts as that much.
_LEAST_BUFFERED_CEILING = math.e
_TOLERANCE = 1e-7  # of a buffered probability


@dataclass(frozen=True)
class Estimate:
    interval: Interval  # before the risk's weight
    tail_scenarios: float | None = None  # as many equally likely ones as would be as informative


def estimate_risk(risk: Risk, w: Floats, level: float, engine: Engine) -> Estimate:
    if risk.measure == "mean" and risk.sign > 0 and risk.outcome.components[0].curvature == "concave":
        return Estimate(estimate_risk(replace(risk, sign=-1), w, level, engine).interval * -1.0)
    values = _Values(risk, w, engine)
    if risk.measure == "buffered":
        term = as_term(risk, risk.title)
        passes = Passes(values.oracle, (term,), CutPool((term,), len(w)))
        found = evaluate_terms(passes, w, {0: None}, _TOLERANCE)[0]
        moments, count = values.excess(-1.0, found.a)
        ceiling = max(moments.ceiling, _LEAST_BUFFERED_CEILING)
        ends = mean_interval(replace(moments, ceiling=ceiling), level)
        return Estimate(
            Interval(found.value, min(ends.low, found.value), min(max(ends.high, found.value), 1.0)), count
        )

    lowest, mean, highest = values.span()
    if risk.measure == "deviation":
        variance = mean_interval(values.excess(mean, is_squared=True)[0], level)
        return Estimate(Interval(*map(math.sqrt, (variance.estimate, variance.low, variance.high))))
    if lowest == highest:
        return Estimate(Interval(highest, highest, highest))
    if risk.measure == "mean" or risk.tail == 1:
        spread = _HEADROOM * (highest - lowest)
        z = (lowest + highest - spread) / 2
        return Estimate(mean_interval(replace(values.excess(z)[0], ceiling=spread), level) + z)
    if risk.tail == 0:  # no sample bounds the largest loss from above
        return Estimate(Interval(highest, highest, np.inf), 1.0)
    z = Tails(risk.outcome, risk.sign, risk.threshold, w, engine).quantile(risk.tail)
    moments, count = values.excess(z)
    moments = replace(moments, ceiling=moments.ceiling or highest - mean)  # for a tail of one value
    count = max(count, risk.tail / moments.largest)
    return Estimate(mean_interval(moments, level) * (1 / risk.tail) + z, count)


class _Values:
    """Passes over X = sign * (outcome - threshold)."""

    def __init__(self, risk: Risk, w: Floats, engine: Engine) -> None:
        self.oracle = OutcomeOracle([OutcomeTerm(risk.outcome, risk.form, risk.sign, risk.threshold)], engine)
        self._w, self._is_sum = w, risk.form == "sum"

    def span(self) -> tuple[float, float, float]:
        """The lowest value, the mean and the highest."""
        lowest, sums, highest = self._of_chunks(_span)
        return float(lowest.min()), float(sums.sum()), float(highest.max())

    def excess(self, z: float, a: Floats | None = None, is_squared: bool = False) -> tuple[Moments, float]:
        """The moments of y, and Kish's effective number of the scenarios in which it is not 0."""
        *sums, highest, likeliest = self._of_chunks(_excess, a, self._is_sum, z, is_squared)
        mean, mass, first, second, tail, tail_squares = (float(part.sum()) for part in sums)
        moments = Moments(
            mean, _HEADROOM * float(highest.max()), (mass, first, second), float(likeliest.max())
        )
        return moments, tail**2 / tail_squares if tail_squares else 0.0

    def _of_chunks(self, function: Any, *arguments: Any) -> Floats:
        """(figures, chunks)"""
        (group,) = self.oracle.groups
        task = group.task(0, self._w, function, group.weights[0].total, *arguments)
        return np.array(group.run(self.oracle.engine, [task], self._w)[0]).T


def _possible(operands: Operands, weights: Floats, total: float) -> tuple[Floats, Floats]:
    """The values (components, rows) and the probabilities of the rows that have any."""
    values = component_values(operands)
    p = (weights if len(weights) else np.ones(values.shape[1])) / total
    return values[:, p > 0], p[p > 0]


def _span(operands: Operands, weights: Floats, total: float) -> list[list[float]]:
    (x,), p = _possible(operands, weights, total)
    return [[x.min(initial=np.inf), p @ x, x.max(initial=-np.inf)]]


def _excess(
    operands: Operands,
    weights: Floats,
    total: float,
    a: Floats | None,
    is_sum: bool,
    z: float,
    is_squared: bool,
) -> list[list[Any]]:
    values, p = _possible(operands, weights, total)
    values = values if a is None else a[:, np.newaxis] * values
    g = values.sum(axis=0) if is_sum else values.max(axis=0)
    y, squares = (g - z) ** 2 if is_squared else np.maximum(g - z, 0.0), p**2
    sums = [p @ y, squares.sum(), squares @ y, squares @ y**2, p @ (y > 0), squares @ (y > 0)]
    return [[*sums, y.max(initial=0.0), p.max(initial=0.0)]]
