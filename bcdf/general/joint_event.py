"""The event that a risk function looks at, and passes that count it or sample it at a decision."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcdf.engine.base import Engine
from bcdf.library.expressions import Expression
from bcdf.risk.aggregate import Floats
from bcdf.risk.outcomes.outcome import Outcome
from bcdf.risk.passes.kernels import Operands, component_values
from bcdf.risk.passes.oracle import OutcomeOracle, OutcomeTerm


@dataclass(frozen=True)
class Condition:
    """`quantity <= threshold`, or `>=` if `above`, as the user reads it."""

    text: str
    quantity: str
    threshold: float = 0.0
    above: bool = False

    @property
    def sign(self) -> float:
        return -1.0 if self.above else 1.0


@dataclass(frozen=True)
class JointEvent:
    """All components of `outcome` are at most their `thresholds`: a condition with >= is negated."""

    function: str
    text: str
    risk: Expression
    outcome: Outcome
    conditions: Sequence[Condition]

    @property
    def is_probability(self) -> bool:
        """Otherwise it is a mean or a deviation, whose one condition only names its quantity."""
        return self.function in ("bcdf", "rcdf", "bpoe")

    @property
    def thresholds(self) -> Floats:
        return np.array([condition.sign * condition.threshold for condition in self.conditions])


def probability(outcome: Outcome, thresholds: Floats, w: Floats, engine: Engine) -> float:
    """P[outcome(w) <= thresholds], in every component at once."""
    weight, total = _pass(outcome, thresholds, w, engine, _weight_below)
    return min(float(weight) / total, 1.0)


def sample(outcome: Outcome, w: Floats, engine: Engine, most: int) -> tuple[Floats, Floats]:
    """The values (rows, components) and probabilities of all scenarios, or of about `most` random ones."""
    count = outcome.scenarios.count or 1
    parts, _ = _pass(outcome, np.zeros(outcome.size), w, engine, _sampled_rows, count, most)
    values, weights = (np.concatenate(blocks) for blocks in zip(*parts, strict=True))
    return values, weights / weights.sum()


def _pass(
    outcome: Outcome, thresholds: Floats, w: Floats, engine: Engine, function: Callable[..., Any], *rest: Any
) -> tuple[Any, float]:
    """The kernels take convex outcomes only, so `function` gets the sign that undoes a negation."""
    sign = -1 if any(part.curvature == "concave" for part in outcome.components) else 1
    (group,) = OutcomeOracle([OutcomeTerm(outcome, "max", sign, thresholds)], engine).groups
    (found,) = group.run(engine, [group.task(0, w, function, sign, *rest)], w)
    return found, group.weights[0].total


def _weight_below(operands: Operands, weights: Floats, sign: int) -> float:
    below = (sign * component_values(operands) <= 0).all(axis=0)
    return float(weights[below].sum() if len(weights) else below.sum())


def _sampled_rows(
    operands: Operands, weights: Floats, sign: int, count: int, most: int
) -> list[tuple[Floats, Floats]]:
    """Poisson sampling in proportion to probability, with Horvitz-Thompson weights."""
    values = sign * component_values(operands).T
    weights = weights if len(weights) else np.full(len(values), 1 / count)
    chance = np.minimum(most * weights, 1.0) if count > most else (weights > 0).astype(float)
    kept = np.random.default_rng(0).random(len(values)) < chance
    return [(values[kept], weights[kept] / chance[kept])]
