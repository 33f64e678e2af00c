"""The drawdown of a gain along its rows, as in Chekhlov, Uryasev and Zabarankin (2005).

With the cumulative loss C_t = -(gain_1 + ... + gain_t) and C_0 = 0,

    drawdown_t = C_t - min_(s <= t) C_s = max_(s <= t) -(gain_(s+1) + ... + gain_t)

which is convex in the decision if the gain is concave. Its subgradient is that of the losses since the peak.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bcdf.errors import InputError
from bcdf.risk.aggregate import Floats
from bcdf.risk.outcomes.outcome import Outcome, as_outcome
from bcdf.risk.outcomes.pieces import Component, Tangent, UserFunction, tangent_piece
from bcdf.risk.outcomes.sums import SumOfMaxima, as_function, has_function


def since_peak(losses: Floats, *others: Floats) -> list[Floats]:
    """The sums of the losses, and of the `others` on the same rows, since the last peak before each row."""
    sums = [np.insert(np.cumsum(part, axis=0), 0, 0.0, axis=0) for part in (losses, *others)]
    is_peak = sums[0] <= np.minimum.accumulate(sums[0])
    peaks = np.maximum.accumulate(np.arange(len(is_peak)) * is_peak)
    return [(part - part[peaks])[1:] for part in sums]


@dataclass(frozen=True, eq=False)
class Drawdown:
    """It is called like a user's function, with all the rows at once."""

    loss: SumOfMaxima
    floor: ClassVar[float] = 0.0

    def __call__(self, w: Floats, *arrays: Any) -> list[Floats]:
        return since_peak(*self.loss(w, *arrays))


def drawdown(gain: Any) -> Outcome:
    """The fall of the uncompounded sum of a gain from its highest earlier value, or from 0.

    The rows must be consecutive periods, the earliest first. All of them are in memory at once. Its
    `Superquantile` is the conditional drawdown at risk (CDaR), and at the level 1 the largest drawdown.

    Parameters
    ----------
    gain : Outcome or array_like
        The gain of each period, affine or concave in the decision. A vector gives a drawdown for each
        component.

    Returns
    -------
    Outcome
        A convex outcome.

    Examples
    --------
    >>> import bcdf
    >>> gain = bcdf.Affine([[2], [-1], [-3], [5], [-1]])
    >>> bcdf.drawdown(gain)([1]).tolist()
    [0.0, 1.0, 4.0, 0.0, 1.0]
    >>> largest = bcdf.Superquantile(bcdf.drawdown(gain), 1)
    >>> round(bcdf.maximize([1], [largest <= 2], bounds=(0, 1)).fun, 6)
    0.5
    """
    outcome = as_outcome(gain, "gain")
    if outcome.scenarios.probabilities is not None:
        raise InputError(
            "drawdown needs rows that follow each other in time. These have probabilities, so they are "
            "alternatives with no order."
        )
    index = outcome.scenarios.index
    is_dated = index is not None and (index.dtype.kind == "M" or index.inferred_type in ("period", "date"))
    if is_dated and not (index.is_monotonic_increasing and index.is_unique):
        raise InputError("drawdown needs a row for each date, the earliest first. Use `sort_index()`.")
    return outcome.with_components([_of_component(part, outcome) for part in outcome.components])


def _of_component(gain: Component, outcome: Outcome) -> Component:
    if gain.curvature == "convex":
        raise InputError("drawdown takes an affine or concave gain, but this one is convex.")
    summands = gain.scaled(-1.0).summands
    if any(map(has_function, summands)):
        raise InputError(
            "drawdown takes a gain that is made of data, variables, sums and minima. This one has a function "
            "or a long sum inside."
        )
    loss, data = as_function(summands)
    if not data:
        raise InputError("drawdown takes a gain that has a row for each period, but this one has no data.")
    function = UserFunction(Drawdown(loss), tuple(replace(one, in_one_chunk=True) for one in data), 1)
    return Component((tangent_piece(Tangent(function, tuple(range(outcome.variables.count))), 0),), "convex")
