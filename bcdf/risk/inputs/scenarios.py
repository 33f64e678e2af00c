"""The scenarios that several pieces of data share: their number, labels and probabilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bcdf.errors import InputError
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
