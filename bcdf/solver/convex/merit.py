"""The outer loop of sequential quadratic programming, which the Newton search and the bundle method share.

Each iteration minimises a model of the functions around the centre, evaluates the step, and judges it by the
l1 exact penalty function (Han, 1977):

    merit(v) = max of f_i(v) over the objectives + sum of penalty_i max(f_i(v), 0) over the constraints

    ratio = (merit at the centre - merit at the trial point) / the reduction that the model predicted

The penalties stay above the model's multipliers by Powell's rule (1978), so that each step is a descent
direction of the merit. A method supplies its model, and says how the ratio changes that model and the centre.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from bcdf.risk.aggregate import Floats

SUFFICIENT_DECREASE = 0.01  # the least ratio at which a trial point becomes the centre
GOOD_RATIO = 0.8  # above this the model is trusted with longer steps
_PENALTY_MARGIN = 1.5  # a penalty is at least this multiple of its constraint's multiplier
# A penalty is at most this multiple of that, plus 1. One huge multiplier would else block steps for long.
_PENALTY_CEILING = 10.0


@dataclass(frozen=True)
class Step:
    move: Floats
    predicted: float  # the reduction of the merit


S = TypeVar("S", bound=Step)


class MeritSearch(ABC, Generic[S]):
    def __init__(self, objectives: int, start: Floats, values: Floats) -> None:
        self.converged = False  # no step from the centre predicts a gain
        self.iterates = [(start, values)]  # each evaluated point, with the functions' values
        self._objectives = objectives
        self._penalties = np.zeros(len(values) - objectives)

    def run(self, should_end: Callable[[], bool]) -> None:
        while not self.converged and not should_end() and (step := self._propose()) is not None:
            before, after = self._evaluate(step)
            reduction = -np.inf if after is None else self.merit(before) - self.merit(after)
            self._update(step, reduction / max(step.predicted, np.finfo(float).tiny ** 0.5))

    def merit(self, values: Floats) -> float:
        count = self._objectives
        return float(values[:count].max() + self._penalties @ np.maximum(values[count:], 0.0))

    def _update_penalties(self, multipliers: Floats) -> None:
        least = _PENALTY_MARGIN * multipliers[self._objectives :]
        self._penalties = np.clip((self._penalties + least) / 2, least, _PENALTY_CEILING * least + 1)

    def _steady_multipliers(self, multipliers: Floats) -> Floats:
        """With those of the constraints read from the penalties, which fall only by halves."""
        return np.append(multipliers[: self._objectives], self._penalties / _PENALTY_MARGIN)

    @abstractmethod
    def _propose(self) -> S | None:
        """Minimise the model, and update the penalties. None ends the search."""

    @abstractmethod
    def _evaluate(self, step: S) -> tuple[Floats, Floats | None]:
        """One pass. The functions at the centre and at the trial point, if they have a value there."""

    @abstractmethod
    def _update(self, step: S, ratio: float) -> None:
        """Accept or reject the trial point, and adapt the model."""
