"""The scenarios that data shares: their number, labels and probabilities, also from importance sampling."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bcdf.errors import InputError
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import first_cell
from bcdf.risk.inputs.data import Data, as_data


@dataclass(frozen=True)
class Scenarios:
    """A count of None stands for something that is the same in every scenario."""

    count: int | None = None
    index: Any = None
    probabilities: Data | None = None
    source: str | None = None  # the name that a config gives to their table

    def join(self, other: "Scenarios", place: str) -> "Scenarios":
        """The scenarios of both, where `place` names the other."""
        if None not in (self.count, other.count) and self.count != other.count:
            raise InputError(f"{place} has {other.count:,} scenarios, but the other data has {self.count:,}.")
        index = other.index if self.index is None else self.index
        ours, theirs = self.probabilities, other.probabilities
        if ours and theirs and not _equal(ours.aligned(index), theirs.aligned(index)):
            raise InputError(f"{place}: the scenarios already have other probabilities. Give them only once.")
        return Scenarios(self.count or other.count, index, ours or theirs, self.source or other.source)


def _equal(first: Data, second: Data) -> bool:
    if first.origin == second.origin:
        return True
    return first.in_memory and second.in_memory and np.array_equal(first.array, second.array)


def scenarios_of(parts: list[Data], probabilities: Any = None) -> Scenarios:
    """The scenarios of `parts`, with the user's `probabilities` argument."""
    scenarios = Scenarios()
    for data in parts:
        scenarios = scenarios.join(Scenarios(data.rows, data.index, data.probabilities), data.place.name)
    if probabilities is None:
        return scenarios
    given = as_data(probabilities, "probabilities")
    if given.place.cells not in ((), (1,)):
        raise InputError(f"probabilities needs one number for each scenario, but has shape {given.shape}.")
    return scenarios.join(Scenarios(given.rows, given.index, given), "probabilities")


def importance_probabilities(weights: Any, loss: Any) -> Floats:
    """Probabilities that sum to 1, and that keep the importance-sampling weights of the tail as they are.

    Importance weights estimate the probability of a tail well, but their sum is seldom near 1, because few
    draws fall outside the tail. Dividing by that sum would spread its error over the tail. This function
    leaves the error with the mildest scenarios: the one of least loss gets the probability that is missing,
    or those of least loss give up what is too much.

    Parameters
    ----------
    weights : array_like of shape (scenarios,)
        Each scenario's likelihood ratio, divided by the number of scenarios.
    loss : array_like of shape (scenarios,)
        Anything that ranks the scenarios from mild to severe, such as the loss of a typical decision. For
        a reward, pass its negative. If both arguments are series, their rows are matched by label.

    Returns
    -------
    numpy.ndarray of shape (scenarios,)
        The probabilities, in the order of `loss`, to pass as ``probabilities=``.

    Notes
    -----
    The result suits measures of the upper tail of the loss, as long as that tail leaves out the mildest
    scenarios. It does not suit a mean or a standard deviation, which such a sample estimates badly.

    Examples
    --------
    The chance that a standard normal variable exceeds 5 is 2.9e-07. Sample around 5 to estimate it:

    >>> import bcdf
    >>> import numpy as np
    >>> z = np.random.default_rng(1).normal(5, 1, 20_000)
    >>> weights = np.exp(-5 * z + 12.5) / len(z)
    >>> p = bcdf.importance_probabilities(weights, z)
    >>> print(f"{bcdf.poe(z, 5, p):.0e}")
    3e-07
    """
    severity, given = _column(loss, "loss"), _column(weights, "weights")
    if given.rows != severity.rows:
        raise InputError(f"weights has {given.rows:,} scenarios, but loss has {severity.rows:,}.")
    probabilities = np.array(given.aligned(severity.index).array, dtype=np.float64).reshape(-1)
    if (probabilities < 0).any():
        (row,) = first_cell(probabilities < 0)
        raise InputError(f"weights has {probabilities[row]:g} at row {row}, but none may be negative.")
    excess = probabilities.sum() - 1
    # The weights have a sum of 1 on average, and the ratios themselves one of the number of scenarios.
    if excess > np.sqrt(given.rows):
        raise InputError(
            f"weights sum to {excess + 1:.6g}, which is far from 1. If they are likelihood ratios, divide "
            f"them by the number of scenarios, {given.rows:,}. If they are relative weights, such as "
            "counts, divide them by their sum, and pass that as the probabilities."
        )
    mildest_first = np.argsort(severity.array.reshape(-1), kind="stable")
    if excess <= 0:
        probabilities[mildest_first[0]] -= excess
    else:
        ranked = probabilities[mildest_first]
        probabilities[mildest_first] = np.clip(np.cumsum(ranked) - excess, 0.0, None).clip(max=ranked)
        kept = np.cumsum(ranked) - ranked >= excess  # these lose nothing, not even to rounding
        probabilities[mildest_first[kept]] = ranked[kept]
    return probabilities


def _column(value: Any, name: str) -> Data:
    data = as_data(value, name)
    if not data.in_memory:
        raise InputError(f"{name} must be in memory, since the scenarios are sorted. Pass a NumPy array.")
    if data.place.cells not in ((), (1,)):
        raise InputError(f"{name} needs one number for each scenario, but has shape {data.shape}.")
    return data
