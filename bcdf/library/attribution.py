"""Euler allocation: what each variable contributes to a risk function, at any decision.

A risk R that is positively homogeneous in w is the sum of the parts w_j dR/dw_j. For a superquantile of the
loss L = sum_j w_j L_j, the part of j is E[w_j L_j | the tail]. See Tasche (2008), "Capital allocation to
business units and sub-portfolios: the Euler principle". A constant in the loss gets a part of its own.

A bPOE is not homogeneous, and its split is ours: in proportion to E[w_j L_j | the tail] - E[w_j L_j].
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcdf.engine.base import Engine
from bcdf.engine.launch import open_engine
from bcdf.errors import InputError
from bcdf.library.expressions import Expression, Risk, as_expression, cost_of, find_variables, matched
from bcdf.library.terms import with_covariance
from bcdf.risk.aggregate import Aggregate, Floats, Query
from bcdf.risk.inputs.arguments import Labels, as_vector, split_labels
from bcdf.risk.outcomes.outcome import Outcome
from bcdf.risk.passes.calls import Call
from bcdf.risk.passes.chunks import DataChunk, Sample
from bcdf.risk.passes.kernels import Operands, component_values
from bcdf.risk.passes.oracle import OutcomeOracle, OutcomeTerm, Task, run_tasks
from bcdf.risk.selection import Buckets, select

_TIE = 1e-13  # of the outcome's size: values closer than this differ by rounding alone
_ROUNDING = 1e-12  # a relative difference between two means that counts as none


@dataclass(frozen=True, eq=False)
class Contributions:
    """A risk split among the variables, so that ``parts.sum() + rest`` is `total`.

    Attributes
    ----------
    total : float
        The value of the risk function at the decision.
    parts : numpy.ndarray of shape (variables,)
        Each variable's contribution. A hedge has a negative one.
    rest : float
        What belongs to no variable: the contribution of the outcome's constant, such as a benchmark.
    marginal : numpy.ndarray of shape (variables,)
        The change in `total` for a unit rise of each variable, also of one that is 0 now. It is NaN for a
        bPOE whose threshold is the largest loss, where that jumps.
    variables : tuple or None
        The variables' labels, in the order of `parts`.

    Examples
    --------
    >>> import bcdf
    >>> loss = bcdf.Affine({"oil": [4, 0, -2, -2], "gold": [-1, 1, 0, 0]})
    >>> found = bcdf.contributions(bcdf.Superquantile(loss, 0.75), {"oil": 1, "gold": 1})
    >>> found.total, found.by_variable, found.rest
    (3.0, {'oil': 4.0, 'gold': -1.0}, 0.0)
    """

    total: float
    parts: Floats
    rest: float
    marginal: Floats
    variables: Labels | None

    @property
    def by_variable(self) -> dict[Hashable, float]:
        """`parts` by the variables' labels, or by their positions."""
        return dict(zip(self.variables or range(len(self.parts)), self.parts.tolist(), strict=True))


def contributions(risk: Expression, w: Any, *, client: Any = None) -> Contributions:
    """Split the value of a risk function at the decision `w` among the variables.

    A variable's part of a superquantile is the mean, over the tail, of what it adds to the loss. That is
    the variable times the derivative by it, known as the Euler contribution. The same holds for a
    subquantile, an expectation and a standard deviation.

    A bPOE is the probability of the tail whose mean is the threshold. It is shared out in proportion to
    what each variable adds to that tail's mean, beyond what it adds to the mean of all scenarios. A bPOE of
    1 has no such tail, and is all `rest`.

    Parameters
    ----------
    risk : Superquantile, BPOE, Subquantile, Expectation or StandardDeviation
        A risk function, or a weighted sum of them and of costs.
    w : dict, pandas.Series or array_like of shape (variables,)
        Any decision, such as ``result.decision``. It need not be optimal or feasible.
    client : distributed.Client, optional
        A Dask client on which to run the passes. The default is threads in this process.

    Returns
    -------
    Contributions
        The value, and the parts that add up to it.

    Notes
    -----
    Scenarios that tie at the quantile share the rest of the tail in proportion to their probabilities.
    An optimum often has such ties. The risk has a kink there, so that other splits add up as well, and
    `marginal` lies between the derivatives from the two sides.

    Examples
    --------
    >>> import bcdf
    >>> loss = bcdf.Affine({"oil": [6, 0, -3, -3], "gold": [0, 2, -1, -1]})
    >>> bcdf.contributions(bcdf.Superquantile(loss, 0.5), [1, 1]).by_variable
    {'oil': 3.0, 'gold': 1.0}
    >>> bcdf.contributions(bcdf.BPOE(loss, 4), [1, 1]).by_variable
    {'oil': 0.375, 'gold': 0.125}
    """
    expression = as_expression(risk, "risk")
    variables = find_variables([expression], [], None)
    if variables.labels and (labels := split_labels(w, "w")[1]):  # it may name more than the risk depends on
        variables = find_variables([expression], [], labels)
    with open_engine(client=client) as engine:
        expression = matched(expression, variables, "w")
        w = as_vector(w, "w", variables.count, variables.labels, "variable")
        return attribute(expression, w, engine, cost_of(expression, variables, "risk"), variables.labels)


def attribute(
    expression: Expression, w: Floats, engine: Engine, cost: Floats, labels: Labels | None
) -> Contributions:
    """Of an expression whose outcomes are functions of `w`, and whose costs sum to `cost`."""
    parts, rest, marginal = cost * w, expression.constant, cost
    for risk in expression.risks:
        own_parts, own_rest, slope = _of_term(with_covariance(risk, engine), w, engine)
        parts, rest = parts + risk.weight * own_parts, rest + risk.weight * own_rest
        marginal = marginal + risk.weight * slope
    return Contributions(float(parts.sum() + rest), parts + 0.0, float(rest) + 0.0, marginal + 0.0, labels)


def _of_term(risk: Risk, w: Floats, engine: Engine) -> tuple[Floats, float, Floats]:
    """The parts, the rest and the slope of the risk, before its weight."""
    if risk.outcome.size > 1:
        raise InputError(
            f"risk: a {risk.title} of several components has no one tail to split among the variables. "
            "For each component's part, pass outcome(w) to buffered_cdf or reduced_cdf with details=True."
        )
    if risk.measure == "mean":
        sign = -1 if risk.outcome.components[0].curvature == "concave" else 1
        whole = Tails(risk.outcome, sign, 0.0, w, engine).whole()
        return sign * whole.slope * w, sign * whole.constant, sign * whole.slope
    tails = Tails(risk.outcome, risk.sign, risk.threshold, w, engine)
    if risk.measure == "superquantile":
        mean = tails.of_probability(risk.tail)
        return mean.slope * w, mean.constant, mean.slope

    probability, quantile, tail = tails.of_mean_zero()
    if tail is None:
        return np.zeros(len(w)), probability, np.zeros(len(w))
    whole = tails.whole()
    rises, constant_rise = (tail.slope - whole.slope) * w, tail.constant - whole.constant
    if abs(constant_rise) < _ROUNDING * abs(whole.constant):  # the same number in every scenario
        constant_rise = 0.0
    share = probability / (rises.sum() + constant_rise)
    # The bPOE is E[a X + 1]+ at a = -1 / quantile, so its slope is a times that of X summed over the tail.
    slope = probability * tail.slope / -quantile if quantile < 0 else np.full(len(w), np.nan)
    return share * rises, share * constant_rise, slope


@dataclass(frozen=True)
class _TailMean:
    """`slope @ w + constant`."""

    slope: Floats
    constant: float


def _column(operands: Operands, weights: Floats) -> tuple[Floats, Floats]:
    values = component_values(operands).reshape(-1, 1)
    values.flags.writeable = False  # as a sample of data is, so that one compiled kernel serves both
    return values, weights


@dataclass(frozen=True)
class _Values:
    """Gives a chunk's values of the outcome, where a sample of data gives a column."""

    task: Task
    calls: Sequence[Call]
    w: Floats

    def of(self, chunk: DataChunk) -> tuple[Floats, Floats]:
        ((values, weights),) = run_tasks(chunk, [self.task], self.calls, self.w)
        return values, weights


class Tails:
    """Of X = sign * (outcome - threshold), which has one component and is convex. Each takes a few passes."""

    def __init__(
        self, outcome: Outcome, sign: int, threshold: Floats | float, w: Floats, engine: Engine
    ) -> None:
        self._oracle, self._w = OutcomeOracle([OutcomeTerm(outcome, "max", sign, threshold)], engine), w
        (group,) = self._oracle.groups
        values = _Values(group.task(0, w, _column), group.calls, w)
        self._sample = Sample(engine, group.layout.source, group.layout.rows, values, group.weights[0].total)

    def whole(self) -> _TailMean:
        """The mean over all scenarios."""
        return _mean(self._above(-np.inf))

    def of_probability(self, tail: float) -> _TailMean:
        """The tail whose mean is a superquantile."""
        return self._filled(*self._boundary(tail), tail)

    def quantile(self, tail: float) -> float:
        """The value at which that tail begins."""
        buckets, bucket = self._boundary(tail)
        return float(buckets.high[bucket])

    def _boundary(self, tail: float) -> tuple[Buckets, int]:
        buckets = select(self._sample, lambda buckets: buckets.superquantile_bucket(np.array([tail])))
        return buckets, int(buckets.superquantile_bucket(np.array([tail]))[0])

    def of_mean_zero(self) -> tuple[float, float, _TailMean | None]:
        """The bPOE at 0, the quantile where its tail begins, and that tail unless it is all or nothing."""
        zero = np.zeros(1)
        buckets = select(self._sample, lambda buckets: buckets.bpoe_bucket(zero))
        probability, bucket = float(buckets.bpoe(zero)[0]), int(buckets.bpoe_bucket(zero)[0])
        tail = self._filled(buckets, bucket, probability) if 0 < probability < 1 - _TIE else None
        return probability, float(buckets.high[bucket]), tail

    def _filled(self, buckets: Buckets, bucket: int, probability: float) -> _TailMean:
        """The scenarios above this bucket, and as much of those in it as fills the probability."""
        value = buckets.high[bucket]
        margin = _TIE * max(abs(value), buckets.weight @ np.abs(buckets.mean) / buckets.total) or 1.0
        inner, outer = self._above(value + margin), self._above(value - margin)
        if probability == 0:
            return _mean(outer)
        share = np.clip((probability - inner.mass[0]) / (outer.mass[0] - inner.mass[0]), 0.0, 1.0)
        slope = inner.slope[0] + share * (outer.slope[0] - inner.slope[0])
        constant = inner.intercept[0] + share * (outer.intercept[0] - inner.intercept[0])
        return _TailMean(slope / probability, float(constant / probability))

    def _above(self, z: float) -> Aggregate:
        return self._oracle.aggregate(Query(self._w, np.ones(1), np.array([z])))


def _mean(sums: Aggregate) -> _TailMean:
    return _TailMean(sums.slope[0] / sums.mass[0], float(sums.intercept[0] / sums.mass[0]))
