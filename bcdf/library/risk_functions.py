"""The risk functions of a decision, which are minimised, maximised or limited."""

from numbers import Real
from typing import Any

import numpy as np

from bcdf.errors import InputError
from bcdf.library.expressions import Expression, Risk
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import as_levels, as_number, as_vector
from bcdf.risk.outcomes.outcome import Outcome


def _checked(outcome: Any, title: str, curvature: str | None, *, vector: bool = False) -> Outcome:
    if not isinstance(outcome, Outcome):
        raise InputError(
            f"{title} takes an outcome, such as bcdf.Affine(coefficients), not {type(outcome).__name__}."
        )
    if outcome.size > 1 and not vector:
        raise InputError(f"{title} takes an outcome of one component, but this one has {outcome.size}.")
    for number, component in enumerate(outcome.components):
        if curvature and component.curvature not in ("affine", curvature):
            label = outcome.labels[number] if outcome.labels else number
            which = "this one" if outcome.size == 1 else f"component {label!r}"
            raise InputError(
                f"{title} takes a {curvature} or affine outcome, but {which} is {component.curvature}."
            )
    return outcome


def _point(x: Any, outcome: Outcome) -> Floats:
    if isinstance(x, Real) or getattr(x, "shape", None) == ():
        return np.full(outcome.size, as_number(x, "x"))
    return as_vector(x, "x", outcome.size, outcome.labels, "component")


def _level(alpha: Any) -> float:
    return as_number(as_levels(alpha, "alpha"), "alpha")


class BufferedCDF(Expression):
    """The bCDF of an outcome: an upper bound on the probability that all its components are at most x.

    Minimise it, or limit it with ``<=``. With several components, an optimum is in general local.

    Parameters
    ----------
    outcome : Outcome
        Rewards that are concave or affine in the decision.
    x : float, dict or array_like of shape (components,)
        The thresholds. Labels are matched with those of the components.

    Examples
    --------
    >>> import bcdf
    >>> north, south = bcdf.Affine([[1], [3], [6], [8]]), bcdf.Affine([[3], [1], [7], [9]])
    >>> both_short = bcdf.BufferedCDF(bcdf.stack([north, south]), 4)
    >>> round(bcdf.minimize([1], [both_short <= 0.5], bounds=(0, 10)).fun, 4)  # the least size of both
    2.0
    """

    def __init__(self, outcome: Outcome, x: Any) -> None:
        outcome = _checked(outcome, "BufferedCDF", "concave", vector=True)
        super().__init__((Risk("BufferedCDF", "buffered", outcome, -1, 1.0, "sum", _point(x, outcome)),))


class ReducedCDF(Expression):
    """The rCDF of an outcome: a lower bound on the probability that all its components are below x.

    Maximise it, or limit it with ``>=``. With several components, an optimum is in general local.

    Parameters
    ----------
    outcome : Outcome
        Losses that are convex or affine in the decision.
    x : float, dict or array_like of shape (components,)
        The thresholds. Labels are matched with those of the components.

    Examples
    --------
    >>> import bcdf
    >>> wind, flood = bcdf.Affine([[6], [2], [0], [0], [0]]), bcdf.Affine([[0], [0], [4], [0], [0]])
    >>> safe = bcdf.ReducedCDF(bcdf.stack({"wind": wind, "flood": flood}), {"wind": 8, "flood": 10})
    >>> round(bcdf.maximize([1], [safe >= 0.6], bounds=(0, 10)).fun, 4)  # the most that can be insured
    2.0
    """

    def __init__(self, outcome: Outcome, x: Any) -> None:
        outcome = _checked(outcome, "ReducedCDF", "convex", vector=True)
        risk = Risk("ReducedCDF", "buffered", outcome, 1, -1.0, "max", _point(x, outcome))
        super().__init__((risk,), constant=1.0)


class BPOE(Expression):
    """The buffered probability that a loss reaches a threshold. Minimise it, or limit it with ``<=``.

    It is the probability of the upper tail whose mean is the threshold.

    Parameters
    ----------
    loss : Outcome
        Of one component, and convex or affine in the decision.
    threshold : float
        In the unit of the loss.

    Examples
    --------
    >>> import bcdf
    >>> loss = bcdf.Affine([[6], [2], [0], [-9]])
    >>> round(bcdf.maximize([1], [bcdf.BPOE(loss, 8) <= 0.5], bounds=(0, 10)).fun, 4)
    2.0
    """

    def __init__(self, loss: Outcome, threshold: float) -> None:
        loss, threshold = _checked(loss, "BPOE", "convex"), as_number(threshold, "threshold")
        super().__init__((Risk(f"BPOE({threshold:g})", "buffered", loss, threshold=threshold),))


class Superquantile(Expression):
    """The mean of the highest 1 - alpha of a loss, or CVaR. Minimise it, or limit it with ``<=``.

    Parameters
    ----------
    loss : Outcome
        Of one component, and convex or affine in the decision.
    alpha : float
        The confidence level, from 0 to 1, such as 0.95.

    Examples
    --------
    >>> import bcdf
    >>> loss = bcdf.Affine({"oil": [3, -1], "gold": [-1, 1]})
    >>> budget = bcdf.Linear([1, 1]) == 1
    >>> result = bcdf.minimize(bcdf.Superquantile(loss, 0.5), [budget], bounds=(0, 1))
    >>> result.x.round(4).tolist()
    [0.3333, 0.6667]
    """

    def __init__(self, loss: Outcome, alpha: float) -> None:
        loss, alpha = _checked(loss, "Superquantile", "convex"), _level(alpha)
        super().__init__((Risk(f"Superquantile({alpha:.10g})", "superquantile", loss, tail=1 - alpha),))


class Subquantile(Expression):
    """The mean of the lowest alpha of a reward. Maximise it, or limit it with ``>=``.

    Parameters
    ----------
    reward : Outcome
        Of one component, and concave or affine in the decision.
    alpha : float
        The probability of the lower tail, from 0 to 1, such as 0.05.

    Examples
    --------
    >>> import bcdf
    >>> gain = bcdf.Affine({"oil": [4, 0], "gold": [0, 4]})
    >>> budget = bcdf.Linear([1, 1]) == 1
    >>> round(bcdf.maximize(bcdf.Subquantile(gain, 0.5), [budget], bounds=(0, 1)).fun, 4)
    2.0
    """

    def __init__(self, reward: Outcome, alpha: float) -> None:
        reward, alpha = _checked(reward, "Subquantile", "concave"), _level(alpha)
        super().__init__((Risk(f"Subquantile({alpha:.10g})", "superquantile", reward, -1, -1.0, tail=alpha),))


class Expectation(Expression):
    """The mean of an outcome.

    Minimise a convex one or limit it with ``<=``, and maximise a concave one or limit it with ``>=``. An
    affine one is both, and can also be held to a target with ``==``.

    Parameters
    ----------
    outcome : Outcome
        Of one component.

    Examples
    --------
    >>> import bcdf
    >>> gain = bcdf.Affine({"oil": [0.02, 0.04], "bond": [0.01, 0.01]})
    >>> budget = bcdf.Linear([1, 1]) == 1
    >>> result = bcdf.minimize(0, [budget, bcdf.Expectation(gain) == 0.025], bounds=(0, 1))
    >>> result.x.round(6).tolist()
    [0.75, 0.25]
    """

    def __init__(self, outcome: Outcome) -> None:
        super().__init__((Risk("Expectation", "mean", _checked(outcome, "Expectation", None)),))


class StandardDeviation(Expression):
    """The standard deviation of an outcome: volatility, or tracking error.

    It is taken under the scenarios' probabilities, with no small-sample correction. Minimise it, limit it
    with ``<=``, or add it to other risk functions.

    Parameters
    ----------
    outcome : Outcome
        Of one component, and affine in the decision.

    Examples
    --------
    >>> import bcdf
    >>> gain = bcdf.Affine({"oil": [2, 2, -2, -2], "gold": [1, -1, 1, -1]})
    >>> budget = bcdf.Linear([1, 1]) == 1
    >>> result = bcdf.minimize(bcdf.StandardDeviation(gain), [budget])
    >>> result.x.round(2).tolist()
    [0.2, 0.8]
    """

    def __init__(self, outcome: Outcome) -> None:
        outcome = _checked(outcome, "StandardDeviation", None)
        if (curvature := outcome.components[0].curvature) != "affine":
            raise InputError(
                f"StandardDeviation takes an affine outcome, but this one is {curvature}, "
                "so that its standard deviation need not be convex."
            )
        super().__init__((Risk("StandardDeviation", "deviation", outcome),))
